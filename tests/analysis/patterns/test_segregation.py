"""Does Dieckmann's segregation last? Against a spectral method, runs and theory."""

from functools import cache

import numpy as np
import pytest

import spatialri as sr
from spatialri import patterns

get, contact = sr.catalogue.get, sr.initial.contact
LINE = sr.Landscape.line(1, 400)
NECK = "max(abs(x - 1) > 0.125, abs(y - 0.5) < 0.125)"


@cache
def centred(name):
    return patterns.steady(get(f"dieckmann-{name}"), LINE, until=200)


def spectral_rate(change, slopes, points=128):
    """The leading eigenvalue of the mirror-symmetric front, in a basis of cosines."""
    x, k = (np.arange(points) + 0.5) / points, np.pi * np.arange(points)
    waves = np.cos(np.outer(x, k))
    diffusion = 0.001 * (waves * -(k**2)) @ np.linalg.inv(waves)
    n = (1 - np.tanh((x - 0.5) / 0.06)) / 2
    for _ in range(20):
        own, other = map(np.diag, slopes(n, n[::-1]))
        residual = change(n, n[::-1]) + diffusion @ n
        n = np.abs(n - np.linalg.solve(diffusion + own + other[:, ::-1], residual))
    # When the front slides, one species gains what the other loses in the mirror image.
    return np.linalg.eigvals(diffusion + own - other[:, ::-1]).real.max()


MECHANISMS = {
    "allee": (
        lambda u, v: u * (np.sqrt(u) - u - v),
        lambda u, v: (1.5 * np.sqrt(u) - 2 * u - v, -u),
    ),
    "mortality": (
        lambda u, v: u * (1 - (1 + v) * (u + v)),
        lambda u, v: (1 - (1 + v) * (2 * u + v), -u * (1 + u + 2 * v)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MECHANISMS)
def test_the_centred_front_is_metastable_at_the_rate_of_a_spectral_method(name):
    answer, expected = centred(name), spectral_rate(*MECHANISMS[name])
    assert answer.kind == "metastable"
    assert abs(answer.rate - expected) < answer.error < 0.01 * expected
    assert answer.time_scale == pytest.approx(1 / expected, rel=0.01)
    assert "not for ever" in str(answer)


@pytest.mark.parametrize(
    ("name", "segregation", "mean"), [("allee", 0.93035, 0.46536), ("mortality", 0.92181, 0.47812)]
)
def test_the_steady_pattern_has_the_reference_values(name, segregation, mean):
    pattern = centred(name).pattern
    assert float(pattern["segregation"]) == pytest.approx(segregation, abs=2e-5)
    assert pattern["mean_density"].values == pytest.approx(mean, abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", MECHANISMS)
def test_an_off_centre_front_lasts_as_long_as_a_run_shows(name):
    model = get(f"dieckmann-{name}")
    answer = patterns.steady(model, LINE, contact(0.7), until=200)
    run = sr.simulate(model, LINE, contact(0.7), until=2 * answer.time_scale, frames=2)
    assert answer.kind == "metastable"
    assert float(run["extinction_time"][1]) == pytest.approx(answer.time_scale, rel=0.02)


def test_the_drift_is_that_of_a_run():
    model = get("dieckmann-allee")
    answer = patterns.steady(model, LINE, contact(0.7), until=200)
    run = sr.simulate(model, LINE, list(answer.state[:, 0]), until=100, frames=2, tolerance=1e-10)
    change = np.abs(run["density"][1] - run["density"][0]).max("x") / run["peak_density"][0]
    assert float(change.max()) / 100 == pytest.approx(answer.drift, rel=0.01)


def test_a_rate_below_rounding_is_a_bound_and_has_no_sign():
    answer = patterns.steady(get("dieckmann-mortality"), sr.Landscape.line(3, 600), until=200)
    assert (answer.kind, answer.rate, answer.time_scale_is_bound) == ("metastable", None, True)
    assert answer.time_scale > 1e12
    assert "sign is unknown" in str(answer)


def test_neutral_species_mix_at_the_rate_of_diffusion():
    answer = patterns.steady(get("dieckmann-neutral"), LINE, start=np.full((2, 400), 0.5))
    assert (answer.kind, answer.rate, answer.time_scale) == ("neutral", None, None)
    assert answer.eigenvalues[1] == pytest.approx(-0.001 * np.pi**2, rel=1e-4)


@pytest.mark.slow
def test_the_mobility_mechanism_as_printed_holds_no_pattern():
    answer = patterns.steady(get("dieckmann-mobility"), LINE, until=200)
    assert (answer.kind, answer.rate, answer.time_scale) == ("transient", None, None)
    assert float(answer.other.pattern["segregation"]) < 1e-6


@pytest.mark.slow
def test_departure_with_an_earlier_response_holds_the_reference_plateaus():
    model = get("dieckmann-mobility", threshold=0.8).replace(movement="departure")
    answer = patterns.steady(model, sr.Landscape.line(1, 800), until=1000)
    assert answer.kind == "metastable"
    assert answer.state[:, 0, 0] == pytest.approx([0.9583, 0.0417], abs=1e-4)
    assert float(answer.pattern["segregation"]) == pytest.approx(0.7903, abs=1e-4)


def apart(space, axis=0):
    places = np.meshgrid(space.centres(0), space.centres(1))[axis]
    first = (1 - np.tanh((places - places.mean()) / 0.15)) / 2
    return np.array([first, 1 - first])


@pytest.mark.slow
@pytest.mark.parametrize("habitat", [None, "(x - 1)^2 + 4 * (y - 0.5)^2 < 1"])
@pytest.mark.parametrize("axis", [0, 1])
def test_no_segregation_is_stable_on_a_convex_habitat(habitat, axis):
    space = sr.Landscape.rectangle((2, 1), (32, 16), habitat=habitat)
    model = get("dieckmann-mortality", m=0.008)
    answer = patterns.steady(model, space, start=apart(space, axis), within=1)
    assert float(answer.pattern["segregation"]) > 0.5
    assert answer.kind in ("unstable", "metastable")
    assert answer.rate > answer.error


def test_the_steps_of_a_slanting_shore_do_not_pass_for_stability():
    space = sr.Landscape.rectangle((2, 1), (48, 24), habitat="abs(y - 0.5 - 0.23*(x - 1)) < 0.13")
    with pytest.warns(sr.SpatialriWarning, match="too coarse"):
        answer = patterns.steady(get("dieckmann-mortality", m=0.002), space, until=400)
    assert (answer.kind, answer.reason) == ("transient", "the grid holds it")


def test_a_neck_holds_the_front_and_a_nudge_fades_at_the_leading_rate():
    space = sr.Landscape.rectangle((2, 1), (32, 16), habitat=NECK)
    model = get("dieckmann-mortality", m=0.008)
    answer = patterns.steady(model, space, start=apart(space), within=1)
    assert answer.kind == "stable"
    nudged = answer.state * np.reshape([1.001, 1], (2, 1, 1))
    run = sr.simulate(model, space, list(nudged), until=45, frames=4, tolerance=1e-9)
    gaps = np.abs(run["density"] - answer.pattern["density"]).max(("species", "y", "x")).values
    assert np.log(gaps[3] / gaps[2]) / 15 == pytest.approx(answer.eigenvalues[0].real, rel=0.01)
