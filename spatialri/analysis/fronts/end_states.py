"""The steady states on uniform ground that a front can join, from the well-mixed equilibria."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialri.analysis.fronts import results
from spatialri.analysis.fronts.homogeneous import Homogeneous, compartments_with, mixtures
from spatialri.analysis.fronts.invader import Invader
from spatialri.analysis.phase.equilibria import equilibria_of
from spatialri.errors import InputError
from spatialri.numerics import NEGLIGIBLE_RATE, Array
from spatialri.space.system import System

_CROWDED, _SCARCE = 1e12, 1e-6
"""Multiples of a usual density."""


@dataclass(frozen=True, eq=False)
class EndStates:
    """What lies on either side of a contact, and what else may come to lie between."""

    medium: Homogeneous
    """With the chosen species, in their order, and the fields."""
    left: Array
    right: Array
    between: tuple[Array, ...]
    """The other stable states."""
    cycling: bool
    """Whether either side circles its state instead of resting on it."""
    neutral: bool
    """Whether a whole line of steady states joins the sides."""

    @classmethod
    def of(cls, system: System, chosen: list[int]) -> EndStates:
        """For one or two species of a system without maps."""
        kept = compartments_with(system, chosen)
        found = equilibria_of(system, [i for i in range(len(system.names)) if i not in kept])
        order = np.argsort(np.argsort(kept))
        points = [one.state[order] for one in found if not one.dimension]
        highest = np.max([np.zeros(len(kept)), *points], axis=0)
        medium = Homogeneous(system, tuple(kept), highest)
        medium = replace(medium, scales=medium.scales_of(highest))
        (left, left_cycles), (right, right_cycles) = (_side(medium, points, own) for own in (0, 1))
        medium = replace(medium, scales=medium.scales_of(np.maximum(left, right), medium.scales))
        medium.check(mixtures(left, right))
        between = [p for p in points if p is not left and p is not right and _holds(medium, p)]
        lines = (one.state[order] for one in found if one.dimension)
        neutral = any(medium.densities(state).all() for state in lines) and all(
            Invader.among(medium, own, state).rate == 0
            for own, state in zip(range(len(chosen)), (right, left), strict=False)
        )
        return cls(medium, left, right, tuple(between), left_cycles or right_cycles, neutral)

    @cached_property
    def natural_units(self) -> tuple[float, Array]:
        return self.medium.natural_units(self.left, self.right)

    @cached_property
    def abrupt(self) -> bool:
        """Whether births or deaths jump at some density between the sides."""
        ways = (mixtures(self.left, self.right, count)[:, 1:-1] for count in (1000, 16000))
        totals = (self.medium.values(states, "gains", "losses") for states in ways)
        coarse, fine = (np.abs(np.diff(each)).max(axis=-1) for each in totals)
        return bool((fine > coarse / 2 + NEGLIGIBLE_RATE * coarse.max()).any())

    @property
    def occupied(self) -> list[int]:
        """The sides that have a species: 0 is the left, and 1 the right."""
        sides = enumerate((self.left, self.right))
        return [side for side, state in sides if self.medium.densities(state).any()]

    @property
    def inhabited(self) -> bool:
        """Whether both sides have a species."""
        return len(self.occupied) == 2


def _side(medium: Homogeneous, points: list[Array], own: int) -> tuple[Array, bool]:
    """The fullest state of one species alone, or else the empty one, and whether it cycles."""
    count = medium.species
    for present in ([own] if own < count else [], []):
        kept = medium.without([index for index in range(count) if index not in present])
        alone = [p for p in points if np.flatnonzero(medium.densities(p)).tolist() == present]
        if not kept:
            return (alone[0] if alone else np.zeros(len(medium.present))), False
        part = medium.only(kept, medium.scales[kept])
        for point in sorted(alone, key=lambda p: tuple(-part.populations.totals(p[kept]))):
            values = _unstable(part, point[kept])
            # A real, positive eigenvalue marks a threshold or a state that a field invades.
            spirals = (values.imag != 0) | (values.real < 0)
            if spirals.all() or (not part.absent(point[kept]) and len(values) % 2 == 0):
                return point, bool(len(values))
        if len(part.populations) == len(present) == 1:
            crowded = _CROWDED * (1 + medium.scales.max()) / part.scales.sum()
            if Invader.among(part, 0, np.zeros(len(kept))).growth_at(crowded) > 0:
                raise InputError(results.UNBOUNDED.format(medium.names[own]))
    raise InputError(results.NO_EMPTY_STATE)


def _unstable(medium: Homogeneous, state: Array) -> Array:
    """The Jacobian's eigenvalues along which a disturbance grows."""
    here = medium.without(medium.absent(state))
    values = np.linalg.eigvals(medium.slopes(state, "change")[0][np.ix_(here, here)])
    growth = np.abs(values + 1) - 1 if medium.generations else values.real
    rare = [Invader.among(medium, index, state).rate for index in medium.absent(state)]
    growing = values[growth > NEGLIGIBLE_RATE * np.abs(values).max(initial=0)]
    return np.array([*growing, *(rate for rate in rare if rate > 0)])


def _holds(medium: Homogeneous, state: Array) -> bool:
    """Whether the state is stable. A species with no growth when very rare must then decline."""
    absent = (index for index in medium.absent(state) if index < medium.species)
    declines = (Invader.among(medium, index, state).growth_at(_SCARCE) < 0 for index in absent)
    return not len(_unstable(medium, state)) and all(declines)
