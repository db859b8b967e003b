"""A workload written for Devito: Euler steps with OpenMP, with its loops' blocks autotuned."""

from __future__ import annotations

import math
import time

import devito
import numpy as np
from race import loosest
from workload import CELLS_PER_UNIT, UNTIL, Workload

devito.configuration["language"] = "openmp"
devito.configuration["log-level"] = "ERROR"
_AUTOTUNED = ("aggressive", "preemptive")


class Compiled:
    def __init__(self, workload: Workload, cells: int, optimisation: str = "advanced") -> None:
        began = time.perf_counter()
        self.workload, self.start = workload, workload.start(cells)
        grid = devito.Grid((cells, cells), dtype=np.float64)
        (y, x), t = grid.dimensions, grid.stepping_dim
        self.fields = [
            devito.TimeFunction(name=f"n{index}", grid=grid, space_order=1)
            for index in range(len(self.start))
        ]
        habitat = devito.Function(name="habitat", grid=grid, space_order=1)
        if workload.lakes:
            habitat.data_with_halo[:] = np.pad(workload.habitat(cells), 1, mode="edge")
        changes = workload.changes(
            lambda up, right: [n[t, y + up, x + right] for n in self.fields],
            lambda up, right: habitat[y + up, x + right],
        )
        equations = []
        for ghost, edge in ((-1, 0), (cells, cells - 1)):
            equations += [devito.Eq(n[t, ghost, x], n[t, edge, x]) for n in self.fields]
            equations += [devito.Eq(n[t, y, ghost], n[t, y, edge]) for n in self.fields]
        for n, change in zip(self.fields, changes, strict=True):
            equations.append(devito.Eq(n.forward, n + t.spacing * change))
        self.operator = devito.Operator(equations, opt=optimisation)
        self.tuned: dict[str, int] = {}
        self.run(2)
        self.start_up_seconds = time.perf_counter() - began

    def tune(self) -> None:
        found = self.operator.arguments(time_M=200, dt=UNTIL / 1e5, autotune=_AUTOTUNED)
        self.tuned = {
            name: value for name, value in found.items() if "blk" in name and "size" in name
        }

    def run(self, steps: int, step: float = 0.0) -> tuple[float, float]:
        """The seconds spent in stepping, and the largest error."""
        for n, start in zip(self.fields, self.start, strict=True):
            n.data[0] = start
        began = time.perf_counter()
        self.operator.apply(time_M=steps - 1, dt=step, **self.tuned)
        seconds = time.perf_counter() - began
        if not step:
            return seconds, math.nan
        end = np.array([n.data[steps % 2] for n in self.fields])
        return seconds, self.workload.largest_error(end)

    def solve(self, steps: int) -> tuple[float, float]:
        return self.run(steps, UNTIL / steps)


def fewest_steps(workload: Workload, allowed: float) -> int:
    unit = Compiled(workload, CELLS_PER_UNIT)
    step = loosest(lambda step: unit.solve(round(UNTIL / step))[1], allowed, 2e-4, 0.02)
    return round(UNTIL / step)


def fastest(workload: Workload, cells: int) -> Compiled:
    """With or without blocked loops, whichever is quicker here."""
    forms = [
        Compiled(workload, cells),
        Compiled(workload, cells, ("advanced", {"blockinner": True})),
    ]
    for form in forms:
        form.tune()
    return min(forms, key=lambda form: min(form.run(100)[0] for _ in range(3)))
