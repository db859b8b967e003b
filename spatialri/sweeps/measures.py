"""What a sweep measures on request: the front, and a user's own functions of a run."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import InputError, quote
from spatialri.io.scenario import Scenario

Measure = Callable[[xr.Dataset], Any]
FRONT = ("front_speed", "front_width", "front_widening")


def read_measures(given: Any) -> dict[str, Measure]:
    usage = "such as {'peak': lambda run: run.density[-1].max()}"
    if not isinstance(given, Mapping | None):
        raise InputError(f"measures maps names to functions, {usage}, not {quote(given)}.")
    for name, function in (given or {}).items():
        if not (isinstance(name, str) and re.fullmatch(r"[^\W\d]\w*", name)):
            raise InputError(f"Name a measure with letters, digits and _, not {quote(name)}.")
        if not callable(function):
            raise InputError(f"The measure {name} must be a function of a run, {usage}.")
    return dict(given or {})


def front_measures(scenario: Scenario) -> dict[str, float | None]:
    from spatialri.fronts import front

    found = front(scenario)
    return dict(zip(FRONT, (found.speed, found.width, found.widening), strict=True))


def measured(function: Measure, result: xr.Dataset) -> list[float]:
    """One value for each replicate, which the function sees as a run of its own."""
    count = result.sizes.get("replicate", 0)
    runs = (_replicate(result, index) for index in range(count)) if count else [result]
    return [_one_number(function(run)) for run in runs]


def _replicate(result: xr.Dataset, index: int) -> xr.Dataset:
    run, own = result.isel(replicate=index, drop=True), ("outcome", "winner", "settled")
    return run.drop_vars(own).assign_attrs({name: run[name].item() for name in own})


def _one_number(value: Any) -> float:
    array = np.asarray(np.nan if value is None else value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise InputError(f"It must return one number, not {quote(array.tolist())}.")
    return float(array.item())
