"""Fronts that are not travelling waves of fixed shape, measured in runs from a contact.

The run is doubled in length until the ends of the ranges keep a steady speed. The cells are then
halved, for Richardson extrapolation. Bramson's shift is taken out of a pulled front's course.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialri.analysis.fronts.end_states import EndStates
from spatialri.analysis.fronts.frames import steady_gain
from spatialri.analysis.fronts.homogeneous import mixtures
from spatialri.analysis.fronts.invader import Invader
from spatialri.analysis.fronts.results import (
    ACCELERATIONS,
    MEASURES,
    NO_FRONT,
    OVERLAP_SHARE,
    REMARKS,
    Boundary,
)
from spatialri.analysis.fronts.travelling import level_crossings
from spatialri.engine.simulation import Simulation
from spatialri.errors import SimulationError, SpatialriWarning
from spatialri.numerics import TINY, Array
from spatialri.numerics.richardson import extrapolate, refine
from spatialri.settings import Settings
from spatialri.space.landscape import Landscape

_TOLERANCE = 1e-4
_MOMENTS = 256
_EDGE = 0.01
"""A range ends where the species falls below this frequency, or alone this share of its level."""
_SPANS = ((0.25, 0.5), (0.5, 1.0))
"""The shares of a run over which speeds are compared."""
_FIRST_DURATION, _LONGEST = 64, 1000
"""In the model's own unit of time."""
_MOST_WORK = 1e5
"""Cells times those units, beyond which a run is made neither longer nor finer."""
_SETTLED, _USABLE = 2e-3, 0.25
"""Errors of a speed, for its scale."""
_STUCK = 1e-3
"""A front that moves by fewer natural lengths in a whole run stands still."""


def simulated_fronts(states: EndStates, reason: str) -> tuple[list[Boundary], bool, list[str]]:
    """The fronts, whether densities cycle, and remarks. `reason` is why there is no wave."""
    units = _Units.of(states)
    edges = _long_enough(states, units)
    if _blends(edges):
        return [], False, [_how_it_blends(edges[0].contact)]
    coarse, fine = _fine_enough(edges, units)
    contact, until = fine[0].contact, fine[0].contact.times[-1]
    fronts = [_boundary(*pair) for pair in zip(coarse, fine, strict=True)]
    fronts = _of_two_edges(contact, *fronts) if len(fronts) == 2 else fronts
    for front in fronts:
        moves = front.speed is not None and front.kind != "pinned"
        if moves and not (front.speed_error or 0) < _USABLE * units.scale(front.velocity):
            raise SimulationError(
                f"The front's speed did not converge. No travelling wave was found ({reason}), and "
                f"in runs to t = {until:.4g} the speed kept changing with time or with the cells."
                + " A rate jumps with density: a steep but smooth response may help."
                * states.abrupt
            )
    cycles = states.cycling or _keeps_changing(fine)
    remarks = [REMARKS["runs"].format(until, reason), REMARKS["cycles"] * cycles]
    if _sorts_at_any_scale(contact):
        remarks.append(REMARKS["sorts"])
    elif len(fronts) == 1 and fronts[0].speed is not None and fronts[0].width is None:
        remarks.append(REMARKS["no width"])
    return fronts, cycles, remarks


@dataclass(frozen=True)
class _Units:
    """The model's own scales."""

    rate: float
    length: float
    cell: float

    @classmethod
    def of(cls, states: EndStates) -> _Units:
        rate, lengths = states.natural_units
        if states.neutral:
            between = mixtures(states.left, states.right)
            restoring = np.abs(states.medium.slopes(between, "change")).max()
            rate, lengths = restoring, lengths * math.sqrt(rate / restoring)
        return cls(rate, lengths.max(), max(lengths[lengths > 0].min(), lengths.max() / 8) / 3)

    def scale(self, speed: float) -> float:
        """What the error of a speed is judged against."""
        return max(abs(speed), 0.1 * self.rate * self.length)

    def margin(self, until: float, lengths: float = 6) -> Array:
        """The room that a thin tail needs on each side."""
        room = self.length * (10 + lengths * math.sqrt(until * self.rate))
        return np.array([-room, room])

    def work(self, contact: ContactRun) -> float:
        return float(len(contact.x) * contact.times[-1] * self.rate)


@dataclass(frozen=True, eq=False)
class ContactRun:
    """A run on a line, from a step between the end states at x = 0."""

    states: EndStates
    cell: float
    x: Array
    times: Array
    history: Array
    """(moment, compartment, cell)"""

    @classmethod
    def run(cls, states: EndStates, cell: float, ends: Array, until: float) -> ContactRun:
        medium, system = states.medium, states.medium.system
        first, last = (math.ceil(abs(end) / cell) for end in ends)
        line = Landscape.line((first + last) * cell, first + last, origin=(-first * cell,))
        x = line.centres(0)
        state = np.zeros((1, len(system.compartments), 1, len(x)))
        start = np.where(x < 0, states.left[:, None], states.right[:, None])
        # Nudged, so that a range does not rest on a state that it would circle.
        start[: medium.organisms] *= 0.9 if states.cycling else 1.0
        state[0, list(medium.present), 0] = start
        for field in medium.present[medium.organisms :]:
            # As in any run, a field is there at first even where it will dwindle away.
            usual = system.evaluate([system.compartments[field].start], state[0])[0]
            state[0, field] = np.where(state[0, field] > 0, state[0, field], usual)
        times = np.linspace(0, until, _MOMENTS + 1)[1:]
        if medium.generations:
            times = np.arange(max(1, until - 2 * _MOMENTS), until + 1)
        history = np.empty((len(times), *start.shape))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SpatialriWarning)  # The cells are judged by halving.
            settings = Settings(until=until, tolerance=_TOLERANCE)
            run = Simulation.from_system(system.uniform(line), state, settings)
            for moment, time in enumerate(times):
                run.integrate(time)
                history[moment] = run.batch.state[0, list(medium.present), 0]
        return cls(states, cell, x, times, history)

    @cached_property
    def totals(self) -> Array:
        """(moment, population, cell)"""
        return self.states.medium.populations.totals(self.history, axis=1)

    def levels(self, side: int) -> Array:
        """(moment, cell): the density of that side's species, relative to that in its range."""
        own = (self.states.left, self.states.right)[side]
        return np.asarray(self.totals[:, side] / self.states.medium.populations.totals(own)[side])

    def shares(self, side: int) -> Array:
        """(moment, cell): the frequency of that side's species, or alone its relative density."""
        if self.states.inhabited:
            return np.asarray(self.totals[:, side] / (self.totals[:, :2].sum(axis=1) + TINY))
        return self.levels(side)

    def edge(self, side: int) -> Array:
        """How far the range that began on that side reaches at each moment, towards the other."""
        direction = 1 - 2 * side
        depth = np.log(np.maximum(self.shares(side)[:, ::direction], TINY) / _EDGE)
        if self.states.inhabited and not self.states.cycling:
            # In a gap between the ranges, the frequency says nothing of where they end.
            density = self.levels(side)[:, ::direction]
            depth = np.minimum(depth, np.log(np.maximum(density, TINY) / _EDGE**3))
        x, moments = self.x[::direction], np.arange(len(depth))
        last = np.minimum(len(x) - 1 - (depth > 0)[:, ::-1].argmax(axis=1), len(x) - 2)
        inside, outside = depth[moments, last], depth[moments, last + 1]
        part = np.divide(inside, inside - outside, out=np.ones(len(depth)), where=outside < inside)
        reach = x[last] + np.clip(part, 0, 1) * direction * self.cell
        return np.asarray(np.where((depth > 0).any(axis=1), reach, x[0]))

    def window(self, start: float, stop: float) -> NDArray[np.bool_]:
        """The moments between two shares of the duration."""
        shares = self.times / self.times[-1]
        return np.asarray((shares >= start) & (shares <= stop))

    def trend(self, places: Array, start: float, stop: float) -> tuple[float, float]:
        """The speed between two shares of the duration, and the doubt that its scatter leaves."""
        times, places = self.times[self.window(start, stop)], places[self.window(start, stop)]
        line = np.polyfit(times - times[0], places, 1)
        scatter = float(np.std(places - np.polyval(line, times - times[0])))
        return float(line[0]), 2 * scatter / float(np.ptp(times))


@dataclass(frozen=True, eq=False)
class RangeEdge:
    """The end of the range that began on one side."""

    contact: ContactRun
    side: int
    places: Array
    invader: Invader
    speed: float
    error: float

    @classmethod
    def of(cls, contact: ContactRun, side: int) -> RangeEdge:
        residents = contact.history[contact.window(0.25, 1), :, side - 1].T
        interval = float(contact.times[-1] - contact.times[-2])
        invader = Invader.among(contact.states.medium, side, residents, interval)
        places, direction = contact.edge(side), 1 - 2 * side
        speeds = [contact.trend(places, *span) for span in _SPANS]
        has_top_speed = invader.spreads and not invader.acceleration
        if has_top_speed and direction * speeds[1][0] < invader.speed:
            caught_up = places + direction * invader.lag * np.log(contact.times)
            speeds = [contact.trend(caught_up, *span) for span in _SPANS]
        (earlier, _), (speed, scatter) = speeds
        error = abs(speed - earlier) + scatter + _TOLERANCE * abs(speed)
        return cls(contact, side, places, invader, speed, error)

    @property
    def direction(self) -> int:
        return 1 - 2 * self.side

    @property
    def speeding_up(self) -> Array:
        """The factors by which the speed changed over the last two doublings of time."""
        speeds = [self.contact.trend(self.places, s, 2 * s)[0] for s in (0.125, 0.25, 0.5)]
        return np.divide(speeds[1:], speeds[:-1]) if all(speeds) else np.full(2, np.nan)

    @property
    def accelerates(self) -> bool:
        """By linear theory, or as a fat tail may with no growth at all when rare."""
        seen = self.invader.has_fat_tail and self.invader.rate == 0 and self.speeding_up.min() > 1.2
        return bool(self.invader.acceleration or seen)

    @property
    def sticking(self) -> float:
        """The error where rates jump with density, so that the front moves a cell at a time."""
        states, cell = self.contact.states, self.contact.cell
        if not states.abrupt:
            return 0.0
        if states.medium.generations:
            return cell
        # The grid holds a front slower than this, and slows a faster one ever less.
        held = 2 * cell * states.natural_units[0]
        return math.hypot(self.speed, held) - abs(self.speed)

    def sizes(self) -> Array:
        """The mean of each measure but the speed in the run's later half, and how it varies."""
        x, shares, found = self.contact.x, self.contact.shares(self.side), []
        medium, history = self.contact.states.medium, self.contact.history
        levels = (OVERLAP_SHARE, 1 - OVERLAP_SHARE)
        for moment in np.flatnonzero(self.contact.window(0.5, 1))[::-5]:
            steepest = np.abs(np.diff(shares[moment])).max() / self.contact.cell
            zone = [level_crossings(x, shares[moment], level) for level in levels]
            has_zone = self.contact.states.inhabited and all(map(len, zone))
            overlap = np.ptp(np.concatenate(zone)) if has_zone else math.nan
            centres = level_crossings(x, shares[moment], 0.5) if has_zone else ()
            hybrids = [medium.hybrid_share(x, history[moment], centre) for centre in centres]
            found.append([1 / steepest if steepest else math.nan, overlap, (*hybrids, math.nan)[0]])
        return np.array([np.mean(found, axis=0), 2 * np.std(found, axis=0)])


def _long_enough(states: EndStates, units: _Units) -> list[RangeEdge]:
    """The edges in a run that has settled, or is as long as can be afforded."""
    until, speeds = _FIRST_DURATION / units.rate, np.array([-2.0, 2.0]) * units.rate * units.length
    until = float(math.ceil(until)) if states.medium.generations else until
    while True:
        margin = units.margin(until)
        contact = ContactRun.run(states, units.cell, speeds * until + margin, until)
        edges = [RangeEdge.of(contact, side) for side in states.occupied]
        cramped = np.abs(contact.x[[0, -1]]) - np.abs(_extent(edges)) < np.abs(margin) / 2
        long = units.work(contact) > _MOST_WORK or until * units.rate > _LONGEST
        if any(edge.invader.acceleration for edge in edges):
            return edges
        if cramped.any():
            if units.work(contact) > 50 * _MOST_WORK:
                raise SimulationError(
                    "The front's speed did not converge: it outran every line that it was given, "
                    "so it may be accelerating."
                )
            speeds = np.where(cramped, 2 * contact.x[[0, -1]] / until, speeds)
        elif long or all(edge.error < _SETTLED * units.scale(edge.speed) for edge in edges):
            return edges
        else:
            until, speeds = 2 * until, 1.25 * _extent(edges) / until


def _fine_enough(edges: list[RangeEdge], units: _Units) -> tuple[list[RangeEdge], list[RangeEdge]]:
    """The edges in the last two of some runs with ever finer cells."""
    first = edges[0].contact
    if all(edge.accelerates for edge in edges):
        return edges, edges
    ends, until = first.x[[0, -1]], first.times[-1]
    if not any(edge.accelerates for edge in edges):
        pulled = any(edge.invader.spreads for edge in edges)
        ends = _extent(edges) + units.margin(until, 6 if pulled else 2)

    def finer(coarse: list[RangeEdge]) -> list[RangeEdge]:
        contact = ContactRun.run(first.states, coarse[0].contact.cell / 2, ends, until)
        return [RangeEdge.of(contact, edge.side) for edge in coarse]

    def enough(runs: list[list[RangeEdge]]) -> bool:
        return units.work(runs[-1][0].contact) > _MOST_WORK or all(
            abs(new.speed - old.speed) + new.sticking
            < max(new.error, _SETTLED * units.scale(new.speed))
            for old, new in zip(*runs[-2:], strict=True)
        )

    sticks = first.states.abrupt and first.states.medium.generations
    *_, coarse, fine = refine(edges, finer, enough, 7 if sticks else 3)[0]
    return coarse, fine


def _extent(edges: list[RangeEdge]) -> Array:
    places = np.array([edge.places[edge.contact.window(0.1, 1)] for edge in edges])
    return np.array([min(places.min(), 0), max(places.max(), 0)])


def _boundary(coarse: RangeEdge, fine: RangeEdge) -> Boundary:
    """From one edge in two runs, the second with cells half as wide."""
    contact, invader, direction = fine.contact, fine.invader, fine.direction
    states = contact.states
    if fine.accelerates:
        reason = invader.acceleration or ACCELERATIONS["runs"]
        found = replace(Boundary.accelerating(states.left, states.right, reason), heading=direction)
        return found if invader.acceleration else replace(found, method="simulation")
    speed, error = extrapolate([coarse.speed, fine.speed])
    error += fine.error + fine.sticking
    kind = "bistable" if invader.rate < 0 or direction * speed <= error else "pushed"
    excess = direction * speed - invader.speed
    if invader.spreads and abs(excess) < 2 * error + 0.005 * invader.speed:
        kind, speed, error = "pulled", direction * invader.speed, max(excess, 0.0) + error
        error += invader.sampling_error
    (earlier, _), (sizes, spread) = coarse.sizes(), fine.sizes()
    limits, changes = np.transpose([extrapolate(pair) for pair in zip(earlier, sizes, strict=True)])
    errors = spread + 1.5 * changes
    sizes = np.where(errors <= 0.3 * sizes, limits, np.nan)
    medium, lengths = states.medium, states.natural_units[1]
    stuck = _STUCK * lengths[: medium.organisms].max() / contact.times[-1]
    if abs(speed) <= error + stuck and not all(medium.settlers(lengths)[: medium.species]):
        kind, speed, error = "pinned", 0.0, error + abs(speed)
    return Boundary.measured(
        kind,
        np.array([speed, *sizes]),
        np.array([error, *errors]),
        left=states.left,
        right=states.right,
        profile=states.medium.profile(contact.x - fine.places[-1], contact.history[-1]),
        linear_speed=direction * invader.speed if invader.rate > 0 else None,
        lag=invader.lag if kind == "pulled" else None,
        method="simulation",
    )


def _of_two_edges(contact: ContactRun, first: Boundary, second: Boundary) -> list[Boundary]:
    """One front if the ends of the two ranges keep together, and else two."""
    doubt = (first.speed_error or 0) + (second.speed_error or 0)
    low, high = sorted(contact.edge(side)[-1] for side in range(2))
    zone = (contact.x > low) & (contact.x < high)
    if abs(first.velocity - second.velocity) > doubt and zone.sum() > 4:
        middle = contact.history[-1][:, zone].mean(axis=1)
        if first.velocity < second.velocity:
            middle[: contact.states.medium.organisms] = 0
        shapeless: dict[str, Any] = {
            key + end: None for key in MEASURES[1:] for end in ("", "_error")
        }
        behind, ahead = (
            replace(one, **shapeless)
            for one in sorted((first, second), key=lambda one: one.velocity)
        )
        return [replace(behind, right=middle), replace(ahead, left=middle)]
    advancing = first if first.velocity + second.velocity >= 0 else second
    if advancing.kind != "bistable" or first.speed is None or second.speed is None:
        return [advancing]
    error = (doubt + abs(first.speed - second.speed)) / 2
    return [replace(advancing, speed=(first.speed + second.speed) / 2, speed_error=error)]


def _blends(edges: list[RangeEdge]) -> bool:
    """Whether the edges draw apart as in diffusion, at a speed that falls as 1 / sqrt(t)."""
    if len(edges) < 2 or not edges[0].speed - edges[1].speed > edges[0].error + edges[1].error:
        return False
    slowing = all((np.abs(edge.speeding_up - 0.7) < 0.1).all() for edge in edges)
    return slowing or edges[0].contact.states.neutral


def _how_it_blends(contact: ContactRun) -> str:
    """Movement alone can favour one of two species that are alike in births and deaths."""
    moments = [np.flatnonzero(contact.window(0, share))[-1] for share in (0.25, 0.5, 1)]
    if gain := steady_gain(contact.shares(0)[moments].sum(axis=1), 0.05):
        return NO_FRONT["gains"].format(contact.states.medium.names[gain < 0])
    steps = np.abs(np.diff(contact.shares(0)[moments], axis=1)).max(axis=1)
    return NO_FRONT["step" if steps[-1] >= 0.85 * steps[0] else "blends"]


def _sorts_at_any_scale(contact: ContactRun) -> bool:
    """Whether movement sharpens the steepest step instead of smoothing it: backward diffusion."""
    state = contact.history[-1]
    step = np.abs(np.diff(contact.totals[-1, 0])).argmax()
    (slopes,) = contact.states.medium.slopes(mixtures(*state[:, step : step + 2].T), "potential")
    return bool(np.linalg.eigvals(slopes.transpose(2, 0, 1)).real.min() < 0)


def _keeps_changing(edges: list[RangeEdge]) -> bool:
    """Whether densities go up and down at a place that the fronts passed long ago."""
    contact = edges[0].contact
    places = [edge.places[contact.window(0, 0.25)][-1] for edge in edges]
    cell = int(np.abs(contact.x - np.mean([0, *places])).argmin())
    course = contact.history[contact.window(0.6, 1), :, cell] / contact.states.medium.scales
    back_and_forth = np.abs(np.diff(course, axis=0)).sum(axis=0) - 2 * np.ptp(course, axis=0)
    return bool(back_and_forth.max() > 0.05)
