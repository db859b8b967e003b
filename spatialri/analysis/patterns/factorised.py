"""The sparse Jacobian of continuous time: its LU factors, and its rightmost eigenvalues.

Inverting about a shift finds the eigenvalues nearest to it, which need not be those that grow
fastest: an oscillation lies far from the real axis. So rough surveys at three scales propose
candidates, and the shift is moved to each until none is left that could lead.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialri.analysis.patterns.linear import (
    EPSILON,
    SMALL,
    Linearisation,
    Operator,
    arnoldi,
    arpack,
)
from spatialri.analysis.patterns.scheme import Unknowns
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array

if TYPE_CHECKING:
    from spatialri.analysis.patterns.continuous import ContinuousScheme

_MOST_SHIFTS = 40
_SURVEY_STEPS = 36


class Factorised(Linearisation):
    scheme: ContinuousScheme

    def __init__(self, scheme: ContinuousScheme, state: Array, unknowns: Unknowns) -> None:
        super().__init__(scheme, state, unknowns)
        self.matrix = scheme.jacobian(state, unknowns)
        if not np.isfinite(self.matrix.data).all():
            raise SimulationError("The model's rates have no finite slope at this state.")
        # Just off zero, so that a singular Jacobian has factors too.
        rounding = EPSILON * self._exchange().max(initial=0.0)
        self.shift = max(7.3e-4 * self.limit, 100 * rounding)
        self.limit = max(self.limit, 100 * self.shift)

    def apply(self, vector: Array) -> Array:
        return self.unknowns.pack(self.scheme.response(self.state, self.unknowns.unpack(vector)))

    def dense(self) -> Array:
        return np.asarray(self.matrix.toarray())

    @cached_property
    def _factors(self) -> Any:
        try:
            return self._factorise(self.shift)
        except SimulationError:  # The search for a fold can put an eigenvalue on the shift itself.
            self.shift *= 3
            return self._factorise(self.shift)

    def _factorise(self, shift: complex) -> Any:
        shifted = self.matrix - shift * sparse.eye_array(self.size, format="csc")
        try:
            # The stencil is symmetric in shape, and this ordering halves the fill on a rectangle.
            return splu(shifted, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise SimulationError(f"The Jacobian could not be factorised: {error}.") from None

    def _solve(self, target: Array) -> Array:
        return np.asarray(self._factors.solve(target))

    def _magnifier(self, transposed: bool) -> Operator:
        return lambda vector: self._factors.solve(vector, "T" if transposed else "N")

    def _eigenvalues(self, magnified: Any) -> Any:
        return self.shift + 1 / np.where(magnified == 0, 1e-300, magnified)

    def _exchange(self) -> Array:
        coupling = self.scheme.landscape.geometry.couplings @ np.array([[2.0], [1.0], [1.0]])
        return np.asarray(np.abs(coupling * self.scheme.mobility(self.state))[self.unknowns.free])

    def leading(self, count: int) -> tuple[Any, Any]:
        if self.size <= max(SMALL, 3 * count):
            values, vectors = np.linalg.eig(self.dense())
            return values, vectors
        search = _Search(self.size, count)
        search.look(self._factors.solve, self.shift)
        del self._factors  # One set of factors at a time, as they take most of the memory.
        beyond = self._beyond_local_rates()
        search.survey(self._factorise(beyond).solve, beyond)
        search.survey(self.matrix.dot, None)
        for _ in range(_MOST_SHIFTS):
            if (shift := search.next_shift(count, self.limit)) is None:
                break
            search.look(self._factorise(shift).solve, shift)
        if search.next_shift(len(self.slow.values) + 1, self.limit) is not None:
            raise SimulationError("The search for the leading eigenvalues did not converge.")
        return np.array(search.values), np.array(search.vectors).T

    def _beyond_local_rates(self) -> float:
        """To the right of the growth, and on the scale of the cycles, of cells on their own."""
        slopes = self.scheme.local_slopes(self.state)[:, :, self.unknowns.free.any(axis=0)]
        present = self.unknowns.free.any(axis=(1, 2))
        sample = slopes[present][:, present, :: 1 + slopes.shape[2] // 3000]
        local = np.linalg.eigvals(sample.transpose(2, 0, 1))
        return 1.37 * float(max(self.pace, local.real.max(), local.imag.max()))


class _Search:
    """Eigenvalues found, the discs known to hold no others, and guesses at more."""

    def __init__(self, size: int, count: int) -> None:
        self.size, self.count = size, count
        self.values: list[complex] = []
        self.vectors: list[Any] = []
        self.revisited: list[complex] = []
        self.discs: list[tuple[complex, float]] = []
        self.guesses: list[tuple[complex, float]] = []

    def look(self, inverse: Operator, shift: complex) -> None:
        dtype = complex if shift.imag else float
        count = max(self.count, 4) if shift.imag else self.count
        magnified, vectors = arpack(inverse, self.size, count, "LM", 1e-10, 8, dtype)
        values = shift + 1 / magnified
        for value, vector in zip(values, vectors.T, strict=True):
            cycles = abs(value.imag) > 1e-7 * abs(value - shift)
            if self._is_known(value) or (cycles and value.imag < 0 and not shift.imag):
                continue
            if cycles and value.imag < 0 and np.isclose(values, value.conjugate(), 1e-7, 0).any():
                continue
            self.values += [value, value.conjugate()] if cycles else [complex(value.real)]
            self.vectors += [vector, vector.conj()] if cycles else [vector]
        # Guesses close to the shift have been superseded, even if nothing converged.
        self.guesses = [(g, error) for g, error in self.guesses if abs(g - shift) > 2 * error]
        if len(values):
            self.discs.append((shift, float(np.abs(values - shift).max()) * (1 + 1e-6)))
        self.survey(inverse, shift)

    def survey(self, operator: Operator, shift: complex | None) -> None:
        """`operator` is the inverse about the shift, or with None the Jacobian itself."""
        start = np.random.default_rng(0).standard_normal(self.size)
        start = start.astype(complex if shift and shift.imag else float)
        values, _, errors = arnoldi(operator, start, _SURVEY_STEPS)
        trusted = errors < 0.1 * np.abs(values)
        values, errors = values[trusted], errors[trusted]
        if shift is not None:
            values, errors = shift + 1 / values, errors / np.abs(values) ** 2
        for value, error in zip(values, errors, strict=True):
            if shift is not None or value.real > 0:
                self.guesses.append((complex(value.real, abs(value.imag)), float(error)))

    def next_shift(self, rank: int, slow: float) -> complex | None:
        """Just right of the best guess that could be among the first `rank` eigenvalues."""
        known = sorted((value.real for value in self.values), reverse=True)
        bar = known[rank - 1] if len(known) >= rank else -np.inf
        hopes = [
            (guess.real + self._doubt(guess, error), guess, error)
            for guess, error in self.guesses
            if not self._is_known(guess)
        ]
        hope, guess, error = max(hopes, key=lambda each: each[0], default=(-np.inf, 0j, 0.0))
        if hope <= bar + 1e-7 * abs(hope) or not hopes:
            return self._beside_leader() if known else -slow
        offset = max(0.5 * error, 1e-5 * abs(guess), 1e-3 * slow)
        self.guesses = [each for each in self.guesses if each[0] != guess]
        return guess + offset if guess.imag > offset else guess.real + offset

    def _beside_leader(self) -> complex | None:
        """A cycle seen only from afar may have a neighbour that grows a little faster."""
        best = max(self.values, key=lambda value: (value.real, value.imag))
        if not best.imag or any(abs(best - c) <= 0.5 * radius for c, radius in self.discs):
            return None
        if best in self.revisited:
            return None
        self.revisited.append(best)
        return best + 1e-3 * min(radius for _, radius in self.discs)

    def _doubt(self, guess: complex, error: float) -> float:
        """How much further right a cycle may lie, unless its neighbourhood has been looked at."""
        seen = any(abs(guess - centre) <= radius + 3 * error for centre, radius in self.discs)
        return 0.0 if seen else min(error, 0.1 * guess.imag)

    def _is_known(self, value: complex) -> bool:
        value = complex(value.real, abs(value.imag))
        return any(abs(value - centre) <= radius for centre, radius in self.discs)
