"""One stretch of a run on py-pde's SciPy solver: its equation, and a watcher of its steps."""

from __future__ import annotations

from typing import Any

import numpy as np
import pde

from spatialri.model.numeric import Array
from spatialri.solvers.control import LARGEST_DENSITY, TWIN_GAP, Batch, Control
from spatialri.solvers.guards import note_losses
from spatialri.solvers.pypde.grids import on_grid, on_plane
from spatialri.solvers.pypde.rate import Rate

MOST_STEPS = 50
_RESCALING_DECLINE = 0.01


class LegEnded(Exception):
    """Leaves the solver, which has no other way to hand back a state before its end time."""


class Leg(pde.PDEBase):  # type: ignore[misc]
    """`data` and `time` are those of the last step that the solver accepted.

    The rates see twins as equal, or an implicit method's rounding would break ties.
    """

    def __init__(self, rate: Rate, control: Control, one: Batch, time: float, stop: float) -> None:
        super().__init__()
        self.rate, self.control, self.one = rate, control, one
        self.time, self.stop = time, stop
        self.interior = control.interior(time, stop)
        self.data = on_grid(one.state[0], rate.grid)
        self.peaks = one.state[0].max(axis=(1, 2))
        self.scales = np.maximum(self.peaks, one.floors[0])
        self.twins = [(later, twin) for later, twin in enumerate(one.twins[0]) if twin >= 0]
        self.steps = self.rejections = 0
        self.step = 0.0
        self.furthest = time
        """The latest time tried. If a step ends before it, an attempt was rejected."""

    def constrained(self, data: Array) -> Array:
        data = data.copy()
        for later, earlier in self.twins:
            data[later] = data[earlier]
        return data

    def evolution_rate(self, state: Any, t: float = 0) -> Any:
        self.furthest = max(self.furthest, t)
        change = self._change(state.data, t)
        for later, earlier in self.twins:
            gap = np.abs(change[later] - change[earlier]).max() * (t - self.time)
            if gap > TWIN_GAP * self.scales[later]:
                self.one.twins[0, later] = -1
                raise LegEnded
        return _Change(change)

    def _change(self, data: Array, t: float) -> Array:
        time = float(min(max(t, self.interior[0]), self.interior[1]))
        return np.asarray(self.rate.function(self.constrained(data), time, self.rate.maps))

    def observe(self, t: float, values: Array) -> float:
        """An event function that never fires, which SciPy calls after every step."""
        if t == self.time:
            return 1.0
        self.step, data = t - self.time, self.constrained(values.reshape(self.data.shape))
        peaks = data.reshape(len(data), -1).max(axis=1, initial=0.0)
        if not np.isfinite(peaks).all():
            raise RuntimeError("The densities overflowed.")
        share = self.control.lost_share
        note_losses(self.peaks, peaks, self.time, self.step, share, *self.one.losses)
        self.steps += 1
        self.rejections += self.furthest > t + 0.01 * self.step
        # The step that lands on the end is cut short, and says little about the next.
        self.one.steps[0] = self.step if t < self.stop else max(self.step, self.one.steps[0])
        self.data, self.peaks, self.time, self.furthest = data, peaks, float(t), t
        declined = np.maximum(peaks, self.one.floors[0]) < _RESCALING_DECLINE * self.scales
        if self.steps >= MOST_STEPS or declined.any() or peaks.max() > LARGEST_DENSITY:
            raise LegEnded
        return 1.0

    def culprit(self) -> int:
        """The flat index, in our layout, of the density that changes fastest for its scale."""
        with np.errstate(all="ignore"):
            change = on_plane(self._change(self.data, self.time), self.rate.grid)
            pace = np.abs(change) / self.scales[:, None, None]
        return int(np.nan_to_num(pace, nan=np.inf, posinf=np.inf).argmax())


class _Change:
    """All that the solver reads of a field. Making a real one takes longer than a small rate."""

    def __init__(self, data: Array) -> None:
        self.data = data
