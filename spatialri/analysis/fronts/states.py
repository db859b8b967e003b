"""The steady states that a front can join: each range, empty space, and what lies between."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spatialri.analysis.fronts.community import model_of
from spatialri.analysis.fronts.linear import Invader
from spatialri.analysis.fronts.medium import Medium
from spatialri.analysis.phase.equilibria import equilibria
from spatialri.analysis.sources import require_no_others
from spatialri.errors import InputError, choose, quote
from spatialri.io.scenario import Scenario
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_list


def species_numbers(names: Any, given: Any) -> list[int]:
    """From 0, for one or two species given by name or by number from 1; by default the first."""
    names = [str(name) for name in names]
    if given is None:
        return list(range(min(2, len(names))))
    found = []
    for one in as_list(given):
        if isinstance(one, str) and (one in names or not one.isdecimal()):
            found.append(names.index(choose("species", one, names)))
        elif isinstance(one, numbers.Integral | str) and 1 <= int(one) <= len(names):
            found.append(int(one) - 1)
        else:
            raise InputError(
                f"A species is a name or a number from 1 to {len(names)}, not {one!r}."
            )
    if not 1 <= len(found) <= 2 or len(set(found)) < len(found):
        raise InputError(f"Name one species or two different ones, not {quote(given)}.")
    return found


@dataclass(frozen=True, eq=False)
class States:
    medium: Medium
    """With the chosen species, in their order, and the fields."""
    left: Array
    right: Array
    between: tuple[Array, ...]
    """The other stable states."""
    cycling: bool
    """Whether either side circles its state instead of resting on it."""
    neutral: bool
    """Whether a whole line of steady states joins the sides."""

    @cached_property
    def abrupt(self) -> bool:
        return self.medium.jumps(self.left, self.right)

    @property
    def inhabited(self) -> bool:
        """Whether both sides have a species."""
        return all(side[: self.medium.species].any() for side in (self.left, self.right))

    @classmethod
    def of(cls, scenario: Scenario, chosen: list[int]) -> States:
        whole = Medium.of(scenario)
        for present in ([*chosen], chosen[:1], chosen[1:]):
            require_no_others(whole.system, present, "A front")
        kept = [*chosen, *whole.present[whole.species :]]
        points, continua = _equilibria(scenario, whole, kept)
        highest = np.max([np.zeros(len(kept)), *points], axis=0)
        medium = whole.only(kept, np.where(highest > 0, highest, 1.0))
        sides = [_side(medium, points, own) for own in range(2)]
        (left, left_cycles), (right, right_cycles) = sides
        ranges = np.maximum(left, right)
        medium = whole.only(kept, np.where(ranges > 0, ranges, medium.scales))
        medium.check(medium.mixtures(left, right))
        between = [
            point
            for point in points
            if point is not left and point is not right and _holds(medium, point)
        ]
        neutral = any(state[: len(chosen)].all() for state in continua) and all(
            Invader.among(medium, own, state).rate == 0
            for own, state in zip(range(len(chosen)), (right, left), strict=False)
        )
        return cls(medium, left, right, tuple(between), left_cycles or right_cycles, neutral)


def _equilibria(
    scenario: Scenario, whole: Medium, kept: list[int]
) -> tuple[list[Array], list[Array]]:
    """Over the kept variables: the single steady states, and a point of each line of them."""
    others = np.delete(whole.present, kept)
    # The search doubles with each species, so those that are absent are first taken out.
    smaller = model_of(whole.only(kept, whole.scales[kept])) if len(others) else None
    if smaller is not None:
        found = [(e.state, e.dimension) for e in equilibria(smaller)]
    else:
        every = equilibria(scenario)
        found = [(e.state[kept], e.dimension) for e in every if not e.state[others].any()]
    return [state for state, line in found if not line], [state for state, line in found if line]


def _side(medium: Medium, points: list[Array], own: int) -> tuple[Array, bool]:
    """The fullest state of one species alone, or else the empty one, and whether it cycles."""
    count = medium.species
    for present in ([own] if own < count else [], []):
        kept = [*present, *range(count, len(medium.present))]
        alone = [p for p in points if np.flatnonzero(p[:count]).tolist() == present]
        if not kept:
            return (alone[0] if alone else np.zeros(count)), False
        part = medium.only(kept, medium.scales[kept])
        for point in sorted(alone, key=lambda p: tuple(-p[kept])):
            values = _unstable(part, point[kept])
            # A real, positive eigenvalue marks a threshold or a state that a field invades.
            spirals = (values.imag != 0) | (values.real < 0)
            if spirals.all() or (point[kept].all() and len(values) % 2 == 0):
                return point, bool(len(values))
        crowded = np.array([1e12 * (1 + medium.scales.max())] * len(kept))
        if len(kept) == len(present) == 1 and part.growth(crowded)[0] > 0:
            raise InputError(
                f"Alone, {medium.names[own]!r} grows without bound, so its range has no level for "
                "a front to leave behind. Add crowding, such as logistic_crowding or beverton_holt."
            )
    raise InputError(
        "Without the species, the resources or predators of this model have no steady state of "
        "their own, so there is no uniform state for a front to enter."
    )


def _unstable(medium: Medium, state: Array) -> Any:
    """The Jacobian's eigenvalues along which a disturbance grows."""
    here = np.flatnonzero(state)
    values = list(np.linalg.eigvals(medium.jacobian(state)[np.ix_(here, here)]))
    size = np.abs([0, *values]).max()
    growth = np.abs(np.add(values, 1)) - 1 if medium.generations else np.real(values)
    rare = [Invader.among(medium, int(index), state).rate for index in np.flatnonzero(state == 0)]
    return np.array([*np.compress(growth > 1e-9 * size, values), *(r for r in rare if r > 0)])


def _holds(medium: Medium, state: Array) -> bool:
    """Whether the state is stable. A species with no growth when very rare must then decline."""
    absent = np.flatnonzero(state[: medium.species] == 0).tolist()
    rates = (medium.alone(state, index, 1e-6) for index in absent)
    return not len(_unstable(medium, state)) and all(birth < death for birth, death, *_ in rates)
