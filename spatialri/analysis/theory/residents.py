"""What the other species settle into while one is absent, without seasons or noise.

Means along an orbit are weighted Birkhoff averages.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spatialri.analysis.phase.dynamics import HIGHEST, Mask
from spatialri.analysis.phase.orbits import FLOOR, Orbit
from spatialri.analysis.phase.stability import resident_rates
from spatialri.analysis.theory.community import (
    Community,
)
from spatialri.errors import SimulationError
from spatialri.model.projection import projection_when_rare
from spatialri.numerics import NEGLIGIBLE_RATE, TINY, Array
from spatialri.numerics.ode import Stalled

_PERIODS = (12, 24, 24, 48, 96)
"""The lengths of the stretches over which an orbit is averaged. The first is left out."""
_SAMPLES_PER_PERIOD, _ORBIT_TOLERANCE, _SAME_MEAN = 128, 1e-8, 1e-4
INOCULUM, _FADED, LOST = 1e-6, 1e-9, 1e-30
"""Shares of the residents' highest density."""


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
        means = [float(birkhoff_mean(function(stretch))) for stretch in self.stretches]
        if self.wandering and math.isfinite(means[-1]):
            values = function(np.concatenate(self.stretches, axis=1))
            return float(values.max() + values.min()) / 2, float(np.ptp(values)) / 2
        return means[-1], max(abs(mean - means[-1]) if mean != means[-1] else 0.0 for mean in means)

    @property
    def state(self) -> Array:
        if self.wandering:
            return np.asarray(np.concatenate(self.stretches, axis=1).mean(axis=1))
        return birkhoff_mean(self.stretches[-1])


class Candidates(NamedTuple):
    """The equilibria of the others while one species is absent."""

    resting: list[Array]
    """The stable ones that have a species."""
    empty: list[Array]
    """The stable ones that have none."""
    starts: list[tuple[Array, float]]
    """States beside those that orbits leave, each with about its orbit's angular frequency."""


def candidates(community: Community, absent: int) -> Candidates:
    resting, empty, starts, saddles = [], [], [], []
    members = community.members
    others = [members.pure(index) for index in range(len(members)) if index != absent]
    for state in (one.state for one in community.equilibria if not one.density[absent]):
        inner = resident_rates(community, state)
        missing = (own for own in others if not state[own].any())
        invasible = any(_can_arrive(community, state, own) for own in missing)
        margin = abs(inner + 1) - 1 if community.generations else inner.real
        unstable = inner[margin > NEGLIGIBLE_RATE * abs(inner).max(initial=0.0)]
        swinging = unstable[(unstable.imag != 0) | (unstable.real < 0)]
        if swinging.size:
            starts.append((state, float(abs(swinging).max())))
        elif not state[: community.organisms].any():
            empty += [] if unstable.size or invasible else [state]
        elif unstable.size or invasible:
            saddles.append((state, float(abs(inner).max())))
        else:
            resting.append(state)
    nudge = 1 + 0.05 * np.cos(1 + np.arange(community.size))
    wanted = np.isin(range(community.size), [index for own in others for index in own])
    nudged = [
        (np.where(near > 0, near * nudge, INOCULUM * near.max()) * wanted, rate or 1.0)
        for near, rate in starts or ([] if resting else saddles[-1:])
    ]
    return Candidates(resting, empty, nudged)


def _can_arrive(community: Community, state: Array, members: list[int]) -> bool:
    if members[1:]:
        projection = projection_when_rare(community, state, members)
        return bool(projection.growth > NEGLIGIBLE_RATE * abs(projection.transitions).max())
    rare = community.when_rare(state, members[0])
    return bool(rare.growth > NEGLIGIBLE_RATE * abs(rare.death))


def long_run_states(community: Community, absent: int) -> list[Residents]:
    """Of species without stages: every stable equilibrium, and the orbits that leave the rest."""
    resting, empty, starts = candidates(community, absent)
    found, barren = ([Residents((state[:, None],)) for state in each] for each in (resting, empty))
    for start, rate in starts:
        orbit = _orbit(community, start, absent, rate)
        if orbit and not any(_alike(orbit, known) for known in (*found, *barren)):
            found.append(orbit)
    return found or barren


def birkhoff_mean(values: Array) -> Array:
    """Weights that fade smoothly at both ends make the mean over a cycle converge very fast."""
    moments = (np.arange(values.shape[-1]) + 0.5) / values.shape[-1]
    weights = np.exp(-1 / (moments * (1 - moments))) + TINY
    return np.asarray(values @ weights / weights.sum())


def _alike(first: Residents, second: Residents) -> bool:
    def outline(residents: Residents) -> Array:
        states = residents.stretches[-1]
        return np.stack([residents.state, states.std(axis=1)])

    return bool((abs(outline(first) - outline(second)) <= 0.03 * first.state + LOST).all())


def _orbit(community: Community, start: Array, absent: int, rate: float) -> Residents | None:
    """None if the residents grow without end or die out."""
    others = np.arange(len(start)) != absent
    stretches: list[Array] = []
    faded, gone = _FADED * start.max(), LOST * start.max()
    for stretch in _follow(community, start, others, rate):
        if not stretch.max() < HIGHEST or stretch[: community.species].max() < gone:
            return None
        stretches.append(stretch)
        means = [birkhoff_mean(each) for each in stretches[-2:]]
        if len(stretches) > 2 and np.allclose(means[0], means[1], rtol=_SAME_MEAN, atol=faded):
            left = means[-1][:, None] > faded
            # A long stay near a saddle looks like rest, but there a lost species is growing back.
            returning = others & ~left[:, 0] & (birkhoff_mean(community.growth(stretch)) > 0)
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
