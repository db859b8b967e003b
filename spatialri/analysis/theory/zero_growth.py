"""Zero net growth isoclines and impact vectors, in the plane of two resources or predators."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import sympy
import xarray as xr

from spatialri.analysis.answer import Answer
from spatialri.analysis.theory.community import SPARSE, Community, Subject, community_of
from spatialri.analysis.theory.fields import with_balanced_fields
from spatialri.analysis.theory.rays import last_fall, solve
from spatialri.analysis.theory.wording import figure, paragraph, point
from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.wording import listed

_WHAT = "A zero net growth isocline"
_SHARES = np.linspace(0, 1, 401)
_REACH = np.logspace(-8, 8, 65)


@dataclass(frozen=True, eq=False)
class Meeting:
    """Where the isoclines of two species cross."""

    species: tuple[str, str]
    fields: Array
    impacts: Array
    """(species, field): what one individual of each adds to each field's rate of change."""
    density: Array | None
    """The densities that hold the fields there, if the supply lies between the impacts."""
    stabilising: bool
    """Whether each species has the greater effect on the field that limits it more."""


@dataclass(frozen=True, eq=False, repr=False)
class Isoclines(Answer):
    species: tuple[str, ...]
    fields: tuple[str, ...]
    curves: xr.Dataset
    """`isocline` and `impact` over (species, field, point); NaN where there is no isocline."""
    supply: Array
    """The fields without any species."""
    meetings: tuple[Meeting, ...]
    direct: bool
    """Whether growth also depends on the species' own densities, which the isoclines leave out."""

    @property
    def intercepts(self) -> Array:
        """(species, field): the level of a field at which, by itself, it gives zero growth: R*."""
        isocline = self.curves["isocline"].values
        return np.stack([isocline[:, 0, 0], isocline[:, 1, -1]], axis=1)

    def summary(self) -> dict[str, Any]:
        names = ("species", "fields", "supply", "intercepts", "direct")
        return {n: getattr(self, n) for n in names} | {"meetings": list(map(vars, self.meetings))}

    def __str__(self) -> str:
        said = [f"Without any species, {listed(self.fields)} rest at {point(self.supply)}."]
        for name, levels in zip(self.species, self.intercepts, strict=True):
            known = [(f, v) for f, v in zip(self.fields, levels, strict=True) if np.isfinite(v)]
            if known:
                levels = " or ".join(f"{field} alone at {figure(v)}" for field, v in known)
                said.append(f"{name} breaks even with {levels}.")
        for meeting in self.meetings:
            said.append(
                f"The isoclines of {listed(meeting.species)} cross at {point(meeting.fields)}, "
                f"with impact vectors {listed(map(point, meeting.impacts))}."
            )
            if not self.direct:
                said.append(_meaning(meeting))
        if not self.meetings:
            said.append("No two isoclines cross.")
        if self.direct:
            said.append(
                "These hold for a species that is sparse and alone. Growth here also depends on "
                "the species' densities directly, so the isoclines do not decide the outcome."
            )
        return paragraph(said)


def _meaning(meeting: Meeting) -> str:
    if meeting.density is None:
        return "The supply lies outside the impact vectors, so the two have no equilibrium there."
    kind = "itself: coexistence" if meeting.stabilising else "its rival: a priority effect"
    return (
        f"The two balance there at densities {point(meeting.density)}. Each has most effect on "
        f"what limits {kind}."
    )


def isoclines(model: Subject, space: Any = None) -> Isoclines:
    """For each species, sparse and alone, the levels of two fields at which it just breaks even."""
    community = community_of(model, space)
    community.require_constant(_WHAT)
    if len(community.fields) != 2:
        raise InputError(
            f"{_WHAT} lies in the plane of two resources or predators, and this model has "
            f"{len(community.fields) or 'none'}. Use sr.theory.invasion."
        )
    plane, count = _Plane(community), community.count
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
        {"species": list(community.species), "field": list(community.fields)},
    )
    meetings = [m for pair in combinations(range(count), 2) for m in plane.meetings(pair, lines)]
    system = community.mixture.system
    # With the values put in, so that interference of strength 0 does not count.
    growths = (sympy.S(v.growth.xreplace(dict(system.constants))) for v in system.species)
    direct = any(growth.has(*system.densities[:count]) for growth in growths)
    return Isoclines(
        community.species, community.fields, curves, plane.supply, tuple(meetings), direct
    )


class _Plane:
    """Points are found along rays from the origin, each with its `share` of the second field."""

    def __init__(self, community: Community) -> None:
        self.community, self.count = community, community.count
        self.supply = with_balanced_fields(community, np.zeros((self.count, 1)))[self.count :, 0]
        highest = np.max([np.zeros(2), *(e.state[self.count :] for e in community.equilibria)], 0)
        self.scale = np.where(highest > 0, highest, 1.0)

    def state(self, index: int, fields: Array) -> Array:
        state = np.concatenate([np.zeros((self.count, *fields.shape[1:])), fields])
        state[index] = SPARSE
        return state

    def slopes(self, index: int, fields: Array) -> Array:
        return self.community.mixture.jacobian(self.state(index, fields))

    def fields(self, reach: Array, share: Array) -> Array:
        return np.stack([self.scale[0] * reach * (1 - share), self.scale[1] * reach * share])

    def isocline(self, index: int, share: Array) -> Array:
        def growth(reach: Array, share: Array) -> Array:
            state = self.state(index, self.fields(reach, share))
            return np.asarray(self.community.mixture.growth(state)[index])

        # Growth rises with resources and falls with predators; on each ray take the first change.
        def unlike_the_origin(inverse: Array, share: Array) -> Array:
            return -growth(1 / inverse, share) * np.sign(growth(_REACH[0] + 0 * share, share))

        return self.fields(1 / last_fall(unlike_the_origin, _REACH, share), share)

    def meetings(self, pair: tuple[int, int], lines: Array) -> list[Meeting]:
        def lead(first: Array, second: Array) -> Array:
            return np.asarray(np.log((1 / self.scale) @ first / ((1 / self.scale) @ second)))

        gaps = lead(*lines[list(pair)])
        apart = np.flatnonzero(~(abs(gaps) < 1e-10))
        turns = np.flatnonzero(gaps[apart[:-1]] * gaps[apart[1:]] < 0)
        if not turns.size:
            return []
        ends = _SHARES[apart[turns]], _SHARES[apart[turns + 1]]
        shares = solve(lambda s: lead(*(self.isocline(index, s) for index in pair)), *ends)
        return [self._meeting(pair, fields) for fields in self.isocline(pair[0], shares).T]

    def _meeting(self, pair: tuple[int, int], fields: Array) -> Meeting:
        count, mixture = self.count, self.community.mixture
        impacts = np.stack([self.slopes(index, fields)[count:, index] for index in pair])
        needs = np.stack([self.slopes(index, fields)[index, count:] / SPARSE for index in pair])
        renewal = mixture.change(np.concatenate([np.zeros(count), fields]))[count:]
        density: Any = None
        if np.linalg.cond(impacts) < 1e12:
            density = np.linalg.solve(impacts.T, -renewal)
        return Meeting(
            (self.community.species[pair[0]], self.community.species[pair[1]]),
            fields,
            impacts + 0.0,
            density if density is not None and (density > 0).all() else None,
            bool(np.linalg.det(needs) * np.linalg.det(impacts) > 0),
        )
