"""Skip the rest of a run in which nothing can change any more.

Looking still is not enough, since a slow front does. Every cell must be so still, relative to its
own density, that going on at that pace to the end would change no ninth digit. An invader that is
growing from 1e-100 is thus seen as well as a front that creeps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers.control import Batch
from spatialri.solvers.run import Run

WHOLE_DRIFT = 1e-9
_ROUNDING = 2e-15
_VANISHED = 1e-15
"""Of its starting peak. A species that is this rare affects no one, nor crowds itself."""
_CELLS = (-2, -1)


class Resting:
    """A stepper that stops stepping at rest, for a run without noise or changes in time."""

    def __init__(self, run: Run) -> None:
        self.stepper, self.duration = run.stepper, run.settings.duration
        self.generations = run.system.model.time == "generations"
        self.vanished = np.minimum(
            _VANISHED * run.batch.state.max(axis=_CELLS), run.batch.thresholds
        )
        self.since = math.nan
        """When it came to rest."""
        self.falling: Any = np.zeros(self.vanished.shape, dtype=bool)
        """The vanished species that were still falling then."""
        self._began, self._due, self._calm = run.time, run.time + 8, 0

    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        while start < stop and math.isnan(self.since):
            # One generation is compared with the next, so that no cycle passes for rest.
            looks = not self.generations or start >= self._due
            end = min(stop, start + 1 if looks else self._due) if self.generations else stop
            before = batch.state.copy() if looks else None
            yield from self.stepper.advance(batch, start, end, noise)
            if before is not None:
                self._look(before, batch.state, start, end)
            start = end

    def _look(self, before: Array, after: Array, start: float, end: float) -> None:
        allowed = max(WHOLE_DRIFT * (end - start) / self.duration, _ROUNDING)
        moving = (np.abs(after - before) > allowed * before).any(axis=_CELLS)
        calm = not moving.any()
        # One vanished species may still be falling. Of two, each may be holding the other down.
        if not calm and moving.sum(axis=1).max() == 1:
            rare = before.max(axis=_CELLS) <= self.vanished
            calm = bool((~moving | (rare & (after <= before).all(axis=_CELLS))).all())
        self._calm = self._calm + 1 if calm else 0
        self._due = end if calm else end + max(8, (end - self._began) // 4)
        if self._calm == 2:
            self.since, self.falling = end, moving
