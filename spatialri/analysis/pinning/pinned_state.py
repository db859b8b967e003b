"""Where the fronts lie on a landscape, whether they come to rest, and whether finer grids agree.

A run of doubling length brings a front near its resting place. Newton's method then finds the
steady state, which is pinned if its leading eigenvalue is negative. A coarse grid pins fronts by
itself, so the cells are halved until two grids agree.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from spatialri.analysis.patterns.results import cells_in_words
from spatialri.analysis.patterns.steady_states import (
    GridStability,
    distance,
    refined_size,
    steady_state,
)
from spatialri.analysis.pinning.results import (
    CYCLING,
    MIXES,
    NEUTRAL,
    PASSES,
    PINNED,
    SLOW,
    UNSTABLE,
)
from spatialri.engine.discretisations.discretisation import Discretisation
from spatialri.errors import SimulationError
from spatialri.model.rates import TRACE
from spatialri.numerics import NEGLIGIBLE_RATE, Array
from spatialri.numerics.newton import NoConvergence
from spatialri.numerics.richardson import refine
from spatialri.settings import Settings
from spatialri.space.landscape import Landscape

_CONTRAST = 0.25
"""A smaller difference in frequency across the landscape is no front."""
_EMPTY, _SCARCE, _LOST, _NEGLIGIBLE = 0.05, 1e-3, 1e-6, 1e-9
"""Shares of a peak density."""
_CALM = 0.02
"""Densities that change by less than this share of their peaks in a natural time are calm."""
_SAME, _NEAR = 1e-4, 0.2
"""Distances between states."""
_RUN_TOLERANCE = 1e-4
_LOOKS = 8
_MOST_UNKNOWNS, _MOST_HALVINGS = 400_000, 7
_LONGEST_ON_A_LINE = 1e6
_WORK = 2e7
"""Cells times natural units of time, for a run that cannot take long steps."""
_Labels = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Places:
    """Where the fronts of one state lie, in order along x."""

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


def _natural_rate(grid: Discretisation, state: Array) -> float:
    return grid.characteristic_rate(state, grid.unknowns(state, grid.scales(state)))


def natural_length(grid: Discretisation, state: Array, chosen: list[int]) -> float:
    """How far the less mobile species moves while its density responds; 0 if none moves.

    A species is as mobile as its most mobile stage.
    """
    means = grid.mobility(state)[:, grid.landscape.mask].mean(axis=1)
    usual = np.array([means[grid.census.members(index)].max() for index in chosen])
    least = float(usual[usual > 0].min()) if usual.any() else 0.0
    return least if grid.generations else float(np.sqrt(least / _natural_rate(grid, state)))


def places_in(grid: Discretisation, state: Array, chosen: list[int]) -> Places:
    """Two species meet where they are equally common, and one ends at half its peak density."""
    landscape, densities = grid.landscape, grid.census.densities(state)
    excess = _frequency(densities[chosen]) if len(chosen) == 2 else _range(grid, state, chosen[0])
    excess = np.where(landscape.mask, excess, np.nan)
    labels, owners, points, steepest = _crossings(landscape, excess)
    if grid.generations and landscape.is_lethal and not np.isnan(excess).all():
        gaps, in_gaps = _across_gaps(landscape, excess, labels > 0)
        owners, points = np.append(owners, labels.max() + gaps), np.vstack([points, in_gaps])
    middles = [points[owners == owner].mean(axis=0) for owner in np.unique(owners)]
    ordered = np.array(sorted(middles, key=tuple)).reshape(-1, landscape.dimensions)
    rows = labels.any(axis=1) if labels.any() else landscape.mask.any(axis=1)
    cell = landscape.geometry.widths[rows].mean(), landscape.geometry.height
    units = np.divide(cell[: landscape.dimensions], landscape.steps)
    return Places(ordered, points, steepest, labels > 0, units)


def _crossings(landscape: Landscape, excess: Array) -> tuple[_Labels, _Labels, Array, float]:
    """Where `excess` changes sign between neighbouring cells.

    Returns:
        The number of the front beside each cell, or 0; that of each crossing; the place of each
        crossing; and the largest step across one.
    """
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
    labels = ndimage.label(np.any(cells, axis=0), np.ones((3, 3)))[0]
    owners = np.concatenate([labels[crossed] for crossed in cells[::2]])
    return labels, owners, np.vstack(places), steepest


def _across_gaps(
    landscape: Landscape, excess: Array, on_land: NDArray[np.bool_]
) -> tuple[_Labels, Array]:
    """Fronts wholly over ground that offspring fly across: their numbers, and points midway."""
    nearest = ndimage.distance_transform_edt(np.isnan(excess), _cell(landscape), False, True)
    sides = np.where(excess[tuple(nearest)] > 0, 1.0, -1.0)
    labels, owners, points, _ = _crossings(landscape, sides)
    apart = ~np.isin(owners, labels[on_land])
    return owners[apart], points[apart]


def _cell(landscape: Landscape) -> tuple[float, float]:
    """The true height and mean width of a cell."""
    return landscape.geometry.height, float(landscape.geometry.widths.mean())


def _frequency(pair: Array) -> Array:
    """The first species' share less that at the front: 1/2, or mid-range if an end is near 1/2."""
    total = pair.sum(axis=0)
    lived_in = total > TRACE * total.max()
    shares = np.divide(pair[0], total, out=np.full(total.shape, np.nan), where=lived_in)
    common = shares[total > _SCARCE * total.max()]
    if not common.size or np.ptp(common) < _CONTRAST:
        return np.full(total.shape, np.nan)
    low, high = common.min(), common.max()
    return np.asarray(shares - (0.5 if low < 0.4 and high > 0.6 else (low + high) / 2))


def _range(grid: Discretisation, state: Array, index: int) -> Array:
    """Density over its peak, less 1/2. Ground that is only thinly settled makes no front."""
    landscape, density = grid.landscape, grid.census.densities(state)[index]
    if not (peak := density.max()):
        return np.full(landscape.plane, np.nan)
    shares = density / peak
    empty = landscape.mask & (shares < _EMPTY)
    sides = (
        side for own in grid.census.members(index) for side in grid.system.borders.open_sides(own)
    )
    exposure = landscape.exposure_through(tuple(dict.fromkeys(sides)))
    if exposure is not None:
        inland = ndimage.distance_transform_edt(exposure == 0, _cell(landscape))
        empty &= inland > 2 * natural_length(grid, state, [index])
    thin = ndimage.label(landscape.mask & (shares <= 0.5))[0]
    return np.where((thin == 0) | np.isin(thin, thin[empty]), shares - 0.5, np.nan)


@dataclass(frozen=True, eq=False)
class FrontState:
    """What has become of the front of the species `chosen`, on one grid."""

    kind: str
    grid: Discretisation
    chosen: list[int]
    state: Array
    places: Places
    stability: GridStability | None = None
    track: list[tuple[float, Places]] = field(default_factory=list)
    winners: tuple[int, ...] = ()
    """Who is left when the front has passed. Each piece of habitat has at most one."""

    @property
    def rate(self) -> float:
        """The growth of a small displacement."""
        return self.stability.mode.rate if self.stability else np.nan

    @property
    def speed(self) -> float:
        """Of the fastest front, over the last half of the run."""
        (before, earlier), (time, last) = self.track[-1 - _LOOKS :][0], self.track[-1]
        return last.gap(earlier) / (time - before)

    @property
    def sway(self) -> float:
        """How far the front has been from its last place, over the last half of the run."""
        return max(self.places.gap(places) for _, places in self.track[-_LOOKS:])

    @property
    def cells(self) -> str:
        return cells_in_words(self.grid.landscape.cells)

    @property
    def length(self) -> float:
        return natural_length(self.grid, self.state, self.chosen)

    @property
    def is_resolved(self) -> bool:
        space = self.grid.landscape
        cell = max(size / n for size, n in zip(space.extent, space.cells, strict=True) if n > 1)
        return self.places.steepest < 0.35 or 8 * cell < self.length


def _steady_near(grid: Discretisation, state: Array, chosen: list[int]) -> FrontState | None:
    """A steady front close to this state, without any drift beyond rounding."""
    try:
        solution = steady_state(grid, state, _NEAR, _NEGLIGIBLE * state.max(axis=(1, 2)))
    except NoConvergence:
        return None
    places = places_in(grid, solution.state, chosen)
    near = distance(solution.state, state, grid.census) <= _NEAR
    if not (near and len(places)) or solution.drift() > NEGLIGIBLE_RATE * solution.limit:
        return None
    stability = GridStability(solution)
    kind = {"stable": PINNED, "unstable": UNSTABLE}.get(stability.kind, NEUTRAL)
    return FrontState(kind, grid, chosen, solution.state, places, stability)


def come_to_rest(grid: Discretisation, start: Array, chosen: list[int], until: float) -> FrontState:
    """Run for ever longer, and at least to `until`, unless the front's fate is plain sooner."""
    from spatialri.engine.simulation import Simulation

    rate, length = _natural_rate(grid, start), natural_length(grid, start, chosen)
    long_steps = grid.landscape.dimensions == 1 and not grid.generations
    units = _LONGEST_ON_A_LINE if long_steps else np.clip(_WORK / start[0].size, 500, 2e4)
    longest, span = max(float(units) / rate, until), _LOOKS / rate
    if grid.generations:
        longest, span = float(np.ceil(longest)), _LOOKS * float(np.ceil(1 / rate))
    run = Simulation.from_system(
        grid.system, start[None].copy(), Settings(until=longest, tolerance=_RUN_TOLERANCE)
    )
    track, gone, restless = [(0.0, places_in(grid, start, chosen))], 0, 0
    pooled = grid.census.populations.totals
    peaks = pooled(start).max(axis=(1, 2))
    while True:
        for time in run.time + span * np.arange(1, _LOOKS + 1) / _LOOKS:
            run.integrate(float(time))
            state = run.batch.state[0].copy()
            highest = pooled(state).max(axis=(1, 2))
            peaks = np.maximum(peaks, highest)
            lost = (highest[chosen] <= _LOST * peaks[chosen]).all()
            track.append((run.time, places_in(grid, state * (not lost), chosen)))
        span, now = (
            run.time,
            FrontState(SLOW, grid, chosen, state, track[-1][1], None, track),
        )
        gone = 0 if len(now.places) else gone + 1
        change = np.abs(pooled(grid.change(state))).max(axis=(1, 2))
        calm = (change <= _CALM * rate * peaks).all()
        # Selection on a locus can be so weak that an allele looks calm while it is being lost.
        fading = (change * run.time > _CALM * highest) & (highest > _SCARCE * peaks)
        is_sorting = grid.census.hybrids and fading[chosen].any() and run.time < longest
        if gone > 1 and (calm or gone > 3) and not is_sorting:
            return _without_front(now, _SCARCE * peaks[chosen])
        rest = _steady_near(grid, state, chosen) if calm and not gone else None
        # A run leaves a balance that is unstable or all but neutral, unless it began on it.
        if rest and (rest.kind == PINNED or distance(rest.state, state, grid.census) < _SAME):
            return replace(rest, track=track)
        swaying = not calm and not gone and now.sway < 4 * length and run.time * rate > 100
        restless = restless + 1 if swaying else 0
        if restless > 2:
            return replace(now, kind=CYCLING)
        if run.time >= longest and not gone:
            return now


def _without_front(rest: FrontState, scarce: Array) -> FrontState:
    """The outcome in those pieces of habitat that had a front."""
    pieces, chosen = rest.grid.pieces, rest.chosen
    beside = np.any([places.cells for _, places in rest.track], axis=0)
    contested = np.unique(pieces[beside] if beside.any() else pieces[pieces > 0])
    densities = rest.grid.census.densities(rest.state)
    peaks = [ndimage.maximum(densities[index], pieces, contested) for index in chosen]
    left = np.array(peaks) > scarce[:, None]
    if (left.sum(axis=0) == 2).any():
        return replace(rest, kind=MIXES)
    winners = tuple(index for index, own in zip(chosen, left, strict=True) if own.any())
    return replace(rest, kind=PASSES, winners=winners)


def on_finer_grids(own: FrontState, start: Array, until: float) -> list[FrontState]:
    """The given grid and its halvings, until the last two agree."""

    def finer(last: FrontState) -> FrontState | None:
        nonlocal start
        if refined_size(last.grid) > _MOST_UNKNOWNS:
            return None
        (grid, start), rest = last.grid.refined(start), None
        if last.stability and last.is_resolved:
            rest = _steady_near(grid, last.grid.refined(last.state)[1], own.chosen)
        return rest or come_to_rest(grid, start, own.chosen, until)

    rests, agree = refine(own, finer, lambda rests: _agree(*rests[-2:]), _MOST_HALVINGS)
    if not agree:
        found = "; ".join(f"{rest.kind} on {rest.cells}" for rest in rests)
        raise SimulationError(
            f"The fate of the front is not confirmed by finer grids ({found}), and no finer one "
            "can be afforded. Cut the landscape down to the place in question, with at least four "
            "cells across the front."
        )
    return rests


def _agree(coarse: FrontState, fine: FrontState) -> bool:
    """Pinning by the grid weakens steeply as cells shrink. Pinning by the landscape does not."""
    fates = {(rest.kind, rest.winners, len(rest.places)) for rest in (coarse, fine)}
    if len(fates) > 1 or not coarse.is_resolved:
        return False
    return fine.kind != PINNED or (
        fine.places.gap(coarse.places) < 2 * fine.length and 0.6 < fine.rate / coarse.rate < 1 / 0.6
    )
