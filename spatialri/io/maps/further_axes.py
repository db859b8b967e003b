"""Axes besides x and y, such as time: their labels, and choosing by them."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialri.errors import InputError, choose, quote

if TYPE_CHECKING:
    import xarray as xr


def labels_along(array: xr.DataArray, dim: Any) -> list[Any]:
    if dim not in array.coords:
        return list(range(1, array.sizes[dim] + 1))
    values = array[dim].to_numpy()
    if values.dtype.kind == "M":
        return [str(day) for day in np.datetime_as_string(values, "auto")]
    if dates := _dates(array[dim]):
        return dates
    if values.dtype.kind == "S":
        return [b"".join(np.atleast_1d(value)).decode(errors="replace") for value in values]
    if values.dtype.kind == "f":
        return [int(v) if v.is_integer() else float(str(v)) for v in values]
    return list(values.tolist())


def selected(array: xr.DataArray, select: Any, plane: Any, name: str) -> xr.DataArray:
    if not isinstance(select, Mapping):
        raise InputError(f"select is a table such as {{'time': 2020}}, not {quote(select)}.")
    for given, wanted in select.items():
        dim = choose(f"dimension of {name}", given, [str(d) for d in array.dims if d not in plane])
        array = array.isel({dim: _position(array, dim, wanted)})
    return array


def _position(array: xr.DataArray, dim: str, wanted: Any) -> int:
    """A date may be given by its year or month, if only one fits."""
    labels = labels_along(array, dim)
    texts = [str(label) for label in labels]
    if wanted in labels:
        return labels.index(wanted)
    within = [at for at, text in enumerate(texts) if text.startswith((f"{wanted}-", f"{wanted}T"))]
    if len(within) > 1:
        raise InputError(
            f"{dim} has {len(within)} dates in {wanted}, from {texts[within[0]]} to "
            f"{texts[within[-1]]}. Choose one."
        )
    return within[0] if within else texts.index(choose(dim, str(wanted), texts))


def _dates(axis: xr.DataArray) -> list[str]:
    """What numbers such as days since 1970-01-01 stand for, in the file's own calendar."""
    units, calendar = str(axis.attrs.get("units")), axis.attrs.get("calendar", "standard")
    if " since " in units:
        from netCDF4 import num2date

        with contextlib.suppress(ValueError, TypeError, OverflowError, AttributeError):
            dates: Any = num2date(axis.to_numpy(), units, calendar)
            return [date.isoformat().removesuffix("T00:00:00") for date in dates]
    return []


def times_of(axis: xr.DataArray) -> tuple[Any, str | None]:
    values = axis.to_numpy()
    if values.dtype.kind == "M":
        start = np.datetime_as_string(values[0], "auto")
        return (values - values[0]) / np.timedelta64(1, "D"), f"days since {start}"
    if values.dtype.kind in "iuf":
        return values.astype(float), axis.attrs.get("units")
    return None, None
