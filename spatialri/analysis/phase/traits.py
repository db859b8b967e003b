"""Mean traits as variables of the well-mixed model, in place of their carriers.

Equilibria and orbits are worked out in the logarithms of positive variables. So a mean trait z is
held as the positive *level* u, with

    z = start + unit sinh(ln u)

Steps in ln u are even in z near its start, and relative far from it. The `growth` of a level is
selection, G d(B - D)/dz, over dz/d(ln u). A level of 0 holds the trait at its start, as for a
species that is absent. In generations z gains that selection over B + 1 - D, which is 1 at an
equilibrium: only orbits need the exact `next_factors`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from spatialri.model.equations import Balance, balances_of
from spatialri.model.symbols import ZERO, Expr, Where
from spatialri.model.traits import deviation, trait_slope
from spatialri.numerics import TINY, Array
from spatialri.space.system import System
from spatialri.space.trait_means import deviations

FARTHEST = 1e6
"""Levels are sought between this and its inverse."""
_OFFSETS = np.geomspace(1e-9, 1e9, 73)
_TELLING, _OF_THE_MOST = 0.1, 0.3
"""A unit of a trait moves some growth by this share of its turnover, or of the most that it can."""
_ROUNDING = 1e-11
"""Of a unit. A trait that is nearer to zero is zero."""


def start_of(index: int) -> Expr:
    """The constant that holds a trait's start less its origin, by its compartment."""
    return sympy.Symbol(f"trait start[{index}]")


def unit_of(index: int) -> Expr:
    return sympy.Symbol(f"trait unit[{index}]")


@dataclass(frozen=True, eq=False)
class InLevels(System):
    """A system whose states hold the level of each trait where a run holds its carrier."""

    @classmethod
    def of(cls, system: System, given: Any = None, like: System | None = None) -> InLevels:
        """Traits start at their mean over the habitat. `given` is as `Initial.traits`.

        The units are those of the system `like`, if there is one.
        """
        starts = deviations(system, given).items()
        values = {start_of(i): float(f"{system.landscape.mean(own):.12g}") for i, own in starts}
        values |= {unit_of(i): like.constants[unit_of(i)] if like else 1.0 for i, _ in starts}
        parts = {field.name: getattr(system, field.name) for field in fields(system)}
        own = replace(cls(**parts), constants={**system.constants, **values})
        return own if like else replace(own, constants={**own.constants, **own._fitting_units()})

    @property
    def starts(self) -> set[Expr]:
        """The constants that make up the start of the traits."""
        return {s for i, own in self.carriers.items() for s in (start_of(i), own.origin)}

    @property
    def units(self) -> set[Expr]:
        return set(map(unit_of, self.carriers))

    @cached_property
    def means(self) -> dict[Expr, Expr]:
        """What replaces each carrier's `deviation` in a formula."""
        means = {}
        for index in self.carriers:
            own, start = self.compartments[index], start_of(index)
            moved = start + unit_of(index) * (own.symbol - 1 / own.symbol) / 2
            means[deviation(own, self.compartments)] = Where(own.symbol, moved, start)
        return means

    @cached_property
    def balances(self) -> tuple[Balance, ...]:
        def seen(formula: Expr) -> Expr:
            return sympy.S(formula).xreplace(self.means)

        flows = [replace(flow, rate=seen(flow.rate)) for flow in self._flows_with_totals]
        balances = list(balances_of([own.mapped(seen) for own in self.compartments], flows))
        for (index, heredity), mean in zip(self.carriers.items(), self.means.values(), strict=True):
            species, level = balances[heredity.species], self.densities[index]
            selection = heredity.variance * trait_slope(species.birth - species.death, mean)
            growth = selection * 2 / unit_of(index) / (level + 1 / level)
            balances[index] = Balance(level, growth, ZERO, ZERO, species.transport)
        return tuple(balances)

    @property
    def vital_rates(self) -> list[Expr]:
        return [*super().vital_rates, *(self.balances[index].birth for index in self.carriers)]

    def _fitting_units(self) -> dict[Expr, float]:
        """How far each trait must move to matter, where all the species share their place."""
        state = self.residents.mean(axis=0)[:, None]
        state[self.census.organisms : (first := self.census.first_carrier)] = 1.0
        growth, turnover = self.typical_rates.values(state, "growth", "turnover")[:, :first]
        units = {}
        for index in self.carriers:
            starts = self.constants[start_of(index)] + np.outer([1, -1], _OFFSETS).ravel()
            moved = self.typical_rates.at(values={start_of(index): starts}).growth(state)[:first]
            with np.errstate(all="ignore"):
                effects = np.nan_to_num(np.abs(moved - growth) / (turnover + TINY))
            effects = np.broadcast_to(effects.max(axis=0), starts.shape).reshape(2, -1).max(axis=0)
            telling = effects > min(_TELLING, _OF_THE_MOST * effects.max())
            units[unit_of(index)] = float(_OFFSETS[telling.argmax()]) if telling.any() else 1.0
        return units


def mean_traits(system: System, states: Array, present: Array) -> dict[str, Array]:
    """By name, as (species, ...), from states of levels. NaN where a species is not `present`."""

    def mean(index: int) -> Array:
        start = system.constants[system.carriers[index].origin] + system.constants[start_of(index)]
        unit, level = system.constants[unit_of(index)], states[index]
        value = start + unit * np.sinh(np.log(np.where(level > 0, level, 1.0)))
        return np.where(np.abs(value) < _ROUNDING * unit, 0.0, value)

    return {
        trait: np.where(present > 0, [mean(i) for i in system.census.carriers(trait)], np.nan)
        for trait in system.census.traits
    }


def next_factors(
    traits: Mapping[int, int], states: Array, factors: Array, slopes: Array | None = None
) -> Array:
    """In generations, by what every variable is multiplied; or its slopes by their logarithms.

    Args:
        traits: For each level, its species.
        states: (compartment, ...).
        factors: 1 + growth, (compartment, ...).
        slopes: Of growth, (compartment, cause, ...), if slopes are wanted.
    """
    result = (factors if slopes is None else slopes).copy()
    with np.errstate(all="ignore"):
        for index, species in traits.items():
            log = np.log(np.where(states[index] > 0, states[index], 1.0))
            per_offspring = np.where(factors[species] != 0, 1 / factors[species], 0.0)
            gain, sinh, cosh = (factors[index] - 1) * per_offspring, np.sinh(log), np.cosh(log)
            following = np.arcsinh(sinh + gain * cosh)
            if slopes is None:
                result[index] = np.exp(following - log)
                continue
            row = cosh * per_offspring * (slopes[index] - gain * slopes[species])
            row[index] += cosh + gain * sinh - np.cosh(following)
            result[index] = np.exp(following - log) * row / np.cosh(following)
    return result
