"""What a run reports about traits: their displacement, and whether they have come to rest."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.runs.measures import measure_trait
from spatialri.terms import Trait

slow = pytest.mark.slow


def rescue(variance, start=(0.1, -0.1), **values):
    formulas = {"b": "0.6 * exp(-(z_1 - z_2)^2)", "d": "0.1 + 0.05 * z^2"}
    plain = {"r": 1, "alpha.own": 1, "alpha.other": 0.5, "m": 1}
    model = sr.catalogue.get("kishi-nakazawa") + Trait(variance=variance, start=list(start))
    return model.with_parameters(plain | formulas | values)


def lone(death, variance=0.5, start=0.0, **parameters):
    traits = {"z": {"variance": variance, "start": start}}
    return sr.Model.from_formulas(
        ["u"], birth=1, death=death, traits=traits, parameters={"m": 1, **parameters}
    )


def disruptive(centre, variance=0.5, start=None):
    """Fitness has a minimum at the centre, and maxima 1 from it."""
    start = centre if start is None else start
    return lone("u + ((z - centre)^2 - 1)^2 / 4", variance, start, centre=centre)


def test_displacement_weighs_a_species_own_individuals():
    densities = np.array([[1, 0.96, 0.6, 0.2, 0], [0, 0.04, 0.4, 0.8, 2]])[None, :, None]
    means = np.array([[1, 2, 3, 7, np.nan], [np.nan, -8, -3, -2, 0]])[None, :, None]
    found = measure_trait("z", means, densities, sr.Landscape.line(5, 5))
    sympatric, allopatric = np.array([3.2 / 0.8, -3.12 / 1.24]), np.array([2.92 / 1.96, 0])
    assert found["z_mean"][0] == pytest.approx([6.12 / 2.76, -3.12 / 3.24])
    assert found["z_displacement"][0] == pytest.approx(sympatric - allopatric)
    assert found["z_divergence"] == pytest.approx(np.ptp(sympatric) - np.ptp(allopatric))
    parts = (each[..., 2:4] for each in (means, densities))
    assert np.isnan(measure_trait("z", *parts, sr.Landscape.line(2, 2))["z_displacement"]).all()


@slow
def test_displacement_is_summed_up_and_put_into_words():
    run = sr.simulate(rescue(0.5), sr.Landscape.line(100, 200), until=20)
    facts = sr.summary(run)
    first, second = facts["z_displacement"]
    assert facts["traits"] == ["z"]
    assert first == pytest.approx(-second) and first > 0
    assert facts["z_divergence"] == pytest.approx(first - second)
    assert f"z is displaced by +{first:.3g} in " in run.verdict
    assert f"the two are {first - second:.3g} further apart" in run.verdict


@slow
@pytest.mark.parametrize(("variance", "means"), [(0.5, [0.884034, -0.884034]), (0.2, [0, None])])
def test_the_rescue_settles_whatever_a_lost_species_trait_does(variance, means):
    facts = sr.summary(sr.simulate(rescue(variance), None, [0.5, 0.4], until=1000))
    assert facts["settled"]
    assert facts["z_mean"] == pytest.approx(means, abs=1e-5)


@slow
def test_a_trait_that_creeps_is_not_settled():
    run = sr.simulate(rescue(1e-5, (1, -1)), None, [0.5, 0.4], until=300)
    assert run.verdict.endswith("This is not settled: a trait was still evolving.")


@slow
@pytest.mark.parametrize("centre", [0, -100])
def test_the_nudge_finds_disruptive_selection_at_the_start(centre):
    run = sr.simulate(disruptive(centre), None, [0.75])
    assert (run.z == centre).all()
    assert "rests on an unstable equilibrium" in run.verdict
    assert sr.simulate(disruptive(centre, variance=0), None, [0.75]).settled
    assert sr.simulate(disruptive(centre, start=centre - 1), None, [1]).settled
    assert sr.simulate(disruptive(centre, start=centre - 0.1), None, [1]).settled


@slow
def test_the_nudge_brings_no_absent_species():
    run = sr.simulate(rescue(0.5, (0, 1)), None, [0.9, 0], until=100)
    assert run.verdict == "At the end species 1 remains and species 2 is lost."


@slow
def test_a_trait_that_follows_the_seasons_is_a_cycle():
    run = sr.simulate(lone("u + (z + 3 - sin(t))^2 / 4"), None, [1], until=200)
    assert run.settled
    assert run.cycle_period == pytest.approx(2 * np.pi)


@slow
def test_a_cline_that_the_grid_cannot_hold_is_warned_of():
    """It is tanh(x / 2), of width 4. Any other warning is an error."""
    model = disruptive(0, start="2 * (x > 50) - 1")
    with pytest.warns(sr.SpatialriWarning, match="cline in z of u .* too narrow"):
        sr.simulate(model, sr.Landscape.line(100, 25), [1], until=50)
    sr.simulate(model, sr.Landscape.line(100, 200), [1], until=50)


@pytest.mark.parametrize("names", ["total", "time", "species", "overlap", "winner", "q q_mean"])
def test_a_name_that_a_result_needs_is_refused(names):
    traits = {name: {"variance": 1} for name in names.split()}
    model = sr.Model.from_formulas(["u"], birth=1, death="+".join(["u", *traits]), traits=traits)
    with pytest.raises(sr.InputError, match=f"saved as '{names.split()[-1]}'.* Rename the trait"):
        sr.simulate(model, None, [1])
