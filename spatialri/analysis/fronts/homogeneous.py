"""A model on uniform ground: the steady states that a front can join, and who can invade them.

A rare invader whose tail exp(-decay x) grows at the rate g(decay) has the linear spreading speed
min g(decay) / decay: 2 sqrt(r m) in continuous time, and in generations the like minimum over the
kernel's moment-generating function.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
import xarray as xr

from spatialri.analysis.fronts import results
from spatialri.analysis.phase.equilibria import equilibria_of
from spatialri.engine.preflight import ROUNDING, limits
from spatialri.errors import InputError, quote
from spatialri.model import symbols
from spatialri.model.features import BIRTHS_WHERE_ABSENT, Support
from spatialri.model.parameters import as_list, species_index
from spatialri.model.rates import RARE, TRACE, LocalRates, Quantity, RareRates, floored
from spatialri.numerics import NEGLIGIBLE_RATE, TINY, Array
from spatialri.space.kernels import Kernel, TwoDt, kernels_of, profile
from spatialri.space.system import System

Species: TypeAlias = int | str | Sequence[int | str] | None

BOUNDLESS = 1e100
"""Stands for an infinite rate or density."""
_CROWDED, _SCARCE = 1e12, 1e-6
"""Multiples of a usual density."""
_KINKS = (symbols.Larger, symbols.Smaller, symbols.Magnitude)
_JUMPS = (symbols.Less, symbols.LessEqual, symbols.Floor, symbols.Modulo)
_DECAY_TOLERANCE = 1e-7
_TABLE_ERRORS = {1: 2e-6, 2: 1e-4}
"""The relative error of a speed that comes from a kernel's table, by its dimensions."""
_LEAST_TAIL = 1e-290
_STEP = 2e-3
_DISTANCES = np.exp(np.arange(-12, 12, _STEP))
"""In standard deviations of a kernel."""


def species_numbers(names: Sequence[str], given: Species) -> list[int]:
    """From 0, for one or two species given by name or by number from 1; by default the first."""
    if given is None:
        return list(range(min(2, len(names))))
    found = [species_index(names, one) for one in as_list(given)]
    if not 1 <= len(found) <= 2 or len(set(found)) < len(found):
        raise InputError(f"Name one species or two different ones, not {quote(given)}.")
    return found


def require_no_others(support: Support, system: System, species: Collection[int]) -> None:
    """Refuse to look at these species and the fields alone, if another is born among them."""
    names = system.model.species
    if born := system.rates.born_among([*species, *range(len(names), len(system.names))]):
        reason = results.born_there([names[index] for index in species], names[born[0]])
        raise support.refusal(BIRTHS_WHERE_ABSENT, reason)


@dataclass(frozen=True, eq=False)
class Homogeneous:
    """States are arrays (compartment, ...) over the compartments `present`; all others are zero."""

    system: System
    """Without maps."""
    present: tuple[int, ...]
    scales: Array
    """A typical density of each compartment that is present."""

    def only(self, kept: Sequence[int], scales: Array) -> Homogeneous:
        """With those of the present compartments alone."""
        return replace(self, present=tuple(self.present[i] for i in kept), scales=scales)

    @cached_property
    def rates(self) -> LocalRates:
        return self.system.rates.only(self.present)

    @property
    def generations(self) -> bool:
        return self.system.generations

    @property
    def dimensions(self) -> int:
        """Of the landscape, since a straight front in the plane feels a kernel's marginal."""
        return self.system.landscape.dimensions

    @property
    def names(self) -> list[str]:
        return [self.system.names[index] for index in self.present]

    @property
    def species(self) -> int:
        """How many of the present compartments are species. They come first."""
        return sum(index < len(self.system.species) for index in self.present)

    @cached_property
    def kernels(self) -> list[Kernel]:
        kernels = kernels_of(self.system.model)
        return [kernels[index] for index in self.present]

    def responds(self, quantity: Quantity) -> bool:
        """Whether the quantity depends on density, for any compartment."""
        return any(formula.has(*self.rates.densities) for formula in self.rates.formulas(quantity))

    @cached_property
    def smooth(self) -> bool:
        """Whether no rate can have a kink or a jump at any density."""
        formulas = (*self.rates.formulas("growth"), *self.rates.formulas("mobility"))
        parts = (part for formula in formulas for part in formula.atoms(*_KINKS, *_JUMPS))
        return not any(part.has(*self.rates.densities) for part in parts)

    def values(self, state: Array, *quantities: Quantity) -> Array:
        """As `LocalRates.values`, but with a trace in place of zero, where a frequency is 0/0."""
        return self.rates.values(floored(state, self.scales), *quantities)

    def slopes(self, state: Array, *quantities: Quantity) -> Array:
        return self.rates.slopes(floored(state, self.scales), *quantities)

    def when_scarce(self, state: Array, index: int, share: float, *quantities: Quantity) -> Array:
        """(quantity, ...) for one compartment at a share of its scale, among those of a state."""
        state = state.copy()
        state[index] = share * self.scales[index]
        return self.rates.values(state, *quantities)[:, index]

    def natural_units(self, left: Array, right: Array) -> tuple[float, Array]:
        """A typical rate where two states meet, and how far each compartment moves in that time."""
        states = mixtures(left, right)[:, 1:-1]
        gain, death, mobility = self.values(states, "gain", "death", "mobility")
        least = NEGLIGIBLE_RATE * (np.abs(gain) + np.abs(death))
        rate = float(np.maximum(np.abs(gain - death), least)[: self.species].max())
        if self.generations:
            rate, mobility = min(rate, 1.0), mobility**2 / 2 * gain / (gain + 1 - death + TRACE)
        rate = rate or 1.0
        return rate, np.sqrt(mobility.max(axis=1) / rate)

    def check(self, states: Array) -> None:
        """Refuse rates that make no sense at these states (compartment, state)."""
        for limit in limits(self.system, individuals=False):
            (values,) = self.values(states, limit.slot)
            fits = (values >= limit.low - ROUNDING) & (values <= limit.high + ROUNDING)
            for own, place in np.argwhere(~fits & (states > 0))[:1]:
                fault = (self.names[own], values[own, place], states[:, place])
                raise InputError(results.out_of_range(limit, *fault))

    def profile(self, x: Array, state: Array) -> xr.Dataset:
        """A state along a line, laid out like one frame of a result."""
        count, names = self.species, self.names
        fields = {
            name: ("x", values, {"role": "field"})
            for name, values in zip(names[count:], state[count:], strict=True)
        }
        coordinates = {"species": names[:count], "x": x}
        return xr.Dataset({"density": (("species", "x"), state[:count]), **fields}, coordinates)


def mixtures(left: Array, right: Array, count: int = 21) -> Array:
    """(compartment, state): on the straight line from one state to another."""
    return np.linspace(left, right, count).T


@dataclass(frozen=True, eq=False)
class Invader:
    """A rare compartment among residents, which may be one state or a course over time."""

    medium: Homogeneous
    index: int
    residents: Array
    """(compartment, moment)"""
    weights: Array

    @classmethod
    def among(cls, medium: Homogeneous, index: int, residents: Array) -> Invader:
        residents = residents.reshape(len(residents), -1)
        # A smooth window averages a cycle well without knowing its period.
        weights = np.hanning(residents.shape[1] + 2)[1:-1] ** 2
        return cls(medium, index, residents, weights / weights.sum())

    @cached_property
    def rates(self) -> RareRates:
        rates = self.medium.rates.when_rare(self.residents, self.index)
        return RareRates(*np.clip(rates, -BOUNDLESS, BOUNDLESS))

    @cached_property
    def mobility(self) -> Array:
        """Its limit at low density, which may be 0 or boundless."""
        (rare,), (rarer,) = (self._at(share, "mobility") for share in (RARE, TRACE))
        return np.select([rarer < 0.5 * rare, rarer > 1.01 * rare], [0.0, BOUNDLESS], rarer)

    def _at(self, share: float, *quantities: Quantity) -> Array:
        return self.medium.when_scarce(self.residents, self.index, share, *quantities)

    @cached_property
    def rate(self) -> float:
        """Of growth when rare, in generations the log of the multiplier; 0 within rounding."""
        gain, death, growth = self.rates
        turnover = (np.abs(gain) + np.abs(death)) @ self.weights
        rounding = ROUNDING * (turnover + np.abs(self._at(0.1, "gain", "death")).max())
        return self.exponent(0.0) if abs(growth @ self.weights) > rounding else 0.0

    def exponent(self, decay: float) -> float:
        """The rate at which a tail exp(-decay x) grows."""
        medium, (gain, death, growth) = self.medium, self.rates
        if not medium.generations:
            return float((growth + self.mobility * decay**2) @ self.weights)
        kernel, (sigmas, which) = medium.kernels[self.index], np.unique_inverse(self.mobility)
        moments = np.array([_log_moment(kernel, medium.dimensions, decay * s) for s in sigmas])
        births, survivors = np.log(np.maximum([gain, 1 - death], TINY))
        return float(np.logaddexp(births + moments[which], survivors) @ self.weights)

    def speed_of(self, decay: float) -> float:
        return self.exponent(decay) / decay

    @property
    def spreads(self) -> bool:
        return self.rate > 0 and bool(self.mobility.any())

    @cached_property
    def acceleration(self) -> str:
        """Why the spread has no top speed, as a clause. Empty if it has one."""
        medium = self.medium
        causes = {
            "tail": medium.generations and has_fat_tail(medium.kernels[self.index]),
            "growth": (self.rates.growth == BOUNDLESS).all(),
            "mobility": (self.mobility == BOUNDLESS).all(),
        }
        cause = next((name for name, holds in causes.items() if holds and self.spreads), None)
        return results.ACCELERATIONS[cause].format(medium.names[self.index]) if cause else ""

    @cached_property
    def decay(self) -> float:
        """The steepness of the slowest tail, which is the one that a local start ends with."""
        if not self.medium.generations:
            return math.sqrt(self.rate / (self.mobility @ self.weights))
        from scipy.optimize import minimize_scalar

        usual = math.log(math.sqrt(2 * self.rate) / self.mobility.max())
        best = minimize_scalar(
            lambda log: math.log(self.speed_of(math.exp(log))),
            bounds=(usual - 7, usual + 7),
            options={"xatol": _DECAY_TOLERANCE},
        )
        return math.exp(best.x)

    @cached_property
    def speed(self) -> float:
        """The linear spreading speed."""
        return self.speed_of(self.decay) if self.spreads else 0.0

    @property
    def lag(self) -> float:
        """From a local start, a pulled front falls behind by this times log(t): Bramson's shift."""
        return 1.5 / self.decay

    @property
    def speed_error(self) -> float:
        """From rounding, and in generations from the kernel's table."""
        rounding = ROUNDING * (1 + np.abs([self.rates.gain, self.rates.death]).max() / self.rate)
        table = _TABLE_ERRORS[self.medium.dimensions] * self.medium.generations
        return self.speed * float(rounding + table)


def invaders(medium: Homogeneous, state: Array) -> list[Invader]:
    """The compartments that are absent from a state and grow in it, the fastest first."""
    rare = (Invader.among(medium, int(index), state) for index in np.flatnonzero(state == 0))
    growing = [invader for invader in rare if invader.rate > 0]
    return sorted(growing, key=lambda one: -math.inf if one.acceleration else -one.speed)


@lru_cache(maxsize=16)
def has_fat_tail(kernel: Kernel) -> bool:
    """Whether the kernel falls more slowly than any exponential."""
    if isinstance(kernel, TwoDt):
        return True
    distances = np.exp(np.arange(-25, 50, 0.01))
    heights = kernel.height(distances, 1)
    depths = np.log(heights.max()) - np.log(np.maximum(heights, math.ulp(0.0)))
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
    return _DISTANCES[tail > _LEAST_TAIL], np.log(tail[tail > _LEAST_TAIL])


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
class EndStates:
    """What lies on either side of a contact, and what else may come to lie between."""

    medium: Homogeneous
    """With the chosen species, in their order, and the fields."""
    left: Array
    right: Array
    between: tuple[Array, ...]
    """The other stable states."""
    cycling: bool
    """Whether either side circles its state instead of resting on it."""
    neutral: bool
    """Whether a whole line of steady states joins the sides."""

    @classmethod
    def of(cls, system: System, chosen: list[int]) -> EndStates:
        """For one or two species of a system without maps."""
        kept = (*chosen, *range(len(system.species), len(system.names)))
        found = equilibria_of(system, [i for i in range(len(system.names)) if i not in kept])
        order = np.argsort(np.argsort(kept))
        points = [one.state[order] for one in found if not one.dimension]
        highest = np.max([np.zeros(len(kept)), *points], axis=0)
        medium = Homogeneous(system, kept, np.where(highest > 0, highest, 1.0))
        (left, left_cycles), (right, right_cycles) = (_side(medium, points, own) for own in (0, 1))
        ranges = np.maximum(left, right)
        medium = replace(medium, scales=np.where(ranges > 0, ranges, medium.scales))
        medium.check(mixtures(left, right))
        between = [p for p in points if p is not left and p is not right and _holds(medium, p)]
        neutral = any(one.dimension and one.state[: len(chosen)].all() for one in found) and all(
            Invader.among(medium, own, state).rate == 0
            for own, state in zip(range(len(chosen)), (right, left), strict=False)
        )
        return cls(medium, left, right, tuple(between), left_cycles or right_cycles, neutral)

    @cached_property
    def natural_units(self) -> tuple[float, Array]:
        return self.medium.natural_units(self.left, self.right)

    @cached_property
    def abrupt(self) -> bool:
        """Whether births or deaths jump at some density between the sides."""
        ways = (mixtures(self.left, self.right, count)[:, 1:-1] for count in (1000, 16000))
        totals = (self.medium.values(states, "gains", "losses") for states in ways)
        coarse, fine = (np.abs(np.diff(each)).max(axis=-1) for each in totals)
        return bool((fine > coarse / 2 + NEGLIGIBLE_RATE * coarse.max()).any())

    @property
    def occupied(self) -> list[int]:
        """The sides that have a species: 0 is the left, and 1 the right."""
        sides = enumerate((self.left, self.right))
        return [side for side, state in sides if state[: self.medium.species].any()]

    @property
    def inhabited(self) -> bool:
        """Whether both sides have a species."""
        return len(self.occupied) == 2


def _side(medium: Homogeneous, points: list[Array], own: int) -> tuple[Array, bool]:
    """The fullest state of one species alone, or else the empty one, and whether it cycles."""
    count = medium.species
    for present in ([own] if own < count else [], []):
        kept = [*present, *range(count, len(medium.present))]
        alone = [p for p in points if np.flatnonzero(p[:count]).tolist() == present]
        if not kept:
            return (alone[0] if alone else np.zeros(count)), False
        part = medium.only(kept, medium.scales[kept])
        for point in sorted(alone, key=lambda p: tuple(-p[kept])):
            values = _unstable(part, point[kept])
            # A real, positive eigenvalue marks a threshold or a state that a field invades.
            spirals = (values.imag != 0) | (values.real < 0)
            if spirals.all() or (point[kept].all() and len(values) % 2 == 0):
                return point, bool(len(values))
        crowded = np.array([_CROWDED * (1 + medium.scales.max())])
        if len(kept) == len(present) == 1 and part.rates.growth(crowded)[0] > 0:
            raise InputError(results.UNBOUNDED.format(medium.names[own]))
    raise InputError(results.NO_EMPTY_STATE)


def _unstable(medium: Homogeneous, state: Array) -> Array:
    """The Jacobian's eigenvalues along which a disturbance grows."""
    here = np.flatnonzero(state)
    values = np.linalg.eigvals(medium.slopes(state, "change")[0][np.ix_(here, here)])
    growth = np.abs(values + 1) - 1 if medium.generations else values.real
    rare = [Invader.among(medium, int(index), state).rate for index in np.flatnonzero(state == 0)]
    growing = values[growth > NEGLIGIBLE_RATE * np.abs(values).max(initial=0)]
    return np.array([*growing, *(rate for rate in rare if rate > 0)])


def _holds(medium: Homogeneous, state: Array) -> bool:
    """Whether the state is stable. A species with no growth when very rare must then decline."""
    absent = np.flatnonzero(state[: medium.species] == 0).tolist()
    declines = (medium.when_scarce(state, index, _SCARCE, "growth")[0] < 0 for index in absent)
    return not len(_unstable(medium, state)) and all(declines)
