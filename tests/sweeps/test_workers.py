"""One result on any workers, which may die and which cannot see the user's files."""

import contextlib
import importlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import Future

import pytest
import xarray as xr

import spatialri as sr
from spatialri.sweeps import workers as cluster
from spatialri.sweeps.job import Task
from spatialri.sweeps.workers import Dispatch, Pool

pytestmark = pytest.mark.slow

OWN_TERM = """
import spatialri as sr

def saturating(n):
    return n / (1 + n)

class Pestering(sr.Term):
    kind = "harassment"
    cost = sr.Parameter(0.1)

    def birth_factor(self, focal):
        return 1 - focal.cost * saturating(focal.heterospecifics)
"""
SCENARIO = """
model = {name = "schreiber", parameters = {lam = "20 * habitat"}, terms = [{kind = "harassment"}]}
space.habitat = "a.asc"
initial.kind = "random"
noise.sd = 0.2
run = {until = 8, seed = 2, replicates = 2}
"""
HEADER = "ncols 4\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9\n"
VARY = {"space.habitat": "a.asc,b.asc", "cost": "0:0.9:4", "noise.sd": [0.1, 0.3]}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Sweeps over two maps with a term of the user's, from files that workers never see."""
    files = {
        "my_terms.py": OWN_TERM,
        "scenario.toml": SCENARIO,
        "a.asc": HEADER + "1 2 -9 1\n3 1 1 2\n",
        "b.asc": HEADER + "2 2 1 1\n-9 1 4 2\n",
    }

    def sweep(**options):
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        with monkeypatch.context() as briefly:
            briefly.syspath_prepend(tmp_path)
            importlib.import_module("my_terms")
        (tmp_path / "my_terms.py").unlink()
        watch = options.pop("progress", lambda done, total: None)

        def progress(done, total):
            for name in files:
                (tmp_path / name).unlink(missing_ok=True)
            watch(done, total)

        return sr.sweep("scenario.toml", VARY, progress=progress, **options)

    monkeypatch.chdir(tmp_path)
    yield sweep
    del sys.modules["my_terms"]


def test_two_workers_give_what_one_does_though_one_is_killed(run):
    import psutil

    killed = []

    def kill_one(done, total):
        if done and not killed:
            ours = psutil.Process().children()
            killed.extend([p for p in ours if "popen_loky" in " ".join(p.cmdline())][:1])
            killed[0].kill()

    alone = run(workers=1)
    assert (alone.error == "").all() and len(set(alone.spatial_overlap.values.flat)) == 16
    xr.testing.assert_identical(run(workers=2, progress=kill_one), alone)
    assert killed


@contextlib.contextmanager
def dask(kind, *arguments, folder):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", *local, *arguments]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def test_dask_gives_the_same_though_a_worker_is_killed(run, tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    elsewhere = tmp_path_factory.mktemp("cluster")
    file, alone = elsewhere / "scheduler.json", run(workers=1)
    with contextlib.ExitStack() as stack:
        where = ("--scheduler-file", str(file))
        scheduler = stack.enter_context(dask("scheduler", "--port", "0", *where, folder=elsewhere))
        options = (*where, "--no-nanny", "--nthreads", "2", "--local-directory", str(elsewhere))
        workers = [stack.enter_context(dask("worker", *options, folder=elsewhere)) for _ in "12"]
        while not (file.exists() and file.stat().st_size) and scheduler.poll() is None:
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        client = stack.enter_context(distributed.Client(address, timeout=120))
        client.wait_for_workers(2, timeout=120)

        def kill_one(done, total):
            if done and workers[0].poll() is None:
                assert done < total
                os.kill(workers[0].pid, signal.SIGKILL)

        xr.testing.assert_identical(run(scheduler=client, progress=kill_one), alone)
        assert workers[0].wait() == -signal.SIGKILL and client.status == "running"
        xr.testing.assert_identical(run(scheduler=address), alone)
        with pytest.raises(sr.SimulationError, match="scheduler"):
            run(scheduler=address, progress=lambda done, total: done and scheduler.kill())


def test_a_scheduler_that_does_not_answer_is_a_clear_error(monkeypatch, tmp_path):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(sr.InputError, match=f"{address}' did not answer within 0.5 seconds"):
            sr.sweep("schreiber", {"b": [0.1]}, scheduler=address, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


class Fragile(Pool):
    """Point 5 kills its worker, and with it all that is open. Workers do 7 tasks at most."""

    deaths, ahead = (ChildProcessError,), 2

    def __init__(self):
        self.job, self.open, self.most = self, [], 0

    def slots(self):
        return 2

    def failure(self, task, reason, again):
        return {"point": task.point, "failed": again}

    def submit(self, tasks):
        pool = self

        class Submission(Future):
            def result(self):
                if any(task.point == 5 for _, each in pool.open for task in each):
                    for submission, _ in pool.open:
                        submission.died = True
                pool.open.remove((self, tasks))
                if self.died:
                    raise ChildProcessError
                return [{"point": task.point} for task in tasks[:7]], 0.01

        future = Submission()
        future.died = False
        future.set_result(None)
        self.open.append((future, tasks))
        self.most = max(self.most, len(self.open))
        return future


def test_only_the_point_that_kills_its_workers_fails_and_few_tasks_are_open_at_once():
    pool, tasks = Fragile(), (Task(point, 0, None) for point in range(5000))
    records = [record for arrived in Dispatch(pool, tasks, 5000) for record in arrived]
    assert sorted(record["point"] for record in records) == list(range(5000))
    assert [record for record in records if "failed" in record] == [{"point": 5, "failed": True}]
    assert pool.most == 4
