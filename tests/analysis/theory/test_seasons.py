"""Growth when rare under seasons, against closed forms and monodromy matrices."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import spatialri as sr
from spatialri import theory
from tests.analysis.theory.test_invasion import typed
from tests.cli.conftest import command  # noqa: F401

pytestmark = pytest.mark.slow
get = sr.catalogue.get
CROWDING = ["u + 0.5*v", "v + 0.3*u"]


def radius(matrix):
    return abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize("pace", [1, 0.001], ids=["slow seasons", "fast seasons"])
def test_a_logistic_resident_has_the_mean_of_its_births(pace):
    births = ["p*(1 + 0.8*sin(2*pi*t))", "p*(0.5 + 2*(mod(t, 1) < 0.42))"]
    deaths = [f"p*({each})" for each in CROWDING]
    answer = theory.invasion(typed(births, deaths, parameters={"p": pace}))
    assert answer.rates == pytest.approx(pace * np.array([1 - 0.5 * 1.34, 1.34 - 0.3]), rel=1e-5)
    assert answer.attempts[0].residents == pytest.approx({"v": 1.34}, rel=1e-5)
    assert (answer.period, answer.invades, answer.attempts[0].r0) == (1, (True, True), None)


def test_in_generations_a_periodic_resident_is_iterated():
    births = ["(3 + 2*cos(pi*t/2)) / (1 + u + v)", "(2 + 3*(mod(t, 3) == 0)) / (1 + v + u/2)"]
    answer = theory.invasion(typed(births, [0.6, 1], time="generations"))
    u, logs = 1.0, []
    for t in range(1200):
        logs.append(math.log((2 + 3 * (t % 3 == 0)) / (1 + u / 2)))
        u *= (3 + 2 * math.cos(math.pi * t / 2)) / (1 + u) + 0.4
    assert answer.period == 12
    assert answer.rates[1] == pytest.approx(np.mean(logs[-12:]), abs=1e-8)


@pytest.mark.parametrize(("r", "tolerance"), [(2.2, 1e-6), (3.0, 3e-3)], ids=["cycle", "chaos"])
def test_a_ricker_resident_need_not_share_the_period_of_the_seasons(r, tolerance):
    births = ["exp(r*(1 + 0.05*cos(2*pi*t/3) - u - 0.4*v))", "exp(0.5*(1 - v - 0.7*u))"]
    (_, attempt) = theory.invasion(
        typed(births, None, time="generations", parameters={"r": r})
    ).attempts
    assert attempt.rate == pytest.approx(0.5 * 0.3, abs=tolerance)


def test_a_seasonal_resource_is_followed_with_its_consumer():
    term = sr.terms.HollingResources(
        count=1, a=[[2], [1]], h=[[1], [0]], c=1, d=[0.5, 0.3], l=1, K="1 + 0.5*sin(t)"
    )
    attempt = theory.invasion(sr.Model([term])).attempts[1]

    def change(t, state):
        n, food, _ = state
        eaten = 2 * food / (1 + 2 * food)
        return [n * (eaten - 0.5), food * (1 - food / (1 + 0.5 * np.sin(t))) - eaten * n, food]

    ends = 2 * np.pi * np.array([39, 40])
    path = solve_ivp(change, (0, ends[1]), [0.5, 0.5, 0], "DOP853", ends, rtol=1e-10, atol=1e-12)
    assert attempt.rate == pytest.approx(np.diff(path.y[2])[0] / (2 * np.pi) - 0.3, abs=1e-6)


def larvae(fecundity, species=("u", "v")):
    crowding = ["0.1 + u.larva + 0.7*v.larva", "0.1 + v.larva + 0.7*u.larva"]
    stages = {
        "larva": {"death": crowding if species[1:] else "0.1 + u.larva", "becomes": {"adult": 0.5}},
        "adult": {"offspring": {"larva": fecundity}, "death": 0.2},
    }
    return sr.Model.from_formulas(list(species), stages=stages)


@pytest.mark.parametrize(("summer", "year"), [(2, 5), (100, 365)])
def test_switching_seasons_multiply_their_matrix_exponentials(summer, year):
    answer = theory.invasion(larvae(f"4*(mod(t, {year}) < {summer})", ["u"]))
    breeding, resting = (np.array([[-0.6, f], [0.5, -0.2]]) for f in (4, 0))
    monodromy = expm(resting * (year - summer)) @ expm(breeding * summer)
    assert answer.rates == pytest.approx([math.log(radius(monodromy)) / year], abs=1e-7)


def test_stages_among_a_seasonal_resident_have_the_exponent_of_their_monodromy_matrix():
    answer = theory.invasion(larvae(["4*(1 + sin(t))", "3*(1 + cos(t))"]))

    def change(t, state):
        young, adults = state[:2]
        rare = np.array([[-0.6 - 0.7 * young, 4 * (1 + np.sin(t))], [0.5, -0.2]])
        resident = [3 * (1 + np.cos(t)) * adults - (0.6 + young) * young, young / 2 - adults / 5]
        return [*resident, *(rare @ state[2:].reshape(2, 2)).ravel()]

    state = np.ones(6)
    for _ in range(40):
        start = [*state[:2], 1, 0, 0, 1]
        state = solve_ivp(change, (0, 2 * np.pi), start, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    expected = math.log(radius(state[2:].reshape(2, 2))) / (2 * np.pi)
    assert answer.rates[0] == pytest.approx(expected, abs=1e-7)
    assert sum(answer.attempts[0].stage_distribution.values()) == pytest.approx(1)


def test_instant_maturation_gives_the_plain_model():
    model = get("lotka-volterra", r="1 + sin(t)/2", alpha=[[1, 0.5], [0.5, 1]])
    answer = theory.invasion(model + sr.terms.Juveniles(maturation=1e4, juvenile_death=0))
    assert answer.rates == pytest.approx([0.5, 0.5], abs=1e-3)
    assert (answer.errors < 1e-5).all()


def test_a_seasonal_map_is_averaged():
    births = ["1 + 2*x*(mod(t, 1) < 0.5)", "1 + x*sin(2*pi*t)"]
    model = typed(births, ["(u + v/2) / (1 + x)", "v + u/2"], mobility=1)
    x = (np.arange(40) + 0.5) / 40
    crowding = np.mean(1 / (1 + x))
    answer = theory.invasion(model, sr.Landscape.line(1, 40))
    assert answer.rates == pytest.approx([1.5 - crowding / 2, 1 - 0.75 / crowding], abs=1e-6)


def test_each_alternative_state_is_tried_and_the_lost_are_no_residents():
    deaths = ["u + 2*v + w/2", "v + 2*u + w/2", "w + u/2 + 1.5*v"]
    answer = theory.invasion(typed(["1 + sin(t)/2"] * 3, deaths, "uvw"))
    rates = {"".join(a.residents): a.rate for a in answer.attempts if a.invader == "w"}
    assert rates == pytest.approx({"u": 0.5, "v": -0.5}, abs=1e-6)
    assert answer.invades[2] is None


def test_a_resident_that_the_winter_kills_is_nobody():
    births = ["2*u / (u + v) * (1 + sin(t))", "3*(sin(t) > 0)"]
    attempt = theory.invasion(typed(births, ["1 + u", "2 + v"])).attempts[0]
    assert (attempt.residents, attempt.rate) == ({}, pytest.approx(1))


def test_equal_species_are_undecided_and_interference_leaves_no_offspring():
    answer = theory.invasion(typed(["1 + sin(t)"] * 2, ["u + v"] * 2))
    assert (answer.rates.tolist(), answer.invades) == ([0, 0], (None, None))
    seasonal = get("schreiber", lam="100 + 50*sin(2*pi*t/12)", survival=[0, 0.3])
    assert theory.invasion(seasonal).rates == pytest.approx([-math.inf, math.log(0.3)])


@pytest.mark.parametrize(
    ("births", "words"),
    [
        ("1 + sin(t) + 1e-6*t", "never repeat"),
        ("1 + sin(t) + (t > 2000)", "never repeat"),
        ("2 + sin(t) + sin(sqrt(2)*t)", "never repeat"),
        ("(1 + sin(t)) / u", "never a rare invader"),
    ],
)
def test_refusals(births, words):
    with pytest.raises(sr.InputError, match=words):
        theory.invasion(typed([births, "1"], ["u", "v"]))


def test_residents_that_grow_without_end_are_refused():
    with pytest.raises(sr.InputError, match="v has no resident community"):
        theory.invasion(typed(["2 + sin(t)", "1"], ["1", "u + v"]))


def test_the_command_gives_invasion_alone(command, tmp_path):  # noqa: F811
    seasonal = ("theory", "lotka-volterra", "--set", "r=1 + sin(t)/2")
    printed = " ".join(command(*seasonal, "--figure", "rates.png").out.split())
    assert "under seasons of period 6.28319" in printed
    assert printed.count("not support rates that depend on t") == 1
    assert (tmp_path / "rates.png").exists()
    values = json.loads(command(*seasonal, "--json").out)
    assert values["invasion"]["period"] == pytest.approx(2 * np.pi)
    assert values["niche_difference"] is None
