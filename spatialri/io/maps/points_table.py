"""Reading a table of occurrence points."""

from __future__ import annotations

import unicodedata
from functools import partial
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.io.maps import names
from spatialri.io.maps.columns import Columns, is_data_frame, read_columns
from spatialri.io.maps.delimited import delimiters_of, sample
from spatialri.io.maps.files import local_path
from spatialri.io.maps.headings import Heading, coordinate_columns, coordinates_heading
from spatialri.io.maps.hemispheres import with_hemispheres
from spatialri.io.maps.numerals import decimal_degrees, is_missing, is_number, readings
from spatialri.io.maps.points import Points
from spatialri.io.maps.reference import as_crs, crs_beside, nature
from spatialri.model.numeric import Array
from spatialri.space.projection import WGS84

_OCCURRENCE = dict.fromkeys(("present", "presence", "detected"), 1)
_OCCURRENCE |= dict.fromkeys(("absent", "absence", "not detected", "notdetected"), 0)
_STATUS = _OCCURRENCE | {"yes": 1, "true": 1, "1": 1, "no": 0, "false": 0, "0": 0}


def read_points(
    source: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    species: str | bool | None = None,
    count: str | bool | None = None,
    crs: Any = None,
    nodata: Any = None,
    decimal: str | None = None,
) -> Points:
    """Points from a delimited text file, a zipped one such as GBIF's, or a pandas DataFrame.

    `x`, `y`, `species` and `count` name the columns, where their names are not the usual ones;
    False ignores a column of species or counts. Columns named as longitude and latitude are
    degrees on WGS 84 unless `crs` says otherwise.
    """
    if (x is None) != (y is None):
        raise InputError("Name both columns of coordinates, x and y, or neither.")
    system = None if crs is None else as_crs(crs)
    table = read_columns(source, "points", partial(_heading, x=x, y=y), decimal, nodata)
    header, name = table.header, table.name
    if crs is None and not is_data_frame(source):
        system = crs_beside(local_path(source, "points"))

    pairs = coordinate_columns(header, name, x, y)
    if not pairs:
        raise _no_coordinates(name, header, x, y)
    if crs is None and False not in pairs and _may_be_degrees(table, pairs[True]):
        # A projected .prj of the same name then belongs to a map, not to these points.
        system = system if system and nature(system, name)[0] else None
    said_degrees = bool(system and nature(system, name)[0])
    wanted = said_degrees if system or crs is not None else True
    degrees = wanted if wanted in pairs else not wanted
    if crs is None and system is None and degrees:
        system = WGS84
    geographic = said_degrees or system == WGS84
    count_column = _find(table, "count", count, names.COUNT, pairs)
    species_column = _find(table, "species", species, names.SPECIES, pairs)
    used = [at for at in (*pairs[degrees], count_column, species_column) if at is not None]
    table.leave_out_remarks(used)
    places = _places(table, pairs[degrees], geographic)
    # A projection's northing is positive in either hemisphere.
    if geographic or (crs is None and system is None and _may_be_degrees(table, pairs[degrees])):
        places = with_hemispheres(table, pairs[degrees], places, used, geographic)
    xs, ys = places

    located = ~(np.isnan(xs) | np.isnan(ys))
    if not located.any():
        raise InputError(f"No row of {name} has both coordinates.")
    if not located.all():
        warn(f"{table.some(~located)} no coordinates, and were left out.")
        table.rows = [row for row, kept in zip(table.rows, located, strict=True) if kept]
    counts, kinds = _counts(table, count_column), _species(table, species_column)
    skipped = int((~located).sum())
    return Points(xs[located], ys[located], counts, kinds, system, geographic, name, skipped)


def _may_be_degrees(table: Columns, columns: tuple[int, int]) -> bool:
    sizes = (readings(cell).values() for at in columns for cell in table.cells(at)[:100])
    return not any(min(map(abs, values), default=0) > 360 for values in sizes)


def _no_coordinates(name: str, header: list[str], x: str | None, y: str | None) -> InputError:
    wanted = "x and y, lon and lat, or easting and northing" if x is None else f"{x} and {y}"
    return InputError(
        f"{name} has no columns called {wanted}. It begins with {quote(header, 200)}. Give it a "
        "header, or name the columns of coordinates with x and y."
    )


def _heading(text: str, name: str, x: str | None, y: str | None) -> Heading:
    if heading := coordinates_heading(text, name, x, y):
        return heading
    starts = [row.cells for mark in delimiters_of(text)[:4] for row in sample(text, mark, 1)]
    raise _no_coordinates(name, max(starts, key=len, default=[]), x, y)


def _places(table: Columns, columns: tuple[int, int], geographic: bool) -> Array:
    cells = [
        decimal_degrees(cell, sides, table.decimal) if geographic else cell
        for column, sides in zip(columns, ("ew", "ns"), strict=True)
        for cell in table.cells(column)
    ]
    values = table.numbers(cells, columns, ungrouped=geographic)
    table.require(np.abs(values) > 1e30, columns, values, "is not a coordinate.")
    if geographic:
        table.require(
            np.abs(values) > np.repeat([360, 90], len(table.rows)),
            columns,
            values,
            "is out of range for degrees. Check that longitude and latitude are not swapped; "
            "give crs if they are not degrees, or nodata if this stands for none.",
        )
    return values.reshape(2, -1)


def _find(table: Columns, what: str, given: Any, usual: tuple[str, ...], pairs: Any) -> int | None:
    if given is False:
        return None
    if given is not None and given is not True:
        return table.named(what, given)
    taken = {at for pair in pairs.values() for at in pair}
    keys = ["" if at in taken else names.key(label) for at, label in enumerate(table.header)]
    for key in usual:
        if keys.count(key) > 1:
            raise InputError(f"{table.name} has several columns called {key}. Rename one.")
        if key in keys and not all(map(is_missing, table.cells(keys.index(key)))):
            return keys.index(key)
    return None


def _counts(table: Columns, column: int | None) -> Array:
    counts = np.ones(len(table.rows))
    if column is not None:
        # eBird writes X for a species that was present but not counted.
        cells = ["" if cell in ("X", "x") else cell for cell in table.cells(column)]
        cells = [str(_STATUS.get(cell.casefold(), cell)) for cell in cells]
        counts = table.numbers(cells, (column,), ungrouped=False)
        faults = (counts < 0) | (counts > 1e30)
        table.require(faults, (column,), counts, "is no count. If it means none, give nodata.")
    # A count of something else, such as young, may well be 0 where the species is present.
    is_of_all = column is not None and names.key(table.header[column]) in names.COUNT
    status = _status(table, ("occurrencestatus", *names.PRESENCE * is_of_all, "status"))
    is_uncounted = is_of_all & (status == 1) & (counts == 0)
    if is_uncounted.any():
        warn(f"{table.some(is_uncounted)} the status present but a count of 0, taken as 1.")
    counts[status == 0], counts[is_uncounted] = 0, 1
    if np.isnan(counts).any():
        warn(f"{table.some(np.isnan(counts))} no count, and were counted as 1.")
    return np.where(np.isnan(counts), 1.0, counts)


def _status(table: Columns, usual: tuple[str, ...]) -> Array:
    """1 where the table says present, 0 where absent, and else NaN. It outranks the count."""
    keys = [names.key(label) for label in table.header]
    for key in filter(keys.__contains__, usual):
        # Darwin Core also allows the address of a term, which ends in the word.
        words = [word.rpartition("/")[2] for word in table.words(keys.index(key))]
        # A bare "status" may be that of anything, so only its words can tell.
        if key == "status" and not set(words) <= {"", *_OCCURRENCE}:
            if any(absent := [_OCCURRENCE.get(word) == 0 for word in words]):
                warn(
                    f"{table.some(absent)} the status absent, which was ignored, as the column "
                    "holds other words too. Call it occurrenceStatus if they are absences."
                )
        elif any(words):
            return np.array([_STATUS.get(word, np.nan) for word in words])
    return np.full(len(table.rows), np.nan)


def _species(table: Columns, column: int | None) -> tuple[str, ...] | None:
    if column is None:
        return None
    cells = (cell.strip("\0") for cell in table.cells(column))  # Padding, from a database.
    kinds = tuple(
        "" if is_missing(cell) else unicodedata.normalize("NFC", " ".join(cell.split()))
        for cell in cells
    )
    is_open = [kind.startswith('"') and kind.count('"') == 1 for kind in kinds]
    if any(is_open) and table.delimiter != "\t":
        place = table.where(column)(is_open.index(True))
        raise InputError(f"{place}: a quotation mark is not closed.")
    if not all(kinds):
        warn(f"{table.some([not kind for kind in kinds])} no species.")
    # A column of whole numbers with gaps comes out of pandas as 1.0, 2.0.
    return tuple(k.removesuffix(".0") if is_number(k) else k for k in kinds)
