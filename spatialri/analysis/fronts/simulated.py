"""Fronts that are not waves of fixed shape, measured in ever longer and finer runs."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialri.analysis.fronts.answer import BLENDS
from spatialri.analysis.fronts.boundary import Boundary
from spatialri.analysis.fronts.contact import Contact
from spatialri.analysis.fronts.edges import Edge, boundaries
from spatialri.analysis.fronts.shape import steady_gain
from spatialri.analysis.fronts.states import States
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array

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
    def of(cls, states: States) -> _Units:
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

    def work(self, contact: Contact) -> float:
        return float(len(contact.x) * contact.times[-1] * self.rate)


def simulated_fronts(states: States, reason: str) -> tuple[list[Boundary], bool, list[str]]:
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


def _long_enough(states: States, units: _Units) -> list[Edge]:
    """The edges in a run that has settled, or is as long as can be afforded."""
    ends = (states.left, states.right)
    sides = [side for side, state in enumerate(ends) if state[: states.medium.species].any()]
    until, speeds = _FIRST_DURATION / units.rate, np.array([-2.0, 2.0]) * units.rate * units.length
    until = float(math.ceil(until)) if states.medium.generations else until
    while True:
        margin = units.margin(until)
        contact = Contact.run(states, units.cell, speeds * until + margin, until)
        edges = [Edge.of(contact, side) for side in sides]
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


def _fine_enough(edges: list[Edge], units: _Units) -> tuple[list[Edge], list[Edge]]:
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
        contact = Contact.run(first.states, units.cell / 2**halvings, ends, until)
        coarse, edges = edges, [Edge.of(contact, edge.side) for edge in edges]
        if units.work(contact) > _MOST_WORK or all(
            abs(new.speed - old.speed) + new.sticking
            < max(new.error, _SETTLED * units.scale(new.speed))
            for old, new in zip(coarse, edges, strict=True)
        ):
            break
    return coarse, edges


def _extent(edges: list[Edge]) -> Array:
    places = np.array([edge.places[edge.contact.window(0.1, 1)] for edge in edges])
    return np.array([min(places.min(), 0), max(places.max(), 0)])


def _blends(edges: list[Edge]) -> bool:
    """Whether the edges draw apart as in diffusion, at a speed that falls as 1 / sqrt(t)."""
    if len(edges) < 2 or not edges[0].speed - edges[1].speed > edges[0].error + edges[1].error:
        return False
    slowing = all((np.abs(edge.speeding_up - 0.7) < 0.1).all() for edge in edges)
    return slowing or edges[0].contact.states.neutral


def _how_it_blends(contact: Contact) -> str:
    """Movement alone can favour one of two species that are alike in births and deaths."""
    moments = [np.flatnonzero(contact.window(0, share))[-1] for share in (0.25, 0.5, 1)]
    if gain := steady_gain(contact.shares(0)[moments].sum(axis=1), 0.05):
        return _GAINS_AS_IT_BLENDS.format(contact.states.medium.names[gain < 0])
    return _BLENDS_AROUND_A_STEP if _keeps_a_step(contact) else BLENDS


def _keeps_a_step(contact: Contact) -> bool:
    steps = np.abs(np.diff(contact.shares(0), axis=1)).max(axis=1)
    return bool(steps[-1] >= 0.85 * steps[contact.window(0, 0.25)][-1])


def _sorts_at_any_scale(contact: Contact) -> bool:
    """Whether departure movement sharpens the steepest step instead of smoothing it."""
    medium, state = contact.states.medium, contact.history[-1]
    if medium.generations or medium.system.model.movement != "departure":
        return False
    step = np.abs(np.diff(state[0])).argmax()
    mixtures = medium.mixtures(state[:, step], state[:, step + 1])
    leaving = mixtures[:, None] * medium.slopes(mixtures)[3]
    leaving[range(len(state)), range(len(state))] += medium.rates(mixtures)[3]
    return bool(np.linalg.eigvals(leaving.transpose(2, 0, 1)).real.min() < 0)


def _keeps_changing(edges: list[Edge]) -> bool:
    """Whether densities go up and down at a place that the fronts passed long ago."""
    contact = edges[0].contact
    places = [edge.places[contact.window(0, 0.25)][-1] for edge in edges]
    cell = int(np.abs(contact.x - np.mean([0, *places])).argmin())
    course = contact.history[contact.window(0.6, 1), :, cell] / contact.states.medium.scales
    back_and_forth = np.abs(np.diff(course, axis=0)).sum(axis=0) - 2 * np.ptp(course, axis=0)
    return bool(back_and_forth.max() > 0.05)
