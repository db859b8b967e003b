"""Demographic noise in continuous time, by leaps over many events at once.

A leap is half the births and deaths, then movement, then the other half. Within a half each cell
is a linear birth-and-death process, sampled exactly, with the per-capita rates of the state
predicted for its middle. Individuals move to a neighbour at the rates of the finite-volume fluxes.
So counts stay whole and non-negative, and tend to the deterministic run as they grow. Resources
and predators stay continuous.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from spatialri.errors import SimulationError
from spatialri.model.numeric import Array
from spatialri.solvers import control as codes
from spatialri.solvers import kernel as places
from spatialri.solvers import streams
from spatialri.solvers.cache import compiled, internal
from spatialri.solvers.control import Batch, Control, failure, one_by_one
from spatialri.solvers.individuals import MOST_PER_CELL
from spatialri.solvers.kernel import kernel_for
from spatialri.solvers.preflight import ROUNDING, first_fault
from spatialri.solvers.random_events import birth_and_death, drawing, scatter
from spatialri.solvers.rows import (
    PAD,
    Grid,
    cells_of,
    complete_row,
    make_grid,
    padded_rows,
    row_address,
    run_row,
)
from spatialri.solvers.stencil import BIRTH, DEATH, EVENTS, EXITS, STIFFNESS, SUPPLY
from spatialri.space.system import System

_OUT_OF_RANGE = -1
_FEWEST_HOPS = 4
_MOST_LEAVING = 0.6


class Workspace(NamedTuple):
    loop: int
    species: int
    per_density: float
    counts: Array
    """(variable, row, column): individuals, or a field's density on the same scale."""
    spare: Array
    rows: Array
    events: Array
    numbers: Array


class Leaping:
    def __init__(self, system: System, control: Control, individuals: float, seed: int) -> None:
        kernel, (rows, columns) = kernel_for(system), system.landscape.plane
        self.system, self.control, self.seed = system, control, seed
        self.grid, variables = make_grid(system, kernel), len(system.variables)
        self.work = Workspace(
            loop=kernel.events,
            species=len(system.species),
            per_density=individuals * system.landscape.cell_area,
            counts=np.zeros((variables, rows, columns)),
            spare=np.zeros((variables, rows, columns)),
            rows=padded_rows((rows, len(kernel.stencil.channels)), columns),
            events=padded_rows((rows, EVENTS * variables), columns),
            numbers=np.zeros(places.SCALES + variables),
        )
        self.generators: dict[int, np.random.Generator] = {}
        self.leaps_per_call = max(1, 20_000 // self.work.counts.size)
        _leap(self.grid, self.work, control, streams.stream(0, 0), np.zeros(variables), 0.0, 0.0, 0)

    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        return one_by_one(self._advance, batch, start, stop, noise)

    def _advance(
        self, index: int, one: Batch, time: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        work, state = self.work, one.state[0]
        if index not in self.generators:
            self.generators[index] = streams.stream(self.seed, streams.EVENTS, index)
        if noise is not None:
            cells_of(self.grid.maps, self.grid, noise.shape[1])[:] = noise[0]
        np.multiply(state, work.per_density, out=work.counts)
        np.rint(work.counts[: work.species], out=work.counts[: work.species])
        while time < stop:
            fixed = (self.grid, work, self.control, self.generators[index], one.lost_at[0])
            status, time = _leap(*fixed, float(time), float(stop), self.leaps_per_call)
            np.divide(work.counts, work.per_density, out=state)
            if status == _OUT_OF_RANGE:
                trial = cells_of(work.rows, self.grid)
                fault = first_fault(self.system, trial, work.numbers[places.TIME], True)
                raise SimulationError(f"The run stopped. {fault or 'A rate is not finite.'}")
            if status != codes.RUNNING:
                raise failure(self.system, status, time, state, int(state.argmax()))
            yield time


@partial(compiled, _nrt=True)
def _leap(
    grid: Grid,
    work: Workspace,
    control: Control,
    generator: np.random.Generator,
    lost_at: Array,
    time: float,
    stop: float,
    leaps: int,
) -> tuple[int, float]:
    accuracy = min(0.2, 20 * math.sqrt(control.tolerance))
    for _ in range(leaps):
        if time >= stop:
            break
        pace = _find_rates(grid, work, work.counts, time)[0]
        if not pace >= 0:
            return _OUT_OF_RANGE, time
        wanted = min(control.longest_step, accuracy / pace)
        if not wanted > 1e-15 * time:
            return codes.STALLED, time
        step = stop - time if time + 1.05 * wanted >= stop else wanted
        for half in range(2):
            _predict(grid, work, step / 4)
            if not _find_rates(grid, work, work.spare, time + (0.25 + half / 2) * step)[0] >= 0:
                return _OUT_OF_RANGE, time
            _reproduce(grid, work, generator, step / 2)
            if half == 0 and not _move(grid, work, generator, time, step):
                return _OUT_OF_RANGE, time
            if half == 0:
                _find_rates(grid, work, work.counts, time + step / 2)
        time = stop if step == stop - time else time + step
        for variable in range(grid.variables):
            peak = _largest(work.counts[variable])
            if variable < work.species and peak > 100 * MOST_PER_CELL:
                return codes.BLEW_UP, time
            if peak > control.extinction_threshold * work.per_density:
                lost_at[variable] = math.nan
            elif math.isnan(lost_at[variable]):
                lost_at[variable] = time - step / 2
    return codes.RUNNING, time


@internal
def _largest(values: Array) -> float:
    largest = 0.0
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            largest = max(largest, values[row, column])
    return largest


@internal
def _find_rates(grid: Grid, work: Workspace, counts: Array, time: float) -> tuple[float, float]:
    """Fill `work.events`. Returns the pace of change and of leaving a cell; -1 for a bad rate."""
    rows, events = work.rows, work.events
    work.numbers[places.TIME] = time
    for row in range(len(rows)):
        for variable in range(grid.variables):
            for column in range(grid.columns):
                rows[row, variable, PAD + column] = counts[variable, row, column] / work.per_density
        complete_row(grid, rows, row, work.numbers)
    pace = leaving = 0.0
    for row in range(len(rows)):
        run_row(work.loop, grid, row_address(events, row), rows, row, work.numbers)
        for variable in range(grid.variables):
            for column in range(PAD, PAD + grid.columns):
                rates = events[row, EVENTS * variable : EVENTS * (variable + 1), column]
                lowest, total = 0.0, 0.0
                for exit in range(EXITS, EVENTS):
                    lowest, total = min(lowest, rates[exit]), total + rates[exit]
                if variable < work.species:
                    lowest = min(lowest, rates[BIRTH], rates[DEATH])
                turnover = abs(rates[BIRTH]) + abs(rates[DEATH])
                if not (lowest >= -ROUNDING and total + turnover < math.inf):
                    return -1.0, -1.0
                pace, leaving = max(pace, rates[STIFFNESS], turnover / 4), max(leaving, total)
    return pace, leaving


@internal
def _predict(grid: Grid, work: Workspace, step: float) -> None:
    for variable in range(grid.variables):
        for row in range(len(work.rows)):
            for column in range(grid.columns):
                rates = work.events[row, EVENTS * variable :, PAD + column]
                change = work.counts[variable, row, column] * (rates[BIRTH] - rates[DEATH])
                change += rates[SUPPLY] * work.per_density
                work.spare[variable, row, column] = max(
                    0.0, work.counts[variable, row, column] + step * change
                )


@drawing
def _reproduce(grid: Grid, work: Workspace, generator: np.random.Generator, step: float) -> None:
    for variable in range(grid.variables):
        for row in range(len(work.rows)):
            for column in range(grid.columns):
                channel, count = EVENTS * variable, work.counts[variable, row, column]
                birth = work.events[row, channel + BIRTH, PAD + column] * step
                death = work.events[row, channel + DEATH, PAD + column] * step
                if variable >= work.species:
                    supply = (
                        work.events[row, channel + SUPPLY, PAD + column] * step * work.per_density
                    )
                    growth = math.exp((birth - death) / 2)
                    count = max(0.0, (count * growth + supply) * growth)
                elif count > 0:
                    count = birth_and_death(generator, count, max(birth, 0.0), max(death, 0.0))
                work.counts[variable, row, column] = count


@drawing
def _move(
    grid: Grid, work: Workspace, generator: np.random.Generator, time: float, step: float
) -> bool:
    left = step
    while left > 1e-12 * step:
        # Only helper channels make the rates of movement depend on density.
        if grid.helpers or left == step:
            leaving = _find_rates(grid, work, work.counts, time + step / 2)[1]
        if leaving <= 0:
            return bool(leaving == 0)
        hop = left / math.ceil(
            max(leaving * left / _MOST_LEAVING, _FEWEST_HOPS * left / step) - 1e-9
        )
        left -= hop
        for variable in range(grid.variables):
            exits = work.events[:, EVENTS * variable + EXITS : EVENTS * (variable + 1), PAD:]
            whole = variable < work.species
            scatter(grid, generator, work.counts[variable], work.spare[variable], exits, hop, whole)
    return True
