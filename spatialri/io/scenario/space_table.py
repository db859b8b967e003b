"""A landscape from its [space] table: the habitat and layers, read from maps or generated.

It is made in stages, as a layer may shape the habitat and the habitat may shape a layer.
"""

from __future__ import annotations

import contextlib
import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialri.errors import InputError, about, choose, quote, warn
from spatialri.io.maps import read_classes, reclassify
from spatialri.io.scenario.embedded_files import (
    CONTENT,
    MAP_KEYS,
    MAP_OPTIONS,
    Finder,
    content_of,
    embedded,
    has_file,
    rasters_in,
    read_every_band,
    read_one_band,
)
from spatialri.model.formula import names_in
from spatialri.model.parameters import Entry, as_entry, as_list, as_number, as_whole, is_list
from spatialri.model.terms.formulas import names_used
from spatialri.scenario import MAP_ONLY, Tables, keys_of, with_known_keys
from spatialri.space.gis.alignment import (
    aligned,
    as_mask,
    habitat_raster,
    is_map,
    resampling_for,
    warn_if_upside_down,
    warn_of_stretch,
)
from spatialri.space.gis.crs import same_system
from spatialri.space.gis.raster import Placement, Raster
from spatialri.space.landscape import (
    FILE_ENDING,
    MAX_CHAIN,
    Landscape,
    Recipe,
    as_flag,
    changes_in_time,
    check_formulas,
    check_names,
    require_memory_for,
)
from spatialri.space.layers import GENERATED, GeneratedMap, dated

_STEPS = ("of", "table", "default", "times", "between")
_CLASS_OPTIONS = ("classes", "value", "nodata", "decimal")
_EQUALITY = re.compile(r"\b(\w*)\s*[!=]=\s*(\w*)")
_READ_WHOLE = 4_000_000  # bytes. Of a larger file only the part within `crop` is read and held.
_WORTH_TRIMMING = 4_000_000  # cells


def read_space(given: Tables, finder: Finder) -> Landscape:
    """The landscape of a [space] table. If any map was read or generated, it has a recipe."""
    table = {key: value for key, value in given.items() if value is not None}
    edges = {key: table.pop(key) for key in ("boundary", "outside") if key in table}
    layers = _Layers(table.get("layers", {}), finder, table.get("where", table.get("habitat")))
    habitat: Any = table.get("habitat")
    if isinstance(habitat, Mapping | GeneratedMap | str | os.PathLike):
        with about("habitat"):
            habitat = _as_table(habitat, finder, layers.tables)
    elif habitat is not None and "cells" not in table:  # Beside cells, an array is their mask.
        habitat = {"file": habitat}
    if isinstance(habitat, Mapping) and "kind" not in habitat and not has_file(habitat):
        raise InputError(f"habitat = {quote(habitat)} needs a file, or a kind to generate.")
    if has_file(habitat):
        if "habitat" in layers.tables:
            raise InputError("The habitat's own map is the layer habitat. Rename the other one.")
        habitat, ground = _grid_from_map(table, habitat, layers, finder)
        layers.entries |= ground.layers
        if is_map(table.get("where")):
            table["where"] = as_mask(table["where"], ground)
        outline = table.get("where")
        if finder.names_a_file(outline, layers.known):
            raise InputError(
                f"where cannot be the file {quote(outline)} itself. Name the map under "
                "[space.layers], and use that name in the formula."
            )
    else:
        ground, outline = _grid_from_size(table), habitat
        if habitat is not None or layers.tables:
            require_memory_for(ground.cells, len(layers.tables))
        if isinstance(habitat, Mapping):
            with about("habitat"):
                outline = _generated(dict(habitat)).as_habitat(ground)
    if outline is not None:
        layers.evaluate(names_in(outline) if isinstance(outline, str) else (), ground)
        cut = _changed(ground, habitat=outline, layers=layers.entries)
        ground = _changed(ground, habitat=cut.mask & ground.mask) if has_file(habitat) else cut
    if "smallest_piece" in table:
        large = _large_pieces(ground.replace(**edges), table["smallest_piece"])
        ground = _changed(ground, habitat=large)
    if ground.crs and ground.dimensions == 2:
        warn_of_stretch(habitat_raster(ground))
    layers.evaluate(layers.tables, ground)
    landscape = ground.replace(layers=layers.entries, **edges)
    if any(isinstance(part, Mapping) for part in (habitat, *layers.tables.values())):
        table |= {"habitat": habitat, "layers": layers.tables}
        vars(landscape)["recipe"] = Recipe(table, ground.recipe.placements if ground.recipe else ())
    return landscape


def landscape_maps(landscape: Landscape) -> Landscape:
    """For a Landscape that was given files, tables or generated maps in Python."""
    if is_map(landscape.habitat):  # Beside cells, it is a mask.
        bare = landscape.replace(habitat=None, layers={})
        return landscape.replace(habitat=as_mask(landscape.habitat, bare))
    finder = Finder()

    def needs_making(value: object) -> bool:
        if isinstance(value, str):
            return bool(FILE_ENDING.search(value)) and finder.names_a_file(value)
        return isinstance(value, Mapping | GeneratedMap | os.PathLike) or is_map(value)

    parts = (landscape.habitat, *landscape.layers.values())
    if not (landscape.dimensions and any(map(needs_making, parts))):
        return landscape
    table = {key: getattr(landscape, key) for key in keys_of(landscape)}
    table["origin"] = landscape.origin if any(landscape.origin) else None
    table["geographic"] = landscape.geographic or None
    return read_space(table, finder)


def landscape_from_raster(source: Any, options: Mapping[str, Any]) -> Landscape:
    of_space = ("boundary", "outside", "layers", "size", "geographic", *MAP_ONLY)
    given = with_known_keys("from_raster", options, [*of_space, *MAP_OPTIONS, "resample"])
    table = {key: given.pop(key) for key in of_space if key in given}
    return read_space(table | {"habitat": {"file": source, **given}}, Finder())


def after_changes(table: Tables, changed: set[str], finder: Finder) -> Tables:
    """A map that a change brings in has its own cells."""
    habitat = table.get("habitat")
    file: Any = habitat.get("file") if isinstance(habitat, Mapping) else habitat
    if "habitat" in changed and finder.names_a_file(file) and os.fsdecode(file) in finder.typed:
        return {k: v for k, v in table.items() if k not in {"size", "cells", "origin"} - changed}
    return table


def warn_of_zeros(space: Landscape, names_in_model: set[str]) -> None:
    """A map of 0 and 1 whose value nothing reads was most likely meant as a mask."""
    if not (space.recipe and space.recipe.placements):
        return
    table, values = space.recipe.table, np.asarray(space.layers["habitat"])[space.mask]
    if "where" in table or "habitat" in names_in_model | names_used(table["layers"]):
        return
    if values.min() == 0 and np.isin(values, (0, 1)).all():
        warn(
            "The habitat's map holds only 0 and 1. Every cell with data is habitat, those with 0 "
            'too. To leave them out, give where = "habitat > 0" under [space].'
        )


def _changed(ground: Landscape, **changes: Any) -> Landscape:
    """As `replace`, but it keeps the recipe, by which layers are aligned with the map."""
    landscape = ground.replace(**changes)
    vars(landscape)["recipe"] = ground.recipe
    return landscape


def _large_pieces(ground: Landscape, smallest: object) -> NDArray[np.bool_]:
    least = as_whole("smallest_piece", smallest, low=1)
    cells = np.bincount(ground.regions[ground.mask])
    if cells.max() < least:
        raise InputError(
            f"smallest_piece = {least} leaves nothing: the largest piece has {cells.max()} cells."
        )
    return np.asarray(cells[ground.regions] >= least)


def _grid_from_size(table: Tables) -> Landscape:
    if stray := [key for key in MAP_ONLY if key in table]:
        raise InputError(f'{stray[0]} applies to a map, such as habitat = "map.asc".')
    if "size" not in table or "cells" not in table or not as_list(table["size"]):
        habitat = table.get("habitat")
        hint = f" There is no file {quote(habitat)}." if isinstance(habitat, str) else ""
        raise InputError(
            "[space] needs size and cells, such as size = [1.0] and cells = [400], or a map, such "
            f'as habitat = "map.asc".{hint}'
        )
    place = {key: table[key] for key in ("origin", "crs", "geographic") if key in table}
    ground = Landscape(table["size"], table["cells"], **place)
    if ground.geographic and not as_flag("geographic", table.get("geographic", True)):
        raise InputError("geographic = false contradicts crs, which is in longitude and latitude.")
    return ground


def _grid_from_map(
    table: Tables, given: Tables, layers: _Layers, finder: Finder
) -> tuple[Tables, Landscape]:
    """The habitat's table with its content, and the landscape of the cells that have data."""
    habitat = with_known_keys("habitat", given, [key for key in MAP_KEYS if key != "fill"])
    more = {"crs": table["crs"]} if "crs" in table else {}
    geographic = as_flag("geographic", table["geographic"]) if "geographic" in table else None
    if "crop" in table and _is_large(habitat, finder):
        more["bounds"] = table["crop"]
    habitat = embedded(habitat, MAP_OPTIONS, _read_habitat, finder, **more)
    stages = [_with_size_and_origin(rasters_in(habitat[CONTENT])[0], table, geographic)]
    if "crop" in table:
        stages.append(stages[-1].crop(table["crop"]))
    if "coarsen" in table:
        how = habitat.get("resample") or ("majority" if "habitat" in layers.classified else None)
        how = how or resampling_for(stages[-1], "habitat" in layers.compared)
        stages.append(stages[-1].coarsen(table["coarsen"], how))
    grid = stages[-1]
    ground = Landscape(
        grid.size,
        grid.cells,
        habitat=~np.isnan(grid.values),
        layers={"habitat": grid.values},
        origin=grid.origin,
        crs=grid.crs,
        geographic=grid.geographic,
    )
    vars(ground)["recipe"] = Recipe({}, tuple(map(Placement.of, stages)))
    return habitat, ground


def _read_habitat(source: Any, **options: Any) -> Tables:
    content = read_one_band(source, **options)
    if getattr(source, "dtype", None) == np.dtype(bool):
        content["values"] = np.where(content["values"] == 1, 1.0, np.nan)
    return content


def _is_large(habitat: Tables, finder: Finder) -> bool:
    content, file = habitat.get(CONTENT), habitat.get("file")
    if not isinstance(file, str | os.PathLike):
        return False
    if isinstance(content, Mapping) and content.get("file") == os.fsdecode(file):
        return '"bounds"' in str(content.get("request"))
    return finder.find(file).stat().st_size > _READ_WHOLE


def _with_size_and_origin(raster: Raster, table: Tables, geographic: bool | None) -> Raster:
    """`size` and `origin` give a bare matrix its place."""
    keys = [key for key in ("size", "cells", "origin") if key in table]
    if keys and raster.placed:
        raise InputError(
            f"{raster.name} has its own cells ({raster.cells[0]} x {raster.cells[1]}, "
            f"{raster.extent}), so leave out {' and '.join(keys)}. Use crop and coarsen instead."
        )
    cells = [as_number("cells", count) for count in as_list(table.get("cells", raster.cells))]
    if cells != list(raster.cells):
        raise InputError(
            f"cells = {quote(table['cells'])}, but {raster.name} has {list(raster.cells)}. Leave "
            "cells out, and use coarsen for fewer."
        )
    if keys:
        size, origin = table.get("size", raster.size), table.get("origin", ())
        frame = Landscape.rectangle(size, raster.cells, origin=origin)
        raster = replace(raster, origin=frame.origin, spacing=frame.steps)  # type: ignore[arg-type]
    if geographic is not None and raster.crs and geographic != raster.geographic:
        raise InputError(
            f"geographic = {str(geographic).lower()} contradicts the reference system of "
            f"{raster.name}. Leave it out, or replace the system with crs."
        )
    return replace(raster, geographic=True) if geographic else raster


# Layers: maps, generated landscapes, values by class, and maps over time.


def _as_table(given: Any, finder: Finder, layers: Mapping[str, Any]) -> Any:
    """A map, read or generated, as a table with known keys. Anything else stays as it is."""
    if isinstance(given, GeneratedMap):
        return {"kind": given.kind} | {k: v for k, v in vars(given).items() if v is not None}
    if is_map(given) or finder.names_a_file(given, layers):
        return {"file": given}
    if not isinstance(given, Mapping):
        return given
    kinds = [value for key, value in given.items() if str(key).strip().lower() == "kind"]
    if kinds:
        kind = GENERATED[choose("generated landscape", str(kinds[0]).replace(" ", "_"), GENERATED)]
        table = with_known_keys(f"a {kind.kind}", given, ["kind", *keys_of(kind)])
        return table | {"kind": kind.kind}
    return with_known_keys("a map", given, [*MAP_KEYS, *_STEPS, "kind"])


def _generated(table: Tables) -> GeneratedMap:
    return GENERATED[table["kind"]](**{key: v for key, v in table.items() if key != "kind"})


class _Layers:
    """Evaluates each layer when it is first needed, for the habitat as it is by then.

    `tables` come to hold their files, and `entries` are what a Landscape takes.
    """

    def __init__(self, given: Any, finder: Finder, outline: object = None) -> None:
        check_names(given)
        self.finder, self.known = finder, {"habitat": None, **given}
        self.tables: Tables = {}
        for name, layer in given.items():
            with about(f"the layer {name}"):
                self.tables[name] = self._normalised(layer)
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
        formulas = [each for each in (outline, *self.tables.values()) if isinstance(each, str)]
        self.compared = {name for f in formulas for pair in _EQUALITY.findall(f) for name in pair}
        """The names that stand beside == or != in a formula."""

    def _normalised(self, given: Any, depth: int = 0) -> Any:
        """A list of files becomes a list of maps `of`, which share the options."""
        table = _as_table(given, self.finder, self.known)
        if not isinstance(table, Mapping):
            return as_entry("A layer", table)
        if "kind" in table:
            return table
        if depth > 2:
            raise InputError("Its tables are nested too deeply. Give the inner one a name.")
        table = dict(table)
        if "of" in table and has_file(table):
            raise InputError("Give either file or of, not both.")
        if is_list(table.get("file")):
            files, shared = table.pop("file"), {k: table.pop(k) for k in MAP_KEYS if k in table}
            table["of"] = [shared | {"file": file} for file in files]
        if not has_file(table):
            if stray := [key for key in MAP_KEYS if key in table]:
                raise InputError(f"{stray[0]} is an option for a map, so it needs file.")
            if "of" not in table and "table" not in table:
                raise InputError("It needs a file, a kind to generate, or a table by class.")
            table["of"] = table.get("of", "habitat")
            sources = [self._normalised(source, depth + 1) for source in _sources(table)]
            table["of"] = sources if is_list(table["of"]) else sources[0]
        for key, needed in (("default", "table"), ("between", "times")):
            if key in table and needed not in table:
                raise InputError(f"{key} has no meaning without {needed}.")
        if depth and "times" in table:
            raise InputError("A layer with times needs a name of its own.")
        return table

    def evaluate(self, names: Iterable[str], landscape: Landscape) -> None:
        """These layers, and those that they use."""
        for name in sorted(self.tables.keys() & set(names)):
            if name in self._begun:
                continue
            if len(self._begun - self._maps.keys()) > MAX_CHAIN:
                raise InputError(f"More than {MAX_CHAIN} layers lie within each other.")
            self._begun.add(name)
            table = self.tables[name]
            self.evaluate(_names_used(table), landscape)
            with about(f"the layer {name}"):
                classes, compared = name in self.classified, name in self.compared
                self._maps[name] = self._maps_of(table, landscape, classes, compared)
                self.entries |= self._over_time(name, table, self._maps[name])

    def _over_time(self, name: str, table: Any, maps: list[Entry]) -> dict[str, Entry]:
        if len(maps) == 1 and not (isinstance(table, Mapping) and "times" in table):
            return {name: maps[0]}
        dates, seen = table, 0
        while "times" not in dates and seen < MAX_CHAIN:  # Those of the classes looked up.
            of, seen = dates.get("of"), seen + 1
            dates = self.tables.get(of, {}) if isinstance(of, str) else {}
        if "times" not in dates:
            raise InputError(f"It has {len(maps)} maps, so it needs times, one for each.")
        return dated(name, maps, dates["times"], table.get("between", "step"))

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
            return [_generated(table).as_layer(landscape)]
        classes = classes or "table" in table
        maps = self._read(table, landscape, classes, compared) if has_file(table) else []
        for source in _sources(table):
            if classes and isinstance(source, str) and source in self._maps:
                maps += self._maps[source]
            else:
                maps += self._maps_of(source, landscape, classes, compared)
        if "table" in table:
            values = self._classes(table)
            maps = [self._looked_up(each, values, table, landscape) for each in maps]
        return maps

    def _read(
        self, table: Tables, landscape: Landscape, classes: bool, compared: bool
    ) -> list[Entry]:
        read = read_every_band if "times" in table else read_one_band
        if not _covers(table.get(CONTENT), landscape):
            table[CONTENT] = table[CONTENT] | {"request": ""}
        filled = embedded(dict(table), MAP_OPTIONS, read, self.finder)
        table.clear()
        table.update(filled)
        if "file" in table and "within" not in table[CONTENT]:
            table[CONTENT] = _trimmed(table[CONTENT], landscape)
        how = table.get("resample", "majority" if classes else None)
        rasters = rasters_in(table[CONTENT])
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
        layer["table"] = embedded(table, _CLASS_OPTIONS, _read_classes, self.finder)
        return dict(layer["table"][CONTENT]["values"].tolist())

    def _looked_up(
        self, classes: Entry, values: dict[float, float], table: Tables, landscape: Landscape
    ) -> Entry:
        check_formulas(self.entries)
        if changes_in_time(classes, self.entries):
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


def _names_used(table: object) -> set[str]:
    if isinstance(table, Mapping):
        return set().union(*map(_names_used, _sources(table)))
    return names_in(table) if isinstance(table, str) else set()


def _read_classes(source: Any, **options: Any) -> Tables:
    return {"values": np.array(list(read_classes(source, **options).items()))}


def _covers(content: object, landscape: Landscape) -> bool:
    """Whether a map that was trimmed to an earlier landscape serves this one too."""
    if not isinstance(content, Mapping) or "within" not in content:
        return True
    beyond = np.subtract(content["within"], habitat_raster(landscape).bounds) * [1, 1, -1, -1]
    return bool((beyond <= 0).all())


def _trimmed(content: Tables, landscape: Landscape) -> Tables:
    """So that a result on one valley does not store the climate of a continent."""
    if content["values"].size < _WORTH_TRIMMING or landscape.dimensions < 2:
        return content
    rasters, grid = rasters_in(content), habitat_raster(landscape)
    first, outwards = rasters[0], np.array([-1, -1, 1, 1])
    wanted = grid.bounds + 3 * outwards * (first.spacing * 2)
    wraps = first.geographic and not first.bounds[0] <= wanted[0] < wanted[2] <= first.bounds[2]
    if first.placed and not wraps and same_system(first.crs, grid.crs):
        with contextlib.suppress(InputError):  # Aligning says better that they do not meet.
            parts = [raster.crop(wanted) for raster in rasters]
            if 2 * parts[0].values.size < first.values.size:
                return content | content_of(parts) | {"within": grid.bounds}
    return content
