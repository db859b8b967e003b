"""The density that each species reaches alone, which initial states scale by."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spatialri.model.numeric import Array
from spatialri.space.system import System

_CANDIDATES = 2.0 ** np.arange(-80, 80.5, 0.25)
_FIELD_SWEEPS = 4


def resident_densities(system: System) -> Array:
    """Each species' highest balance of births and deaths alone, at the start.

    That is in the median habitat. A species that has none, because it only declines or never
    stops growing, gets 1.
    """
    return np.array([_resident(system, index) for index in range(len(system.species))])


def _resident(system: System, index: int) -> float:
    typical = system.typical()
    fields = range(len(system.species), len(system.compartments))

    def growth(variable: int, state: list[Array]) -> Array:
        own = system.variables[variable]
        rate = own.growth + own.supply / own.symbol
        return np.asarray(system.evaluate([rate], state, values=typical)[0])

    def balanced_field(field: int, state: list[Array]) -> Array:
        def field_growth(density: Array) -> Array:
            return growth(field, [density if i == field else s for i, s in enumerate(state)])

        return _highest_balance(field_growth, np.broadcast_shapes(*(s.shape for s in state)), 4)

    def species_growth(density: Array) -> Array:
        state = [density if i == index else np.zeros(()) for i in range(len(system.compartments))]
        for field in list(fields) * _FIELD_SWEEPS:
            state[field] = balanced_field(field, state)
        return growth(index, state)

    density = float(_highest_balance(species_growth, (), 4 if fields else 1))
    # Twelve digits drop the search's rounding, so that 1 is 1 and equal species are equal.
    return float(f"{density:.12g}") or 1.0


def _highest_balance(
    growth: Callable[[Array], Array], shape: tuple[int, ...], stride: int
) -> Array:
    """The last density at which growth turns from positive to not, or 0; for `shape` at once."""
    column = (-1,) + (1,) * len(shape)
    candidates = _CANDIDATES[::stride]
    grows = growth(candidates.reshape(column)) > 0
    turns = grows[:-1] & ~grows[1:]
    last = len(turns) - 1 - turns[::-1].argmax(axis=0)
    low, high = candidates[last], candidates[last + 1]
    fractions = (np.arange(1, 32) / 32).reshape(column)
    for _ in range(10 if stride == 1 else 5):
        passed = (growth(low + fractions * (high - low)) > 0).cumprod(axis=0).sum(axis=0)
        low, high = low + passed * (high - low) / 32, low + (passed + 1) * (high - low) / 32
    return np.where(turns.any(axis=0), high, 0.0)
