"""An interrupted run goes on to the same result as an unbroken one."""

import errno
import random
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.io.results.frames import FrameFile, read_checkpoint
from spatialri.io.storage import claimed
from spatialri.runs import simulate
from tests.model.genetic import rescue, sisters

LINE, PLANE = sr.Landscape.line(20, 20), sr.Landscape.rectangle(12, 12)
WEATHER = sr.Noise(sd=0.2, length=3, autocorrelation=0.5)
BOTH = sr.Noise(sd=0.2, individuals=100)
RANDOM = sr.initial.random()
SCENARIOS = {
    "line": ("kishi-nakazawa", LINE, WEATHER, {}),
    "plane": ("kishi-nakazawa", PLANE, None, {"replicates": 2}),
    "stiff": (sr.catalogue.get("kishi-nakazawa", m=1e6), PLANE, None, {}),
    "leaps": ("kishi-nakazawa", LINE, BOTH, {"replicates": 2}),
    "generations": ("schreiber", PLANE, BOTH, {"replicates": 2}),
    "averaged": (sr.catalogue.get("schreiber", alpha="1 + x"), LINE, BOTH, {"well_mixed": True}),
    "hybrids": (sisters(), LINE, None, {"seed": 1}),
    "traits": (rescue(), LINE, None, {"seed": 1}),
}


@pytest.fixture(autouse=True)
def checkpoint_at_every_stop(monkeypatch):
    monkeypatch.setattr(simulate, "CHECKPOINT_SECONDS", 0.0)


def interrupted(scenario, path, share, **options):
    def interrupt(done):
        if done > share:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sr.simulate(scenario, out=path, progress=interrupt, **options)


def assert_same(resumed, unbroken):
    xr.testing.assert_identical(*(r.assign_attrs(stepping_seconds=0) for r in (resumed, unbroken)))


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_every_stepper_goes_on_bit_for_bit(name, tmp_path):
    model, space, noise, options = SCENARIOS[name]
    scenario = sr.Scenario.of(model, space, RANDOM, noise, until=20, frames=8, **options)
    path, shares = tmp_path / "result.nc", []
    for share in (0.1, 0.5, 0.95):
        interrupted(scenario, path, share, resume=True)
    with sr.simulate(scenario, out=path, resume=True, progress=shares.append) as resumed:
        assert_same(resumed, sr.simulate(scenario, seed=resumed.seed))
    assert min(shares) > 0.85
    assert [each.name for each in tmp_path.iterdir()] == ["result.nc"]


def test_a_full_disk_loses_only_the_last_frame(tmp_path, monkeypatch):
    def fill_up(frames, values):
        if frames.written == 3:
            with frames.journal.open("ab") as file:
                file.write(b"half a frame")
            raise OSError(errno.ENOSPC, "No space left on device")
        append(frames, values)

    scenario, append = sr.Scenario.of("schreiber", LINE, until=8, seed=1), FrameFile.append
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(FrameFile, "append", fill_up)
        sr.simulate(scenario, out=tmp_path / "a.nc")
    assert read_checkpoint(tmp_path / "a.nc")["time"] == 2
    assert_same(sr.simulate(scenario, out=tmp_path / "a.nc", resume=True), sr.simulate(scenario))


def test_another_scenario_damage_and_a_second_writer_are_refused(tmp_path):
    def scenario(start=1.0, **parameters):
        model = sr.catalogue.get("schreiber", **parameters)
        return sr.Scenario.of(model, LINE, [np.full(20, start), 1], until=10)

    path = tmp_path / "result.nc"
    interrupted(scenario(), path, 0.5)
    for other, words in ((scenario(b=0.3), "b was 0.25 and is now 0.3"), (scenario(2), "density")):
        with pytest.raises(sr.InputError, match=words):
            sr.simulate(other, out=path, resume=True)
    with claimed(tmp_path), pytest.raises(sr.InputError, match="Another process"):
        sr.run(scenario(), tmp_path)
    for name in ("frames.bin", "checkpoint.npz"):
        file = tmp_path / "result.resume" / name
        file.write_bytes(file.read_bytes()[::-1])
        with pytest.raises(sr.InputError, match=f"{name} is damaged"):
            sr.simulate(scenario(), out=path, resume=True)
    with pytest.warns(sr.SpatialriWarning, match="Starting again"):
        sr.simulate(scenario(), out=path).close()
    finished = path.stat().st_mtime_ns
    sr.simulate(scenario(), out=path, resume=True).close()
    assert path.stat().st_mtime_ns == finished
    with pytest.raises(sr.InputError, match="another scenario"):
        sr.simulate(scenario(b=0.3), out=path, resume=True)


@pytest.mark.slow
def test_killing_the_command_at_random_moments_changes_nothing(tmp_path):
    changes = {"noise.sd": 0.2, "noise.individuals": 100, "run.until": 3000, "run.frames": 300}
    unbroken = sr.simulate(sr.Scenario.load("schreiber", changes))
    code = "from spatialri import cli; import spatialri.runs.simulate as r; "
    command = [sys.executable, "-c", code + "r.CHECKPOINT_SECONDS = 0.02; cli.main()", "run"]
    command += ["schreiber", "--resume", "--no-movie", "--out", tmp_path]
    command += [f"--set={key}={value}" for key, value in changes.items()]
    journal, moments = tmp_path / "result.resume" / "frames.bin", random.Random(1)
    for share in sorted(moments.uniform(0.1, 0.9) for _ in range(3)):
        with subprocess.Popen(command) as process:
            wanted = share * unbroken.density.nbytes
            while process.poll() is None and not (
                journal.exists() and journal.stat().st_size > wanted
            ):
                time.sleep(0.002)
            process.kill()
        assert process.returncode != 0
        assert read_checkpoint(tmp_path / "result.nc")["seed"] == 1
        assert not list(tmp_path.rglob("*.nc"))
    subprocess.run(command, check=True, capture_output=True)
    with xr.open_dataset(tmp_path / "result.nc") as resumed:
        assert_same(resumed, unbroken)
    assert {p.name for p in tmp_path.iterdir()} == {"result.nc", "summary.json", "overview.png"}
