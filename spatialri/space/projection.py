"""Comparing reference systems, and taking a map from one into another."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.model.numeric import Array
from spatialri.space.regridding import classes_of

if TYPE_CHECKING:
    from spatialri.space.raster import Raster

WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)
_WEB_MERCATOR = re.compile(r"Pseudo.Mercator|Mercator.Auxiliary.Sphere", re.IGNORECASE)
_EQUATORIAL_RADIUS = 6378137.0


def require_rasterio(purpose: str) -> Any:
    try:
        import rasterio
    except ImportError:
        raise InputError(
            f'{purpose} needs rasterio: run pip install ".[geo]" in your clone of spatialri.'
        ) from None
    return rasterio


def same_system(first: str | None, second: str | None) -> bool:
    """Whether coordinates mean the same in both. An unknown system agrees with any."""
    if first is None or second is None or first.split() == second.split():
        return True
    rasterio = require_rasterio("Comparing two reference systems")
    try:
        with rasterio.Env():
            one, two = (rasterio.CRS.from_wkt(text) for text in (first, second))
            # PROJ strings leave out names and the order of axes, in which dialects of WKT differ.
            return bool(one == two or one.to_proj4() == two.to_proj4() != "")
    except rasterio.errors.CRSError:
        raise InputError(f"crs must be WKT, but is {quote(first)} and {quote(second)}.") from None


def reprojected(source: Raster, other: Raster, how: str) -> Array:
    rasterio = require_rasterio(f"Bringing {source.name} into the system of {other.name}")
    from rasterio.warp import Resampling, reproject

    if how == "majority":
        classes_of(source, source.values)
    values = np.full(other.shape, np.nan)
    try:
        with rasterio.Env():
            reproject(
                np.ascontiguousarray(source.values[::-1]),
                values,
                src_transform=rasterio.Affine(*source.transform),
                dst_transform=rasterio.Affine(*other.transform),
                src_crs=rasterio.CRS.from_wkt(source.system),
                dst_crs=rasterio.CRS.from_wkt(other.system),
                src_nodata=np.nan,
                dst_nodata=np.nan,
                resampling=Resampling[{"mean": "average", "majority": "mode"}.get(how, how)],
            )
    except Exception as error:  # GDAL's errors have no public base class.
        raise InputError(
            f"The reference systems of {source.name} and {other.name} cannot be reconciled: "
            f"{str(error)[:200]}"
        ) from None
    return values[::-1].copy()


def warn_of_stretch(raster: Raster) -> None:
    """The projection of web maps, in which a GIS often saves, has no true metres."""
    if not _WEB_MERCATOR.search(raster.crs or ""):
        return
    stretch = math.cosh(min(float(abs(raster.y).max()) / _EQUATORIAL_RADIUS, 10))
    if stretch > 1.02:
        warn(
            f"{raster.name} is in Web Mercator, whose lengths there are up to {stretch:.3g} times "
            "the true ones. Reproject it, to UTM or to longitude and latitude."
        )
