"""The symbols and the non-smooth functions that formulas are made of.

SymPy's own Piecewise, Max and Abs reason about their arguments, which is slow, and their
derivatives assume complex numbers. These only know how to be differentiated and shown.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

import sympy

Expr: TypeAlias = Any

X, Y, T = sympy.symbols("x y t")
COORDINATES = {"x": X, "y": Y, "t": T}
ZERO, ONE = sympy.S.Zero, sympy.S.One

_OUTSIDE = "outside:"


def density_symbol(index: int) -> Expr:
    return sympy.Symbol(f"n[{index}]")


def stage_symbol(species: int, stage: str) -> Expr:
    return sympy.Symbol(f"n[{species}].{stage}")


def stage_of(symbol: Expr) -> tuple[int, str] | None:
    """The species and the stage, if this is a `stage_symbol`."""
    found = re.fullmatch(r"n\[(\d+)\]\.(.*)", symbol.name, re.DOTALL)
    return (int(found[1]), found[2]) if found else None


def outside_symbol(name: str) -> Expr:
    """A name that the model does not define, and so leaves to the landscape's layers."""
    return sympy.Symbol(_OUTSIDE + name)


def outside_name(symbol: Expr) -> str | None:
    name: str = symbol.name
    return name.removeprefix(_OUTSIDE) if name.startswith(_OUTSIDE) else None


class Operation(sympy.Function):  # type: ignore[misc]
    """A function that is shown by filling its arguments into a template."""

    text = latex = ""

    def _sympystr(self, printer: Any) -> str:
        return self.text.format(*map(printer._print, self.args))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        shown = self.latex.format(*map(printer._print, self.args))
        return shown if exp is None else f"{{{shown}}}^{{{exp}}}"


class Jump(Operation):
    """A function that is discontinuous. Between its jumps it is constant, unless it says so."""

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return ZERO


class Floor(Jump):
    text, latex = "floor({})", r"\left\lfloor {} \right\rfloor"


class Modulo(Jump):
    """a - b floor(a / b), which has the sign of b."""

    text, latex = "mod({}, {})", r"\operatorname{{mod}}\left({}, {}\right)"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b = self.args
        return a.diff(symbol) - b.diff(symbol) * Floor(a / b)


class Comparison(Jump):
    """1 where the comparison holds and 0 elsewhere."""


class Less(Comparison):
    text, latex = "({} < {})", r"\left[{} < {}\right]"


class LessEqual(Comparison):
    text, latex = "({} <= {})", r"\left[{} \leq {}\right]"


class Equal(Comparison):
    text, latex = "({} == {})", r"\left[{} = {}\right]"


class Where(Operation):
    text, latex = "where({}, {}, {})", r"\operatorname{{where}}\left({}, {}, {}\right)"

    @classmethod
    def eval(cls, condition: Expr, then: Expr, otherwise: Expr) -> Expr:
        if condition.is_Number:
            return otherwise if condition.is_zero else then
        return then if then == otherwise else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        condition, then, otherwise = self.args
        return Where(condition, then.diff(symbol), otherwise.diff(symbol))


class Larger(Operation):
    text, latex = "max({}, {})", r"\max\left({}, {}\right)"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b = self.args
        return Where(Less(a, b), b.diff(symbol), a.diff(symbol))


class Smaller(Operation):
    text, latex = "min({}, {})", r"\min\left({}, {}\right)"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b = self.args
        return Where(Less(b, a), b.diff(symbol), a.diff(symbol))


class Magnitude(Operation):
    text, latex = "abs({})", r"\left|{}\right|"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        (a,) = self.args
        return Where(Less(a, 0), -a.diff(symbol), a.diff(symbol))


class Difference(Operation):
    """a - b, kept from being merged into a longer sum, so that opposite fluxes cancel exactly."""

    text = latex = "({} - {})"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b = self.args
        return a.diff(symbol) - b.diff(symbol)


class Finite(Operation):
    """The value, or 0 where it overflowed, as the slope of a saturated response can."""

    text = latex = "{}"

    @classmethod
    def eval(cls, value: Expr) -> Expr:
        return value if value.is_Atom else None


class PerHead(Operation):
    """An amount over a density, or 0 where there is nobody."""

    text, latex = "({} / {})", r"\frac{{{}}}{{{}}}"

    @classmethod
    def eval(cls, amount: Expr, density: Expr) -> Expr:
        return ZERO if amount.is_zero or density.is_zero else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        amount, density = self.args
        return PerHead(amount.diff(symbol) - self * density.diff(symbol), density)


class Margin(Operation):
    """An allowance for rounding, which is too small to count in a slope."""

    text = latex = "{}"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return ZERO


RELATIONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": Less,
    "<=": LessEqual,
    ">": lambda a, b: Less(b, a),
    ">=": lambda a, b: LessEqual(b, a),
    "==": Equal,
    "!=": lambda a, b: 1 - Equal(a, b),
}


def exponential(exponent: Expr) -> Expr:
    """SymPy's own would take a constant out as a factor, which overflows in exp(2000 - t)."""
    constant, rest = sympy.S(exponent).as_coeff_Add()
    large = rest != 0 and abs(constant) > 30
    return sympy.exp(Difference(rest, -constant) if large else exponent)


def from_sympy(expression: Expr) -> Expr:
    """Rewrite SymPy's non-smooth functions, which a user's term may hold, as ours."""
    if expression.is_Atom:
        return {sympy.true: ONE, sympy.false: ZERO}.get(expression, expression)
    if isinstance(expression, sympy.Piecewise):
        result = sympy.nan
        for value, condition in reversed(expression.args):
            result = Where(from_sympy(condition), from_sympy(value), result)
        return result
    args = [from_sympy(arg) for arg in expression.args]
    if expression.is_Relational:
        return RELATIONS[expression.rel_op](*args)
    pairwise = {sympy.Max: Larger, sympy.Min: Smaller, sympy.And: Smaller, sympy.Or: Larger}
    if expression.func in pairwise:
        return reduce(pairwise[expression.func], args)
    ours = {sympy.Abs: Magnitude, sympy.floor: Floor, sympy.Mod: Modulo}
    if expression.func in ours:
        return ours[expression.func](*args)
    if isinstance(expression, sympy.Heaviside):
        return Where(Equal(args[0], 0), args[1], Less(0, args[0]))
    return expression if tuple(args) == expression.args else expression.func(*args)


def gross(expression: Expr) -> Expr:
    """The sum of the sizes of the terms that cancel in an expression: r + r*n for r*(1 - n)."""
    if expression.is_Add or expression.is_Mul:
        return expression.func(*map(gross, expression.args))
    if expression.is_Pow and expression.exp.is_positive:
        return gross(expression.base) ** expression.exp
    return abs(expression) if expression.is_Number else Magnitude(expression)


def extract(
    expression: Expr, wanted: Callable[[set[Expr]], bool], stand_in: Callable[[Expr], Expr]
) -> Expr:
    """Replace each largest part whose free symbols are `wanted` by `stand_in(part)`."""
    if wanted(expression.free_symbols):
        return stand_in(expression)
    if expression.is_Atom:
        return expression
    args = expression.args
    if expression.is_Add or expression.is_Mul:
        together = [arg for arg in args if wanted(arg.free_symbols)]
        if len(together) > 1:
            args = (expression.func(*together), *(arg for arg in args if arg not in together))
    return expression.func(*(extract(arg, wanted, stand_in) for arg in args))
