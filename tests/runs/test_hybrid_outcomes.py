"""What a run reports about hybrids: their measures, fusion, and how a species was lost."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import spatialri as sr
from spatialri.cli.running import _outcome_lines
from spatialri.runs import simulate
from spatialri.runs.dataset import frame_bytes
from spatialri.runs.measures import measure_hybrids
from spatialri.terms import Hybridisation, Juveniles
from tests.model.genetic import sisters

pytestmark = pytest.mark.slow
LINE = sr.Landscape.line(100, 100)
WASTED, ABSORBED, OTHERWISE = "wasted matings", "absorption", "other causes"


def crossing(assortment, fitness, **values):
    neutral = sr.catalogue.get("dieckmann-neutral").with_parameters({"m": 1, **values})
    return neutral + Hybridisation(assortment=assortment, hybrid_fitness=fitness)


def test_the_deficit_is_within_cells_and_so_has_no_wahlund_effect():
    p, inbreeding = np.array([0.1, 0.8, 1.0]), 0.3
    hybrids = 2 * p * (1 - p) * (1 - inbreeding)
    genotypes = np.array([1 - p - hybrids / 2, hybrids, p - hybrids / 2]) * [2.0, 1.0, 0.0]
    found = measure_hybrids(genotypes[None, :, None], sr.Landscape.line(3, 3))
    assert found["hybrid_deficit"] == pytest.approx([inbreeding])
    assert found["hybrid_share"] == pytest.approx([(2 * hybrids[0] + hybrids[1]) / 3])


def test_a_rare_native_fuses_and_is_all_but_gone_while_its_ancestry_lasts():
    run = sr.simulate(crossing(0, 1), None, [0.99, 0.01], until=100)
    facts = sr.summary(run)
    assert (facts["outcome"], facts["settled"], facts["lost_by"]) == ("fused", True, [None, None])
    assert facts["genotype_total"] == pytest.approx([0.99**2, 2 * 0.99 * 0.01, 0.01**2], rel=1e-4)
    assert facts["hybrid_deficit"] == pytest.approx(0, abs=1e-6)
    lines = _outcome_lines(facts, [])
    assert "Hybrids are 1.98% of all individuals" in lines[0]
    assert "'species 2' is all but gone as a pure species: hybrids carry 99% of" in lines[0]
    assert lines[2].startswith("By genotype: species 1 0.9801, hybrid 0.0198, species 2 0.0001")


@pytest.mark.parametrize(("fitness", "outcome"), [(0.35, "fused"), (0.32, "mixed")])
def test_fusion_takes_half_the_hybrids_of_random_mating(fitness, outcome):
    """With even ancestry and random mating, hybrids are w / (1 + w), against 1/2."""
    run = sr.simulate(crossing(0, fitness), None, [0.5, 0.5], until=100)
    assert run.outcome == outcome
    assert run.hybrid_share[-1] == pytest.approx(fitness / (1 + fitness), rel=1e-4)
    assert (run.settled, run.nudged_outcome) == (0, "exclusion")


def test_ancestry_that_dwindles_in_a_few_hybrids_is_not_settled():
    run = sr.simulate(crossing(0, 0.9), None, [1, 0.001], until=95)
    assert 1e-9 < run.density[-1, 1] < 1e-7
    assert (run.outcome, run.settled) == ("fused", 0)


@pytest.mark.parametrize(
    ("assortment", "fitness", "cause"),
    [(0.5, 0, WASTED), (0, 0.3, WASTED), (0.5, 0.95, ABSORBED), (1, 0, OTHERWISE)],
)
@pytest.mark.parametrize("space", [None, LINE], ids=["well mixed", "front"])
def test_the_cause_of_a_loss(space, assortment, fitness, cause):
    model = crossing(assortment, fitness, d=[1, 1.5])
    run = sr.simulate(model, space, ["x < 20", "x >= 20"] if space else [0.5, 0.5], until=2000)
    assert run.lost_by.values.tolist() == ["", cause]
    assert run.settled


def test_the_numbers_are_those_of_an_independent_solution_whatever_the_frames():
    def change(_, y):
        n, b = y[:2], 0.5
        own = n / (n + b * n[::-1])
        return [*(n * (own - n.sum())), n[1], n[1] * (1 - own[1])]

    path = solve_ivp(change, (0, 60), [0.6, 0.4, 0, 0], rtol=1e-9, atol=1e-20, max_step=0.02).y
    born, crossed = path[2:, -1] - path[2:, np.flatnonzero(path[1] > 0.1)[-1]]
    runs = [sr.simulate(crossing(0.5, 0), None, [0.6, 0.4], until=1e5, frames=n) for n in (2, 77)]
    assert runs[0].verdict == runs[1].verdict
    share, per_loss = re.search(r"decline (\S+)% .* or (\S+) for each", runs[0].verdict).groups()
    assert float(share) == pytest.approx(100 * crossed / born, abs=3)
    assert float(per_loss) == pytest.approx(crossed / 0.1, rel=0.05)


def test_a_removal_is_not_put_down_to_the_zone_that_stood_before_it():
    cull = sr.Event(time=900, species=2, remove=1)
    run = sr.simulate(crossing(0.5, 0), LINE, until=1000, events=[cull])
    assert run.lost_by.values.tolist() == ["", OTHERWISE]


def test_a_late_invasion_is_seen_and_a_species_that_never_was_has_no_cause():
    model = crossing(0, 0)
    release = sr.Event(time=9000.5, species=2, add=3)
    late = sr.simulate(model, None, [1, 0], until=1e4, frames=2, events=[release])
    assert late.lost_by.values.tolist() == [WASTED, ""]
    assert sr.simulate(model, None, [1, 0]).lost_by.values.tolist() == ["", ""]


@pytest.mark.parametrize(("edge", "cause"), [(20, WASTED), (80, ABSORBED)])
def test_the_well_mixed_limit_averages_a_map_of_fitness(edge, cause):
    model = crossing(0.5, f"x < {edge}")
    run = sr.simulate(model, LINE, [0.7, 0.3], until=300, well_mixed=True)
    assert run.lost_by.values.tolist() == ["", cause]
    assert f"and {edge}% of those survived" in run.verdict


def test_causes_are_tallied_over_replicates_and_survive_an_interruption(tmp_path, monkeypatch):
    monkeypatch.setattr(simulate, "CHECKPOINT_SECONDS", 0.0)
    noise, path = sr.Noise(individuals=1), tmp_path / "result.nc"
    options = {"until": 30, "replicates": 20, "seed": 1}
    model = sr.catalogue.get("schreiber", b=0) + Hybridisation(assortment=0.5, hybrid_fitness=0)
    scenario = sr.Scenario.of(model, None, [40, 8], noise, **options)

    def interrupt(done):
        if done > 0.15:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sr.simulate(scenario, out=path, progress=interrupt)
    with sr.simulate(scenario, out=path, resume=True) as resumed:
        runs = (run.assign_attrs(stepping_seconds=0) for run in (resumed, sr.simulate(scenario)))
        xr.testing.assert_identical(*runs)
        assert sr.summary(resumed)["lost_by"] == [{}, {WASTED: 20}]
        assert re.search("In 20 of 20 replicates '.*' was lost by wasted", resumed.verdict)


def test_the_size_of_the_frames_is_foreseen_with_stages():
    scenario = sr.Scenario.of(crossing(0.5, 0.8) + Juveniles(), None, [0.5, 0.4], until=1)
    values = 2 + 2 * 2 + 3 + 3 * 2  # Species and genotypes, each whole and by stage.
    assert frame_bytes(scenario) == 8 * 51 * values


def test_a_zone_that_the_grid_cannot_hold_is_warned_of_with_a_fitting_cell():
    """Bazykin's width is 28.3. Any other warning is an error."""
    coarse = sr.Landscape.line(400, 20)
    with pytest.warns(sr.SpatialriWarning, match="too narrow") as caught:
        sr.simulate(crossing(0, 0.98), coarse, until=2000)
    assert 3.5 < float(str(caught[0].message).split("about ")[1].split()[0]) < 9
    sr.simulate(crossing(0, 0.98), sr.Landscape.line(400, 80), until=2000)
    sr.simulate(crossing(0, 1), coarse, until=50)  # Nothing keeps a neutral cline steep.


def test_a_species_that_would_win_and_is_culled_is_not_swamped():
    cull = {"time": 2, "every": 1, "species": [1, "hybrid"], "remove": 0.5}
    run = sr.simulate(sisters(), None, [0.6, 0.4], until=60, events=[cull])
    assert run.lost_by.values.tolist() == [OTHERWISE, ""]


def test_two_species_can_both_be_lost_by_wasted_matings():
    """Half of the offspring are hybrids, and 45% of those die: births are 0.775, and deaths 0.8."""
    model = sr.Model(
        [sr.terms.LotkaVolterra(d=0.8), Hybridisation(assortment=0, hybrid_fitness=0.55)]
    )
    assert sr.simulate(model, None, [0.1, 0.1], until=1000).lost_by.values.tolist() == [WASTED] * 2
