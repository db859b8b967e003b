"""The width of a front and its zone of overlap, from its profile."""

from __future__ import annotations

import math

import numpy as np

from spatialri.model.numeric import Array

OVERLAP_SHARE = 0.05
"""Species overlap where each makes up at least this share of the individuals."""


def progress(densities: Array, left: Array, right: Array) -> Array:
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


def width(x: Array, values: Array) -> float:
    """One over the steepest slope."""
    from scipy.interpolate import make_interp_spline

    steepest = int(np.abs(np.diff(values) / np.diff(x)).argmax())
    near = slice(max(0, steepest - 12), steepest + 14)
    places = np.linspace(x[max(0, steepest - 1)], x[min(len(x) - 1, steepest + 2)], 1201)
    return float(1 / np.abs(make_interp_spline(x[near], values[near], 5)(places, 1)).max())


def crossings(x: Array, values: Array, level: float) -> Array:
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


def overlap(x: Array, densities: Array, left: Array, right: Array) -> float:
    """The length of the zone of overlap; NaN unless each side has one species of its own."""
    if len(densities) < 2 or (left > 0).sum() != 1 or ((left > 0) == (right > 0)).any():
        return math.nan
    share = progress(densities, left, right)
    starts, ends = (crossings(x, share, level) for level in (1 - OVERLAP_SHARE, OVERLAP_SHARE))
    return float(ends[-1] - starts[0]) if len(starts) and len(ends) else math.nan
