"""Pseudo-arclength continuation (Keller's method) of the curve on which F(x, p) = 0.

A position is the unknowns x and then the parameter p. Each step predicts along the tangent, and
Newton's method corrects within the plane at right angles to it. So a fold, where p turns back and
F_x is singular, is an ordinary point. A problem subclasses `Curve`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from spatialri.numerics import TINY, Array, bracketing
from spatialri.numerics.newton import NoConvergence, max_norm, newton

Data = TypeVar("Data")
Found = TypeVar("Found")

_LENGTHENING = 1.6
_LOCATED = 1e-6
"""An event is located to this share of its step."""
_ROUNDING = 1e-9
"""Of a position."""


class Bordered(Protocol):
    """The linear solves at one position, with the matrix [F_x F_p] and a last row `normal`."""

    def correction(self, normal: Array) -> Array | None:
        """Newton's step at right angles to `normal`. None if the position is on the curve."""

    def tangent(self, normal: Array) -> Array:
        """The t with [F_x F_p] t = 0 and normal . t = 1."""


class DenseBordered(NamedTuple):
    """`Bordered` for a small problem."""

    residual: Array | None
    """F, or None if that is small enough."""
    slopes: Array
    """[F_x F_p]."""
    solve: Callable[[Array, Array], Any] = np.linalg.solve

    def correction(self, normal: Array) -> Array | None:
        if self.residual is None:
            return None
        matrix = np.vstack([self.slopes, normal / max_norm(normal)])
        return np.asarray(self.solve(matrix, np.append(-self.residual, 0.0)))

    def tangent(self, normal: Array) -> Array:
        return np.asarray(self.solve(np.vstack([self.slopes, normal]), np.eye(len(normal))[-1]))


@dataclass(frozen=True, eq=False)
class Point(Generic[Data]):
    position: Array
    tangent: Array
    """Of length 1. Its last entry changes sign at a fold."""
    data: Data
    """What the problem found there, such as its stability."""


class Curve(ABC, Generic[Data]):
    """A problem gives `linearise`, `describe` and `longest_step`, and may change the rest."""

    low, high = -math.inf, math.inf
    """The range of the parameter."""
    straightness = 0.9
    """A lower cosine between successive tangents is taken for a jump to another curve..."""
    corner = 0.0
    """...unless the step is no longer than this."""
    deviation = math.inf
    """How far the corrector may move a point, as a share of the step."""
    reach = 1.0
    """How far the corrector may move any one coordinate."""
    most_corrections = 12
    shortest = 1e-7
    """The shortest step, as a share of the longest."""
    retreat = 2.0
    """A step that fails is cut by this factor if `between` refused it, and else halved."""

    @abstractmethod
    def linearise(self, position: Array, near: Point[Data] | None) -> Bordered:
        """F and its slopes, on the way from `near`. Raise NoConvergence where there are none."""

    @abstractmethod
    def describe(self, position: Array, bordered: Any) -> Data:
        """What to keep about a point of the curve, given what `linearise` returned there."""

    @abstractmethod
    def longest_step(self, point: Point[Data]) -> float: ...

    def weights(self, position: Array) -> Array:
        """The length of a short step is |weights * step|."""
        return np.ones(len(position))

    def advance(self, position: Array, step: Array) -> Array:
        """The position after a step. It may project, to keep a density positive, say."""
        return position + step

    def dot(self, point: Point[Data], step: Array) -> float:
        """The length of a step along a point's tangent."""
        return float(point.tangent * self.weights(point.position) ** 2 @ step)

    def point(self, position: Array, bordered: Bordered, heading: Array) -> Point[Data]:
        """At a position on the curve, with the tangent on the side of `heading`."""
        weights = self.weights(position)
        tangent = bordered.tangent(heading * weights**2)
        length = np.linalg.norm(tangent * weights) + TINY
        return Point(position, tangent / length, self.describe(position, bordered))

    def correct(
        self, guess: Array, normal: Array, near: Point[Data] | None = None
    ) -> tuple[Array, Bordered]:
        """Where the curve meets the plane through `guess` with this normal, or NoConvergence."""
        latest: list[Bordered] = []

        def correction(position: Array) -> Array | None:
            if not max_norm(position - guess) < self.reach:
                raise NoConvergence("the step left the curve")
            latest.clear()  # Its factors may take most of the memory.
            latest.append(self.linearise(position, near))
            return latest[0].correction(normal)

        found = newton(correction, guess, advance=self.advance, most_steps=self.most_corrections)
        return found.require(), latest[0]

    def after(self, last: Point[Data], length: float, end: float | None = None) -> Point[Data]:
        """The point this far along the tangent. With `end`, the parameter is held at that."""
        guess = self.advance(last.position, length * last.tangent)
        weights = self.weights(last.position)
        normal = last.tangent * weights**2
        if end is not None:
            guess[-1], normal = end, np.append(np.zeros(len(guess) - 1), 1.0)
        position, bordered = self.correct(guess, normal, last)
        if np.linalg.norm((position - guess) * weights) > self.deviation * length + _ROUNDING:
            raise NoConvergence("the step left the curve")
        return self.point(position, bordered, last.tangent)

    def trace(
        self,
        last: Point[Data],
        between: Callable[[Point[Data], Point[Data]], Found],
        length: float = math.inf,
    ) -> Iterator[tuple[Point[Data], Found]]:
        """The points that follow one, up to an end of the range. The caller may stop sooner.

        Args:
            last: The point to set out from.
            between: Looks for events between two successive points. It may raise NoConvergence to
                have the step shortened.
            length: Of the first step, if shorter than the longest.

        Yields:
            Each point, and what `between` found on the way to it.

        Raises:
            NoConvergence: If no step succeeds, however short.
        """
        while (length := min(length, longest := self.longest_step(last))) > self.shortest * longest:
            speed = float(last.tangent[-1])
            end = self.high if speed > 0 else self.low
            remaining = (end - float(last.position[-1])) / speed if speed else math.inf
            finishing = 1.001 * length >= remaining
            length = max(remaining, 0.0) if finishing else length
            cut = 2.0
            try:
                point = self.after(last, length, end if finishing else None)
                turned = self.dot(last, point.tangent) < self.straightness and length > self.corner
                if turned or not (finishing or self.low <= point.position[-1] <= self.high):
                    raise NoConvergence("the step left the curve")
                cut = self.retreat
                found = between(last, point)
            except NoConvergence:
                length /= cut
                continue
            yield point, found
            if finishing:
                return
            last, length = point, _LENGTHENING * length
        raise NoConvergence("no step succeeded, however short")

    def locate(
        self, before: Point[Data], after: Point[Data], excess: Callable[[Point[Data]], float]
    ) -> tuple[Point[Data], float]:
        """The point between two at which `excess` turns positive, and its parameter's error."""
        if excess(before) >= 0:
            return before, abs(float(after.position[-1] - before.position[-1]))
        length = self.dot(before, after.position - before.position)
        known = {0.0: before, length: after}

        def at(distance: float) -> float:
            if distance not in known:
                try:
                    known[distance] = self.after(before, distance)
                except NoConvergence:  # Where two curves cross, no point is isolated.
                    return excess(after)
            return excess(known[distance])

        root = bracketing.root(at, 0.0, length, absolute=_LOCATED * length)
        low = max(d for d in known if d <= root and excess(known[d]) <= 0)
        high = min(d for d in known if d >= low and excess(known[d]) >= 0)
        nearest = known[min((low, high), key=lambda distance: abs(distance - root))]
        slope = max(abs(known[low].tangent[-1]), abs(known[high].tangent[-1]))
        return nearest, float((high - low) * slope + _ROUNDING)

    def fold(self, before: Point[Data], after: Point[Data]) -> tuple[Point[Data], float] | None:
        """Where the parameter turns back between two points, as from `locate`; or None."""
        side = math.copysign(1.0, before.tangent[-1])
        if side * after.tangent[-1] > 0:
            return None
        return self.locate(before, after, lambda at: -side * float(at.tangent[-1]))

    def bisect(
        self, before: Array, past: Array, is_past: Callable[[Array], object], halvings: int
    ) -> bracketing.Bracket[Array]:
        """The positions between which a yes/no answer changes. Wide if the corrector failed."""
        normal = (past - before) * self.weights(before) ** 2

        def middle(one: Array, other: Array) -> Array | None:
            try:
                return self.correct((one + other) / 2, normal)[0]
            except NoConvergence:
                return None

        return bracketing.bisect(is_past, before, past, halvings=halvings, middle=middle)


def natural_continuation(
    solve: Callable[[float, Found], Found | None],
    last: Found,
    value: float,
    end: float,
    step: float,
    shortest: float,
) -> Iterator[Found]:
    """Natural continuation, for a problem without a tangent. It stops at a fold.

    Args:
        solve: The solution at a value of the parameter, from the last one; or None.
        last, value: The first solution, and its value.
        end: It stops once it has passed this value.
        step: The first change of the value, with its sign. Each failure cuts it to a third.
        shortest: It stops when a step no longer than this fails.

    Yields:
        Each new solution.
    """
    while (end - value) * step > 0:
        if (found := solve(value + step, last)) is not None:
            last, value = found, value + step
            yield found
        elif abs(step) > shortest:
            step /= 3
        else:
            return
