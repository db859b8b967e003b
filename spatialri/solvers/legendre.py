"""Adaptive second-order Runge-Kutta-Legendre (Meyer, Balsara and Aslam) for rectangles.

A step of s explicit stages is stable while h rho <= (s^2 + s - 2) / 2, where rho bounds the
Jacobian's eigenvalues, so stiffness costs only its square root. The error estimate is the defect
0.8 (n0 - n1) + 0.4 h (f0 + f1) of Sommeijer, Shampine and Verwer.
"""

from __future__ import annotations

import math
import os
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers import control as codes
from spatialri.solvers import kernel as places
from spatialri.solvers import sweep_rows
from spatialri.solvers.control import Batch, Control, failure
from spatialri.solvers.guards import is_stalled, keep_twins, note_losses, restore_positivity
from spatialri.solvers.kernel import kernel_for
from spatialri.solvers.rows import cells_of, make_grid, padded_rows
from spatialri.solvers.sweep_rows import Plan, fill_wedge, survey, sweep_band
from spatialri.space.system import System

MOST_STAGES = 1000
_CACHE_BYTES = 1 << 20
_CELLS_PER_THREAD = 20_000
_FIRST_RATE = 3


@lru_cache(maxsize=256)
def coefficients(stages: int) -> tuple[Array, Array]:
    """The kernel's weights for a step of length 1, and the time of each stage's input."""
    j = np.arange(stages + 1.0)
    b = np.where(j < 2, 1 / 3, (j * j + j - 2) / np.maximum(2 * j * (j + 1), 1))
    unit = 4 / (stages * stages + stages - 2)
    mu = (2 * j[2:] - 1) / j[2:] * b[2:] / b[1:-1]
    nu = -(j[2:] - 1) / j[2:] * b[2:] / b[:-2]
    middle = np.column_stack([np.ones(stages - 1), mu, nu, mu * unit, (b[1:-1] - 1) * mu * unit])
    weights = np.vstack([[1, 0, 0, unit / 3, 0], middle, [0, -0.8, 0, 0.4, 0.4]])
    return weights, b * j * (j + 1) / 2 * unit


def _reach(stages: int) -> float:
    return (stages * stages + stages - 2) / 2


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process as well, because a forked child inherits no running threads."""
    return ThreadPoolExecutor(threads, "spatialri")


class Legendre:
    def __init__(self, system: System, control: Control, threads: int) -> None:
        kernel, (rows, columns) = kernel_for(system), system.landscape.plane
        self.system, self.control, self.grid = system, control, make_grid(system, kernel)
        self.loops = (kernel.stage, kernel.limits)
        variables, channels = len(system.variables), len(kernel.stencil.channels)
        self.buffers = padded_rows((4, rows, channels), columns)
        self.reports = np.zeros((rows, places.LIMITS + 3 * variables))
        self.start = 0
        self.stages = 0
        """How many the last attempt took."""

        # At second order, the error of a whole run goes as the 2/3 power of each step's.
        self.local_tolerance = max(min(control.tolerance, 10 * control.tolerance**1.5), 1e-14)
        self.growth_per_step = min(0.3, 5 * control.tolerance**0.5)
        self.laplacian_bound = 2 * float((self.grid.couplings @ [2, 1, 1]).max())

        bands = max(1, min(threads, rows // 16, rows * columns // _CELLS_PER_THREAD))
        self.edges = [rows * band // bands for band in range(bands + 1)]
        self.sloped = bands > 1 or system.landscape.periodic[1]
        row_bytes = self.buffers[:, 0].nbytes + self.grid.maps[0].nbytes
        self.depth = max(8, _CACHE_BYTES // row_bytes - 2)
        if self.sloped:
            self.depth = max(1, min(self.depth, rows // bands // (8 if bands > 1 else 2)))
        self.scratch = padded_rows((bands, 1, max(variables, places.LIMITS)), columns)
        self.numbers = padded_rows((bands,), places.SCALES + variables)
        self.numbers[:, places.NEGLIGIBLE] = 0.1 * control.tolerance
        self.numbers[:, places.RARE] = codes.RARE
        self.watch = np.zeros(3)
        self._compile()

    def _compile(self) -> None:
        shared = (self.grid, self._plan(2, 0.0, 0.0), self.scratch[0], self.numbers[0])
        sweep_band(*shared, 0, 0, 0, 0, False)
        fill_wedge(*shared, 0, 0, 0)
        survey(*shared)
        nothing = np.zeros(0)
        note_losses(nothing, nothing, 0.0, 0.0, 0.0, nothing)
        is_stalled(np.zeros(3), True, 0.0, 1.0, 1.0)
        restore_positivity(self._cells(0)[0, :2, :2], self.grid.regions, self.grid.ledger)

    def advance(
        self, one: Batch, start: float, stop: float, noise: Array | None
    ) -> Generator[float, None, None]:
        """Advance one replicate, yielding the time after each step."""
        if noise is not None:
            cells_of(self.grid.maps, self.grid, noise.shape[1])[:] = noise[0]
        self._cells(self.start)[:] = one.state[0]
        try:
            yield from self._steps(one, start, stop)
        finally:
            one.state[0] = self._cells(self.start)

    def _cells(self, buffer: int) -> Array:
        return cells_of(self.buffers[buffer], self.grid)

    def _steps(self, one: Batch, time: float, stop: float) -> Iterator[float]:
        control, caution = self.control, 1.0
        peaks = one.state[0].max(axis=(1, 2))
        limits = self._survey(time, np.maximum(peaks, one.floors[0]))
        while time < stop:
            if limits[places.NEGATIVE_MOBILITY] > 1e-3 * limits[places.DIFFUSIVITY]:
                raise failure(
                    self.system, codes.NEGATIVE_MOBILITY, time, self._cells(self.start), 0
                )
            if peaks.max() > codes.LARGEST_DENSITY:
                raise failure(self.system, codes.BLEW_UP, time, self._cells(self.start), 0)
            spreading = self.laplacian_bound * limits[places.DIFFUSIVITY]
            reacting = min(control.fastest_loss, limits[places.STIFFNESS])
            radius = caution * (1.02 * spreading + 1.2 * reacting) + 1e-300
            wanted = min(
                one.steps[0] or 0.1 / radius,
                control.longest_step,
                self.growth_per_step / max(1e-300, limits[places.RARE_GROWTH]),
                (_reach(MOST_STAGES) - 1) / radius,
            )
            step = (
                (stop - time) / math.ceil(min(1e15, (stop - time) / wanted - 0.02) or 1)
                if stop - time > wanted
                else stop - time
            )
            plan = self._attempt(time, step, radius, spreading)

            report = self.reports.max(axis=0)
            errors, new_peaks, undershoots = report[places.LIMITS :].reshape(-1, 3).T
            scales = np.maximum(peaks, one.floors[0])
            shortfall = undershoots / (sweep_rows.ABSOLUTE_SHARE * scales)
            error = float(np.maximum(errors, shortfall).max()) / self.local_tolerance
            accepted = error <= 1
            factor = (
                min(5.0, max(0.2, 0.85 * (error + 1e-9) ** (-1 / 3))) if error < math.inf else 0.2
            )
            one.steps[0] = (
                max(wanted, step * factor) if step < wanted and factor > 1 else step * factor
            )
            # A wild error means that the bound on the eigenvalues was too low.
            caution = max(1.0, caution * 0.98) if error < 100 else min(caution * 1.5, 100.0)
            if is_stalled(self.watch, accepted, time, one.steps[0], 1e12 / control.fastest_loss):
                wrong = np.nan_to_num(
                    np.abs(self._cells(plan.routes[-1, 2])), nan=np.inf, posinf=np.inf
                )
                raise failure(
                    self.system, codes.STALLED, time, self._cells(self.start), int(wrong.argmax())
                )
            if accepted:
                new_peaks = new_peaks.copy()
                note_losses(
                    peaks, new_peaks, time, step, control.extinction_threshold, one.lost_at[0]
                )
                time = stop if step == stop - time else time + step
                self.start, peaks, limits = int(plan.routes[-1, 0]), new_peaks, report.tolist()
                scales = np.maximum(peaks, one.floors[0])
                self.numbers[:, places.SCALES : places.SCALES + len(scales)] = scales
                if undershoots.any() or one.twins.max() >= 0:
                    self._mend(undershoots, one.twins[0], peaks)
                    limits = self._survey(time, scales)
                yield time

    def _mend(self, undershoots: Array, twins: Any, peaks: Array) -> None:
        state = self._cells(self.start)
        for variable in np.flatnonzero(undershoots):
            restore_positivity(state[variable], self.grid.regions, self.grid.ledger)
        if twins.max() >= 0:
            keep_twins(state, twins, peaks)

    def _survey(self, time: float, scales: Array) -> list[float]:
        self.numbers[:, places.TIME] = time
        self.numbers[:, places.SCALES : places.SCALES + len(scales)] = scales
        survey(self.grid, self._plan(2, time, 0.0), self.scratch[0], self.numbers[0])
        return list(self.reports.max(axis=0).tolist())

    def _plan(self, stages: int, time: float, step: float) -> Plan:
        weights, nodes = coefficients(stages)
        routes = _routes(stages, self.start)
        scaled = weights * (1, 1, 1, step, step)
        return Plan(
            *self.loops,
            self.buffers,
            self.start,
            _FIRST_RATE,
            routes,
            scaled,
            time + step * nodes,
            self.reports,
        )

    def _attempt(self, time: float, step: float, radius: float, spreading: float) -> Plan:
        self.stages = stages = max(2, math.ceil((math.sqrt(9 + 8 * (step * radius + 1)) - 1) / 2))
        # Whatever stability the stages have to spare for reactions is the fastest loss allowed.
        self.numbers[:, places.LOSS_CAP] = _reach(stages) / step - spreading
        plan = self._plan(stages, time, step)
        passes = -(-(stages + 1) // self.depth)
        for first, last in pairwise((stages + 1) * index // passes for index in range(passes + 1)):
            bands = [(first, last, *edges, self.sloped) for edges in pairwise(self.edges)]
            self._in_parallel(sweep_band, plan, bands)
            if self.sloped:
                self._in_parallel(
                    fill_wedge, plan, [(first, last, seam) for seam in self.edges[1:]]
                )
        return plan

    def _in_parallel(self, function: Any, plan: Plan, tasks: list[Any]) -> None:
        calls = [
            (self.grid, plan, self.scratch[band], self.numbers[band], *task)
            for band, task in enumerate(tasks)
        ]
        others = [_pool(len(calls) - 1, os.getpid()).submit(function, *call) for call in calls[1:]]
        function(*calls[0])
        for other in others:
            other.result()


@lru_cache(maxsize=256)
def _routes(stages: int, start: int) -> Any:
    """Stages take turns in the two buffers that do not hold the start of the step."""
    holder = [start, start, *((start + 1 + stage % 2) % 3 for stage in range(stages + 1))]
    return np.array([(holder[j + 1], holder[j], holder[j + 2]) for j in range(stages + 1)])
