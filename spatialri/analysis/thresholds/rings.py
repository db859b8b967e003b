"""A strip or a disc, reduced to the distance from its middle."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from spatialri.model.numeric import Array
from spatialri.space.kernels import Kernel, profile

_NEGLIGIBLE = 1e-12
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_PAIRS_AT_ONCE = 1 << 15


@dataclass(frozen=True, eq=False)
class Rings:
    """Cells between `edges`, which start at 0. Beyond the last, ground is lethal or alike."""

    edges: Array
    disc: bool
    lethal: bool
    on_plane: bool = False
    """Whether a strip lies in a plane rather than on a line, which changes a kernel's shape."""

    @cached_property
    def centres(self) -> Array:
        return np.asarray((self.edges[1:] + self.edges[:-1]) / 2)

    def within(self, distance: Any) -> Array:
        """The length or the area within a distance of the middle."""
        return np.asarray(np.pi * distance**2 if self.disc else 2 * distance)

    @cached_property
    def areas(self) -> Array:
        return np.diff(self.within(self.edges))

    @cached_property
    def conductances(self) -> Array:
        """Of each cell's outer face: its length over the distance that it bridges."""
        faces = 2 * np.pi * self.edges[1:] if self.disc else np.full(len(self.centres), 2.0)
        faces[-1] *= self.lethal
        return np.asarray(faces / np.diff(self.centres, append=self.edges[-1]))

    def cover(self, distance: float) -> Array:
        """The share of each cell within a distance of the middle."""
        return np.asarray(np.diff(self.within(np.minimum(self.edges, distance))) / self.areas)

    def dispersal(self, kernel: Kernel, sigma: float) -> Any:
        """The sparse matrix that turns offspring born into offspring settled."""
        if not sigma:
            return sparse.eye_array(len(self.centres), format="csr")
        centres, edges = self.centres / sigma, self.edges[1:] / sigma
        dimensions = 2 if self.disc or self.on_plane else 1
        distances, beyond = _flights(kernel, dimensions, self.disc)
        reach = distances[np.argmax(beyond < _NEGLIGIBLE) or -1]

        def farther(distance: Array) -> Array:
            return np.asarray(np.interp(distance, distances, beyond))

        # A kernel is symmetric, so a place receives from a ring what it would send to it.
        firsts = np.searchsorted(edges, centres - reach)
        counts = np.minimum(np.searchsorted(edges, centres + reach) + 1, len(edges)) - firsts
        starts = np.concatenate([[0], np.cumsum(counts)])
        rows = np.repeat(np.arange(len(centres)), counts)
        columns = np.arange(starts[-1]) - starts[rows] + firsts[rows]
        inside = np.empty(len(rows))
        for first in range(0, len(rows), _PAIRS_AT_ONCE):
            part = slice(first, first + _PAIRS_AT_ONCE)
            source, edge = centres[rows[part]], edges[columns[part]]
            if self.disc:
                crossing = _across_circle(source, edge, farther, reach)
            else:
                near = np.sign(edge - source) * farther(np.abs(edge - source))
                crossing = (near + farther(edge + source)) / 2
            inside[part] = (source < edge) - crossing
        if not self.lethal:
            inside[starts[1:] - 1] = 1.0
        shares = np.diff(inside, prepend=0.0)
        shares[starts[:-1]] = inside[starts[:-1]]
        return sparse.csr_array((np.maximum(shares, 0.0), columns, starts), (len(centres),) * 2)


@lru_cache(maxsize=8)
def _flights(kernel: Kernel, dimensions: int, radial: bool) -> tuple[Array, Array]:
    """Distances in units of sigma, and the share that flies farther, in all or along one axis."""
    shape = profile(kernel, dimensions)
    step = 5e-4
    distances = shape.sd * np.exp(np.arange(-25, 20, step))
    if radial:
        parts = kernel.height(distances, 2) * distances**2
        beyond = np.cumsum(parts[::-1])[::-1] - parts / 2
    else:
        beyond = shape.tail(distances)
    return distances / shape.sd, beyond / beyond[0]


def _across_circle(source: Array, edge: Array, farther: Any, reach: float) -> Array:
    """The net share of offspring from `source` that fly outwards over the circle `edge`.

    It is an integral round the circle, with nodes crowded where that is nearest to the source.
    """
    source, edge = source[:, None], edge[:, None]
    gap, mean = edge - source, np.sqrt(source * edge)
    nearest = np.abs(gap) / mean
    span = np.arcsinh(2 * np.arcsin(np.minimum(reach / (2 * mean), 1.0)) / nearest)
    stretched = span * (_NODES + 1) / 2
    bend = 2 * np.sin(nearest * np.sinh(stretched) / 2) ** 2
    squared = gap**2 + 2 * mean**2 * bend
    turning = edge * (gap + source * bend) / squared * nearest * np.cosh(stretched) * span
    return np.asarray((farther(np.sqrt(squared)) * turning) @ _WEIGHTS / (2 * np.pi))
