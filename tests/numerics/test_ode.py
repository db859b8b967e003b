"""Integration and shooting, on equations with known solutions."""

import numpy as np
import pytest

from spatialri.numerics import ode


def circling(state):
    """dr/dt = r (1 - r^2), at an angular speed of 1."""
    x, y = state
    return np.array([x - y, x + y]) - (x * x + y * y) * np.array([x, y])


def jacobian(state):
    return np.array([[1, -1], [1, 1]]) - state @ state * np.eye(2) - 2 * np.outer(state, state)


def test_shooting_finds_the_period_and_the_floquet_multipliers():
    near = np.array([1.02, 0.0])
    guess = ode.first_return(circling, near, 10, 0.1)
    start, period, monodromy = ode.shoot(circling, jacobian, near, guess + 0.1, 2.0)
    assert (np.hypot(*start), period) == pytest.approx((1, 2 * np.pi))
    assert sorted(np.linalg.eigvals(monodromy)) == pytest.approx([np.exp(-4 * np.pi), 1], 1e-3)


def test_a_blow_up_stalls_where_it_happens():
    with pytest.raises(ode.Stalled) as caught:
        ode.integrate(np.exp, np.zeros(1), [0, 2])
    assert caught.value.state[0] > 20


def test_one_step_has_the_order_of_its_method():
    """dx/dt = -x^3 from 1 gives (1 + 2 t)^(-1/2)."""
    lengths, ones = np.array([0.004, 0.002]), np.ones((1, 2))
    change, _ = ode.rodas3_step(lambda x: -(x**3), ones, -ones, np.full((2, 1, 1), -3.0), lengths)
    classical = ode.runge_kutta_step(lambda x: -(x**3), ones, lengths)
    for (found,), order in ((ones + change, 3), (classical, 4)):
        errors = found - (1 + 2 * lengths) ** -0.5
        assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.15)
