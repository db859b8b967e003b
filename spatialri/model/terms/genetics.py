"""Hybrids at one locus, and quantitative traits that evolve."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from spatialri.errors import InputError, about, choose, quote
from spatialri.model.parameters import Parameter
from spatialri.model.term import Term


class Hybridisation(Term):
    """Two species cross, as the two homozygotes of one locus, and their hybrids breed.

    A mother takes a father in proportion to his density times 1 - assortment |g - g'|, where g is
    0, 1/2 or 1. Other terms see each species' ancestry, in which a hybrid counts half.
    """

    assortment = Parameter(0.5, "a mother's preference for her own kind; 0 is random", high=1.0)
    hybrid_fitness = Parameter(0.8, "chance that a hybrid offspring survives", per=(), high=1.0)


class Trait(Term):
    """A heritable trait, whose mean evolves by selection and gene flow.

    Any parameter's formula may name it: z is the species' own mean, and z_1 the first species'.
    The trait is called "z", or else by its `name`.
    """

    variance = Parameter(0.1, "additive genetic variance")
    start = Parameter(0.0, "mean at the start, and of newcomers", low=-math.inf)

    def __init__(self, name: str = "z", **values: Any) -> None:
        super().__init__(name=name, **values)

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"({self.name!r}, ", 1)


def as_traits(tables: Any) -> list[Trait]:
    """From a table of them by name, as [model.traits] is."""
    example = "{variance = 0.5, start = [0.1, -0.1]}"
    if not isinstance(tables, Mapping):
        raise InputError(f"traits must be a table, such as {{z = {example}}}, not {quote(tables)}.")
    traits = []
    for name, table in tables.items():
        if not isinstance(table, Mapping):
            raise InputError(
                f"The trait {quote(name)} must be a table, such as {example}, not {quote(table)}. "
                "In a file, give each trait a heading with its name: [model.traits.z]."
            )
        with about(f"the trait {quote(name)}"):
            keys = {choose("key", key, Trait.parameters): value for key, value in table.items()}
        traits.append(Trait(name, **keys))
    return traits
