"""Dispersion relations, against closed forms and against runs."""

import numpy as np
import pytest

import spatialri as sr
from spatialri import patterns

typed, get, line = sr.Model.from_formulas, sr.catalogue.get, sr.Landscape.line
ESCAPE = get("dieckmann-mobility", threshold=0.8)
DEPARTURE = ESCAPE.replace(movement="departure")
PREY_AND_PREDATOR = typed(
    ["u", "v"],
    birth=["u^0.3 / v^0.8", "u^0.8 / v"],
    death=[1, 1],
    parameters={"sigma": [0.5, 3.0]},
    time="generations",
)


def test_turings_wavelength_rate_and_band():
    model = typed(["u", "v"], birth=["u / v", "2 * u^2 / v"], death=[1, 2], mobility=[1, 20])
    (relation,) = patterns.dispersion(model, at=[1, 1])
    # The Jacobian is [[1, -1], [4, -2]].
    peak = (21 * np.sqrt(4 / 20) - 3) / 19
    rate = np.linalg.eigvals([[1 - peak, -1], [4, -2 - 20 * peak]]).max()
    assert relation.kind == "pattern"
    assert abs(relation.wavelength - 2 * np.pi / np.sqrt(peak)) < relation.wavelength_error
    assert abs(relation.rate - rate) < relation.error
    assert relation.bands[0] == pytest.approx(2 * np.pi / np.sqrt(np.roots([20, -18, 2])))


@pytest.mark.slow
def test_only_departure_movement_brings_cross_diffusion():
    assert patterns.dispersion(ESCAPE, at=[0.2, 0.8])[0].kind == "neutral"
    (relation,) = patterns.dispersion(DEPARTURE, at=[0.2, 0.8])
    spread = np.array([[0.006, 0.2 * 0.01 * 50 / 4], [0, 0.001]])
    growth = -np.array([[0.2, 0.2], [0.8, 0.8]])
    for k in (5.0, 25.0, 60.0):
        assert relation.rate_at(k) == pytest.approx(np.linalg.eigvals(growth - k**2 * spread).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "state", "until"), [(DEPARTURE, [0.2, 0.8], 12), (PREY_AND_PREDATOR, [1, 1], 30)]
)
def test_a_run_picks_the_fastest_wave_and_grows_at_its_rate(model, state, until):
    (relation,) = patterns.dispersion(model, at=state)
    assert relation.kind == "pattern"
    space = line(20 * relation.wavelength, 1000, boundary="periodic")
    start = np.outer(state, np.ones(1000))
    start[0, 0] += 1e-7  # Every wavelength, with the same amplitude.
    options = {} if model.time == "generations" else {"tolerance": 1e-11}
    run = sr.simulate(model, space, list(start), until=until, frames=4, **options)
    before, after = np.abs(np.fft.rfft(run["density"].values[2:, 0]))[:, 1:50]
    rates = np.log(after / before) / (until / 3)
    assert 1 + np.where(after > 0.1 * after.max(), rates, -np.inf).argmax() == 20
    assert rates[19] == pytest.approx(relation.rate, rel=0.01)


def test_the_exponential_kernel_damps_waves_by_its_transform():
    options = {"parameters": {"sigma": 2.0}, "time": "generations", "kernel": "exponential"}
    model = typed(["n"], birth=["4 / (1 + n)"], death=[1], **options)
    k = np.array([0.0, 0.5, 2.0])
    expected = np.log(0.25 / (1 + (2 * k) ** 2 / 2))
    assert patterns.dispersion(model, at=[3])[0].rate_at(k) == pytest.approx(expected, abs=1e-4)


def test_movement_up_a_gradient_is_ill_posed_and_has_no_rate():
    model = typed(["n"], birth=[1], death=["n"], mobility=["exp(-3*n)"], movement="departure")
    (relation,) = patterns.dispersion(model, at=[1])
    assert (relation.kind, relation.rate, relation.wavelength) == ("ill-posed", None, None)


@pytest.mark.slow
def test_only_waves_that_fit_closed_edges_count():
    def relation(space):
        return patterns.dispersion(DEPARTURE, space, at=[0.2, 0.8])[0]

    assert relation(line(1)).fitting[0] == pytest.approx(0.25)
    assert "here the state holds" in str(relation(line(0.05)))
    assert relation(line(1, boundary={"left": {"fixed": [0.2, 0.8]}})).fitting is None
    assert relation(sr.Landscape.rectangle(1, 8, geographic=True)).fitting is None


def test_every_equilibrium_is_judged():
    answer = patterns.dispersion("dieckmann-mortality")
    kinds = {tuple(each.state.round(3).tolist()): each.kind for each in answer}
    assert kinds == {
        (0, 0): "uniform",
        (1, 0): "stable",
        (0, 1): "stable",
        (0.366, 0.366): "uniform",
    }


@pytest.mark.parametrize(
    ("changes", "at", "words"),
    [
        ({}, [0.3, 0.1], "not an equilibrium"),
        ({}, [0.3], "list of 2"),
        ({}, 9, "9"),
        ({"K": "1 + x"}, None, "varies from place to place"),
        ({"K": "1 + t"}, None, "depend on t"),
    ],
)
def test_bad_input(changes, at, words):
    with pytest.raises(sr.InputError, match=words):
        patterns.dispersion(get("dieckmann-mortality", **changes), line(), at=at)
