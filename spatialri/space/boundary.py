"""What happens at the edges of a landscape."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from spatialri.errors import InputError, choose

KINDS = ("reflecting", "periodic", "absorbing")
SIDES = {"x": ("left", "right"), "y": ("bottom", "top")}


def by_side(boundary: Any, dimensions: int) -> dict[str, str]:
    """The kind on each side, from one kind or a table by axis or side. The rest reflect."""
    axes = dict(list(SIDES.items())[:dimensions])
    sides = {side: "reflecting" for pair in axes.values() for side in pair}
    if not isinstance(boundary, Mapping):
        return dict.fromkeys(sides, choose("boundary", boundary, KINDS))
    given = {choose("axis or side", key, [*axes, *sides]): kind for key, kind in boundary.items()}
    for place in sorted(given, key=lambda place: place in sides):  # A side overrides its axis.
        kind = choose("boundary", given[place], KINDS)
        sides |= dict.fromkeys(axes.get(place, (place,)), kind)
    for low, high in axes.values():
        if (sides[low] == "periodic") != (sides[high] == "periodic"):
            raise InputError(
                f"A periodic boundary joins {low} to {high}, so both must be periodic."
            )
    return sides
