"""The equation of a wave in generations, on evenly spaced points.

    0 = next generation(x + speed) - n(x)

The kernel is integrated over cells and given back its variance, which is of fourth order, and the
shift is a polynomial through six points.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from spatialri.analysis.fronts.diffusing import Linearised
from spatialri.analysis.fronts.linear import has_fat_tail, log_tail
from spatialri.analysis.fronts.medium import Unsolved
from spatialri.analysis.fronts.wave import Wave
from spatialri.model.numeric import Array
from spatialri.space.kernels import Kernel, profile

_LAGRANGE = np.linalg.inv(np.vander(np.arange(3.0, -3, -1), increasing=True))
"""[power, k]: the weight of the point 3 - k cells on, as a polynomial in the shift."""
_CURVATURE = np.array([-1, 16, -30, 16, -1]) / 12
_LARGEST_BAND = 1.2e7


def linearised(wave: Wave) -> Linearised:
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
