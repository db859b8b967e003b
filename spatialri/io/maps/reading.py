"""Read a map, or a stack of maps, from any source.

The content chooses a format's reader, which returns a `StoredMap`. Bands, placing, cropping and no
data are then dealt with here, in one way for all formats.
"""

from __future__ import annotations

import math
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spatialri.errors import InputError, choose, quote, warn
from spatialri.io.maps import files
from spatialri.io.maps.gdal import open_with_gdal
from spatialri.io.maps.netcdf import from_labelled, open_netcdf
from spatialri.io.maps.stored import MapOptions, StoredAxis, StoredMap, decoded, in_memory
from spatialri.io.maps.text_grids import is_ascii_grid, parse_matrix, read_ascii_grid
from spatialri.model.parameters import as_list, as_number, as_whole
from spatialri.space.gis.cropping import as_box, crosses_seam, window
from spatialri.space.gis.crs import as_crs, degrees_and_unit, metres_in_unit_of
from spatialri.space.gis.raster import Raster, pair

_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
_R_HEADER = re.compile(r"^\[georeference\]", re.MULTILINE)
# Of a header and its cells, GDAL opens only one.
_OPENED_BY = {".gri": ".grd", ".sgrd": ".sdat", ".rdc": ".rst"}
_ONLY = object()
"""As `bands`: the one band of a source that must have no others."""
# Files write "feet" for the US survey foot too, which is longer by two parts in a million.
_SAME_UNIT = 1e-5


class Stack(NamedTuple):
    """Maps on one grid, with a label each."""

    rasters: list[Raster]
    labels: tuple[str, ...]


def read_raster(
    source: Any,
    *,
    band: int | str | None = None,
    variable: str | None = None,
    crs: Any = None,
    nodata: Any = None,
    **options: Any,
) -> Raster:
    """Read a map.

    Args:
        source: A file (ASCII grid, GeoTIFF, netCDF, CSV and others), an xarray object, or an array
            with its southern row first.
        band: A number from 1 or a name. Needed if there are several.
        variable: The variable of a netCDF file or Dataset that holds several maps.
        crs: Replaces the source's reference system: "lonlat", a code such as "EPSG:32633", WKT, a
            PROJ string or "none".
        nodata: Further numbers or words that mean no data.
        **options: `select` gives a label for each further netCDF dimension. Only the cells within
            `bounds` (left, bottom, right, top, in the map's unit) are read. `origin`, `spacing`
            and `first_row` ("north" or "south") place a bare matrix. `decimal` ("." or ","), and
            the flags `header` and `row_names`, settle what a table leaves open.

    Returns:
        The map, with NaN where there is no data.
    """
    bands = _ONLY if band is None else [band]
    stack = read_stack(source, bands=bands, variable=variable, crs=crs, nodata=nodata, **options)
    return stack.rasters[0]


def read_stack(source: Any, *, bands: object = None, **given: Any) -> Stack:
    """The `bands` of a source, by default all in order of time. See `read_raster` for the rest."""
    options = MapOptions(**given)
    with files.within_memory(quote(source)), ExitStack() as opened:
        stored = _open(source, options, opened)
        chosen = _band_indices(stored, bands)
        placed = _place(stored, options)
        if options.crs is not None:
            stored.crs = as_crs(options.crs)
        if stored.crs and not placed:
            raise InputError(
                f"{stored.name} has a reference system but no coordinates. Give its origin and "
                'spacing, or crs="none".'
            )
        rasters = _rasters(stored, chosen, options, placed)
    if options.crs is None and options.origin is None and not isinstance(source, Raster):
        _warn_of_degrees(rasters[0])
    return Stack(rasters, tuple(stored.bands[at].name or str(at + 1) for at in chosen))


def _band_indices(stored: StoredMap, bands: object) -> list[int]:
    names = [band.name for band in stored.bands]
    if bands is None and stored.times is not None:
        return [int(at) for at in np.argsort(stored.times, kind="stable")]
    if bands is None or (bands is _ONLY and len(names) == 1):
        return list(range(len(names)))
    listed = ", ".join(f"{n} ({name})" if name else str(n) for n, name in enumerate(names[:12], 1))
    listing = f"{stored.name} has {len(names)} band{'s' * (len(names) > 1)}: {listed}"
    listing += ", ..." if len(names) > 12 else "."
    if bands is _ONLY:
        raise InputError(f"{listing} Choose one as band, by number or name.")
    chosen = []
    for band in as_list(bands):
        if isinstance(band, str) and (band in names or not band.strip().isdecimal()):
            name = choose("band", band, filter(None, names))
            if names.count(name) > 1:
                raise InputError(f"{listing} Several are called {name}, so choose by number.")
            chosen.append(names.index(name))
        elif (number := as_whole("band", band, low=1)) <= len(names):
            chosen.append(number - 1)
        else:
            raise InputError(f"There is no band {number}. {listing} A name goes in quotes.")
    if not chosen:
        raise InputError(f"No band was chosen. {listing}")
    return chosen


def _place(stored: StoredMap, options: MapOptions) -> bool:
    """Give a bare matrix its axes. Returns whether the coordinates mean anything."""
    origin, spacing, first_row = options.origin, options.spacing, options.first_row
    if stored.x and stored.y:
        if any(option is not None for option in (origin, spacing, first_row)):
            raise InputError(
                f"{stored.name} has coordinates of its own, so origin, spacing and first_row do "
                "not apply."
            )
        return True
    if first_row is not None:
        stored.north_first = choose("first_row", first_row, ("north", "south")) == "north"
    corner = pair("origin", 0 if origin is None else origin)
    steps = pair("spacing", 1 if spacing is None else spacing)
    left, bottom = (as_number("origin", value, low=-math.inf) for value in corner)
    dx, dy = (as_number("spacing", value, positive=True) for value in steps)
    top = bottom + stored.shape[0] * dy
    stored.x, stored.low_y = StoredAxis(left, dx), bottom
    stored.y = StoredAxis(top, -dy) if stored.north_first else StoredAxis(bottom, dy)
    return origin is not None or spacing is not None


def _axes(stored: StoredMap) -> tuple[StoredAxis, StoredAxis]:
    """In the unit of the reference system, as when kilometres become metres."""
    assert stored.x and stored.y
    wanted = stored.metres and stored.crs and metres_in_unit_of(stored.crs, stored.name)
    if stored.metres and wanted and not math.isclose(stored.metres, wanted, rel_tol=_SAME_UNIT):
        return stored.x.times(stored.metres / wanted), stored.y.times(stored.metres / wanted)
    return stored.x, stored.y


def _rasters(
    stored: StoredMap, bands: list[int], options: MapOptions, placed: bool
) -> list[Raster]:
    """Read the cells within the bounds, and turn them so that x and y rise."""
    (ny, nx), (x, y), name, bounds = stored.shape, _axes(stored), stored.name, options.bounds
    dx, dy = abs(x.step), abs(y.step)
    left = min(x.edge, x.edge + nx * x.step)
    bottom, top = sorted((y.edge, y.edge + ny * y.step))
    bottom = bottom if stored.low_y is None else stored.low_y
    rows, columns = slice(0, ny), slice(0, nx)
    geographic, unit = degrees_and_unit(stored.crs, name) if stored.crs else (False, stored.unit)
    goes_round = bounds is not None and geographic and crosses_seam(bounds, left, left + nx * dx)
    if bounds is not None:
        box = as_box(bounds)
        box[::2] = (left, left + nx * dx) if goes_round else box[::2]  # Whole rows, cropped below.
        rows, columns = window(box, (left, bottom), (dx, dy), (nx, ny), name)
    size = rows.stop - rows.start, columns.stop - columns.start
    files.require_cells(name, *size, len(bands), "Read a part of it, with bounds.")
    as_stored = [
        span if axis.step > 0 else slice(count - span.stop, count - span.start)
        for span, axis, count in ((rows, y, ny), (columns, x, nx))
    ]
    rising = tuple(slice(None, None, 1 if axis.step > 0 else -1) for axis in (y, x))
    corner = left + columns.start * dx, bottom + rows.start * dy
    top -= (ny - rows.stop) * dy
    rasters = []
    for at in bands:
        band = stored.bands[at]
        values = decoded(stored.read(at, *as_stored)[rising], band, options, name)
        label = name if len(stored.bands) == 1 else f"{name} ({band.name or at + 1})"
        raster = Raster(values, corner, (dx, dy), stored.crs, geographic, unit, label, placed, top)
        rasters.append(raster)
    if goes_round:
        rasters = [raster.crop(bounds) for raster in rasters]
    if all(np.isnan(raster.values).all() for raster in rasters):
        warn(f"No cell of {name} has data" + (" within the bounds." if bounds is not None else "."))
    return rasters


def _warn_of_degrees(raster: Raster) -> None:
    """Of a map with no system that fits on the globe, has small cells and does not start at 0."""
    left, bottom, right, top = raster.bounds
    step = max(raster.spacing)
    if raster.crs or not raster.placed or not (raster.unit or "deg").startswith("deg"):
        return
    fits = left >= -180 - step and right <= 360 + step and max(-bottom, top) <= 90 + step
    small = step < 1 or (step <= 5 and abs(right - left - 360) <= step)
    if fits and small and max(abs(left), abs(bottom)) > step:
        warn(
            f"{raster.name} has no reference system, so its coordinates are taken as plain "
            f"distances, but they look like degrees ({raster.extent}). If they are longitude and "
            'latitude give crs="lonlat", and if not, crs="none".'
        )


# Choosing the reader for a source, by its content.


def _open(source: Any, options: MapOptions, opened: ExitStack) -> StoredMap:
    """A file that is read piecemeal stays open until `opened` closes."""
    if hasattr(source, "coords") and hasattr(source, "attrs"):
        return from_labelled(source, str(getattr(source, "name", None) or "the array"), options)
    if hasattr(source, "columns"):
        raise InputError(
            "A DataFrame does not say where its cells lie. Give a DataArray with x and y, a file, "
            "or an array whose first row is the southern one."
        )
    if hasattr(source, "driver") and hasattr(source, "files"):  # Opened by rasterio.
        source = source.name
    path = None
    if not isinstance(source, Raster | np.ndarray | list | tuple):
        path = files.local_path(source, "a map")
        if path.is_dir():
            inside = files.beside(path / "hdr.adf", "hdr.adf")  # An ArcInfo grid is a folder.
            if not inside:
                raise InputError(f"{path} is a folder. Give the name of the map's file.")
            path = inside[0]
        if files.first_bytes(path).startswith(_NETCDF_MARKS):
            return from_labelled(opened.enter_context(open_netcdf(path)), path.name, options)
    if options.variable is not None or options.select:
        raise InputError("variable and select are for netCDF and xarray. Choose a band with band.")
    return _from_object(source) if path is None else _from_file(path, options, opened)


def _from_object(source: Any) -> StoredMap:
    if isinstance(source, Raster):
        stored = in_memory(source.name, source.values, north_first=False)
        stored.crs, stored.unit = source.system, source.unit
        if source.placed:
            stored.x, stored.y = map(StoredAxis, source.origin, source.spacing)
        return stored
    try:
        values = source if isinstance(source, np.ma.MaskedArray) else np.asarray(source)
    except ValueError:
        raise InputError("The rows of a map must be equally long.") from None
    return in_memory("the array", values, north_first=False)


def _from_file(path: Path, options: MapOptions, opened: ExitStack) -> StoredMap:
    def by_gdal(file: Path, is_mosaic: bool = False) -> StoredMap:
        return opened.enter_context(open_with_gdal(file, options.crs is None, is_mosaic))

    partner = _OPENED_BY.get(path.suffix.lower())
    if partner and (found := files.beside(path, path.stem + partner)):
        return by_gdal(found[0])
    start = files.first_bytes(path)
    if start.startswith(b"\x93NUMPY"):
        try:
            with np.errstate(all="ignore"):
                values = np.load(path, mmap_mode="r", allow_pickle=False)
        except Exception as error:  # A damaged header fails in whatever way Python's parser does.
            raise InputError(f"Cannot read {path} as an array of numbers: {error}") from None
        return in_memory(path.name, values, north_first=False)
    text = files.as_text(start)
    if _R_HEADER.search(text or ""):  # It has nrows and ncols, like an ASCII grid.
        if not files.beside(path, f"{path.stem}.gri"):
            raise InputError(f"{path} is the header of a raster from R. Its .gri file is missing.")
        return by_gdal(path)
    if text is not None and is_ascii_grid(text) and path.suffix.lower() != ".hdr":
        stored = read_ascii_grid(path, text, options)
    elif _has_header_file(path, text):
        return by_gdal(path)
    else:
        files.refuse_packed(path, start)
        if text is None or text.lstrip().startswith(("<", "{", "DSAA")):
            return by_gdal(path, is_mosaic="<VRTDataset" in (text or ""))
        stored = parse_matrix(files.whole_text(path), path.name, options)
    if options.crs is None:
        stored.crs = files.crs_beside(path) or stored.crs
    return stored


def _has_header_file(path: Path, text: str | None) -> bool:
    """Bare cells, described in a file beside them, can begin with any bytes at all."""
    if path.suffix.lower() in (".csv", ".txt", ".tsv") and text is not None:
        return False
    ends = (".hdr", ".rdc", ".sgrd", ".grd")
    return any(file != path for file in files.beside(path, *(path.stem + end for end in ends)))
