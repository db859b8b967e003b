"""Every positive root of the growth rates on a face, by interval branch and bound.

The rates are read as exact polynomials, with their denominators cleared. Exponents may be any real
numbers, so sqrt(n) is a monomial like any other. In log density a polynomial is a sum of
exponentials of linear functions. A box is dropped if the bounds on those show that an equation, or
a combination of equations, keeps one sign in it. It is accepted if Krawczyk's operator maps a
slightly larger box into itself, which then holds exactly one root. Rounding is allowed for by a
margin on every term.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from spatialri.analysis.phase.dynamics import HIGHEST, LOWEST, Dynamics, Face, Mask
from spatialri.model.numeric import evaluate
from spatialri.model.symbols import Expr
from spatialri.numerics import EPSILON, TINY, Array
from spatialri.numerics.ode import invert_each

Powers: TypeAlias = tuple[int | Fraction, ...]
Polynomial: TypeAlias = dict[Powers, Fraction]
_Factors: TypeAlias = Counter[frozenset[tuple[Powers, Fraction]]]

OFF_CENTRE = 0.4871
"""Where an interval is cut, since roots like to lie at round numbers."""
_MOST_KINDS, _MOST_PRODUCTS, _HIGHEST_POWER = 4, 20_000, 12
_MOST_BOXES, _MOST_ROUNDS, _MOST_VALUES = 6000, 300, 6_000_000
_SMALLEST_BOX = 1e-12


class _NotPolynomial(Exception):
    pass


class _Ratio(NamedTuple):
    above: Polynomial
    below: _Factors
    """Kept as factors, so that a sum does not repeat one."""


def is_written_out(dynamics: Dynamics) -> bool:
    """Whether growth is a short sum of formulas, one for each kind of cell."""
    return len(dynamics.shares) <= (1 if dynamics.gathers else _MOST_KINDS)


def numerators(face: Face) -> list[Polynomial | None]:
    """For each compartment present, a polynomial that is zero wherever its growth is, or None."""
    dynamics = face.dynamics

    def numerator(growth: Expr) -> Polynomial | None:
        try:
            parts = [
                _product(_constant(face, share), _Reader(face, kind).ratio(growth))
                for kind, share in enumerate(dynamics.shares.tolist())
            ]
            return reduce(_sum, parts).above
        except (_NotPolynomial, OverflowError):
            return None

    if not is_written_out(dynamics):
        return [None] * len(face.present)
    return [numerator(dynamics.formulas("growth")[index]) for index in face.present]


def keeps_its_sign(polynomial: Polynomial) -> bool:
    return len({size > 0 for size in polynomial.values()}) == 1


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


class Reduced(NamedTuple):
    """Polynomials in the variables `kept`, with the same positive roots as a larger system."""

    polynomials: list[Polynomial]
    kept: list[int]
    solved: list[tuple[int, Polynomial]]
    """Each other variable, in the order of their elimination, with its value."""

    def restored(self, points: Array) -> Array:
        """Points in all the variables, from points in those kept."""
        whole = np.ones((len(points), len(self.kept) + len(self.solved)))
        whole[:, self.kept] = points
        with np.errstate(all="ignore"):
            for variable, value in reversed(self.solved):
                monomials = np.exp(np.log(whole) @ np.array([*value], dtype=float).T)
                whole[:, variable] = monomials @ np.array([*value.values()], dtype=float)
        return whole


def eliminate(polynomials: list[Polynomial], variables: Collection[int]) -> Reduced:
    """Substitute for each of the variables that an equation gives as a sum of positive terms.

    That is so of most stages: where adults balance, juveniles are a multiple of their deaths.
    """
    kept, solved = list(range(len(polynomials))), []
    while len(kept) > 1:
        options = [
            (len(value), place, variable, value)
            for place, polynomial in enumerate(polynomials)
            for variable in variables
            if (value := _solved_for(polynomial, variable))
        ]
        if not options:
            break
        _, place, variable, value = min(options, key=lambda option: option[:3])
        others = polynomials[:place] + polynomials[place + 1 :]
        try:
            polynomials = [_substituted(_cleared(p, variable), variable, value) for p in others]
        except _NotPolynomial:
            break
        kept.remove(variable)
        solved.append((variable, value))
    narrowed = [
        {tuple(p[i] for i in kept): size for p, size in each.items()} for each in polynomials
    ]
    return Reduced(narrowed, kept, solved)


def _cleared(polynomial: Polynomial, variable: int) -> Polynomial:
    """Divided by its lowest power of a variable."""
    lowest = min((powers[variable] for powers in polynomial), default=0)
    return {
        (*powers[:variable], powers[variable] - lowest, *powers[variable + 1 :]): size
        for powers, size in polynomial.items()
    }


def _solved_for(polynomial: Polynomial, variable: int) -> Polynomial | None:
    """The variable's value where the polynomial is zero, if that is a sum of positive terms."""
    polynomial = _cleared(polynomial, variable)
    having = [powers for powers in polynomial if powers[variable]]
    if len(having) != 1 or having[0][variable] != 1:
        return None
    size = polynomial.pop(having[0])
    divisor = tuple(-power * (index != variable) for index, power in enumerate(having[0]))
    value = _times(polynomial, {divisor: -1 / size})
    return value if all(size > 0 for size in value.values()) else None


def _substituted(polynomial: Polynomial, variable: int, value: Polynomial) -> Polynomial:
    total = _Ratio({}, Counter())
    for powers, size in polynomial.items():
        if powers[variable] not in range(_HIGHEST_POWER):
            raise _NotPolynomial
        term = {(*powers[:variable], 0, *powers[variable + 1 :]): size}
        term = reduce(_times, [value] * int(powers[variable]), term)
        total = _sum(total, _Ratio(term, Counter()))
    return total.above


class _Reader:
    """Reads formulas as ratios of polynomials in the densities of a face, in one kind of cell."""

    def __init__(self, face: Face, kind: int) -> None:
        dynamics = face.dynamics
        self.face, self.present = face, [dynamics.densities[index] for index in face.present]
        self.values = {**dynamics.values_in(kind), **dict.fromkeys(dynamics.system.densities, 0.0)}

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


def _times_factors(polynomial: Polynomial, factors: _Factors) -> Polynomial:
    return reduce(_times, map(dict, factors.elements()), polynomial)


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) * len(b) > _MOST_PRODUCTS:
        raise _NotPolynomial
    product = defaultdict[Powers, Fraction](Fraction)
    for first, x in a.items():
        for second, y in b.items():
            product[tuple(p + q for p, q in zip(first, second, strict=True))] += x * y
    return {powers: size for powers, size in product.items() if size}


class _Terms(NamedTuple):
    """Each equation over its largest term at the box's centre: (box, equation, term)."""

    signed: Array
    powers: Array
    error: Array

    def reach(self, radius: Array) -> Array:
        """The most that the logarithm of each term moves within its box."""
        return np.asarray((np.abs(self.powers) @ radius[:, None, :, None])[..., 0])


def enclose(polynomials: Sequence[Polynomial]) -> tuple[Array, Array]:
    """Points close to each proved root, perhaps repeated, and the centres of the undecided boxes.

    If none is undecided, there are no other roots between LOWEST and HIGHEST.
    """
    system, count = _ExponentialSums(polynomials), len(polynomials)
    low, high = (np.full((1, count), math.log(end)) for end in (LOWEST, HIGHEST))
    roots, doubtful = [np.empty((0, count))], []
    most = min(_MOST_BOXES * count, _MOST_VALUES // system.powers.size)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS):
            if not 0 < len(low) <= most:
                break
            low, high, found, stuck = system.refine(low, high)
            roots.append(found)
            doubtful.append(stuck)
    return np.exp(np.vstack(roots)), np.exp(np.vstack([*doubtful, (low + high) / 2]))


class _ExponentialSums:
    def __init__(self, polynomials: Sequence[Polynomial]) -> None:
        count, longest = len(polynomials), max(1, *map(len, polynomials))
        self.powers = np.zeros((count, longest, count))
        self.signs, self.logs = np.zeros((count, longest)), np.zeros((count, longest))
        for row, polynomial in enumerate(polynomials):
            largest = max((abs(size) for size in polynomial.values()), default=1)
            for column, (powers, size) in enumerate(polynomial.items()):
                self.powers[row, column] = [float(power) for power in powers]
                self.signs[row, column] = 1 if size > 0 else -1
                self.logs[row, column] = math.log(max(float(abs(size) / largest), TINY))
            # Padding repeats a real term, with sign 0, so that it is never alone the largest.
            self.powers[row, len(polynomial) :] = self.powers[row, 0]
            self.logs[row, len(polynomial) :] = self.logs[row, 0]

    def refine(self, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
        """The boxes that are left, the roots that were proved, and the boxes too small to split."""
        centre, radius = (low + high) / 2, (high - low) / 2
        radius += EPSILON * np.abs(centre)
        logs = self.logs + np.tensordot(centre, self.powers, (1, 2))
        largest = logs.argmax(axis=2)
        powers = self.powers - self.powers[np.arange(len(self.powers)), largest][:, :, None, :]
        logs -= logs.max(axis=2, keepdims=True)
        sizes = np.abs(self.logs) + np.tensordot(np.abs(centre), np.abs(self.powers), (1, 2))
        error = EPSILON * (4 + sizes + np.take_along_axis(sizes, largest[..., None], 2))
        terms = _Terms(self.signs * np.exp(logs), powers, 2 * error)

        reach = terms.reach(radius) + terms.error
        most, least = np.exp(np.minimum(logs + reach, 600)), np.exp(logs - reach)
        gains, losses = self.signs > 0, self.signs < 0
        possible = (most * gains).sum(axis=2) >= (least * losses).sum(axis=2)
        possible &= (most * losses).sum(axis=2) >= (least * gains).sum(axis=2)
        keep = possible.all(axis=1)
        weights = np.minimum(most[keep], 1.0) * np.abs(self.signs)
        terms, centre, radius = _Terms(*(part[keep] for part in terms)), centre[keep], radius[keep]
        influence = (weights[:, :, None, :] @ np.abs(terms.powers))[:, :, 0].sum(axis=1)

        step, spread, unique = _krawczyk(terms, radius)
        low = centre + np.fmax(-radius, step - spread)
        high = centre + np.fmin(radius, step + spread)
        left = (low <= high).all(axis=1) & ~unique
        smear = influence * (high - low)
        shrank = smear.max(axis=1) < 0.5 * (influence * 2 * radius).max(axis=1)
        stuck = left & ~shrank & (smear.max(axis=1) < _SMALLEST_BOX)
        left &= ~stuck
        # A box that hardly shrank is cut across the variable that moves its equations most.
        whole, split = left & shrank, left & ~shrank
        across = np.arange(low.shape[1]) == smear.argmax(axis=1)[:, None]
        cut = low + OFF_CENTRE * (high - low)
        lows = np.vstack([low[whole], low[split], np.where(across, cut, low)[split]])
        highs = np.vstack([high[whole], np.where(across, cut, high)[split], high[split]])
        return lows, highs, (centre + step)[unique], centre[stuck]


def _krawczyk(terms: _Terms, radius: Array) -> tuple[Array, Array, Mask]:
    """Roots in a box lie within `spread` of its centre plus `step`; and whether it has just one."""
    sizes, count = np.abs(terms.signed), radius.shape[1]
    slopes = (terms.signed[:, :, None, :] @ terms.powers)[:, :, 0]
    inverse = invert_each(slopes)
    magnify = np.abs(inverse)
    leftover = np.abs(np.eye(count) - inverse @ slopes)
    leftover += count * EPSILON * magnify @ np.abs(slopes)

    def rounding(reach: Array) -> Array:
        return np.asarray((sizes * terms.error * np.exp(reach)).sum(axis=2))

    # exp(u) = 1 + u + a remainder that lies between 0 and exp(reach) - 1 - reach.
    reach = terms.reach(radius)
    remainder = (np.expm1(reach) - reach) / 2
    step = -_apply(inverse, (terms.signed * (1 + remainder)).sum(axis=2))
    noise = _apply(magnify, rounding(reach))
    spread = _apply(leftover, radius) + _apply(magnify, (sizes * remainder).sum(axis=2)) + noise
    # A term that underflowed at the centre may still matter at the edge.
    spread[(reach > 300).any(axis=(1, 2))] = np.inf

    wider = 1.5 * radius + 4 * noise
    reach = terms.reach(wider)
    image = np.abs(_apply(inverse, terms.signed.sum(axis=2))) + _apply(leftover, wider)
    image += _apply(magnify, (sizes * reach * np.expm1(reach)).sum(axis=2) + rounding(reach))
    return step, spread, np.asarray(((image < wider) & (radius < 0.05)).all(axis=1))


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
