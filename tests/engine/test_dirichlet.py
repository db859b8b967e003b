"""Edges by species, and fixed densities, against exact solutions."""

import numpy as np
import pytest
from scipy.special import erfc
from scipy.stats import norm

import spatialri as sr
from tests.engine.modes import walkers
from tests.engine.reference import last

MAINLAND = {"fixed": [2, 0]}


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, sr.Noise(individuals=1e6)], ids=["densities", "leaps"])
@pytest.mark.parametrize("side", ["left", "top"])
def test_a_mainland_fills_empty_ground_as_the_error_function(side, noise):
    cells = (60, 2) if side == "left" else (2, 60)
    space = sr.Landscape.rectangle(np.divide(cells, 4), cells, boundary={side: MAINLAND})
    run = sr.simulate(walkers(), space, [0, 0], noise=noise, until=6, frames=2, seed=1)
    inland = last(run)[0].mean(axis=0) if side == "left" else last(run)[0].mean(axis=1)[::-1]
    np.testing.assert_allclose(inland, 2 * erfc((np.arange(60) + 0.5) / 4 / 12**0.5), atol=0.015)
    assert not last(run)[1].any()
    assert run.attrs["winner"] == "u"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("movement", "mobility", "steady"),
    [
        ("fickian", "u", lambda x: np.sqrt(4 - 3 * x)),
        ("departure", "1 + x", lambda x: 2 / (1 + x)),
        ("departure", "u^2", lambda x: np.cbrt(8 - 7 * x)),
    ],
)
def test_between_two_mainlands_the_steady_state_is_of_second_order(movement, mobility, steady):
    model = sr.Model.from_formulas(["u"], birth=0, death=0, mobility=mobility, movement=movement)
    for cells in (10, 40):
        space = sr.Landscape.line(1, cells, boundary={"left": {"fixed": 2}, "right": {"fixed": 1}})
        run = sr.simulate(model, space, [1], until=10, frames=2, tolerance=1e-7)
        np.testing.assert_allclose(last(run)[0], steady(space.centres(0)), atol=0.5 / cells**2)


@pytest.mark.slow
@pytest.mark.parametrize("time", ["continuous", "generations"])
def test_each_species_meets_its_own_edges(time):
    def final(boundary):
        space = sr.Landscape.line(10, 20, boundary=boundary)
        return last(sr.simulate(walkers(1.0, time), space, ["x", "x"], until=5, tolerance=1e-8))

    expected = [final("reflecting")[0], final({"right": "absorbing"})[1]]
    np.testing.assert_allclose(final({"right": {"v": "absorbing"}}), expected, rtol=1e-6)


@pytest.mark.parametrize("death", [1.0, 0.25])
def test_in_generations_a_mainland_sends_the_offspring_that_replace_its_dead(death):
    model = sr.Model.from_formulas(
        ["u"], birth=7, death=death, parameters={"sigma": 2}, time="generations"
    )
    sea = {"habitat": "x < 27", "outside": "lethal"}
    space = sr.Landscape.line(30, 300, boundary={"right": {"fixed": 3}}, **sea)
    expected = 3 * death * norm.sf(30 - space.centres(0)[:270], scale=2)
    np.testing.assert_allclose(
        last(sr.simulate(model, space, [0], until=1))[0, :270], expected, atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
@pytest.mark.parametrize("variance", [4.0, 400.0])
@pytest.mark.parametrize(
    "boundary",
    [
        {"fixed": 2},
        {"left": {"fixed": 2}},
        {"right": {"fixed": 2}, "bottom": {"fixed": 2}},
        {"x": "periodic", "top": {"fixed": 2}},
    ],
)
def test_an_island_at_the_mainlands_density_stays_there(boundary, variance, kernel):
    space = sr.Landscape.rectangle((9, 10), (9, 5), boundary=boundary)
    run = sr.simulate(walkers(variance, "generations", kernel=kernel), space, [2, 2], until=2)
    np.testing.assert_allclose(last(run), 2, rtol=1e-9)


def test_a_stretch_of_mainland_reaches_only_the_pieces_that_touch_it():
    boundary = {"bottom": {"fixed": "x < 10"}}
    space = sr.Landscape.rectangle(
        (30, 10), (120, 40), boundary=boundary, habitat="abs(y - 3.125) > 0.1"
    )
    arrivals = last(sr.simulate(walkers(2.25, "generations"), space, [0, 0], until=1))[0]
    x, y = space.centres(0), space.centres(1)[:12, None]
    np.testing.assert_allclose(arrivals[:12], norm.sf(x, 10, 1.5) * norm.sf(y, 0, 1.5), atol=1e-3)
    assert not arrivals[13:].any()


def test_whole_offspring_arrive_in_poisson_numbers():
    space, noise = sr.Landscape.line(20, 40, boundary={"left": MAINLAND}), sr.Noise(individuals=10)
    model = walkers(4.0, "generations")
    run = sr.simulate(model, space, [0, 0], noise=noise, until=1, replicates=2000, seed=1)
    counts, mean = 10 * run.total[:, -1, 0].to_numpy(), 10 * 2 * 2 / np.sqrt(2 * np.pi)
    assert counts.mean() == pytest.approx(mean, rel=0.02)
    assert counts.var() == pytest.approx(mean, rel=0.1)


def test_a_mainland_that_no_habitat_touches_is_refused():
    space = sr.Landscape.line(10, 10, boundary={"left": MAINLAND}, habitat="x > 2")
    with pytest.raises(sr.InputError, match="nobody could arrive"):
        sr.simulate(walkers(), space, [0, 1], until=1)
