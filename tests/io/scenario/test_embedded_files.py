"""A result keeps the map's place, and a scenario keeps its maps."""

import pickle
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import rasterio
import xarray as xr
from matplotlib.colors import to_rgb

import spatialri as sr
from spatialri.io.scenario import space_table
from spatialri.io.scenario.writing import serialised
from spatialri.plotting.core.colours import BARRIER
from tests.io.scenario.helpers import MODEL, grid, load, north_first, start

pytestmark = pytest.mark.usefixtures("folder_with_a_map")

EVERYTHING = """parameters = {lam = "1 + a + b", sigma = 5}
[space]
habitat = "in/cover.asc"
[space.layers]
a = {table = {41 = 3, 52 = 2}, default = 1}
b = {file = ["in/cover.asc", "in/later.asc"], times = [0, 2], table = "in/classes.csv"}
[initial]
file = ["in/seen.csv", "in/cover.asc"]
[run]
until = 4
seed = 1
"""


@pytest.fixture
def scenario_file():
    grid("in/cover.asc")
    grid("in/later.asc", [[52] * 4] * 2)
    Path("in/classes.csv").write_text("class,K\n41,3\n52,2\n11,1\n")
    Path("in/seen.csv").write_text("x,y\n101,201\n")
    Path("all.toml").write_text(MODEL + EVERYTHING)
    return "all.toml"


@pytest.mark.slow
def test_a_result_runs_again_without_its_files(scenario_file):
    with sr.simulate(sr.Scenario.load(scenario_file), out="result.nc") as first:
        shutil.rmtree("in")
        assert str(Path.cwd()) not in first.scenario
        xr.testing.assert_equal(sr.simulate(sr.Scenario.load("result.nc")), first)


def test_a_scenario_travels_and_changes_without_the_disk(scenario_file):
    packed = pickle.dumps(sr.Scenario.load(scenario_file))
    shutil.rmtree("in")
    changes = {"space.layers.a.table.41": 7, "space.coarsen": 2, "sigma": 1, "initial.radius": 30}
    changed = sr.Scenario.load(pickle.loads(packed), changes)
    assert north_first(changed.space, "a") == [[7, 2]]
    assert start(changed)[1].tolist() == [[175 / 4, 115 / 3]]
    cropped = sr.Scenario.load(changed, {"space.coarsen": "none", "space.crop": [0, 0, 110, 999]})
    assert north_first(cropped.space, "a + b") == [[10], [10]]


def test_another_option_reads_the_file_again_from_where_it_was(scenario_file, monkeypatch):
    scenario = sr.Scenario.load(scenario_file)
    monkeypatch.chdir("in")
    assert sr.Scenario.load(scenario, {"space.habitat.nodata": 52}).space.mask.sum() == 4


def test_only_the_part_of_a_large_map_that_is_needed_is_held(monkeypatch):
    monkeypatch.setattr(space_table, "_READ_WHOLE", 0)
    monkeypatch.setattr("spatialri.io.scenario.space_table._WORTH_TRIMMING", 0)
    grid("wide.asc", [list(range(2, 102))], left=0)
    text = '[space]\nhabitat = "wide.asc"\ncrop = [0, 0, 20, 999]\nlayers.a = "wide.asc"'
    scenario = load(text)
    assert sorted(array.size for array in serialised(scenario)[1].values()) == [2, 5]
    moved = sr.Scenario.load(scenario, {"space.crop": [500, 0, 520, 999]})
    assert north_first(moved.space, "a + habitat") == [[104, 106]]


@pytest.mark.slow
@pytest.mark.parametrize("file", ["in/cover.asc", "in/later.asc", "in/classes.csv", "in/seen.csv"])
def test_resuming_refuses_a_file_whose_content_has_changed(scenario_file, file):
    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    def run(**options):
        sr.simulate(sr.Scenario.load(scenario_file), out="result.nc", **options).close()

    with pytest.raises(KeyboardInterrupt):
        run(progress=interrupt)
    before = Path(file).read_text()
    after = before.replace(" 52\n", " 41\n").replace("41 52", "52 52").replace(",1", ",2")
    Path(file).write_text(after.replace("101", "111"))
    for _ in ("interrupted", "finished"):
        with pytest.raises(sr.InputError, match=f"the content of '{file}'"):
            run(resume=True)
        changed = Path(file).read_text()
        Path(file).write_text(before)
        run(resume=True)
        Path(file).write_text(changed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32612", (31.53029822, 0, 301903.344386758, 0, -31.5246587, 4154086.47216415)),
        ("EPSG:4326", (1 / 120, 0, 5.741666666666666, 0, -1 / 120, 50.19166666666666)),
    ],
)
def test_a_frame_lies_exactly_on_the_input(command, crs, transform):
    values = np.arange(1.0, 22).reshape(3, 7)
    values[0, 0] = np.nan
    place = {"crs": crs, "transform": rasterio.Affine(*transform), "width": 7, "height": 3}
    with rasterio.open("in.tif", "w", count=1, dtype="float64", **place) as file:
        file.write(values, 1)
    text = '[space]\nhabitat = "in.tif"\n[initial]\ndensity = ["habitat", "2*habitat"]'
    sr.simulate(load(text), until=1, out="out/result.nc").close()
    assert command("geotiff", "out", "--out", "first.tif", "--time", 0).status == 0
    with rasterio.open("first.tif") as file:
        assert {key: file.profile[key] for key in place} == place
        assert file.descriptions == ("u", "v")
        np.testing.assert_array_equal(file.read(), [values, 2 * values])
    with rasterio.open("netcdf:out/result.nc:density") as file:
        assert file.crs == crs and file.transform.almost_equals(place["transform"], 1e-7)
    assert command("geotiff", "out", "--out", "late.tif", "--time", 5).status == 2


def test_gdal_places_a_result_whose_map_has_no_reference_system():
    sr.simulate(load('[space]\nhabitat = "cover.asc"'), until=1, out="result.nc").close()
    with rasterio.open("cover.asc") as given, rasterio.open("netcdf:result.nc:density") as file:
        assert file.transform.almost_equals(given.transform)


def test_a_part_of_a_result_is_written_in_its_own_place():
    run = sr.simulate(load('[space]\nhabitat = "cover.asc"'), until=1)
    with rasterio.open(sr.maps.to_geotiff(run.isel(x=[1, 2], y=[1]), "part.tif")) as file:
        assert tuple(file.bounds) == (110, 210, 130, 220)


def test_north_is_up_and_a_degree_east_is_half_as_long_at_sixty_north():
    grid("north.asc", [[-9, 1], [1, 1]], left=10, bottom=59, cell=1)
    run = sr.simulate(load('[space]\nhabitat = "north.asc"\ncrs = "lonlat"'), until=1)
    ax = sr.plot.density_map(run)
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    box = ax.get_window_extent()
    assert box.height / box.width == pytest.approx(2)
    column = int(box.x0 + box.width / 4)
    north, south = (pixels[int(box.y0 + share * box.height), column] for share in (0.75, 0.25))
    assert north == pytest.approx(to_rgb(BARRIER)) != south
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("longitude (°E)", "latitude (°N)")
    plt.close(ax.figure)
