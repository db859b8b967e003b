"""The width of a hybrid zone in each frame of a result, and the share of hybrids at its centre.

The width is one over the steepest slope of the allele's frequency p. Each contour of p has a mean
slope, taken at right angles to it, and the steepest contour counts. So a zone may slant, bend or
be in several pieces. Slopes are p (1 - p) times those of logit p, which is nearly straight across
a cline, so that few cells are enough.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from spatialri.analysis.fronts.frames import (
    INHABITED,
    TIE,
    FrameReader,
    Stage,
    genotypes_as_species,
)
from spatialri.model.census import HYBRID, Census
from spatialri.numerics import Array

_CONTOURS = np.linspace(0.05, 0.95, 91)
_LEAST_FREQUENCY = 1e-9
"""Keeps the logit finite where an allele is absent."""


def has_genotypes(run: xr.Dataset, stage: Stage) -> bool:
    needed = "genotype_density" if stage is None else "genotype_stage_density"
    return needed in run and Census.stored_in(run).hybrids


def hybrid_zone(run: xr.Dataset, pair: Sequence[str], level: float, stage: Stage) -> xr.Dataset:
    """`width` and `hybrid_share` over time, NaN where the first allele never passes `level`."""
    frames = FrameReader(genotypes_as_species(run), stage=stage)
    order = [frames.species.index(name) for name in (pair[0], HYBRID, pair[1])]
    found = [
        [_measures(frames, frame[order], level) for frame in frames.frames(replicate)]
        for replicate in range(frames.replicates)
    ]
    widths, shares = np.moveaxis(np.array(found), -1, 0)
    zone = frames.dataset({"width": ((), widths), "hybrid_share": ((), shares)})
    if frames.geographic:
        zone["width"].attrs["units"] = "km"
    return zone


def _measures(frames: FrameReader, genotypes: Array, level: float) -> tuple[float, float]:
    total = genotypes.sum(axis=0)
    total = np.where(total > INHABITED * np.fmax.reduce(total, axis=None), total, np.nan)
    pure, hybrids, _ = genotypes / total
    p = np.clip(pure + hybrids / 2, _LEAST_FREQUENCY, 1 - _LEAST_FREQUENCY)
    # Relative to random mating, the share of hybrids changes little from cell to cell.
    cells = np.array([p, hybrids / (2 * p * (1 - p)), _logit(p)])
    before, after, slopes = _faces(frames, cells)
    crossed = (before[0] > level + TIE) != (after[0] > level + TIE)
    if not crossed.any():
        return np.nan, np.nan
    (_, near, start), (_, far, end) = before[:, crossed], after[:, crossed]
    relative = near + (far - near) * (_logit(level) - start) / (end - start)
    share = np.clip(2 * level * (1 - level) * relative.mean(), 0, 1)

    # A face adds its slope to every contour between its two cells.
    ends = np.searchsorted(_CONTOURS, np.sort([before[0], after[0]], axis=0))
    counts, sums = (
        np.subtract(*(np.bincount(at, each, len(_CONTOURS) + 1) for at in ends)).cumsum()[:-1]
        for each in (None, slopes)
    )
    steepest = (_CONTOURS * (1 - _CONTOURS) * sums / np.maximum(counts, 1)).max()
    return (1 / steepest if counts.any() else np.nan), float(share)


def _logit(p: Array | float) -> Array:
    return np.asarray(np.log(p / (1 - p)))


def _faces(frames: FrameReader, cells: Array) -> tuple[Array, Array, Array]:
    """The values (value, face) on the two sides of each face, and the gradient of the last."""
    lengths = (frames.geometry.height, frames.geometry.widths)
    following, across, along = [], [], []
    for axis, (wraps, length) in enumerate(zip(frames.periodic, lengths, strict=True)):
        following.append(np.roll(cells, -1, axis + 1))
        if not wraps:
            following[axis].swapaxes(0, axis + 1)[-1] = np.nan
        across.append((following[axis][-1] - cells[-1]) / length)
        # In a cell: the mean over its two faces, or beside a barrier the one that it has.
        both = np.array([across[axis], np.roll(across[axis], 1, axis)])
        along.append(np.nansum(both, axis=0) / np.maximum(np.isfinite(both).sum(axis=0), 1))
    faces = []
    for axis, sideways in enumerate(along[::-1]):
        slopes = np.hypot(across[axis], (sideways + np.roll(sideways, -1, axis)) / 2)
        is_open = np.isfinite(slopes)
        faces.append((cells[:, is_open], following[axis][:, is_open], slopes[is_open]))
    before, after, slopes = (np.concatenate(part, axis=-1) for part in zip(*faces, strict=True))
    return before, after, slopes
