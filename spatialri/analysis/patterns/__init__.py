"""Steady patterns, whether they last, and whether a uniform state gives way to one."""

from spatialri.analysis.patterns.branch import Branch, follow
from spatialri.analysis.patterns.stability import steady
from spatialri.analysis.patterns.verdict import SteadyPattern

__all__ = ["Branch", "SteadyPattern", "follow", "steady"]
