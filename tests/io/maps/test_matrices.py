"""Maps saved as tables, and plain arrays."""

import numpy as np
import pytest

from spatialri import InputError, SpatialriWarning
from spatialri.io.maps import read_raster, read_stack

CLEAN = "1.5,NA,3,0\n4,5.25,-6,2\n9,0,1,7\n"
SOUTH_FIRST = [[9, 0, 1, 7], [4, 5.25, -6, 2], [1.5, np.nan, 3, 0]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def labelled(*names):
    return "".join(f"{n},{row}\n" for n, row in zip(names, CLEAN.splitlines(), strict=True))


SAME = {
    "clean": CLEAN,
    **{f"parted by {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", " ", "  ", ", ")},
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": CLEAN.replace("1.5", '"1,5"').replace("5.25", '"5,25"'),
    "sep=": "sep=;\n" + GERMAN,
    **{f"no data {m!r}": CLEAN.replace("NA", m) for m in ("", "NaN", "#N/A", "-", "NULL", "n/a")},
    "title": "Host plants, 2020\n\n" + CLEAN,
    "title from a spreadsheet": "Host plants;;;\n;;;\n" + GERMAN,
    "title and empty cells": "Host plants,,,\n,,,\n" + CLEAN.replace("NA", ""),
    **{
        f"title {title!r} and spaces": f"{title}\n" + CLEAN.replace(",", " ")
        for title in ("Host plant cover", "Host plants 2020", "Cover of host plants in 2020")
    },
    "comment": "# made with NumPy\n" + CLEAN.replace(",", " "),
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "column names": "V1,V2,V3,V4\n" + CLEAN,
    "write.csv": '"","V1","V2","V3","V4"\n' + labelled('"1"', '"2"', '"3"'),
    "write.csv twice read": "X,V1,V2,V3,V4\n" + labelled(1, 2, 3),
    "write.table": ('"V1","V2","V3","V4"\n' + labelled('"1"', '"2"', '"3"')).replace(",", " "),
    "pandas": ",0,1,2,3\n" + labelled(0, 1, 2),
    "row names alone": labelled("a", "b", "c"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "full-width digit": CLEAN.replace("9", "\uff19"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_clean_matrix(variant, saved):
    found = read_raster(saved(SAME[variant]))
    np.testing.assert_array_equal(found.values, SOUTH_FIRST)
    assert not found.placed


@pytest.mark.parametrize("mark", ["", "NA", "#N/A", "#n/a"])
@pytest.mark.parametrize("row", [0, 1])
def test_a_row_that_begins_without_data_is_kept(mark, row, saved):
    rows = ["7,2,9", "7,2,9", "1,8,3"]
    rows[row] = f"{mark},2,9"
    expected = np.array([[7, 2, 9], [7, 2, 9], [1, 8, 3.0]])
    expected[row, 0] = np.nan
    np.testing.assert_array_equal(read_raster(saved("\n".join(rows))).values, expected[::-1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("4,", ""), "line 2 has 3 cells"),
        (CLEAN.replace("4,", "#\u00a1DIV/0!,"), "line 2, column 1"),
        (CLEAN.replace("4,", "####,"), "line 2, column 1"),
        ("NA,NA,NA,sea\n" + CLEAN, "'sea' is not a number"),
        ("1.5,sea\n2,7\n4,3\n", "'sea' is not a number"),
        ("0,1,2,3\n" + CLEAN, "first row.*header=True"),
        ("0,1,2,3\n" + "0.1,0.2,0.3,0.4\n" * 3, "first row.*header=True"),
        ("1,5,7\n2,0,0\n3,9,1\n4,2,2\n", "first column.*row_names=True"),
        ("Host plants\n3 1 1\n8 0 2\n5 2 7\n", "no heading.*row_names=True"),
        ("1,234\t5\n6\t7\n", "decimals or thousands"),
        ("Dear all,\nsee the map attached\n", "no rows of numbers"),
    ],
)
def test_faults_and_doubts_are_named(text, cause, saved):
    with pytest.raises(InputError, match=cause):
        read_raster(saved(text))


def test_options_settle_doubts(saved):
    counted, grouped = saved("0,1,2,3\n" + CLEAN, "a"), saved("1,234\t5\n6\t7\n", "b")
    np.testing.assert_array_equal(read_raster(counted, header=True).values, SOUTH_FIRST)
    assert read_raster(counted, header=False).shape == (4, 4)
    assert read_raster(grouped, decimal=",").values[1, 0] == 1.234
    assert read_raster(grouped, decimal=".").values[1, 0] == 1234
    headless = saved("Host plants\n3 1 1\n8 0 2\n5 2 7\n", "c")
    assert read_raster(headless, row_names=True).values[0].tolist() == [2, 7]
    assert read_raster(headless, row_names=False).values[0].tolist() == [5, 2, 7]
    coded = saved(CLEAN.replace("NA", "sea"))
    np.testing.assert_array_equal(read_raster(coded, nodata="sea").values, SOUTH_FIRST)


def test_a_gradient_is_not_taken_for_labels(saved):
    assert read_raster(saved("0,1,2,3\n4,5,6,7\n8,9,10,11\n")).shape == (3, 4)


def test_empty_margins_are_dropped_with_a_warning(saved):
    with pytest.warns(SpatialriWarning, match="Empty rows at the edge"):
        np.testing.assert_array_equal(read_raster(saved(CLEAN + ",,,\n")).values, SOUTH_FIRST)


def test_a_matrix_is_placed_by_options_or_by_its_margins(saved):
    told = read_raster(saved(CLEAN), origin=(100, 200), spacing=(10, 20))
    margins = read_raster(saved(",105,115,125,135\n" + labelled(250, 230, 210)))
    padded = read_raster(saved("y,105,115,125,135,\n" + labelled(250, 230, 210)))
    ended = read_raster(
        saved((",105,115,125,135\n" + labelled(250, 230, 210)).replace("\n", ",\n"))
    )
    for found in (told, margins, padded, ended):
        np.testing.assert_array_equal(found.values, SOUTH_FIRST)
        assert found.placed and found.bounds == (100, 200, 140, 260)
    upended = read_raster(saved(CLEAN), first_row="south")
    np.testing.assert_array_equal(upended.values, SOUTH_FIRST[::-1])


def test_margins_with_a_gap_are_pointed_out(saved):
    with pytest.warns(SpatialriWarning, match="look like coordinates, but have gaps"):
        read_raster(saved(",105,NA,125,135\n" + labelled(250, 230, 210)))


@pytest.mark.parametrize("header", ["x,y,K", "Easting,Northing,K", "x,y,2020"])
def test_a_row_for_each_cell_in_any_order(header, saved):
    found = read_raster(saved(f"{header}\n125,230,6\n105,210,1\n115,210,2\n105,230,4\n"))
    np.testing.assert_array_equal(found.values, [[1, 2, np.nan], [4, np.nan, 6]])
    assert found.bounds == (100, 200, 130, 240)


@pytest.mark.parametrize(
    ("row", "cause"),
    [("NA,1,5", "line 5: a coordinate is missing"), ("1,1,5", "same cell"), ("2.7,1,5", "evenly")],
)
def test_rows_that_are_not_cells(row, cause, saved):
    with pytest.raises(InputError, match=cause):
        read_raster(saved(f"x,y,K\n1,1,1\n2,1,2\n1,2,3\n{row}\n"))


def test_arrays_have_their_first_row_in_the_south(tmp_path):
    values = np.array(SOUTH_FIRST)
    np.save(tmp_path / "map.npy", values)
    masked = np.ma.array(np.nan_to_num(values), mask=np.isnan(values))
    for source in (values, SOUTH_FIRST, masked, tmp_path / "map.npy"):
        np.testing.assert_array_equal(read_raster(source).values, values)
    assert read_stack(np.stack([values, 2 * values])).rasters[1].values[0, 0] == 18
    assert read_raster(values > 2).values.sum() == 5


@pytest.mark.parametrize("source", [np.ones(3), np.ones((0, 2)), [[1], [1, 2]], [["a"]], 5, None])
def test_what_is_no_map(source):
    with pytest.raises(InputError, match="map"):
        read_raster(source)
