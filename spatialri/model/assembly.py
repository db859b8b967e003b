"""Assemble a model's terms into compartments and flows.

First the terms' `life_cycle` methods give each species its stages. Then every other slot is filled
in: a term sees each species as the stage that it names, by default the breeding one, and acts on
that stage. A model without a life cycle is the case of one stage. Last, `hybrids` and `traits`
extend the finished equations.
"""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from spatialri.errors import InputError, about, quote
from spatialri.model.census import Census
from spatialri.model.equations import Coefficient, Compartment, Equations, Flow
from spatialri.model.hybrids import replaced_by_hybrids, with_hybrids
from spatialri.model.life_cycle import ADULT, ANY_BIRTHS, MAX_STAGE_COMPARTMENTS, LifeCycle
from spatialri.model.parameters import Parameter
from spatialri.model.symbols import (
    COORDINATES,
    ONE,
    ZERO,
    Expr,
    density_symbol,
    from_sympy,
    outside_name,
    stage_of,
    stage_symbol,
)
from spatialri.model.term import Field, Focal, Term, has_life_cycle, named_stage
from spatialri.model.terms.formulas import Formulas
from spatialri.model.terms.genetics import Hybridisation, Trait
from spatialri.model.traits import with_traits
from spatialri.model.transport import Transport

_SLOTS = (
    *("birth", "birth_factor", "death", "death_factor", "crowding_factor"),
    *("mobility", "dispersal", "field"),
)


def assemble(
    terms: Sequence[Term], species: Sequence[str], time: str, transport: type[Transport]
) -> Equations:
    return _Assembly(terms, species, time, transport).equations()


class _Assembly:
    def __init__(
        self, terms: Sequence[Term], species: Sequence[str], time: str, transport: type[Transport]
    ) -> None:
        self.terms, self.species, self.transport = terms, species, transport
        self.generations = time == "generations"
        self.compartments: list[Compartment] = []
        self.flows: list[Flow] = []
        self.coefficients: list[Coefficient] = []
        self.has_crowding = False
        self.replaced = replaced_by_hybrids(terms, species)
        self.crossing = next((term for term in terms if isinstance(term, Hybridisation)), None)
        self.active = {term.name for term in self.replaced}
        self.focals: dict[str, list[Focal]] = {}
        next_density = len(species)
        for term in terms:
            if time not in term.times:
                raise InputError(
                    f"The term {term.kind} cannot be used with time = {time!r}: {term.why_not}."
                )
            count = term.field_count(len(species))
            fields = [density_symbol(next_density + i) for i in range(count)]
            next_density += count
            parameters = {name: self._parameter(term, name) for name in term.parameters}
            first = Focal(0, len(species), parameters, fields, self._crowding)
            self.focals[term.name] = first.species
        self.densities = [density_symbol(index) for index in range(next_density)]
        self.symbols = {*COORDINATES.values(), *self.densities, ANY_BIRTHS}
        self.symbols |= {entry.symbol for entry in self.coefficients}
        self.cycles = [self._life_cycle(index) for index in range(len(species))]
        self.census = self._census()
        self.stages = {term.name: self._stages_of(term) for term in terms}
        """Those that each term counts and acts on."""

    def equations(self) -> Equations:
        for index in range(len(self.species)):
            self._add_species(index)
        if not self.has_crowding:
            self._refuse(
                "crowding_factor",
                "acts on crowding by conspecifics, and no term of this model has any. Add "
                "logistic_crowding, lotka_volterra or beverton_holt",
            )
        self._add_fields()
        for term in self.terms:
            self._check_term(term)
        fields = tuple(each.name for each in self.compartments[self.census.organisms :])
        flows = tuple(flow for flow in self.flows if flow.rate != 0)
        census = replace(self.census, fields=fields, unentered=_unentered(self.census, flows))
        equations = Equations(tuple(self.compartments), flows, tuple(self.coefficients), census)
        if self.crossing:
            both = self.focals[self.crossing.name]
            assortment = [focal.assortment for focal in both]
            equations = with_hybrids(equations, self.cycles, assortment, both[0].hybrid_fitness)
        return with_traits(equations, self.terms)

    def _parameter(self, term: Term, name: str) -> tuple[Parameter, Any]:
        parameter, shape = term.parameters[name], term.shape(name, len(self.species))
        table = np.empty(shape, dtype=object)
        for index, value in parameter.entries(name, term.values[name], shape).items():
            self.coefficients.append(Coefficient(term.name, name, index, parameter, value))
            table[index] = self.coefficients[-1].symbol
        return parameter, table.tolist()

    def _check_term(self, term: Term) -> None:
        if term.name not in self.active and named_stage(term) is not None:
            raise InputError(f"The term {term.name} takes no stage: it has no rate for one.")
        needs_no_slot = has_life_cycle(term) or isinstance(term, Formulas | Hybridisation | Trait)
        if not (term.name in self.active or needs_no_slot):
            raise InputError(
                f"The term {term.name} does nothing. Give it a method that returns a formula, "
                f"called one of: {', '.join(_SLOTS)}. Or give it a life_cycle."
            )
        _refuse_misspelt_slots(type(term))

    # The stages.

    def _life_cycle(self, index: int) -> LifeCycle:
        cycle = LifeCycle(index, self.generations)
        # Most terms put a stage before the others, so the last one listed goes first.
        for term in sorted(filter(has_life_cycle, self.terms[::-1]), key=lambda term: term._turn):
            with about("the stages" if isinstance(term, Formulas) else f"the term {term.name}"):
                self._ask(term, "life_cycle", self.focals[term.name][index], cycle)
            cycle.check_names()
        cycle.check_entered()
        return cycle

    def _census(self) -> Census:
        first, species = self.cycles[0], tuple(self.species)
        if not any(map(has_life_cycle, self.terms)):
            return Census(species)
        if any([*cycle.stages] != [*first.stages] for cycle in self.cycles):
            raise InputError("A life_cycle must give every species the same stages.")
        if (count := len(species) * len(first.stages)) > MAX_STAGE_COMPARTMENTS:
            raise InputError(
                f"{len(species)} species of {len(first.stages)} stages make {count} compartments, "
                f"and the limit is {MAX_STAGE_COMPARTMENTS}."
            )
        uncounted = tuple(name for name, stage in first.stages.items() if not stage.counted)
        breeding = tuple(n for n in first.stages if any(n in c.breeding for c in self.cycles))
        return Census(species, (), tuple(first.stages), breeding, uncounted, first.groups)

    def _stages_of(self, term: Term) -> tuple[str, ...]:
        if (given := named_stage(term)) is None:
            return self.census.breeding or self.census.counted or (ADULT,)
        with about(f"the term {term.name}"):
            return self.census.stages_named(given)

    def _sum(self, index: int, stages: Sequence[str]) -> Expr:
        return sympy.Add(*(stage_symbol(index, name) for name in stages))

    def _seen_by(self, term: Term | None, formula: Expr) -> Expr:
        """With stages in place of species. A life cycle's own rates, of no term, see them all."""
        census, seen = self.census, {}
        for symbol in formula.free_symbols:
            if named := stage_of(symbol):
                seen[symbol] = self._sum(named[0], census.stages_named(named[1]))
        stages = census.counted if term is None else self.stages[term.name]
        mating = term is not None and term.counts_males is True and {*stages} <= {*census.breeding}
        for index, cycle in enumerate(self.cycles if census.stages else ()):
            seen[self.densities[index]] = cycle.mates if mating else self._sum(index, stages)
        return formula.xreplace(seen) if seen else formula

    # The slots.

    def _slot(self, slot: str, index: int) -> dict[str, Expr]:
        formulas = {}
        for term in self.terms:
            value = self._ask(term, slot, self.focals[term.name][index])
            if value is not None and term not in self.replaced:
                self.active.add(term.name)
                formulas[term.name] = self._formula(value, f"{slot} of the term {term.name}", term)
        return formulas

    def _on(self, stage: str, formulas: dict[str, Expr]) -> list[Expr]:
        """Those of the terms that act on a stage."""
        return [formula for name, formula in formulas.items() if stage in self.stages[name]]

    def _ask(self, term: Term, slot: str, *arguments: Any) -> Any:
        try:
            return getattr(term, slot)(*arguments)
        except TypeError as error:
            raise InputError(
                f"The {slot} of the term {term.name} failed: {error}\nDensities and parameters "
                "are symbols: use sympy.exp and the like, not math or NumPy, and sympy.Piecewise "
                "or sympy.Max, not `if` or max(). Read a parameter from `focal`, not `self`."
            ) from error

    def _formula(self, value: object, what: str, term: Term | None = None) -> Expr:
        try:
            expression = sympy.sympify(value, strict=True)  # Strict: text is never parsed.
        except sympy.SympifyError:
            expression = None
        if not isinstance(expression, sympy.Expr | sympy.logic.boolalg.Boolean):
            raise InputError(f"The {what} must be one SymPy expression, not {quote(value)}.")
        for symbol in expression.free_symbols - self.symbols:
            if outside_name(symbol) is None and stage_of(symbol) is None:
                raise InputError(f"The {what} has the symbol {symbol}. Declare it as a Parameter.")
        with about(f"the {what}"):
            return self._seen_by(term, from_sympy(expression))

    def _crowding(self, index: int) -> Expr:
        self.has_crowding = True
        return sympy.Mul(*self._slot("crowding_factor", index).values())

    def _refuse(self, slot: str, reason: str, index: int = 0) -> None:
        for name in self._slot(slot, index):
            raise InputError(f"The term {name} {reason}.")

    # The flows.

    def _add_species(self, index: int) -> None:
        stages, first = self.cycles[index].stages, len(self.compartments)
        places = {name: first + number for number, name in enumerate(stages)}
        offspring, exits = self._offspring(index), self._exits(index)
        movements = self._dispersals(index) if self.generations else self._mobilities(index)
        for name, own in places.items():
            self.flows += [
                Flow(own, places[to], rate, True) for to, rate in offspring[name].items()
            ]
            self.flows += [Flow(own, places.get(to), rate) for to, rate in exits[name].items()]
            symbol = stage_symbol(index, name) if self.census.stages else self.densities[index]
            parts = (self.census.names[own], symbol, self.transport(movements[name]))
            self.compartments.append(Compartment(*parts, establishment=self._share(index, name)))

    def _share(self, index: int, name: str) -> Expr:
        """A stage's establishment."""
        what = f"share of the offspring that enters {name!r}"
        share = self._formula(self.cycles[index].stages[name].establishment, what)
        if self.generations and (
            share.has(*self.densities) or any(map(stage_of, share.free_symbols))
        ):
            raise InputError(f"In generations, the {what} cannot depend on density.")
        return share

    def _offspring(self, index: int) -> dict[str, dict[str, Expr]]:
        """Per head of each stage, by the stage that they are sent to."""
        stages = self.cycles[index].stages
        births, factors = (self._slot(slot, index) for slot in ("birth", "birth_factor"))
        parents = {name for name, stage in stages.items() if stage.offspring}
        # With hybrids, sterile males are among the suitors of every genotype instead.
        fertile = ONE if self.crossing else self.cycles[index].fertile_share
        if not parents:
            self._refuse("birth", "gives births, and no stage has offspring", index)
        offspring: dict[str, dict[str, Expr]] = {name: {} for name in stages}
        barren = True
        for name in parents:
            # A term that counts a stage without offspring acts on those of all parents.
            parts = [
                formula
                for term, formula in (*births.items(), *factors.items())
                if name in self.stages[term] or parents.isdisjoint(self.stages[term])
            ]
            for target, rate in stages[name].offspring.items():
                own = self._formula(rate, f"offspring of the stage {name!r}")
                own = own.xreplace({ANY_BIRTHS: ONE if births else ZERO})
                offspring[name][target], barren = (
                    sympy.Mul(own, fertile, *parts),
                    barren and own == 0,
                )
        if barren and self.crossing:
            raise InputError(
                f"hybridisation shares births among genotypes, and {self.species[index]!r} has "
                "none. Give births and deaths apart."
            )
        if barren:
            self._refuse("birth_factor", "scales births, and no term gives any. Add birth", index)
        return offspring

    def _exits(self, index: int) -> dict[str, dict[Any, Expr]]:
        """Per head of each stage, by the stage that it becomes; None is death."""
        deaths, factors = (self._slot(slot, index) for slot in ("death", "death_factor"))
        exits: dict[str, dict[Any, Expr]] = {}
        mortal = set()
        for name, stage in self.cycles[index].stages.items():
            what = f"of the stage {name!r}"
            exits[name] = {k: self._formula(v, f"becomes {what}") for k, v in stage.becomes.items()}
            parts = self._on(name, deaths)
            parts += [] if stage.death is None else [self._formula(stage.death, f"death {what}")]
            if not parts and self.generations:
                parts = [1 - sympy.Add(*exits[name].values())]
            mortal |= {name} if parts else set()
            death = sympy.Add(*parts)
            exits[name][None] = sympy.Mul(death, *self._on(name, factors), stage.death_factor)
        for term in factors:
            if mortal.isdisjoint(self.stages[term]):
                raise InputError(
                    f"The term {term} scales deaths, and no term gives any. Add death."
                )
        return exits

    def _mobilities(self, index: int) -> dict[str, Expr | None]:
        self._refuse("dispersal", "disperses offspring, which needs generations", index)
        given, stages = self._slot("mobility", index), self.cycles[index].stages
        mobilities: dict[str, Expr | None] = {}
        for name, stage in stages.items():
            parts = self._on(name, given)
            if stage.moves_as and not parts:
                mobilities[name] = mobilities[stage.moves_as]
                continue
            if stage.mobility is not None:
                parts.append(self._formula(stage.mobility, f"mobility of the stage {name!r}"))
            mobilities[name] = sympy.Add(*parts) * stage.mobility_factor if parts else None
        # A term that names another stage leaves the breeders still, and not without a mobility.
        return {name: ZERO if m is None and given else m for name, m in mobilities.items()}

    def _dispersals(self, index: int) -> dict[str, Expr | None]:
        """A term that names a stage that offspring enter sets theirs, before any other term."""
        self._refuse("mobility", "gives a mobility, which needs continuous time", index)
        given, cycle = self._slot("dispersal", index), self.cycles[index]
        for name, stage in cycle.stages.items():
            if stage.mobility not in (None, 0):
                raise InputError(
                    f"In generations the stage {name!r} can have no mobility: offspring disperse "
                    "by sigma, and nobody else moves."
                )
        named = [term.name for term in self.terms if named_stage(term) is not None]
        special = [term for term in given if term in named and {*self.stages[term]} & {*cycle.born}]
        general = [term for term in given if term not in special]
        for term in {*general} & {*named}:
            if not any(cycle.stages[name].offspring for name in self.stages[term]):
                raise InputError(
                    f"The term {term} names a stage that neither is born nor has offspring, but "
                    "in generations only offspring move."
                )
        sigmas: dict[str, Expr | None] = dict.fromkeys(cycle.stages, ZERO)
        for name in cycle.born:
            terms = [term for term in special if name in self.stages[term]] or general
            if len(terms) > 1:
                raise InputError(f"Only one term can set dispersal, not {' and '.join(terms)}.")
            sigmas[name] = given[terms[0]] if terms else None
        return sigmas

    def _add_fields(self) -> None:
        numbers: dict[str | None, int] = {}
        for term in self.terms:
            focal = self.focals[term.name][0]
            for index, symbol in enumerate(focal.fields):
                if self.generations:
                    raise InputError(f"The fields of the term {term.name} need continuous time.")
                field = self._ask(term, "field", focal, index)
                if not isinstance(field, Field):
                    raise InputError(f"{type(term).__name__}.field() must return a Field.")
                self.active.add(term.name)
                numbers[term.field_kind] = number = numbers.get(term.field_kind, 0) + 1
                growth, mobility, supply, start = (
                    self._formula(slot, f"field of the term {term.name}", term)
                    for slot in (field.growth, field.mobility, field.supply, field.start)
                )
                own, name = len(self.compartments), f"{term.field_kind}_{number}"
                self.flows += [Flow(own, own, growth, is_birth=True), Flow(None, own, supply)]
                transport = self.transport(mobility)
                self.compartments.append(Compartment(name, symbol, transport, start))


def _unentered(census: Census, flows: Sequence[Flow]) -> tuple[int, ...]:
    """Where a species' rates into a stage are typed as 0, whatever the parameters."""
    unentered: list[int] = []
    for members in map(census.members, range(len(census.species) * bool(census.stages))):
        entered = set(members)
        for _ in members:
            live = (
                f for f in flows if f.source in entered and (f.is_birth or f.source != f.target)
            )
            entered &= {flow.target for flow in live}
        # A species that nothing renews is all that it starts with.
        unentered += sorted({*members} - entered) if entered else []
    return tuple(unentered)


def _refuse_misspelt_slots(kind: type[Term]) -> None:
    """Beside a slot that works, one that is misspelt would be left out without a sign."""
    unused = [slot for slot in _SLOTS if getattr(kind, slot) is getattr(Term, slot)]
    for name in dir(kind):
        if name.startswith("_") or hasattr(Term, name) or not callable(getattr(kind, name)):
            continue
        if meant := difflib.get_close_matches(name.lower(), unused, n=1, cutoff=0.85):
            raise InputError(
                f"{kind.__name__}.{name} is not a slot. Did you mean {meant[0]}? If it only serves "
                f"another method, call it _{name}."
            )
