"""Richardson extrapolation, of sequences whose limit is known."""

import math

import pytest

from spatialri.errors import SimulationError
from spatialri.numerics.richardson import Estimate, extrapolate, grid_limit, refine


def polygon(factor):
    """Half the perimeter of a polygon in the unit circle, which is pi to second order."""
    return 6 * factor * math.sin(math.pi / (6 * factor))


@pytest.mark.parametrize("order", [2, 4])
def test_an_error_of_the_stated_order_is_removed(order):
    values = [1 + 0.3 / factor**order for factor in (1, 2, 4)]
    assert extrapolate(values, order) == pytest.approx((1, 0), abs=1e-14)
    assert extrapolate(values, order, 0.5).error == pytest.approx((values[1] - values[2]) / 2)


@pytest.mark.parametrize("stated", [2, 4, math.inf])
@pytest.mark.parametrize("actual", [1, 1.5, 2, 3, 4])
@pytest.mark.parametrize("grids", [2, 3])
def test_the_error_is_a_bound_for_any_order_from_the_first(stated, actual, grids):
    values = [1 + 0.5 ** (actual * halvings) for halvings in range(grids)]
    limit = extrapolate(values, stated)
    assert abs(limit.value - 1) <= limit.error + 1e-15
    assert values[0] - 1 <= limit.error_of(values[0]) + 1e-15


@pytest.mark.parametrize("stated", [2, 4])
@pytest.mark.parametrize("ratio", [2, 4, 7.9, 8.1, 16, 64, -2, -8.1, -64])
def test_a_high_observed_order_gives_a_tighter_bound(stated, ratio):
    values = [1 + ratio**-halvings for halvings in range(3)]
    limit = extrapolate(values, stated, caution=0.5, smooth=True)
    assert abs(limit.value - 1) <= limit.error
    if abs(ratio) > 8:
        shrinks_by = min(abs(ratio), 2**stated)
        assert limit.error == pytest.approx(abs(values[1] - values[0]) / shrinks_by / 2)


def test_the_errors_on_each_grid_are_included():
    assert extrapolate([Estimate(1, 0.1), Estimate(1, 0.2)]) == (1, 0.4)


def test_refinement_ends_when_it_is_enough_or_cannot_go_on():
    assert refine(1, lambda n: 2 * n, lambda found: found[-1] > 3, 9) == ([1, 2, 4], True)
    assert refine(1, lambda n: 2 * n, lambda _: False, 2) == ([1, 2, 4], False)
    assert refine(1, lambda _: None, lambda _: True, 9) == ([1], False)


def test_polygons_give_pi():
    limit = grid_limit(lambda factor: Estimate(polygon(factor)), "Pi", aim=1e-5)
    assert abs(limit.value - math.pi) < limit.error < 1e-5 * math.pi


def test_a_number_without_a_limit_is_refused():
    with pytest.raises(SimulationError, match=r"It does not converge .*: 1, 2, 4, 8, 16"):
        grid_limit(Estimate, "It")
