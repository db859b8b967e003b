"""Write a scenario: as tables, and as the TOML that results store.

Its identity, a flat copy of that TOML, tells whether saved work belongs to it. Checkpoints of
earlier releases hold theirs, so no key or value that is written here may change.
"""

from __future__ import annotations

import hashlib
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from spatialri import catalogue
from spatialri.errors import InputError, quote
from spatialri.io.scenario.embedded_files import CONTENT
from spatialri.io.storage import names_an_array
from spatialri.model.model import Model
from spatialri.model.parameters import as_entry, is_list
from spatialri.model.term import Term, named_stage, stored_kind
from spatialri.model.terms.formulas import Formulas
from spatialri.model.terms.genetics import Trait
from spatialri.numerics import Array
from spatialri.scenario import SLOTS, Scenario, Tables, given_keys
from spatialri.space.boundary import is_by_place
from spatialri.space.kernels import kernels_of
from spatialri.space.landscape import Landscape


def scenario_tables(scenario: Scenario) -> Tables:
    """Every key with its value, defaults too. Maps are still arrays."""
    tables = {"model": _model_table(scenario.model)}
    if scenario.space.dimensions:
        tables["space"] = _space_table(scenario.space)
    tables["initial"] = {"kind": scenario.initial.kind, **given_keys(scenario.initial)}
    if scenario.noise.environmental or scenario.noise.demographic:
        tables["noise"] = given_keys(scenario.noise)
    if scenario.events:
        tables["events"] = [given_keys(event) for event in scenario.events]  # type: ignore[assignment]
    # Without a start of 0, the tables are those that older checkpoints were saved with.
    unsaid = ("threads",) if scenario.run.start else ("threads", "start")
    tables["run"] = {k: v for k, v in given_keys(scenario.run).items() if k not in unsaid}
    return tables


def serialised(scenario: Scenario) -> tuple[str, dict[str, Array]]:
    """The scenario as TOML, and the arrays that it refers to by {array = "name"}."""
    arrays: dict[str, Array] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            # Where an embedded file was found means nothing on another computer.
            kept = {k: v for k, v in value.items() if not isinstance(v, Path | None)}
            return {str(key): plain(inner) for key, inner in kept.items()}
        if is_list(value):
            return [plain(inner) for inner in value]
        if isinstance(value, np.generic | str | int | float):
            return value.item() if isinstance(value, np.generic) else value
        name = f"input_{len(arrays) + 1}"
        is_plain = type(value) is np.ndarray and value.dtype == float  # Spare a copy.
        arrays[name] = value if is_plain else np.asarray(as_entry("An array", value))
        return {"array": name}

    return tomli_w.dumps(plain(scenario_tables(scenario))), arrays


def _model_table(model: Model) -> Tables:
    """The table that gives this model again, with every parameter spelt out."""
    table: Tables = {"species": list(model.species), "time": model.time}
    if model.time == "continuous":
        table["movement"] = model.movement
    else:
        kernels = [kernel.table() for kernel in kernels_of(model)]
        table["kernel"] = kernels[0] if kernels.count(kernels[0]) == len(kernels) else kernels
    first = next(iter(model.terms), None)
    if implied := _published_terms(model):
        table = {"name": model.name, **table}
        table["parameters"] = {
            model.short_name(term.name, name): model.value(term, name)
            for term in model.terms[:implied]
            for name in term.parameters
        }
    elif isinstance(first, Formulas):
        implied = 1
        for slot in (each for each in SLOTS if each in first.slots):
            table[slot] = (first.typed if model.traits_in(first.typed[slot]) else first.slots)[slot]
        if not table.keys() & set(SLOTS):
            table["birth"] = 0.0  # Or the table would not be read as a typed-in model.
        table["parameters"] = {name: model.value(first, name) for name in first.parameters}
    for term in model.terms[:implied]:
        if (stage := named_stage(term)) is not None:
            table["parameters"][f"{term.name}.stage"] = stage
    if listed := [term for term in model.terms[implied:] if type(term) is not Trait]:
        table["terms"] = [_term_table(model, term) for term in listed]
    for trait in (term for term in model.terms if type(term) is Trait):
        values = {name: model.value(trait, name) for name in trait.parameters}
        table.setdefault("traits", {})[trait.name] = values
    return table


def _published_terms(model: Model) -> int:
    """How many of the first terms the model's name stands for; 0 if it has been taken apart."""
    if model.name not in catalogue.names():
        return 0
    entry = catalogue.describe(model.name)
    published = entry.terms_in(model.time) if model.time in entry.times else ()

    def outline(terms: Sequence[Term]) -> list[Any]:
        return [(type(term), term.name, term.count) for term in terms]

    return len(published) if outline(model.terms[: len(published)]) == outline(published) else 0


def _term_table(model: Model, term: Term) -> Tables:
    table: Tables = {"kind": stored_kind(term)}
    if term.name != term.kind:
        table["name"] = term.name
    if term.count is not None:
        table["count"] = term.count
    if (stage := named_stage(term)) is not None:
        table["stage"] = stage
    return table | {name: model.value(term, name) for name in term.parameters}


def _space_table(space: Landscape) -> Tables:
    """Without needless mention of axes, so that `--set` can change their number."""
    if space.recipe:
        table = {key: value for key, value in space.recipe.table.items() if value is not None}
        if not table["layers"]:
            del table["layers"]
        table |= {key: getattr(space, key) for key in ("boundary", "outside")}
    else:
        table = given_keys(space)
        if not any(space.origin):
            del table["origin"]
        if not (space.geographic or space.crs):
            del table["geographic"]
    if space.outside == "barrier":
        del table["outside"]
    first, *others = space.boundary.values()
    if all(rule == first for rule in others) and not is_by_place(first):
        table["boundary"] = first
    return table


# Whether saved work belongs to a scenario.


def identity(scenario: Scenario) -> dict[str, Any]:
    """Every value that shapes the result, by its dotted key, as JSON can hold it."""
    text, arrays = serialised(scenario)

    def flat(key: str, value: Any) -> dict[str, Any]:
        if names_an_array(value):
            array = np.ascontiguousarray(arrays[value["array"]])
            # A NaN has many bit patterns, and they all mean no data.
            digest = _digest(np.where(np.isnan(array), np.nan, array).data)
            return {key: f"{' x '.join(map(str, array.shape))} values with the checksum {digest}"}
        if isinstance(value, list) and any(isinstance(inner, dict | list) for inner in value):
            value = {str(number): inner for number, inner in enumerate(value, 1)}
        if not isinstance(value, dict):
            return {key: repr(value)}
        return {
            k: v for name, inner in value.items() for k, v in flat(f"{key}.{name}", inner).items()
        }

    keys = {key[1:]: value for key, value in flat("", tomllib.loads(text)).items()}
    # A user's own term can change without any key changing.
    if any(not type(term).__module__.startswith("spatialri.") for term in scenario.model.terms):
        keys["the formulas"] = _digest(scenario.model.equations.signature().encode())
    return keys


def require_same(saved: Mapping[str, Any], now: Mapping[str, Any], what: str, advice: str) -> None:
    changed = [key for key in {**saved, **now} if saved.get(key) != now.get(key)]
    if changed:
        shown = "; ".join(
            f"{_named(key, now)} was {_shown(saved.get(key))} and is now {_shown(now.get(key))}"
            for key in changed[:3]
        )
        raise InputError(f"{what} belongs to another scenario: {shown}. {advice}")


def _named(key: str, now: Mapping[str, Any]) -> str:
    owner, held, part = key.partition(f".{CONTENT}.")
    if not held:
        return key
    file = now.get(f"{owner}.file", "the map")
    return f"the {'content' if part == 'values' else part} of {file} in {owner}"


def _shown(value: Any) -> str:
    return "not set" if value is None else str(value) if len(str(value)) < 80 else quote(value)


def _digest(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
