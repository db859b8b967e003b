"""Files held inside a scenario's tables.

A table that names a file gains the key `content`: what was read, as arrays and plain values. So it
can be changed, pickled and stored like any other table, and is read again only if the file's name
or an option of reading it changes.
"""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spatialri.errors import InputError
from spatialri.io.maps import Raster, read_raster, read_stack
from spatialri.io.paths import Finder, only_files
from spatialri.io.scenario import Tables

CONTENT = "content"
"""The key under which a table holds what was read from its file."""

MAP_OPTIONS = (
    *("band", "variable", "select", "crs", "nodata", "bounds"),
    *("origin", "spacing", "first_row", "decimal", "header", "row_names"),
)
_PLACE = ("origin", "spacing", "crs", "geographic", "placed", "top")


def held(
    table: Tables, keys: Sequence[str], read: Callable[..., Tables], finder: Finder, **more: Any
) -> Tables:
    """The table with its content. `read` takes the source, the table's `keys` and `more`."""
    source, content = table.get("file"), table.get(CONTENT)
    options = {key: table[key] for key in keys if table.get(key) is not None}
    # Text that was copied out of a result refers to arrays that it does not have.
    if not (isinstance(content, Mapping) and isinstance(content.get("values"), np.ndarray)):
        content = {}
    if not isinstance(source, str | os.PathLike):  # It came from memory, where it is no longer.
        request = json.dumps(more, sort_keys=True, default=_plain)
        if source is not None:
            rest = {key: value for key, value in table.items() if key not in ("file", *keys)}
            return rest | {CONTENT: read(source, **more | options) | {"request": request}}
        if options or content.get("request") != request:
            raise InputError("There is no file to read. Name one as file.")
        return table
    name = os.fsdecode(source)
    options = dict(json.loads(json.dumps(options, default=_plain)))
    request = json.dumps(more | options, sort_keys=True, default=_plain)
    same_file = content.get("file") == name
    if not same_file or content.get("request") != request:
        path = _found_again(content, finder) if same_file else finder.find(name)
        content = read(path, **more | options) | {"file": name, "request": request, "path": path}
    return table | options | {"file": name, CONTENT: content}


def _found_again(content: Mapping[str, Any], finder: Finder) -> Path:
    """Content that was read on this computer has its Path. Any other came out of a result."""
    if isinstance(path := content.get("path"), Path):
        return path
    with only_files(finder.typed):
        return finder.find(content["file"])


def _plain(value: Any) -> Any:
    if hasattr(value, "to_wkt"):
        return value.to_wkt()
    return value.tolist() if hasattr(value, "tolist") else str(value)


def read_maps(source: Any, several: bool = False, band: Any = None, **options: Any) -> Tables:
    """The content of one map, or if `several` of all the bands."""
    if several:
        stack = read_stack(source, bands=band, **options)
        return content_of(stack.rasters) | {"labels": list(stack.labels)}
    return content_of([read_raster(source, band=band, **options)])


def read_every_band(source: Any, **options: Any) -> Tables:
    return read_maps(source, **options | {"several": True})


def content_of(rasters: Sequence[Raster]) -> Tables:
    place = {key: value for key in _PLACE if (value := getattr(rasters[0], key)) is not None}
    values = np.stack([raster.values for raster in rasters])
    return {"values": values, "names": [raster.name for raster in rasters], **place}


def rasters_in(content: Tables) -> list[Raster]:
    first = Raster(content["values"][0], **{key: content[key] for key in _PLACE if key in content})
    maps = zip(content["values"], content["names"], strict=True)
    return [replace(first, values=values, name=name) for values, name in maps]
