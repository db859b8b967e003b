"""Range boundaries: their speed and shape, where they stand still, and their course in a run."""

from spatialri.analysis.fronts.mosaic import Coarsening, coarsening, patches
from spatialri.analysis.fronts.position import FrontPosition, front_position
from spatialri.analysis.fronts.results import Boundary, Front
from spatialri.analysis.fronts.speed import Standstill, front, standstill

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
