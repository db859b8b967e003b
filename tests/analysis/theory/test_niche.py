import math

import numpy as np
import pytest

import spatialri as sr
from spatialri import theory

get = sr.catalogue.get
UNLOADED = get("consumer-resource", c={"own": 0.3, "other": 1})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "expected", "region"),
    [
        (get("lotka-volterra"), 0.38137, "coexistence"),
        (get("consumer-resource"), 0.38137, "coexistence"),
        (get("consumer-resource", "fig3"), math.log(0.65), "priority effect"),
        (get("consumer-resource-interference", "fig5b_p1"), 0.38137, "coexistence"),
        (get("consumer-resource-interference", "fig5b"), 0.16779, "coexistence"),
        (get("consumer-resource-interference", "fig5b_p06"), -0.33776, "priority effect"),
        (UNLOADED, -0.16705, "priority effect"),
    ],
)
def test_published_niche_differences(model, expected, region):
    answer = theory.niche_difference(model)
    assert answer.niche_difference == pytest.approx(expected, abs=5e-6)
    assert (answer.fitness_difference, answer.region) == (0, region)


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 0.6])
def test_the_uptake_of_figure_5a_would_keep_coexistence_in_figure_5b(p):
    answer = theory.niche_difference(get("consumer-resource-interference", h=0, p=p))
    own, other = 22.625 / 4.25, p * 3.5 / (p * 4.75 - 0.5)
    assert answer.niche_difference == pytest.approx(math.log(own / other))
    assert answer.niche_difference == pytest.approx(1.8, abs=0.07)


def test_the_load_raises_the_niche_difference_of_figure_7():
    answer = theory.niche_difference("local-mate-competition")
    assert answer.niche_overlap == pytest.approx(0.65 / 0.3 * 0.026593, rel=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_lotka_volterra_follows_equation_6_and_the_equilibria(seed):
    generator = np.random.default_rng(seed)
    alpha = generator.uniform(0.5, 1.5, (2, 2))
    alpha[0, 1] = alpha[1, 1] * (1 + (-1) ** seed * 5e-4)
    model = get("lotka-volterra", r=generator.uniform(0.2, 3, 2), alpha=alpha)
    answer, ((a11, a12), (a21, a22)) = theory.niche_difference(model), alpha
    assert answer.niche_overlap == pytest.approx(math.sqrt(a12 * a21 / (a11 * a22)))
    assert answer.fitness_ratio == pytest.approx(math.sqrt(a21 * a22 / (a11 * a12)))
    stable = {tuple(e.density > 0) for e in sr.equilibria(model) if e.stable}
    expected = {
        "coexistence": {(True, True)},
        "priority effect": {(True, False), (False, True)},
        "first wins": {(True, False)},
        "second wins": {(False, True)},
    }
    assert stable == expected[answer.region]


@pytest.mark.parametrize("time", ["generations", "continuous"])
def test_beverton_holt_competition_has_its_own_overlap(time):
    model = get("schreiber", time=time, b=0, lam=[30, 11], alpha=[1, 2], beta=[0.3, 0.5])
    answer = theory.niche_difference(model)
    assert answer.scale == "Beverton-Holt"
    assert answer.niche_overlap == pytest.approx(math.sqrt(0.3 * 0.5 / 2))
    assert answer.fitness_ratio == pytest.approx(29 / 10 * math.sqrt(0.5 * 2 / 0.3))


@pytest.mark.slow
@pytest.mark.parametrize("r", [1.2, 2.3], ids=["resting", "cycling"])
def test_ricker_competition_has_its_own_overlap(r):
    births = [f"exp({r} * (1 - u - 0.4*v))", "exp(0.5 * (1 - v - 0.7*u))"]
    answer = theory.niche_difference(
        sr.Model.from_formulas(["u", "v"], birth=births, time="generations")
    )
    assert (answer.scale, answer.sensitivities) == ("Ricker", pytest.approx((0.4, 0.7)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "words"),
    [
        (get("dieckmann-allee"), "no offspring"),
        (get("iritani-noriyuki", c=0.98), "declines even without competition"),
        (get("lotka-volterra", d=[0, 2]), "does not persist even alone"),
        (get("lotka-volterra", alpha_12=0), "infinite"),
        (sr.Model.from_formulas(["u", "v"], birth=["1 + v/2", 1], death=["u", "v + u/2"]), "gains"),
    ],
)
def test_an_undefined_difference_is_an_answer_with_a_reason(model, words):
    answer = theory.niche_difference(model)
    assert answer.summary()["niche_difference"] is None
    assert answer.fitness_difference is None
    assert words in str(answer)


def test_under_pure_interference_the_stable_point_and_its_basin_decide():
    answer = theory.niche_difference("schreiber")
    assert (answer.niche_difference, answer.region) == (None, None)
    assert answer.outlook.points[0] == pytest.approx([65.833333] * 2)
    basins = answer.outlook.basins
    u, v = np.meshgrid(*(top * (np.arange(200) + 0.5) / 200 for top in basins.upper))
    for _ in range(60):
        u, v = (100 * i**2 / (i + j / 4) / (1 + i + j / 5) for i, j in ((u, v), (v, u)))
        u, v = np.maximum(u, 1e-50), np.maximum(v, 1e-50)
    # Four standard errors of the sample of starts.
    assert basins.coexistence == pytest.approx((np.minimum(u, v) > 1).mean(), abs=0.03)
    assert "coexist stably at (65.8333, 65.8333)" in str(answer)


@pytest.mark.slow
def test_a_coexistence_point_in_the_region_of_priority_effects_is_reported():
    refuge = theory.niche_difference(get("consumer-resource-interference", "fig5b_p06"))
    assert (refuge.region, len(refuge.outlook.points)) == ("priority effect", 1)
    assert theory.niche_difference(get("lotka-volterra", "fig3")).outlook is None


def test_three_species_are_refused():
    with pytest.raises(sr.InputError, match=r"more than two species.*invasion"):
        theory.niche_difference(get("lotka-volterra", species=3))


def test_growth_without_a_limit_at_low_density_has_no_sensitivity():
    gompertz = sr.Model.from_formulas(["u", "v"], birth=["-log(u + v/2)", "-log(v + u/2)"])
    assert "no limit" in theory.niche_difference(gompertz).why_undefined
