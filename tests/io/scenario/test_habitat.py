"""A habitat from a map."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from tests.io.scenario.helpers import COVER, grid, load, north_first

pytestmark = pytest.mark.usefixtures("folder_with_a_map")

SHARED = Path(__file__).parents[4] / "shared" / "data"
VALUES = np.where(np.equal(COVER, -9), np.nan, COVER)
LABELLED = xr.DataArray(VALUES, {"y": [215, 205], "x": [105, 115, 125, 135]})


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("cover.asc", {}),
        (Path("cover.asc"), {}),
        (LABELLED, {}),
        (LABELLED.T, {}),
        (VALUES[::-1], {"origin": (100, 200), "spacing": 10}),
        (COVER, {"origin": (100, 200), "spacing": 10, "first_row": "north", "nodata": -9}),
    ],
)
def test_cells_with_data_are_habitat_in_the_maps_own_coordinates(source, options):
    space = sr.Landscape.from_raster(source, outside="lethal", **options)
    assert north_first(space, "habitat") == COVER
    assert north_first(space, "x + 1000*y")[0][:2] == [215105, 215115]
    assert (space.habitat_area, space.is_lethal) == (700, True)


def test_false_is_no_habitat():
    assert sr.Landscape.from_raster(np.eye(2, dtype=bool)).mask.tolist() == [[1, 0], [0, 1]]


def test_where_narrows_the_habitat_but_never_adds_to_it():
    space = load('[space]\nhabitat = "cover.asc"\nwhere = "habitat != 11"').space
    assert north_first(space, "1") == [[1, 1, -9, -9], [1, 1, 1, 1]]


def test_a_crop_keeps_its_place_and_takes_bare_layers_with_it():
    layers = {"column": np.tile([1, 2, 3, 4], (2, 1))}
    space = sr.Landscape.from_raster("cover.asc", crop=[110, 200, 130, 220], layers=layers)
    assert (space.origin, north_first(space, "habitat")) == ((110, 200), [[41, 11], [52, 52]])
    assert north_first(space, "column") == [[2, 3], [2, 3]]


def test_classes_are_coarsened_by_majority_and_quantities_by_their_mean():
    def coarse(source, **options):
        return north_first(sr.Landscape.from_raster(source, coarsen=2, **options), "habitat")

    assert coarse("cover.asc") == [[41, 52]]
    assert coarse("cover.asc", resample="mean") == [[175 / 4, 115 / 3]]
    assert coarse(np.array([[0.5, 1.5], [0.5, 0.5]])) == [[0.75]]
    with pytest.warns(sr.SpatialriWarning, match="100 different whole numbers"):
        coarse(np.arange(100).reshape(10, 10))


def test_size_places_a_bare_matrix():
    Path("bare.csv").write_text("1,2\n3,NA\n")
    space = load('[space]\nhabitat = "bare.csv"\nsize = [4, 1]').space
    assert north_first(space, "x + habitat") == [[2, 5], [4, -9]]


def test_a_map_set_on_a_default_scenario_brings_its_cells():
    assert sr.Scenario.load("schreiber", {"space.habitat": "cover.asc"}).space.cells == (4, 2)


def test_a_map_of_zeros_and_ones_that_nothing_reads_is_pointed_out():
    text = f'[space]\nhabitat = "{grid("mask.asc", [[0, 1]])}"\n'
    with pytest.warns(sr.SpatialriWarning, match='where = "habitat > 0"'):
        assert load(text).space.mask.all()
    assert load(text, lam="1 + habitat").space.mask.all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('habitat = "cover.asc"\ncells = [8, 4]', "leave out cells. Use crop and coarsen"),
        ('habitat = "cover.asc"\ncrop = [0, 0, 1, 1]', "No cell of cover.asc"),
        ('habitat = "cover.asc"\nwhere = "habitat > 99"', "No cell"),
        ('habitat = "cover.asc"\nwhere = "x > t"', "depends on t"),
        ('habitat = "cover.asc"\nlayers = {habitat = 1}', "Rename"),
        ('habitat = {file = "cover.asc", bnad = 1}', "mean 'band'"),
        ("habitat = {band = 1}", "needs file|needs a file"),
        ('habitat = "cover"', "no file 'cover'"),
        ("size = [1]\ncells = [4]\ncoarsen = 2", "coarsen applies to a map"),
        ('size = [1]\ncells = [4]\nhabitat = "x > edge"\nlayers = {edge = "t"}', "depends on t"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(sr.InputError, match=message):
        load("[space]\n" + keys)


@pytest.mark.skipif(not SHARED.is_dir(), reason="the public rasters are absent")
def test_the_public_rasters_make_landscapes():
    with (SHARED / "SOURCES.tsv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["shape"]]
    assert rows
    for row in rows:
        space = sr.Landscape.from_raster(SHARED / row["file"])
        assert "{}x{}".format(*space.shape) == row["shape"]
        assert (~space.mask).sum() == int(row["nodata_cells_incl_nan"])
        assert space.layers["habitat"][space.mask].sum() == pytest.approx(float(row["sum_valid"]))
        assert space.origin == pytest.approx((float(row["left"]), float(row["bottom"])))
        assert space.geographic == (row["crs"] == "EPSG:4326")
