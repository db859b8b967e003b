"""The right-hand side of a system on py-pde's arrays, put together from py-pde's operators."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pde

from spatialri.model.numeric import Array
from spatialri.solvers.pypde import fickian
from spatialri.solvers.pypde.formulas import Formulas
from spatialri.solvers.pypde.grids import (
    boundary_conditions,
    check_edges,
    on_grid,
    with_ghost_cells,
)
from spatialri.solvers.pypde.pointwise import Pointwise
from spatialri.space.system import System


class Rate:
    """`function(data, t, maps)` is dn/dt for data (variable, x[, y]), on a py-pde backend.

    Compiled code freezes the arrays that it closes over, so `maps`, which noise changes, is an
    argument. The same source serves NumPy and Numba.
    """

    def __init__(
        self, system: System, grid: Any, backend: Any, fastest_loss: float | None = None
    ) -> None:
        check_edges(system.landscape)
        self.grid, self.backend = grid, backend
        self.formulas = formulas = Formulas(system, tuple(map(int, grid.shape)), fastest_loss)
        planes = np.reshape(list(formulas.maps.values()), (-1, *system.landscape.plane))
        self.maps = on_grid(planes, grid)
        self.function = self._make_function()

    @property
    def _is_compiled(self) -> bool:
        return bool(self.backend.implementation == "numba")

    def _make_function(self) -> Any:
        formulas, grid = self.formulas, self.grid
        at_cells, faces_of = self._pointwise(formulas.at_cells()), self._make_faces()
        set_ghosts = self._ghost_setter(boundary_conditions(grid, formulas.system.landscape))
        laplace = _laplace(formulas.shape, tuple(grid.discretization))
        divergence = fickian.divergence(grid, self.backend)

        shape, full = formulas.shape, tuple(cells + 2 for cells in formulas.shape)
        movers = np.array([*formulas.by_laplace, *formulas.by_faces], dtype=int)
        state_shape = (len(formulas.system.compartments), *shape)
        moved_shape, response_shape = (len(movers), *full), (len(formulas.responses), *full)
        plain, axes = len(formulas.by_laplace), len(shape)
        # Numba drops a branch on a constant, and so compiles only the operators in use.
        uses_laplace, uses_faces = bool(formulas.by_laplace), bool(formulas.by_faces)
        add = self.backend.compile_function(_add) if self._is_compiled else np.ndarray.__iadd__

        def rate(data: Array, t: float, maps: Array) -> Array:
            change, spread = np.empty(state_shape), np.empty(shape)
            moved, responses = np.empty(moved_shape), np.zeros(response_shape)
            at_cells(t, data, maps, change, moved, responses)
            if uses_laplace:
                for k in range(plain):
                    set_ghosts(moved[k])
                    laplace(moved[k], spread)
                    add(change[movers[k]], spread)
            if uses_faces:
                faces = faces_of(t, responses)
                for k in range(plain, len(movers)):
                    set_ghosts(moved[k])
                    divergence(moved[k], spread, faces[(k - plain) * axes : (k - plain + 1) * axes])
                    add(change[movers[k]], spread)
            return change

        return self.backend.compile_function(rate)

    def _make_faces(self) -> Any:
        formulas, grid = self.formulas, self.grid
        loop, maps = formulas.at_faces(), with_ghost_cells(self.maps, grid)
        shape = (len(formulas.by_faces) * grid.dim, *loop.shape)
        if not formulas.faces_change:
            fixed = np.empty(shape)
            loop.with_numpy()(0.0, *[maps[:0], maps] * (1 + grid.dim), fixed)
            return self.backend.compile_function(lambda t, responses: fixed)

        at_faces, is_line = self._pointwise(loop), grid.dim == 1
        # An edge has the mobility of the cell beside it, even where the density beyond is zero.
        set_ghosts = self._ghost_setter(grid.get_boundary_conditions("auto_periodic_neumann"))

        def faces_of(t: float, responses: Array) -> Array:
            for k in range(len(responses)):
                set_ghosts(responses[k])
            faces = np.empty(shape)
            if is_line:
                at_faces(t, responses, maps, responses, maps, faces)
            else:
                at_faces(t, responses, maps, responses, maps, responses, maps, faces)
            return faces

        return self.backend.compile_function(faces_of)

    def _pointwise(self, loop: Pointwise) -> Callable[..., None]:
        if not self._is_compiled:
            return loop.with_numpy()
        compiled: Callable[..., None] = loop.with_numba(self.backend, fickian.is_large(self.grid))
        return compiled

    def _ghost_setter(self, conditions: Any) -> Any:
        if self._is_compiled:
            return self.backend.make_ghost_cell_setter(conditions)
        return conditions.set_ghost_cells


def _add(total: Array, part: Array) -> None:
    """In compiled code a flat loop is several times quicker than `+=`."""
    totals, parts = total.reshape(-1), part.reshape(-1)
    for index in range(len(totals)):
        totals[index] += parts[index]


@lru_cache(maxsize=32)
def _laplace(shape: tuple[int, ...], spacing: tuple[float, ...]) -> Any:
    """py-pde's Laplacian with five points, whatever its settings. It only has a compiled one."""
    bounds = [(0, cells * step) for cells, step in zip(shape, spacing, strict=True)]
    grid, backend = pde.CartesianGrid(bounds, shape), pde.get_backend("numba")
    options = {"corner_weight": 0} if len(shape) == 2 else {}
    factory = backend.get_operator_info(grid, "laplace").factory
    return factory(grid, backend=backend, spectral=False, **options)
