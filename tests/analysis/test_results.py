"""What all analyses share: the base of their results, and the way to vary a parameter."""

import json
import math
import textwrap
from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri import wording
from spatialri.analysis import results
from spatialri.analysis.inputs import closed_range, open_range
from spatialri.analysis.results import OldSpelling, Result
from spatialri.cli.app import vary_from
from spatialri.markup import plain
from spatialri.scenario import as_scenario


@dataclass(frozen=True)
class Part:
    size: float
    _working: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class Whole(Result):
    part: Part | None
    table: xr.Dataset

    json_keys = "part size=part.size time=table.time notes note"
    notes = OldSpelling(list)
    note = OldSpelling(" ".join)

    def describe(self):
        return "Found."


def test_the_example_in_the_docstring_works():
    names = {"__name__": __name__, "dataclass": dataclass, "Result": Result, "np": np, "xr": xr}
    exec(textwrap.dedent(results.__doc__.split("::")[1].split("\nFor a key")[0]), names)
    assert names["result"].summary() == {
        "species": ["u", "v"],
        "times": [pytest.approx(2 * math.log(2)), None],
        "rates": [0.5, None],
        "remarks": ["Noise is left out."],
    }
    assert repr(names["result"]) == "The fastest species doubles in 1.39.\nNoise is left out."


def test_keys_reach_into_parts_and_old_spellings_follow_the_remarks():
    whole = Whole(Part(2.0), xr.Dataset(coords={"time": [0, 1]}), remarks=("A.", "", "B.", "A."))
    assert whole.summary() == {
        "part": {"size": 2.0},
        "size": 2.0,
        "time": [0, 1],
        "notes": ["A.", "B."],
        "note": "A. B.",
        "remarks": ["A.", "B."],
    }
    bare = replace(whole, part=None, remarks=())
    assert (bare.summary()["size"], bare.note, str(bare)) == (None, "", "Found.")
    assert plain([whole]) == [whole.summary()]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (np.array([[1.5, np.nan], [np.inf, -np.inf]]), [[1.5, None], [None, None]]),
        ((np.float32(0.5), np.int64(2), np.True_, np.str_("u")), [0.5, 2, True, "u"]),
        (1 - 2j, {"real": 1.0, "imaginary": -2.0}),
        (np.array([1j, 2]), {"real": [0.0, 2.0], "imaginary": [1.0, 0.0]}),
        (xr.Dataset({"a": ("x", [1, 2]), "b": 0.5}), {"a": [1, 2], "b": 0.5}),
    ],
)
def test_values_become_json(value, expected):
    assert json.dumps(plain(value), allow_nan=False) == json.dumps(expected)


def test_numbers_and_tables_in_words():
    assert wording.with_error(0.35361, 0.0012) == "0.354 ± 0.002"
    assert wording.point([-0.0, 1 + 2j]) == "(0, 1+2i)"
    assert wording.table([["a", "bb"], ["ccc", ""]]) == ["  a    bb", "  ccc"]


@pytest.mark.parametrize(
    "given",
    [
        ({"b": (0, 1)},),
        ({"b": np.array([0, 1])}, None, None, None),
        (None, "b", 0, 1),
        (None, {"b": [0, 1]}, None, None),
        ("b", None, (0, 1)),
        (vary_from(" model.parameters.b = 0 : 1"),),
    ],
)
def test_every_spelling_gives_the_same_range(given):
    assert closed_range(*given) == open_range(*given) == ("b", 0, 1)


def test_ends_may_be_open_or_fall():
    for vary in ("b", {"b": None}, vary_from("b", "KEY"), vary_from("b=:")):
        assert open_range(vary) == ("b", None, None)
    for vary in ({"b": 2}, {"b": (None, 2)}, vary_from("b=2", "KEY=END"), vary_from("b=:2")):
        assert open_range(vary) == open_range(None, "b", 2) == ("b", None, 2)
    assert open_range({"b": (1, -1)}) == ("b", 1, -1)
    assert closed_range({"b": (1, -1)}, either_order=True) == ("b", -1, 1)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ((None,), "Name the parameter"),
        ((None, 3, 0, 1), "Name the parameter"),
        (({"b": (0, 1)}, "b"), "named twice"),
        (({"b": (0, 1)}, None, 0, None), "given twice"),
        (({"b": (0, 1), "c": (0, 1)},), "one parameter"),
        (({"b": (0, 1, 2)},), "two ends"),
        (({"b": 1},), "both ends"),
        (({"b": (0, "x")},), "must be a number"),
        (({"b": (1, 0)},), "must rise"),
        (({"b": (1, 1)},), "starts and stops"),
    ],
)
def test_a_bad_range_is_refused(given, words):
    with pytest.raises(sr.InputError, match=words):
        closed_range(*given)


@pytest.mark.parametrize("text", ["b", "b=", "b=1", "=0:1", "b=0:1:5"])
def test_a_bad_option_is_refused(text):
    with pytest.raises(sr.InputError, match="--vary takes KEY=LOW:HIGH"):
        vary_from(text)


def test_a_name_a_model_and_a_scenario_give_a_scenario():
    scenario = as_scenario("dieckmann-allee", run={"until": 3})
    assert as_scenario(scenario) is scenario
    assert as_scenario(scenario.model).model is scenario.model
    assert as_scenario(scenario, run={"frames": 4}).run.until == 3
    with pytest.raises(sr.InputError, match="already has its space"):
        as_scenario(scenario, sr.Landscape.line(1, 10))
