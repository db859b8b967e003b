"""A model on uniform ground, with only the species that take part in a front, and the fields."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spatialri.analysis.fronts import results
from spatialri.engine.preflight import ROUNDING, limits
from spatialri.errors import InputError, quote
from spatialri.model import symbols
from spatialri.model.census import HYBRID
from spatialri.model.features import BIRTHS_WHERE_ABSENT, Support
from spatialri.model.parameters import as_list, species_index
from spatialri.model.populations import Populations
from spatialri.model.rates import RARE, TRACE, LocalRates, Quantity, floored
from spatialri.numerics import NEGLIGIBLE_RATE, Array
from spatialri.space.kernels import Kernel
from spatialri.space.system import System

Species: TypeAlias = int | str | Sequence[int | str] | None

BOUNDLESS = 1e100
"""Stands for an infinite rate or density."""
_KINKS = (symbols.Larger, symbols.Smaller, symbols.Magnitude)
_JUMPS = (symbols.Less, symbols.LessEqual, symbols.Floor, symbols.Modulo)
_NEWCOMERS = np.array([1e-6, 1e-3, 0.1, 0.5, 1.0])
"""Densities at which a species may arrive, as shares of its scale."""


def species_numbers(names: Sequence[str], given: Species) -> list[int]:
    """From 0, for one or two species given by name or by number from 1; by default the first."""
    if given is None:
        return list(range(min(2, len(names))))
    found = [species_index(names, one) for one in as_list(given)]
    if not 1 <= len(found) <= 2 or len(set(found)) < len(found):
        raise InputError(f"Name one species or two different ones, not {quote(given)}.")
    return found


def compartments_with(system: System, species: Collection[int]) -> list[int]:
    """The stages that count in these species, in their order, and then the fields.

    Hybrids are among them if these species beget any.
    """
    populations = system.census.populations
    kept = populations.compartments([*species, *range(populations.species, len(populations))])
    pure = [index for index in kept if index not in populations.hybrids]
    crossing = populations.overlap and {*populations.hybrids} & {*system.rates.born_among(pure)}
    return kept if crossing else pure


def require_no_others(support: Support, system: System, species: Collection[int]) -> None:
    """Refuse to look at these species and the fields alone, if another is born among them."""
    if born := system.rates.born_among(compartments_with(system, species)):
        names = [system.species[index] for index in species]
        raise support.refusal(BIRTHS_WHERE_ABSENT, results.born_there(names, system.names[born[0]]))


@dataclass(frozen=True, eq=False)
class Homogeneous:
    """States are arrays (compartment, ...) over the compartments `present`; all others are zero.

    A population is a species with all its stages, or a field. Only a whole one is rare or absent.
    Hybrids belong to both species, so a species is then an allele, and its density is ancestry.
    """

    system: System
    """Without maps."""
    present: tuple[int, ...]
    scales: Array
    """A typical density of each compartment that is present."""

    def only(self, kept: Sequence[int], scales: Array) -> Homogeneous:
        """With those of the present compartments alone."""
        return replace(self, present=tuple(self.present[i] for i in kept), scales=scales)

    @cached_property
    def rates(self) -> LocalRates:
        return self.system.rates.only(self.present)

    @property
    def generations(self) -> bool:
        return self.system.generations

    @property
    def dimensions(self) -> int:
        """Of the landscape, since a straight front in the plane feels a kernel's marginal."""
        return self.system.landscape.dimensions

    @cached_property
    def populations(self) -> Populations:
        return self.system.census.populations.only(self.present)

    @property
    def names(self) -> list[str]:
        """Of the populations."""
        return list(self.populations.names)

    @property
    def species(self) -> int:
        """How many of the populations are species."""
        return self.populations.species

    @property
    def organisms(self) -> int:
        """How many of the compartments belong to those."""
        return sum(index < self.system.census.organisms for index in self.present)

    @property
    def is_structured(self) -> bool:
        """Whether a species is more than one compartment."""
        return len(self.populations) < len(self.present)

    @property
    def genotypes(self) -> tuple[str, ...]:
        """Of two species that hybridise, in their order here. Otherwise there are none."""
        crossing = self.system.census.hybrids and self.species == 2
        return (self.names[0], HYBRID, self.names[1]) if crossing else ()

    def without(self, populations: Sequence[int]) -> list[int]:
        """The compartments that can be filled where these populations are absent."""
        return np.flatnonzero(~self.populations.belongs[list(populations)].any(axis=0)).tolist()

    def densities(self, state: Array) -> Array:
        """(species, ...)."""
        return self.populations.totals(state)[: self.species]

    def absent(self, state: Array) -> list[int]:
        """The populations that one state lacks."""
        return [int(index) for index in np.flatnonzero(self.populations.totals(state) == 0)]

    def scales_of(self, highest: Array, otherwise: Array | float = 1.0) -> Array:
        """From some highest densities. A stage that is empty in them gets its species' total."""
        totals = self.populations.kin @ highest
        own = np.where(highest > NEGLIGIBLE_RATE * totals, highest, totals)
        scales = np.full(len(own), otherwise)
        filled = self.without(self.absent(highest))
        scales[filled] = own[filled]
        return scales

    @cached_property
    def kernels(self) -> list[Kernel]:
        kernels = self.system.kernels
        return [kernels[index] for index in self.present]

    def responds(self, quantity: Quantity) -> bool:
        """Whether the quantity depends on density, for any compartment."""
        return any(formula.has(*self.rates.densities) for formula in self.rates.formulas(quantity))

    @cached_property
    def smooth(self) -> bool:
        """Whether no rate can have a kink or a jump at any density."""
        formulas = (*self.rates.formulas("growth"), *self.rates.formulas("mobility"))
        parts = (part for formula in formulas for part in formula.atoms(*_KINKS, *_JUMPS))
        return not any(part.has(*self.rates.densities) for part in parts)

    def floored(self, state: Array) -> Array:
        """With a trace in place of zero, where a frequency is 0/0, and of what is below zero."""
        # A tail that dips below zero keeps its ratio of the sexes.
        state = np.maximum(state, -RARE * state) if self.is_structured else state
        return floored(state, self.scales)

    def values(self, state: Array, *quantities: Quantity) -> Array:
        """As `LocalRates.values`, at the `floored` state."""
        return self.rates.values(self.floored(state), *quantities)

    def slopes(self, state: Array, *quantities: Quantity) -> Array:
        return self.rates.slopes(self.floored(state), *quantities)

    def continued(self, state: Array, totals: Array, slopes: Array) -> Array:
        """A total such as "change" from `values`, kept linear in a population below its floor.

        An iterate may dip below zero, and so does a wave that is too slow for a pushed front.
        """
        least, slopes = self.floored(state), slopes * self.populations.kin[..., None]
        at_floor, at_state = (np.einsum("ijk,jk->ik", slopes, each) for each in (least, state))
        # What rounding leaves of the floor would swamp a tail that is thinner still.
        rest = totals - at_floor
        rest[np.abs(rest) <= ROUNDING * np.einsum("ijk,jk->ik", np.abs(slopes), least)] = 0.0
        return np.where(self.populations.kin @ (state < least), at_state + rest, totals)

    def natural_units(self, left: Array, right: Array) -> tuple[float, Array]:
        """A typical rate where two states meet, and how far each compartment moves in that time."""
        states = self.floored(mixtures(left, right)[:, 1:-1])
        gain, death, mobility, transfers = self.values(
            states, "gain", "death", "mobility", "transfers"
        )
        # By species, since a brief stage turns over far faster than a front passes.
        growth, turnover = (
            self.densities(states * per_head) / self.densities(states)
            for per_head in (gain - death, np.abs(gain) + np.abs(death))
        )
        rate = float(np.maximum(np.abs(growth), NEGLIGIBLE_RATE * turnover).max())
        if self.generations:
            born = np.maximum(gain - transfers / states, 0.0) if self.is_structured else gain
            rate, mobility = min(rate, 1.0), mobility**2 / 2 * born / (gain + 1 - death + TRACE)
        rate = rate or 1.0
        return rate, np.sqrt(mobility.max(axis=1) / rate)

    def can_settle(self, members: Sequence[int], moving: NDArray[np.bool_]) -> bool:
        """Whether the `moving` ones can start their population anew, as males alone cannot."""
        own = np.array(members)
        if moving.all() or not moving.any():
            return bool(moving.any())
        state = np.outer(self.scales, _NEWCOMERS)
        levels, there = state[own], moving
        for _ in own:
            state[own] = levels * there[:, None]
            births, transfers = self.rates.values(state, "gains", "transfers")[:, own]
            there = there | (transfers > 0).any(axis=1)
        return bool((births > 0).any())

    def settlers(self, lengths: Array) -> list[bool]:
        """Whether each population can enter new ground, given the lengths of `natural_units`."""
        return [self.can_settle(own, lengths[own] > 0) for own in self.populations]

    def check(self, states: Array) -> None:
        """Refuse rates that make no sense at these states (compartment, state)."""
        for limit in limits(self.system, individuals=False):
            # A stage's offspring enter another, and so are no births of its own.
            (values,) = self.values(states, "gain" if limit.slot == "birth" else limit.slot)
            fits = (values >= limit.low - ROUNDING) & (values <= limit.high + ROUNDING)
            for own, place in np.argwhere(~fits & (states > 0))[:1]:
                name = self.system.names[self.present[own]]
                fault = (name, values[own, place], states[:, place])
                raise InputError(results.out_of_range(limit, *fault))

    def by_stage(self, state: Array) -> Array:
        """(species, stage, ...), with zero in the stages that do not count."""
        census = self.system.census
        order = [census.species.index(name) for name in self.names[: self.species]]
        return census.by_stage(self._whole(state))[order]

    def by_genotype(self, state: Array) -> Array:
        """(genotype, stage, ...), likewise for the `genotypes`."""
        census = self.system.census
        order = [census.genotypes.index(name) for name in self.genotypes]
        return census.by_genotype(self._whole(state))[order]

    def _whole(self, state: Array) -> Array:
        """With every compartment of the system."""
        whole = np.zeros((len(self.system.names), *state.shape[1:]))
        whole[list(self.present)] = state
        return whole

    def hybrid_share(self, x: Array, state: Array, place: float) -> float:
        """Of the individuals at one place on a line. NaN without `genotypes`."""
        from scipy.interpolate import make_interp_spline

        if not self.genotypes:
            return np.nan
        densities = make_interp_spline(x, self.by_genotype(state).sum(axis=1), 5, axis=1)(place)
        return float(densities[1] / densities.sum())

    def profile(self, x: Array, state: Array) -> xr.Dataset:
        """A state along a line, laid out like one frame of a result."""
        count, names, totals = self.species, self.names, self.populations.totals(state)
        fields = {
            name: ("x", values, {"role": "field"})
            for name, values in zip(names[count:], totals[count:], strict=True)
        }
        coordinates = {"species": names[:count], "x": x}
        frame = xr.Dataset({"density": (("species", "x"), totals[:count]), **fields}, coordinates)
        if (census := self.system.census).stages:
            frame.coords["stage"] = census.coordinates["stage"]
            frame["stage_density"] = (("species", "stage", "x"), self.by_stage(state))
        if self.genotypes:
            frame.coords["genotype"], staged = list(self.genotypes), self.by_genotype(state)
            frame["genotype_density"] = (("genotype", "x"), staged.sum(axis=1))
            if census.stages:
                frame["genotype_stage_density"] = (("genotype", "stage", "x"), staged)
        return frame


def mixtures(left: Array, right: Array, count: int = 21) -> Array:
    """(compartment, state): on the straight line from one state to another."""
    return np.linspace(left, right, count).T
