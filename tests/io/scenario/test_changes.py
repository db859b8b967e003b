"""`--set`."""

import tomllib

import pytest

import spatialri as sr
from spatialri.engine.simulation import lay_out_scenario, starting_state
from spatialri.io.scenario.reading import parse_changes


def changed(source, *texts):
    return sr.Scenario.load(source, parse_changes(texts))


def file_of(name):
    return tomllib.loads(sr.template(name))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("k=1", 1),
        (" k = 1e-3 ", 0.001),
        ("k=fickian", "fickian"),
        ('k="fickian"', "fickian"),
        ("k=x <= 1", "x <= 1"),
        ("k=[[1, 2], [3, 4]]", [[1, 2], [3, 4]]),
        ("k=[max(x, 1), 2]", ["max(x, 1)", 2]),
        ("k={own = 1, other = 2}", {"own": 1, "other": 2}),
    ],
)
def test_a_value_is_toml_or_else_text(text, value):
    assert parse_changes([text]) == {"k": value}


def test_keys_and_parameters_change_and_the_last_one_wins():
    scenario = changed(
        "kishi-nakazawa",
        *("run.until=7", "b_1=9", "b=[.1,.2]", "b_1=0.3", "model.parameters.m=2", "noise.sd=0.1"),
        *("space.boundary=absorbing", "space.boundary.left=reflecting"),
    )
    assert (scenario.model.parameters["b"], scenario.model.parameters["m"]) == ([0.3, 0.2], 2)
    assert (scenario.run.until, scenario.noise.sd) == (7, 0.1)
    assert scenario.space.boundary == {"left": "reflecting", "right": "absorbing"}


@pytest.mark.slow
@pytest.mark.parametrize("name", sr.catalogue.names())
@pytest.mark.parametrize(
    ("change", "shape"),
    [("space=none", (1, 1)), ("space.cells=[12]", (1, 12)), ("space.cells=[12,8]", (8, 12))],
)
def test_one_change_gives_any_default_scenario_any_dimension(name, change, shape):
    scenario = changed(name, change)
    state = starting_state(scenario, lay_out_scenario(scenario))[0]
    assert state.shape[1:] == shape
    assert (state.max(axis=(1, 2)) > 0).all()
    assert set(scenario.space.size) <= set(sr.Scenario.load(name).space.size)


def test_one_number_of_cells_keeps_the_dimensions():
    assert changed("adaptation-load", "space.cells=50").space.cells == (50, 50)
    assert changed("dieckmann-allee", "space.cells=50").space.cells == (50,)


@pytest.mark.parametrize("size", ["3", "[3,3]"])
def test_one_number_of_cells_keeps_them_beside_a_new_size(size):
    space = changed("adaptation-load", f"space.size={size}", "space.cells=50").space
    assert (space.size, space.cells) == ((3, 3), (50, 50))
    assert changed("adaptation-load", "space.size=[3]", "space.cells=50").space.cells == (50,)
    assert changed("dieckmann-allee", "space.size=3", "space.cells=50").space.cells == (50,)


def test_a_stored_scenario_can_change_its_dimensions():
    line = changed("dieckmann-allee", "space.boundary=periodic")
    assert changed(line, "space.cells=[8,8]").space.periodic == (True, True)


@pytest.mark.parametrize("source", ["kishi-nakazawa", file_of("kishi-nakazawa")])
def test_a_parameter_set_replaces_the_files_values_for_the_paper(source):
    model = changed(source, "model.parameter_set=fig4b", "r=2").model
    assert (model.parameters["b"], model.parameters["r"]) == ([0.01, 0.15], 2)
    back = changed(changed(source, "b=1", "m=3"), "model.parameter_set=fig4a").model
    assert (back.parameters["b"], back.parameters["m"]) == ([0.01, 0.05], 3)


@pytest.mark.parametrize("source", ["schreiber", "adaptation-load", file_of("schreiber")])
def test_a_density_stands_instead_of_the_kind(source):
    scenario = changed(source, "space=none", "initial.density=[0.2,0.1]")
    assert starting_state(scenario, lay_out_scenario(scenario)).ravel().tolist() == [0.2, 0.1]


def test_a_density_with_a_kind_sets_its_levels():
    contact = changed("schreiber", "initial.density=[2,1]", "initial.kind=contact")
    again = changed(contact, "initial.density=[3,1]").initial
    assert (again.kind, again.density) == ("contact", [3, 1])


def test_another_kind_drops_the_keys_of_the_old_one():
    assert changed("adaptation-load", "initial.kind=contact").initial.kind == "contact"
    assert changed("adaptation-load", "initial.kind=random").initial.grain == 20


def test_none_removes_a_key():
    assert changed("schreiber", "run.seed=none").run.seed is None


def test_the_source_is_left_as_it_was():
    tables = file_of("schreiber")
    changed(tables, "space.cells=[8,8]", "b=1")
    changed("schreiber", "space.cells=[8,8]", "b=1")
    assert tables == file_of("schreiber")
    assert sr.Scenario.load("schreiber").space.cells == (800,)
