"""Discrete generations, an integrodifference equation: growth, then dispersal of the offspring.

Births, deaths and moves between stages run in the model's compiled loop, on tiles of cells, or of
replicates where those have a single cell.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from spatialri.engine import control as codes
from spatialri.engine import traits
from spatialri.engine.codegen import jit, loops
from spatialri.engine.codegen.jit import address, load, store
from spatialri.engine.control import LARGEST_DENSITY, SMALLEST_DENSITY, Batch, Control, failure
from spatialri.engine.dispersal.offspring import Dispersal, Mainland
from spatialri.engine.guards import bad_rate, flushed, keep_twins, note_losses
from spatialri.engine.preflight import ROUNDING
from spatialri.engine.stochastic import individuals as whole
from spatialri.engine.stochastic import streams
from spatialri.errors import SimulationError
from spatialri.model.equations import links_of
from spatialri.model.symbols import T
from spatialri.numerics import Array
from spatialri.space.boundary import FIXED
from spatialri.space.system import System

_TILE, _VECTOR = 256, 32
_SITES_PER_THREAD = 200_000


_WORK_PER_GENERATION, _WORK_PER_VALUE = 50_000, 20


class Generations:
    """With `individuals`, recruits are Poisson and survivors binomial, or with stages multinomial.

    That is exact for parents with Poisson broods whose offspring disperse independently.
    """

    def __init__(
        self, system: System, control: Control, individuals: float | None, seed: int, threads: int
    ) -> None:
        self.system, self.control, self.seed = system, control, seed
        landscape = system.landscape
        self.per_density = None if individuals is None else individuals * landscape.areas
        generated, maps, self.constants = loops.loops_for(system.before_landing(), local=True)
        steady = maps[len(system.noise) :]
        self.maps = np.array(steady, dtype=float).reshape(len(steady), landscape.mask.size)
        self.loop, self.threads = generated.reproduction, threads
        self.moves = [link for link in links_of(system.balances) if not link.is_birth]
        self.blocks = 3 + bool(self.moves)
        count = len(system.compartments)
        self.tiles = np.zeros((threads, self.blocks * count + len(maps), _TILE))
        self.dispersals = _dispersals(system) if landscape.dimensions else []
        self.mainlands = [
            Mainland(system, index, side, self.dispersals[index])
            for side, index in system.borders.sources
            if self.dispersals[index].ends[side] == FIXED
        ]
        self.sigmas = system.rates.formulas("mobility")[: system.census.first_carrier]
        self.follows_density = [sigma.has(*system.densities) for sigma in self.sigmas]
        self.holders = traits.holders(system)
        self.fixed_widths = {
            index: self._widths(index, np.zeros((1, count, 1, 1)), 0)
            for index, sigma in enumerate(self.sigmas)
            if not sigma.has(T, *system.densities)
        }
        self.room: Array = np.empty(0)

        # Compile and tabulate now, outside the stepping time.
        empty = np.zeros((0, count, *landscape.plane))
        self._reproduce(empty, 0.0, None, empty, empty)
        self._settle(Batch.starting_from(empty, 0.0), empty, empty, 0.0)
        for carriers in empty[:, system.census.first_carrier :].swapaxes(0, 1):
            traits.disperse_carrier(carriers, carriers, carriers, np.copy)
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
            faulty = self._reproduce(state, generation, noise, offspring, survivors)
            if faulty >= 0:
                factors = None if noise is None else noise[faulty]
                raise bad_rate(self.system, state[faulty], generation, factors)
            # A sigma that changes may need new tables, which are not made on other threads.
            shared = state.size > _SITES_PER_THREAD and len(self.fixed_widths) == len(self.sigmas)
            count = min(len(self.dispersals), self.system.census.first_carrier)
            parts = jit.shares(count, min(count, self.threads) if shared else 1)
            calls = [(state, offspring, generation, *part) for part in parts]
            jit.in_parallel(self._disperse, calls)
            for index in self.system.landing:
                offspring[:, index] *= self._landing(index, state, generation)
            for mainland in self.mainlands:
                offspring[:, mainland.target] += mainland.arrivals(generation)
            if self.per_density is not None:
                self._draw(state, generation, offspring, survivors, self.per_density)
            exploded = self._settle(batch, offspring, survivors, generation + 1.0)
            if exploded >= 0:
                raise failure(self.system, codes.BLEW_UP, generation + 1, state[exploded], 0)
            batch.work += work / len(state)
            yield generation + 1.0

    def _disperse(
        self, state: Array, offspring: Array, generation: int, *compartments: int
    ) -> None:
        for index in range(*compartments):
            if self.sigmas[index] == 0:
                continue
            widths = self.fixed_widths.get(index)
            if widths is None:
                widths = self._widths(index, state, generation)
            own, laddered = offspring[:, index], self.follows_density[index]
            disperse = partial(self.dispersals[index], sigma=widths, laddered=laddered)
            arrivals = disperse(own)
            for carrier in np.flatnonzero(self.holders == index)[1:]:
                traits.disperse_carrier(offspring[:, carrier], own, arrivals, disperse)
            own[:] = arrivals

    def _widths(self, index: int, state: Array, generation: int) -> Array:
        """A species' sigma as (replicate, row, column), where any axis may be a single one."""
        system = self.system
        seen = state if self.follows_density[index] else state[:1, :, :1, :1]
        widths = system.evaluate([self.sigmas[index]], seen.swapaxes(0, 1), generation)[0]
        widths = widths if widths.size == 1 else np.where(system.landscape.mask, widths, 0.0)
        fits = (np.isfinite(widths) & (widths >= -ROUNDING)).all(axis=(1, 2))
        if not fits.all():
            raise bad_rate(system, state[fits.argmin()], generation, None)
        return np.asarray(np.maximum(widths, 0.0))

    def _landing(self, index: int, state: Array, generation: int) -> Array:
        """The share of the offspring sent to a stage that enter it, in each cell."""
        system = self.system
        shares = system.evaluate([system.landing[index]], state[0], generation)[0]
        for row, column in np.argwhere(~((shares >= -ROUNDING) & (shares < np.inf)))[:1]:
            raise SimulationError(
                f"The run stopped. The share of the offspring that enters {system.names[index]!r} "
                f"is {shares[row, column]:.6g} at t = {generation}, "
                f"{system.landscape.describe_cell(row, column)}, but it must not be negative."
            )
        return np.asarray(np.maximum(shares, 0.0))

    def _draw(
        self, state: Array, generation: int, offspring: Array, survivors: Array, scale: Array
    ) -> None:
        """Put the drawn recruits and survivors together in place of the expected offspring."""
        number = generation - round(self.system.start)
        counts = whole.recruits(offspring * scale, self.seed, number)
        if self.moves:
            formulas = [*(own.dying for own in self.system.balances), *(m.rate for m in self.moves)]
            chances = self.system.evaluate(formulas, state.swapaxes(0, 1), generation)
            dying, rates = np.split(chances.swapaxes(0, 1), [state.shape[1]], axis=1)
            generator = streams.stream(self.seed, streams.SURVIVAL, number)
            counts += whole.survivors_by_stage(generator, state * scale, dying, self.moves, rates)
        elif survivors.any():
            chances = np.divide(survivors, state, out=np.zeros_like(state), where=state > 0)
            counts += whole.survivors(state * scale, chances, self.seed, number)
        offspring[:], survivors[:] = counts / scale, 0.0
        if counts.max() > whole.EXPLOSION:
            worst = int(counts.max(axis=(1, 2, 3)).argmax())
            raise failure(self.system, codes.BLEW_UP, generation + 1, offspring[worst], 0)

    def _reproduce(self, state: Array, time: float, noise: Array | None, *outputs: Array) -> int:
        """Fill the offspring and the survivors. The first replicate with a bad rate, or -1."""
        numbers = np.zeros(loops.SCALES)
        numbers[loops.TIME] = time
        factors = np.zeros((len(state), 0, 1, 1)) if noise is None else noise
        if factors.size > math.prod(factors.shape[:2]):
            factors = np.broadcast_to(factors, (*factors.shape[:2], *state.shape[2:]))
        given = (state, np.require(factors, float, ["C", "W"]), *outputs)
        arrays = [each.reshape(*each.shape[:2], math.prod(each.shape[2:])) for each in given]
        sites = len(state) * arrays[0].shape[2]
        fixed = (
            self.loop,
            self.blocks,
            self.system.census.first_carrier,
            self.maps,
            self.constants,
            numbers,
            *arrays,
        )
        parts = jit.shares(sites, min(self.threads, sites // _SITES_PER_THREAD))
        calls = [(*fixed, tile, *part) for tile, part in zip(self.tiles, parts, strict=False)]
        faulty = jit.in_parallel(_reproduce_tiles, calls)
        return int(min((each for each in faulty if each >= 0), default=-1))

    def _settle(self, batch: Batch, offspring: Array, survivors: Array, time: float) -> int:
        """Make the generation at `time`. The first replicate that blew up, or -1."""
        if self.per_density is not None:
            batch.twins[:] = -1
        peaks, lost_share = np.empty(batch.lost_at.shape), self.control.lost_share
        shape = (peaks.size, math.prod(batch.state.shape[2:]))
        arrays: list[Array] = [each.reshape(shape) for each in (batch.state, offspring, survivors)]
        losses = [batch.lost_at, batch.thresholds]
        if self.system.census.is_structured:  # A species is lost as a whole, which is noted below.
            losses = [each.copy() for each in losses]
        arrays += [array.reshape(-1) for array in (*losses, peaks)]
        parts = jit.shares(peaks.size, min(self.threads, math.prod(shape) // _SITES_PER_THREAD))
        calls = [(*(array[slice(*part)] for array in arrays), time, lost_share) for part in parts]
        if max(jit.in_parallel(_settle_rows, calls)) > LARGEST_DENSITY:
            return int((peaks > LARGEST_DENSITY).any(axis=1).argmax())
        if self.system.carriers:
            whole_cells = (len(peaks), len(self.holders), shape[1])
            _settle_carriers(*(each.reshape(whole_cells) for each in arrays[:3]), self.holders)
        if self.system.census.is_structured:
            _note_all_losses(peaks, time, self.control, batch.thresholds, batch.lost_at)
        if not peaks.size or batch.twins.max() >= 0:
            _keep_all_twins(batch.state, batch.twins, peaks, self.system.census.first_carrier)
        return -1


def _dispersals(system: System) -> list[Dispersal]:
    """Species with the same kernel and edges share their tables."""
    own = zip(system.kernels, system.borders.kinds, strict=True)
    keys = [(kernel, tuple(ends.items())) for kernel, ends in own]
    shared = {key: Dispersal(system.landscape, key[0], dict(key[1])) for key in set(keys)}
    return [shared[key] for key in keys]


@jit.compiled
def _reproduce_tiles(
    loop: int,
    blocks: int,
    first_carrier: int,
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

    A tile's rows are three `blocks`, of the densities, the offspring and the deaths, or four with
    the transfers between stages; and then the noise and the maps.
    """
    species, cells, channels = states.shape[1], states.shape[2], noise.shape[1]
    inputs = blocks * species
    here, rates, there = address(tile), address(tile[species:]), address(tile[inputs:])
    while site < end:
        replicate, cell = divmod(site, cells)
        count = min(_TILE, end - site, cells - cell if cells > 1 else _TILE)
        stride = 1 if cells > 1 else species
        for index in range(species):
            _gather(tile[index, :count], address(states[replicate, index, cell:]), stride)
        for index in range(channels):
            own = noise[replicate, index, cell if noise.shape[2] > 1 else 0 :]
            step = channels if cells == 1 else int(noise.shape[2] > 1)
            _gather(tile[inputs + index, :count], address(own), step)
        for index in range(len(maps)):
            row = tile[inputs + channels + index, :count]
            _gather(row, address(maps[index, cell:]), int(cells > 1))
        # Whole vectors, so that no result depends on where a tile ends.
        shared = (address(constants), address(numbers), -(-count // _VECTOR) * _VECTOR, _TILE)
        jit.call(loop, (rates, here, here, here, there, there, there) + shared)  # noqa: RUF005
        first_fault = count
        for index in range(species):
            density, births = tile[index, :count], tile[species + index, :count]
            deaths = tile[2 * species + index, :count]
            if index < first_carrier:
                first_fault = min(first_fault, _find_survivors(density, births, deaths))
            if blocks > 3:
                loops.add_multiple(deaths, 1.0, tile[3 * species + index, :count])
            _scatter(births, address(offspring[replicate, index, cell:]), stride)
            _scatter(deaths, address(survivors[replicate, index, cell:]), stride)
        if first_fault < count:
            return int((site + first_fault) // cells)
        site += count
    return -1


@jit.inlined
def _gather(row: Array, source: int, stride: int) -> None:
    if stride == 1:
        for index in range(len(row)):
            row[index] = load(source, index)
    else:
        for index in range(len(row)):
            row[index] = load(source, index * stride)


@jit.inlined
def _scatter(row: Array, target: int, stride: int) -> None:
    if stride == 1:
        for index in range(len(row)):
            store(target, index, row[index])
    else:
        for index in range(len(row)):
            store(target, index * stride, row[index])


@jit.inlined
def _find_survivors(density: Array, births: Array, deaths: Array) -> int:
    """Turn chances of dying into survivors. The first place with a bad rate, or the length."""
    first_fault = len(density)
    for index in range(len(density)):
        birth, death = births[index], deaths[index]
        fits = (birth >= 0) & (birth < np.inf) & (abs(death - 0.5) <= 0.5 + ROUNDING)
        first_fault = min(first_fault, index + fits * _TILE)
        deaths[index] = density[index] * jit.smaller(jit.larger(1 - death, 0.0), 1.0)
    return first_fault


@jit.inlined
def _sum(offspring: float, survivors: float) -> Any:
    return jit.where(abs(offspring + survivors) < SMALLEST_DENSITY, 0.0, offspring + survivors)


@jit.compiled
def _settle_rows(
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
                peak = max(peak, jit.bits(density))
            peaks[row] = jit.from_bits(peak)
    highest = 0
    for row in range(len(peaks)):
        earliest = jit.where(math.isnan(lost_at[row]), time, lost_at[row])
        thresholds[row] = jit.larger(thresholds[row], lost_share * peaks[row])
        lost_at[row] = jit.where(peaks[row] > thresholds[row], math.nan, earliest)
        highest = max(highest, jit.bits(peaks[row]))
    return jit.from_bits(highest)


@jit.compiled
def _settle_carriers(
    states: Array, offspring: Array, survivors: Array, holders: jit.Indices
) -> None:
    """Once more, since they must be flushed with their species."""
    for replicate in range(len(states)):
        for index, holder in enumerate(holders):
            carrier, density = states[replicate, index], states[replicate, holder]
            born, left = offspring[replicate, index], survivors[replicate, index]
            for cell in range(len(density) if holder != index else 0):
                carrier[cell] = flushed(born[cell] + left[cell], density[cell])


@jit.compiled
def _note_all_losses(
    peaks: Array, time: float, control: Control, thresholds: Array, lost_at: Array
) -> None:
    for replicate in range(len(peaks)):
        own = peaks[replicate]
        note_losses(own, own, time, 0.0, control, thresholds[replicate], lost_at[replicate])


@jit.compiled
def _keep_all_twins(states: Array, twins: jit.Indices, peaks: Array, first_carrier: int) -> None:
    for replicate in range(len(states)):
        keep_twins(states[replicate], twins[replicate], peaks[replicate, :first_carrier])
