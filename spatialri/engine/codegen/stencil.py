"""The finite-volume rate of change of one cell, in symbols.

Each face carries one flux, which its two cells compute from the same numbers, so movement
conserves individuals to rounding error.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np
import sympy

from spatialri.engine.preflight import ROUNDING
from spatialri.model.equations import Variable, local_jacobian
from spatialri.model.numeric import Array
from spatialri.model.symbols import (
    ONE,
    ZERO,
    Difference,
    Equal,
    Expr,
    Finite,
    Larger,
    Less,
    LessEqual,
    Magnitude,
    Smaller,
    Where,
    extract,
)
from spatialri.space.boundary import FIXED, SIDES, STRIPS
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

# MERGED
# Open edges and lethal ground in continuous time, as the maps that a stencil reads.
EXPOSURE = sympy.Symbol("exposure")


class DirichletMaps(NamedTuple):
    """Which map each variable reads; 0 for none."""

    exposures: tuple[Expr, ...]
    """Its loss per head and unit of mobility."""
    inflows: tuple[Expr, ...]
    """Its gain per unit of mobility, if the mobility on an edge is that of the cell beside it."""
    mainlands: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """Sides where that mobility is another, each with the kind that every variable meets there."""


def gate_symbol(side: str) -> Expr:
    return sympy.Symbol(f"gate[{side}]")


def on_edge(side: str, symbol: Expr) -> Expr:
    """The map that holds a fixed density, or another map's value, on that edge itself."""
    return sympy.Symbol(f"edge[{side}, {symbol.name}]")


def dirichlet_maps(system: System) -> tuple[DirichletMaps, dict[Expr, Array]]:
    landscape, borders, count = system.landscape, system.borders, len(system.compartments)
    maps: dict[Expr, Array] = {}
    exposures: dict[tuple[str, ...], Expr] = {}
    for sides in dict.fromkeys(map(borders.open_sides, range(count))):
        exposures[sides] = ZERO
        if (exposure := landscape.exposure_through(sides)) is not None:
            exposures[sides] = sympy.Symbol(f"exposure[{len(maps)}]") if maps else EXPOSURE
            maps[exposures[sides]] = exposure
    inflows, mainlands = [ZERO] * count, {}
    for (side, index), density in borders.sources.items():
        mobility = sympy.S(system.variables[index].mobility)
        # Departure fixes mobility times density on the edge, so there even the place matters.
        places = [
            s for s in system.maps if mobility.has(s) and system.model.movement == "departure"
        ]
        if places or mobility.has(*system.densities):
            mainlands[side] = tuple(kinds[side] for kinds in borders.kinds)
            maps |= {on_edge(side, s): _continued(landscape, side, system.maps[s]) for s in places}
        else:
            inflows[index] = symbol = sympy.Symbol(f"inflow[{index}]")
            maps[symbol] = maps.get(symbol, 0.0) + landscape.gate(side) * density
    for (side, index), density in borders.sources.items():
        if side in mainlands:
            maps[gate_symbol(side)] = landscape.gate(side)
            maps[on_edge(side, system.densities[index])] = np.broadcast_to(density, landscape.plane)
    own = tuple(exposures[borders.open_sides(index)] for index in range(count))
    return DirichletMaps(own, tuple(inflows), tuple(mainlands.items())), maps


def _continued(landscape: Landscape, side: str, values: Array) -> Array:
    """A map carried on by half a cell, at the gentler of its last two slopes, so not by a jump."""
    axis = int(side in SIDES["x"])
    inward = np.arange(3).clip(max=landscape.plane[axis] - 1)
    cells = inward if side in ("left", "bottom") else -1 - inward
    first, second = np.split(np.diff(values.take(cells, axis), axis=axis), 2, axis)
    smooth = landscape.mask.take(cells, axis).all(axis=axis, keepdims=True) & (first * second > 0)
    slope = np.where(smooth, np.where(np.abs(first) < np.abs(second), first, second), 0.0)
    last = values[STRIPS[side]]
    edge = last - slope / 2
    return np.broadcast_to(np.where(edge * last > 0, edge, 0.0), landscape.plane)


HERE, WEST, EAST, BELOW, ABOVE = NEIGHBOURS = ("here", "west", "east", "below", "above")
_INWARD = {"left": EAST, "right": WEST, "bottom": ABOVE, "top": BELOW}
HABITAT = sympy.Symbol("habitat")
ACROSS, DOWN, UP = sympy.symbols("across down up")
"""A row's couplings. On a plane, one over the squared distance to the neighbours."""
LOSS_CAP, NEGLIGIBLE, RARE = sympy.symbols("loss_cap negligible rare")

# The outputs of `events` for each variable. Five exits follow: one per side, and off the edge.
# ENTRY is the rate per head at which a mainland sends its ARRIVALS.
BIRTH, DEATH, SUPPLY, STIFFNESS, ARRIVALS, ENTRY, EXITS = range(7)
EVENTS = EXITS + 5
_MOST_OFFSPRING = 1e200


def at(side: str, symbol: Expr) -> Expr:
    return symbol if side == HERE else sympy.Symbol(f"{symbol.name}@{side}")


def scale_symbol(index: int) -> Expr:
    return sympy.Symbol(f"scale[{index}]")


class _Mainland(NamedTuple):
    arrivals: Expr
    exits: Expr
    """Per head, beyond those over an absorbing edge."""
    entry: Expr
    mobilities: list[Expr]


class Stencil:
    """Formulas over a cell and its neighbours.

    A trial stage may dip below zero, so rates see `densities`, which are cut off at zero, while
    fluxes difference the `raw` values. `helpers` are stored beside the raw values of each cell,
    so that its neighbours need not work them out again.
    """

    def __init__(
        self,
        variables: tuple[Variable, ...],
        maps: tuple[Expr, ...],
        dimensions: int,
        movement: str,
        openings: DirichletMaps | None = None,
    ) -> None:
        self.variables, self.maps = variables, maps
        self.local_jacobian = local_jacobian(variables)
        self.densities = [variable.symbol for variable in variables]
        self.raw = [sympy.Symbol(f"raw[{index}]") for index in range(len(variables))]
        self.sides = NEIGHBOURS[: 1 + 2 * dimensions]
        self.helpers: dict[Expr, Expr] = {}
        self._habitat = HABITAT if HABITAT in maps else ONE
        exposure, count = EXPOSURE if EXPOSURE in maps else ZERO, len(variables)
        self._openings = openings or DirichletMaps((exposure,) * count, (ZERO,) * count)
        self._departure = movement == "departure"
        self._mainlands = [self._mainland(i) for i in range(count)]
        self.movement = [
            self._movement(variable.mobility, raw, exposure)
            + mainland.arrivals
            - mainland.exits * raw
            for variable, raw, exposure, mainland in zip(
                variables, self.raw, self._openings.exposures, self._mainlands, strict=True
            )
        ]

    @property
    def channels(self) -> list[Expr]:
        return [*self.raw, *self.helpers.values()]

    def rates(self) -> list[Expr]:
        """Net loss per head is capped, which matters only below the tolerance: see `limits`."""
        return [
            Where(v.symbol, v.symbol * Larger(v.growth, -LOSS_CAP), 0)
            + self._habitat * (v.supply + movement)
            for v, movement in zip(self.variables, self.movement, strict=True)
        ]

    def jacobian(self) -> dict[tuple[int, int, int], Expr]:
        """The entries that are not always zero, by (variable, variable it responds to, side)."""
        entries = {}
        for j, (density, raw) in enumerate(zip(self.densities, self.raw, strict=True)):
            slopes = {raw: ONE}
            for formula, helper in self.helpers.items():
                slopes[helper] = Finite(formula.diff(density)) + formula.diff(raw)
            for i, variable in enumerate(self.variables):
                capped = Less(variable.growth, -LOSS_CAP)
                local = Where(capped, -LOSS_CAP if i == j else 0, self.local_jacobian[i][j])
                for number, side in enumerate(self.sides):
                    entry = self._habitat * sum(
                        self.movement[i].diff(at(side, channel)) * self._moved(slope, side)
                        for channel, slope in slopes.items()
                        if slope != 0
                    )
                    # Only the mobility on an edge reads densities rather than channels.
                    entry += self._habitat * Finite(self.movement[i].diff(at(side, density)))
                    entry += Finite(local) if side == HERE else 0
                    if entry != 0:
                        entries[i, j, number] = entry
        return entries

    def limits(self) -> list[Expr]:
        """What bounds a step: stiffness, diffusivity, growth while rare, negative mobility.

        A death rate may be infinitely steep at zero density. Stiffness is therefore discounted
        below the negligible density, and the loss cap keeps those cells stable instead.
        """
        stiffness, diffusivity, growth, backward = [], [], [], []
        response = [
            [v.symbol * Finite(v.mobility.diff(n)) for n in self.densities] for v in self.variables
        ]
        # Stages that supply each other grow together, though none grows by itself.
        supplies = [[Finite(v.supply.diff(n)) for n in self.densities] for v in self.variables]
        for i, v in enumerate(self.variables):
            n, scale = v.symbol, scale_symbol(i)
            weight = Smaller(n / (NEGLIGIBLE * scale), 1)
            stiffness.append(Where(n, weight * self._stiffness(i), 0))
            diffusivity.append(v.mobility + Magnitude(response[i][i]) + _coupling(response, i))
            diffusivity += self._mainlands[i].mobilities
            when_rare = v.growth + supplies[i][i] + _coupling(supplies, i)
            growth.append(Where(Equal(n, 0) + Less(RARE * scale, n), 0, when_rare))
            backward.append(-v.mobility)
        groups = (stiffness, diffusivity, growth, backward)
        return [self._habitat * reduce(Larger, group, ZERO) for group in groups]

    def reproduction(self) -> list[Expr]:
        """Each variable's offspring, or -1 for a bad birth rate; then each chance of dying."""
        offspring = []
        for v in self.variables:
            birth = Where(v.symbol, v.birth, 0)
            total = Smaller(v.symbol * Larger(birth, 0), _MOST_OFFSPRING) + self._habitat * v.supply
            offspring.append(Where(LessEqual(-ROUNDING, birth) * Less(birth, sympy.oo), total, -1))
        return offspring + [Where(v.symbol, v.death, 0) for v in self.variables]

    def events(self) -> list[Expr]:
        """The EVENTS rates of each variable in turn, for a run with whole individuals."""
        outputs = []
        for i, v in enumerate(self.variables):
            # A supply soon fills an empty cell, up to where crowding balances it.
            filling = sympy.sqrt(Magnitude(v.supply * Finite(v.growth.diff(v.symbol))))
            pace = self._stiffness(i) + (filling if v.supply != 0 else 0)
            birth, death = (Where(v.symbol, rate, 0) for rate in (v.birth, v.death))
            stiffness = Where(v.symbol + v.supply, Finite(pace) if v.supply != 0 else pace, 0)
            mainland = self._mainlands[i]
            outputs += [birth, death, self._habitat * v.supply, stiffness]
            outputs += [self._habitat * mainland.arrivals, self._habitat * mainland.entry]
            for side, coupling in zip(NEIGHBOURS[1:], (ACROSS, ACROSS, DOWN, UP), strict=True):
                mobility = v.mobility if side in self.sides else ZERO
                if not self._departure:
                    mobility = self._on_face(self._in_helpers(mobility), side)
                outputs.append(
                    self._habitat * self._moved(self._habitat, side) * coupling * mobility
                )
            outputs.append(self._openings.exposures[i] * v.mobility + mainland.exits)
        return outputs

    def _stiffness(self, i: int) -> Expr:
        own = Larger(Magnitude(self.local_jacobian[i][i]), -self.variables[i].growth)
        return own + _coupling(self.local_jacobian, i)

    def _moved(self, expression: Expr, side: str, symbols: Iterable[Expr] | None = None) -> Expr:
        local = [*self.densities, *self.channels, *self.maps] if symbols is None else symbols
        return sympy.S(expression).xreplace({symbol: at(side, symbol) for symbol in local})

    def _helper(self, formula: Expr) -> Expr:
        return self.helpers.setdefault(formula, sympy.Symbol(f"helper[{len(self.helpers)}]"))

    def _movement(self, mobility: Expr, raw: Expr, exposure: Expr) -> Expr:
        if mobility == 0:
            return ZERO
        if not mobility.has(*self.densities, *self.maps):
            return mobility * self._divergence(raw, ONE, exposure)
        if self._departure:
            return self._divergence(self._helper(mobility * raw), ONE, exposure)
        return self._divergence(raw, self._in_helpers(mobility), exposure)

    def _mainland(self, i: int) -> _Mainland:
        """What fixed densities add to the loss over an absorbing edge, half a cell away."""
        variable, inflow = self.variables[i], self._openings.inflows[i]
        if inflow != 0:
            return _Mainland(variable.mobility * inflow, ZERO, ZERO, [])
        arrivals, exits, entry, mobilities = ZERO, ZERO, ZERO, []
        for side, kinds in self._openings.mainlands:
            if kinds[i] != FIXED:
                continue
            gate, mobility = (
                gate_symbol(side),
                self._mobility_on_edge(variable.mobility, side, kinds),
            )
            mobilities.append(Where(gate, mobility, 0))
            if not self._departure:
                mobility = (mobility + variable.mobility) / 2
                exits += Where(gate, gate * (mobility - variable.mobility), 0)
            arrivals += Where(gate, gate * mobility * on_edge(side, variable.symbol), 0)
            entry += Where(gate, gate * mobility, 0)
        return _Mainland(arrivals, exits, entry, mobilities)

    def _mobility_on_edge(self, mobility: Expr, side: str, kinds: tuple[str, ...]) -> Expr:
        """Departure is of second order only if all that is not fixed is carried on to the edge."""
        there = {s: on_edge(side, s) for s in self.maps if on_edge(side, s) in self.maps}
        for n, kind in zip(self.densities, kinds, strict=True):
            if kind != "reflecting":
                there[n] = on_edge(side, n) if kind == FIXED else ZERO
            elif self._departure:
                rise = self._moved(self._habitat, _INWARD[side]) * (at(_INWARD[side], n) - n)
                there[n] = Larger(n - rise / 2, 0)
        return mobility.xreplace(there)

    def _in_helpers(self, mobility: Expr) -> Expr:
        def of_density(symbols: set[Expr]) -> bool:
            return not symbols.isdisjoint(self.densities) and symbols.isdisjoint(self.maps)

        return extract(mobility, of_density, self._helper)

    def _divergence(self, quantity: Expr, mobility: Expr, exposure: Expr) -> Expr:
        def inflow(side: str) -> Expr:
            slope = Difference(at(side, quantity), quantity)
            return self._moved(self._habitat, side) * self._on_face(mobility, side) * slope

        total = ACROSS * (inflow(WEST) + inflow(EAST)) - exposure * mobility * quantity
        return total + DOWN * inflow(BELOW) + UP * inflow(ABOVE) if ABOVE in self.sides else total

    def _on_face(self, mobility: Expr, side: str) -> Expr:
        """The arithmetic mean over the two densities, and the harmonic mean over the two places.

        The first lets a mobility that vanishes with density spread into empty cells. The second
        is exact where mobility jumps, and makes ground of zero mobility a barrier.
        """
        near = (mobility + self._moved(mobility, side, self.helpers.values())) / 2
        far = self._moved(near, side, self.maps)
        return near if near == far else 2 * near * far / (near + far)


def _coupling(matrix: Iterable[Iterable[Expr]], i: int) -> Expr:
    """A Gershgorin radius that does not depend on the variables' units."""
    rows = [list(row) for row in matrix]
    products = (rows[i][j] * rows[j][i] for j in range(len(rows)) if j != i)
    return sympy.Add(*(sympy.sqrt(Magnitude(product)) for product in products if product != 0))
