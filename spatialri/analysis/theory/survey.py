"""Every measure that applies to one model, and why the rest do not."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from spatialri.analysis.results import Result
from spatialri.analysis.theory.closed_forms import (
    coexistence_conditions,
    exclusion,
    lotka_volterra,
    symmetric_threshold,
)
from spatialri.analysis.theory.community import Subject, community_of
from spatialri.analysis.theory.frequency import (
    carrying_simplex,
    fecundity_ratio,
    frequency_dynamics,
    relative_fitness,
)
from spatialri.analysis.theory.invasion import invasion, isoclines, niche_difference
from spatialri.errors import InputError, SimulationError, unknown
from spatialri.model.parameters import as_number

_MEASURES: dict[Callable[..., Result], str] = {
    invasion: "Invasion growth rates",
    niche_difference: "Niche and fitness differences",
    exclusion: "Stability of exclusion",
    frequency_dynamics: "Frequency dynamics",
    relative_fitness: "Relative fitness",
    coexistence_conditions: "Conditions for coexistence",
    symmetric_threshold: "Symmetric threshold",
    carrying_simplex: "Carrying simplex",
    fecundity_ratio: "Fecundity ratio",
    lotka_volterra: "Lotka-Volterra form",
    isoclines: "Zero net growth isoclines",
}
HEADINGS = {measure.__name__: heading for measure, heading in _MEASURES.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Survey(Result):
    """Measures go by the names of their functions: survey["invasion"]."""

    title: str
    species: tuple[str, ...]
    answers: dict[str, Any]
    not_applicable: dict[str, str]
    failed: dict[str, str]
    """Measures that apply, but whose calculation did not converge."""
    caveats: tuple[str, ...]

    def __getitem__(self, name: str) -> Any:
        if name not in HEADINGS:
            raise unknown("measure", name, HEADINGS)
        if name in self.failed:
            raise SimulationError(self.failed[name])
        if name in self.not_applicable:
            raise InputError(self.not_applicable[name])
        return self.answers[name]

    def summary(self) -> dict[str, Any]:
        return {
            "model": self.title,
            "species": self.species,
            **{n: self.answers[n].summary() if n in self.answers else None for n in HEADINGS},
            "not_applicable": self.not_applicable,
            "failed": self.failed,
            "caveats": self.caveats,
        }

    def __str__(self) -> str:
        sections = {HEADINGS[name]: str(a).splitlines() for name, a in self.answers.items()}
        sections["Did not converge"] = list(self.failed.values())
        # The first sentence gives the reason; the measure's own function also says what to use.
        sections["Does not apply"] = [
            f"{reason.split('. ')[0].rstrip('.')}."
            for reason in dict.fromkeys(self.not_applicable.values())
        ]
        opening = " ".join([f"Well-mixed theory of {self.title}.", *self.caveats])
        blocks = [
            "\n".join([heading, *(_wrapped(line, "  ", "    ") for line in lines)])
            for heading, lines in sections.items()
            if lines
        ]
        return "\n\n".join([_wrapped(opening, "", ""), *blocks])


def survey(model: Subject, space: Any = None, *, total: float | None = None) -> Survey:
    """All of the theory at once. `total` is passed to the two measures over frequency."""
    community = community_of(model, space)
    community.require_constant("Coexistence theory")
    if total is not None:
        total = as_number("total", total, positive=True)
    answers, not_applicable, failed = {}, {}, {}
    for measure in _MEASURES:
        options = {"total": total} if measure in (frequency_dynamics, relative_fitness) else {}
        try:
            answers[measure.__name__] = measure(community, **options)
        except InputError as error:
            not_applicable[measure.__name__] = str(error)
        except SimulationError as error:
            failed[measure.__name__] = str(error)
    title, caveats = community.model.name or "this model", tuple(community.caveats())
    return Survey(title, community.species, answers, not_applicable, failed, caveats)


def _wrapped(line: str, first: str, later: str) -> str:
    return textwrap.fill(
        line, 100, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )
