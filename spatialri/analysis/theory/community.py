"""The well-mixed community that every measure is taken from."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spatialri import phase
from spatialri.analysis.phase import dynamics as scope
from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.errors import InputError
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.symbols import T
from spatialri.scenario import Scenario, as_scenario
from spatialri.settings import Noise
from spatialri.space.mixture import Mixture
from spatialri.space.system import System, lay_out

# Limits are taken at these densities. A rare species is far rarer than a sparse one, and the
# square of either is still far above the guard in denominators.
SPARSE = 1e-20
_RARE, _LESS_RARE = 1e-60, 1e-45


class Community:
    """States are arrays (variable, ...): the species, then any further fields."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.model = scenario, scenario.model
        self.species: tuple[str, ...] = self.model.species
        self.count = len(self.species)
        self.fields = tuple(field.name for field in self.model.equations.fields)
        self.generations = self.model.time == "generations"
        self.mixture = Mixture(lay_out(self.model, scenario.space))
        self.remembered: dict[str, Any] = {}
        """Results that several measures share."""

    def require_constant(self, what: str) -> None:
        variables = self.mixture.system.variables
        if any(slot.has(T) for v in variables for slot in (v.birth, v.death, v.supply)):
            raise InputError(
                f"{what} needs rates that do not change with time, and this model depends on t. "
                "Fix those parameters at one moment's values, or follow it with `spatialri run`."
            )

    def require_pair(self, what: str) -> None:
        self.require_constant(what)
        if self.count != 2:
            raise InputError(
                f"{what} is for two species, and this model has {self.count}. Use "
                "sr.theory.invasion or sr.equilibria, which take any number."
            )

    def formulas(self, what: str) -> System:
        """The rates as formulas, which only a habitat that is the same everywhere has."""
        self.require_constant(what)
        if self.mixture.local is None:
            raise InputError(
                f"{what} needs one set of parameters, and here they vary over the landscape. "
                "Give one place's values, or use sr.theory.invasion, which averages the rates."
            )
        return self.mixture.local

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics.of(self.scenario)

    @cached_property
    def equilibria(self) -> phase.Equilibria:
        return phase.equilibria(self.scenario)

    @property
    def stable_points(self) -> tuple[Array, ...]:
        return tuple(e.density for e in self.equilibria if e.stable and e.density.all())

    @cached_property
    def density_range(self) -> tuple[float, float]:
        """The least and the greatest total density at an equilibrium with any species."""
        totals = [total for e in self.equilibria if (total := float(e.density.sum())) > 0]
        return min(totals, default=1.0), max(totals, default=1.0)

    def rare_rates(self, state: Array, index: int) -> tuple[Array, Array]:
        """A species' per-capita births and deaths in the limit as it becomes rare in `state`."""

        def at(density: float) -> Array:
            states = np.array(state, dtype=float)
            states[index] = density
            return np.asarray(self.mixture.values(states, "gain", "death", "supply")[:2, index])

        births, deaths = _limit(at)
        return births, deaths

    def growth_rate(self, births: Array, deaths: Array) -> Array:
        """The rate of change of log density, which in generations is -inf without offspring."""
        if not self.generations:
            return births - deaths
        # An average over the habitat can leave certain death a rounding error away from 1.
        survival = np.where(abs(1 - deaths) < 1e-13, 0.0, 1 - deaths)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(births + survival))

    def caveats(self) -> list[str]:
        """What of the scenario the well-mixed, noiseless theory leaves out."""
        said, noise = [], self.scenario.noise
        if self.mixture.local is None:
            said.append("Rates are averaged over the habitat, as if everything moved very fast.")
        if not self.equilibria.complete:
            said.append("The equilibria that it rests on come from a search, which may miss some.")
        said += scope.open_edges(self.mixture.system) + scope.events(self.scenario)
        if noise.environmental or noise.demographic:
            said.append("Growth rates and equilibria are those without the noise.")
        states = np.array([one.state for one in self.equilibria]).T
        return said + scope.impossible_deaths(self.equilibria.dynamics, states)


Subject: TypeAlias = Model | Scenario | str | Community


def community_of(model: Subject, space: Any = None, noise: Noise | None = None) -> Community:
    if isinstance(model, Community):
        return model
    return Community(as_scenario(model, space, None, noise, {}))


def _limit(at: Callable[[float], Array]) -> Array:
    """A value that still shrinks or grows at such densities follows a power, to 0 or infinity."""
    far, near = at(_RARE), at(_LESS_RARE)
    shrinks, grows = abs(far) < 0.9 * abs(near), 0.9 * abs(far) > abs(near)
    return np.where(shrinks, 0.0, np.where(grows, np.copysign(np.inf, far), far))


# MERGED
# Resources and predators in balance with given densities of the species.
_MOST_RELAXATIONS = 100
_GONE = 1e-25
"""The share of its start below which a declining field is taken to be zero."""


def with_balanced_fields(community: Community, density: Array, start: float = 1.0) -> Array:
    """The state in which the fields have come to rest, for densities (species, ...).

    The fields set out from `start` times their usual start. They are NaN where they find no rest.
    """
    if not community.fields:
        return density
    flat, system = density.reshape(community.count, density[0].size), community.mixture.system
    state = np.concatenate([flat, np.ones((len(community.fields), flat.shape[1]))])
    starts = [variable.start for variable in system.variables[community.count :]]
    usual = system.evaluate(starts, state, 0.0, system.typical())
    state[community.count :] = start * np.where(usual > 0, usual, 1.0)
    return _relaxed(community, state).reshape(len(state), *density.shape[1:])


def require_one_balance(community: Community, state: Array, what: str) -> None:
    """Refuse fields whose resting place, at the densities in `state`, depends on their past."""
    if not community.fields:
        return
    known = state[:, np.isfinite(state[: community.count]).all(axis=0)]
    scale = np.nanmax(known, axis=1, keepdims=True, initial=0.0)
    for start in (1e-6, 1.0):
        other = with_balanced_fields(community, known[: community.count], start)
        if not (abs(other - known) <= 1e-6 * scale + 1e-20).all():
            raise unbalanced(community, what)


def unbalanced(community: Community, what: str) -> InputError:
    return InputError(
        f"{what} takes {' and '.join(community.fields)} to be in balance with the species, and "
        "here they have several balances or none, as saturating uptake can cause. Use "
        "sr.theory.invasion, or follow the model with `spatialri run`."
    )


def _relaxed(community: Community, state: Array) -> Array:
    """Implicit steps in log density that lengthen into Newton's, so only a stable rest is found."""
    first, dynamics = community.count, community.dynamics
    floor, identity = _GONE * state[first:], np.eye(len(community.fields))
    moving = np.flatnonzero(np.isfinite(state).all(axis=0))
    for step in range(_MOST_RELAXATIONS):
        if not moving.size:
            break
        now = state[:, moving]
        level = now[first:]
        growth = dynamics.growth(now)[first:]
        slopes = dynamics.slopes(now)[:, first:, first:]
        own = np.diagonal(slopes, axis1=1, axis2=2)
        # A step is short where the field is far from rest, or feeds back on itself positively.
        damping = abs(growth.T) / 2 + 2 * np.maximum(own, 0) + 1e-300
        damping += abs(slopes).sum(axis=2) * max(0.25**step, 1e-9)
        matrix = damping[..., None] * identity - slopes
        move = np.linalg.solve(matrix, growth.T[..., None])[..., 0].T
        state[first:, moving] = np.maximum(level * np.exp(move.clip(-3, 3)), floor[:, moving])
        moving = moving[(abs(np.log(state[first:, moving] / level)) > 1e-11).any(axis=0)]
    # A field on the very edge of exhaustion fades slowly, and is as good as gone.
    restless = moving[_far_from_rest(community, state[:, moving], floor[:, moving] / _GONE)]
    state[first:, restless] = np.nan
    state[first:] = np.where(state[first:] <= floor, 0.0, state[first:])
    return state


def _far_from_rest(community: Community, state: Array, scale: Array) -> NDArray[np.bool_]:
    first = community.count
    change = community.mixture.change(state)[first:]
    pace = abs(community.mixture.jacobian(state)[first:, first:]).sum(axis=1)
    return np.asarray((abs(change) > 1e-9 * pace * scale).any(axis=0))
