"""How a scheme responds to small disturbances of one state, and which of those are very slow.

Slow modes (a front's position, a conserved total, a line of equilibria) make the Jacobian all but
singular. They are split off and dealt with in a small matrix of their own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs

from spatialri.analysis.patterns.scheme import Scheme, Unknowns
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array

SLOW = 1e-3
"""A rate below this share of the populations' own pace is slow."""
EPSILON = float(np.finfo(float).eps)
SMALL = 60
"""Up to this many unknowns, dense methods are used."""
_MOST_SLOW = 200

Operator = Callable[[Any], Any]


class SlowModes(NamedTuple):
    """Eigenvalues, with right and left eigenvectors as columns, such that left.T @ right = 1."""

    values: Any
    right: Any
    left: Any
    rounding: Array
    """Of each eigenvalue."""
    noise: Array
    """The rounding error in each mode's share of the rate of change."""

    def without(self, vector: Array) -> Array:
        return np.asarray(vector - (self.right @ (self.left.T @ vector)).real)


class Linearisation:
    """The Jacobian of `Scheme.change`. Vectors are those of `unknowns`."""

    which = "LM"
    """The end of the spectrum of `_magnifier` at which slow modes lie."""
    rough = 1e-2
    """A tolerance at which that spectrum shows whether there are any."""

    def __init__(self, scheme: Scheme, state: Array, unknowns: Unknowns) -> None:
        self.scheme, self.state, self.unknowns = scheme, state, unknowns
        self.size, self.pace = unknowns.size, scheme.pace(state, unknowns)
        self.limit = SLOW * self.pace

    def apply(self, vector: Array) -> Array:
        """The Jacobian times a real vector, with as little rounding as can be."""
        raise NotImplementedError

    def leading(self, count: int) -> tuple[Any, Any]:
        """Eigenvalues, among them the `count` that grow fastest, and their vectors as columns."""
        raise NotImplementedError

    def _solve(self, target: Array) -> Array:
        raise NotImplementedError

    def _magnifier(self, transposed: bool) -> Operator:
        """An operator with the Jacobian's eigenvectors, in which the slow ones stand out."""
        raise NotImplementedError

    def _eigenvalues(self, magnified: Any) -> Any:
        raise NotImplementedError

    def _exchange(self) -> Array:
        """The rate at which each unknown is exchanged with other cells."""
        raise NotImplementedError

    def solve(self, target: Array) -> Array:
        """The x without slow modes for which Jacobian @ x = target, apart from slow modes."""
        return self.slow.without(self._solve(self.slow.without(target)))

    def dense(self) -> Array:
        return np.array([self.apply(unit) for unit in np.eye(self.size)]).T

    @cached_property
    def slow(self) -> SlowModes:
        right, left = self._slow_bases()
        if not right.shape[1]:
            return SlowModes(np.zeros(0), right, left, np.zeros(0), np.zeros(0))
        # Two-sided, so that errors in the vectors enter only as their product.
        left = np.asarray(np.linalg.solve(left.T @ right, left.T).T, dtype=float)
        small = left.T @ np.array([self.apply(column) for column in right.T]).T
        values, mixes = np.linalg.eig(small)
        if np.linalg.cond(mixes) > 1e6:  # Equal to rounding, so that any mix will do.
            small, mixes = linalg.schur(small, output="complex")
            values = np.diag(small)
        mixes = mixes / np.abs(right @ mixes).max(axis=0)
        right, left = right @ mixes, left @ np.linalg.inv(mixes).T
        turnover = self.scheme.turnover(self.state)[self.unknowns.free][:, None]
        flux = np.sqrt(turnover * self._exchange()[:, None]) + 1e-3 * self._exchange()[:, None]

        def rounding(weights: Array) -> Array:
            # Errors in fluxes differ from cell to cell. Those in births and deaths may not.
            errors = (weights * turnover).sum(axis=0) + np.linalg.norm(weights * flux, axis=0)
            return np.asarray(4 * EPSILON * errors)

        densities = self.unknowns.pack(self.state)[:, None]
        return SlowModes(
            values, right, left, rounding(np.abs(left * right)), rounding(np.abs(left) * densities)
        )

    def _slow_bases(self) -> tuple[Array, Array]:
        if not self.size:
            return np.zeros((0, 0)), np.zeros((0, 0))
        if self.size <= SMALL:
            matrix = self.dense()
            sides = [
                linalg.schur(side, sort=lambda a, b: abs(complex(a, b)) < self.limit)
                for side in (matrix, matrix.T)
            ]
            return sides[0][1][:, : sides[0][2]], sides[1][1][:, : sides[0][2]]
        for _ in range(4):
            right = self._slow_basis(False, _MOST_SLOW)
            left = self._slow_basis(True, right.shape[1])
            if left.shape == right.shape and right.shape[1] < _MOST_SLOW:
                return right, left
            self.limit *= 0.1 if right.shape[1] >= _MOST_SLOW else 0.7
        raise SimulationError(
            f"This state has over {_MOST_SLOW} disturbances that hardly grow or fade, as when "
            "equivalent species do not move. It is not an isolated pattern."
        )

    def _slow_basis(self, transposed: bool, most: int) -> Array:
        """Search again beside those found, since one search can miss equal eigenvalues."""
        basis, magnifier, count = np.zeros((self.size, 0)), self._magnifier(transposed), 1

        def beside(vector: Array) -> Array:
            image = magnifier(vector - basis @ (basis.T @ vector))
            return np.asarray(image - basis @ (basis.T @ image))

        while basis.shape[1] < most:
            count = min(count, self.size - 2)
            values = self._eigenvalues(arpack(beside, self.size, count, self.which, self.rough)[0])
            wanted = int(self._before_fast(values).sum())
            if wanted >= count and count < min(_MOST_SLOW, self.size - 2):
                count *= 2
                continue
            if not (np.abs(values) < self.limit).any():
                break
            values, vectors = arpack(beside, self.size, wanted, self.which, 1e-13)
            vectors = vectors[:, np.abs(self._eigenvalues(values)) < self.limit]
            if not vectors.shape[1]:
                break
            found = np.hstack([vectors.real, vectors.imag])
            found = linalg.orth(found - basis @ (basis.T @ found), rcond=1e-4)
            basis, count = np.linalg.qr(np.hstack([basis, found]))[0], 1
        return basis

    def _before_fast(self, values: Any) -> Any:
        """Which eigenvalues stand out in `_magnifier` at least as much as a slow one."""
        return np.abs(values) < self.limit


def arpack(
    operator: Operator,
    size: int,
    count: int,
    which: str,
    tolerance: float,
    restarts: int = 300,
    dtype: Any = float,
) -> tuple[Any, Any]:
    """Eigenvalues and vectors, which are fewer than `count` if some did not converge."""
    start = np.random.default_rng(count).standard_normal(size).astype(dtype)
    room = min(size, max(2 * count + 8, 12 if tolerance > 1e-3 else 24))
    wrapped = LinearOperator((size, size), operator, dtype=dtype)
    try:
        values, vectors = eigs(
            wrapped, count, which=which, v0=start, ncv=room, tol=tolerance, maxiter=restarts
        )
    except ArpackNoConvergence as partial:
        return partial.eigenvalues, partial.eigenvectors
    except ArpackError:  # The operator is zero, or has too few distinct eigenvalues.
        values, vectors, errors = arnoldi(operator, start, room, with_vectors=True)
        exact = errors <= tolerance * np.abs(values)
        return values[exact], vectors[:, exact]
    return values, vectors


def arnoldi(
    operator: Operator, start: Any, steps: int, with_vectors: bool = False
) -> tuple[Any, Any, Array]:
    """A rough view of the whole outline of a spectrum: Ritz values, vectors and residuals."""
    basis = np.zeros((steps + 1, len(start)), dtype=start.dtype)
    small = np.zeros((steps + 1, steps), dtype=start.dtype)
    basis[0] = start / np.linalg.norm(start)
    for step in range(steps):
        image = operator(basis[step])
        length = np.linalg.norm(image)
        for _ in range(2):
            overlaps = (basis[: step + 1] @ image.conj()).conj()
            image = image - overlaps @ basis[: step + 1]
            small[: step + 1, step] += overlaps
        if np.linalg.norm(image) <= 1e-13 * length:
            break
        small[step + 1, step] = np.linalg.norm(image)
        basis[step + 1] = image / small[step + 1, step]
    values, mixes = np.linalg.eig(small[: step + 1, : step + 1])
    vectors = basis[: step + 1].T @ mixes if with_vectors else None
    return values, vectors, np.abs(small[step + 1, step] * mixes[-1])
