"""The cell of a map that holds a point, and the map's value there."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spatialri.model.numeric import Array

if TYPE_CHECKING:
    from spatialri.space.raster import Raster


class Located(NamedTuple):
    """Points along one axis. The cell and position of one that is not `inside` mean nothing."""

    cell: NDArray[np.intp]
    position: Array
    """In cells from the western or southern edge."""
    inside: NDArray[np.bool_]


def located(
    grid: Raster, x: Any, y: Any, periodic: tuple[bool, bool] = (False, False), slack: float = 0.0
) -> tuple[Located, Located]:
    """The columns and the rows that hold the points.

    A point on a border is in the cell to its east or south, as in GDAL. On the map's outer edge,
    where there is no such cell, it is in the last one. A point counts as on a border if only
    rounding, or less than the share `slack` of a cell, parts it from there.
    """
    axes = []
    for axis, places in enumerate((np.asarray(x, float), np.asarray(y, float))):
        low, step, count = grid.origin[axis], grid.spacing[axis], grid.cells[axis]
        # Files round the size of a cell, as in 0.008333333333, and that adds up across the map.
        margin = max(slack, 1e-10 * count + 1e-14 * abs(low) / step)
        nudge = -margin if axis else margin
        with np.errstate(invalid="ignore", over="ignore"):  # A point may be at infinity.
            position = (places - low) / step
            if periodic[axis]:
                position = (position + nudge) % count - nudge
            elif grid.geographic and not axis:
                around = (position + nudge) % (360 / step) - nudge
                is_off = (position < -margin) | (position >= count - margin)
                goes_round = is_off & (around <= count + margin) & (np.abs(places) <= 720)
                position = np.where(goes_round, around, position)
        inside = (position >= -margin) & (position <= count + margin)
        position = np.where(inside, position, 0.0)
        cell = np.clip(np.floor(position + nudge), 0, count - 1).astype(np.intp)
        axes.append(Located(cell, position, inside))
    return axes[0], axes[1]


def sampled(source: Raster, x: Array, y: Array, how: str, slack: float) -> Array:
    """The "nearest" or "bilinear" values at points, NaN where the cell that holds one has none."""
    across, along = located(source, x, y, slack=slack)
    values = np.where(across.inside & along.inside, source.values[along.cell, across.cell], np.nan)
    if how == "nearest":
        return values
    ny, nx = source.shape
    total, weight = np.zeros(values.shape), np.zeros(values.shape)
    for row, row_share in _neighbours(along.position, ny):
        for column, column_share in _neighbours(across.position, nx):
            corner = source.values[row, column]
            share = row_share * column_share * ~np.isnan(corner)
            total += share * np.nan_to_num(corner)
            weight += share
    return np.divide(total, weight, out=values, where=~np.isnan(values))


def _neighbours(position: Array, count: int) -> list[tuple[NDArray[np.intp], Array]]:
    """The two cells whose centres enclose each position, with their linear weights."""
    below, share = np.divmod(position - 0.5, 1)
    return [
        (np.clip(cell, 0, count - 1).astype(np.intp), weight)
        for cell, weight in ((below, 1 - share), (below + 1, share))
    ]
