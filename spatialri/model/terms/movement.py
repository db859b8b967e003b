"""How far individuals move."""

from __future__ import annotations

import math

import sympy

from spatialri.model.parameters import Parameter
from spatialri.model.symbols import Expr
from spatialri.model.term import Focal, Term

_NO_MOBILITY = "offspring disperse once, by a kernel whose width is sigma, and adults do not move"


class Mobility(Term):
    """Random movement at a rate that does not depend on density, in length squared per time."""

    times, why_not = ("continuous",), _NO_MOBILITY
    m = Parameter(0.001, "mobility, a diffusion coefficient")

    def mobility(self, focal: Focal) -> Expr:
        return focal.m


class Escape(Term):
    """Extra mobility that switches on where heterospecifics pass a threshold density."""

    times, why_not = ("continuous",), _NO_MOBILITY
    escape = Parameter(0.01, "extra mobility among heterospecifics")
    threshold = Parameter(0.9, "heterospecific density at half the response", low=-math.inf)
    steepness = Parameter(50.0, "steepness of the response")

    def mobility(self, focal: Focal) -> Expr:
        margin = focal.threshold - focal.heterospecifics
        return focal.escape / (1 + sympy.exp(focal.steepness * margin))


class Dispersal(Term):
    """Offspring disperse once, by the model's kernel."""

    times, why_not = ("generations",), "individuals move all the time there, so use mobility"
    sigma = Parameter(1.0, "standard deviation of dispersal along one axis")

    def dispersal(self, focal: Focal) -> Expr:
        return focal.sigma
