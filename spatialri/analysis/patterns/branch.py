"""Follow a pattern along a parameter, and say where and how it is lost."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from spatialri.analysis.patterns.linearisation import Linearisation, linearise
from spatialri.analysis.patterns.results import LAYER, SIZE, Branch, measured
from spatialri.analysis.patterns.stability import judge, source_of
from spatialri.analysis.patterns.steady_states import (
    MANY_UNKNOWNS,
    NEARBY,
    SAME_PATTERN,
    Mode,
    SteadyState,
    advanced,
    distance,
    leader,
    modes_of,
    steady_state,
)
from spatialri.engine.discretisations.discretisation import Discretisation, Unknowns, discretise
from spatialri.errors import InputError, SimulationError, quote, unknown, warn
from spatialri.model import lookup
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number
from spatialri.numerics.newton import NoConvergence
from spatialri.runs.progress import Progress

# MERGED
# The curve of steady states as one parameter varies: its points, tangents and corrector.
#
# A position is the vector of unknown densities, and then the parameter in units of its whole span.
Parameterised = Callable[[float], Discretisation]
_CORRECTED = 1e-10


@dataclass(frozen=True, eq=False)
class PatternPoint:
    value: float
    discretisation: Discretisation
    state: Array
    tangent: Array
    mode: Mode
    """The one that decides stability."""
    drift: float
    limit: float
    held: Array
    """A basis of the slow modes of a metastable pattern, which stay where they are."""


class Curve:
    def __init__(self, family: Parameterised, start: float, end: float, unknowns: Unknowns) -> None:
        self.family, self.start, self.end, self.unknowns = family, start, end, unknowns
        self.span = end - start
        self.weights = np.append(np.full(unknowns.size, 4 / max(unknowns.size, 1)), 1.0)
        self.along = np.append(np.zeros(unknowns.size), 1.0)

    def dot(self, one: Array, other: Array) -> float:
        return float(one @ (self.weights * other))

    def position(self, point: PatternPoint) -> Array:
        return np.append(self.unknowns.pack(point.state), point.value / self.span)

    def reaches(self, value: float) -> bool:
        return (self.end - value) / self.span >= 0

    def first(self, solution: SteadyState, value: float, hold: bool) -> PatternPoint:
        linear = linearise(solution.discretisation, solution.state, self.unknowns)
        held = _basis(linear.slow.right[:, : None if hold else 0])
        return self._point(_Bordered(self, linear, value, held), self.along, solution.error)

    def after(self, last: PatternPoint, length: float, at_end: bool = False) -> PatternPoint:
        """The point this far along the tangent, or the one at the end of the span."""
        state = advanced(last.state, length * last.tangent[:-1], self.unknowns)
        value = self.end if at_end else last.value + length * last.tangent[-1] * self.span
        normal, travelled = self.along if at_end else last.tangent, 0.0
        for _ in range(5):
            discretisation = self._discretisation(value)
            system = _Bordered(
                self, linearise(discretisation, state, self.unknowns), value, last.held
            )
            sizes = [np.inf]
            for _ in range(25):
                step = system.solve(self.unknowns.pack(discretisation.change(state)), normal, 0.0)
                size = float(np.abs(step).max())
                if len(sizes) == 1 and size < _CORRECTED:
                    return self._point(system, last.tangent, min(size, 1e-11))
                if size < 1e-14 or size > 0.5 * sizes[-1]:
                    break
                travelled += size
                if not travelled < 0.15 * max(1.0, self.unknowns.pack(state).max(initial=0.0)):
                    raise NoConvergence("the step left the branch")
                sizes.append(size)
                state = advanced(state, step[:-1], self.unknowns)
                if not at_end:
                    value += float(step[-1]) * self.span
                    discretisation = self._discretisation(value)
            if sizes[-1] < size and sizes[-1] < 1e-7:  # Rounding, magnified by a slow mode.
                return self._point(system, last.tangent, 1e-11, state, value)
            del system
        raise NoConvergence("the step did not return to the branch")

    def _discretisation(self, value: float) -> Discretisation:
        try:
            return self.family(value)
        except InputError as error:  # A trial may overshoot the range of the parameter.
            raise NoConvergence(str(error)) from None

    def _point(
        self,
        system: _Bordered,
        previous: Array,
        error: float,
        state: Array | None = None,
        value: float = 0.0,
    ) -> PatternPoint:
        if state is not None:
            linear = linearise(self._discretisation(value), state, self.unknowns)
            system = _Bordered(self, linear, value, system.held)
        tangent = system.solve(np.zeros(self.unknowns.size), previous, 1.0)
        solution = SteadyState(system.linear, error)
        drift = solution.drift()
        return PatternPoint(
            value=system.value,
            discretisation=solution.discretisation,
            state=solution.state,
            tangent=tangent / np.sqrt(self.dot(tangent, tangent)),
            mode=leader(modes_of(solution, 1)),
            drift=drift,
            limit=system.linear.limit,
            held=system.held,
        )


class _Bordered:
    """The Jacobian, with a column for the parameter and a row that fixes the place on the curve."""

    def __init__(self, curve: Curve, linear: Linearisation, value: float, held: Array) -> None:
        self.curve, self.linear, self.value = curve, linear, value
        state, slow = linear.state, linear.slow
        # Towards the middle of the span, since either end may be the end of the parameter's range.
        nudge = 1e-7 * max(abs(value), 1e-2 * abs(curve.span))
        nudge = np.copysign(nudge, curve.start + curve.span / 2 - value)
        change = curve.family(value + nudge).change(state) - linear.discretisation.change(state)
        slope = curve.unknowns.pack(change) * curve.span / nudge
        self.fast, self.pushes = self._fast(slope), slow.left.T @ slope
        lengths = np.linalg.norm(slow.right, axis=0)
        inherited = np.linalg.norm(held.T @ slow.right, axis=0) > 0.7 * lengths
        # A mode that is neutral and that the parameter does not push has no place to go to.
        idle = (np.abs(slow.values) < 1e-3 * linear.limit) & (np.abs(self.pushes) < linear.limit)
        self.active = ~(inherited | idle)
        self.held = _basis(slow.right[:, inherited])

    def _fast(self, change: Array) -> Array:
        return -self.linear.solve(change) if change.any() else np.zeros(len(change))

    def solve(self, change: Array, normal: Array, advance: float) -> Array:
        """The step that cancels `change` and goes `advance` along `normal`."""
        if not np.isfinite(change).all():
            raise NoConvergence("the rates of change are not finite there")
        slow, active, row = self.linear.slow, self.active, self.curve.weights * normal
        right, fast = slow.right[:, active], self._fast(change)
        shares = slow.left[:, active].T @ change
        matrix = np.block(
            [
                [np.diag(slow.values[active]), self.pushes[active, None]],
                [(row[:-1] @ right)[None], np.array([[row[:-1] @ self.fast + row[-1]]])],
            ]
        )
        shares = np.where(np.abs(shares) > slow.noise[active], shares, 0.0)
        try:
            found = np.linalg.solve(matrix, np.append(-shares, advance - row[:-1] @ fast))
        except np.linalg.LinAlgError:
            raise NoConvergence("two branches cross here") from None
        shift = found[-1].real
        return np.append(fast + self.fast * shift + (right @ found[:-1]).real, shift)


def _basis(vectors: Any) -> Array:
    parts = np.hstack([vectors.real, vectors.imag])
    return np.asarray(np.linalg.svd(parts, full_matrices=False)[0][:, : vectors.shape[1]])


# MERGED
# Pseudo-arclength continuation: follow a steady state along a parameter until it is lost.
#
# Each step goes along the branch's tangent and returns to it at right angles, so it can round a
# fold, where the parameter itself turns back.
_MOST_STEPS = 400
_MOST_RETRIES = 12
_TURNING = 1e-5
_LONGEST_SHARE = 1 / 12
_LARGEST_CHANGE = 0.12
_SCARCE, _FAINT, _UNIFORM = 1e-3, 3e-2, 1e-7


class Loss(NamedTuple):
    value: float
    error: float
    """Of locating it on this grid."""
    reason: str
    """"fold", "instability", "drift", "extinction" or "flattening"."""
    variable: int | None = None
    """The one that dies out."""


@dataclass(frozen=True, eq=False)
class Path:
    points: list[PatternPoint]
    loss: Loss | None


def trace(curve: Curve, first: PatternPoint, kind: str) -> Path:
    """From `first` to the curve's end. Only the kind of stability that it has can be lost."""
    points, length, retries = [first], np.inf, 0
    for _ in range(_MOST_STEPS):
        last = points[-1]
        length = min(1.6 * length, _longest_step(curve, last))
        point, length, finished = _step(curve, last, length)
        if point is None and last.held.shape[1]:  # A held mode is no longer slow enough to hold.
            return Path(points, Loss(last.value, 2 * length * abs(curve.span), "drift"))
        if point is None:
            raise SimulationError(
                f"The pattern could not be followed beyond {last.value:.6g}: Newton's method did "
                "not converge however short the step. A rate that jumps can cause this."
            )
        if found := _loss_between(curve, points, point, kind):
            # Near a sharp fold, a long step can land on an unstable branch that passes close by.
            if _may_have_jumped(curve, last, point, found) and retries < _MOST_RETRIES:
                length, retries = length / 5, retries + 1
                continue
            return Path([*points, found[0]], found[1])
        points.append(point)
        if finished:
            return Path(points, None)
        if loss := _vanishing(curve, points):
            return Path(points, loss)
    raise SimulationError(
        f"The pattern was followed for {_MOST_STEPS} steps and only reached "
        f"{points[-1].value:.6g}. Its densities may grow without bound there."
    )


def _may_have_jumped(
    curve: Curve, last: PatternPoint, point: PatternPoint, found: tuple[PatternPoint, Loss]
) -> bool:
    """Whether a rate turned positive other than smoothly, on a branch that goes straight on."""
    located, loss = found
    if loss.reason != "instability" or last.held.shape[1]:
        return False
    smooth = abs(located.mode.rate) < 1e-2 * (point.mode.rate - last.mode.rate)
    return not smooth or curve.dot(located.tangent, last.tangent) < 0.99


def _heights(curve: Curve, point: PatternPoint) -> tuple[Array, Array]:
    """What may shrink to nothing, and how fast that changes along the curve.

    These are each variable's peak and then the pattern's contrast, relative to the first peaks.
    """
    unknowns, mask = curve.unknowns, point.discretisation.landscape.mask
    both = np.array([point.state, unknowns.unpack(point.tangent[:-1])])[:, :, mask]
    both /= unknowns.scales[:, None]
    each = range(len(point.state))
    peaks = both[:, each, both[0].argmax(axis=1)]
    contrasts = peaks - both[:, each, both[0].argmin(axis=1)]
    contrast = contrasts[:, contrasts[0].argmax()] * (contrasts[0].max() > _UNIFORM)
    heights, slopes = np.column_stack([peaks, contrast])
    return heights, slopes


def _longest_step(curve: Curve, point: PatternPoint) -> float:
    heights, slopes = _heights(curve, point)
    changes = np.abs(point.tangent[:-1]) / np.maximum(heights, 1.0)[curve.unknowns.variable]
    return 1 / max(
        float(changes.max(initial=0.0)) / _LARGEST_CHANGE,
        abs(float(point.tangent[-1])) / _LONGEST_SHARE,
        float((-slopes / np.maximum(heights, 1e-300)).max()) / 0.7,  # Never through zero.
    )


def _step(
    curve: Curve, last: PatternPoint, length: float
) -> tuple[PatternPoint | None, float, bool]:
    """The next point, the length that reached it, and whether it is at the end."""
    remaining = (curve.end - last.value) / curve.span
    shortest = 1e-7 * _longest_step(curve, last)
    while length > shortest:
        finishing = 1.001 * length * last.tangent[-1] >= remaining
        length = remaining / last.tangent[-1] if finishing else length
        try:
            point = curve.after(last, length, at_end=finishing)
            if curve.dot(point.tangent, last.tangent) > 0.8 and curve.reaches(point.value):
                return point, length, finishing
        except NoConvergence:
            pass
        length /= 2
    return None, length, False


def _loss_between(
    curve: Curve, points: list[PatternPoint], point: PatternPoint, kind: str
) -> tuple[PatternPoint, Loss] | None:
    last = points[-1]

    def growth(at: PatternPoint) -> float:
        return at.mode.rate - (at.limit if kind == "metastable" else at.mode.rounding)

    found = None
    if point.tangent[-1] <= 0:
        point, error = _locate(curve, last, point, lambda at: -float(at.tangent[-1]))
        found = point, Loss(point.value, error, "fold")
    # At a fold one rate is zero, so only a clearly positive one shows an earlier loss.
    if kind != "unstable" and growth(point) > (point.limit if found else 0.0):
        point, error = _locate(curve, last, point, growth)
        turns = abs(point.tangent[-1]) < _TURNING and point.mode.kind == "shape"
        reason = "fold" if turns and not point.mode.period else "instability"
        found = point, Loss(point.value, error, reason)
    if point.drift > point.limit:
        point, error = _locate(curve, last, point, lambda at: at.drift - at.limit)
        found = point, Loss(point.value, error, "drift")
    return found


def _locate(
    curve: Curve, before: PatternPoint, after: PatternPoint, excess: Callable[[PatternPoint], float]
) -> tuple[PatternPoint, float]:
    """The point between two at which `excess` turns positive, and the error of its value."""
    length = curve.dot(before.tangent, curve.position(after) - curve.position(before))
    known = {0.0: before, length: after}
    if excess(before) >= 0:
        return before, abs(after.value - before.value)

    def at(distance: float) -> float:
        if distance not in known:
            try:
                known[distance] = curve.after(before, distance)
            except NoConvergence:  # Where two branches cross, no point is isolated.
                return excess(after)
        return excess(known[distance])

    root = brentq(at, 0.0, length, xtol=1e-6 * length, disp=False)
    low = max(d for d in known if d <= root and excess(known[d]) <= 0)
    high = min(d for d in known if d >= low and excess(known[d]) >= 0)
    nearest = known[min((low, high), key=lambda distance: abs(distance - root))]
    slope = max(abs(known[low].tangent[-1]), abs(known[high].tangent[-1]))
    return nearest, float(((high - low) * slope + 1e-9) * abs(curve.span))


def _vanishing(curve: Curve, points: list[PatternPoint]) -> Loss | None:
    """A peak or the contrast that heads straight for zero, and where it gets there."""
    crossings = []
    for point in points[-2:]:
        heights, slopes = _heights(curve, point)
        reach = np.divide(heights, -slopes, out=np.full(len(heights), np.nan), where=slopes < 0)
        reach[-1] /= 2  # Contrast goes as the square root of the distance.
        crossings.append(point.value + reach * point.tangent[-1] * curve.span)
    errors = np.abs(crossings[1] - crossings[0])
    small = np.append(heights[:-1] < _SCARCE, heights[-1] < _FAINT * heights[:-1].max())
    for index in np.flatnonzero(small & (errors < 1e-5 * abs(curve.span))).tolist():
        if curve.reaches(value := float(crossings[1][index])):
            if index == len(point.state):
                return Loss(value, float(errors[index]), "flattening")
            return Loss(value, float(errors[index]), "extinction", index)
    return None


_IN_STEPS = (
    "An outline moves a whole cell at a time, so no pattern can be followed along it. Ask about "
    "each value in turn with --set."
)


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

    def check(discretisation: Discretisation) -> None:
        family, value = parameterised(discretisation, parameter)
        if value == end:
            raise InputError(f"{parameter} is {end:g} already. Give another end.")
        family(end)

    source = source_of(model, space, initial, start, run, progress, check)
    family, value = parameterised(source.discretisation, parameter)
    first = judge(source, 4, within, refine)
    if first.kind == "transient":
        return Branch(parameter, value, end, first)
    path = path_from(family, value, end, first.state, first.kind)
    found: dict[str, Any] = {}
    if loss := path.loss:
        mode, names = path.points[-1].mode, list(source.discretisation.system.names)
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


def path_from(family: Parameterised, value: float, end: float, state: Array, kind: str) -> Path:
    """Follow the steady state near `state` through `family`, which gives each value's Discretisation."""
    solution = steady_state(family(value), state)
    curve = Curve(family, value, end, solution.linear.unknowns)
    first = curve.first(solution, value, hold=kind in ("metastable", "neutral"))
    del solution
    return trace(curve, first, kind)


def parameterised(discretisation: Discretisation, key: str) -> tuple[Parameterised, float]:
    """The discretisation at each value of a parameter, and its present value."""
    model, space = discretisation.system.model, discretisation.landscape
    if key == SIZE:
        shape = np.array(space.size) / space.size[0]
        return lambda v: discretisation.stretched(tuple((v * shape).tolist())), space.size[0]
    values: list[Any]
    if str(key).startswith(LAYER):
        name = key.removeprefix(LAYER)
        if name not in space.layers:
            raise unknown("layer", name, space.layers)
        values = [space.layers[name]]

        def family(value: float) -> Discretisation:
            changed = space.replace(layers={**space.layers, name: value})
            if (changed.mask != space.mask).any():
                raise InputError(f"{key} changes the habitat's outline. {_IN_STEPS}")
            return discretise(model, changed)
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

        def family(value: float) -> Discretisation:
            return discretise(model.with_parameters({key: value}), space)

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
    finer = (
        points[0].state.size * 2 ** points[0].discretisation.landscape.dimensions <= MANY_UNKNOWNS
    )
    grid = f"On cells {'half' if finer else 'twice'} as wide"
    span = end - points[0].value
    behind = [p for p in points[:-1] if (points[-1].value - p.value) / span > 0.02] or points[:1]
    for point in dict.fromkeys(behind[max(i, -len(behind))] for i in (-1, -3, -7, -(10**6))):
        discretisation, state = point.discretisation.refined(point.state, finer)
        try:
            other = path_from(parameterised(discretisation, key)[0], point.value, end, state, kind)
        except SimulationError:
            continue
        first, count = other.points[0], len(discretisation.system.species)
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
        measured(point.discretisation, point.state).assign(
            value=point.value,
            rate=point.mode.rate if point.mode.resolved else np.nan,
            drift=point.drift,
        )
        for point in path.points
    ]
    return xr.concat(frames, "step", data_vars="all", join="override").set_coords("value")
