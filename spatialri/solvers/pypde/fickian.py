"""The py-pde operator "fickian": div(m grad n) with one flux per face.

py-pde's own `divergence(m * gradient(n))` skips every other cell, so it leaves a checkerboard
undamped, and it loses individuals at walls.

The option `mobility` is a number, array or ScalarField; a face gets the harmonic mean of its two
cells.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numba
import numpy as np
from pde import CartesianGrid, get_backend
from pde.backends.numba.backend import NumbaBackend
from pde.backends.numpy.backend import NumpyBackend

from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.solvers.pypde.grids import with_ghost_cells

NAME = "fickian"


def is_large(grid: Any) -> bool:
    """Whether py-pde would use threads on this grid."""
    threshold = get_backend("numba").config["multithreading_threshold"]
    return bool(grid.num_axes > 1 and grid.num_cells >= threshold)


def divergence(grid: Any, backend: Any) -> Any:
    """The operator for mobilities that change: a function of (arr, out, faces).

    `faces[axis][cell]` is the mobility on the low side of the cell, and one more closes the axis.
    """
    if backend.implementation == "numba":
        return _numba_divergence(grid, backend)
    return _numpy_divergence(grid)


def _numpy_divergence(grid: Any) -> Any:
    scales = grid.discretization**-2.0

    def fickian(arr: Array, out: Array, faces: Any) -> None:
        out[...] = 0
        for axis, scale in enumerate(scales):
            slopes = np.diff(_along(arr, axis), axis=axis)
            fluxes = faces[axis][tuple(map(slice, slopes.shape))] * slopes
            out += scale * np.diff(fluxes, axis=axis)

    return fickian


def _numba_divergence(grid: Any, backend: Any) -> Any:
    if grid.dim > 2:
        raise InputError(f"The operator {NAME!r} needs a grid in 1-D or 2-D, not {grid.dim}-D.")
    across, up = (*grid.discretization**-2.0, 0.0)[:2]
    columns, rows = (*grid.shape, 1)[:2]

    def on_line(arr: Array, out: Array, faces: Any) -> None:
        sides = faces[0]
        for i in range(columns):
            here = arr[i + 1]
            out[i] = across * (sides[i + 1] * (arr[i + 2] - here) - sides[i] * (here - arr[i]))

    def on_rectangle(arr: Array, out: Array, faces: Any) -> None:
        sides, floors = faces[0], faces[1]
        for i in numba.prange(columns):
            for j in range(rows):
                here = arr[i + 1, j + 1]
                left = sides[i, j] * (here - arr[i, j + 1])
                right = sides[i + 1, j] * (arr[i + 2, j + 1] - here)
                bottom = floors[i, j] * (here - arr[i + 1, j])
                top = floors[i, j + 1] * (arr[i + 1, j + 2] - here)
                out[i, j] = across * (right - left) + up * (top - bottom)

    loop = on_line if grid.dim == 1 else on_rectangle
    return backend.compile_function(loop, parallel=is_large(grid))


def _make_operator(default: str, grid: Any, *, mobility: Any = None, backend: Any = None) -> Any:
    backend = get_backend(backend or default)
    faces, operator = _faces(grid, mobility), divergence(grid, backend)

    def fickian(arr: Array, out: Array) -> None:
        operator(arr, out, faces)

    return backend.compile_function(fickian)


def _faces(grid: Any, mobility: Any) -> tuple[Array, ...]:
    cells = np.asarray(mobility.data if hasattr(mobility, "grid") else mobility, dtype=float)
    if cells.shape not in ((), grid.shape) or not (np.isfinite(cells) & (cells >= 0)).all():
        raise InputError(
            f"The operator {NAME!r} needs a mobility that is finite and not negative: one number, "
            f"or one for each of the {grid.shape} cells."
        )
    padded = with_ghost_cells(np.broadcast_to(cells, grid.shape), grid)

    def harmonic_means(axis: int) -> Array:
        strip = _along(padded, axis)
        low, high = np.delete(strip, -1, axis), np.delete(strip, 0, axis)
        return np.ascontiguousarray(2 * low * (high / np.where(high > 0, low + high, 1.0)))

    return tuple(map(harmonic_means, range(grid.dim)))


def _along(padded: Array, axis: int) -> Array:
    """The cells, with ghost cells on one axis only."""
    return padded[tuple(slice(None) if a == axis else slice(1, -1) for a in range(padded.ndim))]


NumpyBackend.register_operator(CartesianGrid, NAME, partial(_make_operator, "numpy"))
NumbaBackend.register_operator(CartesianGrid, NAME, partial(_make_operator, "numba"))
