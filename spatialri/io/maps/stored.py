"""A grid as its file holds it: what each format's reader hands over, before any cell is read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from spatialri.errors import InputError
from spatialri.model.numeric import Array


class Axis(NamedTuple):
    """`edge` is the outer edge of the first cell; `step` is negative if coordinates fall."""

    edge: float
    step: float

    def times(self, factor: float) -> Axis:
        return Axis(self.edge * factor, self.step * factor)


class Band(NamedTuple):
    """`nodata` and `valid` are in stored numbers, which mean `number * scale + offset`."""

    name: str = ""
    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    valid: tuple[float, float] = (-np.inf, np.inf)


@dataclass
class Stored:
    """`read(band, rows, columns)` gives stored numbers, perhaps masked, in the stored order.

    Without `x` and `y` the grid is a bare matrix, and `north_first` says which way up it is.
    `low_y` is the southern edge where the file states that rather than the first row's edge.
    `metres` is the length of the axes' `unit`, where that may differ from the reference system's.
    """

    name: str
    shape: tuple[int, int]
    read: Callable[[int, slice, slice], Any]
    bands: Sequence[Band] = field(default_factory=lambda: [Band()])
    x: Axis | None = None
    y: Axis | None = None
    low_y: float | None = None
    north_first: bool = True
    crs: str | None = None
    unit: str | None = None
    metres: float | None = None
    times: Array | None = None
    time_unit: str | None = None


def in_memory(name: str, values: Any, **details: Any) -> Stored:
    """From an array of (row, column) or (band, row, column)."""
    if values.ndim not in (2, 3) or not values.size or values.dtype.kind not in "biuf":
        raise InputError(
            f"A map has rows and columns of numbers, but {name} has shape {values.shape} and "
            f"type {values.dtype}."
        )
    cube = values if values.ndim == 3 else values[None]
    details.setdefault("bands", [Band()] * len(cube))
    return Stored(name, cube.shape[1:], lambda *at: cube[at], **details)


def even_axis(centres: Any, what: str, lone_step: float | None = None) -> Axis:
    """The axis with these cell centres, which may have been rounded."""
    given = np.asarray(centres)
    if given.dtype.kind not in "iuf" or not (np.abs(given.astype(float)) < 1e100).all():
        raise InputError(f"{what} must all be finite numbers.")
    # The shortest decimals of single precision are the numbers that were meant.
    values = (given.astype(str) if given.dtype == np.float32 else given).astype(float)
    if len(values) == 1:
        if not lone_step:
            raise InputError(f"{what} have one value, so the size of a cell is unknown.")
        return Axis(float(values[0]) - lone_step / 2, lone_step)
    step = float(values[-1] - values[0]) / (len(values) - 1)
    rounding = float(np.spacing(np.abs(given).max())) if given.dtype.kind == "f" else 0.0
    astray = np.abs(values - values[0] - step * np.arange(len(values))).max()
    if step == 0 or astray > min(0.02 * abs(step) + rounding, 0.25 * abs(step)):
        steps = np.diff(values)
        raise InputError(
            f"{what} are not evenly spaced: steps range from {steps.min():.6g} to "
            f"{steps.max():.6g}. Resample the map to an even grid."
        )
    return Axis(float(values[0]) - step / 2, step)
