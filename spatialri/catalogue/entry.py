"""What the catalogue knows about a published model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from spatialri.model.term import Term


@dataclass(frozen=True)
class Entry:
    name: str
    summary: str
    citation: str
    terms: Sequence[Term]
    """With the default parameters, and without the constant mobility or dispersal."""
    scenario: Mapping[str, Any]
    """The tables of the default scenario, but for [model]."""
    shows: str
    """What the default scenario shows."""
    parameter_sets: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    times: tuple[str, ...] = ("continuous",)
    """The kinds of time that the model has a form in, its own first."""
    mobility: float = 1.0
    species: Any = 2


def on_a_line(size: float, cells: int, until: float, **initial: Any) -> dict[str, Any]:
    return {
        "space": {"size": [size], "cells": [cells]},
        "initial": initial,
        "run": {"until": until, "frames": 101, "seed": 1},
    }


def on_a_square(size: float, cells: int, until: float, **initial: Any) -> dict[str, Any]:
    space = {"size": [size, size], "cells": [cells, cells]}
    return on_a_line(size, cells, until, **initial) | {"space": space}
