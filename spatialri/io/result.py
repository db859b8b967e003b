"""Open result files, and gather frames in memory."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from spatialri.errors import InputError
from spatialri.io.format_version import require_readable
from spatialri.io.netcdf import open_dataset


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """A result file or its folder, read lazily. `xarray.open_dataset` gives the same, unchecked."""
    return _opened(path, "result")


def open_sweep(path: str | os.PathLike[str]) -> xr.Dataset:
    """A sweep.nc or its folder, read lazily. `xarray.open_dataset` gives the same, unchecked."""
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


def name_of(stored: Any) -> str:
    """For a message about a result or a sweep, which is a Dataset or its file."""
    if isinstance(stored, str | os.PathLike):
        return os.fsdecode(stored)
    return str(getattr(stored, "encoding", {}).get("source", "This Dataset"))


@contextlib.contextmanager
def blaming_damage(stored: Any) -> Iterator[None]:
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
