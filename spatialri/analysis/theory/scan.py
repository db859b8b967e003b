"""The equilibria of two species for many parameter values at once.

Along each ray of fixed frequency, find the total at which the pair neither grows nor shrinks;
equilibria lie where the two growth rates are equal there. Wherever that picture is in any doubt
the point is left to the general search.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spatialri.analysis.theory.community import Community
from spatialri.analysis.theory.rays import shares, solve
from spatialri.model.equations import local_jacobian
from spatialri.model.numeric import Array
from spatialri.model.symbols import Expr

Found: TypeAlias = list[tuple[Array, bool]]
"""Each equilibrium's densities, and whether it is stable."""

_ABSENT = 100.0
"""The log odds that stand for a species alone."""
_ODDS = np.concatenate([[-_ABSENT], np.linspace(-12, 12, 161), [_ABSENT]])
_WIDE, _NARROW = np.linspace(-28, 28, 81), np.linspace(-8, 3, 12)
_POINTS_AT_ONCE = 400


def scan(community: Community, values: Mapping[Expr, Array]) -> list[Found | None]:
    """For each position in `values`; None where in doubt."""
    count, pair = len(next(iter(values.values()))), _Pair(community, values)
    parts = np.array_split(np.arange(count), 1 + count // _POINTS_AT_ONCE)
    with np.errstate(all="ignore"):
        return [found for points in parts for found in pair.equilibria(points)]


class _Pair:
    def __init__(self, community: Community, values: Mapping[Expr, Array]) -> None:
        self.system, self.values = community.formulas("This search"), values
        self.generations = community.generations
        self.growths = [variable.growth for variable in self.system.species]
        self.slopes = [entry for row in local_jacobian(self.system.species) for entry in row]

    def evaluate(self, formulas: list[Expr], log_total: Array, odds: Array, point: Array) -> Array:
        values = {symbol: column[point.astype(int)] for symbol, column in self.values.items()}
        total, (first, second) = np.exp(log_total), shares(odds)
        return self.system.evaluate(formulas, [total * first, total * second], 0.0, values)

    def mean_growth(self, log_total: Array, odds: Array, point: Array) -> Array:
        growth, share = self.evaluate(self.growths, log_total, odds, point), shares(odds)
        return np.asarray(share[0] * growth[0] + share[1] * growth[1])

    def balance(self, grid: Array, around: Array, odds: Array, point: Array) -> Array:
        """The log total; NaN unless growth is positive below it and negative above."""
        around, odds, point = np.broadcast_arrays(around, odds, point)
        rises = self.mean_growth(np.add.outer(grid, around), odds, point) > 0
        single = rises[0] & (np.diff(rises, axis=0).sum(axis=0) == 1)
        above, result = rises.argmin(axis=0)[single], np.full(around.shape, np.nan)
        if single.any():
            ends = grid[above - 1] + around[single], grid[above] + around[single]
            result[single] = solve(self.mean_growth, *ends, odds[single], point[single])
        return result

    def gap(self, odds: Array, around: Array, point: Array) -> Array:
        total = self.balance(_NARROW, around, odds, point)
        return np.asarray(np.subtract(*self.evaluate(self.growths, total, odds, point)))

    def equilibria(self, points: NDArray[Any]) -> list[Found | None]:
        alone = self.balance(_WIDE, np.zeros(1), _ODDS[[0, -1], None], points)
        around = alone.max(axis=0)
        gaps = self.gap(_ODDS[:, None], around, points)
        doubtful = ~np.isfinite(gaps).all(axis=0) | _may_hide_roots(gaps)
        # No sample is dropped for being a root: zero counts as negative.
        ray, place = np.nonzero(np.diff(gaps > 0, axis=0) & ~doubtful)
        odds = np.zeros(0)
        if ray.size:
            odds = solve(self.gap, _ODDS[ray], _ODDS[ray + 1], around[place], points[place])
        odds = np.concatenate([np.repeat(_ODDS[[0, -1]], len(points)), odds])
        place = np.concatenate([np.tile(np.arange(len(points)), 2), place])
        totals = self.balance(_NARROW, around[place], odds, points[place])
        margins = self.margins(totals, odds, points[place])
        doubtful[place[~(abs(margins) > 1e-8)]] = True
        density = np.exp(totals) * np.where(shares(odds) > 1e-40, shares(odds), 0.0)
        found: list[Found] = [[] for _ in points]
        for index, state, margin in zip(place, density.T, margins, strict=True):
            found[index].append((state, bool(margin < 0)))
        return [None if doubt else each for doubt, each in zip(doubtful, found, strict=True)]

    def margins(self, log_total: Array, odds: Array, point: Array) -> Array:
        """Negative where stable, relative to the fastest rate."""
        slopes = self.evaluate(self.slopes, log_total, odds, point).T.reshape(-1, 2, 2)
        rates = np.linalg.eigvals(np.where(np.isfinite(slopes), slopes, 0.0))
        growth = abs(rates + 1) - 1 if self.generations else rates.real
        return np.asarray(growth.max(axis=1) / abs(rates).max(axis=1))


def _may_hide_roots(gaps: Array) -> NDArray[np.bool_]:
    """Whether two neighbouring samples are both near zero for how much the curve bends there."""
    inner = gaps[1:-1]
    bend = abs(np.diff(inner, 2, axis=0))
    size = np.maximum(abs(inner[1:-2]), abs(inner[2:-1]))
    close = size <= 0.6 * np.maximum(bend[:-1], bend[1:])
    beyond = (gaps[0] * gaps[1] <= 0) | (gaps[-1] * gaps[-2] <= 0)
    return np.asarray(close.any(axis=0) | beyond)
