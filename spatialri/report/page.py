"""What every report has: its template, the model and its settings, and how to run it again.

Each part of a page is made by `attempt`, so that one that fails says why and spoils no other.
"""

from __future__ import annotations

import base64
import hashlib
import json
import re
import shlex
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from html import unescape
from importlib import resources
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar
from xml.etree import ElementTree

import jinja2
import numpy as np
import tomli_w
from latex2mathml.converter import convert_to_element
from markupsafe import Markup

from spatialri.errors import InputError, SimulationError, SpatialriWarning
from spatialri.io.scenario.embedded_files import CONTENT, looks_like_a_path
from spatialri.io.storage import FORMAT_VERSION
from spatialri.model import display
from spatialri.scenario import Scenario
from spatialri.space.kernels import kernels_of

OUT = "again"
"""The folder that a repeated run writes to."""
_T = TypeVar("_T")
_LONGEST_VALUE = 400
_LONGEST_SCENARIO = 50_000
_MOST_MARKUP = 250_000
_ROOTED = re.compile(r"[/~]|[A-Za-z]:")
_ROOT = r"""(?<![^\s'"(\[=])(?:[A-Za-z]:|~)?[\\/]+(?!\s)"""
_FOLDERS = re.compile(rf"""{_ROOT}(?:[^\s\\/'"<>]+[\\/]+)+""")
_FUNCTION_SPACE = {"lspace": "0", "rspace": "0.1em"}


@dataclass(frozen=True)
class Missing:
    """Stands in for a part of the page that could not be made."""

    why: str


def attempt(make: Callable[..., _T], *given: Any, **named: Any) -> _T | Missing:
    """The part, or why there is none. It is missing too if any of `given` is."""
    for each in given:
        if isinstance(each, Missing):
            return each
    try:
        return make(*given, **named)
    except (InputError, SimulationError) as error:
        return Missing(str(error))
    except Exception as error:
        return Missing(f"An unexpected error occurred ({type(error).__name__}: {error}).")


@contextmanager
def quietly() -> Iterator[None]:
    """Loading a scenario again would repeat the warnings that its run gave."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", SpatialriWarning)
        yield


def render(kind: str, paths: Paths, **parts: Any) -> bytes:
    script, style = _read("report.js"), _read("report.css") + _read("charts.css")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    parts |= {"script": Markup(script), "script_digest": digest, "style": Markup(style)}
    template = _environment().get_template(f"{kind}.html")
    text = template.render(parts, kind=kind, portable=paths.in_words, tracks=[])
    return text.encode(errors="replace")


def _read(name: str) -> str:
    return (resources.files("spatialri.report") / "templates" / name).read_text("utf-8")


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_read),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["missing"] = lambda part: isinstance(part, Missing)
    environment.filters["download"] = lambda text: data_address(text.encode(), "application/toml")
    return environment


def data_address(content: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


class Paths:
    """Keeps the author's folders out of a page that will be mailed.

    It gives each file of a scenario a name that holds beside that scenario on any computer.
    """

    def __init__(self) -> None:
        self.names: dict[str, str] = {}

    def in_tables(self, tables: Mapping[str, Any]) -> dict[str, Any]:
        """A model names no file, and a species such as H.axyridis could pass for one."""
        return {key: v if key == "model" else self.in_value(v) for key, v in tables.items()}

    def in_value(self, value: Any) -> Any:
        """The value with its files renamed, and without what was read from them."""
        if isinstance(value, Mapping):
            if not isinstance(value.get("file"), str):
                return {key: self.in_value(inner) for key, inner in value.items()}
            rest = {k: self.in_value(v) for k, v in value.items() if k not in ("file", CONTENT)}
            return {"file": self._name(value["file"]), **rest}
        if isinstance(value, list):
            return [self.in_value(inner) for inner in value]
        return self._name(value) if isinstance(value, str) and looks_like_a_path(value) else value

    def in_words(self, words: Any) -> str:
        """A message with its files renamed, and any other path cut down to its last name."""
        text = str(words)
        known = {path: name for path, name in self.names.items() if path != name}
        with suppress(OSError, RuntimeError):
            for folder, name in ((Path.cwd(), "."), (Path.home(), "~")):
                known |= {str(folder): name} if folder != folder.parent else {}
        if known:
            longest_first = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
            text = re.sub(rf"(?<![\w<])(?:{longest_first})(?!\w)", lambda m: known[m[0]], text)
        for name in self.names.values():  # As it was found, where a folder may have spaces.
            found = rf"""{_ROOT}[^'"<>\n]*?[\\/]{re.escape(PurePosixPath(name).name)}"""
            text = re.sub(found, lambda _: name, text)  # noqa: B023
        return _FOLDERS.sub("", text)

    def _name(self, path: str) -> str:
        if path not in self.names:
            plain = PurePosixPath(path.strip().replace("\\", "/"))
            beside = not (_ROOTED.match(str(plain)) or ".." in plain.parts)
            name = wanted = str(plain) if beside else plain.name
            number = 1
            while name in self.names.values():
                number += 1
                name = f"{number}/{wanted}"
            self.names[path] = name
        return self.names[path]


def description(scenario: Scenario, varied: Iterable[str] = ()) -> dict[str, Any]:
    """The model, its parameters, and as MathML those of its equations that there is room for."""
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
    return {
        "species": model.species,
        "census": model.census,
        "generations": model.time == "generations",
        "equations": equations,
        "left_out": len(rows) - len(equations),
        "parameters": parameters,
        "citation": model.citation,
    }


def _is_among(name: str, keys: set[str]) -> bool:
    return any(name in (key, key.rstrip("0123456789_"), key.partition(".")[0]) for key in keys)


def _mathml(latex: str) -> Markup:
    """Its parts are the children of <math>, so that a long equation can wrap between them."""
    math = ElementTree.Element("math", {"displaystyle": "true", "aria-label": latex})
    math.extend(convert_to_element(latex)[0])
    for element in math.iter():
        # The converter leaves characters as references, which would be escaped a second time.
        element.text = element.text and unescape(element.text)
        if element.tag == "mo" and (element.text or "").isalpha():
            element.attrib |= _FUNCTION_SPACE
        elif element.tag == "mo" and element.text in ("∂", "∇"):
            element.tag, element.attrib = "mi", {"mathvariant": "normal"}
    return Markup(ElementTree.tostring(math, encoding="unicode", short_empty_elements=False))


def settings(tables: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A line for each table of a scenario, but for the model's formulas and parameters."""
    movement = {k: v for k, v in tables["model"].items() if k in ("time", "movement", "kernel")}
    found = [("model", movement), *(pair for pair in tables.items() if pair[0] != "model")]
    return [
        (name, _cut(", ".join(f"{key} = {_value(value)}" for key, value in each.items())))
        for name, table in found
        for each in (table if isinstance(table, list) else [table])
    ]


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


@dataclass(frozen=True)
class Rerun:
    """How to make a result again, and what that `needs` besides the page."""

    file: str
    scenario: str
    """The text of `file`. It is empty where no text could hold the scenario."""
    code: str
    is_python: bool
    needs: list[str]


def scenario_text(tables: Mapping[str, Any]) -> str:
    """As TOML, or empty if it has arrays or is too long."""
    if '{"array": "input_' in json.dumps(tables):
        return ""
    text = tomli_w.dumps({"format_version": FORMAT_VERSION, **tables})
    return text if len(text) <= _LONGEST_SCENARIO else ""


def files_needed(text: str, paths: Paths, holder: str) -> list[str]:
    """What a reader must be sent. `holder` is the result file that holds the whole scenario."""
    if not text:
        return [
            "This scenario has arrays or maps that were given in Python, or is too long for this "
            f"page. The file {holder} holds all of it, so ask for that file."
        ]
    if not paths.names:
        return []
    files = ", ".join(paths.names.values())
    return [f"This page does not hold the scenario's input files. Put them beside it: {files}."]


def code_needed(scenario: Scenario | Missing) -> list[str]:
    if isinstance(scenario, Missing):
        return [f"The scenario cannot be read without its author's code. {scenario.why}"]
    model = scenario.model
    kinds = {type(term) for term in model.terms}
    terms = sorted(kind.__name__ for kind in kinds if not kind.__module__.startswith("spatialri."))
    needs = [
        f"The model has a term written in Python ({', '.join(terms)}), which neither this page "
        "nor a result holds. Run the code that defines it first."
    ] * bool(terms)
    if any(callable(getattr(kernel, "formula", None)) for kernel in kernels_of(model)):
        raise InputError(
            "The dispersal kernel is a Python function, which no file holds. Run the script that "
            "made this result."
        )
    return needs


def command(*words: str, out: str = OUT) -> str:
    return " ".join(map(_quoted, ["spatialri", *words, "--out", out]))


def _quoted(word: str) -> str:
    """Double quotes where they will do, as Windows knows no others."""
    if re.fullmatch(r"[\w.:=/+-]+", word):
        return word
    return shlex.quote(word) if set(word) & set('"$`\\!') else f'"{word}"'
