"""The populations of a community: each species with its stages, and then each field.

A population arrives, lasts or is lost as a whole. Sterile males belong to none, and so stay absent.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialri.model.census import Census
from spatialri.numerics import Array


class Populations:
    """`members` lists the compartments of each."""

    def __init__(self, members: Sequence[list[int]], compartments: int) -> None:
        self.members = members
        self._belongs = np.array([np.isin(np.arange(compartments), own) for own in members])
        self.kin: NDArray[np.bool_] = self._belongs.T @ self._belongs
        """(compartment, compartment): whether they are of one population."""

    @classmethod
    def of(cls, census: Census) -> Populations:
        species = [census.members(index) for index in range(len(census.species))]
        count = len(census.names)
        return cls([*species, *([field] for field in range(census.organisms, count))], count)

    def narrowed(self, index: int, members: list[int]) -> Populations:
        """With only these compartments in one population."""
        changed = [members if i == index else own for i, own in enumerate(self.members)]
        return Populations(changed, len(self.kin))

    def compartments(self, indices: Iterable[int]) -> list[int]:
        return [compartment for index in indices for compartment in self.members[index]]

    def totals(self, state: Array) -> Array:
        """(population, ...), of a state with one or two axes."""
        return np.asarray(self._belongs @ state)

    def present(self, state: Array) -> NDArray[np.bool_]:
        """Whether each is anywhere in a state."""
        return np.asarray(self._belongs @ state.reshape(len(state), -1).any(axis=1))

    def by_compartment(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each population's value for all of its compartments."""
        return np.asarray(values @ self._belongs)
