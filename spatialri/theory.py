"""Coexistence theory for the well-mixed limit of any model."""

from spatialri.analysis.theory.closed_forms import (
    coexistence_conditions,
    exclusion,
    lotka_volterra,
    symmetric_threshold,
)
from spatialri.analysis.theory.frequency import (
    carrying_simplex,
    fecundity_ratio,
    frequency_dynamics,
    relative_fitness,
)
from spatialri.analysis.theory.invasion import invasion
from spatialri.analysis.theory.isoclines import isoclines
from spatialri.analysis.theory.niche import niche_difference
from spatialri.analysis.theory.regions import outcome_regions
from spatialri.analysis.theory.survey import survey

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
