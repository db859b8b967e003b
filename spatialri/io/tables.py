"""The keys of a scenario's tables, and how they may be written in a file or after `--set`."""

from __future__ import annotations

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from spatialri.errors import InputError, quote
from spatialri.io.scenario import KEYS, Tables, event_list, with_known_keys
from spatialri.io.start_files import initial_kind
from spatialri.io.text import with_plain_backslashes

_DEEPEST = 20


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


def is_none(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() == "none")
