"""Steady patterns, whether they last, and whether a uniform state gives way to one."""

from spatialri.analysis.patterns.answer import SteadyPattern
from spatialri.analysis.patterns.branch import Branch, follow
from spatialri.analysis.patterns.relation import Relation
from spatialri.analysis.patterns.stability import steady
from spatialri.analysis.patterns.uniform import Dispersion, dispersion

__all__ = ["Branch", "Dispersion", "Relation", "SteadyPattern", "dispersion", "follow", "steady"]
