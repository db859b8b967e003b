"""Basins of attraction by Monte Carlo sampling, and the lowest frequency from which one persists.

All starts are followed together until each is at a known attractor. A few of those that are left
are followed singly, to find cycles and chaos. The threshold in frequency is scanned for in log
odds, and then narrowed by scanning again between the neighbours that differ.
"""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spatialri.analysis.phase import results
from spatialri.analysis.phase.arrivals import Arrivals
from spatialri.analysis.phase.dynamics import (
    HIGHEST,
    STRUCTURE,
    Dynamics,
    Indices,
    Mask,
    support_of,
)
from spatialri.analysis.phase.equilibria import equilibria_in
from spatialri.analysis.phase.fate import Trajectory
from spatialri.analysis.phase.orbits import FLOOR, OrbitBatch
from spatialri.analysis.phase.padding import Padding
from spatialri.analysis.phase.results import Basins, Equilibria, Equilibrium, MinimumFrequency
from spatialri.analysis.phase.stability import margins, resident_margins
from spatialri.errors import InputError, SimulationError, quote
from spatialri.model.features import ONE_SPECIES
from spatialri.model.model import Model
from spatialri.model.parameters import as_list, as_number, as_whole
from spatialri.numerics import Array
from spatialri.scenario import Scenario, as_scenario
from spatialri.space.landscape import Landscape
from spatialri.wording import listed

_NO_FREQUENCY = (
    "A lone species has no frequency. Its unstable equilibrium, from `spatialri equilibria` "
    "(sr.equilibria), is the lowest density from which it persists."
)
BASINS = support_of("phase.basins", also=STRUCTURE)
MINIMUM_FREQUENCY = support_of(
    "phase.minimum_frequency", {ONE_SPECIES: _NO_FREQUENCY}, also=STRUCTURE
)

UNSETTLED, UNBOUNDED, UNDEFINED = 0, 1, 2
"""The first three destinations."""
_SAMPLES, _MARGIN = 2000, 1.25
_TOLERANCE, _FINE_TOLERANCE = 1e-5, 1e-7
"""Of a step in log density."""
_ARRIVED, _SCARCE, _GONE = 1e-3, 1e-6, 1e-25
"""Shares of the densities at equilibria."""
_STILL, _REPELS = 1e-8, 1e-12
_ROUNDS, _LOOKS_PER_ROUND, _STEPS_PER_LOOK, _PROBES_PER_ROUND = 8, 30, 8, 2
_EFFORT_IN_VAIN, _EFFORT_PER_FACE, _MOST_EFFORT = 5, 14, 24
"""In probes: one that finds no end runs for longest, and so counts for several."""
# Log odds from about 1e-9 to 1 - 1e-9, closest near a half but not on it, where ties are exact.
_SCAN = np.sinh(np.linspace(-3.73, 3.72, 96))
_LOWEST_ODDS, _NARROW = np.linspace(-46, -23, 12), 1e-6
_PERSISTS, _LOST, _UNKNOWN = 1, 0, -1


def basins(
    model: Model | Scenario | str,
    space: Landscape | None = None,
    *,
    upper: ArrayLike | None = None,
    samples: int = _SAMPLES,
    seed: int = 0,
) -> Basins:
    """The share of random starts that ends on each attractor of the well-mixed model.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.
        upper: Each species starts evenly between 0 and this density: one number, or one per
            species. By default, a quarter above its highest density at any equilibrium. Its stages
            share that as at its equilibrium alone.
        samples: How many starts.
        seed: For the random starts.

    Returns:
        The `basins` with their shares, and every start with its basin.
    """
    samples, seed = as_whole("samples", samples, low=1, high=10**6), as_whole("seed", seed)
    found = equilibria_in(Dynamics.of(as_scenario(model, space), BASINS))
    return basins_of(found, upper, samples, seed)


def basins_of(
    found: Equilibria, upper: ArrayLike | None = None, samples: int = _SAMPLES, seed: int = 0
) -> Basins:
    import xarray as xr

    from spatialri.runs.outcomes import wilson_interval

    generator = np.random.default_rng(seed)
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
        {"species": list(dynamics.species_names)},
    )
    sized = (
        results.Basin(destinations.known[label], count / samples, wilson_interval(count, samples))
        for label, count in zip(order, counts[order].tolist(), strict=True)
    )
    return Basins(tuple(sized), tops, starts, found, remarks=found.notes)


def box(found: Equilibria, upper: ArrayLike | None, count: int) -> Array:
    """The highest density of each of the first `count` species and fields."""
    if upper is not None:
        tops = [as_number("upper", value, positive=True) for value in as_list(upper)]
        if len(tops) not in (1, count):
            each = listed(found.dynamics.total_names[:count])
            raise InputError(f"upper = {quote(upper)} must be one density, or one each for {each}.")
        return np.array(tops * (count // len(tops)))
    return with_margin(found.dynamics.totals(extremes(found))[:count])


def extremes(found: Equilibria) -> Array:
    """The equilibria and the ends of their lines, (compartment, state)."""
    ends = [end for one in found if one.ends is not None for end in one.ends]
    states = [one.state for one in found] + [end for end in ends if np.isfinite(end).all()]
    return np.array(states).reshape(-1, len(found.variables)).T


def with_margin(densities: Array) -> Array:
    """Somewhat above the highest in each row, or else above the highest of all."""
    highest = densities.max(axis=1, initial=0)
    return _MARGIN * np.where(highest > 0, highest, highest.max() or 1.0)


class Destinations:
    """Sorts starts by where they end. `known` grows as they lead to cycles or chaos.

    States are compared with their stages padded, so that none is zero while its species is there.
    """

    def __init__(self, equilibria: Equilibria) -> None:
        self.dynamics = dynamics = equilibria.dynamics
        self.known = list(results.NO_ATTRACTOR)
        self.pad = Padding(dynamics).pad
        self.points = np.array([self.pad(one.state) for one in equilibria])
        self.points = self.points.reshape(-1, dynamics.size)
        lowest = np.where(self.points > 0, self.points, np.inf).min(axis=0, initial=np.inf)
        self.small = np.where(np.isfinite(lowest), lowest, 1.0)
        """For each compartment, a density well below which it counts as absent."""
        self.effort = Counter[tuple[bool, ...]]()
        for one in sorted(equilibria, key=lambda one: -one.dimension):
            inner = resident_margins(dynamics, one.state, one.dimension)
            if one.stability == results.NEUTRAL or one.stable or not (inner > 0).any():
                self.known.append(results.Destination.of_equilibrium(one, dynamics.species_names))

    def of(self, starts: Array, tolerance: float = _TOLERANCE, *, probe: bool = True) -> Indices:
        """For each start, (compartment, start), its place in `known`."""
        batch = OrbitBatch(self.dynamics, starts, tolerance)
        labels, active = np.full(starts.shape[1], UNSETTLED), np.arange(starts.shape[1])
        # Finer steps are more steps, and a generation is cheaper than a step.
        looks = 3 if self.dynamics.generations else max(1.0, (_TOLERANCE / tolerance) ** (1 / 3))
        for _ in range(_ROUNDS):
            for _ in range(int(_LOOKS_PER_ROUND * looks)):
                for _ in range(_STEPS_PER_LOOK):
                    batch.advance()
                labels[active] = reached = self._reached(batch.states)
                batch.keep(reached == UNSETTLED)
                active = active[reached == UNSETTLED]
                if not len(active):
                    return labels
            if probe:
                self._probe(batch.states)
        # Only now, because a start that is still chaotic might yet have left for something else.
        labels[active] = self._restless(batch.states)
        return labels

    def _reached(self, states: Array) -> Indices:
        labels = np.full(states.shape[1], UNSETTLED)
        with np.errstate(all="ignore"):
            growth, padded = self.dynamics.growth(states), self.pad(states)
            still = (np.abs(growth) <= _STILL * self.dynamics.turnover(states)) | (states == 0)
            for own in self.dynamics.members.parts:
                if own[1:]:  # A species declines as a whole.
                    growth[own] = np.nan_to_num(growth[own] * states[own]).sum(axis=0)
            gone = (padded == 0) | ((padded < _GONE * self.small[:, None]) & (growth < 0))
            for label, destination in reversed(list(enumerate(self.known))):
                if destination.equilibrium is not None:
                    labels[self._at(destination.equilibrium, padded, still, gone)] = label
                elif destination.fate is not None and destination.kind == "cycle":
                    labels[self._near(destination.fate, states, 0.01)] = label
        labels[(states > HIGHEST).any(axis=0)] = UNBOUNDED
        labels[np.isnan(states).any(axis=0)] = UNDEFINED
        return labels

    def _at(self, one: Equilibrium, states: Array, still: Mask, gone: Mask) -> Mask:
        state = self.pad(one.state)
        here = state > 0
        scale = np.where(here, state, self.small)
        distance = (np.abs(states.T - state) / scale).max(axis=1)
        if one.stable:
            # Well inside the distance to any other equilibrium, which may be a saddle.
            others = (np.abs(self.points - state) / scale).max(axis=1)
            return np.asarray(distance < min(_ARRIVED, 0.02 * others[others > 0].min(initial=1.0)))
        resting = still[here].all(axis=0) & gone[~here].all(axis=0) & ~gone[here].any(axis=0)
        if one.points is None:
            return np.asarray(resting & (distance < _ARRIVED))
        # The gaps to other equilibria on this face keep their trajectories apart.
        isolated = self.points[((self.points > 0) == here).all(axis=1)]
        for other in isolated[(isolated != state).any(axis=1)]:
            resting &= (np.abs(states.T - other) / scale).max(axis=1) > _ARRIVED
        return np.asarray(resting)

    def _near(self, fate: results.Fate, states: Array, within: float) -> Mask:
        from scipy.spatial import KDTree

        attractor, states = self.pad(fate.attractor), self.pad(states)
        here = attractor.any(axis=1)
        near = np.asarray((states[~here] < _SCARCE * self.small[~here, None]).all(axis=0))
        near &= (states[here] > 0).all(axis=0)
        if near.any():
            logs = np.maximum(np.log(attractor[here].T), FLOOR)
            reach = within * np.ptp(logs, axis=0).max()
            gaps = KDTree(logs).query(np.log(states[here][:, near].T), distance_upper_bound=reach)
            near[near] = np.isfinite(gaps[0])
        return near

    def _restless(self, states: Array) -> Indices:
        labels = np.full(states.shape[1], UNSETTLED)
        for label, destination in enumerate(self.known):
            if destination.fate is not None and destination.kind != "cycle":
                labels[self._near(destination.fate, states, 0.1)] = label
        return labels

    def _probe(self, states: Array) -> None:
        """Follow a few of the starts that are left to their ends, in case one is something new."""
        for _ in range(_PROBES_PER_ROUND):
            unknown = (self._reached(states) == UNSETTLED) & (self._restless(states) == UNSETTLED)
            # Starts that have lost other compartments are bound for other attractors.
            faces = list(map(tuple, (self.pad(states) > _SCARCE * self.small[:, None]).T.tolist()))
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
            fate = Trajectory(self.dynamics, start, self.small).fate(work=60_000)
        except SimulationError:
            return False
        if fate.kind == "unsettled" or results.NEUTRAL_CYCLE in fate.remarks:
            return False
        if fate.kind in ("cycle", "quasi-periodic", "chaos"):
            label = (self._reached if fate.period else self._restless)(fate.attractor[:, -1:])[0]
            if label == UNSETTLED:
                self.known.append(results.Destination.of_fate(fate))
        return True


def minimum_frequency(
    model: Model | Scenario | str,
    space: Landscape | None = None,
    *,
    species: int | str = 1,
    total: float | None = None,
) -> MinimumFrequency:
    """The lowest share of the individuals from which a species persists, well mixed.

    It replaces that share of the residents: the other species at their equilibrium without it.
    All stages count, and it arrives with its own in the shares of its equilibrium alone.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.
        species: Its name, or its number from 1.
        total: The summed density of the start. By default, that of the residents.

    Returns:
        The `frequency`, the `bracket` that it lies in, and what follows just above it.
    """
    found = equilibria_in(Dynamics.of(as_scenario(model, space), MINIMUM_FREQUENCY))
    dynamics, names = found.dynamics, found.dynamics.species_names
    focal = dynamics.model.species_index(species)
    resident, remark = _on_their_attractor(dynamics, _resident(found, focal))
    crowd, organisms = dynamics.density(resident).sum(), dynamics.organisms
    total = as_number("total", crowd if total is None else total, positive=True)
    destinations = Destinations(found)

    def outcomes(log_odds: Array, tolerance: float) -> tuple[Indices, Indices]:
        densities = np.outer(dynamics.density(resident) / crowd, total * _share(-log_odds))
        densities[focal] = total * _share(log_odds)
        starts = dynamics.with_fields(densities)
        others = np.flatnonzero(np.delete(dynamics.weights, focal, axis=0).any(axis=0))
        starts[others] = np.outer(resident[others] / crowd, total * _share(-log_odds))
        fields = np.flatnonzero(resident[organisms:]) + organisms
        starts[fields] = resident[fields, None]
        labels = destinations.of(starts, tolerance)
        present = (destination.present for destination in destinations.known)
        known = [_UNKNOWN if each is None else int(each[focal]) for each in present]
        return np.array(known)[labels], labels

    # A species that declines when rare has a threshold, however low that is.
    arrivals = Arrivals(dynamics, resident)
    margin = margins(arrivals.rates, dynamics.generations)[arrivals.owners == focal]
    tried = np.append(_LOWEST_ODDS, _SCAN) if (margin < 0).all() else _SCAN
    scan, labels = outcomes(tried, _TOLERANCE)
    first = int((scan == _PERSISTS).argmax()) if (scan == _PERSISTS).any() else len(scan)
    last_lost = int((scan != _LOST).argmax()) - 1
    if scan[0] == _UNKNOWN or (first == len(scan) and _UNKNOWN in scan):
        raise SimulationError(
            f"From a frequency of {_share(tried[last_lost + 1]):.3g} it is not known whether "
            f"{names[focal]} persists ({destinations.known[labels[last_lost + 1]].name}). Follow "
            "that start with `spatialri fate` (sr.phase.fate)."
        )
    staged = results.ALL_STAGES_COUNT * bool(dynamics.stages)
    pure = results.STARTS_PURE * bool(dynamics.hybrids)
    remarks = (results.LOST_AGAIN * (_LOST in scan[first:]), remark, staged, pure, *found.notes)
    answer = partial(MinimumFrequency, names[focal], total=total, remarks=remarks)
    if first == len(scan):
        return answer(None, None, ends_with=None)
    ending = destinations.known[labels[first]]
    if first == 0:
        return answer(0.0, (0.0, float(_share(tried[0]))), ends_with=ending.name)
    low, high = tried[last_lost], tried[first]
    while ending.fate is None and high - low > _NARROW:
        # A little wider, since the last round's errors may have misplaced a start at its edge.
        trials = np.linspace(1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low, 100)
        scan, labels = outcomes(trials, _FINE_TOLERANCE)
        first = int((scan != _LOST).argmax())
        if not first or scan[first] == _UNKNOWN:
            break
        low, high, ending = trials[first - 1], trials[first], destinations.known[labels[first]]
    bracket = (float(_share(low)), float(_share(high)))
    return answer(float(_share((low + high) / 2)), bracket, ends_with=ending.name)


def _share(log_odds: Any) -> Any:
    return 1 / (1 + np.exp(-log_odds))


def _on_their_attractor(dynamics: Dynamics, resident: Array) -> tuple[Array, str]:
    """Residents that would leave their equilibrium are met where they go instead."""
    if (resident_margins(dynamics, resident) > _REPELS).any():
        nudged = resident * (1 + 0.01 * np.arange(1, dynamics.size + 1))
        ending = Trajectory(dynamics, nudged).fate()
        if ending.kind in ("cycle", "quasi-periodic", "chaos") and ending.present.any():
            peak = dynamics.density(ending.attractor).sum(axis=0).argmax()
            return ending.attractor[:, peak], results.AT_THEIR_PEAK
    return resident, ""


def _resident(found: Equilibria, focal: int) -> Array:
    """The fullest equilibrium without the species, by preference one that would last."""
    dynamics = found.dynamics

    def merit(state: Array) -> tuple[bool, int, float]:
        arrivals, totals = Arrivals(dynamics, state), dynamics.totals(state)
        invading = margins(arrivals.rates, dynamics.generations)[arrivals.owners != focal]
        lasts = not any(m > _REPELS for m in (*resident_margins(dynamics, state), *invading))
        return lasts, int((totals > 0).sum()), totals[: dynamics.species].sum()

    without = [one.state for one in found if one.density.any() and not one.density[focal]]
    if without:
        return max(without, key=merit)
    # The others cannot live alone, so they start evenly, at the most that any equilibrium holds.
    most = max((one.density.sum() for one in found), default=0.0) or 1.0
    densities = most / (dynamics.species - 1) * (np.arange(dynamics.species) != focal)
    return np.asarray(dynamics.with_fields(densities[:, None])[:, 0] * ~dynamics.is_field)
