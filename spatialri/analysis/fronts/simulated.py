"""Fronts that are not waves of fixed shape, measured in ever longer and finer runs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from spatialri.analysis.fronts import shape
from spatialri.analysis.fronts.answer import BLENDS
from spatialri.analysis.fronts.boundary import Boundary, profile_of
from spatialri.analysis.fronts.contact import Contact
from spatialri.analysis.fronts.linear import Invader, has_fat_tail
from spatialri.analysis.fronts.states import States
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array

_FIRST_DURATION = 64
"""In the model's own time units."""
_MOST_WORK = 4e5
"""Cells times those units, beyond which a run is not made longer."""
_SETTLED, _USABLE = 2e-3, 0.25
"""Errors of a speed, for its scale."""


@dataclass(frozen=True, eq=False)
class _Edge:
    """The end of the range that began on one side."""

    contact: Contact
    side: int
    places: Array
    invader: Invader
    speed: float
    error: float

    @classmethod
    def of(cls, contact: Contact, side: int) -> _Edge:
        residents = contact.history[contact.window(0.25, 1), :, side - 1].T.copy()
        residents[side] = 0
        invader = Invader.among(contact.states.medium, side, residents)
        places, direction = contact.edge(side), 1 - 2 * side
        speeds = [contact.trend(places, *span) for span in ((0.25, 0.5), (0.5, 1))]
        if invader.spreads and not invader.acceleration:
            # A pulled front lags by 3 log(t) / (2 decay).
            caught_up = places + direction * 1.5 / invader.decay * np.log(contact.times)
            if direction * speeds[1][0] < invader.speed:
                speeds = [contact.trend(caught_up, *span) for span in ((0.25, 0.5), (0.5, 1))]
        (earlier, _), (speed, scatter) = speeds
        return cls(contact, side, places, invader, speed, abs(speed - earlier) + scatter)

    def growth(self, start: float) -> float:
        """The factor by which the speed changed from the doubling of time at `start` to the next."""
        earlier, later = (self.contact.trend(self.places, s, 2 * s)[0] for s in (start, 2 * start))
        return later / earlier if earlier else math.nan


def simulated_fronts(states: States, reason: str) -> tuple[list[Boundary], bool, list[str]]:
    """The fronts, whether densities cycle, and what else there is to say."""
    edges, cell, usual = _long_enough(states)
    contact = edges[0].contact
    if _blends(edges):
        return [], False, [BLENDS, *_lasting_step(contact)]
    ends, until = (contact.x[0], contact.x[-1]), contact.times[-1]
    finer = Contact.run(states, cell / 2, ends, until)
    fronts = [_boundary(coarse, _Edge.of(finer, coarse.side)) for coarse in edges]
    if len(fronts) == 2:
        fronts = _of_two_edges(finer, *fronts)
    for front in fronts:
        if front.speed is not None and not front.speed_error < _USABLE * max(
            abs(front.speed), usual
        ):
            raise SimulationError(
                f"The front's speed did not converge. No travelling wave was found ({reason}), and "
                f"in a run to t = {until:.4g} the speed was still changing."
            )
    cycles = states.cycling or _keeps_changing(finer, edges)
    notes = [f"Measured in runs to t = {until:.4g}, since {reason}."]
    if cycles:
        notes.append("Densities cycle in a range or behind the front, so the speed is a mean.")
    return fronts, cycles, notes


def _long_enough(states: States) -> tuple[list[_Edge], float, float]:
    """The edges in a run that has settled or is long, its cell size, and a typical speed."""
    medium = states.medium
    rate, lengths = medium.pace(states.left, states.right)
    if states.neutral:
        restoring = np.abs(medium.jacobian(medium.mixtures(states.left, states.right))).max()
        rate, lengths = restoring, lengths * math.sqrt(rate / restoring)
    lengths = lengths[lengths > 0]
    cell, usual = max(lengths.min(), lengths.max() / 8) / 3, rate * lengths.max()
    until, reach = _FIRST_DURATION / rate, np.array([-2.5, 2.5]) * usual
    until = float(math.ceil(until)) if medium.generations else until
    sides = [
        s for s, state in enumerate((states.left, states.right)) if state[: medium.species].any()
    ]
    for _ in range(12):
        margin = lengths.max() * (10 + 6 * math.sqrt(until * rate))
        ends = reach * until + [-margin, margin]
        contact = Contact.run(states, cell, (ends[0], ends[1]), until)
        edges = [_Edge.of(contact, side) for side in sides]
        places = np.array([edge.places[contact.window(0.1, 1)] for edge in edges])
        extent = np.array([min(places.min(), 0), max(places.max(), 0)])
        cramped = np.abs(ends) - np.abs(extent) < margin / 2
        long = len(contact.x) * until * rate > _MOST_WORK / 4
        if any(edge.invader.acceleration for edge in edges) and (cramped.any() or long):
            break
        if cramped.any():
            if len(contact.x) * until * rate > 8 * _MOST_WORK:
                raise SimulationError(
                    "The front's speed did not converge: it outran every line that it was given."
                )
            reach = np.where(cramped, 2 * np.abs(ends) / until * [-1, 1], reach)
            continue
        settled = all(e.error < _SETTLED * max(abs(e.speed), 0.1 * usual) for e in edges)
        if settled or long or until * rate > 1000:
            break
        until, reach = 2 * until, 1.25 * extent / until
    return edges, cell, 0.1 * usual


def _blends(edges: list[_Edge]) -> bool:
    """Whether the edges draw apart as in diffusion, at a speed that falls as 1 / sqrt(t)."""
    slowing = all(0.6 < edge.growth(start) < 0.8 for edge in edges for start in (0.125, 0.25))
    return (
        len(edges) == 2
        and (slowing or edges[0].contact.states.neutral)
        and edges[0].speed > edges[1].speed + 1e-3 * abs(edges[0].speed)
    )


def _lasting_step(contact: Contact) -> list[str]:
    steps = np.abs(np.diff(contact.shares(0), axis=1)).max(axis=1)
    if steps[-1] < 0.85 * steps[contact.window(0, 0.25)][-1]:
        return []
    return [
        "A sharp step in the middle outlasts the blending, because each species avoids the other. "
        "On a finite line it may last: see sr.patterns."
    ]


def _boundary(coarse: _Edge, fine: _Edge) -> Boundary:
    contact, invader, direction = fine.contact, fine.invader, 1 - 2 * fine.side
    states, medium = contact.states, contact.states.medium
    accelerating = Boundary("accelerating", states.left, states.right, heading=direction)
    if invader.acceleration:
        return replace(Boundary.accelerating(states.left, states.right, invader), heading=direction)
    fat = medium.generations and has_fat_tail(medium.kernels[fine.side])
    if fat and invader.rate == 0 and min(fine.growth(0.125), fine.growth(0.25)) > 1.1:
        reason = "its speed kept rising in runs, as a fat-tailed kernel allows"
        return replace(accelerating, method="simulation", reason=reason)
    change = fine.speed - coarse.speed
    speed, error = fine.speed + change / 3, fine.error + abs(change)
    kind = "bistable" if invader.rate < 0 or direction * speed <= error else "pushed"
    if (
        invader.spreads
        and abs(direction * speed - invader.speed) < 2 * error + 0.005 * invader.speed
    ):
        excess = max(direction * speed - invader.speed, 0.0)
        kind, speed, error = "pulled", direction * invader.speed, excess + error
    sizes = np.array([_sizes(edge) for edge in (coarse, fine)])
    values = sizes[1, 0] + (sizes[1, 0] - sizes[0, 0]) / 3
    errors = sizes[1, 1] + np.abs(sizes[1, 0] - sizes[0, 0]) * 1.5
    values[errors > 0.2 * values] = math.nan
    return Boundary.measured(
        kind,
        np.array([speed, *values]),
        np.array([error, *errors]),
        left=states.left,
        right=states.right,
        profile=profile_of(medium, contact.x - fine.places[-1], contact.history[-1]),
        linear_speed=direction * invader.speed if invader.rate > 0 else None,
        method="simulation",
    )


def _sizes(edge: _Edge) -> Array:
    """The width and the overlap in the last moments, and by how much they vary or drift."""
    contact, found = edge.contact, []
    x, shares = contact.x, contact.shares(edge.side)
    for moment in np.flatnonzero(contact.window(0.5, 1))[::-5]:
        steepest = np.abs(np.diff(shares[moment])).max() / (x[1] - x[0])
        zone = [
            shape.crossings(x, shares[moment], s)
            for s in (shape.OVERLAP_SHARE, 1 - shape.OVERLAP_SHARE)
        ]
        overlap = (
            np.ptp(np.concatenate(zone)) if contact.inhabited and all(map(len, zone)) else math.nan
        )
        found.append([1 / steepest if steepest else math.nan, overlap])
    return np.array([np.mean(found, axis=0), np.ptp(found, axis=0)])


def _of_two_edges(contact: Contact, first: Boundary, second: Boundary) -> list[Boundary]:
    """One front if the ends of the two ranges keep together, and else two."""
    doubt = (first.speed_error or 0) + (second.speed_error or 0)
    if first.velocity > second.velocity + doubt:
        zone = (contact.x > contact.edge(1)[-1]) & (contact.x < contact.edge(0)[-1])
        middle = contact.history[-1][:, zone].mean(axis=1)
        unshaped = dict.fromkeys(("width", "width_error", "overlap", "overlap_error"))
        return [replace(second, right=middle, **unshaped), replace(first, left=middle, **unshaped)]
    advancing = first if first.velocity + second.velocity >= 0 else second
    if advancing.kind != "bistable" or first.speed is None or second.speed is None:
        return [advancing]
    error = doubt / 2 + abs(first.speed - second.speed) / 2
    return [replace(advancing, speed=(first.speed + second.speed) / 2, speed_error=error)]


def _keeps_changing(contact: Contact, edges: list[_Edge]) -> bool:
    """Whether densities go up and down at a place that the fronts passed long ago."""
    places = [edge.places[contact.window(0, 0.25)][-1] for edge in edges]
    cell = int(np.abs(contact.x - np.mean([0, *places])).argmin())
    course = contact.history[contact.window(0.6, 1), :, cell] / contact.states.medium.scales
    back_and_forth = np.abs(np.diff(course, axis=0)).sum(axis=0) - 2 * np.ptp(course, axis=0)
    return bool(back_and_forth.max() > 0.05)
