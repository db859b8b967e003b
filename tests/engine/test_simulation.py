"""A Simulation that is advanced in pieces and changed on the way."""

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.engine.codegen import jit

pytestmark = pytest.mark.slow

LINE, SQUARE = sr.Landscape.line(4, 24), sr.Landscape.rectangle((4, 2), (12, 6))
ISLAND = SQUARE.replace(habitat="x < 3")
SPACES = {"well mixed": None, "line": LINE, "island": ISLAND}
MOVES = {"continuous": "m", "generations": "sigma"}
EXACT = {"tolerance": 1e-8}


def rivals(time="continuous", **parameters):
    rates = {"birth": ["r", "r"], "death": ["u + a*v", "v + a*u"]}
    if time == "generations":
        rates = {"birth": ["2*r / (1 + u + a*v)", "2*r / (1 + v + a*u)"]}
    values = {"r": 1, "a": 0.5, MOVES[time]: 0.4} | parameters
    return sr.Model.from_formulas(["u", "v"], **rates, parameters=values, time=time)


def linear(birth=0, death=0, time="continuous"):
    values = {"b": birth, "d": death, MOVES[time]: 0}
    return sr.Model.from_formulas(["n"], birth="b", death="d", parameters=values, time=time)


def in_pieces(live, times):
    for time in times:
        live.advance(time)
    return live.density


def last_frame(*arguments, **run):
    return sr.simulate(*arguments, frames=2, **run).density.isel(time=-1)


def start_on(space):
    return [0.2, 0.7] if space is None else ["0.2 * (x < 2)", "0.7 * (x > 1)"]


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
@pytest.mark.parametrize("end", [{}, {"until": 6}, {"until": 1}], ids=["none", "there", "passed"])
def test_pieces_agree_with_one_run_under_seasons_events_and_noise(space, end):
    given = (rivals(r="1 + 2 * (mod(t, 1) < 0.2)"), space, start_on(space))
    events = [{"time": 0, "every": 0.7, "species": "u", "remove": 0.3}, {"time": 5, "add": 0.1}]
    options = {"noise": sr.Noise(sd=0.3), "events": events, "seed": 3, "replicates": 2}
    live = sr.Simulation(*given, **options, **end)
    pieces = in_pieces(live, [*np.cumsum([0.1] * 30), 3.001, 6])
    assert live.time == 6
    xr.testing.assert_allclose(pieces, last_frame(*given, **options, until=6), atol=2e-4)


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
@pytest.mark.parametrize("individuals", [None, 5000])
def test_generations_are_exact_even_past_the_default_end(space, individuals):
    given = (rivals("generations", r="1 + 0.2 * sin(t)"), space, start_on(space))
    options = {"noise": sr.Noise(sd=0.2, individuals=individuals), "seed": 5}
    options["events"] = {"time": 104, "every": 7, "remove": 0.5}
    live = sr.Simulation(*given, **options)
    live.advance(3)
    live.set_parameters(a=0.5)
    live.density = live.density
    pieces = in_pieces(live, [4, 100, 111, 130])
    xr.testing.assert_equal(pieces, last_frame(*given, **options, until=130))


def test_a_scenario_advanced_to_its_end_is_its_run():
    scenario = sr.Scenario.of(rivals(), LINE, start_on(LINE), start=2000, until=2005)
    pieces = in_pieces(sr.Simulation(scenario), [2000, 2002, 2005])
    xr.testing.assert_allclose(pieces, last_frame(scenario), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-7, 1, 1e7])
def test_without_an_end_no_pulse_is_missed_in_any_unit_of_time(unit):
    culls = f"log(2) * 1000 / {unit} * (abs(mod(t / {unit}, 1) - 0.5) < 0.0005)"
    live = sr.Simulation(linear(death=culls), None, [1], **EXACT)
    assert in_pieces(live, unit * np.array([0.2, 3, 10])).item() == pytest.approx(2**-10, rel=1e-5)


def test_without_an_end_a_supply_fills_an_empty_species():
    model = sr.Model.from_formulas(["u", "h"], birth=[0, "u/h"], death=[0, 2])
    live = sr.Simulation(model, None, [3, 0])
    assert in_pieces(live, [0.01, 1])[1].item() == pytest.approx(1.5 * (1 - np.exp(-2)), rel=1e-5)


def test_events_happen_once_however_the_calls_fall():
    events = [{"time": 0, "every": 0.5, "add": 1}, {"time": [1 + 1e-9, 250], "add": 1000}]
    live = sr.Simulation(linear(), None, [0], events=events)
    assert live.density.item() == 1
    assert in_pieces(live, [0.5, 0.5, 1]).item() == pytest.approx(3)
    live.set_parameters(d=0)
    assert in_pieces(live, [300]).item() == pytest.approx(2601)


@pytest.mark.parametrize("options", [{}, {"engine": "py-pde"}, {"well_mixed": True}], ids=str)
def test_growth_follows_each_new_value(options):
    live = sr.Simulation(linear(birth=0.5), LINE, [2], **EXACT, **options)
    live.advance(2)
    live.set_parameters({"b": 0.1}, d=0.4)
    live.advance(5)
    live.set_parameters(b="t", d=0)
    np.testing.assert_allclose(in_pieces(live, [6]), 2 * np.exp(1 - 0.9 + 5.5), rtol=1e-5)
    assert live.parameters["b"] == "t"


@pytest.mark.parametrize("time", ["continuous", "generations"])
@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_other_numbers_compile_nothing(space, time):
    live = sr.Simulation(rivals(time), space, start_on(space))
    before = len(jit.compilations)
    changes = [{"a": 0}, {"r": [0.9, 1.2]}, *({MOVES[time]: each} for each in (0.6, 5, 0))]
    for step, values in enumerate(changes, 1):
        live.set_parameters(values)
        live.advance(step)
    assert len(jit.compilations) == before


def test_a_map_or_a_formula_is_a_new_value_in_space_and_well_mixed():
    x = LINE.centres(0)
    for rate in ("x", x):
        live, mixed = (
            sr.Simulation(linear(), LINE, [1], well_mixed=flag, **EXACT) for flag in (False, True)
        )
        for each in (live, mixed):
            each.advance(1)
            each.set_parameters(b=rate)
            each.advance(2)
        np.testing.assert_allclose(live.density[0], np.exp(x), rtol=1e-5)
        assert mixed.density.item() == pytest.approx(np.exp(x.mean()), rel=1e-5)


@pytest.mark.parametrize(("time", "added"), [("continuous", 2 * 1.5), ("generations", 0.25 + 1)])
def test_the_variance_of_a_release_grows_by_the_present_mobility(time, added):
    model = linear(birth=int(time == "generations"), death=int(time == "generations"), time=time)
    line = sr.Landscape.line(40, 400)
    live = sr.Simulation(model.with_parameters({MOVES[time]: 0.5}), line, ["exp(-(x - 20)^2 / 2)"])
    live.advance(1)
    live.set_parameters({MOVES[time]: 1})
    n = in_pieces(live, [2])[0]
    assert float((n * (n.x - 20) ** 2).sum() / n.sum()) == pytest.approx(1 + added, rel=2e-3)


@pytest.mark.parametrize("time", ["continuous", "generations"])
@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
def test_a_species_that_is_set_back_from_zero_lives_again(space, time):
    live = sr.Simulation(rivals(time), space, [0.5, 0.5])
    live.density = live.density * xr.DataArray([1, 0], dims="species")
    assert float(in_pieces(live, [40])[1].max()) == 0
    changed = live.density.copy()
    changed.loc["v"] = 1e-9
    live.density = changed
    end = in_pieces(live, [250])
    np.testing.assert_allclose(end.to_numpy()[end.notnull()], 1 / 1.5, rtol=1e-3)


def test_density_is_a_frame_that_cannot_be_edited_in_place():
    live = sr.Simulation(rivals(), ISLAND, start_on(ISLAND), replicates=2)
    first = live.density
    assert first.dims == ("replicate", "species", "y", "x") and first.time == 0
    assert (first.isnull() == (first.x > 3)).all()
    with pytest.raises(ValueError, match="copy"):
        live.density[0] = 0
    with pytest.raises(AttributeError):
        live.time = 3
    kept = first.copy()
    live.advance(1)
    xr.testing.assert_identical(first, kept)
    for same in (first.T, first.isel(replicate=0), first.fillna(7).to_numpy()):
        live.advance(live.time + 1)
        live.density = same
        np.testing.assert_array_equal(live.density, first)


def test_fields_are_read_and_set_beside_the_species():
    terms = [sr.terms.Birth(), sr.terms.Death(), sr.terms.Resources()]
    live = sr.Simulation(sr.Model(terms), None, [0.1, 0.2])
    name, before = next(iter(live.fields)), live.density
    live.fields = {name: 0.25}
    assert live.fields[name].item() == 0.25
    xr.testing.assert_identical(live.density, before)
    with pytest.raises(TypeError):
        live.fields[name] = 1
    with pytest.raises(sr.InputError, match="Unknown field 'grass'"):
        live.fields = {name: 1, "grass": 1}
    assert live.fields[name].item() == 0.25


def assign(change):
    return lambda live: setattr(live, "density", change(live.density))


SLIPS = {
    "cannot go back to 1": lambda live: live.advance(1),
    "whole number of generations": lambda live: live.advance(4.5),
    "time must be": lambda live: live.advance(float("inf")),
    "Unknown parameter 'rr'": lambda live: live.set_parameters(a=2, rr=1),
    "by name": lambda live: live.set_parameters(0.3),
    "offspring per head": lambda live: live.set_parameters(r=-1),
    "Unknown name 'z'": lambda live: live.set_parameters(a="z"),
    r"shape \(2, 24\)": assign(lambda n: n[:, 1:]),
    "shape": assign(lambda n: [1, 2]),
    "axes": assign(lambda n: n.rename(x="y")),
    "has x =": assign(lambda n: n.assign_coords(x=n.x + 0.01)),
    "has species =": assign(lambda n: n[::-1]),
    "is -": assign(lambda n: n - 0.5),
    "is nan": assign(lambda n: n.where(n.x > 1)),
    "must be numbers": assign(lambda n: "x < 2"),
}


@pytest.mark.parametrize("words", SLIPS)
def test_a_slip_is_refused_and_changes_nothing(words):
    live, other = (
        sr.Simulation(rivals("generations"), LINE, start_on(LINE), noise=sr.Noise(sd=0.2), seed=1)
        for _ in "12"
    )
    live.advance(2)
    with pytest.raises(sr.InputError, match=words):
        SLIPS[words](live)
    assert live.time == 2 and live.parameters == other.parameters
    xr.testing.assert_identical(in_pieces(live, [5]), in_pieces(other, [5]))


@pytest.mark.parametrize("time", ["continuous", "generations"])
def test_a_parameter_need_only_be_valid_as_far_as_the_run_goes(time):
    live = sr.Simulation(sr.Model([sr.terms.Birth(b="1 - t/20")], 1, time=time), None, [1])
    in_pieces(live, [12, 15, 19])
    with pytest.raises(sr.InputError, match="at t = 2"):
        live.advance(30)
    assert live.time == 19


def test_after_a_blow_up_the_simulation_goes_on_from_where_it_was():
    model = sr.Model.from_formulas(["n"], birth="b * n", parameters={"b": 1})
    live, other = (sr.Simulation(model, None, [1], noise=sr.Noise(sd=0.1), seed=2) for _ in "12")
    live.advance(0.25)
    with pytest.raises(sr.SimulationError, match="blew up"):
        live.advance(5)
    assert live.time == 0.25
    xr.testing.assert_allclose(in_pieces(live, [0.5]), in_pieces(other, [0.5]), rtol=1e-5)


def test_whole_individuals_take_one_path_however_the_calls_fall():
    given, options = (rivals(), LINE, [0.5, 0.5]), {"noise": sr.Noise(individuals=300), "seed": 4}
    whole = in_pieces(sr.Simulation(*given, **options), [130])
    pieces = in_pieces(sr.Simulation(*given, **options), [0.003, 7.7, 101.1, 130])
    xr.testing.assert_equal(pieces, whole)
    ended = in_pieces(sr.Simulation(*given, **options, until=8), [0.003, 7.7, 8])
    xr.testing.assert_equal(ended, last_frame(*given, **options, until=8))


def test_frequent_changes_keep_the_variance_of_births_and_deaths():
    noise = sr.Noise(individuals=1)
    live = sr.Simulation(linear(1, 1), None, [20], noise=noise, replicates=400, seed=1)
    for time in np.linspace(0.02, 0.6, 30):
        live.set_parameters(b=1)
        live.advance(time)
    assert float(live.density.var()) == pytest.approx(20 * 2 * 0.6, rel=0.25)
    live.density = [2.25]
    assert set(live.density.to_numpy().ravel()) == {2, 3}
    assert float(live.density.mean()) == pytest.approx(2.25, abs=0.08)


def test_a_drawn_seed_repeats_the_run():
    given, noise = (rivals("generations"), None, [1, 1]), sr.Noise(sd=0.5)
    live = sr.Simulation(*given, noise=noise)
    again = last_frame(*given, noise=noise, until=9, seed=live.seed)
    xr.testing.assert_equal(in_pieces(live, [9]), again)


def test_a_grid_that_pins_a_front_is_warned_of_once():
    """The front is about 0.2 wide, and the cells 1."""
    model = sr.catalogue.get("kishi-nakazawa", b=[0.5, 0.7], m=0.01)
    live = sr.Simulation(model, sr.Landscape.line(20, 20), ["1*(x < 10)", "1*(x > 10)"])
    live.advance(0.01)  # The step is still the user's own.
    with pytest.warns(sr.SpatialriWarning, match="too narrow for the grid"):
        live.advance(200)
    live.advance(1000)


def test_a_mistaken_change_is_refused_or_has_no_effect_anywhere():
    model = rivals(r=np.ones(24))
    live = sr.Simulation(model, LINE, [0.1, 0])
    for name in ("r", "densities", "time"):
        with pytest.raises(AttributeError, match=name):
            setattr(live, name, 5)
    with pytest.raises(sr.InputError, match="is nan"):
        live.density = np.ma.masked_greater(live.density.values, 0)
    live.parameters["r"][:] = 0
    assert (live.parameters["r"] == 1).all() and (model.parameters["r"] == 1).all()
