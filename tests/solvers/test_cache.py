"""Compiled code is shared between processes, and a bad cache only costs time."""

import json
import os
import subprocess
import sys

import pytest

SCRIPT = """
import json, sys
import spatialri as sr
from spatialri.solvers import cache
model = sr.catalogue.get("schreiber", lam=float(sys.argv[1]))
run = sr.simulate(model, None, [1, 0], until=1, frames=2)
print(json.dumps([len(cache.compilations), float(run.density[-1, 0])]))
"""


def start(folder, fecundity):
    environment = os.environ | {"SPATIALRI_CACHE_DIR": str(folder)}
    command = [sys.executable, "-c", SCRIPT, str(fecundity)]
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
