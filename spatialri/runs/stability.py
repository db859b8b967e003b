"""Test whether a state at rest is stable: does a disturbed run part from an undisturbed one?

Both go on from the end of the run, and are compared at times that double. Absent species stay
absent, so this is no test of invasion.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spatialri.engine.stochastic import streams
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array
from spatialri.runs.outcome import Outcomes, classify
from spatialri.runs.stillness import CELLS, distance, noticeable, turnover
from spatialri.solvers.control import Batch
from spatialri.solvers.run import Run
from spatialri.space.mixture import without_space

NUDGE = 1e-3
"""The size of the disturbance, relative to each density."""
_PARTED = 30 * NUDGE
_FADED = 1e-7 * NUDGE
"""Less than the disturbance puts into any one mode, so none is growing."""
_TURNOVERS = 300
"""The test aims to last so many, or as long as the run did."""
_FEWEST_TURNOVERS = 3


class _Allowance(NamedTuple):
    """The work that the test may take: a share of the run's, or at least a moment's."""

    share: float
    least: float

    def of(self, work: float) -> float:
        return max(self.share * work, self.least)


_TO_LOOK = _Allowance(0.15, 1e8)
_TO_CONFIRM = _Allowance(0.5, 1e9)
"""Once the disturbance is seen to grow."""
_TO_FOLLOW = _Allowance(1.0, 3e9)
"""Once the state is known to be unstable, to see where the disturbance leads."""


class Lap(NamedTuple):
    """The stretch of time that the test goes through again and again."""

    start: float
    stop: float = math.inf
    unit: float = 0.0
    """States are compared only after whole multiples of this, if it is not 0."""


class Stability(NamedTuple):
    """Each has one entry per replicate."""

    unstable: Any
    undecided: Any
    """The test had too little time to tell."""
    after: Outcomes | None = None
    """Where an unstable run had got to. None if it blew up."""


class _OutOfWork(Exception):
    pass


class _Continuation:
    """One of the two runs. They share the stepper, and each has its own batch."""

    def __init__(self, run: Run, batch: Batch, lap: Lap, watch: Callable[[float], None]) -> None:
        self.run, self.batch, self.lap, self.watch = run, batch, lap, watch
        self.time, self.elapsed = lap.start, 0.0

    def advance(self, elapsed: float) -> None:
        run, lap = self.run, self.lap
        while (left := elapsed - self.elapsed) > 1e-9 * elapsed:
            run.batch, run.time = self.batch, lap.start if self.time == lap.stop else self.time
            self.time = lap.stop if run.time + left * (1 + 1e-9) >= lap.stop else run.time + left
            self.elapsed += self.time - run.time
            run.advance(self.time, self.watch)


def stability_of(
    run: Run, lap: Lap, tested: Any, progress: Callable[[float], None] | None
) -> Stability:
    """It moves the run on. `tested` are the replicates at rest, and `progress` takes a share."""
    system, means = run.forcing.system, _if_even(run)
    test = _Test(run, lap, tested, progress)
    found = test.result()
    if means is None or found.unstable.any() or not test.cut_short:
        return found
    # An even state is unstable in space if it is so well mixed, and that costs next to nothing.
    pooled = Run(without_space(system, {}), means, replace(run.settings, engine="spatialri"))
    pooled.batch.thresholds[:], pooled.time = run.batch.thresholds, lap.start
    mixed = _Test(pooled, lap, tested, None).result()
    return mixed if mixed.unstable.any() else found


def _if_even(run: Run) -> Array | None:
    """The state in one cell, if all cells are alike and nothing happens at the edges."""
    system, state = run.system, run.batch.state
    if system.maps or system.events or not system.landscape.is_closed:
        return None
    peaks = state.max(axis=CELLS)
    lowest = state.min(axis=CELLS, where=system.landscape.mask, initial=np.inf)
    even = system.landscape.dimensions and (lowest >= (1 - 1e-9) * peaks).all()
    return peaks[..., None, None] if even else None


class _Test:
    def __init__(
        self, run: Run, lap: Lap, tested: Any, progress: Callable[[float], None] | None
    ) -> None:
        self.run, self.lap, self.tested, self.progress = run, lap, tested, progress
        self.run_work, self.allowance = float(run.batch.work.sum()), _TO_LOOK
        self.peaks = np.maximum(run.batch.state.max(axis=CELLS), 1e-300)
        self.matters = self.peaks > run.batch.thresholds
        rates = turnover(run)[self.matters]
        self.slowest = float(rates.min(where=rates > 0, initial=math.inf))
        duration = run.settings.duration
        self.horizon = max(duration, min(_TURNOVERS / self.slowest, 100 * duration))
        self.noticeable, self.cut_short = noticeable(run), False

        run.batch.work[:] = 0.0
        self.disturbed = _Continuation(run, run.batch.copy(), lap, self._watch)
        self.undisturbed = _Continuation(run, run.batch, lap, self._watch)
        self.disturbed.batch.state *= 1 + NUDGE * _disturbance(run.batch.state.shape[1:])
        self.disturbed.batch.twins[:], self.disturbed.batch.steps[:] = -1, 0.0

    def result(self) -> Stability:
        before = classify(self.run)
        try:
            unstable, undecided = self._compare()
            after = self._follow(before, unstable) if unstable.any() else None
        except SimulationError:
            # If the undisturbed run fails, the disturbance is not to blame.
            blamed = self.run.batch is self.disturbed.batch
            return Stability(self.tested & blamed, self.tested & (not blamed))
        return Stability(unstable, undecided, after)

    def _compare(self) -> tuple[Any, Any]:
        """Which replicates are unstable, and which are undecided."""
        unstable = speeding = np.zeros_like(self.tested)
        first = gap = self._gap()
        suspect, slope, elapsed, upcoming = unstable, np.zeros_like(gap), 0.0, self._first_look()
        try:
            while elapsed < 0.99 * self.horizon or (suspect.any() and elapsed < 16 * self.horizon):
                new = self._gap_after(upcoming, gap)
                new_slope, growing = (new - gap) / (upcoming - elapsed), new - gap > self.noticeable
                # Near a bifurcation a disturbance grows very slowly, but never more slowly.
                was_speeding, speeding = speeding, growing & (new_slope > 0.99 * slope)
                lasting = speeding & was_speeding & (upcoming > 3.9 * self.horizon)
                lasting &= self._is_long(upcoming)
                unstable = unstable | (self.tested & ((new > _PARTED) | lasting))
                suspect = self.tested & ~unstable & (speeding | (growing & (new > 1.5 * gap)))
                gap, slope, elapsed, upcoming = new, new_slope, upcoming, 2 * upcoming
                if (unstable | (gap < _FADED))[self.tested].all():
                    return unstable, np.zeros_like(unstable)
                self.allowance = _TO_CONFIRM if suspect.any() else _TO_LOOK
        except _OutOfWork:
            self.cut_short = True
            unstable = unstable | (suspect & speeding & (gap > 3 * first) & self._is_long(elapsed))
        return unstable, self.tested & ~unstable & (suspect | (not self._is_long(elapsed)))

    def _is_long(self, elapsed: float) -> bool:
        """At first a disturbance may grow even where it will fade."""
        return elapsed >= _FEWEST_TURNOVERS / self.slowest and elapsed > 0

    def _first_look(self) -> float:
        """So soon that a few more looks can follow, if time costs what it did in the run."""
        affordable = self.run.settings.duration * _TO_LOOK.of(self.run_work) / (self.run_work or 1)
        soon = min(affordable / 8, _FEWEST_TURNOVERS / self.slowest or math.inf)
        look = self.horizon / 2.0 ** max(2, math.ceil(math.log2(self.horizon / soon)))
        return math.ceil(look / self.lap.unit) * self.lap.unit if self.lap.unit else look

    def _gap_after(self, elapsed: float, last: Array) -> Array:
        self.disturbed.advance(elapsed)
        gap = self._gap()
        # While the gap does not grow, the undisturbed run can wait where it is.
        if not (self.tested & (gap - last > self.noticeable)).any():
            return gap
        self.allowance = _TO_CONFIRM
        self.undisturbed.advance(elapsed)
        return self._gap()

    def _follow(self, before: Outcomes, unstable: Any) -> Outcomes:
        """Where the disturbed run leads. Well mixed, it may take very long to get anywhere."""
        self.allowance, disturbed = _TO_FOLLOW, self.disturbed
        longest = self.horizon * (4 if self.run.system.landscape.dimensions else 150)
        with suppress(_OutOfWork):
            while disturbed.elapsed < longest:
                disturbed.advance(2 * disturbed.elapsed)
                changed = (classify(self.run).kinds != before.kinds)[unstable].all()
                if changed and disturbed.elapsed >= 4 * self.horizon:
                    break
        self.run.batch = disturbed.batch
        return classify(self.run)

    def _gap(self) -> Array:
        apart = distance(self.disturbed.batch.state, self.undisturbed.batch.state)
        return np.asarray((apart / self.peaks * self.matters).max(axis=1))

    def _watch(self, time: float) -> None:
        spent = self.disturbed.batch.work.sum() + self.undisturbed.batch.work.sum()
        if self.progress:
            self.progress(min(1.0, spent / _TO_FOLLOW.of(self.run_work)) ** 0.25)
        if spent > self.allowance.of(self.run_work):
            raise _OutOfWork


def _disturbance(shape: tuple[int, ...]) -> Any:
    """Favours the first species, tilts each one across the landscape, and roughens it slightly."""
    generator = streams.stream(0, streams.NUDGE)
    variables, rows, columns = shape
    pattern = 0.02 * generator.uniform(-1, 1, shape) + np.linspace(0.5, -0.5, variables).reshape(
        -1, 1, 1
    )
    for count, axis_shape in ((rows, (-1, 1)), (columns, (1, -1))):
        wave = np.cos(2 * np.pi * (np.arange(count) + 0.5) / count + 1).reshape(axis_shape)
        pattern += (count > 1) * generator.uniform(-0.3, 0.3, (variables, 1, 1)) * wave
    return pattern
