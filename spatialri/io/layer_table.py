"""Layers from their tables: maps, generated patterns, values by class, and maps over time."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spatialri.errors import InputError, choose, quote
from spatialri.io import held
from spatialri.io.held import CONTENT
from spatialri.io.maps import Raster, read_classes, reclassify
from spatialri.io.paths import Finder
from spatialri.io.scenario import Tables, keys_of, with_known_keys
from spatialri.model.formula import names_in
from spatialri.model.parameters import Entry, as_entry, is_list
from spatialri.space import layers as named
from spatialri.space.alignment import aligned, habitat_raster, is_map, warn_if_upside_down
from spatialri.space.generated import PATTERNS, Pattern
from spatialri.space.landscape import Landscape
from spatialri.space.projection import same_system

MAP_KEYS = ("file", *held.MAP_OPTIONS, "resample", "fill", CONTENT)
_STEPS = ("of", "table", "default", "times", "between")
_CLASS_OPTIONS = ("classes", "value", "nodata", "decimal")
_WORTH_TRIMMING = 4_000_000  # cells


@contextlib.contextmanager
def about(what: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {what}: {error}") from None


def as_table(given: Any, finder: Finder, layers: Mapping[str, Any]) -> Any:
    """A map or a pattern as a table with known keys. Anything else stays as it is."""
    if isinstance(given, Pattern):
        return {"kind": given.kind} | {k: v for k, v in vars(given).items() if v is not None}
    if is_map(given) or finder.names_a_file(given, layers):
        return {"file": given}
    if not isinstance(given, Mapping):
        return given
    kinds = [value for key, value in given.items() if str(key).strip().lower() == "kind"]
    if kinds:
        kind = PATTERNS[choose("generated landscape", str(kinds[0]).replace(" ", "_"), PATTERNS)]
        table = with_known_keys(f"a {kind.kind}", given, ["kind", *keys_of(kind)])
        return table | {"kind": kind.kind}
    return with_known_keys("a map", given, [*MAP_KEYS, *_STEPS, "kind"])


def is_read(table: Any) -> bool:
    return isinstance(table, Mapping) and ("file" in table or CONTENT in table)


def pattern_in(table: Tables) -> Pattern:
    return PATTERNS[table["kind"]](**{key: v for key, v in table.items() if key != "kind"})


class Layers:
    """Works out each layer when it is first needed, for the habitat as it is by then.

    `tables` come to hold their files, and `entries` are what a Landscape takes.
    """

    def __init__(self, given: Any, finder: Finder, outline: Any = None) -> None:
        named.check_names(given)
        self.finder, self.known = finder, {"habitat": None, **given}
        self.tables: Tables = {}
        for name, layer in given.items():
            with about(f"the layer {name}"):
                self.tables[name] = self._tidied(layer)
        self.entries: dict[str, Entry] = {}
        self._maps: dict[str, list[Entry]] = {}
        self._begun: set[str] = set()
        self.classified = {
            source
            for table in self.tables.values()
            if isinstance(table, Mapping) and "table" in table
            for source in _sources(table)
            if isinstance(source, str)
        }
        """The names of the layers whose values a table looks up."""
        self.compared = named.tested_for_equality([outline, *self.tables.values()])

    def _tidied(self, given: Any, depth: int = 0) -> Any:
        """A list of files becomes a list of maps `of`, which share the options."""
        table = as_table(given, self.finder, self.known)
        if not isinstance(table, Mapping):
            return as_entry("A layer", table)
        if "kind" in table:
            return table
        if depth > 2:
            raise InputError("Its tables are nested too deeply. Give the inner one a name.")
        table = dict(table)
        if "of" in table and is_read(table):
            raise InputError("Give either file or of, not both.")
        if is_list(table.get("file")):
            files, shared = table.pop("file"), {k: table.pop(k) for k in MAP_KEYS if k in table}
            table["of"] = [shared | {"file": file} for file in files]
        if not is_read(table):
            if stray := [key for key in MAP_KEYS if key in table]:
                raise InputError(f"{stray[0]} is an option for a map, so it needs file.")
            if "of" not in table and "table" not in table:
                raise InputError("It needs a file, a kind to generate, or a table by class.")
            table["of"] = table.get("of", "habitat")
            sources = [self._tidied(source, depth + 1) for source in _sources(table)]
            table["of"] = sources if is_list(table["of"]) else sources[0]
        for key, needed in (("default", "table"), ("between", "times")):
            if key in table and needed not in table:
                raise InputError(f"{key} has no meaning without {needed}.")
        if depth and "times" in table:
            raise InputError("A layer with times needs a name of its own.")
        return table

    def work_out(self, names: Any, landscape: Landscape) -> None:
        """These layers, and those that they use."""
        for name in sorted(self.tables.keys() & set(names) - self._begun):
            if name in self._begun:  # By way of a layer before it.
                continue
            if len(self._begun - self._maps.keys()) > named.MAX_CHAIN:
                raise InputError(f"More than {named.MAX_CHAIN} layers lie within each other.")
            self._begun.add(name)
            table = self.tables[name]
            self.work_out(_names_used(table), landscape)
            with about(f"the layer {name}"):
                maps = self._maps[name] = self._maps_of(
                    table, landscape, name in self.classified, name in self.compared
                )
                self.entries |= self._over_time(name, table, maps)

    def _over_time(self, name: str, table: Any, maps: list[Entry]) -> dict[str, Entry]:
        if len(maps) == 1 and not (isinstance(table, Mapping) and "times" in table):
            return {name: maps[0]}
        dates, seen = table, 0
        while "times" not in dates and seen < named.MAX_CHAIN:  # Those of the classes looked up.
            of, seen = dates.get("of"), seen + 1
            dates = self.tables.get(of, {}) if isinstance(of, str) else {}
        if "times" not in dates:
            raise InputError(f"It has {len(maps)} maps, so it needs times, one for each.")
        times = named.checked_dates(dates["times"], len(maps))
        return named.dated(name, maps, times, table.get("between", "step"))

    def _maps_of(
        self, table: Any, landscape: Landscape, classes: bool, compared: bool
    ) -> list[Entry]:
        if not isinstance(table, dict):
            mapped = landscape.recipe and landscape.recipe.placements
            if mapped and isinstance(table, np.ndarray) and table.ndim == 2:
                warn_if_upside_down(table, landscape)
                return [aligned(Raster(table, name="the array", placed=False), landscape, None)]
            return [table]
        if "kind" in table:
            return [pattern_in(table).as_layer(landscape)]
        classes = classes or "table" in table
        if is_read(table):
            maps = self._read(table, landscape, classes, compared)
        else:
            maps = [
                each
                for source in _sources(table)
                for each in (
                    self._maps[source]
                    if classes and isinstance(source, str) and source in self._maps
                    else self._maps_of(source, landscape, classes, compared)
                )
            ]
        if "table" in table:
            values = self._classes(table)
            maps = [self._looked_up(each, values, table, landscape) for each in maps]
        return maps

    def _read(
        self, table: Tables, landscape: Landscape, classes: bool, compared: bool
    ) -> list[Entry]:
        read = held.read_every_band if "times" in table else held.read_maps
        if not _reaches(table.get(CONTENT), landscape):
            table[CONTENT] = table[CONTENT] | {"request": ""}
        filled = held.held(dict(table), held.MAP_OPTIONS, read, self.finder)
        table.clear()
        table.update(filled)
        if "file" in table and "within" not in table[CONTENT]:
            table[CONTENT] = _trimmed(table[CONTENT], landscape)
        how = table.get("resample", "majority" if classes else None)
        rasters = held.rasters_in(table[CONTENT])
        return [aligned(raster, landscape, how, table.get("fill"), compared) for raster in rasters]

    def _classes(self, layer: Tables) -> dict[float, float]:
        given = layer["table"]
        words = {str(key).lower() for key in given} if isinstance(given, Mapping) else set()
        if isinstance(given, Mapping) and not words & {"file", "path", CONTENT}:
            layer["table"] = {str(code): value for code, value in given.items()}
            return read_classes(layer["table"])
        if not (words or isinstance(given, str | os.PathLike) or hasattr(given, "columns")):
            raise InputError(f"table is a file, or like {{41 = 1, 42 = 0.5}}, not {quote(given)}.")
        keys = ["file", *_CLASS_OPTIONS, CONTENT]
        table = with_known_keys("table", given, keys) if words else {"file": given}
        layer["table"] = held.held(table, _CLASS_OPTIONS, _read_classes, self.finder)
        return dict(layer["table"][CONTENT]["values"].tolist())

    def _looked_up(
        self, classes: Entry, values: dict[float, float], table: Tables, landscape: Landscape
    ) -> Entry:
        named.check_formulas(self.entries)
        if named.changes_in_time(classes, self.entries):
            raise InputError("A table cannot look up a formula in t. Give maps at times instead.")
        cells = landscape.on_cells("of", classes, self.entries)
        cells = np.where(landscape.mask, cells, np.nan)
        name = table["of"] if isinstance(table.get("of"), str) else table.get("file", "the map")
        # A class whose value was left blank is one that the table lacks.
        filled = {code: value for code, value in values.items() if not math.isnan(value)}
        found = reclassify(Raster(cells, name=name), filled, table.get("default"))
        return found.values.reshape(landscape.shape)


def _sources(table: Mapping[str, Any]) -> list[Any]:
    return list(table["of"]) if is_list(table.get("of")) else [table["of"]] if "of" in table else []


def _names_used(table: Any) -> set[str]:
    if isinstance(table, Mapping):
        return set().union(*map(_names_used, _sources(table)))
    return names_in(table) if isinstance(table, str) else set()


def _read_classes(source: Any, **options: Any) -> Tables:
    return {"values": np.array(list(read_classes(source, **options).items()))}


def _reaches(content: Any, landscape: Landscape) -> bool:
    """Whether a map that was trimmed to an earlier landscape serves this one too."""
    if not isinstance(content, Mapping) or "within" not in content:
        return True
    beyond = np.subtract(content["within"], habitat_raster(landscape).bounds) * [1, 1, -1, -1]
    return bool((beyond <= 0).all())


def _trimmed(content: Tables, landscape: Landscape) -> Tables:
    """So that a result on one valley does not store the climate of a continent."""
    if content["values"].size < _WORTH_TRIMMING or landscape.dimensions < 2:
        return content
    rasters, grid = held.rasters_in(content), habitat_raster(landscape)
    first, outwards = rasters[0], np.array([-1, -1, 1, 1])
    wanted = grid.bounds + 3 * outwards * (first.spacing * 2)
    wraps = first.geographic and not first.bounds[0] <= wanted[0] < wanted[2] <= first.bounds[2]
    if first.placed and not wraps and same_system(first.crs, grid.crs):
        with contextlib.suppress(InputError):  # Aligning says better that they do not meet.
            parts = [raster.crop(wanted) for raster in rasters]
            if 2 * parts[0].values.size < first.values.size:
                return content | held.content_of(parts) | {"within": grid.bounds}
    return content
