"""Bring a map onto the cells of a landscape, and warn of one that is flipped or stretched."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from spatialri.errors import InputError, warn
from spatialri.hooks import hook
from spatialri.numerics import Array
from spatialri.space.gis.crs import same_system, scale_factors
from spatialri.space.gis.raster import Placement, Raster, covered
from spatialri.space.landscape import Landscape

_SURELY_CLASSES, _PERHAPS_CLASSES = 64, 255
"""Counts of distinct whole numbers in a map."""

_TOLERATED_STRETCH = 1.02
_SAMPLES = 1000


@hook
def read_map(source: Any) -> Raster:
    """The map in a file, an array or an xarray object."""
    raise NotImplementedError


def placement_of(landscape: Landscape) -> Placement:
    """Where the landscape's cells lie on its map. A line is one row of cells."""
    if landscape.recipe and landscape.recipe.placements:
        return landscape.recipe.placements[-1]
    (left, bottom), (dx, dy) = (*landscape.origin, 0.0)[:2], (*landscape.steps, 1.0)[:2]
    return Placement(landscape.plane, (left, bottom), (dx, dy), math.nan, True)


def habitat_raster(landscape: Landscape) -> Raster:
    """1 in habitat, and no data elsewhere."""
    _, origin, spacing, top, _ = placement_of(landscape)
    values, system = np.where(landscape.mask, 1.0, np.nan), (landscape.crs, landscape.geographic)
    return Raster(values, origin, spacing, *system, name="the landscape", top=top)


def aligned(
    raster: Raster,
    landscape: Landscape,
    how: str | None,
    fill: Any = None,
    compared: bool = False,
) -> Array:
    """The map's values in the landscape's shape. `how` and `fill` are as for `aligned_to`."""
    if not landscape.dimensions:
        raise InputError(f"The map {raster.name} needs space, and this run is well mixed.")
    grid = habitat_raster(landscape)
    raster = _beside(raster, grid, landscape)
    if how is None:
        elsewhere = raster.placed and not raster.same_grid(grid)
        how = resampling_for(raster, compared) if elsewhere else "nearest"
    return raster.aligned_to(grid, how, fill).values.reshape(landscape.shape)


def share_with_data(raster: Raster, landscape: Landscape) -> Array:
    """How much of each cell of the plane lies on cells of the map that have data."""
    grid = habitat_raster(landscape)
    known = _beside(raster.with_values(~np.isnan(raster.values)), grid, landscape)
    share = known.aligned_to(grid, "mean", 0).values
    if known.placed and same_system(known.system, grid.system):
        return share * covered(known, grid)
    return share


def _beside(raster: Raster, grid: Raster, landscape: Landscape) -> Raster:
    """The map with the coordinates that it has in this landscape."""
    raster = _in_a_row(raster) if landscape.dimensions == 1 else raster
    placements = landscape.recipe.placements if landscape.recipe else ()
    if placements and not placements[0].placed:
        raster = replace(raster, placed=False)
    if not raster.placed:  # It lies on the habitat's own map, at whichever stage has its shape.
        for place in (each for each in placements if each.shape == raster.shape):
            where = {"origin": place.origin, "spacing": place.spacing, "placed": True}
            raster = replace(raster, **where, crs=grid.crs, geographic=grid.geographic)  # type: ignore[arg-type]
    return raster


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


def resampling_for(raster: Raster, compared: bool = False) -> str:
    """A mean of classes is nonsense, so a map of a few whole numbers goes by majority.

    `compared` says that a formula tests the map for equality, as it would with classes.
    """
    values = raster.values[~np.isnan(raster.values)]
    count = math.inf if (values % 1).any() else len(np.unique(values))
    if _SURELY_CLASSES < count < math.inf and (compared or count <= _PERHAPS_CLASSES):
        warn(
            f"{raster.name} holds {count} different whole numbers, which were averaged onto the "
            'new cells. Give resample = "majority" if they are classes, or "mean" if not.'
        )
    return "majority" if count <= _SURELY_CLASSES else "mean"


def is_map(value: Any) -> bool:
    """Whether this carries coordinates, as a Raster or DataArray does and a bare array does not.

    A DataFrame counts, so that the reader of maps refuses it with advice.
    """
    if isinstance(value, Raster) or hasattr(value, "columns"):
        return True
    return len(getattr(value, "indexes", ())) > 1


def placed_on(value: Any, landscape: Landscape) -> Any:
    """The value, or the list or table of them, with each map as its mean in the cells."""
    if isinstance(value, dict):
        return {key: placed_on(each, landscape) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [placed_on(each, landscape) for each in value]
    return aligned(_read(value), landscape, "mean") if is_map(value) else value


def as_mask(value: Any, landscape: Landscape) -> Array:
    """Where a map is true. What it does not cover is false."""
    return np.nan_to_num(aligned(_read(value), landscape, "majority", 0))


def _read(value: Any) -> Raster:
    return value if isinstance(value, Raster) else read_map(value)


# Warnings of maps that may mislead.


def warn_if_upside_down(values: Array, landscape: Landscape) -> None:
    """Arrays from rasterio and R have north first, which only an outline can give away."""
    outside = np.isnan(landscape.layers.get("habitat", 0.0))
    if values.shape != outside.shape or outside.sum() < 10:
        return
    flipped = values[::-1]
    fits_flipped = len(np.unique(flipped[outside])) == 1 and len(np.unique(flipped[~outside])) > 1
    if fits_flipped and len(np.unique(values[outside])) > 1:
        warn(
            "An array looks upside down: its blank cells match the map's only when flipped. The "
            "first row of an array is the southern one, so give array[::-1], or the file itself."
        )


def warn_of_stretch(grid: Raster) -> None:
    """A run takes a projection's lengths as true, so say where those of cells with data are not."""
    if not grid.crs or grid.geographic or grid.crs.upper().startswith(("LOCAL_CS", "ENGCRS")):
        return
    try:
        factors = scale_factors(grid.crs, *_samples(grid))
    except InputError as error:
        # UTM is true to 1.3% within 1,000 km of its central meridian, at an easting of 500 km.
        if not ("UTM" in grid.crs and np.abs(grid.x - 5e5).max() < 1e6):
            warn(f"The lengths of {grid.name} are taken as true, without a check. {error}")
        return
    least, most = factors.min(initial=1.0), factors.max(initial=1.0)
    extremes = [f"as little as {least:.3g}"] * bool(least < 1 / _TOLERATED_STRETCH)
    extremes += [f"up to {most:.3g}"] * bool(most > _TOLERATED_STRETCH)
    if extremes:
        warn(
            f"The projection of {grid.name} makes lengths there {' and '.join(extremes)} times "
            "the true ones, which distorts movement and areas. Reproject it, to UTM or to "
            "longitude and latitude."
        )


def _samples(grid: Raster) -> tuple[Array, Array]:
    """Centres of cells with data: some from all over, and the ends of rows, where stretch peaks."""
    has_data = ~np.isnan(grid.values)
    cells = np.flatnonzero(has_data)
    ends = np.flatnonzero(np.diff(cells // grid.cells[0]))
    chosen = [
        each[np.linspace(0, len(each) - 1, min(len(each), _SAMPLES)).astype(int)]
        for each in (cells, cells[ends], cells[ends + 1])
    ]
    rows, columns = np.divmod(np.concatenate(chosen), grid.cells[0])
    return grid.x[columns], grid.y[rows]
