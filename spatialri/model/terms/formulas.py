"""The term behind a model that is typed in whole."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from spatialri.errors import InputError, quote
from spatialri.model.formula import names_in, number, parse
from spatialri.model.parameters import Parameter, as_entry, is_list
from spatialri.model.symbols import COORDINATES, Expr
from spatialri.model.term import Focal, Term
from spatialri.model.terms.movement import Dispersal, Mobility


class Formulas(Term):
    """A formula per species for each slot. A parameter given per species takes the focal value."""

    def __init__(
        self, species: Sequence[str], slots: Mapping[str, Any], parameters: Mapping[str, Any]
    ) -> None:
        for name in (*species, *parameters):
            if name in (*COORDINATES, "pi"):
                raise InputError(f"{name!r} has its own meaning in formulas. Choose another name.")
            if name in species and name in parameters:
                raise InputError(f"{name!r} is the name of both a species and a parameter.")
        self.species = tuple(species)
        self.slots = {
            slot: _per_species(slot, formulas, len(species))
            for slot, formulas in slots.items()
            if formulas is not None
        }
        self.parameters = {name: Parameter(v, low=-math.inf) for name, v in parameters.items()}
        super().__init__()

    @classmethod
    def with_movement(
        cls,
        species: Sequence[str],
        slots: Mapping[str, Any],
        parameters: Mapping[str, Any],
        generations: bool,
    ) -> list[Term]:
        """The term, and a movement term for the parameter `sigma`, or for a spare `m`."""
        if generations and slots["mobility"] is not None:
            raise InputError("In generations there is no mobility: set the parameter sigma.")
        name, movement = ("sigma", Dispersal) if generations else ("m", Mobility)
        if name not in parameters or slots["mobility"] is not None:
            return [cls(species, slots, parameters)]
        rest = cls(species, slots, {key: v for key, v in parameters.items() if key != name})
        if not rest.uses(name):
            return [rest, movement(**{name: parameters[name]})]
        # An `m` in a birth or death rate may well be a mortality, so it moves nobody.
        return [cls(species, {**slots, "dispersal": name} if generations else slots, parameters)]

    def uses(self, name: str) -> bool:
        return name in names_used([self.slots, self.values])

    def _formula(self, slot: str, focal: Focal) -> Expr:
        if slot not in self.slots:
            return None
        if len(focal.species) != len(self.species):
            raise InputError(f"These formulas are written for {len(self.species)} species.")
        formula = self.slots[slot][focal]
        if not isinstance(formula, str):
            return number(formula)
        names = {name: each.n for name, each in zip(self.species, focal.species, strict=True)}
        return parse(formula, names | {name: focal.parameter(name) for name in self.parameters})

    def birth(self, focal: Focal) -> Expr:
        return self._formula("birth", focal)

    def death(self, focal: Focal) -> Expr:
        return self._formula("death", focal)

    def mobility(self, focal: Focal) -> Expr:
        return self._formula("mobility", focal)

    def dispersal(self, focal: Focal) -> Expr:
        return self._formula("dispersal", focal)


def names_used(formulas: Any) -> set[str]:
    """The names in every formula within nested lists and tables."""
    if isinstance(formulas, Mapping):
        formulas = list(formulas.values())
    if is_list(formulas):
        return set().union(*map(names_used, formulas))
    return names_in(formulas) if isinstance(formulas, str) else set()


def _per_species(slot: str, formulas: Any, count: int) -> list[float | str]:
    given = list(formulas) if is_list(formulas) else [formulas] * count
    if len(given) != count:
        raise InputError(
            f"{slot} = {quote(formulas)} has {len(given)} entries, but there are {count} species."
        )
    checked: list[float | str] = []
    for formula in given:
        entry = as_entry(slot, formula)
        if not isinstance(entry, float | str):
            raise InputError(f"{slot} must be a number or a formula. Give a map as a parameter.")
        if isinstance(entry, float):
            Parameter(0, low=0 if slot == "mobility" else -math.inf).check(slot, entry)
        checked.append(entry)
    return checked
