"""Maps in netCDF files and xarray objects."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialri.errors import InputError, choose
from spatialri.io.maps import names
from spatialri.io.maps.further_axes import labels_along, selected, times_of
from spatialri.io.maps.grid_mapping import (
    Attributes,
    from_parameters,
    mapping_names,
    metres_per_unit,
)
from spatialri.io.maps.reference import as_crs, nature, unit_name
from spatialri.io.maps.stored import Axis, Band, Stored, even_axis
from spatialri.resource_limits import require_memory
from spatialri.space.projection import WGS84

if TYPE_CHECKING:
    import xarray as xr

_CRS_KEYS = ("crs_wkt", "spatial_ref", "esri_pe_string", "crs", "epsg_code", "proj4", "proj4text")
_AXES = {
    "x": (names.LONGITUDE, (*names.PLAIN_X[:4], "col", "column", "rlon"), "degrees?_?e(ast)?"),
    "y": (names.LATITUDE, (*names.PLAIN_Y[:4], "row", "rlat"), "degrees?_?n(orth)?"),
}


def from_labelled(
    source: Any, name: str, variable: str | None, select: Mapping[str, Any] | None, own_crs: bool
) -> Stored:
    """From a Dataset or DataArray. Without `own_crs`, its reference system is not looked at."""
    is_dataset = hasattr(source, "data_vars")
    array = _variable(source, name, variable) if is_dataset else source
    if array.ndim < 2 or not array.size or array.dtype.kind not in "biuf":
        raise InputError(
            f"A map has rows and columns of numbers, but {name} has the dimensions "
            f"{dict(array.sizes)} and type {array.dtype}."
        )
    others = source.variables if is_dataset else array.coords
    (x_dim, xs), (y_dim, ys) = plane = _plane(array, others, name)
    mappings = mapping_names(array, [found[0] for _, found in plane if found])
    described = [others[label].attrs for label in mappings if label in others]
    if any(attrs.get("grid_mapping_name") == "rotated_latitude_longitude" for attrs in described):
        raise InputError(f"{name} is on a grid with a rotated pole. Reproject it first.")
    for attrs in described:
        terms = str(attrs.get("GeoTransform", "")).split()
        if len(terms) == 6 and (float(terms[2]) or float(terms[4])):
            raise InputError(f"{name} is a rotated grid. Resample it with north up.")

    array = selected(array, select or {}, (y_dim, x_dim), name)
    extra = [dim for dim in array.dims if dim not in (y_dim, x_dim)]
    long = [dim for dim in extra if array.sizes[dim] > 1]
    if len(long) > 1:
        raise InputError(
            f"{name} varies along {' and '.join(map(str, long))} besides x and y. Choose with "
            f"select, such as select={{{long[-1]!r}: {labels_along(array, long[-1])[0]!r}}}."
        )
    along = (long or extra or [None])[0]
    array = array.isel({dim: 0 for dim in extra if dim != along})

    def read(band: int, rows: slice, columns: slice) -> Any:
        at = {y_dim: rows, x_dim: columns} | ({along: band} if along else {})
        return _unsigned(array.isel(at).transpose(y_dim, x_dim).to_numpy(), array)

    band = _band(array)
    labels = labels_along(array, along) if along else [array.name or ""]
    stored = Stored(name, (array.sizes[y_dim], array.sizes[x_dim]), read, north_first=False)
    stored.bands = [band._replace(name=str(label)) for label in labels]
    if along in array.coords and along != "band":
        stored.times, stored.time_unit = times_of(array[along])
    if own_crs:
        stated = [
            attrs[key]
            for attrs in (*described, array.attrs, source.attrs)
            for key in _CRS_KEYS
            if str(attrs.get(key, "")).strip()
        ]
        stored.crs = as_crs(stated[0], f"The reference system of {name}") if stated else None
    if xs is not None and ys is not None:
        mapping: Attributes = next(
            (attrs for attrs in described if "grid_mapping_name" in attrs), {}
        )
        _place(stored, xs, ys, mapping, own_crs)
    return stored


def _variable(dataset: xr.Dataset, name: str, variable: str | None) -> xr.DataArray:
    helpers = {
        word
        for array in dataset.variables.values()
        for key in ("bounds", "climatology", "coordinates")
        for word in str(array.attrs.get(key, "")).split()
    }
    maps = [
        str(label)
        for label, array in dataset.data_vars.items()
        if array.ndim >= 2 and array.dtype.kind in "biuf" and label not in helpers
        if not _role(label, array.attrs)
    ]
    if variable is not None:
        return dataset[choose("variable", variable, maps)]
    planar = [
        m for m in maps if {"x", "y"} <= {_role(d, dataset[d].attrs) for d in dataset[m].dims}
    ]
    maps = planar or maps
    if not maps:
        raise InputError(f"{name} has no variable with rows and columns of numbers.")
    if len(maps) > 1:
        raise InputError(f"{name} has several maps: {', '.join(maps)}. Choose one as variable.")
    return dataset[maps[0]]


def _in_degrees(label: Any, attrs: Mapping[Any, Any], axis: str) -> bool:
    units = str(attrs.get("units", "")).strip().casefold()
    if re.fullmatch(_AXES[axis][2], units):
        return True
    named = {names.key(label), names.key(attrs.get("standard_name", ""))} & set(_AXES[axis][0])
    return bool(named) and (not units or units.startswith(("deg", "\u00b0")))


def _role(label: Any, attrs: Mapping[Any, Any]) -> str | None:
    for axis, (angles, plain, _) in _AXES.items():
        marks = str(attrs.get("axis", "")).lower(), str(attrs.get("standard_name", ""))
        if marks[0] == axis or marks[1] == f"projection_{axis}_coordinate":
            return axis
        if names.key(label) in (*angles, *plain) or _in_degrees(label, attrs, axis):
            return axis
    return None


def _plane(array: xr.DataArray, others: Mapping[Any, Any], name: str) -> list[tuple[Any, Any]]:
    """For x and for y: the dimension, and the label and variable of its coordinates if any."""
    found: dict[str, tuple[Any, Any]] = {}
    placing = [
        (label, role, other)
        for label, other in others.items()
        if other.ndim and set(other.dims) <= set(array.dims)
        if (role := _role(label, other.attrs))
    ]
    for label, role, other in sorted(placing, key=lambda item: item[0] not in array.dims):
        if other.ndim == 1:
            found.setdefault(role, (other.dims[0], (label, other)))
    for label, role, other in placing:
        if (
            other.ndim == 2 and role not in found
        ):  # A mesh, which is fine if its lines are straight.
            require_memory(32.0 * other.size, f"the coordinates of {name}", "Save a part of it.")
            for dim, across in (other.dims, other.dims[::-1]):
                line = other.isel({across: 0})
                if bool((other == line).all()):
                    found[role] = dim, (label, line)
            if role not in found:
                raise InputError(f"{name} is a rotated or curved grid. Resample it with north up.")
    for dim in array.dims:
        if role := _role(dim, {}):
            found.setdefault(role, (dim, None))
    free = [dim for dim in array.dims if dim not in [taken for taken, _ in found.values()]]
    for role in "xy":
        if role not in found:
            dim = free.pop()
            if len(found) == 1 and names.key(dim) in ("time", "species", "band", "replicate"):
                raise InputError(f"{name} has no {role}: its dimensions are {array.dims}.")
            found[role] = dim, (dim, others[dim]) if dim in others else None
    if found["x"][0] == found["y"][0]:
        raise InputError(f"{name} holds points, not a grid: x and y lie along one dimension.")
    return [found["x"], found["y"]]


def _place(stored: Stored, xs: Any, ys: Any, mapping: Attributes, own_crs: bool) -> None:
    degrees = _in_degrees(xs[0], xs[1].attrs, "x") and _in_degrees(ys[0], ys[1].attrs, "y")
    units = xs[1].attrs.get("units")
    stored.unit = unit_name(units) if units and str(units) != "1" else None
    kind = mapping.get("grid_mapping_name")
    if own_crs and not stored.crs and kind and (kind == "latitude_longitude" or not degrees):
        stored.crs = from_parameters(mapping, units, stored.name)
    geographic = stored.crs and nature(stored.crs, stored.name)[0]
    if degrees and not stored.crs:
        stored.crs = WGS84
    elif degrees and not geographic and str(units).startswith("deg"):
        stored.crs = WGS84  # The projection is that of the data's source, not of this grid.
    stored.metres, metres_in_y = (
        metres_per_unit(line.attrs.get("units"), mapping) for _, line in (xs, ys)
    )
    axes: list[Axis] = []
    for label, line in (xs, ys):
        centres = line.to_numpy()
        if "scale_factor" in line.attrs or "add_offset" in line.attrs:
            centres = centres * line.attrs.get("scale_factor", 1) + line.attrs.get("add_offset", 0)
        if degrees and not axes and np.abs(np.diff(centres.astype(float))).max(initial=0) > 180:
            centres = np.unwrap(centres.astype(float), period=360)
        lone = float(line.attrs.get("spacing", 0))
        axes.append(even_axis(centres, f"The coordinates {label} of {stored.name}", lone))
    y_to_x = metres_in_y / stored.metres if metres_in_y and stored.metres else 1.0
    stored.x, stored.y = axes[0], axes[1].times(y_to_x)


def _unsigned(values: Any, array: xr.DataArray) -> Any:
    """netCDF-3 has only signed integers, and flags those that are meant otherwise."""
    if str(array.attrs.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i":
        return np.asarray(values).astype(array.dtype).astype(f"u{array.dtype.itemsize}")
    return values


def _band(array: xr.DataArray) -> Band:
    from netCDF4 import default_fillvals

    def numbers(*keys: str) -> list[float]:
        given = [np.ravel(array.attrs[key]) for key in keys if array.attrs.get(key) is not None]
        try:
            return [float(v) for part in given for v in _unsigned(part, array) if v is not None]
        except ValueError:
            raise InputError(f"{' or '.join(keys)} of {array.name} is not a number.") from None

    scale, offset = (
        float(str(np.ravel(array.attrs[key])[0])) if numbers(key) else default  # As meant, if f4.
        for key, default in (("scale_factor", 1.0), ("add_offset", 0.0))
    )
    nodata = numbers("_FillValue", "missing_value", "nodata", "nodatavals")
    if not nodata and "source" in array.encoding and array.dtype.itemsize > 1:
        nodata = [float(default_fillvals.get(array.dtype.str[1:], np.nan))]  # Never written.
    low = (numbers("valid_range", "valid_min") or [-np.inf])[0]
    high = (numbers("valid_max", "valid_range") or [np.inf])[-1]
    limits = [array.attrs.get(key, 0) for key in ("valid_range", "valid_min", "valid_max")]
    unpacked = array.dtype.kind != "f" and any(np.asarray(v).dtype.kind == "f" for v in limits)
    if {"scale_factor", "add_offset"} & set(array.encoding) or (unpacked and scale != 1):
        low, high = -np.inf, np.inf  # The range is not in the units of the stored numbers.
    return Band("", tuple(nodata), scale, offset, (low, high))
