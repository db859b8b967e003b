"""Fit the varied keys to their scenario."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spatialri.errors import InputError
from spatialri.io.scenario import Scenario
from spatialri.sweeps.axes import Axis
from spatialri.sweeps.notes import noting


def fitted(axes: Sequence[Axis], source: Any, changes: Mapping[str, Any]) -> list[Axis]:
    """The axes, with the ranges of keys that count something rounded to whole numbers."""
    for axis in axes:
        _require_nothing_overwritten(axis.key, changes)
    return [_rounded(axis) if _counts(axis, source, changes) else axis for axis in axes]


def _require_nothing_overwritten(key: str, changes: Mapping[str, Any]) -> None:
    def bare(name: Any) -> str:
        return str(name).removeprefix("model.").removeprefix("parameters.")

    for name in changes:
        if re.fullmatch(rf"{re.escape(bare(key))}(_\d+)+", bare(name)):
            raise InputError(
                f"Varying {key} sets all its entries, and so would overwrite {name}. Vary only "
                f"the entry that is to change, or leave {name} unset."
            )


def _counts(axis: Axis, source: Any, changes: Mapping[str, Any]) -> bool:
    """Whether the scenario refuses a fraction for this key."""
    if not axis.numeric:
        return False
    fraction = math.floor(axis.values.max()) + 0.5
    try:
        with noting():
            Scenario.load(source, {**changes, axis.key: fraction})
    except InputError as error:
        return "whole number" in str(error) and str(fraction) in str(error)
    return False


def _rounded(axis: Axis) -> Axis:
    """Listed values stay as they were typed."""
    if not axis.ranged:
        return replace(axis, whole=True)
    values = np.array(list(dict.fromkeys(np.rint(axis.values).astype(np.int64))))
    if len(values) < min(2, len(axis.values)):
        raise InputError(f"{axis.key} takes whole numbers, and its range has only {values[0]}.")
    return replace(axis, values=values, whole=True)
