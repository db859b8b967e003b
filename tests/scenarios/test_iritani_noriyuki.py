"""The model figure of Iritani and Noriyuki, against their eq. 5 and SciPy's equilibria."""

import numpy as np
import pytest

import spatialri as sr
from tests.scenarios.conftest import SCENARIOS

pytestmark = pytest.mark.slow


def listed(equilibria):
    return sorted((*one.density, one.stable) for one in equilibria)


def test_figure_2_has_coexistence_under_weak_interference_only(scenario):
    answers = scenario("iritani_noriyuki_fig2")
    points = {
        "fig2a": [(0, 0, 0), (0, 24, 0), (8.886411, 20.340799, 1), (24, 0, 0)],
        "fig2b": [(0, 0, 0), (0, 24, 1), (17.642349, 3.925536, 0), (24, 0, 1)],
    }
    assert len(answers) == 4
    for (label, time), equilibria in answers.items():
        np.testing.assert_allclose(listed(equilibria), points[label], rtol=0, atol=1e-6)
        changes = {"model.time": time} | ({"c": 1} if label == "fig2b" else {})
        stated = sr.Scenario.load(SCENARIOS / "iritani_noriyuki_fig2.toml", changes)
        assert listed(sr.equilibria(stated)) == listed(equilibria)
    assert "c = 0.5, in generations, they coexist" in scenario.printed
    assert "c = 1.0, in continuous time, they cannot coexist" in scenario.printed
    assert scenario.printed.count(f"if c > {(1 - 0.3) * 24 / 25:.3f}") == 2
