"""The figures of a run: maps, profiles, and measures over time.

In a map the hue is the species and the strength is the density. A public figure makes its own
legend. `prepare_*` sets up given axes and `draw_*` fills them with any layer, for pages and movies
too.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

from spatialri.errors import InputError, choose
from spatialri.numerics import Array
from spatialri.plotting.core.colours import (
    BARRIER,
    FIELD,
    HYBRID,
    NEUTRAL,
    Scale,
    SignedScale,
    Style,
    line_style,
    shade,
)
from spatialri.plotting.core.layout import (
    Legend,
    Ramp,
    divide_axes,
    label_axes,
    prepare_axes,
    set_title,
)
from spatialri.plotting.core.public import documented
from spatialri.plotting.runs.frames import Frames, Stage, spread, telling_moments
from spatialri.plotting.runs.layers import FieldFrames, layer_of

_PIXELS = 1000  # along a side of a map
_LONGEST = 10  # the most unequal sides that are drawn true to shape
_STRETCHED = 4  # the shape that a longer map is given
_POINTS = 2000  # of a profile
_LABEL_GAP = 3  # points
_GAP: Style = {"facecolor": shade(BARRIER, 0.82), "linewidth": 0}
_BAND = (0.05, 0.5, 0.95)
_PALE: Style = {"alpha": 0.2, "linewidth": 0}
_SLIGHT = 0.01  # a displacement, as a share of the range of its trait's means
_ROUNDING = 1e-6  # of a fraction
_BLOCK = 4_000_000  # values read at once
_ORDER = ("species", "time", "replicate")
_FRACTIONS = ("frequency", "segregation", "overlap", "hybrid_share", "hybrid_deficit")
_WORDS = {
    "total": "total abundance",
    "hybrid_share": "share of hybrids",
    "hybrid_deficit": "deficit of hybrids",
}
_OF_TRAITS = {
    "{}": "mean {}",
    "{}_mean": "mean {}",
    "{}_displacement": "{}, sympatry \N{MINUS SIGN} allopatry",
    "{}_divergence": "gap in {}, sympatry \N{MINUS SIGN} allopatry",
}
_STYLES = {
    "overlap": line_style(3, shade(NEUTRAL, 0.35)),
    "hybrid_share": line_style(0, HYBRID),
    "hybrid_deficit": line_style(2, (0, 0, 0)),
}


@documented("A 2-D result of `sr.simulate` or `sr.open_result`.")
def density_map(
    run: xr.Dataset,
    ax: Axes | None = None,
    *,
    time: float | None = None,
    replicate: int = 0,
    stage: Stage = None,
    trait: str | None = None,
) -> Axes:
    """A map of a 2-D run at one time, on the colour scale of the whole run.

    Args:
        time: In the run's units. The nearest saved frame is drawn, by default the last.
        replicate: Which replicate to draw, from 0.
        stage: A stage to show in place of whole species, or a group or list of them to sum.
        trait: A trait whose mean to show in place of density.
    """
    frames = layer_of(run, replicate, stage, trait)
    frames.require_dimensions(2, "density_map")
    index = -1 if time is None else frames.nearest(time)
    scale, count = frames.map_scale(), len(frames.pictures)
    width, height = map_size(frames, 6.5 if count == 1 else 8, 4.4)
    size = (width + 1, height + 0.9) if count == 1 or count > 3 else _beside(frames, count)
    ax = prepare_axes(ax, map_legend(frames, scale), size)
    for panel, picture in zip(divide_axes(ax, count), frames.pictures, strict=True):
        draw_map(panel, picture, index, scale)
    return ax


def _beside(frames: Frames, count: int) -> tuple[float, float]:
    width, height = map_size(frames, 8 / count, 4.4)
    return count * (width + 0.3) + 0.7, height + 1.1


def draw_map(ax: Axes, frames: Frames, index: int, scale: Scale) -> None:
    pixels = frames.paint(index, scale, (_PIXELS, _PIXELS))
    ax.imshow(pixels, origin="lower", extent=(*frames.limits("x"), *frames.limits("y")))
    prepare_map(ax, frames)
    set_title(ax, ", ".join(filter(None, [frames.subject, frames.clock(index)])))


def map_legend(frames: Frames, scale: Scale) -> Legend:
    """Ramps of colour, under the values at their two ends."""
    legend: Legend = [(scale, frames.heading + ", log scale" * scale.logarithmic)]
    legend += [(Ramp(rgb), words) for rgb, words in frames.ramps]
    if frames.blank:
        legend.append((Patch(facecolor="white", edgecolor=NEUTRAL, linewidth=0.5), frames.blank))
    return [*legend, (Patch(color=BARRIER), "no habitat")] if frames.has_barriers else legend


def prepare_map(ax: Axes, frames: Frames) -> None:
    """Everything but the picture: limits, shape, ticks and labels."""
    ax.set_xlim(frames.limits("x"))
    ax.set_ylim(frames.limits("y"))
    ax.set_aspect(map_shape(frames) / _shape_in_coordinates(frames))
    label_axes(ax, frames.label("x"), frames.label("y"))
    # Projected coordinates run to seven digits. Written out they match the user's own map.
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    if max(map(abs, frames.limits("x"))) >= 1e4:
        ax.tick_params("x", labelrotation=30)
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=1))


def map_shape(frames: Frames) -> float:
    """Height over width as drawn: the true shape, unless that would be a sliver."""
    # In longitude and latitude, shapes are true along the middle parallel.
    shrink = np.cos(np.radians(np.mean(frames.limits("y")))) if frames.geographic else 1.0
    shape = _shape_in_coordinates(frames) / float(shrink)
    if 1 / _LONGEST <= round(shape, 9) <= _LONGEST:
        return shape
    return _STRETCHED if shape > 1 else 1 / _STRETCHED


def map_size(frames: Frames, width: float, height: float) -> tuple[float, float]:
    """The size of the largest map that fits this width and height."""
    shape = map_shape(frames)
    width = min(width, height / shape)
    return width, width * shape


def _shape_in_coordinates(frames: Frames) -> float:
    return float(np.ptp(frames.limits("y")) / np.ptp(frames.limits("x")))


@documented("A 1-D result of `sr.simulate` or `sr.open_result`.")
def space_time(
    run: xr.Dataset,
    ax: Axes | None = None,
    *,
    replicate: int = 0,
    stage: Stage = None,
    trait: str | None = None,
) -> Axes:
    """The whole history of a 1-D run, with space across and time upwards.

    Args:
        replicate: Which replicate to draw, from 0.
        stage: A stage to show in place of whole species, or a group or list of them to sum.
        trait: A trait whose mean to show in place of density.
    """
    frames = layer_of(run, replicate, stage, trait)
    frames.require_dimensions(1, "space_time")
    scale, count = frames.map_scale(), len(frames.pictures)
    ax = prepare_axes(ax, map_legend(frames, scale), (5.8 if count == 1 else 8, 3.8))
    for panel, picture in zip(divide_axes(ax, count), frames.pictures, strict=True):
        draw_space_time(panel, picture, scale)
    return ax


def draw_space_time(ax: Axes, frames: Frames, scale: Scale) -> None:
    (axis,) = frames.axes
    rows = spread(len(frames.times), _PIXELS)
    pixels = np.stack([frames.paint(row, scale, [_PIXELS]) for row in rows])
    _prepare_time(ax.yaxis, frames)
    # Frames need not be evenly spaced: each reaches halfway to its neighbours.
    times, (first, last) = frames.times[rows], ax.get_ylim()
    edges = np.concatenate([[first], (times[:-1] + times[1:]) / 2, [last]])
    across = np.linspace(*frames.limits(axis), pixels.shape[1] + 1)
    ax.pcolorfast(across, edges, pixels)
    ax.set_xlim(frames.limits(axis))
    label_axes(ax, frames.label(axis), frames.label("time"))
    if frames.subject:
        set_title(ax, frames.subject)


@documented("A 1-D result of `sr.simulate` or `sr.open_result`.")
def profiles(
    run: xr.Dataset,
    ax: Axes | None = None,
    *,
    times: Iterable[float] | float | None = None,
    replicate: int = 0,
    stage: Stage = None,
    trait: str | None = None,
) -> Axes:
    """The densities of a 1-D run at several moments, later ones darker and bolder.

    Args:
        times: One or several, in the run's units. Each gives the nearest saved frame. By default
            four are chosen, with about equal change between them.
        replicate: Which replicate to draw, from 0.
        stage: A stage to show in place of whole species, or a group or list of them to sum.
        trait: A trait whose mean to show in place of density.
    """
    frames = layer_of(run, replicate, stage, trait)
    frames.require_dimensions(1, "profiles")
    if times is None:
        moments = telling_moments(frames)
    else:
        wanted: Any = times if np.iterable(times) and not isinstance(times, str) else [times]
        moments = sorted({frames.nearest(time) for time in wanted})
        if not moments:
            raise InputError("profiles needs at least one time.")
    ax = prepare_axes(ax, profile_legend(frames, moments))
    draw_profiles(ax, frames, moments)
    return ax


def draw_profiles(ax: Axes, frames: Frames, moments: list[int]) -> None:
    drawn = [read_profile(frames, index) for index in moments]
    prepare_line(ax, frames, frames.scale_type.covering(np.array([rows for _, rows in drawn])))
    for (x, values), age in zip(drawn, _ages(moments), strict=True):
        for row, (style, _) in zip(values, frames.lines, strict=True):
            ax.plot(x, row, **_aged(style, age), **lone_points(row))


def profile_legend(frames: Frames, moments: list[int]) -> Legend:
    legend = [] if isinstance(frames, FieldFrames) else line_legend(frames)
    for index, age in zip(moments, _ages(moments), strict=True):
        samples = (Line2D([], [], **_aged({"color": each}, age)) for each in frames.colours[:3])
        legend.append((tuple(samples), frames.clock(index)))
    return legend


def line_legend(frames: Frames) -> Legend:
    return [*frames.lines, *[(Patch(**_GAP), "no habitat")] * frames.has_barriers]


def prepare_line(ax: Axes, frames: Frames, scale: Scale) -> None:
    """Everything but the profiles: limits, labels, and grey where there is no habitat."""
    (axis,) = frames.axes
    ax.set_xlim(frames.limits(axis))
    scale.apply(ax)
    label_axes(ax, frames.label(axis), frames.quantity)
    ax.spines[["top", "right"]].set_visible(False)
    cover = frames.blocks(0, [_POINTS])[1]
    gaps = np.zeros(1, bool) if cover is None else cover == 0
    edges = np.linspace(*frames.limits(axis), gaps.size + 1)
    for start, stop in edges[np.diff(gaps, prepend=False, append=False)].reshape(-1, 2):
        ax.axvspan(start, stop, zorder=0, **_GAP)


def read_profile(frames: Frames, index: int) -> tuple[Array, Array]:
    """Positions, and the values of each row there, at no more points than can be seen."""
    values, cover = frames.blocks(index, [_POINTS])
    edges = np.linspace(*frames.limits(frames.axes[0]), values.shape[1] + 1)
    if cover is not None:
        values = np.where(cover > 0, values, np.nan)
    return (edges[:-1] + edges[1:]) / 2, values


def lone_points(values: Array) -> Style:
    """Keywords that mark the points with no neighbour, which a line alone would not show."""
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    return {"marker": "o", "markersize": 4, "markevery": alone} if alone.any() else {}


def _ages(moments: list[int]) -> Array:
    """From 1 for the earliest moment to 0 for the latest."""
    return np.linspace(0, 1, len(moments))[::-1]


def _aged(style: Style, age: float) -> Style:
    colour = shade(style["color"], 0.72 * age - 0.18)
    return style | {"color": colour, "linewidth": 2.4 - 1.2 * age**0.7}


@documented("A result of `sr.simulate` or `sr.open_result`.")
def time_series(
    run: xr.Dataset,
    ax: Axes | None = None,
    *,
    measure: str = "mean_density",
    stage: Stage = None,
    trait: str | None = None,
) -> Axes:
    """A measure over time. With replicates, their median and a band for the middle 90%.

    Args:
        measure: A variable of the run that has no axis of space, such as "total", "frequency",
            "peak_density", "segregation", "overlap", "hybrid_share" or "z_displacement".
        stage: A stage to show in place of whole species, or a group or list of them to sum.
        trait: A trait whose mean to show in place of density.
    """
    frames = layer_of(run, 0, stage, trait)
    run = frames.whole
    rows = {"replicate", "species", "genotype"}
    over_time = [str(name) for name in run if set(run[name].dims) - rows == {"time"}]
    if trait is not None:
        own = [form.format(frames.variable) for form in _OF_TRAITS]
        over_time = [name for name in over_time if name in own]
    measure = frames.mean if measure == "mean_density" else measure
    measure = choose("measure", measure, over_time)
    ax = prepare_axes(ax, [*frames.lines_of(frames.series(measure)), *band_legend(frames)])
    draw_series(ax, frames, [measure])
    return ax


def draw_series(
    ax: Axes, frames: Frames, names: list[str], series: Sequence[xr.DataArray] = ()
) -> None:
    """Draw measures that share a range on the same axes. `series` stand in for the run's own."""
    series = series or [frames.series(name) for name in names]
    bands = [quantiles(each) for each in series]
    everything = np.concatenate(bands, axis=1).T
    series_scale(frames, names, [everything]).apply(ax)
    if _displaced(frames, names[0]):
        ax.axhline(0, color="0.8", linewidth=0.8)
    quantity = ", ".join(measure_label(frames, name) for name in names)
    prepare_series(ax, frames, quantity if names[0] in frames.fields else frames.of_stage(quantity))

    for name, values, band in zip(names, series, bands, strict=True):
        styles = [style for style, _ in frames.lines_of(values)] or [measure_style(frames, name)]
        for style, (low, middle, high) in zip(styles, band.swapaxes(0, 1), strict=True):
            ax.plot(frames.times, middle, **style, **lone_points(middle))
            if frames.replicates > 1:
                ax.fill_between(frames.times, low, high, color=style["color"], **_PALE)
    if np.isnan(everything).all():
        ax.text(0.5, 0.5, "undefined in this run", ha="center", transform=ax.transAxes)


def series_scale(frames: Frames, names: list[str], histories: list[Array]) -> Scale:
    """For these values of the named measures, each with time as its first axis."""
    lowest = np.fmin.reduce(np.concatenate(histories, axis=None))
    if set(names) <= set(_FRACTIONS):
        if lowest < -_ROUNDING:  # an excess of hybrids
            return SignedScale.covering(*histories, np.ones(1))
        return Scale(float(np.fmax.reduce(np.concatenate(histories, axis=None), initial=1)))
    if trait := _displaced(frames, names[0]):
        # With no displacement at all, the solver's error must not fill the axes.
        means = SignedScale.covering(frames.run[f"{trait}_mean"].to_numpy())
        least = _SLIGHT * (means.top - means.bottom)
        return SignedScale.covering(*histories, np.array([-least, least]))
    signed = names[0] in _trait_words(frames) or lowest < 0  # as a user's own growth rate may be
    return (SignedScale if signed else Scale).covering(*histories)


def band_legend(frames: Frames) -> Legend:
    if frames.replicates == 1:
        return []
    words = f"middle 90% of {frames.replicates:,} replicates; line: median"
    return [(Patch(color=NEUTRAL, **_PALE), words)]


def prepare_series(ax: Axes, frames: Frames, quantity: str) -> None:
    _prepare_time(ax.xaxis, frames)
    label_axes(ax, frames.label("time"), quantity)
    ax.spines[["top", "right"]].set_visible(False)


def _prepare_time(axis: Axis, frames: Frames) -> None:
    """Make an axis span the run, even a run of one frame."""
    first, last = frames.times[0], frames.times[-1]
    limit = axis.axes.set_xlim if isinstance(axis, XAxis) else axis.axes.set_ylim
    if first == last:
        limit(first - 0.5, last + 0.5)
        axis.set_ticks([first])
        return
    limit(first, last)
    steps = [1, 2, 5, 10] if frames.generations else [1, 2, 2.5, 5, 10]
    locator = _TicksThatFit if isinstance(axis, XAxis) else MaxNLocator
    axis.set_major_locator(locator("auto", integer=frames.generations, steps=steps))


class _TicksThatFit(MaxNLocator):
    """Fewer ticks where labels would touch. Matplotlib allows for only four or five digits."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        font = axis.majorTicks[0].label1.get_fontproperties()
        points_per_unit = 72 * axis.axes.bbox.width / axis.figure.dpi / np.ptp(axis.axes.get_xlim())
        for most in ("auto", 6, 4, 3, 2, 1):
            self.set_params(nbins=most)
            ticks = super().__call__()
            labels = axis.major.formatter.format_ticks(ticks)
            widths = (text_to_path.get_text_width_height_descent(s, font, False)[0] for s in labels)
            if max(widths) + _LABEL_GAP <= points_per_unit * (ticks[1] - ticks[0]):
                break
        return ticks


def quantiles(measure: xr.DataArray) -> Array:
    """The band and median as `(3, row, time)`, over the replicates where it is defined."""
    measure = measure.rename(genotype="species") if "genotype" in measure.dims else measure
    times = measure.sizes["time"]
    step = max(1, _BLOCK * times // measure.size)
    blocks = []
    for start in range(0, times, step):
        block = measure.isel(time=slice(start, start + step)).compute()
        block = block.expand_dims([dim for dim in _ORDER if dim not in block.dims])
        values = np.array(block.transpose(*_ORDER), np.float64, order="C")
        # One sort, which puts NaN last, is many times faster than numpy.nanquantile.
        values.sort()
        ranks = np.maximum((~np.isnan(values)).sum(axis=-1, keepdims=True) - 1, 0) * _BAND
        below, above = (
            np.take_along_axis(values, whole(ranks).astype(np.intp), -1)
            for whole in (np.floor, np.ceil)
        )
        blocks.append(below + (above - below) * (ranks % 1))
    return np.moveaxis(np.concatenate(blocks, axis=1), -1, 0)


def measure_style(frames: Frames, name: str) -> Style:
    """The line of a measure that belongs to no one species."""
    return _STYLES.get(name, line_style(0, FIELD if name in frames.fields else NEUTRAL))


def measure_label(frames: Frames, name: str) -> str:
    label = frames.label(name)
    if name in frames.fields:
        return label
    words = (_WORDS | _trait_words(frames)).get(name, name.replace("_", " "))
    return words + label.removeprefix(name)


def _trait_words(frames: Frames) -> dict[str, str]:
    pairs = product(frames.traits, _OF_TRAITS.items())
    return {name.format(trait): words.format(trait) for trait, (name, words) in pairs}


def _displaced(frames: Frames, measure: str) -> str | None:
    """The trait, if this measure is a difference between sympatry and allopatry."""
    trait, _, kind = measure.rpartition("_")
    return trait if trait in frames.traits and kind in ("displacement", "divergence") else None
