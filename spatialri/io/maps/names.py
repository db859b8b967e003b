"""The names that coordinates, species and counts go by in tables and netCDF files."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Sequence

from spatialri.errors import InputError

LONGITUDE = ("decimallongitude", "longitude", "lon", "long", "lng", "longitud", "lange", "laenge")
LATITUDE = ("decimallatitude", "latitude", "lat", "latitud", "breite")
PLAIN_X = ("x", "easting", "east", "eastings", "utme", "rechtswert", "coordsx1", "e")
PLAIN_Y = ("y", "northing", "north", "northings", "utmn", "hochwert", "coordsx2", "n")
SPECIES = (
    *("species", "speciesname", "scientificname", "taxon", "taxonname", "sp", "spp"),
    *("especie", "espece", "art", "speciescode", "speciesid", "binomial"),
)
PRESENCE = ("presence", "present", "pa")
COUNT = (
    *("count", "counts", "individualcount", "abundance", "individuals", "nindividuals"),
    *("numberofindividuals", "observationcount", "anzahl", "n", *PRESENCE),
)
CLASS = (
    *("class", "classcode", "classid", "code", "lucode", "gridcode", "landcover", "landuse"),
    *("landcoverclass", "category", "cat", "klasse", "classe", "clase", "is", "old", "oldvalue"),
)

# Words around a coordinate's name, as in POINT_X, "Longitude (WGS84)" and lat_dd.
_TRIMMING = re.compile(
    r"point|coord(inate)?s?|decimal|dec|dd|deg(rees?)?|wgs(19)?(84)?|utm[0-9]*|gps|pos(ition)?"
    r"|location|loc|site|centroid|proj"
)


def key(name: object) -> str:
    """A column's name without letter case, accents, punctuation or a unit in brackets."""
    text = unicodedata.normalize("NFKD", re.sub(r"[(\[][^(\[]*[)\]]", "", str(name)).casefold())
    return re.sub(r"[^a-z0-9]", "", text)


@functools.lru_cache(4096)
def coordinate_key(name: object) -> str:
    if key(name) in (*LONGITUDE, *LATITUDE, *PLAIN_X, *PLAIN_Y):
        return key(name)
    return _TRIMMING.sub("", key(re.sub(r"[_ .](k?m|ft)$", "", str(name))))


def coordinate_pairs(header: Sequence[str], source: str) -> dict[bool, tuple[int, int]]:
    """The columns of x and y, by whether their names say that they are degrees."""
    keys = [coordinate_key(name) for name in header]
    found: dict[bool, tuple[int, int]] = {}
    for degrees, names in ((True, (LONGITUDE, LATITUDE)), (False, (PLAIN_X, PLAIN_Y))):
        xs, ys = ([i for i, k in enumerate(keys) if k in known] for known in names)
        if not (xs and ys):
            continue
        xs, ys = (
            [i for i in at if known.index(keys[i]) == min(known.index(keys[j]) for j in at)]
            for at, known in zip((xs, ys), names, strict=True)
        )
        if len(xs) > 1 and len(ys) == 1:  # R calls a column of row names X.
            xs = [i for i in xs if header[i].isupper() == header[ys[0]].isupper()] or xs
        if len(xs) > 1 or len(ys) > 1:
            if found:
                continue
            listed = ", ".join(header[i] for i in sorted(xs + ys))
            raise InputError(f"{source} has several coordinates: {listed}. Choose with x and y.")
        if (keys[xs[0]] == "e") == (keys[ys[0]] == "n"):  # A lone n is a count.
            found[degrees] = xs[0], ys[0]
    return found
