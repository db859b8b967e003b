"""Reference systems, from a .prj file, a code or WKT, and the names that coordinates go by."""

from __future__ import annotations

import math
import re
import tempfile
from pathlib import Path
from typing import Any

from spatialri.errors import InputError, quote
from spatialri.io.maps.files import beside
from spatialri.io.text import read_text
from spatialri.space.projection import WGS84, require_geo

MAX_PRJ_BYTES = 1_000_000

_LONLAT = {"lonlat", "longlat", "latlon", "latlong", "degrees", "wgs84", "epsg4326", "4326"}
_WKT = re.compile(r"[A-Z_]+\s*\[.*\]", re.IGNORECASE | re.DOTALL)
_UNITS = {"m": "metre", "meter": "metre", "meters": "metre", "metres": "metre", "feet": "foot"}
_UNITS |= dict.fromkeys(("km", "kilometer", "kilometers", "kilometres"), "kilometre")
_UNITS |= {"ft": "foot", "ussurveyfoot": "US survey foot", "ussurveyfeet": "US survey foot"}
_METRES = {"metre": 1.0, "kilometre": 1e3, "foot": 0.3048, "US survey foot": 1200 / 3937}
_METRES |= {"cm": 0.01, "mile": 1609.344, "miles": 1609.344, "yard": 0.9144}
_WKT_UNIT = re.compile(r'UNIT\s*\[\s*"([^"]*)"\s*,\s*([0-9]*\.?[0-9]+)', re.IGNORECASE)


def folded(name: object) -> str:
    """A name without letter case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def unit_name(text: object) -> str:
    return _UNITS.get(folded(text), str(text).strip())


def metres_in(unit: object) -> float | None:
    """The length of a unit such as "km" or "100 m", if it is a known one."""
    parts = re.fullmatch(r"\s*([0-9]+\.?[0-9]*)?(.*)", str(unit), re.DOTALL)
    assert parts
    size = _METRES.get(unit_name(parts[2]))
    return size and size * float(parts[1] or 1)


def metres_in_unit_of(crs: str, name: str) -> float | None:
    """None if the system is not a projection."""
    geographic, unit = nature(crs, name)
    units = _WKT_UNIT.findall(_horizontal(crs))
    return None if geographic else float(units[-1][1]) if units else metres_in(unit)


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
    if is_wkt and not _has_rasterio():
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


def crs_beside(path: Path) -> str | None:
    """The system in the .prj file of the same name, if there is one."""
    found = [file for file in beside(path, f"{path.stem}.prj", f"{path.name}.prj") if file != path]
    text = read_text(found[0], MAX_PRJ_BYTES).strip() if found else ""
    if not text:
        return None
    if not text.casefold().startswith("projection"):
        return as_crs(text, f"The content of {found[0]}")
    # ArcInfo's older form, of keywords and values.
    words = dict(re.findall(r"^(\w+)[ \t]+(\S+)", text.casefold(), re.MULTILINE))
    if words.get("projection") == "geographic" and words.get("units", "dd") != "dd":
        raise InputError(f"{found[0]} gives angles in {words['units']}, not in decimal degrees.")
    if words.get("projection") == "geographic" and words.get("datum") == "wgs84":
        return WGS84
    if not _has_rasterio():
        return text
    import rasterio

    with tempfile.TemporaryDirectory() as folder:  # GDAL reads this form only beside a grid.
        grid = Path(folder, "grid.asc")
        grid.write_text("ncols 1\nnrows 1\nxllcorner 1\nyllcorner 1\ncellsize 1\n0\n")
        grid.with_suffix(".prj").write_text(text + "\n", "ascii", "replace")
        with rasterio.open(grid, driver="AAIGrid") as dataset:
            if not dataset.crs:
                raise InputError(f"{found[0]} is not understood. Give the system as crs.")
            return str(dataset.crs.to_wkt())


def nature(crs: str, name: str) -> tuple[bool, str | None]:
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
    if angles and not math.isclose(angles[-1][1], math.pi / 180, rel_tol=1e-4):
        raise InputError(f"{name} has angles in {angles[-1][0]}, not degrees. Reproject it first.")
    return True, "degree"


def _horizontal(wkt: str) -> str:
    """Without the parts on heights and on the way to another datum, which have their own units."""
    return re.split(r"VERT_?C|TARGETCRS", wkt, flags=re.IGNORECASE)[0]


def _plain_wgs84(wkt: str) -> str:
    """One spelling for the commonest system, so that it is recognised without rasterio."""
    usual = r'GEOGCS\["(GCS_)?WGS[ _](19)?84".*"Greenwich",0[.0]*[],].*UNIT\["degree"'
    return WGS84 if re.match(usual, wkt, re.IGNORECASE | re.DOTALL) else wkt


def _has_rasterio() -> bool:
    try:
        require_geo("rasterio", "")
    except InputError:
        return False
    return True
