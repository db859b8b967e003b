"""Between landscapes and py-pde's grids, whose arrays have x first where ours have y first."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pde

from spatialri.errors import InputError, quote
from spatialri.model.numeric import Array
from spatialri.space.boundary import SIDES
from spatialri.space.landscape import Landscape

_CONDITIONS = {"reflecting": {"derivative": 0}, "absorbing": {"value": 0}}


def grid_of(landscape: Landscape) -> Any:
    """The landscape's grid. py-pde has none without space, so that is a single cell."""
    return landscape.to_grid() if landscape.dimensions else pde.UnitGrid([1])


def check_grid(grid: Any, landscape: Landscape) -> None:
    wanted = grid_of(landscape)
    slack = 1e-6 * wanted.discretization.min()
    if not (
        isinstance(grid, pde.CartesianGrid)
        and tuple(grid.shape) == tuple(wanted.shape)
        and list(grid.periodic) == list(wanted.periodic)
        and np.allclose(grid.axes_bounds, wanted.axes_bounds, rtol=1e-14, atol=slack)
    ):
        raise InputError(
            f"The fields are on {_described(grid)}, but the landscape is {_described(wanted)}. "
            "Make them on landscape.to_grid()."
        )


def _described(grid: Any) -> str:
    bounds = " x ".join(f"[{low:g}, {high:g}]" for low, high in grid.axes_bounds)
    joined = [axis for axis, periodic in zip(grid.axes, grid.periodic, strict=True) if periodic]
    cells = " x ".join(map(str, grid.shape))
    return f"{bounds} in {cells} cells" + (f", periodic in {' and '.join(joined)}" * bool(joined))


def check_edges(landscape: Landscape) -> None:
    if landscape.is_lethal or not all(isinstance(r, str) for r in landscape.boundary.values()):
        lacking = "lethal ground" if landscape.is_lethal else "fixed densities or edges by species"
        raise InputError(f"The engine py-pde has no {lacking} here. Use the engine spatialri.")


def boundary_conditions(grid: Any, landscape: Landscape) -> Any:
    conditions: dict[str, Any] = {}
    for axis, periodic, sides in zip(grid.axes, grid.periodic, SIDES.values(), strict=False):
        if periodic:
            conditions[axis] = "periodic"
            continue
        for sign, side in zip("-+", sides, strict=True):
            conditions[axis + sign] = dict(_CONDITIONS[landscape.boundary.get(side, "reflecting")])
    return grid.get_boundary_conditions(conditions)


def with_ghost_cells(values: Array, grid: Any) -> Array:
    """The grid's axes one cell longer at each end: wrapped if periodic, and else repeated."""
    for axis, periodic in enumerate(grid.periodic, values.ndim - grid.num_axes):
        cells = np.arange(-1, values.shape[axis] + 1)
        values = values.take(cells, axis, mode="wrap" if periodic else "clip")
    return values


def on_grid(planes: Any, grid: Any) -> Array:
    """Our (channel, row, column) as py-pde's (channel, x[, y])."""
    planes = np.asarray(planes, dtype=float)
    return np.array(planes.swapaxes(1, 2).reshape(len(planes), *grid.shape), order="C")


def on_plane(data: Array, grid: Any) -> Array:
    """py-pde's ([channel,] x[, y]) as our (channel, row, column)."""
    columns, rows = (*grid.shape, 1)[:2]
    return np.array(data.reshape(-1, columns, rows).swapaxes(1, 2), dtype=float, order="C")


def collection(grid: Any, data: Array, names: Sequence[str]) -> Any:
    return pde.FieldCollection([pde.ScalarField(grid, values) for values in data], labels=names)


def check_fields(state: Any, names: Sequence[str]) -> None:
    """Refuse a state that is not one real scalar field for each name, in that order."""
    fields = list(state) if isinstance(state, pde.FieldCollection) else [state]
    scalar = all(isinstance(field, pde.ScalarField) for field in fields)
    if not scalar or len(fields) != len(names) or np.iscomplexobj(state.data):
        kinds = ", ".join(type(field).__name__ for field in fields)
        raise InputError(
            f"The state must be a FieldCollection with one real ScalarField for each of "
            f"{quote(list(names))}, but it has {len(fields)}: {kinds}."
        )
    labels = [field.label for field in fields]
    if labels != list(names) and set(labels) == set(names):
        raise InputError(f"The fields {quote(labels)} must be in the order {quote(list(names))}.")
