"""Normal numbers from uniform ones, by Box and Muller's method.

NumPy's ziggurat branches on every number. This has no branch and calls no library, so it is
vectorised, and about three times as quick.
"""

from __future__ import annotations

import math
from typing import Any

from spatialri.model.numeric import Array
from spatialri.solvers.cache import compiled, inlined
from spatialri.solvers.intrinsics import bits, from_bits

WHOLE = 64
"""Lengths are multiples of this, so that every number takes the same vectorised path."""

_ATANH = tuple(2 / (2 * power + 1) for power in range(10, -1, -1))
_SINE = tuple((-1) ** power / math.factorial(2 * power + 1) for power in range(10, -1, -1))
_COSINE = tuple((-1) ** power / math.factorial(2 * power) for power in range(10, -1, -1))
_LN2, _ROOT_HALF, _ROUNDER = math.log(2), math.sqrt(0.5), 2.0**52


@compiled
def renew(uniforms: Array, memory: float, normals: Array) -> None:
    """Move independent normals on, so that each has the correlation `memory` with its past."""
    fresh = 1 - memory * memory
    for pair in range(len(normals) // 2):
        first, second = 2 * pair, 2 * pair + 1
        radius = math.sqrt(-2 * fresh * _log(1 - uniforms[first]))
        half = math.pi * (uniforms[second] - 0.5)
        sine, cosine = half * _series(_SINE, half * half), _series(_COSINE, half * half)
        normals[first] = memory * normals[first] + radius * (cosine - sine) * (cosine + sine)
        normals[second] = memory * normals[second] + radius * 2 * sine * cosine


@inlined
def _log(x: float) -> Any:
    """For x from 2^-53 to 1, as a power of two and a rest near 1."""
    biased = (bits(x) - bits(_ROOT_HALF) + (64 << 52)) >> 52 & 127
    rest = from_bits(bits(x) + ((64 - biased) << 52))
    twos = from_bits(bits(_ROUNDER) + biased) - (_ROUNDER + 64)
    ratio = (rest - 1) / (rest + 1)
    return twos * _LN2 + ratio * _series(_ATANH, ratio * ratio)


@inlined
def _series(coefficients: Any, x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total
