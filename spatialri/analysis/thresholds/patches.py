"""What lasts in a habitat of a given size with lethal surroundings, and where that ends.

A size here is the `reach`: the distance from the middle to the edge.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spatialri.analysis.thresholds.ground import Ground
from spatialri.analysis.thresholds.radial import Radial
from spatialri.model.numeric import Array

_GONE = 1e-9
_SEED = 1e-4
_FEWEST_RINGS, _MOST_RINGS = 16, 160
_MOST_GENERATIONS = 4000
STEADY_STEP, CYCLING_STEP = 1e-6, 1e-3


class Held(NamedTuple):
    """A population that lasts: at a stable steady state, or else cycling."""

    reach: float
    state: Array
    steady: bool


class Patches:
    """Habitats open to the variables `allowed`, in which all those `wanted` must last.

    `rings` fixes the grid, which otherwise follows the size. `patience` lengthens runs.
    """

    def __init__(
        self,
        ground: Ground,
        wanted: list[int],
        allowed: list[int],
        rings: int | None = None,
        patience: int = 1,
        flat: bool = False,
    ) -> None:
        self.ground, self.wanted, self.allowed = ground, wanted, allowed
        self.rings, self.patience, self.flat = rings, patience, flat
        self.neutral = 1e-8 * ground.fast
        self.met: list[Held] = []
        """What populations moved on to, where their own steady state ended."""

    def rings_for(self, reach: float) -> int:
        lengths = reach / self.ground.fine
        needed = 2 * lengths if self.ground.generations else 8 * math.sqrt(lengths)
        return self.rings or int(np.clip(needed, _FEWEST_RINGS, _MOST_RINGS))

    def refined(self, reach: float, factor: int) -> Patches:
        rings = self.rings_for(reach) * factor
        return Patches(self.ground, self.wanted, self.allowed, rings, factor, self.flat)

    def radial(self, reach: float) -> Radial:
        # Rings narrow towards the edge, where density falls steeply in a large habitat.
        edges = reach * np.sin(np.linspace(0, np.pi / 2, self.rings_for(reach) + 1))
        return self.ground.radial(edges, lethal=True, flat=self.flat)

    def _fitted(self, state: Array, reach: float) -> Array:
        rows = state.reshape(len(state), -1)
        old, new = ((np.arange(n) + 0.5) / n for n in (rows.shape[1], self.rings_for(reach)))
        return np.array([np.interp(new, old, row) for row in rows])

    def steady(self, reach: float, guess: Array) -> Held | None:
        """The stable steady state near a guess."""
        radial = self.radial(reach)
        state = self._newton(radial, self._fitted(guess, reach))
        if state is None or not self._has_wanted(state) or not self._is_stable(radial, state):
            return None
        return Held(reach, state, True)

    def _has_wanted(self, state: Array) -> bool:
        return bool(state[self.wanted].any(axis=1).all())

    def invaders(self, radial: Radial, state: Array, margin: float = 0.0) -> list[int]:
        absent = [index for index in self.allowed if not state[index].any()]
        return [i for i in absent if radial.rare_rate(state, i) > self.neutral - margin]

    def _is_stable(self, radial: Radial, state: Array) -> bool:
        rate = radial.leading_rate(state, radial.present(state)).real
        return rate < self.neutral and not self.invaders(radial, state)

    def _newton(self, radial: Radial, state: Array) -> Array | None:
        """A variable that is driven to zero or below drops out."""
        state, last = state.copy(), math.inf
        for iteration in range(25):
            if not len(live := radial.present(state)):
                return state
            with np.errstate(all="ignore"):
                matrix, change = radial.jacobian(state, live), radial.change(state, live)
            if not (np.isfinite(matrix).all() and np.isfinite(change).all()):
                return None
            # The shift keeps the matrix regular on a line of neutral states.
            shifted = 0.1 * self.neutral * np.eye(len(matrix)) - matrix
            step = np.linalg.solve(shifted, change.ravel()).reshape(change.shape)
            size = (np.abs(step).max(axis=1) / (state[live].max(axis=1) + 1e-300)).max()
            state[live] += step
            gone = state.max(axis=1) < _GONE * self.ground.levels
            gone |= state.min(axis=1) < -state.max(axis=1)
            state = np.maximum(state, 0.0) * ~(gone & ~radial.supplied)[:, None]
            if size < 1e-5:
                return np.asarray(state)
            if iteration > 3 and size > 1.5 * last:
                return None
            last = size
        return None

    def settle(self, reach: float, start: Array, watch: float = 50) -> Held | None:
        """What a run from `start` ends on, if all who are wanted are still there.

        Swings count as a cycle only after `watch` times the slowest natural time.
        """
        ground, radial, state = self.ground, self.radial(reach), self._fitted(start, reach)
        duration, cycles = max(4 / ground.fast, 16.0 * ground.generations), 0
        longest = self.patience * (_MOST_GENERATIONS if ground.generations else 1e5 / ground.slow)
        while True:
            for index in self.invaders(radial, state):
                state[index] = _SEED * ground.levels[index]
            frames = radial.course(state, np.linspace(0, duration, 65), 0.1 * _GONE * ground.levels)
            state = frames[-1]
            for index in np.flatnonzero(state.max(axis=1) < _GONE * ground.levels).tolist():
                state[index] *= radial.supplied[index]
            if not self._has_wanted(state) and not set(self.wanted) & {
                *self.invaders(radial, state)
            }:
                return None
            rest = self._newton(radial, state)
            if rest is not None and self._is_near(state, rest) and self._is_stable(radial, rest):
                return Held(reach, rest, True) if self._has_wanted(rest) else None
            if duration * ground.slow > watch or 2 * duration > longest:
                cycles = cycles + 1 if self._keeps_cycling(frames @ radial.rings.areas) else 0
                if cycles > math.log2(self.patience) + 1 or 2 * duration > longest:
                    return Held(reach, state, False) if cycles else None
            duration *= 2

    def _is_near(self, state: Array, rest: Array) -> bool:
        scale = 0.05 * rest.max(axis=1) + 1e-3 * self.ground.levels
        return bool((np.abs(state - rest).max(axis=1) <= scale).all())

    def _keeps_cycling(self, totals: Array) -> bool:
        """Whether numbers go up and down, and those wanted reach their earlier heights."""
        early, late = totals[16:40], totals[40:]
        steps, noise = np.diff(late, axis=0), 1e-5 * late.max(axis=0)
        swings = ((steps > noise).any(axis=0) & (steps < -noise).any(axis=0)).any()
        return bool(swings and (late.max(axis=0) > 0.5 * early.max(axis=0))[self.wanted].all())

    def near(self, reach: float, held: Held) -> Held | None:
        """What a population becomes when its habitat changes to this size."""
        found = self.steady(reach, held.state) if held.steady else None
        return found or self.settle(reach, held.state)

    def last(self, held: Held, step: float, bound: float) -> Held | None:
        """Change the size by steps in its logarithm until the population is about to be lost.

        None if it still lasts beyond the size `bound`.
        """
        first = step
        while (bound - held.reach) * first > 0:
            reach = held.reach * math.exp(step)
            if found := (self.steady if held.steady else self.settle)(reach, held.state):
                held, step = found, (first if found.steady != held.steady else step)
            elif abs(step) > (STEADY_STEP if held.steady else CYCLING_STEP):
                step /= 3
            elif held.steady and not self.has_faded(held):
                if (beyond := self._beyond(held, step)) is None:
                    return held
                held, step = beyond, first
                self.met.append(held)
            else:
                return held
        return None

    def _beyond(self, held: Held, direction: float) -> Held | None:
        """Where a steady state ends, the population may move on to another.

        It may live with an invader over a very narrow range of sizes before it is driven out.
        """
        gaps = (5e-3, 1e-3, 1e-4) if self.ending(held) == "invaded" else (5e-3,)
        reaches = (held.reach * math.exp(math.copysign(gap, direction)) for gap in gaps)
        return next(filter(None, (self.settle(reach, held.state) for reach in reaches)), None)

    def has_faded(self, held: Held) -> bool:
        peaks = held.state.max(axis=1) / self.ground.levels
        return bool((peaks[self.wanted] < 3e-3).any())

    def ending(self, held: Held) -> str:
        """How a population at its limit is lost."""
        radial = self.radial(held.reach)
        if self.has_faded(held):
            return "fades"
        if held.steady and self.invaders(radial, held.state, 1e-4 * self.ground.fast):
            return "invaded"
        rate = radial.leading_rate(held.state, radial.present(held.state))
        return "fold" if held.steady and not rate.imag else "cycles"
