"""Whether a contact becomes one front, or several that draw apart with a state between them."""

from __future__ import annotations

import numpy as np

from spatialri.analysis.fronts.boundary import Boundary
from spatialri.analysis.fronts.medium import Unsolved
from spatialri.analysis.fronts.states import States
from spatialri.analysis.fronts.travelling import travelling_front

_MOST_BETWEEN = 4


def travelling_fronts(states: States, tolerance: float) -> list[Boundary]:
    """From left to right. Raises Unsolved if they are not all waves of fixed shape."""
    if len(states.between) > _MOST_BETWEEN:
        raise Unsolved("there are too many stable states")
    points = [states.left, states.right, *states.between]
    known: dict[tuple[int, int], Boundary | Unsolved] = {}

    def single(left: int, right: int) -> list[Boundary]:
        if (left, right) not in known:
            try:
                known[left, right] = travelling_front(
                    states.medium, points[left], points[right], tolerance
                )
            except Unsolved as error:
                known[left, right] = error
        if isinstance(found := known[left, right], Unsolved):
            raise found
        return [found]

    def joined(left: int, right: int, free: frozenset[int]) -> list[Boundary]:
        for middle in sorted(free):
            ends = np.array([points[left], points[right]])[:, : states.medium.species]
            density = points[middle][: states.medium.species]
            inside = ((density >= ends.min(axis=0)) & (density <= ends.max(axis=0))).all()
            if not inside and (left, right) != (0, 1):
                continue
            try:
                behind = joined(left, middle, free - {middle})
                ahead = joined(middle, right, free - {middle})
            except Unsolved:
                continue
            if not _draw_apart(behind[-1], ahead[0]):
                continue
            if not (inside and all(front.orderly for front in behind + ahead)):
                # Without a theorem to rule it out, a contact may still lock into one front.
                try:
                    return single(left, right)
                except Unsolved:
                    pass
            return behind + ahead
        return single(left, right)

    try:
        return joined(0, 1, frozenset(range(2, len(points))))
    except Unsolved:
        raise next(one for one in known.values() if isinstance(one, Unsolved)) from None


def _draw_apart(behind: Boundary, ahead: Boundary) -> bool:
    doubt = (behind.speed_error or 0) + (ahead.speed_error or 0)
    return behind.velocity + doubt < ahead.velocity
