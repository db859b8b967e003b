"""Draw environmental noise, tick by tick."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from spatialri.errors import InputError, warn
from spatialri.model.numeric import Array
from spatialri.solvers import streams
from spatialri.solvers.cache import compiled
from spatialri.solvers.noise import Noise
from spatialri.space.geometry import KILOMETRES_PER_DEGREE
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
        self._smoothers: list[Any] = []
        self._node_rows = 0
        """On the globe the lattice's rows differ in length, so they are kept end to end."""
        if noise.length is not None:
            _check_resolution(noise.length, landscape)
            axes = zip(landscape.extent, landscape.cells, landscape.periodic, strict=False)
            self._smoothers = [_smoother(*axis, noise.length) for axis in axes]
        columns, rows = (*(smoother.shape[1] for smoother in self._smoothers), 1, 1)[:2]
        if noise.length is not None and landscape.geographic:
            self._smoothers[0] = _along_parallels(landscape, rows, noise.length)
            self._node_rows, rows, columns = rows, 1, self._smoothers[0].shape[1]
        self._normals = np.zeros((replicates, len(self._mixing), rows, columns))
        self._tick, self._factors = -1, self._normals
        _renew(streams.stream(seed, streams.ENVIRONMENT), 0.0, np.zeros(0))  # Compile now.

    def factors(self, tick: int) -> Array:
        """The factors from `tick * interval` to the next tick. Ticks are asked for in order."""
        if tick == self._tick:
            return self._factors
        while self._tick < tick:
            self._tick += 1
            generator = streams.stream(self._seed, streams.ENVIRONMENT, self._tick)
            _renew(generator, float(self._memory if self._tick else 0), self._normals.reshape(-1))
        # Not a matrix product, whose rounding would depend on the number of replicates.
        logs = np.empty_like(self._normals)
        for species, (first, *others) in enumerate(self._mixing):
            np.multiply(first, self._normals[:, 0], out=logs[:, species])
            for source in np.flatnonzero(others):
                logs[:, species] += others[source] * self._normals[:, source + 1]
        for axis, smoother in zip((3, 2), self._smoothers, strict=False):
            first = np.moveaxis(logs, axis, 0)
            smooth = smoother @ first.reshape(len(first), -1)
            logs = np.moveaxis(smooth.reshape(-1, *first.shape[1:]), 0, axis)
            if axis == 3 and self._node_rows:
                logs = logs.reshape(*logs.shape[:2], self._node_rows, -1)
        self._factors = np.ascontiguousarray(np.exp(logs, out=logs))
        return self._factors


@partial(compiled, _nrt=True)
def _renew(generator: Any, memory: float, normals: Array) -> None:
    """Move independent normals on by a tick. Numba draws NumPy's numbers in a third of the time."""
    fresh = math.sqrt(1 - memory**2)
    for index in range(len(normals)):
        normals[index] = memory * normals[index] + fresh * generator.standard_normal()


def _check_resolution(length: float, landscape: Landscape) -> None:
    sides = zip(landscape.extent, landscape.cells, strict=True)
    spacing = max((size / cells for size, cells in sides), default=0.0)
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


def _along_parallels(landscape: Landscape, node_rows: int, length: float) -> Any:
    """A smoother along x for each row of the lattice, in kilometres at that row's latitude."""
    from scipy import sparse

    northings = (np.arange(node_rows) - _NODE_REACH) * length / _NODES_PER_LENGTH
    latitudes = landscape.origin[1] + northings / KILOMETRES_PER_DEGREE
    widths = np.cos(np.radians(latitudes.clip(-89.9, 89.9))) * KILOMETRES_PER_DEGREE
    columns = (landscape.cells[0], landscape.periodic[0], length)
    blocks = [_smoother(width * landscape.size[0], *columns) for width in widths]
    return sparse.block_diag(blocks, format="csr")


def _smoother(size: float, cells: int, periodic: bool, length: float) -> Any:
    """The sparse matrix from lattice nodes to cells along one axis, which keeps a variance of 1."""
    from scipy import sparse

    count = math.ceil(_NODES_PER_LENGTH * size / length)
    gap = size / count if periodic else length / _NODES_PER_LENGTH
    reach = _NODE_REACH
    if periodic:
        reach = min(math.ceil(_NODE_REACH * length / _NODES_PER_LENGTH / gap), 1000)
    places = (np.arange(cells)[:, None] + 0.5) * (size / cells)
    nodes = np.round(places / gap).astype(int) + np.arange(-reach, reach + 1)
    weights = np.exp(-(((places - nodes * gap) / length) ** 2))
    columns, total = (nodes % count, count) if periodic else (nodes + reach, count + 2 * reach + 1)
    rows = np.broadcast_to(np.arange(cells)[:, None], nodes.shape)
    matrix = sparse.csr_array((weights.ravel(), (rows.ravel(), columns.ravel())), (cells, total))
    return sparse.diags_array(1 / np.sqrt(matrix.power(2).sum(axis=1))) @ matrix
