"""A term on its own, as a notebook shows it: what it means, its formulas and its parameters."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy

from spatialri.markup import as_markdown, markdown_table
from spatialri.model.display import PARAMETER_HEADS, as_latex, format_value, label
from spatialri.model.parameters import subscript
from spatialri.model.symbols import ONE, density_symbol, from_sympy, outside_name
from spatialri.model.term import Focal, Term
from spatialri.model.terms.formulas import Formulas

_SLOTS = {
    "birth": "per-capita births",
    "birth_factor": "factor on births",
    "death": "per-capita deaths",
    "death_factor": "factor on deaths",
    "crowding_factor": "factor on own crowding",
    "mobility": "mobility",
    "dispersal": "dispersal distance",
}


def markdown(term: Term) -> str:
    meaning = inspect.cleandoc(type(term).__doc__ or "").partition("\n\n")[0]
    blocks = [f"**{as_markdown(term.name)}**" + f": {as_markdown(meaning)}" * bool(meaning)]
    count = len(term.species) if isinstance(term, Formulas) else 2
    try:
        formulas = " \\\\\n".join(_formulas(term, count))
    except Exception as error:  # A user's term may be meant for more species, or be unfinished.
        blocks.append(as_markdown(f"Its formulas fail for {count} species: {error}"))
        formulas = ""
    if formulas:
        blocks.append(f"For species 1 of {count}:")
        blocks.append(f"$$\n\\begin{{aligned}}\n{formulas}\n\\end{{aligned}}\n$$")
    rows = [(key, format_value(term.values[key]), p.meaning) for key, p in term.parameters.items()]
    return "\n\n".join([*blocks, markdown_table(rows, PARAMETER_HEADS)]).strip()


def _formulas(term: Term, count: int) -> Iterator[str]:
    letter = (term.field_kind or "field")[0].upper()
    fields = [label(letter, str(i + 1), density=True) for i in range(term.field_count(count))]
    parameters = {key: (p, _symbols(term, key, count)) for key, p in term.parameters.items()}
    focal = Focal(0, count, parameters, fields, lambda _: ONE)
    densities = {density_symbol(i): label("n", str(i + 1), density=True) for i in range(count)}

    def shown(value: Any) -> str:
        formula = from_sympy(sympy.sympify(value, strict=True))
        layers = {s: label(name) for s in formula.free_symbols if (name := outside_name(s))}
        return as_latex(formula.xreplace(layers | densities))

    for slot, words in _SLOTS.items():
        if (value := getattr(term, slot)(focal)) is not None:
            yield rf"\text{{{words}}} &= {shown(value)}"
    if fields:
        field = term.field(focal, 0)
        change = shown(field.supply + fields[0] * field.growth)
        yield rf"\text{{local change of }} {shown(fields[0])} &= {change}"


def _symbols(term: Term, name: str, count: int) -> Any:
    table = np.empty(term.shape(name, count), dtype=object)
    for index in np.ndindex(table.shape):
        table[index] = label(name, subscript(index))
    return table.tolist()
