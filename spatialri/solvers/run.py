"""A run in progress: replicates, the stepper that moves them, and the noise that they meet."""

from __future__ import annotations

import bisect
import math
import time as clock
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.solvers import streams
from spatialri.solvers.control import Batch, Control
from spatialri.solvers.environment import Environment
from spatialri.solvers.individuals import whole_individuals
from spatialri.solvers.noise import Noise
from spatialri.solvers.preflight import check_start
from spatialri.solvers.schedule import Schedule
from spatialri.solvers.settings import Settings
from spatialri.solvers.threads import available
from spatialri.space.system import System

_MOST_TICKS = 10**8


class Stepper(Protocol):
    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        """Move the batch from `start` exactly to `stop`, yielding the time now and then."""


def continuous_stepper(system: System, control: Control, threads: int | None = None) -> Stepper:
    if system.landscape.dimensions < 2:
        from spatialri.solvers.rosenbrock import Rosenbrock

        return Rosenbrock(system, control)
    from spatialri.solvers.rectangle import Rectangle

    return Rectangle(system, control, available(threads))


class Run:
    """Making one checks the input first, and only then compiles."""

    def __init__(
        self,
        system: System,
        state: Array,
        settings: Settings,
        noise: Noise | None = None,
        start: float = 0.0,
    ) -> None:
        noise, seed = noise or Noise(), settings.seed or 0
        self.environment = None
        if noise.environmental:
            system = system.with_noise()
            threads = available(settings.threads)
            self.environment = Environment(noise, system, seed, len(state), threads)
            if settings.until > _MOST_TICKS * self.environment.interval:
                raise InputError(
                    f"The noise's correlation time is too short for until = {settings.until:g}."
                )
        if noise.individuals is not None:
            state = whole_individuals(
                system, state, noise.individuals, streams.stream(seed, streams.ROUNDING)
            )
        self.system, self.settings, self.noise, self.time = system, settings, noise, start
        self.switches = system.switching_times() if system.model.time == "continuous" else []
        check_start(system, state, start, start + settings.until, noise.demographic)
        # The first replicate alone, so that the others do not change its threshold.
        self.threshold = settings.threshold(system.highest_density(state[0]), noise.demographic)
        self.batch = Batch.starting_from(state, self.threshold, start, system.borders.highest)
        self.schedule = self._schedule()
        if not start:
            self.schedule.carry_out(self.batch, -math.inf, start, self.threshold)
        self.stepper = self._stepper(
            Control.for_run(system, settings.until, settings.tolerance, self.threshold)
        )
        self.seconds = 0.0
        """Spent in stepping alone."""

    def _schedule(self) -> Schedule:
        seed = self.settings.seed or 0
        return Schedule(self.system, self.settings.until, self.noise.individuals, seed)

    def _stepper(self, control: Control) -> Stepper:
        system, individuals, seed = self.system, self.noise.individuals, self.settings.seed or 0
        generations = system.model.time == "generations"
        if self.settings.engine == "py-pde":
            if generations or individuals:
                lacking = "generations" if generations else "demographic noise"
                raise InputError(f"The engine py-pde has no {lacking}. Use the engine spatialri.")
            from spatialri.solvers.pypde.stepper import PyPdeStepper

            return PyPdeStepper(system, control)
        if generations:
            from spatialri.solvers.generations import Generations

            return Generations(system, control, individuals, seed, available(self.settings.threads))
        if individuals:
            from spatialri.solvers.leaping import Leaping

            tick = self.environment.interval if self.environment else None
            return Leaping(system, control, individuals, seed, tick)
        return continuous_stepper(system, control, self.settings.threads)

    def advance(self, stop: float, progress: Callable[[float], None] | None = None) -> None:
        while self.time < stop:
            began = clock.perf_counter()
            end, factors = self.schedule.next_stop(self.time, stop), None
            upcoming = bisect.bisect_right(self.switches, self.time)
            if upcoming < len(self.switches):
                end = min(end, self.switches[upcoming])
            if self.environment is not None:
                interval = self.environment.interval
                tick = math.floor(self.time / interval + 1e-6)
                factors = self.environment.factors(tick)
                if (tick + 1 + 1e-6) * interval < end:
                    end = (tick + 1) * interval
            for reached in self.stepper.advance(self.batch, self.time, end, factors):
                if progress:
                    progress(reached)
            self.schedule.carry_out(self.batch, self.time, end, self.threshold)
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
            array[...] = memory[f"batch.{name}"]
        if hasattr(self.stepper, "recall"):
            self.stepper.recall(memory)

    @property
    def densities(self) -> Array:
        """The species' part of the state."""
        return np.asarray(self.batch.state[:, : len(self.system.species)])
