"""Niche and fitness differences, as in Box 2 of Yamamichi et al. (2023)."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from spatialri.analysis.theory import results
from spatialri.analysis.theory.community import (
    PAIR_ONLY,
    SPARSE,
    Community,
    Subject,
    community_of,
    theory_support,
)
from spatialri.analysis.theory.invasion import CAN_BE_RARE, calm_invasion, residents_without
from spatialri.analysis.theory.residents import Residents
from spatialri.analysis.theory.results import NicheDifference
from spatialri.numerics import Array
from spatialri.space.landscape import Landscape

NICHE_DIFFERENCE = theory_support("theory.niche_difference", PAIR_ONLY, CAN_BE_RARE)

_HAS_LIMIT, _NO_COMPETITION, _STRAIGHT = 1e-5, 1e-12, 1e-10
# Functions of per-capita births and deaths that rise with growth, and are zero when it is.
_SCALES: dict[str, Callable[[Array, Array], Array]] = {
    "Lotka-Volterra": lambda births, deaths: births - deaths,
    "Beverton-Holt": lambda births, deaths: np.where(
        births * deaths > 0, 1 - deaths / births, np.nan
    ),
    "Ricker": lambda births, deaths: np.log(np.maximum(births + (1 - deaths), 0.0)),
}
_REGIONS = {
    (True, True): "coexistence",
    (False, False): "priority effect",
    (True, False): "first wins",
    (False, True): "second wins",
}


def niche_difference(model: Subject, space: Landscape | None = None) -> NicheDifference:
    """ND = -ln sqrt(S_1 S_2) and FD = ln sqrt(S_2 / S_1), of two species with sensitivities S.

    S_i = 1 - (growth of i, rare, among the resident) / (its growth among a vanishingly sparse
    resident). For Lotka-Volterra competition that is alpha_ij / alpha_jj.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.

    Returns:
        Both differences and their `region`. They are None where undefined, and `remarks` say why.
    """
    community = community_of(model, space, NICHE_DIFFERENCE)
    first, second = calm_invasion(community).invades
    found, outlook = _sensitivities(community), None
    if isinstance(found, str) or (community.stable_points and not (first and second)):
        outlook = results.Outlook(community.stable_points, community.equilibria)
    names, remarks = community.species_names, community.left_out
    if isinstance(found, str):
        return NicheDifference(names, None, 0.0, None, None, found, outlook, remarks=remarks)
    region = "boundary" if first is None or second is None else _REGIONS[first, second]
    return NicheDifference(names, *found, region, None, outlook, remarks=remarks)


def _sensitivities(community: Community) -> tuple[tuple[float, ...], float, str] | str:
    """With their error and scale; or the reason why there are none."""
    sparse = community.balanced(SPARSE * (1 - np.eye(2))).T
    residents = []
    for index, name in enumerate(community.species_names):
        other, states = community.names[1 - index], residents_without(community, index)
        if not states[0].state[1 - index]:
            return f"{other} does not persist even alone"
        if len(states) > 1:
            return f"{other} has {len(states)} long-run states when alone"
        births, deaths, growth = community.when_rare(sparse[index], index)
        if not births:
            return f"when it is rare {name} has no offspring, however little competition it meets"
        if not births > deaths:
            return f"when it is rare {name} declines even without competition"
        sparser = community.balanced(sparse[index, :2, None] / 1000)
        limit = community.when_rare(sparser[:, 0], index).growth
        if not math.isclose(limit, growth, rel_tol=_HAS_LIMIT):
            return f"the growth of {name} has no limit as competition vanishes"
        residents.append(states[0])
    scale = _scale(community, residents)
    sensitivities, error = [], 0.0
    for index, name in enumerate(community.species_names):
        free = float(_growth(community, scale, index, sparse[index]))
        left, doubt = residents[index].average(partial(_growth, community, scale, index))
        loss = 1 - left / free
        other = community.names[1 - index]
        if abs(loss) < _NO_COMPETITION:
            return f"{name} feels no competition from {other}, so the niche difference is infinite"
        if loss < 0:
            return f"{name} gains from the presence of {other}"
        if not math.isfinite(loss):
            return f"when it is rare {name} has no offspring among {other}"
        sensitivities.append(loss)
        error += doubt / (2 * free * loss)
    return tuple(sensitivities), error, scale


def _growth(community: Community, scale: str, index: int, states: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return _SCALES[scale](*community.when_rare(states, index)[:2])


def _scale(community: Community, residents: list[Residents]) -> str:
    """The scale on which competition is linear in the resident's density; else the growth rate.

    Only the growth rate may be averaged over a cycle.
    """
    natural = "Ricker" if community.generations else "Lotka-Volterra"
    if community.fields or any(each.fluctuating for each in residents):
        return natural

    def is_linear(scale: str, index: int) -> bool:
        steps = np.array([0.0, 0.23, 0.58, 1.0])
        states = np.outer(residents[index].state, steps)
        states[1 - index, 0] = SPARSE
        growth = _growth(community, scale, index, states)
        if not np.isfinite(growth).all():
            return False
        bend = growth - growth[0] - steps * (growth[-1] - growth[0])
        return bool(abs(bend).max() <= _STRAIGHT * abs(growth).max())

    candidates = (natural, "Beverton-Holt", "Lotka-Volterra")
    return next((s for s in candidates if is_linear(s, 0) and is_linear(s, 1)), natural)
