"""Figures of the well-mixed model: phase portraits, bifurcation diagrams and single fates."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.transforms import ScaledTranslation

from spatialri.analysis.phase import plane
from spatialri.analysis.phase.basins import Destinations, box, extremes, with_margin
from spatialri.analysis.phase.bifurcation_results import Diagram
from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.analysis.phase.orbits import OrbitBatch
from spatialri.analysis.phase.results import Basins, Destination, Equilibria, Fate
from spatialri.numerics import Array
from spatialri.plotting.core.colours import (
    FIELD,
    HYBRID,
    NEUTRAL,
    Colour,
    Style,
    line_style,
    shade,
    species_colour,
)
from spatialri.plotting.core.layout import Legend, label_axes, prepare_axes, set_title
from spatialri.plotting.core.public import draws
from spatialri.wording import listed

_FILLS = {"stable": "black", "unstable": "white", "neutral": "#9A9A9A", "undecided": "#F0E442"}
_TRACK: Style = {"color": "#8A8A8A", "linewidth": 0.6}
_BORDER: Style = {"color": "black", "linewidth": 1.1}
_LINE: Style = {"color": NEUTRAL, "linewidth": 6, "alpha": 0.45}
_DOTS: Style = {"linestyle": "", "marker": "o", "markersize": 5}
_CONTINUA = {"line": _LINE, "surface": _LINE | _DOTS}
_CYCLE: Style = {"color": "#009E73", "linewidth": 2.0}
_BIFURCATION_MARKERS = {
    "fold": "o",
    "invasion": "s",
    "branch point": "D",
    "stability": "X",
    "fusion": "v",
}
_MARK: Style = {"ls": "", "ms": 5.5, "color": "k"}
_STABLE: Style = {"linewidth": 2.6}
_UNSTABLE: Style = {"linestyle": (0, (2, 1.6)), "linewidth": 1.0}
_STAGE: Style = {"linewidth": 0.7, "markersize": 4, "markerfacecolor": "white"}
_HYBRIDS: Style = line_style(3, HYBRID)
_RIGHT_AXIS = 0.7  # inches, for its ticks and label
_TRAIT_DASHES = ((0, (1, 1.5)), (0, (1, 1, 1, 4)), (0, (1, 4)))
_STAGE_MARKERS, _MARKS = "os^Dv>", 9
_TRACK_TOLERANCE, _TRACK_STEPS = 1e-6, 600
_VISIBLE_GAP, _NEAR_ZERO = 2e-3, 1e-9  # as shares of an axis


@draws(Equilibria | Basins, "sr.equilibria or sr.phase.basins")
def phase_portrait(
    answer: Equilibria | Basins,
    ax: Axes | None = None,
    *,
    upper: float | Sequence[float] | None = None,
) -> Axes:
    """Equilibria, nullclines, basins and trajectories in the plane of the first two densities.

    A species with stages is shown as their sum, and with hybrids as its ancestry. A model of one
    species gets its rate of change against its density, or with stages its first stage against the
    others. Trajectories set out from the start of any traits; a lone species is drawn against its
    first trait.

    Args:
        upper: The highest density shown, for both axes or for each. By default all equilibria are
            in view.
    """
    found = answer.equilibria if isinstance(answer, Basins) else answer
    dynamics = found.dynamics
    size = sum(map(len, dynamics.members.parts)) + len(dynamics.traits)
    if dynamics.traits and len(dynamics.members) == 1:
        return _trait_plane(found, float(box(found, upper, 1)[0]), ax)
    if size == 1:
        tops = (
            answer.upper if isinstance(answer, Basins) and upper is None else box(found, upper, 1)
        )
        return _phase_line(found, float(tops[0]), ax)
    view = _View(dynamics)
    tops = with_margin(view(extremes(found))) if upper is None else box(found, upper, 2)
    if isinstance(answer, Basins) and upper is None and not view.of_stages:
        tops[: dynamics.species] = answer.upper[:2]

    # With traits, a start's basin does not follow from its place in the plane.
    destinations = Destinations(replace(found, found=()) if dynamics.traits else found)
    regions = plane.Regions({}, [])
    stable = sum(one.stability in ("stable", "neutral") for one in found)
    if not (stable or dynamics.traits):
        destinations.of(_starts(found, view, tops))
        if upper is None and not isinstance(answer, Basins):
            # Oscillations swing beyond the equilibria that set the box.
            swings = [
                1.1 * view(d.fate.attractor).max(axis=1) for d in destinations.known if d.fate
            ]
            tops = np.max([tops, *swings], axis=0)
    wanted = len(dynamics.members) == 2 or stable > 1 or isinstance(answer, Basins)
    if plane.is_plane(dynamics) and wanted and not dynamics.traits:
        regions = plane.regions(destinations, tops)
    tints = _tints({label: destinations.known[label] for label in regions.outlines})
    nullclines = plane.zero_growth(dynamics, tops) if dynamics.size == 2 else []
    cycles = [view(d.fate.attractor) for d in destinations.known if d.fate and d.fate.period]

    second = species_colour(0) if view.of_stages else FIELD if dynamics.species == 1 else None
    styles = [line_style(0), line_style(1, second)]
    legend = _marker_legend(found)
    for index, curves in enumerate(nullclines):
        legend += [(styles[index], f"nullcline of {view.names[index]}")] * bool(curves)
    legend += [(_BORDER, "separatrix")] * bool(regions.borders)
    legend += [(_CYCLE, "cycle")] * bool(cycles)
    legend += [(_TRACK, "trajectory")]
    for label, tint in tints.items():
        legend.append((Patch(fc=tint, ec=NEUTRAL, lw=0.4), _basin_words(destinations.known[label])))
    ax = prepare_axes(ax, legend, (5.2, 4.8))

    for label, tint in tints.items():
        rings = (Path(ring, closed=True) for ring in regions.outlines[label])
        ax.add_patch(PathPatch(Path.make_compound_path(*rings), fc=tint, lw=0, zorder=0))
    _draw_trajectories(ax, found, view, tops)
    for index, curves in enumerate(nullclines):
        for curve in curves:
            ax.plot(*curve.T, **styles[index])
    for border in regions.borders:
        ax.plot(*border.T, **_BORDER)
    for cycle in cycles:
        loop = np.column_stack([cycle, cycle[:, 0]])
        # One species' cycle lies on an axis, which would hide half of it.
        clipped = bool((loop > tops[:, None]).any())
        style = _CYCLE | _DOTS if dynamics.generations else _CYCLE
        ax.plot(*loop, zorder=3, clip_on=clipped, **style)
    # Stable ones last, since in a projection others may lie at the same spot.
    for one in sorted(found, key=lambda one: one.stable):
        if one.points is not None:
            ax.plot(*view(one.points.T), **_CONTINUA[one.kind])
        elif (view(one.state) <= tops).all():
            ax.plot(*view(one.state), clip_on=False, **_marker(one.stability))
    ax.set(xlim=(0, tops[0]), ylim=(0, tops[1]), box_aspect=1)
    measure = "ancestry" if dynamics.hybrids else "density"
    label_axes(ax, *(f"{measure} of {name}" for name in view.names))
    set_title(ax, "Well mixed" + f", seen in 2 of {size} dimensions" * (size > 2))
    return ax


class _View:
    """The two axes: the first species or fields, or a lone species' first stage and its others."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.of_stages = len(dynamics.members) == 1
        self.sums, self.names = dynamics.totals(np.eye(dynamics.size))[:2], dynamics.total_names[:2]
        if self.of_stages:
            first, *others = dynamics.members[0]
            self.sums = np.array([np.isin(range(dynamics.size), own) for own in (first, others)])
            rest = "the other stages" if others[1:] else dynamics.names[others[0]]
            self.names = (dynamics.names[first], rest)

    def __call__(self, states: Array) -> Array:
        # Only what counts is summed, since the end of a line may be infinite in another density.
        counted = ((row, np.flatnonzero(row)) for row in self.sums)
        return np.array([row[own] @ states[own] for row, own in counted])


def _marker(stability: str) -> Style:
    return {"marker": "o", "ls": "", "ms": 7.5, "mec": "k", "mfc": _FILLS[stability], "zorder": 5}


def _marker_legend(found: Equilibria) -> Legend:
    seen = {one.stability for one in found if not one.dimension}
    legend: Legend = [(_marker(name), name) for name in _FILLS if name in seen]
    kinds = dict.fromkeys(one.kind for one in found if one.dimension)
    return legend + [(_CONTINUA[kind], f"{kind} of equilibria") for kind in kinds]


def _tints(destinations: dict[int, Destination]) -> dict[int, Colour]:
    """The mean colour of the species that persist, darker for each further basin of the same."""
    tints, bases = {}, []
    for label, destination in destinations.items():
        present = () if destination.present is None else destination.present
        colours = [species_colour(i) for i, there in enumerate(present) if there] or [NEUTRAL]
        bases.append(tuple(np.mean(colours, axis=0)))
        tints[label] = shade(bases[-1], 0.8 ** bases.count(bases[-1]))
    return tints


def _basin_words(destination: Destination) -> str:
    name = re.sub(r", (?=\d)", ",\N{NO-BREAK SPACE}", destination.name)
    return name if destination.present is None else f"to {name}"


def _starts(found: Equilibria, view: _View, tops: Array) -> Array:
    """Along the far edges of the box, and close to its origin."""
    dynamics, along = found.dynamics, np.array([0.1, 0.34, 0.62, 0.88])
    edge, near = np.ones(len(along)), np.array([0.012, 0.04])
    shares = [(along, edge), (edge, 0.97 * along), (near, near[::-1])]
    points = np.hstack([np.array(pair) for pair in shares]) * tops[:, None]
    if view.of_stages:
        (first, *rest), starts = dynamics.members[0], np.zeros((dynamics.size, points.shape[1]))
        starts[first], starts[rest] = points[0], np.outer(dynamics.shares_among(rest), points[1])
        return starts
    if plane.is_plane(dynamics):
        return plane.starts_at(dynamics, points.T)
    if dynamics.species == 1:  # And several fields, of which the first is drawn.
        starts = dynamics.with_fields(points[:1])
        starts[dynamics.organisms] = points[1]
        return starts
    others = np.repeat(0.3 * box(found, None, dynamics.species)[2:, None], points.shape[1], 1)
    return dynamics.with_fields(np.vstack([points, others]))


def _draw_trajectories(ax: Axes, found: Equilibria, view: _View, tops: Array) -> None:
    dynamics, starts = found.dynamics, _starts(found, view, tops)
    orbits, steps = OrbitBatch(dynamics, starts, _TRACK_TOLERANCE), [view(starts)]
    for _ in range(40 if dynamics.generations and not dynamics.traits else _TRACK_STEPS):
        orbits.advance()
        steps.append(view(orbits.states))
    for track in np.array(steps).transpose(2, 0, 1):
        ax.plot(*track.T, marker="." if dynamics.generations else "", ms=3, zorder=1, **_TRACK)
        lengths = np.linalg.norm(np.diff(track / tops, axis=0), axis=1)
        lengths *= (track[1:] <= tops).all(axis=1)
        if len(beyond := np.flatnonzero(lengths.cumsum() > 0.14)):
            at = beyond[0]
            heading = (track[at + 1] - track[at]) / lengths[at]
            tip = track[at + 1] - (lengths[: at + 1].sum() - 0.14) * heading
            arrow = {"arrowstyle": "-|>", "shrinkA": 0, "shrinkB": 0, **_TRACK}
            ax.annotate("", tuple(tip), tuple(tip - 0.01 * heading), arrowprops=arrow, zorder=1)


def _trait_plane(found: Equilibria, top: float, ax: Axes | None) -> Axes:
    """A lone species: its density against its first trait."""
    dynamics, trait = found.dynamics, found.dynamics.system.census.traits[0]
    ax = prepare_axes(ax, [*_marker_legend(found), (_TRACK, "trajectory")])
    states = [dynamics.with_fields(top * np.array([[0.02, 0.35, 0.65, 1.0]]))]
    orbits = OrbitBatch(dynamics, states[0], _TRACK_TOLERANCE)
    for _ in range(_TRACK_STEPS):
        orbits.advance()
        states.append(orbits.states)
    tracks = np.stack(states, axis=1)
    ax.plot(dynamics.mean_traits(tracks)[trait][0], tracks[0], **_TRACK)
    for one in found:
        means = one.traits if one.density.any() else one.invader_traits
        ax.plot(means[trait], one.density, clip_on=one.density[0] > top, **_marker(one.stability))
    ax.set_ylim(0, top)
    ax.locator_params(axis="x", nbins=5)
    label_axes(ax, f"mean {trait}", f"density of {dynamics.species_names[0]}")
    set_title(ax, "Well mixed")
    return ax


def _phase_line(found: Equilibria, top: float, ax: Axes | None) -> Axes:
    dynamics = found.dynamics
    ax = prepare_axes(ax, _marker_legend(found))
    densities = np.linspace(_NEAR_ZERO * top, top, 600)
    ax.axhline(0, **_TRACK)
    ax.plot(
        densities,
        densities * dynamics.growth(dynamics.with_fields(densities[None]))[0],
        **line_style(0),
    )
    for one in found:
        if one.points is not None:
            ax.plot(one.points[:, 0], np.zeros(len(one.points)), **_LINE)
        elif one.state[0] <= top:
            ax.plot(one.state[0], 0, clip_on=False, **_marker(one.stability))
    ax.set_xlim(0, top)
    change = "change in a generation" if dynamics.generations else "rate of change"
    label_axes(ax, f"density of {dynamics.species_names[0]}", change)
    set_title(ax, "Well mixed")
    return ax


@draws(Diagram, "sr.phase.bifurcation")
def bifurcation(answer: Diagram, ax: Axes | None = None) -> Axes:
    """Each species' density at equilibrium along the parameter, bold where it is stable."""
    shown = [point for point in answer.points if point._is_shown]
    marks = {p.kind: Style(_MARK, marker=_BIFURCATION_MARKERS.get(p.kind, "^")) for p in shown}
    legend: Legend = [
        *((_STABLE | {"color": species_colour(i)}, name) for i, name in enumerate(answer.species)),
        (_STABLE | {"color": NEUTRAL}, "stable"),
        (_UNSTABLE | {"color": NEUTRAL}, "not stable"),
        *((style, kind) for kind, style in marks.items()),
    ]
    ax, count = prepare_axes(ax, legend), len(answer.species)
    for branch in answer.branches:
        values, stable = branch["value"].to_numpy(), branch["stable"].to_numpy()
        densities = _densities(answer, branch)
        for index in np.flatnonzero(densities.any(axis=0)).tolist():
            colour = species_colour(index)
            ax.plot(values, densities[:, index], color=colour, **_UNSTABLE)
            # Later species are thinner, so that one does not hide another of equal density.
            width = 3.6 - 2.1 * index / max(count - 1, 1)
            bold = np.where(stable, densities[:, index], np.nan)
            ax.plot(values, bold, color=colour, lw=width, zorder=3 + index / count)
        if not densities.any():
            ax.plot(values, np.where(stable, 0.0, np.nan), color=NEUTRAL, clip_on=False, **_STABLE)
    for point in shown:
        heights = point.density[point.density > 0] if point.density.any() else np.zeros(1)
        ax.plot(np.full(len(heights), point.value), heights, zorder=5, **marks[point.kind])
    ax.set_xscale("log" if answer.logarithmic else "linear")
    ax.set_xlim(answer.range)
    ax.set_ylim(0, 1.06 * _highest(answer))
    label_axes(ax, answer.parameter, "density at equilibrium")
    set_title(ax, "Well mixed")
    return ax


def _densities(answer: Diagram, branch: xr.Dataset) -> Array:
    """(point, species)."""
    values = branch["density" if "density" in branch else "state"]
    return values.to_numpy()[:, : len(answer.species)]


def _highest(answer: Diagram) -> float:
    """A branch that runs off to infinity must not flatten the rest."""
    tops = [point.density.max() for point in answer.points if point.kind == "fold"]
    for branch in answer.branches:
        heights = _densities(answer, branch).max(axis=1)
        values = branch["value"].to_numpy()
        places = np.log(values) if answer.logarithmic else values
        widths = np.abs(np.gradient(places)) + np.finfo(float).tiny
        usual = np.quantile(heights, 0.9, weights=widths, method="inverted_cdf")
        tops.append(min(heights.max(), 2 * usual))
    return float(max(tops, default=0.0)) or 1.0


@draws(Fate, "sr.phase.fate")
def fate(answer: Fate, ax: Axes | None = None) -> Axes:
    """Every density over time: the approach to an equilibrium, or else the last oscillations.

    Stages are thin lines under the sum for their species. With hybrids a species is its ancestry,
    and the hybrids have a line too. Mean traits are dotted, on an axis of their own.
    """
    census, times, states = answer._census, answer.times, answer.states
    first = census.organisms
    curves = [(own, line_style(index)) for index, own in enumerate(answer.density)]
    curves += [
        (own, line_style(index, shade(FIELD, 0.3)) | {"linewidth": 1.0})
        for index, own in enumerate(states[first:])
    ]
    names = (*answer.species, *answer.variables[first:])
    legend: Legend = [(style, name) for (_, style), name in zip(curves, names, strict=True)]
    if census.hybrids:
        curves.append((census.genotype_densities(states)[1], _HYBRIDS))
        legend.append((_HYBRIDS, "hybrids"))
    dashes = dict(zip(answer.traits, itertools.cycle(_TRAIT_DASHES), strict=False))
    legend += [
        ({"color": NEUTRAL, "linestyle": own}, f"mean {name}") for name, own in dashes.items()
    ]
    by_stage = census.by_stage(states)
    filled = np.flatnonzero(by_stage.any(axis=(0, 2)))
    for stage, marker in zip(
        filled, _STAGE_MARKERS * (1 < len(filled) <= len(_STAGE_MARKERS)), strict=False
    ):
        style = _STAGE | {"marker": marker}
        legend.append((_STAGE | {"marker": marker, "color": NEUTRAL}, answer.stages[stage]))
        curves += [
            (own, style | {"color": species_colour(i)}) for i, own in enumerate(by_stage[:, stage])
        ]
    ax = prepare_axes(ax, legend)
    shown = np.ones(len(times), dtype=bool)
    if answer.equilibrium is not None:
        gaps = np.abs(states.T - answer.equilibrium.state) > _VISIBLE_GAP * states.max(axis=1)
        moving = gaps.any(axis=1)
        for name, means in answer.traits.items():
            ends = answer.equilibrium.traits[name]
            moving |= (np.abs(means.T - ends) > _VISIBLE_GAP * np.ptp(means, axis=1)).any(axis=1)
        if moving.any():
            shown = times <= 1.5 * times[moving].max() + 2 * answer.generations
    else:
        widest = states[np.ptp(answer.attractor[:first], axis=1).argmax()]
        peaks = np.flatnonzero(np.diff(np.sign(np.diff(widest))) < 0)
        if len(peaks) > 30:
            shown = times >= times[peaks[-25]]
    moments = np.linspace(times[shown][0], times[shown][-1], _MARKS + 2)[1:-1]
    marked = np.searchsorted(times[shown], moments).tolist()
    for densities, style in curves:
        ax.plot(times[shown], densities[shown], markevery=marked, **style)
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    measure = "density (of a species, its ancestry)" if census.hybrids else "density"
    label_axes(ax, "generation" if answer.generations else "time", measure)
    if answer.traits:
        right = ax.twinx()
        for name, means in answer.traits.items():
            for index, own in enumerate(means):
                right.plot(times[shown], own[shown], color=species_colour(index), ls=dashes[name])
        right.margins(x=0)
        right.spines["right"].set_visible(True)
        label_axes(right, "", f"mean {listed(answer.traits)}")
        if (key := ax.get_legend()) is not None:
            beside = ScaledTranslation(_RIGHT_AXIS, 0, ax.figure.dpi_scale_trans)
            key.set_bbox_to_anchor((1, 0.5), ax.transAxes + beside)
    period = f" of period {answer.period:.4g}" if answer.period else ""
    stability = f"{answer.equilibrium.stability} " if answer.equilibrium else ""
    set_title(ax, f"Well mixed: {stability}{answer.kind}{period}")
    return ax
