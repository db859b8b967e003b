"""How to make a result again, and what that needs besides the page."""

from __future__ import annotations

import json
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import tomli_w

from spatialri.errors import InputError
from spatialri.io.format_version import FORMAT_VERSION
from spatialri.io.scenario import Scenario
from spatialri.report.page import Missing
from spatialri.report.paths import Paths
from spatialri.space.kernels import kernels_of
from spatialri.sweeps.axes import read_axis
from spatialri.sweeps.request import Request, list_text, value_text

_LONGEST_SCENARIO = 50_000
_OUT = "again"


@dataclass(frozen=True)
class Rerun:
    file: str
    scenario: str
    """The text of `file`. It is empty where no text could hold the scenario."""
    code: str
    is_python: bool
    needs: list[str]


def of_comparison(tables: Mapping[str, Any], scenario: Scenario | Missing, paths: Paths) -> Rerun:
    """`tables` are as `paths` gave them."""
    text, own = _text(tables), _own_code(scenario)
    source = "scenario.toml" if text else "result.nc"
    needs = _needs(text, paths, "result.nc") + own
    if text and paths.names:
        needs.append("Or give this run's own result.nc as the scenario, as it holds their content.")
    if own:
        code = f'import spatialri as sr\n\nsr.compare(sr.Scenario.load("{source}"), out="{_OUT}")'
    else:
        code = _command("compare", source)
    return Rerun(source, text, code, bool(own), needs)


def of_point(tables: Mapping[str, Any], scenario: Scenario, paths: Paths) -> Rerun | None:
    """One point of a sweep, where a file and a command can give it."""
    text, in_space = _text(tables), scenario.space.dimensions and not scenario.run.well_mixed
    if not text or _own_code(scenario):
        return None
    code = _command("compare" if in_space else "run", "point.toml", out="point")
    return Rerun("point.toml", text, code, False, _needs(text, paths, ""))


def of_sweep(
    request: Request | None, tables: Mapping[str, Any], scenario: Scenario | Missing, paths: Paths
) -> Rerun:
    """`tables` are those of the scenario at the middle of the sweep, as `paths` gave them."""
    if request is None:
        raise InputError("This sweep does not record how it was asked for.")
    if unwritten := [key for key, text in request.vary.items() if text is None]:
        raise InputError(
            f"The values of {' and '.join(unwritten)} were given in Python, and are too many or of "
            "a kind that no command can give. Run the script that made this sweep."
        )
    changes: dict[str, Any] = {}
    if request.source is not None:
        tables = paths.in_tables(request.source)
        changes = {key: _portable(key, value, paths) for key, value in request.changes.items()}
    vary = {key: _varied(key, str(text), paths) for key, text in request.vary.items()}
    text, own = _text(tables), _own_code(scenario)
    needs = _needs(text, paths, "sweep.nc") + own
    if request.measures:
        needs.append(
            f"The measures ({', '.join(request.measures)}) are Python functions, which this page "
            "does not hold. Without them, this gives the outcomes alone."
        )
    if text and not own:
        flags = [word for key, v in changes.items() for word in ("--set", f"{key}={value_text(v)}")]
        flags += [word for key, values in vary.items() for word in ("--vary", f"{key}={values}")]
        for name, value in request.options.items():
            switch = {"front": ["--front"], "stop_early": ["--no-early-stop"]}.get(name)
            flags += switch or [f"--{name}", str(value)]
        return Rerun(
            "scenario.toml", text, _command("sweep", "scenario.toml", *flags), False, needs
        )
    source = '"scenario.toml"' if text else 'sr.Scenario.load(sr.open_sweep("sweep.nc"))'
    options = request.options | ({"changes": changes} if changes else {}) | {"out": _OUT}
    arguments = ", ".join([repr(vary), *(f"{key}={value!r}" for key, value in options.items())])
    function = "sweeps.threshold" if "precision" in options else "sweep"
    code = f"import spatialri as sr\n\nscenario = {source}\nsr.{function}(scenario, {arguments})"
    return Rerun("scenario.toml", text, code, True, needs)


def _portable(key: str, value: Any, paths: Paths) -> Any:
    return value if key.lower().startswith("model.") else paths.in_value(value)


def _varied(key: str, text: str, paths: Paths) -> str:
    axis = read_axis(key, text)
    values = axis.values.tolist()
    renamed = values if axis.numeric else _portable(key, values, paths)
    return text if renamed == values else list_text(renamed)


def _text(tables: Mapping[str, Any]) -> str:
    if '{"array": "input_' in json.dumps(tables):
        return ""
    text = tomli_w.dumps({"format_version": FORMAT_VERSION, **tables})
    return text if len(text) <= _LONGEST_SCENARIO else ""


def _needs(text: str, paths: Paths, holder: str) -> list[str]:
    if not text:
        return [
            "This scenario has arrays or maps that were given in Python, or is too long for this "
            f"page. The file {holder} holds all of it, so ask for that file."
        ]
    if not paths.names:
        return []
    files = ", ".join(paths.names.values())
    return [f"This page does not hold the scenario's input files. Put them beside it: {files}."]


def _own_code(scenario: Scenario | Missing) -> list[str]:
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


def _command(*words: str, out: str = _OUT) -> str:
    return " ".join(map(_quoted, ["spatialri", *words, "--out", out]))


def _quoted(word: str) -> str:
    """Double quotes where they will do, as Windows knows no others."""
    if re.fullmatch(r"[\w.:=/+-]+", word):
        return word
    return shlex.quote(word) if set(word) & set('"$`\\!') else f'"{word}"'
