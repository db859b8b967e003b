"""Sweeps of species with life cycles."""

import csv
import tomllib

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.model import term
from spatialri.report.sweep import _scenario_at, telling_point
from tests.runs.life_cycles import BANK, LARVAE, PLANTS, STERILE, plants_alone

pytestmark = pytest.mark.slow
LINE = sr.Landscape.line(8, 16)


@pytest.fixture
def own_kinds(monkeypatch):
    """Terms that a test defines are forgotten after it."""
    monkeypatch.setattr(term, "_KINDS", dict(term._KINDS))


def test_the_files_give_species_and_their_stages(tmp_path):
    scenario = sr.Scenario.of(BANK, LINE, [50, 0], until=600)
    rates = [0.4, 0.8]
    sweep = sr.sweep(scenario, {"germination_1": rates}, out=tmp_path, workers=1)
    exact = np.array([plants_alone(germination) for germination in rates])
    for side in ("spatial", "well_mixed"):
        assert sweep[f"{side}_winner"].values.tolist() == ["species 1"] * 2
        np.testing.assert_allclose(sweep[f"{side}_stage_mean_density"][:, 0], exact, rtol=1e-8)
        np.testing.assert_allclose(sweep[f"{side}_mean_density"][:, 0], exact.sum(1), rtol=1e-8)
    assert sweep.settled.all() and (sweep.spatial_stopped_at < 600).all()
    with (tmp_path / "sweep.csv").open() as file:
        first = next(csv.DictReader(file))
    assert float(first["spatial_stage_mean_density_1_adult"]) == pytest.approx(67.9655, abs=1e-4)
    assert "Mean density of species 1, seed" in (tmp_path / "report.html").read_text("utf-8")

    with sr.open_sweep(tmp_path) as saved:
        chosen = {"measure": "spatial_mean_density", "species": 1}
        ax = sr.plot.sweep_measure(saved, **chosen, stage="seed")
        np.testing.assert_allclose(ax.lines[0].get_ydata(), exact[:, 0], rtol=1e-8)
        with pytest.raises(sr.InputError, match="Did you mean 'seed'"):
            sr.plot.sweep_measure(saved, **chosen, stage="sead")
        with pytest.raises(sr.InputError, match="each species"):
            sr.plot.sweep_measure(saved, measure="spatial_mean_density")

    journal = tmp_path / "points.jsonl"
    journal.write_bytes(journal.read_bytes().splitlines(keepends=True)[0])
    (tmp_path / "sweep.nc").unlink()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("spatialri.sweeps.storage.illustrate_sweep", lambda *_: None)
        again = sr.sweep(scenario, {"germination_1": rates}, out=tmp_path, workers=1)
    xr.testing.assert_identical(again, sweep)


def test_a_run_stops_early_while_all_stages_of_a_lost_species_fall():
    scenario = sr.Scenario.of(BANK, None, [100, 1], until=5000, seed=1)
    quick, full = (
        sr.sweep(scenario, {"b": [0.8, 0.9]}, stop_early=early, workers=1)
        for early in (True, False)
    )
    # By 1e-130 it would have gone anyway: at its slowest it falls to 0.7 * 0.6 in a generation.
    assert (quick.well_mixed_stopped_at < 150).all() and quick.settled.all()
    for name in ("winner", "settled", "exclusion_time"):
        xr.testing.assert_equal(quick[f"well_mixed_{name}"], full[f"well_mixed_{name}"])


def test_the_keys_of_typed_in_stages_and_of_their_start():
    changes = {"space": "none", "initial.stages.adult": [20, 0], "run.until": 300}
    vary = {"model.stages.adult.death": [0.2, 0.4], "initial.stages.larva": [0, 1e-3]}
    measures = {"first_larvae": lambda run: run.stage_total[0, 1].sel(stage="larva")}
    sweep = sr.sweep(tomllib.loads(LARVAE), vary, changes=changes, measures=measures, workers=1)
    assert sweep.first_larvae.values.tolist() == [[0, 1e-3]] * 2
    # Adults are 0.5 / d per larva, and so 4 * 0.5 / d = 0.1 + 0.5 + larvae.
    means = sweep.well_mixed_stage_mean_density.sel(species="u")
    np.testing.assert_allclose(means[:, 1], [[9.4, 23.5], [4.4, 5.5]], rtol=1e-6)


def test_a_search_finds_how_many_sterile_males_it_takes():
    release = {"time": 0, "stage": "sterile", "add": 1}
    scenario = sr.Scenario.of(STERILE, None, [3.0], events=release, until=3000)
    found = sr.sweeps.threshold(scenario, {"events.1.add": (0.3, 1.9)}, precision=0.02, workers=1)
    (change,) = found.changes
    assert change.low <= (4**0.5 - 1**0.5) ** 2 < change.high
    assert (change.below[0], change.above[0]) == ("mixed", "extinction")
    sterile = found.points.well_mixed_stage_mean_density.sel(stage="sterile")[:, 0]
    np.testing.assert_allclose(sterile, found.points["events.1.add"])


def test_the_front_and_other_analyses_are_measures():
    def growth_at_saddle(run):
        found = sr.equilibria(sr.Scenario.load(run).model)
        return max(each.eigenvalues.real.max() for each in found if each.density.all())

    options = {"front": True, "measures": {"saddle": growth_at_saddle}, "workers": 1}
    sweep = sr.sweep(tomllib.loads(LARVAE), {"run.until": [1]}, **options)
    assert sweep.note.item() == ""
    assert sweep.front_speed.item() == pytest.approx(0.06318, abs=1e-5)
    assert sweep.saddle.item() == pytest.approx(0.04945, abs=1e-5)


def test_the_risk_that_the_last_of_a_few_seeds_dies():
    dormant = BANK.with_parameters(germination=0, seed_survival=0.7)
    start, noise = sr.initial.uniform(stages={"seed": 5}), sr.Noise(individuals=1)
    scenario = sr.Scenario.of(dormant, None, start, noise, replicates=4000, seed=1)
    sweep = sr.sweep(scenario, {"run.until": [4, 8]}, workers=1)
    alive = 0.7 ** np.array([[4, 4], [8, 8]])
    np.testing.assert_allclose(sweep.well_mixed_species_risk, (1 - alive) ** 5, atol=0.025)
    seeds = sweep.well_mixed_stage_mean_density.sel(stage="seed")
    np.testing.assert_allclose(seeds, 5 * alive, atol=0.05)


def test_points_may_have_different_life_cycles():
    terms = [[], [{"kind": "seed_bank", "germination": 0.4, "seed_survival": 0.7}]]
    scenario = sr.Scenario.of(PLANTS, None, [50, 0], until=300, replicates=2)
    sweep = sr.sweep(scenario, {"model.terms": terms}, workers=1)
    means = sweep.well_mixed_stage_mean_density.sel(species="species 1")
    np.testing.assert_allclose(means, [[np.nan] * 2, plants_alone(0.4)])


def test_workers_tell_a_users_seed_bank_from_ours(own_kinds):
    class Mine(sr.Term):
        kind = "seed_bank"
        stage, life_cycle = sr.Parameter(1.0), sr.Parameter(1.0)

        def birth_factor(self, focal):
            return focal.stage * focal.life_cycle

    model = BANK + Mine(life_cycle=0.5)
    scenario = sr.Scenario.of(model, None, [50, 0], until=300)
    with pytest.raises(sr.InputError, match=r"model\.parameters\.stage"):
        sr.sweep(scenario, {"stage": [1, 2]})
    # A key of [run] makes each worker read the scenario's tables again.
    sweep = sr.sweep(scenario, {"model.parameters.stage": [1, 2], "run.until": [300]}, workers=2)
    exact = [plants_alone(0.4, fecundity=50), plants_alone(0.4)]
    np.testing.assert_allclose(sweep.well_mixed_stage_mean_density[:, 0, 0], exact)

    plain = sr.sweep(sr.Scenario.of(PLANTS + Mine(), None, [50, 0]), {"stage": [1, 2]}, workers=1)
    np.testing.assert_allclose(plain.well_mixed_mean_density[:, 0], [99, 199])


def test_a_saved_sweep_keeps_to_our_seed_bank(own_kinds, no_pictures, tmp_path):
    tables = {"model": {"name": "schreiber", "terms": ["seed_bank"]}, "run": {"seed": 1}}
    vary = {"initial.kind": ["uniform", "random"]}
    ours = sr.sweep(tables, vary, out=tmp_path, workers=1)

    class SeedBank(sr.Term):
        def birth_factor(self, focal):
            return 0.5

    with pytest.raises(sr.InputError, match="another scenario"):
        sr.sweep(tables, vary, out=tmp_path, workers=1)
    assert _scenario_at(telling_point(ours), ours, sr.Scenario.load(ours)).model.stages
    theirs = sr.sweep(tables, vary, workers=1)
    assert "stage" not in theirs.dims and not sr.Scenario.load(theirs).model.stages
