"""Errors cover the truth, and values that do not converge give no number."""

import pytest

import spatialri as sr
from spatialri.numerics.richardson import Estimate, grid_limit


@pytest.mark.parametrize("order", [1, 1.5, 2, 3])
def test_the_error_covers_any_order_from_the_first(order):
    found = grid_limit(lambda factor: Estimate(1 + 0.05 / factor**order, 1e-9), "It")
    assert abs(found.value - 1) <= found.error < 0.01


@pytest.mark.parametrize("value", [lambda n: n**0.2, lambda n: 1 + 0.1 * (-1) ** n.bit_length()])
def test_values_that_do_not_settle_are_refused(value):
    with pytest.raises(sr.SimulationError, match="does not converge"):
        grid_limit(lambda factor: Estimate(value(factor), 1e-9), "It")
