"""The Jacobian of a discretisation at one state: linear solves, and the leading eigenvalues.

Slow modes (a front's position, a conserved total, a line of equilibria) make the Jacobian all but
singular. They are deflated: found by Arnoldi iteration, split off, and solved in a small matrix of
their own. The rest is solved by sparse LU factors, or in generations by GMRES.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigs, gmres, splu

from spatialri.engine.discretisations.discretisation import (
    Discretisation,
    FiniteVolumes,
    Integrodifference,
    Unknowns,
)
from spatialri.engine.dispersal.offspring import Dispersal
from spatialri.errors import SimulationError
from spatialri.numerics import EPSILON, TINY, Array
from spatialri.numerics.newton import max_norm

SLOW = 1e-3
"""A rate below this share of the state's characteristic rate is slow."""
SMALL = 60
"""Up to this many unknowns, dense methods are used."""
_MOST_SLOW, _MOST_SHIFTS, _SURVEY_STEPS = 200, 40, 36
# Relative tolerances: of slow modes, eigenvalues about a shift, multipliers, and a Newton step.
_SLOW_TOLERANCE, _SHIFT_TOLERANCE = 1e-13, 1e-10
_MULTIPLIER_TOLERANCE, _GMRES_TOLERANCE = 1e-9, 1e-7
_CLUSTER_TOLERANCE = 1e-4
"""Of multipliers that lie too close together to be told apart."""
_INDEPENDENT, _DEFECTIVE = 1e-4, 1e6
"""The least singular value of a new eigenvector, and the condition number of a basis of them."""
_FIRST_SHIFT, _BESIDE = 7.3e-4, 1e-3
"""Of the slow limit, and no round number; and how far other shifts stay from an eigenvalue."""
_SAME = 1e-7
"""Eigenvalues that differ by less than this share are one."""

Inexact: TypeAlias = NDArray[Any]
"""Real or complex, as eigenvalues and eigenvectors are."""
LinearMap: TypeAlias = Callable[[Inexact], Inexact]


def linearise(discretisation: Discretisation, state: Array, unknowns: Unknowns) -> Linearisation:
    if isinstance(discretisation, Integrodifference):
        return MatrixFree(discretisation, state, unknowns)
    assert isinstance(discretisation, FiniteVolumes)
    return Factorised(discretisation, state, unknowns)


class SlowModes(NamedTuple):
    """Eigenvalues, with right and left eigenvectors as columns, such that left.T @ right = 1."""

    values: Inexact
    right: Inexact
    left: Inexact
    rounding: Array
    """Of each eigenvalue."""
    noise: Array
    """The rounding error in each mode's share of the rate of change."""

    def without(self, vector: Array) -> Array:
        return np.asarray(vector - (self.right @ (self.left.T @ vector)).real)


class Linearisation(ABC):
    """The Jacobian of `Discretisation.change`. Vectors are those of `unknowns`."""

    which = "LM"
    """The end of the spectrum of `_magnifier` at which slow modes lie."""
    rough = 1e-2
    """A tolerance at which that spectrum shows whether there are any."""
    state_error = 0.0
    """Newton's last correction of the state, relative to each compartment's peak."""
    search_error = 0.0
    """Of the rates from the last search, if that had to settle for less than full precision."""

    def __init__(self, discretisation: Discretisation, state: Array, unknowns: Unknowns) -> None:
        self.discretisation, self.state, self.unknowns = discretisation, state, unknowns
        self.landscape, self.size = discretisation.landscape, unknowns.size
        self.rate = discretisation.characteristic_rate(state, unknowns)
        self.limit = SLOW * self.rate

    @abstractmethod
    def apply(self, vector: Array) -> Array:
        """The Jacobian times a real vector, with as little rounding as can be."""

    def leading(self, count: int) -> tuple[Inexact, Inexact]:
        """Eigenvalues, among them the `count` that grow fastest, and their vectors as columns."""
        is_small = self.size <= max(SMALL, 3 * count)
        return np.linalg.eig(self.dense()) if is_small else self._search(count)

    @abstractmethod
    def _search(self, count: int) -> tuple[Inexact, Inexact]: ...

    @abstractmethod
    def _solve(self, target: Array) -> Array: ...

    @abstractmethod
    def _magnifier(self, transposed: bool) -> LinearMap:
        """An operator with the Jacobian's eigenvectors, in which the slow ones stand out."""

    @abstractmethod
    def _eigenvalues(self, magnified: Inexact) -> Inexact: ...

    @abstractmethod
    def _exchange(self) -> Array:
        """The rate at which each unknown is exchanged with other cells."""

    def solve(self, target: Array) -> Array:
        """The x without slow modes for which Jacobian @ x = target, apart from slow modes."""
        return self.slow.without(self._solve(self.slow.without(target)))

    def slow_change(self) -> Inexact:
        """Each slow mode's share of the rate of change; zero where it is only rounding."""
        shares = self.slow.left.T @ self.unknowns.pack(self.discretisation.change(self.state))
        return np.where(np.abs(shares) > self.slow.noise, shares, 0.0)

    def drift(self) -> float:
        """The fastest change of a density along the slow modes, relative to its peak."""
        return max_norm((self.slow.right @ self.slow_change()).real)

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
        if np.linalg.cond(mixes) > _DEFECTIVE:  # Equal to rounding, so that any mix will do.
            small, mixes = linalg.schur(small, output="complex")
            values = np.diag(small)
        mixes = mixes / np.abs(right @ mixes).max(axis=0)
        right, left = right @ mixes, left @ np.linalg.inv(mixes).T
        turnover = self.discretisation.turnover(self.state)[self.unknowns.free][:, None]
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
            slow_first = partial(linalg.schur, sort=lambda a, b: abs(complex(a, b)) < self.limit)
            (_, right, count), (_, left, _) = slow_first(matrix), slow_first(matrix.T)
            return right[:, :count], left[:, :count]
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
            values, vectors = arpack(beside, self.size, wanted, self.which, _SLOW_TOLERANCE)
            vectors = vectors[:, np.abs(self._eigenvalues(values)) < self.limit]
            if not vectors.shape[1]:
                break
            found = np.hstack([vectors.real, vectors.imag])
            found = linalg.orth(found - basis @ (basis.T @ found), rcond=_INDEPENDENT)
            basis, count = np.linalg.qr(np.hstack([basis, found]))[0], 1
        return basis

    def _before_fast(self, values: Inexact) -> NDArray[np.bool_]:
        """Which eigenvalues stand out in `_magnifier` at least as much as a slow one."""
        return np.abs(values) < self.limit


def arpack(
    operator: LinearMap,
    size: int,
    count: int,
    which: str,
    tolerance: float,
    restarts: int = 300,
    dtype: type = float,
) -> tuple[Inexact, Inexact]:
    """Eigenvalues and vectors, which are fewer than `count` if some did not converge."""
    start: Inexact = np.random.default_rng(count).standard_normal(size).astype(dtype)
    room = min(size, max(2 * count + 8, 12 if tolerance > 1e-3 else 24))
    wrapped = LinearOperator((size, size), operator, dtype=dtype)
    try:
        values, vectors = eigs(
            wrapped, count, which=which, v0=start, ncv=room, tol=tolerance, maxiter=restarts
        )
    except ArpackNoConvergence as unfinished:
        return unfinished.eigenvalues, unfinished.eigenvectors
    except ArpackError:  # The operator is zero, or has too few distinct eigenvalues.
        values, vectors, errors = arnoldi(operator, start, room, with_vectors=True)
        exact = errors <= tolerance * np.abs(values)
        return values[exact], vectors[:, exact]
    return values, vectors


def arnoldi(
    operator: LinearMap, start: Inexact, steps: int, with_vectors: bool = False
) -> tuple[Inexact, Inexact, Array]:
    """Arnoldi's method without restarts: Ritz values, their vectors if asked, and residuals."""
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
        if np.linalg.norm(image) <= _SLOW_TOLERANCE * length:
            break
        small[step + 1, step] = np.linalg.norm(image)
        basis[step + 1] = image / small[step + 1, step]
    values, mixes = np.linalg.eig(small[: step + 1, : step + 1])
    vectors = basis[: step + 1].T @ mixes if with_vectors else np.zeros((len(start), 0))
    return values, vectors, np.abs(small[step + 1, step] * mixes[-1])


class Factorised(Linearisation):
    """Continuous time: a sparse matrix, whose rightmost eigenvalues are found by shift-invert.

    That finds the eigenvalues nearest to the shift, and an oscillation lies far from the real axis.
    So rough surveys at three scales propose candidates, and the shift is moved to each until none
    is left that could lead.
    """

    discretisation: FiniteVolumes

    def __init__(self, discretisation: FiniteVolumes, state: Array, unknowns: Unknowns) -> None:
        super().__init__(discretisation, state, unknowns)
        self.matrix = discretisation.jacobian(state, unknowns)
        if not np.isfinite(self.matrix.data).all():
            raise SimulationError("The model's rates have no finite slope at this state.")
        # Just off zero, so that a singular Jacobian has factors too.
        rounding = EPSILON * self._exchange().max(initial=0.0)
        self.shift = max(_FIRST_SHIFT * self.limit, 100 * rounding)
        self.limit = max(self.limit, 100 * self.shift)

    def apply(self, vector: Array) -> Array:
        response = self.discretisation.response(self.state, self.unknowns.unpack(vector))
        return self.unknowns.pack(response)

    def dense(self) -> Array:
        return np.asarray(self.matrix.toarray())

    @cached_property
    def _factors(self) -> sparse.linalg.SuperLU:
        try:
            return self._factorise(self.shift)
        except SimulationError:  # The search for a fold can put an eigenvalue on the shift itself.
            self.shift *= 3
            return self._factorise(self.shift)

    def _factorise(self, shift: complex) -> sparse.linalg.SuperLU:
        shifted = self.matrix - shift * sparse.eye_array(self.size, format="csc")
        try:
            # The stencil is symmetric in shape, and this ordering halves the fill on a rectangle.
            return splu(shifted, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise SimulationError(f"The Jacobian could not be factorised: {error}.") from None

    def _solve(self, target: Array) -> Array:
        return np.asarray(self._factors.solve(target))

    def _magnifier(self, transposed: bool) -> LinearMap:
        return lambda vector: self._factors.solve(vector, "T" if transposed else "N")

    def _eigenvalues(self, magnified: Inexact) -> Inexact:
        return self.shift + 1 / np.where(magnified == 0, TINY, magnified)

    def _exchange(self) -> Array:
        coupling = self.landscape.geometry.couplings @ np.array([[2.0], [1.0], [1.0]])
        exchange = np.abs(coupling * self.discretisation.mobility(self.state))
        return np.asarray(exchange[self.unknowns.free])

    def _search(self, count: int) -> tuple[Inexact, Inexact]:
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
        free = self.unknowns.free
        slopes = self.discretisation.slopes(self.state, "change")[0][:, :, free.any(axis=0)]
        present = free.any(axis=(1, 2))
        sample = slopes[present][:, present, :: 1 + slopes.shape[2] // 3000]
        local = np.linalg.eigvals(sample.transpose(2, 0, 1))
        return 1.37 * float(max(self.rate, local.real.max(), local.imag.max()))


class _Search:
    """Eigenvalues found, the discs known to hold no others, and guesses at more."""

    def __init__(self, size: int, count: int) -> None:
        self.size, self.count = size, count
        self.values: list[complex] = []
        self.vectors: list[Inexact] = []
        self.revisited: list[complex] = []
        self.discs: list[tuple[complex, float]] = []
        self.guesses: list[tuple[complex, float]] = []

    def look(self, inverse: LinearMap, shift: complex) -> None:
        """Find the eigenvalues nearest to the shift, given the inverse of Jacobian - shift."""
        dtype = complex if shift.imag else float
        count = max(self.count, 4) if shift.imag else self.count
        magnified, vectors = arpack(inverse, self.size, count, "LM", _SHIFT_TOLERANCE, 8, dtype)
        values = shift + 1 / magnified
        for value, vector in zip(values, vectors.T, strict=True):
            cycles = abs(value.imag) > _SAME * abs(value - shift)
            if self._is_known(value) or (cycles and value.imag < 0 and not shift.imag):
                continue
            if cycles and value.imag < 0 and np.isclose(values, value.conjugate(), _SAME, 0).any():
                continue
            self.values += [value, value.conjugate()] if cycles else [complex(value.real)]
            self.vectors += [vector, vector.conj()] if cycles else [vector]
        # Guesses close to the shift have been superseded, even if nothing converged.
        self.guesses = [(g, error) for g, error in self.guesses if abs(g - shift) > 2 * error]
        if len(values):
            self.discs.append((shift, float(np.abs(values - shift).max()) * (1 + 10 * _SAME)))
        self.survey(inverse, shift)

    def survey(self, operator: LinearMap, shift: complex | None) -> None:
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
        if hope <= bar + _SAME * abs(hope) or not hopes:
            return self._beside_leader() if known else -slow
        offset = max(0.5 * error, 100 * _SAME * abs(guess), _BESIDE * slow)
        self.guesses = [each for each in self.guesses if each[0] != guess]
        return guess + offset if guess.imag > offset else guess.real + offset

    def _beside_leader(self) -> complex | None:
        """A cycle seen only from afar may have a neighbour that grows a little faster."""
        best = max(self.values, key=lambda value: (value.real, value.imag))
        seen_closely = any(abs(best - centre) <= 0.5 * radius for centre, radius in self.discs)
        if not best.imag or seen_closely or best in self.revisited:
            return None
        self.revisited.append(best)
        return best + _BESIDE * min(radius for _, radius in self.discs)

    def _doubt(self, guess: complex, error: float) -> float:
        """How much further right a cycle may lie, unless its neighbourhood has been looked at."""
        seen = any(abs(guess - centre) <= radius + 3 * error for centre, radius in self.discs)
        return 0.0 if seen else min(error, 0.1 * guess.imag)

    def _is_known(self, value: complex) -> bool:
        value = complex(value.real, abs(value.imag))
        return any(abs(value - centre) <= radius for centre, radius in self.discs)


class MatrixFree(Linearisation):
    """Generations: dispersal would fill the matrix, so it is applied and never stored."""

    which, rough = "LR", 1e-4

    def __init__(self, discretisation: Integrodifference, state: Array, unknowns: Unknowns) -> None:
        super().__init__(discretisation, state, unknowns)
        rates, mask = discretisation.at_birth, self.landscape.mask
        slopes = rates.slopes(state, "gains", "losses", "mobility")
        births, self.deaths, widening = np.where(mask, slopes, 0.0)
        offspring, sigmas = np.where(mask, rates.values(state, "gains", "mobility"), 0.0)
        self.establishing = discretisation.establishing
        self.routes = [
            (i, _Spreader(dispersal, width), share * births[i] + shifted * widening[i])
            for i, dispersal in enumerate(discretisation.dispersals)
            if unknowns.free[i].any()
            for width, share, slope in discretisation.widths(i, np.maximum(sigmas[i], 0.0))
            if (shifted := slope * offspring[i]).any() or (share * mask).any()
        ]
        """A compartment, one width of dispersal, and how the offspring that take it respond."""

    def apply(self, vector: Array) -> Array:
        disturbance = self.unknowns.unpack(vector)
        response = -(self.deaths * disturbance).sum(axis=1)
        for index, spread, slopes in self.routes:
            response[index] += self.establishing[index] * spread((slopes * disturbance).sum(axis=0))
        return self.unknowns.pack(response)

    def _apply_transposed(self, vector: Array) -> Array:
        units = self.unknowns.units**2
        weights = self.unknowns.unpack(vector / units)
        response = -(self.deaths * weights[:, None]).sum(axis=0)
        for index, spread, slopes in self.routes:
            response += slopes * spread.transposed(self.establishing[index] * weights[index])
        return np.asarray(self.unknowns.pack(response) * units)

    def _magnifier(self, transposed: bool) -> LinearMap:
        apply = self._apply_transposed if transposed else self.apply
        return lambda vector: vector + apply(vector)

    def _eigenvalues(self, magnified: Inexact) -> Inexact:
        return magnified - 1

    def _before_fast(self, values: Inexact) -> NDArray[np.bool_]:
        return values.real > -self.limit

    def _exchange(self) -> Array:
        return np.full(self.size, 100.0)  # Allows for the rounding in a sum over the kernel.

    def _solve(self, target: Array) -> Array:
        def regular(vector: Array) -> Array:
            fast = self.slow.without(vector)
            return np.asarray(self.apply(fast) - (vector - fast))

        operator = LinearOperator((self.size,) * 2, regular, dtype=float)
        # Newton's method judges the step, so an unfinished solution does no harm.
        return np.asarray(gmres(operator, target, rtol=_GMRES_TOLERANCE, restart=120, maxiter=8)[0])

    def _search(self, count: int) -> tuple[Inexact, Inexact]:
        search = partial(arpack, self._magnifier(False), self.size, count, "LM", restarts=1000)
        values, vectors = search(_MULTIPLIER_TOLERANCE)
        if len(values) < count:
            # The multipliers of short waves crowd at the survival of those that stay put.
            rough = search(_CLUSTER_TOLERANCE)
            if max_norm(np.abs(rough[0])) > (1 + _CLUSTER_TOLERANCE) * max_norm(np.abs(values)):
                (values, vectors), self.search_error = rough, 2 * _CLUSTER_TOLERANCE
        if not len(values):
            raise SimulationError("The search for the leading multipliers did not converge.")
        return values - 1, vectors


class _Spreader:
    """Dispersal at one width, for values of either sign."""

    def __init__(self, dispersal: Dispersal, width: float) -> None:
        self.dispersal, self.sigma = dispersal, np.full((1, 1, 1), width)
        self.of_ones = dispersal(np.ones((1, *dispersal.landscape.plane)), self.sigma)[0]

    def __call__(self, values: Array) -> Array:
        lift = 1.01 * np.abs(values).max()  # The engine's convolution takes no negative values.
        return np.asarray(self.dispersal(values[None] + lift, self.sigma)[0] - lift * self.of_ones)

    def transposed(self, values: Array) -> Array:
        """In the plane, dispersal is symmetric. On the globe it is so apart from factors by row."""
        width = float(self.sigma.item())
        if not (width and self.dispersal.landscape.geographic):
            return self(values)
        total = np.zeros(values.shape)
        for rows, spread in self.dispersal.spreads(width):
            leaving, arriving = spread.scales or (1.0, 1.0)
            weighted = values * arriving / leaving
            signed, moved = np.maximum([weighted, -weighted], 0.0), np.zeros((2, *values.shape))
            spread.add(signed, moved)
            total += rows * (moved[0] - moved[1]) * leaving / arriving
        return total
