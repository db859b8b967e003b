"""All equilibria of the well-mixed model: proved complete where the rates allow, or else sought.

Each set of genotypes and fields is searched by itself, with those of their stages that can last.
Rational rates go to the branch and bound of `polynomials`, and others to Newton's method from many
starts. A root that is not simple is either a multiple root or part of a line or surface of
equilibria. A line is followed to its ends by secant steps, each corrected by the Gauss-Newton
method.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from spatialri.analysis.phase import polynomials, results
from spatialri.analysis.phase.dynamics import (
    HIGHEST,
    LEAST_SCALE,
    LOWEST,
    NEGLIGIBLE,
    Dynamics,
    Face,
    Mask,
    reduced_quadrature,
    trial_levels,
    trial_points,
)
from spatialri.analysis.phase.orbits import OrbitBatch
from spatialri.analysis.phase.remarks import impossible_rates, limit_remarks, trait_remarks
from spatialri.analysis.phase.results import Equilibria, Equilibrium
from spatialri.analysis.phase.stability import absent_margins, classify, resident_margins
from spatialri.errors import InputError
from spatialri.model.model import Model
from spatialri.numerics import Array
from spatialri.scenario import Scenario, as_scenario
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

_MOST_SPECIES, _MOST_PROVED, _STARTS, _MOST_POINTS_ON_A_LINE = 10, 6, 250, 400
_SCAN = np.geomspace(LOWEST, HIGHEST, 3001)
_FLAT = 1e-6
"""A smaller singular value of the balanced slopes is zero."""
# Distances in log density.
_SAME_ROOT, _BESIDE_MULTIPLE, _SCATTER = 1e-13, 1e-4, 2e-3
_ON_LINE, _SHORTEST_STRIDE = 1e-3, 1e-7
_DECIMALS_OF_A_TIE = 8
_PARTNER_OFFSETS = np.outer([1, -1], np.geomspace(1e-7, 3, 18)).ravel()


class Continuum(NamedTuple):
    dimension: int
    middle: Array
    points: Array
    """In order along a line, and a sample of a surface."""
    ends: Array
    """Of a line, with 0 or infinity where a density has no bound; none for a closed curve."""


_ORBIT_STEPS, _ROUGH_ORBIT = 60, 0.1
_FLAT_SELECTION = (
    "Where selection vanishes, as when a formula saturates, pieces of one continuum may be listed "
    "apart, and a trait that is far out stands for any beyond it. A cost on the trait avoids that."
)


class Found(NamedTuple):
    points: list[Array]
    """States of isolated equilibria."""
    continua: list[Continuum]
    """In whole states too."""
    doubts: list[str]
    """Why there may be more."""


def equilibria(model: Model | Scenario | str, space: Landscape | None = None) -> Equilibria:
    """The equilibria of the well-mixed model, on every boundary and inside, with their stability.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.

    Returns:
        A sequence of `Equilibrium`, and whether it is proved to be `complete`. Mean traits are at
        rest there too.
    """
    return equilibria_in(Dynamics.of(as_scenario(model, space)))


def equilibria_of(system: System, absent: Collection[int] = ()) -> Equilibria:
    """With the compartments `absent` held at zero. States hold the others alone."""
    return equilibria_in(Dynamics(system, absent))


def equilibria_in(dynamics: Dynamics) -> Equilibria:
    rough = reduced_quadrature(dynamics)
    points, continua, doubts = search(dynamics, rough)
    found = [classify(dynamics, rough, state) for state in points]
    found += [_of_continuum(dynamics, rough, continuum) for continuum in continua]
    found.sort(key=lambda one: (int((one.density > 0).sum()), *(one.density == 0).tolist()))
    states = np.array([one._variables for one in found]).T
    remarks = (
        *impossible_rates(rough, states),
        *trait_remarks(dynamics, states),
        *[_FLAT_SELECTION] * bool(dynamics.traits and continua),
        *limit_remarks(dynamics),
    )
    return Equilibria(tuple(found), tuple(doubts), rough, remarks=remarks)


def _of_continuum(dynamics: Dynamics, rough: Dynamics, continuum: Continuum) -> Equilibrium:
    dimension, state, points, ends = continuum
    middle, repels = classify(dynamics, rough, state, dimension), set()
    for point in points[:: 1 + len(points) // 100]:
        every = [*resident_margins(rough, point, dimension), *absent_margins(rough, point)]
        repels.add(any(margin > 0 for margin in every))
    ordered = ends[np.lexsort(-ends.T[::-1])] if len(ends) else None
    partly_attracting = len(repels) > 1
    return results.as_continuum(dynamics, middle, dimension, points, ordered, partly_attracting)


def search(dynamics: Dynamics, rough: Dynamics) -> Found:
    """Search every face. `rough` is the reduced quadrature of `dynamics`, on which that is done."""
    if (count := len(dynamics.members)) > _MOST_SPECIES:
        raise InputError(
            f"With {count} species and fields there are {2**count} sets of them "
            f"to search for equilibria, and the limit is {_MOST_SPECIES} species and fields. "
            "Use `spatialri fate` (sr.phase.fate) to see where one start ends."
        )
    found, scales = Found([], [], []), _Scales(rough)
    if _closed(Face(dynamics, ()), np.empty((1, 0)))[0]:
        found.points.append(np.zeros(dynamics.size))
    parts = dynamics.members.parts
    subsets = chain.from_iterable(combinations(parts, size + 1) for size in range(len(parts)))
    for present in chain.from_iterable(_faces(rough, subset) for subset in subsets):
        face, exact = Face(rough, present), Face(dynamics, present)
        roots, doubt = _proved(face)
        if doubt:
            roots = _sought(face, np.vstack([roots, scales.starts(face)]))
        points, sets = _points_and_continua(face, roots[_closed(face, roots)])
        if rough is not dynamics:
            points = exact.distinct_from_boundary(exact.roots(points))
        if doubt == results.TOO_HARD and (sets or not np.isfinite(face.uncertainty(points)).all()):
            doubt = results.NOT_SIMPLE
        if doubt and doubt not in found.doubts:
            found.doubts.append(doubt)
        scales.learn(face, points)
        order = np.argsort(-points[:, 0])
        if face.traits.any():  # Mirror images differ in density only by rounding.
            order = np.lexsort(-np.log(points).round(_DECIMALS_OF_A_TIE).T[::-1])
        found.points.extend(face.states(points[order]).T)
        found.continua.extend(_in_states(exact, continuum) for continuum in sets)
    is_exact = polynomials.is_written_out(dynamics)
    return found if is_exact else found._replace(doubts=[results.UNEVEN])


def _faces(dynamics: Dynamics, members: tuple[list[int], ...]) -> Iterator[tuple[int, ...]]:
    """The sets of compartments on which just these genotypes and fields might be at rest.

    Mostly there is one. A stage is empty if nothing enters it, as with seeds that all germinate,
    and may be if the others can do without it and do not supply it.
    """
    everyone = tuple(chain.from_iterable(members))
    if not dynamics.is_structured:
        yield everyone + dynamics.selected(everyone)
        return
    stages = set(range(dynamics.organisms))
    waiting, seen = [everyone], set()
    while waiting:
        present = waiting.pop()
        if present in seen or any(set(own).isdisjoint(present) for own in members):
            continue
        seen.add(present)
        states = Face(dynamics, present).states(trial_points(len(present)))
        gain, death, supply = dynamics.values(states, "gain", "death", "supply")
        own = stages.intersection(present)
        if starved := {i for i in own if not gain[i].any() and (death[i] > 0).all()}:
            waiting.append(tuple(index for index in present if index not in starved))
            continue
        if not any((supply[index] > 0).all() for index in stages - own):
            yield present
        waiting += [tuple(index for index in present if index != gone) for gone in sorted(own)]


def _closed(face: Face, points: Array) -> Mask:
    """Whether nothing supplies the fields, or gives birth to the species, that are absent."""
    states = face.states(points)
    supply = face.dynamics.supply(states)
    supplied = np.where(face.dynamics.is_field[:, None], supply != 0, supply > 0)
    return np.asarray((~supplied | (states > 0)).all(axis=0))


def _proved(face: Face) -> tuple[Array, str]:
    """All roots; or else starts for a search, and the reason for one."""
    nothing = np.empty((0, len(face.present)))
    if face.traits.any():
        return nothing, results.EVOLVING
    numerators = polynomials.numerators(face)
    known = [numerator for numerator in numerators if numerator is not None]
    if any(map(polynomials.keeps_its_sign, known)):
        return nothing, ""
    if len(known) < len(numerators):
        return nothing, results.NOT_POLYNOMIAL
    stages = np.flatnonzero(face.owners @ face.owners.sum(axis=0) > 1).tolist()
    reduced = polynomials.eliminate(known, stages)
    known = reduced.polynomials
    if len(known) > _MOST_PROVED:
        return nothing, results.TOO_HARD
    proved, doubtful = map(reduced.restored, polynomials.enclose(known))
    roots = face.roots(proved)
    if not len(doubtful) and (np.abs(np.log(roots / proved)) < 0.1).all():
        return roots, ""
    if polynomials.contradictory(known):
        return nothing, ""
    return np.vstack([proved, doubtful[:: 1 + len(doubtful) // _STARTS]]), results.TOO_HARD


def _sought(face: Face, starts: Array) -> Array:
    roots = face.distinct_from_boundary(face.roots(starts))
    # Near a fold a root has a partner close by, in the direction in which growth changes least.
    for _ in range(2):
        errors = face.uncertainty(roots)
        simple = _distinct(roots[np.isfinite(errors)], errors[np.isfinite(errors)])
        if not len(simple):
            break
        weakest = np.linalg.svd(face.linearised(simple)[1])[2][:, -1]
        steps = _PARTNER_OFFSETS[:, None, None] * weakest
        partners = face.roots((simple * np.exp(steps)).reshape(-1, roots.shape[1]))
        roots = np.vstack([simple, roots[np.isinf(errors)], face.distinct_from_boundary(partners)])
    return np.asarray(roots[((roots >= LOWEST) & (roots <= HIGHEST)).all(axis=1)])


class _Scales:
    """The densities at which each compartment is known to matter, around which searches start."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.known: list[list[float]] = [[] for _ in range(dynamics.size)]
        self.scanned: set[int] = set()

    def learn(self, face: Face, points: Array) -> None:
        for index, densities in zip(face.present, points.T, strict=True):
            self.known[index].extend(densities)

    def starts(self, face: Face) -> Array:
        count = face.owners.shape[1]
        if len(face.present) == 1:
            growth = self.dynamics.growth(face.states(_SCAN[:, None]))[face.present[0]]
            size = np.abs(growth)
            dips = (size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:])
            promising = np.flatnonzero(dips | _changes_sign(growth)[1:])[:_STARTS]
            return np.concatenate([*(_SCAN[promising + k] for k in range(3)), _SCAN[::25]])[:, None]
        generator, shape = np.random.default_rng(count), (_STARTS * count, count)
        centres = np.column_stack([generator.choice(self._of(i), shape[0]) for i in face.present])
        spreads = generator.choice([0.7, 0.7, 2.0, 2.0, 7.0], (shape[0], 1))
        shifts = generator.normal(-0.7, spreads, shape) + generator.normal(0, spreads / 2)
        starts = centres * np.exp(shifts @ face.owners.T)
        if count == 1:  # One species with stages or traits, of which no scale is known yet.
            levels = np.repeat(_SCAN[::25, None], len(face.present), axis=1)
            uneven = starts * generator.lognormal(0, 2, starts.shape)
            starts = np.vstack([starts, uneven, levels])
        starts[:, face.traits] = trial_levels(face.traits.sum(), len(starts)).T
        starts = np.clip(starts, LOWEST, HIGHEST)
        return np.vstack([starts, self._evolved(face, starts)]) if face.traits.any() else starts

    def _evolved(self, face: Face, starts: Array) -> Array:
        """Where the starts lead. Newton's method seldom hits on several traits at once."""
        orbits = OrbitBatch(self.dynamics, face.states(starts), _ROUGH_ORBIT)
        for _ in range(_ORBIT_STEPS):
            orbits.advance()
        ends = orbits.states[list(face.present)].T
        return np.asarray(ends[((ends > LOWEST) & (ends < HIGHEST)).all(axis=1)])

    def _of(self, index: int) -> list[float]:
        """With the densities of its species or field alone at which any growth changes sign."""
        members = self.dynamics.members
        if index in members.hybrids:
            return [
                level for pure in (*members.pure(0), *members.pure(1)) for level in self._of(pure)
            ]
        if index not in self.scanned and index not in self.dynamics.traits:
            self.scanned.add(index)
            own = next(own for own in members.parts if index in own)
            states = Face(self.dynamics, tuple(own)).states(_SCAN[::5, None])
            turns = _changes_sign(self.dynamics.growth(states)).any(axis=0)
            self.known[index].extend(_SCAN[::5][:-1][turns][:20])
        return self.known[index] or [1.0]


def _changes_sign(growth: Array) -> Array:
    signs = np.sign(growth)
    return np.asarray(signs[..., 1:] * signs[..., :-1] < 0)


def _distinct(roots: Array, errors: Array) -> Array:
    kept = []
    while len(roots):
        kept.append(roots[0])
        apart = np.abs(np.log(roots / roots[0])).max(axis=1) > 2 * (errors + errors[0]) + _SAME_ROOT
        roots, errors = roots[apart], errors[apart]
    return np.array(kept).reshape(-1, roots.shape[1])


def _points_and_continua(face: Face, roots: Array) -> tuple[Array, list[Continuum]]:
    """Isolated roots, each once, and the lines and surfaces on which the others lie."""
    errors = face.uncertainty(roots)
    simple = np.isfinite(errors)
    points, rest, sets = _distinct(roots[simple], errors[simple]), roots[~simple], []
    while len(rest):
        first = _most_even(face, rest)
        dimension = dimension_at(face, rest[first])
        if dimension == 0:
            same = np.abs(np.log(rest / rest[first])).max(axis=1) < _SCATTER
            apart = np.abs(np.log(points / rest[first])).max(axis=1) > _BESIDE_MULTIPLE
            # Rounding scatters the copies of a multiple root. The best is the nearest to singular.
            best = np.abs(np.linalg.det(face.linearised(rest[same])[1])).argmin()
            points = np.vstack([points[apart], rest[same][best]])
        elif dimension == 1:
            sets.append(_line_through(face, rest[first]))
            same = _lies_on(sets[-1], face, rest)
        else:
            same = np.array([len(_free_directions(face, p)) >= dimension for p in rest])
            sets.append(Continuum(dimension, rest[first], rest[same], rest[:0]))
        same[first] = True
        rest = rest[~same]
    return points, sets


def _in_states(exact: Face, continuum: Continuum) -> Continuum:
    polished = exact.roots(continuum.middle[None])
    middle = polished if np.isfinite(polished).all() else continuum.middle[None]
    states = (exact.states(points).T for points in (continuum.points, continuum.ends))
    return Continuum(continuum.dimension, exact.states(middle)[:, 0], *states)


def _free_directions(face: Face, point: Array) -> Array:
    """The unit directions in log density along which growth does not change, to first order."""
    slopes = face.linearised(point[None])[1][0]
    columns = np.maximum(np.abs(slopes).max(axis=0), LEAST_SCALE)
    _, sizes, directions = np.linalg.svd(slopes / columns)
    directions = directions[min((sizes > _FLAT).sum(), len(sizes) - 1) :] / columns
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))


def dimension_at(face: Face, point: Array) -> int:
    """In how many directions a step of 5% lands on other equilibria."""
    directions = _free_directions(face, point)
    steps = 0.05 * np.vstack([directions, -directions])
    moved = np.log(face.roots(point * np.exp(steps)) / point)
    near = np.linalg.norm(moved - steps, axis=1) < 0.025
    return int(near.reshape(2, -1).any(axis=0).sum())


def _most_even(face: Face, points: Array) -> int:
    """The point at which the least influential density matters most."""
    score = _least_influence(face, points).round(10)
    return int(np.lexsort((np.abs(np.log(points)).sum(axis=1), -score))[0])


def _line_through(face: Face, point: Array) -> Continuum:
    """The whole line of equilibria through a point, with its most even point as the middle."""
    heading = _free_directions(face, point)[-1]
    forward, end = _walk(face, point, heading)
    if end is None:
        nodes, ends = np.array([*forward, point]), np.empty((0, len(point)))
    else:
        backward, start = _walk(face, point, -heading)
        nodes = np.array(backward[:0:-1] + forward)
        ends = np.array([end if start is None else start, end])
    points = zoomed = _filled_in(face, nodes, 8)
    for _ in range(6):
        best = _most_even(face, zoomed)
        zoomed = _filled_in(face, zoomed[max(best - 1, 0) : best + 2], 16)
    return Continuum(1, zoomed[_most_even(face, zoomed)], points, ends)


def _lies_on(line: Continuum, face: Face, points: Array) -> Array:
    """Whether each point is on the line, or beyond an end at which a density fades away."""
    nodes = np.log(line.points)
    spacing = np.linalg.norm(np.diff(nodes, axis=0), axis=1)
    allowed = np.maximum(np.append(spacing, 0), np.append(0, spacing)) + _ON_LINE
    lowest = np.where((line.ends == 0).any(axis=0), nodes.min(axis=0), -np.inf)
    highest = np.where(np.isinf(line.ends).any(axis=0), nodes.max(axis=0), np.inf)
    logs = np.clip(np.log(points), lowest, highest)
    return np.array([(np.linalg.norm(nodes - at, axis=1) <= allowed).any() for at in logs])


def _least_influence(face: Face, points: Array) -> Array:
    influence = face.influence(points)
    return np.asarray(np.where(influence > 0, influence, 1.0).min(axis=1))


def _walk(face: Face, start: Array, heading: Array) -> tuple[list[Array], Array | None]:
    """The points passed, and the end reached; None if the line came back to its start."""
    points, stride = [start], 0.1
    while stride > _SHORTEST_STRIDE and len(points) < _MOST_POINTS_ON_A_LINE:
        guess = points[-1] * np.exp(stride * heading)
        point = face.roots(guess[None], 12)[0]
        miss = np.linalg.norm(np.log(point / guess)) / stride
        if not miss < 0.2:
            stride /= 2
            continue
        moved = np.log(point / points[-1])
        heading = moved / np.linalg.norm(moved)
        points.append(point)
        if len(points) > 5 and np.linalg.norm(np.log(point / start)) < 0.7 * stride:
            return points, None
        faded = _least_influence(face, point[None])[0] < 100 * NEGLIGIBLE
        if faded or point.min() < LOWEST or point.max() > HIGHEST:
            return points, np.select([heading < -0.05, heading > 0.05], [0.0, np.inf], point)
        stride = min(stride * (2 if miss < 0.04 else 1), 3.0)
    return points, points[-1]


def _filled_in(face: Face, nodes: Array, parts: int) -> Array:
    places = np.linspace(0, len(nodes) - 1, parts * (len(nodes) - 1) + 1)
    logs = [np.interp(places, np.arange(len(nodes)), column) for column in np.log(nodes).T]
    points = face.roots(np.exp(logs).T)
    return np.asarray(points[np.isfinite(points).all(axis=1)])
