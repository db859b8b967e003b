"""The flows of genotypes, regrouped for the compiled loops.

Rates per head of the genotypes miss half of a rare allele's growth, which must limit steps: what
rare fathers pass on is born to common mothers. So the flows are restated for the copies of each
allele. Those of a stage then act as that stage of a species without hybrids, whose births are all
the copies that offspring get.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy

from spatialri.model.census import Census
from spatialri.model.equations import Balance
from spatialri.model.symbols import ZERO, Expr, PerHead, Where


class Genotypes(NamedTuple):
    """What the loops need of a census with hybrids."""

    stages: int
    breeding: tuple[int, ...]

    @classmethod
    def of(cls, census: Census) -> Genotypes | None:
        breeding = tuple(map(census.stages.index, census.breeding)) if census.stages else ()
        return cls(census.per_species, breeding) if census.hybrids else None


def clutches(balances: Sequence[Balance], genotypes: Genotypes) -> dict[Expr, Expr]:
    """For each birth rate, the factor that it shares with the mother's other genotypes of young.

    That is her fecundity per suitor, which need be worked out only once. The rest counts fathers,
    and so is finite and never negative.
    """
    shared: dict[Expr, Expr] = {}
    for index, own in enumerate(balances[: 3 * genotypes.stages]):
        by_stage: dict[int, list[Expr]] = defaultdict(list)
        for target, rate in ((index, own.birth), *own.offspring):
            by_stage[target % genotypes.stages] += [rate] * (rate != 0)
        for rates in (each for each in by_stage.values() if each[1:]):
            factors = set.intersection(*({*rate.as_coeff_mul()[1]} for rate in rates))
            sign = sympy.sign(rates[0].as_coeff_mul()[0])
            shared |= dict.fromkeys(rates, sign * sympy.Mul(*factors))
    return shared


def in_total(parents: Expr, rate: Expr, shared: dict[Expr, Expr]) -> Expr:
    """A flow at that rate per head, which need not be finite where there are no parents."""
    factor = shared.get(rate, rate)
    return Where(parents, parents * factor, 0) * (rate / factor if rate in shared else 1)


def by_allele(balances: Sequence[Balance], genotypes: Genotypes) -> tuple[Balance, ...]:
    """With each allele's in place of its pure genotype's, and no flows in the hybrids'."""
    size = genotypes.stages
    hybrids = [
        replace(own, birth=ZERO, death=ZERO, moves=(), offspring=())
        for own in balances[size : 2 * size]
    ]
    first, second = (_of_allele(balances, genotypes, pure) for pure in (0, 2))
    return (*first, *hybrids, *second, *balances[3 * size :])


def _of_allele(balances: Sequence[Balance], genotypes: Genotypes, pure: int) -> list[Balance]:
    (size, breeding), shared = genotypes, clutches(balances, genotypes)
    shares = [1 - sympy.Rational(abs(index // size - pure), 2) for index in range(3 * size)]
    places = [range(stage, 3 * size, size) for stage in range(size)]
    heads = [sum(balances[i].symbol for i in own) for own in places]
    copies = [sum(shares[i] * balances[i].symbol for i in own) for own in places]

    def of_stage(stage: int) -> Balance:
        lost = ZERO
        moved: dict[int, Expr] = defaultdict(lambda: ZERO)
        born: dict[int, Expr] = defaultdict(lambda: ZERO)
        for index in places[stage]:
            own = balances[index]
            lost += shares[index] * in_total(own.symbol, own.death, shared)
            for totals, flows in ((moved, own.moves), (born, ((index, own.birth), *own.offspring))):
                for target, rate in flows:
                    total = in_total(own.symbol, rate, shared)
                    totals[pure * size + target % size] += shares[target] * total
        parents, place = copies[stage], pure * size + stage
        if breeding[1:]:  # The allele may be in males alone, so it is counted in all who breed.
            in_all, everybody = (sum(each[at] for at in breeding) for each in (copies, heads))
            parents = heads[stage] * PerHead(in_all, everybody)
        return replace(
            balances[place],
            symbol=copies[stage],
            birth=born.pop(place) / parents,
            death=lost / copies[stage],
            moves=tuple((to, total / copies[stage]) for to, total in moved.items()),
            offspring=tuple((to, total / parents) for to, total in born.items()),
        )

    return [of_stage(stage) for stage in range(size)]
