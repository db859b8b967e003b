"""A map of values on an even grid, and resampling it onto other grids.

Nearest-neighbour and bilinear resampling read the map at the new cells' centres. The mean and the
majority are conservative: they weight each old cell by its overlap with the new one, which is a
sparse matrix for each axis. Between reference systems those two are GDAL's.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spatialri.errors import InputError, choose, quote, warn
from spatialri.markup import notebook_html
from spatialri.model.parameters import as_list, as_number, as_whole
from spatialri.numerics import Array
from spatialri.space.gis.cropping import SLACK, as_box, crosses_seam, in_words, turned, window
from spatialri.space.gis.crs import WGS84, irreconcilable, require_geo, same_system, transformed

if TYPE_CHECKING:
    import xarray as xr
    from scipy.sparse import csr_array

MAX_CLASSES = 1000
_SAME_GRID = 1e-3
"""In cells."""
_SIZE_ROUNDING, _ORIGIN_ROUNDING = 1e-10, 1e-14
"""Relative. Files round the size of a cell, as in 0.008333333333, and that adds up across a map."""
_LEAST_COSINE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Raster:
    """A map of values on an even grid.

    Args:
        values: Rows from south to north, x rising, with NaN or a mask where there is no data.
        origin: x and y of the lower left corner of the lower left cell, in `unit`.
        spacing: The size of a cell in `unit`: one number, or x and y.
        crs: The reference system, as WKT.
        geographic: Whether x and y are degrees of longitude and latitude.
        unit: Of x and y, such as "metre".
        name: What messages call the map.
        placed: False for a bare matrix, whose coordinates merely count cells.
        top: The northern edge exactly as a file gave it. By default it follows from the rest.
    """

    values: Array
    origin: tuple[float, float] = (0.0, 0.0)
    spacing: tuple[float, float] = (1.0, 1.0)
    crs: str | None = None
    geographic: bool = False
    unit: str | None = None
    name: str = "map"
    placed: bool = True
    top: float = math.nan

    def __post_init__(self) -> None:
        given = np.ma.asarray(self.values)
        require_numbers(given, self.name, 2)
        values = np.ma.filled(given.astype(float, copy=False), np.nan).view()
        values.flags.writeable = False
        origin = tuple(as_number("origin", v, low=-math.inf) for v in pair("origin", self.origin))
        steps = tuple(as_number("spacing", v, positive=True) for v in pair("spacing", self.spacing))
        top = origin[1] + len(values) * steps[1]
        if abs(self.top - top) <= SLACK * steps[1]:
            top = self.top
        vars(self).update(values=values, origin=origin, spacing=steps, top=top)
        if not all(map(math.isfinite, self.bounds)):
            raise InputError(f"The cells of {self.name} are too large to have coordinates.")
        if self.geographic:
            vars(self).update(unit="degree")
            # Global grids often centre a row on the pole and repeat a column.
            if abs(self.y).max() > 90 + 0.01 * steps[1] or self.size[0] > 360 + 1.01 * steps[0]:
                raise InputError(
                    f"{self.name} is said to be in longitude and latitude, but it spans "
                    f"{self.extent}. Give its true reference system as crs."
                )

    def __repr__(self) -> str:
        unit = f" ({self.unit})" if self.unit else ""
        return f"<Raster {self.name}: {self.cells[0]} x {self.cells[1]} cells, {self.extent}{unit}>"

    def _repr_html_(self) -> str:
        return notebook_html(self)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def cells(self) -> tuple[int, int]:
        return self.shape[::-1]

    @property
    def size(self) -> tuple[float, float]:
        return self.cells[0] * self.spacing[0], self.cells[1] * self.spacing[1]

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Left, bottom, right, top."""
        return *self.origin, self.origin[0] + self.size[0], self.top

    @property
    def system(self) -> str | None:
        """`crs`, or WGS 84 for degrees that name no datum."""
        return self.crs or (WGS84 if self.geographic else None)

    @property
    def extent(self) -> str:
        return in_words(self.bounds)

    @property
    def x(self) -> Array:
        return self.origin[0] + (np.arange(self.cells[0]) + 0.5) * self.spacing[0]

    @property
    def y(self) -> Array:
        return self.origin[1] + (np.arange(self.cells[1]) + 0.5) * self.spacing[1]

    def with_values(self, values: Any, name: str | None = None) -> Raster:
        """Put other values, such as a frame of a result, on the same cells.

        Args:
            values: An array of this map's shape, with the southern row first.
            name: The new map's name, by default this one's.

        Returns:
            The new map.
        """
        if np.shape(values) != self.shape:
            raise InputError(f"{self.name} has shape {self.shape}, not {np.shape(values)}.")
        return replace(self, values=values, name=name or self.name)

    def same_grid(self, other: Raster) -> bool:
        """Whether the cells coincide, to a thousandth of a cell, taking the systems to agree."""
        apart = np.abs(np.subtract(self.bounds, other.bounds)) / (self.spacing * 2)
        return self.shape == other.shape and bool(apart.max() < _SAME_GRID)

    def to_xarray(self) -> xr.DataArray:
        """On cell centres, with the reference system where GDAL and rioxarray look for it."""
        import xarray as xr

        coords: dict[str, Any] = {}
        axes = (("x", self.x, "longitude", "east"), ("y", self.y, "latitude", "north"))
        for (axis, centres, angle, towards), step in zip(axes, self.spacing, strict=True):
            attrs: dict[str, Any] = {"axis": axis.upper(), "spacing": step}
            if self.geographic:
                attrs |= {"standard_name": angle, "units": f"degrees_{towards}"}
            elif self.unit:
                attrs |= {"standard_name": f"projection_{axis}_coordinate", "units": self.unit}
            coords[axis] = (axis, centres, attrs)
        array = xr.DataArray(self.values.copy(), coords, ("y", "x"), self.name)
        if self.crs:
            array.coords["spatial_ref"] = ((), 0, {"crs_wkt": self.crs})
            array.encoding["grid_mapping"] = "spatial_ref"
        return array

    def crop(self, bounds: Any) -> Raster:
        """Keep the cells whose centres lie within bounds.

        Args:
            bounds: (left, bottom, right, top), in the map's unit. Longitudes go round the globe.

        Returns:
            The smaller map.
        """
        values, (left, bottom), (dx, dy) = self.values, self.origin, self.spacing
        if self.geographic and crosses_seam(bounds, left, self.bounds[2]):
            values, left = turned(values, self.x, dx, as_box(bounds)[0])
        rows, columns = window(bounds, (left, bottom), self.spacing, values.shape[::-1], self.name)
        return replace(
            self,
            values=values[rows, columns].copy(),
            origin=(left + columns.start * dx, bottom + rows.start * dy),
            top=self.top - (self.cells[1] - rows.stop) * dy,
        )

    def coarsen(self, factor: Any, how: str = "mean") -> Raster:
        """Join cells into blocks, counted from the lower left corner.

        Args:
            factor: The cells along the side of a block: one whole number, or x and y.
            how: "mean", or "majority" (the lowest class in a tie), of the cells with data.

        Returns:
            The map of blocks. One has data if at least half of its cells have. Cells past the edge
            have none, so a remainder narrower than half a block is dropped.
        """
        how = choose("way to coarsen", how, ("mean", "majority"))
        fx, fy = (as_whole("factor", value, low=1) for value in pair("factor", factor))
        nx, ny = ((2 * n + f) // (2 * f) for n, f in zip(self.cells, (fx, fy), strict=True))
        if not nx * ny:
            raise InputError(f"{self!r} is too small to coarsen by {quote(factor)}.")
        dx, dy = fx * self.spacing[0], fy * self.spacing[1]
        overhangs = (nx * fx > self.cells[0] and nx * dx > 360 + _SAME_GRID * dx) or (
            ny * fy > self.cells[1] and self.origin[1] + ny * dy > 90 + _SAME_GRID * dy
        )
        if self.geographic and overhangs:
            raise InputError(
                f"Blocks of {quote(factor)} cells would reach past the edge of the globe. Crop "
                f"{self.name}, or use a factor that divides its {self.cells[0]} x {self.cells[1]} "
                "cells."
            )
        across = _overlaps(np.arange(nx + 1.0) * fx, self.cells[0])
        along = _overlaps(np.arange(ny + 1.0) * fy, self.cells[1])
        values = _combined(self, along, across, how)
        values[2 * _summed(along, ~np.isnan(self.values), across) < fx * fy] = np.nan
        return replace(self, values=values, spacing=(dx, dy))

    def aligned_to(self, other: Raster, how: str = "nearest", fill: Any = None) -> Raster:
        """Resample this map onto the cells of another, in that one's reference system.

        Args:
            other: The map whose cells are wanted.
            how: "nearest" or "majority" for classes, "mean" or "bilinear" for quantities.
            fill: For cells where `other` has data and this map has none: a number (NaN leaves the
                gaps), or "nearest" for the nearest cell's value. Without it they are refused.

        Returns:
            This map's values on the cells of `other`.
        """
        how = choose("way to align", how, ("nearest", "majority", "mean", "bilinear"))
        if not (self.placed and other.placed):
            if self.shape != other.shape:
                raise InputError(
                    f"{self.name} has shape {self.shape} and {other.name} has {other.shape}, and "
                    f"{other.name if self.placed else self.name} has no coordinates to align "
                    "them by. Give its origin and spacing."
                )
            values = self.values.copy()
        elif not _agree(self, other):
            values = _reprojected(self, other, how)
        elif self.same_grid(other):
            values = self.values.copy()
        elif how in ("nearest", "bilinear"):
            values = _sampled(self, other.x[None, :], other.y[:, None], how)
        else:
            values = _combined(self, _weights(self, other, 1), _weights(self, other, 0), how)
        gaps = np.isnan(values) & ~np.isnan(other.values)
        if gaps.any():
            values[gaps] = self._filling(other, values, gaps, fill)
        if self.placed and other.placed and not self.same_grid(other):
            _warn_of_lone_system(self, other)
        return other.with_values(values, self.name)

    def _filling(self, other: Raster, values: Array, gaps: NDArray[np.bool_], fill: Any) -> Any:
        if fill is None or np.isnan(values).all():
            row, column = np.unravel_index(gaps.argmax(), gaps.shape)
            advice = 'Crop to the part in common, or give fill: a number, or "nearest".'
            if np.isnan(values).all():
                advice = "They have no data in common: check the reference system (crs) of each."
            raise InputError(
                f"{self.name} does not cover {other.name}: it has no value for {gaps.sum():,} of "
                f"the {(~np.isnan(other.values)).sum():,} cells with data, such as the one at "
                f"x = {other.x[column]:.8g}, y = {other.y[row]:.8g}. It spans {self.extent}, and "
                f"{other.name} spans {other.extent}. {advice}"
            )
        if isinstance(fill, str) and fill.strip().casefold() == "nearest":
            from scipy.ndimage import distance_transform_edt

            shrink = math.cos(math.radians(other.y.mean())) if other.geographic else 1.0
            steps = other.spacing[1], other.spacing[0] * shrink
            nearest = distance_transform_edt(np.isnan(values), steps, False, True)
            return values[tuple(nearest[:, gaps])]
        return fill if fill != fill else as_number("fill", fill, low=-math.inf)

    @property
    def transform(self) -> tuple[float, ...]:
        """The coefficients of `rasterio.Affine` for the rows taken from north to south."""
        return self.spacing[0], 0.0, self.origin[0], 0.0, -self.spacing[1], self.top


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


def _agree(one: Raster, other: Raster) -> bool:
    """Degrees that name no datum agree with any other degrees."""
    if one.geographic and other.geographic:
        return same_system(one.crs, other.crs)
    return same_system(one.system, other.system)


def _warn_of_lone_system(source: Raster, target: Raster) -> None:
    if source.geographic and not target.system:
        warn(
            f"{source.name} is in longitude and latitude, but {target.name} has no reference "
            'system, so its lengths are degrees and not kilometres. Give it crs = "lonlat".'
        )
    elif (source.system is None) != (target.system is None):
        bare, known = (target, source) if source.system else (source, target)
        warn(f"{bare.name} has no reference system, so it was given that of {known.name}.")


def require_numbers(values: NDArray[Any], name: str, *dimensions: int) -> None:
    if values.ndim not in dimensions or not values.size or values.dtype.kind not in "biuf":
        raise InputError(
            f"A map has rows and columns of numbers, but {name} has shape {values.shape} and "
            f"type {values.dtype}."
        )


def pair(name: str, value: Any) -> tuple[Any, Any]:
    given = as_list(value)
    if len(given) not in (1, 2):
        raise InputError(f"{name} is one number, or one for x and one for y, not {quote(value)}.")
    return given[0], given[-1]


# The cell that holds a point, and the value there.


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
        margin = max(slack, _SIZE_ROUNDING * count + _ORIGIN_ROUNDING * abs(low) / step)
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


def _sampled(source: Raster, x: Array, y: Array, how: str) -> Array:
    """The "nearest" or "bilinear" values at points, NaN where the cell that holds one has none."""
    across, along = located(source, x, y, slack=SLACK)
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


# Onto another grid in the same reference system.


def covered(source: Raster, other: Raster) -> Array:
    """The share of each cell of `other` that lies within the bounds of `source`."""
    along, across = (
        _weights(source, other, axis).sum(axis=1) * source.spacing[axis] / other.spacing[axis]
        for axis in (1, 0)
    )
    return np.asarray(np.minimum(np.outer(along, across), 1.0))


def _weights(source: Raster, other: Raster, axis: int) -> csr_array:
    """How much of each old cell lies in each new one, along x (axis 0) or y."""
    edges = other.origin[axis] + np.arange(other.cells[axis] + 1) * other.spacing[axis]
    edges = (edges - source.origin[axis]) / source.spacing[axis]
    count = source.cells[axis]
    turn = 360 / source.spacing[0] if axis == 0 and source.geographic and other.geographic else 0
    return sum(_overlaps(edges + shift, count) for shift in {-turn, 0, turn})


def _combined(source: Raster, along: csr_array, across: csr_array, how: str) -> Array:
    """Each new cell from the old cells with data, by weights along y and across x."""
    rows, columns = np.unique(along.indices), np.unique(across.indices)
    along, across, old = along[:, rows], across[:, columns], source.values[np.ix_(rows, columns)]
    if source.geographic and how == "mean":
        areas = np.maximum(np.cos(np.radians(source.y[rows])), _LEAST_COSINE)
        along = along.multiply(areas).tocsr()
    new = np.full((along.shape[0], across.shape[0]), np.nan)
    if how != "majority":
        weight = _summed(along, ~np.isnan(old), across)
        return np.divide(_summed(along, np.nan_to_num(old), across), weight, new, where=weight > 0)
    best = np.zeros(new.shape)
    for value in _classes_of(source, old):
        share = _summed(along, old == value, across)
        wins = share > best * (1 + SLACK)
        new[wins], best[wins] = value, share[wins]
    return new


def _classes_of(source: Raster, values: Array) -> Array:
    classes = np.unique(values[~np.isnan(values)])
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"{source.name} has {len(classes):,} different values, and a majority is taken "
            f'among at most {MAX_CLASSES} classes. Use "mean" or "nearest".'
        )
    return classes


def _summed(along: csr_array, values: Array | NDArray[np.bool_], across: csr_array) -> Array:
    """The weighted sum of the old cells' values, for each new cell."""
    return np.ascontiguousarray((across @ (along @ values).T).T, dtype=float)


def _overlaps(edges: Array, count: int) -> csr_array:
    """How much of each of `count` unit cells lies in each interval between the edges."""
    from scipy.sparse import csr_array

    cuts = np.union1d(np.clip(edges, 0, count), np.arange(count + 1))
    lengths, middles = np.diff(cuts), (cuts[:-1] + cuts[1:]) / 2
    keep = (lengths > SLACK * min(1, edges[1] - edges[0])) & (middles > edges[0])
    keep &= middles < edges[-1]
    at = np.searchsorted(edges, middles[keep]) - 1, middles[keep].astype(int)
    return csr_array((lengths[keep], at), (len(edges) - 1, count))


# Onto a grid in another reference system.


def _reprojected(source: Raster, other: Raster, how: str) -> Array:
    """The values of `source` on the cells of `other`, which is in another system."""
    names = f"{source.name} and {other.name}"
    if how in ("nearest", "bilinear"):
        x, y = np.meshgrid(other.x, other.y)
        return _sampled(source, *transformed(x, y, other.system, source.system, names), how)
    rasterio = require_geo("rasterio", f"Bringing {source.name} into the system of {other.name}")
    from rasterio.enums import Resampling
    from rasterio.vrt import WarpedVRT

    def grid(raster: Raster) -> dict[str, Any]:
        return {
            "crs": rasterio.CRS.from_wkt(raster.system),
            "transform": rasterio.Affine(*raster.transform),
            "width": raster.cells[0],
            "height": raster.cells[1],
            "nodata": np.nan,
        }

    if how == "majority":
        _classes_of(source, source.values)
    centred = _centred(source) if source.geographic else None
    method = Resampling.average if how == "mean" else Resampling.mode
    try:
        with rasterio.Env(), rasterio.MemoryFile() as memory:
            with memory.open(driver="GTiff", count=1, dtype="float64", **grid(source)) as file:
                file.write(source.values[::-1], 1)
            # By default GDAL lets positions err by an eighth of a cell of the source, which may be
            # many cells of the landscape. Only a WarpedVRT takes another tolerance.
            options = {"resampling": method, "tolerance": SLACK, **grid(other)}
            with memory.open() as file, WarpedVRT(file, centred, **options) as warped:
                return np.array(warped.read(1)[::-1])
    except Exception as error:  # GDAL's errors have no public base class.
        raise irreconcilable(names, error) from None


def _centred(source: Raster) -> str | None:
    """The system with the middle longitude, by which GDAL finds its way on a map from 0 to 360."""
    pyproj = require_geo("pyproj", f"Reprojecting {source.name}")
    with contextlib.suppress(pyproj.exceptions.ProjError):
        wkt = pyproj.CRS.from_wkt(source.system).to_2d().to_wkt("WKT1_GDAL")
        return f'{wkt[:-1]},EXTENSION["CENTER_LONG","{source.x.mean()}"]]'
    return None
