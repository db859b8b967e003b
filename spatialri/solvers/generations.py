"""Discrete generations: growth where the parents are, then dispersal of the offspring."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy

from spatialri.errors import SimulationError
from spatialri.model.numeric import Array
from spatialri.model.symbols import T
from spatialri.solvers import control as codes
from spatialri.solvers import individuals as whole
from spatialri.solvers.control import Batch, Control, failure
from spatialri.solvers.dispersal import Dispersal
from spatialri.solvers.growth import SITES_PER_THREAD, Growth
from spatialri.solvers.mainland import Mainland
from spatialri.solvers.preflight import ROUNDING, check_births, first_fault
from spatialri.solvers.threads import in_parallel, shares
from spatialri.space.boundary import FIXED
from spatialri.space.kernels import kernels_of
from spatialri.space.system import System

_WORK_PER_GENERATION, _WORK_PER_VALUE = 50_000, 20


class Generations:
    """With `individuals`, recruits are Poisson and survivors binomial.

    That is exact for parents with Poisson broods whose offspring disperse independently.
    """

    def __init__(
        self, system: System, control: Control, individuals: float | None, seed: int, threads: int
    ) -> None:
        self.system, self.control, self.seed = system, control, seed
        landscape = system.landscape
        self.per_density = None if individuals is None else individuals * landscape.areas
        self.growth = Growth(system, threads)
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
        self.room: Any = np.empty(0)
        self._prepare()

    def _prepare(self) -> None:
        """Compile and tabulate now, outside the stepping time."""
        empty = np.zeros((0, len(self.system.species), *self.system.landscape.plane))
        self.growth.reproduce(empty, 0.0, None, empty, empty)
        self._settle(Batch.starting_from(empty, 0.0), empty, empty, 0.0)
        for index, dispersal in enumerate(self.dispersals):
            if index in self.fixed_widths:
                dispersal.prepare(self.fixed_widths[index])

    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        state = batch.state
        if self.room.shape[1:] != state.shape:
            self.room = np.empty((2, *state.shape))
        offspring, survivors = self.room
        work = _WORK_PER_GENERATION * (1 + len(self.dispersals)) + _WORK_PER_VALUE * state.size
        for generation in range(round(start), round(stop)):
            faulty = self.growth.reproduce(state, generation, noise, offspring, survivors)
            if faulty >= 0:
                raise self._stop(
                    state[faulty], generation, None if noise is None else noise[faulty]
                )
            # A sigma that changes may need new tables, which are not made on other threads.
            shared = state.size > SITES_PER_THREAD and len(self.fixed_widths) == len(self.sigmas)
            count = len(self.dispersals)
            parts = shares(count, min(count, self.growth.threads) if shared else 1)
            in_parallel(self._disperse, [(state, offspring, generation, *part) for part in parts])
            for mainland in self.mainlands:
                offspring[:, mainland.index] += mainland.arrivals(generation)
            if self.per_density is not None:
                self._draw(state, generation, offspring, survivors, self.per_density)
            exploded = self._settle(batch, offspring, survivors, generation)
            if exploded >= 0:
                raise failure(self.system, codes.BLEW_UP, generation + 1, state[exploded], 0)
            batch.work += work / len(state)
            yield generation + 1.0

    def _disperse(self, state: Array, offspring: Array, generation: int, *species: int) -> None:
        for index in range(*species):
            widths = self.fixed_widths.get(index)
            if widths is None:
                widths = self._widths(index, state, generation)
            own = offspring[:, index]
            own[:] = self.dispersals[index](own, widths, laddered=self.follows_density[index])

    def _stop(self, state: Array, generation: int, noise: Array | None = None) -> SimulationError:
        check_births(self.system, state, generation)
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

    def _draw(
        self, state: Array, generation: int, offspring: Array, survivors: Array, scale: Array
    ) -> None:
        """Put the drawn recruits and survivors together in place of the expected offspring."""
        number = generation - round(self.system.start)
        counts = whole.recruits(offspring * scale, self.seed, number)
        if survivors.any():
            chances = np.divide(survivors, state, out=np.zeros_like(state), where=state > 0)
            counts += whole.survivors(state * scale, chances, self.seed, number)
        offspring[:], survivors[:] = counts / scale, 0.0
        if counts.max() > whole.EXPLOSION:
            worst = int(counts.max(axis=(1, 2, 3)).argmax())
            raise failure(self.system, codes.BLEW_UP, generation + 1, offspring[worst], 0)

    def _settle(self, batch: Batch, offspring: Array, survivors: Array, time: float) -> int:
        if self.per_density is not None:
            batch.twins[:] = -1
        return self.growth.settle(batch, offspring, survivors, time + 1.0, self.control.lost_share)


def _dispersals(system: System) -> list[Dispersal]:
    """Species with the same kernel and edges share their tables."""
    own = zip(kernels_of(system.model), system.borders.kinds, strict=True)
    keys = [(kernel, tuple(ends.items())) for kernel, ends in own]
    shared = {key: Dispersal(system.landscape, key[0], dict(key[1])) for key in set(keys)}
    return [shared[key] for key in keys]
