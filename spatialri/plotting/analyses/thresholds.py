"""Critical sizes of a habitat and of an introduction, and a pinned front."""

from __future__ import annotations

from typing import overload

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spatialri.analysis.critical_size.results import Habitat, Introduction
from spatialri.analysis.pinning.results import Pinning, PinningRange
from spatialri.numerics import Array
from spatialri.plotting.core.colours import NEUTRAL, Scale, Style, line_style, shade, species_colour
from spatialri.plotting.core.layout import (
    Legend,
    Row,
    label_axes,
    make_sheet,
    prepare_axes,
    set_title,
)
from spatialri.plotting.core.output import on_screen
from spatialri.plotting.core.public import draws
from spatialri.plotting.runs.figures import draw_map, map_legend, map_size
from spatialri.plotting.runs.frames import Frames
from spatialri.wording import listed

_WIDTH = 6.4
_MARKS: list[Style] = [{"color": NEUTRAL, "lw": 1.1, "ls": ls} for ls in ("-", "--", ":", "-.")]
_VISIBLE_GAP = 1e-3  # relative
_ALL_STAGES = ", all stages"
_NO_THRESHOLD = {"any": "any size will do", "none": "no size is enough"}


@draws(Habitat | Introduction, "sr.thresholds.smallest_habitat or smallest_introduction")
def threshold(answer: Habitat | Introduction, ax: Axes | None = None) -> Axes:
    """Density by size of habitat, or the course of releases on either side of the critical size."""
    if isinstance(answer, Habitat):
        ax, what = _habitat(answer, ax), f"habitat of {answer.species}"
    else:
        ax, what = _introduction(answer, ax), f"introduction of {answer.species}"
        if released := [name for name, density in answer.stage_density.items() if density]:
            every = 1 < len(released) == len(answer.stage_density)
            what += f" ({'all stages' if every else listed(released)})"
    found = _NO_THRESHOLD.get(answer.kind, f"{answer.measure} {answer.smallest.estimate}")
    set_title(ax, f"Smallest {what}: {found}")
    return ax


def _habitat(answer: Habitat, ax: Axes | None) -> Axes:
    sizes, names = answer.densities["size"].to_numpy(), answer.densities["species"].values.tolist()
    shown = [names.index(name) for name in (answer.species, *answer.residents)]
    from_rare = None if answer.from_rare == answer.smallest else answer.from_rare.estimate
    limits = {
        "smallest": answer.smallest.estimate,
        "grows when rare": from_rare,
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
        if (np.abs(shared - densities) > _VISIBLE_GAP * shared).any():
            dotted = {"marker": "o", "markersize": 3, "linewidth": 0.8}
            for i in shown:
                curves.append((f"{names[i]}, together", shared[:, i], line_style(i) | dotted))
    ax = prepare_axes(ax, [(style, words) for words, _, style in (*curves, *marks)])
    for _, values, style in curves:
        ax.plot(sizes, values, **style)
    ax.plot(sizes, np.where(holds, np.nan, 0.0), **line_style(shown[0]), clip_on=False, zorder=3)
    for _, size, style in marks:
        ax.axvline(size, **style, zorder=1)
    top = np.nan_to_num([values for _, values, _ in curves]).max()
    ax.set(xlim=(0, sizes[-1]), ylim=(0, 1.08 * top or 1))
    counted = "mean density" + _ALL_STAGES * (answer.stage_densities is not None)
    label_axes(ax, f"{answer.measure} of the {answer.shape}", counted)
    return ax


def _introduction(answer: Introduction, ax: Axes | None) -> Axes:
    totals = answer.totals[::-1]
    colour, legend, styles = species_colour(totals.attrs["species_index"]), [], []
    for size, lightness in zip(totals["size"].values, np.linspace(-0.5, 0.4, 4), strict=False):
        dies = answer.kind == "none" or size < (answer.size or 0)
        styles.append(line_style(int(dies), shade(colour, lightness)))
        share = f" ({size / answer.size - 1:+.0%})" if answer.size else ""
        legend.append((styles[-1], f"{answer.measure} {size:.3g}{share}"))
    ax = prepare_axes(ax, legend)
    for course, style in zip(totals.to_numpy(), styles, strict=True):
        ax.plot(totals["time"], course, **style)
    peak, later = float(totals.max()), float(totals[:, 1:].max())
    ax.set(xlim=(0, float(totals["time"][-1])), ylim=(0, 1.05 * peak))
    if peak > 3 * later > 0:  # A dense release that crashes at once would hide what follows.
        ax.set(ylim=(later / 300, 1.5 * peak), yscale="log")
    counted = f"total of {answer.species}" + _ALL_STAGES * bool(answer.stage_density)
    label_axes(ax, totals.attrs["clock"], counted)
    return ax


@overload
def pinning(answer: Pinning, ax: None = None) -> Figure: ...
@overload
def pinning(answer: Pinning, ax: Axes) -> Axes: ...
@draws(Pinning, "sr.thresholds.pinning", part="the last state")
def pinning(answer: Pinning, ax: Axes | None = None) -> Figure | Axes:
    """One page: the last state, the front's way there, and its place over the pinning range."""
    state = Frames.of_state(answer.pattern.drop_dims("stage", errors="ignore"))
    scale = Scale.covering(state.peak_totals())
    front: Legend = [(_MARKS[0], "front")] * bool(len(answer.outline))
    if len(state.axes) == 1:
        row = Row(2.4, [*state.lines, *front])
    else:
        row = Row(map_size(state, _WIDTH - 0.8, 3.6)[1] + 0.7, map_legend(state, scale) + front)
    if ax is not None:
        _draw_state(prepare_axes(ax, row.legend), answer, state, scale)
        return ax

    rows = [row, Row(2.0, [(_MARKS[3], "resting place")] * answer.pinned)]
    limits = _depinning_points(answer.hold) if answer.hold else []
    if answer.hold:
        rows.append(Row(2.4, [(style, words) for _, style, words in limits]))
    sheet = make_sheet("Pinning", answer.verdict, rows, _WIDTH, dpi=150)
    top, middle, *bottom = (axes[0] for axes in sheet.axes)
    _draw_state(top, answer, state, scale)
    clock = "generation" if state.generations else "time"
    _draw_places(middle, answer.track, clock, answer.pattern, answer.positions)
    middle.set_xlim(left=0)
    if answer.hold:
        _draw_places(bottom[0], answer.hold.positions, str(answer.vary), answer.pattern)
    for value, style, _ in limits:
        bottom[0].axvline(value, **style)
    return on_screen(sheet.figure)


def _depinning_points(hold: PinningRange) -> list[tuple[float, Style, str]]:
    found = []
    for limit, style in zip((hold.lower, hold.upper), _MARKS[1:], strict=False):
        if limit.value is not None:
            speed = "" if limit.free_speed is None else f"\nfree speed {limit.free_speed:+.3g}"
            found.append((limit.value, style, f"lets go at {limit.value:.4g}{speed}"))
    return found


def _draw_state(ax: Axes, answer: Pinning, state: Frames, scale: Scale) -> None:
    if len(state.axes) == 2:
        draw_map(ax, state, 0, scale)
        set_title(ax, "")
        for colour, size in (("white", 4.5), ("black", 2)):  # Seen over the sea too.
            ax.plot(*answer.outline.T, ".", color=colour, ms=size, scalex=False, scaley=False)
        return
    x = answer.pattern["x"].to_numpy()
    for density, (style, _) in zip(state.read(0), state.lines, strict=True):
        ax.plot(x, density, **style)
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
