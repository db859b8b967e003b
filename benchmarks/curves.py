"""Draw stepping time against error for each engine, as the manual shows it."""

from __future__ import annotations

from pathlib import Path

import native_devito
import native_pypde
import numpy as np
from matplotlib.figure import Figure
from rectangles import our_turn
from workload import PLAIN, UNTIL

CELLS = 512
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "performance.png"


def draw(repeats: int) -> list:
    def point(turn, *arguments) -> np.ndarray:
        return np.median([turn(*arguments) for _ in range(repeats)], axis=0)

    def pypde(solver: str, steps: int) -> np.ndarray:
        setting = native_pypde.Setting(solver, UNTIL / steps, {})
        compiled = native_pypde.Compiled("expressions", setting, CELLS)
        return np.array(compiled.run(compiled.best_threads()))

    devito = native_devito.fastest(PLAIN, CELLS)
    our_turn(PLAIN, CELLS, 0.1)
    curves = {
        "py-pde, Euler": [pypde("euler", steps) for steps in (1400, 5600)],
        "py-pde, Adams-Bashforth": [pypde("adams-bashforth", steps) for steps in (2800, 5600)],
        "py-pde, Runge-Kutta": [pypde("runge-kutta", 1000)],
        "Devito, Euler": [point(devito.solve, steps) for steps in (1400, 5600, 22400)],
        "spatialri": [point(our_turn, PLAIN, CELLS, 0.1**power) for power in range(1, 8)],
    }
    figure = Figure((6.4, 4.2), layout="constrained")
    ax = figure.subplots()
    for (name, points), marker in zip(curves.items(), "s^vDo", strict=True):
        ax.loglog(*np.transpose(points)[::-1], marker=marker, label=name)
    ax.set(xlabel="largest error", ylabel="stepping time (s)", title=f"{CELLS} x {CELLS} cells")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(PICTURE, dpi=110)
    print(f"\nDrew {PICTURE.name}")
    return []
