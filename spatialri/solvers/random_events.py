"""The random draws behind demographic noise in continuous time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers.cache import compiled
from spatialri.solvers.rows import Grid

_FEW = 12


def drawing(function: Any) -> Any:
    """Compiled with reference counting, which a Generator needs."""
    return compiled(function, _nrt=True, no_cpython_wrapper=True)


@drawing
def birth_and_death(
    generator: np.random.Generator, count: float, births: float, deaths: float
) -> float:
    """Kendall's solution of the linear process; `births` and `deaths` are rates times the time.

    A line either dies out or has a geometric number of members.
    """
    net = births - deaths
    spread = math.expm1(net) / net if abs(net) > 1e-12 else 1.0
    lines = count - generator.binomial(
        int(count), min(1.0, deaths * spread / (1 + births * spread))
    )
    if lines == 0 or births == 0:
        return lines
    return lines + generator.poisson(generator.standard_gamma(lines) * births * spread)


@drawing
def scatter(
    grid: Grid,
    generator: np.random.Generator,
    counts: Array,
    arrivals: Array,
    exits: Array,
    step: float,
    whole: bool,
) -> None:
    """One hop. `exits` is (row, way, column): rates west, east, below, above and off the edge."""
    rows, last = len(counts), grid.columns - 1
    for row in range(rows):
        for column in range(last + 1):
            arrivals[row, column] = 0.0
    for row in range(rows):
        target_rows = (row, row, grid.below[row], grid.above[row])
        for column in range(last + 1):
            west, east = (
                column - 1 if column else grid.west,
                column + 1 if column < last else grid.east,
            )
            target_columns = (west, east, column, column)
            left, undecided = counts[row, column], 1.0
            if whole and left <= _FEW:
                for _ in range(int(left)):
                    draw, way = generator.random() / step, 0
                    while way < 5 and draw >= exits[row, way, column]:
                        draw, way = draw - exits[row, way, column], way + 1
                    left -= way < 5
                    if way < 4:
                        arrivals[target_rows[way], target_columns[way]] += 1
            else:
                for way in range(5):
                    chance = exits[row, way, column] * step
                    if chance > 0:
                        share = chance / undecided
                        movers = generator.binomial(int(left), share) if whole else left * share
                        left, undecided = left - movers, undecided - chance
                        if way < 4:
                            arrivals[target_rows[way], target_columns[way]] += movers
            arrivals[row, column] += left
    for row in range(rows):
        for column in range(last + 1):
            counts[row, column] = arrivals[row, column]
