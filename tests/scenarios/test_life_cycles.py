"""The scenarios of mosquitoes and of a seed bank."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import spatialri as sr

pytestmark = pytest.mark.slow
SCENARIOS = Path(__file__).parents[2] / "scenarios"


def test_sterile_males_turn_the_mosquitoes_front_back(scenario):
    size = {"cells": (60, 12), "transect": 160, "releases": (0, 60, 90), "years": 2}
    answer = scenario("mosquitoes", **size, movie=False)
    assert answer["gains"][0] > answer["gains"][1] > 0 > answer["gains"][2]
    assert 60 < answer["needed"] < 90
    held = answer["held"].to_numpy()
    assert held[0] > held[len(held) // 2] < held[-1]
    assert np.isfinite(answer["mixed"].extinction_time[0])
    assert "illustrative" in scenario.printed
    from_file = sr.Scenario.load(SCENARIOS / "mosquitoes.toml").model
    assert str(from_file) == str(runpy.run_path(str(SCENARIOS / "mosquitoes.py"))["MODEL"])


def test_a_seed_bank_slows_exclusion_and_does_not_prevent_it(scenario):
    answer = scenario("seed_bank", cells=(72, 48), germinations=(1, 0.3), movie=False)
    assert answer["speeds"][1] == pytest.approx(0.45, abs=1e-4)
    assert 0 < answer["speeds"][0.3] < answer["speeds"][1]
    assert answer["lost"][1] < answer["lost"][0.3]
    native = answer["mixed"][0.3].density[:, 0].to_numpy()
    assert native[101] / native[100] == pytest.approx(0.9 * 0.7)  # It lives on its bank alone.
    assert "never prevents it" in scenario.printed
