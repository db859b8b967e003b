"""A dispersal kernel as the share of offspring that lands in each cell."""

from __future__ import annotations

from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.model.numeric import Array
from spatialri.space.kernels import Kernel

_NEAR_CELLS = 4


class Profile(NamedTuple):
    """The unstretched kernel along one axis, at `distances` that are evenly spaced in their log."""

    distances: Array
    tail: Array
    """The share that lands farther than each distance, on either side."""
    tail_variance: Array
    """The integral of 2 x tail(x) beyond each distance; the first is the variance."""
    reach: float

    def beyond(self, distance: Array | float, table: Array | None = None) -> Array:
        logs = np.log(np.maximum(self.tail if table is None else table, 1e-300))
        return np.asarray(
            np.exp(np.interp(np.log(distance), np.log(self.distances), logs, right=-np.inf))
        )


@cache
def profile(kernel: Kernel, dimensions: int) -> Profile:
    step = 1e-3 if dimensions == 1 else 1e-2
    distances = np.exp(np.arange(-25, 50, step))
    heights = kernel.height(distances, dimensions)
    if not heights.any():
        raise InputError(f"The kernel {quote(kernel.table())} is zero at every distance.")
    reach = float(
        distances[
            min(len(distances) - 1, np.flatnonzero(heights >= kernel.cut * heights.max())[-1] + 1)
        ]
    )
    if dimensions == 2:
        # With y = x sinh(u), the marginal at x sums heights at distances x cosh(u).
        angles = np.arange(0.0, 50, 0.05) + 0.025
        stretch = np.cosh(angles)
        heights = distances * (kernel.height(np.outer(distances, stretch), 2) * stretch).sum(axis=1)

    def integral_beyond(values: Array) -> Array:
        parts = values * distances * step
        return np.asarray(np.cumsum(parts[::-1])[::-1] - parts / 2)

    tail = integral_beyond(heights)
    tail /= tail[0]
    tail_variance = integral_beyond(2 * distances * tail)
    if tail_variance[int(len(distances) * 0.9)] > 1e-3 * tail_variance[0]:
        raise InputError(
            f"The kernel {quote(kernel.table())} falls off too slowly to have a standard "
            "deviation, so sigma cannot scale it."
        )
    return Profile(distances, tail, tail_variance, reach)


def cell_width(shape: Profile, sigma: float) -> float:
    """A cell's width in the kernel's own units, such that the variance on the grid is sigma^2.

    `sigma` is in cells. Rounding to cells adds 1/12 to a wide kernel's variance, and removes
    nearly all of a narrow one's.
    """
    spread = float(np.sqrt(shape.tail_variance[0]))
    if sigma > 30:
        return float(spread / np.sqrt(sigma**2 - 1 / 12))
    edges = np.arange(4000) + 0.5
    low, high = np.log(spread / sigma) - 25, np.log(spread / sigma) + 25
    for _ in range(50):
        width = np.exp((low + high) / 2)
        far = shape.beyond(4000 * width, shape.tail_variance) / width**2
        variance = (2 * edges * shape.beyond(edges * width)).sum() + far
        low, high = ((low + high) / 2, high) if variance > sigma**2 else (low, (low + high) / 2)
    return float(width)


def weights(kernel: Kernel, sigmas: tuple[float, ...], most: tuple[int, ...]) -> Array:
    """Shares by offset in cells, with no offset in the middle, for `sigmas` in cells.

    An axis reaches at most `most` cells. The shares sum to 1, less whatever lands beyond that.
    """
    shape = profile(kernel, len(sigmas))
    widths = [cell_width(shape, sigma) for sigma in sigmas]
    reaches = [
        int(min(limit, shape.reach / w + 0.5)) for w, limit in zip(widths, most, strict=True)
    ]
    rules = [_quadrature(reach) for reach in reaches]
    offsets = np.ix_(*(nodes * width for (nodes, _, _), width in zip(rules, widths, strict=True)))
    distances = reduce(np.hypot, offsets)
    table = kernel.height(distances, len(sigmas)) * (distances <= max(shape.reach, distances.min()))
    for axis, (_, node_weights, firsts) in enumerate(rules):
        table = np.moveaxis(
            np.add.reduceat(np.moveaxis(table, axis, -1) * node_weights, firsts, -1), -1, axis
        )
    table = np.pad(table, [(reach, 0) for reach in reaches], mode="reflect")
    within = np.prod(
        [1 - shape.beyond((r + 0.5) * w) for r, w in zip(reaches, widths, strict=True)]
    )
    return np.asarray(table * (within / table.sum()))


def _quadrature(reach: int) -> tuple[Array, Array, Array]:
    """Gauss-Legendre nodes and weights over cells 0 to `reach`, and each cell's first node."""
    nodes, node_weights, counts = [], [], []

    def add(lefts: Array, width: float, order: int, factor: float = 1.0) -> None:
        points, shares = np.polynomial.legendre.leggauss(order)
        nodes.append((lefts[:, None] + width * (points + 1) / 2).ravel())
        node_weights.append(np.tile(shares * width * factor / 2, len(lefts)))

    # The own cell is split ever finer towards the parent, where a narrow kernel has its mass.
    for level in range(1, 21):
        add(np.array([0.5 ** (level + 1)]), 0.5 ** (level + 1), 6, factor=2.0)
    add(np.zeros(1), 0.5**21, 6, factor=2.0)
    counts.append(6 * 21)
    for first, last, order in ((1, _NEAR_CELLS, 24), (_NEAR_CELLS, 40, 4), (40, reach + 1, 2)):
        cells = np.arange(first, min(last, reach + 1))
        add(cells - 0.5, 1.0, order)
        counts += [order] * len(cells)
    return np.concatenate(nodes), np.concatenate(node_weights), np.cumsum([0, *counts[:-1]])
