"""Ranges, lists and samples, and the sweeps that are refused before any work."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.sweeps.design import Design, read_axes, read_axis


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("0.1:0.5:5", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("0.3:-0.3:3", [0.3, 0.0, -0.3]),
        ("1e-3:10:5:log", [0.001, 0.01, 0.1, 1, 10]),
        ("2:2:1", [2]),
        (".1, .5,2", [0.1, 0.5, 2]),
        ("[1,2]", [1, 2]),
        ("fickian,departure", ["fickian", "departure"]),
        ("[0.1,0.2],[0.3,0.4]", [[0.1, 0.2], [0.3, 0.4]]),
        ("max(x, 1),2*x", ["max(x, 1)", "2*x"]),
        (range(3), [0, 1, 2]),
        (np.array([0.5, 0.25]), [0.5, 0.25]),
    ],
)
def test_values_are_those_that_a_user_would_type(given, values):
    assert read_axis("b", given).values.tolist() == values


@pytest.mark.parametrize("method", ["sobol", "latin"])
def test_a_sample_has_one_point_in_each_slice_of_each_range(method):
    axes = read_axes({"b": "2:4", "m": "0.01:100:log", "d": "1,2,3"})
    sizes = {"sobol": None, "latin": None, method: 16}
    design = Design.of(axes, **sizes, replicates=1, seed=5)
    b, m, _ = (axis.values for axis in design.axes)
    assert sorted((b - 2) // (2 / 16)) == sorted((np.log10(m) + 2) // (4 / 16)) == list(range(16))
    assert design.sizes == {"point": 16, "d": 3}
    assert design.places(7) == (2, 2, 1)
    again, other = (Design.of(axes, **sizes, replicates=1, seed=seed) for seed in (5, 6))
    assert again.identity() == design.identity() != other.identity()


@pytest.mark.parametrize(
    ("vary", "options", "words"),
    [
        ({"bb": "0:1:3"}, {}, "Unknown parameter 'bb'. Did you mean 'b'"),
        ({"run.untl": "1:3:3"}, {}, "Did you mean 'until'"),
        ({"b_3": "0:1:3"}, {}, "Unknown parameter 'b_3'"),
        ({"model.kernel": "gaussian,gausian"}, {}, "gausian"),
        ({"b": "0:1:0"}, {}, "is empty"),
        ({"b": "0:1:-2"}, {}, "is empty"),
        ({"b": "1:1:5"}, {}, "is empty"),
        ({"b": []}, {}, "is empty"),
        ({"b": ""}, {}, "no values"),
        ({"b": "0:1:1"}, {}, "2 or more"),
        ({"b": "0:1:2.5"}, {}, "whole number"),
        ({"b": "0:nan:3"}, {}, "finite"),
        ({"b": "0:1:3:4"}, {}, "Cannot read"),
        ({"b": "0:1:3:log"}, {}, "above zero"),
        ({"b": "0.1,0.1"}, {}, "twice"),
        ({"b": 0.3}, {}, "Give a list"),
        ({"b": "-3:-1:3"}, {}, "zero or positive"),
        ({"b": "0:1"}, {}, "no COUNT"),
        ({"b": "0:1:3"}, {"sobol": 8}, "without a COUNT"),
        ({"b": "0:1"}, {"sobol": 8, "latin": 8}, "not both"),
        ({"b": "0:1:1e12"}, {}, "limit is 10,000,000"),
        ({"b": "0:1:4000", "beta": "0:1:4000"}, {}, "16,000,000 runs"),
        ({"b": "0:1:101"}, {"replicates": 10**5}, "limit is 10,000,000"),
        ({"b_1": "0:1:3", "b": "0:1:3"}, {}, "Varying b_1 changes nothing"),
        ({"noise.correlation": "0:1:3"}, {}, "changes nothing"),
        ({"run.replicates": "1,2"}, {}, "cannot be varied"),
        ({"model.species": "2,3"}, {}, "same species"),
        ({}, {}, "needs a key"),
        ({"b": "0:1:3"}, {"worker": 2}, "Did you mean 'workers'"),
        ({"b": "0:1:3"}, {"workers": 0}, "at least 1|between 1"),
        ({"b": "0:1:3"}, {"measures": {"agree": len}}, "already a column"),
        ({"b": "0:1:3"}, {"measures": {"peak": 3}}, "must be a function"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_folder(vary, options, words, tmp_path):
    with pytest.raises(sr.InputError, match=words):
        sr.sweep("schreiber", vary, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
