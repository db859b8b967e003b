"""Densities as whole numbers of individuals."""

from __future__ import annotations

import numpy as np

from spatialri.errors import InputError, warn
from spatialri.model.numeric import Array
from spatialri.space.system import System

FEW_PER_CELL = 10
MOST_PER_CELL = 1e15


def whole_individuals(
    system: System, state: Array, individuals: float, generator: np.random.Generator
) -> Array:
    """The state rounded to whole individuals, up or down at random so that means are kept."""
    per_density, species = individuals * system.landscape.cell_area, len(system.species)
    counts = state[:, :species] * per_density
    fullest = float(counts[0].sum(axis=0).max())
    if fullest > MOST_PER_CELL:
        raise InputError(
            f"individuals = {individuals:g} puts {fullest:.3g} in a cell, and the limit is "
            f"{MOST_PER_CELL:g}. Leave it out for the deterministic model."
        )
    if 0 < fullest < FEW_PER_CELL and system.landscape.dimensions:
        warn(
            f"The fullest cell starts with only {fullest:.2g} individuals. They meet only within a "
            "cell, so the cell size is part of the model. Use larger cells or more individuals "
            "unless neighbourhoods this small are what you mean."
        )
    rounded = state.copy()
    rounded[:, :species] = np.floor(counts.round(9) + generator.random(counts.shape)) / per_density
    return rounded
