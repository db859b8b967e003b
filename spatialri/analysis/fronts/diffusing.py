"""The equation of a wave in continuous time, seen from a frame that moves with it.

    0 = reaction(n) + movement(n) + speed * dn/dx

Fluxes are of fourth order on faces between the points, and the last term is of fifth order and
leans upwind, which keeps a variable that does not move free of zigzags.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spatialri.analysis.fronts.wave import Wave
from spatialri.model.numeric import Array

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


def linearised(wave: Wave) -> Linearised:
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
