"""Imports run one way, those inside functions and under TYPE_CHECKING too."""

import ast
import graphlib
import importlib
import inspect
import re
from pathlib import Path

import pytest

import spatialri as sr

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "spatialri").rglob("*.py")
}
# Each part uses only itself and those before it.
ORDER = """
    _version errors hooks wording markup resource_limits numerics model catalogue space settings
    scenario engine io runs analysis sweeps plotting report jobs
    terms initial kernels maps pypde phase theory fronts patterns thresholds plot cli __main__
""".split()  # noqa: SIM905


def imported_by(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            for alias in node.names:
                names = (f"{node.module}.{alias.name}", node.module)
                yield from [name for name in names if name in MODULES][:1]


GRAPH = {module: set(imported_by(module)) for module in MODULES}


def rank(module):
    return len(ORDER) if module == "spatialri" else ORDER.index(module.split(".")[1])


def test_no_part_imports_one_above_it():
    upward = [(own, other) for own in GRAPH for other in GRAPH[own] if rank(other) > rank(own)]
    assert upward == []


def test_there_is_no_circle_of_imports():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_there_is_no_circle_among_the_folders_of_a_part():
    def folder(module):
        return MODULES[module].parent

    folders = {}
    for own, others in GRAPH.items():
        beside = {folder(other) for other in others if folder(other).parent == folder(own).parent}
        folders.setdefault(folder(own), set()).update(beside - {folder(own)})
    assert set(graphlib.TopologicalSorter(folders).static_order()) == set(folders)


def test_only_the_public_namespaces_import_by_name():
    by_name = {
        module
        for module, path in MODULES.items()
        if re.search(r"import_module\(.*(spatialri|_HOMES)|resolve_name", path.read_text("utf-8"))
    }
    assert by_name <= {"spatialri", "spatialri.plot", "spatialri.cli"}


@pytest.mark.parametrize("name", [n for n in sr.__all__ if inspect.ismodule(getattr(sr, n))])
def test_each_namespace_can_be_imported_from(name):
    assert importlib.import_module(f"spatialri.{name}") is getattr(sr, name)
    assert all(hasattr(getattr(sr, name), member) for member in getattr(sr, name).__all__)


def test_each_hook_is_declared_once_and_has_a_provider():
    declared = [
        node.name
        for path in MODULES.values()
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if "hook" in map(ast.unparse, getattr(node, "decorator_list", ()))
    ]
    assert sorted(declared) == sorted(sr.hooks.providers)
    assert all(callable(load()) for load in sr.hooks.providers.values())
