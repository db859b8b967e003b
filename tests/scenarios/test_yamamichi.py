"""The model figures of Yamamichi et al., against their captions, theory and SciPy's values."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spatialri as sr
from tests.scenarios.conftest import SCENARIOS

pytestmark = pytest.mark.slow


def stated(figure, changes=None):
    return sr.Scenario.load(SCENARIOS / f"yamamichi_fig{figure}.toml", changes)


def inside(equilibria):
    return sorted((*one.density, one.stable) for one in equilibria if one.density.all())


def assert_the_file_has_the_same_fate(figure, ending):
    np.testing.assert_allclose(sr.phase.fate(stated(figure)).states, ending.states)


def assert_equation_4(frequency, r, own, other):
    """For equal species it is r (own - other) F (1 - F) (1 - 2 F)."""
    share = frequency.curves["frequency"]
    advantage = r * (own - other) * (1 - 2 * share)
    np.testing.assert_allclose(frequency.curves["advantage"], advantage, atol=1e-9)
    change = share * (1 - share) * advantage
    np.testing.assert_allclose(frequency.curves["change"], change, atol=1e-9)


def test_figure_2_coexists_at_all_three_levels(scenario):
    answer = scenario("yamamichi_fig2")
    own, other = 1.025 / 0.65, 0.7 / 0.65
    assert answer["reduced"].r == pytest.approx([0.65, 0.65])
    assert answer["reduced"].alpha.round(2).tolist() == [[1.58, 1.08], [1.08, 1.58]]
    assert answer["ending"].equilibrium.density == pytest.approx([1 / (own + other)] * 2)
    assert_equation_4(answer["frequency"], 0.65, own, other)
    black, grey = answer["niches"].values()
    assert black.niche_difference == pytest.approx(0.38137, abs=5e-6)
    assert grey.fitness_difference == pytest.approx(np.log(other * own / (1.01 * 0.69)) / 2)
    assert (black.region, grey.region) == ("coexistence", "first wins")
    assert "niche difference is 0.381" in scenario.printed
    assert_the_file_has_the_same_fate(2, answer["ending"])


def test_figure_3_has_a_priority_effect(scenario):
    answer = scenario("yamamichi_fig3")
    assert answer["reduced"].r == pytest.approx([0.05, 0.05])
    np.testing.assert_allclose(answer["reduced"].alpha, [[6.5, 10], [10, 6.5]])
    assert answer["ending"].equilibrium.density == pytest.approx([0, 1 / 6.5])
    assert_equation_4(answer["frequency"], 0.05, 6.5, 10)
    assert answer["niche"].niche_difference == pytest.approx(np.log(6.5 / 10))
    assert "is positive. Outcome: priority effect" in scenario.printed
    assert_the_file_has_the_same_fate(3, answer["ending"])


def test_figure_4_loses_coexistence_to_stronger_interference(scenario):
    answers = scenario("yamamichi_fig4")
    points = {
        "fig4a": [(0.032070, 0.921134, 0), (0.484717, 0.576472, 1), (0.814469, 0.120084, 0)],
        "fig4b": [(0.031414, 0.917826, 0)],
    }
    for (label, (equilibria, frequency)), b_2 in zip(answers.items(), (0.05, 0.15), strict=True):
        np.testing.assert_allclose(inside(equilibria), points[label], rtol=0, atol=1e-6)
        assert [c.restoring for c in frequency.crossings] == [p[2] for p in points[label]]
        assert inside(sr.equilibria(stated(4, {"b_2": b_2}))) == inside(equilibria)
    assert "0.05] they can coexist" in scenario.printed
    assert "0.15] they cannot coexist" in scenario.printed
    titles = [ax.get_title().partition(":")[0] for ax in plt.gcf().axes]
    assert {"(c) for (a)", "(c) for (b)"} <= set(titles)


def test_figure_5_loses_only_consumer_1_and_a_smaller_refuge_loses_the_niche(scenario):
    answer = scenario("yamamichi_fig5", starts=60, until=1500)
    # SciPy loses a sixth of such starts by then, so that 60 lose none once in 50,000 times.
    first, second = answer["lost_at"].notnull().sum("x").values
    assert 1 <= first <= 30 and second == 0
    assert f"{first} of 60 starts have lost species 1" in scenario.printed
    found = [niche.niche_difference for niche in answer["niches"].values()]
    assert found == pytest.approx([0.38137, 0.16779, -0.33776], abs=5e-6)

    # Only the beginning of a chaotic run can be compared.
    again = sr.simulate(stated(5, {"run.until": 20, "run.frames": 41}))
    np.testing.assert_allclose(again.density, answer["run"].density[:41, :, 0], atol=1e-3)
    refuge = sr.theory.niche_difference(stated(5, {"model.parameter_set": "fig5b"}))
    assert refuge.niche_difference == found[1]


def test_figure_6_coexists_under_the_heavier_load(scenario):
    answers = scenario("yamamichi_fig6")
    points = {"fig6a": [(0.328127, 0.541950, 0)], "fig6b": [(0.422887, 0.361706, 1)]}
    for label, point in points.items():
        np.testing.assert_allclose(inside(answers[label]), point, rtol=0, atol=1e-6)
        from_file = sr.equilibria(stated(6, {"model.parameter_set": label}))
        assert inside(from_file) == inside(answers[label])
    assert "0.2 they cannot coexist" in scenario.printed
    assert "0.7] they can coexist" in scenario.printed


def test_figure_7_turns_a_priority_effect_into_coexistence(scenario):
    answer = scenario("yamamichi_fig7")
    assert answer["ending"].equilibrium.density == pytest.approx([0.023761] * 2, abs=5e-7)
    load, none = answer["niches"].values()
    assert none.niche_difference == pytest.approx(-0.16705, abs=5e-6)
    # The invader grows at 0.28271 among the resident, and at 0.3 + 0.5 - 0.5 without it.
    assert load.niche_difference == pytest.approx(-np.log(1 - 0.28271 / 0.3), abs=5e-4)
    assert (load.region, none.region) == ("coexistence", "priority effect")
    assert_the_file_has_the_same_fate(7, answer["ending"])
