"""The limit of a model on a landscape as movement becomes infinitely fast.

Each species then keeps a fixed profile: even under Fickian movement and dispersal, and such that
mobility times density is even under departure movement. Its mean density changes by the rates of
all cells, averaged over where it lives.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialri.errors import SimulationError
from spatialri.model.assembly import local_jacobian
from spatialri.model.numeric import Array
from spatialri.model.symbols import ZERO, Expr, Finite
from spatialri.space.landscape import WELL_MIXED
from spatialri.space.system import System

_VALUES_AT_ONCE = 1 << 18
_MOST_ITERATIONS = 500


class Mixture:
    """Well-mixed rates. Mean densities are arrays (variable, ...), with any further axes.

    In continuous time dn/dt = change(n), and in generations n' = n + change(n). `noise` is each
    species' factor on births, (species, rows or 1, columns or 1). With `by_cell` it may differ
    between cells; otherwise cells with the same rates are computed once.
    """

    def __init__(self, system: System, *, by_cell: bool = False) -> None:
        self.system, mask = system, system.landscape.mask
        variables = system.variables
        self.uneven = [
            index for index, v in enumerate(variables) if _settles_unevenly(system, v.mobility)
        ]
        """The variables whose profile is not even."""
        formulas = [slot for v in variables for slot in (v.birth, v.death, v.supply)]
        formulas += [variables[index].mobility for index in self.uneven]
        used = [s for s in system.maps if any(formula.has(s) for formula in formulas)]
        table = np.array([system.maps[s][mask] for s in used]).reshape(len(used), int(mask.sum()))
        self.kind_of_cell: Any = np.arange(table.shape[1]) * by_cell
        """For each habitat cell, its place along the last axis of `profiles`."""
        if used and not by_cell:
            table, kinds = np.unique(table, axis=1, return_inverse=True)
            self.kind_of_cell = kinds.ravel()
        weights = system.landscape.habitat_weights
        self.shares = np.bincount(self.kind_of_cell, weights) / weights.sum()
        """The share of the habitat in each kind of cell."""
        self.maps = dict(zip(used, table, strict=True))

    @cached_property
    def local(self) -> System | None:
        """The limit as symbolic formulas without space, if all cells are alike."""
        if len(self.shares) > 1:
            return None
        return without_space(self.system, {s: float(v[0]) for s, v in self.maps.items()})

    def thinned(self, most: int) -> Mixture:
        """An estimate from at most that many kinds of cell, evenly spaced in their order."""
        if len(self.shares) <= most:
            return self
        kinds = np.searchsorted(np.cumsum(self.shares), (np.arange(most) + 0.5) / most)
        thinned = copy.copy(self)
        thinned.shares = np.full(most, 1 / most)
        thinned.maps = {symbol: values[kinds] for symbol, values in self.maps.items()}
        return thinned

    def rates(self, means: Any, time: float = 0.0, noise: Array | None = None) -> Array:
        """Per-capita births, per-capita deaths and supply: (3, variable, ...)."""
        return self._in_parts(self._rates, means, time, noise)

    def growth(self, means: Any, time: float = 0.0) -> Array:
        """Per-capita births less deaths. Where that is 0/0, the 0/0 counts as 0."""
        births, deaths, _ = self.rates(means, time)
        with np.errstate(invalid="ignore"):
            return np.asarray(births - deaths)

    def change(self, means: Any, time: float = 0.0, noise: Array | None = None) -> Array:
        means = np.asarray(means, dtype=float)
        births, deaths, supply = self.rates(means, time, noise)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(np.where(means > 0, means * (births - deaths), 0.0) + supply)

    def jacobian(self, means: Any, time: float = 0.0, noise: Array | None = None) -> Array:
        """The exact slopes of `change`: (variable, variable responded to, ...)."""
        return self._in_parts(self._jacobian, means, time, noise)

    def profiles(self, means: Array, time: float = 0.0) -> Array:
        """Density over its mean, (variable, state, kind of cell), for means (variable, state)."""
        profiles = np.ones((*means.shape, len(self.shares)))
        formulas = [self.system.variables[index].mobility for index in self.uneven]
        responsive = any(formula.has(*self.system.densities) for formula in formulas)
        for iteration in range(_MOST_ITERATIONS if formulas else 0):
            mobility = self._evaluate(formulas, means[..., None] * profiles, time)
            # Where nobody leaves, everybody ends up.
            stay = 1 / np.maximum(mobility, 1e-150)
            wanted = stay / (stay @ self.shares)[..., None]
            gap = wanted - profiles[self.uneven]
            profiles[self.uneven] += gap * (0.5 if iteration else 1.0)
            if not responsive or not (np.abs(gap) > 1e-13 * wanted).any():
                return profiles
        if formulas:
            raise SimulationError(
                "There is no well-mixed limit: with this mobility, departure movement does not "
                "come to rest in one profile. Try fickian movement, or a gentler response."
            )
        return profiles

    def _in_parts(self, function: Any, means: Any, time: float, noise: Array | None) -> Array:
        means = np.asarray(means, dtype=float)
        flat, stride = means.reshape(len(means), -1), 1 + _VALUES_AT_ONCE // len(self.shares)
        factors = {}
        for symbol, factor in zip(self.system.noise, () if noise is None else noise, strict=False):
            mask = self.system.landscape.mask
            factors[symbol] = (
                factor if factor.size == 1 else np.broadcast_to(factor, mask.shape)[mask]
            )
        with np.errstate(invalid="ignore", over="ignore"):
            parts = [
                function(flat[:, first : first + stride], time, factors)
                for first in range(0, max(1, flat.shape[1]), stride)
            ]
        return np.concatenate(parts, axis=-1).reshape(*parts[0].shape[:2], *means.shape[1:])

    def _evaluate(
        self,
        formulas: Iterable[Expr],
        densities: Array,
        time: float,
        factors: Mapping[Expr, Array] | None = None,
    ) -> Array:
        return self.system.evaluate(formulas, densities, time, {**self.maps, **(factors or {})})

    def _rates(self, means: Array, time: float, factors: Mapping[Expr, Array]) -> Array:
        profiles = self.profiles(means, time)
        slots = [getattr(v, s) for s in ("birth", "death", "supply") for v in self.system.variables]
        rates = self._evaluate(slots, means[..., None] * profiles, time, factors)
        rates = rates.reshape(3, *profiles.shape)
        rates[:2] *= profiles
        return np.asarray(rates @ self.shares)

    @cached_property
    def _slopes(self) -> list[Expr]:
        return [entry for row in local_jacobian(self.system.variables) for entry in row]

    def _jacobian(self, means: Array, time: float, factors: Mapping[Expr, Array]) -> Array:
        densities, count = means[..., None] * self.profiles(means, time), len(means)
        slopes = self._evaluate(self._slopes, densities, time, factors)
        slopes = slopes.reshape(count, count, *densities.shape[1:])
        if not self.uneven:
            return np.asarray(slopes @ self.shares)
        # Each variable keeps one quantity even, which ties the cells' densities to their means.
        even = [
            v.symbol * (v.mobility if index in self.uneven else 1)
            for index, v in enumerate(self.system.variables)
        ]
        formulas = [Finite(quantity.diff(n)) for quantity in even for n in self.system.densities]
        ties = self._evaluate(formulas, densities, time).reshape(slopes.shape)
        ties[range(count), range(count)] += 1e-150
        responses = np.linalg.inv(ties.transpose(2, 3, 0, 1))
        totals = np.linalg.inv(np.einsum("scij,c->sij", responses, self.shares))
        averaged = np.einsum("ijsc,scjk,c->sik", slopes, responses, self.shares)
        return np.asarray((averaged @ totals).transpose(1, 2, 0))


def without_space(system: System, place: Mapping[Expr, float]) -> System:
    """One well-mixed population, where each map has the given value."""
    events = tuple(pulse.pooled(system.landscape) for pulse in system.events)
    variables = tuple(replace(variable, mobility=ZERO) for variable in system.variables)
    constants = {**system.constants, **place}
    return System(
        system.model, WELL_MIXED, variables, constants, {}, events=events, start=system.start
    )


def _settles_unevenly(system: System, mobility: Expr) -> bool:
    """Under departure, if any mobility varies with place; others may respond to that species."""
    if system.model.time != "continuous" or system.model.movement != "departure":
        return False
    by_place = any(v.mobility.has(*system.maps) for v in system.variables)
    return by_place and bool(mobility.has(*system.maps, *system.densities))
