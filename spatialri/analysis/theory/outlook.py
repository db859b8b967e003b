"""What decides the outcome where invasion does not: the stable points and their basins."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import Community
from spatialri.analysis.theory.wording import paragraph, point
from spatialri.model.numeric import Array


@dataclass(frozen=True, eq=False, repr=False)
class Outlook(Answer):
    points: tuple[Array, ...]

    def summary(self) -> dict[str, Any]:
        return {"points": self.points}

    def __str__(self) -> str:
        return paragraph(f"They coexist stably at {point(p)}." for p in self.points)


def outlook(community: Community) -> Outlook:
    return Outlook(tuple(e.density for e in community.equilibria if e.stable and e.density.all()))
