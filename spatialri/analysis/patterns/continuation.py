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

_MOST_STEPS = 400
_LONGEST_SHARE = 1 / 12
_LARGEST_CHANGE = 0.12
_SCARCE = 1e-3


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


def trace(curve: Curve, first: Point, verdict: str) -> Path:
    """From `first` to the curve's end. Only the kind of stability that it has can be lost."""
    points, length = [first], np.inf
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
        if found := _loss_between(curve, points, point, verdict):
            return Path([*points, found[0]], found[1])
        points.append(point)
        if finished:
            return Path(points, None)
        if loss := _extinction(curve, points):
            return Path(points, loss)
    raise SimulationError(
        f"The pattern was followed for {_MOST_STEPS} steps and only reached "
        f"{points[-1].value:.6g}. Its densities may grow without bound there."
    )


def _peaks(curve: Curve, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's peak, relative to its scale, and how fast that changes along the curve."""
    unknowns, count = curve.unknowns, len(point.state)
    flat, tangent = point.state.reshape(count, -1), unknowns.unpack(point.tangent[:-1])
    at_peak = (range(count), flat.argmax(axis=1))
    return flat[at_peak] / unknowns.scales, tangent.reshape(count, -1)[at_peak] / unknowns.scales


def _longest_step(curve: Curve, point: Point) -> float:
    peaks, slopes = _peaks(curve, point)
    changes = np.abs(point.tangent[:-1]) / np.maximum(peaks, 1.0)[curve.unknowns.variable]
    return 1 / max(
        float(changes.max(initial=0.0)) / _LARGEST_CHANGE,
        abs(float(point.tangent[-1])) / _LONGEST_SHARE,
        float((-slopes / np.maximum(peaks, 1e-300)).max()) / 0.7,  # Never through zero density.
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
    curve: Curve, points: list[Point], point: Point, verdict: str
) -> tuple[Point, Loss] | None:
    last = points[-1]

    def growth(at: Point) -> float:
        return at.mode.rate - (at.limit if verdict == "metastable" else at.mode.rounding)

    found = None
    if point.tangent[-1] <= 0:
        point, error = _locate(curve, last, point, lambda at: -float(at.tangent[-1]))
        flat = _contrast(curve, point) < 0.02 * max(_contrast(curve, each) for each in points)
        found = point, Loss(point.value, error, "flattening" if flat else "fold")
    # At a fold one rate is zero, so only a clearly positive one shows an earlier loss.
    if verdict != "unstable" and growth(point) > (point.limit if found else 0.0):
        point, error = _locate(curve, last, point, growth)
        found = point, Loss(point.value, error, "instability")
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


def _extinction(curve: Curve, points: list[Point]) -> Loss | None:
    """A variable whose peak heads straight for zero, and where it gets there."""
    crossings = []
    for point in points[-2:]:
        peaks, slopes = _peaks(curve, point)
        reach = np.divide(peaks, -slopes, out=np.full(len(peaks), np.nan), where=slopes < 0)
        crossings.append(point.value + reach * point.tangent[-1] * curve.span)
    errors = np.abs(crossings[1] - crossings[0])
    for index in np.flatnonzero((peaks < _SCARCE) & (errors < 1e-5 * abs(curve.span))):
        if curve.reaches(value := float(crossings[1][index])):
            return Loss(value, float(errors[index]), "extinction", int(index))
    return None


def _contrast(curve: Curve, point: Point) -> float:
    inside = point.state[:, point.scheme.landscape.mask]
    return float((np.ptp(inside, axis=1) / curve.unknowns.scales).max())
