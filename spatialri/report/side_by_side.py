"""The run in space beside the well-mixed one, thinned to what a page has room for."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex

from spatialri.io.results.stage_selection import select_stage
from spatialri.numerics import Array
from spatialri.plotting.core.colours import (
    BARRIER,
    FIELD,
    NEUTRAL,
    Scale,
    coarsen,
    paint,
    ramp_colours,
    species_colours,
    with_even_mix,
)
from spatialri.plotting.runs.figures import map_shape, quantiles
from spatialri.plotting.runs.frames import Frames, spread
from spatialri.plotting.runs.pages import each_stage
from spatialri.report.charts import Chart, ChartAxis, Mark, barrier_picture, encoded, line, styled

_MOST_FRAMES, _FEWEST_FRAMES = 101, 9
_VALUES_READ = 100_000_000
_MAP_SIDE, _PIXELS = 360, 4_200_000
_LINE_CELLS, _LINE_POINTS = 500, 300_000
_MOST_FIELDS = 4
CELLS_SAMPLED = 800
_MAP_BYTES = 1_500_000
_MOST_STAGES = 8
_STAGE_SHARE = 0.7  # All stages together may take this share of the room that the species have.
_SERIES_POINTS = 400
_CRISP = 150  # Up to this many blocks a side, they are drawn as squares and not smoothed.
_BANDS = "Lines are medians, and bands hold the middle 90% of the replicates."
_ACROSS = np.array([0.0, 1.0])


class ThinnedRuns:
    """The first replicate of each run. Compartments are the species, and then any further fields.

    `mixed` is (frame, compartment). With a spatial run, `blocks` is (frame, compartment, [y,] x),
    `cover` each block's share of habitat, `cells` (frame, compartment, cell) a sample of single
    cells, and `means` (frame, species).
    """

    def __init__(self, spatial: xr.Dataset | None, mixed: xr.Dataset) -> None:
        self.mixed_frames = Frames(mixed)
        self.frames = frames = self.mixed_frames if spatial is None else Frames(spatial)
        self.species, self.fields = frames.species, frames.fields[:_MOST_FIELDS]
        self.names = [*self.species, *map(frames.label, self.fields)]
        self.stages = frames.stages[:_MOST_STAGES]
        self.dimensions = len(frames.axes)
        self.grid = [frames.run.sizes[axis] for axis in frames.axes]
        self.enough = self._blocks_along()
        self.shown = spread(len(frames.times), self._frame_count())
        self.clock = [frames.clock(index, steady=True) for index in self.shown]
        self.mixed = np.array([self._read(self.mixed_frames, index) for index in self.shown])
        if spatial is not None:
            self._thin()

    @property
    def notes(self) -> list[str]:
        """What was left out."""
        frames, notes = self.frames, []
        if frames.replicates > 1:
            notes.append(f"The pictures are of the first of {frames.replicates:,} replicates.")
        cuts = []
        if len(self.shown) < len(frames.times):
            cuts.append(f"shows {len(self.shown)} of the {len(frames.times):,} saved frames")
        if self.enough != self.grid:
            grid, blocks = (
                " \N{MULTIPLICATION SIGN} ".join(f"{count:,}" for count in reversed(counts))
                for counts in (self.grid, self.enough)
            )
            cuts.append(f"averages the {grid} cells into {blocks} blocks")
        if len(self.fields) < len(frames.fields):
            cuts.append(f"shows {len(self.fields)} of the {len(frames.fields)} further fields")
        if len(self.stages) < len(frames.stages):
            cuts.append(f"shows {len(self.stages)} of the {len(frames.stages)} stages")
        return notes + [f"To stay small, this page {', and '.join(cuts)}."] * bool(cuts)

    def _blocks_along(self) -> list[int]:
        room = min(1.0, 4 / len(self.names))
        most = _MAP_SIDE * math.sqrt(room) if self.dimensions == 2 else _LINE_CELLS
        return self._at_most(most)

    def _at_most(self, most: float) -> list[int]:
        return [count // math.ceil(count / most) for count in self.grid]

    def _frame_count(self) -> int:
        blocks, count = math.prod(self.enough), len(self.names)
        if self.dimensions == 2:
            fitting = _PIXELS // (blocks * max(1 + len(self.fields), count // 4))
            if self.stages:  # Their maps would otherwise be blurred to fit.
                fitting = min(fitting, _MOST_FRAMES // 2 + 1)
        else:
            fitting = _LINE_POINTS // (blocks * count)
        readable = _VALUES_READ // (
            math.prod(self.grid) * (count + len(self.species) * len(self.stages))
        )
        return max(_FEWEST_FRAMES, min(_MOST_FRAMES, fitting, readable))

    def _read(self, frames: Frames, index: int) -> Array:
        parts = [frames.read(index, name) for name in ("density", *self.fields)]
        return np.concatenate(parts) if self.fields else parts[0]

    def _thin(self) -> None:
        habitat = np.flatnonzero(~np.isnan(self.frames.read(0)[0]))
        self.habitat_cells = count = len(habitat)
        # At random, as evenly spaced cells of a rectangle could all lie in a few columns.
        sample = np.sort(np.random.default_rng(0).choice(habitat, min(count, CELLS_SAMPLED), False))
        blocks, cells = [], []
        for index in self.shown:
            frame = self._read(self.frames, index)
            cells.append(frame.reshape(len(frame), -1)[:, sample])
            block, self.cover = coarsen(frame, self.enough)
            blocks.append(block)
        self.blocks, self.cells = np.array(blocks), np.array(cells)
        self.means = self.frames.run["mean_density"].transpose("time", ...).to_numpy()[self.shown]

    def layer(self, chosen: slice) -> Layer:
        """Some of the compartments."""
        budget = _MAP_BYTES // (1 + len(self.fields))
        parts = (self.blocks[:, chosen], self.mixed[:, chosen], self.cover)
        return Layer(self.names[chosen], *parts, self.enough, budget, bool(chosen.start))

    def stage_layer(self, stage: str) -> Layer:
        """One stage of every species, at the same frames and in fewer blocks."""
        share, count = _STAGE_SHARE / len(self.stages), len(self.shown)
        if self.dimensions == 2:
            painted = count * max(1, len(self.species) // 4)
            room = _PIXELS / len(self.stages) / painted / math.prod(self.enough)
            most = max(self.enough) * math.sqrt(min(room, 1))
        else:
            most = min(_LINE_CELLS, share * _LINE_POINTS / count / len(self.species))
        enough = self._at_most(max(most, 1))
        frames, mixed = (
            Frames(select_stage(f.run, stage)) for f in (self.frames, self.mixed_frames)
        )
        blocks, covers = zip(*(coarsen(frames.read(i), enough) for i in self.shown), strict=True)
        even = mixed.run["total"].transpose("time", ...).to_numpy()[self.shown]
        budget = round(share * _MAP_BYTES)
        return Layer(self.species, np.array(blocks), even, covers[0], enough, budget, stage=stage)


@dataclass(frozen=True)
class Layer:
    """What one pair of profiles or maps shows. The arrays are as in `ThinnedRuns`."""

    names: list[str]
    blocks: Array
    mixed: Array
    cover: Array | None
    enough: list[int]
    budget: int
    """Of bytes, for all its maps."""
    is_field: bool = False
    stage: str = ""

    @property
    def of_stage(self) -> str:
        return f" ({self.stage})" * bool(self.stage)


@dataclass(frozen=True)
class Ramps:
    """The legend of a map: for each name, the colours from `low` to `high`."""

    low: str
    high: str
    colours: list[tuple[str, list[str]]]


@dataclass(frozen=True)
class ChartRow:
    """A chart for each run, and what they share."""

    title: str
    charts: list[Chart]
    legend: list[tuple[Mark, str]] = field(default_factory=list)
    ramps: Ramps | None = None
    note: str = ""
    readings: list[list[str]] = field(default_factory=list)
    """For each chart, its values in words at each frame."""


def chart_rows(runs: ThinnedRuns) -> list[ChartRow]:
    count, found = len(runs.species), []
    if runs.dimensions == 1:
        found = [_profiles(runs, runs.layer(slice(count)))]
        if runs.fields:
            found.append(_profiles(runs, runs.layer(slice(count, None))))
    elif runs.dimensions == 2:
        parts = [slice(count), *(slice(at, at + 1) for at in range(count, len(runs.names)))]
        found = [_maps(runs, runs.layer(part)) for part in parts]
    return [*found, _series(runs)]


def stage_rows(runs: ThinnedRuns) -> dict[str, ChartRow]:
    """The profiles or maps of each stage."""
    rows = {}
    for stage in runs.stages if runs.dimensions else ():
        layer = runs.stage_layer(stage)
        row = (_profiles if runs.dimensions == 1 else _maps)(runs, layer)
        coarser = "To stay small, a stage is drawn in larger blocks. "
        rows[stage] = replace(row, note=coarser * (layer.enough < runs.enough) + row.note)
    return rows


def _place(runs: ThinnedRuns, axis: str) -> ChartAxis:
    return ChartAxis(runs.frames.label(axis), *runs.frames.limits(axis))


def _barriers(layer: Layer, kind: str) -> list[Mark]:
    if layer.cover is None:
        return []
    return [Mark(kind, [barrier_picture(np.atleast_2d(layer.cover))], attribute="href")]


def _barrier_legend(runs: ThinnedRuns) -> list[tuple[Mark, str]]:
    return [] if runs.cover is None else [(Mark("area", [], to_hex(BARRIER)), "no habitat")]


def _profiles(runs: ThinnedRuns, layer: Layer) -> ChartRow:
    blocks, mixed, is_field = layer.blocks, layer.mixed, layer.is_field
    scale = Scale.covering(blocks.max(axis=(1, 2)), mixed.max(axis=1))
    x, y = (
        _place(runs, runs.frames.axes[0]),
        ChartAxis.of_density(f"density{layer.of_stage}", scale),
    )
    count = blocks.shape[-1]
    centres = (np.arange(count) + 0.5) / count
    under = _barriers(layer, "crisp")
    if layer.cover is not None:
        centres = np.where(layer.cover > 0, centres, np.nan)
    spatial, even, legend = [], [], []
    for own, name in enumerate(layer.names):
        paths = [line(centres, heights) for heights in y.share(blocks[:, own])]
        levels = [line(_ACROSS, np.full(2, height)) for height in y.share(mixed[:, own])]
        spatial.append(styled("line", paths, own, field=is_field))
        even.append(styled("line", levels, own, field=is_field))
        legend.append((spatial[-1], name))
    names = ", ".join(layer.names) + layer.of_stage
    charts = [
        Chart(x, y, spatial + under, f"In space: the density of {names} along the line."),
        Chart(x, y, even + under, f"Well mixed: the density of {names}, alike everywhere."),
    ]
    what = "Further fields" if is_field else f"Density{layer.of_stage}"
    return ChartRow(f"{what} along the line", charts, legend + _barrier_legend(runs))


def _maps(runs: ThinnedRuns, layer: Layer) -> ChartRow:
    blocks, mixed, names = layer.blocks, layer.mixed, layer.names
    colours = [FIELD] if layer.is_field else species_colours(len(names))
    scale = Scale.covering(blocks.sum(axis=1).max(axis=(1, 2)), mixed.sum(axis=1))
    frames = [paint(frame, scale, colours, layer.enough) for frame in blocks]
    addresses, lossy = encoded(frames, layer.budget)
    tints = paint(mixed.T, scale, colours, [len(mixed)])
    kind = "crisp" if max(layer.enough) <= _CRISP else "smooth"
    over = _barriers(layer, kind)
    spatial = Mark(kind, addresses, attribute="href")
    even = Mark("tint", [to_hex(tint / 255) for tint in tints], attribute="fill")
    x, y, shape = _place(runs, "x"), _place(runs, "y"), map_shape(runs.frames)
    listed = ", ".join(names) + layer.of_stage
    charts = [
        Chart(x, y, [spatial, *over], f"In space: a map of the density of {listed}.", shape),
        Chart(x, y, [even, *over], f"Well mixed: {listed}, alike everywhere.", shape),
    ]
    title = f"Total density{layer.of_stage}" if len(names) > 1 else f"Density of {listed}"
    title += " (log scale)" * scale.logarithmic
    note = "These maps are compressed, with some loss of detail." * lossy
    named = with_even_mix(colours, names)
    shades = [(name, [to_hex(rgb) for rgb in ramp_colours(colour, 6)]) for colour, name in named]
    ramps = Ramps(f"{scale.bottom:.3g}", f"{scale.top:.3g}", shades)
    return ChartRow(title, charts, _barrier_legend(runs), ramps, note)


def _series(runs: ThinnedRuns) -> ChartRow:
    frames, clock = runs.frames, _Clock(runs)
    sides = {"In space": (frames.whole, runs.means)} if runs.dimensions else {}
    sides["Well mixed"] = (runs.mixed_frames.whole, runs.mixed)
    bands = [clock.band(run["mean_density"]) for run, _ in sides.values()]
    y = ChartAxis.of_density("mean density", Scale.covering(*(b[-1].max(axis=0) for b in bands)))
    charts, readings = [], []
    for (side, (_, means)), band in zip(sides.items(), bands, strict=True):
        shades, lines = clock.shades(y, band), clock.medians(y, band)
        words = f"{side}: the mean density of each species over time."
        charts.append(Chart(clock.x, y, [*shades, clock.cursor, *lines], words, 0.42))
        readings.append([_reading(runs.species, values) for values in means])
    note = f"{_BANDS} The numbers are those of the first." * (frames.replicates > 1)
    legend = list(zip(lines, runs.species, strict=True))
    return ChartRow("Mean density over time", charts, legend, note=note, readings=readings)


def stage_series(runs: ThinnedRuns) -> dict[str, Any]:
    """A chart for each stage, by its title, with the well-mixed run behind the one in space."""
    clock, charts = _Clock(runs), {}
    spatial, mixed = each_stage(runs.frames), each_stage(runs.mixed_frames)
    for title in list(spatial)[: len(runs.stages)]:
        band, behind = clock.band(spatial[title]), clock.band(mixed[title])
        scale = Scale.covering(band[-1].max(axis=0), behind[1].max(axis=0))
        y = ChartAxis.of_density("mean density", scale)
        lines = clock.medians(y, band)
        pale = [replace(m, kind="behind", dashes="") for m in clock.medians(y, behind)]
        marks = [*clock.shades(y, band), *pale * bool(runs.dimensions), clock.cursor, *lines]
        charts[title] = Chart(clock.x, y, marks, f"Each species' {title} over time.", 0.55)
    legend = list(zip(lines, runs.species, strict=True))
    if runs.dimensions:
        grey = to_hex(NEUTRAL)
        legend += [(Mark("line", [], grey), "in space"), (Mark("behind", [], grey), "well mixed")]
    return {"charts": charts, "legend": legend, "note": _BANDS * (runs.frames.replicates > 1)}


class _Clock:
    """An axis of time with the slider's cursor, and the marks of a measure along it."""

    def __init__(self, runs: ThinnedRuns) -> None:
        frames, times = runs.frames, runs.frames.times
        self.x = x = ChartAxis(frames.label("time"), times[0], times[-1], whole=frames.generations)
        self.kept, self.replicates = spread(len(times), _SERIES_POINTS), frames.replicates
        self.times = x.share(times[self.kept])
        places = x.share(times[runs.shown])
        self.cursor = Mark("cursor", [line(np.full(2, at), _ACROSS) for at in places])

    def band(self, measure: xr.DataArray) -> Array:
        return quantiles(measure)[..., self.kept]

    def medians(self, y: ChartAxis, band: Array) -> list[Mark]:
        heights = enumerate(y.share(band[1]))
        return [styled("line", [line(self.times, own)], index) for index, own in heights]

    def shades(self, y: ChartAxis, band: Array) -> list[Mark]:
        around = np.append(self.times, self.times[::-1])
        outlines = enumerate(y.share(np.hstack([band[0], band[2, :, ::-1]])))
        return [
            styled("band", [line(around, own)], i) for i, own in outlines if self.replicates > 1
        ]


def _reading(names: list[str], values: Array) -> str:
    pairs = zip(names, values, strict=False)
    return " · ".join(f"{name}:\N{NO-BREAK SPACE}{value:.3g}" for name, value in pairs)
