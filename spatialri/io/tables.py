"""The keys of a scenario's tables, and how they may be written in a file or after `--set`."""

from __future__ import annotations

import copy
import dataclasses
import difflib
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from spatialri.errors import InputError, choose, quote
from spatialri.io.text import with_plain_backslashes
from spatialri.model.parameters import is_list
from spatialri.solvers.noise import Noise
from spatialri.solvers.settings import Settings
from spatialri.space.events import Event
from spatialri.space.initial import KINDS as PATTERNS
from spatialri.space.initial import Initial
from spatialri.space.initial_file import File
from spatialri.space.landscape import Landscape

Tables: TypeAlias = dict[str, Any]


def keys_of(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.init]


def given_keys(part: Any) -> Tables:
    """The keys of a part of a scenario that are set."""
    values = {key: getattr(part, key) for key in keys_of(part)}
    return {key: v for key, v in values.items() if not (v is None or _is_empty_table(v))}


def _is_empty_table(value: Any) -> bool:
    return isinstance(value, dict) and not value


KINDS = PATTERNS | {File.kind: File}
MAP_ONLY = ("where", "crop", "coarsen", "smallest_piece")
CONTENT = "content"
"""The key under which a table holds what was read from its file."""
KEYS = {
    "model": [
        *("name", "parameter_set", "species", "time", "movement", "kernel"),
        *("birth", "death", "mobility", "parameters", "terms"),
    ],
    "space": [*keys_of(Landscape), *MAP_ONLY],
    "initial": ["kind", *dict.fromkeys(key for kind in KINDS.values() for key in keys_of(kind))],
    "noise": keys_of(Noise),
    "run": keys_of(Settings),
    "events": keys_of(Event),
}
_DEEPEST = 20
_CELL_SIZES = ("cellsize", "spacing", "resolution", "dx")
_SPELLINGS = {"center": "centre", "path": "file", "files": "file"}


def with_known_keys(what: str, table: Any, keys: Iterable[str]) -> Tables:
    """The table with each key in its proper spelling."""
    if not isinstance(table, Mapping):
        raise InputError(f"{what} must be a table of keys and values, not {quote(table)}.")
    keys, known = list(keys), {}
    for key, value in table.items():
        proper = proper_key(what, key, keys)
        if proper in known:
            raise InputError(f"The key {proper!r} is given twice in {what}.")
        known[proper] = value
    return known


def proper_key(what: str, key: str, keys: Sequence[str]) -> str:
    usual = _SPELLINGS.get(str(key).strip().lower())
    try:
        return choose(f"key in {what}", usual if usual in keys else key, keys)
    except InputError as error:
        if what == "[space]" and re.sub("[-_ ]", "", str(key).lower()) in _CELL_SIZES:
            raise InputError(
                f"Unknown key in [space] {quote(key)}. The size of a cell follows from space.size "
                "and space.cells, so give those. For a map without coordinates, give "
                'space.habitat={file="...", spacing=100}.'
            ) from None
        hint = misplaced(key, but=what)
        if what == "[model]" and not hint:
            hint = " Parameters go under [model.parameters]."
        raise InputError(f"{error}{hint}") from None


def misplaced(key: str, but: str = "") -> str:
    """A sentence that says where a key belongs, if it is a key of another table."""
    head, dot, rest = str(key).partition(".")
    if dot:
        tables = difflib.get_close_matches(head, KEYS, 1)
        return f" For a key of [{tables[0]}], write {tables[0]}.{rest}." if tables else ""
    homes = [table for table, keys in KEYS.items() if key in keys and f"[{table}]" not in but]
    return f" {key} belongs in [{homes[0]}], or --set {homes[0]}.{key}=..." if homes else ""


def checked(tables: Mapping[str, Any]) -> Tables:
    """A copy with known keys only. A table given as "none" is left out."""
    known = with_known_keys("the scenario", tables, KEYS)
    _require_shallow(known)
    if isinstance(known.get("initial"), Mapping) and "kind" in known["initial"]:
        initial_kind(known["initial"]["kind"])  # A wrong kind is why its keys are unknown.
    return {
        name: copy.deepcopy(_checked(name, table))
        for name, table in known.items()
        if not is_none(table)
    }


def _require_shallow(value: Any, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise InputError(f"The scenario is nested too deeply: more than {_DEEPEST} levels.")
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            _require_shallow(inner, depth + 1)


def _checked(name: str, table: Any) -> Any:
    if name == "events":
        return [with_known_keys("[[events]]", each, KEYS[name]) for each in event_list(table)]
    return with_known_keys(f"[{name}]", table, KEYS[name])


def event_list(given: Any) -> list[Any]:
    """A lone event, as from [events] in single brackets, is a list of one."""
    return list(given) if is_list(given) else [] if given is None else [given]


def initial_kind(name: Any) -> type[Initial]:
    return KINDS[choose("kind of initial state", name, KINDS)]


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


def implied_kind(initial: Tables) -> str:
    if "file" in initial:
        return "file"
    return (
        "uniform" if "density" in initial and not {"position", "width"} & {*initial} else "contact"
    )


def is_none(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() == "none")
