"""Where the fronts lie in one state of a landscape."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from spatialri.analysis.patterns.scheme import Scheme, scales_of
from spatialri.model.numeric import Array
from spatialri.space.landscape import Landscape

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
    cells: NDArray[np.bool_]
    """(row, column): the habitat beside a front."""
    units: Array
    """The true length of one unit along each axis there, which on the globe is a degree."""

    def __len__(self) -> int:
        return len(self.middles)

    def gap(self, other: Places) -> float:
        """How far the fronts are from those of another state."""
        if len(self) != len(other):
            return np.inf
        distances = np.linalg.norm((self.middles[:, None] - other.middles) * self.units, axis=-1)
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
    cells, points, steepest = _crossings(landscape, excess)
    labels = ndimage.label(cells.any(axis=0), np.ones((3, 3)))[0]
    owners = np.concatenate([labels[crossed] for crossed in cells[::2]])
    if scheme.generations and landscape.is_lethal and not np.isnan(excess).all():
        gaps, in_gaps = _across_gaps(landscape, excess, labels > 0)
        owners, points = np.append(owners, labels.max() + gaps), np.vstack([points, in_gaps])
    middles = [points[owners == owner].mean(axis=0) for owner in np.unique(owners)]
    ordered = np.array(sorted(middles, key=tuple)).reshape(-1, landscape.dimensions)
    rows = labels.any(axis=1) if labels.any() else landscape.mask.any(axis=1)
    cell = landscape.geometry.widths[rows].mean(), landscape.geometry.height
    units = np.divide(cell[: landscape.dimensions], landscape.steps)
    return Places(ordered, points, steepest, labels > 0, units)


def _crossings(landscape: Landscape, excess: Array) -> tuple[Any, Array, float]:
    """For each axis, the cells before and after a change of sign; its places; the largest step."""
    centres = [np.broadcast_to(c, landscape.plane) for c in landscape.coordinates.values()]
    cells, places, steepest = [], [], 0.0
    for axis, spacing in enumerate(landscape.steps):
        following = np.roll(excess, -1, 1 - axis)
        if not landscape.periodic[axis]:
            np.moveaxis(following, 1 - axis, 0)[-1] = np.nan
        crossed = ((excess > 0) & (following <= 0)) | ((excess <= 0) & (following > 0))
        steps = (excess - following)[crossed]
        points = np.array([centre[crossed] for centre in centres]).T
        points[:, axis] += spacing * excess[crossed] / steps
        places.append(points)
        cells += [crossed, np.roll(crossed, 1, 1 - axis)]
        steepest = max(steepest, float(np.abs(steps).max(initial=0.0)))
    return np.array(cells), np.vstack(places), steepest


def _across_gaps(landscape: Landscape, excess: Array, on_land: Any) -> tuple[Any, Array]:
    """Fronts wholly over ground that offspring fly across: their numbers, and points midway."""
    nearest = ndimage.distance_transform_edt(np.isnan(excess), _cell(landscape), False, True)
    cells, points, _ = _crossings(landscape, np.where(excess[tuple(nearest)] > 0, 1.0, -1.0))
    labels = ndimage.label(cells.any(axis=0), np.ones((3, 3)))[0]
    owners = np.concatenate([labels[crossed] for crossed in cells[::2]])
    apart = ~np.isin(owners, labels[on_land])
    return owners[apart], points[apart]


def _cell(landscape: Landscape) -> tuple[float, float]:
    """Its true height and width."""
    return landscape.geometry.height, float(landscape.geometry.widths.mean())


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
    exposure = landscape.exposure_through(scheme.system.borders.open_sides(index))
    if exposure is not None:
        inland = ndimage.distance_transform_edt(exposure == 0, _cell(landscape))
        empty &= inland > 2 * natural_length(scheme, state, [index])
    thin = ndimage.label(landscape.mask & (shares <= 0.5))[0]
    return np.where((thin == 0) | np.isin(thin, thin[empty]), shares - 0.5, np.nan)
