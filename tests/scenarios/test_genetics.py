"""The scenarios of hybrids and of evolution."""

import runpy
from pathlib import Path

import pytest

import spatialri as sr

pytestmark = pytest.mark.slow
SCENARIOS = Path(__file__).parents[2] / "scenarios"


def assert_same_model(name):
    from_file = sr.Scenario.load(SCENARIOS / f"{name}.toml").model
    assert str(from_file) == str(runpy.run_path(str(SCENARIOS / f"{name}.py"))["MODEL"])


def test_fusion_lasts_only_where_niches_outweigh_the_cost_of_hybrids(scenario):
    """Under random mating, an even mixture is stable above the fitness 2 alpha / (1 + alpha)."""
    answer = scenario("fusion", assortment=[0, 1], fitness=[0.68, 0.76, 1], workers=1)
    sweep = answer["sweep"].transpose("alpha.other", "assortment", "hybrid_fitness", ...)
    equivalents, different = (sweep.sel({"alpha.other": alpha}) for alpha in (1, 0.55))
    assert equivalents.well_mixed_outcome[0].values.tolist() == ["exclusion", "exclusion", "fused"]
    assert equivalents.spatial_outcome[0].values.tolist() == ["segregated", "segregated", "fused"]
    assert different.well_mixed_outcome[0].values.tolist() == ["exclusion", "fused", "fused"]
    assert (sweep.spatial_outcome.sel(assortment=1) == "mixed").all()
    assert answer["passing"].hybrid_share.max() > 0.45
    assert answer["passing"].outcome == "exclusion"


def test_allopatry_helps_by_its_numbers_and_hinders_by_its_genes(scenario):
    size = {"size": 72, "variances": (0.04, 0.15), "halvings": 6, "frames": 11}
    answer = scenario("evolutionary_rescue", **size, movie=False)
    assert answer["mixed"] == pytest.approx(0.2420, abs=0.5 / 2**7)
    assert answer["contact"] < 0.15
    assert answer["apart"]["even mixture"] == pytest.approx([2 * 0.884034] * 2, abs=1e-4)
    assert "help by their numbers, and hinder by their genes" in scenario.printed
    assert_same_model("evolutionary_rescue")


def test_a_native_is_absorbed_if_its_hybrids_live_and_else_wastes_its_matings(scenario):
    answer = scenario("genetic_swamping", frames=21, movie=False)
    for fitness, cause in ((0.95, "absorption"), (0.1, "wasted matings")):
        assert [run.lost_by[0].item() for run in answer["runs"][fitness]] == [cause] * 2
        (in_space, _), (well_mixed, _) = answer["declines"][fitness]
        assert in_space > 10 * well_mixed
    assert_same_model("genetic_swamping")
