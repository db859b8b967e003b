"""Maps end up where their coordinates say, however they are handed over."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.engine.simulation import lay_out_scenario
from spatialri.io.scenario.writing import serialised
from tests.io.scenario.helpers import grid, load, start

pytestmark = pytest.mark.usefixtures("folder_with_a_map")

ROWS = [[3.0, 3, 3, 4], [2, 2, 2, 2], [1, 1, 1, 1]]
NORTH_FIRST = xr.DataArray(ROWS, {"lat": [52.5, 51.5, 50.5], "lon": [0.5, 1.5, 2.5, 3.5]})
DEGREES = {"size": (4, 3), "cells": (4, 3), "origin": (0, 50), "crs": "lonlat"}
GLOBE = xr.DataArray(
    np.tile(np.arange(5.0, 360, 10), (18, 1)),
    {"lat": np.arange(85, -90, -10), "lon": np.arange(5, 360, 10)},
)


def stored(scenario):
    text, arrays = serialised(scenario)
    variables = {name: ((f"{name}_y", f"{name}_x"), values) for name, values in arrays.items()}
    return sr.Scenario.load(xr.Dataset(variables, attrs={"scenario": text}))


@pytest.mark.parametrize("given", [NORTH_FIRST, NORTH_FIRST.T, sr.maps.read_raster(NORTH_FIRST)])
def test_a_labelled_start_or_place_goes_by_its_coordinates(given):
    event = {"time": 0, "add": 1, "where": NORTH_FIRST > 2.5}
    scenario = sr.Scenario.of("schreiber", sr.Landscape(**DEGREES), [given, 0], events=event)
    for each in (scenario, stored(scenario)):
        assert start(each)[0].tolist() == ROWS
        assert lay_out_scenario(each).events[0].amounts[:, 0].tolist() == [0, 0, 1]


def test_a_labelled_mask_goes_by_its_coordinates():
    north = NORTH_FIRST > 1.5
    for space in (
        sr.Landscape(**DEGREES, habitat=north),
        sr.Landscape.from_raster(NORTH_FIRST, where=north),
    ):
        assert space.mask[:, 0].tolist() == [False, True, True]


def test_what_lies_elsewhere_or_nowhere_is_refused():
    elsewhere = NORTH_FIRST.assign_coords(lon=[10, 11, 12, 13])
    with pytest.raises(sr.InputError, match="no data in common"):
        sr.Scenario.of("schreiber", sr.Landscape(**DEGREES), [elsewhere, 0])
    with pytest.raises(sr.InputError, match="DataFrame does not say where"):
        sr.Landscape(**DEGREES, layers={"rain": NORTH_FIRST.to_pandas()})


def test_a_start_in_python_may_be_a_file_name():
    scenario = sr.Scenario.of("schreiber", sr.Landscape.from_raster("cover.asc"), ["cover.asc", 0])
    assert start(scenario)[0].tolist() == [[41, 41, 11, 0], [41, 52, 52, 52]]


def test_an_array_with_north_first_is_pointed_out():
    rows = np.vstack([np.full((2, 6), -9), np.arange(18).reshape(3, 6)])
    grid("coast.asc", rows.tolist())
    sr.Landscape.from_raster("coast.asc", layers={"rain": rows[::-1]})
    with pytest.warns(sr.SpatialriWarning, match="upside down"):
        sr.Landscape.from_raster("coast.asc", layers={"rain": rows})


def test_a_system_in_degrees_makes_lengths_kilometres():
    assert sr.Landscape(**DEGREES).extent[1] == pytest.approx(3 * 111.195, rel=1e-5)
    with pytest.raises(sr.InputError, match="contradicts"):
        load("[space]\nsize=[4,3]\ncells=[4,3]\ncrs='lonlat'\ngeographic=false")
    with pytest.warns(sr.SpatialriWarning, match="degrees and not kilometres"):
        sr.Landscape((2, 2), (4, 4), origin=(0, 50), layers={"rain": NORTH_FIRST})


def test_projected_maps_and_points_reach_degrees_that_name_no_datum():
    pytest.importorskip("rasterio")
    # The central meridian of UTM zone 31 is 3 degrees east, at an easting of 500 km.
    halves = sr.maps.read_raster([[1, 2]], origin=(4e5, 5.5e6), spacing=(1e5, 2e5), crs=32631)
    space = sr.Landscape((2, 1), (2, 1), origin=(2, 50), geographic=True, layers={"side": halves})
    assert space.layers["side"].tolist() == [[1, 2]]
    Path("finds.csv").write_text("x,y\n510000,5600000\n")
    finds = sr.initial.file([{"file": "finds.csv", "crs": 32631}, 0], density=1)
    assert start(sr.Scenario.of("schreiber", space, finds))[0].tolist() == [[0, 1]]


@pytest.mark.parametrize("key", ["crop", "bounds"])
@pytest.mark.parametrize(
    ("turn", "west", "east"), [(0, -20, 30), (0, -120, -60), (180, 160, 200), (180, -190, -170)]
)
def test_a_crop_goes_round_the_globe(key, turn, west, east):
    globe = GLOBE.assign_coords(lon=(GLOBE.lon + turn) % 360 - turn).sortby("lon")
    space = sr.Landscape.from_raster(globe, **{key: [west, 30, east, 50]})
    assert (space.origin, space.size) == ((west, 30), (east - west, 20))
    assert (space.layers["habitat"] == np.arange(west + 5, east, 10) % 360).all()


def test_blocks_must_fit_on_the_globe():
    assert sr.Landscape.from_raster(GLOBE, coarsen=3, resample="mean").size == (360, 180)
    with pytest.raises(sr.InputError, match="factor that divides its 36 x 18"):
        sr.Landscape.from_raster(GLOBE, coarsen=4)


def test_a_crop_in_the_order_of_r_is_pointed_out():
    grid("far.asc", left=100, bottom=5000)
    with pytest.warns(sr.SpatialriWarning, match=r"give \[110.0, 5000.0, 130.0, 5010.0\]"):
        sr.Landscape.from_raster("far.asc", crop=[110, 130, 5000, 5010])


@pytest.mark.parametrize(
    "text",
    [
        "habitat='types.asc'\ncoarsen=2\nwhere='habitat != 7011'",
        "size=[200,200]\ncells=[5,5]\norigin=[100,200]\nlayers={a='types.asc', oak='7011 == a'}",
    ],
)
def test_many_classes_that_a_formula_tests_are_not_averaged_quietly(text):
    grid("types.asc", np.arange(7000, 7400).reshape(20, 20).tolist())
    with pytest.warns(sr.SpatialriWarning, match="400 different whole numbers"):
        load("[space]\n" + text)


def test_no_data_that_is_filled_with_zero_adds_no_individuals():
    space = "[space]\nsize=[60,40]\ncells=[2,1]\norigin=[90,190]\n"
    scenario = load(space + "[initial]\nfile={file='cover.asc', fill=0}")
    # A cell of the map is a twelfth of one of the landscape.
    assert start(scenario)[0, 0] == pytest.approx([(3 * 41 + 52) / 12, (11 + 2 * 52) / 12])


@pytest.mark.slow
def test_a_change_of_the_unit_of_density_is_pointed_out():
    pytest.importorskip("rasterio")
    model = sr.catalogue.get("dieckmann-neutral")
    earlier = sr.simulate(model, sr.Landscape(**DEGREES), [1, 1], until=0.01, frames=2)
    metres = sr.Landscape((1e3, 1e3), (2, 2), origin=(4.9e5, 5.7e6), crs="EPSG:32631")
    with pytest.warns(sr.SpatialriWarning, match="per square kilometre .* per square metre"):
        start(sr.Scenario.of(model, metres, earlier))
