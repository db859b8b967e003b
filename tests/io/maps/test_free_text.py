"""Free text in a column that is not used changes nothing, and no row is lost in silence."""

import csv
import io
import random

import numpy as np
import pytest

from spatialri import InputError, SpatialriWarning
from spatialri.io.maps import read_classes, read_points, read_raster

PHRASES = [
    *'"""\',,;|\t  \n\r#\\\0\x1b\x1a\x0c\x85\u2028\ufeff<{é°',
    *("\r\n", '""', '5" pipe', '"Big" pond', "# 3", "sep=;", "PK", "Total", "NA", "-", "class"),
    *("N", "E", "x", "y", "lon", "lat", " N ", " E ", "2 mi N and 3 mi E of Town", "absent"),
    *("1,5 km", "1.234 m", "a;1;2;b", "ncols 3", "59°15'N or so", "old mill", "the ford"),
]


def points(path):
    found = read_points(path)
    return list(zip(found.species, found.x, found.y, found.count, strict=True))


def cells(path):
    found = read_raster(path)
    return found.values.tolist(), found.bounds


POINTS = [("Aé b", 10.5, 59.25, 3), ("C d", -10.125, 60.5, 1200), ("C d", 11.75, 61, 2)]
CLASSES = [(11, 0), (42, 1.5), (52, 0.25)]
CELLS = [(105, 210, 1), (115, 210, 2.5), (105, 230, 4), (115, 230, 6)]
TABLES = {
    "points": (points, ["species", "lon", "lat", "count"], POINTS, POINTS),
    "classes": (read_classes, ["class", "K"], CLASSES, dict(CLASSES)),
    "cells": (cells, ["x", "y", "K"], CELLS, ([[1, 2.5], [4, 6]], (100, 200, 120, 240))),
}


def with_remarks(kind, rng, unquoted):
    """The table with one more column, as a CSV library or a program without quoting writes it."""
    _, header, rows, _ = TABLES[kind]
    delimiter, at = rng.choice(",;|\t"), rng.randint(0, len(header))
    phrases = [p for p in PHRASES if not (unquoted and {delimiter, "\n", "\r"} & {*p})]
    remarks = ["".join(rng.choices(phrases, k=rng.choice([0, 1, 1, 2, 4, 12]))) for _ in rows]
    table = [
        [*map(str, row[:at]), remark, *map(str, row[at:])]
        for row, remark in zip([header, *rows], ["remarks", *remarks], strict=True)
    ]
    if unquoted:
        return "".join(delimiter.join(row) + "\n" for row in table)
    text, quoting = io.StringIO(), rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(table)
    return text.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("unquoted", [False, True])
@pytest.mark.filterwarnings("ignore:Quotation marks enclose")  # Some remarks imitate a row.
def test_a_column_of_free_text_changes_nothing(kind, unquoted, saved):
    read, *_, expected = TABLES[kind]
    rng = random.Random(12)
    for _ in range(150):
        text = with_remarks(kind, rng, unquoted)
        assert read(saved(text)) == expected, text


@pytest.mark.slow
@pytest.mark.parametrize(
    "remark",
    [
        "2 mi N and 3 mi E of Town on N side of road",
        '"first line\nsecond, with, as, many, commas, as, a, row"',
        '"pasted:\n1,2,3\nlon,lat\n4,5"',
        "long " * 600_000,
        '"' + "long,\n" * 30_000 + '"',
        "\0" * 20,
        "lone\rreturn",
    ],
    ids=lambda remark: ascii(remark[:20]),
)
def test_remarks_of_every_size_and_shape(remark, saved):
    text = f"lon,lat,remark,species\n-95.5,38.5,{remark},A\n10,50,,B\n"
    assert points(saved(text)) == [("A", -95.5, 38.5, 1), ("B", 10, 50, 1)]


def test_an_odd_byte_in_a_remark_spoils_no_name(saved):
    content = "species,lon,lat,remark\nAé,10,50,".encode("utf-8-sig") + b"\xff\0\x81\n"
    with pytest.warns(SpatialriWarning, match="not UTF-8"):
        assert points(saved(content)) == [("Aé", 10, 50, 1)]


def places(first, second, delimiter):
    rows = f"1,50,10,{first},A\n2,51,11,{second},B\n3,52,12,ditch,A\n"
    return ("id,lat,lon,locality,species\n" + rows).replace(",", delimiter)


THREE = [("A", 10, 50, 1), ("B", 11, 51, 1), ("A", 12, 52, 1)]


@pytest.mark.parametrize("delimiter", ",\t")
def test_stray_quotation_marks_join_no_rows(delimiter, saved):
    assert points(saved(places('"Old mill', '"Big" pond', delimiter))) == THREE


@pytest.mark.parametrize("marks", [('"Old mill', 'pipe of 5"'), ('"', '"')])
def test_marks_that_pair_up_across_rows_join_none_either(marks, saved):
    assert points(saved(places(*marks, "\t"))) == THREE
    with pytest.warns(SpatialriWarning, match="lines 2 to 3.*separate rows"):
        assert points(saved(places(*marks, ","))) == THREE


def test_rows_within_a_quoted_cell_are_pointed_out(saved):
    with pytest.warns(SpatialriWarning, match="lines 2 to 4.*read as one"):
        found = points(saved('species,lon,lat,note\nA,10,50,"see\nB,11,51,x\nfor more"\n'))
    assert found == [("A", 10, 50, 1)]


def test_a_line_break_in_an_unquoted_cell_makes_up_no_point(saved):
    text = "species,note,lon,lat,count,year\nA,old\nmill,10,50,1,1990\nB,,11,51,1,1991\n"
    with pytest.warns(SpatialriWarning, match="Lines 2 to 3.*parts of one row"):
        assert points(saved(text)) == THREE[:2]


def test_rows_may_leave_out_their_empty_ends(saved):
    assert points(saved("species,lon,lat,note,more\nA,10,50\nB,11,51\nA,12,52\n")) == THREE


def test_quotation_marks_as_r_escapes_them(saved):
    text = '"note" "species" "lon" "lat"\n"1" "5\\" pipe" "A" 10 50\n"2" "\\"Big\\"" "B" 11 51\n'
    assert points(saved(text)) == THREE[:2]


def test_a_row_that_is_commented_out_or_sums_up_is_left_out_aloud(saved):
    with pytest.warns(SpatialriWarning, match=r"line 3\) have a # in front"):
        assert points(saved("species,lon,lat\nA,10,50\n# B,11,51\n# the end\n")) == THREE[:1]
    with pytest.warns(SpatialriWarning, match="row of totals"):
        assert points(saved("site,species,lon,lat\na,A,10,50\nb,B,11,51\nSum,,21,101")) == THREE[:2]


@pytest.mark.parametrize("label", ["class", "# 3", '"Old', "a;1;2"])
def test_the_first_class_is_kept_whatever_its_label(label, saved):
    assert read_classes(saved(f"{label},11,0\npine,42,1.5\nshrub,52,0.25\n")) == dict(CLASSES)


@pytest.mark.parametrize("names", [("a", "# b", "c"), ('"a', "b", "c"), ("a\0", "b\x1b", "c")])
def test_the_names_of_a_matrix_s_rows_lose_no_row(names, saved):
    text = ",V1,V2\n{},1,7\n{},5,2\n{},3,9\n".format(*names)
    np.testing.assert_array_equal(read_raster(saved(text)).values, [[3, 9], [5, 2], [1, 7]])


def test_a_column_of_values_with_a_slip_is_not_taken_for_free_text(saved):
    with pytest.raises(InputError, match="line 3, column v: '2O'"):
        read_raster(saved("x,y,u,v\n1,1,1,1\n2,1,2,2O\n1,2,3,3\n2,2,4,4\n"), band=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("width", [5, 32, 254, 9000])
@pytest.mark.parametrize("delimiter", ",\t ")
def test_notes_may_be_padded_with_nuls(kind, encoding, width, delimiter, saved):
    read, header, rows, expected = TABLES[kind]
    if delimiter == " ":
        rows = [[f'"{cell}"' if isinstance(cell, str) else cell for cell in row] for row in rows]
    note = "pond".ljust(width, "\0")
    for label in ("notes", "notes".ljust(width // 2, "\0")):
        table = [[*header, label], *([*row, note] for row in rows)]
        text = "".join(delimiter.join(map(str, row)) + "\n" for row in table)
        assert read(saved(text.encode(encoding))) == expected


def test_a_long_padded_table_under_a_title_in_a_code_page(saved):
    text = "Finds\nspecies,notes,lon,lat\n" + ("Aé,pond" + "\0" * 250 + ",10,50\n") * 200
    with pytest.warns(SpatialriWarning, match="not UTF-8"):
        assert points(saved(text.encode("cp1252"))) == [("Aé", 10, 50, 1)] * 200


@pytest.mark.parametrize(
    "content",
    [
        bytes(500),
        b"GIF89a" + bytes(500),
        b"lon,lat\n" + b"\0\0\0\1" * 100,
        random.Random(1).randbytes(5000),
        *(np.array([10, 44, 0, 32] * 50, kind).tobytes() for kind in ("u1", "<i2", ">i4", "<f8")),
    ],
    ids=range(8),
)
def test_zeros_in_a_binary_file_are_no_padding(content, saved):
    with pytest.raises(InputError, match="not a text file"):
        read_points(saved(content))
