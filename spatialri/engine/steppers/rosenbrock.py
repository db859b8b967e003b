"""Adaptive RODAS4, the Rosenbrock method of Hairer and Wanner, all compiled.

It serves lines, well-mixed runs and very stiff small rectangles. Six stages share one factorisation
of I / (gamma h) - J, with the exact Jacobian J. The method has order 4 and is L-stable, and its
last stage is the error of an embedded method of order 3.

The factorisation is a banded LU without pivoting, so an absent species' exact zeros stay exact. A
band is stored by rows, with the diagonal in the middle column.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from spatialri.engine import control as codes
from spatialri.engine import guards, traits
from spatialri.engine.codegen import loops
from spatialri.engine.codegen.jit import Indices, compiled, internal
from spatialri.engine.codegen.loops import (
    PAD,
    Grid,
    add_multiple,
    padded_rows,
    row_address,
    run_row,
)
from spatialri.engine.control import Batch, Control, failure
from spatialri.engine.stages import Links, joint_growth
from spatialri.numerics import Array
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

STAGES = 6
_GAMMA = 0.25
_NODES = np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0])
_DRIFT = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
_ADVANCE, _FEEDBACK = np.zeros((STAGES + 1, STAGES)), np.zeros((STAGES, STAGES))
_ADVANCE[1, :1] = 1.544
_ADVANCE[2, :2] = 0.9466785280815826, 0.2557011698983284
_ADVANCE[3, :3] = 3.314825187068521, 2.896124015972201, 0.9986419139977817
_ADVANCE[4:, :4] = 1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950
_ADVANCE[5:, 4] = _ADVANCE[6, 5] = 1.0
_FEEDBACK[1, :1] = -5.6688
_FEEDBACK[2, :2] = -2.430093356833875, -0.2063599157091915
_FEEDBACK[3, :3] = -0.1073529058151375, -9.594562251023355, -20.47028614809616
_FEEDBACK[4, :4] = 7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160
_FEEDBACK[5, :4] = 8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136
_FEEDBACK[5, 4] = -6.058818238834054

_DELAY_SHARE, _EPSILON = 1e-6, 1e-16
"""The derivative in time is a difference over that share of a step, unless rounding needs more."""
_FAR_BELOW_ROUNDING = 1e-3 * _EPSILON
_NEGLIGIBLE_SHARE = 0.1
_TWIN_ROOM = 1e3
"""Where selection would part equal traits, a long step magnifies their rounding."""
_WORK_PER_CALL = 60_000


class Rosenbrock:
    """All replicates advance in compiled code, each with a step of its own."""

    def __init__(self, system: System, control: Control) -> None:
        generated, self.grid = loops.loops_and_grid(system)
        rows, columns = system.landscape.plane
        jacobian, pattern = generated.jacobian
        ranks, reach = cell_order(system.landscape)
        compartments = len(system.compartments)
        size = compartments * rows * columns
        if not system.landscape.dimensions:
            control = control._replace(tolerance=guards.well_mixed_tolerance(control.tolerance))
        self.system, self.control, self.limits = system, control, generated.limits
        self.work = Workspace(
            rates=generated.rates,
            jacobian=jacobian,
            pattern=pattern,
            depends_on_time=system.depends_on_time,
            interior=np.zeros(2),
            ranks=ranks,
            rows=padded_rows((rows, len(generated.stencil.channels)), columns),
            out=padded_rows((1, max(len(pattern), compartments, generated.limit_count)), columns),
            numbers=np.zeros(loops.SCALES + compartments),
            band=np.zeros((size, 2 * (compartments * (reach + 1) - 1) + 1)),
            stages=np.zeros((STAGES, size)),
            trial=np.zeros(size),
            drift=np.zeros(size),
            vector=np.zeros(size),
            means=np.zeros(size if system.carriers else 0),
            peaks=np.zeros((2, compartments)),
            links=generated.links(),
            highest=np.zeros(generated.limit_count),
        )
        self.work.numbers[[loops.NEGLIGIBLE, loops.RARE]] = 1.0, codes.RARE_SHARE
        self.watch = np.zeros(3)
        # Compiled code cannot be interrupted, so it returns after about a tenth of a second.
        self.attempts_per_call = max(1, 10**7 // (self.work.band.size + 100))
        self.work_per_step = work_per_step(system)
        nothing = Batch.starting_from(np.zeros((0, compartments, rows, columns)), 0.0)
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
                time, state = times[replicate], batch.state[replicate]
                if status == codes.OUT_OF_RANGE:
                    time = time.clip(*self.work.interior)
                raise failure(self.system, status, time, state, culprit)
            yield float(times.mean())

    def _call(self, batch: Batch, times: Array, stop: float, noise: Array | None) -> Any:
        if noise is None:
            noise = np.zeros((len(times), 0, 1, 1))
        arrays = (batch.state, batch.lost_at, batch.thresholds, batch.floors, batch.twins)
        fixed = (self.grid, self.work, self.limits, self.control, self.watch)
        return _advance(
            *fixed, *arrays, batch.steps, noise, times, float(stop), self.attempts_per_call
        )


class Workspace(NamedTuple):
    """Vectors are in the band's order: by the cells' `ranks`, then by compartment."""

    rates: int
    jacobian: int
    pattern: Indices
    depends_on_time: bool
    interior: Array
    """The first and last time that rates may see."""
    ranks: Indices
    rows: Array
    out: Array
    numbers: Array
    band: Array
    stages: Array
    trial: Array
    drift: Array
    vector: Array
    means: Array
    """At each carrier's place, its mean trait less the origin."""
    peaks: Array
    links: Links
    highest: Array
    """Of each limit, over the cells."""


def work_per_step(system: System) -> float:
    """As `Batch.work` counts it: a banded factorisation, and six rates and solves."""
    width = len(system.compartments) * (cell_order(system.landscape)[1] + 1)
    unknowns = len(system.compartments) * system.landscape.mask.size
    return 1000 + unknowns * (60 + 15 * width + width**2 / 3)


def cell_order(landscape: Landscape) -> tuple[Indices, int]:
    """Each cell's rank, and the largest difference in rank between neighbours."""
    ranks, reaches = [], []
    for count, periodic in zip(landscape.plane, landscape.periodic[::-1], strict=True):
        index = np.arange(count, dtype=np.int64)
        # A ring is folded flat, so that its ends are near each other.
        ranks.append(np.minimum(2 * index, 2 * (count - index) - 1) if periodic else index)
        reaches.append(min(count - 1, 2 if periodic else 1))
    rows, columns = landscape.plane
    by_rows = max(reaches[0] * columns, reaches[1])
    by_columns = max(reaches[1] * rows, reaches[0])
    if by_rows <= by_columns:
        return ranks[0][:, None] * columns + ranks[1], by_rows
    return ranks[0][:, None] + ranks[1] * rows, by_columns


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
    twins: Indices,
    steps: Array,
    noise: Array,
    times: Array,
    stop: float,
    attempts: int,
) -> tuple[int, int, int, int]:
    """The status, the replicate and the culprit if it failed, and the attempts not used."""
    vector, before, peaks = work.vector, work.peaks[0], work.peaks[1]
    scales = work.numbers[loops.SCALES :]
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
            for carrier in range(grid.first_carrier, grid.compartments):
                before[carrier] = traits.furthest(state[carrier], state[grid.holders[carrier]])
            guards.error_scales(before, floors[replicate], control.pooling, scales)
            for compartment in range(grid.compartments):
                if before[compartment] > codes.LARGEST_DENSITY:
                    return codes.BLEW_UP, replicate, 0, attempts
            growth, turnover, status = _limits(grid, work, limits, vector, time)
            if status != codes.RUNNING:
                return status, replicate, 0, attempts
            wanted = steps[replicate] or guards.FIRST_STEP_SHARE * control.longest_step
            wanted = min(wanted, control.longest_step, growth_per_step / growth)
            step = stop - time if time + 1.05 * wanted >= stop else wanted
            # A death rate that bends below the absolute tolerance would make steps chatter. This
            # cap straightens it, and binds only on negligible densities that die within the step.
            cap = max(turnover / (_NEGLIGIBLE_SHARE * control.tolerance), 30 / step)
            work.numbers[loops.LOSS_CAP] = min(cap, control.fastest_loss)
            error, culprit = math.inf, 0
            if _attempt(grid, work, vector, time, step):
                error, culprit = _error(grid, work, vector, control.tolerance)
            may_be_stuck = error <= 1 and turnover * step * _EPSILON > control.tolerance
            if may_be_stuck and _leave_cusps(grid, work, vector, time, step / control.tolerance):
                _accept(grid, work, state, twins[replicate], peaks)
                continue
            factor = min(6.0, max(0.2, 0.9 * error**-0.25))
            steps[replicate] = wanted if step < wanted and factor > 1 else step * factor
            if error <= 1:
                _accept(grid, work, state, twins[replicate], peaks)
                own = (thresholds[replicate], lost_at[replicate])
                guards.note_losses(before, peaks, time, step, control, own[0], own[1])
                times[replicate] = stop if step == stop - time else time + step
            gained, following = times[replicate] - time, steps[replicate]
            if guards.is_stalled(watch, error > 1, time, gained, following, control.duration):
                return codes.STALLED, replicate, culprit, attempts
            if times[replicate] == stop and grid.first_carrier < grid.compartments:
                _gather(work, state, vector, before)  # A trait may leave a range in the last step.
                if _limits(grid, work, limits, vector, stop)[2] == codes.OUT_OF_RANGE:
                    return codes.OUT_OF_RANGE, replicate, 0, attempts
    return codes.ARRIVED, 0, 0, attempts


@internal
def _attempt(grid: Grid, work: Workspace, state: Array, time: float, step: float) -> bool:
    """Leave the new state in `work.trial` and its error in the last stage.

    False means that a pivot was not positive: some mode grows so fast that a step this long
    would damp it instead.
    """
    stages, trial, drift = work.stages, work.trial, work.drift
    now = _inside(work, time)
    later = _inside(work, now + max(_DELAY_SHARE * step, math.sqrt(_EPSILON * abs(time) * step)))
    if work.depends_on_time:
        _evaluate(grid, work, state, later, drift)
    _evaluate(grid, work, state, time, stages[0])
    if work.depends_on_time:
        add_multiple(drift, -1.0, stages[0])
    _fill_matrix(grid, work, 1 / (_GAMMA * step))
    _centre_carriers(grid, work, state)
    if not _factorise(work.band):
        return False
    for stage in range(STAGES + 1):
        for index in range(len(trial)):
            trial[index] = state[index]
        for earlier in range(stage):
            add_multiple(trial, _ADVANCE[stage, earlier], stages[earlier])
        if stage == STAGES:
            break
        if stage:
            _evaluate(grid, work, trial, time + _NODES[stage] * step, stages[stage])
        for earlier in range(stage):
            add_multiple(stages[stage], _FEEDBACK[stage, earlier] / step, stages[earlier])
        if work.depends_on_time and later > now:
            add_multiple(stages[stage], _DRIFT[stage] * step / (later - now), drift)
        _add_carried(grid, work, stages[stage], -1.0)
        _solve(work.band, stages[stage])
        _add_carried(grid, work, stages[stage], 1.0)
    return True


@internal
def _error(grid: Grid, work: Workspace, old: Array, tolerance: float) -> tuple[float, int]:
    """The largest error in units of the tolerance, and its flat index in the state."""
    worst, culprit, rows = 0.0, 0, len(work.rows)
    for compartment in range(grid.compartments):
        is_carrier, owner = compartment >= grid.first_carrier, grid.holders[compartment]
        absolute = guards.ABSOLUTE_SHARE * work.numbers[loops.SCALES + owner]
        for row in range(rows):
            for column in range(grid.columns):
                index = work.ranks[row, column] * grid.compartments + compartment
                new, own = work.trial[index], index + owner - compartment
                error = abs(work.stages[STAGES - 1, index])
                size = max(old[own], work.trial[own]) + absolute
                if is_carrier:
                    size = abs(new) + size * work.numbers[loops.SCALES + compartment]
                else:
                    error = max(error, -new)
                error /= tolerance * size
                if not error <= worst:
                    worst, culprit = error, (compartment * rows + row) * grid.columns + column
                    if not math.isfinite(error):
                        return math.inf, culprit
    return worst, culprit


@internal
def _leave_cusps(grid: Grid, work: Workspace, old: Array, time: float, patience: float) -> bool:
    """Whether a density is held by an infinite slope, as sqrt(2 - n) has at 2, and no balance.

    Its rate would double it within `patience`, yet its step is far below rounding. `work.trial`
    is then the old state, with such densities moved off the cusp by a rounding error.
    """
    moves, rates, found = work.stages[0], work.stages[1], False
    _evaluate(grid, work, old, time, rates)
    for index in range(len(old)):
        held = abs(moves[index]) < _FAR_BELOW_ROUNDING * old[index]
        if not (held and abs(rates[index]) * patience > old[index]):
            rates[index] = 0.0
        found |= rates[index] != 0
    for index in range(len(old) if found else 0):
        work.trial[index] = old[index] * (1 + 4 * _EPSILON * np.sign(rates[index]))
    return found


@internal
def _accept(grid: Grid, work: Workspace, state: Array, twins: Indices, peaks: Array) -> None:
    compartments, rows, columns = state.shape
    for compartment in range(compartments - 1, -1, -1):  # Carriers first.
        lowest, peak, holder = 0.0, 0.0, grid.holders[compartment]
        for row in range(rows):
            for column in range(columns):
                first = work.ranks[row, column] * compartments
                value = guards.flushed(work.trial[first + compartment], work.trial[first + holder])
                state[compartment, row, column] = value
                lowest, peak = min(lowest, value), max(peak, value)
        peaks[compartment] = peak
        if lowest < 0 and compartment < grid.first_carrier:
            density, habitat = state[compartment], (grid.regions, grid.areas, grid.ledger)
            for carrier in range(grid.first_carrier, compartments):
                if grid.holders[carrier] == compartment:
                    traits.keep_means(state[carrier], density, *habitat)
            guards.restore_positivity(density, *habitat)
    for carrier in range(grid.first_carrier, compartments):
        scale = work.numbers[loops.SCALES + carrier]
        peaks[carrier] = _TWIN_ROOM * scale * peaks[grid.holders[carrier]]
    guards.keep_twins(state, twins, peaks)


@internal
def _limits(
    grid: Grid, work: Workspace, loop: int, vector: Array, time: float
) -> tuple[float, float, int]:
    """The fastest growth while rare, the fastest turnover, and the status of the rates."""
    _load(grid, work, vector, time)
    out, highest = work.out, work.highest
    for row in range(len(work.rows)):
        run_row(loop, grid, row_address(out, 0), work.rows, row, work.numbers)
        for limit in range(len(highest)):
            largest = highest[limit] if row else 0.0
            for column in range(PAD, PAD + grid.columns):
                largest = max(largest, out[0, limit, column])
            highest[limit] = largest
    growth, status, count = highest[loops.RARE_GROWTH], codes.RUNNING, len(work.links.ends)
    if highest[loops.NEGATIVE_MOBILITY] > guards.NEGATIVE_SHARE * highest[loops.DIFFUSIVITY]:
        status = codes.NEGATIVE_MOBILITY
    if len(highest) > loops.OUT_OF_RANGE and highest[loops.OUT_OF_RANGE]:
        status = codes.OUT_OF_RANGE
    if count:
        growth += joint_growth(work.links, highest[loops.LINK_RATES : -count], highest[-count:])
    return growth, highest[loops.STIFFNESS], status


@internal
def _evaluate(grid: Grid, work: Workspace, vector: Array, time: float, rates: Array) -> None:
    _load(grid, work, vector, time)
    out, ranks = work.out, work.ranks
    for row in range(len(work.rows)):
        run_row(work.rates, grid, row_address(out, 0), work.rows, row, work.numbers)
        for compartment in range(grid.compartments):
            for column in range(grid.columns):
                index = np.uint64(ranks[row, column] * grid.compartments + compartment)
                rates[index] = out[0, compartment, PAD + column]


@internal
def _load(grid: Grid, work: Workspace, vector: Array, time: float) -> None:
    work.numbers[loops.TIME] = _inside(work, time)
    rows, ranks = work.rows, work.ranks
    for row in range(len(rows)):
        for compartment in range(grid.compartments):
            for column in range(grid.columns):
                index = np.uint64(ranks[row, column] * grid.compartments + compartment)
                rows[row, compartment, PAD + column] = vector[index]
        loops.complete_row(grid, rows, row, work.numbers)


@internal
def _gather(work: Workspace, state: Array, vector: Array, peaks: Array) -> None:
    compartments, rows, columns = state.shape
    for compartment in range(compartments):
        peak = 0.0
        for row in range(rows):
            for column in range(columns):
                value = state[compartment, row, column]
                vector[work.ranks[row, column] * compartments + compartment] = value
                peak = max(peak, value)
        peaks[compartment] = peak


@internal
def _inside(work: Workspace, time: float) -> float:
    return float(min(max(time, work.interior[0]), work.interior[1]))


@internal
def _set_noise(grid: Grid, noise: Array) -> None:
    species, rows, columns = noise.shape
    for row in range(len(grid.maps)):
        for channel in range(species):
            for column in range(grid.columns):
                grid.maps[row, channel, PAD + column] = noise[channel, row % rows, column % columns]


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
            compartment, cause = work.pattern[entry, 0], work.pattern[entry, 1]
            side = work.pattern[entry, 2]
            other_row = (row, row, row, grid.below[row], grid.above[row])[side]
            shift = (0, -1, 1, 0, 0)[side]
            for column in range(grid.columns):
                other = column + shift
                other = grid.west if other < 0 else grid.east if other > last else other
                own = ranks[row, column] * grid.compartments + compartment
                offset = ranks[other_row, other] * grid.compartments + cause - own
                band[np.uint64(own), np.uint64(width + offset)] -= out[0, entry, PAD + column]


@internal
def _centre_carriers(grid: Grid, work: Workspace, state: Array) -> None:
    """Take dq - z dn for the unknown in place of a carrier's dq, where z = q / n.

    Far from the origin the pivots would otherwise be negative, though nothing grows.
    """
    band, count, width = work.band, grid.compartments, work.band.shape[1] // 2
    for carrier in range(grid.first_carrier, count):
        for first in range(0, len(band), count):
            q, n = first + carrier, first + grid.holders[carrier]
            mean = work.means[q] = state[q] / state[n] if state[n] > 0 else 0.0
            near = range(max(0, first + count - 1 - width), min(len(band), first + width + 1))
            for other in near:
                band[other, width + n - other] += mean * band[other, width + q - other]
            for other in near:
                band[q, width + other - q] -= mean * band[n, width + other - n]


@internal
def _add_carried(grid: Grid, work: Workspace, vector: Array, sign: float) -> None:
    """To or from the unknowns of `_centre_carriers`."""
    for carrier in range(grid.first_carrier, grid.compartments):
        for q in range(carrier, len(vector), grid.compartments):
            vector[q] += sign * work.means[q] * vector[q - carrier + grid.holders[carrier]]


@internal
def _factorise(band: Array) -> bool:
    """In place, keeping the pivots' inverses. False if a pivot is not positive."""
    size, width = band.shape[0], band.shape[1] // 2
    for pivot in range(size):
        if not band[pivot, width] > 0:
            return False
        inverse = band[pivot, width] = 1 / band[pivot, width]
        reach = min(width, size - 1 - pivot)
        for down in range(1, reach + 1):
            factor = band[pivot + down, width - down] * inverse
            band[pivot + down, width - down] = factor
            if factor != 0:
                # Unsigned indices spare the test for negative ones, so this loop vectorises.
                row, shift = np.uint64(pivot + down), np.uint64(down)
                for column in range(np.uint64(width + 1), np.uint64(width + 1 + reach)):
                    band[row, column - shift] -= factor * band[np.uint64(pivot), column]
    return True


@internal
def _solve(band: Array, vector: Array) -> None:
    size, width = band.shape[0], band.shape[1] // 2
    for row in range(size):
        total = vector[row]
        for back in range(min(width, row), 0, -1):
            total -= band[row, np.uint64(width - back)] * vector[np.uint64(row - back)]
        vector[row] = total
    for row in range(size - 1, -1, -1):
        total = vector[row]
        for ahead in range(min(width, size - 1 - row), 0, -1):
            total -= band[row, np.uint64(width + ahead)] * vector[np.uint64(row + ahead)]
        vector[row] = total * band[row, width]
