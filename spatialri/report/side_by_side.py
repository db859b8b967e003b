"""The run in space beside the well-mixed one, thinned to what a page has room for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex

from spatialri.numerics import Array
from spatialri.plotting.core.colours import (
    BARRIER,
    FIELD,
    NEUTRAL,
    Scale,
    SignedScale,
    Style,
    line_style,
    paint,
    ramp_colours,
)
from spatialri.plotting.runs.figures import (
    map_shape,
    measure_label,
    measure_style,
    quantiles,
    series_scale,
)
from spatialri.plotting.runs.frames import Frames, spread
from spatialri.plotting.runs.layers import FieldFrames, HybridFrames, TraitFrames
from spatialri.plotting.runs.pages import TRAIT_NOTE, each_stage, while_all_remain
from spatialri.plotting.runs.stage_view import stage_alone
from spatialri.report.charts import Chart, ChartAxis, Mark, barrier_picture, encoded, in_style, line
from spatialri.runs.measures import OF_HYBRIDS

_MOST_FRAMES, _FEWEST_FRAMES = 101, 9
_VALUES_READ = 100_000_000
_MAP_SIDE, _PIXELS = 360, 4_200_000
_LINE_CELLS, _LINE_POINTS = 500, 300_000
_MOST_FIELDS = _MOST_TRAITS = 4
_MOST_TRAIT_MAPS = 8
CELLS_SAMPLED = 800
_MAP_BYTES = 1_500_000
_MOST_STAGES = 8
_STAGE_SHARE = 0.7  # All stages together may take this share of the room that the species have.
_SERIES_POINTS = 400
_CRISP = 150  # Up to this many blocks a side, they are drawn as squares and not smoothed.
_BANDS = "Lines are medians, and bands hold the middle 90% of the replicates."
_DEFICIT = "The deficit is 0 if mating within each cell is random, and 1 without hybrids."
_ACROSS = np.array([0.0, 1.0])


class ThinnedRuns:
    """The first replicate of each run. Compartments are the species, and then any further fields.

    `mixed` is (frame, compartment). With a spatial run, `cells` (frame, compartment, cell) is a
    sample of single cells, and `means` is (frame, species).
    """

    def __init__(self, spatial: xr.Dataset | None, mixed: xr.Dataset) -> None:
        self.mixed_frames = Frames(mixed)
        self.frames = frames = self.mixed_frames if spatial is None else Frames(spatial)
        self.species, self.fields = frames.species, frames.fields[:_MOST_FIELDS]
        self.names = [*self.species, *map(frames.label, self.fields)]
        self.stages = frames.stages[:_MOST_STAGES]
        self.traits = frames.traits[:_MOST_TRAITS]
        self.dimensions = len(frames.axes)
        self.grid = [frames.run.sizes[axis] for axis in frames.axes]
        self.trait_maps = min(len(self.traits) * len(self.species), _MOST_TRAIT_MAPS)
        self.maps = 1 + frames.hybrids + len(self.fields) + self.trait_maps
        self.rows = len(self.names) + frames.hybrids + len(self.traits) * len(self.species)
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
        if len(self.traits) < len(frames.traits):
            cuts.append(f"shows {len(self.traits)} of the {len(frames.traits)} traits")
        if self.dimensions == 2 and self.trait_maps < len(self.traits) * len(self.species):
            cuts.append(f"has only the first {self.trait_maps} maps of traits")
        return notes + [f"To stay small, this page {', and '.join(cuts)}."] * bool(cuts)

    def _blocks_along(self) -> list[int]:
        room = min(1.0, 4 / self.rows)
        most = _MAP_SIDE * math.sqrt(room) if self.dimensions == 2 else _LINE_CELLS
        return self._at_most(most)

    def _at_most(self, most: float) -> list[int]:
        return [count // math.ceil(count / most) for count in self.grid]

    def _frame_count(self) -> int:
        blocks, count = math.prod(self.enough), self.rows
        if self.dimensions == 2:
            fitting = _PIXELS // (blocks * max(self.maps, count // 4))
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
        habitat = np.flatnonzero(~np.isnan(self.frames.read(0, "density")[0]))
        self.habitat_cells = count = len(habitat)
        # At random, as evenly spaced cells of a rectangle could all lie in a few columns.
        sample = np.sort(np.random.default_rng(0).choice(habitat, min(count, CELLS_SAMPLED), False))
        frames = (self._read(self.frames, index) for index in self.shown)
        self.cells = np.array([frame.reshape(len(frame), -1)[:, sample] for frame in frames])
        self.means = self.frames.run["mean_density"].transpose("time", ...).to_numpy()[self.shown]

    def layer(
        self, frames: Frames, mixed: Frames, *, enough: list[int] | None = None, share: float = 0
    ) -> Layer:
        """By default in the usual blocks, and with an equal share of the bytes for maps."""
        enough, budget = enough or self.enough, round(_MAP_BYTES * (share or 1 / self.maps))
        blocks, covers = zip(*(frames.blocks(index, enough) for index in self.shown), strict=True)
        even = np.array([mixed.read(index) for index in self.shown])
        return Layer(frames, np.array(blocks), even, covers[0], enough, budget)

    def trait(self, name: str) -> tuple[TraitFrames, TraitFrames]:
        """In space and well mixed."""
        return TraitFrames(self.frames.whole, 0, name), TraitFrames(
            self.mixed_frames.whole, 0, name
        )

    def stage_layer(self, stage: str) -> Layer:
        """One stage of every species, at the same frames and in fewer blocks."""
        share, count = _STAGE_SHARE / len(self.stages), len(self.shown)
        if self.dimensions == 2:
            painted = count * max(1, len(self.species) // 4)
            room = _PIXELS / len(self.stages) / painted / math.prod(self.enough)
            most = max(self.enough) * math.sqrt(min(room, 1))
        else:
            most = min(_LINE_CELLS, share * _LINE_POINTS / count / len(self.frames.lines))
        frames, mixed = (
            Frames(stage_alone(f.run, stage)) for f in (self.frames, self.mixed_frames)
        )
        return self.layer(frames, mixed, enough=self._at_most(max(most, 1)), share=share)


@dataclass(frozen=True)
class Layer:
    """What one pair of profiles or maps shows."""

    frames: Frames
    blocks: Array
    """(frame, row, [y,] x)."""
    mixed: Array
    """(frame, row)."""
    cover: Array | None
    """Each block's share of habitat."""
    enough: list[int]
    budget: int
    """Of bytes, for all its maps."""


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
    sides, found = (runs.frames, runs.mixed_frames), []
    fields = (runs.layer(*(FieldFrames(each, name) for each in sides)) for name in runs.fields)
    if runs.dimensions == 1:
        found = [_profiles(runs, runs.layer(*sides))]
        found += [_field_profiles(runs, list(fields))] if runs.fields else []
    elif runs.dimensions == 2:
        hybrids = [runs.layer(*map(HybridFrames, sides))] if runs.frames.hybrids else []
        found = [_maps(runs, layer) for layer in (runs.layer(*sides), *hybrids, *fields)]
    found.append(_series(runs, sides, ["mean_density"], "Mean density over time"))
    if runs.frames.hybrids:
        remaining = [while_all_remain(each, "hybrid_deficit") for each in sides]
        row = _series(runs, remaining, list(OF_HYBRIDS), "Hybrids over time", "share, deficit")
        found.append(replace(row, note=f"{_DEFICIT} {row.note}"))
    return [*found, *_trait_rows(runs)]


def _trait_rows(runs: ThinnedRuns) -> Iterator[ChartRow]:
    room = runs.trait_maps
    for name in runs.traits:
        frames, mixed = sides = runs.trait(name)
        if runs.dimensions == 1:
            yield replace(_profiles(runs, runs.layer(*sides)), note=TRAIT_NOTE)
        elif runs.dimensions == 2 and room:
            layers = list(map(runs.layer, frames.pictures[:room], mixed.pictures))
            scale = SignedScale.covering(*(v for each in layers for v in (each.blocks, each.mixed)))
            rows, room = [_maps(runs, layer, scale) for layer in layers], room - len(layers)
            yield from (*rows[:-1], replace(rows[-1], note=f"{TRAIT_NOTE} {rows[-1].note}"))
        yield _series(runs, sides, [frames.mean], f"Mean {name} over time")
        if runs.dimensions and len(runs.species) > 1:
            yield _series(runs, [frames], [frames.displacement], f"Displacement of {name}")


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


def _barrier_legend(layer: Layer) -> list[tuple[Mark, str]]:
    return [] if layer.cover is None else [(Mark("area", [], to_hex(BARRIER)), "no habitat")]


def _field_profiles(runs: ThinnedRuns, fields: list[Layer]) -> ChartRow:
    """They share a chart, told apart by their dashes."""
    blocks, mixed = (np.hstack([getattr(f, part) for f in fields]) for part in ("blocks", "mixed"))
    frames = fields[0].frames
    frames.quantity = "density"
    frames.lines = [
        (line_style(i, FIELD), frames.label(name)) for i, name in enumerate(runs.fields)
    ]
    row = _profiles(runs, replace(fields[0], blocks=blocks, mixed=mixed))
    return replace(row, title="Further fields along the line")


def _profiles(runs: ThinnedRuns, layer: Layer) -> ChartRow:
    frames, blocks, mixed = layer.frames, layer.blocks, layer.mixed
    x = _place(runs, frames.axes[0])
    y = ChartAxis.of_density(frames.quantity, frames.scale_type.covering(blocks, mixed))
    count = blocks.shape[-1]
    centres = (np.arange(count) + 0.5) / count
    under = _barriers(layer, "crisp")
    if layer.cover is not None:
        centres = np.where(layer.cover > 0, centres, np.nan)
    spatial, even, legend = [], [], []
    for own, (style, name) in enumerate(frames.lines):
        paths = [line(centres, heights) for heights in y.share(blocks[:, own])]
        levels = [line(_ACROSS, np.full(2, height)) for height in y.share(mixed[:, own])]
        spatial.append(in_style("line", paths, style))
        even.append(in_style("line", levels, style))
        legend.append((spatial[-1], name))
    what = f"the {frames.quantity} of {', '.join(name for _, name in frames.lines)}"
    charts = [
        Chart(x, y, spatial + under, f"In space: {what} along the line."),
        Chart(x, y, even + under, f"Well mixed: {what}, alike everywhere."),
    ]
    title = f"{_capital(frames.quantity)} along the line"
    return ChartRow(title, charts, legend + _barrier_legend(layer))


def _capital(words: str) -> str:
    return words[:1].upper() + words[1:]


def _maps(runs: ThinnedRuns, layer: Layer, scale: Scale | None = None) -> ChartRow:
    frames, blocks, mixed = layer.frames, layer.blocks, layer.mixed
    scale = scale or Scale.covering(blocks.sum(axis=1), mixed.sum(axis=1))
    painted = [paint(frame, None, scale, frames.colours) for frame in blocks]
    addresses, lossy = encoded(painted, layer.budget)
    tints = paint(mixed.T, None, scale, frames.colours)
    kind = "crisp" if max(layer.enough) <= _CRISP else "smooth"
    over = _barriers(layer, kind)
    spatial = Mark(kind, addresses, attribute="href")
    even = Mark("tint", [to_hex(tint / 255) for tint in tints], attribute="fill")
    x, y, shape = _place(runs, "x"), _place(runs, "y"), map_shape(runs.frames)
    names = ", ".join(name for _, name in frames.lines)
    charts = [
        Chart(
            x, y, [spatial, *over], f"In space: a map of the {frames.heading} of {names}.", shape
        ),
        Chart(
            x, y, [even, *over], f"Well mixed: {frames.of_stage(names)}, alike everywhere.", shape
        ),
    ]
    title = _capital(frames.heading) + f" of {names}" * (len(frames.lines) == 1)
    title += " (log scale)" * scale.logarithmic
    note = "These maps are compressed, with some loss of detail." * lossy
    shades = [(name, [to_hex(c) for c in ramp_colours(rgb, 9)]) for rgb, name in frames.ramps]
    legend = _barrier_legend(layer)
    if frames.blank:
        legend.insert(0, (Mark("area blank", [], "#ffffff"), frames.blank))
    return ChartRow(title, charts, legend, Ramps(*scale.ends, shades), note)


def _series(
    runs: ThinnedRuns, sides: Sequence[Frames], names: list[str], title: str, label: str = ""
) -> ChartRow:
    """Measures that share a range, with a chart for the run in space and for the well-mixed one."""
    first, clock = sides[0], _Clock(runs)
    shown = dict(zip(("In space", "Well mixed"), sides, strict=False))
    if not runs.dimensions:
        del shown["In space"]
    keys = first.lines_of(first.series(names[0]))
    keys = keys or [(measure_style(first, name), measure_label(first, name)) for name in names]
    styles, words = zip(*keys, strict=True)
    series = [[frames.series(name) for name in names] for frames in shown.values()]
    bands = [np.hstack([clock.band(each) for each in own]) for own in series]
    label = label or measure_label(first, names[0])
    y = ChartAxis.of_density(label, series_scale(first, names, [band.T for band in bands]))
    # A trait near 150 may move by a small part of 1.
    charts, readings, digits = [], [], 3 + round(math.log10(max(y.high / (y.high - y.low), 1)))
    for side, own, band in zip(shown, series, bands, strict=True):
        shades, lines = clock.shades(y, band, styles), clock.medians(y, band, styles)
        description = f"{side}: {label} over time."
        charts.append(Chart(clock.x, y, [*shades, clock.cursor, *lines], description, 0.42))
        firsts = [
            each.isel(replicate=0, missing_dims="ignore").transpose("time", ...) for each in own
        ]
        readings.append(
            [_reading(words, values, digits) for values in np.column_stack(firsts)[runs.shown]]
        )
    note = f"{_BANDS} The numbers are those of the first." * (first.replicates > 1)
    return ChartRow(
        title, charts, list(zip(lines, words, strict=True)), note=note, readings=readings
    )


def stage_series(runs: ThinnedRuns) -> dict[str, Any]:
    """A chart for each stage, by its title, with the well-mixed run behind the one in space."""
    clock, charts = _Clock(runs), {}
    styles, names = zip(*runs.frames.lines, strict=True)
    spatial, mixed = each_stage(runs.frames), each_stage(runs.mixed_frames)
    for title in list(spatial)[: len(runs.stages)]:
        band, behind = clock.band(spatial[title]), clock.band(mixed[title])
        scale = Scale.covering(band[-1].max(axis=0), behind[1].max(axis=0))
        y = ChartAxis.of_density("mean density", scale)
        lines = clock.medians(y, band, styles)
        pale = [replace(m, kind="behind", dashes="") for m in clock.medians(y, behind, styles)]
        marks = [
            *clock.shades(y, band, styles),
            *pale * bool(runs.dimensions),
            clock.cursor,
            *lines,
        ]
        charts[title] = Chart(clock.x, y, marks, f"Each species' {title} over time.", 0.55)
    legend = list(zip(lines, names, strict=True))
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

    def medians(self, y: ChartAxis, band: Array, styles: Sequence[Style]) -> list[Mark]:
        heights = zip(y.share(band[1]), styles, strict=True)
        return [in_style("line", [line(self.times, own)], style) for own, style in heights]

    def shades(self, y: ChartAxis, band: Array, styles: Sequence[Style]) -> list[Mark]:
        if self.replicates == 1:
            return []
        around = np.append(self.times, self.times[::-1])
        outlines = zip(y.share(np.hstack([band[0], band[2, :, ::-1]])), styles, strict=True)
        # An outline that was broken where the measure is undefined would not enclose the band.
        return [
            in_style("band", [line(around[~np.isnan(own)], own[~np.isnan(own)])], style)
            for own, style in outlines
        ]


def _reading(names: Sequence[str], values: Array, digits: int) -> str:
    numbers = ("undefined" if np.isnan(value) else f"{value:.{digits}g}" for value in values)
    pairs = zip(names, numbers, strict=True)
    return " · ".join(f"{name}:\N{NO-BREAK SPACE}{number}" for name, number in pairs)
