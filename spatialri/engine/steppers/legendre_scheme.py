"""The second-order Runge-Kutta-Legendre method of Meyer, Balsara and Aslam.

A step of s explicit stages is stable while h rho <= (s^2 + s - 2) / 2, so stiffness costs only its
square root. The error estimate is the defect 0.8 (n0 - n1) + 0.4 h (f0 + f1) of Sommeijer,
Shampine and Verwer.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from spatialri.engine.steppers.schemes import KEPT_RATE, Stages

ESTIMATE_ORDER = 3
_MOST_STAGES = 1000


def reach(stages: int) -> float:
    return (stages * stages + stages - 2) / 2


def stiffest(tolerance: float) -> float:
    return reach(_MOST_STAGES) - 1


def stages_for(stiffness: float) -> int:
    return max(2, math.ceil((math.sqrt(9 + 8 * (stiffness + 1)) - 1) / 2))


def local_tolerance(tolerance: float) -> float:
    # At second order, the error of a whole run goes as the 2/3 power of each step's.
    return max(min(tolerance, 10 * math.pow(tolerance, 1.5)), 1e-14)


def growth_per_step(tolerance: float) -> float:
    return min(0.3, 5 * math.sqrt(tolerance))


@lru_cache(maxsize=512)
def layout(stages: int, start: int) -> Stages:
    j = np.arange(stages + 1.0)
    b = np.where(j < 2, 1 / 3, (j * j + j - 2) / np.maximum(2 * j * (j + 1), 1))
    unit = 4 / (stages * stages + stages - 2)
    mu = (2 * j[2:] - 1) / j[2:] * b[2:] / b[1:-1]
    nu = -(j[2:] - 1) / j[2:] * b[2:] / b[:-2]
    middle = np.column_stack([np.ones(stages - 1), mu, nu, mu * unit, (b[1:-1] - 1) * mu * unit])
    weights = np.vstack([[1, 0, 0, unit / 3, 0], middle, [0, -0.8, 0, 0.4, 0.4]])

    turns = [buffer for buffer in range(3) if buffer != start]
    holder = [start, start, *(turns[stage % 2] for stage in range(stages + 1))]
    routes = [
        (holder[i + 1], holder[i], holder[i + 2], start, KEPT_RATE if i else start, i == 0)
        for i in range(stages + 1)
    ]
    return Stages(0, np.array(routes), weights, np.zeros(stages + 1), b * j * (j + 1) / 2 * unit)
