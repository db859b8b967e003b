"""Sort many starts by the attractor that each ends on."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.analysis.phase import words
from spatialri.analysis.phase.ending import Fate
from spatialri.analysis.phase.equilibria import Equilibria, Equilibrium
from spatialri.analysis.phase.fate import fate_of
from spatialri.analysis.phase.flow import Swarm
from spatialri.analysis.phase.newton import HIGHEST
from spatialri.analysis.phase.stability import NEUTRAL, margins, resident_rates
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array

UNSETTLED, UNBOUNDED, UNDEFINED = 0, 1, 2
"""The first three destinations."""
_LOOKS_PER_ROUND, _STEPS_PER_LOOK = 30, 8
_ROUNDS = 8
_PROBES_PER_ROUND = 2
_EFFORT_IN_VAIN, _EFFORT_PER_FACE, _MOST_EFFORT = 5, 14, 24
"""In probes: one that finds no end runs for longest, and so counts for several."""


@dataclass(frozen=True, eq=False)
class Destination:
    kind: str
    """equilibrium, line, surface, cycle, quasi-periodic, chaos; unsettled, unbounded, undefined."""
    name: str
    present: Any = None
    """For each species whether it persists; None where that is not known."""
    equilibrium: Equilibrium | None = None
    fate: Fate | None = None


class Destinations:
    """`known` grows as trajectories lead to attractors that are not equilibria."""

    def __init__(self, equilibria: Equilibria) -> None:
        self.dynamics = dynamics = equilibria.dynamics
        self.known = [
            Destination("unsettled", "not settled in the time followed"),
            Destination("unbounded", "growth without bound"),
            Destination("undefined", "a density turns negative or undefined"),
        ]
        self.points = np.array([one.state for one in equilibria]).reshape(-1, dynamics.size)
        lowest = np.where(self.points > 0, self.points, np.inf).min(axis=0, initial=np.inf)
        self.small = np.where(np.isfinite(lowest), lowest, 1.0)
        """For each variable, a density well below which it counts as absent."""
        self.effort = Counter[tuple[bool, ...]]()
        for one in sorted(equilibria, key=lambda one: -one.dimension):
            inner = margins(
                resident_rates(dynamics, one.state, one.dimension), dynamics.generations
            )
            if one.stability == NEUTRAL or one.stable or not (inner > 0).any():
                self._add_equilibrium(one)

    def of(self, starts: Array, tolerance: float = 1e-5, *, probe: bool = True) -> Any:
        """For each start, (variable, start), its place in `known`."""
        swarm = Swarm(self.dynamics, starts, tolerance)
        labels, active = np.full(starts.shape[1], UNSETTLED), np.arange(starts.shape[1])
        # Finer steps are more steps, and a generation is cheaper than a step.
        pace = 3 if self.dynamics.generations else max(1.0, (1e-5 / tolerance) ** (1 / 3))
        for _ in range(_ROUNDS):
            for _ in range(int(_LOOKS_PER_ROUND * pace)):
                for _ in range(_STEPS_PER_LOOK):
                    swarm.advance()
                labels[active] = reached = self._reached(swarm.states)
                swarm.keep(reached == UNSETTLED)
                active = active[reached == UNSETTLED]
                if not len(active):
                    return labels
            if probe:
                self._probe(swarm.states)
        # Only now, because a start that is still chaotic might yet have left for something else.
        labels[active] = self._restless(swarm.states)
        return labels

    def _add_equilibrium(self, one: Equilibrium) -> None:
        who = words.who(self.dynamics.model.species, one.density > 0)
        kind = one.kind if one.dimension else "equilibrium"
        name = f"{who} on a {kind} of equilibria" if one.dimension else who
        if one.state.any() and not one.dimension:
            name += f" at {words.point(one.density, 4)}"
        self.known.append(Destination(kind, name, one.density > 0, one))

    def _reached(self, states: Array) -> Any:
        labels = np.full(states.shape[1], UNSETTLED)
        with np.errstate(all="ignore"):
            growth = self.dynamics.growth(states)
            still = np.abs(growth) <= 1e-8 * self.dynamics.turnover(states)
            gone = (states == 0) | ((states < 1e-25 * self.small[:, None]) & (growth < 0))
            for label, destination in reversed(list(enumerate(self.known))):
                if destination.equilibrium is not None:
                    labels[self._at(destination.equilibrium, states, still, gone)] = label
                elif destination.fate is not None and destination.kind == "cycle":
                    labels[self._near(destination.fate, states, 0.01)] = label
        labels[(states > HIGHEST).any(axis=0)] = UNBOUNDED
        labels[np.isnan(states).any(axis=0)] = UNDEFINED
        return labels

    def _at(self, one: Equilibrium, states: Array, still: Any, gone: Any) -> Any:
        here = one.state > 0
        scale = np.where(here, one.state, self.small)
        distance = (np.abs(states.T - one.state) / scale).max(axis=1)
        if one.stable:
            # Well inside the distance to any other equilibrium, which may be a saddle.
            others = (np.abs(self.points - one.state) / scale).max(axis=1)
            return distance < min(1e-3, 0.02 * others[others > 0].min(initial=1.0))
        resting = still[here].all(axis=0) & gone[~here].all(axis=0) & ~gone[here].any(axis=0)
        if one.points is None:
            return resting & (distance < 1e-3)
        # The gaps to other equilibria on this face keep their trajectories apart.
        isolated = self.points[((self.points > 0) == here).all(axis=1)]
        for other in isolated[(isolated != one.state).any(axis=1)]:
            resting &= (np.abs(states.T - other) / scale).max(axis=1) > 1e-3
        return resting

    def _near(self, fate: Fate, states: Array, within: float) -> Any:
        from scipy.spatial import KDTree

        here = fate.attractor.any(axis=1)
        near: Any = (states[~here] < 1e-6 * self.small[~here, None]).all(axis=0)
        near &= (states[here] > 0).all(axis=0)
        if near.any():
            logs = np.log(np.maximum(fate.attractor[here].T, 1e-120))
            reach = within * np.ptp(logs, axis=0).max()
            gaps = KDTree(logs).query(np.log(states[here][:, near].T), distance_upper_bound=reach)
            near[near] = np.isfinite(gaps[0])
        return near

    def _restless(self, states: Array) -> Any:
        labels = np.full(states.shape[1], UNSETTLED)
        for label, destination in enumerate(self.known):
            if destination.fate is not None and destination.kind != "cycle":
                labels[self._near(destination.fate, states, 0.1)] = label
        return labels

    def _probe(self, states: Array) -> None:
        """Follow a few of the starts that are left to their ends, in case one is something new."""
        for _ in range(_PROBES_PER_ROUND):
            unknown = (self._reached(states) == UNSETTLED) & (self._restless(states) == UNSETTLED)
            # Starts that have lost other variables are bound for other attractors.
            faces = list(map(tuple, (states > 1e-6 * self.small[:, None]).T.tolist()))
            waiting = np.flatnonzero(unknown).tolist()
            pick = min(waiting, key=lambda start: self.effort[faces[start]], default=None)
            if pick is None or self.effort[faces[pick]] >= _EFFORT_PER_FACE:
                return
            if self.effort.total() >= _MOST_EFFORT:
                return
            self.effort[faces[pick]] += 1 if self._follow(states[:, pick]) else _EFFORT_IN_VAIN
            states = np.delete(states, pick, axis=1)

    def _follow(self, start: Array) -> bool:
        """Add what this start ends on, if it is new. False if that stays unknown."""
        try:
            fate = fate_of(self.dynamics, start, None, 60_000, self.small)
        except SimulationError:
            return False
        if fate.kind == "unsettled" or "neutral" in fate.note:
            return False
        if fate.kind in ("cycle", "quasi-periodic", "chaos"):
            label = (self._reached if fate.period else self._restless)(fate.attractor[:, -1:])[0]
            if label == UNSETTLED:
                motion = {"chaos": "in chaos, for as long as followed"}.get(fate.kind, fate.kind)
                if fate.period:
                    motion = f"on a cycle of period {fate.period:.4g}"
                name = f"{words.who(fate.species, fate.present)} {motion}"
                self.known.append(Destination(fate.kind, name, fate.present, fate=fate))
        return True
