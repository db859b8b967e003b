"""The smallest release that spreads, into a resident's range or into empty ground."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.critical_size.radial import Radial, local_rates
from spatialri.analysis.critical_size.refinement import Estimate, refined
from spatialri.analysis.critical_size.results import ANY, NONE, THRESHOLD, Introduction, Size
from spatialri.analysis.critical_size.site import Site
from spatialri.analysis.fronts.wave import steady_gain
from spatialri.analysis.phase.dynamics import scenario_of
from spatialri.errors import InputError, SimulationError, choose
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number
from spatialri.scenario import Scenario

# MERGED
# Trial releases of a species, each within a distance `reach` of one point or line.
_MARK, _END = 6, 12
"""Beyond the release, in units of the widest natural length: where it has spread, and the end."""
_MOST_RINGS = 600
_MOST_GENERATIONS = 1000


def _widening(length: float, first: float, widest: float) -> Array:
    """Edges from 0 that cover a length."""
    edges, width = [0.0], first
    while edges[-1] < length * (1 - 1e-9):
        edges.append(edges[-1] + width)
        width = min(1.2 * width, widest)
    return np.array(edges)


class Releases:
    def __init__(self, ground: Site, density: float, replaces: bool) -> None:
        self.ground = ground
        self.released = ground.vacant.copy()
        self.released[ground.residents] *= not replaces
        self.released[ground.focal] = density
        held = [state[ground.focal] for state in ground.states if state[ground.focal]]
        self.foothold = min(held, default=density) / 2
        """Below any equilibrium of the species, so that every front of it passes this density."""
        self._negligible = np.minimum(1e-7 * ground.levels, 1e-5 * self.foothold)
        self._rim = math.inf
        """A very dense release thins so fast that it is steep over this distance."""
        rates = local_rates(ground.system, self.released[:, None])[:, ground.focal, 0]
        if not ground.generations and rates[3] > 0 and rates[1] - rates[0] > ground.fast:
            self._rim = math.sqrt(rates[3] / (rates[1] - rates[0]))

    def grid(
        self, reach: float, factor: int = 1, *, stretch: float = 1.0, flat: bool = False
    ) -> Radial:
        """Rings with an edge at the rim of the release, each then cut into `factor`."""
        ground = self.ground
        end = 1.3 * reach + _END * ground.wide
        widest = max(ground.fine / (3 if ground.generations else 2), end / _MOST_RINGS)
        narrowest = min(widest, reach / 4, self._rim)
        inside = _widening(reach, narrowest, min(widest, reach / 4))
        outside = _widening(end - reach, narrowest, widest)
        edges = reach * np.concatenate([1 - inside[::-1] / inside[-1], 1 + outside[1:] / reach])
        parts = np.arange((len(edges) - 1) * factor + 1) / factor
        cut = stretch * np.interp(parts, np.arange(len(edges)), edges)
        return ground.radial(cut, lethal=False, flat=flat)

    def fitted(self, grid: Radial, stretch: float) -> Radial:
        """Stretched to keep an edge at the rim. Generations deal with a cut ring exactly."""
        if self.ground.generations:
            return grid
        return self.ground.radial(stretch * grid.rings.edges, lethal=False)

    def duration(self, reach: float) -> float:
        """Time for a release to take its shape, and for a wide one to feel its curvature."""
        ground = self.ground
        duration = max(12 / ground.slow, 0.2 * reach**2 / ground.mobility)
        return float(np.clip(duration, 24, _MOST_GENERATIONS)) if ground.generations else duration

    def course(self, grid: Radial, reach: float, times: Array) -> Array:
        """The species' density, (time, ring)."""
        ground, cover = self.ground, grid.rings.cover(reach)
        everywhere = np.ones_like(cover)
        inside, outside = (np.outer(state, everywhere) for state in (self.released, ground.vacant))
        start = inside * cover + outside * (1 - cover)
        if not ground.generations:
            return grid.course(start, times, self._negligible)[:, ground.focal]
        # The two parts of the ring that the rim cuts breed apart, each at its own density.
        first = grid.next_generation(inside, cover) + grid.next_generation(outside, 1 - cover)
        later = grid.course(first, np.append(0, times[1:] - 1), self._negligible)
        later[0] = start
        return later[:, ground.focal]

    def has_escaped(self, grid: Radial, densities: Array) -> Any:
        far = grid.rings.edges[1:] >= grid.rings.edges[-1] - (_END - _MARK) * self.ground.wide
        return (densities[..., far] > self.foothold).any(axis=-1)

    def spreads(self, grid: Radial, reach: float, duration: float) -> bool:
        """Whether by then it has got far away, or is gaining at a pace that does not slacken."""
        quarter = 2 * math.ceil(duration / 8) if self.ground.generations else duration / 4
        densities = self.course(grid, reach, quarter * np.array([0, 2, 3, 3.5, 4]))
        if self.has_escaped(grid, densities[2:]).any():
            return True
        if densities[-1].max() < 1e-3 * self.foothold:
            return False
        areas, densities = grid.rings.areas, densities[[1, 2, 4]]
        # The total may fall while the range grows, if residents return to the middle.
        for counted in (areas, areas * (1 - grid.rings.cover(reach))):
            earlier, later = np.diff(densities @ counted)
            if later > max(0.9 * earlier, 1e-6 * densities[-1] @ areas):
                return True
        return False

    def gains_steadily(self, reach: float) -> bool:
        """Whether a wide strip keeps gaining, which a neutral species can by the way it moves."""
        grid, quarter = self.grid(reach, flat=True), self.duration(self.ground.wide)
        quarter = math.ceil(quarter) if self.ground.generations else quarter
        totals = self.course(grid, reach, quarter * np.array([0, 1, 2, 4.0])) @ grid.rings.areas
        return steady_gain(totals[1:], 0.05 * self.ground.wide * totals[0] / reach) > 0

    def takes_hold(self) -> bool:
        """Whether the species lasts in the middle of a release too large for its edge to matter."""
        ground = self.ground
        times = np.linspace(0, 4 * self.duration(ground.wide), 17)
        frames = ground.mixed.course(self.released[:, None], times, self._negligible)
        return bool(
            frames[8:, ground.focal].max() > min(self.foothold, frames[0, ground.focal, 0] / 2)
        )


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
    ground = Site(scenario_of(model), species, against, shape)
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


def _plain_verdict(ground: Site, releases: Releases) -> tuple[Size | None, str]:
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


def _outgrows_dilution(ground: Site) -> bool:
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
