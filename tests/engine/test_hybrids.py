"""Hybrids in the deterministic steppers: rare alleles, ties, and what is exact."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.engine.codegen.stencil import stencil_of
from spatialri.model.equations import links_of
from spatialri.space.landscape import WELL_MIXED
from spatialri.space.layout import lay_out
from spatialri.terms import Hybridisation, Juveniles, Sexes

pytestmark = pytest.mark.slow
MODEL = sr.catalogue.get("dieckmann-neutral", m=1) + Hybridisation(assortment=0, hybrid_fitness=1)
SPACES = pytest.mark.parametrize(
    "space",
    [sr.Landscape.line(200, 200), sr.Landscape(size=[200, 3], cells=[200, 3])],
    ids=["line", "rectangle"],
)


def genotypes(model, space, start, until, **run):
    """(genotype, x) in the first row."""
    live = sr.Simulation(model, space, start, until=until, **run)
    live.integrate(until)
    return live.system.census.genotype_densities(live.batch.state[0])[:, 0]


@pytest.fixture(scope="module")
def twin():
    """The front of the next test, by classical Runge-Kutta steps."""
    births, deaths = np.array([[1], [0.75], [0.5]]), np.array([[1], [0.65], [0.3]])

    def change(n):
        total, eggs = n.sum(axis=0), births * n
        (one, two), (first, second) = (n[::2] + n[1] / 2) / total, eggs[::2] + eggs[1] / 2
        born = np.array([first * one, first * two + second * one, second * two])
        return born - deaths * total * n + np.diff(np.hstack([n[:, :1], n, n[:, -1:]]), 2)

    n, step = np.outer([-1, 0, 1], np.arange(200) < 5) + np.c_[[1.0, 0, 0]], 0.1
    for _ in range(1500):
        a = change(n)
        b = change(n + step / 2 * a)
        c = change(n + step / 2 * b)
        n = n + step / 6 * (a + 2 * b + 2 * c + change(n + step * c))
    assert n[2, 100] > 1 and n[0, -1] > 0.99
    return n


@SPACES
def test_an_advantageous_allele_pulls_its_front_as_in_a_twin(space, twin):
    """Hybrid mothers alone would not replace themselves, so the front needs the fathers."""
    model = MODEL.with_parameters(b=[1, 0.5], d=[1, 0.3])
    np.testing.assert_allclose(genotypes(model, space, ["x > 5", "x < 5"], 150), twin, atol=5e-4)


@pytest.mark.parametrize("terms", [(), (Juveniles(), Sexes())], ids=["plain", "stages"])
def test_the_growth_that_limits_steps_is_the_rare_alleles_eigenvalue(terms):
    model = sum(terms, MODEL).with_parameters(b=[1, 0.5], d=[1, 0.3], assortment=[0.1, 0.7])
    system = lay_out(model, WELL_MIXED)
    rare, state = system.census.of_genotype(1), system.residents[0].copy()
    values, vectors = np.linalg.eig(system.typical_rates.jacobian(state)[np.ix_(rare, rare)])
    state[rare] = 1e-12 * np.abs(vectors[:, values.real.argmax()])
    lineages, own = stencil_of(system)[0].lineages, system.census.members(1)
    matrix = np.diag(system.typical_rates.evaluate([b.birth - b.death for b in lineages], state))
    for source, target, rate, _ in links_of(lineages):
        matrix[target, source] = system.typical_rates.evaluate([rate], state)[0]
    found = np.linalg.eigvals(matrix[np.ix_(own, own)]).real.max()
    assert found == pytest.approx(values.real.max(), rel=1e-6)


def test_a_rare_allele_keeps_its_digits_as_it_falls():
    """Each hybrid has one hybrid offspring per unit of time, and a fifth of those die."""
    start, model = (
        sr.initial.uniform([1, 0], hybrids=1e-9),
        MODEL.with_parameters(hybrid_fitness=0.8),
    )
    assert genotypes(model, None, start, 150)[1] == pytest.approx(1e-9 * np.exp(-30), 1e-4, 0)


@SPACES
def test_equal_species_stay_equal_though_hybrids_are_unfit(space):
    model, uneven = MODEL.with_parameters(hybrid_fitness=0.2), "0.3 + 0.2 * sin(x / 9)"
    first, hybrids, second = genotypes(model, space, [uneven, uneven], 100)
    assert (first == second).all() and hybrids.min() > 0.01


@SPACES
def test_an_absent_allele_stays_absent(space):
    assert not genotypes(MODEL.with_parameters(b=[1, 9]), space, ["x < 9", 0], 30)[1:].any()


@SPACES
def test_movement_conserves_every_genotype(space):
    model = MODEL.with_parameters(b=0, d=0, m=[1, 5])
    start = sr.initial.uniform(["x < 9", "x > 150"], hybrids="x < 20")
    np.testing.assert_allclose(genotypes(model, space, start, 30).sum(axis=1), [9, 20, 50], 1e-12)


def test_negative_births_are_refused_even_if_no_hybrid_survives():
    model = sr.Model.from_formulas(["u", "v"], birth="1 - u - v", death=0)
    with pytest.raises(sr.InputError, match=r"born per 'u' is -0\.\d+ .* must not be negative"):
        sr.simulate(model + Hybridisation(hybrid_fitness=0), None, [1, 1])
