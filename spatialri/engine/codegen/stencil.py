"""The finite-volume rate of change of one cell, in symbols: second order, on five points.

Each face carries the one flux  -conductivity * grad(motility * n)  of a compartment's transport.
Its two cells compute it from the same numbers, so movement conserves individuals to rounding
error. Absorbing edges, lethal coasts and edges of fixed density are Dirichlet conditions on the
face itself, half a cell from the centre. They enter as maps, so that all cells run the same code.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial, reduce
from typing import NamedTuple, cast

import numpy as np
import sympy

from spatialri.engine.hybrids import Genotypes, by_allele, clutches, in_total
from spatialri.engine.preflight import ROUNDING, links_in_range
from spatialri.engine.trait_ranges import where_common, within_range
from spatialri.model.equations import Balance, links_of
from spatialri.model.rates import derivatives
from spatialri.model.symbols import (
    ONE,
    ZERO,
    Difference,
    Equal,
    Expr,
    Finite,
    Larger,
    Less,
    LessEqual,
    Magnitude,
    PerHead,
    Smaller,
    Where,
    extract,
    stage_of,
)
from spatialri.model.transport import Fickian, Transport
from spatialri.numerics import Array
from spatialri.space.boundary import FIXED, SIDES, STRIPS
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

HERE, WEST, EAST, BELOW, ABOVE = NEIGHBOURS = ("here", "west", "east", "below", "above")
_INWARD = {"left": EAST, "right": WEST, "bottom": ABOVE, "top": BELOW}
HABITAT = sympy.Symbol("habitat")
ACROSS, DOWN, UP = sympy.symbols("across down up")
"""A row's couplings. On a plane, one over the squared distance to the neighbours."""
LOSS_CAP, NEGLIGIBLE, RARE = sympy.symbols("loss_cap negligible rare")

# The outputs of `events` for each compartment. Five exits follow: one per side, and off the edge.
# ENTRY is the rate per head at which an edge of fixed density sends its ARRIVALS.
BIRTH, DEATH, SUPPLY, STIFFNESS, ARRIVALS, ENTRY, EXITS = range(7)
EVENTS = EXITS + 5
_MOST_OFFSPRING = 1e200
_LEAST_LOSS = 1e-100
_TRACE, _STEEPEST = 1e-12, 100
"""A slope is left out if its cause is at most that share of a flow's source, and it is so many
times the flow's rate."""
_TRAIT_ROOM = 4
"""In a trial stage, a rare species' trait counts up to so many scales from its origin."""


def stencil_of(system: System, *, local: bool = False) -> tuple[Stencil, dict[Expr, Array]]:
    """A system's stencil, and the (row, column) array of each of its `maps`, noise first.

    Systems that differ only in values share one Stencil. With `local`, nothing moves.
    """
    landscape, balances = system.landscape, system.balances
    used = set(system.noise).union(*(formula.free_symbols for formula in system.formulas))
    maps = {s: system.maps[s] for s in (*system.noise, *system.maps) if s in used}
    # Without movement, only a supply could put anybody outside the habitat.
    if landscape.has_barriers and (system.supplied or not local):
        maps[HABITAT] = cast(Array, landscape.mask)  # Truth values, to save memory.
    genetics = Genotypes.of(system.census), tuple(within_range(*each) for each in system.evolving)
    if local:
        still = tuple(replace(own, transport=Fickian(ZERO)) for own in balances)
        closed = Dirichlet((ZERO,) * len(still), (ZERO,) * len(still))
        return _shared(still, tuple(maps), 0, closed, *genetics), maps
    dirichlet, on_edges = _dirichlet_maps(system)
    maps |= on_edges
    return _shared(balances, tuple(maps), landscape.dimensions, dirichlet, *genetics), maps


def at(side: str, symbol: Expr) -> Expr:
    """The symbol for a neighbour's value."""
    return symbol if side == HERE else sympy.Symbol(f"{symbol.name}@{side}")


def scale_symbol(index: int) -> Expr:
    """The density that a compartment's errors are judged against."""
    return sympy.Symbol(f"scale[{index}]")


class Dirichlet(NamedTuple):
    """The symbols of the maps that hold each compartment's Dirichlet conditions; 0 for none."""

    exposures: tuple[Expr, ...]
    """Its loss per head and unit of mobility, as if the density beyond were zero."""
    inflows: tuple[Expr, ...]
    """Its gain per unit of mobility, if the mobility on an edge is that of the cell beside it."""
    varying_sides: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """Sides where that mobility is another, each with the kind that every compartment meets."""


class _Exchange(NamedTuple):
    """What edges of fixed density add to the loss over an absorbing edge."""

    arrivals: Expr
    exits: Expr
    """Per head of the cell."""
    entry: Expr
    """Per head of the edge."""
    mobilities: list[Expr]


class Stencil:
    """Formulas over a cell and its neighbours. `stencil_of` makes one.

    A trial stage may dip below zero, so rates see `densities`, which are cut off at zero, while
    fluxes difference the `raw` values. `helpers` are stored beside the raw values of each cell,
    so that its neighbours need not work them out again. A trait's carrier is not cut off, and
    `ranges` are 1 where a parameter that follows a trait keeps to its own.
    """

    def __init__(
        self,
        balances: tuple[Balance, ...],
        maps: tuple[Expr, ...],
        dimensions: int,
        dirichlet: Dirichlet,
        genotypes: Genotypes | None = None,
        ranges: tuple[Expr, ...] = (),
    ) -> None:
        self._genotypes, self.ranges = genotypes, ranges
        self._clutches = clutches(balances, genotypes) if genotypes else {}
        self.carriers = {
            i: b.carried_by for i, b in enumerate(balances) if b.carried_by is not None
        }
        """Each one's species."""
        self.balances, self.maps, self._dirichlet = balances, maps, dirichlet
        self.densities, count = tuple(own.symbol for own in balances), len(balances)
        self.raw = [sympy.Symbol(f"raw[{index}]") for index in range(count)]
        self.sides = NEIGHBOURS[: 1 + 2 * dimensions]
        self.helpers: dict[Expr, Expr] = {}
        self.habitat = HABITAT if HABITAT in maps else ONE
        self._mobilities = [_mobility(own.transport) for own in balances]
        self._growth = [own.birth - own.death for own in balances]
        self.links = links_of(balances)
        self._slopes = cache(self._flow_slopes)
        self._exchanges = [self._exchange(i) for i in range(count)]
        self.movement = [self._movement(i) for i in range(count)]

    @property
    def channels(self) -> list[Expr]:
        """What is stored for each cell."""
        return [*self.raw, *self.helpers.values()]

    @cached_property
    def local_jacobian(self) -> list[list[Expr]]:
        return self._local_jacobian(capped=False)

    @cached_property
    def lineages(self) -> tuple[Balance, ...]:
        """The balances that tell growth while rare. With hybrids they are the alleles'."""
        return by_allele(self.balances, self._genotypes) if self._genotypes else self.balances

    def rates(self) -> list[Expr]:
        """dn/dt. Net loss per head is capped, which matters only below the tolerance."""
        rates = []
        for i, (n, supply) in enumerate(zip(self.densities, self._capped_supplies(), strict=True)):
            local = Where(
                self.densities[self.carriers.get(i, i)], n * Larger(self._growth[i], -LOSS_CAP), 0
            )
            if i in self.carriers:  # Selection may be stiff, and so must be smooth through zero.
                raw = self.raw[self.carriers[i]]
                supply = Where(raw, raw * self._response(i), 0)
            rates.append(local + self.habitat * (supply + self.movement[i]))
        return rates

    @cached_property
    def tamed_means(self) -> dict[Expr, Expr]:
        """What adaptive steps read in place of each mean trait.

        Where a trial density passes through zero, a carrier over it can be anything.
        """
        tamed = {}
        for i, species in self.carriers.items():
            q, n = self.densities[i], self.densities[species]
            room = Where(Less(self._rare(n), n), sympy.oo, _TRAIT_ROOM * scale_symbol(i))
            tamed[PerHead(q, n)] = Smaller(Larger(q / self.raw[species], -room), room)
        return tamed

    def _rare(self, n: Expr) -> Expr:
        """The density below which the error estimate hardly sees it."""
        return RARE * n.xreplace({own: scale_symbol(i) for i, own in enumerate(self.densities)})

    def _capped_supplies(self) -> list[Expr]:
        """Where the cap slows the loss from a stage, as many fewer arrive in the next."""
        supplies = [own.influx for own in self.balances]
        for source, target, rate, is_birth in self.links:
            n, growth = self.densities[source], self._growth[source]
            slowed = Where(Less(growth, -LOSS_CAP), LOSS_CAP / _loss(self.balances[source]), 1)
            supplies[target] += in_total(n, rate if is_birth else rate * slowed, self._clutches)
        return supplies

    def jacobian(self) -> dict[tuple[int, int, int], Expr]:
        """The entries that are not always zero, by (compartment, its cause, side)."""
        entries, local = {}, self._local_jacobian(capped=True)
        read = [movement.free_symbols for movement in self.movement]
        for j, (density, raw) in enumerate(zip(self.densities, self.raw, strict=True)):
            slopes = {raw: ONE}
            for formula, helper in self.helpers.items():
                slopes[helper] = Finite(formula.diff(density)) + formula.diff(raw)
            slopes = {channel: slope for channel, slope in slopes.items() if slope != 0}
            causes = [{at(side, each) for each in (density, *slopes)} for side in self.sides]
            for i, movement in enumerate(self.movement):
                for number, side in enumerate(self.sides):
                    entry = Finite(local[i][j]) if side == HERE else ZERO
                    if not read[i].isdisjoint(causes[number]):
                        entry += self.habitat * sum(
                            movement.diff(at(side, channel)) * self._moved(slope, side)
                            for channel, slope in slopes.items()
                        )
                        # Only the mobility on an edge reads densities rather than channels.
                        entry += self.habitat * Finite(movement.diff(at(side, density)))
                    if entry != 0:
                        entries[i, j, number] = entry
        return entries

    def _local_jacobian(self, *, capped: bool) -> list[list[Expr]]:
        """Of births, deaths and links: as the model has them, or `capped` as in `rates`."""
        binds = [Less(growth, -LOSS_CAP) if capped else ZERO for growth in self._growth]
        rows = []
        for i, own in enumerate(self.balances):
            apart = (own.birth, -own.death) if own.birth in self._clutches else (self._growth[i],)
            supplied = (
                self._selection_slopes(i)
                if i in self.carriers
                else derivatives(own.influx, self.densities)
            )
            row = enumerate(map(sympy.Add, *(self._slopes(i, rate) for rate in apart), supplied))
            # The cap does not slow selection.
            held = supplied if i in self.carriers else [ZERO] * len(self.balances)
            rows.append(
                [Where(binds[i], held[j] - LOSS_CAP * int(i == j), slope) for j, slope in row]
            )
        for source, target, rate, is_birth in self.links:
            slopes = self._slopes(source, rate)
            if capped and not is_birth:
                share = rate / _loss(self.balances[source])
                pairs = zip(self._slopes(source, share), slopes, strict=True)
                slopes = [Where(binds[source], LOSS_CAP * slowed, free) for slowed, free in pairs]
            rows[target] = list(map(sympy.Add, rows[target], slopes))
        return rows

    @cached_property
    def _by_means(self) -> list[list[Expr]]:
        """The local Jacobian in mean traits rather than carriers, which has the same eigenvalues.

        Its entries do not grow with a mean's distance from the origin.
        """
        if not self.carriers:
            return self.local_jacobian
        rows = []
        for i, own in enumerate(self.balances):
            n = self.densities[self.carriers.get(i, i)]
            if i in self.carriers:
                row = self._slopes_by_means(self._response(i))
                row[self.carriers[i]] += Finite(self._response(i) / n)
            else:
                parts = map(self._slopes_by_means, (self._growth[i], own.influx))
                row = [n * per_head + total for per_head, total in zip(*parts, strict=True)]
            row[i] += self._growth[i]
            rows.append(row)
        return rows

    def _response(self, i: int) -> Expr:
        """How fast selection changes a carrier's mean."""
        return self.balances[i].influx / self.densities[self.carriers[i]]

    def _slopes_by_means(self, formula: Expr) -> list[Expr]:
        """By each density with the means held, and by each mean in its carrier's place."""
        n = self.densities
        held = {PerHead(n[i], n[species]): n[i] for i, species in self.carriers.items()}
        slopes = derivatives(formula.xreplace(held), n)
        return [slope.xreplace({q: mean for mean, q in held.items()}) for slope in slopes]

    def _selection_slopes(self, i: int) -> list[Expr]:
        """Of a carrier's supply. They hold in an empty cell too, which may fill within a step."""
        n, own, by_means = (
            self.densities,
            self.carriers[i],
            self._slopes_by_means(self._response(i)),
        )
        slopes = [n[own] * slope for slope in by_means]
        slopes[own] += Finite(self._response(i))
        for j, species in self.carriers.items():
            slopes[j] = by_means[j] * (ONE if species == own else PerHead(n[own], n[species]))
            slopes[species] -= PerHead(n[j], n[species]) * slopes[j]
        return slopes

    def _flow_slopes(self, source: int, rate: Expr) -> list[Expr]:
        """Of a flow at that rate per head, by each density.

        Where females meet hardly a male of any species, a frequency of males is nearly 0/0. Its
        slope is then huge, and holds only over a range that no step could follow.
        """
        n, slopes = self.densities[source], []
        nobody = dict.fromkeys(filter(stage_of, self.densities), ZERO)
        bases = (p.base for p in rate.atoms(sympy.Pow) if not (p.exp.is_Integer and p.exp > 0))
        steep = set().union(*(base.free_symbols for base in bases if base.xreplace(nobody) == 0))
        if (eggs := self._clutches.get(rate)) is None:
            totals = [n * slope for slope in derivatives(rate, self.densities)]
        else:  # The product rule, in parts that her other births share.
            fathers, laid = rate / eggs, Finite(n * eggs)
            totals = [
                Finite(n * eggs.diff(c)) * fathers + laid * fathers.diff(c) for c in self.densities
            ]
        for cause, total in zip(self.densities, totals, strict=True):
            if cause in steep and cause != n and cause in nobody and n in nobody:
                usual = Magnitude(rate) + self._mixed_brood(source)
                gentle = LessEqual(Magnitude(total), _STEEPEST * usual)
                total = Where(Less(_TRACE * n, cause) + gentle, total, 0)
            slopes.append(total + rate if cause == n else total)
        return slopes

    def _mixed_brood(self, source: int) -> Expr:
        """All births per mother, if they are of several genotypes, and else 0.

        Those that a rare allele fathers vanish with it, yet their slope is half of its growth.
        """
        own = self.balances[source]
        born = [source, *(target for target, _ in own.offspring)]
        if len({(stage_of(self.densities[index]) or [None])[0] for index in born}) == 1:
            return ZERO
        return sympy.Add(own.birth, *(rate for _, rate in own.offspring))

    def limits(self) -> list[Expr]:
        """What bounds a step: stiffness, diffusivity, growth while rare, negative mobility.

        A death rate may be infinitely steep at zero density. Stiffness is therefore discounted
        below the negligible density, and the loss cap keeps those cells stable instead.

        With links or `ranges` there follow whether any is out of range. Then come the rates and the
        yields of the links of the `lineages`, where their sources are rare, for `joint_growth`.
        """
        stiffness, diffusivity, growth, backward, rare = [], [], [], [], []
        mobilities, scales = self._mobilities, [*map(scale_symbol, range(len(self.densities)))]
        response = [
            [own * slope for slope in derivatives(mobility, self.densities)]
            for own, mobility in zip(self.densities, mobilities, strict=True)
        ]
        # Species that supply each other grow together, though none grows by itself.
        count = len(self.densities) - len(self.carriers)
        supplies = [derivatives(own.influx, self.densities) for own in self.balances[:count]]
        selection = [row[count:] for row in self._by_means[count:]]
        for i in range(len(self.densities)):
            n, scale = (each[self.carriers.get(i, i)] for each in (self.densities, scales))
            stiffness.append(Where(n, Smaller(n / (NEGLIGIBLE * scale), 1) * self._stiffness(i), 0))
            if i in self.carriers:  # Selection is as fast at any density.
                own_rate = Magnitude(self._by_means[i][i] - self._growth[i])
                stiffness.append(Where(n, own_rate + _coupling(selection, i - count), 0))
                continue
            diffusivity.append(mobilities[i] + Magnitude(response[i][i]) + _coupling(response, i))
            diffusivity += self._exchanges[i].mobilities
            own = self.lineages[i]
            is_not_rare = Equal(own.symbol, 0) + Less(self._rare(own.symbol), own.symbol)
            rare.append(partial(Where, is_not_rare, 0))
            growth.append(rare[i](own.birth - own.death + supplies[i][i] + _coupling(supplies, i)))
            backward.append(-mobilities[i])
        groups = [stiffness, diffusivity, growth, backward]
        if self.links or self.ranges:
            fits = [
                links_in_range(
                    own, chances=False, densities=self.densities, clutches=self._clutches
                )
                for own in self.balances
            ]
            fits += [where_common(test, self._rare) for test in self.ranges]
            groups.append([1 - sympy.Mul(*fits)])
            links, losses = links_of(self.lineages), [*map(_loss, self.lineages)]
            groups += [[rare[source](rate)] for source, _, rate, _ in links]
            groups += [[rare[source](rate / losses[source])] for source, _, rate, _ in links]
        return [self.habitat * reduce(Larger, group, ZERO) for group in groups]

    def reproduction(self) -> list[Expr]:
        """Each compartment's offspring, or -1 for a bad birth rate; then each chance of leaving it,
        or -1 for a link or parameter out of range. A carrier has its amounts in both the offspring
        and the survivors.

        With stages, then all that each gets from the others without a birth.
        """
        offspring, leaving = [], []
        born, moved = [own.influx for own in self.balances], [ZERO] * len(self.balances)
        for source, target, rate, is_birth in self.links:
            n = self.densities[source]
            (born if is_birth else moved)[target] += Where(n, n * Larger(rate, 0), 0)
        in_range = sympy.Mul(*(where_common(test, lambda _: ZERO) for test in self.ranges))
        for own, supply in zip(self.balances, born, strict=True):
            if own.carried_by is not None:
                n, q = self.densities[own.carried_by], own.symbol
                offspring.append(Where(n, q * own.birth + supply - own.transfers, 0))
                leaving.append(Where(n, q * (1 - own.death) + own.transfers, 0))
                continue
            birth = Where(own.symbol, own.birth, 0)
            total = Smaller(own.symbol * Larger(birth, 0), _MOST_OFFSPRING) + self.habitat * supply
            offspring.append(Where(LessEqual(-ROUNDING, birth) * Less(birth, sympy.oo), total, -1))
            fits = links_in_range(own, chances=True) * in_range
            leaving.append(Where(fits, Where(own.symbol, own.death, 0), -1))
        return offspring + leaving + moved * any(own.moves for own in self.balances)

    def events(self) -> list[Expr]:
        """For whole individuals: the EVENTS rates of each compartment, and then each link's."""
        outputs = []
        for i, own in enumerate(self.balances):
            n, transport, exchange = own.symbol, own.transport, self._exchanges[i]
            pace = self._stiffness(i)
            if own.supply != 0:
                # A supply soon fills an empty cell, up to where crowding balances it.
                crowding = Finite(self._growth[i].diff(n))
                pace = Finite(pace + sympy.sqrt(Magnitude(own.supply * crowding)))
            outputs += [self._per_head(i, own.birth), self._per_head(i, own.dying)]
            outputs += [self.habitat * own.influx, Where(n + own.supply, pace, 0)]
            outputs += [self.habitat * exchange.arrivals, self.habitat * exchange.entry]
            for side, coupling in zip(NEIGHBOURS[1:], (ACROSS, ACROSS, DOWN, UP), strict=True):
                face = self._on_face(self._in_helpers(transport.conductivity), side)
                hops = face * transport.motility if side in self.sides else ZERO
                outputs.append(self.habitat * self._moved(self.habitat, side) * coupling * hops)
            outputs.append(self._dirichlet.exposures[i] * self._mobilities[i] + exchange.exits)
        return outputs + [self._per_head(source, rate) for source, _, rate, _ in self.links]

    def _per_head(self, i: int, rate: Expr) -> Expr:
        """A rate in a leap. Those who enter an empty stage during it meet that stage's rates."""
        own = self.balances[i]
        soon = Where(own.supply, Larger(Finite(rate), 0), 0) if self.links else ZERO
        return Where(own.symbol, rate, soon)

    def _stiffness(self, i: int) -> Expr:
        own = Larger(Magnitude(self._by_means[i][i]), -self._growth[i])
        return own + _coupling(self._by_means, i)

    def _moved(self, expression: Expr, side: str, symbols: Iterable[Expr] | None = None) -> Expr:
        """The expression with those symbols, by default all of a cell's, read in a neighbour."""
        local = [*self.densities, *self.channels, *self.maps] if symbols is None else symbols
        return sympy.S(expression).xreplace({symbol: at(side, symbol) for symbol in local})

    def _helper(self, formula: Expr) -> Expr:
        return self.helpers.setdefault(formula, sympy.Symbol(f"helper[{len(self.helpers)}]"))

    def _in_helpers(self, formula: Expr) -> Expr:
        def of_density(symbols: set[Expr]) -> bool:
            return not symbols.isdisjoint(self.densities) and symbols.isdisjoint(self.maps)

        return extract(formula, of_density, self._helper)

    def _movement(self, i: int) -> Expr:
        transport, raw, exchange = self.balances[i].transport, self.raw[i], self._exchanges[i]
        if self._mobilities[i].has(*self.densities, *self.maps):
            potential = raw if transport.motility == 1 else self._helper(transport.motility * raw)
            inside = self._divergence(i, potential, self._in_helpers(transport.conductivity))
        else:
            inside = self._mobilities[i] * self._divergence(i, raw, ONE)
        return inside + exchange.arrivals - exchange.exits * raw

    def _divergence(self, i: int, potential: Expr, conductivity: Expr) -> Expr:
        def inflow(side: str) -> Expr:
            slope = Difference(at(side, potential), potential)
            return self._moved(self.habitat, side) * self._on_face(conductivity, side) * slope

        exposure = self._dirichlet.exposures[i]
        total = ACROSS * (inflow(WEST) + inflow(EAST)) - exposure * conductivity * potential
        return total + DOWN * inflow(BELOW) + UP * inflow(ABOVE) if ABOVE in self.sides else total

    def _on_face(self, conductivity: Expr, side: str) -> Expr:
        """The arithmetic mean over the two densities, and the harmonic mean over the two places.

        The first lets a mobility that vanishes with density spread into empty cells. The second
        is exact where mobility jumps, and makes ground of zero mobility a barrier.
        """
        near = (conductivity + self._moved(conductivity, side, self.helpers.values())) / 2
        far = self._moved(near, side, self.maps)
        return near if near == far else 2 * near * far / (near + far)

    def _exchange(self, i: int) -> _Exchange:
        transport, inflow = self.balances[i].transport, self._dirichlet.inflows[i]
        if inflow != 0:
            return _Exchange(self._mobilities[i] * inflow, ZERO, ZERO, [])
        arrivals, exits, entry, mobilities = ZERO, ZERO, ZERO, []
        for side, kinds in self._dirichlet.varying_sides:
            if kinds[i] != FIXED:
                continue
            gate = _gate(side)
            conductivity, motility = self._factors_on_edge(transport, side, kinds)
            face = (conductivity + transport.conductivity) / 2
            mobilities.append(Where(gate, conductivity * motility, 0))
            exits += Where(gate, gate * (face - transport.conductivity) * transport.motility, 0)
            arrivals += Where(gate, gate * face * motility * _on_edge(side, self.densities[i]), 0)
            entry += Where(gate, gate * face * motility, 0)
        return _Exchange(arrivals, exits, entry, mobilities)

    def _factors_on_edge(
        self, transport: Transport, side: str, kinds: tuple[str, ...]
    ) -> tuple[Expr, Expr]:
        """Conductivity and motility on an edge, where each compartment meets one of `kinds`.

        Motility is differenced, so for second order all that it reads is extrapolated to the edge.
        A mean trait has no slope there, unless its species is fixed.
        """
        given, extrapolated = {}, {s: _on_edge(side, s) for s in self.maps}
        for i, (n, kind) in enumerate(zip(self.densities, kinds, strict=True)):
            if kind != "reflecting":
                given[n] = _on_edge(side, n) if kind == FIXED else ZERO
            rise = self._moved(self.habitat, _INWARD[side]) * (at(_INWARD[side], n) - n)
            extrapolated[n] = Larger(n - rise / 2, 0)
            if i in self.carriers and kind != FIXED:
                mean = PerHead(n, self.densities[self.carriers[i]])
                given[mean] = mean
        conductivity = transport.conductivity.xreplace(given)
        return conductivity, transport.motility.xreplace(extrapolated | given)


_shared = lru_cache(maxsize=256)(Stencil)


def _mobility(transport: Transport) -> Expr:
    return transport.conductivity * transport.motility


def _loss(own: Balance) -> Expr:
    """Net and per head, kept positive so that it can be divided by."""
    return Larger(own.death - own.birth, _LEAST_LOSS)


def _coupling(rows: Sequence[Sequence[Expr]], i: int) -> Expr:
    """A Gershgorin radius that does not depend on the compartments' units."""
    products = (rows[i][j] * rows[j][i] for j in range(len(rows)) if j != i and rows[i][j] != 0)
    return sympy.Add(*(sympy.sqrt(Magnitude(product)) for product in products if product != 0))


def _gate(side: str) -> Expr:
    """The map of each cell's coupling to that edge."""
    return sympy.Symbol(f"gate[{side}]")


def _on_edge(side: str, symbol: Expr) -> Expr:
    """The map that holds a fixed density, or another map's value, on that edge itself."""
    return sympy.Symbol(f"edge[{side}, {symbol.name}]")


def _dirichlet_maps(system: System) -> tuple[Dirichlet, dict[Expr, Array]]:
    landscape, borders, count = system.landscape, system.borders, len(system.compartments)
    maps: dict[Expr, Array] = {}
    exposures: dict[tuple[str, ...], Expr] = {}
    for sides in dict.fromkeys(map(borders.open_sides, range(count))):
        exposures[sides] = ZERO
        if (exposure := landscape.exposure_through(sides)) is not None:
            exposures[sides] = sympy.Symbol(f"exposure[{len(maps)}]" if maps else "exposure")
            maps[exposures[sides]] = exposure
    inflows, varying = [ZERO] * count, {}
    for (side, index), density in borders.sources.items():
        transport = system.balances[index].transport
        # The edge fixes motility times density, so there even the place matters.
        places = {s: values for s, values in system.maps.items() if transport.motility.has(s)}
        if places or _mobility(transport).has(*system.densities):
            varying[side] = tuple(kinds[side] for kinds in borders.kinds)
            maps |= {_on_edge(side, s): _extrapolated(landscape, side, places[s]) for s in places}
        else:
            inflows[index] = symbol = sympy.Symbol(f"inflow[{index}]")
            maps[symbol] = maps.get(symbol, 0.0) + landscape.gate(side) * density
    for (side, index), density in borders.sources.items():
        if side in varying:
            maps[_gate(side)] = landscape.gate(side)
            maps[_on_edge(side, system.densities[index])] = np.broadcast_to(
                density, landscape.plane
            )
    own = tuple(exposures[borders.open_sides(index)] for index in range(count))
    return Dirichlet(own, tuple(inflows), tuple(varying.items())), maps


def _extrapolated(landscape: Landscape, side: str, values: Array) -> Array:
    """A map half a cell further out, by the gentler of its last two slopes (the minmod limiter)."""
    axis = int(side in SIDES["x"])
    inward = np.arange(3).clip(max=landscape.plane[axis] - 1)
    cells = inward if side in ("left", "bottom") else -1 - inward
    first, second = np.split(np.diff(values.take(cells, axis), axis=axis), 2, axis)
    smooth = landscape.mask.take(cells, axis).all(axis=axis, keepdims=True) & (first * second > 0)
    slope = np.where(smooth, np.where(np.abs(first) < np.abs(second), first, second), 0.0)
    last = values[STRIPS[side]]
    edge = last - slope / 2
    return np.broadcast_to(np.where(edge * last > 0, edge, 0.0), landscape.plane)
