"""Run a scenario."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import InputError, SimulationError
from spatialri.io.result import FrameFile, Frames, memory_at_hand, require_room
from spatialri.io.scenario import Scenario
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.runs import dataset
from spatialri.runs.outcome import Stillness, classify, nudge
from spatialri.solvers import streams
from spatialri.solvers.noise import Noise
from spatialri.solvers.run import Run
from spatialri.solvers.well_mixed import well_mixed_run
from spatialri.space.caveats import caveats
from spatialri.space.system import System, lay_out

Progress = Callable[[float], None]
_WORKING_COPIES = 10


def simulate(
    model: Model | Scenario | str,
    space: Any = None,
    initial: Any = None,
    *,
    noise: Noise | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **run: Any,
) -> xr.Dataset:
    """Run a model on a landscape, or well mixed without one, from a contact unless told otherwise.

    `run` takes the keys of a scenario's [run] table: `until`, `frames`, `tolerance`, `seed`,
    `replicates`, `engine`, `threads`, `extinction_threshold`, `overlap_threshold` and
    `well_mixed`. With `out`, frames stream to that netCDF file, and the Dataset reads from it.
    `progress` is called with the share done. A Scenario may stand in for the model, space, initial
    state and noise.
    """
    scenario = as_scenario(model, space, initial, noise, run).seeded()
    system = lay_out_scenario(scenario)
    state = starting_state(scenario, system)
    fixed = dataset.fixed_part(scenario)
    if scenario.run.well_mixed:
        fixed.attrs["notes"] = "\n".join(caveats(system, state[0]))
    start = well_mixed_run if scenario.run.well_mixed else Run
    return _record(
        scenario, fixed, start(system, state, scenario.run, scenario.noise), out, progress
    )


def as_scenario(
    model: Any, space: Any, initial: Any, noise: Noise | None, run: dict[str, Any]
) -> Scenario:
    if not isinstance(model, Scenario):
        return Scenario.of(model, space, initial, noise, **run)
    if not (space is None and initial is None and noise is None):
        raise InputError("A Scenario already has its space, initial state and noise.")
    return Scenario.of(
        model.model, model.space, model.initial, model.noise, **vars(model.run) | run
    )


def lay_out_scenario(scenario: Scenario) -> System:
    values = len(scenario.model.equations.variables) * scenario.space.mask.size
    size = 8.0 * values * (_WORKING_COPIES + 3 * (scenario.run.replicates - 1))
    require_room(size, memory_at_hand(), "memory", "Use fewer cells or replicates.")
    return lay_out(scenario.model, scenario.space)


def starting_state(scenario: Scenario, system: System) -> Array:
    generator = streams.stream(scenario.run.seed or 0, streams.START)
    return scenario.initial.build(system, scenario.run.replicates, generator)


def _record(
    scenario: Scenario,
    fixed: xr.Dataset,
    run: Run,
    out: str | os.PathLike[str] | None,
    progress: Progress | None,
) -> xr.Dataset:
    times = scenario.run.frame_times(scenario.model.time).tolist()
    layout = (fixed, dataset.series_of(scenario), len(times))
    frames = Frames(*layout) if out is None else FrameFile(*layout, Path(out))
    try:
        stillness = _step_through(run, frames, times, progress)
        return frames.finish(_ending(run, stillness))
    except (SimulationError, KeyboardInterrupt) as error:
        reason = str(error) or f"The run was interrupted after t = {run.time:g}."
        partial = frames.finish(xr.Dataset(attrs={"complete": 0, "verdict": reason}))
        vars(error).update(partial=partial, path=getattr(frames, "path", None))
        raise
    finally:
        frames.discard()


def _step_through(
    run: Run, frames: Frames, times: list[float], progress: Progress | None
) -> Stillness:
    stillness, saved = Stillness(run), set(times)
    report = None if progress is None else lambda time: progress(time / run.settings.until)
    for time in sorted(saved.union(stillness.times)):
        run.advance(time, report)
        if time in saved:
            frames.append(dataset.frame_of(run))
        if time in stillness.times:
            stillness.look()
    return stillness


def _ending(run: Run, stillness: Stillness) -> xr.Dataset:
    outcomes, still, lost_at = classify(run), stillness.verdict(), run.batch.lost_at.copy()
    seconds, noisy = run.seconds, run.noise.environmental or run.noise.demographic
    del stillness.reference
    unstable, nudged = np.zeros_like(still), None
    if (still & outcomes.present.any(axis=1)).any() and not (noisy or run.system.depends_on_time):
        unstable, nudged = nudge(run)
    ending = dataset.ending_of(
        run.system.model.species, outcomes, lost_at, still, unstable & still, nudged, noisy
    )
    return ending.assign_attrs(stepping_seconds=seconds, extinction_threshold=run.threshold)
