"""Judge the end of a run: who is left, and whether that will last."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from spatialri.errors import warn
from spatialri.model.numeric import Array
from spatialri.runs.cycles import find_cycle
from spatialri.runs.outcome import Outcomes, classify
from spatialri.runs.period import forcing_period, still_repeating
from spatialri.runs.progress import part_of
from spatialri.runs.stability import Lap, stability_of
from spatialri.runs.stillness import CELLS, Stillness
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
    doubt: str = ""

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
    outcomes, period = classify(run), forcing_period(run)
    dormant = ~outcomes.present & _will_return(run, period)
    outcomes = outcomes._replace(present=outcomes.present | dormant)
    lost_at, thresholds = run.batch.lost_at[:, : len(run.system.species)], run.thresholds
    still = stillness.verdict() & ~dormant.any(axis=1)
    none, drifts = np.zeros_like(still), stillness.drifts()
    found = Judgement(outcomes, lost_at.copy(), thresholds.copy(), run.is_noisy, still, none, none)
    found.doubt = _warn_of_rare_residents(run, stillness.rests_below_threshold() & ~dormant)
    del stillness.reference  # To make room for the copies that follow.
    if run.is_noisy:
        return found

    # Any other event after the end is no part of the run.
    run.schedule.pulses = tuple(replace(pulse, last=math.inf) for pulse in still_repeating(run))
    # Rates are known only up to the end, so a run that follows time goes through its end again.
    lap = Lap(stillness.times[0], run.time) if run.system.depends_on_time else Lap(run.time)
    lap = lap._replace(unit=2.0 * (run.system.model.time == "generations"))
    if period and (cycle := find_cycle(run, period, part_of(progress, 0.0, 0.25))):
        found.settled, drifts = np.where(cycle.swings, cycle.repeats, still), drifts & ~cycle.swings
        found.cycle_period = cycle.period if (cycle.repeats & cycle.swings).any() else None
        lap = Lap(run.time, run.time + cycle.period, cycle.period)

    tested = found.settled & outcomes.present.any(axis=1)
    if tested.any():
        test = stability_of(run, lap, tested, part_of(progress, 0.25, 1.0))
        found.unstable, found.untested, found.nudged = test
        found.settled = found.settled & ~found.unstable & ~drifts
    return found


def _will_return(run: Run, period: float | None) -> Any:
    """(replicate, species): it is below its threshold only for a season, or for a generation.

    It has come back before, and can again. A threshold that the user sets is about the end alone.
    """
    system, count = run.system, len(run.system.species)
    returns = run.batch.returns[:, :count] & (run.settings.extinction_threshold is None)
    if not returns.any():
        return returns
    soon = np.zeros_like(returns)
    if period:
        restocked = [p.variables for p in still_repeating(run) if p.kind != "remove"]
        fed = np.isin(np.arange(count), [*system.supplied, *chain(*restocked)])
        recently = run.batch.lost_at[:, :count] > run.time - period
        soon = recently & (fed | run.densities.any(axis=CELLS))
    if system.model.time == "generations" and not run.noise.demographic:
        supplies = [species.supply for species in system.species]
        born = system.evaluate(supplies, run.batch.state.swapaxes(0, 1), run.time)
        soon |= run.thresholds < born.max(axis=CELLS).T
    return returns & soon


def _warn_of_rare_residents(run: Run, resting: Any) -> str:
    """The warning, or "" if no species rests below its threshold."""
    if not resting.any():
        return ""
    replicate, index = np.argwhere(resting)[0]
    words = (
        f"{run.system.species[index].name!r} counts as lost, but it rests at the density "
        f"{run.densities[replicate, index].max():.3g}, below its extinction threshold of "
        f"{run.thresholds[replicate, index]:.3g}. To count it as present, set a lower "
        "run.extinction_threshold."
    )
    warn(words)
    return words
