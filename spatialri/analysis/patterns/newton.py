"""Newton's method for a steady pattern.

A plain step divides by the smallest eigenvalue, and so throws a front that is almost free to
slide across the landscape. Here slow modes are first held where they are while all else settles.
Then they are released, and if they come to no rest nearby, the held state and its drift are the
answer.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.analysis.patterns.linear import Linearisation
from spatialri.analysis.patterns.scheme import FLOOR, Scheme, Unknowns, scales_of
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array

NEARBY = 0.1
"""A state is the one asked about if no density differs by more than this share of its peak."""
_CONVERGED = 1e-9
_LOST = 1e-10
_LONGEST_STEP = 0.5
_MOST_FACTORISATIONS = 30
_MOST_RELEASES = 40


class NoConvergence(SimulationError):
    pass


@dataclass(frozen=True, eq=False)
class Solution:
    """A state in which all has come to rest, except perhaps for a drift along slow modes."""

    linear: Linearisation
    error: float
    """The last correction, relative to each variable's peak."""

    @property
    def scheme(self) -> Scheme:
        return self.linear.scheme

    @property
    def state(self) -> Array:
        return self.linear.state

    def shares(self) -> Any:
        """Each slow mode's share of the rate of change; zero where it is only rounding."""
        linear = self.linear
        shares = linear.slow.left.T @ linear.unknowns.pack(self.scheme.change(self.state))
        return np.where(np.abs(shares) > linear.slow.noise, shares, 0.0)

    def drift(self) -> float:
        """The fastest change of a density that is left, relative to its peak."""
        return float(np.abs((self.linear.slow.right @ self.shares()).real).max(initial=0.0))


def solve(scheme: Scheme, start: Array, within: float = NEARBY, lost: Any = 0.0) -> Solution:
    """The steady state that Newton's method finds from `start` (variable, row, column).

    Slow modes move by no more than `within`. A variable is absent where it is not above `lost`.
    """
    start = np.where(scheme.landscape.mask, start, 0.0)
    current = relax(scheme, start, scheme.unknowns(start, scales_of(start), lost))
    held, unknowns = current.state, current.linear.unknowns
    released = False
    for _ in range(_MOST_RELEASES):
        slow, shares = current.linear.slow, current.shares()
        if not shares.any():
            return current
        if (np.abs(slow.values) <= slow.rounding)[shares != 0].any():
            break
        step = -(slow.right @ (shares / np.where(shares != 0, slow.values, 1.0))).real
        length = np.abs(step).max()
        if length < 1e-13:
            return current
        free = current.linear.unknowns
        state = advanced(current.state, step * min(1.0, 0.3 / length), free)
        if distance(state, held, len(scheme.system.species)) > within:
            break
        del current  # Its factors take most of the memory.
        try:
            current, released = relax(scheme, state, free), True
        except NoConvergence:
            return relax(scheme, held, unknowns)
    return relax(scheme, held, unknowns) if released else current


def relax(scheme: Scheme, state: Array, unknowns: Unknowns) -> Solution:
    """Settle all but the slow modes. A linearisation is used for as long as it works well."""
    state = advanced(state, np.zeros(unknowns.size), unknowns)
    for _ in range(_MOST_FACTORISATIONS):
        linear = scheme.linearised(state, unknowns)
        step = correction(linear, state)
        length = first = float(np.abs(step).max(initial=0.0))
        if not np.isfinite(length):
            raise NoConvergence("the rates of change are not finite there")
        while length > 0:
            trial, following, damped = _damped(linear, state, step)
            shorter = float(np.abs(following).max())
            if shorter > 0.5 * length and length < _CONVERGED:
                break  # Only rounding is left.
            state, step, ratio, length = trial, following, shorter / length, shorter
            if damped or ratio > 0.3 or length < 1e-16:
                break
        if first < 1e-14 or (first < _CONVERGED and state is linear.state):
            return Solution(linear, first)
        del linear
        remaining = scheme.unknowns(state, unknowns.scales, _LOST * unknowns.scales)
        unknowns = Unknowns(unknowns.free & remaining.free, unknowns.scales)
        state = np.where(unknowns.free, state, 0.0)
        if first < _CONVERGED:
            return Solution(scheme.linearised(state, unknowns), length)
    raise NoConvergence(f"its steps were still {length:.2g} of the peak density")


def correction(linear: Linearisation, state: Array) -> Array:
    change = linear.unknowns.pack(linear.scheme.change(state))
    if not linear.size or not np.isfinite(change).all():
        return change
    return -linear.solve(change)


def _damped(linear: Linearisation, state: Array, step: Array) -> tuple[Array, Array, bool]:
    """The state after as much of the step as shortens the next, that step, and if it was cut."""
    length = np.abs(step).max()
    share = min(1.0, _LONGEST_STEP * max(1.0, linear.unknowns.pack(state).max()) / length)
    for _ in range(9):
        trial = advanced(state, share * step, linear.unknowns)
        following = correction(linear, trial)
        if length < _CONVERGED or np.linalg.norm(following) < np.linalg.norm(step):
            return trial, following, share < 1
        share /= 2
    raise NoConvergence("no step brought the state closer to rest")


def advanced(state: Array, step: Array, unknowns: Unknowns) -> Array:
    """A density that the step would make negative falls to a thousandth instead."""
    vector = unknowns.pack(state)
    moved = vector + step
    return unknowns.unpack(np.maximum(np.where(moved > 0, moved, 1e-3 * vector), FLOOR))


def distance(state: Array, other: Array, species: int) -> float:
    """The largest difference, relative to each variable's peak. A scarce species counts less."""
    peaks = np.maximum(state, other).max(axis=(1, 2))
    peaks[:species] = np.maximum(peaks[:species], 0.05 * peaks[:species].max())
    return float((np.abs(state - other).max(axis=(1, 2)) / np.maximum(peaks, 1e-300)).max())
