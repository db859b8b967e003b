"""The scenario that a result stores gives the same run again."""

import tomllib

import numpy as np
import pytest

import spatialri as sr
from spatialri import terms
from spatialri.io.scenario.writing import serialised
from tests.model.rates import local_change

pytestmark = pytest.mark.slow

KISHI, RESOURCES = sr.catalogue.get("kishi-nakazawa"), sr.catalogue.get("consumer-resource")
TYPED = sr.Model.from_formulas(["u", "v"], birth="b", death="m*u", parameters={"b": [1, 2], "m": 3})
MODELS = {
    **{name: sr.catalogue.get(name) for name in sr.catalogue.names()},
    "in continuous time": sr.catalogue.get("schreiber", time="continuous", movement="departure"),
    "shared names": KISHI + terms.DensityInterference(b=2) + terms.DensityInterference(b=3),
    "three species": sr.catalogue.get("kishi-nakazawa", species=3, r=1, d=0, alpha=2, b=[1, 2, 3])
    + terms.Birth(b=2),
    "taken apart": KISHI.replace(terms=[*KISHI.terms[:2], terms.Escape(escape=2)]),
    "without movement": KISHI.replace(terms=KISHI.terms[:2]),
    "three resources": RESOURCES.replace(terms=[terms.Resources(count=3), terms.Mobility()]),
    "named terms": sr.Model([terms.Birth(b=2, name="season"), terms.Death(d=[1 / 3, 0.1])]),
    "typed": TYPED,
    "typed, with terms that share its names": TYPED + terms.Mobility(m=5) + terms.Birth(b=7),
    "typed in generations": sr.Model.from_formulas(
        ["u"], birth="2*sigma", parameters={"sigma": 3}, time="generations"
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_stored_whole(name):
    model = MODELS[name]
    text, _ = serialised(sr.Scenario(model))
    again = sr.Scenario.load(tomllib.loads(text)).model
    assert again.parameters == model.parameters
    assert again.latex() == model.latex()
    state = np.linspace(0.2, 0.9, len(model.equations.compartments))
    np.testing.assert_array_equal(local_change(again)(state), local_change(model)(state))


def test_a_result_file_runs_again_identically_with_its_maps_and_drawn_seed(tmp_path):
    generator = np.random.default_rng(1)
    habitat = np.ones((6, 8), dtype=bool)
    habitat[2, 3] = False
    model = sr.catalogue.get(
        "schreiber",
        lam=[generator.uniform(50, 100, (6, 8)), "50 + 10*soil + t"],
        kernel=["exponential", sr.kernels.TwoDt(shape=3)],
    )
    space = sr.Landscape.rectangle(
        (4, 3),
        (8, 6),
        boundary={"x": "periodic", "top": "absorbing"},
        habitat=habitat,
        layers={"soil": generator.random((6, 8))},
        origin=(10, -2),
    )
    noise = sr.Noise(sd=np.array([0.1, 0.2]), correlation=np.array([[1, 0.5], [0.5, 1]]))
    path = tmp_path / "result.nc"
    with sr.simulate(model, space, sr.initial.random(), noise=noise, until=4, out=path) as first:
        assert sr.simulate(sr.Scenario.load(path)).density.equals(first.density)
        other = sr.simulate(sr.Scenario.load(path, {"run.seed": 1}))
        assert not other.density.equals(first.density)
