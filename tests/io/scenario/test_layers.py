"""Layers from maps, by class and over time, and the parameters that they drive."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.engine.forcing import Forcing
from spatialri.space.layout import lay_out
from tests.io.scenario.helpers import grid, load, north_first

pytestmark = pytest.mark.usefixtures("folder_with_a_map")

SPACE = '[space]\nhabitat = "cover.asc"\n[space.layers]\n'
BY_CLASS = [[3, 3, 0.5, -9], [3, 2, 2, 2]]


def layer(text, **changes):
    return north_first(load(SPACE + text, **changes).space, "a")


def at_times(space, times):
    """The layer `a` in the south-west cell, as a solver sees it."""
    system = lay_out(sr.Model.from_formulas(["u"], birth="a", mobility=0), space)
    state = np.ones((1, *space.plane))
    values = [system.rates.at(t).values(state, "birth")[0, 0, 0, 0] for t in times]
    return values, np.round(Forcing(system, 1000).first_stops, 11).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "a = {table = {41 = 3, 52 = 2, 11 = 0.5}}",
        'a = {OF = "habitat", Table = {41 = "3", 52 = 2.0}, default = "0.5"}',
        'a = {file = "cover.asc", table = "classes.csv"}',
        'a = {of = "b", table = {file = "wide.csv", value = "K"}}\nb = "cover.asc"',
        'a = {of = "habitat + 1", table = {42 = 3, 53 = 2, 12 = 0.5}}',
    ],
)
def test_values_by_class(text):
    Path("classes.csv").write_text("class;K\n41;3\n52;2\n11;0,5\n")
    Path("wide.csv").write_text("class,m,K\n41,0,3\n52,0,2\n11,0,0.5\n")
    assert layer(text) == BY_CLASS


def test_only_the_classes_in_the_habitat_need_a_value():
    text = "a = {table = {41 = 3, 52 = 2}}"
    assert layer(text, **{"space.where": "habitat != 11"})[0] == [3, 3, -9, -9]
    with pytest.raises(sr.InputError, match=r"layer a: The table has no value for .*: 11\."):
        layer(text)


def test_classes_that_a_table_looks_up_are_never_averaged():
    fine = np.arange(1000.0, 1400).reshape(20, 20)
    table = sr.maps.by_class({code: code for code in range(1000, 1400)})
    space = sr.Landscape.from_raster(fine, coarsen=2, layers={"a": table})
    assert space.layers["a"].tolist() == fine[::2, ::2].tolist()


@pytest.mark.slow
def test_a_catalogue_model_settles_at_the_equilibrium_of_each_class():
    """Alone, n' = lam n / (1 + n), so n settles at lam - 1."""
    text = "a = {table = {41 = 3, 52 = 2, 11 = 0.5}}\n[initial]\ndensity = [1, 0]"
    run = sr.simulate(load(SPACE + text, lam="1 + a", sigma=0, b=0), until=80, frames=2)
    np.testing.assert_allclose(run.density[-1, 0].fillna(-9)[::-1], BY_CLASS, rtol=1e-9)


def test_layers_on_other_grids_are_aligned():
    grid("coarse.asc", [[1.5, 2.5]], cell=20)
    assert layer('a = "coarse.asc"') == [[1.5, 1.5, 2.5, -9], [1.5, 1.5, 2.5, 2.5]]
    grid("fine.asc", [[column + 0.5 for column in range(12)]] * 6, left=90, bottom=195, cell=5)
    assert layer('a = "fine.asc"')[1] == [3, 5, 7, 9]


def test_a_layer_that_misses_habitat_is_refused_unless_filled():
    grid("part.asc", [[1, 2], [3, 4]])
    with pytest.raises(sr.InputError, match=r"layer a: part.asc does not cover .* 3 of the 7"):
        layer('a = "part.asc"')
    assert layer('a = {file = "part.asc", fill = 0}')[1] == [3, 4, 0, 0]
    assert layer('a = "part.asc"', **{"space.where": "x < 120"})[1] == [3, 4, -9, -9]
    with pytest.raises(sr.InputError, match="does not cover"):
        sr.Landscape.from_raster("cover.asc", layers={"a": np.full((2, 4), np.nan)})


def test_a_labelled_array_goes_by_its_coordinates_on_a_rectangle():
    moved = xr.DataArray([[1.5, 2.5, 3.5]] * 2, {"y": [0.5, 1.5], "x": [-0.5, 0.5, 1.5]})
    space = sr.Landscape.rectangle(2, 2, layers={"a": moved})
    assert north_first(space, "a") == [[2.5, 3.5]] * 2


@pytest.mark.parametrize("text", ["5\n6\n7\n", "5,6,7\n"])
def test_a_line_takes_a_row_or_a_column(text):
    Path("transect.csv").write_text(text)
    assert sr.Landscape.line(1, 3, layers={"a": "transect.csv"}).layers["a"].tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    ("between", "values", "switches"),
    [("step", [1, 1, 1, 3, 3, 0, 0], [4, 8]), ("linear", [1, 1, 2, 3, 1.5, 0, 0], [2, 4, 8])],
)
def test_maps_over_time(between, values, switches):
    files = [grid(f"{value}.asc", [[value] * 4] * 2) for value in (1, 3, 0)]
    space = load(SPACE + f'a = {{file = {files}, times = [2, 4, 8], between = "{between}"}}').space
    assert at_times(space, [0, 2, 3, 4, 6, 8, 9]) == (values, switches)


def test_classes_that_change_over_time_from_the_bands_of_one_file():
    np.save("stack.npy", np.array([41, 52]).reshape(2, 1, 1) * np.ones((2, 4)))
    text = 'a = {of = "b", table = {41 = 3, 52 = 2}}\nb = {file = "stack.npy", times = [0, 5]}'
    assert at_times(load(SPACE + text).space, [0, 4.9, 5]) == ([3, 3, 2], [5])


@pytest.mark.slow
def test_each_generation_breeds_by_its_own_map():
    offspring = np.random.default_rng(1).uniform(0.5, 2, (3, 2, 2))
    space = sr.Landscape.rectangle(
        1, 2, layers={"a": sr.maps.over_time(dict(enumerate(offspring)))}
    )
    model = sr.Model.from_formulas(["u"], birth="a", parameters={"sigma": 0}, time="generations")
    run = sr.simulate(model, space, [1], until=4)
    np.testing.assert_allclose(run.density[1:, 0], offspring[[0, 1, 2, 2]].cumprod(axis=0))


@pytest.mark.slow
def test_each_of_the_most_maps_allowed_has_its_turn():
    rates = 1 + np.random.default_rng(1).uniform(-0.1, 0.1, (120, 2, 2))
    space = sr.Landscape.rectangle(1, 2, layers={"a": sr.maps.over_time(dict(enumerate(rates)))})
    values, _ = at_times(space, [0, 59.5, 60, 118, 500])
    assert values == rates[[0, 59, 60, 118, 119], 0, 0].tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a = "gone.tif"', "layer a: Cannot read gone.tif"),
        ('"land cover" = 1', "No formula could use"),
        ("t = 1", "No formula could use"),
        ('a = "b"\nb = "a"', "in terms of itself"),
        ('a = {of = "a", table = {1 = 1}}', "Unknown name 'a'|itself"),
        ('a = {of = "t", table = {0 = 1}}', "cannot look up a formula in t"),
        ('a = {file = ["cover.asc", "cover.asc"]}', "needs times"),
        ('a = {file = ["cover.asc", "cover.asc"], times = [5, 0]}', "must rise"),
        ('a = {file = "cover.asc", times = [0, 5]}', "each of the 1 maps"),
        ('a = {of = "x", between = "linear"}', "no meaning without times"),
        ('a = {of = "x", band = 2}', "needs file"),
        ("a = {table = 5}", "table is a file, or like"),
        ("a = {41 = 1}", "Unknown key"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(sr.InputError, match=message):
        layer(text)


def test_a_file_given_as_a_parameter_is_shown_the_way():
    with pytest.raises(sr.InputError, match=r"under \[space.layers\]"):
        load(SPACE, lam="cover.asc")
