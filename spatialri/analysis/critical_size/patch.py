"""The critical patch size: the smallest habitat that holds a species, with lethal ground around it.

For a few arrivals it is the root of the leading eigenvalue, by Brent's method. An established
population is followed to ever smaller sizes by natural continuation, with Newton's method for a
steady state and runs for a cycle. Richardson extrapolation over the rings gives the error.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from spatialri.analysis.critical_size.radial import Radial
from spatialri.analysis.critical_size.results import ANY, NONE, THRESHOLD, UNKNOWN, Habitat, Size
from spatialri.analysis.critical_size.site import Site
from spatialri.analysis.fronts.homogeneous import Species
from spatialri.errors import InputError, SimulationError
from spatialri.model.model import Model
from spatialri.model.projection import leading
from spatialri.model.rates import TRACE
from spatialri.numerics import TINY, Array, bracketing
from spatialri.numerics.bracketing import Bracket
from spatialri.numerics.continuation import natural_continuation
from spatialri.numerics.newton import NoConvergence, newton
from spatialri.numerics.richardson import Estimate, grid_limit
from spatialri.scenario import Scenario, as_scenario
from spatialri.wording import listed

_LARGEST = 24
"""In units of the widest natural length. The middle of such a habitat does not feel its edge."""
_TINY_WHEN_RARE, _TINY_WHEN_ESTABLISHED = 1e-6, 1e-3
"""A habitat of this share of the smallest size tried stands for any size."""
_RETREATS = (0, 1e-3, -1e-3, 0.05, 0.1, 0.2)
"""Shares of a size by which to look away from a limit, for a population that a finer grid moved."""
_BEYOND = (5e-3, 1e-3, 1e-4)
"""Shares of a size by which to look past the end of a steady state."""
_ROOT_ERROR, _STEADY_STEP, _CYCLING_STEP = 1e-7, 1e-6, 1e-3
"""The relative errors of a size on one grid."""
_GONE, _SEED, _SCARCE, _FADED = 1e-9, 1e-4, 1e-3, 3e-3
"""Shares of a population's usual density."""
_NEUTRAL, _ABOUT_TO_INVADE = 1e-8, 1e-4
"""Shares of the fastest natural rate."""
_NEWTON_TOLERANCE, _LEAST_SWING = 1e-5, 1e-5
_FEWEST_RINGS, _MOST_RINGS = 16, 160
_MOST_GENERATIONS, _LONGEST = 4000, 1e5


def smallest_habitat(
    model: Model | Scenario | str,
    *,
    species: int | str = 1,
    against: Species = None,
    shape: str | None = None,
) -> Habitat:
    """The width of the smallest strip, or the radius of the smallest disc, that holds a species.

    Args:
        model: A Model, a Scenario or a name in the catalogue, with rates that are the same
            everywhere and at all times.
        species: By name, or by number from 1.
        against: The residents that share the habitat: names or numbers, "others", or None.
        shape: "strip" or "disc". By default a disc if the scenario's landscape is a plane.

    Returns:
        The critical patch `size` with its `error`, in the model's unit of length; how the
        population is lost there; and the sizes for growth when rare and for living together.
    """
    scenario = as_scenario(model)
    site = Site(scenario, species, against, shape)
    _require_ceiling(site)
    sizes = _sizes_to_try(site)
    if site.residents:
        # A species that loses in a large habitat may hold one that is too small for the resident.
        alone = Site(scenario, species, None, shape)
        own = _Search(alone, [alone.focal], _sizes_to_try(alone)).first_limit()
        sizes = np.union1d(sizes, [] if own is None else [1.03 * own.reach])
    from_rare = _size_from_rare(site, sizes)
    if from_rare.estimate:
        sizes = np.union1d(sizes, [1.03 * from_rare.estimate.value / site.size_per_reach])
    search = _Search(site, [site.focal], sizes)
    size, ending, largest = search.limits(from_rare)
    shared = _Search(site, [site.focal, *site.residents], sizes, search.patches.met)
    together, together_until = None, None
    if site.residents:
        try:
            together, _, together_until = shared.limits(from_rare)
        except SimulationError:
            together = Size(UNKNOWN)
    reaches = _sizes_to_show(site, size, from_rare, together, Size(THRESHOLD, largest))
    means = search.curve(reaches, size)
    means_together = shared.curve(reaches, together) if together else None
    return Habitat(
        species=site.names[site.focal],
        residents=site.resident_names,
        shape=site.shape,
        smallest=size,
        remarks=(*site.remarks, _why_any_size(site) if size.kind == ANY else ""),
        ending=ending,
        from_rare=from_rare,
        together=together,
        together_until=together_until,
        largest=largest,
        densities=_by_species(site, reaches, means),
        densities_together=None
        if means_together is None
        else _by_species(site, reaches, means_together),
        stage_densities=_by_stage(site, reaches, means),
    )


def _by_species(site: Site, reaches: Array, means: Array) -> xr.DataArray:
    coordinates = {"size": site.size_per_reach * reaches, "species": list(site.names)}
    return xr.DataArray(site.system.census.densities(means, 1), coordinates, name="mean_density")


def _by_stage(site: Site, reaches: Array, means: Array) -> xr.DataArray | None:
    census = site.system.census
    if not census.stages:
        return None
    coordinates = {"size": site.size_per_reach * reaches, "species": list(site.names)}
    coordinates["stage"] = list(census.stages)
    return xr.DataArray(census.by_stage(means, 1), coordinates, name="mean_density")


def _why_any_size(site: Site) -> str:
    """A remark on the stages that hold a species in any habitat, if there are such."""
    census = site.system.census
    if not census.stages:
        return ""
    stages = {index: census.stages[index % census.per_species] for index in site.own}
    fields = site.vacant * (np.arange(len(site.vacant)) >= census.organisms)
    refuge = site.mixed.refuge(fields[:, None], site.focal, _NEUTRAL * site.fast)
    if not (names := listed(stages[index] for index in refuge)):
        return ""
    return f"Those that stay put ({names}) keep up their numbers, even if all that move are lost."


def _require_ceiling(site: Site) -> None:
    if site.rare_growth > 0 or site.fields or site.residents:
        return
    crowded = site.with_focal(site.levels[site.focal] / _GONE)[site.own]
    if leading(site.system.rates.only(site.own).jacobian(crowded))[0] > 0:
        raise InputError(
            f"Nothing limits the growth of {site.names[site.focal]} at high density, so "
            "whether it persists depends on its start and not on the habitat. Add crowding."
        )


def _sizes_to_try(site: Site) -> Array:
    smallest = site.fine / 8 / (1 + site.fastest_growth * site.generations)
    largest = _LARGEST * site.wide
    return np.geomspace(smallest, largest, math.ceil(math.log2(largest / smallest)) + 1)


def _sizes_to_show(site: Site, *marks: Size | None) -> Array:
    """Crowded near each limit, where density changes steeply."""
    limits = [m.estimate.value / site.size_per_reach for m in marks if m and m.estimate]
    close = np.outer(limits, 1 + np.append(-0.01, np.geomspace(4e-3, 0.1, 5)))
    return np.union1d(np.linspace(0, 2 * max(limits, default=3 * site.wide), 31)[1:], close)


def _size_from_rare(site: Site, sizes: Array) -> Size:
    """Where the leading eigenvalue of the rare species, among settled residents, turns positive."""
    coarse = PatchFamily(site, [], site.community[1:])
    complete: Persistent | None = None
    others = np.flatnonzero(site.totals(site.vacant)).tolist()

    def rate(reach: float, patches: PatchFamily) -> float:
        nonlocal complete
        held = complete and patches.steady(reach, complete.state)
        if not (held and site.holds(held.state, others)):
            held = patches.settle(reach, site.vacant)
        if held is None or not held.steady:
            raise _CyclingError
        complete = held if site.holds(held.state, others) else None
        radial, neutral = patches.radial(reach), patches.neutral
        excess = radial.rare_rate(held.state, site.focal) - neutral
        return neutral if excess <= 0 and radial.refuge(held.state, site.focal, neutral) else excess

    def root(rate: Callable[[float], float], bracket: Bracket[float]) -> float:
        if not 0 < bracket.before < bracket.past < math.inf:
            raise SimulationError(
                "The size at which the species grows when rare depends on the grid."
            )
        return bracketing.root(rate, *bracket, absolute=TINY, relative=0.1 * _ROOT_ERROR)

    def on_grid(factor: int) -> Estimate:
        fine = cache(partial(rate, patches=coarse.refined(rough, factor)))
        bracket = bracketing.expand(
            lambda reach: fine(reach) > 0, rough, 1.01 * 1.1 ** np.arange(6)
        )
        return site.estimate(root(fine, bracket), _ROOT_ERROR)

    try:
        known = cache(partial(rate, patches=coarse))
        if (high := next((reach for reach in sizes if known(reach) > 0), None)) is None:
            return Size(NONE)
        halvings, lowest = (2.0**n for n in itertools.count(1)), _TINY_WHEN_RARE * sizes[0]
        bracket = bracketing.expand(lambda reach: known(reach) > 0, high, halvings, lowest)
        if not bracket.before:
            return Size(ANY)
        rough = root(known, bracket)
        return Size(THRESHOLD, grid_limit(on_grid, "The size at which the species grows when rare"))
    except _CyclingError:
        return Size(UNKNOWN)


class _CyclingError(Exception):
    """The residents have no steady state to invade."""


class Persistent(NamedTuple):
    """A population that lasts: at a stable steady state, or else cycling."""

    reach: float
    state: Array
    steady: bool


@dataclass
class PatchFamily:
    """Habitats of any size, open to the populations `allowed`, in which all `wanted` must last."""

    site: Site
    wanted: list[int]
    allowed: list[int]
    rings: int | None = None
    """By default their number follows the size."""
    patience: int = 1
    """A factor on the length of runs."""
    flat: bool = False
    """Whether they are strips, whatever the site's shape."""
    met: list[Persistent] = field(default_factory=list, init=False)
    """What populations moved on to, where their own steady state ended."""

    @property
    def neutral(self) -> float:
        """A rate of growth that counts as zero."""
        return _NEUTRAL * float(self.site.fast)

    def rings_for(self, reach: float) -> int:
        lengths = reach / self.site.fine
        needed = 2 * lengths if self.site.generations else 8 * math.sqrt(lengths)
        return self.rings or int(np.clip(needed, _FEWEST_RINGS, _MOST_RINGS))

    def refined(self, reach: float, factor: int) -> PatchFamily:
        return replace(self, rings=self.rings_for(reach) * factor, patience=factor)

    def radial(self, reach: float) -> Radial:
        # Rings narrow towards the edge, where density falls steeply in a large habitat.
        edges = reach * np.sin(np.linspace(0, np.pi / 2, self.rings_for(reach) + 1))
        return self.site.radial(edges, lethal=True, flat=self.flat)

    def _fitted(self, state: Array, reach: float) -> Array:
        rows = state.reshape(len(state), -1)
        old, new = ((np.arange(n) + 0.5) / n for n in (rows.shape[1], self.rings_for(reach)))
        return np.array([np.interp(new, old, row) for row in rows])

    def steady(self, reach: float, guess: Array) -> Persistent | None:
        """The stable steady state near a guess."""
        radial = self.radial(reach)
        state = self._newton(radial, self._fitted(guess, reach))
        if state is None or not self._has_wanted(state) or not self._is_stable(radial, state):
            return None
        return Persistent(reach, state, True)

    def _has_wanted(self, state: Array) -> bool:
        return self.site.holds(state, self.wanted)

    def invaders(self, radial: Radial, state: Array, margin: float = 0.0) -> list[int]:
        absent = [index for index in self.allowed if not self.site.holds(state, [index])]
        return [i for i in absent if radial.rare_rate(state, i) > self.neutral - margin]

    def _is_stable(self, radial: Radial, state: Array) -> bool:
        rate = radial.leading_rate(state).real
        return rate < self.neutral and not self.invaders(radial, state)

    def _newton(self, radial: Radial, start: Array) -> Array | None:
        """A population that is driven to zero or below drops out."""
        site = self.site

        def correction(state: Array) -> Array | None:
            if not (live := radial.present(state)):
                return None
            with np.errstate(all="ignore"):
                matrix = radial.jacobian(state[live], live)
                change = radial.change(state[live], live)
            if not (np.isfinite(matrix).all() and np.isfinite(change).all()):
                raise NoConvergence
            # The shift keeps the matrix regular on a line of neutral states.
            shifted, step = 0.1 * self.neutral * np.eye(len(matrix)) - matrix, np.zeros_like(state)
            step[live] = np.linalg.solve(shifted, change.ravel()).reshape(change.shape)
            return step

        def advance(state: Array, step: Array) -> Array:
            totals = site.totals(state := state + step)
            peaks = totals.max(axis=1)
            gone = (peaks < _GONE * site.levels) | (totals.min(axis=1) < -peaks)
            lost = site.populations.by_compartment(gone) & ~radial.supplied
            return np.asarray(np.maximum(state, 0.0) * ~lost[:, None])

        def norm(state: Array, step: Array) -> float:
            return float((site.peaks(np.abs(step)) / (site.peaks(state) + TRACE)).max())

        return newton(
            correction,
            start,
            tolerance=_NEWTON_TOLERANCE,
            advance=advance,
            norm=norm,
            contraction=1.5,
            patience=3,
        ).root

    def settle(self, reach: float, start: Array, watch: float = 50) -> Persistent | None:
        """What a run from `start` ends on, if all who are wanted are still there.

        Swings count as a cycle only after `watch` times the slowest natural time.
        """
        site, radial, state = self.site, self.radial(reach), self._fitted(start, reach)
        duration, cycles = max(4 / site.fast, 16.0 * site.generations), 0
        longest = self.patience * (_MOST_GENERATIONS if site.generations else _LONGEST / site.slow)
        while True:
            for index in self.invaders(radial, state):
                members = radial.arriving(state, index)
                state[members] = _SEED * site.scales[members, None]
            frames = radial.course(state, np.linspace(0, duration, 65), 0.1 * _GONE * site.scales)
            state = frames[-1]
            gone = site.peaks(state) < _GONE * site.levels
            state[site.populations.by_compartment(gone) & ~radial.supplied] = 0.0
            if not (self._has_wanted(state) or {*self.wanted} & {*self.invaders(radial, state)}):
                return None
            rest = self._newton(radial, state)
            if rest is not None and self._is_near(state, rest) and self._is_stable(radial, rest):
                return Persistent(reach, rest, True) if self._has_wanted(rest) else None
            if duration * site.slow > watch or 2 * duration > longest:
                totals = site.totals((frames @ radial.rings.areas).T).T
                cycles = cycles + 1 if self._keeps_cycling(totals) else 0
                if cycles > math.log2(self.patience) + 1 or 2 * duration > longest:
                    return Persistent(reach, state, False) if cycles else None
            duration *= 2

    def _is_near(self, state: Array, rest: Array) -> bool:
        scale = 0.05 * self.site.peaks(rest) + _SCARCE * self.site.levels
        return bool((self.site.peaks(np.abs(state - rest)) <= scale).all())

    def _keeps_cycling(self, totals: Array) -> bool:
        """Whether numbers go up and down, and those wanted reach their earlier heights."""
        early, late = totals[16:40], totals[40:]
        steps, noise = np.diff(late, axis=0), _LEAST_SWING * late.max(axis=0)
        swings = ((steps > noise).any(axis=0) & (steps < -noise).any(axis=0)).any()
        return bool(swings and (late.max(axis=0) > 0.5 * early.max(axis=0))[self.wanted].all())

    def near(self, reach: float, held: Persistent) -> Persistent | None:
        """What a population becomes when its habitat changes to this size."""
        found = self.steady(reach, held.state) if held.steady else None
        return found or self.settle(reach, held.state)

    def last(self, held: Persistent, step: float, bound: float) -> Persistent | None:
        """Change the size by steps in its logarithm until the population is about to be lost.

        None if it still lasts beyond the size `bound`.
        """

        def solve(logarithm: float, last: Persistent) -> Persistent | None:
            return (self.steady if last.steady else self.settle)(math.exp(logarithm), last.state)

        while True:
            steady, span = held.steady, (math.log(held.reach), math.log(bound))
            shortest = _STEADY_STEP if steady else _CYCLING_STEP
            for found in natural_continuation(solve, held, *span, step, shortest):
                if (held := found).steady != steady:
                    break
            if (bound - held.reach) * step <= 0:
                return None
            if held.steady == steady:
                if not steady or self.has_faded(held) or not (beyond := self._beyond(held, step)):
                    return held
                self.met.append(held := beyond)

    def _beyond(self, held: Persistent, direction: float) -> Persistent | None:
        """Where a steady state ends, the population may move on to another.

        It may live with an invader over a very narrow range of sizes before it is driven out.
        """
        gaps = _BEYOND if self.ending(held) == "invaded" else _BEYOND[:1]
        reaches = (held.reach * math.exp(math.copysign(gap, direction)) for gap in gaps)
        return next(filter(None, (self.settle(reach, held.state) for reach in reaches)), None)

    def has_faded(self, held: Persistent) -> bool:
        peaks = self.site.peaks(held.state) / self.site.levels
        return bool((peaks[self.wanted] < _FADED).any())

    def ending(self, held: Persistent) -> str:
        """How a population at its limit is lost."""
        radial = self.radial(held.reach)
        if self.has_faded(held):
            return "fades"
        if held.steady and self.invaders(radial, held.state, _ABOUT_TO_INVADE * self.site.fast):
            return "invaded"
        rate = radial.leading_rate(held.state)
        return "fold" if held.steady and not rate.imag else "cycles"


class _Search:
    """Sizes at which all those `wanted` last."""

    def __init__(
        self, site: Site, wanted: list[int], sizes: Array, met: Sequence[Persistent] = ()
    ) -> None:
        self.site, self.sizes = site, sizes
        self.met = [held for held in met if site.holds(held.state, wanted)]
        """By an earlier search, in windows of size that `sizes` may miss."""
        self.patches = PatchFamily(site, wanted, site.community)
        self.starts = site.established(wanted)
        self.first: Persistent | None = None
        """The population from which `first_limit` set out, well inside the sizes that hold it."""

    def holds(self, reach: float, patches: PatchFamily | None = None) -> Persistent | None:
        tried = ((patches or self.patches).settle(reach, start) for start in self.starts)
        return next(filter(None, tried), None)

    def first_limit(self) -> Persistent | None:
        """The population in the smallest habitat. None if no size holds it, or any does."""
        found = next(filter(None, map(self.holds, self.sizes)), None)
        self.first = min(filter(None, [found, *self.met]), key=lambda h: h.reach, default=None)
        # If a straight edge can be held, so can the rim of a large enough disc.
        strips = replace(self.patches, flat=True)
        if not self.first and self.site.shape == "disc" and self.holds(self.sizes[-1], strips):
            larger = self.sizes[-1] * 2.0 ** np.arange(1, 7)
            self.first = next(filter(None, map(self.holds, larger)), None)
            if self.first is None:
                raise SimulationError(
                    "A wide strip holds the species, but so barely that the smallest disc has a "
                    f"radius above {larger[-1]:.3g}, which is too large to work out."
                )
        tiny = _TINY_WHEN_ESTABLISHED * self.sizes[0]
        return self.first and self.patches.last(self.first, -0.3, tiny)

    def limits(self, from_rare: Size) -> tuple[Size, str | None, Estimate | None]:
        """The smallest size, how the population is lost there, and any largest size."""
        alone = len(self.patches.wanted) == 1
        if alone and from_rare.kind == ANY:
            return from_rare, None, None
        if alone and from_rare.estimate and not self.starts:
            return from_rare, "fades", None
        limit = self.first_limit()
        if limit is None or self.first is None:
            return Size(NONE if self.first is None else ANY), None, None
        ending = self.patches.ending(limit)
        if ending == "fades" and from_rare.estimate and self._is_where_it_grows(limit):
            size = from_rare
        else:
            size = Size(THRESHOLD, self._refined(limit, self.first, -1))
        return size, ending, self._largest(self.first)

    def _is_where_it_grows(self, held: Persistent) -> bool:
        """Whether it is the focal species that fades, at its threshold for growth when rare."""
        focal = self.site.focal
        if self.site.peaks(held.state)[focal] > _FADED * self.site.levels[focal]:
            return False
        without = held.state.copy()
        without[self.site.own] = 0.0
        others = PatchFamily(self.site, [], self.site.community[1:])
        rates = []
        for reach in held.reach * np.array([1 - _BEYOND[-1], 1 + _BEYOND[-1]]):
            rest = others.settle(reach, without)
            rates.append(others.radial(reach).rare_rate(rest.state, focal) if rest else math.nan)
        return rates[0] < 0 < rates[1]

    def _largest(self, safe: Persistent) -> Estimate | None:
        reach = max(self.sizes[-1], safe.reach)
        if any(self.patches.settle(reach, start, watch=6) for start in self.starts):
            return None
        held = self.patches.last(safe, 0.1, self.sizes[-1])
        return held and self._refined(held, safe, 1)

    def _refined(self, limit: Persistent, safe: Persistent, direction: int) -> Estimate:
        """The size at a limit, on ever finer grids. It lies in that direction from `safe`."""
        rough = limit.reach
        inside = rough * math.exp(-direction * min(0.05, abs(math.log(safe.reach / rough))))
        start = self.patches.near(inside, limit) or safe

        def on_grid(factor: int) -> Estimate:
            patches = self.patches.refined(rough, factor)
            tried = (patches.near(start.reach * (1 - direction * n), start) for n in _RETREATS)
            held = next(filter(None, tried), None)
            held = held and patches.last(held, direction * 0.03, rough * 2.0**direction)
            if held is None:
                raise SimulationError(
                    f"The species' limit at a size near {self.site.size_per_reach * rough:.3g} is "
                    "not there on a finer grid, so no size can be given."
                )
            step = _STEADY_STEP if held.steady else _CYCLING_STEP
            return self.site.estimate(held.reach, step)

        return grid_limit(on_grid, "The critical size of the habitat")

    def curve(self, reaches: Array, smallest: Size) -> Array:
        """Mean densities (size, compartment): 0 unless those wanted last, NaN if not steadily."""
        site, patches = self.site, self.patches
        lowest = smallest.estimate.value / site.size_per_reach if smallest.estimate else 0.0
        means, held = np.zeros((len(reaches), len(site.vacant))), None
        for row in np.flatnonzero((reaches > lowest) & (smallest.kind in (THRESHOLD, ANY))):
            reach = reaches[row]
            if not (held and not held.steady):  # Following a cycle is slow, and gives no value.
                held = (held and patches.near(reach, held)) or self.holds(reach)
            if held and held.steady:
                areas = patches.radial(reach).rings.areas
                means[row] = held.state @ areas / areas.sum()
            elif held or not (self.starts or self.met):
                means[row] = np.nan
        return means
