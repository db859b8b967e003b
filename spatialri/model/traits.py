"""Mean traits as compartments, and the selection on them.

A mean z is 0/0 in an empty cell, so a state holds its *carrier* q = n (z - origin). That moves with
the same fluxes as the density n, and may be negative. The origin is a constant near the start. It
keeps the digits of a trait that is far from 0, and stands for z where the species is absent.

Selection follows the gradient of growth, with a constant additive genetic variance G:

    continuous time:  dq/dt = q (B - D) + n G d(B - D)/dz + transport(q)
    generations:      z gains G d ln(B + 1 - D)/dz, in offspring and survivors alike
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import sympy

from spatialri.errors import InputError, quote
from spatialri.model.equations import Balance, Compartment, Equations, Heredity
from spatialri.model.formula import is_free_name
from spatialri.model.symbols import ZERO, Expr, PerHead, Where
from spatialri.model.term import Term
from spatialri.model.terms.genetics import Trait

MAX_CARRIERS = 64
"""Traits times species."""


def with_traits(plain: Equations, terms: Sequence[Term]) -> Equations:
    """With a carrier for each trait and species."""
    traits, census = [term for term in terms if isinstance(term, Trait)], plain.census
    if not traits:
        return plain
    if census.is_structured:
        reason = (
            "hybridisation: a hybrid's trait would need the genetics of a cross"
            if census.hybrids
            else "stages: selection on each stage would need its own mean and reproductive value"
        )
        raise InputError(
            f"The trait {traits[0].name} cannot be combined with {reason}, and the approximation "
            "of one mean with a constant variance does not say how selection then acts."
        )
    if (count := len(traits) * len(census.species)) > MAX_CARRIERS:
        raise InputError(f"Traits times species are {count}, and the limit is {MAX_CARRIERS}.")
    census = replace(census, traits=tuple(trait.name for trait in traits))
    _check_names(census.traits, census.species, terms)
    symbols = {(c.term, c.name, c.index): c.symbol for c in plain.coefficients}
    carriers = [
        Compartment(
            census.names[index],
            sympy.Symbol(f"carrier[{index}]"),
            plain.compartments[species].transport,
            start=symbols[trait, "start", (species,)],
            heredity=Heredity(
                species, symbols[trait, "variance", (species,)], sympy.Symbol(f"origin[{index}]")
            ),
        )
        for trait in census.traits
        for species, index in enumerate(census.carriers(trait))
    ]
    return replace(plain, compartments=(*plain.compartments, *carriers), census=census)


def spellings(trait: str, species: int) -> list[str]:
    """By which formulas name a trait: each species' by its number, and last one's own."""
    return [*(f"{trait}_{number + 1}" for number in range(species)), trait]


def _check_names(traits: Sequence[str], species: Sequence[str], terms: Sequence[Term]) -> None:
    taken = {name: f"a parameter of {term.name}" for term in terms for name in term.parameters}
    taken |= dict.fromkeys(species, "a species")
    for trait in traits:
        if not is_free_name(trait) or re.search(r"_\d+$", trait):
            raise InputError(
                f"A trait cannot be called {quote(trait)}. Choose a word that formulas have no "
                "other use for, without a number after an underscore: z_1 is the first species' z. "
                "Two traits need two names."
            )
        for name in taken.keys() & spellings(trait, len(species)):
            raise InputError(
                f"{name!r} names both the trait {trait} and {taken[name]}. Rename one."
            )


def deviation(carrier: Compartment, compartments: Sequence[Compartment]) -> Expr:
    """A mean trait less its origin."""
    assert carrier.heredity is not None
    return PerHead(carrier.symbol, compartments[carrier.heredity.species].symbol)


def with_selection(
    balances: Sequence[Balance], compartments: Sequence[Compartment], generations: bool
) -> tuple[Balance, ...]:
    """The balances, with each carrier's derived from its species'."""

    def carried(own: Compartment, heredity: Heredity) -> Balance:
        species = balances[heredity.species]
        n, growth = species.symbol, species.birth - species.death
        response = heredity.variance * trait_slope(growth, deviation(own, compartments))
        supply, survivors = n * response, ZERO
        if generations:
            shift = Where(growth + 1, response / (growth + 1), 0)
            supply, survivors = Where(growth + 1, supply, 0), n * (1 - species.death) * shift
        return replace(
            species,
            symbol=own.symbol,
            supply=supply,
            influx=supply,
            transfers=survivors,
            carried_by=heredity.species,
        )

    pairs = zip(compartments, balances, strict=True)
    return tuple(carried(own, own.heredity) if own.heredity else sums for own, sums in pairs)


@lru_cache(maxsize=1024)
def trait_slope(formula: Expr, mean: Expr) -> Expr:
    """The derivative by one `deviation`, with every density and other trait held."""
    z = sympy.Dummy()
    return formula.xreplace({mean: z}).diff(z).xreplace({z: mean})
