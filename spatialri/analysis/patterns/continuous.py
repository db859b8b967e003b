"""Continuous time: the engine's stencil evaluated with NumPy, and its exact sparse Jacobian."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from spatialri.analysis.patterns.factorised import Factorised
from spatialri.analysis.patterns.scheme import Scheme, Unknowns
from spatialri.model.equations import Variable
from spatialri.model.numeric import Array, numpy_function
from spatialri.model.symbols import ONE, Difference, Expr, Finite
from spatialri.solvers import stencil as symbols
from spatialri.solvers.openings import Openings, openings_of
from spatialri.solvers.stencil import Stencil, at
from spatialri.space.system import System

_NO_CAP = 1e200


class ContinuousScheme(Scheme):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        landscape = system.landscape
        openings, edges = openings_of(system)
        maps: dict[Expr, Any] = {**system.maps, **edges}
        if landscape.has_barriers:
            maps[symbols.HABITAT] = landscape.mask.astype(float)
        self.formulas = _formulas(
            system.variables, tuple(maps), landscape.dimensions, system.model.movement, openings
        )
        couplings = landscape.geometry.couplings.T[:, :, None]
        maps |= zip((symbols.ACROSS, symbols.DOWN, symbols.UP), couplings, strict=True)
        self.maps = {s: np.broadcast_to(values, landscape.plane) for s, values in maps.items()}
        self.numbers = {**system.constants, symbols.LOSS_CAP: _NO_CAP}
        columns, rows = (
            np.pad(np.arange(count), 1, mode="wrap" if periodic else "edge")
            for count, periodic in zip(landscape.plane[::-1], landscape.periodic, strict=True)
        )
        self.neighbours: dict[str, Any] = {
            symbols.HERE: np.s_[:, :],
            symbols.WEST: np.s_[:, columns[:-2]],
            symbols.EAST: np.s_[:, columns[2:]],
            symbols.BELOW: np.s_[rows[:-2], :],
            symbols.ABOVE: np.s_[rows[2:], :],
        }

    def change(self, state: Array) -> Array:
        rates = self._evaluate(self.formulas.rates, self._cells(state))
        return np.where(self.landscape.mask, rates, 0.0)

    def response(self, state: Array, disturbance: Array) -> Array:
        """The Jacobian times a disturbance, with neighbours subtracted before anything is scaled.

        The matrix holds growth added to mobility / spacing^2, and so has lost its last digits.
        """
        formulas, cells = self.formulas, self._cells(state)
        shifts = list(map(_shift, formulas.stencil.channels))
        cells |= zip(shifts, disturbance, strict=False)
        helpers = self._evaluate(formulas.helper_responses, cells)
        cells |= zip(shifts[len(state) :], helpers, strict=True)
        return self._evaluate(formulas.responses, cells)

    def jacobian(self, state: Array, unknowns: Unknowns) -> Any:
        number = np.full(state.shape, -1, dtype=np.int32)
        number[unknowns.free] = np.arange(unknowns.size)
        entries = self._evaluate(self.formulas.jacobian.values(), self._cells(state))
        parts = [(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32))]
        for (i, j, side), values in zip(self.formulas.jacobian, entries, strict=True):
            causes = number[j][self.neighbours[symbols.SIDES[side]]]
            kept = (number[i] >= 0) & (causes >= 0)
            ratio = unknowns.scales[j] / unknowns.scales[i]
            parts.append((values[kept] * ratio, number[i][kept], causes[kept]))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csc_array((values, (rows, columns)), shape=(unknowns.size,) * 2)

    def linearised(self, state: Array, unknowns: Unknowns) -> Factorised:
        return Factorised(self, state, unknowns)

    def _cells(self, state: Array) -> dict[Expr, Array]:
        stencil = self.formulas.stencil
        cells = {**self.maps, **dict(zip(stencil.raw, state, strict=True))}
        cells |= zip(stencil.densities, np.maximum(state, 0.0), strict=True)
        helpers = self._evaluate(stencil.helpers, cells)
        return cells | dict(zip(stencil.helpers.values(), helpers, strict=True))

    def _evaluate(self, formulas: Iterable[Expr], cells: Mapping[Expr, Array]) -> Array:
        formulas = tuple(formulas)
        numbers, places = _arguments(
            formulas, tuple(self.numbers), tuple(cells), self.formulas.stencil.sides
        )
        local = tuple(places)
        values = numpy_function(formulas, numbers + local, local)(
            *(self.numbers[symbol] for symbol in numbers),
            *(cells[symbol][self.neighbours[side]] for side, symbol in places.values()),
        )
        values = values if local else values.reshape(-1, 1, 1)
        return np.broadcast_to(values, (len(formulas), *self.landscape.plane))


class _Formulas:
    def __init__(
        self,
        variables: tuple[Variable, ...],
        maps: tuple[Expr, ...],
        dimensions: int,
        movement: str,
        openings: Openings,
    ) -> None:
        self.stencil = stencil = Stencil(variables, maps, dimensions, movement, openings)
        self.rates, self.jacobian = stencil.rates(), stencil.jacobian()
        self.pairs = pairs = list(zip(stencil.densities, stencil.raw, strict=True))
        self.helper_responses = [
            sum((Finite(helper.diff(n)) + helper.diff(raw)) * _shift(raw) for n, raw in pairs)
            for helper in stencil.helpers
        ]
        habitat = symbols.HABITAT if symbols.HABITAT in maps else ONE
        self.responses = [
            sum(slope * _shift(raw) for slope, raw in zip(row, stencil.raw, strict=True))
            + habitat * self._response(flow)
            for row, flow in zip(stencil.local_jacobian, stencil.movement, strict=True)
        ]

    def _response(self, movement: Expr) -> Expr:
        stencil = self.stencil
        shifts = {at(s, c): at(s, _shift(c)) for s in stencil.sides for c in stencil.channels}
        steps = sorted(movement.atoms(Difference), key=str)
        names = {step: sympy.Symbol(f"step[{index}]") for index, step in enumerate(steps)}
        causes = shifts | {name: step.xreplace(shifts) for step, name in names.items()}
        plain = movement.xreplace(names)
        response = sympy.Add(*(plain.diff(cause) * shift for cause, shift in causes.items()))
        # The mobility on an edge of fixed density reads densities rather than channels.
        for side, (n, raw) in product(stencil.sides, self.pairs):
            response += Finite(plain.diff(at(side, n))) * at(side, _shift(raw))
        return response.xreplace({name: step for step, name in names.items()})


_formulas = lru_cache(maxsize=32)(_Formulas)


def _shift(channel: Expr) -> Expr:
    return sympy.Symbol(f"shift of {channel.name}")


@lru_cache(maxsize=256)
def _arguments(
    formulas: tuple[Expr, ...],
    numbers: tuple[Expr, ...],
    cells: tuple[Expr, ...],
    sides: tuple[str, ...],
) -> tuple[tuple[Expr, ...], dict[Expr, tuple[str, Expr]]]:
    """The numbers that the formulas use, and the side and array behind each other symbol."""
    used = set().union(*(sympy.S(formula).free_symbols for formula in formulas))
    places = {at(side, symbol): (side, symbol) for side in sides for symbol in cells}
    return tuple(s for s in numbers if s in used), {s: p for s, p in places.items() if s in used}
