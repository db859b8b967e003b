"""Figures of the well-mixed model: bifurcation diagrams and single fates."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from spatialri.analysis.phase.results import Diagram, Fate
from spatialri.plotting.checks import require
from spatialri.plotting.keys import Key
from spatialri.plotting.layout import keyed_axes
from spatialri.plotting.palette import FIELD, NEUTRAL, line_style, shade, species_colour
from spatialri.plotting.text import label_axes, set_title

_MARKERS = {"fold": "o", "invasion": "s", "branch point": "D", "stability": "X"}
_UNSTABLE: dict[str, Any] = {"linestyle": (0, (2, 1.6)), "linewidth": 1.0}


def bifurcation(answer: Diagram, ax: Axes | None = None) -> Axes:
    """Each species' density on every branch on which it is present: bold where stable."""
    require(answer, Diagram, "sr.phase.bifurcation")
    shown = [point for point in answer.points if point.changes_stability or point.kind == "fold"]
    marks: dict[str, dict[str, Any]] = {
        point.kind: {"marker": _MARKERS.get(point.kind, "^"), "ls": "", "ms": 5.5, "color": "k"}
        for point in shown
    }
    key: Key = [
        (Line2D([], [], color=species_colour(index), lw=2.6), name)
        for index, name in enumerate(answer.species)
    ]
    key += [(Line2D([], [], color=NEUTRAL, lw=2.6), "stable")]
    key += [(Line2D([], [], color=NEUTRAL, **_UNSTABLE), "not stable")]
    key += [(Line2D([], [], **style), kind) for kind, style in marks.items()]
    ax, count = keyed_axes(ax, key), len(answer.species)
    for branch in answer.branches:
        values, stable = branch["value"].to_numpy(), branch["stable"].to_numpy()
        densities = branch["state"].to_numpy()[:, :count]
        for index in np.flatnonzero(densities.any(axis=0)).tolist():
            colour = species_colour(index)
            ax.plot(values, densities[:, index], color=colour, **_UNSTABLE)
            # Later species are thinner, so that one does not hide another of equal density.
            width = 3.6 - 2.1 * index / max(count - 1, 1)
            bold = np.where(stable, densities[:, index], np.nan)
            ax.plot(values, bold, color=colour, lw=width, zorder=3 + index / count)
        if not densities.any():
            ax.plot(values, np.where(stable, 0.0, np.nan), color=NEUTRAL, lw=2.6, clip_on=False)
    for point in shown:
        heights = point.density[point.density > 0] if point.density.any() else np.zeros(1)
        ax.plot(np.full(len(heights), point.value), heights, zorder=5, **marks[point.kind])
    ax.set_xscale("log" if answer.logarithmic else "linear")
    ax.set_xlim(answer.range)
    ax.set_ylim(0, 1.06 * _highest(answer))
    label_axes(ax, answer.parameter, "density at equilibrium")
    set_title(ax, "Well mixed")
    return ax


def _highest(answer: Diagram) -> float:
    """A branch that runs off to infinity must not flatten the rest."""
    tops = [point.density.max() for point in answer.points if point.kind == "fold"]
    for branch in answer.branches:
        heights = branch["state"].to_numpy()[:, : len(answer.species)].max(axis=1)
        values = branch["value"].to_numpy()
        widths = np.abs(np.gradient(np.log(values) if answer.logarithmic else values)) + 1e-300
        usual = np.quantile(heights, 0.9, weights=widths, method="inverted_cdf")
        tops.append(min(heights.max(), 2 * usual))
    return float(max(tops, default=0.0)) or 1.0


def fate(answer: Fate, ax: Axes | None = None) -> Axes:
    """Every density over time: the approach to an equilibrium, or else the last oscillations."""
    require(answer, Fate, "sr.phase.fate")
    count, times, states = len(answer.species), answer.times, answer.states
    styles = [
        line_style(index)
        if index < count
        else line_style(index - count, shade(FIELD, 0.3)) | {"linewidth": 1.0}
        for index in range(len(states))
    ]
    names = zip(styles, answer.variables, strict=True)
    ax = keyed_axes(ax, [(Line2D([], [], **style), name) for style, name in names])
    shown = np.ones(len(times), dtype=bool)
    if answer.equilibrium is not None:
        gaps = np.abs(states.T - answer.equilibrium.state) > 2e-3 * states.max(axis=1)
        if gaps.any():
            shown = times <= 1.5 * times[gaps.any(axis=1)].max() + 2 * answer.generations
    else:
        widest = states[np.ptp(answer.attractor[:count], axis=1).argmax()]
        peaks = np.flatnonzero(np.diff(np.sign(np.diff(widest))) < 0)
        if len(peaks) > 30:
            shown = times >= times[peaks[-25]]
    for densities, style in zip(states, styles, strict=True):
        ax.plot(times[shown], densities[shown], **style)
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    label_axes(ax, "generation" if answer.generations else "time", "density")
    period = f" of period {answer.period:.4g}" if answer.period else ""
    stability = f"{answer.equilibrium.stability} " if answer.equilibrium else ""
    set_title(ax, f"Well mixed: {stability}{answer.kind}{period}")
    return ax
