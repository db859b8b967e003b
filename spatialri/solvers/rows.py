"""The padded rows that kernels read, and the grid as compiled steppers see it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers import kernel as places
from spatialri.solvers.cache import inlined, internal
from spatialri.solvers.intrinsics import address, call
from spatialri.solvers.kernel import Kernel
from spatialri.solvers.openings import openings_of
from spatialri.solvers.stencil import HABITAT
from spatialri.space.system import System

PAD = 8
"""Doubles before a row's first cell, which keeps it on a cache line. The last is a ghost cell."""


class Grid(NamedTuple):
    """A ghost cell or row is the far side's where the axis is periodic, and else the edge's own."""

    columns: int
    variables: int
    helpers: int
    west: int
    east: int
    below: Any
    above: Any
    couplings: Array
    areas: Array
    """Of each row's cells, relative to the largest."""
    maps: Array
    constants: Array
    regions: Any
    ledger: Array
    """Room for two sums per region."""


def make_grid(system: System, kernel: Kernel) -> Grid:
    landscape = system.landscape
    rows, columns = landscape.plane
    beside, vertical = (
        np.pad(np.arange(count), 1, mode="wrap" if periodic else "edge")
        for count, periodic in zip((columns, rows), landscape.periodic, strict=True)
    )
    sources = {**system.maps, HABITAT: landscape.mask, **openings_of(system)[1]}
    maps = padded_rows((rows, len(kernel.stencil.maps)), columns)
    for channel, symbol in enumerate(kernel.stencil.maps):
        maps[:, channel, PAD - 1 : PAD + columns + 1] = np.asarray(sources[symbol])[:, beside]
    return Grid(
        columns=columns,
        variables=len(system.compartments),
        helpers=kernel.helpers,
        west=int(beside[0]),
        east=int(beside[-1]),
        below=vertical[:-2].copy(),
        above=vertical[2:].copy(),
        # Rows without habitat, such as the narrow ones near a pole, must not shorten the steps.
        couplings=landscape.geometry.couplings * landscape.mask.any(axis=1, keepdims=True),
        areas=landscape.relative_areas[:, 0].copy(),
        maps=maps,
        constants=np.array([system.constants[symbol] for symbol in kernel.constants], dtype=float),
        regions=landscape.regions,
        ledger=np.zeros((2, landscape.regions.max() + 1)),
    )


def padded_rows(shape: tuple[int, ...], columns: int) -> Array:
    pitch = PAD * (-(-columns // PAD) + 2)
    size = int(np.prod(shape)) * pitch
    memory = np.zeros(size + PAD)
    skip = -memory.ctypes.data // 8 % PAD
    return memory[skip : skip + size].reshape(*shape, pitch)


def cells_of(rows: Array, grid: Grid, channels: int | None = None) -> Array:
    """The view (variable, row, column) of padded rows."""
    count = grid.variables if channels is None else channels
    return rows[:, :count, PAD : PAD + grid.columns].transpose(1, 0, 2)


@inlined
def row_address(rows: Array, row: int) -> Any:
    return address(rows) + row * rows.strides[0] + 8 * PAD


@inlined
def row_arguments(grid: Grid, out: int, rows: Array, row: int, numbers: Array) -> Any:
    """The kernel's ROW_ARGUMENTS for one row, with its geometry put into `numbers`."""
    for side in range(3):
        numbers[places.ACROSS + side] = grid.couplings[row, side]
    below, above = grid.below[row], grid.above[row]
    return (
        out,
        row_address(rows, below),
        row_address(rows, row),
        row_address(rows, above),
        row_address(grid.maps, below),
        row_address(grid.maps, row),
        row_address(grid.maps, above),
        address(grid.constants),
        address(numbers),
    )


@inlined
def run_row(loop: int, grid: Grid, out: int, rows: Array, row: int, numbers: Array) -> None:
    sizes = (grid.columns, rows.shape[2])
    call(loop, row_arguments(grid, out, rows, row, numbers) + sizes)


@inlined
def complete_row(grid: Grid, rows: Array, row: int, numbers: Array) -> None:
    """Fill in the helper channels and ghost cells of a row whose densities are new."""
    if grid.helpers:
        out = row_address(rows, row) + grid.variables * rows.strides[1]
        run_row(grid.helpers, grid, out, rows, row, numbers)
    for channel in range(rows.shape[1]):
        rows[row, channel, PAD - 1] = rows[row, channel, PAD + grid.west]
        rows[row, channel, PAD + grid.columns] = rows[row, channel, PAD + grid.east]


@internal
def add_multiple(target: Array, weight: float, source: Array) -> None:
    for index in range(len(target)):
        target[index] += weight * source[index]
