"""The cells of a landscape: their number, sizes and places, whatever lives on them."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.model.numeric import Array
from spatialri.model.symbols import Expr, X, Y
from spatialri.resource_limits import require_memory
from spatialri.space.geometry import Geometry, on_plane, on_sphere

_BYTES_PER_CELL = 64  # To work out a habitat or a layer, beside the 8 that each layer keeps.


def require_memory_for(cells: tuple[int, ...], layers: int) -> None:
    needed = math.prod(map(float, cells)) * (_BYTES_PER_CELL + 8 * layers)
    require_memory(needed, f"cells = {quote(list(cells))}", "Use fewer cells.")


class Cells:
    size: tuple[float, ...]
    cells: tuple[int, ...]
    origin: tuple[float, ...]
    geographic: bool

    @property
    def dimensions(self) -> int:
        return len(self.cells)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells[::-1]

    @property
    def plane(self) -> tuple[int, int]:
        """The shape as rows and columns: to solvers a line is one row, and no space one cell."""
        columns, rows = (*self.cells, 1, 1)[:2]
        return rows, columns

    @property
    def steps(self) -> tuple[float, ...]:
        """From one cell to the next in x and y. On a geographic landscape these are degrees."""
        return tuple(size / cells for size, cells in zip(self.size, self.cells, strict=True))

    @property
    def spacing(self) -> tuple[float, ...]:
        """The lengths of a cell's sides, where all cells are alike. Otherwise see `geometry`."""
        if self.geographic:
            raise InputError(
                "This needs cells of one size, but on a longitude-latitude grid they narrow "
                "towards the poles. Project the map first."
            )
        return self.steps

    @cached_property
    def geometry(self) -> Geometry:
        """The true widths, height, areas and couplings of the cells, row by row."""
        if self.geographic:
            return on_sphere(self.steps, self.origin[1], self.plane[0])
        return on_plane(self.steps, self.plane[0])

    @property
    def areas(self) -> Array:
        """The area of a cell in each row, shaped to broadcast over the plane."""
        return self.geometry.areas

    @property
    def relative_areas(self) -> Array:
        """`areas` over the largest: weights that are exactly 1 where all cells are alike."""
        return np.asarray(self.areas / self.areas.max())

    @property
    def extent(self) -> tuple[float, ...]:
        """The true length of each axis, where it is longest."""
        if not self.geographic:
            return self.size
        widths, height = self.geometry[:2]
        return float(widths.max()) * self.cells[0], height * self.cells[1]

    def centres(self, axis: int) -> Array:
        return self.origin[axis] + (np.arange(self.cells[axis]) + 0.5) * self.steps[axis]

    @property
    def coordinates(self) -> dict[Expr, Array]:
        """x and y at the cell centres, shaped to broadcast over the plane."""
        shapes = {X: (1, -1), Y: (-1, 1)}
        symbols = list(shapes)[: self.dimensions]
        return {s: self.centres(axis).reshape(shapes[s]) for axis, s in enumerate(symbols)}

    def describe_cell(self, row: int, column: int) -> str:
        if not self.dimensions:
            return "in the well-mixed population"
        places = zip("xy"[: self.dimensions], (column, row), strict=False)
        parts = (f"{name} = {self.centres(axis)[i]:.6g}" for axis, (name, i) in enumerate(places))
        return "at " + ", ".join(parts)
