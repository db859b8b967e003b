"""Hybrid zones, as travelling waves and in runs."""

import json
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.terms import Hybridisation, SeedBank, Trait
from tests.cli.conftest import command  # noqa: F401

ZONES = [
    (0, 0.98, 28.09, 0.490),
    (0, 0.8, 8.43, 0.401),
    (0.5, 0.8, 6.84, 0.323),
    (0.9, 1, 8.66, 0.256),
]
"""Assortment and hybrid fitness, with the width and the share of hybrids from a separate solver."""
SCENARIO = """
[model]
name = "dieckmann-neutral"
[model.parameters]
m = 1
[[model.terms]]
kind = "hybridisation"
"""


def sisters(assortment, fitness, **parameters):
    crossing = Hybridisation(assortment=assortment, hybrid_fitness=fitness)
    return (sr.catalogue.get("dieckmann-neutral") + crossing).with_parameters(m=1, **parameters)


def annuals(assortment, fitness, **parameters):
    crossing = Hybridisation(assortment=assortment, hybrid_fitness=fitness)
    return sr.catalogue.get("schreiber", b=0, **parameters) + crossing


def made_up(p, deficit=0.2, **coordinates):
    """A run in which the first allele has the frequency p, as (time, y, x) or (time, x)."""
    hybrids = 2 * p * (1 - p) * (1 - deficit)
    genotypes = np.stack([p - hybrids / 2, hybrids, 1 - p - hybrids / 2], axis=1)
    variables = {
        "density": (("time", "species", *coordinates), np.stack([p, 1 - p], axis=1)),
        "genotype_density": (("time", "genotype", *coordinates), genotypes),
    }
    names = {"species": ["u", "v"], "genotype": ["u", "hybrid", "v"], "time": np.arange(len(p))}
    return xr.Dataset(variables, coordinates | names)


def cline(distance, width):
    return 1 / (1 + np.exp(4 * distance / width))


@pytest.mark.slow
@pytest.mark.parametrize(("assortment", "fitness", "width", "share"), ZONES)
def test_zones_at_rest_have_their_reference_values(command, assortment, fitness, width, share):  # noqa: F811
    found = sr.front(sisters(assortment, fitness))
    assert (found.kind, found.speed) == ("bistable", 0)
    assert (found.width, found.hybrid_share) == pytest.approx((width, share), rel=2e-3)
    centre = found.profile["genotype_density"].interp(x=0)
    assert centre.sel(genotype="hybrid") / centre.sum() == pytest.approx(share, rel=2e-3)
    Path("zone.toml").write_text(f"{SCENARIO}assortment = {assortment}\nhybrid_fitness = {fitness}")
    values = json.loads(command("front", "zone.toml", "--json").out)
    for entry in (values, *values["fronts"]):
        assert (entry["width"], entry["hybrid_share"]) == pytest.approx((width, share), rel=2e-3)


@pytest.mark.slow
def test_a_zone_is_described_and_its_hybrids_are_drawn():
    found = sr.front(sisters(0, 0.8))
    assert found.verdict == "The hybrid zone between species 1 and species 2 stands still."
    assert "\n  hybrids  0.40" in str(found)
    ax = sr.plot.front(found)
    first, second, hybrids = (line.get_ydata() for line in ax.lines)
    assert (hybrids / (first + second)).max() == pytest.approx(0.401, rel=2e-3)
    assert len({line.get_color() for line in ax.lines}) == 3
    plt.close(ax.figure)


@pytest.mark.slow
def test_weak_selection_gives_bazykins_zone_and_its_speed():
    """dp/dt = m p'' + p q (cost (2p - 1) + s). Births act through mothers alone, hence the 4."""
    cost, s = 1e-3, 1e-4
    found = sr.front(sisters(0, 1 - cost, b=[1 + 4 * s, 1]))
    assert found.width == pytest.approx(4 / math.sqrt(cost), rel=2 * cost)
    assert found.speed == pytest.approx(s / math.sqrt(cost), rel=5 * cost)
    assert found.hybrid_share == pytest.approx(0.5, rel=2 * cost)


@pytest.mark.slow
def test_without_living_hybrids_it_is_frequency_dependent_interference():
    found = sr.front(annuals([0.25, 0.75], 0))
    plain = sr.front(sr.catalogue.get("schreiber", b=[0.75, 0.25]))
    assert found.speed == pytest.approx(-0.45, abs=1e-5)
    assert (found.width, found.overlap) == pytest.approx((plain.width, plain.overlap), rel=1e-5)
    assert found.hybrid_share == 0
    assert "hybrid_share" not in plain.summary()


@pytest.mark.slow
@pytest.mark.parametrize("order", [(1, 2), (2, 1)])
def test_an_advantageous_allele_is_pulled_by_what_its_mothers_and_fathers_leave(order):
    """Half of a rare hybrid's young are hybrids. Residents choose him by 1 - assortment / 2."""
    s = (1.5 + (1 - 0.1 / 2)) / 2 - 1
    found = sr.front(sisters(0.1, 1, b=[2, 1]), species=order)
    assert found.kind == "pulled"
    assert found.speed == pytest.approx(2 * math.sqrt(s) * (order[1] - order[0]), rel=1e-6)
    genotypes = found.profile["genotype_density"]
    assert genotypes.sel(genotype="species 1").max() == pytest.approx(2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"species": 1}, {}])
def test_a_species_that_meets_no_mate_of_the_other_spreads_as_a_pure_one(change):
    """Into empty ground at 2 sqrt(b m), and under complete assortment at 2 sqrt((b_1 - b_2) m)."""
    found = sr.front(sisters(0.5 if change else 1, 0.8, b=[2, 1]), **change)
    assert found.speed == pytest.approx(2 * math.sqrt(2 if change else 1), rel=1e-6)
    assert not found.hybrid_share


@pytest.mark.slow
def test_with_a_niche_difference_mixed_ancestry_spreads_both_ways():
    hybrid_births = (1 + 100 / (1 + 0.8 * 99)) / 2
    growth = (hybrid_births + 1) / 2
    found = sr.front(annuals(0, 1, beta=0.8))
    assert found.widening == pytest.approx(2 * math.sqrt(2 * math.log(growth)), rel=1e-5)
    hardy_weinberg = 99 / 0.9 * np.array([0.25, 0.5, 0.25])
    assert found.fronts[0].right_genotypes == pytest.approx(hardy_weinberg)
    assert "a zone of mixed ancestry widens" in found.verdict


@pytest.mark.slow
def test_no_zone_holds_between_neutral_alleles():
    found = sr.front(sisters(0, 1))
    assert (found.kind, found.width, found.hybrid_share) == ("none", None, None)
    assert found.verdict.startswith("No hybrid zone holds")


@pytest.mark.slow
def test_with_stages_a_rare_allele_spreads_as_its_hybrid_seeds_and_plants_do():
    """Neubert and Caswell's speed, in which a hybrid plant also fathers the residents' seeds."""
    g, kept = 0.4, 0.9
    bank = SeedBank(germination=g, seed_survival=kept)
    found = sr.front(annuals(0, 1, lam=[120, 100], beta=1) + bank)
    assert found.kind == "pulled"
    sown = (1 - kept * (1 - g)) * (110 / 100 + 1) / 2  # By each seed, through its plants.
    decays = np.linspace(0.01, 2, 20_000)
    speeds = np.log(kept * (1 - g) + sown * np.exp(decays**2 / 2)) / decays
    assert found.speed == pytest.approx(speeds.min(), rel=1e-5)
    staged = found.profile["genotype_stage_density"]
    ancestry = staged[0] + staged[1] / 2
    assert found.profile["stage_density"][0].values == pytest.approx(ancestry.values)
    plt.close(sr.plot.front(found, stage="seed").figure)


@pytest.mark.slow
def test_a_moving_zone_is_that_of_a_long_run_and_of_its_file(tmp_path):
    model = sisters(0.5, 0.8, b=[1.2, 1])
    line, start = sr.Landscape.line(120, 480), sr.initial.contact(0.25)
    sr.simulate(model, line, start, until=300, out=tmp_path / "run.nc").close()
    with sr.open_result(tmp_path / "run.nc") as stored:
        moved = sr.fronts.front_position(stored)
    found, last = sr.front(model), moved.course.isel(time=-1)
    measured = (moved.speed, last["width"].item(), last["hybrid_share"].item())
    assert measured == pytest.approx((found.speed, found.width, found.hybrid_share), rel=3e-3)
    assert moved.summary()["width"][-1] == measured[1]


@pytest.mark.slow
def test_a_zone_settles_where_hybrids_are_fittest():
    model = sisters(0, "0.8 - ((x - 30) / 60)^2")
    run = sr.simulate(model, sr.Landscape.line(60, 120), sr.initial.contact(0.35), until=8000)
    last = sr.fronts.front_position(run).course.isel(time=-1)
    assert last["position"] == pytest.approx(30, abs=0.05)
    assert (last["width"], last["hybrid_share"]) == pytest.approx((8.43, 0.401), rel=0.02)
    with pytest.raises(sr.InputError, match="vary from place to place"):
        sr.front(sr.Scenario(model, sr.Landscape.line(60, 120)))


@pytest.mark.parametrize("shape", ["straight", "slanting", "disc"])
def test_a_zone_on_a_map_is_measured_at_right_angles_to_itself(shape):
    x, y = np.arange(-30, 30.0), np.arange(-30, 30, 1.5)
    distance = {"straight": x + 0 * y[:, None], "slanting": 0.8 * x + 0.6 * y[:, None]}.get(
        shape, np.hypot(x, y[:, None]) - 20
    )
    p = cline(distance - 0.3, 5)[None]
    p[:, 5:8, 20:40] = np.nan
    found = sr.fronts.front_position(made_up(p, y=y, x=x))
    assert found.course["width"].item() == pytest.approx(5, rel=2e-3)
    assert found.course["hybrid_share"].item() == pytest.approx(0.4, rel=1e-6)
    assert sr.fronts.patches(made_up(p, y=y, x=x))["count"].values.tolist() == [[1, 1]]


def test_a_zone_that_keeps_widening_is_said_to():
    x, widths = np.arange(-50, 50.0), 4 * np.sqrt(np.arange(1, 10))
    run = made_up(cline(x, widths[:, None]), x=x)
    found = sr.fronts.front_position(run, species=["v", "u"], level=0.25)
    assert found.course["width"].values == pytest.approx(widths)
    assert found.course["hybrid_share"].values == pytest.approx(0.8 * 2 * 0.25 * 0.75)
    assert "It had not settled" in " ".join(str(found).split())
    plt.close(sr.plot.front_position(found).figure)
    assert "width" not in sr.fronts.front_position(run, species="u").course


@pytest.mark.slow
def test_traits_are_refused_but_their_run_can_be_measured():
    alike = {"r": 1, "alpha": {"own": 1, "other": 0.5}}
    pair = sr.catalogue.get("kishi-nakazawa", **alike) + Trait("z", variance=0.5, start=[0.1, -0.1])
    model = pair.with_parameters(b="0.6 * exp(-(z_1 - z_2)^2)", d="0.1 + 0.05 * z^2", m=1)
    with pytest.raises(sr.InputError, match=r"traits that evolve.*front_position"):
        sr.front(model)
    run = sr.simulate(model, sr.Landscape.line(40, 80), sr.initial.contact(), until=5, frames=5)
    assert sr.fronts.front_position(run).position.values == pytest.approx(20)
