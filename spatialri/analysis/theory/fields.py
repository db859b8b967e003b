"""Resources and predators in balance with given densities of the species."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from spatialri.analysis.theory.community import Community
from spatialri.errors import InputError
from spatialri.model.numeric import Array

_MOST_STEPS = 100
_GONE = 1e-25
"""The share of its start below which a declining field is taken to be zero."""


def with_balanced_fields(community: Community, density: Array, start: float = 1.0) -> Array:
    """The state in which the fields have come to rest, for densities (species, ...).

    The fields set out from `start` times their usual start. They are NaN where they find no rest.
    """
    if not community.fields:
        return density
    flat, system = density.reshape(community.count, density[0].size), community.mixture.system
    state = np.concatenate([flat, np.ones((len(community.fields), flat.shape[1]))])
    starts = [variable.start for variable in system.variables[community.count :]]
    usual = system.evaluate(starts, state, 0.0, system.typical())
    state[community.count :] = start * np.where(usual > 0, usual, 1.0)
    return _relaxed(community, state).reshape(len(state), *density.shape[1:])


def require_one_balance(community: Community, state: Array, what: str) -> None:
    """Refuse fields whose resting place, at the densities in `state`, depends on their past."""
    if not community.fields:
        return
    known = state[:, np.isfinite(state[: community.count]).all(axis=0)]
    scale = np.nanmax(known, axis=1, keepdims=True, initial=0.0)
    for start in (1e-6, 1.0):
        other = with_balanced_fields(community, known[: community.count], start)
        if not (abs(other - known) <= 1e-6 * scale + 1e-20).all():
            raise unbalanced(community, what)


def unbalanced(community: Community, what: str) -> InputError:
    return InputError(
        f"{what} takes {' and '.join(community.fields)} to be in balance with the species, and "
        "here they have several balances or none, as saturating uptake can cause. Use "
        "sr.theory.invasion, or follow the model with `spatialri run`."
    )


def _relaxed(community: Community, state: Array) -> Array:
    """Implicit steps in log density that lengthen into Newton's, so only a stable rest is found."""
    first, dynamics = community.count, community.dynamics
    floor, identity = _GONE * state[first:], np.eye(len(community.fields))
    moving = np.flatnonzero(np.isfinite(state).all(axis=0))
    for step in range(_MOST_STEPS):
        if not moving.size:
            break
        now = state[:, moving]
        level = now[first:]
        growth = dynamics.growth(now)[first:]
        slopes = dynamics.slopes(now)[:, first:, first:]
        own = np.diagonal(slopes, axis1=1, axis2=2)
        # A step is short where the field is far from rest, or feeds back on itself positively.
        damping = abs(growth.T) / 2 + 2 * np.maximum(own, 0) + 1e-300
        damping += abs(slopes).sum(axis=2) * max(0.25**step, 1e-9)
        matrix = damping[..., None] * identity - slopes
        move = np.linalg.solve(matrix, growth.T[..., None])[..., 0].T
        state[first:, moving] = np.maximum(level * np.exp(move.clip(-3, 3)), floor[:, moving])
        moving = moving[(abs(np.log(state[first:, moving] / level)) > 1e-11).any(axis=0)]
    # A field on the very edge of exhaustion fades slowly, and is as good as gone.
    restless = moving[_far_from_rest(community, state[:, moving], floor[:, moving] / _GONE)]
    state[first:, restless] = np.nan
    state[first:] = np.where(state[first:] <= floor, 0.0, state[first:])
    return state


def _far_from_rest(community: Community, state: Array, scale: Array) -> NDArray[np.bool_]:
    first = community.count
    change = community.mixture.change(state)[first:]
    pace = abs(community.mixture.jacobian(state)[first:, first:]).sum(axis=1)
    return np.asarray((abs(change) > 1e-9 * pace * scale).any(axis=0))
