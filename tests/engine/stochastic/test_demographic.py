"""Whole individuals, in both kinds of time."""

import numpy as np
import pytest
from scipy import integrate, linalg

import spatialri as sr
from tests.engine.sampling import assert_alike, assert_mean, gillespie

# One model per kind of time, so that few kernels are compiled.
CONTINUOUS = sr.Model.from_formulas(
    ["u", "v"],
    birth=["r * u / (u + b * v)", "r * v / (v + b * u)"],
    death=["d + c * (u + v)"] * 2,
    parameters={"r": 1.0, "b": 0.0, "c": 1.0, "d": 0.0, "m": 0.1},
)
GENERATIONS = sr.catalogue.get("schreiber", lam=2.0, alpha=1.0, beta=1.0, b=0.0)
BOTH = pytest.mark.parametrize(
    "model", [CONTINUOUS, GENERATIONS], ids=["continuous", "generations"]
)
ONLY_MOVING = CONTINUOUS.with_parameters(r=0, c=0)
TWO_ROOMS = sr.Landscape.rectangle((7, 2), (7, 4), habitat="abs(x - 3.5) > 0.5")


def simulate(model, space, start, individuals, **run):
    noise, start = sr.Noise(individuals=individuals), sr.initial.density(start)
    return sr.simulate(model, space, start, noise=noise, **{"seed": 1, "frames": 2} | run)


def last(run):
    return run.density.isel(time=-1).to_numpy()


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("space", [None, sr.Landscape.line(3, 6), TWO_ROOMS], ids=repr)
def test_counts_are_whole_in_every_frame_and_an_absent_species_stays_absent(model, space):
    run = simulate(model, space, [0.777, 0], 60, until=12, frames=8)
    counts = np.nan_to_num(run.density.to_numpy()) * 60 * (np.prod(space.spacing) if space else 1)
    np.testing.assert_allclose(counts, np.rint(counts), rtol=0, atol=1e-10)
    assert counts[-1, 0].any()
    assert counts.min() == counts[:, 1].max() == 0
    assert len(np.unique(counts.sum(axis=tuple(range(1, counts.ndim))))) > 3


@BOTH
def test_the_start_is_rounded_without_bias(model):
    run = simulate(model, None, [0.33, 0.5], 10, until=1, replicates=500)
    first = np.rint(run.density.isel(time=0).to_numpy() * 10)
    assert set(first[:, 0]) == {3, 4}
    assert_mean(first, [3.3, 5])


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("space", [None, sr.Landscape.line(2, 2)], ids=repr)
def test_a_neutral_species_wins_as_often_as_its_starting_frequency(model, space):
    run = simulate(model, space, [0.3, 0.7], 10, until=60, replicates=1000, tolerance=1e-3)
    totals = last(run).reshape(1000, 2, -1).sum(axis=2)
    totals = totals[totals.any(axis=1)]
    assert (totals.min(axis=1) == 0).mean() > 0.9
    assert_mean(totals[:, 0] / totals.sum(axis=1), 0.3)


@pytest.mark.slow
def test_extinction_times_of_pure_death_are_those_of_the_longest_life():
    model = ONLY_MOVING.with_parameters(d=1.0)
    run = simulate(model, None, [5, 1], 1, until=25, replicates=1000)
    assert not last(run).any()
    assert_mean(run.extinction_time, [sum(1 / k for k in range(1, 6)), 1])


@pytest.mark.slow
def test_a_branching_process_in_generations():
    model = GENERATIONS.with_parameters(lam=0.8, alpha=0, beta=0, survival=[0.0, 0.4])
    counts = last(simulate(model, None, [1, 1], 1, until=6, replicates=50_000))
    survival, extinct = np.array([0.0, 0.4]), np.zeros(2)
    for _ in range(6):
        extinct = np.exp(0.8 * (extinct - 1)) * (1 - survival + survival * extinct)
    assert_mean(counts == 0, extinct)
    assert_mean(counts, (0.8 + survival) ** 6)


@pytest.mark.slow
def test_two_cells_agree_with_an_exact_simulation():
    size, b, m = 10, 0.3, 0.4

    def rates(counts):
        other = counts[:, [2, 3, 0, 1]]
        births = counts * 1.5 * counts / np.maximum(counts + b * other, 1e-9)
        return np.hstack([births, counts * (0.2 + (counts + other) / size), counts * m])

    one = np.eye(4)
    changes = np.vstack([one, -one, one[[1, 0, 3, 2]] - one])
    exact = gillespie([9, 1, 3, 8], rates, changes, until=4, replicates=20_000)
    model = CONTINUOUS.with_parameters(r=1.5, b=b, d=0.2, m=m)
    start = [np.array([0.9, 0.1]), np.array([0.3, 0.8])]
    run = simulate(model, sr.Landscape.line(2, 2), start, size, until=4, replicates=4000)
    counts = np.rint(last(run).reshape(-1, 4) * size)
    for statistic in (np.asarray, np.square, lambda n: n == 0, lambda n: n * n[:, ::-1]):
        assert_alike(statistic(counts), statistic(exact))


def walk(cells, spacing, boundary):
    """Rates of moving along one axis, as (to, from), per unit of mobility."""
    rates = np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)
    for end, other in ((0, -1), (-1, 0)):
        rates[end, other if boundary == "periodic" else end] += 1 - 2 * (boundary == "absorbing")
    return rates / spacing**2


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["reflecting", "periodic", "absorbing"])
@pytest.mark.parametrize("released", [10, 1000])
def test_individuals_walk_independently_at_the_rates_of_diffusion(boundary, released):
    space = sr.Landscape.rectangle((4, 1.5), (4, 3), boundary=boundary)
    start = np.eye(12)[4].reshape(3, 4) * released
    run = simulate(ONLY_MOVING, space, [start, 0], 2, until=3, replicates=400)
    moves = np.kron(walk(3, 0.5, boundary), np.eye(4)) + np.kron(np.eye(3), walk(4, 1, boundary))
    chances, counts = linalg.expm(0.3 * moves)[:, 4], last(run)[:, 0].reshape(400, -1)
    common = released * chances > 0.2
    counts, chances = counts[:, common], chances[common]
    assert_mean(counts, released * chances)
    scaled = (counts - released * chances) ** 2 / (released * chances * (1 - chances))
    assert_mean(scaled.mean(axis=1), 1)


@pytest.mark.slow
@pytest.mark.parametrize("movement", ["fickian", "departure"])
def test_movement_alone_keeps_everyone_in_their_room_in_every_frame(movement):
    model = sr.Model.from_formulas(
        ["u", "v"], birth=0, death=0, mobility=["0.1 + (v > 1)", "x / 5"], movement=movement
    )
    run = simulate(model, TWO_ROOMS, ["x", "y"], 40, until=20, frames=38)
    counts = np.rint(run.density.to_numpy() * 20)
    for room in (counts[..., :3], counts[..., 4:]):
        assert np.ptp(room.sum(axis=(2, 3)), axis=0).tolist() == [0, 0]
        assert (room[-1] != room[0]).any()


@pytest.mark.slow
def test_the_run_tends_to_the_deterministic_one_as_numbers_grow():
    space, model = sr.Landscape.line(4, 20), CONTINUOUS.with_parameters(b=0.3, d=0.1)
    start = np.array([np.linspace(1, 0, 20) ** 2, np.linspace(0, 0.6, 20)])

    def rate(_, flat):
        n = flat.reshape(2, -1)
        growth = n / (n + 0.3 * n[::-1]) - 0.1 - n.sum(axis=0)
        return (n * growth + 0.1 * n @ walk(20, 0.2, "reflecting")).ravel()

    times = np.linspace(0, 10, 8)
    exact = integrate.solve_ivp(rate, (0, 10), start.ravel(), t_eval=times, rtol=1e-10, atol=1e-12)

    def error(individuals, tolerance=1e-5):
        run = simulate(model, space, start, individuals, until=10, frames=8, tolerance=tolerance)
        return abs(run.density.to_numpy().reshape(8, -1) - exact.y.T).max()

    assert error(1e3) > 10 * error(1e7)
    assert error(1e14) < 1e-3
    assert error(1e14, tolerance=1e-8) < 1e-5


def test_generations_tend_to_the_deterministic_run_as_numbers_grow():
    model = GENERATIONS.replace(kernel="exponential").with_parameters(b=0.3, survival=0.5)
    start = ["x / 7", "y"]
    exact = last(sr.simulate(model, TWO_ROOMS, sr.initial.density(start), until=5))
    for individuals in (1e4, 1e8, 1e13):
        error = np.nanmax(
            abs(last(simulate(model, TWO_ROOMS, start, individuals, until=5)) - exact)
        )
        assert 1 < error * np.sqrt(individuals) < 30


@pytest.mark.slow
def test_those_who_wander_into_a_deadly_place_die_there():
    model = ONLY_MOVING.with_parameters(d="50 * (x > 1)", m=1.0)
    run = simulate(model, sr.Landscape.line(2, 2), [np.array([1, 0]), 0], 1e12, until=3)
    np.testing.assert_allclose(last(run)[0], linalg.expm([[-3, 3], [3, -153]])[:, 0], rtol=0.01)


@pytest.mark.slow
def test_a_rate_that_switches_in_time():
    model = ONLY_MOVING.with_parameters(d="8 * (t > 0.33333)")
    run = simulate(model, None, [1, 1], 1e14, until=1)
    np.testing.assert_allclose(last(run), np.exp(-8 * (1 - 0.33333)), rtol=1e-5)


@pytest.mark.slow
def test_resources_stay_continuous_and_follow_the_deterministic_run():
    model = sr.catalogue.get("consumer-resource")
    start = sr.initial.uniform([0.1, 0.3])
    exact = sr.simulate(model, None, start, until=20, frames=8, tolerance=1e-8)
    noise = sr.Noise(individuals=1e13)
    run = sr.simulate(
        model, sr.Landscape.line(3, 3), start, noise=noise, until=20, frames=8, seed=1
    )
    for name in ("density", *(field.name for field in model.equations.fields)):
        np.testing.assert_allclose(run[name].isel(x=1), exact[name], rtol=2e-3)


@BOTH
def test_too_few_individuals_get_a_warning(model):
    with pytest.warns(sr.SpatialriWarning, match="only 2 individuals.*cell size is part"):
        simulate(model, sr.Landscape.line(3, 6), [0.5, 0.5], 4, until=1)
    with pytest.warns(sr.SpatialriWarning, match="starts with 0.2 of an individual"):
        simulate(model, None, [0.01, 1], 20, until=1)


@pytest.mark.parametrize(
    ("model", "individuals", "message"),
    [
        (CONTINUOUS, 0, "individuals must be positive"),
        (CONTINUOUS, "many", "individuals must be a number"),
        (GENERATIONS, 1e20, "limit is 1e\\+15"),
        (CONTINUOUS.with_parameters(d=-3), 100, "death rate.*births and deaths apart"),
    ],
)
def test_bad_input_is_named(model, individuals, message):
    with pytest.raises(sr.InputError, match=message):
        simulate(model, None, [1, 1], individuals, until=1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (CONTINUOUS.with_parameters(c=0), "blew up at t = 3"),
        (GENERATIONS.with_parameters(alpha=0, beta=0), "blew up at t = 50"),
        (CONTINUOUS.with_parameters(c=-0.01, d=0.1), "death rate of 'u' is -"),
    ],
)
def test_a_run_that_goes_wrong_says_so(model, message):
    with pytest.raises(sr.SimulationError, match=message):
        simulate(model, None, [1, 1], 100, until=100)
