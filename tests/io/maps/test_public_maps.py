"""Public rasters, against the figures in their SOURCES.tsv."""

import csv
from pathlib import Path

import numpy as np
import pytest

from spatialri.io.maps import read_raster, write_geotiff

DATA = Path(__file__).parents[4] / "shared" / "data"
if not DATA.is_dir():
    pytest.skip("The public rasters are not beside the checkout.", allow_module_level=True)
rasterio = pytest.importorskip("rasterio")
LINES = (DATA / "SOURCES.tsv").read_text("utf-8").splitlines()
MAPS = [row for row in csv.DictReader(LINES, delimiter="\t") if row["shape"]]


@pytest.mark.parametrize("row", MAPS, ids=lambda row: Path(row["file"]).name)
def test_figures_are_those_of_the_source_list(row):
    found = read_raster(DATA / row["file"])
    assert found.shape == tuple(map(int, row["shape"].split("x")))
    assert found.spacing == pytest.approx(tuple(map(float, row["cell_size"].split("x"))), rel=1e-9)
    assert found.origin == pytest.approx((float(row["left"]), float(row["bottom"])), rel=1e-12)
    assert np.isnan(found.values).sum() == int(row["nodata_cells_incl_nan"])
    # The list was made by GDAL, which reads the decimals of an ASCII grid in single precision.
    figures = [measure(found.values) for measure in (np.nanmin, np.nanmax, np.nansum)]
    listed = [float(row[key]) for key in ("min", "max", "sum_valid")]
    assert figures == pytest.approx(listed, rel=2**-24, abs=0)
    assert found.geographic == (row["crs"] == "EPSG:4326")
    if row["crs"] == "none":
        assert found.crs is None
    else:
        terms = rasterio.CRS.from_wkt(found.crs).to_dict()
        assert terms == rasterio.CRS.from_string(row["crs"]).to_dict()


@pytest.mark.parametrize("name", ["elev.tif", "biome.tif", "hab_qual_1000.asc"])
def test_a_map_written_back_lies_on_top_of_the_input(name, tmp_path):
    source = DATA / "rasters" / name
    copy = write_geotiff(read_raster(source), tmp_path / "copy.tif")
    with rasterio.open(source) as before, rasterio.open(copy) as after:
        assert (after.transform, after.crs) == (before.transform, before.crs)
        expected = before.read(1, masked=True).astype(float).filled(np.nan)
        np.testing.assert_allclose(after.read(1), expected, rtol=2**-24)
