"""The well-mixed community that every measure is taken from."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from spatialri import phase
from spatialri.analysis.phase import scope
from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.errors import InputError
from spatialri.io.scenario import Scenario
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.symbols import T
from spatialri.runs.simulation import as_scenario
from spatialri.solvers.noise import Noise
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
