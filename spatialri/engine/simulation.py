"""A run in progress: replicates, the stepper that moves them, and the noise that they meet."""

from __future__ import annotations

import math
import time as clock
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from spatialri.engine import pypde
from spatialri.engine.codegen.jit import available
from spatialri.engine.control import RARE_SHARE, Batch, Control
from spatialri.engine.forcing import Forcing
from spatialri.engine.preflight import check_start
from spatialri.engine.schedule import Schedule
from spatialri.engine.stochastic import streams
from spatialri.engine.stochastic.environment import Environment
from spatialri.engine.stochastic.individuals import whole_individuals
from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.resource_limits import memory_at_hand, require_room
from spatialri.scenario import Scenario
from spatialri.settings import Noise, Settings
from spatialri.space.events import lay_out_events
from spatialri.space.mixture import Mixture, without_space
from spatialri.space.system import System, lay_out

_MOST_TICKS = 10**8
_SPELLS_SAMPLED = 16
_STOPS_PER_TOLERANCE, _TIGHTEST = 20, 10


class Stepper(Protocol):
    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        """Move the batch from `start` exactly to `stop`, yielding the time now and then."""


def continuous_stepper(system: System, control: Control, threads: int | None = None) -> Stepper:
    if system.landscape.dimensions < 2:
        from spatialri.engine.steppers.rosenbrock import Rosenbrock

        return Rosenbrock(system, control)
    from spatialri.engine.steppers.stiffness_switching import StiffnessSwitching

    return StiffnessSwitching(system, control, available(threads))


class Simulation:
    """From `system.start` on. Making one checks the input first, and only then compiles."""

    def __init__(
        self,
        system: System,
        state: Array,
        settings: Settings,
        noise: Noise | None = None,
        forcing: Forcing | None = None,
    ) -> None:
        noise, seed, start = noise or Noise(), settings.seed or 0, system.start
        self.forcing = forcing or Forcing(system, start + settings.duration)
        self.environment = None
        if noise.environmental:
            system = system.with_noise()
            threads = available(settings.threads)
            self.environment = Environment(noise, system, seed, len(state), threads)
            if settings.duration > _MOST_TICKS * self.environment.interval:
                raise InputError(
                    f"The noise's correlation time is too short for until = {settings.until:g}."
                )
        if noise.individuals is not None:
            state = whole_individuals(
                system, state, noise.individuals, streams.stream(seed, streams.ROUNDING)
            )
        stops = self.forcing.first_stops
        check_start(system, state, start + settings.duration, stops, noise.demographic)
        self.system, self.settings = system.with_supplies(), settings
        self.noise, self.time = noise, start
        threshold, lost_share = settings.loss_rule(noise.demographic)
        self.control = Control.for_run(system, settings.duration, settings.tolerance, lost_share)
        sources = self._sources(state[0])
        self.batch = Batch.starting_from(state, threshold, start, sources, lost_share)
        self.schedule = self._schedule(sources)
        self.schedule.carry_out(self.batch, start - 2 * self.control.slack, start)
        self.stepper = self._stepper(self.control)
        self._may_return = bool(system.depends_on_time or system.events or self.system.supplied)
        self.seconds = 0.0
        """Spent in stepping alone."""

    @classmethod
    def from_system(
        cls, system: System, state: Array, settings: Settings, noise: Noise | None = None
    ) -> Simulation:
        return cls(system, state, settings, noise)

    def _sources(self, state: Array) -> Array:
        """A density that each variable will come near even from nothing, or 0.

        Errors are judged against it, so it must be in the variable's own unit, and not too high.
        """
        system, sources = self.system, self.system.borders.highest.astype(float)
        if not system.supplied:
            return np.asarray(sources)
        edges = np.array([self.time, *self.forcing.first_stops, self.time + self.settings.duration])
        times = (
            ((edges[1:] + edges[:-1]) / 2)[:_SPELLS_SAMPLED] if system.depends_on_time else [None]
        )
        levels = system.highest_densities(state)
        # Repeated, since one supplied species may supply the next.
        for index in system.supplied * len(system.supplied):
            own = system.variables[index]
            for time in times:
                supply, death = system.evaluate([own.supply, own.death], levels, time)
                with np.errstate(all="ignore"):
                    balance = supply / (np.abs(death) + 1 / self.settings.duration)
                levels[index] = np.max(balance, where=np.isfinite(balance), initial=levels[index])
            sources[index] = max(sources[index], RARE_SHARE * levels[index])
        return np.asarray(sources)

    def _schedule(self, sources: Array) -> Schedule:
        seed = self.settings.seed or 0
        return Schedule(self.system, self.control, sources, self.noise.individuals, seed)

    def _stepper(self, control: Control) -> Stepper:
        system, individuals, seed = self.system, self.noise.individuals, self.settings.seed or 0
        generations = system.model.time == "generations"
        if self.settings.engine == "py-pde":
            pypde.SUPPORT.require(system, self.noise)
            from spatialri.engine.pypde.stepper import PyPdeStepper

            return PyPdeStepper(system, control)
        if generations:
            from spatialri.engine.steppers.generations import Generations

            return Generations(system, control, individuals, seed, available(self.settings.threads))
        if individuals:
            from spatialri.engine.stochastic.tau_leaping import TauLeaping

            tick = self.environment.interval if self.environment else None
            return TauLeaping(system, control, individuals, seed, tick, self.forcing)
        # Where nothing regulates a population, the errors of its seasons add up.
        tighter = min(max(1, len(self.forcing.first_stops) / _STOPS_PER_TOLERANCE), _TIGHTEST)
        control = control._replace(tolerance=max(control.tolerance / tighter, 1e-12))
        return continuous_stepper(system, control, self.settings.threads)

    def next_stop(self, stop: float) -> float:
        """The next event, or time at which a rate switches or turns, if it comes before `stop`."""
        return self.forcing.next_stop(self.time, self.schedule.next_stop(self.time, stop))

    def integrate(self, stop: float, progress: Callable[[float], None] | None = None) -> None:
        while self.time < stop:
            began = clock.perf_counter()
            end, factors = self.next_stop(stop), None
            if self.environment is not None:
                first, interval = self.system.start, self.environment.interval
                tick = math.floor((self.time - first) / interval + 1e-6)
                factors = self.environment.factors(tick)
                if first + (tick + 1 + 1e-6) * interval < end:
                    end = first + (tick + 1) * interval
            lost_at = self.batch.lost_at.copy() if self._may_return else None
            for reached in self.stepper.advance(self.batch, self.time, end, factors):
                if progress:
                    progress(reached)
            self.schedule.carry_out(self.batch, self.time, end)
            if lost_at is not None:
                self.batch.returns |= (lost_at > self.system.start) & (
                    self.batch.lost_at != lost_at
                )
            self.time = end
            self.seconds += clock.perf_counter() - began
            if progress:
                progress(end)

    def memory(self) -> dict[str, Any]:
        """All that a new Run of the same scenario needs to go on from here, bit for bit.

        Environmental noise is drawn again from the seed. A stepper with a past of its own has
        `memory` and `recall` too.
        """
        arrays = {f"batch.{name}": array for name, array in vars(self.batch).items()}
        own = self.stepper.memory() if hasattr(self.stepper, "memory") else {}
        return {"time": self.time, "seconds": self.seconds, **arrays, **own}

    def recall(self, memory: Mapping[str, Any]) -> None:
        self.time, self.seconds = memory["time"], memory["seconds"]
        for name, array in vars(self.batch).items():
            array[...] = memory.get(f"batch.{name}", array)  # Older checkpoints have fewer.
        if hasattr(self.stepper, "recall"):
            self.stepper.recall(memory)

    @property
    def is_noisy(self) -> bool:
        return self.noise.environmental or self.noise.demographic

    @property
    def has_inflow(self) -> bool:
        """Whether a species can appear though all are gone, other than by an event."""
        system = self.system
        return bool(system.supplied or system.borders.highest[: len(system.species)].any())

    @property
    def thresholds(self) -> Array:
        """(replicate, species): a species is lost if no cell has a higher density."""
        return np.asarray(self.batch.thresholds[:, : len(self.system.species)])

    @property
    def species_state(self) -> Array:
        """The species' part of the state."""
        return np.asarray(self.batch.state[:, : len(self.system.species)])


# MERGED
# The run that a spatial one tends to as movement becomes infinitely fast.
def well_mixed_run(system: System, state: Array, settings: Settings, noise: Noise) -> Simulation:
    """From the means of a spatial state, with the same weather and as many individuals."""
    landscape = system.landscape
    forcing = Forcing(system, settings.until)
    check_start(system, state, settings.until, forcing.first_stops, noise.demographic)
    if noise.individuals is not None:
        noise = replace(noise, individuals=noise.individuals * landscape.habitat_area)
    means = landscape.mean(state)[..., None, None]
    local = Mixture(system, by_cell=_differs_by_cell(noise)).local
    if local is not None:
        return Simulation(local, means, settings, noise, forcing)
    return _AveragedRun(system, means, settings, noise, forcing)


def _differs_by_cell(noise: Noise) -> bool:
    return noise.environmental and noise.length is not None


class _AveragedRun(Simulation):
    """The median habitat stands in for names and time scales, but never for the rates."""

    def __init__(
        self, system: System, means: Array, settings: Settings, noise: Noise, forcing: Forcing
    ) -> None:
        noisy = system.with_noise() if noise.environmental else system
        self.mixture = mixture = Mixture(noisy.with_supplies(), by_cell=_differs_by_cell(noise))
        super().__init__(without_space(system, system.typical()), means, settings, noise, forcing)
        if noise.environmental:
            self.environment = Environment(noise, mixture.system, settings.seed or 0, len(means))

    @property
    def has_inflow(self) -> bool:
        return bool(self.mixture.system.supplied)

    def _schedule(self, sources: Array) -> Schedule:
        schedule = super()._schedule(sources)
        schedule.amounts = self._amounts
        return schedule

    def _amounts(self, number: int, variable: int, state: Array, time: float) -> Array:
        """A removal takes more of a species that gathers in its place."""
        mixture, pulse = self.mixture, self.mixture.system.events[number]
        if pulse.kind != "remove" or variable not in mixture.uneven:
            return self.system.events[number].amounts
        landscape = mixture.system.landscape
        profile = mixture.at(time).profiles(state[:, 0])[variable, 0, mixture.kind_of_cell]
        heads = profile * landscape.habitat_weights
        return np.full((1, 1), np.average(pulse.amounts[landscape.mask], weights=heads))

    def _stepper(self, control: Control) -> Stepper:
        from spatialri.engine.steppers.averaged import Averaged

        return Averaged(self.mixture, control, self.noise.individuals, self.settings.seed or 0)


_WORKING_COPIES = 10


def lay_out_scenario(scenario: Scenario) -> System:
    values = len(scenario.model.equations.compartments) * scenario.space.mask.size
    size = 8.0 * values * (_WORKING_COPIES + 3 * (scenario.run.replicates - 1))
    require_room(size, memory_at_hand(), "memory", "Use fewer cells or replicates.")
    model, space, times = scenario.model, scenario.space, (scenario.run.start, scenario.run.until)
    events = lay_out_events(scenario.events, model, space, *times, scenario.noise.individuals)
    return replace(lay_out(model, space), events=events, start=scenario.run.start)


def starting_state(scenario: Scenario, system: System) -> Array:
    generator = streams.stream(scenario.run.seed or 0, streams.START)
    return scenario.initial.build(system, scenario.run.replicates, generator)
