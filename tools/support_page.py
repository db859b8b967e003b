"""The manual's page of what works with what, from each engine's and analysis' `Support`."""

from __future__ import annotations

import importlib
import pkgutil
import textwrap
from collections import defaultdict
from pathlib import Path

import spatialri
from spatialri.model import features
from spatialri.model.features import Feature, Support

PAGE = Path(__file__).parents[1] / "docs" / "support.md"
_OPENING = """\
<!-- Made by `python -m tools.public_surface`. Edit each `Support` instead. -->
# What works with what

No mechanism is ignored in silence. An engine or analysis takes it into account, or leaves it out
by its nature and says so in a remark, or refuses it with the reason and what to use instead.
`run`, `sweep` and `Simulation` work as `simulate` does. "Open edges" are absorbing edges, edges of
fixed density and lethal ground.

{features}

| | Refuses | Leaves out | Limits, below |
|---|---|---|---|
{rows}

{limits}
"""
_GROUPS = {
    "all but two species": {features.ONE_SPECIES, features.MANY_SPECIES},
    "anything that depends on t": {features.TIME_DEPENDENCE, features.TIME_DEPENDENT_MOVEMENT},
    "open edges": set(features.OPEN_EDGES),
    "noise": set(features.NOISE),
    "stages": set(features.LIFE_CYCLES),
    "generations": {features.GENERATIONS, features.ESTABLISHMENT},
    features.PLACE_DEPENDENCE.name: {features.PLACE_DEPENDENCE, features.ESTABLISHMENT},
}


def supports() -> list[Support]:
    """Every declaration in the package, by name."""
    found = {}
    for module in pkgutil.walk_packages(spatialri.__path__, "spatialri."):
        if not module.name.endswith("__main__"):
            values = vars(importlib.import_module(module.name)).values()
            found |= {id(value): value for value in values if isinstance(value, Support)}
    return sorted(found.values(), key=lambda each: ("." in each.name, each.name.lower()))


def page() -> str:
    declared = supports()
    named = {feature for each in declared for feature in each.supports}
    known = [f for f in vars(features).values() if isinstance(f, Feature) and f in named]
    listing = f"Unless its row says otherwise, each works with: {', '.join(f.name for f in known)}."
    rows, limits = defaultdict(list), {}
    for each in declared:
        works = {*each.supports, *each.leaves_out} - each.refuses.keys()
        own = (f"{feature.name.capitalize()}: {limit}." for feature, limit in each.limits.items())
        cells = (
            _listed([feature for feature in known if feature not in works]),
            _listed([feature for feature in known if feature in each.leaves_out]),
            ", ".join(map(str, sorted(limits.setdefault(one, len(limits) + 1) for one in own))),
        )
        rows[cells].append(each.name if " " in each.name else f"`{each.name}`")
    return _OPENING.format(
        features=textwrap.fill(listing, 100),
        rows="\n".join(f"| {' | '.join((', '.join(n), *cells))} |" for cells, n in rows.items()),
        limits="\n".join(f"{number}. {limit}" for limit, number in limits.items()),
    )


def _listed(some: list[Feature]) -> str:
    names = {feature: feature.name for feature in some}
    for name, group in _GROUPS.items():
        if group <= names.keys():
            names |= dict.fromkeys(group, name)
    return ", ".join(dict.fromkeys(names.values()))
