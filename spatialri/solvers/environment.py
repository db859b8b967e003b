"""Draw environmental noise, tick by tick."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from spatialri.errors import InputError, warn
from spatialri.model.numeric import Array
from spatialri.solvers import streams
from spatialri.solvers.noise import Noise
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

_NODES_PER_LENGTH = 2
_NODE_REACH = 9


class Environment:
    """Each species' factor on births, as (replicate, species, rows or 1, columns or 1).

    Noise with a correlation length is white noise on a lattice of its own, smoothed onto the
    cells. One seed thus gives the same weather on every grid and at every tolerance. Replicates
    come first in each draw, so a replicate does not depend on how many follow it.
    """

    def __init__(self, noise: Noise, system: System, seed: int, replicates: int) -> None:
        self.interval, self._memory = noise.clock(system.model.time)
        self._mixing, self._seed = noise.mixing(len(system.species)), seed
        landscape = system.landscape
        self._smoothers = []
        if noise.length is not None:
            _check_resolution(noise.length, landscape)
            axes = range(landscape.dimensions)
            self._smoothers = [_smoother(landscape, axis, noise.length) for axis in axes]
        columns, rows = (*(smoother.shape[1] for smoother in self._smoothers), 1, 1)[:2]
        self._normals = np.zeros((replicates, len(self._mixing), rows, columns))
        self._tick, self._factors = -1, self._normals

    def factors(self, tick: int) -> Array:
        """The factors from `tick * interval` to the next tick. Ticks are asked for in order."""
        if tick == self._tick:
            return self._factors
        while self._tick < tick:
            self._tick += 1
            generator = streams.stream(self._seed, streams.ENVIRONMENT, self._tick)
            fresh = np.asarray(generator.standard_normal(self._normals.shape))
            if self._tick and self._memory:
                fresh = self._memory * self._normals + math.sqrt(1 - self._memory**2) * fresh
            self._normals = fresh
        # Not a matrix product, whose rounding would depend on the number of replicates.
        logs = np.zeros_like(self._normals)
        for species, source in zip(*np.nonzero(self._mixing), strict=True):
            logs[:, species] += self._mixing[species, source] * self._normals[:, source]
        for axis, smoother in zip((3, 2), self._smoothers, strict=False):
            first = np.moveaxis(logs, axis, 0)
            smooth = smoother @ first.reshape(len(first), -1)
            logs = np.moveaxis(smooth.reshape(-1, *first.shape[1:]), 0, axis)
        self._factors = np.ascontiguousarray(np.exp(logs))
        return self._factors


def _check_resolution(length: float, landscape: Landscape) -> None:
    spacing = max(landscape.spacing, default=0.0)
    advice = f"Use cells no wider than {length:g}, or a longer length."
    if length < spacing / 4:
        raise InputError(
            f"The noise's length = {length:g} is far below a cell ({spacing:g}). {advice}"
        )
    if length < spacing:
        warn(
            f"The noise's length = {length:g} is below a cell ({spacing:g}), so the grid is too "
            f"coarse for it. {advice}"
        )


def _smoother(landscape: Landscape, axis: int, length: float) -> Any:
    """The sparse matrix from lattice nodes to cells along one axis, which keeps a variance of 1."""
    from scipy import sparse

    size, periodic = landscape.size[axis], landscape.periodic[axis]
    count = math.ceil(_NODES_PER_LENGTH * size / length)
    gap = size / count if periodic else length / _NODES_PER_LENGTH
    reach = min(math.ceil(_NODE_REACH * length / _NODES_PER_LENGTH / gap), 1000)
    places = (landscape.centres(axis) - landscape.origin[axis])[:, None]
    nodes = np.round(places / gap).astype(int) + np.arange(-reach, reach + 1)
    weights = np.exp(-(((places - nodes * gap) / length) ** 2))
    columns, total = (nodes % count, count) if periodic else (nodes + reach, count + 2 * reach + 1)
    cells = np.broadcast_to(np.arange(len(places))[:, None], nodes.shape)
    matrix = sparse.csr_array(
        (weights.ravel(), (cells.ravel(), columns.ravel())), (len(places), total)
    )
    return sparse.diags_array(1 / np.sqrt(matrix.power(2).sum(axis=1))) @ matrix
