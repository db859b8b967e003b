"""The well-mixed analyses with traits that evolve, against known values and twins in (n, z)."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spatialri as sr
from spatialri import phase, theory
from spatialri.terms import Trait

TIGHT = {"rtol": 1e-10, "atol": 1e-14}


def displacing(variance, shift=0, **changes):
    trait = Trait("z", variance=variance, start=[shift + 0.1, shift - 0.1])
    values = {"r": 1, "alpha.own": 1, "alpha.other": 0.5, "b": "0.6 * exp(-(z_1 - z_2)^2)"}
    values["d"] = f"0.1 + 0.05 * (z - {shift})^2"
    return (sr.catalogue.get("kishi-nakazawa") + trait).with_parameters(values | changes)


def change(state, variance):
    n, z = state[:2], state[2:]
    b = 0.6 * np.exp(-((z - z[::-1]) ** 2))
    mated = n / (n + b * n[::-1])
    growth = mated - 0.1 - 0.05 * z**2 - n - 0.5 * n[::-1]
    return np.append(n * growth, variance * (2 * (z - z[::-1]) * mated * (1 - mated) - 0.1 * z))


def lone(birth, death, variance=0.5, start=0, **options):
    traits = {"z": {"variance": variance, "start": start}}
    return sr.Model.from_formulas(["u"], birth=birth, death=death, traits=traits, **options)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 100])
def test_character_displacement_its_mirror_image_and_each_species_alone(shift):
    found = sr.equilibria(displacing(0.5, shift))
    first, second, apart, mirror = (one for one in found if one.stable)
    assert apart.density == pytest.approx([0.556844] * 2, abs=1e-6)
    assert apart.traits["z"] - shift == pytest.approx([0.884034, -0.884034], abs=1e-6)
    assert mirror.traits["z"] == pytest.approx(apart.traits["z"][::-1])
    state = np.append(apart.density, apart.traits["z"] - shift)
    slopes = [(change(state + h, 0.5) - change(state - h, 0.5)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert apart.eigenvalues == pytest.approx(np.sort(np.linalg.eigvals(slopes))[::-1])

    (alike,) = (one for one in found if np.allclose(one.traits["z"], shift))
    assert alike.density == pytest.approx([0.35, 0.35]) and alike.stability == "unstable"
    assert first.state == pytest.approx([0.9, 0]) and second.state == pytest.approx([0, 0.9])
    assert first.traits["z"] == pytest.approx([shift, np.nan], nan_ok=True)
    assert first.invader_traits["z"] == pytest.approx([np.nan, shift], nan_ok=True)
    assert first.eigenvalues == pytest.approx([-0.05, -0.55, -0.9])
    assert not found.complete and "in brackets" in str(found)
    assert json.loads(json.dumps(found.summary()))["equilibria"][1]["traits"]["z"][1] is None


@pytest.mark.slow
def test_a_variance_of_zero_holds_a_trait_where_the_scenario_starts_it():
    start = sr.initial.uniform([0.5, 0.4], traits={"z": [1, -1]})
    scenario = sr.Scenario.of(displacing(0), initial=start)
    plain = sr.catalogue.get("kishi-nakazawa").with_parameters(
        {"r": 1, "alpha.own": 1, "alpha.other": 0.5, "b": 0.6 * np.exp(-4), "d": 0.15}
    )
    found, same = sr.equilibria(scenario), sr.equilibria(plain)
    assert found.complete and [one.stability for one in found] == [one.stability for one in same]
    assert np.array([one.state for one in found]) == pytest.approx(
        np.array([one.state for one in same])
    )
    ending = phase.fate(scenario).equilibrium
    assert ending.stable and ending.traits["z"].tolist() == pytest.approx([1, -1])


@pytest.mark.slow
@pytest.mark.parametrize(("variance", "rescued"), [(0.2419, False), (0.2421, True)])
def test_rescue_needs_enough_variance(variance, rescued):
    ending = phase.fate(displacing(variance), start=[0.5, 0.4])
    assert ending.settled and ending.present.tolist() == [True, rescued]
    times = ending.times[ending.times < 30]
    twin = solve_ivp(
        lambda _, s: change(s, variance), (0, 30), [0.5, 0.4, 0.1, -0.1], t_eval=times, **TIGHT
    )
    both = np.vstack([ending.states, ending.traits["z"]])
    assert both[:, : len(times)] == pytest.approx(twin.y, abs=1e-6)


@pytest.mark.slow
def test_a_species_is_not_lost_while_its_trait_may_yet_rescue_it():
    model = lone(1, "u + (z - 2)^2 / 2", variance=0.003)
    ending = phase.fate(model, start=1)
    assert ending.density.min() < 1e-20 and "might be lost" in ending.note
    assert ending.equilibrium.state == pytest.approx([1])
    assert [one.stability for one in sr.equilibria(model)] == ["unstable", "stable"]


@pytest.mark.slow
def test_generations_on_an_uneven_habitat_weight_selection_by_offspring():
    model = lone("4 * exp(-(z - x)^2) / (1 + u)", 1, time="generations", parameters={"sigma": 1})
    space = sr.Landscape.line(size=2, cells=4)
    ending, x, (n, z) = phase.fate(model, space, start=0.1), np.arange(0.25, 2, 0.5), (0.1, 0.0)
    for step in range(1, 10):
        offspring = 4 * np.exp(-((z - x) ** 2)) / (1 + n)
        n, z = n * offspring.mean(), z + 0.5 * 2 * (x - z) @ offspring / offspring.sum()
        assert (ending.states[0, step], ending.traits["z"][0, step]) == pytest.approx((n, z))
    assert sr.equilibria(model, space)[-1].traits["z"] == pytest.approx([1])


@pytest.mark.slow
def test_a_trait_that_overshoots_in_generations_cycles():
    """z' = z - 2.5 tanh(z) alternates between the roots of 2 z = 2.5 tanh(z)."""
    model = lone("4 / cosh(z) / (1 + u)", 1, variance=2.5, start=0.3, time="generations")
    assert sr.equilibria(model)[-1].eigenvalues == pytest.approx([-1.5, 0.25])
    ending = phase.fate(model, start=1)
    z = ending.summary()["traits"]["z"]["highest"][0]
    assert ending.period == 2 and 2 * z == pytest.approx(2.5 * np.tanh(z))
    slopes = abs(1 - 2.5 / np.cosh(z) ** 2), np.cosh(z) / 4
    assert ending.lyapunov == pytest.approx(np.log(max(slopes)))
    diagram = phase.bifurcation(model, vary={"variance": (0, 3)})
    assert [(p.kind, p.value) for p in diagram.points] == [("period doubling", pytest.approx(2))]
    assert "moves no equilibrium" in diagram.remarks[0]


@pytest.mark.slow
def test_traits_that_never_rest_or_leave_a_range_are_named():
    apart = phase.fate(displacing(0.5, d=0.1), start=[0.5, 0.4])
    assert apart.kind == "unsettled" and "traits are still moving" in apart.note
    assert apart.attractor[:, -1] == pytest.approx([0.6, 0.6])
    beyond = phase.fate(displacing(0.5, b="0.6 - (z_1 - z_2)"), start=[0.5, 0.4], until=5)
    assert "must be zero or positive" in beyond.note


@pytest.mark.slow
def test_figures_show_traits():
    ax = sr.plot.fate(phase.fate(displacing(0.5), start=[0.5, 0.4]))
    assert ax.figure.axes[1].lines[0].get_ydata()[-1] == pytest.approx(0.884, abs=0.01)
    ax = sr.plot.phase_portrait(sr.equilibria(lone(1, "u + (z - 2)^2 / 2")))
    assert ax.get_xlabel() == "mean z"


@pytest.mark.parametrize("analysis", [phase.basins, phase.nullclines, theory.invasion])
def test_what_does_not_work_with_traits_says_what_to_use(analysis):
    with pytest.raises(sr.InputError, match=r"traits that evolve\. .* Use "):
        analysis(displacing(0.5))
