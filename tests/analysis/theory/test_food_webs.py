"""Reductions to Lotka-Volterra, and isoclines."""

import numpy as np
import pytest
import sympy

import spatialri as sr
from spatialri import theory

get = sr.catalogue.get


def pair(own, other):
    return np.array([[own, other], [other, own]])


@pytest.mark.parametrize(
    ("figure", "r", "alpha"), [("fig2", 0.65, pair(1.577, 1.077)), ("fig3", 0.05, pair(6.5, 10))]
)
def test_published_reductions(figure, r, alpha):
    answer = theory.lotka_volterra(get("consumer-resource", figure))
    assert answer.r.tolist() == [r, r]
    assert answer.alpha == pytest.approx(alpha, abs=5e-4)
    assert not answer.caveats


def test_box_1_keeps_its_equilibrium():
    reduced = theory.lotka_volterra("apparent-competition").model
    (stable,) = (e for e in sr.equilibria(reduced) if e.stable)
    assert stable.density == pytest.approx([0.925926] * 2, abs=5e-7)


@pytest.mark.parametrize(("species", "fields"), [(2, 2), (3, 4), (2, 1)])
def test_equation_3_and_box_1_for_any_size(species, fields):
    draw = np.random.default_rng(fields).uniform
    a, c = draw(0.5, 1, (2, species, fields))
    l, K, d = draw(1, 2, fields), draw(1, 2, fields), draw(0, 0.2, species)
    term = sr.terms.Resources(count=fields, a=a, c=c, l=l, K=K, d=d, epsilon=0.3)
    answer = theory.lotka_volterra(sr.Model([term], species))
    assert answer.r == pytest.approx((c * a) @ K - d)
    assert answer.r[:, None] * answer.alpha == pytest.approx((c * a * K / l) @ a.T)

    l, K, mu = draw(1, 2, species), draw(1, 2, species), draw(1, 2, fields)
    term = sr.terms.ApparentCompetition(count=fields, a=a.T, c=c.T, l=l, K=K, mu=mu)
    answer = theory.lotka_volterra(sr.Model([term], species))
    assert answer.r == pytest.approx(l)
    assert l[:, None] * answer.alpha == pytest.approx(np.diag(l / K) + (a / mu) @ (c * a).T)


def test_the_full_model_approaches_the_reduced_one_as_resources_speed_up():
    full, start = get("consumer-resource", d=[0.4, 0.5]), sr.initial.uniform([0.05, 0.2])
    reduced = sr.simulate(theory.lotka_volterra(full).model, None, start, until=10).density
    runs = (
        sr.simulate(full.with_parameters(epsilon=e), None, start, until=10) for e in (1e-2, 1e-3)
    )
    slow, fast = (float(abs(run.density - reduced).max()) for run in runs)
    assert fast < 1e-3
    assert slow / fast == pytest.approx(10, rel=0.1)


def test_the_reduced_model_keeps_names_and_movement():
    full = get(
        "consumer-resource",
        species=["a", "b"],
        movement="departure",
        m=[0.1, 0.3],
        resource_mobility=1,
    )
    answer = theory.lotka_volterra(full)
    assert (answer.model.species, answer.model.movement) == (("a", "b"), "departure")
    assert answer.model.parameters["m"] == [0.1, 0.3]
    assert "movement of resource_1" in str(answer)
    typed = sr.Model.from_formulas(
        ["u", "v"],
        birth="r",
        death=["u + v", "v"],
        mobility=["k*(1 + v)", 2],
        parameters={"r": 2, "k": 3},
    )
    reduced = theory.lotka_volterra(typed).model
    assert (reduced.parameters["k"], reduced.parameters["alpha"]) == (3, [[0.5, 0.5], [0, 0.5]])
    assert [each.transport for each in reduced.equations.compartments] == [
        each.transport for each in typed.equations.compartments
    ]


def test_a_resource_that_runs_out_is_flagged():
    model = get("consumer-resource", d=0.05)
    answer = theory.lotka_volterra(model)
    assert answer.exhausted == ("resource_1", "resource_2")
    assert "does not hold" in str(answer)
    # The resident lives on its lesser resource alone, at the level 0.05 / 0.25.
    assert theory.invasion(model).rates == pytest.approx([0.9 * 0.2 - 0.05] * 2)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (get("consumer-resource-interference"), "not linear"),
        (get("local-mate-competition"), "not linear"),
        (get("schreiber"), "generations"),
        (get("consumer-resource", d=[0.5, 2]), "species 2 does not grow"),
        (get("consumer-resource", l=0), "no single balance"),
        (sr.Model.from_formulas(["u", "v"], birth=["1 + v", 1], death=["u", "v"]), "gains from v"),
    ],
)
def test_reductions_that_do_not_exist(model, words):
    with pytest.raises(sr.InputError, match=words):
        theory.lotka_volterra(model)


def test_terms_that_are_switched_off_do_not_stand_in_the_way():
    answer = theory.lotka_volterra(get("consumer-resource-interference", "fig5b_p1"))
    assert answer.r.tolist() == [0.65, 0.65]


@pytest.mark.slow
@pytest.mark.parametrize(("figure", "c"), [("fig2", pair(0.9, 0.5)), ("fig3", pair(0.1, 0.9))])
def test_isoclines_of_figures_2d_and_3d(figure, c):
    model, a = get("consumer-resource", figure), pair(1, 0.5)
    answer = theory.isoclines(model)
    intake = np.einsum("sf,sfp->sp", c * a, answer.curves["isocline"].values)
    assert intake == pytest.approx(0.5)
    assert answer.intercepts == pytest.approx(0.5 / (c * a))
    assert answer.supply == pytest.approx([1, 1])
    (meeting,), (both,) = answer.meetings, [e for e in sr.equilibria(model) if e.state.all()]
    assert [*meeting.density, *meeting.fields] == pytest.approx(both.state)
    assert meeting.impacts == pytest.approx(-a * meeting.fields)
    assert meeting.stabilising == both.stable == (figure == "fig2")


def test_a_supply_outside_the_impact_vectors():
    answer = theory.isoclines(get("consumer-resource", K=[3, 0.5], a=[[1, 0.4], [0.5, 1]]))
    (meeting,) = answer.meetings
    assert meeting.density is None
    assert meeting.impacts == pytest.approx(-np.array([[1, 0.4], [0.5, 1]]) * meeting.fields)


@pytest.mark.slow
def test_isoclines_with_handling_times_and_with_predators():
    holling = theory.isoclines("consumer-resource-interference")
    assert holling.intercepts[0] == pytest.approx([0.5 / (4.5 - 1.25), 0.5 / (0.25 - 0.125)])
    assert holling.direct
    assert theory.isoclines("apparent-competition").intercepts == pytest.approx(pair(1, 2.5))


def test_isoclines_that_do_not_cross_or_exist():
    assert not theory.isoclines(get("consumer-resource", a=1, c=1, d=[0.3, 0.5])).meetings
    with pytest.raises(sr.InputError, match="has none"):
        theory.isoclines("lotka-volterra")
    with pytest.raises(sr.InputError, match="no isocline"):
        theory.isoclines(get("consumer-resource-interference", d=5))


class EssentialNutrients(sr.Term):
    """Tilman's chemostat, as a user would write it."""

    field_kind = "nutrient"
    need = sr.Parameter({"own": 2.0, "other": 1.0}, per=("species", "nutrient"))

    def birth(self, focal):
        return sympy.Min(*(level / focal.need[j] for j, level in enumerate(focal.fields)))

    def death(self, focal):
        return 0.2

    def field(self, focal, index):
        used = sum(each.need[index] * self.birth(each) * each.n for each in focal.species)
        return sr.Field(-0.2 - used / focal.fields[index], supply=0.2)


@pytest.mark.slow
def test_essential_resources_have_isoclines_with_a_corner():
    answer = theory.isoclines(sr.Model([EssentialNutrients()]))
    first = answer.curves["isocline"].values[0, :, 1:-1]
    assert np.minimum(first[0] / 2, first[1]) == pytest.approx(0.2)
    (meeting,) = answer.meetings
    assert [*meeting.fields, *meeting.density] == pytest.approx([0.4, 0.4, 0.2, 0.2])
    assert meeting.impacts == pytest.approx(-0.2 * pair(2, 1))
    assert meeting.stabilising
