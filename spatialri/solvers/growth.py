"""The compiled halves of a generation: births and deaths before dispersal, and the sum after it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers import kernel as places
from spatialri.solvers.cache import compiled, inlined
from spatialri.solvers.control import LARGEST_DENSITY, SMALLEST_DENSITY, Batch
from spatialri.solvers.guards import keep_twins
from spatialri.solvers.intrinsics import (
    address,
    bits,
    call,
    from_bits,
    larger,
    load,
    smaller,
    store,
    where,
)
from spatialri.solvers.kernel import kernel_for
from spatialri.solvers.preflight import ROUNDING
from spatialri.solvers.stencil import HABITAT
from spatialri.solvers.threads import in_parallel, shares
from spatialri.space.system import System

_TILE, _VECTOR = 256, 32
SITES_PER_THREAD = 200_000


class Growth:
    """The kernel runs on tiles of cells, or of replicates where those have a single cell."""

    def __init__(self, system: System, threads: int) -> None:
        kernel, cells = kernel_for(system, local=True), system.landscape.mask.size
        known = {**system.maps, HABITAT: system.landscape.mask}
        maps = [known[symbol].ravel() for symbol in kernel.stencil.maps[len(system.noise) :]]
        self.maps = np.array(maps, dtype=float).reshape(len(maps), cells)
        self.constants = np.array([system.constants[s] for s in kernel.constants], dtype=float)
        self.loop, self.threads = kernel.reproduction, threads
        channels = 3 * len(system.species) + len(kernel.stencil.maps)
        self.tiles = np.zeros((threads, channels, _TILE))

    def reproduce(self, state: Array, time: float, noise: Array | None, *outputs: Array) -> int:
        """Fill the offspring and the survivors. The first replicate with a bad rate, or -1."""
        numbers = np.zeros(places.SCALES)
        numbers[places.TIME] = time
        factors = np.zeros((len(state), 0, 1, 1)) if noise is None else noise
        if factors.size > math.prod(factors.shape[:2]):
            factors = np.broadcast_to(factors, (*factors.shape[:2], *state.shape[2:]))
        arrays = [
            _by_cell(array) for array in (state, np.require(factors, float, ["C", "W"]), *outputs)
        ]
        sites = len(state) * arrays[0].shape[2]
        fixed = (self.loop, self.maps, self.constants, numbers, *arrays)
        parts = shares(sites, min(self.threads, sites // SITES_PER_THREAD))
        calls = [(*fixed, tile, *part) for tile, part in zip(self.tiles, parts, strict=False)]
        return int(min((each for each in in_parallel(_reproduce, calls) if each >= 0), default=-1))

    def settle(
        self, batch: Batch, offspring: Array, survivors: Array, time: float, lost_share: float
    ) -> int:
        """Make the generation at `time`. The first replicate that blew up, or -1."""
        peaks = np.empty(batch.lost_at.shape)
        shape = (peaks.size, math.prod(batch.state.shape[2:]))
        arrays: list[Array] = [
            array.reshape(shape) for array in (batch.state, offspring, survivors)
        ]
        arrays += [array.reshape(-1) for array in (batch.lost_at, batch.thresholds, peaks)]
        parts = shares(peaks.size, min(self.threads, math.prod(shape) // SITES_PER_THREAD))
        calls = [(*(array[slice(*part)] for array in arrays), time, lost_share) for part in parts]
        if max(in_parallel(_settle, calls)) > LARGEST_DENSITY:
            return int((peaks > LARGEST_DENSITY).any(axis=1).argmax())
        if not peaks.size or batch.twins.max() >= 0:
            _keep_all_twins(batch.state, batch.twins, peaks)
        return -1


def _by_cell(array: Array) -> Array:
    return array.reshape(*array.shape[:2], math.prod(array.shape[2:]))


@compiled
def _reproduce(
    loop: int,
    maps: Array,
    constants: Array,
    numbers: Array,
    states: Array,
    noise: Array,
    offspring: Array,
    survivors: Array,
    tile: Array,
    site: int,
    end: int,
) -> int:
    """Sites are numbered through the cells of each replicate in turn.

    A tile's rows are the densities, the offspring, the deaths, the noise and the maps.
    """
    species, cells, channels = states.shape[1], states.shape[2], noise.shape[1]
    here, rates, there = address(tile), address(tile[species:]), address(tile[3 * species :])
    while site < end:
        replicate, cell = divmod(site, cells)
        count = min(_TILE, end - site, cells - cell if cells > 1 else _TILE)
        stride = 1 if cells > 1 else species
        for index in range(species):
            _gather(tile[index, :count], address(states[replicate, index, cell:]), stride)
        for index in range(channels):
            own = noise[replicate, index, cell if noise.shape[2] > 1 else 0 :]
            step = channels if cells == 1 else int(noise.shape[2] > 1)
            _gather(tile[3 * species + index, :count], address(own), step)
        for index in range(len(maps)):
            row = tile[3 * species + channels + index, :count]
            _gather(row, address(maps[index, cell:]), int(cells > 1))
        # Whole vectors, so that no result depends on where a tile ends.
        shared = (address(constants), address(numbers), -(-count // _VECTOR) * _VECTOR, _TILE)
        call(loop, (rates, here, here, here, there, there, there) + shared)  # noqa: RUF005
        first_fault = count
        for index in range(species):
            density, births = tile[index, :count], tile[species + index, :count]
            deaths = tile[2 * species + index, :count]
            first_fault = min(first_fault, _find_survivors(density, births, deaths))
            _scatter(births, address(offspring[replicate, index, cell:]), stride)
            _scatter(deaths, address(survivors[replicate, index, cell:]), stride)
        if first_fault < count:
            return int((site + first_fault) // cells)
        site += count
    return -1


@inlined
def _gather(row: Array, source: int, stride: int) -> None:
    if stride == 1:
        for index in range(len(row)):
            row[index] = load(source, index)
    else:
        for index in range(len(row)):
            row[index] = load(source, index * stride)


@inlined
def _scatter(row: Array, target: int, stride: int) -> None:
    if stride == 1:
        for index in range(len(row)):
            store(target, index, row[index])
    else:
        for index in range(len(row)):
            store(target, index * stride, row[index])


@inlined
def _find_survivors(density: Array, births: Array, deaths: Array) -> int:
    """Turn chances of dying into survivors. The first place with a bad rate, or the length."""
    first_fault = len(density)
    for index in range(len(density)):
        birth, death = births[index], deaths[index]
        fits = (birth >= 0) & (birth < np.inf) & (abs(death - 0.5) <= 0.5 + ROUNDING)
        first_fault = min(first_fault, index + fits * _TILE)
        deaths[index] = density[index] * smaller(larger(1 - death, 0.0), 1.0)
    return first_fault


@inlined
def _sum(offspring: float, survivors: float) -> Any:
    return where(offspring + survivors < SMALLEST_DENSITY, 0.0, offspring + survivors)


@compiled
def _settle(
    states: Array,
    offspring: Array,
    survivors: Array,
    lost_at: Array,
    thresholds: Array,
    peaks: Array,
    time: float,
    lost_share: float,
) -> Any:
    """A row is one species in one replicate. Returns the highest density."""
    if states.shape[1] == 1:
        for row in range(len(states)):
            peaks[row] = _sum(load(address(offspring), row), load(address(survivors), row))
            store(address(states), row, peaks[row])
    else:
        for row in range(len(states)):
            peak = 0
            for cell in range(states.shape[1]):
                states[row, cell] = density = _sum(offspring[row, cell], survivors[row, cell])
                peak = max(peak, bits(density))
            peaks[row] = from_bits(peak)
    highest = 0
    for row in range(len(peaks)):
        earliest = where(math.isnan(lost_at[row]), time, lost_at[row])
        thresholds[row] = larger(thresholds[row], lost_share * peaks[row])
        lost_at[row] = where(peaks[row] > thresholds[row], math.nan, earliest)
        highest = max(highest, bits(peaks[row]))
    return from_bits(highest)


@compiled
def _keep_all_twins(states: Array, twins: Any, peaks: Array) -> None:
    for replicate in range(len(states)):
        keep_twins(states[replicate], twins[replicate], peaks[replicate])
