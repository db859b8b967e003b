"""States of two species by frequency, which is held as log odds to keep rare shares exact."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import expit, logit

from spatialri.analysis.theory.community import Community
from spatialri.analysis.theory.fields import require_one_balance, unbalanced, with_balanced_fields
from spatialri.analysis.theory.wording import figure
from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number

_TAIL = np.array([1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 2e-3, 3.5e-3])
FREQUENCIES = np.concatenate([_TAIL, np.arange(1, 200) / 200, 1 - _TAIL[::-1]])
_FAR_ODDS = np.array([-30.0, -22.0, 22.0, 30.0])
CROWDED = 1e40
"""Stands for an infinite total density."""


@dataclass(frozen=True)
class Crossing:
    """A frequency of the first species at which neither species gains on the other."""

    frequency: float
    restoring: bool
    """Whether nearby frequencies return to it."""

    def __str__(self) -> str:
        return f"{figure(self.frequency)} ({'restoring' if self.restoring else 'a threshold'})"


def shares(odds: Array) -> Array:
    return np.stack([expit(odds), expit(-odds)])


def last_fall(function: Callable[..., Array], grid: Array, place: Array) -> Array:
    """For each `place`, the last root on `grid` at which function(root, place) falls; else NaN."""
    rises = function(*np.broadcast_arrays(grid[:, None], place)) > 0
    falls = rises[:-1] & ~rises[1:]
    found = falls.any(axis=0)
    last = (len(falls) - 1 - falls[::-1].argmax(axis=0))[found]
    roots = np.full(len(place), np.nan)
    if found.any():
        roots[found] = solve(function, grid[last], grid[last + 1], place[found])
    return roots


def solve(function: Callable[..., Array], low: Array, high: Array, *places: Array) -> Array:
    result = find_root(function, (low, high), args=places, tolerances={"xrtol": 1e-13})
    # Rounding can move a root that lies on an end of its bracket just outside.
    nearer = np.where(abs(result.f_bracket[0]) < abs(result.f_bracket[1]), *result.bracket)
    return np.asarray(np.where(result.status == -1, nearer, result.x))


class Rays:
    """At one total density, or by default where the total neither grows nor shrinks."""

    def __init__(self, community: Community, total: Any, what: str, infinite: bool = False) -> None:
        community.require_pair(what)
        self.community, self.what = community, what
        if total is not None and not (infinite and isinstance(total, float) and total == math.inf):
            total = as_number("total", total, positive=True)
        self.total: float | None = total
        key = f"states at a total of {total}"
        if key not in community.remembered:
            community.remembered[key] = self._checked_states()
        self.states: Array = community.remembered[key]
        """At FREQUENCIES."""

    def at(self, odds: Array) -> Array:
        if self.total is not None:
            return with_balanced_fields(self.community, min(self.total, CROWDED) * shares(odds))
        low, high = self.community.density_range
        grid = np.exp(np.arange(math.log(low / 1000), math.log(high * 100), 0.35))
        totals = last_fall(self._mean_growth, grid, odds)
        return with_balanced_fields(self.community, totals * shares(odds))

    def crossings(self, advantage: Callable[[Array], Array]) -> tuple[Crossing, ...]:
        """Where the first species' `advantage`, a function of states of order 1, changes sign."""
        odds = np.concatenate([logit(FREQUENCIES), extra := self._further_odds()])
        values = advantage(np.concatenate([self.states, self.at(extra)], axis=1))
        order = np.argsort(odds)
        order = order[~(abs(values[order]) < 1e-11)]
        odds, signs = odds[order], np.sign(values[order])
        turns = np.flatnonzero(signs[:-1] * signs[1:] < 0)
        if not turns.size:
            return ()
        roots = solve(lambda z: advantage(self.at(z)), odds[turns], odds[turns + 1])
        return tuple(
            Crossing(float(expit(root)), bool(sign > 0))
            for root, sign in zip(roots, signs[turns], strict=True)
            if np.isfinite(root)
        )

    def _further_odds(self) -> Array:
        """Very rare shares, and those between neighbouring equilibria, however close they are."""
        if self.total is not None:
            return _FAR_ODDS
        inside = [e.density for e in self.community.equilibria if (e.density > 0).all()]
        known = np.sort([math.log(first / second) for first, second in inside])
        return np.concatenate([_FAR_ODDS, (known[1:] + known[:-1]) / 2])

    def _mean_growth(self, total: Array, odds: Array) -> Array:
        state = with_balanced_fields(self.community, total * shares(odds))
        return np.asarray((shares(odds) * self.community.mixture.growth(state)[:2]).sum(axis=0))

    def _checked_states(self) -> Array:
        if self.total is None and self.community.fields:
            # Quick, and it spares a long search for a balance that is not there.
            residents = (e.density for e in self.community.equilibria if e.density.any())
            probes = np.reshape(list(residents), (-1, 2)).T
            probes = with_balanced_fields(self.community, probes)
            require_one_balance(self.community, probes, self.what)
        states = self.at(logit(FREQUENCIES))
        require_one_balance(self.community, states, self.what)
        known = np.isfinite(states[:2]).all(axis=0)
        if self.total is None and known.any():
            births, deaths, _ = self.community.mixture.values(
                states[:, known], "gain", "death", "supply"
            )[:, :2]
            excess, turnover = (
                (states[:2, known] * r).sum(axis=0) for r in (births - deaths, deaths)
            )
            if self.community.fields and (abs(excess) > 1e-6 * abs(turnover) + 1e-300).any():
                raise unbalanced(self.community, self.what)
        if not known.any():
            raise InputError(
                f"{self.what} follows the total density at which births balance deaths, and this "
                "model has none: it only declines, or grows without end. Give one, as in total=1."
            )
        return states

    def describe(self) -> str:
        if self.total is None:
            return "At the total density where births balance deaths"
        if self.total == math.inf:
            return "In the limit of high density"
        return f"At a total density of {self.total:g}"
