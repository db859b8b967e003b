"""Growth when rare under environmental noise, against exact means and NumPy."""

import math

import numpy as np
import pytest

import spatialri as sr
from spatialri import theory
from tests.analysis.theory.test_invasion import typed
from tests.analysis.theory.test_seasons import CROWDING

pytestmark = pytest.mark.slow
get = sr.catalogue.get
STORAGE = get("schreiber", b=0, beta=1, survival=0.5, lam=100 * math.exp(-(1.5**2) / 2))


def assert_near(answer, expected, doubt=0.0, within=0.01):
    assert (abs(answer.rates - expected) <= 4 * np.hypot(answer.errors, doubt)).all(), answer
    assert (answer.errors < within).all()


@pytest.mark.parametrize(
    ("season", "correlation_time"), [("", 1), ("", 0.01), (" + sin(t)", 1)], ids=str
)
def test_a_logistic_resident_has_the_mean_of_its_noisy_births(season, correlation_time):
    noise = sr.Noise(sd=[0.5, 0.3], correlation=0.5, correlation_time=correlation_time)
    first, second = np.exp(np.array([0.5, 0.3]) ** 2 / 2)
    answer = theory.invasion(typed([f"1{season}", "1"], CROWDING), noise=noise)
    assert_near(answer, [first - 0.5 * second, second - 0.3 * first], within=0.02)


def test_a_seed_bank_has_the_lyapunov_exponent_of_its_random_matrices():
    model = get("schreiber", b=0, beta=1, lam=20)
    model += sr.terms.SeedBank(germination=0.4, seed_survival=0.7)
    answer = theory.invasion(model, noise=sr.Noise(sd=1, correlation=-0.5, autocorrelation=0.6))

    generator, count = np.random.default_rng(1), 2000
    mixing = np.linalg.cholesky([[1, -0.5], [-0.5, 1]])
    logs, seeds, gained = mixing @ generator.normal(size=(2, count)), np.full(count, 50.0), 0.0
    for year in range(600):
        logs = 0.6 * logs + 0.8 * mixing @ generator.normal(size=(2, count))
        factors = 0.6 * 0.7 + 0.4 * 20 * np.exp(logs) / (1 + 0.4 * seeds)
        seeds, gained = seeds * factors[0], gained + (year >= 100) * np.log(factors[1]) / 500
    assert_near(answer, gained.mean(), gained.std() / math.sqrt(count))
    assert answer.invades == (True, True)
    assert answer.attempts[0].stage_distribution["seed"] == pytest.approx(0.6)


def test_without_autocorrelation_there_is_no_storage_effect_and_no_verdict():
    scenario = sr.Scenario.of(STORAGE, noise=sr.Noise(sd=1.5**0.5, individuals=100), seed=7)
    answer = theory.invasion(scenario)
    assert_near(answer, 0.0)
    assert answer.invades == (None, None)
    assert answer.remarks == ("Demographic noise is left out.",)
    assert answer.summary()["seed"] == 7


def test_the_seed_fixes_the_answer_and_precision_narrows_it():
    lone = typed(["2"], [0.5], ["u"], time="generations")
    first, again, other = (
        theory.invasion(lone, noise=sr.Noise(sd=2), seed=s) for s in (0, None, 1)
    )
    assert first.rates == again.rates != other.rates
    finer = theory.invasion(lone, noise=sr.Noise(sd=2), precision=0.8 * first.errors[0])
    assert finer.errors < 0.8 * first.errors
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    expected = weights @ np.log(0.5 + 2 * np.exp(2 * nodes)) / weights.sum()
    for answer in (first, other, finer):
        assert_near(answer, expected)


def test_a_resident_that_only_the_noise_keeps_is_a_resident():
    """Its log growth is ln 0.95 without the noise, and above 0 with it."""
    model = typed(["0.45 / (1 + u)", "2*exp(-u - v)"], [0.5, 1], time="generations")
    attempt = theory.invasion(model, noise=sr.Noise(sd=[1.5, 0])).attempts[1]
    assert attempt.rate == pytest.approx(math.log(2) - attempt.residents["u"], abs=0.02)


def test_other_measures_stay_calm_and_say_so():
    model = get("schreiber", b=0, beta=0.9, survival=0.5)
    noisy = sr.Scenario.of(model, noise=sr.Noise(sd=1, autocorrelation=0.5))
    calm, answer = theory.niche_difference(model), theory.niche_difference(noisy)
    assert answer.niche_difference == calm.niche_difference
    assert answer.remarks == theory.exclusion(noisy).remarks == ("Noise is left out.",)
    printed = str(theory.survey(noisy)).splitlines()
    assert {"Invasion growth rates", "Stability of exclusion, without the noise"} <= {*printed}


@pytest.mark.parametrize(
    ("keys", "reason"),
    [({"length": 2}, "correlation length"), ({"autocorrelation": 1}, "never forgets")],
)
def test_noise_without_a_long_run_rate_is_left_out_as_in_the_first_release(keys, reason):
    answer = theory.invasion(STORAGE, sr.Landscape.line(10, 20), noise=sr.Noise(sd=1, **keys))
    assert answer.rates.tolist() == [0, 0]
    (remark,) = answer.remarks
    assert remark.startswith("Noise is left out") and reason in remark


@pytest.mark.slow
def test_stable_points_are_those_without_the_noise():
    answer = theory.invasion("schreiber", noise=sr.Noise(sd=0.1))
    assert answer.stable_points[0] == pytest.approx([65.833333] * 2)
    assert "Yet without the noise all coexist" in str(answer)


def test_refusals():
    with pytest.raises(sr.InputError, match="precision must be positive"):
        theory.invasion(STORAGE, noise=sr.Noise(sd=1), precision=0)
    with pytest.raises(sr.InputError, match="seed"):
        theory.invasion(STORAGE, noise=sr.Noise(sd=1), seed=-1)
