"""How a sweep was asked for. Its Dataset keeps this, so that a report can say how to repeat it."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spatialri.io.loading import tables_of
from spatialri.io.scenario import Scenario
from spatialri.io.tables import parse_changes
from spatialri.sweeps.axes import read_axis, spaced

if TYPE_CHECKING:
    from spatialri.sweeps.campaign import Campaign

_LONGEST_LIST = 1000


@dataclass(frozen=True)
class Request:
    vary: dict[str, str | None]
    """As for --vary, or None for values that cannot be written so."""
    options: dict[str, Any]
    """Those that bear on the result and are not at their defaults."""
    measures: list[str]
    source: dict[str, Any] | None
    changes: dict[str, Any]
    """The scenario's tables as they were written, and the changes to them. They are kept only
    where a varied key cannot be put into the scenario that the Dataset holds."""

    @classmethod
    def of(cls, sweep: xr.Dataset) -> Request | None:
        return cls(**json.loads(sweep.attrs["request"])) if "request" in sweep.attrs else None


def recorded(source: Any, vary: Mapping[str, Any], work: Campaign, **options: Any) -> str:
    """The attribute `request`."""
    job, tables, changes = work.job, None, {}
    options = {name: value for name, value in options.items() if value is not None}
    options |= ({"front": True} if job.front else {}) | (
        {} if job.stop_early else {"stop_early": False}
    )
    if any(work.family.loaded) and not isinstance(source, Scenario):
        try:
            tables, changes = _plain([tables_of(source), work.options.all_changes()])
        except TypeError:  # It has arrays, so the Dataset's own scenario must do.
            pass
        else:
            changes["run.seed"] = job.seed
            changes = {key: value for key, value in changes.items() if key not in vary}
    texts = {key.strip(): _vary_text(key, given) for key, given in vary.items()}
    return json.dumps(asdict(Request(texts, _plain(options), list(job.measures), tables, changes)))


def value_text(value: Any) -> str:
    """As `--set` reads it."""
    bare = isinstance(value, str) and value and parse_changes([f"k={value}"])["k"] == value
    return str(value) if bare else _toml(value)


def list_text(values: list[Any]) -> str:
    """As `--vary` reads it, to which brackets round the whole are the list's own."""
    words = (
        v if isinstance(v, str) and re.fullmatch(r"[a-zA-Z][\w.-]*", v) else None for v in values
    )
    text = ",".join(map(str, values)) if all(words) else ",".join(map(_toml, values))
    return text if len(values) > 1 else f"[{text}]"


def _vary_text(key: str, given: Any) -> str | None:
    if isinstance(given, str):
        return given.strip()
    axis = read_axis(key, given)
    values = axis.values
    if len(values) <= _LONGEST_LIST:
        try:
            return list_text(_plain(values.tolist()))
        except TypeError:
            return None
    if axis.numeric and values[0] != values[-1]:
        start, stop = values[[0, -1]].tolist()
        if np.array_equal(spaced(key, start, stop, len(values), False).values, values):
            return f"{start}:{stop}:{len(values)}"
    return None


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{_toml(key)}={_toml(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_toml, value))}]"
    return "none" if value is None else json.dumps(value, ensure_ascii=False)


def _plain(value: Any) -> Any:
    def simple(inner: Any) -> Any:
        if isinstance(inner, np.generic):
            return inner.item()
        return os.fsdecode(inner)  # Which raises a TypeError for all but a path.

    return json.loads(json.dumps(value, default=simple))
