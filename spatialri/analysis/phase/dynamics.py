"""The well-mixed dynamics of a model, as per-capita growth and its exact slopes."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from spatialri.errors import InputError
from spatialri.io.scenario import Scenario
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.rates import Quantity
from spatialri.model.symbols import Expr, Finite, T, gross
from spatialri.space.landscape import Landscape
from spatialri.space.mixture import Mixture
from spatialri.space.system import lay_out

_KINDS_WRITTEN_OUT = 4


def scenario_of(model: Model | Scenario | str, space: Any = None) -> Scenario:
    if not isinstance(model, Scenario):
        return Scenario.of(model, space)
    if space is not None:
        raise InputError("A Scenario already has its space.")
    return model


class Dynamics:
    """dn/dt = n growth(n), or in generations n' = n (1 + growth(n)).

    States are arrays (variable, state): the species, then any fields. A field's supply is part of
    its growth. As in the solvers 0/0 counts as 0, so ask for a limit with a small density.
    """

    def __init__(self, model: Model, landscape: Landscape) -> None:
        self.model, self.system = model, lay_out(model, landscape)
        self.mixture = Mixture(self.system)
        variables = self.system.variables
        self.names = tuple(variable.name for variable in variables)
        self.size, self.species = len(variables), len(model.species)
        self.generations = model.time == "generations"
        self.rates = tuple(v.growth + v.supply / v.symbol for v in variables)
        self.supplies = tuple(sympy.S(v.supply) for v in variables)
        settling = [variables[index].mobility for index in self.mixture.uneven]
        if any(formula.has(T) for formula in (*self.rates, *settling)):
            raise InputError(
                "This model's rates depend on t, so it has no equilibria and no fixed phase "
                "portrait. Set the parameter that varies to one value, or follow the model over "
                "time with `spatialri run` (sr.simulate)."
            )
        self.settles = bool(settling) and len(self.mixture.shares) > 1
        """Whether animals gather in some cells more than in others."""

    @classmethod
    def of(cls, model: Model | Scenario | str, space: Any = None) -> Dynamics:
        scenario = scenario_of(model, space)
        return cls(scenario.model, scenario.space)

    def with_constants(self, constants: Mapping[Expr, float]) -> Dynamics:
        """The same formulas with other values, which no map may depend on."""
        return self.with_mixture(self.mixture.with_constants(constants))

    def with_mixture(self, mixture: Mixture) -> Dynamics:
        other = copy.copy(self)
        other.mixture, other.system = mixture, mixture.system
        vars(other).pop("formulas", None)
        return other

    @cached_property
    def formulas(self) -> list[list[tuple[float, Expr, dict[Expr, float]]]] | None:
        """Each growth as a short sum of (share, formula, values), if it is one."""
        mixture = self.mixture
        if len(mixture.shares) > (1 if self.settles else _KINDS_WRITTEN_OUT):
            return None
        kinds = [
            (
                float(share),
                {**self.system.constants, **{s: v[kind] for s, v in mixture.maps.items()}},
            )
            for kind, share in enumerate(mixture.shares)
        ]
        return [[(share, rate, values) for share, values in kinds] for rate in self.rates]

    def growth(self, states: Array) -> Array:
        return self.mixture.growth(states)

    def slopes(self, states: Array) -> Array:
        """How growth i responds to the logarithm of density j: (state, i, j).

        Among the variables that are present at an equilibrium it has the Jacobian's eigenvalues.
        """
        return self.mixture.growth_slopes(states).transpose(2, 0, 1)

    def turnover(self, states: Array) -> Array:
        """The sum of the sizes of the terms that cancel in growth, which sets its rounding."""
        return self._average("turnover", states)

    def supply(self, states: Array) -> Array:
        return self._average("supply", states) * (np.arange(self.size) >= self.species)[:, None]

    def factor(self, states: Array) -> Array:
        """1 + growth, without the rounding that would turn a tiny factor into 0."""
        return self._average("factor", states)

    def with_fields(self, densities: Array) -> Array:
        """States in which these densities of the species meet the fields' usual start."""
        states = np.zeros((self.size, densities.shape[1]))
        states[: self.species] = densities
        for index in range(self.species, self.size):
            start = [self.system.compartments[index].start]
            states[index] = self.system.evaluate(start, states, 0.0, self.system.typical())[0]
        return states

    def expressions(self, what: str) -> tuple[Expr, ...]:
        if what == "slopes":
            return _slopes(self.rates, self.system.densities)
        if what == "turnover":
            return tuple(map(gross, self.rates))
        if what == "factor":
            return tuple(rate + 1 for rate in self.rates)
        return self.supplies if what == "supply" else self.rates

    def _average(self, what: Quantity, states: Array) -> Array:
        return np.asarray(self.mixture.values(states, what)[0])


@lru_cache(maxsize=64)
def _slopes(rates: tuple[Expr, ...], densities: tuple[Expr, ...]) -> tuple[Expr, ...]:
    return tuple(n * Finite(rate.diff(n)) for rate in rates for n in densities)
