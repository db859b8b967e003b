"""Formulas typed by users, parsed from an allow-list of syntax-tree nodes.

Scenario files pass between people, so the text is never evaluated: the tree is walked here, and
only the nodes below have a meaning.
"""

from __future__ import annotations

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import sympy

from spatialri.errors import InputError, quote, unknown
from spatialri.model import symbols
from spatialri.model.symbols import Expr

MAX_LENGTH = 4000
MAX_DEPTH = 40

FUNCTIONS: dict[str, Callable[..., Expr]] = {
    **{
        name: getattr(sympy, name)
        for stem in ("sin", "cos", "tan")
        for name in (stem, f"a{stem}", f"{stem}h", f"a{stem}h")
    },
    "exp": symbols.exponential,
    "log": sympy.log,
    "log10": lambda a: sympy.log(a) / math.log(10),
    "sqrt": sympy.sqrt,
    "erf": sympy.erf,
    "atan2": sympy.atan2,
    "abs": symbols.Magnitude,
    "floor": symbols.Floor,
    "mod": symbols.Modulo,
    "min": lambda *args: reduce(symbols.Smaller, args),
    "max": lambda *args: reduce(symbols.Larger, args),
    "where": symbols.Where,
}
_ARGUMENTS = {
    **dict.fromkeys(("atan2", "mod"), (2, 2)),
    **dict.fromkeys(("min", "max"), (2, MAX_DEPTH)),
    "where": (3, 3),
}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_RELATIONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*(?:\.[^\W\d_]\w*)?)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])"
    r"|(?P<other>\S)"
)
_CALL = re.compile(r"\s*\(")
_ALLOWED = "A formula has numbers, names, + - * / ^, comparisons and functions such as exp(x)."
# Signs that come along when a formula is pasted from a paper, and look like the keyboard's.
_TYPESET = {
    "\u2212": "-",
    "\u2013": "-",
    "\u00d7": "*",
    "\u00b7": "*",
    "\u2264": "<=",
    "\u2265": ">=",
}
_MISSING = "an operator or bracket is missing (write 2*u, not 2u)."


def parse(text: str, names: Mapping[str, Expr] | None = None, species: Sequence[str] = ()) -> Expr:
    """The expression that `text` spells, with `names` standing for the given expressions.

    `x`, `y`, `t` and `pi` have their usual meaning. Any other name is left for a layer to fill.
    One of the `species` may be followed by a stage, as in u.larva.
    """
    try:
        known = {"pi": sympy.pi, **symbols.COORDINATES, **(names or {})}
        return _Parser(text, known, species).expression
    except InputError as error:
        raise InputError(f"In the formula {quote(text)}: {error}") from None


def names_in(text: str) -> set[str]:
    """The names that a formula leaves for species, parameters and layers to fill."""
    words = (match for match in _TOKEN.finditer(text) if match["name"])
    uncalled = {word["name"] for word in words if not _CALL.match(text, word.end())}
    return uncalled - {"and", "or", "not", "pi", *symbols.COORDINATES}


def is_free_name(text: str) -> bool:
    """Whether it is one word, which has no meaning of its own in a formula."""
    return text.isidentifier() and names_in(text) == {text}


def number(value: float) -> Expr:
    # Exact integers read better, but large ones would make exact arithmetic slow.
    whole = abs(value) <= 1000 and value == int(value)
    return sympy.Integer(int(value)) if whole else sympy.Float(value)


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Expr], species: Sequence[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"it has {len(text)} characters, and the limit is {MAX_LENGTH}.")
        if not text.strip():
            raise InputError("it is empty.")
        self.names, self.species = names, species
        self.words: list[str] = []
        source = " ".join(self._python_token(match) for match in _TOKEN.finditer(text))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                tree = ast.parse(source, mode="eval")
            self.expression = self._visit(tree.body, 0)
        except (RecursionError, MemoryError):
            raise InputError("it is nested too deeply.") from None
        except SyntaxError as error:
            if "nested" in str(error):
                raise InputError("it is nested too deeply.") from None
            raise InputError(f"it is incomplete, or {_MISSING}") from None

    def _python_token(self, match: re.Match[str]) -> str:
        """Python sees placeholders, so `lambda` is a name and `007` a number."""
        token = match.group()
        if match.lastgroup == "name" and "." in token and not self.species:
            raise InputError(f"'.' is not allowed. {_ALLOWED}")
        if match.lastgroup == "other":
            advice = f"Type {_TYPESET[token]} for it." if token in _TYPESET else _ALLOWED
            advice = "For a remainder, write mod(t, 1)." if token == "%" else advice
            raise InputError(f"{token!r} is not allowed. {advice}")
        if power := re.search("[⁰¹²³⁴-⁹]+", token):  # Python takes these for letters of a name.
            raise InputError(f"{power.group()!r} is not allowed. Write a power with ^, as in u^2.")
        if match.lastgroup == "sign":
            return "**" if token == "^" else token
        if token in ("and", "or", "not"):
            return token
        self.words.append(token)
        return f"w{len(self.words) - 1}"

    def _word(self, node: ast.Name) -> str:
        return self.words[int(node.id[1:])]

    def _visit(self, node: ast.expr, depth: int) -> Expr:
        if depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} levels deep.")
        try:
            return _checked(self._build(node, depth + 1))
        except (OverflowError, ZeroDivisionError):
            raise InputError("a number in it is too large, or undefined.") from None

    def _build(self, node: ast.expr, depth: int) -> Expr:
        match node:
            case ast.Name():
                return self._leaf(self._word(node))
            case ast.UnaryOp(op=ast.USub()):
                return -self._visit(node.operand, depth)
            case ast.UnaryOp(op=ast.UAdd()):
                return self._visit(node.operand, depth)
            case ast.UnaryOp(op=ast.Not()):
                return symbols.Equal(self._visit(node.operand, depth), 0)
            case ast.BinOp(op=ast.Pow()):
                return _power(self._visit(node.left, depth), self._visit(node.right, depth))
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                # A long sum leans to the left in the tree, but a reader sees no nesting in it.
                left, right = self._visit(node.left, depth - 1), self._visit(node.right, depth)
                if isinstance(node.op, ast.Div) and right.is_zero:
                    raise InputError("it divides by zero.")
                return _ARITHMETIC[type(node.op)](left, right)
            case ast.Compare() if all(type(op) in _RELATIONS for op in node.ops):
                sides = [self._visit(side, depth) for side in (node.left, *node.comparators)]
                relations = [symbols.RELATIONS[_RELATIONS[type(op)]] for op in node.ops]
                return sympy.Mul(*(r(*sides[i : i + 2]) for i, r in enumerate(relations)))
            case ast.BoolOp():
                truths = [symbols.Where(self._visit(value, depth), 1, 0) for value in node.values]
                return FUNCTIONS["min" if isinstance(node.op, ast.And) else "max"](*truths)
            case ast.Call(func=ast.Name() as function, keywords=[]):
                return _call(self._word(function), [self._visit(a, depth) for a in node.args])
            case ast.Call(keywords=[]):
                raise InputError(_MISSING)
            case ast.Tuple():
                raise InputError("a comma is out of place. Write decimals as 0.5, lists as [1, 2].")
        raise InputError(f"this use of brackets or operators is not allowed. {_ALLOWED}")

    def _leaf(self, word: str) -> Expr:
        if word[0] in "0123456789.":
            return number(float(word))
        if "." in word:
            owner, stage = word.split(".")
            if owner not in self.species:
                raise unknown("species", owner, self.species)
            return symbols.stage_symbol(self.species.index(owner), stage)
        return self.names[word] if word in self.names else symbols.outside_symbol(word)


def _power(base: Expr, exponent: Expr) -> Expr:
    if exponent.is_number and (base.is_number or abs(exponent) > 64):
        exponent = sympy.Float(float(exponent))
    elif exponent.is_Float and (2 * exponent) % 1 == 0:
        exponent = sympy.Rational(int(2 * exponent), 2)
    return base**exponent


def _call(name: str, args: list[Expr]) -> Expr:
    if not name.isidentifier():
        raise InputError(_MISSING)
    name = name.lower() if name.lower() in FUNCTIONS else name  # Spreadsheets write EXP.
    if name.lower() == "ln":
        raise InputError("Unknown function 'ln'. The natural logarithm is log.")
    if name not in FUNCTIONS:
        raise InputError(f"{unknown('function', name, FUNCTIONS)} To multiply, write {name}*(...).")
    fewest, most = _ARGUMENTS.get(name, (1, 1))
    if not fewest <= len(args) <= most:
        wanted = fewest if fewest == most else f"{fewest} to {most}"
        raise InputError(f"{name} takes {wanted} argument(s), not {len(args)}.")
    if name == "mod" and args[1].is_zero:
        raise InputError("it divides by zero.")
    if all(arg.is_number for arg in args):
        args = [sympy.Float(float(arg)) for arg in args]
    return FUNCTIONS[name](*args)


def _checked(expression: Expr) -> Expr:
    """Fold constants as they arise, so that no tower of powers is ever worked out exactly."""
    if isinstance(expression, symbols.Operation) and not expression.free_symbols:
        from spatialri.model.numeric import evaluate

        return number(float(evaluate(expression, {})))
    if expression.has(sympy.I, sympy.zoo, sympy.nan, sympy.AccumBounds):
        raise InputError("part of it is not a real number.")
    if expression.is_number and not expression.is_Atom:
        # A multiple of pi stays as it is, to be shown as it was typed.
        if expression.as_coeff_Mul()[1] is not sympy.pi:
            return _checked(expression.evalf(17))
        _checked(expression.evalf(17))
    for atom in expression.atoms(sympy.Number):
        value = float(atom)
        if not math.isfinite(value):
            raise InputError("a number in it is too large.")
        if atom.is_Rational and max(abs(atom.p), atom.q) > 10**9:
            expression = expression.xreplace({atom: sympy.Float(value)})
    return expression
