"""The ends of the ranges in a run from a contact, and the boundaries that they amount to."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from spatialri.analysis.fronts import shape
from spatialri.analysis.fronts.boundary import Boundary, profile_of
from spatialri.analysis.fronts.contact import TOLERANCE, Contact
from spatialri.analysis.fronts.linear import Invader, has_fat_tail
from spatialri.model.numeric import Array

_SPANS = ((0.25, 0.5), (0.5, 1.0))
"""The shares of a run over which speeds are compared."""


@dataclass(frozen=True, eq=False)
class Edge:
    """The end of the range that began on one side."""

    contact: Contact
    side: int
    places: Array
    invader: Invader
    speed: float
    error: float

    @classmethod
    def of(cls, contact: Contact, side: int) -> Edge:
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
        levels = (shape.OVERLAP_SHARE, 1 - shape.OVERLAP_SHARE)
        for moment in np.flatnonzero(self.contact.window(0.5, 1))[::-5]:
            steepest = np.abs(np.diff(shares[moment])).max() / (x[1] - x[0])
            zone = [shape.crossings(x, shares[moment], level) for level in levels]
            has_zone = self.contact.states.inhabited and all(map(len, zone))
            overlap = np.ptp(np.concatenate(zone)) if has_zone else math.nan
            found.append([1 / steepest if steepest else math.nan, overlap])
        return np.array([np.mean(found, axis=0), 2 * np.std(found, axis=0)])


def boundaries(coarse: list[Edge], fine: list[Edge]) -> list[Boundary]:
    """From the edges in two runs, the second with cells half as wide."""
    found = [_boundary(*pair) for pair in zip(coarse, fine, strict=True)]
    return _of_two_edges(fine[0].contact, *found) if len(found) == 2 else found


def _boundary(coarse: Edge, fine: Edge) -> Boundary:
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


def _of_two_edges(contact: Contact, first: Boundary, second: Boundary) -> list[Boundary]:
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
