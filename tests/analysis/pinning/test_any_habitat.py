"""Pinning and thresholds on islands, across lethal ground and beside a mainland."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.thresholds import pinning, smallest_habitat
from tests.analysis.critical_size.models import cubic

line = sr.Landscape.line
UNEQUAL = sr.catalogue.get("schreiber", b=[0.6, 0.9], sigma=0.5)


def test_a_strait_that_offspring_cross_holds_a_front_as_a_run_shows():
    strait = line(10, 40, habitat="abs(x - 5) > 0.5", outside="lethal")
    found = pinning(UNEQUAL, strait, sr.initial.contact(0.3))
    assert (found.kind, found.position) == ("pinned", pytest.approx(5))
    last = sr.simulate(UNEQUAL, strait, sr.initial.contact(0.3), until=500, frames=2).density[-1]
    commoner = (last[0] > last[1]).to_numpy()[strait.mask[0]]
    assert commoner.tolist() == [True] * 18 + [False] * 18


def test_a_loser_that_keeps_an_island_has_not_mixed():
    found = pinning(UNEQUAL, line(10, 40, habitat="abs(x - 8) > 0.5"), sr.initial.contact(0.3))
    assert (found.kind, found.winner) == ("passes", "species 1")
    assert "2 pieces" in str(found)


def test_each_island_can_have_its_own_winner():
    model = UNEQUAL.with_parameters({"b_1": "where(x < 5, 0.6, 1.3)"})
    first = "abs(x - 5) < 2.5"
    start = [f"99 * ({first})", f"99 * (not {first})"]
    found = pinning(model, line(10, 40, habitat="abs(x - 5) > 0.5"), start)
    assert (found.kind, found.winner, len(found.winners)) == ("passes", None, 2)


@pytest.mark.slow
def test_a_range_that_a_mainland_feeds_ends_where_its_speed_is_zero():
    shore = line(40, 80, boundary={"left": {"fixed": [1]}})
    found = pinning(cubic(a="0.3 + 0.01 * x"), shore, ["x < 10"])
    assert abs(found.position - 20) <= found.error < 0.01


@pytest.mark.slow
def test_a_threshold_ignores_ground_outside_the_habitat_and_says_what_it_left_out():
    model = sr.catalogue.get("dieckmann-neutral", K="where(x < 0.5, 2, 1)", m=1)
    scenario = sr.Scenario.of(model, line(1, 8, habitat="x < 0.5"))
    found = smallest_habitat(scenario)
    assert abs(found.size - np.pi) <= found.error
    assert "outline" in str(found)


@pytest.mark.slow
def test_on_the_globe_a_front_rests_at_a_longitude_and_returns_at_a_rate_in_kilometres():
    band = sr.Landscape.rectangle((20, 0.1), (50, 1), origin=(0, 59.95), geographic=True)
    degree = 111.195 / 2
    model = cubic(a="0.5 + 0.01 * (x - 10.3)", m=(degree / 2) ** 2)
    found = pinning(model, band, ["x < 8"])
    assert abs(found.position - 10.3) <= found.error < 0.02
    assert found.rate.value == pytest.approx(-np.sqrt(2) * 0.01 / 2, rel=0.03)


@pytest.mark.slow
def test_fronts_that_pass_each_other_keep_their_own_tracks():
    lanes = sr.Landscape.rectangle((30, 3), (30, 3), habitat="abs(y - 1.5) > 0.5")
    model = cubic(a="0.5 + 0.02 * (x - where(y < 1.5, 18, 12))")
    track = pinning(model, lanes, ["x < where(y < 1.5, 12, 18)"]).track.sel(axis="y")
    assert np.ptp(track.to_numpy(), axis=0) == pytest.approx([0, 0])
