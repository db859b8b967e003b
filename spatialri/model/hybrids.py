"""Turn the equations of two species into those of three genotypes at one diploid locus.

Every rate sees ancestry in place of density, and a hybrid's rates are the means of the two
species'. A mother's births are then shared among the genotypes by her choice of fathers and
Mendel's rules. Hybrid offspring survive, or not, where they are born.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import sympy

from spatialri.errors import InputError
from spatialri.model.census import HYBRID, hardy_weinberg
from spatialri.model.equations import Brood, Compartment, Equations, Flow
from spatialri.model.life_cycle import ADULT, MAX_STAGE_COMPARTMENTS, LifeCycle
from spatialri.model.symbols import ONE, ZERO, Expr, stage_symbol
from spatialri.model.term import Term
from spatialri.model.terms.genetics import Hybridisation
from spatialri.model.terms.interference import FrequencyInterference, SpermPrecedence
from spatialri.numerics import Array

FUSED_DEFICIT = 0.5
"""The greatest deficit of hybrids, from random mating, at which two species count as fused."""
_HALF = sympy.S.Half
_ALLELE_SHARES = (ZERO, _HALF, ONE)
"""Each genotype's share of the second species' allele."""
_LOST_MATINGS = {FrequencyInterference: "b", SpermPrecedence: "c"}
"""The terms that count matings with the other species, and the parameter that turns each off."""


def replaced_by_hybrids(terms: Sequence[Term], species: Sequence[str]) -> list[Term]:
    """The terms whose place a hybridisation takes. It refuses those that are not turned off."""
    crossing = [term for term in terms if isinstance(term, Hybridisation)]
    if not crossing:
        return []
    if crossing[1:]:
        raise InputError("A model can have only one hybridisation, since it has one locus.")
    if len(species) != 2:
        raise InputError(f"hybridisation needs exactly two species, not {len(species)}.")
    if HYBRID in map(str.casefold, species):
        raise InputError(f"With hybridisation, {HYBRID!r} names the hybrids. Rename that species.")
    replaced = []
    for term, (kind, name) in ((t, pair) for t in terms for pair in _LOST_MATINGS.items()):
        if not isinstance(term, kind):
            continue
        entries = term.parameters[name].entries(name, term.values[name], term.shape(name, 2))
        used = [value for index, value in entries.items() if index not in ((0, 0), (1, 1))]
        if not all(isinstance(value, float | np.ndarray) and not np.any(value) for value in used):
            raise InputError(
                f"hybridisation takes the place of {term.name}: both count the matings with the "
                f"other species, which would be lost twice. Leave {term.name} out, or set "
                f"{term.name}.{name} = 0. With hybrid_fitness = 0, hybridisation equals "
                "frequency_interference at b = 1 - assortment."
            )
        if type(term).__module__ == kind.__module__:  # A user's subclass may do more.
            replaced.append(term)
    return replaced


def with_hybrids(
    plain: Equations, cycles: Sequence[LifeCycle], assortment: Sequence[Expr], fitness: Expr
) -> Equations:
    """`cycles` tell each species' males, and `assortment` is each one's."""
    return _Genotypes(plain, cycles, assortment, fitness).equations()


def hybrid_deficit(genotypes: Array, total: Callable[[Array], Array] = np.sum) -> Array:
    """Wright's F_IS, against random mating within each place. NaN where the alleles never meet.

    `genotypes` is (genotype, ...), and `total` sums over the places.
    """
    expected = hardy_weinberg(genotypes[::2] + genotypes[1] / 2)[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(1 - total(genotypes[1]) / total(expected))


def ancestry_symbol(compartment: int) -> Expr:
    """Stands for what was a compartment without hybrids."""
    return sympy.Symbol(f"ancestry[{compartment}]")


def share_symbol(mother: int, offspring: int) -> Expr:
    """Stands for the share of one genotype's eggs that become another."""
    return sympy.Symbol(f"share[{mother}, {offspring}]")


def _mean(genotype: int, formulas: Sequence[Expr]) -> Expr:
    """Of the two species' formulas, weighted by a genotype's ancestry."""
    share = _ALLELE_SHARES[genotype]
    return (1 - share) * formulas[0] + share * formulas[1]


class _Genotypes:
    def __init__(
        self,
        plain: Equations,
        cycles: Sequence[LifeCycle],
        assortment: Sequence[Expr],
        fitness: Expr,
    ) -> None:
        self.plain, self.cycles, self.assortment, self.fitness = plain, cycles, assortment, fitness
        self.census = replace(plain.census, hybrids=True, unentered=())
        self.size, self.stages = plain.census.per_species, plain.census.stages or (ADULT,)
        if self.census.organisms > MAX_STAGE_COMPARTMENTS:
            raise InputError(
                f"3 genotypes of {self.size} stages make {self.census.organisms} compartments, and "
                f"the limit is {MAX_STAGE_COMPARTMENTS}."
            )
        self.symbols = [stage_symbol(g, stage) for g in range(3) for stage in self.stages]
        self.ancestry: dict[Expr, Expr] = {}
        self.abbreviations: dict[Expr, Expr] = {}
        for index, own in enumerate(plain.compartments[: plain.census.organisms]):
            species, at = divmod(index, self.size)
            pure, hybrid = (self.symbols[g * self.size + at] for g in (2 * species, 1))
            self.ancestry[own.symbol] = ancestry_symbol(index)
            self.abbreviations[ancestry_symbol(index)] = pure + hybrid / 2

    def equations(self) -> Equations:
        first_field = self.plain.census.organisms
        compartments = [self._compartment(index) for index in range(self.census.organisms)]
        compartments += [own.mapped(self._seen) for own in self.plain.compartments[first_field:]]
        flows = [flow for genotype in range(3) for flow in self._flows(genotype)]
        for flow in self.plain.flows:
            if flow.target is not None and flow.target >= first_field:
                source = None if flow.source is None else flow.source + self.size
                flows.append(
                    Flow(source, flow.target + self.size, self._seen(flow.rate), flow.is_birth)
                )
        parts = (self.plain.coefficients, self.census)
        abbreviations = tuple(self.abbreviations.items())
        return Equations(
            tuple(own.mapped(self._spelt_out) for own in compartments),
            tuple(replace(flow, rate=self._spelt_out(flow.rate)) for flow in flows),
            *parts,
            broods=tuple(Brood(*map(self._spelt_out, self._brood(pure))) for pure in (0, 2)),
            abridged=Equations(
                tuple(compartments), tuple(flows), *parts, abbreviations=abbreviations
            ),
        )

    def _spelt_out(self, formula: Expr) -> Expr:
        return sympy.S(formula).xreplace(self.abbreviations)

    def _seen(self, formula: Expr) -> Expr:
        return sympy.S(formula).xreplace(self.ancestry)

    def _compartment(self, index: int) -> Compartment:
        genotype, at = divmod(index, self.size)
        parents = [self.plain.compartments[species * self.size + at] for species in (0, 1)]
        shares = [own.establishment for own in parents]
        moves = [own.transport.coefficient for own in parents]
        coefficient = None if None in moves else self._seen(_mean(genotype, moves))
        return Compartment(
            self.census.names[index],
            self.symbols[index],
            replace(parents[0].transport, coefficient=coefficient),
            establishment=self._spelt_out(self._seen(_mean(genotype, shares))),
        )

    def _rates(self, genotype: int) -> dict[tuple[int, int | None, bool], Expr]:
        """Before any mating: by the stages of source and target, and whether it is a birth.

        They leave out the target's `_sex_share`, which is the offspring's and not its mother's.
        """
        rates: dict[tuple[int, int | None, bool], list[Expr]] = defaultdict(lambda: [ZERO, ZERO])
        for flow in self.plain.flows:
            if flow.source is None or flow.source >= self.plain.census.organisms:
                continue
            (species, source), rate = divmod(flow.source, self.size), self._seen(flow.rate)
            target = None if flow.target is None else flow.target % self.size
            if target is not None:
                # A mean of rates that hold the sex ratio would give hybrids a false vigour.
                hers, its = (self._sex_share(2 * species, at) for at in (source, target))
                rate *= hers / its / self._sex_share(genotype, source)
            rates[source, target, flow.is_birth][species] += rate
        means = {key: _mean(genotype, both) for key, both in rates.items()}
        return {key: rate for key, rate in means.items() if rate != 0}

    def _sex_share(self, genotype: int, stage: int) -> Expr:
        """Of that stage's sex among the offspring, or 1 if it has both."""
        name = self.stages[stage]
        return _mean(genotype, [cycle.sex_shares.get(name, ONE) for cycle in self.cycles])

    def _flows(self, genotype: int) -> list[Flow]:
        first, flows, offspring = genotype * self.size, [], self._offspring(genotype)
        offspring[1] *= self.fitness
        for (source, target, is_birth), rate in self._rates(genotype).items():
            if target is None:
                flows.append(Flow(first + source, None, rate))
                continue
            for kind, share in enumerate(offspring) if is_birth else [(genotype, ONE)]:
                share *= self._sex_share(kind, target)
                flows.append(
                    Flow(first + source, kind * self.size + target, rate * share, is_birth)
                )
        return [flow for flow in flows if flow.rate != 0]

    def _offspring(self, mother: int) -> list[Expr]:
        """The share of her eggs that become each genotype. Those of sterile males become none."""
        hers, choosiness = _ALLELE_SHARES[mother], _mean(mother, self.assortment)
        suitors, eggs = ZERO, [ZERO] * 3
        for father, his in enumerate(_ALLELE_SHARES):
            liking = 1 - choosiness * abs(hers - his)
            liking /= _mean(father, [cycle.male_share for cycle in self.cycles])
            fertile = self._males(father, [cycle.fertile for cycle in self.cycles])
            suitors += liking * (fertile + self._males(father, [c.sterile for c in self.cycles]))
            mendel = ((1 - hers) * (1 - his), hers * (1 - his) + (1 - hers) * his, hers * his)
            eggs = [
                sum_ + chance * liking * fertile for sum_, chance in zip(eggs, mendel, strict=True)
            ]
        shares = {share_symbol(mother, born): each / suitors for born, each in enumerate(eggs)}
        self.abbreviations |= {symbol: share for symbol, share in shares.items() if share != 0}
        return [symbol if share != 0 else ZERO for symbol, share in shares.items()]

    def _males(self, genotype: int, formulas: Sequence[Expr]) -> Expr:
        """Each species' formula of its own males, for those of a genotype."""
        own = [
            formula.xreplace({stage_symbol(i, s): stage_symbol(genotype, s) for s in self.stages})
            for i, formula in enumerate(formulas)
        ]
        return _mean(genotype, own)

    def _brood(self, pure: int) -> Brood:
        rates, shares = self._rates(pure).items(), self._offspring(pure)
        eggs = sympy.Add(
            *(
                self.symbols[pure * self.size + source] * rate * self._sex_share(pure, target)
                for (source, target, is_birth), rate in rates
                if is_birth and target is not None
            )
        )
        crossed = eggs * shares[1]
        return Brood(eggs * shares[pure], crossed * self.fitness, crossed * (1 - self.fitness))
