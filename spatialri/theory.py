"""Coexistence theory for the well-mixed limit of any model."""

from spatialri.analysis.theory.contingent import coexistence_conditions, symmetric_threshold
from spatialri.analysis.theory.everything import survey
from spatialri.analysis.theory.excluding import exclusion
from spatialri.analysis.theory.fecundity import fecundity_ratio
from spatialri.analysis.theory.fitness import relative_fitness
from spatialri.analysis.theory.frequency import frequency_dynamics
from spatialri.analysis.theory.invading import invasion
from spatialri.analysis.theory.niche import niche_difference
from spatialri.analysis.theory.reduction import lotka_volterra
from spatialri.analysis.theory.regions import outcome_regions
from spatialri.analysis.theory.simplex import carrying_simplex
from spatialri.analysis.theory.zero_growth import isoclines

__all__ = [
    "carrying_simplex",
    "coexistence_conditions",
    "exclusion",
    "fecundity_ratio",
    "frequency_dynamics",
    "invasion",
    "isoclines",
    "lotka_volterra",
    "niche_difference",
    "outcome_regions",
    "relative_fitness",
    "survey",
    "symmetric_threshold",
]
