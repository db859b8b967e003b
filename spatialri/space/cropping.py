"""The cells of a grid that lie within given bounds."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.model.parameters import as_list, as_number
from spatialri.space.regridding import SLACK


def window(bounds: Any, origin: Any, spacing: Any, cells: Any, name: str) -> tuple[slice, slice]:
    """The rows, from the south, and the columns whose centres lie within the bounds."""
    box = [as_number("bounds", value, low=-math.inf) for value in as_list(bounds)]
    if len(box) != 4 or box[0] >= box[2] or box[1] >= box[3]:
        raise InputError(f"bounds are [left, bottom, right, top], not {quote(bounds)}.")
    spans = []
    for axis in (1, 0):
        low, high = ((edge - origin[axis]) / spacing[axis] - 0.5 for edge in box[axis::2])
        ends = np.clip([np.ceil(low - SLACK), np.floor(high + SLACK) + 1], 0, cells[axis])
        spans.append(slice(int(ends[0]), int(ends[1])))
    if any(span.start >= span.stop for span in spans):
        far = [low + step * n for low, step, n in zip(origin, spacing, cells, strict=True)]
        raise InputError(
            f"No cell of {name} lies within {in_words(box)}. It spans "
            f"{in_words([*origin, *far])}, and bounds are [left, bottom, right, top]."
        )
    return spans[0], spans[1]


def in_words(bounds: Any) -> str:
    return "x from {0:.8g} to {2:.8g} and y from {1:.8g} to {3:.8g}".format(*bounds)
