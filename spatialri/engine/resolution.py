"""Whether a run's cells are too coarse for its fronts, judged cheaply from one state."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from spatialri.engine.control import RARE_SHARE, Batch
from spatialri.engine.preflight import unsupplied_growth
from spatialri.engine.schedule import Schedule
from spatialri.engine.traits import trait_floors
from spatialri.model.census import Census
from spatialri.model.equations import links_of
from spatialri.model.projection import leading
from spatialri.model.rates import LocalRates
from spatialri.numerics import Array
from spatialri.settings import Noise
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

CELLS_ACROSS = 4
"""A front needs this many cells across its width."""
_REACH = 3
"""Cells on each side of a step, at the ends of which its two states are read."""
_CANDIDATES = 8
_NEWTON_STEPS = 3
_MOST_FACES = 4096
_STEEPNESSES = 2 ** (np.arange(-16, 57) / 8)
"""Those tried for an invader's edge, as multiples of what it would have without stages."""
_Window = tuple[NDArray[np.intp], NDArray[np.intp]]
"""The rows and columns of the cells across a step."""


class Running(Protocol):
    """What is read of a `Simulation`."""

    system: System
    batch: Batch
    schedule: Schedule
    noise: Noise

    @property
    def time(self) -> float: ...
    @property
    def thresholds(self) -> Array: ...


def coarse_grid(run: Running, since: float) -> str | None:
    """A sentence that says what cell size would do, if the run holds too narrow a front.

    A step in the state counts only if the rates across it would keep it that steep, and have had
    the time to `since` the state was given.
    So a step that was started with, or that the habitat imposes, does not. With individuals the
    cell is part of the model, and in generations dispersal gives its own warning.
    """
    system = run.system
    if system.generations or run.noise.demographic:
        return None
    state, landscape = run.batch.state[0], system.landscape
    for axis in range(landscape.dimensions):
        for own, window, step in _steps(system, state, axis, run.thresholds[0]):
            sizes = landscape.geometry
            cell = sizes.height if axis else float(sizes.widths[window[0][0], 0])
            middle = {s: there[window][_REACH] for s, there in system.maps.items()}
            rates, across = system.rates.at(run.time, middle), state[:, window[0], window[1]]
            if is_cline := own in system.carriers:
                width, edge, rate = _cline_scales(system, rates, across, own)
            else:
                width, edge, rate = _natural_scales(system, rates, state, across)
            narrow = step > 1 / CELLS_ACROSS and width < CELLS_ACROSS * cell
            if (narrow or edge < cell) and rate * _undisturbed(run, window, since) > 3:
                place = landscape.describe_cell(*(int(index[_REACH]) for index in window))
                enough = min(width / CELLS_ACROSS, edge / 2, cell / 2)
                what = f"cline in {system.names[own]}" if is_cline else "front"
                hint = "" if system.carriers else "; `spatialri front` gives its true width"
                return (
                    f"The {what} {place} is too narrow for the grid, which changes "
                    f"its speed and may pin it. Use cells of about {enough:.2g} instead of "
                    f"{cell:.3g}{hint}."
                    + " On a map, first check that mobility is set in its units."
                    * is_mapped(landscape)
                )
    return None


def _undisturbed(run: Running, window: _Window, last: float) -> float:
    """The time since `last`, or since an event later left a step of its own in these cells."""
    for pulse in run.system.events:
        done = pulse.next_after(min(run.time, pulse.last) + run.schedule.slack)[0]
        if done and np.ptp(pulse.amounts[window]):
            times, every = pulse.times, pulse.every
            last = max(last, times[0] + (done - 1) * every if every else times[done - 1])
    return run.time - last


def _profiles(system: System, state: Array, thresholds: Array) -> Iterator[tuple[int, Array]]:
    """By compartment, those that can hold a front: densities, and means above their lowest."""
    census, mobilities = system.census, system.rates.formulas("mobility")
    # What is left of a lost species is the solver's error.
    present = np.flatnonzero(census.densities(state.max(axis=(1, 2))) > thresholds)
    for own in (own for species in present.tolist() for own in census.members(species)):
        if not (census.stages and mobilities[own] == 0):  # Or it may be as steep as it likes.
            yield own, state[own]
    floors = trait_floors(system, state) if system.carriers else ()
    for (own, heredity), floor in zip(system.carriers.items(), floors, strict=True):
        if heredity.species in present:
            density = state[heredity.species]
            means = state[own] / np.where(density > RARE_SHARE * density.max(), density, np.nan)
            if np.nanmax(means := means - np.nanmin(means)) > floor:
                yield own, means


def _steps(
    system: System, state: Array, axis: int, thresholds: Array
) -> Iterator[tuple[int, _Window, float]]:
    """The steepest steps in uniform habitat: the compartment, the cells, and a relative height."""
    landscape, along = system.landscape, 1 - axis
    cells, wraps = landscape.cells[axis], landscape.periodic[axis]
    for own, profile in _profiles(system, state, thresholds):
        jumps, top = np.abs(np.diff(profile, axis=along)).ravel(), np.nanmax(profile)
        faces = np.flatnonzero(jumps > top / (2 * CELLS_ACROSS))
        faces = faces[:: 1 + len(faces) // _MOST_FACES]
        shape = np.subtract(profile.shape, np.eye(2, dtype=int)[along])
        places = [index[:, None] for index in np.unravel_index(faces, tuple(shape))]
        places[along] = places[along] + np.arange(1 - _REACH, _REACH + 1)
        usable = wraps | ((places[along] >= 0) & (places[along] < cells)).all(axis=1)
        places[along] %= cells
        window = tuple(np.broadcast_arrays(*places))
        usable &= landscape.mask[window].all(axis=1)
        course = profile[window]
        usable &= np.abs(course[:, -1] - course[:, 0]) > 0.8 * np.abs(np.diff(course)).sum(axis=1)
        for values in _habitat_maps(system) if usable.any() else ():
            local = values[window]
            uneven, span = np.ptp(local, axis=1), np.ptp(values)
            usable &= (uneven <= 0.3 * span) & (uneven <= np.abs(local).min(axis=1) + 0.1 * span)
        for index in np.flatnonzero(usable)[np.argsort(-jumps[faces[usable]])[:_CANDIDATES]]:
            yield own, (window[0][index], window[1][index]), jumps[faces[index]] / top


def _habitat_maps(system: System) -> list[Array]:
    """Without those that only give a trait's start."""
    starts = {s for own in system.carriers for s in system.compartments[own].start.free_symbols}
    unused = {s for s in starts & system.maps.keys() if not any(f.has(s) for f in system.formulas)}
    return [values for symbol, values in system.maps.items() if symbol not in unused]


def _cline_scales(
    system: System, rates: LocalRates, across: Array, carrier: int
) -> tuple[float, float, float]:
    """As `_natural_scales`, for a trait. Selection that moves both ends alike steepens nothing."""
    path = np.linspace(across[:, 0], across[:, -1], 17).T
    supply, mobility = rates.values(path, "supply", "mobility")[:, carrier]
    means, response = np.array([path[carrier], supply]) / path[system.carriers[carrier].species]
    bend = response - np.linspace(response[0], response[-1], len(response))
    drift = float(np.abs(bend).max() / np.ptp(means))
    if not (drift > 0 and mobility.any()):
        return math.inf, math.inf, 0.0
    return 1.1 * math.sqrt(mobility.mean() / drift), math.inf, 4 * drift


def _natural_scales(
    system: System, rates: LocalRates, state: Array, across: Array
) -> tuple[float, float, float]:
    """What the rates give a front between the ends of `across`, roughly.

    That is its least width, the length in which an invader's edge falls by a factor e, and a rate.
    """
    census, count = system.census, system.census.organisms
    path = np.linspace(across[:, 0], across[:, -1], 17).T[:, 1:-1]
    path = _with_hybrids_balanced(census, rates, path) if census.hybrids else path
    change, mobility = rates.values(path, "change", "mobility")[:, :count]
    still = np.flatnonzero(~mobility.any(axis=1) & bool(census.stages))
    change = _with_still_stages_balanced(rates, path, still)[:count] if len(still) else change
    ends = across[:, [0, -1]].T
    change, across = _as_ancestry(census, change), _as_ancestry(census, across)
    floors = RARE_SHARE * state[:count].max(axis=(1, 2)) + np.finfo(float).tiny
    scales = np.maximum(across[:count].max(axis=1), floors)
    step = (across[:count, -1] - across[:count, 0]) / scales
    step *= census.weights[:, :count].any(axis=0)
    step[still] = 0.0
    if not step.any():
        return math.inf, math.inf, 0.0
    if census.hybrids and min(step.max(), -step.min()) > 0.5:
        # Both species lose the same hybrids. It is the survivors' shares that narrow a zone.
        ancestry = _as_ancestry(census, path)[:count]
        change = change - ancestry * change.sum(axis=0) / ancestry.sum(axis=0)
    # How fast a mixture of the two ends moves towards one of them.
    drift = np.abs(step @ (change / scales[:, None])).max() / (step @ step)
    moving = mobility.mean(axis=1)[np.abs(step) > 0.2]
    if not (drift > 0 and moving.any()):
        return math.inf, math.inf, 0.0
    edge = math.inf
    for species in range(len(census.species)):
        members = census.members(species)
        rise = max(step[members], key=abs)
        if abs(rise) > 0.5:
            side = 0 if rise > 0 else -1
            if census.hybrids:
                # Fathers pass on a rare allele too, which only the Jacobian shows.
                members = members + census.of_genotype(1)
                rare = ends[side].copy()
                genotypes = census.by_genotype(rare)
                genotypes[2 - 2 * species] = genotypes.sum(axis=0)  # All are the resident's.
                rare[members] = RARE_SHARE**2 * path[members, side]
                matrix = rates.jacobian(rare)
            else:
                rare, matrix = path[:, side], _rates_per_head(system, rates, path[:, side])
            moves = rates.values(rare, "mobility")[0, members]
            edge = min(edge, _edge_length(matrix[np.ix_(members, members)], moves))
    return 1.1 * math.sqrt(moving[moving > 0].min() / drift), edge, 4 * float(drift)


def _as_ancestry(census: Census, values: Array) -> Array:
    """(compartment, ...), with any hybrids shared out between the pure genotypes."""
    shared = values.copy()
    if census.hybrids:
        genotypes = census.by_genotype(shared)
        genotypes[::2], genotypes[1] = census.by_stage(values), 0.0
    return shared


def _with_hybrids_balanced(census: Census, rates: LocalRates, path: Array) -> Array:
    """With the same ancestry, and the hybrids at which it rests, by Newton's method.

    They form within a generation, and only the slower change of ancestry narrows a zone.
    """
    size, path = census.per_species, path.copy()
    hybrids, genotypes = slice(size, 2 * size), census.by_genotype(path)
    ancestry = census.by_stage(path)
    crossing = np.kron([[-0.5], [1.0], [-0.5]], np.eye(size))
    for _ in range(_NEWTON_STEPS):
        slopes = np.nan_to_num(rates.jacobian(path))[hybrids, : 3 * size].transpose(2, 0, 1)
        shift = np.linalg.pinv(slopes @ crossing) @ rates.change(path)[hybrids].T[..., None]
        genotypes[1] = np.clip(genotypes[1] - shift[..., 0].T, 0, 2 * ancestry.min(axis=0))
        genotypes[::2] = ancestry - genotypes[1] / 2
    return path


def _with_still_stages_balanced(rates: LocalRates, path: Array, still: NDArray[np.intp]) -> Array:
    """The change along a path, after one Newton step for the stages that do not move.

    They follow the others, and so pass on only those who survive them.
    """
    change, slopes = rates.change(path).T, np.nan_to_num(rates.jacobian(path)).transpose(2, 0, 1)
    shift = np.linalg.pinv(slopes[:, still][:, :, still]) @ change[:, still, None]
    return np.asarray(change - (slopes[:, :, still] @ shift)[..., 0]).T


def _rates_per_head(system: System, rates: LocalRates, state: Array) -> Array:
    """The projection matrix of all compartments."""
    links = links_of(system.balances)
    values = rates.evaluate([*unsupplied_growth(system), *(link.rate for link in links)], state)
    matrix = np.diag(values[: len(state)])
    for link, rate in zip(links, values[len(state) :], strict=True):
        matrix[link.target, link.source] += rate
    return matrix


def _edge_length(matrix: Array, mobility: Array) -> float:
    """Of the slowest pulled front of a species: sqrt(mobility / growth), if it has one stage."""
    growth = float(leading(matrix)[0])
    if not (growth > 0 and mobility.max() > 0):
        return math.inf
    steepness = _STEEPNESSES * math.sqrt(growth / mobility.max())
    speeds = leading(matrix + steepness[:, None, None] ** 2 * np.diag(mobility))[0] / steepness
    return float(1 / steepness[speeds.argmin()])


def is_mapped(space: Landscape) -> bool:
    return space.recipe is not None and bool(space.recipe.placements)
