"""The report of a sweep: its telling point, and the command that repeats it."""

import base64
import tomllib

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.report.sweep import telling_point
from spatialri.sweeps import storage
from tests.report.conftest import Page

pytestmark = pytest.mark.slow

SMALL = {"space.size": 20, "space.cells": 40, "run.until": 60, "initial.position": 0.6}
UNSEEDED = {"noise.sd": 0.1, "run.seed": "none"}


def sweep(vary, changes=None, **options):
    return sr.sweep("schreiber", vary, changes=SMALL | (changes or {}), workers=1, **options)


def assert_repeated(first, folder):
    with sr.open_sweep(folder) as again:
        xr.testing.assert_equal(first, again.load())


def test_it_shows_the_diagram_and_a_point_where_space_matters(command, tmp_path):
    sets = [f"--set={key}={value}" for key, value in SMALL.items()]
    status, out, _ = command("sweep", "schreiber", "--vary=b=0,0.1,0.2,0.7", *sets, "--workers=1")
    assert status == 0 and "The report is out/report.html" in out
    page = Page(tmp_path / "out")
    # Well mixed, coexistence is lost above b = 0.489.
    assert "Space changes the outcome at 1 of the 4 points" in page.text
    assert "A closer look at b = 0.7" in page.text
    assert "Outcome segregated only species 1 remains" in page.text and not page.blocks("absent")
    diagram = (tmp_path / "out" / "phase_diagram.png").read_bytes()
    assert base64.b64encode(diagram).decode() in page.html
    assert tomllib.loads(page.blocks("scenario")[1])["model"]["parameters"]["b"] == 0.7
    assert page.blocks("command")[1].startswith("spatialri compare point.toml")


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("vary", "changes", "options"),
    [
        ({"b": np.linspace(0.1, 0.7, 2), "beta": "0.1:0.3:2"}, {}, {"stop_early": False}),
        ({"b": "0.1:0.7", "sigma": "1:2:log"}, UNSEEDED, {"latin": 3}),
        ({}, UNSEEDED, {"replicates": 5}),
        ({"b": [[0.1, 0.2]], "alpha": ["1 + 0*2", "2*1"]}, {}, {}),
        # The first scenario has no noise, and so would forget its correlation.
        ({"noise.sd": [[0, 0], [0.2, 0.1]]}, {"noise.correlation": -0.9, "run.seed": "none"}, {}),
        ({"initial.kind": ["random", "uniform"]}, {"initial.position": "none"}, {}),
    ],
    ids=["grid", "sample", "ensemble", "lists and formulas", "noise by species", "words"],
)
def test_its_command_repeats_the_sweep(command, tmp_path, vary, changes, options):
    first = sweep(vary, changes, out="first", **options)
    page = Page(tmp_path / "first")
    assert not page.blocks("absent") + page.blocks("need")
    assert command(*page.arguments(tmp_path), "--workers=1").status == 0
    assert_repeated(first, tmp_path / "again")
    if not options:
        with sr.open_sweep("first") as saved:
            assert Page(sr.write_report(saved, "later.html")).html == page.html


@pytest.mark.usefixtures("no_figures")
def test_a_search_gives_its_thresholds_and_repeats(command, tmp_path):
    found = sr.sweeps.threshold(
        "schreiber", {"b": [0.2, 0.7]}, precision=0.2, changes=SMALL, workers=1, out="first"
    )
    page = Page(tmp_path / "first")
    assert "Along b, the outcome changes once in space and once well mixed." in page.text
    assert str(found).splitlines()[1].strip() in page.text
    assert command(*page.arguments(tmp_path), "--workers=1").status == 0
    assert_repeated(found.points, tmp_path / "again")


@pytest.mark.usefixtures("no_figures")
def test_with_an_array_it_gives_python_that_repeats_it_but_for_its_measures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    measures = {"peak": lambda run: run.density.max()}
    first = sweep({"b": [0.1, 0.7]}, {"alpha": np.linspace(1, 2, 40)}, measures=measures, out=".")
    page = Page(tmp_path)
    assert "sweep.nc holds all" in page.blocks("need")[0] and "(peak)" in page.blocks("need")[1]
    exec(page.blocks("python")[0].replace("out=", "workers=1, out="), {})
    with sr.open_sweep("again") as again:
        assert first.spatial_mean_density.to_numpy() == pytest.approx(again.spatial_mean_density)


def test_varied_maps_lose_their_folders_in_the_diagram_too(tmp_path, monkeypatch):
    maps = [tmp_path / "secret place" / year / "habitat.csv" for year in ("old", "new")]
    for rows, path in enumerate(maps, 3):
        path.parent.mkdir(parents=True)
        path.write_text("1,1,1,1,1,1\n" * rows)
    monkeypatch.setattr(
        "spatialri.report.sweep.as_png",
        lambda _, sweep: " ".join(sweep["space.habitat"].values).encode(),
    )
    scenario = {"model": {"name": "schreiber"}, "space": {"habitat": maps[0]}, "run": {"until": 3}}
    sr.sweep(scenario, {"space.habitat": maps}, workers=1, out=tmp_path)
    page = Page(tmp_path)
    assert "secret" not in page.html and not page.blocks("absent")
    assert base64.b64encode(b"habitat.csv 2/habitat.csv").decode() in page.html
    assert 'space.habitat="habitat.csv","2/habitat.csv"' in page.blocks("command")[0]


@pytest.mark.usefixtures("no_figures")
def test_without_space_and_with_failed_points(tmp_path):
    tables = {"model": {"name": "schreiber"}, "initial": {"density": [60, 40]}}
    with pytest.warns(sr.SpatialriWarning, match="will fail"):
        result = sr.sweep(tables, {"b": [-1, 0.1, 0.7]}, workers=1, out=tmp_path)
    page = Page(tmp_path)
    assert "Well mixed, all species persist at 1 of the 2 points that ran" in page.text
    assert "Caution. 1 point failed" in page.text and "In space" not in page.text
    assert "nullcline of species 1" in page.text and not page.blocks("absent")
    failed = Page(sr.write_report(result.sel(b=-1), tmp_path / "failed.html"))
    assert failed.blocks("absent") == ["A single point is not shown. Every point failed."]


@pytest.mark.usefixtures("no_figures")
def test_a_slow_point_is_left_out_and_a_resting_one_cut_short(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_POINT_SECONDS", 0.0)
    monkeypatch.setattr(storage, "_POINT_SHARE", 0.0)
    result = sweep({"b": [0.05, 0.1]}, {"run.until": 100_000}, out=tmp_path)
    (absent,) = Page(tmp_path).blocks("absent")
    assert "would have held up its results" in absent
    patient = Page(sr.write_report(result, tmp_path / "patient.html"))
    assert "Nothing changes after the last frame" in patient.text and not patient.blocks("absent")
    assert tomllib.loads(patient.blocks("scenario")[1])["run"]["until"] < 100_000


@pytest.mark.usefixtures("no_figures")
def test_a_restart_that_is_interrupted_leaves_no_report_of_the_old_sweep(tmp_path):
    def interrupt(done, total):
        raise KeyboardInterrupt

    sweep({"b": [0.1, 0.2]}, out=tmp_path)
    assert (tmp_path / "report.html").exists()
    with pytest.raises(KeyboardInterrupt):
        sweep({"b": [0.3, 0.4]}, out=tmp_path, restart=True, progress=interrupt)
    assert not (tmp_path / "report.html").exists()


def test_the_closer_look_avoids_points_with_a_warning():
    result = sweep({"b": [0.05, 0.1, 0.15]}, {"space": "none", "run.until": 5})
    assert telling_point(result).values == {"b": 0.1}
    result["note"] = ("b", ["The grid is too coarse.", "The grid is too coarse.", ""])
    assert telling_point(result).values == {"b": 0.15}


@pytest.mark.parametrize("frames", [11, [2000, 2001, 2003, 2400]])
def test_a_sweep_in_calendar_years_has_its_closer_look(tmp_path, no_figures, frames):
    changes = {"space": "none", "run.start": 2000, "run.until": 2400, "run.frames": frames}
    result = sr.sweep("schreiber", {"b": [0.1]}, changes=changes, workers=1, out=tmp_path)
    page = Page(tmp_path)
    assert "generation 2000" in page.html and not page.blocks("absent")
    result["settled"][:] = False
    assert "--set run.until=6000," in sr.sweeps.describe(result)
