"""A commented scenario file to start from."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Mapping
from typing import Any

from spatialri import catalogue
from spatialri.io.format_version import FORMAT_VERSION
from spatialri.model.model import Model

_MORE_TERMS = """\
# [[model.terms]]            # more mechanisms; `spatialri models` lists them
# kind = "local_mate_competition\""""
_EVENTS = """\
# [[events]]                 # an introduction or a removal; repeat the table for more
# time = 10
# species = 2
# add = 0.1                  # a density; or individuals = 50, or remove = 0.9 for a share"""
_NOISE = """\
# [noise]
# sd = 0.2                   # of log fecundity
# correlation = 0.0          # between species
# individuals = 10000        # per unit of density and area: demographic noise"""


def template(name: str) -> str:
    """A catalogue model's default scenario as TOML, with the other keys in comments."""
    entry, model = catalogue.describe(name), catalogue.get(name)
    intro = (f"{entry.summary}. {entry.shows}", f"Source: {entry.citation}")
    blocks = [
        [f"# {line}" for text in intro for line in textwrap.wrap(text, 96)],
        [f"format_version = {FORMAT_VERSION}"],
        _model(model),
        _parameters(model),
        [_MORE_TERMS],
        _space(entry.scenario["space"]),
        _initial(entry.scenario["initial"]),
        [_EVENTS],
        [_NOISE],
        _run(entry.scenario["run"], model.time),
    ]
    return "\n\n".join("\n".join(lines) for lines in blocks) + "\n"


def _model(model: Model) -> list[str]:
    if model.time == "generations":
        moving = _key("kernel", "gaussian", 'or "exponential", "2Dt", or a formula in r')
    else:
        moving = _key("movement", "fickian", 'or "departure": the place left sets the rate')
    return ["[model]", _key("name", model.name), moving]


def _parameters(model: Model) -> list[str]:
    return [
        "# One value for all, a list with one per species, or a formula in x, y and t.",
        "[model.parameters]",
        *(
            _key(key, model.value(term, key), parameter.meaning)
            for term in model.terms
            for key, parameter in term.parameters.items()
        ),
    ]


def _space(space: Mapping[str, Any]) -> list[str]:
    return [
        "[space]                      # leave this table out for a well-mixed run",
        _key("size", space["size"], "[x] for a line, [x, y] for a rectangle"),
        _key("cells", space["cells"]),
        _key("boundary", "reflecting", 'or "periodic", "absorbing", or {left = "absorbing"}'),
        '# For a map, replace size and cells by habitat="map.asc": cells with data are habitat.',
        '# Formulas see its value as habitat, and other maps by layers.soil="soil.tif".',
    ]


def _initial(initial: Mapping[str, Any]) -> list[str]:
    kind = initial.get("kind", "contact")
    lines = ["[initial]", _key("kind", kind, '"contact", "uniform", "random", "patch" or "file"')]
    lines += [_key(key, value) for key, value in initial.items() if key != "kind"]
    if kind == "contact":
        lines += [
            "# position = 0.5             # of the contact, as a fraction of x",
            '# density = ["0.5 + 0.1*cos(pi*x)", 0.5]    # instead of kind: one per species',
        ]
    return lines


def _run(run: Mapping[str, Any], time: str) -> list[str]:
    generations = time == "generations"
    return [
        "[run]",
        "# start = 0                  # the first value of t, such as a year",
        _key("until", run["until"], "generations" if generations else "in the model's time"),
        _key("frames", run["frames"], "saved states, the first and last included"),
        *([] if generations else [_key("tolerance", 1e-5, "the relative error aimed at")]),
        _key("seed", run["seed"]),
        "# replicates = 100",
    ]


def _key(key: str, value: Any, comment: str = "") -> str:
    line = f"{key} = {json.dumps(value)}"
    return f"{line:28} # {comment}" if comment else line
