"""A system's right-hand side, split into what py-pde's operators need at cells and at faces.

This shares the local rates with our own engine, and on purpose nothing about movement, so that
each engine checks the other.
"""

from __future__ import annotations

import sympy

from spatialri.model.symbols import ONE, Expr, Larger, Where, extract
from spatialri.solvers.pypde.pointwise import Block, Pointwise
from spatialri.space.system import System

HABITAT = sympy.Symbol("habitat")


class Formulas:
    """dn/dt = local + laplace(moved), or local + fickian(moved) with a mobility on each face.

    `fastest_loss` caps the net loss per head, so that a population which dies out in finite time
    does not take the step to zero with it.
    """

    def __init__(
        self, system: System, shape: tuple[int, ...], fastest_loss: float | None = None
    ) -> None:
        self.system, self.shape, self.fastest_loss = system, shape, fastest_loss
        self.maps = dict(system.maps)
        self._habitat = HABITAT if system.landscape.has_barriers else ONE
        if system.landscape.has_barriers:
            self.maps[HABITAT] = system.landscape.mask.astype(float)
        self.responses: dict[Expr, Expr] = {}
        """The parts of mobilities that depend on density and not on place, with their symbols."""
        self.by_laplace: dict[int, Expr] = {}
        """The quantity that spreads, by the number of its variable."""
        self.by_faces: dict[int, Expr] = {}
        self.face_mobilities: list[Expr] = []
        for number, variable in enumerate(system.variables):
            if variable.mobility != 0:
                self._add_movement(number, variable.symbol, variable.mobility)

    @property
    def faces_change(self) -> bool:
        fixed = {*self.maps, *self.system.constants}
        return any(mobility.free_symbols - fixed for mobility in self.face_mobilities)

    def at_cells(self) -> Pointwise:
        """From (state, maps) to (local rates, moved, responses), the last two with ghost cells."""
        densities = self.system.densities
        local = [
            self._cut_off(Where(v.symbol, v.symbol * self._capped(v.growth), 0) + v.supply)
            for v in self.system.variables
        ]
        moved = [*self.by_laplace.values(), *self.by_faces.values()]
        writes = [
            Block([Where(self._habitat, rate, 0) for rate in local]),
            Block([Where(self._habitat, quantity, 0) for quantity in moved], (1, 1)),
            Block([self._cut_off(response) for response in self.responses], (1, 1)),
        ]
        reads = [Block(densities), Block(list(self.maps))]
        return Pointwise(self.shape, reads, writes, self.system.constants, densities)

    def at_faces(self) -> Pointwise:
        """From (responses, maps) with ghost cells, thrice, to mobilities by variable and axis."""
        groups = (list(self.responses.values()), list(self.maps))
        reads = [
            Block([_in(cell, symbol) for symbol in group], offset)
            for cell, offset in (("own", (1, 1)), ("x", (0, 1)), ("y", (1, 0)))
            for group in groups
        ][: 6 if len(self.shape) == 2 else 4]
        axes = "xy"[: len(self.shape)]
        faces = [self._between(m, "own", axis) for m in self.face_mobilities for axis in axes]
        guarded = tuple(symbol for block in reads for symbol in block.channels)
        corners = tuple(cells + 1 for cells in self.shape)
        return Pointwise(corners, reads, [Block(faces)], self.system.constants, guarded)

    def _capped(self, growth: Expr) -> Expr:
        return growth if self.fastest_loss is None else Larger(growth, -self.fastest_loss)

    def _cut_off(self, formula: Expr) -> Expr:
        """A trial stage may dip below zero, where rates are not defined."""
        return sympy.S(formula).xreplace({n: Larger(n, 0) for n in self.system.densities})

    def _add_movement(self, number: int, density: Expr, mobility: Expr) -> None:
        densities, maps = self.system.densities, self.system.maps
        if self.system.model.movement == "fickian" and mobility.has(*densities, *maps):
            self.by_faces[number] = density
            self.face_mobilities.append(extract(mobility, self._of_density, self._response))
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
