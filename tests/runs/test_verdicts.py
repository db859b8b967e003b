"""Verdicts that units cannot change: who is lost, and whether a run rests, cycles or drifts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spatialri as sr
from spatialri.runs import judgement


def rivals(r=1.0, a=0.5, K=1.0, m=0.01, season="1"):
    """Lotka and Volterra's, where a is the effect of a rival at its own capacity."""
    parameters = {"r": r, "a": a, "K": K, "other": np.flip(K).tolist(), "m": m}
    deaths = ["r*(u/K + a*v/other)", "r*(v/K + a*u/other)"]
    return sr.Model.from_formulas(
        ["u", "v"], birth=f"r*({season})", death=deaths, parameters=parameters
    )


@pytest.mark.slow
def test_a_thriving_species_in_small_units_is_not_lost():
    model = sr.Model.from_formulas(
        ["plant", "deer"], birth=[1, 0.5], death=["plant/10", "deer*1e6"]
    )
    run = sr.simulate(model, None, [10, 4e-7])
    assert (run.outcome, run.settled) == ("mixed", True)
    np.testing.assert_allclose(run.extinction_thresholds, [1e-5, 5e-13], rtol=1e-6)
    assert run.extinction_threshold == 1e-6
    assert sr.summary(run)["extinction_thresholds"] == run.extinction_thresholds.values.tolist()
    with pytest.warns(sr.SpatialriWarning, match="'deer' counts as lost"):
        chosen = sr.simulate(model, None, [10, 2e-6], extinction_threshold=1e-6)
    assert (chosen.winner, chosen.extinction_thresholds.values.tolist()) == ("plant", [1e-6] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("space", [None, sr.Landscape.line(1, 4), sr.Landscape.rectangle(1, 4)])
def test_a_loss_is_measured_from_a_peak_between_frames(space):
    model = sr.Model.from_formulas(["u"], birth="t < 5", death="t >= 5", mobility=1)
    run = sr.simulate(model, space, [1e-3], until=30, frames=2)
    assert float(run.extinction_time[0]) == pytest.approx(5 + np.log(1e6), rel=1e-4)


def test_a_loss_in_generations_is_measured_from_the_peak():
    model = sr.Model.from_formulas(["u"], birth="where(t < 5, 2, 0.5)", time="generations")
    assert sr.simulate(model, None, [1], until=30, frames=2).extinction_time.item() == 5 + 20


@pytest.mark.slow
@given(
    case=st.sampled_from(
        [
            (0.5, [0.1, "0.9*(x < L/2)"], 100, "mixed", True),
            (0.5, [0.01, 0.01], 2, "mixed", False),
            (2.0, [0.6, 0.3], 100, "exclusion", True),
            (2.0, [0.3, 0.3], 40, "mixed", False),
        ]
    ),
    density=st.floats(-15, 15),
    time=st.floats(-9, 9),
    length=st.floats(-6, 6),
)
def test_units_change_no_verdict(case, density, time, length):
    (a, start, until, outcome, settled), (K, r, L) = case, 10 ** np.array([density, time, length])
    model = rivals(r=r, a=a, K=[1, K], m=0.1 * r * L * L)
    start = [start[0], f"{K}*{start[1]}".replace("L", str(L))]
    run = sr.simulate(model, sr.Landscape.line(L, 8), start, until=until / r, frames=2)
    assert (run.outcome, run.settled) == (outcome, settled)


@pytest.mark.slow
@pytest.mark.parametrize("r", [1e-9, 1e-13, [1, 1e-9]])
@pytest.mark.parametrize("space", [None, sr.Landscape.line(0.1, 4)])
def test_slow_growth_is_still_changing(r, space):
    run = sr.simulate(rivals(r=r), space, [0.01, "0.01 + x/10" if space else 0.01], until=100)
    assert not run.settled and "still changing" in run.verdict


@pytest.mark.slow
@pytest.mark.parametrize("r", [1e-9, 1e-13])
def test_a_sweep_does_not_take_slow_growth_for_rest(r):
    sweep = sr.sweep(sr.Scenario.of(rivals(r=r), None, [0.01, 0.01]), {"a": [0.5, 0.6]}, workers=1)
    assert not sweep.settled.any() and not sweep.well_mixed_unstable.any()


@pytest.mark.slow
def test_a_start_at_the_equilibrium_is_settled_however_short_the_run():
    assert sr.simulate(rivals(), None, [0.666667, 0.666667], until=0.1).settled
    gompertz = sr.Model.from_formulas(["u"], birth="log(2/u)")
    assert sr.simulate(gompertz, None, [1.999999], until=1).settled


@pytest.mark.slow
def test_a_very_short_run_at_a_loose_tolerance_is_still_changing():
    run = sr.simulate(rivals(), sr.Landscape.rectangle(1, 8), 0.1, until=0.001, tolerance=0.1)
    assert "still changing" in run.verdict


@pytest.mark.slow
@pytest.mark.parametrize(("a", "share"), [(0.5, 0.15), (2.0, 1.0)])
def test_the_check_of_stability_takes_a_share_of_the_work_and_shows(a, share, monkeypatch):
    for name in ("_TO_LOOK", "_TO_CONFIRM", "_TO_FOLLOW"):  # As for a run that took long.
        monkeypatch.setattr(judgement, name, getattr(judgement, name)._replace(least=0))
    model = sr.Model.from_formulas(
        ["u", "v"], birth=[f"3/(1+u+{a}*v)", f"3/(1+v+{a}*u)"], time="generations"
    )
    shares = []
    run = sr.simulate(model, None, [1, 1], until=400, frames=2, progress=shares.append)
    assert ("unstable" in run.verdict) == (a > 1)
    assert shares == sorted(shares) and shares[-1] == 1
    # Progress is reported after each generation, and again at each stop.
    generations = len({each for each in shares if 0.95 < each < 1})
    assert 10 < generations <= share * 400 + 1


def test_an_even_state_is_tested_well_mixed_if_the_grid_is_too_dear(monkeypatch):
    for name in ("_TO_LOOK", "_TO_CONFIRM"):
        monkeypatch.setattr(judgement, name, getattr(judgement, name)._replace(least=3e6))
    run = sr.simulate(rivals(a=1.2), sr.Landscape.rectangle(0.2, 32), 1 / 2.2, until=50, frames=2)
    assert (run.settled, run.nudged_outcome) == (False, "exclusion")


def test_a_run_too_short_to_test_says_so():
    run = sr.simulate(rivals(a=2), None, 1 / 3, until=1e-4)
    assert "too short to test" in run.verdict


@pytest.mark.slow
def test_an_even_start_is_unstable_after_a_change_in_time_too():
    run = sr.simulate(rivals(a="0.5 + 1.5*(t > 10)"), None, [0.3, 0.3])
    assert (run.settled, run.nudged_outcome) == (False, "exclusion")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("season", "period"),
    [
        ("1 + sin(2*pi*t)", 1),
        ("2*abs(sin(pi*t))", 1),
        ("4*(mod(t, 2) < 0.5)", 2),
        ("2*(t - floor(t))", 1),
        ("1 + sin(2*pi*t)/2 + cos(2*pi*t/1.5)/2", 3),
        ("1 + cos(2*pi*floor(12*t)/12)", 1),
    ],
)
def test_seasons_that_repeat_are_a_cycle(season, period):
    run = sr.simulate(rivals(season=season), None, [0.1, 0.3], start=2000, until=2100.3)
    assert run.settled and run.cycle_period == pytest.approx(period)
    assert f"a cycle that repeats with a period of {period}." in run.verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    ("season", "until"),
    [
        ("1 + sin(2*pi*t) + t/100", 200),
        ("1 + sin(2*pi*t)", 5),
        ("1 + sin(t)/2 + sin(pi*t)/2", 100),
    ],
)
def test_seasons_that_do_not_repeat_are_still_changing(season, until):
    run = sr.simulate(rivals(season=season), None, [0.1, 0.3], until=until)
    assert "still changing" in run.verdict and "cycle_period" not in run.attrs


@pytest.mark.slow
def test_a_cycle_from_an_even_start_can_be_unstable():
    run = sr.simulate(rivals(a=2, season="1 + sin(2*pi*t)"), None, [0.3, 0.3])
    assert not run.settled and "unstable cycle" in run.verdict


@pytest.mark.slow
def test_seasons_that_change_no_density_leave_a_run_at_rest():
    run = sr.simulate(rivals(r="1 + sin(2*pi*t)"), None, [0.1, 0.3])
    assert run.settled and "cycle" not in run.verdict


def test_a_yearly_cull_and_seasons_in_generations_are_cycles():
    cull = {"time": 0.5, "every": 1, "remove": 0.2}
    assert sr.simulate(rivals(), None, [0.1, 0.3], events=cull).cycle_period == 1
    model = sr.Model.from_formulas(["u"], birth="(3 + cos(2*pi*t/12))/(1 + u)", time="generations")
    assert "a period of 12 generations" in sr.simulate(model, None, [1]).verdict


@pytest.mark.slow
def test_a_stage_that_is_gone_each_winter_is_not_lost():
    model = sr.Model.from_formulas(["adults"], birth="(mod(t, 1) < 0.3)/adults", death=40)
    run = sr.simulate(model, None, [0], until=20)
    assert run.density[-1, 0] < run.extinction_thresholds[0]
    assert (run.outcome, run.cycle_period) == ("mixed", 1)
    assert (
        sr.simulate(model, None, [0], until=20, extinction_threshold=1e-6).outcome == "extinction"
    )


SUMMER, WINTER = "(sin(2*pi*t) > 0)", "(sin(2*pi*t) <= 0)"


def annual(birth, death):
    """One model for all, with a slow second species unless its rate r is 0."""
    parameters = {"b": birth, "c": 0, "w": death, "trend": 0, "r": 0}
    deaths = [f"c*u*(1 + trend*t) + w*{WINTER}", "r*v"]
    return sr.Model.from_formulas(
        ["u", "v"], birth=[f"b*{SUMMER}", "r"], death=deaths, parameters=parameters
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        annual(12, 12.04),
        annual(16, 15.8),
        annual(1, 1.00002),
        annual(30, 10).with_parameters(c=30, trend=0.02),
    ],
)
def test_a_trend_is_no_cycle_though_the_run_ends_in_the_low_season(model):
    run = sr.simulate(model, None, [1, 1], until=50)
    assert "still changing" in run.verdict and "cycle_period" not in run.attrs


@pytest.mark.slow
def test_a_trend_in_a_stage_that_is_gone_at_the_end_is_no_cycle():
    model = sr.Model.from_formulas(["adults"], birth="(mod(t, 1) < 0.3)*t/adults", death=80)
    run = sr.simulate(model, None, [0], until=20)
    assert run.outcome == "mixed" and "still changing" in run.verdict


@pytest.mark.slow
@pytest.mark.parametrize(("r", "noise"), [(0.05, None), (0, sr.Noise(sd=0.01))])
def test_an_annual_is_not_lost_in_winter_though_the_run_has_not_settled(r, noise):
    model = annual(60, 40).with_parameters(c=60, r=r)
    run = sr.simulate(model, None, [0.5, 0.01], noise=noise, until=20, seed=1)
    assert run.density[-1, 0] < run.extinction_thresholds[0]
    assert (run.outcome, run.settled) == ("mixed", False)


def test_an_annual_that_has_stopped_returning_is_lost():
    run = sr.simulate(annual(38, 40), None, [1, 1], until=30)
    # Each peak is lower by a factor e, and that of year 13 is the last above 1e-6 of the first.
    assert float(run.extinction_time[0]) == pytest.approx(13.5 + (np.log(1e6) - 13) / 40, rel=1e-5)


@pytest.mark.parametrize("until", [100, 101])
def test_stages_that_take_turns_are_both_present(until):
    births = ["10*plant/(1 + plant)/seed", "0.5*seed/plant"]
    model = sr.Model.from_formulas(["seed", "plant"], birth=births, time="generations")
    assert sr.simulate(model, None, [1, 0], until=until).outcome == "mixed"


@pytest.mark.slow
def test_slow_exclusion_after_a_fast_start_is_still_changing():
    model = sr.Model.from_formulas(["u", "v"], birth=[1, 1.00001], death="u + v")
    assert "still changing" in sr.simulate(model, None, [0.01, 0.01]).verdict


def test_a_species_that_rests_far_below_its_brief_peak_is_not_lost_quietly():
    with pytest.warns(sr.SpatialriWarning, match="rests at the density 0.667"):
        run = sr.simulate(
            rivals(), None, 2 / 3, events={"time": 10, "species": 1, "add": 1e7}, until=200
        )
    assert "counts as lost, but it rests" in run.verdict
