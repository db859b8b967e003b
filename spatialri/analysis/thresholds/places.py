"""Where the fronts lie in one state of a landscape."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from spatialri.analysis.patterns.scheme import Scheme, scales_of
from spatialri.model.numeric import Array

_CONTRAST = 0.25
"""A smaller difference in frequency across the landscape is no front."""
_EMPTY = 0.05


@dataclass(frozen=True, eq=False)
class Places:
    """Of the fronts, in order along x."""

    middles: Array
    """(front, axis): the mean of the points on each front."""
    points: Array
    """(point, axis): where the fronts cross the lines between cell centres."""
    steepest: float
    """The largest step in share from one cell to the next, across a front."""

    def __len__(self) -> int:
        return len(self.middles)

    def gap(self, other: Places) -> float:
        """How far the fronts are from those of another state."""
        if len(self) != len(other):
            return np.inf
        distances = np.linalg.norm(self.middles[:, None] - other.middles, axis=-1)
        return float(distances.min(axis=1, initial=np.inf).max(initial=0.0))


def pace_of(scheme: Scheme, state: Array) -> float:
    return scheme.pace(state, scheme.unknowns(state, scales_of(state)))


def natural_length(scheme: Scheme, state: Array, chosen: list[int]) -> float:
    """How far the less mobile species moves while its density responds; 0 if none moves."""
    usual = scheme.mobility(state)[chosen][:, scheme.landscape.mask].mean(axis=1)
    least = float(usual[usual > 0].min()) if usual.any() else 0.0
    return least if scheme.generations else float(np.sqrt(least / pace_of(scheme, state)))


def places_in(scheme: Scheme, state: Array, chosen: list[int]) -> Places:
    """Two species meet where they are equally common, and one ends at half its peak density."""
    landscape = scheme.landscape
    excess = _frequency(state[chosen]) if len(chosen) == 2 else _range(scheme, state, chosen[0])
    excess = np.where(landscape.mask, excess, np.nan)
    centres = [np.broadcast_to(c, landscape.plane) for c in landscape.coordinates.values()]
    beside, crossings, steepest = np.zeros(landscape.plane, dtype=bool), [], 0.0
    for axis, spacing in enumerate(landscape.spacing):
        following = np.roll(excess, -1, 1 - axis)
        if not landscape.periodic[axis]:
            np.moveaxis(following, 1 - axis, 0)[-1] = np.nan
        crossed = ((excess > 0) & (following <= 0)) | ((excess <= 0) & (following > 0))
        steps = (excess - following)[crossed]
        points = np.array([centre[crossed] for centre in centres]).T
        points[:, axis] += spacing * excess[crossed] / steps
        crossings.append((crossed, points))
        beside |= crossed | np.roll(crossed, 1, 1 - axis)
        steepest = max(steepest, float(np.abs(steps).max(initial=0.0)))
    labels = ndimage.label(beside, np.ones((3, 3)))[0]
    owners = np.concatenate([labels[crossed] for crossed, _ in crossings])
    points = np.vstack([points for _, points in crossings])
    middles = [points[owners == owner].mean(axis=0) for owner in np.unique(owners)]
    ordered = np.array(sorted(middles, key=tuple)).reshape(-1, landscape.dimensions)
    return Places(ordered, points, steepest)


def _frequency(pair: Array) -> Any:
    """Above that at the front, which is midway between the extremes if one is near or past 1/2."""
    total = pair.sum(axis=0)
    lived_in = total > 1e-60 * total.max()
    shares = np.divide(pair[0], total, out=np.full(total.shape, np.nan), where=lived_in)
    common = shares[total > 1e-3 * total.max()]
    if not common.size or np.ptp(common) < _CONTRAST:
        return np.nan * shares
    low, high = common.min(), common.max()
    return shares - (0.5 if low < 0.4 and high > 0.6 else (low + high) / 2)


def _range(scheme: Scheme, state: Array, index: int) -> Any:
    """Share of the peak density, above 1/2. Ground that is only thinly settled makes no front."""
    landscape, peak = scheme.landscape, state[index].max()
    if not peak:
        return np.full(landscape.plane, np.nan)
    shares = state[index] / peak
    empty = landscape.mask & (shares < _EMPTY)
    if landscape.exposure is not None:
        spacing = (*landscape.spacing, 1.0)[1::-1]
        inland = ndimage.distance_transform_edt(landscape.exposure == 0, spacing)
        empty &= inland > 2 * natural_length(scheme, state, [index])
    thin = ndimage.label(landscape.mask & (shares <= 0.5))[0]
    return np.where((thin == 0) | np.isin(thin, thin[empty]), shares - 0.5, np.nan)
