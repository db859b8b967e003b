"""Whatever breaks a sweep off, the same command ends with the result of an unbroken one."""

import errno
import json
import random
import resource
import signal
import subprocess
import sys
import time

import psutil
import pytest
import xarray as xr

import spatialri as sr
from spatialri.io.storage import claimed

pytestmark = pytest.mark.usefixtures("no_pictures")
CHANGES = {"space.size": 20, "space.cells": 20, "noise.sd": 0.3, "run.until": 10, "run.seed": 3}
VARY = {"b": "0.1:0.9:8"}


def sweep(out, vary=VARY, changes=CHANGES, **options):
    return sr.sweep("schreiber", vary, changes=changes, out=out, workers=1, **options)


def interrupt_after(runs):
    def progress(done, total):
        if done >= runs:
            raise KeyboardInterrupt

    return progress


def saved(folder):
    path = folder / "points.jsonl"
    return path.read_bytes().count(b"\n") if path.exists() else 0


@pytest.mark.slow
def test_ctrl_c_loses_nothing_not_even_a_drawn_seed(tmp_path):
    unseeded, seen = CHANGES | {"run.seed": "none"}, []
    options = {"vary": {"b": "0.1:0.9"}, "changes": unseeded, "sobol": 8}
    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path, progress=interrupt_after(3), **options)
    before = saved(tmp_path)
    resumed = sweep(tmp_path, progress=lambda done, total: seen.append(done), **options)
    assert 3 <= before == seen[0] < 8 == saved(tmp_path)
    xr.testing.assert_identical(resumed, sweep(None, seed=resumed.seed, **options))


@pytest.mark.slow
def test_a_search_goes_on_too(tmp_path):
    def search(out, **options):
        changes = {"space": "none", "initial.position": 0.6}
        options |= {"changes": changes, "workers": 1, "out": out}
        return sr.sweeps.threshold("schreiber", {"b": "0.1,0.9"}, precision=0.01, **options)

    with pytest.raises(KeyboardInterrupt):
        search(tmp_path, progress=interrupt_after(4))
    resumed, unbroken = search(tmp_path), search(None)
    assert saved(tmp_path) == resumed.points.sizes["point"] == 9
    assert json.loads((tmp_path / "thresholds.json").read_text()) == unbroken.summary()


@pytest.mark.slow
def test_lines_that_are_damaged_or_cut_short_are_run_again(tmp_path):
    whole, path = sweep(tmp_path), tmp_path / "points.jsonl"
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join([*lines[:2], b"\0\0\xff" + lines[2][9:], *lines[3:]])[:-20])
    xr.testing.assert_identical(sweep(tmp_path), whole)


@pytest.mark.slow
@pytest.mark.parametrize("room", [3000, 12_000], ids=["for points", "for sweep.nc"])
def test_a_full_disk_keeps_the_points_so_far(room, tmp_path):
    unbroken, usual = sweep(None), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        with pytest.raises(OSError, match="same command goes on") as failure:
            sweep(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert failure.value.errno in (errno.EFBIG, None) and saved(tmp_path) > 1
    assert_all_files_open(tmp_path)
    xr.testing.assert_identical(sweep(tmp_path), unbroken)
    assert saved(tmp_path) == 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"changes": CHANGES | {"lam": 50}}, "lam was 100.0 and is now 50.0"),
        ({"vary": {"b": "0.1:0.9:9"}}, "range of b was 8 values"),
        ({"seed": 4}, "seed was 3 and is now 4"),
        ({"replicates": 2}, "replicates was 1"),
        ({"measures": {"end": lambda run: run.time[-2]}}, "the measure end"),
    ],
)
def test_another_sweep_is_refused_unless_it_restarts(other, words, tmp_path):
    first = {"vary": {"b": "0.1:0.9:8"}, "measures": {"end": lambda run: run.time[-1]}}
    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path, **first, progress=interrupt_after(1))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(sr.InputError, match=words):
        sweep(tmp_path, **first | other)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert sweep(tmp_path, {"b": [0.5]}, restart=True).b.size == saved(tmp_path) == 1


def test_a_result_whose_points_are_gone_is_not_written_over(tmp_path):
    (tmp_path / "sweep.nc").write_text("precious")
    with pytest.raises(sr.InputError, match="holds a sweep"):
        sweep(tmp_path)
    assert (tmp_path / "sweep.nc").read_text() == "precious"


def test_a_second_writer_is_refused(tmp_path):
    with claimed(tmp_path), pytest.raises(sr.InputError, match="Another process is writing"):
        sweep(tmp_path)


def assert_all_files_open(folder):
    for path in folder.iterdir():
        if path.suffix == ".nc":
            xr.load_dataset(path)
        elif path.suffix in (".json", ".jsonl"):
            text = path.read_text()
            assert all(map(json.loads, text.splitlines() if path.suffix == ".jsonl" else [text]))
        else:
            assert path.name in (".lock", "sweep.csv")


@pytest.fixture
def ctrl_c_is_heard():
    """Tests that were started in the background ignore it, and their children would too."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
def test_kill_9_at_random_moments_and_then_ctrl_c(tmp_path, ctrl_c_is_heard):
    vary, out, moments = {"b": "0.1:0.9:120"}, tmp_path / "out", random.Random(7)
    command = [sys.executable, "-m", "spatialri", "sweep", "schreiber", "--out", str(out)]
    command += ["--vary", f"b={vary['b']}", *(f"--set={k}={v}" for k, v in CHANGES.items())]
    for blow, workers in ((signal.SIGKILL, 1), (signal.SIGKILL, 2), (signal.SIGINT, 1)):
        wanted, deadline = saved(out) + moments.randint(1, 10), time.monotonic() + 300
        with subprocess.Popen([*command, f"--workers={workers}"], stderr=subprocess.PIPE) as child:
            while saved(out) < wanted and child.poll() is None and time.monotonic() < deadline:
                time.sleep(0.02)
            family = [psutil.Process(child.pid), *psutil.Process(child.pid).children()]
            family[0].suspend()  # Listing connections can take longer than the whole sweep.
            assert not any(process.net_connections() for process in family)
            family[0].resume()
            time.sleep(moments.uniform(0, 0.02))
            child.send_signal(blow)
            # Workers share this pipe, so it closes only once they have left too.
            printed = child.communicate(timeout=120)[1].decode()
        assert wanted <= saved(out) < 120
        assert_all_files_open(out)
    assert child.returncode == 130 and "The same command goes on" in printed
    xr.testing.assert_identical(sweep(out, vary), sweep(tmp_path / "unbroken", vary))
    assert (out / "sweep.csv").read_bytes() == (tmp_path / "unbroken" / "sweep.csv").read_bytes()
    assert saved(out) == 120
