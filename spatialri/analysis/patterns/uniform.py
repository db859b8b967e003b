"""Does a small disturbance of a uniform equilibrium grow, and at what wavelength?"""

from __future__ import annotations

import numbers
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.analysis.answer import Answer
from spatialri.analysis.patterns.relation import Relation, relation_of
from spatialri.analysis.patterns.waves import Waves
from spatialri.analysis.phase.dynamics import scenario_of
from spatialri.analysis.phase.equilibria import equilibria
from spatialri.analysis.phase.words import point
from spatialri.analysis.sources import breeding_together
from spatialri.errors import InputError, quote
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_whole
from spatialri.phase import Equilibrium
from spatialri.space.landscape import Landscape
from spatialri.space.system import System, lay_out
from spatialri.wording import listed

_NEAR = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class Dispersion(Answer, Sequence[Relation]):
    """A sequence with one Relation for each uniform equilibrium."""

    relations: tuple[Relation, ...]
    variables: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def __getitem__(self, index: Any) -> Any:
        return self.relations[index]

    def __len__(self) -> int:
        return len(self.relations)

    def summary(self) -> dict[str, Any]:
        return {
            "variables": list(self.variables),
            "equilibria": [relation.summary() for relation in self],
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        if not self.relations:
            return "This model has no uniform equilibrium, and so no dispersion relation."
        lines = [f"Small waves on each uniform equilibrium ({', '.join(self.variables)}):"]
        for text in (*map(str, self), *self.notes):
            lines.append(textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False))
        return "\n".join(lines)


def dispersion(model: Any, space: Any = None, *, at: Any = None) -> Dispersion:
    """The rate at which waves of each length grow on each uniform equilibrium.

    `at` picks one: its number in `equilibria`, from 1, or its densities, which on a line of
    equilibria may be any point. Otherwise a line is judged where waves grow fastest.
    """
    scenario = scenario_of(model, space)
    space = scenario.space
    system = lay_out(scenario.model, space if space.dimensions else Landscape.line(1.0, 7))
    if system.depends_on_time:
        raise InputError(
            "This model's rates depend on t, so it has no equilibrium to disturb. Set the "
            "parameter that varies to one value."
        )
    mask = system.landscape.mask
    if any(np.ptp(values[mask]) > 0 for values in system.maps.values()):
        raise InputError(
            "A dispersion relation needs a habitat that is the same everywhere, and here a "
            "parameter varies from place to place. Set it to one value, or use `spatialri steady`."
        )
    found, notes = equilibria(scenario.model, space), []
    chosen = (
        [_least_stable(system, each) for each in found] if at is None else [_at(system, found, at)]
    )
    for state, _ in list(chosen):
        if stages := breeding_together(system, np.flatnonzero(state == 0).tolist()):
            reason = (
                f"Waves on {point(state)} are not worked out: {listed(stages)} are absent there "
                "and give birth to each other, so they cannot be tried one at a time."
            )
            if len(chosen) == 1:
                raise InputError(reason)
            chosen = [each for each in chosen if each[0] is not state]
            notes.append(reason)
    if not space.is_closed:
        notes.append(
            "This holds far from open edges and lethal ground. For the whole habitat use `steady`."
        )
    if space.geographic:
        notes.append("Wavelengths are in kilometres, and the Earth's curvature is left out.")
    if scenario.events:
        notes.append("Events are left out.")
    if scenario.noise.environmental or scenario.noise.demographic:
        notes.append("Noise is left out.")
    if at is None and not found.complete:
        notes.append("The search for equilibria is no proof that there are no others.")
    for state, _ in chosen:
        mobility = system.evaluate(
            [v.mobility for v in system.variables], state, 0, system.typical()
        )
        if not (np.isfinite(mobility) & (mobility >= 0)).all():
            raise InputError(
                f"At the equilibrium {state.round(6).tolist()} the mobilities are "
                f"{mobility.round(6).tolist()}, but each must be finite and not negative."
            )
    relations = tuple(relation_of(system, state, space, note) for state, note in chosen)
    return Dispersion(relations, system.names, tuple(notes))


def _least_stable(system: System, equilibrium: Equilibrium) -> tuple[Array, str]:
    if equilibrium.points is None:
        several = equilibrium.kind == "singular" and (equilibrium.density == 0).sum() > 1
        note = "Absent species are tried one at a time." if several else ""
        if equilibrium.kind == "non-hyperbolic":
            note = f"Beyond first order, the well-mixed equilibrium is {equilibrium.stability}."
        return equilibrium.state, note

    def growth(state: Array) -> tuple[bool, float]:
        waves = Waves(system, state)
        k = waves.wavenumbers()
        if waves.backward:
            return True, -min(np.linalg.eigvals(b.spread).real.min() for b in waves.blocks)
        return False, max(0.0, float((waves.leading(k).real - waves.rounding(k)).max()))

    points = equilibrium.points[:: 1 + len(equilibrium.points) // 150]
    worst = max([equilibrium.state, *points], key=growth)
    kind, count = equilibrium.kind, len(points)
    if any(growth(worst)):
        return worst, f"This is the least stable of {count} points on a {kind} of equilibria."
    return worst, f"It lies on a {kind} of equilibria, and no wave grows at {count} points of that."


def _at(system: System, found: Sequence[Equilibrium], at: Any) -> tuple[Array, str]:
    if isinstance(at, Equilibrium):
        at = at.state
    if isinstance(at, numbers.Integral):
        return _least_stable(system, found[as_whole("at", at, low=1, high=len(found)) - 1])
    variables, sizes = system.variables, {len(system.species), len(system.compartments)}
    try:
        wanted = np.array(at, dtype=float)
    except (TypeError, ValueError):
        wanted = np.array(np.nan)
    if (
        wanted.ndim != 1
        or len(wanted) not in sizes
        or not (np.isfinite(wanted) & (wanted >= 0)).all()
    ):
        raise InputError(
            f"at must be the number of an equilibrium, or a list of {len(system.species)} "
            f"densities that are not negative, not {quote(at)}."
        )
    if len(wanted) == len(variables):
        slots = [
            slot for v in variables for slot in (v.symbol * v.birth + v.supply, v.symbol * v.death)
        ]
        gains, losses = system.evaluate(slots, wanted, 0.0, system.typical()).reshape(-1, 2).T
        if (np.abs(gains - losses) <= 1e-11 * (np.abs(gains) + np.abs(losses))).all():
            return wanted, ""
    states = [
        s for each in found for s in (each.state, *([] if each.points is None else each.points))
    ]
    gaps = [np.abs(state[: len(wanted)] - wanted).max() for state in states]
    if min(gaps, default=np.inf) > _NEAR * wanted.max():
        known = "; ".join(map(str, found)) or "none"
        raise InputError(f"{quote(at)} is not an equilibrium of this model. It has: {known}.")
    return states[int(np.argmin(gaps))], ""
