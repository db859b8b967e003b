"""Every positive root of a system of polynomials, by branch and bound in log density.

There a polynomial is a sum of exponentials of linear functions. A box is dropped if the bounds on
those show that an equation, or a combination of equations, keeps one sign in it. It is accepted if
Krawczyk's operator maps a slightly larger box into itself, which then holds exactly one root.
Rounding is allowed for by a margin on every term.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spatialri.analysis.phase.newton import HIGHEST, LOWEST, invert
from spatialri.analysis.phase.polynomials import Polynomial
from spatialri.model.numeric import Array

_EPSILON = float(np.finfo(float).eps)
_MOST_BOXES = 6000
_MOST_ROUNDS = 300
_MOST_VALUES = 6_000_000
_SPLIT = 0.4871  # Off centre, since roots like to lie at round numbers.


class Enclosure(NamedTuple):
    roots: Array
    """Close to each proved root, (root, variable); one may come more than once."""
    doubtful: Array
    """The centres of the boxes that were neither dropped nor accepted."""


class _Terms(NamedTuple):
    """Each equation over its largest term at the box's centre: (box, equation, term)."""

    signed: Array
    powers: Array
    error: Array

    def reach(self, radius: Array) -> Array:
        """The most that the logarithm of each term moves within its box."""
        return np.asarray((np.abs(self.powers) @ radius[:, None, :, None])[..., 0])

    def subset(self, keep: Any) -> _Terms:
        return _Terms(*(part[keep] for part in self))


def enclose(polynomials: Sequence[Polynomial]) -> Enclosure:
    """The roots between LOWEST and HIGHEST. There are no others if no box is doubtful."""
    system, count = _System(polynomials), len(polynomials)
    low, high = (np.full((1, count), math.log(end)) for end in (LOWEST, HIGHEST))
    roots, doubtful = [np.empty((0, count))], []
    most = min(_MOST_BOXES * count, _MOST_VALUES // system.powers.size)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS):
            if not 0 < len(low) <= most:
                break
            low, high, found, stuck = system.refine(low, high)
            roots.append(found)
            doubtful.append(stuck)
    return Enclosure(np.exp(np.vstack(roots)), np.exp(np.vstack([*doubtful, (low + high) / 2])))


class _System:
    def __init__(self, polynomials: Sequence[Polynomial]) -> None:
        count, longest = len(polynomials), max(1, *map(len, polynomials))
        self.powers = np.zeros((count, longest, count))
        self.signs, self.logs = np.zeros((count, longest)), np.zeros((count, longest))
        for row, polynomial in enumerate(polynomials):
            largest = max((abs(size) for size in polynomial.values()), default=1)
            for column, (powers, size) in enumerate(polynomial.items()):
                self.powers[row, column] = [float(power) for power in powers]
                self.signs[row, column] = 1 if size > 0 else -1
                self.logs[row, column] = math.log(max(float(abs(size) / largest), 1e-300))
            # Padding repeats a real term, with sign 0, so that it is never alone the largest.
            self.powers[row, len(polynomial) :] = self.powers[row, 0]
            self.logs[row, len(polynomial) :] = self.logs[row, 0]

    def refine(self, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
        """The boxes that are left, the roots that were proved, and the boxes too small to split."""
        centre, radius = (low + high) / 2, (high - low) / 2
        radius += _EPSILON * np.abs(centre)
        logs = self.logs + np.tensordot(centre, self.powers, (1, 2))
        largest = logs.argmax(axis=2)
        powers = self.powers - self.powers[np.arange(len(self.powers)), largest][:, :, None, :]
        logs -= logs.max(axis=2, keepdims=True)
        sizes = np.abs(self.logs) + np.tensordot(np.abs(centre), np.abs(self.powers), (1, 2))
        error = _EPSILON * (4 + sizes + np.take_along_axis(sizes, largest[..., None], 2))
        terms = _Terms(self.signs * np.exp(logs), powers, 2 * error)

        reach = terms.reach(radius) + terms.error
        most, least = np.exp(np.minimum(logs + reach, 600)), np.exp(logs - reach)
        gains, losses = self.signs > 0, self.signs < 0
        possible = (most * gains).sum(axis=2) >= (least * losses).sum(axis=2)
        possible &= (most * losses).sum(axis=2) >= (least * gains).sum(axis=2)
        keep = possible.all(axis=1)
        weights = np.minimum(most[keep], 1.0) * np.abs(self.signs)
        terms, centre, radius = terms.subset(keep), centre[keep], radius[keep]
        influence = (weights[:, :, None, :] @ np.abs(terms.powers))[:, :, 0].sum(axis=1)

        step, spread, unique = _newton(terms, radius)
        low = centre + np.fmax(-radius, step - spread)
        high = centre + np.fmin(radius, step + spread)
        left = (low <= high).all(axis=1) & ~unique
        smear = influence * (high - low)
        shrank = smear.max(axis=1) < 0.5 * (influence * 2 * radius).max(axis=1)
        stuck = left & ~shrank & (smear.max(axis=1) < 1e-12)
        left &= ~stuck
        halves = _halves(low[left & ~shrank], high[left & ~shrank], smear[left & ~shrank])
        return (
            np.vstack([low[left & shrank], halves[0]]),
            np.vstack([high[left & shrank], halves[1]]),
            (centre + step)[unique],
            centre[stuck],
        )


def _newton(terms: _Terms, radius: Array) -> tuple[Array, Array, Any]:
    """Roots in a box lie within `spread` of its centre plus `step`; and whether it has just one."""
    sizes, count = np.abs(terms.signed), radius.shape[1]
    slopes = (terms.signed[:, :, None, :] @ terms.powers)[:, :, 0]
    inverse = invert(slopes)
    magnify = np.abs(inverse)
    leftover = np.abs(np.eye(count) - inverse @ slopes)
    leftover += count * _EPSILON * magnify @ np.abs(slopes)

    def rounding(reach: Array) -> Array:
        return np.asarray((sizes * terms.error * np.exp(reach)).sum(axis=2))

    # exp(u) = 1 + u + a remainder that lies between 0 and exp(reach) - 1 - reach.
    reach = terms.reach(radius)
    remainder = (np.expm1(reach) - reach) / 2
    step = -_apply(inverse, (terms.signed * (1 + remainder)).sum(axis=2))
    noise = _apply(magnify, rounding(reach))
    spread = _apply(leftover, radius) + _apply(magnify, (sizes * remainder).sum(axis=2)) + noise
    # A term that underflowed at the centre may still matter at the edge.
    spread[(reach > 300).any(axis=(1, 2))] = np.inf

    wider = 1.5 * radius + 4 * noise
    reach = terms.reach(wider)
    image = np.abs(_apply(inverse, terms.signed.sum(axis=2))) + _apply(leftover, wider)
    image += _apply(magnify, (sizes * reach * np.expm1(reach)).sum(axis=2) + rounding(reach))
    return step, spread, (image < wider).all(axis=1) & (radius < 0.05).all(axis=1)


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _halves(low: Array, high: Array, smear: Array) -> tuple[Array, Array]:
    """Each box cut across the variable that moves its equations most."""
    across = np.arange(low.shape[1]) == smear.argmax(axis=1)[:, None]
    cut = low + _SPLIT * (high - low)
    return (
        np.vstack([low, np.where(across, cut, low)]),
        np.vstack([np.where(across, cut, high), high]),
    )
