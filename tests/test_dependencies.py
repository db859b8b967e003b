"""Every package that the source imports is declared, so that a plain install has it."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def imported_packages():
    for path in (ROOT / "spatialri").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.partition(".")[0]


def plain(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def test_every_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    declared = set(map(plain, project["dependencies"] + extras["geo"] + extras["cluster"]))
    outside = set(imported_packages()) - sys.stdlib_module_names - {"spatialri"}
    providers = packages_distributions()
    assert "numpy" in outside
    assert [name for name in outside if declared.isdisjoint(map(plain, providers[name]))] == []
