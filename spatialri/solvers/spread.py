"""Dispersal at one width, over cells of one shape, in a habitat of any shape."""

from __future__ import annotations

from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers.cache import compiled
from spatialri.solvers.convolution import Convolution
from spatialri.solvers.edges import Axis
from spatialri.space.kernels import Gaussian, Kernel, weights
from spatialri.space.landscape import Landscape

_SMALL_PIECE = 100
"""In cells. Up to here, a piece's routes cost less than a convolution of its own."""
_MOST_BALANCINGS = 200


class Spread:
    """`sigmas` are in cells, and like `axes` in the order of an array's axes."""

    def __init__(
        self, landscape: Landscape, kernel: Kernel, sigmas: tuple[float, ...], axes: list[Axis]
    ) -> None:
        self.shape, self.axes = landscape.shape, axes
        if isinstance(kernel, Gaussian) or len(sigmas) == 1:
            pairs = zip(sigmas, self.shape, strict=True)
            self.tables = [weights(kernel, (s,), (max(4 * cells, 20_000),)) for s, cells in pairs]
        else:
            self.tables = [weights(kernel, sigmas, tuple(max(2 * n, 400) for n in self.shape))]
        livable = landscape.mask.reshape(self.shape) if landscape.is_lethal else None
        self.whole = Convolution(self.tables, axes, livable)
        self.scales: tuple[Array, Array] | None = None
        """On the globe, factors on the densities that leave a cell, and on those that arrive."""
        self.pieces: list[tuple[Any, Convolution]] = []
        self.routes: Any = None
        self.staying: Array | None = None
        pull = push = np.ones(1)
        if landscape.geographic:
            areas = landscape.relative_areas
            pull, reached = _balanced(self.tables[0], areas)
            push, self.scales = 1 / reached, (areas / reached, pull / areas)
        if landscape.has_barriers and not landscape.is_lethal:
            self._split(landscape.regions.reshape(self.shape))
            # The kernel is symmetric, so a cell sends to its piece what it would receive from it.
            everywhere, kept = pull * np.ones((1, *self.shape)), np.zeros((1, *self.shape))
            self._within_pieces(everywhere, kept)
            self.staying = np.maximum((self.whole(everywhere) - kept) * push, 0.0).ravel()

    def add(self, offspring: Array, arrivals: Array) -> None:
        source = np.ascontiguousarray(offspring).reshape(-1, *self.shape)
        result = arrivals.reshape(source.shape)
        move = self.whole.add if self.staying is None else self._within_pieces
        if self.scales is None:
            move(source, result)
        else:
            moved = np.zeros(source.shape)
            move(source * self.scales[0], moved)
            result += moved * self.scales[1]
        if self.staying is not None:
            _add_product(
                source.reshape(len(source), -1), self.staying, arrivals.reshape(len(source), -1)
            )

    def _within_pieces(self, source: Array, result: Array) -> None:
        for corner, within in self.pieces:
            within.add(source, result, corner)
        if self.routes is not None:
            cells, matrix = self.routes
            flat = source.reshape(len(source), -1)
            result.reshape(flat.shape)[:, cells] += (matrix @ flat[:, cells].T).T

    def _split(self, regions: Any) -> None:
        from scipy.ndimage import find_objects

        sizes = np.bincount(regions.ravel())
        small = sizes <= _SMALL_PIECE
        for along in range(regions.ndim):
            # Between two edges offspring may go to and fro any number of times.
            small[np.intersect1d(regions.take(0, along), regions.take(-1, along))] = False
        small |= sizes == 1
        small[0] = False
        for number, box in enumerate(find_objects(regions), 1):
            if not small[number]:
                axes = [axis.part(cells) for axis, cells in zip(self.axes, box, strict=True)]
                within = Convolution(self.tables, axes, regions[box] == number)
                self.pieces.append((tuple(cells.start for cells in box), within))
        if small.any():
            cells = np.flatnonzero(small[regions])
            labels = regions.flat[cells]
            order = np.lexsort((labels, sizes[labels]))
            self.routes = cells[order], self._routes(cells[order], sizes[labels[order]])

    def _routes(self, cells: Any, sizes: Any) -> Any:
        """The sparse matrix of shares between `cells`, which are in order of their pieces' size."""
        from scipy import sparse

        near = [table[(slice(2 * _SMALL_PIECE + 1),) * table.ndim] for table in self.tables]
        shares = reduce(np.multiply.outer, [_without_far(table) for table in near])
        values, sources = [], []
        for size in np.unique(sizes):
            pieces = np.flatnonzero(sizes == size).reshape(-1, size)
            places = np.unravel_index(cells[pieces], self.shape)
            ways = product(*map(_offsets, places, self.axes))
            entries = (np.ravel_multi_index(way, shares.shape, "clip") for way in ways)
            values.append(np.ravel(sum(shares.flat[entry] for entry in entries)))
            sources.append(np.repeat(pieces, size, axis=0).ravel())
        parts = np.concatenate(values), np.concatenate(sources), np.cumsum([0, *sizes])
        return sparse.csr_array(parts, shape=(len(cells), len(cells)))


@compiled
def _add_product(values: Array, factors: Array, result: Array) -> None:
    for replicate in range(len(values)):
        for cell in range(len(factors)):
            result[replicate, cell] += values[replicate, cell] * factors[cell]


def _offsets(places: Any, axis: Axis) -> list[Any]:
    """Between the cells of each piece: straight, and by way of a mirror that the piece touches."""
    first, second = places[:, :, None], places[:, None]
    offsets = [np.abs(first - second)]
    mirrors = (
        (axis.low, 0, first + second + 1),
        (axis.high, axis.cells - 1, 2 * axis.cells - 1 - first - second),
    )
    for kind, end, offset in mirrors:
        touches = (first == end).any(axis=1, keepdims=True)
        if kind == "reflecting" and touches.any():
            offsets.append(np.where(touches, offset, 2 * _SMALL_PIECE))
    return offsets


def _without_far(table: Array) -> Array:
    """With 0 as the last entry of each axis, for every offset past the kernel's reach."""
    return np.pad(table[(slice(-1),) * table.ndim], (0, 1))


def _balanced(table: Array, areas: Array) -> tuple[Array, Array]:
    """How strongly each row of the globe draws offspring, and the draw that each row reaches.

    Their product is the row's area. So nobody is lost, and an even density stays even.
    """
    northward = table if table.ndim == 1 else 2 * table.sum(axis=1) - table[:, 0]
    spread = Convolution([northward], [Axis(len(areas), "reflecting", "reflecting")])
    pull = np.sqrt(areas.T)
    for _ in range(_MOST_BALANCINGS):
        excess = pull * spread(pull) / areas.T
        if np.abs(excess - 1).max() < 1e-14:
            break
        pull = pull / np.sqrt(excess)
    return pull.T, spread(pull).T
