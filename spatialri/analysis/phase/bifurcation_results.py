"""The result of a bifurcation analysis, and its sentences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from spatialri.analysis.results import OldSpelling, Result
from spatialri.markup import plain
from spatialri.numerics import Array
from spatialri.wording import listed, paragraph, point, table

if TYPE_CHECKING:
    import xarray as xr
from spatialri.analysis.phase.results import Part, stages_entry

Regimes: TypeAlias = tuple[tuple[float, float, tuple[str, ...]], ...]
_SLOWEST_OSCILLATION = 1e-6
FUSION = "fusion"
FUSION_MEANS = "hybrids pass half of their share under random mating, from which it counts as fused"
ANY_VARIANCE = (
    "A variance above 0 sets how fast traits evolve, and so can change stability, but it moves no "
    "equilibrium. Whether it rescues one start is for `spatialri fate` (sr.phase.fate) or a sweep."
)


@dataclass(frozen=True, eq=False)
class Bifurcation(Part):
    """A value of the parameter at which the equilibria change."""

    value: float
    """Of the parameter."""
    kind: str
    """fold, invasion, branch point, Hopf, period doubling, Neimark-Sacker or stability; or fusion,
    where a stable equilibrium only starts or ceases to count as fused."""
    density: Array
    state: Array
    changes_stability: bool
    """Whether a stable equilibrium appears, vanishes or turns unstable here."""
    meaning: str

    @property
    def _is_shown(self) -> bool:
        return self.changes_stability or self.kind in ("fold", FUSION)


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(Result):
    """The equilibria along a parameter, and their bifurcations."""

    parameter: str
    range: tuple[float, float]
    logarithmic: bool
    species: tuple[str, ...]
    points: tuple[Bifurcation, ...]
    """By rising value of the parameter."""
    branches: tuple[xr.Dataset, ...]
    """Each has `value` (point), `state` (point, variable) and `stable` (point). With a life cycle,
    also `density` (point, species) and `stage_density` (point, species, stage); with hybrids,
    `density` and `genotype_density` (point, genotype); and each trait (point, species)."""
    regimes: Regimes
    """From, to, and who is present at each stable equilibrium in between."""

    json_keys = "parameter range species bifurcations=points notes"
    notes = OldSpelling(tuple)

    def summary(self) -> dict[str, Any]:
        regimes = [dict(zip(("from", "to", "stable"), row, strict=True)) for row in self.regimes]
        branches = [branch.data_vars for branch in self.branches]
        stages = [branch["stage"].values.tolist() for branch in self.branches if "stage" in branch]
        values = plain({"regimes": regimes, "branches": branches})
        return {**super().summary(), **values, **stages_entry(stages[0] if stages else ())}

    def describe(self) -> str:
        rows = [[self.parameter, "stable equilibria"]]
        for low, high, stable in self.regimes:
            rows.append([f"{low:.6g} to {high:.6g}", "; ".join(stable) or "none"])
        lines = [f"Well mixed, as {self.parameter} rises:", *table(rows)]
        shown = [one for one in self.points if one._is_shown]
        for one in shown:
            where = f"At {self.parameter} = {one.value:.8g}, {point(one.density, 5)}"
            lines.append(paragraph(f"{where}: {one.meaning}.", "  "))
        if hidden := len(self.points) - len(shown):
            lines.append(f"Changes to equilibria that stay unstable ({hidden}) are in the JSON.")
        return "\n".join(lines)


def resident_bifurcation(critical: complex, generations: bool, turns: bool) -> tuple[str, str]:
    """Its kind and meaning, from the critical eigenvalue and whether the parameter turns back."""
    if turns:
        return "fold", "two equilibria meet and vanish (a fold)"
    if abs(critical.imag) > _SLOWEST_OSCILLATION:
        kind = "Neimark-Sacker" if generations else "Hopf"
        period = 2 * np.pi / abs(np.angle(1 + critical) if generations else critical.imag)
        return kind, f"oscillations of period {period:.5g} turn between fading and growing ({kind})"
    if generations and critical.real < -1:
        return "period doubling", "a multiplier passes -1 (period doubling)"
    if abs(critical.imag) > abs(critical.real):
        return "Hopf", "slow oscillations turn between fading and growing (Hopf)"
    return "branch point", "another branch of equilibria crosses, as at a pitchfork"


def boundary_bifurcation(invaders: Sequence[str]) -> tuple[str, str]:
    """Its kind and meaning, from those whose growth when rare changes sign."""
    if invaders:
        return "invasion", f"the growth of rare {listed(invaders)} changes sign (transcritical)"
    return "stability", "stability changes, though no eigenvalue does"


def diagram_remarks(
    parameter: str, seen: list[float], degenerate: bool, regimes: Regimes, unfinished: list[Array]
) -> list[str]:
    """`unfinished` holds the values at the two ends of each branch that was lost."""
    remarks = [
        f"Branches were followed from the equilibria at {len(seen)} values, so a closed loop of "
        "equilibria between two of those would be missed."
    ]
    if degenerate:
        remarks.append("Lines of equilibria, and other multiple roots, are left out.")
    elif not all(stable for _, _, stable in regimes):
        remarks.append("Where none is stable, `spatialri fate` (sr.phase.fate) shows what happens.")
    return remarks + [
        f"One branch could only be followed between {parameter} = {first:.6g} and {last:.6g}."
        for first, last in unfinished
    ]
