"""Demographic noise in continuous time, by tau-leaping with Strang splitting.

A leap is half the births and deaths, then movement, then the other half. Within a half each cell
is a linear birth-and-death process, sampled exactly, with the per-capita rates of the state
predicted for its middle. A supply adds a Poisson number. Individuals hop to a neighbour at the
rates of the finite-volume fluxes. So counts stay whole and non-negative, and their means are right
to second order in the leap. Resources and predators take the same steps, but stay continuous.

Each link between stages is a process of its own, also sampled exactly: a binomial number leaves one
stage and enters the next, or a Poisson number is born. The links take turns just before movement,
and again in reverse order just after it, which keeps the splitting symmetric.

Each replicate leaps on a clock of its own. Leaps take no notice of the frames, so saving more of
them changes nothing. They do end on every hundredth of the run. A frame at any other time lies
between the two ends of a leap.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spatialri.engine import control as codes
from spatialri.engine.codegen import loops, stencil
from spatialri.engine.codegen.jit import compiled, internal
from spatialri.engine.codegen.loops import (
    PAD,
    Grid,
    cells_of,
    padded_rows,
    row_address,
    run_row,
)
from spatialri.engine.codegen.stencil import EVENTS, EXITS
from spatialri.engine.control import Batch, Control, failure, one_by_one
from spatialri.engine.forcing import Forcing
from spatialri.engine.guards import bad_rate, pooled, shortest_step
from spatialri.engine.preflight import ROUNDING
from spatialri.engine.stages import Links, joint_growth
from spatialri.engine.stochastic import individuals as whole
from spatialri.engine.stochastic import streams
from spatialri.errors import SimulationError
from spatialri.numerics import Array
from spatialri.space.events import next_pulse
from spatialri.space.system import System

OUT_OF_RANGE = -1
COUNTS, BEFORE, RESTING, SCRATCH = range(4)
_HOPS = 5
_SLACK_SHARE, _ROUNDING_SHARE = 2e-6, 1e-9


_MARKS = 100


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
        generated, self.grid = loops.loops_and_grid(system)
        rows, columns = system.landscape.plane
        self.system, self.seed, self.tick = system, seed, tick
        compartments = len(system.compartments)
        self.per_density = per_density = individuals * system.landscape.areas
        most_change = min(0.2, 20 * math.sqrt(control.tolerance))
        links = Links.of(system.balances)
        outputs = EVENTS * compartments + len(links.ends)
        self.work = Workspace(
            loop=generated.events,
            species=system.census.organisms,
            per_density=per_density[:, 0].copy(),
            has_sources=bool(system.borders.sources),
            depends_on_time=system.depends_on_time,
            most_change=most_change,
            most_moves=min(3.2, 50 * most_change),
            counts=np.zeros((SCRATCH + 1, compartments, rows, columns)),
            rows=padded_rows((rows, len(generated.stencil.channels)), columns),
            events=padded_rows((rows, outputs), columns),
            first_events=padded_rows((rows * system.depends_on_time, outputs), columns),
            numbers=np.zeros(loops.SCALES + compartments),
            links=links,
            link_rates=np.full((2, len(links.ends)), math.inf),
            pooling=control.pooling,
            peaks=np.zeros(compartments),
        )
        # The longest step is the whole run, or already short where rates change with time.
        self.spacing = control.longest_step / (1 if system.depends_on_time else _MARKS)
        self.forcing = forcing or Forcing(system, system.start + control.duration)
        self.slack = _SLACK_SHARE * min(self.spacing, tick or math.inf)
        if system.depends_on_time and not tick:  # Or the briefest pulses would count as no time.
            self.slack = 2 * control.slack
        self.origin: float | None = None
        self.paths: dict[int, _Path] = {}
        self.leaps_per_call = max(1, 100_000 // (compartments * rows * columns))
        idle = (streams.stream(0, 0), *np.zeros((2, compartments)), np.zeros(2), (0.0,) * 4, 0.0, 0)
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

        Rounding a genotype's running total, through each piece of habitat stage by stage, keeps
        them whole and loses nobody.
        """
        before, census = self.work.counts[BEFORE], self.system.census
        changes = self.work.counts[COUNTS] - before
        own = changes[: census.organisms].reshape(len(census.genotypes), -1)
        regions = np.tile(self.system.landscape.regions.ravel(), census.per_species)
        order = np.argsort(regions, kind="stable")
        totals = np.floor(share * own[:, order].cumsum(axis=1) + 0.5)
        own[:, order] = np.diff(totals, axis=1, prepend=0)
        changes[census.organisms :] *= share
        return np.asarray(np.maximum(before + changes, 0.0))

    def _failure(self, status: int, time: float, noise: Array | None) -> SimulationError:
        if status != OUT_OF_RANGE:
            state = self.work.counts[COUNTS] / self.per_density
            return failure(self.system, status, time, state, int(state.argmax()))
        trial, time = cells_of(self.work.rows, self.grid), self.work.numbers[loops.TIME]
        factors = None if noise is None else noise[0]
        return bad_rate(self.system, trial, time, factors, individuals=True)


@dataclass
class _Path:
    """How far one replicate has come."""

    generator: np.random.Generator
    span: Array
    """The start and end of its last leap."""
    ahead: Array | None = None
    """The COUNTS at the end and those BEFORE, while the run's time is inside that leap."""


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
    """(COUNTS to SCRATCH, compartment, row, column): individuals, or a field on the same scale."""
    rows: Array
    events: Array
    first_events: Array
    """Room for a copy of `events`, if rates depend on time."""
    numbers: Array
    links: Links
    link_rates: Array
    """Each link's highest rate; and then its yield, as if nobody ever left a stage."""
    pooling: Array
    peaks: Array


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
        if len(work.links.ends):
            pace = max(pace, joint_growth(work.links, work.link_rates[0], work.link_rates[1]))
        wanted = min(work.most_change / pace, work.most_moves / leaving)
        if not wanted > shortest_step(time, spacing):
            return codes.STALLED
        end = min(wall, origin + spacing * (math.floor((time - origin + slack) / spacing) + 1))
        step = (end - time) / max(1.0, np.ceil((end - time) / wanted))
        if work.depends_on_time:
            step = _follow_forcing(grid, work, time, step, slack)
        _copy(work.counts[COUNTS], work.counts[BEFORE])
        if not (
            _reproduce(grid, work, generator, time, step / 2, np.True_)
            and (leaving == 0 or _move(grid, work, generator, time, step))
            and _find_rates(grid, work, work.counts[COUNTS], time + step / 2)[0] >= 0
            and _reproduce(grid, work, generator, time + step / 2, step / 2, np.False_)
        ):
            return OUT_OF_RANGE
        span[0], span[1] = time, end if step == end - time else time + step
        if not _take_census(work, thresholds, lost_at, time + step / 2):
            return codes.BLEW_UP
    return codes.RUNNING


@internal
def _reproduce(
    grid: Grid,
    work: Workspace,
    generator: np.random.Generator,
    time: float,
    step: float,
    is_first_half: np.bool_,
) -> bool:
    """Births and deaths, when `work.events` holds the rates at `time`. False for a bad rate."""
    _predict(grid, work, step / 2)
    if _find_rates(grid, work, work.counts[SCRATCH], time + step / 2)[0] < 0:
        return False
    counts, links = work.counts[COUNTS], len(work.links.ends)
    for link in range(0 if is_first_half else links):
        _follow_link(grid, work, generator, links - 1 - link, step)
    for compartment in range(grid.compartments):
        for row in range(len(work.rows)):
            for column in range(grid.columns):
                birth, death, supply = _local_rates(work, compartment, row, column)
                count = counts[compartment, row, column]
                if compartment >= work.species:
                    growth = math.exp((birth - death) * step / 2)
                    count = max(0.0, (count * growth + supply * step) * growth)
                elif count > 0 or supply > 0:
                    births, deaths = max(birth, 0.0) * step, max(death, 0.0) * step
                    count = whole.birth_and_death(generator, count, births, deaths, supply * step)
                counts[compartment, row, column] = count
    for link in range(links if is_first_half else 0):
        _follow_link(grid, work, generator, link, step)
    return True


@internal
def _follow_link(
    grid: Grid, work: Workspace, generator: np.random.Generator, link: int, step: float
) -> None:
    ends, counts = work.links.ends[link], work.counts[COUNTS]
    source, target, is_birth = ends[0], ends[1], ends[2] != 0
    for row in range(len(work.rows)):
        for column in range(grid.columns):
            count = counts[source, row, column]
            expected = work.events[row, EVENTS * grid.compartments + link, PAD + column] * step
            if count > 0 and expected > 0:
                number = whole.along_link(generator, count, expected, is_birth)
                counts[target, row, column] += number
                counts[source, row, column] -= 0.0 if is_birth else number


@internal
def _predict(grid: Grid, work: Workspace, step: float) -> None:
    """The expected counts after `step`, in SCRATCH. No occupied cell is predicted empty."""
    for compartment in range(grid.compartments):
        for row in range(len(work.rows)):
            for column in range(grid.columns):
                birth, death, supply = _local_rates(work, compartment, row, column)
                count, net = work.counts[COUNTS, compartment, row, column], (birth - death) * step
                count = count * (1 + net) if net > 0 else count / (1 - net)
                work.counts[SCRATCH, compartment, row, column] = max(0.0, count + supply * step)
    counts, predicted, ends = work.counts[COUNTS], work.counts[SCRATCH], work.links.ends
    for row in range(len(work.rows)):
        for column in range(grid.columns if len(ends) else 0):
            for link in range(len(ends)):
                source, target = ends[link, 0], ends[link, 1]
                share = work.events[row, EVENTS * grid.compartments + link, PAD + column] * step
                predicted[target, row, column] += max(share, 0.0) * counts[source, row, column]
                predicted[source, row, column] /= 1.0 if ends[link, 2] else 1 + share
            # A fraction of a male would mate with every female.
            for stage in range(work.species):
                if counts[stage, row, column] == 0 and predicted[stage, row, column] < 1:
                    predicted[stage, row, column] = 0.0


@internal
def _local_rates(
    work: Workspace, compartment: int, row: int, column: int
) -> tuple[float, float, float]:
    events, first, place = work.events, EVENTS * compartment, PAD + column
    supply = events[row, first + stencil.SUPPLY, place] * work.per_density[row]
    return (
        events[row, first + stencil.BIRTH, place],
        events[row, first + stencil.DEATH, place],
        supply,
    )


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
        rest = (
            whole.binomial(generator, count, 1 / _HOPS) if index < whole_counts else count / _HOPS
        )
        resting.flat[index], counts.flat[index] = rest, count - rest
    left = total = step * _HOPS / (_HOPS - 1)
    leaving = 0.0
    while left > _ROUNDING_SHARE * total:
        # Only helper channels make the rates of movement depend on density.
        if grid.helpers or left == total:
            for index in range(counts.size):
                everyone.flat[index] = counts.flat[index] + resting.flat[index]
            leaving = _find_rates(grid, work, everyone, time + step / 2)[1]
            if leaving < 0:
                return False
        length = left / np.ceil(left * max(leaving, _HOPS / total) - _ROUNDING_SHARE)
        left -= length
        for compartment in range(grid.compartments):
            exits = work.events[:, EVENTS * compartment + EXITS : EVENTS * (compartment + 1), PAD:]
            is_whole = compartment < work.species
            whole.hop(
                grid, generator, counts[compartment], everyone[compartment], exits, length, is_whole
            )
            if work.has_sources:
                # Beyond an edge of fixed density, too, one in _HOPS rests.
                _immigrate(grid, work, generator, compartment, length * (_HOPS - 1) / _HOPS)
    for index in range(counts.size):
        counts.flat[index] += resting.flat[index]
    return True


@internal
def _immigrate(
    grid: Grid, work: Workspace, generator: np.random.Generator, compartment: int, step: float
) -> None:
    for row in range(len(work.rows)):
        for column in range(grid.columns):
            rate = work.events[row, EVENTS * compartment + stencil.ARRIVALS, PAD + column]
            if rate > 0:
                mean = rate * step * work.per_density[row]
                arrivals = whole.poisson(generator, mean) if compartment < work.species else mean
                work.counts[COUNTS, compartment, row, column] += arrivals


@internal
def _find_rates(grid: Grid, work: Workspace, counts: Array, time: float) -> tuple[float, float]:
    """Fill `work.events`. Returns the pace of change and of leaving a cell; -1 for a bad rate."""
    rows, events = work.rows, work.events
    work.numbers[loops.TIME] = time
    for row in range(len(rows)):
        per_density = work.per_density[row]
        for compartment in range(grid.compartments):
            for column in range(grid.columns):
                rows[row, compartment, PAD + column] = (
                    counts[compartment, row, column] / per_density
                )
        loops.complete_row(grid, rows, row, work.numbers)
    pace = leaving = 0.0
    for row in range(len(rows)):
        run_row(work.loop, grid, row_address(events, row), rows, row, work.numbers)
        for compartment in range(grid.compartments):
            first = EVENTS * compartment
            for column in range(PAD, PAD + grid.columns):
                birth = events[row, first + stencil.BIRTH, column]
                death = events[row, first + stencil.DEATH, column]
                lowest, exits = min(birth, death) if compartment < work.species else 0.0, 0.0
                for way in range(first + EXITS, first + EVENTS):
                    lowest = min(lowest, events[row, way, column])
                    exits += events[row, way, column]
                turnover = abs(birth) + abs(death)
                supply = events[row, first + stencil.SUPPLY, column]
                if not (lowest >= -ROUNDING and exits + turnover + supply < math.inf):
                    return -1.0, -1.0
                pace = max(pace, events[row, first + stencil.STIFFNESS, column], turnover / 4)
                leaving = max(leaving, exits, events[row, first + stencil.ENTRY, column])
        for link in range(len(work.links.ends)):
            highest = work.link_rates[0, link] if row else 0.0
            for column in range(PAD, PAD + grid.columns):
                rate = events[row, EVENTS * grid.compartments + link, column]
                if not -ROUNDING <= rate < math.inf:
                    return -1.0, -1.0
                highest = max(highest, rate)
            work.link_rates[0, link] = highest
    return pace, leaving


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
                compartment, event = divmod(channel, EVENTS)
                event = event if compartment < grid.compartments else stencil.BIRTH  # A link.
                for column in range(grid.columns):
                    gap = abs(last[row, channel, PAD + column] - first[row, channel, PAD + column])
                    if event in (stencil.SUPPLY, stencil.ARRIVALS):
                        count = work.counts[COUNTS, compartment, row, column]
                        gap *= work.per_density[row] / (count + 1)
                    change = max(change, gap / work.most_moves if event >= stencil.ENTRY else gap)
        if change * step <= whole.FORCING_SHARE * work.most_change:
            break
        step /= 2
    _copy(first, last)
    return step


@internal
def _take_census(work: Workspace, thresholds: Array, lost_at: Array, time: float) -> bool:
    """Note who is lost or back. False if a species has exploded."""
    for compartment in range(len(lost_at)):
        work.peaks[compartment] = 0.0
        for row in range(len(work.rows)):
            peak = 0.0
            for count in work.counts[COUNTS, compartment, row]:
                peak = max(peak, count)
            if compartment < work.species and peak > whole.EXPLOSION:
                return False
            work.peaks[compartment] = max(work.peaks[compartment], peak / work.per_density[row])
    for compartment in range(len(lost_at)):
        if pooled(work.pooling, work.peaks, compartment) > thresholds[compartment]:
            lost_at[compartment] = math.nan
        elif math.isnan(lost_at[compartment]):
            lost_at[compartment] = time
    return True


@internal
def _copy(source: Array, target: Array) -> None:
    for index in range(source.size):
        target.flat[index] = source.flat[index]
