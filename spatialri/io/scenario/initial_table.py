"""A start from its [initial] table, and from maps, occurrence points or an earlier result."""

from __future__ import annotations

import contextlib
import copy
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from spatialri.errors import InputError, SpatialriWarning, choose, quote
from spatialri.io.maps import read_points
from spatialri.io.maps.files import as_text, first_bytes, is_archive
from spatialri.io.maps.tables import COUNT_NAMES, SPECIES_NAMES, coordinates_heading, name_key
from spatialri.io.scenario.embedded_files import (
    CONTENT,
    MAP_KEYS,
    MAP_OPTIONS,
    Finder,
    content_of,
    embedded,
    has_file,
    read_every_band,
)
from spatialri.io.scenario.start_maps import LIFE_CYCLE, has_points, layout_of
from spatialri.model.parameters import as_entry, is_list
from spatialri.scenario import Tables, keys_of, with_known_keys
from spatialri.space.gis.alignment import is_map
from spatialri.space.initial import KINDS, Initial, Layout, Uniform
from spatialri.space.system import System

USES = ("map", "presence", "counts")
_POINT_OPTIONS = ("x", "y", "species", "count", "crs", "nodata", "decimal")
_OPTIONS = (*MAP_OPTIONS, "x", "y", "species", "count")
_PARTS = ("stages", "hybrids", "traits")
"""The keys that may name files of their own."""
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
        """The entries of `file`, and the files among the `stages`, `hybrids` and `traits`."""
        own = [] if self.file is None else self.file if isinstance(self.file, list) else [self.file]
        return [
            *own,
            *(each for key in _PARTS for each in _entries(vars(self), key) if has_file(each)),
        ]

    def __repr__(self) -> str:
        names = [each.get("file", "data") if has_file(each) else each for each in self.sources]
        return f"<Start from {quote(names)}>"

    def counting(self, individuals: float | None) -> Initial:
        start = copy.copy(self)
        vars(start)["individuals"] = individuals or 1.0
        return start

    def layouts(self, system: System, generator: np.random.Generator) -> Iterator[Layout]:
        if self.radius is not None and not any(map(has_points, self.sources)):
            raise InputError("radius applies to a table of points, and the start has none.")
        yield layout_of(self, system)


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
            stage its own source, number or formula. `hybrids` and each of the `traits` may be a
            source too, and take the place of what `source` holds.

    Returns:
        A start for `simulate`, which holds what was read.
    """
    return File(source, **with_known_keys("the start", options, {*keys_of(File)} - {"file"}))


def start_from_files(start: Any) -> Initial | None:
    names_files = any(map(Finder().names_a_density_file, start if is_list(start) else [start]))
    return File(start) if names_files or "scenario" in getattr(start, "attrs", ()) else None


def read_initial(given: Tables, finder: Finder) -> Initial:
    """A start of any kind from its table. Files may also be named under its other keys."""
    table = dict(given)
    kind = initial_kind(table.pop("kind", implied_kind(table)))
    from_files = [key for key in _PARTS if _names_files(_entries(table, key), finder)]
    if "file" not in table and kind in (Uniform, File):
        if _names_files(table.get("density"), finder):
            kind, table["file"] = File, table.pop("density")
        elif from_files:
            kind = File
    elif from_files and kind is not File:
        raise InputError(
            f"A start of kind {kind.kind!r} cannot take its {from_files[0]} from files. Give "
            'kind = "file", or name the map under [space.layers] and use that name in a formula.'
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


def _is_table(value: Any) -> bool:
    return isinstance(value, Mapping) and not hasattr(value, "attrs")


def _is_file_table(value: Any) -> bool:
    return _is_table(value) and bool({"file", "path", CONTENT} & {str(k).lower() for k in value})


def _entries(start: Mapping[str, Any], key: str) -> list[Any]:
    """Under one of the `_PARTS`, of all stages, traits and species together."""
    given = start.get(key)
    if key == "hybrids" and (_is_file_table(given) or not _is_table(given)):
        return [given]
    levels = given.values() if isinstance(given, Mapping) else ()
    return [each for level in levels for each in (level if is_list(level) else [level])]


def with_content(start: Mapping[str, Any], finder: Finder) -> Tables:
    """The keys of an [initial] table that may name files, with each source embedded."""
    how = {key: start[key] for key in ("time", "replicate") if start.get(key) is not None}
    if start.get("use") is not None:
        how["as_points"] = str(start["use"]).strip().lower() != "map"

    def one(source: Any, alone: bool, read: Callable[..., Tables]) -> Any:
        if _is_table(source):
            table = with_known_keys("a file", source, [*MAP_KEYS, *_OPTIONS, "stage"])
        elif alone or is_map(source) or finder.names_a_file(source):
            table = {"file": source}
        else:
            return as_entry("An entry of file", source)
        return embedded(table, _OPTIONS, read, finder, **how)

    def every(given: Any, read: Callable[..., Tables] = _read_source) -> Any:
        if is_list(given):
            return [one(source, False, read) for source in given]
        return one(given, True, read)

    def any_files(level: Any, read: Callable[..., Tables]) -> Any:
        entries = level if is_list(level) else [level]
        is_read = _names_files(level, finder) or any(map(is_map, entries))
        return every(level, read) if is_read else level

    def by_name(table: Mapping[str, Any], read: Callable[..., Tables], advice: str) -> Tables:
        for name in (k for k, v in table.items() if _is_table(v) and not _is_file_table(v)):
            raise InputError(f"The start of {quote(name)} is a table without a file. {advice}")
        return {name: any_files(level, read) for name, level in table.items()}

    found: Tables = {}
    stages, hybrids, traits = map(start.get, _PARTS)
    if start.get("file") is not None:
        if _names_files(_entries(start, "stages"), finder):
            raise InputError(
                "Beside file, stages are factors on what it holds, and cannot be files. Leave out "
                "file, and give each stage its own."
            )
        found["file"] = every(start["file"])
    elif isinstance(stages, Mapping):
        advice = "Under stages, give each stage one level, or a list with one per species, such as"
        found["stages"] = by_name(stages, _read_source, f"{advice} adult = [20, 0].")
    if _is_table(hybrids) and not _is_file_table(hybrids):
        found["hybrids"] = by_name(hybrids or {}, _read_beside, "Give each stage one density.")
    elif not is_list(hybrids):
        found["hybrids"] = any_files(hybrids, _read_beside)
    if isinstance(traits, Mapping):
        advice = "Give one mean, or a list with one per species, such as z = [0.1, -0.1]."
        found["traits"] = by_name(traits, _read_means, advice)
    return found


def _read_beside(source: Any, **options: Any) -> Tables:
    """Beside a result, whose `time` and `replicate` mean nothing to a map."""
    from spatialri.io.results.reading import is_result

    unused = () if is_result(source) else ("time", "replicate")
    return _read_source(source, **{key: v for key, v in options.items() if key not in unused})


def _read_means(source: Any, **options: Any) -> Tables:
    """A table is a map here, since points say nothing of the cells between them."""
    try:
        return _read_beside(source, **options | {"as_points": False})
    except InputError as error:
        if not _holds_points(source, {key: options[key] for key in _OPTIONS if key in options}):
            raise
        raise InputError(
            f"{error} A trait starts from a map, so interpolate any scattered points first."
        ) from None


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
    """Its bands are its `frame_rasters`, and then the species and genotypes for each stage."""
    from spatialri.io.results.reading import census_in, frame_at, frame_rasters

    with frame_at(source, time, replicate) as frame:
        census, rasters, count = census_in(frame), frame_rasters(frame), frame.sizes["species"]
        facts: Tables = {"species": count, "axes": len({"x", "y"} & {*frame.dims})}
        bands, organisms = list(rasters.values()), count + len(census.genotypes) * census.hybrids
        for stage in census.stages:
            bands += list(frame_rasters(frame, stage).values())[:organisms]
    if census.stages:
        facts |= {key: getattr(census, key) for key in LIFE_CYCLE}
    name = source.name if isinstance(source, Path) else "the earlier result"
    content = content_of(bands) | {"names": [name] * len(bands)}
    return content | facts | {"labels": list(rasters)}
