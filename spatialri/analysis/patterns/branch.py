"""Follow a pattern along a parameter, and say where and how it is lost."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.answer import Answer
from spatialri.analysis.fronts.results import with_error
from spatialri.analysis.patterns.answer import SteadyPattern
from spatialri.analysis.patterns.continuation import Path, trace
from spatialri.analysis.patterns.curve import Curve, Family
from spatialri.analysis.patterns.newton import NEARBY, distance, solve
from spatialri.analysis.patterns.refinement import MANY_UNKNOWNS, SAME_PATTERN, moved
from spatialri.analysis.patterns.scheme import Scheme, scheme_of
from spatialri.analysis.patterns.source import measured, source_of
from spatialri.analysis.patterns.stability import judge
from spatialri.errors import InputError, SimulationError, quote, unknown, warn
from spatialri.model import lookup
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number
from spatialri.runs.progress import Progress

SIZE, LAYER = "space.size", "space.layers."
_IN_STEPS = (
    "An outline moves a whole cell at a time, so no pattern can be followed along it. Ask about "
    "each value in turn with --set."
)
_HOW = {
    "fold": "at a fold: it meets another steady pattern, and beyond that neither exists",
    "flattening": "as it flattens into a uniform state",
    "speeding up": "where its instability is no longer slow. That is a convention, not a tipping "
    "point",
    "drift": "as it starts to move: its drift is no longer slow",
}


@dataclass(frozen=True, eq=False, repr=False)
class Branch(Answer):
    """A steady pattern along a parameter, and where it is lost."""

    parameter: str
    start: float
    end: float
    first: SteadyPattern
    points: xr.Dataset | None = None
    """Over `step`: `value`, `rate` (NaN if only rounding), `drift`, densities and measures."""
    lost_at: float | None = None
    """On the scenario's own grid. None if the pattern reaches the end."""
    error: float | None = None
    reason: str | None = None
    """"fold", "instability", "speeding up", "drift", "extinction" or "flattening"."""
    culprit: str | None = None
    """The species that dies out or invades."""
    period: float | None = None
    """Of the oscillation that sets in."""
    other_grid: str = ""
    """What refining the grid showed, in words."""

    def pattern_at(self, step: int) -> xr.Dataset:
        """The pattern at one of the points, stretched to the size that the landscape has there."""
        if self.points is None:
            raise InputError("The pattern is transient, so it was not followed.")
        point = self.points.isel(step=step)
        stretch = float(point["value"]) / self.start if self.parameter == SIZE else 1.0
        for axis in {"x", "y"} & set(point.dims):
            edge = float(point[axis][0]) - point[axis].attrs["cell_size"] / 2
            point[axis] = edge + (point[axis] - edge) * stretch
        return point

    def summary(self) -> dict[str, Any]:
        plain = ("parameter", "start", "end", "lost_at", "error", "reason", "culprit", "period")
        names = ("value", "rate", "drift", "segregation", "mean_density")
        points = self.points and {name: self.points[name].values.tolist() for name in names}
        return {name: getattr(self, name) for name in plain} | {
            "first": self.first.summary(),
            "points": points,
        }

    def __str__(self) -> str:
        opening = f"At {self.parameter} = {self.start:g}: {self.first}\n"
        if self.points is None:
            return f"{opening}There is no steady pattern to follow."
        if self.lost_at is None:
            unstable = self.first.kind == "unstable"
            kept = "it exists" if unstable else "it is not lost"
            ending = f"Followed to {self.parameter} = {self.end:g}, {kept} on the way."
            return f"{opening}{ending} {self.other_grid}".rstrip()
        place = f"{self.parameter} = {with_error(self.lost_at, self.error or 0)}"
        return f"{opening}The pattern is lost at {place}, {self._how()}. {self.other_grid}".rstrip()

    def _how(self) -> str:
        if self.reason == "extinction":
            return f"as {self.culprit} dies out"
        if self.reason != "instability":
            return _HOW[self.reason or ""]
        if self.culprit:
            return f"where {self.culprit} can invade it"
        if self.period:
            return f"where it starts to oscillate with a period of {self.period:.4g}"
        return "where it becomes unstable"


def follow(
    model: Any,
    parameter: str,
    end: float,
    space: Any = None,
    initial: Any = None,
    *,
    start: Any = None,
    within: float = NEARBY,
    refine: bool = True,
    progress: Progress = None,
    **run: Any,
) -> Branch:
    """Follow the pattern that `steady` finds as `parameter` goes from its value to `end`.

    The parameter is named as for `--set`. It may also be "space.size", the length along x, which
    stretches the landscape in proportion, or "space.layers.NAME", a layer that is one number.
    """
    end = as_number(f"The end of {parameter}", end, low=-math.inf)
    within = as_number("within", within, positive=True)

    def check(scheme: Scheme) -> None:
        family, value = family_of(scheme, parameter)
        if value == end:
            raise InputError(f"{parameter} is {end:g} already. Give another end.")
        family(end)

    source = source_of(model, space, initial, start, run, progress, check)
    family, value = family_of(source.scheme, parameter)
    first = judge(source, 4, within, refine)
    if first.kind == "transient":
        return Branch(parameter, value, end, first)
    path = path_from(family, value, end, first.state, first.kind)
    found: dict[str, Any] = {}
    if loss := path.loss:
        mode, names = path.points[-1].mode, list(source.scheme.system.names)
        unstable = loss.reason == "instability"
        culprit = mode.invader if unstable else loss.variable
        gradual = unstable and first.kind == "metastable" and not mode.period and culprit is None
        found = {
            "lost_at": loss.value,
            "error": loss.error,
            "reason": "speeding up" if gradual else loss.reason,
            "culprit": None if culprit is None else names[culprit],
            "period": mode.period if unstable else None,
        }
    if refine:
        found |= _on_other_grid(path, parameter, end, first.kind)
    return Branch(parameter, value, end, first, _table(path), **found)


def path_from(family: Family, value: float, end: float, state: Array, kind: str) -> Path:
    """Follow the steady state near `state` through `family`, which gives each value's Scheme."""
    solution = solve(family(value), state)
    curve = Curve(family, value, end, solution.linear.unknowns)
    first = curve.first(solution, value, hold=kind in ("metastable", "neutral"))
    del solution
    return trace(curve, first, kind)


def family_of(scheme: Scheme, key: str) -> tuple[Family, float]:
    """The scheme at each value of a parameter, and its present value."""
    model, space = scheme.system.model, scheme.landscape
    if key == SIZE:
        shape = np.array(space.size) / space.size[0]
        return lambda v: scheme.stretched(tuple((v * shape).tolist())), space.size[0]
    values: list[Any]
    if str(key).startswith(LAYER):
        name = key.removeprefix(LAYER)
        if name not in space.layers:
            raise unknown("layer", name, space.layers)
        values = [space.layers[name]]

        def family(value: float) -> Scheme:
            changed = space.replace(layers={**space.layers, name: value})
            if (changed.mask != space.mask).any():
                raise InputError(f"{key} changes the habitat's outline. {_IN_STEPS}")
            return scheme_of(model, changed)
    elif str(key).startswith("space."):
        outline = f" {_IN_STEPS}" * key.startswith("space.habitat")
        raise InputError(
            f"Of the landscape only {SIZE} and {LAYER}NAME can be followed, not {quote(key)}."
            + outline
        )
    else:
        term, name, entries = lookup.find(model.terms, len(model.species), key)
        values = [
            entry.value
            for entry in model.equations.coefficients
            if (entry.term, entry.name) == (term, name) and (not entries or entry.index in entries)
        ]

        def family(value: float) -> Scheme:
            return scheme_of(model.with_parameters({key: value}), space)

    if not all(isinstance(value, float) for value in values):
        raise InputError(
            f"{key} is a map, and only a number can be followed. Put the number in a layer, use "
            f"that in the map's formula, and follow {LAYER}NAME."
        )
    values = list(dict.fromkeys(values))
    if len(values) > 1:
        raise InputError(
            f"{key} has more than one value ({', '.join(f'{v:g}' for v in values[:6])}). Follow "
            f"one of them, such as {key}_1, or for a matrix {key}_12 or {key}.other."
        )
    return family, values[0]


def _on_other_grid(path: Path, key: str, end: float, kind: str) -> dict[str, Any]:
    """Follow the last stretch again on finer cells, from further back if it is lost already."""
    points, loss = path.points, path.loss
    finer = points[0].state.size * 2 ** points[0].scheme.landscape.dimensions <= MANY_UNKNOWNS
    grid = f"On cells {'half' if finer else 'twice'} as wide"
    span = end - points[0].value
    behind = [p for p in points[:-1] if (points[-1].value - p.value) / span > 0.02] or points[:1]
    for point in dict.fromkeys(behind[max(i, -len(behind))] for i in (-1, -3, -7, -(10**6))):
        scheme, state = moved(point.scheme, point.state, finer)
        try:
            other = path_from(family_of(scheme, key)[0], point.value, end, state, kind)
        except SimulationError:
            continue
        first, count = other.points[0], len(scheme.system.species)
        at_once = other.loss is not None and other.loss.value == first.value
        if at_once or distance(first.state, state, count) > SAME_PATTERN:
            continue
        if loss and other.loss:
            # Twice the change is the whole error of a first-order method, as beside a staircase.
            error = 2 * abs(other.loss.value - loss.value) + loss.error + other.loss.error
            return {"error": error, "other_grid": f"{grid} it is lost at {other.loss.value:.6g}."}
        if not loss and not other.loss:
            return {"other_grid": f"{grid} it reaches the end too."}
        there = f"is lost at {other.loss.value:.6g}" if other.loss else "reaches the end"
        break
    else:
        there = "could not be followed"
    warn(f"This answer depends on the grid, so it has no error estimate. {grid} it {there}.")
    return {"error": None, "other_grid": f"{grid} it {there}."}


def _table(path: Path) -> xr.Dataset:
    """With a changing size, the coordinates are those of the first point."""
    frames = [
        measured(point.scheme, point.state).assign(
            value=point.value,
            rate=point.mode.rate if point.mode.resolved else np.nan,
            drift=point.drift,
        )
        for point in path.points
    ]
    return xr.concat(frames, "step", data_vars="all", join="override").set_coords("value")
