"""A number worked out on ever finer grids, and how far it can be trusted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from spatialri.analysis.fronts.results import with_error
from spatialri.errors import SimulationError

_AIM = 1e-3
_ACCEPTED = 2e-2
_MOST_GRIDS = 5


class Estimate(NamedTuple):
    value: float
    error: float

    def __str__(self) -> str:
        return with_error(self.value, self.error)


def extrapolated(found: Sequence[Estimate]) -> Estimate:
    """The limit of values on grids that halve, each with the error of its own search.

    Second order is assumed, but the error also covers convergence of first order.
    """
    values = [one.value for one in found[-3:]]
    limits = [fine + (fine - coarse) / 3 for coarse, fine in pairwise(values)]
    gap = 2 * (limits[1] - limits[0]) if len(limits) > 1 else values[1] - values[0]
    return Estimate(limits[-1], abs(gap) + 2 * max(one.error for one in found[-2:]))


def refined(on_grid: Callable[[int], Estimate], what: str) -> Estimate:
    """`on_grid` takes the factor on the number of cells: 1, 2, 4 and so on."""
    found = [on_grid(1), on_grid(2)]
    while len(found) < _MOST_GRIDS:
        found.append(on_grid(2 ** len(found)))
        estimate = extrapolated(found)
        if estimate.error <= max(_AIM * abs(estimate.value), 4 * found[-1].error):
            break
    if not estimate.error <= _ACCEPTED * abs(estimate.value):
        values = ", ".join(f"{one.value:.4g}" for one in found)
        raise SimulationError(f"{what} does not converge as the grid is refined: {values}.")
    return estimate
