"""Newton's method on one face of the state space, from many starts at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.model.numeric import Array

LOWEST, HIGHEST = 1e-30, 1e30
"""The densities between which equilibria are sought."""
ROUNDING = 4e-15
"""Of a growth rate, relative to its turnover."""
NEGLIGIBLE = 1e-12
"""A density that moves no growth rate by this share cannot be told from zero."""


@dataclass(frozen=True)
class Face:
    """States in which only the variables `present` are above zero. Points are (point, those)."""

    dynamics: Dynamics
    present: tuple[int, ...]

    def states(self, points: Array) -> Array:
        states = np.zeros((self.dynamics.size, len(points)))
        states[list(self.present)] = points.T
        return states

    def linearised(self, points: Array) -> tuple[Array, Array]:
        """Growth, and its slopes against log density, both relative to turnover."""
        states, present = self.states(points), list(self.present)
        growth = self.dynamics.growth(states)[present].T
        slopes = self.dynamics.slopes(states)[:, present][:, :, present]
        with np.errstate(all="ignore"):
            scale = self.dynamics.turnover(states)[present].T + np.abs(slopes).sum(axis=2)
            scale[scale == 0] = 1.0
            return growth / scale, slopes / scale[..., None]

    def roots(self, starts: Array, iterations: int = 70) -> Array:
        """Where each start converges, or NaN. On a line of equilibria, a nearby point of it."""
        points, found = starts.copy(), np.full(starts.shape, np.nan)
        best, active = np.full(len(starts), 2 * ROUNDING), np.arange(len(starts))
        for _ in range(iterations):
            if not len(active):
                break
            growth, slopes = self.linearised(points)
            error = np.abs(growth).max(axis=1)
            # Going on while it helps takes a double root as far as rounding allows.
            better, had = error < best[active], np.isfinite(found[active, 0])
            found[active[better]], best[active[better]] = points[better], 0.5 * error[better]
            going = np.isfinite(slopes).all(axis=(1, 2)) & (error > 0) & (better | ~had)
            going &= ((points > 1e-3 * LOWEST) & (points < 1e3 * HIGHEST)).all(axis=1)
            step = solve(slopes[going], -growth[going])
            points, active = points[going] * np.clip(1 + step, 0.03, 30), active[going]
        return found

    def distinct_from_boundary(self, points: Array) -> Array:
        """Those roots in which no density is just rounding error."""
        points = points[np.isfinite(points).all(axis=1)]
        influence = np.abs(self.linearised(points)[1]).max(axis=1)
        return np.asarray(points[~((influence > 0) & (influence < NEGLIGIBLE)).any(axis=1)])

    def uncertainty(self, points: Array) -> Array:
        """Of each root's log densities; infinite unless the root is simple beyond rounding."""
        growth, slopes = self.linearised(points)
        inverse = invert(slopes)
        with np.errstate(all="ignore"):
            # Column k: how far the root moves for the rounding in equation k.
            shifts = inverse * (ROUNDING + np.abs(growth))[:, None, :]
            spread = np.abs(shifts).sum(axis=2).max(axis=1)
            simple = spread < 0.02
            for shift in np.moveaxis(np.where(simple[:, None, None], shifts, 0.0), 2, 0):
                change = inverse @ (self.linearised(points * np.exp(shift))[1] - slopes)
                simple &= np.abs(np.trace(change, axis1=1, axis2=2)) < 0.2
        return np.where(simple, spread, np.inf)


def invert(matrices: Array) -> Array:
    """NaN for a matrix that has no inverse."""
    with np.errstate(all="ignore"):
        determinant = np.linalg.det(matrices)
        regular = np.isfinite(determinant) & (determinant != 0)
    inverse = np.full(matrices.shape, np.nan)
    inverse[regular] = np.linalg.inv(matrices[regular])
    return inverse


def solve(matrices: Array, targets: Array) -> Array:
    """Each system's solution, or where it is singular the shortest that fits best."""
    with np.errstate(all="ignore"):
        columns = np.maximum(np.abs(matrices).max(axis=1, keepdims=True), 1e-100)
        balanced = matrices / columns
        regular = np.abs(np.linalg.det(balanced)) > 1e-9
        steps = np.empty((*targets.shape, 1))
        steps[regular] = np.linalg.solve(balanced[regular], targets[regular, :, None])
        if not regular.all():
            inverse = np.linalg.pinv(balanced[~regular], rtol=1e-13)
            steps[~regular] = inverse @ targets[~regular, :, None]
        return np.asarray(steps[..., 0] / columns[:, 0])
