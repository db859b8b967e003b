"""A landscape from its [space] table, and back."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.io import held
from spatialri.io.held import CONTENT
from spatialri.io.layer_table import MAP_KEYS, Layers, about, as_table, is_read, pattern_in
from spatialri.io.paths import Finder
from spatialri.io.scenario import MAP_ONLY, Tables, given_keys, with_known_keys
from spatialri.model.formula import names_in
from spatialri.model.parameters import as_list, as_number, as_whole
from spatialri.model.terms.formulas import names_used
from spatialri.space.alignment import (
    Placement,
    Recipe,
    as_mask,
    habitat_raster,
    is_map,
    resampling_for,
)
from spatialri.space.boundary import is_by_place
from spatialri.space.cells import require_memory_for
from spatialri.space.generated import Pattern
from spatialri.space.landscape import Landscape, as_flag
from spatialri.space.raster import Raster
from spatialri.space.stretch import warn_of_stretch

_EDGES = ("boundary", "outside")
_READ_WHOLE = 4_000_000  # bytes. Of a larger file only the part within `crop` is read and held.


def read_space(given: Tables, finder: Finder) -> Landscape:
    table = {key: value for key, value in given.items() if value is not None}
    edges = {key: table.pop(key) for key in _EDGES if key in table}
    layers = Layers(table.get("layers", {}), finder, table.get("where", table.get("habitat")))
    habitat: Any = table.get("habitat")
    if isinstance(habitat, Mapping | Pattern | str | os.PathLike):
        with about("habitat"):
            habitat = as_table(habitat, finder, layers.tables)
    elif habitat is not None and "cells" not in table:  # Beside cells, an array is their mask.
        habitat = {"file": habitat}
    if isinstance(habitat, Mapping) and "kind" not in habitat and not is_read(habitat):
        raise InputError(f"habitat = {quote(habitat)} needs a file, or a kind to generate.")
    if is_read(habitat):
        if "habitat" in layers.tables:
            raise InputError("The habitat's own map is the layer habitat. Rename the other one.")
        habitat, ground = _mapped(table, habitat, layers, finder)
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
        ground, outline = _plain(table), habitat
        if habitat is not None or layers.tables:
            require_memory_for(ground.cells, len(layers.tables))
        if isinstance(habitat, Mapping):
            with about("habitat"):
                outline = pattern_in(dict(habitat)).as_habitat(ground)
    placements = ground.recipe.placements if ground.recipe else ()
    if outline is not None:
        layers.work_out(names_in(outline) if isinstance(outline, str) else (), ground)
        cut = _finished(ground, placements, habitat=outline, layers=layers.entries)
        if placements:
            cut = _finished(ground, placements, habitat=cut.mask & ground.mask)
        ground = cut
    if "smallest_piece" in table:
        large = _large_pieces(ground.replace(**edges), table["smallest_piece"])
        ground = _finished(ground, placements, habitat=large)
    if ground.crs and ground.dimensions == 2:
        warn_of_stretch(habitat_raster(ground))
    layers.work_out(layers.tables, ground)
    table |= {"habitat": habitat, "layers": layers.tables}
    landscape = _finished(ground, placements, table, layers=layers.entries, **edges)
    if not any(isinstance(part, Mapping) for part in (habitat, *layers.tables.values())):
        vars(landscape)["recipe"] = None
    return landscape


def _large_pieces(ground: Landscape, smallest: Any) -> Any:
    cells, least = (
        np.bincount(ground.regions[ground.mask]),
        as_whole("smallest_piece", smallest, low=1),
    )
    if cells.max() < least:
        raise InputError(
            f"smallest_piece = {least} leaves nothing: the largest piece has {cells.max()} cells."
        )
    return cells[ground.regions] >= least


def after_changes(table: Tables, changed: set[str], finder: Finder) -> Tables:
    """A map that a change brings in has its own cells."""
    habitat = table.get("habitat")
    file: Any = habitat.get("file") if isinstance(habitat, Mapping) else habitat
    if "habitat" in changed and finder.names_a_file(file) and os.fsdecode(file) in finder.typed:
        return {k: v for k, v in table.items() if k not in {"size", "cells", "origin"} - changed}
    return table


def from_raster(source: Any, options: Mapping[str, Any]) -> Landscape:
    of_space = ("boundary", "outside", "layers", "size", "geographic", *MAP_ONLY)
    given = with_known_keys("from_raster", options, [*of_space, *held.MAP_OPTIONS, "resample"])
    table = {key: given.pop(key) for key in of_space if key in given}
    return read_space(table | {"habitat": {"file": source, **given}}, Finder())


def _finished(
    ground: Landscape, placements: tuple[Placement, ...], table: Any = None, **changes: Any
) -> Landscape:
    landscape = ground.replace(**changes)
    vars(landscape)["recipe"] = Recipe(table or {}, placements)
    return landscape


def _plain(table: Tables) -> Landscape:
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


def _mapped(
    table: Tables, given: Tables, layers: Layers, finder: Finder
) -> tuple[Tables, Landscape]:
    """The habitat's table with its content, and the landscape of the cells that have data."""
    habitat = with_known_keys("habitat", given, [key for key in MAP_KEYS if key != "fill"])
    more = {"crs": table["crs"]} if "crs" in table else {}
    geographic = as_flag("geographic", table["geographic"]) if "geographic" in table else None
    if "crop" in table and _is_large(habitat, finder):
        more["bounds"] = table["crop"]
    habitat = held.held(habitat, held.MAP_OPTIONS, _read_habitat, finder, **more)
    stages = [_placed(held.rasters_in(habitat[CONTENT])[0], table, geographic)]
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
    content = held.read_maps(source, **options)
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


def _placed(raster: Raster, table: Tables, geographic: bool | None) -> Raster:
    """`size` and `origin` give a bare matrix its place."""
    keys = [key for key in ("size", "cells", "origin") if key in table]
    if keys and raster.placed:
        raise InputError(
            f"{raster.name} has its own cells ({raster.cells[0]} x {raster.cells[1]}, "
            f"{raster.extent}), so leave out {' and '.join(keys)}. Use crop and coarsen instead."
        )
    if "cells" in table and [as_number("cells", n) for n in as_list(table["cells"])] != [
        *raster.cells
    ]:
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


def write_space(space: Landscape) -> Tables:
    """Without needless mention of axes, so that `--set` can change their number."""
    if space.recipe:
        table = {key: value for key, value in space.recipe.table.items() if value is not None}
        if not table["layers"]:
            del table["layers"]
        table |= {key: getattr(space, key) for key in _EDGES}
    else:
        table = given_keys(space)
        if not any(space.origin):
            del table["origin"]
        if not (space.geographic or space.crs):
            del table["geographic"]
    if space.outside == "barrier":
        del table["outside"]
    first, *others = space.boundary.values()
    if all(rule == first for rule in others) and not is_by_place(first):
        table["boundary"] = first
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
