"""Waves and steady patterns with hybrids, against a NumPy twin, theory and plain interference."""

import json

import numpy as np
import pytest
from scipy.optimize import fsolve

import spatialri as sr
from spatialri import patterns
from spatialri.terms import (
    FrequencyInterference,
    Hybridisation,
    Juveniles,
    Mobility,
    Resources,
    Trait,
)
from tests.analysis.patterns.hybrid_twin import ANCESTRY, jacobian, offspring

pytestmark = pytest.mark.slow
get, line = sr.catalogue.get, sr.Landscape.line
K = np.array([0.0, 0.3, 1.0, 4.0])
NEUTRAL = get("dieckmann-neutral", m=1) + Hybridisation(assortment=0.5, hybrid_fitness=0.8)
ALPHA, BIRTHS, MOVES = np.array([[1, 0.3], [0.4, 1]]), np.array([1, 1.3]), np.array([1, 0.2])
ASSORTMENT, FITNESS = np.array([0.3, 0.5]), 0.9
CROSSING = Hybridisation(assortment=ASSORTMENT.tolist(), hybrid_fitness=FITNESS)
NICHES = sr.Model.from_formulas(
    ["u", "v"], birth=[1, 1.3], death=["u + 0.3*v", "0.4*u + v"], mobility=MOVES.tolist()
)


def born(n):
    return offspring(n * (BIRTHS @ ANCESTRY), n, ASSORTMENT, FITNESS)


def niches(n):
    return born(n) - n * (ALPHA @ ANCESTRY @ n @ ANCESTRY)


def leading(matrices):
    return [np.linalg.eigvals(matrix).real.max() for matrix in matrices]


def occupied(answer):
    relations = [relation for relation in answer if relation.density.any()]
    assert {int((relation.density > 0).sum()) for relation in relations} == {1, 2}
    return relations


def test_waves_on_every_state_follow_the_whole_jacobian():
    answer, spread = patterns.dispersion(NICHES + CROSSING), np.diag(MOVES @ ANCESTRY)
    assert answer[0].rate_at(K) == pytest.approx(1.3 - 0.2 * K**2)  # On empty ground v is pure.
    for relation in occupied(answer):
        assert niches(relation.state) == pytest.approx(0, abs=1e-9)
        slopes = jacobian(niches, relation.state)
        assert relation.rate_at(K) == pytest.approx(leading(slopes - k**2 * spread for k in K))
        if relation.state.all():
            assert slopes @ relation.disturbance == pytest.approx(
                relation.uniform_rate * relation.disturbance
            )


def test_in_generations_each_genotype_has_its_own_kernel():
    lam, sigma = np.array([4, 5]), np.array([1, 0.5])
    model = sr.Model.from_formulas(
        ["u", "v"],
        birth=["4 / (1 + u + 0.3*v)", "5 / (1 + 0.4*u + v)"],
        death=[0.6, 0.7],
        parameters={"sigma": sigma.tolist()},
        time="generations",
    )

    def births(n):
        return offspring(n * (lam / (1 + ALPHA @ ANCESTRY @ n) @ ANCESTRY), n, ASSORTMENT, FITNESS)

    survival = np.diag([0.4, 0.3] @ ANCESTRY)
    for relation in occupied(patterns.dispersion((model + CROSSING).replace(kernel="gaussian"))):
        slopes, damping = jacobian(births, relation.state), np.outer(K, sigma @ ANCESTRY) ** 2 / 2
        steps = [np.exp(-row)[:, None] * slopes + survival for row in damping]
        assert relation.rate_at(K) == pytest.approx(np.log(abs(np.linalg.eigvals(steps)).max(1)))


def test_stages_and_resources():
    model = sr.Model([Resources(resource_mobility=2), Juveniles(), Mobility(m=1), CROSSING])
    uptake, yields = np.array([[1, 0.5], [0.5, 1]]), np.array([[0.9, 0.5], [0.5, 0.9]])

    def change(state):
        young, adults, food = state[0:6:2], state[1:6:2], state[6:]
        eggs = adults * ((uptake * yields) @ food @ ANCESTRY)
        born = offspring(eggs, adults, ASSORTMENT, FITNESS)
        stages = np.array([born - 0.6 * young, 0.5 * young - 0.5 * adults]).T
        return np.append(stages, food * (1 - food - ANCESTRY @ adults @ uptake))

    alone = np.array([22, 22, 0, 0, 0, 0, 19, 30]) / 41
    fused = fsolve(change, [0.3, 0.3, 0.2, 0.2, 0.1, 0.1, 0.5, 0.6], xtol=1e-13)
    assert fused.min() > 0.01
    for state in (alone, fused):
        (relation,) = patterns.dispersion(model, at=state)
        slopes, spread = jacobian(change, state), np.diag([0, 1, 0, 1, 0, 1, 2, 2])
        assert relation.rate_at(K) == pytest.approx(leading(slopes - k**2 * spread for k in K))


def test_a_state_is_named_by_ancestry_or_by_genotype_with_or_without_stages():
    model = NEUTRAL + Juveniles()
    fused = patterns.dispersion(model)[-1]
    staged = fused.state.reshape(3, 2)
    for at in (fused.density, fused.genotype_density, staged, ANCESTRY @ staged):
        assert patterns.dispersion(model, at=at.round(4))[0].state == pytest.approx(fused.state)


def test_without_fit_hybrids_waves_are_those_of_interference():
    plain = patterns.dispersion(NICHES + FrequencyInterference(b=[0.1, 0.2]))
    sterile = patterns.dispersion(NICHES + Hybridisation(assortment=[0.9, 0.8], hybrid_fitness=0))
    assert len(sterile) == len(plain) == 6
    for relation in plain:
        (same,) = (each for each in sterile if np.allclose(each.density, relation.density))
        assert same.kind == relation.kind
        assert same.rate_at(K) == pytest.approx(relation.rate_at(K))


def test_a_fused_state_sorts_itself_at_bazykins_rate():
    (relation,) = answer = patterns.dispersion(NEUTRAL.with_parameters(assortment=0), at=[0.45] * 2)
    # Half of the offspring are hybrids, so that the mean survival is 0.9.
    assert relation.genotype_density == pytest.approx([0.25, 0.4, 0.25])
    assert relation.rate_at(K[:2]) == pytest.approx(0.1 - K[:2] ** 2)
    text = " ".join(str(answer).split())
    assert "(0.45, 0.45), fused: unstable." in text and "F_IS is 0.111" in text
    assert "ancestry in the ratio (1, -1), and the genotypes by (1, 0, -1)" in text
    values = json.loads(json.dumps(answer.summary()))["equilibria"][0]
    assert values["disturbance"] == pytest.approx([1, 0, -1], abs=1e-9)
    assert "fused" in sr.plot.dispersion(answer).get_legend().texts[0].get_text()


def test_a_rare_allele_is_passed_on_by_mothers_and_fathers():
    # Half of a hybrid's offspring are hybrids, and he is chosen 3/4 as often as a resident.
    rate, alone = 0.8 * (1 + 0.75) / 2 - 1, [np.ones(20), np.zeros(20)]
    assert patterns.dispersion(NEUTRAL, at=[1, 0, 0])[0].rate == pytest.approx(rate)
    answer = patterns.steady(NEUTRAL, line(20, 20), start=alone, refine=False)
    assert (answer.reason, answer.rate) == ("invasion by species 2", pytest.approx(rate))
    empty = patterns.steady(NEUTRAL, line(20, 20), start=np.zeros((2, 20)), refine=False)
    assert empty.rate == pytest.approx(1)


def test_a_tension_zone_from_its_ancestry_alone():
    space = line(40, 160)
    second = (1 + np.tanh((space.centres(0) - 20) / 3.4)) / 2
    answer = patterns.steady(NEUTRAL, space, start=[1 - second, second], refine=False)
    genotypes = answer.pattern["genotype_density"].values
    assert answer.kind == "metastable"
    assert (genotypes[1] / genotypes.sum(axis=0)).max() == pytest.approx(0.323, rel=0.004)
    assert "at most 32.3% in one place" in str(answer) and "hybrid_deficit" in answer.summary()
    again = patterns.steady(NEUTRAL, space, start=answer.pattern, refine=False)
    assert again.state == pytest.approx(answer.state)
    sr.plot.steady_pattern(answer)


def test_a_species_alone_is_lost_where_the_other_allele_can_invade():
    model, alone = NEUTRAL.with_parameters(K=[1, 2], hybrid_fitness=0), [np.ones(8), np.zeros(8)]
    branch = patterns.follow(
        model, space=line(8, 8), start=alone, vary={"hybrid_fitness": 1}, refine=False
    )
    # A hybrid dies at the rate 3/4, and has 7/8 hybrid offspring.
    assert (branch.lost_at, branch.culprit) == (pytest.approx(6 / 7), "species 2")
    (invaded,) = patterns.dispersion(model.with_parameters(hybrid_fitness=1), at=[1, 0, 0])
    assert "by species 2, with 100% of its ancestry in hybrids" in str(invaded)


def test_traits_are_refused_with_what_to_use():
    model = (get("kishi-nakazawa") + Trait()).with_parameters(d="0.1 + z^2")
    analyses = [patterns.dispersion, sr.thresholds.smallest_habitat]
    analyses += [lambda m: patterns.steady(m, line()), lambda m: sr.thresholds.pinning(m, line())]
    for analysis in analyses:
        with pytest.raises(sr.InputError, match=r"traits that evolve\. .* the trait's place"):
            analysis(model)
