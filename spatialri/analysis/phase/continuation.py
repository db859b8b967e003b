"""Follow one branch of equilibria as a parameter changes, round its folds.

A place on a branch is the log densities of the variables present, then the parameter as a share
of its range. Steps are along the branch, so a fold is an ordinary point.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.analysis.phase.newton import HIGHEST, LOWEST, ROUNDING, Face, solve
from spatialri.analysis.phase.stability import STABLE, absent_rates, judge, margins, resident_rates
from spatialri.model.numeric import Array

_STRIDE = 0.02
_MOST_STEPS = 1000
_EDGE = 1e-7
"""Branches stop just inside the range, since at an end such as b = 0 a model may change in kind."""


class Signature(NamedTuple):
    """What changes at a bifurcation."""

    repelling: int
    invading: tuple[bool, ...]
    stable: bool


class Change(NamedTuple):
    place: Array
    before: Signature
    after: Signature
    turns: bool
    """Whether the parameter turns back there."""


class Path(NamedTuple):
    places: list[Array]
    stable: list[bool]
    changes: list[Change]
    finished: bool


class Tracer:
    """`family` gives the dynamics at a share of the range; `scale` is the densities' usual size."""

    def __init__(
        self, family: Callable[[float], Dynamics], present: tuple[int, ...], scale: Array
    ) -> None:
        self.family, self.present, self.log_scale = family, present, np.log(scale)

    def face(self, place: Array) -> Face:
        return Face(self.family(float(place[-1])), self.present)

    def state(self, place: Array) -> Array:
        return self.face(place).states(np.exp(place[None, :-1]))[:, 0]

    def through(self, seed: Array) -> Path:
        onward = np.eye(len(seed))[-1]
        forward, closed = self._walk(seed, onward)
        if closed:
            return forward
        back, _ = self._walk(seed, -onward)
        return Path(
            back.places[:0:-1] + forward.places,
            back.stable[:0:-1] + forward.stable,
            back.changes + forward.changes,
            back.finished and forward.finished,
        )

    def passes(self, places: list[Array], seed: Array) -> bool:
        """Whether the branch through these places goes through the seed."""
        nodes, weights = np.array(places), self._weights(seed)
        chords, offsets = np.diff(nodes, axis=0) * weights, (seed - nodes[:-1]) * weights
        lengths = (chords**2).sum(axis=1) + 1e-300
        shares = np.clip((offsets * chords).sum(axis=1) / lengths, 0, 1)
        gaps = np.linalg.norm(offsets - shares[:, None] * chords, axis=1)
        for near in np.flatnonzero(gaps < 0.2 * np.sqrt(lengths) + 1e-9):
            chord, normal = nodes[near + 1] - nodes[near], chords[near] * weights
            share = normal @ (seed - nodes[near]) / lengths[near]
            landed = self._correct(nodes[near] + share * chord, normal)
            if landed is not None and np.abs(landed - seed).max() < 1e-6:
                return True
        return False

    def _weights(self, place: Array) -> Array:
        """Steps are even in density near its usual size, and in its logarithm far from that."""
        return np.append(0.03 + 0.5 / np.cosh(place[:-1] - self.log_scale), 1.0)

    def _linearised(self, place: Array) -> tuple[Array, Array]:
        face, point = self.face(place), np.exp(place[None, :-1])
        state, present = face.states(point), list(self.present)
        growth = face.dynamics.growth(state)[present, 0]
        slopes = face.dynamics.slopes(state)[0][present][:, present]
        shift = np.clip(1e-3 * min(place[-1], 1 - place[-1]), 1e-10, 1e-7)
        shift *= 1 if place[-1] < 0.5 else -1
        shifted = self.family(float(place[-1]) + shift).growth(state)[present, 0]
        scale = face.dynamics.turnover(state)[present, 0] + np.abs(slopes).sum(axis=1) + 1e-300
        return growth / scale, np.column_stack([slopes, (shifted - growth) / shift]) / scale[
            :, None
        ]

    def _correct(self, guess: Array, normal: Array) -> Array | None:
        """The point of the branch in the plane through `guess` that has this normal."""
        place = guess
        for _ in range(12):
            if not (-1e-12 <= place[-1] <= 1 + 1e-12 and np.abs(place - guess).max() < 1):
                return None
            with np.errstate(all="ignore"):
                growth, slopes = self._linearised(place)
            if not np.isfinite(slopes).all():
                return None
            if (np.abs(growth) <= ROUNDING * (1 + place[-1] * np.abs(slopes[:, -1]))).all():
                return place
            matrix = np.vstack([slopes, normal / np.abs(normal).max()])
            place = place + solve(matrix[None], np.append(-growth, 0)[None])[0]
        return None

    def _tangent(self, place: Array, heading: Array) -> Array:
        weights = self._weights(place)
        matrix = np.vstack([self._linearised(place)[1], heading * weights**2])
        tangent = solve(matrix[None], np.eye(len(place))[-1:])[0]
        return np.asarray(tangent / (np.linalg.norm(tangent * weights) + 1e-300))

    def _signature(self, place: Array, *, exact: bool = False) -> Signature:
        dynamics, state = self.face(place).dynamics, self.state(place)
        inner = margins(resident_rates(dynamics, state), dynamics.generations)
        outer = margins(absent_rates(dynamics, state), dynamics.generations)
        stable = bool((inner <= 0).all() and (outer <= 0).all())
        if stable and not exact and (len(outer) > 1 or not outer.all()):
            stable = judge(dynamics, dynamics, state).stability == STABLE
        return Signature(int((inner > 0).sum()), tuple((outer > 0).tolist()), stable)

    def _walk(self, seed: Array, heading: Array) -> tuple[Path, bool]:
        """The path, and whether it closed on itself."""
        place, signature, stride = seed, self._signature(seed), _STRIDE / 4
        tangent = self._tangent(seed, heading)
        path = Path([seed], [signature.stable], [], True)
        while len(path.places) < _MOST_STEPS and stride > 1e-10:
            step = self._step(place, tangent, stride)
            changes = step and self._changes(place, signature, tangent, *step)
            if step is None or changes is None:
                stride /= 2
                continue
            for change in changes:
                path.places.append(change.place)
                path.stable.append(change.before.stable or change.after.stable)
            path.changes.extend(changes)
            previous, (place, tangent, signature) = place, step
            path.places.append(place)
            path.stable.append(signature.stable)
            if len(path.places) > 8 and self.passes([previous, place], seed):
                return path, True
            if self._ended(previous, place):
                return path, False
            stride = min(1.6 * stride, _STRIDE)
        at_an_end = min(place[-1], 1 - place[-1]) < 1e-4
        return path._replace(finished=bool(at_an_end)), False

    @staticmethod
    def _ended(previous: Array, place: Array) -> bool:
        """At an end of the range, or where a density goes to zero or infinity."""
        moved, densities = np.abs(place - previous), np.exp(place[:-1])
        vertical = moved[-1] < 1e-9 * moved.max() and moved.max() > 0.05
        beyond = ((densities < LOWEST) | (densities > HIGHEST)).any()
        return bool(not 1.01 * _EDGE < place[-1] < 1 - 1.01 * _EDGE or vertical or beyond)

    def _step(self, place: Array, tangent: Array, stride: float) -> tuple[Any, ...] | None:
        weights = self._weights(place)
        guess, normal = place + stride * tangent, tangent * weights**2
        if not _EDGE <= guess[-1] <= 1 - _EDGE:
            end = np.clip(guess[-1], _EDGE, 1 - _EDGE)
            guess, normal = (
                place + (end - place[-1]) / tangent[-1] * tangent,
                np.eye(len(place))[-1],
            )
        landed = self._correct(guess, normal)
        if landed is None or np.linalg.norm((landed - guess) * weights) > 0.1 * stride + 1e-9:
            return None
        onward = self._tangent(landed, tangent)
        # A sharp turn is a jump to another branch, unless it is a corner of this one.
        if (onward * weights) @ (tangent * weights) < 0.9 and stride > 1e-6:
            return None
        return landed, onward, self._signature(landed)

    def _changes(
        self, start: Array, before: Signature, heading: Array, end: Array, onward: Array, last: Any
    ) -> list[Change] | None:
        """Every change of signature in a step, by bisection; None if the step left its branch."""
        normal, changes = (end - start) * self._weights(start) ** 2, list[Change]()
        while before != last and len(changes) < 6:
            exact = before[:2] != last[:2]
            low, high, after = start, end, last
            for _ in range(40 if exact else 24):
                middle = self._correct((low + high) / 2, normal)
                if middle is None:
                    break
                there = self._signature(middle, exact=exact)
                if there[:2] == before[:2] if exact else there == before:
                    low = middle
                else:
                    high, after = middle, there
            if np.abs(high - low).max() > 1e-5:
                return None
            after = last if after[:2] == last[:2] else after
            changes.append(Change((low + high) / 2, before, after, heading[-1] * onward[-1] < 0))
            start, before = high, after
        return changes
