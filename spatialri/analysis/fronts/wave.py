"""A profile that travels with a fixed shape, and the grids that it is held on."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spatialri.analysis.fronts.homogeneous import (
    Homogeneous,
    Invader,
    Unsolved,
    has_fat_tail,
    log_tail,
)
from spatialri.model.numeric import Array
from spatialri.space.kernels import Kernel, profile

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

    medium: Homogeneous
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
    def contact(
        cls, medium: Homogeneous, left: Array, right: Array, invader: Invader | None
    ) -> Wave:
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


# MERGED
# The equation of a wave in continuous time, seen from a frame that moves with it.
#
#     0 = reaction(n) + movement(n) + speed * dn/dx
#
# Fluxes are of fourth order on faces between the points, and the last term is of fifth order and
# leans upwind, which keeps a variable that does not move free of zigzags.
_DIFFERENCE = np.array([1, -27, 27, -1]) / 24
_MIDPOINT = np.array([-1, 9, 9, -1]) / 16
_FROM_THE_RIGHT = np.array([0, 3, -30, -20, 60, -15, 2]) / 60


class Linearised(NamedTuple):
    residual: Array
    """(variable, point)"""
    by_speed: Array
    """The residual's slope against the speed."""
    blocks: Array
    """[i, j, k, n]: the slope of residual i at point n + first + k against variable j at n."""
    first: int


def _in_continuous_time(wave: Wave) -> Linearised:
    medium, state, x = wave.medium, wave.state, wave.x
    count, own = len(x), (range(len(state)),) * 2
    padded, steps = wave.padded(3), np.arange(1, 4)
    places = np.concatenate(
        [x[0] - (x[1] - x[0]) * steps[::-1], x, x[-1] + (x[-1] - x[-2]) * steps]
    )
    face_cells = _stencil(_DIFFERENCE, places)
    cells = _stencil(_DIFFERENCE, _stencil(_MIDPOINT, places))
    upwind = _FROM_THE_RIGHT if wave.speed >= 0 else -_FROM_THE_RIGHT[::-1]
    upwind_cells = _stencil(upwind, places)
    gradient = _stencil(upwind, padded) / upwind_cells

    rates, slopes = medium.rates(padded), medium.slopes(padded)
    birth, death, supply, _ = rates[..., 3:-3]
    flux, responses = _fluxes(wave, padded, rates[3], slopes[3])
    movement = _stencil(_DIFFERENCE, flux / face_cells) / cells
    residual = state * (birth - death) + supply + movement + wave.speed * gradient

    rows = np.zeros((len(state), len(state), 7, count))
    responses = responses / face_cells
    for face, weight in enumerate(_DIFFERENCE):
        rows[:, :, face : face + 4] += responses[..., face : face + count] * (weight / cells)
    rows[own] += wave.speed * upwind[:, None] / upwind_cells
    local = slopes[..., 3:-3]
    rows[:, :, 3] += np.maximum(state, 0)[:, None] * (local[0] - local[1]) + local[2]
    rows[(*own, 3)] += birth - death
    blocks = np.zeros_like(rows)
    for offset in range(-3, 4):
        columns = slice(max(0, -offset), count - max(0, offset))
        targets = slice(max(0, offset), count - max(0, -offset))
        blocks[:, :, 3 + offset, columns] = rows[:, :, 3 - offset, targets]
    return Linearised(residual, gradient, blocks, -3)


def _fluxes(wave: Wave, padded: Array, mobility: Array, slopes: Array) -> tuple[Array, Array]:
    """Flux times cell size on each face, and its slopes: (i, j, one of four points, face)."""
    medium, own = wave.medium, (range(len(padded)),) * 2
    faces = padded.shape[1] - 3
    if medium.system.model.movement == "departure" or not medium.responsive:
        leaving = np.maximum(padded, 0)[:, None] * slopes
        leaving[own] += mobility
        parts = [weight * leaving[..., i : i + faces] for i, weight in enumerate(_DIFFERENCE)]
        return _stencil(_DIFFERENCE, mobility * padded), np.stack(parts, axis=2)
    between, difference = _stencil(_MIDPOINT, padded), _stencil(_DIFFERENCE, padded)
    mobility, slopes = medium.rates(between)[3], medium.slopes(between)[3] * (between > 0)
    responses = (difference[:, None] * slopes)[:, :, None] * _MIDPOINT[:, None]
    responses[own] += mobility[:, None] * _DIFFERENCE[:, None]
    return mobility * difference, responses


def _stencil(weights: Array, values: Array) -> Array:
    if values.ndim == 1:
        return np.correlate(values, weights)
    return np.array([np.correlate(row, weights) for row in values])


# MERGED
# The equation of a wave in generations, on evenly spaced points.
#
#     0 = next generation(x + speed) - n(x)
#
# The kernel is integrated over cells and given back its variance, which is of fourth order, and the
# shift is a polynomial through six points.
_LAGRANGE = np.linalg.inv(np.vander(np.arange(3.0, -3, -1), increasing=True))
"""[power, k]: the weight of the point 3 - k cells on, as a polynomial in the shift."""
_CURVATURE = np.array([-1, 16, -30, 16, -1]) / 12
_LARGEST_BAND = 1.2e7


def _in_generations(wave: Wave) -> Linearised:
    medium, (variables, count) = wave.medium, wave.state.shape
    cell = (wave.x[-1] - wave.x[0]) / (count - 1)
    if not abs(wave.speed) < count * cell:
        raise Unsolved("its speed ran away")
    whole, part = divmod(wave.speed / cell, 1)
    shift = part ** np.arange(6) @ _LAGRANGE
    shift_slope = (np.arange(1, 6) * part ** np.arange(5)) @ _LAGRANGE[1:] / cell
    lowest = -int(whole) - 3

    widest = medium.rates(wave.padded(1))[3].max(axis=1) / cell
    reach, near = (_reach(wave, widest, cell, for_slopes) for for_slopes in (False, True))
    first, last = min(0, lowest - near - 2), max(0, lowest + near + 7)
    if (last - first) * count * variables**2 > _LARGEST_BAND:
        raise Unsolved("it needs too many points")
    margin = reach + abs(int(whole)) + 6
    padded, inside = wave.padded(margin), slice(margin, -margin)
    birth, death, _, sigma = medium.rates(padded)
    slopes = medium.slopes(wave.state) * np.maximum(wave.state, 0)[:, None]
    slopes[0, range(variables), range(variables)] += birth[:, inside]
    slopes[1, range(variables), range(variables)] += death[:, inside] - 1

    residual, by_speed = np.empty((2, variables, count))
    blocks = np.zeros((variables, variables, last - first + 1, count))
    for own, kernel in enumerate(medium.kernels):
        sigmas = sigma[own] / cell
        shares = _shares(kernel, medium.dimensions, sigmas, reach)
        following = _spread(shares, padded[own] * birth[own]) + padded[own] * (1 - death[own])
        around = following[margin - lowest - 5 : margin - lowest + count]
        residual[own] = np.convolve(around, shift, "valid") - wave.state[own]
        by_speed[own] = np.convolve(around, shift_slope, "valid")

        landing = blocks[own, :, lowest - near - 2 - first : lowest + near + 8 - first]
        shares = _shares(kernel, medium.dimensions, sigmas[inside], near)
        landing += _convolved(shares, shift) * slopes[0, own, :, None]
        if slopes[3, own].any():
            wider = _shares(kernel, medium.dimensions, sigmas[inside] + 1e-4, near)
            response = _convolved(wider - shares, shift) / (1e-4 * cell) * birth[own, inside]
            landing += response * slopes[3, own, :, None]
        staying = blocks[own, :, lowest - first : lowest + 6 - first]
        staying -= shift[:, None] * slopes[1, own, :, None]
        blocks[own, own, -first] -= 1
    return Linearised(residual, by_speed, blocks, first)


def _reach(wave: Wave, sigmas: Array, cell: float, for_slopes: bool) -> int:
    """In cells. Newton's method converges with less of a kernel than the answer needs."""
    farthest = 1.0
    for own, (kernel, sigma) in enumerate(zip(wave.medium.kernels, sigmas, strict=True)):
        distances, tail = log_tail(kernel, wave.medium.dimensions)
        if own == wave.leader:
            tail = tail + wave.decay * cell * sigma * distances
        depth = (10 if has_fat_tail(kernel) else 14) if for_slopes else 30
        farthest = max(farthest, sigma * distances[tail > tail.max() - depth][-1])
    return min(math.ceil(farthest), len(wave.x) + math.ceil(abs(wave.speed) / cell))


def _shares(kernel: Kernel, dimensions: int, sigmas: Array, reach: int) -> Array:
    """(offset from -reach - 2 to reach + 2, source), with one source if all are alike."""
    if np.ptp(sigmas):
        return _table(kernel, dimensions, sigmas, reach)
    return _one_width(kernel, dimensions, float(sigmas[0]), reach)


@lru_cache(maxsize=32)
def _one_width(kernel: Kernel, dimensions: int, sigma: float, reach: int) -> Array:
    return _table(kernel, dimensions, np.array([sigma]), reach)


def _table(kernel: Kernel, dimensions: int, sigmas: Array, reach: int) -> Array:
    shape = profile(kernel, dimensions)
    cells, edges = shape.sd / np.maximum(sigmas, 1e-9), np.arange(reach)[:, None] + 0.5
    beyond = shape.tail(edges * cells)
    # All that lands farther out goes into the last cell.
    side = -np.diff(beyond, axis=0, append=0) / 2
    shares = np.concatenate([side[::-1], 1 - beyond[:1], side])
    variance = (2 * edges * beyond).sum(axis=0) + shape.tail_variance(reach * cells) / cells**2
    # Rounding to cells adds a twelfth to the variance of a wide kernel.
    missing = np.where(sigmas > 8, -1 / 12, sigmas**2 - variance)
    return np.asarray(
        np.pad(shares, ((2, 2), (0, 0))) + _convolved(shares, _CURVATURE) * missing / 2
    )


def _convolved(shares: Array, weights: Array) -> Array:
    result = np.zeros((len(shares) + len(weights) - 1, shares.shape[1]))
    for offset, weight in enumerate(weights):
        result[offset : offset + len(shares)] += weight * shares
    return result


def _spread(shares: Array, offspring: Array) -> Array:
    half = len(shares) // 2
    if shares.shape[1] == 1:
        return np.convolve(offspring, shares[:, 0])[half:-half]
    targets = np.arange(len(shares))[:, None] + np.arange(len(offspring))
    return np.asarray(np.bincount(targets.ravel(), (shares * offspring).ravel())[half:-half], float)


# MERGED
# The width of a front and its zone of overlap, from its profile.
OVERLAP_SHARE = 0.05
"""Species overlap where each makes up at least this share of the individuals."""


def front_progress(densities: Array, left: Array, right: Array) -> Array:
    """From 1 on the left to 0 on the right: by frequency if that changes, or else by density."""
    if len(densities) == 2 and left.any() and right.any():
        high, low = left[0] / left.sum(), right[0] / right.sum()
        if abs(high - low) > 1e-6:
            total = np.maximum(densities.sum(axis=0), 1e-300)
            return np.asarray((densities[0] / total - low) / (high - low))
    return np.asarray((densities.sum(axis=0) - right.sum()) / (left.sum() - right.sum()))


def steady_gain(amounts: Array, least: float) -> int:
    """The sign of a change that keeps its pace over two doublings of time; 0 if it slackens."""
    earlier, later = np.diff(amounts)
    # A steady pace doubles the change, and diffusion multiplies it by the root of two.
    keeps_on = abs(later) > max(1.7 * abs(earlier), least) and earlier * later > 0
    return int(np.sign(later)) * bool(keeps_on)


def front_width(x: Array, values: Array) -> float:
    """One over the steepest slope."""
    from scipy.interpolate import make_interp_spline

    steepest = int(np.abs(np.diff(values) / np.diff(x)).argmax())
    near = slice(max(0, steepest - 12), steepest + 14)
    places = np.linspace(x[max(0, steepest - 1)], x[min(len(x) - 1, steepest + 2)], 1201)
    return float(1 / np.abs(make_interp_spline(x[near], values[near], 5)(places, 1)).max())


def level_crossings(x: Array, values: Array, level: float) -> Array:
    """Where the values pass a level, by a cubic through four points around each place."""
    found = []
    for before in np.flatnonzero((values[1:] > level) != (values[:-1] > level)):
        near, cell = slice(max(0, before - 1), before + 3), x[before + 1] - x[before]
        offsets = (x[near] - x[before]) / cell
        curve = np.linalg.solve(np.vander(offsets), values[near] - level)
        parts = np.linspace(0, 1, 513)
        heights = np.polyval(curve, parts) * np.sign(values[before + 1] - values[before])
        found.append(x[before] + cell * np.interp(0, np.maximum.accumulate(heights), parts))
    return np.array(found)


def overlap_length(x: Array, densities: Array, left: Array, right: Array) -> float:
    """The length of the zone of overlap; NaN unless each side has one species of its own."""
    if len(densities) < 2 or (left > 0).sum() != 1 or ((left > 0) == (right > 0)).any():
        return math.nan
    share = front_progress(densities, left, right)
    starts, ends = (
        level_crossings(x, share, level) for level in (1 - OVERLAP_SHARE, OVERLAP_SHARE)
    )
    return float(ends[-1] - starts[0]) if len(starts) and len(ends) else math.nan
