"""A boundary's position along any coordinate, such as elevation: the contour of equal area.

That is the value below which there is as much habitat as the range holds, or above which, for a
range on the high side. It is exact for a boundary that follows a contour. Cohen's kappa between the
range and that side of the contour says how nearly it does: 1 for a match, and 0 for chance.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from spatialri.analysis.fronts.coordinate import Coordinate
from spatialri.analysis.fronts.reading import Reading
from spatialri.analysis.fronts.track import Range, Track, crossings, has_boundary
from spatialri.model.numeric import Array

LEAST_AGREEMENT = 0.6
"""Along x, a disc and a front at 45 degrees both reach a kappa of 0.5 at most."""
_FEWEST_LEVELS = 5
_HANDICAP = np.array([0.0, 0.0, 0.05])
"""A range is taken for a belt only if that fits clearly better than a side does."""


class Contour(NamedTuple):
    position: float
    agreement: float


_NONE = Contour(np.nan, np.nan)


def along_coordinate(
    reading: Reading, held: Range, coordinate: Coordinate, least: float = LEAST_AGREEMENT
) -> Track:
    """A frame has a position if its kappa is at `least` that."""
    shape = (reading.replicates, len(reading.times))
    fits, exists = np.full((*shape, len(_HANDICAP), 2), np.nan), np.zeros(shape, dtype=bool)
    for replicate in range(reading.replicates):
        for moment, excess in enumerate(held.maps(reading, replicate)):
            if has_boundary(excess):
                values = coordinate.at(reading.times[moment])
                fits[replicate, moment] = contours(excess, values, reading.geometry.areas)
                exists[replicate, moment] = True
    # A replicate keeps to one kind of edge throughout, or its position would jump between them.
    merit = np.nansum(fits[..., 1], axis=1) - _HANDICAP * exists.sum(axis=1, keepdims=True)
    position, agreement = np.moveaxis(fits[np.arange(len(fits)), :, merit.argmax(axis=1)], -1, 0)
    objection = "that has too few different values"
    if (poor := agreement[agreement < least]).size:
        objection = (
            f"no one value of that separates the range from the rest (the agreement is "
            f"{max(0.0, float(np.median(poor))):.2f}, where {least:g} is needed)"
        )
    further = {"count": ((), exists.astype(int)), "agreement": ((), agreement)}
    position = np.where(agreement >= least, position, np.nan)
    return Track(coordinate.name, coordinate.label, position, exists, dict(further), objection)


def contours(excess: Array, values: Array, areas: Array) -> list[Contour]:
    """For a range on the low side, for one on the high side, and for the upper edge of a belt."""
    known = np.isfinite(excess) & np.isfinite(values)
    if not known.any():
        return [_NONE] * len(_HANDICAP)
    values, areas = values[known], np.broadcast_to(areas, known.shape)[known]
    # Values that differ by rounding alone, as along a diagonal, are one level.
    steps = np.round((values - values.min()) / (np.ptp(values) or 1) * 2**32)
    _, firsts, level = np.unique(steps, return_index=True, return_inverse=True)
    if len(firsts) < _FEWEST_LEVELS:
        return [_NONE] * len(_HANDICAP)
    levels, whole = values[firsts], np.bincount(level, areas)
    held = np.bincount(level, areas * _share_held(excess)[known])
    middle = int(np.searchsorted(held.cumsum(), held.sum() / 2))
    parts = (np.s_[:], np.s_[::-1], np.s_[middle:])
    return [_contour(levels[part], whole[part], held[part]) for part in parts]


def _contour(levels: Array, whole: Any, held: Any) -> Contour:
    """From the area at each level and the range's part of it, starting on the range's side."""
    area, total, running = held.sum(), whole.sum(), whole.cumsum()
    if not 1e-9 * total < area < (1 - 1e-9) * total:
        return _NONE
    shared = np.interp(area, [0, *running], [0, *held.cumsum()])
    by_chance = area * area / total
    position = np.interp(area, running - whole / 2, levels)
    return Contour(float(position), float((shared - by_chance) / (area - by_chance)))


def _share_held(excess: Array) -> Array:
    """How much of each cell is in the range, so that a boundary moves smoothly through cells.

    Rows and columns each give an estimate, and they count by how often the boundary cuts them.
    """
    gains, cuts = np.zeros((2, *excess.shape)), np.zeros(2)
    for way, (lines, gain) in enumerate(((excess, gains[0]), (excess.T, gains[1].T))):
        rows, cells, shares, headings = crossings(lines)
        np.add.at(gain, (rows, cells + (shares > 0.5)), headings * (shares - 0.5))
        cuts[way] = len(rows)
    return np.asarray((excess > 0) + np.tensordot(cuts / max(cuts.sum(), 1), gains, 1))
