"""Coordinate reference systems: reading, comparing and transforming them, and their units.

A system is held as WKT. Its kind and unit are read from that text, so that maps need rasterio and
pyproj only to convert between systems or from a code.
"""

from __future__ import annotations

import importlib
import math
import re
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.numerics import Array

WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)

_STEP = 10.0  # Metres, for finite differences.
_ANGLE_TOLERANCE = 1e-4
_LONLAT = {"lonlat", "longlat", "latlon", "latlong", "degrees", "wgs84", "epsg4326", "4326"}
_WKT = re.compile(r"[A-Z_]+\s*\[.*\]", re.IGNORECASE | re.DOTALL)
_UNITS = {"m": "metre", "meter": "metre", "meters": "metre", "metres": "metre", "feet": "foot"}
_UNITS |= dict.fromkeys(("km", "kilometer", "kilometers", "kilometres"), "kilometre")
_UNITS |= {"ft": "foot", "ussurveyfoot": "US survey foot", "ussurveyfeet": "US survey foot"}
_METRES = {"metre": 1.0, "kilometre": 1e3, "foot": 0.3048, "US survey foot": 1200 / 3937}
_METRES |= {"cm": 0.01, "mile": 1609.344, "miles": 1609.344, "yard": 0.9144}
_WKT_UNIT = re.compile(r'UNIT\s*\[\s*"([^"]*)"\s*,\s*([0-9]*\.?[0-9]+)', re.IGNORECASE)


def require_geo(package: str, purpose: str) -> Any:
    """Import "rasterio" or "pyproj", which the extra geo installs."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise InputError(
            f'{purpose} needs {package}: run pip install ".[geo]" in your clone of spatialri.'
        ) from None


def has_rasterio() -> bool:
    try:
        require_geo("rasterio", "")
    except InputError:
        return False
    return True


def as_crs(given: Any, what: str = "crs") -> str | None:
    """WKT from "lonlat", an EPSG code, WKT, a PROJ string or a CRS object; None from "none".

    GDAL's own guesswork is avoided, as it also takes the names of files and web addresses.
    """
    text = (given.to_wkt() if hasattr(given, "to_wkt") else str(given)).strip()
    if folded(text) == "none":
        return None
    if folded(text) in _LONLAT:
        return WGS84
    code = re.fullmatch(r"(?:(?:\+init=)?(epsg|esri)\s*:*\s*)?([0-9]{4,6})", text, re.IGNORECASE)
    is_wkt, is_proj = _WKT.fullmatch(text), text.startswith("+") and "/" not in text
    if not (code or is_wkt or is_proj):
        raise InputError(
            f'{what} is {quote(text)}, which is no reference system. Give "lonlat", a code such '
            'as "EPSG:32633", WKT, or "none".'
        )
    if is_wkt and not has_rasterio():
        return _plain_wgs84(text)
    if is_proj and re.fullmatch(r"(\+(proj=longlat|\w+=WGS84|no_defs|towgs84=[0,]+)\s*)+", text):
        return WGS84
    rasterio = require_geo("rasterio", f"The reference system {quote(text)}")
    try:
        with rasterio.Env():
            if code:
                system = rasterio.CRS.from_authority((code[1] or "EPSG").upper(), int(code[2]))
            else:
                system = (rasterio.CRS.from_wkt if is_wkt else rasterio.CRS.from_proj4)(text)
            return _plain_wgs84(system.to_wkt())
    except ValueError as error:
        raise InputError(f"{what} is {quote(text)}, which is not understood: {error}") from None


def is_spelt_out(crs: Any) -> bool:
    """Whether this is WKT or ArcInfo's older form, as a map holds its system, and not a code."""
    return isinstance(crs, str) and bool(_WKT.fullmatch(crs) or re.match("(?i)projection", crs))


def _plain_wgs84(wkt: str) -> str:
    """One spelling for the commonest system, so that it is recognised without rasterio."""
    usual = r'GEOGCS\["(GCS_)?WGS[ _](19)?84".*"Greenwich",0[.0]*[],].*UNIT\["degree"'
    return WGS84 if re.match(usual, wkt, re.IGNORECASE | re.DOTALL) else wkt


# Units.


def degrees_and_unit(crs: str, name: str) -> tuple[bool, str | None]:
    """Whether the system is longitude and latitude, and the unit of x and y."""
    if not _WKT.fullmatch(crs):
        if re.match(r"projection\s+geographic", crs, re.IGNORECASE):
            return True, "degree"
        unit = re.search(r"^units\s+(\w+)", crs, re.IGNORECASE | re.MULTILINE)
        return False, unit_name(unit[1]) if unit else None
    if re.search("ob_tran|pole rotation", crs, re.IGNORECASE):
        raise InputError(f"{name} is on a grid with a rotated pole. Reproject it first.")
    level = _horizontal(crs)
    units = _WKT_UNIT.findall(level)
    if re.search(r"PROJ(CS|CRS|ECTEDCRS)|LOCAL_CS|ENGCRS", level, re.IGNORECASE):
        return False, unit_name(units[-1][0]) if units else None
    if not re.search(r"GEOGCS|GEOGCRS|GEOGRAPHICCRS|ellipsoidal", level, re.IGNORECASE):
        raise InputError(f"The system of {name} is neither projected nor longitude and latitude.")
    angles = [(unit, float(size)) for unit, size in units if float(size) < 1]
    if angles and not math.isclose(angles[-1][1], math.pi / 180, rel_tol=_ANGLE_TOLERANCE):
        raise InputError(f"{name} has angles in {angles[-1][0]}, not degrees. Reproject it first.")
    return True, "degree"


def metres_in_unit_of(crs: str, name: str) -> float | None:
    """None if the system is not a projection."""
    geographic, unit = degrees_and_unit(crs, name)
    units = _WKT_UNIT.findall(_horizontal(crs))
    return None if geographic else float(units[-1][1]) if units else metres_in(unit)


def _horizontal(wkt: str) -> str:
    """Without the parts on heights and on the way to another datum, which have their own units."""
    return re.split(r"VERT_?C|TARGETCRS", wkt, flags=re.IGNORECASE)[0]


def metres_in(unit: object) -> float | None:
    """The length of a unit such as "km" or "100 m", if it is a known one."""
    parts = re.fullmatch(r"\s*([0-9]+\.?[0-9]*)?(.*)", str(unit), re.DOTALL)
    assert parts
    size = _METRES.get(unit_name(parts[2]))
    return size and size * float(parts[1] or 1)


def unit_name(text: object) -> str:
    return _UNITS.get(folded(text), str(text).strip())


def folded(name: object) -> str:
    """A name without letter case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


# From one system to another, and to the ground.


def same_system(first: str | None, second: str | None) -> bool:
    """Whether coordinates mean the same in both. An unknown system agrees with any."""
    if first is None or second is None or first.split() == second.split():
        return True
    rasterio = require_geo("rasterio", "Comparing two reference systems")
    try:
        with rasterio.Env():
            one, two = (rasterio.CRS.from_wkt(text) for text in (first, second))
            # PROJ strings leave out names and the order of axes, in which dialects of WKT differ.
            return bool(one == two or one.to_proj4() == two.to_proj4() != "")
    except rasterio.errors.CRSError:
        raise InputError(f"crs must be WKT, but is {quote(first)} and {quote(second)}.") from None


def transformed(
    x: Array, y: Array, source: str | None, target: str | None, names: str
) -> tuple[Array, Array]:
    """Points from one system in another, at infinity where that cannot show them."""
    pyproj = require_geo("pyproj", f"Reconciling the reference systems of {names}")
    try:
        systems = map(pyproj.CRS.from_wkt, (source, target))
        x, y = pyproj.Transformer.from_crs(*systems, always_xy=True).transform(x, y)
    except pyproj.exceptions.ProjError as error:
        raise irreconcilable(names, error) from None
    return x, y


def irreconcilable(names: str, error: Exception) -> InputError:
    return InputError(f"The reference systems of {names} cannot be reconciled: {str(error)[:200]}")


def scale_factors(crs: str, x: Array, y: Array) -> Array:
    """The least and greatest ratio of map length to true length, at each point on the globe.

    These are the semi-axes of Tissot's indicatrix, so shear counts: they come from the singular
    values of the Jacobian from the map to the ground.
    """
    pyproj = require_geo("pyproj", "Measuring the stretch of a projection")
    try:
        system = pyproj.CRS.from_wkt(crs)
        to_angles = pyproj.Transformer.from_crs(system, system.geodetic_crs, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError("PROJ cannot work with the map's reference system.") from None
    step = _STEP / system.axis_info[0].unit_conversion_factor
    degrees = np.degrees(system.geodetic_crs.axis_info[0].unit_conversion_factor)  # Or grads.
    here, *beside = (
        degrees * np.array(to_angles.transform(x + dx, y + dy))
        for dx, dy in ((0, 0), (step, 0), (0, step))
    )
    moves = []
    for there in beside:
        azimuth, _, length = system.get_geod().inv(*here, *there)
        moves.append([length * np.sin(np.radians(azimuth)), length * np.cos(np.radians(azimuth))])
    jacobians = np.transpose(moves, (2, 0, 1)) / _STEP
    on_globe = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
    return np.asarray(1 / np.maximum(np.linalg.svd(on_globe, compute_uv=False), 1e-9))
