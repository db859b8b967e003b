"""A range in the frames of a run, and the track of its boundary along one coordinate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.analysis.fronts.reading import Reading
from spatialri.model.numeric import Array

FEWEST_FRAMES = 4
"""For a speed."""
_INHABITED = 1e-6
"""Of a frame's highest density. A frequency means nothing where there are fewer."""


@dataclass(frozen=True)
class Range:
    """Where the first of two `species` passes a frequency, or a lone one a density."""

    species: list[int]
    level: float
    density: float | None

    def excess(self, frame: Array) -> Array:
        """Positive within the range, and NaN where that has no meaning."""
        densities = frame[self.species]
        total = densities.sum(axis=0)
        peak = np.fmax.reduce(total, axis=None)
        if len(densities) == 1:
            return np.asarray(total - (self.density or self.level * peak))
        share = densities[0] / np.where(total > _INHABITED * peak, total, np.nan)
        # An even mix differs from a half by rounding alone, and has no front.
        return np.asarray(share - self.level - 1e-9)

    def maps(self, reading: Reading, replicate: int) -> Iterator[Array]:
        return map(self.excess, reading.frames(replicate))


def crossings(excess: Array) -> tuple[Any, Any, Array, Any]:
    """Each change of sign along the rows, by linear interpolation.

    Gives its row, the cell before it, its share of the way to the next cell, and its heading: 1
    where the range ends, and -1 where it begins.
    """
    before, after = excess[:, :-1], excess[:, 1:]
    rows, cells = np.nonzero(((before > 0) & (after <= 0)) | ((before <= 0) & (after > 0)))
    before, after = before[rows, cells], after[rows, cells]
    return rows, cells, before / (before - after), np.where(before > 0, 1, -1)


def has_boundary(excess: Array) -> bool:
    return any(len(crossings(each)[0]) for each in (excess, excess.T))


@dataclass(frozen=True)
class Track:
    """Arrays are (replicate, time)."""

    axis: str
    label: str
    """The coordinate in a sentence or on a figure."""
    position: Array
    """NaN where there is no boundary, or where its position has no meaning."""
    exists: Any
    """Whether there is a boundary at all."""
    further: dict[str, tuple[tuple[str, ...], Any]]
    """Other variables, each with its further dimensions."""
    objection: str
    """Why a frame with a boundary may have no position."""
    kilometres: Array | None = None
    """To a unit of position, where that is a degree."""

    @property
    def gaps(self) -> Any:
        """The frames that have a boundary but no position."""
        return self.exists & np.isnan(self.position)

    @property
    def is_meaningful(self) -> bool:
        """Whether gaps are rare among the frames with a boundary, or among the last of them."""
        gaps = [row[seen] for row, seen in zip(self.gaps, self.exists, strict=True)]
        last = [row[-max(FEWEST_FRAMES, len(row) // 4) :] for row in gaps]
        return any(4 * part.sum() <= len(part) for part in map(np.concatenate, (gaps, last)))
