"""The term behind a model that is typed in whole."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spatialri.errors import InputError, about, choose, quote
from spatialri.model.formula import names_in, number, parse
from spatialri.model.life_cycle import LifeCycle
from spatialri.model.parameters import Parameter, as_entry, is_list
from spatialri.model.symbols import COORDINATES, Expr
from spatialri.model.term import Focal, Term
from spatialri.model.terms.movement import Dispersal, Mobility

_MALES = ("male", "males")
_STAGE_KEYS = ("death", "becomes", "offspring", "mobility")


class Formulas(Term):
    """A formula per species for each slot. A parameter given per species takes the focal value.

    The slot "stages" holds a table of such formulas for each stage.
    """

    _turn = -1

    def __init__(
        self, species: Sequence[str], slots: Mapping[str, Any], parameters: Mapping[str, Any]
    ) -> None:
        for name in (*species, *parameters):
            if name in (*COORDINATES, "pi"):
                raise InputError(f"{name!r} has its own meaning in formulas. Choose another name.")
            if name in species and name in parameters:
                raise InputError(f"{name!r} is the name of both a species and a parameter.")
        self.species, self.typed = tuple(species), dict(slots)
        self.slots: dict[str, Any] = {
            slot: _per_species(slot, formulas, len(species))
            for slot, formulas in slots.items()
            if formulas is not None and slot != "stages"
        }
        self._has_stages = slots.get("stages") is not None
        if self._has_stages:
            parameters = dict(parameters)
            self.slots["stages"] = _stages(slots["stages"], len(species), parameters)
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
        return self._parsed(self.slots[slot], focal) if slot in self.slots else None

    def _parsed(self, formulas: Sequence[float | str], focal: Focal) -> Expr:
        if len(focal.species) != len(self.species):
            raise InputError(f"These formulas are written for {len(self.species)} species.")
        formula = formulas[int(focal)]
        if not isinstance(formula, str):
            return number(formula)
        names = {name: each.n for name, each in zip(self.species, focal.species, strict=True)}
        names |= {name: focal.parameter(name) for name in self.parameters}
        return parse(formula, names, self.species)

    def life_cycle(self, focal: Focal, cycle: LifeCycle) -> None:
        def parsed(given: Any) -> Any:
            if isinstance(given, dict):
                return {key: parsed(inner) for key, inner in given.items()}
            return self._parsed(given, focal)

        cycle.stages.clear()
        for name, table in self.slots["stages"].items():
            cycle.add(name, **parsed(table))
            cycle.stages[name].is_male = name.lower() in _MALES and "offspring" not in table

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


def _stages(given: Any, count: int, parameters: dict[str, Any]) -> dict[str, Any]:
    """The checked tables, with a formula per species. A map is added to the `parameters`."""

    def rates(key: str, value: Any, name: str) -> list[float | str]:
        value = value.tolist() if _is_array(value) and np.shape(value) == (count,) else value
        entries = list(value) if is_list(value) else [value] * count
        if not any(map(_is_array, entries)):
            return _per_species(key, value, count)
        name = re.sub(r"\W|^(?=\d)", "_", name)
        while name in parameters:
            name += "_"
        parameters[name] = [entry if _is_array(entry) else 0.0 for entry in entries]
        return _per_species(key, [name if _is_array(e) else e for e in entries], count)

    stages: dict[str, Any] = {}
    for stage, table in _table("stages", given, "{larva = {becomes = {adult = 0.5}}}").items():
        own = stages[stage] = {}
        with about(f"the stage {quote(stage)}"):
            for key, value in _table("it", table, "{death = 0.2}").items():
                key = choose("key", key, _STAGE_KEYS)
                if key in ("death", "mobility"):
                    own[key] = rates(key, value, f"{stage}_{key}")
                    continue
                targets = _table(key, value, "{adult = 0.5}").items()
                own[key] = {to: rates(key, rate, f"{stage}_{key}_{to}") for to, rate in targets}
    if not stages:
        raise InputError("stages is empty. Give some, or leave it out.")
    return stages


def _is_array(value: Any) -> bool:
    return hasattr(value, "grid") or getattr(value, "ndim", 0) > 0


def _table(what: str, given: Any, example: str) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a table, such as {example}, not {quote(given)}.")
    return given


def _per_species(slot: str, formulas: Any, count: int) -> list[float | str]:
    given = list(formulas) if is_list(formulas) else [formulas] * count
    if len(given) != count:
        raise InputError(
            f"{slot} = {quote(formulas)} has {len(given)} entries, but there are {count} species."
        )
    checked: list[float | str] = []
    for formula in given:
        # A formula that names a stage can be parsed only once the species are known.
        staged = isinstance(formula, str) and any("." in name for name in names_in(formula))
        entry = formula if staged else as_entry(slot, formula)
        if not isinstance(entry, float | str):
            raise InputError(f"{slot} must be a number or a formula. Give a map as a parameter.")
        if isinstance(entry, float):
            Parameter(0, low=-math.inf if slot in ("birth", "death") else 0).check(slot, entry)
        checked.append(entry)
    return checked
