"""Hybrids on py-pde, against our own engine. Traits are refused."""

import numpy as np
import pde
import pytest

import spatialri as sr
from spatialri.terms import Juveniles
from tests.engine.pypde.test_engine import LINE, RECTANGLE, on_pypde
from tests.model.genetic import rescue, sisters

pytestmark = pytest.mark.slow
MODEL, START = sisters(m=[0.1, 0.2], assortment=[0.3, 0.8]), sr.initial.contact(width=0.2)


@pytest.mark.parametrize("space", [None, LINE, RECTANGLE], ids=["mixed", "line", "rectangle"])
def test_the_engines_agree(space):
    theirs, ours = (
        on_pypde(MODEL, space, START, until=2, engine=e) for e in ("py-pde", "spatialri")
    )
    assert ours.genotype_density[-1, 1].max() > 0.05
    np.testing.assert_allclose(theirs.genotype_density, ours.genotype_density, atol=1e-5)


@pytest.mark.parametrize("model", [MODEL, MODEL + Juveniles()], ids=["plain", "stages"])
def test_the_equation_and_its_fields_have_every_genotype(model):
    ours = sr.simulate(model, LINE, START, until=2, frames=3, tolerance=1e-7)
    name = "genotype_stage_density" if model.stages else "genotype_density"
    start = sr.pypde.initial_fields(model, LINE, START)
    assert start == sr.pypde.to_fields(ours, time=0)
    for options in ({"solver": "scipy", "backend": "numpy", "rtol": 1e-7}, {"solver": "spatialri"}):
        storage = pde.MemoryStorage()
        model.to_pde().solve(start, t_range=2, tracker=storage.tracker(1), **options)
        theirs = sr.pypde.from_storage(storage, model)
        for each in ("density", "genotype_density", name):
            np.testing.assert_allclose(theirs[each], ours[each], atol=1e-4)
    backwards = pde.FieldCollection(list(sr.pypde.to_fields(ours))[::-1], copy_fields=True)
    np.testing.assert_array_equal(
        sr.simulate(model, LINE, backwards, until=1)[name][0], ours[name][-1]
    )


def test_traits_are_refused():
    for attempt in (on_pypde, sr.Model.to_pde, sr.pypde.initial_fields):
        with pytest.raises(sr.InputError, match="a mean trait is none"):
            attempt(rescue(), LINE)
    with pytest.warns(sr.SpatialriWarning, match="were left out"):
        assert len(sr.pypde.to_fields(sr.simulate(rescue(), None, until=1))) == 2
