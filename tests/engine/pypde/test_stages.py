"""Life cycles on py-pde, against our own engine."""

import numpy as np
import pde
import pytest

import spatialri as sr
from spatialri.terms import Juveniles, Sexes, SterileMales
from tests.engine.pypde.test_engine import LINE, RECTANGLE, on_pypde
from tests.runs.life_cycles import INSECTS

pytestmark = pytest.mark.slow
ADULTS = sr.initial.uniform(stages={"adult": ["2 + cos(2*x)", "x"]})


def assert_engines_agree(*scenario, **run):
    theirs, ours = (on_pypde(*scenario, **run, engine=e) for e in ("py-pde", "spatialri"))
    for name in ("stage_density", "resource_1"):
        if name in ours:
            np.testing.assert_allclose(
                theirs[name], ours[name], atol=1e-5 * ours[name].max().item()
            )
    np.testing.assert_allclose(theirs.extinction_time, ours.extinction_time, rtol=1e-3)
    return theirs


@pytest.mark.parametrize("space", [LINE, RECTANGLE], ids=["line", "rectangle"])
def test_larvae_and_adults(space):
    assert_engines_agree(INSECTS, space, ADULTS, until=2)


def test_a_species_is_lost_as_a_whole():
    run = assert_engines_agree(INSECTS, None, [20, 5], until=200)
    assert run.winner == "u" and run.settled
    np.testing.assert_allclose(run.stage_density[-1, 0], [9.4, 23.5], rtol=1e-6)


def test_sexes_resources_and_releases():
    model = sr.catalogue.get("consumer-resource-interference") + Juveniles()
    model += [Sexes(male_death_factor=2, male_mobility_factor=3), SterileMales()]
    release = {"time": 0.5, "species": 1, "stage": "sterile", "add": 2, "where": "x < 1"}
    assert_engines_agree(model, LINE, sr.initial.contact(width=0.2), events=release, until=2)


def test_the_equation_and_its_fields_have_every_stage():
    ours = sr.simulate(INSECTS, LINE, ADULTS, until=2, frames=3, tolerance=1e-7)
    start = sr.pypde.initial_fields(INSECTS, LINE, ADULTS)
    assert list(start.labels) == ["u.larva", "u.adult", "v.larva", "v.adult"]
    assert start == sr.pypde.to_fields(ours, time=0)
    for options in ({"solver": "scipy", "backend": "numpy", "rtol": 1e-7}, {"solver": "spatialri"}):
        storage = pde.MemoryStorage()
        INSECTS.to_pde().solve(start, t_range=2, tracker=storage.tracker(1), **options)
        theirs = sr.pypde.from_storage(storage, INSECTS)
        for name in ("density", "stage_density"):
            np.testing.assert_allclose(theirs[name], ours[name], atol=1e-3)
    backwards = pde.FieldCollection(list(sr.pypde.to_fields(ours))[::-1], copy_fields=True)
    later = sr.simulate(INSECTS, LINE, backwards, until=1)
    np.testing.assert_array_equal(later.stage_density[0], ours.stage_density[-1])
