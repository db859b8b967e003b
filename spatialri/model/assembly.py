"""Assemble a model's terms into compartments and flows."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from spatialri.errors import InputError, quote
from spatialri.model.equations import Coefficient, Compartment, Equations, Flow
from spatialri.model.parameters import Parameter
from spatialri.model.symbols import (
    COORDINATES,
    ONE,
    ZERO,
    Expr,
    density_symbol,
    from_sympy,
    outside_name,
)
from spatialri.model.term import Field, Focal, Term
from spatialri.model.terms.formulas import Formulas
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
        self.terms, self.species, self.time, self.transport = terms, species, time, transport
        self.compartments: list[Compartment] = []
        self.flows: list[Flow] = []
        self.coefficients: list[Coefficient] = []
        self.has_crowding = False
        self.active: set[str] = set()
        self.focals: dict[str, list[Focal]] = {}
        next_compartment = len(species)
        for term in terms:
            if time not in term.times:
                raise InputError(
                    f"The term {term.kind} cannot be used with time = {time!r}: {term.why_not}."
                )
            count = term.field_count(len(species))
            fields = [density_symbol(next_compartment + i) for i in range(count)]
            next_compartment += count
            parameters = {name: self._parameter(term, name) for name in term.parameters}
            first = Focal(0, len(species), parameters, fields, self._crowding)
            self.focals[term.name] = first.species
        self.symbols = {
            *COORDINATES.values(),
            *map(density_symbol, range(next_compartment)),
            *(entry.symbol for entry in self.coefficients),
        }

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
            if term.name not in self.active and not isinstance(term, Formulas):
                raise InputError(
                    f"The term {term.name} does nothing. Give it a method that returns a formula, "
                    f"called one of: {', '.join(_SLOTS)}."
                )
            _refuse_misspelt_slots(type(term))
        flows = tuple(flow for flow in self.flows if flow.rate != 0)
        return Equations(tuple(self.compartments), flows, tuple(self.coefficients))

    def _parameter(self, term: Term, name: str) -> tuple[Parameter, Any]:
        parameter, shape = term.parameters[name], term.shape(name, len(self.species))
        table = np.empty(shape, dtype=object)
        for index, value in parameter.entries(name, term.values[name], shape).items():
            self.coefficients.append(Coefficient(term.name, name, index, parameter, value))
            table[index] = self.coefficients[-1].symbol
        return parameter, table.tolist()

    def _slot(self, slot: str, index: int) -> dict[str, Expr]:
        formulas = {}
        for term in self.terms:
            value = self._ask(term, slot, self.focals[term.name][index])
            if value is not None:
                formulas[term.name] = self._expression(value, f"{slot} of the term {term.name}")
        return formulas

    def _ask(self, term: Term, slot: str, *arguments: Any) -> Any:
        try:
            value = getattr(term, slot)(*arguments)
        except TypeError as error:
            raise InputError(
                f"The {slot} of the term {term.name} failed: {error}\nDensities and parameters "
                "are symbols: use sympy.exp and the like, not math or NumPy, and sympy.Piecewise "
                "or sympy.Max, not `if` or max(). Read a parameter from `focal`, not `self`."
            ) from error
        if value is not None:
            self.active.add(term.name)
        return value

    def _expression(self, value: object, what: str) -> Expr:
        try:
            expression = sympy.sympify(value, strict=True)  # Strict: text is never parsed.
        except sympy.SympifyError:
            expression = None
        if not isinstance(expression, sympy.Expr | sympy.logic.boolalg.Boolean):
            raise InputError(f"The {what} must be one SymPy expression, not {quote(value)}.")
        for symbol in expression.free_symbols - self.symbols:
            if outside_name(symbol) is None:
                raise InputError(f"The {what} has the symbol {symbol}. Declare it as a Parameter.")
        return from_sympy(expression)

    def _crowding(self, index: int) -> Expr:
        self.has_crowding = True
        return sympy.Mul(*self._slot("crowding_factor", index).values())

    def _refuse(self, slot: str, reason: str, index: int = 0) -> None:
        for name in self._slot(slot, index):
            raise InputError(f"The term {name} {reason}.")

    def _add_species(self, index: int) -> None:
        births, deaths = (list(self._slot(slot, index).values()) for slot in ("birth", "death"))
        if not births:
            self._refuse("birth_factor", "scales births, and no term gives any. Add birth", index)
        if not deaths and self.time == "generations":
            deaths = [ONE]
        if not deaths:
            self._refuse("death_factor", "scales deaths, and no term gives any. Add death", index)
        birth = sympy.Mul(*births, *self._slot("birth_factor", index).values()) if births else ZERO
        death = sympy.Mul(sympy.Add(*deaths), *self._slot("death_factor", index).values())
        self.flows += [Flow(index, index, birth, is_birth=True), Flow(index, None, death)]
        name, transport = self.species[index], self.transport(self._movement(index))
        self.compartments.append(Compartment(name, density_symbol(index), index, transport))

    def _movement(self, index: int) -> Expr | None:
        if self.time == "continuous":
            self._refuse("dispersal", "disperses offspring, which needs generations", index)
            parts = self._slot("mobility", index)
        else:
            self._refuse("mobility", "gives a mobility, which needs continuous time", index)
            parts = self._slot("dispersal", index)
            if len(parts) > 1:
                raise InputError(f"Only one term can set dispersal, not {' and '.join(parts)}.")
        return sympy.Add(*parts.values()) if parts else None

    def _add_fields(self) -> None:
        numbers: dict[str | None, int] = {}
        for term in self.terms:
            focal = self.focals[term.name][0]
            for index, symbol in enumerate(focal.fields):
                if self.time == "generations":
                    raise InputError(f"The fields of the term {term.name} need continuous time.")
                field = self._ask(term, "field", focal, index)
                if not isinstance(field, Field):
                    raise InputError(f"{type(term).__name__}.field() must return a Field.")
                numbers[term.field_kind] = number = numbers.get(term.field_kind, 0) + 1
                growth, mobility, supply, start = (
                    self._expression(slot, f"field of the term {term.name}")
                    for slot in (field.growth, field.mobility, field.supply, field.start)
                )
                own, name = len(self.compartments), f"{term.field_kind}_{number}"
                self.flows += [Flow(own, own, growth, is_birth=True), Flow(None, own, supply)]
                transport = self.transport(mobility)
                self.compartments.append(Compartment(name, symbol, None, transport, start))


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
