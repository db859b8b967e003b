"""Open result files, and gather frames in memory."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spatialri.errors import InputError
from spatialri.io.format_version import require_readable
from spatialri.io.netcdf import open_dataset
from spatialri.model.numeric import Array
from spatialri.room import memory_at_hand, require_room


class Series(NamedTuple):
    """A variable with a value in every frame."""

    dims: tuple[str, ...]
    attrs: Mapping[str, Any]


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
    except InputError:
        stored.close()
        raise
    return stored


class Frames:
    """Frames gathered in memory. `fixed` holds the attributes and all coordinates but time."""

    def __init__(self, fixed: xr.Dataset, series: Mapping[str, Series], count: int) -> None:
        self.fixed = fixed
        self.series = {"time": Series(("time",), {"long_name": "time"}), **series}
        sizes = {**fixed.sizes, "time": count}
        self.shapes = {name: tuple(sizes[d] for d in s.dims) for name, s in self.series.items()}
        self.written = 0
        self.arrays: Mapping[str, Any] = self._allocate(
            8.0 * sum(map(math.prod, self.shapes.values()))
        )

    def _allocate(self, size: float) -> Mapping[str, Any]:
        require_room(
            size,
            memory_at_hand(),
            "memory for its frames",
            "Save fewer, or stream them to a file with out=.",
        )
        return {name: np.empty(shape) for name, shape in self.shapes.items()}

    def _at(self, name: str, frames: int | slice) -> tuple[Any, ...]:
        return tuple(frames if dim == "time" else slice(None) for dim in self.series[name].dims)

    def append(self, values: Mapping[str, Array | float]) -> None:
        for name, (dims, _) in self.series.items():
            shape = [
                size for dim, size in zip(dims, self.shapes[name], strict=True) if dim != "time"
            ]
            self.arrays[name][self._at(name, self.written)] = np.reshape(values[name], shape)
        self.written += 1

    def finish(self, ending: xr.Dataset) -> xr.Dataset:
        """The result, with the variables and attributes that are known only at the end."""
        saved = slice(self.written)
        variables = {
            n: (s.dims, self.arrays[n][self._at(n, saved)], dict(s.attrs))
            for n, s in self.series.items()
        }
        return self.fixed.assign(variables).assign(ending.data_vars).assign_attrs(ending.attrs)

    def discard(self) -> None:
        pass
