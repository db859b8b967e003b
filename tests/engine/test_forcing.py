"""No season, pulse or cull is stepped over, and a run may start at any time."""

import math

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import i0e

import spatialri as sr

pytestmark = pytest.mark.slow

LINE, SQUARE = sr.Landscape.line(1, 4), sr.Landscape.rectangle(1, 4)
# Each has the period 1, a width w and a phase p. With them, their integrals over a period.
PULSES = {
    "cos(2*pi*(t - p)) > cos(pi*w)": lambda w: w,
    "abs(t - floor(t) - p) < w/2": lambda w: w,
    "max(0, 1 - abs(mod(t, 1) - p)/w)": lambda w: w,
    "exp(-((mod(t, 1) - p)/w)^2)": lambda w: w * math.sqrt(math.pi),
    "exp((cos(2*pi*(t - p)) - 1)/w^2)": lambda w: i0e(1 / w**2),
    "tanh(20*(mod(t, 1) - p)/w) - tanh(20*(mod(t, 1) - p - w)/w)": lambda w: 2 * w,
    "1/(1 + (tan(pi*(t - p))/w)^2)": lambda w: w / (1 + w),
    "abs(sin(2*pi*(t - p))) + sin(2*pi*(t - p))": lambda w: 2 / math.pi,
}
SEASON, _, _, PEAK, *_ = PULSES


def seasonal(pulse, w=1e-3, p=0.4, slot="birth"):
    """Over a whole year the pulse just makes up for a steady rate of 0.1."""
    rates = {"birth": 0.1, "death": 0.1, slot: f"a*({pulse})"}
    parameters = {"a": 0.1 / PULSES[pulse](w), "w": w, "p": p}
    parameters = {name: value for name, value in parameters.items() if name in rates[slot]}
    return sr.Model.from_formulas(["u"], **rates, mobility=0.01, parameters=parameters)


@given(
    pulse=st.sampled_from(list(PULSES)),
    width=st.floats(-4, -1.5),
    phase=st.floats(0.2, 0.8),
    start=st.sampled_from([0, 1990, -12000]),
    years=st.integers(1, 300),
)
def test_a_periodic_rate_gives_its_exact_integral(pulse, width, phase, start, years):
    model = seasonal(pulse, 10**width, phase)
    run = sr.simulate(model, None, [1], start=start, until=start + years, frames=3)
    assert float(run.density[-1, 0]) == pytest.approx(1, abs=1e-4)


def test_a_seasonal_breeder_is_back_at_its_density_every_year():
    birth = "1.2 * (cos(2*pi*(t - 0.5)) > cos(pi/12))"
    model = sr.Model.from_formulas(["u"], birth=birth, death=0.1)
    run = sr.simulate(model, None, [1], until=5000)
    np.testing.assert_allclose(run.density, 1, rtol=1e-6)
    assert (run.outcome, run.settled, run.cycle_period) == ("mixed", True, 1)


@pytest.mark.parametrize(("pulse", "slot"), [(SEASON, "birth"), (PEAK, "death")])
@pytest.mark.parametrize(
    ("space", "options"),
    [
        (LINE, {}),
        (SQUARE, {}),
        (LINE, {"engine": "py-pde"}),
        (LINE, {"noise": sr.Noise(individuals=1e12), "seed": 1}),
    ],
)
def test_every_solver_meets_a_brief_pulse(space, options, pulse, slot):
    run = sr.simulate(seasonal(pulse, 1e-4, slot=slot), space, [1], until=2, frames=3, **options)
    np.testing.assert_allclose(run.mean_density, 1, rtol=3e-3 if "noise" in options else 1e-4)


@pytest.mark.parametrize(
    "pulse",
    [
        "exp(-((t - 2345.6)/0.01)^2)/0.01/sqrt(pi)",
        "100*((t - 2345.6)^2 < 0.005^2)",
        "100*((t - 2345.6)*(t - 2345.61)*(t + 1) < 0)",
        "t^3 - 4*t^2 + t + 6 < 0",  # From 2 to 3.
        "100*(abs(log(t + 1) - log(2346.6)) < 0.005/2346.6)",
        "100/(1 + exp(-5000*(t - 2345.6)))/(1 + exp(5000*(t - 2345.61)))",
        "where(t > 2345.6, 1e4*(t - 2345.6)*exp(-100*(t - 2345.6)), 0)",
    ],
)
def test_one_cull_in_a_long_run(pulse):
    run = sr.simulate(sr.Model.from_formulas(["u"], birth=0, death=pulse), None, [1], until=1e4)
    assert float(run.density[-1, 0]) == pytest.approx(math.exp(-1), rel=1e-5)


@pytest.mark.parametrize(
    "pulse", ["100*(abs(t - 50 - 20*x) < 0.005)", "exp(-((t - 50 - 20*x)/0.01)^2)/0.01/sqrt(pi)"]
)
@pytest.mark.parametrize("sampled", [False, True])
def test_a_pulse_that_comes_at_another_time_in_each_place(pulse, sampled, monkeypatch):
    if sampled:  # As on a map with very many different cells.
        monkeypatch.setattr("spatialri.engine.forcing._KNOTS_IN_ALL_PLACES", 400)
    model = sr.Model.from_formulas(["u"], birth=0, death=pulse, mobility=0)
    run = sr.simulate(model, sr.Landscape.line(1, 40), [1], until=1000)
    np.testing.assert_allclose(run.density[-1, 0], math.exp(-1), rtol=1e-3)


@pytest.mark.parametrize("individuals", [None, 1e12])
def test_the_well_mixed_limit_meets_the_pulses_of_every_place(individuals):
    model = sr.Model.from_formulas(["u"], birth="100*(abs(t - 5 - x) < 0.005)", death=0, mobility=1)
    noise = sr.Noise(individuals=individuals)
    run = sr.simulate(model, LINE, [1], noise=noise, until=100, well_mixed=True, seed=1)
    assert float(run.density[-1, 0]) == pytest.approx(math.e, rel=1e-4)


def test_a_rate_that_is_out_of_range_only_in_a_brief_season_is_refused():
    model = sr.catalogue.get("kishi-nakazawa", b="0.1 - (abs(mod(t, 1) - 0.3) < 1e-4)")
    with pytest.raises(sr.InputError, match=r"at t = 0\.\d+"):
        sr.simulate(model, until=50)


def test_a_pulse_without_length_and_one_too_frequent_are_named():
    with pytest.warns(sr.SpatialriWarning, match="holds only for an instant"):
        sr.simulate(sr.Model.from_formulas(["u"], birth=0, death="mod(t, 1) == 0"), until=5)
    with pytest.raises(sr.InputError, match="too often"):
        sr.simulate(sr.Model.from_formulas(["u"], birth="1 + sin(1e12*t)", death="u"), until=5)


def test_mod_and_floor_in_generations_and_in_a_term_of_ones_own():
    birth = "where(mod(t, mod) == 0, 2 + floor(t/floor), 1)"
    parameters = {"mod": 3, "floor": 2}
    model = sr.Model.from_formulas(["u"], birth=birth, time="generations", parameters=parameters)
    run = sr.simulate(model, None, [1], start=-3, until=4)
    factors = [2 + t // 2 if t % 3 == 0 else 1 for t in range(-3, 4)]
    assert run.density[1:, 0].values.tolist() == np.cumprod(factors).tolist()

    class Saw(sr.Term):
        def birth(self, focal):
            return sympy.Mod(focal.t, 2) + sympy.floor(focal.t)

    run = sr.simulate(sr.Model([Saw()]), None, [1, 1], until=3)
    assert float(run.density[-1, 0]) == pytest.approx(math.exp(2.5 + 3), rel=1e-5)


@pytest.mark.parametrize("name", ["kishi-nakazawa", "schreiber"])
@pytest.mark.parametrize("noise", [None, sr.Noise(sd=0.2, individuals=1000)])
@pytest.mark.parametrize("start", [2000, -50])
def test_a_later_start_only_shifts_a_run(name, noise, start):
    def run(start):
        events = {"time": start, "every": 4, "species": 2, "remove": 0.5}
        options = {"noise": noise, "events": events, "frames": 11, "seed": 1}
        return sr.simulate(name, None, [0.5, 0.4], start=start, until=start + 40, **options)

    first, shifted = run(0), run(start)
    np.testing.assert_allclose(shifted.time, first.time + start)
    np.testing.assert_allclose(shifted.density, first.density, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(shifted.extinction_time - start, first.extinction_time, rtol=1e-6)
    assert shifted.verdict == first.verdict


@pytest.mark.parametrize("year", ["2010", "year"])
def test_a_smooth_step_at_a_calendar_year(year):
    death = f"1/(1 + exp(-10*(t - {year})))"
    model = sr.Model.from_formulas(["u"], birth=0, death=death, mobility=0)
    run = sr.simulate(model, LINE.replace(layers={"year": 2010}), [1], start=2000, until=2013)
    np.testing.assert_allclose(run.density[-1], math.exp(-3), rtol=1e-5)


def test_the_initial_state_is_that_of_the_start():
    model = sr.Model.from_formulas(
        ["u"], birth="K", death="u", parameters={"K": "max(t - 1990, 0)"}
    )
    assert float(sr.simulate(model, start=2000, until=2001).density[0, 0]) == 5
    assert float(sr.simulate(model, None, ["t/1000"], start=2000, until=2001).density[0, 0]) == 2


@pytest.mark.parametrize(
    ("run", "times"),
    [
        ({"frames": [0, 0.1, 3], "until": 3}, [0, 0.1, 3]),
        ({"frames": np.array([2003.5, 2001]), "start": 2000}, [2001, 2003.5]),
        ({"frames": [1, 2], "until": 3}, [1, 2, 3]),
        ({"frames": [3]}, [0, 3]),
    ],
)
def test_frames_at_listed_times(run, times, tmp_path):
    model = sr.Model.from_formulas(["u"], birth=0, death=1)
    with sr.simulate(model, None, [1], out=tmp_path / "result.nc", **run) as result:
        assert result.time.values.tolist() == times
        expected = np.exp(run.get("start", 0) - np.array(times))
        np.testing.assert_allclose(result.density[:, 0], expected, rtol=1e-6)
        assert sr.simulate(sr.Scenario.load(result)).density.equals(result.density)


@pytest.mark.parametrize(
    ("run", "words"),
    [
        ({"start": 2000, "until": 50}, "not the length of the run"),
        ({"start": 1e15, "until": 1e15 + 1}, "lost in the rounding"),
        ({"frames": [5, 200], "until": 100}, "lists the time 200"),
        ({"frames": []}, "empty list"),
        ({"frames": [1.5, 2]}, "frames = 1.5 must be a whole number of generations"),
        ({"start": 0.5, "until": 2}, "start = 0.5 must be a whole number of generations"),
    ],
)
def test_mistakes_about_time_are_named(run, words):
    with pytest.raises(sr.InputError, match=words):
        sr.simulate("schreiber", **run)


def test_an_event_before_the_start_does_not_happen_and_is_warned_of():
    model = sr.Model.from_formulas(["u"], birth=0, death=0)
    events = [{"time": 5, "add": 10}, {"time": 1, "every": 2, "add": 1}]
    with pytest.warns(sr.SpatialriWarning, match="Event 1 never happens.*from 2000 to 2004"):
        run = sr.simulate(model, None, [1], events=events, start=2000, until=2004, frames=5)
    assert run.density[:, 0].values.tolist() == [1, 2, 2, 3, 3]


@pytest.mark.parametrize(
    ("season", "period", "generations"),
    [
        ("mod(t/10, 1) == 0.3", 10, [3]),
        ("mod(0.1*t, 1) < 0.2", 10, [0, 1]),
        ("cos(2*pi*t/4) >= 0", 4, [0, 1, 3]),
        ("sin(2*pi*t/4) > 0", 4, [1]),
        ("mod(floor(t*(1/49)*7), 2) == 1", 14, list(range(7, 14))),
    ],
)
def test_rounding_moves_no_season_in_generations(season, period, generations):
    model = sr.Model.from_formulas(["u"], birth=f"(1 + ({season}))/u", time="generations")
    run = sr.simulate(model, None, [1], start=2000, until=2200, frames=201)
    expected = [1 + (t % period in generations) for t in range(2000, 2200)]
    assert run.density[1:, 0].values.tolist() == expected
    assert run.cycle_period == period
