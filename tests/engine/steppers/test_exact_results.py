"""Results from theory that hold for any solver."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spatialri as sr
from tests.engine.reference import last


def logistic(r=1.0, m=1.0, movement="fickian"):
    parameters = {"r": r, "m": m}
    return sr.Model.from_formulas(
        ["u"], birth="r", death="r*u", parameters=parameters, movement=movement
    )


def strip(dimensions, size, cells, boundary="reflecting"):
    """A line, or a rectangle along which nothing varies in y."""
    return sr.Landscape((size, size)[:dimensions], (cells, 3)[:dimensions], {"x": boundary})


def along_x(run):
    return run.density.isel(species=0, **({"y": 0} if "y" in run.dims else {})).to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [1, 2])
def test_the_cubic_front_has_its_speed_and_width(dimensions):
    m, a = 2.0, 0.3
    model = sr.Model.from_formulas(
        ["u"], birth="(1 + a)*u", death="a + u^2", parameters={"a": a, "m": m}
    )
    run = sr.simulate(model, strip(dimensions, 100, 1000), "x < 30", until=80, frames=3)
    profiles = along_x(run)
    speed = (profiles[2].sum() - profiles[1].sum()) * 0.1 / 40
    assert speed == pytest.approx(np.sqrt(m / 2) * (1 - 2 * a), rel=3e-4)
    assert 0.1 / np.abs(np.diff(profiles[2])).max() == pytest.approx(4 * np.sqrt(2 * m), rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [1, 2])
def test_a_pulled_front_keeps_its_speed_into_empty_space(dimensions):
    run = sr.simulate(logistic(), strip(dimensions, 250, 2500), "x < 5", until=100, frames=6)

    def rate(time, n):
        return np.diff(np.pad(n, 1, mode="edge"), 2) / 0.1**2 + n * (1 - n)

    # Short explicit steps keep the far tail, which pulls the front, accurate without any guard.
    exact = solve_ivp(rate, (0, 100), along_x(run)[0], t_eval=[80, 100], max_step=0.005).y.T
    speed, expected = ((n[-1] - n[-2]).sum() * 0.1 / 20 for n in (along_x(run), exact))
    assert expected == pytest.approx(2 - 1.5 / 90, abs=0.005)
    assert speed == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize(("share", "outcome"), [(0.99, "extinction"), (1.01, "mixed")])
def test_persistence_needs_the_critical_length(dimensions, share, outcome):
    space = strip(dimensions, share * np.pi * np.sqrt(0.5 / 2), 60, "absorbing")
    assert sr.simulate(logistic(2, 0.5), space, 0.5, until=600, frames=2).outcome == outcome


@pytest.mark.slow
@pytest.mark.parametrize(
    ("movement", "shape"), [("fickian", [1, 1, 1, 1]), ("departure", [1.6, 1.6, 0.4, 0.4])]
)
def test_uneven_mobility_settles_flat_or_by_its_inverse(movement, shape):
    model = logistic(0, np.array([1.0, 1, 4, 4]), movement)
    run = sr.simulate(model, sr.Landscape.line(1, 4), np.array([4.0, 0, 0, 0]), until=10)
    np.testing.assert_allclose(last(run)[0], shape, rtol=1e-7)


@pytest.mark.parametrize("dimensions", [1, 2])
def test_a_checkerboard_decays_at_its_exact_rate(dimensions):
    space = strip(dimensions, 1, 10, "periodic")
    start = np.broadcast_to(np.arange(10.0) % 2, space.shape)
    run = sr.simulate(logistic(0, 0.01), space, start, until=1, frames=5, tolerance=1e-7)
    contrast = np.ptp(along_x(run), axis=1)
    np.testing.assert_allclose(contrast, np.exp(-4 * 0.01 / 0.1**2 * run.time), atol=3e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [1, 2])
def test_a_mobility_that_vanishes_with_density_gives_barenblatts_profile(dimensions):
    model = sr.Model.from_formulas(["u"], birth=0, death=0, mobility="2*u")
    start = "max(0, 1 - (x - 8)^2/12)"
    run = sr.simulate(model, strip(dimensions, 16, 400), start, until=7, frames=2)
    exact = np.maximum(0, 1 - (run.x.to_numpy() - 8) ** 2 / 48) / 2
    assert np.abs(along_x(run)[-1] - exact).mean() < 1e-4
    assert along_x(run)[-1, :10].max() == 0


@pytest.mark.parametrize("space", [None, strip(1, 1, 30), strip(2, 1, 30)])
def test_stiff_reactions_and_stiff_diffusion_reach_their_equilibrium(space):
    run = sr.simulate(logistic(1e8, 1e6), space, "0.1 + x" if space else 0.1, until=100, frames=3)
    np.testing.assert_allclose(run.density[1:], 1, atol=1e-5)


@pytest.mark.parametrize("space", [None, strip(1, 1, 4), strip(2, 1, 4)])
def test_growth_from_a_tiny_density_is_timed_rightly(space):
    run = sr.simulate(logistic(), space, 1e-20, until=46, frames=2)
    np.testing.assert_allclose(last(run), 1 / (1 + 1e20 * np.exp(-46)), rtol=1e-3)
