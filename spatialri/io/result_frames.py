"""One frame of a result as maps, and as a GeoTIFF that lies on top of the input."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import InputError, quote, warn
from spatialri.io.format_version import require_readable
from spatialri.io.maps import Raster, write_geotiff
from spatialri.io.maps.stored import even_axis
from spatialri.io.netcdf import open_header
from spatialri.io.result import blaming_damage, open_result
from spatialri.model.parameters import as_number, as_whole

_NETCDF_4 = b"\x89HDF"
_MARKS = {"format_version", "scenario"}


def is_result(source: Any) -> bool:
    """A Dataset, file or folder that spatialri wrote, as against any other netCDF."""
    if isinstance(source, xr.Dataset):
        return _MARKS.issubset(source.attrs)
    if not isinstance(source, Path):
        return False
    with contextlib.suppress(OSError, ValueError):
        if source.is_dir():
            return (source / "result.nc").is_file()
        with source.open("rb") as file:
            if file.read(4) != _NETCDF_4:
                return False
        with open_header(source) as file:
            return _MARKS.issubset(file.ncattrs())
    return False


@contextlib.contextmanager
def frame_at(result: Any, time: Any = None, replicate: Any = None) -> Iterator[xr.Dataset]:
    """The saved frame nearest to `time`, by default the last, of a Dataset or a result's file."""
    if not isinstance(result, xr.Dataset | str | os.PathLike):
        raise InputError(f"A result is an xarray.Dataset or its file, not {quote(result)}.")
    with contextlib.ExitStack() as opened, blaming_damage(result):
        run = (
            result if isinstance(result, xr.Dataset) else opened.enter_context(open_result(result))
        )
        require_readable(run.attrs, "This result")
        if "density" not in run or "species" not in run.dims or not run["density"].size:
            raise InputError("This result holds no frames of density.")
        last = run.sizes.get("replicate", 1) - 1
        chosen = 0 if replicate is None else as_whole("replicate", replicate, high=last)
        times = np.atleast_1d(run["time"])
        index = -1
        if time is not None:
            slack = 1e-5 * np.ptp(times) + 1e-9 * times[-1]
            wanted = as_number("time", time, low=times[0] - slack, high=times[-1] + slack)
            index = int(np.abs(times - wanted).argmin())
            if abs(times[index] - wanted) > slack:
                warn(f"No frame was saved at t = {wanted:g}. The nearest is at {times[index]:g}.")
        yield run.isel(time=index, replicate=chosen, missing_dims="ignore")


def frame_rasters(frame: xr.Dataset) -> dict[str, Raster]:
    """Each species and further field. A line is one row, and a well-mixed run one cell."""
    axes = [axis for axis in ("y", "x") if axis in frame["density"].dims]
    frame = frame.sortby(axes) if axes else frame
    (left, dx, _), (bottom, dy, top) = (_axis(frame, name) for name in "xy")
    system = frame["crs"].attrs if "crs" in frame.variables else {}
    geographic = system.get("grid_mapping_name") == "latitude_longitude"
    maps = {str(name): frame["density"].sel(species=name) for name in frame["species"].values}
    for name, field in frame.data_vars.items():
        if field.attrs.get("role") == "field":
            maps[f"{name} (field)" if name in maps else str(name)] = field
    return {
        name: Raster(
            np.atleast_2d(values.transpose(*axes).to_numpy()),
            (left, bottom),
            (dx, dy),
            system.get("crs_wkt"),
            geographic,
            name=name,
            top=top,
        )
        for name, values in maps.items()
    }


def _axis(frame: xr.Dataset, name: str) -> tuple[float, float, float]:
    """The low edge, the step and the high edge: as recorded, unless cells have been selected."""
    if name not in frame["density"].dims:
        return 0.0, 1.0, 1.0
    centres, size = frame[name], float(frame[name].attrs.get("cell_size", 0))
    low, step = even_axis(centres, f"The coordinates {name}", size)
    high, edges = low + step * centres.size, centres.attrs.get("edges")
    if edges is not None and np.allclose(edges, [low, high], rtol=0, atol=1e-6 * step):
        exact = size if np.isclose(size, step) else step
        return float(edges[0]), float(exact), float(edges[1])
    return low, step, high


def to_geotiff(
    run: xr.Dataset | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    time: float | None = None,
    replicate: int = 0,
) -> Path:
    """Write the saved frame nearest to `time`, by default the last, with a band per species.

    Resources and predators follow as further bands. Cells outside the habitat have no data.
    """
    if Path(path).suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"The name of a GeoTIFF ends in .tif or .tiff, unlike {path}.")
    with frame_at(run, time, replicate) as frame:
        if not {"x", "y"} <= {*frame["density"].dims}:
            raise InputError("A GeoTIFF is a map, and this run is on a line or well mixed.")
        return write_geotiff(frame_rasters(frame), path)
