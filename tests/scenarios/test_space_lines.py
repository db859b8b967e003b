"""The scenarios on a line, against theory and independent solutions."""

import numpy as np
import pytest
from scipy.optimize import brentq

import spatialri as sr
from tests.scenarios.in_space import (
    SCENARIOS,
    assert_file_says_the_same,
    assert_filmed,
    equivalents,
    euler,
)

pytestmark = pytest.mark.slow


def test_interference_keeps_equivalents_apart_only_in_space(scenario, tmp_path):
    runs = scenario("equivalents_apart", cells=50, frames=3)
    assert [run.outcome for run in runs.values()] == ["mixed", "segregated", "exclusion"]
    assert runs["well_mixed"].winner == "species 1"
    assert_filmed(tmp_path, "equivalents_apart", 3)
    spatial = runs["spatial"]
    assert_file_says_the_same("equivalents_apart", spatial, {"space.cells": 50, "run.frames": 3})

    growth = equivalents([[0, 0.25], [0.25, 0]])
    expected = euler(spatial.density[0], growth, 0.001, 0.02, 300, 0.05)
    np.testing.assert_allclose(spatial.density[-1], expected, atol=1e-3)
    # Without interference only the slowest cosine is left of the step at 0.55.
    height = 2 / np.pi * np.sin(0.55 * np.pi) * np.exp(-0.001 * np.pi**2 * 300)
    blend = 0.55 + height * np.cos(np.pi * spatial.x)
    np.testing.assert_allclose(runs["blended"].density[-1, 0], blend, atol=1e-3)


def test_ranges_stay_parapatric_where_coexistence_is_stable(scenario, tmp_path):
    answer = scenario("parapatry", cells=200, frames=3)
    # Eq. 6 of Schreiber, Yamamichi and Strauss, with rho = 0.2 and lam = 100.
    limit = brentq(lambda b: 100 * (1.6 * b - 0.8) + 0.8 * (1 + b) ** 2, 0, 1)
    assert answer["stable_below"] == pytest.approx(limit, abs=2e-4)
    assert 0.38 < answer["spreads_below"] < 0.40
    opening, narrow = ((run.density.min("species") > 10).sum("x") for run in answer["runs"])
    assert opening[2] > 1.5 * opening[1] and narrow[2] == narrow[1]
    assert_filmed(tmp_path, "parapatry", 3)
    assert_file_says_the_same("parapatry", answer["runs"][1], {"space.cells": 200, "run.frames": 3})


def risk_on_a_line(length, replicates, until):
    """Schreiber's model on 100 cells, with weather from the square root of its covariance."""
    random, x = np.random.default_rng(1), np.arange(100) + 0.5
    images = (x[:, None] - x, x[:, None] + x, 200 - x[:, None] - x)
    kernel = sum(np.exp(-(distance**2) / 2) for distance in images) / np.sqrt(2 * np.pi)
    values, vectors = np.linalg.eigh(np.exp(-(images[0] ** 2) / (2 * length**2)))
    root = (vectors * np.sqrt(values.clip(0)))[:, -8:]
    n = np.full((2, replicates, 100), 65.83)
    for _ in range(until):
        z = random.normal(size=(2, replicates, 8)) @ root.T
        z[1] = -0.9 * z[0] + np.sqrt(1 - 0.81) * z[1]
        births = 100 * np.exp(0.2236 * z) * n / (n + 0.25 * n[::-1]) / (1 + n + 0.2 * n[::-1])
        n = np.maximum(n * births, 1e-100) @ kernel
    return (n.max(axis=2) < 1e-16).any(axis=0).mean()


def test_space_lowers_the_risk_of_extinction_only_if_places_differ(scenario):
    answer = scenario("extinction_risk", lengths=(10, 300), until=50, replicates=1000)
    mixed, same, far, near, apart = (risk["probability"] for risk in answer["risks"].values())
    three_errors = 3 * np.sqrt(0.125 * 0.875 / 1000)
    assert mixed == pytest.approx(0.125, abs=three_errors)
    assert same == mixed
    assert far == pytest.approx(risk_on_a_line(300, 2000, 50), abs=three_errors)
    assert max(near, apart) < mixed / 10
    run = answer["runs"]["weather shared over 10"]
    assert_file_says_the_same("extinction_risk", run, {"noise.length": 10, "run.until": 50})


def test_interference_leaves_a_resource_uneaten(scenario):
    runs = scenario("explicit_resources", cells=100)["runs"]
    assert [run.outcome for run in runs.values()] == ["mixed", "segregated"]
    # Births 0.9 R_own + 0.25 R_other balance deaths of 0.5, and R = 1 - what is eaten.
    together, alone = 0.65 / (1.5 * 1.15), 0.65 / (0.9 + 0.125)
    expected = {0: [together, *[1 - 1.5 * together] * 2], 0.2: [alone, 1 - alone, 1 - alone / 2]}
    for b, run in runs.items():
        end = run.isel(time=-1, x=0)
        found = [end.density[0], end.resource_1, end.resource_2]
        np.testing.assert_allclose(found, expected[b], atol=1e-4)
    assert_file_says_the_same("explicit_resources", runs[0.2], {"space.cells": 100})


def learned(learning):
    def growth(n):
        other = n[::-1]
        return n / (n + 0.4 * other / (1 + learning * other)) - n - other / 2

    return growth


def test_learning_to_refuse_lets_ranges_overlap(scenario):
    answer = scenario("own_term", cells=400)
    for learning, mixtures in answer["mixtures"].items():
        growth = learned(learning)
        even = brentq(lambda n, growth=growth: growth(np.array([n, n]))[0], 0.1, 1)
        stable = growth(even + np.array([1e-6, -1e-6]))[0] < 0
        assert len(mixtures) == stable == (learning > 0)
        np.testing.assert_allclose(np.ravel(mixtures), even, rtol=1e-6)

    run = answer["runs"][3]
    halfway = euler(run.density[0] + 1e-30, learned(3), 1, 0.5, 150, 0.05)
    end = euler(halfway, learned(3), 1, 0.5, 150, 0.05)
    np.testing.assert_allclose(run.density[-1], end, atol=0.01)
    widened = 0.5 * (end.min(axis=0).sum() - halfway.min(axis=0).sum()) / even
    assert answer["widening"] == {0: None, 1.5: None, 3: pytest.approx(widened / 150, rel=0.02)}

    typed_in = sr.simulate(sr.Scenario.load(SCENARIOS / "own_term.toml"))
    np.testing.assert_allclose(typed_in.density, run.density, atol=1e-4)
