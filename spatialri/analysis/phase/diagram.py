"""A bifurcation diagram, as an answer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from spatialri.analysis.answer import Answer
from spatialri.analysis.phase import words
from spatialri.model.numeric import Array

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """A value of the parameter at which the equilibria change."""

    value: float
    """Of the parameter."""
    kind: str
    """fold, invasion, branch point, Hopf, period doubling, Neimark-Sacker or stability."""
    density: Array
    state: Array
    changes_stability: bool
    """Whether a stable equilibrium appears, vanishes or turns unstable here."""
    meaning: str

    def summary(self) -> dict[str, Any]:
        return vars(self) | {"density": self.density.tolist(), "state": self.state.tolist()}


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(Answer):
    """The equilibria along a parameter, and their bifurcations."""

    parameter: str
    range: tuple[float, float]
    logarithmic: bool
    species: tuple[str, ...]
    points: tuple[Bifurcation, ...]
    """By rising value of the parameter."""
    branches: tuple[xr.Dataset, ...]
    """Each has `value` (point), `state` (point, variable) and `stable` (point)."""
    regimes: tuple[tuple[float, float, tuple[str, ...]], ...]
    """From, to, and who is present at each stable equilibrium in between."""
    notes: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        return {
            "parameter": self.parameter,
            "range": list(self.range),
            "species": list(self.species),
            "bifurcations": [point.summary() for point in self.points],
            "regimes": [{"from": a, "to": b, "stable": list(who)} for a, b, who in self.regimes],
            "branches": [
                {name: branch[name].to_numpy().tolist() for name in ("value", "state", "stable")}
                for branch in self.branches
            ],
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        rows = [[self.parameter, "stable equilibria"]]
        for low, high, who in self.regimes:
            rows.append([f"{low:.6g} to {high:.6g}", "; ".join(who) or "none"])
        lines = [f"Well mixed, as {self.parameter} rises:", *words.table(rows)]
        shown = [point for point in self.points if point.changes_stability or point.kind == "fold"]
        for point in shown:
            where = f"At {self.parameter} = {point.value:.8g}, {words.point(point.density, 5)}"
            lines.append(words.paragraph(f"{where}: {point.meaning}.", "  "))
        notes = list(self.notes)
        if hidden := len(self.points) - len(shown):
            notes.insert(0, f"Changes to equilibria that stay unstable ({hidden}) are in the JSON.")
        return "\n".join([*lines, words.paragraph(" ".join(notes))])
