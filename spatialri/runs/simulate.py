"""Step a Simulation through its frames, with checkpoints, and judge its end."""

from __future__ import annotations

import contextlib
import os
import time as clock
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spatialri.engine.simulation import Simulation, lay_out_scenario, starting_state
from spatialri.errors import InputError, SimulationError, warn
from spatialri.io.results.frames import FrameFile, Frames, read_checkpoint, resume_folder
from spatialri.io.results.reading import open_result, require_whole
from spatialri.io.scenario.writing import identity, require_same
from spatialri.io.storage import claimed
from spatialri.model.model import Model
from spatialri.runs import dataset
from spatialri.runs.convergence import ConvergenceTest
from spatialri.runs.diagnostics import ResolutionCheck
from spatialri.runs.judgement import Judgement, judge
from spatialri.runs.progress import STEPPING_SHARE, Listener, Progress, listener, part_of
from spatialri.runs.swamping import BroodLedger
from spatialri.scenario import Scenario, as_scenario
from spatialri.settings import Noise

CHECKPOINT_SECONDS = 1.0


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
    """Run a model on a landscape, or well mixed without one, and keep its frames.

    Args:
        model: A Model or a catalogue name, or a Scenario in place of the first four arguments.
        space: A Landscape, or None for one well-mixed population.
        initial: One of `spatialri.initial`, or a density, formula or array for each species. By
            default, two ranges in contact.
        noise: Environmental and demographic noise.
        events: Introductions and removals, each an Event or a dict of its keys.
        out: A netCDF file to which the frames stream, and from which the result then reads.
        resume: Go on with the interrupted run that was being written to `out`.
        progress: True shows a bar. A function is called with the share done.
        **run: The keys of a scenario's [run] table. `start` (0) and `until` (100 later) are values
            of t, `frames` is a count (51) or a list of times, and `tolerance` (1e-5) is relative
            to each species' highest density. The others are `seed`, `replicates`, `engine`,
            `threads`, `extinction_threshold` (a density), `overlap_threshold` and `well_mixed`.

    Returns:
        A Dataset of `density(time, species, y, x)` and its measures, with the `outcome` and a
        `verdict` in words as attributes.
    """
    run = run if events is None else {**run, "events": events}
    scenario = as_scenario(model, space, initial, noise, run)
    if out is None:
        if resume:
            raise InputError("Only a run that is written to a file can be resumed: give out=.")
        with listener(progress) as show:
            return Recording(scenario.seeded()).finish(show)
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
    return Recording(scenario.seeded(), path, saved).finish(progress)


class Recording:
    """A seeded scenario's run. Frames go to `path` if given, on from the checkpoint `saved`."""

    judgement: Judgement
    """Once it has finished."""

    def __init__(
        self, scenario: Scenario, path: Path | None = None, saved: Mapping[str, Any] | None = None
    ) -> None:
        series = dataset.series_of(scenario)
        settings, system = scenario.run, lay_out_scenario(scenario)
        state = starting_state(scenario, system)
        fixed = dataset.fixed_part(scenario).assign_attrs(dataset.at_start(scenario, system, state))
        self.run = Simulation.from_system(
            system, state, settings, scenario.noise, well_mixed=settings.well_mixed
        )
        self.times = settings.frame_times(scenario.model.time)
        layout = (fixed, series, len(self.times))
        if path and saved is None and (resume_folder(path) / "checkpoint.npz").exists():
            warn(f"Starting again, in place of the interrupted run in {resume_folder(path)}.")
        self.frames = FrameFile(*layout, path, saved) if path else Frames(*layout)
        if isinstance(self.frames, FrameFile):
            self.label = {"scenario": identity(scenario), "seed": settings.seed}
            if saved is None:
                self.frames.checkpoint(self.label)
        self.convergence, self.grid = ConvergenceTest(self.run), ResolutionCheck(self.run)
        self.broods = BroodLedger(self.run) if system.broods else None
        self._remembering: list[Any] = [self.run, self.convergence, *filter(None, [self.broods])]
        self.done, self._due = -np.inf, clock.monotonic() + CHECKPOINT_SECONDS
        if saved is not None and "time" in saved:
            for part in self._remembering:
                part.recall(saved)
            self.done = self.run.time

    def finish(self, progress: Listener | None = None) -> xr.Dataset:
        run = self.run
        try:
            self._step_through(progress)
            seconds = run.seconds
            judging = part_of(progress, STEPPING_SHARE, 0.999)
            self.judgement = judge(run, self.convergence, judging, self.broods)
            ending = dataset.ending_of(run.system.model, self.judgement)
            if progress:
                progress(1.0)
            result = self.frames.finish(ending.assign_attrs(stepping_seconds=seconds))
        except (SimulationError, KeyboardInterrupt) as error:
            reason = str(error) or f"The run was interrupted after t = {run.time:g}."
            partial = self.frames.finish(xr.Dataset(attrs={"complete": 0, "verdict": reason}))
            vars(error).update(partial=partial, path=getattr(self.frames, "path", None))
            if isinstance(error, SimulationError):
                self.frames.discard()
            raise
        self.frames.discard()
        return result

    def _step_through(self, progress: Listener | None) -> None:
        run, start, duration = self.run, self.run.settings.start, self.run.settings.duration
        saved = set(self.times.tolist())
        stops = saved.union(self.convergence.times)
        if run.system.generations:  # Where a stop changes nothing.
            stops.update((start + np.round(np.linspace(0, duration, 101))).tolist())
        report = progress and (lambda time: progress(STEPPING_SHARE * (time - start) / duration))
        for time in sorted(stop for stop in stops if stop > self.done):
            (self.broods or run).integrate(time, report)
            self.grid.look()
            if time in saved:
                self.frames.append(dataset.frame_of(run))
            if time in self.convergence.times:
                self.convergence.look()
            if isinstance(self.frames, FrameFile) and clock.monotonic() >= self._due:
                self._checkpoint(self.frames)

    def _checkpoint(self, frames: FrameFile) -> None:
        began = clock.monotonic()
        memory = {key: v for part in self._remembering for key, v in part.memory().items()}
        frames.checkpoint(self.label | memory)
        # So that checkpoints never take more than a twentieth of the time.
        self._due = began + CHECKPOINT_SECONDS * max(1.0, 20 * (clock.monotonic() - began))
