"""Watch that no trait takes a parameter out of its range, and say which one has."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import sympy

from spatialri.model.equations import Coefficient
from spatialri.model.symbols import ONE, Expr, Less, LessEqual, Magnitude, PerHead, Where
from spatialri.model.traits import trait_slope
from spatialri.numerics import Array
from spatialri.space.system import System
from spatialri.space.trait_means import trait_means

_OVERSHOOT, _ROUNDING = 1e-3, 1e-12
"""A solver's error can take a mean too far by that share of its distance from the origin."""


def within_range(entry: Coefficient, formula: Expr) -> Expr:
    """1 if a parameter that follows traits is in its range, but for a solver's error; else 0."""
    means = formula.atoms(PerHead)
    slack = _ROUNDING + _OVERSHOOT * sum(Magnitude(z * trait_slope(formula, z)) for z in means)
    low, high = (0.0 if entry.parameter.positive else entry.parameter.low), entry.parameter.high
    above = Less(0, formula) if entry.parameter.positive else ONE
    above *= LessEqual(low - slack, formula) if low > -math.inf else ONE
    return above * (LessEqual(formula, high + slack) if high < math.inf else ONE)


def where_common(test: Expr, least: Callable[[Expr], Expr]) -> Expr:
    """A test of traits, which passes wherever a density that they need is at its `least`."""
    densities = {mean.args[1] for mean in test.atoms(PerHead)}
    return Where(sympy.Mul(*(Less(least(n), n) for n in densities)), test, ONE)


def describe_means(system: System, cell: Array, formula: Expr) -> str:
    """Those that a formula reads, in one cell's state."""
    census = system.census
    return " and ".join(
        f"{system.names[index]} is {mean:.6g}"
        for trait in census.traits
        for index, mean in zip(
            census.carriers(trait), trait_means(system, cell, trait), strict=True
        )
        if formula.has(system.densities[index]) and not math.isnan(mean)
    )


def first_out_of_range(system: System, state: Array, time: float, share: float = 0.0) -> str | None:
    """Which parameter a trait has taken out of its range in one replicate's state, if any.

    It looks where each species has more than that share of its highest density.
    """
    least = {n: sympy.Symbol(f"least[{index}]") for index, n in enumerate(system.densities)}
    values = dict(zip(least.values(), share * state.max(axis=(1, 2)), strict=True))
    for entry, formula in system.evolving:
        test = where_common(within_range(entry, formula), least.__getitem__)
        fits, found = system.evaluate([test, formula], state, time, values)
        for row, column in np.argwhere(system.landscape.mask & (fits == 0))[:1]:
            means = describe_means(system, state[:, row, column], formula)
            name = f"{system.model.short_name(entry.term, entry.name)} = {entry.value!r}"
            return (
                f"A trait takes a parameter out of its range at t = {time:.6g}, "
                f"{system.landscape.describe_cell(row, column)}, where {means}: "
                f"{entry.parameter.complaint(name, found[row, column])}. Use a formula that keeps "
                "to the range, such as exp(z) or 1/(1 + exp(-z)), or add a cost that holds the "
                "trait back."
            )
    return None
