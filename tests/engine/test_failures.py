"""A run that cannot go on says when, where and for which species."""

import re

import numpy as np
import pytest

import spatialri as sr

pytestmark = pytest.mark.slow

SPACES = [None, sr.Landscape.line(1, 10), sr.Landscape.rectangle(1, 10)]


def failure(space, start, **formulas):
    slots = {slot: [0, formula] for slot, formula in {"mobility": 0, **formulas}.items()}
    with pytest.raises(sr.SimulationError, match="for 'v'") as caught:
        model = sr.Model.from_formulas(["u", "v"], **slots)
        sr.simulate(model, space, [0.3, start], until=10, frames=101)
    return caught.value, float(re.search(r"t = ([\d.]+)", str(caught.value))[1])


@pytest.mark.parametrize("space", SPACES)
def test_a_blow_up_is_timed_and_placed_and_keeps_its_frames(space):
    places = ["well-mixed", "x = 0.95,", "x = 0.95, y = 0.95"]
    start = ["1.95", "1 + x", "1 + x*y/0.95"][SPACES.index(space)]
    error, time = failure(space, start, birth="v")
    assert "blew up" in str(error)
    assert places[SPACES.index(space)] in str(error)
    assert time == pytest.approx(1 / 1.95, abs=1e-4)
    np.testing.assert_allclose(error.partial.time, np.arange(6) / 10)
    assert np.isfinite(error.partial.density).all()


@pytest.mark.parametrize("space", SPACES)
def test_growth_without_bound_stops_before_it_overflows(space):
    error, time = failure(space, 1, birth=100)
    assert "blew up" in str(error)
    assert time == pytest.approx(np.log(1e130) / 100, abs=0.01)


@pytest.mark.parametrize("space", SPACES)
def test_a_rate_that_jumps_back_and_forth_stalls(space):
    error, time = failure(space, 0.1, birth="where(v < 0.5, 1, -1)")
    assert "stalled" in str(error)
    assert time == pytest.approx(np.log(5), abs=0.1)


@pytest.mark.parametrize("space", SPACES)
def test_a_rate_that_stops_being_defined_is_reported(space):
    error, _ = failure(space, 1, birth="1 + sqrt(2 - v)")
    assert "density 2" in str(error)


@pytest.mark.parametrize("space", SPACES[1:])
def test_a_mobility_that_turns_negative_is_reported(space):
    error, time = failure(space, 0.1, birth=1, mobility="0.01*(0.5 - v)")
    assert "mobility became negative" in str(error)
    assert time == pytest.approx(np.log(5), abs=0.3)


@pytest.mark.parametrize("space", SPACES[:2])
def test_no_start_comes_to_rest_where_a_rate_stops_being_defined(space):
    """Halved steps can land on 2 exactly, where the rate is 2 and its slope is infinite."""
    for start in [*np.linspace(0.5, 1.5, 21), 2]:
        error, _ = failure(space, start, birth="1 + sqrt(2 - v)")
        assert "density 2" in str(error)


def test_a_start_on_a_cusp_moves_on():
    """With w = sqrt(v - 2), dw/dt = (1 + w) / (2 w), so that t = 2 (w - log(1 + w))."""
    model = sr.Model.from_formulas(["v"], birth="(1 + sqrt(max(2 - v, v - 2))) / v")
    run = sr.simulate(model, None, [2], until=2 * (1 - np.log(2)))
    assert float(run.density[-1, 0]) == pytest.approx(3, rel=1e-6)
