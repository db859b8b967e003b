"""Niche and fitness differences, from invasion growth (Yamamichi et al. 2023, Box 2)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import SPARSE, Community, Subject, community_of
from spatialri.analysis.theory.fields import with_balanced_fields
from spatialri.analysis.theory.invading import Invasion, invasion, residents_of
from spatialri.analysis.theory.outlook import Outlook
from spatialri.analysis.theory.residents import Residents
from spatialri.analysis.theory.wording import figure, paragraph
from spatialri.model.numeric import Array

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
_WORDS = {
    "coexistence": "in the region of coexistence: each species can invade the other",
    "priority effect": "in the region of priority effects: neither species can invade the other",
    "first wins": "where {0} can invade and {1} cannot",
    "second wins": "where {1} can invade and {0} cannot",
    "boundary": "on a boundary, where an invasion rate is zero and does not decide",
}


@dataclass(frozen=True, eq=False, repr=False)
class NicheDifference(Answer):
    species: tuple[str, ...]
    sensitivities: tuple[float, ...] | None
    """The share of its growth that each species, when rare, loses to the other as resident."""
    error: float
    """Of both differences, where they rest on a mean over a resident's fluctuations."""
    scale: str | None
    """The form of competition whose scale growth is measured on."""
    region: str | None
    """coexistence, priority effect, first wins, second wins or boundary."""
    why_undefined: str | None
    outlook: Outlook | None
    """What decides the outcome, if the differences are undefined or miss a coexistence point."""

    @property
    def niche_overlap(self) -> float | None:
        return math.sqrt(math.prod(self.sensitivities)) if self.sensitivities else None

    @property
    def fitness_ratio(self) -> float | None:
        if not self.sensitivities:
            return None
        return math.sqrt(self.sensitivities[1] / self.sensitivities[0])

    @property
    def niche_difference(self) -> float | None:
        return None if self.niche_overlap is None else _rounded(-math.log(self.niche_overlap))

    @property
    def fitness_difference(self) -> float | None:
        return None if self.fitness_ratio is None else _rounded(math.log(self.fitness_ratio))

    def summary(self) -> dict[str, Any]:
        names = (
            *("species", "niche_difference", "fitness_difference", "niche_overlap"),
            *("fitness_ratio", "sensitivities", "error", "scale", "region", "why_undefined"),
        )
        deciding = self.outlook.summary() if self.outlook else None
        return {name: getattr(self, name) for name in names} | {"outlook": deciding}

    def __str__(self) -> str:
        niche, fitness = self.niche_difference, self.fitness_difference
        if niche is None or fitness is None or self.region is None:
            said = [f"Niche and fitness differences are undefined: {self.why_undefined}."]
        else:
            said = [
                f"The niche difference is {figure(niche)} (overlap {figure(math.exp(-niche))}) and "
                f"the fitness difference {figure(fitness)}, on the {self.scale} scale.",
                f"The residents fluctuate, so both may be off by {self.error:.1g}."
                * (self.error > 0),
                f"That lies {_WORDS[self.region].format(*self.species)}.",
            ]
        return paragraph([*said, str(self.outlook or "")])


def niche_difference(model: Subject, space: Any = None) -> NicheDifference:
    """ND = -ln sqrt(S_1 S_2) and FD = ln sqrt(S_2 / S_1), from the sensitivities S.

    S_i = 1 - (growth of i, rare, among the resident) / (its growth among a vanishingly sparse
    resident). For Lotka-Volterra competition that is alpha_ij / alpha_jj.
    """
    community = community_of(model, space)
    community.require_pair("A niche difference")
    rates = invasion(community)
    found = _sensitivities(community)
    hidden = community.stable_points and not all(rates.invades)
    deciding = Outlook(community) if hidden or isinstance(found, str) else None
    if isinstance(found, str):
        return NicheDifference(community.species, None, 0.0, None, None, found, deciding)
    return NicheDifference(community.species, *found, _region(rates), None, deciding)


def _region(rates: Invasion) -> str:
    first, second = rates.invades
    return "boundary" if first is None or second is None else _REGIONS[first, second]


def _rounded(difference: float) -> float:
    return difference if abs(difference) > 1e-13 else 0.0


def _sensitivities(community: Community) -> tuple[tuple[float, ...], float, str] | str:
    """With their error and scale; or the reason why there are none."""
    sparse = with_balanced_fields(community, SPARSE * (1 - np.eye(2))).T
    residents = []
    for index, name in enumerate(community.species):
        other, states = community.species[1 - index], residents_of(community, index)
        if not states[0].state[1 - index]:
            return f"{other} does not persist even alone"
        if len(states) > 1:
            return f"{other} has {len(states)} long-run states when alone"
        births, deaths = community.rare_rates(sparse[index], index)
        if not births:
            return f"when it is rare {name} has no offspring, however little competition it meets"
        if not births > deaths:
            return f"when it is rare {name} declines even without competition"
        sparser = with_balanced_fields(community, 1e-3 * sparse[index, :2, None])
        growth = np.subtract(*community.rare_rates(sparser[:, 0], index))
        if not math.isclose(growth, births - deaths, rel_tol=1e-5):
            return f"the growth of {name} has no limit as competition vanishes"
        residents.append(states[0])
    scale = _scale(community, residents)
    sensitivities, error = [], 0.0
    for index, name in enumerate(community.species):
        free = float(_growth(community, scale, index)(sparse[index]))
        left, doubt = residents[index].average(_growth(community, scale, index))
        loss = 1 - left / free
        other = community.species[1 - index]
        if abs(loss) < 1e-12:
            return f"{name} feels no competition from {other}, so the niche difference is infinite"
        if loss < 0:
            return f"{name} gains from the presence of {other}"
        if not math.isfinite(loss):
            return f"when it is rare {name} has no offspring among {other}"
        sensitivities.append(loss)
        error += doubt / (2 * free * loss)
    return tuple(sensitivities), error, scale


def _growth(community: Community, scale: str, index: int) -> Callable[[Array], Array]:
    def growth(states: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return _SCALES[scale](*community.rare_rates(states, index))

    return growth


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
        growth = _growth(community, scale, index)(states)
        if not np.isfinite(growth).all():
            return False
        bend = growth - growth[0] - steps * (growth[-1] - growth[0])
        return bool(abs(bend).max() <= 1e-10 * abs(growth).max())

    candidates = (natural, "Beverton-Holt", "Lotka-Volterra")
    return next((s for s in candidates if is_linear(s, 0) and is_linear(s, 1)), natural)
