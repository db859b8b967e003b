"""The stabilised schemes as tables: their orders and stability, and the choice between them."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.engine.simulation import Simulation, lay_out_scenario, starting_state
from spatialri.engine.steppers import schemes, stabilised
from tests.engine.reference import general_model, last, solve

# A B-series has one coefficient for each rooted tree. These are the exact flow's, up to order 4.
EXACT = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
TREES_UP_TO = {1: 1, 2: 2, 3: 4, 4: 8}
LEGENDRE, ORTHOGONAL = schemes.SCHEMES
CASES = [(ORTHOGONAL, 4, stages) for stages in range(5, schemes.MOST_STAGES + 1)]
CASES += [(LEGENDRE, 2, stages) for stages in (2, 3, 10, 101)]


def step(layout, start, state, rate):
    """The new state and the estimate of its error, by the routes and weights alone."""
    buffers = [np.full_like(state, np.nan)] * (schemes.STATES + 1)
    buffers[start] = state
    for route, weights, blend in zip(layout.routes, layout.weights, layout.blends, strict=True):
        here, older, _, base, kept = (buffers[index] for index in route[:5])
        parts = base, here - base, older - base, rate(here), kept
        buffers[route[schemes.OUT]] = weights @ parts
        if route[schemes.KEEPS]:
            buffers[schemes.KEPT_RATE] = parts[3]
        if blend:
            buffers[schemes.KEPT_RATE] = kept + blend * parts[3]
    assert buffers[start] is state
    return buffers[route[schemes.HERE]], buffers[route[schemes.OUT]]


@pytest.mark.parametrize(("method", "order", "stages"), CASES)
def test_the_order_conditions_hold(method, order, stages):
    def rate(series):
        a, b, c, d = series[:4]
        return np.array([1, a, a * a, b, a**3, a * b, c, d])

    for start in range(schemes.STATES):
        new, estimate = step(method.layout(stages, start), start, np.zeros(8), rate)
        np.testing.assert_allclose((new - EXACT)[: TREES_UP_TO[order]], 0, atol=1e-12)
        exact_part = TREES_UP_TO[method.ESTIMATE_ORDER - 1]
        np.testing.assert_allclose(estimate[:exact_part], 0, atol=1e-12)
        assert np.abs(estimate[: TREES_UP_TO[method.ESTIMATE_ORDER]]).max() > 1e-3


@pytest.mark.parametrize(("method", "order", "stages"), CASES)
def test_a_step_is_stable_as_far_as_it_claims(method, order, stages):
    z = -np.linspace(0, method.reach(stages), 5000)
    new, _ = step(method.layout(stages, 0), 0, np.ones_like(z), lambda state: z * state)
    assert np.abs(new).max() <= 1 + 1e-9
    assert method.stages_for(method.reach(stages) - 1.01) == stages


@pytest.fixture
def schemes_used(monkeypatch):
    used, attempt = [], stabilised.Stabilised._attempt

    def counted(self, method, *rest):
        used.append(method)
        return attempt(self, method, *rest)

    monkeypatch.setattr(stabilised.Stabilised, "_attempt", counted)
    return used


@pytest.mark.slow
def test_the_fourth_order_takes_a_smooth_run_at_a_tight_tolerance(schemes_used):
    space = sr.Landscape.rectangle((1, 0.5), (24, 12))
    start = np.random.default_rng(1).random((2, *space.shape))
    run = sr.simulate(general_model(), space, start, until=5, frames=2, tolerance=1e-7)
    assert schemes_used.count(ORTHOGONAL) > 3 * schemes_used.count(LEGENDRE)
    np.testing.assert_allclose(last(run), solve(space, start, 5, "fickian"), rtol=0, atol=1e-7)


@pytest.mark.slow
def test_the_second_order_takes_back_a_stiff_run_that_has_come_to_rest(schemes_used):
    model = sr.Model.from_formulas(["u"], birth=1, death="u", mobility=0.1)
    run = sr.simulate(model, sr.Landscape.rectangle(1, 12), "0.1 + x", until=1000, frames=2)
    assert ORTHOGONAL in schemes_used
    assert schemes_used[-1] is LEGENDRE
    np.testing.assert_allclose(last(run), 1, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("birth", ["1 + 0.1*sin(t)", "1 + 0.1*(u < 0.5)"])
def test_rates_that_jump_or_depend_on_time_keep_to_the_second_order(schemes_used, birth):
    model = sr.Model.from_formulas(["u"], birth=birth, death="u", mobility=0.01)
    sr.simulate(model, sr.Landscape.rectangle(1, 4), "0.1 + x", until=1, frames=2)
    assert set(schemes_used) == {LEGENDRE}


@pytest.mark.slow
def test_a_small_stiff_rectangle_costs_about_as_much_as_its_rows():
    model = sr.Model.from_formulas(
        ["u", "v"],
        birth=["r*u/(u+b*v)", "r*v/(v+b*u)"],
        death=["r*(0.1+u+0.7*v)", "r*(0.1+v+0.7*u)"],
        parameters={"r": [1e6, 1], "b": [0.3, 0.5], "m": 0.001},
    )
    runs = []
    for space in (sr.Landscape.line(1, 12), sr.Landscape.rectangle(1, (12, 4))):
        scenario = sr.Scenario.of(
            model, space, ["0.45+0.3*cos(pi*x)", "0.5-0.3*cos(pi*x)"], until=20
        )
        system = lay_out_scenario(scenario)
        runs.append(Simulation.from_system(system, starting_state(scenario, system), scenario.run))
        runs[-1].integrate(20)
    line, rectangle = (run.batch for run in runs)
    np.testing.assert_allclose(rectangle.state, line.state.repeat(4, axis=2), atol=1e-5)
    # Explicit steps alone take more than a thousand times the line's work.
    assert rectangle.work.sum() < 30 * line.work.sum()
