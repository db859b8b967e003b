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
    """What the catalogue knows about a published model.

    Args:
        name: One of `names()`.

    Returns:
        Its `summary`, `citation`, `parameter_sets` and default `scenario`.
    """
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
    """A published model: its defaults, then a named parameter set, then `parameters`.

    Args:
        name: One of `names()`.
        parameter_set: The values of one of the paper's figures; `describe` lists them.
        species: Their number or names; by default the paper's.
        time: "continuous" or "generations", if the model has that form; by default the paper's.
        movement, kernel: As for `Model`.
        **parameters: Other values, as for `Model.with_parameters`, in the paper's units.

    Returns:
        The model, with a constant mobility `m`, or in generations a dispersal distance `sigma`.
    """
    options = {"species": species, "time": time, "movement": movement, "kernel": kernel}
    given = {key: value for key, value in options.items() if value is not None}
    return describe(name).build(parameter_set, parameters=parameters.items(), **given)
