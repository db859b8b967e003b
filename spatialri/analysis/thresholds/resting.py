"""What becomes of a front on one grid, and whether finer grids agree."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from spatialri.analysis.patterns.newton import NoConvergence, distance, solve
from spatialri.analysis.patterns.refinement import Reading, cells_in_words, moved
from spatialri.analysis.patterns.scheme import Scheme
from spatialri.analysis.thresholds.places import Places, natural_length, pace_of, places_in
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array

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
class Rest:
    kind: str
    scheme: Scheme
    state: Array
    places: Places
    reading: Reading | None = None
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


def steady_near(scheme: Scheme, state: Array, chosen: list[int]) -> Rest | None:
    """A steady front close to this state, without any drift beyond rounding."""
    try:
        solution = solve(scheme, state, _NEAR, 1e-9 * state.max(axis=(1, 2)))
    except NoConvergence:
        return None
    places = places_in(scheme, solution.state, chosen)
    near = distance(solution.state, state, len(scheme.system.species)) <= _NEAR
    if not (near and len(places)) or solution.drift() > 1e-9 * solution.linear.limit:
        return None
    reading = Reading.of(solution, 1)
    kind = {"stable": PINNED, "unstable": UNSTABLE}.get(reading.kind, NEUTRAL)
    return Rest(kind, scheme, solution.state, places, reading)


def come_to_rest(scheme: Scheme, start: Array, chosen: list[int], until: float) -> Rest:
    """Run for ever longer, and at least to `until`, unless the front's fate is plain sooner."""
    from spatialri.solvers.run import Run
    from spatialri.solvers.settings import Settings

    pace, length = pace_of(scheme, start), natural_length(scheme, start, chosen)
    long_steps = scheme.landscape.dimensions == 1 and not scheme.generations
    units = _LONGEST_ON_A_LINE if long_steps else np.clip(_WORK / start[0].size, 500, 2e4)
    longest, span = max(float(units) / pace, until), _LOOKS / pace
    if scheme.generations:
        longest, span = float(np.ceil(longest)), _LOOKS * float(np.ceil(1 / pace))
    run = Run(scheme.system, start[None].copy(), Settings(until=longest, tolerance=1e-4))
    track, gone, restless = [(0.0, places_in(scheme, start, chosen))], 0, 0
    peaks = start.max(axis=(1, 2))
    while True:
        for time in run.time + span * np.arange(1, _LOOKS + 1) / _LOOKS:
            run.advance(float(time))
            state = run.batch.state[0].copy()
            peaks = np.maximum(peaks, state.max(axis=(1, 2)))
            lost = (state[chosen].max(axis=(1, 2)) <= 1e-6 * peaks[chosen]).all()
            track.append((run.time, places_in(scheme, state * (not lost), chosen)))
        span, now = run.time, Rest(SLOW, scheme, state, track[-1][1], None, track)
        gone = 0 if len(now.places) else gone + 1
        change = np.abs(scheme.change(state)).max(axis=(1, 2))
        calm = (change <= _CALM * pace * peaks).all()
        if gone > 1 and (calm or gone > 3):
            return _without_front(now, chosen, 1e-3 * peaks[chosen])
        rest = steady_near(scheme, state, chosen) if calm and not gone else None
        # A run leaves a balance that is unstable or all but neutral, unless it began on it.
        if rest and (rest.kind == PINNED or distance(rest.state, state, len(chosen)) < 1e-4):
            return replace(rest, track=track)
        swaying = not calm and not gone and now.sway < 4 * length and run.time * pace > 100
        restless = restless + 1 if swaying else 0
        if restless > 2:
            return replace(now, kind=CYCLING)
        if run.time >= longest and not gone:
            return now


def _without_front(rest: Rest, chosen: list[int], scarce: Array) -> Rest:
    """The outcome in those pieces of habitat that had a front."""
    pieces = rest.scheme.pieces
    beside = np.any([places.cells for _, places in rest.track], axis=0)
    contested = np.unique(pieces[beside] if beside.any() else pieces[pieces > 0])
    peaks = [ndimage.maximum(rest.state[index], pieces, contested) for index in chosen]
    left = np.array(peaks) > scarce[:, None]
    if (left.sum(axis=0) == 2).any():
        return replace(rest, kind=MIXES)
    winners = tuple(index for index, own in zip(chosen, left, strict=True) if own.any())
    return replace(rest, kind=PASSES, winners=winners)


def on_finer_grids(own: Rest, start: Array, chosen: list[int], until: float) -> list[Rest]:
    """The given grid and its halvings, until the last two agree."""
    rests = [own]
    while len(rests) < 2 or not _agree(rests[-2], rests[-1], chosen):
        last = rests[-1]
        if len(rests) > _MOST_HALVINGS or not can_refine(last.scheme):
            found = "; ".join(
                f"{rest.kind} on {cells_in_words(rest.scheme.landscape.cells)}" for rest in rests
            )
            raise SimulationError(
                f"The fate of the front is not confirmed by finer grids ({found}), and no finer "
                "one can be afforded. Cut the landscape down to the place in question, with at "
                "least four cells across the front."
            )
        scheme, start = moved(last.scheme, start, True)
        rest = None
        if last.reading and _is_resolved(last, chosen):
            rest = steady_near(scheme, moved(last.scheme, last.state, True)[1], chosen)
        rests.append(rest or come_to_rest(scheme, start, chosen, until))
    return rests


def can_refine(scheme: Scheme, most: int = MOST_UNKNOWNS) -> bool:
    landscape = scheme.landscape
    return bool(
        len(scheme.system.compartments) * landscape.mask.size * 2**landscape.dimensions <= most
    )


def _is_resolved(rest: Rest, chosen: list[int]) -> bool:
    landscape = rest.scheme.landscape
    cell = max(size / n for size, n in zip(landscape.extent, landscape.cells, strict=True) if n > 1)
    return rest.places.steepest < 0.35 or 8 * cell < natural_length(rest.scheme, rest.state, chosen)


def _agree(coarse: Rest, fine: Rest, chosen: list[int]) -> bool:
    """The hold of a grid weakens steeply as its cells shrink. That of a place does not."""
    if len({(rest.kind, rest.winners, len(rest.places)) for rest in (coarse, fine)}) > 1:
        return False
    if not _is_resolved(coarse, chosen):
        return False
    if fine.kind != PINNED:
        return True
    near = fine.places.gap(coarse.places) < 2 * natural_length(fine.scheme, fine.state, chosen)
    return near and 0.6 < fine.rate / coarse.rate < 1 / 0.6
