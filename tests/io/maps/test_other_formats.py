"""Formats of several files, and maps that draw on other files."""

import numpy as np
import pytest

from spatialri import InputError
from spatialri.io.maps import read_raster, read_stack

rasterio = pytest.importorskip("rasterio")
NORTH_FIRST = np.array([[1, -3.4e38, 3], [4, 5, 6]], "<f4")
EXPECTED = [[4, 5, 6], [1, np.nan, 3]]
R_HEADER = """[general]
creator=R package 'raster'
[georeference]
nrows=2
ncols=3
xmin=10
ymin=50
xmax=13
ymax=52
projection=+proj=longlat +datum=WGS84 +no_defs
[data]
datatype=FLT4S
byteorder=little
nbands=2
bandorder=BIL
nodatavalue=-3.4e+38
[description]
layername=rain:heat
"""


@pytest.mark.parametrize("name", ["map.grd", "map.gri"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_raster_from_r_is_read_by_either_file(name, newline, saved):
    saved(R_HEADER.replace("\n", newline), "map.grd")
    cells = saved(np.stack([NORTH_FIRST, 0 * NORTH_FIRST], axis=1).tobytes(), "map.gri")
    stack = read_stack(cells.with_name(name))
    assert stack.labels == ("rain", "heat") and stack.rasters[0].geographic
    assert stack.rasters[0].bounds == (10, 50, 13, 52)
    np.testing.assert_array_equal(stack.rasters[0].values, EXPECTED)


def test_a_raster_from_r_needs_all_of_its_cells(saved):
    header = saved(R_HEADER, "map.grd")
    with pytest.raises(InputError, match=r"\.gri file is missing"):
        read_stack(header)
    saved(bytes(44), "map.gri")
    with pytest.raises(InputError, match="Cannot read"):
        read_stack(header)


def written(path, driver="GTiff"):
    path.parent.mkdir(exist_ok=True)
    place = {"transform": rasterio.Affine(10, 0, 500, 0, -10, 900), "nodata": -99}
    with rasterio.open(path, "w", driver, 3, 2, 1, dtype="float32", **place) as file:
        file.write(np.maximum(NORTH_FIRST, -99), 1)
    return path


@pytest.mark.parametrize(
    ("driver", "cells", "named"),
    [
        ("RRASTER", ".grd", ".grd"),
        ("SAGA", ".sdat", ".sgrd"),
        ("RST", ".rst", ".rdc"),
        ("EHdr", ".bil", ".bil"),
        ("ENVI", ".dat", ".dat"),
        ("HFA", ".img", ".img"),
    ],
)
def test_what_gdal_writes_is_read(driver, cells, named, tmp_path):
    path = written(tmp_path / f"map{cells}", driver).with_suffix(named)
    np.testing.assert_array_equal(read_raster(path).values, EXPECTED)


@pytest.mark.parametrize("driver", ["EHdr", "ENVI"])
def test_bare_cells_that_were_cut_short_are_refused(driver, tmp_path):
    path = written(tmp_path / "map.bil", driver)
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(InputError, match=r"Cannot read|cut short"):
        read_raster(path)


def mosaic(source, band=""):
    return (
        '<VRTDataset rasterXSize="3" rasterYSize="2"><GeoTransform>500,10,0,900,0,-10'
        f'</GeoTransform><VRTRasterBand dataType="Float32" band="1" {band}><NoDataValue>-99'
        f'</NoDataValue><SimpleSource><SourceFilename relativeToVRT="1">{source}</SourceFilename>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )


def test_a_mosaic_of_tiles_in_its_own_folder_is_read(saved, tmp_path):
    written(tmp_path / "tiles" / "a.tif")
    found = read_raster(saved(mosaic("tiles/a.tif"), "all.vrt"))
    np.testing.assert_array_equal(found.values, EXPECTED)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("map.tif", mosaic("tile.tif"), "it is a VRT"),
        ("map.vrt", mosaic("../private.tif"), "outside its folder"),
        ("map.vrt", mosaic("{private}"), "outside its folder"),
        ("map.vrt", mosaic("map.vrt"), "no GeoTIFF"),
        ("map.vrt", mosaic("tile.tif", 'subClass="VRTRawRasterBand"'), "more than a mosaic"),
        ("map.tif", "<MRF_META><Raster><DataFile>{private}</DataFile></Raster></MRF_META>", "own"),
        ("tile.tif.msk", mosaic("{private}"), "not a TIFF"),
        ("tile.tif.ovr", mosaic("{private}"), "not a TIFF"),
    ],
)
def test_a_map_reads_no_file_that_it_hides(name, text, cause, saved, tmp_path):
    private, tile = written(tmp_path / "private.tif"), written(tmp_path / "gift" / "tile.tif")
    path = saved(text.format(private=private), f"gift/{name}")
    with pytest.raises(InputError, match=cause):
        read_raster(tile if name.startswith("tile") else path)


def test_cells_that_are_a_link_to_elsewhere_are_refused(saved, tmp_path):
    (tmp_path / "gift").mkdir()
    try:
        (tmp_path / "gift" / "map.gri").symlink_to(saved(bytes(48), "private"))
    except OSError:
        pytest.skip("This system does not let users make links.")
    with pytest.raises(InputError, match="outside its folder"):
        read_stack(saved(R_HEADER, "gift/map.grd"))
