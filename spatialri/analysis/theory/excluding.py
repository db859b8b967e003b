"""When a species that is alone keeps the other out (Iritani and Noriyuki 2021, eq. 5)."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import Subject, community_of
from spatialri.analysis.theory.invading import invasion
from spatialri.analysis.theory.structure import Crowded, crowded_pair
from spatialri.analysis.theory.wording import figure, paragraph
from spatialri.errors import InputError


@dataclass(frozen=True)
class Criterion:
    """A rare species stays out if value = b + c r / (r - 1) is above 1."""

    b: float
    """The resident's competition, as a share of what would stop the species by itself."""
    c: float
    """The share of its births that a rare species loses to interference."""
    r: float
    value: float
    critical_c: float | None
    """The c above which it stays out. None if competition alone is enough."""


@dataclass(frozen=True, eq=False, repr=False)
class Exclusion(Answer):
    species: tuple[str, ...]
    stable: tuple[bool | None, ...]
    """Whether each species, alone, persists and keeps the other out. None if that is undecided."""
    criteria: tuple[Criterion, ...] | None
    """For each species as the resident, the closed form for its rival, if the model has one."""
    why_no_criteria: str | None

    def summary(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        said = []
        for index, name in enumerate(self.species):
            verdict = {True: "is stable", False: "is not stable", None: "is undecided"}
            sentence = f"Exclusion by {name} {verdict[self.stable[index]]}"
            if self.criteria:
                criterion = self.criteria[index]
                sentence += f": b + c r / (r - 1) = {figure(criterion.value)}"
                sentence += f" with c = {figure(criterion.c)}, and "
                if criterion.critical_c is None:
                    sentence += "it is above 1 for any c"
                else:
                    sentence += f"it is above 1 for c > {figure(criterion.critical_c)}"
            said.append(f"{sentence}.")
        if not self.criteria:
            said.append("That is from the invasion rates; the closed form does not fit this model.")
        return paragraph(said)


def exclusion(model: Subject, space: Any = None) -> Exclusion:
    """The stability of each of two species alone, with the closed form where it holds."""
    community = community_of(model, space)
    community.require_pair("The stability of exclusion")
    rates, stable = invasion(community), []
    for resident, rival in ((0, 1), (1, 0)):
        persists = any(community.species[resident] in a.residents for a in rates.attempts)
        invades = rates.invades[rival]
        stable.append(persists and (None if invades is None else not invades))
    try:
        first, second = crowded_pair(community, "The closed form", "the invasion rates")
    except InputError as error:
        return Exclusion(community.species, tuple(stable), None, str(error))
    criteria = _criterion(first, second), _criterion(second, first)
    return Exclusion(community.species, tuple(stable), criteria, None)


def _criterion(resident: Crowded, rival: Crowded) -> Criterion:
    r, c = rival.fecundity, rival.lost_when_rare
    b = rival.other * (resident.fecundity - 1) / resident.own / (r - 1)
    critical = float((1 - b) * (r - 1) / r) if b <= 1 else None
    return Criterion(float(b), float(c), float(r), float(b + c * r / (r - 1)), critical)
