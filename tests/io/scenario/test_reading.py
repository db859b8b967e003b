"""What a scenario file means."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import spatialri as sr
from spatialri.engine.simulation import lay_out_scenario, starting_state
from tests.model.rates import slot

NAMED = """
[model]
name = "kishi-nakazawa"        # from the catalogue
movement = "fickian"
[model.parameters]
b = [0.01, 0.15]
m = 1.0
[[model.terms]]
kind = "adaptation_load"
e = 0.2

[space]
size = [200.0]
cells = [2000]
boundary = "reflecting"

[initial]
kind = "contact"
position = 0.5

[run]
until = 100
frames = 51
tolerance = 1e-5
seed = 1
"""
TYPED = """
[model]
species = ["u", "v"]
time = "continuous"
birth = ["u / (u + b*v)", "v / (v + b*u)"]
death = ["0.1 + u + 0.7*v", "0.1 + v + 0.7*u"]
mobility = [0.001, "0.001 * (1 + u)"]
[model.parameters]
b = 0.5
"""


def load(text, **changes):
    return sr.Scenario.load(tomllib.loads(text), changes)


def start(scenario):
    return starting_state(scenario, lay_out_scenario(scenario))[0]


def test_a_named_model_with_a_term_on_top():
    scenario = load(NAMED)
    np.testing.assert_allclose(slot(scenario.model, "birth", [1, 2]), [1.2 / 1.02, 3 / 2.15])
    deaths = [1.2 * (0.1 + 1.2 + 1.4), 1.5 * (0.15 + 0.6 + 0.9 * 1.4 * 2)]
    np.testing.assert_allclose(slot(scenario.model, "death", [1, 2]), deaths)
    assert scenario.space.centres(0)[[0, -1]] == pytest.approx([0.05, 199.95])
    assert scenario.run.frame_times("continuous").tolist() == list(range(0, 101, 2))
    first, second = start(scenario)[:, 0]
    assert (first[:990] > second[:990]).all() and (first[1010:] < second[1010:]).all()


def test_a_typed_in_model():
    model = load(TYPED).model
    np.testing.assert_allclose(slot(model, "birth", [1, 2]), [0.5, 0.8])
    np.testing.assert_allclose(slot(model, "death", [1, 2]), [2.5, 2.8])
    np.testing.assert_allclose(slot(model, "mobility", [1, 2]), [0.001, 0.002])


def test_a_typed_in_model_in_generations():
    model = load(
        """[model]
        species = ["N"]
        time = "generations"
        kernel = "exponential"
        birth = '''
lambda / (1 + N)'''
        parameters = {lambda = 6, sigma = 2}"""
    ).model
    assert [slot(model, name, [2])[0] for name in ("birth", "death", "mobility")] == [2, 1, 2]
    assert model.kernel == "exponential"


def test_a_formula_may_run_over_several_lines():
    model = load(TYPED.replace('"u / (u + b*v)", "v / (v + b*u)"', '"u *\\nb", "v *\\tb"')).model
    assert slot(model, "birth", [2, 4]).tolist() == [1, 2]


@pytest.mark.parametrize("name", ["adaptation-load", "schreiber"])
def test_a_file_takes_only_the_model_from_the_catalogue(name):
    bare = load(f'model.name = "{name}"')
    assert bare.model.parameters == sr.catalogue.get(name).parameters
    assert (bare.model.movement, bare.model.kernel) == ("fickian", "gaussian")
    assert (bare.space.dimensions, bare.run.replicates) == (0, 1)
    assert not (bare.noise.environmental or bare.noise.demographic)
    line = load(f'model.name = "{name}"\nspace = {{size = [1], cells = [100]}}')
    assert set(line.space.boundary.values()) == {"reflecting"}
    first, second = start(line)[:, 0]
    assert (first / first[0] > second / second[-1]).tolist() == [True] * 50 + [False] * 50


def test_densities_are_formulas_at_cell_centres():
    scenario = load(
        TYPED + '[space]\nsize = [2, 1]\ncells = [4, 2]\n[initial]\ndensity = ["x + b*y", 1]'
    )
    expected = np.array([0.25, 0.75, 1.25, 1.75]) + np.array([[0.125], [0.375]])
    np.testing.assert_allclose(start(scenario), [expected, np.ones((2, 4))])


def test_integers_and_decimals_are_interchangeable():
    text = """
    model = {name = "schreiber", parameters = {lam = 50#, b = [0#, 1#], sigma = 2#}}
    space = {size = [8#], cells = [16#]}
    initial = {kind = "patch", centre = [4#], radius = 1#, density = [3#, 2#], species = 2#}
    noise = {sd = 1#, correlation = 0#, individuals = 100#}
    run = {until = 4#, frames = 3#, seed = 1#, replicates = 2#}
    """
    whole, decimal = (load(text.replace("#", ending)) for ending in ("", ".0"))
    assert whole.tables() == decimal.tables()
    np.testing.assert_array_equal(start(whole), start(decimal))


def test_term_dot_name_tells_shared_parameters_apart():
    model = load(
        """model = {name = "dieckmann-neutral", terms = [{kind = "frequency_interference"}], \
parameters = {birth.b = 2, "frequency_interference.b" = [1, 3]}}"""
    ).model
    assert slot(model, "birth", [1, 1]).tolist() == [1, 0.5]


def test_big_and_small_k_are_different_parameters():
    model = load('model = {name = "local-mate-competition", parameters = {K = 3, k = 2}}').model
    assert (model.parameters["K"], model.parameters["k"]) == (3, 2)
    assert (
        load('model = {name = "dieckmann-allee", parameters = {k = 2}}').model.parameters["K"] == 2
    )


def test_a_model_may_be_terms_alone():
    model = load(
        """[model]
        species = 3
        terms = ["lotka_volterra", {kind = "mobility", m = 2}]
        [model.parameters]
        alpha = {own = 2, other = 1}
        alpha_13 = 5"""
    ).model
    assert slot(model, "death", [1, 1, 1]).tolist() == [8, 4, 4]


def test_a_typed_in_parameter_that_a_term_shares_is_ambiguous_only_when_set():
    text = TYPED + '[[model.terms]]\nkind = "density_interference"\nb = 1'
    assert slot(load(text).model, "birth", [1, 2])[0] == pytest.approx(0.5 / 3)
    assert slot(load(text, **{"formulas.b": 0}).model, "birth", [1, 2])[0] == pytest.approx(1 / 3)
    with pytest.raises(sr.InputError, match=r"formulas\.b or density_interference\.b"):
        load(text, b=1)


def test_an_unused_parameter_is_pointed_out():
    with pytest.warns(sr.SpatialriWarning, match="No formula uses the parameter 'c'"):
        load(TYPED + "c = 1")
    with pytest.raises(sr.InputError, match="Unknown parameter 'c'"):
        load(TYPED, c=1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(tmp_path, encoding, newline):
    text = TYPED.replace("b*", "β*").replace("b = ", '"β" = ').replace("\n", newline)
    (path := tmp_path / "saved.toml").write_bytes(text.encode(encoding))
    assert sr.Scenario.load(path).model.parameters == {"β": 0.5}


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    path = tmp_path / "saved.toml"
    path.write_bytes('model = {name = "schreiber", species = ["mésange", "b"]}'.encode("cp1252"))
    with pytest.warns(sr.SpatialriWarning, match="Windows-1252"):
        assert sr.Scenario.load(path).model.species == ("mésange", "b")


def test_a_folder_of_results_does_not_hide_a_catalogue_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("schreiber").mkdir()
    assert sr.Scenario.load("schreiber").model.name == "schreiber"


def test_a_file_given_in_place_of_a_model_says_how_to_read_it():
    with pytest.raises(sr.InputError, match=r"Scenario.load\('one.toml'\)"):
        sr.simulate("one.toml")
