"""Sweeps of species that hybridise, and of traits that evolve."""

import csv

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.plotting.analyses.sweeps import measure_sheet
from spatialri.report.sweep import _facts, telling_point
from spatialri.sweeps.results import differences
from tests.model.genetic import rescue, sisters

pytestmark = pytest.mark.slow
LINE = sr.Landscape.line(60, 120)
CROSSING, EVOLVING = sisters(), rescue()
CORNERS = {"assortment": [0, 1], "hybrid_fitness": [0, 1]}


@pytest.fixture(scope="module")
def corners():
    scenario = sr.Scenario.of(CROSSING, LINE, sr.initial.contact(0.6, width=0), until=6000)
    return sr.sweep(scenario, CORNERS, workers=1)


def test_equivalents_fuse_blend_or_stay_apart(corners):
    assert corners.spatial_outcome.values.tolist() == [["segregated", "fused"], ["mixed"] * 2]
    assert corners.well_mixed_outcome.values.tolist() == [["exclusion", "fused"], ["mixed"] * 2]
    for side in ("spatial", "well_mixed"):
        # Without selection, Hardy-Weinberg shares at the allele frequency of the start.
        fused = corners.sel(assortment=0, hybrid_fitness=1)
        genotypes = fused[f"{side}_genotype_mean_density"]
        np.testing.assert_allclose(genotypes, [0.36, 0.48, 0.16], atol=1e-4)
        assert fused[f"{side}_hybrid_share"] == pytest.approx(0.48, abs=1e-4)
        assert fused[f"{side}_hybrid_deficit"] == pytest.approx(0, abs=1e-4)
        assert (corners[f"{side}_hybrid_deficit"].sel(assortment=1) == 1).all()
    assert corners.well_mixed_lost_by[0, 0].values.tolist() == ["", "wasted matings"]
    words = sr.sweeps.describe(corners)
    assert "Well mixed, hybrids end as 0% to 48%" in words
    assert "lost by wasted matings at 1 point" in words
    assert ["How species 2 was lost", "none", "wasted matings"] in _facts(telling_point(corners))[
        "rows"
    ]


@pytest.mark.parametrize(
    ("spatial", "well_mixed", "words"),
    [
        ("mixed", "fused", "fused only when well mixed"),
        ("fused", "mixed", "fused only in space"),
        ("segregated", "fused", "all persist, but apart in space"),
    ],
)
def test_fusion_on_one_side_is_a_difference(corners, spatial, well_mixed, words):
    point = corners.isel(assortment=[1], hybrid_fitness=[1]).copy(deep=True)
    point.spatial_outcome[:], point.well_mixed_outcome[:] = spatial, well_mixed
    assert differences(point).item() == words


def test_a_third_key_gives_rows_and_every_measure_is_drawn(corners):
    layered = corners.expand_dims(K=[1, 2], axis=2).transpose(*CORNERS, "K", ...)
    layered = layered.assign_attrs(varied='["assortment", "hybrid_fitness", "K"]')
    figure = sr.plot.phase_diagram(layered)
    assert [ax.get_title() for ax in figure.axes[::3]] == ["In space, K = 1", "In space, K = 2"]
    assert "fused" in [text.get_text() for text in figure.legends[0].get_texts()]

    ax = sr.plot.sweep_measure(corners, measure="well_mixed_lost_by")
    legend = [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]
    assert legend == ["species 2 lost by wasted matings", "not lost"]
    random = corners.sel(assortment=0)
    for species, expected in (("hybrid", [0, 0.48]), (2, [0, 0.16])):
        measure = "well_mixed_genotype_mean_density"
        ax = sr.plot.sweep_measure(random, measure=measure, species=species)
        np.testing.assert_allclose(ax.lines[0].get_ydata(), expected, atol=1e-4)
    assert len(measure_sheet(corners).axes) == 6


@pytest.mark.usefixtures("no_pictures")
def test_replicates_are_stored_and_resumed(tmp_path):
    scenario = sr.Scenario.of(CROSSING, None, [0.6, 0.4], until=300, replicates=2, seed=1)
    sweep = sr.sweep(scenario, CORNERS, out=tmp_path, workers=1)
    assert sweep.well_mixed_share.sel(outcome="fused").values.tolist() == [[0, 1], [0, 0]]
    each = sweep.well_mixed_genotype_mean_density_by_replicate
    assert each.dims == (*CORNERS, "replicate", "genotype")
    with (tmp_path / "sweep.csv").open() as file:
        wasted, fused, *_ = csv.DictReader(file)
    assert wasted["well_mixed_lost_by_2"] == "wasted matings"
    assert float(fused["well_mixed_genotype_mean_density_hybrid"]) == pytest.approx(0.48, abs=1e-4)
    with sr.open_sweep(tmp_path) as saved:
        assert sr.sweeps.describe(saved) == sr.sweeps.describe(sweep)
    journal = tmp_path / "points.jsonl"
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:2]))
    xr.testing.assert_identical(sr.sweep(scenario, CORNERS, out=tmp_path, workers=1), sweep)


def test_a_run_stops_early_while_a_lost_allele_falls():
    scenario = sr.Scenario.of(CROSSING, None, [0.9, 0.1], until=1000)
    quick, full = (
        sr.sweep(scenario, {"hybrid_fitness": [0.7, 1]}, stop_early=early, workers=1)
        for early in (True, False)
    )
    assert (quick.well_mixed_stopped_at < 400).all()
    for name in ("outcome", "settled", "lost_by", "hybrid_deficit"):
        xr.testing.assert_equal(quick[f"well_mixed_{name}"], full[f"well_mixed_{name}"])


@pytest.mark.parametrize("key", ["variance", "z.variance", "model.traits.z.variance"])
def test_enough_variance_rescues_the_rarer_species(key):
    scenario = sr.Scenario.of(EVOLVING, None, [0.5, 0.4], until=2000)
    sweep = sr.sweep(scenario, {key: [0.2415, 0.5, 0.2425]}, workers=1)
    assert sweep.well_mixed_outcome.values.tolist() == ["exclusion", "mixed", "mixed"]
    np.testing.assert_allclose(sweep.well_mixed_z_mean[1], [0.884034, -0.884034], atol=1e-5)
    assert sweep.well_mixed_stopped_at[1] < 2000 and np.isnan(sweep.well_mixed_z_mean[0, 1])
    assert "0.884 in species 1 and -0.884 in species 2" in sr.sweeps.describe(
        sweep.isel({key: [1]})
    )


def test_a_species_that_has_all_but_vanished_may_yet_evolve_its_way_back():
    """z = 0.001 t, and growth when rare is z - 0.4: it falls by exp(-80) until t = 400."""
    model = sr.Model.from_formulas(["u"], birth="1 + z", death="1.4 + u", traits={"z": {}})
    scenario = sr.Scenario.of(model, None, [1e-3], until=1000, frames=201)
    sweep = sr.sweep(scenario, {"variance_1": [0, 0.001]}, workers=1)
    assert np.isfinite(sweep.well_mixed_stopped_at).values.tolist() == [True, False]
    assert sweep.well_mixed_mean_density[1, 0] == pytest.approx(0.6, rel=0.01)


def test_displacement_is_that_of_the_run():
    scenario = sr.Scenario.of(EVOLVING, LINE, sr.initial.contact(0.5), until=10)
    sweep = sr.sweep(scenario, {"variance": [0, 0.5]}, workers=1)
    last = sr.simulate(scenario).z_displacement[-1]
    np.testing.assert_allclose(sweep.spatial_z_displacement, [[0, 0], last], atol=1e-12)
    assert last[0] > 0 > last[1] and sweep.well_mixed_z_displacement.isnull().all()
    assert len(measure_sheet(sweep).axes) == 6
