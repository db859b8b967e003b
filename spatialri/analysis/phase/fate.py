"""The attractor that one well-mixed trajectory ends on.

It is followed over ever longer stretches. After each, Newton's method tries to confirm an
equilibrium and shooting a cycle. What never settles is told apart by its Lyapunov exponent.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spatialri.analysis.phase import orbits, results
from spatialri.analysis.phase.arrivals import Arrivals, adapted
from spatialri.analysis.phase.dynamics import (
    HIGHEST,
    STRUCTURE,
    Dynamics,
    Face,
    Mask,
    is_multiple_root,
    reduced_quadrature,
    support_of,
)
from spatialri.analysis.phase.equilibria import dimension_at
from spatialri.analysis.phase.orbits import (
    FLOOR,
    NEUTRAL_GROWTH,
    STAGE_FLOOR,
    Orbit,
    PaddedOrbit,
    as_logs,
    as_states,
)
from spatialri.analysis.phase.padding import Padding
from spatialri.analysis.phase.remarks import impossible_rates, limit_remarks, narrow_escapes
from spatialri.analysis.phase.results import UNSTABLE, Fate
from spatialri.analysis.phase.stability import classify, resident_margins
from spatialri.analysis.phase.traits import start_of
from spatialri.engine.stochastic import streams
from spatialri.errors import InputError, SimulationError, quote
from spatialri.model.features import TRAITS
from spatialri.model.model import Model
from spatialri.model.parameters import as_list, as_number, as_whole
from spatialri.numerics import NEGLIGIBLE_RATE, Array
from spatialri.numerics.ode import Stalled
from spatialri.scenario import Scenario, as_scenario
from spatialri.space.landscape import Landscape
from spatialri.space.layout import lay_out
from spatialri.wording import listed

FATE = support_of("phase.fate", also=(*STRUCTURE, TRAITS))

_WORK, _MOST_STRETCHES = 250_000, 50
_FADED, _AT_REST = math.log(1e-9), 1e-4
"""Changes of log density: from its peak, and within a stretch."""
_AGES = 1e6
"""For so many first stretches traits are followed, while the densities rest."""
_STEADY_SWING = 2e-3
_DROPS = np.linspace(0, 60, 13)
"""Below the log density of what has faded, where it must still decline."""
_RAREST = 1e-20
"""Of one that has faded, relative to another."""
_EMPTY = 1e-3
"""Of its padded density. A stage with less is empty at an equilibrium, unless it is supplied."""


def fate(
    model: Model | Scenario | str,
    space: Landscape | None = None,
    *,
    start: ArrayLike | None = None,
    until: float | None = None,
) -> Fate:
    """What the well-mixed model ends on: an equilibrium, a cycle or chaos, and with whom.

    Args:
        model: A Model, a Scenario, or the name of a model in the catalogue.
        space: A Landscape. Rates that vary over it are averaged, as under very fast movement.
        start: A density per species, which may go on to the fields. It is pure, and its stages
            share it as at its equilibrium alone; or else give a density for each of the result's
            `variables`. By default, the mean of the scenario's start, which also gives any traits.
        until: The latest time, or generation. By default it stops after a fixed amount of work.

    Returns:
        The `kind` of ending, the states on it, the whole `trajectory` and that of any `traits`.
    """
    scenario = as_scenario(model, space)
    dynamics = Dynamics.of(scenario, FATE)
    if until is not None and dynamics.generations:
        until = as_whole("until, a number of generations,", until, low=1)
    elif until is not None:
        until = as_number("until", until, positive=True)
    if start is None:
        dynamics, start = _mean_start(scenario, dynamics)
    rough = reduced_quadrature(dynamics)
    trajectory = Trajectory(rough, _checked(dynamics, start))
    ending = trajectory.fate(until)
    warnings = (*impossible_rates(rough, trajectory.states), *narrow_escapes(ending))
    return replace(ending, remarks=(*ending.remarks, *warnings, *limit_remarks(dynamics)))


def _mean_start(scenario: Scenario, dynamics: Dynamics) -> tuple[Dynamics, list[float]]:
    """The dynamics whose traits start at their mean over all individuals, and the densities."""
    system = lay_out(scenario.model, scenario.space) if dynamics.traits else dynamics.system
    generator = streams.stream(scenario.run.seed or 0, streams.START)
    means = scenario.space.mean(scenario.initial.build(system, 1, generator)[0])
    # Twelve digits drop the rounding of the mean, so that an even start is exactly even.
    if starts := {i: means[i] / means[own] for i, own in dynamics.traits.items() if means[own]}:
        dynamics = dynamics.with_constants(
            {start_of(i): float(f"{z:.12g}") for i, z in starts.items()}
        )
    densities = means[: len(dynamics.variables)] * _can_be_filled(dynamics)
    return dynamics, [float(f"{density:.12g}") for density in densities]


def _checked(dynamics: Dynamics, start: ArrayLike) -> Array:
    given = np.array([as_number("A starting density", v, high=HIGHEST) for v in as_list(start)])
    if len(given) == dynamics.size and dynamics.is_structured:
        for index in np.flatnonzero(given * ~_can_be_filled(dynamics)):
            raise InputError(
                f"The start of {dynamics.names[index]} must be 0, since only a run releases that "
                "stage. Use `spatialri run` (sr.simulate)."
            )
        return given
    if len(given) not in (dynamics.species, len(dynamics.members)):
        fields = listed(dynamics.fields)
        raise InputError(
            f"start = {quote(start)} needs a density for each of the {dynamics.species} species"
            + (f", and may go on to {fields}." if fields else ".")
            + f" Or give one for each of {listed(dynamics.names)}." * dynamics.is_structured
        )
    state = dynamics.with_fields(given[: dynamics.species, None])[:, 0]
    if len(given) > dynamics.species:
        state[dynamics.organisms : len(dynamics.variables)] = given[dynamics.species :]
    return state


def _can_be_filled(dynamics: Dynamics) -> Mask:
    return np.isin(np.arange(len(dynamics.variables)), np.concatenate(dynamics.members))


class Trajectory:
    """It is followed in stretches, each as long as all before it.

    A species or field has faded when it is far below its peak, or far below its `usual` density.
    """

    def __init__(self, dynamics: Dynamics, start: Array, usual: Array | None = None) -> None:
        logs = as_logs(dynamics, start[:, None])[:, 0]
        self.dynamics, self.start, self.present = dynamics, start, np.flatnonzero(logs > -np.inf)
        self.padding = Padding(dynamics)
        first = as_states(logs)
        if self.padding:  # Stripping it again would round away a tie.
            first = np.where(self.padding.pad(start) > 0, start, first)
        copies = orbits.exact_symmetry(dynamics, first) if len(self.present) else []
        self.orbit = (PaddedOrbit if self.padding else Orbit)(dynamics, self.present, copies)
        self.times, self.paths = [np.zeros(1)], [logs[None, self.present]]
        self.peaks = (logs if usual is None else np.maximum(logs, np.log(usual)))[self.present]
        with np.errstate(all="ignore"):
            turnover = dynamics.turnover(first[:, None])[:, 0]
            if self.padding:  # A nearly empty stage changes fast, but says little of its species.
                turnover = np.nan_to_num(turnover * first / self.padding.highest(first))
            rate = turnover[: dynamics.organisms].max()
        self.first_stretch = 64 if dynamics.generations else 30 / rate if 0 < rate < np.inf else 30

    def fate(self, until: float | None = None, work: int = _WORK) -> Fate:
        """Follow it up to a time, or else for about this many evaluations of the rates."""
        work //= 1 if len(self.dynamics.shares) == 1 else 4
        if not len(self.present):
            return self._resting(np.zeros(self.dynamics.size))
        for _ in range(_MOST_STRETCHES if until is None else 10 * _MOST_STRETCHES):
            now = self.times[-1][-1]
            stop = min(max(2 * now, self.first_stretch), until or np.inf)
            if until and stop > 0.75 * until:
                stop = until
            if not self._stretch(now, stop):
                return self._ending("unbounded", self.orbit.states(self.paths[-1][-1:]))
            if ending := self._equilibrium() or self._cycle():
                return ending
            if stop > _AGES * self.first_stretch and self._only_traits_move:
                break
            spent = self.orbit.work * (8 if self.dynamics.generations else 1)
            if stop == until or (until is None and spent > work):
                break
            # Ever longer waits beside saddles would soon defeat the solver.
            if not self.dynamics.generations and self._recovered_from(FLOOR):
                break
        return self._restless()

    @property
    def states(self) -> Array:
        """So far, (compartment, moment)."""
        states = self.orbit.states(np.vstack(self.paths))
        states[:, 0] = self.start
        return states

    def _ending(self, kind: str, attractor: Array, remark: str = "", **measures: Any) -> Fate:
        dynamics, states, count = self.dynamics, self.states, len(self.dynamics.variables)
        return Fate(
            *(kind, dynamics.variables, dynamics.species_names, dynamics.generations),
            *(np.concatenate(self.times), states[:count], attractor[:count]),
            stages=dynamics.stages,
            traits=dynamics.mean_traits(states),
            _last_traits=dynamics.mean_traits(attractor),
            _census=dynamics.system.census,
            remarks=(remark,),
            **measures,
        )

    def _stretch(self, now: float, stop: float) -> bool:
        """False if density outgrows every bound."""
        generations = self.dynamics.generations
        samples = int(np.clip(self.orbit.work // 8, 400, 200_000))
        times = np.arange(now, int(stop) + 1) if generations else np.linspace(now, stop, samples)
        try:
            path = self.orbit.follow(self.paths[-1][-1], times)
        except Stalled as stalled:
            if (stalled.state > self.peaks - _FADED / 2).any():
                return False
            raise
        beyond = (path > math.log(HIGHEST)).any(axis=1)
        end = beyond.argmax() + 1 if beyond.any() else len(path)
        if (undefined := ~np.isfinite(path[:end])).any():
            moment, compartment = np.argwhere(undefined)[0]
            name = self.dynamics.names[index := self.present[compartment]]
            what = f"the density of {name} turns negative or undefined"
            if index in self.dynamics.traits:
                what = f"the selection on {name} is undefined"
            raise SimulationError(f"At t = {times[moment]:g} {what}.")
        self.times.append(times[1:end])
        self.paths.append(path[1:end])
        self.peaks = np.maximum(self.peaks, path[:end].max(axis=0))
        return not beyond.any()

    @property
    def _lasting(self) -> Mask:
        """Those of the compartments present that have not faded in the last half of the stretch."""
        path, recent, peaks = self.paths[-1], *np.full((2, self.dynamics.size), -np.inf)
        recent[self.present], peaks[self.present] = path[len(path) // 2 :].max(axis=0), self.peaks
        lasting = self.padding.highest(recent) > self.padding.highest(peaks) + _FADED
        lasting[list(self.dynamics.traits)] = lasting[list(self.dynamics.traits.values())]
        return np.asarray(lasting[self.present])

    def _faded_for_good(self, states: Array) -> bool:
        """Whether, among these residents, the faded decline at every density below their own."""
        dynamics, gone = self.dynamics, ~self._lasting
        faded = gone & (self.present < len(dynamics.variables))
        if not faded.any():
            return True
        logs, indices = self.paths[-1][-1, faded], self.present[faded]
        # Together they stay well above the floor, so that their mix is kept.
        levels = np.maximum(
            logs.max() - _DROPS, STAGE_FLOOR + 20 if dynamics.is_structured else -200.0
        )
        if dynamics.is_structured:
            at_rest = states.shape[1] == 1
            return self._fade_beside(states[:, 0], levels) if at_rest else self._fade_along(levels)
        states = states[:, :: 1 + states.shape[1] // 600].copy()
        # The traits of the faded go on evolving, and may yet rescue them.
        states[self.present[gone & ~faded]] = as_states(self.paths[-1][-1, gone & ~faded, None])
        evolved = states
        for species in {*dynamics.traits.values()}.intersection(indices):
            evolved = adapted(dynamics, evolved, species)
        for trials, level in product([states] if evolved is states else [states, evolved], levels):
            trials[indices] = as_states(logs - logs.max() + level)[:, None]
            growth = dynamics.growth(trials)[indices]
            with np.errstate(all="ignore"):
                if dynamics.generations:
                    growth = np.log(dynamics.factor(trials)[indices])
            if not (growth.mean(axis=1) <= 0).all():
                return False
        return True

    def _faded_owners(self) -> list[int]:
        """The species and fields that have faded, by their place in the dynamics' `members`."""
        faded, members = self.present[~self._lasting], self.dynamics.members
        return [owner for owner in range(len(members)) if members.pure(owner)[0] in faded]

    def _fade_beside(self, state: Array, levels: Array) -> bool:
        """With stages or hybrids, and residents at rest: in their stable stage distributions."""
        arrivals = Arrivals(self.dynamics, state)
        gone, latest = self.present[~self._lasting], self.orbit.states(self.paths[-1][-1:])
        faded = np.array([np.isin(own, gone).any() for own in arrivals.members])
        totals = np.array([latest[own].sum(axis=0) for own in arrivals.members])[faded]
        mixes = np.zeros((len(arrivals), len(levels)))
        mixes[faded] = np.maximum(totals / totals.max(), _RAREST)
        states = arrivals.settled(arrivals.states(mixes, np.exp(levels)))
        return bool((arrivals.growth(states)[faded] <= 0).all())

    def _fade_along(self, levels: Array) -> bool:
        """With those, and restless residents: as they did of late, and no slower when rarer."""
        dynamics, faded, owners = self.dynamics, ~self._lasting, self._faded_owners()
        path = self.paths[-1][len(self.paths[-1]) // 2 :]
        early, late = (half[:, faded].max(axis=0) for half in np.array_split(path, 2))
        if not (late <= early).all():
            return False
        path, means = path[:: 1 + len(path) // 600].copy(), []
        for level in levels:
            path[:, faded] += level - path[:, faded].max(axis=1, keepdims=True)
            states = self.orbit.states(path)
            with np.errstate(all="ignore"):
                growth = (dynamics.totals(dynamics.change(states)) / dynamics.totals(states))[
                    owners
                ]
                growth = np.log1p(growth.clip(-1)) if dynamics.generations else growth
            means.append(np.nan_to_num(growth).mean(axis=1))
        # A mean over part of a cycle can be positive though the peaks fall.
        return bool((np.array(means) <= np.maximum(means[0], 0) + NEGLIGIBLE_RATE).all())

    def _equilibrium(self) -> Fate | None:
        lasting, path = self._lasting, self.paths[-1]
        recent, state = path[len(path) // 2 :, lasting], np.zeros(self.dynamics.size)
        if lasting.any():
            if np.ptp(recent, axis=0).max() > _AT_REST:
                return None
            state[self.present[lasting]] = np.exp(recent[-1])
            face = Face.of(self.dynamics, state := self._without_padding(state))
            state = face.states(face.roots(state[None, state > 0]))[:, 0]
            logs = np.log(self.padding.pad(state)[self.present[lasting]])
            if not np.abs(logs - recent).max() < _AT_REST:
                return None
        # Lingering beside a saddle is no end, unless there was ample time to leave it.
        repulsion = resident_margins(self.dynamics, state)
        simple = not is_multiple_root(self.dynamics, state)
        if simple and 0 < repulsion.max(initial=0) < 100 / self.times[-1][-1]:
            return None
        return self._resting(state) if self._faded_for_good(state[:, None]) else None

    def _without_padding(self, padded: Array) -> Array:
        """Near an equilibrium. What remains of a stage that nothing enters is dropped."""
        state = self.padding.strip(padded)
        state[scarce := state < _EMPTY * padded] = 0.0
        for _ in range(scarce.sum()):
            supply, death = self.dynamics.values(state, "supply", "death")
            filled = scarce & (supply > 0) & (death > 0)
            state[filled] = supply[filled] / death[filled]
        return state

    def _resting(self, state: Array) -> Fate:
        dynamics, dimension = self.dynamics, 0
        if is_multiple_root(dynamics, state):
            dimension = dimension_at(Face.of(dynamics, state), state[state > 0])
        at_rest = classify(dynamics, dynamics, state, dimension)
        remark = results.ON_CONTINUUM if dimension else ""
        remark = results.ON_SADDLE if at_rest.stability == UNSTABLE else remark
        return self._ending("equilibrium", state[:, None], remark, equilibrium=at_rest)

    def _survivors(self) -> tuple[Orbit, Array]:
        kept = np.flatnonzero(self._lasting).tolist()
        copies = [kept.index(self.orbit.copies[place]) for place in kept]
        return type(self.orbit)(self.dynamics, self.present[kept], copies), self.paths[-1][:, kept]

    def _cycle(self) -> Fate | None:
        if self._lasting.sum() < (1 if self.dynamics.generations else 2) or len(self.paths[-1]) < 6:
            return None
        orbit, path = self._survivors()
        if self.dynamics.generations:
            cycle = orbits.cycle_in_generations(orbit, path)
        else:
            tied = len(set(self.orbit.copies)) < len(self.present)
            cycle = orbits.cycle_near(orbit, path, self.times[-1], tied)
        if cycle is None or not self._faded_for_good(states := orbit.states(cycle.logs)):
            return None
        remark = results.NEUTRAL_CYCLE if cycle.growth > -NEUTRAL_GROWTH else ""
        remark = results.UNSTABLE_CYCLE if cycle.growth >= NEUTRAL_GROWTH else remark
        return self._ending("cycle", states, remark, period=cycle.period, lyapunov=cycle.exponent)

    def _recovered_from(self, depth: float) -> bool:
        """Whether a log density changed by `depth` from an earlier high, and came back."""
        logs = np.vstack(self.paths)
        fallen = logs - np.maximum.accumulate(logs) < depth
        return bool((fallen & (np.maximum.accumulate(logs[::-1])[::-1] > self.peaks - 3)).any())

    @property
    def _only_traits_move(self) -> bool:
        moves = np.ptp(self.paths[-1], axis=0) > _AT_REST
        is_trait = np.isin(self.present, list(self.dynamics.traits))
        return bool((moves & self._lasting).any() and not (moves & self._lasting & ~is_trait).any())

    def _restless(self) -> Fate:
        """Chaos, quasi-periodic motion, or neither."""
        unsettled = partial(self._ending, "unsettled", self.orbit.states(self.paths[-1]))
        if self._only_traits_move:
            return unsettled(results.TRAITS_MOVE_ON)
        if self._recovered_from(4 * _FADED):
            return unsettled(results.HETEROCLINIC)
        if len(self.paths[-1]) < 200 or not self._lasting.any():
            return unsettled()
        orbit, path = self._survivors()
        early, late = np.array_split(path, 2)
        swings = np.ptp(early, axis=0), np.ptp(late, axis=0)
        drift = np.abs(late.mean(axis=0) - early.mean(axis=0))
        if (drift > 0.2 * swings[1]).any() or not self._faded_for_good(orbit.states(late)):
            return unsettled()
        duration = self.times[-1][-1] - self.times[-1][0]
        exponent, error = orbits.lyapunov(orbit, path, self.times[-1])
        found = partial(self._ending, lyapunov=exponent, lyapunov_error=error)
        states = orbit.states(path)
        if exponent > 3 * error and exponent * duration > 10:
            return found("chaos", states, results.TRANSIENT_CHAOS)
        steady = np.allclose(*swings, rtol=_STEADY_SWING, atol=0) and swings[1].max() > _AT_REST
        if steady and abs(exponent) * duration < 5:
            return found("quasi-periodic", states, results.LONG_CYCLE)
        return unsettled(lyapunov=exponent, lyapunov_error=error)
