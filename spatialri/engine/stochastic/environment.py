"""Environmental noise: a log-normal factor on births, drawn tick by tick.

Its logarithm is a first-order autoregressive process in time (Ornstein-Uhlenbeck, sampled exactly),
correlated between species, and in space by Gaussian smoothing of white noise.
"""

from __future__ import annotations

import math
from concurrent.futures import Future
from typing import Any

import numpy as np

from spatialri.engine.codegen.jit import (
    address,
    bits,
    compiled,
    exp,
    from_bits,
    inlined,
    load,
    meanwhile,
    store,
)
from spatialri.engine.stochastic import streams
from spatialri.errors import InputError, warn
from spatialri.numerics import Array
from spatialri.settings import Noise
from spatialri.space.landscape import KILOMETRES_PER_DEGREE, Landscape
from spatialri.space.system import System

_BLOCK = 64
"""Lengths are multiples of this, so that every number takes the same vectorised path."""

_ATANH = tuple(2 / (2 * power + 1) for power in range(10, -1, -1))
_SINE = tuple((-1) ** power / math.factorial(2 * power + 1) for power in range(10, -1, -1))
_COSINE = tuple((-1) ** power / math.factorial(2 * power) for power in range(10, -1, -1))
_LN2, _ROOT_HALF, _ROUNDER = math.log(2), math.sqrt(0.5), 2.0**52


_NODES_PER_LENGTH = 2
_NODE_REACH = 9
_WORTH_A_THREAD = 50_000


class Environment:
    """Each species' factor on births, as (replicate, species, rows or 1, columns or 1).

    Noise with a correlation length is white noise on a lattice of its own, smoothed onto the
    cells. One seed thus gives the same noise on every grid and at every tolerance. Replicates
    come first in each draw, so a replicate does not depend on how many follow it.
    """

    def __init__(
        self, noise: Noise, system: System, seed: int, replicates: int, threads: int = 1
    ) -> None:
        self.interval, self._memory = noise.clock(system.model.time)
        self._mixing, self._seed = np.ascontiguousarray(noise.mixing(len(system.species))), seed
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
        self._shape = (replicates, len(self._mixing), rows, columns)
        self._uniforms, self._normals = np.zeros((2, _in_blocks(math.prod(self._shape))))
        self._tick, self._factors = -1, np.zeros(0)
        self._draws_ahead = threads > 1 and len(self._normals) >= _WORTH_A_THREAD
        self._next: Future[Array] | None = None
        renew(self._factors, 0.0, self._factors)  # Compile now.
        _mix(self._mixing, 0, 1, self._factors, self._factors)
        _exponentiate(self._factors)

    def factors(self, tick: int) -> Array:
        """The factors from `tick * interval` to the next tick. Ticks are asked for in order."""
        while self._tick < tick:
            self._tick += 1
            self._factors = self._next.result() if self._next else self._draw(self._tick)
            self._next = meanwhile(self._draw, self._tick + 1) if self._draws_ahead else None
        return self._factors

    def _draw(self, tick: int) -> Array:
        streams.quick_stream(self._seed, streams.ENVIRONMENT, tick).random(out=self._uniforms)
        renew(self._uniforms, float(self._memory if tick else 0), self._normals)
        mixed = np.zeros_like(self._normals)
        _mix(self._mixing, self._shape[0], math.prod(self._shape[2:]), self._normals, mixed)
        logs = mixed[: math.prod(self._shape)].reshape(self._shape)
        for axis, smoother in zip((3, 2), self._smoothers, strict=False):
            first = np.moveaxis(logs, axis, 0)
            smooth = smoother @ first.reshape(len(first), -1)
            logs = np.moveaxis(smooth.reshape(-1, *first.shape[1:]), 0, axis)
            if axis == 3 and self._node_rows:
                logs = logs.reshape(*logs.shape[:2], self._node_rows, -1)
        if self._smoothers:
            mixed = np.zeros(_in_blocks(logs.size))
            mixed[: logs.size].reshape(logs.shape)[...] = logs
        _exponentiate(mixed)
        return mixed[: logs.size].reshape(logs.shape)


def _in_blocks(count: int) -> int:
    return -(-count // _BLOCK) * _BLOCK


@compiled
def renew(uniforms: Array, memory: float, normals: Array) -> None:
    """Move independent normals on, so that each has the correlation `memory` with its past.

    This is the Box-Muller transform. NumPy's ziggurat branches on every number. This has no branch
    and calls no library, so it is vectorised, and about three times as quick.
    """
    fresh = 1 - memory * memory
    for pair in range(len(normals) // 2):
        first, second = 2 * pair, 2 * pair + 1
        radius = math.sqrt(-2 * fresh * _log(1 - uniforms[first]))
        half = math.pi * (uniforms[second] - 0.5)
        sine, cosine = half * _series(_SINE, half * half), _series(_COSINE, half * half)
        normals[first] = memory * normals[first] + radius * (cosine - sine) * (cosine + sine)
        normals[second] = memory * normals[second] + radius * 2 * sine * cosine


@inlined
def _log(x: float) -> Any:
    """For x from 2^-53 to 1, as a power of two and a rest near 1."""
    biased = (bits(x) - bits(_ROOT_HALF) + (64 << 52)) >> 52 & 127
    rest = from_bits(bits(x) + ((64 - biased) << 52))
    twos = from_bits(bits(_ROUNDER) + biased) - (_ROUNDER + 64)
    ratio = (rest - 1) / (rest + 1)
    return twos * _LN2 + ratio * _series(_ATANH, ratio * ratio)


@inlined
def _series(coefficients: Any, x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@compiled
def _mix(mixing: Array, replicates: int, nodes: int, sources: Array, logs: Array) -> None:
    """Not a matrix product, whose rounding would depend on the number of replicates."""
    stride = len(mixing) * nodes
    for species in range(len(mixing)):
        for source in range(len(mixing)):
            weight = mixing[species, source]
            given, out = address(sources[source * nodes :]), address(logs[species * nodes :])
            if weight == 0:
                continue
            if nodes == 1:
                for at in range(0, replicates * stride, stride):
                    store(out, at, load(out, at) + weight * load(given, at))
                continue
            for start in range(0, replicates * stride, stride):
                for at in range(start, start + nodes):
                    store(out, at, load(out, at) + weight * load(given, at))


@compiled
def _exponentiate(values: Array) -> None:
    for index in range(len(values)):
        values[index] = exp(values[index])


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
