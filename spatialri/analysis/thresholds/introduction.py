"""The smallest release that spreads, into a resident's range or into empty ground."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.phase.dynamics import scenario_of
from spatialri.analysis.thresholds.answers import ANY, NONE, THRESHOLD, Introduction, Size
from spatialri.analysis.thresholds.ground import Ground
from spatialri.analysis.thresholds.radial import Radial, local_rates
from spatialri.analysis.thresholds.refinement import Estimate, refined
from spatialri.analysis.thresholds.releases import Releases
from spatialri.errors import InputError, SimulationError, choose
from spatialri.io.scenario import Scenario
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number

MODES = ("replace", "add")
_WIDE = 12
"""In units of the widest natural length. The two edges of such a strip do not feel each other."""
_PRECISION = 1e-4


def smallest_introduction(
    model: Model | Scenario | str,
    *,
    species: int | str = 1,
    against: Any = "others",
    shape: str | None = None,
    density: float | None = None,
    mode: str = "replace",
) -> Introduction:
    """The width of the smallest strip, or the radius of the smallest disc, from which it spreads.

    The species is released at `density`, by default the one that it reaches alone. It takes the
    place of the residents there, or with mode="add" joins them. `against=None` is empty ground.
    """
    mode = choose("mode", mode, MODES)
    if density is not None:
        density = as_number("density", density, positive=True, high=1e30)
    ground = Ground(scenario_of(model), species, against, shape)
    if not ground.is_steady(ground.vacant):
        raise InputError(
            f"Without {ground.names[ground.focal]} the community does not rest at a stable "
            "equilibrium, so the smallest introduction depends on the moment of release. Name "
            "other residents with `against`, or try releases with `spatialri run` (sr.simulate)."
        )
    density = density or float(ground.alone[ground.focal])
    releases = Releases(ground, density, mode == "replace")
    size, reason = _plain_verdict(ground, releases)
    shown = [ground.wide, 4 * ground.wide]
    if size is None:
        if found := _Search(releases).critical():
            size, reach = Size(THRESHOLD, found), found.value / ground.size_of(1)
            shown = [reach * share for share in (0.8, 0.95, 1.05, 1.2)]
        else:
            size, reason = Size(ANY), "even the smallest release that can be computed spreads"
    return Introduction(
        species=ground.names[ground.focal],
        residents=tuple(ground.names[index] for index in ground.residents),
        shape=ground.shape,
        smallest=size,
        notes=ground.notes,
        density=density,
        mode=mode,
        reason=reason,
        totals=_courses(releases, shown),
    )


def _plain_verdict(ground: Ground, releases: Releases) -> tuple[Size | None, str]:
    """The answer and its reason, where no search is needed."""
    if not ground.moves:
        return Size(NONE), "it does not move"
    if ground.rare_growth > 1e-9 * ground.fast:
        return Size(ANY), "it grows even when rare"
    wide = _WIDE * ground.wide
    if ground.is_neutral and not releases.gains_steadily(2 * wide):
        return Size(NONE), "it has no advantage at any frequency, and gains no ground by moving"
    if _outgrows_dilution(ground):
        return Size(ANY), "its growth slows when it is rare, but less than spreading thins it out"
    if not ground.established([ground.focal]):
        if releases.takes_hold():
            raise InputError(
                f"{ground.names[ground.focal]} has no equilibrium to spread towards, since nothing "
                "limits its growth. Add crowding."
            )
        return Size(NONE), "it cannot persist here at any density"
    if releases.spreads(releases.grid(wide, flat=True), wide, 2 * releases.duration(ground.wide)):
        return None, ""
    if releases.takes_hold():
        return Size(NONE), "even a straight boundary of its range does not advance"
    return Size(NONE), "at this density it dies out even in the middle of a large release"


def _outgrows_dilution(ground: Ground) -> bool:
    """Fujita's rule: per-capita growth like n^q beats diffusion in d dimensions if q d <= 2.

    Residents and fields respond in proportion to n, so with them only q < 1 is decisive.
    """
    states = np.repeat(ground.vacant[:, None], 3, axis=1)
    states[ground.focal] = ground.levels[ground.focal] * np.array([1e-4, 1e-5, 1e-8])
    birth, death = local_rates(ground.system, states)[:2, ground.focal]
    growth = birth - death
    if ground.rare_growth < -1e-9 * ground.fast or growth[:2].min() <= 0 or growth[2] < 0:
        return False
    power = math.log10(growth[0] / growth[1])
    if ground.vacant.any():
        return power < 0.95
    return power * (2 if ground.shape == "disc" else 1) < 2.01


class _Search:
    def __init__(self, releases: Releases) -> None:
        self.releases = releases
        self.patience = 1

    def critical(self) -> Estimate | None:
        rough = self._rough()
        if rough is None:
            return None
        found = [rough]

        def on_grid(factor: int) -> Estimate:
            guess = found[-1] + (found[-1] - found[-2]) / 4 if len(found) > 2 else found[-1]
            step = abs(found[-1] / found[-2] - 1) / 8 if len(found) > 2 else 0.01
            grid = self.releases.grid(rough, factor, stretch=guess / rough)

            def spreads(reach: float, duration: float) -> bool:
                fitted = self.releases.fitted(grid, reach / guess)
                return self.releases.spreads(fitted, reach, duration)

            estimate = self._on(spreads, guess, max(step, 2 * _PRECISION))
            found.append(estimate.value)
            return Estimate(*map(self.releases.ground.size_of, estimate))

        return refined(on_grid, "The smallest introduction")

    def _rough(self) -> float | None:
        releases, ground = self.releases, self.releases.ground

        def spreads(reach: float) -> bool:
            return releases.spreads(releases.grid(reach), reach, releases.duration(reach))

        low = high = 2 * ground.wide
        while not spreads(high):
            low, high = high, 2 * high
            if high > 400 * ground.wide:
                raise SimulationError(
                    "A straight boundary advances, but so slowly that the smallest introduction is "
                    f"above {ground.size_of(low):.3g}, which is too large to work out."
                )
        while low == high or spreads(low):
            low, high = low / 2, low
            if low < 1e-7 * ground.fine:
                return None
        for _ in range(5):
            middle = math.sqrt(low * high)
            low, high = (low, middle) if spreads(middle) else (middle, high)
        return math.sqrt(low * high)

    def _on(self, spreads: Callable[..., bool], guess: float, step: float) -> Estimate:
        """The threshold on one grid, with runs so long that doubling them does not move it."""
        releases, shortest = self.releases, self.releases.duration(guess)
        while True:
            duration = self.patience * shortest
            low, high = self._bisect(partial(spreads, duration=duration), guess, step)
            slack = 2 * _PRECISION * guess
            fates = [spreads(r, 2 * duration) for r in (low - slack, high + slack)]
            if fates == [False, True]:
                return Estimate((low + high) / 2, (high - low) / 2 + slack / 2)
            self.patience, guess, step = 2 * self.patience, high, 1e-3
            if self.patience > 32:
                raise SimulationError(
                    f"The smallest introduction, near {releases.ground.size_of(high):.3g}, keeps "
                    "changing as the trial runs are made longer."
                )

    def _bisect(
        self, spreads: Callable[[float], bool], guess: float, step: float
    ) -> tuple[float, float]:
        at_guess, near = spreads(guess), guess
        while spreads(far := guess * math.exp(-step if at_guess else step)) == at_guess:
            near, step = far, 3 * step
            if step > 1:
                raise SimulationError(
                    "The smallest introduction depends on the grid or on the length of the runs."
                )
        low, high = sorted((near, far))
        while high - low > _PRECISION * guess:
            middle = (low + high) / 2
            low, high = (low, middle) if spreads(middle) else (middle, high)
        return low, high


def _courses(releases: Releases, reaches: list[float]) -> xr.DataArray:
    """The species' total over time, after releases of these sizes."""

    def total(grid: Radial, reach: float, times: Array) -> Array:
        # Once a population nears the end of the grid, its total no longer means anything.
        frames = releases.course(grid, reach, times)
        return np.where(releases.has_escaped(grid, frames), np.nan, frames @ grid.rings.areas)

    ground, grids = releases.ground, [releases.grid(reach, 2) for reach in reaches]
    duration = releases.duration(max(reaches))
    if ground.rare_growth > 0:
        duration = min(duration, max(4 / ground.rare_growth, 4.0 * ground.generations))
    for _ in range(6):
        times = np.linspace(0, duration, 97)
        times = np.unique(np.round(times)) if ground.generations else times
        totals = np.array([total(*pair, times) for pair in zip(grids, reaches, strict=True)])
        if np.isfinite(totals[:, len(times) // 2]).all() or len(times) < 12:
            break
        duration /= 2
    coordinates = {"size": ground.size_of(np.array(reaches)), "time": times}
    attrs = {"species_index": ground.focal, "clock": "generation" if ground.generations else "time"}
    return xr.DataArray(totals, coordinates, name="total", attrs=attrs)
