"""Open results and sweeps, and take from them their scenario, or a frame as maps."""

from __future__ import annotations

import contextlib
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import InputError, quote, warn
from spatialri.io.netcdf import open_dataset, open_header
from spatialri.io.results.bands import pure_band, trait_band
from spatialri.io.storage import names_an_array, require_readable
from spatialri.model.census import HYBRID, Census
from spatialri.model.parameters import as_number, as_whole
from spatialri.resource_limits import require_memory
from spatialri.space.gis.raster import Raster

_NETCDF_4 = b"\x89HDF"
_MARKS = {"format_version", "scenario"}
_TIME_SLACK, _TIME_ROUNDING = 1e-5, 1e-9  # Of a run's length, and of its last time.
_EDGE_SLACK = 1e-6  # Of a cell.
_SAME_SUM = 1e-5
"""Relative. It allows for a result that was saved again in single precision."""
_LEAST_SINGLE = float(np.finfo(np.float32).tiny)


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open the result of a run. `xarray.open_dataset` gives the same, unchecked.

    Args:
        path: A result file, or the folder that holds result.nc.

    Returns:
        The Dataset that `simulate` returned. Its values are read when they are used.
    """
    return _opened(path, "result")


def open_sweep(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open the result of a sweep. `xarray.open_dataset` gives the same, unchecked.

    Args:
        path: A sweep's file, or the folder that holds sweep.nc.

    Returns:
        The Dataset that `sweep` returned. Its values are read when they are used.
    """
    return _opened(path, "sweep")


def _opened(path: str | os.PathLike[str], kind: str) -> xr.Dataset:
    if Path(path).is_dir():
        path = Path(path) / f"{kind}.nc"
    stored = open_dataset(path)
    try:
        require_readable(stored.attrs, path)
        found = "sweep" if "varied" in stored.attrs else "result" if "density" in stored else None
        if found is None or "format_version" not in stored.attrs:
            raise InputError(f"{path} is not a {kind} of spatialri.")
        if found != kind:
            raise InputError(f"{path} is a {found}, not a {kind}. sr.open_{found} reads it.")
        if kind == "result":
            _require_numbers_in_place(stored)
    except InputError:
        stored.close()
        raise
    return stored


def _require_numbers_in_place(result: xr.Dataset) -> None:
    """A part of a result will do. But without its coordinates it would be drawn out of place."""
    for name in ("density", *(dim for dim in ("time", "y", "x") if dim in result["density"].dims)):
        if name not in result.variables or result[name].dtype.kind not in "iuf":
            raise InputError(f"{name_of(result)} is damaged: it has no numbers for {name}.")


def require_whole(result: xr.Dataset, sizes: Mapping[Any, int]) -> None:
    """For resuming, which must not pass off a part of a run as the finished one."""
    if lacking := [dim for dim, size in sizes.items() if result.sizes.get(dim) != size]:
        raise InputError(
            f"{name_of(result)} is cut down along {lacking[0]}. To start again, do not resume."
        )


def is_result(source: object) -> bool:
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


def name_of(stored: object) -> str:
    """For a message about a result or a sweep, which is a Dataset or its file."""
    if isinstance(stored, str | os.PathLike):
        return os.fsdecode(stored)
    return str(getattr(stored, "encoding", {}).get("source", "This Dataset"))


@contextlib.contextmanager
def blaming_damage(stored: object) -> Iterator[None]:
    """Around the use of a result or a sweep, any part of which others may have cut or changed."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{name_of(stored)} is damaged or cut down, and cannot be used for this "
            f"({type(error).__name__}: {' '.join(str(error).split())[:200]})."
        ) from error


def stored_tables(source: xr.Dataset | str | os.PathLike[str]) -> dict[str, Any]:
    """The stored scenario: TOML in an attribute, with its arrays in variables."""
    if isinstance(source, str | os.PathLike):
        with open_result(source) as result:
            return stored_tables(result)
    name = name_of(source)
    require_readable(source.attrs, name)
    if "scenario" not in source.attrs:
        raise InputError(f"{name} has no scenario: it is cut down, or not a result of spatialri.")

    def filled(value: Any) -> Any:
        if names_an_array(value):
            return _array(source, value["array"])
        if isinstance(value, dict):
            return {key: filled(inner) for key, inner in value.items()}
        return [filled(inner) for inner in value] if isinstance(value, list) else value

    try:
        return dict(filled(tomllib.loads(source.attrs["scenario"])))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name} is damaged: its scenario is not valid TOML. {error}.") from None


def _array(source: xr.Dataset, variable: str) -> np.ndarray:
    if variable not in source.variables:
        raise InputError(
            f"{name_of(source)} is cut down: its scenario needs the variable {quote(variable)}. "
            "Use the whole file, or the scenario's own."
        )
    require_memory(source[variable].nbytes, f"the variable {variable}", "The file may be damaged.")
    return source[variable].to_numpy()


# One frame as maps.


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
            slack = _TIME_SLACK * np.ptp(times) + _TIME_ROUNDING * times[-1]
            wanted = as_number("time", time, low=times[0] - slack, high=times[-1] + slack)
            index = int(np.abs(times - wanted).argmin())
            if abs(times[index] - wanted) > slack:
                warn(f"No frame was saved at t = {wanted:g}. The nearest is at {times[index]:g}.")
        yield run.isel(time=index, replicate=chosen, missing_dims="ignore")


def census_in(frame: xr.Dataset) -> Census:
    """The species of a frame, and its stages and genotypes if it has them. They must add up."""
    census = Census.stored_in(frame)
    if "stage_density" not in frame:
        census = Census(census.species, hybrids=census.hybrids)
    elif not census.stages or _differ(_of_stages(frame, "stage_density"), frame["density"]):
        raise InputError(
            f"{name_of(frame)} is cut down or changed: its stages do not add up to its density. "
            "Use the whole result, or give run.density or run.stage_density of one frame."
        )
    if "genotype_density" not in frame:
        return replace(census, hybrids=False)
    names = ["density", *["stage_density"] * bool(census.stages)]
    if not census.hybrids or any(_is_not_ancestry(frame, name) for name in names):
        raise InputError(
            f"{name_of(frame)} is cut down or changed: its genotypes do not add up to its density. "
            "Use the whole result, or give run.genotype_density of one frame."
        )
    return census


def _is_not_ancestry(frame: xr.Dataset, name: str) -> bool:
    genotypes = frame[f"genotype_{name}"]
    ancestry = genotypes.sel(genotype=frame["species"]) + genotypes.sel(genotype=HYBRID) / 2
    return _differ(ancestry, frame[name])


def _differ(whole: xr.DataArray, saved: xr.DataArray) -> bool:
    return bool((abs(whole - saved) > _SAME_SUM * whole + _LEAST_SINGLE).any())


def _of_stages(frame: xr.Dataset, name: str, stage: Any = None) -> xr.DataArray:
    """A variable's sum over the named stages, or over all that count."""
    census = Census.stored_in(frame)
    stages = census.counted if stage is None else census.stages_named(stage)
    return frame[name].sel(stage=list(stages)).sum("stage", skipna=stage is None)


def frame_rasters(frame: xr.Dataset, stage: Any = None) -> dict[str, Raster]:
    """Each species and then each genotype, or that stage of them; each field; each mean trait.

    A line is one row, and a well-mixed run one cell.
    """
    axes = [axis for axis in ("y", "x") if axis in frame["density"].dims]
    frame = frame.sortby(axes) if axes else frame
    (left, dx, _), (bottom, dy, top) = (_edges_and_step(frame, name) for name in "xy")
    system = frame["crs"].attrs if "crs" in frame.variables else {}
    geographic = system.get("grid_mapping_name") == "latitude_longitude"

    def density(prefix: str) -> xr.DataArray:
        if stage is None:
            return frame[f"{prefix}density"]
        return _of_stages(frame, f"{prefix}stage_density", stage)

    species = density("")
    maps = {str(name): species.sel(species=name) for name in frame["species"].values}
    for own in density("genotype_").transpose("genotype", ...) if _has_genotypes(frame) else ():
        label = str(own["genotype"].item())
        maps[label if label == HYBRID else pure_band(label)] = own
    for name, field in frame.data_vars.items():
        if field.attrs.get("role") == "field":
            maps[f"{name} (field)" if name in maps else str(name)] = field
    for name, means in frame.data_vars.items():
        for own in frame["species"].values if means.attrs.get("role") == "trait" else ():
            maps[trait_band(str(name), own)] = means.sel(species=own)
    place = (left, bottom), (dx, dy), system.get("crs_wkt"), geographic
    return {
        name: Raster(np.atleast_2d(values.transpose(*axes).to_numpy()), *place, name=name, top=top)
        for name, values in maps.items()
    }


def _has_genotypes(frame: xr.Dataset) -> bool:
    return "genotype_density" in frame and "genotype" in frame.dims


def _edges_and_step(frame: xr.Dataset, name: str) -> tuple[float, float, float]:
    """The low edge, the step and the high edge: as recorded, unless cells have been selected."""
    from spatialri.io.maps.stored import even_axis

    if name not in frame["density"].dims:
        return 0.0, 1.0, 1.0
    centres, size = frame[name], float(frame[name].attrs.get("cell_size", 0))
    low, step = even_axis(centres, f"The coordinates {name}", size)
    high, edges = low + step * centres.size, centres.attrs.get("edges")
    if edges is not None and np.allclose(edges, [low, high], rtol=0, atol=_EDGE_SLACK * step):
        exact = size if np.isclose(size, step) else step
        return float(edges[0]), float(exact), float(edges[1])
    return low, step, high


def to_geotiff(
    run: xr.Dataset | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    time: float | None = None,
    replicate: int = 0,
    stage: str | Sequence[str] | None = None,
) -> Path:
    """Write one frame of a result as a GeoTIFF that lies on top of the habitat's map.

    Args:
        run: A result on a rectangle or a map, or its file or folder.
        path: The file to write, ending in .tif or .tiff.
        time: The saved frame nearest to this is written. By default the last.
        replicate: An index, from 0.
        stage: In a life cycle, write this stage of each species, or the sum of several.

    Returns:
        The file. It has a band of densities for each species. Then come any genotypes, as
        "u (pure)" and "hybrid"; resources and predators; and mean traits, as "z of u". Cells
        outside the habitat have no data.
    """
    from spatialri.io.maps import write_geotiff

    if Path(path).suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"The name of a GeoTIFF ends in .tif or .tiff, unlike {path}.")
    with frame_at(run, time, replicate) as frame:
        if not {"x", "y"} <= {*frame["density"].dims}:
            raise InputError("A GeoTIFF is a map, and this run is on a line or well mixed.")
        return write_geotiff(frame_rasters(frame, stage), path)
