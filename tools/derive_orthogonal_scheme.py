"""Work out spatialri/engine/steppers/orthogonal_scheme.csv, by the construction of Abdulle (2002).

A step of s stages has the stability polynomial w(z) P(z). P has degree s - 4, and is orthogonal on
[-reach, 0] with the weight w^2 / sqrt(-z (z + reach)), so the product nearly equioscillates. The
quartic w makes it agree with exp(z) to order 4. P's three-term recurrence gives the first stages,
and four more realise w while meeting the order conditions of nonlinear equations too.
"""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.optimize import minimize

TABLE = Path(__file__).parents[1] / "spatialri" / "engine" / "steppers" / "orthogonal_scheme.csv"
STAGES = range(5, 41)
DAMPING = 0.95
ESTIMATE_SIZE = 0.1
"""The estimate of a step's error for n' = z n, as a share of z^4 / 24."""

# A state is its B-series: a coefficient for each rooted tree up to order 4, then for those of 5.
EXACT = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24, 5, 10, 20, 15, 30, 20, 40, 60, 120])
SYMMETRIES_OF_ORDER_5 = np.array([24, 2, 2, 2, 1, 6, 1, 2, 1])


def rate(state: np.ndarray) -> np.ndarray:
    """The series of h f(state)."""
    a, b, c, d = state[:4]
    return np.array(
        [1, a, a * a, b, a**3, a * b, c, d, a**4, a * a * b, b * b, a * c, a * d, *state[4:8]]
    )


def recur(recurrence: list, start: np.ndarray, slope) -> list[np.ndarray]:
    states = [start, start]
    for gain, memory in recurrence:
        states.append(gain * slope(states[-1]) + (1 - memory) * states[-1] + memory * states[-2])
    return states[1:]


def orthogonal(quartic: np.ndarray, reach: float, degree: int) -> list:
    """The recurrence of the polynomials that are 1 at 0, by Gauss-Chebyshev quadrature."""
    count = degree + 6
    z = reach / 2 * (np.cos(np.pi * (np.arange(count) + 0.5) / count) - 1)
    weight, recurrence = polyval(z, quartic) ** 2, []
    for _ in range(degree):
        *older, here = recur(recurrence, np.ones(count), lambda p: z * p)[-2:]
        centre = weight @ (z * here**2) / (weight @ here**2)
        back = sum(weight @ (z * here * p) / (weight @ p**2) for p in older)
        recurrence.append((-1 / (centre + back), back / (centre + back)))
    return recurrence


def polynomial(stages: int, reach: float) -> tuple[list, float]:
    """P's recurrence, and the largest |w P| away from zero."""
    exponential = np.array([1 / math.factorial(power) for power in range(5)])
    quartic = exponential * 0.7 ** np.arange(5)
    for _ in range(30):
        recurrence = orthogonal(quartic, reach, stages - 4)
        taylor = recur(recurrence, np.eye(5)[0], lambda p: np.r_[0, p[:-1]])[-1]
        product = np.array([np.r_[np.zeros(shift), taylor[: 5 - shift]] for shift in range(5)])
        quartic = np.linalg.solve(product.T, exponential)
    z = -1 - (reach - 1) / 2 * (1 - np.cos(np.linspace(0, np.pi, 100 * stages)))
    whole = polyval(z, quartic) * recur(recurrence, np.ones_like(z), lambda p: z * p)[-1]
    return recurrence, np.abs(whole).max()


def longest_reach(stages: int) -> float:
    low, high = 0.33 * stages**2 - 4, 0.36 * stages**2
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if polynomial(stages, middle)[1] <= DAMPING else (low, middle)
    return low


def finish(base: np.ndarray, tableau: np.ndarray) -> tuple[list, list]:
    """The four last stages' rates, and the changes from `base` that they lead to."""
    rates, changes = [], [0 * base]
    for row in np.split(tableau, [1, 3, 6]):
        rates.append(rate(base + changes[-1]))
        changes.append(row @ rates)
    return rates, changes[1:]


def best_tableau(base: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Of those of order 4, one with small entries and a small error of order 5."""

    def error(tableau: np.ndarray) -> np.ndarray:
        return base + finish(base, tableau)[1][-1] - EXACT

    found = minimize(
        lambda each: each @ each + np.sum((200 * error(each)[8:] / SYMMETRIES_OF_ORDER_5) ** 2),
        guess,
        method="SLSQP",
        constraints={"type": "eq", "fun": lambda tableau: error(tableau)[:8]},
        options={"ftol": 1e-13, "maxiter": 500},
    ).x
    for _ in range(4):  # Down to rounding.
        slopes = [(error(found + 1e-7 * unit) - error(found))[:8] / 1e-7 for unit in np.eye(10)]
        found = found - np.linalg.lstsq(np.transpose(slopes), error(found)[:8])[0]
    return found


def rows_of(stages: int, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The table's rows for one number of stages, and its tableau."""
    reach = longest_reach(stages)
    recurrence = polynomial(stages, reach)[0]
    base = recur(recurrence, np.zeros(len(EXACT)), rate)[-1]
    tableau = best_tableau(base, guess)
    k, change = finish(base, tableau)
    rows = [(1, 0, memory, gain, 0, 0) for gain, memory in recurrence]

    def weights(target: np.ndarray, *parts: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(np.transpose(parts), target)[0]

    here, own = weights(change[1], change[0], k[1])
    rows += [(1, 0, 0, tableau[0], 0, 0), (1, here, 0, own, 0, 0)]
    rows.append((1, *weights(change[2], change[1], change[0], k[2]), 0, 0))
    parts = np.array([change[3], change[2], rate(EXACT), k[0], k[3]])
    estimate = np.linalg.svd(parts[:, :4].T)[2][-1]
    estimate *= ESTIMATE_SIZE / 24 / (estimate @ parts)[7]
    last = weights(change[3], change[2], change[1], k[3], k[0])
    rows += [(1, *last, estimate[4] / estimate[3]), (0, *estimate[:4], 0)]
    return np.array([(stages, reach, *row) for row in rows]), tableau


def main() -> None:
    blocks, tableau = [], np.array([0.25, -0.3, 0.7, 0.1, 0.05, 0.55, 0.0, 0.36, 0.2, 0.11])
    for stages in reversed(STAGES):
        rows, tableau = rows_of(stages, tableau)
        blocks.insert(0, rows)
        print(f"{stages} stages reach {rows[0, 1]:.2f}; last four: {tableau.round(3)}")
    header = (
        "Made by tools/derive_orthogonal_scheme.py. A row for each stage, and one for the error.\n"
        "stages,reach,base,here,older,rate,kept rate,blend"
    )
    np.savetxt(TABLE, np.vstack(blocks), "%.17g", ",", header=header)


if __name__ == "__main__":
    main()
