"""The flows between stages, as compiled steppers see them, and the growth that they give.

No stage grows by itself, so a species' growth is the leading eigenvalue of a matrix. It is found
by bisection on the Euler-Lotka equation: growth is below r if the next-generation matrix N, with
all that is late discounted at the rate r, has a spectral radius below 1. That holds exactly when
Gaussian elimination of I - N meets only positive pivots, as it does in an M-matrix.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatialri.engine.codegen.jit import Indices, compiled, internal
from spatialri.model.equations import Balance, links_of
from spatialri.numerics import Array

_SLOWEST_SHARE = 1e-20
"""Of the summed rates. Slower growth counts as none."""
_PRECISION = 1.1


class Links(NamedTuple):
    """Those of `links_of`, in that order. A model without stages has none."""

    ends: Indices
    """(link, 3): the source, the target, and whether it is a birth."""
    matrix: Array
    """Room for one among all compartments."""

    @classmethod
    def of(cls, balances: Sequence[Balance]) -> Links:
        ends = [(link.source, link.target, link.is_birth) for link in links_of(balances)]
        size = len(balances) if ends else 0
        return cls(np.array(ends, dtype=np.int64).reshape(-1, 3), np.zeros((size, size)))


@compiled
def joint_growth(links: Links, rates: Array, yields: Array) -> float:
    """Per head, and at most a tenth too high. 0 if nobody grows.

    Each link has a rate per head, and a yield: that rate times the time spent in its source.
    If those are the highest of many cells, no cell has faster growth.
    """
    high = 0.0
    for rate in rates:
        high += rate
    low = _SLOWEST_SHARE * high
    if not 0 < low < math.inf or _grows_more_slowly(links, rates, yields, low):
        return 0.0
    while high > _PRECISION * low:
        middle = math.sqrt(low) * math.sqrt(high)
        if _grows_more_slowly(links, rates, yields, middle):
            high = middle
        else:
            low = middle
    return high


@internal
def _grows_more_slowly(links: Links, rates: Array, yields: Array, growth: float) -> bool:
    matrix, size = links.matrix, len(links.matrix)
    for row in range(size):
        for column in range(size):
            matrix[row, column] = row == column
    for link in range(len(rates)):
        source, target = links.ends[link, 0], links.ends[link, 1]
        matrix[target, source] -= 1 / (growth / rates[link] + 1 / yields[link])
    for pivot in range(size):
        if not matrix[pivot, pivot] > 0:
            return False
        for row in range(pivot + 1, size):
            factor = matrix[row, pivot] / matrix[pivot, pivot]
            for column in range(pivot + 1, size if factor else 0):
                matrix[row, column] -= factor * matrix[pivot, column]
    return True
