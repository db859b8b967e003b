"""The sentences of a verdict on hybrids and on the displacement of traits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from spatialri.model.census import Census
from spatialri.numerics import Array
from spatialri.runs.diagnostics import how_often, share
from spatialri.runs.measures import Flags
from spatialri.wording import listed

_ALL_BUT_GONE = 0.95
"""The share of a species' ancestry that hybrids then carry."""
_NO_SHIFT = 1e-6
"""A displacement within this share of a mean trait is a solver's error."""


def genetic_remarks(census: Census, present: Flags, measures: Mapping[str, Array]) -> Iterator[str]:
    """With replicates, a number is the mean of those that the sentence is about."""
    if census.hybrids:
        yield from _on_hybrids(census, present[:, 0] & present[:, 1], measures)
    for trait in census.traits:
        yield from _on_displacement(census, trait, measures)


def _on_hybrids(census: Census, both: Flags, measures: Mapping[str, Array]) -> Iterator[str]:
    meet = both & np.isfinite(measures["hybrid_deficit"])
    if not meet.any():
        return
    hybrids, deficit = (measures[name][meet].mean() for name in ("hybrid_share", "hybrid_deficit"))
    yield (
        f"{'Where both persist, hybrids' if not meet.all() else 'Hybrids'} are {share(hybrids)} of "
        f"all individuals, with a deficit from random mating of {round(deficit, 3) + 0.0:g}."
    )
    for name, pure in zip(census.species, measures["genotype_total"].T[::2], strict=True):
        halves = measures["genotype_total"][both, 1] / 2
        carried = halves / (halves + pure[both])
        if (gone := carried > _ALL_BUT_GONE).any():
            yield (
                f"{how_often(gone.sum(), len(both))}{name!r} is all but gone as a pure species: "
                f"hybrids carry {share(carried[gone].mean())} of its ancestry."
            )


def _on_displacement(census: Census, trait: str, measures: Mapping[str, Array]) -> Iterator[str]:
    shifts = [*map(_defined, measures[f"{trait}_displacement"].T)]
    rounding = _NO_SHIFT * np.abs(_defined(measures[f"{trait}_mean"])).max(initial=0.0)
    if not any((np.abs(own) > rounding).any() for own in shifts):
        return
    parts = [
        f"{own.mean():+.3g} in {name}"
        for name, own in zip(census.species, shifts, strict=True)
        if len(own)
    ]
    yield f"From allopatry to sympatry, {trait} is displaced by {listed(parts)}."
    if len(gaps := _defined(measures.get(f"{trait}_divergence", np.empty(0)))):
        way = "further apart" if gaps.mean() >= 0 else "closer together"
        yield f"In sympatry the two are {abs(gaps.mean()):.3g} {way}."


def _defined(values: Array) -> Array:
    return values[np.isfinite(values)]
