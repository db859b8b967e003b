"""Small autonomous systems, dx/dt = speed(x): integration, and periodic orbits by shooting.

One trajectory is followed precisely by LSODA. Many are followed together, each with its own step,
by Rodas3, a linearly implicit Runge-Kutta (Rosenbrock) method of order 3.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from spatialri.errors import SimulationError
from spatialri.numerics import Array
from spatialri.numerics.newton import NoConvergence, max_norm, newton

Speed: TypeAlias = Callable[[Array], ArrayLike]

TOLERANCE = 1e-10
"""Of one step. It is absolute, which suits logarithms."""
_RELATIVE = 1e-13
_RETURN_TOLERANCES = {"atol": 1e-9, "rtol": 1e-12}
_TOO_SOON = 1e-4
"""A return within this share of the time allowed is the start itself."""
_CLOSED, _CLOSED_ABSOLUTELY = 1e-7, 30 * TOLERANCE
"""The gap after one loop of a periodic orbit: a share of its size, and what integration adds."""


class Stalled(SimulationError):
    """An integration could not go on from `state`."""

    state: Array


def integrate(speed: Speed, start: Array, times: ArrayLike, tolerance: float = TOLERANCE) -> Array:
    """The states (time, unknown) at `times`, of which the first is the start's; or Stalled."""
    from scipy.integrate import ODEintWarning, odeint

    latest = start.copy()

    def watched(values: Array, _: float) -> ArrayLike:
        latest[:] = values
        return speed(values)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", ODEintWarning)
        try:
            path = odeint(watched, start, times, rtol=_RELATIVE, atol=tolerance, mxstep=50_000)
        except ODEintWarning:
            stalled = Stalled("The trajectory stalled: a rate jumps or is undefined.")
            stalled.state = latest
            raise stalled from None
    return np.asarray(path)


def first_return(speed: Speed, start: Array, duration: float, within: float) -> float | None:
    """When a trajectory next crosses the Poincaré section through its start, this close to it."""
    from scipy.integrate import solve_ivp

    heading = np.array(speed(start))

    def ahead(time: float, state: Array) -> float:
        # The start is on the section, where rounding would make a crossing that cannot be located.
        return float(heading @ (state - start)) if time else 1.0

    vars(ahead)["direction"] = 1
    try:
        solution = solve_ivp(
            lambda _, x: speed(x), (0, duration), start, "LSODA", events=ahead, **_RETURN_TOLERANCES
        )
    except (ValueError, RuntimeError):  # A crossing lost in rounding: the trajectory hardly moves.
        return None
    for time, state in zip(solution.t_events[0], solution.y_events[0], strict=True):
        if time > _TOO_SOON * duration and max_norm(state - start) < within:
            return float(time)
    return None


def shoot(
    speed: Speed, jacobian: Callable[[Array], Array], near: Array, period: float, size: float
) -> tuple[Array, float, Array] | None:
    """A periodic orbit by single shooting: Newton's method on a start and the period.

    Args:
        speed, jacobian: The right-hand side, and its derivative.
        near, period: The first guesses.
        size: Roughly how far the orbit swings. The start may move a tenth of that.

    Returns:
        A start on the orbit, its period and its monodromy matrix; or None.
    """
    count = len(near)
    monodromy = np.eye(count)

    def variational(values: Array) -> Array:
        state, response = values[:count], values[count:].reshape(count, count)
        return np.concatenate([speed(state), (jacobian(state) @ response).ravel()])

    def correction(guess: Array) -> Array | None:
        start, period = guess[:-1], guess[-1]
        end = integrate(variational, np.append(start, np.eye(count)), [0, period])[-1]
        if not np.isfinite(end).all():
            raise NoConvergence("a rate is undefined")
        miss, monodromy[:] = end[:count] - start, end[count:].reshape(count, count)
        if max_norm(miss) < _CLOSED * size + _CLOSED_ABSOLUTELY:
            return None
        heading = np.array(speed(start))
        bordered = np.block([[monodromy - np.eye(count), heading[:, None]], [heading, 0]])
        step = np.linalg.lstsq(bordered, np.append(-miss, 0))[0]
        if max_norm(start + step[:-1] - near) > 0.1 * size or abs(step[-1]) > 0.2 * period:
            raise NoConvergence("the step left the orbit")
        return np.asarray(step)

    found = newton(correction, np.append(near, period), most_steps=6).root
    return None if found is None else (found[:-1], float(found[-1]), monodromy)


def runge_kutta_step(speed: Callable[[Array], Array], state: Array, length: float) -> Array:
    """The state after one step of the classical method of order 4."""
    first = speed(state)
    second = speed(state + length / 2 * first)
    third = speed(state + length / 2 * second)
    fourth = speed(state + length * third)
    return state + length / 6 * (first + 2 * second + 2 * third + fourth)


def rodas3_step(
    speed: Callable[[Array], Array], states: Array, speeds: Array, jacobians: Array, lengths: Array
) -> tuple[Array, Array]:
    """One step of Rodas3 for each of many trajectories.

    Args:
        speed: The right-hand side, of (unknown, trajectory).
        states, speeds: Where the step begins, and the right-hand side there.
        jacobians: Its derivatives there, (trajectory, unknown, unknown).
        lengths: Of each trajectory's step.

    Returns:
        The change of each state, and the largest estimated error in it.
    """
    inverse = invert_each(np.eye(len(states)) * (2 / lengths)[:, None, None] - jacobians)

    def stage(right: Array) -> Array:
        return np.asarray(np.einsum("sij,js->is", inverse, right))

    first = stage(speeds)
    second = stage(speeds + 4 * first / lengths)
    carried = (first - second) / lengths
    third = stage(speed(states + 2 * first) + carried)
    last = stage(speed(states + 2 * first + third) + carried - 8 / 3 * third / lengths)
    return 2 * first + third + last, np.abs(last).max(axis=0)


def invert_each(matrices: Array) -> Array:
    """The inverses of a stack of matrices, with NaN for those that have none."""
    with np.errstate(all="ignore"):
        determinant = np.linalg.det(matrices)
        regular = np.isfinite(determinant) & (determinant != 0)
    inverse = np.full(matrices.shape, np.nan)
    inverse[regular] = np.linalg.inv(matrices[regular])
    return inverse
