"""The model on the page: its equations as MathML, its parameters and the rest of its scenario."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import unescape
from typing import Any
from xml.etree import ElementTree

import xarray as xr
from latex2mathml.converter import convert_to_element
from markupsafe import Markup

from spatialri.io.scenario import Scenario
from spatialri.model import display

_LONGEST_VALUE = 400
_MOST_MARKUP = 250_000
_FUNCTION_SPACE = {"lspace": "0", "rspace": "0.1em"}


@dataclass(frozen=True)
class Description:
    species: tuple[str, ...]
    generations: bool
    equations: list[Markup]
    left_out: int
    """How many further equations there was no room for."""
    parameters: list[tuple[str, str, str]]
    citation: str


def description(scenario: Scenario, varied: Any = ()) -> Description:
    model, equations, size = scenario.model, [], 0
    rows = [row.removesuffix(r" \\") for row in model.latex().splitlines()[1:-1]]
    for row in rows:
        markup = _mathml(row.replace("&=", "="))
        if (size := size + len(markup)) > _MOST_MARKUP:
            break
        equations.append(markup)
    swept = {key.removeprefix("model.parameters.") for key in varied}
    parameters = [
        (name, _cut(value) + " (varied)" * _is_among(name, swept), meaning)
        for name, value, meaning in display.parameter_rows(model)
    ]
    generations, left_out = model.time == "generations", len(rows) - len(equations)
    return Description(model.species, generations, equations, left_out, parameters, model.citation)


def settings(tables: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A line for each table of a scenario, but for the model's formulas and parameters."""
    movement = {k: v for k, v in tables["model"].items() if k in ("time", "movement", "kernel")}
    found = [("model", movement), *(pair for pair in tables.items() if pair[0] != "model")]
    return [
        (name, _cut(", ".join(f"{key} = {_value(value)}" for key, value in each.items())))
        for name, table in found
        for each in (table if isinstance(table, list) else [table])
    ]


def versions(result: xr.Dataset) -> dict[str, str]:
    return dict(json.loads(result.attrs["versions"]))


def _is_among(name: str, keys: set[str]) -> bool:
    return any(name in (key, key.rstrip("0123456789_"), key.partition(".")[0]) for key in keys)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        if {"array", "content"} & value.keys():
            return "an array"
        return "{" + ", ".join(f"{key} = {_value(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "…"


def _mathml(latex: str) -> Markup:
    """Its parts are the children of <math>, so that a long equation can wrap between them."""
    math = ElementTree.Element("math", {"displaystyle": "true", "aria-label": latex})
    math.extend(_tidied(convert_to_element(latex)[0]))
    return Markup(ElementTree.tostring(math, encoding="unicode", short_empty_elements=False))


def _tidied(parent: ElementTree.Element) -> Iterator[ElementTree.Element]:
    for element in parent.iter():
        # The converter leaves characters as references, which would be escaped a second time.
        element.text = element.text and unescape(element.text)
        if element.tag == "mo" and (element.text or "").isalpha():
            element.attrib |= _FUNCTION_SPACE
        elif element.tag == "mo" and element.text in ("∂", "∇"):
            element.tag, element.attrib = "mi", {"mathvariant": "normal"}
    yield from parent
