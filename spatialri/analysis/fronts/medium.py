"""A model on an endless, uniform line: the local rates of the variables that take part."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy

from spatialri.errors import InputError
from spatialri.io.scenario import Scenario
from spatialri.model.numeric import Array, numpy_function
from spatialri.model.symbols import Expr, Finite
from spatialri.solvers.preflight import ROUNDING, limits
from spatialri.space.kernels import Kernel, kernels_of
from spatialri.space.landscape import Landscape
from spatialri.space.system import System, lay_out

RARE = 1e-60
"""Of a variable's scale. Rates are taken here instead of at zero, where a frequency is 0/0."""
_SLOTS = ("birth", "death", "supply", "mobility")


class Unsolved(Exception):
    """No wave of fixed shape was found, so only a simulation can tell what happens."""


@dataclass(frozen=True, eq=False)
class Medium:
    """States are arrays (variable, ...) over the variables `present`; all others are zero."""

    system: System
    present: tuple[int, ...]
    scales: Array
    """A typical density of each variable that is present."""
    dimensions: int = 1
    """Of the landscape, since a straight front in the plane feels a kernel's marginal."""

    @classmethod
    def of(cls, scenario: Scenario) -> Medium:
        space = scenario.space
        system = lay_out(scenario.model, space if space.dimensions else Landscape.line(1, 64))
        if system.depends_on_time:
            raise InputError(
                "This model's rates depend on t, so its front has no single speed. Set the "
                "parameter that varies to one value, or run it and use sr.fronts.front_position."
            )
        mask = system.landscape.mask
        if any(not space.dimensions or np.ptp(values[mask]) for values in system.maps.values()):
            raise InputError(
                "This model's rates vary from place to place, so its front has no single speed. "
                "Set the parameter that varies to one value, or find where the front comes to "
                "rest with sr.thresholds.pinning."
            )
        system = replace(system, constants={**system.constants, **system.typical()}, maps={})
        count = len(system.compartments)
        return cls(system, tuple(range(count)), np.ones(count), max(1, space.dimensions))

    def only(self, kept: Sequence[int], scales: Array) -> Medium:
        """With those of the present variables alone."""
        return replace(self, present=tuple(self.present[i] for i in kept), scales=scales)

    @property
    def generations(self) -> bool:
        return self.system.model.time == "generations"

    @property
    def names(self) -> list[str]:
        return [self.system.compartments[index].name for index in self.present]

    @property
    def species(self) -> int:
        """How many of the present variables are species. They come first."""
        return sum(index < len(self.system.species) for index in self.present)

    @cached_property
    def kernels(self) -> list[Kernel]:
        kernels = kernels_of(self.system.model)
        return [kernels[index] for index in self.present]

    @cached_property
    def responsive(self) -> bool:
        """Whether any mobility or sigma depends on density."""
        return any(formula.has(*self._symbols) for formula in self._formulas[-len(self.present) :])

    def rates(self, state: Array) -> Array:
        """Per-capita birth and death, supply, and mobility or sigma: (4, variable, ...)."""
        return self._rates(state).reshape(4, *state.shape)

    def slopes(self, state: Array) -> Array:
        """Of `rates`: (4, variable, variable responded to, ...)."""
        return self._slopes(state).reshape(4, len(state), *state.shape)

    def growth(self, state: Array) -> Array:
        birth, death, _, _ = self.rates(state)
        return np.asarray(birth - death)

    def jacobian(self, state: Array) -> Array:
        """Of the change without movement: (variable, variable responded to, ...)."""
        birth, death, supply, _ = self.slopes(state)
        jacobian = np.maximum(state, 0)[:, None] * (birth - death) + supply
        jacobian[range(len(state)), range(len(state))] += self.growth(state)
        return np.asarray(jacobian)

    def alone(self, state: Array, variable: int, rarity: float = RARE) -> Array:
        """The rates of a rare variable among residents (variable, ...), with other absent ones
        still far rarer."""
        floors = self._column(self.scales * rarity * 1e-30, state)
        floors[variable] *= 1e30
        return self._function(self._formulas)(np.maximum(state, floors)).reshape(4, *state.shape)[
            :, variable
        ]

    def mixtures(self, left: Array, right: Array) -> Array:
        return np.linspace(left, right, 21).T

    def pace(self, left: Array, right: Array) -> tuple[float, Array]:
        """A typical rate where two states meet, and how far each variable moves in that time."""
        birth, death, _, mobility = self.rates(self.mixtures(left, right)[:, 1:-1])
        growth = np.abs(birth - death)[: self.species].max()
        rate = float(max(growth, 1e-9 * (np.abs(birth) + np.abs(death))[: self.species].max()))
        if self.generations:
            rate, mobility = min(rate, 1.0), mobility**2 / 2 * birth / (birth + 1 - death + RARE)
        rate = rate or 1.0
        return rate, np.sqrt(mobility.max(axis=1) / rate)

    def jumps(self, left: Array, right: Array) -> bool:
        """Whether births or deaths change abruptly at some density between two states."""
        steps = []
        for count in (1000, 16000):
            states = np.linspace(left, right, count).T[:, 1:-1]
            steps.append(np.abs(np.diff(states * self.rates(states)[:2])).max(axis=-1))
        return bool((steps[1] > steps[0] / 2 + 1e-9 * steps[0].max()).any())

    def check(self, states: Array) -> None:
        """Refuse rates that make no sense at these states (variable, state)."""
        rates = self.rates(states)
        for limit in limits(self.system, individuals=False):
            values = rates[_SLOTS.index(limit.slot)]
            fits = (values >= limit.low - ROUNDING) & (values <= limit.high + ROUNDING)
            for variable, place in np.argwhere(~fits & (states > 0))[:1]:
                densities = ", ".join(f"{density:.4g}" for density in states[:, place])
                wanted = "not be negative" if limit.low == 0 else "be a number"
                wanted = f"lie between 0 and {limit.high:g}" if limit.high < np.inf else wanted
                raise InputError(
                    f"The {limit.what} of {self.names[variable]!r} is "
                    f"{values[variable, place]:.4g} at the densities ({densities}), which the "
                    f"front passes through, but it must {wanted}.{limit.advice}"
                )

    @cached_property
    def _symbols(self) -> tuple[Expr, ...]:
        return tuple(self.system.densities[index] for index in self.present)

    @cached_property
    def _formulas(self) -> tuple[Expr, ...]:
        variables = [self.system.variables[index] for index in self.present]
        return tuple(sympy.S(getattr(v, slot)) for slot in _SLOTS for v in variables)

    @cached_property
    def _rates(self) -> Callable[[Array], Array]:
        return self._floored(self._function(self._formulas))

    @cached_property
    def _slopes(self) -> Callable[[Array], Array]:
        return self._floored(self._function(_derivatives(self._formulas, self._symbols)))

    def _floored(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda state: function(np.maximum(state, self._column(RARE * self.scales, state)))

    @staticmethod
    def _column(values: Array, like: Array) -> Array:
        return values.reshape(-1, *[1] * (like.ndim - 1))

    def _function(self, formulas: tuple[Expr, ...]) -> Callable[[Array], Array]:
        densities, constants = self.system.densities, self.system.constants
        absent = tuple(symbol for symbol in densities if symbol not in self._symbols)
        function = numpy_function(formulas, (*self._symbols, *absent, *constants), densities)
        values = [np.asarray(value) for value in (*[0.0] * len(absent), *constants.values())]
        return lambda state: function(*state, *values)


@lru_cache(maxsize=64)
def _derivatives(formulas: tuple[Expr, ...], symbols: tuple[Expr, ...]) -> tuple[Expr, ...]:
    return tuple(Finite(formula.diff(symbol)) for formula in formulas for symbol in symbols)
