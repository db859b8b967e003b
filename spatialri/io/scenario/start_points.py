"""Lay the occurrence points of a start out on the cells, as presence or as counts."""

from __future__ import annotations

import contextlib
from typing import Any, Protocol

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.io.maps import Points
from spatialri.model.census import HYBRID, Census
from spatialri.model.parameters import as_number, is_list
from spatialri.numerics import Array
from spatialri.scenario import Tables
from spatialri.space.events import disc
from spatialri.space.gis.alignment import habitat_raster
from spatialri.space.gis.raster import located
from spatialri.space.landscape import Landscape
from spatialri.space.system import System


class PointStart(Protocol):
    """What is read of a start from files."""

    @property
    def file(self) -> Any: ...
    @property
    def use(self) -> str | None: ...
    @property
    def radius(self) -> float | None: ...
    @property
    def individuals(self) -> float: ...


def points_on_cells(start: PointStart, content: Tables, system: System, species: str) -> Array:
    """The share of each cell in which the species is present, or its density from the counts."""
    landscape = system.landscape
    if landscape.dimensions != 2:
        raise InputError(
            f"The points of {content['points']} need a landscape with x and y. For its well-mixed "
            "limit, keep [space] and set run.well_mixed = true."
        )
    points = _of_species(content, system.census, species, is_list(start.file))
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


def _of_species(content: Tables, census: Census, species: str, listed: bool) -> Points | None:
    """Species in the table go by name, or by number from 1. Hybrids go by name."""
    x, y, count, kinds = content["values"]
    labels, name, model = content["labels"], content["points"], census.species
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
    found |= {HYBRID: _named(points, HYBRID)} if census.hybrids else {}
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
        with contextlib.suppress(InputError):
            return points.of(spelling)
    return None


def _spread(points: Points, radius: float, landscape: Landscape) -> tuple[Array, Array]:
    """The counts shared over the habitat within `radius` of their points, and the share covered."""
    counts, cover = np.zeros(landscape.plane), np.zeros(landscape.plane)
    places = np.array([points.x, points.y]).T
    across, along = located(habitat_raster(landscape), points.x, points.y)
    for at in np.flatnonzero(across.inside & along.inside & (points.count > 0)):
        row, column = along.cell[at], across.cell[at]
        if not landscape.mask[row, column]:
            continue
        window, near = _around(landscape, row, column, radius)
        share = disc(near, places[at], radius) * landscape.mask[window]
        if not share.any():  # The disc is so small that sampling missed it.
            own_cell = row - window[0].start, column - window[1].start
            share[own_cell] = min(1.0, np.pi * radius**2 / landscape.areas[row, 0])
        cover[window] = np.maximum(cover[window], share)
        counts[window] += points.count[at] * share * near.areas / (share * near.areas).sum()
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
