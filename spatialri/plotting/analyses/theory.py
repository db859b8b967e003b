"""Figures of coexistence theory. This module has the page of all; the panels are beside it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from spatialri.analysis.theory.results import (
    CarryingSimplex,
    FecundityRatio,
    FrequencyDynamics,
    Invasion,
    Isoclines,
    NicheDifference,
    OutcomeRegions,
    RelativeFitness,
)
from spatialri.analysis.theory.survey import HEADINGS, Survey
from spatialri.errors import InputError, choose
from spatialri.model.numeric import Array
from spatialri.plotting.core.colours import NEUTRAL, line_style, shade, species_colour
from spatialri.plotting.core.layout import (
    Key,
    as_written,
    colour_bar,
    draw_key,
    give_up,
    key_size,
    keyed_axes,
    label_axes,
    require_type,
    set_title,
    species_key,
)
from spatialri.plotting.core.output import Page

# MERGED
# What the figures of coexistence theory share.
GUIDE: dict[str, Any] = {"color": "0.65", "linewidth": 0.8, "zorder": 1}
REGION_COLOURS = {
    "coexistence": shade(species_colour(3), 0.35),
    "contingent coexistence": shade(species_colour(3), 0.72),
    "priority effect": shade(NEUTRAL, 0.62),
    "first wins": shade(species_colour(0), 0.45),
    "second wins": shade(species_colour(1), 0.4),
    "extinction": NEUTRAL,
    "no stable equilibrium": shade(species_colour(2), 0.3),
}


def dot(filled: bool) -> dict[str, Any]:
    """Filled for stable and open for unstable, as in the papers."""
    face = "black" if filled else "white"
    return {"marker": "o", "linestyle": "", "color": "black", "markerfacecolor": face}


def draw_dots(ax: Axes, points: Iterable[tuple[float, float, bool]]) -> None:
    for x, y, filled in points:
        ax.plot(x, y, **dot(filled), zorder=5, clip_on=False)


def dot_key(kinds: Iterable[bool], filled: str, hollow: str) -> Key:
    present = sorted(set(kinds), reverse=True)
    return [(Line2D([], [], **dot(kind)), filled if kind else hollow) for kind in present]


def region_key(regions: Iterable[str], species: tuple[str, ...]) -> Key:
    words = {"first wins": f"{species[0]} wins", "second wins": f"{species[1]} wins"}
    return [(Patch(color=REGION_COLOURS[name]), words.get(name, name)) for name in regions]


# MERGED
# Growth and fitness against frequency, invasion rates, and the spread of the fecundity ratio.
def frequency_dynamics(
    answer: FrequencyDynamics, ax: Axes | None = None, *, measure: str = "change"
) -> Axes:
    """The `change` in frequency F, or the `advantage`, which is that over F (1 - F)."""
    require_type(answer, FrequencyDynamics, "sr.theory.frequency_dynamics")
    measure = choose("measure", measure, ("change", "advantage"))
    ax = _over_frequency(answer, ax, [], 0.0)
    ax.plot(answer.curves["frequency"], answer.curves[measure], **line_style(0))
    unit = "generation" if answer.time == "generations" else "unit of time"
    words = "change in frequency" if measure == "change" else "advantage in growth"
    ax.set_ylabel(f"{words}\nper {unit}")
    return ax


def relative_fitness(answer: RelativeFitness, ax: Axes | None = None) -> Axes:
    """Fitness and its two factors, on a logarithmic axis, where they add up."""
    require_type(answer, RelativeFitness, "sr.theory.relative_fitness")
    styles = {
        "fitness": line_style(0) | {"linewidth": 2.6},
        "mating_success": line_style(2, NEUTRAL),
        "reproductive_potential": line_style(1, NEUTRAL),
    }
    key: Key = [(Line2D([], [], **style), name.replace("_", " ")) for name, style in styles.items()]
    ax = _over_frequency(answer, ax, key, 1.0)
    for name, style in styles.items():
        ax.plot(answer.curves["frequency"], answer.curves[name], **style)
    # Under interference the curves run off to 0 and infinity at the ends.
    middle = answer.curves.sel(frequency=slice(0.02, 0.98)).to_dataarray().values
    reach = 1.15 * np.nanmax(abs(np.log(middle)), initial=0.1)
    ax.set_yscale("log")
    ax.set_ylim(math.exp(-reach), math.exp(reach))
    _plain_log_ticks(ax.yaxis, -reach, reach)
    ax.set_ylabel(" over ".join(answer.species), **as_written(*answer.species))
    return ax


def invasion_rates(answer: Invasion, ax: Axes | None = None) -> Axes:
    """A bar for each species in each long-run state of the others."""
    require_type(answer, Invasion, "sr.theory.invasion")
    ax = keyed_axes(ax, [], (5.8, max(2.4, 1 + 0.4 * len(answer.attempts))))
    finite = [abs(attempt.rate) for attempt in answer.attempts if math.isfinite(attempt.rate)]
    reach, labels = 1.5 * max(finite, default=0.0) or 1.0, []
    for row, attempt in enumerate(answer.attempts):
        rate, colour = attempt.rate, species_colour(answer.species.index(attempt.invader))
        endless = not math.isfinite(rate)
        length = math.copysign(reach, rate) if endless else rate
        ax.barh(row, length, 0.55, color=shade(colour, 0.5 * endless))
        words = "no offspring" if rate == -math.inf else f"{rate:.4g}"
        ax.annotate(
            words,
            (0, row),
            (5 if rate < 0 else -5, 0),
            textcoords="offset points",
            ha="left" if rate < 0 else "right",
            va="center",
        )
        among = ", ".join(name for name in attempt.residents if name in answer.species)
        labels.append(
            f"{attempt.invader}\namong {among}" if len(answer.species) > 2 else attempt.invader
        )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(range(len(labels)), labels, **as_written(*labels))
    ax.set(xlim=(-reach, reach), ylim=(len(labels) - 0.4, -0.6), xlabel="growth rate when rare")
    if not finite:
        ax.set_xticks([0])
    return ax


def fecundity_ratio(answer: FecundityRatio, ax: Axes | None = None) -> Axes:
    """The probability density, with its middle 95%."""
    require_type(answer, FecundityRatio, "sr.theory.fecundity_ratio")
    fill, median = shade(NEUTRAL, 0.78), line_style(1, NEUTRAL)
    key: Key = [(Line2D([], [], **median), "median")]
    ax = keyed_axes(ax, [*key, (Patch(color=fill), "middle 95%")] if answer.log_variance else key)
    ax.axvline(answer.median, **median)
    if answer.log_variance:
        whole = np.geomspace(answer.quantile(1e-6), answer.quantile(0.998), 400)
        middle = np.geomspace(answer.quantile(0.025), answer.quantile(0.975), 200)
        ax.fill_between(middle, answer.density(middle), color=fill)
        ax.plot(whole, answer.density(whole), **line_style(0, NEUTRAL))
    else:
        ax.set(xlim=(0, 2 * answer.median), yticks=[])
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    label_axes(ax, f"fecundity of {' over '.join(answer.species)}", "probability density")
    return ax


def _over_frequency(
    answer: FrequencyDynamics | RelativeFitness, ax: Axes | None, key: Key, level: float
) -> Axes:
    kinds = [crossing.restoring for crossing in answer.crossings]
    ax = keyed_axes(ax, [*key, *dot_key(kinds, "restoring", "threshold")])
    ax.axhline(level, **GUIDE)
    draw_dots(ax, ((c.frequency, level, c.restoring) for c in answer.crossings))
    ax.set_xlim(0, 1)
    ax.set_xlabel(f"frequency of {answer.species[0]}", **as_written(*answer.species))
    return ax


def _plain_log_ticks(axis: Any, low: float, high: float) -> None:
    """Round numbers, such as 0.5, 1 and 2, between two natural logarithms."""
    from matplotlib import ticker

    if high - low < 2:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high - low < 7 else (1,)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


# MERGED
# The planes of coexistence theory: of differences, densities, resources and parameters.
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
        require_type(each, NicheDifference, "sr.theory.niche_difference")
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
    require_type(answer, CarryingSimplex, "sr.theory.carrying_simplex")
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
    require_type(answer, Isoclines, "sr.theory.isoclines")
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
    require_type(answer, OutcomeRegions, "sr.theory.outcome_regions")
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


_PANELS = {
    "invasion": invasion_rates,
    "niche_difference": coexistence_plane,
    "frequency_dynamics": frequency_dynamics,
    "relative_fitness": relative_fitness,
    "carrying_simplex": carrying_simplex,
    "isoclines": isoclines,
    "fecundity_ratio": fecundity_ratio,
}


def theory_panel(answer: Survey, ax: Axes) -> Axes:
    return _draw(answer, _drawable(answer)[0], ax)


def theory_sheet(answer: Survey) -> Figure:
    names = _drawable(answer)
    columns = min(2, len(names))
    rows = math.ceil(len(names) / columns)
    figure = Page(figsize=(6.8 * columns, 3.5 * rows + 0.4), layout="constrained")
    title = f"Well-mixed theory of {answer.title}"
    figure.suptitle(title, **({"fontweight": "bold"} | as_written(title)))
    grid = figure.add_gridspec(rows, columns, hspace=0.06)
    for place, name in enumerate(names):
        _draw(answer, name, figure.add_subplot(grid[place]))
    return figure


def _drawable(answer: Survey) -> list[str]:
    require_type(answer, Survey, "sr.theory.survey")
    names = [name for name in _PANELS if name in answer.answers]
    if "niche_difference" in names and answer["niche_difference"].why_undefined:
        names.remove("niche_difference")
    if not names:
        raise InputError("No measure that has a figure applies to this model.")
    return names


def _draw(answer: Survey, name: str, ax: Axes) -> Axes:
    _PANELS[name](answer[name], ax)  # type: ignore[operator]
    set_title(ax, HEADINGS[name])
    return ax
