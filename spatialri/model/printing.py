"""Print an expression as an ecologist would write it: 1 - c*n, where SymPy has -n*c + 1."""

from __future__ import annotations

import re
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from spatialri.model.symbols import Expr

_GREEK = {name: name for name in greek_letters_set - {"omicron"}} | {"lam": "lambda"}
_PARAMETER, _DENSITY = "0", "1"


def label(stem: str, below: str = "", *, density: bool = False) -> Expr:
    """A symbol to show. Its name starts with a rank, which sorts parameters before densities."""
    return sympy.Symbol(f"{_DENSITY if density else _PARAMETER}|{stem}|{below}")


def as_text(expression: Expr) -> str:
    return str(_Text({"full_prec": False}).doprint(expression)).replace("**", "^")


def as_latex(expression: Expr) -> str:
    return str(_Latex({"mul_symbol": r"\,"}).doprint(expression))


def _parts(symbol: Expr) -> list[str]:
    return str(symbol.name).split("|")[1:] or [symbol.name, ""]


def _in_reading_order(expression: Expr) -> list[Expr]:
    """Gains before losses, and among those the constants first."""

    def place(part: Expr) -> tuple[bool, bool, list[str]]:
        densities = sorted(s.name for s in part.free_symbols if s.name.startswith(_DENSITY))
        return part.could_extract_minus_sign(), not part.is_number, densities

    return sorted(expression.as_ordered_terms(), key=place)


class _Text(StrPrinter):  # type: ignore[misc]
    def _as_ordered_terms(self, expr: Expr, order: Any = None) -> list[Expr]:
        return _in_reading_order(expr)

    def _print_Symbol(self, expr: Expr) -> str:
        return "_".join(filter(None, _parts(expr)))


class _Latex(LatexPrinter):  # type: ignore[misc]
    def _as_ordered_terms(self, expr: Expr, order: Any = None) -> list[Expr]:
        return _in_reading_order(expr)

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self._settings["mul_symbol_latex_numbers"] = r" \cdot "

    def _print_Symbol(self, expr: Expr, style: str = "plain") -> str:
        stem, below = _parts(expr)
        word = stem.rstrip("'")
        primes = stem[len(word) :]
        if not below and (numbered := re.fullmatch(r"(.*\D)_(\d+)", word)):
            word, below = numbered.groups()
        if word in _GREEK:
            word = "\\" + _GREEK[word]
        elif len(word) > 1 or word == "_":
            word = _upright(word)
        if primes:
            word = f"{{{word}{primes}}}"
        if not below:
            return word
        indices = below.replace("_", ",")
        return f"{word}_{{{indices if below[0].isdigit() or len(below) < 3 else _upright(below)}}}"


def _upright(word: str) -> str:
    return r"\mathrm{" + word.replace("_", r"\_") + "}"
