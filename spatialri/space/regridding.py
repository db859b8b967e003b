"""Values from one grid of cells onto another in the same reference system."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialri.errors import InputError
from spatialri.model.numeric import Array

if TYPE_CHECKING:
    from spatialri.space.raster import Raster

MAX_CLASSES = 1000
SLACK = 1e-6  # Edges closer than this share of a cell are the same edge.


def resampled(source: Raster, other: Raster, how: str) -> Array:
    weights = partial(_weights, source, other)
    values = combined(source, weights(1, how), weights(0, how), how)
    if how == "bilinear":  # It would otherwise spread values half a cell into no data.
        under = summed(weights(1, "nearest"), ~np.isnan(source.values), weights(0, "nearest"))
        values[under == 0] = np.nan
    return values


def covered(source: Raster, other: Raster) -> Array:
    """The share of each cell of `other` that lies within the bounds of `source`."""
    along, across = (
        _weights(source, other, axis, "mean").sum(axis=1)
        * source.spacing[axis]
        / other.spacing[axis]
        for axis in (1, 0)
    )
    return np.asarray(np.minimum(np.outer(along, across), 1.0))


def _weights(source: Raster, other: Raster, axis: int, how: str) -> Any:
    edges = other.origin[axis] + np.arange(other.cells[axis] + 1) * other.spacing[axis]
    edges = (edges - source.origin[axis]) / source.spacing[axis]
    count = source.cells[axis]
    turn = 360 / source.spacing[0] if axis == 0 and source.geographic and other.geographic else 0
    if how in ("mean", "majority"):
        return sum(overlaps(edges + shift, count) for shift in {-turn, 0, turn})
    centres = (edges[:-1] + edges[1:]) / 2
    return _samples(centres % turn if turn else centres, count, how == "bilinear")


def combined(source: Raster, along: Any, across: Any, how: str) -> Array:
    """Each new cell from the old cells with data, by weights along y and across x."""
    rows, columns = np.unique(along.indices), np.unique(across.indices)
    along, across, old = along[:, rows], across[:, columns], source.values[np.ix_(rows, columns)]
    if source.geographic and how == "mean":
        along = along.multiply(np.maximum(np.cos(np.radians(source.y[rows])), 1e-9)).tocsr()
    new = np.full((along.shape[0], across.shape[0]), np.nan)
    if how != "majority":
        weight = summed(along, ~np.isnan(old), across)
        return np.divide(summed(along, np.nan_to_num(old), across), weight, new, where=weight > 0)
    best = np.zeros(new.shape)
    for value in classes_of(source, old):
        share = summed(along, old == value, across)
        wins = share > best * (1 + SLACK)
        new[wins], best[wins] = value, share[wins]
    return new


def classes_of(source: Raster, values: Array) -> Array:
    classes = np.unique(values[~np.isnan(values)])
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"{source.name} has {len(classes):,} different values, and a majority is taken "
            f'among at most {MAX_CLASSES} classes. Use "mean" or "nearest".'
        )
    return classes


def summed(along: Any, values: Any, across: Any) -> Array:
    return np.ascontiguousarray((across @ (along @ values).T).T, dtype=float)


def overlaps(edges: Array, count: int) -> Any:
    """How much of each of `count` unit cells lies in each interval between the edges."""
    from scipy.sparse import csr_array

    cuts = np.union1d(np.clip(edges, 0, count), np.arange(count + 1))
    lengths, middles = np.diff(cuts), (cuts[:-1] + cuts[1:]) / 2
    keep = (lengths > SLACK * min(1, edges[1] - edges[0])) & (middles > edges[0])
    keep &= middles < edges[-1]
    at = np.searchsorted(edges, middles[keep]) - 1, middles[keep].astype(int)
    return csr_array((lengths[keep], at), (len(edges) - 1, count))


def _samples(places: Array, count: int, linear: bool) -> Any:
    """The weights that take a value at each place from `count` unit cells."""
    from scipy.sparse import csr_array

    size = len(places)
    inside = np.flatnonzero((places >= -SLACK) & (places <= count + SLACK))
    places = places[inside] - 0.5 if linear else np.floor(places[inside] + SLACK)
    below, share = np.divmod(places, 1)
    cells = np.clip(np.concatenate([below, below + 1]), 0, count - 1).astype(int)
    weights = np.concatenate([1 - share, share])
    return csr_array((weights, (np.tile(inside, 2), cells)), (size, count))
