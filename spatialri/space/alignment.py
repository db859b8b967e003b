"""Bring a map onto the cells of a landscape."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spatialri.errors import InputError, warn
from spatialri.model.numeric import Array
from spatialri.space.raster import Raster

if TYPE_CHECKING:
    from spatialri.space.landscape import Landscape

_SURELY_CLASSES, _PERHAPS_CLASSES = 64, 255


class Placement(NamedTuple):
    """Where a map's cells lie, exactly as its file said."""

    shape: tuple[int, int]
    origin: tuple[float, float]
    spacing: tuple[float, float]
    top: float
    placed: bool

    @classmethod
    def of(cls, raster: Raster) -> Placement:
        return cls(raster.shape, raster.origin, raster.spacing, raster.top, raster.placed)


class Recipe(NamedTuple):
    """How a landscape was made from maps, so that it can be stored and made again with changes."""

    table: dict[str, Any]
    """Its [space] table, with the files held inside."""
    placements: tuple[Placement, ...] = ()
    """Of the habitat's map as read, as cropped and as coarsened."""


def placement_of(landscape: Landscape) -> Placement:
    """A line is one row of cells."""
    if landscape.recipe and landscape.recipe.placements:
        return landscape.recipe.placements[-1]
    (left, bottom), (dx, dy) = (*landscape.origin, 0.0)[:2], (*landscape.steps, 1.0)[:2]
    return Placement(landscape.plane, (left, bottom), (dx, dy), math.nan, True)


def habitat_raster(landscape: Landscape) -> Raster:
    """1 in habitat, and no data elsewhere."""
    _, origin, spacing, top, _ = placement_of(landscape)
    values, system = np.where(landscape.mask, 1.0, np.nan), (landscape.crs, landscape.geographic)
    return Raster(values, origin, spacing, *system, name="the landscape", top=top)


def aligned(raster: Raster, landscape: Landscape, how: str | None, fill: Any = None) -> Array:
    """The map's values in the landscape's shape. `how` and `fill` are as for `aligned_to`."""
    if not landscape.dimensions:
        raise InputError(f"The map {raster.name} needs space, and this run is well mixed.")
    grid = habitat_raster(landscape)
    raster = _in_a_row(raster) if landscape.dimensions == 1 else raster
    placements = landscape.recipe.placements if landscape.recipe else ()
    if placements and not placements[0].placed:
        raster = replace(raster, placed=False)
    if not raster.placed:  # It lies on the habitat's own map, at whichever stage has its shape.
        for place in (each for each in placements if each.shape == raster.shape):
            where = {"origin": place.origin, "spacing": place.spacing, "placed": True}
            raster = replace(raster, **where, crs=grid.crs, geographic=grid.geographic)  # type: ignore[arg-type]
    if how is None:
        how = resampling_for(raster) if raster.placed and not raster.same_grid(grid) else "nearest"
    return raster.aligned_to(grid, how, fill).values.reshape(landscape.shape)


def resampling_for(raster: Raster) -> str:
    """A mean of classes is nonsense, so a map of a few whole numbers goes by majority."""
    values = raster.values[~np.isnan(raster.values)]
    count = math.inf if (values % 1).any() else len(np.unique(values))
    if _SURELY_CLASSES < count <= _PERHAPS_CLASSES:
        warn(
            f"{raster.name} holds {count} different whole numbers, which were averaged onto the "
            'new cells. Give resample = "majority" if they are classes, or "mean" if not.'
        )
    return "majority" if count <= _SURELY_CLASSES else "mean"


def _in_a_row(raster: Raster) -> Raster:
    if min(raster.shape) > 1 or (raster.placed and raster.shape[0] > 1):
        raise InputError(
            f"{raster.name} has {raster.shape[0]} rows of {raster.shape[1]} cells, but the "
            "landscape is a line, which takes a map of one row."
        )
    # A column was read with its first value in the north, which is the last row.
    row = raster.values[::-1].reshape(1, -1)
    origin, spacing = (raster.origin[0], 0.0), (raster.spacing[0], 1.0)
    return Raster(row, origin, spacing, name=raster.name, placed=raster.placed)
