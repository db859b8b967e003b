"""A model from its [model] table, and back."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from spatialri import catalogue
from spatialri.errors import InputError, choose, quote, unknown, warn
from spatialri.io.scenario import SLOTS, Tables, misplaced
from spatialri.model import lookup
from spatialri.model.model import Model, check_movement, species_names
from spatialri.model.parameters import is_list
from spatialri.model.term import TIME_KINDS, Term, term_class
from spatialri.model.terms.formulas import Formulas, names_used

MAX_TERMS = 100
_OPTIONS = ("species", "time", "movement", "kernel")
_TERM_KEYS = ("kind", "name", "count")


def read_model(
    table: Tables, changes: Mapping[str, Any], other_formulas: Any, layers: Collection[str] = ()
) -> Model:
    """`changes` are parameters set from outside the file, which must all exist.

    A typed-in model's parameters may also serve `other_formulas`, and its formulas use `layers`.
    """
    given = _flattened(table.get("parameters", {}))
    try:
        model = _model(table, given, changes, other_formulas, layers)
    except InputError as error:
        stray = (key for key in [*given, *changes] if f"parameter {quote(key)}." in str(error))
        raise InputError(f"{error}{misplaced(next(stray, ''))}") from None
    check_movement(model.time, "movement" in table, "kernel" in table)
    return model


def _model(
    table: Tables,
    given: Tables,
    changes: Mapping[str, Any],
    other_formulas: Any,
    layers: Collection[str],
) -> Model:
    options = {key: table[key] for key in _OPTIONS if key in table}
    slots = [slot for slot in SLOTS if slot in table]
    terms = _terms(table.get("terms", []))
    if "name" in table:
        if slots:
            raise InputError(
                f"[model] has both a name and {' and '.join(slots)}. A catalogue model brings its "
                "own formulas: change it by [model.parameters], such as m, or [[model.terms]]."
            )
        values = [*given.items(), *changes.items()]
        entry = catalogue.describe(table["name"])
        return entry.build(table.get("parameter_set"), terms, values, **options)
    if "parameter_set" in table:
        raise InputError("parameter_set needs the name of a catalogue model.")
    if slots or (not terms and "species" in table):
        own = _own_parameters(table, terms, given, changes, other_formulas, layers)
        terms = [*_typed_terms(table, own), *terms]
        given = {key: value for key, value in given.items() if key not in own}
    if not terms:
        raise InputError("[model] needs a name from the catalogue, or species and their formulas.")
    count = len(species_names(options.get("species", 2)))
    return Model(lookup.with_values(terms, count, [*given.items(), *changes.items()]), **options)


def _in_generations(table: Tables) -> bool:
    return choose("kind of time", table.get("time", "continuous"), TIME_KINDS) == "generations"


def _typed_terms(table: Tables, parameters: Tables) -> list[Term]:
    slots = {slot: table.get(slot) for slot in SLOTS}
    species = species_names(table["species"])
    return Formulas.with_movement(species, slots, parameters, _in_generations(table))


def _own_parameters(
    table: Tables,
    terms: Sequence[Term],
    given: Tables,
    changes: Mapping[str, Any],
    other_formulas: Any,
    layers: Collection[str],
) -> Tables:
    """The parameters that a typed-in model defines. The rest change its terms or single entries."""
    if not is_list(table.get("species")):
        raise InputError('A typed-in model needs its species by name, like species = ["u", "v"].')
    of_terms = {name for term in terms for name in term.parameters}
    in_slots = names_used([table.get(slot) for slot in SLOTS])
    wanted = in_slots | names_used([given, changes, other_formulas]) - of_terms
    if "mobility" not in table:
        wanted |= {"sigma" if _in_generations(table) else "m"} - of_terms
    own = {key: value for key, value in {**changes, **given}.items() if key in wanted}
    known = own.keys() | of_terms | {name.swapcase() for name in of_terms}
    undefined = in_slots - {*own, *layers, *species_names(table["species"])}
    for key in given:
        if key in known or "." in key or key.rstrip("_0123456789") in known:
            continue
        missing = sorted((wanted | of_terms) - in_slots - own.keys())
        if difflib.get_close_matches(key, missing, cutoff=0.75):
            raise unknown("parameter", key, missing)
        if not undefined:  # Otherwise the error about that name will suggest this one.
            warn(f"No formula uses the parameter {key!r}.{misplaced(key)}")
        own[key] = given[key]
    return own


def _terms(tables: Any) -> list[Term]:
    if is_list(tables) and len(tables) > MAX_TERMS:
        raise InputError(f"There are {len(tables):,} terms, and the limit is {MAX_TERMS}.")
    return [_term(table) for table in (tables if is_list(tables) else [tables])]


def _term(table: Any) -> Term:
    if isinstance(table, str):
        table = {"kind": table}
    if not isinstance(table, Mapping):
        raise InputError(f"Each of [[model.terms]] is a table with a kind, not {quote(table)}.")
    values = {key.lower() if key.lower() in _TERM_KEYS else key: v for key, v in table.items()}
    if "kind" not in values:
        raise InputError(f"The term {quote(dict(table))} needs the key 'kind'.")
    return term_class(values.pop("kind"))(**values)


def _flattened(parameters: Any) -> Tables:
    """TOML reads `term.name = 1` as a table within a table."""
    if not isinstance(parameters, Mapping):
        raise InputError(f"[model.parameters] must be a table, not {quote(parameters)}.")
    flat: Tables = {}
    for key, value in parameters.items():
        if isinstance(value, Mapping) and value and {k.lower() for k in value} != {"own", "other"}:
            flat |= {f"{key}.{name}": inner for name, inner in _flattened(value).items()}
        else:
            flat[key] = value
    return flat


def without_published_values(table: Tables) -> Tables:
    """The table without its values for the paper's parameters, to make way for a figure's."""
    if "name" not in table:
        return table
    entry = catalogue.describe(table["name"])
    published = {
        spelling
        for term in entry.terms
        for name in term.parameters
        for spelling in (name, f"{term.name}.{name}")
    }

    def is_published(key: str) -> bool:
        return key.removesuffix(".own").removesuffix(".other").rstrip("_0123456789") in published

    given = _flattened(table.get("parameters", {}))
    return table | {"parameters": {k: v for k, v in given.items() if not is_published(k)}}
