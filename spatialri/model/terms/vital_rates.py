"""Births and deaths that do not depend on mating with, or competing against, other species."""

from __future__ import annotations

import sympy

from spatialri.model.parameters import Parameter
from spatialri.model.symbols import Expr
from spatialri.model.term import Focal, Term


class Birth(Term):
    """A constant per-capita birth rate, or number of offspring."""

    b = Parameter(1.0, "per-capita births")

    def birth(self, focal: Focal) -> Expr:
        return focal.b


class Death(Term):
    """A constant per-capita death rate, or chance of dying."""

    d = Parameter(1.0, "per-capita deaths")

    def death(self, focal: Focal) -> Expr:
        return focal.d


class Survival(Term):
    """Overlapping generations: a share of the adults lives on, and stays where it is."""

    survival = Parameter(0.0, "share of adults that survive a generation", high=1.0)

    def death(self, focal: Focal) -> Expr:
        return 1 - focal.survival


class AlleeEffect(Term):
    """Mates are hard to find: births scale with the square root of conspecific density."""

    def birth_factor(self, focal: Focal) -> Expr:
        return sympy.sqrt(focal.n)
