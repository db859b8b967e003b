"""Adaptive RODAS4 for lines, well-mixed runs and very stiff small rectangles, all compiled."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers import control as codes
from spatialri.solvers import kernel as places
from spatialri.solvers.banded import cell_order
from spatialri.solvers.cache import compiled, internal
from spatialri.solvers.control import Batch, Control, failure
from spatialri.solvers.guards import is_stalled, keep_twins, note_losses, restore_positivity
from spatialri.solvers.kernel import kernel_for
from spatialri.solvers.rosenbrock_step import STAGES, Workspace, attempt, load
from spatialri.solvers.rows import PAD, Grid, make_grid, padded_rows, row_address, run_row
from spatialri.space.system import System

_ABSOLUTE_SHARE = 1e-3
_NEGLIGIBLE_SHARE = 0.1
_WORK_PER_CALL = 60_000


def work_per_step(system: System) -> float:
    """As `Batch.work` counts it: a banded factorisation, and six rates and solves."""
    width = len(system.compartments) * (cell_order(system.landscape)[1] + 1)
    return 1000 + len(system.compartments) * system.landscape.mask.size * (
        60 + 15 * width + width**2 / 3
    )


class Rosenbrock:
    def __init__(self, system: System, control: Control) -> None:
        kernel, (rows, columns) = kernel_for(system), system.landscape.plane
        jacobian, pattern = kernel.jacobian
        ranks, reach = cell_order(system.landscape)
        variables = len(system.compartments)
        size = variables * rows * columns
        if not system.landscape.dimensions:
            # Steps cost next to nothing here, and the well-mixed run is the reference.
            control = control._replace(tolerance=max(control.tolerance / 100, 1e-13))
        self.system, self.control, self.limits = system, control, kernel.limits
        self.grid = make_grid(system, kernel)
        self.work = Workspace(
            rates=kernel.rates,
            jacobian=jacobian,
            pattern=pattern,
            depends_on_time=system.depends_on_time,
            interior=np.zeros(2),
            ranks=ranks,
            rows=padded_rows((rows, len(kernel.stencil.channels)), columns),
            out=padded_rows((1, max(len(pattern), variables, places.LIMITS)), columns),
            numbers=np.zeros(places.SCALES + variables),
            band=np.zeros((size, 2 * (variables * (reach + 1) - 1) + 1)),
            stages=np.zeros((STAGES, size)),
            trial=np.zeros(size),
            drift=np.zeros(size),
            vector=np.zeros(size),
            peaks=np.zeros((2, variables)),
        )
        self.work.numbers[[places.NEGLIGIBLE, places.RARE]] = 1.0, codes.RARE
        self.watch = np.zeros(3)
        # Compiled code cannot be interrupted, so it returns after about a tenth of a second.
        self.attempts_per_call = max(1, 10**7 // (self.work.band.size + 100))
        self.work_per_step = work_per_step(system)
        nothing = Batch.starting_from(np.zeros((0, variables, rows, columns)), 0.0)
        self._call(nothing, np.zeros(0), 0.0, None)  # Compile now, not in the first step.

    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        times = np.full(len(batch.state), float(start))
        self.work.interior[:] = self.control.interior(start, stop)
        while True:
            status, replicate, culprit, unused = self._call(batch, times, stop, noise)
            work = _WORK_PER_CALL + (self.attempts_per_call - unused) * self.work_per_step
            batch.work += work / len(times)
            if status == codes.ARRIVED:
                return
            if status != codes.RUNNING:
                raise failure(
                    self.system, status, times[replicate], batch.state[replicate], culprit
                )
            yield float(times.mean())

    def _call(self, batch: Batch, times: Array, stop: float, noise: Array | None) -> Any:
        if noise is None:
            noise = np.zeros((len(times), 0, 1, 1))
        arrays = (batch.state, batch.lost_at, batch.thresholds, batch.floors, batch.twins)
        fixed = (self.grid, self.work, self.limits, self.control, self.watch)
        return _advance(
            *fixed, *arrays, batch.steps, noise, times, float(stop), self.attempts_per_call
        )


@compiled
def _advance(
    grid: Grid,
    work: Workspace,
    limits: int,
    control: Control,
    watch: Array,
    states: Array,
    lost_at: Array,
    thresholds: Array,
    floors: Array,
    twins: Any,
    steps: Array,
    noise: Array,
    times: Array,
    stop: float,
    attempts: int,
) -> tuple[int, int, int, int]:
    """The status, the replicate and the culprit if it failed, and the attempts not used."""
    vector, before, peaks = work.vector, work.peaks[0], work.peaks[1]
    scales = work.numbers[places.SCALES :]
    growth_per_step = min(0.5, 4 * control.tolerance**0.25)
    for replicate in range(len(states)):
        state = states[replicate]
        if times[replicate] < stop:
            _set_noise(grid, noise[replicate])
        while times[replicate] < stop:
            if attempts == 0:
                return codes.RUNNING, replicate, 0, 0
            attempts -= 1
            time = times[replicate]
            _gather(work, state, vector, before)
            for variable in range(grid.variables):
                scales[variable] = max(before[variable], floors[replicate, variable])
                if before[variable] > codes.LARGEST_DENSITY:
                    return codes.BLEW_UP, replicate, 0, attempts
            growth, turnover, backward = _limits(grid, work, limits, vector, time)
            if backward:
                return codes.NEGATIVE_MOBILITY, replicate, 0, attempts
            wanted = steps[replicate] if steps[replicate] else 1e-6 * control.longest_step
            wanted = min(wanted, control.longest_step, growth_per_step / growth)
            step = stop - time if time + 1.05 * wanted >= stop else wanted
            # A death rate that bends below the absolute tolerance would make steps chatter. This
            # cap straightens it, and binds only on negligible densities that die within the step.
            cap = max(turnover / (_NEGLIGIBLE_SHARE * control.tolerance), 30 / step)
            work.numbers[places.LOSS_CAP] = min(cap, control.fastest_loss)
            error, culprit = math.inf, 0
            if attempt(grid, work, vector, time, step):
                error, culprit = _error(grid, work, vector, control.tolerance)
            factor = min(6.0, max(0.2, 0.9 * error**-0.25))
            steps[replicate] = wanted if step < wanted and factor > 1 else step * factor
            if error <= 1:
                _accept(grid, work, state, twins[replicate], peaks)
                own = (thresholds[replicate], lost_at[replicate])
                note_losses(before, peaks, time, step, control.lost_share, own[0], own[1])
                times[replicate] = stop if step == stop - time else time + step
            gained = times[replicate] - time
            if is_stalled(watch, error > 1, time, gained, steps[replicate], control.duration):
                return codes.STALLED, replicate, culprit, attempts
    return codes.ARRIVED, 0, 0, attempts


@internal
def _set_noise(grid: Grid, noise: Array) -> None:
    species, rows, columns = noise.shape
    for row in range(len(grid.maps)):
        for channel in range(species):
            for column in range(grid.columns):
                grid.maps[row, channel, PAD + column] = noise[channel, row % rows, column % columns]


@internal
def _gather(work: Workspace, state: Array, vector: Array, peaks: Array) -> None:
    variables, rows, columns = state.shape
    for variable in range(variables):
        peak = 0.0
        for row in range(rows):
            for column in range(columns):
                value = state[variable, row, column]
                vector[work.ranks[row, column] * variables + variable] = value
                peak = max(peak, value)
        peaks[variable] = peak


@internal
def _limits(
    grid: Grid, work: Workspace, loop: int, vector: Array, time: float
) -> tuple[float, float, bool]:
    """The fastest growth of a rare variable, the fastest turnover relative to a variable's peak,
    and whether a mobility is negative."""
    load(grid, work, vector, time)
    out, growth, turnover, diffusivity, backward = work.out, 0.0, 0.0, 0.0, 0.0
    for row in range(len(work.rows)):
        run_row(loop, grid, row_address(out, 0), work.rows, row, work.numbers)
        for column in range(PAD, PAD + grid.columns):
            growth = max(growth, out[0, places.RARE_GROWTH, column])
            turnover = max(turnover, out[0, places.STIFFNESS, column])
            diffusivity = max(diffusivity, out[0, places.DIFFUSIVITY, column])
            backward = max(backward, out[0, places.NEGATIVE_MOBILITY, column])
    return growth, turnover, backward > 1e-3 * diffusivity


@internal
def _error(grid: Grid, work: Workspace, old: Array, tolerance: float) -> tuple[float, int]:
    """The largest error in units of the tolerance, and its flat index in the state."""
    worst, culprit, rows = 0.0, 0, len(work.rows)
    for variable in range(grid.variables):
        absolute = _ABSOLUTE_SHARE * work.numbers[places.SCALES + variable]
        for row in range(rows):
            for column in range(grid.columns):
                index = work.ranks[row, column] * grid.variables + variable
                new = work.trial[index]
                error = max(abs(work.stages[STAGES - 1, index]), -new)
                error /= tolerance * (max(old[index], new) + absolute)
                if not error <= worst:
                    worst, culprit = error, (variable * rows + row) * grid.columns + column
                    if not math.isfinite(error):
                        return math.inf, culprit
    return worst, culprit


@internal
def _accept(grid: Grid, work: Workspace, state: Array, twins: Any, peaks: Array) -> None:
    variables, rows, columns = state.shape
    for variable in range(variables):
        lowest, peak = 0.0, 0.0
        for row in range(rows):
            for column in range(columns):
                value = work.trial[work.ranks[row, column] * variables + variable]
                value = 0.0 if abs(value) < codes.SMALLEST_DENSITY else value
                state[variable, row, column] = value
                lowest, peak = min(lowest, value), max(peak, value)
        peaks[variable] = peak
        if lowest < 0:
            restore_positivity(state[variable], grid.regions, grid.areas, grid.ledger)
    keep_twins(state, twins, peaks)
