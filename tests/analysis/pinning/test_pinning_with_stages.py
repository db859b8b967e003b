"""Pinning with stages, against the plain model and against a long run."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.analysis.pinning.depinning import _open_ground
from spatialri.engine.discretisations.discretisation import discretise
from spatialri.terms import Juveniles, SeedBank, Sexes

pytestmark = pytest.mark.slow
CUBIC = sr.Model.from_formulas(
    ["u"], birth=["(1 + a) * u"], death=["a + u^2"], mobility=[1], parameters={"a": "0.3 + 0.01*x"}
)


def test_sexes_at_equal_rates_rest_where_the_plain_front_does():
    space = sr.Landscape.line(40, 80)
    plain = sr.thresholds.pinning(CUBIC, space, ["x < 10"])
    sexed = sr.thresholds.pinning(CUBIC + Sexes(female_share=0.3), space, ["x < 10"])
    assert abs(sexed.position - 20) < sexed.error + 0.01
    assert (sexed.position, sexed.rate.value) == pytest.approx((plain.position, plain.rate.value))


def test_a_free_speed_is_for_the_germination_of_the_median_cell():
    annuals = sr.catalogue.get("schreiber", b=[0.8, 0.6])
    model = annuals + SeedBank(germination="0.5 - 0.4 * (abs(x - 15) < 2)", seed_survival=0.2)
    ground = _open_ground(discretise(model, sr.Landscape.line(30, 60)))
    even = model.with_parameters(germination=0.5)
    assert sr.front(ground).speed == pytest.approx(sr.front(even).speed)


def test_a_front_with_juveniles_rests_where_a_long_run_ends():
    values = {"r": 1, "d": 0.2, "alpha": [[1, 1], [1, 1]], "b": ["0.2 + 0.03*x", 0.5]}
    model = sr.catalogue.get("kishi-nakazawa", **values) + Juveniles(maturation=[0.5, 0.6])
    answer = sr.thresholds.pinning(model, sr.Landscape.line(30, 60))
    fine = sr.Landscape.line(30, 300)
    first, second = sr.simulate(model, fine, until=5000, frames=2)["density"].values[-1]
    assert answer.kind == "pinned" and answer.species == tuple(model.species)
    assert (
        abs(answer.position - np.interp(0, second - first, fine.centres(0))) < answer.error < 0.05
    )
    assert answer.pattern["stage_density"].sizes["stage"] == 2
