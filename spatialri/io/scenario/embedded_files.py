"""Files embedded in a scenario's tables, and finding them on whatever system they were named.

A table that names a file gains the key `content`: what was read, as arrays and plain values. So it
can be changed, pickled and stored like any other table, and is read again only if the file's name
or an option of reading it changes.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.io.maps import read_raster, read_stack
from spatialri.io.maps.files import refuse_address
from spatialri.io.maps.stored import MapOptions
from spatialri.model.formula import names_in, parse
from spatialri.scenario import Tables
from spatialri.space.gis.raster import Raster

CONTENT = "content"
"""The key under which a table holds what was read from its file."""
MAP_OPTIONS = ("band", *(option.name for option in fields(MapOptions)))
MAP_KEYS = ("file", *MAP_OPTIONS, "resample", "fill", CONTENT)
_PLACE = ("origin", "spacing", "crs", "geographic", "placed", "top")
_LOOKS_LIKE_PATH = re.compile(r"\.[A-Za-z]\w*\s*$|\\|^\s*(\.{0,2}|~|[A-Za-z]:)/")
_allowed: ContextVar[frozenset[str] | None] = ContextVar("allowed", default=None)


def embedded(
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


def has_file(table: object) -> bool:
    return isinstance(table, Mapping) and ("file" in table or CONTENT in table)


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


def read_one_band(source: object, **options: Any) -> Tables:
    return content_of([read_raster(source, **options)])


def read_every_band(source: object, band: object = None, **options: Any) -> Tables:
    """Or only those that `band` lists."""
    rasters, labels = read_stack(source, bands=band, **options)
    return content_of(rasters) | {"labels": list(labels)}


def content_of(rasters: Sequence[Raster]) -> Tables:
    place = {key: value for key in _PLACE if (value := getattr(rasters[0], key)) is not None}
    values = np.stack([raster.values for raster in rasters])
    return {"values": values, "names": [raster.name for raster in rasters], **place}


def rasters_in(content: Tables) -> list[Raster]:
    first = Raster(content["values"][0], **{key: content[key] for key in _PLACE if key in content})
    maps = zip(content["values"], content["names"], strict=True)
    return [replace(first, values=values, name=name) for values, name in maps]


# Finding a file.


@contextlib.contextmanager
def only_files(names: Collection[str]) -> Iterator[None]:
    """Meanwhile no other file is found. For a scenario out of a result, which nobody has seen."""
    outer = _allowed.get()
    token = _allowed.set(frozenset(names) if outer is None else outer.intersection(names))
    try:
        yield
    finally:
        _allowed.reset(token)


def looks_like_a_path(text: str) -> bool:
    """Going by the text alone, which is then no formula."""
    try:
        parse(text)
    except InputError:
        return bool(_LOOKS_LIKE_PATH.search(text))
    return False


@dataclass(frozen=True)
class Finder:
    """Paths start at `folder`. Those `typed` as changes may also start at the working folder."""

    folder: Path = Path()
    typed: Collection[str] = ()

    def names_a_file(self, value: object, layers: Collection[str] = ()) -> bool:
        """Whether this is a path rather than a formula, which may use `layers`."""
        if not isinstance(value, str):
            return isinstance(value, os.PathLike)
        try:
            parse(value)
        except InputError:
            return bool(_LOOKS_LIKE_PATH.search(value) or self._existing(value))
        return bool(names_in(value) - {*layers} and self._existing(value))

    def names_a_density_file(self, value: object) -> bool:
        """There a bare word is a layer or a parameter, even if a file has that name."""
        return not (isinstance(value, str) and value.isidentifier()) and self.names_a_file(value)

    def find(self, given: str | os.PathLike[str]) -> Path:
        name = os.fsdecode(given)
        if (allowed := _allowed.get()) is not None and name not in allowed:
            raise InputError(
                f"The stored scenario needs more than it holds of the file {quote(name, 300)}. A "
                "result reads no other file unless you name that file yourself, as with --set."
            )
        refuse_address(name)
        if path := self._existing(name):
            return path
        parts = re.split(r"[\\/]+", name)
        if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", name):  # From another computer.
            for start in range(1, len(parts)):
                if path := self._existing("/".join(parts[start:])):
                    warn(f"There is no {name} on this computer, so {path} was read instead.")
                    return path
        place = "" if Path(name).is_absolute() else f" in {self.folder.absolute()}"
        raise InputError(f"Cannot read {name}: there is no such file{place}.")

    def _existing(self, name: str) -> Path | None:
        for folder in (self.folder, Path()) if name in self.typed else (self.folder,):
            for spelling in filter(None, (name, name.strip().replace("\\", "/"))):
                with contextlib.suppress(OSError, ValueError, RuntimeError):
                    if path := _as_spelt_here((folder / Path(spelling).expanduser()).absolute()):
                        return path
        return None


def _as_spelt_here(path: Path) -> Path | None:
    """Windows and macOS overlook letter case, and macOS stores an accent apart from its letter."""
    if path.exists():
        return path
    parent = _as_spelt_here(path.parent) if path.parent != path else None
    if parent is None or not parent.is_dir():
        return None
    if (parent / path.name).exists():
        return parent / path.name
    alike = [each for each in parent.iterdir() if _folded(each.name) == _folded(path.name)]
    return alike[0] if len(alike) == 1 else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
