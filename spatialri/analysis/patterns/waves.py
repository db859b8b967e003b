"""How a wave of wavenumber k grows on a uniform state, in an unbounded continuous habitat.

In continuous time its rates are the eigenvalues of J - k^2 D. D holds the mobilities, and under
departure movement also n_i dm_i/dn_j: a crowd of one species drives another away. In generations
the kernel's Fourier transform damps the offspring's part of the Jacobian.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialri.analysis.patterns.linear import EPSILON
from spatialri.analysis.patterns.scheme import BOUNDLESS, TRACE, generation_slopes, when_rare
from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.model.symbols import Finite
from spatialri.space.kernels import kernels_of
from spatialri.space.system import System

_PER_DECADE = 24


class Waves:
    """With `rough`, kernels are integrated half as finely, for an estimate of the error."""

    def __init__(self, system: System, state: Array, rough: bool = False) -> None:
        self.system, self.rough = system, rough
        self.generations = system.model.time == "generations"
        present = np.flatnonzero(state > 0)
        # Each absent variable is tried alone and as a trace, for the limit of rates that are 0/0.
        blocks: list[tuple[Any, Array]] = [(present, state)] if len(present) else []
        blocks += [([i], state + TRACE * np.eye(len(state))[i]) for i in np.flatnonzero(state <= 0)]
        self.blocks = [_Block(system, np.array(members), at) for members, at in blocks]
        sizes = [block.size for block in self.blocks if block.zero < block.size < BOUNDLESS]
        self.scale = max(sizes, default=1.0)
        self.zero = max((b.zero for b in self.blocks if b.size < BOUNDLESS), default=0.0)
        """Rates smaller than this are taken for zero."""

    def leading(self, wavenumbers: Any) -> Any:
        """Growth + i x the angle turned, per unit of time or per generation."""
        k = np.atleast_1d(np.asarray(wavenumbers, dtype=float))
        values = np.hstack([np.linalg.eigvals(self._matrices(block, k)) for block in self.blocks])
        if self.generations:
            values = np.log(np.maximum(np.abs(values), 1e-300)) + 1j * np.angle(values)
        best = values[range(len(k)), values.real.argmax(axis=1)]
        return best.real + 1j * np.abs(best.imag)

    def rate(self, wavenumber: float) -> float:
        return float(self.leading(wavenumber)[0].real)

    def rounding(self, wavenumbers: Any) -> Any:
        fastest = 0.0 if self.generations else max(np.abs(b.spread).max() for b in self.blocks)
        return self.zero + 20 * EPSILON * fastest * np.square(wavenumbers)

    @property
    def backward(self) -> bool:
        """Whether some mix of densities moves up its own gradient."""
        return not self.generations and any(
            np.linalg.eigvals(block.spread).real.min() < -1e-12 * np.abs(block.spread).max()
            for block in self.blocks
        )

    def wavenumbers(self) -> Array:
        """From 0, through waves too long for movement to matter, to the limit of short ones."""
        reach = np.concatenate([np.abs(np.linalg.eigvals(b.spread)) for b in self.blocks])
        reach = np.append(reach, [np.abs(block.spread).max() for block in self.blocks])
        reach = reach[reach > max(1e-12 * reach.max(), 1e-30)]
        if not len(reach):
            return np.linspace(0, 1, 5)
        if self.generations:
            low, high = 1e-3 / reach.max(), 1e3 / reach.min()
            # A kernel with a rim has a transform that swings from sign to sign.
            extra = np.outer(1 / np.unique(reach), np.arange(0.1, 20, 0.1)).ravel()
        else:
            slowest = min(block.slowest for block in self.blocks)
            low, extra = np.sqrt(1e-6 * min(slowest, self.scale) / reach.max()), np.zeros(0)
            high = np.sqrt(self.scale * min(1e7 / reach.min(), 1e10 / reach.max()))
        count = int(_PER_DECADE * np.log10(high / low))
        return np.unique([0.0, *np.geomspace(low, high, count), *extra])

    def _matrices(self, block: _Block, k: Array) -> Array:
        if not self.generations:
            return np.asarray(block.births - block.deaths - k[:, None, None] ** 2 * block.spread)
        matrices = np.tile(np.eye(len(block.members)) - block.deaths, (len(k), 1, 1))
        kernels, dimensions = kernels_of(self.system.model), self.system.landscape.dimensions
        for row, index in enumerate(block.members):
            transform, shape = kernels[index].transform, (dimensions, self.rough)
            sigma = block.spread[row, row]
            matrices[:, row] += np.outer(transform(k * sigma, *shape), block.births[row])
            if block.widening[row].any():
                wider, narrower = (transform(k * sigma + h, *shape) for h in (1e-5, -1e-5))
                matrices[:, row] += np.outer(k * (wider - narrower) / 2e-5, block.widening[row])
        return matrices


class _Block:
    """The slopes among variables that respond to one another, in units of their densities."""

    def __init__(self, system: System, members: Any, state: Array) -> None:
        self.members, count, variables = members, len(state), system.variables

        def at_state(formulas: Any) -> Array:
            return system.evaluate(formulas, state, 0.0, system.typical())

        def among(matrix: Array) -> Array:
            relative = matrix[np.ix_(members, members)]
            return np.asarray(relative * state[members] / state[members, None])

        births, deaths, widening = at_state(generation_slopes(variables)).reshape(3, count, count)
        self.births, self.deaths = among(births), among(deaths)
        self.spread = np.diag(at_state([v.mobility for v in variables])[members])
        if system.model.movement == "departure":
            self.spread += among(state[:, None] * widening)
        offspring = state * at_state([Finite(v.birth) for v in variables])
        self.widening = among(offspring[:, None] * widening)
        error: Any = 0.0
        if state[members[0]] == TRACE:
            *rates, error = when_rare(system, state, members[0], system.typical())
            self.births, self.deaths = np.clip(rates, -1e100, 1e100).reshape(2, 1, 1)
        self.zero = float(1e-9 * (np.abs(self.births) + np.abs(self.deaths)).max() + error)
        self.size = float(np.abs(self.births - self.deaths).max())
        if not np.isfinite([self.size, self.spread.sum()]).all():
            raise InputError(f"The model's rates have no slope at {state.round(6).tolist()}.")
        sizes = np.abs(np.linalg.eigvals(self.births - self.deaths))
        self.slowest = float(sizes[sizes > self.zero].min(initial=np.inf))
