"""Run several Runge-Kutta stages in one pass over the rows of a rectangle.

Stage j of a row needs stage j - 1 of its two neighbours. A pass therefore moves down the rows with
each stage one row behind the last, and the few rows in play stay in the processor's cache. A thread
takes a band of rows and leaves a wedge at each end, which widens with every stage; the wedges are
filled once both neighbours are done. No row is computed twice, and no result depends on the bands.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from spatialri.model.numeric import Array
from spatialri.solvers import kernel as places
from spatialri.solvers import scheme
from spatialri.solvers.cache import compiled, inlined, internal
from spatialri.solvers.intrinsics import bits, call, from_bits, where
from spatialri.solvers.rows import (
    PAD,
    Grid,
    add_multiple,
    complete_row,
    row_address,
    row_arguments,
    run_row,
)

ABSOLUTE_SHARE = 0.1
# Columns of a report, after the kernel's limits: three for each variable.
ERROR, PEAK, UNDERSHOOT = range(3)


class Plan(NamedTuple):
    """One step. Its last stage writes the error estimate."""

    stage: int
    recurrence: int
    limits: int
    buffers: Array
    start: int
    recurrences: int
    routes: Any
    weights: Array
    blends: Array
    times: Array
    reports: Array
    """(row, column): maxima over the row."""


@compiled
def sweep(
    grid: Grid,
    plan: Plan,
    scratch: Array,
    numbers: Array,
    first: int,
    last: int,
    low: int,
    high: int,
    slope: int,
) -> None:
    """Stages first to last - 1 on rows low to high - 1, each `slope` rows narrower at both ends.

    A band has a slope of 1, or 0 if it is the whole rectangle. A wedge is empty, with slope -1.
    """
    rows = len(plan.reports)
    for lead in range(low, high + (1 - slope) * (last - first)):
        for lag in range(last - first):
            row = lead - lag
            if low + slope * lag <= row < high - slope * lag:
                row -= rows if row >= rows else 0
                _stage(grid, plan, scratch, numbers, first + lag, row)


@compiled
def survey(grid: Grid, plan: Plan, scratch: Array, numbers: Array, low: int, high: int) -> None:
    """Complete these rows of the starting buffer after its densities were set, and report."""
    state = plan.buffers[plan.start]
    for row in range(low, high):
        complete_row(grid, state, row, numbers)
        _report(grid, plan, scratch, numbers, state, state, row)


@inlined
def _stage(grid: Grid, plan: Plan, scratch: Array, numbers: Array, stage: int, row: int) -> None:
    buffers, route = plan.buffers, plan.routes[stage]
    here, out = buffers[route[scheme.HERE]], buffers[route[scheme.OUT]]
    numbers[places.TIME] = plan.times[stage]
    for index in range(5):
        numbers[places.WEIGHTS + index] = plan.weights[stage, index]
    kept = buffers[scheme.KEPT_RATE]
    rest = (
        row_address(kept, row) if route[scheme.KEEPS] else row_address(scratch, 0),
        row_address(buffers[route[scheme.OLDER]], row),
        row_address(buffers[route[scheme.BASE]], row),
        row_address(buffers[route[scheme.KEPT]], row),
        grid.columns,
        here.shape[2],
    )
    loop = plan.recurrence if stage < plan.recurrences else plan.stage
    call(loop, row_arguments(grid, row_address(out, row), here, row, numbers) + rest)
    if plan.blends[stage]:
        for variable in range(grid.variables):
            add_multiple(kept[row, variable], plan.blends[stage], scratch[0, variable])
    if stage + 1 < len(plan.routes):
        numbers[places.TIME] = plan.times[stage + 1]
        complete_row(grid, out, row, numbers)
    else:
        _report(grid, plan, scratch, numbers, here, out, row)


@inlined
def _largest(values: Array) -> Any:
    largest = 0
    for index in range(len(values)):
        largest = max(largest, bits(abs(values[index])))
    return from_bits(largest)


@internal
def _report(
    grid: Grid, plan: Plan, scratch: Array, numbers: Array, state: Array, errors: Array, row: int
) -> None:
    cells, report = slice(PAD, PAD + grid.columns), plan.reports[row]
    run_row(plan.limits, grid, row_address(scratch, 0), state, row, numbers)
    for limit in range(places.LIMITS):
        report[limit] = _largest(scratch[0, limit, cells])
    for variable in range(grid.variables):
        density, error = state[row, variable, cells], errors[row, variable, cells]
        absolute = ABSOLUTE_SHARE * numbers[places.SCALES + variable]
        # The loss cap holds such cells down, and its changes are no error of the step.
        negligible = 2 * numbers[places.NEGLIGIBLE] * numbers[places.SCALES + variable]
        worst = peak = undershoot = 0
        for index in range(len(density)):
            value = density[index]
            share = where(abs(value) < negligible, 0.0, error[index] / (abs(value) + absolute))
            worst = max(worst, bits(abs(share)))
            peak = max(peak, bits(value))
            undershoot = max(undershoot, bits(-value))
        column = places.LIMITS + 3 * variable
        report[column + ERROR], report[column + PEAK] = from_bits(worst), from_bits(peak)
        report[column + UNDERSHOOT] = from_bits(undershoot)
