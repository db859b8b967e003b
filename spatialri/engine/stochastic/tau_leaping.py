"""One leap over many births, deaths and moves of whole individuals.

A leap is half the births and deaths, then movement, then the other half. Within a half each cell
is a linear birth-and-death process, sampled exactly, with the per-capita rates of the state
predicted for its middle. A supply adds a Poisson number. Individuals hop to a neighbour at the
rates of the finite-volume fluxes. So counts stay whole and non-negative, and their means are right
to second order in the leap. Resources and predators take the same steps, but stay continuous.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spatialri.engine import control as codes
from spatialri.engine.codegen import loops as places
from spatialri.engine.codegen.jit import compiled, internal
from spatialri.engine.codegen.loops import (
    PAD,
    Grid,
    cells_of,
    complete_row,
    loops_and_grid,
    padded_rows,
    row_address,
    run_row,
)
from spatialri.engine.codegen.stencil import (
    ARRIVALS,
    BIRTH,
    DEATH,
    ENTRY,
    EVENTS,
    EXITS,
    STIFFNESS,
    SUPPLY,
)
from spatialri.engine.control import Batch, Control, failure, one_by_one
from spatialri.engine.forcing import Forcing
from spatialri.engine.preflight import ROUNDING, check_births, first_fault
from spatialri.engine.stochastic import streams
from spatialri.engine.stochastic.individuals import (
    EXPLOSION,
    binomial,
    birth_and_death,
    hop,
    poisson,
)
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array
from spatialri.space.events import next_pulse
from spatialri.space.system import System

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


# MERGED
# Demographic noise in continuous time: each replicate leaps on a clock of its own.
#
# Leaps take no notice of the frames, so saving more of them changes nothing. They do end on every
# hundredth of the run. A frame at any other time lies between the two ends of a leap.
_MARKS = 100


@dataclass
class _Path:
    """How far one replicate has come."""

    generator: np.random.Generator
    span: Array
    """The start and end of its last leap."""
    ahead: Array | None = None
    """The COUNTS at the end and those BEFORE, while the run's time is inside that leap."""


class TauLeaping:
    """`tick` is the time between changes of environmental noise, which no leap may cross.

    If there is such noise and `tick` is not given, leaps end at every stop, frames included.
    """

    def __init__(
        self,
        system: System,
        control: Control,
        individuals: float,
        seed: int,
        tick: float | None = None,
        forcing: Forcing | None = None,
    ) -> None:
        (loops, self.grid), (rows, columns) = loops_and_grid(system), system.landscape.plane
        self.system, self.seed, self.tick = system, seed, tick
        variables = len(system.compartments)
        self.per_density = per_density = individuals * system.landscape.areas
        most_change = min(0.2, 20 * math.sqrt(control.tolerance))
        self.work = Workspace(
            loop=loops.events,
            species=len(system.species),
            per_density=per_density[:, 0].copy(),
            has_sources=bool(system.borders.sources),
            depends_on_time=system.depends_on_time,
            most_change=most_change,
            most_moves=min(3.2, 50 * most_change),
            counts=np.zeros((SCRATCH + 1, variables, rows, columns)),
            rows=padded_rows((rows, len(loops.stencil.channels)), columns),
            events=padded_rows((rows, EVENTS * variables), columns),
            first_events=padded_rows((rows * system.depends_on_time, EVENTS * variables), columns),
            numbers=np.zeros(places.SCALES + variables),
        )
        # The longest step is the whole run, or already short where rates change with time.
        self.spacing = control.longest_step / (1 if system.depends_on_time else _MARKS)
        self.forcing = forcing or Forcing(system, system.start + control.duration)
        self.slack = 2e-6 * min(self.spacing, tick or math.inf)
        if system.depends_on_time and not tick:  # Or the briefest pulses would count as no time.
            self.slack = 2 * control.slack
        self.origin: float | None = None
        self.paths: dict[int, _Path] = {}
        self.leaps_per_call = max(1, 100_000 // (variables * rows * columns))
        idle = (streams.stream(0, 0), *np.zeros((2, variables)), np.zeros(2), (0.0,) * 4, 0.0, 0)
        leap_on(self.grid, self.work, *idle)  # Compile now, outside the stepping time.

    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        if self.origin is None:
            self.origin = start
        wall = self.forcing.next_stop(start + self.slack, math.inf)
        wall = min(wall, next_pulse(self.system.events, start + self.slack))
        if noise is not None:
            first = self.system.start
            ticks = math.floor((start - first + self.slack) / self.tick) + 1 if self.tick else 0
            wall = min(wall, first + ticks * self.tick if self.tick else stop)
        self.marks = (float(self.origin), self.spacing, float(wall), self.slack)
        return one_by_one(self._advance, batch, start, stop, noise)

    def memory(self) -> dict[str, Any]:
        paths = [(path.generator.bit_generator.state, *path.span) for path in self.paths.values()]
        ahead = {f"ahead.{i}": p.ahead for i, p in self.paths.items() if p.ahead is not None}
        return {"origin": self.origin, "paths": paths, **ahead}

    def recall(self, memory: Mapping[str, Any]) -> None:
        self.origin = memory["origin"]
        self.paths = {
            index: _Path(streams.resumed(state), np.array(span), memory.get(f"ahead.{index}"))
            for index, (state, *span) in enumerate(memory["paths"])
        }

    def _advance(
        self, index: int, one: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        work, state = self.work, one.state[0]
        if index not in self.paths:
            generator = streams.stream(self.seed, streams.EVENTS, index)
            self.paths[index] = _Path(generator, np.full(2, float(start)))
        path, counts = self.paths[index], work.counts[COUNTS]
        if noise is not None:
            cells_of(self.grid.maps, self.grid, noise.shape[1])[:] = noise[0]
        if path.ahead is None:
            np.multiply(state, self.per_density, out=counts)
            np.rint(counts[: work.species], out=counts[: work.species])
        else:
            work.counts[: BEFORE + 1] = path.ahead
        while path.span[1] < stop - self.slack:
            own = (path.generator, *one.losses, path.span, self.marks)
            status = leap_on(self.grid, work, *own, float(stop), self.leaps_per_call)
            if status != codes.RUNNING:
                raise self._failure(status, path.span[1], noise)
            yield min(path.span[1], stop)
        path.ahead = None
        if path.span[1] > stop + self.slack:
            path.ahead = work.counts[: BEFORE + 1].copy()
            counts = self._part_way((stop - path.span[0]) / (path.span[1] - path.span[0]))
        np.divide(counts, self.per_density, out=state)

    def _part_way(self, share: float) -> Array:
        """The counts after a share of the last leap's changes.

        Rounding the running total of each piece of habitat keeps them whole and loses nobody.
        """
        before, species = self.work.counts[BEFORE], self.work.species
        changes = (self.work.counts[COUNTS] - before).reshape(len(before), -1)
        order = np.argsort(self.system.landscape.regions, axis=None, kind="stable")
        totals = np.floor(share * changes[:species, order].cumsum(axis=1) + 0.5)
        changes[:species, order] = np.diff(totals, axis=1, prepend=0)
        changes[species:] *= share
        return np.asarray(np.maximum(before + changes.reshape(before.shape), 0.0))

    def _failure(self, status: int, time: float, noise: Array | None) -> SimulationError:
        if status != OUT_OF_RANGE:
            state = self.work.counts[COUNTS] / self.per_density
            return failure(self.system, status, time, state, int(state.argmax()))
        trial, time = cells_of(self.work.rows, self.grid), self.work.numbers[places.TIME]
        check_births(self.system, trial, time)
        fault = first_fault(self.system, trial, time, True, None if noise is None else noise[0])
        return SimulationError(
            f"The run stopped. {fault or f'A rate is infinite at t = {time:g}.'}"
        )
