"""Sweeps and ensembles, and the search for where an outcome changes."""

from spatialri.sweeps.campaign import sweep, threshold
from spatialri.sweeps.results import Change, Thresholds, describe

__all__ = ["Change", "Thresholds", "describe", "sweep", "threshold"]
