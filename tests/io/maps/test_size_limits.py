"""Maps too large for the memory are refused before any is allocated."""

import subprocess
import sys

import netCDF4
import pytest

pytestmark = pytest.mark.slow

pytest.importorskip("resource")
rasterio = pytest.importorskip("rasterio")

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
from spatialri import InputError
from spatialri.io.maps import read_classes, read_points, read_raster

table, *maps = sys.argv[1:]
tasks = [(read, table) for read in (read_points, read_classes, read_raster)]
for read, path in tasks + [(read_raster, path) for path in maps]:
    try:
        print(read(path))
    except InputError as error:
        print(error)
print(read_raster(maps[-1], bounds=(0, 0, 300, 600)).shape)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems do not enforce the cap.")
def test_refusals_under_a_cap_on_memory_and_time(saved, tmp_path):
    side = 20_000  # 3.2 GB as numbers.
    table = saved("1,2,3\n" * 4000, "long.csv")
    with table.open("r+b") as file:
        file.truncate(10**9)
    header = "ncols {0}\nnrows {0}\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 3\n"
    grids = [saved(header.format(n), f"{n}.asc") for n in (side, 10**25)]
    with netCDF4.Dataset(tmp_path / "wide.nc", "w") as file:
        for axis in "yx":
            file.createDimension(axis, side)
        file.createVariable("K", "f4", ("y", "x"), chunksizes=(100, 100))
    place = rasterio.Affine(30, 0, 0, 0, -30, 30 * side)
    options = {"dtype": "uint8", "transform": place, "tiled": True, "sparse_ok": True}
    rasterio.open(tmp_path / "wide.tif", "w", "GTiff", side, side, 1, **options).close()

    paths = [table, *grids, tmp_path / "wide.nc", tmp_path / "wide.tif"]
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    *refusals, part = done.stdout.splitlines()
    assert len(refusals) == 7 and part == "(20, 10)"
    assert all("GB of memory" in line and "there is 2 GB" in line for line in refusals)
    assert "9.6 GB of memory for the 20,000 x 20,000 cells of wide.tif" in refusals[-1]
