"""Tell whether a run under seasons, or under events that repeat, has settled into a cycle."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spatialri.errors import SimulationError
from spatialri.model.numeric import Array
from spatialri.runs.period import PHASES
from spatialri.runs.stillness import CELLS, STILL, distance, keeps_drifting, noticeable
from spatialri.solvers.run import Run

_MOST_PERIODS = 4
"""A cycle may take several periods of the seasons, as a biennial one does."""


class Cycle(NamedTuple):
    period: float
    repeats: Any
    """Per replicate: whether it is back where it was after one period."""
    swings: Any
    """Per replicate: whether densities rise and fall in between."""


class _Return(NamedTuple):
    """After one more period. Each is (replicate, variable)."""

    change: Array
    """Since the end of the run, relative to the peak at this time of year."""
    grown: Any
    highest: Array
    swing: Array
    """The furthest that it got, in this period, from its state at the end of the run."""


def find_cycle(run: Run, period: float, progress: Callable[[float], None] | None) -> Cycle | None:
    """Run on for a period or a few. None if the rates make no sense after the end."""
    end, trial = run.time, _Trial(run, period, progress)
    try:
        found = [trial.cycle(1)]
        while len(found) < trial.most and not found[-1].repeats.all():
            found.append(trial.cycle(len(found) + 1))
    except SimulationError:
        run.batch.state[:] = trial.first
        return None
    finally:
        run.time = end
    return max(found, key=lambda cycle: cycle.repeats.sum())


class _Trial:
    def __init__(self, run: Run, period: float, progress: Callable[[float], None] | None) -> None:
        self.run, self.period, self.progress = run, period, progress
        self.end, self.first = run.time, run.batch.state.copy()
        self.peaks = self.first.max(axis=CELLS)
        self.most = int(np.clip(run.settings.duration / 10 / period, 1, _MOST_PERIODS))
        self.returns: list[_Return] = []

    def cycle(self, count: int) -> Cycle:
        """Of so many periods. A tenth of the run at its pace must change next to nothing."""
        run, tolerance = self.run, self.run.settings.tolerance
        change, highest = self._after(count).change, self._highest(0, count)
        present = highest > run.batch.thresholds
        allowed = max(STILL * min(1, 10 * count * self.period / run.settings.duration), tolerance)
        repeats = change <= allowed
        # The solver does not follow a stage that is as good as gone, so its next peak must tell.
        unseen = present & (self.peaks < run.batch.floors)
        if (repeats | ~present).all(axis=1).any() and (unseen | (change > noticeable(run)))[
            present
        ].any():
            repeats &= ~keeps_drifting(run, change, self._after(2 * count).change, 0.5)
            rise = np.abs(self._highest(count, 2 * count) - highest)
            repeats &= ~unseen | (rise <= allowed * highest)
        gone = ~present & ~self._after(count).grown
        swing = np.max([each.swing for each in self.returns[:count]], axis=0)
        swings = present & (swing > np.maximum(tolerance * highest, 10 * change * self.peaks))
        return Cycle(count * self.period, (repeats | gone).all(axis=1), swings.any(axis=1))

    def _highest(self, first: int, last: int) -> Array:
        return np.asarray(np.max([each.highest for each in self.returns[first:last]], axis=0))

    def _after(self, count: int) -> _Return:
        while len(self.returns) < count:
            self.returns.append(self._go_round())
        return self.returns[count - 1]

    def _go_round(self) -> _Return:
        run, done, state = self.run, len(self.returns), self.run.batch.state
        highest = swing = np.zeros_like(self.peaks)
        for phase in PHASES:
            stop = self.end + (done + phase) * self.period
            stop = round(stop) if run.system.model.time == "generations" else stop
            while run.time < stop:
                run.advance(run.next_stop(stop))
                highest = np.maximum(highest, state.max(axis=CELLS))
                swing = np.maximum(swing, distance(state, self.first))
            if self.progress:
                self.progress((done + phase) / self.most / 2)
        change = distance(state, self.first) / np.maximum(self.peaks, run.batch.floors)
        return _Return(change, state.max(axis=CELLS) > self.peaks * (1 + STILL), highest, swing)
