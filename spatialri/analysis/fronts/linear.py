"""Linear theory: how fast a variable spreads while it is too rare to affect anything."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from spatialri.analysis.fronts.medium import Medium
from spatialri.model.numeric import Array
from spatialri.space.kernels import Kernel, TwoDt, profile

_STEP = 2e-3
_DISTANCES = np.exp(np.arange(-12, 12, _STEP))
"""In standard deviations of a kernel."""


@lru_cache(maxsize=16)
def has_fat_tail(kernel: Kernel) -> bool:
    """Whether the kernel falls more slowly than any exponential."""
    if isinstance(kernel, TwoDt):
        return True
    distances = np.exp(np.arange(-25, 50, 0.01))
    heights = kernel.height(distances, 1)
    depths = np.log(heights.max()) - np.log(np.maximum(heights, 1e-320))
    if depths[-1] < 600:
        return True
    near, far = (np.flatnonzero(depths < depth)[-1] for depth in (300, 600))
    if near == far:  # It ends at a rim.
        return False
    slopes = np.diff(depths) / np.diff(distances)
    return bool(slopes[far - 1] < 0.99 * slopes[near - 1])


@lru_cache(maxsize=16)
def log_tail(kernel: Kernel, dimensions: int) -> tuple[Array, Array]:
    """Distances in standard deviations, and the log of the share that lands beyond each."""
    shape = profile(kernel, dimensions)
    tail = shape.tail(_DISTANCES * shape.sd)
    return _DISTANCES[tail > 1e-290], np.log(tail[tail > 1e-290])


def _log_moment(kernel: Kernel, dimensions: int, decay: float) -> float:
    """The log of the mean of exp(decay * distance), for a standard deviation of 1."""
    if not decay:
        return 0.0
    distances, tail = log_tail(kernel, dimensions)
    # By parts, that mean is 1 + the integral of decay * sinh(decay * x) * tail(x).
    logs = tail + decay * distances + np.log(-np.expm1(-2 * decay * distances) / 2 * distances)
    top = logs.max()
    return float(np.logaddexp(0, top + math.log(np.exp(logs - top).sum() * decay * _STEP)))


@dataclass(frozen=True, eq=False)
class Invader:
    """A rare variable among residents, which may be one state or a course over time."""

    medium: Medium
    variable: int
    residents: Array
    """(variable, moment)"""
    weights: Array

    @classmethod
    def among(cls, medium: Medium, variable: int, residents: Array) -> Invader:
        residents = residents.reshape(len(residents), -1)
        # A smooth window averages a cycle well without knowing its period.
        weights = np.hanning(residents.shape[1] + 2)[1:-1] ** 2
        return cls(medium, variable, residents, weights / weights.sum())

    @cached_property
    def rates(self) -> Array:
        """Births, deaths, supply and mobility, which is 0 if it vanishes with the density."""
        rates = self.medium.alone(self.residents, self.variable)
        rates[3, self._when_rarer[3] < 0.5 * rates[3]] = 0.0
        return rates

    @cached_property
    def _when_rarer(self) -> Array:
        return self.medium.alone(self.residents, self.variable, 1e-90)

    @cached_property
    def rate(self) -> float:
        """Of growth when rare, in generations the log of the multiplier; 0 within rounding."""
        birth, death, _, _ = self.rates
        turnover = (np.abs(birth) + np.abs(death)) @ self.weights
        typical = np.abs(self.medium.alone(self.residents, self.variable, 0.1)[:2]).max()
        rate = self.exponent(0.0)
        return rate if abs((birth - death) @ self.weights) > 1e-12 * (turnover + typical) else 0.0

    def exponent(self, decay: float) -> float:
        """The rate at which a tail exp(-decay x) grows."""
        birth, death, _, mobility = self.rates
        if not self.medium.generations:
            return float((birth - death + mobility * decay**2) @ self.weights)
        kernel, (sigmas, which) = (
            self.medium.kernels[self.variable],
            np.unique(mobility, False, True),
        )
        moments = np.array([_log_moment(kernel, self.medium.dimensions, decay * s) for s in sigmas])
        births, survivors = np.log(np.maximum([birth, 1 - death], 1e-300))
        return float(np.logaddexp(births + moments[which], survivors) @ self.weights)

    def speed_of(self, decay: float) -> float:
        return self.exponent(decay) / decay

    @property
    def spreads(self) -> bool:
        return self.rate > 0 and bool(self.rates[3].any())

    @cached_property
    def acceleration(self) -> str | None:
        """Why the spread has no top speed, if so."""
        if not self.spreads:
            return None
        if self.medium.generations and has_fat_tail(self.medium.kernels[self.variable]):
            return "grows when rare and has a fat-tailed kernel"
        birth, death, _, mobility = self._when_rarer
        if ((birth - death) > 1.01 * np.abs(self.rates[0] - self.rates[1])).all():
            return "grows ever faster per head as it gets rarer"
        if (mobility > 1.01 * self.rates[3]).all():
            return "moves ever faster as it gets rarer"
        return None

    @cached_property
    def decay(self) -> float:
        """The steepness of the slowest tail, which is the one that a local start ends with."""
        mobility = self.rates[3]
        if not self.medium.generations:
            return math.sqrt(self.rate / (mobility @ self.weights))
        from scipy.optimize import minimize_scalar

        usual = math.log(math.sqrt(2 * self.rate) / mobility.max())
        best = minimize_scalar(
            lambda log: math.log(self.speed_of(math.exp(log))),
            bounds=(usual - 7, usual + 7),
            options={"xatol": 1e-7},
        )
        return math.exp(best.x)

    @cached_property
    def speed(self) -> float:
        return self.speed_of(self.decay) if self.spreads else 0.0

    @property
    def lag(self) -> float:
        """From a local start, a pulled front falls behind by this times log(t)."""
        return 1.5 / self.decay

    @property
    def speed_error(self) -> float:
        """From rounding, and in generations from the kernel's table."""
        birth, death, _, _ = self.rates
        rounding = 1e-12 * (1 + np.abs([birth, death]).max() / self.rate)
        table = (2e-6 if self.medium.dimensions == 1 else 1e-4) * self.medium.generations
        return self.speed * float(rounding + table)


def invaders(medium: Medium, state: Array) -> list[Invader]:
    """The variables that are absent from a state and grow in it, the fastest first."""
    rare = (Invader.among(medium, int(index), state) for index in np.flatnonzero(state == 0))
    growing = [invader for invader in rare if invader.rate > 0]
    return sorted(growing, key=lambda one: -math.inf if one.acceleration else -one.speed)
