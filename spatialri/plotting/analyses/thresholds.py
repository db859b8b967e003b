"""Threshold sizes, and a front at its resting place."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spatialri.analysis.pinning.results import PinningRange
from spatialri.model.numeric import Array
from spatialri.plotting.core.colours import NEUTRAL, Scale, line_style, shade, species_colour
from spatialri.plotting.core.layout import (
    Key,
    Row,
    keyed_axes,
    label_axes,
    make_sheet,
    map_key,
    require_type,
    set_title,
    species_key,
)
from spatialri.plotting.runs.figures import draw_map, map_size
from spatialri.plotting.runs.frames import Frames
from spatialri.thresholds import Habitat, Introduction, Pinning

_WIDTH = 6.4
_MARKS: tuple[dict[str, Any], ...] = tuple(
    {"color": NEUTRAL, "linewidth": 1.1, "linestyle": style} for style in ("-", "--", ":", "-.")
)
_NO_THRESHOLD = {"any": "any size will do", "none": "no size is enough"}


def threshold(answer: Habitat | Introduction, ax: Axes | None = None) -> Axes:
    """Density by size of habitat, or the course of releases on either side of the threshold."""
    makers = "sr.thresholds.smallest_habitat or smallest_introduction"
    require_type(answer, Habitat | Introduction, makers)
    if isinstance(answer, Habitat):
        ax, what = _habitat(answer, ax), "habitat"
    else:
        ax, what = _introduction(answer, ax), "introduction"
    found = _NO_THRESHOLD.get(answer.kind, f"{answer.measure} {answer.smallest.estimate}")
    set_title(ax, f"Smallest {what} of {answer.species}: {found}")
    return ax


def _sample(style: dict[str, Any]) -> Line2D:
    return Line2D([], [], **style)


def _habitat(answer: Habitat, ax: Axes | None) -> Axes:
    sizes, names = answer.densities["size"].to_numpy(), answer.densities["species"].values.tolist()
    shown = [names.index(name) for name in (answer.species, *answer.residents)]
    limits = {
        "smallest": answer.smallest.estimate,
        "grows when rare": answer.from_rare.estimate
        if answer.from_rare != answer.smallest
        else None,
        "lives together": answer.together and answer.together.estimate,
        "largest": answer.largest,
    }
    marks = [(w, at.value, m) for (w, at), m in zip(limits.items(), _MARKS, strict=True) if at]
    densities = answer.densities.to_numpy()
    holds = densities[:, shown[0]] != 0
    curves = [(names[i], np.where(holds, densities[:, i], np.nan), line_style(i)) for i in shown]
    curves = curves[:1] + [curve for curve in curves[1:] if np.nansum(curve[1])]
    if answer.densities_together is not None:
        shared = answer.densities_together.where(answer.densities_together > 0).to_numpy()
        if (np.abs(shared - densities) > 1e-3 * shared).any():
            dotted = {"marker": "o", "markersize": 3, "linewidth": 0.8}
            curves += [
                (f"{names[i]}, together", shared[:, i], line_style(i) | dotted) for i in shown
            ]
    key: Key = [(_sample(style), words) for words, _, style in (*curves, *marks)]
    ax = keyed_axes(ax, key)
    for _, values, style in curves:
        ax.plot(sizes, values, **style)
    ax.plot(sizes, np.where(holds, np.nan, 0.0), **line_style(shown[0]), clip_on=False, zorder=3)
    for _, size, style in marks:
        ax.axvline(size, **style, zorder=1)
    top = np.nan_to_num([values for _, values, _ in curves]).max()
    ax.set(xlim=(0, sizes[-1]), ylim=(0, 1.08 * top or 1))
    label_axes(ax, f"{answer.measure} of the {answer.shape}", "mean density")
    return ax


def _introduction(answer: Introduction, ax: Axes | None) -> Axes:
    totals = answer.totals[::-1]
    colour, key, styles = species_colour(totals.attrs["species_index"]), [], []
    for size, lightness in zip(totals["size"].values, np.linspace(-0.5, 0.4, 4), strict=False):
        dies = answer.kind == "none" or size < (answer.size or 0)
        styles.append(line_style(int(dies), shade(colour, lightness)))
        share = f" ({size / answer.size - 1:+.0%})" if answer.size else ""
        key.append((_sample(styles[-1]), f"{answer.measure} {size:.3g}{share}"))
    ax = keyed_axes(ax, [*key])
    for course, style in zip(totals.to_numpy(), styles, strict=True):
        ax.plot(totals["time"], course, **style)
    peak, later = float(totals.max()), float(totals[:, 1:].max())
    ax.set(xlim=(0, float(totals["time"][-1])), ylim=(0, 1.05 * peak))
    if peak > 3 * later > 0:  # A dense release that crashes at once would hide what follows.
        ax.set(ylim=(later / 300, 1.5 * peak), yscale="log")
    label_axes(ax, totals.attrs["clock"], f"total of {answer.species}")
    return ax


def pinning_panel(answer: Pinning, ax: Axes) -> Axes:
    require_type(answer, Pinning, "sr.thresholds.pinning")
    ax = keyed_axes(ax, _state_row(answer).key)
    _draw_state(ax, answer)
    return ax


def pinning_sheet(answer: Pinning) -> Figure:
    require_type(answer, Pinning, "sr.thresholds.pinning")
    rows = [_state_row(answer), Row(2.0, [(_sample(_MARKS[3]), "resting place")] * answer.pinned)]
    if answer.hold:
        rows.append(Row(2.4, _limit_key(answer.hold)))
    sheet = make_sheet("Pinning", answer.verdict, rows, _WIDTH, dpi=150)
    top, middle, *bottom = (axes[0] for axes in sheet.axes)
    _draw_state(top, answer)
    generations = answer.pattern.attrs["time_kind"] == "generations"
    clock = "generation" if generations else "time"
    _draw_places(middle, answer.track, clock, answer.pattern, answer.positions)
    middle.set_xlim(left=0)
    if answer.hold:
        _draw_places(bottom[0], answer.hold.positions, str(answer.vary), answer.pattern)
        for limit, style in zip((answer.hold.lower, answer.hold.upper), _MARKS[1:], strict=False):
            if limit.value is not None:
                bottom[0].axvline(limit.value, **style)
    return sheet.figure


def _last_state(answer: Pinning) -> tuple[Frames, Scale]:
    frames = Frames(answer.pattern[["density"]].expand_dims(time=[0.0]))
    return frames, Scale.covering(frames.peak_totals())


def _state_row(answer: Pinning) -> Row:
    frames, scale = _last_state(answer)
    front: Key = [(_sample(_MARKS[0]), "front")] * bool(len(answer.outline))
    if len(frames.axes) == 1:
        return Row(2.4, species_key(frames.species) + front)
    key = map_key(frames.species, scale, frames.has_barriers)
    return Row(map_size(frames, _WIDTH - 0.8, 3.6)[1] + 0.7, key + front)


def _draw_state(ax: Axes, answer: Pinning) -> None:
    frames, scale = _last_state(answer)
    if len(frames.axes) == 1:
        _draw_line(ax, answer)
        return
    draw_map(ax, frames, 0, scale)
    set_title(ax, "")
    for colour, size in (("white", 4.5), ("black", 2)):  # Seen over the sea too.
        ax.plot(*answer.outline.T, ".", color=colour, ms=size, scalex=False, scaley=False)


def _limit_key(hold: PinningRange) -> Key:
    key: Key = []
    for limit, style in zip((hold.lower, hold.upper), _MARKS[1:], strict=False):
        if limit.value is not None:
            speed = "" if limit.free_speed is None else f"\nfree speed {limit.free_speed:+.3g}"
            key.append((_sample(style), f"lets go at {limit.value:.4g}{speed}"))
    return key


def _draw_line(ax: Axes, answer: Pinning) -> None:
    x = answer.pattern["x"].to_numpy()
    for index, density in enumerate(answer.pattern["density"].to_numpy()):
        ax.plot(x, density, **line_style(index))
    for place in answer.outline[:, 0]:
        ax.axvline(place, **_MARKS[0])
    ax.set(xlim=(x[0], x[-1]), ylim=(0, 1.06 * float(answer.pattern["density"].max()) or 1))
    label_axes(ax, "x", "density")


def _draw_places(
    ax: Axes, places: xr.DataArray, over: str, pattern: xr.Dataset, rests: Array | None = None
) -> None:
    """Along the axis on which the fronts move most."""
    steps = places.dims[:1]
    known = places.fillna(places.mean(steps))
    moves = (known.max(steps) - known.min(steps)).sum("front").to_numpy()
    cell = float(pattern["x"].attrs["cell_size"])
    axis = "y" if moves[-1] > moves[0] + cell else "x"
    values = places.sel(axis=axis).to_numpy()
    ax.plot(places[places.dims[0]], values, color=NEUTRAL, marker=".", markersize=4)
    lines = [] if rests is None else rests[:, "xy".index(axis)].tolist()
    for place in lines:
        ax.axhline(place, **_MARKS[3], zorder=1)
    # A front that hardly moves should look so, rather than fill the panel with rounding.
    low, high = min([np.nanmin(values), *lines]), max([np.nanmax(values), *lines])
    margin = max(0.08 * (high - low), 4 * cell - (high - low) / 2)
    ax.set_ylim(low - margin, high + margin)
    label_axes(ax, over, f"front's {axis}")
