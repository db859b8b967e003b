"""Steady patterns on lethal ground, beside a mainland, on the globe, and on a stretched habitat."""

import re

import numpy as np
import pytest

import spatialri as sr
from spatialri import patterns
from spatialri.analysis.patterns.linearisation import linearise
from spatialri.engine.discretisations.discretisation import discretise

typed, line, rectangle = sr.Model.from_formulas, sr.Landscape.line, sr.Landscape.rectangle
ISLANDS = "abs(x - 3) > 0.5"
OPEN_GROUND = {
    "lethal": (1, rectangle((6, 2), (12, 4), habitat=ISLANDS, outside="lethal")),
    "mainland": (1, line(6, 12, boundary={"left": {"fixed": [1, 0.5]}})),
    "by species": (1, line(6, 12, boundary={"left": ["absorbing", "reflecting"]})),
    "globe": (150, rectangle((6, 8), (6, 8), origin=(0, 55), geographic=True, habitat=ISLANDS)),
}


def competitors(sigma):
    birth = ["2 / (1 + u + v/2)", "2.2 / (1 + v + u/2)"]
    return typed(["u", "v"], birth=birth, time="generations", parameters={"sigma": sigma})


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "space"), OPEN_GROUND.values(), ids=OPEN_GROUND)
def test_in_generations_a_run_nears_the_pattern_at_the_leading_rate(sigma, space):
    model = competitors(sigma)
    answer = patterns.steady(model, space, [0.5, 0.5], until=60, refine=False)
    uneven = ["0.2 + x/10", 0.5]
    run = sr.simulate(model, space, uneven, until=400, frames=401)["density"].to_numpy()
    assert answer.kind == "stable"
    assert answer.pattern["density"].to_numpy() == pytest.approx(run[-1], abs=1e-8, nan_ok=True)
    gaps = np.nanmax(np.abs(run - run[-1]).reshape(len(run), -1), axis=1)
    late = np.argmax(gaps < 1e-9)
    assert np.log(gaps[late] / gaps[late - 1]) == pytest.approx(answer.rate, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "space"), OPEN_GROUND.values(), ids=OPEN_GROUND)
def test_in_generations_the_transposed_jacobian_is_exact(sigma, space):
    discretisation, random = (
        discretise(competitors(f"{sigma} * (1 + x/6)"), space),
        np.random.default_rng(1),
    )
    state = random.uniform(0.2, 0.9, (2, *space.plane)) * space.mask
    linear = linearise(
        discretisation, state, discretisation.unknowns(state, discretisation.scales(state))
    )
    one, other = random.normal(size=(2, linear.size))
    assert one @ linear.apply(other) == pytest.approx(linear._apply_transposed(one) @ other)


def test_offspring_settle_an_empty_island_across_lethal_ground():
    space = OPEN_GROUND["lethal"][1]
    sink = ["where(x < 3, 3, 0.5) / (1 + n)"]
    model = typed(["n"], birth=sink, time="generations", parameters={"sigma": 1})
    start = np.broadcast_to(1.5 * (space.centres(0) < 3), (1, *space.plane))
    found = patterns.steady(model, space, start=start, within=1, refine=False).pattern["density"]
    run = sr.simulate(model, space, [1], until=60, frames=2)["density"][-1]
    assert found.to_numpy() == pytest.approx(run.to_numpy(), nan_ok=True)


@pytest.mark.slow
def test_an_island_in_generations_shrinks_to_its_exact_critical_length():
    options = {"time": "generations", "kernel": "exponential", "parameters": {"sigma": 1}}
    model = typed(["n"], birth=["2 / (1 + n)"], **options)
    sea = line(4, 32, habitat="abs(x - 2) < 1", outside="lethal", boundary="absorbing")
    branch = patterns.follow(model, "space.size", 1, sea, [0.4], until=40)
    assert branch.reason == "extinction"
    assert abs(branch.lost_at - 2 * np.sqrt(2) * np.arctan(1)) <= branch.error < 0.01


@pytest.mark.slow
def test_stretching_a_landscape_with_its_formulas_is_like_lowering_mobility():
    rates = {"birth": ["r"], "death": ["1 + n"], "parameters": {"r": "2 + x/4", "m": 1}}
    space = line(8, 32, habitat="x < 6", outside="lethal", boundary={"left": "absorbing"})
    smaller, faster = (
        patterns.follow(typed(["n"], **rates), key, end, space, [1], until=20)
        for key, end in (("space.size", 1), ("m", 20))
    )
    assert smaller.lost_at == pytest.approx(8 / np.sqrt(faster.lost_at), rel=1e-4)
    assert smaller.error == pytest.approx(faster.error * 4 / faster.lost_at**1.5, rel=0.1)


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("space.layers.gap", "changes the habitat's outline"),
        ("space.habitat.width", "a whole cell at a time"),
        ("space.cells", "only space.size and space.layers.NAME"),
        ("space.layers.gaps", "Did you mean 'gap'"),
    ],
)
def test_what_cannot_be_followed_is_refused(key, words):
    space = line(6, 12, habitat="abs(x - 3) > gap", layers={"gap": 0.5})
    with pytest.raises(sr.InputError, match=words):
        patterns.follow(competitors(1), key, 2, space)


@pytest.mark.slow
def test_a_printed_rate_is_within_its_printed_error():
    model = typed(["n"], birth=[1 / 3], death=["n"], mobility=1.0)
    for answer in (patterns.steady(model, line(1, 8), until=80), patterns.dispersion(model)[1]):
        rate, error = map(float, re.findall(r"(\S+) ± (\S+)", str(answer))[0])
        assert abs(rate - 1 / 3) <= error < 1e-6
