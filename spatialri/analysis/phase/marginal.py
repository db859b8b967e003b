"""Stability where an eigenvalue is zero, from the drift along the direction in which it is.

The other directions relax much faster, so they are held at rest (a Lyapunov-Schmidt reduction).
A drift is 1 away from the equilibrium, -1 towards it, and 0 if there is none beyond rounding.
"""

from __future__ import annotations

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.analysis.phase.newton import solve
from spatialri.analysis.phase.rarity import RARE, with_rare
from spatialri.model.numeric import Array

_LEVELS = np.geomspace(RARE, 1e24, 105)
_SIGNIFICANT = 1e-11


def drift_of_rare(dynamics: Dynamics, state: Array, mix: Array) -> int:
    """Whether the absent variables, arriving in this mix, increase once the residents adjust."""
    here = state > 0
    states = with_rare(state, np.repeat(mix[:, None], len(_LEVELS), axis=1), _LEVELS)
    with np.errstate(all="ignore"):
        for _ in range(6 if here.any() else 0):
            slopes = np.nan_to_num(dynamics.slopes(states)[:, here][:, :, here])
            rows = np.abs(slopes).max(axis=2) + 1e-300
            growth = np.nan_to_num(dynamics.growth(states)[here].T)
            states[here] *= np.clip(1 + solve(slopes / rows[..., None], -growth / rows), 0.5, 2).T
        nearby = (np.abs(np.log(states[here] / state[here, None])) < 0.1).all(axis=0)
        arriving = np.flatnonzero(~here)[mix > 0]
        growth = mix[mix > 0] @ dynamics.growth(states)[arriving]
        relative = growth / (mix[mix > 0] @ dynamics.turnover(states)[arriving])
    telling = np.flatnonzero((np.abs(relative) > _SIGNIFICANT) & np.logical_and.accumulate(nearby))
    # Growth that sets in abruptly does so beyond a stretch of true equilibria.
    if not len(telling) or (telling[0] and abs(relative[telling[0]]) > 1e-5):
        return 0
    return int(np.sign(relative[telling[0]]))


def drifts_of_residents(dynamics: Dynamics, state: Array) -> tuple[int, int] | None:
    """On the two sides of a multiple root; None if its zero eigenvalue is not simple."""
    here = state > 0
    left, _, right = np.linalg.svd(dynamics.slopes(state[:, None])[0][here][:, here])
    along, measure = right[-1], left[:, -1]
    if abs(measure @ along) < 1e-6:
        return None
    # Find the states at which all change is along the direction, and how fast that change is.
    offsets = np.outer([1, -1], [1e-3, 4e-3, 2e-2, 8e-2]).ravel()
    count, states = len(along), np.repeat(state[:, None], len(offsets), axis=1)
    states[here] *= np.exp(np.outer(along, offsets))
    bordered = np.zeros((len(offsets), count + 1, count + 1))
    bordered[:, :count, count], bordered[:, count, :count] = -along, along
    for _ in range(8):
        bordered[:, :count, :count] = dynamics.slopes(states)[:, here][:, :, here]
        targets = np.column_stack([-dynamics.growth(states)[here].T, np.zeros(len(offsets))])
        if not (np.isfinite(bordered).all() and np.isfinite(targets).all()):
            return None
        solution = solve(bordered, targets)
        states[here] *= np.exp(np.clip(solution[:, :count].T, -0.1, 0.1))
    speeds = solution[:, count] * np.sign(offsets)
    noise = 1e-13 * np.abs(measure) @ dynamics.turnover(states)[here] / abs(measure @ along)
    signs = (np.sign(speeds) * (np.abs(speeds) > noise)).reshape(2, -1)
    first, second = (int(next(iter(side[side != 0]), 0)) for side in signs)
    return first, second
