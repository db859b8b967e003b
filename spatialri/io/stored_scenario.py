"""The scenario that a result or a sweep stores: TOML in an attribute, and arrays in variables."""

from __future__ import annotations

import os
import tomllib
from typing import Any

import xarray as xr

from spatialri.errors import InputError, quote
from spatialri.io.format_version import require_readable
from spatialri.io.result import name_of, open_result
from spatialri.io.scenario import Tables
from spatialri.resource_limits import require_memory


def stored_tables(source: xr.Dataset | str | os.PathLike[str]) -> Tables:
    if isinstance(source, str | os.PathLike):
        with open_result(source) as result:
            return stored_tables(result)
    name = name_of(source)
    require_readable(source.attrs, name)
    if "scenario" not in source.attrs:
        raise InputError(f"{name} has no scenario: it is cut down, or not a result of spatialri.")

    def filled(value: Any) -> Any:
        if isinstance(value, dict) and list(value) == ["array"]:
            return _array(source, value["array"])
        if isinstance(value, dict):
            return {key: filled(inner) for key, inner in value.items()}
        return [filled(inner) for inner in value] if isinstance(value, list) else value

    try:
        tables: Tables = filled(tomllib.loads(source.attrs["scenario"]))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name} is damaged: its scenario is not valid TOML. {error}.") from None
    return tables


def _array(source: xr.Dataset, variable: Any) -> Any:
    if variable not in source.variables:
        raise InputError(
            f"{name_of(source)} is cut down: its scenario needs the variable {quote(variable)}. "
            "Use the whole file, or the scenario's own."
        )
    require_memory(source[variable].nbytes, f"the variable {variable}", "The file may be damaged.")
    return source[variable].to_numpy()
