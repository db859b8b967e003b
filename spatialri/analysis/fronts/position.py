"""Where a front lies in each frame of a result, and how fast it moved."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.answer import Answer
from spatialri.analysis.fronts.answer import with_error
from spatialri.analysis.fronts.coordinate import Coordinate, Coordinates
from spatialri.analysis.fronts.equal_area import along_coordinate, contours
from spatialri.analysis.fronts.reading import Reading, fitted_slope, pooled
from spatialri.analysis.fronts.states import species_numbers
from spatialri.analysis.fronts.track import FEWEST_FRAMES, Range, Track
from spatialri.analysis.fronts.transects import along_transects
from spatialri.errors import InputError
from spatialri.model.parameters import as_number

_STRAIGHT = 0.95
"""The agreement with a straight line at which a direction is taken unasked. An arc has less."""
_ADVICE = (
    "Give as `axis` a layer, direction or formula that the boundary follows, such as the distance "
    "from a point, or measure areas with sr.fronts.patches."
)


@dataclass(frozen=True, eq=False, repr=False)
class FrontPosition(Answer):
    """Where a range's edge was in each frame of a run, and how fast it moved."""

    species: tuple[str, ...]
    number: int
    """The first one's place in the run, from 0."""
    axis: str
    """What the position is along: x, y, a layer, a formula, or a direction as "(x, y)"."""
    course: xr.Dataset
    """Over time: `position` and `count`; on a line every `crossing`, or else the `roughness`; and
    for a contour of equal area its `agreement` with the range."""
    speed: float | None
    """Positive towards larger coordinates."""
    speed_error: float | None
    fitted: tuple[float, float] | None
    """The times between which the speed was fitted."""
    generations: bool
    kilometres: float | None = None
    """To a degree, where positions are in degrees. The speed is then in kilometres."""
    reason: str | None = None
    """Why the position is withheld, in all frames or in some, or why it is not along x."""

    @property
    def position(self) -> xr.DataArray:
        """NaN in a frame without a front, or in which its position has no meaning."""
        return self.course["position"]

    def summary(self) -> dict[str, Any]:
        return {
            "speed": self.speed,
            "speed_error": self.speed_error,
            "fitted": self.fitted,
            "species": list(self.species),
            "axis": self.axis,
            "reason": self.reason,
            "time": self.course["time"].values.tolist(),
            "position": self.position.values.tolist(),
        }

    def __str__(self) -> str:
        return textwrap.fill(" ".join(self._sentences()), 100, break_on_hyphens=False)

    def _sentences(self) -> Iterator[str]:
        if self.reason:
            yield self.reason
        if self.position.isnull().all():
            if not self.reason:
                against = f" against {self.species[1]}" if len(self.species) > 1 else ""
                yield f"The range of {self.species[0]} has no front{against} in any frame."
                if against:
                    yield "For its edge with empty space, give it alone as `species`."
            return
        label = self.position.attrs["long_name"]
        mean = self.position.mean("replicate") if self.position.ndim > 1 else self.position
        last = mean.dropna("time")[-1]
        yield (
            f"The front of {self.species[0]} was last at {label} = {float(last):.5g}, "
            f"at t = {float(last['time']):g}."
        )
        if self.speed is None or self.speed_error is None or self.fitted is None:
            yield "It is in too few frames for a speed."
        else:
            unit = "a generation" if self.generations else "per unit of time"
            unit = f"km {unit}" if self.kilometres else unit
            first, final = mean.sel(time=list(self.fitted)).to_numpy()
            yield (
                f"From t = {self.fitted[0]:g} to {self.fitted[1]:g} it moved along {self.axis} "
                f"from {first:.5g} to {final:.5g}, a change of {final - first:+.3g}, at "
                f"{with_error(self.speed, self.speed_error)} {unit}."
            )
            if self.speed_error > abs(self.speed) and f"{first:.3g}" != f"{final:.3g}":
                yield "It kept no steady pace."
        if "agreement" in self.course:
            agreement = float(self.course["agreement"].where(self.position.notnull()).median())
            yield (
                "The position is the contour that encloses as much habitat as the range holds, and "
                f"their agreement is {agreement:.2f} out of 1."
            )
        if (most := int(self.course["count"].max())) > 1:
            yield f"There were up to {most} fronts, and this is the range's leading one."


def front_position(
    run: xr.Dataset,
    *,
    species: Any = None,
    level: float = 0.5,
    density: float | None = None,
    axis: Any = None,
) -> FrontPosition:
    """Where the first species' frequency in a pair passes `level`, in every frame.

    For one species it is where density passes that share of the frame's peak, or else `density`.

    `axis` is "x" or "y"; a layer such as "elevation", or a formula in those; a direction such as
    (1, 1); or a DataArray. By default it is x, or if that has no meaning, the layer or direction
    that the boundary follows. Along x or y the position is the mean over the rows that have a
    front. Otherwise it is the contour that encloses as much habitat as the range holds. Where it
    has no meaning it is NaN, and `reason` says why.
    """
    on_grid = isinstance(axis, str) and axis in ("x", "y")
    reading = Reading(run, axis if on_grid else None)
    chosen = species_numbers(reading.species, species)
    if not 0 < as_number("level", level, high=1.0) < 1:
        raise InputError(f"level must lie between 0 and 1, not {level:g}.")
    if density is not None:
        density, chosen = as_number("density", density, positive=True), chosen[:1]
    held = Range(chosen, level, density)
    if axis is None or on_grid:
        track = along_transects(reading, held)
    else:
        track = along_coordinate(reading, held, Coordinates(reading).read(axis))
    reasons = []
    if not track.is_meaningful:
        reasons.append(f"The boundary has no position along {track.axis}: {track.objection}.")
        better = next((t for t in _candidates(run, held) if t.is_meaningful), None)
        if better and axis is None:
            track = better
            reasons.append(f"It follows {better.label}.")
        else:
            track = replace(track, position=np.full_like(track.position, np.nan))
            reasons.append(f"It follows {better.label}: leave out `axis`." if better else _ADVICE)
    if track.gaps.any() and np.isfinite(track.position).any():
        reasons.append(
            f"In {track.gaps.sum():,} of the {track.exists.sum():,} frames with a boundary, its "
            f"position along {track.axis} is withheld: {track.objection}."
        )
    speed, error, fitted, kilometres = _speed(reading, track)
    course = reading.dataset({"position": ((), track.position), **track.further})
    course["position"].attrs["long_name"] = track.label
    return FrontPosition(
        tuple(reading.species[index] for index in chosen),
        chosen[0],
        track.axis,
        course,
        speed,
        error,
        fitted,
        reading.generations,
        kilometres,
        " ".join(reasons) or None,
    )


def _candidates(run: xr.Dataset, held: Range) -> Iterator[Track]:
    """What a boundary may follow, the likeliest first."""
    reading = Reading(run)
    along_x, coordinates = along_transects(reading, held), Coordinates(reading)
    yield along_x
    # One frame, from the time in which a speed is fitted, chooses among layers and directions.
    replicate = int(along_x.exists.sum(axis=1).argmax())
    moments = np.flatnonzero(along_x.exists[replicate])
    excess = held.excess(reading.frame(replicate, moments[3 * len(moments) // 4]))

    def agreement(layer: Coordinate) -> float:
        fits = contours(excess, layer.at(reading.times[0]), reading.geometry.areas)
        return round(float(np.nanmax([0.0, *(fit.agreement for fit in fits)])), 6)

    layer = max(coordinates.fixed_layers(), key=agreement, default=None)
    along_layer = [along_coordinate(reading, held, layer)] if layer else []
    # A front that merely passes over a layer matches it for a while, and so that comes last.
    yield from (track for track in along_layer if track.gaps.sum() <= track.exists.sum() / 10)
    if run.sizes["y"] > 1:
        yield along_transects(Reading(run, "y"), held)
    if direction := coordinates.across(excess):
        yield along_coordinate(reading, held, direction, _STRAIGHT)
    yield from along_layer


def _speed(
    reading: Reading, track: Track
) -> tuple[float | None, float | None, tuple[float, float] | None, float | None]:
    """The speed, its error, the times between which it was fitted, and kilometres to a degree."""
    times, weights = reading.times, reading.weights
    chosen = (
        _frames_to_fit(*rows, weights) for rows in zip(track.position, track.exists, strict=True)
    )
    spans = {replicate: frames for replicate, frames in enumerate(chosen) if len(frames)}
    kilometres = None
    if track.kilometres is not None:
        units = [np.nanmean(track.kilometres[replicate, s]) for replicate, s in spans.items()]
        kilometres = float(np.mean(units)) if spans else 1.0
    if not spans:
        return None, None, None, kilometres
    lengths = (kilometres or 1.0) * track.position
    slopes = [fitted_slope(times[s], lengths[one, s], weights[s]) for one, s in spans.items()]
    used = times[np.concatenate(list(spans.values()))]
    return *pooled(slopes), (float(used.min()), float(used.max())), kilometres


def _frames_to_fit(position: Any, exists: Any, weights: Any) -> Any:
    """The later half, in time, of the last frames in which the boundary exists without a break."""
    known = np.flatnonzero(np.isfinite(position))
    if not len(known):
        return known
    first = np.flatnonzero(~exists[: known[-1]]).max(initial=-1) + 1
    known, shares = known[known >= first], weights[first : known[-1] + 1]
    if len(known) < FEWEST_FRAMES:
        return known[:0]
    middle = first + np.searchsorted(shares.cumsum() - shares / 2, shares.sum() / 2)
    return known[known >= min(middle, known[-FEWEST_FRAMES])]
