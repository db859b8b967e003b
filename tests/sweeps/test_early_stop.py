"""A run stops early only where going on would change nothing."""

import numpy as np
import pytest
import xarray as xr

import spatialri as sr

pytestmark = pytest.mark.slow


def both_ways(scenario, vary, **changes):
    """The sweep, once it is known to equal one in which every run was stepped to its end."""
    early, whole = (
        sr.sweep(scenario, vary, changes=changes, stop_early=stop, workers=1)
        for stop in (True, False)
    )
    names = [name for name in early if not name.endswith(("stopped_at", "overlap"))]
    for name in names:
        if early[name].dtype.kind == "f":
            np.testing.assert_allclose(early[name], whole[name], rtol=1e-8, atol=1e-12)
        else:
            xr.testing.assert_equal(early[name], whole[name])
    assert whole.well_mixed_stopped_at.isnull().all()
    return early


def typed(birth, density, until, **tables):
    model = {"species": ["u", "v"][: len(birth)], "time": "generations", "birth": birth}
    return {"model": model, "initial": {"density": density}, "run": {"until": until}, **tables}


def test_a_run_of_a_billion_generations_ends_once_it_is_at_rest():
    changes = {"space.size": [20.0], "space.cells": [40], "run.until": 10**9, "b_2": 0.25}
    result = sr.sweep("schreiber", {"b_1": [0.2, 0.9]}, changes=changes, workers=1)
    assert result.spatial_outcome.values.tolist() == ["mixed", "exclusion"]
    assert result.settled.all() and (result.spatial_stopped_at < 1000).all()
    np.testing.assert_allclose(result.spatial_mean_density[1], [0, 99], atol=1e-9)


def test_a_slow_front_is_not_taken_for_rest():
    scenario = {
        "model": {"species": ["n"], "birth": "(1 - n) * (n - a)", "mobility": 2},
        "space": {"size": [40.0], "cells": [80]},
        "run": {"until": 1e6, "frames": 200},
    }
    # The front moves at 1 - 2a. The first crosses its 20 in time, and the second a tenth of it.
    result = both_ways(
        scenario,
        {"a": [0.5 + 2e-5, 0.5 + 5e-7]},
        **{"initial.density": 1, "initial.kind": "contact"},
    )
    assert result.spatial_outcome.values.tolist() == ["extinction", "mixed"]
    assert result.spatial_stopped_at[1].isnull() and not result.spatial_settled[1]


def test_an_invader_far_below_the_threshold_is_seen_growing():
    scenario = typed(["2 / (1 + u + v)", "r / (1 + u + v)"], [1, 1e-100], 4000)
    result = both_ways(scenario, {"r": [1.9, 2.2]})
    assert result.well_mixed_winner.values.tolist() == ["u", "v"]
    assert result.well_mixed_stopped_at[0] < 4000


def test_two_vanishing_species_that_hold_each_other_down_may_recover():
    births = ["2 * u / (u + b*v) / (1 + u)", "2 * v / (v + b*u) / (1 + v)"]
    result = both_ways(typed(births, [1.0000000001, 1], 500), {"b": [3, 9]})
    assert result.well_mixed_winner.values.tolist() == ["u", "u"]


@pytest.mark.parametrize("growth", [2.2, 2.5])
def test_a_cycle_is_not_rest(growth):
    result = both_ways(typed(["exp(r * (1 - u))"], [0.5], 2000), {"r": [1.5, growth]})
    assert result.settled.values.tolist() == [True, False]
    assert result.well_mixed_stopped_at.isnull().values.tolist() == [False, True]


def test_a_start_a_hair_from_a_saddle_leaves_it():
    changes = {"space": "none", "run.until": 3000, "b": 0.51}
    result = both_ways("schreiber", {"initial.position": [0.5, 0.5 + 1e-12]}, **changes)
    assert result.well_mixed_outcome.values.tolist() == ["mixed", "exclusion"]
    assert result.well_mixed_unstable.values.tolist() == [True, False]


def test_a_later_change_or_introduction_is_waited_for():
    changing = typed(["where(t < 900, 2, r) / (1 + u)"], [1], 1000)
    result = both_ways(changing, {"r": [0.5, 3]})
    assert result.well_mixed_outcome.values.tolist() == ["extinction", "mixed"]
    release = [{"time": 900, "add": 0.1}]
    result = both_ways(typed(["r / (1 + u)"], [0], 1000, events=release), {"r": [0.5, 3]})
    assert result.well_mixed_outcome.values.tolist() == ["extinction", "mixed"]


def test_with_noise_only_the_loss_of_all_is_certain():
    scenario = typed(["r / (1 + u)"], [1], 300, noise={"individuals": 200})
    result = both_ways(scenario, {"r": [0.5, 3]}, **{"run.seed": 1})
    assert result.well_mixed_stopped_at[0] < 50 and result.well_mixed_stopped_at[1].isnull()
