"""Published models, each with its citation, its figures' parameters and a default scenario."""

from __future__ import annotations

from typing import Any

from spatialri.catalogue import dieckmann, iritani_noriyuki, schreiber, yamamichi
from spatialri.catalogue.entry import Entry
from spatialri.errors import choose
from spatialri.model.model import Model

__all__ = ["describe", "get", "names"]

_ENTRIES: dict[str, Entry] = {
    entry.name: entry
    for paper in (dieckmann, schreiber, iritani_noriyuki, yamamichi)
    for entry in paper.ENTRIES
}


def names() -> list[str]:
    """The names of the published models."""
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
    options = {"species": species, "time": time, "movement": movement, "kernel": kernel}
    given = {key: value for key, value in options.items() if value is not None}
    return describe(name).build(parameter_set, parameters=parameters.items(), **given)
