"""Choosing the reader for a source, by its content."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spatialri.errors import InputError
from spatialri.io.maps import files
from spatialri.io.maps.ascii_grid import is_ascii_grid, read_ascii_grid
from spatialri.io.maps.delimited import BYTES_PER_BYTE
from spatialri.io.maps.gdal import open_with_gdal
from spatialri.io.maps.labelled import from_labelled
from spatialri.io.maps.matrix import parse_matrix
from spatialri.io.maps.netcdf import open_netcdf
from spatialri.io.maps.reference import crs_beside
from spatialri.io.maps.stored import Axis, Stored, in_memory
from spatialri.space.raster import Raster

_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
_R_HEADER = re.compile(r"^\[georeference\]", re.MULTILINE)
# Of a header and its cells, GDAL opens only one.
_OPENED_BY = {".gri": ".grd", ".sgrd": ".sdat", ".rdc": ".rst"}


@dataclass(frozen=True)
class Hints:
    """What the caller said about the source. `missing` holds words for no data."""

    variable: str | None
    select: Mapping[str, Any] | None
    missing: set[str]
    decimal: str | None
    header: bool | None
    row_names: bool | None
    own_crs: bool


@contextlib.contextmanager
def opened(source: Any, hints: Hints) -> Iterator[Stored]:
    def labelled(data: Any, name: str) -> Stored:
        return from_labelled(data, name, hints.variable, hints.select, hints.own_crs)

    if hasattr(source, "coords") and hasattr(source, "attrs"):
        yield labelled(source, str(getattr(source, "name", None) or "the array"))
        return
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
            with open_netcdf(path) as dataset:
                yield labelled(dataset, path.name)
            return
    if hints.variable is not None or hints.select:
        raise InputError("variable and select are for netCDF and xarray. Choose a band with band.")
    if path is None:
        yield _from_object(source)
    else:
        with _from_file(path, hints) as stored:
            yield stored


def _from_object(source: Any) -> Stored:
    if isinstance(source, Raster):
        stored = in_memory(source.name, source.values, crs=source.system, unit=source.unit)
        stored.north_first = False
        if source.placed:
            stored.x, stored.y = map(Axis, source.origin, source.spacing)
        return stored
    try:
        values = source if isinstance(source, np.ma.MaskedArray) else np.asarray(source)
    except ValueError:
        raise InputError("The rows of a map must be equally long.") from None
    return in_memory("the array", values, north_first=False)


def _from_file(path: Path, hints: Hints) -> contextlib.AbstractContextManager[Stored]:
    partner = _OPENED_BY.get(path.suffix.lower())
    if partner and (found := files.beside(path, path.stem + partner)):
        return open_with_gdal(found[0], False, hints.own_crs)
    start = files.first_bytes(path)
    if start.startswith(b"\x93NUMPY"):
        try:
            with np.errstate(all="ignore"):
                values = np.load(path, mmap_mode="r", allow_pickle=False)
        except Exception as error:  # A damaged header fails in whatever way Python's parser does.
            raise InputError(f"Cannot read {path} as an array of numbers: {error}") from None
        return contextlib.nullcontext(in_memory(path.name, values, north_first=False))
    text = files.as_text(start)
    if _R_HEADER.search(text or ""):  # It has nrows and ncols, like an ASCII grid.
        if not files.beside(path, f"{path.stem}.gri"):
            raise InputError(f"{path} is the header of a raster from R. Its .gri file is missing.")
        return open_with_gdal(path, False, hints.own_crs)
    if text is not None and is_ascii_grid(text) and path.suffix.lower() != ".hdr":
        stored = read_ascii_grid(path, text, hints.missing, hints.decimal)
    elif _has_header_file(path, text):
        return open_with_gdal(path, False, hints.own_crs)
    else:
        files.refuse_packed(path, start)
        if text is None or text.lstrip().startswith(("<", "{", "DSAA")):
            return open_with_gdal(path, "<VRTDataset" in (text or ""), hints.own_crs)
        content = files.whole_text(path, BYTES_PER_BYTE)
        stored = parse_matrix(
            content, path.name, hints.missing, hints.decimal, hints.header, hints.row_names
        )
    if hints.own_crs:
        stored.crs = crs_beside(path) or stored.crs
    return contextlib.nullcontext(stored)


def _has_header_file(path: Path, text: str | None) -> bool:
    """Bare cells, described in a file beside them, can begin with any bytes at all."""
    if path.suffix.lower() in (".csv", ".txt", ".tsv") and text is not None:
        return False
    ends = (".hdr", ".rdc", ".sgrd", ".grd")
    return any(file != path for file in files.beside(path, *(path.stem + end for end in ends)))
