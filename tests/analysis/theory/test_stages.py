"""Growth when rare of species with stages."""

import json
import math

import numpy as np
import pytest

import spatialri as sr
from spatialri import theory
from spatialri.space.layout import lay_out
from spatialri.space.mixture import Mixture
from spatialri.terms import Juveniles, SeedBank, Sexes, SterileMales
from tests.analysis.theory.test_invasion import typed
from tests.analysis.theory.test_seasons import larvae
from tests.cli.conftest import command  # noqa: F401

pytestmark = pytest.mark.slow
get = sr.catalogue.get


def test_a_species_alone_has_the_leading_eigenvalue_its_eigenvector_and_r0():
    (attempt,) = theory.invasion(larvae(4, ["u"])).attempts
    assert attempt.rate == pytest.approx(1.028286, abs=5e-7)
    assert attempt.r0 == pytest.approx(4 / 0.2 * 0.5 / 0.6)
    assert attempt.stage_distribution["adult"] == pytest.approx(0.5 / (0.7 + 1.028286), abs=1e-6)
    assert "Its R0 is 16.667. Its stable stage distribution is 71.1% larva and" in str(attempt)


def test_among_a_resident_the_larvae_are_crowded():
    values = theory.invasion(larvae(4)).summary()["attempts"][0]
    leaving = 0.6 + 0.7 * 9.4
    assert values["rate"] == pytest.approx(np.linalg.eigvals([[-leaving, 4], [0.5, -0.2]]).max())
    assert values["r0"] == pytest.approx(10 / leaving)
    assert values["residents"] == pytest.approx({"v": 32.9})
    assert values["resident_stages"]["v"] == pytest.approx({"larva": 9.4, "adult": 23.5})


def test_a_plain_species_has_an_r0_where_it_dies():
    attempts = theory.invasion(typed(["3", "2"], ["1 + u + v/2", "v"])).attempts
    assert [attempt.r0 for attempt in attempts] == [pytest.approx(1.5), None]
    assert "stage_distribution" not in attempts[0].summary()


def test_equal_sexes_and_no_release_give_the_plain_model():
    plain = get("consumer-resource")
    answer, expected = theory.invasion(plain + Sexes() + SterileMales()), theory.invasion(plain)
    assert answer.rates == pytest.approx(expected.rates)
    assert answer.attempts[0].r0 == pytest.approx(expected.attempts[0].r0)
    assert answer.attempts[0].residents == pytest.approx(expected.attempts[0].residents)
    assert answer.attempts[0].stage_distribution == pytest.approx({"female": 0.5, "male": 0.5})


def test_under_interference_only_dormant_seeds_last():
    bank = get("schreiber") + SeedBank(germination=[0.4, 1], seed_survival=0.7)
    assert theory.invasion(bank).rates == pytest.approx([math.log(0.6 * 0.7), -math.inf])


def test_germination_is_averaged_over_where_seeds_land():
    model = get("schreiber", species=1, lam="4*x") + SeedBank(germination="x", seed_survival=0)
    assert theory.invasion(model, sr.Landscape.line(1, 4)).rates == pytest.approx([0], abs=1e-12)


@pytest.mark.parametrize(("r", "tolerance"), [(2.3, 1e-7), (3.0, 5e-3)], ids=["cycle", "chaos"])
def test_among_a_fluctuating_resident_matrices_multiply(r, tolerance):
    births = [f"exp({r}*(1 - u.adult))", "2*exp(-v.adult - 2*u.adult)"]
    stages = {
        "young": {"becomes": {"adult": "exp(-u.adult/4)"}},
        "adult": {"offspring": {"adult": [births[0], 0], "young": [0, births[1]]}},
    }
    stages["adult"]["death"] = [1, 0.9]
    model = sr.Model.from_formulas(["u", "v"], stages=stages, time="generations")
    attempt = theory.invasion(model).attempts[-1]

    u, young, adults, logs, frozen = 0.9, 0.5, 0.5, [], []
    for _ in range(100_000):
        fecundity, maturing = 2 * math.exp(-2 * u), math.exp(-u / 4)
        young, adults = fecundity * adults, maturing * young + 0.1 * adults
        total, u = young + adults, u * math.exp(r * (1 - u))
        young, adults = young / total, adults / total
        logs.append(math.log(total))
        frozen.append(math.log(0.05 + math.sqrt(0.0025 + fecundity * maturing)))
    assert attempt.fluctuating and attempt.r0 is None
    assert attempt.rate == pytest.approx(np.mean(logs[1000:]), abs=tolerance)
    assert abs(attempt.rate - np.mean(frozen)) > 0.03  # The mean of the eigenvalues is not it.


def test_equal_sexes_on_a_cycling_resource_give_the_plain_model():
    term = sr.terms.HollingResources(
        count=1, a=[[4], [1]], h=[[1], [0]], c=1, d=[0.5, 0.3], l=1, K=1
    )
    attempt = theory.invasion(sr.Model([term, Sexes()])).attempts[1]
    assert attempt.fluctuating
    assert attempt.rate == pytest.approx(theory.invasion(sr.Model([term])).rates[1], abs=1e-4)


def test_transfers_are_totals_where_departure_movement_gathers_a_stage():
    stages = {
        "larva": {"becomes": {"adult": 0.5}, "mobility": "1 + x"},
        "adult": {"offspring": {"larva": 1}, "mobility": "2 - x"},
    }
    model = sr.Model.from_formulas(["u"], stages=stages, movement="departure")
    mixed = Mixture(lay_out(model, sr.Landscape.line(1, 4)))
    assert mixed.values([2.0, 3.0], "transfers")[0] == pytest.approx([0, 1])


def test_exclusion_and_outcome_regions_take_stages():
    assert theory.exclusion(larvae([4, 1])).stable == (True, False)
    model = get("lotka-volterra", alpha=1) + Sexes()
    regions = theory.outcome_regions(model, {"alpha_12": [0.5, 1.5], "alpha_21": [0.5, 1.5]})
    expected = [["coexistence", "first wins"], ["second wins", "priority effect"]]
    assert regions.grid["outcome"].values.tolist() == expected


def test_the_command_says_in_one_line_what_does_not_take_stages(command):  # noqa: F811
    staged = ("theory", "lotka-volterra", "--set", "model.terms=[{kind='juveniles'}]")
    assert " ".join(command(*staged).out.split()).count("not support stages") == 1
    values = json.loads(command(*staged, "--json").out)
    assert set(values["invasion"]["attempts"][0]["stage_distribution"]) == {"juvenile", "adult"}
    with pytest.raises(sr.InputError, match=r"support stages.*Use sr\.theory\.invasion"):
        theory.niche_difference(get("lotka-volterra") + Juveniles())
