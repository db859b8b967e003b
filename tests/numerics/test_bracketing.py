"""Bracketing searches, for thresholds that are known."""

import math

import numpy as np
import pytest

from spatialri.numerics.bracketing import bisect, expand, geometric, multisect, root, scan


def test_each_question_halves_the_bracket_whichever_end_is_the_larger():
    assert bisect(lambda x: x > 0.3, 0.0, 1.0, halvings=3) == (0.25, 0.375)
    found = bisect(lambda x: x < 0.3, 1.0, 0.0, width=0.2)
    assert (found, found.middle, found.width) == ((0.375, 0.25), 0.3125, 0.125)


def test_geometric_bisection_halves_the_logarithm():
    found = bisect(lambda x: x > 50, 1.0, 1e8, halvings=3, middle=geometric)
    assert found == pytest.approx((10, 100))


def test_many_brackets_are_narrowed_at_once():
    squares, ends = np.array([2.0, 3.0, 5.0]), (np.zeros(3), np.full(3, 4.0))
    halved = bisect(lambda x: x**2 > squares, *ends, halvings=20)
    assert halved.middle == pytest.approx(np.sqrt(squares), abs=2**-19)
    assert np.array_equal(multisect(lambda x: x**2 > squares, *ends, sections=16, rounds=5), halved)


def test_multisection_keeps_the_first_change():
    found = multisect(lambda x: np.sin(x) < 0, np.array(1.0), np.array(11.0), sections=9, rounds=9)
    assert found.middle == pytest.approx(math.pi)


def test_a_scan_stops_at_the_first_yes():
    assert scan(lambda x: x > 2.5, 0.0, [1.0, 2.0, 3.0, 4.0]) == (2, 3)
    assert scan(lambda x: x > 9, 0.0, [1.0, 2.0]) is None


@pytest.mark.parametrize(
    ("threshold", "bracket"),
    [(5, (4, 8)), (0.3, (0.25, 0.5)), (99, (16, math.inf)), (0, (0, 0.125))],
)
def test_expansion_goes_either_way_within_its_limits(threshold, bracket):
    assert expand(lambda x: x > threshold, 1.0, 2.0 ** np.arange(1, 60), 0.1, 20) == bracket


def test_a_root_has_the_accuracy_asked_for():
    assert root(math.cos, 1, 2, absolute=1e-13) == pytest.approx(math.pi / 2, abs=1e-13)
