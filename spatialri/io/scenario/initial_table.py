"""A start from its [initial] table, and from maps, occurrence points or an earlier result."""

from __future__ import annotations

import contextlib
import copy
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from spatialri.errors import InputError, SpatialriWarning, about, choose, quote, warn
from spatialri.io.maps import read_points
from spatialri.io.maps.files import as_text, first_bytes, is_archive
from spatialri.io.maps.tables import COUNT_NAMES, SPECIES_NAMES, coordinates_heading, name_key
from spatialri.io.scenario.earlier_stages import carried_over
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
)
from spatialri.io.scenario.start_points import points_on_cells
from spatialri.model.census import Census
from spatialri.model.parameters import as_entry, is_list
from spatialri.numerics import Array
from spatialri.scenario import Tables, keys_of, with_known_keys
from spatialri.space.gis.alignment import aligned, habitat_raster, is_map, share_with_data
from spatialri.space.gis.crs import degrees_and_unit
from spatialri.space.gis.raster import Raster
from spatialri.space.initial import DENSITY, KINDS, Initial, Uniform
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

USES = ("map", "presence", "counts")
_POINT_OPTIONS = ("x", "y", "species", "count", "crs", "nodata", "decimal")
_OPTIONS = (*MAP_OPTIONS, "x", "y", "species", "count")
_LIFE_CYCLE = ("stages", "uncounted", "groups")
"""The parts of an earlier result's Census that are embedded with it."""
_GRID_SHARE, _GRID_CELLS = 0.3, 6
"""A table that fills more than this share of a grid, and this many cells, may be a map."""


@dataclass(frozen=True, eq=False)
class File(Initial):
    """A start from files, which it embeds. See `file`."""

    kind = "file"
    individuals: ClassVar[float] = 1.0
    """Per unit of density and area."""

    file: Any = None
    use: str | None = None
    radius: float | None = None
    time: float | None = None
    replicate: int | None = None

    def __post_init__(self) -> None:
        vars(self).update(with_content(vars(self), Finder()))
        if not self.sources:
            raise InputError('kind = "file" needs the key file, such as file = "start.tif".')
        if self.use is not None:
            vars(self)["use"] = choose("use of a table", self.use, USES)

    @property
    def sources(self) -> list[Any]:
        """The entries of `file`, or else the files among the `stages`."""
        if self.file is not None:
            return self.file if isinstance(self.file, list) else [self.file]
        return list(filter(has_file, _entries(self.stages)))

    def __repr__(self) -> str:
        names = [each.get("file", "data") if has_file(each) else each for each in self.sources]
        return f"<Start from {quote(names)}>"

    def counting(self, individuals: float | None) -> Initial:
        start = copy.copy(self)
        vars(start)["individuals"] = individuals or 1.0
        return start

    def layouts(self, system: System, generator: np.random.Generator) -> Iterator[list[Any]]:
        if self.radius is not None and not any(map(_has_points, self.sources)):
            raise InputError("radius applies to a table of points, and the start has none.")
        yield stages_from(self, system) if self.file is None else densities_from(self, system)


_KINDS = KINDS | {File.kind: File}


def file(source: Any = None, **options: Any) -> Initial:
    """From a map of densities, a table of occurrence points or an earlier result.

    Args:
        source: A file, a DataArray, a DataFrame or a result; a dict of `file` and options for
            reading it; or a list with one of those, a number or a formula for each species.
        **options: `density` multiplies what is read. `use` says what a table means: a "map", the
            "presence" of a species within `radius` of each point, or "counts" of individuals there.
            `time` and `replicate` choose a result's frame, by default the last of the first
            replicate. `fields` gives the densities of resources and predators by name, and `stages`
            a factor for each stage, in place of `density`. Without a `source`, `stages` gives each
            stage its own source, number or formula.

    Returns:
        A start for `simulate`, which holds what was read.
    """
    return File(source, **with_known_keys("the start", options, {*keys_of(File)} - {"file"}))


def start_from_files(start: Any) -> Initial | None:
    names_files = any(map(Finder().names_a_density_file, start if is_list(start) else [start]))
    return File(start) if names_files or "scenario" in getattr(start, "attrs", ()) else None


def read_initial(given: Tables, finder: Finder) -> Initial:
    """A start of any kind from its table. Files may also be named as `density` or `stages`."""
    table = dict(given)
    kind = initial_kind(table.pop("kind", implied_kind(table)))
    if "file" not in table and kind in (Uniform, File):
        if _names_files(table.get("density"), finder):
            kind, table["file"] = File, table.pop("density")
        elif _names_files(_entries(table.get("stages")), finder):
            kind = File
    elif _names_files(_entries(table.get("stages")), finder) and kind is not File:
        raise InputError(
            f'A start of kind {kind.kind!r} cannot take its stages from files. Give kind = "file", '
            "or name the map under [space.layers] and use that name in a formula."
        )
    table = with_known_keys(f"[initial] of kind {kind.kind!r}", table, keys_of(kind))
    return kind(**table | (with_content(table, finder) if kind is File else {}))


def initial_kind(name: object) -> type[Initial]:
    return _KINDS[choose("kind of initial state", name, _KINDS)]


def implied_kind(initial: Tables) -> str:
    if "file" in initial:
        return "file"
    is_uniform = {"density", "stages"} & {*initial} and not {"position", "width"} & {*initial}
    return "uniform" if is_uniform else "contact"


# Reading each source.


def _names_files(level: Any, finder: Finder) -> bool:
    entries = level if is_list(level) else [level]
    return any(isinstance(each, Mapping) or finder.names_a_density_file(each) for each in entries)


def _entries(stages: Any) -> list[Any]:
    """Of all stages and species together."""
    levels = stages.values() if isinstance(stages, Mapping) else ()
    return [each for level in levels for each in (level if is_list(level) else [level])]


def with_content(start: Mapping[str, Any], finder: Finder) -> Tables:
    """The `file` of an [initial] table, or else its `stages`, with each source embedded."""
    how = {key: start[key] for key in ("time", "replicate") if start.get(key) is not None}
    if start.get("use") is not None:
        how["as_points"] = str(start["use"]).strip().lower() != "map"

    def one(source: Any, alone: bool) -> Any:
        if isinstance(source, Mapping) and not hasattr(source, "attrs"):
            table = with_known_keys("a file", source, [*MAP_KEYS, *_OPTIONS, "stage"])
        elif alone or is_map(source) or finder.names_a_file(source):
            table = {"file": source}
        else:
            return as_entry("An entry of file", source)
        return embedded(table, _OPTIONS, _read_source, finder, **how)

    def every(given: Any) -> Any:
        return [one(source, False) for source in given] if is_list(given) else one(given, True)

    def is_read(level: Any) -> bool:
        return _names_files(level, finder) or any(map(is_map, level if is_list(level) else [level]))

    stages = start.get("stages")
    if start.get("file") is not None:
        if _names_files(_entries(stages), finder):
            raise InputError(
                "Beside file, stages are factors on what it holds, and cannot be files. Leave out "
                "file, and give each stage its own."
            )
        return {"file": every(start["file"])}
    if not isinstance(stages, Mapping):
        return {}
    for name, level in stages.items():
        is_table = isinstance(level, Mapping) and not hasattr(level, "attrs")
        if is_table and not {"file", "path", CONTENT} & {str(key).lower() for key in level}:
            raise InputError(
                f"The start of {quote(name)} is a table without a file. Under stages, give each "
                "stage one level, or a list with one per species, such as adult = [20, 0]."
            )
    return {"stages": {name: every(v) if is_read(v) else v for name, v in stages.items()}}


def _read_source(source: Any, as_points: bool | None = None, **options: Any) -> Tables:
    from spatialri.io.results.reading import is_result

    if is_result(source):
        _refuse_options(options, ("time", "replicate"), "a result")
        return _read_result(source, **options)
    if as_points or (as_points is None and _holds_points(source, options)):
        _refuse_options(options, _POINT_OPTIONS, "a table of points")
        return _read_points(source, **options)
    _refuse_options(options, MAP_OPTIONS, "a map")
    if isinstance(source, np.ndarray) and source.ndim == 1:
        source = source[None]
    return read_every_band(source, **options)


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
    text = as_text(first_bytes(source)) if source.is_file() else None
    heading = coordinates_heading(re.sub("\r\n?", "\n", text or ""), source.name)
    if not heading or any(name_key(column) in SPECIES_NAMES for column in heading.header):
        return heading is not None
    with contextlib.suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", SpatialriWarning)
        content = read_every_band(source, **options)
        filled = ~np.isnan(content["values"][0])
        if filled.mean() > _GRID_SHARE and filled.sum() >= _GRID_CELLS:
            return any(name_key(column) in (*COUNT_NAMES, "id") for column in content["labels"])
    return True


def _read_points(source: Any, **options: Any) -> Tables:
    points = read_points(source, **options)
    labels = list(dict.fromkeys(points.species or ()))
    numbers = {label: number for number, label in enumerate(labels)}
    kinds = [numbers[label] for label in points.species] if points.species else 0 * points.x
    system = {"crs": points.crs} if points.crs else {}
    values = np.array([points.x, points.y, points.count, kinds])
    facts = {"points": points.name, "labels": labels, "geographic": points.geographic}
    return {"values": values, **facts, **system}


def _read_result(source: Any, time: Any = None, replicate: Any = None) -> Tables:
    """Its bands are the species, the fields, and then the species again for each stage."""
    from spatialri.io.results.reading import frame_at, frame_rasters, stages_in

    with frame_at(source, time, replicate) as frame:
        rasters, census, count = frame_rasters(frame), stages_in(frame), frame.sizes["species"]
        facts: Tables = {"species": count, "axes": len({"x", "y"} & {*frame.dims})}
        bands = list(rasters.values())
        for stage in census.stages:
            bands += list(frame_rasters(frame, stage).values())[:count]
    if census.stages:
        facts |= {key: getattr(census, key) for key in _LIFE_CYCLE}
    name = source.name if isinstance(source, Path) else "the earlier result"
    content = content_of(bands) | {"names": [name] * len(bands)}
    return content | facts | {"labels": list(rasters)}


# Laying it out as densities.


def stages_from(start: File, system: System) -> list[Array]:
    """The `levels` of a start whose stages have files of their own."""
    levels, count = dict(start.stages), len(system.species)
    for stage, given in start.stages.items():
        if any(map(has_file, given if is_list(given) else [given])):
            own = copy.copy(start)
            vars(own).update(file=given, stages={})
            with about(f"the start of {quote(stage)}"):
                levels[stage] = densities_from(own, system, stage)[:count]
    return Uniform(density=start.density, stages=levels).levels(system)


def densities_from(start: File, system: System, stage: str | None = None) -> list[Any]:
    """The density of each species, and then of each further field if a result gives it.

    A species' is (row, column), or (stage, row, column) where the start tells its stages apart.
    With `stage`, the start is that of this stage alone.
    """
    names, sources = system.model.species, start.file
    if is_list(sources) and len(sources) != len(names):
        raise InputError(
            f"file has {len(sources)} entries, but there are {len(names)} species. Give a file or "
            "a number for each."
        )
    each = dict(zip(names, sources if is_list(sources) else [sources] * len(names), strict=True))
    points = [name for name in names if _has_points(each[name])]
    # What is read is a density already, so it is not scaled to the resident's unless asked.
    scaled = (
        names
        if start.density is not None or start.stages
        else points
        if start.use != "counts"
        else []
    )
    levels = start.levels(system) if scaled else []
    densities: list[Array | None] = []
    for index, (name, source) in enumerate(each.items()):
        if has_file(source) and "stage" in source and "stages" not in source[CONTENT]:
            raise InputError("stage picks one from an earlier result, and this file has no stages.")
        if name in points:
            values = points_on_cells(start, source[CONTENT], system, name)
        elif has_file(source):
            values = _bands_on_cells(start, source, system, index, stage)
        else:
            values = system.landscape.on_cells("file", source)
        DENSITY.check(f"The initial density of {name}", values[..., system.landscape.mask])
        if name in scaled and stage is not None:
            values = values * _resident_level(system, index, stage)
        elif name in scaled and values.ndim == 3 and start.stages:
            values = values * _factors(start.stages, system)[index]
        elif name in scaled:
            values = values * levels[index]
        densities.append(values)
    if has_file(sources) and "axes" in sources[CONTENT]:
        saved = dict(zip(sources[CONTENT]["labels"], rasters_in(sources[CONTENT]), strict=False))
        for found in map(saved.get, system.census.fields):
            densities.append(_on_cells(found, sources, system.landscape) if found else None)
    return densities


def _has_points(source: Any) -> bool:
    return has_file(source) and "points" in source[CONTENT]


def _resident_level(system: System, species: int, stage: str) -> float:
    level = float(system.residents[species, system.census.members(species, stage)].sum())
    if not level:
        raise InputError('A resident has none, so presence gives no level. Give use = "counts".')
    return level


def _factors(stages: Mapping[str, Any], system: System) -> list[Array]:
    """Unlike a level, a factor for "adult" is not divided between the sexes."""
    each = {s: factor for name, factor in stages.items() for s in system.census.stages_named(name)}
    return Uniform(stages=each).levels(system)


def _bands_on_cells(
    start: File, source: Tables, system: System, species: int, stage: str | None
) -> Array:
    """One species' part of a map or a result. A result's stages are kept if the model has any."""
    content, census = source[CONTENT], system.census
    rasters, is_placed = rasters_in(content), bool(stage or start.stages)
    _refuse_bands_of_stages(content, census, is_placed)
    band = _own_band(content, census.species, census.species[species], is_list(start.file))
    name = rasters[band].name
    if "stages" not in content:
        if "axes" in content and census.stages and not is_placed:
            warn(
                f"There are no stages in {name}, so each species' density is shared among them as "
                "when it lives alone. To choose, name the file under [initial.stages]."
            )
        return _on_cells(rasters[band], source, system.landscape)
    earlier = Census((), **{key: content[key] for key in _LIFE_CYCLE})
    own = rasters[len(content["labels"]) + band :: content["species"]]
    densities = {
        each: _on_cells(raster, source, system.landscape)
        for each, raster in zip(earlier.stages, own, strict=True)
    }
    wanted = source.get("stage", stage)
    if wanted is None and census.stages:
        return carried_over(densities, earlier, name, system, species)
    if wanted is None:
        warn(
            f"This model has no stages, so a species starts at the sum of those in {name}. To "
            f'choose, give file = {{file = "...", stage = {quote(list(earlier.counted))}}}.'
        )
    with about(name):
        chosen = earlier.counted if wanted is None else earlier.stages_named(wanted)
    return np.asarray(sum(densities[each] for each in chosen))


def _refuse_bands_of_stages(content: Tables, census: Census, is_placed: bool) -> None:
    """They would be handed to the species in order, or be taken for whole species."""
    known = {name.casefold() for name in (*census.stages, *census.groups)}
    labels = [str(label) for label in content["labels"] if label not in census.species]
    named = {label.casefold().rpartition(".")[2] for label in labels}
    if len(named & known) > is_placed and "axes" not in content:
        raise InputError(
            f"{content.get('file', 'The start')} holds {quote(labels)}, which are stages. Give "
            f'each under [initial.stages], as in {census.counted[-1]} = {{file = "...", band = 2}}.'
        )


def _own_band(content: Tables, names: Sequence[str], name: str, listed: bool) -> int:
    """Bands go to species by name if they can, and else in order."""
    count: int = content.get("species", len(content["labels"]))
    labels = content["labels"][:count]
    matches: dict[str, int] = {}
    for each in names:
        with contextlib.suppress(InputError):
            matches[each] = labels.index(choose("band", each, labels))
    if name in matches and (listed or len(matches) == len(names)):
        return matches[name]
    in_order = all(at == names.index(each) for each, at in matches.items())
    if count == len(names) and in_order:
        return names.index(name)
    if count == 1 and (listed or not (matches or "axes" in content)):
        return 0
    raise InputError(
        f"{content.get('file', 'The start')} holds {quote(labels)}, but the species are "
        f"{quote(list(names))}. Give file as a list with one entry for each species, such as "
        '[{file = "maps.tif", band = 2}, 0], or give the species the same names.'
    )


def _on_cells(raster: Raster, table: Tables, landscape: Landscape) -> Array:
    """A mean over each new cell keeps the number of individuals."""
    axes = table[CONTENT].get("axes")
    if axes == 0 or not landscape.dimensions:
        areas = np.cos(np.radians(raster.y * raster.geographic))[:, None]
        weights = np.where(np.isfinite(raster.values), areas, np.nan)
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
        return degrees_and_unit(raster.crs, raster.name)[1] if raster.crs else None

    if unit(grid) and unit(earlier) != unit(grid):
        warn(
            f"Densities were per square {unit(earlier)} in {earlier.name}, and are per square "
            f"{unit(grid)} here. Their values were kept: to convert them, give density as a factor."
        )
