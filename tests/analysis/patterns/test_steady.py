"""Steady patterns and their eigenvalues on each kind of landscape, against exact results."""

import numpy as np
import pytest

import spatialri as sr
from spatialri import patterns
from spatialri.analysis.patterns import steady_states
from spatialri.analysis.patterns.linearisation import linearise
from spatialri.engine.discretisations.discretisation import discretise
from spatialri.space.landscape import EARTH_RADIUS

typed, get = sr.Model.from_formulas, sr.catalogue.get
line, rectangle = sr.Landscape.line, sr.Landscape.rectangle
LOGISTIC = typed(["n"], birth=[1], death=["n"], mobility=1.0)
DECAY = typed(["n"], birth=[0], death=[1], mobility=1.0)
NAGUMO = typed(["n"], birth=["(1 - n) * (n - a)"], death=[0], mobility=1.0, parameters={"a": 0.25})
ESCAPE = {"birth": ["u / (u + v/2)", "1 + x"], "death": ["u + v", "u*v + v"]}
GENERATIONS = {"time": "generations", "parameters": {"sigma": 1}}
MAINLAND = {"left": {"fixed": [0.7, 0.2]}, "top": ["absorbing", {"fixed": "0.3 + x"}]}


class Flight(sr.Term):
    """Offspring go further from among heterospecifics."""

    def dispersal(self, focal):
        return 0.2 + focal.heterospecifics / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "boundary"),
    [
        ({"mobility": ["0.1 + u*v", "0.1 + y"]}, MAINLAND),
        ({"mobility": ["0.1 + u*v", "0.1 + u"], "movement": "departure"}, MAINLAND),
        (None, {"x": "absorbing"}),
    ],
)
def test_the_jacobian_is_the_slope_of_the_discretisation(options, boundary):
    fleeing = (
        typed(["u", "v"], birth=ESCAPE["birth"], death=[1, "u"], time="generations") + Flight()
    )
    model = typed(["u", "v"], **ESCAPE, **options) if options else fleeing
    space = rectangle(1, (6, 5), habitat="abs(x - 0.5) + abs(y - 0.5) > 0.2", boundary=boundary)
    discretisation, random = discretise(model, space), np.random.default_rng(1)
    state = random.uniform(0.2, 0.4, (2, 5, 6)) * space.mask
    unknowns = discretisation.unknowns(state, discretisation.scales(state))
    linear, vector = linearise(discretisation, state, unknowns), random.normal(size=unknowns.size)
    step = 1e-6 * unknowns.unpack(vector)
    expected = (
        unknowns.pack(discretisation.change(state + step) - discretisation.change(state - step))
        / 2e-6
    )
    assert linear.apply(vector) == pytest.approx(expected, abs=1e-6)
    assert linear.dense() @ vector == pytest.approx(expected, abs=1e-6)


def test_the_critical_nucleus_and_its_exact_shape():
    space, a = line(40, 200), 0.25
    root = np.sqrt((2 - a) * (1 - 2 * a) / 2)
    exact = 3 * a / (1 + a + root * np.cosh(np.sqrt(a) * space.centres(0)))
    answer = patterns.steady(NAGUMO, space, start=[1.05 * exact])
    assert answer.kind == "unstable"
    assert answer.state[0, 0] == pytest.approx(exact, abs=2e-4)


def test_a_pulse_on_a_ring_has_its_exact_eigenvalues_and_may_slide():
    """n'' - n + n^2 = 0 gives a Poeschl-Teller well, with the levels 5/4, 0 and -3/4."""
    space = line(40, 200, boundary="periodic")
    pulse = 1.5 / np.cosh((space.centres(0) - 20) / 2) ** 2
    answer = patterns.steady(typed(["n"], birth=["n"], death=[1], mobility=1), space, start=[pulse])
    assert abs(answer.rate - 1.25) < answer.error < 0.005
    assert answer.eigenvalues[:3].real == pytest.approx([1.25, 0, -0.75], abs=0.01)
    assert answer.eigenvalue_kinds[:3] == ("shape", "translation", "shape")


@pytest.mark.parametrize(
    ("space", "exact"),
    [
        (line(2, 40, boundary="absorbing"), 1 - np.pi**2 / 4),
        (line(2, 40, boundary={"left": "absorbing"}), 1 - np.pi**2 / 16),
        (line(4, 80, habitat="abs(x - 2) < 1", outside="lethal"), 1 - np.pi**2 / 4),
        (rectangle((4, 8), 16, boundary="absorbing"), 1 - np.pi**2 * (1 / 16 + 1 / 64)),
    ],
)
def test_an_empty_habitat_is_invaded_at_the_exact_rate(space, exact):
    answer = patterns.steady(LOGISTIC, space, start=np.zeros((1, *space.shape)))
    assert answer.kind == ("unstable" if exact > 0 else "stable")
    assert answer.reason == "invasion by n"
    assert abs(answer.rate - exact) < answer.error < 0.005


def test_each_species_meets_its_own_edges():
    model = typed(["u", "v"], birth=[0, 0], death=[1, 5], mobility=1.0)
    space = line(2, 40, boundary=["absorbing", "reflecting"])
    answer = patterns.steady(model, space, start=np.zeros((2, 40)))
    assert answer.eigenvalues.real == pytest.approx([-1 - np.pi**2 / 4, -5], abs=0.002)


def test_a_mainland_feeds_the_exact_profile_even_from_an_empty_start():
    space = line(2, 80, boundary={"left": {"fixed": 3.0}})
    answer = patterns.steady(DECAY, space, start=np.zeros((1, 80)), within=1)
    exact = 3 * np.cosh(2 - space.centres(0)) / np.cosh(2)
    assert answer.state[0, 0] == pytest.approx(exact, abs=5e-4)
    assert abs(answer.rate + 1 + np.pi**2 / 16) < answer.error < 1e-4


def test_on_the_globe_the_total_is_conserved_and_harmonics_fade_at_their_exact_rate():
    model = typed(["n"], birth=[0], death=[0], mobility=EARTH_RADIUS**2)
    space = rectangle(
        (360, 180), (24, 12), origin=(-180, -90), geographic=True, boundary={"x": "periodic"}
    )
    answer = patterns.steady(model, space, start=np.ones((1, 12, 24)))
    assert (answer.kind, answer.neutral) == ("stable", ("conserved total",))
    assert abs(answer.rate + 2) < answer.error < 0.02  # -l (l + 1), for l = 1
    assert answer.pattern["y"].attrs["units"] == "degrees_north"


def test_an_oscillation_far_from_the_real_axis_is_found():
    """Rosenzweig and MacArthur's prey and predator, just past the onset of cycles."""
    model = typed(
        ["prey", "predator"],
        birth=[1, "prey / (1 + prey)"],
        death=["prey / 2.5 + predator / (1 + prey)", "1/3"],
        mobility=0.01,
    )
    state = np.reshape([0.5, 1.2], (2, 1)) * np.ones(100)
    exact = np.linalg.eigvals([[-0.2 + 0.6 / 2.25, -1 / 3], [1.2 / 2.25, 0]])[0]
    answer = patterns.steady(model, line(10, 100), start=state)
    assert answer.kind == "unstable"
    assert (answer.rate, answer.period) == pytest.approx((exact.real, 2 * np.pi / abs(exact.imag)))


@pytest.mark.slow
def test_a_ricker_population_flips_with_the_exact_multiplier():
    model = typed(["n"], birth=["exp(2.5 * (1 - n))"], death=[1], **GENERATIONS)
    answer = patterns.steady(model, line(20, 80), start=np.ones((1, 80)))
    assert (answer.kind, answer.period) == ("unstable", pytest.approx(2))
    damping = np.exp(-((np.pi * np.arange(3) / 20) ** 2) / 2)
    assert answer.eigenvalues[:3] == pytest.approx(-1.5 * damping, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "kind"),
    [
        (line(8, 80), "unstable"),
        (
            rectangle((20, 8), (30, 12), habitat="max(abs(x - 10) > 2, abs(y - 4) < 1.4)"),
            "stable",
        ),
    ],
)
def test_in_generations_a_nudge_changes_by_the_leading_multiplier(space, kind):
    model = get("schreiber", b=0.6, sigma=1)
    answer = patterns.steady(model, space, until=150, refine=False)
    assert (answer.kind, float(answer.pattern["segregation"]) > 0.5) == (kind, True)
    first, second = answer.state.reshape(2, *space.shape)
    run = sr.simulate(model, space, [(1 + 1e-5) * first, second], until=40, frames=5)
    gaps = [float(abs(frame - answer.pattern["density"]).max()) for frame in run["density"]]
    assert np.log(gaps[4] / gaps[3]) / 10 == pytest.approx(answer.rate, rel=0.02)


def test_a_multiplier_of_zero_gives_no_rate():
    model = typed(["n"], birth=["4*n / (1 + n^2)"], death=[1], **GENERATIONS)
    answer = patterns.steady(model, line(10, 20), start=np.zeros((1, 20)))
    assert (answer.kind, answer.rate, answer.time_scale) == ("stable", None, None)
    assert "gone after one generation" in str(answer)
    empty = patterns.dispersion(model, at=[0])[0].summary()
    assert (empty["kind"], empty["rate"], empty["uniform_rate"]) == ("stable", None, None)


@pytest.mark.parametrize(("birth", "kind"), [("sqrt(n)", "neutral"), ("-log(n)", "unstable")])
def test_an_invader_is_judged_by_the_limit_of_its_rate(birth, kind):
    """When rare, sqrt(n) tends to 0 and Gompertz's -log(n) to infinity."""
    model = typed(["n"], birth=[birth], death=["n"], mobility=1.0)
    answer = patterns.steady(model, line(1, 4), start=np.zeros((1, 4)))
    assert (answer.kind, answer.rate) == (kind, None)
    assert patterns.dispersion(model, at=[0])[0].grows == (kind == "unstable")


def test_noise_is_left_out_with_a_warning_and_a_remark():
    scenario = sr.Scenario.of(LOGISTIC, line(1, 4), None, sr.Noise(sd=0.1))
    with pytest.warns(sr.SpatialriWarning, match="without it"):
        answer = patterns.steady(scenario, start=np.ones((1, 4)))
    assert (answer.rate, answer.remarks) == (pytest.approx(-1), ("Noise is left out.",))
    assert patterns.dispersion(scenario).notes == answer.remarks


def test_a_front_that_only_the_grid_holds_is_not_called_stable():
    with pytest.warns(sr.SpatialriWarning, match="too coarse"):
        answer = patterns.steady(
            NAGUMO.with_parameters({"a": 0.4}), line(160, 20), start=[np.arange(20) < 10], within=1
        )
    assert (answer.kind, answer.rate, answer.grid_matters) == ("transient", None, True)


def test_no_steady_state_is_an_error():
    model = typed(["n"], birth=["1 + n^2"], death=[0], mobility=1.0)
    with pytest.raises(sr.SimulationError, match="Newton's method found no steady pattern"):
        patterns.steady(model, line(1, 20, boundary={"left": {"fixed": 9}}), start=np.ones((1, 20)))


def test_a_rate_that_grows_with_every_finer_grid_is_an_error():
    model = typed(["n"], birth=[1], death=["n"], mobility=["exp(-3*n)"], movement="departure")
    with pytest.raises(sr.SimulationError, match="does not converge as the grid is refined"):
        patterns.steady(model, line(1, 4), start=np.ones((1, 4)))


def test_a_large_grid_is_checked_against_a_coarser_one(monkeypatch):
    monkeypatch.setattr(steady_states, "MANY_UNKNOWNS", 50)
    answer = patterns.steady(LOGISTIC, line(2, 40, boundary="absorbing"), start=np.zeros((1, 40)))
    assert [cells for cells, _ in answer.grids] == [(20,), (40,)]
    assert abs(answer.rate - 1 + np.pi**2 / 4) < answer.error


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((LOGISTIC,), {}, "needs a landscape"),
        ((typed(["n"], birth=["1 + t"], death=["n"], mobility=1), line()), {}, "depend on t"),
        ((LOGISTIC, line(1, 5)), {"start": np.ones((2, 5))}, r"shape \(2, 5\)"),
        ((LOGISTIC, line(1, 5)), {"start": -np.ones((1, 5))}, "not negative"),
        ((LOGISTIC, line(1, 5)), {"start": np.ones((1, 5)), "until": 5}, "until has no effect"),
        ((LOGISTIC, line()), {"eigenvalues": 0}, "eigenvalues"),
        ((LOGISTIC, line()), {"within": -1}, "within"),
        ((LOGISTIC, line()), {"events": [{"time": 1, "every": 1, "remove": 0.5}]}, "repeats"),
    ],
)
def test_bad_input(arguments, options, words):
    with pytest.raises(sr.InputError, match=words):
        patterns.steady(*arguments, **options)
