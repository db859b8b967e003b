"""Range boundaries: their speed and shape, where they stand still, and their course in a run."""

from spatialri.analysis.fronts.answer import Front
from spatialri.analysis.fronts.boundary import Boundary
from spatialri.analysis.fronts.finding import front

__all__ = ["Boundary", "Front", "front"]
