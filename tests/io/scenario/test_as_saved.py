"""Scenario files as people save them give the same scenario as the clean file."""

import re
import unicodedata
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import spatialri as sr
from spatialri.io.scenario.reading import parse_changes
from spatialri.io.scenario.writing import identity
from spatialri.io.text import with_plain_backslashes
from tests.io.scenario.helpers import MODEL, grid, load, start

pytestmark = pytest.mark.usefixtures("folder_with_a_map")

NAME = "new maps/Île été.asc"
CLEAN = """
[model]
name = "schreiber"
species = 2
kernel = {kind = "2Dt", shape = 3}
parameters = {lam = [50, "sqrt(3600)"], sigma = 2}
terms = [{kind = "local_mate_competition", k = 2}]
[space]
habitat = {file = "cover.asc", band = 1}
coarsen = 1
crop = [0, 0, 130, 999]
outside = "lethal"
boundary = {left = "absorbing"}
[initial]
kind = "patch"
centre = [110, 210]
radius = 8
species = 2
[noise]
sd = 0.2
correlation = 0.5
[run]
until = 4
seed = 1
"""


def saved(path, encoding="utf-8"):
    grid(f"project/{NAME}")
    text = MODEL + f'[space]\nhabitat = {path}   # it\'s "C:\\here"\n'
    Path("project/s.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    return "project/s.toml"


@pytest.mark.parametrize(
    "path",
    [
        f'"{NAME}"',
        r'"new maps\Île été.asc"',
        r'".\new maps\Île été.asc"',
        r'"..\project\new maps\Île été.asc"',
        r"'new maps\Île été.asc'",
        r'"new maps\\\u00cele \u00e9t\u00e9.asc"',
        r'{file = "NEW MAPS\île été.ASC"}',
        unicodedata.normalize("NFD", f'"{NAME}"'),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_paths_are_relative_to_the_file_however_they_are_spelt(path, encoding):
    assert sr.Scenario.load(saved(path, encoding)).space.mask.sum() == 7


def test_a_path_from_another_computer_is_looked_for_beside_the_file():
    path = saved(r'"C:\Users\Zoé\new maps\Île été.asc"', "cp1252")
    with pytest.warns(sr.SpatialriWarning) as caught:
        assert sr.Scenario.load(path).space.mask.sum() == 7
    assert any("was read instead" in str(warning.message) for warning in caught)


def test_only_a_path_that_is_set_may_start_at_the_working_folder():
    path = saved('"cover.asc"')
    with pytest.raises(sr.InputError, match=r"no such file in .*project"):
        sr.Scenario.load(path)
    for text in ("cover.asc", NAME, r'".\new maps\Île été.asc"'):
        assert sr.Scenario.load(path, parse_changes([f"space.habitat={text}"])).space.cells == (
            4,
            2,
        )


@pytest.mark.parametrize("name", ["cover", "maps/cover", "cover.001"])
def test_a_map_needs_no_usual_extension(name):
    assert load(f'[space]\nhabitat = "{grid(name)}"').space.cells == (4, 2)


@pytest.mark.parametrize(
    "text", ['a = "u *\\nb"', "a = 'x\\y.asc'", 'a = """x\\\n  y.asc"""', '# "x\\y.asc"']
)
def test_other_backslashes_keep_their_meaning(text):
    assert with_plain_backslashes(text) == text


@given(st.text("\"'\\\n#.a= ", max_size=30))
def test_mending_paths_only_ever_adds_backslashes(text):
    assert with_plain_backslashes(text).replace("\\", "") == text.replace("\\", "")


@pytest.mark.slow
@pytest.mark.parametrize("habit", ["upper case", "numbers in quotes"])
def test_letter_case_and_quotes_change_nothing(habit):

    quoted = re.sub(r"(?<=[ \[])([0-9.]+)(?=[],}\n])", r'"\1"', CLEAN)
    clean, other = load(CLEAN, ""), load(CLEAN.upper() if habit == "upper case" else quoted, "")
    assert identity(other)["run.seed"] == identity(clean)["run.seed"]
    assert other.model.parameters == clean.model.parameters
    assert (start(other) == start(clean)).all()
    assert sr.simulate(other).density.equals(sr.simulate(clean).density)


@pytest.mark.slow
def test_species_names_stay_text(command):
    names = ["$x^$ & _é", "007"]
    Path("s.toml").write_text(f"[model]\nname = 'schreiber'\nspecies = {names}\n[run]\nuntil = 1")
    assert command("run", "s.toml", "--set", "space.habitat=cover.asc").status == 0
    with sr.open_result("out") as result:
        assert result.species.values.tolist() == names
        legend = sr.plot.overview(result).legends[0]
        shown = [(text.get_text(), text.get_parse_math()) for text in legend.get_texts()]
        assert shown[1:3] == [(name, False) for name in names]
        assert sr.Scenario.load(result).model.species == tuple(names)


@pytest.mark.parametrize(
    ("name", "page"), [("čáp", "cp1250"), ("цапля", "cp1251"), ("表", "cp932")]
)
def test_a_code_page_is_declared_or_the_computers_own(name, page, monkeypatch):
    text = f'[model]\nname = "schreiber"\nspecies = ["{name}", "b"]\n'
    Path("s.toml").write_bytes(f"# Encoding: {page}\r\n{text}".encode(page))
    assert sr.Scenario.load("s.toml").model.species[0] == name
    Path("s.toml").write_bytes(text.encode(page))
    monkeypatch.setattr("locale.getencoding", lambda: page)
    with pytest.warns(sr.SpatialriWarning, match=f"Windows-{page[2:]}, with .*{name}"):
        assert sr.Scenario.load("s.toml").model.species[0] == name
