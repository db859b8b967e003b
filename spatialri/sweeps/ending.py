"""How one run ends. It is judged as `simulate` judges it, but keeps no frames."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spatialri.errors import warn
from spatialri.runs.measures import measure
from spatialri.runs.outcome import Stillness, classify, nudge
from spatialri.runs.resolution import GridWatch
from spatialri.runs.stranded import stranded
from spatialri.runs.tally import OUTCOMES
from spatialri.solvers.run import Run
from spatialri.sweeps.resting import Resting


class Ending(NamedTuple):
    """Each has one entry per replicate."""

    outcome: Any
    """An index into OUTCOMES."""
    settled: Any
    unstable: Any
    mean_density: Any
    overlap: Any
    extinction_time: Any
    stopped_at: Any


def ending_of(start: Callable[[], Run], stop_early: bool) -> Ending:
    run = start()
    noisy = run.noise.environmental or run.noise.demographic
    constant = not (noisy or run.system.depends_on_time)
    stop_early = stop_early and not run.system.events
    resting = Resting(run) if stop_early and constant else None
    run.stepper = resting or run.stepper
    loss_is_final = stop_early and not run.system.borders.highest.any()
    stillness, grid, stopped_at = Stillness(run), GridWatch(run), math.nan
    frames = run.settings.frame_times(run.system.model.time).tolist()
    for time in sorted({*frames, *stillness.times}):
        if math.isnan(stopped_at):
            run.advance(time)
            grid.look()
            if loss_is_final and not (run.densities if noisy else run.batch.state).any():
                stopped_at = time
        run.time = time
        if time in stillness.times:
            stillness.look()
    skipped = resting is not None and resting.since < run.time
    if resting and skipped:
        stopped_at = resting.since
        # Or a species that was stopped in its fall would seem to have found a level.
        stillness.earlier = np.where(resting.falling, 0.0, stillness.earlier)
    outcomes, still = classify(run), stillness.verdict()
    for words in stranded(run):
        warn(words)
    last = measure(run.densities, run.system.landscape)
    lost_at = np.where(outcomes.present, np.nan, run.batch.lost_at[:, : len(run.system.species)])
    unstable = np.zeros_like(still)
    if constant and (still & outcomes.present.any(axis=1)).any():
        unstable = nudge(run)[0] & still
    if skipped and unstable.any():  # A disturbance too small to see may have been growing.
        return ending_of(start, stop_early=False)
    return Ending(
        outcomes.kinds,
        still & ~unstable,
        unstable,
        last["mean_density"],
        last["overlap"],
        lost_at,
        np.full(len(still), stopped_at if stopped_at < run.settings.until else math.nan),
    )


def ending_in(result: xr.Dataset) -> Ending:
    """The same, read from a run that was kept whole."""
    count = result.sizes.get("replicate", 1)

    def each(name: str) -> list[Any]:
        return result[name].to_numpy().tolist() if count > 1 else [result.attrs[name]]

    last, settled = result.isel(time=-1), np.array(each("settled"), dtype=bool)
    return Ending(
        np.array([OUTCOMES.index(outcome) for outcome in each("outcome")]),
        settled,
        ~settled & ("nudged_outcome" in result.attrs),
        last["mean_density"].to_numpy().reshape(count, -1),
        last["overlap"].to_numpy().reshape(count),
        result["extinction_time"].to_numpy().reshape(count, -1),
        np.full(count, math.nan),
    )
