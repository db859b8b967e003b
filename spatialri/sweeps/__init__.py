"""Sweeps and ensembles, and the search for where an outcome changes."""

from spatialri.sweeps.answers import Change, Thresholds, describe
from spatialri.sweeps.search import threshold
from spatialri.sweeps.sweeping import sweep

__all__ = ["Change", "Thresholds", "describe", "sweep", "threshold"]
