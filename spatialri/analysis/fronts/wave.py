"""The equation of a travelling wave n(x - speed t) and its Jacobian, by finite differences.

    continuous time:  0 = change(n) + d/dx (conductivity d/dx potential) + speed dn/dx
    generations:      0 = next generation(x + speed) - n(x)

In continuous time the points are graded. Fluxes are of fourth order on faces between them, and the
last term is of fifth order and leans upwind, which keeps what does not move free of zigzags.

In generations the points are evenly spaced. The kernel is integrated over cells and given back its
variance, which is of fourth order, and the shift is a polynomial through six points.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spatialri.analysis.fronts.homogeneous import Homogeneous
from spatialri.analysis.fronts.invader import Invader, has_fat_tail, log_tail
from spatialri.numerics import Array
from spatialri.numerics.newton import NoConvergence
from spatialri.space.kernels import Kernel, profile

DEEPEST_TAIL = 250
"""An invader's tail is resolved until it has fallen by this many factors of e."""
_MOST_POINTS, _LARGEST_BAND = 3000, 1.2e7
_GRADING = 0.12
"""The most by which a cell may be longer than the one before."""
_ARRIVED = 1e-4
"""A profile this close to its end state, for its scale, is in its tail."""
_NARROWEST, _WIDENING = 1e-9, 1e-4
"""In cells: the least sigma, and the step by which a kernel's slope in sigma is taken."""

_DIFFERENCE = np.array([1, -27, 27, -1]) / 24
_MIDPOINT = np.array([-1, 9, 9, -1]) / 16
_FROM_THE_RIGHT = np.array([0, 3, -30, -20, 60, -15, 2]) / 60
_CURVATURE = np.array([-1, 16, -30, 16, -1]) / 12
_LAGRANGE = np.linalg.inv(np.vander(np.arange(3.0, -3, -1), increasing=True))
"""[power, k]: the weight of the point 3 - k cells on, as a polynomial in the shift."""


class Linearised(NamedTuple):
    residual: Array
    """(compartment, point)"""
    by_speed: Array
    """The residual's slope against the speed."""
    blocks: Array
    """[i, j, k, n]: the slope of residual i at point n + first + k against density j at n."""
    first: int


@dataclass(frozen=True, eq=False)
class Wave:
    """A profile on a grid. Beyond it the state is `left` and `right`, but for a pulled tail."""

    medium: Homogeneous
    left: Array
    right: Array
    x: Array
    state: Array
    speed: float = 0.0
    leader: Invader | None = None
    """The population that grows when rare on the right and spreads fastest, if any."""
    tail: float = 0.0
    """The leader's density beyond the last point is tail * exp(-decay * distance)."""

    @classmethod
    def contact(
        cls, medium: Homogeneous, left: Array, right: Array, leader: Invader | None
    ) -> Wave:
        """Two ranges that have just met, with the tail and speed that a leader would have."""
        decay = leader.decay if leader else 0.0
        lengths = medium.natural_units(left, right)[1]
        lengths = np.array([*lengths[lengths > 0], *([1 / decay] if decay else [])])
        narrowest = lengths.max() if medium.generations else lengths.min()
        x = narrowest * np.sinh(
            np.linspace(-1, 1, 201) * np.arcsinh(16 * lengths.max() / narrowest)
        )
        steepness = np.full((len(left), 1), 1 / narrowest)
        if leader:
            steepness[leader.members] = decay
        share = np.exp(-np.logaddexp(0, steepness * x))
        state = right[:, None] + (left - right)[:, None] * share
        wave = cls(medium, left, right, x, state, leader.speed if leader else 0.0, leader)
        return wave.on(wave._fitting_points(*wave._needs()))

    @property
    def decay(self) -> float:
        """The steepness of the leader's tail."""
        return self.leader.decay if self.leader else 0.0

    @property
    def natural_units(self) -> tuple[float, Array]:
        return self.medium.natural_units(self.left, self.right)

    def linearised(self) -> Linearised:
        with np.errstate(all="ignore"):
            return (_in_generations if self.medium.generations else _in_continuous_time)(self)

    def padded(self, count: int) -> Array:
        """The state with that many further points at each end."""
        ends = [np.repeat(end[:, None], count, axis=1) for end in (self.left, self.right)]
        if self.leader and self.tail:
            distances = (self.x[-1] - self.x[-2]) * np.arange(1, count + 1)
            heights = self.tail * self.leader.tail_shares
            ends[1][self.leader.members] = np.outer(heights, np.exp(-self.decay * distances))
        return np.concatenate([ends[0], self.state, ends[1]], axis=1)

    def on(self, x: Array) -> Wave:
        from scipy.interpolate import make_interp_spline

        state = make_interp_spline(self.x, self.state, 3, axis=1)(np.clip(x, *self.x[[0, -1]]))
        state[:, x < self.x[0]] = self.left[:, None]
        state[:, x > self.x[-1]] = self.right[:, None]
        tail = self.tail and self.tail * math.exp(-self.decay * (x[-1] - self.x[-1]))
        if self.leader:
            own, beyond = self.leader.members, x > self.x[-1]
            last = self.tail * self.leader.tail_shares if self.tail else self.state[own, -1]
            falls = np.exp(-self.decay * (x[beyond] - self.x[-1]))
            state[np.ix_(own, beyond)] = np.outer(last, falls)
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
            raise NoConvergence("its tails are too long")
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
            offspring = self.medium.values(self.state, "gains")[0] / self.medium.scales[:, None]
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
            raise NoConvergence("it needs too many points")
        points = np.interp(np.linspace(0, counts[-1], math.ceil(counts[-1]) + 1), counts, x)
        # High order needs cell sizes that change smoothly.
        smooth = gaussian_filter1d(np.diff(points), 2.0, mode="reflect")
        return np.asarray(points[0] + np.cumsum([0, *smooth]))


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

    change, motility = medium.values(padded, "change", "motility")
    local, potential = medium.slopes(padded, "change", "potential")
    flux, responses = _fluxes(medium, padded, motility, potential)
    movement = _stencil(_DIFFERENCE, flux / face_cells) / cells
    residual = medium.continued(padded, change, local)[:, 3:-3] + movement + wave.speed * gradient

    rows = np.zeros((len(state), len(state), 7, count))
    responses = responses / face_cells
    for face, weight in enumerate(_DIFFERENCE):
        rows[:, :, face : face + 4] += responses[..., face : face + count] * (weight / cells)
    rows[own] += wave.speed * upwind[:, None] / upwind_cells
    rows[:, :, 3] += local[..., 3:-3]
    blocks = np.zeros_like(rows)
    for offset in range(-3, 4):
        columns = slice(max(0, -offset), count - max(0, offset))
        targets = slice(max(0, offset), count - max(0, -offset))
        blocks[:, :, 3 + offset, columns] = rows[:, :, 3 - offset, targets]
    return Linearised(residual, gradient, blocks, -3)


def _fluxes(
    medium: Homogeneous, padded: Array, motility: Array, slopes: Array
) -> tuple[Array, Array]:
    """From the potential's slopes: conductivity times its rise over each face, and the slopes of
    that, (i, j, one of four points, face)."""
    between, rise = _stencil(_MIDPOINT, padded), _stencil(_DIFFERENCE, motility * padded)
    (conductivity,), faces = medium.values(between, "conductivity"), between.shape[1]
    parts = [weight * slopes[..., i : i + faces] for i, weight in enumerate(_DIFFERENCE)]
    responses = conductivity[:, None, None] * np.stack(parts, axis=2)
    if medium.responds("conductivity"):
        opening = rise[:, None] * medium.slopes(between, "conductivity")[0] * (between > 0)
        responses += opening[:, :, None] * _MIDPOINT[:, None]
    return conductivity * rise, responses


def _stencil(weights: Array, values: Array) -> Array:
    if values.ndim == 1:
        return np.correlate(values, weights)
    return np.array([np.correlate(row, weights) for row in values])


def _in_generations(wave: Wave) -> Linearised:
    medium, (size, count) = wave.medium, wave.state.shape
    cell = (wave.x[-1] - wave.x[0]) / (count - 1)
    if not abs(wave.speed) < count * cell:
        raise NoConvergence("its speed ran away")
    whole, part = divmod(wave.speed / cell, 1)
    shift = part ** np.arange(6) @ _LAGRANGE
    shift_slope = (np.arange(1, 6) * part ** np.arange(5)) @ _LAGRANGE[1:] / cell
    lowest = -int(whole) - 3

    widest = medium.values(wave.padded(1), "mobility")[0].max(axis=1) / cell
    reach, near = (_reach(wave, widest, cell, for_slopes) for for_slopes in (False, True))
    first, last = min(0, lowest - near - 2), max(0, lowest + near + 7)
    if (last - first) * count * size**2 > _LARGEST_BAND:
        raise NoConvergence("it needs too many points")
    margin = reach + abs(int(whole)) + 6
    padded, inside = wave.padded(margin), slice(margin, -margin)
    gains, losses, sigma = medium.values(padded, "gains", "losses", "mobility")
    slopes = medium.slopes(padded, "gains", "losses", "mobility")
    offspring = medium.continued(padded, gains, slopes[0])
    survivors = padded - medium.continued(padded, losses, slopes[1])
    breeding, dying, widening = slopes[..., inside]
    surviving = np.eye(size)[..., None] - dying

    residual, by_speed = np.empty((2, size, count))
    blocks = np.zeros((size, size, last - first + 1, count))
    for own, kernel in enumerate(medium.kernels):
        sigmas = sigma[own] / cell
        shares = _shares(kernel, medium.dimensions, sigmas, reach)
        following = _spread(shares, offspring[own]) + survivors[own]
        around = following[margin - lowest - 5 : margin - lowest + count]
        residual[own] = np.convolve(around, shift, "valid") - wave.state[own]
        by_speed[own] = np.convolve(around, shift_slope, "valid")

        landing = blocks[own, :, lowest - near - 2 - first : lowest + near + 8 - first]
        shares = _shares(kernel, medium.dimensions, sigmas[inside], near)
        landing += _convolved(shares, shift) * breeding[own, :, None]
        if widening[own].any():
            wider = _shares(kernel, medium.dimensions, sigmas[inside] + _WIDENING, near)
            response = _convolved(wider - shares, shift) / (_WIDENING * cell)
            landing += response * np.maximum(offspring[own, inside], 0) * widening[own, :, None]
        staying = blocks[own, :, lowest - first : lowest + 6 - first]
        staying += shift[:, None] * surviving[own, :, None]
        blocks[own, own, -first] -= 1
    return Linearised(residual, by_speed, blocks, first)


def _reach(wave: Wave, sigmas: Array, cell: float, for_slopes: bool) -> int:
    """In cells. Newton's method converges with less of a kernel than the answer needs."""
    farthest = 1.0
    for own, (kernel, sigma) in enumerate(zip(wave.medium.kernels, sigmas, strict=True)):
        distances, tail = log_tail(kernel, wave.medium.dimensions)
        if wave.leader and own in wave.leader.members:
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
    cells, edges = shape.sd / np.maximum(sigmas, _NARROWEST), np.arange(reach)[:, None] + 0.5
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
    """Each column of `shares` with the weights, at full length."""
    if shares.shape[1] == 1:
        return np.convolve(shares[:, 0], weights)[:, None]
    padded = np.pad(shares, ((len(weights) - 1,) * 2, (0, 0)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(weights), axis=0)
    return np.asarray(np.einsum("ijk,k->ij", windows, weights[::-1]))


def _spread(shares: Array, offspring: Array) -> Array:
    half = len(shares) // 2
    if shares.shape[1] == 1:
        return np.convolve(offspring, shares[:, 0])[half:-half]
    targets = np.arange(len(shares))[:, None] + np.arange(len(offspring))
    return np.asarray(np.bincount(targets.ravel(), (shares * offspring).ravel())[half:-half], float)
