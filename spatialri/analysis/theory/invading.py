"""The growth rate of each species when it is rare among the others."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import Community, Subject, community_of
from spatialri.analysis.theory.residents import Residents, residents_without
from spatialri.analysis.theory.wording import figure, paragraph, point
from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.wording import listed

_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Attempt:
    """One species, rare, in one long-run state of the others."""

    invader: str
    residents: dict[str, float]
    """The density of each species and field that is present; over a cycle, its mean."""
    fluctuating: bool
    rate: float
    """Of log density. In generations it is -inf for a species that leaves no offspring."""
    error: float
    """Of the mean over a cycle or chaos; half the range if it has no limit; 0 at an equilibrium."""

    @property
    def invades(self) -> bool | None:
        """None if the rate cannot be told from zero."""
        return None if abs(self.rate) <= self.error else self.rate > 0

    def __str__(self) -> str:
        among = listed([f"{name} at {n:.6g}" for name, n in self.residents.items()] or ["nobody"])
        among += ", on average over their fluctuations" if self.fluctuating else ""
        if self.rate == -math.inf:
            return f"{self.invader} leaves no offspring when rare, among {among}."
        error = f" +/- {self.error:.2g}" if self.error > 1e-5 * abs(self.rate) else ""
        return f"{self.invader} grows at {figure(self.rate)}{error} when rare, among {among}."


@dataclass(frozen=True, eq=False, repr=False)
class Invasion(Answer):
    species: tuple[str, ...]
    attempts: tuple[Attempt, ...]
    stable_points: tuple[Array, ...]
    """The densities at each stable equilibrium that has every species."""

    @property
    def rates(self) -> Array:
        """For each species; the lowest, where the others have several long-run states."""
        return np.array([min(a.rate for a in self._of(name)) for name in self.species])

    @property
    def invades(self) -> tuple[bool | None, ...]:
        """None where the rate is zero, or where it depends on the state of the others."""
        verdicts = [{attempt.invades for attempt in self._of(name)} for name in self.species]
        return tuple(each.pop() if len(each) == 1 else None for each in verdicts)

    def _of(self, name: str) -> list[Attempt]:
        return [attempt for attempt in self.attempts if attempt.invader == name]

    def summary(self) -> dict[str, Any]:
        return {
            "species": self.species,
            "rates": self.rates,
            "invades": self.invades,
            "attempts": [vars(attempt) | {"invades": attempt.invades} for attempt in self.attempts],
            "stable_points": self.stable_points,
        }

    def __str__(self) -> str:
        groups = {
            verdict: [
                name for name, v in zip(self.species, self.invades, strict=True) if v is verdict
            ]
            for verdict in (True, False, None)
        }
        said = list(map(str, self.attempts))
        if all(self.invades):
            said.append("Each species can invade.")
            if len(self.species) > 2 and not self.stable_points:
                said.append(
                    "Yet no equilibrium with all of them is stable. They may cycle, or replace "
                    "each other until one is lost: `spatialri fate` (sr.phase.fate) tells which."
                )
        elif len(groups[False]) == len(self.species):
            said.append("No species can invade.")
        else:
            said += [f"{listed(groups[True])} can invade."] if groups[True] else []
            said += [f"{listed(groups[False])} cannot."] if groups[False] else []
            said += (
                [f"These rates do not decide for {listed(groups[None])}."] if groups[None] else []
            )
        if groups[False] and self.stable_points:
            said.append(
                f"Yet all coexist stably at {listed(map(point, self.stable_points))}, from starts "
                "near enough to it."
            )
        return paragraph(said)


def invasion(model: Subject, space: Any = None) -> Invasion:
    """Each species' growth rate when rare, in each long-run state that the others have without it.

    Where they cycle or are chaotic, the rate is the mean along their orbit.
    """
    community = community_of(model, space)
    community.require_constant("An invasion growth rate")
    attempts = [
        _attempt(community, index, residents)
        for index in range(community.count)
        for residents in residents_of(community, index)
    ]
    return Invasion(community.species, tuple(attempts), community.stable_points)


def residents_of(community: Community, invader: int) -> list[Residents]:
    key = f"residents without {invader}"
    if key not in community.remembered:
        community.remembered[key] = residents_without(community, invader)
    return list(community.remembered[key])


def _attempt(community: Community, index: int, residents: Residents) -> Attempt:
    rate, error = residents.average(
        lambda s: community.growth_rate(*community.rare_rates(s, index))
    )
    births, _ = residents.average(lambda states: community.rare_rates(states, index)[0])
    if math.isnan(rate):
        raise InputError(
            f"The growth of {community.species[index]} when rare is undefined: its rates are not "
            "numbers there, or it would leave a negative number of offspring. Check its formulas."
        )
    if abs(rate) < _ROUNDING * abs(births):
        rate = 0.0
    names = (*community.species, *community.fields)
    present = {name: float(n) for name, n in zip(names, residents.state, strict=True) if n > 0}
    return Attempt(community.species[index], present, residents.fluctuating, rate, error)
