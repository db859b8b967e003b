"""Reprojecting maps, and the stretch of projections."""

import re
import sys

import numpy as np
import pytest

import spatialri as sr
from spatialri.maps import read_raster

pyproj, rasterio = pytest.importorskip("pyproj"), pytest.importorskip("rasterio")
MODIS = "+proj=sinu +R=6371007.181 +units=m"


@pytest.fixture(scope="module")
def finland():
    """Cells of one degree, cells of 2 km, and the centres of those in degrees by GDAL."""
    from rasterio.warp import transform

    degrees = read_raster(np.zeros((20, 30)), origin=(10, 50), spacing=1, crs="lonlat")
    target = read_raster(np.zeros((60, 300)), origin=(5e6, 4.2e6), spacing=2000, crs=3035)
    x, y = (each.ravel() for each in np.meshgrid(target.x, target.y))
    lon, lat = np.reshape(transform("EPSG:3035", "EPSG:4326", x, y), (2, *target.shape))
    return degrees, target, lon, lat


@pytest.mark.parametrize("how", ["nearest", "mean", "majority"])
def test_a_small_cell_takes_the_value_of_the_large_one_that_holds_it(finland, how):
    degrees, target, lon, lat = finland
    layer = degrees.with_values(np.floor(degrees.x) + 100 * np.floor(degrees.y[:, None]))
    # A cell of 2 km reaches less than 0.03 degrees from its centre.
    whole = (np.abs(np.array([lon, lat]) % 1 - 0.5) < 0.47).all(axis=0) | (how == "nearest")
    found = layer.aligned_to(target, how).values
    expected = np.floor(lon) + 100 * np.floor(lat)
    np.testing.assert_allclose(found[whole], expected[whole], rtol=1e-12)


@pytest.mark.parametrize("step", [1, 0.02])
def test_bilinear_reprojection_is_exact_on_a_linear_field(finland, step):
    _, target, lon, lat = finland
    shape = round(10 / step), round(20 / step)
    grid = read_raster(np.zeros(shape), origin=(20, 55), spacing=step, crs="lonlat")
    found = grid.with_values(grid.x + 10 * grid.y[:, None]).aligned_to(target, "bilinear")
    np.testing.assert_allclose(found.values, lon + 10 * lat, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["nearest", "bilinear", "mean", "majority"])
@pytest.mark.parametrize("crs", ["lonlat", "EPSG:4979", "EPSG:5498"])
def test_longitudes_to_360_reach_a_projection_in_the_west(how, crs):
    globe = read_raster([[1, 2, 3, 3]], origin=(0, 0), spacing=90, crs=crs)
    kansas = read_raster([[0]], origin=(5e5, 4e6), spacing=1000, crs=32614)
    assert globe.aligned_to(kansas, how).values == pytest.approx(3)


def landscape_at(crs, lon, lat):
    place = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
    return sr.Landscape.from_raster([[1, 1]], origin=place, spacing=10, crs=crs)


def sheared(lon, lat):
    """The sinusoidal projection is a simple shear, by the longitude times sin(latitude)."""
    shear = np.radians(lon) * np.sin(np.radians(lat))
    return np.hypot(1, shear / 2) + np.array([-1, 1]) * shear / 2


@pytest.mark.parametrize(
    ("crs", "lon", "lat", "factors"),
    [
        ("EPSG:3395", 10, 60, [2 * (1 - 0.00669 * 0.75) ** 0.5]),  # sqrt(1 - e^2 sin^2) / cos
        ("EPSG:6933", 10, 60, [3**-0.5, 3**0.5]),  # cos(30 degrees) / cos(latitude), and inverse
        (MODIS, 138, 36, sheared(138, 36)),
        ("+proj=merc +R=6371000 +units=us-ft", 10, 60, [2]),
        ("+proj=merc +R=6371000 +lat_ts=60", 10, 0, [0.5]),
    ],
)
def test_the_warning_gives_the_measured_stretch(crs, lon, lat, factors):
    with pytest.warns(sr.SpatialriWarning, match="times the true ones") as heard:
        landscape_at(crs, lon, lat)
    said = re.findall(r"(?:little as|up to) ([0-9.]+)", str(heard[0].message))
    assert list(map(float, said)) == pytest.approx(factors, rel=0.005)  # It has three digits.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("crs", "lon", "lat"),
    [
        *((crs, 10, 3) for crs in ("EPSG:3857", "EPSG:3395", MODIS)),
        ("EPSG:6933", 100, 30),
        ("EPSG:32633", 12, 60),
        ("EPSG:3035", 25, 62),
        ("EPSG:2263", -74, 40.7),  # In feet.
        ("EPSG:27572", 2, 47),  # With angles in grads.
        ("EPSG:7405", -2, 53),  # With heights.
    ],
)
def test_a_small_stretch_earns_no_warning(crs, lon, lat):
    landscape_at(crs, lon, lat)


def test_only_the_stretch_of_the_habitat_counts():
    tall = {"origin": (0, 0), "spacing": 1e5, "crs": 3395}
    sr.Landscape.from_raster(np.ones((90, 2)), where="y < 5e5", **tall)
    with pytest.warns(sr.SpatialriWarning, match="up to 2"):
        sr.Landscape.from_raster(np.ones((90, 2)), **tall)


def test_without_the_extra_an_unmeasured_stretch_is_pointed_out(monkeypatch):
    mercator, utm = (pyproj.CRS(code).to_wkt("WKT1_ESRI") for code in (3395, 32633))
    for package in ("pyproj", "rasterio"):
        monkeypatch.setitem(sys.modules, package, None)
    place = {"origin": (4e5, 6e6), "spacing": 10}
    sr.Landscape.from_raster([[1, 1]], crs=utm, **place)
    with pytest.warns(sr.SpatialriWarning, match=r"without a check.*needs pyproj"):
        sr.Landscape.from_raster([[1, 1]], crs=mercator, **place)
