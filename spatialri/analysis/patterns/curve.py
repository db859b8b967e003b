"""The curve of steady states as one parameter varies: its points, tangents and corrector.

A position is the vector of unknown densities, and then the parameter in units of its whole span.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.analysis.patterns.linear import Linearisation
from spatialri.analysis.patterns.newton import NoConvergence, Solution, advanced
from spatialri.analysis.patterns.scheme import Scheme, Unknowns
from spatialri.analysis.patterns.spectrum import Mode, leader, modes_of
from spatialri.errors import InputError
from spatialri.model.numeric import Array

Family = Callable[[float], Scheme]
_CONVERGED = 1e-10


@dataclass(frozen=True, eq=False)
class Point:
    value: float
    scheme: Scheme
    state: Array
    tangent: Array
    mode: Mode
    """The one that decides stability."""
    drift: float
    limit: float
    held: Array
    """A basis of the slow modes of a metastable pattern, which stay where they are."""


class Curve:
    def __init__(self, family: Family, start: float, end: float, unknowns: Unknowns) -> None:
        self.family, self.start, self.end, self.unknowns = family, start, end, unknowns
        self.span = end - start
        self.weights = np.append(np.full(unknowns.size, 4 / max(unknowns.size, 1)), 1.0)
        self.along = np.append(np.zeros(unknowns.size), 1.0)

    def dot(self, one: Array, other: Array) -> float:
        return float(one @ (self.weights * other))

    def position(self, point: Point) -> Array:
        return np.append(self.unknowns.pack(point.state), point.value / self.span)

    def reaches(self, value: float) -> bool:
        return (self.end - value) / self.span >= 0

    def first(self, solution: Solution, value: float, hold: bool) -> Point:
        linear = solution.scheme.linearised(solution.state, self.unknowns)
        held = _basis(linear.slow.right[:, : None if hold else 0])
        return self._point(_Bordered(self, linear, value, held), self.along, solution.error)

    def after(self, last: Point, length: float, at_end: bool = False) -> Point:
        """The point this far along the tangent, or the one at the end of the span."""
        state = advanced(last.state, length * last.tangent[:-1], self.unknowns)
        value = self.end if at_end else last.value + length * last.tangent[-1] * self.span
        normal, travelled = self.along if at_end else last.tangent, 0.0
        for _ in range(5):
            scheme = self._scheme(value)
            system = _Bordered(self, scheme.linearised(state, self.unknowns), value, last.held)
            sizes = [np.inf]
            for _ in range(25):
                step = system.solve(self.unknowns.pack(scheme.change(state)), normal, 0.0)
                size = float(np.abs(step).max())
                if len(sizes) == 1 and size < _CONVERGED:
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
                    scheme = self._scheme(value)
            if sizes[-1] < size and sizes[-1] < 1e-7:  # Rounding, magnified by a slow mode.
                return self._point(system, last.tangent, 1e-11, state, value)
            del system
        raise NoConvergence("the step did not return to the branch")

    def _scheme(self, value: float) -> Scheme:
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
    ) -> Point:
        if state is not None:
            linear = self._scheme(value).linearised(state, self.unknowns)
            system = _Bordered(self, linear, value, system.held)
        tangent = system.solve(np.zeros(self.unknowns.size), previous, 1.0)
        solution = Solution(system.linear, error)
        drift = solution.drift()
        return Point(
            value=system.value,
            scheme=solution.scheme,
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
        change = curve.family(value + nudge).change(state) - linear.scheme.change(state)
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
