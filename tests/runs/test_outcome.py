"""Measures, outcomes and whether a run has settled."""

import numpy as np
import pytest

import spatialri as sr

LINE = sr.Landscape.line(2, 4)


def frozen(*densities, **options):
    model = sr.Model.from_formulas(list("abc"[: len(densities)]), birth=0, death=0, mobility=0)
    start = [np.array(density, dtype=float) for density in densities]
    return sr.simulate(model, LINE, start, until=1, frames=2, **options)


def test_measures_follow_their_definitions():
    end = frozen([4, 2, 2, 0], [0, 1, 0, 1]).isel(time=-1)
    np.testing.assert_allclose(end.total, [4, 1])
    np.testing.assert_allclose(end.mean_density, [2, 0.5])
    np.testing.assert_allclose(end.frequency, [0.8, 0.2])
    assert float(end.segregation) == pytest.approx((4 + 1 + 2 + 1) / 10)
    assert float(end.overlap) == pytest.approx(1 - (0.5 + 0.25 + 0.25 + 0.5) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("densities", "outcome", "winner"),
    [
        ([[0] * 4, [0] * 4], "extinction", ""),
        ([[0] * 4, [1] * 4], "exclusion", "b"),
        ([[1e-9] * 4, [1] * 4], "mixed", ""),
        ([[1e-4] * 4, [1] * 4], "mixed", ""),
        ([[1, 1, 0, 0], [0, 0, 1, 1]], "segregated", ""),
        ([[1, 0, 0, 0]], "mixed", ""),
        ([[1] * 4, [1, 1, 1, 0], [0, 0, 1, 1]], "segregated", ""),
        ([[1] * 4, [0] * 4, [2] * 4], "exclusion", ""),
        ([[0] * 4, [0] * 4, [2] * 4], "exclusion", "c"),
    ],
)
def test_outcomes(densities, outcome, winner):
    run = frozen(*densities)
    assert (run.outcome, run.winner, run.settled) == (outcome, winner, True)


def test_both_thresholds_can_be_set():
    densities = [[3, 3, 1, 1], [0.1, 0.1, 0.3, 0.3]]
    assert frozen(*densities, overlap_threshold=0.49).outcome == "mixed"
    assert frozen(*densities, overlap_threshold=0.51).outcome == "segregated"
    assert frozen(*densities, extinction_threshold=0.5).outcome == "exclusion"


@pytest.mark.slow
def test_slow_blending_is_not_settled():
    run = sr.simulate("dieckmann-neutral", sr.Landscape.line(1, 100), until=20)
    assert (run.outcome, run.settled) == ("segregated", False)
    assert "still changing" in run.verdict


@pytest.mark.slow
def test_a_cycle_is_not_settled_even_when_frames_hide_it():
    model = sr.Model.from_formulas(["prey", "hunter"], birth=[1, "prey"], death=["hunter", 1])
    run = sr.simulate(model, None, [1.01, 1], until=200 * np.pi, frames=11)
    assert np.ptp(run.density.to_numpy(), axis=0).max() < 1e-3
    assert not run.settled


def test_a_uniform_saddle_in_space_is_not_settled():
    run = sr.simulate("dieckmann-allee", sr.Landscape.line(1, 100), 0.25, until=50)
    assert (run.outcome, run.settled) == ("mixed", False)
    assert run.nudged_outcome != "mixed"


def test_the_time_of_a_loss_is_found_between_frames():
    model = sr.Model.from_formulas(["prey", "hunter"], birth=[1, "prey"], death=["hunter", 1])
    run = sr.simulate(model, None, [0, 1], until=50, frames=2)
    np.testing.assert_allclose(run.extinction_time, [0, np.log(1e6)], rtol=1e-4)


def test_a_species_that_rests_below_the_threshold_is_not_lost_quietly():
    model = sr.catalogue.get("dieckmann-neutral", K=1e-7, species=1)
    with pytest.warns(sr.SpatialriWarning, match="rests at the density 1e-07"):
        sr.simulate(model, None, [1], until=100)
    assert sr.simulate(model, None, [1], until=100, extinction_threshold=1e-9).outcome == "mixed"


@pytest.mark.slow
@pytest.mark.parametrize(("b", "stable"), [(0.4885, True), (0.4893, False), (0.49, False)])
def test_an_equilibrium_that_is_barely_unstable_is_not_settled(b, stable):
    """Schreiber et al.'s eq. 6 puts the threshold at b = 0.488916."""
    run = sr.simulate(sr.catalogue.get("schreiber", b=b), None, [50.1, 49.9], until=200)
    assert (run.outcome, run.settled) == ("mixed", stable)
    if b == 0.49:
        assert run.nudged_outcome == "exclusion"
