"""Every measure that applies to one model, and why the rest do not."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialri.analysis.phase.remarks import impossible_rates
from spatialri.analysis.results import OldSpelling, Result
from spatialri.analysis.theory import closed_forms, frequency
from spatialri.analysis.theory.community import Community, Subject, community_of
from spatialri.analysis.theory.invasion import INVASION, invasion, why_calm
from spatialri.analysis.theory.isoclines import isoclines
from spatialri.analysis.theory.niche import niche_difference
from spatialri.errors import InputError, SimulationError, unknown
from spatialri.markup import plain
from spatialri.model.features import HYBRIDS, STAGES, TIME_DEPENDENCE, TIME_DEPENDENT_MOVEMENT
from spatialri.model.parameters import as_number
from spatialri.space.landscape import Landscape
from spatialri.wording import listed

SURVEY = replace(INVASION, name="theory.survey", limits={})

_MEASURES: dict[Callable[..., Result], str] = {
    invasion: "Invasion growth rates",
    niche_difference: "Niche and fitness differences",
    closed_forms.exclusion: "Stability of exclusion",
    frequency.frequency_dynamics: "Frequency dynamics",
    frequency.relative_fitness: "Relative fitness",
    closed_forms.coexistence_conditions: "Conditions for coexistence",
    closed_forms.symmetric_threshold: "Symmetric threshold",
    frequency.carrying_simplex: "Carrying simplex",
    frequency.fecundity_ratio: "Fecundity ratio",
    closed_forms.lotka_volterra: "Lotka-Volterra form",
    isoclines: "Zero net growth isoclines",
}
_AT_A_TOTAL = (frequency.frequency_dynamics, frequency.relative_fitness)
HEADINGS = {measure.__name__: heading for measure, heading in _MEASURES.items()}
_WRAPPER = textwrap.TextWrapper(100, "  ", "    ", break_on_hyphens=False)


@dataclass(frozen=True, eq=False, repr=False)
class Survey(Result):
    """Measures go by the names of their functions: survey["invasion"]."""

    title: str
    species: tuple[str, ...]
    answers: dict[str, Any]
    not_applicable: dict[str, str]
    failed: dict[str, str]
    """Measures that apply, but whose calculation did not converge."""

    json_keys = "model=title species not_applicable failed caveats"
    caveats = OldSpelling(tuple)

    def __getitem__(self, name: str) -> Any:
        if name not in HEADINGS:
            raise unknown("measure", name, HEADINGS)
        if name in self.failed:
            raise SimulationError(self.failed[name])
        if name in self.not_applicable:
            raise InputError(self.not_applicable[name])
        return self.answers[name]

    def summary(self) -> dict[str, Any]:
        """The values as JSON can hold them, with None for each measure that has none."""
        return {**super().summary(), **plain({name: self.answers.get(name) for name in HEADINGS})}

    def _heading(self, name: str) -> str:
        """Beside rates under noise, it says which measures leave that out."""
        is_noisy = "invasion" in self.answers and self.answers["invasion"].seed is not None
        is_calm = is_noisy and name not in ("invasion", "fecundity_ratio")
        return HEADINGS[name] + ", without the noise" * is_calm

    def describe(self) -> str:
        sections = {self._heading(name): str(a).splitlines() for name, a in self.answers.items()}
        sections["Did not converge"] = list(self.failed.values())
        sections["Does not apply"] = _briefly(self.not_applicable.values())
        blocks = [
            "\n".join([heading, *(_WRAPPER.fill(line) for line in lines)])
            for heading, lines in sections.items()
            if lines
        ]
        return "\n\n".join([f"Well-mixed theory of {self.title}.", *blocks])


def _briefly(refusals: Iterable[str]) -> list[str]:
    """The first sentence of each, which gives the reason. What most measures refuse is one line."""
    reasons = [each.split(". ")[0].rstrip(".") for each in dict.fromkeys(refusals)]
    for feature in (STAGES, HYBRIDS, TIME_DEPENDENCE, TIME_DEPENDENT_MOVEMENT):
        ending = f" does not support {feature.name}"
        names = [each.removesuffix(ending) for each in reasons if each.endswith(ending)]
        if names[1:]:
            others = [each for each in reasons if not each.endswith(ending)]
            reasons = [f"{listed(names)} do not support {feature.name}", *others]
    return [f"{reason}." for reason in reasons]


def survey(model: Subject, space: Landscape | None = None, *, total: float | None = None) -> Survey:
    """Every measure of sr.theory that applies to a model, and why the rest do not.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.
        total: The summed density in `frequency_dynamics` and `relative_fitness`.

    Returns:
        Each result by the name of its function, as survey["invasion"].
    """
    community = community_of(model, space, SURVEY)
    if total is not None:
        total = as_number("total", total, positive=True)
    remarks = _remarks(community)
    community.left_out = ()  # Said once, and not again by each measure.
    answers, not_applicable, failed = {}, {}, {}
    for measure in _MEASURES:
        options = {"total": total} if measure in _AT_A_TOTAL else {}
        try:
            answers[measure.__name__] = measure(community, **options)
        except InputError as error:
            not_applicable[measure.__name__] = str(error)
        except SimulationError as error:
            failed[measure.__name__] = str(error)
    if community.follows_time and "invasion" in not_applicable:
        raise InputError(not_applicable["invasion"])  # No other measure takes time either.
    title = community.model.name or "this model"
    return Survey(title, community.species_names, answers, not_applicable, failed, remarks=remarks)


def _remarks(community: Community) -> tuple[str, ...]:
    """What of the scenario the well-mixed theory leaves out."""
    calm, ignored = "Growth rates and equilibria are those without the noise.", why_calm(community)
    noisy, said = community.scenario.noise.environmental and not ignored, [calm] * bool(ignored)
    if len(community.shares) > 1:
        said.append("Rates are averaged over the habitat, as if everything moved very fast.")
    left_out = community.remarks_on_noise("Demographic noise is left out." if noisy else calm)
    if community.follows_time:
        return tuple(dict.fromkeys((*said, *left_out)))
    found = community.equilibria
    if not found.complete:
        said.append("The equilibria that it rests on come from a search, which may miss some.")
    if noisy:
        said.append(
            "Only invasion growth rates and the fecundity ratio take the environmental noise into "
            "account. Any other measure is that without the noise."
        )
    said += left_out
    return (*said, *impossible_rates(found.dynamics, np.array([one.state for one in found]).T))
