"""A map saved as a table: a matrix with north at the top, or a row of x, y and values per cell."""

from __future__ import annotations

from collections import Counter

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.io.maps.columns import Columns, columns_in
from spatialri.io.maps.delimited import Layout, Row, delimiters_of, sample, split
from spatialri.io.maps.headings import coordinates_heading
from spatialri.io.maps.lattice import from_cell_rows, is_lattice
from spatialri.io.maps.names import key
from spatialri.io.maps.nodata import NoData
from spatialri.io.maps.numerals import readings, to_numbers
from spatialri.io.maps.stored import Stored, even_axis, in_memory
from spatialri.io.maps.titles import are_words, has_row_names, without_comments, without_title
from spatialri.model.numeric import Array

_CORNERS = (
    *("", "row", "rows", "rowname", "rownames", "id", "index", "y", "yx", "lat", "latlon"),
    *("latitude", "unnamed0", "northing"),
)


def parse_matrix(
    text: str,
    name: str,
    missing: set[str],
    decimal: str | None = None,
    header: bool | None = None,
    row_names: bool | None = None,
) -> Stored:
    """`header` and `row_names` say whether the first row and column are labels, if not None."""
    blank = NoData((), missing, bool(missing))
    if header is not False and (heading := coordinates_heading(text, name, for_map=True)):
        return from_cell_rows(columns_in(text, name, heading, decimal, blank, row_names))
    delimiter = _delimiter(text, missing, decimal)
    rows = list(split(text, delimiter))
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0
    rows = without_comments(list(Layout(delimiter, width, range(1, width)).untangled(rows, name)))
    for row in rows if missing else ():
        row.cells[:] = ["NA" if cell.casefold() in missing else cell for cell in row.cells]
    rows = without_title(rows, name, row_names)

    def numbers(part: list[Row], skip: int = 0) -> Array:
        width = len(part[0].cells) - skip
        return to_numbers(
            [cell for row in part for cell in row.cells[skip:]],
            lambda at: f"{name}, line {part[at // width].line}, column {at % width + skip + 1}",
            delimiter,
            decimal,
        ).reshape(len(part), width)

    first, below = rows[0].cells, [row for row in rows[1:] if any(row.cells)]
    if below and not readings(first[0]) and not any(first[len(below[0].cells) :]):
        del first[len(below[0].cells) :]  # A header that ends in a delimiter.
    is_short = bool(below) and len(first) == len(below[0].cells) - 1
    if is_short and (header or are_words(first)) and has_row_names(below, row_names, name):
        first.insert(0, "")  # R's write.table leaves out the corner.
    _require_even(rows, name)

    axes = {}
    has_corner = len(first) > 1 and bool(below) and _is_corner(first[0], first[1:])
    side = [Row(row.line, row.cells[:1]) for row in below]
    may_have_margins = has_corner and False not in (header, row_names)
    if may_have_margins and all(map(readings, first[1:] + [row.cells[0] for row in side])):
        xs, ys = numbers(rows[:1], 1)[0], numbers(side)[:, 0]
        if not any(row.cells[-1] for row in rows) and _progresses(xs[:-1]) and _progresses(ys):
            xs = xs[:-1]  # Each row ends in a delimiter.
            for row in rows:
                del row.cells[-1]
        if np.isnan(xs).any() or np.isnan(ys).any():
            if _progresses_with_gaps(xs) and _progresses_with_gaps(ys) and len(xs) + len(ys) > 4:
                warn(
                    f"The first row and column of {name} look like coordinates, but have gaps, so "
                    "they were read as cells. Fill the gaps, or give header=False to confirm it."
                )
        elif _counts(xs) and _counts(ys) and len(xs) + len(ys) > 2:
            header = row_names = True
        elif first[0] or (header and row_names) or _look_like_coordinates(xs, ys):
            header = row_names = True
            axes["x"] = even_axis(xs, f"The coordinates in the first row of {name}")
            axes["y"] = even_axis(ys, f"The coordinates in the first column of {name}")
    if header is None and (are_words(first) or (has_corner and first[0])):
        header = True
    body = below if header and (row_names or has_corner) else rows[1:] if header else rows
    if not any(any(row.cells) for row in body):
        raise InputError(f"{name} has no rows of numbers.")
    side_cells = [row.cells[0] for row in body if any(row.cells)]
    if row_names is None and len(first) > 1:
        labelled = header and has_corner and any(side_cells)
        if labelled or (len(side_cells) > 1 and not any(map(readings, side_cells))):
            row_names = True
    if row_names and len(first) == 1:
        raise InputError(f"{name} has nothing but row names.")
    values = numbers(body, 1 if row_names else 0)

    if not header and header is None and is_lattice(values):
        warn(f"{name} was read as rows of x, y and value. If it is a matrix, give header=False.")
        return from_cell_rows(Columns(["x", "y", "value"], rows, name, delimiter, decimal, blank))
    for given, option, lines in ((header, "header", values), (row_names, "row_names", values.T)):
        if given is None and _may_be_labels(lines):
            raise InputError(
                f"The first {'row' if option == 'header' else 'column'} of {name} counts "
                f"{lines[0, 0]:g}, {lines[0, 1]:g}, ..., so it may be labels or part of the map. "
                f"Give {option}=True for labels, or {option}=False."
            )
    empty = np.array([[not cell for cell in row.cells[bool(row_names) :]] for row in body])
    named = [bool(cell) for cell in first[bool(row_names) :]] if header else False
    spare_rows = np.asarray(empty.all(axis=1)) & (not row_names)
    spare_columns = empty.all(axis=0) & ~np.array(named)
    if not empty[~spare_rows][:, ~spare_columns].any():
        values = values[_kept(spare_rows, "row", name)][:, _kept(spare_columns, "column", name)]
    return in_memory(name, values, **axes)


def _delimiter(text: str, missing: set[str], decimal: str | None) -> str:
    """The one under which the most rows are nothing but numbers, labels apart."""

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = [row.cells[:50] for row in sample(text, delimiter, 60)]
        fits = [[bool(readings(c)) or c.casefold() in missing for c in cells] for cells in rows]
        good = sum(all(row[1:]) and (row[0] or len(row) > 1) for row in fits)
        return good, sum(len(cells) > 1 for cells in rows) * 2 > len(rows)

    marks = delimiters_of(text)
    if decimal == "," and '"' not in text:
        marks = [mark for mark in marks if mark != ","] or [";"]
    return max(marks, key=lambda mark: merit(mark)[::-1])


def _require_even(rows: list[Row], name: str) -> None:
    filled = [row for row in rows if any(row.cells)]
    width = len(filled[0].cells)
    for row in rows:
        if not any(row.cells[width:]) and (len(row.cells) > width or not any(row.cells)):
            row.cells[:] = (row.cells + [""] * width)[:width]
        if len(row.cells) != width:
            raise InputError(
                f"{name}: line {row.line} has {len(row.cells)} cells, but line {filled[0].line} "
                f"has {width}. It begins {quote(row.cells[:3])}. Rows of a map are equally long."
            )


def _is_corner(cell: str, labels: list[str]) -> bool:
    if cell == "X":  # What R makes of an empty corner, on reading and writing again.
        return are_words([cell, *labels])
    return not cell or (key(cell) in _CORNERS and not readings(cell))


def _counts(line: Array) -> bool:
    return line[0] in (0, 1) and bool((line == line[0] + np.arange(len(line))).all())


def _progresses(line: Array) -> bool:
    if len(line) < 2 or not (np.abs(line) < 1e100).all():
        return False
    steps = np.diff(line)
    return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.02, atol=0))


def _progresses_with_gaps(line: Array) -> bool:
    known = np.flatnonzero(np.isfinite(line))
    if len(known) < 2 or 2 * len(known) <= len(line):
        return False
    return _progresses(np.interp(np.arange(known[0], known[-1] + 1), known, line[known]))


def _look_like_coordinates(xs: Array, ys: Array) -> bool:
    return len(xs) + len(ys) > 4 and _progresses(xs) and _progresses(ys)


def _may_be_labels(lines: Array) -> bool:
    """Whether the first line counts up, other than as part of a gradient."""
    if min(lines.shape) < 2 or not _counts(lines[0]):
        return False
    if _progresses(lines[1]) and np.allclose(np.diff(lines[:3], 2, axis=0), 0):
        return False
    rest = lines[1:][np.isfinite(lines[1:])]
    return lines.shape[1] > 3 or (lines.shape[1] == 3 and bool((rest % 1).any()))


def _kept(spare: np.ndarray, what: str, name: str) -> slice:
    """Where no other cell is empty, empty lines at the edge are a spreadsheet's margin."""
    used = np.flatnonzero(~spare)
    if not len(used):
        raise InputError(f"{name} has no rows of numbers.")
    advice = "Write NA in cells that have no data."
    if spare[used[0] : used[-1]].any():
        warn(f"An empty {what} inside {name} was kept as a {what} without data. {advice}")
    if spare[0] or spare[-1]:
        warn(f"Empty {what}s at the edge of {name} were left out of the map. {advice}")
    return slice(used[0], used[-1] + 1)
