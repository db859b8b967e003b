"""Lines and surfaces of equilibria: telling them from double roots, and following them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spatialri.analysis.phase.newton import HIGHEST, LOWEST, NEGLIGIBLE, Face
from spatialri.model.numeric import Array

_FLAT = 1e-6
_MOST_STEPS = 400


class Continuum(NamedTuple):
    dimension: int
    middle: Array
    points: Array
    """In order along a line, and a sample of a surface."""
    ends: Array
    """Of a line, with 0 or infinity where a density has no bound; none for a closed curve."""


def free_directions(face: Face, point: Array) -> Array:
    """The unit directions in log density along which growth does not change, to first order."""
    slopes = face.linearised(point[None])[1][0]
    columns = np.maximum(np.abs(slopes).max(axis=0), 1e-100)
    _, sizes, directions = np.linalg.svd(slopes / columns)
    directions = directions[min((sizes > _FLAT).sum(), len(sizes) - 1) :] / columns
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))


def dimension_at(face: Face, point: Array) -> int:
    """In how many directions a step of 5% lands on other equilibria."""
    steps = 0.05 * free_directions(face, point)
    moved = np.log(face.roots(point * np.exp(np.vstack([steps, -steps]))) / point)
    near = np.linalg.norm(moved - np.vstack([steps, -steps]), axis=1) < 0.025
    return int(near.reshape(2, -1).any(axis=0).sum())


def most_even(face: Face, points: Array) -> int:
    """The point at which the least influential density matters most."""
    score = _least_influence(face, points).round(10)
    return int(np.lexsort((np.abs(np.log(points)).sum(axis=1), -score))[0])


def line_through(face: Face, point: Array) -> Continuum:
    heading = free_directions(face, point)[-1]
    forward, end = _walk(face, point, heading)
    if end is None:
        nodes, ends = np.array([*forward, point]), np.empty((0, len(point)))
    else:
        backward, start = _walk(face, point, -heading)
        nodes = np.array(backward[:0:-1] + forward)
        ends = np.array([end if start is None else start, end])
    points = zoomed = _filled_in(face, nodes, 8)
    for _ in range(6):
        best = most_even(face, zoomed)
        zoomed = _filled_in(face, zoomed[max(best - 1, 0) : best + 2], 16)
    return Continuum(1, zoomed[most_even(face, zoomed)], points, ends)


def lies_on(line: Continuum, face: Face, points: Array) -> Array:
    """Also true beyond an end at which a density fades away."""
    logs, nodes = np.log(points), np.log(line.points)
    spacing = np.linalg.norm(np.diff(nodes, axis=0), axis=1)
    allowed = np.maximum(np.append(spacing, 0), np.append(0, spacing)) + 1e-3
    logs = np.clip(logs, _bound(nodes, line.ends == 0, -1), _bound(nodes, np.isinf(line.ends), 1))
    return np.array([(np.linalg.norm(nodes - at, axis=1) <= allowed).any() for at in logs])


def _bound(nodes: Array, unbounded: Array, side: int) -> Array:
    return np.where(unbounded.any(axis=0), side * (side * nodes).max(axis=0), side * np.inf)


def _least_influence(face: Face, points: Array) -> Array:
    influence = np.abs(face.linearised(points)[1]).max(axis=1)
    return np.asarray(np.where(influence > 0, influence, 1.0).min(axis=1))


def _walk(face: Face, start: Array, heading: Array) -> tuple[list[Array], Array | None]:
    """The points passed, and the end reached; None if the line came back to its start."""
    points, stride = [start], 0.1
    while stride > 1e-7 and len(points) < _MOST_STEPS:
        guess = points[-1] * np.exp(stride * heading)
        point = face.roots(guess[None], 12)[0]
        miss = np.linalg.norm(np.log(point / guess)) / stride
        if not miss < 0.2:
            stride /= 2
            continue
        moved = np.log(point / points[-1])
        heading = moved / np.linalg.norm(moved)
        points.append(point)
        if len(points) > 5 and np.linalg.norm(np.log(point / start)) < 0.7 * stride:
            return points, None
        faded = _least_influence(face, point[None])[0] < 100 * NEGLIGIBLE
        if faded or point.min() < LOWEST or point.max() > HIGHEST:
            return points, np.select([heading < -0.05, heading > 0.05], [0.0, np.inf], point)
        stride = min(stride * (2 if miss < 0.04 else 1), 3.0)
    return points, points[-1]


def _filled_in(face: Face, nodes: Array, parts: int) -> Array:
    places = np.linspace(0, len(nodes) - 1, parts * (len(nodes) - 1) + 1)
    logs = [np.interp(places, np.arange(len(nodes)), column) for column in np.log(nodes).T]
    points = face.roots(np.exp(logs).T)
    return np.asarray(points[np.isfinite(points).all(axis=1)])
