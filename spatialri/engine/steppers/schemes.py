"""A stabilised Runge-Kutta method, in the form that the kernel's `stage` runs.

    out = w0 base + w1 (here - base) + w2 (older - base) + h (w3 f(here) + w4 kept rate)

A step of s stages is followed by one more, whose output is the estimate of the error.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from spatialri.model.numeric import Array

STATES = 4
KEPT_RATE = STATES
"""The buffer after those that take turns to hold states."""
HERE, OLDER, OUT, BASE, KEPT, KEEPS = range(6)
"""The columns of a route. KEEPS is 1 in the stage whose rate goes to the buffer KEPT_RATE."""


class Stages(NamedTuple):
    recurrences: int
    """So many stages at first are of the cheaper form here + w2 (older - here) + h w3 f(here)."""
    routes: Any
    """A row for each stage: the buffers that it reads and writes."""
    weights: Array
    blends: Array
    """How much of a stage's rate is added to the kept one."""
    nodes: Array
    """The time of each stage's input, in a step of length 1."""


class Scheme(Protocol):
    """A module, such as `legendre_scheme`."""

    ESTIMATE_ORDER: int

    def reach(self, stages: int) -> float:
        """The largest h rho that is stable, where rho bounds the Jacobian's eigenvalues."""

    def stiffest(self, tolerance: float) -> float:
        """The largest h rho of any step."""

    def stages_for(self, stiffness: float) -> int:
        """The fewest stages that are stable at h rho = `stiffness`, with a little to spare."""

    def layout(self, stages: int, start: int) -> Stages:
        """The step from the state in buffer `start`, which it leaves untouched."""

    def local_tolerance(self, tolerance: float) -> float:
        """What each step is allowed, so that a whole run meets `tolerance`."""

    def growth_per_step(self, tolerance: float) -> float:
        """The most that the logarithm of a rare variable may rise in a step."""
