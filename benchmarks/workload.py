"""The workload that the benchmarks share, its harder relatives, and their reference solutions.

Two species with reproductive interference and Lotka-Volterra competition sort themselves into a
mosaic on a square with reflecting walls. On a whole number of units of length the solution is a
mirror tiling of the one on the unit square, so a tight reference is cheap at any size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

CELLS_PER_UNIT = 128
UNTIL = 20.0
INTERFERENCE, BACKGROUND, COMPETITION, MOBILITY = 0.5, 0.1, 0.7, 0.001
SIDES = ((0, -1), (0, 1), (-1, 0), (1, 0))


def tiled(unit: np.ndarray, cells: int) -> np.ndarray:
    """The unit square's last two axes, mirrored or cut to that many cells."""
    beyond = (0, max(0, cells - unit.shape[-1]))
    whole = np.pad(unit, [(0, 0)] * (unit.ndim - 2) + [beyond] * 2, mode="symmetric")
    return whole[..., :cells, :cells]


def _waves() -> np.ndarray:
    x = (np.arange(CELLS_PER_UNIT) + 0.5) / CELLS_PER_UNIT * np.pi
    y = x[:, np.newaxis]
    u = 0.5 + 0.2 * np.cos(3 * x) * np.cos(2 * y) + 0.1 * np.cos(5 * x) + 0.1 * np.cos(7 * y)
    return np.array([u, 1 - u])


@dataclass(frozen=True)
class Workload:
    name: str
    unit_start: Callable[[], np.ndarray] = _waves
    escape: float = 0.0
    """Mobility rises by this share for each unit of heterospecifics."""
    lakes: bool = False

    def habitat(self, cells: int) -> np.ndarray | None:
        x = (np.arange(CELLS_PER_UNIT) + 0.5) / CELLS_PER_UNIT
        return tiled(np.sin(13 * x) * np.sin(9 * x[:, None]) < 0.5, cells) if self.lakes else None

    def start(self, cells: int) -> np.ndarray:
        """The densities (species, y, x) at time 0."""
        return tiled(self.unit_start(), cells) * (self.habitat(cells) if self.lakes else 1)

    def model(self):
        import spatialri as sr

        names = "uvw"[: len(self.unit_start())]
        pairs = [(own, f"({' + '.join(names.replace(own, ''))})") for own in names]
        return sr.Model.from_formulas(
            list(names),
            birth=[f"{own} / ({own} + b*{others})" for own, others in pairs],
            death=[f"{BACKGROUND} + {own} + {COMPETITION}*{others}" for own, others in pairs],
            mobility=[f"{MOBILITY} * (1 + {self.escape}*{others})" for _, others in pairs]
            if self.escape
            else MOBILITY,
            parameters={"b": INTERFERENCE},
        )

    def simulate(self, cells: int, tolerance: float, **options):
        """On spatialri's engine, with a first and a last frame."""
        import spatialri as sr

        space = sr.Landscape.rectangle(cells / CELLS_PER_UNIT, cells, habitat=self.habitat(cells))
        options = {"until": UNTIL, "frames": 2, "tolerance": tolerance} | options
        return sr.simulate(self.model(), space, self.start(cells), **options)

    def changes(self, densities: Callable, habitat: Callable) -> list:
        """The five-point finite-volume equations, on NumPy's arrays or Devito's symbols.

        They share no code with spatialri. Each function gives its values at an offset (y, x).
        """

        def others(values: list, index: int):
            return sum(value for other, value in enumerate(values) if other != index)

        here, changes = densities(0, 0), []
        for index, own in enumerate(here):
            rest, movement = others(here, index), 0
            for side in SIDES:
                there = densities(*side)
                flux = there[index] - own
                if self.escape:
                    flux = flux * (1 + self.escape / 2 * (rest + others(there, index)))
                movement = movement + (flux * habitat(*side) if self.lakes else flux)
            mates = own + INTERFERENCE * rest + (1e-150 if self.lakes else 0)
            growth = own / mates - BACKGROUND - own - COMPETITION * rest
            change = own * growth + MOBILITY * CELLS_PER_UNIT**2 * movement
            changes.append(change * habitat(0, 0) if self.lakes else change)
        return changes

    def rate(self, densities: np.ndarray) -> np.ndarray:
        cells = densities.shape[-1]

        def shifts(values: np.ndarray) -> Callable:
            padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2, mode="edge")
            return lambda y, x: padded[..., 1 + y : 1 + y + cells, 1 + x : 1 + x + cells]

        return np.array(self.changes(shifts(densities), self.lakes and shifts(self.habitat(cells))))

    def reference(self, cells: int) -> np.ndarray:
        """The densities (species, y, x) at the end, by SciPy's eighth-order Runge-Kutta method."""
        if cells > CELLS_PER_UNIT and cells % CELLS_PER_UNIT:
            raise ValueError(f"{cells} cells are no whole number of units of {CELLS_PER_UNIT}.")
        return tiled(_solved(self, min(cells, CELLS_PER_UNIT)), cells)

    def largest_error(self, densities: np.ndarray) -> float:
        """Infinite after a blow-up."""
        cells = densities.shape[-1]
        errors = np.nan_to_num(np.abs(densities - self.reference(cells)), nan=np.inf)
        return float((errors[:, self.habitat(cells)] if self.lakes else errors).max())


@cache
def _solved(workload: Workload, cells: int, until: float = UNTIL) -> np.ndarray:
    from scipy.integrate import solve_ivp

    first = workload.start(cells)
    solved = solve_ivp(
        lambda t, flat: workload.rate(flat.reshape(first.shape)).ravel(),
        (0, until),
        first.ravel(),
        method="DOP853",
        t_eval=[until],
        rtol=1e-10,
        atol=1e-12,
    )
    return solved.y.reshape(first.shape)


def _three_species() -> np.ndarray:
    u, v = _waves()
    return np.array([u, v, u.T]) / 1.5


def _late_state() -> np.ndarray:
    """Each species in its own half, and falling to subnormal numbers within the other's."""
    x = (np.arange(CELLS_PER_UNIT) + 0.5) / CELLS_PER_UNIT
    border = 0.5 + 0.1 * np.cos(3 * np.pi * x[:, None])
    depths = np.array([x - border, border - x])
    return 0.9 * np.exp(-np.logaddexp(0, 40 * depths + 3000 * depths**3))


PLAIN = Workload("the workload")
HARDER = (
    Workload("three species", _three_species),
    replace(PLAIN, name="density-dependent mobility", escape=1.0),
    replace(PLAIN, name="a mask", lakes=True),
    Workload("near-empty regions", _late_state),
)
