"""Speeds and shapes against exact solutions and the reference values."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import spatialri as sr
from tests.analysis.fronts.models import competitors, cubic, logistic, lone, yearly

get = sr.catalogue.get


def assert_within_error(found, name, exact, largest):
    assert abs(getattr(found, name) - exact) <= getattr(found, f"{name}_error") < largest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "speed"),
    [
        (get("schreiber", b=[0.75, 0.25], sigma=1), -0.45),
        (get("iritani-noriyuki", c=1, m=1, time="continuous"), -0.5234),
        (get("kishi-nakazawa", b=[0.01, 0.15], m=1), 0.5036),
    ],
)
def test_the_reference_speeds(model, speed):
    found = sr.front(model)
    assert found.speed == pytest.approx(speed, abs=5e-5)
    assert found.kind == "bistable"
    assert sr.front(model, species=[2, 1]).speed == pytest.approx(-speed, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "width"), [("allee", 0.13068), ("mortality", 0.13558), ("combined", 0.09965)]
)
def test_dieckmanns_fronts_stand_still_with_their_widths(name, width):
    found = sr.front(f"dieckmann-{name}")
    assert found.speed == 0
    assert found.width == pytest.approx(width, abs=2e-5)
    assert "stands still" in str(found)


@pytest.mark.parametrize(("a", "m"), [(0.25, 1), (0.05, 300), (0.49, 1e-8), (0.8, 0.02)])
def test_the_cubic_front(a, m):
    found = sr.front(cubic(a, m))
    assert_within_error(found, "speed", np.sqrt(m / 2) * (1 - 2 * a), 2e-5 * np.sqrt(m))
    assert_within_error(found, "width", 4 * np.sqrt(2 * m), 1e-3 * np.sqrt(m))
    exact = (1 - np.tanh(found.profile.x / np.sqrt(8 * m))) / 2
    np.testing.assert_allclose(found.profile.density[0], exact, atol=1e-4)
    assert found.overlap is None


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("a", [0.02, 0.35, 0.6])
def test_the_errors_hold_at_any_tolerance(a, tolerance):
    found = sr.front(cubic(a), tolerance=tolerance)
    assert_within_error(found, "speed", np.sqrt(0.5) * (1 - 2 * a), tolerance)
    assert_within_error(found, "width", 4 * np.sqrt(2), 70 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("kink", [0.13, 0.27, 0.4, 0.58, 0.71, 0.86])
def test_the_error_holds_at_a_kink(kink):
    # A profile with the slope -p(n) travels at the speed c if n grows by p (c - dp/dn).
    factor = "(1 + 2*max(n - k, 0)^2)"
    slope = f"((1 - 2*n)*{factor} + 4*n*(1 - n)*max(n - k, 0))"
    model = lone(f"20 + (1 - n)*{factor}*(0.3 - {slope})", "20", k=kink)
    for tolerance in (1e-3, 1e-5):
        assert_within_error(sr.front(model, tolerance=tolerance), "speed", 0.3, 10 * tolerance)


@pytest.mark.slow
def test_a_travelling_wave_needs_no_compiler():
    code = "import sys, spatialri as sr; sr.front('kishi-nakazawa'); print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_the_zone_of_overlap():
    # With u + v = 1, the frequency follows the cubic equation.
    pair = sr.Model.from_formulas(
        ["u", "v"],
        birth=["1 + u*v", "1 + 0.3*u"],
        death=["u + v + 0.3*v", "u + v + u^2"],
        mobility=2,
    )
    found = sr.front(pair)
    assert_within_error(found, "speed", 0.4, 1e-5)
    assert_within_error(found, "overlap", 4 * np.log(19), 2e-3)


@pytest.mark.parametrize(("p", "kind"), [(0.8, "pushed"), (1.5, "bistable"), (3, "bistable")])
def test_an_exact_wave_of_two_competitors(p, kind):
    # u = (1 - tanh(kx)) / 2 and v = (1 + tanh(kx))^2 / 4 solve it, with k^2 = p / 8.
    found = sr.front(competitors(p, (7 - p) / 3, m=[1, 1 / p], r=3))
    assert found.kind == kind
    assert_within_error(found, "speed", (2 - p) / np.sqrt(2 * p), 2e-5)


@pytest.mark.parametrize(("r", "m"), [(1, 1), (0.02, 50)])
def test_logistic_growth_is_pulled(r, m):
    found = sr.front(logistic(r, m))
    assert found.kind == "pulled"
    assert_within_error(found, "speed", 2 * np.sqrt(r * m), 1e-5)
    assert found.fronts[0].lag == pytest.approx(1.5 * np.sqrt(m / r))


@pytest.mark.slow
def test_a_run_nears_a_pulled_speed_as_slowly_as_the_lag_says():
    run = sr.simulate(logistic(), sr.Landscape.line(460, 4600), "x < 5", until=200, frames=5)
    place, found = sr.fronts.front_position(run).position[1:], sr.front(logistic())
    t = place.time.values
    # The grid adds dx^2 / 12 to the speed. Of the later terms, that in 1 / t depends on the start.
    known = (found.speed + 0.1**2 / 12) * t - 3 * np.sqrt(np.pi / t)
    known += 9 / 8 * (5 - 6 * np.log(2)) * np.log(t) / t
    lag = np.linalg.lstsq(np.array([-np.log(t), 1 / t, t**0]).T, place.values - known)[0][0]
    assert lag == pytest.approx(found.fronts[0].lag, rel=0.05)


@pytest.mark.parametrize(("boost", "kind"), [(1.9, "pulled"), (2.2, "pushed"), (8, "pushed")])
def test_the_change_from_pulled_to_pushed(boost, kind):
    found = sr.front(lone("1 + v*n", "n + v*n^2", v=boost))
    assert found.kind == kind
    assert_within_error(found, "speed", (boost + 2) / np.sqrt(2 * boost) if boost > 2 else 2, 3e-5)


def test_no_growth_when_rare_is_pushed():
    found = sr.front(lone("n", "n^2"))
    assert found.kind == "pushed"
    assert_within_error(found, "speed", np.sqrt(0.5), 1e-5)


@pytest.mark.parametrize("lam", [1.2, 100])
def test_generations_with_a_gaussian_kernel(lam):
    found = sr.front(yearly("lam / (1 + n)", lam=lam, sigma=2))
    assert found.kind == "pulled"
    assert_within_error(found, "speed", 2 * np.sqrt(2 * np.log(lam)), 1e-4)


@pytest.mark.parametrize("dimensions", [1, 2])
def test_an_exponential_kernel_acts_through_its_marginal(dimensions):
    model, parts = yearly("3 / (1 + n)", "exponential"), dimensions + 1
    exact = minimize_scalar(
        lambda s: (np.log(3) - parts / 2 * np.log(1 - s**2 / parts)) / s, bounds=(0.1, 1.4)
    ).fun
    space = sr.Landscape((4,) * dimensions, (16,) * dimensions)
    assert_within_error(sr.front(sr.Scenario.of(model, space)), "speed", exact, 1e-3)


def test_a_chaotic_range_spreads_at_the_linear_speed():
    found = sr.front(yearly("exp(3*(1 - n))"))
    assert (found.kind, found.cycles) == ("pulled", True)
    assert_within_error(found, "speed", np.sqrt(6), 0.02)


@pytest.mark.slow
def test_a_mobility_that_vanishes_with_density():
    found = sr.front(sr.Model.from_formulas(["n"], birth=1, death="n", mobility="n"))
    assert found.fronts[0].method == "simulation"
    assert_within_error(found, "speed", np.sqrt(0.5), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("a", [0.25, 0.7])
def test_a_front_that_a_threshold_locks_to_the_grid_has_an_honest_error(a):
    found = sr.front(yearly("where(n > a, 1/n, 0)", a=a))
    assert_within_error(found, "speed", -norm.ppf(a), 0.1)


@pytest.mark.slow
def test_a_slow_front_that_a_threshold_pins_to_the_grid_gets_no_speed():
    # The true speed is (1 - 2a) / sqrt(a (1 - a)) = 0.08.
    with pytest.raises(sr.SimulationError, match=r"did not converge.*jumps with density"):
        sr.front(lone("where(n > 0.48, 1/n, 0)", 1))


@pytest.mark.slow
@pytest.mark.parametrize("movement", ["fickian", "departure"])
def test_a_typed_in_front_with_responsive_mobility_agrees_with_a_run(movement):
    model = sr.Model.from_formulas(
        ["u", "v"],
        birth=["u / (u + 0.3*v)", "v / (v + 0.6*u)"],
        death=["0.1 + u + 0.7*v", "0.1 + v + 0.7*u"],
        mobility=[1, "1 + 2*u"],
        movement=movement,
    )
    run = sr.simulate(model, sr.Landscape.line(120, 1200), until=160, frames=9)
    assert sr.front(model).speed == pytest.approx(sr.fronts.front_position(run).speed, rel=1e-3)
