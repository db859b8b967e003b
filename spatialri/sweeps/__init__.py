"""Sweeps and ensembles, which users reach as `spatialri.sweep` and `spatialri.sweeps`."""

from spatialri.sweeps.answers import Change, Thresholds, describe
from spatialri.sweeps.search import threshold
from spatialri.sweeps.sweeping import sweep

__all__ = ["Change", "Thresholds", "describe", "sweep", "threshold"]
