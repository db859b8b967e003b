"""Cropping, coarsening and aligning maps."""

import numpy as np
import pytest

from spatialri import InputError, SpatialriWarning
from spatialri.io.maps import Raster, read_raster

NAN = np.nan
COUNTING = Raster(np.arange(24.0).reshape(4, 6), (100, 200), (10, 20))


def blank(shape, origin, spacing, **details):
    return Raster(np.zeros(shape), origin, spacing, **details)


def test_crop_keeps_the_cells_whose_centres_are_within():
    part = COUNTING.crop((112, 225, 135, 1000))
    assert part.values.tolist() == [[7, 8, 9], [13, 14, 15], [19, 20, 21]]
    assert part.bounds == (110, 220, 140, 280)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: COUNTING.crop((0, 0, 50, 50)), "spans x from 100 to 160"),
        (lambda: COUNTING.crop((100, 160, 200)), "left, bottom, right, top"),
        (lambda: COUNTING.coarsen(0), "factor"),
        (lambda: COUNTING.coarsen(1.5), "factor"),
        (lambda: COUNTING.coarsen(10**12), "too small"),
        (lambda: COUNTING.coarsen(2, "sum"), "mean, majority"),
        (lambda: COUNTING.with_values(np.ones((6, 4))), "shape"),
        (lambda: Raster(np.ones((2, 2)), spacing=(1, 0)), "spacing"),
        (lambda: COUNTING.aligned_to(blank((2, 2), (0, 0), 1), fill=0), "no data in common"),
        (lambda: read_raster(np.ones((2, 2))).aligned_to(COUNTING), "no coordinates"),
    ],
)
def test_faults_are_named(action, cause):
    with pytest.raises(InputError, match=cause):
        action()


def test_coarsening_takes_the_mean_of_blocks():
    coarse = COUNTING.coarsen((3, 2))
    assert coarse.values.tolist() == [[4, 7], [16, 19]]
    assert coarse.bounds == COUNTING.bounds


def test_a_block_needs_data_in_half_of_its_cells():
    fine = Raster(np.array([[1, NAN, NAN, NAN, 5], [3, NAN, 9, NAN, 7]]))
    np.testing.assert_array_equal(fine.coarsen(2).values, [[2, NAN, 6]])


def test_classes_are_coarsened_by_majority():
    cover = Raster(np.array([[42, 42, 52, 11], [11, 90, 11, 52]]))
    assert cover.coarsen(2, "majority").values.tolist() == [[42, 11]]


def test_means_on_the_globe_are_weighted_by_area():
    # The zones from 0 to 30 and from 30 to 60 degrees have areas as the differences of sines.
    zones = Raster(np.array([[1.0], [0.0]]), (0, 0), (30, 30), geographic=True)
    assert zones.coarsen((1, 2)).values[0, 0] == pytest.approx(0.5 / np.sin(np.pi / 3), rel=1e-12)


def test_bilinear_alignment_is_exact_for_a_plane():
    plane = COUNTING.with_values(2 * COUNTING.x + 3 * COUNTING.y[:, None])
    target = blank((5, 6), (107, 213), (7, 9))
    found = plane.aligned_to(target, "bilinear")
    np.testing.assert_allclose(found.values, 2 * target.x + 3 * target.y[:, None], rtol=1e-13)
    assert found.bounds == target.bounds


def test_alignment_by_mean_keeps_the_total():
    found = COUNTING.aligned_to(blank((7, 5), (100, 200), (12, 80 / 7)), "mean")
    assert found.values.mean() == pytest.approx(11.5, rel=1e-13)


def test_alignment_by_nearest_repeats_cells():
    found = COUNTING.aligned_to(blank((8, 12), (100, 200), (5, 10)))
    np.testing.assert_array_equal(found.values, np.kron(COUNTING.values, np.ones((2, 2))))


def test_gaps_are_refused_unless_filled_or_outside_the_data():
    target = blank((1, 2), (150, 200), (10, 20))
    with pytest.raises(InputError, match=r"no value for 1 of the 2 cells.*x = 165"):
        COUNTING.aligned_to(target)
    assert COUNTING.aligned_to(target, fill=-1).values.tolist() == [[5, -1]]
    assert COUNTING.aligned_to(target, fill="nearest").values.tolist() == [[5, 5]]
    coast = target.with_values(np.array([[0, NAN]]))
    np.testing.assert_array_equal(COUNTING.aligned_to(coast).values, [[5, NAN]])


@pytest.mark.parametrize("how", ["nearest", "mean", "majority"])
def test_longitudes_to_360_meet_western_ones(how):
    world = Raster(np.array([[1, 2, 3, 4]]), (0, 0), (90, 10), geographic=True)
    target = blank((1, 4), (-180, 0), (90, 10), geographic=True)
    np.testing.assert_allclose(world.aligned_to(target, how).values, [[3, 4, 1, 2]], rtol=1e-15)


def test_a_borrowed_reference_system_is_reported():
    layer = read_raster(np.ones((4, 4)), origin=(10, 50), spacing=1, crs="lonlat")
    with pytest.warns(SpatialriWarning, match="no reference system"):
        layer.aligned_to(blank((2, 2), (11, 51), 1))


def test_reprojection_follows_the_formulas_of_mercator():
    pytest.importorskip("rasterio")
    grid = read_raster(np.zeros((40, 40)), origin=(8, 58), spacing=0.1, crs="lonlat")
    layer = grid.with_values(grid.x + 10 * grid.y[:, None])
    target = read_raster(np.zeros((4, 5)), origin=(1.1e6, 8.4e6), spacing=5000, crs="EPSG:3857")
    radius = 6_378_137
    lon, lat = np.degrees(target.x / radius), np.degrees(np.arctan(np.sinh(target.y / radius)))
    found = layer.aligned_to(target, "bilinear")
    np.testing.assert_allclose(found.values, lon + 10 * lat[:, None], rtol=1e-9)
