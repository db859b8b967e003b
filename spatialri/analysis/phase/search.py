"""The equilibria on every face: proved complete where the rates allow, and sought otherwise."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from spatialri.analysis.phase import continua, rarity
from spatialri.analysis.phase.continua import Continuum
from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.analysis.phase.newton import HIGHEST, LOWEST, Face
from spatialri.analysis.phase.polynomials import contradictory, keeps_its_sign, numerators
from spatialri.analysis.phase.proof import enclose
from spatialri.errors import InputError
from spatialri.model.numeric import Array

MOST_VARIABLES = 10
_MOST_PROVED = 6
_STARTS = 250
_SCAN = np.geomspace(LOWEST, HIGHEST, 3001)

NOT_POLYNOMIAL = "the rates are not ratios of polynomials"
NOT_SIMPLE = "some equilibria are not isolated, simple roots"
TOO_HARD = "the proof ran out of steps"
UNEVEN = "the rates are averages over many kinds of place"


class Found(NamedTuple):
    points: list[Array]
    """States of isolated equilibria."""
    continua: list[Continuum]
    """In whole states too."""
    doubts: list[str]
    """Why there may be more."""


def search(dynamics: Dynamics, rough: Dynamics) -> Found:
    """`rough` is the sketch of `dynamics`, on which the searching is done."""
    if dynamics.size > MOST_VARIABLES:
        raise InputError(
            f"With {dynamics.size} species and fields there are {2**dynamics.size} sets of them "
            f"to search for equilibria, and the limit is {MOST_VARIABLES} species and fields. "
            "Use `spatialri fate` (sr.phase.fate) to see where one start ends."
        )
    found = Found([], [], [UNEVEN] if dynamics.formulas is None else [])
    scales = _Scales(rough)
    if _closed(Face(dynamics, ()), np.empty((1, 0)))[0]:
        found.points.append(np.zeros(dynamics.size))
    for present in _subsets(dynamics.size):
        face, exact = Face(rough, present), Face(dynamics, present)
        roots, doubt = _proved(face)
        if doubt:
            roots = _sought(face, np.vstack([roots, scales.starts(face)]))
        points, sets = _sorted_out(face, roots[_closed(face, roots)])
        if rough is not dynamics:
            points = exact.distinct_from_boundary(exact.roots(points))
        if doubt == TOO_HARD and (sets or not np.isfinite(face.uncertainty(points)).all()):
            doubt = NOT_SIMPLE
        if doubt and doubt not in found.doubts and dynamics.formulas is not None:
            found.doubts.append(doubt)
        scales.learn(face, points)
        found.points.extend(face.states(points[np.argsort(-points[:, 0])]).T)
        found.continua.extend(_in_states(exact, continuum) for continuum in sets)
    return found


def _subsets(size: int) -> Iterator[tuple[int, ...]]:
    for count in range(1, size + 1):
        yield from itertools.combinations(range(size), count)


def _closed(face: Face, points: Array) -> Any:
    """Whether nothing supplies the fields, or gives rise to the species, that are absent."""
    states = face.states(points)
    closed = ((face.dynamics.supply(states) == 0) | (states > 0)).all(axis=0)
    for index in set(range(face.dynamics.species)) - set(face.present):
        closed &= rarity.inflow(face.dynamics, states, index) == 0
    return np.asarray(closed)


def _proved(face: Face) -> tuple[Array, str]:
    """All roots; or else starts for a search, and the reason for one."""
    nothing, polynomials = np.empty((0, len(face.present))), numerators(face)
    if any(map(keeps_its_sign, polynomials)):
        return nothing, ""
    known = [polynomial for polynomial in polynomials if polynomial is not None]
    if len(known) < len(polynomials):
        return nothing, NOT_POLYNOMIAL
    if len(known) > _MOST_PROVED:
        return nothing, TOO_HARD
    proved, doubtful = enclose(known)
    roots = face.roots(proved)
    if not len(doubtful) and (np.abs(np.log(roots / proved)) < 0.1).all():
        return roots, ""
    if contradictory(known):
        return nothing, ""
    return np.vstack([proved, doubtful[:: 1 + len(doubtful) // _STARTS]]), TOO_HARD


def _sought(face: Face, starts: Array) -> Array:
    roots = face.distinct_from_boundary(face.roots(starts))
    # Near a fold a root has a twin close by, in the direction in which growth changes least.
    offsets = np.geomspace(1e-7, 3, 18)[:, None]
    for _ in range(2):
        errors = face.uncertainty(roots)
        simple = _each_once(roots[np.isfinite(errors)], errors[np.isfinite(errors)])
        if not len(simple):
            break
        weakest = np.linalg.svd(face.linearised(simple)[1])[2][:, -1]
        steps = np.vstack([offsets, -offsets])[:, None] * weakest
        twins = face.roots((simple * np.exp(steps)).reshape(-1, roots.shape[1]))
        roots = np.vstack([simple, roots[np.isinf(errors)], face.distinct_from_boundary(twins)])
    return np.asarray(roots[((roots >= LOWEST) & (roots <= HIGHEST)).all(axis=1)])


def _each_once(roots: Array, errors: Array) -> Array:
    kept = []
    while len(roots):
        kept.append(roots[0])
        apart = np.abs(np.log(roots / roots[0])).max(axis=1) > 2 * (errors + errors[0]) + 1e-13
        roots, errors = roots[apart], errors[apart]
    return np.array(kept).reshape(-1, roots.shape[1])


def _sorted_out(face: Face, roots: Array) -> tuple[Array, list[Continuum]]:
    """Isolated roots, each once, and the lines and surfaces on which the others lie."""
    errors = face.uncertainty(roots)
    simple = np.isfinite(errors)
    points, rest, sets = _each_once(roots[simple], errors[simple]), roots[~simple], []
    while len(rest):
        first = continua.most_even(face, rest)
        dimension = continua.dimension_at(face, rest[first])
        if dimension == 0:
            same = np.abs(np.log(rest / rest[first])).max(axis=1) < 2e-3
            apart = np.abs(np.log(points / rest[first])).max(axis=1) > 1e-4
            points = np.vstack([points[apart], _multiple_root(face, rest[same])])
        elif dimension == 1:
            sets.append(continua.line_through(face, rest[first]))
            same = continua.lies_on(sets[-1], face, rest)
        else:
            same = np.array([len(continua.free_directions(face, p)) >= dimension for p in rest])
            sets.append(Continuum(dimension, rest[first], rest[same], rest[:0]))
        same[first] = True
        rest = rest[~same]
    return points, sets


def _multiple_root(face: Face, copies: Array) -> Array:
    """Rounding scatters its copies; the best is the one whose slopes are nearest to singular."""
    return np.asarray(copies[np.abs(np.linalg.det(face.linearised(copies)[1])).argmin()])


def _in_states(exact: Face, continuum: Continuum) -> Continuum:
    polished = exact.roots(continuum.middle[None])
    middle = polished if np.isfinite(polished).all() else continuum.middle[None]
    states = (exact.states(points).T for points in (continuum.points, continuum.ends))
    return Continuum(continuum.dimension, exact.states(middle)[:, 0], *states)


class _Scales:
    """The densities at which each variable is known to matter, around which searches start."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.known: list[list[float]] = [[] for _ in range(dynamics.size)]
        self.scanned: set[int] = set()

    def learn(self, face: Face, points: Array) -> None:
        for index, densities in zip(face.present, points.T, strict=True):
            self.known[index].extend(densities)

    def starts(self, face: Face) -> Array:
        count = len(face.present)
        if count == 1:
            growth = self.dynamics.growth(face.states(_SCAN[:, None]))[face.present[0]]
            size = np.abs(growth)
            dips = (size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:])
            promising = np.flatnonzero(dips | _turns(growth)[1:])[:_STARTS]
            return np.concatenate([*(_SCAN[promising + k] for k in range(3)), _SCAN[::25]])[:, None]
        generator, shape = np.random.default_rng(count), (_STARTS * count, count)
        centres = np.column_stack([generator.choice(self._of(i), shape[0]) for i in face.present])
        spreads = generator.choice([0.7, 0.7, 2.0, 2.0, 7.0], (shape[0], 1))
        shifts = generator.normal(-0.7, spreads, shape) + generator.normal(0, spreads / 2)
        return np.asarray(np.clip(centres * np.exp(shifts), LOWEST, HIGHEST))

    def _of(self, index: int) -> list[float]:
        """With the densities of this variable alone at which any growth changes sign."""
        if index not in self.scanned:
            self.scanned.add(index)
            states = Face(self.dynamics, (index,)).states(_SCAN[::5, None])
            turns = _turns(self.dynamics.growth(states)).any(axis=0)
            self.known[index].extend(_SCAN[::5][:-1][turns][:20])
        return self.known[index] or [1.0]


def _turns(growth: Array) -> Array:
    signs = np.sign(growth)
    return np.asarray(signs[..., 1:] * signs[..., :-1] < 0)
