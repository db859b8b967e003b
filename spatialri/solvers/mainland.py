"""In generations, the offspring that fly in over an edge with a fixed density.

Beyond such an edge lies a steady population, which has just the offspring that replace its dead.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from spatialri.errors import SimulationError
from spatialri.model.numeric import Array
from spatialri.model.symbols import T
from spatialri.solvers.dispersal import Dispersal
from spatialri.solvers.edges import Axis
from spatialri.solvers.preflight import ROUNDING
from spatialri.solvers.spread import Spread
from spatialri.space.boundary import FIXED, SIDES
from spatialri.space.ground import STRIPS
from spatialri.space.landscape import Landscape
from spatialri.space.system import System


class Mainland:
    """One species beyond one side. Its parameters are those of the nearest habitat."""

    def __init__(self, system: System, index: int, side: str, dispersal: Dispersal) -> None:
        self.system, self.index, self.side, self.dispersal = system, index, side, dispersal
        landscape, sources, species = (
            system.landscape,
            system.borders.sources,
            system.species[index],
        )
        self.density = sources[side, index]
        self.state = [
            sources.get((side, i), 0 * self.density) for i in range(len(system.compartments))
        ]
        nearest = _nearest_habitat(landscape, side)
        self.maps = {symbol: values[nearest] for symbol, values in system.maps.items()}
        self.formulas = [sympy.S(species.death), sympy.S(species.mobility)]
        self.reached = landscape.mask
        if not landscape.is_lethal:
            shore = landscape.regions[STRIPS[side]][self.density > 0]
            self.reached = landscape.mask & np.isin(landscape.regions, shore)
        changing = any(formula.has(T) for formula in self.formulas)
        self.steady = None if changing else self._work_out(0)

    def arrivals(self, generation: int) -> Array:
        return self._work_out(generation) if self.steady is None else self.steady

    def _work_out(self, generation: int) -> Array:
        rates = self.system.evaluate(self.formulas, self.state, generation, self.maps)
        death, sigma = np.where(self.density > 0, rates, 0.0)
        if not ((np.abs(death - 0.5) <= 0.5 + ROUNDING) & (sigma >= 0) & (sigma < np.inf)).all():
            raise SimulationError(
                f"At its fixed density on the {self.side} edge, "
                f"{self.system.species[self.index].name!r} has a chance of dying outside 0 to 1, "
                f"or no valid dispersal, at t = {generation}. Lower that density."
            )
        offspring, total = self.density * death.clip(0, 1), np.zeros(self.reached.shape)
        for width, share in self.dispersal.by_width(sigma):
            for rows, spread in self.dispersal.spreads(width) if width else ():
                own = np.broadcast_to(rows, total.shape)[STRIPS[self.side]]
                sent = (offspring * share * own).ravel()
                if sent.any():
                    total += _over_edge(spread, self.dispersal.ends, self.side, sent)
        return np.asarray(total * self.reached)


def _nearest_habitat(landscape: Landscape, side: str) -> tuple[Any, ...]:
    """Its row and column, for each cell along that side."""
    if landscape.mask[STRIPS[side]].all():
        return STRIPS[side]
    from scipy.ndimage import distance_transform_edt

    cell = landscape.geometry.height, float(landscape.geometry.widths.mean())
    places = distance_transform_edt(~landscape.mask, cell, False, True)
    return tuple(place[STRIPS[side]] for place in places)


def _over_edge(spread: Spread, ends: Mapping[str, str], side: str, sent: Array) -> Array:
    """Arrivals from ground that goes on for ever, with `sent` offspring along the edge."""
    inward = 0 if side in SIDES["y"] else -1
    axis, at_low = spread.axes[inward], side in ("left", "bottom")
    if len(spread.axes) == 1:
        return np.asarray(sent * _from_beyond(spread.tables[0], axis, at_low))
    if len(spread.tables) == 1:
        table = _from_beyond(np.moveaxis(spread.tables[0], inward, 0), axis, at_low).T
    else:
        depths = _from_beyond(spread.tables[inward], axis, at_low)
        table = np.outer(spread.tables[-1 - inward], depths)
    along = spread.axes[-1 - inward]
    shares = along.folded(table, 0)
    reach, sources = len(shares) - 1, along.sources(len(shares) - 1)
    shifted = np.lib.stride_tricks.sliding_window_view(np.append(sent, 0)[sources], along.cells)
    arrivals = shifted[reach:].T @ shares + shifted[:reach][::-1].T @ shares[1:]
    for end, neighbour in zip((0, -1), SIDES["x" if inward == 0 else "y"], strict=True):
        if ends[neighbour] == FIXED:  # Two mainlands share the corner between them.
            arrivals += sent[end] / 2 * _from_beyond(table, along, end == 0)
    return np.asarray(arrivals.T if inward == 0 else arrivals)


def _from_beyond(shares: Array, axis: Axis, at_low: bool) -> Array:
    """For each cell, the shares (by offset, first) summed over all the places past one end."""
    tails = np.zeros((2 * axis.cells, *shares.shape[1:]))
    farther = np.cumsum(shares[:0:-1], axis=0)[::-1][: len(tails)]
    tails[: len(farther)] = farther
    mirrored = "reflecting" in (axis.low, axis.high)
    summed = tails[: axis.cells] + mirrored * tails[axis.cells :][::-1]
    return summed if at_low else summed[::-1]
