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
        return [compartment for index in indices for compartment in self[index]]

    @cached_property
    def belongs(self) -> NDArray[np.bool_]:
        """(population, compartment)"""
        return np.array([[index in own for index in range(self.size)] for own in self], dtype=bool)

    @cached_property
    def overlap(self) -> bool:
        """Whether any compartment belongs to two of them."""
        return bool((self.belongs.sum(axis=0) > 1).any())

    @cached_property
    def kin(self) -> NDArray[np.bool_]:
        """(compartment, compartment): whether they are of one population."""
        return np.asarray(self.belongs.T @ self.belongs)

    def totals(self, state: Array, axis: int = 0) -> Array:
        """Each one's density, in place of the axis of compartments."""
        if len(self) == self.size and not self.overlap:
            return state
        if self.overlap:  # A hybrid counts half to each.
            shares = 1 / np.maximum(self.belongs.sum(axis=0), 1)
            state = np.moveaxis(np.moveaxis(state, axis, -1) * shares, -1, axis)
        return np.stack([state.take(own, axis).sum(axis=axis) for own in self], axis)

    def present(self, state: Array) -> NDArray[np.bool_]:
        """Whether each is anywhere in a state."""
        return np.asarray(self.belongs @ state.reshape(len(state), -1).any(axis=1))

    def by_compartment(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each population's value for all of its compartments."""
        return np.asarray(values @ self.belongs)
