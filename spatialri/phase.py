"""The well-mixed model: equilibria, basins, bifurcations and what a trajectory ends on."""

from spatialri.analysis.phase.basins import Basin, Basins, basins
from spatialri.analysis.phase.bifurcation import bifurcation
from spatialri.analysis.phase.diagram import Bifurcation, Diagram
from spatialri.analysis.phase.ending import Fate
from spatialri.analysis.phase.equilibria import Equilibria, Equilibrium, equilibria
from spatialri.analysis.phase.fate import fate
from spatialri.analysis.phase.frequency import MinimumFrequency, minimum_frequency
from spatialri.analysis.phase.plane import nullclines, separatrices

__all__ = [
    "Basin",
    "Basins",
    "Bifurcation",
    "Diagram",
    "Equilibria",
    "Equilibrium",
    "Fate",
    "MinimumFrequency",
    "basins",
    "bifurcation",
    "equilibria",
    "fate",
    "minimum_frequency",
    "nullclines",
    "separatrices",
]
