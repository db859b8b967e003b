"""Densities as whole numbers of individuals."""

from __future__ import annotations

import numpy as np

from spatialri.errors import InputError, warn
from spatialri.model.numeric import Array
from spatialri.solvers import streams
from spatialri.space.system import System

FEW_PER_CELL = 10
MOST_PER_CELL = 1e15
EXPLOSION = 100 * MOST_PER_CELL
NEARLY_NORMAL = 1e11
"""A Poisson mean from which we draw a normal. The usual sampler's variance is wrong by 1e14."""


def whole_individuals(
    system: System, state: Array, individuals: float, generator: np.random.Generator
) -> Array:
    """The state rounded to whole individuals, up or down at random so that means are kept."""
    per_density, species = individuals * system.landscape.areas, len(system.species)
    counts = state[:, :species] * per_density
    _check_numbers(system, counts[0], individuals)
    whole, rounded = np.floor(counts + 1e-9), state.copy()
    rounded[:, :species] = (whole + (generator.random(counts.shape) < counts - whole)) / per_density
    return rounded


def _check_numbers(system: System, counts: Array, individuals: float) -> None:
    fullest = float(counts.sum(axis=0).max())
    if fullest > MOST_PER_CELL:
        raise InputError(
            f"individuals = {individuals:g} puts {fullest:.3g} in a cell, and the limit is "
            f"{MOST_PER_CELL:g}. Leave it out for the deterministic model."
        )
    if 0 < fullest < FEW_PER_CELL - 1e-9 and system.landscape.dimensions:
        warn(
            f"The fullest cell starts with only {fullest:.2g} individuals. They meet only within a "
            "cell, so the cell size is part of the model. Use larger cells or more individuals "
            "unless neighbourhoods this small are what you mean."
        )
    for species, total in zip(system.species, counts.sum(axis=(1, 2)), strict=True):
        if 0 < total < 1 - 1e-9:
            warn(
                f"With individuals = {individuals:g}, {species.name!r} starts with {total:.2g} of "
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
