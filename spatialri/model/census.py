"""Which compartments of a state make up which species.

A state holds the first species' stages, then the next species', and at last the fields. A species
without a life cycle is one compartment.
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

    @classmethod
    def stored_in(cls, result: Any) -> Census:
        """The species and stages of a result or a sweep, from its coordinates."""
        species = tuple(map(str, result["species"].to_numpy()))
        if "stage" not in result.dims or "uncounted" not in result["stage"].attrs:
            return cls(species)
        stage = result["stage"]
        uncounted, groups = (json.loads(stage.attrs[key]) for key in ("uncounted", "groups"))
        stages = tuple(map(str, stage.to_numpy()))
        # A user may have selected among the stages, and half a group must not pass for all of it.
        groups = {name: tuple(own) for name, own in groups.items() if {*own} <= {*stages}}
        return cls(species, (), stages, (), tuple(uncounted), groups)

    @property
    def coordinates(self) -> dict[str, Any]:
        """For an xarray Dataset, from which `stored_in` reads them."""
        roles = {"uncounted": json.dumps(self.uncounted), "groups": json.dumps(self.groups)}
        stages = {"stage": ("stage", list(self.stages), roles)} if self.stages else {}
        return {"species": list(self.species), **stages}

    @property
    def per_species(self) -> int:
        return len(self.stages) or 1

    @property
    def organisms(self) -> int:
        """How many compartments belong to the species. The fields follow them."""
        return len(self.species) * self.per_species

    @property
    def counted(self) -> tuple[str, ...]:
        return tuple(stage for stage in self.stages if stage not in self.uncounted)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of every compartment, such as "u.larva"."""
        staged = [f"{name}.{stage}" for name in self.species for stage in self.stages]
        return (*(staged or self.species), *self.fields)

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
        """A species' compartments: those of the named stages, or all that count in its density."""
        wanted = self.counted if stage is None else self.stages_named(stage)
        places = [self.stages.index(name) for name in wanted] or [0]
        return [species * self.per_species + place for place in places]

    @cached_property
    def leads(self) -> list[int]:
        """One compartment of each species, to read what all its stages share."""
        return [self.members(index)[0] for index in range(len(self.species))]

    @cached_property
    def weights(self) -> Array:
        """(species, compartment): how much each compartment counts in each species' density."""
        weights = np.zeros((len(self.species), len(self.names)))
        for index, row in enumerate(weights):
            row[self.members(index)] = 1.0
        return weights

    def by_stage(self, state: Array, axis: int = 0) -> Array:
        """The species' part, with (species, stage) in place of the axis of compartments."""
        axis %= state.ndim
        own = state[(*[slice(None)] * axis, slice(self.organisms))]
        split = (len(self.species), self.per_species)
        return own.reshape(*state.shape[:axis], *split, *state.shape[axis + 1 :])

    def densities(self, state: Array, axis: int = 0) -> Array:
        """Each species' sum over its stages, in place of the axis of compartments."""
        axis %= state.ndim
        if not self.stages:  # Called for every frame, so the plain case is kept quick.
            return state[(*[slice(None)] * axis, slice(len(self.species)))]
        staged = np.moveaxis(self.by_stage(state, axis), axis + 1, 0)
        first, *others = (staged[at] for at in self.members(0))
        return np.asarray(sum(others, first))

    @cached_property
    def populations(self) -> Populations:
        count, counted = len(self.names), map(self.members, range(len(self.species)))
        species = [[index for index in own if index not in self.unentered] for own in counted]
        members = [*species, *([field] for field in range(self.organisms, count))]
        return Populations((*self.species, *self.fields), members, count, len(species))

    @cached_property
    def owners(self) -> list[int]:
        """For each compartment, the number of its species or field among the `populations`."""
        counts = [self.per_species] * len(self.species) + [1] * len(self.fields)
        return [index for index, count in enumerate(counts) for _ in range(count)]

    @cached_property
    def pooling(self) -> Array:
        """The matrix that `pooled` applies. Empty where it would change nothing."""
        if not self.stages:
            return np.zeros((0, 0))
        return np.asarray(np.maximum(self.weights.T @ self.weights, np.eye(len(self.names))))

    def pooled(self, values: Array) -> Array:
        """(..., compartment), with each stage's value replaced by the sum for its species."""
        return values @ self.pooling.T if self.stages else values
