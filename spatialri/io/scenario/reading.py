"""Read a scenario from a TOML file, a catalogue name or a result, and apply any changes."""

from __future__ import annotations

import copy
import difflib
import os
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from spatialri import catalogue
from spatialri.errors import InputError, choose, quote, unknown, warn
from spatialri.io.scenario.embedded_files import Finder, only_files
from spatialri.io.scenario.initial_table import implied_kind, initial_kind, read_initial
from spatialri.io.scenario.space_table import after_changes, read_space, warn_of_zeros
from spatialri.io.scenario.writing import scenario_tables
from spatialri.io.storage import require_readable
from spatialri.io.text import read_toml, with_plain_backslashes
from spatialri.model import lookup
from spatialri.model.model import Model, check_movement, species_names
from spatialri.model.parameters import as_list, is_list
from spatialri.model.term import TIME_KINDS, Term, require_own_term, term_class
from spatialri.model.terms.formulas import Formulas, names_used
from spatialri.model.terms.genetics import as_traits
from spatialri.model.traits import spellings
from spatialri.scenario import (
    KEYS,
    SLOTS,
    Scenario,
    Tables,
    as_events,
    event_list,
    keys_of,
    misplaced,
    proper_key,
    warn_of_idle_layers,
    with_known_keys,
)
from spatialri.settings import Noise, Settings
from spatialri.space.boundary import is_by_place
from spatialri.space.landscape import WELL_MIXED

MAX_TERMS = 100
_DEEPEST = 20
_OPTIONS = ("species", "time", "movement", "kernel")
_TERM_KEYS = ("kind", "name", "count")
_LEVELS = ("density", "stages")
"""Either sets how many a start has."""
_BESIDE = ("fields", "hybrids", "traits")
"""These go with any kind of start."""
_Changes = Mapping[tuple[str, ...], Any]


def load_scenario(source: Any, changes: Mapping[str, Any] | None = None) -> Scenario:
    changes = dict(changes or {})
    if isinstance(source, Scenario) and not changes:
        return source
    if not _is_stored(source):
        return _read(source, changes)
    from spatialri.io.results.reading import blaming_damage

    with only_files(_texts_in(changes)), blaming_damage(source):
        return _read(source, changes)


def _read(source: Any, changes: dict[str, Any]) -> Scenario:
    tables = _checked(tables_of(source))
    for term in as_list(tables.get("model", {}).get("terms", [])) if _is_stored(source) else ():
        require_own_term(term.get("kind") if isinstance(term, Mapping) else term)
    paths, parameters = _by_path(changes)
    tables = _changed(tables, paths)
    if "model" not in tables:
        raise InputError('A scenario needs a [model] table, such as name = "dieckmann-allee".')
    if ("model", "parameter_set") in paths:
        tables["model"] = _without_published_values(tables["model"])
    is_file = isinstance(source, str | os.PathLike) and not _is_catalogue_name(source)
    finder = Finder(Path(source).parent if is_file else Path(), _texts_in(changes))
    space_keys = {path[1] if path[1:] else "" for path in paths if path[0] == "space"}
    if "space" not in tables:
        space = WELL_MIXED
    elif isinstance(source, Scenario) and not space_keys:
        space = source.space
    else:
        space = read_space(after_changes(tables["space"], space_keys, finder), finder)
        warn_of_zeros(space, names_used([tables["model"], parameters]))
    _refuse_files(
        [tables["model"].get(key) for key in ("parameters", "terms", "stages", "traits")],
        parameters,
    )
    initial = tables.get("initial", {})
    start = [initial.get("density"), initial.get("stages")]
    scenario = Scenario(
        _read_model(tables["model"], parameters, start, space.layers),
        space,
        read_initial(initial, finder),
        Noise(**tables.get("noise", {})),
        Settings(**tables.get("run", {})),
        as_events(tables.get("events")),
    )
    warn_of_idle_layers(scenario.model, space, scenario.run)
    return scenario


def tables_of(source: Any) -> Any:
    """The tables of whatever `Scenario.load` takes, as yet unchecked."""
    if isinstance(source, Scenario):
        return scenario_tables(source)
    if _is_catalogue_name(source):
        entry = catalogue.describe(source)
        return {"model": {"name": entry.name}, **entry.scenario}
    if _is_stored(source):
        from spatialri.io.results.reading import stored_tables

        return stored_tables(source)
    is_file = isinstance(source, str | os.PathLike)
    tables = read_toml(Path(source)) if is_file else source
    if not isinstance(tables, Mapping):
        return tables
    require_readable(tables, source if is_file else "This scenario")
    return {key: table for key, table in tables.items() if key != "format_version"}


def _is_catalogue_name(source: object) -> bool:
    """A folder of results may well share a model's name, so only a file takes precedence."""
    return isinstance(source, str) and not (
        Path(source).suffix or Path(source).is_file() or os.sep in source
    )


def _is_stored(source: object) -> bool:
    """Whether this is a result or a sweep, as a Dataset or a file."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() == ".nc"
    return hasattr(source, "attrs")


def _texts_in(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if is_list(value):
        return [text for inner in value for text in _texts_in(inner)]
    return [os.fsdecode(value)] if isinstance(value, str | os.PathLike) else []


def _refuse_files(*parameters: object) -> None:
    for text in _texts_in(parameters):
        if re.search(r"\w\.(asc|csv|grd|img|nc|npy|tiff?|tsv|txt)$", text.lower()):
            raise InputError(
                f"A parameter cannot be the file {text!r} itself. Name the map under "
                f"[space.layers], as in my_map = {text!r}, and give the parameter as 'my_map'."
            )


def _checked(tables: Mapping[str, Any]) -> Tables:
    """A copy with known keys only. A table given as "none" is left out."""
    known = with_known_keys("the scenario", tables, KEYS)
    _require_shallow(known)
    if isinstance(known.get("initial"), Mapping) and "kind" in known["initial"]:
        initial_kind(known["initial"]["kind"])  # A wrong kind is why its keys are unknown.

    def spelt(name: str, table: Any) -> Any:
        if name == "events":
            return [with_known_keys("[[events]]", each, KEYS[name]) for each in event_list(table)]
        return with_known_keys(f"[{name}]", table, KEYS[name])

    return {name: copy.deepcopy(spelt(name, t)) for name, t in known.items() if not _is_none(t)}


def _require_shallow(value: object, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise InputError(f"The scenario is nested too deeply: more than {_DEEPEST} levels.")
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            _require_shallow(inner, depth + 1)


def _is_none(value: object) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() == "none")


# Changes.


def parse_changes(texts: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE pairs. A value is TOML where it can be, and else text."""
    changes: dict[str, Any] = {}
    for text in texts:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals and value):
            raise InputError(f"--set takes KEY=VALUE, such as run.until=100, not {quote(text)}.")
        changes.pop(key, None)  # The last one wins, and takes the last place in the order.
        changes[key] = _value(value)
    return changes


def _value(text: str) -> Any:
    try:
        return tomllib.loads(with_plain_backslashes(f"value = {text}"))["value"]
    except (ValueError, RecursionError):
        if text[0] == "[" and text[-1] == "]" and text.count("[") < 100:
            # Shells strip quotes, and people write .5, so a list is taken apart by hand.
            return [_value(item) for item in _items(text[1:-1])]
        return text


def _items(text: str) -> list[str]:
    items, depth = [""], 0
    for piece in re.split(r"([\[\](),])", text):
        depth += (piece in ("[", "(")) - (piece in ("]", ")"))
        if piece == "," and not depth:
            items.append("")
        else:
            items[-1] += piece
    return [item.strip() for item in items if item.strip()]


def _by_path(changes: Mapping[str, Any]) -> tuple[_Changes, dict[str, Any]]:
    """The changes to tables, and apart from them those to model parameters."""
    paths, parameters = {}, {}
    for key, value in changes.items():
        path = _path(key)
        if path[:2] == ("model", "parameters") and path[2:]:
            parameters[".".join(path[2:])] = value
        else:
            paths[path] = value
    return paths, parameters


def _changed(tables: Tables, paths: _Changes) -> Tables:
    """The tables after the changes. The given ones are used up."""
    before = tables.get("space")
    dimensions = len(as_list(before.get("size", 1))) if isinstance(before, dict) else 1
    _drop_outdated_initial_keys(tables, paths)
    for path, value in paths.items():
        _set(tables, path, value)
    tables = _checked(tables)
    _match_dimensions(tables.get("space", {}), paths, dimensions)
    return tables


def _path(key: str) -> tuple[str, ...]:
    """The table and the keys that a change names. A bare name is a model parameter."""
    head, *rest = key.split(".")
    table = head.lower()
    if table not in KEYS:
        return ("model", "parameters", key)
    if not rest:
        return (table,)
    if table == "events" and rest[0].isdecimal():
        keys = (proper_key("[[events]]", key, KEYS[table]) for key in rest[1:2])
        return (table, rest[0], *keys, *rest[2:])
    return (table, proper_key(f"[{table}]", rest[0], KEYS[table]), *rest[1:])


def _drop_outdated_initial_keys(tables: Tables, paths: _Changes) -> None:
    """A new kind of start drops the old kind's keys, and a first density stands for a kind."""
    old = tables.get("initial", {})
    keys = {path[1] for path in paths if path[0] == "initial" and path[1:]}
    beside = {key: value for key, value in old.items() if key in _BESIDE}
    if not _is_none(paths.get(("initial", "kind"))):
        kind = initial_kind(paths["initial", "kind"])
        if kind is not initial_kind(old.get("kind", implied_kind(old))):
            kept = set(keys_of(kind)) - {"density", "stages"}
            tables["initial"] = {key: value for key, value in old.items() if key in kept}
    elif "file" in keys and not _is_none(paths.get(("initial", "file"))):
        if "file" not in old:
            tables["initial"] = beside
        for key in sorted({"hybrids", "traits"} & {*old} - keys):
            warn(
                f"The scenario's initial.{key} still holds, in place of any in the new file. Set "
                f"initial.{key}=none to take the file's."
            )
    elif keys - {*_BESIDE} in ({"density"}, {"stages"}) and not {*_LEVELS, "file"} & {*old}:
        tables["initial"] = beside
    elif "file" not in old and old.get("kind") == "file":
        # Whether it stays so follows from whether a file is still named.
        if "stages" in old:
            del old["kind"]
        elif {"hybrids", "traits"} & {*old}:
            old["kind"] = "uniform"
    given = {
        path[1]
        for path, value in paths.items()
        if path[0] == "initial" and path[1:] and not _is_none(value)
    }
    for outdated in {*_LEVELS} - given if given & {*_LEVELS} else ():
        tables.get("initial", {}).pop(outdated, None)


def _match_dimensions(space: Tables, paths: _Changes, dimensions: int) -> None:
    """Two `cells` turn a line into a square. One entry in `cells` or `size` turns it back."""
    set_now = [key for key in ("size", "cells") if ("space", key) in paths and key in space]
    if len(set_now) == 2:  # A bare number goes for every axis, of the other key or as before.
        count = next((len(space[key]) for key in set_now if is_list(space[key])), dimensions)
        space.update({key: [space[key]] * count for key in set_now if not is_list(space[key])})
    if len(set_now) != 1 or not {"size", "cells"} <= space.keys():
        return
    (new,), (old,) = set_now, {"size", "cells"} - {*set_now}
    axes = as_list(space[old])
    if not is_list(space[new]):
        space[new] = [space[new]] * len(axes)
    elif len(space[new]) == 1:
        space[old] = axes[:1]
    elif new == "cells" and len(axes) == 1:
        space[old] = axes * 2


def _set(tables: Tables, path: tuple[str, ...], value: Any) -> None:
    if path[0] == "events" and path[1:]:
        return _set_in_event(tables.get("events", []), path[1:], value)
    table = tables
    for depth, key in enumerate(path[:-1]):
        key = _as_written(key, table)
        inner = table.setdefault(key, {})
        if path[: depth + 1] == ("space", "boundary") and not is_by_place(inner):
            axes = "xy"[: len(table["size"]) if isinstance(table.get("size"), list) else 1]
            inner = table[key] = dict.fromkeys(axes, inner)
        elif path[: depth + 1] == ("model", "kernel") and isinstance(inner, str):
            inner = table[key] = {"kind": inner}
        elif isinstance(inner, str) and Path(inner).suffix[1:2].isalpha():
            inner = table[key] = {"file": inner}
        if not isinstance(inner, dict):
            raise InputError(f"Cannot set {'.'.join(path)}: {key} is not a table. Set all of it.")
        table = inner
    last = _as_written(path[-1], table)
    if _is_none(value):
        table.pop(last, None)
    else:
        table[last] = value


def _as_written(key: str, table: Tables) -> str:
    """The key as the table has it, if they differ only in letter case."""
    alike = [each for each in table if str(each).casefold() == key.casefold()]
    return alike[0] if len(alike) == 1 else key


def _set_in_event(events: list[Tables], path: tuple[str, ...], value: Any) -> None:
    """`events.2.time` is a key of the second event. A lone event needs no number."""
    if len(events) == 1 and not path[0].isdecimal():
        path = ("1", *path)
    is_key = len(path) == 2 or path[1:-1] == ("traits",)
    if not is_key or not path[0].isdecimal() or not 1 <= int(path[0]) <= len(events):
        raise InputError(
            f"Cannot set events.{'.'.join(path)}: the scenario has {len(events)} event(s). Give a "
            "number and a key, as in events.1.time, or the whole list."
        )
    _set(events[int(path[0]) - 1], path[1:], value)


# The [model] table.


def _read_model(table: Tables, changes: Tables, start: object, layers: Collection[str]) -> Model:
    """`changes` are parameters set from outside the file, which must all exist.

    A typed-in model's parameters may also serve the formulas of the `start`, and its own formulas
    may use `layers`.
    """
    given = _flattened(table.get("parameters", {}))
    try:
        model = _model(table, given, changes, start, layers)
    except InputError as error:
        stray = (key for key in [*given, *changes] if f"parameter {quote(key)}." in str(error))
        raise InputError(f"{error}{misplaced(next(stray, ''))}") from None
    check_movement(model.time, "movement" in table, "kernel" in table)
    return model


def _model(
    table: Tables, given: Tables, changes: Tables, start: object, layers: Collection[str]
) -> Model:
    options = {key: table[key] for key in _OPTIONS if key in table}
    slots = [slot for slot in SLOTS if slot in table]
    listed = table.get("terms", [])
    if is_list(listed) and len(listed) > MAX_TERMS:
        raise InputError(f"There are {len(listed):,} terms, and the limit is {MAX_TERMS}.")
    terms = [_term(each) for each in (listed if is_list(listed) else [listed])]
    traits = as_traits(table.get("traits", {}))
    if "name" in table:
        if slots:
            raise InputError(
                f"[model] has both a name and {' and '.join(slots)}. A catalogue model brings its "
                "own formulas: change it by [model.parameters], such as m, or [[model.terms]]."
            )
        values = [*given.items(), *changes.items()]
        entry = catalogue.describe(table["name"])
        return entry.build(table.get("parameter_set"), terms + traits, values, **options)
    if "parameter_set" in table:
        raise InputError("parameter_set needs the name of a catalogue model.")
    if slots or (not terms and "species" in table):
        own = _own_parameters(table, terms + traits, given, changes, start, layers)
        species, formulas = species_names(table["species"]), {s: table.get(s) for s in SLOTS}
        terms = [*Formulas.with_movement(species, formulas, own, _in_generations(table)), *terms]
        given = {key: value for key, value in given.items() if key not in own}
    if not terms:
        raise InputError("[model] needs a name from the catalogue, or species and their formulas.")
    count = len(species_names(options.get("species", 2)))
    return Model(
        lookup.with_values(terms + traits, count, [*given.items(), *changes.items()]), **options
    )


def _in_generations(table: Tables) -> bool:
    return choose("kind of time", table.get("time", "continuous"), TIME_KINDS) == "generations"


def _own_parameters(
    table: Tables,
    terms: Sequence[Term],
    given: Tables,
    changes: Tables,
    start: object,
    layers: Collection[str],
) -> Tables:
    """The parameters that a typed-in model defines. The rest change its terms or single entries."""
    if not is_list(table.get("species")):
        raise InputError('A typed-in model needs its species by name, like species = ["u", "v"].')
    of_terms = {name for term in terms for name in term.parameters}
    # A trait's table that has its `start` leaves that name to a parameter of the user's.
    of_terms -= given.keys() & {key for own in table.get("traits", {}).values() for key in own}
    in_slots = names_used([table.get(slot) for slot in SLOTS])
    wanted = in_slots | names_used([given, changes, start, table.get("traits")]) - of_terms
    if "mobility" not in table:
        wanted |= {"sigma" if _in_generations(table) else "m"} - of_terms
    own = {key: value for key, value in {**changes, **given}.items() if key in wanted}
    known = own.keys() | of_terms | {name.swapcase() for name in of_terms}
    stages = {name for name in in_slots if "." in name}
    species = species_names(table["species"])
    traits = (name for trait in table.get("traits", ()) for name in spellings(trait, len(species)))
    undefined = in_slots - {*own, *layers, *stages, *species, *traits}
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


def _term(table: object) -> Term:
    if isinstance(table, str):
        table = {"kind": table}
    if not isinstance(table, Mapping):
        raise InputError(f"Each of [[model.terms]] is a table with a kind, not {quote(table)}.")
    values = {key.lower() if key.lower() in _TERM_KEYS else key: v for key, v in table.items()}
    if "kind" not in values:
        raise InputError(f"The term {quote(dict(table))} needs the key 'kind'.")
    return term_class(values.pop("kind"))(**values)


def _flattened(parameters: object) -> Tables:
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


def _without_published_values(table: Tables) -> Tables:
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
