"""Writing maps as a GeoTIFF."""

from __future__ import annotations

import os
import shutil
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.io.maps.files import beside
from spatialri.resource_limits import require_room
from spatialri.space.projection import require_geo, same_system
from spatialri.space.raster import Raster


def write_geotiff(maps: Raster | Mapping[str, Raster], path: str | os.PathLike[str]) -> Path:
    """One map, or several on one grid as named bands, in double precision with NaN for no data.

    An earlier file of that name is replaced only once the new one is complete.
    """
    bands = {maps.name: maps} if isinstance(maps, Raster) else maps
    is_table = isinstance(bands, Mapping) and bands
    if not is_table or not all(isinstance(band, Raster) for band in bands.values()):
        raise InputError(f"Give a Raster, or a dict of them by band name, not {quote(maps)}.")
    first = next(iter(bands.values()))
    crs = next((band.system for band in bands.values() if band.system), None)
    for name, band in bands.items():
        if not (band.same_grid(first) and same_system(band.crs, crs)):
            raise InputError(f"The band {name} is on another grid than the first. Align it first.")
    rasterio = require_geo("rasterio", "Writing a GeoTIFF")
    from rasterio._err import CPLE_BaseError

    if not isinstance(path, str | os.PathLike) or "://" in os.fsdecode(path):
        raise InputError(f"A GeoTIFF is written to a local file, not to {quote(path)}.")
    path = Path(path).expanduser().absolute()
    if str(path).startswith("/vsi") or path.is_dir():
        raise InputError(f"Cannot write a GeoTIFF to {path}: give the name of a local file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        size = 8.0 * first.values.size * len(bands)
        require_room(size, shutil.disk_usage(path.parent).free, "disk", "Write fewer bands.")
        # Beside the destination, as a rename is atomic only within one file system.
        with tempfile.TemporaryDirectory(prefix=".spatialri-", dir=path.parent) as folder:
            draft = Path(folder, "draft.tif")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                _write(bands, first, crs, draft)
            extras = Path(folder, "draft.tif.aux.xml")  # For a system that TIFF cannot express.
            draft.replace(path)
            # Those of the earlier file would override the new one's place, mask and statistics.
            for stale in beside(path, *(path.name + end for end in (".aux.xml", ".ovr", ".msk"))):
                stale.unlink()
            if extras.exists():
                extras.replace(path.with_name(f"{path.name}.aux.xml"))
    except (OSError, rasterio.errors.CRSError, CPLE_BaseError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {reason}.") from None
    return path


def _write(bands: Mapping[str, Raster], grid: Raster, crs: str | None, path: Path) -> None:
    import rasterio

    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=grid.cells[0],
        height=grid.cells[1],
        count=len(bands),
        dtype="float64",
        nodata=np.nan,
        crs=rasterio.CRS.from_wkt(crs) if crs else None,
        transform=rasterio.Affine(*grid.transform),
        compress="deflate",
        interleave="band",
        bigtiff="if_safer",
    ) as file:
        for number, (name, band) in enumerate(bands.items(), 1):
            file.write(band.values[::-1], number)
            file.set_band_description(number, str(name))
    # GDAL only logs a failure to flush, as on a full disk.
    with rasterio.open(path, driver="GTiff") as file:
        for number, band in enumerate(bands.values(), 1):
            if not np.array_equal(file.read(number), band.values[::-1], equal_nan=True):
                raise OSError("the file came out incomplete")
