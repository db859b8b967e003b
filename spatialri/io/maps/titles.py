"""Telling the comments and titles above a matrix from its header."""

from __future__ import annotations

from spatialri.errors import InputError
from spatialri.io.maps.delimited import Row
from spatialri.io.maps.numerals import is_missing, is_number, readings


def without_comments(rows: list[Row]) -> list[Row]:
    """Where rows have names, one of those may begin with # too."""
    plain = [row.cells for row in rows if not _is_comment(row.cells)]
    are_named = bool(plain) and len(plain[-1]) > 1 and not readings(plain[-1][0])

    def is_named_row(cells: list[str]) -> bool:
        is_whole = are_named and len(cells) == len(plain[-1])
        return is_whole and any(cells[1:]) and all(map(readings, cells[1:]))

    return [row for row in rows if not _is_comment(row.cells) or is_named_row(row.cells)]


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's errors begin with # too, but are one word, with numbers beside them."""
    first = cells[0]
    if not first.startswith("#") or is_missing(first):
        return False
    return first == "#" or " " in first or len(cells) == 1 or not any(map(readings, cells[1:]))


def has_row_names(rows: list[Row], told: bool | None, name: str) -> bool:
    """Of rows below words that are one too few for a header, and so may be a title."""
    side = [row.cells[0] for row in rows if any(row.cells)]
    if told is not None or not side:
        return bool(told)
    if not any(map(readings, side)) or side == [str(n + 1) for n in range(len(side))]:
        return True
    if len(set(side)) == len(side) and all(map(str.isdecimal, side)) and rows[0].cells[-1]:
        raise InputError(
            f"The first column of {name} has no heading, so it may be labels, or part of a map "
            "below a title. Give row_names=True for labels, or row_names=False."
        )
    return False


def _is_title(cells: list[str], below: list[Row], name: str, row_names: bool | None) -> bool:
    """Whether a line that begins with a word has too few or too many cells for a header."""
    if not below or readings(cells[0]) or not cells[0]:
        return False
    following = below[0].cells
    padded = not any(following[len(cells) :] + cells[len(following) :])
    if padded or not readings(following[0]):
        return False
    is_short = len(cells) == len(following) - 1 and (are_words(cells) or row_names)
    return not (is_short and has_row_names(below, row_names, name))


def without_title(rows: list[Row], name: str, row_names: bool | None) -> list[Row]:
    """From the header, or else the first row of numbers."""
    width = len(rows[-1].cells) if rows else 0
    start = 0
    for at, (_, cells, _) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        if not filled:
            start += bool(start)  # The space below a title.
            continue
        words = [cell for cell in filled if not readings(cell)]
        if not words or (len(cells) >= width - 1 and len(filled) >= max(width - 1, 2)):
            following = next((row.cells for row in rows[at + 1 :] if any(row.cells)), [])
            if not (are_words(cells) and are_words(following)) and not _is_title(
                cells, [row for row in rows[at + 1 :] if any(row.cells)], name, row_names
            ):
                return rows[at if words or are_words(cells) else start :]
        elif len(cells) == width and any(map(is_number, cells[2:])):
            return rows[start:]
        start = at + 1
    raise InputError(
        f"{name} is not a map: it has neither the header of an ASCII grid nor rows of numbers."
    )


def are_words(cells: list[str]) -> bool:
    labels = [cell for cell in cells[1:] if cell]
    return not any(map(is_number, cells)) and 2 * sum(map(is_missing, labels)) < len(labels)
