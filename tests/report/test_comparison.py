"""What the report of a comparison says, and that it can be acted on."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.report import comparison
from spatialri.report.charts import SIDE
from spatialri.report.page import Paths
from spatialri.report.portrait import portrait
from spatialri.report.side_by_side import ThinnedRuns
from tests.report.conftest import Page

pytestmark = pytest.mark.usefixtures("no_figures")
LINE = sr.Landscape.line(20, 40)
SETS = ["--set=space.size=20", "--set=space.cells=40", "--set=run.until=20", "--no-movie"]


def compare(model="schreiber", space=LINE, **options):
    return sr.compare(model, space, sr.initial.contact(0.6), until=20, movie=False, **options)


def same_densities(first, second):
    with sr.open_result(first) as one, sr.open_result(second) as other:
        return one.density.equals(other.density)


@pytest.mark.slow
def test_the_command_writes_a_report_whose_scenario_repeats_a_random_run(command, tmp_path):
    random = [
        "initial.kind=random",
        "noise.sd=0.2",
        "run.seed=none",
        "run.replicates=3",
        "b=0.3141",
    ]
    status, out, _ = command("compare", "schreiber", *SETS, *(f"--set={each}" for each in random))
    assert status == 0 and out.endswith("The report is out/report.html\n")
    page = Page(tmp_path / "out")
    verdict = json.loads((tmp_path / "out" / "summary.json").read_text())["verdict"]
    order = [verdict, "Not settled", "first of 3 replicates", "Phase portrait", "Equations"]
    order += ["b 0.3141", sr.catalogue.get("schreiber").citation, "The spatialri developers"]
    places = [page.text.index(words) for words in order]
    assert places == sorted(places) and not page.blocks("absent") + page.blocks("need")
    assert command(*page.arguments(tmp_path), "--no-movie").status == 0
    assert same_densities(tmp_path / "out", tmp_path / "again")


@pytest.mark.slow
def test_a_map_is_named_without_its_folder_and_repeats_the_run_elsewhere(command, tmp_path):
    maps = tmp_path / "my secret maps"
    maps.mkdir()
    rows = "\n".join(" ".join(["-1", *"1212121"]) for _ in range(6))
    header = "ncols 8\nnrows 6\nxllcorner 0\nyllcorner 0\ncellsize 3\nNODATA_value -1\n"
    (maps / "cover.asc").write_text(header + rows)
    (maps / "classes.csv").write_text("class,value\n1,1\n2,0.5\n")
    layers = {"crowding": {"table": str(maps / "classes.csv")}}
    space = sr.Landscape.from_raster(maps / "cover.asc", layers=layers)
    with pytest.warns(sr.SpatialriWarning, match="too coarse"):
        compare(sr.catalogue.get("schreiber", alpha="crowding"), space, out="first")
    page = Page(tmp_path / "first")
    assert "secret" not in page.html and str(tmp_path) not in page.html
    assert "Caution. The grid is too coarse" in page.text and "The habitat is uneven" in page.text
    assert "classes.csv, cover.asc" in page.blocks("need")[0]
    for file in list(maps.iterdir()):
        shutil.move(file, tmp_path)
    assert command(*page.arguments(tmp_path), "--no-movie").status == 0
    assert same_densities(tmp_path / "first", tmp_path / "again")


@pytest.mark.parametrize(
    ("words", "portable"),
    [
        ("In /data/Ann Lee/maps/a.tif, 3 cells", "In maps/a.tif, 3 cells"),
        ("C:\\Users\\Ann Lee\\b.tif and /x/b.tif", "b.tif and 2/b.tif"),
        ("Cannot read '/srv/ann/c.nc'.", "Cannot read 'c.nc'."),
        ("<b>x</b></script> has 1 / K / 2 and a/b/c", "<b>x</b></script> has 1 / K / 2 and a/b/c"),
    ],
)
def test_messages_lose_their_folders_and_nothing_else(words, portable):
    paths = Paths()
    paths.in_value(["maps/a.tif", "C:\\Users\\Ann Lee\\b.tif", {"file": "/x/b.tif"}, "x/2"])
    assert list(paths.names.values()) == ["maps/a.tif", "b.tif", "2/b.tif"]
    assert paths.in_words(words) == portable


class Pestering(sr.Term):
    """A user's own copy of a built-in term."""

    b = sr.terms.FrequencyInterference.b
    birth_factor = sr.terms.FrequencyInterference.birth_factor


@pytest.mark.slow
def test_arrays_and_a_term_of_ones_own_are_owned_up_to(tmp_path, monkeypatch):
    terms = sr.catalogue.get("schreiber", alpha=np.linspace(1, 2, 40)).terms
    built_in = sr.terms.FrequencyInterference
    model = sr.Model(
        [Pestering(b=0.4) if type(t) is built_in else t for t in terms], time="generations"
    )
    compare(model, out=tmp_path)
    page = Page(tmp_path)
    arrays, term = page.blocks("need")
    assert "result.nc holds all" in arrays and "(Pestering)" in term
    assert not page.blocks("scenario") + page.blocks("command")
    monkeypatch.chdir(tmp_path)
    exec(page.blocks("python")[0].replace('out="again"', 'out="again", movie=False'), {})
    assert same_densities(tmp_path, tmp_path / "again")


def test_rates_that_change_in_time_leave_the_cells_without_equilibria():
    answer = compare()
    seasonal = sr.Scenario.of(sr.catalogue.get("schreiber", b="0.3 + 0.1*sin(t)"), LINE)
    drawn = portrait(ThinnedRuns(answer.spatial, answer.well_mixed), seasonal)
    (why,), kinds = drawn.absent, {mark.kind.split()[0] for mark in drawn.charts[0].marks}
    assert "depend on t" in why and kinds == {"cells", "now", "track"}


def dots_of(chart, kind, frame=-1):
    (mark,) = (mark for mark in chart.marks if mark.kind == kind)
    across, down = np.array(re.findall(r"M(\d+) (\d+)h0", mark.values[frame]), float).T / SIDE
    return np.column_stack([chart.x.at(across), chart.y.at(1 - down)])


def test_the_portrait_puts_cells_and_equilibria_at_their_densities():
    answer = compare(sr.catalogue.get("schreiber", b=0.7, alpha=[1, 2]))
    scenario = sr.Scenario.load(answer.spatial)
    (chart,) = portrait(ThinnedRuns(answer.spatial, answer.well_mixed), scenario).charts
    # Alone, a species rests at (lam - 1) / alpha.
    assert dots_of(chart, "rest stable") == pytest.approx(np.array([[99, 0], [0, 49.5]]), abs=0.1)
    for frame in (0, 5, -1):
        cells, drawn = answer.spatial.density[frame].to_numpy().T, dots_of(chart, "cells", frame)
        gaps = np.abs(cells[:, None] - drawn).max(axis=2)
        assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 0.1
        assert dots_of(chart, "now spatial", frame)[0] == pytest.approx(cells.mean(axis=0), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("species", "planes"), [(1, 1), (3, 3)])
def test_other_numbers_of_species_have_a_portrait(tmp_path, species, planes):
    answer = sr.compare(sr.catalogue.get("schreiber", species=species), LINE, until=5)
    page = Page(sr.write_report(answer, tmp_path / "a.html"))
    assert page.html.count('aria-label="Phase portrait') == planes
    assert "stable equilibrium" in page.text and not page.blocks("absent")


@pytest.mark.slow
@pytest.mark.parametrize(("frames", "grid"), [(3000, {"x": 1000}), (40, {"y": 370, "x": 360})])
def test_a_large_run_of_pure_noise_is_thinned_to_fit_a_mail(tmp_path, frames, grid):
    answer, generator = compare(), np.random.default_rng(1)

    def enlarged(run):
        run = run.drop_dims("x", errors="ignore").isel(time=np.arange(frames) % 21)
        return run.assign_coords(time=np.linspace(0, 20, frames))

    values = generator.random((frames, 2, *grid.values())) * 100
    values[:, :, generator.random(tuple(grid.values())) < 0.2] = np.nan
    coords = {axis: np.arange(count) + 0.5 for axis, count in grid.items()}
    density = xr.DataArray(values, coords, ("time", "species", *grid))
    large = replace(
        answer,
        spatial=enlarged(answer.spatial).assign(density=density),
        well_mixed=enlarged(answer.well_mixed),
        growth=enlarged(answer.growth),
    )
    path = sr.write_report(large, tmp_path / "large.html")
    page = Page(path)
    assert path.stat().st_size < 5e6 and not page.blocks("absent")
    assert "To stay small, this page" in page.text and "cells into" in page.text
    assert "a sample of" in page.text


def broken(*_, **__):
    raise ZeroDivisionError("on purpose")


def test_a_part_that_cannot_be_drawn_says_why_and_the_rest_stands(tmp_path, monkeypatch):
    monkeypatch.setattr(comparison, "chart_rows", broken)
    monkeypatch.setattr("spatialri.report.portrait.SECONDS", 0.0)
    compare(out=tmp_path)
    page = Page(tmp_path)
    runs, equilibria = page.blocks("absent")
    assert "ZeroDivisionError: on purpose" in runs and "take too long" in equilibria
    assert "cells of the spatial run" in page.text and page.blocks("scenario")


@pytest.mark.slow
def test_a_report_that_fails_costs_no_result_and_leaves_no_stale_one(tmp_path, monkeypatch):
    answer = compare(out=tmp_path)
    kept = sr.write_report(answer, tmp_path / "kept.html").read_bytes()
    assert kept == (tmp_path / "report.html").read_bytes()
    monkeypatch.setattr("spatialri.report.page.render", broken)
    with pytest.raises(ZeroDivisionError):
        sr.write_report(answer, tmp_path / "kept.html")
    assert (tmp_path / "kept.html").read_bytes() == kept
    with pytest.warns(sr.SpatialriWarning, match="results are saved, but report.html"):
        compare(out=tmp_path)
    names = {"result.nc", "well_mixed.nc", "growth.nc", "summary.json", "overview.png", "kept.html"}
    assert {path.name for path in tmp_path.iterdir()} == names


@pytest.mark.slow
def test_a_plain_run_removes_the_report_of_the_result_that_it_replaces(tmp_path, monkeypatch):
    monkeypatch.setattr("spatialri.plotting.runs.pages.overview", lambda *_, **__: None)
    scenario = sr.Scenario.of("schreiber", LINE, until=5)
    sr.compare(scenario, out=tmp_path, movie=False)
    sr.run(scenario, tmp_path, movie=False)
    assert not (tmp_path / "report.html").exists()
    sr.sweep(scenario, {"b": [0.1, 0.2]}, workers=1, out=tmp_path)
    sr.run(scenario, tmp_path, movie=False)
    assert "A sweep over b" in Page(tmp_path).text


def test_bad_arguments_are_refused(tmp_path):
    answer = compare()
    with pytest.raises(sr.InputError, match="not of this Dataset"):
        sr.write_report(answer.spatial, tmp_path / "a.html")
    with pytest.raises(sr.InputError, match=r"extension must be one of \.html"):
        sr.write_report(answer, tmp_path / "a.pdf")
    assert list(tmp_path.iterdir()) == []
