"""How the frequency of one of two species changes (Yamamichi et al. 2023, eq. 4)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import Akima1DInterpolator
from scipy.optimize.elementwise import find_root
from scipy.special import expit, logit

from spatialri.analysis.theory.community import (
    SPARSE,
    Community,
    Subject,
    community_of,
    require_one_balance,
    unbalanced,
    with_balanced_fields,
)
from spatialri.analysis.theory.results import (
    CarryingSimplex,
    Crossing,
    FecundityRatio,
    FrequencyDynamics,
    RelativeFitness,
)
from spatialri.errors import InputError, SimulationError
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number
from spatialri.settings import Noise
from spatialri.wording import listed

# MERGED
# States of two species by frequency, which is held as log odds to keep rare shares exact.
_TAIL = np.array([1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 2e-3, 3.5e-3])
FREQUENCIES = np.concatenate([_TAIL, np.arange(1, 200) / 200, 1 - _TAIL[::-1]])
_FAR_ODDS = np.array([-30.0, -22.0, 22.0, 30.0])
CROWDED = 1e40
"""Stands for an infinite total density."""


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
        roots[found] = root_between(function, grid[last], grid[last + 1], place[found])
    return roots


def root_between(function: Callable[..., Array], low: Array, high: Array, *places: Array) -> Array:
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
        roots = root_between(lambda z: advantage(self.at(z)), odds[turns], odds[turns + 1])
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


def frequency_dynamics(
    model: Subject, space: Any = None, *, total: float | None = None
) -> FrequencyDynamics:
    """The change in the first species' frequency F, per unit of time or generation, against F.

    The total density is held at `total`. By default it is, for each F, the one at which the total
    stays as it is, so that the crossings are equilibria. Further fields are in balance.
    """
    community = community_of(model, space)
    rays = Rays(community, total, "Frequency dynamics")

    def relative_gap(states: Array) -> Array:
        births, deaths, _ = community.mixture.values(states, "gain", "death", "supply")[:, :2]
        growth = births - deaths
        return np.asarray(
            (growth[0] - growth[1]) / ((abs(births) + abs(deaths)).sum(axis=0) + 1e-300)
        )

    births, deaths, _ = community.mixture.values(rays.states, "gain", "death", "supply")[:, :2]
    totals, share = rays.states[:2].sum(axis=0), FREQUENCIES
    growth = np.where(np.isnan(totals), np.nan, births - deaths)
    level = abs(relative_gap(rays.states)) < 1e-11
    advantage = np.where(level, 0.0, growth[0] - growth[1])
    if community.generations:
        with np.errstate(invalid="ignore", divide="ignore"):
            advantage /= 1 + share * growth[0] + (1 - share) * growth[1]
    with np.errstate(invalid="ignore"):
        log_gap = np.subtract(*community.growth_rate(births, deaths))[np.isfinite(totals)]
    level = level[np.isfinite(totals)]
    curves = {"change": share * (1 - share) * advantage, "advantage": advantage, "total": totals}
    return FrequencyDynamics(
        community.species,
        community.model.time,
        rays.total,
        xr.Dataset({k: ("frequency", v) for k, v in curves.items()}, {"frequency": share}),
        rays.crossings(relative_gap),
        _dependence(np.where(level, 0.0, log_gap)),
        rays.describe(),
    )


def _dependence(gap: Array) -> str:
    gap = gap[np.isfinite(gap)]
    steps, rounding = np.diff(gap), 1e-10 * abs(gap).max(initial=0.0)
    rises, falls = (steps > rounding).any(), (steps < -rounding).any()
    return ("both" if falls else "positive") if rises else "negative" if falls else "none"


# MERGED
# Relative fitness as mating success times reproductive potential (Schreiber et al. 2019).
_FITNESS = "Relative fitness"


def relative_fitness(
    model: Subject, space: Any = None, *, total: float | None = None
) -> RelativeFitness:
    """The first species' fitness over the second's, against its frequency.

    Fitness is births per death. Mating success is the share of births that heterospecifics leave
    to a species when both are too sparse to compete, and reproductive potential is the rest.
    `total` is as for `frequency_dynamics`; math.inf gives the limit of high fecundity.
    """
    community = community_of(model, space)
    rays = Rays(community, total, _FITNESS, infinite=True)
    fitness = _ratio(community, rays.states)
    if not np.isfinite(fitness).any():
        raise InputError(
            f"{_FITNESS} compares births per death, and a species here has no births or no deaths "
            "at this density. Try another total, or use sr.theory.frequency_dynamics."
        )
    if total == math.inf and not np.allclose(
        fitness, _ratio(community, rays.states / 1e10), atol=0
    ):
        raise InputError(
            f"{_FITNESS} has no limit at high density in this model. Give a finite total."
        )
    mating = np.divide(*_mating_success(community))
    curves = {
        "fitness": fitness,
        "mating_success": mating,
        "reproductive_potential": fitness / mating,
    }

    def advantage(states: Array) -> Array:
        return 1 - 2 / (1 + _ratio(community, states))

    return RelativeFitness(
        community.species,
        rays.total,
        xr.Dataset({k: ("frequency", v) for k, v in curves.items()}, {"frequency": FREQUENCIES}),
        rays.crossings(advantage),
        rays.describe(),
    )


def _ratio(community: Community, states: Array) -> Array:
    births, deaths, _ = community.mixture.values(states, "gain", "death", "supply")[:, :2]
    defined = ((births > 0) & (deaths > 0)).all(axis=0) & np.isfinite(states).all(axis=0)
    with np.errstate(all="ignore"):
        return np.where(defined, births[0] / births[1] * deaths[1] / deaths[0], np.nan)


def _mating_success(community: Community) -> Array:
    together = with_balanced_fields(community, SPARSE * shares(logit(FREQUENCIES)))
    success = community.mixture.values(together, "gain", "death", "supply")[0, :2]
    for index in range(2):
        alone = together.copy()
        alone[1 - index] = 0
        births = community.mixture.values(alone, "gain", "death", "supply")[0, index]
        if not ((births > 0) & (success[index] > 0)).all():
            raise InputError(
                f"{_FITNESS} needs mating success, which is undefined: {community.species[index]} has "
                "no births when sparse. Use sr.theory.frequency_dynamics."
            )
        success[index] /= births
    return np.asarray(success)


# MERGED
# The carrying simplex: the curve that every trajectory of two competitors approaches.
_SIMPLEX = "The carrying simplex"
_SHARES = np.sin(np.linspace(0, np.pi / 2, 601)) ** 2
_MOST_STEPS = 10_000


def carrying_simplex(model: Subject, space: Any = None) -> CarryingSimplex:
    """Carry a curve that lies above the simplex forward in time, until it no longer moves."""
    community = community_of(model, space)
    community.require_pair(_SIMPLEX)
    if community.fields:
        raise _refusal(
            f"with {listed(community.fields)} the state has more than two dimensions",
            "sr.theory.lotka_volterra to reduce the model first",
        )
    alone = _densities_alone(community)
    step = _step(community, alone, _require_competition(community, alone))
    # Densities are in units of each species' own, so that the points are spread along the curve.
    share = _SHARES
    directions = np.stack([share, share[::-1]])
    total = 1 / directions.max(axis=0)
    for _ in range(_MOST_STEPS):
        before, total = total, _resampled(step(total * directions), share)
        if abs(total / before - 1).max() < 1e-11:
            break
    else:
        raise SimulationError(
            f"{_SIMPLEX} was not reached in {_MOST_STEPS} steps, because the species' time scales "
            "are too far apart. Use sr.theory.frequency_dynamics."
        )
    density = alone[:, None] * total * directions
    coordinates = {
        "species": list(community.species),
        "frequency": density[0] / density.sum(axis=0),
    }
    on_it = sorted(
        (e for e in community.equilibria if e.density.any() and not e.dimension),
        key=lambda e: e.density[0] / e.density.sum(),
    )
    return CarryingSimplex(
        community.species,
        xr.DataArray(density, coordinates, ("species", "frequency"), name="density"),
        np.reshape([e.density for e in on_it], (-1, 2)),
        tuple(bool(e.stable) for e in on_it),
    )


def _refusal(reason: str, instead: str = "sr.phase.basins") -> InputError:
    return InputError(f"{_SIMPLEX} is not assured for this model: {reason}. Use {instead}.")


def _densities_alone(community: Community) -> Array:
    alone = []
    for index, name in enumerate(community.species):
        own = [e.density[index] for e in community.equilibria if not e.density[1 - index]]
        own = [density for density in own if density > 0]
        if len(own) != 1:
            raise _refusal(f"{name} has {len(own) or 'no'} equilibria alone, and it needs one")
        alone.append(own[0])
    return np.array(alone)


def _require_competition(community: Community, alone: Array) -> float:
    """Check the conditions for a simplex on a grid of states, and give the fastest rate there."""
    share = FREQUENCIES[::4]
    directions = alone[:, None] * np.stack([share, 1 - share])
    sparse = community.mixture.change(SPARSE * directions) / (SPARSE * directions.sum(axis=0))
    births = community.mixture.values(directions, "gain", "death", "supply")[0]
    if not (sparse.sum(axis=0) > 1e-8 * births.max(axis=0)).all():
        raise _refusal("a sparse population does not grow at every frequency")
    edge = directions / np.maximum(share, 1 - share)
    states = edge[..., None] * np.geomspace(1e-3, 1, 40)
    slopes, growth = community.mixture.jacobian(states), community.mixture.growth(states)
    rounding = 1e-10 * abs(slopes).max()
    if max(slopes[0, 1].max(), slopes[1, 0].max()) > rounding:
        raise _refusal("one species helps the other at some densities")
    if not (np.diff(growth, axis=-1) < 0).all():
        raise _refusal("crowding does not always lower growth")
    if community.generations:
        (a, b), (c, d) = slopes + np.eye(2)[..., None, None]
        if min(a.min(), d.min(), (a * d - b * c).min()) < -rounding:
            raise _refusal("crowding overcompensates, so trajectories jump over each other")
    return float(max(abs(growth).max(), abs(slopes[[0, 1], [0, 1]]).max()))


def _step(community: Community, alone: Array, fastest: float) -> Callable[[Array], Array]:
    """One generation, or one classical Runge-Kutta step, in units of `alone`."""
    dynamics = community.dynamics

    def change(scaled: Array) -> Array:
        return np.asarray(scaled * dynamics.growth(alone[:, None] * scaled))

    def flow(scaled: Array) -> Array:
        length = 0.3 / fastest
        first = change(scaled)
        second = change(scaled + length / 2 * first)
        third = change(scaled + length / 2 * second)
        fourth = change(scaled + length * third)
        return scaled + length / 6 * (first + 2 * second + 2 * third + fourth)

    return (lambda scaled: scaled + change(scaled)) if community.generations else flow


def _resampled(moved: Array, share: Array) -> Array:
    total = moved.sum(axis=0)
    reached = moved[0] / total
    # Interference presses points against the ends, where they cannot be told apart.
    distinct = (np.diff(reached, prepend=0.0) > 1e-12) & (reached < 1 - 1e-12)
    distinct &= reached >= np.maximum.accumulate(reached)
    distinct[[0, -1]] = True
    # It also bends the curve there like a square root, which is smooth in this angle.
    known, wanted = np.arcsin(np.sqrt(reached[distinct])), np.arcsin(np.sqrt(share))
    return np.asarray(Akima1DInterpolator(known, total[distinct])(wanted))


# MERGED
# The ratio of two species' fecundities under environmental noise (Schreiber et al., eq. 5).
_FECUNDITY = "The distribution of the fecundity ratio"


def fecundity_ratio(
    model: Subject, space: Any = None, *, noise: Noise | None = None
) -> FecundityRatio:
    """Fecundity is per-capita births when a species is sparse and alone."""
    community = community_of(model, space, noise)
    community.require_pair(_FECUNDITY)
    if not community.scenario.noise.environmental:
        raise InputError(
            f"{_FECUNDITY} needs environmental noise. Give noise=sr.Noise(sd=0.2) or --set noise.sd=0.2."
        )
    community.formulas(_FECUNDITY)

    def ratio(density: float) -> float:
        alone = with_balanced_fields(community, density * np.eye(2))
        first, second = np.diagonal(
            community.mixture.values(alone, "gain", "death", "supply")[0, :2]
        )
        return float(first / second) if min(first, second) > 0 else math.nan

    if not math.isclose(ratio(SPARSE), ratio(SPARSE**2), rel_tol=1e-6):
        raise InputError(
            f"{_FECUNDITY} is undefined, because a species has no births when sparse. Use "
            "`spatialri run` with replicates to see what the noise does."
        )
    first, second = community.scenario.noise.mixing(2)
    variance = float(((first - second) ** 2).sum())
    if variance < 1e-24 * float(first @ first):
        variance = 0.0
    return FecundityRatio(community.species, math.log(ratio(SPARSE**2)), variance)
