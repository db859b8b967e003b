"""Numerical methods that know nothing of ecology, and the tolerances that all analyses share."""

import sys
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

EPSILON = sys.float_info.epsilon
"""The relative rounding error of one operation."""
TINY = 1e-300
"""Keeps a denominator, or the argument of a logarithm, off zero."""
NEGLIGIBLE_RATE = 1e-9
"""At a computed state, a rate below this share of the terms that cancel in it counts as zero."""
FORWARD_STEP = 1e-7
"""The relative step of a forward difference, where there is no exact derivative."""
