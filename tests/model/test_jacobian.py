import numpy as np
import pytest

import spatialri as sr
from spatialri.space.landscape import WELL_MIXED
from spatialri.space.layout import lay_out
from tests.model.rates import local_change

SWITCHES = "abs(u - 1) + min(u, v) * max(u^2, v, 0.5) + where(u > v, u^2.3, v^-2) + (u <= 1)"
FUNCTIONS = "erf(u) + atan2(u, v) + log(u) * tanh(v) + asinh(u) + u^v + cos(u) / sqrt(v)"
MODELS = {
    **{name: sr.catalogue.get(name) for name in sr.catalogue.names()},
    "typed": sr.Model.from_formulas(["u", "v"], birth=[SWITCHES, FUNCTIONS], death="u*v"),
}


def exact_jacobian(model, state):
    system = lay_out(model, WELL_MIXED)
    kept = np.eye(len(state)) * (model.time == "generations")
    return system.rates.jacobian(state) + kept


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_exact_jacobian_matches_finite_differences(name):
    model = MODELS[name]
    change, count = local_change(model), len(model.equations.compartments)
    steps = 1e-6 * np.eye(count)
    for state in np.random.default_rng(4).uniform(0.1, 2, (8, count)):
        differences = (change(state[:, None] + steps) - change(state[:, None] - steps)) / 2e-6
        np.testing.assert_allclose(exact_jacobian(model, state), differences, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", sr.catalogue.names())
@pytest.mark.parametrize(
    "pair", [(0, 0), (0, 1), (5e-324, 0), (1e-200, 1e-160), (1e-310, 1), (0, 1e4)]
)
def test_it_is_finite_in_empty_places(name, pair):
    state = [*pair, *[0.5] * len(MODELS[name].equations.fields)]
    assert np.isfinite(exact_jacobian(MODELS[name], state)).all()


@pytest.mark.parametrize(
    ("name", "resident", "invasion_rate"),
    [
        ("dieckmann-allee", 1, -1),  # No births when rare, and the resident's crowding.
        ("kishi-nakazawa", 1, -1.2 * (0.1 + 0.7)),
        ("iritani-noriyuki", 24, 25 * 0.5 / (1 + 0.3 * 24)),
    ],
)
def test_it_gives_the_invasion_rate_at_the_boundary(name, resident, invasion_rate):
    assert exact_jacobian(MODELS[name], [0, resident])[0] == pytest.approx([invasion_rate, 0])
