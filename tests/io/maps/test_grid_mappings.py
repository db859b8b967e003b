"""Reference systems that netCDF files give as CF parameters, and the units of their axes."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from spatialri import SpatialriWarning
from spatialri.io.maps import read_points, read_raster, write_geotiff

pytest.importorskip("pyproj")
warp = pytest.importorskip("rasterio.warp")

MERIDIAN, CENTRE = {"longitude_of_central_meridian": 10}, {"longitude_of_projection_origin": 10}
ORIGIN = {"latitude_of_projection_origin": 45}
TWO, ONE = {"standard_parallel": [30.0, 60.0]}, {"standard_parallel": 52.0}
SCALE, HEIGHT = {"scale_factor_at_projection_origin": 0.99}, {"perspective_point_height": 3.5e7}
POLE = {"latitude_of_projection_origin": 90, "straight_vertical_longitude_from_pole": 10}
MAPPINGS = [
    ("albers_conical_equal_area", MERIDIAN | ORIGIN | TWO, "aea +lat_0=45 +lat_1=30 +lat_2=60"),
    ("albers_conical_equal_area", MERIDIAN | ORIGIN | ONE, "aea +lat_0=45 +lat_1=52 +lat_2=52"),
    ("azimuthal_equidistant", CENTRE | ORIGIN, "aeqd +lat_0=45"),
    ("geostationary", CENTRE | HEIGHT | {"sweep_angle_axis": "x"}, "geos +h=3.5e7 +sweep=x"),
    ("lambert_azimuthal_equal_area", CENTRE | ORIGIN, "laea +lat_0=45"),
    ("lambert_conformal_conic", MERIDIAN | ORIGIN | TWO, "lcc +lat_0=45 +lat_1=30 +lat_2=60"),
    ("lambert_conformal_conic", MERIDIAN | ORIGIN | ONE, "lcc +lat_0=45 +lat_1=52 +lat_2=52"),
    ("lambert_cylindrical_equal_area", MERIDIAN | ONE, "cea +lat_ts=52"),
    ("mercator", CENTRE | ONE, "merc +lat_ts=52"),
    ("mercator", CENTRE | SCALE, "merc +k=0.99"),
    (
        "oblique_mercator",
        CENTRE | ORIGIN | SCALE | {"azimuth_of_central_line": 30},
        "omerc +lonc=10 +lat_0=45 +alpha=30 +gamma=0 +k=0.99",
    ),
    ("orthographic", CENTRE | ORIGIN, "ortho +lat_0=45"),
    ("polar_stereographic", POLE | ONE, "stere +lat_0=90 +lat_ts=52"),
    ("polar_stereographic", POLE | SCALE, "stere +lat_0=90 +k=0.99"),
    ("sinusoidal", MERIDIAN, "sinu"),
    ("stereographic", CENTRE | ORIGIN | SCALE, "stere +lat_0=45 +k=0.99"),
    (
        "transverse_mercator",
        MERIDIAN | ORIGIN | {"scale_factor_at_central_meridian": 0.99},
        "tmerc +lat_0=45 +k=0.99",
    ),
    ("vertical_perspective", CENTRE | ORIGIN | HEIGHT, "nsper +lat_0=45 +h=3.5e7"),
]
SPHERE = {"earth_radius": 6_371_229.0}
LAMBERT = {"grid_mapping_name": "lambert_conformal_conic"} | MERIDIAN | ORIGIN | TWO | SPHERE
LAMBERT_PROJ = "+proj=lcc +lon_0=10 +lat_0=45 +lat_1=30 +lat_2=60 +R=6371229"
POINT = pd.DataFrame({"lon": [14.0], "lat": [50.0]})
MIDDLE = [[0, 0, 0], [0, 1, 0], [0, 0, 0]]


def around_the_point(mapping, proj, unit="m", metres=1.0):
    """Three by three cells of 100 m, with POINT in the middle by the PROJ string."""
    place = np.ravel(warp.transform("EPSG:4326", proj, POINT.lon, POINT.lat))
    coords = {
        axis: (axis, (middle + np.array([-100, 0, 100])) / metres, {"units": unit})
        for axis, middle in zip("xy", place, strict=True)
    }
    rain = (("y", "x"), np.ones((3, 3)), {"grid_mapping": "projection"})
    return xr.Dataset({"rain": rain, "projection": ((), 0, mapping)}, coords)


def counts(source, **options):
    return read_points(POINT).counts_on(read_raster(source, **options)).values.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "parameters", "proj"), MAPPINGS)
@pytest.mark.parametrize(("unit", "metres"), [("m", 1), ("km", 1000)])
def test_every_grid_mapping_puts_a_point_in_its_cell(
    kind, parameters, proj, unit, metres, tmp_path
):
    shift = (kind != "vertical_perspective") * np.array([4e5, -1e5])
    false = dict(zip(("false_easting", "false_northing"), shift / metres, strict=True))
    proj = "+proj={} +lon_0=10 +R=6371229 +x_0={} +y_0={}".format(proj, *shift)
    mapping = {"grid_mapping_name": kind} | parameters | false | SPHERE
    around_the_point(mapping, proj, unit, metres).to_netcdf(path := tmp_path / "map.nc")
    found = read_raster(path)
    assert found.spacing == pytest.approx([100 / metres] * 2)
    assert found.unit == {"m": "metre", "km": "kilometre"}[unit]
    assert counts(path) == MIDDLE


def test_a_map_in_kilometres_is_written_in_its_place(tmp_path):
    found = read_raster(around_the_point(LAMBERT, LAMBERT_PROJ, "km", 1000))
    assert counts(write_geotiff(found, tmp_path / "map.tif")) == MIDDLE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unit", "metres"),
    [("m", 1), ("km", 1e3), ("Kilometers", 1e3), ("100 km", 1e5), ("US_survey_foot", 1200 / 3937)],
)
@pytest.mark.parametrize(("units", "cell"), [("m", 100), ("km", 0.1), ("ft", 100 / 0.3048)])
def test_axes_are_converted_to_the_unit_of_a_stated_system(unit, metres, units, cell):
    crs, dataset = (
        f"{LAMBERT_PROJ} +units={units}",
        around_the_point({}, LAMBERT_PROJ, unit, metres),
    )
    for source, options in ((dataset, {"crs": crs}), (dataset.assign_attrs(proj4=crs), {})):
        assert read_raster(source, **options).spacing == pytest.approx((cell, cell), rel=1e-5)
        assert counts(source, **options) == MIDDLE


def test_the_axes_of_a_satellite_are_angles():
    mapping = {"grid_mapping_name": "geostationary", "sweep_angle_axis": "y"} | CENTRE | HEIGHT
    proj = "+proj=geos +lon_0=10 +h=3.5e7 +datum=WGS84"
    assert counts(around_the_point(mapping, proj, "rad", 3.5e7)) == MIDDLE


def test_the_long_form_names_a_mapping_for_each_pair_of_coordinates():
    dataset = around_the_point(LAMBERT, LAMBERT_PROJ)
    dataset["crs"] = ((), 0, {"grid_mapping_name": "latitude_longitude"})
    dataset.rain.attrs["grid_mapping"] = "crs: lat lon projection: x y"
    assert counts(dataset) == MIDDLE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("figure", "proj"),
    [
        ({"semi_major_axis": 6.36e6}, "+R=6.36e6"),
        ({"semi_major_axis": 6.36e6, "inverse_flattening": 0.0}, "+R=6.36e6"),
        ({"semi_major_axis": np.float32(6.36e6), "inverse_flattening": 250}, "+a=6.36e6 +rf=250"),
        ({}, "+datum=WGS84"),
    ],
)
def test_figures_of_the_earth(figure, proj):
    mapping = {key: value for key, value in LAMBERT.items() if key not in SPHERE} | figure
    assert counts(around_the_point(mapping, LAMBERT_PROJ.replace("+R=6371229", proj))) == MIDDLE


def test_degrees_may_count_from_another_meridian():
    mapping = {"grid_mapping_name": "latitude_longitude", "longitude_of_prime_meridian": 4.0}
    rain = (("lat", "lon"), np.ones((3, 3)), {"grid_mapping": "crs"})
    coords = {"lon": [9, 10, 11], "lat": [49, 50, 51]}
    assert counts(xr.Dataset({"rain": rain, "crs": ((), 0, mapping)}, coords)) == MIDDLE


@pytest.mark.parametrize(
    ("mapping", "cause"),
    [
        ({"grid_mapping_name": "healpix"}, "not understood"),
        ({"grid_mapping_name": "lambert_conformal_conic"}, "lacks standard_parallel"),
        (LAMBERT | {"false_easting": "none"}, "not understood"),
        (LAMBERT, "needs pyproj"),
    ],
)
def test_a_mapping_that_cannot_be_read_leaves_plain_distances(mapping, cause, monkeypatch):
    dataset = around_the_point(mapping, LAMBERT_PROJ, "km", 1000)
    if "pyproj" in cause:
        monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.warns(SpatialriWarning, match=cause):
        found = read_raster(dataset)
    assert (found.crs, found.unit, found.spacing) == (None, "kilometre", pytest.approx((0.1, 0.1)))
