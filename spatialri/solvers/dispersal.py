"""Move offspring by a kernel, on a landscape with edges and barriers.

A reflecting edge mirrors them back, a periodic one wraps them, and past an absorbing one they
are lost. Those that would land outside their own connected piece of habitat stay in the cell
where they were born, so barriers neither kill nor leak.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np

from spatialri.errors import InputError, warn
from spatialri.model.numeric import Array
from spatialri.solvers.convolution import Convolution
from spatialri.solvers.edges import axes_of
from spatialri.space.kernel_weights import weights
from spatialri.space.kernels import Gaussian, Kernel
from spatialri.space.landscape import Landscape

RESOLVED_SIGMA = 0.99
"""In cells. A narrower kernel keeps its variance on the grid, but not its shape."""
_WIDEST_SIGMA = 1e12
"""In cells. Far sooner than this, a kernel is flat over any landscape."""
_FEW_WIDTHS = 8
_RUNGS_PER_DOUBLING = 8


class Dispersal:
    """One shape of kernel, at any width."""

    def __init__(self, landscape: Landscape, kernel: Kernel, ends: Any = None) -> None:
        if landscape.is_lethal or not all(isinstance(r, str) for r in landscape.boundary.values()):
            raise InputError("Generations have no lethal ground, fixed density or edge by species.")
        self.landscape, self.warned = landscape, False
        self._spread = lru_cache(maxsize=128)(partial(_Spread, landscape, kernel))

    def prepare(self, sigma: Array) -> None:
        """Do the set-up for these widths now, so that a bad kernel is refused before the run."""
        self(np.zeros((1, *self.landscape.plane)), sigma)

    def __call__(self, offspring: Array, sigma: Array, *, laddered: bool = False) -> Array:
        """`offspring` is (replicate, row, column), and `sigma` that of the cell of birth.

        Up to a few values of sigma are taken exactly, unless `laddered`. That is for a sigma that
        differs between replicates, where one must have no say in how another is treated.
        """
        self._check_resolution(sigma)
        arrivals = np.zeros(offspring.shape)
        widths = np.unique(sigma)
        parts: Iterable[tuple[float, Any]] = ((float(width), sigma == width) for width in widths)
        if laddered or np.count_nonzero(widths) > _FEW_WIDTHS:
            parts = _on_ladder(sigma, min(self.landscape.spacing))
        for width, share in parts:
            arrivals += self._spread(width)(offspring * share) if width else offspring * share
        return arrivals

    def _check_resolution(self, sigma: Array) -> None:
        landscape = self.landscape
        spacings = zip(landscape.spacing, landscape.cells, strict=True)
        cell = max((spacing for spacing, cells in spacings if cells > 1), default=0.0)
        narrowest = sigma.min(where=sigma > 0, initial=math.inf)
        if narrowest < RESOLVED_SIGMA * cell and not self.warned:
            self.warned = True
            warn(
                f"The grid is too coarse for sigma = {narrowest:.3g}: cells are {cell:.3g} wide. "
                "Dispersal keeps its variance but not its shape, so fronts move at the wrong "
                f"speed or stick. Use cells no wider than {narrowest:.3g}."
            )


def _on_ladder(sigma: Array, cell: float) -> Iterator[tuple[float, Any]]:
    """Fixed widths, and the share of each cell's offspring that takes each.

    A cell mixes the two widths next to its sigma, so as to have the right variance.
    """
    doublings = math.log2(min(max(sigma.max() / cell, 1.0), _WIDEST_SIGMA))
    rungs = np.arange(-_RUNGS_PER_DOUBLING, _RUNGS_PER_DOUBLING * doublings + 1)
    ladder = cell * np.array([0.0, 0.25, *2 ** (rungs / _RUNGS_PER_DOUBLING)])
    place = np.interp(np.minimum(sigma, ladder[-1]) ** 2, ladder**2, np.arange(len(ladder)))
    for rung in np.union1d(np.floor(place), np.ceil(place)):
        yield float(ladder[int(rung)]), np.maximum(1 - np.abs(place - rung), 0.0)


class _Spread:
    """Dispersal with one width."""

    def __init__(self, landscape: Landscape, kernel: Kernel, sigma: float) -> None:
        self.shape, self.axes = landscape.shape, axes_of(landscape)
        sigmas = tuple(min(sigma / cell, _WIDEST_SIGMA) for cell in landscape.spacing[::-1])
        if isinstance(kernel, Gaussian) or len(sigmas) == 1:
            pairs = zip(sigmas, self.shape, strict=True)
            tables = [weights(kernel, (s,), (max(4 * cells, 20_000),)) for s, cells in pairs]
        else:
            tables = [weights(kernel, sigmas, tuple(max(2 * cells, 400) for cells in self.shape))]
        self.whole = Convolution(tables, self.axes)
        self.pieces: list[tuple[Any, Any, Convolution]] = []
        self.staying: Array | None = None
        if landscape.has_barriers:
            self._split(landscape.regions.reshape(self.shape), tables)

    def _split(self, regions: Any, tables: list[Array]) -> None:
        from scipy.ndimage import find_objects

        staying = self.whole(np.ones((1, *self.shape)))[0]
        for number, box in enumerate(find_objects(regions), 1):
            inside = regions[box] == number
            if inside.size == 1:
                continue
            axes = [axis.part(cells) for axis, cells in zip(self.axes, box, strict=True)]
            within = Convolution(tables, axes)
            # The kernel is symmetric, so a cell sends to its piece what it would receive from it.
            staying[box] -= inside * within(inside[None].astype(float))[0]
            self.pieces.append(((slice(None), *box), inside, within))
        self.staying = np.maximum(staying, 0.0)

    def __call__(self, offspring: Array) -> Array:
        source = offspring.reshape(-1, *self.shape)
        if self.staying is None:
            return self.whole(source).reshape(offspring.shape)
        result = source * self.staying
        for box, inside, within in self.pieces:
            result[box] += inside * within(inside * source[box])
        return result.reshape(offspring.shape)
