"""Newton's method for F(x) = 0: damped, for many starts at once, or by pseudo-time steps.

The drivers decide how far to step and when to stop. The problem works out each step,
-F'(x)^-1 F(x), by its own linear solve, which may be dense, banded, sparse or bordered.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from spatialri.errors import SimulationError
from spatialri.numerics import TINY, Array

State = TypeVar("State")

ENDLESS = 1e9
"""An implicit step of this many of the problem's time scales is one of Newton's method."""
_FIRST_DURATION, _SHORTEST_DURATION, _SETTLED_DURATION = 0.5, 1e-7, 1e5
_SETTLED_STEP, _LONGEST_STEP, _MOST_TRIALS = 1e-4, 0.25, 400
"""Of pseudo-time steps. A larger one is tried again more briefly; the aim is half the longest."""


class NoConvergence(SimulationError):
    """An iteration failed. A problem raises it to abandon one, with the reason as a clause."""


class Convergence(NamedTuple, Generic[State]):
    """How an iteration ended."""

    state: State
    """The last iterate."""
    error: float
    """The size of the last step that was worked out."""
    steps: int
    """How many were taken."""
    failure: str = ""
    """Why it did not converge, as a clause. Empty if it did."""
    slow: bool = False
    """Whether it only ran out of steps, or they did not contract. A fresh Jacobian may help."""

    @property
    def root(self) -> State | None:
        """The solution, or None."""
        return None if self.failure else self.state

    def require(self) -> State:
        """The solution, or else raise NoConvergence."""
        if self.failure:
            raise NoConvergence(self.failure)
        return self.state


def max_norm(step: Array) -> float:
    return float(np.abs(step).max(initial=0.0))


def newton(
    correction: Callable[[State], Array | None],
    start: State,
    *,
    tolerance: float = 0.0,
    most_steps: int = 25,
    advance: Callable[[State, Array], State] = operator.add,
    norm: Callable[[State, Array], float] = lambda _, step: max_norm(step),
    longest: float = math.inf,
    diverged: float = math.inf,
    backtracks: int = 0,
    contraction: float = math.inf,
    patience: int = 0,
    rounding: float = 0.0,
) -> Convergence[State]:
    """The damped Newton iteration, x <- advance(x, share * correction(x)).

    Backtracking uses the natural monotonicity test: the next correction must be the shorter.
    A `correction` that keeps one Jacobian gives the chord method.

    Args:
        correction: The full step at a state, or None if the residual there is small enough.
            It may raise NoConvergence, which ends the iteration as a failure.
        start: The first guess, of any type that `advance` takes.
        tolerance: A step of at most this size is the last.
        most_steps: How many steps may be taken.
        advance: The state after a step. It may project, to keep a density positive, say.
        norm: The size of a step from a state, in which all the limits are given.
        longest: Longer steps are cut to this size.
        diverged: A step of this size, or one that is not finite, is a failure.
        backtracks: How often a step may be halved to pass the test. With 0 there is no test.
        contraction: A step that is over this multiple of the one before is a failure...
        patience: ...once more than this many steps have been taken.
        rounding: A step below this size that leads to no such contraction is rounding error. The
            state before it is the solution.
    """
    state, size, steps = start, 0.0, 0
    try:
        step = correction(state)
        while step is not None:
            before, size = size, norm(state, step)
            if not size < math.inf:
                raise NoConvergence("the equations are not finite")
            if size >= diverged:
                raise NoConvergence("a step was too long")
            taken = step * min(1.0, longest / (size + TINY))
            if size <= tolerance:
                return Convergence(advance(state, taken), size, steps + 1)
            if steps >= most_steps or (steps > patience and size > contraction * before):
                return Convergence(state, size, steps, f"its steps were still {size:.2g}", True)
            for _ in range(backtracks + 1):
                following = correction(trial := advance(state, taken))
                untested = following is None or not backtracks or size < rounding
                if untested or np.linalg.norm(np.asarray(following)) < np.linalg.norm(step):
                    break
                taken = taken / 2
            else:
                raise NoConvergence("no step brought the state closer to a solution")
            expected = min(contraction, 1.0) * size
            if size < rounding and following is not None and norm(trial, following) > expected:
                break
            state, step, steps = trial, following, steps + 1
    except NoConvergence as failure:
        return Convergence(state, size, steps, str(failure) or "it did not converge")
    return Convergence(state, size, steps)


def newton_batch(
    iterate: Callable[[Array, NDArray[np.intp], int], tuple[Array, Array]],
    starts: Array,
    *,
    tolerance: float,
    most_steps: int,
    polish: bool = False,
) -> tuple[Array, NDArray[np.bool_]]:
    """Newton's method from many starts at once. Each drops out when it is done.

    Args:
        iterate: Takes the remaining points (point, unknown), their numbers among the starts, and
            the number of the step, from 0. Returns each point's error (of the residual, or the
            size of its step) and its next iterate, which is NaN to abandon it.
        starts: The first guesses, (start, unknown).
        tolerance: A point with a smaller error is a solution.
        most_steps: How many steps may be taken.
        polish: Go on while the error halves, which takes a double root as far as rounding allows.

    Returns:
        Each start's solution, or else its last iterate; and whether it converged.
    """
    points, found = starts, np.array(starts, dtype=float)
    active, converged = np.arange(len(starts)), np.zeros(len(starts), dtype=bool)
    bars = np.full(len(starts), tolerance)
    for step in range(most_steps):
        if not len(active):
            break
        errors, following = iterate(points, active, step)
        better = errors < bars[active]
        solved = active[better]
        found[solved], bars[solved], converged[solved] = points[better], errors[better] / 2, True
        searching = ~converged[active]
        found[active[searching]] = following[searching]
        going = (searching | (polish & better & (errors > 0))) & np.isfinite(following).all(axis=1)
        points, active = following[going], active[going]
    return found, converged


def pseudo_transient(
    linearise: Callable[[State], Callable[[float], tuple[float, State]]],
    start: State,
    *,
    time_scale: float,
    adapt: Callable[[State], State] = lambda state: state,
) -> Convergence[State]:
    """Pseudo-transient continuation: backward Euler steps of dx/dt = F(x) that grow into Newton's.

    A step of duration d solves (1/d - F'(x)) step = F(x). So the iteration follows the dynamics
    at first, and finds the steady state that the start leads to from much farther away.

    Args:
        linearise: For a state, a function from a duration to the size of that step and the state
            after it.
        start: The first state.
        time_scale: The problem's own unit of time.
        adapt: Called after every third step and on settling, to fit a mesh, say. It returns the
            same object if nothing is to change, and may raise NoConvergence.
    """
    state, duration, size, steps = start, _FIRST_DURATION, math.inf, 0
    try:
        implicit_step = linearise(state)
        for trial in range(_MOST_TRIALS):
            size, following = implicit_step(duration * time_scale)
            if not size < _LONGEST_STEP:
                duration /= 4
                if duration < _SHORTEST_DURATION:
                    break
                continue
            settled = size < _SETTLED_STEP and duration > _SETTLED_DURATION
            lengthening = min(max(0.48 * _LONGEST_STEP / (size + TINY), 0.7), 6)
            duration = min(duration * lengthening, ENDLESS)
            state, steps = adapt(following) if settled or trial % 3 == 2 else following, steps + 1
            if settled and state is following:
                return Convergence(state, size, steps)
            implicit_step = linearise(state)
    except NoConvergence as failure:
        return Convergence(state, size, steps, str(failure) or "it did not settle")
    return Convergence(state, size, steps, "it did not settle")
