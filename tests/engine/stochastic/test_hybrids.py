"""Whole individuals with hybrids, against individuals with a mother, a father and two genes."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.terms import Hybridisation, Juveniles, Sexes
from tests.engine.sampling import assert_alike, assert_mean

pytestmark = pytest.mark.slow
CROWD, SLOTS, MOBILITY = 12, 64, 0.3
FECUNDITY, SURVIVAL = 1.5, 0.25
MATURATION, JUVENILE_DEATH = 0.5, 0.1
ASSORTMENT, FITNESS = np.array([0.8, 0.2]), 0.7
MODELS = {
    "continuous": sr.catalogue.get("dieckmann-neutral", m=MOBILITY),
    # With this sigma, offspring land anywhere.
    "generations": sr.catalogue.get(
        "schreiber", lam=FECUNDITY, beta=1, b=0, survival=SURVIVAL, sigma=1e6
    ),
}
BOTH = pytest.mark.parametrize("time", MODELS)


class Individuals:
    """Arrays are (replicate, slot). Without sexes every adult is a mother and a father."""

    def __init__(self, counts, replicates, staged):
        """`counts` are (genotype, cell), or those of each sex. `staged` adds juveniles too."""
        self.random, self.staged, self.cells = np.random.default_rng(0), staged, counts.shape[1]
        rows = [
            (genotype > 0, genotype > 1, cell, male)
            for (genotype, cell), count in np.ndenumerate(counts)
            for male in [*range(1 + staged)] * count
        ]
        table = np.zeros((4, replicates, SLOTS), dtype=np.int8)
        table[..., : len(rows)] = np.transpose(rows)[:, None]
        self.genes, self.cell, self.male = table[:2], table[2], table[3]
        self.alive = np.tile(np.arange(SLOTS) < len(rows), (replicates, 1))
        self.adult = self.alive.copy()

    def choose(self, weights):
        running = weights.cumsum(axis=1)
        return (running < self.random.random((len(running), 1)) * running[:, -1:]).sum(axis=1)

    def crowding(self):
        adults = self.alive & self.adult
        here = (self.cell == cell for cell in range(self.cells))
        return sum(own * (own & adults).sum(axis=1, keepdims=True) for own in here) / CROWD

    def eggs_per_head(self):
        return self.alive * self.adult * (1 - self.male) * (1 + self.staged)

    def mate(self, replicates, mothers):
        """One egg of each mother. The replicate, genes and cell of those that survive."""
        mothers, kinds = (replicates, mothers), self.genes.sum(axis=0) / 2
        hers, cells = kinds[mothers][:, None], self.cell[mothers]
        choosiness = ASSORTMENT[0] * (1 - hers) + ASSORTMENT[1] * hers
        males = (self.alive & self.adult & (self.male == self.staged))[replicates]
        liking = 1 - choosiness * abs(hers - kinds[replicates])
        liking *= males & (self.cell[replicates] == cells[:, None])
        fathers = (replicates, self.choose(liking))
        sides = self.random.integers(2, size=(2, len(replicates)))
        genes = np.array([self.genes[sides[0], *mothers], self.genes[sides[1], *fathers]])
        viable = (genes[0] == genes[1]) | (self.random.random(len(replicates)) < FITNESS)
        viable &= liking.any(axis=1)
        return replicates[viable], genes[:, viable], cells[viable]

    def add(self, replicates, genes, cells):
        ranks = np.arange(len(replicates)) - np.searchsorted(replicates, replicates)
        places = (replicates, np.argsort(self.alive, axis=1, kind="stable")[replicates, ranks])
        assert not self.alive[places].any()
        self.genes[:, *places], self.cell[places], self.alive[places] = genes, cells, True
        self.male[places] = self.random.integers(1 + self.staged, size=len(cells))
        self.adult[places] = not self.staged

    def continuous(self, until):
        """Gillespie's method."""
        time = np.zeros(len(self.alive))
        while (time < until).any():
            adults, young = self.alive & self.adult, self.alive & ~self.adult
            deaths = adults * self.crowding() + young * JUVENILE_DEATH
            moves = adults * MOBILITY * (self.cells - 1)
            rates = np.hstack([self.eggs_per_head(), deaths, young * MATURATION, moves])
            time += self.random.exponential(size=len(time)) / (rates.sum(axis=1) + 1e-300)
            events, slots = np.divmod(self.choose(rates), SLOTS)
            due = (np.flatnonzero((events == event) & (time < until)) for event in range(4))
            birth, death, maturing, move = ((each, slots[each]) for each in due)
            self.add(*self.mate(*birth))
            self.alive[death], self.adult[maturing] = False, True
            self.cell[move] ^= 1

    def generations(self, until):
        for _ in range(until):
            broods = self.random.poisson(self.eggs_per_head() * FECUNDITY / (1 + self.crowding()))
            mothers = np.repeat(np.arange(broods.size), broods.ravel())
            replicates, genes, _ = self.mate(*np.divmod(mothers, SLOTS))
            fate = self.random.random(self.alive.shape)
            self.alive &= np.where(self.adult, fate < SURVIVAL, fate > JUVENILE_DEATH)
            self.adult |= fate > 1 - MATURATION
            self.add(replicates, genes, self.random.integers(self.cells, size=len(replicates)))

    def counts(self):
        """(replicate, genotype, cell)"""
        kinds = np.where(self.alive, self.genes.sum(axis=0) * self.cells + self.cell, -1)
        return (kinds[..., None] == np.arange(3 * self.cells)).sum(1).reshape(-1, 3, self.cells)


def at(time, model, counts, space, **run):
    """(replicate, genotype, cell) at that time, from (genotype, cell) in each breeding stage."""
    first, hybrids, second = counts / CROWD
    start = sr.initial.uniform([first, second], hybrids=hybrids)
    if model.stages:
        pure, hybrids = ({"female": x, "male": x} for x in ([first, second], hybrids))
        start = sr.initial.uniform(stages=pure, hybrids=hybrids)
    # The far end lets leaps have their natural length.
    noise, run = sr.Noise(individuals=CROWD), {"seed": 1, "until": 50} | run
    live = sr.Simulation(model, space, start, noise=noise, **run)
    live.advance(time)
    return CROWD * live.system.census.genotype_densities(live.batch.state, 1)[:, :, 0]


def on_islands(time, model, counts, replicates):
    """As `at`. Islands between barriers cost less than as many replicates."""
    cells = counts.shape[1]
    if model.time == "generations":
        return at(time, model, counts, sr.Landscape.line(cells, cells), replicates=replicates)
    size, counts = replicates * (cells + 1), np.tile(np.pad(counts, [(0, 0), (0, 1)]), replicates)
    islands = sr.Landscape.line(size, size, habitat=f"mod(x, {cells + 1}) < {cells}")
    return at(time, model, counts, islands).reshape(3, replicates, -1).swapaxes(0, 1)[..., :cells]


def moments(counts):
    """Means, variances and covariances, and whether each genotype is gone."""
    flat = counts.reshape(len(counts), -1).round()
    gaps = flat - flat.mean(axis=0)
    first, second = np.triu_indices(flat.shape[1])
    return np.hstack([flat, gaps[:, first] * gaps[:, second], ~counts.any(axis=2)])


def crossing(time):
    return MODELS[time] + Hybridisation(assortment=list(ASSORTMENT), hybrid_fitness=FITNESS)


@BOTH
@pytest.mark.parametrize(
    ("counts", "staged"),
    [([[10, 0], [1, 0], [0, 4]], False), ([[4], [1], [2]], True)],
    ids=["two cells", "sexes and juveniles"],
)
def test_genotypes_vary_as_in_an_individual_based_model(time, counts, staged):
    counts, model, until = np.array(counts), crossing(time), 3 if time == "generations" else 1
    if staged:
        model = model + Juveniles(maturation=MATURATION, juvenile_death=JUVENILE_DEATH) + Sexes()
    individuals = Individuals(counts, 800, staged)
    getattr(individuals, time)(until)
    assert_alike(moments(on_islands(until, model, counts, 2000)), moments(individuals.counts()))


@BOTH
def test_the_well_mixed_limit_of_a_map_varies_as_an_individual_based_model(time):
    counts, until = np.array([[8], [0], [3]]), 2 if time == "generations" else 0.5
    model = crossing(time).with_parameters(hybrid_fitness=f"{FITNESS} + 0.4 * (x - 0.5)")
    ours = at(
        until, model, counts.repeat(2, 1), sr.Landscape.line(1, 2), replicates=30, well_mixed=True
    )
    individuals = Individuals(counts, 400, False)
    getattr(individuals, time)(until)
    assert_alike(moments(ours)[:, :9], moments(individuals.counts())[:, :9])


@BOTH
def test_a_neutral_allele_is_fixed_as_often_as_its_frequency(time):
    model = MODELS[time] + Hybridisation(assortment=0, hybrid_fitness=1)
    counts = on_islands(60, model, np.array([[8], [4], [0]]), 200)[..., 0]
    counts = counts[counts.any(axis=1)]
    frequencies = counts @ [0, 0.5, 1] / counts.sum(axis=1)
    assert np.isin(frequencies, (0, 1)).mean() > 0.9
    assert_mean(frequencies, 4 / 24)


def test_times_within_a_leap_hold_whole_individuals_and_no_absent_allele():
    found = on_islands(0.137, crossing("continuous"), np.array([[10, 3], [0, 0], [0, 0]]), 20)
    np.testing.assert_allclose(found, found.round(), atol=1e-9)
    assert not found[:, 1:].any()
