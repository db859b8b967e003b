"""Well-mixed trajectories, their cycles, and their largest Lyapunov exponent.

They are followed in log density, where a dying species is a straight line and nothing turns
negative. Stages are padded first (see `padding`). One is followed precisely by LSODA, and many at
once by Rodas3 (see `numerics.ode`). A cycle is closed by shooting, and its stability is that of its
Floquet multipliers.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatialri.analysis.phase.dynamics import LEAST_SCALE, Dynamics, Indices, Mask, OnFloats
from spatialri.analysis.phase.padding import Padding
from spatialri.analysis.phase.traits import next_factors
from spatialri.numerics import TINY, Array, ode

FLOOR, CEILING = math.log(1e-120), math.log(1e35)
"""Rates see log densities cut off at these."""
STAGE_FLOOR = FLOOR / 2
"""For stages, whose births are products of more densities, and would underflow."""
NEUTRAL_GROWTH = 1e-5
"""A cycle is neutral if a disturbance changes by less than this share in one loop."""
_HEAD_START = 1e-9
"""What is absent but supplied starts with the supply of this share of the fastest time scale."""
_LEAST_LOG = -700.0
"""Of a density that is reported. Underflow to zero would pass for a loss."""
_EQUAL = 4e-16
"""Of two growth rates, relative to turnover."""
_SMALLEST = 1e-6
"""A swing in log density below this is no oscillation."""
_REPEATS, _HELD, _SAME_LOOP = 1e-8, 1e-6, 1e-5
"""Gaps between the states of a cycle, as shares of its swing."""
_LEAST_MULTIPLIER, _TANGENT_TOLERANCE = 1e-12, 1e-6
_LONGEST_IN_GENERATIONS, _MOST_LOOPS, _BATCHES = 512, 16, 16


def as_logs(dynamics: Dynamics, states: Array) -> Array:
    """Minus infinity for what is absent. What is absent but supplied or born gets a trace."""
    pad = Padding(dynamics).pad
    if dynamics.hybrids:
        states = _with_every_genotype(dynamics, states)
    with np.errstate(all="ignore"):
        rate = np.where(states > 0, dynamics.turnover(states), 0.0).max(axis=0)
        moment = _HEAD_START / np.where(rate > 0, rate, 1.0)
        # One trace may supply another.
        while (
            born := (pad(states) == 0) & ((trace := moment * dynamics.supply(states)) > 0)
        ).any():
            states = np.where(born, trace, states)
        return np.log(pad(states))


def _with_every_genotype(dynamics: Dynamics, states: Array) -> Array:
    """With a trace of those that will be born, even if nobody breeds at the start."""
    states, trace = states.copy(), _HEAD_START * dynamics.density(states).min(axis=0)
    crossing = dynamics.crosses | states[dynamics.hybrids].any(axis=0)
    for own in dynamics.members.parts[:3]:
        states[own] += trace * (crossing & ~states[own].any(axis=0))
    return states


def as_states(logs: Array) -> Array:
    return np.where(logs == -np.inf, 0.0, np.exp(np.clip(logs, FLOOR, CEILING)))


def _as_padded(padding: Padding, logs: Array, floor: float = STAGE_FLOOR) -> Array:
    """As `as_states`. A species is cut off as a whole, which keeps the shares of its stages."""
    highest = padding.highest(logs)
    with np.errstate(invalid="ignore"):
        return np.where(logs == -np.inf, 0.0, np.exp(logs - highest + highest.clip(floor, CEILING)))


class Orbit:
    """One trajectory of the compartments `present`; all others stay absent.

    `copies` gives each of them the place of the one that it must equal by an exact symmetry, so
    that rounding cannot pick the winner of a tie.
    """

    def __init__(self, dynamics: Dynamics, present: Indices, copies: Sequence[int] = ()) -> None:
        self.dynamics, self.present = dynamics, [int(index) for index in present]
        self.copies = list(copies or range(len(present)))
        self.work = 0
        """Evaluations of the rates so far."""
        self._rates, self._slopes = self._functions()
        self._block = [i * dynamics.size + j for i in self.present for j in self.present]

    def _functions(self) -> tuple[OnFloats, OnFloats]:
        dynamics = self.dynamics
        rates = dynamics.on_floats("factor" if dynamics.generations else "growth")
        slopes = dynamics.on_floats("log_slopes")
        if not (dynamics.generations and dynamics.traits):
            return rates, slopes

        def exact(state: list[float], of_growth: Array | None = None) -> list[float]:
            found = next_factors(
                dynamics.traits, np.array(state), np.array(rates(state)), of_growth
            )
            return list(found.ravel().tolist())

        return exact, lambda state: exact(state, np.reshape(slopes(state), (dynamics.size, -1)))

    def states(self, logs: Array) -> Array:
        """(compartment, moment) from (moment, compartment present)."""
        states = np.zeros((self.dynamics.size, len(logs)))
        states[self.present] = np.exp(np.clip(logs.T, _LEAST_LOG, CEILING))
        return states

    def speed(self, logs: Array | list[float]) -> list[float]:
        """The change of the log densities, in a unit of time or a generation."""
        self.work += 1
        every = self._rates(self._densities(logs))
        rates = [every[self.present[place]] for place in self.copies]
        if self.dynamics.generations:
            return [math.log(r) if r > 0 else -1e3 if r == 0 else math.nan for r in rates]
        return rates

    def jacobian(self, logs: Array | list[float]) -> Array:
        """Of `speed`."""
        self.work += 2
        densities, count = self._densities(logs), len(self.present)
        slopes = self._slopes(densities)
        matrix = np.array([slopes[place] for place in self._block]).reshape(count, count)
        if self.dynamics.generations:
            factors = np.array(self._rates(densities))[self.present]
            matrix /= np.maximum(factors, TINY)[:, None]
        return matrix

    def follow(self, logs: Array, times: Array, tolerance: float = ode.TOLERANCE) -> Array:
        """(moment, compartment present). In generations `times` are consecutive."""
        if not self.dynamics.generations:
            return ode.integrate(self._bounded_speed, logs, times, tolerance)[:, self.copies]
        path = [logs.tolist()]
        for _ in times[1:]:
            path.append([a + b for a, b in zip(path[-1], self.speed(path[-1]), strict=True)])
        return np.array(path)

    def _bounded_speed(self, logs: Array) -> list[float]:
        values = logs.tolist()
        return self.speed(values) if max(values) < CEILING else [0.0] * len(values)

    def _densities(self, logs: Array | list[float]) -> list[float]:
        densities = [0.0] * self.dynamics.size
        values = logs if isinstance(logs, list) else logs.tolist()
        for index, place in zip(self.present, self.copies, strict=True):
            value = values[place]
            densities[index] = math.exp(FLOOR if value < FLOOR else min(value, CEILING))
        return densities


class PaddedOrbit(Orbit):
    """Of species with stages. Its logarithms, and those `present`, are as `as_logs` gives them."""

    def _functions(self) -> tuple[OnFloats, OnFloats]:
        dynamics = self.dynamics
        self.padding = padding = Padding(dynamics)
        change, jacobian = dynamics.on_floats("change"), dynamics.on_floats("jacobian")
        factor, supply = dynamics.on_floats("factor"), dynamics.on_floats("supply")

        def rates(densities: list[float]) -> list[float]:
            states = padding.strip(padded := np.array(densities))
            each = states.tolist()
            if dynamics.generations:
                flux = np.where(states > 0, states * factor(each), supply(each))
            else:
                flux = np.array(change(each))
            return list(padding.rates(padded, states, flux).tolist())

        def slopes(densities: list[float]) -> list[float]:
            padded = np.array(densities)
            matrix = np.reshape(jacobian(padding.strip(padded).tolist()), (dynamics.size, -1))
            matrix = padding.log_slopes(padded, np.array(rates(densities)), matrix)
            return list(matrix.ravel().tolist())

        return rates, slopes

    def states(self, logs: Array) -> Array:
        return self.padding.strip(_as_padded(self.padding, self._whole(logs.T), _LEAST_LOG))

    def _densities(self, logs: Array | list[float]) -> list[float]:
        if min(logs) > STAGE_FLOOR and max(logs) < CEILING:
            return super()._densities(logs)
        return list(_as_padded(self.padding, self._whole(np.array(logs)[self.copies])).tolist())

    def _whole(self, logs: Array) -> Array:
        whole = np.full((self.dynamics.size, *logs.shape[1:]), -np.inf)
        whole[self.present] = logs
        return whole


def exact_symmetry(dynamics: Dynamics, state: Array) -> list[int]:
    """For each compartment present, the first that starts equal to it and must stay so."""
    padding = Padding(dynamics)
    present = np.flatnonzero(padding.pad(state))
    copies = (state[present, None] == state[present]).argmax(axis=1)
    sizes = padding.highest(state)[present, None]
    factors = np.exp(np.random.default_rng(0).normal(size=(len(present), 6)))
    for _ in present:
        trials = np.zeros((dynamics.size, 6))
        trials[present] = sizes[copies] * factors[copies]
        growth, turnover = dynamics.growth(trials)[present], dynamics.turnover(trials)[present]
        with np.errstate(invalid="ignore"):
            alike = (np.abs(growth[:, None] - growth) <= _EQUAL * turnover).all(axis=2)
        # Stages are padded with a share of their species, which must then be equal too.
        totals = padding.pad(trials)[present]
        alike &= (np.abs(totals[:, None] - totals) <= 8 * _EQUAL * totals).all(axis=2)
        alike = (alike & (copies[:, None] == copies)) | np.eye(len(copies), dtype=bool)
        copies = alike.argmax(axis=1)
    return [int(place) for place in copies]


class OrbitBatch:
    """Many trajectories, each with its own step. `logs` is (compartment, trajectory).

    It turns NaN once a trajectory's rates are undefined.
    """

    def __init__(self, dynamics: Dynamics, states: Array, tolerance: float) -> None:
        self.dynamics, self.tolerance, self.padding = dynamics, tolerance, Padding(dynamics)
        self.logs, self.floor = as_logs(dynamics, states), STAGE_FLOOR if self.padding else FLOOR
        with np.errstate(all="ignore"):
            self.steps = 0.01 / (np.abs(self._rates(self.logs)).max(axis=0) + LEAST_SCALE)

    @property
    def states(self) -> Array:
        if not self.padding:
            return as_states(self.logs)
        return self.padding.strip(_as_padded(self.padding, self.logs))

    def keep(self, wanted: Mask) -> None:
        self.logs, self.steps = self.logs[:, wanted], self.steps[wanted]

    def advance(self) -> None:
        """One generation, or one attempt at a step."""
        with np.errstate(all="ignore"):
            if self.dynamics.generations:
                self.logs = self.logs + np.log(self._rates(self.logs))
            else:
                self._step()

    def _rates(self, logs: Array) -> Array:
        """Growth, or in generations the factor."""
        dynamics, generations = self.dynamics, self.dynamics.generations
        if not self.padding:
            rates = (dynamics.factor if generations else dynamics.growth)(as_states(logs))
        else:
            states = self.padding.strip(padded := _as_padded(self.padding, logs))
            if generations:
                factor, supply = dynamics.values(states, "factor", "supply")
                flux = np.where(states > 0, states * factor, supply)
            else:
                flux = dynamics.change(states)
            rates = self.padding.rates(padded, states, flux)
        return np.where(logs == -np.inf, float(generations), rates)

    def _slopes(self, speed: Array) -> Array:
        logs = self.logs
        if not self.padding:
            within = (logs > FLOOR) & (logs < CEILING)
            return np.asarray(self.dynamics.log_slopes(self.states) * within.T[:, None, :])
        padded = _as_padded(self.padding, logs)
        jacobian = self.dynamics.jacobian(self.padding.strip(padded)).transpose(2, 0, 1)
        return self.padding.log_slopes(padded.T, speed.T, jacobian)

    def _step(self) -> None:
        logs, step, speed = self.logs, self.steps, self._rates(self.logs)
        slopes = self._slopes(speed)
        slopes[(logs == -np.inf).T] = 0.0
        change, error = ode.rodas3_step(self._rates, logs, speed, slopes, step)
        # The error estimate cannot see what a rare species would run into after a long leap.
        leap = (np.abs(change) / (4 + np.maximum(self.floor - logs, 0))).max(axis=0)
        error = np.nan_to_num(np.maximum(error / self.tolerance, leap**3), nan=1e9, posinf=1e9)
        self.logs = np.where(error <= 1, logs + change, logs)
        self.logs[:, ~np.isfinite(speed).all(axis=0)] = np.nan
        self.steps = np.minimum(step * np.clip(0.85 * error ** (-1 / 3), 0.1, 5.0), 1 / LEAST_SCALE)


class Cycle(NamedTuple):
    period: float
    logs: Array
    """Evenly in time over one period, (moment, compartment present)."""
    exponent: float
    """The rate at which nearby trajectories leave it: negative if it attracts."""

    @property
    def growth(self) -> float:
        """The logarithm of its leading Floquet multiplier."""
        return self.exponent * self.period


def cycle_in_generations(orbit: Orbit, path: Array) -> Cycle | None:
    """The cycle that the end of a path repeats."""
    lags = np.arange(1, min(_LONGEST_IN_GENERATIONS, len(path) // 3) + 1)
    gaps = np.abs(path[-1 - lags] - path[-1]).max(axis=1)
    # An oscillation that is still fading repeats only as closely as it fades.
    closed = gaps <= _REPEATS * np.maximum.accumulate(gaps)
    closed &= np.maximum.accumulate(gaps) > _SMALLEST
    if not closed.any():
        return None
    period = int(lags[closed.argmax()])
    product, scale = np.eye(path.shape[1]), 0.0
    for logs in path[-period:]:
        product += orbit.jacobian(logs) @ product
        size = max(np.abs(product).max(), TINY)
        product, scale = product / size, scale + math.log(size)
    largest = max(np.abs(np.linalg.eigvals(product)).max(), TINY)
    return Cycle(period, path[-period:], (scale + math.log(largest)) / period)


def cycle_near(orbit: Orbit, path: Array, times: Array, tied: bool) -> Cycle | None:
    """The cycle on which the end of a path closes in. Only a tie holds it on an unstable one."""
    swing = float(np.ptp(path[len(path) // 2 :], axis=0).max())
    turns = np.diff(np.sign(np.diff(path[:, np.ptp(path, axis=0).argmax()]))) < 0
    if swing < _SMALLEST or turns.sum() < 3:
        return None
    duration = (times[-1] - times[0]) * min(1.0, (_MOST_LOOPS + 1) / turns.sum())
    try:
        period = ode.first_return(orbit.speed, path[-1], duration, 0.02 * swing)
        cycle = _shoot(orbit, path[-1], period, swing) if period else None
        if cycle is None:
            return None
        held = tied and np.abs(cycle.logs[0] - path[-1]).max() < _HELD * swing
        if cycle.growth > NEUTRAL_GROWTH and not held:
            return None
        # A trajectory that alternates about a cycle comes back closest after two loops.
        start = cycle.logs[0]
        shorter = ode.first_return(orbit.speed, start, 0.6 * cycle.period, _SAME_LOOP * swing)
        return _shoot(orbit, start, shorter, swing) if shorter else cycle
    except ode.Stalled:
        return None


def _shoot(orbit: Orbit, near: Array, period: float, swing: float) -> Cycle | None:
    if (found := ode.shoot(orbit.speed, orbit.jacobian, near, period, swing)) is None:
        return None
    start, period, monodromy = found
    logs = orbit.follow(start, np.linspace(0, period, 2001))[:-1]
    multipliers = np.linalg.eigvals(monodromy)
    # One Floquet multiplier is 1, for a shift along the cycle.
    across = np.abs(np.delete(multipliers, np.abs(multipliers - 1).argmin()))
    exponent = math.log(max(across.max(), _LEAST_MULTIPLIER)) / period
    return Cycle(period, logs, exponent) if np.ptp(logs, axis=0).max() > 0.5 * swing else None


def lyapunov(orbit: Orbit, path: Array, times: Array) -> tuple[float, float]:
    """The largest exponent along a path, and its standard error from consecutive stretches.

    The state is put back on the path time and again, or chaos would carry it somewhere else.
    """
    count = path.shape[1]
    tangent = np.random.default_rng(0).normal(size=count)
    tangent /= np.linalg.norm(tangent)

    def extended(values: Array) -> list[float]:
        """The speed of the state, of a tangent of length 1, and of the logarithm of its growth."""
        logs, direction = values[:count].tolist(), values[count:-1]
        moved = orbit.jacobian(logs) @ direction
        rate = (direction @ moved) / (direction @ direction)
        return [*orbit.speed(logs), *(moved - rate * direction).tolist(), float(rate)]

    pieces = 6 * (_BATCHES + 1)
    marks = np.arange(pieces + 1) * ((len(path) - 1) // pieces)
    stretches = np.zeros(pieces)
    for piece, (first, last) in enumerate(itertools.pairwise(marks)):
        if orbit.dynamics.generations:
            for logs in path[first:last].tolist():
                tangent = tangent + orbit.jacobian(logs) @ tangent
                size = max(math.hypot(*tangent), TINY)
                tangent, stretches[piece] = tangent / size, stretches[piece] + math.log(size)
        else:
            start = np.concatenate([path[first], tangent, [0]])
            end = ode.integrate(extended, start, times[first : last + 1], _TANGENT_TOLERANCE)[-1]
            tangent, stretches[piece] = end[count:-1] / np.linalg.norm(end[count:-1]), end[-1]
    # The first batch only turns the tangent into the direction that grows fastest.
    rates = stretches.reshape(_BATCHES + 1, -1).mean(axis=1)[1:] / (times[marks[1]] - times[0])
    return float(rates.mean()), float(rates.std(ddof=1) / math.sqrt(_BATCHES))
