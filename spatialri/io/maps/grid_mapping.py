"""The reference system of a netCDF map, which the CF conventions call its grid mapping."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.io.maps.reference import as_crs, metres_in, unit_name
from spatialri.space.projection import WGS84, require_geo

Attributes = Mapping[Any, Any]
# Files use either name, and pyproj looks for only one of them.
_SAME_LONGITUDE = (
    "longitude_of_central_meridian",
    "longitude_of_projection_origin",
    "straight_vertical_longitude_from_pole",
)


def mapping_names(array: Any, coordinates: list[Any]) -> list[str]:
    """The variables that may describe the system of these coordinates, the likeliest first."""
    given = str({**array.encoding, **array.attrs}.get("grid_mapping") or "").strip()
    # The long form is "osgb: x y wgs84: lat lon".
    _, *parts = re.split(r"(\S+):", given)
    pairs = zip(parts[::2], parts[1::2], strict=True)
    named = [name for name, axes in pairs if {*axes.split()} & {*coordinates}]
    return [*(named if parts else filter(None, [given])), "spatial_ref", "crs"]


def metres_per_unit(unit: Any, mapping: Attributes) -> float | None:
    """Of an axis. That of a geostationary satellite is an angle, as seen from its height."""
    if re.fullmatch("rad(ians?)?", str(unit)) and "perspective_point_height" in mapping:
        return float(np.ravel(mapping["perspective_point_height"])[0])
    return metres_in(unit)


def from_parameters(mapping: Attributes, unit: Any, name: str) -> str | None:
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
            axes = _axes(unit_name(unit), size) if size != 1 else None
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
    if "semi_major_axis" in given and not (
        given.get("inverse_flattening") or given.get("semi_minor_axis")
    ):
        parameters["earth_radius"] = parameters.pop("semi_major_axis")
    return parameters


def _axes(unit: str, metres: float) -> dict[str, Any]:
    """Eastings and northings in this unit, as PROJJSON."""
    length = {"type": "LinearUnit", "name": unit, "conversion_factor": metres}
    axes = [
        {"name": name, "abbreviation": name[0], "direction": direction, "unit": length}
        for name, direction in (("Easting", "east"), ("Northing", "north"))
    ]
    return {"type": "CoordinateSystem", "subtype": "Cartesian", "axis": axes}
