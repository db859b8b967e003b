"""Any text gives a value or our own error, and any grid that is written is read back."""

import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from spatialri import InputError, SpatialriWarning
from spatialri.io.maps import read_classes, read_points, read_raster, read_stack

HEADER = "ncols {1}\nnrows {0}\nxllcorner 500\nyllcorner 500\ncellsize 2\nNODATA_value NA\n"
SEEDS = {
    "ASCII grid": (read_stack, HEADER.format(2, 3) + "1.5 NA 3\n4 5 6\n"),
    "matrix": (read_stack, "1.5,NA,3\n4,5,6\n9,0,1\n"),
    "matrix with margins": (read_stack, ",10,20,30\n7,1.5,NA,3\n6,4,5,6\n5,9,0,1\n"),
    "cells": (read_stack, "x;y;K\n1;1;0,5\n2;1;3\n1;2;4\n2;2;NA\n"),
    "points": (read_points, "species,lon,lat,count\nA,10.5,59,3\nB,-10,60.5,1\n"),
    "classes": (read_classes, "class,name,K\n11,water,0\n42,pine,1.5\n"),
}
PIECES = ["", *" \t\n\r\0,;|\"'#.-+=:*01_éxy°\ufeff\u00a0\u00b2\u0663", "\n\n", "1,234", "1.234"]
PIECES += ["NA", "inf", "1e308", "-1e308", "1e999", "1e-320", "9" * 400, "dx ", "north: ", "sep="]
EDITS = st.lists(
    st.tuples(st.integers(0, 120), st.sampled_from([0, 1, 2, 5, 200]), st.sampled_from(PIECES)),
    min_size=1,
    max_size=4,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file.txt"


def attempt(read, path, content):
    path.write_bytes(content)
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", SpatialriWarning)
        found = read(path)
        if read is read_stack:
            for raster in found.rasters:
                assert np.isfinite(raster.bounds).all() and not np.isinf(raster.values).any()
        elif read is read_points:
            assert len(found) and np.isfinite([found.x, found.y, found.count]).all()
        else:
            assert found and np.isfinite(list(found)).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", SEEDS)
@settings(max_examples=120)
@given(edits=EDITS)
def test_damaged_files(kind, path, edits):
    read, text = SEEDS[kind]
    for place, length, piece in edits:
        at = place % (len(text) + 1)
        text = text[:at] + piece + text[at + length :]
    attempt(read, path, text.encode())


@settings(max_examples=100)
@given(content=st.binary(max_size=40) | st.text('01,;\n .x"', max_size=20).map(str.encode))
@example(content=b"\xff\xfe")
def test_arbitrary_bytes(path, content):
    for read in (read_stack, read_points, read_classes):
        attempt(read, path, content)


@settings(max_examples=50)
@given(
    values=arrays(
        float,
        array_shapes(min_dims=2, max_dims=2),
        elements=st.floats(-9e3, 1e29) | st.just(np.nan),
    ).filter(lambda values: not np.isnan(values).all()),
    gap=st.sampled_from([" ", "\t", "\n", ";", "\r\n"]),
    mark=st.sampled_from(".,"),
)
def test_ascii_grids_are_read_back_exactly(path, values, gap, mark):
    cells = gap.join(repr(value).replace(".", mark) for value in values.ravel().tolist())
    path.write_bytes((HEADER.format(*values.shape) + cells).encode())
    np.testing.assert_array_equal(read_raster(path).values, values[::-1])
