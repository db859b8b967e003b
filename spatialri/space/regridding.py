"""Values from one grid of cells onto another in the same reference system."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.space.sampling import sampled

if TYPE_CHECKING:
    from spatialri.space.raster import Raster

MAX_CLASSES = 1000
SLACK = 1e-6  # Edges closer than this share of a cell are the same edge.


def resampled(source: Raster, other: Raster, how: str) -> Array:
    if how in ("nearest", "bilinear"):
        return sampled(source, other.x[None, :], other.y[:, None], how, SLACK)
    return combined(source, _weights(source, other, 1), _weights(source, other, 0), how)


def covered(source: Raster, other: Raster) -> Array:
    """The share of each cell of `other` that lies within the bounds of `source`."""
    along, across = (
        _weights(source, other, axis).sum(axis=1) * source.spacing[axis] / other.spacing[axis]
        for axis in (1, 0)
    )
    return np.asarray(np.minimum(np.outer(along, across), 1.0))


def _weights(source: Raster, other: Raster, axis: int) -> Any:
    edges = other.origin[axis] + np.arange(other.cells[axis] + 1) * other.spacing[axis]
    edges = (edges - source.origin[axis]) / source.spacing[axis]
    count = source.cells[axis]
    turn = 360 / source.spacing[0] if axis == 0 and source.geographic and other.geographic else 0
    return sum(overlaps(edges + shift, count) for shift in {-turn, 0, turn})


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
