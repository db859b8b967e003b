"""The areas and outlines of the places where a map is positive, to within a fraction of a cell.

Each cell is cut into eight triangles between its centre, the middles of its sides and its corners.
The map is linear in each, so the outline is a chain of straight pieces that stops at the habitat's
edge. Its error falls as the square of the cell size, where a staircase would be 27% too long.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.space.geometry import Geometry
from spatialri.space.landscape import Landscape


def outlines(values: Array, cells: Geometry, periodic: Sequence[bool]) -> tuple[Array, Array]:
    """Each patch's area and outline, the largest first. All is (y, x), and NaN is no habitat."""
    inside = values > 0
    if not inside.any():
        return np.zeros(0), np.zeros(0)
    edges = {axis: "periodic" for axis, wraps in zip("yx", periodic, strict=True) if wraps}
    labels = Landscape.rectangle(1.0, inside.shape[::-1], boundary=edges, habitat=inside).regions
    count = int(labels.max()) + 1
    padded, owners = _padded(values, periodic, np.nan), _padded(labels, periodic, 0)

    height, length = values.shape
    mixed = np.zeros(values.shape, dtype=bool)
    for down, across in product(range(3), repeat=2):
        near = padded[down : down + height, across : across + length]
        mixed |= np.where(inside, near <= 0, near > 0)
    mixed &= np.isfinite(values)
    whole = inside & ~mixed
    areas = np.zeros(count)
    areas += np.bincount(labels[whole], np.broadcast_to(cells.areas, whole.shape)[whole], count)
    lengths = np.zeros(count)
    rows, columns = np.add(np.nonzero(mixed), 1)
    sides = (np.full(len(rows), cells.height), cells.widths[rows - 1, 0])
    for down, across in product((-1, 1), repeat=2):
        around = (
            np.array([rows, rows + down, rows, rows + down]),
            np.array([columns, columns, columns + across, columns + across]),
        )
        quarter, whose = padded[around], owners[around]
        corner = np.nanmean(quarter, axis=0)
        for side, (out, along) in ((1, sides), (2, sides[::-1])):
            heights = np.array([quarter[0], np.nanmean(quarter[[0, side]], axis=0), corner])
            share, cut = _cut(heights, np.array([0 * out, out / 2, (out + 1j * along) / 2]))
            # What spills over into a cell outside belongs to the nearest patch.
            nearest = whose[[0, side, 3 - side, 3]]
            owner = nearest[(nearest > 0).argmax(axis=0), np.arange(len(rows))]
            areas += np.bincount(owner, share / 8 * cells.areas[rows - 1, 0], count)
            lengths += np.bincount(owner, cut, count)
    order = 1 + np.argsort(-areas[1:])
    return areas[order], lengths[order]


def _padded(values: Any, periodic: Sequence[bool], outside: float) -> Any:
    for axis, wraps in enumerate(periodic):
        widths = [(1, 1) if axis == other else (0, 0) for other in range(2)]
        values = (
            np.pad(values, widths, "wrap")
            if wraps
            else np.pad(values, widths, constant_values=outside)
        )
    return values


def _cut(heights: Array, corners: Any) -> tuple[Array, Array]:
    """The positive share of triangles with these heights (corner, triangle), and the cut's length.

    Corners are complex numbers.
    """
    positive = heights > 0
    many = positive.sum(axis=0) >= 2
    lone = (positive != many).argmax(axis=0)
    crossed = positive.any(axis=0) & ~positive.all(axis=0)
    order = (lone + np.arange(3)[:, None]) % 3
    own, *others = np.take_along_axis(heights, order, axis=0)
    parts = np.divide(own, own - others, out=np.zeros((2, len(own))), where=crossed)
    corners = np.take_along_axis(corners, order, axis=0)
    ends = parts * (corners[1:] - corners[0])
    tip = parts[0] * parts[1]
    return np.where(many, 1 - tip, tip), np.abs(ends[0] - ends[1])
