"""Keep rounding from moving a season by a whole generation.

At whole times, cos(2*pi*t/4) >= 0 and mod(t/10, 1) == 0.3 are exact ties, which floating point
would decide by chance. So values that only rounding can part are taken as equal.
"""

from __future__ import annotations

from collections.abc import Collection

from spatialri.model.symbols import (
    Equal,
    Expr,
    Finite,
    Floor,
    Jump,
    Less,
    LessEqual,
    Magnitude,
    Margin,
    Modulo,
    T,
    Where,
)

_ROUNDING = 1e-14


def with_exact_ties(formula: Expr, densities: Collection[Expr]) -> Expr:
    def in_time_alone(part: Expr) -> bool:
        return isinstance(part, Jump) and part.has(T) and not part.has(*densities)

    return formula.replace(in_time_alone, _tolerant) if formula.has(T) else formula


def _tolerant(jump: Expr) -> Expr:
    if isinstance(jump, Floor):
        return Floor(jump.args[0] + _margin(jump.args[0]))
    a, b = jump.args
    if isinstance(jump, Modulo):
        rest = a - b * Floor(a / b + _margin(a / b))
        return Where(LessEqual(Magnitude(rest), _margin(a)), 0, rest)
    margin = _margin(a) + _margin(b)
    if isinstance(jump, Equal):
        return LessEqual(Magnitude(a - b), margin)
    return Less(a + margin, b) if isinstance(jump, Less) else LessEqual(a, b + margin)


def _margin(value: Expr) -> Expr:
    """More than the rounding of the value itself, and of t on its way there."""
    return Margin(Finite(_ROUNDING * (Magnitude(value) + Magnitude(T * value.diff(T)))))
