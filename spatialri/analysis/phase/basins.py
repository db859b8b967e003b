"""Basins of attraction, and the share of a box of starts that each takes."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from spatialri.analysis.phase import words
from spatialri.analysis.phase.dynamics import HIGHEST, Dynamics
from spatialri.analysis.phase.equilibria import equilibria
from spatialri.analysis.phase.fate import fate_of
from spatialri.analysis.phase.orbits import OrbitBatch
from spatialri.analysis.phase.results import (
    Basin,
    Basins,
    Destination,
    Equilibria,
    Equilibrium,
    Fate,
    MinimumFrequency,
    _is_wide,
)
from spatialri.analysis.phase.stability import NEUTRAL, absent_rates, margins, resident_rates
from spatialri.errors import InputError, SimulationError, choose, quote
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_list, as_number, as_whole
from spatialri.scenario import Scenario
from spatialri.wording import listed

# MERGED
# Sort many starts by the attractor that each ends on.
UNSETTLED, UNBOUNDED, UNDEFINED = 0, 1, 2
"""The first three destinations."""
_LOOKS_PER_ROUND, _STEPS_PER_LOOK = 30, 8
_ROUNDS = 8
_PROBES_PER_ROUND = 2
_EFFORT_IN_VAIN, _EFFORT_PER_FACE, _MOST_EFFORT = 5, 14, 24
"""In probes: one that finds no end runs for longest, and so counts for several."""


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
        swarm = OrbitBatch(self.dynamics, starts, tolerance)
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


_MARGIN = 1.25


def basins(
    model: Model | Scenario | str,
    space: Any = None,
    *,
    upper: Any = None,
    samples: int = 2000,
    seed: int = 0,
) -> Basins:
    """The share of starts that ends on each attractor of the well-mixed model.

    Each species starts evenly between 0 and `upper`, one number or one per species; by default a
    quarter above its highest density at any equilibrium.
    """
    import xarray as xr

    from spatialri.runs.outcomes import wilson_interval

    samples = as_whole("samples", samples, low=1, high=10**6)
    generator = np.random.default_rng(as_whole("seed", seed))
    found = equilibria(model, space)
    dynamics, destinations = found.dynamics, Destinations(found)
    tops = box(found, upper, dynamics.species)
    densities = (1 - generator.random((samples, dynamics.species))) * tops
    labels = destinations.of(dynamics.with_fields(densities.T))
    counts = np.bincount(labels, minlength=len(destinations.known))
    stable = [bool(one.equilibrium and one.equilibrium.stable) for one in destinations.known]
    order = sorted(
        np.flatnonzero((counts > 0) | stable), key=lambda k: (k == UNSETTLED, -counts[k])
    )
    places = np.zeros(len(counts), dtype=int)
    places[order] = range(len(order))
    starts = xr.Dataset(
        {"density": (("start", "species"), densities), "basin": ("start", places[labels])},
        {"species": list(dynamics.model.species)},
    )
    sized = (
        Basin(destinations.known[label], count / samples, wilson_interval(count, samples))
        for label, count in zip(order, counts[order].tolist(), strict=True)
    )
    return Basins(tuple(sized), tops, starts, found)


def box(found: Equilibria, upper: Any, count: int) -> Array:
    """The highest density of each of the first `count` variables."""
    if upper is not None:
        tops = [as_number("upper", value, positive=True) for value in as_list(upper)]
        if len(tops) not in (1, count):
            names = listed(found.variables[:count])
            raise InputError(
                f"upper = {quote(upper)} must be one density, or one each for {names}."
            )
        return np.array(tops * (count // len(tops)))
    states = [one.state for one in found] + [
        end for one in found if one.ends is not None for end in one.ends if np.isfinite(end).all()
    ]
    highest = np.array(states).reshape(-1, found.dynamics.size).max(axis=0, initial=0)[:count]
    return _MARGIN * np.where(highest > 0, highest, highest.max() or 1.0)


# MERGED
# The lowest starting frequency from which a species persists.
# Log odds from about 1e-9 to 1 - 1e-9, closest near a half but not on it, where ties are exact.
_SCAN = np.sinh(np.linspace(-3.73, 3.72, 96))
_RARER = np.linspace(-46, -23, 12)
_PERSISTS, _LOST, _UNKNOWN = 1, 0, -1


def minimum_frequency(
    model: Model | Scenario | str, space: Any = None, *, species: Any = 1, total: Any = None
) -> MinimumFrequency:
    """The lowest share of the individuals from which a species, by name or number, persists.

    It replaces that share of the residents: the other species at their equilibrium without it.
    `total` scales the whole start to another summed density.
    """
    found = equilibria(model, space)
    dynamics, names = found.dynamics, found.dynamics.model.species
    if len(names) < 2:
        raise InputError(
            "A lone species has no frequency. Its unstable equilibrium, from `spatialri "
            "equilibria` (sr.equilibria), is the lowest density from which it persists."
        )
    focal = _species_index(names, species)
    resident, remarks = _on_their_attractor(dynamics, _resident(found, focal))
    total = resident[: len(names)].sum() if total is None else total
    total = as_number("total", total, positive=True)
    destinations = Destinations(found)

    def outcomes(log_odds: Array, tolerance: float) -> tuple[Any, Any]:
        mix = resident[: len(names)] / resident[: len(names)].sum()
        densities = np.outer(mix, total * _share(-log_odds))
        densities[focal] = total * _share(log_odds)
        starts = dynamics.with_fields(densities)
        fields = np.flatnonzero(resident[len(names) :]) + len(names)
        starts[fields] = resident[fields, None]
        labels = destinations.of(starts, tolerance)
        known = [
            _UNKNOWN if d.present is None else int(d.present[focal]) for d in destinations.known
        ]
        return np.array(known)[labels], labels

    # A species that declines when rare has a threshold, however low that is.
    tried = np.append(_RARER, _SCAN) if _declines(dynamics, resident, focal) else _SCAN
    scan, labels = outcomes(tried, 1e-5)
    first = int((scan == _PERSISTS).argmax()) if (scan == _PERSISTS).any() else len(scan)
    last_lost = int((scan != _LOST).argmax()) - 1
    if scan[0] == _UNKNOWN or (first == len(scan) and _UNKNOWN in scan):
        raise SimulationError(
            f"From a frequency of {_share(tried[last_lost + 1]):.3g} it is not known whether "
            f"{names[focal]} persists ({destinations.known[labels[last_lost + 1]].name}). Follow "
            "that start with `spatialri fate` (sr.phase.fate)."
        )
    notes = ["It is lost again from some higher frequencies."] * int(_LOST in scan[first:])
    notes += [*remarks, *found.notes]
    if first == len(scan):
        return MinimumFrequency(names[focal], None, None, total, None, " ".join(notes))
    ending = destinations.known[labels[first]]
    if first == 0:
        bracket = (0.0, float(_share(tried[0])))
        return MinimumFrequency(names[focal], 0.0, bracket, total, ending.name, " ".join(notes))
    low, high = tried[last_lost], tried[first]
    while ending.fate is None and high - low > 1e-6:
        # A little wider, since the last round's errors may have misplaced a start at its edge.
        trials = np.linspace(1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low, 100)
        scan, labels = outcomes(trials, 1e-7)
        first = int((scan != _LOST).argmax())
        if not first or scan[first] == _UNKNOWN:
            break
        low, high, ending = trials[first - 1], trials[first], destinations.known[labels[first]]
    bracket = (float(_share(low)), float(_share(high)))
    if _is_wide(*bracket):
        notes.insert(0, "The threshold is only known to lie between those two frequencies.")
    middle = float(_share((low + high) / 2))
    return MinimumFrequency(names[focal], middle, bracket, total, ending.name, " ".join(notes))


def _declines(dynamics: Dynamics, resident: Array, focal: int) -> bool:
    rates = absent_rates(dynamics, resident)[np.flatnonzero(resident == 0) == focal]
    return bool((margins(rates, dynamics.generations) < 0).all())


def _share(log_odds: Any) -> Any:
    return 1 / (1 + np.exp(-log_odds))


def _species_index(names: tuple[str, ...], species: Any) -> int:
    if isinstance(species, str) and (species in names or not species.isdigit()):
        return names.index(choose("species", species, names))
    return as_whole("species", species, low=1, high=len(names)) - 1


def _on_their_attractor(dynamics: Dynamics, resident: Array) -> tuple[Array, list[str]]:
    """Residents that would leave their equilibrium are met where they go instead."""
    if (margins(resident_rates(dynamics, resident), dynamics.generations) > 1e-12).any():
        nudged = resident * (1 + 0.01 * np.arange(1, dynamics.size + 1))
        ending = fate_of(dynamics, nudged, None)
        if ending.kind in ("cycle", "quasi-periodic", "chaos") and ending.present.any():
            peak = ending.attractor[: dynamics.species].sum(axis=0).argmax()
            remark = "The residents oscillate, and it arrives at their peak: other moments differ."
            return ending.attractor[:, peak], [remark]
    return resident, []


def _resident(found: Equilibria, focal: int) -> Array:
    """The fullest equilibrium without the species, by preference one that would last."""
    dynamics = found.dynamics

    def merit(state: Array) -> tuple[bool, int, float]:
        others = np.flatnonzero(state == 0) != focal
        rates = [*resident_rates(dynamics, state), *absent_rates(dynamics, state)[others]]
        lasts = not (margins(rates, dynamics.generations) > 1e-12).any()
        return lasts, int((state > 0).sum()), state[: dynamics.species].sum()

    without = [one.state for one in found if one.density.any() and not one.density[focal]]
    if without:
        return max(without, key=merit)
    # The others cannot live alone, so they start evenly, at the most that any equilibrium holds.
    state = np.zeros(dynamics.size)
    most = max((one.density.sum() for one in found), default=0.0) or 1.0
    state[: dynamics.species], state[focal] = most / (dynamics.species - 1), 0.0
    return state
