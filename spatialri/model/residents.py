"""The state that a species reaches alone: its highest balance of births and deaths.

The density of its breeding stage is bracketed on a geometric grid and narrowed by multisection,
while Gauss-Seidel passes balance its other stages and the fields. Newton's method then settles
stages that feed back on each other.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from spatialri.model.census import Census
from spatialri.model.rates import RARE, LocalRates
from spatialri.numerics import Array
from spatialri.numerics.bracketing import Bracket, multisect
from spatialri.numerics.newton import NoConvergence, newton

_CANDIDATES = 2.0 ** np.arange(-80, 80.5, 0.25)
_SWEEPS, _SECTIONS = 4, 32
_SETTLED, _NOBODY = 1e-11, 1e-20


def resident_state(rates: LocalRates, census: Census, species: int) -> Array:
    """Of its compartments, with every other at zero.

    A species that has no balance, because it only declines or never stops growing, gets the
    density 1. Its stages share that by the time that a newborn spends in each.
    """
    count, members = (
        len(census.names),
        [i for i in census.members(species) if i not in census.unentered],
    )
    lead = min({*members} & {*census.members(species, census.breeding or None)} or members)
    others = [
        *range(census.organisms, census.first_carrier),
        *_in_order_of_life(rates, lead, members),
    ]
    formulas = rates.formulas("growth")

    def growth(own: int, state: list[Array], unit: Array | float, multiple: Array) -> Array:
        trial = [*state[:own], unit * multiple, *state[own + 1 :]]
        return np.asarray(rates.evaluate([formulas[own]], trial)[0])

    def balanced(density: Array) -> list[Array]:
        state = [density if each in members else np.zeros(()) for each in range(count)]
        for own in others * _SWEEPS:
            # A stage is sought relative to the breeders, so that it never lies beyond the grid.
            unit, least = (density, RARE) if own in members else (1.0, 0.0)
            found = _highest_balance(partial(growth, own, state, unit), density.ndim, rough=True)
            # Once a pass had lost the males, none would be born in the next.
            state[own] = unit * np.maximum(found.past, least)
        return state

    found = _highest_balance(lambda n: growth(lead, balanced(n), 1.0, n), 0, rough=bool(others))
    state = np.zeros(count)
    state[lead] = float(found.past) or 1.0
    if members[1:]:
        state = np.array(balanced(np.asarray(float(found.before) or 1.0)))
        settled = _settled(rates, state) if found.past else None
        total = state[members].sum() if found.past else 1.0
        state = (
            total * _stationary_shares(rates, state, lead, members) if settled is None else settled
        )
    # Twelve digits drop the search's rounding, so that 1 is 1 and equal species are equal.
    return np.array([float(f"{n:.12g}") * (i in members) for i, n in enumerate(state)])


def _stationary_shares(rates: LocalRates, state: Array, lead: int, members: list[int]) -> Array:
    """Of a state in which every stage but the `lead` is in balance. Equal if nobody is born."""
    shares, own = np.zeros(len(state)), state.copy()
    gain, death = rates.values(state, "gain", "death")[:, lead]
    own[lead] *= gain / death if death > 0 and np.isfinite(gain / death) else 1.0
    shares[members] = own[members] if own[lead] > _NOBODY * state[lead] else 1.0
    return np.asarray(shares / shares.sum())


def _in_order_of_life(rates: LocalRates, lead: int, members: list[int]) -> list[int]:
    """The other stages, each after one that supplies it."""
    supplies, order = rates.formulas("supply"), [lead]
    for source in order:
        own = rates.densities[source]
        order += [each for each in members if each not in order and supplies[each].has(own)]
    return [*order[1:], *(each for each in members if each not in order)]


def _highest_balance(growth: Callable[[Array], Array], axes: int, rough: bool) -> Bracket[Array]:
    """Around the last density at which growth stops being positive, or 0."""
    candidates, rounds = (_CANDIDATES[::4], 5) if rough else (_CANDIDATES, 10)
    grows = growth(candidates.reshape(-1, *[1] * axes)) > 0
    turns = grows[:-1] & ~grows[1:]
    last = len(turns) - 1 - turns[::-1].argmax(axis=0)
    ends = candidates[last], candidates[last + 1]
    found = multisect(lambda n: ~(growth(n) > 0), *ends, sections=_SECTIONS, rounds=rounds)
    return Bracket(*(np.where(turns.any(axis=0), end, 0.0) for end in found))


def _settled(rates: LocalRates, start: Array) -> Array | None:
    """The equilibrium nearby, if there is one, found in the logarithms of what is present."""
    present = np.flatnonzero(start > _NOBODY * start.max())

    def correction(state: Array) -> Array:
        slopes = rates.growth_slopes(state)[np.ix_(present, present)]
        if not np.isfinite(slopes).all():
            raise NoConvergence
        return np.asarray(np.linalg.lstsq(slopes, -rates.growth(state)[present], None)[0])

    def advance(state: Array, step: Array) -> Array:
        moved = state.copy()
        moved[present] *= np.exp(step)
        return moved

    start = np.where(start > _NOBODY * start.max(), start, 0.0)
    found = newton(
        correction, start, tolerance=_SETTLED, advance=advance, longest=1.0, most_steps=60
    )
    return found.root
