"""The random draws behind demographic noise in continuous time."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers.cache import compiled, internal
from spatialri.solvers.individuals import NEARLY_NORMAL
from spatialri.solvers.rows import Grid

_FEW = 12
_RARE = 1e-9
_SIDES = 4
"""West, east, below and above. A fifth way leads off an open edge, or onto lethal ground."""


def _drawing(function: Any) -> Any:
    """Compiled with reference counting, which a Generator's methods need. It is slow, so their
    callers do without.
    """
    return compiled(function, _nrt=True, no_cpython_wrapper=True)


@_drawing
def poisson(generator: np.random.Generator, mean: float) -> float:
    if mean < NEARLY_NORMAL:
        return float(generator.poisson(mean))
    return float(np.rint(mean + math.sqrt(mean) * generator.standard_normal()))


@_drawing
def binomial(generator: np.random.Generator, count: float, chance: float) -> float:
    """Numba's own loses a tiny chance in rounding 1 - chance, so that case is a Poisson draw."""
    rarer = max(0.0, min(chance, 1 - chance))
    if rarer < _RARE:
        hits = min(count, poisson(generator, count * rarer))
    else:
        hits = float(generator.binomial(int(count), rarer))
    return hits if chance <= 0.5 else count - hits


@partial(compiled, _nrt=True)
def birth_and_death(
    generator: np.random.Generator, count: float, births: float, deaths: float, supply: float
) -> float:
    """Kendall's solution of the linear process; `births` and `deaths` are rates times the time.

    A line either dies out or has a geometric number of members. `supply` is the mean number that
    is born to others in that time, of whom a Poisson number is left.
    """
    net = min(births - deaths, 200.0)
    spread = math.expm1(net) / net if abs(net) > 1e-12 else 1.0
    lines = count - binomial(generator, count, deaths * spread / (1 + births * spread))
    if lines > 0 and births > 0:
        lines += poisson(generator, generator.standard_gamma(lines) * births * spread)
    return float(lines + poisson(generator, supply * spread) if supply > 0 else lines)


@_drawing
def _uniform(generator: np.random.Generator) -> float:
    return generator.random()


@internal
def hop(
    grid: Grid,
    generator: np.random.Generator,
    counts: Array,
    arrivals: Array,
    exits: Array,
    step: float,
    whole: bool,
) -> None:
    """Each individual takes a way out of its cell with the chance `step` times that way's rate.

    `exits` is (row, way, column). What is not made of `whole` individuals moves in shares.
    """
    rows, last = len(counts), grid.columns - 1
    for row in range(rows):
        for column in range(last + 1):
            arrivals[row, column] = 0.0
    for row in range(rows):
        to_row = (row, row, grid.below[row], grid.above[row])
        for column in range(last + 1):
            west = column - 1 if column else grid.west
            east = column + 1 if column < last else grid.east
            to_column, left = (west, east, column, column), counts[row, column]
            if whole and left <= _FEW:
                for _ in range(int(left)):
                    draw, way = _uniform(generator) / step, 0
                    while way <= _SIDES and draw >= exits[row, way, column]:
                        draw, way = draw - exits[row, way, column], way + 1
                    left -= way <= _SIDES
                    if way < _SIDES:
                        arrivals[to_row[way], to_column[way]] += 1
            else:
                undecided = 1.0
                for way in range(_SIDES + 1):
                    chance = exits[row, way, column] * step
                    if chance > 0:
                        share = chance / max(undecided, chance)
                        movers = binomial(generator, left, share) if whole else left * share
                        left, undecided = left - movers, undecided - chance
                        if way < _SIDES:
                            arrivals[to_row[way], to_column[way]] += movers
            arrivals[row, column] += left
    for row in range(rows):
        for column in range(last + 1):
            counts[row, column] = arrivals[row, column]
