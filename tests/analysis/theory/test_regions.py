import numpy as np
import pytest

import spatialri as sr
from spatialri import theory

get = sr.catalogue.get


def test_the_border_of_figure_2b_is_equation_6():
    axes = {"b": np.linspace(0.01, 0.99, 15), "beta": np.linspace(0.01, 0.99, 14)}
    grid = theory.outcome_regions("schreiber", axes).grid
    b, rho = grid["b"], grid["beta"]
    stable = 100 * (3 * rho * b + rho + b - 1) + (1 - rho) * (1 + b) ** 2 < 0
    assert (
        grid["outcome"] == np.where(stable.T, "contingent coexistence", "priority effect")
    ).all()
    assert grid["stable_frequency"].fillna(grid["threshold_frequency"]).values == pytest.approx(0.5)


def test_both_sides_of_a_pitchfork_within_a_thousandth():
    grid = theory.outcome_regions("schreiber", {"b": [0.4889, 0.48893], "sigma": [1, 2]}).grid
    assert grid["outcome"].values[:, 0].tolist() == ["contingent coexistence", "priority effect"]


@pytest.mark.slow
def test_unequal_species_follow_the_exact_cubic():
    model = get("schreiber", "fig2d")
    axes = {"b_1": np.linspace(0.05, 2, 6), "lam_1": np.linspace(50, 400, 6)}
    answer = theory.outcome_regions(model, axes)
    assert set(answer.shares) == {"contingent coexistence", "priority effect"}
    for i, j in np.ndindex(6, 6):
        cell = answer.grid.isel(b_1=i, lam_1=j)
        there = model.with_parameters(b_1=axes["b_1"][i], lam_1=axes["lam_1"][j])
        roots = theory.coexistence_conditions(there).exact.roots
        found = cell["stable_frequency" if len(roots) == 3 else "threshold_frequency"]
        assert float(found) == pytest.approx(roots[len(roots) // 2].frequency)


@pytest.mark.parametrize("time", ["generations", "continuous"])
def test_exclusion_is_stable_where_equation_5_says(time):
    axes = {"b": np.linspace(0, 0.9, 10), "c": [0.1, 0.3, 0.5, 0.6715, 0.6725, 1]}
    grid = theory.outcome_regions(get("iritani-noriyuki", time=time), axes).grid
    assert ((grid["outcome"] != "coexistence") == (grid["b"] + grid["c"] * 25 / 24 > 1)).all()
    assert float(grid["stable_frequency"][3, 2]) == pytest.approx(8.886411 / 29.22721)
    assert float(grid["threshold_frequency"][3, -1]) == pytest.approx(17.642349 / 21.567885)


def test_the_four_outcomes_of_lotka_volterra():
    model = get("lotka-volterra", alpha=1)
    grid = theory.outcome_regions(model, {"alpha_12": [0.999, 1.001], "alpha_21": [0.5, 1.5]}).grid
    expected = [["coexistence", "first wins"], ["second wins", "priority effect"]]
    assert grid["outcome"].values.tolist() == expected


@pytest.mark.slow
def test_resources_and_extinction():
    grid = theory.outcome_regions("consumer-resource", {"d_1": [0.5, 2], "d_2": [0.5, 2]}).grid
    expected = [["coexistence", "first wins"], ["second wins", "extinction"]]
    assert grid["outcome"].values.tolist() == expected


def test_cycles_are_not_reported_as_a_stable_point():
    births = ["exp(r * (1 - u - a*v))", "exp(r * (1 - v - a*u))"]
    model = sr.Model.from_formulas(
        ["u", "v"], birth=births, parameters={"r": 1, "a": 0}, time="generations"
    )
    grid = theory.outcome_regions(model, {"r": [1.999, 2.001], "a": [0.2, 0.4]}).grid
    assert grid["outcome"].values[:, 0].tolist() == ["coexistence", "no stable equilibrium"]


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({"b": [0, 1]}, "two parameters"),
        ({"b": [0, 1], "gamma": [0, 1]}, "Unknown parameter 'gamma'"),
        ({"b": [0, 1], "b_1": [0, 1]}, "same value"),
        ({"b": [1, 0], "beta": [0, 1]}, "values that rise"),
        ({"b": 0.3, "beta": [0, 1]}, "two or more"),
        ({"b": [0, np.nan], "beta": [0, 1]}, "finite"),
        ({"b": [-1, 1], "beta": [0, 1]}, "zero or positive"),
        ({"b": [0, 1], "survival": [0, 2]}, "between 0 and 1"),
        ({"b": np.arange(600), "beta": np.arange(600)}, "at most"),
    ],
)
def test_bad_axes(vary, words):
    with pytest.raises(sr.InputError, match=words):
        theory.outcome_regions("schreiber", vary)
