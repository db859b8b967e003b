"""The cells of a grid that lie within given bounds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.model.parameters import as_list, as_number
from spatialri.numerics import Array

SLACK = 1e-6  # Edges closer than this share of a cell are the same edge.


def as_box(bounds: Any) -> list[float]:
    box = [as_number("bounds", value, low=-math.inf) for value in as_list(bounds)]
    if len(box) != 4 or box[0] >= box[2] or box[1] >= box[3]:
        raise InputError(f"bounds are [left, bottom, right, top], not {quote(bounds)}.")
    return box


def window(
    bounds: Any, origin: Sequence[float], spacing: Sequence[float], cells: Sequence[int], name: str
) -> tuple[slice, slice]:
    """The rows, from the south, and the columns whose centres lie within the bounds."""
    box = as_box(bounds)
    far = [low + step * n for low, step, n in zip(origin, spacing, cells, strict=True)]
    spans = []
    for axis in (1, 0):
        low, high = ((edge - origin[axis]) / spacing[axis] - 0.5 for edge in box[axis::2])
        ends = np.clip([np.ceil(low - SLACK), np.floor(high + SLACK) + 1], 0, cells[axis])
        spans.append(slice(int(ends[0]), int(ends[1])))
    if any(span.start >= span.stop for span in spans):
        raise InputError(
            f"No cell of {name} lies within {in_words(box)}. It spans "
            f"{in_words([*origin, *far])}, and bounds are [left, bottom, right, top]."
        )
    as_in_r = [box[0], box[2], box[1], box[3]]
    if _share_within(box, [*origin, *far]) < 0.1 and _share_within(as_in_r, [*origin, *far]) > 0.5:
        warn(
            f"The bounds {quote(box)} reach far beyond {name}. They were read as [left, bottom, "
            f"right, top]. If they are in R's order, give {quote(as_in_r)}."
        )
    return spans[0], spans[1]


def _share_within(box: list[float], extent: list[float]) -> float:
    share = 1.0
    for low, high, first, last in zip(box[:2], box[2:], extent[:2], extent[2:], strict=True):
        common = min(high, last) - max(low, first)
        share *= common / (high - low) if common > 0 else 0.0
    return share


def crosses_seam(bounds: Any, left: float, right: float) -> bool:
    """Whether a map from `left` to `right` has some of these longitudes by another name."""
    west, _, east, _ = as_box(bounds)
    reaches = (west < left and west + 360 < right) or (east > right and east - 360 > left)
    return reaches and east - west <= 360


def turned(values: Array, centres: Array, step: float, west: float) -> tuple[Array, float]:
    """The columns in order of longitude from `west` on, and the left edge of the first."""
    slack = SLACK * step
    longitudes = (centres - west + slack) % 360 + west - slack
    columns = np.rint((longitudes - longitudes.min()) / step).astype(int)
    ordered = np.full((len(values), columns.max() + 1), np.nan)
    ordered[:, columns] = values
    return ordered, round(float(longitudes.min()) - step / 2, 11)


def in_words(bounds: Sequence[float]) -> str:
    return "x from {0:.8g} to {2:.8g} and y from {1:.8g} to {3:.8g}".format(*bounds)
