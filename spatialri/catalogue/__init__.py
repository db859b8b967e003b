"""Published models, each with its citation, its figures' parameters and a default scenario."""

from __future__ import annotations

from typing import Any

from spatialri.catalogue import dieckmann, iritani_noriyuki, schreiber, yamamichi
from spatialri.catalogue.entry import Entry
from spatialri.errors import InputError, choose
from spatialri.model.model import Model
from spatialri.model.term import TIME_KINDS
from spatialri.model.terms import Dispersal, Mobility

__all__ = ["describe", "get", "names"]

_ENTRIES = {
    entry.name: entry
    for paper in (dieckmann, schreiber, iritani_noriyuki, yamamichi)
    for entry in paper.ENTRIES
}


def names() -> list[str]:
    return list(_ENTRIES)


def describe(name: str) -> Entry:
    """The model's `summary`, `citation`, `parameter_sets` and default `scenario`."""
    return _ENTRIES[choose("model", name, _ENTRIES)]


def get(
    name: str,
    parameter_set: str | None = None,
    *,
    species: Any = None,
    time: str | None = None,
    movement: str = "fickian",
    kernel: Any = "gaussian",
    **parameters: Any,
) -> Model:
    """A published model: its defaults, then a named parameter set, then `parameters`."""
    entry = describe(name)
    time = choose("kind of time", time or entry.times[0], TIME_KINDS)
    if time not in entry.times:
        raise InputError(
            f"{entry.name} is written in rates, which are not chances per generation, so it has "
            f"no form with time = {time!r}. Try schreiber, or build one from terms."
        )
    moving = Mobility(m=entry.mobility) if time == "continuous" else Dispersal(sigma=1.0)
    terms = (*entry.terms, moving)
    if parameter_set is not None:
        values = entry.parameter_sets[choose("parameter set", parameter_set, entry.parameter_sets)]
        terms = tuple(Model(terms, time=time).with_parameters(values).terms)
    # Before the model is assembled, since defaults for two species may not fit another number.
    whole = {
        key: value
        for key, value in parameters.items()
        if sum(key in term.parameters for term in terms) == 1
    }
    terms = tuple(
        t.with_values({k: v for k, v in whole.items() if k in t.parameters}) for t in terms
    )
    species = entry.species if species is None else species
    model = Model(terms, species, time, movement, kernel, entry.name, entry.citation)
    rest = {key: value for key, value in parameters.items() if key not in whole}
    return model.with_parameters(rest) if rest else model
