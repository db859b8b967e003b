"""From the densities of a frame to pixels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from spatialri.plotting.palette import BARRIER, Colour, blend
from spatialri.plotting.scale import Scale

_TINY = np.finfo(float).tiny
_STRIP = 16_384  # cells painted at once: few enough for the temporaries to stay in the cache


def coarsen(
    frame: NDArray[np.float64], enough: Sequence[int]
) -> tuple[NDArray[np.float64], NDArray[np.float64] | None]:
    """Average over blocks along each axis that has at least twice `enough` cells.

    Skipping cells instead would lose small colonies and thin barriers. Gives the mean over the
    habitat of each block (0 if it has none), and its share of habitat (None if all is habitat).
    """
    missing = np.isnan(frame)
    cover: NDArray[np.float64] | None = None
    if missing.any():
        frame = np.where(missing, 0, frame)
        cover = np.where(missing[:1], 0.0, 1.0)
    averaged = False
    for axis, count in reversed(list(enumerate(enough, 1))):
        if frame.shape[axis] >= 2 * count:
            averaged = True
            frame = _block_means(frame, axis, count)
            cover = None if cover is None else _block_means(cover, axis, count)
    if cover is None:
        return frame, None
    return frame / np.maximum(cover, _TINY) if averaged else frame, cover[0]


def _block_means(values: NDArray[np.float64], axis: int, count: int) -> NDArray[np.float64]:
    edges = np.linspace(0, values.shape[axis], count + 1).round().astype(np.intp)
    widths = np.diff(edges).reshape(-1, *[1] * (values.ndim - axis - 1))
    return np.asarray(np.add.reduceat(values, edges[:-1], axis=axis) / widths)


def paint(
    frame: NDArray[np.float64], scale: Scale, colours: list[Colour], enough: Sequence[int]
) -> NDArray[np.uint8]:
    """RGBA for each cell, or block of cells: hue is the species and strength the density."""
    frame, cover = coarsen(frame, enough)
    pixels = np.full((*frame.shape[1:], 4), 255, np.uint8)
    step = max(1, _STRIP * len(pixels) // frame[0].size)
    for start in range(0, len(pixels), step):
        strip = slice(start, start + step)
        total = frame[:, strip].sum(axis=0)
        rgb = blend(frame[:, strip] / np.maximum(total, _TINY), scale.level(total), colours)
        for place, channel in enumerate(rgb):
            if cover is not None:
                channel += (1 - cover[strip]) * (BARRIER[place] - channel)
            pixels[strip, ..., place] = channel * 255 + 0.5
    return pixels
