"""The manual names every key, term, model and parameter set, and its scenario files load."""

import re
import tomllib
from pathlib import Path

import pytest

import spatialri as sr
from spatialri.scenario import KEYS


def page(name):
    return (Path(__file__).parents[3] / "docs" / name).read_text("utf-8")


@pytest.mark.parametrize("table", KEYS)
def test_every_key_is_described(table):
    section = re.split(rf"## `\[+{table}\]+`", page("scenarios.md"))[1].partition("\n## ")[0]
    assert [key for key in KEYS[table] if not re.search(rf"[`.]{key}[`\]]", section)] == []


def test_the_example_files_load():
    examples = re.findall(r"```toml\n(.*?)```", page("scenarios.md"), re.DOTALL)
    models = [sr.Scenario.load(tomllib.loads(example)).model for example in examples]
    assert [model.name for model in models] == ["kishi-nakazawa", ""]


def test_every_term_has_a_row_with_its_parameters():
    for name in sr.terms.__all__:
        term = getattr(sr.terms, name)
        (row,) = re.findall(rf"^\| `{term.kind}`, `{name}` .*", page("terms.md"), re.MULTILINE)
        assert [key for key in term.parameters if f"`{key}`" not in row] == []


def test_every_model_and_parameter_set_is_listed():
    for name in sr.catalogue.names():
        for word in (name, *sr.catalogue.describe(name).parameter_sets):
            assert word in page("catalogue.md")
