"""A model laid out on a landscape: its formulas, and the numbers and maps that they read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from spatialri.model import features
from spatialri.model.census import Census
from spatialri.model.equations import (
    Balance,
    Brood,
    Coefficient,
    Compartment,
    Flow,
    Heredity,
    balances_of,
)
from spatialri.model.features import Feature
from spatialri.model.model import Model
from spatialri.model.rates import LocalRates
from spatialri.model.residents import resident_state
from spatialri.model.symbols import ONE, Expr, Jump, T
from spatialri.model.total_births import with_totals
from spatialri.model.traits import with_selection
from spatialri.numerics import Array
from spatialri.space.boundary import BoundaryConditions
from spatialri.space.events import Pulse
from spatialri.space.kernels import Kernel, kernels_by_compartment
from spatialri.space.landscape import Landscape


@dataclass(frozen=True, eq=False)
class System:
    """Formulas in densities, t, constants and maps.

    Values stay apart from formulas, so other values need no new kernel. A state is an array
    (compartment, row, column), which the `census` explains.
    """

    model: Model
    landscape: Landscape
    compartments: tuple[Compartment, ...]
    flows: tuple[Flow, ...]
    constants: Mapping[Expr, float]
    maps: Mapping[Expr, Array]
    changing: tuple[tuple[Coefficient, Expr], ...] = ()
    """The parameters that vary in time, with their formulas."""
    noise: tuple[Expr, ...] = ()
    """Maps that multiply each species' births, and that a run redraws as it goes."""
    events: tuple[Pulse, ...] = ()
    start: float = 0.0
    """The first value of t."""
    evolving: tuple[tuple[Coefficient, Expr], ...] = ()
    """The parameters that have a range and follow a trait, with their formulas."""
    broods: tuple[Brood, ...] = ()

    @cached_property
    def borders(self) -> BoundaryConditions:
        return BoundaryConditions(self.landscape, self.census, self.shares_among, self.trait_starts)

    @property
    def census(self) -> Census:
        return self.model.census

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.compartments)

    @property
    def species(self) -> Sequence[str]:
        return tuple(self.model.species)

    @property
    def densities(self) -> tuple[Expr, ...]:
        return tuple(each.symbol for each in self.compartments)

    @property
    def kernels(self) -> list[Kernel]:
        return kernels_by_compartment(self.model)

    @property
    def generations(self) -> bool:
        return self.model.time == "generations"

    @cached_property
    def balances(self) -> tuple[Balance, ...]:
        """The summed flows, for code generators. Everything else reads `rates`."""
        balances = balances_of(self.compartments, self._flows_with_totals)
        return with_selection(balances, self.compartments, self.generations)

    @cached_property
    def _flows_with_totals(self) -> tuple[Flow, ...]:
        def nonnegative() -> list[Expr]:
            return [symbol for symbol, values in self.maps.items() if values.min() >= 0]

        known = (self.densities, self.constants, nonnegative)
        return with_totals(self.flows, *known, generations=self.generations)

    @cached_property
    def rates(self) -> LocalRates:
        """In each cell, at the start. States are (compartment, row, column), or broadcast so."""
        return LocalRates(self.balances, {T: self.start, **self.constants, **self.maps})

    @cached_property
    def typical_rates(self) -> LocalRates:
        """Where each map has its median. States are (compartment, ...)."""
        return self.rates.at(values=self.typical())

    @cached_property
    def residents(self) -> Array:
        """(species, compartment): what each reaches alone, in the median habitat at the start."""
        own = range(len(self.species))
        return np.array([resident_state(self.typical_rates, self.census, i) for i in own])

    @cached_property
    def resident_shares(self) -> Array:
        """Each stage's share of its species among the `residents`; 1 for a whole species."""
        census, shares = self.census, np.ones(len(self.compartments))
        if census.stages:
            own = (self.residents / self.residents.sum(axis=1, keepdims=True)).sum(axis=0)
            shares[: census.organisms] = own[: census.organisms]
            if census.hybrids:
                by_genotype = census.by_genotype(shares)
                by_genotype[1] = by_genotype[::2].mean(axis=0)
        return shares

    def shares_among(self, members: Sequence[int]) -> Array:
        """How some stages of one species share a density: as residents do, or else equally."""
        shares = self.resident_shares[list(members)] if members[1:] else np.ones(1)
        return shares / shares.sum() if shares.any() else np.full(len(members), 1 / len(members))

    @cached_property
    def carriers(self) -> dict[int, Heredity]:
        """By compartment."""
        return {i: own.heredity for i, own in enumerate(self.compartments) if own.heredity}

    @cached_property
    def trait_starts(self) -> dict[int, Array]:
        """By carrier, its trait's `start` less its origin, as (row, column)."""
        nobody = np.zeros((len(self.compartments), *self.landscape.plane)) if self.carriers else ()
        starts = {i: self.compartments[i].start - own.origin for i, own in self.carriers.items()}
        return {i: self.evaluate([start], nobody)[0] for i, start in starts.items()}

    @cached_property
    def landing(self) -> dict[int, Expr]:
        """By compartment, the establishment that depends on where dispersing offspring land.

        `rates` read it in the parents' cell, which is right only where all cells are alike.
        """
        own = enumerate(each.establishment for each in self.compartments)
        return {i: share for i, share in own if self.generations and share.has(*self.maps)}

    def before_landing(self) -> System:
        """With all offspring as they set out, before `landing` applies."""
        if not self.landing:
            return self
        own = enumerate(self.compartments)
        bare = (replace(c, establishment=ONE) if i in self.landing else c for i, c in own)
        return replace(self, compartments=tuple(bare))

    @cached_property
    def features(self) -> frozenset[Feature]:
        landscape, kinds = self.landscape, self.borders.kinds
        used = [values for s, values in self.maps.items() if any(f.has(s) for f in self.formulas)]
        uses = {
            features.BIRTHS_WHERE_ABSENT: self.born_where_absent,
            features.ESTABLISHMENT: landscape.mask.size > 1 and self.landing,
            features.TIME_DEPENDENCE: any(rate.has(T) for rate in self.vital_rates),
            features.TIME_DEPENDENT_MOVEMENT: any(f.has(T) for f in self._coefficients),
            features.PLACE_DEPENDENCE: any(np.ptp(values[landscape.mask]) for values in used),
            features.BARRIERS: landscape.has_barriers and not landscape.is_lethal,
            features.LETHAL_GROUND: landscape.is_lethal,
            features.ABSORBING_EDGES: any("absorbing" in own.values() for own in kinds),
            features.FIXED_EDGES: self.borders.sources,
            features.EDGES_BY_SPECIES: any(own != kinds[0] for own in kinds),
            features.LONGITUDE_LATITUDE: landscape.geographic,
            features.ENVIRONMENTAL_NOISE: self.noise,
            features.EVENTS: self.events,
        }
        return self.model.features | features.used(uses)

    @property
    def _coefficients(self) -> list[Expr]:
        return [each.transport.coefficient for each in self.compartments]

    @property
    def vital_rates(self) -> list[Expr]:
        """The formulas of all that happens in a place."""
        shares = (each.establishment for each in self.compartments if each.establishment != 1)
        selection = (self.balances[index].supply for index in self.carriers)
        ranges = (formula for _, formula in self.evolving)
        return [*(flow.rate for flow in self._flows_with_totals), *shares, *selection, *ranges]

    @property
    def formulas(self) -> list[Expr]:
        """Every rate, and every coefficient of transport."""
        return [*self.vital_rates, *self._coefficients]

    @property
    def depends_on_time(self) -> bool:
        return any(formula.has(T) for formula in self.formulas)

    @property
    def has_jumps(self) -> bool:
        """Whether a rate may jump as a density changes."""
        jumps = (each for formula in self.formulas for each in formula.atoms(Jump))
        return any(each.has(*self.densities) for each in jumps)

    @property
    def is_steady_between_stops(self) -> bool:
        """Whether rates change with t only by jumps, and at the same times in every place."""
        jumps = (each for formula in self.formulas for each in formula.atoms(Jump))
        by_place = any(each.has(T) and each.has(*self.maps) for each in jumps)
        return not by_place and all(formula.diff(T) == 0 for formula in self.formulas)

    @property
    def supplied(self) -> list[int]:
        """The compartments of species that gain where they are empty, as every stage does."""
        own = self.balances[: self.census.organisms]
        return [index for index, sums in enumerate(own) if sums.supply != 0]

    @property
    def born_where_absent(self) -> list[int]:
        """Those of the `supplied` that gain even where their whole species is absent."""
        targets = {flow.target for flow in self._flows_with_totals if flow.source is None}
        return [index for index in self.supplied if index in targets]

    def highest_densities(self, state: Array) -> Array:
        """Of each compartment: in one replicate's state, fixed on an edge, or added by an event."""
        highest = np.maximum(state.max(axis=(1, 2)), self.borders.highest)
        for pulse in self.events:
            if pulse.kind != "remove":
                added = pulse.amounts.max() * np.array(pulse.shares)
                np.maximum.at(highest, list(pulse.compartments), added)
        return np.asarray(highest)

    def with_constants(self, values: Mapping[Expr, float]) -> System:
        """The same formulas with other values, on which no map may depend."""
        other = replace(self, constants={**self.constants, **values})
        # Which births are totals can depend on the values. Mostly none is, and sums can be shared.
        if self._flows_with_totals == self.flows:
            vars(other).update(_flows_with_totals=self.flows, balances=self.balances)
            vars(other)["rates"] = self.rates.at(values=values)
        return other

    def with_transport(self, change: Callable[[Expr], Expr]) -> System:
        """With each mobility or sigma changed."""
        changed = (replace(c, transport=c.transport.mapped(change)) for c in self.compartments)
        return replace(self, compartments=tuple(changed))

    def uniform(self, landscape: Landscape, place: Mapping[Expr, float] | None = None) -> System:
        """On another landscape and without events, where each map has one value: its median, or
        the one given."""
        # A place need give only the maps of rates, but a trait's start may be one too.
        medians = self.typical() if place is None or self.carriers else {}
        constants = {**self.constants, **medians, **(place or {})}
        parts = (self.compartments, self.flows, constants)
        return System(
            self.model,
            landscape,
            *parts,
            {},
            start=self.start,
            evolving=self.evolving,
            broods=self.broods,
        )

    def with_noise(self) -> System:
        """With a map for each species that multiplies its births. A hybrid mother has the mean."""
        noise = tuple(sympy.Symbol(f"noise[{index}]") for index in range(len(self.model.species)))

        def noisy(flow: Flow) -> Flow:
            if not flow.is_birth or flow.source is None or flow.source >= self.census.organisms:
                return flow
            shares = map(sympy.Rational, self.census.ancestry[:, self.census.owners[flow.source]])
            return replace(flow, rate=flow.rate * sum(map(sympy.Mul, shares, noise)))

        maps = {**dict.fromkeys(noise, np.broadcast_to(1.0, self.landscape.plane)), **self.maps}
        return replace(self, flows=tuple(map(noisy, self.flows)), maps=maps, noise=noise)

    def evaluate(
        self,
        expressions: Iterable[Expr],
        state: Sequence[Any] | Array,
        time: float | Array | None = None,
        values: Mapping[Expr, Any] | None = None,
    ) -> Array:
        """The expressions at a state, stacked, by default at the start.

        `values` override constants and maps.
        """
        return self.rates.at(time, values).evaluate(expressions, state)

    def describe(self, flow: Flow) -> str:
        """A flow out of a compartment in words, as after "the"."""
        source, kind = repr(self.names[flow.source or 0]), "chance" if self.generations else "rate"
        if flow.target is None:
            return f"{kind} at which {source} dies"
        if flow.is_birth:
            return f"number of {self.names[flow.target]!r} born per {source}"
        return f"{kind} at which {source} becomes {self.names[flow.target]!r}"

    def typical(self) -> dict[Expr, float]:
        """The median of each map over the habitat's area."""
        mask, weights = self.landscape.mask, self.landscape.habitat_weights
        return {symbol: _median(values[mask], weights) for symbol, values in self.maps.items()}

    def check_parameters(self, times: Iterable[float]) -> None:
        """Refuse a parameter that leaves its range at one of these times."""
        nobody = np.zeros((len(self.compartments), 1, 1))
        for time in times if self.changing else ():
            for entry, formula in self.changing:
                values = self.evaluate([formula], nobody, time)
                entry.parameter.check(entry.name, values, f" at t = {time:g}")


def _median(values: Array, weights: Array) -> float:
    if weights.min() == weights.max():
        return float(np.quantile(values, 0.5, method="lower"))
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]])
