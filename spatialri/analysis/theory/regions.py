"""The well-mixed outcomes of two species over a plane of two parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spatialri import phase
from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import Community, Subject, community_of
from spatialri.analysis.theory.scan import Found, scan
from spatialri.analysis.theory.wording import paragraph
from spatialri.errors import InputError, quote
from spatialri.model import lookup
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_list, as_number
from spatialri.model.symbols import Expr

_WHAT = "A map of outcome regions"
MOST_POINTS = 250_000
OUTCOMES = {
    "coexistence": "coexistence",
    "contingent coexistence": "coexistence or loss, depending on the start",
    "priority effect": "either species wins, depending on the start",
    "first wins": "{0} wins",
    "second wins": "{1} wins",
    "extinction": "both die out",
    "no stable equilibrium": "no stable equilibrium",
}


@dataclass(frozen=True, eq=False, repr=False)
class OutcomeRegions(Answer):
    species: tuple[str, ...]
    parameters: tuple[str, ...]
    grid: xr.Dataset
    """Over the parameters: the `outcome`, the first species' `stable_frequency` where both can
    coexist, and its `threshold_frequency` under a priority effect."""

    @property
    def shares(self) -> dict[str, float]:
        """Of the grid's points, for each outcome that occurs."""
        found = self.grid["outcome"].values
        return {name: float((found == name).mean()) for name in OUTCOMES if (found == name).any()}

    def summary(self) -> dict[str, Any]:
        return {
            "species": self.species,
            "parameters": {name: self.grid[name].values for name in self.parameters},
            "shares": self.shares,
            **{str(name): values.values for name, values in self.grid.data_vars.items()},
        }

    def __str__(self) -> str:
        axes = [self.grid[name] for name in self.parameters]
        ranges = " and ".join(f"{a.name} from {a.values[0]:g} to {a.values[-1]:g}" for a in axes)
        return paragraph(
            [
                f"Stable equilibria at {self.grid['outcome'].size} points, with {ranges}:",
                *(f"{s:7.1%}  {OUTCOMES[k].format(*self.species)}" for k, s in self.shares.items()),
            ]
        )


def outcome_regions(model: Subject, vary: Mapping[str, Any], space: Any = None) -> OutcomeRegions:
    """Which equilibria are stable, for every pair of values in {name: values, name: values}."""
    community = community_of(model, space)
    community.require_pair(_WHAT)
    axes = _axes(vary)
    scenario, names = community.scenario, tuple(axes)
    symbols = _symbols(community, names)

    def at(values: Any) -> Any:
        changes = dict(zip(names, map(float, values), strict=True))
        return replace(scenario, model=scenario.model.with_parameters(changes))

    points = np.stack(np.meshgrid(*axes.values(), indexing="ij")).reshape(2, -1)
    at(points[:, -1])  # Checks the upper ends of both ranges; the next line checks the lower.
    first = Community(at(points[:, 0]))
    found: list[Found | None] = [None] * points.shape[1]
    if not (community.fields or first.mixture.maps):
        found = scan(
            first, {s: row for each, row in zip(symbols, points, strict=True) for s in each}
        )
    judged = [
        _judge(quick or [(e.density, e.stable) for e in phase.equilibria(at(values))])
        for quick, values in zip(found, points.T, strict=True)
    ]
    shape = tuple(map(len, axes.values()))
    columns = zip(
        ("outcome", "stable_frequency", "threshold_frequency"),
        zip(*judged, strict=True),
        strict=True,
    )
    grid = xr.Dataset({name: (names, np.reshape(column, shape)) for name, column in columns}, axes)
    return OutcomeRegions(community.species, names, grid)


def _axes(vary: Any) -> dict[str, Array]:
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
    if (count := np.prod([len(values) for values in axes.values()])) > MOST_POINTS:
        raise InputError(f"{_WHAT} has at most {MOST_POINTS} points, not {count}.")
    return axes


def _symbols(community: Community, names: tuple[str, ...]) -> list[set[Expr]]:
    """What stands for each parameter in the formulas."""
    model, symbols = community.model, []
    for name in names:
        term, parameter, entries = lookup.find(model.terms, community.count, name)
        symbols.append(
            {
                c.symbol
                for c in model.equations.coefficients
                if (c.term, c.name) == (term, parameter) and (entries is None or c.index in entries)
            }
        )
    if symbols[0] & symbols[1]:
        raise InputError(f"{names[0]} and {names[1]} set the same value. Vary two different ones.")
    return symbols


def _judge(equilibria: Found) -> tuple[str, float, float]:
    kinds = {tuple(density > 0) for density, stable in equilibria if stable}
    inside = [(d[0] / d.sum(), stable) for d, stable in equilibria if (d > 0).all()]
    if (True, True) in kinds:
        frequencies = [frequency for frequency, stable in inside if stable]
        outcome = "coexistence" if len(kinds) == 1 else "contingent coexistence"
        return outcome, frequencies[0] if len(frequencies) == 1 else np.nan, np.nan
    if {(True, False), (False, True)} <= kinds:
        return "priority effect", np.nan, inside[0][0] if len(inside) == 1 else np.nan
    rest = {(True, False): "first wins", (False, True): "second wins", (False, False): "extinction"}
    return next((rest[k] for k in rest if k in kinds), "no stable equilibrium"), np.nan, np.nan
