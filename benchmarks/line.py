"""Dieckmann's three mechanisms together on a line, beside SciPy's BDF with the sparsity pattern."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial

import numpy as np
from race import Line, Side, loosest, race, timed
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.special import expit

import spatialri as sr

CELLS, UNTIL, ALLOWED = 400, 1000.0, 1e-4
FRAMES = 51
"""The error is the largest over these, as any method gets the steady end right."""
_FIRST = (1 - np.tanh(((np.arange(CELLS) + 0.5) / CELLS - 0.5) / 0.01)) / 2
START = np.array([_FIRST, 1 - _FIRST])
SPARSITY = sparse.kron(
    np.ones((2, 2)), sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(CELLS, CELLS))
)


def rate(time: float, flat: np.ndarray) -> np.ndarray:
    raw = flat.reshape(2, CELLS)
    own = np.maximum(raw, 0)
    other = own[::-1]
    change = own * (np.sqrt(own) - (1 + other) * (own + other))
    mobility = 0.001 + 0.01 * expit(50 * (other - 0.9))
    flux = (mobility[:, 1:] + mobility[:, :-1]) * (raw[:, 1:] - raw[:, :-1]) * (CELLS**2 / 2)
    change[:, :-1] += flux
    change[:, 1:] -= flux
    return change.ravel()


def by_scipy(method: str, tolerance: float) -> np.ndarray:
    options = {"rtol": tolerance, "atol": tolerance / 10, "jac_sparsity": SPARSITY}
    solved = solve_ivp(
        rate, (0, UNTIL), START.ravel(), method, np.linspace(0, UNTIL, FRAMES), **options
    )
    return solved.y.T.reshape(-1, 2, CELLS) if solved.success else np.array(np.inf)


@cache
def reference() -> np.ndarray:
    return by_scipy("Radau", 1e-9)


def their_turn(tolerance: float) -> tuple[float, float]:
    seconds, end = timed(lambda: by_scipy("BDF", tolerance))
    return seconds, np.abs(end - reference()).max()


def our_turn(tolerance: float) -> tuple[float, float]:
    model, space = sr.catalogue.get("dieckmann-combined"), sr.Landscape.line(1, CELLS)
    run = sr.simulate(model, space, START, until=UNTIL, frames=FRAMES, tolerance=tolerance)
    return run.stepping_seconds, np.abs(run.density.values - reference()).max()


def beside_bdf(repeats: int) -> Iterator[Line]:
    def side(name: str, turn) -> Side:
        tolerance = loosest(lambda tolerance: turn(tolerance)[1], ALLOWED, 1e-7, 0.1)
        return Side(f"{name}, tolerance {tolerance:.2g}", partial(turn, tolerance))

    work = f"`dieckmann-combined`, {CELLS} cells, to t = {UNTIL:g}, error 1e-4"
    peers = {side("SciPy's BDF", their_turn): 10}
    yield from race(work, side("spatialri", our_turn), peers, repeats, ALLOWED)
