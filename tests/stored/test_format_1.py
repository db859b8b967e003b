"""What users stored in format 1 opens whole, and a newer format is refused in plain words."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.io.scenario.writing import identity

VARIED = {"b_1": "0.1,0.75", "beta": "0.1:0.3:2"}
NEWER = "has format version 99, from a newer release.*Upgrade spatialri"


@pytest.fixture(autouse=True)
def among_copies(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "stored"))


def assert_is_the_stored_run(run):
    stored = xr.load_dataset("result.nc")
    assert run.outcome.values.tolist() == stored.outcome.values.tolist()
    for name in ("density", "total", "overlap"):
        xr.testing.assert_allclose(run[name], stored[name], rtol=1e-10, atol=0)


def test_a_result_opens_whole_and_draws():
    with sr.open_result("result.nc") as run:
        xr.testing.assert_identical(run, xr.load_dataset("result.nc"))
        assert dict(run.density.sizes) == {"replicate": 2, "time": 4, "species": 2, "y": 4, "x": 6}
        assert np.argwhere(run.density[0, -1, 0].isnull().values).tolist() == [[1, 1], [3, 5]]
        assert (sr.summary(run)["species"], sr.summary(run)["seed"]) == (["west", "east"], 7)
        assert sr.plot.overview(run).axes


def test_a_scenario_file_means_the_same_with_or_without_its_version():
    assert_is_the_stored_run(sr.simulate(sr.Scenario.load("scenario.toml")))
    Path("bare.toml").write_text(Path("scenario.toml").read_text().partition("\n")[2])
    assert_is_the_stored_run(sr.simulate(sr.Scenario.load("bare.toml")))


def test_a_result_runs_again_without_its_map():
    Path("habitat.asc").unlink()
    assert_is_the_stored_run(sr.simulate(sr.Scenario.load("result.nc")))


def test_an_interrupted_run_goes_on():
    shares, scenario = [], sr.Scenario.load("scenario.toml")
    with sr.simulate(
        scenario, out="interrupted/result.nc", resume=True, progress=shares.append
    ) as run:
        assert_is_the_stored_run(run)
    assert min(shares) > 0.5


def test_a_sweep_opens_whole_and_draws():
    with sr.open_sweep("sweep") as sweep:
        xr.testing.assert_identical(sweep, xr.load_dataset("sweep/sweep.nc"))
        assert dict(sweep.spatial_outcome.sizes) == {"b_1": 2, "beta": 2}
        assert sr.sweeps.describe(sweep).startswith("4 points with 2 replicates")
        assert sr.plot.phase_diagram(sweep).axes


@pytest.mark.slow
def test_a_sweep_begun_by_another_release_goes_on(monkeypatch):
    stored, points = xr.load_dataset("sweep/sweep.nc"), Path("sweep/points.jsonl")
    points.write_text("".join(points.read_text().splitlines(keepends=True)[:3]))
    monkeypatch.setattr("spatialri.sweeps.storage.__version__", "99.0")
    done = []
    with pytest.warns(sr.SpatialriWarning, match="begun by spatialri 0.1.0"):
        options = {"out": "sweep", "workers": 1, "progress": lambda runs, _: done.append(runs)}
        sweep = sr.sweep("scenario.toml", VARIED, **options)
    assert min(done) == 6
    xr.testing.assert_allclose(sweep[list(stored)], stored, rtol=1e-10)


@pytest.mark.parametrize(
    ("file", "use"),
    [
        *(("result.nc", use) for use in (sr.summary, sr.plot.overview, sr.fronts.patches)),
        *(("result.nc", use) for use in (sr.Scenario.load, sr.initial.file)),
        *(("sweep/sweep.nc", use) for use in (sr.sweeps.describe, sr.plot.phase_diagram)),
    ],
)
def test_a_newer_dataset_is_refused(file, use):
    with pytest.raises(sr.InputError, match=NEWER):
        use(xr.load_dataset(file).assign_attrs(format_version=99))


@pytest.mark.parametrize("read", [sr.open_result, sr.open_sweep, sr.Scenario.load])
def test_a_newer_file_is_refused_whatever_it_holds(read):
    xr.Dataset(attrs={"format_version": 99}).to_netcdf("new.nc")
    with pytest.raises(sr.InputError, match=NEWER):
        read("new.nc")


@pytest.mark.parametrize(("version", "words"), [("99", NEWER), ("'one'", "whole number")])
def test_a_scenario_files_version_comes_before_its_unknown_keys(version, words):
    Path("new.toml").write_text(f"format_version = {version}\n[genes]\nloci = 2")
    with pytest.raises(sr.InputError, match=words):
        sr.Scenario.load("new.toml")


def test_a_newer_sweep_is_left_untouched():
    plan, before = Path("sweep/plan.json"), Path("sweep/points.jsonl").read_bytes()
    plan.write_text(json.dumps({"format_version": 99}))
    with pytest.raises(sr.InputError, match=NEWER):
        sr.sweep("scenario.toml", VARIED, out="sweep", workers=1)
    assert Path("sweep/points.jsonl").read_bytes() == before


def test_a_newer_checkpoint_is_refused():
    np.savez("interrupted/result.resume/checkpoint.npz", facts='{"format_version": 99}')
    with pytest.raises(sr.InputError, match=NEWER):
        sr.run("scenario.toml", "interrupted", resume=True)


def test_a_sweep_and_a_result_are_told_apart():
    with pytest.raises(sr.InputError, match="is a sweep, not a result"):
        sr.open_result("sweep/sweep.nc")
    with pytest.raises(sr.InputError, match="is a result, not a sweep"):
        sr.open_sweep("result.nc")


def test_a_checkpoint_still_knows_the_formulas_of_a_users_term():
    """The digest is the one that the first release wrote for this model."""

    class Toxin(sr.Term):
        field_kind = "toxin"
        harm = sr.Parameter(0.5)

        def death(self, focal):
            return focal.harm * focal.fields[0] / 3

        def field(self, focal, index):
            return sr.Field(growth=-0.25, supply=focal.total, start=0.1)

    scenario = sr.Scenario(sr.catalogue.get("kishi-nakazawa") + Toxin(count=1))
    assert identity(scenario)["the formulas"] == "409ca11292369756"
