"""Split the text of a table into rows of cells, and read the cells as numbers.

The csv module and pandas let one unclosed quotation mark swallow the rows after it. Here a mark
opens a cell only if another closes it just before a delimiter or the end of a line, and is
otherwise text.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.numerics import Array

_MISSING = re.compile(
    r"|na|n/a|n\.a\.|#n/a|#nv|<na>|null|none|nil|no[ _-]?data|nd|missing|\\n|[-.*?]|--"
    r"|[-+]?(nan(\(\w*\))?|1[.,]#(qnan|snan|ind)0*)"
)
_TRUTH = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}
_SIGNS = str.maketrans("\u2212\u2013\u2014\u00a0\u202f\u2009\u2019", "---   '")
_SIGNS |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # Full-width forms.
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}([{other} '])(?:[0-9]{{2,3}}\1)*[0-9]{{3}})"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[ed][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_PART = r"([0-9]+(?:[.,][0-9]+)?)"
_ANGLE = re.compile(
    rf"([-+nsew]?) ?{_PART} ?(?:[\u00b0\u00ba] ?(?:{_PART} ?['\u2032] ?"
    rf"(?:{_PART} ?(?:\"|''|\u2033|\u201d))?)?)? ?([nsew]?)"
)

# Commas come late, as they also turn up in tables that something else divides.
DELIMITERS = ("\t", ";", "|", ",", " ")

_MOST_PIECES = 10
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)  # Excel's first line.
_DOUBLED = r'"((?:[^"]++|"")*+)"'  # "a ""b"" c", as in RFC 4180.
_ESCAPED = r'"((?:[^"\\]++|\\"?)*)"'  # "a \"b\" c", as R's write.table has it.
_IN_PART = r'("[^"\n]*+"[^{ends}]*+)'  # "a, b" c

Quoting = tuple[str, ...]
"""The patterns of a quoted cell, in order of preference."""


class Row(NamedTuple):
    """`source` is the text of a row that has quotation marks, which may have to be read again."""

    line: int
    cells: list[str]
    source: str = ""


def delimiters_of(text: str) -> list[str]:
    """The delimiters that are worth trying: the declared one, or else all that occur."""
    if declared := _DECLARATION.match(text):
        return [declared[1]] if declared[1] != '"' else [","]
    return [mark for mark in DELIMITERS if mark in text] or [","]


def split(text: str, delimiter: str, quoting: Quoting = (_DOUBLED, _ESCAPED)) -> Iterator[Row]:
    """The rows with their cells trimmed, without blank lines."""
    declared = _DECLARATION.match(text)
    start, line = (declared.end(), 2) if declared else (0, 1)
    cells: list[str] = []
    while start < len(text):
        end = text.find("\n", start) % (len(text) + 1)
        # A lone carriage return is text, unless it parts a whole row from more cells.
        before, _, after = text[start:end].partition("\r")
        if delimiter in after and '"' not in before and before.count(delimiter) == len(cells) - 1:
            end = start + len(before)
        plain, source = text[start:end], ""
        if quoting and '"' in plain:
            cells, end = _quoted_row(text, start, _cell_pattern(delimiter, quoting))
            source = text[start:end]
        elif delimiter == " ":
            cells = re.split("[ \t]+", plain.strip())
        else:
            cells = plain.split(delimiter)
        cells = [cell.strip().strip("\ufeff\u200b") for cell in cells]
        if len(cells) > 1 or cells[0]:
            yield Row(line, cells, source)
        start, line = end + 1, line + 1 + source.count("\n")


def sample(text: str, delimiter: str, count: int = 100) -> list[Row]:
    """The first rows."""
    return list(itertools.islice(split(text, delimiter), count))


@functools.cache
def _cell_pattern(delimiter: str, quoting: Quoting) -> re.Pattern[str]:
    """One cell. The last group is the delimiter after it, if the row goes on."""
    mark = re.escape(delimiter)
    space, ends, after = " *+", rf"{mark}\n", rf" *+(?:({mark})|(?=\n|\Z))"
    if delimiter == " ":
        space, ends, after = r"[ \t]*+", r" \t\n", r"(?:[ \t]*+(?=\n|\Z)|([ \t]))"
    forms = "|".join([*quoting, "([^{ends}]*+)"]).replace("{ends}", ends)
    return re.compile(f"{space}(?:{forms}){after}")


def _quoted_row(text: str, start: int, pattern: re.Pattern[str]) -> tuple[list[str], int]:
    """The cells of the row that begins at `start`, and where it ends."""
    cells = []
    while match := pattern.match(text, start):
        *forms, delimiter = match.groups()
        cells.append("".join(filter(None, forms)).replace('""', '"'))
        start = match.end()
        if not delimiter:
            break
    return cells, start


def other_readings(row: Row, delimiter: str) -> Iterator[list[str]]:
    """The cells of a row with quotation marks, under the less usual rules of quoting."""
    for quoting in ((_ESCAPED,), (_DOUBLED, _IN_PART)) if row.source else ():
        rows = list(split(row.source, delimiter, quoting))
        if len(rows) == 1:
            yield rows[0].cells


@dataclass(frozen=True)
class RowLayout:
    """What the rows of a table look like: `width` cells, with numbers in the columns `keys`.

    That tells marks which quote a cell from those which free text merely happens to hold.
    """

    delimiter: str
    width: int
    keys: Sequence[int]

    def fits(self, cells: list[str]) -> bool:
        if len(cells) <= max(self.keys, default=0) or any(cells[self.width :]):
            return False
        return all(is_readable(cells[at]) for at in self.keys)

    def untangled(self, rows: Iterable[Row], name: str) -> Iterator[Row]:
        """The rows, with those that stray quotation marks had joined set apart again."""
        for row in rows:
            if "\n" in row.source:
                yield from self._lines_or_row(row, name)
            else:
                yield self._best_reading(row)

    def rejoined(self, rows: list[Row], name: str) -> Iterator[Row]:
        """The rows, with one made whole again if line breaks in an unquoted cell broke it up."""
        start = 0
        while start < len(rows):
            cells, end = rows[start].cells, start + 1
            while len(cells) < self.width and end < min(len(rows), start + _MOST_PIECES):
                first, *rest = rows[end].cells
                cells, end = [*cells[:-1], f"{cells[-1]}\n{first}".strip(), *rest], end + 1
            pieces = rows[start:end]
            if (
                len(pieces) > 1
                and len(cells) == self.width > len(pieces[-1].cells)
                and self.fits(cells)
                and not all(self.fits(piece.cells) for piece in pieces)
            ):
                first_line, last_line = pieces[0].line, pieces[-1].line
                warn(f"Lines {first_line} to {last_line} of {name} were read as parts of one row.")
                yield Row(first_line, cells)
                start = end
            else:
                yield rows[start]
                start += 1

    def _best_reading(self, row: Row) -> Row:
        if not row.source or len(row.cells) == self.width:
            return row
        ways = list(other_readings(row, self.delimiter))
        # A short row may well have a comma in a quoted cell, but hardly a tab.
        spoilt = not self.fits(row.cells) or not all(row.cells[at] for at in self.keys)
        if "\n" not in row.source and (self.delimiter == "\t" or spoilt):
            ways += [each.cells for each in split(row.source, self.delimiter, quoting=())]
        good = (cells for cells in ways if len(cells) == self.width and self.fits(cells))
        return row._replace(cells=next(good, row.cells))

    def _lines_or_row(self, row: Row, name: str) -> list[Row]:
        """A quoted cell may span lines, unless each of them is a row in its own right."""
        lines = [
            self._best_reading(line._replace(line=number))
            for number, text in enumerate(row.source.split("\n"), row.line)
            for line in split(text, self.delimiter)
            if any(line.cells)
        ]
        rowlike = [c for _, c, _ in lines if self.fits(c) and sum(map(bool, c)) > 1]
        whole = sum(len(cells) == self.width for cells in rowlike)
        are_all_rows = len(rowlike) == len(lines) > 1
        if not (are_all_rows or whole > 1):
            return [self._best_reading(row)]
        has_tabs = self.delimiter == "\t"  # Such tables are seldom quoted.
        numeric = [at for at, cell in enumerate(row.cells) if is_number(cell) and not has_tabs]
        apart = are_all_rows and (
            len(row.cells) != self.width
            or (whole == len(lines) and all(is_readable(c[at]) for c in rowlike for at in numeric))
        )
        if not (apart and has_tabs):
            warn(
                f"Quotation marks enclose lines {row.line} to {lines[-1].line} of {name}, which "
                f"look like rows. They were read as {'separate rows' if apart else 'one'}. "
                "Remove the marks, or the line breaks between them, to be sure."
            )
        return lines if apart else [self._best_reading(row)]


# Numbers as tables write them: decimal commas, grouped digits, words for no data, degrees.


def _tidy(cell: str) -> str:
    return cell.translate(_SIGNS).strip().casefold()


def readings(cell: str) -> dict[str, float]:
    """The cell's value by decimal mark, for each mark under which it has one."""
    text = _tidy(cell)
    if _MISSING.fullmatch(text):
        return dict.fromkeys(".,", math.nan)
    if text in _TRUTH:
        return dict.fromkeys(".,", _TRUTH[text])
    if re.fullmatch(r"[-+]?(inf(inity)?|1[.,]#inf0*)", text):
        return dict.fromkeys(".,", -math.inf if text[0] == "-" else math.inf)
    found = {}
    for mark, form in _FORMS.items():
        if len(text) < 400 and (match := form.fullmatch(text)):
            digits = text.replace(match[1], "") if match[1] else text
            found[mark] = float(digits.replace(",", ".").replace("d", "e"))
    return found


def ungrouped_value(cell: str, default: float = math.nan) -> float:
    """The cell's value if no mark sets off thousands, which is the smaller of its readings."""
    return min(readings(cell).values(), key=abs, default=default)


def is_number(cell: str) -> bool:
    return any(not math.isnan(value) for value in readings(cell).values())


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(_tidy(cell)))


def is_readable(cell: str) -> bool:
    """Whether a column of numbers or angles may hold this."""
    return len(cell) < 400 and bool(readings(cell) or _ANGLE.fullmatch(_tidy(cell)))


def mostly_numbers(cells: Iterable[str]) -> bool:
    """Whether this is a column of numbers, perhaps with slips, as against one of free text."""
    filled = itertools.islice((cell for cell in cells if not is_missing(cell)), 1000)
    return sum(1 if is_number(cell) else -1 for cell in filled) > 0


def plain_numbers(cells: Sequence[str]) -> Array | None:
    """The quick way, for cells that all are numbers as programs write them."""
    joined = "".join(cells)
    if not joined.isascii() or "_" in joined:  # Python would take 1_0 for 10.
        return None
    try:
        return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None


def require_decimal(decimal: object) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is "." or ",", not {quote(decimal)}.')


def to_numbers(
    cells: Sequence[str],
    where: Callable[[int], str],
    delimiter: str,
    decimal: str | None = None,
    ungrouped: bool = False,
    witnesses: Iterable[str] = (),
) -> Array:
    """The cells as numbers, NaN for no data. `where` names the place of a cell by its index.

    One decimal mark holds for all cells that could be read either way, such as 1,234, and the
    other cells tell which, or else the `witnesses` from elsewhere in the table. `ungrouped` numbers
    are known to have no separators of thousands.
    """
    has_points = decimal == "." or (decimal is None and (delimiter != ";" or ungrouped))
    if has_points and (quick := plain_numbers(cells)) is not None:
        return quick
    known: dict[str, float] = {}
    doubtful: dict[str, dict[str, float]] = {}
    marks = set()
    for cell in dict.fromkeys(cells):
        values = {m: v for m, v in readings(cell).items() if decimal in (None, m)}
        if not values:
            raise InputError(
                f"{where(cells.index(cell))}: {quote(cell)} is not a number. If it stands for "
                "no data, give it as nodata."
            )
        if len(values) == 1:
            marks |= set(values)
        elif abs(values["."] - values[","]) > 0:
            doubtful[cell] = values
        known[cell] = min(values.values(), key=abs)  # The smaller reading is the ungrouped one.
    if doubtful and not ungrouped:
        first = next(iter(doubtful))
        if not marks:
            marks = {m for found in map(readings, set(witnesses)) if len(found) == 1 for m in found}
            # Coordinates are often pasted with their points into a sheet that has decimal commas.
            marks -= {"."} if delimiter == ";" else set()
        mark = _decimal_mark(list(doubtful), marks, delimiter, where(cells.index(first)))
        known |= {cell: values[mark] for cell, values in doubtful.items()}
    return np.fromiter(map(known.__getitem__, cells), float, len(cells))


def _decimal_mark(doubtful: list[str], marks: set[str], delimiter: str, place: str) -> str:
    """For cells that can be read either way, given the `marks` that others show."""
    if len(marks) == 1:
        return marks.pop()
    used = {"," if "," in cell else "." for cell in doubtful}
    doubt = f"{place}: the mark in {quote(doubtful[0])} may set off decimals or thousands."
    if not marks and used == {"."}:
        if delimiter == ";":
            warn(f'{doubt} It was read as a decimal point; give decimal="." or "," to be sure.')
        return "."
    if not marks and used == {","} and delimiter == ";":
        return ","
    raise InputError(f'{doubt} Say which is the decimal mark, with decimal="." or decimal=",".')


def decimal_degrees(cell: str, hemispheres: str, decimal: str | None) -> str:
    """An angle such as 59°20'N as a plain number; any other cell as it is."""
    match = _ANGLE.fullmatch(_tidy(cell)) if len(cell) < 60 else None
    if not match or readings(cell):
        return cell
    before, *parts, after = match.groups()
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    side = before + after
    if max(minutes, seconds) >= 60 or side not in ("", "+", "-", *hemispheres):
        return cell
    value = (degrees + minutes / 60 + seconds / 3600) * (-1 if side in ("-", "s", "w") else 1)
    return f"{value:.12f}".replace(".", decimal or ".")
