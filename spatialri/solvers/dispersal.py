"""Move offspring by a kernel, on a landscape with edges and barriers.

A reflecting edge mirrors them back, a periodic one wraps them, and past any other they are lost.
Those that would land outside their own connected piece of habitat stay in the cell where they
were born, so barriers neither kill nor leak. Over lethal ground they fly, and die if they land.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from spatialri.errors import warn
from spatialri.model.numeric import Array
from spatialri.solvers.edges import axes_of, ends_of
from spatialri.solvers.spread import Spread
from spatialri.space.kernels import Kernel
from spatialri.space.landscape import Landscape

RESOLVED_SIGMA = 0.99
"""In cells. A narrower kernel keeps its variance on the grid, but not its shape."""
_WIDEST_SIGMA = 1e12
"""In cells. Far sooner than this, a kernel is flat over any landscape."""
FEW_WIDTHS = 8
_RUNGS_PER_DOUBLING = 8
_MOST_STAYING = 0.75
_MOST_NARROWING = 0.2
"""Of the globe's cells over one sigma, for a kernel to stay round."""


class Dispersal:
    """One shape of kernel, at any width. `ends` are a species' own kinds of edge, by side."""

    def __init__(
        self, landscape: Landscape, kernel: Kernel, ends: Mapping[str, str] | None = None
    ) -> None:
        self.landscape, self.kernel, self.warned = landscape, kernel, False
        self.ends = ends_of(landscape, ends)
        self.spreads = lru_cache(maxsize=128)(self._spreads)
        self._cell = [size / n for size, n in zip(landscape.extent, landscape.cells, strict=True)]
        self._narrowing = 0.0
        if landscape.geographic and landscape.plane[0] > 1:
            widths, height = landscape.geometry[:2]
            slopes = np.abs(np.gradient(np.log(widths[:, 0]), height))
            self._narrowing = slopes[landscape.mask.any(axis=1)].max()

    def prepare(self, sigma: Array) -> None:
        """Do the set-up for these widths now, so that a bad kernel is refused before the run."""
        self(np.zeros((1, *self.landscape.plane)), sigma)
        self._check_staying(sigma)

    def _check_staying(self, sigma: Array) -> None:
        landscape = self.landscape
        if landscape.is_lethal or not landscape.has_barriers:
            return
        staying = np.zeros((1, *landscape.plane))
        for width, share in self.by_width(sigma):
            for rows, spread in self.spreads(width) if width else ():
                staying += share * rows * np.reshape(spread.staying, landscape.plane)  # type: ignore[arg-type]
        if (most := float(landscape.mean(staying[0]))) > _MOST_STAYING:
            unit = " km" * landscape.geographic
            warn(
                f"With sigma = {sigma.max():.3g}{unit}, on a landscape {max(landscape.extent):.3g}"
                f"{unit} across, {most:.0%} of offspring would land outside their own habitat, "
                "and so stay where they were born. A larger sigma then means less movement, and "
                'can freeze a boundary. Check its unit, or set space.outside = "lethal".'
            )

    def __call__(self, offspring: Array, sigma: Array, *, laddered: bool = False) -> Array:
        """`offspring` is (replicate, row, column), and `sigma` that of the cell of birth."""
        self._check_resolution(sigma)
        arrivals = np.zeros(offspring.shape)
        for width, share in self.by_width(sigma, laddered):
            if not width:
                arrivals += offspring * share
            for rows, spread in self.spreads(width) if width else ():
                part = share * rows
                spread.add(offspring if np.all(part == 1) else offspring * part, arrivals)
        return arrivals

    def by_width(self, sigma: Array, laddered: bool = False) -> Iterable[tuple[float, Any]]:
        """Widths, and the share of each cell's offspring that takes each.

        Up to a few values of sigma are taken exactly, unless `laddered`. That is for a sigma that
        differs between replicates, where one must have no say in how another is treated.
        """
        widths = np.unique(sigma)
        if laddered or np.count_nonzero(widths) > FEW_WIDTHS:
            return on_ladder(sigma, min(self._cell))
        return ((float(width), sigma == width) for width in widths)

    def _spreads(self, sigma: float) -> list[tuple[Any, Spread]]:
        """Each with the share of a row's offspring that it moves."""
        landscape, spreads = self.landscape, []
        for cell, rows in _shapes_of_cell(landscape):
            sigmas = tuple(min(sigma / side, _WIDEST_SIGMA) for side in cell[::-1])
            spread = Spread(landscape, self.kernel, sigmas, axes_of(landscape, self.ends))
            spreads.append((rows, spread))
        return spreads

    def _check_resolution(self, sigma: Array) -> None:
        if self.warned:
            return
        sides = zip(self._cell, self.landscape.cells, strict=True)
        cell = max((side for side, cells in sides if cells > 1), default=0.0)
        narrowest = sigma.min(where=sigma > 0, initial=math.inf)
        if narrowest < RESOLVED_SIGMA * cell:
            self.warned = True
            warn(
                f"The grid is too coarse for sigma = {narrowest:.3g}: cells are {cell:.3g} wide. "
                "Dispersal keeps its variance but not its shape, so fronts move at the wrong "
                f"speed or stick. Use cells no wider than {narrowest:.3g}, or check that sigma is "
                "in the landscape's units."
            )
        elif self._narrowing and sigma.max() * self._narrowing > _MOST_NARROWING:
            self.warned = True
            warn(
                f"With sigma = {sigma.max():.3g} km, the habitat nearest the pole is too near it "
                "for a kernel to stay round on a longitude-latitude grid. Project the map, or "
                "crop it."
            )


def _shapes_of_cell(landscape: Landscape) -> Iterator[tuple[tuple[float, ...], Any]]:
    """Widths and heights, and the share of each row's offspring that moves as if on such cells.

    On the globe a row mixes the two widths next to its own, so as to have the right variance.
    """
    if not landscape.geographic:
        yield landscape.spacing, True
        return
    widths, height = landscape.geometry[:2]
    lived_in = widths[landscape.mask.any(axis=1)]
    count = math.ceil(_RUNGS_PER_DOUBLING * math.log2(lived_in.max() / lived_in.min()))
    ladder = np.geomspace(lived_in.max(), lived_in.min(), count + 1)
    for rung, share in _between_rungs(1 / widths, 1 / ladder):
        yield (float(ladder[rung]), height), share


def on_ladder(sigma: Array, cell: float) -> Iterator[tuple[float, Any]]:
    """Fixed widths, and the share of each cell's offspring that takes each.

    A cell mixes the two widths next to its sigma, so as to have the right variance.
    """
    doublings = math.log2(min(max(sigma.max() / cell, 1.0), _WIDEST_SIGMA))
    rungs = np.arange(-_RUNGS_PER_DOUBLING, _RUNGS_PER_DOUBLING * doublings + 1)
    ladder = cell * np.array([0.0, 0.25, *2 ** (rungs / _RUNGS_PER_DOUBLING)])
    for rung, share in _between_rungs(sigma, ladder):
        yield float(ladder[rung]), share


def _between_rungs(sigma: Array, ladder: Array) -> Iterator[tuple[int, Array]]:
    place = np.interp(np.minimum(sigma, ladder[-1]) ** 2, ladder**2, np.arange(len(ladder)))
    for rung in np.union1d(np.floor(place), np.ceil(place)):
        yield int(rung), np.maximum(1 - np.abs(place - rung), 0.0)
