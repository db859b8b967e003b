"""Hybrids at one locus, against a twin in plain NumPy, exact results and the plain model."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.ndimage import correlate1d, laplace

import spatialri as sr
from spatialri import terms
from spatialri.space.layout import lay_out
from tests.model.genetic import gaussian, sisters
from tests.model.rates import local_change

G = np.array([0, 0.5, 1])
LINE = sr.Landscape.line(10, 20)


def by_genotype(first, second):
    return np.array(np.broadcast_arrays(first, (first + second) / 2, second))


def offspring(eggs, fathers, assortment, fitness, sterile=(0, 0, 0)):
    """Pair by pair: each parent passes on the second allele with the chance g."""
    born = np.zeros(np.shape(eggs))
    for mother, hers in enumerate(G):
        liking = [1 - by_genotype(*assortment)[mother] * abs(hers - his) for his in G]
        suitors = sum(w * (n + s) for w, n, s in zip(liking, fathers, sterile, strict=True))
        for father, his in enumerate(G):
            pairs = eggs[mother] * liking[father] * fathers[father] / suitors
            born[0] += pairs * (1 - hers) * (1 - his)
            born[1] += pairs * (hers + his - 2 * hers * his) * fitness
            born[2] += pairs * hers * his
    return born


def ancestry(genotypes):
    return genotypes[0] + genotypes[1] / 2, genotypes[2] + genotypes[1] / 2


def start_at(genotypes):
    return sr.initial.uniform([genotypes[0], genotypes[2]], hybrids=genotypes[1])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(12,), (6, 8)])
def test_a_run_follows_its_twin_with_maps_and_unequal_species(shape):
    generator = np.random.default_rng(1)
    state, (fitness, choosy) = generator.uniform(0.1, 1, (3, *shape)), generator.random((2, *shape))
    values = {"b": [1, 1.4], "d": [0.8, 1], "m": [0.2, 1]}
    model = sisters(assortment=[choosy, 0.3], hybrid_fitness=fitness, **values)
    b, d, m = (by_genotype(*values[key]).reshape(3, *[1] * len(shape)) for key in "bdm")

    def change(_, flat):
        n = flat.reshape(state.shape)
        moved = m * np.array([laplace(each, mode="wrap") for each in n])
        return (offspring(b * n, n, (choosy, 0.3), fitness) - d * n * n.sum(axis=0) + moved).ravel()

    expected = solve_ivp(change, (0, 3), state.ravel(), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    ring = sr.Landscape(shape[::-1], shape[::-1], boundary="periodic")
    end = sr.simulate(model, ring, start_at(state), until=3, frames=2, tolerance=1e-7).isel(time=-1)
    np.testing.assert_allclose(end.genotype_density, expected.reshape(state.shape), atol=2e-6)
    np.testing.assert_allclose(end.density, ancestry(expected.reshape(state.shape)), atol=2e-6)
    assert end.genotype.values.tolist() == ["species 1", "hybrid", "species 2"]


def annuals(**values):
    model = sr.catalogue.get("schreiber").with_parameters(b=0) + terms.Hybridisation()
    return model.with_parameters(values)


@pytest.mark.slow
def test_generations_follow_their_twin():
    generator = np.random.default_rng(2)
    n, fitness = generator.uniform(5, 50, (3, 60)), generator.random(60)
    model = annuals(lam=[80, 100], survival=[0.1, 0.3], sigma=[2, 3], assortment=[0.2, 0.9])
    ring = sr.Landscape.line(60, 60, boundary="periodic")
    run = sr.simulate(model.with_parameters(hybrid_fitness=fitness), ring, start_at(n), until=4)
    for _ in range(4):
        u, v = ancestry(n)
        births = by_genotype(80 / (1 + u + 0.2 * v), 100 / (1 + v + 0.2 * u))
        seeds = offspring(births * n, n, (0.2, 0.9), fitness)
        kernels = map(gaussian, by_genotype(2, 3))
        landed = [correlate1d(own, k, mode="wrap") for own, k in zip(seeds, kernels, strict=True)]
        n = landed + by_genotype(0.1, 0.3)[:, None] * n
    np.testing.assert_allclose(run.genotype_density[-1], n, rtol=1e-8)


def test_in_a_life_cycle_males_are_fathers_and_sterile_ones_only_suitors():
    cycle = [terms.Juveniles(maturation=[0.4, 0.6]), terms.Sexes(female_share=0.4)]
    model = sisters(b=[1, 2], assortment=[0.3, 0.8]) + cycle + terms.SterileMales(competitiveness=2)
    assert model.stages == ("juvenile", "female", "male", "sterile")
    state = np.random.default_rng(3).uniform(0.1, 1, (3, 4))
    young, female, male, sterile = state.T
    born = offspring(by_genotype(1, 2) * female / 0.4, male, (0.3, 0.8), 0.8, 2 * sterile)
    grown, crowding = by_genotype(0.4, 0.6) * young, (female + male).sum()
    expected = [
        born - grown - 0.1 * young,
        0.4 * grown - crowding * female,
        0.6 * grown - crowding * male,
        -0.5 * sterile,
    ]
    np.testing.assert_allclose(local_change(model)(state.ravel()), np.transpose(expected).ravel())


def test_a_sex_ratio_alone_gives_no_genotype_an_advantage():
    n, share = np.array([0.2, 0.5, 0.1]), by_genotype(0.5, 0.8)
    sexed = np.transpose([share, 1 - share])
    change = local_change(sisters() + terms.Sexes(female_share=[0.5, 0.8]))(
        (n[:, None] * sexed).ravel()
    )
    np.testing.assert_allclose(change, (local_change(sisters())(n)[:, None] * sexed).ravel())


def test_resources_feed_and_see_ancestry():
    plain = sr.catalogue.get("consumer-resource")
    n, food = np.array([0.3, 0.4, 0.1]), [0.5, 0.8]
    change = local_change(plain + terms.Hybridisation(hybrid_fitness=0.6))([*n, *food])
    births = by_genotype(0.9 * 0.5 + 0.25 * 0.8, 0.25 * 0.5 + 0.9 * 0.8)
    np.testing.assert_allclose(change[:3], offspring(births * n, n, (0.5, 0.5), 0.6) - 0.5 * n)
    np.testing.assert_allclose(change[3:], local_change(plain)([*ancestry(n), *food])[2:])


@pytest.mark.parametrize(
    "cycle", [[], [terms.Sexes(female_share=[0.3, 0.6]), terms.SterileMales()]]
)
def test_without_fit_hybrids_the_rates_are_those_of_frequency_interference(cycle):
    plain = sr.catalogue.get("dieckmann-neutral") + terms.FrequencyInterference(b=[0.7, 0.1])
    crossing = sisters(assortment=[0.3, 0.9], hybrid_fitness=0) + cycle
    pure = np.random.default_rng(4).uniform(0.1, 1, (2, max(1, len(crossing.stages))))
    expected = local_change(plain + cycle)(pure.ravel()).reshape(pure.shape)
    found = local_change(crossing)(np.insert(pure, 1, 0, axis=0).ravel())
    np.testing.assert_allclose(found, np.insert(expected, 1, 0, axis=0).ravel(), rtol=1e-12)


@pytest.mark.slow
def test_without_fit_hybrids_a_run_is_that_of_frequency_interference():
    plain = sr.catalogue.get("schreiber").with_parameters(b=[0.7, 0.1])
    crossing = annuals(assortment=[0.3, 0.9], hybrid_fitness=0)
    expected, found = (
        sr.simulate(m, sr.Landscape.line(40, 80), until=20) for m in (plain, crossing)
    )
    np.testing.assert_allclose(found.density, expected.density, rtol=1e-10)
    assert not found.genotype_density.sel(genotype="hybrid").any()


@pytest.mark.slow
def test_random_mating_without_selection_gives_hardy_weinberg_shares():
    neutral = {"assortment": 0, "hybrid_fitness": 1}
    overlapping = sr.simulate(sisters(**neutral), None, [0.14, 0.06], until=40)
    annual = sr.simulate(annuals(beta=1, **neutral), None, [14, 6], until=1)
    for run in (overlapping, annual):
        np.testing.assert_allclose(run.frequency[:, 0], 0.7, rtol=1e-9)
        end = run.genotype_density[-1]
        np.testing.assert_allclose(end / end.sum(), [0.49, 0.42, 0.09], rtol=1e-6)


@pytest.mark.slow
def test_events_know_pure_species_and_hybrids():
    events = [
        {"time": 1, "add": 0.2},
        {"time": 2, "species": "hybrid", "add": 0.4},
        {"time": 3, "species": 2, "remove": 1},
        {"time": 4, "remove": 0.5},
    ]
    run = sr.simulate(sisters(b=0, d=0), None, [0, 0], events=events, until=4, frames=5)
    expected = [[0, 0, 0], [0.2, 0, 0.2], [0.2, 0.4, 0.2], [0.2, 0.4, 0], [0.1, 0.2, 0]]
    np.testing.assert_allclose(run.genotype_density, expected)


def test_a_mainland_has_no_hybrids_unless_they_are_named():
    def left(rule):
        borders = lay_out(sisters(), sr.Landscape.line(1, 4, boundary={"left": rule})).borders
        return [kinds["left"] for kinds in borders.kinds], borders.highest.tolist()

    assert left({"fixed": [1, 0]}) == (["fixed", "absorbing", "absorbing"], [1, 0, 0])
    assert left({"fixed": {"hybrid": 2}}) == (["reflecting", "fixed", "reflecting"], [0, 2, 0])
    assert left("absorbing")[0] == ["absorbing"] * 3
    with pytest.raises(sr.InputError, match="Say what hybrids do there"):
        left(["absorbing", "reflecting"])


def test_noise_acts_on_a_mother_and_a_hybrid_one_has_the_mean():
    system, n = lay_out(sisters(d=0), sr.Scenario(sisters()).space).with_noise(), np.r_[1.0, 2, 3]
    change = system.rates.at(values=dict(zip(system.noise, (2, 5), strict=True))).change(n)
    np.testing.assert_allclose(change, offspring(by_genotype(2, 5) * n, n, (0.5, 0.5), 0.8))


@pytest.mark.parametrize(
    ("term", "key"),
    [
        (terms.FrequencyInterference(), "frequency_interference.b"),
        (terms.RefugeInterference(b=[0, "x"]), "refuge_interference.b"),
        (terms.SpermPrecedence(), "sperm_precedence.c"),
    ],
)
def test_a_term_that_counts_the_same_matings_is_refused_unless_it_is_off(term, key):
    with pytest.raises(sr.InputError, match=f"lost twice.*set {key} = 0"):
        sisters() + term
    beside = sisters() + term.with_values({key[-1]: 0})
    np.testing.assert_array_equal(*(local_change(m)([1, 2, 3]) for m in (beside, sisters())))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sisters().replace(species=3), "exactly two species, not 3"),
        (lambda: sisters().replace(species=1), "exactly two species, not 1"),
        (lambda: sisters().replace(species=["Hybrid", "v"]), "Rename that species"),
        (lambda: sisters() + terms.Hybridisation(), "only one hybridisation"),
        (lambda: sisters(assortment=1.1), "assortment .* between 0 and 1"),
        (lambda: lay_out(sisters(hybrid_fitness="x"), LINE), "hybrid_fitness .* between 0 and 1"),
        (lambda: sr.Model([terms.Death(), terms.Hybridisation()]), "births and deaths apart"),
        (lambda: sr.Scenario(annuals().replace(kernel=["gaussian", "exponential"])), "same kernel"),
        (
            lambda: sr.simulate("schreiber", None, sr.initial.uniform(hybrids=1)),
            "none without the term",
        ),
        (
            lambda: sr.simulate(
                sr.Model.from_formulas(["u", "v"], birth=["1/u", 1], terms=[terms.Hybridisation()])
            ),
            "born where it is absent",
        ),
    ],
)
def test_bad_input_names_its_cause(make, words):
    with pytest.raises(sr.InputError, match=words):
        make()


def test_the_equations_name_genotypes_ancestry_and_the_shares_of_eggs():
    text = str(sisters())
    assert "n_11: species 1, n_12: hybrid, n_22: species 2" in text
    assert "n_1 = n_11 + n_12/2" in text
    assert "dn_11/dt = b_1*f_11_11*n_11 + " in text
    assert r"f_{22,12} &= \frac" in sisters().latex()
