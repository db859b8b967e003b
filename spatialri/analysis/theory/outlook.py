"""What decides the outcome where invasion does not: the stable points and their basins."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from spatialri import phase
from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import Community
from spatialri.analysis.theory.wording import paragraph, point
from spatialri.model.numeric import Array
from spatialri.wording import listed


@dataclass(frozen=True, eq=False, repr=False)
class Outlook(Answer):
    _community: Community

    @property
    def points(self) -> tuple[Array, ...]:
        """The densities at each stable equilibrium that has every species."""
        return self._community.stable_points

    @cached_property
    def basins(self) -> phase.Basins | None:
        """Found on first use. None if no species has a stable equilibrium to settle on."""
        if not any(e.stable and e.density.any() for e in self._community.equilibria):
            return None
        return phase.basins(self._community.scenario)

    def summary(self) -> dict[str, Any]:
        return {"points": self.points, "basins": self.basins and self.basins.summary()}

    def __str__(self) -> str:
        if self.basins is None:
            return "No equilibrium with a species is stable; sr.phase.fate shows what happens."
        stable = "No coexistence point is stable."
        if self.points:
            stable = f"They coexist stably at {listed(map(point, self.points))}."
        ends = listed(f"{basin.share:.1%} end with {basin.name}" for basin in self.basins.basins)
        sample = f"Of {self.basins.starts.sizes['start']} random starts"
        return paragraph([stable, f"{sample} up to {point(self.basins.upper)}, {ends}."])
