"""A model's equations and parameters as plain text, LaTeX and Markdown."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from spatialri.model.parameters import subscript
from spatialri.model.symbols import ZERO, Expr, outside_name
from spatialri.model.terms.formulas import Formulas

if TYPE_CHECKING:
    from spatialri.model.model import Model

_LAWS = {
    "fickian": (
        "dn_i/dt = n_i*(B_i - D_i) + div(M_i*grad(n_i))",
        r"\frac{\partial n_i}{\partial t} &= n_i (B_i - D_i) + \nabla \cdot (M_i \nabla n_i)",
    ),
    "departure": (
        "dn_i/dt = n_i*(B_i - D_i) + laplace(M_i*n_i)",
        r"\frac{\partial n_i}{\partial t} &= n_i (B_i - D_i) + \nabla^2 (M_i n_i)",
    ),
    "generations": (
        "n_i' = disperse(n_i*B_i, with standard deviation M_i) + n_i*(1 - D_i)",
        r"n_i' &= \operatorname{disperse}_{M_i}(n_i B_i) + n_i (1 - D_i)",
    ),
}


def text(model: Model) -> str:
    def show(expression: Expr) -> str:
        return str(sympy.sstr(expression, full_prec=False)).replace("**", "^")

    equations = [_law(model)[0], *(f"{a} = {b}" for a, b in _equations(model, show, "d{}/dt"))]
    rows = _parameters(model)
    widths = [min(28, max((len(row[i]) for row in rows), default=0)) for i in range(2)]
    sections = {
        "Species": [", ".join(model.species)],
        "Equations (per-capita births B, deaths D, movement M)": equations,
        "Parameters": [f"{a:{widths[0]}} = {b:{widths[1]}}  {c}".rstrip() for a, b, c in rows],
        "Source": [model.citation] if model.citation else [],
    }
    blocks = ["\n  ".join([title, *lines]) for title, lines in sections.items() if lines]
    return "\n\n".join([model.name, *blocks] if model.name else blocks)


def latex(model: Model) -> str:
    pairs = _equations(model, sympy.latex, r"\frac{{d{}}}{{dt}}")
    rows = [_law(model)[1], *(f"{left} &= {right}" for left, right in pairs)]
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def markdown(model: Model) -> str:
    def escaped(words: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|$&])", r"\\\1", words)

    table = ["| Parameter | Value | Meaning |", "|---|---|---|"]
    table += [f"| {' | '.join(map(escaped, row))} |" for row in _parameters(model)]
    heading = f"**{escaped(model.name or 'Model')}**: {escaped(', '.join(model.species))}"
    return "\n\n".join([heading, f"$$\n{latex(model)}\n$$", "\n".join(table), model.citation])


def format_value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(format_value, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {format_value(v)}" for key, v in value.items()) + "}"
    if isinstance(value, np.ndarray):
        return f"a map of {' x '.join(map(str, value.shape))} cells"
    return f'"{value}"' if isinstance(value, str) else f"{value:.6g}"


def _law(model: Model) -> tuple[str, str]:
    return _LAWS[model.movement if model.time == "continuous" else model.time]


def _parameters(model: Model) -> list[tuple[str, str, str]]:
    return [
        (model.short_name(term.name, name), format_value(model.value(term, name)), spec.meaning)
        for term in model.terms
        for name, spec in term.parameters.items()
    ]


def _equations(model: Model, show: Callable[[Expr], str], rate: str) -> list[tuple[str, str]]:
    symbols = _shown_symbols(model)

    def shown(expression: Expr) -> str:
        layers = {s: sympy.Symbol(n) for s in expression.free_symbols if (n := outside_name(s))}
        return show(expression.xreplace(symbols | layers))

    pairs = []
    for number, species in enumerate(model.equations.species, 1):
        slots = {"B": species.birth, "D": species.death, "M": species.mobility}
        for letter, slot in slots.items():
            if slot is not None:
                pairs.append((show(sympy.Symbol(f"{letter}_{number}")), shown(slot)))
    for field in model.equations.fields:
        symbol = symbols[field.symbol]
        pairs.append((rate.format(show(symbol)), shown(field.supply + field.symbol * field.growth)))
        if field.mobility != ZERO:
            name = "M_" + symbol.name.replace("_", "")
            pairs.append((show(sympy.Symbol(name)), shown(field.mobility)))
    return pairs


def _shown_symbols(model: Model) -> dict[Expr, Expr]:
    typed = {term.name for term in model.terms if isinstance(term, Formulas)}
    names = {}
    for number, species in enumerate(model.equations.species, 1):
        names[species.symbol] = species.name if typed else f"n_{number}"
    for field in model.equations.fields:
        names[field.symbol] = f"{field.name[0].upper()}_{field.name.rsplit('_', 1)[1]}"
    for entry in model.equations.coefficients:
        owners = [term.name for term in model.terms if entry.name in term.parameters]
        primes = "'" * owners.index(entry.term)
        below = f"_{subscript(entry.index)}" if entry.index else ""
        names[entry.symbol] = entry.name + primes + below
    return {symbol: sympy.Symbol(name) for symbol, name in names.items()}
