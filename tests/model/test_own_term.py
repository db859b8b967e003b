"""Terms written outside the package."""

import math

import numpy as np
import pytest
import sympy

import spatialri as sr
from tests.model.rates import assert_everywhere, local_change, scipy_run, slot


class Harassment(sr.Term):
    """Heterospecific males cost a female time, until she has none left."""

    cost = sr.Parameter(0.5, "time lost per heterospecific")
    shelter = sr.Parameter(0.1, "density of heterospecifics that she can avoid")

    def birth_factor(self, focal):
        pressure = sympy.Max(focal.heterospecifics - focal.shelter, 0)
        return sympy.exp(-focal.cost * pressure)


def harassed():
    return sr.catalogue.get("dieckmann-neutral") + Harassment(cost=[0.5, 2])


def harassed_change(n):
    return n * (np.exp(-np.array([0.5, 2]) * np.maximum(n[::-1] - 0.1, 0)) - n.sum(axis=0))


@pytest.mark.slow
def test_it_runs_on_the_fast_engine_and_again_from_its_result():
    space = sr.Landscape.rectangle(1, 4)
    run = sr.simulate(harassed(), space, [0.2, 0.3], until=8, frames=5, tolerance=1e-7)
    assert_everywhere(run, scipy_run(harassed_change, [0.2, 0.3], [0, 2, 4, 6, 8]), 1e-5)
    assert sr.simulate(sr.Scenario.load(run)).density.equals(run.density)


def test_it_has_a_py_pde_equation():
    import pde

    grid = pde.UnitGrid([3])
    state = pde.FieldCollection([pde.ScalarField(grid, 0.2), pde.ScalarField(grid, 0.3)])
    rate = harassed().to_pde().evolution_rate(state)
    np.testing.assert_allclose(rate.data.T, [harassed_change(np.array([0.2, 0.3]))] * 3)


def test_it_is_shown_and_its_parameters_are_checked():
    assert "exp(-cost_2*max(0, n_1 - shelter))" in str(harassed())
    with pytest.raises(sr.InputError, match=r"cost \(time lost per heterospecific\).*it is -1"):
        harassed().with_parameters(cost=-1)


def test_it_can_bring_a_field():
    class Chemostat(sr.Term):
        field_kind = "nutrient"
        inflow = sr.Parameter(2.0, per="nutrient")

        def birth(self, focal):
            return focal.fields[0]

        def field(self, focal, index):
            return sr.Field(growth=-1 - focal.total, supply=focal.inflow[index])

    change = local_change(sr.Model([Chemostat(count=1)]))
    np.testing.assert_allclose(change([1, 2, 0.25]), [0.25, 0.5, 2 - 0.25 * 4])


def with_birth(formula):
    return type("Own", (sr.Term,), {"birth": lambda self, focal: formula(focal.n)})()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda n: sympy.Piecewise((1, n < 1), (n, (n >= 1) & (n < 3)), (7, True)), [1, 2, 7]),
        (lambda n: sympy.Piecewise((1, (n < 1) | (n > 3)), (0, True)), [1, 0, 1]),
        (lambda n: sympy.Min(n, 3, 2 * n - 0.75), [0.25, 2, 3]),
        (lambda n: abs(n - 2), [1.5, 0, 2]),
        (lambda n: sympy.Heaviside(n - 2), [0, 0.5, 1]),
    ],
)
def test_sympys_switches_work(formula, expected):
    model = sr.Model([with_birth(formula), sr.terms.Mobility()], species=1)
    np.testing.assert_allclose(slot(model, "birth", [[0.5, 2, 4]]), [expected])


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        (math.exp, "use sympy.exp"),
        (np.exp, "use sympy.exp"),
        (lambda n: 1 if n > 1 else 0, "sympy.Piecewise"),
        (lambda n: "n + 1", "must be one SymPy expression"),
        (lambda n: (n, 1), "must be one SymPy expression"),
        (lambda n: n * sympy.Symbol("z"), "symbol z. Declare it as a Parameter"),
        (lambda n: None, "does nothing"),
    ],
)
def test_a_slip_in_a_formula_is_explained(formula, advice):
    with pytest.raises(sr.InputError, match=advice):
        sr.Model([with_birth(formula)])


def test_a_misspelt_slot_is_not_ignored():
    class Misspelt(sr.Term):
        def birth_facter(self, focal):
            return focal.n

    with pytest.raises(sr.InputError, match=r"misspelt does nothing.*birth_factor"):
        sr.catalogue.get("dieckmann-neutral") + Misspelt()


def test_a_misspelt_slot_is_not_ignored_beside_one_that_works():
    class Fighting(sr.Term):
        def pressure(self, focal):
            return focal.heterospecifics

        def death(self, focal):
            return self.pressure(focal)

    class Misspelt(Fighting):
        def birthfactor(self, focal):
            return focal.n

    neutral = sr.catalogue.get("dieckmann-neutral")
    np.testing.assert_allclose(slot(neutral + Fighting(), "death", [1, 2]), [5, 4])
    with pytest.raises(sr.InputError, match="Did you mean birth_factor"):
        neutral + Misspelt()


def test_a_namesake_of_a_built_in_term_is_not_mistaken_for_it():
    class AlleeEffect(sr.Term):
        def birth_factor(self, focal):
            return focal.n / (1 + focal.n)

    stored = sr.Scenario(sr.catalogue.get("dieckmann-neutral") + AlleeEffect()).tables()
    np.testing.assert_allclose(slot(sr.Scenario.load(stored).model, "birth", [4, 1]), [0.8, 0.5])
    built_in = sr.Scenario.load("dieckmann-neutral", {"model.terms": "allee_effect"})
    np.testing.assert_allclose(slot(built_in.model, "birth", [4, 1]), [2, 1])
