"""A state with one part replaced, and all that the part does not tell kept as it was.

Each function takes a state (replicate, compartment, row, column) and returns a new one. A part that
is replaced by itself changes nothing, not even by rounding.
"""

from __future__ import annotations

import numpy as np

from spatialri.numerics import Array
from spatialri.space.system import System
from spatialri.space.trait_means import LEAST_DENSITY, origins, trait_means


def with_density(system: System, state: Array, new: Array) -> Array:
    """`new` is (replicate, species, row, column)."""
    census = system.census
    pure = [census.owners[lead] for lead in census.leads]
    stages = _shared(system, census.by_stage(state, 1), census.densities(state, 1), new, pure)
    return with_stages(system, state, stages)


def with_genotypes(system: System, state: Array, new: Array) -> Array:
    """`new` is (replicate, genotype, row, column)."""
    census = system.census
    old, every = census.genotype_densities(state, 1), list(range(len(census.genotypes)))
    stages = _shared(system, census.by_genotype(state, 1), old, new, every)
    return with_genotype_stages(system, state, stages)


def with_stages(system: System, state: Array, new: Array) -> Array:
    """`new` is (replicate, species, stage, row, column).

    Hybrids change by the smaller of the two species' factors, so that no pure density need be
    negative, and pure individuals make up the rest of each ancestry.
    """
    if system.census.hybrids:
        genotypes = system.census.by_genotype(state, 1)
        pure, hybrids = genotypes[:, ::2], genotypes[:, 1:2]
        factors = _ratio(new, system.census.by_stage(state, 1))
        least = factors.min(axis=1, keepdims=True)
        # Not new - hybrids / 2, whose rounding would swamp a rare pure genotype.
        pure = np.where(hybrids > 0, factors * pure + (factors - least) * hybrids / 2, new)
        new = np.concatenate([pure[:, :1], least * hybrids, pure[:, 1:]], axis=1)
    return with_genotype_stages(system, state, new)


def with_genotype_stages(system: System, state: Array, new: Array) -> Array:
    """`new` is (replicate, genotype, stage, row, column). Newcomers have each trait's start."""
    changed = state.copy()
    system.census.by_genotype(changed, 1)[:] = new
    for index, heredity in system.carriers.items():
        before, after = state[:, heredity.species], changed[:, heredity.species]
        start = system.trait_starts[index]
        if start.shape != after.shape[1:]:  # The state is that of the well-mixed limit.
            start = system.landscape.mean(start)
        is_kept = (before > LEAST_DENSITY) | (after == before)
        kept = state[:, index] * _ratio(after, before)
        changed[:, index] = np.where(is_kept, kept, after * start)
    return changed


def with_trait(system: System, state: Array, trait: str, new: Array) -> Array:
    """`new` holds means (replicate, species, row, column), which count only where there is one."""
    old, carriers = trait_means(system, state, trait, 1), system.census.carriers(trait)
    carried = system.census.densities(state, 1) * (new - origins(system, trait)[:, None, None])
    changed = state.copy()
    changed[:, carriers] = np.where(np.isnan(old) | (new == old), state[:, carriers], carried)
    return changed


def _shared(system: System, stages: Array, old: Array, new: Array, genotypes: list[int]) -> Array:
    """Stages that add up to `new`, in their `old` shares, or else in those of these genotypes."""
    census, stages = system.census, stages.copy()
    counted = census.of_genotype(0)
    usual = np.array([system.shares_among(census.of_genotype(each)) for each in genotypes])
    own, old, new = stages[:, :, counted], old[:, :, None], new[:, :, None]
    shares = np.where(old > 0, _ratio(own, old), usual[..., None, None])
    stages[:, :, counted] = np.where(new == old, own, shares * new)
    return stages


def _ratio(part: Array, whole: Array) -> Array:
    return np.asarray(part / np.where(whole > 0, whole, np.inf))
