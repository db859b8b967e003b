"""What the other species settle into while one is absent: an equilibrium, a cycle or chaos."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import odeint

from spatialri.analysis.phase.rarity import inflow
from spatialri.analysis.sources import breeding_together
from spatialri.analysis.theory.community import Community
from spatialri.errors import InputError, SimulationError
from spatialri.model.numeric import Array
from spatialri.wording import listed

_NEUTRAL = 1e-9
_PERIODS = (12, 24, 24, 48, 96)
"""The lengths of the stretches over which an orbit is averaged. The first is left out."""
_SAMPLES_PER_PERIOD = 128
_LOST = 1e-30


@dataclass(frozen=True, eq=False)
class Residents:
    stretches: tuple[Array, ...]
    """States (variable, moment) at even intervals; for an equilibrium, one stretch of one."""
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


def residents_without(community: Community, absent: int) -> list[Residents]:
    """Every stable equilibrium of the others, and the orbits that leave oscillating ones."""
    if stages := breeding_together(community.mixture.system, range(community.count)):
        raise InputError(
            f"{listed(stages)} give birth to each other, as the stages of a life cycle do, so none "
            "of them is a rare invader by itself. Use sr.equilibria, or `spatialri run`."
        )
    resting, empty, starts, saddles = [], [], [], []
    for equilibrium in community.equilibria:
        state = np.asarray(equilibrium.state)
        if state[absent] > 0:
            continue
        inner, invasible = _stability(community, state, absent)
        margin = abs(inner + 1) - 1 if community.generations else inner.real
        unstable = inner[margin > _NEUTRAL * abs(inner).max(initial=0.0)]
        swinging = unstable[(unstable.imag != 0) | (unstable.real < 0)]
        if swinging.size:
            starts.append((state, float(abs(swinging).max())))
        elif not state[: community.count].any():
            empty += [] if unstable.size or invasible else [Residents((state[:, None],))]
        elif unstable.size or invasible:
            saddles.append((state, float(abs(inner).max())))
        else:
            resting.append(Residents((state[:, None],)))
    found = list(resting)
    for state, pace in starts or ([] if resting else saddles[-1:]):
        orbit = _orbit(community, state, absent, pace or 1.0)
        if orbit and not any(_alike(orbit, known) for known in (*found, *empty)):
            found.append(orbit)
    if not (found or empty):
        others = 1 - np.eye(community.dynamics.size)[:, [absent]]
        if inflow(community.dynamics, others, absent).any():
            raise InputError(
                f"{community.species[absent]} is born even where it is absent, as immigrants and "
                "hybrids are, so it is never a rare invader. Use sr.equilibria."
            )
        raise InputError(
            f"{community.species[absent]} has no resident community to invade: without it the "
            "rest finds no equilibrium or bounded cycle. Add crowding, or use `spatialri run`."
        )
    return found or empty


def _stability(community: Community, state: Array, absent: int) -> tuple[Any, bool]:
    """The eigenvalues among those present, and whether anything but `absent` can enter."""
    present = np.flatnonzero(state > 0)
    inner = np.linalg.eigvals(community.mixture.jacobian(state)[np.ix_(present, present)])
    missing = (index for index in np.flatnonzero(state == 0) if index != absent)
    rates = (community.rare_rates(state, int(index)) for index in missing)
    return inner, any(births - deaths > _NEUTRAL * abs(deaths) for births, deaths in rates)


def _mean(values: Array) -> Array:
    """Weights that fade smoothly at both ends make the mean over a cycle converge very fast."""
    moments = (np.arange(values.shape[-1]) + 0.5) / values.shape[-1]
    weights = np.exp(-1 / (moments * (1 - moments))) + 1e-300
    return np.asarray(values @ weights / weights.sum())


def _alike(first: Residents, second: Residents) -> bool:
    def outline(residents: Residents) -> Array:
        states = residents.stretches[-1]
        return np.stack([residents.state, states.std(axis=1)])

    return bool((abs(outline(first) - outline(second)) <= 0.03 * first.state + _LOST).all())


def _orbit(community: Community, near: Array, absent: int, pace: float) -> Residents | None:
    """None if the residents grow without end or die out."""
    others = np.arange(len(near)) != absent
    nudge = 1 + 0.05 * np.cos(1 + np.arange(len(near)))
    start = np.where(near > 0, near * nudge, 1e-6 * near.max()) * others
    stretches: list[Array] = []
    gone = _LOST * near.max()
    for stretch in _follow(community, start, others, pace):
        if not stretch.max() < 1e100 or stretch[: community.count].max() < gone:
            return None
        stretches.append(stretch)
        means = [_mean(each) for each in stretches[-2:]]
        if len(stretches) > 2 and np.allclose(
            means[0], means[1], rtol=1e-4, atol=1e-9 * near.max()
        ):
            left = means[-1][:, None] > 1e-9 * near.max()
            # A long stay near a saddle looks like rest, but there a lost species is growing back.
            returning = others & ~left[:, 0] & (_mean(community.dynamics.growth(stretch)) > 0)
            if not returning.any():
                return Residents(tuple(each * left for each in stretches[-2:]))
    recent = np.concatenate(stretches[1:], axis=1)
    left = recent.max(axis=1, keepdims=True) > 1e-9 * near.max()
    wandering = bool((left & (recent < gone)).any())
    kept = stretches[1:] if wandering else stretches[-3:]
    return Residents(tuple(each * left for each in kept), wandering)


def _follow(
    community: Community, state: Array, others: NDArray[np.bool_], pace: float
) -> Iterator[Array]:
    dynamics = community.dynamics

    def densities(logs: Array) -> Array:
        states = np.zeros((len(others), logs.shape[1]))
        states[others] = np.exp(logs.clip(-120, 240))
        return states

    def growth(logs: Array, time: float) -> Array:
        return np.asarray(dynamics.growth(densities(logs[:, None]))[others, 0])

    logs = np.log(state[others])
    for periods in _PERIODS:
        path = np.empty((periods * _SAMPLES_PER_PERIOD, len(logs)))
        if community.generations:
            for row in path:
                row[:] = logs = logs + np.log(np.maximum(1 + growth(logs, 0), 1e-300))
        else:
            times = np.linspace(0, periods * 2 * math.pi / pace, len(path))
            path, report = odeint(
                growth, logs, times, rtol=1e-8, atol=1e-8, mxstep=20000, full_output=True
            )
            if report["tcur"].min() <= 0 or report["tcur"][-1] < times[-1]:
                raise SimulationError(
                    "The residents' cycle could not be followed. See what they do with "
                    "`spatialri run`, starting without the invader."
                )
            logs = path[-1]
        yield densities(path.T)
