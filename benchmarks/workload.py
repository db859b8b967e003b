"""The workload that the benchmarks share, and its reference solution.

Two species with reproductive interference and Lotka-Volterra competition sort themselves into a
mosaic on a square with reflecting walls. On a whole number of units of length the solution is a
mirror tiling of the one on the unit square, so a tight reference is cheap at any size.
"""

from __future__ import annotations

import argparse
import os
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

CELLS_PER_UNIT = 128
UNTIL = 20.0
INTERFERENCE, BACKGROUND, COMPETITION, MOBILITY = 0.5, 0.1, 0.7, 0.001


def start(cells: int) -> np.ndarray:
    """The densities (species, y, x) at time 0."""
    x = (np.arange(cells) + 0.5) / CELLS_PER_UNIT * np.pi
    y = x[:, np.newaxis]
    u = 0.5 + 0.2 * np.cos(3 * x) * np.cos(2 * y) + 0.1 * np.cos(5 * x) + 0.1 * np.cos(7 * y)
    return np.array([u, 1 - u])


def model():
    import spatialri as sr

    return sr.Model.from_formulas(
        ["u", "v"],
        birth=["u / (u + b*v)", "v / (v + b*u)"],
        death=[f"{BACKGROUND} + u + {COMPETITION}*v", f"{BACKGROUND} + v + {COMPETITION}*u"],
        mobility=MOBILITY,
        parameters={"b": INTERFERENCE},
    )


def simulate(cells: int, tolerance: float):
    """The workload on spatialri's engine, as a run with a first and a last frame."""
    import spatialri as sr

    space = sr.Landscape.rectangle(cells / CELLS_PER_UNIT, cells)
    return sr.simulate(model(), space, start(cells), until=UNTIL, frames=2, tolerance=tolerance)


def rate(densities: np.ndarray) -> np.ndarray:
    """The five-point finite-volume equations in plain NumPy, sharing no code with either engine."""
    own, other = densities, densities[::-1]
    growth = own / (own + INTERFERENCE * other) - BACKGROUND - own - COMPETITION * other
    n = np.pad(own, ((0, 0), (1, 1), (1, 1)), mode="edge")
    neighbours = n[:, :-2, 1:-1] + n[:, 2:, 1:-1] + n[:, 1:-1, :-2] + n[:, 1:-1, 2:]
    return own * growth + MOBILITY * CELLS_PER_UNIT**2 * (neighbours - 4 * own)


@cache
def _on_unit_square() -> np.ndarray:
    from scipy.integrate import solve_ivp

    first = start(CELLS_PER_UNIT)
    solved = solve_ivp(
        lambda t, flat: rate(flat.reshape(first.shape)).ravel(),
        (0, UNTIL),
        first.ravel(),
        method="DOP853",
        t_eval=[UNTIL],
        rtol=1e-10,
        atol=1e-12,
    )
    return solved.y.reshape(first.shape)


def reference(cells: int) -> np.ndarray:
    """The densities (species, y, x) at the end, by SciPy's eighth-order Runge-Kutta method."""
    beyond = (0, cells - CELLS_PER_UNIT)
    return np.pad(_on_unit_square(), ((0, 0), beyond, beyond), mode="symmetric")


def largest_error(densities: np.ndarray) -> float:
    return float(np.abs(densities - reference(densities.shape[-1])).max())


def arguments(description: str) -> argparse.ArgumentParser:
    """A parser with the options that every benchmark has."""

    def cells(text: str) -> int:
        if int(text) < 1 or int(text) % CELLS_PER_UNIT:
            raise argparse.ArgumentTypeError(f"{text} is not a multiple of {CELLS_PER_UNIT}")
        return int(text)

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cells", type=cells, default=512, help="along each side (default 512)")
    parser.add_argument("--tolerance", type=float, default=1e-3, help="spatialri's (default 1e-3)")
    return parser


def hardware() -> str:
    import numba

    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor() or platform.machine()
    load = f", load {os.getloadavg()[0]:.1f}" if hasattr(os, "getloadavg") else ""
    packages = ", ".join(f"{name} {metadata.version(name)}" for name in ("py-pde", "numba"))
    return (
        f"{processor}, {numba.config.NUMBA_NUM_THREADS} threads{load}; {platform.system()}, "
        f"Python {platform.python_version()}, {packages}"
    )
