"""The end of a run is judged by species, whatever their stages."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.model import term
from spatialri.terms import Juveniles, SeedBank, Sexes, SterileMales
from tests.runs.life_cycles import BANK, INSECTS, PLANTS, STERILE, plants_alone
from tests.runs.test_resume import assert_same, checkpoint_at_every_stop, interrupted  # noqa: F401

pytestmark = pytest.mark.slow
WEEKLY = {"time": 0, "every": 7, "stage": "sterile"}
MORTAL = STERILE.with_parameters(sterile_death=0.1)


def test_the_summary_gives_each_stage_beside_its_species():
    run = sr.simulate(BANK, sr.Landscape.line(8, 16), [50, 0], until=200, replicates=2)
    found = sr.summary(run)
    assert found["stages"] == ["seed", "adult"] and found["settled"]
    np.testing.assert_allclose(found["stage_total"], [8 * plants_alone(0.4), [0, 0]])
    np.testing.assert_allclose(found["total"], [8 * 169.9138, 0], atol=1e-3)
    assert sr.summary(run.transpose("stage", ...)) == found
    assert "stages" not in sr.summary(run.drop_dims("stage"))


def test_a_species_is_present_until_its_last_seeds_are_gone():
    dormant = BANK.with_parameters(germination=[0.4, 0], seed_survival=0.5)
    start = sr.initial.uniform(stages={"seed": 10})
    early, late = (sr.simulate(dormant, None, start, until=until) for until in (19, 300))
    assert early.outcome == "mixed" and not early.settled
    assert "'species 2' is then present only in the stage 'seed'." in early.verdict
    # 0.5^20 is the first power below a millionth.
    assert late.winner == "species 1" and late.extinction_time[1] == 20 and late.settled


def test_a_few_adults_that_alternate_with_countless_eggs_are_not_lost():
    stages = {
        "egg": {"becomes": {"adult": 1e-8}},
        "adult": {"offspring": {"egg": "2e8 / (1 + n.adult)"}},
    }
    model = sr.Model.from_formulas(["n"], stages=stages, time="generations")
    run = sr.simulate(model, None, sr.initial.uniform(stages={"adult": 1}), until=20)
    assert run.density[-1] == pytest.approx(1) and run.outcome == "mixed"


def test_a_stage_that_dwindles_for_ever_does_not_unsettle_its_species():
    stages = {
        "founder": {"becomes": {"adult": 0.5}},
        "adult": {"offspring": {"adult": 1, "founder": 0}, "death": "n.adult"},
    }
    model = sr.Model.from_formulas(["n"], stages=stages)
    run = sr.simulate(model, None, sr.initial.uniform(stages={"founder": 1}), until=100)
    assert run.settled and run.density[-1] == pytest.approx(1)


def test_a_saddle_of_larvae_and_adults_is_unstable():
    saddle = {"larva": [3.106175, 5.337384], "adult": [7.765436, 13.343460]}
    run = sr.simulate(INSECTS, None, sr.initial.uniform(stages=saddle), until=20)
    assert (run.outcome, run.settled, run.nudged_winner) == ("mixed", 0, "u")
    even = sr.simulate(BANK.with_parameters(b=0.8), None, [50, 50], until=300)
    assert (even.outcome, even.settled, even.nudged_winner) == ("mixed", 0, "species 1")


def test_weekly_releases_give_a_weekly_cycle():
    run = sr.simulate(MORTAL, None, [3.0], events=WEEKLY | {"add": 0.2}, until=300)
    assert (run.outcome, run.settled, run.cycle_period) == ("mixed", 1, 7)


@pytest.mark.parametrize("noise", [None, sr.Noise(sd=0.1), sr.Noise(individuals=20)])
def test_sterile_males_are_no_survivors(noise):
    run = sr.simulate(MORTAL, None, [3.0], events=WEEKLY | {"add": 9}, noise=noise, until=100)
    assert run.stage_total.sel(stage="sterile")[-1] > 9
    assert run.verdict == "At the end no species is left." and run.settled
    assert "cycle_period" not in run.attrs


def test_the_test_of_stability_leaves_sterile_males_as_they_are():
    # Only just too few: a ten-thousandth more would wipe it out.
    sterile = 0.9999
    upper = max(np.roots([1, sterile + 1 - 4, sterile]))
    start = sr.initial.uniform(stages={"adult": upper, "sterile": sterile})
    assert sr.simulate(STERILE, None, start, until=1000).settled


def test_seasons_in_which_only_eggs_are_left():
    stages = {
        "egg": {"death": 0.01, "becomes": {"adult": "mod(t, 50) < 25"}},
        "adult": {"offspring": {"egg": 2}, "death": "n.adult + 2*(mod(t, 50) >= 25)"},
    }
    run = sr.simulate(sr.Model.from_formulas(["n"], stages=stages), None, [1.0], until=499)
    assert (run.outcome, run.settled, run.cycle_period) == ("mixed", 1, 50)
    assert "only in the stage 'egg'" in run.verdict and run.extinction_time.isnull()


def test_a_species_on_a_scrap_of_habitat_is_stranded():
    space = sr.Landscape.line(40, 40, habitat=np.arange(40) != 38)
    start = sr.initial.uniform(stages={"seed": ["x < 38", "x > 39"]})
    run = sr.simulate(BANK.with_parameters(sigma=0), space, start, until=3)
    assert run.stranded.startswith("'species 2' is left only in cut-off pieces")


@pytest.mark.parametrize("time", ["generations", "continuous"])
@pytest.mark.parametrize("individuals", [None, 20])
def test_an_interrupted_run_goes_on_bit_for_bit(time, individuals, tmp_path):
    model = PLANTS + Juveniles() + SeedBank() + Sexes() + SterileMales()
    model = model if time == "generations" else MORTAL
    space = sr.Landscape.line(8, 16) if time == "generations" else None
    noise = sr.Noise(sd=0.1, individuals=individuals)
    parts = (model, space, sr.initial.random(), noise, WEEKLY | {"add": 0.2})
    scenario, path = sr.Scenario.of(*parts, until=30, frames=8), tmp_path / "result.nc"
    for share in (0.3, 0.9):
        interrupted(scenario, path, share, resume=True)
    with sr.simulate(scenario, out=path, resume=True) as resumed:
        assert_same(resumed, sr.simulate(scenario, seed=resumed.seed))


def test_stored_runs_tell_a_users_seed_bank_from_ours(tmp_path, monkeypatch):
    def scenario(model):
        return sr.Scenario.of(model, None, [50, 0], until=20, seed=1)

    ours, before = sr.simulate(scenario(BANK)), dict(term._KINDS)
    interrupted(scenario(BANK), tmp_path / "ours.nc", 0.5)
    monkeypatch.setattr(term, "_KINDS", dict(before))

    class SeedBank(sr.Term):
        germination, seed_survival = sr.Parameter(0.4), sr.Parameter(0.7)

        def birth_factor(self, focal):
            return focal.germination

    theirs = sr.simulate(scenario(PLANTS + SeedBank()))
    assert sr.Scenario.load(ours).model.stages == ("seed", "adult")
    assert sr.Scenario.load(theirs).model.stages == ()
    assert sr.Scenario.load("schreiber", {"model.terms": "seed_bank"}).model.stages == ()
    with pytest.raises(sr.InputError, match="another scenario"):
        sr.simulate(sr.Scenario.load(theirs), out=tmp_path / "ours.nc", resume=True)
    with sr.simulate(sr.Scenario.load(ours), out=tmp_path / "ours.nc", resume=True) as resumed:
        assert_same(resumed, ours)

    monkeypatch.setattr(term, "_KINDS", before)
    with pytest.raises(sr.InputError, match="seed_bank of your own"):
        sr.Scenario.load(theirs)
