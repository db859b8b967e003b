"""The critical nucleus: the smallest release that spreads, among residents or into empty ground.

Its size is found by bisection on runs, which are lengthened until doubling them does not move it.
Richardson extrapolation over the rings gives the error.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spatialri.analysis.critical_size.radial import Radial
from spatialri.analysis.critical_size.results import REASONS, THRESHOLD, Introduction, Size
from spatialri.analysis.critical_size.site import Site, Stages
from spatialri.analysis.fronts.frames import steady_gain
from spatialri.analysis.fronts.homogeneous import Species
from spatialri.errors import InputError, SimulationError, choose
from spatialri.model.model import Model
from spatialri.model.parameters import as_number
from spatialri.model.projection import projection_when_rare
from spatialri.numerics import NEGLIGIBLE_RATE, TINY, Array
from spatialri.numerics.bracketing import Bracket, bisect, expand, geometric
from spatialri.numerics.richardson import Estimate, grid_limit
from spatialri.scenario import Scenario, as_scenario

MODES = ("replace", "add")
_WIDE = 12
"""In units of the widest natural length. The two edges of such a strip do not feel each other."""
_MARK, _END = 6, 12
"""Beyond the release, in the same units: where it has spread, and where the grid ends."""
_SMALLEST = 1e-7
"""Of the finest natural length. No smaller release is tried."""
_PRECISION = 1e-4
_NEGLIGIBLE, _NEGLIGIBLE_FOOTHOLD, _LOST = 1e-7, 1e-5, 1e-3
"""Densities: the first as a share of the usual one, and the others of the foothold."""
_LEAST_GAIN, _ROUNDING = 1e-6, 1e-9
_SHIFT = 1e-12
"""Of the fastest rate. Inverse iteration with it leaves only the leading modes."""
_DILUTIONS = np.array([1e-4, 1e-5, 1e-8])
_MOST_RINGS, _MOST_GENERATIONS, _DENSEST = 600, 1000, 1e30


def smallest_introduction(
    model: Model | Scenario | str,
    *,
    species: int | str = 1,
    against: Species = "others",
    shape: str | None = None,
    density: float | None = None,
    mode: str = "replace",
    stage: Stages = None,
) -> Introduction:
    """The width of the smallest strip, or the radius of the smallest disc, from which it spreads.

    Args:
        model, species, shape: As for `smallest_habitat`.
        against: The residents: names or numbers, "others", or None for empty ground.
        density: Of the release. By default the one that the species reaches alone, in all stages.
        mode: "replace" clears the residents from the site, and "add" leaves them.
        stage: The stage released, or several. By default all, in the shares that they have at the
            species' equilibrium alone. With hybrids, those released are pure.

    Returns:
        The `size` of the critical nucleus with its `error`, in the model's unit of length, and the
        `number` released. Where there is none, `kind` and `reason` say why.
    """
    mode = choose("mode", mode, MODES)
    if density is not None:
        density = as_number("density", density, positive=True, high=_DENSEST)
    site = Site(as_scenario(model), species, against, shape, stage)
    if not site.is_steady(site.vacant):
        raise InputError(
            f"Without {site.names[site.focal]} the community does not rest at a stable "
            "equilibrium, so the smallest introduction depends on the moment of release. Name "
            "other residents with `against`, or try releases with `spatialri run` (sr.simulate)."
        )
    density = density or float(site.alone[site.focal])
    releases = Releases(site, density, mode == "replace")
    verdict = _plain_verdict(site, releases)
    if found := None if verdict else _Search(releases).critical():
        kind, reason = THRESHOLD, ""
        shown = [share * found.value / site.size_per_reach for share in (0.8, 0.95, 1.05, 1.2)]
    else:
        (kind, reason), shown = REASONS[verdict or "tiny"], [site.wide, 4 * site.wide]
    return Introduction(
        species=site.names[site.focal],
        residents=site.resident_names,
        shape=site.shape,
        smallest=Size(kind, found),
        remarks=site.remarks,
        density=density,
        stage_density=releases.by_stage(),
        mode=mode,
        reason=reason,
        totals=_courses(releases, shown),
    )


def _plain_verdict(site: Site, releases: Releases) -> str | None:
    """The key in REASONS, where no search is needed."""
    if site.barren:
        return "barren"
    if not site.colonises:
        return "stranded" if site.moves else "still"
    if site.rare_growth > NEGLIGIBLE_RATE * site.fast:
        return "rare"
    wide = _WIDE * site.wide
    if site.is_neutral and not releases.gains_steadily(2 * wide):
        return "neutral"
    if _outgrows_dilution(site):
        return "dilution"
    if not site.established([site.focal]):
        if releases.takes_hold():
            raise InputError(
                f"{site.names[site.focal]} has no equilibrium to spread towards, since nothing "
                "limits its growth. Add crowding."
            )
        return "dies"
    if releases.spreads(releases.grid(wide, flat=True), wide, 2 * releases.duration(site.wide)):
        return None
    return "retreats" if releases.takes_hold() else "thin"


def _outgrows_dilution(site: Site) -> bool:
    """Fujita's rule: per-capita growth like n^q beats diffusion in d dimensions if q d <= 2.

    Residents and fields respond in proportion to n, so with them only q < 1 is decisive.
    """
    if site.rare_growth < -NEGLIGIBLE_RATE * site.fast:
        return False
    growth = _growth_when_dilute(site)
    if growth[:2].min() <= 0 or growth[2] < 0:
        return False
    power = math.log10(growth[0] / growth[1])
    if site.vacant.any():
        return power < 0.95
    return power * (2 if site.shape == "disc" else 1) < 2.01


def _growth_when_dilute(site: Site) -> Array:
    """Per head, at the _DILUTIONS. Stages are in their stable shares, and count by their
    reproductive values."""
    own, rates, leading_modes = site.own, site.system.rates, np.eye(len(site.own))
    if own[1:]:
        rare = projection_when_rare(rates, site.vacant, own)
        shift = _SHIFT * max(np.abs(rare.matrix).max(), site.fast)
        leading_modes = shift * np.linalg.inv((rare.growth + shift) * leading_modes - rare.matrix)
    shares, values = np.abs(leading_modes @ site.shares[own]), np.abs(leading_modes.sum(axis=0))
    states = np.repeat(site.vacant[:, None], len(_DILUTIONS), axis=1)
    states[own] = np.outer(shares / shares.sum(), site.levels[site.focal] * _DILUTIONS)
    return np.asarray(values @ rates.change(states)[own] / (values @ states[own] + TINY))


class Releases:
    """Trial releases of the species, each within a distance `reach` of one point or line."""

    def __init__(self, site: Site, density: float, replaces: bool) -> None:
        self.site = site
        self.released = site.vacant.copy()
        self.released[site.populations.compartments(site.residents)] *= not replaces
        self.released[site.released] = density * site.system.shares_among(site.released)
        held = [site.weights * state[site.own] for state in site.states if state[site.own].any()]
        self.foothold = min((state.sum() for state in held), default=density) / 2
        """Below any equilibrium of the species, so that every front of it passes this density."""
        stages = np.reshape(held, (-1, len(site.own))) / 2
        self._footholds = stages.min(axis=0, where=stages > 0, initial=self.foothold)[:, None]
        """The same for each stage, (stage, 1)."""
        self._negligible = np.minimum(
            _NEGLIGIBLE * site.scales, _NEGLIGIBLE_FOOTHOLD * self.foothold
        )
        self._rim = math.inf
        """A very dense release thins so fast that it is steep over this distance."""
        rates = site.system.rates.values(self.released, "growth", "mobility")
        for growth, mobility in rates[:, site.released].T:
            if not site.generations and mobility > 0 and -growth > site.fast:
                self._rim = min(self._rim, math.sqrt(mobility / -growth))
        self._period = math.lcm(2, self._cohort_cycle()) if site.generations else 0
        """Totals are compared this many generations apart, or a multiple, since they may swing."""

    def _cohort_cycle(self) -> int:
        """After how many generations a release is in the same stages again, if nobody lingers."""
        site, count = self.site, len(self.site.own)
        if count <= 2:
            return 1
        frames = site.mixed.course(self.released[:, None], np.arange(3.0 * count), self._negligible)
        last = frames[-count:, site.own, 0] / site.scales[site.own]
        return len(np.unique(last > _ROUNDING * last.max(axis=1, keepdims=True), axis=0))

    def by_stage(self) -> dict[str, float]:
        """The density released of each stage that counts. Empty without a life cycle."""
        census = self.site.system.census
        densities = self.released[census.members(self.site.focal)].tolist()
        return dict(zip(census.counted, densities, strict=False))

    def grid(
        self, reach: float, factor: int = 1, *, stretch: float = 1.0, flat: bool = False
    ) -> Radial:
        """Rings with an edge at the rim of the release, each then cut into `factor`."""
        site = self.site
        end = 1.3 * reach + _END * site.wide
        widest = max(site.fine / (3 if site.generations else 2), end / _MOST_RINGS)
        narrowest = min(widest, reach / 4, self._rim)
        inside = _widening(reach, narrowest, min(widest, reach / 4))
        outside = _widening(end - reach, narrowest, widest)
        edges = reach * np.concatenate([1 - inside[::-1] / inside[-1], 1 + outside[1:] / reach])
        parts = np.arange((len(edges) - 1) * factor + 1) / factor
        cut = stretch * np.interp(parts, np.arange(len(edges)), edges)
        return site.radial(cut, lethal=False, flat=flat)

    def duration(self, reach: float) -> float:
        """Time for a release to take its shape, and for a wide one to feel its curvature."""
        site = self.site
        duration = max(12 / site.slow, 0.2 * reach**2 / site.mobility)
        return float(np.clip(duration, 24, _MOST_GENERATIONS)) if site.generations else duration

    def course(self, grid: Radial, reach: float, times: Array) -> Array:
        """The parts of the species' density, (time, compartment, ring). A hybrid counts half."""
        site, cover = self.site, grid.rings.cover(reach)
        weights = site.weights[:, None]
        everywhere = np.ones_like(cover)
        inside, outside = (np.outer(state, everywhere) for state in (self.released, site.vacant))
        start = inside * cover + outside * (1 - cover)
        if not site.generations:
            return weights * grid.course(start, times, self._negligible)[:, site.own]
        # The two parts of the ring that the rim cuts breed apart, each at its own density.
        first = grid.next_generation(inside, cover) + grid.next_generation(outside, 1 - cover)
        later = grid.course(first, np.append(0, times[1:] - 1), self._negligible)
        later[0] = start
        return weights * later[:, site.own]

    def has_escaped(self, grid: Radial, densities: Array) -> NDArray[np.bool_]:
        far = grid.rings.edges[1:] >= grid.rings.edges[-1] - (_END - _MARK) * self.site.wide
        return np.asarray((densities[..., far] > self._footholds).any(axis=(-2, -1)))

    def spreads(self, grid: Radial, reach: float, duration: float) -> bool:
        """Whether by then it has got far away, or is gaining at a pace that does not slacken."""
        period = self._period
        quarter = period * math.ceil(duration / 4 / period) if period else duration / 4
        densities = self.course(grid, reach, quarter * np.array([0, 2, 3, 3.5, 4]))
        if self.has_escaped(grid, densities[2:]).any():
            return True
        if (densities[-1] < _LOST * self._footholds).all():
            return False
        areas, densities = grid.rings.areas, densities[[1, 2, 4]].sum(axis=1)
        # The total may fall while the range grows, if residents return to the middle.
        for counted in (areas, areas * (1 - grid.rings.cover(reach))):
            earlier, later = np.diff(densities @ counted)
            if later > max(0.9 * earlier, _LEAST_GAIN * densities[-1] @ areas):
                return True
        return False

    def gains_steadily(self, reach: float) -> bool:
        """Whether a wide strip keeps gaining, which a neutral species can by the way it moves."""
        grid, quarter = self.grid(reach, flat=True), self.duration(self.site.wide)
        quarter = math.ceil(quarter) if self.site.generations else quarter
        frames = self.course(grid, reach, quarter * np.array([0, 1, 2, 4.0]))
        totals = frames.sum(axis=1) @ grid.rings.areas
        return steady_gain(totals[1:], 0.05 * self.site.wide * totals[0] / reach) > 0

    def takes_hold(self) -> bool:
        """Whether the species lasts in the middle of a release too large for its edge to matter."""
        site = self.site
        times = np.linspace(0, 4 * self.duration(site.wide), 17)
        frames = site.mixed.course(self.released[:, None], times, self._negligible)
        totals = frames[:, site.own, 0] @ site.weights
        return bool(totals[8:].max() > min(self.foothold, totals[0] / 2))


def _widening(length: float, first: float, widest: float) -> Array:
    """Edges from 0 that cover a length."""
    edges, width = [0.0], first
    while edges[-1] < length * (1 - _ROUNDING):
        edges.append(edges[-1] + width)
        width = min(1.2 * width, widest)
    return np.array(edges)


class _Search:
    """Bisection on releases. Runs that one grid made longer stay so on the next."""

    def __init__(self, releases: Releases) -> None:
        self.releases = releases
        self.patience = 1

    def critical(self) -> Estimate | None:
        rough = self._rough()
        if rough is None:
            return None
        releases, site, found = self.releases, self.releases.site, [rough]

        def on_grid(factor: int) -> Estimate:
            guess = found[-1] + (found[-1] - found[-2]) / 4 if len(found) > 2 else found[-1]
            step = abs(found[-1] / found[-2] - 1) / 8 if len(found) > 2 else 0.01
            grid = releases.grid(rough, factor, stretch=guess / rough)

            def spreads(reach: float, duration: float) -> bool:
                # A ring that the rim cuts is exact if all that is released breeds at once.
                if site.generations and not site.own[1:]:
                    return releases.spreads(grid, reach, duration)
                stretched = site.radial(reach / guess * grid.rings.edges, lethal=False)
                return releases.spreads(stretched, reach, duration)

            estimate = self._on(spreads, guess, max(step, 2 * _PRECISION))
            found.append(estimate.value)
            return Estimate(*(site.size_per_reach * part for part in estimate))

        return grid_limit(on_grid, "The smallest introduction")

    def _rough(self) -> float | None:
        releases, site = self.releases, self.releases.site

        def spreads(reach: float) -> bool:
            return releases.spreads(releases.grid(reach), reach, releases.duration(reach))

        doublings = (2.0**n for n in itertools.count(1))
        low, high = expand(
            spreads, 2 * site.wide, doublings, _SMALLEST * site.fine, 400 * site.wide
        )
        if high == math.inf:
            raise SimulationError(
                "A straight boundary advances, but so slowly that the smallest introduction is "
                f"above {site.size_per_reach * low:.3g}, which is too large to work out."
            )
        return geometric(*bisect(spreads, low, high, halvings=5, middle=geometric)) if low else None

    def _on(self, spreads: Callable[..., bool], guess: float, step: float) -> Estimate:
        """The threshold on one grid, with runs so long that doubling them does not move it."""
        releases, shortest = self.releases, self.releases.duration(guess)
        while True:
            duration = self.patience * shortest
            low, high = _bisect(partial(spreads, duration=duration), guess, step)
            slack = 2 * _PRECISION * guess
            fates = [spreads(r, 2 * duration) for r in (low - slack, high + slack)]
            if fates == [False, True]:
                return Estimate((low + high) / 2, (high - low) / 2 + slack / 2)
            self.patience, guess, step = 2 * self.patience, high, 10 * _PRECISION
            if self.patience > 32:
                raise SimulationError(
                    f"The smallest introduction, near {releases.site.size_per_reach * high:.3g}, "
                    "keeps changing as the trial runs are made longer."
                )


def _bisect(spreads: Callable[[float], bool], guess: float, step: float) -> Bracket[float]:
    steps = itertools.takewhile(lambda each: each <= 1, (step * 3**n for n in itertools.count()))
    low, high = expand(spreads, guess, map(math.exp, steps))
    if not 0 < low < high < math.inf:
        raise SimulationError(
            "The smallest introduction depends on the grid or on the length of the runs."
        )
    return bisect(spreads, low, high, width=_PRECISION * guess)


def _courses(releases: Releases, reaches: list[float]) -> xr.DataArray:
    """The species' total over time, after releases of these sizes."""

    def total(grid: Radial, reach: float, times: Array) -> Array:
        # Once a population nears the end of the grid, its total no longer means anything.
        frames = releases.course(grid, reach, times)
        totals = frames.sum(axis=1) @ grid.rings.areas
        return np.where(releases.has_escaped(grid, frames), np.nan, totals)

    site, grids = releases.site, [releases.grid(reach, 2) for reach in reaches]
    duration = releases.duration(max(reaches))
    if site.rare_growth > 0:
        duration = min(duration, max(4 / site.rare_growth, 4.0 * site.generations))
    for _ in range(6):
        times = np.linspace(0, duration, 97)
        times = np.unique(np.round(times)) if site.generations else times
        totals = np.array([total(*pair, times) for pair in zip(grids, reaches, strict=True)])
        if np.isfinite(totals[:, len(times) // 2]).all() or len(times) < 12:
            break
        duration /= 2
    coordinates = {"size": site.size_per_reach * np.array(reaches), "time": times}
    attrs = {"species_index": site.focal, "clock": "generation" if site.generations else "time"}
    return xr.DataArray(totals, coordinates, name="total", attrs=attrs)
