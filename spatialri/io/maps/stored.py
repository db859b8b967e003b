"""What the readers of all map formats share: their options, their result, and its decoding."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spatialri.errors import InputError, quote, warn
from spatialri.io.maps.delimited import require_decimal, ungrouped_value
from spatialri.model.parameters import as_list
from spatialri.numerics import Array
from spatialri.space.gis.raster import require_numbers

# Programs mark no data with the extremes of their number types, and round them in many ways.
HUGE = 1e30
MAX_COORDINATE = 1e100
STEP_TOLERANCE = 0.02
"""In cells: how far rounded coordinates may lie from an even grid."""
_SINGLE_PRECISION = 1e-7
_USUAL = (-9999.0, -99999.0, -32768.0, -2147483648.0, -2147483647.0)


class NoData(NamedTuple):
    """What the caller counts as no data."""

    numbers: tuple[float, ...]
    words: set[str]


def as_nodata(given: object) -> NoData:
    texts = [] if given is None else [str(item) for item in as_list(given)]
    values = {text.strip().casefold(): ungrouped_value(text) for text in texts}
    words = {text for text, value in values.items() if math.isnan(value)}
    return NoData(tuple(value for text, value in values.items() if text not in words), words)


@dataclass(frozen=True)
class MapOptions:
    """What the caller says about a map, as `read_raster` documents it."""

    variable: str | None = None
    select: Mapping[str, object] | None = None
    crs: object = None
    nodata: object = None
    bounds: Sequence[float] | None = None
    origin: Sequence[float] | float | None = None
    spacing: Sequence[float] | float | None = None
    first_row: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_names: bool | None = None

    def __post_init__(self) -> None:
        require_decimal(self.decimal)
        for option, flag in (("header", self.header), ("row_names", self.row_names)):
            if flag not in (None, True, False):
                raise InputError(f"{option} is true or false, not {quote(flag)}.")

    @cached_property
    def blank(self) -> NoData:
        return as_nodata(self.nodata)


class StoredAxis(NamedTuple):
    """`edge` is the outer edge of the first cell; `step` is negative if coordinates fall."""

    edge: float
    step: float

    def times(self, factor: float) -> StoredAxis:
        return StoredAxis(self.edge * factor, self.step * factor)


class Band(NamedTuple):
    """`nodata` and `valid` are in stored numbers, which mean `number * scale + offset`."""

    name: str = ""
    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    valid: tuple[float, float] = (-np.inf, np.inf)


@dataclass
class StoredMap:
    """`read(band, rows, columns)` gives stored numbers, perhaps masked, in the stored order.

    Without `x` and `y` the grid is a bare matrix, and `north_first` says which way up it is.
    `low_y` is the southern edge where the file states that rather than the first row's edge.
    `metres` is the length of the axes' `unit`, where that may differ from the reference system's.
    `times` has a number or date for each band, if the file has such an axis.
    """

    name: str
    shape: tuple[int, int]
    read: Callable[[int, slice, slice], np.ndarray]
    bands: Sequence[Band] = (Band(),)
    x: StoredAxis | None = None
    y: StoredAxis | None = None
    low_y: float | None = None
    north_first: bool = True
    crs: str | None = None
    unit: str | None = None
    metres: float | None = None
    times: np.ndarray | None = None


def in_memory(name: str, values: np.ndarray, **details: Any) -> StoredMap:
    """From an array of (row, column) or (band, row, column)."""
    require_numbers(values, name, 2, 3)
    cube = values if values.ndim == 3 else values[None]
    details.setdefault("bands", [Band()] * len(cube))
    return StoredMap(name, cube.shape[1:], lambda *at: cube[at], **details)


def even_axis(centres: ArrayLike, what: str, lone_step: float | None = None) -> StoredAxis:
    """The axis with these cell centres, which may have been rounded."""
    given = np.asarray(centres)
    if given.dtype.kind not in "iuf" or not (np.abs(given.astype(float)) < MAX_COORDINATE).all():
        raise InputError(f"{what} must all be finite numbers.")
    # The shortest decimals of single precision are the numbers that were meant.
    values = (given.astype(str) if given.dtype == np.float32 else given).astype(float)
    if len(values) == 1:
        if not lone_step:
            raise InputError(f"{what} have one value, so the size of a cell is unknown.")
        return StoredAxis(float(values[0]) - lone_step / 2, lone_step)
    step = float(values[-1] - values[0]) / (len(values) - 1)
    rounding = float(np.spacing(np.abs(given).max())) if given.dtype.kind == "f" else 0.0
    astray = np.abs(values - values[0] - step * np.arange(len(values))).max()
    if step == 0 or astray > min(STEP_TOLERANCE * abs(step) + rounding, 0.25 * abs(step)):
        steps = np.diff(values)
        raise InputError(
            f"{what} are not evenly spaced: steps range from {steps.min():.6g} to "
            f"{steps.max():.6g}. Resample the map to an even grid."
        )
    return StoredAxis(float(values[0]) - step / 2, step)


def decoded(stored: np.ndarray, band: Band, options: MapOptions, name: str) -> Array:
    """Stored numbers as values: NaN for no data, and the rest scaled and offset."""
    if not (0 < abs(band.scale) < HUGE and abs(band.offset) < HUGE):
        raise InputError(f"{name} has the scale {band.scale:g} and offset {band.offset:g}.")
    with np.errstate(invalid="ignore", over="ignore"):  # Signalling NaNs are no data too.
        values = np.array(np.ma.getdata(stored), dtype=float, order="C")
    values[np.ma.getmaskarray(stored) | np.isnan(values)] = np.nan
    marks = (*band.nodata, *options.blank.numbers)
    for mark in itertools.filterfalse(math.isnan, marks):
        if abs(mark) >= HUGE:
            values[(values >= HUGE) if mark > 0 else (values <= -HUGE)] = np.nan
            continue
        values[values == mark] = np.nan
        single = float(np.float32(mark))
        if stored.dtype.kind == "f" and single != mark:
            # The mark and the cells went through single precision, perhaps only one of them.
            slack = abs(single) * _SINGLE_PRECISION
            values[(values > single - slack) & (values < single + slack)] = np.nan
    values[(values < band.valid[0]) | (values > band.valid[1])] = np.nan
    _blank_undeclared(values, options.nodata is not None, name)
    if (band.scale, band.offset) != (1, 0):
        values *= band.scale
        values += band.offset
    return values


def _blank_undeclared(values: Array, stated: bool, name: str) -> None:
    huge = (values >= HUGE) | (values <= -HUGE)
    if huge.any():
        warn(
            f"{name} holds {values.flat[huge.argmax()]:g} in {huge.sum():,} cells, which were "
            "taken to have no data. Give that number as nodata to confirm it."
        )
        values[huge] = np.nan
    low = values[values < -9000]
    if not stated and low.size and low[0] in _USUAL and (low == low[0]).all():
        warn(
            f"{name} holds {low[0]:.0f} in {low.size:,} cells without declaring it as no data. It "
            f'was taken so: give nodata={low[0]:.0f} to confirm it, or nodata="none" to keep it.'
        )
        values[values == low[0]] = np.nan
