"""Tell whether saved work belongs to a scenario."""

from __future__ import annotations

import hashlib
import json
import textwrap
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from spatialri import catalogue
from spatialri.errors import InputError, quote
from spatialri.io.scenario.embedded_files import CONTENT
from spatialri.io.scenario.space_table import write_space
from spatialri.io.storage import FORMAT_VERSION
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_entry, is_list
from spatialri.model.term import Term, stored_kind
from spatialri.model.terms.formulas import Formulas
from spatialri.scenario import SLOTS, Scenario, Tables, given_keys
from spatialri.space.kernels import kernels_of


def scenario_tables(scenario: Scenario) -> Tables:
    """Every key with its value, defaults too. Maps are still arrays."""
    tables = {"model": write_model(scenario.model)}
    if scenario.space.dimensions:
        tables["space"] = write_space(scenario.space)
    tables["initial"] = {"kind": scenario.initial.kind, **given_keys(scenario.initial)}
    if scenario.noise.environmental or scenario.noise.demographic:
        tables["noise"] = given_keys(scenario.noise)
    if scenario.events:
        tables["events"] = [given_keys(event) for event in scenario.events]  # type: ignore[assignment]
    # Without a start of 0, the tables are those that older checkpoints were saved with.
    unsaid = ("threads",) if scenario.run.start else ("threads", "start")
    tables["run"] = {k: v for k, v in given_keys(scenario.run).items() if k not in unsaid}
    return tables


def serialised(scenario: Scenario) -> tuple[str, dict[str, Array]]:
    """The scenario as TOML, and the arrays that it refers to by {array = "name"}."""
    arrays: dict[str, Array] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            # Where a held file was found means nothing on another computer.
            kept = {k: v for k, v in value.items() if not isinstance(v, Path | None)}
            return {str(key): plain(inner) for key, inner in kept.items()}
        if is_list(value):
            return [plain(inner) for inner in value]
        if isinstance(value, np.generic | str | int | float):
            return value.item() if isinstance(value, np.generic) else value
        name = f"input_{len(arrays) + 1}"
        is_plain = type(value) is np.ndarray and value.dtype == float  # Spare a copy.
        arrays[name] = value if is_plain else np.asarray(as_entry("An array", value))
        return {"array": name}

    return tomli_w.dumps(plain(scenario_tables(scenario))), arrays


def identity(scenario: Scenario) -> dict[str, Any]:
    """Every value that shapes the result, by its dotted key, as JSON can hold it."""
    text, arrays = serialised(scenario)

    def flat(key: str, value: Any) -> dict[str, Any]:
        if isinstance(value, dict) and list(value) == ["array"]:
            array = np.ascontiguousarray(arrays[value["array"]])
            # A NaN has many bit patterns, and they all mean no data.
            digest = _digest(np.where(np.isnan(array), np.nan, array).data)
            return {key: f"{' x '.join(map(str, array.shape))} values with the checksum {digest}"}
        if isinstance(value, list) and any(isinstance(inner, dict | list) for inner in value):
            value = {str(number): inner for number, inner in enumerate(value, 1)}
        if not isinstance(value, dict):
            return {key: repr(value)}
        return {
            k: v for name, inner in value.items() for k, v in flat(f"{key}.{name}", inner).items()
        }

    keys = {key[1:]: value for key, value in flat("", tomllib.loads(text)).items()}
    # A user's own term can change without any key changing.
    if any(not type(term).__module__.startswith("spatialri.") for term in scenario.model.terms):
        keys["the formulas"] = _digest(scenario.model.equations.signature().encode())
    return keys


def require_same(saved: Mapping[str, Any], now: Mapping[str, Any], what: str, advice: str) -> None:
    changed = [key for key in {**saved, **now} if saved.get(key) != now.get(key)]
    if changed:
        shown = "; ".join(
            f"{_named(key, now)} was {_shown(saved.get(key))} and is now {_shown(now.get(key))}"
            for key in changed[:3]
        )
        raise InputError(f"{what} belongs to another scenario: {shown}. {advice}")


def _named(key: str, now: Mapping[str, Any]) -> str:
    owner, held, part = key.partition(f".{CONTENT}.")
    if not held:
        return key
    file = now.get(f"{owner}.file", "the map")
    return f"the {'content' if part == 'values' else part} of {file} in {owner}"


def _shown(value: Any) -> str:
    return "not set" if value is None else str(value) if len(str(value)) < 80 else quote(value)


def _digest(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def write_model(model: Model) -> Tables:
    """The table that gives this model again, with every parameter spelt out."""
    table: Tables = {"species": list(model.species), "time": model.time}
    if model.time == "continuous":
        table["movement"] = model.movement
    else:
        kernels = [kernel.table() for kernel in kernels_of(model)]
        table["kernel"] = kernels[0] if kernels.count(kernels[0]) == len(kernels) else kernels
    first = next(iter(model.terms), None)
    if implied := _published_terms(model):
        table = {"name": model.name, **table}
        table["parameters"] = {
            model.short_name(term.name, name): model.value(term, name)
            for term in model.terms[:implied]
            for name in term.parameters
        }
    elif isinstance(first, Formulas):
        implied = 1
        table |= {slot: first.slots[slot] for slot in SLOTS if slot in first.slots}
        if not table.keys() & set(SLOTS):
            table["birth"] = 0.0  # Or the table would not be read as a typed-in model.
        table["parameters"] = {name: model.value(first, name) for name in first.parameters}
    if model.terms[implied:]:
        table["terms"] = [_term_table(model, term) for term in model.terms[implied:]]
    return table


def _published_terms(model: Model) -> int:
    """How many of the first terms the model's name stands for; 0 if it has been taken apart."""
    if model.name not in catalogue.names():
        return 0
    entry = catalogue.describe(model.name)
    published = entry.terms_in(model.time) if model.time in entry.times else ()

    def outline(terms: Sequence[Term]) -> list[Any]:
        return [(type(term), term.name, term.count) for term in terms]

    return len(published) if outline(model.terms[: len(published)]) == outline(published) else 0


def _term_table(model: Model, term: Term) -> Tables:
    table: Tables = {"kind": stored_kind(term)}
    if term.name != term.kind:
        table["name"] = term.name
    if term.count is not None:
        table["count"] = term.count
    return table | {name: model.value(term, name) for name in term.parameters}


# MERGED
# A commented scenario file to start from.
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
        _model_lines(model),
        _parameters(model),
        [_MORE_TERMS],
        _space_lines(entry.scenario["space"]),
        _initial(entry.scenario["initial"]),
        [_EVENTS],
        [_NOISE],
        _run(entry.scenario["run"], model.time),
    ]
    return "\n\n".join("\n".join(lines) for lines in blocks) + "\n"


def _model_lines(model: Model) -> list[str]:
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


def _space_lines(space: Mapping[str, Any]) -> list[str]:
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
