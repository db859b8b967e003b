"""Generations: one step of the engine, and its exact Jacobian, which is never stored.

Dispersal couples every cell to all those within its reach, so the matrix would be nearly full.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, gmres

from spatialri.analysis.patterns.linear import SMALL, Linearisation, Operator, arpack
from spatialri.analysis.patterns.scheme import Scheme, Unknowns, generation_slopes
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array
from spatialri.model.symbols import Finite
from spatialri.solvers.dispersal import FEW_WIDTHS, Dispersal, on_ladder
from spatialri.solvers.mainland import Mainland
from spatialri.space.kernels import Kernel, kernels_of
from spatialri.space.landscape import Landscape
from spatialri.space.system import System


class GenerationScheme(Scheme):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        own = zip(kernels_of(system.model), system.borders.kinds, strict=True)
        self.dispersals = [
            _dispersal(self.landscape, kernel, tuple(ends.items())) for kernel, ends in own
        ]
        self.immigrants = np.zeros((len(system.compartments), *self.landscape.plane))
        for side, index in system.borders.sources:
            mainland = Mainland(system, index, side, self.dispersals[index])
            self.immigrants[index] += mainland.arrivals(0)
        self.responsive = [v.mobility.has(*system.densities) for v in system.variables]

    def change(self, state: Array) -> Array:
        variables = self.system.variables
        rates = self.on_cells([v.birth for v in variables] + [v.death for v in variables], state)
        with np.errstate(invalid="ignore", over="ignore"):
            offspring, dying = np.where(state > 0, state * rates.reshape(2, *state.shape), 0.0)
        offspring += self.on_cells([v.supply for v in variables], state)
        sigmas = self.mobility(state)
        if not (np.isfinite(offspring).all() and np.isfinite(sigmas).all()):
            return np.full(state.shape, np.nan)
        offspring, sigmas = np.maximum(offspring, 0.0), np.maximum(sigmas, 0.0)
        arrivals = [
            dispersal(offspring[i][None], sigmas[i][None], laddered=self.responsive[i])[0]
            for i, dispersal in enumerate(self.dispersals)
        ]
        return np.asarray(np.array(arrivals) + self.immigrants - dying)

    def fed(self, state: Array) -> NDArray[np.bool_]:
        supplies = self.on_cells([v.supply for v in self.system.variables], state)
        return np.asarray((self.immigrants > 0) | (supplies > 0))

    def linearised(self, state: Array, unknowns: Unknowns) -> MatrixFree:
        return MatrixFree(self, state, unknowns)

    def parts(self, index: int, sigma: Array) -> list[tuple[float, Array, Any]]:
        """Each width that the engine uses, a cell's share of it, and its slope in sigma."""
        widths = np.unique(sigma)
        if not self.responsive[index] and np.count_nonzero(widths) <= FEW_WIDTHS:
            return [(float(width), 1.0 * (sigma == width), 0.0) for width in widths]
        cell = min(np.divide(self.landscape.extent, self.landscape.cells))
        shares = dict(on_ladder(sigma, cell))
        # A cell shares its offspring between two rungs so that the variance is sigma^2.
        lower = np.min([np.where(s > 0, width, np.inf) for width, s in shares.items()], axis=0)
        shares |= {
            width: np.zeros(sigma.shape)
            for width, _ in on_ladder(sigma * (1 + 1e-9), cell)
            if width not in shares
        }
        rungs = np.array([*sorted(shares), np.inf])
        upper = rungs[np.searchsorted(rungs, lower, side="right")]
        slope = 2 * sigma / (upper**2 - lower**2)
        return [(w, s, slope * (1.0 * (upper == w) - (lower == w))) for w, s in shares.items()]


class MatrixFree(Linearisation):
    which, rough = "LR", 1e-4

    def __init__(self, scheme: GenerationScheme, state: Array, unknowns: Unknowns) -> None:
        super().__init__(scheme, state, unknowns)
        count, variables = len(state), scheme.system.variables
        slopes = scheme.on_cells(generation_slopes(variables), state)
        births, self.deaths, widening = slopes.reshape(3, count, *state.shape)
        offspring = state * scheme.on_cells([Finite(v.birth) for v in variables], state)
        offspring += scheme.on_cells([v.supply for v in variables], state)
        self.routes = [
            (i, _Spreader(scheme.dispersals[i], width), share * births[i] + shifted * widening[i])
            for i, sigma in enumerate(np.maximum(scheme.mobility(state), 0.0))
            if unknowns.free[i].any()
            for width, share, slope in scheme.parts(i, sigma)
            if (shifted := slope * offspring[i]).any() or (share * scheme.landscape.mask).any()
        ]
        """A species, one width of dispersal, and how the offspring that take it respond."""

    def apply(self, vector: Array) -> Array:
        disturbance = self.unknowns.unpack(vector)
        response = -(self.deaths * disturbance).sum(axis=1)
        for index, spread, slopes in self.routes:
            response[index] += spread((slopes * disturbance).sum(axis=0))
        return self.unknowns.pack(response)

    def _apply_transposed(self, vector: Array) -> Array:
        units = self.unknowns.units**2
        weights = self.unknowns.unpack(vector / units)
        response = -(self.deaths * weights[:, None]).sum(axis=0)
        for index, spread, slopes in self.routes:
            response += slopes * spread.transposed(weights[index])
        return np.asarray(self.unknowns.pack(response) * units)

    def _magnifier(self, transposed: bool) -> Operator:
        apply = self._apply_transposed if transposed else self.apply
        return lambda vector: vector + apply(vector)

    def _eigenvalues(self, magnified: Any) -> Any:
        return magnified - 1

    def _before_fast(self, values: Any) -> Any:
        return values.real > -self.limit

    def _exchange(self) -> Array:
        return np.full(self.size, 100.0)  # Allows for the rounding in a sum over the kernel.

    def _solve(self, target: Array) -> Array:
        def regular(vector: Array) -> Array:
            fast = self.slow.without(vector)
            return np.asarray(self.apply(fast) - (vector - fast))

        operator = LinearOperator((self.size,) * 2, regular, dtype=float)
        # Newton's method judges the step, so an unfinished solution does no harm.
        return np.asarray(gmres(operator, target, rtol=1e-7, restart=120, maxiter=8)[0])

    def leading(self, count: int) -> tuple[Any, Any]:
        if self.size <= max(SMALL, 3 * count):
            values, vectors = np.linalg.eig(self.dense())
            return values, vectors
        values, vectors = arpack(self._magnifier(False), self.size, count, "LM", 1e-9, 1000)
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


@lru_cache(maxsize=8)
def _dispersal(
    landscape: Landscape, kernel: Kernel, ends: tuple[tuple[str, str], ...]
) -> Dispersal:
    dispersal = Dispersal(landscape, kernel, dict(ends))
    dispersal.warned = True  # The effect of a coarse grid is measured instead.
    return dispersal
