"""Continuation along p = x^3 - x, which has folds at x = -+1/sqrt(3)."""

import math

import numpy as np
import pytest

from spatialri.numerics.continuation import Curve, DenseBordered, natural_continuation
from spatialri.numerics.newton import NoConvergence

FOLD = 2 / math.sqrt(27)


class Cubic(Curve):
    low, high = -6.0, 6.0
    wall = math.inf

    def linearise(self, position, near):
        x, p = position
        if x > self.wall:
            raise NoConvergence("there is a wall")
        residual = np.array([x**3 - x - p])
        slopes = np.array([[3 * x**2 - 1, -1]])
        return DenseBordered(residual if abs(residual) > 1e-13 else None, slopes)

    def describe(self, position, bordered):
        return bordered.slopes[0, 0]

    def longest_step(self, point):
        return 0.3

    def start(self, x, heading=1.0):
        position = np.array([x, x**3 - x])
        return self.point(position, self.linearise(position, None), np.array([0, heading]))


@pytest.mark.parametrize("side", [1, -1])
def test_it_rounds_both_folds_and_lands_on_the_end(side):
    curve = Cubic()
    steps = list(curve.trace(curve.start(-2.0 * side, side), curve.fold))
    assert steps[-1][0].position == pytest.approx([2 * side, 6 * side], abs=1e-12)
    folds = [fold for _, fold in steps if fold]
    for (point, error), exact in zip(folds, (side * FOLD, -side * FOLD), strict=True):
        assert abs(point.position[-1] - exact) < error < 1e-8
        assert point.data == pytest.approx(0, abs=1e-5)


def test_an_event_is_located_by_its_size_or_by_yes_and_no():
    curve = Cubic()
    before, after = curve.start(1.4), curve.start(1.6)
    point, error = curve.locate(before, after, lambda at: at.position[0] - 1.5)
    assert abs(point.position[-1] - 1.875) < error < 1e-5
    bracket = curve.bisect(before.position, after.position, lambda at: at[0] > 1.5, 30)
    assert bracket.middle == pytest.approx([1.5, 1.875], abs=1e-8)


def test_the_caller_can_have_a_step_halved():
    def between(last, point):
        if point.position[-1] - last.position[-1] > 0.1:
            raise NoConvergence("too long")

    curve = Cubic()
    values = [point.position[-1] for point, _ in curve.trace(curve.start(1.9), between)]
    assert values[-1] == pytest.approx(6) and np.diff(values).max() <= 0.1


def test_it_gets_as_far_as_it_can_and_then_says_so():
    curve, points = Cubic(), []
    curve.wall = 1.5
    with pytest.raises(NoConvergence, match="however short"):
        points.extend(point for point, _ in curve.trace(curve.start(1.0), curve.fold))
    assert points[-1].position[0] == pytest.approx(1.5, abs=1e-6)


def test_natural_continuation_stops_at_a_fold_or_past_the_end():
    def solve(p, _):
        return math.sqrt(1 - p) if p <= 1 else None

    assert 0 <= [*natural_continuation(solve, 1.0, 0.0, 2.0, 0.3, 1e-8)][-1] < 1e-4
    assert [*natural_continuation(solve, 1.0, 0.0, -2.5, -1.0, 1e-8)][-1] == 2
