"""A model laid out on a landscape: its formulas, and the numbers and maps that they read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy

from spatialri.errors import InputError
from spatialri.model import features
from spatialri.model.census import Census
from spatialri.model.equations import (
    Balance,
    Coefficient,
    Compartment,
    Flow,
    balances_of,
)
from spatialri.model.exact_ties import with_exact_ties
from spatialri.model.features import Feature
from spatialri.model.formula import number, parse
from spatialri.model.model import Model
from spatialri.model.numeric import evaluate
from spatialri.model.parameters import Entry
from spatialri.model.rates import LocalRates
from spatialri.model.residents import resident_state
from spatialri.model.symbols import ONE, ZERO, Expr, Jump, T, exponential, extract, outside_name
from spatialri.model.total_births import divides_by, outlasts, with_totals
from spatialri.model.transport import KernelDispersal, Transport
from spatialri.numerics import Array
from spatialri.space.boundary import BoundaryConditions
from spatialri.space.events import Pulse
from spatialri.space.kernels import Kernel, kernels_of
from spatialri.space.landscape import Landscape

_ROUNDING = 1e-12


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

    @cached_property
    def borders(self) -> BoundaryConditions:
        return BoundaryConditions(self.landscape, self.census, self.shares_among)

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
        """Each compartment's: that of its species."""
        kernels = kernels_of(self.model)
        return [kernels[each.species or 0] for each in self.compartments]

    @property
    def generations(self) -> bool:
        return self.model.time == "generations"

    @cached_property
    def balances(self) -> tuple[Balance, ...]:
        """The summed flows, for code generators. Everything else reads `rates`."""
        return balances_of(self.compartments, self._flows_with_totals)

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
        if not self.census.stages:
            return np.ones(len(self.compartments))
        return np.asarray((self.residents / self.residents.sum(axis=1, keepdims=True)).sum(axis=0))

    def shares_among(self, members: Sequence[int]) -> Array:
        """How some stages of one species share a density: as residents do, or else equally."""
        shares = self.resident_shares[list(members)] if members[1:] else np.ones(1)
        return shares / shares.sum() if shares.any() else np.full(len(members), 1 / len(members))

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
        return [*(flow.rate for flow in self._flows_with_totals), *shares]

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
        constants = {**self.constants, **(self.typical() if place is None else place)}
        parts = (self.compartments, self.flows, constants)
        return System(self.model, landscape, *parts, {}, start=self.start)

    def with_noise(self) -> System:
        """With a map for each species that multiplies its births."""
        noise = tuple(sympy.Symbol(f"noise[{index}]") for index in range(len(self.model.species)))

        def noisy(flow: Flow) -> Flow:
            species = None if flow.target is None else self.compartments[flow.target].species
            calm = species is None or not flow.is_birth
            return flow if calm else replace(flow, rate=flow.rate * noise[species or 0])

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


def lay_out(model: Model, landscape: Landscape) -> System:
    system = _Layout(model, landscape).system()
    if model.stages:
        _check_life_cycle(system)
        _check_births_where_absent(system)
        _check_fixed_stages(system)
    system.borders.check_reach(list(system.names), model.time == "generations")
    return system


def _check_life_cycle(system: System) -> None:
    """As far as its rates are known without densities or a time. A run checks the rest."""
    mask, nobody = system.landscape.mask, np.zeros((len(system.compartments), 1, 1))
    for index, name in enumerate(system.names[: system.census.organisms]):
        own = (flow for flow in system.flows if flow.source == index)
        known = [flow for flow in own if not flow.rate.has(T, *system.densities)]
        rates = system.evaluate([flow.rate for flow in known], nobody)
        rates = np.broadcast_to(rates, (len(known), *mask.shape))[:, mask]
        leaving = rates[[not flow.is_birth for flow in known]].clip(0).sum(axis=0).max()
        if system.generations and leaving > 1 + _ROUNDING:
            raise InputError(
                f"The chances that {name!r} dies or becomes another stage add up to {leaving:.6g}, "
                "which is more than 1."
            )
        for flow, lowest in zip(known, rates.min(axis=1), strict=True):
            if flow.target not in (None, index) and not lowest >= -_ROUNDING:
                raise InputError(
                    f"The {system.describe(flow)} is {lowest:g}, but it must not be negative."
                )


def _check_births_where_absent(system: System) -> None:
    """Such as u*v/h. They can be made a total only if they divide by the parents' own stage."""
    by_species = np.reshape(system.densities[: system.census.organisms], (len(system.species), -1))
    for flow in system.flows:
        own = system.compartments[flow.source or 0]
        if flow.is_birth and own.species is not None and flow.source is not None:
            endless = outlasts(flow.rate, by_species[own.species], system.constants)
            if endless and not divides_by(flow.rate, own.symbol, system.constants):
                raise InputError(
                    f"{system.species[own.species]!r} is born where it is absent, since its births "
                    "divide by its own density. That needs a single breeding stage, without sexes "
                    "or sterile males: there would be no mothers or mates to count."
                )


def _check_fixed_stages(system: System) -> None:
    """Refuse an edge that holds some stages of a species at a density, to no or unclear effect."""
    census, named = system.census, system.borders.by_stage
    for (side, index), group in named.items():
        whole = census.members(census.owners[index])
        if system.generations and not (index in whole and all((side, i) in named for i in whole)):
            reason = "a mainland has all the stages that count in a species, and no others"
        elif not system.generations and all(system._coefficients[i] == 0 for i in group):
            reason = "that stage does not move, so nobody could arrive"
        else:
            continue
        raise InputError(
            f"The {side} edge fixes the density of {system.names[index]!r}, but {reason}. Fix that "
            "of the whole species, or release the stage by an event."
        )


def _median(values: Array, weights: Array) -> float:
    if weights.min() == weights.max():
        return float(np.quantile(values, 0.5, method="lower"))
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]])


class _Layout:
    def __init__(self, model: Model, landscape: Landscape) -> None:
        self.model, self.landscape = model, landscape
        self.coefficients = {entry.symbol: entry for entry in model.equations.coefficients}
        self.densities = [each.symbol for each in model.equations.compartments]
        self.constants: dict[Expr, float] = {}
        self.places: dict[Expr, Array] = dict(landscape.coordinates)
        self.arrays: dict[int, Expr] = {}
        self.hoisted: dict[Expr, Expr] = {}
        self.maps: dict[Expr, Array] = {}

    def system(self) -> System:
        changing = []
        for symbol, entry in self.coefficients.items():
            formula = self._resolved(symbol, entry.name)
            if formula.has(T):
                changing.append((entry, self._hoisted(formula)))
            elif not isinstance(entry.value, float):
                values = self._on_cells(formula)[self.landscape.mask]
                entry.parameter.check(entry.name, values, " in part of the habitat")
        equations, compartments, flows = self.model.equations, [], []
        for index, own in enumerate(equations.compartments):
            laid_out = partial(self._laid_out, f"the formulas for {own.name!r}")
            flows += [
                replace(flow, rate=laid_out(flow.rate))
                for flow in equations.flows
                if index == (flow.target if flow.source is None else flow.source)
            ]
            own = replace(own, transport=self._transport(own)).mapped(laid_out)
            compartments.append(replace(own, establishment=self._establishment(own)))
        parts = (tuple(compartments), tuple(flows), self.constants, self.maps, tuple(changing))
        return System(self.model, self.landscape, *parts)

    def _establishment(self, own: Compartment) -> Expr:
        """With maps of its own, which the well-mixed limit averages apart from all others."""
        shared, self.hoisted = self.hoisted, {}
        formula = self._laid_out(f"the formulas for {own.name!r}", own.establishment)
        self.hoisted = shared
        return formula

    def _transport(self, own: Compartment) -> Transport:
        transport = own.transport
        if isinstance(transport, KernelDispersal):
            transport = replace(transport, kernel=kernels_of(self.model)[own.species or 0])
        if not self.landscape.dimensions:
            return replace(transport, coefficient=ZERO)
        if transport.coefficient is None:
            wanted = "mobility" if self.model.time == "continuous" else "dispersal (sigma)"
            raise InputError(
                f"In space, {own.name!r} needs a {wanted}. Give 0 if it does not move."
            )
        return transport

    def _laid_out(self, user: str, formula: Expr) -> Expr:
        formula = self._resolved(formula, user)
        if self.model.time == "generations":
            formula = with_exact_ties(formula, self.densities)
        return self._hoisted(formula)

    def _resolved(
        self,
        expression: Expr,
        user: str,
        owner: Coefficient | None = None,
        through: tuple[Expr, ...] = (),
    ) -> Expr:
        """The expression in densities, t, constants, coordinates and arrays alone."""
        final = {T, *self.places, *self.densities}
        meanings = {}
        for symbol in sorted(expression.free_symbols - final, key=str):
            entry = self.coefficients.get(symbol) or self._sibling(symbol, owner)
            if symbol in through:
                raise InputError(f"{user} is defined in terms of itself.")
            if entry is None:
                name = outside_name(symbol) or ""
                if name not in self.landscape.layers:
                    raise self.landscape.unknown_name(symbol, user, self._names(owner))
                value = self.landscape.layers[name]
            elif isinstance(entry.value, float):
                self.constants[entry.symbol] = entry.value
                meanings[symbol] = entry.symbol
                continue
            else:
                name, value = entry.name, entry.value
            meanings[symbol] = self._resolved(
                self._formula(name, value), name, entry, (*through, symbol)
            )
        powers = {e: exponential(e.exp.xreplace(meanings)) for e in expression.atoms(sympy.exp)}
        return expression.xreplace(meanings | powers)

    def _sibling(self, symbol: Expr, owner: Coefficient | None) -> Coefficient | None:
        """A parameter's formula may name another parameter of its term."""
        if owner is None:
            return None
        wanted = (owner.term, outside_name(symbol), owner.index)
        others = (entry for entry in self.coefficients.values() if entry is not owner)
        return next((e for e in others if (e.term, e.name, e.index) == wanted), None)

    def _names(self, owner: Coefficient | None) -> tuple[str, ...]:
        entries = self.coefficients.values()
        if owner is None:
            return (*self.model.species, *(entry.name for entry in entries))
        return tuple(e.name for e in entries if e.term == owner.term and e.name != owner.name)

    def _formula(self, name: str, value: Entry) -> Expr:
        if isinstance(value, str):
            return parse(value)
        if isinstance(value, float):
            return number(value)
        symbol = self.arrays.setdefault(id(value), sympy.Symbol(f"array[{len(self.arrays)}]"))
        self.places[symbol] = self.landscape.on_cells(name, value)
        return symbol

    def _on_cells(self, expression: Expr) -> Array:
        values = evaluate(expression, self.constants | self.places)
        return np.broadcast_to(values, self.landscape.plane)

    def _hoisted(self, expression: Expr) -> Expr:
        """Work out once, as a map, each part that depends on place alone."""

        def of_place(symbols: set[Expr]) -> bool:
            places = symbols & self.places.keys()
            return bool(places) and symbols - places <= self.constants.keys()

        return extract(expression, of_place, self._map)

    def _map(self, part: Expr) -> Expr:
        if part not in self.hoisted:
            values, mask = self._on_cells(part), self.landscape.mask
            self.hoisted[part] = symbol = sympy.Symbol(f"map[{len(self.maps)}]")
            # Barriers get a harmless value, since kernels compute there and multiply by zero.
            self.maps[symbol] = np.where(mask, values, values.flat[mask.argmax()])
        return self.hoisted[part]
