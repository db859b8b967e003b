"""The run in space beside the well-mixed one, thinned to what a page has room for."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex

from spatialri.numerics import Array
from spatialri.plotting.core.colours import (
    BARRIER,
    FIELD,
    Colour,
    Scale,
    coarsen,
    paint,
    ramp_colours,
    species_colours,
    with_even_mix,
)
from spatialri.plotting.runs.figures import map_shape, quantiles
from spatialri.plotting.runs.frames import Frames, spread
from spatialri.report.charts import Chart, ChartAxis, Mark, barrier_picture, encoded, line, styled

_MOST_FRAMES, _FEWEST_FRAMES = 101, 9
_VALUES_READ = 100_000_000
_MAP_SIDE, _PIXELS = 360, 4_200_000
_LINE_CELLS, _LINE_POINTS = 500, 300_000
_MOST_FIELDS = 4
CELLS_SAMPLED = 800
_MAP_BYTES = 1_500_000
_SERIES_POINTS = 400
_CRISP = 150  # Up to this many blocks a side, they are drawn as squares and not smoothed.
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
        return notes + [f"To stay small, this page {', and '.join(cuts)}."] * bool(cuts)

    def _blocks_along(self) -> list[int]:
        room = min(1.0, 4 / len(self.names))
        most = _MAP_SIDE * math.sqrt(room) if self.dimensions == 2 else _LINE_CELLS
        return [count // math.ceil(count / most) for count in self.grid]

    def _frame_count(self) -> int:
        blocks, count = math.prod(self.enough), len(self.names)
        if self.dimensions == 2:
            fitting = _PIXELS // (blocks * max(1 + len(self.fields), count // 4))
        else:
            fitting = _LINE_POINTS // (blocks * count)
        readable = _VALUES_READ // (math.prod(self.grid) * count)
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
        found = [_profiles(runs, range(count), "density")]
        if runs.fields:
            found.append(_profiles(runs, range(count, len(runs.names)), "further fields"))
    elif runs.dimensions == 2:
        found = [_maps(runs, slice(count), species_colours(count))]
        found += [_maps(runs, slice(at, at + 1), [FIELD]) for at in range(count, len(runs.names))]
    return [*found, _series(runs)]


def _place(runs: ThinnedRuns, axis: str) -> ChartAxis:
    return ChartAxis(runs.frames.label(axis), *runs.frames.limits(axis))


def _barriers(runs: ThinnedRuns, kind: str) -> list[Mark]:
    if runs.cover is None:
        return []
    return [Mark(kind, [barrier_picture(np.atleast_2d(runs.cover))], attribute="href")]


def _barrier_legend(runs: ThinnedRuns) -> list[tuple[Mark, str]]:
    return [] if runs.cover is None else [(Mark("area", [], to_hex(BARRIER)), "no habitat")]


def _profiles(runs: ThinnedRuns, chosen: range, what: str) -> ChartRow:
    blocks, mixed = runs.blocks[:, chosen], runs.mixed[:, chosen]
    scale = Scale.covering(blocks.max(axis=(1, 2)), mixed.max(axis=1))
    x, y = _place(runs, runs.frames.axes[0]), ChartAxis.of_density("density", scale)
    count = blocks.shape[-1]
    centres = (np.arange(count) + 0.5) / count
    under = _barriers(runs, "crisp")
    if runs.cover is not None:
        centres = np.where(runs.cover > 0, centres, np.nan)
    spatial, even, legend = [], [], []
    for own, index in enumerate(chosen):
        is_field = index >= len(runs.species)
        paths = [line(centres, heights) for heights in y.share(blocks[:, own])]
        levels = [line(_ACROSS, np.full(2, height)) for height in y.share(mixed[:, own])]
        spatial.append(styled("line", paths, own, field=is_field))
        even.append(styled("line", levels, own, field=is_field))
        legend.append((spatial[-1], runs.names[index]))
    names = ", ".join(name for _, name in legend)
    charts = [
        Chart(x, y, spatial + under, f"In space: the density of {names} along the line."),
        Chart(x, y, even + under, f"Well mixed: the density of {names}, alike everywhere."),
    ]
    return ChartRow(f"{what.capitalize()} along the line", charts, legend + _barrier_legend(runs))


def _maps(runs: ThinnedRuns, chosen: slice, colours: list[Colour]) -> ChartRow:
    blocks, mixed = runs.blocks[:, chosen], runs.mixed[:, chosen]
    names = runs.names[chosen]
    scale = Scale.covering(blocks.sum(axis=1).max(axis=(1, 2)), mixed.sum(axis=1))
    frames = [paint(frame, scale, colours, runs.enough) for frame in blocks]
    addresses, lossy = encoded(frames, _MAP_BYTES // (1 + len(runs.fields)))
    tints = paint(mixed.T, scale, colours, [len(mixed)])
    kind = "crisp" if max(runs.enough) <= _CRISP else "smooth"
    over = _barriers(runs, kind)
    spatial = Mark(kind, addresses, attribute="href")
    even = Mark("tint", [to_hex(tint / 255) for tint in tints], attribute="fill")
    x, y, shape = _place(runs, "x"), _place(runs, "y"), map_shape(runs.frames)
    listed = ", ".join(names)
    charts = [
        Chart(x, y, [spatial, *over], f"In space: a map of the density of {listed}.", shape),
        Chart(x, y, [even, *over], f"Well mixed: {listed}, alike everywhere.", shape),
    ]
    title = "Total density" if len(names) > 1 else f"Density of {listed}"
    title += " (log scale)" * scale.logarithmic
    note = "These maps are compressed, with some loss of detail." * lossy
    named = with_even_mix(colours, names)
    shades = [(name, [to_hex(rgb) for rgb in ramp_colours(colour, 6)]) for colour, name in named]
    ramps = Ramps(f"{scale.bottom:.3g}", f"{scale.top:.3g}", shades)
    return ChartRow(title, charts, _barrier_legend(runs), ramps, note)


def _series(runs: ThinnedRuns) -> ChartRow:
    frames = runs.frames
    sides = {"In space": (frames.whole, runs.means)} if runs.dimensions else {}
    sides["Well mixed"] = (runs.mixed_frames.whole, runs.mixed)
    kept = spread(len(frames.times), _SERIES_POINTS)
    bands = [quantiles(run["mean_density"])[..., kept] for run, _ in sides.values()]
    x = ChartAxis(frames.label("time"), frames.times[0], frames.times[-1], whole=frames.generations)
    y = ChartAxis.of_density("mean density", Scale.covering(*(b[-1].max(axis=0) for b in bands)))
    times = x.share(frames.times[kept])
    cursor = [line(np.full(2, at), _ACROSS) for at in x.share(frames.times[runs.shown])]
    charts, readings = [], []
    for (side, (_, means)), band in zip(sides.items(), bands, strict=True):
        shades, lines = [], []
        for index, (low, middle, high) in enumerate(y.share(band).swapaxes(0, 1)):
            lines.append(styled("line", [line(times, middle)], index))
            if frames.replicates > 1:
                outline = line(np.append(times, times[::-1]), np.append(low, high[::-1]))
                shades.append(styled("band", [outline], index))
        words = f"{side}: the mean density of each species over time."
        charts.append(Chart(x, y, [*shades, Mark("cursor", cursor), *lines], words, 0.42))
        readings.append([_reading(runs.species, values) for values in means])
    note = (
        "Lines are medians, and bands hold the middle 90% of the replicates. The numbers are "
        "those of the first."
    ) * (frames.replicates > 1)
    legend = list(zip(lines, runs.species, strict=True))
    return ChartRow("Mean density over time", charts, legend, note=note, readings=readings)


def _reading(names: list[str], values: Array) -> str:
    pairs = zip(names, values, strict=False)
    return " · ".join(f"{name}:\N{NO-BREAK SPACE}{value:.3g}" for name, value in pairs)
