"""Discrete generations: growth where the parents are, then dispersal of the offspring."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy

from spatialri.errors import SimulationError
from spatialri.model.numeric import Array
from spatialri.model.symbols import T
from spatialri.solvers import control as codes
from spatialri.solvers import individuals as whole
from spatialri.solvers import kernel as places
from spatialri.solvers.cache import compiled
from spatialri.solvers.control import Batch, Control, failure
from spatialri.solvers.dispersal import Dispersal
from spatialri.solvers.guards import keep_twins, note_losses
from spatialri.solvers.intrinsics import address, bits, call, from_bits
from spatialri.solvers.kernel import kernel_for
from spatialri.solvers.mainland import Mainland
from spatialri.solvers.preflight import ROUNDING, first_fault
from spatialri.space.boundary import FIXED
from spatialri.space.kernels import kernels_of
from spatialri.space.system import System


class Generations:
    """With `individuals`, recruits are Poisson and survivors binomial.

    That is exact for parents with Poisson broods whose offspring disperse independently.
    """

    def __init__(
        self, system: System, control: Control, individuals: float | None, seed: int
    ) -> None:
        self.system, self.control, self.seed = system, control, seed
        landscape, kernel = system.landscape, kernel_for(system, local=True)
        self.per_density = None if individuals is None else individuals * landscape.areas
        maps = [system.maps[symbol].ravel() for symbol in kernel.stencil.maps]
        self.maps = np.array(maps).reshape(len(maps), landscape.mask.size)
        self.constants = np.array([system.constants[s] for s in kernel.constants], dtype=float)
        self.loop = kernel.reproduction
        self.rates = np.zeros((2, len(system.species), landscape.mask.size))
        self.dispersals = _dispersals(system) if landscape.dimensions else []
        self.mainlands = [
            Mainland(system, index, side, self.dispersals[index])
            for side, index in system.borders.sources
            if self.dispersals[index].ends[side] == FIXED
        ]
        self.sigmas = [sympy.S(species.mobility) for species in system.species]
        self.follows_density = [sigma.has(*system.densities) for sigma in self.sigmas]
        self.fixed_widths = {
            index: self._widths(index, np.zeros((1, len(system.species), 1, 1)), 0)
            for index, sigma in enumerate(self.sigmas)
            if not sigma.has(T, *system.densities)
        }
        self._prepare()

    def _prepare(self) -> None:
        """Compile and tabulate now, outside the stepping time."""
        empty = np.zeros((0, len(self.system.species), *self.system.landscape.plane))
        self._grow(empty, 0.0, None, empty, empty)
        self._settle(Batch.starting_from(empty, 0.0), empty, empty, 0.0)
        for index, dispersal in enumerate(self.dispersals):
            if index in self.fixed_widths:
                dispersal.prepare(self.fixed_widths[index])

    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        state = batch.state
        offspring, survivors = np.empty_like(state), np.empty_like(state)
        for generation in range(round(start), round(stop)):
            faulty = self._grow(state, generation, noise, offspring, survivors)
            if faulty >= 0:
                raise self._stop(
                    state[faulty], generation, None if noise is None else noise[faulty]
                )
            for index, dispersal in enumerate(self.dispersals):
                widths = self.fixed_widths.get(index)
                if widths is None:
                    widths = self._widths(index, state, generation)
                own = offspring[:, index]
                own[:] = dispersal(own, widths, laddered=self.follows_density[index])
            for mainland in self.mainlands:
                offspring[:, mainland.index] += mainland.arrivals(generation)
            if self.per_density is not None:
                self._draw(state, generation, offspring, survivors, self.per_density)
            exploded = self._settle(batch, offspring, survivors, generation)
            if exploded >= 0:
                raise failure(self.system, codes.BLEW_UP, generation + 1, state[exploded], 0)
            yield generation + 1.0

    def _stop(self, state: Array, generation: int, noise: Array | None = None) -> SimulationError:
        fault = first_fault(self.system, state, generation, False, noise)
        return SimulationError(f"The run stopped. {fault or 'A rate is not a finite number.'}")

    def _widths(self, index: int, state: Array, generation: int) -> Array:
        """A species' sigma as (replicate, row, column), where any axis may be a single one."""
        system = self.system
        seen = state if self.follows_density[index] else state[:1, :, :1, :1]
        widths = system.evaluate([self.sigmas[index]], seen.swapaxes(0, 1), generation)[0]
        widths = widths if widths.size == 1 else np.where(system.landscape.mask, widths, 0.0)
        fits = (np.isfinite(widths) & (widths >= -ROUNDING)).all(axis=(1, 2))
        if not fits.all():
            raise self._stop(state[fits.argmin()], generation)
        return np.asarray(np.maximum(widths, 0.0))

    def _grow(self, state: Array, time: float, noise: Array | None, *outputs: Array) -> int:
        factors = np.zeros((len(state), 0, 1, 1)) if noise is None else noise
        numbers = np.zeros(places.SCALES)
        numbers[places.TIME] = time
        arrays = (state, factors, *outputs)
        flat = [array.reshape(*array.shape[:2], math.prod(array.shape[2:])) for array in arrays]
        return int(_grow(self.loop, self.maps, self.constants, numbers, self.rates, *flat))

    def _draw(
        self, state: Array, generation: int, offspring: Array, survivors: Array, scale: Array
    ) -> None:
        """Put the drawn recruits and survivors together in place of the expected offspring."""
        counts = whole.recruits(offspring * scale, self.seed, generation)
        if survivors.any():
            chances = np.divide(survivors, state, out=np.zeros_like(state), where=state > 0)
            counts += whole.survivors(state * scale, chances, self.seed, generation)
        offspring[:], survivors[:] = counts / scale, 0.0
        if counts.max() > whole.EXPLOSION:
            worst = int(counts.max(axis=(1, 2, 3)).argmax())
            raise failure(self.system, codes.BLEW_UP, generation + 1, offspring[worst], 0)

    def _settle(self, batch: Batch, offspring: Array, survivors: Array, time: float) -> int:
        if self.per_density is not None:
            batch.twins[:] = -1
        threshold, peaks = self.control.extinction_threshold, np.zeros(batch.state.shape[1])
        arrays = (batch.state, offspring, survivors, batch.twins, batch.lost_at, peaks)
        return int(_settle(*arrays, float(time), threshold))


def _dispersals(system: System) -> list[Dispersal]:
    """Species with the same kernel and edges share their tables."""
    own = zip(kernels_of(system.model), system.borders.kinds, strict=True)
    keys = [(kernel, tuple(ends.items())) for kernel, ends in own]
    shared = {key: Dispersal(system.landscape, key[0], dict(key[1])) for key in set(keys)}
    return [shared[key] for key in keys]


@compiled
def _grow(
    loop: int,
    maps: Array,
    constants: Array,
    numbers: Array,
    rates: Array,
    states: Array,
    noise: Array,
    offspring: Array,
    survivors: Array,
) -> int:
    """The first replicate with a rate out of range, or -1."""
    replicates, species, cells = states.shape
    for replicate in range(replicates):
        for channel in range(noise.shape[1]):
            factors, target = noise[replicate, channel], maps[channel]
            for cell in range(cells):
                target[cell] = factors[cell if len(factors) > 1 else 0]
        here, there = address(states[replicate]), address(maps)
        shared = (address(constants), address(numbers), cells, cells)
        call(loop, (address(rates), here, here, here, there, there, there) + shared)  # noqa: RUF005
        faults = 0
        for index in range(species):
            for cell in range(cells):
                density = states[replicate, index, cell]
                birth, death = rates[0, index, cell], rates[1, index, cell]
                is_chance = abs(death - 0.5) <= 0.5 + ROUNDING
                faults += not ((birth >= -ROUNDING) & (birth < np.inf) & is_chance)
                offspring[replicate, index, cell] = min(density * max(birth, 0.0), 1e200)
                survivors[replicate, index, cell] = density * min(max(1 - death, 0.0), 1.0)
        if faults:
            return replicate
    return -1


@compiled
def _settle(
    states: Array,
    offspring: Array,
    survivors: Array,
    twins: Any,
    lost_at: Array,
    peaks: Array,
    time: float,
    threshold: float,
) -> int:
    """Make the next generation. Returns the first replicate that blew up, or -1."""
    replicates, species, rows, columns = states.shape
    for replicate in range(replicates):
        for index in range(species):
            peak = 0
            for row in range(rows):
                for column in range(columns):
                    cell = (replicate, index, row, column)
                    density = offspring[cell] + survivors[cell]
                    density = 0.0 if density < codes.SMALLEST_DENSITY else density
                    states[cell] = density
                    peak = max(peak, bits(density))
            peaks[index] = from_bits(peak)
            if peaks[index] > codes.LARGEST_DENSITY:
                return replicate
        keep_twins(states[replicate], twins[replicate], peaks)
        note_losses(peaks, peaks, time, 1.0, threshold, lost_at[replicate])
    return -1
