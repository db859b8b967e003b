"""Demographic noise in continuous time: each replicate leaps on a clock of its own.

Leaps take no notice of the frames, so saving more of them changes nothing. They do end on every
hundredth of the run. A frame at any other time lies between the two ends of a leap.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.errors import SimulationError
from spatialri.model.numeric import Array
from spatialri.solvers import control as codes
from spatialri.solvers import kernel as places
from spatialri.solvers import streams
from spatialri.solvers.control import Batch, Control, failure, one_by_one
from spatialri.solvers.forcing import Forcing
from spatialri.solvers.kernel import kernel_for
from spatialri.solvers.leap import BEFORE, COUNTS, OUT_OF_RANGE, SCRATCH, Workspace, leap_on
from spatialri.solvers.preflight import check_births, first_fault
from spatialri.solvers.rows import cells_of, make_grid, padded_rows
from spatialri.solvers.stencil import EVENTS
from spatialri.space.events import next_pulse
from spatialri.space.system import System

_MARKS = 100


@dataclass
class _Path:
    """How far one replicate has come."""

    generator: np.random.Generator
    span: Array
    """The start and end of its last leap."""
    ahead: Array | None = None
    """The COUNTS at the end and those BEFORE, while the run's time is inside that leap."""


class Leaping:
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
        kernel, (rows, columns) = kernel_for(system), system.landscape.plane
        self.system, self.seed, self.tick = system, seed, tick
        self.grid, variables = make_grid(system, kernel), len(system.compartments)
        self.per_density = per_density = individuals * system.landscape.areas
        most_change = min(0.2, 20 * math.sqrt(control.tolerance))
        self.work = Workspace(
            loop=kernel.events,
            species=len(system.species),
            per_density=per_density[:, 0].copy(),
            has_sources=bool(system.borders.sources),
            depends_on_time=system.depends_on_time,
            most_change=most_change,
            most_moves=min(3.2, 50 * most_change),
            counts=np.zeros((SCRATCH + 1, variables, rows, columns)),
            rows=padded_rows((rows, len(kernel.stencil.channels)), columns),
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
