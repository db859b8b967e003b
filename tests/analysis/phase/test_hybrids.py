"""The well-mixed analyses with hybrids, against theory and a twin of the three genotypes."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import spatialri as sr
from spatialri import phase, theory
from spatialri.model.projection import projection_when_rare, rare_members
from spatialri.space.landscape import WELL_MIXED
from spatialri.space.layout import lay_out
from spatialri.terms import Hybridisation, Juveniles

NEUTRAL = sr.catalogue.get("dieckmann-neutral")
NICHES = sr.catalogue.get("kishi-nakazawa").with_parameters(
    {"b": 0, "r": 1, "d": 0.1, "alpha.own": 1, "alpha.other": 0.5}
)
ALLELES = np.array([0, 0.5, 1])


def crossing(model, assortment, fitness):
    return model + Hybridisation(assortment=assortment, hybrid_fitness=fitness)


def change(state, assortment, fitness):
    """Of the genotypes of NICHES."""
    first, second = state[::2] + state[1] / 2
    deaths = 0.1 + (1 - ALLELES) * (first + second / 2) + ALLELES * (second + first / 2)
    choosiness = np.interp(ALLELES, [0, 1], np.broadcast_to(assortment, 2))
    fathers = state * (1 - choosiness[:, None] * abs(ALLELES[:, None] - ALLELES))
    his = fathers @ ALLELES / fathers.sum(axis=1)
    pure = state @ ((1 - ALLELES) * (1 - his)), state @ (ALLELES * his)
    return np.array([pure[0], fitness * (state.sum() - sum(pure)), pure[1]]) - deaths * state


@pytest.mark.parametrize(
    ("assortment", "fitness", "growth", "members"),
    [(0.5, 0.8, 0.8 * (1 - 0.5 / 4) - 1, [1, 2]), (0.5, 0, -1, [2]), (1, 0.8, 0, [2])],
)
def test_growth_when_rare_counts_the_hybrids_that_the_rare_father(
    assortment, fitness, growth, members
):
    system = lay_out(crossing(NEUTRAL, assortment, fitness), WELL_MIXED)
    rates, state = system.typical_rates, np.array([1.0, 0, 0])
    assert rare_members(rates, state, system.census.populations, 1) == members
    assert rare_members(rates, 0 * state, system.census.populations, 1) == [2]
    assert projection_when_rare(rates, state, members).growth == pytest.approx(growth)


def test_populations_share_their_hybrids():
    populations = crossing(NEUTRAL + Juveniles(), 0.5, 0.8).census.populations
    assert populations.parts == [[0, 1], [2, 3], [4, 5]]
    assert populations.compartments([0, 1]) == [0, 1, 2, 3, 4, 5]
    assert populations.totals(np.arange(6.0)).tolist() == [3.5, 11.5]
    assert populations.by_compartment(np.array([2.0, 4.0])).tolist() == [2, 2, 3, 3, 4, 4]


@pytest.mark.slow
def test_a_fused_equilibrium_and_its_eigenvalues_are_the_twins():
    found = sr.equilibria(crossing(NICHES, 0.1, 0.95))
    state = fsolve(change, [0.3, 0.5, 0.3], (0.1, 0.95), xtol=1e-13)
    steps = 1e-6 * np.eye(3)
    slopes = [(change(state + h, 0.1, 0.95) - change(state - h, 0.1, 0.95)) / 2e-6 for h in steps]
    (both,) = (one for one in found if one.stable)
    assert found.complete and both.fused and "both species, fused" in str(found)
    assert both.genotype_density == pytest.approx(state)
    assert both.density == pytest.approx(state[::2] + state[1] / 2)
    assert both.eigenvalues == pytest.approx(np.sort(np.linalg.eigvals(slopes))[::-1])
    assert json.loads(json.dumps(found.summary()))["equilibria"][-1]["fused"] is True


@pytest.mark.slow
def test_without_fit_hybrids_it_is_frequency_interference():
    plain = sr.catalogue.get("schreiber").with_parameters(b=0.25)
    crossed = crossing(plain.with_parameters(b=0), 0.75, 0)
    for one, same in zip(sr.equilibria(crossed), sr.equilibria(plain), strict=True):
        assert one.density == pytest.approx(same.density)
        assert (one.stability, one.genotype_density[1], one.fused) == (same.stability, 0, False)
    lowest = phase.minimum_frequency(plain).frequency
    assert phase.minimum_frequency(crossed).frequency == pytest.approx(lowest, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("fitness", [0.8, 1])
def test_species_that_never_cross_only_compete(fitness):
    """A rare hybrid bears hybrids at half its birth rate, and fathers as many again."""
    found = sr.equilibria(crossing(NICHES, 1, fitness))
    assert len(found) == 4 and found[-1].stable
    assert found[-1].state == pytest.approx([0.6, 0, 0.6])
    assert found[-1].eigenvalues == pytest.approx([fitness - 1, -0.3, -0.9])


@pytest.mark.slow
def test_hardy_weinberg_states_are_one_neutral_line():
    model = crossing(NEUTRAL, 0, 1)
    *_, line = found = sr.equilibria(model)
    assert (len(found), line.kind, line.stability) == (4, "line", "neutral")
    assert line.points[:, 1] ** 2 == pytest.approx(4 * line.points[:, 0] * line.points[:, 2])
    assert line.ends == pytest.approx(np.array([[1, 0, 0], [0, 0, 1]]))
    ending = phase.fate(model, start=[0.6, 0.2])
    assert ending.fused and ending.settled
    assert ending.equilibrium.state == pytest.approx(np.array([9, 6, 1]) / 16, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("assortment", "fitness", "start"),
    [(0.1, 0.95, [0.9, 0, 1e-4]), (0.8, 0.5, [0.5, 0, 0.3]), (1, 0.8, [0.3, 0.4, 0.1])],
)
def test_a_fate_follows_the_twin(assortment, fitness, start):
    ending = phase.fate(crossing(NICHES, assortment, fitness), start=start)
    twin = solve_ivp(
        lambda _, state: change(state, assortment, fitness),
        (0, ending.times[-1]),
        start,
        t_eval=ending.times,
        rtol=1e-9,
        atol=1e-14,
    ).y
    assert ending.settled and ending.states == pytest.approx(twin, abs=1e-6)
    assert ending.equilibrium.state == pytest.approx(twin[:, -1], abs=1e-4)


@pytest.mark.slow
def test_hybrids_come_of_a_start_in_which_nobody_breeds_yet():
    model = crossing(NICHES + Juveniles(), 0.1, 0.95)
    ending = phase.fate(model, start=[0.5, 0, 0, 0, 0.4, 0])
    (both,) = (one for one in sr.equilibria(model) if one.stable)
    assert ending.fused and ending.equilibrium.state == pytest.approx(both.state)
    attempt = theory.invasion(model).attempts[0]
    assert attempt.rate == pytest.approx(sr.equilibria(model)[2].eigenvalues[0])
    assert sum(attempt.stage_distribution.values()) == pytest.approx(1)


@pytest.mark.slow
def test_invasion_and_the_fitness_of_hybrids_at_which_it_sets_in():
    """A rare hybrid is born at w (1 - a/4), and dies at the mean of 1 and 0.55."""
    rates = theory.invasion(crossing(NICHES, 0.8, 0.5))
    assert rates.rates == pytest.approx([0.5 * 0.8 - 0.775] * 2)
    assert rates.attempts[0].residents == pytest.approx({"species 2": 0.9})
    assert theory.exclusion(crossing(NICHES, 0.8, 0.5)).criteria is None
    diagram = phase.bifurcation(crossing(NICHES, 0.8, 0.5), vary={"hybrid_fitness": (0.72, 0.98)})
    values = {point.kind: point.value for point in diagram.points}
    assert values["invasion"] == pytest.approx(0.775 / 0.8)
    state = fsolve(change, [0.4, 0.3, 0.4], (0.8, values["fusion"]))
    assert state[1] / state.sum() == pytest.approx(0.25)
    assert diagram.regimes[-1][2] == ("both species, fused",)


def test_what_does_not_work_with_hybrids_says_why():
    model = crossing(NICHES, 0.8, 0.5)
    with pytest.raises(sr.InputError, match="hybrids among residents that fluctuate"):
        theory.invasion(model, noise=sr.Noise(sd=0.1))
    with pytest.raises(sr.InputError, match="which take hybrids"):
        theory.niche_difference(model)
    with pytest.raises(sr.InputError, match="share of hybrids"):
        phase.nullclines(model)
