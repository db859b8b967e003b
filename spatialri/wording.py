"""Numbers, lists and tables as sentences give them."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence

_LINE_WIDTH = 100
_LEAST_ERROR = 1e-7
"""Relative. It limits the digits that `with_error` prints."""
_ROUNDING = 1e-9


def number(value: complex, digits: int = 6) -> str:
    """A real or complex number, never "-0"."""
    value = complex(value)
    real = f"{value.real + 0.0:.{digits}g}"
    return f"{real}{value.imag:+.{digits}g}i" if value.imag else real


def amount(value: float) -> str:
    """A number to five digits, or "infinite" or "minus infinity"."""
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinity"
    return number(value, 5)


def point(values: Iterable[complex], digits: int = 6) -> str:
    """As in "(0.5, 1)"."""
    return f"({', '.join(number(value, digits) for value in values)})"


def with_error(value: float, error: float) -> str:
    """As in "0.354 ± 0.002": the error rounded up to one digit, and the value to that digit."""
    if not error > 0:
        return f"{value:.6g}"
    error = max(error, _LEAST_ERROR * abs(value))
    place = math.floor(math.log10(error))
    error = math.ceil(error / 10.0**place - _ROUNDING) * 10.0**place
    if -9 <= place <= 4:
        return f"{round(value, -place) + 0.0:.{max(0, -place)}f} ± {error:.{max(0, -place)}f}"
    digits = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{max(0, digits)}e} ± {error:.0e}" if value else f"0 ± {error:.0e}"


def short_time(time: float) -> str:
    """A time to four digits, or more where it takes them, as for a calendar year."""
    return f"{time:.4g}" if abs(time) < 1000 else f"{time:.1f}".removesuffix(".0")


def listed(words: Iterable[str]) -> str:
    """As in "a, b and c"."""
    items = list(words)
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def who(names: Sequence[str], present: Iterable[object]) -> str:
    """Who is there, as in "species 1 alone"."""
    there = [name for name, is_there in zip(names, present, strict=True) if is_there]
    if len(there) == len(names) > 1:
        return "both species" if len(names) == 2 else "all species"
    if len(there) == 1 < len(names):
        return f"{there[0]} alone"
    return listed(there) or "no species"


def capitalised(sentence: str) -> str:
    """Only for sentences that may start with "species 1": a name of the user's keeps its case."""
    return "S" + sentence[1:] if sentence.startswith("species ") else sentence


def paragraph(sentences: str | Iterable[str], indent: str = "") -> str:
    """Text, or the sentences that are not empty, wrapped. `indent` begins the later lines."""
    text = sentences if isinstance(sentences, str) else " ".join(filter(None, sentences))
    return textwrap.fill(text, _LINE_WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def line_by_line(sentences: Iterable[str]) -> str:
    """Each sentence that is not empty on a line of its own, `capitalised`."""
    return "\n".join(capitalised(sentence) for sentence in sentences if sentence)


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Indented lines, with the columns aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [f"  {'  '.join(map(str.ljust, row, widths))}".rstrip() for row in rows]
