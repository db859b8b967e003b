"""Tell whether saved work belongs to a scenario."""

from __future__ import annotations

import hashlib
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.io.scenario import Scenario
from spatialri.io.tables import CONTENT


def identity(scenario: Scenario) -> dict[str, Any]:
    """Every value that shapes the result, by its dotted key, as JSON can hold it."""
    text, arrays = scenario.serialised()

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
