"""Discrete generations: growth where the parents are, then dispersal of the offspring."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialri.errors import SimulationError
from spatialri.model.numeric import Array
from spatialri.solvers import control as codes
from spatialri.solvers import kernel as places
from spatialri.solvers import streams
from spatialri.solvers.cache import compiled
from spatialri.solvers.control import Batch, Control, failure
from spatialri.solvers.dispersal import Dispersal
from spatialri.solvers.guards import keep_twins, note_losses
from spatialri.solvers.individuals import MOST_PER_CELL
from spatialri.solvers.intrinsics import address, bits, call, from_bits
from spatialri.solvers.kernel import kernel_for
from spatialri.solvers.preflight import ROUNDING, first_fault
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
        self.per_density = individuals and individuals * system.landscape.cell_area
        kernel = kernel_for(system, local=True)
        maps = [system.maps[symbol].ravel() for symbol in kernel.stencil.maps]
        self.maps = np.array(maps).reshape(len(maps), system.landscape.mask.size)
        self.constants = np.array([system.constants[s] for s in kernel.constants], dtype=float)
        self.loop = kernel.reproduction
        self.rates = np.zeros((2, len(system.species), system.landscape.mask.size))
        self.dispersals = []
        if system.landscape.dimensions:
            shared = {
                shape: Dispersal(system.landscape, shape) for shape in kernels_of(system.model)
            }
            self.dispersals = [shared[shape] for shape in kernels_of(system.model)]
        self.steady = not any(
            v.mobility.free_symbols - system.constants.keys() for v in system.species
        )
        nothing = Batch.starting_from(
            np.zeros((0, len(system.species), *system.landscape.plane)), 0.0
        )
        self._grow(nothing.state, 0.0, None, nothing.state, nothing.state)
        self._settle(nothing, nothing.state, nothing.state, 0.0)
        self.widths = self._widths(np.zeros((1, len(system.species), 1, 1)), 0.0)
        for dispersal, width in zip(self.dispersals, self.widths, strict=False):
            dispersal.prepare(width)

    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        state = batch.state
        offspring, survivors = np.empty_like(state), np.empty_like(state)
        for generation in range(round(start), round(stop)):
            faulty = self._grow(state, generation, noise, offspring, survivors)
            if faulty >= 0:
                own_noise = None if noise is None else noise[faulty]
                fault = first_fault(self.system, state[faulty], generation, False, own_noise)
                raise SimulationError(f"The run stopped. {fault}")
            if not self.steady:
                self.widths = self._widths(state, generation)
            for index, dispersal in enumerate(self.dispersals):
                offspring[:, index] = dispersal(offspring[:, index], self.widths[index])
            if self.per_density:
                self._draw(state, generation, offspring, survivors, self.per_density)
            exploded = self._settle(batch, offspring, survivors, generation)
            if exploded >= 0:
                raise failure(self.system, codes.BLEW_UP, generation + 1, state[exploded], 0)
            yield generation + 1.0

    def _widths(self, state: Array, generation: float) -> Array:
        formulas = [species.mobility for species in self.system.species]
        widths = self.system.evaluate(formulas, state.swapaxes(0, 1), generation)
        if state.any() and not (np.isfinite(widths).all() and widths.min() >= 0):
            raise SimulationError(
                f"The run stopped. {first_fault(self.system, state[0], generation, False)}"
            )
        return widths

    def _grow(self, state: Array, time: float, noise: Array | None, *outputs: Array) -> int:
        factors = np.zeros((len(state), 0, 1, 1)) if noise is None else noise
        numbers = np.zeros(places.SCALES)
        numbers[places.TIME] = time
        flat = [
            a.reshape(*a.shape[:2], a.shape[2] * a.shape[3]) for a in (state, factors, *outputs)
        ]
        return int(_grow(self.loop, self.maps, self.constants, numbers, self.rates, *flat))

    def _draw(
        self, state: Array, generation: int, offspring: Array, survivors: Array, scale: float
    ) -> None:
        if offspring.max() * scale > 1000 * MOST_PER_CELL:
            worst = int(offspring.max(axis=(1, 2, 3)).argmax())
            raise failure(self.system, codes.BLEW_UP, generation + 1, offspring[worst], 0)
        births = streams.stream(self.seed, streams.BIRTHS, generation).poisson(offspring * scale)
        if survivors.any():
            chance = np.divide(survivors, state, out=np.zeros_like(state), where=state > 0)
            adults = np.rint(state * scale).astype(np.int64)
            births += streams.stream(self.seed, streams.SURVIVAL, generation).binomial(
                adults, chance
            )
            survivors[:] = 0
        offspring[:] = births / scale

    def _settle(self, batch: Batch, offspring: Array, survivors: Array, time: float) -> int:
        if self.per_density:
            batch.twins[:] = -1
        threshold, peaks = self.control.extinction_threshold, np.zeros(batch.state.shape[1])
        arrays = (batch.state, offspring, survivors, batch.twins, batch.lost_at, peaks)
        return int(_settle(*arrays, float(time), threshold))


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
                faults += not (
                    (birth >= -ROUNDING) & (birth < np.inf) & (abs(death - 0.5) <= 0.5 + ROUNDING)
                )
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
