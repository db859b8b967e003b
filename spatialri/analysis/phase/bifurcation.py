"""Every branch of equilibria along one parameter, and the points at which they change."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialri.analysis.phase import words
from spatialri.analysis.phase.continuation import Change, Path, Tracer
from spatialri.analysis.phase.diagram import Bifurcation, Diagram
from spatialri.analysis.phase.dynamics import scenario_of
from spatialri.analysis.phase.family import Family
from spatialri.analysis.phase.newton import Face
from spatialri.analysis.phase.scope import impossible_deaths, limit_notes
from spatialri.analysis.phase.search import search
from spatialri.analysis.phase.sketch import sketch
from spatialri.analysis.phase.stability import margins, resident_rates
from spatialri.io.scenario import Scenario
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.wording import listed

if TYPE_CHECKING:
    import xarray as xr

# Shares of the range that avoid round numbers, at which models are often degenerate.
_SEEDS = np.linspace(0.000731, 0.999377, 9)


def bifurcation(
    model: Model | Scenario | str, parameter: str, start: Any, stop: Any, space: Any = None
) -> Diagram:
    """The equilibria of the well-mixed model as `parameter` goes from `start` to `stop`."""
    scenario = scenario_of(model, space)
    family = Family(scenario, parameter, start, stop)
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
    def __init__(self, family: Family) -> None:
        self.family, self.degenerate = family, False
        self.seen: list[float] = []
        self.warnings: list[str] = []
        self.paths: list[tuple[Tracer, Path]] = []

    def look_at(self, shares: list[float]) -> None:
        """Find all equilibria at these values, and follow those that are on no known branch."""
        self.seen += shares
        for share in shares:
            dynamics = self.family(share)
            found = search(dynamics, sketch(dynamics))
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


def _described(family: Family, tracer: Tracer, change: Change) -> Bifurcation:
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


def _branch(family: Family, tracer: Tracer, path: Path) -> xr.Dataset:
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
    family: Family, points: list[Bifurcation], branches: tuple[xr.Dataset, ...]
) -> tuple[tuple[float, float, tuple[str, ...]], ...]:
    cuts = [family.low, *(point.value for point in points if point.changes_stability), family.high]
    regimes: list[tuple[float, float, tuple[str, ...]]] = []
    for low, high in itertools.pairwise(cuts):
        if high - low > 1e-7 * max(abs(low), abs(high)):
            who = [name for b in branches for name in _stable_at(family, b, (low + high) / 2)]
            regimes.append((regimes[-1][1] if regimes else cuts[0], high, tuple(sorted(who))))
    return tuple(regimes)


def _stable_at(family: Family, branch: xr.Dataset, value: float) -> list[str]:
    below, stable = branch["value"].to_numpy() < value, branch["stable"].to_numpy()
    crossings = (below[1:] != below[:-1]) & stable[1:] & stable[:-1]
    state: Array = branch["state"].to_numpy()[0]
    name = words.who(family.first.model.species, state[: family.first.species] > 0)
    return [name] * int(crossings.sum())
