"""Judge the end of a run: who is left, and whether that will last."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.runs.cycles import find_cycle
from spatialri.runs.outcome import Outcomes, classify
from spatialri.runs.progress import part_of
from spatialri.runs.stability import Lap, stability_of
from spatialri.runs.stillness import Stillness
from spatialri.solvers.run import Run


@dataclass
class Judgement:
    """Arrays have one entry per replicate."""

    outcomes: Outcomes
    lost_at: Array
    thresholds: Array
    noisy: bool
    settled: Any
    unstable: Any
    untested: Any
    """Settled, but its stability could not be tested."""
    cycle_period: float | None = None
    nudged: Outcomes | None = None

    @property
    def extinction_time(self) -> Array:
        return np.where(self.outcomes.present, np.nan, self.lost_at)

    def remark(self, species: tuple[str, ...], generations: bool) -> str:
        """What to say after the outcome, if anything."""
        if self.unstable.any():
            place = (
                "follows an unstable cycle"
                if self.cycle_period
                else "rests on an unstable equilibrium"
            )
            return f"This is not settled: it {place}, and {self._after_nudge(species)}."
        if not self.settled.all():
            reason = (
                "noise keeps densities moving" if self.noisy else "densities were still changing"
            )
            return f"This is not settled: {reason}."
        remarks = []
        if self.cycle_period:
            period = f"{self.cycle_period:.6g}{' generations' * generations}"
            remarks.append(f"Densities follow a cycle that repeats with a period of {period}.")
        if self.untested.any():
            remarks.append("The run was too short to test whether a small disturbance would grow.")
        return " ".join(remarks)

    def _after_nudge(self, species: tuple[str, ...]) -> str:
        if self.nudged is None:
            return "after a nudge the run blows up"
        before, after = (
            o.each(species)[self.unstable.argmax()] for o in (self.outcomes, self.nudged)
        )
        return "a small disturbance grows" if after == before else f"after a nudge {after}"


def judge(
    run: Run, stillness: Stillness, progress: Callable[[float], None] | None = None
) -> Judgement:
    """This may move the run on. `progress` takes the share of the judging that is done."""
    lost_at, still = run.batch.lost_at[:, : len(run.system.species)].copy(), stillness.verdict()
    none, thresholds = np.zeros_like(still), run.thresholds.copy()
    found = Judgement(classify(run), lost_at, thresholds, run.is_noisy, still, none, none)
    del stillness.reference  # To make room for the copies that follow.
    if run.is_noisy:
        return found

    generations = run.system.model.time == "generations"
    # Rates are known only up to the end, so a run that follows time goes through its end again.
    lap = Lap(stillness.times[0], run.time) if run.system.depends_on_time else Lap(run.time)
    lap, drift = lap._replace(unit=2.0 * generations), stillness.drift()
    if cycle := find_cycle(run, part_of(progress, 0.0, 0.25)):
        cycling = cycle.repeats & cycle.swings
        found.settled = np.where(cycle.swings, cycling, still)
        lap, drift[cycling] = Lap(run.time, run.time + cycle.period, cycle.period), np.inf
        found.cycle_period = cycle.period if cycling.any() else None
        if run.settings.extinction_threshold is None:  # The user's own is about the end alone.
            present = np.where(cycling[:, None], cycle.present, found.outcomes.present)
            found.outcomes = found.outcomes._replace(present=present)

    tested = found.settled & found.outcomes.present.any(axis=1)
    if tested.any():
        test = stability_of(run, lap, tested, part_of(progress, 0.25, 1.0))
        found.unstable, found.untested, found.nudged = test.unstable, test.undecided, test.after
        keeps_drifting = tested & (test.drift > 0.8 * drift)
        found.settled = found.settled & ~test.unstable & ~keeps_drifting
    return found
