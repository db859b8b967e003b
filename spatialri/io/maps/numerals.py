"""Numbers as they are written in tables: decimal commas, grouped digits, no data, degrees."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.model.numeric import Array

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


def tidy(cell: str) -> str:
    return cell.translate(_SIGNS).strip().casefold()


def readings(cell: str) -> dict[str, float]:
    """The cell's value by decimal mark, for each mark under which it has one."""
    text = tidy(cell)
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


def is_number(cell: str) -> bool:
    return any(not math.isnan(value) for value in readings(cell).values())


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(tidy(cell)))


def is_readable(cell: str) -> bool:
    """Whether a column of numbers or angles may hold this."""
    return len(cell) < 400 and bool(readings(cell) or _ANGLE.fullmatch(tidy(cell)))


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
    if decimal == "." or (decimal is None and (delimiter != ";" or ungrouped)):
        quick = plain_numbers(cells)
        if quick is not None:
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
        mark = _settle(list(doubtful), marks, delimiter, where(cells.index(first)))
        known |= {cell: values[mark] for cell, values in doubtful.items()}
    return np.fromiter(map(known.__getitem__, cells), float, len(cells))


def _settle(doubtful: list[str], marks: set[str], delimiter: str, place: str) -> str:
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
    match = _ANGLE.fullmatch(tidy(cell)) if len(cell) < 60 else None
    if not match or readings(cell):
        return cell
    before, *parts, after = match.groups()
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    side = before + after
    if max(minutes, seconds) >= 60 or side not in ("", "+", "-", *hemispheres):
        return cell
    value = (degrees + minutes / 60 + seconds / 3600) * (-1 if side in ("-", "s", "w") else 1)
    return f"{value:.12f}".replace(".", decimal or ".")
