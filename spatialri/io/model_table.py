"""A model from its [model] table, and back."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from spatialri import catalogue
from spatialri.errors import InputError, quote, unknown, warn
from spatialri.io.tables import KEYS, Tables
from spatialri.model.model import Model
from spatialri.model.parameters import is_list
from spatialri.model.term import Term, term_class
from spatialri.model.terms.formulas import Formulas
from spatialri.space.kernels import kernels_of

_SLOTS = ("birth", "death", "mobility")
_OPTIONS = ("species", "time", "movement", "kernel")


def read_model(table: Tables, changes: Mapping[str, Any], other_formulas: str) -> Model:
    """`changes` are parameters set from outside the file, which must all exist."""
    options = {key: table[key] for key in _OPTIONS if key in table}
    slots = {slot: table[slot] for slot in _SLOTS if slot in table}
    terms, given = _terms(table.get("terms", [])), _flattened(table.get("parameters", {}))
    parameters = {key: value for key, value in given.items() if key not in changes} | dict(changes)
    if "name" in table:
        if slots:
            raise InputError(
                f"[model] has both a name and {' and '.join(slots)}. A catalogue model brings its "
                "own formulas: change it by [model.parameters], such as m, or [[model.terms]]."
            )
        own = {name for term in catalogue.describe(table["name"]).terms for name in term.parameters}
        early = {key: value for key, value in parameters.items() if key in own}
        model = catalogue.get(table["name"], table.get("parameter_set"), **options, **early) + terms
    elif "parameter_set" in table:
        raise InputError("parameter_set needs the name of a catalogue model.")
    elif slots or (not terms and "species" in table):
        model, parameters = _typed(options, slots, terms, parameters, set(changes), other_formulas)
    elif terms:
        model = Model(terms, **options)
    else:
        raise InputError("[model] needs a name from the catalogue, or species and their formulas.")
    _check_movement(model, table)
    for key in parameters:
        if "." in key and not key.lower().startswith(
            tuple(f"{t.name.lower()}." for t in model.terms)
        ):
            raise unknown(
                "table or term", key.split(".")[0], [*KEYS, *(t.name for t in model.terms)]
            )
    return model.with_parameters(parameters) if parameters else model


def _typed(
    options: Tables,
    slots: Tables,
    terms: list[Term],
    parameters: Tables,
    from_outside: set[str],
    other_formulas: str,
) -> tuple[Model, Tables]:
    """The model, and the parameters that belong to its other terms or name single entries."""
    if not is_list(options.get("species")):
        raise InputError('A typed-in model needs its species by name, like species = ["u", "v"].')
    words = set(
        re.findall(r"\w+", f"{list(slots.values())} {list(parameters.values())} {other_formulas}")
    )
    words |= (
        {"sigma"}
        if str(options.get("time")).lower() == "generations"
        else set()
        if "mobility" in slots
        else {"m"}
    )
    own = {key: value for key, value in parameters.items() if key in words}
    of_terms = {name for term in terms for name in term.parameters}
    own = {key: value for key, value in own.items() if key not in of_terms & {"m", "sigma"}}
    for key in parameters.keys() - words - of_terms - from_outside:
        if "." not in key and key.rpartition("_")[0] not in words | of_terms:
            warn(f"No formula uses the parameter {key!r}.")
            own[key] = parameters[key]
    model = Model.from_formulas(parameters=own, **slots, **options) + terms
    return model, {key: value for key, value in parameters.items() if key not in own}


def _check_movement(model: Model, table: Tables) -> None:
    if model.time == "continuous" and "kernel" in table:
        raise InputError('A kernel needs time = "generations". In continuous time, set movement.')
    if model.time == "generations" and "movement" in table:
        raise InputError('movement needs time = "continuous". In generations, set kernel.')


def _terms(tables: Any) -> list[Term]:
    terms = []
    for table in tables if is_list(tables) else [tables]:
        if isinstance(table, str):
            table = {"kind": table}
        if not isinstance(table, Mapping):
            raise InputError(f"Each of [[model.terms]] is a table with a kind, not {quote(table)}.")
        values = {
            k.lower() if k.lower() in ("kind", "name", "count") else k: v for k, v in table.items()
        }
        if "kind" not in values:
            raise InputError(f"The term {quote(dict(table))} needs a kind.")
        terms.append(term_class(values.pop("kind"))(**values))
    return terms


def _flattened(parameters: Any) -> Tables:
    """TOML reads `term.name = 1` as a table within a table."""
    if not isinstance(parameters, Mapping):
        raise InputError(f"[model.parameters] must be a table, not {quote(parameters)}.")
    flat = {}
    for key, value in parameters.items():
        if isinstance(value, Mapping) and not {"own", "other"} & {k.lower() for k in value}:
            flat |= {f"{key}.{name}": inner for name, inner in value.items()}
        else:
            flat[key] = value
    return flat


def write_model(model: Model) -> Tables:
    """The table that gives this model again, with every parameter spelt out."""
    table: Tables = {"species": list(model.species), "time": model.time}
    if model.time == "continuous":
        table["movement"] = model.movement
    else:
        kernels = [kernel.table() for kernel in kernels_of(model)]
        table["kernel"] = kernels[0] if kernels.count(kernels[0]) == len(kernels) else kernels
    implied, first = 0, next(iter(model.terms), None)
    if model.name in catalogue.names():
        published = [type(term) for term in catalogue.describe(model.name).terms]
        if [type(term) for term in model.terms[: len(published)]] == published:
            table, implied = {"name": model.name, **table}, len(published) + 1
    elif isinstance(first, Formulas):
        table |= {slot: first.slots[slot] for slot in _SLOTS if slot in first.slots}
        table.setdefault("birth", 0.0)
        implied = 1
    table["parameters"] = {
        name if isinstance(term, Formulas) else model.short_name(term.name, name): model.value(
            term, name
        )
        for term in model.terms[:implied]
        for name in term.parameters
    }
    if model.terms[implied:]:
        table["terms"] = [_term_table(model, term) for term in model.terms[implied:]]
    return table


def _term_table(model: Model, term: Term) -> Tables:
    table: Tables = {"kind": term.kind}
    if term.name != term.kind:
        table["name"] = term.name
    if term.count is not None:
        table["count"] = term.count
    return table | {name: model.value(term, name) for name in term.parameters}
