"""A line or rectangle of cells, with its boundaries, habitat and layers."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialri.errors import InputError, choose, quote, unknown
from spatialri.model.formula import parse
from spatialri.model.numeric import Array, evaluate
from spatialri.model.parameters import Entry, as_entry, as_list, as_number, as_whole
from spatialri.model.symbols import Expr, T, outside_name
from spatialri.space.alignment import Recipe, as_mask, is_map
from spatialri.space.boundary import SIDES, by_side
from spatialri.space.cells import require_memory_for
from spatialri.space.generated import Pattern
from spatialri.space.geometry import check_globe
from spatialri.space.ground import Ground
from spatialri.space.layers import PART, changes_in_time, check_formulas, check_names

MAX_CELLS = 10**9
OUTSIDES = ("barrier", "lethal")


@dataclass(frozen=True, eq=False, repr=False)
class Landscape(Ground):
    """Cells on a line or a rectangle. Sizes give x first; arrays are (y, x), with y rising.

    `boundary` is "reflecting", "periodic", "absorbing" or {"fixed": densities}; a list or dict of
    those by species; or a dict of any of these by axis ("x", "y") or side ("left", "right",
    "bottom", "top"). `habitat` is a boolean array or a formula in x and y. Nothing lives outside
    it, where the ground is a "barrier" or "lethal", as `outside` says. `layers` are named arrays
    or formulas that a model's formulas may use. Either may also come from `spatialri.maps`, and a
    layer from a file or a DataArray. `crs` is the reference system, as "lonlat", "EPSG:32633" or
    WKT, which results carry along.

    If `geographic`, then size, origin, x and y are degrees of longitude and latitude, while all
    other lengths and areas are in kilometres.
    """

    size: tuple[float, ...]
    cells: tuple[int, ...]
    boundary: Any = "reflecting"
    habitat: Any = None
    layers: Mapping[str, Entry] = field(default_factory=dict)
    origin: tuple[float, ...] = ()
    outside: str = "barrier"
    crs: str | None = None
    geographic: bool = False
    recipe: Recipe | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        size = tuple(as_number("size", value, positive=True) for value in as_list(self.size))
        cells = tuple(as_whole("cells", value, low=1) for value in as_list(self.cells))
        origin = tuple(as_number("origin", v, low=-math.inf) for v in as_list(self.origin))
        if len(size) > 2 or len(cells) != len(size) or len(origin) not in (0, len(size)):
            raise InputError(
                f"size = {quote(list(size))} and cells = {quote(list(cells))} (and any origin) "
                "must each have one entry for a line, or two for a rectangle."
            )
        check_names(self.layers)
        if self.habitat is not None or self.layers or math.prod(cells) > MAX_CELLS:
            require_memory_for(cells, len(self.layers))
        if math.prod(cells) > MAX_CELLS:
            raise InputError(f"cells = {list(cells)} is more than the limit of {MAX_CELLS:.0e}.")
        vars(self).update(size=size, cells=cells, origin=origin or (0.0,) * len(size))
        vars(self).update(boundary=by_side(self.boundary, len(size)))
        vars(self).update(outside=choose("kind of outside", self.outside, OUTSIDES))
        vars(self).update(geographic=as_flag("geographic", self.geographic))
        if self.crs is not None:
            self._settle_system()
        if self.geographic:
            check_globe(self.size, self.origin, self.cells, self.periodic[1])
        if is_map(self.habitat):  # Beside cells, it is a mask.
            whole = self.replace(habitat=None, layers={})
            vars(self)["habitat"] = as_mask(self.habitat, whole)
        if size and any(map(_needs_making, (self.habitat, *self.layers.values()))):
            self._make_maps()
        layers = {name: as_entry(f"The layer {name}", v) for name, v in self.layers.items()}
        vars(self).update(layers=layers)
        check_formulas(layers)
        if changes_in_time(self.habitat, layers):
            raise InputError(
                f"The habitat {quote(self.habitat)} depends on t, but its outline is fixed. For "
                "habitat that is lost or moves, let a layer in t drive a birth or death rate."
            )
        if self.habitat is not None and not self.mask.any():
            raise InputError("No cell of the landscape is habitat.")

    def _settle_system(self) -> None:
        from spatialri.io.maps.reference import as_crs, is_spelt_out, nature

        crs = self.crs if is_spelt_out(self.crs) else as_crs(self.crs)
        vars(self)["crs"] = crs
        if crs and nature(crs, "the landscape")[0]:
            vars(self)["geographic"] = True
        elif crs and self.geographic:
            raise InputError("geographic = true contradicts crs, which is a projected system.")

    def _make_maps(self) -> None:
        from spatialri.io.paths import Finder
        from spatialri.io.space_table import read_space

        table = {key: value for key, value in vars(self).items() if key != "recipe"}
        if not any(self.origin):
            del table["origin"]
        if not self.geographic:
            del table["geographic"]
        vars(self).update(vars(read_space(table, Finder())))

    @classmethod
    def from_raster(cls, source: Any, **options: Any) -> Landscape:
        """From a map's file, an array or a DataArray. Cells with data are habitat.

        Formulas see the map's value as `habitat`, and `where` is one that narrows the habitat.
        `crop` is (left, bottom, right, top), and `coarsen` a number of cells. `boundary`,
        `outside` and `layers` are as for any landscape. Other options say how to read the map, as
        for `spatialri.maps.read_raster`, and `resample` is "mean" or "majority".
        """
        from spatialri.io.space_table import from_raster

        return from_raster(source, options)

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

        if self.geographic:
            raise InputError(
                "py-pde has no longitude-latitude grid. Use the engine spatialri, or project the "
                "map."
            )
        bounds = [(low, low + size) for low, size in zip(self.origin, self.size, strict=True)]
        return pde.CartesianGrid(bounds, self.cells, list(self.periodic[: self.dimensions]))

    def replace(self, **changes: Any) -> Landscape:
        return replace(self, **changes)

    def __repr__(self) -> str:
        if not self.dimensions:
            return "<Landscape: well mixed>"
        size = " x ".join(f"{value:g}" for value in self.size)
        cells = " x ".join(map(str, self.cells))
        size += " degrees" * self.geographic
        edges = ", ".join(self.edge_kinds)
        habitat = f", {100 * self.mask.mean():.3g}% habitat" if self.has_barriers else ""
        habitat += " in lethal ground" * self.is_lethal
        return f"<Landscape: {size} in {cells} cells, {edges}{habitat}>"

    def _repr_html_(self) -> str:
        from spatialri.plotting.notebook import landscape_html

        return landscape_html(self)

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        """Whether each cell of the plane is habitat."""
        if self.habitat is None:
            return np.broadcast_to(True, self.plane)
        values = self.on_cells("habitat", as_entry("habitat", self.habitat))
        if not np.isin(values, (0, 1)).all():
            raise InputError("habitat must be true or false (1 or 0) in every cell, like x < 2.")
        return np.asarray(values != 0)

    def on_cells(
        self,
        name: str,
        entry: Entry,
        known: Mapping[str, Entry] | None = None,
        _through: tuple[str, ...] = (),
        time: float = 0.0,
    ) -> Array:
        """A number, an array or a formula (at `time`) as a value for every cell of the plane.

        A formula may use the layers and the `known` names.
        """
        named = {**self.layers, **(known or {})}
        if isinstance(entry, str):
            expression = parse(entry)
            values: dict[Expr, Any] = {T: time, **self.coordinates}
            for symbol in expression.free_symbols - set(values):
                layer = outside_name(symbol) or ""
                if layer not in named:
                    raise self.unknown_name(symbol, name, tuple(named))
                if layer in _through:
                    raise InputError(f"The layer {layer} is defined in terms of itself.")
                values[symbol] = self.on_cells(layer, named[layer], known, (*_through, layer), time)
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
        layers = (layer for layer in self.layers if PART not in layer)
        choices = [*known, *layers, *map(str, self.coordinates), "t", "pi"]
        hint = "" if self.dimensions else " If it is a layer, keep [space] and set run.well_mixed."
        return InputError(f"In {user}: {unknown('name', name, choices)}{hint}")


def _needs_making(value: Any) -> bool:
    if isinstance(value, str) and re.search(r"\.[A-Za-z]", value):
        from spatialri.io.paths import Finder

        return Finder().names_a_file(value)
    return isinstance(value, Mapping | Pattern | os.PathLike) or is_map(value)


def as_flag(name: str, value: Any) -> bool:
    answer = {"true": True, "false": False, "1": True, "0": False}.get(str(value).strip().lower())
    if answer is None:
        raise InputError(f"{name} must be true or false, not {quote(value)}.")
    return answer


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
