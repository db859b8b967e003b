"""Measure how far a projection's lengths are from those on the ground."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from spatialri.errors import InputError, warn
from spatialri.model.numeric import Array
from spatialri.space.projection import require_geo

if TYPE_CHECKING:
    from spatialri.space.raster import Raster

_TOLERATED = 1.02
_SAMPLES = 1000
_STEP = 10.0  # Metres, for finite differences.
_REMEDY = "Reproject it, to UTM or to longitude and latitude."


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
    extremes = [f"as little as {least:.3g}"] * bool(least < 1 / _TOLERATED)
    extremes += [f"up to {most:.3g}"] * bool(most > _TOLERATED)
    if extremes:
        warn(
            f"The projection of {grid.name} makes lengths there {' and '.join(extremes)} times "
            f"the true ones, which distorts movement and areas. {_REMEDY}"
        )


def scale_factors(crs: str, x: Array, y: Array) -> Array:
    """The least and greatest ratio of map length to true length, at each point on the globe.

    These are the semi-axes of Tissot's indicatrix, so shear counts: they come from the singular
    values of the Jacobian from the map to the ground.
    """
    pyproj = require_geo("pyproj", "Measuring the stretch of a projection")
    try:
        system = pyproj.CRS.from_wkt(crs)
        to_angles = pyproj.Transformer.from_crs(system, system.geodetic_crs, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError("PROJ cannot work with the map's reference system.") from None
    step = _STEP / system.axis_info[0].unit_conversion_factor
    degrees = np.degrees(system.geodetic_crs.axis_info[0].unit_conversion_factor)  # Or grads.
    here, *beside = (
        degrees * np.array(to_angles.transform(x + dx, y + dy))
        for dx, dy in ((0, 0), (step, 0), (0, step))
    )
    moves = []
    for there in beside:
        azimuth, _, length = system.get_geod().inv(*here, *there)
        moves.append([length * np.sin(np.radians(azimuth)), length * np.cos(np.radians(azimuth))])
    jacobians = np.transpose(moves, (2, 0, 1)) / _STEP
    on_globe = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
    return np.asarray(1 / np.maximum(np.linalg.svd(on_globe, compute_uv=False), 1e-9))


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
