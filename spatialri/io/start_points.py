"""A start from a table of occurrence points."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.io.maps import Points, names, read_points
from spatialri.io.maps.files import as_text, first_bytes
from spatialri.io.maps.headings import coordinates_heading
from spatialri.io.scenario import Tables
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number, is_list
from spatialri.space.alignment import habitat_raster
from spatialri.space.initial_file import File
from spatialri.space.landscape import Landscape
from spatialri.space.places import disc
from spatialri.space.sampling import located
from spatialri.space.system import System

OPTIONS = ("x", "y", "species", "count", "crs", "nodata", "decimal")


def header_with_coordinates(path: Path) -> list[str]:
    """That of a table with a column of x and one of y. It is empty for any other file."""
    text = as_text(first_bytes(path)) if path.is_file() else None
    heading = coordinates_heading(re.sub("\r\n?", "\n", text or ""), path.name)
    return heading.header if heading else []


def has_species(columns: Sequence[str]) -> bool:
    return any(names.key(column) in names.SPECIES for column in columns)


def has_counts(columns: Sequence[str]) -> bool:
    return any(names.key(column) in (*names.COUNT, "id") for column in columns)


def read(source: Any, **options: Any) -> Tables:
    points = read_points(source, **options)
    labels = list(dict.fromkeys(points.species or ()))
    numbers = {label: number for number, label in enumerate(labels)}
    kinds = [numbers[label] for label in points.species] if points.species else 0 * points.x
    system = {"crs": points.crs} if points.crs else {}
    values = np.array([points.x, points.y, points.count, kinds])
    facts = {"points": points.name, "labels": labels, "geographic": points.geographic}
    return {"values": values, **facts, **system}


def on_cells(start: File, content: Tables, system: System, species: str) -> Array:
    """The share of each cell in which the species is present, or its density from the counts."""
    landscape = system.landscape
    if landscape.dimensions != 2:
        raise InputError(
            f"The points of {content['points']} need a landscape with x and y. For its well-mixed "
            "limit, keep [space] and set run.well_mixed = true."
        )
    points = _of_species(content, system.model.species, species, is_list(start.file))
    if points is None:
        return np.zeros(landscape.plane)
    if start.use is None and points.count.max() > 1:
        warn(
            f'{points.name} has counts, but only presence was used. Give use = "counts" for '
            'numbers of individuals, or use = "presence" to confirm it.'
        )
    grid = habitat_raster(landscape)
    counts = np.nan_to_num(points.counts_on(grid).values)
    cover = (counts > 0).astype(float)
    if start.radius is not None:
        radius = as_number("radius", start.radius, positive=True)
        counts, cover = _spread(points.projected_to(grid), radius, landscape)
    return counts / (landscape.areas * start.individuals) if start.use == "counts" else cover


def _of_species(content: Tables, model: Sequence[str], species: str, listed: bool) -> Points | None:
    """Species in the table go by name, or by number from 1."""
    x, y, count, kinds = content["values"]
    labels, name = content["labels"], content["points"]
    kinds = tuple(labels[int(kind)] for kind in kinds) if labels else None
    points = Points(x, y, count, kinds, content.get("crs"), content["geographic"], name)
    if len(labels) < 2 and (listed or len(model) == 1):
        return points
    if not labels:
        raise InputError(
            f"{name} has no column of species. Add one, or give file as a list with an entry for "
            f'each species, such as ["{name}", 0].'
        )
    found = {each: _named(points, each, str(number)) for number, each in enumerate(model, 1)}
    taken = {label for each in found.values() if each for label in each.species_names}
    others = [label for label in labels if label and label not in taken]
    if found[species] is None and (others or listed):
        raise InputError(
            f"{name} has no point for {species!r}. Its species are {quote(labels, 200)}. Give the "
            "model's species those names, as in species = [...] under [model]."
        )
    if others and species == model[0] and not listed:
        warn(f"The points of {quote(others)} in {name} were left out: they are not in the model.")
    return found[species]


def _named(points: Points, *spellings: str) -> Points | None:
    for spelling in spellings:
        try:
            return points.of(spelling)
        except InputError:
            continue
    return None


def _spread(points: Points, radius: float, landscape: Landscape) -> tuple[Array, Array]:
    """The counts shared over the habitat within `radius` of their points, and the share covered."""
    counts, cover = np.zeros(landscape.plane), np.zeros(landscape.plane)
    places = np.array([points.x, points.y]).T
    across, along = located(habitat_raster(landscape), points.x, points.y)
    kept = across.inside & along.inside & (points.count > 0)
    for place, column, row, count in zip(
        places[kept], across.cell[kept], along.cell[kept], points.count[kept], strict=True
    ):
        if not landscape.mask[row, column]:
            continue
        window, near = _around(landscape, row, column, radius)
        share = disc(near, place, radius) * landscape.mask[window]
        if not share.any():  # The disc is so small that sampling missed it.
            share[row - window[0].start, column - window[1].start] = min(
                1.0, np.pi * radius**2 / landscape.areas[row, 0]
            )
        cover[window] = np.maximum(cover[window], share)
        counts[window] += count * share * near.areas / (share * near.areas).sum()
    return counts, cover


def _around(
    landscape: Landscape, row: int, column: int, radius: float
) -> tuple[tuple[slice, slice], Landscape]:
    """The cells that a disc can reach, so that the work per point does not grow with the map."""
    widths, height = landscape.geometry[:2]
    spans = []
    for at, side, count, periodic in zip(
        (column, row), (widths.min(), height), landscape.cells, landscape.periodic, strict=True
    ):
        reach = count if periodic else int(min(2 * radius / side + 2, count))
        spans.append(slice(max(0, at - reach), min(count, at + reach + 1)))
    cells = np.array([span.stop - span.start for span in spans])
    origin = landscape.origin + np.multiply([span.start for span in spans], landscape.steps)
    size = tuple(cells * landscape.steps)
    near = landscape.replace(size=size, cells=cells, origin=origin, habitat=None, layers={})
    return (spans[1], spans[0]), near
