"""Maps in netCDF files and xarray objects, by the CF conventions."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spatialri.errors import InputError, choose, quote, warn
from spatialri.io.maps.stored import Band, MapOptions, StoredAxis, StoredMap, even_axis
from spatialri.io.maps.tables import LATITUDE, LONGITUDE, PLAIN_X, PLAIN_Y, name_key
from spatialri.resource_limits import require_memory
from spatialri.space.gis.crs import (
    WGS84,
    as_crs,
    degrees_and_unit,
    metres_in,
    require_geo,
    unit_name,
)

if TYPE_CHECKING:
    import xarray as xr


Attributes = Mapping[Any, Any]
# Files use either name, and pyproj looks for only one of them.
_SAME_LONGITUDE = (
    "longitude_of_central_meridian",
    "longitude_of_projection_origin",
    "straight_vertical_longitude_from_pole",
)

_CRS_KEYS = ("crs_wkt", "spatial_ref", "esri_pe_string", "crs", "epsg_code", "proj4", "proj4text")
_AXES = {
    "x": (LONGITUDE, (*PLAIN_X[:4], "col", "column", "rlon"), "degrees?_?e(ast)?"),
    "y": (LATITUDE, (*PLAIN_Y[:4], "row", "rlat"), "degrees?_?n(orth)?"),
}


class _Axis(NamedTuple):
    """The dimension of x or y, and the name and variable of its coordinates if it has any."""

    dim: Hashable
    label: Hashable = None
    centres: Any = None


@contextlib.contextmanager
def open_netcdf(path: Path) -> Iterator[xr.Dataset]:
    """Undecoded and unread: no data and scaling are dealt with as for every other format."""
    from spatialri.io.netcdf import open_dataset, open_header, unreadable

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
        raise unreadable(path, error) from None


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


def from_labelled(source: Any, name: str, options: MapOptions) -> StoredMap:
    """From a Dataset or DataArray, whose reference system is ignored if the options give one."""
    is_dataset, own_crs = hasattr(source, "data_vars"), options.crs is None
    array = _variable(source, name, options.variable) if is_dataset else source
    if array.ndim < 2 or not array.size or array.dtype.kind not in "biuf":
        raise InputError(
            f"A map has rows and columns of numbers, but {name} has the dimensions "
            f"{dict(array.sizes)} and type {array.dtype}."
        )
    others = source.variables if is_dataset else array.coords
    x, y = _plane(array, others, name)
    mappings = _mapping_names(array, {x.label, y.label})
    described = [others[label].attrs for label in mappings if label in others]
    if any(attrs.get("grid_mapping_name") == "rotated_latitude_longitude" for attrs in described):
        raise InputError(f"{name} is on a grid with a rotated pole. Reproject it first.")
    for attrs in described:
        terms = str(attrs.get("GeoTransform", "")).split()
        if len(terms) == 6 and (float(terms[2]) or float(terms[4])):
            raise InputError(f"{name} is a rotated grid. Resample it with north up.")

    select = options.select or {}
    if not isinstance(select, Mapping):
        raise InputError(f"select is a table such as {{'time': 2020}}, not {quote(select)}.")
    for given, wanted in select.items():
        choices = [str(dim) for dim in array.dims if dim not in (y.dim, x.dim)]
        dim = choose(f"dimension of {name}", given, choices)
        array = array.isel({dim: _index_of(array, dim, wanted)})
    extra = [dim for dim in array.dims if dim not in (y.dim, x.dim)]
    long = [dim for dim in extra if array.sizes[dim] > 1]
    if len(long) > 1:
        raise InputError(
            f"{name} varies along {' and '.join(map(str, long))} besides x and y. Choose with "
            f"select, such as select={{{long[-1]!r}: {_labels_along(array, long[-1])[0]!r}}}."
        )
    along = (long or extra or [None])[0]
    array = array.isel({dim: 0 for dim in extra if dim != along})

    def read(band: int, rows: slice, columns: slice) -> np.ndarray:
        at = {y.dim: rows, x.dim: columns} | ({along: band} if along else {})
        return _unsigned(array.isel(at).transpose(y.dim, x.dim).to_numpy(), array)

    band = _band(array)
    labels = _labels_along(array, along) if along else [array.name or ""]
    stored = StoredMap(name, (array.sizes[y.dim], array.sizes[x.dim]), read, north_first=False)
    stored.bands = [band._replace(name=str(label)) for label in labels]
    if along in array.coords and along != "band" and array[along].dtype.kind in "Miuf":
        stored.times = array[along].to_numpy()
    if own_crs:
        stated = [
            attrs[key]
            for attrs in (*described, array.attrs, source.attrs)
            for key in _CRS_KEYS
            if str(attrs.get(key, "")).strip()
        ]
        stored.crs = as_crs(stated[0], f"The reference system of {name}") if stated else None
    if x.centres is not None and y.centres is not None:
        projections = [attrs for attrs in described if "grid_mapping_name" in attrs]
        _place(stored, x, y, projections[0] if projections else {}, own_crs)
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
    roles = {label: {_role(d, dataset[d].attrs) for d in dataset[label].dims} for label in maps}
    maps = [label for label in maps if {"x", "y"} <= roles[label]] or maps
    if not maps:
        raise InputError(f"{name} has no variable with rows and columns of numbers.")
    if len(maps) > 1:
        raise InputError(f"{name} has several maps: {', '.join(maps)}. Choose one as variable.")
    return dataset[maps[0]]


def _in_degrees(label: Hashable, attrs: Attributes, axis: str) -> bool:
    angles, _, unit_pattern = _AXES[axis]
    units = str(attrs.get("units", "")).strip().casefold()
    if re.fullmatch(unit_pattern, units):
        return True
    is_named = name_key(label) in angles or name_key(attrs.get("standard_name", "")) in angles
    return is_named and (not units or units.startswith(("deg", "\u00b0")))


def _role(label: Hashable, attrs: Attributes) -> str | None:
    """Whether a variable or dimension is "x" or "y", by its name and attributes."""
    for axis, (angles, plain, _) in _AXES.items():
        marks = str(attrs.get("axis", "")).lower(), str(attrs.get("standard_name", ""))
        if marks[0] == axis or marks[1] == f"projection_{axis}_coordinate":
            return axis
        if name_key(label) in (*angles, *plain) or _in_degrees(label, attrs, axis):
            return axis
    return None


def _plane(array: xr.DataArray, others: Mapping[Any, Any], name: str) -> tuple[_Axis, _Axis]:
    """x and y: by the variables that place the cells, or by name, or else the last dimensions."""
    found: dict[str, _Axis] = {}
    placing = [
        (label, role, other)
        for label, other in others.items()
        if other.ndim and set(other.dims) <= set(array.dims)
        if (role := _role(label, other.attrs))
    ]
    for label, role, other in sorted(placing, key=lambda item: item[0] not in array.dims):
        if other.ndim == 1:
            found.setdefault(role, _Axis(other.dims[0], label, other))
    for label, role, other in placing:
        if other.ndim == 2 and role not in found:  # A mesh, which is fine if it is straight.
            require_memory(32.0 * other.size, f"the coordinates of {name}", "Save a part of it.")
            for dim, across in (other.dims, other.dims[::-1]):
                line = other.isel({across: 0})
                if bool((other == line).all()):
                    found[role] = _Axis(dim, label, line)
            if role not in found:
                raise InputError(f"{name} is a rotated or curved grid. Resample it with north up.")
    for dim in array.dims:
        if role := _role(dim, {}):
            found.setdefault(role, _Axis(dim))
    free = [dim for dim in array.dims if dim not in [axis.dim for axis in found.values()]]
    for role in "xy":
        if role not in found:
            dim = free.pop()
            if len(found) == 1 and name_key(dim) in ("time", "species", "band", "replicate"):
                raise InputError(f"{name} has no {role}: its dimensions are {array.dims}.")
            found[role] = _Axis(dim, dim, others[dim]) if dim in others else _Axis(dim)
    if found["x"].dim == found["y"].dim:
        raise InputError(f"{name} holds points, not a grid: x and y lie along one dimension.")
    return found["x"], found["y"]


def _place(stored: StoredMap, x: _Axis, y: _Axis, mapping: Attributes, own_crs: bool) -> None:
    """Give the map its axes and unit, and the reference system that its coordinates imply."""
    x_attrs, y_attrs = x.centres.attrs, y.centres.attrs
    degrees = _in_degrees(x.label, x_attrs, "x") and _in_degrees(y.label, y_attrs, "y")
    units = x_attrs.get("units")
    stored.unit = unit_name(units) if units and str(units) != "1" else None
    kind = mapping.get("grid_mapping_name")
    if own_crs and not stored.crs and kind and (kind == "latitude_longitude" or not degrees):
        stored.crs = _crs_from_cf(mapping, units, stored.name)
    geographic = stored.crs and degrees_and_unit(stored.crs, stored.name)[0]
    # Beside coordinates in degrees, a projection is that of the data's source, not of this grid.
    if degrees and not geographic and (not stored.crs or str(units).startswith("deg")):
        stored.crs = WGS84
    stored.metres = _metres_per_unit(units, mapping)
    metres_in_y = _metres_per_unit(y_attrs.get("units"), mapping)
    stored.x = _stored_axis(x, stored.name, is_longitude=degrees)
    stored.y = _stored_axis(y, stored.name, is_longitude=False)
    if metres_in_y and stored.metres:
        stored.y = stored.y.times(metres_in_y / stored.metres)


def _stored_axis(axis: _Axis, name: str, is_longitude: bool) -> StoredAxis:
    centres, attrs = axis.centres.to_numpy(), axis.centres.attrs
    if "scale_factor" in attrs or "add_offset" in attrs:
        centres = centres * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    if is_longitude and np.abs(np.diff(centres.astype(float))).max(initial=0) > 180:
        centres = np.unwrap(centres.astype(float), period=360)
    lone_step = float(attrs.get("spacing", 0))
    return even_axis(centres, f"The coordinates {axis.label} of {name}", lone_step)


def _unsigned(values: np.ndarray, array: xr.DataArray) -> np.ndarray:
    """netCDF-3 has only signed integers, and flags those that are meant otherwise."""
    if str(array.attrs.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i":
        return values.astype(array.dtype).astype(f"u{array.dtype.itemsize}")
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


# Axes besides x and y, such as time: their labels, and choosing by them.


def _labels_along(array: xr.DataArray, dim: Hashable) -> list[Any]:
    if dim not in array.coords:
        return list(range(1, array.sizes[dim] + 1))
    values = array[dim].to_numpy()
    if values.dtype.kind == "M":
        return [str(day) for day in np.datetime_as_string(values, "auto")]
    if dates := _calendar_dates(array[dim]):
        return dates
    if values.dtype.kind == "S":
        return [b"".join(np.atleast_1d(value)).decode(errors="replace") for value in values]
    if values.dtype.kind == "f":
        return [int(v) if v.is_integer() else float(str(v)) for v in values]
    return list(values.tolist())


def _index_of(array: xr.DataArray, dim: str, wanted: object) -> int:
    """A date may be given by its year or month, if only one fits."""
    labels = _labels_along(array, dim)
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


def _calendar_dates(axis: xr.DataArray) -> list[str]:
    """What numbers such as days since 1970-01-01 stand for, in the file's own calendar."""
    units, calendar = str(axis.attrs.get("units")), axis.attrs.get("calendar", "standard")
    if " since " in units:
        from netCDF4 import num2date

        with contextlib.suppress(ValueError, TypeError, OverflowError, AttributeError):
            dates: Any = num2date(axis.to_numpy(), units, calendar)
            return [date.isoformat().removesuffix("T00:00:00") for date in dates]
    return []


# The reference system, which the CF conventions call the grid mapping.


def _mapping_names(array: xr.DataArray, coordinates: set[Hashable]) -> list[str]:
    """The variables that may describe the system of these coordinates, the likeliest first."""
    given = str({**array.encoding, **array.attrs}.get("grid_mapping") or "").strip()
    # The long form is "osgb: x y wgs84: lat lon".
    _, *parts = re.split(r"(\S+):", given)
    pairs = zip(parts[::2], parts[1::2], strict=True)
    named = [name for name, axes in pairs if coordinates & {*axes.split()}]
    return [*(named if parts else filter(None, [given])), "spatial_ref", "crs"]


def _metres_per_unit(unit: Any, mapping: Attributes) -> float | None:
    """Of an axis. That of a geostationary satellite is an angle, as seen from its height."""
    if re.fullmatch("rad(ians?)?", str(unit)) and "perspective_point_height" in mapping:
        return float(np.ravel(mapping["perspective_point_height"])[0])
    return metres_in(unit)


def _crs_from_cf(mapping: Attributes, unit: Any, name: str) -> str | None:
    """WKT in the `unit` of the map's axes, so that its coordinates stay as the file has them.

    Where that cannot be had, the map is still of use as plain distances, with a warning.
    """
    parameters = {key: np.squeeze(value).tolist() for key, value in mapping.items()}
    kind = parameters["grid_mapping_name"]
    if kind == "latitude_longitude" and _is_like_wgs84(parameters):
        return WGS84
    try:
        pyproj = require_geo("pyproj", "Reading it")
        try:
            size = metres_in(unit) or 1.0
            axes = _projjson_axes(unit_name(unit), size) if size != 1 else None
            return as_crs(pyproj.CRS.from_cf(_for_pyproj(parameters, size), cartesian_cs=axes))
        except KeyError as error:
            raise InputError(f"It lacks {error.args[0]}. Give the system as crs.") from None
        except (pyproj.exceptions.ProjError, TypeError, ValueError):
            raise InputError("It is not understood. Give the system as crs.") from None
    except InputError as error:
        warn(f"The grid mapping of {name}, {quote(kind)}, was left out. {error}")
        return None


def _is_like_wgs84(parameters: Attributes) -> bool:
    """An ellipsoid alone does not say how a datum lies, so it changes no longitude or latitude."""
    datum = str(parameters.get("horizontal_datum_name", "unknown"))
    is_shifted = parameters.get("longitude_of_prime_meridian") or np.any(parameters.get("towgs84"))
    return not is_shifted and bool(re.search("84|unknown|undefined", datum))


def _for_pyproj(given: Attributes, metres: float) -> dict[str, Any]:
    """The same projection, spelt so that `pyproj.CRS.from_cf` takes it as CF means it."""
    parameters = dict(given)
    for key in {"false_easting", "false_northing"} & {*given}:  # In the unit of the axes.
        parameters[key] = float(given[key]) * metres
    if longitudes := [given[key] for key in _SAME_LONGITUDE if key in given]:
        parameters = dict.fromkeys(_SAME_LONGITUDE, longitudes[0]) | parameters
    # With one parallel, pyproj puts a second on the equator, or the origin on the first.
    parallel = given.get("standard_parallel")
    if "conic" in given["grid_mapping_name"] and isinstance(parallel, int | float):
        parameters["standard_parallel"] = [parallel, parallel]
        parameters.setdefault("latitude_of_projection_origin", parallel)
    is_sphere = not (given.get("inverse_flattening") or given.get("semi_minor_axis"))
    if is_sphere and "semi_major_axis" in given:
        parameters["earth_radius"] = parameters.pop("semi_major_axis")
    return parameters


def _projjson_axes(unit: str, metres: float) -> dict[str, Any]:
    """Eastings and northings in this unit."""
    length = {"type": "LinearUnit", "name": unit, "conversion_factor": metres}
    axes = [
        {"name": name, "abbreviation": name[0], "direction": direction, "unit": length}
        for name, direction in (("Easting", "east"), ("Northing", "north"))
    ]
    return {"type": "CoordinateSystem", "subtype": "Cartesian", "axis": axes}
