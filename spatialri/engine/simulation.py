"""A run in progress, which its caller advances and changes.

A Simulation owns the replicates' state, the stepper that moves it and the noise that it meets. It
calls the stepper from one stop to the next: an event, a time at which a rate switches or turns,
or a new draw of environmental noise. Limits on the steps are scaled to a horizon, which is the end
of the run if there is one, and at least doubles whenever the caller goes past it.
"""

from __future__ import annotations

import copy
import math
import time as clock
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from spatialri.engine import pypde, state_edits
from spatialri.engine.codegen.jit import available
from spatialri.engine.control import (
    RARE_SHARE,
    SMALLEST_DENSITY,
    Batch,
    Control,
    expected_densities,
    time_slack,
)
from spatialri.engine.forcing import Forcing
from spatialri.engine.labelled import labelled, read_labelled
from spatialri.engine.preflight import PARAMETER_SAMPLES, check_parameters, check_rates
from spatialri.engine.resolution import coarse_grid
from spatialri.engine.schedule import Schedule
from spatialri.engine.stochastic import streams
from spatialri.engine.stochastic.environment import Environment
from spatialri.engine.stochastic.individuals import whole_individuals
from spatialri.engine.trait_ranges import first_out_of_range
from spatialri.engine.traits import warn_of_overshoot
from spatialri.errors import InputError, about, choose, quote, warn
from spatialri.model.census import Census
from spatialri.model.features import BASIC, HYBRIDS, LIFE_CYCLES, TRAITS, Feature, Support
from spatialri.model.model import Model
from spatialri.model.parameters import as_number
from spatialri.numerics import Array
from spatialri.resource_limits import memory_at_hand, require_room
from spatialri.scenario import Scenario, as_scenario
from spatialri.settings import Noise, Settings
from spatialri.space.events import lay_out_events
from spatialri.space.initial import KINDS
from spatialri.space.layout import lay_out
from spatialri.space.mixture import Mixture, without_space
from spatialri.space.system import System
from spatialri.space.trait_means import origins_for, pulses_with_traits, trait_means, trait_named

if TYPE_CHECKING:
    import xarray as xr

SUPPORT = Support(
    "simulate",
    (*BASIC, *LIFE_CYCLES, HYBRIDS, TRAITS),
    limits={TRAITS: "without demographic noise"},
)
"""The default engine's. It serves Simulation, run, compare and sweeps too."""

_WORKING_COPIES = 10
_MOST_STOPS = 10**8
_TICK_ROUNDING = 1e-6
"""A time within this share of the noise's interval of a new draw is that of the draw."""
_FIRST_HORIZON = 1e-9
"""Of a run without an end, until its first advance shows the scale of time."""
_STOPS_PER_TOLERANCE, _MOST_TIGHTENING, _FINEST_TOLERANCE = 20, 10, 1e-12


class Stepper(Protocol):
    """One with a past of its own also has `memory` and `recall`, as a Simulation does."""

    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        """Move the batch from `start` exactly to `stop`, yielding the time now and then."""


class Simulation:
    """A run that you advance and change step by step. It needs no end, and keeps no frames.

    Use `advance` and `set_parameters`; read or set `density`, `stage_density`, `genotype_density`,
    `genotype_stage_density`, `fields` and `traits`; and read `time`, `parameters` and `seed`. A
    call that fails or is interrupted leaves the simulation as it was. The other attributes are for
    the package's own parts, and may change.

    Args:
        model: A Model or a catalogue name, or a Scenario in place of the first four arguments.
        space: A Landscape, or None for one well-mixed population.
        initial: One of `spatialri.initial`, or a density, formula or array for each species. By
            default, two ranges in contact.
        noise: Environmental and demographic noise.
        events: Introductions and removals, each an Event or a dict of its keys.
        **run: As for `simulate`, such as `start`, `seed`, `replicates`, `tolerance` and
            `well_mixed`. An `until` scales the steps as there, but you may advance past it.
    """

    settings: Settings
    noise: Noise
    forcing: Forcing
    system: System
    """What the stepper solves: with noise, and without space if the run is well mixed."""
    batch: Batch
    control: Control
    schedule: Schedule
    stepper: Stepper
    environment: Environment | None
    seconds: float
    """Spent in stepping alone."""
    _time: float
    _horizon: float
    _may_return: bool
    _changed_at: float | None
    """When the caller last set a parameter or a density."""

    def __init__(
        self,
        model: Model | Scenario | str,
        space: Any = None,
        initial: Any = None,
        *,
        noise: Noise | None = None,
        events: Any = None,
        **run: Any,
    ) -> None:
        run = run if events is None else {**run, "events": events}
        scenario = as_scenario(model, space, initial, noise, run).seeded()
        settings, noise = scenario.run, scenario.noise
        has_end = isinstance(model, Scenario) or run.get("until") is not None
        # No event comes too late for a run that can go on.
        end = settings.until if has_end else settings.start
        due = (max(end, np.min(each.time)) + (each.every or 0) for each in scenario.events)
        system = lay_out_scenario(scenario, max(due, default=end))
        state = starting_state(scenario, system)
        self._begin(system, state, settings, noise, settings.well_mixed, has_end)

    @classmethod
    def from_system(
        cls,
        system: System,
        state: Array,
        settings: Settings,
        noise: Noise | None = None,
        *,
        well_mixed: bool = False,
    ) -> Simulation:
        """From `system.start`, at a state (replicate, compartment, row, column) that it takes over.

        `well_mixed` gives the limit of infinitely fast movement instead: from the state's means,
        with the same environmental noise and as many individuals.
        """
        self = cls.__new__(cls)
        self._begin(system, state, settings, noise or Noise(), well_mixed, has_end=True)
        return self

    def advance(self, time: float) -> None:
        """Run on to a time. Events at that very time have happened when this returns.

        Args:
            time: The value of t to reach, and not a length of time. Whole in generations.
        """
        stop, start = as_number("time", time, low=-math.inf), self.system.start
        if stop < self.time - time_slack(start, self.time):
            raise InputError(
                f"The simulation is at t = {self.time:g}, and cannot go back to {stop:g}. advance "
                "takes the time to reach, and not the length of a step."
            )
        if self.system.generations and stop != int(stop):
            raise InputError(f"time = {stop:g} must be a whole number of generations.")
        with self._all_or_nothing():
            while self.time < stop:
                self._look_ahead(stop)
                end = min(stop, self._horizon) if self._leaps else stop
                self._check_parameters(end)
                if self._leaps and self._changed_at is not None:
                    # The next change would cut a leap short, and so lose some of its variance.
                    self.forcing.wall = end
                self.integrate(end)
        self._check_resolution()

    def set_parameters(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> None:
        """Go on from the present state with other values. Other numbers compile nothing.

        Args:
            values: By name, as for `Model.with_parameters`: {"b_2": 0.3, "alpha.other": 0.5}. A
                value is a number, a list by species, a formula or a map, in the parameter's unit.
            **named: The same as keywords, such as `b=0.3`.
        """
        if not isinstance(values, Mapping | None):
            raise InputError(f"Give parameters by name, such as b=0.3, not as {quote(values)}.")
        given = self._given
        origins = {own.origin: given.constants[own.origin] for own in given.carriers.values()}
        system = lay_out(given.model.with_parameters(values, **named), given.landscape, origins)
        system = replace(system, start=given.start)
        system = replace(system, events=pulses_with_traits(system, given.events))
        with self._all_or_nothing():
            self._adopt(system)
            self._set_horizon(self.control.duration)
            self._checked_until, self._changed_at = -math.inf, self.time
            self._check_parameters(self.time)
            check_rates(self.system, self.batch.state[0], self.time, self.noise.demographic)
            self._restart()

    @property
    def time(self) -> float:
        """The present value of t."""
        return self._time

    @property
    def seed(self) -> int:
        """The one that was given, or else drawn."""
        return self.settings.seed or 0

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The present value of each parameter, by name."""
        return MappingProxyType(self._given.model.parameters)

    @property
    def density(self) -> xr.DataArray:
        """A read-only copy, laid out as one frame of a result: (replicate, species, y, x).

        To change it, assign a DataArray or an array of that shape. One without replicates goes to
        all of them, and values outside the habitat are ignored. Stages keep their shares in each
        cell, and in an empty one take those of the species alone. Mean traits are kept, and in an
        empty cell are their `start`. With hybrids this is ancestry: they change by the smaller of
        the two species' factors, and pure individuals make up the rest.
        """
        return labelled(self.system, self.time, "density", self.species_state)

    @density.setter
    def density(self, values: Any) -> None:
        self._set_part("density", self.species_state, values, state_edits.with_density)

    @property
    def stage_density(self) -> xr.DataArray:
        """As `density`, for each stage of a life cycle: (replicate, species, stage, y, x)."""
        return labelled(self.system, self.time, "stage_density", self._stages())

    @stage_density.setter
    def stage_density(self, values: Any) -> None:
        self._set_part("stage_density", self._stages(), values, state_edits.with_stages)

    @property
    def genotype_density(self) -> xr.DataArray:
        """As `density`, for the pure species and their hybrids: (replicate, genotype, y, x)."""
        return labelled(self.system, self.time, "genotype_density", self._genotypes())

    @genotype_density.setter
    def genotype_density(self, values: Any) -> None:
        self._set_part("genotype_density", self._genotypes(), values, state_edits.with_genotypes)

    @property
    def genotype_stage_density(self) -> xr.DataArray:
        """As `density`, for each stage of each genotype: (replicate, genotype, stage, y, x)."""
        return labelled(self.system, self.time, "genotype_stage_density", self._genotype_stages())

    @genotype_stage_density.setter
    def genotype_stage_density(self, values: Any) -> None:
        part, edit = self._genotype_stages(), state_edits.with_genotype_stages
        self._set_part("genotype_stage_density", part, values, edit)

    @property
    def traits(self) -> Mapping[str, xr.DataArray]:
        """Mean traits by name, each as `density` is. Assign a dict of some of them.

        A mean is NaN where its species is absent, and what you assign there is ignored.
        """
        system, state = self.system, self.batch.state
        means = {name: trait_means(system, state, name, 1) for name in system.census.traits}
        return MappingProxyType({n: labelled(system, self.time, n, z) for n, z in means.items()})

    @traits.setter
    def traits(self, values: Mapping[str, Any]) -> None:
        if not isinstance(values, Mapping):
            raise InputError(f"traits maps names to means. It cannot be {quote(values)}.")
        system, state = self.system, self.batch.state
        for name, each in values.items():
            trait = trait_named(system, name)
            old = trait_means(system, state, trait, 1)
            new = read_labelled(system, trait, old, each, signed=True)
            state = state_edits.with_trait(system, state, trait, new)
        for each in state if self._mixture is None else ():
            if fault := first_out_of_range(system, each, self.time, RARE_SHARE):
                raise InputError(fault)
        self._set_state(state)

    @property
    def fields(self) -> Mapping[str, xr.DataArray]:
        """Resources and predators by name, each as `density` is. Assign a dict of some of them."""
        state, places = self.batch.state, self._field_places()
        return MappingProxyType(
            {n: labelled(self.system, self.time, n, state[:, at]) for n, at in places.items()}
        )

    @fields.setter
    def fields(self, values: Mapping[str, Any]) -> None:
        if not isinstance(values, Mapping):
            raise InputError(f"fields maps names to densities. It cannot be {quote(values)}.")
        state, places = self.batch.state.copy(), self._field_places()
        for name, each in values.items():
            at = places[choose("field", name, places)]
            state[:, at] = read_labelled(self.system, name, state[:, at], each)
        self._set_state(state)

    def __setattr__(self, name: str, value: Any) -> None:
        """A misspelt name, or a parameter's, would otherwise be taken without any effect."""
        is_known = name[0] == "_" or name in Simulation.__annotations__ or name in vars(Simulation)
        if not is_known and type(self) is Simulation:
            raise AttributeError(
                f"A Simulation has no {name!r} to set. Assign `density` or `fields`, or call "
                "set_parameters."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<Simulation of {list(self.system.model.species)} at t = {self.time:g}>"

    # What follows is for the package's own parts.

    def integrate(self, stop: float, progress: Callable[[float], None] | None = None) -> None:
        """`advance` with no checks, the same horizon and no undoing. `progress` takes a time."""
        while self._time < stop:
            began = clock.perf_counter()
            end, factors = self.next_stop(stop), None
            if self.environment is not None:
                first, interval = self.system.start, self.environment.interval
                tick = math.floor((self._time - first) / interval + _TICK_ROUNDING)
                factors = self.environment.factors(tick)
                if first + (tick + 1 + _TICK_ROUNDING) * interval < end:
                    end = first + (tick + 1) * interval
            batch = self.batch
            lost_at = batch.lost_at.copy() if self._may_return else None
            for reached in self.stepper.advance(batch, self._time, end, factors):
                if progress:
                    progress(reached)
            self.schedule.carry_out(batch, self._time, end)
            if lost_at is not None:
                batch.returns |= (lost_at > self.system.start) & (batch.lost_at != lost_at)
            self._time = end
            self.seconds += clock.perf_counter() - began
            if progress:
                progress(end)

    def next_stop(self, stop: float) -> float:
        """The next event, or time at which a rate switches or turns, if it comes before `stop`."""
        return self.forcing.next_stop(self._time, self.schedule.next_stop(self._time, stop))

    def set_clock(self, time: float) -> None:
        """Take the present state to be that of another time."""
        self._time = time

    def memory(self) -> dict[str, Any]:
        """All that a new Simulation of the same scenario needs to go on from here, bit for bit.

        Environmental noise is drawn again from the seed.
        """
        arrays = {f"batch.{name}": array for name, array in vars(self.batch).items()}
        own = self.stepper.memory() if hasattr(self.stepper, "memory") else {}
        return {"time": self._time, "seconds": self.seconds, **arrays, **own}

    def recall(self, memory: Mapping[str, Any]) -> None:
        self._time, self.seconds = memory["time"], memory["seconds"]
        for name, array in vars(self.batch).items():
            array[...] = memory.get(f"batch.{name}", array)  # Older checkpoints have fewer.
        if hasattr(self.stepper, "recall"):
            self.stepper.recall(memory)

    @property
    def has_inflow(self) -> bool:
        """Whether a species can appear though all are gone, other than by an event."""
        system = self.system
        if self._mixture is not None:
            return bool(self._mixture.system.born_where_absent)
        fixed = system.census.densities(system.borders.highest)
        return bool(system.born_where_absent or fixed.any())

    @property
    def species_state(self) -> Array:
        """(replicate, species, row, column), summed over the stages."""
        return self.system.census.densities(self.batch.state, axis=1)

    @property
    def species_peaks(self) -> Array:
        """(replicate, species): the highest density in any cell, or the sum of its stages'."""
        return self.system.census.densities(self.batch.state.max(axis=(2, 3)), axis=1)

    @property
    def thresholds(self) -> Array:
        """(replicate, species): a species is lost unless `species_peaks` is higher."""
        return np.asarray(self.batch.thresholds[:, self.system.census.leads])

    def _begin(
        self,
        system: System,
        state: Array,
        settings: Settings,
        noise: Noise,
        well_mixed: bool,
        has_end: bool,
    ) -> None:
        """Check the input first, and only then compile."""
        SUPPORT.require(system, noise)
        if system.carriers and noise.demographic:
            raise SUPPORT.refusal(
                Feature("traits together with demographic noise"),
                "Among few individuals a trait would drift and lose its variance, which its "
                "approximation leaves out. Use environmental noise, or leave the traits out.",
            )
        if well_mixed and noise.individuals is not None:
            noise = replace(noise, individuals=noise.individuals * system.landscape.habitat_area)
        self.settings, self.noise, self._time, self.seconds = settings, noise, system.start, 0.0
        self._well_mixed, self._leaps = well_mixed, noise.demographic and not system.generations
        self._restarts, self._changed_at, self._checked_until = 0, None, -math.inf
        self._resolved_at = self.time
        self._adopt(system)
        # The default end serves where steps are fixed, or must not depend on the caller's stops.
        if has_end or system.generations or self._leaps:
            self._set_horizon(settings.duration)
        else:
            self._set_horizon(_FIRST_HORIZON * max(1.0, abs(system.start)))
        self._check_parameters(self._horizon if has_end else self.time)
        if well_mixed:
            check_rates(system, state[0], self.time, noise.demographic)
            state = system.landscape.mean(state)[..., None, None]
        warn_of_overshoot(self._given, state[0])
        self.environment = self._new_environment(len(state))
        state, threshold = self._checked(state), settings.loss_rule(noise.demographic)[0]
        self.batch = Batch.starting_from(state, threshold, self.time, census=system.census)
        self._restart(done_until=-self.control.slack)

    def _adopt(self, given: System) -> None:
        """Make `system`, which is the given one with noise, or its well-mixed limit."""

        def noisy(system: System) -> System:
            return system.with_noise() if self.noise.environmental else system

        self._given, self._mixture, system = given, None, given
        if self._well_mixed:
            by_cell = self.noise.environmental and self.noise.length is not None
            local = Mixture(given, by_cell=by_cell).local
            if local is None:
                self._mixture = Mixture(noisy(given), by_cell=by_cell)
            # The median habitat stands in for names and time scales, but never for the rates.
            system = local or without_space(given, given.typical())
        self.system = system = noisy(system)
        # A few adults may be below the threshold that their many eggs have set.
        causes = (system.events, system.born_where_absent, system.census.is_structured)
        self._may_return = system.depends_on_time or any(causes)

    def _set_horizon(self, duration: float) -> None:
        """So long after the start."""
        self._horizon = self.system.start + duration
        warned = hasattr(self, "forcing") and self.forcing.quiet
        self.forcing = Forcing(self._given, self._horizon, quiet=warned)
        lost_share = self.settings.loss_rule(self.noise.demographic)[1]
        self.control = Control.for_run(self.system, duration, self.settings.tolerance, lost_share)

    def _look_ahead(self, stop: float) -> None:
        """Move the horizon on if need be. Leaps go from one doubling to the next, whatever the
        caller's stops, so that those do not change the random path."""
        if self.system.generations or stop <= self._horizon:
            return
        if not self._leaps or self.time >= self._horizon:
            doubled, slack = 2 * self.control.duration, self.control.slack
            self._set_horizon(doubled if self._leaps else max(doubled, stop - self.system.start))
            self._restart(done_until=slack)

    def _check_parameters(self, stop: float) -> None:
        """Those that follow time, up to `stop` and no further, as they may be valid no further."""
        if self._given.changing and stop > self._checked_until:
            first = max(self.time, self._checked_until)
            share = (stop - first) / (stop - self.system.start) if stop > first else 0.0
            samples = math.ceil(PARAMETER_SAMPLES * share)
            check_parameters(self._given, first, stop, self.forcing.first_stops, samples)
            self._checked_until = stop

    def _check_resolution(self) -> None:
        """Whenever the time since the last change has doubled, until it has warned once."""
        since = self.system.start if self._changed_at is None else self._changed_at
        if self.time - since > 2 * (self._resolved_at - since):
            words = coarse_grid(self, since)
            self._resolved_at = math.inf if words else self.time
            if words:
                warn(words)

    def _checked(self, state: Array) -> Array:
        """With whole individuals if they are counted. The rates must make sense there."""
        if self.noise.individuals is not None:
            later = [self._restarts] if self._restarts else []
            generator = streams.stream(self.seed, streams.ROUNDING, *later)
            state = whole_individuals(self.system, state, self.noise.individuals, generator)
        check_rates(self.system, state[0], self.time, self.noise.demographic)
        return state

    def _new_environment(self, replicates: int) -> Environment | None:
        if not self.noise.environmental:
            return None
        system = self.system if self._mixture is None else self._mixture.system
        threads = available(self.settings.threads)
        return Environment(self.noise, system, self.seed, replicates, threads)

    def _restart(self, done_until: float | None = None, *, same_stepper: bool = False) -> None:
        """Fit the steps to the present state, system and horizon.

        Events are done up to `done_until` after the present time, if that is not the slack.
        """
        self._refuse_countless_stops()
        system, control, batch, now = self.system, self.control, self.batch, self.time
        spells = (now, max(now, self._horizon), self.forcing.first_stops)
        sources = expected_densities(system, batch.state[0], control.duration, *spells)
        batch.start_afresh(
            list(range(len(sources))), now, sources, control.lost_share, system.census
        )
        self.schedule = Schedule(
            system, control, sources, self.noise.individuals, self.seed, self._mixture
        )
        if done_until is not None:
            self.schedule.carry_out(batch, now - (control.slack - done_until), now)
        if not same_stepper:
            self.stepper = self._stepper()
        self._restarts += 1

    def _refuse_countless_stops(self) -> None:
        longest = self.control.duration / _MOST_STOPS
        if self.environment is not None and self.environment.interval < longest:
            raise InputError(
                f"The noise's correlation time is too short for until = {self._horizon:g}."
            )
        for pulse in self.system.events:
            span = min(pulse.last, self._horizon) - pulse.times[0]
            if pulse.every and span > _MOST_STOPS * pulse.every:
                raise InputError(f"every = {pulse.every:g} repeats an event too often to follow.")

    def _stepper(self) -> Stepper:
        system, control, seed = self.system, self.control, self.seed
        individuals, threads = self.noise.individuals, self.settings.threads
        if self._restarts and individuals and (self._leaps or self._mixture is not None):
            # These begin their random streams anew, and must not draw the same numbers again.
            seed = int(streams.stream(seed, streams.EVENTS, 0, self._restarts).integers(2**63))
        if self._mixture is not None:
            from spatialri.engine.steppers.averaged import Averaged

            return Averaged(self._mixture, control, individuals, seed)
        if self.settings.engine == "py-pde":
            pypde.SUPPORT.require(system, self.noise)
            from spatialri.engine.pypde.stepper import PyPdeStepper

            return PyPdeStepper(system, control)
        if system.generations:
            from spatialri.engine.steppers.generations import Generations

            return Generations(system, control, individuals, seed, available(threads))
        if individuals:
            from spatialri.engine.stochastic.tau_leaping import TauLeaping

            tick = self.environment.interval if self.environment else None
            return TauLeaping(system, control, individuals, seed, tick, self.forcing)
        # Where nothing regulates a population, the errors of its seasons add up.
        seasons = len(self.forcing.first_stops) / _STOPS_PER_TOLERANCE
        tolerance = control.tolerance / min(max(1, seasons), _MOST_TIGHTENING)
        control = control._replace(tolerance=max(tolerance, _FINEST_TOLERANCE))
        return continuous_stepper(system, control, threads)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        attributes, memory = dict(vars(self)), copy.deepcopy(self.memory())
        try:
            yield
        except BaseException:
            vars(self).update(attributes)
            self.recall(memory)
            self.environment = self._new_environment(len(self.batch.state))  # It cannot go back.
            raise

    def _field_places(self) -> dict[str, int]:
        census = self.system.census
        return {name: index for index, name in enumerate(census.fields, census.organisms)}

    def _stages(self) -> Array:
        return self._census_with("stages").by_stage(self.batch.state, axis=1)

    def _genotypes(self) -> Array:
        return self._census_with("hybrids").genotype_densities(self.batch.state, axis=1)

    def _genotype_stages(self) -> Array:
        return self._census_with("hybrids", "stages").by_genotype(self.batch.state, axis=1)

    def _census_with(self, *needed: str) -> Census:
        for name in (each for each in needed if not getattr(self.system.census, each)):
            raise AttributeError(f"This model has no {name}, so use `density`.")
        return self.system.census

    def _set_part(
        self, name: str, part: Array, values: Any, edit: Callable[[System, Array, Array], Array]
    ) -> None:
        new = read_labelled(self.system, name, part, values)
        self._set_state(edit(self._given, self.batch.state, new))

    def _set_state(self, state: Array) -> None:
        state = self._checked(np.where(abs(state) < SMALLEST_DENSITY, 0.0, state))
        with self._all_or_nothing():
            self.batch.state[:], self._changed_at = state, self.time
            self._restart(same_stepper=not self._leaps)


def continuous_stepper(system: System, control: Control, threads: int | None = None) -> Stepper:
    """The default engine's, for differential equations."""
    if system.landscape.dimensions < 2:
        from spatialri.engine.steppers.rosenbrock import Rosenbrock

        return Rosenbrock(system, control)
    from spatialri.engine.steppers.stiffness_switching import StiffnessSwitching

    return StiffnessSwitching(system, control, available(threads))


def lay_out_scenario(scenario: Scenario, until: float | None = None) -> System:
    """With its events and its start. Events after `until`, by default its end, are warned of."""
    model, space, settings = scenario.model, scenario.space, scenario.run
    values = len(model.equations.compartments) * space.mask.size
    size = 8.0 * values * (_WORKING_COPIES + 3 * (settings.replicates - 1))
    require_room(size, memory_at_hand(), "memory", "Use fewer cells or replicates.")
    times = (settings.start, settings.until if until is None else until)
    system, individuals = (
        replace(lay_out(model, space), start=settings.start),
        scenario.noise.individuals,
    )
    if scenario.initial.traits and scenario.initial.kind in KINDS:  # Files are read later.
        with about("the start"):
            origins = origins_for(system, scenario.initial.traits)
        system = replace(lay_out(model, space, origins), start=settings.start)
    events = lay_out_events(scenario.events, model, space, *times, individuals, system.shares_among)
    return replace(system, events=pulses_with_traits(system, events)) if events else system


def starting_state(scenario: Scenario, system: System) -> Array:
    """(replicate, compartment, row, column)."""
    generator = streams.stream(scenario.run.seed or 0, streams.START)
    return scenario.initial.build(system, scenario.run.replicates, generator)
