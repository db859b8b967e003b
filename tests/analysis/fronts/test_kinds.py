"""Two fronts, accelerating spread, no front at all, and standstills."""

import numpy as np
import pytest

import spatialri as sr
from tests.analysis.fronts.models import competitors, cubic, logistic, lone, yearly

get, standstill = sr.catalogue.get, sr.fronts.standstill


def test_coexistence_opens_between_two_pulled_fronts():
    found = sr.front(competitors(0.5, 0.2, m=[1, 4]))
    left, right = found.fronts
    assert (found.kind, found.speed, found.width) == ("two fronts", None, None)
    assert left.speed == pytest.approx(-2 * np.sqrt(4 * 0.8))
    assert right.speed == pytest.approx(2 * np.sqrt(0.5))
    assert found.widening == pytest.approx(right.speed - left.speed)
    np.testing.assert_allclose([left.right, right.left], [[5 / 9, 8 / 9]] * 2)


@pytest.mark.slow
def test_two_bistable_fronts_agree_with_a_run():
    model = get("kishi-nakazawa", m=1)
    run = sr.simulate(model, sr.Landscape.line(300, 1500), until=240, frames=9)
    measured = [sr.fronts.front_position(run, species=s, density=0.2).speed for s in (2, 1)]
    assert [one.speed for one in sr.front(model).fronts] == pytest.approx(measured, rel=2e-3)


@pytest.mark.slow
def test_ranges_stay_parapatric_where_well_mixed_they_could_coexist():
    assert sr.front(get("schreiber", b=0.38)).widening > 0
    narrow = sr.front(get("schreiber", b=0.4))
    assert (narrow.speed, narrow.widening) == (0, None)
    assert "does not spread from a contact" in str(narrow)
    assert 0.38 < standstill("schreiber", "b", 0.3, 0.45).value < 0.4


@pytest.mark.slow
def test_resources_take_part_in_a_front():
    # A rare consumer grows as in the Lotka-Volterra model that the food web reduces to.
    speeds = [one.speed for one in sr.front(get("consumer-resource", m=1)).fronts]
    exact = 2 * np.sqrt(0.65 * (1 - 1.077 / 1.577))
    assert speeds == pytest.approx([-exact, exact], abs=1e-3)


def test_a_pair_or_one_species_of_a_community():
    model = sr.Model.from_formulas(
        ["u", "v", "w"],
        birth=1,
        death=["u + 2*v + 0.5*w", "v + 2*u + 2*w", "w + 1.5*u + 2*v"],
        mobility=[1, 1, 9],
    )
    assert sr.front(model).speed == 0
    assert "other species are absent" in str(sr.front(model))
    assert sr.front(model, species="w").speed == pytest.approx(6)
    assert sr.front(model, species=["v", "u"]).species == ("v", "u")


@pytest.mark.slow
def test_a_species_that_dies_alone_leaves_its_side_empty():
    model = sr.Model.from_formulas(["u", "v"], birth=[1, "2*u"], death=["u + v", 1], mobility=1)
    found = sr.front(model)
    assert found.speed == pytest.approx(2)
    assert found.remarks == found.notes == ("Alone, v dies out, so its side is empty.",)


@pytest.mark.parametrize(
    "model",
    [
        yearly("3 / (1 + n)", "2Dt"),
        yearly("3 / (1 + n)", "exp(-sqrt(r))"),
        lone("1 / sqrt(n)", 1),
        get("iritani-noriyuki").replace(kernel="2Dt"),
    ],
)
def test_accelerating_spread_has_no_speed(model):
    found = sr.front(model)
    assert (found.kind, found.speed, found.widening) == ("accelerating", None, None)
    assert "accelerating" in str(found)


@pytest.mark.slow
def test_interference_stops_a_fat_tail_from_accelerating():
    model = get("schreiber", b=[0.75, 0.25], sigma=1).replace(kernel="2Dt")
    run = sr.simulate(model, sr.Landscape.line(200, 1600), until=80, frames=9)
    assert sr.front(model).speed == pytest.approx(sr.fronts.front_position(run).speed, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        ("dieckmann-neutral", "ranges blend"),
        ("dieckmann-mobility", "ranges blend"),
        (get("dieckmann-mobility", threshold=0.8).replace(movement="departure"), "sharp step"),
        (
            get("dieckmann-mobility", threshold=0.8, escape=[0.01, 0.002]).replace(
                movement="departure"
            ),
            "species 2 gains ground",
        ),
        (lone(0.5, "1 + n"), "does not keep to a density above zero"),
        (cubic(m=0), "nothing moves"),
    ],
)
def test_no_front_gives_no_number(model, reason):
    found = sr.front(model)
    assert (found.kind, found.speed, found.width, found.profile) == ("none", None, None, None)
    assert reason in found.verdict
    assert found.notes == (found.verdict, *found.remarks)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lone(1, 0.5), {}, "grows without bound"),
        (lone("1 + x", "n"), {}, "vary from place to place"),
        (lone("1 + sin(t)", "n"), {}, "depend on t"),
        (sr.Model.from_formulas(["n"], birth=1, death="n"), {}, "needs a mobility"),
        (sr.Model.from_formulas(["n"], birth=1, death="n", mobility="0.5 - n"), {}, "negative"),
        (logistic(), {"species": "m"}, "Unknown species 'm'"),
        (logistic(), {"species": 2}, "between 1 and 1, but it is 2"),
        ("schreiber", {"species": [1, 1]}, "two different"),
        (logistic(), {"tolerance": 0.5}, "tolerance"),
    ],
)
def test_bad_input_is_named(model, options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.front(model, **options)


@pytest.mark.slow
def test_the_cubic_front_stands_still_at_one_half():
    found = standstill(cubic(), vary={"a": (0.1, 0.8)})
    assert abs(found.value - 0.5) <= found.error < 1e-5
    assert "Below that n advances, and above it n retreats" in found.verdict


@pytest.mark.slow
def test_a_standstill_in_generations_is_where_the_species_are_alike():
    found = standstill(get("schreiber", b=[0.75, 0.6]), "b_1", 0.45, 0.9)
    assert abs(found.value - 0.6) <= found.error < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "parameter", "verdict"),
    [
        (cubic(), "a", "n advances at all 7 values"),
        ("dieckmann-allee", "m", "stands still at all 7 values"),
        (lone("a", "1 + n", a=0.2), "a", "has no front at any"),
    ],
)
def test_no_standstill_gives_no_number(model, parameter, verdict):
    found = standstill(model, parameter, 0.1, 0.3)
    assert (found.value, found.error, found.front) == (None, None, None)
    assert verdict in found.verdict


@pytest.mark.parametrize("unit", [1e12, 1e18])
def test_unlike_units_keep_the_speed_and_give_no_width_from_a_cut_tail(unit):
    def pair(level):
        deaths = ["u/K + 2*v", "v + 3*u/K"]
        values = {"K": level, "m": 1}
        return sr.Model.from_formulas(["u", "v"], birth=1, death=deaths, parameters=values)

    found, usual = sr.front(pair(unit)), sr.front(pair(1))
    assert abs(found.speed - usual.speed) <= found.speed_error + usual.speed_error
    assert (found.width, found.overlap) == (None, None)
    assert "like units" in found.notes[0]
    assert sr.plot.front(found)


def test_births_that_are_a_total_count_in_generations():
    """Without u, the births of h are 3 h / (1 + h), though they are kept as a supply."""
    births = ["0.5", "3 * (u + h)^2 / (h*u + h^2) / (1 + h)"]
    model = sr.Model.from_formulas(
        ["u", "h"], birth=births, time="generations", parameters={"sigma": 1}
    )
    found = sr.front(model, species="h")
    assert found.speed == pytest.approx(np.sqrt(2 * np.log(3)), rel=1e-5)
    assert found.fronts[0].left == pytest.approx([2])


def test_a_barrier_is_said_to_be_left_out():
    found = sr.front(sr.Scenario.of(cubic(), sr.Landscape.line(20, 40, habitat="x < 15")))
    assert found.speed == pytest.approx(np.sqrt(1 / 8), rel=1e-5)
    assert found.remarks == ("Barriers are left out.",)
