"""Lay a model out on a landscape: resolve its formulas' names, and refuse what makes no sense."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import sympy

from spatialri.errors import InputError
from spatialri.model.equations import (
    Brood,
    Coefficient,
    Compartment,
)
from spatialri.model.exact_ties import with_exact_ties
from spatialri.model.formula import number, parse
from spatialri.model.model import Model
from spatialri.model.numeric import evaluate
from spatialri.model.parameters import Entry
from spatialri.model.symbols import (
    ZERO,
    Expr,
    PerHead,
    T,
    exponential,
    extract,
    outside_name,
)
from spatialri.model.terms.formulas import Formulas
from spatialri.model.total_births import divides_by, outlasts
from spatialri.model.traits import deviation, spellings
from spatialri.model.transport import KernelDispersal, Transport
from spatialri.numerics import Array
from spatialri.space.kernels import kernels_by_compartment
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

_ROUNDING = 1e-12


def lay_out(
    model: Model, landscape: Landscape, origins: Mapping[Expr, float] | None = None
) -> System:
    """`origins` are the traits', if they are not to be the middles of their `start`."""
    system = _Layout(model, landscape, origins or {}).system()
    if model.census.is_structured:
        _check_life_cycle(system)
        _check_births_where_absent(system)
        _check_fixed_stages(system)
    if model.traits:
        _check_selection(system)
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
    census, constants = system.census, system.constants
    genotypes = census.by_genotype(np.array(system.densities))
    for name, ancestry in zip(census.species, census.ancestry, strict=True):
        own = genotypes[ancestry > 0].ravel()
        births = (f for f in system.flows if f.is_birth and system.densities[f.source or 0] in own)
        for flow in births:
            parents = system.densities[flow.source or 0]
            if outlasts(flow.rate, own, constants) and not divides_by(
                flow.rate, parents, constants
            ):
                raise InputError(
                    f"{name!r} is born where it is absent, since its births divide by its own "
                    "density. That needs a single breeding stage, without sexes, sterile males or "
                    "hybrids: there would be no mothers or mates to count."
                )


def _check_selection(system: System) -> None:
    """Refuse a trait without a use, and one where growth per head does not tell its selection."""
    model = system.model
    typed = [term.typed for term in model.terms if isinstance(term, Formulas)]
    used = model.traits_in([typed, [term.values for term in model.terms]])
    for name in (trait for trait in model.traits if trait not in used):
        raise InputError(
            f"Nothing uses the trait {name}. Name it in a parameter's formula, as in "
            f'b = "exp(-({name}_1 - {name}_2)^2)", or leave it out.'
        )
    for index in system.born_where_absent:
        raise InputError(
            f"{system.names[index]!r} is born where it is absent, and the trait "
            f"{model.traits[0]} cannot be inherited without parents. Introduce them by an event, "
            "or over an edge of fixed density."
        )
    for index, heredity in system.carriers.items():
        own, mean = (
            system.compartments[index],
            deviation(system.compartments[index], system.compartments),
        )
        if (
            sympy.S(own.transport.coefficient).has(mean)
            and system.constants.get(heredity.variance) != 0
        ):
            raise InputError(
                f"The trait {own.name} sets that species' own movement, and has a variance. The "
                "mobile would then be sorted in space, which is selection that growth per head "
                "does not show, so this approximation does not say how it acts."
            )


def _check_fixed_stages(system: System) -> None:
    """Refuse an edge that holds some stages of a species at a density, to no or unclear effect."""
    census, named = system.census, system.borders.by_stage
    for (side, index), group in named.items():
        whole = census.of_genotype(census.owners[index])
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


class _Layout:
    def __init__(self, model: Model, landscape: Landscape, origins: Mapping[Expr, float]) -> None:
        self.model, self.landscape = model, landscape
        self.coefficients = {entry.symbol: entry for entry in model.equations.coefficients}
        self.densities = [each.symbol for each in model.equations.compartments]
        self.constants = dict(origins)
        self.places: dict[Expr, Array] = dict(landscape.coordinates)
        self.arrays: dict[int, Expr] = {}
        self.hoisted: dict[Expr, Expr] = {}
        self.maps: dict[Expr, Array] = {}
        self.kernels = kernels_by_compartment(model) if model.time == "generations" else []
        self.means = self._mean_traits()
        self.evolving: dict[tuple[Expr, Expr], None] = {}
        """The symbol and the formula of each parameter that has been met, and follows a trait."""

    def system(self) -> System:
        changing, equations = [], self.model.equations
        self._find_origins()
        for symbol, entry in self.coefficients.items():
            formula = self._resolved(symbol, entry.name, species=0)
            if formula.has(PerHead):
                continue
            if formula.has(T):
                changing.append((entry, self._hoisted(formula)))
            elif not isinstance(entry.value, float):
                values = self._on_cells(formula)[self.landscape.mask]
                entry.parameter.check(entry.name, values, " in part of the habitat")
        self.evolving.clear()  # Only those that the flows use must keep to their range.
        census, compartments, flows = equations.census, [], []
        for index, own in enumerate(equations.compartments):
            is_field = census.organisms <= index < census.first_carrier
            species = None if is_field else census.owners[index]
            laid_out = partial(self._laid_out, f"the formulas for {own.name!r}", species=species)
            flows += [
                replace(flow, rate=laid_out(flow.rate))
                for flow in equations.flows
                if index == (flow.target if flow.source is None else flow.source)
            ]
            own = replace(own, transport=self._transport(own, index)).mapped(laid_out)
            if own.heredity:
                own = replace(
                    own, heredity=own.heredity._replace(variance=laid_out(own.heredity.variance))
                )
            compartments.append(replace(own, establishment=self._establishment(own)))
        parts = (tuple(compartments), tuple(flows), self.constants, self.maps, tuple(changing))
        entries = ((self.coefficients[symbol], formula) for symbol, formula in self.evolving)
        evolving = [(e, self._hoisted(formula)) for e, formula in entries if e.parameter.has_range]
        broods = (
            Brood(*(self._laid_out("the broods", f) for f in own)) for own in equations.broods
        )
        return System(
            self.model, self.landscape, *parts, evolving=tuple(evolving), broods=tuple(broods)
        )

    def _mean_traits(self) -> dict[str, list[Expr]]:
        """By each name for a trait, the mean that it stands for in each species' formulas."""
        compartments, count = self.model.equations.compartments, len(self.model.species)
        means: dict[str, list[Expr]] = {}
        for trait in self.model.traits:
            carriers = (compartments[index] for index in self.model.census.carriers(trait))
            own = [c.heredity.origin + deviation(c, compartments) for c in carriers if c.heredity]
            numbered = ([mean] * count for mean in own)
            means |= dict(zip(spellings(trait, count), [*numbered, own], strict=True))
        for name in means.keys() & self.landscape.layers.keys():
            raise InputError(f"{name!r} names both a trait and a layer. Rename one.")
        return means

    def _find_origins(self) -> None:
        """Each is the middle of its trait's range at the start."""
        for own in self.model.equations.compartments:
            if own.heredity is None:
                continue
            user = f"the trait {own.name}"
            start, variance = (self._resolved(f, user) for f in (own.start, own.heredity.variance))
            if start.has(T, PerHead) or variance.has(PerHead):
                raise InputError(
                    f"The start of {user} cannot depend on t or on a trait, and its variance not "
                    "on a trait: that is taken to be constant."
                )
            values = self._on_cells(start)[self.landscape.mask]
            self.constants.setdefault(own.heredity.origin, float(values.min() + values.max()) / 2)

    def _establishment(self, own: Compartment) -> Expr:
        """With maps of its own, which the well-mixed limit averages apart from all others."""
        shared, self.hoisted = self.hoisted, {}
        formula = self._laid_out(f"the formulas for {own.name!r}", own.establishment)
        self.hoisted = shared
        return formula

    def _transport(self, own: Compartment, index: int) -> Transport:
        transport = own.transport
        if isinstance(transport, KernelDispersal):
            transport = replace(transport, kernel=self.kernels[index])
        if not self.landscape.dimensions:
            return replace(transport, coefficient=ZERO)
        if transport.coefficient is None:
            wanted = "mobility" if self.model.time == "continuous" else "dispersal (sigma)"
            raise InputError(
                f"In space, {own.name!r} needs a {wanted}. Give 0 if it does not move."
            )
        return transport

    def _laid_out(self, user: str, formula: Expr, species: int | None = None) -> Expr:
        formula = self._resolved(formula, user, species=species)
        if self.model.time == "generations":
            formula = with_exact_ties(formula, self.densities)
        return self._hoisted(formula)

    def _resolved(
        self,
        expression: Expr,
        user: str,
        owner: Coefficient | None = None,
        through: tuple[Expr, ...] = (),
        species: int | None = None,
    ) -> Expr:
        """The expression in the state, t, constants, coordinates and arrays alone.

        A trait without a number is that of the parameter's own species, or else of `species`.
        """
        if owner and "species" in owner.parameter.axes:
            species = owner.index[owner.parameter.axes.index("species")]
        final = {T, *self.places, *self.densities}
        meanings = {}
        for symbol in sorted(expression.free_symbols - final, key=str):
            entry = self.coefficients.get(symbol) or self._sibling(symbol, owner)
            if symbol in through:
                raise InputError(f"{user} is defined in terms of itself.")
            if entry is None:
                name = outside_name(symbol) or ""
                if name in self.means:
                    meanings[symbol] = self._trait(name, species, user)
                    continue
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
                self._formula(name, value), name, entry, (*through, symbol), species
            )
            if entry and self.means and meanings[symbol].has(PerHead):
                self.evolving[entry.symbol, meanings[symbol]] = None
        powers = {e: exponential(e.exp.xreplace(meanings)) for e in expression.atoms(sympy.exp)}
        return expression.xreplace(meanings | powers)

    def _trait(self, name: str, species: int | None, user: str) -> Expr:
        if species is None and name in self.model.traits:
            raise InputError(
                f"In {user}, {name} belongs to no species. Say whose trait it is, as in {name}_1."
            )
        return self.means[name][species or 0]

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
            return (*self.model.species, *(entry.name for entry in entries), *self.means)
        siblings = (e.name for e in entries if e.term == owner.term and e.name != owner.name)
        return (*siblings, *self.means)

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
