"""The samplers, over the whole range of numbers that a cell may hold."""

import math

import numba
import numpy as np
import pytest
from scipy import stats

from spatialri.engine.stochastic.individuals import (
    binomial,
    birth_and_death,
    poisson,
    recruits,
    survivors,
)
from tests.engine.sampling import assert_mean

DRAWS = 200_000
BINOMIAL, POISSON, BIRTH_AND_DEATH = range(3)


@numba.njit
def fill(sample, generator, kind, first, second, third):
    for index in range(len(sample)):
        if kind == BINOMIAL:
            sample[index] = binomial(generator, first, second)
        elif kind == POISSON:
            sample[index] = poisson(generator, first)
        else:
            sample[index] = birth_and_death(generator, first, second, third, 0.0)


def draw(kind, first, second=0.0, third=0.0):
    sample = np.empty(DRAWS)
    fill(sample, np.random.default_rng(1), kind, float(first), float(second), float(third))
    return sample


def assert_moments(sample, mean, variance):
    assert (sample == np.rint(sample)).all()
    assert_mean(sample - mean, 0)
    assert_mean((sample - mean) ** 2, variance)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 20, 200, 1e4, 1e9, 1e12, 1e15])
def test_binomial(count):
    for chance in (0.2, 0.5, 0.8, min(0.1, 3 / count), min(0.4, 50 / count), 1 - 0.3 / count):
        hits, rarer = draw(BINOMIAL, count, chance), min(chance, 1 - chance)
        sample = hits if chance <= 0.5 else count - hits
        assert_moments(sample, count * rarer, count * rarer * (1 - rarer))
    assert (draw(BINOMIAL, count, 0) == 0).all()
    assert (draw(BINOMIAL, count, 1) == count).all()
    assert_moments(survivors(np.full(DRAWS, count), 0.3, 1, 0), 0.3 * count, 0.21 * count)


@pytest.mark.parametrize(("count", "chance"), [(100, 0.2), (200, 0.3), (5000, 0.7)])
def test_the_binomial_has_the_right_shape(count, chance):
    exact = stats.binom(count, chance)
    edges = np.unique(exact.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 30), 0.999, 0.9999]))
    seen = np.bincount(np.searchsorted(edges, draw(BINOMIAL, count, chance)))
    assert stats.chisquare(seen, DRAWS * np.diff([0, *exact.cdf(edges), 1])).pvalue > 1e-3


@pytest.mark.parametrize("mean", [0.01, 3, 50, 1e4, 9e10, 1e12, 1e15])
def test_poisson(mean):
    assert_moments(draw(POISSON, mean), mean, mean)
    assert_moments(recruits(np.full(DRAWS, float(mean)), 1, 0), mean, mean)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 30, 1e6, 1e14])
@pytest.mark.parametrize(("births", "deaths"), [(0.3, 0.1), (0.2, 0.2), (0, 1.0), (0.05, 0)])
def test_birth_and_death_has_kendalls_moments(count, births, deaths):
    net = births - deaths
    variance = (births + deaths) * math.exp(net) * (math.expm1(net) / net if net else 1)
    sample = draw(BIRTH_AND_DEATH, count, births, deaths)
    assert_moments(sample, count * math.exp(net), count * variance)
