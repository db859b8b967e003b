"""Where a yes/no answer or a sign changes: scanning, expansion, bisection and Brent's method."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from spatialri.numerics import EPSILON, Array

Value = TypeVar("Value", float, Array)

_ROOT_TOLERANCE = 1e-13


class Bracket(NamedTuple, Generic[Value]):
    """The change lies between these. Either may be the larger, and arrays hold many brackets."""

    before: Value
    """The answer here is no."""
    past: Value
    """The answer here is yes."""

    @property
    def middle(self) -> Value:
        return arithmetic(self.before, self.past)

    @property
    def width(self) -> Value:
        return abs(self.past - self.before)


def arithmetic(one: Value, other: Value) -> Value:
    return (one + other) / 2


def geometric(one: Value, other: Value) -> Value:
    mean: Value = (one * other) ** 0.5
    return mean


def scan(
    is_past: Callable[[float], object], before: float, trials: Iterable[float]
) -> Bracket[float] | None:
    """The first of `trials` with the answer yes, and the value before it. None if there is none."""
    for trial in trials:
        if is_past(trial):
            return Bracket(before, trial)
        before = trial
    return None


def expand(
    is_above: Callable[[float], object],
    guess: float,
    factors: Iterable[float],
    lowest: float = 0.0,
    highest: float = math.inf,
) -> Bracket[float]:
    """Bracket a positive threshold, by going from a guess in the direction that it must lie.

    Args:
        is_above: Whether a value is above the threshold.
        guess: The first value to try.
        factors: Rising numbers above 1, by which the guess is multiplied or divided in turn.
        lowest, highest: No value beyond these is tried.

    Returns:
        The last two values, in rising order. If the answer never changed, one end is 0 or infinite.
    """
    above, near = bool(is_above(guess)), guess
    for factor in factors:
        if not lowest <= (far := guess / factor if above else guess * factor) <= highest:
            break
        if bool(is_above(far)) != above:
            return Bracket(min(near, far), max(near, far))
        near = far
    return Bracket(0.0, near) if above else Bracket(near, math.inf)


def bisect(
    is_past: Callable[[Value], Any],
    before: Value,
    past: Value,
    *,
    halvings: int = 60,
    width: float = 0.0,
    middle: Callable[[Value, Value], Value | None] = arithmetic,
) -> Bracket[Value]:
    """Narrow a bracket by bisection. The ends are taken on trust, and are not asked about.

    Args:
        is_past: The question. For many brackets at once, it returns an array that broadcasts
            against them.
        before, past: Where the answer is no, and where it is yes.
        halvings: The most questions to ask.
        width: Stop as soon as no bracket is wider.
        middle: The value to ask about, such as `geometric`. It may return None to stop.
    """
    for _ in range(halvings):
        narrow = width and np.max(abs(past - before)) <= width
        if narrow or (trial := middle(before, past)) is None:
            break
        if np.ndim(answer := is_past(trial)):
            ends: Any = np.where(answer, before, trial), np.where(answer, trial, past)
        else:
            ends = (before, trial) if answer else (trial, past)
        before, past = ends
    return Bracket(before, past)


def multisect(
    is_past: Callable[[Array], Any], before: Array, past: Array, *, sections: int, rounds: int
) -> Bracket[Array]:
    """Bisection for a question that costs little more for many values than for one.

    Each round cuts every bracket into `sections`, and keeps the first that ends in a yes. The
    values that `is_past` takes and its answers have a new first axis, of length sections - 1.
    """
    fractions = (np.arange(1, sections) / sections).reshape(-1, *[1] * np.ndim(before))
    for _ in range(rounds):
        span = past - before
        passed = np.logical_not(is_past(before + fractions * span)).cumprod(axis=0).sum(axis=0)
        before, past = before + passed * span / sections, before + (passed + 1) * span / sections
    return Bracket(before, past)


def root(
    function: Callable[[float], float],
    low: float,
    high: float,
    *,
    absolute: float,
    relative: float = 4 * EPSILON,
) -> float:
    """A zero between two values at which the signs differ, by Brent's method (SciPy's brentq).

    Its error is at most absolute + relative * |zero|, or it is the best after 100 iterations.
    """
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=absolute, rtol=relative, disp=False))


def roots(function: Callable[..., Array], low: Array, high: Array, *arguments: Array) -> Array:
    """A zero of function(x, *arguments) in each of many brackets, by Chandrupatla's method."""
    from scipy.optimize.elementwise import find_root

    result = find_root(function, (low, high), args=arguments, tolerances={"xrtol": _ROOT_TOLERANCE})
    # Rounding can move a root that lies on an end of its bracket just outside.
    nearer = np.where(abs(result.f_bracket[0]) < abs(result.f_bracket[1]), *result.bracket)
    return np.asarray(np.where(result.status == -1, nearer, result.x))
