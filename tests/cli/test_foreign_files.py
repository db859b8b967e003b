"""A result, sweep or checkpoint from someone else: cut down, damaged, or naming other files."""

import io
import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import spatialri as sr

STORED = Path(__file__).parents[1] / "stored" / "format-1"
RUN = ("run", "result.nc", "--no-movie")
RESUME = ("run", "scenario.toml", "--out=.", "--resume", "--no-movie")
RESUME_INTERRUPTED = ("run", "scenario.toml", "--out=interrupted", "--resume", "--no-movie")
MOVIE, GEOTIFF = ("movie", ".", "--out=a.mp4"), ("geotiff", ".", "--out=a.tif")
START = ("run", "schreiber", "--set=initial.kind=file", "--set=initial.file=result.nc")


@pytest.fixture(autouse=True)
def among_copies(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path, dirs_exist_ok=True))


def refusal(command, *arguments):
    status, out, err = command(*arguments)
    assert (status, out, len(err.splitlines())) == (2, "", 1), err
    return err


def rewrite(change, name="result.nc"):
    change(xr.load_dataset(name)).to_netcdf(name)


def with_scenario(old, new):
    def change(run):
        assert old in run.scenario
        return run.assign_attrs(scenario=run.scenario.replace(old, new))

    return change


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        (lambda run: run[["density"]], RUN, "cut down: its scenario needs the variable 'input_1'"),
        (lambda run: run[["density"]], ("equilibria", "result.nc"), "cut down"),
        (with_scenario("[run]", "[run"), RUN, "damaged: its scenario is not valid TOML"),
        (with_scenario("names =", "nomes ="), RUN, "damaged"),
        (lambda run: run.assign_attrs(scenario=3), RUN, "damaged"),
        (lambda run: run.isel(time=[0]), RESUME, "cut down along time"),
        (lambda run: run.drop_vars("total"), RESUME, "total"),
        (lambda run: run.drop_vars("x"), GEOTIFF, "no numbers for x"),
        (lambda run: run.isel(species=0), START, "no frames"),
        (lambda run: run.assign(density=run.density.expand_dims(q=2)), MOVIE, "damaged"),
    ],
)
def test_a_result_that_is_cut_down_or_changed(command, change, arguments, words):
    rewrite(change)
    assert words in refusal(command, *arguments)


@pytest.mark.parametrize("arguments", [RUN, MOVIE, GEOTIFF, START])
def test_a_result_that_ends_early(command, arguments):
    Path("result.nc").write_bytes(Path("result.nc").read_bytes()[:20000])
    assert "Cannot read" in refusal(command, *arguments)


def test_damage_that_shows_only_on_reading_names_the_file():
    with h5py.File("result.nc") as file:
        chunk = file["input_1"].id.get_chunk_info(0)
    with Path("result.nc").open("r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(chunk.size))
    with sr.open_result("result.nc") as run, pytest.raises(sr.InputError, match=r"result\.nc"):
        run["input_1"].load()


def test_the_densities_alone_still_draw(command):
    rewrite(lambda run: run[["density"]])
    assert command(*GEOTIFF).status == 0


def external_storage(group):
    group.create_dataset("taken", (8,), "u1", external=[("habitat.asc", 0, 8)])


def external_link(group):
    group["taken"] = h5py.ExternalLink("sweep/sweep.nc", "/beta")


def virtual_dataset(group):
    layout = h5py.VirtualLayout((2,), "f8")
    layout[:] = h5py.VirtualSource("sweep/sweep.nc", "beta", (2,))
    group.create_virtual_dataset("taken", layout)


@pytest.mark.parametrize("refer", [external_storage, external_link, virtual_dataset])
@pytest.mark.parametrize("group", ["/", "/deep/down"])
def test_data_in_another_file_are_refused(refer, group):
    shutil.copy("sweep/sweep.nc", "sweep.nc")
    sr.maps.read_raster("habitat.asc").to_xarray().to_netcdf("map.nc")
    readers = {"result": sr.Scenario.load, "sweep": sr.open_sweep, "map": sr.maps.read_raster}
    for name, read in readers.items():
        with h5py.File(f"{name}.nc", "r+") as file:
            refer(file.require_group(group))
        with pytest.raises(sr.InputError, match="taken' from another file"):
            read(f"{name}.nc")


@pytest.mark.parametrize(
    "text",
    [
        'space.habitat = "habitat.asc"',
        'space = {size = [6, 4], cells = [6, 4], layers.a = "bare"}',
        'initial = {kind = "file", file = ["bare", 1]}',
        'space.habitat = {file = "a.asc", content = {file = "a.asc", path = "habitat.asc", '
        'values = {array = "input_1"}}}',
    ],
)
def test_a_stored_scenario_reads_no_file_that_it_names(text):
    shutil.copy("habitat.asc", "bare")
    changed = xr.load_dataset("result.nc").assign_attrs(scenario=f'model.name="schreiber"\n{text}')
    changed.to_netcdf("result.nc")
    for source in (changed, "result.nc"):
        with pytest.raises(sr.InputError, match="reads no other file"):
            sr.Scenario.load(source)


def test_a_stored_map_is_read_again_only_if_the_user_names_it():
    other_option = {"space.habitat.nodata": 2}
    for source in ("result.nc", sr.Scenario.load("result.nc")):
        with pytest.raises(sr.InputError, match=r"'habitat\.asc'\. A result reads no other file"):
            sr.Scenario.load(source, other_option)
        named = sr.Scenario.load(source, other_option | {"space.habitat.file": "habitat.asc"})
        assert named.space.mask.sum() == Path("habitat.asc").read_text().split()[12:].count("1")


@pytest.mark.slow
def test_the_report_of_a_sweep_reads_no_file_that_its_request_names(monkeypatch):
    shutil.copy("habitat.asc", "bare")
    sweep, opened, open_file = xr.load_dataset("sweep/sweep.nc"), [], Path.open
    source = {"model": {"name": "schreiber"}, "space": {"habitat": "bare"}}
    sweep.attrs["request"] = json.dumps(json.loads(sweep.request) | {"source": source})
    monkeypatch.setattr(
        Path, "open", lambda at, *a, **k: opened.append(at.name) or open_file(at, *a, **k)
    )
    sr.write_report(sweep, "a.html")
    assert opened and "bare" not in opened


def test_the_report_of_a_sweep_that_is_cut_down():
    with pytest.raises(sr.InputError, match=r"sweep\.nc is damaged or cut down"):
        sr.write_report(sr.open_sweep("sweep")[["agree"]], "a.html")


@pytest.mark.parametrize("key", ["batch.state", "time", "seed"])
def test_a_checkpoint_that_lacks_a_part(command, key):
    file = "interrupted/result.resume/checkpoint.npz"
    arrays = dict(np.load(file))
    facts = json.loads(str(arrays.pop("facts")))
    del (arrays if key in arrays else facts)[key]
    np.savez(file, facts=json.dumps(facts), **arrays)
    assert "checkpoint.npz is damaged" in refusal(command, *RESUME_INTERRUPTED)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("interrupted/result.resume/frames.bin", RESUME_INTERRUPTED),
        (
            "sweep/points.jsonl",
            (
                "sweep",
                "scenario.toml",
                "--vary=b_1=0.1,0.75",
                "--vary=beta=0.1:0.3:2",
                "--out=sweep",
            ),
        ),
    ],
)
def test_a_link_in_place_of_a_journal_is_not_followed(command, name, arguments):
    Path(name).symlink_to(Path(name).rename("elsewhere").absolute())
    assert "is a link to another file" in refusal(command, *arguments)


@pytest.mark.slow
@pytest.mark.parametrize(("old", "new"), [('"point":1', '"point":7'), ("[[0.", "[[9.")])
def test_a_damaged_point_of_a_sweep_is_run_again(old, new):
    def sweep():
        options = {"changes": {"run.until": 1, "space": "none"}, "out": "new", "workers": 1}
        return sr.sweep("dieckmann-allee", {"m": [0.01, 0.02]}, **options)

    whole, points = sweep(), Path("new/points.jsonl")
    assert old in points.read_text()
    points.write_text(points.read_text().replace(old, new))
    xr.testing.assert_equal(sweep(), whole)


@pytest.mark.parametrize("version", ['"1"', "1.0"])
def test_the_format_version_is_read_like_other_numbers(version):
    Path("a.toml").write_text(f'format_version = {version}\nmodel.name = "schreiber"')
    assert sr.Scenario.load("a.toml").model.time == "generations"


def test_a_name_that_the_terminal_cannot_show(command, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    assert command("geotiff", ".", "--out=Łódź.tif").status == 0
    assert terminal.buffer.getvalue().endswith(b"\\u0141\xf3d\\u017a.tif\n")
