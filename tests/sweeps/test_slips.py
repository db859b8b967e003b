"""What a user may well try, and where a sweep could mislead without a word."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.sweeps.storage import fingerprint

ALONE = {"space": "none", "run.until": 20}
# Without interactions, a rare species is multiplied by its lam in each generation.
APART = ALONE | {"b": 0, "beta": 0}


def sweep(vary, changes=ALONE, **options):
    return sr.sweep("schreiber", vary, changes=changes, workers=1, **options)


@pytest.mark.slow
def test_ranges_and_samples_of_a_count_are_rounded():
    grid = sweep({"run.until": "1:10:5:log", "b": "0.5:1.5:2"})
    assert grid["run.until"].values.tolist() == [1, 2, 3, 6, 10]
    assert grid.b.values.tolist() == [0.5, 1.5] and (grid.error == "").all()
    assert sweep({"run.until": "3:1:9"})["run.until"].values.tolist() == [3, 2, 1]
    assert sorted(sweep({"run.until": "1:4"}, latin=4)["run.until"].values) == [1, 2, 3, 4]


@pytest.mark.slow
def test_a_search_over_a_count_ends_at_neighbours():
    # The adults of a species without young halve, and 2^-20 is the first power below 1e-6.
    changes = APART | {"lam_2": 1e-12, "survival": 0.5, "initial": {"density": [1, 1]}}
    found = sr.sweeps.threshold(
        "schreiber", {"run.until": "1:100"}, precision=0.1, changes=changes, workers=1
    )
    assert [(c.low, c.high, c.failed) for c in found.changes] == [(19, 20, False)]


@pytest.mark.slow
def test_a_search_sees_the_loss_of_a_species_that_is_not_the_winner():
    changes = APART | {"model.species": 3, "lam": [100, 2, 0.1], "run.until": 500}
    found = sr.sweeps.threshold(
        "schreiber", {"lam_2": "0.5,2"}, precision=0.4, changes=changes, workers=1
    )
    (change,) = found.changes
    assert change.low < 1 < change.high
    assert (change.left_below, change.left_above) == (("species 1",), ("species 1", "species 2"))
    assert "only species 1 and species 2 remain from" in str(found)


@pytest.mark.parametrize(
    ("vary", "changes", "words"),
    [
        ({"b": "0.1,0.2"}, {"b_2": 0.7}, "would overwrite b_2"),
        ({"model.parameters.beta": "0.1,0.2"}, {"beta_12": 0.7}, "would overwrite beta_12"),
        ({"b": "0.5-0.1"}, {}, "START:STOP:COUNT"),
        ({"b": "0.1 0.2"}, {}, "START:STOP:COUNT"),
        ({"run.until": "2.9:3.1:3"}, {}, "has only 3"),
    ],
)
def test_slips_are_refused(vary, changes, words):
    with pytest.raises(sr.InputError, match=words):
        sweep(vary, changes)


def test_a_species_that_is_stopped_in_its_fall_is_not_said_to_rest():
    result = sweep({"lam_2": [0.5]}, APART | {"run.until": 1000})
    assert result.well_mixed_stopped_at.item() < 900 and result.note.item() == ""


@pytest.mark.slow
def test_any_selection_can_be_described():
    changes = {"space.size": 10, "space.cells": 10, "initial.position": 0.6, "run.until": 20}
    result = sweep({"b": [0.1, 2.0], "beta": [0.2, 0.3]}, changes)
    assert "--set run.until=200," in sr.sweeps.describe(result)
    assert "  b = 2: in space segregated" in sr.sweeps.describe(result.sel(beta=0.2))
    assert "differ at 1 point" in sr.sweeps.describe(result.sel(beta=0.2, b=2.0))


@pytest.mark.slow
def test_a_saved_sweep_is_described_and_drawn_like_a_fresh_one(tmp_path, no_pictures):
    changes = {"space.size": 10, "space.cells": 10, "noise.sd": 0.2, "run.until": 20}
    fresh = sweep({"b": [0.1, 2.0], "beta": [0.2, 0.3]}, changes, replicates=5, out=tmp_path)
    saved = xr.load_dataset(tmp_path / "sweep.nc")
    assert sr.sweeps.describe(saved) == sr.sweeps.describe(fresh)
    panels = [sr.plot.phase_diagram(each).axes[0] for each in (saved, fresh)]
    np.testing.assert_array_equal(*(ax.collections[0].get_array() for ax in panels))
    assert sr.plot.extinction_risk(saved).lines
    assert sr.plot.sweep_measure(saved.sel(beta=0.2), measure="spatial_risk").lines


def test_a_toss_up_between_two_winners_is_marked():
    # Equal species from an even start each win half the time, unless one is far fitter.
    changes = ALONE | {"b": 2, "noise.sd": 0.1, "run.until": 50}
    result = sweep({"lam_1": [100, 1000]}, changes, replicates=1000)
    assert result.well_mixed_support[0] < 0.55 and result.well_mixed_support[1] == 1
    assert "At 1 point no outcome has a clear majority" in sr.sweeps.describe(result)
    (hatched,) = sr.plot.outcome_map(result, side="well_mixed").collections[1].get_paths()
    assert hatched.contains_point((100, 0)) and not hatched.contains_point((1000, 0))
    assert "one draw of the noise" in sr.sweeps.describe(sweep({"b": [1, 2]}, changes))


@pytest.mark.parametrize(
    "script",
    [
        "edges = [0, {}]\ndef f(run): return edges",
        "options = dict(edge={})\ndef f(run): return options",
        "weights = np.r_[np.zeros(2000), {}, np.zeros(2000)]\ndef f(run): return weights",
        "weights = xr.Dataset(dict(w=('x', [0, {}])))\ndef f(run): return weights",
        "west = slice(0, {})\ndef f(run): return west",
        "edge = {}\ndef f(run): return sum(x < edge for x in run)",
        "def f(run, *, edge={}): return edge",
        "def f(run): return run in {{'a', 'b', {}}}",
        "options = SimpleNamespace(edge={})\ndef f(run): return options.edge",
        "class F:\n def __call__(self, run): return self.edge\nf = F()\nf.edge = {}",
        "class F:\n def g(self, run): return {}\nf = F().g",
        "def g(run, edges): return edges\nf = functools.partial(g, edges=[{}])",
        "from numpy import mean as g1, median as g2\ng = g{}\ndef f(run): return g(run)",
    ],
)
def test_a_measure_is_another_one_once_a_value_that_it_uses_changes(script):
    def of(number):
        names = {"np": np, "xr": xr, "functools": functools, "SimpleNamespace": SimpleNamespace}
        exec(script.format(number), names := names | {"__name__": "script"})
        return fingerprint(names["f"])

    assert of(1) == of(1) != of(2)
