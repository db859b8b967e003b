"""Frames need not be evenly spaced, so whatever averages over them weights them by time."""

from __future__ import annotations

import numpy as np

from spatialri.model.numeric import Array


def durations(times: Array) -> Array:
    """The time that is nearest to each frame: the weights of the trapezoid rule."""
    if len(times) == 1:
        return np.ones(1)
    return np.diff(np.concatenate([times[:1], (times[:-1] + times[1:]) / 2, times[-1:]]))


def evenly_spaced(times: Array, generations: bool) -> bool:
    """Even frames that are rounded to whole generations count too."""
    steps = np.diff(times)
    return len(steps) < 2 or bool(np.ptp(steps) <= generations + 1e-6 * steps.mean())
