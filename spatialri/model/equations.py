"""The one form of a model's equations: compartments, the flows among them, and their transport.

Summed for one compartment, the flows are its `Balance`:

    continuous time:  dn/dt = n (birth - death) + supply + transport(n)
    generations:      n' = transport(n birth + supply) + n (1 - death)
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import sympy

from spatialri.model.parameters import Entry, Index, Parameter
from spatialri.model.symbols import ONE, ZERO, Expr
from spatialri.model.transport import Transport


@dataclass(frozen=True)
class Coefficient:
    """One entry of one parameter, and the symbol that stands for it."""

    term: str
    name: str
    index: Index
    parameter: Parameter
    value: Entry

    @property
    def symbol(self) -> Expr:
        return sympy.Symbol(f"{self.term}.{self.name}{list(self.index)}")


@dataclass(frozen=True)
class Compartment:
    """A state variable. `species` numbers the species that it is part of; a field has None."""

    name: str
    symbol: Expr
    species: int | None
    transport: Transport
    start: Expr = ONE
    """A field's density, unless the initial state gives one."""

    def mapped(self, change: Callable[[Expr], Expr]) -> Compartment:
        return replace(self, transport=self.transport.mapped(change), start=change(self.start))


@dataclass(frozen=True)
class Flow:
    """From one compartment to another, by their numbers, at a rate per head of the source.

    A birth leaves its source in place, and a death has no target. A flow without a source is a
    supply, and its rate is a total.
    """

    source: int | None
    target: int | None
    rate: Expr
    is_birth: bool = False

    @property
    def is_transfer(self) -> bool:
        """Whether it joins two compartments, as maturing does, or the birth of a larva."""
        return None not in (self.source, self.target) and self.source != self.target


@dataclass(frozen=True)
class Balance:
    """The flows of one compartment, summed.

    `birth` (into itself) and `death` (all that leaves it) are per head. `supply` is the total of
    all that arrives from elsewhere, which need not vanish with its own density.
    """

    symbol: Expr
    birth: Expr
    death: Expr
    supply: Expr
    transport: Transport


def balances_of(compartments: Sequence[Compartment], flows: Sequence[Flow]) -> tuple[Balance, ...]:
    births, deaths, supplies = ([ZERO] * len(compartments) for _ in range(3))
    for flow in flows:
        if flow.source is not None and not flow.is_birth:
            deaths[flow.source] += flow.rate
        if flow.target is not None and flow.target == flow.source:
            births[flow.target] += flow.rate
        elif flow.target is not None:
            heads = ONE if flow.source is None else compartments[flow.source].symbol
            supplies[flow.target] += heads * flow.rate
    return tuple(
        Balance(own.symbol, birth, death, supply, own.transport)
        for own, birth, death, supply in zip(compartments, births, deaths, supplies, strict=True)
    )


@dataclass(frozen=True)
class Equations:
    """Compartments are in the order of a state: those of the species, then the fields."""

    compartments: tuple[Compartment, ...]
    flows: tuple[Flow, ...]
    coefficients: tuple[Coefficient, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(compartment.name for compartment in self.compartments)

    @property
    def fields(self) -> tuple[Compartment, ...]:
        return tuple(each for each in self.compartments if each.species is None)

    @property
    def balances(self) -> tuple[Balance, ...]:
        return balances_of(self.compartments, self.flows)

    def signature(self) -> str:
        """The formulas as text. Checkpoints hold its digest, so its layout must never change."""
        parts = [
            f"Variable(name={own.name!r}, symbol={own.symbol}, birth={sums.birth}, "
            f"death={sums.death}, mobility={own.transport.coefficient}, supply={sums.supply}, "
            f"start={own.start})"
            for own, sums in zip(self.compartments, self.balances, strict=True)
        ]
        return f"({', '.join(parts)}{',' * (len(parts) == 1)})"
