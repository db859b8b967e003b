"""Direct sums for a kernel that is a product of one along x and one along y."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers.cache import compiled, inlined
from spatialri.solvers.edges import Axis
from spatialri.solvers.intrinsics import address, load

_AT_ONCE = 4


class Separable:
    """Masking, both sums and adding up are one loop, since temporary grids cost more than sums."""

    def __init__(self, tables: Sequence[Array], axes: Sequence[Axis], inside: Any) -> None:
        pairs = zip(axes, tables, strict=True)
        folded = (axis.folded(table, 0) for axis, table in pairs)
        self.shares = tuple(np.pad(each, (0, (1 - len(each)) % _AT_ONCE)) for each in folded)
        reaches = (len(shares) - 1 for shares in self.shares)
        self.sources = tuple(map(Axis.sources, axes, reaches))
        shape = [axis.cells for axis in axes]
        self.inside = np.ones(shape, dtype=bool) if inside is None else np.array(inside)

    def add(self, values: Array, result: Array, corner: tuple[int, ...]) -> None:
        rows, columns = self.inside.shape
        across, line = np.empty((rows + 1, columns)), np.empty((2, len(self.sources[1]) + 1))
        _add(values, result, corner, self.inside, self.shares, self.sources, across, line)


@compiled
def _add(
    values: Array,
    result: Array,
    corner: Any,
    inside: Any,
    shares: Any,
    sources: Any,
    across: Array,
    line: Array,
) -> None:
    """A source of -1 is nowhere, so the last entry of `across` and of each line is 0."""
    (top, left), (rows, columns) = corner, inside.shape
    (up, along), (row_sources, column_sources) = shares, sources
    height, width = len(up) - 1, len(along) - 1
    padded, sums = line[0], line[1, :columns]
    padded[-1] = 0.0
    for column in range(columns):
        across[-1, column] = 0.0
    for replicate in range(len(values)):
        for row in range(rows):
            given, here, middle = values[replicate, top + row, left:], inside[row], padded[width:]
            for column in range(columns):
                middle[column] = given[column] * here[column]
            for offset in range(width):
                for place in (offset, width + columns + offset):
                    padded[place] = middle[column_sources[place]]
            _scale(across[row], along[0], middle)
            for offset in range(1, width + 1, _AT_ONCE):
                _gain(across[row], along[offset:], _pairs_along(address(middle), offset))
        for row in range(rows):
            _scale(sums, up[0], across[row])
            for offset in range(1, height + 1, _AT_ONCE):
                _gain(sums, up[offset:], _pairs_across(across, row_sources, row + height, offset))
            out, here = result[replicate, top + row, left:], inside[row]
            for column in range(columns):
                out[column] += sums[column] * here[column]


@inlined
def _scale(out: Array, share: float, values: Array) -> None:
    for index in range(len(out)):
        out[index] = share * values[index]


@inlined
def _pairs_along(centre: int, offset: int) -> Any:
    def pair(step: int) -> Any:
        return centre - 8 * (offset + step), centre + 8 * (offset + step)

    return pair(0), pair(1), pair(2), pair(3)


@inlined
def _pairs_across(rows: Array, sources: Any, centre: int, offset: int) -> Any:
    def pair(step: int) -> Any:
        below, above = sources[centre - offset - step], sources[centre + offset + step]
        return address(rows[below]), address(rows[above])

    return pair(0), pair(1), pair(2), pair(3)


@inlined
def _gain(out: Array, shares: Array, pairs: Any) -> None:
    """`pairs` are the addresses of the values on either side, for each of the next shares."""
    (a, b), (c, d), (e, f), (g, h) = pairs
    first, second, third, fourth = shares[0], shares[1], shares[2], shares[3]
    for i in range(len(out)):
        near = first * (load(a, i) + load(b, i)) + second * (load(c, i) + load(d, i))
        out[i] += near + third * (load(e, i) + load(f, i)) + fourth * (load(g, i) + load(h, i))
