"""A profile that travels with a fixed shape, and the grids that it is held on."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from spatialri.analysis.fronts.linear import Invader
from spatialri.analysis.fronts.medium import Medium, Unsolved
from spatialri.model.numeric import Array

DEEPEST_TAIL = 250
"""An invader's tail is resolved until it has fallen by this many factors of e."""
_MOST_POINTS = 3000
_GRADING = 0.12
"""The most by which a cell may be longer than the one before."""
_ARRIVED = 1e-4
"""A profile this close to its end state, for its scale, is in its tail."""


@dataclass(frozen=True, eq=False)
class Wave:
    """Beyond its points the state is `left` and `right`, but for a pulled tail."""

    medium: Medium
    left: Array
    right: Array
    x: Array
    state: Array
    speed: float = 0.0
    leader: int | None = None
    """The variable that grows when rare on the right and spreads fastest, if any."""
    decay: float = 0.0
    """The steepness of the leader's tail."""
    tail: float = 0.0
    """The leader's density beyond the last point is tail * exp(-decay * distance)."""

    @classmethod
    def contact(cls, medium: Medium, left: Array, right: Array, invader: Invader | None) -> Wave:
        """Two ranges that have just met, with the tail and speed that an invader would have."""
        leader, decay = (invader.variable, invader.decay) if invader else (None, 0.0)
        lengths = medium.pace(left, right)[1]
        lengths = np.array([*lengths[lengths > 0], *([1 / decay] if decay else [])])
        narrowest = lengths.max() if medium.generations else lengths.min()
        x = narrowest * np.sinh(
            np.linspace(-1, 1, 201) * np.arcsinh(16 * lengths.max() / narrowest)
        )
        steepness = np.full((len(left), 1), 1 / narrowest)
        if leader is not None:
            steepness[leader] = decay
        share = np.exp(-np.logaddexp(0, steepness * x))
        state = right[:, None] + (left - right)[:, None] * share
        wave = cls(medium, left, right, x, state, invader.speed if invader else 0.0, leader, decay)
        return wave.on(wave._fitting_points(*wave._needs()))

    def padded(self, count: int) -> Array:
        """The state with that many further points at each end."""
        ends = [np.repeat(end[:, None], count, axis=1) for end in (self.left, self.right)]
        if self.tail:
            distances = (self.x[-1] - self.x[-2]) * np.arange(1, count + 1)
            ends[1][self.leader] = self.tail * np.exp(-self.decay * distances)
        return np.concatenate([ends[0], self.state, ends[1]], axis=1)

    def on(self, x: Array) -> Wave:
        from scipy.interpolate import make_interp_spline

        state = make_interp_spline(self.x, self.state, 3, axis=1)(np.clip(x, *self.x[[0, -1]]))
        state[:, x < self.x[0]] = self.left[:, None]
        state[:, x > self.x[-1]] = self.right[:, None]
        tail = self.tail and self.tail * math.exp(-self.decay * (x[-1] - self.x[-1]))
        if self.leader is not None:
            beyond = x[x > self.x[-1]] - self.x[-1]
            last = self.tail or self.state[self.leader, -1]
            state[self.leader, x > self.x[-1]] = last * np.exp(-self.decay * beyond)
        return replace(self, x=x, state=state, tail=tail)

    def finer(self) -> Wave:
        from scipy.interpolate import make_interp_spline

        places = np.arange(2 * len(self.x) - 1) / 2
        return self.on(make_interp_spline(places[::2], self.x, 5)(places))

    def longer(self) -> Wave:
        """Half as long again on each side, with the same points in between."""
        sides = []
        for end, inner in (self.x[:2], self.x[:-3:-1]):
            cell = end - inner
            sides.append(end + cell * np.arange(1, math.ceil(abs(end / cell) / 2) + 1))
        if len(self.x) > _MOST_POINTS:
            raise Unsolved("its tails are too long")
        return self.on(np.concatenate([sides[0][::-1], self.x, sides[1]]))

    def refitted(self) -> Wave:
        """On points that suit its shape: itself, if these do."""
        cells, low, centre, high = self._needs()
        ratios = np.gradient(self.x) / cells
        long_enough = self.x[0] <= centre + 1.35 * low and self.x[-1] >= centre + 1.35 * high
        not_wasteful = self.x[0] > 4 * low and self.x[-1] < 4 * high and ratios.max() > 0.5
        centred = low / 4 < -centre < high / 4
        if long_enough and not_wasteful and centred and ratios.max() < 1.35:
            return self
        moved = self.on(self._fitting_points(cells, low, centre, high))
        return replace(moved, x=moved.x - centre)

    def _needs(self) -> tuple[Array, float, float, float]:
        """The cell size wanted at each point, the centre, and where the tails begin from it."""
        x, scaled = self.x, self.state / self.medium.scales[:, None]
        gaps = [
            np.abs(scaled - (end / self.medium.scales)[:, None]).max(axis=0)
            for end in (self.left, self.right)
        ]
        height = gaps[0][-1] + gaps[1][0]
        rows = 2 * scaled / height
        if self.medium.generations:
            offspring = scaled * self.medium.rates(self.state)[0]
            rows = np.vstack([rows, 0.5 * offspring / (np.abs(offspring).max() or 1)])
        slopes = np.gradient(rows, x, axis=1)
        bends = np.abs(np.gradient(slopes, x, axis=1)).max(axis=0)
        wanted = np.maximum(np.abs(slopes).max(axis=0) / 0.15, np.sqrt(bends) / 0.2)
        weights = (slopes**2).sum(axis=0) * np.gradient(x)
        centre = float(weights @ x / weights.sum())
        first = np.flatnonzero(gaps[0] > _ARRIVED * height / 2)[0]
        last = np.flatnonzero(gaps[1] > _ARRIVED * height / 2)[-1]
        least = 4 / wanted.max()
        low, high = min(x[first] - centre, -least), max(x[last] - centre, least)
        wanted = np.maximum(wanted, np.where(x < centre, -7 / low, 7 / high))
        if self.leader is not None:
            ahead = (x > centre) & ((x - centre) * self.decay < DEEPEST_TAIL)
            wanted[ahead] = np.maximum(wanted[ahead], self.decay / 0.3)
        if self.medium.generations:
            return np.full(len(x), 1 / wanted.max()), low, centre, high
        cells, slope = 1 / wanted, _GRADING * x
        rightward = np.minimum.accumulate(cells - slope) + slope
        leftward = np.minimum.accumulate((cells + slope)[::-1])[::-1] - slope
        return np.minimum(rightward, leftward), low, centre, high

    def _fitting_points(self, cells: Array, low: float, centre: float, high: float) -> Array:
        from scipy.ndimage import gaussian_filter1d

        ends = centre + 1.7 * np.array([low, high])
        x = np.concatenate([ends[:1], self.x[(self.x > ends[0]) & (self.x < ends[1])], ends[1:]])
        counts = np.cumsum([0, *np.diff(x) / np.interp((x[1:] + x[:-1]) / 2, self.x, cells)])
        if not counts[-1] < _MOST_POINTS:
            raise Unsolved("it needs too many points")
        points = np.interp(np.linspace(0, counts[-1], math.ceil(counts[-1]) + 1), counts, x)
        # High order needs cell sizes that change smoothly.
        smooth = gaussian_filter1d(np.diff(points), 2.0, mode="reflect")
        return np.asarray(points[0] + np.cumsum([0, *smooth]))
