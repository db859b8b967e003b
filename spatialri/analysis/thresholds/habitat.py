"""The smallest habitat in which a species persists, with lethal ground all round it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spatialri.analysis.phase.dynamics import scenario_of
from spatialri.analysis.thresholds.answers import ANY, NONE, THRESHOLD, UNKNOWN, Habitat, Size
from spatialri.analysis.thresholds.arrival import size_from_rare
from spatialri.analysis.thresholds.ground import Ground
from spatialri.analysis.thresholds.patches import CYCLING_STEP, STEADY_STEP, Held, Patches
from spatialri.analysis.thresholds.radial import local_rates
from spatialri.analysis.thresholds.refinement import Estimate, refined
from spatialri.errors import InputError, SimulationError
from spatialri.io.scenario import Scenario
from spatialri.model.model import Model
from spatialri.model.numeric import Array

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
    ground = Ground(scenario, species, against, shape)
    _require_ceiling(ground)
    sizes = _sizes_to_try(ground)
    if ground.residents:
        # A species that loses in a large habitat may hold one that is too small for the resident.
        alone = Ground(scenario, species, None, shape)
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


def _require_ceiling(ground: Ground) -> None:
    crowd = np.zeros((len(ground.levels), 1))
    crowd[ground.focal] = 1e9 * ground.levels[ground.focal]
    birth, death = local_rates(ground.system, crowd)[:2, ground.focal, 0]
    if birth > death and ground.rare_growth <= 0 and not (ground.fields or ground.residents):
        raise InputError(
            f"Nothing limits the growth of {ground.names[ground.focal]} at high density, so "
            "whether it persists depends on its start and not on the habitat. Add crowding."
        )


def _sizes_to_try(ground: Ground) -> Array:
    smallest = ground.fine / 8 / (1 + ground.fastest_growth * ground.generations)
    largest = _LARGEST * ground.wide
    return np.geomspace(smallest, largest, math.ceil(math.log2(largest / smallest)) + 1)


def _sizes_to_show(ground: Ground, *marks: Size | None) -> Array:
    """Crowded near each limit, where density changes steeply."""
    limits = [m.estimate.value / ground.size_of(1) for m in marks if m and m.estimate]
    close = np.outer(limits, 1 + np.append(-0.01, np.geomspace(4e-3, 0.1, 5)))
    return np.union1d(np.linspace(0, 2 * max(limits, default=3 * ground.wide), 31)[1:], close)


class _Limit(NamedTuple):
    held: Held
    safe: Held
    """Further inside the sizes that hold the population."""


class _Search:
    """Sizes at which all those `wanted` last."""

    def __init__(
        self, ground: Ground, wanted: list[int], sizes: Array, met: Sequence[Held] = ()
    ) -> None:
        self.ground, self.sizes = ground, sizes
        self.met = [held for held in met if held.state[wanted].any(axis=1).all()]
        """By an earlier search, in windows of size that `sizes` may miss."""
        self.patches = Patches(ground, wanted, ground.community)
        self.starts = ground.established(wanted)
        self.first: Held | None = None

    def holds(self, reach: float, patches: Patches | None = None) -> Held | None:
        tried = ((patches or self.patches).settle(reach, start) for start in self.starts)
        return next(filter(None, tried), None)

    def _holds_when_huge(self) -> bool:
        """Whether a straight edge can be held, as the rim of a large enough disc then is."""
        flat = Patches(self.ground, self.patches.wanted, self.patches.allowed, flat=True)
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

    def _is_where_it_grows(self, held: Held) -> bool:
        """Whether it is the focal species that fades, at its threshold for growth when rare."""
        focal = self.ground.focal
        if held.state[focal].max() > 3e-3 * self.ground.levels[focal]:
            return False
        without = held.state * (np.arange(len(held.state)) != focal)[:, None]
        others = Patches(self.ground, [], self.ground.community[1:])
        rates = []
        for reach in held.reach * np.array([1 - 1e-4, 1 + 1e-4]):
            rest = others.settle(reach, without)
            rates.append(others.radial(reach).rare_rate(rest.state, focal) if rest else math.nan)
        return rates[0] < 0 < rates[1]

    def _largest(self, safe: Held) -> Estimate | None:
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
