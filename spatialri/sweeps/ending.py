"""How one run ends. It is judged as `simulate` judges it, but keeps no frames."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spatialri.errors import warn
from spatialri.runs.judgement import judge
from spatialri.runs.measures import measure
from spatialri.runs.resolution import GridWatch
from spatialri.runs.stillness import Stillness, turnover
from spatialri.runs.stranded import stranded
from spatialri.runs.tally import OUTCOMES
from spatialri.solvers.run import Run
from spatialri.sweeps.resting import Resting

_TOO_SLOW = 1e-6
"""A variable that lives through so few lifetimes only seems to be at rest."""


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
    stepper, constant = run.stepper, not (run.is_noisy or run.system.depends_on_time)
    stop_early = stop_early and not run.system.events
    resting = Resting(run) if stop_early and constant else None
    run.stepper = resting or stepper
    loss_is_final = stop_early and not run.has_inflow and not run.system.borders.highest.any()
    stillness, grid, stopped_at = Stillness(run), GridWatch(run), math.nan
    frames = run.settings.frame_times(run.system.model.time).tolist()
    for time in sorted({*frames, *stillness.times}):
        if math.isnan(stopped_at):
            run.advance(time)
            grid.look()
            if loss_is_final and not (run.densities if run.is_noisy else run.batch.state).any():
                stopped_at = time
        run.time = time
        if time in stillness.times:
            stillness.look()
    run.stepper, skipped = stepper, resting is not None and resting.since < run.time
    if resting and skipped:
        stopped_at, lifetimes = resting.since, stillness.window * turnover(run)
        if ((lifetimes > 0) & (lifetimes < _TOO_SLOW)).any():
            return ending_of(start, stop_early=False)
        # Or a species that was stopped in its fall would seem to have found a level.
        left = run.batch.state.max(axis=(2, 3))
        stillness.recent = np.where(resting.falling, left, stillness.recent)
    for words in stranded(run):
        warn(words)
    last = measure(run.densities, run.system.landscape)
    judged = judge(run, stillness)
    if skipped and judged.unstable.any():  # A disturbance too small to see may have been growing.
        return ending_of(start, stop_early=False)
    return Ending(
        judged.outcomes.kinds,
        judged.settled,
        judged.unstable,
        last["mean_density"],
        last["overlap"],
        judged.extinction_time,
        np.full(len(run.densities), stopped_at if stopped_at < run.settings.until else math.nan),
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
