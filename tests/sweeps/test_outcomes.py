"""A sweep says who is left, and marks a difference only where its panels show one."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import PolyCollection

import spatialri as sr

# Three logistic species that never meet. Each persists if it grows when rare: a always, and c
# never. In space b lives on the eastern half; well mixed it has the mean rate, r / 2 - 1.
APART = {
    "model": {
        "species": ["a", "b", "c"],
        "birth": ["3", "r*(x > 20)", "0"],
        "death": ["1 + a", "1 + b", "1"],
        "mobility": 0.1,
        "parameters": {"r": 1.5},
    },
    "space": {"size": [40], "cells": [20]},
    "initial": {"density": [1, 1, 1]},
    "run": {"until": 200, "frames": 3},
}
RATES = {"r": [0.5, 1.5, 3.0]}


@pytest.fixture(scope="module")
def swept():
    return sr.sweep(APART, RATES, workers=1)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def colours(sweep, side):
    return sr.plot.outcome_map(sweep, side=side).collections[0].get_array()[0]


@pytest.mark.slow
def test_nobody_wins_while_a_rival_persists(swept):
    assert swept.spatial_left.values.tolist() == ["a", "a and b", "a and b"]
    assert swept.spatial_winner.values.tolist() == ["a", "", ""]
    assert swept.well_mixed_winner.values.tolist() == ["a", "a", ""]
    words = sr.sweeps.describe(swept)
    assert "In space, only a and b remain at 2 of the 3 points; only a remains at 1." in words
    assert "r = 1.5: in space only a and b remain, well mixed only a remains" in words


def test_a_difference_is_marked_just_where_the_panels_differ(swept):
    shown = (colours(swept, "spatial") != colours(swept, "well_mixed")).any(axis=1)
    assert shown.tolist() == (~swept.agree).values.tolist() == [False, True, False]
    key = sr.plot.outcome_map(swept, side="difference").get_legend().texts
    assert [text.get_text() for text in key] == ["the same outcome", "space keeps more species"]


def test_a_comparison_says_who_is_left():
    answer = sr.compare(sr.Scenario.load(APART))
    assert "keeps a and b but loses c, where the well-mixed model keeps a but loses b and c" in (
        answer.verdict
    )
    assert answer.spatial.verdict.startswith("At the end a and b remain, and c is lost.")
    older = sr.summary(answer.spatial.assign_attrs(winner="a"))
    assert (answer.spatial.winner, older["winner"], older["left"]) == ("", None, ["a", "b"])


def test_an_older_sweep_that_stored_the_commonest_survivor_is_described_rightly(swept):
    older = swept.drop_vars(["spatial_left", "well_mixed_left"]).copy(deep=True)
    older["spatial_winner"][:] = older["well_mixed_winner"][:] = "a"
    assert sr.sweeps.describe(older) == sr.sweeps.describe(swept)
    np.testing.assert_array_equal(colours(older, "spatial"), colours(swept, "spatial"))


@pytest.mark.slow
def test_an_older_journal_resumes_without_its_winners(tmp_path, no_pictures):
    sr.sweep(APART, RATES, workers=1, out=tmp_path)
    journal = tmp_path / "points.jsonl"
    records = [json.loads(line) for line in journal.read_text().splitlines()]
    for record in records:
        record["spatial"]["winner"] = [0]
    journal.write_text("".join(f"{json.dumps(record)}\n" for record in records))
    again = sr.sweep(APART, RATES, workers=1, out=tmp_path)
    assert again.spatial_winner.values.tolist() == ["a", "", ""]


@pytest.mark.slow
def test_a_search_passes_over_a_change_of_the_commonest_survivor():
    # Well mixed, b rests at r / 2 - 1, which passes the 2 of a at r = 6.
    changes = {"run.well_mixed": True}
    found = sr.sweeps.threshold(APART, {"r": "3,9"}, precision=1, changes=changes, workers=1)
    assert not found.changes and "(only a and b remain)" in str(found)


@pytest.mark.slow
def test_a_toss_up_on_both_sides_is_no_difference():
    """Either of two equal species is left half the time, so the commoner one often differs."""
    changes = {"space.cells": 2, "m": 0.01, "noise.individuals": 30, "run.until": 300}
    changes |= {"initial": {"density": [0.5, 0.5]}, "run.frames": 2}
    vary = {"run.seed": [1, 2, 3, 4]}
    result = sr.sweep("dieckmann-neutral", vary, changes=changes, replicates=20, workers=1)
    assert (result.spatial_winner != result.well_mixed_winner).any() and result.agree.all()
    assert "by more than chance at no point" in sr.sweeps.describe(result)


@pytest.mark.slow
def test_a_change_of_risk_is_marked_and_shown_though_the_commonest_outcome_stays():
    changes = {"space.size": 100, "space.cells": 100, "noise.correlation": -0.9, "run.until": 80}
    changes |= {"run.overlap_threshold": 0, "run.seed": 1, "run.replicates": 60, "noise.sd": 0.25}
    scenario = sr.Scenario.load("schreiber", changes)
    result = sr.sweep(scenario, {"noise.sd": [0.01, 0.25]}, workers=1)
    assert (result.spatial_outcome == "mixed").all() and (
        result.well_mixed_outcome == "mixed"
    ).all()
    assert result.agree.values.tolist() == [True, False]
    assert sr.sweeps.describe(result.isel({"noise.sd": 1})).splitlines()[0] in (
        sr.compare(scenario).verdict
    )
    ax = sr.plot.outcome_map(result, side="well_mixed")
    bands = [each for each in ax.collections[2:-1] if isinstance(each, PolyCollection)]
    heights = [path.get_extents().height for band in bands for path in band.get_paths()]
    risk = float(result.well_mixed_risk[1])
    assert (sum(heights[:-1]), heights[-1]) == pytest.approx((risk, 1 - risk))
