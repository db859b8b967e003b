"""The planes of coexistence theory: of differences, densities, resources and parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.lines import Line2D

from spatialri.analysis.theory.results import (
    CarryingSimplex,
    Isoclines,
    NicheDifference,
    OutcomeRegions,
)
from spatialri.errors import InputError, choose
from spatialri.model.numeric import Array
from spatialri.plotting.checks import require
from spatialri.plotting.keys import Key, draw_key, key_size, species_key
from spatialri.plotting.layout import colour_bar, keyed_axes
from spatialri.plotting.of_theory_style import (
    REGION_COLOURS,
    dot_key,
    draw_dots,
    region_key,
)
from spatialri.plotting.palette import NEUTRAL, line_style, species_colour
from spatialri.plotting.text import give_up, label_axes

_MARKERS = "osD^vP*X"
_SQUARE = (4.8, 4.2)


def coexistence_plane(
    answer: NicheDifference | Mapping[str, NicheDifference], ax: Axes | None = None
) -> Axes:
    """One model as a point, or several as {label: answer}, among the four regions."""
    answers = dict(answer) if isinstance(answer, Mapping) else {"this model": answer}
    if not answers:
        raise InputError("The coexistence plane needs at least one niche difference to draw.")
    for label, each in answers.items():
        require(each, NicheDifference, "sr.theory.niche_difference")
        if each.why_undefined:
            raise InputError(
                f"There is no point for {label} on the coexistence plane: {each.why_undefined}. "
                "Draw its frequency_dynamics instead."
            )
    points = np.array([(a.niche_difference, a.fitness_difference) for a in answers.values()], float)
    styles: list[dict[str, Any]] = [
        {
            "marker": _MARKERS[index % len(_MARKERS)],
            "linestyle": "",
            "color": "black",
            "mec": "white",
            "ms": 9,
        }
        for index in range(len(points))
    ]
    corners = {
        "coexistence": ([1, 1], [-1, 1]),
        "priority effect": ([-1, -1], [-1, 1]),
        "first wins": ([-1, 1], [1, 1]),
        "second wins": ([-1, 1], [-1, -1]),
    }
    key = region_key(corners, next(iter(answers.values())).species)
    key += [(Line2D([], [], **s), str(label)) for s, label in zip(styles, answers, strict=True)]
    ax, reach = keyed_axes(ax, key, _SQUARE), max(0.5, 1.3 * abs(points).max())
    for name, (x, y) in corners.items():
        ax.fill(
            reach * np.array([0, *x]), reach * np.array([0, *y]), color=REGION_COLOURS[name], lw=0
        )
    for (x, y), style in zip(points, styles, strict=True):
        ax.plot(x, y, **style)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
    ax.set(xlabel=r"niche difference, $-\ln \rho$")
    ax.set(ylabel=r"fitness difference, $\ln(\kappa_1 / \kappa_2)$")
    return ax


def carrying_simplex(answer: CarryingSimplex, ax: Axes | None = None) -> Axes:
    """The curve and its equilibria. It can be laid over a phase portrait."""
    require(answer, CarryingSimplex, "sr.theory.carrying_simplex")
    style: dict[str, Any] = line_style(0, NEUTRAL) | {"linewidth": 2.4}
    key: Key = [(Line2D([], [], **style), "carrying simplex")]
    overlaid = ax is not None and ax.has_data()
    key += dot_key(answer.stable, "stable", "not stable")
    ax = keyed_axes(ax, [] if overlaid else key, _SQUARE)
    ax.plot(*answer.curve.values, **style)
    if not overlaid:
        draw_dots(ax, ((x, y, s) for (x, y), s in zip(answer.points, answer.stable, strict=True)))
        width, height = 1.08 * answer.curve.values.max(axis=1)
        ax.set(xlim=(0, width), ylim=(0, height))
        label_axes(ax, *(f"density of {name}" for name in answer.species))
    return ax


def isoclines(answer: Isoclines, ax: Axes | None = None) -> Axes:
    """Isoclines, with impact vectors where they cross and the supply point."""
    require(answer, Isoclines, "sr.theory.isoclines")
    lines, impacts = answer.curves["isocline"].values, answer.curves["impact"].values
    supply: dict[str, Any] = {"marker": "*", "linestyle": "", "color": "black", "markersize": 12}
    cone: dict[str, Any] = {"linestyle": ":", "linewidth": 1.1}
    key = species_key(list(answer.species))
    key.append(
        (Line2D([], [], color=NEUTRAL, marker=r"$\rightarrow$", ms=16, ls=""), "impact vector")
    )
    key.append((Line2D([], [], color=NEUTRAL, **cone), "its line, extended back"))
    key.append((Line2D([], [], **supply), "without any species"))
    ax = keyed_axes(ax, key, _SQUARE)
    marks = np.array([answer.supply, *(2 * m.fields for m in answer.meetings)])
    nearest = np.fmin.reduce(answer.intercepts, axis=0)
    window = 1.2 * np.nanmax([*marks, nearest, np.zeros(2)], axis=0)
    window = np.where(window > 0, window, window.max() or 1.0)
    arrows = [
        (answer.species.index(name), meeting.fields, impact)
        for meeting in answer.meetings
        for name, impact in zip(meeting.species, meeting.impacts, strict=True)
    ]
    for index, line in enumerate(lines):
        ax.plot(*line, **line_style(index))
        shown = np.flatnonzero((line < window[:, None]).all(axis=0))
        if shown.size and all(index != arrow[0] for arrow in arrows):
            middle = shown[len(shown) // 2]
            arrows.append((index, line[:, middle], impacts[index, :, middle]))
    for index, start, impact in arrows:
        if length := np.hypot(*(impact / window)):
            _impact(ax, start, impact / length, species_colour(index), cone)
    ax.plot(*answer.supply, **supply, clip_on=False, zorder=5)
    ax.set(xlim=(0, window[0]), ylim=(0, window[1]))
    label_axes(ax, *answer.fields)
    return ax


def _impact(ax: Axes, start: Array, direction: Array, colour: Any, cone: dict[str, Any]) -> None:
    arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 2, "shrinkA": 0, "shrinkB": 0}
    room = [0.85 * place / -step for place, step in zip(start, direction, strict=True) if step < 0]
    tip = start + min([0.2, *room]) * direction
    ax.annotate("", tuple(tip), tuple(start), arrowprops=arrow, annotation_clip=False)
    ax.plot(*np.transpose([start, start - 2 * direction]), color=colour, **cone)


def outcome_regions(
    answer: OutcomeRegions, ax: Axes | None = None, *, show: str = "outcome"
) -> Axes:
    """The `outcome`; or the `frequency`, in colour where stable and in grey where a threshold."""
    require(answer, OutcomeRegions, "sr.theory.outcome_regions")
    show = choose("thing to show", show, ("outcome", "frequency"))
    grid, names = answer.grid, list(REGION_COLOURS)
    x, y = (grid[name].values for name in answer.parameters)
    shaded = ("coexistence", "contingent coexistence", "priority effect") * (show == "frequency")
    key = region_key([name for name in answer.shares if name not in shaded], answer.species)
    ax = keyed_axes(ax, [] if shaded else key, (7.0, 4.2) if shaded else _SQUARE)
    codes = np.vectorize(names.index)(grid["outcome"].values).T
    mesh: dict[str, Any] = {"shading": "nearest", "rasterized": True}
    colours = ListedColormap(list(REGION_COLOURS.values()))
    ax.pcolormesh(x, y, codes, cmap=colours, vmin=-0.5, vmax=len(names) - 0.5, **mesh)
    ramps: dict[str, list[Any]] = {
        "threshold": ["0.92", "0.2"],
        "stable": [species_colour(1), "#BFE6D9", species_colour(0)],
    }
    bars = 0
    for kind, ramp in ramps.items() if shaded else ():
        values = grid[f"{kind}_frequency"].values.T
        if np.isfinite(values).any():
            shades = LinearSegmentedColormap.from_list(kind, ramp)
            image = ax.pcolormesh(x, y, values, cmap=shades, vmin=0, vmax=1, **mesh)
            colour_bar(ax, image, f"{kind} frequency of {answer.species[0]}", bars)
            bars += 1
    if shaded and key:
        draw_key(ax, key, loc="lower left", bbox_to_anchor=(0, 1))
        give_up(ax, top=key_size(key)[1])
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    label_axes(ax, *answer.parameters)
    return ax
