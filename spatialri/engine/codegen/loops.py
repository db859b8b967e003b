"""Generate and compile a stencil's loops over one row of cells, and lay out the rows they read.

A row is a block (channel, pitch) of doubles, with a ghost cell at each end. Every loop takes the
same arguments, ROW_ARGUMENTS, and `stage` four more. Parameters arrive in `constants` and `maps`,
so one loop serves all values. Steppers call loops by address, and so compile once for all models.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from spatialri.engine.codegen import stencil as symbols
from spatialri.engine.codegen.jit import (
    Indices,
    address,
    call,
    compiled_callback,
    digest,
    inlined,
    internal,
    namespace,
)
from spatialri.engine.codegen.stencil import (
    Stencil,
    at,
    stencil_of,
)
from spatialri.engine.control import SMALLEST_CARRIER, SMALLEST_DENSITY
from spatialri.engine.stages import Links
from spatialri.engine.traits import holders
from spatialri.model.numeric import Listing
from spatialri.model.symbols import Expr, T
from spatialri.numerics import Array
from spatialri.space.system import System

ROW_ARGUMENTS = (
    *("out", "below", "here", "above"),
    *("maps_below", "maps_here", "maps_above", "constants", "numbers"),
)
_STAGE_ARGUMENTS = (*ROW_ARGUMENTS, "rate", "older", "base", "kept")

# Places in `numbers`, which change from stage to stage or from row to row.
TIME, LOSS_CAP, ACROSS, DOWN, UP, NEGLIGIBLE, RARE, WEIGHTS = range(8)
SCALES = WEIGHTS + 5
_NUMBERS = (
    *(T, symbols.LOSS_CAP, symbols.ACROSS, symbols.DOWN, symbols.UP),
    *(symbols.NEGLIGIBLE, symbols.RARE, *sympy.symbols("weight:5")),
)
STIFFNESS, DIFFUSIVITY, RARE_GROWTH, NEGATIVE_MOBILITY, OUT_OF_RANGE, LINK_RATES = range(6)
"""The outputs of `limits`. The last two are there only with links or ranges."""
PAD = 8
"""Doubles before a row's first cell, which keeps it on a cache line. The last is a ghost cell."""

_NEIGHBOURS = {
    symbols.HERE: ("here", 0),
    symbols.WEST: ("here", -1),
    symbols.EAST: ("here", 1),
    symbols.BELOW: ("below", 0),
    symbols.ABOVE: ("above", 0),
}


class CompiledLoops:
    """The addresses of a stencil's loops, each compiled or loaded when first asked for."""

    def __init__(self, stencil: Stencil, constants: tuple[Expr, ...]) -> None:
        self.stencil, self.constants = stencil, constants

    def links(self) -> Links:
        """Those whose rates and yields `limits` reports."""
        return Links.of(self.stencil.lineages)

    @cached_property
    def limit_count(self) -> int:
        has_ranges = self.stencil.links or self.stencil.ranges
        return LINK_RATES + 2 * len(self.links().ends) if has_ranges else OUT_OF_RANGE

    @cached_property
    def rates(self) -> int:
        """out = dn/dt."""
        return self._loop(self.stencil.rates())

    @cached_property
    def stage(self) -> int:
        """One Runge-Kutta stage, fused with the rate that it needs, which goes to `rate`.

        Its form is in `steppers.schemes`. `out` may be `older`: each element is read before it
        is written, and never after.
        """
        loop, values = _Loop(self, _STAGE_ARGUMENTS), []
        for channel, rate in enumerate(self.stencil.rates()):
            base, here, older, kept = (
                loop.load(row, channel) for row in ("base", "here", "older", "kept")
            )
            parts = (base, f"({here} - {base})", f"({older} - {base})", loop.name(rate), kept)
            terms = [f"{loop.name(_NUMBERS[WEIGHTS + i])} * {p}" for i, p in enumerate(parts)]
            value = loop.listing.assign(" + ".join(reversed(terms)))
            loop.store("rate", channel, loop.name(rate))
            values.append(value)
            density = values[self.stencil.carriers.get(channel, channel)]
            if channel in self.stencil.carriers:  # As in `guards.flushed`.
                value = f"where(abs({value}) < {SMALLEST_CARRIER}, 0.0, {value})"
            loop.store("out", channel, f"where(abs({density}) < {SMALLEST_DENSITY}, 0.0, {value})")
        return loop.address()

    @cached_property
    def recurrence(self) -> int:
        """`stage` where `base` is `here` and no rate is kept, in a third less time.

        It flushes nothing: too few such stages follow one another to reach subnormal numbers.
        """
        loop = _Loop(self, _STAGE_ARGUMENTS)
        memory, gain = (loop.name(_NUMBERS[WEIGHTS + i]) for i in (2, 3))
        for channel, rate in enumerate(self.stencil.rates()):
            here, older = (loop.load(row, channel) for row in ("here", "older"))
            code = f"{gain} * {loop.name(rate)} + {memory} * ({older} - {here}) + {here}"
            loop.store("out", channel, code)
        return loop.address()

    @cached_property
    def helpers(self) -> int:
        """out = the helper channels; 0 if there are none."""
        return self._loop(list(self.stencil.helpers)) if self.stencil.helpers else 0

    @cached_property
    def limits(self) -> int:
        return self._loop(self.stencil.limits())

    @cached_property
    def reproduction(self) -> int:
        return self._loop(self.stencil.reproduction(), adaptive=False)

    @cached_property
    def events(self) -> int:
        return self._loop(self.stencil.events())

    @cached_property
    def jacobian(self) -> tuple[int, Indices]:
        """The loop, and for each of its outputs the (compartment, cause, side)."""
        entries = self.stencil.jacobian()
        pattern = np.array(list(entries), dtype=np.int64).reshape(-1, 3)
        return self._loop(list(entries.values())), pattern

    def _loop(self, outputs: Sequence[Expr], *, adaptive: bool = True) -> int:
        loop = _Loop(self, ROW_ARGUMENTS, adaptive=adaptive)
        for channel, output in enumerate(outputs):
            loop.store("out", channel, loop.name(output))
        return loop.address()


class _Loop:
    """The source of one loop. It loads only what its outputs use."""

    def __init__(
        self, loops: CompiledLoops, arguments: Sequence[str], *, adaptive: bool = True
    ) -> None:
        stencil = loops.stencil
        self.means = stencil.tamed_means if adaptive else {}
        scales = map(symbols.scale_symbol, range(len(stencil.raw)))
        self.arguments = arguments
        self.scalars = {s: f"numbers[{i}]" for i, s in enumerate((*_NUMBERS, *scales))}
        self.scalars |= {s: f"constants[{i}]" for i, s in enumerate(loops.constants)}
        self.cells: dict[Expr, str] = {}
        for side, (row, shift) in _NEIGHBOURS.items():
            for source, channels in ((row, stencil.channels), (f"maps_{row}", stencil.maps)):
                for channel, symbol in enumerate(channels):
                    self.cells[at(side, symbol)] = _element(source, channel, shift)
            for index, density in enumerate(stencil.densities):
                raw, is_signed = self.cells[at(side, stencil.raw[index])], index in stencil.carriers
                self.cells[at(side, density)] = raw if is_signed else f"larger({raw}, 0.0)"
        self.names = {s: f"a{i}" for i, s in enumerate((*self.scalars, *self.cells))}
        self.listing = Listing(self.names, self.cells)
        self.used: set[Expr] = set()
        self.stores: list[str] = []

    def name(self, expression: Expr) -> str:
        expression = sympy.S(expression).xreplace(self.means)
        self.used |= expression.free_symbols
        return self.listing.name(expression)

    def load(self, row: str, channel: int) -> str:
        return self.listing.assign(_element(row, channel))

    def store(self, row: str, channel: int, code: str) -> None:
        self.stores.append(f"{_element(row, channel)} = {code}")

    def _loads(self, sources: Mapping[Expr, str]) -> list[str]:
        return [f"{self.names[s]} = {code}" for s, code in sources.items() if s in self.used]

    def address(self) -> int:
        body = [*self._loads(self.cells), *self.listing.lines, *self.stores] or ["pass"]
        lines = [*self._loads(self.scalars), "for i in range(count):", *(f"    {b}" for b in body)]
        header = f"({', '.join(self.arguments)}, count, pitch):"
        return int(_callback("\n    ".join([header, *lines]), len(self.arguments)).address)


def _element(row: str, channel: int, shift: int = 0) -> str:
    offset = f"{channel} * pitch + " if channel else ""
    return f"{row}[{offset}i{f' + {shift}' if shift else ''}]"


@cache  # Also keeps the machine code alive for as long as its address may be held.
def _callback(definition: str, pointers: int) -> Any:
    name, scope = f"loop_{digest(definition)}", namespace()
    exec(f"def {name}{definition}", scope)
    return compiled_callback(scope[name], pointers)


_shared = lru_cache(maxsize=256)(CompiledLoops)


def loops_for(system: System, *, local: bool = False) -> tuple[CompiledLoops, list[Array], Array]:
    """A system's loops, and the maps and constants that they read. `local` ones move nobody."""
    stencil, maps = stencil_of(system, local=local)
    used = set().union(*(formula.free_symbols for formula in system.formulas))
    constants = {symbol: value for symbol, value in system.constants.items() if symbol in used}
    values = np.array(list(constants.values()), dtype=float)
    return _shared(stencil, tuple(constants)), list(maps.values()), values


class Grid(NamedTuple):
    """A ghost cell or row is the far side's where the axis is periodic, and else the edge's own."""

    columns: int
    compartments: int
    helpers: int
    west: int
    east: int
    below: Indices
    above: Indices
    couplings: Array
    areas: Array
    """Of each row's cells, relative to the largest."""
    maps: Array
    constants: Array
    regions: Indices
    ledger: Array
    """Room for four sums per region."""
    first_carrier: int
    holders: Indices
    """For each compartment, the density that it goes with: its own, or a carrier's species'."""


def loops_and_grid(system: System) -> tuple[CompiledLoops, Grid]:
    landscape, (loops, sources, constants) = system.landscape, loops_for(system)
    rows, columns = landscape.plane
    beside, vertical = (
        np.pad(np.arange(count), 1, mode="wrap" if periodic else "edge")
        for count, periodic in zip((columns, rows), landscape.periodic, strict=True)
    )
    maps = padded_rows((rows, len(sources)), columns)
    for channel, values in enumerate(sources):
        maps[:, channel, PAD - 1 : PAD + columns + 1] = values[:, beside]
    return loops, Grid(
        columns=columns,
        compartments=len(system.compartments),
        helpers=loops.helpers,
        west=int(beside[0]),
        east=int(beside[-1]),
        below=vertical[:-2].copy(),
        above=vertical[2:].copy(),
        # Rows without habitat, such as the narrow ones near a pole, must not shorten the steps.
        couplings=landscape.geometry.couplings * landscape.mask.any(axis=1, keepdims=True),
        areas=landscape.relative_areas[:, 0].copy(),
        maps=maps,
        constants=constants,
        regions=landscape.regions,
        ledger=np.zeros((4, landscape.regions.max() + 1)),
        first_carrier=system.census.first_carrier,
        holders=holders(system),
    )


def padded_rows(shape: tuple[int, ...], columns: int) -> Array:
    pitch = PAD * (-(-columns // PAD) + 2)
    size = int(np.prod(shape)) * pitch
    memory = np.zeros(size + PAD)
    skip = -memory.ctypes.data // 8 % PAD
    return memory[skip : skip + size].reshape(*shape, pitch)


def cells_of(rows: Array, grid: Grid, channels: int | None = None) -> Array:
    """The view (compartment, row, column) of padded rows."""
    count = grid.compartments if channels is None else channels
    return rows[:, :count, PAD : PAD + grid.columns].transpose(1, 0, 2)


@inlined
def row_address(rows: Array, row: int) -> Any:
    return address(rows) + row * rows.strides[0] + 8 * PAD


@inlined
def row_arguments(grid: Grid, out: int, rows: Array, row: int, numbers: Array) -> Any:
    """A loop's ROW_ARGUMENTS for one row, with its geometry put into `numbers`."""
    for side in range(3):
        numbers[ACROSS + side] = grid.couplings[row, side]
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
        out = row_address(rows, row) + grid.compartments * rows.strides[1]
        run_row(grid.helpers, grid, out, rows, row, numbers)
    for channel in range(rows.shape[1]):
        rows[row, channel, PAD - 1] = rows[row, channel, PAD + grid.west]
        rows[row, channel, PAD + grid.columns] = rows[row, channel, PAD + grid.east]


@internal
def add_multiple(target: Array, weight: float, source: Array) -> None:
    for index in range(len(target)):
        target[index] += weight * source[index]
