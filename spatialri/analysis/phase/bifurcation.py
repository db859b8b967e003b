"""Every branch of equilibria along one parameter, and the points at which they change."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spatialri.analysis.phase import words
from spatialri.analysis.phase.dynamics import (
    HIGHEST,
    LOWEST,
    ROUNDING,
    Dynamics,
    Face,
    impossible_deaths,
    limit_notes,
    reduced_quadrature,
    scenario_of,
    solve,
)
from spatialri.analysis.phase.equilibria import search
from spatialri.analysis.phase.results import Bifurcation, Diagram
from spatialri.analysis.phase.stability import (
    STABLE,
    absent_rates,
    classify,
    margins,
    resident_rates,
)
from spatialri.errors import InputError, quote
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number
from spatialri.scenario import Scenario
from spatialri.wording import listed

if TYPE_CHECKING:
    import xarray as xr


# MERGED
# A model's well-mixed dynamics over a range of one parameter.
class ParameterRange:
    """Call it with a share of the range. A range of more than two decades is spread in logs."""

    def __init__(self, scenario: Scenario, parameter: str, start: Any, stop: Any) -> None:
        if not isinstance(parameter, str):
            raise InputError(f"Name the parameter to vary, such as 'b', not {quote(parameter)}.")
        ends = (
            as_number(f"An end of the range of {parameter}", v, low=-np.inf) for v in (start, stop)
        )
        self.low, self.high = sorted(ends)
        if self.low == self.high:
            raise InputError(f"The range of {parameter} starts and stops at {self.low:g}.")
        self.scenario, self.parameter = scenario, parameter
        self.logarithmic = self.high > 100 * self.low > 0
        self.first, last = self._built(self.low), self._built(self.high)
        before, after = self.first.system, last.system
        self.varied = [s for s, value in before.constants.items() if after.constants[s] != value]
        maps = self.first.mixture.maps
        self.in_maps = any(not np.array_equal(before.maps[s], after.maps[s]) for s in maps)
        settling = [before.variables[index].mobility for index in self.first.mixture.uneven]
        if not (self.in_maps or any(f.has(*self.varied) for f in (*last.rates, *settling))):
            raise InputError(
                f"{parameter} has no effect on the well-mixed model, so its equilibria do not "
                "change. Vary a parameter of births or deaths."
            )
        self._cached = lru_cache(maxsize=16)(self._at)

    def value(self, share: Any) -> Any:
        share = np.clip(share, 0, 1)
        if self.logarithmic:
            return np.minimum(self.low * (self.high / self.low) ** share, self.high)
        return np.minimum(self.low + share * (self.high - self.low), self.high)

    def __call__(self, share: float) -> Dynamics:
        return self._cached(share)

    def _at(self, share: float) -> Dynamics:
        value = float(self.value(share))
        if self.in_maps:
            return self._built(value)
        return self.first.with_constants(dict.fromkeys(self.varied, value))

    def _built(self, value: float) -> Dynamics:
        model = self.scenario.model.with_parameters({self.parameter: value})
        return Dynamics(model, self.scenario.space)


# MERGED
# Follow one branch of equilibria as a parameter changes, round its folds.
#
# A place on a branch is the log densities of the variables present, then the parameter as a share
# of its range. Steps are along the branch, so a fold is an ordinary point.
_STRIDE = 0.02
_MOST_STEPS = 1000
_EDGE = 1e-7
"""Branches stop just inside the range, since at an end such as b = 0 a model may change in kind."""


class Signature(NamedTuple):
    """What changes at a bifurcation."""

    repelling: int
    invading: tuple[bool, ...]
    stable: bool


class Change(NamedTuple):
    place: Array
    before: Signature
    after: Signature
    turns: bool
    """Whether the parameter turns back there."""


class Path(NamedTuple):
    places: list[Array]
    stable: list[bool]
    changes: list[Change]
    finished: bool


class Tracer:
    """`family` gives the dynamics at a share of the range; `scale` is the densities' usual size."""

    def __init__(
        self, family: Callable[[float], Dynamics], present: tuple[int, ...], scale: Array
    ) -> None:
        self.family, self.present, self.log_scale = family, present, np.log(scale)

    def face(self, place: Array) -> Face:
        return Face(self.family(float(place[-1])), self.present)

    def state(self, place: Array) -> Array:
        return self.face(place).states(np.exp(place[None, :-1]))[:, 0]

    def through(self, seed: Array) -> Path:
        onward = np.eye(len(seed))[-1]
        forward, closed = self._walk(seed, onward)
        if closed:
            return forward
        back, _ = self._walk(seed, -onward)
        return Path(
            back.places[:0:-1] + forward.places,
            back.stable[:0:-1] + forward.stable,
            back.changes + forward.changes,
            back.finished and forward.finished,
        )

    def passes(self, places: list[Array], seed: Array) -> bool:
        """Whether the branch through these places goes through the seed."""
        nodes, weights = np.array(places), self._weights(seed)
        chords, offsets = np.diff(nodes, axis=0) * weights, (seed - nodes[:-1]) * weights
        lengths = (chords**2).sum(axis=1) + 1e-300
        shares = np.clip((offsets * chords).sum(axis=1) / lengths, 0, 1)
        gaps = np.linalg.norm(offsets - shares[:, None] * chords, axis=1)
        for near in np.flatnonzero(gaps < 0.2 * np.sqrt(lengths) + 1e-9):
            chord, normal = nodes[near + 1] - nodes[near], chords[near] * weights
            share = normal @ (seed - nodes[near]) / lengths[near]
            landed = self._correct(nodes[near] + share * chord, normal)
            if landed is not None and np.abs(landed - seed).max() < 1e-6:
                return True
        return False

    def _weights(self, place: Array) -> Array:
        """Steps are even in density near its usual size, and in its logarithm far from that."""
        return np.append(0.03 + 0.5 / np.cosh(place[:-1] - self.log_scale), 1.0)

    def _linearised(self, place: Array) -> tuple[Array, Array]:
        face, point = self.face(place), np.exp(place[None, :-1])
        state, present = face.states(point), list(self.present)
        growth = face.dynamics.growth(state)[present, 0]
        slopes = face.dynamics.slopes(state)[0][present][:, present]
        shift = np.clip(1e-3 * min(place[-1], 1 - place[-1]), 1e-10, 1e-7)
        shift *= 1 if place[-1] < 0.5 else -1
        shifted = self.family(float(place[-1]) + shift).growth(state)[present, 0]
        scale = face.dynamics.turnover(state)[present, 0] + np.abs(slopes).sum(axis=1) + 1e-300
        return growth / scale, np.column_stack([slopes, (shifted - growth) / shift]) / scale[
            :, None
        ]

    def _correct(self, guess: Array, normal: Array) -> Array | None:
        """The point of the branch in the plane through `guess` that has this normal."""
        place = guess
        for _ in range(12):
            if not (-1e-12 <= place[-1] <= 1 + 1e-12 and np.abs(place - guess).max() < 1):
                return None
            with np.errstate(all="ignore"):
                growth, slopes = self._linearised(place)
            if not np.isfinite(slopes).all():
                return None
            if (np.abs(growth) <= ROUNDING * (1 + place[-1] * np.abs(slopes[:, -1]))).all():
                return place
            matrix = np.vstack([slopes, normal / np.abs(normal).max()])
            place = place + solve(matrix[None], np.append(-growth, 0)[None])[0]
        return None

    def _tangent(self, place: Array, heading: Array) -> Array:
        weights = self._weights(place)
        matrix = np.vstack([self._linearised(place)[1], heading * weights**2])
        tangent = solve(matrix[None], np.eye(len(place))[-1:])[0]
        return np.asarray(tangent / (np.linalg.norm(tangent * weights) + 1e-300))

    def _signature(self, place: Array, *, exact: bool = False) -> Signature:
        dynamics, state = self.face(place).dynamics, self.state(place)
        inner = margins(resident_rates(dynamics, state), dynamics.generations)
        outer = margins(absent_rates(dynamics, state), dynamics.generations)
        stable = bool((inner <= 0).all() and (outer <= 0).all())
        if stable and not exact and (len(outer) > 1 or not outer.all()):
            stable = classify(dynamics, dynamics, state).stability == STABLE
        return Signature(int((inner > 0).sum()), tuple((outer > 0).tolist()), stable)

    def _walk(self, seed: Array, heading: Array) -> tuple[Path, bool]:
        """The path, and whether it closed on itself."""
        place, signature, stride = seed, self._signature(seed), _STRIDE / 4
        tangent = self._tangent(seed, heading)
        path = Path([seed], [signature.stable], [], True)
        while len(path.places) < _MOST_STEPS and stride > 1e-10:
            step = self._step(place, tangent, stride)
            changes = step and self._changes(place, signature, tangent, *step)
            if step is None or changes is None:
                stride /= 2
                continue
            for change in changes:
                path.places.append(change.place)
                path.stable.append(change.before.stable or change.after.stable)
            path.changes.extend(changes)
            previous, (place, tangent, signature) = place, step
            path.places.append(place)
            path.stable.append(signature.stable)
            if len(path.places) > 8 and self.passes([previous, place], seed):
                return path, True
            if self._ended(previous, place):
                return path, False
            stride = min(1.6 * stride, _STRIDE)
        at_an_end = min(place[-1], 1 - place[-1]) < 1e-4
        return path._replace(finished=bool(at_an_end)), False

    @staticmethod
    def _ended(previous: Array, place: Array) -> bool:
        """At an end of the range, or where a density goes to zero or infinity."""
        moved, densities = np.abs(place - previous), np.exp(place[:-1])
        vertical = moved[-1] < 1e-9 * moved.max() and moved.max() > 0.05
        beyond = ((densities < LOWEST) | (densities > HIGHEST)).any()
        return bool(not 1.01 * _EDGE < place[-1] < 1 - 1.01 * _EDGE or vertical or beyond)

    def _step(self, place: Array, tangent: Array, stride: float) -> tuple[Any, ...] | None:
        weights = self._weights(place)
        guess, normal = place + stride * tangent, tangent * weights**2
        if not _EDGE <= guess[-1] <= 1 - _EDGE:
            end = np.clip(guess[-1], _EDGE, 1 - _EDGE)
            guess, normal = (
                place + (end - place[-1]) / tangent[-1] * tangent,
                np.eye(len(place))[-1],
            )
        landed = self._correct(guess, normal)
        if landed is None or np.linalg.norm((landed - guess) * weights) > 0.1 * stride + 1e-9:
            return None
        onward = self._tangent(landed, tangent)
        # A sharp turn is a jump to another branch, unless it is a corner of this one.
        if (onward * weights) @ (tangent * weights) < 0.9 and stride > 1e-6:
            return None
        return landed, onward, self._signature(landed)

    def _changes(
        self, start: Array, before: Signature, heading: Array, end: Array, onward: Array, last: Any
    ) -> list[Change] | None:
        """Every change of signature in a step, by bisection; None if the step left its branch."""
        normal, changes = (end - start) * self._weights(start) ** 2, list[Change]()
        while before != last and len(changes) < 6:
            exact = before[:2] != last[:2]
            low, high, after = start, end, last
            for _ in range(40 if exact else 24):
                middle = self._correct((low + high) / 2, normal)
                if middle is None:
                    break
                there = self._signature(middle, exact=exact)
                if there[:2] == before[:2] if exact else there == before:
                    low = middle
                else:
                    high, after = middle, there
            if np.abs(high - low).max() > 1e-5:
                return None
            after = last if after[:2] == last[:2] else after
            changes.append(Change((low + high) / 2, before, after, heading[-1] * onward[-1] < 0))
            start, before = high, after
        return changes


# Shares of the range that avoid round numbers, at which models are often degenerate.
_SEEDS = np.linspace(0.000731, 0.999377, 9)


def bifurcation(
    model: Model | Scenario | str, parameter: str, start: Any, stop: Any, space: Any = None
) -> Diagram:
    """The equilibria of the well-mixed model as `parameter` goes from `start` to `stop`."""
    scenario = scenario_of(model, space)
    family = ParameterRange(scenario, parameter, start, stop)
    survey = _Survey(family)
    survey.look_at(_SEEDS.tolist())
    for _ in range(3):
        survey.look_at(survey.unseen())
    points = list[Bifurcation]()
    for tracer, path in survey.paths:
        for change in path.changes:
            point = _described(family, tracer, change)
            if not any(_same(point, p) for p in points):
                points.append(point)
    points.sort(key=lambda point: point.value)
    branches = tuple(_branch(family, *traced) for traced in survey.paths)
    regimes = _regimes(family, points, branches)
    notes = [
        f"Branches were followed from the equilibria at {len(survey.seen)} values, so a closed "
        "loop of equilibria between two of those would be missed."
    ]
    if survey.degenerate:
        notes.append("Lines of equilibria, and other multiple roots, are left out.")
    elif not all(who for _, _, who in regimes):
        notes.append("Where none is stable, `spatialri fate` (sr.phase.fate) shows what happens.")
    for _, path in survey.paths:
        if not path.finished:
            ends = listed([f"{family.value(path.places[k][-1]):.6g}" for k in (0, -1)])
            notes.append(f"One branch could only be followed between {parameter} = {ends}.")
    notes += [*survey.warnings[:1], *limit_notes(scenario, family.first)]
    span, species = (family.low, family.high), tuple(scenario.model.species)
    return Diagram(
        parameter, span, family.logarithmic, species, tuple(points), branches, regimes, tuple(notes)
    )


class _Survey:
    def __init__(self, family: ParameterRange) -> None:
        self.family, self.degenerate = family, False
        self.seen: list[float] = []
        self.warnings: list[str] = []
        self.paths: list[tuple[Tracer, Path]] = []

    def look_at(self, shares: list[float]) -> None:
        """Find all equilibria at these values, and follow those that are on no known branch."""
        self.seen += shares
        for share in shares:
            dynamics = self.family(share)
            found = search(dynamics, reduced_quadrature(dynamics))
            self.degenerate |= bool(found.continua)
            value = f"{self.family.parameter} = {self.family.value(share):.4g}"
            impossible = impossible_deaths(dynamics, np.array(found.points).T)
            self.warnings += [f"{warning} That is with {value}." for warning in impossible]
            for state in found.points:
                present = tuple(np.flatnonzero(state).tolist())
                point = state[state > 0]
                if present and np.isinf(Face(dynamics, present).uncertainty(point[None])[0]):
                    self.degenerate = True
                    continue
                seed = np.append(np.log(point), share)
                known = ((t, path) for t, path in self.paths if t.present == present)
                if not any(tracer.passes(path.places, seed) for tracer, path in known):
                    scale = np.max(found.points, axis=0)[state > 0]
                    tracer = Tracer(self.family, present, scale)
                    self.paths.append((tracer, tracer.through(seed)))

    def unseen(self) -> list[float]:
        """Values between neighbouring bifurcations, where a short branch may have hidden."""
        shares = [change.place[-1] for _, path in self.paths for change in path.changes]
        return [
            float(low + 0.4871 * (high - low))
            for low, high in itertools.pairwise(sorted([0.0, *shares, 1.0]))
            if high - low > 1e-6 and not any(low < share < high for share in self.seen)
        ]


def _described(family: ParameterRange, tracer: Tracer, change: Change) -> Bifurcation:
    place, before, after, turns = change
    dynamics, state = tracer.face(place).dynamics, tracer.state(place)
    who = words.who(dynamics.model.species, state[: dynamics.species] > 0)
    if before.repelling != after.repelling:
        rates = resident_rates(dynamics, state)
        critical = rates[np.abs(margins(rates, dynamics.generations)).argmin()]
        kind, meaning = _of_residents(critical, dynamics.generations, turns)
    elif before.invading != after.invading:
        flipped = np.flatnonzero(state == 0)[np.not_equal(before.invading, after.invading)]
        invaders = listed([dynamics.names[index] for index in flipped])
        kind, meaning = "invasion", f"the growth of rare {invaders} changes sign (transcritical)"
    else:
        kind, meaning = "stability", "stability changes, though no eigenvalue does"
    value, density = float(family.value(place[-1])), state[: dynamics.species]
    matters = before.stable != after.stable
    return Bifurcation(value, kind, density, state, matters, f"with {who}, {meaning}")


def _of_residents(critical: complex, generations: bool, turns: bool) -> tuple[str, str]:
    if turns:
        return "fold", "two equilibria meet and vanish (a fold)"
    if abs(critical.imag) > 1e-6:
        kind = "Neimark-Sacker" if generations else "Hopf"
        period = 2 * np.pi / abs(np.angle(1 + critical) if generations else critical.imag)
        return kind, f"oscillations of period {period:.5g} turn between fading and growing ({kind})"
    if generations and critical.real < -1:
        return "period doubling", "a multiplier passes -1 (period doubling)"
    if abs(critical.imag) > abs(critical.real):
        return "Hopf", "slow oscillations turn between fading and growing (Hopf)"
    return "branch point", "another branch of equilibria crosses, as at a pitchfork"


def _same(a: Bifurcation, b: Bifurcation) -> bool:
    close = np.allclose([a.value, *a.state], [b.value, *b.state], rtol=1e-7, atol=0)
    return bool(close) and a.kind == b.kind


def _branch(family: ParameterRange, tracer: Tracer, path: Path) -> xr.Dataset:
    import xarray as xr

    places = np.array(path.places)
    states = Face(family.first, tracer.present).states(np.exp(places[:, :-1])).T
    return xr.Dataset(
        {
            "value": ("point", family.value(places[:, -1])),
            "state": (("point", "variable"), states),
            "stable": ("point", np.array(path.stable)),
        },
        {"variable": list(family.first.names)},
    )


def _regimes(
    family: ParameterRange, points: list[Bifurcation], branches: tuple[xr.Dataset, ...]
) -> tuple[tuple[float, float, tuple[str, ...]], ...]:
    cuts = [family.low, *(point.value for point in points if point.changes_stability), family.high]
    regimes: list[tuple[float, float, tuple[str, ...]]] = []
    for low, high in itertools.pairwise(cuts):
        if high - low > 1e-7 * max(abs(low), abs(high)):
            who = [name for b in branches for name in _stable_at(family, b, (low + high) / 2)]
            regimes.append((regimes[-1][1] if regimes else cuts[0], high, tuple(sorted(who))))
    return tuple(regimes)


def _stable_at(family: ParameterRange, branch: xr.Dataset, value: float) -> list[str]:
    below, stable = branch["value"].to_numpy() < value, branch["stable"].to_numpy()
    crossings = (below[1:] != below[:-1]) & stable[1:] & stable[:-1]
    state: Array = branch["state"].to_numpy()[0]
    name = words.who(family.first.model.species, state[: family.first.species] > 0)
    return [name] * int(crossings.sum())
