"""Local rates: all that happens in one place, with exact derivatives and the limit of rarity.

Every analysis evaluates a model here, and none reads its flows. Derivatives are taken in symbols
and evaluated with NumPy. As in the compiled kernel, 0/0 at a density of zero counts as 0, so a
limit is taken at a small density instead: see `when_rare` and `floored`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import sympy

from spatialri.model.equations import Balance
from spatialri.model.numeric import numpy_function
from spatialri.model.symbols import ZERO, Expr, Finite, T, Where, gross
from spatialri.numerics import Array

RARE = 1e-28
"""A rare density, relative to those present. Its fourth power is still far above EMPTY_GUARD."""
RARER = 1e-6 * RARE
"""A limit has been reached where a rate is the same here as at RARE."""
TRACE = RARE**2
"""Stands for zero where 0/0 must be avoided. Beside it a rare compartment is common."""
CANCELLATION = 1e-13
"""A growth rate within this share of its turnover is zero."""
_VANISHING, _DIVERGING = 0.5, 1.05
_LEAST_RESIDENT = 1e-40

Quantity: TypeAlias = Literal[
    "birth", "death", "supply", "transfers", "mobility", "conductivity", "motility",
    "gain", "growth", "factor", "turnover", "gains", "losses", "change", "potential",
]  # fmt: skip
State: TypeAlias = Array | Sequence[Any]

_FORMULAS: dict[str, Callable[[Balance], Expr]] = {
    "birth": lambda own: own.birth,
    "death": lambda own: own.death,
    "supply": lambda own: own.supply,
    "transfers": lambda own: own.transfers,
    "mobility": lambda own: own.transport.coefficient,
    "conductivity": lambda own: own.transport.conductivity,
    "motility": lambda own: own.transport.motility,
    "gain": lambda own: own.birth + own.supply / own.symbol,
    "growth": lambda own: own.birth - own.death + own.supply / own.symbol,
    "factor": lambda own: _FORMULAS["growth"](own) + 1,
    "turnover": lambda own: gross(_FORMULAS["growth"](own)),
}
# Each total is n * first + second, kept apart since the first may be infinite where n is 0.
TOTALS: dict[str, Callable[[Balance], tuple[Expr, Expr]]] = {
    "gains": lambda own: (own.birth, own.supply - own.transfers),
    "losses": lambda own: (own.death, -own.transfers),
    "change": lambda own: (own.birth - own.death, own.supply),
    "potential": lambda own: (own.transport.motility, ZERO),
}


class RareRates(NamedTuple):
    """Per capita, in the limit of low density. Each may be infinite."""

    gain: Array
    death: Array
    growth: Array


class LocalRates:
    """A model without its movement: dn/dt = change(n), or in generations n' = n + change(n).

    A state is (compartment, ...), and broadcasts against the maps in `known`. The quantities:

        birth, death    per head: births into the compartment itself, and all that leaves it
        supply          in total: all that arrives from elsewhere
        transfers       in total: the part of the supply that is not born, but left another stage
        gain, growth    per head, with the supply: birth + supply / n, and that less death
        factor          1 + growth, without the rounding that would turn a tiny factor into 0
        turnover        the sum of the sizes of the terms that cancel in growth
        gains           in total: all births, n birth + supply - transfers. In generations these
                        disperse, and nothing else does
        losses          in total and net: n death - transfers
        change          gains - losses
        mobility        the coefficient of transport, which in generations is sigma
        conductivity, motility, potential    flux = -conductivity grad(potential), and
                        potential = motility n

    Args:
        balances: The summed flows of each compartment.
        known: The values of t, the constants and the maps.
    """

    def __init__(self, balances: tuple[Balance, ...], known: Mapping[Expr, Any]) -> None:
        self._balances, self.known = balances, known
        self.densities = self._guarded = tuple(own.symbol for own in balances)
        self._functions: dict[Hashable, tuple[tuple[Expr, ...], Callable[..., Array]]] = {}

    def at(self, time: Any = None, values: Mapping[Expr, Any] | None = None) -> Self:
        """At another time, or with other values of some constants or maps."""
        other = copy.copy(self)
        other.known = {**self.known, **(values or {}), **({} if time is None else {T: time})}
        return other

    def only(self, kept: Iterable[int]) -> LocalRates:
        """For states that hold those compartments alone, with all others zero."""
        balances = tuple(self._balances[index] for index in kept)
        other = LocalRates(balances, {**self.known, **dict.fromkeys(self.densities, 0.0)})
        other._guarded = self._guarded
        return other

    def formulas(self, quantity: Quantity) -> tuple[Expr, ...]:
        """A quantity in symbols, for each compartment."""
        return formulas_of(self._balances, quantity)

    def values(self, state: State, *quantities: Quantity) -> Array:
        """(quantity, compartment, ...)."""
        values = self._evaluate(
            quantities, lambda: (f for each in quantities for f in self.formulas(each)), state
        )
        return values.reshape(len(quantities), len(self.densities), *values.shape[1:])

    def slopes(self, state: State, *quantities: Quantity, by: Sequence[Expr] = ()) -> Array:
        """Exact derivatives, (quantity, compartment, cause, ...).

        The causes are the densities, or else the constants `by`. No map may depend on those.
        """
        causes = tuple(by) or self.densities
        values = self._evaluate(
            (quantities, causes),
            lambda: (f for each in quantities for f in slopes_of(self._balances, each, causes)),
            state,
        )
        return values.reshape(len(quantities), len(self.densities), len(causes), *values.shape[1:])

    def change(self, state: State) -> Array:
        return np.asarray(self.values(state, "change")[0])

    def growth(self, state: State) -> Array:
        return np.asarray(self.values(state, "growth")[0])

    def jacobian(self, state: State) -> Array:
        """Of `change`: (compartment, compartment responded to, ...)."""
        return np.asarray(self.slopes(state, "change")[0])

    def growth_slopes(self, state: State) -> Array:
        """How growth responds to the logarithm of each density: (compartment, cause, ...).

        Among the compartments that are present at an equilibrium it has the Jacobian's eigenvalues.
        """
        causes, count = self.densities, len(self.densities)

        def formulas() -> Iterable[Expr]:
            slopes = slopes_of(self._balances, "growth", causes)
            return (n * slope for n, slope in zip(causes * count, slopes, strict=True))

        values = self._evaluate("growth slopes", formulas, state)
        return values.reshape(count, count, *values.shape[1:])

    def when_rare(self, state: Array, index: int) -> RareRates:
        """The limit of one compartment's rates as its density falls, with the others as given.

        A stage is not rare by itself: see `projection_when_rare`.
        """
        others = np.array(state, dtype=float)
        others[index] = 0.0

        def at_level(level: float) -> Array:
            trial = others.copy()
            trial[index] = rare_density(others, level)
            return np.asarray(self.values(trial, "gain", "death", "growth", "turnover")[:, index])

        rare, (*rarer, turnover) = at_level(RARE)[:3], at_level(RARER)
        with np.errstate(all="ignore"):
            vanishes = np.abs(rarer) < _VANISHING * np.abs(rare)
            vanishes[2] |= (np.abs(rarer[2]) <= CANCELLATION * turnover) & np.isfinite(rarer[2])
            limits = np.where(vanishes, 0.0, limit_of(rare, np.array(rarer)))
            # Beside a death rate, births that vanish slowly would not show in growth as vanishing.
            by_parts = (vanishes[0] | vanishes[1]) & ~vanishes[2]
            limits[2] = np.where(by_parts, limits[0] - limits[1], limits[2])
        return RareRates(*limits)

    def born_among(self, present: Collection[int]) -> list[int]:
        """The other compartments that are supplied where only these are present, at any density."""
        others = [index for index in range(len(self.densities)) if index not in present]
        if all(self._balances[index].supply == 0 for index in others):
            return []
        levels = np.logspace(-30, 30, 61)
        trials = np.outer([index in present for index in range(len(self.densities))], levels)
        supplies = self.values(trials, "supply")[0]
        return [index for index in others if (supplies[index] > 0).any()]

    def supplying_each_other(self, among: Collection[int]) -> list[int]:
        """Those that form a loop of supplies, as stages do. None of them is rare alone."""
        members, own = list(among), self._balances
        # Whoever is supplied by none of the others is no part of a loop.
        for _ in among:
            members = [
                i
                for i in members
                if any(own[i].supply.has(own[j].symbol) for j in {*members} - {i})
            ]
        return members

    def evaluate(self, formulas: Iterable[Expr], state: State) -> Array:
        """Any formulas in the model's symbols, stacked along the first axis."""
        formulas = tuple(map(sympy.S, formulas))
        return self._evaluate(formulas, lambda: formulas, state)

    def _evaluate(
        self, key: Hashable, formulas: Callable[[], Iterable[Expr]], state: State
    ) -> Array:
        if key not in self._functions:
            self._functions[key] = _function(tuple(formulas()), self.densities, self._guarded)
        used, function = self._functions[key]
        return function(*state, *(self.known[symbol] for symbol in used))


def limit_of(rare: Array, rarer: Array) -> Array:
    """Of rates at the densities RARE and RARER.

    One that is still falling, as sqrt(n) is, has the limit 0, and one still rising is infinite.
    """
    with np.errstate(all="ignore"):
        vanishes = np.abs(rarer) < _VANISHING * np.abs(rare)
        diverges = np.abs(rarer) > _DIVERGING * np.abs(rare)
        return np.where(vanishes, 0.0, np.where(diverges, np.inf * rarer, rarer))


def rare_density(residents: Array, level: float = RARE) -> Array:
    """A density that is far below 1 and below all residents (compartment, ...), in any units.

    A trace is no resident.
    """
    lowest = np.min(residents, axis=0, where=residents > _LEAST_RESIDENT, initial=1.0)
    return np.asarray(level * np.minimum(1.0, 1e8 * lowest))


def floored(state: Array, scales: Array) -> Array:
    """The state with no compartment below a TRACE of its scale."""
    return np.maximum(state, TRACE * scales.reshape(-1, *[1] * (state.ndim - 1)))


@lru_cache(maxsize=256)
def formulas_of(balances: tuple[Balance, ...], quantity: Quantity) -> tuple[Expr, ...]:
    if quantity not in TOTALS:
        return tuple(sympy.S(_FORMULAS[quantity](own)) for own in balances)
    parts = ((own.symbol, *TOTALS[quantity](own)) for own in balances)
    return tuple(Where(n, n * per_head, 0) + rest for n, per_head, rest in parts)


@lru_cache(maxsize=256)
def slopes_of(
    balances: tuple[Balance, ...], quantity: Quantity, causes: tuple[Expr, ...]
) -> tuple[Expr, ...]:
    """The derivatives of a quantity in symbols, compartment by compartment."""
    if quantity not in TOTALS:
        return tuple(d for f in formulas_of(balances, quantity) for d in derivatives(f, causes))
    slopes = []
    for own in balances:
        n, per_head, rest = own.symbol, *TOTALS[quantity](own)
        parts = zip(causes, derivatives(per_head, causes), derivatives(rest, causes), strict=True)
        slopes += [(per_head if c == n else ZERO) + n * first + last for c, first, last in parts]
    return tuple(slopes)


def derivatives(formula: Expr, causes: Iterable[Expr]) -> list[Expr]:
    """By each cause, kept finite. Among many compartments most are zero, and cost nothing."""
    used = sympy.S(formula).free_symbols
    return [Finite(formula.diff(cause)) if cause in used else ZERO for cause in causes]


@lru_cache(maxsize=512)
def _function(
    formulas: tuple[Expr, ...], densities: tuple[Expr, ...], guarded: tuple[Expr, ...]
) -> tuple[tuple[Expr, ...], Callable[..., Array]]:
    """The symbols that the formulas read besides the densities, and a function of both."""
    free = set().union(*(formula.free_symbols for formula in formulas)) - set(densities)
    used = tuple(sorted(free, key=lambda symbol: symbol.name))
    return used, numpy_function(formulas, densities + used, guarded)
