"""Read the files of a start, and lay them out as densities."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spatialri.errors import InputError, SpatialriWarning, choose, quote, warn
from spatialri.io import held, start_points
from spatialri.io.held import CONTENT
from spatialri.io.layer_table import MAP_KEYS, is_read
from spatialri.io.maps import Raster
from spatialri.io.maps.archive import is_archive
from spatialri.io.maps.reference import nature
from spatialri.io.paths import Finder
from spatialri.io.scenario import Tables, keys_of, with_known_keys
from spatialri.model.numeric import Array
from spatialri.model.parameters import Parameter, as_entry, is_list
from spatialri.space.alignment import aligned, habitat_raster, is_map, share_with_data
from spatialri.space.initial import KINDS, Initial, Uniform
from spatialri.space.initial_file import File
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

_OPTIONS = (*held.MAP_OPTIONS, "x", "y", "species", "count")
_DENSITY = Parameter(0.0)


def read_initial(given: Tables, finder: Finder) -> Initial:
    """A start of any kind from its table. Files may also be named as `density`."""
    table, density = dict(given), given.get("density", [])
    kind = initial_kind(table.pop("kind", implied_kind(table)))
    has_files = any(
        isinstance(each, Mapping) or finder.names_a_density_file(each)
        for each in (density if is_list(density) else [density])
    )
    if has_files and "file" not in table and kind in (Uniform, File):
        kind, table["file"] = File, table.pop("density")
    table = with_known_keys(f"[initial] of kind {kind.kind!r}", table, keys_of(kind))
    if table.get("file") is not None:
        table["file"] = with_content(table, finder)
    return kind(**table)


def with_content(start: Mapping[str, Any], finder: Finder | None = None) -> Any:
    """The `file` of an [initial] table, with each source held."""
    finder, given = finder or Finder(), start["file"]
    how = {key: start[key] for key in ("time", "replicate") if start.get(key) is not None}
    if start.get("use") is not None:
        how["as_points"] = str(start["use"]).strip().lower() != "map"

    def one(source: Any, alone: bool) -> Any:
        if isinstance(source, Mapping) and not hasattr(source, "attrs"):
            table = with_known_keys("a file", source, [*MAP_KEYS, *_OPTIONS])
        elif alone or is_map(source) or finder.names_a_file(source):
            table = {"file": source}
        else:
            return as_entry("An entry of file", source)
        return held.held(table, _OPTIONS, _read, finder, **how)

    return [one(source, False) for source in given] if is_list(given) else one(given, True)


def _read(source: Any, as_points: bool | None = None, **options: Any) -> Tables:
    from spatialri.io.result_frames import is_result

    if is_result(source):
        _refuse_options(options, ("time", "replicate"), "a result")
        return _read_result(source, **options)
    if as_points or (as_points is None and _holds_points(source, options)):
        _refuse_options(options, start_points.OPTIONS, "a table of points")
        return start_points.read(source, **options)
    _refuse_options(options, held.MAP_OPTIONS, "a map")
    if isinstance(source, np.ndarray) and source.ndim == 1:
        source = source[None]
    return held.read_every_band(source, **options)


def _refuse_options(options: Tables, allowed: Sequence[str], what: str) -> None:
    if stray := [key for key in options if key not in allowed]:
        raise InputError(f"The start is from {what}, to which {stray[0]} does not apply.")


def _holds_points(source: Any, options: Tables) -> bool:
    """A table with coordinates does, unless it has a row of values for most cells of a grid."""
    if hasattr(source, "columns") or {"x", "y", "species", "count"} & {*options}:
        return True
    if not isinstance(source, Path):
        return False
    if is_archive(source):
        return True
    header = start_points.header_with_coordinates(source)
    if not header or start_points.has_species(header):
        return bool(header)
    with contextlib.suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", SpatialriWarning)
        content = held.read_every_band(source, **options)
        filled = ~np.isnan(content["values"][0])
        if filled.mean() > 0.3 and filled.sum() >= 6:
            return start_points.has_counts(content["labels"])
    return True


def _read_result(source: Any, time: Any = None, replicate: Any = None) -> Tables:
    from spatialri.io.result_frames import frame_at, frame_rasters

    with frame_at(source, time, replicate) as frame:
        rasters = frame_rasters(frame)
        facts = {"species": frame.sizes["species"], "axes": len({"x", "y"} & {*frame.dims})}
    name = os.fsdecode(source.name) if isinstance(source, Path) else "the earlier result"
    content = held.content_of(list(rasters.values())) | {"names": [name] * len(rasters)}
    return content | facts | {"labels": list(rasters)}


def densities_from(start: File, system: System) -> list[Array | None]:
    """The density of each species, and then of each further field if a result gives it."""
    names, sources = system.model.species, start.file
    if is_list(sources) and len(sources) != len(names):
        raise InputError(
            f"file has {len(sources)} entries, but there are {len(names)} species. Give a file or "
            "a number for each."
        )
    each = dict(zip(names, sources if is_list(sources) else [sources] * len(names), strict=True))
    points = [name for name in names if is_read(each[name]) and "points" in each[name][CONTENT]]
    if start.radius is not None and not points:
        raise InputError("radius applies to a table of points, and the start has none.")
    # What is read is a density already, so it is not scaled to the resident's unless asked.
    scaled = start.density is not None or (points and start.use != "counts")
    levels = start.levels(system) if scaled else []
    densities: list[Array | None] = []
    for index, (name, source) in enumerate(each.items()):
        if name in points:
            values = start_points.on_cells(start, source[CONTENT], system, name)
        elif is_read(source):
            raster = _own_raster(source[CONTENT], names, name, is_list(sources))
            values = _on_cells(raster, source, system.landscape)
        else:
            values = system.landscape.on_cells("file", source)
        _DENSITY.check(f"The initial density of {name}", values[system.landscape.mask])
        by_level = start.density is not None or (name in points and start.use != "counts")
        densities.append(values * levels[index] if by_level else values)
    if is_read(sources) and "axes" in sources[CONTENT]:
        saved = dict(
            zip(sources[CONTENT]["labels"], held.rasters_in(sources[CONTENT]), strict=True)
        )
        for field in system.variables[len(names) :]:
            found = saved.get(field.name)
            densities.append(_on_cells(found, sources, system.landscape) if found else None)
    return densities


def _own_raster(content: Tables, names: Sequence[str], name: str, listed: bool) -> Raster:
    """Bands go to species by name if they can, and else in order."""
    count: int = content.get("species", len(content["labels"]))
    rasters, labels = held.rasters_in(content)[:count], content["labels"][:count]
    matches: dict[str, int] = {}
    for each in names:
        with contextlib.suppress(InputError):
            matches[each] = labels.index(choose("band", each, labels))
    if name in matches and (listed or len(matches) == len(names)):
        return rasters[matches[name]]
    in_order = all(at == names.index(each) for each, at in matches.items())
    if count == len(names) and in_order:
        return rasters[names.index(name)]
    if count == 1 and (listed or not (matches or "axes" in content)):
        return rasters[0]
    raise InputError(
        f"{content.get('file', 'The start')} holds {quote(labels)}, but the species are "
        f"{quote(list(names))}. Give file as a list with one entry for each species, such as "
        '[{file = "maps.tif", band = 2}, 0], or give the species the same names.'
    )


def _on_cells(raster: Raster, table: Tables, landscape: Landscape) -> Array:
    """A mean over each new cell keeps the number of individuals."""
    axes = table[CONTENT].get("axes")
    if axes == 0 or not landscape.dimensions:
        weights = np.cos(np.radians(raster.y * raster.geographic))[:, None] * (
            raster.values * 0 + 1
        )
        return np.full(landscape.plane, np.nansum(raster.values * weights) / np.nansum(weights))
    if axes not in (None, landscape.dimensions):
        raise InputError(f"{raster.name} is {axes}-D, and this run is {landscape.dimensions}-D.")
    how, fill = table.get("resample", "mean"), table.get("fill")
    if axes:  # Nobody was outside the earlier habitat, but beyond its edges nothing is known.
        raster = raster.with_values(np.nan_to_num(raster.values))
    elif fill is None:
        fill = np.nan
    values = aligned(raster, landscape, how, fill).reshape(landscape.plane)
    if table.get("fill") in (0, "0") and how == "mean":  # Also in the part of a cell without data.
        values = values * share_with_data(raster, landscape)
    if axes and raster.system and landscape.dimensions == 2:
        _warn_of_units(raster, habitat_raster(landscape))
    if gaps := int(np.isnan(values[landscape.mask]).sum()):
        warn(
            f"{raster.name} has no data for {gaps:,} of the {landscape.mask.sum():,} cells of "
            "habitat, so they start empty. Give fill = 0 to confirm it."
        )
    return np.nan_to_num(values)


def _warn_of_units(earlier: Raster, grid: Raster) -> None:
    def unit(raster: Raster) -> str | None:
        if raster.geographic:
            return "kilometre"
        return nature(raster.crs, raster.name)[1] if raster.crs else None

    if unit(grid) and unit(earlier) != unit(grid):
        warn(
            f"Densities were per square {unit(earlier)} in {earlier.name}, and are per square "
            f"{unit(grid)} here. Their values were kept: to convert them, give density as a factor."
        )


def initial_kind(name: Any) -> type[Initial]:
    kinds = KINDS | {File.kind: File}
    return kinds[choose("kind of initial state", name, kinds)]


def implied_kind(initial: Tables) -> str:
    if "file" in initial:
        return "file"
    return (
        "uniform" if "density" in initial and not {"position", "width"} & {*initial} else "contact"
    )
