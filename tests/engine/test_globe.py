"""Longitude-latitude grids, in true kilometres."""

import numpy as np
import pytest

import spatialri as sr
from tests.engine.modes import walkers
from tests.engine.reference import last

RADIUS = 6371.0088


def degrees(size, cells, origin, **options):
    return sr.Landscape.rectangle(size, cells, origin=origin, geographic=True, **options)


def kilometres_from(space, longitude, latitude):
    east, north = np.radians(space.centres(0) - longitude), np.radians(space.centres(1))[:, None]
    centre = np.radians(latitude)
    chord = (
        np.sin((north - centre) / 2) ** 2 + np.cos(north) * np.cos(centre) * np.sin(east / 2) ** 2
    )
    return 2 * RADIUS * np.arcsin(np.sqrt(chord))


def released(model, space, until, **options):
    point = {"time": 0, "species": 1, "individuals": 1000, "centre": (10, 60)}
    return sr.simulate(model, space, [0, 0], events=point, until=until, frames=2, **options)


@pytest.mark.parametrize("time", ["continuous", "generations"])
def test_a_point_at_sixty_north_spreads_as_the_gaussian_in_kilometres(time):
    space = degrees((2.02, 1.01), 101, (8.99, 59.495))
    run = released(walkers(25.0, time), space, until=4)
    exact = 1000 / (200 * np.pi) * np.exp(-(kilometres_from(space, 10, 60) ** 2) / 200)
    np.testing.assert_allclose(last(run)[0], exact, atol=4e-3 * exact.max())
    np.testing.assert_allclose(run.total[:, 0], 1000, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "noise"),
    [({"time": "generations", "kernel": "exponential"}, None), ({}, sr.Noise(individuals=1))],
)
def test_square_degrees_make_oblong_cells_and_the_spread_stays_round(options, noise):
    space = degrees((4.1, 2.1), (41, 21), (7.95, 58.95))
    run = released(walkers(150.0, **options), space, 2, noise=noise, replicates=20, seed=1)
    heads = run.density[:, -1, 0].to_numpy().mean(axis=0) * space.areas / 1000
    east = RADIUS * np.radians(space.centres(0) - 10) / 2
    north = RADIUS * np.radians(space.centres(1) - 60)
    variances = [heads.sum(axis=0) @ east**2, heads.sum(axis=1) @ north**2]
    np.testing.assert_allclose(variances, 300, rtol=0.03 if noise else 2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With sigma")
@pytest.mark.parametrize("time", ["continuous", "generations"])
def test_on_the_whole_globe_a_spherical_harmonic_decays_at_its_own_rate(time):
    space = degrees((360, 180), (90, 60), (-180, -90), boundary={"x": "periodic"})
    waves = ["1 + sin(pi*y/180)", "1 + cos(pi*y/180)^2 * cos(pi*x/90)"]
    run = sr.simulate(walkers(500.0**2, time), space, waves, until=20, frames=2)
    first, final = run.density.to_numpy()[:, :, 10:50] - 1
    degree = np.array([1, 2])[:, None, None]
    decay = np.exp(-degree * (degree + 1) * 500**2 / 2 * 20 / RADIUS**2)
    np.testing.assert_allclose(final, first * decay, atol=3e-3)
    np.testing.assert_allclose(run.total, 4 * np.pi * RADIUS**2, rtol=1e-3)
    np.testing.assert_allclose(*run.total, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
def test_an_even_density_stays_even_though_cells_narrow(kernel):
    space = degrees((20, 20), (10, 20), (0, 50))
    run = sr.simulate(walkers(200.0**2, "generations", kernel=kernel), space, [1, 1], until=10)
    np.testing.assert_allclose(last(run), 1, rtol=1e-6)


def test_a_kernel_too_near_a_pole_is_warned_of():
    with pytest.warns(sr.SpatialriWarning, match="too near"):
        sr.simulate(walkers(200.0**2, "generations"), degrees(8, 8, (0, 80)), [1, 1], until=1)


@pytest.mark.slow
def test_the_weather_is_correlated_over_kilometres():
    space, noise = degrees((4, 2), (20, 20), (8, 59)), sr.Noise(sd=0.3, length=30)
    model = walkers(0.0, "generations")
    run = sr.simulate(model, space, [1, 1], noise=noise, until=1, replicates=300, seed=1)
    logs = np.log(run.density[:, -1, 0].to_numpy())
    logs -= logs.mean()
    apart = [(logs[:, :, 3:] * logs[:, :, :-3]).mean(), (logs[:, 3:] * logs[:, :-3]).mean()]
    distance = RADIUS * np.radians(0.3)
    np.testing.assert_allclose(apart / logs.var(), np.exp(-((distance / 30) ** 2) / 2), atol=0.03)


@pytest.mark.slow
def test_the_well_mixed_limit_weighs_cells_by_area():
    """Of a hemisphere, half lies north of 30 degrees."""
    model = sr.Model.from_formulas(["u"], birth="1 + 2*(y > 30)", death="u", mobility=1)
    run = sr.simulate(
        model, degrees((10, 90), (2, 9), 2 * [0]), ["y < 30"], until=20, well_mixed=True
    )
    np.testing.assert_allclose(run.mean_density[[0, -1], 0], [0.5, 2], rtol=1e-6)
