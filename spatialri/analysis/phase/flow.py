"""Many well-mixed trajectories at once, each with its own step size.

They are followed in log density, where a dying species is a straight line and nothing turns
negative. Continuous time uses Rodas3, a linearly implicit method of order 3.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.analysis.phase.newton import invert
from spatialri.analysis.phase.rarity import inflow
from spatialri.model.numeric import Array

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


class Swarm:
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
