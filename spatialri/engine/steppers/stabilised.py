"""Adaptive steps on a rectangle, by the stabilised explicit Runge-Kutta methods of `schemes`.

Several stages run in one pass over the rows (time skewing). Stage j of a row needs stage j - 1 of
its two neighbours, so a pass moves down the rows with each stage one row behind the last, and the
few rows in play stay in the processor's cache. A thread takes a band of rows and leaves a wedge at
each end, which widens with every stage; the wedges are filled once both neighbours are done. No row
is computed twice, and no result depends on the bands.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from spatialri.engine import control as codes
from spatialri.engine import guards, traits
from spatialri.engine.codegen import jit, loops
from spatialri.engine.codegen.jit import bits, from_bits
from spatialri.engine.codegen.loops import PAD, Grid, cells_of, padded_rows, row_address
from spatialri.engine.control import Batch, Control, failure
from spatialri.engine.stages import joint_growth
from spatialri.engine.steppers import schemes
from spatialri.engine.steppers.schemes import SCHEMES, Scheme, SchemeSelection, pace, winning_step
from spatialri.errors import SimulationError
from spatialri.numerics import Array
from spatialri.space.system import System

_ABSOLUTE_SHARE = 0.1
"""As `guards.ABSOLUTE_SHARE`, for these explicit methods."""
_LEAST_ERROR = 1e-9
# Columns of a report, after the stencil's limits: three for each compartment.
ERROR, PEAK, UNDERSHOOT = range(3)


_STRETCH = 1.02
_CACHE_BYTES = 1 << 20
_CELLS_PER_THREAD = 20_000
_WORK_PER_STEP, _WORK_PER_ROW, _WORK_PER_VALUE = 80_000, 40, 2


class Stabilised:
    """Advances one replicate at a time, for `StiffnessSwitching`, which keeps their selections."""

    def __init__(self, system: System, control: Control, threads: int) -> None:
        generated, self.grid = loops.loops_and_grid(system)
        rows, columns = system.landscape.plane
        self.system, self.control = system, control
        self.follows_time = system.depends_on_time
        steady = not self.follows_time or system.is_steady_between_stops
        self.is_smooth = steady and not system.has_jumps
        worth_compiling = self.is_smooth and rows * columns >= _CELLS_PER_THREAD
        recurrence = generated.recurrence if worth_compiling else generated.stage
        self.loops = (generated.stage, recurrence, generated.limits)
        compartments, channels = len(system.compartments), len(generated.stencil.channels)
        self.buffers = padded_rows((schemes.STATES + 1, rows, channels), columns)
        self.links, self.limit_count = generated.links(), generated.limit_count
        self.reports = np.zeros((rows, self.limit_count + 3 * compartments))
        self.start = 0
        self.stages = 0
        """How many the last attempt took."""

        # Smooth rates never need steps this short beside their own time scale; a jump does.
        self.smooth_step = 0.01 * SCHEMES[0].local_tolerance(control.tolerance) ** (1 / 3)
        self.smooth_step *= not self.follows_time
        self.interior = (-math.inf, math.inf)
        self.work_per_stage = rows * (_WORK_PER_ROW + _WORK_PER_VALUE * compartments * columns)
        self.laplacian_bound = 2 * float((self.grid.couplings @ [2, 1, 1]).max())

        bands = max(1, min(threads, rows // 16, rows * columns // _CELLS_PER_THREAD))
        self.bands = jit.shares(rows, bands)
        self.sloped = bands > 1 or system.landscape.periodic[1]
        row_bytes = self.buffers[: schemes.STATES, 0].nbytes + self.grid.maps[0].nbytes
        self.depth = max(8, _CACHE_BYTES // row_bytes - 2)
        if self.sloped:
            self.depth = max(1, min(self.depth, rows // bands // (8 if bands > 1 else 2)))
        self.scratch = padded_rows((bands, 1, max(compartments, self.limit_count)), columns)
        self.numbers = padded_rows((bands,), loops.SCALES + compartments)
        self.numbers[:, loops.NEGLIGIBLE] = 0.1 * control.tolerance
        self.numbers[:, loops.RARE] = codes.RARE_SHARE
        self.watch, self.has_most_stages = np.zeros(3), False

        # Compile now, not in the first step.
        shared = (self.grid, self.plan(SCHEMES[0], 2, 0.0, 0.0), self.scratch[0], self.numbers[0])
        sweep(*shared, 0, 0, 0, 0, 0)
        survey(*shared, 0, 0)
        nothing = np.zeros(0)
        guards.note_losses(nothing, nothing, 0.0, 0.0, control, nothing, nothing)
        guards.error_scales(nothing, nothing, control.pooling, nothing)
        self._rare_growth([0.0] * self.limit_count)
        guards.is_stalled(np.zeros(3), True, 0.0, 1.0, 1.0, 1.0)
        self._restore_positivity(self._cells(0)[:, :2, :2], 0)

    def advance(
        self, one: Batch, start: float, stop: float, noise: Array | None, selection: SchemeSelection
    ) -> Generator[float, None, None]:
        """Advance one replicate, yielding the time after each step."""
        if noise is not None:
            cells_of(self.grid.maps, self.grid, noise.shape[1])[:] = noise[0]
        self._cells(self.start)[:] = one.state[0]
        self.interior = self.control.interior(start, stop)
        try:
            yield from self._steps(one, start, stop, selection)
        finally:
            one.state[0] = self._cells(self.start)

    def _cells(self, buffer: int) -> Array:
        return cells_of(self.buffers[buffer], self.grid)

    def _steps(
        self, one: Batch, time: float, stop: float, selection: SchemeSelection
    ) -> Iterator[float]:
        control, caution = self.control, 1.0
        peaks, scales = one.state[0].max(axis=(1, 2)), np.zeros(self.grid.compartments)
        self._note_traits(peaks)
        guards.error_scales(peaks, one.floors[0], control.pooling, scales)
        limits = self._survey(time, scales)
        while time < stop:
            if limits[loops.NEGATIVE_MOBILITY] > guards.NEGATIVE_SHARE * limits[loops.DIFFUSIVITY]:
                raise self._failure(codes.NEGATIVE_MOBILITY, time)
            self._check_ranges(limits, time)
            if peaks.max() > codes.LARGEST_DENSITY:
                raise self._failure(codes.BLEW_UP, time)
            spreading = self.laplacian_bound * limits[loops.DIFFUSIVITY]
            reacting = min(control.fastest_loss, limits[loops.STIFFNESS])
            radius = caution * (1.02 * spreading + 1.2 * reacting) + guards.TINY
            scheme, growth = SCHEMES[selection.leader], self._rare_growth(limits)
            wanted = min(one.steps[0] or 1 / radius, self._longest(scheme, radius, growth))
            step = _even_step(stop - time, wanted)
            # The fourth order magnifies rounding, which would part twins.
            if selection.wait <= 0 and one.twins.max() < 0 and self.is_smooth:
                rival = SCHEMES[1 - selection.leader]
                longest, to_beat = self._longest(rival, radius, growth), pace(scheme, step, radius)
                count = (stop - time) // winning_step(rival, to_beat, radius, longest)
                if stop - time <= count * longest:
                    scheme, wanted = rival, (stop - time) / count
                    step = wanted
            self.has_most_stages = wanted >= scheme.stiffest(control.tolerance) / radius / _STRETCH
            plan = self._attempt(scheme, time, step, radius, spreading)
            one.work += _WORK_PER_STEP + (self.stages + 3) * self.work_per_stage

            report = self.reports.max(axis=0)
            errors, new_peaks, undershoots = report[self.limit_count :].reshape(-1, 3).T.copy()
            shortfall = undershoots / (_ABSOLUTE_SHARE * scales)
            error = float(np.maximum(errors, shortfall).max())
            error /= scheme.local_tolerance(control.tolerance)
            selection.wait -= 1
            if scheme is not SCHEMES[selection.leader]:
                selection.decide(error)
                if not error <= 1:
                    continue
            factor = _step_factor(error, scheme.ESTIMATE_ORDER)
            one.steps[0] = max(step * factor, wanted if factor > 1 else 0.0)
            # A wild error means that the bound on the eigenvalues was too low.
            caution = max(1.0, caution * 0.98) if error < 100 else min(caution * 1.5, 100.0)
            troubled = not error <= 1 or (error > 0.1 and step * radius < self.smooth_step)
            gained = step * (error <= 1)
            wanted = one.steps[0]
            if guards.is_stalled(self.watch, troubled, time, gained, wanted, control.duration):
                wrong = np.nan_to_num(np.abs(self._cells(plan.routes[-1, schemes.OUT])), nan=np.inf)
                raise self._failure(codes.STALLED, time, int(wrong.argmax()))
            if not error <= 1:
                continue
            guards.note_losses(peaks, new_peaks, time, step, control, *one.losses)
            time = stop if step == stop - time else time + step
            self.start = int(plan.routes[-1, schemes.HERE])
            peaks, limits = new_peaks, report.tolist()
            guards.error_scales(peaks, one.floors[0], control.pooling, scales)
            self.numbers[:, loops.SCALES : loops.SCALES + len(scales)] = scales
            if undershoots.any() or one.twins.max() >= 0:
                for compartment in np.flatnonzero(undershoots).tolist():
                    self._restore_positivity(self._cells(self.start), compartment)
                if one.twins.max() >= 0:
                    densities = peaks[: self.grid.first_carrier]
                    guards.keep_twins(self._cells(self.start), one.twins[0], densities)
                if undershoots.any() and self.system.carriers:
                    self._note_traits(peaks)
                    guards.error_scales(peaks, one.floors[0], control.pooling, scales)
                limits = self._survey(time, scales)
            if time == stop and self.system.carriers:
                self._check_ranges(limits, time)
            yield time

    def _check_ranges(self, limits: list[float], time: float) -> None:
        if self.limit_count > loops.OUT_OF_RANGE and limits[loops.OUT_OF_RANGE]:
            raise self._failure(codes.OUT_OF_RANGE, float(np.clip(time, *self.interior)))

    def _rare_growth(self, limits: list[float]) -> float:
        if not len(self.links.ends):
            return limits[loops.RARE_GROWTH]
        rates, yields = np.reshape(limits[loops.LINK_RATES : self.limit_count], (2, -1))
        return limits[loops.RARE_GROWTH] + float(joint_growth(self.links, rates, yields))

    def _longest(self, scheme: Scheme, radius: float, growth: float) -> float:
        return min(
            self.control.longest_step,
            scheme.growth_per_step(self.control.tolerance) / max(guards.TINY, growth),
            scheme.stiffest(self.control.tolerance) / radius / _STRETCH,
        )

    def _failure(self, status: int, time: float, culprit: int = 0) -> SimulationError:
        return failure(self.system, status, time, self._cells(self.start), culprit)

    def _restore_positivity(self, state: Array, index: int) -> None:
        habitat = (self.grid.regions, self.grid.areas, self.grid.ledger)
        for carrier, own in self.system.carriers.items():
            if own.species == index:
                traits.keep_means(state[carrier], state[index], *habitat)
        guards.restore_positivity(state[index], *habitat)

    def _note_traits(self, peaks: Array) -> None:
        state = self._cells(self.start)
        for carrier, own in self.system.carriers.items():
            peaks[carrier] = traits.furthest(state[carrier], state[own.species])

    def _survey(self, time: float, scales: Array) -> list[float]:
        self.numbers[:, loops.TIME] = min(max(time, self.interior[0]), self.interior[1])
        self.numbers[:, loops.SCALES : loops.SCALES + len(scales)] = scales
        self._in_parallel(survey, self.plan(SCHEMES[0], 2, time, 0.0), self.bands)
        return list(self.reports.max(axis=0).tolist())

    def plan(self, scheme: Scheme, stages: int, time: float, step: float) -> Plan:
        recurrences, routes, weights, blends, nodes = scheme.layout(stages, self.start)
        fixed = (*self.loops, self.buffers, self.start, recurrences, routes)
        scaled, times = weights * (1, 1, 1, step, step), time + step * nodes
        if self.follows_time:
            times = times.clip(*self.interior)
        return Plan._make((*fixed, scaled, blends, times, self.reports))

    def _attempt(
        self, scheme: Scheme, time: float, step: float, radius: float, spreading: float
    ) -> Plan:
        self.stages = stages = scheme.stages_for(step * radius)
        # Whatever stability the stages have to spare for reactions is the fastest loss allowed.
        spare = scheme.reach(stages) / step - spreading
        self.numbers[:, loops.LOSS_CAP] = min(spare, self.control.fastest_loss)
        plan = self.plan(scheme, stages, time, step)
        passes = -(-(stages + 1) // self.depth)
        for first, last in jit.shares(stages + 1, passes):
            bands = [(first, last, *edges, int(self.sloped)) for edges in self.bands]
            self._in_parallel(sweep, plan, bands)
            if self.sloped:
                wedges = [(first, last, seam, seam, -1) for _, seam in self.bands]
                self._in_parallel(sweep, plan, wedges)
        return plan

    def _in_parallel(self, function: Callable[..., None], plan: Plan, tasks: list[Any]) -> None:
        calls = [
            (self.grid, plan, self.scratch[band], self.numbers[band], *task)
            for band, task in enumerate(tasks)
        ]
        jit.in_parallel(function, calls)


def _even_step(left: float, wanted: float) -> float:
    """A step that divides the time left, so that no sliver remains before a frame."""
    return left / max(1, math.ceil(min(1e15, left / wanted + 1 - _STRETCH)))


def _step_factor(error: float, order: int) -> float:
    if not error < math.inf:
        return 0.2
    return float(min(5.0, max(0.2, 0.85 * (error + _LEAST_ERROR) ** (-1 / order))))


class Plan(NamedTuple):
    """One step. Its last stage writes the error estimate."""

    stage: int
    recurrence: int
    limits: int
    buffers: Array
    start: int
    recurrences: int
    routes: jit.Indices
    weights: Array
    blends: Array
    times: Array
    reports: Array
    """(row, column): maxima over the row."""


@jit.compiled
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


@jit.compiled
def survey(grid: Grid, plan: Plan, scratch: Array, numbers: Array, low: int, high: int) -> None:
    """Complete these rows of the starting buffer after its densities were set, and report."""
    state = plan.buffers[plan.start]
    for row in range(low, high):
        loops.complete_row(grid, state, row, numbers)
        _report(grid, plan, scratch, numbers, state, state, row)


@jit.inlined
def _stage(grid: Grid, plan: Plan, scratch: Array, numbers: Array, stage: int, row: int) -> None:
    buffers, route = plan.buffers, plan.routes[stage]
    here, out = buffers[route[schemes.HERE]], buffers[route[schemes.OUT]]
    numbers[loops.TIME] = plan.times[stage]
    for index in range(5):
        numbers[loops.WEIGHTS + index] = plan.weights[stage, index]
    kept = buffers[schemes.KEPT_RATE]
    rest = (
        row_address(kept, row) if route[schemes.KEEPS] else row_address(scratch, 0),
        row_address(buffers[route[schemes.OLDER]], row),
        row_address(buffers[route[schemes.BASE]], row),
        row_address(buffers[route[schemes.KEPT]], row),
        grid.columns,
        here.shape[2],
    )
    loop = plan.recurrence if stage < plan.recurrences else plan.stage
    jit.call(loop, loops.row_arguments(grid, row_address(out, row), here, row, numbers) + rest)
    if plan.blends[stage]:
        for compartment in range(grid.compartments):
            loops.add_multiple(kept[row, compartment], plan.blends[stage], scratch[0, compartment])
    if stage + 1 < len(plan.routes):
        numbers[loops.TIME] = plan.times[stage + 1]
        loops.complete_row(grid, out, row, numbers)
    else:
        _report(grid, plan, scratch, numbers, here, out, row)


@jit.inlined
def _largest(values: Array) -> Any:
    largest = 0
    for index in range(len(values)):
        largest = max(largest, bits(abs(values[index])))
    return from_bits(largest)


@jit.internal
def _report(
    grid: Grid, plan: Plan, scratch: Array, numbers: Array, state: Array, errors: Array, row: int
) -> None:
    cells, report = slice(PAD, PAD + grid.columns), plan.reports[row]
    loops.run_row(plan.limits, grid, row_address(scratch, 0), state, row, numbers)
    limit_count = len(report) - 3 * grid.compartments
    for limit in range(limit_count):
        report[limit] = _largest(scratch[0, limit, cells])
    for compartment in range(grid.first_carrier):
        density, error = state[row, compartment, cells], errors[row, compartment, cells]
        absolute = _ABSOLUTE_SHARE * numbers[loops.SCALES + compartment]
        # The loss cap holds such cells down, and its changes are no error of the step.
        negligible = 2 * numbers[loops.NEGLIGIBLE] * numbers[loops.SCALES + compartment]
        worst = peak = undershoot = 0
        for index in range(len(density)):
            value = density[index]
            share = jit.where(abs(value) < negligible, 0.0, error[index] / (abs(value) + absolute))
            worst = max(worst, bits(abs(share)))
            peak = max(peak, bits(value))
            undershoot = max(undershoot, bits(-value))
        column = limit_count + 3 * compartment
        report[column + ERROR], report[column + PEAK] = from_bits(worst), from_bits(peak)
        report[column + UNDERSHOOT] = from_bits(undershoot)
    for carrier in range(grid.first_carrier, grid.compartments):
        species = grid.holders[carrier]
        density, carried = state[row, species, cells], state[row, carrier, cells]
        error, scale = errors[row, carrier, cells], numbers[loops.SCALES + carrier]
        absolute = _ABSOLUTE_SHARE * numbers[loops.SCALES + species]
        negligible = 2 * numbers[loops.NEGLIGIBLE] * numbers[loops.SCALES + species]
        worst = peak = 0
        for index in range(len(density)):
            value = density[index]
            share = error[index] / (abs(carried[index]) + (abs(value) + absolute) * scale)
            worst = max(worst, bits(abs(jit.where(abs(value) < negligible, 0.0, share))))
            peak = max(peak, bits(abs(traits.deviation(carried[index], value))))
        column = limit_count + 3 * carrier
        report[column + ERROR], report[column + PEAK] = from_bits(worst), from_bits(peak)
