"""What steppers do for traits: judge their errors, keep their means, and watch parameters' ranges.

A carrier may be negative, and its error counts as one of the mean trait. So its peak, floor and
scale are in the trait's own unit: how far a mean lies from its origin.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import sympy

from spatialri.engine.codegen.jit import Indices, compiled, inlined
from spatialri.model.equations import Coefficient
from spatialri.model.symbols import ONE, Expr, Less, LessEqual, Magnitude, PerHead, Where
from spatialri.model.traits import trait_slope
from spatialri.numerics import Array
from spatialri.space.system import System
from spatialri.space.trait_means import LEAST_DENSITY, trait_means

_SD_SHARE, _ORIGIN_SHARE = 0.1, 1e-6
_NOISE = 100
"""A density within so many undershoots of zero has too few digits to divide by."""
_OVERSHOOT, _ROUNDING = 1e-3, 1e-12
"""A solver's error can take a mean too far by that share of its distance from the origin."""


def carrying_species(system: System) -> Indices:
    """For each carrier in turn. Carriers are the last compartments."""
    return np.array([own.species for own in system.carriers.values()], dtype=np.int64)


def trait_floors(system: System, state: Array) -> Array:
    """For each carrier, the least that its errors are judged against."""
    variances = system.evaluate([own.variance for own in system.carriers.values()], state)
    origins = np.abs([system.constants[own.origin] for own in system.carriers.values()])
    least = _ORIGIN_SHARE * np.where(origins > 0, origins, 1.0)
    return np.asarray(np.maximum(_SD_SHARE * np.sqrt(variances.max(axis=(1, 2)).clip(0)), least))


@inlined
def distance_from_origin(carrier: float, density: float) -> float:
    return abs(carrier) / density if density > LEAST_DENSITY else 0.0


@compiled
def furthest(carrier: Array, density: Array) -> float:
    """A carrier's peak. Both are (row, column)."""
    peak = 0.0
    for row in range(density.shape[0]):
        for column in range(density.shape[1]):
            peak = max(peak, distance_from_origin(carrier[row, column], density[row, column]))
    return peak


@compiled
def keep_means(
    carrier: Array, density: Array, regions: Indices, areas: Array, ledger: Array
) -> None:
    """Fit a carrier to the density that `guards.restore_positivity` is about to leave.

    Where the density is no more than the solver's noise, the mean is held within the range that it
    has elsewhere. Each piece of habitat keeps its sum of the carrier.
    """
    (rows, columns), noise = density.shape, 0.0
    for row in range(rows):
        for column in range(columns):
            noise = max(noise, -_NOISE * density[row, column])
    low, high = math.inf, -math.inf
    for row in range(rows):
        for column in range(columns):
            if density[row, column] > noise:
                mean = carrier[row, column] / density[row, column]
                low, high = min(low, mean), max(high, mean)
    if low > high:
        low = high = 0.0
    net, held, carried, kept = ledger[0], ledger[1], ledger[2], ledger[3]
    for region in range(len(net)):
        net[region] = held[region] = carried[region] = kept[region] = 0.0
    for row in range(rows):
        for column in range(columns):
            n, region = density[row, column], regions[row, column]
            net[region] += n * areas[row]
            carried[region] += carrier[row, column] * areas[row]
            # For now the carrier holds the mean itself.
            mean = carrier[row, column] = (
                min(max(carrier[row, column] / n, low), high) if n > 0 else 0.0
            )
            held[region] += max(n, 0.0) * areas[row]
            kept[region] += max(n, 0.0) * mean * areas[row]
    for row in range(rows):
        for column in range(columns):
            n, region = density[row, column], regions[row, column]
            if n > 0 and net[region] > 0:
                mean = (
                    carrier[row, column]
                    + carried[region] / net[region]
                    - kept[region] / held[region]
                )
                mean = mean if n > noise else min(max(mean, low), high)
                carrier[row, column] = mean * n * (net[region] / held[region])
            else:
                carrier[row, column] = 0.0


def dispersed(
    carrier: Array, offspring: Array, arrivals: Array, disperse: Callable[[Array], Array]
) -> Array:
    """A carrier after its species' `offspring` have become `arrivals`: (replicate, row, column).

    A dispersal is exact only for what is positive. So it moves the offspring once more, with
    weights from 1 to 2 for their means. No mean can then leave the range of the parents'.
    """
    born = offspring > 0
    means = np.divide(carrier, offspring, out=np.zeros_like(carrier), where=born)
    low = means.min(axis=(1, 2), where=born, initial=math.inf, keepdims=True)
    low[np.isinf(low)] = 0.0
    span = (means - low).max(axis=(1, 2), where=born, initial=0.0, keepdims=True)
    if not span.any():
        return np.asarray(arrivals * low)
    weighted = disperse(offspring * (1 + (means - low) / np.where(span > 0, span, 1.0)))
    return np.asarray(arrivals * low + span * np.clip(weighted - arrivals, 0, arrivals))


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
            census, cell = system.census, state[:, row, column]
            means = (
                f"{system.names[index]} is {mean:.6g}"
                for trait in census.traits
                for index, mean in zip(
                    census.carriers(trait), trait_means(system, cell, trait), strict=True
                )
                if formula.has(system.densities[index])
            )
            name = f"{system.model.short_name(entry.term, entry.name)} = {entry.value!r}"
            return (
                f"A trait takes a parameter out of its range at t = {time:.6g}, "
                f"{system.landscape.describe_cell(row, column)}, where {' and '.join(means)}: "
                f"{entry.parameter.complaint(name, found[row, column])}. Use a formula that keeps "
                "to the range, such as exp(z) or 1/(1 + exp(-z)), or add a cost that holds the "
                "trait back."
            )
    return None
