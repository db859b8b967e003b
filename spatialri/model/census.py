"""Which compartments of a state make up which species.

A state holds each genotype's stages, then the fields, and at last the carriers of each trait. The
genotypes are the species, with their hybrids between them if they have any. A genotype without a
life cycle is one compartment.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from spatialri.errors import InputError, choose, quote
from spatialri.model.parameters import as_list
from spatialri.model.populations import Populations
from spatialri.numerics import Array

HYBRID = "hybrid"


def hardy_weinberg(ancestry: Array) -> Array:
    """The three genotypes under random mating, from two species' densities along axis 0."""
    (first, second), total = ancestry, ancestry.sum(axis=0)
    p, q = ancestry / np.where(total > 0, total, 1)
    return np.array([p * first, 2 * q * first, q * second])


@dataclass(frozen=True)
class Census:
    species: tuple[str, ...]
    fields: tuple[str, ...] = ()
    stages: tuple[str, ...] = ()
    """Those of every species. Empty without a life cycle."""
    breeding: tuple[str, ...] = ()
    """The stages that have offspring, and their males."""
    uncounted: tuple[str, ...] = ()
    """The stages that are no part of a species' density, as sterile males are not."""
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Names for several stages, such as "adult" for both sexes."""
    unentered: tuple[int, ...] = ()
    """The compartments of stages that only other species enter."""
    hybrids: bool = False
    """If so, a species' density is its ancestry, in which a hybrid counts half."""
    traits: tuple[str, ...] = ()

    @classmethod
    def stored_in(cls, result: Any) -> Census:
        """The species, genotypes and stages of a result or a sweep, from its coordinates."""
        species = tuple(map(str, result["species"].to_numpy()))
        hybrids = len(species) == 2 and result.sizes.get("genotype") == 3
        if "stage" not in result.dims or "uncounted" not in result["stage"].attrs:
            return cls(species, hybrids=hybrids)
        stage = result["stage"]
        uncounted, groups = (json.loads(stage.attrs[key]) for key in ("uncounted", "groups"))
        stages = tuple(map(str, stage.to_numpy()))
        # A user may have selected among the stages, and half a group must not pass for all of it.
        groups = {name: tuple(own) for name, own in groups.items() if {*own} <= {*stages}}
        return cls(species, (), stages, (), tuple(uncounted), groups, hybrids=hybrids)

    @property
    def coordinates(self) -> dict[str, Any]:
        """For an xarray Dataset, from which `stored_in` reads them."""
        roles = {"uncounted": json.dumps(self.uncounted), "groups": json.dumps(self.groups)}
        stages = {"stage": ("stage", list(self.stages), roles)} if self.stages else {}
        genotypes = {"genotype": list(self.genotypes)} if self.hybrids else {}
        return {"species": list(self.species), **genotypes, **stages}

    @property
    def genotypes(self) -> tuple[str, ...]:
        return (self.species[0], HYBRID, self.species[1]) if self.hybrids else self.species

    @cached_property
    def ancestry(self) -> Array:
        """(species, genotype): how much each genotype counts in each species' density."""
        return np.array([[1, 0.5, 0], [0, 0.5, 1]]) if self.hybrids else np.eye(len(self.species))

    @property
    def is_structured(self) -> bool:
        """Whether a species is more than one compartment."""
        return bool(self.stages) or self.hybrids

    @property
    def per_species(self) -> int:
        return len(self.stages) or 1

    @property
    def organisms(self) -> int:
        """How many compartments belong to the species. The fields follow them."""
        return len(self.genotypes) * self.per_species

    @property
    def first_carrier(self) -> int:
        """The compartments before it are densities."""
        return self.organisms + len(self.fields)

    def carriers(self, trait: str) -> list[int]:
        """A trait's compartment for each species."""
        first = self.first_carrier + self.traits.index(trait) * len(self.species)
        return list(range(first, first + len(self.species)))

    @property
    def counted(self) -> tuple[str, ...]:
        return tuple(stage for stage in self.stages if stage not in self.uncounted)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of every compartment, such as "u.larva"."""
        staged = [f"{name}.{stage}" for name in self.genotypes for stage in self.stages]
        carriers = [f"{trait} of {name}" for trait in self.traits for name in self.species]
        return (*(staged or self.genotypes), *self.fields, *carriers)

    def stages_named(self, given: Any) -> tuple[str, ...]:
        """The stages that a user means by a name, or a list of names."""
        if not self.stages:
            raise InputError(
                f"There is no stage {quote(given)}: this model has no stages. Type them in, or add "
                "a term such as juveniles."
            )
        names = [choose("stage", each, [*self.stages, *self.groups]) for each in as_list(given)]
        if not names:
            raise InputError("stage is an empty list. Name a stage, or leave it out.")
        meant = {stage for name in names for stage in self.groups.get(name, (name,))}
        return tuple(stage for stage in self.stages if stage in meant)

    def members(self, species: int, stage: Any = None) -> list[int]:
        """The compartments of a species' pure individuals, as for `of_genotype`."""
        return self.of_genotype(2 * species if self.hybrids else species, stage)

    def of_genotype(self, genotype: int, stage: Any = None) -> list[int]:
        """Its compartments: those of the named stages, or all that count in a density."""
        wanted = self.counted if stage is None else self.stages_named(stage)
        places = [self.stages.index(name) for name in wanted] or [0]
        return [genotype * self.per_species + place for place in places]

    @cached_property
    def leads(self) -> list[int]:
        """One compartment of each species, to read what all its stages share."""
        return [self.members(index)[0] for index in range(len(self.species))]

    @cached_property
    def weights(self) -> Array:
        """(species, compartment): how much each compartment counts in each species' density."""
        weights = np.zeros((len(self.species), len(self.names)))
        for genotype, shares in enumerate(self.ancestry.T):
            weights[:, self.of_genotype(genotype)] = shares[:, None]
        return weights

    def by_genotype(self, state: Array, axis: int = 0) -> Array:
        """A view of the organisms, with (genotype, stage) in place of the axis of compartments."""
        axis %= state.ndim
        own = state[(*[slice(None)] * axis, slice(self.organisms))]
        split = (len(self.genotypes), self.per_species)
        return own.reshape(*state.shape[:axis], *split, *state.shape[axis + 1 :])

    def by_stage(self, state: Array, axis: int = 0) -> Array:
        """The organisms, with (species, stage) in place of the axis of compartments."""
        return self._as_species(self.by_genotype(state, axis), axis % state.ndim)

    def genotype_densities(self, state: Array, axis: int = 0) -> Array:
        """Each genotype's sum over its stages, in place of the axis of compartments."""
        axis %= state.ndim
        if not self.stages:  # Called for every frame, so the plain case is kept quick.
            return state[(*[slice(None)] * axis, slice(self.organisms))]
        staged = np.moveaxis(self.by_genotype(state, axis), axis + 1, 0)
        first, *others = (staged[at] for at in self.members(0))
        return np.asarray(sum(others, first))

    def densities(self, state: Array, axis: int = 0) -> Array:
        """Each species' density, in place of the axis of compartments."""
        return self._as_species(self.genotype_densities(state, axis), axis % state.ndim)

    def _as_species(self, genotypes: Array, axis: int) -> Array:
        if not self.hybrids:
            return genotypes
        return np.asarray(genotypes.take([0, 2], axis) + genotypes.take([1], axis) / 2)

    @cached_property
    def populations(self) -> Populations:
        count, counted = len(self.names), (np.flatnonzero(row).tolist() for row in self.weights)
        species = [[index for index in own if index not in self.unentered] for own in counted]
        members = [*species, *([field] for field in range(self.organisms, self.first_carrier))]
        return Populations((*self.species, *self.fields), members, count, len(species))

    @cached_property
    def owners(self) -> list[int]:
        """For each compartment, its number among the genotypes and then the fields.

        A carrier has its species'. Without hybrids, these are the numbers of the `populations`.
        """
        counts = [self.per_species] * len(self.genotypes) + [1] * len(self.fields)
        owners = [index for index, count in enumerate(counts) for _ in range(count)]
        return owners + [*range(len(self.species))] * len(self.traits)

    def by_owner(self, values: Array) -> Array:
        """Each species' or field's value for all its compartments. A hybrid has the mean."""
        if self.hybrids:
            values = np.insert(values, 1, values[:2].mean(axis=0), axis=0)
        return values[self.owners]

    def randomly_mated(self, densities: Array) -> Array:
        """The genotypes in Hardy-Weinberg shares, from the species' densities along axis 0."""
        return hardy_weinberg(densities) if self.hybrids else densities

    @cached_property
    def pooling(self) -> Array:
        """The matrix that `pooled` applies. Empty where it would change nothing."""
        if not self.is_structured:
            return np.zeros((0, 0))
        return np.asarray(np.maximum(self.weights.T @ self.weights, np.eye(len(self.names))))

    def pooled(self, values: Array) -> Array:
        """(..., compartment), with each stage's value replaced by the sum for its species."""
        return values @ self.pooling.T if self.is_structured else values
