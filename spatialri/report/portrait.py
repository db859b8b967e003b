"""The phase portrait of the well-mixed model, with the cells of the spatial run moving on it.

Equilibria and nullclines are sought within a fixed time, and are left out if that runs out.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from spatialri.analysis.phase.dynamics import Dynamics, reduced_quadrature
from spatialri.analysis.phase.equilibria import search
from spatialri.analysis.phase.plane import zero_growth
from spatialri.analysis.phase.stability import classify
from spatialri.errors import InputError
from spatialri.model.rates import State
from spatialri.numerics import Array
from spatialri.plotting.core.colours import Scale
from spatialri.plotting.runs.frames import spread
from spatialri.report.charts import Chart, ChartAxis, Mark, dots, line, styled
from spatialri.report.page import Missing, attempt
from spatialri.report.side_by_side import CELLS_SAMPLED, ThinnedRuns
from spatialri.scenario import Scenario

SECONDS = 2.0
"""Of processor time, so that a busy computer writes the same page."""
_MOST_SPECIES, _MOST_COMPARTMENTS = 4, 16
_MOST_KINDS = 4096
_TOO_LONG = "too long to find for a report. The command spatialri equilibria gives them."
_MOST_PLANES = 3
_ARROWS_ALONG, _ARROW = 13, 0.036
_TRACK_POINTS = 600
_NEAR_ZERO = 1e-6  # as a share of an axis
_LONGEST_CLEAR_TRACK = 6.0  # sides of the chart. A longer one is drawn faintly.
_REACH = 3.0  # An axis grows by at most this factor to take in an equilibrium.
_HIDDEN = {
    "stages": "Each species is the sum of its stages. Its change depends on how they share it",
    "hybrids": "Each species is its ancestry, in which a hybrid counts half. Its change depends on "
    "the share of hybrids",
    "traits": "Traits are at rest at each equilibrium too, and several with other traits may lie "
    "at one spot. A species' change depends on the traits",
}
Layers = list[tuple[Mark, str]]
"""Marks from the lowest up, each with its words in the legend, if it has any."""


@dataclass(frozen=True)
class Portrait:
    charts: list[Chart]
    legend: Layers
    caption: str
    absent: dict[str, list[str]]
    """For each reason, what could not be drawn."""


def portrait(runs: ThinnedRuns, scenario: Scenario | Missing) -> Portrait:
    hidden = _hidden(runs.frames.run)
    if hidden and not _planes(runs):
        raise InputError(
            f"The change of a lone species depends on its {hidden[0]}, and not on its density "
            "alone. The command spatialri equilibria draws them with --figure."
        )
    dynamics = attempt(dynamics_of, scenario)
    found = attempt(_find_equilibria, dynamics)
    absent: dict[str, list[str]] = {}
    if isinstance(found, Missing):
        absent[found.why], found = ["Equilibria"], FoundEquilibria()
    axes = [_axis(runs, found, index) for index in range(len(runs.names))]
    planes = _planes(runs)
    drawn: list[tuple[ChartAxis, ChartAxis, Layers]] = []
    if not planes:
        drawn.append(_phase_line(runs, axes[0], dynamics, found))
    for pair in planes:
        x, y = (axes[index] for index in pair)
        field = (
            attempt(_direction_field, runs, dynamics, x, y) if len(axes) == 2 and not hidden else []
        )
        if isinstance(field, Missing):
            absent.setdefault(field.why, []).append("arrows and nullclines")
            field = []
        plane = _Plane(pair, x, y)
        drawn.append((x, y, [*field, *_tracks(runs, plane), *_points(runs, found, plane)]))
    charts, legend = [], dict[str, Mark]()
    for x, y, layers in drawn:
        layers = [(mark, words) for mark, words in layers if any(mark.values)]
        named = {words: mark for mark, words in layers if words}
        description = f"Phase portrait: {y.label} against {x.label}, with: {'; '.join(named)}."
        charts.append(Chart(x, y, [mark for mark, _ in layers], description, 1 if planes else 0.7))
        legend |= named
    entries = [(mark, words) for words, mark in reversed(legend.items())]
    return Portrait(charts, entries, _caption(runs, scenario, dynamics, hidden), absent)


def _hidden(run: xr.Dataset) -> list[str]:
    """What a species' change depends on, and a plane of densities does not show."""
    has = {
        "stages": "stage" in run.coords,
        "hybrids": "genotype" in run.coords,
        "traits": any(each.attrs.get("role") == "trait" for each in run.data_vars.values()),
    }
    return [name for name, is_there in has.items() if is_there]


class TimedDynamics(Dynamics):
    """Dynamics that give up once their time is spent. Every search evaluates them often."""

    def allow(self, seconds: float) -> None:
        self.deadline = time.thread_time() + seconds

    def growth(self, state: State) -> Array:
        if time.thread_time() >= self.deadline:
            raise InputError(f"They take {_TOO_LONG}")
        return super().growth(state)


def dynamics_of(scenario: Scenario) -> TimedDynamics:
    """On an uneven landscape, from a few cells that stand for all."""
    census = scenario.model.census
    if (count := len(census.species) + len(census.fields)) > _MOST_SPECIES:
        raise InputError(f"With {count} species and fields they take {_TOO_LONG}")
    if census.first_carrier > _MOST_COMPARTMENTS:
        raise InputError(f"With {census.organisms} stages in all they take {_TOO_LONG}")
    try:
        exact = TimedDynamics.of(scenario)
    except InputError as error:  # Its advice is for someone who asked for the equilibria.
        raise InputError(str(error).partition(". ")[0].removesuffix(".") + ".") from None
    exact.allow(SECONDS)
    rough = reduced_quadrature(exact.thinned(_MOST_KINDS))
    assert isinstance(rough, TimedDynamics)
    return rough


@dataclass(frozen=True)
class FoundEquilibria:
    points: list[tuple[Array, str]] = field(default_factory=list)
    """Each equilibrium's species and fields, and its stability."""
    lines: list[Array] = field(default_factory=list)
    surfaces: list[Array] = field(default_factory=list)
    """Continua of equilibria, as (point, species or field)."""


def _find_equilibria(dynamics: TimedDynamics) -> FoundEquilibria:
    dynamics.allow(SECONDS)
    points, continua, _ = search(dynamics, dynamics)
    return FoundEquilibria(
        [
            (dynamics.totals(state), classify(dynamics, dynamics, state).stability)
            for state in points
        ],
        [dynamics.totals(each.points.T).T for each in continua if each.dimension == 1],
        [dynamics.totals(each.points.T).T for each in continua if each.dimension > 1],
    )


class _Plane(NamedTuple):
    """The compartments along each axis. With only one, as on a phase line, all lies at y = 0."""

    compartments: tuple[int, ...]
    x: ChartAxis
    y: ChartAxis

    def shares(self, states: Array) -> tuple[Array, Array]:
        across = states[..., self.compartments[0]]
        up = states[..., self.compartments[1]] if self.compartments[1:] else np.zeros_like(across)
        return self.x.share(across), self.y.share(up)


def _planes(runs: ThinnedRuns) -> list[tuple[int, int]]:
    count = len(runs.species)
    if count > 3:
        firsts = range(0, min(count, 2 * _MOST_PLANES), 2)
        return [(first, first + 1) if first + 1 < count else (first - 1, first) for first in firsts]
    if count == 1:
        return [(0, 1)] if runs.fields else []
    return list(itertools.combinations(range(count), 2))


def _axis(runs: ThinnedRuns, found: FoundEquilibria, index: int) -> ChartAxis:
    peaks = [runs.mixed[:, index]] + ([runs.cells[:, index].max(axis=1)] if runs.dimensions else [])
    scale = Scale.covering(*peaks)
    # A species that never became common still has its equilibria in view.
    reach = _REACH * max(scale.top, runs.mixed[:, : len(runs.species)].sum(axis=1).max())
    near = [state[index] for state, _ in found.points if state[index] <= reach]
    top = max([scale.top, *near])
    return ChartAxis.of_density(f"density of {runs.names[index]}", Scale(1.06 * top, scale.bottom))


def _direction_field(
    runs: ThinnedRuns, dynamics: TimedDynamics, x: ChartAxis, y: ChartAxis
) -> Layers:
    dynamics.allow(SECONDS)
    along = (np.arange(_ARROWS_ALONG) + 0.5) / _ARROWS_ALONG
    starts = np.array([each.ravel() for each in np.meshgrid(along, along)])
    states = np.array([x.at(starts[0]), y.at(starts[1])])
    # Per-capita growth moves a point in proportion to the step that 0.1% more density makes.
    steps = np.array([x.share(1.001 * states[0]), y.share(1.001 * states[1])]) - starts
    heading = dynamics.growth(states) * steps
    heading = _ARROW * heading / np.hypot(*heading)
    tips, side = starts + heading / 2, np.array([-heading[1], heading[0]])
    barbs = (tips - 0.35 * heading + sign * 0.2 * side for sign in (1, -1))
    strokes = np.array([tips - heading, tips, next(barbs), tips, next(barbs), np.nan * tips])
    arrows = line(*strokes.transpose(1, 2, 0).reshape(2, -1))
    layers = [(Mark("arrow", [arrows]), "direction of change")]
    for index, curves in enumerate(zero_growth(dynamics, np.array([x.high, y.high]))):
        path = "".join(line(x.share(curve[:, 0]), y.share(curve[:, 1])) for curve in curves)
        mark = styled("line", [path], index, field=index >= len(runs.species))
        layers.append((mark, f"nullcline of {runs.names[index]}"))
    return layers


def _equilibrium_marks(found: FoundEquilibria, plane: _Plane) -> Layers:
    continua = [line(*plane.shares(each)) for each in found.lines]
    continua += [dots(*plane.shares(each)) for each in found.surfaces]
    layers = [(Mark("continuum", ["".join(continua)]), "continuum of equilibria")]
    # Stable ones last, since in a projection others may lie at the same spot.
    for stability in ("undecided", "neutral", "unstable", "stable"):
        if states := [state for state, own in found.points if own == stability]:
            mark = Mark(f"rest {stability}", [dots(*plane.shares(np.array(states)))])
            layers.append((mark, f"{stability} equilibrium"))
    return layers


def _points(runs: ThinnedRuns, found: FoundEquilibria, plane: _Plane) -> Layers:
    """The cells, the equilibria, and over them where each run is now."""

    def moving(kind: str, frames: Iterable[Array]) -> Mark:
        return Mark(kind, [dots(*plane.shares(np.atleast_2d(states))) for states in frames])

    cells = []
    if runs.dimensions:
        sample = spread(runs.cells.shape[-1], _cells_drawn(runs))
        cells = [frame[:, sample].T for frame in runs.cells]
    means = list(runs.means) if _has_mean(runs, plane) else []
    path = ", and its path" * (len(plane.compartments) == 2)
    return [
        (moving("cells", cells), "cells of the spatial run"),
        *_equilibrium_marks(found, plane),
        (moving("now mixed", runs.mixed), f"well-mixed run{path}"),
        (moving("now spatial", means), f"mean of the spatial run{path}"),
    ]


def _tracks(runs: ThinnedRuns, plane: _Plane) -> Layers:
    """The path of each run, at more frames than the slider has."""

    def track(side: str, run: xr.Dataset, fields: list[str]) -> tuple[Mark, str]:
        columns = [run["mean_density"].transpose("time", ...), *(run[name] for name in fields)]
        states = np.column_stack(columns)[spread(run.sizes["time"], _TRACK_POINTS)]
        across, up = plane.shares(states)
        tangled = np.hypot(np.diff(across), np.diff(up)).sum() > _LONGEST_CLEAR_TRACK
        return Mark(f"track {side}" + " tangled" * bool(tangled), [line(across, up)]), ""

    mixed = track("mixed", runs.mixed_frames.run, runs.fields)
    return [mixed, track("spatial", runs.frames.run, [])] if _has_mean(runs, plane) else [mixed]


def _has_mean(runs: ThinnedRuns, plane: _Plane) -> bool:
    """A spatial run records the mean of each species, but not of a further field."""
    return runs.dimensions > 0 and plane.compartments[-1] < len(runs.species)


def _cells_drawn(runs: ThinnedRuns) -> int:
    return min(runs.habitat_cells, CELLS_SAMPLED // max(1, len(_planes(runs))))


def _phase_line(
    runs: ThinnedRuns, x: ChartAxis, dynamics: TimedDynamics | Missing, found: FoundEquilibria
) -> tuple[ChartAxis, ChartAxis, Layers]:
    """A lone species: its change against its density, with the cells along the zero line."""
    shares = np.linspace(_NEAR_ZERO, 1, 300)
    change = np.full_like(shares, np.nan)
    if not isinstance(dynamics, Missing):
        dynamics.allow(np.inf)
        change = x.at(shares) * dynamics.growth(x.at(shares)[None])[0]
    finite = change[np.isfinite(change)]
    low, high = finite.min(initial=0), finite.max(initial=0)
    margin = 0.08 * (high - low) or 1.0
    label = "change in a generation" if runs.frames.generations else "rate of change"
    y = ChartAxis(label, low - margin, high + margin)
    layers = [
        (Mark("cursor", [line(np.array([0.0, 1.0]), y.share(np.zeros(2)))]), ""),
        (styled("line", [line(shares, y.share(change))], 0), f"{label}, well mixed"),
    ]
    return x, y, layers + _points(runs, found, _Plane((0,), x, y))


def _caption(
    runs: ThinnedRuns,
    scenario: Scenario | Missing,
    dynamics: TimedDynamics | Missing,
    hidden: list[str],
) -> str:
    words = []
    if runs.dimensions:
        count, drawn = runs.habitat_cells, _cells_drawn(runs)
        which = f"a sample of {drawn} of the {count:,}" if drawn < count else f"the {count:,}"
        words.append(
            f"The small dots are {which} cells of habitat, each at its own densities. Where they "
            "lie far from their mean, the species meet other neighbours than they would if mixed."
        )
    size = len(runs.species) + len(runs.frames.fields)
    if hidden:
        *first, last = (_HIDDEN[each] for each in hidden)
        words += [f"{each}." for each in first]
        words.append(f"{last}, so there are no arrows or nullclines, and paths may seem to cross.")
    elif size > 2:
        words.append(
            f"The model has {size} dimensions and a plane shows two, so there are no arrows or "
            "nullclines, and paths may seem to cross."
        )
    if len(runs.species) > 2 * _MOST_PLANES:
        words.append(f"Only the first {2 * _MOST_PLANES} species are drawn.")
    if not (isinstance(dynamics, Missing) or isinstance(scenario, Missing)):
        if len(dynamics.shares) > 1:
            words.append(
                "The habitat is uneven. The well-mixed model averages over it, so a single cell "
                "need not follow that model."
            )
        if scenario.noise.environmental or scenario.noise.demographic or scenario.events:
            words.append("The equilibria are those of the model without noise or events.")
    return " ".join(words)
