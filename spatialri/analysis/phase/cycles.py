"""Cycles with their period and stability, and the Lyapunov exponent of what is not a cycle."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from spatialri.analysis.phase.orbit import Orbit, Stalled, integrate
from spatialri.model.numeric import Array

_LONGEST_IN_GENERATIONS = 512
_SMALLEST = 1e-6
"""A swing in log density below this is no oscillation."""
_MOST_LOOPS = 16
_BATCHES = 16


class Cycle(NamedTuple):
    period: float
    logs: Array
    """Evenly in time over one period, (moment, variable present)."""
    exponent: float
    """The rate at which nearby trajectories leave it: negative if it attracts."""


def cycle_in_generations(orbit: Orbit, path: Array) -> Cycle | None:
    """The cycle that the end of a path repeats."""
    lags = np.arange(1, min(_LONGEST_IN_GENERATIONS, len(path) // 3) + 1)
    gaps = np.abs(path[-1 - lags] - path[-1]).max(axis=1)
    # An oscillation that is still fading repeats only as closely as it fades.
    closed = gaps <= 1e-8 * np.maximum.accumulate(gaps)
    closed &= np.maximum.accumulate(gaps) > _SMALLEST
    if not closed.any():
        return None
    period = int(lags[closed.argmax()])
    product, scale = np.eye(path.shape[1]), 0.0
    for logs in path[-period:]:
        product += orbit.response(logs) @ product
        size = max(np.abs(product).max(), 1e-300)
        product, scale = product / size, scale + math.log(size)
    largest = max(np.abs(np.linalg.eigvals(product)).max(), 1e-300)
    return Cycle(period, path[-period:], (scale + math.log(largest)) / period)


def cycle_near(orbit: Orbit, path: Array, times: Array, tied: bool) -> Cycle | None:
    """The cycle on which the end of a path closes in. Only a tie holds it on an unstable one."""
    swing = float(np.ptp(path[len(path) // 2 :], axis=0).max())
    turns = np.diff(np.sign(np.diff(path[:, np.ptp(path, axis=0).argmax()]))) < 0
    if swing < _SMALLEST or turns.sum() < 3:
        return None
    duration = (times[-1] - times[0]) * min(1.0, (_MOST_LOOPS + 1) / turns.sum())
    try:
        period = _first_return(orbit, path[-1], duration, 0.02 * swing)
        cycle = _shoot(orbit, path[-1], period, swing) if period else None
        if cycle is None:
            return None
        held = tied and np.abs(cycle.logs[0] - path[-1]).max() < 1e-6 * swing
        if cycle.exponent * cycle.period > 1e-5 and not held:
            return None
        # A trajectory that alternates about a cycle comes back closest after two loops.
        shorter = _first_return(orbit, cycle.logs[0], 0.6 * cycle.period, 1e-5 * swing)
        return _shoot(orbit, cycle.logs[0], shorter, swing) if shorter else cycle
    except Stalled:
        return None


def _first_return(orbit: Orbit, start: Array, duration: float, within: float) -> float | None:
    """When the trajectory next crosses the plane through its start, this close to the start."""
    from scipy.integrate import solve_ivp

    heading = np.array(orbit.speed(start))

    def ahead(_: float, logs: Array) -> float:
        return float(heading @ (logs - start))

    vars(ahead)["direction"] = 1
    try:
        solution = solve_ivp(
            lambda _, logs: orbit.speed(logs.tolist()),
            (0, duration),
            start,
            "LSODA",
            events=ahead,
            rtol=1e-12,
            atol=1e-9,
        )
    except (ValueError, RuntimeError):  # A crossing lost in rounding: the trajectory hardly moves.
        return None
    for time, logs in zip(solution.t_events[0], solution.y_events[0], strict=True):
        if time > 1e-4 * duration and np.abs(logs - start).max() < within:
            return float(time)
    return None


def _shoot(orbit: Orbit, near: Array, period: float, swing: float) -> Cycle | None:
    """Newton's method on the start and the period, with the exact response over one loop."""
    count, start = len(near), near.copy()

    def with_response(values: Array) -> Array:
        logs, response = values[:count].tolist(), values[count:].reshape(count, count)
        return np.concatenate([orbit.speed(logs), (orbit.response(logs) @ response).ravel()])

    for _ in range(7):
        end = integrate(with_response, np.append(start, np.eye(count)), [0, period])[-1]
        miss, response = end[:count] - start, end[count:].reshape(count, count)
        if not np.isfinite(end).all():
            return None
        heading = np.array(orbit.speed(start))
        if np.abs(miss).max() < 1e-7 * swing + 3e-9:
            logs = orbit.follow(start, np.linspace(0, period, 2001))[:-1]
            multipliers = np.linalg.eigvals(response)
            # One multiplier is 1, for a shift along the cycle.
            across = np.abs(np.delete(multipliers, np.abs(multipliers - 1).argmin()))
            exponent = math.log(max(across.max(), 1e-12)) / period
            large = np.ptp(logs, axis=0).max() > 0.5 * swing
            return Cycle(period, logs, exponent) if large else None
        system = np.block([[response - np.eye(count), heading[:, None]], [heading, 0]])
        step = np.linalg.lstsq(system, np.append(-miss, 0))[0]
        start, period = start + step[:count], period + step[count]
        if np.abs(start - near).max() > 0.1 * swing or abs(step[count]) > 0.2 * period:
            return None
    return None


def lyapunov(orbit: Orbit, path: Array, times: Array) -> tuple[float, float]:
    """The largest exponent along a path, and its standard error from consecutive stretches.

    The state is put back on the path time and again, or chaos would carry it somewhere else.
    """
    count = path.shape[1]
    tangent = np.random.default_rng(0).normal(size=count)
    tangent /= np.linalg.norm(tangent)

    def with_tangent(values: Array) -> list[float]:
        logs, direction = values[:count].tolist(), values[count:-1]
        moved = orbit.response(logs) @ direction
        rate = (direction @ moved) / (direction @ direction)
        return [*orbit.speed(logs), *(moved - rate * direction).tolist(), float(rate)]

    pieces = 6 * (_BATCHES + 1)
    marks = np.arange(pieces + 1) * ((len(path) - 1) // pieces)
    stretches = np.zeros(pieces)
    for piece, (first, last) in enumerate(itertools.pairwise(marks)):
        if orbit.dynamics.generations:
            for logs in path[first:last].tolist():
                tangent = tangent + orbit.response(logs) @ tangent
                size = max(math.hypot(*tangent), 1e-300)
                tangent, stretches[piece] = tangent / size, stretches[piece] + math.log(size)
        else:
            start = np.concatenate([path[first], tangent, [0]])
            end = integrate(with_tangent, start, times[first : last + 1], 1e-6)[-1]
            tangent, stretches[piece] = end[count:-1] / np.linalg.norm(end[count:-1]), end[-1]
    # The first batch only turns the tangent into the direction that grows fastest.
    rates = stretches.reshape(_BATCHES + 1, -1).mean(axis=1)[1:] / (times[marks[1]] - times[0])
    return float(rates.mean()), float(rates.std(ddof=1) / math.sqrt(_BATCHES))
