"""netCDF files and xarray objects."""

import numpy as np
import pytest
import xarray as xr

from spatialri import InputError
from spatialri.io.maps import Raster, read_raster, read_stack

VALUES = np.array([[4, 5.5, 6], [1, np.nan, 3]])
CLEAN = xr.DataArray(VALUES, {"lat": [59.25, 59.75], "lon": [10.05, 10.15, 10.25]}, name="K")
PACKED = {"dtype": "int16", "scale_factor": 0.5, "add_offset": -10, "_FillValue": 99}
SAME = {
    "south up": (CLEAN, {}),
    "north up": (CLEAN[::-1], {}),
    "transposed": (CLEAN.T, {}),
    "other names": (CLEAN.rename(lat="Latitude", lon="Longitude"), {}),
    "named by units": (
        CLEAN.assign_coords(
            lat=CLEAN.lat.assign_attrs(units="degrees_north"),
            lon=CLEAN.lon.assign_attrs(units="degrees_east"),
        ).rename(lat="j", lon="i"),
        {},
    ),
    "single precision": (CLEAN.assign_coords(lon=CLEAN.lon.astype("f4")), {}),
    "one time": (CLEAN.expand_dims(time=[2020]), {}),
    "packed": (CLEAN, PACKED),
    "missing_value": (CLEAN, {"missing_value": -1.0, "_FillValue": None}),
    "valid range": (CLEAN.fillna(77).assign_attrs(valid_range=[0.0, 10.0]), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_clean_map(variant, tmp_path):
    array, encoding = SAME[variant]
    array.to_netcdf(tmp_path / "new", encoding={"K": encoding})
    array.to_netcdf(tmp_path / "old", encoding={"K": encoding}, format="NETCDF3_CLASSIC")
    with xr.open_dataset(tmp_path / "new", engine="netcdf4") as decoded:
        for source in (array, tmp_path / "new", tmp_path / "old", decoded):
            found = read_raster(source)
            np.testing.assert_array_equal(found.values, VALUES)
            assert found.geographic and found.bounds == pytest.approx((10, 59, 10.3, 60), rel=1e-12)


def test_variables_and_further_dimensions_must_be_chosen():
    both = xr.Dataset({"K": CLEAN, "heat": 2 * CLEAN})
    with pytest.raises(InputError, match="several maps: K, heat"):
        read_raster(both)
    assert read_raster(both, variable="heat").values[0, 0] == 8
    deep = CLEAN * xr.DataArray([[1, 2], [3, 4]], {"time": [2050, 2000], "depth": [0.5, 5]})
    with pytest.raises(InputError, match="time and depth"):
        read_stack(deep)
    stack = read_stack(deep, select={"depth": 5})
    assert stack.labels == ("2000", "2050")
    assert [raster.values[0, 0] for raster in stack.rasters] == [16, 8]
    assert read_raster(deep, select={"depth": 0.5, "time": 2000}).values[0, 0] == 12


def test_dates_label_the_bands_in_order():
    dates = np.array(["2021-01-01", "2020-01-01"], "datetime64[ns]")
    stack = read_stack(CLEAN.expand_dims(time=dates))
    assert stack.labels == ("2020-01-01", "2021-01-01")


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_date_in_a_file_is_chosen_as_a_date(calendar, tmp_path):
    days = ("time", [0, 380, 410], {"units": "days since 2001-01-01", "calendar": calendar})
    (CLEAN * xr.DataArray([1, 2, 3], {"time": days})).to_netcdf(path := tmp_path / "dated.nc")
    for wanted, factor in ((2001, 1), ("2002-01", 2), ("2002-02-15", 3)):
        assert read_raster(path, select={"time": wanted}).values[0, 0] == 4 * factor
    with pytest.raises(InputError, match="2 dates in 2002, from 2002-01-16 to 2002-02-15"):
        read_raster(path, select={"time": 2002})


def test_a_map_may_cross_the_date_line():
    found = read_raster(CLEAN.assign_coords(lon=[178.5, 179.5, -179.5]))
    assert found.bounds == (178, 59, 181, 60)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (CLEAN.assign_coords(lon=[10, 11, 13]), "not evenly spaced"),
        (CLEAN[0], "rows and columns"),
        (CLEAN[:1], "size of a cell is unknown"),
        (CLEAN[0].drop_vars("lat").expand_dims(time=[0, 1]), "has no y"),
        (CLEAN.assign_attrs(scale_factor="half"), "scale_factor"),
        (
            xr.DataArray(VALUES, {"lon": (("j", "i"), [[1, 2, 3], [2, 3, 4]])}, ("j", "i")),
            "rotated or curved",
        ),
    ],
)
def test_faults_are_named(array, cause):
    with pytest.raises(InputError, match=cause):
        read_raster(array)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
@pytest.mark.parametrize("lost", [1, 8000])
def test_a_file_cut_short_is_refused(kind, lost, tmp_path):
    path = tmp_path / "map.nc"
    xr.DataArray(np.ones((50, 50)), dims=("y", "x")).to_netcdf(path, format=kind)
    assert read_raster(path).values.sum() == 2500
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match=r"cut short|Cannot read"):
        read_raster(path)


def test_a_raster_survives_netcdf(tmp_path):
    pytest.importorskip("rasterio")
    before = read_raster(VALUES[:1], origin=(5e5, 6e6), spacing=(10, 20), crs="EPSG:32633")
    before.to_xarray().to_netcdf(tmp_path / "map.nc")
    after = read_raster(tmp_path / "map.nc")
    assert isinstance(after, Raster) and after.bounds == (5e5, 6e6, 500_030, 6_000_020)
    assert (after.crs, after.unit) == (before.crs, "metre")
