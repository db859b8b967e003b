import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import spatialri as sr

LINE = sr.Landscape.line(1, 100)


@pytest.mark.slow
def test_the_command_says_that_space_keeps_a_species_that_mixing_loses(tmp_path):
    words = ["compare", "dieckmann-allee", "--set", "initial.position=0.6", "--set", "run.frames=9"]
    command = [sys.executable, "-m", "spatialri", *words, "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.startswith(
        "Space changes the answer: it keeps both species, segregated, where the well-mixed model "
        "loses species 2."
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["spatial"]["outcome"] == "segregated"
    assert summary["well_mixed"]["outcome"] == "exclusion"
    assert (summary["agree"], summary["well_mixed"]["winner"]) == (False, "species 1")
    assert {"result.nc", "overview.png", "movie.mp4"} < {path.name for path in tmp_path.iterdir()}
    with sr.open_result(tmp_path / "well_mixed.nc") as stored:
        np.testing.assert_allclose(stored.density[0], [0.6, 0.4])
        xr.testing.assert_equal(sr.simulate(sr.Scenario.load(stored)), stored)


@pytest.mark.parametrize(
    ("name", "initial", "until", "agree", "words"),
    [
        ("dieckmann-neutral", sr.initial.contact(), 20, False, "spatial run had not settled"),
        ("dieckmann-neutral", [0.2, 0.5], 50, True, "Space does not change the answer"),
        ("dieckmann-allee", sr.initial.contact(), 200, False, "unstable equilibrium"),
        ("dieckmann-allee", [0.3, 0.5], 200, True, "it loses species 1"),
    ],
)
def test_the_verdict_carries_its_caveats(name, initial, until, agree, words):
    answer = sr.compare(name, LINE, initial, until=until, frames=3)
    assert answer.agree == agree
    assert words in str(answer).splitlines()[0]


def test_replicates_are_compared_by_their_risks():
    noise, space = sr.Noise(sd=0.6, correlation=-0.9), sr.Landscape.line(40, 80)
    answer = sr.compare("schreiber", space, noise=noise, until=30, frames=4, replicates=20, seed=1)
    risk = answer.summary()["well_mixed"]["extinction"]["any"]["probability"]
    assert f"{risk:.1%} of the well-mixed" in answer.verdict
    assert "Chance of losing species 1" in str(answer)
    assert len(sr.plot.comparison(answer).axes) == 6


@pytest.mark.slow
@pytest.mark.parametrize("cells", [50, 4000])
def test_growth_splits_into_a_variance_and_a_covariance(cells):
    """For growth r(x) - n the parts are -var(n) / mean(n) and cov(r, n) / mean(n)."""
    model = sr.Model.from_formulas(["n"], birth="1 + sin(5*x)", death="n", mobility=0.01)
    answer = sr.compare(model, sr.Landscape.line(1, cells), "0.1 + x", until=2, frames=3)
    n = answer.spatial.density
    assert answer.growth.sampled == (cells > 1000)
    expected = {"uneven_density": -n.var("x"), "uneven_habitat": xr.cov(n, np.sin(5 * n.x), "x", 0)}
    for name, moment in expected.items():
        np.testing.assert_allclose(answer.growth[name], moment / n.mean("x"), rtol=1e-3)


@pytest.mark.slow
def test_fast_movement_leaves_nothing_to_split():
    model = sr.catalogue.get("dieckmann-neutral", movement="departure", m="1e4*(1 + x)", K="2 - x")
    growth = sr.compare(model, LINE, [0.1, 0.2], until=2, frames=3).growth.isel(time=-1)
    assert np.abs([growth.uneven_density, growth.uneven_habitat]).max() < 1e-4


@pytest.mark.slow
def test_a_map_is_drawn_beside_its_limit_and_no_space_is_refused():
    space = sr.Landscape.rectangle(1, 12, habitat="x + y > 0.4")
    figure = sr.plot.comparison(sr.compare("dieckmann-neutral", space, until=1, frames=3))
    assert [ax.get_title() for ax in figure.axes[:2]] == ["In space, t = 1", "Well mixed, t = 1"]
    with pytest.raises(sr.InputError, match="needs space"):
        sr.compare("dieckmann-neutral")


def drift(**run):
    noise, space = sr.Noise(individuals=30), sr.Landscape.line(1, 2)
    model = sr.catalogue.get("dieckmann-neutral", m=0.01)
    return sr.compare(model, space, [0.5, 0.5], noise=noise, until=100, frames=2, **run)


@pytest.mark.slow
def test_which_neutral_species_wins_is_not_put_down_to_space():
    """Each wins half the time on either side, so the commoner winners often differ."""
    for seed in (1, 3):
        answer = drift(replicates=20, seed=seed)
        assert answer.agree and "no more than chance" in answer.verdict
    assert "may be chance" in drift(seed=3).verdict


def test_a_change_of_risk_counts_though_the_commonest_outcome_stays():
    """Fisher's test gives 0 against 8 of 20 a p of 0.003."""
    answer = sr.compare("dieckmann-neutral", LINE, [0.5, 0.5], until=1, frames=2, replicates=20)
    mixed = answer.well_mixed.copy(deep=True)
    mixed["extinction_time"][:8, 0] = 0.5
    changed = dataclasses.replace(answer, well_mixed=mixed)
    assert answer.agree and not changed.agree
    assert "changes how often" in changed.verdict


def test_a_crosscheck_says_when_its_frames_miss_the_way():
    check = sr.crosscheck("dieckmann-allee", LINE, sr.initial.contact(0.6), until=2000, frames=3)
    assert "only its end is checked" in check.notes[-1]


def test_growth_is_averaged_over_time_and_not_over_frames():
    answer = sr.compare("dieckmann-neutral", LINE, [0.5, 0.5], until=1, frames=11)
    growth = answer.growth.isel(time=[0, 1, 2, 10])
    linear = dataclasses.replace(answer, growth=0 * growth + growth["time"])
    assert linear.mean_growth()["spatial"] == pytest.approx([0.5, 0.5])


@pytest.mark.slow
def test_remarks_say_what_is_left_out_under_the_old_name_too():
    line, noise = sr.Landscape.line(1, 8, boundary="absorbing"), sr.Noise(individuals=1e3)
    check = sr.crosscheck("dieckmann-allee", line, noise=noise, factors=[1, 2], until=1)
    assert check.remarks[0] == "Demographic noise is left out."
    for result in (check, sr.compare("dieckmann-allee", line, until=1)):
        assert any("Absorbing edges" in remark for remark in result.remarks)
        assert result.summary()["remarks"] == result.summary()["notes"] == result.notes
    assert " ".join(str(result).split()).endswith(" ".join(result.remarks))
