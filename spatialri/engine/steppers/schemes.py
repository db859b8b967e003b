"""Stabilised explicit Runge-Kutta schemes as tables, and the choice between them.

Each stage has the form that the compiled loop `stage` runs:

    out = w0 base + w1 (here - base) + w2 (older - base) + h (w3 f(here) + w4 kept rate)

A step of s stages is followed by one more, whose output is the estimate of the error. rho bounds
the Jacobian's eigenvalues, which must lie near the negative real axis.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from spatialri.engine.codegen.jit import Indices
from spatialri.numerics import Array

STATES = 4
KEPT_RATE = STATES
"""The buffer after those that take turns to hold states."""
HERE, OLDER, OUT, BASE, KEPT, KEEPS = range(6)
"""The columns of a route. KEEPS is 1 in the stage whose rate goes to the buffer KEPT_RATE."""
_TABLE = np.loadtxt(Path(__file__).with_name("orthogonal_scheme.csv"), delimiter=",")
_REACHES = np.unique(_TABLE[:, 1]).tolist()
_FEWEST_STAGES, MOST_STAGES = int(_TABLE[0, 0]), int(_TABLE[-1, 0])
_MOST_LEGENDRE_STAGES, _TIGHTEST_LOCAL_TOLERANCE = 1000, 1e-14
_CLEARLY = 1.15
_FIRST_WAIT, _SHORTEST_WAIT, _LONGEST_WAIT = 2, 10, 256


class Stages(NamedTuple):
    recurrences: int
    """So many stages at first are of the cheaper form here + w2 (older - here) + h w3 f(here)."""
    routes: Indices
    """A row for each stage: the buffers that it reads and writes."""
    weights: Array
    blends: Array
    """How much of a stage's rate is added to the kept one."""
    nodes: Array
    """The time of each stage's input, in a step of length 1."""


class Scheme(Protocol):
    ESTIMATE_ORDER: int

    def reach(self, stages: int) -> float:
        """The largest h rho that is stable."""

    def stiffest(self, tolerance: float) -> float:
        """The largest h rho of any step."""

    def stages_for(self, stiffness: float) -> int:
        """The fewest stages that are stable at h rho = `stiffness`, with a little to spare."""

    def layout(self, stages: int, start: int) -> Stages:
        """The step from the state in buffer `start`, which it leaves untouched."""

    def local_tolerance(self, tolerance: float) -> float:
        """What each step is allowed, so that a whole run meets `tolerance`."""

    def growth_per_step(self, tolerance: float) -> float:
        """The most that the logarithm of a rare compartment may rise in a step."""


class Legendre:
    """The second-order Runge-Kutta-Legendre method (RKL2) of Meyer, Balsara and Aslam.

    A step of s stages is stable while h rho <= (s^2 + s - 2) / 2, so stiffness costs only its
    square root. The error estimate is the defect 0.8 (n0 - n1) + 0.4 h (f0 + f1) of Sommeijer,
    Shampine and Verwer.
    """

    ESTIMATE_ORDER = 3

    def reach(self, stages: int) -> float:
        return (stages * stages + stages - 2) / 2

    def stiffest(self, tolerance: float) -> float:
        return self.reach(_MOST_LEGENDRE_STAGES) - 1

    def stages_for(self, stiffness: float) -> int:
        return max(2, math.ceil((math.sqrt(9 + 8 * (stiffness + 1)) - 1) / 2))

    def local_tolerance(self, tolerance: float) -> float:
        # At second order, the error of a whole run goes as the 2/3 power of each step's.
        return max(min(tolerance, 10 * math.pow(tolerance, 1.5)), _TIGHTEST_LOCAL_TOLERANCE)

    def growth_per_step(self, tolerance: float) -> float:
        return min(0.3, 5 * math.sqrt(tolerance))

    @staticmethod
    @lru_cache(maxsize=512)
    def layout(stages: int, start: int) -> Stages:
        j = np.arange(stages + 1.0)
        b = np.where(j < 2, 1 / 3, (j * j + j - 2) / np.maximum(2 * j * (j + 1), 1))
        unit = 4 / (stages * stages + stages - 2)
        mu = (2 * j[2:] - 1) / j[2:] * b[2:] / b[1:-1]
        nu = -(j[2:] - 1) / j[2:] * b[2:] / b[:-2]
        middle = np.column_stack(
            [np.ones(stages - 1), mu, nu, mu * unit, (b[1:-1] - 1) * mu * unit]
        )
        weights = np.vstack([[1, 0, 0, unit / 3, 0], middle, [0, -0.8, 0, 0.4, 0.4]])

        turns = [buffer for buffer in range(3) if buffer != start]
        holder = [start, start, *(turns[stage % 2] for stage in range(stages + 1))]
        routes = [
            (holder[i + 1], holder[i], holder[i + 2], start, KEPT_RATE if i else start, i == 0)
            for i in range(stages + 1)
        ]
        return Stages(
            0, np.array(routes), weights, np.zeros(stages + 1), b * j * (j + 1) / 2 * unit
        )


class Orthogonal:
    """A fourth-order method on orthogonal polynomials, after Abdulle's ROCK4.

    All but four of a step's s stages are a three-term recurrence that damps the stiff modes. The
    last four start from its result, and bring the whole to order 4. The step is stable while h rho
    is below about 0.35 s^2. The error estimate is from an embedded method of order 3.

    The last stages magnify rounding in the shortest waves by about (h rho)^4 / 100, which is what
    limits s. Their times overshoot the step, so the method is not for rates that depend on time.
    """

    ESTIMATE_ORDER = 4

    def reach(self, stages: int) -> float:
        return float(_REACHES[stages - _FEWEST_STAGES])

    def stiffest(self, tolerance: float) -> float:
        """Above 200, only while magnified rounding stays below a thousandth of the tolerance."""
        return min(self.reach(MOST_STAGES) - 1, max(200.0, math.pow(1e15 * tolerance, 0.25)))

    def stages_for(self, stiffness: float) -> int:
        return min(_FEWEST_STAGES + bisect.bisect_left(_REACHES, stiffness + 1), MOST_STAGES)

    def local_tolerance(self, tolerance: float) -> float:
        return tolerance

    def growth_per_step(self, tolerance: float) -> float:
        return min(0.5, 3 * math.pow(tolerance, 0.25))

    @staticmethod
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


SCHEMES: tuple[Scheme, ...] = (Legendre(), Orthogonal())


def pace(scheme: Scheme, step: float, radius: float) -> float:
    """The time covered for a unit of work."""
    return step / _work(scheme, scheme.stages_for(step * radius))


def _work(scheme: Scheme, stages: int) -> float:
    """In stages. The estimate of the error costs three, and a plain recurrence half of one."""
    return stages + 3 - scheme.layout(stages, 0).recurrences / 2


def winning_step(scheme: Scheme, to_beat: float, radius: float, longest: float) -> float:
    """The shortest step at which a scheme clearly beats that pace; infinite if too long."""
    stages = scheme.stages_for(0.0)
    while True:
        step = _CLEARLY * to_beat * _work(scheme, stages)
        if step > longest:
            return math.inf
        if (needed := scheme.stages_for(step * radius)) <= stages:
            return step
        stages = needed


@dataclass
class SchemeSelection:
    """Which scheme one replicate uses: that with the better pace.

    Now and then the idle scheme tries a step just long enough to be clearly the cheaper. It keeps
    the run if that step is accurate. Work is counted and not timed, so every machine chooses alike.
    """

    leader: int = 0
    """An index into SCHEMES."""
    wait: int = _FIRST_WAIT
    """Steps until the next trial."""
    patience: int = _FIRST_WAIT

    def decide(self, error: float) -> None:
        """After a trial with this error, in units of the tolerance."""
        if error <= 1:
            self.leader, self.patience = 1 - self.leader, _SHORTEST_WAIT
        else:
            self.patience = min(self.patience * (2 if error < 30 else 4), _LONGEST_WAIT)
        self.wait = self.patience
