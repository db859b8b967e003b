"""The well-mixed outcomes of two species over a plane of two parameters.

All points are solved together. Along each ray of fixed frequency, find the total at which the pair
neither grows nor shrinks; equilibria lie where the two growth rates are equal there. Wherever that
picture is in any doubt, the point is left to the general search.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spatialri.analysis.phase.dynamics import Dynamics, Mask
from spatialri.analysis.phase.equilibria import equilibria
from spatialri.analysis.theory.community import (
    PAIR_ONLY,
    Community,
    Subject,
    community_of,
    theory_support,
)
from spatialri.analysis.theory.frequency import shares
from spatialri.analysis.theory.results import OutcomeRegions
from spatialri.errors import InputError, quote
from spatialri.model import lookup
from spatialri.model.parameters import as_list, as_number
from spatialri.model.rates import RARE, RARER, LocalRates
from spatialri.model.symbols import Expr
from spatialri.numerics import Array
from spatialri.numerics.bracketing import roots
from spatialri.scenario import Scenario
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

OUTCOME_REGIONS = theory_support("theory.outcome_regions", PAIR_ONLY, structured=True)

Found: TypeAlias = list[tuple[Array, bool]]
"""Each equilibrium's densities, and whether it is stable."""

_WHAT = "A map of outcome regions"
_FUSED_TOO = "Coexistence is that of both ancestries, whether the species stay apart or are fused."
_MOST_POINTS, _POINTS_AT_ONCE = 250_000, 400
_ODDS = np.concatenate([[np.log(RARER)], np.linspace(-12, 12, 161), [-np.log(RARER)]])
"""Log odds, of which the first and the last stand for a species alone."""
_WIDE, _NARROW = np.linspace(-28, 28, 81), np.linspace(-8, 3, 12)
_MARGINAL = 1e-8
_JUDGED = ("outcome", "stable_frequency", "threshold_frequency")


def outcome_regions(
    model: Subject, vary: Mapping[str, ArrayLike], space: Landscape | None = None
) -> OutcomeRegions:
    """Which equilibria of two species are stable, over a plane of two parameters.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.
        vary: Two parameters, each with its rising values: {"b": [0, 0.5, 1], "c": [0, 1]}.

    Returns:
        The `grid` of outcomes and frequencies, and the `shares` of its points.
    """
    community = community_of(model, space, OUTCOME_REGIONS)
    axes = _axes(vary)
    scenario, names = community.scenario, tuple(axes)
    symbols = _symbols(community, names)

    def at(values: Array) -> Scenario:
        changes = dict(zip(names, map(float, values), strict=True))
        return replace(scenario, model=scenario.model.with_parameters(changes))

    points = np.stack(np.meshgrid(*axes.values(), indexing="ij")).reshape(2, -1)
    first, last = (Dynamics.of(at(points[:, end]), OUTCOME_REGIONS) for end in (0, -1))
    found: list[Found | None] = [None] * points.shape[1]
    supplied = first.system.supplied or last.system.supplied
    if first.local and not (first.fields or first.maps or supplied):
        values = {s: row for each, row in zip(symbols, points, strict=True) for s in each}
        pair, parts = _Pair(first.local, values), 1 + len(found) // _POINTS_AT_ONCE
        with np.errstate(all="ignore"):
            batches = np.array_split(np.arange(len(found), dtype=float), parts)
            found = [each for batch in batches for each in pair.equilibria(batch)]
    judged = [
        _judge(quick or [(e.density, e.stable) for e in equilibria(at(values))])
        for quick, values in zip(found, points.T, strict=True)
    ]
    shape = tuple(map(len, axes.values()))
    columns = [(names, np.reshape(column, shape)) for column in zip(*judged, strict=True)]
    grid = xr.Dataset(dict(zip(_JUDGED, columns, strict=True)), axes)
    remarks = (_FUSED_TOO * bool(community.hybrids), *community.left_out)
    return OutcomeRegions(community.species_names, names, grid, remarks=remarks)


def _axes(vary: Mapping[str, ArrayLike]) -> dict[str, Array]:
    if not isinstance(vary, Mapping) or len(vary) != 2:
        raise InputError(
            f"{_WHAT} needs two parameters and their values, as in "
            f'{{"b": [0, 0.5, 1], "c": [0, 0.5, 1]}}, not {quote(vary)}. For one, use '
            "sr.phase.bifurcation."
        )
    axes = {}
    for name, given in vary.items():
        values = np.array([as_number(str(name), value, low=-np.inf) for value in as_list(given)])
        if len(values) < 2 or not (np.diff(values) > 0).all():
            raise InputError(f"{name} needs two or more values that rise, not {quote(given)}.")
        axes[name] = values
    if (count := np.prod([len(values) for values in axes.values()])) > _MOST_POINTS:
        raise InputError(f"{_WHAT} has at most {_MOST_POINTS} points, not {count}.")
    return axes


def _symbols(community: Community, names: tuple[str, ...]) -> list[set[Expr]]:
    """What stands for each parameter in the formulas."""
    model, symbols = community.model, []
    for name in names:
        term, parameter, entries = lookup.find(model.terms, community.species, name)
        own = (c for c in model.equations.coefficients if (c.term, c.name) == (term, parameter))
        symbols.append({c.symbol for c in own if entries is None or c.index in entries})
    if symbols[0] & symbols[1]:
        raise InputError(f"{names[0]} and {names[1]} set the same value. Vary two different ones.")
    return symbols


def _judge(found: Found) -> tuple[str, float, float]:
    kinds = {tuple(density > 0) for density, stable in found if stable}
    inside = [(d[0] / d.sum(), stable) for d, stable in found if (d > 0).all()]
    if (True, True) in kinds:
        frequencies = [frequency for frequency, stable in inside if stable]
        outcome = "coexistence" if len(kinds) == 1 else "contingent coexistence"
        return outcome, frequencies[0] if len(frequencies) == 1 else np.nan, np.nan
    if {(True, False), (False, True)} <= kinds:
        return "priority effect", np.nan, inside[0][0] if len(inside) == 1 else np.nan
    rest = {(True, False): "first wins", (False, True): "second wins", (False, False): "extinction"}
    return next((rest[k] for k in rest if k in kinds), "no stable equilibrium"), np.nan, np.nan


class _Pair:
    """The equilibria of two species for many values of some constants, numbered by `point`."""

    def __init__(self, system: System, values: Mapping[Expr, Array]) -> None:
        self.rates, self.generations, self.values = system.rates, system.generations, values

    def rates_at(self, point: Array) -> LocalRates:
        return self.rates.at(values={s: row[point.astype(int)] for s, row in self.values.items()})

    def growth(self, log_total: Array, odds: Array, point: Array) -> Array:
        return self.rates_at(point).growth([np.exp(log_total) * share for share in shares(odds)])

    def mean_growth(self, log_total: Array, odds: Array, point: Array) -> Array:
        growth, share = self.growth(log_total, odds, point), shares(odds)
        return np.asarray(share[0] * growth[0] + share[1] * growth[1])

    def balance(self, grid: Array, around: Array, odds: Array, point: Array) -> Array:
        """The log total; NaN unless growth is positive below it and negative above."""
        around, odds, point = np.broadcast_arrays(around, odds, point)
        rises = self.mean_growth(np.add.outer(grid, around), odds, point) > 0
        single = rises[0] & (np.diff(rises, axis=0).sum(axis=0) == 1)
        above, result = rises.argmin(axis=0)[single], np.full(around.shape, np.nan)
        if single.any():
            ends = grid[above - 1] + around[single], grid[above] + around[single]
            result[single] = roots(self.mean_growth, *ends, odds[single], point[single])
        return result

    def gap(self, odds: Array, around: Array, point: Array) -> Array:
        total = self.balance(_NARROW, around, odds, point)
        return np.asarray(np.subtract(*self.growth(total, odds, point)))

    def equilibria(self, points: Array) -> list[Found | None]:
        """For each point; None where in doubt."""
        alone = self.balance(_WIDE, np.zeros(1), _ODDS[[0, -1], None], points)
        around = alone.max(axis=0)
        gaps = self.gap(_ODDS[:, None], around, points)
        doubtful = ~np.isfinite(gaps).all(axis=0) | _may_hide_roots(gaps)
        # No sample is dropped for being a root: zero counts as negative.
        ray, place = np.nonzero(np.diff(gaps > 0, axis=0) & ~doubtful)
        odds = np.zeros(0)
        if ray.size:
            odds = roots(self.gap, _ODDS[ray], _ODDS[ray + 1], around[place], points[place])
        odds = np.concatenate([np.repeat(_ODDS[[0, -1]], len(points)), odds])
        place = np.concatenate([np.tile(np.arange(len(points)), 2), place])
        totals = self.balance(_NARROW, around[place], odds, points[place])
        margins = self.margins(totals, odds, points[place])
        doubtful[place[~(abs(margins) > _MARGINAL)]] = True
        density = np.exp(totals) * np.where(shares(odds) > RARE, shares(odds), 0.0)
        found: list[Found] = [[] for _ in points]
        for index, state, margin in zip(place, density.T, margins, strict=True):
            found[index].append((state, bool(margin < 0)))
        return [None if doubt else each for doubt, each in zip(doubtful, found, strict=True)]

    def margins(self, log_total: Array, odds: Array, point: Array) -> Array:
        """Negative where stable, relative to the fastest rate."""
        slopes = self.rates_at(point).jacobian(np.exp(log_total) * shares(odds)).transpose(2, 0, 1)
        rates = np.linalg.eigvals(np.where(np.isfinite(slopes), slopes, 0.0))
        growth = abs(rates + 1) - 1 if self.generations else rates.real
        return np.asarray(growth.max(axis=1) / abs(rates).max(axis=1))


def _may_hide_roots(gaps: Array) -> Mask:
    """Whether two neighbouring samples are both near zero for how much the curve bends there."""
    inner = gaps[1:-1]
    bend = abs(np.diff(inner, 2, axis=0))
    size = np.maximum(abs(inner[1:-2]), abs(inner[2:-1]))
    close = size <= 0.6 * np.maximum(bend[:-1], bend[1:])
    beyond = (gaps[0] * gaps[1] <= 0) | (gaps[-1] * gaps[-2] <= 0)
    return np.asarray(close.any(axis=0) | beyond)
