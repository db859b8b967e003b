"""Occurrence points: reading a table of them, and counting them in the cells of a map."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spatialri.errors import InputError, choose, quote, warn
from spatialri.io.maps import tables
from spatialri.io.maps.delimited import (
    decimal_degrees,
    delimiters_of,
    is_missing,
    is_number,
    sample,
    ungrouped_value,
)
from spatialri.io.maps.files import crs_beside, local_path
from spatialri.io.maps.stored import HUGE
from spatialri.io.maps.tables import Heading, Table
from spatialri.numerics import Array
from spatialri.space.gis.cropping import in_words
from spatialri.space.gis.crs import WGS84, as_crs, degrees_and_unit, same_system, transformed
from spatialri.space.gis.raster import Raster, located

_COMPASS_POINTS = re.compile(r"(north|south|east|west)(ern)?")
_HEMISPHERE = "hem|hemi|hemis|hemisphere"
# Headings under which points of the compass say nothing of the coordinates.
_UNRELATED = re.compile(
    r"aspect|wind|slope|expos|facing|orient|bearing|heading|course|flight|flow|current|bank|shore"
    r"|note|remark|comment|descri|locality"
)

_OCCURRENCE = dict.fromkeys(("present", "presence", "detected"), 1)
_OCCURRENCE |= dict.fromkeys(("absent", "absence", "not detected", "notdetected"), 0)
_STATUS = _OCCURRENCE | {"yes": 1, "true": 1, "1": 1, "no": 0, "false": 0, "0": 0}


@dataclass(frozen=True, eq=False, repr=False)
class Points:
    """An entry per point in `x`, `y`, `count` (1 if the table has none) and `species` (or None).

    If `geographic`, x and y are longitude and latitude. Without a `crs` they are taken to be in the
    system of any map they meet. `skipped` counts the table's rows that had no coordinates.
    """

    x: Array
    y: Array
    count: Array
    species: tuple[str, ...] | None = None
    crs: str | None = None
    geographic: bool = False
    name: str = "points"
    skipped: int = 0

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"<Points {self.name}: {len(self)} places, {self.extent}>"

    @property
    def extent(self) -> str:
        return in_words((self.x.min(), self.y.min(), self.x.max(), self.y.max()))

    @property
    def species_names(self) -> tuple[str, ...]:
        """In order of first appearance."""
        return tuple(dict.fromkeys(filter(None, self.species or ())))

    def of(self, species: str) -> Points:
        """Those of one species. Letter case, and spaces against underscores, do not matter."""
        if self.species is None:
            raise InputError(f"{self.name} has no column of species. Name one with species.")
        keep = np.array([_spelling(name) == _spelling(species) for name in self.species])
        if not keep.any():
            keep = np.array(self.species) == choose("species", species, self.species_names)
        names = tuple(name for name, kept in zip(self.species, keep, strict=True) if kept)
        return replace(self, x=self.x[keep], y=self.y[keep], count=self.count[keep], species=names)

    def projected_to(self, raster: Raster) -> Points:
        """In the map's coordinates. A point that its projection cannot show is at infinity."""
        x, y = self.x, self.y
        if self.crs and not raster.crs and not raster.geographic:
            if self.geographic:
                raise InputError(
                    f"{self.name} is in longitude and latitude, but {raster.name} has no reference "
                    'system. Give the map\'s as crs, or crs="none" for the points if they are in '
                    "the map's own coordinates."
                )
        elif not same_system(self.crs, raster.crs if self.geographic else raster.system):
            x, y = transformed(x, y, self.crs, raster.system, f"{self.name} and {raster.name}")
        return replace(self, x=x, y=y, crs=raster.crs, geographic=raster.geographic)

    def counts_on(self, raster: Raster) -> Raster:
        """The summed count in each cell with data. Warns of points that fall elsewhere."""
        here = self.projected_to(raster)
        across, along = located(raster, here.x, here.y)
        inside = across.inside & along.inside
        row, column = along.cell[inside], across.cell[inside]
        off_data = int(np.isnan(raster.values[row, column]).sum())
        where = f"{(~inside).sum():,} outside {raster.name} and {off_data:,} on cells without data"
        if off_data == inside.sum():
            raise InputError(
                f"No point of {self.name} is on the map: there are {where}. The points span "
                f"{here.extent}, and the map spans {raster.extent}. Check that x and y are not "
                'swapped, and give the points\' crs ("lonlat" for degrees).'
            )
        if off_data or not inside.all():
            warn(f"Of the {len(self):,} points of {self.name}, some were left out: {where}.")
        counts = np.where(np.isnan(raster.values), np.nan, 0.0)
        np.add.at(counts, (row, column), self.count[inside])
        return raster.with_values(counts, self.name)


def _spelling(name: str) -> list[str]:
    return unicodedata.normalize("NFC", str(name)).casefold().replace("_", " ").split()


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
    """Read a table of occurrence points.

    Args:
        source: A delimited text file, a zipped one such as GBIF's, or a pandas DataFrame.
        x, y: The names of the columns of coordinates, where they are not usual ones.
        species, count: The names of those columns likewise. False ignores such a column.
        crs: The reference system: "lonlat", a code such as "EPSG:32633", WKT or "none". By default
            that of a .prj file, or WGS 84 for columns named as longitude and latitude.
        nodata: Further numbers or words that mean no data.
        decimal: The decimal mark, "." or ",", where the table leaves it open.

    Returns:
        The points that have both coordinates, in the unit of the table.
    """
    if (x is None) != (y is None):
        raise InputError("Name both columns of coordinates, x and y, or neither.")
    system = None if crs is None else as_crs(crs)
    table = tables.read_table(source, "points", partial(_heading, x=x, y=y), decimal, nodata)
    header, name = table.header, table.name
    if crs is None and not tables.is_data_frame(source):
        system = crs_beside(local_path(source, "points"))

    pairs = tables.coordinate_columns(header, name, x, y)
    if not pairs:
        raise _no_coordinates(name, header, x, y)
    geographic = bool(system and degrees_and_unit(system, name)[0])
    only_degrees = False not in pairs
    if crs is None and not geographic and only_degrees and _may_be_degrees(table, pairs[True]):
        system = None  # A projected .prj of the same name belongs to a map, not to these points.
    is_stated = crs is not None or system is not None
    prefers_degrees = geographic or not is_stated
    columns = pairs.get(prefers_degrees) or pairs[not prefers_degrees]
    if True in pairs and not is_stated:
        system, geographic = WGS84, True
    count_column = _column_for(table, "count", count, tables.COUNT_NAMES, pairs)
    species_column = _column_for(table, "species", species, tables.SPECIES_NAMES, pairs)
    used = [at for at in (*columns, count_column, species_column) if at is not None]
    table.leave_out_remarks(used)
    places = _coordinates(table, columns, geographic)
    # A projection's northing is positive in either hemisphere.
    if geographic or (not is_stated and _may_be_degrees(table, columns)):
        places = _with_hemispheres(table, columns, places, used, geographic)
    xs, ys = places

    has_place = ~(np.isnan(xs) | np.isnan(ys))
    if not has_place.any():
        raise InputError(f"No row of {name} has both coordinates.")
    if not has_place.all():
        warn(f"{table.some(~has_place)} no coordinates, and were left out.")
        table.rows = [row for row, kept in zip(table.rows, has_place, strict=True) if kept]
    counts, kinds = _counts(table, count_column), _species(table, species_column)
    skipped = int((~has_place).sum())
    return Points(xs[has_place], ys[has_place], counts, kinds, system, geographic, name, skipped)


def _may_be_degrees(table: Table, columns: tuple[int, int]) -> bool:
    cells = (cell for at in columns for cell in table.cells(at)[:100])
    return not any(abs(ungrouped_value(cell)) > 360 for cell in cells)


def _no_coordinates(name: str, header: list[str], x: str | None, y: str | None) -> InputError:
    wanted = "x and y, lon and lat, or easting and northing" if x is None else f"{x} and {y}"
    return InputError(
        f"{name} has no columns called {wanted}. It begins with {quote(header, 200)}. Give it a "
        "header, or name the columns of coordinates with x and y."
    )


def _heading(text: str, name: str, x: str | None, y: str | None) -> Heading:
    if heading := tables.coordinates_heading(text, name, x, y):
        return heading
    starts = [row.cells for mark in delimiters_of(text)[:4] for row in sample(text, mark, 1)]
    raise _no_coordinates(name, max(starts, key=len, default=[]), x, y)


def _coordinates(table: Table, columns: tuple[int, int], geographic: bool) -> Array:
    cells = [
        decimal_degrees(cell, sides, table.decimal) if geographic else cell
        for column, sides in zip(columns, ("ew", "ns"), strict=True)
        for cell in table.cells(column)
    ]
    values = table.numbers(cells, columns, ungrouped=geographic)
    table.require(np.abs(values) > HUGE, columns, values, "is not a coordinate.")
    if geographic:
        rule = (
            "is out of range for degrees. Check that longitude and latitude are not swapped; "
            "give crs if they are not degrees, or nodata if this stands for none."
        )
        table.require(np.abs(values) > np.repeat([360, 90], len(table.rows)), columns, values, rule)
    return values.reshape(2, -1)


def _column_for(
    table: Table,
    what: str,
    given: str | bool | None,
    usual: tuple[str, ...],
    pairs: dict[bool, tuple[int, int]],
) -> int | None:
    """The column that the user named, or else the first with a `usual` name and any data."""
    if given is False:
        return None
    if given is not None and given is not True:
        return table.named(what, given)
    taken = {at for pair in pairs.values() for at in pair}
    keys = ["" if at in taken else key for at, key in enumerate(table.name_keys)]
    for key in usual:
        if keys.count(key) > 1:
            raise InputError(f"{table.name} has several columns called {key}. Rename one.")
        if key in keys and not all(map(is_missing, table.cells(keys.index(key)))):
            return keys.index(key)
    return None


def _counts(table: Table, column: int | None) -> Array:
    counts = np.ones(len(table.rows))
    if column is not None:
        # eBird writes X for a species that was present but not counted.
        cells = ["" if cell in ("X", "x") else cell for cell in table.cells(column)]
        cells = [str(_STATUS.get(cell.casefold(), cell)) for cell in cells]
        counts = table.numbers(cells, (column,), ungrouped=False)
        faults = (counts < 0) | (counts > HUGE)
        table.require(faults, (column,), counts, "is no count. If it means none, give nodata.")
    # A count of something else, such as young, may well be 0 where the species is present.
    is_of_all = column is not None and table.name_keys[column] in tables.COUNT_NAMES
    status = _status(table, ("occurrencestatus", *tables.PRESENCE_NAMES * is_of_all, "status"))
    is_uncounted = is_of_all & (status == 1) & (counts == 0)
    if is_uncounted.any():
        warn(f"{table.some(is_uncounted)} the status present but a count of 0, taken as 1.")
    counts[status == 0], counts[is_uncounted] = 0, 1
    if np.isnan(counts).any():
        warn(f"{table.some(np.isnan(counts))} no count, and were counted as 1.")
    return np.where(np.isnan(counts), 1.0, counts)


def _status(table: Table, usual: tuple[str, ...]) -> Array:
    """1 where the table says present, 0 where absent, and else NaN. It outranks the count."""
    keys = table.name_keys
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


def _species(table: Table, column: int | None) -> tuple[str, ...] | None:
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


# Hemispheres that have columns of their own, as in 95.5,W,38.5,N.


class _Compass(NamedTuple):
    letters: str
    """The positive side, then the negative one."""
    pair: str
    names: tuple[str, ...]
    limit: float


_AXES = (
    _Compass("ew", "e(or)?w|w(or)?e", (*tables.LONGITUDE, "x"), 180),
    _Compass("ns", "n(or)?s|s(or)?n", (*tables.LATITUDE, "y"), 90),
)


class _Candidate(NamedTuple):
    """A column that may hold the hemispheres of a coordinate, `offset` columns to its right."""

    label: str
    offset: int
    sides: list[str]
    is_named: bool
    is_unheaded: bool


def _with_hemispheres(
    table: Table, columns: tuple[int, int], places: Array, used: Sequence[int], geographic: bool
) -> Array:
    """The places, signed by the columns that plainly hold their hemispheres."""
    found = [_candidates(table, at, axis, used) for at, axis in zip(columns, _AXES, strict=True)]
    signed = places.copy()
    for at, axis in enumerate(_AXES):
        values, column, own, others = signed[at], columns[at], found[at], found[1 - at]
        plain = [each for each in own if _is_unambiguous(each, others)]
        likely = plain or [each for each in own if abs(each.offset) == 1 or others]
        if not any(_changes_a_sign(each.sides, values, axis) for each in likely):
            continue
        label, sides = likely[0].label, np.array(likely[0].sides, dtype=object)
        if not geographic:
            doubt = 'If the coordinates are degrees, give crs="lonlat".'
        elif not plain:
            doubt = f"If it does, call it {axis.letters.upper()}."
        else:
            doubt = _why_untrusted(table, column, values, axis, plain)
        if doubt:
            warn(
                f"Column {label} of {table.name} may hold the hemisphere of "
                f"{table.header[column]}, but was ignored. {doubt}"
            )
            continue
        values[(sides == axis.letters[1]) & (values > 0)] *= -1
        if (unsaid := (sides == "") & (values > 0)).any():
            warn(f"{table.some(unsaid)} no hemisphere in column {label}, and were left positive.")
    return signed


def _shortened(text: str) -> str:
    return _COMPASS_POINTS.sub(lambda match: match[0][0], text)


def _candidates(table: Table, column: int, axis: _Compass, used: Sequence[int]) -> list[_Candidate]:
    coordinate = "|".join([*axis.names, table.name_keys[column] or "x"])
    side = f"{_HEMISPHERE}|{axis.pair}"
    suffix = f"{side}|dir|direction|ref|sign"
    heading = re.compile(
        f"(gps)?(({coordinate})({suffix})|({suffix})({coordinate})|({side})+(indicator)?)[0-9]?"
    )
    found = []
    for at, (label, key) in enumerate(zip(table.header, table.name_keys, strict=True)):
        offset = at - column
        is_named = any(map(heading.fullmatch, (key, _shortened(key))))
        if at in used or not (is_named or abs(offset) <= 2) or _UNRELATED.search(label.casefold()):
            continue
        words = table.words(at)
        short = {word: _shortened(word).rstrip(".") for word in set(words)}
        held = set(short.values()) - {""}
        if is_named:  # A slip among the letters must not pass in silence.
            fits = any(re.fullmatch("[ns]?[ew]?", w) and {*w} & {*axis.letters} for w in held)
        else:
            fits = bool(held) and held <= {*axis.letters}
        if fits:
            is_unheaded = not label or key.startswith("unnamed")  # As pandas calls it.
            sides = [short[word] for word in words]
            found.append(_Candidate(label or f"#{at + 1}", offset, sides, is_named, is_unheaded))
    return found


def _is_unambiguous(candidate: _Candidate, others: list[_Candidate]) -> bool:
    """Under some other heading, S may be a season or a size, unless both coordinates have one."""
    is_paired = any(other.offset == candidate.offset for other in others)
    is_beside = abs(candidate.offset) == 1
    return candidate.is_named or (is_beside and (candidate.is_unheaded or is_paired))


def _changes_a_sign(sides: list[str], values: Array, axis: _Compass) -> bool:
    """Whether the column says anything that the signs of the values do not."""
    pairs = zip(sides, values.tolist(), strict=True)
    return any(side and abs(value) > 0 and side != axis.letters[value < 0] for side, value in pairs)


def _why_untrusted(
    table: Table, column: int, values: Array, axis: _Compass, plain: list[_Candidate]
) -> str:
    """Empty if the hemispheres can be trusted."""
    sides, positive, negative = plain[0].sides, axis.letters[0], axis.letters[1]
    if rivals := [each.label for each in plain if each.sides != sides]:
        return f"Column {rivals[0]} says otherwise. Remove one of them."
    if any(strange := [side not in ("", positive, negative) for side in sides]):
        return f"{table.some(strange)} neither {positive.upper()} nor {negative.upper()} there."
    at_odds = [
        (side == positive and value < 0)
        or (side == negative and (value > axis.limit or positive in (cell[:1], cell[-1:])))
        for side, value, cell in zip(sides, values.tolist(), table.words(column), strict=True)
    ]
    return f"{table.some(at_odds)} a coordinate that contradicts it." if any(at_odds) else ""
