"""Step a run through its frames, with checkpoints, and judge its end."""

from __future__ import annotations

import time as clock
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import SimulationError
from spatialri.io.frame_file import FrameFile, Frames
from spatialri.runs import dataset
from spatialri.runs.judgement import judge
from spatialri.runs.progress import STEPPING_SHARE, Listener, part_of
from spatialri.runs.resolution import GridWatch
from spatialri.runs.stillness import Stillness
from spatialri.runs.stranded import stranded
from spatialri.solvers.run import Run

CHECKPOINT_SECONDS = 1.0


class Recording:
    """`label` goes into each checkpoint, and `saved` is the one to go on from."""

    def __init__(
        self,
        run: Run,
        frames: Frames,
        label: Mapping[str, Any] | None = None,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        self.run, self.frames, self.label = run, frames, dict(label or {})
        self.stillness, self.done = Stillness(run), -np.inf
        self.grid = GridWatch(run)
        if saved is not None and "time" in saved:
            run.recall(saved)
            self.done = run.time
            for name in Stillness.MEMORY:
                setattr(self.stillness, name, saved.get(f"stillness.{name}", self.stillness.first))
        self._due = clock.monotonic() + CHECKPOINT_SECONDS

    def finish(self, progress: Listener | None) -> xr.Dataset:
        try:
            self._step_through(progress)
            result = self.frames.finish(self._ending(progress))
        except (SimulationError, KeyboardInterrupt) as error:
            reason = str(error) or f"The run was interrupted after t = {self.run.time:g}."
            partial = self.frames.finish(xr.Dataset(attrs={"complete": 0, "verdict": reason}))
            vars(error).update(partial=partial, path=getattr(self.frames, "path", None))
            if isinstance(error, SimulationError):
                self.frames.discard()
            raise
        self.frames.discard()
        return result

    def _step_through(self, progress: Listener | None) -> None:
        run, start, duration = self.run, self.run.settings.start, self.run.settings.duration
        saved = set(run.settings.frame_times(run.system.model.time).tolist())
        stops = saved.union(self.stillness.times)
        if run.system.model.time == "generations":  # Where a stop changes nothing.
            stops.update((start + np.round(np.linspace(0, duration, 101))).tolist())
        report = progress and (lambda time: progress(STEPPING_SHARE * (time - start) / duration))
        for time in sorted(stop for stop in stops if stop > self.done):
            run.advance(time, report)
            self.grid.look()
            if time in saved:
                self.frames.append(dataset.frame_of(run))
            if time in self.stillness.times:
                self.stillness.look()
            if isinstance(self.frames, FrameFile) and clock.monotonic() >= self._due:
                self._checkpoint(self.frames)

    def _checkpoint(self, frames: FrameFile) -> None:
        began = clock.monotonic()
        watched = {f"stillness.{name}": getattr(self.stillness, name) for name in Stillness.MEMORY}
        frames.checkpoint(self.label | self.run.memory() | watched)
        # So that checkpoints never take more than a twentieth of the time.
        self._due = began + CHECKPOINT_SECONDS * max(1.0, 20 * (clock.monotonic() - began))

    def _ending(self, progress: Listener | None) -> xr.Dataset:
        run = self.run
        seconds, scraps = run.seconds, " ".join(stranded(run))
        report = part_of(progress, STEPPING_SHARE, 0.999)
        ending = dataset.ending_of(run.system.model, judge(run, self.stillness, report))
        if progress:
            progress(1.0)
        if scraps:
            ending.attrs |= {"stranded": scraps, "verdict": f"{ending.attrs['verdict']} {scraps}"}
        return ending.assign_attrs(stepping_seconds=seconds)
