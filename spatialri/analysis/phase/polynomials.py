"""Growth rates on a face as exact polynomials, with their denominators cleared.

Exponents may be any real numbers, so sqrt(n) is a monomial like any other.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from spatialri.analysis.phase.newton import Face
from spatialri.model.numeric import evaluate
from spatialri.model.symbols import Expr

Powers: TypeAlias = tuple[int | Fraction, ...]
Polynomial: TypeAlias = dict[Powers, Fraction]

_MOST_PRODUCTS = 20_000
_HIGHEST_POWER = 12


class _NotPolynomial(Exception):
    pass


class _Ratio(NamedTuple):
    above: Polynomial
    below: Counter[frozenset[tuple[Powers, Fraction]]]
    """Kept as factors, so that a sum does not repeat one."""


def numerators(face: Face) -> list[Polynomial | None]:
    """For each variable present, a polynomial that is zero wherever its growth is, or None."""
    formulas = face.dynamics.formulas
    results: list[Polynomial | None] = []
    for index in face.present:
        try:
            if formulas is None:
                raise _NotPolynomial
            parts = [
                _product(_constant(face, share), _Reader(face, values).ratio(formula))
                for share, formula, values in formulas[index]
            ]
            results.append(reduce(_sum, parts).above)
        except (_NotPolynomial, OverflowError):
            results.append(None)
    return results


def keeps_its_sign(polynomial: Polynomial | None) -> bool:
    return polynomial is not None and len({size > 0 for size in polynomial.values()}) == 1


def contradictory(polynomials: list[Polynomial]) -> bool:
    """Whether substitution shows that they have no common positive root.

    This is exact, so it also settles a root that lies just on the boundary, which bounds cannot.
    """
    if any(map(keeps_its_sign, polynomials)):
        return True
    for place, polynomial in enumerate(polynomials):
        others = polynomials[:place] + polynomials[place + 1 :]
        for powers, size in polynomial.items():
            if sorted(powers) != [0] * (len(powers) - 1) + [1]:
                continue
            variable = powers.index(1)
            rest = {p: -other / size for p, other in polynomial.items() if p != powers}
            if any(p[variable] for p in rest):
                continue
            try:
                return contradictory([_substituted(other, variable, rest) for other in others])
            except _NotPolynomial:
                continue
    return False


def _substituted(polynomial: Polynomial, variable: int, value: Polynomial) -> Polynomial:
    total = _Ratio({}, Counter())
    for powers, size in polynomial.items():
        if powers[variable] not in range(_HIGHEST_POWER):
            raise _NotPolynomial
        term = {(*powers[:variable], 0, *powers[variable + 1 :]): size}
        total = _sum(
            total, _Ratio(reduce(_times, [value] * int(powers[variable]), term), Counter())
        )
    return total.above


class _Reader:
    def __init__(self, face: Face, values: Mapping[Expr, float]) -> None:
        densities = face.dynamics.system.densities
        self.face, self.present = face, [densities[index] for index in face.present]
        self.values = {**values, **dict.fromkeys(densities, 0.0)}

    def ratio(self, formula: Expr) -> _Ratio:
        if formula in self.present:
            powers = tuple(int(symbol == formula) for symbol in self.present)
            return _Ratio({powers: Fraction(1)}, Counter())
        if formula.is_Add or formula.is_Mul:
            return reduce(_sum if formula.is_Add else _product, map(self.ratio, formula.args))
        if formula.is_Pow and (formula.exp.is_Integer or formula.has(*self.present)):
            return self._power(self.ratio(formula.base), self._number(formula.exp))
        return _constant(self.face, self._number(formula))

    def _number(self, formula: Expr) -> Fraction:
        if formula.is_Rational:
            return Fraction(formula.p, formula.q)
        if formula.is_Atom:
            number: Any = self.values.get(formula, formula)
            value = float(number)
        elif formula.has(*self.present):
            raise _NotPolynomial
        else:
            value = float(evaluate(formula, self.values))
        if formula in self.present or not np.isfinite(value):
            raise _NotPolynomial
        # The decimal that was typed, so that 0.3 cancels 0.1 + 0.2.
        return Fraction(repr(value))

    def _power(self, base: _Ratio, exponent: Fraction) -> _Ratio:
        one, whole = _constant(self.face, 1), exponent.denominator == 1
        if not base.above:
            if exponent <= 0:
                raise _NotPolynomial
            return base
        if len(base.above) == 1 and not base.below:
            ((powers, size),) = base.above.items()
            if size < 0 and not whole:
                raise _NotPolynomial
            powers = tuple(power * (int(exponent) if whole else exponent) for power in powers)
            return _Ratio({powers: Fraction(size**exponent)}, Counter())
        if not whole or abs(exponent) > _HIGHEST_POWER:
            raise _NotPolynomial
        if exponent < 0:
            above = _times_factors(one.above, base.below)
            base = _Ratio(above, Counter([frozenset(base.above.items())]))
        return reduce(_product, [base] * abs(int(exponent)), one)


def _constant(face: Face, value: float | Fraction) -> _Ratio:
    return _Ratio({(0,) * len(face.present): Fraction(value)} if value else {}, Counter())


def _product(a: _Ratio, b: _Ratio) -> _Ratio:
    above = _times(a.above, b.above)
    return _Ratio(above, a.below + b.below if above else Counter())


def _sum(a: _Ratio, b: _Ratio) -> _Ratio:
    below, above = a.below | b.below, defaultdict[Powers, Fraction](Fraction)
    for part in (a, b):
        for powers, size in _times_factors(part.above, below - part.below).items():
            above[powers] += size
    return _Ratio({powers: size for powers, size in above.items() if size}, below)


def _times_factors(
    polynomial: Polynomial, factors: Counter[frozenset[tuple[Powers, Fraction]]]
) -> Polynomial:
    return reduce(_times, map(dict, factors.elements()), polynomial)


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) * len(b) > _MOST_PRODUCTS:
        raise _NotPolynomial
    product = defaultdict[Powers, Fraction](Fraction)
    for first, x in a.items():
        for second, y in b.items():
            product[tuple(p + q for p, q in zip(first, second, strict=True))] += x * y
    return {powers: size for powers, size in product.items() if size}
