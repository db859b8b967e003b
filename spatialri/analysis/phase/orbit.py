"""One well-mixed trajectory, followed precisely and for long, in log density."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.analysis.phase.flow import CEILING, FLOOR
from spatialri.errors import SimulationError
from spatialri.model.numeric import MATH_FUNCTIONS, Array, function_source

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
