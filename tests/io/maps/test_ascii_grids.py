import numpy as np
import pytest

from spatialri import InputError, SpatialriWarning
from spatialri.io.maps import read_raster

HEADER = "ncols 3\nnrows 2\nxllcorner 100.5\nyllcorner 200\ncellsize 10\nNODATA_value -9999\n"
CELLS = "1.5 -9999 3\n4 5.25 -6\n"
CLEAN = HEADER + CELLS
SOUTH_FIRST = [[4, 5.25, -6], [1.5, np.nan, 3]]
LONLAT = (
    'GEOGCS["GCS_WGS_1984",DATUM["D_WGS_1984",SPHEROID["WGS_1984",6378137.0,298.257223563]],'
    'PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]]'
)


def marked(in_header, in_cells):
    return HEADER.replace("-9999", in_header) + CELLS.replace("-9999", in_cells)


SAME = {
    "clean": CLEAN,
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "header in another order": "\n".join(HEADER.splitlines()[::-1]) + "\n" + CELLS,
    "centre": CLEAN.replace("corner 100.5", "center 105.5").replace("corner 200", "centre 205"),
    "dx and dy": CLEAN.replace("cellsize 10", "dx 10\ndy 10"),
    "equals signs": HEADER.replace(" ", " = ") + CELLS,
    "GRASS": "north: 220\nsouth: 200\neast: 130.5\nwest: 100.5\nrows: 2\ncols: 3\n"
    + CELLS.replace("-9999", "*"),
    "one line": HEADER + CELLS.replace("\n", " "),
    "a cell a line": HEADER + CELLS.replace(" ", "\n"),
    "wrapped": HEADER + "1.5 -9999\n3\n4 5.25\n-6",
    "blank lines and indents": "\n" + CLEAN.replace("\n", " \n\n  "),
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": HEADER + CELLS.replace(" ", ","),
    "through a spreadsheet": HEADER.replace(" ", ";").replace("\n", ";\n")
    + CELLS.replace(" ", ";"),
    "decimal commas": CLEAN.replace(".", ","),
    "Fortran": HEADER + "0.15D+01 -9.999E3 3.\n+4 5.25 -6\n",
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "no entry for no data": CLEAN.replace("NODATA_value -9999\n", ""),
    **{key: CLEAN.replace("NODATA_value", key) for key in ("nodata", "NO_DATA", "NoData Value")},
    **{f"no data {m}": marked(m, m) for m in ("NA", "nan", "null", "0", "255", "-1.#IND", "sea")},
    "no data with decimals": marked("-9999.000", "-9999"),
    "no data rounded": marked("-3.4e+38", "-3.4028234663852886e+38"),
    "no data in single precision": marked("-9999.9", "-9999.900390625"),
    "large no data in single precision": marked("1e20", "1.00000002e+20"),
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_clean_grid(variant, saved):
    found = read_raster(saved(SAME[variant], "map.asc"))
    np.testing.assert_array_equal(found.values, SOUTH_FIRST)
    assert (found.origin, found.spacing, found.crs) == ((100.5, 200), (10, 10), None)


@pytest.mark.parametrize("name", ["a.ASC", "a.txt", "a.grd", "a.csv", "a.tif", "a", "île de Ré.x"])
def test_the_content_tells_the_format(name, saved):
    assert read_raster(saved(CLEAN, name)).bounds == (100.5, 200, 130.5, 220)


def test_centres_of_oblong_cells(saved):
    text = CLEAN.replace("cellsize 10", "dx 10\ndy 4").replace("corner", "center")
    assert read_raster(saved(text)).bounds == (95.5, 198, 125.5, 206)


@pytest.mark.parametrize("word", ["NA", "null", "nodata", "nan"])
def test_a_row_may_begin_with_the_word_for_no_data(word, saved):
    found = read_raster(saved(HEADER.replace("-9999", word) + f"{word} 2 3\n4 5 6\n"))
    np.testing.assert_array_equal(found.values, [[4, 5, 6], [np.nan, 2, 3]])


def test_a_grid_of_several_megabytes_is_read_exactly(saved):
    values = np.random.default_rng(1).random((300, 400))
    rows = "\n".join(" ".join(map(repr, row)) for row in values.tolist())
    text = HEADER.replace("ncols 3", "ncols 400").replace("nrows 2", "nrows 300") + rows
    np.testing.assert_array_equal(read_raster(saved(text)).values, values[::-1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN[:-4], "5 values.*cut short"),
        (CLEAN + "7 8 9\n", "9 values.*Check ncols"),
        (CLEAN.replace("5.25", "5.2S"), "row 2, column 2: '5.2S'"),
        (CLEAN.replace("5.25", "5_25"), "'5_25' is not a number"),
        (CLEAN.replace("5.25", "5,250"), "decimal points.*'5,250'"),
        (CLEAN.replace("cellsize", "celsize"), "Did you mean 'cellsize'"),
        (CLEAN.replace("cellsize 10\n", ""), "no cellsize"),
        (CLEAN.replace("cellsize 10", "cellsize -10"), "positive size"),
        (CLEAN.replace("ncols 3", "ncols 2.5"), "not counts"),
        ("ncols 4\n" + CLEAN, "ncols twice"),
        ("xllcenter 4\n" + CLEAN, "both xllcorner and xllcenter"),
        (b"", "empty"),
        (b"PK\x03\x04\0\0", "zip archive"),
        ("version https://git-lfs", "git lfs pull"),
    ],
)
def test_faults_are_named(text, cause, saved):
    with pytest.raises(InputError, match=cause):
        read_raster(saved(text))


def test_swapped_counts_are_pointed_out(saved):
    with pytest.warns(SpatialriWarning, match="swapped"):
        read_raster(saved(HEADER + "1 2\n3 4\n5 6\n"))


def test_undeclared_no_data_is_reported_and_can_be_kept(saved):
    path = saved(marked("-9999", "-32768"))
    with pytest.warns(SpatialriWarning, match="-32768 in 1 cells"):
        np.testing.assert_array_equal(read_raster(path).values, SOUTH_FIRST)
    np.testing.assert_array_equal(read_raster(path, nodata=-32768).values, SOUTH_FIRST)
    assert read_raster(path, nodata="none").values[1, 1] == -32768


def test_degrees_are_suspected_until_a_system_is_given(saved):
    path = saved(CLEAN.replace("200", "60").replace("cellsize 10", "cellsize 0.1"), "a.asc")
    with pytest.warns(SpatialriWarning, match="look like degrees"):
        assert not read_raster(path).geographic
    assert read_raster(path, crs="lonlat").geographic
    saved(LONLAT, "A.PRJ")
    assert read_raster(path).geographic
    assert not read_raster(path, crs="none").geographic


def test_metres_cannot_be_degrees(saved):
    with pytest.raises(InputError, match="said to be in longitude and latitude"):
        read_raster(saved(CLEAN), crs="lonlat")


def test_windows_paths_and_missing_files(saved):
    path = saved(CLEAN)
    assert read_raster(str(path).replace("/", "\\")).shape == (2, 3)
    with pytest.raises(InputError, match="no such file"):
        read_raster(path.with_name("other.asc"))
    with pytest.raises(InputError, match="is a folder"):
        read_raster(path.parent)
