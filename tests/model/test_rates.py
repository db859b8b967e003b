"""Local rates from flows, against equations that are typed out by hand."""

import numpy as np
import pytest
import sympy

import spatialri as sr
from spatialri.model.equations import Compartment, Flow, balances_of
from spatialri.model.rates import LocalRates, floored
from spatialri.model.transport import Departure, Fickian, KernelDispersal
from spatialri.space.layout import lay_out
from spatialri.space.mixture import Mixture

LARVA, ADULT, F, G = sympy.symbols("larva adult f g")


def rates_of(space=None, **formulas):
    model = sr.Model.from_formulas(["u", "v", "h"][: len(formulas["birth"])], **formulas)
    return lay_out(model, space or sr.Scenario(model).space).rates


@pytest.fixture
def life_cycle():
    """dL/dt = f A - (g + 0.1 + L) L + 0.3 and dA/dt = g L - 0.2 A, with f = 4 and g = 0.5."""
    compartments = [Compartment(s.name, s, Fickian(0)) for s in (LARVA, ADULT)]
    flows = [
        Flow(1, 0, F, is_birth=True),
        Flow(0, 1, G),
        Flow(0, None, 0.1 + LARVA),
        Flow(1, None, sympy.Float(0.2)),
        Flow(None, 0, sympy.Float(0.3)),
    ]
    return LocalRates(balances_of(compartments, flows), {F: 4.0, G: 0.5})


def test_a_birth_leaves_its_source_and_a_transition_does_not(life_cycle):
    assert life_cycle.change([2, 3]) == pytest.approx([12 - 2.6 * 2 + 0.3, 1 - 0.6])
    assert life_cycle.change([0, 3]) == pytest.approx([12.3, -0.6])
    assert life_cycle.values([2, 3], "gains", "losses") == pytest.approx(
        np.array([[12.3, 0], [5.2, 0.6 - 1]])
    )


def test_slopes_in_the_state_and_in_the_parameters(life_cycle):
    assert life_cycle.jacobian([2, 3]) == pytest.approx(np.array([[-4.6, 4], [0.5, -0.2]]))
    assert life_cycle.jacobian([0, 0]) == pytest.approx(np.array([[-0.6, 4], [0.5, -0.2]]))
    by_parameter = life_cycle.slopes([2, 3], "change", by=[F, G])[0]
    assert by_parameter == pytest.approx(np.array([[3, -2], [0, 2]]))
    assert life_cycle.at(values={F: 1.0}).change([0, 3])[0] == pytest.approx(3.3)


def test_stages_supply_each_other(life_cycle):
    assert life_cycle.supplying_each_other([0, 1]) == [0, 1]
    assert life_cycle.born_among([0]) == [1]


@pytest.mark.parametrize("resident", [1e-12, 1.0, 1e9])
@pytest.mark.parametrize(
    ("birth", "limit"),
    [
        ("3 * u / (u + 0.5 * v)", 0),
        ("3 * (0.2 + 0.8 * u / (u + v))", 0.6),
        ("sqrt(u)", 0),
        ("u^0.1", 0),
        ("v / u", np.inf),
        ("u^-0.5", np.inf),
    ],
)
def test_the_limit_of_rarity_in_any_units(birth, limit, resident):
    rare = rates_of(birth=[birth, 1], death=0.25).when_rare(np.array([0, resident]), 0)
    assert (rare.gain, rare.death) == (pytest.approx(limit, rel=1e-12), 0.25)
    assert rare.growth == pytest.approx(limit - 0.25, rel=1e-12)


def test_a_lone_rare_species_is_common_among_absent_ones():
    rates = rates_of(birth=["u^3 / (u^3 + v^3)", 1], death=0.25)
    assert rates.when_rare(np.zeros(2), 0).growth == pytest.approx(0.75)
    rates = rates_of(birth=["u / (u + v)", 1], death=0.25)
    assert rates.when_rare(floored(np.zeros(2), np.ones(2)), 0).growth == pytest.approx(0.75)


def test_hybrids_are_born_where_both_parents_are_and_nowhere_else():
    rates = rates_of(birth=[1, 1, "0.5 * u * v / h"], death=1)
    assert rates.change([2, 3, 0]) == pytest.approx([0, 0, 3])
    assert (rates.born_among([0, 1]), rates.born_among([0])) == ([2], [])
    assert rates.supplying_each_other([0, 1, 2]) == []
    assert rates.only([0, 2]).change([2, 5]) == pytest.approx([0, -5])


def test_other_constants_can_end_a_supply():
    model = sr.Model.from_formulas(["u"], birth="1 / (a + u)", death=0, parameters={"a": 0})
    system = lay_out(model, sr.Scenario(model).space)
    changed = system.with_constants(dict.fromkeys(system.constants, 2.0))
    assert system.rates.change([0]) == pytest.approx([1])
    assert changed.rates.change(np.array([[0, 2]]))[0] == pytest.approx([0, 0.5])


def test_the_well_mixed_limit_averages_over_where_individuals_are():
    """Under departure they spend three times as long in the half with a third of the mobility."""
    formulas = {"birth": "where(x < 0.5, 1, 5)", "death": "u", "mobility": "where(x < 0.5, 1, 3)"}
    line = sr.Landscape.line(cells=4)
    for movement, profile in {"fickian": (1, 1), "departure": (1.5, 0.5)}.items():
        model = sr.Model.from_formulas(["u"], **formulas, movement=movement)
        mixture, profile = Mixture(lay_out(model, line)), np.array(profile)
        births, crowding = np.mean(profile * [1, 5]), np.mean(profile**2)
        assert mixture.growth([2.0]) == pytest.approx([births - 2 * crowding])
        assert mixture.jacobian([2.0])[0] == pytest.approx([births - 4 * crowding])
        assert mixture.growth_slopes([2.0])[0] == pytest.approx([-2 * crowding])


def test_each_transport_knows_its_fourier_symbol():
    k = np.array([0.0, 1.0, 3.0])
    for diffusion in (Fickian(F), Departure(F)):
        assert diffusion.conductivity * diffusion.motility == F
        assert diffusion.fourier_symbol(k, 0.5, 1) == pytest.approx(-0.5 * k**2)
    laplace = KernelDispersal(F, sr.kernels.Exponential())
    assert laplace.fourier_symbol(k, 2.0, 1) == pytest.approx(1 / (1 + 2 * k**2), abs=1e-5)
