"""The engine "py-pde": a run solved by py-pde's SciPy solver, in legs of a few dozen steps.

Lines take the implicit Radau IIA method. Rectangles take Dormand-Prince, and small ones change to
Radau IIA when they are stiff. Only large rectangles repay compiling the right-hand side.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pde
import sympy
from pde.solvers.scipy import ScipySolver
from scipy import sparse
from scipy.integrate import Radau
from scipy.sparse.linalg import splu

from spatialri.engine import control as codes
from spatialri.engine import guards
from spatialri.engine.control import Batch, Control, failure, one_by_one
from spatialri.engine.preflight import links_fit, unsupplied_growth
from spatialri.engine.pypde.right_hand_side import (
    RightHandSide,
    collection,
    grid_of,
    on_grid,
    on_plane,
)
from spatialri.model.symbols import Expr, Larger
from spatialri.numerics import Array
from spatialri.space.system import System

MOST_STEPS = 50
_RESCALING_DECLINE = 0.01
"""A leg ends after that many steps, or once a peak density has fallen to this share."""
MOST_IMPLICIT_UNKNOWNS = 5000
"""On a rectangle with more, factorising the Jacobian costs more than it saves."""
_SHORT_STEP = 1e-4
"""Below this share of the run, explicit steps on a small rectangle would take too long."""
_WATCHED_ATTEMPTS, _CRAWLING = 1000, 1e-4
_WORK_PER_STEP, _WORK_PER_VALUE = 1_000_000, 200


class PyPdeStepper:
    def __init__(self, system: System, control: Control) -> None:
        self.system, self.control = system, control
        self.grid = grid = grid_of(system.landscape)
        count, self.growths = len(system.names), _growths(system)
        self.fields = collection(grid, np.zeros((count, *grid.shape)), list(system.names))
        self.is_small = grid.dim == 1 or self.fields.data.size <= MOST_IMPLICIT_UNKNOWNS
        backend = pde.get_backend("numpy" if self.is_small else "numba")
        self.rate = RightHandSide(system, grid, backend, control.fastest_loss)
        self.sparsity = _jacobian_sparsity(grid, count) if self.is_small else None
        self.links_fit = links_fit(system, exact=False)
        self.span = control.duration
        self.ledger = np.zeros((2, system.landscape.regions.max() + 1))
        self.areas = np.ones(system.landscape.plane[0])
        self.watch = np.zeros(3)
        """The attempts, rejections and time since the last look for a stall."""

        # Compile now, not in the first step.
        with np.errstate(all="ignore"):
            self.rate.function(np.zeros(self.fields.data.shape), 0.0, self.rate.maps)
        self._restore_positivity(np.zeros(system.landscape.plane))
        guards.error_scales(np.zeros(0), np.zeros(0), control.pooling, np.zeros(0))
        guards.note_losses(np.zeros(0), np.zeros(0), 0.0, 0.0, control, np.zeros(0), np.zeros(0))

    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        return one_by_one(self._advance_one, batch, start, stop, noise)

    def _advance_one(
        self, index: int, one: Batch, time: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        if noise is not None:
            rows = [list(self.rate.formulas.maps).index(symbol) for symbol in self.system.noise]
            planes = np.broadcast_to(noise[0], (len(rows), *self.system.landscape.plane))
            self.rate.maps[rows] = on_grid(planes, self.grid)
        while time < stop:
            time = self._run_leg(one, float(time), float(stop))
            yield time

    def _method(self, last_step: float, scales: Array) -> dict[str, Any]:
        """Options for SciPy, which bounds the root mean square of the errors, not the largest."""
        options: dict[str, Any]
        if self.grid.dim == 1 or (self.is_small and 0 < last_step < _SHORT_STEP * self.span):
            # Its estimate is of a lower order than the method, which makes up for the norm.
            options, margin = {"method": _Radau, "jac_sparsity": self.sparsity}, 10.0
        else:
            options, margin = {"method": "RK45"}, max(10.0, math.sqrt(self.fields.data.size))
        relative = max(self.control.tolerance / margin, guards.TIGHTEST_TOLERANCE)
        absolute = np.repeat(relative * guards.ABSOLUTE_SHARE * scales, self.grid.num_cells)
        return {**options, "rtol": relative, "atol": absolute}

    def _run_leg(self, one: Batch, time: float, stop: float) -> float:
        state = one.state[0]
        leg = Leg(self.rate, self.control, one, time, stop)
        longest = self._longest_step(state, leg.scales, leg.interior[0])
        options = self._method(one.steps[0], leg.scales)
        solver = ScipySolver(leg, backend="numpy", events=leg.observe, max_step=longest, **options)
        self.fields.data = leg.data
        wanted = one.steps[0] or guards.FIRST_STEP_SHARE * self.control.longest_step
        first_step = min(wanted, longest)
        broke_down = False
        try:
            with np.errstate(all="ignore"):
                solver.make_stepper(self.fields, first_step)(self.fields, time, stop)
        except LegEnded:
            pass
        except RuntimeError:  # A trial stage was not a number, or the step shrank to nothing.
            broke_down = True
            leg.rejections += 1
            one.steps[0] = (leg.step or first_step) / 10
        state[:] = on_plane(leg.constrained(leg.data), self.grid)
        state[np.abs(state) < codes.SMALLEST_DENSITY] = 0.0
        for density in state:
            if density.min() < 0:
                self._restore_positivity(density)
        one.work += (leg.steps + leg.rejections) * (_WORK_PER_STEP + _WORK_PER_VALUE * state.size)

        if state.max() > codes.LARGEST_DENSITY:
            raise failure(self.system, codes.BLEW_UP, leg.time, state, 0)
        self._check_mobility(state, leg.time)
        self._check_links(state, float(np.clip(leg.time, *leg.interior)))
        if self._is_stalled(leg, time, one.steps[0] if broke_down else math.inf):
            raise failure(self.system, codes.STALLED, leg.time, state, leg.culprit())
        return leg.time

    def _longest_step(self, state: Array, scales: Array, time: float) -> float:
        """The error estimate misses a rare compartment, so its growth has to limit the step."""
        growth = self.system.evaluate(self.growths, state, time)
        rare = (state > 0) & (state < codes.RARE_SHARE * scales[:, None, None])
        fastest = float(growth.max(where=rare & np.isfinite(growth), initial=guards.TINY))
        return min(self.control.longest_step, min(1.0, 6 * self.control.tolerance**0.2) / fastest)

    def _restore_positivity(self, density: Array) -> None:
        guards.restore_positivity(density, self.system.landscape.regions, self.areas, self.ledger)

    def _check_mobility(self, state: Array, time: float) -> None:
        mobility = self.system.rates.at(time).values(state, "mobility")[0]
        mobility = mobility[:, self.system.landscape.mask]
        if -mobility.min() > guards.NEGATIVE_SHARE * max(0.0, mobility.max()):
            raise failure(self.system, codes.NEGATIVE_MOBILITY, time, state, 0)

    def _check_links(self, state: Array, time: float) -> None:
        system = self.system
        if system.census.is_structured and not system.evaluate(self.links_fit, state, time).all():
            raise failure(system, codes.OUT_OF_RANGE, time, state, 0)

    def _is_stalled(self, leg: Leg, start: float, next_step: float) -> bool:
        """Whether steps have shrunk to nothing, or keep failing and would never arrive."""
        self.watch += (leg.steps + leg.rejections, leg.rejections, leg.time - start)
        attempts, rejections, progress = self.watch
        if attempts >= _WATCHED_ATTEMPTS:
            self.watch[:] = 0
            if rejections > 0.1 * attempts and progress < _CRAWLING * self.span:
                return True
        return bool(next_step < guards.shortest_step(leg.time, self.span))


def _growths(system: System) -> list[Expr]:
    """Each compartment's growth per head.

    A rare stage grows only as fast as its whole species, and a hybrid as the faster ancestry.
    """
    census, changes, wholes = system.census, system.rates.formulas("change"), dict[int, Expr]()
    for row in census.weights if census.is_structured else ():
        weights = {i: sympy.Rational(weight) for i, weight in enumerate(row) if weight}
        if weights.keys().isdisjoint(system.born_where_absent):
            change = sum(weight * changes[i] for i, weight in weights.items())
            whole = change / sum(weight * system.densities[i] for i, weight in weights.items())
            wholes |= {i: Larger(wholes[i], whole) if i in wholes else whole for i in weights}
    return [wholes.get(index, own) for index, own in enumerate(unsupplied_growth(system))]


def _jacobian_sparsity(grid: pde.CartesianGrid, compartments: int) -> sparse.csc_matrix:
    """Where the Jacobian may be other than zero: within a cell, and across its faces."""
    cells = np.arange(grid.num_cells).reshape(grid.shape)
    linked = [cells]
    for axis, periodic in enumerate(grid.periodic):
        for shift in (-1, 1):
            beside = np.arange(grid.shape[axis]) + shift
            linked.append(cells.take(beside, axis, mode="wrap" if periodic else "clip"))
    pairs = np.tile(cells.ravel(), len(linked)), np.ravel(linked)
    links = sparse.coo_matrix((np.ones(len(pairs[0])), pairs))
    return sparse.kron(np.ones((compartments, compartments)), links, format="csc")


class _Radau(Radau):  # type: ignore[misc]
    """Without pivoting, which would leak one species' rounding into another and found colonies."""

    def __init__(self, *problem: Any, **options: Any) -> None:
        super().__init__(*problem, **options)
        self.lu = partial(splu, diag_pivot_thresh=0.0)


class Leg(pde.PDEBase):  # type: ignore[misc]
    """One stretch of a run: its equation for py-pde's SciPy solver, and a watcher of its steps.

    `data` and `time` are those of the last accepted step. The rates see twins as equal, or an
    implicit method's rounding would break ties.
    """

    def __init__(
        self, rate: RightHandSide, control: Control, one: Batch, time: float, stop: float
    ) -> None:
        super().__init__()
        self.rate, self.control, self.one = rate, control, one
        self.time, self.stop = time, stop
        self.interior = control.interior(time, stop)
        self.data = on_grid(one.state[0], rate.grid)
        self.peaks = one.state[0].max(axis=(1, 2))
        self.scales = self._scales(self.peaks)
        self.twins = [(later, twin) for later, twin in enumerate(one.twins[0]) if twin >= 0]
        self.steps = self.rejections = 0
        self.step = 0.0
        self.furthest = time
        """The latest time tried. If a step ends before it, an attempt was rejected."""

    def _scales(self, peaks: Array) -> Array:
        scales = np.zeros(len(peaks))
        guards.error_scales(peaks, self.one.floors[0], self.control.pooling, scales)
        return scales

    def constrained(self, data: Array) -> Array:
        data = data.copy()
        for later, earlier in self.twins:
            data[later] = data[earlier]
        return data

    def evolution_rate(self, state: pde.FieldBase, t: float = 0) -> SimpleNamespace:
        self.furthest = max(self.furthest, t)
        change = self._change(state.data, t)
        for later, earlier in self.twins:
            gap = np.abs(change[later] - change[earlier]).max() * (t - self.time)
            if gap > codes.TWIN_GAP * self.scales[later]:
                self.one.twins[0, later] = -1
                raise LegEnded
        # The solver reads only this of a field, and a real one takes longer than a small rate.
        return SimpleNamespace(data=change)

    def _change(self, data: Array, t: float) -> Array:
        time = float(min(max(t, self.interior[0]), self.interior[1]))
        return np.asarray(self.rate.function(self.constrained(data), time, self.rate.maps))

    def observe(self, t: float, values: Array) -> float:
        """An event function that never fires, which SciPy calls after every step."""
        if t == self.time:
            return 1.0
        self.step, data = t - self.time, self.constrained(values.reshape(self.data.shape))
        peaks = data.reshape(len(data), -1).max(axis=1, initial=0.0)
        if not np.isfinite(peaks).all():
            raise RuntimeError("The densities overflowed.")
        guards.note_losses(self.peaks, peaks, self.time, self.step, self.control, *self.one.losses)
        self.steps += 1
        self.rejections += self.furthest > t + 0.01 * self.step
        # The step that lands on the end is cut short, and says little about the next.
        self.one.steps[0] = self.step if t < self.stop else max(self.step, self.one.steps[0])
        self.data, self.peaks, self.time, self.furthest = data, peaks, float(t), t
        declined = self._scales(peaks) < _RESCALING_DECLINE * self.scales
        if self.steps >= MOST_STEPS or declined.any() or peaks.max() > codes.LARGEST_DENSITY:
            raise LegEnded
        return 1.0

    def culprit(self) -> int:
        """The flat index, in our layout, of the density that changes fastest for its scale."""
        with np.errstate(all="ignore"):
            change = on_plane(self._change(self.data, self.time), self.rate.grid)
            pace = np.abs(change) / self.scales[:, None, None]
        return int(np.nan_to_num(pace, nan=np.inf, posinf=np.inf).argmax())


class LegEnded(Exception):
    """Leaves the solver, which has no other way to hand back a state before its end time."""
