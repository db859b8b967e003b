"""Range boundaries: their speed and shape, where they stand still, and their course in a run."""

from spatialri.analysis.fronts.mosaic import coarsening, patches
from spatialri.analysis.fronts.position import front_position
from spatialri.analysis.fronts.results import Boundary, Coarsening, Front, FrontPosition, Standstill
from spatialri.analysis.fronts.speed import front, standstill

__all__ = [
    "Boundary",
    "Coarsening",
    "Front",
    "FrontPosition",
    "Standstill",
    "coarsening",
    "front",
    "front_position",
    "patches",
    "standstill",
]
