"""Newton's method, on equations whose roots are known."""

import math

import numpy as np
import pytest

from spatialri.numerics.newton import NoConvergence, newton, newton_batch, pseudo_transient


def for_root_two(x):
    return (2 - x**2) / (2 * x)


def for_arctan(x):
    """The plain iteration diverges from beyond 1.39."""
    return -np.arctan(x) * (1 + x**2)


def test_convergence_is_quadratic():
    found = newton(for_root_two, np.ones(1), tolerance=1e-9)
    assert found.root == pytest.approx(math.sqrt(2), abs=1e-15)
    assert found.steps == 5 and found.error < 1e-11


def test_a_small_residual_ends_the_iteration_where_it_is():
    found = newton(lambda x: None if abs(x**2 - 2) < 0.01 else for_root_two(x), np.ones(1))
    assert found.require() == pytest.approx(17 / 12)


@pytest.mark.parametrize("limit", [{"diverged": 100}, {"contraction": 1}, {"most_steps": 3}])
def test_divergence_is_reported(limit):
    found = newton(for_arctan, np.array([2.0]), tolerance=1e-12, **limit)
    assert found.root is None and found.steps <= 3
    with pytest.raises(NoConvergence, match="step"):
        found.require()


@pytest.mark.parametrize("damping", [{"longest": 1.0}, {"backtracks": 8}])
def test_damping_widens_the_basin(damping):
    found = newton(for_arctan, np.array([5.0]), tolerance=1e-12, **damping)
    assert found.root == pytest.approx(0, abs=1e-15)


def test_a_projection_keeps_the_iterates_in_their_domain():
    def positive(x, step):
        return np.maximum(x + step, x / 10)

    found = newton(lambda x: -np.log(x) * x, np.array([9.0]), tolerance=1e-12, advance=positive)
    assert found.root == pytest.approx(1)


def test_steps_that_are_only_rounding_are_not_taken():
    found = newton(lambda _: np.array([1e-12]), np.zeros(1), contraction=0.5, rounding=1e-9)
    assert (found.root, found.steps, found.error) == (0, 0, 1e-12)


def test_a_step_that_is_not_finite_and_the_problems_own_reason_are_failures():
    def refuse(_):
        raise NoConvergence("it is out of range")

    assert newton(refuse, 1.0).failure == "it is out of range"
    assert "not finite" in newton(lambda x: x * np.nan, np.ones(1)).failure


def test_each_start_of_a_batch_has_its_own_fate():
    squares = np.array([[4.0], [9.0], [-1.0], [2.0]])

    def iterate(x, which, _):
        residual = x**2 - squares[which]
        return abs(residual[:, 0]), x - residual / (2 * x)

    starts = np.array([[1.0], [-50.0], [0.3], [np.nan]])
    roots, converged = newton_batch(iterate, starts, tolerance=1e-12, most_steps=30)
    assert converged.tolist() == [True, True, False, False]
    assert roots[:2, 0] == pytest.approx([2, -3])


def test_polishing_takes_a_double_root_further():
    def iterate(x, *_):
        return x[:, 0] ** 2, x / 2

    rough, polished = (
        newton_batch(iterate, np.ones((1, 1)), tolerance=1e-6, most_steps=40, polish=polish)[0]
        for polish in (False, True)
    )
    assert (rough, polished) == (2.0**-10, 2.0**-39)


def test_pseudo_time_leads_to_the_stable_state_where_newton_finds_the_unstable_one():
    def step(x, duration=math.inf):
        return (x - x**3) / (1 / duration - 1 + 3 * x**2)

    def linearise(x):
        return lambda duration: (abs(step(x, duration)), x + step(x, duration))

    assert newton(step, 0.3, tolerance=1e-12).root == pytest.approx(0)
    assert pseudo_transient(linearise, 0.3, time_scale=1.0).root == pytest.approx(1)
    drifting = pseudo_transient(lambda x: lambda d: (d, x + d), 0.0, time_scale=1.0)
    assert drifting.failure == "it did not settle"
