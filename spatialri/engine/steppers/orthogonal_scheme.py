"""A fourth-order stabilised method on orthogonal polynomials, after Abdulle's ROCK4.

All but four of a step's s stages are a three-term recurrence that damps the stiff modes. The last
four start from its result, and bring the whole to order 4. The step is stable while h rho is below
about 0.35 s^2. The error estimate is the difference from an embedded method of order 3.

The last stages magnify rounding in the shortest waves by about (h rho)^4 / 100, which is what
limits s. Their times overshoot the step, so the method is not for rates that depend on time.
"""

from __future__ import annotations

import bisect
import math
from functools import cache
from pathlib import Path

import numpy as np

from spatialri.engine.steppers.schemes import KEPT_RATE, STATES, Stages

_TABLE = np.loadtxt(Path(__file__).with_suffix(".csv"), delimiter=",")
_REACHES = np.unique(_TABLE[:, 1]).tolist()
_FEWEST_STAGES, MOST_STAGES = int(_TABLE[0, 0]), int(_TABLE[-1, 0])
ESTIMATE_ORDER = 4


def reach(stages: int) -> float:
    return float(_REACHES[stages - _FEWEST_STAGES])


def stiffest(tolerance: float) -> float:
    """Above 200, only while the magnified rounding stays below a thousandth of the tolerance."""
    return min(reach(MOST_STAGES) - 1, max(200.0, math.pow(1e15 * tolerance, 0.25)))


def stages_for(stiffness: float) -> int:
    return min(_FEWEST_STAGES + bisect.bisect_left(_REACHES, stiffness + 1), MOST_STAGES)


def local_tolerance(tolerance: float) -> float:
    return tolerance


def growth_per_step(tolerance: float) -> float:
    return min(0.5, 3 * math.pow(tolerance, 0.25))


@cache
def layout(stages: int, start: int) -> Stages:
    *turns, spare = (buffer for buffer in range(STATES) if buffer != start)
    holder = [start, start, *(turns[stage % 2] for stage in range(stages - 3))]
    # A weight of zero is pointed at `here`, which is in the cache already.
    routes = [
        (here, older, out, here, here, 0)
        for older, here, out in zip(holder, holder[1:], holder[2:-1], strict=False)
    ]
    base, free = holder[-2:]
    routes += [
        (base, base, free, base, base, 1),
        (free, free, spare, base, base, 0),
        (spare, free, free, base, base, 0),
        (free, spare, spare, base, KEPT_RATE, 0),
        (spare, free, free, base, KEPT_RATE, 0),
    ]
    rows = _TABLE[_TABLE[:, 0] == stages]
    weights, blends = rows[:, 2:7].copy(), rows[:, 7].copy()
    return Stages(stages - 4, np.array(routes), weights, blends, np.zeros(stages + 1))
