"""The equations that a run steps, as a function F(state) on a grid, evaluated with NumPy.

A `Discretisation` gives F, the parts of its exact Jacobian, its derivative in a parameter, and a
refined copy. Continuous time uses the engine's finite-volume stencil, and generations its dispersal
by convolution, so the zeros of F are exactly the states that a run leaves unchanged.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy import sparse

from spatialri.engine.codegen import stencil as symbols
from spatialri.engine.codegen.stencil import Stencil, at, stencil_of
from spatialri.engine.dispersal.offspring import (
    FEW_WIDTHS,
    Dispersal,
    Mainland,
    on_ladder_with_slopes,
)
from spatialri.errors import InputError
from spatialri.model.model import Model
from spatialri.model.numeric import numpy_function
from spatialri.model.rates import Quantity, floored
from spatialri.model.symbols import Difference, Expr, Finite
from spatialri.numerics import NEGLIGIBLE_RATE, Array
from spatialri.space.boundary import STRIPS
from spatialri.space.kernels import Kernel
from spatialri.space.landscape import Landscape
from spatialri.space.layout import lay_out
from spatialri.space.system import System

_NO_CAP = 1e200
"""Leaves off the cap on loss per head, which only a time step needs."""
_EMPTY_STAGE = 1e-9
"""A stage whose peak is below this share of its species' gives no scale of its own."""


class Unknowns:
    """The densities that may change, as one vector, in units of each compartment's scale."""

    def __init__(self, free: NDArray[np.bool_], scales: Array) -> None:
        self.free, self.scales = free, scales
        self.compartment = np.nonzero(free)[0]
        self.units: Array = scales[self.compartment]
        self.size = len(self.units)

    def pack(self, state: Array) -> Array:
        return np.asarray(state[self.free] / self.units)

    def unpack(self, vector: Any) -> Array:
        state = np.zeros(self.free.shape, dtype=vector.dtype)
        state[self.free] = vector * self.units
        return state


class Discretisation(ABC):
    """dn/dt = change(n), or n' = n + change(n). States are (compartment, row, column)."""

    def __init__(self, system: System) -> None:
        self.system, self.landscape, self.generations = system, system.landscape, system.generations
        self.census = system.census
        self.drawn_on = system.landscape
        """The landscape on which formulas in x and y were evaluated, before any stretching."""

    @staticmethod
    def of(system: System) -> Discretisation:
        """The one for the system's kind of time. Rates are those at its start."""
        if not system.landscape.dimensions:
            raise InputError(
                "A pattern needs a landscape, and this scenario is well mixed. Give it a [space], "
                "or ask for its equilibria with `spatialri equilibria` (sr.equilibria)."
            )
        return Integrodifference(system) if system.generations else FiniteVolumes(system)

    @abstractmethod
    def change(self, state: Array) -> Array:
        """The right-hand side, F."""

    def parameter_slope(self, state: Array, nudged: Discretisation, nudge: float) -> Array:
        """The derivative of F in a parameter that is larger by `nudge` in `nudged`.

        It is a forward difference, since a parameter may act through maps, kernels or cell sizes.
        """
        return (nudged.change(state) - self.change(state)) / nudge

    def stretched(self, size: tuple[float, ...]) -> Discretisation:
        """On a landscape of another size, where every cell keeps its habitat and its rates."""
        if size == self.landscape.size:
            return self
        old = self.landscape
        habitat = np.array(old.mask) if old.has_barriers else None
        system = replace(self.system, landscape=old.replace(size=size, habitat=habitat, layers={}))
        system.borders.kinds = self.system.borders.kinds
        system.borders.sources = self.system.borders.sources
        discretisation = type(self)(system)
        discretisation.drawn_on = self.drawn_on
        return discretisation

    def refined(self, state: Array, finer: bool = True) -> tuple[Discretisation, Array]:
        """A copy on cells of half the size, or of twice the size, and `state` on those cells."""
        regrid = Regrid(self.drawn_on, finer)
        landscape = regrid.landscape()
        other = discretise(regrid.model(self.system.model), landscape)
        return other.stretched(self.landscape.size), regrid.state(state, landscape)

    def values(self, state: Array, *quantities: Quantity) -> Array:
        """Those of `LocalRates`, with 0 outside the habitat."""
        return np.where(self.landscape.mask, self.system.rates.values(state, *quantities), 0.0)

    def slopes(self, state: Array, *quantities: Quantity) -> Array:
        """Their derivatives, (quantity, compartment, cause, row, column), with 0 outside."""
        return np.where(self.landscape.mask, self.system.rates.slopes(state, *quantities), 0.0)

    def mobility(self, state: Array) -> Array:
        return np.asarray(self.values(state, "mobility")[0])

    def turnover(self, state: Array) -> Array:
        """The size of the per-capita terms that cancel in each cell, which sets their rounding."""
        own = self.slopes(state, "change")[0, range(len(state)), range(len(state))]
        return np.asarray(np.abs(self.values(state, "birth", "death")).sum(axis=0) + np.abs(own))

    def characteristic_rate(self, state: Array, unknowns: Unknowns) -> float:
        """How fast the slowest compartment responds where it lives: the yardstick for "slow"."""
        census, slopes = self.census, self.slopes(state, "change")[0]
        response = _response(slopes)
        if census.stages:  # Stages may turn over quickly, while their sum hardly responds.
            totals = census.by_owner(census.populations.totals(state))
            shares = np.divide(state, totals, out=np.zeros(state.shape), where=totals > 0)
            pooled = census.populations.totals(
                census.populations.totals(slopes * shares).swapaxes(0, 1)
            )
            response = np.minimum(response, census.by_owner(_response(pooled)))
        weights = np.where(unknowns.free, state, 0.0)
        present = weights.any(axis=(1, 2))
        if not present.any():
            return 1.0

        def mean(values: Array) -> Array:
            totals = (np.where(weights > 0, values, 0.0) * weights).sum(axis=(1, 2))
            return np.asarray(totals[present] / weights.sum(axis=(1, 2))[present])

        mobility = self.mobility(state) ** (2 if self.generations else 1)
        crossing = mean(mobility) / max(self.landscape.extent) ** 2
        local = mean(response)
        responds = local > NEGLIGIBLE_RATE * mean(self.turnover(state))
        rates = local[responds] if responds.any() else crossing[crossing > 0]
        return float(min(rates.min(), 1.0 if self.generations else np.inf)) if len(rates) else 1.0

    @property
    def pieces(self) -> NDArray[np.int32]:
        """Parts of the habitat that nobody moves between, numbered from 1, with 0 outside."""
        flies_across = self.generations and self.landscape.is_lethal
        return self.landscape.mask.astype(np.int32) if flies_across else self.landscape.regions

    def fed(self, state: Array) -> NDArray[np.bool_]:
        """Where each compartment is supplied, or arrives from a fixed density on an edge."""
        fed: NDArray[np.bool_] = self.values(state, "supply")[0] > 0
        for (side, index), density in self.system.borders.sources.items():
            fed[index][STRIPS[side]] |= density > 0
        return fed

    def scales(self, state: Array) -> Array:
        """Each compartment's peak, or 1 if it is absent. An empty stage takes its species'."""
        peaks = state.max(axis=(1, 2))
        whole = self.census.by_owner(self.census.populations.totals(peaks))
        peaks = np.where(peaks > _EMPTY_STAGE * whole, peaks, whole)
        return np.where(peaks > 0, peaks, 1.0)

    def unknowns(self, state: Array, scales: Array, lost: float | Array = 0.0) -> Unknowns:
        """Leave out each species or field wherever it is not above `lost` and none can arrive."""
        mask = self.landscape.mask
        alive = self._completed(mask & (state > np.reshape(lost, (-1, 1, 1))))
        alive |= mask & self.fed(state * alive)
        # Ground that conducts nothing is a barrier. Other ground may be entered and never left.
        leaves, enters = self.values(floored(state, scales), "mobility", "conductivity") > 0
        while True:
            for own, leaving, entering in zip(alive, leaves, enters, strict=True):
                is_cut = entering.any() and (entering != mask).any()
                pieces = self.landscape.replace(habitat=entering).regions if is_cut else self.pieces
                own |= entering & np.isin(pieces, np.unique(pieces[own & leaving]))
            reached, alive = alive, self._completed(alive)
            if (alive == reached).all():
                return Unknowns(alive, scales)

    def _completed(self, alive: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Where a species has one stage it has all that count, and two species have hybrids."""
        populations = self.census.populations
        present = np.array([alive[members].any(axis=0) for members in populations])
        return np.asarray(alive | populations.occupied(present))


def discretise(model: Model, landscape: Landscape) -> Discretisation:
    return Discretisation.of(lay_out(model, landscape))


def _response(slopes: Array) -> Array:
    """The size of each row of a Jacobian, in a form that does not depend on units."""
    return np.asarray(np.sqrt(np.abs(slopes * slopes.swapaxes(0, 1))).sum(axis=1))


class FiniteVolumes(Discretisation):
    """Continuous time: the five-point stencil, and its sparse Jacobian."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        landscape = system.landscape
        stencil, maps = stencil_of(system)
        self.formulas = _formulas(stencil)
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

    def jacobian(self, state: Array, unknowns: Unknowns) -> sparse.csc_array:
        number = np.full(state.shape, -1, dtype=np.int32)
        number[unknowns.free] = np.arange(unknowns.size)
        entries = self._evaluate(self.formulas.jacobian.values(), self._cells(state))
        parts = [(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32))]
        for (i, j, side), values in zip(self.formulas.jacobian, entries, strict=True):
            causes = number[j][self.neighbours[symbols.NEIGHBOURS[side]]]
            kept = (number[i] >= 0) & (causes >= 0)
            ratio = unknowns.scales[j] / unknowns.scales[i]
            parts.append((values[kept] * ratio, number[i][kept], causes[kept]))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csc_array((values, (rows, columns)), shape=(unknowns.size,) * 2)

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
    """A stencil's rates, its Jacobian, and its response to a shift of every channel."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil = stencil
        self.rates, self.jacobian = stencil.rates(), stencil.jacobian()
        self.pairs = pairs = list(zip(stencil.densities, stencil.raw, strict=True))
        self.helper_responses = [
            sum((Finite(helper.diff(n)) + helper.diff(raw)) * _shift(raw) for n, raw in pairs)
            for helper in stencil.helpers
        ]
        self.responses = [
            sum(slope * _shift(raw) for slope, raw in zip(row, stencil.raw, strict=True))
            + stencil.habitat * self._response(flow)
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


class Integrodifference(Discretisation):
    """Generations: one step of reproduction, dispersal and death, less the state before it."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        own = zip(system.kernels, system.borders.kinds, strict=True)
        self.dispersals = [
            _dispersal(self.landscape, kernel, tuple(ends.items())) for kernel, ends in own
        ]
        self.immigrants = np.zeros((len(system.compartments), *self.landscape.plane))
        for side, index in system.borders.sources:
            mainland = Mainland(system, index, side, self.dispersals[index])
            self.immigrants[index] += mainland.arrivals(0)
        self.responsive = [f.has(*system.densities) for f in system.rates.formulas("mobility")]
        self.at_birth = system.before_landing().rates
        """The rates, with the offspring as they set out."""
        self.establishing = np.ones((len(system.compartments), 1, 1))
        """The share of the offspring that enters each compartment, by where they land."""
        if system.landing:
            self.establishing = np.ones(self.immigrants.shape)
            shares = system.evaluate(system.landing.values(), self.establishing)
            self.establishing[list(system.landing)] = shares

    def change(self, state: Array) -> Array:
        values = self.at_birth.values(state, "gains", "losses", "mobility")
        offspring, dying, sigmas = np.where(self.landscape.mask, values, 0.0)
        if not (np.isfinite(offspring).all() and np.isfinite(sigmas).all()):
            return np.full(state.shape, np.nan)
        offspring, sigmas = np.maximum(offspring, 0.0), np.maximum(sigmas, 0.0)
        arrivals = [
            dispersal(offspring[i][None], sigmas[i][None], laddered=self.responsive[i])[0]
            for i, dispersal in enumerate(self.dispersals)
        ]
        return np.asarray(self.establishing * arrivals + self.immigrants - dying)

    def fed(self, state: Array) -> NDArray[np.bool_]:
        return np.asarray((self.immigrants > 0) | (self.values(state, "supply")[0] > 0))

    def widths(self, index: int, sigma: Array) -> Iterable[tuple[float, Array, float | Array]]:
        """Each width at which offspring disperse, each cell's share, and its slope in sigma."""
        widths = np.unique(sigma)
        if not self.responsive[index] and np.count_nonzero(widths) <= FEW_WIDTHS:
            return [(float(width), 1.0 * (sigma == width), 0.0) for width in widths]
        cell = min(np.divide(self.landscape.extent, self.landscape.cells))
        return on_ladder_with_slopes(sigma, cell)


@lru_cache(maxsize=8)
def _dispersal(
    landscape: Landscape, kernel: Kernel, ends: tuple[tuple[str, str], ...]
) -> Dispersal:
    dispersal = Dispersal(landscape, kernel, dict(ends))
    dispersal.warned = True  # The effect of a coarse grid is measured instead.
    return dispersal


@dataclass(frozen=True)
class Regrid:
    """Carries a landscape, model and state over to cells of half the size, or of twice the size.

    Formulas are evaluated afresh on the new cells. Maps given as arrays keep their steps.
    """

    old: Landscape
    finer: bool = True

    @property
    def cells(self) -> tuple[int, ...]:
        """An axis of one cell stays so."""
        return tuple(n if n == 1 else 2 * n if self.finer else n // 2 for n in self.old.cells)

    def landscape(self) -> Landscape:
        habitat = self.old.habitat
        if habitat is not None and not isinstance(habitat, str):
            habitat = self._map(np.array(self.old.mask))
        layers = {name: self._entry(layer) for name, layer in self.old.layers.items()}
        return self.old.replace(cells=self.cells, habitat=habitat, layers=layers)

    def model(self, model: Model) -> Model:
        mapped = {
            (entry.term, entry.name)
            for entry in model.equations.coefficients
            if not isinstance(entry.value, float | str)
        }
        terms = {term.name: term for term in model.terms}
        changes = {f"{t}.{name}": self._entry(model.value(terms[t], name)) for t, name in mapped}
        return model.with_parameters(changes) if changes else model

    def state(self, state: Array, new: Landscape) -> Array:
        """Linear between neighbours in which a compartment lives, so nothing crosses a barrier."""
        if self.old.has_barriers:
            from scipy.ndimage import distance_transform_edt

            rows, columns = distance_transform_edt(~self.old.mask, None, False, True)
            nearest = self._map(state[:, rows, columns])
        for axis, cells, periodic in zip((-1, -2), self.cells, self.old.periodic, strict=False):
            count = state.shape[axis]
            places = (np.arange(cells) + 0.5) * count / cells - 0.5
            own = np.floor(places + 0.5).astype(int)
            other = own + np.sign(places - own).astype(int)
            near = state.take(own, axis)
            far = state.take(other, axis, mode="wrap" if periodic else "clip")
            weight = np.abs(places - own).reshape(-1, *[1] * (-1 - axis))
            state = np.where((near > 0) & (far > 0), near + weight * (far - near), near)
        if self.old.has_barriers:
            state = np.where(self._map(np.array(self.old.mask)), state, nearest)
        return np.where(new.mask, state, 0.0)

    def _entry(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self._entry(inner) for inner in value]
        return self._map(np.asarray(value)) if np.ndim(value) else value

    def _map(self, values: Any) -> Any:
        for axis, cells in zip((-1, -2), self.cells, strict=False):
            places = (np.arange(cells) + 0.5) * values.shape[axis] / cells
            values = values.take(places.astype(int), axis)
        return values
