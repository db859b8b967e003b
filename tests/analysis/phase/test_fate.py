"""Points, cycles and chaos are told apart."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import spatialri as sr
from tests.analysis.phase.models import may_leonard, ricker, rosenzweig_macarthur, typed

fate = sr.phase.fate


def test_a_start_ends_on_the_equilibrium_of_its_basin():
    both, one = (fate("schreiber", start=start) for start in ([30, 70], [5, 95]))
    assert both.settled and both.equilibrium.density == pytest.approx([65.833333] * 2)
    assert one.settled and one.equilibrium.density == pytest.approx([0, 99])
    assert one.lost_at[0] > 0 and one.lost_at[1] is None


def test_an_exact_tie_rests_on_the_saddle_and_is_not_settled():
    ending = fate("dieckmann-allee")
    assert ending.equilibrium.density == pytest.approx([0.25, 0.25])
    assert not ending.settled and "disturbance" in ending.note


def test_neutral_species_keep_their_frequencies():
    ending = fate("dieckmann-neutral", start=[0.1, 0.3])
    assert ending.equilibrium.density == pytest.approx([0.25, 0.75])
    assert ending.equilibrium.stability == "neutral"


@pytest.mark.parametrize(("r", "period"), [(1.999, None), (2.001, 2), (2.6, 4)])
def test_rickers_map_doubles_its_period(r, period):
    ending = fate(ricker(r), start=0.3)
    assert (ending.period, ending.settled) == (period, period is None)


def test_a_two_cycle_has_the_densities_of_the_closed_form():
    low = brentq(lambda u: u * np.exp(2.3 * (1 - u)) - (2 - u), 0.01, 0.9)
    assert np.sort(fate(ricker(2.3), start=0.3).attractor[0]) == pytest.approx([low, 2 - low])


def test_the_logistic_map_is_chaotic_with_an_exponent_of_log_two():
    ending = fate(typed(["4 * (1 - u)"]), start=0.3)
    assert ending.kind == "chaos" and not ending.settled and ending.equilibrium is None
    assert ending.lyapunov == pytest.approx(np.log(2), abs=0.005)


def test_a_limit_cycle_has_the_period_that_scipy_finds():
    def change(_, n):
        eaten = n[0] * n[1] / (1 + n[0])
        return [n[0] * (1 - n[0] / 4) - eaten, eaten - 0.5 * n[1]]

    crossings = solve_ivp(
        change, (0, 400), [0.5, 0.5], "DOP853", events=lambda _, n: n[0] - 1, rtol=1e-10, atol=1e-12
    ).t_events[0]
    ending = fate(rosenzweig_macarthur(4), start=[0.5, 0.5])
    assert ending.kind == "cycle" and not ending.settled and ending.lyapunov < 0
    assert ending.period == pytest.approx(crossings[-1] - crossings[-3], rel=1e-6)


@pytest.mark.slow
def test_either_side_of_a_hopf_bifurcation():
    kinds = [fate(rosenzweig_macarthur(K), start=[0.5, 0.5]).kind for K in (2.95, 3.01)]
    assert kinds == ["equilibrium", "cycle"]


def test_a_tiny_neutral_cycle_is_not_taken_for_its_centre():
    ending = fate(typed([1, "u"], ["v", 1]), start=[1.001, 1])
    assert ending.period == pytest.approx(2 * np.pi, rel=1e-5) and "neutral" in ending.note


@pytest.mark.slow
def test_hastings_and_powells_food_chain_is_chaotic():
    chain = typed(
        [1, "5*u / (1 + 3*u)", "0.1*v / (1 + 2*v)"],
        ["u + 5*v / (1 + 3*u)", "0.4 + 0.1*w / (1 + 2*v)", 0.01],
    )
    ending = fate(chain, start=[0.8, 0.2, 8], until=10_000)
    # Two neighbouring SciPy trajectories part at this rate, over 40,000 units of time.
    assert ending.kind == "chaos" and abs(ending.lyapunov - 0.0073) < 3 * ending.lyapunov_error


@pytest.mark.parametrize(("a", "b"), [(0.8, 1.3), (0.1, 5)])
def test_a_heteroclinic_cycle_never_settles_and_loses_nobody(a, b):
    ending = fate(may_leonard(a, b), start=[0.1, 0.2, 0.3])
    assert ending.kind == "unsettled" and "heteroclinic" in ending.note
    assert ending.lost_at == [None] * 3


def test_growth_without_bound_and_too_short_a_run():
    assert fate(typed([2], [1]), start=1).kind == "unbounded"
    assert fate(typed(["u"], [0]), start=1).kind == "unbounded"
    assert fate("lotka-volterra", start=[0.1, 0.2], until=1).kind == "unsettled"


def test_a_negative_density_is_an_error():
    with pytest.raises(sr.SimulationError, match="u turns negative"):
        fate(typed(["4.2 * (1 - u)"]), start=0.3)


def test_noise_is_said_to_be_left_out():
    assert "Noise is left out" in fate(sr.Scenario.load("schreiber", {"noise.sd": 0.2})).note
