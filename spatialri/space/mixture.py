"""The well-mixed limit: a model on a landscape as movement becomes infinitely fast.

Each compartment then keeps a fixed profile, in proportion to 1 / motility: even under Fickian
movement and dispersal, but not under departure movement. Its mean density changes by the rates of
all cells, averaged over where it lives. A motility that responds to density makes the profile a
fixed point, which is found by damped iteration.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from spatialri.errors import InputError, SimulationError
from spatialri.model.numeric import EMPTY_GUARD
from spatialri.model.rates import TOTALS, LocalRates, Quantity, State
from spatialri.model.symbols import ZERO, Expr, Jump
from spatialri.numerics import Array
from spatialri.space.landscape import WELL_MIXED
from spatialri.space.system import System

_VALUES_AT_ONCE = 1 << 17
_MOST_ITERATIONS = 500
_PROFILE_TOLERANCE = 1e-13


class Mixture(LocalRates):
    """The local rates of the well-mixed limit. States are mean densities, (compartment, ...).

    Cells with the same rates are one kind, and are computed once. With `by_cell` each cell is a
    kind of its own, so that noise can differ between them.
    """

    def __init__(self, system: System, *, by_cell: bool = False) -> None:
        super().__init__(system.balances, system.rates.known)
        self.system, mask = system, system.landscape.mask
        motilities = self.formulas("motility")
        # If one motility varies with place, others may respond to that compartment's density.
        by_place = any(motility.has(*system.maps) for motility in motilities)
        self.uneven = [
            index
            for index, motility in enumerate(motilities)
            if by_place and motility.has(*system.maps, *system.densities)
        ]
        """The compartments whose profile is not even."""
        maps, formulas = _maps_when_mixed(system), [*system.vital_rates, *motilities]
        used = [s for s in maps if any(formula.has(s) for formula in formulas)]
        table = np.array([maps[s][mask] for s in used]).reshape(len(used), int(mask.sum()))
        self.kind_of_cell: Any = np.arange(table.shape[1]) * by_cell
        """For each habitat cell, its place along the last axis of `profiles`."""
        if used and not by_cell:
            table, kinds = np.unique(table, axis=1, return_inverse=True)
            self.kind_of_cell = kinds.ravel()
        weights = system.landscape.habitat_weights
        self.shares = np.bincount(self.kind_of_cell, weights) / weights.sum()
        """The share of the habitat in each kind of cell."""
        self.maps = dict(zip(used, table, strict=True))
        self.known = {**self.known, **self.maps}

    @cached_property
    def local(self) -> System | None:
        """The limit as symbolic formulas without space, if all cells are alike."""
        if len(self.shares) > 1:
            return None
        return without_space(self.system, {s: float(v[0]) for s, v in self.maps.items()})

    @property
    def gathers(self) -> bool:
        """Whether individuals gather in some cells more than in others."""
        return bool(self.uneven) and len(self.shares) > 1

    @property
    def in_cells(self) -> LocalRates:
        """The rates before averaging, for states (compartment, ..., kind of cell)."""
        return self.system.rates.at(values=self.known)

    def with_cells(self, kinds: Any, shares: Array) -> Self:
        """An estimate from those kinds of cell alone, with these shares of the habitat."""
        maps = {symbol: values[kinds] for symbol, values in self.maps.items()}
        other = self.at(values=maps)
        other.shares, other.maps = shares, maps
        return other

    def thinned(self, most: int) -> Self:
        """An estimate from at most that many kinds of cell, evenly spaced in their order."""
        if len(self.shares) <= most:
            return self
        kinds = np.searchsorted(np.cumsum(self.shares), (np.arange(most) + 0.5) / most)
        return self.with_cells(kinds, np.full(most, 1 / most))

    def with_constants(self, values: Mapping[Expr, float]) -> Self:
        """With other values of constants, on which no map may depend."""
        other = copy.copy(self)
        other.system = self.system.with_constants(values)
        other._balances, other.known = other.system.balances, {**self.known, **values}
        if other._balances is not self._balances:
            other._functions = {}
        vars(other).pop("local", None)
        return other

    def with_noise(self, noise: Array | None) -> Self:
        """With each species' factor on births, (species, rows or 1, columns or 1)."""
        if noise is None:
            return self
        mask = self.system.landscape.mask
        factors = (
            f.ravel() if f.size == 1 else np.broadcast_to(f, mask.shape)[mask] for f in noise
        )
        return self.at(values=dict(zip(self.system.noise, factors, strict=True)))

    def profiles(self, means: Array) -> Array:
        """Density over its mean, (compartment, state, kind of cell), for (compartment, state)."""
        profiles = np.ones((*means.shape, len(self.shares)))
        if not self.gathers:
            return profiles
        cells, formulas = self.in_cells, [self.formulas("motility")[i] for i in self.uneven]
        responsive = any(formula.has(*self.densities) for formula in formulas)
        for iteration in range(_MOST_ITERATIONS):
            # Where nobody leaves, everybody ends up.
            stay = 1 / np.maximum(
                cells.evaluate(formulas, means[..., None] * profiles), EMPTY_GUARD
            )
            wanted = stay / (stay @ self.shares)[..., None]
            gap = wanted - profiles[self.uneven]
            profiles[self.uneven] += gap * (0.5 if iteration else 1.0)
            if not responsive or not (np.abs(gap) > _PROFILE_TOLERANCE * wanted).any():
                return profiles
        raise SimulationError(
            "There is no well-mixed limit: with this mobility, departure movement does not "
            "come to rest in one profile. Try fickian movement, or a gentler response."
        )

    def values(self, state: State, *quantities: Quantity) -> Array:
        if not self.gathers:
            return super().values(state, *quantities)
        per_head = [each not in (*TOTALS, "supply", "transfers") for each in quantities]

        def averaged(means: Array) -> Array:
            profiles = self.profiles(means)
            values = self.in_cells.values(means[..., None] * profiles, *quantities)
            values[per_head] *= profiles
            return np.asarray(values @ self.shares)

        return self._in_parts(averaged, state)

    def slopes(self, state: State, *quantities: Quantity, by: Sequence[Expr] = ()) -> Array:
        """Where profiles are uneven, only those of totals, and by the densities."""
        if not self.gathers:
            return super().slopes(state, *quantities, by=by)
        if by or not TOTALS.keys() >= set(quantities):
            raise NotImplementedError("Uneven profiles have only the slopes of totals by density.")

        def averaged(means: Array) -> Array:
            densities = means[..., None] * self.profiles(means)
            # Each potential is even, which ties the cells' densities to their means.
            ties, *slopes = self.in_cells.slopes(densities, "potential", *quantities)
            ties[range(len(means)), range(len(means))] += EMPTY_GUARD
            responses = np.linalg.inv(ties.transpose(2, 3, 0, 1))
            totals = np.linalg.inv(np.einsum("scij,c->sij", responses, self.shares))
            summed = np.einsum("qijsc,scjk,c->qsik", slopes, responses, self.shares)
            return np.asarray((summed @ totals).transpose(0, 2, 3, 1))

        return self._in_parts(averaged, state)

    def growth_slopes(self, state: State) -> Array:
        if not self.gathers:
            return super().growth_slopes(state)
        means, slopes = np.asarray(state, dtype=float), self.jacobian(state)
        with np.errstate(all="ignore"):
            slopes[range(len(means)), range(len(means))] -= self.growth(means)
            ratios = means[None] / means[:, None]
            return np.where(np.isfinite(ratios), slopes * ratios, 0.0)

    def _evaluate(
        self, key: Hashable, formulas: Callable[[], Iterable[Expr]], state: State
    ) -> Array:
        """The mean over the cells, with every compartment spread evenly."""
        in_cells = super()._evaluate
        if len(self.shares) == 1:
            return in_cells(key, formulas, np.asarray(state, dtype=float)[..., None])[..., 0]

        def averaged(means: Array) -> Array:
            cells = in_cells(key, formulas, means[..., None])
            return np.asarray(cells @ self.shares if cells.shape[-1] > 1 else cells[..., 0])

        return self._in_parts(averaged, state)

    def _in_parts(self, function: Callable[[Array], Array], state: State) -> Array:
        """A function of (compartment, state), on few enough states at once to stay in memory."""
        means = np.asarray(state, dtype=float)
        flat, stride = means.reshape(len(means), -1), 1 + _VALUES_AT_ONCE // len(self.shares)
        with np.errstate(all="ignore"):
            parts = [
                function(flat[:, first : first + stride])
                for first in range(0, max(1, flat.shape[1]), stride)
            ]
        return np.concatenate(parts, axis=-1).reshape(*parts[0].shape[:-1], *means.shape[1:])


def _maps_when_mixed(system: System) -> dict[Expr, Array]:
    """Offspring land evenly wherever they were born, and so meet the mean establishment."""
    maps, landscape = dict(system.maps), system.landscape
    for index, share in system.landing.items():
        own = [symbol for symbol in maps if share.has(symbol)]
        if any(share.diff(symbol).has(*own) for symbol in own) or any(
            jump.has(*own) for jump in share.atoms(Jump)
        ):
            raise InputError(
                f"The well-mixed limit needs the share of the offspring that enters "
                f"{system.names[index]!r}, such as germination, as a sum of terms that are each a "
                "formula of place times a formula of time."
            )
        maps |= {s: np.broadcast_to(landscape.mean(maps[s]), landscape.plane) for s in own}
    return maps


def without_space(system: System, place: Mapping[Expr, float]) -> System:
    """One well-mixed population, where each map has the given value."""
    events = tuple(pulse.pooled(system.landscape) for pulse in system.events)
    still = system.with_transport(lambda _: ZERO)
    return replace(still.uniform(WELL_MIXED, place), events=events)
