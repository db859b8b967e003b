"""What becomes of a front on one grid, and whether finer grids agree."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from spatialri.analysis.patterns.results import cells_in_words
from spatialri.analysis.patterns.steady_states import GridStability, distance, steady_state
from spatialri.engine.discretisations.discretisation import Discretisation, scales_of
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array
from spatialri.numerics.newton import NoConvergence
from spatialri.space.landscape import Landscape

# MERGED
# Where the fronts lie in one state of a landscape.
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


def pace_of(discretisation: Discretisation, state: Array) -> float:
    return discretisation.characteristic_rate(
        state, discretisation.unknowns(state, scales_of(state))
    )


def natural_length(discretisation: Discretisation, state: Array, chosen: list[int]) -> float:
    """How far the less mobile species moves while its density responds; 0 if none moves."""
    usual = discretisation.mobility(state)[chosen][:, discretisation.landscape.mask].mean(axis=1)
    least = float(usual[usual > 0].min()) if usual.any() else 0.0
    return (
        least
        if discretisation.generations
        else float(np.sqrt(least / pace_of(discretisation, state)))
    )


def places_in(discretisation: Discretisation, state: Array, chosen: list[int]) -> Places:
    """Two species meet where they are equally common, and one ends at half its peak density."""
    landscape = discretisation.landscape
    excess = (
        _frequency(state[chosen]) if len(chosen) == 2 else _range(discretisation, state, chosen[0])
    )
    excess = np.where(landscape.mask, excess, np.nan)
    cells, points, steepest = _crossings(landscape, excess)
    labels = ndimage.label(cells.any(axis=0), np.ones((3, 3)))[0]
    owners = np.concatenate([labels[crossed] for crossed in cells[::2]])
    if discretisation.generations and landscape.is_lethal and not np.isnan(excess).all():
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


def _range(discretisation: Discretisation, state: Array, index: int) -> Any:
    """Share of the peak density, above 1/2. Ground that is only thinly settled makes no front."""
    landscape, peak = discretisation.landscape, state[index].max()
    if not peak:
        return np.full(landscape.plane, np.nan)
    shares = state[index] / peak
    empty = landscape.mask & (shares < _EMPTY)
    exposure = landscape.exposure_through(discretisation.system.borders.open_sides(index))
    if exposure is not None:
        inland = ndimage.distance_transform_edt(exposure == 0, _cell(landscape))
        empty &= inland > 2 * natural_length(discretisation, state, [index])
    thin = ndimage.label(landscape.mask & (shares <= 0.5))[0]
    return np.where((thin == 0) | np.isin(thin, thin[empty]), shares - 0.5, np.nan)


PINNED, PASSES, MIXES, NEUTRAL = "pinned", "passes", "mixes", "neutral"
UNSTABLE, SLOW, CYCLING, GRID = "unstable", "slow", "cycling", "grid"

MOST_UNKNOWNS = 400_000
_MOST_HALVINGS = 7
_CALM = 0.02
_NEAR = 0.2
_LOOKS = 8
_LONGEST_ON_A_LINE = 1e6
_WORK = 2e7
"""Cells times natural units of time, for a run that cannot take long steps."""


@dataclass(frozen=True, eq=False)
class FrontState:
    kind: str
    discretisation: Discretisation
    state: Array
    places: Places
    reading: GridStability | None = None
    track: list[tuple[float, Places]] = field(default_factory=list)
    winners: tuple[int, ...] = ()
    """Who is left when the front has passed. Each piece of habitat has at most one."""

    @property
    def rate(self) -> float:
        """The growth of a small displacement."""
        return self.reading.mode.rate if self.reading else np.nan

    @property
    def speed(self) -> float:
        """Over the last half of the run."""
        (before, earlier), (time, last) = self.track[-1 - _LOOKS :][0], self.track[-1]
        return last.gap(earlier) / (time - before)

    @property
    def sway(self) -> float:
        """How far the front has been from its last place, over the last half of the run."""
        return max(self.places.gap(places) for _, places in self.track[-_LOOKS:])


def steady_near(
    discretisation: Discretisation, state: Array, chosen: list[int]
) -> FrontState | None:
    """A steady front close to this state, without any drift beyond rounding."""
    try:
        solution = steady_state(discretisation, state, _NEAR, 1e-9 * state.max(axis=(1, 2)))
    except NoConvergence:
        return None
    places = places_in(discretisation, solution.state, chosen)
    near = distance(solution.state, state, len(discretisation.system.species)) <= _NEAR
    if not (near and len(places)) or solution.drift() > 1e-9 * solution.linear.limit:
        return None
    reading = GridStability.of(solution, 1)
    kind = {"stable": PINNED, "unstable": UNSTABLE}.get(reading.kind, NEUTRAL)
    return FrontState(kind, discretisation, solution.state, places, reading)


def come_to_rest(
    discretisation: Discretisation, start: Array, chosen: list[int], until: float
) -> FrontState:
    """Run for ever longer, and at least to `until`, unless the front's fate is plain sooner."""
    from spatialri.engine.simulation import Simulation
    from spatialri.settings import Settings

    pace, length = pace_of(discretisation, start), natural_length(discretisation, start, chosen)
    long_steps = discretisation.landscape.dimensions == 1 and not discretisation.generations
    units = _LONGEST_ON_A_LINE if long_steps else np.clip(_WORK / start[0].size, 500, 2e4)
    longest, span = max(float(units) / pace, until), _LOOKS / pace
    if discretisation.generations:
        longest, span = float(np.ceil(longest)), _LOOKS * float(np.ceil(1 / pace))
    run = Simulation.from_system(
        discretisation.system, start[None].copy(), Settings(until=longest, tolerance=1e-4)
    )
    track, gone, restless = [(0.0, places_in(discretisation, start, chosen))], 0, 0
    peaks = start.max(axis=(1, 2))
    while True:
        for time in run.time + span * np.arange(1, _LOOKS + 1) / _LOOKS:
            run.integrate(float(time))
            state = run.batch.state[0].copy()
            peaks = np.maximum(peaks, state.max(axis=(1, 2)))
            lost = (state[chosen].max(axis=(1, 2)) <= 1e-6 * peaks[chosen]).all()
            track.append((run.time, places_in(discretisation, state * (not lost), chosen)))
        span, now = run.time, FrontState(SLOW, discretisation, state, track[-1][1], None, track)
        gone = 0 if len(now.places) else gone + 1
        change = np.abs(discretisation.change(state)).max(axis=(1, 2))
        calm = (change <= _CALM * pace * peaks).all()
        if gone > 1 and (calm or gone > 3):
            return _without_front(now, chosen, 1e-3 * peaks[chosen])
        rest = steady_near(discretisation, state, chosen) if calm and not gone else None
        # A run leaves a balance that is unstable or all but neutral, unless it began on it.
        if rest and (rest.kind == PINNED or distance(rest.state, state, len(chosen)) < 1e-4):
            return replace(rest, track=track)
        swaying = not calm and not gone and now.sway < 4 * length and run.time * pace > 100
        restless = restless + 1 if swaying else 0
        if restless > 2:
            return replace(now, kind=CYCLING)
        if run.time >= longest and not gone:
            return now


def _without_front(rest: FrontState, chosen: list[int], scarce: Array) -> FrontState:
    """The outcome in those pieces of habitat that had a front."""
    pieces = rest.discretisation.pieces
    beside = np.any([places.cells for _, places in rest.track], axis=0)
    contested = np.unique(pieces[beside] if beside.any() else pieces[pieces > 0])
    peaks = [ndimage.maximum(rest.state[index], pieces, contested) for index in chosen]
    left = np.array(peaks) > scarce[:, None]
    if (left.sum(axis=0) == 2).any():
        return replace(rest, kind=MIXES)
    winners = tuple(index for index, own in zip(chosen, left, strict=True) if own.any())
    return replace(rest, kind=PASSES, winners=winners)


def on_finer_grids(
    own: FrontState, start: Array, chosen: list[int], until: float
) -> list[FrontState]:
    """The given grid and its halvings, until the last two agree."""
    rests = [own]
    while len(rests) < 2 or not _agree(rests[-2], rests[-1], chosen):
        last = rests[-1]
        if len(rests) > _MOST_HALVINGS or not can_refine(last.discretisation):
            found = "; ".join(
                f"{rest.kind} on {cells_in_words(rest.discretisation.landscape.cells)}"
                for rest in rests
            )
            raise SimulationError(
                f"The fate of the front is not confirmed by finer grids ({found}), and no finer "
                "one can be afforded. Cut the landscape down to the place in question, with at "
                "least four cells across the front."
            )
        discretisation, start = last.discretisation.refined(start)
        rest = None
        if last.reading and _is_resolved(last, chosen):
            rest = steady_near(discretisation, last.discretisation.refined(last.state)[1], chosen)
        rests.append(rest or come_to_rest(discretisation, start, chosen, until))
    return rests


def can_refine(discretisation: Discretisation, most: int = MOST_UNKNOWNS) -> bool:
    landscape = discretisation.landscape
    return bool(
        len(discretisation.system.compartments) * landscape.mask.size * 2**landscape.dimensions
        <= most
    )


def _is_resolved(rest: FrontState, chosen: list[int]) -> bool:
    landscape = rest.discretisation.landscape
    cell = max(size / n for size, n in zip(landscape.extent, landscape.cells, strict=True) if n > 1)
    return rest.places.steepest < 0.35 or 8 * cell < natural_length(
        rest.discretisation, rest.state, chosen
    )


def _agree(coarse: FrontState, fine: FrontState, chosen: list[int]) -> bool:
    """The hold of a grid weakens steeply as its cells shrink. That of a place does not."""
    if len({(rest.kind, rest.winners, len(rest.places)) for rest in (coarse, fine)}) > 1:
        return False
    if not _is_resolved(coarse, chosen):
        return False
    if fine.kind != PINNED:
        return True
    near = fine.places.gap(coarse.places) < 2 * natural_length(
        fine.discretisation, fine.state, chosen
    )
    return near and 0.6 < fine.rate / coarse.rate < 1 / 0.6
