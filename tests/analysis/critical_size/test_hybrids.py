"""Critical sizes with hybrids, against plain interference and a NumPy twin."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.terms import Hybridisation
from tests.analysis.patterns.hybrid_twin import ANCESTRY, offspring

pytestmark = pytest.mark.slow
get, thresholds = sr.catalogue.get, sr.thresholds
ANNUALS = sr.Model.from_formulas(
    ["u", "v"],
    birth=["5 / (1 + u + v)", "4 / (1 + u + v)"],
    death=1,
    parameters={"sigma": 1},
    time="generations",
    kernel="gaussian",
)
CROSSING = ANNUALS + Hybridisation(assortment=0.2, hybrid_fitness=0.6)


def ancestry_after(width, generations=80):
    """Of the first species in total, from a strip in which it replaces the second."""
    x = width / 40 * (np.arange(-400, 400) + 0.5)
    kernel = np.exp(-((x[:, None] - x) ** 2) / 2)
    kernel /= kernel.sum(axis=0)
    n = np.where(abs(x) < width / 2, [[4.0], [0], [0]], [[0], [0], [3.0]])
    for _ in range(generations):
        eggs = n * ([5, 4] @ ANCESTRY)[:, None] / (1 + n.sum(axis=0))
        n = offspring(eggs, n, np.array([0.2, 0.2]), 0.6) @ kernel
    return (ANCESTRY[0] @ n).sum() * width / 40


def test_a_fitter_allele_spreads_only_from_the_critical_propagule():
    answer = thresholds.smallest_introduction(CROSSING)
    assert (answer.kind, answer.density) == ("threshold", pytest.approx(4))
    assert ancestry_after(0.99 * answer.size) < answer.number / 100
    assert ancestry_after(1.01 * answer.size) > 2 * answer.number
    # Until the first mating, everybody is pure.
    assert answer.totals[:, 0].values == pytest.approx(4 * answer.totals["size"].values)


def test_without_fit_hybrids_sizes_are_those_of_interference():
    plain = ANNUALS + sr.terms.FrequencyInterference(b=[0.3, 0.8])
    sterile = CROSSING.with_parameters(assortment=[0.7, 0.2], hybrid_fitness=0)
    for find in (thresholds.smallest_introduction, thresholds.smallest_habitat):
        assert find(sterile).size == pytest.approx(find(plain).size, rel=1e-6)


def test_without_a_cost_to_hybrids_the_fitter_allele_takes_any_habitat_that_holds_it():
    model = CROSSING.with_parameters(assortment=0, hybrid_fitness=1)
    assert thresholds.smallest_introduction(model).kind == "any"
    against = thresholds.smallest_habitat(model, against="v")
    assert against.size == pytest.approx(thresholds.smallest_habitat(ANNUALS).size)
    assert thresholds.smallest_habitat(model, species="v", against="u").kind == "none"
