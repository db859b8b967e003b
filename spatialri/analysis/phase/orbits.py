"""One well-mixed trajectory, followed precisely and for long, in log density."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics, invert
from spatialri.analysis.phase.stability import inflow
from spatialri.errors import SimulationError
from spatialri.model.numeric import MATH_FUNCTIONS, Array, function_source

# MERGED
# Many well-mixed trajectories at once, each with its own step size.
#
# They are followed in log density, where a dying species is a straight line and nothing turns
# negative. Continuous time uses Rodas3, a linearly implicit method of order 3.
FLOOR, CEILING = float(np.log(1e-120)), float(np.log(1e35))
"""Rates see log densities cut off at these."""


def as_logs(dynamics: Dynamics, states: Array) -> Array:
    """Minus infinity for what is absent. What is absent but supplied or born gets a trace."""
    for index in np.flatnonzero((states[: dynamics.species] == 0).any(axis=1)).tolist():
        born = np.where(states[index] == 0, inflow(dynamics, states, index), 0.0)
        if born.any():
            with np.errstate(all="ignore"):
                pace = np.where(states > 0, dynamics.turnover(states), 0.0).max(axis=0)
            states = states.copy()
            states[index] += 1e-9 * born / np.where(pace > 0, pace, 1.0)
    for _ in range(dynamics.size - dynamics.species):
        with np.errstate(all="ignore"):
            pace = dynamics.turnover(states)[: dynamics.species].max(axis=0)
            trace = 1e-9 * dynamics.supply(states) / np.where(pace > 0, pace, 1.0)
        states = np.where((states == 0) & (trace > 0), trace, states)
    with np.errstate(divide="ignore"):
        return np.log(states)


def as_states(logs: Array) -> Array:
    return np.where(logs == -np.inf, 0.0, np.exp(np.clip(logs, FLOOR, CEILING)))


class OrbitBatch:
    """`logs` is (variable, trajectory), and NaN once a trajectory's rates are undefined."""

    def __init__(self, dynamics: Dynamics, states: Array, tolerance: float) -> None:
        self.dynamics, self.tolerance = dynamics, tolerance
        self.logs = as_logs(dynamics, states)
        self.times = np.zeros(states.shape[1])
        with np.errstate(all="ignore"):
            self.steps = 1e-2 / (np.abs(self._speed(self.logs)).max(axis=0) + 1e-100)

    @property
    def states(self) -> Array:
        return as_states(self.logs)

    def keep(self, wanted: Any) -> None:
        self.logs, self.times = self.logs[:, wanted], self.times[wanted]
        self.steps = self.steps[wanted]

    def advance(self) -> None:
        """One generation, or one attempt at a step."""
        with np.errstate(all="ignore"):
            if self.dynamics.generations:
                gains = np.log(np.where(self.logs == -np.inf, 1, self.dynamics.factor(self.states)))
                self.logs, self.times = self.logs + gains, self.times + 1
            else:
                self._rodas_step()

    def _speed(self, logs: Array) -> Array:
        return np.where(logs == -np.inf, 0.0, self.dynamics.growth(as_states(logs)))

    def _rodas_step(self) -> None:
        logs, step, size = self.logs, self.steps, self.dynamics.size
        slopes = self.dynamics.slopes(self.states)
        slopes[(logs == -np.inf).T] = 0.0
        slopes *= ((logs > FLOOR) & (logs < CEILING)).T[:, None, :]
        inverse = invert(np.eye(size) * (2 / step)[:, None, None] - slopes)

        def stage(right: Array) -> Array:
            return np.asarray(np.einsum("sij,js->is", inverse, right))

        speed = self._speed(logs)
        first = stage(speed)
        second = stage(speed + 4 * first / step)
        carried = (first - second) / step
        third = stage(self._speed(logs + 2 * first) + carried)
        last = stage(self._speed(logs + 2 * first + third) + carried - 8 / 3 * third / step)
        change = 2 * first + third + last
        error = np.abs(last).max(axis=0) / self.tolerance
        # The error estimate cannot see what a rare species would run into after a long leap.
        leap = (np.abs(change) / (4 + np.maximum(FLOOR - logs, 0))).max(axis=0)
        error = np.nan_to_num(np.maximum(error, leap**3), nan=1e9, posinf=1e9)
        taken = error <= 1
        self.logs = np.where(taken, logs + change, logs)
        self.logs[:, ~np.isfinite(speed).all(axis=0)] = np.nan
        self.times = self.times + np.where(taken, step, 0.0)
        self.steps = np.minimum(step * np.clip(0.85 * error ** (-1 / 3), 0.1, 5.0), 1e100)


TOLERANCE = 1e-10
_SCALAR: dict[str, Any] = {
    **{name: getattr(math, name) for name in MATH_FUNCTIONS},
    "where": lambda condition, then, otherwise: then if condition else otherwise,
    "larger": max,
    "smaller": min,
    "power": math.pow,
    "nan": math.nan,
}


class Stalled(SimulationError):
    """`logs` is where."""

    logs: Array


class Orbit:
    """The dynamics of the variables `present`; all others stay absent.

    `twins` gives each of them the place of the one that it copies, so that rounding cannot pick
    the winner of an exact tie.
    """

    def __init__(self, dynamics: Dynamics, present: Any, twins: Any = None) -> None:
        self.dynamics, self.present = dynamics, [int(index) for index in present]
        self.twins = list(range(len(self.present))) if twins is None else list(twins)
        self.work = 0
        """Evaluations of the rates so far."""
        self._rates = _scalar_function(dynamics, "factor" if dynamics.generations else "growth")
        self._slopes = _scalar_function(dynamics, "slopes")
        self._block = [i * dynamics.size + j for i in self.present for j in self.present]

    def states(self, logs: Array) -> Array:
        """(variable, moment) from (moment, variable present)."""
        states = np.zeros((self.dynamics.size, len(logs)))
        # Underflow to zero would pass for a loss.
        states[self.present] = np.exp(np.clip(logs.T, -700, CEILING))
        return states

    def speed(self, logs: Any) -> list[float]:
        """The change of the log densities, in a unit of time or a generation."""
        self.work += 1
        rates = self._rates(self._densities(logs))
        rates = [rates[self.present[twin]] for twin in self.twins]
        if self.dynamics.generations:
            return [math.log(r) if r > 0 else -1e3 if r == 0 else math.nan for r in rates]
        return rates

    def response(self, logs: Any) -> Array:
        """The slopes of `speed` against the log densities."""
        self.work += 2
        densities, count = self._densities(logs), len(self.present)
        slopes = self._slopes(densities)
        matrix = np.array([slopes[place] for place in self._block]).reshape(count, count)
        if self.dynamics.generations:
            factors = np.array(self._rates(densities))[self.present]
            matrix /= np.maximum(factors, 1e-300)[:, None]
        return matrix

    def follow(self, logs: Array, times: Array) -> Array:
        """(moment, variable present). In generations `times` are consecutive."""
        if not self.dynamics.generations:
            return integrate(self._bounded_speed, logs, times)[:, self.twins]
        path = [logs.tolist()]
        for _ in times[1:]:
            path.append([a + b for a, b in zip(path[-1], self.speed(path[-1]), strict=True)])
        return np.array(path)

    def _bounded_speed(self, logs: Array) -> list[float]:
        values = logs.tolist()
        return self.speed(values) if max(values) < CEILING else [0.0] * len(values)

    def _densities(self, logs: Any) -> list[float]:
        densities = [0.0] * self.dynamics.size
        for index, twin in zip(self.present, self.twins, strict=True):
            value = logs[twin]
            densities[index] = math.exp(FLOOR if value < FLOOR else min(value, CEILING))
        return densities


def integrate(
    speed: Callable[[Array], Any], start: Array, times: Any, tolerance: float = TOLERANCE
) -> Array:
    from scipy.integrate import ODEintWarning, odeint

    latest = start.copy()

    def watched(values: Array, _: float) -> Any:
        latest[:] = values
        return speed(values)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", ODEintWarning)
        try:
            path = odeint(watched, start, times, rtol=1e-13, atol=tolerance, mxstep=50_000)
        except ODEintWarning:
            stalled = Stalled("The well-mixed trajectory stalled: a rate jumps or is undefined.")
            stalled.logs = latest
            raise stalled from None
    return np.asarray(path)


def twins_in(dynamics: Dynamics, state: Array) -> list[int]:
    """For each variable present, the first that starts equal to it and must stay so."""
    present = np.flatnonzero(state)
    twins = (state[present, None] == state[present]).argmax(axis=1)
    factors = np.exp(np.random.default_rng(0).normal(size=(len(present), 6)))
    for _ in present:
        trials = np.zeros((dynamics.size, 6))
        trials[present] = state[present, None] * factors[twins]
        growth, turnover = dynamics.growth(trials)[present], dynamics.turnover(trials)[present]
        with np.errstate(invalid="ignore"):
            alike = (np.abs(growth[:, None] - growth) <= 4e-16 * turnover).all(axis=2)
        alike = (alike & (twins[:, None] == twins)) | np.eye(len(twins), dtype=bool)
        twins = alike.argmax(axis=1)
    return [int(twin) for twin in twins]


def _scalar_function(dynamics: Dynamics, what: str) -> Callable[[list[float]], Any]:
    """On plain floats the model's formulas run many times faster than on arrays of one."""

    def on_arrays(densities: list[float]) -> Any:
        return getattr(dynamics, what)(np.array(densities)[:, None]).ravel().tolist()

    if len(dynamics.mixture.shares) > 1:
        return on_arrays
    system, maps = dynamics.system, dynamics.mixture.maps
    known = {**system.constants, **{symbol: float(cells[0]) for symbol, cells in maps.items()}}
    namespace, values = dict(_SCALAR), tuple(known.values())
    arguments = (*system.densities, *known)
    exec(function_source(dynamics.expressions(what), arguments, system.densities), namespace)
    function = namespace["function"]

    def on_floats(densities: list[float]) -> Any:
        try:
            return function(*densities, *values)
        except (ArithmeticError, ValueError):  # Where NumPy gives infinity or NaN.
            return on_arrays(densities)

    return on_floats


# MERGED
# Cycles with their period and stability, and the Lyapunov exponent of what is not a cycle.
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
