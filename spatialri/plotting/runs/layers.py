"""The layers of a run besides its organisms: a field, the hybrids alone, and a mean trait."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import xarray as xr

from spatialri.errors import InputError, choose, quote
from spatialri.model.parameters import as_list
from spatialri.numerics import Array
from spatialri.plotting.core.colours import FIELD, Colour, SignedScale, coarsen, line_style
from spatialri.plotting.runs.frames import Frames, Stage
from spatialri.runs.measures import trait_measures

Traits: TypeAlias = str | Sequence[str] | None
RARE = 0.01
"""A mean trait is not drawn where its species has less than this share of its usual density."""


def layers_of(run: xr.Dataset, replicate: int, stage: Stage, trait: Traits) -> list[Frames]:
    """What a user asks for: the organisms, one stage of them, or each of the named traits."""
    frames = Frames(run, replicate, stage)
    if trait is None:
        return [frames]
    if not frames.traits:
        raise InputError(f"There is no trait {quote(trait)}: this result has no traits.")
    if not (names := [choose("trait", name, frames.traits) for name in as_list(trait)]):
        raise InputError("trait is an empty list. Name a trait, or leave it out.")
    return [TraitFrames(run, replicate, name) for name in dict.fromkeys(names)]


def layer_of(run: xr.Dataset, replicate: int, stage: Stage, trait: Traits) -> Frames:
    first, *others = layers_of(run, replicate, stage, trait)
    if others:
        raise InputError(f"One panel shows one trait, not {quote(trait)}.")
    return first


def further_layers(frames: Frames) -> list[Frames]:
    """Those that get maps of their own, below that of the organisms."""
    fields = [FieldFrames(frames, name) for name in frames.fields]
    return [HybridFrames(frames), *fields] if frames.hybrids else [*fields]


class _OneRow(Frames):
    def _sample(self) -> Sequence[int]:
        return range(len(self.times))  # No record says when it peaks.


class FieldFrames(_OneRow):
    def __init__(self, frames: Frames, name: str) -> None:
        super().__init__(frames.run)
        self.variable, self.quantity = name, self.label(name)
        self.lines = [(line_style(0, FIELD), self.quantity)]

    @property
    def heading(self) -> str:
        return "density"  # and of no stage


class HybridFrames(_OneRow):
    """Without red-green vision a map has only two dimensions of colour, too few for few hybrids."""

    def __init__(self, frames: Frames) -> None:
        super().__init__(frames.run)
        self.lines = [(self.lines[1][0], "hybrids alone")]

    def read(self, index: int, name: str | None = None) -> Array:
        return super().read(index, name)[slice(None) if name else slice(1, 2)]


class TraitFrames(Frames):
    """Each species' mean trait. It is NaN where the species is rare, as means there run wild."""

    scale_type, blank = SignedScale, "rare or absent"

    def __init__(self, run: xr.Dataset, replicate: int, trait: str) -> None:
        super().__init__(run, replicate)
        self.variable, self.quantity = trait, f"mean {trait}"
        self.mean, self.displacement = trait_measures(trait)

    @property
    def heading(self) -> str:
        return self.quantity

    @property
    def ramps(self) -> list[tuple[Colour | None, str]]:
        return [(None, "")]

    @cached_property
    def pictures(self) -> list[Frames]:
        parts = (self.run.isel(species=[index]) for index in range(len(self.species)))
        return [TraitFrames(part, 0, self.variable) for part in parts]

    @property
    def subject(self) -> str:
        return self.species[0]

    def read(self, index: int, name: str | None = None) -> Array:
        if name or not self.axes:  # The mean of all individuals is NaN once a species is lost.
            return super().read(index, name or self.mean)
        return self._means_and_weights(index)[0]

    def _means_and_weights(self, index: int) -> tuple[Array, Array]:
        means, densities = self.read(index, self.variable), self.read(index, "density")
        least = RARE * self._usual[index].reshape(-1, *[1] * len(self.axes))
        common = (densities >= least) & ~np.isnan(means)
        return np.where(common, means, np.nan), densities * common

    @cached_property
    def _usual(self) -> Array:
        """(time, species): its peak then, or in decline the highest mean density that it has had.

        An earlier peak would not do, since a crowded point of release would hide all the rest.
        """
        names = ("peak_density", "mean_density")
        peaks, means = (self.run[name].transpose("time", ...).to_numpy() for name in names)
        return np.asarray(np.fmax(peaks, np.fmax.accumulate(means)))

    def blocks(self, index: int, enough: Sequence[int]) -> tuple[Array, Array | None]:
        """The mean of a block is that of its individuals."""
        means, weights = self._means_and_weights(index)
        sums, cover = coarsen(np.nan_to_num(means) * weights, enough)
        numbers = coarsen(weights, enough)[0]
        return sums / np.where(numbers > 0, numbers, np.nan), cover

    def peaks(self) -> Array:
        """The lowest and the highest that are drawn at each time."""
        return self._extremes

    peak_totals = peaks

    @cached_property
    def _extremes(self) -> Array:
        frames = map(self.read, range(len(self.times)))
        return np.array([(np.fmin.reduce(f, None), np.fmax.reduce(f, None)) for f in frames])
