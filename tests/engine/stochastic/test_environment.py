"""Environmental noise, read back from populations that do nothing but multiply by it."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.engine.stochastic.environment import Environment
from spatialri.space.layout import lay_out
from tests.engine.sampling import assert_mean

IDLE = sr.Model.from_formulas(
    ["u", "v", "w"], birth=1.0, parameters={"sigma": 0.0}, time="generations"
)
BALANCED = sr.Model.from_formulas(["u", "v"], birth=1.0, death=1.0, parameters={"m": 0.0})


def log_density(model, space, noise, **run):
    run = sr.simulate(model, space, sr.initial.uniform(1.0), noise=noise, seed=1, **run)
    return np.log(run.density.to_numpy())


def weather(noise, space=None, until=1, replicates=20_000):
    """z as (replicate, generation, species, ...)."""
    logs = log_density(IDLE, space, noise, until=until, frames=until + 1, replicates=replicates)
    return np.diff(logs, axis=1)


def test_sizes_and_correlations_between_species():
    sd = np.array([0.1, 0.5, 1.0])
    correlation = np.array([[1, -0.6, 0.3], [-0.6, 1, 0.2], [0.3, 0.2, 1]])
    z = weather(sr.Noise(sd=sd, correlation=correlation))[:, 0]
    assert_mean(z, 0)
    assert_mean(z[:, :, None] * z[:, None], correlation * np.outer(sd, sd))


def test_a_correlation_of_one_is_the_same_weather_and_no_size_is_none():
    z = weather(sr.Noise(sd=[0.2, 0.4, 0], correlation=1), replicates=5)[:, 0]
    np.testing.assert_allclose(z[:, 1], 2 * z[:, 0])
    assert z[:, 0].all()
    assert not z[:, 2].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("memory", "expected"),
    [({}, 0), ({"autocorrelation": -0.7}, -0.7), ({"correlation_time": 4}, np.exp(-1 / 4))],
)
def test_autocorrelation_is_stationary_from_the_first_generation(memory, expected):
    z = weather(sr.Noise(sd=0.5, **memory), until=4)[:, :, 0]
    lags = abs(np.subtract.outer(range(4), range(4)))
    assert_mean(z[:, :, None] * z[:, None], 0.25 * float(expected) ** lags)


def test_without_a_length_the_weather_is_the_same_everywhere_and_on_any_grid():
    noise = sr.Noise(sd=0.3)
    mixed, spatial = (weather(noise, s, 3, 2) for s in (None, sr.Landscape.rectangle(1, (3, 2))))
    np.testing.assert_array_equal(spatial, np.broadcast_to(mixed[..., None, None], spatial.shape))


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["reflecting", "periodic"])
def test_correlation_length_along_both_axes(boundary):
    space = sr.Landscape.rectangle((12, 10), (12, 8), boundary=boundary)
    z = weather(sr.Noise(sd=1, length=1.5), space, replicates=2000).reshape(-1, 8, 12)
    x, y = np.arange(12.0), np.arange(8.0) * 1.25
    if boundary == "periodic":
        x, y = np.minimum(x, 12 - x), np.minimum(y, 10 - y)
    assert_mean(z**2, 1)
    assert_mean(z * z[:, :1, :1], np.exp(-(x**2 + y[:, None] ** 2) / (2 * 1.5**2)), bias=0.005)


def test_a_finer_grid_samples_the_same_weather():
    noise = sr.Noise(sd=0.3, length=2.0, autocorrelation=0.5)
    coarse, fine = (weather(noise, sr.Landscape.line(10, cells), 3, 2) for cells in (10, 30))
    np.testing.assert_allclose(fine[..., 1::3], coarse, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [{"correlation_time": 2}, {"autocorrelation": np.exp(-0.5)}])
def test_in_continuous_time_births_follow_an_ornstein_uhlenbeck_process(memory):
    noise = sr.Noise(sd=[0.1, 0.2], correlation=-0.5, **memory)
    environment = Environment(noise, lay_out(BALANCED, sr.Landscape((), ())), 1, 20_000)
    assert environment.interval == pytest.approx(0.2)
    factors = np.array([environment.factors(tick)[:, :, 0, 0] for tick in range(20)])
    z = np.log(factors).swapaxes(0, 1)
    assert_mean(z[:, 0, 0] * z[:, 0, 1], -0.01)
    assert_mean(z[:, :, 1] * z[:, :1, 1], 0.04 * np.exp(-0.2 * np.arange(20) / 2))
    run = log_density(BALANCED, None, noise, until=4, frames=7, replicates=5, tolerance=1e-8)
    np.testing.assert_allclose(run[:, -1], 0.2 * (factors[:, :5] - 1).sum(axis=0), atol=1e-6)


@pytest.mark.slow
def test_in_continuous_time_grid_tolerance_and_frames_leave_the_weather_alone():
    noise = sr.Noise(sd=0.5, length=2.0)
    coarse, fine = (
        log_density(BALANCED, sr.Landscape.line(10, cells), noise, until=5, **run)[-1]
        for cells, run in ((10, {"tolerance": 1e-4, "frames": 2}), (30, {"tolerance": 1e-7}))
    )
    assert coarse.std() > 0.3
    np.testing.assert_allclose(fine[:, 1::3], coarse, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "risk"), [(-0.9, 0.125), (0.0, 0.0076), (0.9, 0.0)])
def test_schreibers_extinction_risks(correlation, risk):
    noise, start = sr.Noise(sd=0.05**0.5, correlation=correlation), sr.initial.uniform(65.833333)
    settings = {"until": 50, "frames": 2, "replicates": 40_000, "extinction_threshold": 1e-16}
    run = sr.simulate("schreiber", None, start, noise=noise, seed=1, **settings)
    found = sr.summary(run)["extinction"]["any"]["probability"]
    assert abs(found - risk) <= 3.5 * np.sqrt(risk * (1 - risk) / 40_000)


@pytest.mark.parametrize(
    ("model", "noise", "message"),
    [
        (IDLE, {"correlation": -0.9}, "-0.9 is impossible for 3.*not positive semi-definite"),
        (IDLE, {"correlation": [[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]]}, "semi-definite"),
        (IDLE, {"correlation": np.eye(2)}, "correlation = .* 3 x 3 matrix"),
        (BALANCED, {"correlation": [1, 0.5]}, "2 x 2 matrix"),
        (BALANCED, {"correlation": [[1, 0.5], [0.2, 1]]}, "symmetric"),
        (BALANCED, {"correlation": [[0.5, 0], [0, 0.5]]}, "1 on the diagonal"),
        (BALANCED, {"correlation": 1.5}, "correlation must be between -1 and 1"),
        (IDLE, {"sd": [0.1, 0.2]}, "sd = .* a list of 3"),
        (IDLE, {"sd": [0.1, -0.2, 0]}, "sd must be between 0 and 20, but it is -0.2"),
        (IDLE, {"sd": float("nan")}, "sd must be a finite number"),
        (IDLE, {"autocorrelation": 1.2}, "autocorrelation must be between -1 and 1"),
        (IDLE, {"autocorrelation": 0.5, "correlation_time": 2}, "not both"),
        (BALANCED, {"autocorrelation": -0.5}, "strictly between 0 and 1 in continuous time"),
        (BALANCED, {"correlation_time": 1e-12}, "too short"),
        (IDLE, {"length": 0}, "length must be positive"),
        (IDLE, {"length": 0.01}, "far below a cell"),
    ],
)
def test_bad_noise_is_named(model, noise, message):
    with pytest.raises(sr.InputError, match=message):
        log_density(model, sr.Landscape.line(10, 10), sr.Noise(**{"sd": 0.1} | noise), until=5)


def test_a_length_below_a_cell_gets_a_warning():
    with pytest.warns(sr.SpatialriWarning, match="too coarse.*no wider than 0.5"):
        weather(sr.Noise(sd=0.1, length=0.5), sr.Landscape.line(10, 10), replicates=2)
