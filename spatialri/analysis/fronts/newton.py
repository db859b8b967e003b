"""Find a travelling wave: follow a contact in a moving frame, then finish by Newton's method."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from spatialri.analysis.fronts import diffusing, dispersing
from spatialri.analysis.fronts.diffusing import Linearised
from spatialri.analysis.fronts.medium import Unsolved
from spatialri.analysis.fronts.wave import Wave
from spatialri.model.numeric import Array

_MOST_STEPS = 400
_MOST_GRIDS = 40
_ENDLESS = 1e9
"""A step of this many of the model's own time units is one of Newton's method."""


def linearised(wave: Wave) -> Linearised:
    with np.errstate(all="ignore"):
        return (
            dispersing.linearised(wave) if wave.medium.generations else diffusing.linearised(wave)
        )


def relaxed(wave: Wave) -> Wave:
    """The wave that this start turns into, by implicit steps that lengthen as it settles."""
    medium = wave.medium
    rate, scales = medium.pace(wave.left, wave.right)[0], medium.scales[:, None]
    duration, grids, equation = 0.5 / rate, 0, linearised(wave)
    for step in range(_MOST_STEPS):
        # A shift by more than the front's own width is not linear in the speed.
        most = 0.25 / np.abs(equation.by_speed / scales).max() if medium.generations else math.inf
        change, faster = _step(wave, equation, equation.by_speed, duration, most)
        size = float(np.abs(change / scales).max())
        if wave.leader is not None:
            # The thin tail sets the speed, so it too must change gently.
            tail, floor = wave.state[wave.leader], 1e-8 * medium.scales[wave.leader]
            size = max(size, 0.15 * float((-change[wave.leader] / (np.abs(tail) + floor)).max()))
            change[wave.leader] = np.maximum(change[wave.leader], 0.1 * np.abs(tail) - tail)
        if not size < 0.25:
            duration /= 4
            if duration * rate < 1e-7:
                break
            continue
        wave = replace(wave, state=wave.state + change, speed=wave.speed + faster)
        settled = size < 1e-4 and duration * rate > 1e5
        duration = min(duration * min(max(0.12 / (size + 1e-9), 0.7), 6), _ENDLESS / rate)
        if settled or step % 3 == 2:
            earlier, wave = wave, wave.refitted()
            if settled and wave is earlier:
                return solved(wave)
            grids += wave is not earlier
            if grids > _MOST_GRIDS:
                break
        equation = linearised(wave)
    raise Unsolved("it did not settle to a fixed shape")


def solved(wave: Wave, *, pulled: bool = False) -> Wave:
    """Newton's method. If `pulled`, the speed is given and the height of the tail is sought."""
    medium = wave.medium
    duration = _ENDLESS / medium.pace(wave.left, wave.right)[0]
    for _ in range(25):
        equation = linearised(wave)
        column = _by_tail(wave, equation) if pulled else equation.by_speed
        change, extra = _step(wave, equation, column, duration)
        size = float(np.abs(change / medium.scales[:, None]).max())
        if not size < 5:
            break
        share = min(1.0, 0.3 / (size + 1e-300))
        wave = replace(wave, state=wave.state + share * change)
        if pulled:
            wave = replace(wave, tail=wave.tail + share * extra)
        else:
            wave = replace(wave, speed=wave.speed + share * extra)
        if size < 1e-7:
            return wave
    raise Unsolved("Newton's method did not converge")


def _by_tail(wave: Wave, equation: Linearised) -> Array:
    """The residual's slope against the height of the tail beyond the last point."""
    assert wave.leader is not None
    rise = abs(wave.tail) + np.abs(wave.state[wave.leader, -3:]).max() + 1e-300
    raised = linearised(replace(wave, tail=wave.tail + rise)).residual
    slope = np.zeros_like(raised)
    slope[wave.leader] = (raised - equation.residual)[wave.leader] / rise
    return slope


def _step(
    wave: Wave, equation: Linearised, column: Array, duration: float, most: float = math.inf
) -> tuple[Array, float]:
    """The change of the state and of one further unknown, such that the wave does not slide."""
    from scipy.linalg.lapack import dgbsv

    scales = wave.medium.scales[:, None]
    band, below, above = _band(wave, equation)
    band[below + above] -= 1 / duration
    targets = np.array([(-part / scales).T.ravel() for part in (equation.residual, column)]).T
    *_, solution, singular = dgbsv(below, above, band, targets, overwrite_ab=True)
    sliding = (np.gradient(wave.state, axis=1) / scales).T.ravel()
    with np.errstate(all="ignore"):
        own, through = sliding @ solution
        extra = math.nan if singular else np.clip(-own / through, -most, most)
        change = (solution[:, 0] + extra * solution[:, 1]).reshape(-1, len(scales)).T
    return change * scales, float(extra)


def _band(wave: Wave, equation: Linearised) -> tuple[Array, int, int]:
    """The Jacobian of the scaled variables as LAPACK factors it, and its diagonals each side."""
    count, _, offsets, points = equation.blocks.shape
    above = -equation.first * count + count - 1
    below = (offsets + equation.first) * count - 1
    band, scales = np.zeros((2 * below + above + 1, count * points), order="F"), wave.medium.scales
    for i, j in np.ndindex(count, count):
        rows = band[below + count - 1 + i - j :: count, j::count]
        rows[:offsets] = equation.blocks[i, j] * (scales[j] / scales[i])
    return band, below, above


def is_orderly(wave: Wave) -> bool:
    """Whether the dynamics along the wave keep states in order, as two competitors' do.

    A front of such a model is stable and is the only one between its end states.
    """
    medium, count = wave.medium, len(wave.state)
    if count > 2 or (medium.responsive and (count > 1 or medium.generations)):
        return False
    direction = np.sign(wave.left - wave.right)
    slopes = (
        medium.jacobian(wave.state)
        * np.outer(direction / medium.scales, direction * medium.scales)[..., None]
    )
    slopes[range(count), range(count)] += 1 if medium.generations else np.inf
    return bool(direction.all() and slopes.min() > -1e-9 * medium.pace(wave.left, wave.right)[0])


def is_stable(wave: Wave) -> bool:
    """Whether every disturbance but a shift dies out."""
    if is_orderly(wave):
        return True
    band, below, above = _band(wave, linearised(wave))
    size, kept = band.shape[1], np.ones(wave.state.shape, dtype=bool)
    if wave.leader is not None:
        # Far out the tail magnifies rounding error into eigenvalues that are not there.
        kept[wave.leader] = wave.state[wave.leader] > 1e-7 * wave.medium.scales[wave.leader]
    if size > 2500:
        raise Unsolved("it has too many points for its stability to be judged")
    rows = np.arange(-above, below + 1)[:, None] + np.arange(size)
    inside = (rows >= 0) & (rows < size)
    matrix = np.zeros((size, size))
    matrix[rows[inside], np.nonzero(inside)[1]] = band[below:][inside]
    values = np.linalg.eigvals(matrix[np.ix_(*[kept.T.ravel()] * 2)])
    values = np.delete(values, np.abs(values).argmin())
    growth = np.abs(1 + values) - 1 if wave.medium.generations else values.real
    return bool(growth.max() < 1e-4 * wave.medium.pace(wave.left, wave.right)[0])
