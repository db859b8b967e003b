"""Where and how a steady pattern is lost as a parameter changes, by pseudo-arclength continuation.

A position on the branch is the unknown densities, in units of their first peaks, and then the
parameter as a share of the way from its first value to its last.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from spatialri.analysis.inputs import Vary, open_range
from spatialri.analysis.patterns.linearisation import Inexact, Linearisation, linearise
from spatialri.analysis.patterns.results import LAYER, SIZE, UNIFORM, Branch, measured
from spatialri.analysis.patterns.stability import (
    STEADY,
    Given,
    Subject,
    judge,
    prepared,
    scenario_and_start,
    start_of,
)
from spatialri.analysis.patterns.steady_states import (
    MANY_UNKNOWNS,
    NEARBY,
    SAME_PATTERN,
    GridStability,
    distance,
    kept_positive,
    refined_size,
    steady_state,
)
from spatialri.engine.discretisations.discretisation import Discretisation, Unknowns, discretise
from spatialri.errors import InputError, SimulationError, quote, unknown, warn
from spatialri.model import lookup
from spatialri.model.model import Model
from spatialri.model.parameters import as_number
from spatialri.numerics import FORWARD_STEP, TINY, Array
from spatialri.numerics.continuation import Bordered, Curve, Point
from spatialri.numerics.newton import NoConvergence, max_norm, newton
from spatialri.numerics.richardson import Estimate, extrapolate
from spatialri.runs.progress import Progress
from spatialri.space.landscape import Landscape

FOLLOW = replace(STEADY, name="patterns.follow")

_MOST_STEPS, _MOST_RETRIES = 400, 12
_LONGEST_SHARE, _LARGEST_CHANGE, _LARGEST_CORRECTION = 1 / 12, 0.12, 0.15
"""Of one step: in the parameter, in a density, and in the corrector."""
_EXACT, _POINT_ERROR, _CORRECTED, _MAGNIFIED_ROUNDING = 1e-14, 1e-11, 1e-10, 1e-7
"""Of a position. A slow mode can magnify rounding so that steps stop contracting at the last."""
_TURNING = 1e-5
"""Where the parameter changes more slowly than this along the branch, there is a fold."""
_SCARCE, _FAINT, _VANISHING_ERROR = 1e-3, 3e-2, 1e-5
"""A peak or a contrast this small is extrapolated to zero, once that is known to this share."""
_IN_STEPS = (
    "An outline moves a whole cell at a time, so no pattern can be followed along it. Ask about "
    "each value in turn with --set."
)


class PatternPoint(GridStability):
    """The steady state at one value of the parameter."""

    def __init__(self, solution: Linearisation, value: float, held: Array) -> None:
        super().__init__(solution)
        self.value = value
        self.held = held
        """A basis of the slow modes of a metastable pattern, which stay where they are."""


class Path(NamedTuple):
    """The points of a branch on one grid, and where and why the pattern is lost, if it is."""

    points: list[PatternPoint]
    lost_at: Estimate | None = None
    reason: str | None = None
    """"fold", "instability", "drift", "extinction" or "flattening"."""
    dying: str | None = None
    """The species or field that dies out."""


_Point: TypeAlias = Point[PatternPoint]


def follow(
    model: Subject,
    parameter: Vary = None,
    end: float | None = None,
    space: Landscape | None = None,
    initial: Any = None,
    *,
    vary: Vary = None,
    start: Given = None,
    within: float = NEARBY,
    refine: bool = True,
    progress: Progress = None,
    **run: Any,
) -> Branch:
    """Follow the pattern that `steady` finds as one parameter changes, until it is lost.

    Args:
        model, space, initial, start, within, progress: As for `steady`.
        vary: {key: last} goes from the present value. {key: (first, last)} sets the first value
            before the run, as `--set` does. The key names a parameter as for `--set`; or it is
            "space.size", the length along x, which stretches the landscape in proportion; or
            "space.layers.NAME", a layer that is one number.
        parameter, end: The older way to give the key and the last value.
        refine: Whether to follow the last stretch again on a second grid, for the error.
        **run: Keys of the [run] table, such as `until` and `tolerance`, and `events`.

    Returns:
        The patterns on the way, and the value at which the pattern is lost, with the reason.
    """
    key, value, end = open_range(vary, parameter, end)
    if end is None:
        raise InputError(f'Say how far to follow {key}, as in vary={{"{key}": 0.1}}.')
    within = as_number("within", within, positive=True)
    scenario, start = scenario_and_start(model, space, initial, start, run)
    if value is not None:
        model, space = _with_value(scenario.model, scenario.space, key, value)
        scenario = replace(scenario, model=model, space=space)
    discretisation, remarks = prepared(scenario, FOLLOW)
    family = Family(discretisation, key)
    if family.value == end:
        raise InputError(f"{key} is {end:g} already. Give another end.")
    family(end)  # An end that is out of range is refused before the run.
    first = judge(start_of(scenario, discretisation, start, progress), 4, within, refine)
    branch = Branch(key, family.value, end, first, remarks=remarks)
    if first.kind == "transient":
        return branch
    path = path_from(family, family.value, first.state, end, first.kind)
    branch = replace(branch, points=_table(path))
    if path.lost_at:
        mode, unstable = path.points[-1].mode, path.reason == "instability"
        culprit = mode.invader if unstable else path.dying
        gradual = unstable and first.kind == "metastable" and not mode.period and culprit is None
        branch = replace(
            branch,
            lost_at=path.lost_at.value,
            error=path.lost_at.error,
            reason="speeding up" if gradual else path.reason,
            culprit=culprit,
            period=mode.period if unstable else None,
        )
    return _checked_on_other_grid(branch, path) if refine else branch


class Family:
    """Gives the discretisation at any value of the parameter `key`, which is now at `value`."""

    def __init__(self, discretisation: Discretisation, key: str) -> None:
        self.discretisation, self.key = discretisation, key
        self.model, self.space = discretisation.system.model, discretisation.landscape
        self.value = _value_of(self.model, self.space, key)

    def __call__(self, value: float) -> Discretisation:
        if self.key == SIZE:
            return self.discretisation.stretched(_size(self.space, value))
        model, space = _with_value(self.model, self.space, self.key, value)
        if (space.mask != self.space.mask).any():
            raise InputError(f"{self.key} changes the habitat's outline. {_IN_STEPS}")
        return discretise(model, space)


def _value_of(model: Model, space: Landscape, key: str) -> float:
    if key == SIZE:
        return space.size[0]
    if key.startswith("space."):
        values = [space.layers[_layer(space, key)]]
    else:
        term, name, entries = lookup.find(model.terms, len(model.species), key)
        values = [
            entry.value
            for entry in model.equations.coefficients
            if (entry.term, entry.name) == (term, name) and (not entries or entry.index in entries)
        ]
    if not all(isinstance(value, float) for value in values):
        raise InputError(
            f"{key} is a map, and only a number can be followed. Put the number in a layer, use "
            f"that in the map's formula, and follow {LAYER}NAME."
        )
    if len(values := list(dict.fromkeys(values))) > 1:
        raise InputError(
            f"{key} has more than one value ({', '.join(f'{v:g}' for v in values[:6])}). Follow "
            f"one of them, such as {key}_1, or for a matrix {key}_12 or {key}.other."
        )
    return float(values[0])


def _with_value(model: Model, space: Landscape, key: str, value: float) -> tuple[Model, Landscape]:
    if key == SIZE:
        return model, space.replace(size=_size(space, value)) if space.dimensions else space
    if key.startswith("space."):
        return model, space.replace(layers={**space.layers, _layer(space, key): value})
    return model.with_parameters({key: value}), space


def _size(space: Landscape, length: float) -> tuple[float, ...]:
    return tuple(length * (side / space.size[0]) for side in space.size)


def _layer(space: Landscape, key: str) -> str:
    if not key.startswith(LAYER):
        raise InputError(
            f"Of the landscape only {SIZE} and {LAYER}NAME can be followed, not {quote(key)}."
            + f" {_IN_STEPS}" * key.startswith("space.habitat")
        )
    if (name := key.removeprefix(LAYER)) not in space.layers:
        raise unknown("layer", name, space.layers)
    return name


def _checked_on_other_grid(branch: Branch, path: Path) -> Branch:
    """Follow the last stretch again on other cells, from further back if it is lost already."""
    points, span = path.points, branch.end - branch.start
    finer = refined_size(points[0].discretisation) <= MANY_UNKNOWNS
    behind = [p for p in points[:-1] if (points[-1].value - p.value) / span > 0.02] or points[:1]
    starts = [behind[max(i, -len(behind))] for i in (-1, -3, -7, -_MOST_STEPS)]
    trace = partial(path_from, end=branch.end, kind=branch.first.kind)
    other = next(paths_on_other_grid(starts, branch.parameter, trace, finer), None)
    grid = f"On cells {'half' if finer else 'twice'} as wide it"
    if other is None:
        there = f"{grid} could not be followed."
    elif other.lost_at:
        there = f"{grid} is lost at {other.lost_at.value:.6g}."
        if path.lost_at:
            limit = extrapolate([path.lost_at, other.lost_at], math.inf)
            return replace(branch, error=limit.error_of(path.lost_at.value), other_grid=there)
    elif path.lost_at:
        there = f"{grid} reaches the end."
    else:
        return replace(branch, other_grid=f"{grid} reaches the end too.")
    warn(f"This answer depends on the grid, so it has no error estimate. {there}")
    return replace(branch, error=None, other_grid=there)


def paths_on_other_grid(
    starts: list[PatternPoint],
    key: str,
    trace: Callable[[Family, float, Array], Path],
    finer: bool = True,
) -> Iterator[Path]:
    """`trace` the branch on cells half or twice as wide, from each start that also holds there."""
    for point in dict.fromkeys(starts):
        discretisation, state = point.discretisation.refined(point.state, finer)
        try:
            path = trace(Family(discretisation, key), point.value, state)
        except SimulationError:
            continue
        gap = distance(path.points[0].state, state, discretisation.census)
        lost_already = path.lost_at and path.lost_at.value == point.value
        if gap <= SAME_PATTERN and not lost_already:
            yield path


def _table(path: Path) -> xr.Dataset:
    """With a changing size, the coordinates are those of the first point."""
    frames = [
        measured(point.discretisation, point.state).assign(
            value=point.value,
            rate=point.mode.rate if point.mode.resolved else np.nan,
            drift=point.drift,
        )
        for point in path.points
    ]
    return xr.concat(frames, "step", data_vars="all", join="override").set_coords("value")


def path_from(family: Family, value: float, state: Array, end: float, kind: str) -> Path:
    """Follow the steady state near `state` from `value` towards `end`.

    Only the `kind` of stability that it has there can be lost.
    """
    solution = steady_state(family(value), state)
    curve = _PatternCurve(family, value, end, solution.unknowns, kind)
    first = last = curve.first(solution)
    del solution  # Its factors take most of the memory.
    points = [first.data]
    try:
        for point, loss in islice(curve.trace(first, curve.loss_between), _MOST_STEPS):
            if loss:
                return loss._replace(points=points + loss.points)
            points.append(point.data)
            if point.data.value == end:
                return Path(points)
            if loss := curve.vanishing(last, point):
                return loss._replace(points=points)
            last = point
    except NoConvergence:
        if last.data.held.shape[1]:  # A held mode is no longer slow enough to hold.
            error = 2 * curve.shortest * curve.longest_step(last) * abs(curve.span)
            return Path(points, Estimate(last.data.value, error), "drift")
        raise SimulationError(
            f"The pattern could not be followed beyond {last.data.value:.6g}: Newton's method did "
            "not converge however short the step. A rate that jumps can cause this."
        ) from None
    raise SimulationError(
        f"The pattern was followed for {_MOST_STEPS} steps and only reached "
        f"{last.data.value:.6g}. Its densities may grow without bound there."
    )


class _PatternCurve(Curve[PatternPoint]):
    """The steady states of a family, and the tests for each way in which they are lost."""

    high, straightness, most_corrections, retreat = 1.0, 0.8, 5, 3.125

    def __init__(
        self, family: Family, start: float, end: float, unknowns: Unknowns, kind: str
    ) -> None:
        self.family, self.unknowns, self.kind = lru_cache(maxsize=2)(family), unknowns, kind
        self.start, self.end, self.span, self.retries = start, end, end - start, 0

    def value(self, position: Array) -> float:
        share = float(position[-1])
        return self.end if abs(share - 1) < _EXACT else self.start + share * self.span

    def at(self, position: Array) -> tuple[Discretisation, Array]:
        try:
            return self.family(self.value(position)), self.unknowns.unpack(position[:-1])
        except InputError as error:  # A trial may overshoot the range of the parameter.
            raise NoConvergence(str(error)) from None

    def first(self, solution: Linearisation) -> _Point:
        position = np.append(self.unknowns.pack(solution.state), 0.0)
        holds = self.kind in ("metastable", "neutral")
        held = _basis(solution.slow.right[:, : None if holds else 0])
        bordered = _Deflated(self, position, solution, held)
        return self.point(position, bordered, np.append(np.zeros(self.unknowns.size), 1.0))

    def linearise(self, position: Array, near: _Point | None) -> _Deflated:
        assert near is not None
        linear = linearise(*self.at(position), self.unknowns)
        linear.state_error = _POINT_ERROR
        return _Deflated(self, position, linear, near.data.held)

    def describe(self, position: Array, bordered: _Deflated) -> PatternPoint:
        return PatternPoint(bordered.linear, self.value(position), bordered.held)

    def weights(self, position: Array) -> Array:
        return np.append(np.full(len(position) - 1, 2 / max(len(position) - 1, 1) ** 0.5), 1.0)

    def advance(self, position: Array, step: Array) -> Array:
        return np.append(kept_positive(position[:-1], step[:-1]), position[-1] + step[-1])

    def correct(
        self, guess: Array, normal: Array, near: _Point | None = None
    ) -> tuple[Array, Bordered]:
        self.reach = _LARGEST_CORRECTION * guess[:-1].max(initial=1.0)
        return super().correct(guess, normal, near)

    def longest_step(self, point: _Point) -> float:
        heights, slopes = self._heights(point)
        peaks = point.data.state.max(axis=(1, 2)) / self.unknowns.scales
        changes = point.tangent[:-1] / np.maximum(peaks, 1.0)[self.unknowns.compartment]
        return 1 / max(
            max_norm(changes) / _LARGEST_CHANGE,
            abs(float(point.tangent[-1])) / _LONGEST_SHARE,
            float((-slopes / np.maximum(heights, TINY)).max()) / 0.7,  # Never through zero.
        )

    def loss_between(self, last: _Point, point: _Point) -> Path | None:
        """The first loss within a step, as a path of the one point at which it happens."""

        def growth(at: _Point) -> float:
            mode = at.data.mode
            return mode.rate - (at.data.limit if self.kind == "metastable" else mode.rounding)

        # A faint pattern's branch is short, and a step past its end lands on the uniform state.
        before, after = (self._heights(each)[0][-1] for each in (last, point))
        if before > 100 * UNIFORM and not after and self.retries < _MOST_RETRIES:
            self.retries += 1
            raise NoConvergence("the step jumped to the uniform state")
        fold = self.fold(last, point)
        (found, error), reason = fold or (point, 0.0), "fold" if fold else ""
        # At a fold one rate is zero, so only a clearly positive one shows an earlier loss.
        if self.kind != "unstable" and growth(found) > (found.data.limit if fold else 0.0):
            found, error = self.locate(last, found, growth)
            turns = abs(found.tangent[-1]) < _TURNING and found.data.mode.kind == "shape"
            reason = "fold" if turns and not found.data.mode.period else "instability"
        if found.data.drift > found.data.limit:
            found, error = self.locate(last, found, lambda at: at.data.drift - at.data.limit)
            reason = "drift"
        if reason == "instability" and not last.data.held.shape[1] and self.retries < _MOST_RETRIES:
            # Near a sharp fold, a long step can land on an unstable branch that passes close by.
            # On the same branch the rate passes smoothly through 0, and the tangent hardly turns.
            rise = point.data.mode.rate - last.data.mode.rate
            if not abs(found.data.mode.rate) < rise / 100 or self.dot(last, found.tangent) < 0.99:
                self.retries += 1
                raise NoConvergence("the step may have jumped to another branch")
        lost_at = Estimate(found.data.value, error * abs(self.span))
        return Path([found.data], lost_at, reason) if reason else None

    def vanishing(self, last: _Point, point: _Point) -> Path | None:
        """A peak or the contrast that heads straight for zero, and where it gets there."""
        crossings = []
        for each in (last, point):
            heights, slopes = self._heights(each)
            reach = np.divide(heights, -slopes, out=np.full(len(heights), np.nan), where=slopes < 0)
            reach[-1] /= 2  # Contrast goes as the square root of the distance.
            crossings.append(each.position[-1] + reach * each.tangent[-1])
        errors = np.abs(crossings[1] - crossings[0])
        small = np.append(heights[:-1] < _SCARCE, heights[-1] < _FAINT * heights[:-1].max())
        small &= (errors < _VANISHING_ERROR) & (crossings[1] <= 1)
        names = [*point.data.discretisation.census.populations.names, None]
        for index in np.flatnonzero(small).tolist():
            at = Estimate(self.value(crossings[1][[index]]), float(errors[index]) * abs(self.span))
            return Path([], at, "extinction" if names[index] else "flattening", names[index])
        return None

    def _heights(self, point: _Point) -> tuple[Array, Array]:
        """What may shrink to nothing, and how fast that changes along the curve.

        These are each species' or field's peak and then the contrast, relative to the first peaks.
        """
        grid = point.data.discretisation
        pooled, mask = grid.census.populations.totals, grid.landscape.mask
        state, slope = pooled(point.data.state), pooled(self.unknowns.unpack(point.tangent[:-1]))
        both = np.array([state, slope])[:, :, mask] / pooled(self.unknowns.scales)[:, None]
        peaks = both[:, range(len(state)), both[0].argmax(axis=1)]
        contrasts = peaks - both[:, range(len(state)), both[0].argmin(axis=1)]
        contrast = contrasts[:, contrasts[0].argmax()] * (contrasts[0].max() > UNIFORM)
        heights, slopes = np.column_stack([peaks, contrast])
        return heights, slopes


class _Deflated:
    """The bordered solves at one position, with slow modes and the parameter in a small matrix."""

    def __init__(
        self, curve: _PatternCurve, position: Array, linear: Linearisation, held: Array
    ) -> None:
        self.curve, self.position, self.linear = curve, position, linear
        value, slow = curve.value(position), linear.slow
        # Towards the middle of the span, since either end may be the end of the parameter's range.
        nudge = FORWARD_STEP * max(abs(value), abs(curve.span) / 100)
        nudge = math.copysign(nudge, curve.start + curve.span / 2 - value)
        nudged = curve.family(value + nudge)
        slope = linear.discretisation.parameter_slope(linear.state, nudged, nudge)
        slope = curve.unknowns.pack(slope) * curve.span
        self.fast, self.pushes = self._fast(slope), slow.left.T @ slope
        lengths = np.linalg.norm(slow.right, axis=0)
        inherited = np.linalg.norm(held.T @ slow.right, axis=0) > 0.7 * lengths
        # A mode that is neutral and that the parameter does not push has no place to go to.
        idle = (np.abs(slow.values) < linear.limit / 1000) & (np.abs(self.pushes) < linear.limit)
        self.active = ~(inherited | idle)
        self.held = _basis(slow.right[:, inherited])

    def tangent(self, normal: Array) -> Array:
        return self._solve(np.zeros(self.linear.size), normal, 1.0)

    def correction(self, normal: Array) -> Array | None:
        """The sum of as many steps as these factors are good for (the chord method)."""

        def chord(position: Array) -> Array | None:
            discretisation, state = self.curve.at(position)
            step = self._solve(self.curve.unknowns.pack(discretisation.change(state)), normal, 0.0)
            if position is self.position and max_norm(step) < _CORRECTED:
                self.linear.state_error = min(self.linear.state_error, max_norm(step))
                return None
            return step

        found = newton(
            chord,
            self.position,
            tolerance=_EXACT,
            advance=self.curve.advance,
            diverged=self.curve.reach,
            contraction=0.5,
            rounding=_MAGNIFIED_ROUNDING,
        )
        position = found.state if found.slow else found.require()
        return position - self.position if found.steps else None

    def _fast(self, change: Array) -> Array:
        return -self.linear.solve(change) if change.any() else np.zeros(len(change))

    def _solve(self, change: Array, normal: Array, advance: float) -> Array:
        """The step that cancels `change` and goes `advance` along `normal`."""
        if not np.isfinite(change).all():
            raise NoConvergence("the rates of change are not finite there")
        slow, active, row = self.linear.slow, self.active, normal[:-1]
        right, fast = slow.right[:, active], self._fast(change)
        shares = slow.left[:, active].T @ change
        matrix = np.block(
            [
                [np.diag(slow.values[active]), self.pushes[active, None]],
                [(row @ right)[None], np.array([[row @ self.fast + normal[-1]]])],
            ]
        )
        shares = np.where(np.abs(shares) > slow.noise[active], shares, 0.0)
        try:
            found = np.linalg.solve(matrix, np.append(-shares, advance - row @ fast))
        except np.linalg.LinAlgError:
            raise NoConvergence("two branches cross here") from None
        shift = found[-1].real
        return np.append(fast + self.fast * shift + (right @ found[:-1]).real, shift)


def _basis(vectors: Inexact) -> Array:
    parts = np.hstack([vectors.real, vectors.imag])
    return np.asarray(np.linalg.svd(parts, full_matrices=False)[0][:, : vectors.shape[1]])
