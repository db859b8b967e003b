"""The engine "py-pde" against exact results and against our own engine."""

import json
import math
import re

import numpy as np
import pytest
import xarray as xr
from scipy.special import expit

import spatialri as sr
from spatialri.cli import main
from spatialri.engine.pypde.stepper import PyPdeStepper

# py-pde compiles its Laplacian for each grid, so the tests share these two.
LINE = sr.Landscape.line(2.0, 40)
RECTANGLE = sr.Landscape.rectangle((1.5, 1.0), (12, 10))
START = ["0.5 + 0.4*sin(3*x + 1)", "0.5 + 0.4*cos(5*x)"]
START_2D = ["0.5 + 0.4*sin(3*x + 1)*cos(2*y)", "0.5 + 0.4*cos(5*x + 4*y)"]


def pair(mobility, **options):
    return sr.Model.from_formulas(
        ["u", "v"],
        birth=["r * u / (u + b*v)", "v / (v + b*u)"],
        death=["0.1 + u + 0.7*v", "0.1 + v + 0.7*u"],
        mobility=mobility,
        parameters={"b": 0.5, "r": "1 + 0.3*cos(2*x)"},
        **options,
    )


def lone(birth, death=0, mobility=0.01):
    return sr.Model.from_formulas(["n"], birth=birth, death=death, mobility=mobility)


def on_pypde(*scenario, **run):
    return sr.simulate(*scenario, **{"engine": "py-pde", "frames": 3, "tolerance": 1e-6} | run)


def assert_engines_agree(*scenario, **run):
    theirs = on_pypde(*scenario, **run)
    ours = on_pypde(*scenario, **run, engine="spatialri")
    np.testing.assert_array_equal(theirs.time, ours.time)
    fields = [name for name in ours if ours[name].attrs.get("role") == "field"]
    for name in ("density", *fields):
        np.testing.assert_allclose(theirs[name], ours[name], rtol=0, atol=1e-5)
        assert abs(ours[name].isel(time=-1) - ours[name].isel(time=0)).max() > 0.05
    return theirs


@pytest.mark.slow
@pytest.mark.parametrize("movement", ["fickian", "departure"])
@pytest.mark.parametrize(
    ("space", "start"),
    [
        (LINE.replace(boundary={"left": "absorbing"}), START),
        (LINE.replace(boundary="periodic", habitat="abs(x - 1) > 0.1"), START),
        (RECTANGLE.replace(boundary={"x": "periodic", "top": "absorbing"}), START_2D),
        (
            RECTANGLE.replace(
                boundary={"y": "periodic", "left": "absorbing"}, habitat="x + abs(y - 0.3) > 0.4"
            ),
            START_2D,
        ),
    ],
    ids=["line", "ring with a gap", "cylinder", "cylinder with a barrier"],
)
def test_engines_agree_where_mobility_depends_on_density_and_place(space, start, movement):
    model = pair(["0.01 * (1 + x*v)", "where(x < 1, 0.02, 0.005)"], movement=movement)
    assert_engines_agree(model, space, start, until=1.7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "start", "boundary"),
    [
        (LINE, START, {"left": ["absorbing", "absorbing"], "right": {"u": "reflecting"}}),
        (LINE, START, {"left": {"fixed": 0}}),
        (LINE, START, {"left": {"u": {"fixed": "0*x"}, "v": "absorbing"}}),
        (RECTANGLE, START_2D, {"x": "periodic", "top": {"fixed": [0, 0]}}),
    ],
    ids=["alike by species", "fixed at 0", "one of each", "fixed at 0 on a cylinder"],
)
def test_engines_agree_on_edges_that_amount_to_one_kind_for_all(space, start, boundary):
    model = pair(["0.01 * (1 + x*v)", "where(x < 1, 0.02, 0.005)"])
    assert_engines_agree(model, space.replace(boundary=boundary), start, until=1.7)


@pytest.mark.slow
def test_engines_agree_where_parameters_and_mobility_change_in_time():
    model = pair(["0.01 * (1 + x*t)", "0.01 * (1 + t)"]).with_parameters(r="1 + 0.3*cos(2*x - t)")
    assert_engines_agree(model, RECTANGLE, START_2D, until=1.7)


@pytest.mark.slow
def test_engines_agree_on_a_rectangle_large_enough_to_be_compiled():
    space = sr.Landscape.rectangle((3, 2), (60, 45))
    noise = sr.Noise(sd=0.3, length=0.5)
    assert_engines_agree(pair([0.001, 0.002]), space, START_2D, noise=noise, seed=1, until=1)


@pytest.mark.slow
def test_engines_agree_on_resources():
    model = sr.Model([sr.terms.Resources(resource_mobility=(0.01, 0)), sr.terms.Mobility(m=0.02)])
    run = assert_engines_agree(model, LINE, START, until=2)
    assert {"resource_1", "resource_2"} <= set(run)


@pytest.mark.slow
def test_engines_meet_the_same_weather_in_each_replicate():
    model, noise = sr.catalogue.get("dieckmann-neutral"), sr.Noise(sd=0.4, correlation=-0.5)
    run = assert_engines_agree(model, None, [0.2, 0.2], noise=noise, seed=3, replicates=2, until=1)
    assert abs(run.density[0] - run.density[1]).max() > 0.01


def test_well_mixed_growth_is_logistic_at_exactly_the_frame_times():
    run = on_pypde(lone(1, "n"), None, 0.01, until=7.3, frames=8)
    np.testing.assert_array_equal(run.time, np.linspace(0, 7.3, 8))
    np.testing.assert_allclose(run.density[:, 0], expit(run.time - math.log(99)), atol=1e-6)


@pytest.mark.parametrize(
    ("boundary", "wave"), [("absorbing", "sin(pi*x/2)"), ("periodic", "sin(pi*x/2)^2")]
)
def test_a_wave_decays_at_the_rate_of_its_discrete_mode(boundary, wave):
    run = on_pypde(lone(0, 0, 0.2), LINE.replace(boundary=boundary), wave, until=1)
    number, mean = (math.pi / 2, 0.0) if boundary == "absorbing" else (math.pi, 0.5)
    rate = 0.2 * (2 * math.sin(number * 0.05 / 2) / 0.05) ** 2
    expected = mean + (run.density[0] - mean) * math.exp(-rate)
    np.testing.assert_allclose(run.density[-1], expected, atol=1e-6)


@pytest.mark.slow
def test_a_brief_pulse_in_a_parameter_is_not_stepped_over():
    run = on_pypde(lone("where(t > 0.5, 1, 0) * where(t < 0.5001, 5000, 0)"), None, 1, until=1)
    assert run.density[-1, 0] == pytest.approx(math.exp(0.5), rel=1e-6)


@pytest.mark.slow
def test_places_out_of_reach_and_absent_species_stay_exactly_empty():
    model = sr.Model.from_formulas(["u", "v"], birth=30, death="30 * (u + v)", mobility=0.01)
    space = LINE.replace(habitat="abs(x - 1) > 0.1")
    last = on_pypde(model, space, ["where(x < 0.2, 0.5, 0)", 0], until=3).density[-1]
    assert last[0].where(last.x < 1).min() == pytest.approx(1, abs=1e-5)
    assert last[0].where(last.x > 1).max() == 0
    assert last[1].max() == 0


@pytest.mark.slow
def test_rounding_founds_no_colony_beyond_ground_of_zero_mobility():
    model = sr.Model.from_formulas(
        ["u", "v"],
        birth=1,
        death=["u + 30*v", "v + 0.2*u"],
        mobility=[0.01, "where(abs(x - 1) < 0.1, 0, 0.01)"],
    )
    start = ["0.5 + 0.3*cos(10*x)", "where(x < 0.5, 0.5, 0)"]
    invader = on_pypde(model, LINE, start, until=150, tolerance=1e-3).density[-1, 1]
    assert invader.where(invader.x < 0.9).min() > 0.9
    assert invader.where(invader.x > 0.9).max() == 0


def test_rounding_does_not_break_a_tie():
    run = on_pypde(sr.catalogue.get("dieckmann-mortality"), LINE, [START[0]] * 2, until=3)
    np.testing.assert_array_equal(run.density[:, 0], run.density[:, 1])


@pytest.mark.slow
def test_a_population_that_dies_out_in_finite_time_ends_at_zero():
    # dn/dt = -sqrt(n) gives n = (1 - t/2)^2 until t = 2.
    run = on_pypde(lone(0, "1 / sqrt(n)"), None, 1, until=3, frames=4, tolerance=1e-4)
    np.testing.assert_allclose(run.density[:, 0], [1, 0.25, 0, 0], atol=1e-4)
    assert run.density.min() >= 0
    assert run.extinction_time[0] == pytest.approx(2 - 2e-3, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "start", "place"),
    [
        (None, 1, "in the well-mixed population"),
        (LINE, "where(abs(x - 0.52) < 0.02, 1, 0.1)", "at x = 0.525"),
        (RECTANGLE, "where((x < 0.1) * (y > 0.9), 1, 0.1)", "at x = 0.0625, y = 0.95"),
    ],
    ids=["well mixed", "line", "rectangle"],
)
def test_a_blow_up_says_when_and_where_and_keeps_the_frames(space, start, place):
    with pytest.raises(sr.SimulationError, match=f"blew up .*{place}, for 'n'") as caught:
        on_pypde(lone("n", mobility=1e-9), space, start, until=1.6, frames=5, tolerance=1e-3)
    assert float(re.search(r"t = ([\d.]+)", str(caught.value))[1]) == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(caught.value.partial.time, [0, 0.4, 0.8])


def test_rates_that_stop_being_defined_stop_the_run():
    with pytest.raises(sr.SimulationError, match=r"t = 0\.69\d*, .* for 'n'"):
        on_pypde(lone("1 + sqrt(2 - n) / 1000"), None, 1, until=2, tolerance=1e-3)


def test_a_mobility_that_turns_negative_stops_the_run():
    with pytest.raises(sr.SimulationError, match="mobility became negative"):
        on_pypde(lone(1, 0, "0.001 * (2 - n)"), LINE, 1, until=2, tolerance=1e-3)


def test_what_py_pde_cannot_do_is_refused():
    with pytest.raises(sr.InputError, match="not support generations"):
        on_pypde(sr.catalogue.get("schreiber"), until=3)
    with pytest.raises(sr.InputError, match="not support demographic noise"):
        on_pypde(lone(1, "n"), None, 1, noise=sr.Noise(individuals=1000), until=3)


@pytest.mark.parametrize(
    ("edge", "lacking"),
    [({"fixed": [0, 0.1]}, "edges of fixed density"), ({"u": {"fixed": 0}}, "edges by species")],
)
def test_edges_that_do_not_amount_to_one_kind_are_refused(edge, lacking):
    with pytest.raises(sr.InputError, match=f"not support {lacking}"):
        on_pypde(pair(0.01), LINE.replace(boundary={"left": edge}), START, until=1)


def test_a_density_fixed_at_0_is_refused_where_it_leaves_out_the_resources():
    model = sr.Model([sr.terms.Resources(resource_mobility=0.01), sr.terms.Mobility(m=0.02)])
    with pytest.raises(sr.InputError, match="not support edges by species"):
        on_pypde(model, LINE.replace(boundary={"fixed": 0}), START, until=1)


@pytest.mark.slow
def test_the_command_runs_a_scenario_on_py_pde(tmp_path, monkeypatch):
    calls = []
    advance = PyPdeStepper.advance
    monkeypatch.setattr(PyPdeStepper, "advance", lambda *args: calls.append(args) or advance(*args))
    words = [
        "run",
        "dieckmann-allee",
        "--out",
        str(tmp_path),
        "--no-movie",
        "--set",
        "run.frames=3",
    ]
    monkeypatch.setattr("sys.argv", ["spatialri", *words, "--set", "run.engine=py-pde"])
    with pytest.raises(SystemExit) as ending:
        main()
    assert not ending.value.code
    assert calls
    assert json.loads((tmp_path / "summary.json").read_text())["outcome"] == "segregated"
    with xr.open_dataset(tmp_path / "result.nc") as run:
        # Dieckmann's Box at t = 200, computed with SciPy.
        profile = run.density.sel(time=200)[0].interp(x=[0.4, 0.5, 0.55])
    np.testing.assert_allclose(profile, [0.8118, 0.3329, 0.1298], atol=5e-4)
