"""Demographic noise: densities as whole individuals, and the random draws that change them.

Generations draw with NumPy. The compiled draws serve tau-leaping in continuous time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from spatialri.engine.codegen.jit import compiled, internal
from spatialri.engine.codegen.loops import Grid
from spatialri.engine.stochastic import streams
from spatialri.errors import InputError, warn
from spatialri.model.equations import Link
from spatialri.numerics import Array
from spatialri.space.system import System

FEW_PER_CELL = 10
MOST_PER_CELL = 1e15
EXPLOSION = 100 * MOST_PER_CELL
NEARLY_NORMAL = 1e11
"""A Poisson mean from which we draw a normal. The usual sampler's variance is wrong by 1e14."""
FORCING_SHARE = 1 / 8
"""A leap times the change that time makes to a rate in it, as a share of the change allowed."""
_COUNT_ROUNDING, _NO_GROWTH = 1e-9, 1e-12
_FEW = 12
_TINY_CHANCE = 1e-9
_SIDES = 4
"""West, east, below and above. A fifth way leads off an open edge, or onto lethal ground."""


def whole_individuals(
    system: System, state: Array, individuals: float, generator: np.random.Generator
) -> Array:
    """The state rounded to whole individuals, up or down at random so that means are kept."""
    per_density, species = individuals * system.landscape.areas, system.census.organisms
    counts = state[:, :species] * per_density
    _check_numbers(system, counts[0], individuals)
    whole, rounded = np.floor(counts + _COUNT_ROUNDING), state.copy()
    rounded[:, :species] = (whole + (generator.random(counts.shape) < counts - whole)) / per_density
    return rounded


def _check_numbers(system: System, counts: Array, individuals: float) -> None:
    fullest = float(counts.sum(axis=0).max())
    totals = system.census.densities(counts.sum(axis=(1, 2)))
    if fullest > MOST_PER_CELL:
        raise InputError(
            f"individuals = {individuals:g} puts {fullest:.3g} in a cell, and the limit is "
            f"{MOST_PER_CELL:g}. Leave it out for the deterministic model."
        )
    if 0 < fullest < FEW_PER_CELL - _COUNT_ROUNDING and system.landscape.dimensions:
        warn(
            f"The fullest cell starts with only {fullest:.2g} individuals. They meet only within a "
            "cell, so the cell size is part of the model. Use larger cells or more individuals "
            "unless neighbourhoods this small are what you mean."
        )
    for species, total in zip(system.species, totals, strict=True):
        if 0 < total < 1 - _COUNT_ROUNDING:
            warn(
                f"With individuals = {individuals:g}, {species!r} starts with {total:.2g} of "
                "an individual, so it may be absent from the start."
            )


def recruits(means: Array, seed: int, generation: int) -> Array:
    """Poisson numbers. Replicates come first, so none depends on those that follow it."""
    huge = means >= NEARLY_NORMAL
    births = streams.stream(seed, streams.BIRTHS, generation)
    counts = births.poisson(np.where(huge, 0.0, means)).astype(float)
    if huge.any():
        normals = streams.stream(seed, streams.BIRTHS, generation, 1).standard_normal(huge.sum())
        counts[huge] = np.rint(means[huge] + np.sqrt(means[huge]) * normals)
    return counts


def survivors(adults: Array, chances: Array, seed: int, generation: int) -> Array:
    generator = streams.stream(seed, streams.SURVIVAL, generation)
    return generator.binomial(np.rint(adults).astype(np.int64), chances).astype(float)


def survivors_by_stage(
    generator: np.random.Generator, counts: Array, dying: Array, moves: Sequence[Link], rates: Array
) -> Array:
    """Each individual dies, takes one of the `moves` or stays: a multinomial draw for each stage.

    `counts` and `dying` are (replicate, compartment, ...), and `rates` (replicate, move, ...).
    """
    sources = [move.source for move in moves]
    ways = [1 + sources[:number].count(source) for number, source in enumerate(sources)]
    chances = np.zeros((*counts.shape, max(ways) + 2))  # Staying is last, and takes what is left.
    chances[..., 0] = dying
    for number, (source, way) in enumerate(zip(sources, ways, strict=True)):
        chances[:, source, ..., way] = rates[:, number]
    chances = np.where(counts[..., None] > 0, chances.clip(0), 0.0)
    chances /= np.maximum(chances.sum(axis=-1, keepdims=True), 1.0)
    fates = generator.multinomial(np.rint(counts).astype(np.int64), chances)
    after = fates[..., -1].astype(float)
    for move, way in zip(moves, ways, strict=True):
        after[:, move.target] += fates[:, move.source, ..., way]
    return after


def _drawing(function: Any) -> Any:
    """Compiled with reference counting, which a Generator's methods need. It is slow, so their
    callers do without.
    """
    return compiled(function, _nrt=True, no_cpython_wrapper=True)


@_drawing
def poisson(generator: np.random.Generator, mean: float) -> float:
    if mean < NEARLY_NORMAL:
        return float(generator.poisson(mean))
    return float(np.rint(mean + math.sqrt(mean) * generator.standard_normal()))


@_drawing
def binomial(generator: np.random.Generator, count: float, chance: float) -> float:
    """Numba's own loses a tiny chance in rounding 1 - chance, so that case is a Poisson draw."""
    rarer = max(0.0, min(chance, 1 - chance))
    if rarer < _TINY_CHANCE:
        hits = min(count, poisson(generator, count * rarer))
    else:
        hits = float(generator.binomial(int(count), rarer))
    return hits if chance <= 0.5 else count - hits


@partial(compiled, _nrt=True)
def birth_and_death(
    generator: np.random.Generator, count: float, births: float, deaths: float, supply: float
) -> float:
    """Kendall's solution of the linear process; `births` and `deaths` are rates times the time.

    A line either dies out or has a geometric number of members. `supply` is the mean number that
    is born to others in that time, of whom a Poisson number is left.
    """
    net = min(births - deaths, 200.0)
    spread = math.expm1(net) / net if abs(net) > _NO_GROWTH else 1.0
    lines = count - binomial(generator, count, deaths * spread / (1 + births * spread))
    if lines > 0 and births > 0:
        lines += poisson(generator, generator.standard_gamma(lines) * births * spread)
    return float(lines + poisson(generator, supply * spread) if supply > 0 else lines)


@partial(compiled, _nrt=True)
def along_link(
    generator: np.random.Generator, count: float, expected: float, is_birth: bool
) -> float:
    """How many are born to so many, or leave them for another stage, if nothing else happens.

    `expected` is the rate per head times the time.
    """
    if is_birth:
        return float(poisson(generator, count * expected))
    return float(binomial(generator, count, -math.expm1(-expected)))


@_drawing
def _uniform(generator: np.random.Generator) -> float:
    return generator.random()


@internal
def hop(
    grid: Grid,
    generator: np.random.Generator,
    counts: Array,
    arrivals: Array,
    exits: Array,
    step: float,
    whole: bool,
) -> None:
    """Each individual takes a way out of its cell with the chance `step` times that way's rate.

    `exits` is (row, way, column). What is not made of `whole` individuals moves in shares.
    """
    rows, last = len(counts), grid.columns - 1
    for row in range(rows):
        for column in range(last + 1):
            arrivals[row, column] = 0.0
    for row in range(rows):
        to_row = (row, row, grid.below[row], grid.above[row])
        for column in range(last + 1):
            west = column - 1 if column else grid.west
            east = column + 1 if column < last else grid.east
            to_column, left = (west, east, column, column), counts[row, column]
            if whole and left <= _FEW:
                for _ in range(int(left)):
                    draw, way = _uniform(generator) / step, 0
                    while way <= _SIDES and draw >= exits[row, way, column]:
                        draw, way = draw - exits[row, way, column], way + 1
                    left -= way <= _SIDES
                    if way < _SIDES:
                        arrivals[to_row[way], to_column[way]] += 1
            else:
                undecided = 1.0
                for way in range(_SIDES + 1):
                    chance = exits[row, way, column] * step
                    if chance > 0:
                        share = chance / max(undecided, chance)
                        movers = binomial(generator, left, share) if whole else left * share
                        left, undecided = left - movers, undecided - chance
                        if way < _SIDES:
                            arrivals[to_row[way], to_column[way]] += movers
            arrivals[row, column] += left
    for row in range(rows):
        for column in range(last + 1):
            counts[row, column] = arrivals[row, column]
