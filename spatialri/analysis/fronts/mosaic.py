"""The patches in each frame of a result, and how fast they coarsen.

Outlines are found by marching triangles. Each cell is cut into eight, between its centre, the
middles of its sides and its corners. A map is linear in each, so the error of an outline falls as
the square of the cell size, where a staircase would be 27% too long.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spatialri.analysis.fronts.frames import (
    FEWEST_FRAMES,
    TIE,
    FrameReader,
    Stage,
    fitted_slope,
    pooled,
    ragged,
)
from spatialri.analysis.fronts.results import Coarsening
from spatialri.errors import InputError
from spatialri.model.parameters import as_number
from spatialri.numerics import TINY, Array
from spatialri.space.landscape import Geometry, Landscape

_OCCUPIED_ALONE, _OCCUPIED = 0.5, 0.05
"""Shares of a frame's highest total density. The total dips where two ranges meet."""


def patches(run: xr.Dataset, *, density: float | None = None, stage: Stage = None) -> xr.Dataset:
    """The number, sizes and boundaries of the patches in which each species is the commonest.

    The edges of the habitat are not boundaries.

    Args:
        run: A result on a line or a map, one frame of it, or a steady pattern.
        density: A place is empty where the total is below this. By default 5% of the frame's
            highest, or half of it for a lone species.
        stage: Count this stage alone, or a list of stages, in place of whole species.

    Returns:
        Over time: `count`, `area` and `mean_size` by species; `size` and `perimeter` by species and
        patch; `boundary_length`; and `scale`, the habitat's area over that. Lengths are in the
        landscape's unit, or on a longitude-latitude grid in kilometres.
    """
    frames = FrameReader(run, stage=stage)
    if density is not None:
        density = as_number("density", density, positive=True)
    sizes, perimeters, boundaries, habitat = [], [], [], []
    for replicate in range(frames.replicates):
        for frame in frames.frames(replicate):
            *held, occupied = (
                _outlines(lead, frames.geometry, frames.periodic) for lead in _leads(frame, density)
            )
            sizes += [areas for areas, _ in held]
            perimeters += [lengths for _, lengths in held]
            # Each boundary is in two outlines: two species', or one's and that of all together.
            boundaries.append(sum(lengths.sum() for _, lengths in (*held, occupied)) / 2)
            habitat.append((np.isfinite(frame[0]) * frames.geometry.areas).sum())
    lead = (frames.replicates, len(frames.times))
    size, perimeter = (
        (table := ragged(rows)).reshape(*lead, len(frames.species), table.shape[1])
        for rows in (sizes, perimeters)
    )
    count, area = np.isfinite(size).sum(axis=-1), np.nansum(size, axis=-1)
    boundary = np.reshape(boundaries, lead)
    return frames.dataset(
        {
            "count": (("species",), count),
            "area": (("species",), area),
            "mean_size": (("species",), area / np.where(count > 0, count, np.nan)),
            "size": (("species", "patch"), size),
            "perimeter": (("species", "patch"), perimeter),
            "boundary_length": ((), boundary),
            "scale": ((), np.reshape(habitat, lead) / np.where(boundary > 0, boundary, np.nan)),
        }
    )


def coarsening(
    run: xr.Dataset,
    *,
    during: tuple[float, float] | None = None,
    density: float | None = None,
    stage: Stage = None,
) -> Coarsening:
    """How fast the patches of a run grow.

    Args:
        run, density, stage: As for `patches`.
        during: The two times between which to fit. By default the last three quarters of the time
            for which there are boundaries.

    Returns:
        The `exponent` of the mosaic's scale in time, and the `rate` at which its square grows (area
        per unit of time), each with an error.
    """
    if during is not None:
        if np.shape(during) != (2,):
            raise InputError(f"during must be two times, such as (10, 100), not {during!r}.")
        first, second = (as_number("during", time, low=-np.inf) for time in during)
        if not first < second:
            raise InputError(f"The times in during = {during!r} must rise.")
    found = patches(run, density=density, stage=stage)
    times, began = found["time"].to_numpy(), found.attrs["start"]
    ages = times - began
    exponents, rates, used = [], [], np.zeros(len(times), dtype=bool)
    for scale in np.atleast_2d(found["scale"]):
        kept = np.isfinite(scale) & (ages > 0)
        last = times[kept].max(initial=began)
        start, stop = (began + (last - began) / 4, last) if during is None else during
        kept &= (times >= start) & (times <= stop)
        if kept.sum() >= FEWEST_FRAMES:
            exponents.append(fitted_slope(np.log(ages[kept]), np.log(scale[kept])))
            rates.append(fitted_slope(times[kept], scale[kept] ** 2))
            used |= kept
    fitted = (float(times[used][0]), float(times[used][-1])) if used.any() else None
    generations = run.attrs.get("time_kind") == "generations"
    return Coarsening(found, *pooled(exponents), *pooled(rates), fitted, generations)


def _leads(frame: Array, density: float | None) -> list[Array]:
    """Maps that are positive in each species' patches, and last in those of any."""
    total = frame.sum(axis=0)
    peak = np.fmax.reduce(total, axis=None)
    if not peak > 0:
        return [total - 1] * (len(frame) + 1)
    least = density or peak * (_OCCUPIED if len(frame) > 1 else _OCCUPIED_ALONE)
    occupied = (total - least) / peak
    if len(frame) == 1:
        return [occupied, occupied]
    shares = frame / np.maximum(total, TINY)
    # An even mix is nobody's patch.
    ahead = [
        share - np.delete(shares, own, axis=0).max(axis=0) - TIE for own, share in enumerate(shares)
    ]
    edge = 20 * occupied
    return [*(np.where(edge > 0, np.minimum(lead, edge), edge) for lead in ahead), occupied]


def _outlines(values: Array, cells: Geometry, periodic: Sequence[bool]) -> tuple[Array, Array]:
    """Each patch's area and outline, the largest first. All is (y, x), and NaN is no habitat."""
    inside = values > 0
    if not inside.any():
        return np.zeros(0), np.zeros(0)
    edges = {axis: "periodic" for axis, wraps in zip("yx", periodic, strict=True) if wraps}
    labels = Landscape.rectangle(1.0, inside.shape[::-1], boundary=edges, habitat=inside).regions
    count = int(labels.max()) + 1
    padded, owners = _padded(values, periodic, np.nan), _padded(labels, periodic, 0)

    height, length = values.shape
    mixed = np.zeros(values.shape, dtype=bool)
    for down, across in product(range(3), repeat=2):
        near = padded[down : down + height, across : across + length]
        mixed |= np.where(inside, near <= 0, near > 0)
    mixed &= np.isfinite(values)
    whole = inside & ~mixed
    areas = np.zeros(count)
    areas += np.bincount(labels[whole], np.broadcast_to(cells.areas, whole.shape)[whole], count)
    lengths = np.zeros(count)
    rows, columns = np.add(np.nonzero(mixed), 1)
    sides = (np.full(len(rows), cells.height), cells.widths[rows - 1, 0])
    for down, across in product((-1, 1), repeat=2):
        around = (
            np.array([rows, rows + down, rows, rows + down]),
            np.array([columns, columns, columns + across, columns + across]),
        )
        quarter, whose = padded[around], owners[around]
        corner = np.nanmean(quarter, axis=0)
        for side, (out, along) in ((1, sides), (2, sides[::-1])):
            heights = np.array([quarter[0], np.nanmean(quarter[[0, side]], axis=0), corner])
            share, cut = _cut(heights, np.array([0 * out, out / 2, (out + 1j * along) / 2]))
            # What spills over into a cell outside belongs to the nearest patch.
            nearest = whose[[0, side, 3 - side, 3]]
            owner = nearest[(nearest > 0).argmax(axis=0), np.arange(len(rows))]
            areas += np.bincount(owner, share / 8 * cells.areas[rows - 1, 0], count)
            lengths += np.bincount(owner, cut, count)
    order = 1 + np.argsort(-areas[1:])
    return areas[order], lengths[order]


def _padded(values: NDArray[Any], periodic: Sequence[bool], outside: float) -> NDArray[Any]:
    """With one more cell all round: `outside`, or across a periodic edge the opposite cell."""
    padded = np.pad(values, 1, "wrap")
    for axis, wraps in enumerate(periodic):
        if not wraps:
            padded.swapaxes(0, axis)[[0, -1]] = outside
    return padded


def _cut(heights: Array, corners: NDArray[np.complex128]) -> tuple[Array, Array]:
    """The positive share of triangles with these heights (corner, triangle), and the cut's length.

    Corners are complex numbers.
    """
    positive = heights > 0
    many = positive.sum(axis=0) >= 2
    lone = (positive != many).argmax(axis=0)
    crossed = positive.any(axis=0) & ~positive.all(axis=0)
    order = (lone + np.arange(3)[:, None]) % 3
    own, *others = np.take_along_axis(heights, order, axis=0)
    parts = np.divide(own, own - others, out=np.zeros((2, len(own))), where=crossed)
    corners = np.take_along_axis(corners, order, axis=0)
    ends = parts * (corners[1:] - corners[0])
    tip = parts[0] * parts[1]
    return np.where(many, 1 - tip, tip), np.abs(ends[0] - ends[1])
