"""Where a front lies in each frame of a result, and how fast it moved."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.answer import Answer
from spatialri.analysis.fronts.answer import with_error
from spatialri.analysis.fronts.reading import Reading, fitted_slope, pooled, ragged
from spatialri.analysis.fronts.states import species_numbers
from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number

_INHABITED = 1e-6
"""Of a frame's highest density. A frequency means nothing where there are fewer."""
_FEWEST_FRAMES = 4


@dataclass(frozen=True, eq=False, repr=False)
class FrontPosition(Answer):
    """Where a range's edge was in each frame of a run, and how fast it moved."""

    species: tuple[str, ...]
    number: int
    """The first one's place in the run, from 0."""
    axis: str
    course: xr.Dataset
    """Over time: `position`, `count`, and on a line every `crossing`, or else the `roughness`."""
    speed: float | None
    """Positive towards larger coordinates."""
    speed_error: float | None
    fitted: tuple[float, float] | None
    """The times between which the speed was fitted."""
    generations: bool
    kilometres: float | None = None
    """To a degree, where positions are in degrees. The speed is then in kilometres."""

    @property
    def position(self) -> xr.DataArray:
        """NaN in a frame without a front."""
        return self.course["position"]

    def summary(self) -> dict[str, Any]:
        return {
            "speed": self.speed,
            "speed_error": self.speed_error,
            "fitted": self.fitted,
            "species": list(self.species),
            "axis": self.axis,
            "time": self.course["time"].values.tolist(),
            "position": self.position.values.tolist(),
        }

    def __str__(self) -> str:
        present = self.position.notnull().any([d for d in self.position.dims if d != "time"])
        if not present.any():
            against = f" against {self.species[1]}" if len(self.species) > 1 else ""
            advice = " For its edge with empty space, give it alone as `species`." * bool(against)
            return f"The range of {self.species[0]} has no front{against} in any frame.{advice}"
        last = self.position.isel(time=np.flatnonzero(present)[-1])
        words = (
            f"The front of {self.species[0]} was last at {self.axis} = {float(last.mean()):.5g}, "
            f"at t = {float(last['time']):g}."
        )
        if self.speed is None or self.speed_error is None or self.fitted is None:
            words += " It is in too few frames for a speed."
        else:
            unit = "a generation" if self.generations else "per unit of time"
            unit = f"km {unit}" if self.kilometres else unit
            words += (
                f" From t = {self.fitted[0]:g} to {self.fitted[1]:g} it moved along {self.axis} by "
                f"{with_error(self.speed, self.speed_error)} {unit}."
            )
        if (most := int(self.course["count"].max())) > 1:
            words += f" There were up to {most} fronts, and this is the range's leading one."
        return textwrap.fill(words, 100, break_on_hyphens=False)


def front_position(
    run: xr.Dataset,
    *,
    species: Any = None,
    level: float = 0.5,
    density: float | None = None,
    axis: str | None = None,
) -> FrontPosition:
    """Where the first species' frequency in a pair passes `level`, in every frame.

    For one species it is where density passes that share of the frame's peak, or else `density`.
    On a map it is the mean over the rows along `axis`, by default x, that have a front.
    """
    reading = Reading(run, axis)
    chosen = species_numbers(reading.species, species)
    if not 0 < as_number("level", level, high=1.0) < 1:
        raise InputError(f"level must lie between 0 and 1, not {level:g}.")
    if density is not None:
        density, chosen = as_number("density", density, positive=True), chosen[:1]
    courses = [_course(reading, one, chosen, level, density) for one in range(reading.replicates)]
    tables = np.array([table for table, _ in courses])
    variables: dict[str, Any] = {
        "position": ((), tables[..., 0]),
        "count": ((), tables[..., 1].astype(int)),
    }
    if len(reading.axes) == 2:
        variables["roughness"] = ((), tables[..., 2])
    else:
        every = ragged([row for _, rows in courses for row in rows])
        variables["crossing"] = (("front",), every.reshape(*tables.shape[:2], every.shape[1]))
    spans = [(span, table[span]) for table in tables if (span := _last_stretch(table))]
    unit = float(np.mean([part[:, 3].mean() for _, part in spans])) if spans else 1.0
    speed, error = pooled([fitted_slope(reading.times[s], unit * part[:, 0]) for s, part in spans])
    times = [reading.times[span] for span, _ in spans]
    fitted = (min(float(t[0]) for t in times), max(float(t[-1]) for t in times)) if times else None
    names = tuple(reading.species[index] for index in chosen)
    course = reading.dataset(variables)
    kilometres = unit if reading.geographic else None
    return FrontPosition(
        names,
        chosen[0],
        reading.axes[-1],
        course,
        speed,
        error,
        fitted,
        reading.generations,
        kilometres,
    )


def _course(
    reading: Reading, replicate: int, chosen: list[int], level: float, density: float | None
) -> tuple[Array, list[Array]]:
    """Position, count, roughness and unit of length in each frame, and on a line its crossings."""
    table, every = np.full((len(reading.times), 4), np.nan), []
    period = len(reading.centres) * reading.cells[1] if reading.periodic[1] else 0.0
    heading, previous = 0, math.nan
    for moment, frame in enumerate(reading.frames(replicate)):
        rows, places, headings = _crossings(reading, _excess(frame[chosen], level, density))
        every.append(places if frame.shape[1] == 1 else places[:0])
        table[moment, 1] = np.median(np.unique_counts(rows).counts) if len(rows) else 0
        if not heading and len(rows):
            heading = 1 if (headings > 0).sum() >= (headings < 0).sum() / 2 else -1
        rows, places = rows[headings == heading], places[headings == heading]
        if not len(rows):
            continue
        preference = heading * places
        if period:  # On a ring no front is outermost, so one is followed round and round.
            previous = places[preference.argmax()] if math.isnan(previous) else previous
            places = places - period * np.round((places - previous) / period)
            preference = -np.abs(places - previous)
        order = np.lexsort((-preference, rows))
        leading = places[order][np.unique(rows[order], return_index=True)[1]]
        previous = table[moment, 0] = leading.mean()
        table[moment, 2] = leading.std()
        table[moment, 3] = 1 / np.mean(1 / reading.unit_lengths(np.unique(rows)))
    return table, every


def _excess(densities: Array, level: float, density: float | None) -> Array:
    """Positive within the first species' range, and NaN where that has no meaning."""
    total = densities.sum(axis=0)
    peak = np.fmax.reduce(total, axis=None)
    if len(densities) == 1:
        return np.asarray(total - (density or level * peak))
    share = densities[0] / np.where(total > _INHABITED * peak, total, np.nan)
    # An even mix differs from a half by rounding alone, and has no front.
    return np.asarray(share - level - 1e-9)


def _crossings(reading: Reading, excess: Array) -> tuple[Any, Array, Any]:
    """The row and place of each change of sign, and 1 where the range ends or else -1."""
    if reading.periodic[1]:
        excess = np.concatenate([excess, excess[:, :1]], axis=1)
    before, after = excess[:, :-1], excess[:, 1:]
    rows, cells = np.nonzero(((before > 0) & (after <= 0)) | ((before <= 0) & (after > 0)))
    before, after = before[rows, cells], after[rows, cells]
    places = reading.centres[cells] + reading.cells[1] * before / (before - after)
    return rows, places, np.where(before > 0, 1, -1)


def _last_stretch(table: Array) -> slice | None:
    """The later half of the last frames in which the front exists without a break."""
    present = np.flatnonzero(np.isfinite(table[:, 0]))
    if not len(present):
        return None
    stop = present[-1] + 1
    start = max([0, *(np.flatnonzero(np.isnan(table[:stop, 0])) + 1)])
    if stop - start < _FEWEST_FRAMES:
        return None
    return slice(min((start + stop) // 2, stop - _FEWEST_FRAMES), stop)
