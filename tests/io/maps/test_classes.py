import numpy as np
import pandas as pd
import pytest

from spatialri import InputError
from spatialri.io.maps import Raster, read_classes, reclassify

ROWS = "11,0\n42,1.5\n52,0.25\n"
CLEAN = "class,K\n" + ROWS
EXPECTED = {11: 0, 42: 1.5, 52: 0.25}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN,
    "no header": ROWS,
    "other names": "veg,capacity\n" + ROWS,
    "ArcGIS": "Value,K\n" + ROWS,
    "year as a name": "class,2020\n" + ROWS,
    "class last": "K,Class\n0,11\n1.5,42\n0.25,52\n",
    **{f"parted by {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", " ", ", ")},
    "rules": ROWS.replace(",", " = "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "title": "Table 1 for 2011\n\n" + CLEAN,
    "title from a spreadsheet": "Capacity;\n;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n,\n"),
    "mixed ends of lines": CLEAN.replace("0\n", "0\r"),
    "a row twice": CLEAN + "11,0\n",
    "labels": 'name,code,K\n"Water, open",11,0\nPine over 5 m,42,1.5\nShrub,52,0.25\n',
    "labels and no header": "Water,11,0\nPine,42,1.5\nShrub,52,0.25\n",
    "write.csv": '"","veg","K"\n"1",11,0\n"2",42,1.5\n"3",52,0.25\n',
    "write.table": '"veg" "K"\n"1" 11 0\n"2" 42 1.5\n"3" 52 0.25\n',
    "UTF-16": GERMAN.replace("\n", "\r\n").encode("utf-16"),
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_clean_table(variant, saved):
    assert read_classes(saved(SAME[variant])) == EXPECTED


def test_dicts_and_data_frames(saved):
    assert read_classes({"11": 0, 42: "1.5", 52.0: 0.25}) == EXPECTED
    assert read_classes(pd.read_csv(saved(CLEAN), index_col="class")) == EXPECTED


def test_one_of_several_columns_must_be_chosen(saved):
    path = saved("code,K1,K2\n11,7,0\n42,8,1.5\n52,9,0.25\n")
    with pytest.raises(InputError, match=r"K1, K2\. Name one as value"):
        read_classes(path)
    assert read_classes(path, value="k2") == EXPECTED
    assert read_classes(path, classes="K1", value="code") == {7: 11, 8: 42, 9: 52}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN + "42,2\n", "line 5: class 42 has both 1.5 and 2"),
        (CLEAN + ",2\n", "line 5 has the value 2 but no class"),
        (CLEAN.replace("1.5", "high"), "line 3, column K: 'high'"),
        (ROWS.replace("11", "1l"), "line 1.*'1l'"),
        (ROWS.replace("11,0", "11,O"), "line 1.*'O'"),
        ("K,veg\n0.5,11\n1,42\n", "not a whole number"),
        ("from,to,becomes\n0,10,1\n10,20,2\n", "ranges"),
        ("class,name\n11,water\n", "no rows with a class and a value"),
    ],
)
def test_faults_are_named(text, cause, saved):
    with pytest.raises(InputError, match=cause):
        read_classes(saved(text))


def test_classes_become_values(saved):
    cover = Raster(np.array([[11, 42, 90], [np.nan, 52, 42]]), (5, 5))
    found = reclassify(cover, saved(CLEAN + "90,NA\n"))
    np.testing.assert_array_equal(found.values, [[0, 1.5, np.nan], [np.nan, 0.25, 1.5]])
    assert found.bounds == cover.bounds
    with pytest.raises(InputError, match="1 of the 4 classes in map: 90"):
        reclassify(cover, EXPECTED)
    assert reclassify(cover, EXPECTED, default=7).values[0, 2] == 7
    with pytest.raises(InputError, match="majority"):
        reclassify(Raster(np.array([[11, 42]])).coarsen((2, 1)), EXPECTED)


def test_decimal_classes_match_in_single_precision():
    assert reclassify(Raster(np.array([[1.1]], "f4")), {1.1: 5}).values[0, 0] == 5
