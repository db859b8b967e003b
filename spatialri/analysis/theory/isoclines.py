"""Zero net growth isoclines, found along rays from the origin of the plane of two fields."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import sympy
import xarray as xr

from spatialri.analysis.theory.community import (
    SPARSE,
    WORST_CONDITION,
    Community,
    Subject,
    community_of,
    last_fall,
    sign_changes,
    theory_support,
)
from spatialri.analysis.theory.results import Isoclines, Meeting
from spatialri.errors import InputError
from spatialri.model.features import FIELDS
from spatialri.numerics import Array
from spatialri.space.landscape import Landscape
from spatialri.wording import listed

ISOCLINES = theory_support("theory.isoclines", limits={FIELDS: "it needs exactly two"})

_SHARES, _REACH = np.linspace(0, 1, 401), np.logspace(-8, 8, 65)
_TOUCHING = 1e-10


def isoclines(model: Subject, space: Landscape | None = None) -> Isoclines:
    """For each species, sparse and alone, the levels of two fields at which it just breaks even.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.

    Returns:
        The isoclines and impact vectors as `curves`, their `intercepts` (R*) and `meetings`.
    """
    community = community_of(model, space, ISOCLINES)
    if len(community.fields) != 2:
        raise InputError(
            "A zero net growth isocline lies in the plane of two resources or predators, and this "
            f"model has {len(community.fields) or 'none'}. Use sr.theory.invasion."
        )
    plane, count = _Plane(community), community.species
    lines = np.stack([plane.isocline(index, _SHARES) for index in range(count)])
    if not np.isfinite(lines).any():
        raise InputError(
            f"No level of {listed(community.fields)} lets a sparse species just break even, so "
            "there is no isocline. Use sr.theory.invasion."
        )
    impacts = np.stack([plane.slopes(index, lines[index])[count:, index] for index in range(count)])
    dims = ("species", "field", "point")
    curves = xr.Dataset(
        {"isocline": (dims, lines), "impact": (dims, np.where(np.isnan(lines), np.nan, impacts))},
        {"species": list(community.species_names), "field": list(community.fields)},
    )
    meetings = [m for pair in combinations(range(count), 2) for m in plane.meetings(pair, lines)]
    # With the values put in, so that interference of strength 0 does not count.
    growths = sympy.Tuple(*community.formulas("growth")[:count])
    direct = growths.xreplace(dict(community.system.constants)).has(*community.densities[:count])
    return Isoclines(
        community.species_names,
        community.fields,
        curves,
        plane.supply,
        tuple(meetings),
        direct,
        remarks=community.left_out,
    )


class _Plane:
    """Points are found along rays from the origin, each with its `share` of the second field."""

    def __init__(self, community: Community) -> None:
        self.community, self.count = community, community.species
        self.supply = community.balanced(np.zeros((self.count, 1)))[self.count :, 0]
        highest = np.max([np.zeros(2), *(e.state[self.count :] for e in community.equilibria)], 0)
        self.scale = np.where(highest > 0, highest, 1.0)

    def state(self, index: int, fields: Array) -> Array:
        state = np.concatenate([np.zeros((self.count, *fields.shape[1:])), fields])
        state[index] = SPARSE
        return state

    def slopes(self, index: int, fields: Array) -> Array:
        return self.community.jacobian(self.state(index, fields))

    def fields(self, reach: Array, share: Array) -> Array:
        return np.stack([self.scale[0] * reach * (1 - share), self.scale[1] * reach * share])

    def isocline(self, index: int, share: Array) -> Array:
        def growth(reach: Array, share: Array) -> Array:
            state = self.state(index, self.fields(reach, share))
            return np.asarray(self.community.growth(state)[index])

        # Growth rises with resources and falls with predators; on each ray take the first change.
        def unlike_the_origin(inverse: Array, share: Array) -> Array:
            return -growth(1 / inverse, share) * np.sign(growth(_REACH[0] + 0 * share, share))

        return self.fields(1 / last_fall(unlike_the_origin, _REACH, share), share)

    def meetings(self, pair: tuple[int, int], lines: Array) -> list[Meeting]:
        def lead(first: Array, second: Array) -> Array:
            return np.asarray(np.log((1 / self.scale) @ first / ((1 / self.scale) @ second)))

        def gap(share: Array) -> Array:
            return lead(*(self.isocline(index, share) for index in pair))

        shares, _ = sign_changes(gap, _SHARES, lead(*lines[list(pair)]), _TOUCHING)
        places = self.isocline(pair[0], shares).T if shares.size else ()
        return [self._meeting(pair, fields) for fields in places]

    def _meeting(self, pair: tuple[int, int], fields: Array) -> Meeting:
        count = self.count
        impacts = np.stack([self.slopes(index, fields)[count:, index] for index in pair])
        needs = np.stack([self.slopes(index, fields)[index, count:] / SPARSE for index in pair])
        renewal = self.community.change(np.concatenate([np.zeros(count), fields]))[count:]
        density = None
        if np.linalg.cond(impacts) < WORST_CONDITION:
            density = np.linalg.solve(impacts.T, -renewal).astype(float)
        return Meeting(
            (self.community.names[pair[0]], self.community.names[pair[1]]),
            fields,
            impacts + 0.0,
            density if density is not None and (density > 0).all() else None,
            bool(np.linalg.det(needs) * np.linalg.det(impacts) > 0),
        )
