"""The comparison, its split of growth and the cross-check, with hybrids and with traits."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from tests.model.genetic import rescue, sisters

pytestmark = pytest.mark.slow
CROSSING, EVOLVING = sisters(), rescue()
SHORT, LINE = sr.Landscape.line(10, 40), sr.Landscape.line(60, 120)
CONTACT = sr.initial.contact(0.6)


def test_growth_of_ancestry_under_random_mating():
    """Both alleles are born at 1 - s q, where q is the other's frequency, and die at N."""
    model = CROSSING.with_parameters(assortment=0, hybrid_fitness=0.7)
    answer = sr.compare(model, SHORT, CONTACT, until=3, frames=4)
    n = answer.spatial.density.to_numpy()
    everyone, means = n.sum(axis=1, keepdims=True), n.mean(axis=-1)
    local = 1 - 0.3 * n[:, ::-1] / everyone - everyone
    total = means.sum(axis=1, keepdims=True)
    stirred = 1 - 0.3 * means[:, ::-1] / total - total
    np.testing.assert_allclose(answer.growth.spatial, (n * local).mean(-1) / means, atol=1e-12)
    np.testing.assert_allclose(answer.growth.stirred, stirred, atol=1e-12)
    assert not answer.growth.uneven_habitat.any()


def test_an_absent_allele_has_no_growth():
    answer = sr.compare(CROSSING, SHORT, [0.5, 0], until=1, frames=2)
    assert answer.growth.spatial.isnull().values.tolist() == [[False, True]] * 2


def test_unfit_hybrids_give_the_split_of_interference_with_stages_and_maps():
    plain = sr.catalogue.get("schreiber", lam=["100 + 5*x", 120], sigma=1, b=0.3)
    plain += sr.terms.SeedBank()
    crossing = plain.with_parameters(b=0) + sr.terms.Hybridisation(assortment=0.7, hybrid_fitness=0)
    growth = [sr.compare(m, SHORT, CONTACT, until=4, frames=5).growth for m in (plain, crossing)]
    xr.testing.assert_allclose(*growth, atol=1e-10)


def test_uneven_traits_are_a_part_of_their_own():
    """Growth is r(x) - n - (z - 100)^2, so the three parts are moments over the individuals."""
    traits = {"z": {"variance": 0.2, "start": "100.3 + sin(x)"}}
    model = sr.Model.from_formulas(
        ["u"], birth="2 + cos(x)", death="u + (z - 100)^2", mobility=0.1, traits=traits
    )
    answer = sr.compare(model, SHORT, ["0.1 + x/5"], until=2, frames=3)
    n, z = (answer.spatial[name][:, 0].to_numpy() for name in ("density", "z"))
    r, shares = 2 + np.cos(answer.spatial.x.to_numpy()), n / n.sum(axis=1, keepdims=True)
    mean = (shares * z).sum(axis=1)
    expected = {
        "stirred": r.mean() - n.mean(axis=1) - (mean - 100) ** 2,
        "uneven_density": -n.var(axis=1) / n.mean(axis=1),
        "uneven_habitat": shares @ (r - r.mean()),
        "uneven_traits": -(shares * (z - mean[:, None]) ** 2).sum(axis=1),
    }
    for name, part in (expected | {"spatial": sum(expected.values())}).items():
        np.testing.assert_allclose(answer.growth[name][:, 0], part, atol=1e-11)
    assert "from uneven traits" in str(answer) and "uneven_traits" in answer.summary()["growth"]


def test_the_verdict_tells_fusion_and_how_a_species_was_lost():
    apart = sr.compare(CROSSING.with_parameters(hybrid_fitness=0), LINE, CONTACT, until=500)
    assert "segregated, and the well-mixed model loses species 2 by wasted matings" in (
        apart.verdict.replace("where", "and")
    )
    neutral = CROSSING.with_parameters(assortment=0, hybrid_fitness=1)
    fused = sr.compare(neutral, SHORT, CONTACT, until=500)
    assert fused.agree and "like the well-mixed model, it fuses the two species" in fused.verdict
    distinct = replace(fused, spatial=fused.spatial.assign_attrs(outcome="mixed"))
    assert not distinct.agree
    assert distinct.verdict == (
        "Space changes the answer: it keeps both species, mixed, where the well-mixed model fuses "
        "the two species."
    )


@pytest.mark.parametrize(("model", "name"), [(CROSSING, "hybrid_share"), (EVOLVING, "z_mean")])
def test_hybrids_and_traits_converge_at_first_order(model, name):
    check = sr.crosscheck(model, SHORT, CONTACT, until=10, frames=11)
    assert check.converges and check.order == pytest.approx(1, abs=0.1)
    gaps = abs(check.runs[name] - check.runs[f"{name}_limit"])
    assert gaps[0].max() > 0.01 and gaps[-1].max() < gaps[0].max() / 100


def test_a_trait_that_has_not_converged_counts_although_densities_have():
    """Hardly any selection, so density is even. The trait's spread alone decides its mean."""
    traits = {"z": {"variance": 1e5, "start": "1 + 0.5 * cos(x)"}}
    model = sr.Model.from_formulas(
        ["u"], birth=1, death="u + 1e-6 * z^4", mobility=0.01, traits=traits
    )
    check = sr.crosscheck(model, SHORT, [1], until=5, factors=[1, 2])
    assert abs(check.runs.mean_density - check.runs.limit).max() < 1e-5
    assert not check.converges


@pytest.mark.parametrize("genetics", ["hybrids", "traits"])
def test_in_generations_the_first_parents_are_spread_with_their_genes(genetics):
    model = sr.catalogue.get("schreiber", sigma=1, b=0)
    start = sr.initial.contact(0.6, hybrids="10 * (x < 3)")
    if genetics == "hybrids":
        model += sr.terms.Hybridisation()
    else:
        model += sr.terms.Trait(start=["sin(x)", -0.5])
        model, start = model.with_parameters(b="0.3 * exp(-(z_1 - z_2)^2)"), CONTACT
    assert sr.crosscheck(model, SHORT, start, until=10).converges
