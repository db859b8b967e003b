"""Reading a table of occurrence points."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np

from spatialri.errors import InputError, choose, quote, warn
from spatialri.io.maps import files, names
from spatialri.io.maps.delimited import BYTES_PER_BYTE, Row, delimiters_of, sample, split
from spatialri.io.maps.nodata import NoData, as_nodata
from spatialri.io.maps.numerals import decimal_degrees, is_missing, is_number, to_numbers
from spatialri.io.maps.points import Points
from spatialri.io.maps.reference import WGS84, as_crs, crs_beside, nature
from spatialri.model.numeric import Array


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
    """Points from a delimited text file or a pandas DataFrame.

    `x`, `y`, `species` and `count` name the columns, where their names are not the usual ones;
    False ignores a column of species or counts. Columns named as longitude and latitude are
    degrees on WGS 84 unless `crs` says otherwise.
    """
    if (x is None) != (y is None):
        raise InputError("Name both columns of coordinates, x and y, or neither.")
    system = None if crs is None else as_crs(crs)
    if hasattr(source, "columns") and hasattr(source, "itertuples"):
        name, delimiter = "the table", ","
        header = [str(column) for column in source.columns]
        cells = source.astype(object).where(source.notna(), "").itertuples(index=False)
        rows = [Row(n, [str(cell).strip() for cell in row]) for n, row in enumerate(cells, 1)]
    else:
        path = files.local_path(source, "points")
        name, start = path.name, files.first_bytes(path)
        files.refuse_packed(path, start)
        if files.as_text(start) is None:
            raise InputError(f"{path} is not a text file. Export the points as CSV.")
        with files.within_memory(name):
            header, rows, delimiter = _table(files.whole_text(path, BYTES_PER_BYTE), name, x, y)
        system = crs_beside(path) if crs is None else system
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise InputError(f"{name} has no rows below its header.")

    pairs = _coordinates(header, name, x, y)
    if not pairs:
        raise _no_coordinates(name, header, x, y)
    said_degrees = bool(system and nature(system, name)[0])
    wanted = said_degrees if system or crs is not None else True
    degrees = wanted if wanted in pairs else not wanted
    if crs is None and system is None and degrees:
        system = WGS84
    geographic = said_degrees or system == WGS84
    table = _Columns(header, rows, name, delimiter, decimal, as_nodata(nodata))
    xs, ys = table.places(pairs[degrees], geographic)

    located = ~(np.isnan(xs) | np.isnan(ys))
    if not located.any():
        raise InputError(f"No row of {name} has both coordinates.")
    if not located.all():
        warn(f"{table.some(~located)} no coordinates, and were left out.")
        table.rows = [row for row, kept in zip(rows, located, strict=True) if kept]
    counts = table.counts(table.find("count", count, names.COUNT, pairs))
    kinds = table.species(table.find("species", species, names.SPECIES, pairs))
    skipped = int((~located).sum())
    return Points(xs[located], ys[located], counts, kinds, system, geographic, name, skipped)


def _coordinates(
    header: list[str], name: str, x: str | None, y: str | None
) -> dict[bool, tuple[int, int]]:
    if x is None:
        return names.coordinate_pairs(header, name)
    try:
        across, along = (header.index(choose("column", given, header)) for given in (x, y))
    except InputError:
        return {}
    keys = [names.coordinate_key(header[at]) for at in (across, along)]
    return {keys[0] in names.LONGITUDE and keys[1] in names.LATITUDE: (across, along)}


def _no_coordinates(name: str, header: list[str], x: str | None, y: str | None) -> InputError:
    wanted = "x and y, lon and lat, or easting and northing" if x is None else f"{x} and {y}"
    return InputError(
        f"{name} has no columns called {wanted}. It begins with {quote(header, 200)}. Give it a "
        "header, or name the columns of coordinates with x and y."
    )


def _table(text: str, name: str, x: str | None, y: str | None) -> tuple[list[str], list[Row], str]:
    """The header, the rows below it, made equally long, and the delimiter."""
    found = []
    for rank, delimiter in enumerate(delimiters_of(text)):
        first = sample(text, delimiter)
        for at, (line, cells) in enumerate(first):
            header = cells[1:] if cells[0] == "#" and delimiter == " " else cells
            if pairs := _coordinates(header, name, x, y):
                # A title may mention longitude and latitude too, but has no numbers below them.
                below = next((row.cells for row in first[at + 1 :] if any(row.cells)), [])
                column = max(next(iter(pairs.values())))
                digits = any(c.isdigit() for c in "".join(below[column : column + 2]))
                fits = len(below) - len(header) in (0, 1) and not _coordinates(below, name, x, y)
                found.append((-fits, -digits, rank, line, delimiter, header))
    if not found:
        starts = [row.cells for mark in delimiters_of(text)[:4] for row in sample(text, mark, 1)]
        raise _no_coordinates(name, max(starts, key=len, default=[]), x, y)
    *_, start, delimiter, header = min(found)
    # GBIF's tables have tabs and no quoting, so a quotation mark there is part of the text.
    quoting = delimiter != "\t" or not ("gbifID" in header and '"gbifID"' not in text[:10_000])
    rows = [
        row
        for row in split(text, delimiter, name, quoting)
        if row.line > start and row.cells != header and any(row.cells)
        if not (row.cells[0].startswith("# ") or row.cells[0] == "#")
    ]
    if rows and all(len(row.cells) == len(header) + 1 for row in rows):
        labels = [row.cells[0] for row in rows]
        counted = labels == [str(n + 1) for n in range(len(rows))]
        quoted = f'\n"{labels[0]}"{delimiter}' in text and any(row.cells[-1] for row in rows)
        if len(set(labels)) == len(rows) and (quoted or (counted and rows[0].cells[-1])):
            header = ["", *header]  # R's write.table gives row names no heading.
    width = len(header)
    for row in rows:
        if any(row.cells[width:]) or (delimiter == " " and 1 < len(row.cells) < width):
            raise InputError(
                f"{name}, line {row.line} has {len(row.cells)} cells, but the header has {width}. "
                f"Put quotes around cells that hold {delimiter!r}, and write NA in empty ones."
            )
        for cell in row.cells:
            if any(part.count(delimiter) >= width - 1 for part in cell.split("\n")[1:]):
                raise InputError(f"{name}, line {row.line}: a quotation mark is not closed.")
        row.cells.extend([""] * (width - len(row.cells)))
    return header, rows, delimiter


class _Columns:
    """The table's cells, read a column at a time."""

    def __init__(
        self,
        header: list[str],
        rows: list[Row],
        name: str,
        delimiter: str,
        decimal: str | None,
        blank: NoData,
    ) -> None:
        self.header, self.rows, self.name = header, rows, name
        self.delimiter, self.decimal, self.blank = delimiter, decimal, blank

    def cells(self, column: int) -> list[str]:
        words = self.blank.words
        return ["" if c.casefold() in words else c for c in (r.cells[column] for r in self.rows)]

    def where(self, *columns: int) -> Callable[[int], str]:
        def place(index: int) -> str:
            column, row = divmod(index, len(self.rows))
            return f"{self.name}, line {self.rows[row].line}, column {self.header[columns[column]]}"

        return place

    def some(self, flags: Any) -> str:
        lines = [str(self.rows[at].line) for at in np.flatnonzero(flags)[:6]]
        listed = ", ".join(lines[:5]) + (", ..." if len(lines) > 5 else "")
        return (
            f"{np.sum(flags):,} of the {len(self.rows):,} rows of {self.name} (line {listed}) have"
        )

    def numbers(self, cells: list[str], columns: tuple[int, ...], ungrouped: bool) -> Array:
        values = to_numbers(cells, self.where(*columns), self.delimiter, self.decimal, ungrouped)
        values[np.isin(values, self.blank.numbers)] = np.nan
        return values

    def require(self, faults: Any, columns: tuple[int, ...], values: Array, rule: str) -> None:
        if faults.any():
            at = int(faults.argmax())
            raise InputError(f"{self.where(*columns)(at)}: {values[at]:g} {rule}")

    def places(self, columns: tuple[int, int], geographic: bool) -> Array:
        cells = [
            decimal_degrees(cell, sides, self.decimal) if geographic else cell
            for column, sides in zip(columns, ("ew", "ns"), strict=True)
            for cell in self.cells(column)
        ]
        values = self.numbers(cells, columns, ungrouped=geographic)
        self.require(np.abs(values) > 1e30, columns, values, "is not a coordinate.")
        if geographic:
            self.require(
                np.abs(values) > np.repeat([360, 90], len(self.rows)),
                columns,
                values,
                "is out of range for degrees. Check that longitude and latitude are not swapped; "
                "give crs if they are not degrees, or nodata if this stands for none.",
            )
        return values.reshape(2, -1)

    def find(self, what: str, given: Any, usual: tuple[str, ...], pairs: Any) -> int | None:
        if given is False:
            return None
        if given is not None and given is not True:
            return self.header.index(choose(f"column for {what}", given, filter(None, self.header)))
        taken = {at for pair in pairs.values() for at in pair}
        keys = ["" if at in taken else names.key(label) for at, label in enumerate(self.header)]
        for key in usual:
            if keys.count(key) > 1:
                raise InputError(f"{self.name} has several columns called {key}. Rename one.")
            if key in keys and not all(map(is_missing, self.cells(keys.index(key)))):
                return keys.index(key)
        return None

    def counts(self, column: int | None) -> Array:
        counts = np.ones(len(self.rows))
        if column is not None:
            # eBird writes X for a species that was present but not counted.
            cells = ["" if cell in ("X", "x") else cell for cell in self.cells(column)]
            counts = self.numbers(cells, (column,), ungrouped=False)
            faults = (counts < 0) | (counts > 1e30)
            self.require(faults, (column,), counts, "is no count. If it means none, give nodata.")
        keys = [names.key(label) for label in self.header]
        if "occurrencestatus" in keys:
            status = self.cells(keys.index("occurrencestatus"))
            counts[[cell.casefold() == "absent" for cell in status]] = 0
        if np.isnan(counts).any():
            warn(f"{self.some(np.isnan(counts))} no count, and were counted as 1.")
        return np.where(np.isnan(counts), 1.0, counts)

    def species(self, column: int | None) -> tuple[str, ...] | None:
        if column is None:
            return None
        kinds = tuple(
            "" if is_missing(cell) else unicodedata.normalize("NFC", " ".join(cell.split()))
            for cell in self.cells(column)
        )
        if not all(kinds):
            warn(f"{self.some([not kind for kind in kinds])} no species.")
        # A column of whole numbers with gaps comes out of pandas as 1.0, 2.0.
        return tuple(k.removesuffix(".0") if is_number(k) else k for k in kinds)
