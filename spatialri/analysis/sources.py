"""Guards for analyses that take a species to be absent or rare, where others give birth to it."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from spatialri.errors import InputError
from spatialri.space.system import System
from spatialri.wording import listed


def require_no_others(system: System, present: Collection[int], what: str) -> None:
    """Refuse to look at these variables alone, if another species is born among them."""
    system, count = system.with_supplies(), len(system.species)
    others = [index for index in system.supplied if index not in present]
    if not others:
        return
    taking_part = [index in present or index >= count for index in range(len(system.compartments))]
    trials = np.outer(taking_part, np.logspace(-30, 30, 61))
    supplies = [system.variables[index].supply for index in others]
    born = (system.evaluate(supplies, trials, values=system.typical()) > 0).any(axis=1)
    if born.any():
        names = [system.species[index].name for index in present if index < count]
        verb = "are" if len(names) > 1 else "is"
        company = f"only {listed(names)} {verb}" if names else "nobody is"
        raise InputError(
            f"{what} is worked out where {company} present, but "
            f"{system.species[others[born.argmax()]].name} is born there too, as hybrids, stages "
            "and immigrants are. Follow this model with `spatialri run` (sr.simulate)."
        )


def breeding_together(system: System, among: Collection[int]) -> list[str]:
    """Those of these species that give birth to each other, as the stages of a life cycle do.

    None of them can be followed alone when they are rare.
    """
    system = system.with_supplies()
    members = [system.species[index] for index in system.supplied if index in among]
    # Whoever is born to none of the others is no part of a loop.
    for _ in range(len(members)):
        members = [
            own for own in members if any(own.supply.has(o.symbol) for o in members if o is not own)
        ]
    return [own.name for own in members]
