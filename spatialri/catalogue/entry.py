"""What the catalogue knows about a published model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from spatialri.errors import InputError, choose, quote
from spatialri.markup import as_markdown
from spatialri.model import lookup
from spatialri.model.model import Model, species_names
from spatialri.model.parameters import is_list
from spatialri.model.term import TIME_KINDS, Term
from spatialri.model.terms import Dispersal, Mobility


@dataclass(frozen=True)
class Entry:
    name: str
    summary: str
    citation: str
    terms: Sequence[Term]
    """With the default parameters, and without the constant mobility or dispersal."""
    scenario: Mapping[str, Any]
    """The tables of the default scenario, but for [model]."""
    shows: str
    """What the default scenario shows."""
    parameter_sets: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    times: tuple[str, ...] = ("continuous",)
    """The kinds of time that the model has a form in, its own first."""
    mobility: float = 1.0
    species: Any = 2

    def _repr_markdown_(self) -> str:
        notes = [self.summary, f"Default scenario: {self.shows}"]
        if self.parameter_sets:
            notes.append(f"Parameter sets: {', '.join(self.parameter_sets)}.")
        return "\n\n".join([self.build()._repr_markdown_(), *map(as_markdown, notes)])

    def terms_in(self, time: str) -> tuple[Term, ...]:
        """The terms, with the constant movement that suits the kind of time."""
        if time not in self.times:
            raise InputError(
                f"{self.name} is written in rates, which are not chances per generation, so it "
                f"has no form with time = {time!r}. Try schreiber, or build one from terms."
            )
        moving = Mobility(m=self.mobility) if time == "continuous" else Dispersal(sigma=1.0)
        return (*self.terms, moving)

    def build(
        self,
        parameter_set: str | None = None,
        added: Sequence[Term] = (),
        parameters: Iterable[tuple[str, Any]] = (),
        **options: Any,
    ) -> Model:
        """The model with further terms, and then other values; `options` are those of Model."""
        options = {"species": self.species, "time": self.times[0]} | options
        count = len(species_names(options["species"]))
        terms = self.terms_in(choose("kind of time", options["time"], TIME_KINDS))
        if parameter_set is not None:
            label = choose(f"parameter set of {self.name}", parameter_set, self.parameter_sets)
            terms = lookup.with_values(terms, count, self.parameter_sets[label])
        terms = lookup.with_values((*terms, *added), count, parameters)
        self._require_values_for(terms, count)
        return Model(terms, name=self.name, citation=self.citation, **options)

    def _require_values_for(self, terms: Sequence[Term], species: int) -> None:
        """Name at once all the published values that do not fit another number of species."""
        for_two = [
            f"{name} = {quote(value)}"
            for term in terms[: len(self.terms)]
            for name, value in term.values.items()
            if is_list(value) and len(value) == 2 and term.shape(name, species)[:1] == (species,)
        ]
        if for_two and species != 2:
            raise InputError(
                f"{self.name} has values for two species, which have the wrong shape for "
                f"{species}: {'; '.join(for_two)}. Give each one value, or a list of {species} "
                f"(for a matrix, {species} such lists)."
            )


def on_a_line(size: float, cells: int, until: float, **initial: Any) -> dict[str, Any]:
    return {
        "space": {"size": [size], "cells": [cells]},
        "initial": initial,
        "run": {"until": until, "frames": 101, "seed": 1},
    }


def on_a_square(size: float, cells: int, until: float, **initial: Any) -> dict[str, Any]:
    space = {"size": [size, size], "cells": [cells, cells]}
    return on_a_line(size, cells, until, **initial) | {"space": space}
