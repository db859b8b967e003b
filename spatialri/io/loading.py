"""MERGED"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spatialri import catalogue
from spatialri.errors import InputError
from spatialri.io.changes import changed, changed_keys, sets_parameter_set
from spatialri.io.format_version import require_readable
from spatialri.io.identity import scenario_tables
from spatialri.io.model_table import read_model, without_published_values
from spatialri.io.paths import Finder, only_files
from spatialri.io.scenario import Scenario, Tables, as_events, warn_of_idle_layers
from spatialri.io.space_table import after_changes, read_space, warn_of_zeros
from spatialri.io.start_files import read_initial
from spatialri.io.tables import checked
from spatialri.io.text import read_toml
from spatialri.model.parameters import is_list
from spatialri.model.terms.formulas import names_used
from spatialri.settings import Noise, Settings
from spatialri.space.landscape import WELL_MIXED


def load_scenario(source: Any, changes: Mapping[str, Any] | None = None) -> Scenario:
    changes = dict(changes or {})
    if isinstance(source, Scenario) and not changes:
        return source
    if not _is_stored(source):
        return _read(source, tables_of(source), changes)
    from spatialri.io.result import blaming_damage

    with only_files(_texts_in(changes)), blaming_damage(source):
        return _read(source, tables_of(source), changes)


def _read(source: Any, tables: Tables, changes: dict[str, Any]) -> Scenario:
    tables, parameters = changed(checked(tables), changes)
    if "model" not in tables:
        raise InputError('A scenario needs a [model] table, such as name = "dieckmann-allee".')
    if sets_parameter_set(changes):
        tables["model"] = without_published_values(tables["model"])
    finder = Finder(_folder_of(source), _texts_in(changes))
    space_keys, initial = changed_keys(changes, "space"), tables.get("initial", {})
    if "space" not in tables:
        space = WELL_MIXED
    elif isinstance(source, Scenario) and not space_keys:
        space = source.space
    else:
        space = read_space(after_changes(tables["space"], space_keys, finder), finder)
        warn_of_zeros(space, names_used([tables["model"], parameters]))
    _refuse_files([tables["model"].get(key) for key in ("parameters", "terms")], parameters)
    scenario = Scenario(
        read_model(tables["model"], parameters, initial.get("density"), space.layers),
        space,
        read_initial(initial, finder),
        Noise(**tables.get("noise", {})),
        Settings(**tables.get("run", {})),
        as_events(tables.get("events")),
    )
    warn_of_idle_layers(scenario.model, space, scenario.run)
    return scenario


def _is_catalogue_name(source: Any) -> bool:
    """A folder of results may well share a model's name, so only a file takes precedence."""
    return isinstance(source, str) and not (
        Path(source).suffix or Path(source).is_file() or os.sep in source
    )


def tables_of(source: Any) -> Any:
    if isinstance(source, Scenario):
        return scenario_tables(source)
    if _is_catalogue_name(source):
        entry = catalogue.describe(source)
        return {"model": {"name": entry.name}, **entry.scenario}
    if _is_stored(source):
        from spatialri.io.stored_scenario import stored_tables

        return stored_tables(source)
    if isinstance(source, str | os.PathLike):
        return _without_version(read_toml(Path(source)), source)
    return _without_version(source, "This scenario")


def _is_stored(source: Any) -> bool:
    """Whether this is a result or a sweep, as a Dataset or a file."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() == ".nc"
    return hasattr(source, "attrs")


def _without_version(tables: Any, what: object) -> Any:
    if not isinstance(tables, Mapping):
        return tables
    require_readable(tables, what)
    return {key: table for key, table in tables.items() if key != "format_version"}


def _folder_of(source: Any) -> Path:
    from_file = isinstance(source, str | os.PathLike) and not _is_catalogue_name(source)
    return Path(source).parent if from_file else Path()


def _texts_in(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if is_list(value):
        return [text for inner in value for text in _texts_in(inner)]
    return [os.fsdecode(value)] if isinstance(value, str | os.PathLike) else []


def _refuse_files(*parameters: Any) -> None:
    for text in _texts_in(parameters):
        if re.search(r"\w\.(asc|csv|grd|img|nc|npy|tiff?|tsv|txt)$", text.lower()):
            raise InputError(
                f"A parameter cannot be the file {text!r} itself. Name the map under "
                f"[space.layers], as in my_map = {text!r}, and give the parameter as 'my_map'."
            )
