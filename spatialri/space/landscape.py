"""A line or rectangle of finite-volume cells, with its habitat, layers and edges.

On a longitude-latitude grid the cells lie on a sphere, and their sizes are in kilometres.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spatialri.errors import InputError, choose, quote, unknown
from spatialri.hooks import hook
from spatialri.markup import notebook_html
from spatialri.model.formula import names_in, parse
from spatialri.model.numeric import evaluate
from spatialri.model.parameters import Entry, as_entry, as_list, as_number, as_whole
from spatialri.model.symbols import Expr, T, X, Y, outside_name
from spatialri.numerics import Array
from spatialri.resource_limits import require_memory
from spatialri.space.boundary import FIXED, SIDES, STRIPS, by_side, kinds_in
from spatialri.space.gis.crs import as_crs, degrees_and_unit, is_spelt_out
from spatialri.space.gis.raster import Placement

if TYPE_CHECKING:
    import pde

EARTH_RADIUS = 6371.0088
"""In kilometres: the mean radius of the WGS 84 ellipsoid."""
KILOMETRES_PER_DEGREE = EARTH_RADIUS * math.pi / 180
OUTSIDES = ("barrier", "lethal")
MAX_CELLS = 10**9
MAX_LAYERS = 1000
MAX_CHAIN = 20
MAX_SPELT_OUT = 100_000
"""Characters of a formula, with the layers that it uses written in their places."""
PART = "__"
"""In the names of the layers that hold the parts of a dated layer."""
FILE_ENDING = re.compile(r"\.[A-Za-z]")
"""In Python, only a text with this in it can name a file."""
_NAME = re.compile(r"[^\W\d]\w*")
_TAKEN = ("x", "y", "t", "pi", "and", "or", "not")
_SLACK = 1e-3
"""In cells. Files round their cell size, so a global grid may overshoot by this much."""
_BYTES_PER_CELL = 64  # To work out a habitat or a layer, beside the 8 that each layer keeps.
_SET_BY_MAPS = ("habitat", "layers", "recipe", "size", "crs", "geographic")
_COUPLING = {"left": 0, "right": 0, "bottom": 1, "top": 2}
"""The column of `Geometry.couplings` for each side."""


@dataclass(frozen=True, eq=False, repr=False)
class Landscape:
    """Cells on a line or a rectangle. Sizes give x first; arrays are (y, x), with y rising.

    Args:
        size: The length of each axis, in the unit that mobility, sigma and radii use too.
        cells: The number of cells along each axis.
        boundary: "reflecting", "periodic", "absorbing" or {"fixed": densities}; a list or dict of
            those by species; or a dict of any of these by axis ("x", "y") or side ("left",
            "right", "bottom", "top").
        habitat: Where species can live: a boolean array, a formula in x and y, or a map from
            `spatialri.maps`. By default everywhere.
        layers: Maps by name, which any formula may use. Each is an array, a formula, a file, a
            DataArray, or a map from `spatialri.maps`.
        origin: The lowest x and y. By default 0.
        outside: Whether the ground outside the habitat is a "barrier" or "lethal".
        crs: The reference system, as "lonlat", "EPSG:32633" or WKT, which results carry along.
        geographic: Whether size, origin, x and y are degrees of longitude and latitude. All other
            lengths and areas are then in kilometres.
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
        self._set_cells()
        vars(self)["boundary"] = by_side(self.boundary, self.dimensions)
        vars(self)["outside"] = choose("kind of outside", self.outside, OUTSIDES)
        self._set_reference_system()
        self._set_maps()

    def _set_cells(self) -> None:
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

    def _set_reference_system(self) -> None:
        geographic = as_flag("geographic", self.geographic)
        crs = self.crs if self.crs is None or is_spelt_out(self.crs) else as_crs(self.crs)
        in_degrees = bool(crs and degrees_and_unit(crs, "the landscape")[0])
        if crs and geographic and not in_degrees:
            raise InputError("geographic = true contradicts crs, which is a projected system.")
        vars(self).update(crs=crs, geographic=geographic or in_degrees)
        if self.geographic:
            _check_globe(self)

    def _set_maps(self) -> None:
        if not all(map(_is_ready, (self.habitat, *self.layers.values()))):
            made = landscape_maps(self)
            vars(self).update({key: getattr(made, key) for key in _SET_BY_MAPS})
        layers = {name: as_entry(f"The layer {name}", v) for name, v in self.layers.items()}
        vars(self)["layers"] = layers
        check_formulas(layers)
        if changes_in_time(self.habitat, layers):
            raise InputError(
                f"The habitat {quote(self.habitat)} depends on t, but its outline is fixed. For "
                "habitat that is lost or moves, let a layer in t drive a birth or death rate."
            )
        if self.habitat is not None and not self.mask.any():
            raise InputError("No cell of the landscape is habitat.")

    @classmethod
    def line(cls, size: Any = 1.0, cells: Any = 400, **options: Any) -> Landscape:
        """A line of cells.

        Args:
            size, cells: Its length, and the number of cells.
            **options: The other arguments of `Landscape`, such as `boundary` and `habitat`.

        Returns:
            A landscape with the one axis x.
        """
        if len(as_list(size)) != 1:
            raise InputError(f"A line has one size, not {quote(size)}.")
        return cls(size, cells, **options)

    @classmethod
    def rectangle(cls, size: Any = 1.0, cells: Any = 128, **options: Any) -> Landscape:
        """A rectangle of cells.

        Args:
            size, cells: The length, and the number of cells: (x, y), or one number for both.
            **options: The other arguments of `Landscape`, such as `boundary` and `habitat`.

        Returns:
            A landscape with the axes x and y.
        """
        size, cells = (v * 2 if len(v) == 1 else v for v in (as_list(size), as_list(cells)))
        return cls(size, cells, **options)

    @classmethod
    def from_raster(cls, source: Any, **options: Any) -> Landscape:
        """From a map. Its cells with data are habitat, and formulas see its value as `habitat`.

        Args:
            source: A map's file, an array or a DataArray.
            **options: `where`, a formula that narrows the habitat. `crop`, as (left, bottom, right,
                top) in the map's coordinates. `coarsen`, the cells along a block's side, and
                `resample`, "mean" or "majority". `smallest_piece`, in cells. `boundary`,
                `outside`, `layers` and `geographic` as for `Landscape`; `size` for a bare matrix;
                and the options of `spatialri.maps.read_raster`.

        Returns:
            A landscape with the map's cells, coordinates and reference system.
        """
        return landscape_from_raster(source, options)

    @classmethod
    def from_grid(
        cls, grid: pde.CartesianGrid, boundary: Any = "reflecting", **options: Any
    ) -> Landscape:
        """From a py-pde grid.

        Args:
            grid: A CartesianGrid with one or two axes.
            boundary: As for `Landscape`. It holds on the axes that are not periodic.
            **options: `habitat`, `layers`, `outside` or `crs`, as for `Landscape`.

        Returns:
            A landscape with the same cells.
        """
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

    def to_grid(self) -> pde.CartesianGrid:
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
        """Change some of the arguments that it was made with.

        Args:
            **changes: Any arguments of `Landscape`.

        Returns:
            A changed copy.
        """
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
        return notebook_html(self)

    # The cells, whatever lives on them.

    @property
    def dimensions(self) -> int:
        """1 for a line, 2 for a rectangle, and 0 without space."""
        return len(self.cells)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a map: (y, x), or (x,) on a line."""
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
        """The coordinates of the cells' centres.

        Args:
            axis: 0 for x, or 1 for y.

        Returns:
            One for each cell along that axis, rising. They are degrees if `geographic`.
        """
        return self.origin[axis] + (np.arange(self.cells[axis]) + 0.5) * self.steps[axis]

    @property
    def coordinates(self) -> dict[Expr, Array]:
        """x and y at the cell centres, shaped to broadcast over the plane."""
        axes = [(X, (1, -1)), (Y, (-1, 1))][: self.dimensions]
        return {s: self.centres(axis).reshape(shape) for axis, (s, shape) in enumerate(axes)}

    def describe_cell(self, row: int, column: int) -> str:
        if not self.dimensions:
            return "in the well-mixed population"
        places = zip("xy"[: self.dimensions], (column, row), strict=False)
        parts = (f"{name} = {self.centres(axis)[i]:.6g}" for axis, (name, i) in enumerate(places))
        return "at " + ", ".join(parts)

    # The habitat and the layers.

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
        """Whether any cell is outside the habitat, be that lethal or not."""
        return self.habitat is not None and not self.mask.all()

    @property
    def is_lethal(self) -> bool:
        """Whether there is ground outside the habitat, and it kills."""
        return self.has_barriers and self.outside == "lethal"

    @property
    def habitat_weights(self) -> Array:
        """The relative area of each cell of `values[mask]`."""
        return np.asarray(np.broadcast_to(self.relative_areas, self.plane)[self.mask])

    @property
    def habitat_area(self) -> float:
        """The area of the habitat, or on a line its length. In km² if `geographic`."""
        return float(self.mask.sum(axis=1) @ self.areas[:, 0])

    def mean(self, values: Array) -> Array:
        """The mean over the habitat, weighted by area.

        Args:
            values: An array (..., row, column). A line is one row.

        Returns:
            An array without the last two axes.
        """
        weights = self.habitat_weights
        return np.asarray((values[..., self.mask] * weights).sum(axis=-1) / weights.sum())

    def total(self, values: Array) -> Array:
        """The integral over the habitat, which turns densities into numbers of individuals.

        Args:
            values: An array (..., row, column). A line is one row.

        Returns:
            Values times area, summed over the last two axes.
        """
        return self.mean(values) * self.habitat_area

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

    def on_cells(
        self, name: str, entry: Entry, known: Mapping[str, Entry] | None = None, time: float = 0.0
    ) -> Array:
        """A number, an array or a formula (at `time`) as a value for every cell of the plane.

        A formula may use the layers and the `known` names, which outrank them.
        """
        if isinstance(entry, str):
            expression, named = parse(entry), {**self.layers, **(known or {})}
            values: dict[Expr, float | Array] = {T: time, **self.coordinates}
            for symbol in expression.free_symbols - set(values):
                used = outside_name(symbol) or ""
                if used not in named:
                    raise self.unknown_name(symbol, name, tuple(named))
                # In its own formula a name means the layer, as in the parameter K = "K".
                others = {key: value for key, value in (known or {}).items() if key != used}
                values[symbol] = self.on_cells(used, named[used], others, time)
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

    # The edges.

    @property
    def periodic(self) -> tuple[bool, bool]:
        """Whether x is, and whether y is."""
        return self.boundary.get("left") == "periodic", self.boundary.get("top") == "periodic"

    @property
    def edge_kinds(self) -> list[str]:
        """Each kind of edge that any species meets on any side, once."""
        return list(dict.fromkeys(k for rule in self.boundary.values() for k in kinds_in(rule)))

    @property
    def is_closed(self) -> bool:
        """Whether movement neither loses individuals nor brings any in."""
        return not (self.is_lethal or {FIXED, "absorbing"} & {*self.edge_kinds})

    def exposure_through(self, sides: Iterable[str]) -> Array | None:
        """Each cell's rate of loss over these sides and to lethal ground, per unit of mobility."""
        gates = [self.gate(side) for side in sides]
        if self.is_lethal:
            for axis, pair in enumerate(list(SIDES.values())[: self.dimensions]):
                for shift, side in zip((1, -1), pair, strict=True):
                    exposed = self.mask & np.roll(~self.mask, shift, 1 - axis)
                    exposed[STRIPS[side]] &= self.periodic[axis]
                    gates.append(self._to_face(side) * exposed)
        return np.asarray(sum(gates)) if gates else None

    def gate(self, side: str) -> Array:
        """Each cell's rate of exchange with that side's edge, per unit of mobility."""
        gate = np.zeros(self.plane)
        gate[STRIPS[side]] = np.broadcast_to(self._to_face(side), self.plane)[STRIPS[side]]
        return gate

    def _to_face(self, side: str) -> Array:
        # A face is half as far away as the neighbour beyond it.
        return 2 * self.geometry.couplings[:, _COUPLING[side], None]


def as_landscape(space: Any) -> Landscape:
    """A landscape from a Landscape, a py-pde grid, or None for no space."""
    if space is None:
        return WELL_MIXED
    if isinstance(space, Landscape):
        return space
    if hasattr(space, "axes_bounds"):
        return Landscape.from_grid(space)
    raise InputError(f"space must be a Landscape, a py-pde grid or None, not {quote(space)}.")


def as_flag(name: str, value: object) -> bool:
    answer = {"true": True, "false": False, "1": True, "0": False}.get(str(value).strip().lower())
    if answer is None:
        raise InputError(f"{name} must be true or false, not {quote(value)}.")
    return answer


def require_memory_for(cells: tuple[int, ...], layers: int) -> None:
    needed = math.prod(map(float, cells)) * (_BYTES_PER_CELL + 8 * layers)
    require_memory(needed, f"cells = {quote(list(cells))}", "Use fewer cells.")


# Files and generated maps, which a higher layer turns into arrays and formulas.


class Recipe(NamedTuple):
    """How a landscape was made from maps, so that it can be stored and made again with changes."""

    table: dict[str, Any]
    """Its [space] table, with the files held inside."""
    placements: tuple[Placement, ...] = ()
    """Of the habitat's map as read, as cropped and as coarsened."""


@hook
def landscape_maps(landscape: Landscape) -> Landscape:
    """The landscape with its habitat and layers read or generated, if any of them needs that."""
    raise NotImplementedError


@hook
def landscape_from_raster(source: Any, options: Mapping[str, Any]) -> Landscape:
    """Read a map, and take its cells."""
    raise NotImplementedError


def _is_ready(value: object) -> bool:
    """Whether this is surely a number, an array or a formula, and no file's name."""
    if isinstance(value, str):
        return not FILE_ENDING.search(value)
    return value is None or isinstance(value, int | float | np.ndarray)


# The true sizes of cells.


class Geometry(NamedTuple):
    """Cells differ only by row. An axis that a landscape lacks has one cell of length 1."""

    widths: Array
    """(row, 1): the length of a cell along x, through its centre."""
    height: float
    areas: Array
    """(row, 1)"""
    couplings: Array
    """(row, 3): across, down and up. Each is a face's length, over the cell's area and over the
    distance between the centres on its two sides."""


def on_plane(spacing: tuple[float, ...], rows: int) -> Geometry:
    width, height = (*spacing, 1.0, 1.0)[:2]
    across, upward = (*(length**-2 for length in spacing), 0.0, 0.0)[:2]
    widths = np.full((rows, 1), width)
    return Geometry(widths, height, widths * height, np.tile([across, upward, upward], (rows, 1)))


def on_sphere(steps: tuple[float, ...], south: float, rows: int) -> Geometry:
    """For cells of `steps` degrees, in rows from the latitude `south` up."""
    width, height = (step * KILOMETRES_PER_DEGREE for step in steps)
    edges = south + steps[1] * np.arange(rows + 1)
    faces = width * np.cos(np.radians(edges)) * (np.abs(edges) < 90 - _SLACK * steps[1])
    widths = width * np.cos(np.radians(edges[:-1] + steps[1] / 2))
    areas = widths * 2 * EARTH_RADIUS * math.sin(math.radians(steps[1]) / 2)
    openings = np.column_stack([height / widths, faces[:-1] / height, faces[1:] / height])
    return Geometry(widths[:, None], height, areas[:, None], openings / areas[:, None])


def _check_globe(landscape: Landscape) -> None:
    if landscape.dimensions != 2:
        raise InputError("A geographic landscape needs both axes: longitude and latitude.")
    (span, height), south = landscape.size, landscape.origin[1]
    if max(-south, south + height) > 90 + _SLACK * landscape.steps[1]:
        raise InputError(
            f"The cells reach from latitude {south:g} to {south + height:g}, which is beyond a "
            "pole. Crop the map, or leave out `geographic` if its coordinates are not degrees."
        )
    if span > 360 + _SLACK * landscape.steps[0]:
        raise InputError(f"The cells span {span:g} degrees of longitude, more than the globe.")
    if landscape.periodic[1]:
        raise InputError(
            'Latitude cannot be periodic. To join east to west, use boundary = {x = "periodic"}.'
        )


# The names and formulas of layers.


def check_names(layers: object) -> None:
    if not isinstance(layers, Mapping):
        raise InputError(f"layers must be a table of maps by name, not {quote(layers)}.")
    if len(layers) > MAX_LAYERS:
        raise InputError(f"There are {len(layers):,} layers, and the limit is {MAX_LAYERS:,}.")
    for name in layers:
        if not isinstance(name, str) or not _NAME.fullmatch(name) or name in _TAKEN:
            raise InputError(
                f"No formula could use a layer called {quote(name)}. A name has letters, digits "
                f"and underscores, starts with a letter, and is none of {', '.join(_TAKEN)}."
            )


def check_formulas(layers: Mapping[str, Entry]) -> None:
    """Refuse layers that are circular or nest too far: each level can double the work."""
    sizes: dict[str, tuple[int, int]] = {}

    def spelt_out(name: str, through: tuple[str, ...]) -> tuple[int, int]:
        """Its length, and the longest chain of layers in it."""
        formula = layers.get(name)
        if name in through:
            raise InputError(f"The layer {name} is defined in terms of itself.")
        if not isinstance(formula, str) or len(through) > MAX_CHAIN:
            return 0, 0
        if name not in sizes:
            uses, length, chain = Counter(_NAME.findall(formula)), len(formula), 0
            for used in names_in(formula):
                inner = spelt_out(used, (*through, name))
                length, chain = length + uses[used] * inner[0], max(chain, inner[1])
            sizes[name] = length, chain + 1
        return sizes[name]

    for name in layers:
        length, chain = spelt_out(name, ())
        if length > MAX_SPELT_OUT or chain > MAX_CHAIN:
            raise InputError(
                f"With the layers that it uses written out, the layer {name} is past the limit of "
                f"{MAX_SPELT_OUT:,} characters or {MAX_CHAIN} layers within each other."
            )


def changes_in_time(entry: object, layers: Mapping[str, Entry]) -> bool:
    if not isinstance(entry, str):
        return False
    used = (layers.get(name) for name in names_in(entry))
    return bool(parse(entry).has(T)) or any(changes_in_time(each, layers) for each in used)


WELL_MIXED = Landscape((), ())
