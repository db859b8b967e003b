"""A rare population on uniform ground: its growth, and its linear spreading speed.

If its tail exp(-decay x) grows at the rate g(decay), that speed is min g(decay) / decay. This is
2 sqrt(r m) in continuous time, and in generations a minimum over the kernel's moment-generating
function M. With stages, g comes from the leading eigenvalue of

    continuous time:  births + transitions + diag(mobility) decay^2
    generations:      diag(M(sigma decay)) births + transitions + 1

which is Neubert and Caswell's method. Where births depend on the ratio of the sexes,
the matrix depends on its own eigenvector, and the two are found by iteration. The genotypes that
carry a rare allele count as its stages. Their matrix is a Jacobian, so it holds what they father.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from spatialri.analysis.fronts import results
from spatialri.analysis.fronts.homogeneous import BOUNDLESS, Homogeneous
from spatialri.engine.preflight import ROUNDING
from spatialri.errors import SimulationError
from spatialri.model.projection import (
    LEAST_SHARE,
    Projection,
    leading,
    projection_at,
    projection_when_rare,
    rare_members,
)
from spatialri.model.rates import CANCELLATION, RARE, TRACE, Quantity, RareRates
from spatialri.numerics import NEGLIGIBLE_RATE, TINY, Array
from spatialri.space.kernels import Kernel, TwoDt, profile

_DECAY_TOLERANCE = 1e-7
_SCANNED = np.linspace(-7, 7, 71)
"""Logs of a decay, relative to the usual one."""
_TABLE_ERRORS = {1: 2e-6, 2: 1e-4}
"""The relative error of a speed that comes from a kernel's table, by its dimensions."""
_LEAST_TAIL = 1e-290
_STEP = 2e-3
_DISTANCES = np.exp(np.arange(-12, 12, _STEP))
"""In standard deviations of a kernel."""
_MOST_ITERATIONS = 100
_SKEW = 1e-4
"""The share of the other stages where one abounds."""
_WEAKEST_LINK = 1e-11
"""Of the fastest rate. One stage's effect on another is rounding error below this."""
_LARGEST_LOG = 200.0
"""Of a moment. Larger ones are scaled down, and the exponent up: they are far from its minimum."""
_STEADY = 1e-6
"""Residents that vary by a smaller share of their scales are at rest."""


@dataclass(frozen=True, eq=False)
class Invader:
    """A population of one compartment, among residents that are at rest or take a course."""

    medium: Homogeneous
    index: int
    """Among the populations."""
    residents: Array
    """(compartment, moment)"""
    interval: float = 1.0
    """The time between moments."""

    @staticmethod
    def among(medium: Homogeneous, index: int, residents: Array, interval: float = 1.0) -> Invader:
        residents = residents.reshape(len(residents), -1).copy()
        residents[medium.populations[index]] = 0.0
        if len((plain := Invader(medium, index, residents, interval)).members) == 1:
            return plain
        at_rest = (np.ptp(residents, axis=1) < _STEADY * medium.scales).all()
        return StagedInvader(medium, index, residents[:, -1:] if at_rest else residents, interval)

    @cached_property
    def members(self) -> list[int]:
        """Its compartments. It has hybrids only where the other species is resident."""
        return rare_members(self.medium.rates, self.residents, self.medium.populations, self.index)

    @property
    def name(self) -> str:
        return self.medium.names[self.index]

    @cached_property
    def weights(self) -> Array:
        """A smooth window averages a cycle well without knowing its period."""
        weights = np.hanning(self.residents.shape[1] + 2)[1:-1] ** 2
        return np.asarray(weights / weights.sum())

    @cached_property
    def _rates(self) -> RareRates:
        rates = self.medium.rates.when_rare(self.residents, self.members[0])
        return RareRates(*np.clip(rates, -BOUNDLESS, BOUNDLESS))

    @property
    def _distribution(self) -> Array:
        """(moment, stage): the stages' shares while it is rare."""
        return np.ones((1, 1))

    def _state(self, level: float, shares: Array | None = None) -> Array:
        """With the invader at a multiple of its scale, and its stages in these shares."""
        shares = np.maximum(self._distribution if shares is None else shares, LEAST_SHARE)
        state = self.residents.copy()
        state[self.members] = level * self.medium.scales[self.members].sum() * shares.T
        return state

    def _at(self, level: float, *quantities: Quantity, shares: Array | None = None) -> Array:
        """(quantity, stage, moment)."""
        return self.medium.rates.values(self._state(level, shares), *quantities)[:, self.members]

    def growth_at(self, level: float) -> float:
        """Has the sign of its growth at a multiple of its scale, if that is far from 1."""
        return float(self._at(level, "growth")[0, 0] @ self.weights)

    def _mobility(self, shares: Array | None = None) -> Array:
        """(stage, moment): its limit at low density, which may be 0 or boundless."""
        (rare,), (rarer,) = (self._at(level, "mobility", shares=shares) for level in (RARE, TRACE))
        return np.select([rarer < 0.5 * rare, rarer > 1.01 * rare], [0.0, BOUNDLESS], rarer)

    @cached_property
    def mobility(self) -> Array:
        return self._mobility()

    @cached_property
    def rate(self) -> float:
        """Of growth when rare, in generations the log of the multiplier; 0 within rounding."""
        gain, death, growth = self._rates
        turnover = (np.abs(gain) + np.abs(death)) @ self.weights
        rounding = ROUNDING * (turnover + np.abs(self._at(0.1, "gain", "death")).max())
        return self.exponent(0.0) if abs(growth @ self.weights) > rounding else 0.0

    def exponent(self, decay: float) -> float:
        """The rate at which a tail exp(-decay x) grows."""
        (gain, death, growth), (moved,) = self._rates, self._transport(self.mobility, decay)
        if not self.medium.generations:
            return float((growth + moved) @ self.weights)
        births, survivors = np.log(np.maximum([gain, 1 - death], TINY))
        return float(np.logaddexp(births + moved, survivors) @ self.weights)

    def _transport(self, mobility: Array, decay: float) -> Array:
        """What movement adds to a tail's growth: in generations, to the log of the births."""
        if not self.medium.generations:
            return mobility * decay**2
        sigmas, which = np.unique_inverse(mobility.ravel())
        moments = [_log_moment(self._kernel, self.medium.dimensions, decay * s) for s in sigmas]
        return np.array(moments)[which].reshape(mobility.shape)

    @property
    def _kernel(self) -> Kernel:
        return self.medium.kernels[self.members[0]]

    @property
    def has_fat_tail(self) -> bool:
        return self.medium.generations and has_fat_tail(self._kernel)

    def speed_of(self, decay: float) -> float:
        return self.exponent(decay) / decay

    @cached_property
    def spreads(self) -> bool:
        moving = np.asarray(self.mobility.any(axis=1))
        can_move = moving[self.core].any() and self.medium.can_settle(self.members, moving)
        return self.rate > 0 and bool(can_move)

    @property
    def _grows_without_bound(self) -> bool:
        return bool((self._rates.growth == BOUNDLESS).all())

    @cached_property
    def acceleration(self) -> str:
        """Why the spread has no top speed, as a clause. Empty if it has one."""
        causes = {
            "tail": self.has_fat_tail,
            "growth": self._grows_without_bound,
            "mobility": (self.mobility[self.core] == BOUNDLESS).any(axis=0).all(),
        }
        cause = next((name for name, holds in causes.items() if holds and self.spreads), None)
        return results.ACCELERATIONS[cause].format(self.name) if cause else ""

    @property
    def core(self) -> NDArray[np.bool_]:
        """The stages whose growth pulls the others along."""
        return np.ones(1, dtype=bool)

    @cached_property
    def decay(self) -> float:
        """The steepness of the slowest tail, which is the one that a local start ends with."""
        if not self.medium.generations:
            return math.sqrt(self.rate / (self.mobility[0] @ self.weights))
        return self._slowest_decay(self._decays[[0, -1]])

    @property
    def _decays(self) -> Array:
        """From far below the slowest tail's to far above it."""
        widest = self.mobility[self.core].max()
        usual = math.sqrt(self.rate / (widest**2 / 2 if self.medium.generations else widest))
        return np.asarray(usual * np.exp(_SCANNED))

    def _slowest_decay(self, between: Array) -> float:
        from scipy.optimize import minimize_scalar

        best = minimize_scalar(
            lambda log: math.log(max(self.speed_of(math.exp(log)), TINY)),
            bounds=np.log(between),
            options={"xatol": _DECAY_TOLERANCE},
        )
        return math.exp(best.x)

    @property
    def tail_shares(self) -> Array:
        """Of the stages in the slowest tail. A stage that runs ahead of it has none."""
        return np.ones(1)

    @cached_property
    def speed(self) -> float:
        """The linear spreading speed."""
        return self.speed_of(self.decay) if self.spreads else 0.0

    @property
    def lag(self) -> float:
        """From a local start, a pulled front falls behind by this times log(t): Bramson's shift."""
        return 1.5 / self.decay

    @property
    def _turnover(self) -> float:
        return float(np.abs([self._rates.gain, self._rates.death]).max())

    @property
    def speed_error(self) -> float:
        """From rounding, and in generations from the kernel's table."""
        table = _TABLE_ERRORS[self.medium.dimensions] * self.medium.generations
        return self.speed * (ROUNDING * (1 + self._turnover / self.rate) + table)

    @property
    def sampling_error(self) -> float:
        """What the speed owes to the gaps between moments, beyond a mean's own scatter."""
        return 0.0


class StagedInvader(Invader):
    """A species of several stages or genotypes. Its matrices are (moment, to, from)."""

    @cached_property
    def _projection(self) -> Projection:
        return projection_when_rare(self.medium.rates, self.residents, self.members)

    @property
    def _distribution(self) -> Array:
        return self._projection.distribution

    @property
    def _turnover(self) -> float:
        return float(np.abs([self._projection.births, self._projection.transitions]).max())

    @property
    def _grows_without_bound(self) -> bool:
        return bool(self._projection.unbounded.all())

    def growth_at(self, level: float) -> float:
        slopes = self.medium.rates.jacobian(self._state(level))[np.ix_(self.members, self.members)]
        return float(leading(np.moveaxis(slopes, -1, 0))[0] @ self.weights)

    @cached_property
    def rate(self) -> float:
        if self._grows_without_bound:
            return BOUNDLESS
        rate, usual = self.exponent(0.0), np.abs(self._at(0.1, "death")).max()
        return rate if abs(rate) > ROUNDING * (self._turnover + usual) else 0.0

    def exponent(self, decay: float) -> float:
        return self._tail(decay)[0]

    @cached_property
    def _is_linear(self) -> bool:
        """Whether its rates when rare are the same whichever stage abounds."""
        count, usual = len(self.members), self._projection.matrix
        for skewed in np.eye(count) + _SKEW:
            shares = np.broadcast_to(skewed, self._distribution.shape)
            change = self._projection_at(shares).matrix - usual
            if np.abs(change).max() > NEGLIGIBLE_RATE * self._turnover:
                return False
            if not np.allclose(self._mobility(shares), self.mobility, NEGLIGIBLE_RATE, 0):
                return False
        return True

    def _projection_at(self, shares: Array) -> Projection:
        return projection_at(self.medium.rates, self.residents, self.members, shares)

    @cached_property
    def core(self) -> NDArray[np.bool_]:
        return self._core_of(self._projection)

    def _core_of(self, projection: Projection) -> NDArray[np.bool_]:
        """The irreducible block that grows fastest.

        A stage outside it, such as males that no female lacks, sets no pace however far it moves.
        """
        from scipy.sparse.csgraph import connected_components

        matrix = projection.matrix.mean(axis=0)
        links = np.abs(matrix) > _WEAKEST_LINK * np.abs(matrix).max()
        count, labels = connected_components(links, connection="strong")
        blocks = (np.asarray(labels == label) for label in range(count))
        return max(blocks, key=lambda block: float(leading(matrix[np.ix_(block, block)])[0]))

    def _tail(self, decay: float) -> tuple[float, Array]:
        """Its exponent, and the shares of the stages that keep to it at the last moment."""
        projection, mobility, before = self._projection, self.mobility, math.inf
        for _ in range(_MOST_ITERATIONS):
            matrices, power = self._moved(projection, self._transport(mobility, decay).T)
            core = self._core_of(projection)
            overall, shares = self._long_run(matrices)
            exponent, inner = overall, shares
            if not core.all():
                exponent, inner = self._long_run(matrices[:, core][:, :, core])
            size = 1.0 if self.medium.generations else np.abs(matrices).max()
            if self._is_linear or abs(exponent - before) <= CANCELLATION * max(size, abs(exponent)):
                last = shares[-1].copy()
                if overall > exponent + ROUNDING * size:
                    last[core], last[~core] = inner[-1], 0.0
                return power * exponent, last
            projection, mobility = self._projection_at(shares), self._mobility(shares)
            before = exponent
        raise SimulationError(results.NO_STABLE_STAGES.format(self.name))

    def _moved(self, projection: Projection, transport: Array) -> tuple[Array, float]:
        """The matrices of a tail, and the factor that restores an exponent that would overflow."""
        identity = np.eye(len(self.members))
        if not self.medium.generations:
            return projection.matrix + transport[..., None] * identity, 1.0
        power = max(1.0, float(transport.max()) / _LARGEST_LOG)
        births = np.exp(transport / power)[..., None] * projection.births
        return births + projection.transitions + identity, power

    def _long_run(self, matrices: Array) -> tuple[float, Array]:
        """The exponent of growth under these matrices in turn, and the shares at each moment."""
        from scipy.linalg import expm

        value, shares = leading(matrices.mean(axis=0))
        generations = self.medium.generations
        if len(matrices) == 1:
            return math.log(max(float(value), TINY)) if generations else float(value), shares[None]
        shift, steps = 0.0, matrices
        if not generations:  # The mean growth is taken out, so that no step overflows.
            shift, steps = (
                float(value),
                expm((matrices - value * np.eye(len(shares))) * self.interval),
            )
        course, factors = [shares], []
        for step in steps:
            following = step @ course[-1]
            factors.append(max(following.sum(), TINY))
            course.append(following / factors[-1])
        return shift + float(np.log(factors) @ self.weights) / self.interval, np.array(course[:-1])

    @cached_property
    def decay(self) -> float:
        decays = self._decays
        if self._is_linear:
            return self._slowest_decay(decays[[0, -1]])
        # Where either sex can be the one that is lacking, the speed has a minimum for each.
        speeds = np.array([math.inf, *map(self.speed_of, decays[1:-1]), math.inf])
        dips = np.flatnonzero((speeds[1:-1] < speeds[:-2]) & (speeds[1:-1] <= speeds[2:]))
        return min((self._slowest_decay(decays[[at, at + 2]]) for at in dips), key=self.speed_of)

    @cached_property
    def tail_shares(self) -> Array:
        return self._tail(self.decay)[1]

    @property
    def sampling_error(self) -> float:
        if self.medium.generations or self.residents.shape[1] == 1:
            return 0.0
        coarser = replace(self, residents=self.residents[:, ::2], interval=2 * self.interval)
        return abs(coarser.speed_of(self.decay) - self.speed)


def invaders(medium: Homogeneous, state: Array) -> list[Invader]:
    """The populations that are absent from a state and grow in it, the fastest first."""
    rare = (Invader.among(medium, index, state) for index in medium.absent(state))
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
