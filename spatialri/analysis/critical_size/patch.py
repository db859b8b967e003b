"""The smallest habitat in which a species persists, with lethal ground all round it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from spatialri.analysis.critical_size.radial import Radial, local_rates
from spatialri.analysis.critical_size.refinement import Estimate, refined
from spatialri.analysis.critical_size.results import ANY, NONE, THRESHOLD, UNKNOWN, Habitat, Size
from spatialri.analysis.critical_size.site import Site
from spatialri.analysis.phase.dynamics import scenario_of
from spatialri.errors import InputError, SimulationError
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.scenario import Scenario

# MERGED
# What lasts in a habitat of a given size with lethal surroundings, and where that ends.
#
# A size here is the `reach`: the distance from the middle to the edge.
_GONE = 1e-9
_SEED = 1e-4
_FEWEST_RINGS, _MOST_RINGS = 16, 160
_MOST_GENERATIONS = 4000
STEADY_STEP, CYCLING_STEP = 1e-6, 1e-3


class Persistent(NamedTuple):
    """A population that lasts: at a stable steady state, or else cycling."""

    reach: float
    state: Array
    steady: bool


class PatchFamily:
    """Habitats open to the variables `allowed`, in which all those `wanted` must last.

    `rings` fixes the grid, which otherwise follows the size. `patience` lengthens runs.
    """

    def __init__(
        self,
        ground: Site,
        wanted: list[int],
        allowed: list[int],
        rings: int | None = None,
        patience: int = 1,
        flat: bool = False,
    ) -> None:
        self.ground, self.wanted, self.allowed = ground, wanted, allowed
        self.rings, self.patience, self.flat = rings, patience, flat
        self.neutral = 1e-8 * ground.fast
        self.met: list[Persistent] = []
        """What populations moved on to, where their own steady state ended."""

    def rings_for(self, reach: float) -> int:
        lengths = reach / self.ground.fine
        needed = 2 * lengths if self.ground.generations else 8 * math.sqrt(lengths)
        return self.rings or int(np.clip(needed, _FEWEST_RINGS, _MOST_RINGS))

    def refined(self, reach: float, factor: int) -> PatchFamily:
        rings = self.rings_for(reach) * factor
        return PatchFamily(self.ground, self.wanted, self.allowed, rings, factor, self.flat)

    def radial(self, reach: float) -> Radial:
        # Rings narrow towards the edge, where density falls steeply in a large habitat.
        edges = reach * np.sin(np.linspace(0, np.pi / 2, self.rings_for(reach) + 1))
        return self.ground.radial(edges, lethal=True, flat=self.flat)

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
        return bool(state[self.wanted].any(axis=1).all())

    def invaders(self, radial: Radial, state: Array, margin: float = 0.0) -> list[int]:
        absent = [index for index in self.allowed if not state[index].any()]
        return [i for i in absent if radial.rare_rate(state, i) > self.neutral - margin]

    def _is_stable(self, radial: Radial, state: Array) -> bool:
        rate = radial.leading_rate(state, radial.present(state)).real
        return rate < self.neutral and not self.invaders(radial, state)

    def _newton(self, radial: Radial, state: Array) -> Array | None:
        """A variable that is driven to zero or below drops out."""
        state, last = state.copy(), math.inf
        for iteration in range(25):
            if not len(live := radial.present(state)):
                return state
            with np.errstate(all="ignore"):
                matrix, change = radial.jacobian(state, live), radial.change(state, live)
            if not (np.isfinite(matrix).all() and np.isfinite(change).all()):
                return None
            # The shift keeps the matrix regular on a line of neutral states.
            shifted = 0.1 * self.neutral * np.eye(len(matrix)) - matrix
            step = np.linalg.solve(shifted, change.ravel()).reshape(change.shape)
            size = (np.abs(step).max(axis=1) / (state[live].max(axis=1) + 1e-300)).max()
            state[live] += step
            gone = state.max(axis=1) < _GONE * self.ground.levels
            gone |= state.min(axis=1) < -state.max(axis=1)
            state = np.maximum(state, 0.0) * ~(gone & ~radial.supplied)[:, None]
            if size < 1e-5:
                return np.asarray(state)
            if iteration > 3 and size > 1.5 * last:
                return None
            last = size
        return None

    def settle(self, reach: float, start: Array, watch: float = 50) -> Persistent | None:
        """What a run from `start` ends on, if all who are wanted are still there.

        Swings count as a cycle only after `watch` times the slowest natural time.
        """
        ground, radial, state = self.ground, self.radial(reach), self._fitted(start, reach)
        duration, cycles = max(4 / ground.fast, 16.0 * ground.generations), 0
        longest = self.patience * (_MOST_GENERATIONS if ground.generations else 1e5 / ground.slow)
        while True:
            for index in self.invaders(radial, state):
                state[index] = _SEED * ground.levels[index]
            frames = radial.course(state, np.linspace(0, duration, 65), 0.1 * _GONE * ground.levels)
            state = frames[-1]
            for index in np.flatnonzero(state.max(axis=1) < _GONE * ground.levels).tolist():
                state[index] *= radial.supplied[index]
            if not self._has_wanted(state) and not set(self.wanted) & {
                *self.invaders(radial, state)
            }:
                return None
            rest = self._newton(radial, state)
            if rest is not None and self._is_near(state, rest) and self._is_stable(radial, rest):
                return Persistent(reach, rest, True) if self._has_wanted(rest) else None
            if duration * ground.slow > watch or 2 * duration > longest:
                cycles = cycles + 1 if self._keeps_cycling(frames @ radial.rings.areas) else 0
                if cycles > math.log2(self.patience) + 1 or 2 * duration > longest:
                    return Persistent(reach, state, False) if cycles else None
            duration *= 2

    def _is_near(self, state: Array, rest: Array) -> bool:
        scale = 0.05 * rest.max(axis=1) + 1e-3 * self.ground.levels
        return bool((np.abs(state - rest).max(axis=1) <= scale).all())

    def _keeps_cycling(self, totals: Array) -> bool:
        """Whether numbers go up and down, and those wanted reach their earlier heights."""
        early, late = totals[16:40], totals[40:]
        steps, noise = np.diff(late, axis=0), 1e-5 * late.max(axis=0)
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
        first = step
        while (bound - held.reach) * first > 0:
            reach = held.reach * math.exp(step)
            if found := (self.steady if held.steady else self.settle)(reach, held.state):
                held, step = found, (first if found.steady != held.steady else step)
            elif abs(step) > (STEADY_STEP if held.steady else CYCLING_STEP):
                step /= 3
            elif held.steady and not self.has_faded(held):
                if (beyond := self._beyond(held, step)) is None:
                    return held
                held, step = beyond, first
                self.met.append(held)
            else:
                return held
        return None

    def _beyond(self, held: Persistent, direction: float) -> Persistent | None:
        """Where a steady state ends, the population may move on to another.

        It may live with an invader over a very narrow range of sizes before it is driven out.
        """
        gaps = (5e-3, 1e-3, 1e-4) if self.ending(held) == "invaded" else (5e-3,)
        reaches = (held.reach * math.exp(math.copysign(gap, direction)) for gap in gaps)
        return next(filter(None, (self.settle(reach, held.state) for reach in reaches)), None)

    def has_faded(self, held: Persistent) -> bool:
        peaks = held.state.max(axis=1) / self.ground.levels
        return bool((peaks[self.wanted] < 3e-3).any())

    def ending(self, held: Persistent) -> str:
        """How a population at its limit is lost."""
        radial = self.radial(held.reach)
        if self.has_faded(held):
            return "fades"
        if held.steady and self.invaders(radial, held.state, 1e-4 * self.ground.fast):
            return "invaded"
        rate = radial.leading_rate(held.state, radial.present(held.state))
        return "fold" if held.steady and not rate.imag else "cycles"


# MERGED
# The smallest habitat in which a few arrivals multiply.
def size_from_rare(ground: Site, sizes: Array) -> Size:
    """Where the leading eigenvalue of the rare species, among settled residents, turns positive."""
    coarse = PatchFamily(ground, [], ground.community[1:])
    complete: Persistent | None = None

    def rate(reach: float, patches: PatchFamily) -> float:
        nonlocal complete
        held = complete and patches.steady(reach, complete.state)
        if not (held and held.state[ground.vacant > 0].any(axis=1).all()):
            held = patches.settle(reach, ground.vacant)
        if held is None or not held.steady:
            raise _CyclingError
        complete = held if held.state[ground.vacant > 0].any(axis=1).all() else None
        return float(patches.radial(reach).rare_rate(held.state, ground.focal) - patches.neutral)

    def root(patches: PatchFamily, low: float, high: float) -> float:
        known = cache(lambda reach: rate(reach, patches))
        for _ in range(6):
            if known(low) <= 0 < known(high):
                return float(brentq(known, low, high, xtol=1e-12 * low, rtol=1e-8))
            low, high = (
                low * (0.9 if known(low) > 0 else 1),
                high * (1.1 if known(high) <= 0 else 1),
            )
        raise SimulationError("The size at which the species grows when rare depends on the grid.")

    try:
        high = next((reach for reach in sizes if rate(reach, coarse) > 0), None)
        if high is None:
            return Size(NONE)
        while rate(high / 2, coarse) > 0:
            high /= 2
            if high < 1e-6 * sizes[0]:
                return Size(ANY)
        rough = root(coarse, high / 2, high)

        def on_grid(factor: int) -> Estimate:
            found = root(coarse.refined(rough, factor), 0.99 * rough, 1.01 * rough)
            return ground.estimate(found, 1e-7)

        return Size(THRESHOLD, refined(on_grid, "The size at which the species grows when rare"))
    except _CyclingError:
        return Size(UNKNOWN)


class _CyclingError(Exception):
    """The residents have no steady state to invade."""


_LARGEST = 24
"""In units of the widest natural length. The middle of such a habitat does not feel its edge."""
_RETREATS = (0, 1e-3, -1e-3, 0.05, 0.1, 0.2)
"""Shares of a size by which to look away from a limit, for a population that a finer grid moved."""


def smallest_habitat(
    model: Model | Scenario | str,
    *,
    species: int | str = 1,
    against: Any = None,
    shape: str | None = None,
) -> Habitat:
    """The width of the smallest strip, or the radius of the smallest disc, that holds a species.

    `against` names residents that share the habitat, or is "others". `shape` is "strip" or "disc":
    by default a disc if the scenario's landscape is a plane.
    """
    scenario = scenario_of(model)
    ground = Site(scenario, species, against, shape)
    _require_ceiling(ground)
    sizes = _sizes_to_try(ground)
    if ground.residents:
        # A species that loses in a large habitat may hold one that is too small for the resident.
        alone = Site(scenario, species, None, shape)
        own = _Search(alone, [alone.focal], _sizes_to_try(alone)).first_limit()
        sizes = np.union1d(sizes, [] if own is None else [1.03 * own.held.reach])
    from_rare = size_from_rare(ground, sizes)
    if from_rare.estimate:
        sizes = np.union1d(sizes, [1.03 * from_rare.estimate.value / ground.size_of(1)])
    search = _Search(ground, [ground.focal], sizes)
    size, ending, largest = search.limits(from_rare)
    shared = _Search(ground, [ground.focal, *ground.residents], sizes, search.patches.met)
    together, together_until = None, None
    if ground.residents:
        try:
            together, _, together_until = shared.limits(from_rare)
        except SimulationError:
            together = Size(UNKNOWN)
    reaches = _sizes_to_show(ground, size, from_rare, together, Size(THRESHOLD, largest))
    return Habitat(
        species=ground.names[ground.focal],
        residents=tuple(ground.names[index] for index in ground.residents),
        shape=ground.shape,
        smallest=size,
        notes=ground.notes,
        ending=ending,
        from_rare=from_rare,
        together=together,
        together_until=together_until,
        largest=largest,
        densities=search.curve(reaches, size),
        densities_together=shared.curve(reaches, together) if together else None,
    )


def _require_ceiling(ground: Site) -> None:
    crowd = np.zeros((len(ground.levels), 1))
    crowd[ground.focal] = 1e9 * ground.levels[ground.focal]
    birth, death = local_rates(ground.system, crowd)[:2, ground.focal, 0]
    if birth > death and ground.rare_growth <= 0 and not (ground.fields or ground.residents):
        raise InputError(
            f"Nothing limits the growth of {ground.names[ground.focal]} at high density, so "
            "whether it persists depends on its start and not on the habitat. Add crowding."
        )


def _sizes_to_try(ground: Site) -> Array:
    smallest = ground.fine / 8 / (1 + ground.fastest_growth * ground.generations)
    largest = _LARGEST * ground.wide
    return np.geomspace(smallest, largest, math.ceil(math.log2(largest / smallest)) + 1)


def _sizes_to_show(ground: Site, *marks: Size | None) -> Array:
    """Crowded near each limit, where density changes steeply."""
    limits = [m.estimate.value / ground.size_of(1) for m in marks if m and m.estimate]
    close = np.outer(limits, 1 + np.append(-0.01, np.geomspace(4e-3, 0.1, 5)))
    return np.union1d(np.linspace(0, 2 * max(limits, default=3 * ground.wide), 31)[1:], close)


class _Limit(NamedTuple):
    held: Persistent
    safe: Persistent
    """Further inside the sizes that hold the population."""


class _Search:
    """Sizes at which all those `wanted` last."""

    def __init__(
        self, ground: Site, wanted: list[int], sizes: Array, met: Sequence[Persistent] = ()
    ) -> None:
        self.ground, self.sizes = ground, sizes
        self.met = [held for held in met if held.state[wanted].any(axis=1).all()]
        """By an earlier search, in windows of size that `sizes` may miss."""
        self.patches = PatchFamily(ground, wanted, ground.community)
        self.starts = ground.established(wanted)
        self.first: Persistent | None = None

    def holds(self, reach: float, patches: PatchFamily | None = None) -> Persistent | None:
        tried = ((patches or self.patches).settle(reach, start) for start in self.starts)
        return next(filter(None, tried), None)

    def _holds_when_huge(self) -> bool:
        """Whether a straight edge can be held, as the rim of a large enough disc then is."""
        flat = PatchFamily(self.ground, self.patches.wanted, self.patches.allowed, flat=True)
        return self.holds(self.sizes[-1], flat) is not None

    def first_limit(self) -> _Limit | None:
        found = next(filter(None, map(self.holds, self.sizes)), None)
        self.first = min(filter(None, [found, *self.met]), key=lambda h: h.reach, default=None)
        if self.first is None and self.ground.shape == "disc" and self._holds_when_huge():
            larger = self.sizes[-1] * 2.0 ** np.arange(1, 7)
            self.first = next(filter(None, map(self.holds, larger)), None)
            if self.first is None:
                raise SimulationError(
                    "A wide strip holds the species, but so barely that the smallest disc has a "
                    f"radius above {larger[-1]:.3g}, which is too large to work out."
                )
        held = self.first and self.patches.last(self.first, -0.3, 1e-3 * self.sizes[0])
        return _Limit(held, self.first) if held and self.first else None

    def limits(self, from_rare: Size) -> tuple[Size, str | None, Estimate | None]:
        """The smallest size, how the population is lost there, and any largest size."""
        alone = len(self.patches.wanted) == 1
        if alone and from_rare.kind == ANY:
            return from_rare, None, None
        if alone and from_rare.estimate and not self.starts:
            return from_rare, "fades", None
        limit = self.first_limit()
        if limit is None:
            return Size(NONE if self.first is None else ANY), None, None
        ending, rare = self.patches.ending(limit.held), from_rare.estimate
        if ending == "fades" and rare and self._is_where_it_grows(limit.held):
            size = from_rare
        else:
            size = Size(THRESHOLD, self._refined(limit, -1))
        return size, ending, self._largest(limit.safe)

    def _is_where_it_grows(self, held: Persistent) -> bool:
        """Whether it is the focal species that fades, at its threshold for growth when rare."""
        focal = self.ground.focal
        if held.state[focal].max() > 3e-3 * self.ground.levels[focal]:
            return False
        without = held.state * (np.arange(len(held.state)) != focal)[:, None]
        others = PatchFamily(self.ground, [], self.ground.community[1:])
        rates = []
        for reach in held.reach * np.array([1 - 1e-4, 1 + 1e-4]):
            rest = others.settle(reach, without)
            rates.append(others.radial(reach).rare_rate(rest.state, focal) if rest else math.nan)
        return rates[0] < 0 < rates[1]

    def _largest(self, safe: Persistent) -> Estimate | None:
        reach = max(self.sizes[-1], safe.reach)
        if any(self.patches.settle(reach, start, watch=6) for start in self.starts):
            return None
        held = self.patches.last(safe, 0.1, self.sizes[-1])
        return held and self._refined(_Limit(held, safe), 1)

    def _refined(self, limit: _Limit, direction: int) -> Estimate:
        rough = limit.held.reach
        inside = rough * math.exp(-direction * min(0.05, abs(math.log(limit.safe.reach / rough))))
        start = self.patches.near(inside, limit.held) or limit.safe

        def on_grid(factor: int) -> Estimate:
            patches = self.patches.refined(rough, factor)
            tried = (patches.near(start.reach * (1 - direction * n), start) for n in _RETREATS)
            held = next(filter(None, tried), None)
            held = held and patches.last(held, direction * 0.03, rough * 2.0**direction)
            if held is None:
                raise SimulationError(
                    f"The species' limit at a size near {self.ground.size_of(rough):.3g} is not "
                    "there on a finer grid, so no size can be given."
                )
            step = STEADY_STEP if held.steady else CYCLING_STEP
            return self.ground.estimate(held.reach, step)

        return refined(on_grid, "The critical size of the habitat")

    def curve(self, reaches: Array, smallest: Size) -> xr.DataArray:
        """Mean densities by size: 0 where those wanted do not last, NaN if they are not steady."""
        ground, patches = self.ground, self.patches
        lowest = smallest.estimate.value / ground.size_of(1) if smallest.estimate else 0.0
        means, held = np.zeros((len(reaches), len(ground.names))), None
        for row in np.flatnonzero((reaches > lowest) & (smallest.kind in (THRESHOLD, ANY))):
            reach = reaches[row]
            if not (held and not held.steady):  # Following a cycle is slow, and gives no value.
                held = (held and patches.near(reach, held)) or self.holds(reach)
            if held and held.steady:
                areas = patches.radial(reach).rings.areas
                means[row] = held.state[: len(ground.names)] @ areas / areas.sum()
            elif held or not (self.starts or self.met):
                means[row] = np.nan
        coordinates = {"size": ground.size_of(reaches), "species": list(ground.names)}
        return xr.DataArray(means, coordinates, name="mean_density")
