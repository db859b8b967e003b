"""What steppers do for traits: judge their errors, and keep their means.

A carrier may be negative, and its error counts as one of the mean trait. So its peak, floor and
scale are in the trait's own unit: how far a mean lies from its origin.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from spatialri.engine.codegen.jit import Indices, compiled, inlined, larger, smaller, where
from spatialri.errors import warn
from spatialri.model.symbols import PerHead
from spatialri.model.traits import trait_slope
from spatialri.numerics import Array
from spatialri.space.system import System

_ABSENT = 1e-100
"""As `trait_means.LEAST_DENSITY`. Compiled code may read no constant from outside the engine."""
_ORIGIN_SHARE = 1e-6
_NOISE = 100
"""A density within so many undershoots of zero has too few digits to divide by."""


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


def warn_of_overshoot(system: System, state: Array) -> None:
    """In generations, of selection so strong that each overshoots an optimum more than the last."""
    for index, heredity in system.carriers.items() if system.generations else ():
        own, n = system.balances[index], system.densities[heredity.species]
        shift = own.supply / n / (own.birth + 1 - own.death)
        slopes = system.evaluate([trait_slope(shift, PerHead(own.symbol, n))], state)[0]
        if ((slopes < -2) & system.landscape.mask & (state[heredity.species] > 0)).any():
            warn(
                f"Selection on {system.names[index]} is too strong for its variance: the mean "
                "overshoots its optimum by more in each generation. That is an artefact, since "
                "selection is taken to be weak. Lower the variance, or widen the peak."
            )


@inlined
def deviation(carrier: float, density: float) -> float:
    """A mean less its origin, or 0 where the species counts as absent."""
    return float(where(density > _ABSENT, carrier / density, 0.0))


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
