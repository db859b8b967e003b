"""Habitat of any shape: barriers, lethal ground, and layers that change."""

import numpy as np
import pytest

import spatialri as sr
from tests.engine.modes import MODES, ragged, walkers
from tests.engine.reference import general_model, last

PLAIN = sr.Landscape.rectangle((1, 0.5), (12, 8))
START = np.random.default_rng(1).random((2, 8, 12))


def framed(**options):
    """PLAIN, inside a frame of two cells that are not habitat."""
    habitat = np.pad(np.ones((8, 12), dtype=bool), 2)
    origin = (-2 / 12, -1 / 8)
    return sr.Landscape.rectangle(
        (16 / 12, 0.75), (16, 12), habitat=habitat, origin=origin, **options
    )


def inside_frame(model, space, **run):
    start = np.pad(START, ((0, 0), (2, 2), (2, 2)))
    return last(sr.simulate(model, space, list(start), frames=2, **run))[:, 2:-2, 2:-2]


@pytest.mark.slow
@pytest.mark.parametrize("movement", ["fickian", "departure"])
@pytest.mark.parametrize(("outside", "edge"), [("barrier", "reflecting"), ("lethal", "absorbing")])
def test_a_masked_rectangle_is_the_plain_one(movement, outside, edge):
    model, run = general_model(movement), {"until": 2, "tolerance": 1e-7}
    plain = sr.simulate(model, PLAIN.replace(boundary=edge), list(START), frames=2, **run)
    masked = inside_frame(model, framed(outside=outside), **run)
    np.testing.assert_allclose(masked, last(plain), atol=1e-6)


@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
def test_in_generations_lethal_ground_is_an_absorbing_edge(kernel):
    model = sr.catalogue.get("schreiber", sigma=0.1).replace(kernel=kernel)
    plain = sr.simulate(model, PLAIN.replace(boundary="absorbing"), list(START), until=4)
    masked = inside_frame(model, framed(outside="lethal", boundary="absorbing"), until=4)
    np.testing.assert_allclose(masked, last(plain), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("geographic", [False, True])
@pytest.mark.parametrize("mode", MODES)
def test_every_piece_of_a_ragged_coast_keeps_its_individuals(mode, geographic):
    (options, noise), habitat = MODES[mode], ragged(12, 14)
    size = (0.28, 0.12) if geographic else (14, 12)
    space = sr.Landscape.rectangle(
        size, (14, 12), habitat=habitat, origin=(0, 60), geographic=geographic
    )
    start = list(np.random.default_rng(2).random((2, 12, 14)))
    run = sr.simulate(walkers(2.0, **options), space, start, noise=noise, until=5, frames=2, seed=1)
    first, final = np.nan_to_num(run.density.to_numpy()[:, 0]) * space.areas
    pieces = [np.bincount(space.regions.ravel(), each.ravel()) for each in (first, final)]
    np.testing.assert_allclose(*pieces, rtol=1e-11)
    assert len(pieces[0]) > 5
    assert final[habitat].std() < 0.8 * first[habitat].std()


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["fickian", "leaps"])
def test_lethal_ground_drains_a_strip_at_the_rate_of_its_slowest_wave(mode):
    space = sr.Landscape.line(24, 24, habitat="x > 2 and x < 22", outside="lethal")
    noise = sr.Noise(individuals=1e6) if mode == "leaps" else None
    start = ["max(0, sin(pi*(x - 2)/20))", 0]
    run = sr.simulate(walkers(), space, start, noise=noise, until=50, frames=2, seed=1)
    first, final = run.total[:, 0].to_numpy()
    assert final / first == pytest.approx(np.exp(-0.5 * (np.pi / 20) ** 2 * 50), rel=4e-3)


def test_offspring_fly_over_lethal_ground_but_not_over_a_barrier():
    from scipy.stats import norm

    sea = sr.Landscape.line(60, 300, habitat="abs(x - 30) > 1")
    model, start = walkers(4.0, "generations"), ["x < 30", 0]
    lethal, barrier = (
        last(sr.simulate(model, sea.replace(outside=outside), start, until=1))[0, 155:]
        for outside in ("lethal", "barrier")
    )
    np.testing.assert_allclose(lethal, norm.sf(sea.centres(0)[155:], 29, 2), atol=2e-4)
    assert not barrier.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"well_mixed": True}, {"noise": sr.Noise(individuals=1e10), "seed": 1}]
)
def test_a_map_of_dates_switches_each_cell_on_time(options):
    dates = np.array([0.3, 1.7, 2.2, 99.0])
    layers = {"date": dates, "bare": "t > date and t < date + 1e-4"}
    model = sr.Model.from_formulas(["u"], birth=0, death="1e4 * bare", mobility=0)
    run = sr.simulate(model, sr.Landscape.line(4, 4, layers=layers), [1], until=3, **options)
    expected = np.exp(-0.75 if "well_mixed" in options else -1.0 * (dates < 3))
    np.testing.assert_allclose(last(run)[0], expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("time", ["continuous", "generations"])
def test_a_moving_band_drives_growth_where_and_when_it_passes(time):
    space = sr.Landscape.line(10, 20, layers={"band": "exp(-(x - t)^2)"}, habitat="x > 1")
    x = space.centres(0)
    if time == "generations":
        rates = {"birth": "exp(band)", "parameters": {"sigma": 0}}
        logs = np.exp(-((x - np.arange(6)[:, None]) ** 2)).sum(axis=0)
    else:
        from scipy.special import erf

        rates = {"birth": "band", "death": 0, "mobility": 0}
        logs = np.sqrt(np.pi) / 2 * (erf(x) - erf(x - 6))
    run = sr.simulate(sr.Model.from_formulas(["u"], time=time, **rates), space, [1], until=6)
    np.testing.assert_allclose(last(run)[0, 2:], np.exp(logs)[2:], rtol=1e-4)


def test_an_outline_that_moves_is_refused_rather_than_frozen():
    with pytest.raises(sr.InputError, match="outline is fixed"):
        sr.Landscape.line(10, 10, layers={"shore": "8 - t"}, habitat="x < shore")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"habitat": "x < 0.5", "outside": "lethal"}, "lethal"),
        ({"boundary": {"left": {"fixed": 1}}}, "edges of fixed density"),
        ({"boundary": ["absorbing", "reflecting"]}, "edges by species"),
        ({"geographic": True}, "longitude-latitude"),
    ],
)
def test_py_pde_refuses_what_it_lacks(options, words):
    with pytest.raises(sr.InputError, match=words):
        sr.simulate(walkers(), PLAIN.replace(**options), [1, 1], until=1, engine="py-pde")
