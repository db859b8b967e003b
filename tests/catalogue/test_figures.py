"""The parameter sets against the papers' captions, and the equilibria of those figures."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve, minimize_scalar

import spatialri as sr
from tests.catalogue.papers import saturating_interference
from tests.model.rates import local_change


def matrix(own, other):
    return [[own, other], [other, own]]


BOX = {"b": 1, "d": 1, "K": 1, "m": 0.001}
ESCAPE = {"escape": 0.01, "threshold": 0.9, "steepness": 50}
SCHREIBER = {"lam": 100, "alpha": 1, "beta": 0.2, "b": 0.25, "survival": 0}
IRITANI = {"r": 25, "v": 1, "b": 0.3, "p": [[0.4, 0.8], [0.4, 0.8]], "q": [0.4, 0.8], "activity": 1}
FIGURE_2 = {"l": 1, "K": 1, "a": matrix(1, 0.5), "c": matrix(0.9, 0.5), "d": 0.5, "epsilon": 1}
FIGURE_4 = {"r": [1.2, 1.5], "alpha": [[1, 0.7], [0.6, 0.9]], "d": [0.1, 0.15]}
FIGURE_5 = FIGURE_2 | {"b": [0.1, 0.01]}
FIGURE_6 = {"r": [1.2, 1.5], "alpha": [[1, 1.2], [1.4, 0.9]], "d": 0}

# The first set of each model is also its default.
CAPTIONS = {
    "dieckmann-neutral": {None: BOX},
    "dieckmann-allee": {"panel_a": BOX},
    "dieckmann-mortality": {"panel_b": BOX | {"fighting": 1}},
    "dieckmann-mobility": {
        "panel_c": BOX | ESCAPE,
        "early_escape": BOX | ESCAPE | {"threshold": 0.8},
    },
    "dieckmann-combined": {None: BOX | ESCAPE | {"fighting": 1}},
    "schreiber": {
        **dict.fromkeys(["fig1a", "fig1b"], SCHREIBER),
        **{label: SCHREIBER | {"b": [0.75, 0.25]} for label in ("fig1c", "fig1d")},
        "fig2a": SCHREIBER | {"beta": 0},
        **{label: SCHREIBER | {"beta": 0.1} for label in ("fig2c", "fig2d")},
    },
    "iritani-noriyuki": {"fig2a": IRITANI | {"c": 0.5}, "fig2b": IRITANI | {"c": 1}},
    "lotka-volterra": {
        "fig2": {"r": 0.65, "alpha": matrix(1.58, 1.08), "d": 0},
        "fig2_gray": {"r": 0.65, "alpha": [[1.01, 0.69], [1.08, 1.58]]},
        "fig3": {"r": 0.05, "alpha": matrix(6.5, 10)},
    },
    "consumer-resource": {"fig2": FIGURE_2, "fig3": FIGURE_2 | {"c": matrix(0.1, 0.9)}},
    "apparent-competition": {
        None: {"l": 1, "K": 10, "a": matrix(1, 0.4), "c": 0.5, "mu": 1, "epsilon": 0.1}
    },
    "kishi-nakazawa": {
        "fig4a": FIGURE_4 | {"b": [0.01, 0.05]},
        "fig4b": FIGURE_4 | {"b": [0.01, 0.15]},
    },
    "consumer-resource-interference": {
        "fig5a": FIGURE_5 | {"a": matrix(5, 0.5), "h": 0.5, "p": 0},
        "fig5b": FIGURE_5 | {"h": 0, "p": 0.8},
        "fig5b_p1": FIGURE_5 | {"h": 0, "p": 1},
        "fig5b_p06": FIGURE_5 | {"h": 0, "p": 0.6},
    },
    "adaptation-load": {"fig6a": FIGURE_6 | {"e": 0.2}, "fig6b": FIGURE_6 | {"e": [0.8, 0.7]}},
    "local-mate-competition": {"fig7": FIGURE_2 | {"c": matrix(0.3, 1), "k": 0.01}},
}


@pytest.mark.parametrize("name", sr.catalogue.names())
def test_parameter_sets_are_the_captions(name):
    captions = CAPTIONS[name]
    assert set(sr.catalogue.describe(name).parameter_sets) == set(captions) - {None}
    for label, caption in [*captions.items(), (None, next(iter(captions.values())))]:
        parameters = sr.catalogue.get(name, label).parameters
        for key, value in caption.items():
            # The caption of Figure 2 rounds alpha to two decimals.
            rounded = name == "lotka-volterra" and key == "alpha"
            assert (
                np.round(parameters[key], 2) if rounded else np.array(parameters[key])
            ).tolist() == value


@pytest.mark.parametrize(
    ("name", "label", "point", "stable"),
    [
        ("dieckmann-allee", None, [0.25, 0.25], False),
        ("dieckmann-mortality", None, [(3**0.5 - 1) / 2] * 2, False),
        ("schreiber", "fig1a", [65.833333, 65.833333], True),
        ("schreiber", "fig1a", [10.099039, 94.374645], False),
        ("schreiber", "fig1c", [90.513108, 8.724685], False),
        ("iritani-noriyuki", "fig2a", [8.886411, 20.340799], True),
        ("iritani-noriyuki", "fig2b", [17.642349, 3.925536], False),
        ("kishi-nakazawa", "fig4a", [0.484717, 0.576472], True),
        ("kishi-nakazawa", "fig4a", [0.032070, 0.921134], False),
        ("kishi-nakazawa", "fig4a", [0.814469, 0.120084], False),
        ("kishi-nakazawa", "fig4b", [0.031414, 0.917826], False),
        ("adaptation-load", "fig6a", [0.328127, 0.541950], False),
        ("adaptation-load", "fig6b", [0.422887, 0.361706], True),
        ("apparent-competition", None, [0.925926, 0.925926, 0.648148, 0.648148], True),
        ("local-mate-competition", "fig7", [0.023761, 0.023761, *[1 - 1.5 * 0.023761] * 2], True),
    ],
)
def test_equilibria_of_the_figures(name, label, point, stable):
    model = sr.catalogue.get(name, label)
    change, generations = local_change(model), model.time == "generations"
    found = fsolve(lambda state: change(state) - generations * state, point, xtol=1e-10)
    np.testing.assert_allclose(found, point, atol=1e-6, rtol=0)
    steps = 1e-6 * np.eye(len(point))
    jacobian = (change(found[:, None] + steps) - change(found[:, None] - steps)) / 2e-6
    eigenvalues = np.linalg.eigvals(jacobian)
    assert (abs(eigenvalues).max() < 1 if generations else eigenvalues.real.max() < 0) == stable


@pytest.mark.parametrize("label", ["fig2", "fig3"])
def test_lotka_volterra_is_the_consumers_with_fast_resources(label):
    consumers = np.random.default_rng(3).uniform(0, 0.5, (2, 20))
    resources = 1 - np.array(matrix(1, 0.5)) @ consumers
    full = local_change(sr.catalogue.get("consumer-resource", label))([*consumers, *resources])
    reduced = local_change(sr.catalogue.get("lotka-volterra", label))(consumers)
    np.testing.assert_allclose(full, [*reduced, *0 * resources], atol=1e-14)


@pytest.mark.parametrize(
    ("label", "difference"), [("fig5b_p1", 0.38137), ("fig5b", 0.16779), ("fig5b_p06", -0.33776)]
)
def test_a_smaller_refuge_loses_the_niche_difference(label, difference):
    """Eqs. 2.I and 2.II, with alpha_ij / alpha_jj = 1 - invasion rate / rate in an empty world."""
    change = local_change(sr.catalogue.get("consumer-resource-interference", label))
    resident, rare = 0.65 / 1.025, 1e-12
    invading = change([rare, resident, 1 - 0.5 * resident, 1 - resident])[0] / rare
    unexploited = change([rare, resident, 1, 1])[0] / rare
    assert -np.log(1 - invading / unexploited) == pytest.approx(difference, abs=1e-5)


@pytest.mark.slow
def test_figure_5a_is_a_chaotic_transient():
    """Of 200 starts within 1e-6 of the paper's, SciPy lost consumer 1 in 70 and consumer 2 in none.

    That was by t = 20,000, with a median time near 1,600. So 17 to 35% are lost by t = 5,000, and
    the limits add three standard errors. Without movement, each cell is a start of its own.
    """
    model = sr.catalogue.get("consumer-resource-interference", "fig5a", m=0)
    starts = np.array([[0.1], [0.4]]) + np.random.default_rng(5).uniform(-1e-6, 1e-6, (2, 100))
    run = sr.simulate(model, sr.Landscape.line(cells=100), list(starts), until=5000, frames=51)
    gone = run.density.to_numpy() < 1e-20
    assert not gone[:, 1].any()
    lost_at = run.time.to_numpy()[gone[:, 0].argmax(axis=0)][gone[-1, 0]]
    assert 6 <= len(lost_at) <= 49
    assert lost_at.min() < 1600 < lost_at.max()
    assert lost_at.max() > 3 * lost_at.min()


@pytest.mark.slow
def test_figure_5a_also_has_a_stable_cycle_with_both_consumers():
    start, caption = (
        [0.316, 0.541, 0.573, 0.316],
        CAPTIONS["consumer-resource-interference"]["fig5a"],
    )
    values = {key: np.broadcast_to(caption[key], 2) for key in ("d", "l", "K", "b")}
    values |= {key: np.broadcast_to(caption[key], (2, 2)) for key in ("a", "c", "h")}

    def change(time, state):
        return saturating_interference(state, **values)

    path = solve_ivp(change, (0, 1500), start, "DOP853", dense_output=True, rtol=1e-8, atol=1e-12)
    late = np.linspace(1300, 1400, 200)
    lag = minimize_scalar(
        lambda lag: np.square(path.sol(late + lag) - path.sol(late)).mean(), bounds=(60, 63)
    )
    assert lag.x == pytest.approx(61.41, abs=0.005) and lag.fun < 1e-7
    ending = sr.phase.fate("consumer-resource-interference", start=start)
    assert ending.period == pytest.approx(lag.x, abs=1e-3)
    assert ending.present.all() and ending.lyapunov < 0
