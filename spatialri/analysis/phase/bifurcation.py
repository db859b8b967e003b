"""Every branch of equilibria along one parameter, by pseudo-arclength continuation.

Branches set out from all the equilibria at nine or more values. A position on a branch is the log
densities of the compartments present, then the parameter as a share of its range. A bifurcation is
located by bisection wherever the number of unstable directions or the set of invaders changes.
"""

from __future__ import annotations

import itertools
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spatialri.analysis.inputs import Vary, closed_range
from spatialri.analysis.phase import bifurcation_results, stability
from spatialri.analysis.phase.arrivals import Arrivals
from spatialri.analysis.phase.bifurcation_results import Bifurcation, Diagram, Regimes
from spatialri.analysis.phase.dynamics import (
    HIGHEST,
    LOWEST,
    ROUNDING,
    STRUCTURE,
    Dynamics,
    is_multiple_root,
    reduced_quadrature,
    solve_each,
    support_of,
)
from spatialri.analysis.phase.equilibria import search
from spatialri.analysis.phase.polynomials import OFF_CENTRE
from spatialri.analysis.phase.remarks import impossible_rates, limit_remarks
from spatialri.analysis.phase.results import is_fused
from spatialri.analysis.phase.traits import InLevels
from spatialri.errors import InputError
from spatialri.model.features import TRAITS
from spatialri.model.model import Model
from spatialri.numerics import FORWARD_STEP, TINY, Array
from spatialri.numerics.continuation import Curve, DenseBordered, Point
from spatialri.numerics.newton import NoConvergence, max_norm
from spatialri.scenario import Scenario, as_scenario
from spatialri.space.landscape import Landscape
from spatialri.space.layout import lay_out
from spatialri.wording import who

if TYPE_CHECKING:
    import xarray as xr

BIFURCATION = support_of("phase.bifurcation", also=(*STRUCTURE, TRAITS))

# Shares of the range that avoid round numbers, at which models are often degenerate.
_SEEDS = np.linspace(0.000731, 0.999377, 9)
_STRIDE, _MOST_STEPS = 0.02, 1000
_EDGE = 1e-7
"""Branches stop just inside the range, since at an end such as b = 0 a model may change in kind."""
_OVERSHOOT, _VERTICAL, _SAME_PLACE, _LOCATED, _AT_AN_END = 1e-12, 1e-9, 1e-6, 1e-5, 1e-4
"""Differences between positions."""
_SAME_VALUE = 1e-7


def bifurcation(
    model: Model | Scenario | str,
    parameter: Vary = None,
    start: float | None = None,
    stop: float | None = None,
    space: Landscape | None = None,
    *,
    vary: Vary = None,
) -> Diagram:
    """The equilibria of the well-mixed model along one parameter, and where they change.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.
        vary: The parameter and its range, in its own unit: {"b": (0.1, 0.9)}.
        parameter, start, stop: An older spelling of `vary`.

    Returns:
        The `branches` of equilibria, the bifurcation `points`, and the `regimes` between them.
    """
    scenario = as_scenario(model, space)
    span = ParameterRange(scenario, *closed_range(vary, parameter, start, stop, either_order=True))
    survey = _Survey(span)
    survey.look_at(_SEEDS.tolist())
    for _ in range(3):
        survey.look_at(survey.unseen())
    points = list[Bifurcation]()
    for point in (branch.bifurcation(at) for branch in survey.branches for at in branch.changes):
        if not any(_same(point, known) for known in points):
            points.append(point)
    points.sort(key=lambda point: point.value)
    regimes = _regimes(span, points, survey.branches)
    unfinished = [span.value(b.places()[[0, -1], -1]) for b in survey.branches if not b.finished]
    said = bifurcation_results.diagram_remarks(
        span.name, survey.seen, survey.degenerate, regimes, unfinished
    )
    if {*span.varied} & {own.variance for own in span.first.system.carriers.values()}:
        said.insert(0, bifurcation_results.ANY_VARIANCE)
    return Diagram(
        span.name,
        (span.low, span.high),
        span.logarithmic,
        span.first.species_names,
        tuple(points),
        tuple(branch.dataset() for branch in survey.branches),
        regimes,
        remarks=(*said, *survey.warnings[:1], *limit_remarks(span.first)),
    )


class ParameterRange:
    """The dynamics at any share of a range. More than two decades are spread in logarithms."""

    def __init__(self, scenario: Scenario, name: str, low: float, high: float) -> None:
        self.name, self.low, self.high = name, low, high
        self.logarithmic = high > 100 * low > 0
        self.scenario = scenario
        self.first, last = (
            Dynamics.of(replace(scenario, model=self._model(end)), BIFURCATION)
            for end in (low, high)
        )
        before, after = self.first.system, last.system
        self.varied = [s for s, value in before.constants.items() if after.constants[s] != value]
        maps = self.first.maps
        self.in_maps = any(not np.array_equal(before.maps[s], after.maps[s]) for s in maps)
        if isinstance(before, InLevels):
            self.in_maps |= not before.starts.isdisjoint(self.varied)
            self.varied = [symbol for symbol in self.varied if symbol not in before.units]
        if not (self.in_maps or any(formula.has(*self.varied) for formula in last.governing)):
            raise InputError(
                f"{name} has no effect on the well-mixed model, so its equilibria do not "
                "change. Vary a parameter of births or deaths."
            )
        self.at = lru_cache(maxsize=16)(self._at)

    def value(self, share: Any) -> Any:
        share = np.clip(share, 0, 1)
        if self.logarithmic:
            return np.minimum(self.low * (self.high / self.low) ** share, self.high)
        return np.minimum(self.low + share * (self.high - self.low), self.high)

    def slope(self, share: float, states: Array) -> Array:
        """Of growth, by the share. It is exact unless maps or uneven profiles follow the share."""
        dynamics = self.at(share)
        if self.in_maps or dynamics.gathers:
            shift = np.clip(min(share, 1 - share) / 1000, FORWARD_STEP / 1000, FORWARD_STEP)
            shift *= 1 if share < 0.5 else -1
            change = self.at(share + shift).growth(states) - dynamics.growth(states)
            return np.asarray(change / shift)
        stretch = self.high - self.low
        if self.logarithmic:
            stretch = self.value(share) * np.log(self.high / self.low)
        slopes = dynamics.slopes(states, "growth", by=self.varied)[0]
        return np.asarray(stretch * slopes.sum(axis=1))

    def _at(self, share: float) -> Dynamics:
        value = float(self.value(share))
        if self.in_maps:
            system, traits = (
                lay_out(self._model(value), self.scenario.space),
                self.scenario.initial.traits,
            )
            return Dynamics(
                InLevels.of(system, traits, self.first.system) if system.carriers else system
            )
        return self.first.with_constants(dict.fromkeys(self.varied, value))

    def _model(self, value: float) -> Model:
        return self.scenario.model.with_parameters({self.name: value})


class Signature(NamedTuple):
    """What changes at a bifurcation."""

    repelling: int
    invading: tuple[bool, ...]
    stable: bool
    fused: bool


class Change(NamedTuple):
    position: Array
    before: Signature
    after: Signature
    turns: bool
    """Whether the parameter turns back there."""


class Branch(Curve[Signature]):
    """The branch of equilibria through one, which it follows both ways as it is made.

    Args:
        span, share, state: The range, a share of it, and an equilibrium there.
        scale: The usual density of each compartment.
    """

    low, high = _EDGE, 1 - _EDGE
    corner, deviation, shortest = 1e-6, 0.1, 5e-9

    def __init__(self, span: ParameterRange, share: float, state: Array, scale: Array) -> None:
        self.span, self.present = span, np.flatnonzero(state).tolist()
        self.log_scale = np.log(scale[self.present])
        self.changes: list[Change] = []
        self.finished = True
        seed = np.append(np.log(state[self.present]), share)
        self.path = [(seed, self._signature(seed).stable)]
        """Each position, and whether it is stable."""
        if not self._walk(seed, 1.0):
            self.path.reverse()
            self._walk(seed, -1.0)
            self.path.reverse()

    def places(self) -> Array:
        return np.array([position for position, _ in self.path])

    def state(self, position: Array) -> Array:
        state = np.zeros(self.span.first.size)
        state[self.present] = np.exp(position[:-1])
        return state

    def dataset(self) -> xr.Dataset:
        import xarray as xr

        dynamics, states = self.span.first, np.array([self.state(p) for p in self.places()])
        variables: dict[str, Any] = {
            "value": ("point", self.span.value(self.places()[:, -1])),
            "state": (("point", "variable"), states[:, : len(dynamics.variables)]),
            "stable": ("point", [stable for _, stable in self.path]),
        }
        coords = {"variable": list(dynamics.variables)}
        if dynamics.is_structured or dynamics.traits:
            variables["density"] = (("point", "species"), dynamics.density(states.T).T)
            coords["species"] = list(dynamics.species_names)
        if (staged := dynamics.stage_density(states.T)) is not None:
            variables["stage_density"] = (("point", "species", "stage"), np.moveaxis(staged, -1, 0))
            coords["stage"] = list(dynamics.stages)
        if (genotypes := dynamics.genotype_density(states.T)) is not None:
            variables["genotype_density"] = (("point", "genotype"), genotypes.T)
            coords["genotype"] = list(dynamics.system.census.genotypes)
        # A trait's start may be what varies, so each point is read at its own value.
        for name in dynamics.system.census.traits:
            means = [self.span.at(p[-1]).mean_traits(self.state(p))[name] for p in self.places()]
            variables[name] = (("point", "species"), means)
        return xr.Dataset(variables, coords)

    def bifurcation(self, change: Change) -> Bifurcation:
        position, before, after, turns = change
        dynamics, state = self.span.at(float(position[-1])), self.state(position)
        if before.repelling != after.repelling:
            rates = stability.resident_rates(dynamics, state)
            critical = rates[np.abs(stability.margins(rates, dynamics.generations)).argmin()]
            kind, meaning = bifurcation_results.resident_bifurcation(
                critical, dynamics.generations, turns
            )
        elif before[:3] == after[:3]:
            kind, meaning = bifurcation_results.FUSION, bifurcation_results.FUSION_MEANS
        else:
            names = zip(
                Arrivals(dynamics, state).names, before.invading, after.invading, strict=True
            )
            kind, meaning = bifurcation_results.boundary_bifurcation(
                [name for name, a, b in names if a != b]
            )
        value, density = float(self.span.value(position[-1])), dynamics.density(state)
        meaning = f"with {who(dynamics.species_names, density > 0)}, {meaning}"
        state = state[: len(dynamics.variables)]
        return Bifurcation(value, kind, density, state, before.stable != after.stable, meaning)

    def stable_at(self, value: float) -> list[str]:
        """Who is present, once for each stable equilibrium that it has at this value."""
        places, stable = self.places(), np.array([stable for _, stable in self.path])
        below = self.span.value(places[:, -1]) < value
        crossings = (below[1:] != below[:-1]) & stable[1:] & stable[:-1]
        dynamics = self.span.first
        present = dynamics.density(self.state(places[0])) > 0
        states = map(self.state, (places[1:] + places[:-1])[crossings] / 2)
        return [
            who(dynamics.species_names, present)
            + ", fused" * is_fused(dynamics.genotype_density(state))
            for state in states
        ]

    def passes(self, places: Array, position: Array) -> bool:
        """Whether the branch goes through the position somewhere between these places."""
        weights = self.weights(position)
        chords, offsets = np.diff(places, axis=0) * weights, (position - places[:-1]) * weights
        lengths = (chords**2).sum(axis=1) + TINY
        shares = (offsets * chords).sum(axis=1) / lengths
        gaps = np.linalg.norm(offsets - np.clip(shares, 0, 1)[:, None] * chords, axis=1)
        for near in np.flatnonzero(gaps < 0.2 * np.sqrt(lengths) + _VERTICAL):
            guess = places[near] + shares[near] * (places[near + 1] - places[near])
            with suppress(NoConvergence):
                on_branch, _ = self.correct(guess, chords[near] * weights)
                if max_norm(on_branch - position) < _SAME_PLACE:
                    return True
        return False

    def weights(self, position: Array) -> Array:
        """Steps are even in density near its usual size, and in its logarithm far from that."""
        return np.append(0.03 + 0.5 / np.cosh(position[:-1] - self.log_scale), 1.0)

    def longest_step(self, point: Point[Signature]) -> float:
        return _STRIDE

    def linearise(self, position: Array, near: Point[Signature] | None) -> DenseBordered:
        share, present = float(position[-1]), self.present
        if not -_OVERSHOOT <= share <= 1 + _OVERSHOOT:
            raise NoConvergence("the step left the range")
        with np.errstate(all="ignore"):
            dynamics, states = self.span.at(share), self.state(position)[:, None]
            slopes = dynamics.log_slopes(states, present)[0]
            scale = dynamics.turnover(states)[present, 0] + np.abs(slopes).sum(axis=1) + TINY
            growth = dynamics.growth(states)[present, 0] / scale
            slopes = np.hstack([slopes, self.span.slope(share, states)[present]]) / scale[:, None]
        if not (np.isfinite(slopes).all() and np.isfinite(growth).all()):
            raise NoConvergence("a rate is undefined")
        solved = (np.abs(growth) <= ROUNDING * (1 + share * np.abs(slopes[:, -1]))).all()
        return DenseBordered(
            None if solved else growth, slopes, lambda a, b: solve_each(a[None], b[None])[0]
        )

    def describe(self, position: Array, bordered: object) -> Signature:
        return self._signature(position)

    def _signature(self, position: Array, *, eigenvalues_only: bool = False) -> Signature:
        dynamics, state = self.span.at(float(position[-1])), self.state(position)
        inner = stability.resident_margins(dynamics, state)
        outer = stability.absent_margins(dynamics, state)
        stable = bool((inner <= 0).all() and (outer <= 0).all())
        if stable and not eigenvalues_only and (len(outer) > 1 or not outer.all()):
            stable = stability.classify(dynamics, dynamics, state).stable
        fused = stable and is_fused(dynamics.genotype_density(state))
        return Signature(int((inner > 0).sum()), tuple((outer > 0).tolist()), stable, fused)

    def _walk(self, seed: Array, direction: float) -> bool:
        """Extend the path from its last position, the seed. True if it closes on itself."""
        known, heading = len(self.path), direction * np.eye(len(seed))[-1]
        with suppress(NoConvergence):
            first = self.point(seed, self.linearise(seed, None), heading)
            for point, changes in self.trace(first, self._changes, _STRIDE / 4):
                last, position = self.path[-1][0], point.position
                self.changes += changes
                self.path += [(c.position, c.before.stable or c.after.stable) for c in changes]
                self.path.append((position, point.data.stable))
                if len(self.path) - known >= 8 and self.passes(np.array([last, position]), seed):
                    return True
                # It also ends where a density goes to zero or infinity.
                moved, densities = np.abs(position - last), np.exp(position[:-1])
                vertical = moved[-1] < _VERTICAL * moved.max() and moved.max() > 0.05
                if vertical or ((densities < LOWEST) | (densities > HIGHEST)).any():
                    return False
                if len(self.path) - known >= _MOST_STEPS:
                    break
        self.finished &= bool(abs(self.path[-1][0][-1] - 0.5) > 0.5 - _AT_AN_END)
        return False

    def _changes(self, first: Point[Signature], last: Point[Signature]) -> list[Change]:
        """Every change of signature in a step, by bisection."""
        start, before, changes = first.position, first.data, list[Change]()
        turns = bool(first.tangent[-1] * last.tangent[-1] < 0)
        while before != last.data and len(changes) < 6:
            sharp, after = before[:2] != last.data[:2], last.data

            def is_past(position: Array, sharp: bool = sharp, before: Signature = before) -> bool:
                nonlocal after
                there = self._signature(position, eigenvalues_only=sharp)
                past = there[:2] != before[:2] if sharp else there != before
                after = there if past else after
                return past

            bracket = self.bisect(start, last.position, is_past, 40 if sharp else 24)
            if bracket.width.max() > _LOCATED:
                raise NoConvergence("the step left the curve")
            after = last.data if after[:2] == last.data[:2] else after
            changes.append(Change(bracket.middle, before, after, turns))
            start, before = bracket.past, after
        return changes


class _Survey:
    """The branches through the equilibria at the shares of the range that have been `seen`."""

    def __init__(self, span: ParameterRange) -> None:
        self.span, self.degenerate = span, False
        self.seen: list[float] = []
        self.warnings: list[str] = []
        self.branches: list[Branch] = []

    def look_at(self, shares: list[float]) -> None:
        """Find all equilibria at these values, and follow those that are on no known branch."""
        self.seen += shares
        for share in shares:
            dynamics = self.span.at(share)
            points, continua, _ = search(dynamics, reduced_quadrature(dynamics))
            self.degenerate |= bool(continua)
            value = f"{self.span.name} = {self.span.value(share):.4g}"
            self.warnings += impossible_rates(dynamics, np.array(points).T, value)
            for state in points:
                if is_multiple_root(dynamics, state):
                    self.degenerate = True
                    continue
                present = np.flatnonzero(state).tolist()
                position = np.append(np.log(state[present]), share)
                known = (branch for branch in self.branches if branch.present == present)
                if not any(branch.passes(branch.places(), position) for branch in known):
                    self.branches.append(Branch(self.span, share, state, np.max(points, axis=0)))

    def unseen(self) -> list[float]:
        """Values between neighbouring bifurcations, where a short branch may have hidden."""
        shares = [change.position[-1] for branch in self.branches for change in branch.changes]
        return [
            float(low + OFF_CENTRE * (high - low))
            for low, high in itertools.pairwise(sorted([0.0, *shares, 1.0]))
            if high - low > _SAME_PLACE and not any(low < share < high for share in self.seen)
        ]


def _same(a: Bifurcation, b: Bifurcation) -> bool:
    close = np.allclose([a.value, *a.state], [b.value, *b.state], rtol=_SAME_VALUE, atol=0)
    return bool(close) and a.kind == b.kind


def _regimes(span: ParameterRange, points: list[Bifurcation], branches: list[Branch]) -> Regimes:
    inner = (
        one.value
        for one in points
        if one.changes_stability or one.kind == bifurcation_results.FUSION
    )
    cuts = [span.low, *inner, span.high]
    regimes: list[tuple[float, float, tuple[str, ...]]] = []
    for low, high in itertools.pairwise(cuts):
        if high - low > _SAME_VALUE * max(abs(low), abs(high)):
            stable = [name for branch in branches for name in branch.stable_at((low + high) / 2)]
            regimes.append((regimes[-1][1] if regimes else cuts[0], high, tuple(sorted(stable))))
    return tuple(regimes)
