"""Opening a netCDF file that may be huge or damaged."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialri.errors import InputError
from spatialri.resource_limits import require_memory

if TYPE_CHECKING:
    import xarray as xr


@contextlib.contextmanager
def open_netcdf(path: Path) -> Iterator[xr.Dataset]:
    """Undecoded and unread: no data and scaling are dealt with as for every other format."""
    from spatialri.io.netcdf import open_dataset, open_header

    try:
        with open_header(path) as file:
            # xarray loads the coordinates on opening.
            along = sum(len(size) for dim, size in file.dimensions.items() if dim in file.variables)
            require_memory(200.0 * along, f"the coordinates of {path.name}", "Save a part of it.")
            # The missing end of a netCDF-3 file would be read as zeros.
            if file.data_model.startswith("NETCDF3") and _least_size(file) > path.stat().st_size:
                raise InputError(f"{path} is shorter than its header says: it was cut short.")
        with open_dataset(path, decode_cf=False) as dataset:
            yield dataset
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, AttributeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path} as netCDF: {reason}.") from None


def _least_size(file: Any) -> int:
    """The bytes of a netCDF-3 file's header and cells, without what its writer may have padded."""
    count = 8 if file.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if file.data_model == "NETCDF3_CLASSIC" else 8

    def entry(value: Any) -> int:
        size = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
        return count + 4 * -(-size // 4)

    def attributes(owner: Any) -> int:
        return 4 + count + sum(entry(k) + 4 + entry(owner.getncattr(k)) for k in owner.ncattrs())

    size = 12 + 3 * count + attributes(file) + sum(entry(dim) + count for dim in file.dimensions)
    for name, variable in file.variables.items():
        size += entry(name) + count * (2 + variable.ndim) + attributes(variable) + 4 + offset
        size += int(variable.size) * np.dtype(variable.dtype).itemsize
    return size
