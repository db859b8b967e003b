"""A table with a header, from a file or a DataFrame, read a column at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from spatialri.errors import InputError, choose, warn
from spatialri.io.maps import files
from spatialri.io.maps.delimited import BYTES_PER_BYTE, Row, split
from spatialri.io.maps.nodata import NoData, as_nodata
from spatialri.io.maps.numerals import require_decimal, to_numbers
from spatialri.model.numeric import Array

_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt", "somme", "totale", "suma")


class Heading(NamedTuple):
    """The rows of the table are those after `line`."""

    line: int
    delimiter: str
    header: list[str]


def is_data_frame(source: Any) -> bool:
    return hasattr(source, "columns") and hasattr(source, "itertuples")


def read_columns(
    source: Any, what: str, heading: Callable[[str, str], Heading], decimal: str | None, nodata: Any
) -> Columns:
    """`heading(text, name)` finds the header in the text of a file."""
    require_decimal(decimal)
    if is_data_frame(source):
        name, delimiter = "the table", ","
        if any(source.index.names):
            source = source.reset_index(allow_duplicates=True)
        header = [str(column) for column in source.columns]
        cells = source.astype(object).where(source.notna(), "").itertuples(index=False)
        rows = [Row(n, [str(cell).strip() for cell in row]) for n, row in enumerate(cells, 1)]
    else:
        path = files.local_path(source, what)
        name, start = path.name, files.first_bytes(path)
        files.refuse_packed(path, start)
        if files.as_text(start) is None:
            raise InputError(f"{path} is not a text file. Export the {what} as CSV.")
        with files.within_memory(name):
            text = files.whole_text(path, BYTES_PER_BYTE)
            line, delimiter, header = heading(text, name)
            header, rows = _below(text, name, line, delimiter, header)
    rows = [row for row in rows if any(row.cells)]
    if len(rows) > 1 and next(filter(None, rows[-1].cells)).rstrip(":").casefold() in _TOTALS:
        warn(f"Line {rows.pop().line} of {name} was taken for a row of totals, and left out.")
    if not rows:
        raise InputError(f"{name} has no rows below its header.")
    return Columns(header, rows, name, delimiter, decimal, as_nodata(nodata))


def _below(
    text: str, name: str, start: int, delimiter: str, header: list[str]
) -> tuple[list[str], list[Row]]:
    """The header and the rows below it, made equally long."""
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
    return header, rows


@dataclass
class Columns:
    header: list[str]
    rows: list[Row]
    name: str
    delimiter: str
    decimal: str | None
    blank: NoData
    seen: list[str] = field(default_factory=list)  # Numbers that show the decimal mark.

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
        where = self.where(*columns)
        values = to_numbers(cells, where, self.delimiter, self.decimal, ungrouped, self.seen)
        self.seen += cells[:1000]
        values[np.isin(values, self.blank.numbers)] = np.nan
        return values

    def require(self, faults: Any, columns: tuple[int, ...], values: Array, rule: str) -> None:
        if faults.any():
            at = int(faults.argmax())
            raise InputError(f"{self.where(*columns)(at)}: {values[at]:g} {rule}")

    def named(self, what: str, given: Any) -> int:
        label = choose(f"column for {what}", str(given), dict.fromkeys(filter(None, self.header)))
        if self.header.count(label) > 1:
            raise InputError(f"{self.name} has several columns called {label}. Rename one.")
        return self.header.index(label)
