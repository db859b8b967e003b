"""A table with a header, from a file or a DataFrame, read a column at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spatialri.errors import InputError, choose, warn
from spatialri.io.maps import archive, files
from spatialri.io.maps.delimited import BYTES_PER_BYTE, Layout, Row, other_readings, split
from spatialri.io.maps.headings import Heading
from spatialri.io.maps.nodata import NoData, as_nodata
from spatialri.io.maps.numerals import is_missing, is_number, readings, require_decimal, to_numbers
from spatialri.model.numeric import Array

_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt", "somme", "totale", "suma")


def is_data_frame(source: Any) -> bool:
    return hasattr(source, "columns") and hasattr(source, "itertuples")


def read_columns(
    source: Any, what: str, heading: Callable[[str, str], Heading], decimal: str | None, nodata: Any
) -> Columns:
    """`heading(text, name)` finds the header in the text of a file."""
    require_decimal(decimal)
    if is_data_frame(source):
        if any(source.index.names):
            source = source.reset_index(allow_duplicates=True)
        header = [str(column) for column in source.columns]
        cells = source.astype(object).where(source.notna(), "").itertuples(index=False)
        rows = [Row(n, [str(cell).strip() for cell in row]) for n, row in enumerate(cells, 1)]
        rows = [row for row in rows if any(row.cells)]
        return Columns(header, rows, "the table", ",", decimal, as_nodata(nodata))
    path = files.local_path(source, what)
    with files.within_memory(path.name):
        text, defaults = _text_of(path, what)
        table = columns_in(text, path.name, heading(text, path.name), decimal, as_nodata(nodata))
    table.header += [label for label in defaults if label not in table.header]
    table.defaults = defaults
    return table


def _text_of(path: Path, what: str) -> tuple[str, dict[str, str]]:
    start = files.first_bytes(path)
    if archive.is_archive(path):
        return archive.table_in(path)
    files.refuse_packed(path, start)
    if files.as_text(start) is None:
        raise InputError(f"{path} is not a text file. Export the {what} as CSV.")
    return files.whole_text(path, BYTES_PER_BYTE), {}


def columns_in(
    text: str,
    name: str,
    heading: Heading,
    decimal: str | None,
    blank: NoData,
    row_names: bool | None = None,
) -> Columns:
    """The table below its heading, without comments, empty rows and repeats of the header."""
    start, delimiter, header, keys = heading
    rows = [
        row
        for row in split(text, delimiter)
        if row.line > start and row.cells != header and any(row.cells)
    ]
    if _has_row_names([row for row in rows if not _is_comment(row)], heading, row_names):
        header, keys = ["", *header], [at + 1 for at in keys]
    layout = Layout(delimiter, len(header), keys)
    # Free text in the first column may begin like a comment.
    rows = [
        row
        for row in layout.untangled(rows, name)
        if not _is_comment(row) or (any(row.cells[1:]) and layout.fits(["", *row.cells[1:]]))
    ]
    rows = rows if delimiter == " " else list(layout.rejoined(rows, name))
    for line, cells, _ in rows:
        if any(cells[len(header) :]) or (delimiter == " " and 1 < len(cells) < len(header)):
            raise InputError(
                f"{name}, line {line} has {len(cells)} cells, but the header has {len(header)}. "
                f"Put quotes around cells that hold {delimiter!r}, and write NA in empty ones."
            )
    return Columns(list(header), rows, name, delimiter, decimal, blank)


def _is_comment(row: Row) -> bool:
    return row.cells[0][:2] in ("#", "# ") and not row.source.startswith('"')


def _has_row_names(rows: list[Row], heading: Heading, told: bool | None) -> bool:
    """R's write.table gives row names no heading, so each row has one cell too many."""
    for row in rows:
        ways = itertools.chain([row.cells], other_readings(row, heading.delimiter))
        if all(len(cells) != len(heading.header) + 1 for cells in ways):
            return False
    if told is not None or all(len(row.cells) == len(heading.header) for row in rows):
        return bool(told)
    labels = [row.cells[0] for row in rows]
    counted = labels == [str(n + 1) for n in range(len(rows))]
    quoted = rows[0].source.startswith('"')
    is_filled = any(row.cells[-1] for row in rows)  # Else the rows merely end in a delimiter.
    return len(set(labels)) == len(rows) and is_filled and (quoted or counted)


@dataclass
class Columns:
    """A row may end before the header does. `defaults` fill the empty cells of columns by name."""

    header: list[str]
    rows: list[Row]
    name: str
    delimiter: str
    decimal: str | None
    blank: NoData
    defaults: dict[str, str] = field(default_factory=dict)
    seen: list[str] = field(default_factory=list)  # Numbers that show the decimal mark.

    def __post_init__(self) -> None:
        self._require_rows()

    def _require_rows(self) -> None:
        if not self.rows:
            raise InputError(f"{self.name} has no rows below its header.")

    def cells(self, column: int) -> list[str]:
        default, words = self.defaults.get(self.header[column], ""), self.blank.words
        cells = (row.cells[column] if column < len(row.cells) else "" for row in self.rows)
        return ["" if cell.casefold() in words else cell or default for cell in cells]

    def words(self, column: int) -> list[str]:
        """The cells in lower case and without padding, and empty for no data."""
        cells = self.cells(column)
        bare = {cell: cell.strip("\0 ").casefold() for cell in set(cells)}
        bare = {cell: "" if is_missing(word) else word for cell, word in bare.items()}
        return [bare[cell] for cell in cells]

    def leave_out_remarks(self, used: Sequence[int]) -> None:
        """Drop rows that are commented out, and a last row of totals. `used[0]` holds numbers.

        Only the columns in use can mark a row so, since free text may say anything.
        """
        if 0 in used and any(comments := list(map(_is_comment, self.rows))):
            warn(f"{self.some(comments)} a # in front, and were left out.")
            self.rows = [row for row in self.rows if not _is_comment(row)]
            self._require_rows()
        column, label = next((at, cell) for at, cell in enumerate(self.rows[-1].cells) if cell)
        is_labelled = len(self.rows) > 1 and label.rstrip(":").casefold() in _TOTALS
        if is_labelled and (column in used or _is_sum_or_empty(self.cells(used[0]))):
            line = self.rows.pop().line
            warn(f"Line {line} of {self.name} was taken for a row of totals, and left out.")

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


def _is_sum_or_empty(cells: list[str]) -> bool:
    """Of the last cell."""
    if not is_number(cells[-1]):
        return True
    *values, last = (min(readings(cell).values(), key=abs) for cell in filter(is_number, cells))
    return len(values) > 1 and bool(np.isclose(sum(values), last, rtol=1e-4))
