import math

import numpy as np
import pytest
from scipy import ndimage

import spatialri as sr

SCHREIBER = sr.catalogue.get("schreiber")


def typed(birth, death=None, kernel="gaussian", species=("n",), **parameters):
    return sr.Model.from_formulas(
        species, birth=birth, death=death, parameters=parameters, time="generations", kernel=kernel
    )


def densities(model, space, start, until, **run):
    """(generation, species, ...) for every generation."""
    start = start if hasattr(start, "kind") else sr.initial.density(start)
    return sr.simulate(model, space, start, until=until, frames=until + 1, **run).density.to_numpy()


def crossing(values, level):
    """Where, in cells, a falling profile passes the level."""
    last = np.flatnonzero(values > level)[-1]
    return last + (values[last] - level) / (values[last] - values[last + 1])


@pytest.mark.parametrize(("boundary", "mode"), [("reflecting", "reflect"), ("periodic", "wrap")])
def test_growth_then_dispersal_with_survivors_left_in_place(boundary, mode):
    space = sr.Landscape.rectangle((10, 6), (50, 60), boundary=boundary)
    n = np.random.default_rng(0).uniform(0, 80, (2, 60, 50))
    model = SCHREIBER.with_parameters(b=[0.75, 0.25], sigma=[0.6, 1.1], survival=[0.3, 0.0])
    result = densities(model, space, n, 3)
    for generation in (1, 2, 3):
        mated = n / (n + np.reshape([0.75, 0.25], (2, 1, 1)) * n[::-1])
        born = 100 * n * mated / (1 + n + 0.2 * n[::-1])
        n = n * np.reshape([0.3, 0.0], (2, 1, 1))
        for i, sigma in enumerate((0.6, 1.1)):
            n[i] += ndimage.gaussian_filter(
                born[i], (sigma / 0.1, sigma / 0.2), mode=mode, truncate=9
            )
        np.testing.assert_allclose(result[generation], n, rtol=1e-5)


def test_each_species_has_its_own_kernel_and_adults_stay_put():
    model = typed(0.5, 0.5, ["gaussian", "exponential"], ("u", "v"), sigma=[4.0, 6.0])
    start, offsets = np.eye(401)[200], np.arange(401) - 200
    offspring = 2 * densities(model, sr.Landscape.line(401, 401), [start, start], 1)[1] - start
    variances = offspring @ offsets**2
    np.testing.assert_allclose(variances, [16, 36], rtol=1e-5)
    np.testing.assert_allclose(offspring @ offsets**4 / variances**2, [3, 6], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "exponential", "2Dt", "r < 1"])
@pytest.mark.parametrize("sigma", [1.0, "where(x < 9, 1, 2)"])
def test_replacement_conserves_individuals_beside_barriers(kernel, sigma):
    space = sr.Landscape.rectangle((20, 10), (20, 16), habitat="abs(x - 12) + abs(y - 5) > 3")
    result = densities(typed(1.0, kernel=kernel, sigma=sigma), space, ["exp(-x) * y"], 30)
    totals = np.nansum(result, axis=(1, 2, 3))
    np.testing.assert_allclose(totals, totals[0], rtol=1e-12)
    assert result[-1, 0, :, -1].min() > 0


class Crowded(sr.Term):
    def dispersal(self, focal):
        return 1 + 2 * focal.n


@pytest.mark.parametrize(
    ("model", "variances"),
    [
        (typed(1.0, sigma="1 + t"), [1, 5, 14]),
        (typed(1.0, sigma="where(x > 50, 2, 7)"), [4]),
        (typed(1.0) + Crowded(), [9]),
    ],
)
def test_sigma_may_follow_time_place_or_density(model, variances):
    result = densities(model, sr.Landscape.line(201, 201), [np.eye(201)[100]], len(variances))
    np.testing.assert_allclose(result[1:, 0] @ (np.arange(201) - 100) ** 2, variances, rtol=1e-5)


def test_a_narrow_kernel_keeps_its_variance_and_the_run_says_what_would_do():
    with pytest.warns(sr.SpatialriWarning, match="too coarse.*no wider than 0.05") as caught:
        result = densities(typed(1.0, sigma=0.05), sr.Landscape.line(41, 41), [np.eye(41)[20]], 50)
    assert len(caught) == 1
    assert result[-1, 0] @ (np.arange(41) - 20) ** 2 == pytest.approx(50 * 0.05**2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("lam", "cell"), [(2.0, 0.5), (100.0, 0.5), (100.0, 1.0)])
def test_gaussian_spread_rate(lam, cell):
    model = typed("lam / (1 + n)", lam=lam, sigma=1.0)
    result = densities(model, sr.Landscape.line(1000, 1000 / cell), ["x < 5"], 300)[:, 0]
    speed = cell * (crossing(result[300], 0.5) - crossing(result[200], 0.5)) / 100
    limit = math.sqrt(2 * math.log(lam))
    # Bramson's lag of a pulled front, whose edge falls off at the rate `limit`.
    assert speed == pytest.approx(
        limit - 1.5 / limit * math.log(300 / 200) / 100, rel=0.01 * cell**2
    )


@pytest.mark.slow
def test_exponential_spread_rate_by_fft():
    model = typed("lam / (1 + n)", kernel="exponential", lam=3.0, sigma=1.0)
    space = sr.Landscape.rectangle((260, 1), (520, 2))
    result = densities(model, space, ["x < 5"], 120)[:, 0, 0]
    speed = 0.5 * (crossing(result[120], 1) - crossing(result[80], 1)) / 40
    # The marginal of exp(-r / a) has the generating function (1 - (a s)^2)^(-3/2), and 3 a^2 = 1.
    slopes = np.linspace(0.01, 1.7, 2000)
    speeds = (math.log(3) - 1.5 * np.log(1 - slopes**2 / 3)) / slopes
    lag = 1.5 / slopes[speeds.argmin()] * math.log(120 / 80) / 40
    assert speed == pytest.approx(speeds.min() - lag, rel=5e-3)


def test_the_front_of_schreibers_figure_1c():
    model = SCHREIBER.with_parameters(b=[0.75, 0.25], sigma=1.0)
    result = densities(model, sr.Landscape.line(200, 2000), sr.initial.contact(), 120)[:, 0]
    assert (result[120].sum() - result[60].sum()) * 0.1 / 99 / 60 == pytest.approx(-0.45, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("b", "widens"), [(0.38, True), (0.40, False)])
def test_the_parapatry_threshold(b, widens):
    model = SCHREIBER.with_parameters(b=b, sigma=1.0)
    result = densities(model, sr.Landscape.line(200, 800), sr.initial.contact(), 600)
    overlap = result.min(axis=1).sum(axis=1) * 0.25 / 66
    gain = overlap[600] - overlap[300]
    assert gain > 3 if widens else abs(gain) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
@pytest.mark.parametrize("boundary", ["reflecting", "periodic", "absorbing"])
def test_ground_beyond_a_wide_sink_stays_empty_at_fecundity_100(kernel, boundary):
    model = typed("100 * (abs(x - 50) > 42) * (abs(x - 50) < 58) / (1 + n)", kernel=kernel, sigma=1)
    space = sr.Landscape.rectangle((180, 6), (180, 6), boundary={"x": boundary})
    last = densities(model, space, ["x < 8"], 100)[-1, 0]
    assert last[:, :8].min() > 30
    assert not last[:, 80:110].any()


@pytest.mark.parametrize("kernel", ["gaussian", "exponential", "2Dt"])
def test_ground_beyond_a_thin_barrier_stays_empty_at_fecundity_100(kernel):
    space = sr.Landscape.rectangle(16, 16, habitat="abs(x - y) > 0.5")
    model = SCHREIBER.replace(kernel=kernel).with_parameters(sigma=2.0)
    last = densities(model, space, ["x > y + 10", 0], 100)[-1]
    np.testing.assert_allclose(last[0][np.triu_indices(16, 1)], 99)
    assert not last[0][np.tril_indices(16, -1)].any()
    assert not np.nansum(last[1])


def test_the_empty_end_of_a_long_line_stays_empty_at_fecundity_100():
    model = typed("lam / (1 + n)", lam=100.0, sigma=1.0)
    last = densities(model, sr.Landscape.line(1000, 1000), ["x < 5"], 100)[-1, 0]
    assert last[280] > 98
    assert not last[450:].any()


@pytest.mark.parametrize(
    ("make", "until", "message"),
    [
        (lambda: SCHREIBER, 10.5, "10.5 must be a whole number of generations"),
        (lambda: SCHREIBER.with_parameters(survival=1.2), 5, "survival.*between 0 and 1"),
        (lambda: SCHREIBER.with_parameters(sigma=-1), 5, "sigma.*-1"),
        (lambda: SCHREIBER.with_parameters(sigma="x - 5"), 5, "sigma.*part of the habitat"),
        (lambda: SCHREIBER.with_parameters(b=[[0, 1, 2]] * 2), 5, "b = .*wrong shape"),
        (lambda: typed(1.0, -0.2, sigma=1), 5, "chance of dying.*between 0 and 1"),
        (lambda: typed("0.5 - n", sigma=1), 5, "offspring per head.*not be negative"),
        (lambda: typed(1.0), 5, "needs a dispersal"),
        (lambda: typed(1.0, kernel="1 / (1 + r)", sigma=1), 5, "too slowly"),
    ],
)
def test_bad_input_is_named(make, until, message):
    with pytest.raises(sr.InputError, match=message):
        sr.simulate(make(), sr.Landscape.line(10, 20), sr.initial.uniform(1.0), until=until)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (typed(2.0, "n / 3", sigma=1), "chance of dying of 'n' is 1.*at t = 2"),
        (typed(1e20, sigma=1), "blew up at t = 7"),
    ],
)
def test_a_run_that_goes_wrong_later_says_when(model, message):
    with pytest.raises(sr.SimulationError, match=message):
        sr.simulate(model, sr.Landscape.line(10, 20), sr.initial.uniform(1.0), until=20)
