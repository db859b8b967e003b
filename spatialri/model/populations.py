"""The populations in a state: each species with its stages, and then each field.

A population arrives, lasts or is lost as a whole. Sterile males belong to none, and nor does a
stage that its species never enters, or a trait's carrier. Hybrids belong to both species.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialri.numerics import Array


@dataclass(frozen=True)
class Populations:
    """A sequence of each one's compartments, as their places in a state of `size` compartments."""

    names: Sequence[str]
    members: Sequence[list[int]]
    size: int
    species: int
    """How many of them are species."""

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[list[int]]:
        return iter(self.members)

    def __getitem__(self, index: int) -> list[int]:
        return self.members[index]

    def only(self, kept: Sequence[int]) -> Populations:
        """Those in a state that holds just these compartments, in their order there."""
        members = [[place for place, index in enumerate(kept) if index in own] for own in self]
        left = sorted((i for i, own in enumerate(members) if own), key=members.__getitem__)
        names, species = [self.names[i] for i in left], sum(i < self.species for i in left)
        return Populations(names, [members[i] for i in left], len(kept), species)

    def narrowed(self, index: int, members: list[int]) -> Populations:
        """With only these compartments in one population."""
        return replace(self, members=[members if i == index else own for i, own in enumerate(self)])

    def compartments(self, indices: Iterable[int]) -> list[int]:
        """Of these populations, each once."""
        return list(dict.fromkeys(place for index in indices for place in self[index]))

    def pure(self, index: int) -> list[int]:
        """The compartments of one population that belong to no other."""
        return [place for place in self[index] if place not in self.hybrids]

    @cached_property
    def hybrids(self) -> list[int]:
        """The compartments that belong to two populations."""
        return [int(place) for place in np.flatnonzero(self.belongs.sum(axis=0) > 1)]

    @cached_property
    def parts(self) -> list[list[int]]:
        """The compartments of each genotype and field, which do not overlap."""
        parts = [self.pure(index) for index in range(len(self))]
        return [own for own in (*parts[:1], self.hybrids, *parts[1:]) if own]

    @cached_property
    def belongs(self) -> NDArray[np.bool_]:
        """(population, compartment)"""
        return np.array([[index in own for index in range(self.size)] for own in self], dtype=bool)

    @cached_property
    def weights(self) -> Array:
        """(population, compartment): how much each counts in a total. A hybrid counts half."""
        return np.asarray(self.belongs / np.maximum(self.belongs.sum(axis=0), 1))

    @property
    def overlap(self) -> bool:
        """Whether any compartment belongs to two of them."""
        return bool(self.hybrids)

    @cached_property
    def kin(self) -> NDArray[np.bool_]:
        """(compartment, compartment): whether they are of one population."""
        return np.asarray(self.belongs.T @ self.belongs)

    def totals(self, state: Array, axis: int = 0) -> Array:
        """Each one's density, in place of the axis of compartments."""
        if len(self) == self.size and not self.overlap:
            return state
        if self.overlap:
            state = np.moveaxis(np.moveaxis(state, axis, -1) * self.weights.max(axis=0), -1, axis)
        return np.stack([state.take(own, axis).sum(axis=axis) for own in self], axis)

    def present(self, state: Array) -> NDArray[np.bool_]:
        """Whether each is anywhere in a state."""
        return np.asarray(self.belongs @ state.reshape(len(state), -1).any(axis=1))

    def occupied(self, present: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which compartments can be, where these populations are. Hybrids need both species."""
        rows = [present[own].all(axis=0) & own.any() for own in self.belongs.T]
        return np.array(rows)

    def by_compartment(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each population's value for all of its compartments.

        A hybrid has the mean of two numbers, and is true if either species is.
        """
        is_mean = self.overlap and values.dtype != bool
        return np.asarray(values @ (self.weights if is_mean else self.belongs))
