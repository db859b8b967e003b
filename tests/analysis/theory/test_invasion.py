import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spatialri as sr
from spatialri import theory

get = sr.catalogue.get


def typed(birth, death, species=("u", "v"), **options):
    return sr.Model.from_formulas(list(species), birth=birth, death=death, **options)


def test_figure_7_uses_the_true_resident_equilibrium():
    answer = theory.invasion("local-mate-competition")
    assert answer.rates == pytest.approx([0.28271] * 2, abs=5e-6)
    assert answer.attempts[0].residents["species 2"] == pytest.approx(0.026593, abs=5e-7)
    assert answer.stable_points[0] == pytest.approx([0.023761] * 2, abs=5e-7)
    assert answer.invades == (True, True)


def test_under_pure_interference_a_rare_species_only_dies():
    answer = theory.invasion("kishi-nakazawa")
    assert answer.rates == pytest.approx(
        [-1.2 * (0.1 + 0.7 * 0.85 / 0.9), -1.5 * (0.15 + 0.6 * 0.9)]
    )
    assert "Yet all coexist stably at (0.484717, 0.576472)" in str(answer)


@pytest.mark.parametrize(("survival", "rate"), [(0, -math.inf), (0.3, math.log(0.3))])
def test_without_offspring_only_survivors_count(survival, rate):
    assert theory.invasion(get("schreiber", survival=survival)).rates == pytest.approx([rate] * 2)


def test_interference_of_strength_zero_is_a_limit_and_not_zero_over_zero():
    rates = theory.invasion(get("schreiber", b=[0, 0.25])).rates
    assert rates == pytest.approx([math.log(100 / (1 + 0.2 * 99)), -math.inf])


@pytest.mark.slow
def test_neutral_rates_do_not_decide():
    answer = theory.invasion("dieckmann-neutral")
    assert answer.rates.tolist() == [0, 0]
    assert answer.invades == (None, None)


def test_three_species_invade_the_other_two_together():
    alpha = np.array([[1, 0.3, 0.5], [0.2, 1, 0.4], [0.9, 0.8, 1]])
    answer = theory.invasion(get("lotka-volterra", species=3, r=[1, 2, 3], alpha=alpha))
    for index, rate in enumerate(answer.rates):
        others = [i for i in range(3) if i != index]
        residents = np.linalg.solve(alpha[np.ix_(others, others)], np.ones(2))
        assert rate == pytest.approx((index + 1) * (1 - alpha[index, others] @ residents))
    assert answer.invades == (True, True, False)


def test_each_alternative_state_of_the_residents_is_tried():
    alpha = [[1, 2, 0.5], [2, 1, 0.5], [0.5, 1.5, 1]]
    answer = theory.invasion(get("lotka-volterra", species=3, r=1, alpha=alpha))
    rates = {next(iter(a.residents)): a.rate for a in answer.attempts if a.invader == "species 3"}
    assert rates == pytest.approx({"species 1": 0.5, "species 2": -0.5})
    assert answer.invades[2] is None


def test_a_lone_species_invades_the_empty_habitat():
    assert theory.invasion(typed(["3"], ["1 + u"], ["u"])).rates == pytest.approx([2])


def test_a_patchy_habitat_averages_one_over_k():
    model = typed(
        ["1", "1"], ["(u + v/2) / K", "v + u/2"], parameters={"K": "where(x < 0.5, 1, 3)", "m": 1}
    )
    rates = theory.invasion(model, sr.Landscape.line(1, 10)).rates
    assert rates == pytest.approx([1 - 0.5 * 2 / 3, 1 - 0.5 * 1.5])


@pytest.mark.slow
@pytest.mark.parametrize(("r", "tolerance"), [(2.3, 1e-9), (3.0, 2e-3)], ids=["cycle", "chaos"])
def test_the_mean_of_a_ricker_resident_is_its_equilibrium(r, tolerance):
    births = [f"exp({r} * (1 - u - 0.4*v))", "exp(0.5 * (1 - v - 0.7*u))"]
    attempt = theory.invasion(typed(births, None, time="generations")).attempts[1]
    assert attempt.fluctuating
    assert attempt.rate == pytest.approx(0.5 * 0.3, abs=tolerance)


def test_a_cycling_resident_lets_in_what_its_equilibrium_would_not():
    """Armstrong and McGehee's case: the rival's linear uptake gains from the resource's swings."""
    term = sr.terms.HollingResources(
        count=1, a=[[4], [1]], h=[[1], [0]], c=1, d=[0.5, 0.3], l=1, K=1
    )
    attempt = theory.invasion(sr.Model([term])).attempts[1]

    def change(time, state):
        n, food, _ = state
        eaten = 4 * food / (1 + 4 * food)
        return [n * (eaten - 0.5), food * (1 - food) - eaten * n, food - 0.3]

    def lap(time, state):
        return state[1] - 0.25

    lap.direction = 1
    orbit = solve_ivp(change, (0, 300), [0.3, 0.6, 0], "DOP853", events=lap, rtol=1e-10, atol=1e-12)
    expected = np.diff(orbit.y_events[0][-2:, 2]) / np.diff(orbit.t_events[0][-2:])
    assert expected > 0 > 0.25 - 0.3
    assert attempt.fluctuating
    assert attempt.rate == pytest.approx(expected[0], abs=1e-5)
    assert attempt.error < 1e-4


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (typed(["1 + t", "1"], ["u", "v"]), "depends on t"),
        (typed(["2", "2"], ["u", "1"]), "no resident community"),
        (typed(["2 - u - 5*v", "2 - v"], None, time="generations"), "negative number of offspring"),
        (3, "must be a Model"),
    ],
)
def test_refusals(model, words):
    with pytest.raises(sr.InputError, match=words):
        theory.invasion(model)


def test_residents_that_replace_each_other_ever_more_slowly_give_a_range():
    alpha = [[1, 1.5, 0.8, 0.5], [0.8, 1, 1.5, 0.5], [1.5, 0.8, 1, 0.5], [0.7, 0.9, 1.3, 1]]
    attempt = theory.invasion(get("lotka-volterra", species=4, r=1, alpha=alpha)).attempts[-1]
    assert attempt.error == pytest.approx(0.3, abs=0.02)
    assert attempt.invades is None


def test_averaging_over_habitat_leaves_no_survivors_where_there_are_none():
    rates = theory.invasion(get("schreiber", lam="20 + 100*x"), sr.Landscape.line(1, 20)).rates
    assert rates.tolist() == [-math.inf] * 2
