"""Cohorts that never mix, stages that one species lacks, and stages that outlive the breeders."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.terms import Juveniles, Sexes

pytestmark = pytest.mark.slow
BIENNIALS = sr.catalogue.get("schreiber", b=0, beta=1) + Juveniles(maturation=0.9)


def test_noise_gives_equal_strict_biennials_no_storage_effect():
    found = sr.theory.invasion(BIENNIALS, noise=sr.Noise(sd=1), precision=0.002)
    assert (abs(found.rates) < 3 * found.errors).all()
    assert found.errors.max() < 0.002


def test_a_lone_cohort_grows_by_its_mean_log_fecundity():
    stages = {"a": {"becomes": {"b": 0.5}}, "b": {"becomes": {"c": 0.4}}}
    stages["c"] = {"offspring": {"a": "4.95/(1 + u.c)"}}
    model = sr.Model.from_formulas(["u"], stages=stages, time="generations")
    (found,) = sr.theory.invasion(model, noise=sr.Noise(sd=1)).attempts
    assert found.rate == pytest.approx(np.log(4.95 * 0.2) / 3, abs=3 * found.error)
    assert found.error < 0.002


def test_the_leading_multiplier_of_a_biennial_is_the_positive_one():
    empty = next(each for each in sr.equilibria(BIENNIALS) if not each.density.any())
    assert empty.eigenvalues[0] == pytest.approx(90**0.5)


def test_a_stage_that_a_species_never_enters_plays_no_part_in_it():
    crowding = "(1 + u.plant + v.plant)"
    offspring = {"seed": [f"2/{crowding}", 0], "plant": [f"10/{crowding}", f"5/{crowding}"]}
    seed = {"death": [0.1, 0], "becomes": {"plant": [0.2, 0]}}
    model = sr.Model.from_formulas(
        ["u", "v"],
        stages={"seed": seed, "plant": {"offspring": offspring}},
        parameters={"sigma": 1},
        time="generations",
    )
    lifetime = 10 + 2 * 0.2 / 0.3
    assert sr.theory.invasion(model).rates[1] == pytest.approx(np.log(5 / lifetime))
    found = sorted(each.density.tolist() for each in sr.equilibria(model))
    seeds = 2 * (lifetime - 1) / lifetime / 0.3
    assert found == pytest.approx(np.array([[0, 0], [0, 4], [lifetime - 1 + seeds, 0]]))
    assert sr.front(model, species="v").speed == pytest.approx((2 * np.log(5)) ** 0.5, rel=1e-5)
    plain = sr.Model.from_formulas(
        ["v"], birth="5/(1 + v)", parameters={"sigma": 1}, time="generations"
    )
    wanted = sr.thresholds.smallest_habitat(plain).size
    found = sr.thresholds.smallest_habitat(model, species="v").size
    assert found == pytest.approx(wanted, rel=1e-4)


def test_males_that_outlive_the_females_set_the_rate_and_it_says_so():
    model = sr.catalogue.get("schreiber", b=0, beta=1, lam=[100, 20], survival=0.5)
    first, second = sr.theory.invasion(model + Sexes(male_death_factor=0.2)).attempts
    assert second.rate == pytest.approx(np.log(0.9))
    assert "longest-lived" in str(second) and "longest-lived" not in str(first)
