"""A model laid out on a landscape: its formulas, and the numbers and maps that they read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from spatialri.errors import InputError
from spatialri.model.assembly import Coefficient, Variable
from spatialri.model.formula import number, parse
from spatialri.model.model import Model
from spatialri.model.numeric import Array, evaluate, numpy_function
from spatialri.model.parameters import Entry
from spatialri.model.sources import with_supply
from spatialri.model.symbols import ZERO, Expr, Jump, T, exponential, extract, outside_name
from spatialri.model.whole_times import with_exact_ties
from spatialri.space.borders import Borders
from spatialri.space.events import Pulse
from spatialri.space.landscape import Landscape


@dataclass(frozen=True, eq=False)
class System:
    """Formulas in densities, t, constants and maps.

    Values stay apart from formulas, so other values need no new kernel. A state is an array
    (variable, row, column): the species, then any further fields.
    """

    model: Model
    landscape: Landscape
    variables: tuple[Variable, ...]
    constants: Mapping[Expr, float]
    maps: Mapping[Expr, Array]
    changing: tuple[tuple[Coefficient, Expr], ...] = ()
    """The parameters that vary in time, with their formulas."""
    noise: tuple[Expr, ...] = ()
    """Maps that multiply each species' births, and that a run redraws as it goes."""
    events: tuple[Pulse, ...] = ()
    start: float = 0.0
    """The first value of t."""

    @cached_property
    def borders(self) -> Borders:
        names = [variable.name for variable in self.model.equations.variables]
        return Borders(self.landscape, names, len(self.model.species))

    @property
    def species(self) -> tuple[Variable, ...]:
        return self.variables[: len(self.model.species)]

    @property
    def densities(self) -> tuple[Expr, ...]:
        return tuple(variable.symbol for variable in self.variables)

    @property
    def formulas(self) -> list[Expr]:
        return [slot for v in self.variables for slot in (v.birth, v.death, v.mobility, v.supply)]

    @property
    def depends_on_time(self) -> bool:
        return any(formula.has(T) for formula in self.formulas)

    @property
    def has_jumps(self) -> bool:
        """Whether a rate may jump as a density changes."""
        jumps = (each for formula in self.formulas for each in formula.atoms(Jump))
        return any(each.has(*self.densities) for each in jumps)

    @property
    def is_steady_between_stops(self) -> bool:
        """Whether rates change with t only by jumps, and at the same times in every place."""
        jumps = (each for formula in self.formulas for each in formula.atoms(Jump))
        by_place = any(each.has(T) and each.has(*self.maps) for each in jumps)
        return not by_place and all(formula.diff(T) == 0 for formula in self.formulas)

    @property
    def supplied(self) -> list[int]:
        """After `with_supplies`, the species that can be born where they are absent."""
        return [index for index, species in enumerate(self.species) if species.supply != 0]

    def highest_densities(self, state: Array) -> Array:
        """Of each variable: in one replicate's state, fixed on an edge, or added by an event."""
        highest = np.maximum(state.max(axis=(1, 2)), self.borders.highest)
        for pulse in self.events:
            if pulse.kind != "remove":
                np.maximum.at(highest, list(pulse.variables), pulse.amounts.max())
        return np.asarray(highest)

    def with_supplies(self) -> System:
        """As solvers need it: births that go on at zero density are totals, and not per head."""
        nonnegative = [*self.densities, *(s for s, each in self.maps.items() if each.min() >= 0)]
        generations = self.model.time == "generations"
        variables = tuple(
            with_supply(variable, self.constants, nonnegative, generations=generations)
            for variable in self.variables
        )
        return self if variables == self.variables else replace(self, variables=variables)

    def with_noise(self) -> System:
        noise = tuple(sympy.Symbol(f"noise[{index}]") for index in range(len(self.species)))
        noisy = (replace(v, birth=v.birth * z) for v, z in zip(self.species, noise, strict=True))
        calm = dict.fromkeys(noise, np.broadcast_to(1.0, self.landscape.plane))
        variables = (*noisy, *self.variables[len(noise) :])
        return replace(self, variables=variables, maps={**calm, **self.maps}, noise=noise)

    def evaluate(
        self,
        expressions: Iterable[Expr],
        state: Sequence[Any] | Array,
        time: float | Array | None = None,
        values: Mapping[Expr, Any] | None = None,
    ) -> Array:
        """The expressions at a state, stacked, by default at the start.

        `values` override constants and maps.
        """
        expressions = tuple(map(sympy.S, expressions))
        now = self.start if time is None else time
        known = {T: now, **self.constants, **self.maps, **(values or {})}
        free = set().union(*(expression.free_symbols for expression in expressions))
        used = tuple(symbol for symbol in known if symbol in free)
        function = numpy_function(expressions, self.densities + used, self.densities)
        return function(*state, *(known[symbol] for symbol in used))

    def typical(self) -> dict[Expr, float]:
        """The median of each map over the habitat's area."""
        mask, weights = self.landscape.mask, self.landscape.habitat_weights
        return {symbol: _median(values[mask], weights) for symbol, values in self.maps.items()}

    def check_parameters(self, times: Iterable[float]) -> None:
        """Refuse a parameter that leaves its range at one of these times."""
        nobody = np.zeros((len(self.variables), 1, 1))
        for time in times if self.changing else ():
            for entry, formula in self.changing:
                values = self.evaluate([formula], nobody, time)
                entry.parameter.check(entry.name, values, f" at t = {time:g}")


def lay_out(model: Model, landscape: Landscape) -> System:
    system = _Layout(model, landscape).system()
    system.borders.check_reach([v.name for v in system.variables], model.time == "generations")
    return system


def _median(values: Array, weights: Array) -> float:
    if weights.min() == weights.max():
        return float(np.quantile(values, 0.5, method="lower"))
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]])


class _Layout:
    def __init__(self, model: Model, landscape: Landscape) -> None:
        self.model, self.landscape = model, landscape
        self.coefficients = {entry.symbol: entry for entry in model.equations.coefficients}
        self.constants: dict[Expr, float] = {}
        self.places: dict[Expr, Array] = dict(landscape.coordinates)
        self.arrays: dict[int, Expr] = {}
        self.hoisted: dict[Expr, Expr] = {}
        self.maps: dict[Expr, Array] = {}

    def system(self) -> System:
        changing = []
        for symbol, entry in self.coefficients.items():
            formula = self._resolved(symbol, entry.name)
            if formula.has(T):
                changing.append((entry, self._hoisted(formula)))
            elif not isinstance(entry.value, float):
                values = self._on_cells(formula)[self.landscape.mask]
                entry.parameter.check(entry.name, values, " in part of the habitat")
        variables = tuple(map(self._variable, self.model.equations.variables))
        return System(
            self.model, self.landscape, variables, self.constants, self.maps, tuple(changing)
        )

    def _variable(self, variable: Variable) -> Variable:
        if not self.landscape.dimensions:
            variable = replace(variable, mobility=ZERO)
        elif variable.mobility is None:
            wanted = "mobility" if self.model.time == "continuous" else "dispersal (sigma)"
            raise InputError(
                f"In space, {variable.name!r} needs a {wanted}. Give 0 if it does not move."
            )
        user = f"the formulas for {variable.name!r}"
        variable = variable.mapped(lambda slot: self._resolved(slot, user))
        if self.model.time == "generations":
            densities = [each.symbol for each in self.model.equations.variables]
            variable = variable.mapped(lambda slot: with_exact_ties(slot, densities))
        return variable.mapped(self._hoisted)

    def _resolved(
        self,
        expression: Expr,
        user: str,
        owner: Coefficient | None = None,
        through: tuple[Expr, ...] = (),
    ) -> Expr:
        """The expression in densities, t, constants, coordinates and arrays alone."""
        final = {T, *self.places, *(v.symbol for v in self.model.equations.variables)}
        meanings = {}
        for symbol in sorted(expression.free_symbols - final, key=str):
            entry = self.coefficients.get(symbol) or self._sibling(symbol, owner)
            if symbol in through:
                raise InputError(f"{user} is defined in terms of itself.")
            if entry is None:
                name = outside_name(symbol) or ""
                if name not in self.landscape.layers:
                    raise self.landscape.unknown_name(symbol, user, self._names(owner))
                value = self.landscape.layers[name]
            elif isinstance(entry.value, float):
                self.constants[entry.symbol] = entry.value
                meanings[symbol] = entry.symbol
                continue
            else:
                name, value = entry.name, entry.value
            meanings[symbol] = self._resolved(
                self._formula(name, value), name, entry, (*through, symbol)
            )
        powers = {e: exponential(e.exp.xreplace(meanings)) for e in expression.atoms(sympy.exp)}
        return expression.xreplace(meanings | powers)

    def _sibling(self, symbol: Expr, owner: Coefficient | None) -> Coefficient | None:
        """A parameter's formula may name another parameter of its term."""
        if owner is None:
            return None
        wanted = (owner.term, outside_name(symbol), owner.index)
        others = (entry for entry in self.coefficients.values() if entry is not owner)
        return next((e for e in others if (e.term, e.name, e.index) == wanted), None)

    def _names(self, owner: Coefficient | None) -> tuple[str, ...]:
        entries = self.coefficients.values()
        if owner is None:
            return (*self.model.species, *(entry.name for entry in entries))
        return tuple(e.name for e in entries if e.term == owner.term and e.name != owner.name)

    def _formula(self, name: str, value: Entry) -> Expr:
        if isinstance(value, str):
            return parse(value)
        if isinstance(value, float):
            return number(value)
        symbol = self.arrays.setdefault(id(value), sympy.Symbol(f"array[{len(self.arrays)}]"))
        self.places[symbol] = self.landscape.on_cells(name, value)
        return symbol

    def _on_cells(self, expression: Expr) -> Array:
        values = evaluate(expression, self.constants | self.places)
        return np.broadcast_to(values, self.landscape.plane)

    def _hoisted(self, expression: Expr) -> Expr:
        """Work out once, as a map, each part that depends on place alone."""

        def of_place(symbols: set[Expr]) -> bool:
            places = symbols & self.places.keys()
            return bool(places) and symbols - places <= self.constants.keys()

        return extract(expression, of_place, self._map)

    def _map(self, part: Expr) -> Expr:
        if part not in self.hoisted:
            values, mask = self._on_cells(part), self.landscape.mask
            self.hoisted[part] = symbol = sympy.Symbol(f"map[{len(self.hoisted)}]")
            # Barriers get a harmless value, since kernels compute there and multiply by zero.
            self.maps[symbol] = np.where(mask, values, values.flat[mask.argmax()])
        return self.hoisted[part]
