"""A model's or a term's equations and parameters as plain text, LaTeX and Markdown.

Expressions print as an ecologist would write them: 1 - c*n, where SymPy has -n*c + 1.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol

import numpy as np
import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from spatialri.errors import quote
from spatialri.markup import as_markdown, markdown_table
from spatialri.model.census import Census
from spatialri.model.equations import Compartment, Equations, Flow
from spatialri.model.hybrids import ancestry_symbol, share_symbol
from spatialri.model.life_cycle import ANY_BIRTHS, LifeCycle
from spatialri.model.parameters import subscript
from spatialri.model.symbols import (
    ONE,
    ZERO,
    Expr,
    Magnitude,
    density_symbol,
    from_sympy,
    outside_name,
    stage_of,
)
from spatialri.model.term import Focal, Term, has_life_cycle, named_stage
from spatialri.model.terms.formulas import Formulas
from spatialri.model.terms.genetics import Hybridisation, Trait
from spatialri.model.transport import Transport

_GREEK = {name: name for name in greek_letters_set - {"omicron"}} | {"lam": "lambda"}
_PARAMETER, _DENSITY = "0", "1"
_ALLELES = ("11", "12", "22")
"""The subscripts of the genotypes."""
_HYBRIDS_KEY = "f_a_b is the share of the eggs of genotype a that are of genotype b"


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


_PARAMETER_HEADS = ("Parameter", "Value", "Meaning")


class Shown(Protocol):
    """What is shown of a `Model`, which itself imports this module."""

    @property
    def terms(self) -> Sequence[Term]: ...
    @property
    def equations(self) -> Equations: ...
    @property
    def species(self) -> Sequence[str]: ...
    @property
    def time(self) -> str: ...
    @property
    def name(self) -> str: ...
    @property
    def citation(self) -> str: ...
    def value(self, term: Term, name: str) -> Any: ...
    def short_name(self, term: str, name: str) -> str: ...


@dataclass(frozen=True)
class _Notation:
    show: Callable[[Expr], str]
    equals: str
    rate: str
    growth: str
    offspring: str
    survivors: str
    brackets: str
    trait: str
    selected: tuple[str, str]
    """The two sides of a mean trait after selection, in generations."""
    times: str
    transport: Callable[[Transport], str]


_TEXT = _Notation(
    show=as_text,
    equals="=",
    rate="d{n}/dt",
    growth="n_i*(B_i - D_i)",
    offspring="n_i*B_i",
    survivors="n_i*(1 - D_i)",
    brackets="({})",
    trait="n_i*({z}*(B_i - D_i) + {G}*d(B_i - D_i)/d{z})",
    selected=("{z}_selected", "{z} + {G}*d(log(B_i + 1 - D_i))/d{z}"),
    times="*",
    transport=lambda transport: transport.text,
)
_LATEX = _Notation(
    show=as_latex,
    equals="&=",
    rate=r"\frac{{\partial {n}}}{{\partial t}}",
    growth="n_i (B_i - D_i)",
    offspring="n_i B_i",
    survivors="n_i (1 - D_i)",
    brackets=r"\left({}\right)",
    trait=r"n_i \left({z} (B_i - D_i) + {G} \frac{{\partial (B_i - D_i)}}{{\partial {z}}}\right)",
    selected=("{{{z}}}^*", r"{z} + {G} \frac{{\partial \ln(B_i + 1 - D_i)}}{{\partial {z}}}"),
    times=r" \, ",
    transport=lambda transport: transport.latex,
)


def text(model: Shown) -> str:
    rows = parameter_rows(model)
    widths = [min(28, max((len(row[i]) for row in rows), default=0)) for i in range(2)]
    census = model.equations.census
    stages, key = census.stages, " (per-capita births B, deaths D, movement M)"
    if census.is_structured:
        key = f" ({_HYBRIDS_KEY})" * census.hybrids
    sections = {
        "Species": [_species(model)],
        "Stages": [", ".join(stages)] if stages else [],
        f"Equations{key}": _equations(model, _TEXT),
        "Parameters": [f"{a:{widths[0]}} = {b:{widths[1]}}  {c}".rstrip() for a, b, c in rows],
        "Source": [model.citation] if model.citation else [],
    }
    blocks = ["\n  ".join([title, *lines]) for title, lines in sections.items() if lines]
    return "\n\n".join([model.name, *blocks] if model.name else blocks)


def latex(model: Shown) -> str:
    rows = _equations(model, _LATEX)
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def markdown(model: Shown) -> str:
    census = model.equations.census
    blocks = [
        f"**{as_markdown(model.name or 'Model')}**: {as_markdown(_species(model))}",
        f"$$\n{latex(model)}\n$$",
        as_markdown(f"Stages: {', '.join(census.stages)}.") * bool(census.stages),
        as_markdown(f"{_HYBRIDS_KEY}.") * census.hybrids,
        "Per-capita births are $B$ and deaths $D$. Movement is $M$." * (not census.is_structured),
        markdown_table(parameter_rows(model), _PARAMETER_HEADS),
        as_markdown(model.citation),
    ]
    return "\n\n".join(filter(None, blocks))


def format_value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(format_value, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {format_value(v)}" for key, v in value.items()) + "}"
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        return format_value(value.item())
    if isinstance(value, np.ndarray):
        return f"a map of {' x '.join(map(str, value.shape))} cells"
    if isinstance(value, float):
        return f"{value:.6g}"
    return f'"{value}"' if isinstance(value, str) else quote(value)


def _species(model: Shown) -> str:
    census = model.equations.census
    letter, numbers = "" if census.stages else "n_", _subscripts(census)
    return ", ".join(f"{letter}{i}: {n}" for i, n in zip(numbers, census.genotypes, strict=True))


def _subscripts(census: Census) -> Sequence[str]:
    """Each genotype's."""
    return _ALLELES if census.hybrids else [str(i + 1) for i in range(len(census.species))]


def parameter_rows(model: Shown) -> list[tuple[str, str, str]]:
    rows = []
    for term in model.terms:
        for name, parameter in term.parameters.items():
            symbol = _primed(model, term, name)
            meaning = parameter.meaning + ("" if symbol == name else f" ({symbol} above)")
            value = format_value(model.value(term, name))
            rows.append((model.short_name(term.name, name), value, meaning))
        if (stage := named_stage(term)) is not None:
            rows.append((f"{term.name}.stage", format_value(stage), "what it counts and acts on"))
    return rows


def _equations(model: Shown, notation: _Notation) -> list[str]:
    labels = _labels(model)

    def shown(expression: Expr) -> str:
        layers = {s: label(name) for s in expression.free_symbols if (name := outside_name(s))}
        return notation.show(expression.xreplace(labels | layers))

    def line(left: str, right: str) -> str:
        return f"{left} {notation.equals} {right}"

    equations = model.equations.abridged or model.equations
    balances = equations.balances
    moved = notation.transport(equations.compartments[0].transport).format
    if equations.census.is_structured:
        stages = range(equations.census.organisms)
        rows = [line(*_stage_equation(model, index, notation, shown)) for index in stages]
        rows += [line(shown(symbol), shown(meant)) for symbol, meant in equations.abbreviations]
    elif model.time == "continuous":
        change = f"{notation.growth} + {moved(M='M_i', n='n_i')}"
        rows = [line(notation.rate.format(n="n_i"), change)]
    else:
        rows = [line("n_i'", f"{moved(M='M_i', n=notation.offspring)} + {notation.survivors}")]
    census = equations.census
    for index in range(census.organisms * census.is_structured, census.first_carrier):
        own, sums = equations.compartments[index], balances[index]
        mobility = sympy.S(own.transport.coefficient)
        if index < census.organisms:
            slots = {"B": sums.birth, "D": sums.death, "M": mobility}
            rows += [
                line(shown(label(letter, str(index + 1))), shown(slot))
                for letter, slot in slots.items()
                if slot is not None
            ]
            continue
        density, change = shown(own.symbol), shown(sums.supply + own.symbol * sums.birth)
        if mobility != ZERO:
            change += f" + {moved(M=_factor(mobility, notation, shown), n=density)}"
        rows.append(line(notation.rate.format(n=density), change))
    for trait in model.terms[len(model.terms) - len(census.traits) :]:
        z, variance = (
            shown(label(n, "i")) for n in (trait.name, _primed(model, trait, "variance"))
        )
        carrier = f"n_i{notation.times}{z}"
        whole = notation.brackets.format(carrier)
        if model.time == "continuous":
            flow = moved(M="M_i", n=carrier if notation is _TEXT else whole)
            change = f"{notation.trait.format(z=z, G=variance)} + {flow}"
            rows.append(line(notation.rate.format(n=whole), change))
            continue
        selected, meant = (side.format(z=z, G=variance) for side in notation.selected)
        born, left = (
            f"{n}{notation.times}{selected}" for n in (notation.offspring, notation.survivors)
        )
        after = f"{moved(M='M_i', n=born)} + {left}"
        rows += [line(selected, meant), line(whole + "'", after)]
    return rows


def _factor(formula: Expr, notation: _Notation, shown: Callable[[Expr], str]) -> str:
    words = shown(formula)  # Two entries of a parameter may have one label, and merge.
    return (
        notation.brackets.format(words) if formula.is_Add and re.search(" [-+] ", words) else words
    )


def _stage_equation(
    model: Shown, index: int, notation: _Notation, shown: Callable[[Expr], str]
) -> tuple[str, str]:
    """Its two sides, flow by flow."""
    equations = model.equations.abridged or model.equations
    compartments, flows = equations.compartments, equations.flows
    own = compartments[index]
    density, coefficient = shown(own.symbol), own.transport.coefficient

    def total(flow: Flow, factor: Expr = ONE) -> str:
        return shown(sympy.Mul(compartments[flow.source or 0].symbol, flow.rate, factor))

    def moved(what: str) -> str:
        return notation.transport(own.transport).format(
            M=_factor(coefficient, notation, shown), n=what
        )

    births = [flow for flow in flows if flow.target == index and flow.is_birth]
    arrivals = [total(flow) for flow in flows if flow.target == index and not flow.is_birth]
    exits = [flow for flow in flows if flow.source == index and not flow.is_birth]
    if model.time == "continuous" or not (births and coefficient):
        gains = [total(flow, own.establishment) for flow in births]
    else:
        gains = [moved(" + ".join(map(total, births)))]
        if own.establishment != 1:
            gains[0] = _factor(own.establishment, notation, shown) + notation.times + gains[0]
    if model.time == "continuous":
        change = " - ".join([" + ".join(gains + arrivals), *map(total, exits)]).strip()
        change += f" + {moved(density)}" if coefficient else ""
        return notation.rate.format(n=density), change or "0"
    staying = sympy.factor_terms(1 - sympy.Add(*(flow.rate for flow in exits)))
    parts = gains + arrivals + [shown(own.symbol * staying)] * (staying != 0)
    return (density if notation is _TEXT else f"{{{density}}}") + "'", " + ".join(parts) or "0"


def _labels(model: Shown) -> dict[Expr, Expr]:
    typed = any(isinstance(term, Formulas) for term in model.terms)
    labels, census = {}, model.equations.census
    stems = [stage.replace("|", " ") for stage in census.stages or "n"]
    for index, own in enumerate(model.equations.compartments[: census.organisms]):
        genotype, stage = divmod(index, census.per_species)
        numbered = (stems[stage], _subscripts(census)[genotype])
        words = own.name.split(".", bool(census.stages))
        by_name = typed and not census.hybrids and all(map(str.isidentifier, words))
        labels[own.symbol] = label(*((own.name,) if by_name else numbered), density=True)
    if census.hybrids:
        for index, (species, stem) in enumerate(product("12", stems)):
            labels[ancestry_symbol(index)] = label(stem, species, density=True)
        for (mother, hers), (born, its) in product(enumerate(_ALLELES), repeat=2):
            labels[share_symbol(mother, born)] = label("f", f"{hers}_{its}", density=True)
    labels |= {field.symbol: _field_label(model, field) for field in model.equations.fields}
    for term in model.terms:
        for name in term.parameters:
            labels |= _parameter_labels(model, term, name)
    return labels


def _field_label(model: Shown, field: Compartment) -> Expr:
    """R_1 for resource_1, unless a slot or another kind of field has that letter."""
    kind, number = field.name.rsplit("_", 1)
    others = {term.field_kind or "" for term in model.terms} - {kind}
    taken = {"B", "D", "M", *(other[:1].upper() for other in others)}
    return label(kind if kind[0].upper() in taken else kind[0].upper(), number, density=True)


def _parameter_labels(model: Shown, term: Term, name: str) -> dict[Expr, Expr]:
    """A subscript for each level of lists in the value, or all where a formula needs them."""
    entries = [c for c in model.equations.coefficients if (c.term, c.name) == (term.name, name)]
    own = {entry.symbol for entry in entries}
    formulas = (sums.birth - sums.death + sums.supply for sums in model.equations.balances)
    several = any(len(own & formula.free_symbols) > 1 for formula in formulas)
    levels = None if several else _levels(model.value(term, name))
    stem = _primed(model, term, name)
    return {entry.symbol: label(stem, subscript(entry.index[:levels])) for entry in entries}


def _primed(model: Shown, term: Term, name: str) -> str:
    """b' for the second term that has a b."""
    earlier = model.terms[: model.terms.index(term)]
    return name + "'" * sum(name in other.parameters for other in earlier)


def _levels(value: Any) -> int:
    return 1 + _levels(value[0]) if isinstance(value, list) else 0


_SLOT_NAMES = {
    "birth": "per-capita births",
    "birth_factor": "factor on births",
    "death": "per-capita deaths",
    "death_factor": "factor on deaths",
    "crowding_factor": "factor on own crowding",
    "mobility": "mobility",
    "dispersal": "dispersal distance",
}


def term_markdown(term: Term) -> str:
    """A term on its own: what it means, its formulas and its parameters."""
    meaning = inspect.cleandoc(type(term).__doc__ or "").partition("\n\n")[0]
    blocks = [f"**{as_markdown(term.name)}**" + f": {as_markdown(meaning)}" * bool(meaning)]
    count = len(term.species) if isinstance(term, Formulas) else 2
    try:
        formulas = " \\\\\n".join(_term_formulas(term, count))
    except Exception as error:  # A user's term may be meant for more species, or be unfinished.
        blocks.append(as_markdown(f"Its formulas fail for {count} species: {error}"))
        formulas = ""
    if formulas:
        blocks.append(f"For species 1 of {count}:")
        blocks.append(f"$$\n\\begin{{aligned}}\n{formulas}\n\\end{{aligned}}\n$$")
    rows = [(key, format_value(term.values[key]), p.meaning) for key, p in term.parameters.items()]
    return "\n\n".join([*blocks, markdown_table(rows, _PARAMETER_HEADS)]).strip()


def _term_formulas(term: Term, count: int) -> Iterator[str]:
    letter = (term.field_kind or "field")[0].upper()
    fields = [label(letter, str(i + 1), density=True) for i in range(term.field_count(count))]
    parameters = {key: (p, _symbols(term, key, count)) for key, p in term.parameters.items()}
    focal = Focal(0, count, parameters, fields, lambda _: ONE)
    densities = {density_symbol(i): label("n", str(i + 1), density=True) for i in range(count)}

    def shown(value: Any) -> str:
        formula = from_sympy(sympy.sympify(value, strict=True))
        layers = {s: label(name) for s in formula.free_symbols if (name := outside_name(s))}
        named = {s: stage_of(s) for s in formula.free_symbols}
        stages = {s: label(n[1], str(n[0] + 1), density=True) for s, n in named.items() if n}
        return as_latex(formula.xreplace(layers | densities | stages | {ANY_BIRTHS: label("B")}))

    if isinstance(term, Hybridisation):
        liking = 1 - focal.assortment * Magnitude(label("g") - label("g'"))
        yield rf"\text{{weight of a father }} g' \text{{ for a mother }} g &= {shown(liking)}"
        yield rf"\text{{survival of hybrid offspring}} &= {shown(focal.hybrid_fitness)}"
    if isinstance(term, Trait):
        z = shown(label(term.name, "1"))
        slope = rf"\frac{{\partial (B_1 - D_1)}}{{\partial {z}}}"
        yield rf"\text{{selection on }} {z} &= {shown(focal.variance)} {slope}"
    if has_life_cycle(term):
        cycle = LifeCycle(0, "continuous" not in term.times)
        term.life_cycle(focal, cycle)
        for name, stage in cycle.stages.items():
            rates = {f"{name} becomes {to}": rate for to, rate in stage.becomes.items()}
            for to, rate in stage.offspring.items():
                rates[f"{to} born per {name}"] = (
                    rate * cycle.fertile_share * cycle.stages[to].establishment
                )
            for words, rate in (rates | {f"{name} dies": stage.death}).items():
                if rate is not None:
                    yield rf"{_upright(words.replace(' ', '~'))} &= {shown(rate)}"
    for slot, words in _SLOT_NAMES.items():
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
