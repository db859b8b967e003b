"""Fronts that are not waves of fixed shape, measured in ever longer and finer runs."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from spatialri.analysis.fronts import wave
from spatialri.analysis.fronts.homogeneous import EndStates, Invader, has_fat_tail
from spatialri.analysis.fronts.results import BLENDS, Boundary, profile_of
from spatialri.analysis.fronts.wave import steady_gain
from spatialri.engine.simulation import Simulation
from spatialri.errors import SimulationError, SpatialriWarning
from spatialri.model.numeric import Array
from spatialri.settings import Settings
from spatialri.space.landscape import Landscape

# MERGED
# A run from a contact on a line that is long enough, and where the ranges end in it.
TOLERANCE = 1e-4
_MOMENTS = 256
_EDGE = 0.01
"""A range ends where the species falls below this frequency, or alone this share of its level."""


@dataclass(frozen=True, eq=False)
class ContactRun:
    states: EndStates
    x: Array
    times: Array
    history: Array
    """(moment, variable, cell)"""

    @classmethod
    def run(cls, states: EndStates, cell: float, ends: Array, until: float) -> ContactRun:
        medium, system = states.medium, states.medium.system
        first, last = (math.ceil(abs(end) / cell) for end in ends)
        line = Landscape.line((first + last) * cell, first + last, origin=(-first * cell,))
        x = line.centres(0)
        state = np.zeros((1, len(system.compartments), 1, len(x)))
        start = np.where(x < 0, states.left[:, None], states.right[:, None])
        # Nudged, so that a range does not rest on a state that it would circle.
        start[: medium.species] *= 0.9 if states.cycling else 1.0
        state[0, list(medium.present), 0] = start
        for field in medium.present[medium.species :]:
            # As in any run, a field is there at first even where it will dwindle away.
            usual = system.evaluate([system.compartments[field].start], state[0])[0]
            state[0, field] = np.where(state[0, field] > 0, state[0, field], usual)
        times = np.linspace(0, until, _MOMENTS + 1)[1:]
        if medium.generations:
            times = np.arange(max(1, until - 2 * _MOMENTS), until + 1)
        history = np.empty((len(times), *start.shape))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SpatialriWarning)  # The cells are judged by halving.
            on_line = system.uniform(line)
            run = Simulation.from_system(on_line, state, Settings(until=until, tolerance=TOLERANCE))
            for moment, time in enumerate(times):
                run.integrate(time)
                history[moment] = run.batch.state[0, list(medium.present), 0]
        return cls(states, x, times, history)

    def shares(self, side: int) -> Array:
        """(moment, cell): the frequency of that side's species, or alone its relative density."""
        if self.states.inhabited:
            return np.asarray(self.history[:, side] / (self.history[:, :2].sum(axis=1) + 1e-300))
        return np.asarray(self.history[:, side] / self.states.medium.scales[side])

    def edge(self, side: int) -> Array:
        """How far the range that began on that side reaches at each moment, towards the other."""
        direction = 1 - 2 * side
        depth = np.log(np.maximum(self.shares(side)[:, ::direction], 1e-300) / _EDGE)
        if self.states.inhabited and not self.states.cycling:
            # In a gap between the ranges, the frequency says nothing of where they end.
            density = self.history[:, side, ::direction] / self.states.medium.scales[side]
            depth = np.minimum(depth, np.log(np.maximum(density, 1e-300) / _EDGE**3))
        x, moments = self.x[::direction], np.arange(len(depth))
        last = np.minimum(len(x) - 1 - (depth > 0)[:, ::-1].argmax(axis=1), len(x) - 2)
        inside, outside = depth[moments, last], depth[moments, last + 1]
        part = np.divide(inside, inside - outside, out=np.ones(len(depth)), where=outside < inside)
        reach = x[last] + np.clip(part, 0, 1) * (x[1] - x[0])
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


# MERGED
# The ends of the ranges in a run from a contact, and the boundaries that they amount to.
_SPANS = ((0.25, 0.5), (0.5, 1.0))
"""The shares of a run over which speeds are compared."""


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
        residents = contact.history[contact.window(0.25, 1), :, side - 1].T.copy()
        residents[side] = 0
        invader = Invader.among(contact.states.medium, side, residents)
        places, direction = contact.edge(side), 1 - 2 * side
        speeds = [contact.trend(places, *span) for span in _SPANS]
        if (
            invader.spreads
            and not invader.acceleration
            and direction * speeds[1][0] < invader.speed
        ):
            caught_up = places + direction * invader.lag * np.log(contact.times)
            speeds = [contact.trend(caught_up, *span) for span in _SPANS]
        (earlier, _), (speed, scatter) = speeds
        error = abs(speed - earlier) + scatter + TOLERANCE * abs(speed)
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
        medium = self.contact.states.medium
        fat = medium.generations and has_fat_tail(medium.kernels[self.side])
        seen = fat and self.invader.rate == 0 and self.speeding_up.min() > 1.2
        return bool(self.invader.acceleration or seen)

    @property
    def sticking(self) -> float:
        """The error where rates jump with density, so that the front moves a cell at a time."""
        states, cell = self.contact.states, float(np.diff(self.contact.x[:2])[0])
        if not states.abrupt:
            return 0.0
        if states.medium.generations:
            return cell
        # The grid holds a front slower than this, and slows a faster one ever less.
        held = 2 * cell * states.medium.pace(states.left, states.right)[0]
        return math.hypot(self.speed, held) - abs(self.speed)

    def sizes(self) -> Array:
        """The mean width and overlap in the run's later half, and by how much they vary."""
        x, shares, found = self.contact.x, self.contact.shares(self.side), []
        levels = (wave.OVERLAP_SHARE, 1 - wave.OVERLAP_SHARE)
        for moment in np.flatnonzero(self.contact.window(0.5, 1))[::-5]:
            steepest = np.abs(np.diff(shares[moment])).max() / (x[1] - x[0])
            zone = [wave.level_crossings(x, shares[moment], level) for level in levels]
            has_zone = self.contact.states.inhabited and all(map(len, zone))
            overlap = np.ptp(np.concatenate(zone)) if has_zone else math.nan
            found.append([1 / steepest if steepest else math.nan, overlap])
        return np.array([np.mean(found, axis=0), 2 * np.std(found, axis=0)])


def boundaries(coarse: list[RangeEdge], fine: list[RangeEdge]) -> list[Boundary]:
    """From the edges in two runs, the second with cells half as wide."""
    found = [_boundary(*pair) for pair in zip(coarse, fine, strict=True)]
    return _of_two_edges(fine[0].contact, *found) if len(found) == 2 else found


def _boundary(coarse: RangeEdge, fine: RangeEdge) -> Boundary:
    contact, invader, direction = fine.contact, fine.invader, fine.direction
    states = contact.states
    if fine.accelerates:
        found = replace(
            Boundary.accelerating(states.left, states.right, invader), heading=direction
        )
        reason = "it kept rising in runs, as a fat-tailed kernel allows"
        return found if invader.acceleration else replace(found, method="simulation", reason=reason)
    change = fine.speed - coarse.speed
    speed, error = fine.speed + change / 3, fine.error + abs(change)
    error += fine.sticking
    kind = "bistable" if invader.rate < 0 or direction * speed <= error else "pushed"
    excess = direction * speed - invader.speed
    if invader.spreads and abs(excess) < 2 * error + 0.005 * invader.speed:
        kind, speed, error = "pulled", direction * invader.speed, max(excess, 0.0) + error
    (earlier, _), (sizes, spread) = coarse.sizes(), fine.sizes()
    errors = spread + 1.5 * np.abs(sizes - earlier)
    sizes = np.where(errors < 0.3 * sizes, sizes + (sizes - earlier) / 3, np.nan)
    lengths = states.medium.pace(states.left, states.right)[1][: states.medium.species]
    if abs(speed) <= error + 1e-3 * lengths.max() / contact.times[-1] and not lengths.all():
        kind, speed, error = "pinned", 0.0, error + abs(speed)
    return Boundary.measured(
        kind,
        np.array([speed, *sizes]),
        np.array([error, *errors]),
        left=states.left,
        right=states.right,
        profile=profile_of(states.medium, contact.x - fine.places[-1], contact.history[-1]),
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
            middle[:2] = 0
        behind, ahead = (
            replace(one, width=None, width_error=None, overlap=None, overlap_error=None)
            for one in sorted((first, second), key=lambda one: one.velocity)
        )
        return [replace(behind, right=middle), replace(ahead, left=middle)]
    advancing = first if first.velocity + second.velocity >= 0 else second
    if advancing.kind != "bistable" or first.speed is None or second.speed is None:
        return [advancing]
    error = (doubt + abs(first.speed - second.speed)) / 2
    return [replace(advancing, speed=(first.speed + second.speed) / 2, speed_error=error)]


_FIRST_DURATION, _LONGEST = 64, 1000
"""In the model's own unit of time."""
_MOST_WORK = 1e5
"""Cells times those units, beyond which a run is made neither longer nor finer."""
_SETTLED, _USABLE = 2e-3, 0.25
"""Errors of a speed, for its scale."""
_GAINS_AS_IT_BLENDS = (
    "There is no front of fixed shape, since the ranges seep ever deeper into each other. Yet {} "
    "gains ground at a steady pace, through the way that the species move. Measure that pace on a "
    "run with sr.fronts.front_position, on two grids."
)
_BLENDS_AROUND_A_STEP = (
    "There is no front of fixed shape. Each species avoids the other, which keeps a sharp step "
    "between the ranges, but each also seeps ever deeper into the other's range. Whether the step "
    "lasts in a finite habitat is a question for sr.patterns."
)


@dataclass(frozen=True)
class _Units:
    """The model's own scales."""

    rate: float
    length: float
    cell: float

    @classmethod
    def of(cls, states: EndStates) -> _Units:
        medium = states.medium
        rate, lengths = medium.pace(states.left, states.right)
        if states.neutral:
            restoring = np.abs(medium.jacobian(medium.mixtures(states.left, states.right))).max()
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


def simulated_fronts(states: EndStates, reason: str) -> tuple[list[Boundary], bool, list[str]]:
    """The fronts, whether densities cycle, and what else there is to say."""
    units = _Units.of(states)
    edges = _long_enough(states, units)
    if _blends(edges):
        return [], False, [_how_it_blends(edges[0].contact)]
    coarse, fine = _fine_enough(edges, units)
    fronts, contact = boundaries(coarse, fine), fine[0].contact
    until = contact.times[-1]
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
    notes = [f"This comes from runs to t = {until:.4g}, not from a travelling wave: {reason}."]
    if cycles:
        notes.append("Densities cycle in a range or behind the front, and any speed is a mean.")
    if _sorts_at_any_scale(contact):
        notes.append(
            "Avoidance here is strong enough to sort the species at any scale, so the front holds "
            "a step one cell wide, and the cells may pin it."
        )
    elif len(fronts) == 1 and fronts[0].speed is not None and fronts[0].width is None:
        notes.append("The front has no fixed width: it changes with time or with the cells.")
    return fronts, cycles, notes


def _long_enough(states: EndStates, units: _Units) -> list[RangeEdge]:
    """The edges in a run that has settled, or is as long as can be afforded."""
    ends = (states.left, states.right)
    sides = [side for side, state in enumerate(ends) if state[: states.medium.species].any()]
    until, speeds = _FIRST_DURATION / units.rate, np.array([-2.0, 2.0]) * units.rate * units.length
    until = float(math.ceil(until)) if states.medium.generations else until
    while True:
        margin = units.margin(until)
        contact = ContactRun.run(states, units.cell, speeds * until + margin, until)
        edges = [RangeEdge.of(contact, side) for side in sides]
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
    abrupt = first.states.abrupt
    for halvings in range(1, 8 if abrupt and first.states.medium.generations else 4):
        contact = ContactRun.run(first.states, units.cell / 2**halvings, ends, until)
        coarse, edges = edges, [RangeEdge.of(contact, edge.side) for edge in edges]
        if units.work(contact) > _MOST_WORK or all(
            abs(new.speed - old.speed) + new.sticking
            < max(new.error, _SETTLED * units.scale(new.speed))
            for old, new in zip(coarse, edges, strict=True)
        ):
            break
    return coarse, edges


def _extent(edges: list[RangeEdge]) -> Array:
    places = np.array([edge.places[edge.contact.window(0.1, 1)] for edge in edges])
    return np.array([min(places.min(), 0), max(places.max(), 0)])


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
        return _GAINS_AS_IT_BLENDS.format(contact.states.medium.names[gain < 0])
    return _BLENDS_AROUND_A_STEP if _keeps_a_step(contact) else BLENDS


def _keeps_a_step(contact: ContactRun) -> bool:
    steps = np.abs(np.diff(contact.shares(0), axis=1)).max(axis=1)
    return bool(steps[-1] >= 0.85 * steps[contact.window(0, 0.25)][-1])


def _sorts_at_any_scale(contact: ContactRun) -> bool:
    """Whether departure movement sharpens the steepest step instead of smoothing it."""
    medium, state = contact.states.medium, contact.history[-1]
    if medium.generations or medium.system.model.movement != "departure":
        return False
    step = np.abs(np.diff(state[0])).argmax()
    mixtures = medium.mixtures(state[:, step], state[:, step + 1])
    leaving = mixtures[:, None] * medium.slopes(mixtures)[3]
    leaving[range(len(state)), range(len(state))] += medium.rates(mixtures)[3]
    return bool(np.linalg.eigvals(leaving.transpose(2, 0, 1)).real.min() < 0)


def _keeps_changing(edges: list[RangeEdge]) -> bool:
    """Whether densities go up and down at a place that the fronts passed long ago."""
    contact = edges[0].contact
    places = [edge.places[contact.window(0, 0.25)][-1] for edge in edges]
    cell = int(np.abs(contact.x - np.mean([0, *places])).argmin())
    course = contact.history[contact.window(0.6, 1), :, cell] / contact.states.medium.scales
    back_and_forth = np.abs(np.diff(course, axis=0)).sum(axis=0) - 2 * np.ptp(course, axis=0)
    return bool(back_and_forth.max() > 0.05)
