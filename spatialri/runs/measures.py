"""What is measured on every frame, and how much each frame counts in a mean over time."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from spatialri.model.hybrids import hybrid_deficit
from spatialri.numerics import Array
from spatialri.space.landscape import Landscape

Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]

PER_SPECIES = {
    "total": "density summed over the habitat's area",
    "mean_density": "mean density over the habitat",
    "peak_density": "highest density in any cell",
    "frequency": "share of all individuals",
}
OVERALL = {
    "segregation": "segregation: 0 for equal densities everywhere, 1 for no shared cell",
    "overlap": "Schoener's overlap, the smallest of any pair of species",
}
OF_HYBRIDS = {
    "hybrid_share": "hybrids' share of all individuals",
    "hybrid_deficit": "1 - hybrids / their number under random mating in each cell (F_IS)",
}
SYMPATRY = 0.05
"""A species is in sympatry where others are at least this share of the individuals."""
_NEXT_TO_NONE = 1e-4
"""Sympatry or allopatry with a smaller share of a species has no mean worth comparing."""
CELLS = (-2, -1)
"""The axes of a state that run over its cells."""
_EVEN = 1e-6


def measure(densities: Array, landscape: Landscape) -> dict[str, Array]:
    """For densities (replicate, species, row, column). A measure that is 0/0 is NaN."""
    count, peaks = densities.shape[1], densities.max(axis=CELLS)
    # From here on, these are individuals in units of the largest cell.
    densities = densities * landscape.relative_areas if landscape.geographic else densities
    sums, largest = densities.sum(axis=CELLS), landscape.areas.max()
    cells = landscape.mask.sum(axis=1) @ landscape.relative_areas[:, 0]
    everyone = sums.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        # For two species this is sum |n1 - n2| / sum (n1 + n2).
        segregation = (count * densities.max(axis=1).sum(axis=CELLS) / everyone - 1) / (count - 1)
        totals = sums[..., None, None]
        common = (
            np.minimum(densities[:, i] / totals[:, i], densities[:, j] / totals[:, j])
            for i, j in combinations(range(count), 2)
        )
        overlaps = [shares.sum(axis=CELLS) for shares in common]
        return {
            "total": sums * largest,
            "mean_density": sums / cells,
            "peak_density": peaks,
            "frequency": sums / everyone[:, None],
            "segregation": np.clip(segregation, 0, 1),
            "overlap": np.minimum(np.min(overlaps, axis=0), 1) if overlaps else everyone * np.nan,
        }


def measure_hybrids(genotypes: Array, landscape: Landscape) -> dict[str, Array]:
    """For densities (replicate, genotype, row, column)."""
    totals = landscape.total(genotypes)
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "genotype_total": totals,
            "hybrid_share": totals[:, 1] / totals.sum(axis=1),
            "hybrid_deficit": hybrid_deficit(genotypes.swapaxes(0, 1), landscape.total),
        }


def trait_measures(trait: str) -> dict[str, str]:
    """The names and meanings of those that each species has."""
    return {
        f"{trait}_mean": f"mean {trait} of all individuals",
        f"{trait}_displacement": f"mean {trait} in sympatry less that in allopatry",
    }


def measure_trait(
    trait: str, means: Array, densities: Array, landscape: Landscape
) -> dict[str, Array]:
    """For arrays (replicate, species, row, column). Cells without a mean are left out."""
    everyone, known = densities.sum(axis=1, keepdims=True), np.isfinite(means)
    shared = everyone - densities >= SYMPATRY * everyone
    means, densities = np.where(known, means, 0.0), np.where(known, densities, 0.0)
    parts = np.stack([densities * shared, densities * ~shared])
    numbers, sums = landscape.total(parts), landscape.total(parts * means)
    total = numbers.sum(axis=0)
    sympatric, allopatric = sums / np.where(numbers > _NEXT_TO_NONE * total, numbers, np.nan)
    found = {
        f"{trait}_mean": sums.sum(axis=0) / np.where(total > 0, total, np.nan),
        f"{trait}_displacement": sympatric - allopatric,
    }
    if means.shape[1] == 2:
        found[f"{trait}_divergence"] = np.ptp(sympatric, axis=1) - np.ptp(allopatric, axis=1)
    return found


def durations(times: Array) -> Array:
    """The time that is nearest to each frame: the weights of the trapezoid rule."""
    if len(times) == 1:
        return np.ones(1)
    return np.diff(np.concatenate([times[:1], (times[:-1] + times[1:]) / 2, times[-1:]]))


def evenly_spaced(times: Array, generations: bool) -> bool:
    """Even frames that are rounded to whole generations count too."""
    steps = np.diff(times)
    return len(steps) < 2 or bool(np.ptp(steps) <= generations + _EVEN * steps.mean())
