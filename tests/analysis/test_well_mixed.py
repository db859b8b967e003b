"""The well-mixed limit is what faster and faster movement leads to."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spatialri as sr
from spatialri.space.layout import lay_out
from spatialri.space.mixture import Mixture

LINE = sr.Landscape.line(1, 20)
X = LINE.centres(0)
UNEVEN = sr.initial.contact(0.6, width=0.1)


def limit(model, space=LINE, initial=UNEVEN, **options):
    return sr.simulate(model, space, initial, well_mixed=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", sr.catalogue.names())
def test_every_catalogue_model_tends_to_its_limit(name):
    model = sr.catalogue.get(name)
    moving = {key: 1 for key in model.parameters if key.endswith("_mobility")}
    check = sr.crosscheck(model.with_parameters(moving), LINE, UNEVEN, until=10, frames=11)
    assert check.converges
    assert check.notes == []
    # Neutral species keep their means at any mobility, and a wide Gaussian kernel is flat.
    if model.time == "generations" or name == "dieckmann-neutral":
        assert check.runs.error[-1] < 1e-6
    else:
        # Consumers that meet only through an even resource lose the first-order term.
        order = 2 if name == "consumer-resource" else 1
        assert check.order == pytest.approx(order, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("movement", ["fickian", "departure"])
def test_a_patchy_habitat_tends_to_its_limit(movement):
    model = sr.catalogue.get(
        "dieckmann-combined",
        movement=movement,
        K=["1 + 3*(x < 0.3)", "2 - x"],
        m=["0.01*(1 + 4*(x < 0.3))", 0.01],
        steepness=2,
    )
    check = sr.crosscheck(model, LINE, UNEVEN, until=10, frames=11)
    assert check.converges
    assert check.order == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("movement", ["fickian", "departure"])
def test_rates_are_averaged_where_each_species_settles(movement):
    model = sr.catalogue.get("dieckmann-neutral", movement=movement, K="1 + 9*x", m=["1 + x", 1])
    run = limit(model, initial=["0.2*x", 0.3], until=8, frames=3)
    first = np.ones(20) if movement == "fickian" else 1 / (1 + X)
    profiles = np.array([first / first.mean(), np.ones(20)])

    def rate(time, means):
        cells = means[:, None] * profiles
        return (cells * (1 - cells.sum(axis=0) / (1 + 9 * X))).mean(axis=1)

    exact = solve_ivp(rate, (0, 8), [0.1, 0.3], t_eval=[0, 4, 8], rtol=1e-11, atol=1e-13).y.T
    np.testing.assert_allclose(run.density, exact, rtol=1e-6)


def test_the_jacobian_of_the_limit_is_exact():
    model = sr.catalogue.get("dieckmann-combined", movement="departure", K="1 + x", steepness=3)
    mixture = Mixture(lay_out(model.with_parameters(m=["0.01*(1 + x)", 0.02]), LINE))
    means = np.array([0.3, 0.5])
    slopes = [
        (mixture.change(means + h) - mixture.change(means - h)) / 2e-6 for h in 1e-6 * np.eye(2)
    ]
    np.testing.assert_allclose(mixture.jacobian(means), np.transpose(slopes), rtol=1e-6)


def test_generations_average_the_offspring_of_a_start_dispersed_once():
    run = limit(sr.catalogue.get("schreiber", alpha="1 + x"), initial=["20*x", 0], until=1)
    assert float(run.density[-1, 0]) == pytest.approx(np.mean(1000 / (1 + (1 + X) * 10)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["schreiber", "kishi-nakazawa"])
@pytest.mark.parametrize("length", [None, 0.3])
def test_the_limit_meets_the_same_weather(name, length):
    noise = sr.Noise(sd=0.3, correlation=-0.5, length=length)
    check = sr.crosscheck(name, LINE, UNEVEN, noise=noise, until=3, frames=4, seed=2)
    assert check.converges
    calm = limit(name, until=3, frames=4)
    assert np.abs(check.runs.limit / calm.mean_density - 1).max() > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("time", ["continuous", "generations"])
@pytest.mark.parametrize("birth", [1, "2*x"])
def test_the_limit_holds_as_many_individuals_as_the_landscape(time, birth):
    movement = {"sigma" if time == "generations" else "m": 1}
    model = sr.Model.from_formulas(["n"], birth=birth, death=1, time=time, parameters=movement)
    options = {"until": 1, "frames": 2, "replicates": 300, "seed": 1, "tolerance": 1e-3}
    space = sr.Landscape.line(1, 20, habitat="abs(x - 0.5) < 0.25")
    counts = 200 * limit(model, space, 1, noise=sr.Noise(individuals=400), **options).density[:, -1]
    np.testing.assert_allclose(counts, np.rint(counts), atol=1e-9)
    variance = 200 * (2 if time == "continuous" else 1)
    assert float(counts.mean()) == pytest.approx(200, abs=4 * np.sqrt(variance / 300))
    assert float(counts.var()) == pytest.approx(variance, rel=4 * np.sqrt(2 / 300))


@pytest.mark.parametrize(
    ("name", "parameters", "options", "words"),
    [
        ("dieckmann-allee", {}, {"boundary": "absorbing"}, "Absorbing edges"),
        ("dieckmann-allee", {}, {"habitat": "abs(x - 0.5) > 0.1"}, "2 pieces"),
        ("dieckmann-allee", {"m": "x > 0.5"}, {}, "cannot leave part"),
        ("consumer-resource", {}, {}, "resource_1 does not move"),
        ("schreiber", {"survival": 0.5}, {}, "adults stay"),
    ],
)
def test_where_there_is_no_limit_the_result_says_what_it_is(name, parameters, options, words):
    run = limit(sr.catalogue.get(name, **parameters), LINE.replace(**options), until=2)
    assert words in run.notes


@pytest.mark.slow
def test_the_crosscheck_owns_up_where_there_is_no_limit():
    check = sr.crosscheck(sr.catalogue.get("schreiber", survival="x"), LINE, UNEVEN, until=5)
    assert not check.converges
    assert "adults stay" in str(check)
    with pytest.raises(sr.InputError, match="unstable equilibrium"):
        sr.crosscheck("dieckmann-allee", LINE)


@pytest.mark.slow
def test_an_averaged_run_keeps_a_tie_times_a_loss_and_fails_loudly():
    model = sr.catalogue.get("dieckmann-allee", K="1 + x")
    assert limit(model, initial=[0.5, 0.5], until=300).nudged_outcome == "exclusion"
    dying = sr.Model.from_formulas(["n"], birth=0, death="2*x", mobility=1)
    assert float(limit(dying, initial=1).extinction_time[0]) == pytest.approx(np.log(1e6))
    with pytest.raises(sr.SimulationError, match=r"blew up.* t = 1, .*'n'"):
        limit(sr.Model.from_formulas(["n"], birth="2*x*n", death=0, mobility=1), initial=1)
