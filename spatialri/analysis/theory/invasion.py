"""Invasion analysis: growth when rare, and the measures that rest on it.

Among residents that fluctuate, the growth rate is a weighted Birkhoff average along their orbit.
Niche and fitness differences follow Box 2 of Yamamichi et al. (2023). A zero net growth isocline
is found along rays from the origin of the plane of two fields.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
import sympy
import xarray as xr

from spatialri.analysis.phase.dynamics import HIGHEST, Mask, support_of
from spatialri.analysis.phase.orbits import FLOOR, Orbit
from spatialri.analysis.phase.stability import resident_rates
from spatialri.analysis.theory import results
from spatialri.analysis.theory.community import (
    PAIR_ONLY,
    ROUNDING,
    SPARSE,
    WORST_CONDITION,
    Community,
    Subject,
    community_of,
    last_fall,
    sign_changes,
)
from spatialri.analysis.theory.results import Attempt, Invasion, Isoclines, Meeting, NicheDifference
from spatialri.errors import InputError, SimulationError
from spatialri.model.features import BIRTHS_WHERE_ABSENT, FIELDS
from spatialri.numerics import NEGLIGIBLE_RATE, TINY, Array
from spatialri.numerics.ode import Stalled
from spatialri.space.landscape import Landscape
from spatialri.wording import listed

_CAN_BE_RARE = {BIRTHS_WHERE_ABSENT: "only if each species can be rare"}
INVASION = support_of("theory.invasion", limits=_CAN_BE_RARE)
NICHE_DIFFERENCE = support_of("theory.niche_difference", PAIR_ONLY, _CAN_BE_RARE)
ISOCLINES = support_of("theory.isoclines", limits={FIELDS: "it needs exactly two"})

_PERIODS = (12, 24, 24, 48, 96)
"""The lengths of the stretches over which an orbit is averaged. The first is left out."""
_SAMPLES_PER_PERIOD, _ORBIT_TOLERANCE, _SAME_MEAN = 128, 1e-8, 1e-4
_INOCULUM, _FADED, _LOST = 1e-6, 1e-9, 1e-30
"""Shares of the residents' highest density."""
_HAS_LIMIT, _NO_COMPETITION, _STRAIGHT = 1e-5, 1e-12, 1e-10
# Functions of per-capita births and deaths that rise with growth, and are zero when it is.
_SCALES: dict[str, Callable[[Array, Array], Array]] = {
    "Lotka-Volterra": lambda births, deaths: births - deaths,
    "Beverton-Holt": lambda births, deaths: np.where(
        births * deaths > 0, 1 - deaths / births, np.nan
    ),
    "Ricker": lambda births, deaths: np.log(np.maximum(births + (1 - deaths), 0.0)),
}
_REGIONS = {
    (True, True): "coexistence",
    (False, False): "priority effect",
    (True, False): "first wins",
    (False, True): "second wins",
}
_SHARES, _REACH = np.linspace(0, 1, 401), np.logspace(-8, 8, 65)


def invasion(model: Subject, space: Landscape | None = None) -> Invasion:
    """Each species' growth rate when rare, in each long-run state that the others have without it.

    Where they cycle or are chaotic, the rate is the mean along their orbit.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.

    Returns:
        The `rates` of log density, per unit of time or generation, and whether each `invades`.
    """
    community = community_of(model, space, INVASION)
    attempts = tuple(
        _attempt(community, index, residents)
        for index in range(community.species)
        for residents in _residents(community, index)
    )
    names, points = community.species_names, community.stable_points
    return Invasion(names, attempts, points, remarks=community.left_out)


def _attempt(community: Community, index: int, residents: Residents) -> Attempt:
    def growth(states: Array) -> Array:
        return community.log_growth(*community.when_rare(states, index)[:2])

    rate, error = residents.average(growth)
    births, _ = residents.average(lambda states: community.when_rare(states, index).gain)
    if math.isnan(rate):
        raise InputError(
            f"The growth of {community.names[index]} when rare is undefined: its rates are not "
            "numbers there, or it would leave a negative number of offspring. Check its formulas."
        )
    if abs(rate) < ROUNDING * abs(births):
        rate = 0.0
    densities = zip(community.names, residents.state.tolist(), strict=True)
    present = {name: density for name, density in densities if density > 0}
    return Attempt(community.names[index], present, residents.fluctuating, rate, error)


@dataclass(frozen=True, eq=False)
class Residents:
    """What the other species settle into while one is absent: an equilibrium, a cycle or chaos."""

    stretches: tuple[Array, ...]
    """States (compartment, moment) at even intervals; for an equilibrium, one stretch of one."""
    wandering: bool = False
    """Whether they replace each other ever more slowly, so that means have no limit."""

    @property
    def fluctuating(self) -> bool:
        return bool(self.stretches[0].shape[1] > 1)

    def average(self, function: Callable[[Array], Array]) -> tuple[float, float]:
        """The long-run mean of a function of states, and an estimate of its error."""
        means = [float(_mean(function(stretch))) for stretch in self.stretches]
        if self.wandering and math.isfinite(means[-1]):
            values = function(np.concatenate(self.stretches, axis=1))
            return float(values.max() + values.min()) / 2, float(np.ptp(values)) / 2
        return means[-1], max(abs(mean - means[-1]) if mean != means[-1] else 0.0 for mean in means)

    @property
    def state(self) -> Array:
        if self.wandering:
            return np.asarray(np.concatenate(self.stretches, axis=1).mean(axis=1))
        return _mean(self.stretches[-1])


def _residents(community: Community, absent: int) -> list[Residents]:
    if (key := ("residents without", absent)) not in community.remembered:
        community.remembered[key] = _find_residents(community, absent)
    return list(community.remembered[key])


def _find_residents(community: Community, absent: int) -> list[Residents]:
    """Every stable equilibrium of the others, and the orbits that leave oscillating ones."""
    if stages := community.supplying_each_other(range(community.species)):
        raise INVASION.refusal(
            BIRTHS_WHERE_ABSENT,
            f"{listed(community.names[index] for index in stages)} give birth to each other, as "
            "the stages of a life cycle do, so none of them is a rare invader by itself. Use "
            "sr.equilibria, or `spatialri run`.",
        )
    resting, empty, starts, saddles = [], [], [], []
    for state in (one.state for one in community.equilibria if not one.state[absent]):
        inner = resident_rates(community, state)
        missing = [index for index in np.flatnonzero(state == 0).tolist() if index != absent]
        arrivals = (community.when_rare(state, index) for index in missing)
        invasible = any(rare.growth > NEGLIGIBLE_RATE * abs(rare.death) for rare in arrivals)
        margin = abs(inner + 1) - 1 if community.generations else inner.real
        unstable = inner[margin > NEGLIGIBLE_RATE * abs(inner).max(initial=0.0)]
        swinging = unstable[(unstable.imag != 0) | (unstable.real < 0)]
        if swinging.size:
            starts.append((state, float(abs(swinging).max())))
        elif not state[: community.species].any():
            empty += [] if unstable.size or invasible else [Residents((state[:, None],))]
        elif unstable.size or invasible:
            saddles.append((state, float(abs(inner).max())))
        else:
            resting.append(Residents((state[:, None],)))
    found = list(resting)
    for state, rate in starts or ([] if resting else saddles[-1:]):
        orbit = _orbit(community, state, absent, rate or 1.0)
        if orbit and not any(_alike(orbit, known) for known in (*found, *empty)):
            found.append(orbit)
    if not (found or empty):
        if absent in community.born_among(set(range(community.size)) - {absent}):
            raise INVASION.refusal(
                BIRTHS_WHERE_ABSENT,
                f"{community.names[absent]} is born even where it is absent, as immigrants and "
                "hybrids are, so it is never a rare invader. Use sr.equilibria.",
            )
        raise InputError(
            f"{community.names[absent]} has no resident community to invade: without it the "
            "rest finds no equilibrium or bounded cycle. Add crowding, or use `spatialri run`."
        )
    return found or empty


def _mean(values: Array) -> Array:
    """Weights that fade smoothly at both ends make the mean over a cycle converge very fast."""
    moments = (np.arange(values.shape[-1]) + 0.5) / values.shape[-1]
    weights = np.exp(-1 / (moments * (1 - moments))) + TINY
    return np.asarray(values @ weights / weights.sum())


def _alike(first: Residents, second: Residents) -> bool:
    def outline(residents: Residents) -> Array:
        states = residents.stretches[-1]
        return np.stack([residents.state, states.std(axis=1)])

    return bool((abs(outline(first) - outline(second)) <= 0.03 * first.state + _LOST).all())


def _orbit(community: Community, near: Array, absent: int, rate: float) -> Residents | None:
    """None if the residents grow without end or die out."""
    others = np.arange(len(near)) != absent
    nudge = 1 + 0.05 * np.cos(1 + np.arange(len(near)))
    start = np.where(near > 0, near * nudge, _INOCULUM * near.max()) * others
    stretches: list[Array] = []
    faded, gone = _FADED * near.max(), _LOST * near.max()
    for stretch in _follow(community, start, others, rate):
        if not stretch.max() < HIGHEST or stretch[: community.species].max() < gone:
            return None
        stretches.append(stretch)
        means = [_mean(each) for each in stretches[-2:]]
        if len(stretches) > 2 and np.allclose(means[0], means[1], rtol=_SAME_MEAN, atol=faded):
            left = means[-1][:, None] > faded
            # A long stay near a saddle looks like rest, but there a lost species is growing back.
            returning = others & ~left[:, 0] & (_mean(community.growth(stretch)) > 0)
            if not returning.any():
                return Residents(tuple(each * left for each in stretches[-2:]))
    recent = np.concatenate(stretches[1:], axis=1)
    left = recent.max(axis=1, keepdims=True) > faded
    wandering = bool((left & (recent < gone)).any())
    kept = stretches[1:] if wandering else stretches[-3:]
    return Residents(tuple(each * left for each in kept), wandering)


def _follow(community: Community, state: Array, others: Mask, rate: float) -> Iterator[Array]:
    """Stretches of the residents' orbit, whose angular frequency is about `rate`."""
    orbit, logs = Orbit(community, np.flatnonzero(others)), np.log(state[others])
    interval = 2 * math.pi / rate / _SAMPLES_PER_PERIOD
    for periods in _PERIODS:
        times = np.arange(periods * _SAMPLES_PER_PERIOD + 1, dtype=float) * interval
        try:
            path = orbit.follow(logs, times, _ORBIT_TOLERANCE)[1:]
        except Stalled as stalled:
            if not stalled.state.max() > math.log(HIGHEST):
                raise SimulationError(
                    "The residents' cycle could not be followed. See what they do with "
                    "`spatialri run`, starting without the invader."
                ) from None
            path = stalled.state[None]
        logs = path[-1]
        yield orbit.states(np.maximum(path, FLOOR))


def niche_difference(model: Subject, space: Landscape | None = None) -> NicheDifference:
    """ND = -ln sqrt(S_1 S_2) and FD = ln sqrt(S_2 / S_1), of two species with sensitivities S.

    S_i = 1 - (growth of i, rare, among the resident) / (its growth among a vanishingly sparse
    resident). For Lotka-Volterra competition that is alpha_ij / alpha_jj.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.

    Returns:
        Both differences and their `region`. They are None where undefined, and `remarks` say why.
    """
    community = community_of(model, space, NICHE_DIFFERENCE)
    first, second = invasion(community).invades
    found, outlook = _sensitivities(community), None
    if isinstance(found, str) or (community.stable_points and not (first and second)):
        outlook = results.Outlook(community.stable_points, community.equilibria)
    names, remarks = community.species_names, community.left_out
    if isinstance(found, str):
        return NicheDifference(names, None, 0.0, None, None, found, outlook, remarks=remarks)
    region = "boundary" if first is None or second is None else _REGIONS[first, second]
    return NicheDifference(names, *found, region, None, outlook, remarks=remarks)


def _sensitivities(community: Community) -> tuple[tuple[float, ...], float, str] | str:
    """With their error and scale; or the reason why there are none."""
    sparse = community.balanced(SPARSE * (1 - np.eye(2))).T
    residents = []
    for index, name in enumerate(community.species_names):
        other, states = community.names[1 - index], _residents(community, index)
        if not states[0].state[1 - index]:
            return f"{other} does not persist even alone"
        if len(states) > 1:
            return f"{other} has {len(states)} long-run states when alone"
        births, deaths, growth = community.when_rare(sparse[index], index)
        if not births:
            return f"when it is rare {name} has no offspring, however little competition it meets"
        if not births > deaths:
            return f"when it is rare {name} declines even without competition"
        sparser = community.balanced(sparse[index, :2, None] / 1000)
        limit = community.when_rare(sparser[:, 0], index).growth
        if not math.isclose(limit, growth, rel_tol=_HAS_LIMIT):
            return f"the growth of {name} has no limit as competition vanishes"
        residents.append(states[0])
    scale = _scale(community, residents)
    sensitivities, error = [], 0.0
    for index, name in enumerate(community.species_names):
        free = float(_growth(community, scale, index, sparse[index]))
        left, doubt = residents[index].average(partial(_growth, community, scale, index))
        loss = 1 - left / free
        other = community.names[1 - index]
        if abs(loss) < _NO_COMPETITION:
            return f"{name} feels no competition from {other}, so the niche difference is infinite"
        if loss < 0:
            return f"{name} gains from the presence of {other}"
        if not math.isfinite(loss):
            return f"when it is rare {name} has no offspring among {other}"
        sensitivities.append(loss)
        error += doubt / (2 * free * loss)
    return tuple(sensitivities), error, scale


def _growth(community: Community, scale: str, index: int, states: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return _SCALES[scale](*community.when_rare(states, index)[:2])


def _scale(community: Community, residents: list[Residents]) -> str:
    """The scale on which competition is linear in the resident's density; else the growth rate.

    Only the growth rate may be averaged over a cycle.
    """
    natural = "Ricker" if community.generations else "Lotka-Volterra"
    if community.fields or any(each.fluctuating for each in residents):
        return natural

    def is_linear(scale: str, index: int) -> bool:
        steps = np.array([0.0, 0.23, 0.58, 1.0])
        states = np.outer(residents[index].state, steps)
        states[1 - index, 0] = SPARSE
        growth = _growth(community, scale, index, states)
        if not np.isfinite(growth).all():
            return False
        bend = growth - growth[0] - steps * (growth[-1] - growth[0])
        return bool(abs(bend).max() <= _STRAIGHT * abs(growth).max())

    candidates = (natural, "Beverton-Holt", "Lotka-Volterra")
    return next((s for s in candidates if is_linear(s, 0) and is_linear(s, 1)), natural)


def isoclines(model: Subject, space: Landscape | None = None) -> Isoclines:
    """For each species, sparse and alone, the levels of two fields at which it just breaks even.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.

    Returns:
        The isoclines and impact vectors as `curves`, their `intercepts` (R*) and `meetings`.
    """
    community = community_of(model, space, ISOCLINES)
    if len(community.fields) != 2:
        raise InputError(
            "A zero net growth isocline lies in the plane of two resources or predators, and this "
            f"model has {len(community.fields) or 'none'}. Use sr.theory.invasion."
        )
    plane, count = _Plane(community), community.species
    lines = np.stack([plane.isocline(index, _SHARES) for index in range(count)])
    if not np.isfinite(lines).any():
        raise InputError(
            f"No level of {listed(community.fields)} lets a sparse species just break even, so "
            "there is no isocline. Use sr.theory.invasion."
        )
    impacts = np.stack([plane.slopes(index, lines[index])[count:, index] for index in range(count)])
    dims = ("species", "field", "point")
    curves = xr.Dataset(
        {"isocline": (dims, lines), "impact": (dims, np.where(np.isnan(lines), np.nan, impacts))},
        {"species": list(community.species_names), "field": list(community.fields)},
    )
    meetings = [m for pair in combinations(range(count), 2) for m in plane.meetings(pair, lines)]
    # With the values put in, so that interference of strength 0 does not count.
    growths = sympy.Tuple(*community.formulas("growth")[:count])
    direct = growths.xreplace(dict(community.system.constants)).has(*community.densities[:count])
    return Isoclines(
        community.species_names,
        community.fields,
        curves,
        plane.supply,
        tuple(meetings),
        direct,
        remarks=community.left_out,
    )


class _Plane:
    """Points are found along rays from the origin, each with its `share` of the second field."""

    def __init__(self, community: Community) -> None:
        self.community, self.count = community, community.species
        self.supply = community.balanced(np.zeros((self.count, 1)))[self.count :, 0]
        highest = np.max([np.zeros(2), *(e.state[self.count :] for e in community.equilibria)], 0)
        self.scale = np.where(highest > 0, highest, 1.0)

    def state(self, index: int, fields: Array) -> Array:
        state = np.concatenate([np.zeros((self.count, *fields.shape[1:])), fields])
        state[index] = SPARSE
        return state

    def slopes(self, index: int, fields: Array) -> Array:
        return self.community.jacobian(self.state(index, fields))

    def fields(self, reach: Array, share: Array) -> Array:
        return np.stack([self.scale[0] * reach * (1 - share), self.scale[1] * reach * share])

    def isocline(self, index: int, share: Array) -> Array:
        def growth(reach: Array, share: Array) -> Array:
            state = self.state(index, self.fields(reach, share))
            return np.asarray(self.community.growth(state)[index])

        # Growth rises with resources and falls with predators; on each ray take the first change.
        def unlike_the_origin(inverse: Array, share: Array) -> Array:
            return -growth(1 / inverse, share) * np.sign(growth(_REACH[0] + 0 * share, share))

        return self.fields(1 / last_fall(unlike_the_origin, _REACH, share), share)

    def meetings(self, pair: tuple[int, int], lines: Array) -> list[Meeting]:
        def lead(first: Array, second: Array) -> Array:
            return np.asarray(np.log((1 / self.scale) @ first / ((1 / self.scale) @ second)))

        def gap(share: Array) -> Array:
            return lead(*(self.isocline(index, share) for index in pair))

        shares, _ = sign_changes(gap, _SHARES, lead(*lines[list(pair)]), _STRAIGHT)
        places = self.isocline(pair[0], shares).T if shares.size else ()
        return [self._meeting(pair, fields) for fields in places]

    def _meeting(self, pair: tuple[int, int], fields: Array) -> Meeting:
        count = self.count
        impacts = np.stack([self.slopes(index, fields)[count:, index] for index in pair])
        needs = np.stack([self.slopes(index, fields)[index, count:] / SPARSE for index in pair])
        renewal = self.community.change(np.concatenate([np.zeros(count), fields]))[count:]
        density = None
        if np.linalg.cond(impacts) < WORST_CONDITION:
            density = np.linalg.solve(impacts.T, -renewal).astype(float)
        return Meeting(
            (self.community.names[pair[0]], self.community.names[pair[1]]),
            fields,
            impacts + 0.0,
            density if density is not None and (density > 0).all() else None,
            bool(np.linalg.det(needs) * np.linalg.det(impacts) > 0),
        )
