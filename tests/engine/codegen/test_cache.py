"""Compiled code is shared between processes, and a bad cache only costs time."""

import ast
import importlib
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

import spatialri as sr
from spatialri.engine.codegen import jit

pytestmark = pytest.mark.slow

SCRIPT = """
import inspect
import json, sys
import spatialri as sr
from spatialri.engine.codegen import jit
model = sr.catalogue.get("schreiber", lam=float(sys.argv[1]))
run = sr.simulate(model, None, [1, 0], until=1, frames=2)
print(json.dumps([len(jit.compilations), float(run.density[-1, 0])]))
"""


def start(folder, fecundity, first=""):
    environment = os.environ | {"SPATIALRI_CACHE_DIR": str(folder)}
    command = [sys.executable, "-c", first + SCRIPT, str(fecundity)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE), fecundity


def compilations(started):
    process, fecundity = started
    count, density = json.loads(process.communicate()[0])
    assert density == pytest.approx(fecundity / 2)
    return count


def test_processes_share_the_cache_and_mend_it(tmp_path):
    together = [start(tmp_path, 10), start(tmp_path, 20)]
    assert sum(map(compilations, together)) > 0
    assert compilations(start(tmp_path, 30)) == 0

    entries = sorted(tmp_path.iterdir())
    assert {entry.suffix for entry in entries} == {".kernel"}
    for number, entry in enumerate(entries):
        content = entry.read_bytes()
        entry.write_bytes([b"", content[:-99], content[:999] + b"xy" + content[1001:]][number % 3])
    assert compilations(start(tmp_path, 40)) == len(entries)


def test_an_unwritable_cache_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    assert compilations(start(tmp_path / "file" / "cache", 10)) > 0


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.compiler.CompileResult._rebuild, numba.core.compiler.CompileResult._reduce",
        "del numba.core.cpu.CPUTargetOptions.__base__._nrt",
        "from numba.core.ccallback import CFunc; old = CFunc.__init__; "
        "CFunc.__init__ = lambda self, f, types, **named: old(self, f, types, **named)",
    ],
    ids=["methods", "option", "arguments"],
)
def test_a_change_to_the_private_interface_of_numba_only_costs_time(tmp_path, change):
    loaded = "import sys, numba; numba.njit(lambda x: x + 1)(1); "
    compilations(start(tmp_path, 10, loaded + change))


def test_an_edit_in_a_subfolder_outdates_what_calls_it(tmp_path):
    package = Path(sr.__file__).parent
    shutil.copytree(package, tmp_path / "spatialri", ignore=shutil.ignore_patterns("__pycache__"))
    engine = ".".join(jit.__name__.split(".")[:2])
    folder = tmp_path / engine.replace(".", "/") / "one" / "two"
    folder.mkdir(parents=True)
    define = f"from {jit.__name__} import compiled\n@compiled\ndef {{}}(x):\n    return {{}}\n"
    imports = f"from {engine}.one.two.inner import g\n"
    (folder.parent / "outer.py").write_text(imports + define.format("f", "2 * g(x)"))

    def value(formula):
        (folder / "inner.py").write_text(define.format("g", formula))
        script = f"from {engine}.one.outer import f; print(f(1))"
        environment = os.environ | {"SPATIALRI_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", script]
        return int(subprocess.check_output(command, cwd=tmp_path, env=environment))

    assert (value("x + 1"), value("x + 100")) == (4, 202)
    assert len(list((tmp_path / "cache").iterdir())) == 4


@cache
def statements(module):
    return ast.parse(Path(importlib.import_module(module).__file__).read_text("utf-8")).body


def origins(module, code):
    """The modules that define the top-level names which this code reads, directly or not."""
    for node in ast.walk(code):
        if isinstance(node, ast.Name):
            yield from origins_of_name(module, node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            owner = vars(sys.modules[module]).get(node.value.id)
            if inspect.ismodule(owner) and owner.__name__.startswith("spatialri."):
                yield from origins_of_name(owner.__name__, node.attr)


def origins_of_name(module, name):
    for node in statements(module):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("spatialri."):
            for alias in (each for each in node.names if name == (each.asname or each.name)):
                yield from origins_of_name(node.module, alias.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = getattr(node, "targets", None) or [node.target]
            if any(getattr(part, "id", "") == name for each in targets for part in ast.walk(each)):
                yield from (module, *origins(module, node.value))
        elif getattr(node, "name", "") == name:
            yield module


def test_compiled_code_reads_nothing_that_the_hash_of_the_engine_would_miss():
    package, read = Path(sr.__file__).parent, set()
    assert package / "engine" == jit._ENGINE
    for path in package.rglob("*.py"):
        if re.search(r"\b(jit|numba)\b", path.read_text("utf-8")):
            module = ".".join(path.relative_to(package.parent).with_suffix("").parts)
            for node in statements(module):
                thing = vars(sys.modules[module]).get(getattr(node, "name", ""))
                if isinstance(thing, Dispatcher):
                    read |= {module, *origins(module, ast.Module(node.body, []))}
    assert {"spatialri.engine.control", "spatialri.engine.steppers.schemes"} <= read
    assert {module for module in read if not module.startswith("spatialri.engine.")} == set()


def test_rounding_does_not_depend_on_which_caller_was_compiled_first(tmp_path, monkeypatch):
    """Rounded, the product is 1. A fused multiply-add would leave -2^-60."""
    monkeypatch.setenv("SPATIALRI_CACHE_DIR", str(tmp_path))
    shared = jit.internal(lambda a, b: a * b - 1.0)

    @jit.inlined
    def fusing(a, b):
        return shared(a, b)

    @jit.compiled
    def caller(a, b):
        return fusing(a, b)

    assert caller(1 + 2.0**-30, 1 - 2.0**-30) == 0
