"""The one form of a model's equations: compartments, the flows among them, and their transport.

Summed for one compartment, the flows are its `Balance`:

    continuous time:  dn/dt = n (birth - death) + supply + transport(n)
    generations:      n' = transport(n birth + supply - transfers) + transfers + n (1 - death)
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy

from spatialri.model.census import Census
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


class Heredity(NamedTuple):
    """What makes a compartment the carrier of a trait, as `traits` explains."""

    species: int
    variance: Expr
    origin: Expr


@dataclass(frozen=True)
class Compartment:
    """A state variable. The `Census` tells whose it is."""

    name: str
    symbol: Expr
    transport: Transport
    start: Expr = ONE
    """A field's density or a carrier's trait, unless the initial state gives one."""
    establishment: Expr = ONE
    """A factor on the births into it, which in generations is read where offspring land."""
    heredity: Heredity | None = None

    def mapped(self, change: Callable[[Expr], Expr]) -> Compartment:
        """With its transport and start changed."""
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
        """Whether individuals leave one stage and enter another, as in maturing."""
        return None not in (self.source, self.target) and not self.is_birth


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
    transfers: Expr = ZERO
    """The part of the supply that is not born, but has left another stage."""
    influx: Expr = ZERO
    """The part of the supply that comes from none of its species' stages."""
    dying: Expr = ZERO
    """`death` without the `moves`."""
    moves: tuple[tuple[int, Expr], ...] = ()
    """Each stage that it becomes, with the rate per head."""
    offspring: tuple[tuple[int, Expr], ...] = ()
    """Each other stage that its offspring enter, with their number per head."""
    carried_by: int | None = None
    """For a trait's carrier, its species. Selection is then its supply."""


def balances_of(compartments: Sequence[Compartment], flows: Sequence[Flow]) -> tuple[Balance, ...]:
    def established(flow: Flow) -> Flow:
        share = compartments[flow.target or 0].establishment
        return replace(flow, rate=flow.rate * share) if flow.is_birth else flow

    def per_head(some: Iterable[Flow]) -> Expr:
        return sympy.Add(*(flow.rate for flow in some))

    def in_total(some: Iterable[Flow]) -> Expr:
        return sympy.Add(*(heads.get(flow.source, ONE) * flow.rate for flow in some))

    def balance(index: int, own: Compartment) -> Balance:
        out = [flow for flow in flows if flow.source == index]
        links = [(flow.target, flow) for flow in out if flow.target is not None]
        births = [flow for flow in out if flow.is_birth and flow.target == index]
        arriving = [flow for flow in flows if flow.target == index and flow not in births]
        return Balance(
            own.symbol,
            birth=per_head(births),
            death=per_head(flow for flow in out if not flow.is_birth),
            supply=in_total(arriving),
            transport=own.transport,
            transfers=in_total(flow for flow in arriving if flow.is_transfer),
            influx=in_total(flow for flow in arriving if flow.source is None),
            dying=per_head(flow for flow in out if flow.target is None),
            moves=tuple((to, flow.rate) for to, flow in links if flow.is_transfer),
            offspring=tuple((to, flow.rate) for to, flow in links if flow.is_birth and to != index),
        )

    heads: dict[int | None, Expr] = {i: own.symbol for i, own in enumerate(compartments)}
    flows = [established(flow) for flow in flows]
    return tuple(balance(index, own) for index, own in enumerate(compartments))


class Link(NamedTuple):
    """A flow from one stage or genotype to another. A birth's rate includes the establishment."""

    source: int
    target: int
    rate: Expr
    is_birth: bool


def links_of(balances: Sequence[Balance]) -> tuple[Link, ...]:
    """Every flow between stages, in the order of their sources."""
    return tuple(
        Link(source, target, rate, is_birth)
        for source, own in enumerate(balances)
        for is_birth, flows in ((True, own.offspring), (False, own.moves))
        for target, rate in flows
    )


class Brood(NamedTuple):
    """What becomes of the offspring of one species' pure mothers, each in total."""

    pure: Expr
    hybrid: Expr
    wasted: Expr
    """The hybrids that do not survive."""


@dataclass(frozen=True)
class Equations:
    """Compartments are in the order of a state, which the `census` explains."""

    compartments: tuple[Compartment, ...]
    flows: tuple[Flow, ...]
    coefficients: tuple[Coefficient, ...]
    census: Census
    broods: tuple[Brood, ...] = ()
    """With hybrids, each species'."""
    abridged: Equations | None = None
    """To be printed: the same, with a symbol for each of its `abbreviations`."""
    abbreviations: tuple[tuple[Expr, Expr], ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(compartment.name for compartment in self.compartments)

    @property
    def fields(self) -> tuple[Compartment, ...]:
        return self.compartments[self.census.organisms : self.census.first_carrier]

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
