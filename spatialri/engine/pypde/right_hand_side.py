"""A system's right-hand side on py-pde's arrays, put together from py-pde's operators.

It shares the local rates with our own engine, and on purpose nothing about movement, so that each
engine checks the other. py-pde's arrays have x first, where ours have y first.

This module also registers the operator "fickian": div(m grad n), with one flux per face. py-pde's
own `divergence(m * gradient(n))` skips every other cell, so it leaves a checkerboard undamped, and
it loses individuals at walls. The option `mobility` is a number, array or ScalarField; a face gets
the harmonic mean of its two cells.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np
import pde
import sympy
from pde.backends.base import BackendBase
from pde.backends.numba.backend import NumbaBackend
from pde.backends.numpy.backend import NumpyBackend
from pde.grids.boundaries.axes import BoundariesBase

from spatialri.engine.codegen import jit
from spatialri.engine.pypde import SUPPORT
from spatialri.errors import InputError
from spatialri.model.equations import Balance
from spatialri.model.numeric import function_source, numpy_function
from spatialri.model.symbols import ONE, Expr, Larger, T, Where, extract
from spatialri.model.transport import Transport
from spatialri.numerics import Array
from spatialri.space.boundary import SIDES
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

HABITAT = sympy.Symbol("habitat")
_NAME = "fickian"
_CONDITIONS = {"reflecting": {"derivative": 0}, "absorbing": {"value": 0}}
_BESIDE_FACES = {"own": (1, 1), "x": (0, 1), "y": (1, 0)}
"""Offsets in an array with ghost cells: of a cell, and of those across its two lower faces."""


class RightHandSide:
    """`function(data, t, maps)` is dn/dt for data (compartment, x[, y]), on a py-pde backend.

    Compiled code freezes the arrays that it closes over, so `maps`, which noise changes, is an
    argument. The same source serves NumPy and Numba.
    """

    def __init__(
        self,
        system: System,
        grid: pde.CartesianGrid,
        backend: BackendBase,
        fastest_loss: float | None = None,
    ) -> None:
        SUPPORT.require(system)
        self.grid, self.backend = grid, backend
        self._is_compiled = backend.implementation == "numba"
        self.formulas = formulas = Formulas(system, tuple(map(int, grid.shape)), fastest_loss)
        planes = np.reshape(list(formulas.maps.values()), (-1, *system.landscape.plane))
        self.maps = on_grid(planes, grid)
        self.function = self._make_function()

    def _make_function(self) -> Any:
        formulas, grid = self.formulas, self.grid
        at_cells, faces_of = self._pointwise(formulas.at_cells()), self._make_faces()
        edges = formulas.system.borders.kinds[0]  # SUPPORT has refused any that differ.
        set_ghosts = self._ghost_setter(_boundary_conditions(grid, edges))
        laplace = _laplace(formulas.shape, tuple(grid.discretization))
        divergence = _make_divergence(grid, self.backend)

        shape, full = formulas.shape, tuple(cells + 2 for cells in formulas.shape)
        movers = np.array([*formulas.by_laplace, *formulas.by_faces], dtype=int)
        state_shape = (len(formulas.system.compartments), *shape)
        moved_shape, response_shape = (len(movers), *full), (len(formulas.responses), *full)
        plain, axes = len(formulas.by_laplace), len(shape)
        # Numba drops a branch on a constant, and so compiles only the operators in use.
        uses_laplace, uses_faces = bool(formulas.by_laplace), bool(formulas.by_faces)
        add = self.backend.compile_function(_add_to) if self._is_compiled else np.ndarray.__iadd__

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
        loop, maps = formulas.at_faces(), _with_ghost_cells(self.maps, grid)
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

    def _pointwise(self, loop: Pointwise) -> Any:
        if self._is_compiled:
            return loop.with_numba(self.backend, _is_large(self.grid))
        return loop.with_numpy()

    def _ghost_setter(self, conditions: BoundariesBase) -> Any:
        if self._is_compiled:
            return self.backend.make_ghost_cell_setter(conditions)
        return conditions.set_ghost_cells


def _add_to(total: Array, part: Array) -> None:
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


def _boundary_conditions(grid: pde.CartesianGrid, kinds: Mapping[str, str]) -> BoundariesBase:
    conditions: dict[str, Any] = {}
    for axis, periodic, sides in zip(grid.axes, grid.periodic, SIDES.values(), strict=False):
        if periodic:
            conditions[axis] = "periodic"
            continue
        for sign, side in zip("-+", sides, strict=True):
            conditions[axis + sign] = dict(_CONDITIONS[kinds.get(side, "reflecting")])
    return grid.get_boundary_conditions(conditions)


class Formulas:
    """dn/dt = local + laplace(moved), or local + fickian(moved) with a mobility on each face.

    `fastest_loss` caps the net loss per head, so that a population which dies out in finite time
    does not take the step to zero with it.
    """

    def __init__(self, system: System, shape: tuple[int, ...], fastest_loss: float | None) -> None:
        self.system, self.shape, self.fastest_loss = system, shape, fastest_loss
        self.maps = dict(system.maps)
        self._habitat = HABITAT if system.landscape.has_barriers else ONE
        if system.landscape.has_barriers:
            self.maps[HABITAT] = system.landscape.mask.astype(float)
        self.responses: dict[Expr, Expr] = {}
        """The parts of mobilities that depend on density and not on place, with their symbols."""
        self.by_laplace: dict[int, Expr] = {}
        """The quantity that spreads, by the number of its compartment."""
        self.by_faces: dict[int, Expr] = {}
        self.face_mobilities: list[Expr] = []
        for number, own in enumerate(system.balances):
            if own.transport.coefficient != 0:
                self._add_movement(number, own.symbol, own.transport)

    @property
    def faces_change(self) -> bool:
        fixed = {*self.maps, *self.system.constants}
        return any(mobility.free_symbols - fixed for mobility in self.face_mobilities)

    def at_cells(self) -> Pointwise:
        """From (state, maps) to (local rates, moved, responses), the last two with ghost cells."""
        densities = self.system.densities
        local = [self._cut_off(self._change(own)) for own in self.system.balances]
        moved = [*self.by_laplace.values(), *self.by_faces.values()]
        writes = [
            Block([Where(self._habitat, rate, 0) for rate in local]),
            Block([Where(self._habitat, quantity, 0) for quantity in moved], (1, 1)),
            Block([self._cut_off(response) for response in self.responses], (1, 1)),
        ]
        reads = [Block(densities), Block(list(self.maps))]
        return Pointwise(self.shape, reads, writes, self.system.constants, densities)

    def at_faces(self) -> Pointwise:
        """From (responses, maps) in each cell beside a face to each mover's mobility by axis."""
        axes = "xy"[: len(self.shape)]
        reads = [
            Block([_in(cell, symbol) for symbol in group], _BESIDE_FACES[cell])
            for cell in ("own", *axes)
            for group in (self.responses.values(), self.maps)
        ]
        faces = [self._between(m, "own", axis) for m in self.face_mobilities for axis in axes]
        guarded = tuple(symbol for block in reads for symbol in block.channels)
        corners = tuple(cells + 1 for cells in self.shape)
        return Pointwise(corners, reads, [Block(faces)], self.system.constants, guarded)

    def _change(self, own: Balance) -> Expr:
        growth = own.birth - own.dying
        growth = growth if self.fastest_loss is None else Larger(growth, -self.fastest_loss)
        growth -= sum(rate for _, rate in own.moves)  # Uncapped, as they are where they arrive.
        return Where(own.symbol, own.symbol * growth, 0) + own.supply

    def _cut_off(self, formula: Expr) -> Expr:
        """A trial stage may dip below zero, where rates are not defined."""
        return sympy.S(formula).xreplace({n: Larger(n, 0) for n in self.system.densities})

    def _add_movement(self, number: int, density: Expr, transport: Transport) -> None:
        conductivity, mobility = transport.conductivity, transport.conductivity * transport.motility
        if conductivity.has(*self.system.densities, *self.system.maps):
            self.by_faces[number] = self._cut_off(transport.motility) * density
            self.face_mobilities.append(extract(conductivity, self._of_density, self._response))
        elif self.system.landscape.has_barriers:
            self.by_faces[number] = self._cut_off(mobility) * density
            self.face_mobilities.append(ONE)
        else:
            self.by_laplace[number] = self._cut_off(mobility) * density

    def _of_density(self, symbols: set[Expr]) -> bool:
        return not symbols.isdisjoint(self.system.densities) and symbols.isdisjoint(self.maps)

    def _response(self, part: Expr) -> Expr:
        return self.responses.setdefault(part, sympy.Symbol(f"response[{len(self.responses)}]"))

    def _between(self, mobility: Expr, *cells: str) -> Expr:
        """The harmonic mean over the two places of the arithmetic mean over the two densities."""

        def felt(crowd: str, place: str) -> Expr:
            meanings = {symbol: _in(crowd, symbol) for symbol in self.responses.values()}
            return mobility.xreplace(meanings | {s: _in(place, s) for s in self.maps})

        one, other = (sum(felt(crowd, place) for crowd in cells) / 2 for place in cells)
        mean = one if one == other else 2 * one * other / (one + other)
        if self._habitat == ONE:
            return mean
        return Where(sympy.Mul(*(_in(cell, HABITAT) for cell in cells)), mean, 0)


def _in(cell: str, symbol: Expr) -> Expr:
    return sympy.Symbol(f"{symbol.name} in {cell}")


class Block(NamedTuple):
    """The channels of an array (channel, x[, y]), and how far its points are from the loop's."""

    channels: Sequence[Expr]
    offset: tuple[int, ...] = (0, 0)


@dataclass(frozen=True)
class Pointwise:
    """Formulas worked out at every point of a grid, by NumPy or in one compiled loop.

    They are in t, `constants` and the symbols of `reads`. Both forms are a function of t and then
    an array for each block. A denominator that depends on a `guarded` symbol makes 0/0 zero.
    """

    shape: tuple[int, ...]
    reads: Sequence[Block]
    writes: Sequence[Block]
    constants: Mapping[Expr, float]
    guarded: tuple[Expr, ...]

    @property
    def _formulas(self) -> tuple[tuple[Expr, ...], tuple[Expr, ...], tuple[Expr, ...]]:
        results = tuple(formula for block in self.writes for formula in block.channels)
        symbols = (symbol for block in self.reads for symbol in block.channels)
        return results, (T, *self.constants, *symbols), self.guarded

    def with_numpy(self) -> Callable[..., None]:
        function = numpy_function(*self._formulas)
        inputs = sum(len(block.channels) for block in self.reads)
        windows: list[tuple[int, Any]] = [
            (number, (channel, *map(_window, block.offset, self.shape)))
            for number, block in enumerate((*self.reads, *self.writes))
            for channel in range(len(block.channels))
        ]

        def evaluate(t: float, *arrays: Array) -> None:
            views = [arrays[number][window] for number, window in windows]
            results = function(t, *self.constants.values(), *views[:inputs])
            for view, result in zip(views[inputs:], results, strict=True):
                view[...] = result

        return evaluate

    def with_numba(self, backend: BackendBase, parallel: bool) -> Any:
        constants = np.array([*self.constants.values(), 0.0])
        namespace = jit.namespace()
        namespace.update(exp=math.exp, prange=numba.prange, constants=constants)
        exec(function_source(*self._formulas) + self._loop_source(), namespace)
        # py-pde's fast maths may reorder a sum, and so lose the guard that makes 0/0 zero.
        njit = partial(backend.compile_function, error_model="numpy", fastmath={"contract"})
        namespace["function"] = njit(namespace["function"], forceinline=True)
        return njit(namespace["loop"], parallel=parallel)

    def _loop_source(self) -> str:
        blocks = {f"block{n}": block for n, block in enumerate((*self.reads, *self.writes))}
        axes = "ij"[: len(self.shape)]
        elements = [
            f"{name}[{channel}, {', '.join(map('{} + {}'.format, axes, block.offset))}]"
            for name, block in blocks.items()
            for channel in range(len(block.channels))
        ]
        inputs = sum(len(block.channels) for block in self.reads)
        arguments = ["t", *(f"constants[{n}]" for n in range(len(self.constants)))]
        heads = [
            f"def loop(t, {', '.join(blocks)}):",
            *map("for {} in {}({}):".format, axes, ("prange", "range"), self.shape),
        ]
        body = [
            f"results = function({', '.join(arguments + elements[:inputs])})",
            *(f"{element} = results[{n}]" for n, element in enumerate(elements[inputs:])),
        ]
        lines = enumerate(heads + body)
        return "".join(f"{'    ' * min(depth, len(heads))}{line}\n" for depth, line in lines)


def _window(start: int, length: int) -> slice:
    return slice(start, start + length)


# The operator "fickian".


def _make_operator(
    default: str, grid: pde.CartesianGrid, *, mobility: Any = None, backend: Any = None
) -> Any:
    backend = pde.get_backend(backend or default)
    faces, operator = _harmonic_means(grid, mobility), _make_divergence(grid, backend)

    def fickian(arr: Array, out: Array) -> None:
        operator(arr, out, faces)

    return backend.compile_function(fickian)


def _harmonic_means(grid: pde.CartesianGrid, mobility: Any) -> tuple[Array, ...]:
    cells = np.asarray(mobility.data if hasattr(mobility, "grid") else mobility, dtype=float)
    if cells.shape not in ((), grid.shape) or not (np.isfinite(cells) & (cells >= 0)).all():
        raise InputError(
            f"The operator {_NAME!r} needs a mobility that is finite and not negative: one number, "
            f"or one for each of the {grid.shape} cells."
        )
    padded = _with_ghost_cells(np.broadcast_to(cells, grid.shape), grid)
    faces = []
    for axis in range(grid.dim):
        strip = _along(padded, axis)
        low, high = np.delete(strip, -1, axis), np.delete(strip, 0, axis)
        faces.append(np.ascontiguousarray(2 * low * (high / np.where(high > 0, low + high, 1.0))))
    return tuple(faces)


def _make_divergence(grid: pde.CartesianGrid, backend: BackendBase) -> Any:
    """The operator for mobilities that change: a function of (arr, out, faces).

    `faces[axis][cell]` is the mobility on the low side of the cell, and one more closes the axis.
    """
    if backend.implementation == "numba":
        return _numba_divergence(grid, backend)
    scales = grid.discretization**-2.0

    def fickian(arr: Array, out: Array, faces: Any) -> None:
        out[...] = 0
        for axis, scale in enumerate(scales):
            slopes = np.diff(_along(arr, axis), axis=axis)
            fluxes = faces[axis][tuple(map(slice, slopes.shape))] * slopes
            out += scale * np.diff(fluxes, axis=axis)

    return fickian


def _numba_divergence(grid: pde.CartesianGrid, backend: BackendBase) -> Any:
    if grid.dim > 2:
        raise InputError(f"The operator {_NAME!r} needs a grid in 1-D or 2-D, not {grid.dim}-D.")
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
    return backend.compile_function(loop, parallel=_is_large(grid))


def _along(padded: Array, axis: int) -> Array:
    """The cells, with ghost cells on one axis only."""
    return padded[tuple(slice(None) if a == axis else slice(1, -1) for a in range(padded.ndim))]


def _is_large(grid: pde.CartesianGrid) -> bool:
    """Whether py-pde would use threads on this grid."""
    threshold = pde.get_backend("numba").config["multithreading_threshold"]
    return bool(grid.num_axes > 1 and grid.num_cells >= threshold)


def _with_ghost_cells(values: Array, grid: pde.CartesianGrid) -> Array:
    """The grid's axes one cell longer at each end: wrapped if periodic, and else repeated."""
    for axis, periodic in enumerate(grid.periodic, values.ndim - grid.num_axes):
        cells = np.arange(-1, values.shape[axis] + 1)
        values = values.take(cells, axis, mode="wrap" if periodic else "clip")
    return values


NumpyBackend.register_operator(pde.CartesianGrid, _NAME, partial(_make_operator, "numpy"))
NumbaBackend.register_operator(pde.CartesianGrid, _NAME, partial(_make_operator, "numba"))


# Between landscapes and py-pde's grids.


def grid_of(landscape: Landscape) -> pde.CartesianGrid:
    """The landscape's grid. py-pde has none without space, so that is a single cell."""
    return landscape.to_grid() if landscape.dimensions else pde.UnitGrid([1])


def on_grid(planes: Any, grid: pde.CartesianGrid) -> Array:
    """Our (channel, row, column) as py-pde's (channel, x[, y])."""
    planes = np.asarray(planes, dtype=float)
    return np.array(planes.swapaxes(1, 2).reshape(len(planes), *grid.shape), order="C")


def on_plane(data: Array, grid: pde.CartesianGrid) -> Array:
    """py-pde's ([channel,] x[, y]) as our (channel, row, column)."""
    columns, rows = (*grid.shape, 1)[:2]
    return np.array(data.reshape(-1, columns, rows).swapaxes(1, 2), dtype=float, order="C")


def collection(grid: pde.CartesianGrid, data: Array, names: Sequence[str]) -> pde.FieldCollection:
    return pde.FieldCollection([pde.ScalarField(grid, values) for values in data], labels=names)
