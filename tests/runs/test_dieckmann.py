"""Dieckmann's Box, against values computed with SciPy from its equations."""

import numpy as np
import pytest

import spatialri as sr

LINE = sr.Landscape.line(1, 400)


@pytest.mark.parametrize(
    ("name", "segregation", "mean", "profile", "width"),
    [
        ("allee", 0.93035, 0.46536, (0.8118, 0.3329, 0.1298), 0.13068),
        ("mortality", 0.92181, 0.47812, (0.8660, 0.3835, 0.1509), 0.13558),
        ("combined", 0.95521, 0.45793, (0.8197, 0.2758, 0.0758), 0.09965),
    ],
)
def test_three_mechanisms_hold_a_boundary(name, segregation, mean, profile, width):
    run = sr.simulate(sr.Scenario.load(f"dieckmann-{name}"))
    end = run.sel(time=200)
    first, second = end.density.to_numpy()
    found = [end.segregation, first.mean(), *np.interp([0.4, 0.5, 0.55], run.x, first)]
    found.append(1 / np.abs(np.gradient(first / (first + second), run.x)).max())
    np.testing.assert_allclose(found, [segregation, mean, *profile, width], rtol=0, atol=5e-4)
    assert (run.outcome, run.settled) == ("segregated", True)


@pytest.mark.parametrize(
    ("name", "options", "segregation"),
    [
        ("neutral", {}, (0.6089, 0.3020, 0.0419, 0)),
        ("mobility", {}, (0.5406, 0.2611, 0.0363, 0)),
        ("mobility", {"movement": "departure"}, (0.6951, 0.5451, 0.4124, 0.005)),
    ],
)
def test_mobility_as_printed_does_not_last(name, options, segregation):
    model = sr.catalogue.get(f"dieckmann-{name}", **options)
    run = sr.simulate(model, LINE, until=1000, frames=101)
    found = run.segregation.sel(time=[30, 100, 300, 1000])
    np.testing.assert_allclose(found, segregation, rtol=0, atol=5e-4)
    assert run.outcome == "mixed"


def test_departure_with_an_earlier_response_lasts():
    model = sr.catalogue.get("dieckmann-mobility", movement="departure", threshold=0.8)
    run = sr.simulate(model, LINE, until=10_000, frames=101)
    np.testing.assert_allclose(run.segregation.sel(time=[100, 1000, 10_000]), 0.7903, atol=5e-4)
    np.testing.assert_allclose(run.density[-1, :, 0], [0.9583, 0.0417], rtol=0, atol=5e-4)
    assert (run.outcome, run.settled) == ("segregated", True)


@pytest.mark.parametrize(("name", "saddle"), [("allee", 0.25), ("mortality", (3**0.5 - 1) / 2)])
def test_well_mixed_an_even_start_rests_on_the_saddle_and_says_so(name, saddle):
    run = sr.simulate(f"dieckmann-{name}", until=300)
    np.testing.assert_allclose(run.density[-1], saddle, rtol=1e-6)
    assert (run.outcome, run.settled, run.nudged_outcome) == ("mixed", False, "exclusion")
    assert "unstable" in run.verdict


@pytest.mark.parametrize(("start", "winner"), [((0.6, 0.4), 0), ((0.49, 0.51), 1)])
def test_well_mixed_the_commoner_species_wins(start, winner):
    run = sr.simulate("dieckmann-allee", None, start, until=200)
    assert (run.outcome, run.winner, run.settled) == ("exclusion", f"species {winner + 1}", True)
