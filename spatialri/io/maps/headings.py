"""Finding the header of a table, below any titles, and with it the table's delimiter."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from spatialri.errors import InputError, choose, quote
from spatialri.io.maps import names
from spatialri.io.maps.delimited import Layout, delimiters_of, sample
from spatialri.io.maps.numerals import is_number, mostly_numbers, readings

_LONGEST_NAME = 200


class Heading(NamedTuple):
    """The rows of the table are those after `line`, and have numbers in the columns `keys`."""

    line: int
    delimiter: str
    header: list[str]
    keys: Sequence[int]


def coordinate_columns(
    header: list[str], name: str, x: str | None = None, y: str | None = None
) -> dict[bool, tuple[int, int]]:
    """Those called `x` and `y`, or else by usual names; keyed by whether they are degrees."""
    header = [label[:_LONGEST_NAME] for label in header]
    if x is None:
        return names.coordinate_pairs(header, name)
    try:
        across, along = (header.index(choose("column", given, header)) for given in (x, y))
    except InputError:
        return {}
    keys = [names.coordinate_key(header[at]) for at in (across, along)]
    return {keys[0] in names.LONGITUDE and keys[1] in names.LATITUDE: (across, along)}


def coordinates_heading(
    text: str, name: str, x: str | None = None, y: str | None = None, for_map: bool = False
) -> Heading | None:
    """The first row that names coordinates and has numbers below them, or else the likeliest.

    Titles and free text may mention longitude and latitude too. `for_map` passes over what may be
    the title of a matrix: comments, and words that are not one to a column.
    """
    found = []
    for rank, delimiter in enumerate(delimiters_of(text)):
        rows = [row for row in sample(text, delimiter) if any(row.cells)]
        for at, (line, cells, _) in enumerate(rows):
            if len(cells) < 2 or (for_map and cells[0].startswith("#")):
                continue
            header = cells[1:] if cells[0] == "#" and delimiter == " " else cells
            if (keys := _keys(header, x, y)) is None:
                continue
            layout, below = Layout(delimiter, len(header), keys), [r.cells for r in rows[at + 1 :]]
            filled = 1 + max(n for n, label in enumerate(header) if label)
            as_wide = any(filled <= len(cells) <= len(header) + 1 for cells in below[:3])
            fits = list(_fits_until_next_header(layout, below, x, y))
            has_numbers = bool(keys) and 2 * sum(fits) > len(fits)
            if not for_map or as_wide or (has_numbers and delimiter != " "):
                heading = Heading(line, delimiter, header, keys)
                found.append((not has_numbers, not (has_numbers or as_wide), line, rank, heading))
            if has_numbers:
                break
    if not found:
        return None
    heading = min(found)[-1]
    coordinate_columns(heading.header, name, x, y)  # It refuses a header that leaves a choice.
    return heading


def _keys(cells: list[str], x: str | None, y: str | None) -> Sequence[int] | None:
    """The columns of coordinates; empty if there is a choice, and None if this is no header."""
    try:
        words = cells if x else ["" if cell.lstrip("-.")[:1].isdigit() else cell for cell in cells]
        return next(iter(coordinate_columns(words, "", x, y).values()), None)
    except InputError:
        return ()


def _fits_until_next_header(
    layout: Layout, rows: list[list[str]], x: str | None, y: str | None
) -> Iterator[bool]:
    for cells in rows:
        fits = layout.fits(cells) or layout.fits(cells[1:])  # R gives row names no heading.
        if not fits and _keys(cells, x, y):
            return
        yield fits


def classes_heading(text: str, name: str) -> Heading:
    """The table is the commonest width of rows with two numbers, and its header is optional."""
    _, delimiter, entries = max(
        (_entries(text, mark) for mark in delimiters_of(text)), key=lambda found: found[0]
    )
    if not entries:
        raise InputError(
            f"{name} has no rows with a class and a value, both numbers. It begins {quote(text)}."
        )
    width = len(entries[0])
    keys = [at for at, cells in enumerate(zip(*entries, strict=True)) if mostly_numbers(cells)]
    line, header = 0, [f"#{n + 1}" for n in range(width)]
    for row in sample(text, delimiter):
        cells = row.cells[1:] if row.cells[0] == "#" and delimiter == " " else row.cells
        if _is_entry_in(cells, keys, width):
            break
        if sum(map(bool, cells)) > 1 and len(cells) >= width - 1:
            header = cells
        line = row.line
    unheaded = max(width - len(header), 0)  # R gives row names no heading.
    return Heading(line, delimiter, header, [at - unheaded for at in keys if at >= unheaded])


def _entries(text: str, delimiter: str) -> tuple[tuple[float, int], str, list[list[str]]]:
    """How well the delimiter suits, the delimiter, and the rows of classes that it gives."""

    def is_entry(cells: list[str]) -> bool:
        numbers = [cell for cell in cells if cell and readings(cell)]
        return len(numbers) > 1 and any(is_number(c) and " " not in c for c in numbers)

    rows = [row.cells for row in sample(text, delimiter) if any(row.cells)]
    entries = list(filter(is_entry, rows))
    widths = Counter(map(len, entries))
    width = max(widths, key=lambda each: (widths[each], each), default=0)
    above = itertools.takewhile(lambda cells: not is_entry(cells), rows)
    has_header = any(len(cells) == width for cells in above)
    # Spaces also part the words of labels, so they are the last resort.
    share = (widths[width] + has_header) / max(len(rows), 1) * (0.5 if delimiter == " " else 1)
    marks = sum(cell.count('"') for cells in rows for cell in cells)
    return (share, -marks), delimiter, [cells for cells in entries if len(cells) == width]


def _is_entry_in(cells: list[str], keys: list[int], width: int) -> bool:
    """A row with a slip in it counts, so that it is refused and not passed over as a title."""
    in_keys = [cells[at] for at in keys if at < len(cells)]
    if len(cells) != width:
        return is_number(cells[0]) or (len(in_keys) > 1 and all(map(is_number, in_keys)))
    # A column of values may have a year for its name.
    return any(map(is_number, in_keys)) and not any(names.key(c) in names.CLASS for c in in_keys)
