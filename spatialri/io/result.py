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
from spatialri.model.numeric import Array
from spatialri.room import memory_at_hand, require_room

FORMAT_VERSION = 1


class Series(NamedTuple):
    """A variable with a value in every frame."""

    dims: tuple[str, ...]
    attrs: Mapping[str, Any]


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """A result file, read lazily. Plain `xarray.open_dataset` gives the same, unchecked."""
    if Path(path).is_dir():
        path = Path(path) / "result.nc"
    try:
        result = xr.open_dataset(path, engine="netcdf4", cache=False)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path} as a result file: {reason}.") from None
    version = result.attrs.get("format_version")
    if version is None or "density" not in result:
        result.close()
        raise InputError(f"{path} is not a result of spatialri.")
    if version != FORMAT_VERSION:
        result.close()
        raise InputError(
            f"{path} has format version {version}, and this spatialri reads version "
            f"{FORMAT_VERSION}. Upgrade spatialri."
        )
    return result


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
