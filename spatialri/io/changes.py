"""Apply changes, as from `--set`, to a scenario's tables."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spatialri.errors import InputError
from spatialri.io.scenario import KEYS, Tables, keys_of, proper_key
from spatialri.io.start_files import implied_kind, initial_kind
from spatialri.io.tables import checked, is_none
from spatialri.model.parameters import as_list, is_list
from spatialri.space.boundary import is_by_place


def changed(tables: Tables, changes: Mapping[str, Any]) -> tuple[Tables, dict[str, Any]]:
    """The tables after the changes, and apart from them the changes to model parameters."""
    paths, parameters = {}, {}
    for key, value in changes.items():
        path = _path(key)
        if path[:2] == ("model", "parameters") and path[2:]:
            parameters[".".join(path[2:])] = value
        else:
            paths[path] = value
    tables = copy.deepcopy(tables)
    before = tables.get("space")
    dimensions = len(as_list(before.get("size", 1))) if isinstance(before, dict) else 1
    _make_way_for_initial(tables, paths)
    for path, value in paths.items():
        _put(tables, path, value)
    tables = checked(tables)
    _follow_dimensions(tables.get("space", {}), paths, dimensions)
    return tables, parameters


def changed_keys(changes: Mapping[str, Any], table: str) -> set[str]:
    """The keys of a table that the changes reach, with "" for the table as a whole."""
    paths = [_path(key) for key in changes]
    return {path[1] if path[1:] else "" for path in paths if path[0] == table}


def sets_parameter_set(changes: Mapping[str, Any]) -> bool:
    return any(_path(key) == ("model", "parameter_set") for key in changes)


def _path(key: str) -> tuple[str, ...]:
    head, *rest = key.split(".")
    table = head.lower()
    if table not in KEYS:
        return ("model", "parameters", key)
    if not rest:
        return (table,)
    if table == "events" and rest[0].isdecimal():
        return (table, rest[0], *(proper_key("[[events]]", key, KEYS[table]) for key in rest[1:]))
    return (table, proper_key(f"[{table}]", rest[0], KEYS[table]), *rest[1:])


def _make_way_for_initial(tables: Tables, paths: Mapping[tuple[str, ...], Any]) -> None:
    """A new kind of start drops the old kind's keys, and a first density stands for a kind."""
    old = tables.get("initial", {})
    keys = {path[1] for path in paths if path[0] == "initial" and path[1:]}
    if not is_none(paths.get(("initial", "kind"))):
        kind = initial_kind(paths["initial", "kind"])
        if kind is not initial_kind(old.get("kind", implied_kind(old))):
            kept = set(keys_of(kind)) - {"density"}
            tables["initial"] = {key: value for key, value in old.items() if key in kept}
    elif "file" in keys and not is_none(paths.get(("initial", "file"))):
        if "file" not in old:
            tables["initial"] = {key: value for key, value in old.items() if key == "fields"}
    elif keys - {"fields"} == {"density"} and not {"density", "file"} & {*old}:
        tables["initial"] = {key: value for key, value in old.items() if key == "fields"}


def _follow_dimensions(
    space: Tables, paths: Mapping[tuple[str, ...], Any], dimensions: int
) -> None:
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


def _put(tables: Tables, path: tuple[str, ...], value: Any) -> None:
    if path[0] == "events" and path[1:]:
        return _put_in_event(tables.get("events", []), path[1:], value)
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
    if is_none(value):
        table.pop(last, None)
    else:
        table[last] = value


def _as_written(key: str, table: Tables) -> str:
    """The key as the table has it, if they differ only in letter case."""
    alike = [each for each in table if str(each).casefold() == key.casefold()]
    return alike[0] if len(alike) == 1 else key


def _put_in_event(events: list[Tables], path: tuple[str, ...], value: Any) -> None:
    """`events.2.time` is a key of the second event. A lone event needs no number."""
    if len(events) == 1 and not path[0].isdecimal():
        path = ("1", *path)
    if len(path) != 2 or not path[0].isdecimal() or not 1 <= int(path[0]) <= len(events):
        raise InputError(
            f"Cannot set events.{'.'.join(path)}: the scenario has {len(events)} event(s). Give a "
            "number and a key, as in events.1.time, or the whole list."
        )
    _put(events[int(path[0]) - 1], path[1:], value)
