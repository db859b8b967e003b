"""Figures of coexistence theory: one for each measure, and a page of them all."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, overload

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from spatialri.analysis.theory.invasion_results import Invasion
from spatialri.analysis.theory.results import (
    CarryingSimplex,
    FecundityRatio,
    FrequencyDynamics,
    Isoclines,
    NicheDifference,
    OutcomeRegions,
    RelativeFitness,
)
from spatialri.analysis.theory.survey import Survey
from spatialri.errors import InputError, choose
from spatialri.numerics import Array
from spatialri.plotting.core.colours import (
    NEUTRAL,
    Colour,
    Style,
    line_style,
    shade,
    species_colour,
)
from spatialri.plotting.core.layout import (
    Legend,
    as_written,
    colour_bar,
    draw_legend,
    label_axes,
    legend_size,
    prepare_axes,
    set_title,
    shrink_axes,
    species_legend,
)
from spatialri.plotting.core.output import Page, on_screen
from spatialri.plotting.core.public import documented, draws, require_type
from spatialri.wording import with_error

_GUIDE: Style = {"color": "0.65", "linewidth": 0.8, "zorder": 1}
_REGION_COLOURS = {
    "coexistence": shade(species_colour(3), 0.35),
    "contingent coexistence": shade(species_colour(3), 0.72),
    "priority effect": shade(NEUTRAL, 0.62),
    "first wins": shade(species_colour(0), 0.45),
    "second wins": shade(species_colour(1), 0.4),
    "extinction": NEUTRAL,
    "no stable equilibrium": shade(species_colour(2), 0.3),
}
_POINT: Style = {"linestyle": "", "color": "black", "mec": "white", "ms": 9}
_SUPPLY: Style = {"marker": "*", "linestyle": "", "color": "black", "markersize": 12}
_CONE: Style = {"linestyle": ":", "linewidth": 1.1}
_ON_TOP: Style = {"zorder": 5, "clip_on": False}
_MARKERS = "osD^vP*X"
_SQUARE = (4.8, 4.2)


@overload
def theory(answer: Survey, ax: None = None) -> Figure: ...
@overload
def theory(answer: Survey, ax: Axes) -> Axes: ...
@draws(Survey, "sr.theory.survey", part="the first panel")
def theory(answer: Survey, ax: Axes | None = None) -> Figure | Axes:
    """One page, with a panel for each measure of a survey that has something to draw."""
    panels: dict[str, Callable[[Any, Axes], Axes]] = {
        "invasion": invasion_rates,
        "niche_difference": coexistence_plane,
        "frequency_dynamics": frequency_dynamics,
        "relative_fitness": relative_fitness,
        "carrying_simplex": carrying_simplex,
        "isoclines": isoclines,
        "fecundity_ratio": fecundity_ratio,
    }
    names = [name for name in panels if name in answer.answers]
    if "niche_difference" in names and answer["niche_difference"].niche_difference is None:
        names.remove("niche_difference")
    if not names:
        raise InputError("No measure that has a figure applies to this model.")

    def draw(name: str, ax: Axes) -> Axes:
        set_title(panels[name](answer[name], ax), answer._heading(name))
        return ax

    if ax is not None:
        return draw(names[0], ax)
    columns = min(2, len(names))
    rows = math.ceil(len(names) / columns)
    figure = Page(figsize=(6.8 * columns, 3.5 * rows + 0.4), layout="constrained")
    title = f"Well-mixed theory of {answer.title}"
    figure.suptitle(title, **({"fontweight": "bold"} | as_written(title)))
    grid = figure.add_gridspec(rows, columns, hspace=0.06)
    for place, name in enumerate(names):
        draw(name, figure.add_subplot(grid[place]))
    return on_screen(figure)


@draws(Invasion, "sr.theory.invasion")
def invasion_rates(answer: Invasion, ax: Axes | None = None) -> Axes:
    """Growth when rare: a bar for each species in each long-run state of the others.

    A whisker spans the rates that its error leaves possible.
    """
    ax = prepare_axes(ax, [], (5.8, max(2.4, 1 + 0.4 * len(answer.attempts))))
    finite = [abs(each.rate) + each.margin for each in answer.attempts if math.isfinite(each.rate)]
    reach, labels = 1.5 * max(finite, default=0.0) or 1.0, []
    for row, attempt in enumerate(answer.attempts):
        rate, colour = attempt.rate, species_colour(answer.species.index(attempt.invader))
        endless = not math.isfinite(rate)
        length = math.copysign(reach, rate) if endless else rate
        ax.barh(row, length, 0.55, color=shade(colour, 0.5 * endless))
        words = "no offspring" if rate == -math.inf else f"{rate:.4g}"
        if attempt.shows_error:
            words = with_error(rate, attempt.error)
            ax.errorbar(rate, row, xerr=attempt.margin, color="black", linewidth=1, capsize=3)
        offset, side = (5, "left") if rate < 0 else (-5, "right")
        clear = max(0, rate + attempt.margin) if rate < 0 else min(0, rate - attempt.margin)
        place: Style = {"textcoords": "offset points", "ha": side, "va": "center"}
        ax.annotate(words, (clear, row), (offset, 0), **place)
        among = ", ".join(name for name in attempt.residents if name in answer.species)
        labels.append(attempt.invader + f"\namong {among}" * (len(answer.species) > 2))
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(range(len(labels)), labels, **as_written(*labels))
    ax.set(xlim=(-reach, reach), ylim=(len(labels) - 0.4, -0.6), xlabel="growth rate when rare")
    if not finite:
        ax.set_xticks([0])
    return ax


@draws(FrequencyDynamics, "sr.theory.frequency_dynamics")
def frequency_dynamics(
    answer: FrequencyDynamics, ax: Axes | None = None, *, measure: str = "change"
) -> Axes:
    """How the first species' frequency F changes at each frequency, and where it rests.

    Args:
        measure: "change" in F, or the "advantage" in growth, which is that over F (1 - F).
    """
    measure = choose("measure", measure, ("change", "advantage"))
    ax = _over_frequency(answer, ax, [], 0.0)
    ax.plot(answer.curves["frequency"], answer.curves[measure], **line_style(0))
    unit = "generation" if answer.time == "generations" else "unit of time"
    words = "change in frequency" if measure == "change" else "advantage in growth"
    ax.set_ylabel(f"{words}\nper {unit}")
    return ax


@draws(RelativeFitness, "sr.theory.relative_fitness")
def relative_fitness(answer: RelativeFitness, ax: Axes | None = None) -> Axes:
    """Relative fitness and its two factors against frequency, on a logarithmic axis."""
    styles = {
        "fitness": line_style(0) | {"linewidth": 2.6},
        "mating_success": line_style(2, NEUTRAL),
        "reproductive_potential": line_style(1, NEUTRAL),
    }
    legend: Legend = [(style, name.replace("_", " ")) for name, style in styles.items()]
    ax = _over_frequency(answer, ax, legend, 1.0)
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


def _over_frequency(
    answer: FrequencyDynamics | RelativeFitness, ax: Axes | None, legend: Legend, level: float
) -> Axes:
    kinds = [crossing.restoring for crossing in answer.crossings]
    ax = prepare_axes(ax, [*legend, *_dot_legend(kinds, "restoring", "threshold")])
    ax.axhline(level, **_GUIDE)
    for crossing in answer.crossings:
        ax.plot(crossing.frequency, level, **_dot(crossing.restoring), **_ON_TOP)
    ax.set_xlim(0, 1)
    ax.set_xlabel(f"frequency of {answer.species[0]}", **as_written(*answer.species))
    return ax


def _plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Round numbers, such as 0.5, 1 and 2, between two natural logarithms."""
    if high - low < 2:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high - low < 7 else (1,)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


@draws(FecundityRatio, "sr.theory.fecundity_ratio")
def fecundity_ratio(answer: FecundityRatio, ax: Axes | None = None) -> Axes:
    """The probability density of the ratio of fecundities, with its median and middle 95%."""
    fill, median = shade(NEUTRAL, 0.78), line_style(1, NEUTRAL)
    band: Legend = [(Patch(color=fill), "middle 95%")] if answer.log_variance else []
    ax = prepare_axes(ax, [(median, "median"), *band])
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


@documented("What `sr.theory.niche_difference` returns, or several as {label: answer}.")
def coexistence_plane(
    answer: NicheDifference | Mapping[str, NicheDifference], ax: Axes | None = None
) -> Axes:
    """A model's niche and fitness differences as a point among the four outcomes."""
    answers = dict(answer) if isinstance(answer, Mapping) else {"this model": answer}
    if not answers:
        raise InputError("The coexistence plane needs at least one niche difference to draw.")
    for label, each in answers.items():
        require_type(each, NicheDifference, "sr.theory.niche_difference")
        if each.niche_difference is None:
            raise InputError(
                f"There is no point for {label} on the coexistence plane. {each.remarks[0]} "
                "Draw its frequency_dynamics instead."
            )
    points = np.array([(a.niche_difference, a.fitness_difference) for a in answers.values()], float)
    styles = [Style(_POINT, marker=_MARKERS[i % len(_MARKERS)]) for i in range(len(points))]
    corners = {
        "coexistence": ([1, 1], [-1, 1]),
        "priority effect": ([-1, -1], [-1, 1]),
        "first wins": ([-1, 1], [1, 1]),
        "second wins": ([-1, 1], [-1, -1]),
    }
    legend = _region_legend(corners, next(iter(answers.values())).species)
    legend += [(s, str(label)) for s, label in zip(styles, answers, strict=True)]
    ax, reach = prepare_axes(ax, legend, _SQUARE), max(0.5, 1.3 * abs(points).max())
    for name, (x, y) in corners.items():
        ax.fill(*reach * np.array([[0, *x], [0, *y]]), color=_REGION_COLOURS[name], lw=0)
    for (x, y), style in zip(points, styles, strict=True):
        ax.plot(x, y, **style)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
    ax.set(xlabel=r"niche difference, $-\ln \rho$")
    ax.set(ylabel=r"fitness difference, $\ln(\kappa_1 / \kappa_2)$")
    return ax


@draws(CarryingSimplex, "sr.theory.carrying_simplex")
def carrying_simplex(answer: CarryingSimplex, ax: Axes | None = None) -> Axes:
    """The carrying simplex and its equilibria. It can be laid over a phase portrait."""
    style: Style = line_style(0, NEUTRAL) | {"linewidth": 2.4}
    legend = [(style, "carrying simplex"), *_dot_legend(answer.stable, "stable", "not stable")]
    overlaid = ax is not None and ax.has_data()
    ax = prepare_axes(ax, [] if overlaid else legend, _SQUARE)
    ax.plot(*answer.curve.values, **style)
    if not overlaid:
        for point, stable in zip(answer.points, answer.stable, strict=True):
            ax.plot(*point, **_dot(stable), **_ON_TOP)
        width, height = 1.08 * answer.curve.values.max(axis=1)
        ax.set(xlim=(0, width), ylim=(0, height))
        label_axes(ax, *(f"density of {name}" for name in answer.species))
    return ax


@draws(Isoclines, "sr.theory.isoclines")
def isoclines(answer: Isoclines, ax: Axes | None = None) -> Axes:
    """Zero-growth isoclines in the plane of two fields, with impact vectors and the supply point.

    A dotted line extends each vector backwards.
    """
    lines, impacts = answer.curves["isocline"].values, answer.curves["impact"].values
    legend: Legend = [
        *species_legend(answer.species),
        ({"color": NEUTRAL, "marker": r"$\rightarrow$", "ms": 16, "ls": ""}, "impact vector"),
        (_CONE | {"color": NEUTRAL}, "its line, extended back"),
        (_SUPPLY, "without any species"),
    ]
    ax = prepare_axes(ax, legend, _SQUARE)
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
            _impact(ax, start, impact / length, species_colour(index))
    ax.plot(*answer.supply, **_SUPPLY, **_ON_TOP)
    ax.set(xlim=(0, window[0]), ylim=(0, window[1]))
    label_axes(ax, *answer.fields)
    return ax


def _impact(ax: Axes, start: Array, direction: Array, colour: Colour) -> None:
    arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 2, "shrinkA": 0, "shrinkB": 0}
    room = [0.85 * place / -step for place, step in zip(start, direction, strict=True) if step < 0]
    tip = start + min([0.2, *room]) * direction
    ax.annotate("", tuple(tip), tuple(start), arrowprops=arrow, annotation_clip=False)
    ax.plot(*np.transpose([start, start - 2 * direction]), color=colour, **_CONE)


@draws(OutcomeRegions, "sr.theory.outcome_regions")
def outcome_regions(
    answer: OutcomeRegions, ax: Axes | None = None, *, show: str = "outcome"
) -> Axes:
    """The well-mixed outcome over two parameters.

    Args:
        show: "outcome", or the first species' "frequency": in colour where it is stable, and in
            grey where it is a threshold.
    """
    show = choose("thing to show", show, ("outcome", "frequency"))
    grid, names = answer.grid, list(_REGION_COLOURS)
    x, y = (grid[name].values for name in answer.parameters)
    shaded = ("coexistence", "contingent coexistence", "priority effect") * (show == "frequency")
    legend = _region_legend([name for name in answer.shares if name not in shaded], answer.species)
    ax = prepare_axes(ax, [] if shaded else legend, (7.0, 4.2) if shaded else _SQUARE)
    codes = np.vectorize(names.index)(grid["outcome"].values).T
    mesh: Style = {"shading": "nearest", "rasterized": True}
    colours = ListedColormap(list(_REGION_COLOURS.values()))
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
    if shaded and legend:
        draw_legend(ax, legend, loc="lower left", bbox_to_anchor=(0, 1))
        shrink_axes(ax, top=legend_size(legend)[1])
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    label_axes(ax, *answer.parameters)
    return ax


def _region_legend(regions: Iterable[str], species: tuple[str, ...]) -> Legend:
    words = {"first wins": f"{species[0]} wins", "second wins": f"{species[1]} wins"}
    return [(Patch(color=_REGION_COLOURS[name]), words.get(name, name)) for name in regions]


def _dot(filled: bool) -> Style:
    """Filled for stable and open for unstable, as in the papers."""
    face = "black" if filled else "white"
    return {"marker": "o", "linestyle": "", "color": "black", "markerfacecolor": face}


def _dot_legend(kinds: Iterable[bool], filled: str, hollow: str) -> Legend:
    present = sorted(set(kinds), reverse=True)
    return [(_dot(kind), filled if kind else hollow) for kind in present]
