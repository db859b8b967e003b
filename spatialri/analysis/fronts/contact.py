"""A run from a contact on a line that is long enough, and where the ranges end in it."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spatialri.analysis.fronts.states import States
from spatialri.errors import SpatialriWarning
from spatialri.model.numeric import Array
from spatialri.solvers.run import Run
from spatialri.solvers.settings import Settings
from spatialri.space.landscape import Landscape

TOLERANCE = 1e-4
_MOMENTS = 256
_EDGE = 0.01
"""A range ends where the species falls below this frequency, or alone this share of its level."""


@dataclass(frozen=True, eq=False)
class Contact:
    states: States
    x: Array
    times: Array
    history: Array
    """(moment, variable, cell)"""

    @classmethod
    def run(cls, states: States, cell: float, ends: Array, until: float) -> Contact:
        medium, system = states.medium, states.medium.system
        first, last = (math.ceil(abs(end) / cell) for end in ends)
        line = Landscape.line((first + last) * cell, first + last, origin=(-first * cell,))
        x = line.centres(0)
        state = np.zeros((1, len(system.compartments), 1, len(x)))
        start = np.where(x < 0, states.left[:, None], states.right[:, None])
        # Nudged, so that a range does not rest on a state that it would circle.
        start[: medium.species] *= 0.9 if states.cycling else 1.0
        state[0, list(medium.present), 0] = start
        for field in medium.present[medium.species :]:
            # As in any run, a field is there at first even where it will dwindle away.
            usual = system.evaluate([system.compartments[field].start], state[0])[0]
            state[0, field] = np.where(state[0, field] > 0, state[0, field], usual)
        times = np.linspace(0, until, _MOMENTS + 1)[1:]
        if medium.generations:
            times = np.arange(max(1, until - 2 * _MOMENTS), until + 1)
        history = np.empty((len(times), *start.shape))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SpatialriWarning)  # The cells are judged by halving.
            on_line = system.uniform(line)
            run = Run(on_line, state, Settings(until=until, tolerance=TOLERANCE))
            for moment, time in enumerate(times):
                run.advance(time)
                history[moment] = run.batch.state[0, list(medium.present), 0]
        return cls(states, x, times, history)

    def shares(self, side: int) -> Array:
        """(moment, cell): the frequency of that side's species, or alone its relative density."""
        if self.states.inhabited:
            return np.asarray(self.history[:, side] / (self.history[:, :2].sum(axis=1) + 1e-300))
        return np.asarray(self.history[:, side] / self.states.medium.scales[side])

    def edge(self, side: int) -> Array:
        """How far the range that began on that side reaches at each moment, towards the other."""
        direction = 1 - 2 * side
        depth = np.log(np.maximum(self.shares(side)[:, ::direction], 1e-300) / _EDGE)
        if self.states.inhabited and not self.states.cycling:
            # In a gap between the ranges, the frequency says nothing of where they end.
            density = self.history[:, side, ::direction] / self.states.medium.scales[side]
            depth = np.minimum(depth, np.log(np.maximum(density, 1e-300) / _EDGE**3))
        x, moments = self.x[::direction], np.arange(len(depth))
        last = np.minimum(len(x) - 1 - (depth > 0)[:, ::-1].argmax(axis=1), len(x) - 2)
        inside, outside = depth[moments, last], depth[moments, last + 1]
        part = np.divide(inside, inside - outside, out=np.ones(len(depth)), where=outside < inside)
        reach = x[last] + np.clip(part, 0, 1) * (x[1] - x[0])
        return np.asarray(np.where((depth > 0).any(axis=1), reach, x[0]))

    def window(self, start: float, stop: float) -> NDArray[np.bool_]:
        """The moments between two shares of the duration."""
        shares = self.times / self.times[-1]
        return np.asarray((shares >= start) & (shares <= stop))

    def trend(self, places: Array, start: float, stop: float) -> tuple[float, float]:
        """The speed between two shares of the duration, and the doubt that its scatter leaves."""
        times, places = self.times[self.window(start, stop)], places[self.window(start, stop)]
        line = np.polyfit(times - times[0], places, 1)
        scatter = float(np.std(places - np.polyval(line, times - times[0])))
        return float(line[0]), 2 * scatter / float(np.ptp(times))
