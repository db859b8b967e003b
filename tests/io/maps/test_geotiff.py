import sys

import numpy as np
import pytest

from spatialri import InputError
from spatialri.io.maps import Raster, read_raster, read_stack, write_geotiff

rasterio = pytest.importorskip("rasterio")
NORTH_FIRST = np.array([[1, 255, 3], [4, 5, 6]], "uint8")
EXPECTED = np.array([[4, 5, 6], [1, np.nan, 3]])
NORTH_UP = (10, 0, 500_000, 0, -20, 6_000_040)
BOUNDS = (500_000, 6_000_000, 500_030, 6_000_040)


def tiff(path, cells=NORTH_FIRST, transform=NORTH_UP, nodata=255, crs="EPSG:32633", **details):
    cube = cells.reshape(-1, *cells.shape[-2:])
    layout = dict(zip(("count", "height", "width"), cube.shape, strict=True))
    place = {"crs": crs, "transform": rasterio.Affine(*transform)}
    with rasterio.open(path, "w", "GTiff", dtype=cube.dtype, nodata=nodata, **layout, **place) as f:
        for key, value in details.items():
            setattr(f, key, value)
        f.write(cube)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.dat"


SAME = {
    "north up": {},
    "south up": {"cells": NORTH_FIRST[::-1], "transform": (10, 0, 500_000, 0, 20, 6_000_000)},
    "east first": {"cells": NORTH_FIRST[:, ::-1], "transform": (-10, 0, 500_030, *NORTH_UP[3:])},
    "scale and offset": {
        "cells": np.array([[22, 255, 26], [28, 30, 32]], "int16"),
        "scales": [0.5],
        "offsets": [-10],
    },
    "NaN undeclared": {"cells": EXPECTED[::-1], "nodata": None},
    "no data rounded": {
        "cells": np.nan_to_num(EXPECTED[::-1], nan=np.finfo("f4").min).astype("f4"),
        "nodata": -3.4e38,
    },
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_clean_map(variant, path):
    source = tiff(path, **SAME[variant])
    found = read_raster(source)
    np.testing.assert_array_equal(found.values, EXPECTED)
    assert (found.bounds, found.unit, found.geographic) == (BOUNDS, "metre", False)
    part = read_raster(source, bounds=(500_010, 6_000_020, 500_100, 6_000_100))
    np.testing.assert_array_equal(part.values, [[np.nan, 3]])
    assert part.bounds == (500_010, 6_000_020, 500_030, 6_000_040)


def test_a_mask_band_marks_no_data(path):
    with rasterio.open(tiff(path, nodata=None), "r+") as file:
        file.write_mask(NORTH_FIRST != 255)
    np.testing.assert_array_equal(read_raster(path).values, EXPECTED)


@pytest.mark.parametrize("kind", ["uint8", "int16", "uint16", "int32", "float32", "float64"])
@pytest.mark.parametrize(("bands", "nodata"), [(1, None), (1, 99), (2, None), (3, None)])
def test_transparent_cells_have_no_data(kind, bands, nodata, path):
    cube = np.stack([*[NORTH_FIRST] * bands, [[255, 0, 1], [255, 255, 100]]]).astype(kind)
    colours = rasterio.enums.ColorInterp
    tiff(path, cube, nodata=nodata, colorinterp=[*[colours.gray] * bands, colours.alpha])
    found = [raster.values for raster in read_stack(path).rasters]
    np.testing.assert_array_equal(found, [EXPECTED] * bands)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_each_band_may_have_its_own_mask(path):
    tiff(path, np.stack([NORTH_FIRST] * 2), nodata=None)
    masks = np.stack([NORTH_FIRST > 0, NORTH_FIRST != 255]).astype("uint8") * 255
    with rasterio.open(tiff(f"{path}.msk", masks, nodata=None), "r+") as file:
        file.update_tags(INTERNAL_MASK_FLAGS_1=0, INTERNAL_MASK_FLAGS_2=0)
    assert read_raster(path, band=1).values[1, 1] == 255
    np.testing.assert_array_equal(read_raster(path, band=2).values, EXPECTED)


def test_one_of_several_bands_must_be_chosen(path):
    tiff(path, np.stack([NORTH_FIRST] * 2), descriptions=["rain", "heat"], scales=[1, 3])
    with pytest.raises(InputError, match=r"2 bands: 1 \(rain\), 2 \(heat\)"):
        read_raster(path)
    for band in (2, "2", "Heat"):
        np.testing.assert_array_equal(read_raster(path, band=band).values, 3 * EXPECTED)
    assert read_stack(path).labels == ("rain", "heat")
    with pytest.raises(InputError, match="no band 3"):
        read_raster(path, band=3)


@pytest.mark.parametrize(
    ("crs", "unit"), [("EPSG:4326", "degree"), ("EPSG:4269", "degree"), ("EPSG:2263", "foot")]
)
def test_units_come_from_the_reference_system(crs, unit, path):
    found = read_raster(tiff(path, transform=(1, 0, 10, 0, -1, 60), crs=crs))
    assert found.unit.endswith(unit) and found.geographic == (unit == "degree")


def test_rotated_and_damaged_files_are_refused(path):
    with pytest.raises(InputError, match="rotated"):
        read_raster(tiff(path, transform=(10, 1, 0, 1, -20, 0)))
    whole = tiff(path, np.ones((200, 200), "uint8")).read_bytes()
    for size in (6, 100, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="Cannot read"):
            read_raster(path)


def test_written_bands_are_north_up_and_in_place(path, tmp_path):
    grid = read_raster(tiff(path))
    bands = {"Carabus é": grid, "$b$": grid.with_values(grid.values / 3)}
    with rasterio.open(write_geotiff(bands, tmp_path / "new" / "out.tif")) as file:
        assert (file.transform[:6], file.crs.to_epsg()) == (NORTH_UP, 32633)
        assert file.descriptions == tuple(bands) and np.isnan(file.nodata)
        np.testing.assert_array_equal(file.read(2), EXPECTED[::-1] / 3)


def test_a_refused_write_keeps_the_earlier_file(path):
    before = tiff(path).read_bytes()
    with pytest.raises(InputError, match="another grid"):
        write_geotiff({"a": Raster(EXPECTED), "b": Raster(EXPECTED, (5, 5))}, path)
    with pytest.raises(InputError, match="Cannot write"):
        write_geotiff(Raster(EXPECTED, crs="nonsense"), path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_without_rasterio_the_message_says_what_to_install(path, saved, monkeypatch):
    tiff(path)
    grid = saved("ncols 1\nnrows 1\nxllcorner 500\nyllcorner 500\ncellsize 1\n7\n", "grid.asc")
    saved(rasterio.CRS.from_epsg(32633).to_wkt(), "grid.prj")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert read_raster(grid).unit == "metre"
    install = r'needs rasterio: run pip install "\.\[geo\]" in your clone'
    with pytest.raises(InputError, match=f"is a GeoTIFF. Reading it {install}"):
        read_raster(path)
    with pytest.raises(InputError, match=f"Writing a GeoTIFF {install}"):
        write_geotiff(read_raster(grid), path)
