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
        for window, step in _steps(system, state, axis, run.thresholds[0]):
            sizes = landscape.geometry
            cell = sizes.height if axis else float(sizes.widths[window[0][0], 0])
            width, edge, rate = _natural_scales(system, state, window, run.time)
            narrow = step > 1 / CELLS_ACROSS and width < CELLS_ACROSS * cell
            if (narrow or edge < cell) and rate * _undisturbed(run, window, since) > 3:
                place = landscape.describe_cell(*(int(index[_REACH]) for index in window))
                enough = min(width / CELLS_ACROSS, edge / 2, cell / 2)
                return (
                    f"The front {place} is too narrow for the grid, which changes "
                    f"its speed and may pin it. Use cells of about {enough:.2g} instead of "
                    f"{cell:.3g}; `spatialri front` gives its true width."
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


def _steps(
    system: System, state: Array, axis: int, thresholds: Array
) -> Iterator[tuple[_Window, float]]:
    """The steepest steps in uniform habitat: the cells across each, and its relative height."""
    landscape, along = system.landscape, 1 - axis
    cells, wraps = landscape.cells[axis], landscape.periodic[axis]
    census, mobilities = system.census, system.rates.formulas("mobility")
    # What is left of a lost species is the solver's error.
    present = np.flatnonzero(census.densities(state.max(axis=(1, 2))) > thresholds)
    for own in (own for species in present.tolist() for own in census.members(species)):
        if census.stages and mobilities[own] == 0:  # It may be as steep as it likes.
            continue
        density = state[own]
        jumps = np.abs(np.diff(density, axis=along)).ravel()
        faces = np.flatnonzero(jumps > density.max() / (2 * CELLS_ACROSS))
        faces = faces[:: 1 + len(faces) // _MOST_FACES]
        shape = np.subtract(density.shape, np.eye(2, dtype=int)[along])
        places = [index[:, None] for index in np.unravel_index(faces, tuple(shape))]
        places[along] = places[along] + np.arange(1 - _REACH, _REACH + 1)
        usable = wraps | ((places[along] >= 0) & (places[along] < cells)).all(axis=1)
        places[along] %= cells
        window = tuple(np.broadcast_arrays(*places))
        usable &= landscape.mask[window].all(axis=1)
        course = density[window]
        usable &= np.abs(course[:, -1] - course[:, 0]) > 0.8 * np.abs(np.diff(course)).sum(axis=1)
        for values in system.maps.values() if usable.any() else ():
            local = values[window]
            uneven, span = np.ptp(local, axis=1), np.ptp(values)
            usable &= (uneven <= 0.3 * span) & (uneven <= np.abs(local).min(axis=1) + 0.1 * span)
        for index in np.flatnonzero(usable)[np.argsort(-jumps[faces[usable]])[:_CANDIDATES]]:
            yield (window[0][index], window[1][index]), jumps[faces[index]] / density.max()


def _natural_scales(
    system: System, state: Array, window: _Window, time: float
) -> tuple[float, float, float]:
    """What the rates give a front between the window's ends, roughly.

    That is its least width, the length in which an invader's edge falls by a factor e, and a rate.
    """
    count, (rows, columns) = system.census.organisms, window
    across = state[:, rows, columns]
    path = np.linspace(across[:, 0], across[:, -1], 17).T[:, 1:-1]
    middle = (rows[_REACH], columns[_REACH])
    rates = system.rates.at(time, {symbol: there[middle] for symbol, there in system.maps.items()})
    change, mobility = rates.values(path, "change", "mobility")[:, :count]
    census = system.census
    still = np.flatnonzero(~mobility.any(axis=1) & bool(census.stages))
    change = _with_still_stages_balanced(rates, path, still)[:count] if len(still) else change
    floors = RARE_SHARE * state[:count].max(axis=(1, 2)) + np.finfo(float).tiny
    scales = np.maximum(across[:count].max(axis=1), floors)
    step = (across[:count, -1] - across[:count, 0]) / scales
    step *= census.weights[:, :count].any(axis=0)
    step[still] = 0.0
    if not step.any():
        return math.inf, math.inf, 0.0
    # How fast a mixture of the two ends moves towards one of them.
    drift = np.abs(step @ (change / scales[:, None])).max() / (step @ step)
    moving = mobility.mean(axis=1)[np.abs(step) > 0.2]
    if not (drift > 0 and moving.any()):
        return math.inf, math.inf, 0.0
    edge = math.inf
    for members in map(census.members, range(len(census.species))):
        rise = max(step[members], key=abs)
        if abs(rise) > 0.5:
            edge = min(edge, _edge_length(system, rates, path[:, 0 if rise > 0 else -1], members))
    return 1.1 * math.sqrt(moving[moving > 0].min() / drift), edge, 4 * float(drift)


def _with_still_stages_balanced(rates: LocalRates, path: Array, still: NDArray[np.intp]) -> Array:
    """The change along a path, after one Newton step for the stages that do not move.

    They follow the others, and so pass on only those who survive them.
    """
    change, slopes = rates.change(path).T, np.nan_to_num(rates.jacobian(path)).transpose(2, 0, 1)
    shift = np.linalg.pinv(slopes[:, still][:, :, still]) @ change[:, still, None]
    return np.asarray(change - (slopes[:, :, still] @ shift)[..., 0]).T


def _edge_length(system: System, rates: LocalRates, state: Array, members: list[int]) -> float:
    """Of the slowest pulled front of a species: sqrt(mobility / growth), if it has one stage."""
    links = links_of(system.balances)
    values = rates.evaluate([*unsupplied_growth(system), *(link.rate for link in links)], state)
    matrix = np.diag(values[: len(state)])
    for link, rate in zip(links, values[len(state) :], strict=True):
        matrix[link.target, link.source] += rate
    matrix, mobility = matrix[np.ix_(members, members)], rates.values(state, "mobility")[0, members]
    growth = float(leading(matrix)[0])
    if not (growth > 0 and mobility.max() > 0):
        return math.inf
    steepness = _STEEPNESSES * math.sqrt(growth / mobility.max())
    speeds = leading(matrix + steepness[:, None, None] ** 2 * np.diag(mobility))[0] / steepness
    return float(1 / steepness[speeds.argmin()])


def is_mapped(space: Landscape) -> bool:
    return space.recipe is not None and bool(space.recipe.placements)
