"""Comparing reference systems, and taking a map from one into another."""

from __future__ import annotations

import contextlib
import importlib
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.model.numeric import Array
from spatialri.space.regridding import SLACK, classes_of
from spatialri.space.sampling import sampled

if TYPE_CHECKING:
    from spatialri.space.raster import Raster

WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)


def require_geo(package: str, purpose: str) -> Any:
    """Import "rasterio" or "pyproj", which the extra geo installs."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise InputError(
            f'{purpose} needs {package}: run pip install ".[geo]" in your clone of spatialri.'
        ) from None


def same_system(first: str | None, second: str | None) -> bool:
    """Whether coordinates mean the same in both. An unknown system agrees with any."""
    if first is None or second is None or first.split() == second.split():
        return True
    rasterio = require_geo("rasterio", "Comparing two reference systems")
    try:
        with rasterio.Env():
            one, two = (rasterio.CRS.from_wkt(text) for text in (first, second))
            # PROJ strings leave out names and the order of axes, in which dialects of WKT differ.
            return bool(one == two or one.to_proj4() == two.to_proj4() != "")
    except rasterio.errors.CRSError:
        raise InputError(f"crs must be WKT, but is {quote(first)} and {quote(second)}.") from None


def transformed(x: Array, y: Array, source: Any, target: Any, names: str) -> tuple[Array, Array]:
    """Points from one system in another, at infinity where that cannot show them."""
    pyproj = require_geo("pyproj", f"Reconciling the reference systems of {names}")
    try:
        systems = map(pyproj.CRS.from_wkt, (source, target))
        x, y = pyproj.Transformer.from_crs(*systems, always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError as error:
        raise _irreconcilable(names, error) from None
    return x, y


def reprojected(source: Raster, other: Raster, how: str) -> Array:
    """The values of `source` on the cells of `other`, which is in another system."""
    names = f"{source.name} and {other.name}"
    if how in ("nearest", "bilinear"):
        x, y = np.meshgrid(other.x, other.y)
        return sampled(source, *transformed(x, y, other.system, source.system, names), how, SLACK)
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
        classes_of(source, source.values)
    centred = _centred(source) if source.geographic else None
    method = Resampling.average if how == "mean" else Resampling.mode
    try:
        with rasterio.Env(), rasterio.MemoryFile() as memory:
            with memory.open(driver="GTiff", count=1, dtype="float64", **grid(source)) as file:
                file.write(source.values[::-1], 1)
            # By default GDAL lets positions err by an eighth of a cell of the source, which may be
            # many cells of the landscape. Only a WarpedVRT takes another tolerance.
            with (
                memory.open() as file,
                WarpedVRT(
                    file, centred, resampling=method, tolerance=SLACK, **grid(other)
                ) as warped,
            ):
                return np.array(warped.read(1)[::-1])
    except Exception as error:  # GDAL's errors have no public base class.
        raise _irreconcilable(names, error) from None


def _centred(source: Raster) -> str | None:
    """The system with the middle longitude, by which GDAL finds its way on a map from 0 to 360."""
    pyproj = require_geo("pyproj", f"Reprojecting {source.name}")
    with contextlib.suppress(pyproj.exceptions.ProjError):
        wkt = pyproj.CRS.from_wkt(source.system).to_2d().to_wkt("WKT1_GDAL")
        return f'{wkt[:-1]},EXTENSION["CENTER_LONG","{source.x.mean()}"]]'
    return None


def _irreconcilable(names: str, error: Exception) -> InputError:
    return InputError(f"The reference systems of {names} cannot be reconciled: {str(error)[:200]}")
