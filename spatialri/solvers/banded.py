"""Banded LU without pivoting, and the cell order that keeps a grid's band narrow.

Without row exchanges an absent species' exact zeros stay exact. A matrix is stored by rows, with
the diagonal in the middle column.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers.cache import internal
from spatialri.space.landscape import Landscape


def cell_order(landscape: Landscape) -> tuple[Any, int]:
    """Each cell's rank, and the largest difference in rank between neighbours."""
    ranks, reaches = [], []
    for count, periodic in zip(landscape.plane, landscape.periodic[::-1], strict=True):
        index = np.arange(count, dtype=np.int64)
        # A ring is folded flat, so that its ends are near each other.
        ranks.append(np.minimum(2 * index, 2 * (count - index) - 1) if periodic else index)
        reaches.append(min(count - 1, 2 if periodic else 1))
    rows, columns = landscape.plane
    by_rows = max(reaches[0] * columns, reaches[1])
    by_columns = max(reaches[1] * rows, reaches[0])
    if by_rows <= by_columns:
        return ranks[0][:, None] * columns + ranks[1], by_rows
    return ranks[0][:, None] + ranks[1] * rows, by_columns


@internal
def factorise(band: Array) -> bool:
    """In place, keeping the pivots' inverses. False if a pivot is not positive."""
    size, width = band.shape[0], band.shape[1] // 2
    for pivot in range(size):
        if not band[pivot, width] > 0:
            return False
        inverse = band[pivot, width] = 1 / band[pivot, width]
        reach = min(width, size - 1 - pivot)
        for down in range(1, reach + 1):
            factor = band[pivot + down, width - down] * inverse
            band[pivot + down, width - down] = factor
            if factor != 0:
                # Unsigned indices spare the test for negative ones, so this loop vectorises.
                row, shift = np.uint64(pivot + down), np.uint64(down)
                for column in range(np.uint64(width + 1), np.uint64(width + 1 + reach)):
                    band[row, column - shift] -= factor * band[np.uint64(pivot), column]
    return True


@internal
def solve(band: Array, vector: Array) -> None:
    size, width = band.shape[0], band.shape[1] // 2
    for row in range(size):
        total = vector[row]
        for back in range(min(width, row), 0, -1):
            total -= band[row, np.uint64(width - back)] * vector[np.uint64(row - back)]
        vector[row] = total
    for row in range(size - 1, -1, -1):
        total = vector[row]
        for ahead in range(min(width, size - 1 - row), 0, -1):
            total -= band[row, np.uint64(width + ahead)] * vector[np.uint64(row + ahead)]
        vector[row] = total * band[row, width]
