"""Figures of range boundaries."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter

from spatialri.analysis.fronts.frames import Stage, genotypes_as_species, stages_in
from spatialri.analysis.fronts.results import Boundary, Coarsening, Front, FrontPosition, Standstill
from spatialri.model.parameters import as_list
from spatialri.numerics import Array
from spatialri.plotting.core.colours import (
    FIELD,
    HYBRID,
    NEUTRAL,
    Style,
    genotype_styles,
    line_style,
    species_colour,
)
from spatialri.plotting.core.layout import (
    Legend,
    as_written,
    inches_of,
    label_axes,
    prepare_axes,
    set_title,
    wrap,
)
from spatialri.plotting.core.public import draws
from spatialri.wording import listed, with_error

_ZONE: Style = {"color": "#E8E8E8", "linewidth": 0}
_HYBRID_BAND: Style = {"color": HYBRID, "alpha": 0.2, "linewidth": 0}
_FIT: Style = {"color": "black", "linestyle": (0, (4, 2)), "linewidth": 1.2}
_MOST_REPLICATES = 50
_VISIBLE = 1e-3  # of the highest density
_LEAST_ERROR = 1e-4  # of a speed, which limits the digits shown
_SHORTEST_AXIS = 1e-9


@draws(Front, "sr.front")
def front(answer: Front, ax: Axes | None = None, *, stage: Stage = None) -> Axes:
    """The densities across a front, with an arrow for its movement. Two stand side by side.

    Species that hybridise are drawn as their ancestry, with their hybrids filled in.

    Args:
        stage: Draw this stage, or the sum of a list of stages, in place of whole species.
    """
    shown = [one for one in answer.fronts if one.profile is not None]
    if not shown:
        return _words_alone(ax, answer.verdict)
    x, rows, centres = _side_by_side(shown, None)
    drawn = rows if stage is None else _side_by_side(shown, stage)[1]
    fields = _fields(shown[0])
    count = len(answer.species)
    styles = [line_style(index) for index in answer.numbers]
    styles += [line_style(index, FIELD) | {"linewidth": 1.1} for index in range(len(fields))]
    names = [*answer.species, *(name.replace("_", " ") for name in fields)]
    if answer.genotypes:
        names = [*(f"{name} ancestry" for name in answer.species), *names[count:], "hybrids"]
        styles.append(genotype_styles()[1])
    legend: Legend = list(zip(styles, names, strict=True))
    ax = prepare_axes(ax, [*legend, (Patch(**_ZONE), "overlap")] if count == 2 else legend)
    for values, style in zip(drawn, styles, strict=True):
        ax.plot(x, values, **style)
    if answer.genotypes:
        ax.fill_between(x, drawn[-1], **_HYBRID_BAND)
    if count == 2:
        both = rows[:2].min(axis=0) > 0.05 * rows[:2].sum(axis=0)
        both &= rows[:2].sum(axis=0) > _VISIBLE * np.nanmax(rows[:2])
        ax.fill_between(x, 0, 1, where=both, transform=ax.get_xaxis_transform(), zorder=0, **_ZONE)
    for one, centre in zip(shown, centres, strict=True):
        room = 0.12 * (x[-1] - x[0])
        _arrow(ax, one, float(np.clip(centre, x[0] + room, x[-1] - room)), x[-1] - x[0])
    ax.set(xlim=(x[0], x[-1]), ylim=(0, 1.22 * (np.nanmax(drawn) or 1)))
    apart = len(shown) > 1 and shown[0].method != "simulation"
    density = "density" if stage is None else f"density ({listed(as_list(stage))})"
    label_axes(ax, "distance" + " (the gap between the fronts is arbitrary)" * apart, density)
    set_title(ax, answer.verdict)
    return ax


def _words_alone(ax: Axes | None, words: str) -> Axes:
    """Why there is nothing to draw."""
    ax = prepare_axes(ax, [], (5.8, 2.0))
    words = wrap(words, inches_of(ax)[0])
    ax.text(0.5, 0.5, words, ha="center", va="center", **as_written(words))
    ax.set_axis_off()
    return ax


def _fields(one: Boundary) -> list[str]:
    assert one.profile is not None
    return [str(name) for name, values in one.profile.items() if values.dims == ("x",)]


def _rows(one: Boundary, stage: Stage) -> Array:
    """Of a profile: each species or its named stages, the fields, and then any hybrids."""
    profile = one.profile
    assert profile is not None

    def densities(frame: xr.Dataset) -> xr.DataArray:
        return frame["density"] if stage is None else stages_in(frame, stage).sum("stage")

    hybrids = [densities(genotypes_as_species(profile))[1]] if "genotype" in profile.dims else []
    return np.vstack([densities(profile), *(profile[name] for name in _fields(one)), *hybrids])


def _side_by_side(fronts: list[Boundary], stage: Stage) -> tuple[Array, Array, list[float]]:
    """Distances, a row per species and field, and where each front is."""
    pieces: list[list[Array]] = []
    centres, end = [], 0.0
    for one in fronts:
        assert one.profile is not None
        places = one.profile["x"].to_numpy()
        rows = _rows(one, stage)
        if one.method == "simulation" and not one.width:
            # One run holds every front, so its last frame is shown whole.
            starts = np.array([f.profile["x"][0] for f in fronts if f.profile is not None])
            return places - places[0] + starts.mean(), rows, list(starts.mean() - starts)
        low, high = _extent(one, places, _rows(one, None))
        x = np.linspace(low, high, 600)
        centres.append(end - low if pieces else 0.0)
        end = centres[-1] + high
        pieces.append([x + centres[-1], *(np.interp(x, places, row) for row in rows)])
    joined = np.hstack(pieces)
    middle = float(np.mean(centres))
    return joined[0] - middle, joined[1:], [centre - middle for centre in centres]


def _extent(one: Boundary, places: Array, rows: Array) -> tuple[float, float]:
    width = one.width or 0.0
    if one.method == "simulation":
        return -8 * width, 4 * width
    heights = np.maximum(np.ptp(rows, axis=1, keepdims=True), 0.01 * rows.max())
    ends = (end[:, None] for end in (one.left, one.right))
    gaps = ((np.abs(rows[: len(end)] - end) / heights[: len(end)]).max(axis=0) for end in ends)
    left, right = (places[gap > 0.003] for gap in gaps)
    return min(left[0], -width), max(right[-1], width)


def _arrow(ax: Axes, one: Boundary, centre: float, span: float) -> None:
    moves = abs(one.speed or 0) > (one.speed_error or 0)
    words = f"{one.kind}, {abs(one.velocity):.3g}" if moves else "still"
    frame = ax.get_xaxis_transform()
    ax.text(centre, 0.92, words, transform=frame, ha="center", fontsize=9, color=NEUTRAL)
    if moves:
        half = 0.05 * span * np.sign(one.velocity)
        style = {"arrowstyle": "-|>", "color": NEUTRAL}
        ax.annotate("", (centre + half, 0.88), (centre - half, 0.88), frame, frame, style)


@draws(Standstill, "sr.fronts.standstill")
def standstill(answer: Standstill, ax: Axes | None = None) -> Axes:
    """The speed of a front against the parameter, and where it passes zero."""
    values, speeds = answer.speeds["value"].to_numpy(), answer.speeds.to_numpy()
    speeds = np.where(np.isfinite(speeds), speeds, np.nan)
    names = [str(name) for name in answer.speeds["species"].values]
    lines: list[tuple[Style, str]] = [({"color": NEUTRAL, "linewidth": 1.8}, "front")]
    if not np.array_equal(speeds[0], speeds[-1], equal_nan=True):
        numbered = zip(answer.numbers, names, strict=True)
        lines = [(line_style(index), f"edge of {name}") for index, name in numbered]
    mark: Style = {"marker": "o", "color": "black", "markerfacecolor": "white", "ls": ""}
    ax = prepare_axes(ax, lines if answer.value is None else [*lines, (mark, "standstill")])
    ax.axhline(0, color="#BBBBBB", linewidth=0.8)
    for row, (style, _) in zip(speeds, lines, strict=False):
        ax.plot(values, row, marker=".", **style)
    if answer.value is not None:
        ax.plot([answer.value], [0], **mark)
    if 0 < 50 * values[0] < values[-1]:
        ax.set_xscale("log")
    label_axes(ax, answer.parameter, f"speed, away from\nthe range of {names[0]}")
    set_title(ax, answer.verdict.split(". ")[0].removesuffix(".") + ".")
    return ax


@draws(FrontPosition, "sr.fronts.front_position")
def front_position(answer: FrontPosition, ax: Axes | None = None) -> Axes:
    """Where a front was over time, with a line for each replicate and the fitted speed."""
    times, places = answer.course["time"].to_numpy(), np.atleast_2d(answer.position)
    if answer.remarks and np.isnan(places).all():
        return _words_alone(ax, " ".join(answer.remarks))
    style: Style = {"color": species_colour(answer.number), "lw": 2.2 if len(places) == 1 else 0.8}
    others: Style = {"color": NEUTRAL, "marker": ".", "markersize": 3, "ls": ""}
    several = len(places) == 1 and answer.course.sizes.get("front", 0) > 1
    legend: Legend = [(style, f"front of {answer.species[0]}")]
    # A width is a length, and so belongs only on an axis of length.
    banded = "width" in answer.course and answer.axis in ("x", "y") and not answer.kilometres
    if banded:
        legend.append((Patch(**_HYBRID_BAND), "width of the hybrid zone"))
    if several:
        legend.append((others, "every front"))
    if answer.speed is not None:
        error = max(answer.speed_error or 0, _LEAST_ERROR * abs(answer.speed))
        speed = with_error(answer.speed, error)
        legend.append((_FIT, f"speed {speed}" + " km" * bool(answer.kilometres)))
    ax = prepare_axes(ax, legend)
    ax.plot(times, places[:_MOST_REPLICATES].T, **style)
    if banded:
        centre, width = (np.atleast_2d(answer.course[key]).mean(0) for key in ("position", "width"))
        ax.fill_between(times, centre - width / 2, centre + width / 2, **_HYBRID_BAND)
    if several:
        ax.plot(times, answer.course["crossing"].squeeze(), **others)
    if answer.speed is not None:
        _fitted_line(ax, times, places, answer.fitted, answer.speed / (answer.kilometres or 1))
    ax.set_xlim(times[0], max(times[-1], times[0] + _SHORTEST_AXIS))
    place = answer.position.attrs["long_name"]
    place = {"x": "longitude", "y": "latitude"}[answer.axis] if answer.kilometres else place
    label_axes(ax, "generation" if answer.generations else "time", place)
    return ax


@draws(Coarsening, "sr.fronts.coarsening")
def coarsening(answer: Coarsening, ax: Axes | None = None) -> Axes:
    """The scale of a mosaic over time on logarithmic axes, with the fitted power."""
    start, scales = answer.patches.attrs["start"], np.atleast_2d(answer.patches["scale"])
    times = answer.patches["time"].to_numpy() - start
    times, scales = times[times > 0], scales[:, times > 0]
    style: Style = {"color": FIELD, "linewidth": 2.2 if len(scales) == 1 else 0.8}
    legend: Legend = [(style, "mosaic")]
    if answer.exponent is not None:
        legend.append((_FIT, f"power {answer.exponent:.2f}"))
    ax = prepare_axes(ax, legend)
    ax.plot(times, scales[:_MOST_REPLICATES].T, **style)
    if answer.exponent is not None and answer.fitted is not None:
        span = np.subtract(answer.fitted, start)
        _fitted_line(ax, times, scales, span, answer.exponent, logarithmic=True)
    if np.isfinite(scales).any():
        ax.set(xscale="log", yscale="log")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(_PlainLogFormatter(minor_thresholds=(1.5, 0.7)))
    clock = "generation" if answer.generations else "time"
    since = f"{clock}{'s' * answer.generations} since {start:g}"
    label_axes(ax, since if start else clock, "area / boundary length")
    return ax


class _PlainLogFormatter(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _fitted_line(
    ax: Axes, times: Array, values: Array, span: Any, slope: float, logarithmic: bool = False
) -> None:
    forward, back = (np.log, np.exp) if logarithmic else (np.asarray, np.asarray)
    kept = (times >= span[0]) & (times <= span[1])
    offset = np.nanmean(forward(values[:, kept]) - slope * forward(times[kept]))
    ax.plot(span, back(offset + slope * forward(span)), **_FIT)
