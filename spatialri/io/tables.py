"""The keys of a scenario's tables, and changes to them by `--set`."""

from __future__ import annotations

import copy
import dataclasses
import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from spatialri.errors import InputError, choose, quote
from spatialri.solvers.noise import Noise
from spatialri.solvers.settings import Settings
from spatialri.space.initial import KINDS
from spatialri.space.landscape import Landscape

Tables: TypeAlias = dict[str, Any]


def keys_of(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


KEYS = {
    "model": [
        *("name", "parameter_set", "species", "time", "movement", "kernel"),
        *("birth", "death", "mobility", "parameters", "terms"),
    ],
    "space": keys_of(Landscape),
    "initial": ["kind", *dict.fromkeys(key for kind in KINDS.values() for key in keys_of(kind))],
    "noise": keys_of(Noise),
    "run": keys_of(Settings),
}
_SPELLINGS = {"center": "centre"}


def with_known_keys(what: str, table: Any, keys: Iterable[str]) -> Tables:
    """The table with each key in its proper spelling."""
    if not isinstance(table, Mapping):
        raise InputError(f"{what} must be a table of keys and values, not {quote(table)}.")
    keys, known = list(keys), {}
    for key, value in table.items():
        proper = choose(f"key in {what}", _SPELLINGS.get(key, key), keys)
        if proper in known:
            raise InputError(f"The key {proper!r} is given twice in {what}.")
        known[proper] = value
    return known


def checked(tables: Mapping[str, Any]) -> Tables:
    """A copy with known keys only. A table given as "none" is left out."""
    known = with_known_keys("the scenario", tables, KEYS)
    return {
        name: copy.deepcopy(with_known_keys(f"[{name}]", table, KEYS[name]))
        for name, table in known.items()
        if not _is_none(table)
    }


def parse_changes(texts: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE pairs. A value is TOML where it can be, and else text."""
    changes = {}
    for text in texts:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals and value):
            raise InputError(f"--set takes KEY=VALUE, such as run.until=100, not {quote(text)}.")
        changes.pop(key, None)
        changes[key] = _value(value)
    return changes


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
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


def changed(tables: Tables, changes: Mapping[str, Any]) -> tuple[Tables, dict[str, Any]]:
    """The tables after the changes, and apart from them the changes to model parameters."""
    tables, parameters = copy.deepcopy(tables), {}
    # The kind goes first, since it clears the keys of the kind that it replaces.
    for key, value in sorted(changes.items(), key=lambda item: item[0].lower() != "initial.kind"):
        head, *path = key.split(".")
        if head.lower() not in KEYS:
            parameters[key] = value
            continue
        head = head.lower()
        if path:
            path[0] = choose(f"key in [{head}]", _SPELLINGS.get(path[0], path[0]), KEYS[head])
        if [head, *path[:1]] == ["model", "parameters"] and path[1:]:
            parameters[".".join(path[1:])] = value
            continue
        if [head, *path] == ["initial", "kind"]:
            kept = keys_of(KINDS[choose("kind of initial state", value, KINDS)])
            tables[head] = {
                k: v for k, v in tables.get(head, {}).items() if k in kept and k != "density"
            }
        _put(tables, [head, *path], value)
    return checked(tables), parameters


def _put(tables: Tables, path: list[str], value: Any) -> None:
    table = tables
    for depth, key in enumerate(path[:-1]):
        inner = table.setdefault(key, {})
        if path[: depth + 1] == ["space", "boundary"] and isinstance(inner, str):
            axes = "xy"[: len(table["size"]) if isinstance(table.get("size"), list) else 1]
            inner = table[key] = dict.fromkeys(axes, inner)
        elif path[: depth + 1] == ["model", "kernel"] and isinstance(inner, str):
            inner = table[key] = {"kind": inner}
        if not isinstance(inner, dict):
            raise InputError(f"Cannot set {'.'.join(path)}: {key} is not a table. Set all of it.")
        table = inner
    if _is_none(value):
        table.pop(path[-1], None)
    else:
        table[path[-1]] = value


def _is_none(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() == "none")
