"""A front's position along x or y: the mean of where it crosses each row of cells."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from spatialri.analysis.fronts.reading import Reading, ragged
from spatialri.analysis.fronts.track import Range, Track, crossings, has_boundary
from spatialri.model.numeric import Array

_NEARLY_ALL = 0.95
_FLAT = 0.08
"""The most roughness of a flat front, over its length. A disc's edge has 0.11 to 0.14."""


class _Crossed(NamedTuple):
    """How the rows of one frame are crossed. The defaults are for a frame without a front."""

    exists: bool
    fronts: float
    """The median number of fronts in a row that has any."""
    position: float = math.nan
    roughness: float = math.nan
    kilometres: float = math.nan
    rows: int = 0
    is_one_edge: bool = True
    faces_the_axis: bool = False


def along_transects(reading: Reading, held: Range) -> Track:
    """Where a row has several fronts, the range's leading one counts."""
    frames = [list(_follow(reading, held, one)) for one in range(reading.replicates)]
    table = np.array([[crossed for crossed, _ in row] for row in frames], dtype=float)
    exists, count, position, roughness, kilometres, rows, one_edge, facing = table.transpose(
        2, 0, 1
    )
    sound = (one_edge > 0) & (facing > 0)
    if sound.any():
        # A front that keeps its rows, as in a corridor, or falters for one frame, is sound too.
        usual = np.median(rows[sound])
        sound |= (one_edge > 0) & (rows >= _NEARLY_ALL * usual) & (rows <= 1.25 * usual)
        sound[:, 1:-1] |= (one_edge[:, 1:-1] > 0) & sound[:, :-2] & sound[:, 2:]
    objection = "it does not run from side to side across that axis"
    if 2 * (one_edge == 0).sum() > ((exists > 0) & ~sound).sum():
        objection = "the range is in patches, with no one edge"
    further: dict[str, Any] = {"count": ((), count.astype(int))}
    if len(reading.axes) == 2:
        further["roughness"] = ((), roughness)
    else:
        every = ragged([places for row in frames for _, places in row])
        further["crossing"] = (("front",), every.reshape(*position.shape, every.shape[1]))
    axis, unit = reading.axes[-1], kilometres if reading.geographic else None
    return Track(
        axis, axis, np.where(sound, position, np.nan), exists > 0, further, objection, unit
    )


def _follow(reading: Reading, held: Range, replicate: int) -> Iterator[tuple[_Crossed, Array]]:
    """Each frame, and on a line all its crossings."""
    period = len(reading.centres) * reading.cells[1] if reading.periodic[1] else 0.0
    heading, previous, found = 0, math.nan, False
    for excess in held.maps(reading, replicate):
        closed = np.concatenate([excess, excess[:, :1]], axis=1) if period else excess
        rows, cells, shares, headings = crossings(closed)
        places = reading.centres[cells] + reading.cells[1] * shares
        every = places if len(excess) == 1 else places[:0]
        if not len(rows):
            yield _Crossed(has_boundary(excess), 0), every
            continue
        count = float(np.median(np.unique_counts(rows).counts))
        if not found:  # The first sound front decides which side of the range is followed.
            heading = 1 if (headings > 0).sum() >= (headings < 0).sum() / 2 else -1
        rows, places = rows[headings == heading], places[headings == heading]
        if not len(rows):
            yield _Crossed(False, count), every
            continue
        preference = heading * places
        if period:  # On a ring no front is outermost, so one is followed round and round.
            previous = places[preference.argmax()] if math.isnan(previous) else previous
            places = places - period * np.round((places - previous) / period)
            preference = -np.abs(places - previous)
        order = np.lexsort((-preference, rows))
        rows, firsts, counts = np.unique(rows[order], return_index=True, return_counts=True)
        leading = places[order][firsts]
        previous = leading.mean()
        crossed = _Crossed(
            exists=True,
            fronts=count,
            position=previous,
            roughness=leading.std(),
            kilometres=1 / float(np.mean(1 / reading.unit_lengths(rows))),
            rows=len(rows),
            is_one_edge=_is_one_edge(reading, leading, counts, heading),
            faces_the_axis=_faces_the_axis(reading, excess, rows, leading),
        )
        found |= crossed.is_one_edge and crossed.faces_the_axis
        yield crossed, every


def _is_one_edge(reading: Reading, leading: Array, counts: Any, heading: int) -> bool:
    """Nearly every row has one front, or else the leading ones lie together with room ahead.

    In a mosaic they lie as far from each other as from the end of the row.
    """
    if reading.periodic[1]:
        ahead = len(reading.centres) * reading.cells[1] / counts.mean() / 3
    else:
        end = reading.centres[-1 if heading > 0 else 0] + heading * reading.cells[1] / 2
        ahead = abs(end - leading.mean())
    return bool(np.mean(counts == 1) >= _NEARLY_ALL or leading.std() <= ahead / 3)


def _faces_the_axis(reading: Reading, excess: Array, rows: Any, leading: Array) -> bool:
    """It crosses nearly every row that has habitat there, or is flat, or is the tip of a tongue.

    A disc or a slanting front gains and loses rows as it moves, which would falsify its speed.
    """
    cell = math.floor((leading.mean() - reading.centres[0]) / reading.cells[1])
    open_rows = np.isfinite(excess.take([cell, cell + 1], axis=1, mode="wrap")).all(axis=1).sum()
    across, along = reading.cell_lengths
    roughness, inside = along * leading.std() / reading.cells[1], excess > 0
    # Barriers may hide the front in some of the rows that it reaches over.
    width = across * min(np.ptp(rows) + 1, 2 * len(rows))
    flat = len(rows) >= open_rows / 3 and roughness <= _FLAT * width
    depth = along * inside[rows].sum() / len(rows)
    tongue = len(rows) >= _NEARLY_ALL * inside.any(axis=1).sum() and roughness <= _FLAT * depth
    return bool(len(rows) >= _NEARLY_ALL * open_rows or flat or tongue)
