"""From expressions to straight-line Python source, for NumPy and Numba alike.

Only names chosen here and the repr of floats enter the source, never a user's text.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from spatialri.errors import InputError
from spatialri.model import symbols
from spatialri.model.symbols import Expr
from spatialri.numerics import Array

# Added to a denominator that depends on density, so 0/0 in an empty cell is 0. It changes no
# bit of a denominator above 1e-134, and its inverse can be squared.
EMPTY_GUARD = 1e-150

_NUMPY_NAMES = {
    **{name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
}
MATH_FUNCTIONS = (*_NUMPY_NAMES, "erf")
COMMON_NAMES = {"floor": np.floor, "nan": math.nan, "inf": math.inf}
"""What generated source may use, that is the same for arrays and in compiled code."""
_TEMPLATES = {
    symbols.Less: "where({} < {}, 1.0, 0.0)",
    symbols.LessEqual: "where({} <= {}, 1.0, 0.0)",
    symbols.Equal: "where({} == {}, 1.0, 0.0)",
    symbols.Where: "where({} != 0.0, {}, {})",
    symbols.Larger: "larger({}, {})",
    symbols.Smaller: "smaller({}, {})",
    symbols.Magnitude: "abs({})",
    symbols.Floor: "floor({})",
    symbols.Modulo: "{0} - {1} * floor({0} / {1})",
    symbols.Difference: "{} - {}",
    symbols.PerHead: f"where({{1}} != 0.0, {{0}} * (1.0 / ({{1}} + {EMPTY_GUARD!r})), 0.0)",
    symbols.Margin: "{}",
    symbols.Finite: "where(abs({0}) < 1e300, {0}, 0.0)",
    # SymPy writes these for tan(pi/2 - a) and the like.
    sympy.cot: "1.0 / tan({})",
    sympy.coth: "1.0 / tanh({})",
}


class Listing:
    """Statements that compute expressions, each distinct part once."""

    def __init__(self, names: Mapping[Expr, str], densities: Collection[Expr] = ()) -> None:
        self.lines: list[str] = []
        self._names = dict(names)
        self._densities = set(densities)

    def name(self, expression: Expr) -> str:
        """The name that holds the value of `expression`, adding statements as needed."""
        expression = sympy.S(expression)
        if expression not in self._names:
            if expression.is_Number or expression.is_NumberSymbol:
                return f"({float(expression)!r})"
            self._names[expression] = self.assign(self._code(expression))
        return self._names[expression]

    def assign(self, code: str) -> str:
        name = f"v{len(self.lines)}"
        self.lines.append(f"{name} = {code}")
        return name

    def _varies(self, expression: Expr) -> bool:
        return not self._densities.isdisjoint(expression.free_symbols)

    def _guarded(self, expression: Expr) -> str:
        name = self.name(expression)
        return f"({name} + {EMPTY_GUARD!r})" if self._varies(expression) else name

    def _code(self, expression: Expr) -> str:
        if expression.is_Add or expression.is_Mul:
            # Constants come first, so that a compiler can lift them out of a loop.
            parts = sorted(expression.args, key=self._varies)
            return (" + " if expression.is_Add else " * ").join(map(self.name, parts))
        if expression.is_Pow:
            return self._power(*expression.args)
        if expression.func is sympy.log:
            return f"log({self._guarded(expression.args[0])})"
        args = [self.name(arg) for arg in expression.args]
        if expression.func in _TEMPLATES:
            return _TEMPLATES[expression.func].format(*args)
        if expression.func.__name__ in MATH_FUNCTIONS:
            return f"{expression.func.__name__}({', '.join(args)})"
        raise InputError(f"{expression} cannot be computed: it is not a function that we know.")

    def _power(self, base: Expr, exponent: Expr) -> str:
        if exponent == -1:
            return f"1.0 / {self._guarded(base)}"
        if exponent.is_Integer and 0 < abs(exponent) <= 8:
            factor = base if exponent > 0 else sympy.Pow(base, -1, evaluate=False)
            return " * ".join([self.name(factor)] * abs(int(exponent)))
        if exponent == sympy.S.Half:
            return f"sqrt({self.name(base)})"
        if exponent == -sympy.S.Half:
            return f"1.0 / sqrt({self._guarded(base)})"
        operand = self._guarded(base) if exponent.is_negative else self.name(base)
        return f"power({operand}, {self.name(exponent)})"


def function_source(
    expressions: Sequence[Expr], arguments: Sequence[Expr], densities: Collection[Expr] = ()
) -> str:
    """The source of `function(*arguments)`, which returns the expressions as a tuple."""
    names = {symbol: f"a{i}" for i, symbol in enumerate(arguments)}
    listing = Listing(names, densities)
    results = "".join(f"{listing.name(expression)}, " for expression in expressions)
    body = "\n    ".join([*listing.lines, f"return ({results})"])
    return f"def function({', '.join(names.values())}):\n    {body}\n"


def _erf(values: Array) -> Any:
    from scipy.special import erf

    return erf(values)


_NUMPY: dict[str, Any] = {
    **{ours: getattr(np, theirs) for ours, theirs in _NUMPY_NAMES.items()},
    "erf": _erf,
    "where": np.where,
    "larger": np.maximum,
    "smaller": np.minimum,
    "power": np.power,
    **COMMON_NAMES,
}


@lru_cache(maxsize=512)
def numpy_function(
    expressions: tuple[Expr, ...], arguments: tuple[Expr, ...], densities: tuple[Expr, ...] = ()
) -> Callable[..., Array]:
    """A function of the arguments whose result stacks the expressions along its first axis."""
    namespace = dict(_NUMPY)
    exec(function_source(expressions, arguments, densities), namespace)
    function = namespace["function"]

    def stacked(*values: Any) -> Array:
        arrays = [np.asarray(value, dtype=float) for value in values]
        result = np.empty((len(expressions), *np.broadcast_shapes(*{a.shape for a in arrays})))
        # The branch of a `where` that is not taken may be undefined; callers check the result.
        with np.errstate(all="ignore"):
            for row, value in enumerate(function(*arrays)):
                result[row] = value
        return result

    return stacked


_FLOATS: dict[str, Any] = {
    **{name: getattr(math, name) for name in MATH_FUNCTIONS},
    "where": lambda condition, then, otherwise: then if condition else otherwise,
    "larger": max,
    "smaller": min,
    "power": math.pow,
    **COMMON_NAMES,
}


@lru_cache(maxsize=64)
def float_function(
    expressions: tuple[Expr, ...], arguments: tuple[Expr, ...], densities: tuple[Expr, ...] = ()
) -> Callable[..., tuple[float, ...]]:
    """As `numpy_function`, for plain floats. It raises where NumPy would give infinity or NaN."""
    namespace = dict(_FLOATS)
    exec(function_source(expressions, arguments, densities), namespace)
    function: Callable[..., tuple[float, ...]] = namespace["function"]
    return function


def evaluate(expression: Expr, values: Mapping[Expr, Any]) -> Array:
    used = tuple(sorted(expression.free_symbols, key=lambda symbol: symbol.name))
    return np.asarray(numpy_function((expression,), used)(*(values[s] for s in used))[0])
