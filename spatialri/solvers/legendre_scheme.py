"""The second-order Runge-Kutta-Legendre method of Meyer, Balsara and Aslam.

A step of s explicit stages is stable while h rho <= (s^2 + s - 2) / 2, where rho bounds the
Jacobian's eigenvalues, so stiffness costs only its square root. The error estimate is the defect
0.8 (n0 - n1) + 0.4 h (f0 + f1) of Sommeijer, Shampine and Verwer.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from spatialri.model.numeric import Array


def stages_for(stiffness: float) -> int:
    """The fewest stages that are stable at h rho = `stiffness`, with a little to spare."""
    return max(2, math.ceil((math.sqrt(9 + 8 * (stiffness + 1)) - 1) / 2))


@lru_cache(maxsize=256)
def coefficients(stages: int) -> tuple[Array, Array]:
    """The kernel's weights for a step of length 1, and the time of each stage's input."""
    j = np.arange(stages + 1.0)
    b = np.where(j < 2, 1 / 3, (j * j + j - 2) / np.maximum(2 * j * (j + 1), 1))
    unit = 4 / (stages * stages + stages - 2)
    mu = (2 * j[2:] - 1) / j[2:] * b[2:] / b[1:-1]
    nu = -(j[2:] - 1) / j[2:] * b[2:] / b[:-2]
    middle = np.column_stack([np.ones(stages - 1), mu, nu, mu * unit, (b[1:-1] - 1) * mu * unit])
    weights = np.vstack([[1, 0, 0, unit / 3, 0], middle, [0, -0.8, 0, 0.4, 0.4]])
    return weights, b * j * (j + 1) / 2 * unit


def reach(stages: int) -> float:
    return (stages * stages + stages - 2) / 2


@lru_cache(maxsize=256)
def routes(stages: int, start: int) -> Any:
    """Stages take turns in the two buffers that do not hold the start of the step."""
    holder = [start, start, *((start + 1 + stage % 2) % 3 for stage in range(stages + 1))]
    return np.array([(holder[j + 1], holder[j], holder[j + 2]) for j in range(stages + 1)])
