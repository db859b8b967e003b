"""From stored numbers to values: no data, then scale and offset."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from spatialri.errors import InputError, warn
from spatialri.io.maps.numerals import readings
from spatialri.io.maps.stored import Band
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_list

# Programs mark no data with the extremes of their number types, and round them in many ways.
HUGE = 1e30
_USUAL = (-9999.0, -99999.0, -32768.0, -2147483648.0, -2147483647.0)


class NoData(NamedTuple):
    """What the caller counts as no data; `stated` if the caller said anything."""

    numbers: tuple[float, ...]
    words: set[str]
    stated: bool


def as_nodata(given: Any) -> NoData:
    numbers, words = [], set()
    for item in () if given is None or (isinstance(given, list) and not given) else as_list(given):
        value = min(readings(str(item)).values(), key=abs, default=math.nan)
        if math.isnan(value):
            words.add(str(item).strip().casefold())
        else:
            numbers.append(value)
    return NoData(tuple(numbers), words, given is not None)


def decoded(stored: Any, band: Band, blank: NoData, name: str) -> Array:
    if not (0 < abs(band.scale) < HUGE and abs(band.offset) < HUGE):
        raise InputError(f"{name} has the scale {band.scale:g} and offset {band.offset:g}.")
    with np.errstate(invalid="ignore", over="ignore"):  # Signalling NaNs are no data too.
        values = np.array(np.ma.getdata(stored), dtype=float, order="C")
    values[np.ma.getmaskarray(stored) | np.isnan(values)] = np.nan
    marks = [mark for mark in (*band.nodata, *blank.numbers) if not math.isnan(mark)]
    for mark in marks:
        if abs(mark) >= HUGE:
            values[(values >= HUGE) if mark > 0 else (values <= -HUGE)] = np.nan
            continue
        values[values == mark] = np.nan
        single = float(np.float32(mark))
        if stored.dtype.kind == "f" and single != mark:
            # The mark and the cells went through single precision, perhaps only one of them.
            values[
                (values > single - abs(single) * 1e-7) & (values < single + abs(single) * 1e-7)
            ] = np.nan
    values[(values < band.valid[0]) | (values > band.valid[1])] = np.nan
    _blank_undeclared(values, blank.stated, name)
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
