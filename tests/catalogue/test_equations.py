"""The catalogue against the papers' equations, at random states and parameters."""

from functools import partial

import numpy as np
import pytest

import spatialri as sr
from tests.catalogue import papers
from tests.model.rates import local_change, slot

ONE, EACH, MATRIX = (), (2,), (2, 2)
LOGISTIC = {"b": EACH, "d": EACH, "K": EACH}
RESOURCES = {"a": MATRIX, "c": MATRIX, "d": EACH, "l": EACH, "K": EACH}
MATING = {"r": ONE, "v": ONE, "b": ONE, "c": ONE, "p": MATRIX, "q": EACH, "activity": EACH}
ALLEE = partial(papers.dieckmann, allee=True)

# The name, the paper's equation, the shape of each parameter to draw, and fixed options.
CASES = [
    ("dieckmann-neutral", papers.dieckmann, LOGISTIC, {}),
    ("dieckmann-allee", ALLEE, LOGISTIC, {}),
    ("dieckmann-mortality", papers.dieckmann, LOGISTIC | {"fighting": EACH}, {}),
    ("dieckmann-mobility", papers.dieckmann, LOGISTIC, {}),
    ("dieckmann-combined", ALLEE, LOGISTIC | {"fighting": EACH}, {}),
    (
        "schreiber",
        papers.schreiber,
        dict.fromkeys(["lam", "alpha", "beta", "b", "survival"], EACH),
        {},
    ),
    ("iritani-noriyuki", papers.iritani_noriyuki, MATING, {}),
    ("iritani-noriyuki", papers.iritani_noriyuki_ode, MATING, {"time": "continuous"}),
    ("lotka-volterra", papers.lotka_volterra, {"r": EACH, "alpha": MATRIX}, {}),
    ("consumer-resource", papers.consumer_resource, RESOURCES | {"epsilon": ONE}, {}),
    (
        "apparent-competition",
        papers.apparent_competition,
        {"l": EACH, "K": EACH, "a": MATRIX, "c": MATRIX, "mu": EACH, "epsilon": ONE},
        {},
    ),
    (
        "kishi-nakazawa",
        papers.kishi_nakazawa,
        {"r": EACH, "b": EACH, "d": EACH, "alpha": MATRIX},
        {},
    ),
    (
        "consumer-resource-interference",
        papers.saturating_interference,
        RESOURCES | {"h": MATRIX, "b": EACH},
        {},
    ),
    (
        "consumer-resource-interference",
        papers.refuge_interference,
        RESOURCES | {"p": ONE, "b": EACH},
        {"h": 0},
    ),
    ("adaptation-load", papers.adaptation_load, {"r": EACH, "alpha": MATRIX, "e": EACH}, {}),
    ("local-mate-competition", papers.local_mate_competition, RESOURCES | {"k": EACH}, {}),
]


def test_every_model_is_entered_twice():
    assert {case[0] for case in CASES} == set(sr.catalogue.names())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "equation", "shapes", "fixed"), CASES)
def test_a_model_is_its_papers_equation(name, equation, shapes, fixed):
    generator = np.random.default_rng(1)
    for _ in range(5):
        values = {key: generator.uniform(0.05, 1, shape).tolist() for key, shape in shapes.items()}
        model = sr.catalogue.get(name, **values, **fixed)
        states = 10 ** generator.uniform(-3, 2, (len(model.equations.compartments), 50))
        np.testing.assert_allclose(
            local_change(model)(states), equation(states, **values), rtol=1e-9, atol=0
        )


@pytest.mark.parametrize("name", ["dieckmann-mobility", "dieckmann-combined"])
def test_escape_is_the_boxs_mobility(name):
    generator = np.random.default_rng(2)
    states = generator.uniform(0, 1.2, (2, 50))
    drawn = {key: generator.random(2) for key in ("m", "escape", "threshold", "steepness")}
    printed = {"m": 0.001, "escape": 0.01, "threshold": 0.9, "steepness": 50}
    for given, values in [(drawn, drawn), ({}, {key: [v, v] for key, v in printed.items()})]:
        mobility = slot(sr.catalogue.get(name, **given), "mobility", states)
        np.testing.assert_allclose(mobility, papers.dieckmann_mobility(states, **values), 1e-12)


@pytest.mark.parametrize("name", sr.catalogue.names())
def test_an_absent_species_does_not_change(name):
    model = sr.catalogue.get(name)
    states = np.full((len(model.equations.compartments), 3), 0.4)
    states[:2] = [[0, 0.5, 0], [0.5, 0, 0]]
    change = local_change(model)(states)
    assert np.isfinite(change).all()
    assert (change[states == 0] == 0).all()


def test_rates_have_no_form_in_generations():
    with pytest.raises(sr.InputError, match="kishi-nakazawa is written in rates"):
        sr.catalogue.get("kishi-nakazawa", time="generations")


def test_another_number_of_species_needs_parameters_that_fit():
    with pytest.raises(sr.InputError, match=r"two species.*r = \[1.2, 1.5\].*; b = .*list of 3"):
        sr.catalogue.get("kishi-nakazawa", species=3)
    fitting = {"lotka_volterra.r": 2, "d": 0, "b": [0, 1, 2], "alpha": {"own": 1, "other": 0.5}}
    model = sr.catalogue.get("kishi-nakazawa", species=3, **fitting)
    np.testing.assert_allclose(slot(model, "birth", [1, 1, 1]), [2, 2 / 3, 2 / 5])
