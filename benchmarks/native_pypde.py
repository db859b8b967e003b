"""The workload written for py-pde alone, and the search for py-pde's best settings."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
import pde
from pde.solvers.base import SolverBase
from workload import BACKGROUND, CELLS_PER_UNIT, COMPETITION, INTERFERENCE, MOBILITY, PLAIN, UNTIL

pde.config["backend.numba.multithreading"] = "always"
WALLS = {"derivative": 0}
_BISECTIONS = 8
_SCIPY_COST = 2
"""SciPy's steppers run outside compiled code, which makes an evaluation about this much dearer."""


def fields(cells: int) -> pde.FieldCollection:
    grid = pde.CartesianGrid([[0, cells / CELLS_PER_UNIT]] * 2, cells)
    return pde.FieldCollection([pde.ScalarField(grid, n.T) for n in PLAIN.start(cells)])


def from_expressions() -> pde.PDEBase:
    """The way most people write a py-pde equation."""
    rate = (
        f"{{0}} * ({{0}} / ({{0}} + {INTERFERENCE}*{{1}}) - {BACKGROUND} - {{0}}"
        f" - {COMPETITION}*{{1}}) + {MOBILITY} * laplace({{0}})"
    )
    return pde.PDE({"u": rate.format("u", "v"), "v": rate.format("v", "u")}, bc=WALLS)


class CompiledLoop(pde.PDEBase):
    """py-pde's Laplacian, then all else in one threaded loop with no temporary arrays."""

    def evolution_rate(self, state, t=0):
        result = state.copy()
        result.data = self.make_evolution_rate(state, pde.get_backend("numba"))(state.data, t)
        return result

    def make_evolution_rate(self, state, backend):
        laplace = state.grid.make_operator("laplace", bc=WALLS, backend=backend)
        columns, rows = map(int, state.grid.shape)

        def react(data, change):
            for i in numba.prange(columns):
                for j in range(rows):
                    u, v = data[0, i, j], data[1, i, j]
                    growth_u = u / (u + INTERFERENCE * v) - BACKGROUND - u - COMPETITION * v
                    growth_v = v / (v + INTERFERENCE * u) - BACKGROUND - v - COMPETITION * u
                    change[0, i, j] = MOBILITY * change[0, i, j] + u * growth_u
                    change[1, i, j] = MOBILITY * change[1, i, j] + v * growth_v

        react = backend.compile_function(react, parallel=True, error_model="numpy")

        def rate(data, t):
            change = np.empty((2, columns, rows))
            laplace(data[0], change[0])
            laplace(data[1], change[1])
            react(data, change)
            return change

        return backend.compile_function(rate)


FORMS = {"expressions": from_expressions, "compiled loop": CompiledLoop}


class Setting(NamedTuple):
    solver: str
    dt: float | None
    options: dict

    def __str__(self) -> str:
        steps = [f"{round(UNTIL / self.dt)} steps"] if self.dt else []
        options = [
            f"{name} {value:.2g}" if isinstance(value, float) else f"{name} {value}"
            for name, value in self.options.items()
        ]
        return ", ".join([self.solver, *steps, *options])

    def stepper(self, equation: pde.PDEBase, state: pde.FieldCollection, backend: str):
        solver = SolverBase.from_name(self.solver, pde=equation, backend=backend, **self.options)
        return solver.make_stepper(state, self.dt)


def _fixed(solver: str):
    return lambda effort: Setting(solver, UNTIL / round(600 * 8**effort), {})


def _adaptive(solver: str):
    return lambda effort: Setting(solver, None, {"adaptive": True, "tolerance": 0.1 * 1e-6**effort})


def _scipy(method: str):
    def setting(effort: float) -> Setting:
        tolerance = 0.1 * 1e-5**effort
        return Setting("scipy", None, {"method": method, "rtol": tolerance, "atol": tolerance})

    return setting


# Each maps an effort from 0 to 1 to a setting. py-pde's implicit solvers are left out: they use
# fixed-point iteration, which has an explicit method's limit on the step and costs more.
STEPPERS = {
    "euler": _fixed("euler"),
    "runge-kutta": _fixed("runge-kutta"),
    "adams-bashforth": _fixed("adams-bashforth"),
    "adaptive-euler": _adaptive("euler"),
    "adaptive-runge-kutta": _adaptive("runge-kutta"),
    "scipy-RK23": _scipy("RK23"),
    "scipy-RK45": _scipy("RK45"),
}


@contextmanager
def _on_threads(threads: int) -> Iterator[None]:
    usual = numba.get_num_threads()
    numba.set_num_threads(threads)
    try:
        yield
    finally:
        numba.set_num_threads(usual)


@cache
def _rate_on_unit_square():
    return CompiledLoop().make_evolution_rate(fields(CELLS_PER_UNIT), pde.get_backend("numba"))


class _OverBudget(BaseException):
    """Not an Exception, which py-pde's adaptive Euler would take for a failed step."""


class _Counted(CompiledLoop):
    """For py-pde's numpy backend, where a new time step needs no compiling."""

    evaluations, budget = 0, math.inf

    def make_evolution_rate(self, state, backend):
        def rate(data, t):
            self.evaluations += 1
            if self.evaluations > self.budget:
                raise _OverBudget
            return _rate_on_unit_square()(np.ascontiguousarray(data), float(t))

        return rate


def cheapest(stepper: str, allowed_error: float, budget: float) -> tuple[float, Setting | None]:
    """The fewest evaluations within a budget that meet the error on the unit square, and how."""
    low, high, best = 0.0, 1.0, (math.inf, None)
    for _ in range(_BISECTIONS):
        effort = (low + high) / 2
        setting, equation, state = STEPPERS[stepper](effort), _Counted(), fields(CELLS_PER_UNIT)
        equation.budget = budget
        try:
            with np.errstate(all="ignore"), _on_threads(1):
                setting.stepper(equation, state, "numpy")(state, 0.0, UNTIL)
            accurate = PLAIN.largest_error(state.data.mT) <= allowed_error
        except _OverBudget:
            high = effort
            continue
        except RuntimeError:  # Unstable.
            accurate = False
        low, high = (low, effort) if accurate else (effort, high)
        if accurate and equation.evaluations < best[0]:
            best = equation.evaluations, setting
    return best


def best_setting(allowed_error: float) -> Setting:
    fewest, best = 20_000, None
    for stepper in STEPPERS:
        cost = _SCIPY_COST if stepper.startswith("scipy") else 1
        evaluations, setting = cheapest(stepper, allowed_error, budget=fewest / cost)
        if setting:
            fewest, best = evaluations * cost, setting
    return best or sys.exit("None of py-pde's steppers meets the error.")


class Compiled:
    """One form of the equation under one setting, compiled by py-pde's Numba backend."""

    def __init__(self, form: str, setting: Setting, cells: int) -> None:
        began = time.perf_counter()
        self.start = fields(cells)
        state = self.start.copy()
        self._stepper = setting.stepper(FORMS[form](), state, "numba")
        self._stepper(state, 0.0, setting.dt or 1e-3)
        self.start_up_seconds = time.perf_counter() - began

    def best_threads(self) -> int:
        counts = {1, numba.config.NUMBA_NUM_THREADS}
        return min(counts, key=lambda threads: self.run(threads, UNTIL / 10)[0])

    def run(self, threads: int, until: float = UNTIL) -> tuple[float, float]:
        """The seconds spent in stepping, without any tracker, and the largest error."""
        state = self.start.copy()
        with _on_threads(threads):
            began = time.perf_counter()
            self._stepper(state, 0.0, until)
            seconds = time.perf_counter() - began
        return seconds, PLAIN.largest_error(state.data.mT)
