"""The papers' formulas against their values, and against the general search for equilibria."""

import numpy as np
import pytest
from scipy.optimize import brentq

import spatialri as sr
from spatialri import theory

get = sr.catalogue.get


def inside(model):
    found = [e for e in sr.equilibria(model) if e.density.all()]
    return sorted(found, key=lambda e: e.density[0] / e.density.sum())


def assert_same_equilibria(model):
    roots, found = theory.coexistence_conditions(model).exact.roots, inside(model)
    assert [root.stable for root in roots] == [e.stable for e in found]
    for root, equilibrium in zip(roots, found, strict=True):
        assert root.density == pytest.approx(equilibrium.density, rel=1e-7)
    return roots


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (
            get("schreiber"),
            [(10.099039, 94.374645), (65.833333, 65.833333), (94.374645, 10.099039)],
        ),
        (get("schreiber", "fig1c"), [(90.513108, 8.724685)]),
        (get("kishi-nakazawa"), [(0.03207, 0.921134), (0.484717, 0.576472), (0.814469, 0.120084)]),
        (get("kishi-nakazawa", "fig4b"), [(0.031414, 0.917826)]),
    ],
)
def test_the_exact_cubic_gives_the_published_equilibria(model, expected):
    answer = theory.coexistence_conditions(model)
    assert np.array([r.density for r in answer.exact.roots]) == pytest.approx(
        np.array(expected), abs=5e-7
    )
    assert [root.stable for root in answer.exact.roots] == [False, True, False][: len(expected)]
    assert answer.coexistence is (len(expected) == 3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_equation_9_and_its_conditions(seed):
    generator = np.random.default_rng(seed)
    (l1, l2), (a1, a2) = generator.uniform(60, 100, 2), generator.uniform(0.8, 1.2, 2)
    (e1, e2), (b1, b2) = generator.uniform(0, 0.5, (2, 2))
    model = get("schreiber", lam=[l1, l2], alpha=[a1, a2], beta=[e1, e2], b=[b1, b2])
    answer = theory.coexistence_conditions(model)
    c = [-b1 * e1 * l2, a2 * l1 - (e1 + a1 * b1) * l2, (e2 + a2 * b2) * l1 - a1 * l2, b2 * e2 * l1]
    assert answer.cubic.coefficients == pytest.approx(c)
    x, y, z = np.roots(c[::-1])
    discriminant = (c[3] ** 4 * ((x - y) * (y - z) * (x - z)) ** 2).real
    assert answer.cubic.discriminant == pytest.approx(discriminant)
    assert [each.met for each in answer.necessary] == [c[1] > 0, c[2] < 0]
    assert answer.cubic.coexistence == (c[1] > 0 > c[2] and discriminant > 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_exact_cubic_finds_what_the_search_finds_at_low_fecundity(seed):
    draw = np.random.default_rng(seed).uniform
    options = [{"survival": draw(0, 0.6, 2)}, {"time": "continuous"}][seed % 2]
    values = {"lam": draw(1.1, 5, 2), "alpha": draw(0.5, 2, 2), "beta": draw(0, 0.3, 2)}
    assert_same_equilibria(get("schreiber", b=draw(0, 0.3, 2), **values, **options))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_both_sides_of_the_fold(seed):
    draw = np.random.default_rng(seed).uniform
    model = get("schreiber", lam=draw(40, 50, 2), beta=draw(0.1, 0.2, 2), b=draw(0.1, 0.2))

    def discriminant(b):
        return theory.coexistence_conditions(model.with_parameters(b_1=b)).exact.discriminant

    fold = brentq(discriminant, 0.1, 0.75, xtol=1e-6)
    counts = [
        len(assert_same_equilibria(model.with_parameters(b_1=fold + s))) for s in (-1e-4, 1e-4)
    ]
    assert counts == [3, 1]


@pytest.mark.parametrize(
    ("changes", "coexistence"),
    [
        ({"b": 0, "lam": [100, 30]}, True),
        ({"b": 0, "lam": [100, 15]}, False),
        ({"beta": 0, "b": [0.5, 0.45], "lam": [10000, 5000]}, True),
        ({"beta": 0, "b": [0.5, 0.55], "lam": [10000, 5000]}, False),
        ({"b": [0, 0.3]}, True),
    ],
)
def test_a_cubic_that_loses_a_degree(changes, coexistence):
    model = get("schreiber", **changes)
    answer = theory.coexistence_conditions(model)
    assert answer.cubic.coexistence == answer.coexistence == coexistence
    assert_same_equilibria(model)


def test_equation_4_is_not_necessary_at_low_fecundity():
    model = get("schreiber", lam=[4, 1.5], alpha=[1, 1], beta=[3, 0.05], b=0.001)
    answer = theory.coexistence_conditions(model)
    assert not answer.necessary[0].met
    assert answer.coexistence
    assert any(e.stable for e in inside(model))
    assert "however" in str(answer)


def test_the_sharp_condition_without_competition_also_needs_high_fecundity():
    model = get("schreiber", beta=0, b=[0.5, 0.45], lam=[100, 50])
    answer = theory.coexistence_conditions(model)
    assert answer.cubic.coexistence
    assert not answer.coexistence
    assert not any(e.stable for e in inside(model))


def test_the_symmetric_threshold_at_the_defaults():
    answer = theory.symmetric_threshold("schreiber")
    assert answer.critical_interference == pytest.approx(0.488916, abs=5e-7)
    b = answer.high_fecundity_interference
    assert 0.2 + b + 3 * 0.2 * b == pytest.approx(1)
    fecund = theory.symmetric_threshold(get("schreiber", lam=1e9))
    assert fecund.critical_interference == pytest.approx(b)
    assert theory.symmetric_threshold(get("schreiber", beta=1)).critical_interference is None


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_both_sides_of_the_symmetric_threshold(seed):
    draw = np.random.default_rng(seed).uniform
    alpha = draw(0.5, 2)
    model = get("schreiber", lam=10 ** draw(0.4, 2), alpha=alpha, beta=alpha * draw(0, 0.6), b=0.1)
    answer = theory.symmetric_threshold(model)
    name, edge = [("b", answer.critical_interference), ("beta", alpha * answer.critical_overlap)][
        seed % 2
    ]
    for shift in (-5e-4, 5e-4):
        near = model.with_parameters({name: edge + shift})
        assert theory.symmetric_threshold(near).coexistence is (shift < 0)
        assert any(e.stable for e in inside(near)) is (shift < 0)


def test_structure_is_read_from_formulas_and_not_from_names():
    births = ["exp(k) * u^2 / ((u^2 + u*v/4) * (2 + 2*u + 0.4*v))", "100*v/(v + u/4)/(1 + v + u/5)"]
    model = sr.Model.from_formulas(
        ["u", "v"], birth=births, parameters={"k": np.log(200)}, time="generations"
    )
    assert theory.symmetric_threshold(model).critical_interference == pytest.approx(
        0.488916, abs=5e-7
    )
    one_mating = get("iritani-noriyuki", c=1, q=0)
    assert theory.coexistence_conditions(one_mating).parameters["b"] == (2, 0.5)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (get("schreiber") + sr.terms.AdaptationLoad(), "those of species 1 have another"),
        (get("schreiber") + sr.terms.AlleeEffect(), "have another"),
        (get("schreiber", survival=0.5) + sr.terms.HeterospecificMortality(), "have another"),
        (get("iritani-noriyuki"), "that of X has another form"),
        (get("consumer-resource"), "resources and predators.*compete directly"),
        (get("schreiber", lam=[100, 0.9]), "species 2 dies out"),
        (get("schreiber", alpha=0), "grows without end"),
        (get("schreiber", species=3), "two species"),
    ],
)
def test_other_structures_are_refused(model, words):
    with pytest.raises(sr.InputError, match=rf"{words}.*sr\.equilibria"):
        theory.coexistence_conditions(model)


def test_unequal_species_and_uneven_habitat_are_refused():
    with pytest.raises(sr.InputError, match=r"differ in interference.*coexistence_conditions"):
        theory.symmetric_threshold(get("schreiber", "fig1c"))
    with pytest.raises(sr.InputError, match="vary over the landscape"):
        theory.symmetric_threshold(get("schreiber", lam="50 + x"), sr.Landscape.line(10, 10))


def test_equation_5_at_the_defaults():
    answer = theory.exclusion("iritani-noriyuki")
    assert [criterion.critical_c for criterion in answer.criteria] == [0.672, 0.672]
    assert answer.criteria[0].value == pytest.approx(0.3 + 0.5 * 25 / 24)
    assert answer.stable == (False, False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_both_sides_of_the_condition_for_exclusion(seed):
    draw = np.random.default_rng(seed).uniform
    values = {"r": draw(8, 12, 2), "v": draw(0.8, 1.2, 2), "b": draw(0.1, 0.4, 2)}
    mating = {"p": draw(0.1, 1, (2, 2)), "q": draw(0, 1, 2), "activity": draw(0.5, 2, 2)}
    model = get(
        "iritani-noriyuki", time=["generations", "continuous"][seed % 2], **values, **mating
    )
    resident = seed // 2
    edge = theory.exclusion(model).criteria[resident].critical_c
    for shift in (-5e-4, 5e-4):
        near = model.with_parameters(c=edge + shift)
        (alone,) = (e for e in sr.equilibria(near) if e.density[resident] and not e.density.all())
        answer = theory.exclusion(near)
        assert alone.stable == answer.stable[resident] == (shift > 0)
        assert (answer.criteria[resident].value > 1) == (shift > 0)


def test_females_that_never_accept_a_heterospecific_lose_nothing():
    answer = theory.exclusion(get("iritani-noriyuki", c=1, p=[[0.4, 0], [0.4, 0.8]]))
    assert [criterion.c for criterion in answer.criteria] == [1, 0]
    assert answer.stable == (True, False)


def test_exclusion_without_the_closed_form_comes_from_invasion():
    answer = theory.exclusion(get("adaptation-load", "fig6a"))
    assert (answer.stable, answer.criteria) == ((True, True), None)
    assert theory.exclusion(get("adaptation-load", "fig6b")).stable == (False, False)
