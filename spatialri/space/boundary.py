"""What happens at the edges of a landscape, as a user gives it.

A side has one kind for everyone, {"fixed": densities}, or a list or table by species of those.
Species are matched to a model only later: see `borders`.
"""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialri.errors import InputError, choose, quote
from spatialri.model.parameters import as_entry, as_number, is_list

KINDS = ("reflecting", "periodic", "absorbing")
FIXED = "fixed"
SIDES = {"x": ("left", "right"), "y": ("bottom", "top")}
_PLACES = [*SIDES, *(side for pair in SIDES.values() for side in pair)]


def by_side(boundary: Any, dimensions: int) -> dict[str, Any]:
    """The rule on each side, from one rule or a table by axis or side. The rest reflect."""
    axes = dict(list(SIDES.items())[:dimensions])
    sides: dict[str, Any] = {side: "reflecting" for pair in axes.values() for side in pair}
    if not is_by_place(boundary):
        return dict.fromkeys(sides, _rule(boundary))
    given = {choose("axis or side", key, [*axes, *sides]): rule for key, rule in boundary.items()}
    for place in sorted(given, key=lambda place: place in sides):  # A side overrides its axis.
        sides |= dict.fromkeys(axes.get(place, (place,)), _rule(given[place]))
    for low, high in axes.values():
        if (sides[low] == "periodic") != (sides[high] == "periodic"):
            raise InputError(
                f"A periodic boundary joins {low} to {high}, so both must be periodic."
            )
    return sides


def is_by_place(boundary: Any) -> bool:
    """Whether this is a table by axis or side, misspelt or not, rather than one by species."""
    if not isinstance(boundary, Mapping):
        return False
    keys = (str(key).strip().lower() for key in boundary)
    return not boundary or any(difflib.get_close_matches(key, _PLACES, 1, 0.8) for key in keys)


def is_fixed(rule: Any) -> bool:
    return isinstance(rule, Mapping) and [str(key).strip().lower() for key in rule] == [FIXED]


def kinds_in(rule: Any) -> list[str]:
    """Every kind that a side's rule names."""
    if isinstance(rule, str) or is_fixed(rule):
        return [rule if isinstance(rule, str) else FIXED]
    inner = rule.values() if isinstance(rule, Mapping) else rule
    return [kind for each in inner for kind in kinds_in(each)]


def _rule(given: Any) -> Any:
    if is_fixed(given):
        return {FIXED: _each(_density, *given.values())}
    rule = _each(_own_rule, given)
    if not isinstance(rule, str) and "periodic" in kinds_in(rule):
        raise InputError(
            f"boundary = {quote(given)}: a periodic edge is the shape of the landscape, so it "
            'holds for every species. Give "periodic" once for the axis.'
        )
    return rule


def _each(read: Any, given: Any) -> Any:
    """One value, or a list or table of them."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, Mapping):
        return {str(name): read(value) for name, value in given.items()}
    return [read(value) for value in given] if is_list(given) else read(given)


def _own_rule(given: Any) -> Any:
    if is_fixed(given):
        return {FIXED: _density(*given.values())}
    if not isinstance(given, str) or given.strip().lower() == FIXED:
        raise InputError(
            f"A boundary is {', '.join(KINDS)}, or a density such as {{fixed = [1, 0]}}, "
            f"not {quote(given)}."
        )
    return choose("boundary", given, KINDS)


def _density(given: Any) -> float | str:
    if isinstance(given, str) and isinstance(as_entry("A fixed density", given), str):
        return given
    return as_number("A fixed density", given)
