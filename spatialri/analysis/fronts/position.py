"""Where a front lies in each frame of a result, and how fast it moved.

Along x or y the position is the mean of where the front crosses each row of cells.

Along any other coordinate, such as elevation, it is the contour of equal area: the value with as
much habitat on the range's side as the range holds. That is exact for a boundary that follows a
contour. Cohen's kappa between the range and that side says how nearly it does, from 0 for chance
to 1 for a match.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spatialri.analysis.fronts.frames import (
    FEWEST_FRAMES,
    INHABITED,
    TIE,
    FrameReader,
    Stage,
    Variables,
    fitted_slope,
    pooled,
    ragged,
)
from spatialri.analysis.fronts.homogeneous import Species, species_numbers
from spatialri.analysis.fronts.hybrid_zone import has_genotypes, hybrid_zone
from spatialri.analysis.fronts.results import REMARKS, FrontPosition
from spatialri.errors import InputError, SpatialriWarning, quote
from spatialri.io.scenario.embedded_files import Finder
from spatialri.io.scenario.reading import tables_of
from spatialri.io.scenario.space_table import read_space
from spatialri.model.parameters import as_number
from spatialri.numerics import Array
from spatialri.space.landscape import PART, Landscape, changes_in_time

Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
CoordinateLike: TypeAlias = str | tuple[float, float] | xr.DataArray | None

_NEARLY_ALL = 0.95
_FLAT = 0.08
"""The most roughness of a flat front, over its length. A disc's edge has 0.11 to 0.14."""
_LEAST_AGREEMENT = 0.6
"""Along x, a disc and a front at 45 degrees both reach a kappa of 0.5 at most."""
_STRAIGHT = 0.95
"""The agreement with a straight line at which a direction is taken unasked. An arc has less."""
_FEWEST_LEVELS = 5
_HANDICAP = np.array([0.0, 0.0, 0.05])
"""A range is taken for a belt only if that fits clearly better than a side does."""
_ADVICE = (
    "Give as `axis` a layer, direction or formula that the boundary follows, such as the distance "
    "from a point, or measure areas with sr.fronts.patches."
)


def front_position(
    run: xr.Dataset,
    *,
    species: Species = None,
    level: float = 0.5,
    density: float | None = None,
    axis: CoordinateLike = None,
    stage: Stage = None,
) -> FrontPosition:
    """Where the first species' frequency in a pair passes `level`, in every frame.

    Args:
        run: A result on a line or a map, one frame of it, or a steady pattern.
        species: A pair, by name or by number from 1; by default the first two. With one, the front
            is where its density passes `level` times the frame's peak.
        level: Between 0 and 1.
        density: Follow the first species' edge at this density instead.
        axis: "x" or "y"; a layer such as "elevation", or a formula in those; a direction such as
            (1, 1); or a DataArray. By default x, or if that has no meaning, the layer or direction
            that the boundary follows.
        stage: Count this stage alone, or a list of stages, in place of whole species.

    Returns:
        The `position` over time, in the unit of `axis`, and its `speed` (in kilometres where
        positions are degrees). A position without meaning is NaN, and the `remarks` say why.
        Between species that hybridise it is the centre of their zone, and the `course` also has the
        zone's `width` and the `hybrid_share` at that centre.
    """
    on_grid = axis if isinstance(axis, str) and axis in ("x", "y") else None
    frames = FrameReader(run, on_grid, stage)
    chosen = species_numbers(frames.species, species)
    if not 0 < as_number("level", level, high=1.0) < 1:
        raise InputError(f"level must lie between 0 and 1, not {level:g}.")
    if density is not None:
        density, chosen = as_number("density", density, positive=True), chosen[:1]
    held = Range(chosen, level, density)
    if axis is None or on_grid:
        track = along_transects(frames, held)
    else:
        track = along_coordinate(frames, held, Coordinates(frames).read(axis))
    remarks = []
    if not track.is_meaningful:
        remarks.append(f"The boundary has no position along {track.axis}: {track.objection}.")
        better = next((t for t in _candidates(run, held, stage) if t.is_meaningful), None)
        if better and axis is None:
            track = better
            remarks.append(f"It follows {better.label}.")
        else:
            track = replace(track, position=np.full_like(track.position, np.nan))
            remarks.append(f"It follows {better.label}: leave out `axis`." if better else _ADVICE)
    if track.gaps.any() and np.isfinite(track.position).any():
        remarks.append(
            f"In {track.gaps.sum():,} of the {track.exists.sum():,} frames with a boundary, its "
            f"position along {track.axis} is withheld: {track.objection}."
        )
    speed, error, fitted, kilometres = _speed(frames, track)
    course = frames.dataset({"position": ((), track.position), **track.further})
    course["position"].attrs["long_name"] = track.label
    names = tuple(frames.species[index] for index in chosen)
    if len(names) == 2 and has_genotypes(run, stage):
        course = course.assign(hybrid_zone(run, names, level, stage))
        remarks.append(REMARKS["noisy width"] * frames.has_demographic_noise)
    return FrontPosition(
        names,
        chosen[0],
        track.axis,
        course,
        speed,
        error,
        fitted,
        frames.generations,
        kilometres,
        remarks=tuple(remarks),
    )


def _candidates(run: xr.Dataset, held: Range, stage: Stage) -> Iterator[Track]:
    """What a boundary may follow, the likeliest first."""
    frames = FrameReader(run, stage=stage)
    along_x, coordinates = along_transects(frames, held), Coordinates(frames)
    yield along_x
    # One frame, from the time in which a speed is fitted, chooses among layers and directions.
    replicate = int(along_x.exists.sum(axis=1).argmax())
    moments = np.flatnonzero(along_x.exists[replicate])
    excess = held.excess(frames.frame(replicate, moments[3 * len(moments) // 4]))

    def agreement(layer: Coordinate) -> float:
        fits = contours(excess, layer.at(frames.times[0]), frames.geometry.areas)
        return round(float(np.nanmax([0.0, *(fit.agreement for fit in fits)])), 6)

    layer = max(coordinates.fixed_layers(), key=agreement, default=None)
    along_layer = [along_coordinate(frames, held, layer)] if layer else []
    # A front that merely passes over a layer matches it for a while, and so that comes last.
    yield from (track for track in along_layer if track.gaps.sum() <= track.exists.sum() / 10)
    if run.sizes["y"] > 1:
        yield along_transects(FrameReader(run, "y", stage), held)
    if direction := coordinates.across(excess):
        yield along_coordinate(frames, held, direction, _STRAIGHT)
    yield from along_layer


def _speed(
    frames: FrameReader, track: Track
) -> tuple[float | None, float | None, tuple[float, float] | None, float | None]:
    """The speed, its error, the times between which it was fitted, and kilometres to a degree."""
    times, weights = frames.times, frames.weights
    chosen = (
        _frames_to_fit(*rows, weights) for rows in zip(track.position, track.exists, strict=True)
    )
    spans = {replicate: moments for replicate, moments in enumerate(chosen) if len(moments)}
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


def _frames_to_fit(position: Array, exists: Mask, weights: Array) -> Indices:
    """The later half, in time, of the last frames in which the boundary exists without a break."""
    known = np.flatnonzero(np.isfinite(position))
    if not len(known):
        return known
    first = np.flatnonzero(~exists[: known[-1]]).max(initial=-1) + 1
    known, shares = known[known >= first], weights[first : known[-1] + 1]
    if len(known) < FEWEST_FRAMES:
        return np.asarray(known[:0])
    middle = first + np.searchsorted(shares.cumsum() - shares / 2, shares.sum() / 2)
    return np.asarray(known[known >= min(middle, known[-FEWEST_FRAMES])])


@dataclass(frozen=True)
class Range:
    """Where the first of two `species` passes a frequency, or a lone one a density."""

    species: list[int]
    level: float
    density: float | None

    def excess(self, frame: Array) -> Array:
        """Positive within the range, and NaN where that has no meaning."""
        densities = frame[self.species]
        total = densities.sum(axis=0)
        peak = np.fmax.reduce(total, axis=None)
        if len(densities) == 1:
            return np.asarray(total - (self.density or self.level * peak))
        share = densities[0] / np.where(total > INHABITED * peak, total, np.nan)
        # An even mix has no front.
        return np.asarray(share - self.level - TIE)


def crossings(excess: Array) -> tuple[Indices, Indices, Array, Indices]:
    """Each change of sign along the rows, by linear interpolation.

    Gives its row, the cell before it, its share of the way to the next cell, and its heading: 1
    where the range ends, and -1 where it begins.
    """
    before, after = excess[:, :-1], excess[:, 1:]
    rows, cells = np.nonzero(((before > 0) & (after <= 0)) | ((before <= 0) & (after > 0)))
    before, after = before[rows, cells], after[rows, cells]
    return rows, cells, before / (before - after), np.where(before > 0, 1, -1)


def has_boundary(excess: Array) -> bool:
    return any(len(crossings(each)[0]) for each in (excess, excess.T))


@dataclass(frozen=True)
class Track:
    """Arrays are (replicate, time)."""

    axis: str
    label: str
    """The coordinate in a sentence or on a figure."""
    position: Array
    """NaN where there is no boundary, or where its position has no meaning."""
    exists: Mask
    """Whether there is a boundary at all."""
    further: Variables
    objection: str
    """Why a frame with a boundary may have no position."""
    kilometres: Array | None = None
    """To a unit of position, where that is a degree."""

    @property
    def gaps(self) -> Mask:
        """The frames that have a boundary but no position."""
        return self.exists & np.isnan(self.position)

    @property
    def is_meaningful(self) -> bool:
        """Whether gaps are rare among the frames with a boundary, or among the last of them."""
        gaps = [row[seen] for row, seen in zip(self.gaps, self.exists, strict=True)]
        last = [row[-max(FEWEST_FRAMES, len(row) // 4) :] for row in gaps]
        return any(4 * part.sum() <= len(part) for part in map(np.concatenate, (gaps, last)))


class _Crossed(NamedTuple):
    """How the rows of one frame are crossed. The defaults are for a frame without a front."""

    exists: bool
    fronts: float
    """The median number of fronts in a row that has any."""
    position: float = math.nan
    roughness: float = math.nan
    kilometres: float = math.nan
    rows: int = 0
    is_one_edge: bool = True
    faces_the_axis: bool = False


def along_transects(frames: FrameReader, held: Range) -> Track:
    """Where a row has several fronts, the range's leading one counts."""
    found = [list(_follow(frames, held, one)) for one in range(frames.replicates)]
    table = np.array([[crossed for crossed, _ in row] for row in found], dtype=float)
    exists, count, position, roughness, unit, rows, one_edge, facing = np.moveaxis(table, 2, 0)
    sound = (one_edge > 0) & (facing > 0)
    if sound.any():
        # A front that keeps its rows, as in a corridor, or falters for one frame, is sound too.
        usual = np.median(rows[sound])
        sound |= (one_edge > 0) & (rows >= _NEARLY_ALL * usual) & (rows <= 1.25 * usual)
        sound[:, 1:-1] |= (one_edge[:, 1:-1] > 0) & sound[:, :-2] & sound[:, 2:]
    objection = "it does not run from side to side across that axis"
    if 2 * (one_edge == 0).sum() > ((exists > 0) & ~sound).sum():
        objection = "the range is in patches, with no one edge"
    further: Variables = {"count": ((), count.astype(int))}
    if len(frames.axes) == 2:
        further["roughness"] = ((), roughness)
    else:
        every = ragged([places for row in found for _, places in row])
        further["crossing"] = (("front",), every.reshape(*position.shape, every.shape[1]))
    axis, kilometres = frames.axes[-1], unit if frames.geographic else None
    position = np.where(sound, position, np.nan)
    return Track(axis, axis, position, exists > 0, further, objection, kilometres)


def _follow(frames: FrameReader, held: Range, replicate: int) -> Iterator[tuple[_Crossed, Array]]:
    """Each frame, and on a line all its crossings."""
    period = len(frames.centres) * frames.cells[1] if frames.periodic[1] else 0.0
    heading, previous, found = 0, math.nan, False
    for excess in map(held.excess, frames.frames(replicate)):
        closed = np.concatenate([excess, excess[:, :1]], axis=1) if period else excess
        rows, cells, shares, headings = crossings(closed)
        places = frames.centres[cells] + frames.cells[1] * shares
        every = places if len(excess) == 1 else places[:0]
        if not len(rows):
            yield _Crossed(has_boundary(excess), 0), every
            continue
        count = float(np.median(np.unique_counts(rows).counts))
        if not found:  # The first sound front decides which side of the range is followed.
            heading = 1 if (headings > 0).sum() >= (headings < 0).sum() / 2 else -1
        rows, places = rows[headings == heading], places[headings == heading]
        if not len(rows):
            yield _Crossed(False, count), every
            continue
        preference = heading * places
        if period:  # On a ring no front is outermost, so one is followed round and round.
            previous = places[preference.argmax()] if math.isnan(previous) else previous
            places = places - period * np.round((places - previous) / period)
            preference = -np.abs(places - previous)
        order = np.lexsort((-preference, rows))
        rows, firsts, counts = np.unique(rows[order], return_index=True, return_counts=True)
        leading = places[order][firsts]
        previous = leading.mean()
        crossed = _Crossed(
            exists=True,
            fronts=count,
            position=previous,
            roughness=leading.std(),
            kilometres=1 / float(np.mean(1 / frames.unit_lengths(rows))),
            rows=len(rows),
            is_one_edge=_is_one_edge(frames, leading, counts, heading),
            faces_the_axis=_faces_the_axis(frames, excess, rows, leading),
        )
        found |= crossed.is_one_edge and crossed.faces_the_axis
        yield crossed, every


def _is_one_edge(frames: FrameReader, leading: Array, counts: Indices, heading: int) -> bool:
    """Nearly every row has one front, or else the leading ones lie together with room ahead.

    In a mosaic they lie as far from each other as from the end of the row.
    """
    if frames.periodic[1]:
        ahead = len(frames.centres) * frames.cells[1] / counts.mean() / 3
    else:
        end = frames.centres[-1 if heading > 0 else 0] + heading * frames.cells[1] / 2
        ahead = abs(end - leading.mean())
    return bool(np.mean(counts == 1) >= _NEARLY_ALL or leading.std() <= ahead / 3)


def _faces_the_axis(frames: FrameReader, excess: Array, rows: Indices, leading: Array) -> bool:
    """It crosses nearly every row that has habitat there, or is flat, or is the tip of a tongue.

    A disc or a slanting front gains and loses rows as it moves, which would falsify its speed.
    """
    cell = math.floor((leading.mean() - frames.centres[0]) / frames.cells[1])
    open_rows = np.isfinite(excess.take([cell, cell + 1], axis=1, mode="wrap")).all(axis=1).sum()
    across, along = frames.cell_lengths
    roughness, inside = along * leading.std() / frames.cells[1], excess > 0
    # Barriers may hide the front in some of the rows that it reaches over.
    width = across * min(int(np.ptp(rows)) + 1, 2 * len(rows))
    flat = len(rows) >= open_rows / 3 and roughness <= _FLAT * width
    depth = along * inside[rows].sum() / len(rows)
    tongue = len(rows) >= _NEARLY_ALL * inside.any(axis=1).sum() and roughness <= _FLAT * depth
    return bool(len(rows) >= _NEARLY_ALL * open_rows or flat or tongue)


class Coordinate(NamedTuple):
    name: str
    label: str
    """In a sentence or on a figure."""
    at: Callable[[float], Array]
    """Its value in each cell at a time, laid out as a frame is."""


class Coordinates:
    """Those of one run, which may be a part cut out of its landscape."""

    def __init__(self, frames: FrameReader) -> None:
        self.frames, self.run = frames, frames.run

    def read(self, axis: CoordinateLike) -> Coordinate:
        if isinstance(axis, str):
            try:
                return self._formula(axis)
            except InputError as error:
                raise InputError(f"{self._refusal(axis)} {error}") from None
        if isinstance(axis, xr.DataArray):
            name, values = str(axis.name or "the given map"), self._on_cells(axis)
            return Coordinate(name, name, lambda _: values)
        with contextlib.suppress(TypeError, ValueError):
            vector, on_map = np.asarray(axis, float), len(self.frames.axes) == 2
            if on_map and vector.shape == (2,) and 0 < np.hypot(*vector) < np.inf:
                return self._direction(vector)
        raise InputError(self._refusal(axis))

    def fixed_layers(self) -> Iterator[Coordinate]:
        """Those that are the same at all times, and can be worked out without the model."""
        with contextlib.suppress(InputError):
            layers = self._landscape.layers
            for name, entry in layers.items():
                if PART not in name and not changes_in_time(entry, layers):
                    with contextlib.suppress(InputError):
                        yield self._formula(name)

    def across(self, excess: Array) -> Coordinate | None:
        """The direction in which a boundary faces, on average. A closed one faces in none."""
        height, width = self.frames.cell_lengths
        normal = [height * crossings(excess)[3].sum(), width * crossings(excess.T)[3].sum()]
        return self._direction(np.array(normal)) if any(normal) else None

    def _refusal(self, axis: CoordinateLike) -> str:
        return (
            f"axis must be {' or '.join(sorted(self.frames.axes))}, not {quote(axis)}. It may also "
            "be a layer, a formula in those, a direction such as (1, 1), or a DataArray."
        )

    def _direction(self, vector: Array) -> Coordinate:
        """Distance from the origin. On the globe, kilometres from the middle of the map."""
        x, y = (np.sort(self.run[axis].to_numpy()) for axis in "xy")
        if self.frames.geographic:
            north, east = np.divide(self.frames.cell_lengths, self.frames.cells)
            x, y = east * (x - x.mean()), north * (y - y.mean())
        along_x, along_y = vector / np.hypot(*vector)
        values = along_x * x + along_y * y[:, None]
        name = f"({along_x + 0:.3g}, {along_y + 0:.3g})"
        label = f"{'km' if self.frames.geographic else 'distance'} towards {name}"
        return Coordinate(name, label, lambda _: values)

    def _formula(self, text: str) -> Coordinate:
        space = self._landscape
        centres = {name: space.centres(axis) for axis, name in enumerate("xy"[: space.dimensions])}

        def at(time: float) -> Array:
            values = space.on_cells("axis", text, time=time).reshape(space.shape)
            return self._on_cells(xr.DataArray(values, centres, list(centres)[::-1]))

        first = at(self.frames.times[0])
        changes = changes_in_time(text, space.layers)
        return Coordinate(text, text, at if changes else lambda _: first)

    def _on_cells(self, values: xr.DataArray) -> Array:
        """The nearest value to each cell of the run."""
        try:
            for axis in map(str, values.dims):
                if axis not in values.coords:
                    values = values.assign_coords({axis: self.run[axis]})
                reach = float(np.abs(np.diff(values[axis])).max(initial=0)) or None
                values = values.sel({axis: self.run[axis]}, method="nearest", tolerance=reach)
                values = values.assign_coords({axis: self.run[axis]})
            for axis in self.frames.axes:
                values = values.broadcast_like(self.run[axis]).sortby(axis)
            return np.atleast_2d(np.asarray(values.transpose(*self.frames.axes), float))
        except (KeyError, ValueError):
            axes = " and ".join(sorted(self.frames.axes))
            raise InputError(f"A map for axis must cover the run, over {axes} alone.") from None

    @cached_property
    def _landscape(self) -> Landscape:
        if "scenario" not in self.run.attrs:
            axes, steps = self.frames.axes[::-1], self.frames.cells[::-1]
            cells = [self.run.sizes[axis] for axis in axes]
            corner = [self.run[a].min().item() - s / 2 for a, s in zip(axes, steps, strict=False)]
            size = tuple(count * step for count, step in zip(cells, steps, strict=False))
            return Landscape(size, tuple(cells), origin=tuple(corner))
        with warnings.catch_warnings():  # They were given when the run was made.
            warnings.simplefilter("ignore", SpatialriWarning)
            try:
                return read_space(tables_of(self.run)["space"], Finder())
            except KeyError as error:
                raise InputError(f"This run has lost the variable {error} of its maps.") from None


class Contour(NamedTuple):
    position: float = math.nan
    agreement: float = math.nan


def along_coordinate(
    frames: FrameReader, held: Range, coordinate: Coordinate, least: float = _LEAST_AGREEMENT
) -> Track:
    """A frame has a position if its kappa is at `least` that."""
    shape = (frames.replicates, len(frames.times))
    fits, exists = np.full((*shape, len(_HANDICAP), 2), np.nan), np.zeros(shape, dtype=bool)
    for replicate in range(frames.replicates):
        for moment, excess in enumerate(map(held.excess, frames.frames(replicate))):
            if has_boundary(excess):
                values = coordinate.at(frames.times[moment])
                fits[replicate, moment] = contours(excess, values, frames.geometry.areas)
                exists[replicate, moment] = True
    # A replicate keeps to one kind of edge throughout, or its position would jump between them.
    merit = np.nansum(fits[..., 1], axis=1) - _HANDICAP * exists.sum(axis=1, keepdims=True)
    position, agreement = np.moveaxis(fits[np.arange(len(fits)), :, merit.argmax(axis=1)], -1, 0)
    objection = "that has too few different values"
    if (poor := agreement[agreement < least]).size:
        objection = (
            f"no one value of that separates the range from the rest (the agreement is "
            f"{max(0.0, float(np.median(poor))):.2f}, where {least:g} is needed)"
        )
    further: Variables = {"count": ((), exists.astype(int)), "agreement": ((), agreement)}
    position = np.where(agreement >= least, position, np.nan)
    return Track(coordinate.name, coordinate.label, position, exists, further, objection)


def contours(excess: Array, values: Array, areas: Array) -> list[Contour]:
    """For a range on the low side, for one on the high side, and for the upper edge of a belt."""
    known = np.isfinite(excess) & np.isfinite(values)
    if not known.any():
        return [Contour()] * len(_HANDICAP)
    values, areas = values[known], np.broadcast_to(areas, known.shape)[known]
    # Values that differ by rounding alone, as along a diagonal, are one level.
    steps = np.round((values - values.min()) / (np.ptp(values) or 1) * 2**32)
    _, firsts, level = np.unique(steps, return_index=True, return_inverse=True)
    if len(firsts) < _FEWEST_LEVELS:
        return [Contour()] * len(_HANDICAP)
    levels, weights = values[firsts], (areas, areas * _share_held(excess)[known])
    whole, held = np.array([np.bincount(level, each) for each in weights], dtype=float)
    middle = int(np.searchsorted(held.cumsum(), held.sum() / 2))
    parts = (np.s_[:], np.s_[::-1], np.s_[middle:])
    return [_contour(levels[part], whole[part], held[part]) for part in parts]


def _contour(levels: Array, whole: Array, held: Array) -> Contour:
    """From the area at each level and the range's part of it, starting on the range's side."""
    area, total, running = held.sum(), whole.sum(), whole.cumsum()
    if not TIE * total < area < (1 - TIE) * total:
        return Contour()
    shared = np.interp(area, [0, *running], [0, *held.cumsum()])
    by_chance = area * area / total
    position = np.interp(area, running - whole / 2, levels)
    return Contour(float(position), float((shared - by_chance) / (area - by_chance)))


def _share_held(excess: Array) -> Array:
    """How much of each cell is in the range, so that a boundary moves smoothly through cells.

    Rows and columns each give an estimate, and they count by how often the boundary cuts them.
    """
    gains, cuts = np.zeros((2, *excess.shape)), np.zeros(2)
    for way, (lines, gain) in enumerate(((excess, gains[0]), (excess.T, gains[1].T))):
        rows, cells, shares, headings = crossings(lines)
        np.add.at(gain, (rows, cells + (shares > 0.5)), headings * (shares - 0.5))
        cuts[way] = len(rows)
    return np.asarray((excess > 0) + np.tensordot(cuts / max(cuts.sum(), 1), gains, 1))
