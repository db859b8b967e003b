"""What steppers do for traits: judge their errors, keep their means, and watch parameters' ranges.

A carrier may be negative, and its error counts as one of the mean trait. So its peak, floor and
scale are in the trait's own unit: how far a mean lies from its origin.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import sympy

from spatialri.engine.codegen.jit import Indices, compiled, inlined, larger, smaller, where
from spatialri.model.equations import Coefficient
from spatialri.model.symbols import ONE, Expr, Less, LessEqual, Magnitude, PerHead, Where
from spatialri.model.traits import trait_slope
from spatialri.numerics import Array
from spatialri.space.system import System
from spatialri.space.trait_means import LEAST_DENSITY, trait_means

_ORIGIN_SHARE = 1e-6
_NOISE = 100
"""A density within so many undershoots of zero has too few digits to divide by."""
_OVERSHOOT, _ROUNDING = 1e-3, 1e-12
"""A solver's error can take a mean too far by that share of its distance from the origin."""


def holders(system: System) -> Indices:
    """For each compartment, the density that it goes with: its own, or a carrier's species'."""
    first, owners = system.census.first_carrier, system.census.owners
    return np.array([*range(first), *owners[first:]], dtype=np.int64)


def trait_floors(system: System, state: Array, share: float = 0.1) -> Array:
    """For each carrier, the least that its changes are judged against: that share of its genetic
    standard deviation, unless rounding needs more."""
    variances = system.evaluate([own.variance for own in system.carriers.values()], state)
    origins = np.abs([system.constants[own.origin] for own in system.carriers.values()])
    spreads = np.sqrt(variances.max(axis=(1, 2)).clip(0))
    floors = np.maximum(share * spreads, _ORIGIN_SHARE * origins)
    return np.where(floors > 0, floors, _ORIGIN_SHARE)


@inlined
def deviation(carrier: float, density: float) -> float:
    """A mean less its origin, or 0 where the species counts as absent."""
    return float(where(density > LEAST_DENSITY, carrier / density, 0.0))


@compiled
def furthest(carrier: Array, density: Array) -> float:
    """A carrier's peak. Both are (row, column)."""
    peak = 0.0
    for row in range(density.shape[0]):
        for column in range(density.shape[1]):
            peak = max(peak, abs(deviation(carrier[row, column], density[row, column])))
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


def disperse_carrier(
    carrier: Array, offspring: Array, arrivals: Array, disperse: Callable[[Array], Array]
) -> None:
    """Move it as its species' `offspring` have become `arrivals`: (replicate, row, column).

    A dispersal is exact only for what is positive. So it moves the offspring once more, with
    weights from 1 to 2 for their means. No mean can then leave the range of the parents'.
    """
    cells, ranges = (len(carrier), math.prod(carrier.shape[1:])), np.empty((len(carrier), 2))
    _weigh(carrier.reshape(cells), offspring.reshape(cells), ranges)
    weighted = disperse(carrier) if ranges[:, 1].any() else arrivals
    _unweigh(carrier.reshape(cells), arrivals.reshape(cells), weighted.reshape(cells), ranges)


@compiled
def _weigh(carriers: Array, offspring: Array, ranges: Array) -> None:
    """Turn carriers into weighted offspring. `ranges` get the lowest mean and the span."""
    for replicate in range(len(carriers)):
        carrier, born = carriers[replicate], offspring[replicate]
        low, high = math.inf, -math.inf
        for cell in range(len(born)):
            mean = carrier[cell] / born[cell]
            low = smaller(low, where(born[cell] > 0, mean, math.inf))
            high = larger(high, where(born[cell] > 0, mean, -math.inf))
        low, span = (low, high - low) if low <= high else (0.0, 0.0)
        ranges[replicate, 0], ranges[replicate, 1] = low, span
        unit = 1 / span if span > 0 else 0.0
        for cell in range(len(born)):
            extra = larger((carrier[cell] - low * born[cell]) * unit, 0.0)
            carrier[cell] = born[cell] + smaller(extra, born[cell])


@compiled
def _unweigh(carriers: Array, arrivals: Array, weighted: Array, ranges: Array) -> None:
    for replicate in range(len(carriers)):
        low, span = ranges[replicate, 0], ranges[replicate, 1]
        carrier, landed, heavier = carriers[replicate], arrivals[replicate], weighted[replicate]
        for cell in range(len(landed)):
            extra = smaller(larger(heavier[cell] - landed[cell], 0.0), landed[cell])
            carrier[cell] = low * landed[cell] + span * extra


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
