"""What a sweep records at each point."""

import csv
import math

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.engine.codegen import jit

SMALL = {"space.size": [30.0], "space.cells": [60], "initial.position": 0.6, "run.frames": 6}


def sweep(scenario, vary, **options):
    return sr.sweep(scenario, vary, workers=1, **options)


def typed(species=("u", "v"), **model):
    return {"model": {"species": list(species), **model}, "run": {"until": 20, "seed": 1}}


def rows(folder):
    with (folder / "sweep.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_the_band_where_ranges_stay_apart_though_well_mixed_theory_allows_coexistence():
    changes = {**SMALL, "initial.position": 0.501, "run.until": 1500}
    b, beta = [0.3, 0.37, 0.41, 0.48, 0.5], [0.2, 0.05, 0.5]
    result = sweep("schreiber", {"b": b, "beta": beta}, changes=changes)
    # Schreiber et al., eq. 6.
    stable = 100 * (3 * result.beta * result.b + result.beta + result.b - 1)
    stable = stable + (1 - result.beta) * (1 + result.b) ** 2 < 0
    assert ((result.well_mixed_outcome == "mixed") == stable).all()
    default = result.sel(beta=0.2)
    assert default.spatial_outcome.values.tolist() == ["mixed"] * 2 + ["segregated"] * 3
    assert default.agree.values.tolist() == [True] * 2 + [False] * 3
    assert default.well_mixed_winner.values.tolist() == [""] * 4 + ["species 1"]
    assert default.settled.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "vary", "changes"),
    [
        ("schreiber", {"b_1": [0.25, 0.75], "initial.position": [0.5, 0.7]}, {}),
        ("schreiber", {"noise.sd": [0.3, 0.0]}, {"noise.correlation": -0.9, "run.until": 40}),
        ("schreiber", {"model.time": ["generations", "continuous"]}, {"run.until": 5}),
        ("kishi-nakazawa", {"b": [[0.01, 0.15]], "space.cells": [60, 80]}, {"run.until": 300}),
    ],
)
def test_each_point_is_what_compare_gives(name, vary, changes):
    result = sweep(name, vary, changes=SMALL | changes)
    for places in np.ndindex(result.settled.shape):
        values = {key: vary[key][place] for key, place in zip(vary, places, strict=True)}
        point = result.isel(dict(zip(vary, places, strict=True)))
        scenario = sr.Scenario.load(name, SMALL | changes | values)
        for side in ("spatial", "well_mixed"):
            run = sr.simulate(scenario, well_mixed=side == "well_mixed")
            for word in ("outcome", "winner", "settled"):
                assert point[f"{side}_{word}"].item() == run.attrs[word]
            assert point[f"{side}_unstable"] == ("nudged_outcome" in run.attrs)
            means, lost_at = point[f"{side}_mean_density"], point[f"{side}_exclusion_time"]
            np.testing.assert_allclose(means, run.mean_density[-1], rtol=1e-8, atol=1e-12)
            np.testing.assert_equal(lost_at.item(), np.fmin.reduce(run.extinction_time.values))
            if run.outcome in ("mixed", "segregated"):
                assert point[f"{side}_overlap"].item() == pytest.approx(float(run.overlap[-1]))


def test_a_correlation_is_kept_where_the_middle_of_the_sweep_has_no_noise():
    changes = {"space": "none", "run.until": 5, "noise.correlation": 1, "initial.position": 0.5}
    result = sweep("schreiber", {"noise.sd": [0.0, 0.5]}, changes=changes | {"b": 0, "beta": 0})
    first, second = result.well_mixed_mean_density.sel({"noise.sd": 0.5}).values
    assert first == pytest.approx(second) and first != pytest.approx(99)


def test_a_sweep_says_where_the_well_mixed_run_is_no_true_limit():
    vary = {"space.boundary": "reflecting,absorbing"}
    assert "Absorbing edges" in sr.sweeps.describe(sweep("schreiber", vary, changes=SMALL))


@pytest.mark.slow
def test_the_time_to_exclusion_is_that_of_exponential_decay():
    scenario = typed(birth=[0, 0], death=["d", 0]) | {"initial": {"density": [1, 1]}}
    result = sweep(scenario, {"d": "1:4:3:log"})
    np.testing.assert_allclose(result.well_mixed_exclusion_time, math.log(1e6) / result.d, 1e-4)
    assert (result.well_mixed_winner == "v").all() and (result.spatial_outcome == "").all()


def test_the_model_compiles_once():
    sweep("kishi-nakazawa", {"b": [0.1]}, changes=SMALL | {"run.until": 1})
    before = len(jit.compilations)
    vary = {"b_1": [0, 1], "m": [0.5, 1], "space.cells": [60, 90]}
    sweep("kishi-nakazawa", vary, changes=SMALL | {"run.until": 1})
    assert len(jit.compilations) == before


@pytest.mark.slow
def test_a_failed_point_has_its_reason_and_the_sweep_goes_on(tmp_path, no_pictures):
    scenario = typed(["n"], birth="a * n", death=1) | {"initial": {"density": 1}}
    with pytest.warns(sr.SpatialriWarning, match="Points with run.until = -1 will fail"):
        result = sweep(scenario, {"a": [0.5, 2], "run.until": [-1, 20]}, out=tmp_path)
    table = rows(tmp_path)
    assert [row["well_mixed_outcome"] for row in table] == ["failed", "extinction"] + ["failed"] * 2
    assert "until must be positive" in table[0]["error"] and not table[1]["error"]
    assert "blew up at t = 0.693" in table[3]["error"]  # ln 2
    assert table[3]["well_mixed_mean_density_1"] == "" and table[3]["settled"] == "false"
    with xr.open_dataset(tmp_path / "sweep.nc") as saved:
        xr.testing.assert_equal(saved, result)


def test_text_stays_text_in_a_spreadsheet(tmp_path, no_pictures):
    changes = {"space": "none", "model.species": ["=1+1", "@é"], "b": 0.9}
    vary = {"initial.position": [0.3, 0.7], "lam": ["+100 + 0*t"]}
    result = sweep("schreiber", vary, changes=changes, out=tmp_path)
    assert [row["well_mixed_winner"] for row in rows(tmp_path)] == ["'@é", "'=1+1"]
    assert rows(tmp_path)[0]["lam"] == "'+100 + 0*t"
    with xr.open_dataset(tmp_path / "sweep.nc") as saved:
        xr.testing.assert_equal(saved, result)
        assert saved.well_mixed_winner.values.ravel().tolist() == ["@é", "=1+1"]


def test_extinction_risk_is_that_of_a_branching_process():
    scenario = typed(["n"], time="generations", birth="r") | {"initial": {"density": 1}}
    changes = {"noise.individuals": 1, "run.until": 6}
    result = sweep(scenario, {"r": [0.8, 1.5]}, changes=changes, replicates=4500)
    exact = np.zeros(2)
    for _ in range(6):
        exact = np.exp(result.r.values * (exact - 1))
    error = np.sqrt(exact * (1 - exact) / 4500)
    assert (abs(result.well_mixed_risk - exact) < 3.5 * error).all()
    band = result.well_mixed_risk_high - result.well_mixed_risk_low
    np.testing.assert_allclose(band, 2 * 1.96 * error, rtol=0.1)
    assert result.well_mixed_outcome.values.tolist() == ["extinction", "mixed"]
    assert (result.well_mixed_share.sel(outcome="extinction") == result.well_mixed_risk).all()
    ends = result.well_mixed_mean_density_by_replicate.sel(r=1.5).values
    assert (ends[:2000] != ends[2000:4000]).any()  # Each batch has noise of its own.


@pytest.mark.slow
def test_front_speed_is_the_exact_one():
    scenario = typed(["n"], birth="(1 - n) * (n - a)", mobility=2)
    result = sweep(scenario, {"a": [0.2, 0.4]}, front=True)
    np.testing.assert_allclose(result.front_speed, 1 - 2 * result.a, rtol=1e-3)


def test_a_users_own_measure_sees_each_replicate_and_may_fail():
    measures = {"left": lambda run: run.density[-1, 0].mean(), "all": lambda run: run.density}
    changes = SMALL | {"noise.sd": 0.2, "run.until": 10}
    with pytest.warns(sr.SpatialriWarning, match="The measure all failed. It must return one"):
        result = sweep(
            "schreiber", {"b": [0.2, 2]}, changes=changes, replicates=3, measures=measures
        )
    plain = sweep("schreiber", {"b": [0.2, 2]}, changes=changes, replicates=3)
    expected = plain.spatial_mean_density_by_replicate[..., 0]
    np.testing.assert_allclose(result.left_by_replicate, expected)
    assert result["all"].isnull().all() and "one number" in result.note[0].item()
    xr.testing.assert_equal(result[list(plain)].drop_vars("note"), plain.drop_vars("note"))


def test_a_measure_may_run_a_sweep_of_its_own():
    def inner(run):
        return sweep(sr.Scenario.load(run), {"b_1": [0.1]}).well_mixed_mean_density.sum()

    changes = {"space": "none", "run.until": 10}
    result = sweep("schreiber", {"b": [0.2]}, changes=changes, measures={"inner": inner})
    assert result.inner.item() > 0 and not result.error.item()


def test_a_stranded_species_is_noted_with_measures_too():
    habitat = np.ones((6, 22))
    habitat[:, :2], habitat[3, 0] = np.nan, 1
    model = sr.catalogue.get("schreiber", "fig1c", sigma=1.5)
    run = sr.simulate(model, sr.Landscape.from_raster(habitat), until=100, frames=2)
    with pytest.warns(sr.SpatialriWarning, match="cut-off"):
        result = sweep(sr.Scenario.load(run), {"b_1": [0.75]}, measures={"one": lambda run: 1})
    assert run.stranded in result.note.item()


@pytest.mark.slow
def test_a_search_brackets_each_threshold_to_the_precision():
    changes = {"space": "none", "initial.position": 0.501, "run.until": 30_000}
    vary = {"b": "0.1:0.9:3", "beta": [0.2, 0.1]}
    found = sr.sweeps.threshold("schreiber", vary, precision=0.002, changes=changes, workers=1)
    assert [change.at for change in found.changes] == [{"beta": 0.2}, {"beta": 0.1}]
    for change in found.changes:
        rho = change.at["beta"]
        eq_6 = [1 - rho, 100 * (3 * rho + 1) + 2 * (1 - rho), 100 * (rho - 1) + 1 - rho]
        assert change.low < np.roots(eq_6).max() < change.high <= change.low + 0.002
        assert (change.below, change.above) == (("mixed", None), ("exclusion", "species 1"))
    assert "At beta = 0.2: mixed up to b = 0.48" in str(found)


@pytest.mark.slow
def test_a_search_finds_an_outcome_that_lies_between_two_others():
    changes = {"space": "none", "run.until": 2000}
    found = sr.sweeps.threshold(
        "schreiber", {"initial.position": "0.01,0.99"}, precision=1e-3, changes=changes, workers=1
    )
    saddle = 10.099039 / (10.099039 + 94.374645)  # Frequency alone does not decide, but nearly.
    assert [change.above[1] for change in found.changes] == [None, "species 1"]
    assert [c.value for c in found.changes] == pytest.approx([saddle, 1 - saddle], abs=0.002)
