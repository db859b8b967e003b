"""Warn of maps that do less in a run than their user most likely meant."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spatialri.errors import warn
from spatialri.model.model import Model
from spatialri.model.parameters import as_list
from spatialri.model.terms.formulas import names_used
from spatialri.solvers.settings import Settings
from spatialri.space.landscape import Landscape


def warn_of_idle_layers(model: Model, space: Landscape, run: Settings) -> None:
    table = space.recipe.table if space.recipe else {}
    given = table.get("layers", space.layers)
    sources = [each.get("of") if isinstance(each, Mapping) else each for each in given.values()]
    idle = given.keys() - names_used([*sources, table.get("where"), space.habitat])
    for term in model.terms:
        for name in term.parameters:  # Within a term, the name of another parameter means that.
            idle -= names_used(model.value(term, name)) - ({*term.parameters} - {name})
    for term in model.terms:
        for name in sorted(idle & {*term.parameters}):
            warn(
                f"The layer {name} does not set the parameter of that name. For that, give the "
                f'parameter {model.short_name(term.name, name)} = "{name}". Otherwise rename the '
                "layer."
            )
    for name, layer in given.items():
        times = as_list(layer.get("times", ())) if isinstance(layer, Mapping) else ()
        if len(times) > 1 and float(times[0]) >= run.until:
            warn(
                f"The layer {name} never changes: its times begin at {times[0]}, and the run goes "
                f"from {run.start:g} to {run.until:g}. For calendar years, set run.start and "
                "run.until."
            )


def warn_of_zeros(space: Landscape, names_in_model: set[str]) -> None:
    """A map of 0 and 1 whose value nothing reads was most likely meant as a mask."""
    if not (space.recipe and space.recipe.placements):
        return
    table, values = space.recipe.table, np.asarray(space.layers["habitat"])[space.mask]
    if "where" in table or "habitat" in names_in_model | names_used(table["layers"]):
        return
    if values.min() == 0 and np.isin(values, (0, 1)).all():
        warn(
            "The habitat's map holds only 0 and 1. Every cell with data is habitat, those with 0 "
            'too. To leave them out, give where = "habitat > 0" under [space].'
        )
