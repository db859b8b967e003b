"""Open edges and lethal ground in continuous time, as the maps that a stencil reads."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import sympy

from spatialri.model.numeric import Array
from spatialri.model.symbols import ZERO, Expr
from spatialri.space.boundary import SIDES
from spatialri.space.ground import STRIPS
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

EXPOSURE = sympy.Symbol("exposure")


class Openings(NamedTuple):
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


def openings_of(system: System) -> tuple[Openings, dict[Expr, Array]]:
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
    return Openings(own, tuple(inflows), tuple(mainlands.items())), maps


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
