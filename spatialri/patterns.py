"""Steady patterns, whether they last, and whether a uniform state gives way to one."""

from spatialri.analysis.patterns.branch import follow
from spatialri.analysis.patterns.dispersion_relation import dispersion
from spatialri.analysis.patterns.results import Branch, Dispersion, Relation, SteadyPattern
from spatialri.analysis.patterns.stability import steady

__all__ = ["Branch", "Dispersion", "Relation", "SteadyPattern", "dispersion", "follow", "steady"]
