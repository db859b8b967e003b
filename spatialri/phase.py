"""The well-mixed model: equilibria, basins, bifurcations and what a trajectory ends on."""

from spatialri.analysis.phase.basins import basins, minimum_frequency
from spatialri.analysis.phase.bifurcation import bifurcation
from spatialri.analysis.phase.bifurcation_results import Bifurcation, Diagram
from spatialri.analysis.phase.equilibria import equilibria
from spatialri.analysis.phase.fate import fate
from spatialri.analysis.phase.plane import nullclines, separatrices
from spatialri.analysis.phase.results import (
    Basin,
    Basins,
    Equilibria,
    Equilibrium,
    Fate,
    MinimumFrequency,
)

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
