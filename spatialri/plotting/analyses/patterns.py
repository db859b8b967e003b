"""Steady patterns, their branches along a parameter, and dispersion relations."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from spatialri.analysis.patterns.results import Branch, Dispersion, Relation, SteadyPattern
from spatialri.numerics import Array
from spatialri.plotting.core.colours import (
    BARRIER,
    FIELD,
    NEUTRAL,
    Scale,
    Style,
    genotype_styles,
    line_style,
    shade,
)
from spatialri.plotting.core.layout import (
    Legend,
    Row,
    label_axes,
    make_sheet,
    prepare_axes,
    set_title,
    species_legend,
)
from spatialri.plotting.core.output import on_screen
from spatialri.plotting.core.public import draws
from spatialri.plotting.runs.figures import (
    draw_map,
    line_legend,
    map_legend,
    map_size,
    prepare_line,
    prepare_map,
)
from spatialri.plotting.runs.frames import Frames

_WIDTH, _DPI = 8.6, 100
_GUIDE: Style = {"color": shade(NEUTRAL, 0.55), "linewidth": 0.9, "zorder": 0}
_DOT: Style = {"marker": "o", "linestyle": "", "color": NEUTRAL}
_PAPER = {"facecolor": "w", "edgecolor": "none", "alpha": 0.85, "pad": 1}
_WORDS = {"uniform": "unstable", "pattern": "forms a pattern", "short-wave": "short waves grow"}
_STATES = ("#4D4D4D", "#009E73", "#D55E00", "#AA4499", "#56B4E9", "#999933", "#CC6677")
"""Not the first species' colours, since a curve here is a whole community's."""
_LOST: Style = {"color": NEUTRAL, "linewidth": 1.0, "linestyle": ":"}
_LEAST_FACTOR = 1e-16  # Zero has no logarithm.


@overload
def steady_pattern(answer: SteadyPattern, ax: None = None) -> Figure: ...
@overload
def steady_pattern(answer: SteadyPattern, ax: Axes) -> Axes: ...
@draws(SteadyPattern, "sr.patterns.steady", part="the pattern")
def steady_pattern(answer: SteadyPattern, ax: Axes | None = None) -> Figure | Axes:
    """One page: a pattern, the disturbance that decides its stability, and the leading rates.

    A transient pattern is drawn beside the state that Newton's method found instead.
    """
    frames, steady = Frames.of_state(answer.pattern), answer.kind != "transient"
    title = f"Steady pattern: {answer.kind}" if steady else "No steady pattern here"
    if ax is None:
        return on_screen(_steady_sheet(answer, frames, title))
    _draw_pattern(prepare_axes(ax, _pattern_row(frames, 1).legend), frames, title)
    return ax


def _steady_sheet(answer: SteadyPattern, frames: Frames, title: str) -> Figure:
    beside = answer.other.pattern if answer.other else answer.disturbance
    rows = [_pattern_row(frames, 1 if beside is None else 2)]
    marks: Legend = [(_DOT, "counts"), (_DOT | {"mfc": "w"}, "neutral")]
    if len(answer.eigenvalues):
        rows.append(Row(2.4, marks if _are_neutral(answer).any() else []))
    steady = answer.kind != "transient"
    note = str(answer).splitlines()[0].partition(". ")[2]
    sheet = make_sheet(title, note, rows, _WIDTH, _DPI)
    left, right = sheet.axes[0][0], sheet.axes[0][-1]
    _draw_pattern(left, frames, "The pattern" if steady else answer.origin.capitalize())
    if answer.other:
        _draw_pattern(right, Frames.of_state(answer.other.pattern), "Where Newton's method leads")
    elif answer.disturbance is not None:
        _draw_disturbance(right, answer.disturbance)
    if len(answer.eigenvalues):
        _draw_eigenvalues(sheet.axes[1][0], answer)
    return sheet.figure


def _pattern_scale(*patterns: Frames) -> Scale:
    mapped = len(patterns[0].axes) == 2
    values = [frames.read(0).sum(axis=0) if mapped else frames.read(0) for frames in patterns]
    return Scale(max(float(np.nanmax(each)) for each in values) or 1.0)


def _pattern_row(frames: Frames, columns: int, *others: Frames) -> Row:
    if len(frames.axes) == 1:
        legend = line_legend(frames)
        for index, name in enumerate(frames.fields):
            legend.append((line_style(index + 2, FIELD), f"{frames.label(name)}, own scale"))
        return Row(2.9, legend, columns)
    legend = map_legend(frames, _pattern_scale(frames, *others))
    return Row(map_size(frames, _WIDTH / columns - 1.2, 3.4)[1] + 1.0, legend, columns)


def _draw_pattern(ax: Axes, frames: Frames, title: str, scale: Scale | None = None) -> None:
    scale = scale or _pattern_scale(frames)
    if len(frames.axes) == 2:
        draw_map(ax, frames, 0, scale)
    else:
        prepare_line(ax, frames, scale)
        _draw_lines(ax, frames, scale.top)
    set_title(ax, title)


def _draw_lines(ax: Axes, frames: Frames, top: float) -> None:
    for values, (style, _) in zip(frames.read(0), frames.lines, strict=True):
        ax.plot(frames.run["x"], values, **style)
    for index, name in enumerate(frames.fields):
        values = frames.read(0, name)[0]
        stretch = 0.9 * top / (np.nanmax(np.abs(values)) or 1.0)
        ax.plot(frames.run["x"], stretch * values, **line_style(index + 2, FIELD))


def _draw_disturbance(ax: Axes, disturbance: xr.Dataset) -> None:
    """Of the species or genotypes. Where stages cancel, as the sexes can, of one stage."""
    title, shown = "The deciding disturbance", disturbance.drop_dims("stage", errors="ignore")
    if "stage" in disturbance.dims:
        kind = "genotype_" * ("genotype" in disturbance.dims)
        stages = disturbance[f"{kind}stage_density"].transpose("stage", ...)
        largest = max(stages, key=lambda stage: float(abs(stage).max()))
        if abs(shown[f"{kind}density"]).max() < abs(largest).max() / 2:
            title += f" ({largest['stage'].item()})"
            shown[f"{kind}density"] = largest.drop_vars("stage")
    frames = Frames.of_state(shown)
    change = frames.read(0)
    sizes = np.nanmax(np.abs(change).reshape(len(change), -1), axis=1)
    top = float(sizes.max()) or 1.0
    if len(frames.axes) == 1:
        prepare_line(ax, frames, Scale(top))
        _draw_lines(ax, frames, top)
        ax.axhline(0, **_GUIDE)
        ax.set(ylim=(-1.1 * top, 1.1 * top), yticks=[0], ylabel="change in density")
    else:
        index = int((sizes > 0.9 * sizes.max()).argmax())
        colours: Any = ["#707070", "w", frames.colours[index]]
        shades = LinearSegmentedColormap.from_list("", colours).with_extremes(bad=BARRIER)
        extent = (*frames.limits("x"), *frames.limits("y"))
        image = ax.imshow(change[index], shades, vmin=-top, vmax=top, origin="lower", extent=extent)
        prepare_map(ax, frames)
        bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.04, 1)), ticks=[-top, top])
        bar.ax.set_yticklabels(["less", "more"])
        label_axes(bar.ax, "", frames.lines[index][1])
        bar.ax.yaxis.labelpad = -22
    set_title(ax, title)


def _draw_eigenvalues(ax: Axes, answer: SteadyPattern) -> None:
    rates, neutral = _rates(answer)[:10], _are_neutral(answer)[:10]
    rates = np.where(np.abs(rates) > answer.rounding[:10], rates, 0.0)
    ranks = np.arange(1, len(rates) + 1)
    ax.plot(ranks[~neutral], rates[~neutral], **_DOT)
    ax.plot(ranks[neutral], rates[neutral], **_DOT, mfc="w")
    for rank, rate in zip(ranks, rates, strict=True):
        words, offset = f"{rate:+.3g}" if rate else "0", (0, 7 if rate >= 0 else -14)
        ax.annotate(words, (rank, rate), offset, textcoords="offset points", ha="center")
    ax.axhline(0, **_GUIDE)
    ax.margins(y=0.25)
    ax.set(xticks=ranks, xlim=(0.5, len(ranks) + 0.5))
    label_axes(ax, "disturbance, from the fastest growing", "rate of growth")
    cells = " x ".join(str(answer.pattern.sizes[axis]) for axis in "xy" if axis in answer.pattern)
    set_title(ax, f"Leading rates on the scenario's own {cells} cells")
    ax.spines[["top", "right"]].set_visible(False)


def _are_neutral(answer: SteadyPattern) -> NDArray[np.bool_]:
    within_rounding = np.abs(_rates(answer)) <= answer.rounding
    return np.asarray(np.isin(answer.eigenvalue_kinds, answer.neutral) | within_rounding)


def _rates(answer: SteadyPattern) -> Array:
    sizes = np.maximum(np.abs(answer.eigenvalues), _LEAST_FACTOR)
    return np.asarray(np.log(sizes) if answer.generations else answer.eigenvalues.real)


@overload
def branch(answer: Branch, ax: None = None) -> Figure: ...
@overload
def branch(answer: Branch, ax: Axes) -> Axes: ...
@draws(Branch, "sr.patterns.follow", part="the mean densities")
def branch(answer: Branch, ax: Axes | None = None) -> Figure | Axes:
    """One page: mean densities and the leading rate along a parameter, and both end patterns."""
    if answer.points is None:
        return steady_pattern(answer.first, ax)
    if ax is None:
        return on_screen(_branch_sheet(answer, answer.points))
    _draw_densities(prepare_axes(ax, _branch_legend(answer, answer.points)), answer.points)
    _label_branch(ax, answer, "mean density")
    return ax


def _branch_sheet(answer: Branch, points: xr.Dataset) -> Figure:
    ends = [Frames.of_state(answer.pattern_at(step)) for step in (0, -1)]
    labels = ["mean density", "leading rate of growth"]
    labels += ["segregation"] * (points.sizes["species"] > 1)
    curves = Row(2.7, _branch_legend(answer, points), len(labels))
    rows = [curves, _pattern_row(ends[0], 2, ends[1])]
    title = f"The pattern followed along {answer.parameter}"
    sheet = make_sheet(title, str(answer).splitlines()[-1], rows, _WIDTH, _DPI)
    (densities, rates, *others), values = sheet.axes[0], points["value"].values
    _draw_densities(densities, points)
    rates.plot(values, points["rate"].fillna(0), color=NEUTRAL, marker="o", markersize=3)
    if 0 < 100 * points["rate"].min(skipna=False) < points["rate"].max():
        rates.set_yscale("log")
    else:
        rates.axhline(0, **_GUIDE)
    for ax in others:
        ax.plot(values, points["segregation"], color=NEUTRAL)
        ax.set_ylim(0, 1.05)
    for ax, label in zip(sheet.axes[0], labels, strict=True):
        _label_branch(ax, answer, label)
    for ax, frames, value in zip(sheet.axes[1], ends, values[[0, -1]], strict=True):
        _draw_pattern(ax, frames, f"{answer.parameter} = {value:.5g}", _pattern_scale(*ends))
    return sheet.figure


def _branch_legend(answer: Branch, points: xr.Dataset) -> Legend:
    legend = species_legend(map(str, points["species"].values))
    if "genotype" in points.dims:
        legend = [(style, f"ancestry of {name}") for style, name in legend]
        legend.append((genotype_styles()[1], "hybrid"))
    return legend if answer.lost_at is None else [*legend, (_LOST, "pattern lost")]


def _draw_densities(ax: Axes, points: xr.Dataset) -> None:
    for index, means in enumerate(points["mean_density"].transpose("species", "step").values):
        ax.plot(points["value"].values, means, **line_style(index))
    top = float(points["mean_density"].max())
    if "genotype" in points.dims:
        hybrids = points["genotype_mean_density"].isel(genotype=1)
        ax.plot(points["value"].values, hybrids.values, **genotype_styles()[1])
        top = max(top, float(hybrids.max()))
    ax.set_ylim(0, 1.08 * top or 1)


def _label_branch(ax: Axes, answer: Branch, label: str) -> None:
    label_axes(ax, answer.parameter, label)
    ax.spines[["top", "right"]].set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(3))
    if answer.lost_at is not None:
        ax.axvline(answer.lost_at, **_LOST)


@draws(Dispersion | Relation, "sr.patterns.dispersion")
def dispersion(answer: Dispersion | Relation, ax: Axes | None = None) -> Axes:
    """The rate of growth against wavenumber at each equilibrium. A dot marks the fastest wave.

    To draw one equilibrium alone, give its relation as the answer.
    """
    relations = [answer] if isinstance(answer, Relation) else list(answer)
    styles = [line_style(i, _STATES[i % len(_STATES)]) for i in range(len(relations))]
    lines = ((each.label, _WORDS.get(each.kind, each.kind), each._trend) for each in relations)
    labels = ["\n".join(filter(None, own)) for own in lines]
    ax = prepare_axes(ax, list(zip(styles, labels, strict=True)), (6.2, 4.0))
    # A state that forms a pattern sets the scale, where others may grow or fade far faster.
    telling = [r for r in relations if r.kind in ("pattern", "short-wave", "ill-posed")]
    telling = telling or [r for r in relations if r.kind == "uniform"] or relations
    k = np.linspace(0, max((float(r.curve["wavenumber"][-1]) for r in telling), default=1), 401)
    for relation, style in zip(relations, styles, strict=True):
        ax.plot(k, relation.rate_at(k), **style)
        if relation.wavelength and relation.rate is not None:
            peak = (2 * np.pi / relation.wavelength, relation.rate)
            ax.plot(*peak, marker="o", color=style["color"])
            words = f"wavelength {relation.wavelength:.4g}"
            ax.annotate(words, peak, (0, 7), textcoords="offset points", ha="center", bbox=_PAPER)
    if relations:
        starts = [r.uniform_rate for r in relations if np.isfinite(r.uniform_rate)]
        peaks = [float(r.rate_at(k).max()) for r in telling if np.isfinite(r.uniform_rate)]
        bottom, top = min([0.0, *starts, *peaks]), max([0.0, *starts, *peaks])
        span = (top - bottom) or abs(min(float(r.curve.min()) for r in telling)) or 1.0
        ax.set_ylim(bottom - 0.5 * span, top + 0.25 * span)
        ax.set_xlim(0, k[-1])
    ax.axhline(0, **_GUIDE)
    units = relations[0].curve.attrs["units"] if relations else ""
    label_axes(ax, "wavenumber (2π / wavelength)", f"rate of growth {units}")
    set_title(ax, "Small waves on each uniform equilibrium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax
