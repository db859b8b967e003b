"""Richardson extrapolation: the limit of a number that is worked out on ever finer grids.

If halving the cells divides the error by 2^p, the limit is  fine + (fine - coarse) / (2^p - 1).

An error here always means a bound on the distance from the limit, which includes the errors that
the values have on their own grids. The method's order is not taken on trust: the bound holds for
first order, as at a kink or a staircase coast, unless a smooth problem's values show a higher one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

from spatialri.errors import SimulationError
from spatialri.wording import with_error

Grid = TypeVar("Grid")

_THIRD_ORDER = 2**3
"""The factor by which the changes then shrink from grid to grid."""


class Estimate(NamedTuple):
    """A number, and a bound on how far it is from the exact one."""

    value: float
    error: float = 0.0

    def __str__(self) -> str:
        return with_error(self.value, self.error)

    def error_of(self, other: float) -> float:
        """The bound for another value of the same number, such as that on a user's own grid."""
        return abs(other - self.value) + self.error


def extrapolate(
    found: Sequence[Estimate | float],
    order: float = 2,
    caution: float = 0.0,
    *,
    smooth: bool = False,
) -> Estimate:
    """The limit of values on two or more grids, each with cells half as wide as the last.

    With two grids the error is the change between them. With more it is twice the last change of
    the extrapolated value.

    Args:
        found: From the coarsest grid to the finest. Only the last three count.
        order: That of the method, p. With math.inf the finest value is taken as it is.
        caution: The error is at least this share of the last change, and of the change that the
            one before it predicts. It guards against agreement by chance, as at a kink in a rate.
        smooth: Whether the problem has no kinks. Only then is an observed order above three no
            chance, so that half of the last change bounds the error.
    """
    last = [each if isinstance(each, Estimate) else Estimate(each) for each in found[-3:]]
    changes = [fine.value - coarse.value for coarse, fine in pairwise(last)]
    limits = [fine.value + c / (2**order - 1) for fine, c in zip(last[1:], changes, strict=True)]
    gap = 2 * (limits[1] - limits[0]) if len(limits) > 1 else changes[0]
    if smooth and _THIRD_ORDER * abs(changes[-1]) < abs(changes[0]):
        # The changes to come add up to a seventh of the last, and extrapolation to a third at most.
        gap = min(abs(gap), abs(changes[-1]) / 2)
    least = caution * max(abs(changes[-1]), abs(changes[0]) / 2**order)
    return Estimate(limits[-1], max(abs(gap), least) + 2 * max(each.error for each in last[-2:]))


def refine(
    first: Grid,
    finer: Callable[[Grid], Grid | None],
    enough: Callable[[list[Grid]], object],
    most_halvings: int,
) -> tuple[list[Grid], bool]:
    """Solve a problem on ever finer grids.

    Args:
        first: The solution on the first grid, of any type.
        finer: From one solution to that on cells half as wide, or None if there is none.
        enough: Whether the solutions so far, at least two, settle the question.
        most_halvings: How many finer grids may be tried.

    Returns:
        The solutions from the coarsest to the finest, and whether they were enough.
    """
    found = [first]
    while len(found) <= most_halvings and (following := finer(found[-1])) is not None:
        found.append(following)
        if enough(found):
            return found, True
    return found, False


def grid_limit(
    on_grid: Callable[[int], Estimate], what: str, aim: float = 1e-3, accepted: float = 2e-2
) -> Estimate:
    """Refine and extrapolate one number of second order, over three to five grids.

    Args:
        on_grid: The number, with the error of its own search, for 1, 2, 4, ... times the cells.
        what: Names the number, to begin the message of a SimulationError.
        aim: Refinement stops at this relative error, or at that of the search.
        accepted: A larger relative error is a failure.
    """
    found = [on_grid(1), on_grid(2)]
    for factor in (4, 8, 16):
        found.append(on_grid(factor))
        limit = extrapolate(found)
        if limit.error <= max(aim * abs(limit.value), 4 * found[-1].error):
            break
    if not limit.error <= accepted * abs(limit.value):
        values = ", ".join(f"{each.value:.4g}" for each in found)
        raise SimulationError(f"{what} does not converge as the grid is refined: {values}.")
    return limit
