"""The well-mixed community that every measure is taken from, and the balance of its fields.

Resources and predators are brought to rest at given densities of the species by pseudo-transient
continuation, for many states at once.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from spatialri.analysis.phase.dynamics import STRUCTURE, Dynamics, Indices, Mask, support_of
from spatialri.analysis.phase.equilibria import equilibria_in
from spatialri.analysis.phase.results import Equilibria
from spatialri.model import features
from spatialri.model.features import PLACE_DEPENDENCE, TIME_DEPENDENCE, Feature, Support
from spatialri.model.model import Model
from spatialri.model.rates import CANCELLATION
from spatialri.model.symbols import T
from spatialri.numerics import NEGLIGIBLE_RATE, TINY, Array
from spatialri.numerics.bracketing import roots
from spatialri.numerics.newton import ENDLESS, newton_batch
from spatialri.scenario import Scenario, as_scenario
from spatialri.settings import Noise
from spatialri.space.landscape import Landscape
from spatialri.space.layout import lay_out
from spatialri.space.system import System

PAIR_ONLY = dict.fromkeys(
    (features.ONE_SPECIES, features.MANY_SPECIES),
    "It is for two species. Use sr.theory.invasion or sr.equilibria, which take any number.",
)
EVEN_ONLY = {PLACE_DEPENDENCE: "only in movement that leaves densities even"}

SPARSE = 1e-20
"""The density of a species that is too sparse to compete. A rare one is far below it."""
ROUNDING = 1e-11
"""A difference between two rates that is within this share of them is zero."""
WORST_CONDITION = 1e12
"""A matrix with a higher condition number is singular."""
_GONE = 1e-25
"""The share of its start below which a declining field is taken to be zero."""
_SETTLED = 1e-11
_ONE_DENSITY = (
    "It needs each species to be one density. Use sr.theory.invasion, sr.theory.exclusion or "
    "sr.equilibria, which take stages."
)
_NO_GENOTYPES = (
    "It needs each species to be one density. Use sr.theory.invasion, sr.theory.exclusion or "
    "sr.equilibria, which take hybrids."
)
FIXED_TRAITS = (
    "It needs rates that stay fixed while densities change. Use sr.equilibria, whose eigenvalues "
    "include each absent species' growth when rare, or put numbers in place of the traits."
)
_CONSTANT = (
    "A model that depends on t has no equilibria. Use sr.theory.invasion, which takes seasons, or "
    "set the parameter that varies to one value."
)


def theory_support(
    name: str,
    refuses: Mapping[Feature, str] | None = None,
    limits: Mapping[Feature, str] | None = None,
    *,
    structured: bool = False,
) -> Support:
    """That of a measure that rests on equilibria, from what it refuses or limits beyond all."""
    refused = {TIME_DEPENDENCE: _CONSTANT, features.TRAITS: FIXED_TRAITS}
    if not structured:
        refused |= dict.fromkeys(features.LIFE_CYCLES, _ONE_DENSITY)
        refused[features.HYBRIDS] = _NO_GENOTYPES
    return support_of(name, {**refused, **(refuses or {})}, limits, also=STRUCTURE)


class Community(Dynamics):
    """The dynamics of a scenario, with what several measures share."""

    scenario: Scenario

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.remembered: dict[Hashable, Any] = {}

    @cached_property
    def equilibria(self) -> Equilibria:
        return equilibria_in(self)

    @cached_property
    def follows_time(self) -> bool:
        """Whether the well-mixed rates depend on t, as they need not where only movement does."""
        return any(formula.has(T) for formula in self.governing)

    @property
    def stable_points(self) -> tuple[Array, ...]:
        return tuple(e.density for e in self.equilibria if e.stable and e.density.all())

    def vital_rates(self, states: Array) -> Array:
        """The species' per-capita births and deaths, (2, species, ...)."""
        return self.values(states, "gain", "death")[:, : self.species]

    def balanced(self, density: Array, start: float = 1.0) -> Array:
        """The state in which the fields have come to rest, for densities (species, ...).

        They set out from `start` times their usual start, and are NaN where they find no rest.
        """
        if not self.fields:
            return density
        state = self.with_fields(density.reshape(self.species, density[0].size))
        usual = state[self.species :]
        state[self.species :] = start * np.where(usual > 0, usual, 1.0)
        return _relaxed(self, state).reshape(len(state), *density.shape[1:])

    def log_growth(self, births: Array, deaths: Array) -> Array:
        """The rate of change of log density, which in generations is -inf without offspring."""
        if not self.generations:
            return births - deaths
        # An average over the habitat can leave certain death a rounding error away from 1.
        survival = np.where(abs(1 - deaths) < CANCELLATION, 0.0, 1 - deaths)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(births + survival))

    def remarks_on_noise(self, remark: str) -> tuple[str, ...]:
        """`left_out`, for a result that takes account of some noise, as `remark` says."""
        usual = features.DEMOGRAPHIC_NOISE.left_out
        return tuple(remark if each == usual else each for each in self.left_out)


Subject: TypeAlias = Model | Scenario | str | Community


def community_of(
    model: Subject, space: Landscape | None, support: Support, noise: Noise | None = None
) -> Community:
    if isinstance(model, Community):
        support.require((community := model).system, community.scenario)
    else:
        scenario = as_scenario(model, space, noise=noise)
        system = replace(lay_out(scenario.model, scenario.space), start=scenario.run.start)
        left_out, community = support.require(system, scenario), Community(system)
        community.scenario, community.left_out = scenario, left_out
    if TIME_DEPENDENCE in support.refuses and community.follows_time:
        raise support.refusal(features.TIME_DEPENDENT_MOVEMENT, _CONSTANT)
    if PLACE_DEPENDENCE in support.limits and len(community.shares) > 1:
        raise support.refusal(
            PLACE_DEPENDENCE,
            "It needs one set of parameters, and here they vary over the landscape. Give one "
            "place's values, or use sr.theory.invasion, which averages the rates.",
        )
    return community


def _relaxed(community: Community, state: Array) -> Array:
    """Implicit steps in log density that lengthen into Newton's, so only a stable rest is found."""
    first, start = community.species, state[community.species :].copy()
    floor, known = _GONE * start, np.flatnonzero(np.isfinite(state).all(axis=0))

    def iterate(levels: Array, active: Indices, step: int) -> tuple[Array, Array]:
        moving = known[active]
        growth = community.growth(state[:, moving])[first:].T
        slopes = community.log_slopes(state[:, moving], community.is_field)
        # A step is short where the field is far from rest, or feeds back on itself positively.
        damping = abs(growth) / 2 + 2 * np.maximum(np.diagonal(slopes, 0, 1, 2), 0) + TINY
        damping += abs(slopes).sum(axis=2) * max(0.25**step, 1 / ENDLESS)
        matrix = damping[..., None] * np.eye(len(start)) - slopes
        move = np.linalg.solve(matrix, growth[..., None])[..., 0]
        following = np.maximum(levels * np.exp(move.clip(-3, 3)), floor[:, moving].T)
        state[first:, moving] = following.T
        return abs(np.log(following / levels)).max(axis=1), following

    _, settled = newton_batch(iterate, start[:, known].T, tolerance=_SETTLED, most_steps=100)
    # A field on the very edge of exhaustion fades slowly, and is as good as gone.
    if (moving := known[~settled]).size:
        change = community.change(state[:, moving])[first:]
        rate = abs(community.jacobian(state[:, moving])[first:, first:]).sum(axis=1)
        restless = (abs(change) > NEGLIGIBLE_RATE * rate * start[:, moving]).any(axis=0)
        state[first:, moving[restless]] = np.nan
    state[first:] = np.where(state[first:] <= floor, 0.0, state[first:])
    return state


def last_fall(function: Callable[[Array, Array], Array], grid: Array, place: Array) -> Array:
    """For each `place`, the last root on `grid` at which function(root, place) falls; else NaN."""
    rises = function(*np.broadcast_arrays(grid[:, None], place)) > 0
    falls = rises[:-1] & ~rises[1:]
    found = falls.any(axis=0)
    last = (len(falls) - 1 - falls[::-1].argmax(axis=0))[found]
    result = np.full(len(place), np.nan)
    if found.any():
        result[found] = roots(function, grid[last], grid[last + 1], place[found])
    return result


def sign_changes(
    function: Callable[[Array], Array], grid: Array, values: Array, rounding: float
) -> tuple[Array, Mask]:
    """The roots between the `values` on a rising grid, and whether the function falls at each."""
    clear = ~(abs(values) < rounding)
    grid, signs = grid[clear], np.sign(values[clear])
    turns = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    found = roots(function, grid[turns], grid[turns + 1]) if turns.size else np.empty(0)
    return found, signs[turns] > 0
