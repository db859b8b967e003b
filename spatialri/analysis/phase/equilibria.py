"""All equilibria of the well-mixed model, with their stability."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np

from spatialri.analysis.answer import Answer
from spatialri.analysis.phase import words
from spatialri.analysis.phase.continua import Continuum
from spatialri.analysis.phase.dynamics import Dynamics, scenario_of
from spatialri.analysis.phase.newton import HIGHEST, LOWEST
from spatialri.analysis.phase.scope import impossible_deaths, limit_notes
from spatialri.analysis.phase.search import search
from spatialri.analysis.phase.sketch import sketch
from spatialri.analysis.phase.stability import (
    NEUTRAL,
    STABLE,
    UNSTABLE,
    absent_rates,
    judge,
    margins,
    resident_rates,
)
from spatialri.io.scenario import Scenario
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.wording import listed


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Answer):
    """One equilibrium, or a whole line or surface of them, of which `state` is then one point."""

    density: Array
    """Of the species."""
    state: Array
    """The species, then any resources or predators."""
    eigenvalues: Any
    """Of the Jacobian, the leading one first. In generations they are multipliers."""
    stability: str
    """stable, unstable, neutral (on a line that attracts) or undecided."""
    kind: str
    """node, focus, saddle, source, non-hyperbolic, singular (no Jacobian), line or surface."""
    note: str = ""
    dimension: int = 0
    points: Array | None = None
    """States in order along a line, or scattered over a surface: (point, variable)."""
    ends: Array | None = None
    """The two ends of a line, unless it is closed."""

    @property
    def stable(self) -> bool:
        """True only if every small disturbance is known to fade."""
        return self.stability == STABLE

    def summary(self) -> dict[str, Any]:
        values = np.asarray(self.eigenvalues, dtype=complex)
        result = {
            "density": self.density.tolist(),
            "stable": self.stable,
            "stability": self.stability,
            "kind": self.kind,
            "state": self.state.tolist(),
            "eigenvalues": {"real": values.real.tolist(), "imaginary": values.imag.tolist()},
            "dimension": self.dimension,
            "note": self.note,
        }
        return result if self.ends is None else result | {"ends": self.ends.tolist()}

    def __str__(self) -> str:
        note = f": {self.note}" if self.note else ""
        return f"{words.point(self.state)}, {self.stability}, {self.kind}{note}"


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Answer, Sequence[Equilibrium]):
    """A sequence of equilibria, from the emptiest to the fullest."""

    found: tuple[Equilibrium, ...]
    doubts: tuple[str, ...]
    """Why the search may have missed some."""
    dynamics: Dynamics = field(repr=False)
    """What figures and trajectories are computed from."""
    notes: tuple[str, ...] = ()

    @property
    def complete(self) -> bool:
        """Whether it is proved that there are no others with densities from 1e-30 to 1e30."""
        return not self.doubts

    @property
    def variables(self) -> tuple[str, ...]:
        return self.dynamics.names

    @overload
    def __getitem__(self, index: int) -> Equilibrium: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Equilibrium]: ...
    def __getitem__(self, index: int | slice) -> Equilibrium | Sequence[Equilibrium]:
        return self.found[index]

    def __len__(self) -> int:
        return len(self.found)

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self.found)

    def summary(self) -> dict[str, Any]:
        return {
            "equilibria": [equilibrium.summary() for equilibrium in self],
            "species": list(self.dynamics.model.species),
            "variables": list(self.variables),
            "time": self.dynamics.model.time,
            "complete": self.complete,
            "notes": [self._completeness(), *self.notes],
        }

    def __str__(self) -> str:
        values = "multipliers" if self.dynamics.generations else "eigenvalues"
        rows = [["", *self.variables, "stability", "kind", values]]
        for place, one in enumerate(self, 1):
            shown = ", ".join(
                words.number(value, 4).replace(f"{value.imag:+.4g}i", f"±{value.imag:.4g}i")
                for value in one.eigenvalues
                if value.imag >= 0
            )
            rows.append([str(place), *map(words.number, one.state), one.stability, one.kind, shown])
        notes = [f"{place}: {one.note}." for place, one in enumerate(self, 1) if one.note]
        lines = [words.paragraph(note, "   ") for note in notes]
        closing = words.paragraph(" ".join([self._completeness(), *self.notes]))
        table = words.table(rows) if self.found else []
        return "\n".join([words.paragraph(self._headline()), *table, *lines, closing])

    def _headline(self) -> str:
        species = self.dynamics.model.species
        points = sum(not one.dimension for one in self)
        parts = [f"{points or 'no'} equilibri{'um' if points == 1 else 'a'}"]
        for kind in ("line", "surface"):
            if count := sum(one.kind == kind for one in self):
                parts.append(
                    f"a {kind} of equilibria" if count == 1 else f"{count} {kind}s of equilibria"
                )
        named = [(words.who(species, one.density > 0), one) for one in self if one.stable]
        counts = Counter(who for who, _ in named)
        stable = [
            who if counts[who] == 1 else f"{who} at {words.point(one.density, 4)}"
            for who, one in named
        ]
        verdict = f"Stable: {'; '.join(stable)}." if stable else "None is stable on its own."
        if all(one.stability == UNSTABLE for one in self):
            verdict = "None is stable: `spatialri fate` (sr.phase.fate) shows what happens instead."
        return f"Well mixed, this model has {listed(parts)}. {verdict}"

    def _completeness(self) -> str:
        if self.complete:
            return (
                f"The list is complete: no other equilibrium has its densities between {LOWEST:g} "
                f"and {HIGHEST:g}."
            )
        return (
            "This is a search from many starts, not a proof that there are no others, because "
            f"{listed(self.doubts)}."
        )


def equilibria(model: Model | Scenario | str, space: Any = None) -> Equilibria:
    """The equilibria of the well-mixed model, on every boundary and inside, with their stability.

    On an uneven landscape they are those of the limit of fast movement.
    """
    scenario = scenario_of(model, space)
    dynamics = Dynamics(scenario.model, scenario.space)
    rough = sketch(dynamics)
    points, continua, doubts = search(dynamics, rough)
    found = [Equilibrium(s[: dynamics.species], s, *judge(dynamics, rough, s)) for s in points]
    found += [_of_continuum(dynamics, rough, continuum) for continuum in continua]
    found.sort(key=lambda one: (int((one.density > 0).sum()), *(one.density == 0).tolist()))
    states = np.array([one.state for one in found]).T
    notes = (*impossible_deaths(rough, states), *limit_notes(scenario, dynamics))
    return Equilibria(tuple(found), tuple(doubts), rough, notes)


def _of_continuum(dynamics: Dynamics, rough: Dynamics, continuum: Continuum) -> Equilibrium:
    dimension, state, points, ends = continuum
    verdict, repels = judge(dynamics, rough, state, dimension), set()
    for point in points[:: 1 + len(points) // 100]:
        rates = [*resident_rates(rough, point, dimension), *absent_rates(rough, point)]
        repels.add(bool((margins(rates, rough.generations) > 0).any()))
    kind = "line" if dimension == 1 else "surface"
    note = f"one point of a {kind} of equilibria"
    if dimension > 1:
        note += f" with {dimension} dimensions"
    elif len(ends):
        ends = ends[np.lexsort(-ends.T[::-1])]
        note += f" from {words.point(ends[0])} to {words.point(ends[1])}"
    if len(repels) > 1:
        note += "; only part of it attracts"
    elif verdict.stability == NEUTRAL:
        note += "; a disturbed population returns to it, but at another point"
    stability = NEUTRAL if len(repels) > 1 else verdict.stability
    density, kept = state[: dynamics.species], ends if len(ends) else None
    return Equilibrium(
        density, state, verdict.eigenvalues, stability, kind, note, dimension, points, kept
    )
