"""The scenarios of Dieckmann's Box, against SciPy's solution of its equations, and theory."""

import numpy as np
import pytest

import spatialri as sr
from tests.scenarios.conftest import SCENARIOS

pytestmark = pytest.mark.slow


def assert_the_file_says_the_same(name, run, changes):
    """The seed is left out, since a run without noise draws one that it does not use."""
    changes = changes | {"run.seed": run.seed}
    stated = sr.Scenario.load(SCENARIOS / f"{name}.toml", changes)
    assert stated.tables() == sr.Scenario.load(run).tables()


def test_two_of_the_three_panels_stay_segregated(scenario):
    runs = scenario("dieckmann_panels")
    ends = [float(run.segregation.sel(time=200)) for run in runs.values()]
    assert ends[:2] == pytest.approx([0.93035, 0.92181], abs=5e-4)
    assert runs["dieckmann-mobility"].segregation.sel(time=100) == pytest.approx(0.2611, abs=5e-4)
    assert [run.outcome for run in runs.values()] == ["segregated", "segregated", "mixed"]
    assert "Allee effect: segregation is 0.930" in scenario.printed
    for name, run in runs.items():
        assert_the_file_says_the_same("dieckmann_panels", run, {"model.name": name})


def test_drift_ousts_a_species_as_often_as_its_starting_frequency_says(scenario):
    run = scenario("dieckmann_drift", cells=3, individuals=36, until=500, replicates=80)
    assert (run["outcome"] == "exclusion").mean() > 0.95
    start = float(run.frequency.isel(time=0, species=0).mean())
    assert start == pytest.approx(0.3, abs=0.04)
    wins = float((run["winner"] == "species 1").mean())
    assert wins == pytest.approx(start, abs=3 * np.sqrt(start * (1 - start) / 80))
    assert f"wins {wins:.0%} of the runs" in scenario.printed
    small = {"space.cells": 3, "noise.individuals": 36, "run.until": 500, "run.replicates": 80}
    assert_the_file_says_the_same("dieckmann_drift", run, small)


def test_only_an_earlier_escape_by_departure_lasts(scenario):
    runs = scenario("dieckmann_mobility")
    found = [run.segregation.sel(time=[100, 1000]) for run in runs.values()]
    expected = [[0.3020, 0], [0.2611, 0], [0.5451, 0.005], [0.7903, 0.7903]]
    np.testing.assert_allclose(found, expected, rtol=0, atol=5e-4)
    assert "as printed: 0.000, so mixed" in scenario.printed
    assert "earlier: 0.790, so segregated" in scenario.printed
    assert_the_file_says_the_same("dieckmann_mobility", runs["by departure, earlier"], {})
    printed = {"model.movement": "fickian", "threshold": 0.9}
    assert_the_file_says_the_same("dieckmann_mobility", runs["as printed"], printed)
