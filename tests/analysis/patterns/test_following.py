"""Where and how a pattern is lost, against exact bifurcations."""

import numpy as np
import pytest

import spatialri as sr
from spatialri import patterns

typed, line = sr.Model.from_formulas, sr.Landscape.line
LOGISTIC = typed(["n"], birth=["r"], death=["n"], mobility=1.0, parameters={"r": 1.0})
ISLAND = line(5, 50, boundary="absorbing")
HUMP = [0.7 * np.sin(np.pi * ISLAND.centres(0) / 5)]


def assert_lost(branch, reason, exact, accuracy):
    assert branch.reason == reason
    assert abs(branch.lost_at - exact) <= branch.error < accuracy


@pytest.mark.slow
def test_a_shrinking_habitat_loses_its_species_at_the_critical_length():
    branch = patterns.follow(LOGISTIC, "space.size", 1, ISLAND, start=HUMP)
    assert_lost(branch, "extinction", np.pi, 2e-3)
    assert branch.culprit == "n"


@pytest.mark.slow
def test_bratus_fold():
    """n'' + r exp(n) = 0 on [0, 1] has no solution beyond r = 3.513830719."""
    model = typed(["n"], birth=["r * exp(n) / n"], death=[0], mobility=1.0, parameters={"r": 1.0})
    space = line(1, 40, boundary="absorbing")
    x = space.centres(0)
    branch = patterns.follow(model, "r", 5, space, start=[0.56 * x * (1 - x)])
    assert_lost(branch, "fold", 3.513830719, 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("bias", [1e-2, 1e-4, 1e-7])
def test_a_sharp_fold_is_not_stepped_over(bias):
    """With z = n - 1, r z + z^3 + bias has a double root at r = -3 (bias / 2)^(2/3)."""
    options = {"mobility": 1.0, "parameters": {"r": -1.0, "bias": bias}}
    model = typed(["n"], birth=["(r * (n - 1) + (n - 1)^3 + bias) / n"], death=[0], **options)
    branch = patterns.follow(model, "r", 1, line(1, 4), start=np.ones((1, 4)))
    assert_lost(branch, "fold", -3 * (bias / 2) ** (2 / 3), 1e-7)


def test_a_resident_is_lost_where_a_competitor_can_invade():
    model = typed(
        ["u", "v"], birth=[1, 1], death=["u + v/2", "v + c*u"], mobility=1.0, parameters={"c": 2.0}
    )
    branch = patterns.follow(model, "c", 0.3, line(5, 20), start=[np.ones(20), np.zeros(20)])
    assert_lost(branch, "instability", 1, 1e-4)
    assert branch.culprit == "v"


def test_generations_start_to_flip_where_rickers_map_does():
    options = {"time": "generations", "parameters": {"r": 1.5, "sigma": 1}}
    model = typed(["n"], birth=["exp(r * (1 - n))"], death=[1], **options)
    branch = patterns.follow(model, "r", 3, line(8, 16), start=np.ones((1, 16)))
    assert_lost(branch, "instability", 2, 1e-4)
    assert branch.period == pytest.approx(2)


@pytest.mark.slow
def test_a_front_flattens_where_the_longest_wave_stops_growing():
    """At the saddle n = 1/4 of the Allee model, the difference grows at 1/4 - m pi^2."""
    model = sr.catalogue.get("dieckmann-allee", m=0.015)
    branch = patterns.follow(model, "m", 0.05, line(1, 40), until=100)
    assert branch.first.kind == "unstable"
    assert_lost(branch, "flattening", 0.25 / np.pi**2, 1e-4)


@pytest.mark.slow
def test_the_end_of_metastability_is_not_called_a_tipping_point():
    model = sr.catalogue.get("dieckmann-allee", m=0.003)
    branch = patterns.follow(model, "m", 0.01, line(1, 60), until=100, refine=False)
    assert branch.reason == "speeding up"
    assert "not a tipping point" in str(branch)


def test_a_pattern_that_reaches_the_end_is_not_lost():
    branch = patterns.follow(LOGISTIC, "r", 1.5, ISLAND, start=HUMP, refine=False)
    assert (branch.lost_at, branch.error, branch.reason) == (None, None, None)
    assert float(branch.points["value"][-1]) == 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vary", "first", "exact"),
    [
        ({"r": 0.1}, 1, np.pi**2 / 25),
        ({"r": (0.9, 0.1)}, 0.9, np.pi**2 / 25),
        ({"space.size": (4.8, 1)}, 4.8, np.pi),
        ({"space.layers.soil": (1.1, 0.1)}, 1.1, np.pi**2 / 25),
    ],
)
def test_vary_gives_the_last_value_and_may_give_the_first(vary, first, exact):
    """The species is lost where r soil L^2 = pi^2."""
    model = typed(["n"], birth=["r * soil"], death=["n"], mobility=1.0, parameters={"r": 1.0})
    space = ISLAND.replace(layers={"soil": 1.0})
    branch = patterns.follow(model, space=space, vary=vary, start=HUMP, within=1)
    assert branch.start == float(branch.points["value"][0]) == first
    assert_lost(branch, "extinction", exact, 2e-3)


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        (None, "Name the parameter"),
        ("r", "how far"),
        ({"space.layers.soil": (1, 2)}, "Unknown layer"),
    ],
)
def test_vary_needs_a_known_key_and_an_end(vary, words):
    with pytest.raises(sr.InputError, match=words):
        patterns.follow(LOGISTIC, space=ISLAND, vary=vary)


@pytest.mark.parametrize(
    ("changes", "parameter", "end", "words"),
    [
        ({}, "nothing", 1, "nothing"),
        ({}, "m", 0.001, "already"),
        ({}, "m", -1, "-1"),
        ({}, "m", np.nan, "nan"),
        ({}, "space.layers.soil", 1, "Unknown layer 'soil'"),
        ({"m": [0.001, 0.002]}, "m", 1, "more than one value"),
        ({"K": "1 + x"}, "K", 2, "is a map"),
    ],
)
def test_bad_input(changes, parameter, end, words):
    with pytest.raises(sr.InputError, match=words):
        patterns.follow(sr.catalogue.get("dieckmann-allee", **changes), parameter, end, line())
