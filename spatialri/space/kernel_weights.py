"""A dispersal kernel as the share of offspring that lands in each cell."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.model.numeric import Array
from spatialri.space.kernels import Kernel

_SUMMED_CELLS = 4000
_NODES_AT_ONCE = 1 << 18


class Profile(NamedTuple):
    """The unstretched kernel along one axis."""

    sd: float
    reach: float
    tail: Callable[[Any], Any]
    """The share that lands farther than a distance, on either side."""
    tail_variance: Callable[[Any], Any]
    """The integral of 2 x tail(x) beyond a distance."""


@lru_cache(maxsize=8)
def profile(kernel: Kernel, dimensions: int) -> Profile:
    step = 2e-4 if dimensions == 1 else 4e-3
    distances = np.exp(np.arange(-25, 50, step))
    heights = kernel.height(distances, dimensions)
    if not heights.any():
        raise InputError(f"The kernel {quote(kernel.table())} is zero at every distance.")
    last = np.flatnonzero(heights >= kernel.cut * heights.max())[-1]
    reach = float(distances[last] * math.exp(step))

    def integral_beyond(values: Array) -> Array:
        parts = values * distances * step
        return np.asarray(np.cumsum(parts[::-1])[::-1] - parts / 2)

    tail = integral_beyond(heights if dimensions == 1 else _marginal(distances, heights, step))
    tail /= tail[0]
    if tail[int(len(distances) * 0.05)] < 0.99:
        raise InputError(
            f"The kernel {quote(kernel.table())} rises too steeply towards r = 0 to be normalised."
        )
    tail_variance = integral_beyond(2 * distances * tail)
    if not tail_variance[int(len(distances) * 0.9)] <= 1e-3 * tail_variance[0]:
        raise InputError(
            f"The kernel {quote(kernel.table())} falls off too slowly to have a standard "
            "deviation, so sigma cannot scale it."
        )
    curves = (_curve(distances, table) for table in (tail, tail_variance))
    return Profile(math.sqrt(tail_variance[0]), reach, *curves)


def _curve(distances: Array, table: Array) -> Callable[[Any], Any]:
    places, logs = np.log(distances), np.log(np.maximum(table, 1e-300))
    return lambda distance: np.exp(np.interp(np.log(distance), places, logs, right=-np.inf))


def _marginal(distances: Array, heights: Array, step: float) -> Array:
    """A round kernel summed over y, as a weighted sum of its heights at the farther distances."""
    count, angle = int(25 / step), step / 8
    # With y = x sinh(u) the distance is x cosh(u), which lies between two of the table's.
    stretch = np.cosh(np.arange(angle / 2, 25, angle))
    parts, places = np.modf(np.log(stretch) / step)
    widths = np.bincount(places.astype(int), angle * stretch * (1 - parts), count)
    widths += np.bincount(places.astype(int) + 1, angle * stretch * parts, count)
    return np.asarray(distances * np.correlate(np.pad(heights, (0, len(widths) - 1)), widths))


def cell_width(shape: Profile, sigma: float) -> float:
    """A cell's width in the kernel's own units, such that the variance on the grid is sigma^2.

    `sigma` is in cells. Rounding to cells adds 1/12 to a wide kernel's variance, and removes
    nearly all of a narrow one's.
    """
    if sigma > 30:
        return shape.sd / math.sqrt(sigma**2 - 1 / 12)
    edges = np.arange(_SUMMED_CELLS) + 0.5
    low, high = math.log(shape.sd / 31), math.log(shape.sd) + 25
    for _ in range(36):
        middle = (low + high) / 2
        width = math.exp(middle)
        far = shape.tail_variance(_SUMMED_CELLS * width) / width**2
        variance = (2 * edges * shape.tail(edges * width)).sum() + far
        low, high = (middle, high) if variance > sigma**2 else (low, middle)
    return width


def weights(kernel: Kernel, sigmas: tuple[float, ...], most: tuple[int, ...]) -> Array:
    """Shares by offset in cells along each axis, from 0 up, for `sigmas` in cells.

    A negative offset has the share of the positive one. An axis lists offsets up to `most`, and
    then one more entry for all that lands farther out on that side.
    """
    shape = profile(kernel, len(sigmas))
    rules = []
    for sigma, limit in zip(sigmas, most, strict=True):
        width = cell_width(shape, sigma)
        rule = _Rule.up_to(shape.reach / width, limit, fineness=1000 if len(sigmas) == 1 else 48)
        rules.append(rule._replace(nodes=rule.nodes * width))

    def heights(distances: Array) -> Array:
        return np.where(distances <= shape.reach, kernel.height(distances, len(sigmas)), 0.0)

    if len(rules) == 1:
        table = rules[0].by_cell(heights(rules[0].nodes))
    else:
        down, across = rules
        blocks = np.array_split(
            down.nodes, 1 + down.nodes.size * across.nodes.size // _NODES_AT_ONCE
        )
        rows = [across.by_cell(heights(np.hypot(y[:, None], across.nodes))) for y in blocks]
        table = down.by_cell(np.vstack(rows).T).T
    if not table.any():  # Too narrow for any node to meet it.
        table.flat[0] = 1.0
    # Each entry holds one side of each axis, so an offset of 0 has only half of its cell.
    table /= table.sum() * 2**table.ndim
    for axis in range(table.ndim):
        np.moveaxis(table, axis, 0)[0] *= 2
    return table


class _Rule(NamedTuple):
    """Two-point Gauss quadrature along half an axis, on panels that never straddle two cells."""

    nodes: Array
    lengths: Array
    firsts: Any
    """The first node of each cell, and of what lies beyond them."""

    @classmethod
    def up_to(cls, reach: float, most: int, fineness: int) -> _Rule:
        """A panel is at most 1 / `fineness` of its distance, which catches a kernel's sharp rim."""
        cell_edges = np.arange(int(min(most, reach + 0.5)) + 1) + 0.5
        last = cell_edges[-1]
        graded = (
            _geometric(1e-7, 0.1, 1.12),
            _geometric(0.1, min(last, fineness), 1 + 1 / fineness),
            _geometric(last, max(reach, 1.1 * last), 1.12),
        )
        edges = np.unique(np.concatenate([[0.0], cell_edges, *graded]))
        halves = np.diff(edges)[:, None] / 2
        nodes = edges[:-1, None] + halves * (1 + np.array([-1, 1]) / math.sqrt(3))
        firsts = 2 * np.searchsorted(edges, [0.0, *cell_edges])
        return cls(nodes.ravel(), np.repeat(halves, 2), firsts)

    def by_cell(self, heights: Array) -> Array:
        return np.asarray(np.add.reduceat(heights * self.lengths, self.firsts, axis=-1))


def _geometric(first: float, last: float, ratio: float) -> Array:
    return np.geomspace(first, last, math.ceil(math.log(last / first, ratio)) + 1)
