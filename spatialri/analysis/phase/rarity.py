"""The growth of what is absent from an equilibrium, as a limit from small densities.

Under frequency-dependent interference that limit depends on the mix in which the absent species
arrive. They then grow like n G(mix), which has no Jacobian but does have a long-run growth rate.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.model.numeric import Array

RARE = 1e-28
ZERO = 1e-13
"""A growth rate within this share of its turnover is zero."""
_LOG_ODDS = np.linspace(-18, 18, 721)


class Mixes(NamedTuple):
    """Long-run per-capita growth of the rare species together."""

    fastest: float
    slowest: float


def rare_growth(dynamics: Dynamics, state: Array, mixes: Array, level: float = RARE) -> Array:
    """Every variable's growth when the absent ones come in `mixes`, (absent variable, mix)."""
    return dynamics.growth(with_rare(state, mixes, level))


def with_rare(state: Array, mixes: Array, level: float | Array = RARE) -> Array:
    states = np.repeat(state[:, None], mixes.shape[1], axis=1)
    # Far below the residents too, whatever their units.
    states[state == 0] = mixes * level * min(1.0, 1e8 * state[state > 0].min(initial=1.0))
    return states


def invasion_rates(dynamics: Dynamics, state: Array) -> Array:
    """The limit of each absent variable's growth as it arrives alone; possibly infinite."""
    absent = state == 0
    alone = np.eye(absent.sum())
    rare, rarer = (
        np.diag(rare_growth(dynamics, state, alone, level)[absent]) for level in (RARE, 1e-6 * RARE)
    )
    turnover = np.diag(dynamics.turnover(with_rare(state, alone, 1e-6 * RARE))[absent])
    with np.errstate(all="ignore"):
        vanishes = (np.abs(rarer) <= ZERO * turnover) & np.isfinite(rarer)
        vanishes |= np.abs(rarer) < 0.5 * np.abs(rare)
        diverges = np.abs(rarer) > 1.05 * np.abs(rare)
        return np.select([vanishes, diverges], [0.0, np.inf * rarer], rarer)


def inflow(dynamics: Dynamics, states: Array, absent: int) -> Array:
    """How fast an absent species is born all the same, as hybrids and immigrants are; mostly 0.

    Its births per head are then in proportion to 1/n, so that their sum does not fall with n.
    """
    arrival = np.eye(len(states))[:, [absent]]
    with np.errstate(all="ignore"):
        rare, rarer = (
            level * dynamics.growth(states + level * arrival)[absent] for level in (1e-50, 1e-60)
        )
        return np.where((rare > 0) & (rarer > 0.5 * rare), rarer, 0.0)


def sample_mixes(count: int, number: int = 48) -> Array:
    """Shares that sum to 1, from even to very uneven."""
    logs = np.random.default_rng(0).normal(size=(count, number)) * np.linspace(0, 4, number)
    return np.asarray(np.exp(logs) / np.exp(logs).sum(axis=0))


def depends_on_mix(dynamics: Dynamics, state: Array) -> Array:
    """For each variable, whether the limit of its growth depends on the mix of the absent ones."""
    states = with_rare(state, sample_mixes(int((state == 0).sum()), 8))
    growth = dynamics.growth(states)
    with np.errstate(all="ignore"):
        varies = np.ptp(growth, axis=1) > 1e-9 * dynamics.turnover(states).max(axis=1)
        rarer = rare_growth(dynamics, state, sample_mixes(int((state == 0).sum()), 8), 1e-6 * RARE)
        varies &= np.ptp(rarer, axis=1) > 0.5 * np.ptp(growth, axis=1)
    return np.asarray(varies & ~dynamics.supply(states).any(axis=1))


def growth_of_mixes(dynamics: Dynamics, state: Array, *, settle: bool) -> Mixes:
    """Over the steady mixes of two, and with `settle` also where other mixes drift to."""
    absent, count = state == 0, int((state == 0).sum())
    shares = 1 / (1 + np.exp(-_LOG_ODDS))
    rates = list(invasion_rates(dynamics, state))
    for first, second in itertools.combinations(range(count), 2):
        mixes = np.zeros((count, len(shares)))
        mixes[first], mixes[second] = shares, shares[::-1]
        growth = rare_growth(dynamics, state, mixes)[absent]
        with np.errstate(all="ignore"):
            gap = growth[first] - growth[second]
            for at in np.flatnonzero(gap[:-1] * gap[1:] <= 0):
                part = gap[at] / (gap[at] - gap[at + 1]) if gap[at] else 0.0
                rates.append((1 - part) * growth[first, at] + part * growth[first, at + 1])
    if settle:
        rates.extend(_long_run_rates(dynamics, state, sample_mixes(count)))
    return Mixes(float(np.max(rates)), float(np.min(rates)))


def _long_run_rates(dynamics: Dynamics, state: Array, mixes: Array, steps: int = 400) -> Array:
    absent, gained, elapsed = state == 0, np.zeros(mixes.shape[1]), np.zeros(mixes.shape[1])
    with np.errstate(all="ignore"):
        for step in range(steps):
            growth = rare_growth(dynamics, state, mixes)[absent]
            duration = 1.0 if dynamics.generations else 0.3 / (np.abs(growth).max(axis=0) + 1e-300)
            grown = mixes * (1 + growth if dynamics.generations else np.exp(growth * duration))
            total = np.maximum(grown.sum(axis=0), 1e-300)
            mixes = np.maximum(grown / total, 1e-10)
            if step >= steps // 2:
                gained, elapsed = gained + np.log(total), elapsed + duration
        return np.asarray(np.expm1(gained / elapsed) if dynamics.generations else gained / elapsed)
