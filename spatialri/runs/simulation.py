"""Run a scenario."""

from __future__ import annotations

import contextlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from spatialri.engine.stochastic import streams
from spatialri.errors import InputError, warn
from spatialri.io.folder import claimed
from spatialri.io.frame_file import FrameFile, Frames, Series, read_checkpoint, resume_folder
from spatialri.io.identity import identity, require_same
from spatialri.io.result import open_result, require_whole
from spatialri.io.scenario import Scenario, as_scenario
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.resource_limits import memory_at_hand, require_room
from spatialri.runs import dataset
from spatialri.runs.progress import Listener, Progress, listener
from spatialri.runs.recording import Recording
from spatialri.runs.scale import is_mapped, scale_of
from spatialri.solvers.noise import Noise
from spatialri.solvers.run import Run
from spatialri.solvers.well_mixed import well_mixed_run
from spatialri.space.caveats import caveats
from spatialri.space.events import lay_out_events
from spatialri.space.system import System, lay_out

_WORKING_COPIES = 10


def simulate(
    model: Model | Scenario | str,
    space: Any = None,
    initial: Any = None,
    *,
    noise: Noise | None = None,
    events: Any = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: Progress = None,
    **run: Any,
) -> xr.Dataset:
    """Run a model on a landscape, or well mixed without one, from a contact unless told otherwise.

    `run` takes the keys of a scenario's [run] table: `start`, `until`, `frames`, `tolerance`,
    `seed`, `replicates`, `engine`, `threads`, `extinction_threshold`, `overlap_threshold` and
    `well_mixed`. With `out`, frames stream to that netCDF file, and the Dataset reads from it;
    `resume` goes on with such a run after an interruption. `progress=True` shows a bar, and a
    function is called with the share done. `events` are introductions and removals, each an Event
    or a dict of its keys. A Scenario may stand in for the model, space, initial state, noise
    and events.
    """
    run = run if events is None else {**run, "events": events}
    scenario = as_scenario(model, space, initial, noise, run)
    if out is None:
        if resume:
            raise InputError("Only a run that is written to a file can be resumed: give out=.")
        with listener(progress) as show:
            started, layout = _started(scenario.seeded())
            return Recording(started, Frames(*layout)).finish(show)
    path = Path(out)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of the result file.")
    try:
        with listener(progress) as show, claimed(resume_folder(path)):
            return _into_file(scenario, path, resume, show)
    finally:
        with contextlib.suppress(OSError):
            resume_folder(path).rmdir()


def _into_file(
    scenario: Scenario, path: Path, resume: bool, progress: Listener | None
) -> xr.Dataset:
    saved, advice = read_checkpoint(path) if resume else None, "To start again, do not resume."
    if saved is not None:
        scenario = scenario.seeded(saved["seed"])
        require_same(saved["scenario"], identity(scenario), "The interrupted run", advice)
    elif resume and path.exists():
        with open_result(path) as earlier:
            finished = Scenario.load(earlier)
            count = len(finished.run.frame_times(finished.model.time))
            require_whole(earlier, {**dataset.fixed_part(finished).sizes, "time": count})
        now = identity(scenario.seeded(finished.run.seed))
        require_same(identity(finished), now, str(path), advice)
        return open_result(path)
    scenario = scenario.seeded()
    started, layout = _started(scenario)
    if not resume and (resume_folder(path) / "checkpoint.npz").exists():
        warn(f"Starting again, in place of the interrupted run in {resume_folder(path)}.")
    frames = FrameFile(*layout, path, saved)
    label = {"scenario": identity(scenario), "seed": scenario.run.seed}
    if saved is None:
        frames.checkpoint(label)
    return Recording(started, frames, label, saved).finish(progress)


def _started(scenario: Scenario) -> tuple[Run, tuple[xr.Dataset, dict[str, Series], int]]:
    """The run at its start, and the layout of its result."""
    system = lay_out_scenario(scenario)
    state, fixed = starting_state(scenario, system), dataset.fixed_part(scenario)
    fixed.attrs["extinction_threshold"] = _one_threshold(scenario, system, state[0])
    if scenario.run.well_mixed:
        fixed.attrs["notes"] = "\n".join(caveats(system, state[0]))
    elif is_mapped(scenario.space):
        fixed.attrs["scale"] = scale_of(system, state[0])
    start = well_mixed_run if scenario.run.well_mixed else Run
    frames = len(scenario.run.frame_times(scenario.model.time))
    run = start(system, state, scenario.run, scenario.noise)
    return run, (fixed, dataset.series_of(scenario), frames)


def _one_threshold(scenario: Scenario, system: System, state: Array) -> float:
    """For programs that read a single number: the user's, or else one scaled to the start."""
    threshold, share = scenario.run.loss_rule(scenario.noise.demographic)
    highest = system.highest_densities(state)[: len(system.species)].max()
    return max(threshold, share * min(1.0, float(highest)))


def lay_out_scenario(scenario: Scenario) -> System:
    values = len(scenario.model.equations.compartments) * scenario.space.mask.size
    size = 8.0 * values * (_WORKING_COPIES + 3 * (scenario.run.replicates - 1))
    require_room(size, memory_at_hand(), "memory", "Use fewer cells or replicates.")
    model, space, times = scenario.model, scenario.space, (scenario.run.start, scenario.run.until)
    events = lay_out_events(scenario.events, model, space, *times, scenario.noise.individuals)
    return replace(lay_out(model, space), events=events, start=scenario.run.start)


def starting_state(scenario: Scenario, system: System) -> Array:
    generator = streams.stream(scenario.run.seed or 0, streams.START)
    return scenario.initial.build(system, scenario.run.replicates, generator)
