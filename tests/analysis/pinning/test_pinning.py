"""Resting places and what they hold back, against theory and ordinary runs."""

import numpy as np
import pytest
from scipy.optimize import brentq

import spatialri as sr
from spatialri.analysis.patterns.steady_states import refined_size
from spatialri.engine.discretisations.discretisation import discretise
from spatialri.thresholds import pinning
from tests.analysis.critical_size.models import cubic, sisters

line = sr.Landscape.line


def share_of_first(model, space, start, until):
    last = sr.simulate(model, space, start, until=until, frames=2).density.isel(time=-1)
    return float(last[0].sum() / last.sum())


@pytest.mark.slow
def test_on_a_gradient_the_front_rests_where_its_speed_is_zero():
    slope = 0.002
    found = pinning(cubic(a=f"0.5 + {slope} * (x - 41.3)"), line(70, 140), ["x < 20"])
    assert abs(found.position - 41.3) <= found.error < 0.01
    # To first order in the slope, a displaced front returns at the free speed of where it is.
    assert found.rate.value == pytest.approx(-np.sqrt(2) * slope, rel=0.02)


@pytest.mark.slow
def test_a_step_in_mobility_holds_until_an_exact_threshold():
    model = cubic(0.4, m="where(x < 24, 1, 4)")
    found = pinning(model, line(64, 128), ["x < 18"], vary={"a": (0.3, 0.41)})
    # Matching the first integrals on the two sides: the step must stop density from passing a.
    exact = brentq(lambda a: (1 - 2 * a) - (4 - 1) * a**3 * (2 - a), 0.1, 0.5)
    lower, upper = found.hold.lower, found.hold.upper
    assert abs(lower.value - exact) <= lower.error < 1e-4
    assert lower.free_speed == pytest.approx(np.sqrt(4 / 2) * (1 - 2 * exact), rel=1e-3)
    assert (upper.value, upper.error, upper.searched_to) == (None, None, 0.41)


@pytest.mark.slow
def test_an_end_of_the_range_may_be_left_open():
    model = cubic(0.4, m="where(x < 24, 1, 4)")
    hold = pinning(model, line(64, 128), ["x < 18"], vary={"a": (None, 0.4)}).hold
    exact = brentq(lambda a: (1 - 2 * a) - (4 - 1) * a**3 * (2 - a), 0.1, 0.5)
    assert abs(hold.lower.value - exact) <= hold.lower.error < 1e-4
    assert (hold.upper.value, hold.upper.searched_to) == (None, 0.4)


@pytest.mark.slow
def test_a_neck_holds_a_front_until_the_reported_asymmetry():
    def patches(cells):
        """One half of two patches and a neck, cut along the middle."""
        return sr.Landscape.rectangle((16, 4), cells, habitat="max(abs(x - 8) > 1, y < 1)")

    start = sr.initial.contact(0.45)
    found = pinning(sisters((0.6, 1)), patches((16, 4)), start, vary="b_1", between=(0.01, 0.6))
    assert found.kind == "pinned"
    assert 7 < found.position < 9
    limit = found.hold.lower
    assert limit.error < 0.03 * limit.value
    held, released = (
        share_of_first(sisters((factor * limit.value, 1)), patches((64, 16)), start, 200)
        for factor in (1.05, 0.95)
    )
    assert 0.4 < held < 0.65
    assert released > 0.999


@pytest.mark.slow
def test_a_trough_of_density_holds_a_front_in_generations():
    def model(b):
        crowding = "(1 + exp(-(x - 10)^2 / 4))"
        return sr.catalogue.get("schreiber", b=[b, 0.6], alpha=crowding, beta=f"0.2 * {crowding}")

    space, start = line(20, 40), sr.initial.contact(0.45)
    found = pinning(model(0.6), space, start, vary="b_1", between=(0.6, 2))
    assert abs(found.position - 10) <= found.error < 0.01
    limit = found.hold.upper
    assert 0.3 < share_of_first(model(0.99 * limit.value), space, sr.initial.contact(), 500) < 0.5
    assert share_of_first(model(1.01 * limit.value), space, sr.initial.contact(), 500) < 1e-6
    assert limit.free_speed < 0


@pytest.mark.parametrize(
    ("a", "kind", "winner"),
    [(0.3, "passes", "u"), (0.7, "passes", None), (0.5, "neutral", None)],
)
def test_even_ground_holds_nothing(a, kind, winner):
    found = pinning(cubic(a), line(100, 200), ["x < 50"])
    assert (found.kind, found.winner) == (kind, winner)
    assert (found.position, found.error, found.rate) == (None, None, None)


def test_a_coarse_grid_is_not_taken_for_a_place():
    with pytest.warns(sr.SpatialriWarning, match="25 cells is too coarse"):
        found = pinning(cubic(0.45), line(200, 25), ["x < 80"])
    assert (found.kind, found.on_fine_grids, found.position) == ("grid", "passes", None)


def test_a_balance_between_two_walls_is_not_a_resting_place():
    found = pinning(sisters(), line(6, 24), sr.initial.contact(0.5))
    assert (found.kind, found.position) == ("unstable", None)


def test_species_that_coexist_have_no_lasting_front():
    found = pinning(sr.catalogue.get("kishi-nakazawa"), line(20, 80), sr.initial.contact())
    assert (found.kind, found.position) == ("mixes", None)


def test_no_answer_when_finer_grids_cannot_confirm_it(monkeypatch):
    monkeypatch.setattr("spatialri.analysis.pinning.pinned_state._MOST_HALVINGS", 1)
    with pytest.raises(sr.SimulationError, match="not confirmed by finer grids"):
        pinning(cubic(0.45), line(200, 25), ["x < 80"])


@pytest.mark.slow
def test_the_free_speed_is_that_of_the_grid_on_which_the_front_was_followed():
    model = cubic(0.4, m="where(x < 24, 1, 3 + x / 32)")
    with pytest.warns(sr.SpatialriWarning, match="too coarse"):
        found = pinning(model, line(64, 16), ["x < 18"], vary={"a": (0.3, 0.4)})
    lower, ((cells,), _) = found.hold.lower, found.grids[-2]
    # Two cells are equally near the median, at x = 32.
    mobilities = 3 + (32 + np.array([-32, 32]) / cells) / 32
    exact = np.sqrt(mobilities / 2) * (1 - 2 * lower.value)
    assert np.abs(lower.free_speed / exact - 1).min() < 1e-3


def test_a_strip_one_cell_wide_doubles_its_unknowns_when_refined():
    strip = discretise(sisters(), sr.Landscape.rectangle((10, 1), (10, 1)))
    finer, state = strip.refined(np.ones((2, 1, 10)))
    assert refined_size(strip) == state.size == 2 * finer.landscape.mask.size == 40
