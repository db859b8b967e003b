"""Numbers, states and tables as the answers print them."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from spatialri.wording import listed


def number(value: Any, digits: int = 6) -> str:
    value = complex(value)
    real = f"{value.real + 0.0:.{digits}g}"
    return f"{real}{value.imag:+.{digits}g}i" if value.imag else real


def point(values: Iterable[float], digits: int = 6) -> str:
    return f"({', '.join(number(value, digits) for value in values)})"


def who(names: Sequence[str], present: Iterable[Any]) -> str:
    """Who is there, as in "species 1 alone"."""
    there = [name for name, is_there in zip(names, present, strict=True) if is_there]
    if len(there) == len(names) > 1:
        return "both species" if len(names) == 2 else "all species"
    if len(there) == 1 < len(names):
        return f"{there[0]} alone"
    return listed(there) or "no species"


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = np.max([[len(cell) for cell in row] for row in rows], axis=0)
    lines = ("  ".join(map(str.ljust, row, widths)) for row in rows)
    return [f"  {line}".rstrip() for line in lines]


def paragraph(sentences: str, indent: str = "") -> str:
    return textwrap.fill(sentences, 100, subsequent_indent=indent, break_on_hyphens=False)
