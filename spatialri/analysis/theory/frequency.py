"""Measures over the frequency of one of two species.

These are its change (Yamamichi et al. 2023, eq. 4), relative fitness and the ratio of fecundities
(Schreiber et al. 2019, the latter in eq. 5), and the carrying simplex. Each is worked out along
rays of fixed frequency. The simplex is found by the graph transform: a curve above it is carried
forward in time and resampled on the rays, until it no longer moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.interpolate import Akima1DInterpolator
from scipy.special import expit, logit

from spatialri.analysis.theory.community import (
    EVEN_ONLY,
    PAIR_ONLY,
    ROUNDING,
    SPARSE,
    Community,
    Subject,
    community_of,
    last_fall,
    sign_changes,
    theory_support,
)
from spatialri.analysis.theory.results import (
    CarryingSimplex,
    Crossing,
    FecundityRatio,
    FrequencyDynamics,
    RelativeFitness,
)
from spatialri.errors import InputError, SimulationError
from spatialri.model.features import DEMOGRAPHIC_NOISE, EVENTS, FIELDS, OPEN_EDGES
from spatialri.model.parameters import as_number
from spatialri.numerics import TINY, Array
from spatialri.numerics.ode import runge_kutta_step
from spatialri.settings import Noise
from spatialri.space.landscape import Landscape

_ONE_BALANCE = {FIELDS: "with a single balance"}
FREQUENCY_DYNAMICS = theory_support("theory.frequency_dynamics", PAIR_ONLY, _ONE_BALANCE)
RELATIVE_FITNESS = theory_support("theory.relative_fitness", PAIR_ONLY, _ONE_BALANCE)
_NO_CURVE = (
    "With them the state has more than two dimensions. Use sr.theory.lotka_volterra to reduce the "
    "model first."
)
CARRYING_SIMPLEX = theory_support("theory.carrying_simplex", PAIR_ONLY | {FIELDS: _NO_CURVE})
FECUNDITY_RATIO = replace(
    theory_support("theory.fecundity_ratio", PAIR_ONLY, EVEN_ONLY),
    leaves_out=(*OPEN_EDGES, DEMOGRAPHIC_NOISE, EVENTS),
)

_FITNESS, _SIMPLEX = "Relative fitness", "The carrying simplex"
_FECUNDITY = "The distribution of the fecundity ratio"
_TAIL = np.array([1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 2e-3, 3.5e-3])
_FREQUENCIES = np.concatenate([_TAIL, np.arange(1, 200) / 200, 1 - _TAIL[::-1]])
_FAR_ODDS = np.array([-30.0, -22.0, 22.0, 30.0])
_CROWDED = 1e40
"""Stands for an infinite total density."""
_BALANCED, _GROWING, _LEVEL = 1e-6, 1e-8, 1e-10
"""Relative differences between rates."""
# Of the simplex.
_SHARES, _DEPTHS = np.sin(np.linspace(0, np.pi / 2, 601)) ** 2, np.geomspace(1e-3, 1, 40)
_MOST_STEPS, _SETTLED, _DISTINCT = 10_000, 1e-11, 1e-12


def shares(odds: Array) -> Array:
    """The frequencies of both species, from the log odds of the first."""
    return np.stack([expit(odds), expit(-odds)])


class Rays:
    """States of two species by frequency, which is held as log odds to keep rare shares exact.

    They have one total density, or by default that at which the total neither grows nor shrinks.
    """

    def __init__(
        self, community: Community, total: float | None, what: str, infinite: bool = False
    ) -> None:
        self.community, self.what = community, what
        if total is not None and not (infinite and isinstance(total, float) and total == math.inf):
            total = as_number("total", total, positive=True)
        self.total: float | None = total
        if (key := ("states at a total of", total)) not in community.remembered:
            community.remembered[key] = self._checked_states()
        self.states: Array = community.remembered[key]
        """At _FREQUENCIES."""

    def at(self, odds: Array) -> Array:
        if self.total is not None:
            return self.community.balanced(min(self.total, _CROWDED) * shares(odds))
        totals = [e.density.sum() for e in self.community.equilibria if e.density.any()]
        low, high = min(totals, default=1.0), max(totals, default=1.0)
        grid = np.exp(np.arange(math.log(low / 1000), math.log(high * 100), 0.35))
        balanced = last_fall(self._mean_growth, grid, odds)
        return self.community.balanced(balanced * shares(odds))

    def crossings(self, advantage: Callable[[Array], Array]) -> tuple[Crossing, ...]:
        """Where the first species' `advantage`, a function of states of order 1, changes sign."""
        extra = _FAR_ODDS
        if self.total is None:
            # One between any two neighbouring equilibria, however close they are.
            inside = [e.density for e in self.community.equilibria if (e.density > 0).all()]
            known = np.sort([math.log(first / second) for first, second in inside])
            extra = np.concatenate([extra, (known[1:] + known[:-1]) / 2])
        odds = np.concatenate([logit(_FREQUENCIES), extra])
        values = advantage(np.concatenate([self.states, self.at(extra)], axis=1))
        order = np.argsort(odds)
        found = sign_changes(lambda z: advantage(self.at(z)), odds[order], values[order], ROUNDING)
        return tuple(
            Crossing(float(expit(root)), bool(falls))
            for root, falls in zip(*found, strict=True)
            if np.isfinite(root)
        )

    def _mean_growth(self, total: Array, odds: Array) -> Array:
        state = self.community.balanced(total * shares(odds))
        return np.asarray((shares(odds) * self.community.growth(state)[:2]).sum(axis=0))

    def _checked_states(self) -> Array:
        community = self.community
        free_with_fields = self.total is None and community.fields
        if free_with_fields:
            # Quick, and it spares a long search for a balance that is not there.
            residents = [e.density for e in community.equilibria if e.density.any()]
            self._require_one_balance(community.balanced(np.reshape(residents, (-1, 2)).T))
        states = self.at(logit(_FREQUENCIES))
        known = states[:, np.isfinite(states[:2]).all(axis=0)]
        if community.fields:
            self._require_one_balance(known)
        if not known.size:
            raise InputError(
                f"{self.what} follows the total density at which births balance deaths, and this "
                "model has none: it only declines, or grows without end. Give one, as in total=1."
            )
        if free_with_fields:
            births, deaths = (known[:2] * community.vital_rates(known)).sum(axis=1)
            if (abs(births - deaths) > _BALANCED * abs(deaths) + TINY).any():
                raise self._unbalanced()
        return states

    def _require_one_balance(self, states: Array) -> None:
        """Refuse fields whose resting place, at these densities, depends on their past."""
        scale = np.nanmax(states, axis=1, keepdims=True, initial=0.0)
        for start in (1e-6, 1.0):
            other = self.community.balanced(states[:2], start)
            if not (abs(other - states) <= _BALANCED * scale + SPARSE).all():
                raise self._unbalanced()

    def _unbalanced(self) -> InputError:
        return InputError(
            f"{self.what} takes {' and '.join(self.community.fields)} to be in balance with the "
            "species, and here they have several balances or none, as saturating uptake can cause. "
            "Use sr.theory.invasion, or follow the model with `spatialri run`."
        )


def _over_frequency(**curves: Array) -> xr.Dataset:
    variables = {name: ("frequency", values) for name, values in curves.items()}
    return xr.Dataset(variables, {"frequency": _FREQUENCIES})


def frequency_dynamics(
    model: Subject, space: Landscape | None = None, *, total: float | None = None
) -> FrequencyDynamics:
    """The change in the frequency F of the first of two species, against F.

    It is per unit of time or generation. Any resources and predators are in balance.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.
        total: The summed density. By default, for each frequency, that at which the sum stays as
            it is, so that crossings are equilibria.

    Returns:
        The `curves` over F, their `crossings`, and the sign of the frequency `dependence`.
    """
    community = community_of(model, space, FREQUENCY_DYNAMICS)
    rays = Rays(community, total, "Frequency dynamics")

    def relative_gap(states: Array) -> Array:
        births, deaths = community.vital_rates(states)
        growth, turnover = births - deaths, (abs(births) + abs(deaths)).sum(axis=0)
        return np.asarray((growth[0] - growth[1]) / (turnover + TINY))

    births, deaths = community.vital_rates(rays.states)
    totals, share = rays.states[:2].sum(axis=0), _FREQUENCIES
    growth = np.where(np.isnan(totals), np.nan, births - deaths)
    level = abs(relative_gap(rays.states)) < ROUNDING
    advantage = np.where(level, 0.0, growth[0] - growth[1])
    with np.errstate(invalid="ignore", divide="ignore"):
        if community.generations:
            advantage /= 1 + share * growth[0] + (1 - share) * growth[1]
        log_gap = np.where(level, 0.0, np.subtract(*community.log_growth(births, deaths)))
    return FrequencyDynamics(
        community.species_names,
        rays.total,
        _over_frequency(change=share * (1 - share) * advantage, advantage=advantage, total=totals),
        rays.crossings(relative_gap),
        community.model.time,
        _dependence(log_gap[np.isfinite(totals) & np.isfinite(log_gap)]),
        remarks=community.left_out,
    )


def _dependence(gap: Array) -> str:
    steps, rounding = np.diff(gap), _LEVEL * abs(gap).max(initial=0.0)
    rises, falls = (steps > rounding).any(), (steps < -rounding).any()
    return ("both" if falls else "positive") if rises else "negative" if falls else "none"


def relative_fitness(
    model: Subject, space: Landscape | None = None, *, total: float | None = None
) -> RelativeFitness:
    """The fitness of the first of two species over that of the second, against its frequency.

    Fitness is births per death. Mating success is the share of births that heterospecifics leave
    to a species when both are too sparse to compete, and reproductive potential is the rest.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.
        total: The summed density. By default, for each frequency, that at which the sum stays as
            it is, so that crossings are equilibria. math.inf gives the limit of high fecundity.

    Returns:
        The `curves` of those three ratios, and the `crossings` at which fitness is equal.
    """
    community = community_of(model, space, RELATIVE_FITNESS)
    rays = Rays(community, total, _FITNESS, infinite=True)
    fitness = _fitness_ratio(community, rays.states)
    if not np.isfinite(fitness).any():
        raise InputError(
            f"{_FITNESS} compares births per death, and a species here has no births or no deaths "
            "at this density. Try another total, or use sr.theory.frequency_dynamics."
        )
    sparser = _fitness_ratio(community, rays.states / 1e10) if total == math.inf else None
    if sparser is not None and not np.allclose(fitness, sparser, atol=0):
        raise InputError(
            f"{_FITNESS} has no limit at high density in this model. Give a finite total."
        )
    mating = np.divide(*_mating_success(community))
    potential = fitness / mating
    return RelativeFitness(
        community.species_names,
        rays.total,
        _over_frequency(fitness=fitness, mating_success=mating, reproductive_potential=potential),
        rays.crossings(lambda states: 1 - 2 / (1 + _fitness_ratio(community, states))),
        remarks=community.left_out,
    )


def _fitness_ratio(community: Community, states: Array) -> Array:
    births, deaths = community.vital_rates(states)
    defined = ((births > 0) & (deaths > 0)).all(axis=0) & np.isfinite(states).all(axis=0)
    with np.errstate(all="ignore"):
        return np.where(defined, births[0] / births[1] * deaths[1] / deaths[0], np.nan)


def _mating_success(community: Community) -> Array:
    together = community.balanced(SPARSE * shares(logit(_FREQUENCIES)))
    success = community.values(together, "gain")[0, :2]
    for index in range(2):
        alone = together.copy()
        alone[1 - index] = 0
        births = community.values(alone, "gain")[0, index]
        if not ((births > 0) & (success[index] > 0)).all():
            raise InputError(
                f"{_FITNESS} needs mating success, which is undefined: {community.names[index]} "
                "has no births when sparse. Use sr.theory.frequency_dynamics."
            )
        success[index] /= births
    return np.asarray(success)


def carrying_simplex(model: Subject, space: Landscape | None = None) -> CarryingSimplex:
    """The curve that every trajectory of two competitors approaches.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.

    Returns:
        The `curve` of densities by frequency, and the equilibria on it.
    """
    community = community_of(model, space, CARRYING_SIMPLEX)
    alone = _densities_alone(community)
    duration = 0.3 / _require_competition(community, alone)

    # Densities are in units of each species' own, so that the points are spread along the curve.
    def change(scaled: Array) -> Array:
        return np.asarray(scaled * community.growth(alone[:, None] * scaled))

    directions = np.stack([_SHARES, _SHARES[::-1]])
    total = 1 / directions.max(axis=0)
    for _ in range(_MOST_STEPS):
        curve = total * directions
        if community.generations:
            moved = curve + change(curve)
        else:
            moved = runge_kutta_step(change, curve, duration)
        before, total = total, _resampled(moved)
        if abs(total / before - 1).max() < _SETTLED:
            break
    else:
        raise SimulationError(
            f"{_SIMPLEX} was not reached in {_MOST_STEPS} steps, because the species' time scales "
            "are too far apart. Use sr.theory.frequency_dynamics."
        )
    density = alone[:, None] * total * directions
    coords = {"species": list(community.species_names), "frequency": density[0] / density.sum(0)}
    on_it = [e for e in community.equilibria if e.density.any() and not e.dimension]
    on_it.sort(key=lambda e: e.density[0] / e.density.sum())
    return CarryingSimplex(
        community.species_names,
        xr.DataArray(density, coords, ("species", "frequency"), name="density"),
        np.reshape([e.density for e in on_it], (-1, 2)),
        tuple(e.stable for e in on_it),
        remarks=community.left_out,
    )


def _refusal(reason: str) -> InputError:
    return InputError(f"{_SIMPLEX} is not assured for this model: {reason}. Use sr.phase.basins.")


def _densities_alone(community: Community) -> Array:
    alone = []
    for index, name in enumerate(community.species_names):
        own = [e.density[index] for e in community.equilibria if not e.density[1 - index]]
        own = [density for density in own if density > 0]
        if len(own) != 1:
            raise _refusal(f"{name} has {len(own) or 'no'} equilibria alone, and it needs one")
        alone.append(own[0])
    return np.array(alone)


def _require_competition(community: Community, alone: Array) -> float:
    """Check the conditions for a simplex on a grid of states, and give the fastest rate there."""
    share = _FREQUENCIES[::4]
    directions = alone[:, None] * np.stack([share, 1 - share])
    sparse = community.change(SPARSE * directions) / (SPARSE * directions.sum(axis=0))
    births = community.values(directions, "gain")[0]
    if not (sparse.sum(axis=0) > _GROWING * births.max(axis=0)).all():
        raise _refusal("a sparse population does not grow at every frequency")
    edge = directions / np.maximum(share, 1 - share)
    states = edge[..., None] * _DEPTHS
    slopes, growth = community.jacobian(states), community.growth(states)
    rounding = _LEVEL * abs(slopes).max()
    if max(slopes[0, 1].max(), slopes[1, 0].max()) > rounding:
        raise _refusal("one species helps the other at some densities")
    if not (np.diff(growth, axis=-1) < 0).all():
        raise _refusal("crowding does not always lower growth")
    if community.generations:
        (a, b), (c, d) = slopes + np.eye(2)[..., None, None]
        if min(a.min(), d.min(), (a * d - b * c).min()) < -rounding:
            raise _refusal("crowding overcompensates, so trajectories jump over each other")
    return float(max(abs(growth).max(), abs(slopes[[0, 1], [0, 1]]).max()))


def _resampled(moved: Array) -> Array:
    """The total density of a curve on each ray of _SHARES."""
    total = moved.sum(axis=0)
    reached = moved[0] / total
    # Interference presses points against the ends, where they cannot be told apart.
    distinct = (np.diff(reached, prepend=0.0) > _DISTINCT) & (reached < 1 - _DISTINCT)
    distinct &= reached >= np.maximum.accumulate(reached)
    distinct[[0, -1]] = True
    # It also bends the curve there like a square root, which is smooth in this angle.
    known, wanted = np.arcsin(np.sqrt(reached[distinct])), np.arcsin(np.sqrt(_SHARES))
    return np.asarray(Akima1DInterpolator(known, total[distinct])(wanted))


def fecundity_ratio(
    model: Subject, space: Landscape | None = None, *, noise: Noise | None = None
) -> FecundityRatio:
    """The distribution of the ratio of two species' fecundities under environmental noise.

    Fecundity is per-capita births when a species is sparse and alone.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape, over which the rates must not vary.
        noise: The environmental noise, unless `model` is a Scenario.

    Returns:
        The log-normal distribution of the first species' fecundity over the second's.
    """
    community = community_of(model, space, FECUNDITY_RATIO, noise)
    if not community.scenario.noise.environmental:
        raise InputError(
            f"{_FECUNDITY} needs environmental noise. Give noise=sr.Noise(sd=0.2) or "
            "--set noise.sd=0.2."
        )

    def ratio(density: float) -> float:
        alone = community.balanced(density * np.eye(2))
        first, second = np.diagonal(community.values(alone, "gain")[0, :2])
        return float(first / second) if min(first, second) > 0 else math.nan

    if not math.isclose(ratio(SPARSE), ratio(SPARSE**2), rel_tol=_BALANCED):
        raise InputError(
            f"{_FECUNDITY} is undefined, because a species has no births when sparse. Use "
            "`spatialri run` with replicates to see what the noise does."
        )
    first, second = community.scenario.noise.mixing(2)
    variance = float(((first - second) ** 2).sum())
    if variance < _DISTINCT**2 * float(first @ first):
        variance = 0.0
    remarks = community.remarks_on_noise("Demographic noise is left out.")
    return FecundityRatio(
        community.species_names, math.log(ratio(SPARSE**2)), variance, remarks=remarks
    )
