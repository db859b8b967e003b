"""The engine against the slow reference, and its orders of accuracy."""

import numpy as np
import pytest

import spatialri as sr
from tests.engine.reference import general_model, last, solve

pytestmark = pytest.mark.slow

MOVEMENTS = ["fickian", "departure"]
BOUNDARIES = ["reflecting", "periodic", "absorbing"]


def ragged(shape, seed=3):
    return np.random.default_rng(seed).random(shape) > 0.25


def rough_start(space):
    start = np.random.default_rng(1).random((2, *space.shape))
    return np.where(start < 0.2, 0.0, start)


SPACES = {
    **{f"line-{kind}": sr.Landscape.line(1, 23, boundary=kind) for kind in BOUNDARIES},
    **{f"plane-{k}": sr.Landscape.rectangle((1, 0.5), (9, 7), boundary=k) for k in BOUNDARIES},
    "ragged": sr.Landscape.rectangle(
        (1, 0.5), (9, 7), boundary={"x": "periodic", "top": "absorbing"}, habitat=ragged((7, 9))
    ),
    "one-column": sr.Landscape.rectangle((1, 0.5), (1, 7)),
    "two-rows": sr.Landscape.rectangle((1, 0.5), (5, 2), boundary="periodic"),
}


@pytest.mark.parametrize("movement", MOVEMENTS)
@pytest.mark.parametrize("name", SPACES)
def test_the_engine_matches_the_reference(name, movement):
    space = SPACES[name]
    start = rough_start(space)
    run = sr.simulate(general_model(movement), space, start, until=2, frames=2, tolerance=1e-7)
    np.testing.assert_allclose(last(run), solve(space, start, 2, movement), rtol=0, atol=5e-7)


@pytest.mark.parametrize("name", ["line-reflecting", "plane-reflecting"])
def test_the_error_in_time_follows_the_tolerance(name):
    space = SPACES[name]
    start = rough_start(space)
    exact = solve(space, start, 10, "fickian")
    errors = []
    for tolerance in (1e-3, 1e-5, 1e-7):
        run = sr.simulate(general_model(), space, start, until=10, frames=2, tolerance=tolerance)
        errors.append(np.abs(last(run) - exact).max())
        assert errors[-1] < 3 * tolerance
    assert errors[0] > 10 * errors[1] > 100 * errors[2]


@pytest.mark.parametrize("movement", MOVEMENTS)
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("dimensions", [1, 2])
def test_space_converges_at_second_order(dimensions, boundary, movement):
    # A slope in mobility would jump across a periodic edge.
    model = general_model(movement, m=0.02, slope=0 if boundary == "periodic" else 1)
    wave = "sin(pi*x)^2" + "*sin(2*pi*y)^2" * (dimensions == 2)
    start = [f"0.8*{wave}", f"0.5*{wave}*(1 + 0.5*sin(2*pi*x))"]
    coarse = (20, 12)[:dimensions]
    ends = []
    for factor in (1, 2, 4):
        cells = tuple(factor * count for count in coarse)
        space = sr.Landscape((1, 0.5)[:dimensions], cells, boundary)
        end = last(sr.simulate(model, space, start, until=0.5, frames=2, tolerance=1e-7))
        blocks = [size for count in coarse[::-1] for size in (count, factor)]
        ends.append(end.reshape(2, *blocks).mean(axis=(2, 4)[:dimensions]))
    order = np.log2(np.linalg.norm(ends[0] - ends[1]) / np.linalg.norm(ends[1] - ends[2]))
    assert order == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("boundary", ["reflecting", "periodic"])
def test_the_number_of_threads_changes_nothing(boundary):
    space = sr.Landscape.rectangle(2, (250, 330), boundary=boundary)
    options = {"until": 0.2, "frames": 2, "tolerance": 1e-3, "seed": 1}
    one, *others = (
        last(sr.simulate(general_model(), space, sr.initial.random(), threads=count, **options))
        for count in (1, 2, 4)
    )
    for other in others:
        np.testing.assert_array_equal(other, one)


@pytest.mark.parametrize("space", [None, sr.Landscape.line(1, 5), sr.Landscape.rectangle(1, 5)])
def test_rates_that_change_in_time_are_followed_and_a_pulse_is_not_missed(space):
    birth = "0.1*cos(t) + where(abs(t - 50) < 0.01, 100, 0)"
    model = sr.Model.from_formulas(["u"], birth=birth, death=0, mobility=1e-3)
    run = sr.simulate(model, space, 1, until=100, frames=4)
    time = run.time.to_numpy()
    exact = np.exp(0.1 * np.sin(time) + 2 * (time > 50))
    np.testing.assert_allclose(run.mean_density[:, 0], exact, rtol=1e-4)


def test_parameters_may_vary_with_place():
    model = sr.catalogue.get("dieckmann-neutral", m=0, K="1 + x + 2*y")
    run = sr.simulate(model, sr.Landscape.rectangle((1, 2), (5, 4)), [0.1, 0], until=40, frames=2)
    np.testing.assert_allclose(last(run)[0], 1 + run.x.values + 2 * run.y.values[:, None], 1e-5)
