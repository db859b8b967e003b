"""A line or rectangle of cells, with its boundaries, habitat and layers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialri.errors import InputError, quote, unknown
from spatialri.model.formula import parse
from spatialri.model.numeric import Array, evaluate
from spatialri.model.parameters import Entry, as_entry, as_list, as_number, as_whole
from spatialri.model.symbols import Expr, T, X, Y, outside_name
from spatialri.space.boundary import SIDES, by_side

MAX_CELLS = 10**9


@dataclass(frozen=True, eq=False, repr=False)
class Landscape:
    """Cells of equal size on a line or a rectangle. Sizes give x first; arrays are (y, x).

    `boundary` is "reflecting", "periodic" or "absorbing", or a dict by axis ("x", "y") or side
    ("left", "right", "bottom", "top"). `habitat` is a boolean array or a formula in x and y;
    nothing lives outside it and no flux crosses its edge. `layers` are named arrays or formulas
    that a model's formulas may use.
    """

    size: tuple[float, ...]
    cells: tuple[int, ...]
    boundary: Any = "reflecting"
    habitat: Any = None
    layers: Mapping[str, Entry] = field(default_factory=dict)
    origin: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        size = tuple(as_number("size", value, positive=True) for value in as_list(self.size))
        cells = tuple(as_whole("cells", value, low=1) for value in as_list(self.cells))
        origin = tuple(as_number("origin", v, low=-math.inf) for v in as_list(self.origin))
        if len(size) > 2 or len(cells) != len(size) or len(origin) not in (0, len(size)):
            raise InputError(
                f"size = {quote(list(size))} and cells = {quote(list(cells))} (and any origin) "
                "must each have one entry for a line, or two for a rectangle."
            )
        if math.prod(cells) > MAX_CELLS:
            raise InputError(f"cells = {list(cells)} is more than the limit of {MAX_CELLS:.0e}.")
        if not isinstance(self.layers, Mapping):
            raise InputError(f"layers must be a table of maps by name, not {quote(self.layers)}.")
        layers = {name: as_entry(f"The layer {name}", v) for name, v in self.layers.items()}
        vars(self).update(size=size, cells=cells, origin=origin or (0.0,) * len(size))
        vars(self).update(boundary=by_side(self.boundary, len(size)), layers=layers)
        if self.habitat is not None and not self.mask.any():
            raise InputError("No cell of the landscape is habitat.")

    @classmethod
    def line(cls, size: Any = 1.0, cells: Any = 400, **options: Any) -> Landscape:
        if len(as_list(size)) != 1:
            raise InputError(f"A line has one size, not {quote(size)}.")
        return cls(size, cells, **options)

    @classmethod
    def rectangle(cls, size: Any = 1.0, cells: Any = 128, **options: Any) -> Landscape:
        """A single number for `size` or `cells` holds for both axes."""
        size, cells = ((given := as_list(v)) * (2 if len(given) == 1 else 1) for v in (size, cells))
        return cls(size, cells, **options)

    @classmethod
    def from_grid(cls, grid: Any, boundary: Any = "reflecting", **options: Any) -> Landscape:
        """From a py-pde CartesianGrid; `boundary` holds on the axes that are not periodic."""
        if not any(kind.__name__ == "CartesianGrid" for kind in type(grid).__mro__) or grid.dim > 2:
            raise InputError(f"Only a 1-D or 2-D CartesianGrid is a landscape, not {quote(grid)}.")
        sides = by_side(boundary, grid.dim)
        for pair, periodic in zip(SIDES.values(), grid.periodic, strict=False):
            if periodic:
                sides |= dict.fromkeys(pair, "periodic")
            elif sides[pair[0]] == "periodic":
                raise InputError(f"The grid is not periodic from {pair[0]} to {pair[1]}.")
        size = tuple(high - low for low, high in grid.axes_bounds)
        origin = tuple(low for low, _ in grid.axes_bounds)
        return cls(size, tuple(grid.shape), sides, origin=origin, **options)

    def to_grid(self) -> Any:
        """The py-pde CartesianGrid with the same cells."""
        import pde

        bounds = [(low, low + size) for low, size in zip(self.origin, self.size, strict=True)]
        return pde.CartesianGrid(bounds, self.cells, list(self.periodic[: self.dimensions]))

    def replace(self, **changes: Any) -> Landscape:
        return replace(self, **changes)

    def __repr__(self) -> str:
        if not self.dimensions:
            return "<Landscape: well mixed>"
        size = " x ".join(f"{value:g}" for value in self.size)
        cells = " x ".join(map(str, self.cells))
        edges = ", ".join(dict.fromkeys(self.boundary.values()))
        habitat = f", {self.mask.mean():.0%} habitat" if self.has_barriers else ""
        return f"<Landscape: {size} in {cells} cells, {edges}{habitat}>"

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
    def spacing(self) -> tuple[float, ...]:
        return tuple(size / cells for size, cells in zip(self.size, self.cells, strict=True))

    @property
    def cell_area(self) -> float:
        return math.prod(self.spacing)

    @property
    def periodic(self) -> tuple[bool, bool]:
        return self.boundary.get("left") == "periodic", self.boundary.get("top") == "periodic"

    def centres(self, axis: int) -> Array:
        return self.origin[axis] + (np.arange(self.cells[axis]) + 0.5) * self.spacing[axis]

    @property
    def coordinates(self) -> dict[Expr, Array]:
        """x and y at the cell centres, shaped to broadcast over the plane."""
        shapes = {X: (1, -1), Y: (-1, 1)}
        symbols = list(shapes)[: self.dimensions]
        return {s: self.centres(axis).reshape(shapes[s]) for axis, s in enumerate(symbols)}

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        """Whether each cell of the plane is habitat."""
        if self.habitat is None:
            return np.broadcast_to(True, self.plane)
        values = self.on_cells("habitat", as_entry("habitat", self.habitat))
        if not np.isin(values, (0, 1)).all():
            raise InputError("habitat must be true or false (1 or 0) in every cell, like x < 2.")
        return np.asarray(values != 0)

    @cached_property
    def has_barriers(self) -> bool:
        return self.habitat is not None and not self.mask.all()

    @cached_property
    def regions(self) -> NDArray[np.int32]:
        """Connected pieces of habitat, numbered from 1, with 0 outside."""
        if not self.has_barriers:
            return np.ones(self.plane, dtype=np.int32)
        from scipy import ndimage, sparse

        labels, count = ndimage.label(self.mask)
        seams = [np.zeros((2, 0), dtype=int)]
        for periodic, ends in zip(self.periodic, (labels.T[[0, -1]], labels[[0, -1]]), strict=True):
            if periodic:
                seams.append(ends[:, ends.all(axis=0)])
        pairs = np.hstack(seams)
        links = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count + 1, count + 1))
        joined = sparse.csgraph.connected_components(links, directed=False)[1]
        return np.asarray(joined[labels], dtype=np.int32)

    @property
    def exposure(self) -> Array | None:
        """Each cell's rate of loss through absorbing edges, per unit of mobility."""
        if "absorbing" not in self.boundary.values():
            return None
        exposure = np.zeros(self.plane)
        edges = {"left": exposure[:, 0], "right": exposure[:, -1]}
        edges |= {"bottom": exposure[0], "top": exposure[-1]}
        for pair, spacing in zip(SIDES.values(), self.spacing, strict=False):
            for side in pair:
                if self.boundary[side] == "absorbing":
                    edges[side] += 2 / spacing**2  # Zero density half a cell away.
        return exposure

    def on_cells(
        self,
        name: str,
        entry: Entry,
        known: Mapping[str, Entry] | None = None,
        _through: tuple[str, ...] = (),
    ) -> Array:
        """A number, an array or a formula (at time 0) as a value for every cell of the plane.

        A formula may use the layers and the `known` names.
        """
        named = {**self.layers, **(known or {})}
        if isinstance(entry, str):
            expression = parse(entry)
            values: dict[Expr, Any] = {T: 0.0, **self.coordinates}
            for symbol in expression.free_symbols - set(values):
                layer = outside_name(symbol) or ""
                if layer not in named:
                    raise self.unknown_name(symbol, name, tuple(named))
                if layer in _through:
                    raise InputError(f"The layer {layer} is defined in terms of itself.")
                values[symbol] = self.on_cells(layer, named[layer], known, (*_through, layer))
            return np.broadcast_to(evaluate(expression, values), self.plane)
        if np.ndim(entry) and np.shape(entry) not in (self.shape, self.plane):
            place = f"the landscape has shape {self.shape}" if self.shape else "there is no space"
            raise InputError(
                f"{name} is an array of shape {np.shape(entry)}, but {place}. A map has one value "
                "per cell, in rows of y; values per species are a list."
            )
        return np.broadcast_to(entry, self.plane)

    def unknown_name(self, symbol: Expr, user: str, known: tuple[str, ...]) -> InputError:
        """The error for a symbol that means nothing here; `known` are other valid names."""
        name = outside_name(symbol)
        if name is None:
            place = "a line has no y" if self.dimensions else "a well-mixed run has no x or y"
            return InputError(f"There is {symbol} in {user}, but {place}.")
        choices = [*known, *self.layers, *map(str, self.coordinates), "t", "pi"]
        return InputError(f"In {user}: {unknown('name', name, choices)}")

    def describe_cell(self, row: int, column: int) -> str:
        if not self.dimensions:
            return "in the well-mixed population"
        places = zip("xy"[: self.dimensions], (column, row), strict=False)
        parts = (f"{name} = {self.centres(axis)[i]:.6g}" for axis, (name, i) in enumerate(places))
        return "at " + ", ".join(parts)


WELL_MIXED = Landscape((), ())


def as_landscape(space: Any) -> Landscape:
    """A landscape from a Landscape, a py-pde grid, or None for no space."""
    if space is None:
        return WELL_MIXED
    if isinstance(space, Landscape):
        return space
    if hasattr(space, "axes_bounds"):
        return Landscape.from_grid(space)
    raise InputError(f"space must be a Landscape, a py-pde grid or None, not {quote(space)}.")
