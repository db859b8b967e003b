"""One step of RODAS4, the linearly implicit method of Hairer and Wanner.

Six stages share one factorisation of I / (gamma h) - J, with the exact Jacobian J. The method has
order 4 and is L-stable, and its last stage is the error of an embedded method of order 3.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers import kernel as places
from spatialri.solvers.banded import factorise, solve
from spatialri.solvers.cache import internal
from spatialri.solvers.rows import PAD, Grid, add_multiple, complete_row, row_address, run_row

STAGES = 6
_GAMMA = 0.25
_NODES = np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0])
_DRIFT = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)


def _lower_triangle(*rows: tuple[float, ...]) -> Array:
    return np.array([(*row, *[0.0] * (STAGES - len(row))) for row in ((), *rows)])


_ADVANCE = _lower_triangle(
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
    (*_LAST, 1.0, 1.0),
)
_FEEDBACK = _lower_triangle(
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)


class Workspace(NamedTuple):
    """Vectors are in the band's order: by the cells' `ranks`, with a cell's variables together."""

    rates: int
    jacobian: int
    pattern: Any
    depends_on_time: bool
    interior: Array
    """The first and last time that rates may see."""
    ranks: Any
    rows: Array
    out: Array
    numbers: Array
    band: Array
    stages: Array
    trial: Array
    drift: Array
    vector: Array
    peaks: Array


@internal
def _inside(work: Workspace, time: float) -> float:
    return float(min(max(time, work.interior[0]), work.interior[1]))


@internal
def load(grid: Grid, work: Workspace, vector: Array, time: float) -> None:
    work.numbers[places.TIME] = _inside(work, time)
    rows, ranks = work.rows, work.ranks
    for row in range(len(rows)):
        for variable in range(grid.variables):
            for column in range(grid.columns):
                index = np.uint64(ranks[row, column] * grid.variables + variable)
                rows[row, variable, PAD + column] = vector[index]
        complete_row(grid, rows, row, work.numbers)


@internal
def evaluate(grid: Grid, work: Workspace, vector: Array, time: float, rates: Array) -> None:
    load(grid, work, vector, time)
    out, ranks = work.out, work.ranks
    for row in range(len(work.rows)):
        run_row(work.rates, grid, row_address(out, 0), work.rows, row, work.numbers)
        for variable in range(grid.variables):
            for column in range(grid.columns):
                index = np.uint64(ranks[row, column] * grid.variables + variable)
                rates[index] = out[0, variable, PAD + column]


@internal
def _fill_matrix(grid: Grid, work: Workspace, diagonal: float) -> None:
    """diagonal I - J at the state that was loaded last."""
    band, ranks, out, last = work.band, work.ranks, work.out, grid.columns - 1
    width = band.shape[1] // 2
    for index in range(len(band)):
        for column in range(band.shape[1]):
            band[index, column] = 0.0
        band[index, width] = diagonal
    for row in range(len(work.rows)):
        run_row(work.jacobian, grid, row_address(out, 0), work.rows, row, work.numbers)
        for entry in range(len(work.pattern)):
            variable, cause, side = (
                work.pattern[entry, 0],
                work.pattern[entry, 1],
                work.pattern[entry, 2],
            )
            other_row = (row, row, row, grid.below[row], grid.above[row])[side]
            shift = (0, -1, 1, 0, 0)[side]
            for column in range(grid.columns):
                other = column + shift
                other = grid.west if other < 0 else grid.east if other > last else other
                own = ranks[row, column] * grid.variables + variable
                offset = ranks[other_row, other] * grid.variables + cause - own
                band[np.uint64(own), np.uint64(width + offset)] -= out[0, entry, PAD + column]


@internal
def attempt(grid: Grid, work: Workspace, state: Array, time: float, step: float) -> bool:
    """Leave the new state in `work.trial` and its error in the last stage.

    False means that a pivot was not positive: some mode grows so fast that a step this long
    would damp it instead.
    """
    stages, trial, drift = work.stages, work.trial, work.drift
    # Late in a long run, rounding of the time needs a longer delay.
    now = _inside(work, time)
    later = _inside(work, now + max(1e-6 * step, math.sqrt(1e-16 * abs(time) * step)))
    if work.depends_on_time:
        evaluate(grid, work, state, later, drift)
    evaluate(grid, work, state, time, stages[0])
    if work.depends_on_time:
        add_multiple(drift, -1.0, stages[0])
    _fill_matrix(grid, work, 1 / (_GAMMA * step))
    if not factorise(work.band):
        return False
    for stage in range(STAGES + 1):
        for index in range(len(trial)):
            trial[index] = state[index]
        for earlier in range(stage):
            add_multiple(trial, _ADVANCE[stage, earlier], stages[earlier])
        if stage == STAGES:
            break
        if stage:
            evaluate(grid, work, trial, time + _NODES[stage] * step, stages[stage])
        for earlier in range(stage):
            add_multiple(stages[stage], _FEEDBACK[stage, earlier] / step, stages[earlier])
        if work.depends_on_time and later > now:
            add_multiple(stages[stage], _DRIFT[stage] * step / (later - now), drift)
        solve(work.band, stages[stage])
    return True
