"""The split of growth for species with stages."""

import numpy as np
import pytest

import spatialri as sr

pytestmark = pytest.mark.slow

LINE = sr.Landscape.line(10, 40)
PARTS = ["spatial", "stirred", "uneven_density", "uneven_habitat"]


def test_the_parts_are_a_variance_of_larvae_and_a_covariance_of_adults():
    """The total changes by r(x) A - L^2, whatever the rate of maturing."""
    stages = {
        "larva": {"death": "n.larva", "becomes": {"adult": 0.5}},
        "adult": {"offspring": {"larva": "1 + sin(x)"}, "mobility": 0.1},
    }
    model = sr.Model.from_formulas(["n"], stages=stages)
    start = sr.initial.uniform(stages={"adult": "0.1 + x/5"})
    answer = sr.compare(sr.Scenario.of(model, LINE, start, until=2, frames=3))
    larvae, adults = answer.spatial.stage_density[:, 0].transpose("stage", ...).to_numpy()
    r, total = 1 + np.sin(answer.spatial.x.to_numpy()), (larvae + adults).mean(axis=1)
    expected = {
        "stirred": r.mean() * adults.mean(axis=1) - larvae.mean(axis=1) ** 2,
        "uneven_density": -larvae.var(axis=1),
        "uneven_habitat": ((r - r.mean()) * adults).mean(axis=1),
    }
    for name, change in expected.items():
        np.testing.assert_allclose(answer.growth[name][:, 0], change / total, atol=1e-12)


def test_sexes_at_equal_rates_have_the_split_of_the_plain_model():
    plain = sr.catalogue.get("schreiber", lam=["100 + 5*x", 120], sigma=1)
    answers = [
        sr.compare(model, LINE, sr.initial.contact(0.6), until=4, frames=5)
        for model in (plain, plain + sr.terms.Sexes(female_share=0.3))
    ]
    for name in PARTS:
        np.testing.assert_allclose(*(each.growth[name] for each in answers), atol=1e-9)


class Nursery(sr.Term):
    """Only some of the seeds establish, by where they land."""

    share = sr.Parameter("0.1 + 0.08*x", high=1.0)

    def life_cycle(self, focal, cycle):
        cycle.add("seedling", death=0.2, becomes={cycle.newborn: 0.5})
        cycle.born_into({"seedling": focal.share})


def test_the_parts_add_up_to_the_observed_growth_with_landing_and_sterile_males():
    model = sr.catalogue.get("schreiber", sigma=2) + Nursery() + sr.terms.SterileMales()
    release = {"time": 2, "species": 1, "stage": "sterile", "add": 200, "where": "x < 4"}
    answer = sr.compare(model, LINE, sr.initial.contact(0.6), until=6, frames=7, events=release)
    total, growth = answer.spatial.total.to_numpy(), answer.growth.isel(time=slice(-1))
    assert answer.spatial.stage_total.sel(stage="sterile")[3, 0] > 0
    summed = growth.stirred + growth.uneven_density + growth.uneven_habitat
    np.testing.assert_allclose(summed, total[1:] / total[:-1] - 1, atol=1e-9)
    # Even at the start the first species, on the poor side, loses by its habitat.
    assert growth.uneven_habitat[0, 0] < 0 < growth.uneven_habitat[0, 1]
