"""Named layers: the rules for their names and formulas, and layers made of dated maps."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from spatialri.errors import InputError, choose, quote
from spatialri.model.formula import names_in, parse
from spatialri.model.parameters import Entry, as_list, as_number
from spatialri.model.symbols import T

MAX_LAYERS = 1000
MAX_DATES = 120
MAX_CHAIN = 20
MAX_SPELT_OUT = 100_000
"""Characters of a formula, with the layers that it uses written in their places."""
PART = "__"
"""In the names of the layers that hold the parts of a dated layer."""

_NAME = re.compile(r"[^\W\d]\w*")
_EQUALITY = re.compile(r"\b(\w*)\s*[!=]=\s*(\w*)")
_TAKEN = ("x", "y", "t", "pi", "and", "or", "not")


def check_names(layers: Any) -> None:
    if not isinstance(layers, Mapping):
        raise InputError(f"layers must be a table of maps by name, not {quote(layers)}.")
    if len(layers) > MAX_LAYERS:
        raise InputError(f"There are {len(layers):,} layers, and the limit is {MAX_LAYERS:,}.")
    for name in layers:
        if not isinstance(name, str) or not _NAME.fullmatch(name) or name in _TAKEN:
            raise InputError(
                f"No formula could use a layer called {quote(name)}. A name has letters, digits "
                f"and underscores, starts with a letter, and is none of {', '.join(_TAKEN)}."
            )


def check_formulas(layers: Mapping[str, Entry]) -> None:
    """Layers that each use the last one twice would otherwise double the work at every step."""
    sizes: dict[str, tuple[int, int]] = {}

    def spelt_out(name: str, through: tuple[str, ...]) -> tuple[int, int]:
        """Its length, and the longest chain of layers in it."""
        formula = layers.get(name)
        if name in through:
            raise InputError(f"The layer {name} is defined in terms of itself.")
        if not isinstance(formula, str) or len(through) > MAX_CHAIN:
            return 0, 0
        if name not in sizes:
            uses, length, chain = Counter(_NAME.findall(formula)), len(formula), 0
            for used in names_in(formula):
                inner = spelt_out(used, (*through, name))
                length, chain = length + uses[used] * inner[0], max(chain, inner[1])
            sizes[name] = length, chain + 1
        return sizes[name]

    for name in layers:
        length, chain = spelt_out(name, ())
        if length > MAX_SPELT_OUT or chain > MAX_CHAIN:
            raise InputError(
                f"With the layers that it uses written out, the layer {name} is past the limit of "
                f"{MAX_SPELT_OUT:,} characters or {MAX_CHAIN} layers within each other."
            )


def changes_in_time(entry: Any, layers: Mapping[str, Entry]) -> bool:
    if not isinstance(entry, str):
        return False
    used = (layers.get(name) for name in names_in(entry))
    return bool(parse(entry).has(T)) or any(changes_in_time(each, layers) for each in used)


def tested_for_equality(entries: Iterable[Any]) -> set[str]:
    """The names that stand beside == or != in those entries that are formulas."""
    tests = (_EQUALITY.findall(entry) for entry in entries if isinstance(entry, str))
    return {name for pairs in tests for pair in pairs for name in pair if name}


def checked_dates(given: Any, count: int) -> list[float]:
    times = [as_number("times", time, low=-math.inf) for time in as_list(given)]
    if count > MAX_DATES:
        raise InputError(f"There are {count:,} maps over time, and the limit is {MAX_DATES}.")
    if not times or len(times) != count or any(a >= b for a, b in pairwise(times)):
        raise InputError(
            f"times = {quote(times)} must rise, and have one entry for each of the {count} maps."
        )
    return times


def dated(
    name: str, maps: Sequence[Entry], times: Sequence[float], between: str
) -> dict[str, Entry]:
    """The layer as a formula in t, and the parts that it reads. The first and last maps hold on.

    Solvers land on each time, as they do wherever a comparison in t flips.
    """
    between = choose("way between times", between, ("step", "linear"))
    labels = [f"{name}{PART}{number}" for number in range(1, len(maps) + 1)]
    layers: dict[str, Entry] = dict(zip(labels, maps, strict=True))
    spans, switches = labels, times[1:]
    if between == "linear":
        spans, switches = [labels[0], *_blends(labels, times), labels[-1]], times

    def choice(first: int, last: int) -> str:
        """Halving keeps each formula short, and their nesting shallow."""
        if first == last:
            return spans[first]
        middle, label = (first + last) // 2, f"{name}{PART}{first}_{last}"
        before, after = choice(first, middle), choice(middle + 1, last)
        layers[label] = f"where(t < {switches[middle]!r}, {before}, {after})"
        return label

    layers[name] = choice(0, len(spans) - 1)
    return layers


def _blends(labels: Sequence[str], times: Sequence[float]) -> Iterable[str]:
    for (old, new), (start, end) in zip(pairwise(labels), pairwise(times), strict=True):
        yield f"({old}*({end!r} - t) + {new}*(t - {start!r}))/{end - start!r}"
