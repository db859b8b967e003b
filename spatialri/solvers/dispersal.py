"""Move offspring by a kernel, on a landscape with edges and barriers.

A reflecting edge mirrors them back, a periodic one wraps them, and past an absorbing one they
are lost. Those that would land outside their own connected piece of habitat stay in the cell
where they were born, so barriers neither kill nor leak.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from spatialri.errors import warn
from spatialri.model.numeric import Array
from spatialri.solvers.convolution import Layered, direct
from spatialri.space.boundary import SIDES
from spatialri.space.kernel_weights import weights
from spatialri.space.kernels import Gaussian, Kernel
from spatialri.space.landscape import Landscape

RESOLVED_SIGMA = 0.7
"""In cells. A narrower kernel keeps its variance on the grid, but not its shape."""
_WIDEST_DIRECT = 4001
_FEW_WIDTHS = 8

Sides = tuple[str, str]


class Dispersal:
    def __init__(self, landscape: Landscape, kernel: Kernel) -> None:
        self.landscape, self.kernel = landscape, kernel
        self._spread = lru_cache(maxsize=64)(lambda sigma: _Spread(landscape, kernel, sigma))

    def prepare(self, sigma: Array) -> None:
        """Do the set-up now, and say if the grid is too coarse."""
        cell = max(self.landscape.spacing)
        positive = sigma[sigma > 0]
        if positive.size and positive.min() < RESOLVED_SIGMA * cell:
            warn(
                f"The grid is too coarse for sigma = {positive.min():.3g}: cells are {cell:.3g} wide. "
                "Dispersal keeps its variance but not its shape, so fronts move at the wrong "
                f"speed or stick. Use cells no wider than {positive.min():.3g}."
            )
        if positive.size and np.isfinite(positive[0]):
            self._spread(float(positive[0]))(np.zeros((1, *self.landscape.plane)))

    def __call__(self, offspring: Array, sigma: Array) -> Array:
        """`offspring` is (replicate, row, column), and `sigma` that of the cell of birth."""
        parts = [
            self._spread(width)(offspring * share if share is not None else offspring)
            if width
            else offspring * (1 if share is None else share)
            for width, share in self._mixture(sigma)
        ]
        return np.asarray(sum(parts[1:], parts[0]))

    def _mixture(self, sigma: Array) -> list[tuple[float, Any]]:
        """A few widths and the share of each cell's offspring that takes each.

        A smoothly varying sigma mixes its two neighbours on a fixed ladder, with the right variance.
        """
        widths = np.unique(sigma)
        if len(widths) == 1:
            return [(float(widths[0]), None)]
        if len(widths) <= _FEW_WIDTHS:
            return [(float(width), sigma == width) for width in widths]
        cell = min(self.landscape.spacing)
        rungs = np.arange(-12, max(-11, 4 * np.log2(widths[-1] / cell) + 1))
        ladder = np.array([0.0, *(cell * 2 ** (rungs / 4))])
        shares = (np.interp(sigma**2, ladder**2, hat) for hat in np.eye(len(ladder)))
        return [(float(w), share) for w, share in zip(ladder, shares, strict=True) if share.any()]


class _Spread:
    """Dispersal with one width."""

    def __init__(self, landscape: Landscape, kernel: Kernel, sigma: float) -> None:
        shape, sigmas = (
            landscape.shape,
            tuple(sigma / spacing for spacing in landscape.spacing[::-1]),
        )
        pairs = list(SIDES.values())[: landscape.dimensions][::-1]
        sides = [(landscape.boundary[low], landscape.boundary[high]) for low, high in pairs]
        if isinstance(kernel, Gaussian) or len(shape) == 1:
            tables = [
                weights(kernel, (s,), (max(4 * n, 200_000),))
                for s, n in zip(sigmas, shape, strict=True)
            ]
        else:
            tables = [weights(kernel, sigmas, tuple(max(2 * n, 600) for n in shape))]
        self.shape, self.whole = shape, _Window(tables, shape, sides)
        self.pieces: list[tuple[Any, Any, _Window]] = []
        self.staying: Array | None = None
        if landscape.has_barriers:
            self._split(landscape.regions.reshape(shape), tables, sides)

    def _split(self, regions: Any, tables: list[Array], sides: list[Sides]) -> None:
        from scipy.ndimage import find_objects

        staying = self.whole(np.ones((1, *self.shape)))[0]
        for number, box in enumerate(find_objects(regions), 1):
            inside = regions[box] == number
            if inside.size == 1:
                continue
            own_sides = [_sides_of_part(*axis) for axis in zip(box, self.shape, sides, strict=True)]
            window = _Window(tables, inside.shape, own_sides)
            # The kernel is symmetric, so what a cell receives from its piece is what it sends there.
            staying[box] -= inside * window(inside[None].astype(float))[0]
            self.pieces.append(((slice(None), *box), inside, window))
        self.staying = np.maximum(staying, 0.0)

    def __call__(self, offspring: Array) -> Array:
        source = offspring.reshape(-1, *self.shape)
        if self.staying is None:
            return self.whole(source).reshape(offspring.shape)
        result = source * self.staying
        for box, inside, window in self.pieces:
            result[box] += inside * window(inside * source[box])
        return result.reshape(offspring.shape)


def _sides_of_part(part: slice, length: int, sides: Sides) -> Sides:
    touches = (part.start == 0, part.stop == length)
    low, high = (
        side if touch and (side != "periodic" or all(touches)) else "absorbing"
        for side, touch in zip(sides, touches, strict=True)
    )
    return low, high


class _Window:
    """Convolution on a box of cells, by one table per axis or by one table over both."""

    def __init__(self, tables: list[Array], shape: tuple[int, ...], sides: Sequence[Sides]) -> None:
        self.passes = []
        for number, table in enumerate(tables):
            axes = range(number, number + table.ndim)
            # What lands beyond the table is a sliver, or comes from a kernel wider than the box.
            closed = all("absorbing" not in sides[axis] for axis in axes)
            beyond = max(0.0, 1 - table.sum()) * closed
            for own, axis in enumerate(axes):
                table = _folded(table, own, shape[axis], sides[axis])
            sources = [
                _sources(shape[a], sides[a], k // 2) for a, k in zip(axes, table.shape, strict=True)
            ]
            layered = table.ndim > 1 or len(table) > _WIDEST_DIRECT
            method = Layered(table, tuple(map(len, sources))) if layered else None
            self.passes.append((axes, table, sources, method, beyond if beyond > 1e-14 else 0.0))

    def __call__(self, values: Array) -> Array:
        """`values` has the replicates first."""
        for axes, table, sources, method, beyond in self.passes:
            padded, own = values, tuple(axis + 1 for axis in axes)
            for axis, source in zip(own, sources, strict=True):
                padded = padded.take(source, axis)
                padded[(slice(None),) * axis + (source < 0,)] = 0.0
            if method is None:
                moved = direct(padded, table, own[0])
            elif table.ndim == 1:
                moved = np.apply_along_axis(method, own[0], padded)
            else:
                moved = np.array([method(replicate) for replicate in padded])
            values = moved + beyond * values.mean(axis=own, keepdims=True) if beyond else moved
        return values


def _period(length: int, sides: Sides) -> int | None:
    return None if "absorbing" in sides else length if "periodic" in sides else 2 * length


def _folded(table: Array, axis: int, length: int, sides: Sides) -> Array:
    """The table with offsets that the boundary makes alike added up, and useless ones dropped."""
    table, period = np.moveaxis(table, axis, 0), _period(length, sides)
    reach = len(table) // 2
    if period is None:
        kept = min(reach, length * (1 + sides.count("reflecting")) - 1)
        table = table[reach - kept : reach + kept + 1]
    elif reach > period // 2:
        ring = np.zeros((period, *table.shape[1:]))
        np.add.at(ring, np.arange(-reach, reach + 1) % period, table)
        table = ring[np.abs(np.arange(-(period // 2), period // 2 + 1))]
        if period % 2 == 0:
            table[[0, -1]] /= 2
    return np.moveaxis(table, 0, axis)


def _sources(length: int, sides: Sides, reach: int) -> Any:
    """For each place of the padded axis, the cell that it copies, or -1 for none."""
    places, period = np.arange(-reach, length + reach), _period(length, sides)
    if period is not None:
        places %= period
    elif sides[0] == "reflecting":
        places = np.where(places < 0, -1 - places, places)
    if sides[1] == "reflecting":
        places = np.where(places >= length, 2 * length - 1 - places, places)
    return np.where((places >= 0) & (places < length), places, -1)
