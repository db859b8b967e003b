"""Choosing the few frames that tell the story of a run."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from spatialri.plotting.frames import Frames, spread
from spatialri.plotting.raster import coarsen
from spatialri.plotting.scale import Scale
from spatialri.runs.frame_spacing import evenly_spaced


def telling_moments(frames: Frames, count: int = 4) -> list[int]:
    """Indices of the first frame, the last, and others with equal change between them."""
    size = len(frames.times)
    if size <= count:
        return list(range(size))
    # Only a sample is read, and it is densest at the start, where change is usually fastest.
    early = np.geomspace(1, size - 1, 14).round().astype(np.intp)
    candidates = np.union1d(spread(size, 14), early)
    scale = Scale.covering(frames.peaks())
    thumbnails = (
        scale.level(coarsen(frames.read(index), [64] * len(frames.axes))[0]) for index in candidates
    )
    change = np.cumsum([0, *(np.abs(b - a).mean() for a, b in pairwise(thumbnails))])
    # A little weight on time itself spaces out the moments of a run that stands still.
    even = evenly_spaced(frames.times, frames.generations)
    elapsed = candidates if even else frames.times[candidates] - frames.times[0]
    progress = change / max(change[-1], 1e-9) + 0.05 * elapsed / elapsed[-1]

    chosen = [0]
    for left in range(count - 1, 1, -1):
        here = progress[chosen[-1]]
        options = np.arange(chosen[-1] + 1, len(candidates) - left + 1)
        miss = np.abs(progress[options] - here - (progress[-1] - here) / left)
        chosen.append(int(options[miss.argmin()]))
    return [int(candidates[place]) for place in (*chosen, -1)]
