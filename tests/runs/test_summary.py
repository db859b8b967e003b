import json

import numpy as np
import pytest
from scipy import stats

import spatialri as sr
from spatialri.runs.outcomes import wilson_interval

DYING = sr.catalogue.get("schreiber", lam=1e-12, survival=[0.5, 0.8])


def dying(**run):
    """One individual of each species, with geometric lifetimes."""
    noise = sr.Noise(individuals=1)
    return sr.simulate(DYING, None, sr.initial.uniform(1.0), noise=noise, seed=1, **run)


@pytest.mark.parametrize(("hits", "trials"), [(0, 10), (10, 10), (1, 2), (37, 1000)])
def test_the_interval_is_wilsons(hits, trials):
    expected = stats.binomtest(hits, trials).proportion_ci(0.95, method="wilson")
    assert wilson_interval(hits, trials) == pytest.approx(tuple(expected))


def test_risks_and_times_of_geometric_lifetimes():
    count = 20_000
    summary = json.loads(json.dumps(sr.summary(dying(until=5, replicates=count)), allow_nan=False))
    first, second = 1 - 0.5**5, 1 - 0.8**5
    extinction = summary["extinction"]
    risks = [*extinction["species"], extinction["any"], extinction["all"]]
    for risk, expected in zip(risks, (first, second, 1 - 0.4**5, first * second), strict=True):
        error = np.sqrt(expected * (1 - expected) / count)
        assert abs(risk["probability"] - expected) < 4 * error
        assert risk["interval"][0] < risk["probability"] < risk["interval"][1]
        assert np.ptp(risk["interval"]) == pytest.approx(2 * 1.96 * error, rel=0.15)
    times = np.arange(1, 6)
    for risk, survival in zip(risks, (0.5, 0.8, 0.4), strict=False):
        assert risk["time"]["mean"] == pytest.approx(
            np.average(times, 0, survival**times), abs=0.04
        )
    assert [risks[1]["time"][key] for key in ("5%", "median", "95%")] == [1, 2, 5]
    assert summary["replicates"] == sum(summary["outcomes"].values()) == count
    assert summary["outcomes"]["extinction"] == round(extinction["all"]["probability"] * count)
    assert summary["total"] == pytest.approx([0.5**5, 0.8**5], abs=0.015)


def test_no_loss_has_an_interval_but_no_time():
    run = sr.simulate("schreiber", None, noise=sr.Noise(sd=0.01), until=5, replicates=20, seed=1)
    risk = sr.summary(run)["extinction"]["any"]
    assert risk == {
        "probability": 0,
        "interval": [0, pytest.approx(0.1611, abs=1e-4)],
        "time": None,
    }


def test_one_run_gives_its_times_of_extinction():
    model = DYING.with_parameters(survival=[0.5, 1.0])
    run = sr.simulate(model, None, sr.initial.uniform(1.0), until=20, extinction_threshold=1e-3)
    summary = json.loads(json.dumps(sr.summary(run), allow_nan=False))
    assert summary["extinction_time"] == [10, None]
    assert (summary["outcome"], summary["winner"]) == ("exclusion", "species 2")
    assert "extinction" not in summary


def test_a_run_that_failed_has_no_summary():
    model = DYING.with_parameters(lam=1e30, alpha=0, beta=0)
    with pytest.raises(sr.SimulationError) as failed:
        sr.simulate(model, None, sr.initial.uniform(1.0), until=20)
    with pytest.raises(sr.InputError, match=r"Only a complete run.*blew up"):
        sr.summary(failed.value.partial)


@pytest.mark.parametrize("replicates", [1, 3])
def test_a_result_that_is_cut_down_gets_one_message(replicates, tmp_path):
    run = dying(until=2, replicates=replicates)

    def without(name):
        cut = run.drop_vars(name, errors="ignore")
        cut.attrs = {key: value for key, value in run.attrs.items() if key != name}
        return cut

    cuts = [(name, without(name)) for name in ("total", "seed", "outcome")]
    cuts += [(f"{dim} axis", run.isel({dim: 0})) for dim in ("time", "species")]
    for number, (lacking, cut) in enumerate(cuts):
        cut.to_netcdf(path := tmp_path / f"{number}.nc")
        message = rf"{number}\.nc is .*cut down.*{lacking}"
        with sr.open_result(path) as opened, pytest.raises(sr.InputError, match=message):
            sr.summary(opened)


def test_selections_that_keep_their_axes_have_a_summary():
    run = dying(until=2, replicates=3)
    first = sr.summary(run.isel(time=[0], species=[1]))
    assert (first["until"], first["total"], len(first["species"])) == (0, [1], 1)
    assert sr.summary(run.isel(time=[0], replicate=0))["total"] == [1, 1]
