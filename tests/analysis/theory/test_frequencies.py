"""Frequency dynamics, relative fitness, the carrying simplex and the fecundity ratio."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import spatialri as sr
from spatialri import theory

get = sr.catalogue.get


def test_lotka_volterra_follows_equation_4():
    (r1, r2), ((a11, a12), (a21, a22)) = r, alpha = [1.2, 1.5], [[1, 0.7], [0.6, 0.9]]
    answer = theory.frequency_dynamics(get("lotka-volterra", r=r, alpha=alpha), total=2)
    f = answer.curves["frequency"].values
    bracket = (r1 - r2) / 2 - (r1 * a11 - r2 * a21) * f - (r1 * a12 - r2 * a22) * (1 - f)
    assert answer.curves["change"].values == pytest.approx(2 * f * (1 - f) * bracket)
    assert answer.dependence == "negative"


@pytest.mark.slow
def test_fast_resources_give_the_same_curve_as_their_reduction():
    full = theory.frequency_dynamics(get("consumer-resource", "fig3"))
    reduced = theory.frequency_dynamics(get("lotka-volterra", "fig3"))
    assert full.curves["change"].values == pytest.approx(reduced.curves["change"].values, abs=1e-10)
    assert full.dependence == "positive"


def test_an_exhausted_resource_stays_at_zero():
    curves = theory.frequency_dynamics("consumer-resource", total=1.5).curves
    f = curves["frequency"].values
    first, second = np.maximum(0, 1 - 1.5 * np.array([f + (1 - f) / 2, f / 2 + 1 - f]))
    assert curves["advantage"].values == pytest.approx(0.65 * (first - second), abs=1e-8)


def test_by_default_the_crossings_are_the_equilibria():
    answer = theory.frequency_dynamics("kishi-nakazawa")
    points = np.array([(0.032070, 0.921134), (0.484717, 0.576472), (0.814469, 0.120084)])
    expected = points[:, 0] / points.sum(axis=1)
    assert [c.frequency for c in answer.crossings] == pytest.approx(expected, abs=1e-6)
    assert [c.restoring for c in answer.crossings] == [False, True, False]
    assert answer.dependence == "both"


def test_crossings_closer_than_the_grid_are_found():
    assert len(theory.frequency_dynamics(get("schreiber", b=0.488915)).crossings) == 3


def test_in_generations_the_change_is_over_one_generation():
    curves = theory.frequency_dynamics(get("schreiber", "fig1c"), total=50).curves
    f = curves["frequency"].values
    u, v = 50 * f, 50 * (1 - f)
    u, v = u**2 / (u + 0.75 * v) / (1 + u + 0.2 * v), v**2 / (v + 0.25 * u) / (1 + v + 0.2 * u)
    assert curves["change"].values == pytest.approx(u / (u + v) - f, abs=1e-12)


@pytest.mark.slow
def test_neutral_frequencies_stay():
    answer = theory.frequency_dynamics("dieckmann-neutral")
    assert (answer.dependence, answer.crossings) == ("none", ())


def test_frequencies_at_which_the_pair_cannot_persist_are_a_gap():
    answer = theory.frequency_dynamics(get("schreiber", lam=1.5, b=0.8))
    assert np.isnan(answer.curves["change"].sel(frequency=0.5))
    assert "gap" in str(answer)


def test_relative_fitness_at_high_fecundity():
    model = get("schreiber", lam=[120, 100], alpha=[1, 1.1], beta=[0.2, 0.1], b=[0.3, 0.2])
    answer = theory.relative_fitness(model, total=math.inf)
    x = answer.curves["frequency"].values
    mating = x / (1 - x) * (1 - x + 0.2 * x) / (x + 0.3 * (1 - x))
    potential = 1.2 * (1.1 * (1 - x) + 0.1 * x) / (x + 0.2 * (1 - x))
    assert answer.curves["mating_success"].values == pytest.approx(mating)
    assert answer.curves["reproductive_potential"].values == pytest.approx(potential)
    assert answer.curves["fitness"].values == pytest.approx(mating * potential)
    roots = theory.coexistence_conditions(model).cubic.roots
    assert len(roots) == 3
    assert [c.frequency for c in answer.crossings] == pytest.approx([r.frequency for r in roots])


def test_mating_success_under_sperm_precedence():
    answer = theory.relative_fitness("iritani-noriyuki")
    x = answer.curves["frequency"].values
    y = 1 - x
    first = 0.5 + 0.5 * (0.4 + 0.8 * 0.4 * y) * x / (0.4 * x + 0.8 * y)
    second = 0.5 + 0.5 * (0.8 + 0.4 * 0.8 * x) * y / (0.8 * y + 0.4 * x)
    assert answer.curves["mating_success"].values == pytest.approx(first / second)
    assert answer.crossings[0].frequency == pytest.approx(8.886411 / (8.886411 + 20.340799))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "model", "total", "words"),
    [
        (theory.frequency_dynamics, "schreiber", -1, "total must be positive"),
        (theory.frequency_dynamics, "schreiber", math.inf, "finite"),
        (theory.relative_fitness, "schreiber", "many", "must be a number"),
        (theory.frequency_dynamics, get("schreiber", lam=0.5), None, "total=1"),
        (theory.frequency_dynamics, "consumer-resource-interference", None, "several balances"),
        (theory.relative_fitness, "consumer-resource", 50, "no births"),
        (theory.relative_fitness, get("adaptation-load", e=[0, 1]), math.inf, "no limit"),
        (theory.relative_fitness, get("schreiber", species=3), None, "two species"),
    ],
)
def test_refusals_over_frequency(measure, model, total, words):
    with pytest.raises(sr.InputError, match=words):
        measure(model, total=total)


def distance_from(simplex, u, v):
    """Relative, along the ray. Under interference the curve leaves its ends like a square root."""
    total = CubicSpline(np.arctan2(*np.sqrt(simplex.curve.values)), simplex.curve.sum("species"))
    return abs(total(np.arctan2(np.sqrt(u), np.sqrt(v))) / (u + v) - 1).max()


def test_the_simplex_of_generations_is_invariant_and_holds_the_equilibria():
    simplex = theory.carrying_simplex(get("schreiber", "fig1c"))
    u, v = simplex.curve.values[:, 1:-1]
    after = (
        100 * u**2 / (u + 0.75 * v) / (1 + u + 0.2 * v),
        100 * v**2 / (v + 0.25 * u) / (1 + v + 0.2 * u),
    )
    assert distance_from(simplex, *after) < 2e-5
    assert distance_from(simplex, np.array([0, 90.513108, 99]), np.array([99, 8.724685, 0])) < 1e-6
    assert simplex.stable == (True, False, True)


def test_trajectories_from_both_sides_end_on_the_simplex():
    def change(time, n):
        return np.array([1.2, 1.5]) * n * (1 - np.array([[1, 0.9], [0.85, 0.9]]) @ n)

    model = get("lotka-volterra", r=[1.2, 1.5], alpha=[[1, 0.9], [0.85, 0.9]])
    starts = [(0.01, 0.05), (3, 2), (0.2, 0.01)]
    ends = np.array(
        [solve_ivp(change, (0, 20), s, rtol=1e-10, atol=1e-12).y[:, -1] for s in starts]
    )
    assert distance_from(theory.carrying_simplex(model), *ends.T) < 1e-6


@pytest.mark.slow
def test_the_neutral_simplex_is_its_line_of_equilibria():
    simplex = theory.carrying_simplex("dieckmann-neutral")
    assert simplex.curve.sum("species").values == pytest.approx(1)


def typed(births, deaths=None, **options):
    return sr.Model.from_formulas(["u", "v"], birth=births, death=deaths, **options)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (get("schreiber", lam=1.5, b=0.8), "sparse population does not grow"),
        (get("dieckmann-allee"), "sparse population does not grow"),
        (get("consumer-resource"), "lotka_volterra"),
        (get("schreiber", lam=[3, 0.5]), "no equilibria alone"),
        (typed(["1 + v/2", 1], ["u", "v"]), "helps"),
        (
            typed(["exp(1.8*(1 - u - v/2))", "exp(1 - v - u/2)"], time="generations"),
            "overcompensates",
        ),
    ],
)
def test_models_without_an_assured_simplex(model, words):
    with pytest.raises(sr.InputError, match=words):
        theory.carrying_simplex(model)


@pytest.mark.parametrize("correlation", [-1, -0.9, 0, 0.9])
def test_the_fecundity_ratio_follows_equation_5(correlation):
    noise = sr.Noise(sd=[0.2, 0.3], correlation=correlation)
    answer = theory.fecundity_ratio(get("schreiber", lam=[150, 100]), noise=noise)
    assert answer.log_mean == pytest.approx(math.log(1.5))
    assert answer.log_variance == pytest.approx(0.04 - 2 * correlation * 0.06 + 0.09)
    ratio = np.linspace(1e-6, 60, 60001)
    density = answer.density(ratio)
    assert np.trapezoid(ratio * density, ratio) == pytest.approx(answer.mean)
    assert np.trapezoid((ratio - answer.mean) ** 2 * density, ratio) == pytest.approx(
        answer.variance
    )
    assert np.trapezoid(density * (ratio < answer.quantile(0.9)), ratio) == pytest.approx(
        0.9, abs=1e-3
    )


def test_the_fecundity_ratio_is_that_of_a_simulation():
    model, noise = typed([3, 2], time="generations"), sr.Noise(sd=[0.2, 0.3], correlation=-0.5)
    run = sr.simulate(
        model, None, sr.initial.uniform([1, 1]), noise=noise, until=1, replicates=4000, seed=1
    )
    logs = np.log(run.density[:, -1, 0] / run.density[:, -1, 1])
    answer = theory.fecundity_ratio(model, noise=noise)
    assert float(logs.mean()) == pytest.approx(answer.log_mean, abs=4 * math.sqrt(0.19 / 4000))
    assert float(logs.var()) == pytest.approx(answer.log_variance, rel=4 * math.sqrt(2 / 4000))


def test_identical_responses_fix_the_ratio_and_no_noise_is_refused():
    answer = theory.fecundity_ratio("schreiber", noise=sr.Noise(sd=0.3, correlation=1))
    assert (answer.log_variance, answer.quantile(0.01)) == (0, 1)
    with pytest.raises(sr.InputError, match="no density"):
        answer.density(1)
    with pytest.raises(sr.InputError, match="strictly between"):
        answer.quantile(1)
    with pytest.raises(sr.InputError, match="needs environmental noise"):
        theory.fecundity_ratio("schreiber")


@pytest.mark.slow
@pytest.mark.parametrize(("r", "b"), [([0.05, 2], 0.0), ([1.2, 1.5], 0.05)], ids=["stiff", "RI"])
def test_the_simplex_of_a_flow_is_invariant(r, b):
    alpha, d = np.array([[1, 0.7], [0.6, 0.9]]), np.array([0.1, 0.15])
    simplex = theory.carrying_simplex(get("kishi-nakazawa", r=r, b=b))

    def change(time, n):
        return r * n * (n / (n + b * n[::-1]) - d - alpha @ n)

    starts = simplex.curve.values.T[30:-30:30]
    ends = [solve_ivp(change, (0, 2), s, rtol=1e-10, atol=1e-12).y[:, -1] for s in starts]
    assert distance_from(simplex, *np.transpose(ends)) < 1e-5


def test_units_of_time_and_density_do_not_matter():
    usual = theory.frequency_dynamics("kishi-nakazawa")
    alpha = 1e9 * np.array([[1, 0.7], [0.6, 0.9]])
    scaled = theory.frequency_dynamics(get("kishi-nakazawa", r=[1.2e-12, 1.5e-12], alpha=alpha))
    assert scaled.dependence == "both"
    assert 1e12 * scaled.curves["change"].values == pytest.approx(usual.curves["change"].values)


def test_consumers_that_cannot_live_have_no_balance():
    with pytest.raises(sr.InputError, match="only declines"):
        theory.frequency_dynamics(get("consumer-resource", d=2))
