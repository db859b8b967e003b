"""The well-mixed model: equilibria, basins, bifurcations and what a trajectory ends on."""

from spatialri.analysis.phase.equilibria import Equilibrium, equilibria

__all__ = ["Equilibrium", "equilibria"]
