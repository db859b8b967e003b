"""Pseudo-arclength continuation: follow a steady state along a parameter until it is lost.

Each step goes along the branch's tangent and returns to it at right angles, so it can round a
fold, where the parameter itself turns back.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from spatialri.analysis.patterns.curve import Curve, Point
from spatialri.analysis.patterns.newton import NoConvergence
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array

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
    points: list[Point]
    loss: Loss | None


def trace(curve: Curve, first: Point, kind: str) -> Path:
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


def _may_have_jumped(curve: Curve, last: Point, point: Point, found: tuple[Point, Loss]) -> bool:
    """Whether a rate turned positive other than smoothly, on a branch that goes straight on."""
    located, loss = found
    if loss.reason != "instability" or last.held.shape[1]:
        return False
    smooth = abs(located.mode.rate) < 1e-2 * (point.mode.rate - last.mode.rate)
    return not smooth or curve.dot(located.tangent, last.tangent) < 0.99


def _heights(curve: Curve, point: Point) -> tuple[Array, Array]:
    """What may shrink to nothing, and how fast that changes along the curve.

    These are each variable's peak and then the pattern's contrast, relative to the first peaks.
    """
    unknowns, mask = curve.unknowns, point.scheme.landscape.mask
    both = np.array([point.state, unknowns.unpack(point.tangent[:-1])])[:, :, mask]
    both /= unknowns.scales[:, None]
    each = range(len(point.state))
    peaks = both[:, each, both[0].argmax(axis=1)]
    contrasts = peaks - both[:, each, both[0].argmin(axis=1)]
    contrast = contrasts[:, contrasts[0].argmax()] * (contrasts[0].max() > _UNIFORM)
    heights, slopes = np.column_stack([peaks, contrast])
    return heights, slopes


def _longest_step(curve: Curve, point: Point) -> float:
    heights, slopes = _heights(curve, point)
    changes = np.abs(point.tangent[:-1]) / np.maximum(heights, 1.0)[curve.unknowns.variable]
    return 1 / max(
        float(changes.max(initial=0.0)) / _LARGEST_CHANGE,
        abs(float(point.tangent[-1])) / _LONGEST_SHARE,
        float((-slopes / np.maximum(heights, 1e-300)).max()) / 0.7,  # Never through zero.
    )


def _step(curve: Curve, last: Point, length: float) -> tuple[Point | None, float, bool]:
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
    curve: Curve, points: list[Point], point: Point, kind: str
) -> tuple[Point, Loss] | None:
    last = points[-1]

    def growth(at: Point) -> float:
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
    curve: Curve, before: Point, after: Point, excess: Callable[[Point], float]
) -> tuple[Point, float]:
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


def _vanishing(curve: Curve, points: list[Point]) -> Loss | None:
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
