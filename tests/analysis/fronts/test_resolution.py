"""The warnings that a front is too narrow for its grid."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.engine.simulation import Simulation, lay_out_scenario, starting_state
from spatialri.runs.diagnostics import ResolutionCheck
from tests.analysis.fronts.models import cubic, logistic, lone


def watch(scenario):
    """Any warning that a test does not expect is an error."""
    system = lay_out_scenario(scenario)
    run = Simulation.from_system(system, starting_state(scenario, system), scenario.run)
    watcher = ResolutionCheck(run)
    for time in np.linspace(0, scenario.run.until, 17):
        run.integrate(time)
        watcher.look()
    return run


def on_line(model, cell, start="x < 20", until=100):
    return sr.Scenario.of(model, sr.Landscape.line(300, round(300 / cell)), start, until=until)


def test_a_front_that_the_grid_pins_is_warned_of_once_and_the_advice_frees_it():
    with pytest.warns(sr.SpatialriWarning, match="too narrow for the grid") as caught:
        pinned = watch(on_line(cubic(0.45), 5))
    assert len(caught) == 1
    assert pinned.batch.state.sum() * 5 == pytest.approx(20, abs=1)
    cell = float(str(caught[0].message).split("about ")[1].split()[0])
    freed = watch(on_line(cubic(0.45), cell))
    assert freed.batch.state.mean() * 300 == pytest.approx(20 + 100 * 0.1 / np.sqrt(2), abs=1)


def test_a_pulled_front_is_warned_of_though_it_leaves_before_the_end():
    with pytest.warns(sr.SpatialriWarning, match="too narrow"):
        run = watch(on_line(logistic(), 1.5, until=400))
    assert run.species_state.min() > 0.99


def test_a_front_across_the_rows_of_a_masked_map_is_warned_of():
    space = sr.Landscape.rectangle((4, 60), (8, 20), habitat="x > 1")
    with pytest.warns(sr.SpatialriWarning, match="instead of 3"):
        watch(sr.Scenario.of(cubic(), space, "y < 20", until=40))


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        on_line(cubic(), 1),
        on_line(logistic(), 0.75),
        on_line(cubic(), 5, until=0.1),
        on_line(lone("where(x < 50, 1, 0.1)", "n", m=0.01), 1, 0.5),
        on_line(lone(0, 0, m=1e-3), 1),
        on_line(cubic(m=0), 1),
    ],
    ids=["resolved", "pulled", "just started", "habitat step", "no growth", "no movement"],
)
def test_other_steps_are_not_warned_of(scenario):
    assert watch(scenario).time == scenario.run.until


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dieckmann-combined", "kishi-nakazawa", "lotka-volterra"])
def test_default_scenarios_are_not_warned_of(name):
    scenario = sr.Scenario.load(name)
    assert watch(scenario).time == scenario.run.until


@pytest.mark.parametrize(("model", "enough"), [(cubic(), "1.4"), (logistic(), "1")])
def test_front_warns_of_the_scenarios_grid(model, enough):
    with pytest.warns(sr.SpatialriWarning, match=f"no wider than {enough}\\. "):
        assert sr.front(on_line(model, 1.5)).speed == sr.front(model).speed


@pytest.mark.slow
def test_what_is_left_of_a_lost_species_is_no_front():
    """Far below the solver's tolerance, its densities are ragged from cell to cell."""
    interference = sr.terms.FrequencyInterference(b=[0.3, 0.9])
    model = sr.catalogue.get("dieckmann-neutral", m=1) + interference
    square, start = sr.Landscape.rectangle(64, 160), sr.initial.patch(radius=5.2)
    run = sr.simulate(model, square, start, until=300, frames=151, tolerance=1e-4)
    assert 0 < run["peak_density"].sel(time=160)[0] < run.extinction_threshold
