"""Which cell holds a point, wherever points are put in cells."""

import numpy as np
import pandas as pd
import pytest

import spatialri as sr
from spatialri.engine.simulation import lay_out_scenario
from spatialri.maps import Raster, read_points, read_raster
from tests.io.scenario.helpers import start

GRIDS = {
    "metres": ((0, 0), 1000, None),
    "tenths": ((0.1, -0.7), 0.1, None),
    "far from the origin": ((512_345.6, 6_123_456.7), 0.1, None),
    "degrees": ((-95.3, 38.2), 0.05, "lonlat"),
    "a rounded cell size": ((5.75, 49.5), 0.008333333333, "lonlat"),
}


def cell_by_counts(space, x, y):
    grid = Raster(np.ones(space.plane), space.origin, space.steps, geographic=space.geographic)
    return read_points(pd.DataFrame({"x": [x], "y": [y]})).counts_on(grid).values


def cell_by_small_disc(space, x, y):
    points = sr.initial.file([pd.DataFrame({"x": [x], "y": [y]}), 0], radius=1e-9, density=1)
    return start(sr.Scenario.of("schreiber", space, points))[0, ::-1]


def cell_by_event(space, x, y):
    event = {"time": 0, "add": 1, "centre": [x, y]}
    return lay_out_scenario(sr.Scenario.of("schreiber", space, events=event)).events[0].amounts


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("cell_of", [cell_by_counts, cell_by_small_disc, cell_by_event])
def test_a_border_belongs_to_the_east_and_south_and_an_outer_edge_to_the_map(grid, cell_of):
    (left, bottom), step, crs = GRIDS[grid]
    space = sr.Landscape((6 * step, 6 * step), (6, 6), origin=(left, bottom), crs=crs)
    step = 1 / 120 if "rounded" in grid else step
    for border in (0, 3, 6):
        x, y = (round(edge + border * step, 9) for edge in (left, bottom))  # As typed.
        row, column = max(border - 1, 0), min(border, 5)
        assert np.argwhere(cell_of(space, x, y)).tolist() == [[row, column]]


def test_cells_are_those_of_gdal_on_and_just_beside_borders():
    rasterio = pytest.importorskip("rasterio")
    grid = Raster(np.ones((3, 3)), (0, 0), 1024)
    places = np.add.outer([1024, 2048], [-1e-4, 0, 1e-4]).ravel()
    x, y = (each.ravel() for each in np.meshgrid(places, places))
    weights, expected = 2.0 ** np.arange(len(x)), np.zeros((3, 3))
    np.add.at(expected, rasterio.transform.rowcol(rasterio.Affine(*grid.transform), x, y), weights)
    found = read_points(pd.DataFrame({"x": x, "y": y, "count": weights})).counts_on(grid)
    np.testing.assert_array_equal(found.values[::-1], expected)


@pytest.mark.parametrize(("left", "columns"), [(-180, [0, 0, 1, 2, 2]), (0, [2, 2, 3, 0, 0])])
def test_east_of_the_last_meridian_is_the_first_column(left, columns):
    globe = read_raster(np.ones((1, 4)), origin=(left, 0), spacing=90, crs="lonlat")
    for lon, column in zip((-180, 180, -90, 0, 360), columns, strict=True):
        points = read_points(pd.DataFrame({"lon": [lon], "lat": [5]}))
        assert points.counts_on(globe).values.argmax() == column


def test_an_event_on_a_line_and_over_a_periodic_edge():
    def cell(space, centre):
        scenario = sr.Scenario.of(
            "schreiber", space, events={"time": 0, "add": 1, "centre": centre}
        )
        return np.argwhere(lay_out_scenario(scenario).events[0].amounts).tolist()

    assert cell(sr.Landscape.line(1, 10), 0.3) == [[0, 3]]
    assert cell(sr.Landscape((4, 4), (4, 4), boundary="periodic"), [4, 0]) == [[3, 0]]


def test_a_centre_on_a_corner_takes_the_cell_to_its_south_east():
    fine = Raster(np.array([[1, 2], [3, 4]]))
    assert fine.aligned_to(Raster(np.ones((1, 1)), spacing=2)).values.tolist() == [[2]]
