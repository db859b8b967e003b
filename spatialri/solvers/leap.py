"""One leap over many births, deaths and moves of whole individuals.

A leap is half the births and deaths, then movement, then the other half. Within a half each cell
is a linear birth-and-death process, sampled exactly, with the per-capita rates of the state
predicted for its middle. A supply adds a Poisson number. Individuals hop to a neighbour at the
rates of the finite-volume fluxes. So counts stay whole and non-negative, and their means are right
to second order in the leap. Resources and predators take the same steps, but stay continuous.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers import control as codes
from spatialri.solvers import kernel as places
from spatialri.solvers.cache import compiled, internal
from spatialri.solvers.individuals import EXPLOSION
from spatialri.solvers.preflight import ROUNDING
from spatialri.solvers.random_events import binomial, birth_and_death, hop, poisson
from spatialri.solvers.rows import PAD, Grid, complete_row, row_address, run_row
from spatialri.solvers.stencil import (
    ARRIVALS,
    BIRTH,
    DEATH,
    ENTRY,
    EVENTS,
    EXITS,
    STIFFNESS,
    SUPPLY,
)

OUT_OF_RANGE = -1
COUNTS, BEFORE, RESTING, SCRATCH = range(4)
_HOPS = 5
FORCING_SHARE = 1 / 8
"""A leap times the change that time makes to a rate in it, as a share of `most_change`."""


class Workspace(NamedTuple):
    loop: int
    species: int
    per_density: Array
    """The individuals in a cell of each row, at a density of 1."""
    has_sources: bool
    depends_on_time: bool
    most_change: float
    """A leap times the fastest local rate of change."""
    most_moves: float
    """A leap times the fastest rate of leaving a cell."""
    counts: Array
    """(COUNTS to SCRATCH, variable, row, column): individuals, or a field on the same scale."""
    rows: Array
    events: Array
    first_events: Array
    """Room for a copy of `events`, if rates depend on time."""
    numbers: Array


@partial(compiled, _nrt=True)
def leap_on(
    grid: Grid,
    work: Workspace,
    generator: np.random.Generator,
    thresholds: Array,
    lost_at: Array,
    span: Array,
    marks: tuple[float, float, float, float],
    stop: float,
    leaps: int,
) -> int:
    """Leap until `stop` is reached or passed, and leave in `span` the last leap's start and end.

    `marks` are the origin and spacing of times that no leap crosses, one more such time, and
    the gap below which two times are one.
    """
    origin, spacing, wall, slack = marks
    for _ in range(leaps):
        time = span[1]
        if time >= stop - slack:
            break
        pace, leaving = _find_rates(grid, work, work.counts[COUNTS], time + slack)
        if pace < 0:
            return OUT_OF_RANGE
        wanted = min(work.most_change / pace, work.most_moves / leaving)
        if not wanted > 1e-15 * abs(time) + 1e-30 * spacing:
            return codes.STALLED
        end = min(wall, origin + spacing * (math.floor((time - origin + slack) / spacing) + 1))
        step = (end - time) / max(1.0, np.ceil((end - time) / wanted))
        if work.depends_on_time:
            step = _follow_forcing(grid, work, time, step, slack)
        _copy(work.counts[COUNTS], work.counts[BEFORE])
        if not (
            _reproduce(grid, work, generator, time, step / 2)
            and (leaving == 0 or _move(grid, work, generator, time, step))
            and _find_rates(grid, work, work.counts[COUNTS], time + step / 2)[0] >= 0
            and _reproduce(grid, work, generator, time + step / 2, step / 2)
        ):
            return OUT_OF_RANGE
        span[0], span[1] = time, end if step == end - time else time + step
        if not _take_census(work, thresholds, lost_at, time + step / 2):
            return codes.BLEW_UP
    return codes.RUNNING


@internal
def _copy(source: Array, target: Array) -> None:
    for index in range(source.size):
        target.flat[index] = source.flat[index]


@internal
def _follow_forcing(grid: Grid, work: Workspace, time: float, step: float, slack: float) -> float:
    """Halve a leap until time alone changes the rates little during it.

    A look at its end is enough, since no leap crosses a time at which a rate turns.
    """
    first, last = work.first_events, work.events
    _copy(last, first)
    while step > 4 * slack:
        _find_rates(grid, work, work.counts[COUNTS], time + step - slack)
        change = 0.0
        for row in range(len(work.rows)):
            for channel in range(last.shape[1]):
                variable, event = divmod(channel, EVENTS)
                for column in range(grid.columns):
                    gap = abs(last[row, channel, PAD + column] - first[row, channel, PAD + column])
                    if event in (SUPPLY, ARRIVALS):
                        gap *= work.per_density[row] / (
                            work.counts[COUNTS, variable, row, column] + 1
                        )
                    change = max(change, gap / work.most_moves if event >= ENTRY else gap)
        if change * step <= FORCING_SHARE * work.most_change:
            break
        step /= 2
    _copy(first, last)
    return step


@internal
def _take_census(work: Workspace, thresholds: Array, lost_at: Array, time: float) -> bool:
    """Note who is lost or back. False if a species has exploded."""
    for variable in range(len(lost_at)):
        present = False
        for row in range(len(work.rows)):
            peak = 0.0
            for count in work.counts[COUNTS, variable, row]:
                peak = max(peak, count)
            if variable < work.species and peak > EXPLOSION:
                return False
            present |= peak > thresholds[variable] * work.per_density[row]
        if present:
            lost_at[variable] = math.nan
        elif math.isnan(lost_at[variable]):
            lost_at[variable] = time
    return True


@internal
def _find_rates(grid: Grid, work: Workspace, counts: Array, time: float) -> tuple[float, float]:
    """Fill `work.events`. Returns the pace of change and of leaving a cell; -1 for a bad rate."""
    rows, events = work.rows, work.events
    work.numbers[places.TIME] = time
    for row in range(len(rows)):
        per_density = work.per_density[row]
        for variable in range(grid.variables):
            for column in range(grid.columns):
                rows[row, variable, PAD + column] = counts[variable, row, column] / per_density
        complete_row(grid, rows, row, work.numbers)
    pace = leaving = 0.0
    for row in range(len(rows)):
        run_row(work.loop, grid, row_address(events, row), rows, row, work.numbers)
        for variable in range(grid.variables):
            first = EVENTS * variable
            for column in range(PAD, PAD + grid.columns):
                birth, death = (
                    events[row, first + BIRTH, column],
                    events[row, first + DEATH, column],
                )
                lowest, exits = min(birth, death) if variable < work.species else 0.0, 0.0
                for way in range(first + EXITS, first + EVENTS):
                    lowest = min(lowest, events[row, way, column])
                    exits += events[row, way, column]
                turnover, supply = abs(birth) + abs(death), events[row, first + SUPPLY, column]
                if not (lowest >= -ROUNDING and exits + turnover + supply < math.inf):
                    return -1.0, -1.0
                pace = max(pace, events[row, first + STIFFNESS, column], turnover / 4)
                leaving = max(leaving, exits, events[row, first + ENTRY, column])
    return pace, leaving


@internal
def _predict(grid: Grid, work: Workspace, step: float) -> None:
    """The expected counts after `step`, in SCRATCH. No occupied cell is predicted empty."""
    for variable in range(grid.variables):
        for row in range(len(work.rows)):
            for column in range(grid.columns):
                birth, death, supply = _local_rates(work, variable, row, column)
                count, net = work.counts[COUNTS, variable, row, column], (birth - death) * step
                count = count * (1 + net) if net > 0 else count / (1 - net)
                work.counts[SCRATCH, variable, row, column] = max(0.0, count + supply * step)


@internal
def _local_rates(
    work: Workspace, variable: int, row: int, column: int
) -> tuple[float, float, float]:
    events, first, place = work.events, EVENTS * variable, PAD + column
    supply = events[row, first + SUPPLY, place] * work.per_density[row]
    return events[row, first + BIRTH, place], events[row, first + DEATH, place], supply


@internal
def _reproduce(
    grid: Grid, work: Workspace, generator: np.random.Generator, time: float, step: float
) -> bool:
    """Births and deaths, when `work.events` holds the rates at `time`. False for a bad rate."""
    _predict(grid, work, step / 2)
    if _find_rates(grid, work, work.counts[SCRATCH], time + step / 2)[0] < 0:
        return False
    counts = work.counts[COUNTS]
    for variable in range(grid.variables):
        for row in range(len(work.rows)):
            for column in range(grid.columns):
                birth, death, supply = _local_rates(work, variable, row, column)
                count = counts[variable, row, column]
                if variable >= work.species:
                    growth = math.exp((birth - death) * step / 2)
                    count = max(0.0, (count * growth + supply * step) * growth)
                elif count > 0 or supply > 0:
                    births, deaths = max(birth, 0.0) * step, max(death, 0.0) * step
                    count = birth_and_death(generator, count, births, deaths, supply * step)
                counts[variable, row, column] = count
    return True


@internal
def _move(
    grid: Grid, work: Workspace, generator: np.random.Generator, time: float, step: float
) -> bool:
    """False for a bad rate.

    One individual in _HOPS rests, and the others hop _HOPS times for correspondingly longer.
    That is the second-order strong-stability-preserving Runge-Kutta method, read as chances.
    """
    counts, resting = work.counts[COUNTS], work.counts[RESTING]
    everyone = work.counts[SCRATCH]
    whole_counts = work.species * counts[0].size
    for index in range(counts.size):
        count = counts.flat[index]
        rest = binomial(generator, count, 1 / _HOPS) if index < whole_counts else count / _HOPS
        resting.flat[index], counts.flat[index] = rest, count - rest
    left = total = step * _HOPS / (_HOPS - 1)
    leaving = 0.0
    while left > 1e-9 * total:
        # Only helper channels make the rates of movement depend on density.
        if grid.helpers or left == total:
            for index in range(counts.size):
                everyone.flat[index] = counts.flat[index] + resting.flat[index]
            leaving = _find_rates(grid, work, everyone, time + step / 2)[1]
            if leaving < 0:
                return False
        length = left / np.ceil(left * max(leaving, _HOPS / total) - 1e-9)
        left -= length
        for variable in range(grid.variables):
            exits = work.events[:, EVENTS * variable + EXITS : EVENTS * (variable + 1), PAD:]
            whole = variable < work.species
            hop(grid, generator, counts[variable], everyone[variable], exits, length, whole)
            if work.has_sources:
                # Of the mainland's individuals, too, one in _HOPS rests.
                _immigrate(grid, work, generator, variable, length * (_HOPS - 1) / _HOPS)
    for index in range(counts.size):
        counts.flat[index] += resting.flat[index]
    return True


@internal
def _immigrate(
    grid: Grid, work: Workspace, generator: np.random.Generator, variable: int, step: float
) -> None:
    for row in range(len(work.rows)):
        for column in range(grid.columns):
            rate = work.events[row, EVENTS * variable + ARRIVALS, PAD + column]
            if rate > 0:
                mean = rate * step * work.per_density[row]
                arrivals = poisson(generator, mean) if variable < work.species else mean
                work.counts[COUNTS, variable, row, column] += arrivals
