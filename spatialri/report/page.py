"""Fill the templates, and keep one part's failure from spoiling the page."""

from __future__ import annotations

import base64
import hashlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any, TypeVar

import jinja2
import numpy as np
from markupsafe import Markup

from spatialri.errors import InputError, SimulationError, SpatialriWarning
from spatialri.report.paths import Paths

_T = TypeVar("_T")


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


def data_address(content: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def render(kind: str, paths: Paths, **parts: Any) -> bytes:
    script, style = _read("report.js"), _read("report.css") + _read("charts.css")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    text = (
        _environment()
        .get_template(f"{kind}.html")
        .render(
            kind=kind,
            script=Markup(script),
            script_digest=digest,
            style=Markup(style),
            portable=paths.in_words,
            tracks=[],
            **parts,
        )
    )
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
