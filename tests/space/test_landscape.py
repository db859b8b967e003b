import numpy as np
import pytest

import spatialri as sr


def test_sizes_give_x_first_and_arrays_y_first():
    space = sr.Landscape.rectangle((4, 1), (8, 5), habitat="x < 1")
    assert (space.shape, space.spacing) == ((5, 8), (0.5, 0.2))
    np.testing.assert_array_equal(space.mask, np.tile(np.arange(8) < 2, (5, 1)))


def test_a_side_overrides_its_axis():
    space = sr.Landscape.rectangle(boundary={"left": "reflecting", "x": "absorbing"})
    assert list(space.boundary.values()) == ["reflecting", "absorbing", "reflecting", "reflecting"]


@pytest.mark.parametrize(("boundary", "pieces"), [("reflecting", 2), ("periodic", 1)])
def test_habitat_joins_across_a_periodic_edge(boundary, pieces):
    space = sr.Landscape.line(1, 4, boundary=boundary, habitat=np.array([1, 0, 1, 1]) > 0)
    assert len(np.unique(space.regions[space.mask])) == pieces


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": -1}, "size must be positive"),
        ({"size": float("nan")}, "size must be a finite number"),
        ({"cells": 2.5}, "cells must be a whole number"),
        ({"cells": (2, 3, 4)}, "one entry for a line, or two"),
        ({"cells": 10**6}, r"about 6.4e\+04 GB of memory"),
        ({"boundary": "reflective"}, "Did you mean 'reflecting'"),
        ({"boundary": {"left": "periodic"}}, "both must be periodic"),
        ({"habitat": "x > 5"}, "No cell"),
        ({"habitat": np.ones((3, 3), dtype=bool)}, r"shape \(3, 3\)"),
        ({"habitat": "z < 1"}, "Unknown name 'z'"),
    ],
)
def test_bad_landscapes_are_refused(options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.Landscape.rectangle(**options)
