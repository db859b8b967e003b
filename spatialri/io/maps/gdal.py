"""Read GeoTIFF and other formats through rasterio, from the map's own folder, and write GeoTIFF."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.io.maps import files
from spatialri.io.maps.stored import Band, StoredAxis, StoredMap
from spatialri.io.storage import atomic_write, remove
from spatialri.resource_limits import require_memory, require_room
from spatialri.space.gis.crs import as_crs, require_geo, same_system
from spatialri.space.gis.raster import Raster

# Formats that hold their own cells. Others, such as WMS, STAC or MRF, say where to fetch them.
DRIVERS = (
    *("GTiff", "HFA", "AIG", "EHdr", "ENVI", "RRASTER", "RST", "SAGA", "GSAG", "GSBG", "GS7BG"),
    *("PCRaster", "GPKG", "PNG", "JPEG", "BMP", "GIF", "JP2OpenJPEG", "USGSDEM", "SRTMHGT"),
    *("DTED", "BT", "GRIB", "LAN", "LCP", "GXF", "ZMap", "NWT_GRD", "SIGDEM", "PNM", "WEBP"),
)
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_OFFLINE = {"CPL_VSIL_CURL_ALLOWED_FILENAME": "none", "GDAL_VRT_ENABLE_PYTHON": "NO"}
_BY_ROWS = {"GDAL_ONE_BIG_READ": "NO"}  # Or the missing end of a small file is read as zeros.
_MOSAIC_TAGS = {
    *("VRTDataset", "SRS", "GeoTransform", "VRTRasterBand", "NoDataValue", "ColorInterp"),
    *("SimpleSource", "ComplexSource", "SourceFilename", "SourceBand", "SourceProperties"),
    *("SrcRect", "DstRect", "NODATA", "Offset", "Scale", "ScaleOffset", "ScaleRatio"),
    *("Description", "UnitType", "UseMaskBand"),
}
_MOSAIC_EXTRAS = {"Metadata", "Histograms", "ColorTable", "CategoryNames", "OverviewList"}
_MOSAIC_EXTRAS |= {"GDALRasterAttributeTable"}
_MOST_ROTATION = 1e-3
"""In cells, across the whole map."""
_CONVERT = "Save it as a GeoTIFF, with gdal_translate or a GIS."


@contextlib.contextmanager
def open_with_gdal(path: Path, own_crs: bool, is_mosaic: bool = False) -> Iterator[StoredMap]:
    is_tiff = files.first_bytes(path).startswith(_TIFF_MARKS)
    kind = "a GeoTIFF" if is_tiff else "not an ASCII grid, table or netCDF"
    rasterio = require_geo("rasterio", f"{path.name} is {kind}. Reading it")
    from rasterio._err import CPLE_BaseError

    try:
        with rasterio.Env(**_OFFLINE, **_BY_ROWS), warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            if is_mosaic:
                dataset = rasterio.io.DatasetReader(_checked_mosaic(path), driver=["VRT"])
            else:
                dataset = _open(path, DRIVERS)
            with dataset:
                yield _describe(dataset, path, own_crs)
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, CPLE_BaseError) as error:
        reason = str(error.__cause__ or error)
        if "not recognized as" in reason:
            reason = f"it is in no format that holds a map's own cells. {_CONVERT}"
        raise InputError(f"Cannot read {path} as a map: {reason}") from None
    except UnicodeError:
        raise InputError(f"Cannot read {path} as a map: its labels are damaged.") from None


def _open(path: Path, drivers: tuple[str, ...]) -> Any:
    """GDAL follows overviews and masks with any driver, so they are checked before it does."""
    from rasterio.io import DatasetReader

    home = path.parent if path.suffix.lower() == ".adf" else path  # An ArcInfo grid is a folder.
    for owner in dict.fromkeys([path, home]):
        for companion in files.beside(owner, f"{owner.name}.ovr", f"{owner.name}.msk"):
            if not files.first_bytes(companion).startswith((*_TIFF_MARKS, b"EHFA")):
                raise InputError(f"{companion} belongs to the map but is not a TIFF. Remove it.")
            _open(companion, ("GTiff", "HFA")).close()
    dataset = DatasetReader(str(path), driver=list(drivers))
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(dataset.close)
        if any(key.upper() == "OVERVIEW_FILE" for key in dataset.tags(ns="OVERVIEWS")):
            raise InputError(f"{path} points to overviews kept elsewhere. {_CONVERT}")
        for file in dataset.files:
            _require_at_home(Path(file), home)
        on_failure.pop_all()
    return dataset


def _require_at_home(file: Path, owner: Path) -> None:
    """A map from someone else must not bring this computer's other files into a result."""
    homes = owner.parent.resolve(), owner.resolve().parent
    if file != owner and not any(map(file.resolve().is_relative_to, homes)):
        raise InputError(
            f"{owner} draws on {file.resolve()}, which is outside its folder. If you trust it, "
            "put the two in one folder, or save the map as one GeoTIFF."
        )


def _checked_mosaic(path: Path) -> str:
    """A VRT written anew from its plain parts, with every source a GeoTIFF in its folder."""
    if path.suffix.lower() != ".vrt":
        raise InputError(
            f"{path} holds no cells: it is a VRT, which draws on other files. If you trust it, "
            "give it the extension .vrt."
        )
    root = files.parse_xml(files.whole_text(path), path)
    for element in root.iter():
        element[:] = [child for child in element if child.tag not in _MOSAIC_EXTRAS]
        # GDAL takes an attribute in place of an element of the same name.
        marks = {name.casefold() for name in element.attrib}
        if element.tag not in _MOSAIC_TAGS or marks & {"subclass", "sourcefilename", "srs"}:
            raise InputError(f"{path} is more than a mosaic of GeoTIFF files. {_CONVERT}")
        if element.tag == "SRS":
            element.text = as_crs(element.text or "none", f"The reference system of {path}")
        if element.tag == "SourceFilename":
            name = (element.text or "").strip()
            source = files.local_path(name if ":/" in name else path.parent / name, "a map")
            _require_at_home(source, path)
            # GDAL would take a name that holds XML for another VRT.
            if "<" in str(source) or not files.first_bytes(source).startswith(_TIFF_MARKS):
                raise InputError(f"{path} draws on {quote(name)}, which is no GeoTIFF. {_CONVERT}")
            _open(source, ("GTiff",)).close()
            element.clear()
            element.text = str(source)
    return ElementTree.tostring(root, encoding="unicode")


def _describe(dataset: Any, path: Path, own_crs: bool) -> StoredMap:
    from rasterio.enums import ColorInterp, MaskFlags
    from rasterio.windows import Window

    name, place = path.name, dataset.transform
    if not dataset.count:
        raise InputError(f"{name} holds no map, or several. Save the one you want as a GeoTIFF.")
    if any("complex" in kind for kind in dataset.dtypes):
        raise InputError(f"{name} holds complex numbers.")
    if place.is_identity and (dataset.gcps[0] or dataset.rpcs):
        raise InputError(f"{name} is placed by control points. Warp it to a grid with north up.")
    if not np.isfinite(place[:6]).all():
        raise InputError(f"The coordinates of {name} are not finite.")
    drift = abs(place.b) * dataset.height, abs(place.d) * dataset.width
    if drift[0] >= _MOST_ROTATION * abs(place.a) or drift[1] >= _MOST_ROTATION * abs(place.e):
        raise InputError(f"{name} is a rotated grid. Warp it to north up, with gdalwarp or a GIS.")
    # ENVI's format lets a file end early, and GDAL then makes up zeros.
    if dataset.driver == "ENVI" and dataset.tags(ns="ENVI").get("file_compression") != "1":
        cell = sum(np.dtype(kind).itemsize for kind in dataset.dtypes)
        if path.stat().st_size < cell * dataset.height * dataset.width:
            raise InputError(f"{path} is shorter than its header says: it was cut short.")
    height, width = dataset.block_shapes[0]
    require_memory(8.0 * height * width, f"one block of {name}", "Save it with tiles.")
    kinds = dataset.colorinterp
    numbers = [n for n in dataset.indexes if kinds[n - 1] != ColorInterp.alpha] or [1]
    alphas = [n for n in dataset.indexes if n not in numbers]

    def read(band: int, rows: slice, columns: slice) -> np.ndarray:
        number, part = numbers[band], Window.from_slices(rows, columns)
        values: np.ndarray = np.ma.array(dataset.read(number, window=part))
        # A band's own mark for no data is dealt with later, as for every other format.
        if dataset.mask_flag_enums[number - 1] not in ([MaskFlags.all_valid], [MaskFlags.nodata]):
            values[dataset.read_masks(number, window=part) == 0] = np.ma.masked
        # GDAL makes a mask only of the last of two or four bands, and of some types of number.
        for alpha in alphas:
            values[~(dataset.read(alpha, window=part) > 0)] = np.ma.masked
        return values

    nodata, names = dataset.nodatavals, dataset.descriptions
    scales, offsets = dataset.scales, dataset.offsets
    bands = [
        Band(names[i] or "", () if nodata[i] is None else (nodata[i],), scales[i], offsets[i])
        for i in (number - 1 for number in numbers)
    ]
    stored = StoredMap(name, dataset.shape, read, bands)
    if not place.is_identity or dataset.crs:
        stored.x, stored.y = StoredAxis(place.c, place.a), StoredAxis(place.f, place.e)
    if own_crs:
        stored.crs = as_crs(dataset.crs) if dataset.crs else files.crs_beside(path)
    if dataset.driver in ("JPEG", "WEBP"):
        warn(f"{name} is a compressed picture, whose values are seldom exactly those drawn.")
    return stored


def write_geotiff(maps: Raster | Mapping[str, Raster], path: str | os.PathLike[str]) -> Path:
    """Write maps as a GeoTIFF, in double precision with NaN for no data.

    Args:
        maps: One map, or several on one grid by the name of their band.
        path: A local file. An earlier one is replaced only once the new one is complete.

    Returns:
        The file's absolute path.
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
            with atomic_write(path, Path(folder, "draft.tif")) as draft, warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                _write(bands, first, crs, draft)
            extras = Path(folder, "draft.tif.aux.xml")  # For a system that TIFF cannot express.
            # Those of the earlier file would override the new one's place, mask and statistics.
            companions = [path.name + end for end in (".aux.xml", ".ovr", ".msk")]
            for stale in files.beside(path, *companions):
                remove(stale)
            if extras.exists():
                extras.replace(path.with_name(f"{path.name}.aux.xml"))
    except (OSError, rasterio.errors.CRSError, CPLE_BaseError) as error:
        reason = str(getattr(error, "strerror", None) or error).removesuffix(".")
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
