"""What a worker does: run one batch of one point's replicates, in space and well mixed."""

from __future__ import annotations

import math
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from spatialri.engine.control import Batch
from spatialri.engine.simulation import Simulation, lay_out_scenario, starting_state
from spatialri.errors import InputError, SimulationError, SpatialriWarning, quote, warn
from spatialri.markup import plain
from spatialri.model.census import Census
from spatialri.numerics import Array
from spatialri.runs.convergence import ConvergenceTest, turnover
from spatialri.runs.diagnostics import ResolutionCheck
from spatialri.runs.judgement import Judgement, judge
from spatialri.runs.measures import CELLS, OF_HYBRIDS, Flags, trait_measures
from spatialri.runs.simulate import Recording
from spatialri.runs.swamping import BroodLedger
from spatialri.scenario import Scenario
from spatialri.space.system import System
from spatialri.sweeps.design import Case, derived

SIDES = {"spatial": "In space", "well_mixed": "Well mixed"}
GENOTYPES, LOST_BY = "genotype_mean_density", "lost_by"
_FRONT = ("front_speed", "front_width", "front_widening")
_CELLS_PER_BATCH, _LARGEST_BATCH = 1 << 14, 2000
_WHOLE_DRIFT, _ROUNDING = 1e-9, 2e-15
_VANISHED = 1e-15
"""Of its starting peak. A species that is this rare affects no one, nor crowds itself."""
_TOO_SLOW = 1e-6
"""A compartment that lives through so few lifetimes only seems to be at rest."""
Measure = Callable[[xr.Dataset], Any]
Record: TypeAlias = dict[str, Any]
"""A task's result, as JSON can hold it. Each side has its `_ending`, or the reason why it failed.
`again` marks a failure that need not recur, so that a resumed sweep tries once more."""


class Task(NamedTuple):
    point: Any
    batch: int
    case: Case


@dataclass(frozen=True, eq=False)
class Job:
    """All that is the same for every task."""

    bases: tuple[Scenario, ...]
    seed: int
    front: bool
    measures: Mapping[str, Measure]
    stop_early: bool
    threads: int = 1

    @property
    def replicates(self) -> int:
        return self.bases[0].run.replicates

    @cached_property
    def batch_size(self) -> int:
        """It follows from the scenario alone, so the number of workers changes no result."""
        cells = max(base.space.mask.size for base in self.bases)
        return int(np.clip(_CELLS_PER_BATCH // cells, 1, _LARGEST_BATCH))

    @property
    def batches(self) -> int:
        return -(-self.replicates // self.batch_size)

    @cached_property
    def census(self) -> Census:
        """With the stages, hybrids and traits of all points, which may have different models."""
        each = [base.model.census for base in self.bases]
        stages = tuple(dict.fromkeys(name for own in each for name in own.stages))
        uncounted = tuple(dict.fromkeys(name for own in each for name in own.uncounted))
        # What is a group at one point, as "adult" is with sexes, may be a stage at another.
        groups = {
            group: tuple(s for s in stages if any(s in c.groups.get(group, [group]) for c in each))
            for own in each
            for group in own.groups
        }
        traits = tuple(dict.fromkeys(name for own in each for name in own.traits))
        staged = Census(each[0].species, stages=stages, uncounted=uncounted, groups=groups)
        return replace(staged, hybrids=any(own.hybrids for own in each), traits=traits)

    @property
    def measure_names(self) -> list[str]:
        return [*(_FRONT if self.front else ()), *self.measures]

    def runs_in(self, batch: int) -> int:
        return min(self.batch_size, self.replicates - batch * self.batch_size)

    def scenario(self, case: Case, batch: int = 0) -> Scenario:
        scenario = derived(self.bases[case.base], case.numbers)
        seed = self.seed if scenario.run.seed is None else scenario.run.seed
        if batch:
            seed = int(np.random.default_rng([seed, batch]).integers(2**63))
        run = replace(scenario.run, seed=seed, replicates=self.runs_in(batch), threads=self.threads)
        return replace(scenario, run=run)

    def failure(self, task: Task, reason: str, again: bool) -> Record:
        sides = dict.fromkeys(sides_of(self.bases[task.case.base]), reason)
        return {"point": task.point, "batch": task.batch, **sides, "again": again}

    def __call__(self, task: Task) -> Record:
        with noting() as notes:
            try:
                record = self._record(task, notes)
            except Exception as error:
                record = self.failure(task, *_reason(error))
        return record | ({"notes": notes} if notes else {})

    def _record(self, task: Task, notes: list[str]) -> Record:
        scenario, values = self.scenario(task.case, task.batch), dict[str, Any]()
        record: Record = {"point": task.point, "batch": task.batch, "noisy": scenario.noise.is_on}
        for index, (side, start) in enumerate(starters(scenario).items()):
            try:
                if self.measures and not index:
                    record[side], values = self._with_measures(scenario, notes)
                else:
                    record[side] = _run_without_frames(start, self.stop_early)
            except Exception as error:
                record[side], again = _reason(error)
                record["again"] = again or record.get("again", False)
        if self.front and not task.batch:
            with _survived("The front", notes):
                from spatialri.analysis.fronts.speed import front

                found = front(scenario)
                values.update(zip(_FRONT, (found.speed, found.width, found.widening), strict=True))
        return record | ({"measures": plain(values)} if values else {})

    def _with_measures(self, scenario: Scenario, notes: list[str]) -> tuple[Record, dict[str, Any]]:
        """How the run ends, and the measures. Each sees a replicate as a run of its own."""
        recording, count, values = Recording(scenario), scenario.run.replicates, {}
        result = recording.finish()
        for name, function in self.measures.items():
            with _survived(f"The measure {name}", notes):
                runs = (_replicate(result, i) for i in range(count)) if count > 1 else [result]
                values[name] = [_one_number(function(run)) for run in runs]
        return _ending(recording.run.system, recording.judgement), values


def sides_of(scenario: Scenario) -> list[str]:
    in_space = scenario.space.dimensions and not scenario.run.well_mixed
    return list(SIDES) if in_space else ["well_mixed"]


def starters(scenario: Scenario) -> dict[str, Callable[[], Simulation]]:
    """For each side, a function that gives its run at the start."""
    system = lay_out_scenario(scenario)
    state = starting_state(scenario, system)

    def start(side: str) -> Simulation:
        mixed = side == "well_mixed" and scenario.space.dimensions > 0
        rest = replace(scenario.run, well_mixed=mixed), scenario.noise
        return Simulation.from_system(system, state.copy(), *rest, well_mixed=mixed)

    return {side: partial(start, side) for side in sides_of(scenario)}


def _reason(error: Exception) -> tuple[str, bool]:
    """What went wrong, and whether another try could end differently."""
    if isinstance(error, InputError | SimulationError):
        return str(error), False
    return f"{type(error).__name__}: {error}", True


@contextmanager
def _survived(what: str, notes: list[str]) -> Iterator[None]:
    """A measure that fails is left empty, and the outcomes stand."""
    try:
        yield
    except Exception as error:
        notes.append(f"{what} failed. {_reason(error)[0]}")


def genetic_measures(census: Census) -> dict[str, tuple[str, ...]]:
    """The numbers that hybrids and traits add to each side, with their further dimensions."""
    found = dict.fromkeys(OF_HYBRIDS, ()) | {GENOTYPES: ("genotype",)} if census.hybrids else {}
    return found | {name: ("species",) for z in census.traits for name in trait_measures(z)}


def _ending(system: System, judged: Judgement, stopped_at: float = math.nan) -> Record:
    """Each value has one entry per replicate. An outcome is an index into OUTCOMES."""
    for words in judged.stranded:
        warn(words)
    measures, landscape = dict(judged.outcomes.measures), system.landscape
    ending: dict[str, Any] = {
        "outcome": judged.outcomes.kinds,
        "settled": judged.settled,
        "unstable": judged.unstable,
        "mean_density": measures["mean_density"],
        "overlap": measures["overlap"],
        "extinction_time": judged.extinction_time,
        "stopped_at": np.full(len(judged.settled), stopped_at),
    }
    if system.census.hybrids:
        area = landscape.total(landscape.mask.astype(float))
        measures[GENOTYPES] = measures["genotype_total"] / area
        # That of a lost allele's last traces would depend on when the run stopped.
        both = judged.outcomes.present.all(axis=1)
        measures["hybrid_deficit"] = np.where(both, measures["hybrid_deficit"], np.nan)
        ending[LOST_BY] = judged.lost_by
    ending |= {name: measures[name] for name in genetic_measures(system.census)}
    stages = {"stage_mean_density": plain(judged.stage_means)} if judged.stage_means else {}
    return {name: plain(values) for name, values in ending.items()} | stages


def _run_without_frames(start: Callable[[], Simulation], stop_early: bool) -> Record:
    """How one run ends. It stops where `simulate` would, and is judged as there."""
    run = start()
    stepper, constant = run.stepper, not (run.noise.is_on or run.system.depends_on_time)
    stop_early = stop_early and not run.system.events
    resting = EarlyStop(run) if stop_early and constant else None
    run.stepper = resting or stepper
    loss_is_final = stop_early and not run.has_inflow and not run.system.borders.highest.any()
    convergence, grid, stopped_at = ConvergenceTest(run), ResolutionCheck(run), math.nan
    broods = BroodLedger(run) if run.system.broods else None
    frames = run.settings.frame_times(run.system.model.time).tolist()
    for time in sorted({*frames, *convergence.times}):
        if math.isnan(stopped_at):
            (broods or run).integrate(time)
            grid.look()
            living = run.batch.state[:, : run.system.census.organisms if run.noise.is_on else None]
            if loss_is_final and not living.any():
                stopped_at = time
        run.set_clock(time)
        if time in convergence.times:
            convergence.look()
    run.stepper, skipped = stepper, resting is not None and resting.since < run.time
    if resting and skipped:
        stopped_at, lifetimes = resting.since, convergence.window * turnover(run)
        if ((lifetimes > 0) & (lifetimes < _TOO_SLOW)).any():
            return _run_without_frames(start, stop_early=False)
        # Or a species that was stopped in its fall would seem to have found a level.
        left = run.batch.state.max(axis=CELLS)
        convergence.recent = np.where(resting.falling, left, convergence.recent)
    judged = judge(run, convergence, broods=broods)
    if skipped and judged.unstable.any():  # A disturbance too small to see may have been growing.
        return _run_without_frames(start, stop_early=False)
    return _ending(run.system, judged, stopped_at if stopped_at < run.settings.until else math.nan)


class EarlyStop:
    """A stepper that stops stepping at rest, for a run without noise or changes in time.

    Looking still is not enough, since a slow front does. Every cell must be so still, relative to
    its own density, that going on at that pace to the end would change no ninth digit. An invader
    that is growing from 1e-100 is thus seen as well as a front that creeps. Mean traits must be
    as still, even in a species that has all but vanished, since they may yet rescue it.
    """

    def __init__(self, run: Simulation) -> None:
        self.stepper, self.duration = run.stepper, run.settings.duration
        self.generations, self.carriers = run.system.generations, run.system.carriers
        census = run.system.census
        alone = np.flatnonzero(~census.weights[:, : census.first_carrier].any(axis=0)).tolist()
        self.weights = np.vstack([census.weights, np.eye(len(census.names))[alone]])
        """(group, compartment): what vanishes as one, which is a species or any other density."""
        peaks = run.batch.state.max(axis=CELLS) @ self.weights.T
        thresholds = run.batch.thresholds[:, [*census.leads, *alone]]
        self.vanished = np.minimum(_VANISHED * peaks, thresholds)
        self.since = math.nan
        """When it came to rest."""
        self.falling: Flags = np.zeros(run.batch.state.shape[:2], dtype=bool)
        """The compartments of vanished species that were still falling then."""
        self._began, self._due, self._calm = run.time, run.time + 8, 0

    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        while start < stop and math.isnan(self.since):
            # One generation is compared with the next, so that no cycle passes for rest.
            looks = not self.generations or start >= self._due
            end = min(stop, start + 1 if looks else self._due) if self.generations else stop
            before = self._levels(batch.state) if looks else None
            yield from self.stepper.advance(batch, start, end, noise)
            if before is not None:
                self._look(before, self._levels(batch.state), start, end)
            start = end

    def _levels(self, state: Array) -> Array:
        """A copy, with each carrier per head of its species."""
        levels = state.copy()
        for index, heredity in self.carriers.items():
            heads = state[:, heredity.species]
            levels[:, index] /= np.where(heads > 0, heads, np.inf)
        return levels

    def _look(self, before: Array, after: Array, start: float, end: float) -> None:
        allowed = max(_WHOLE_DRIFT * (end - start) / self.duration, _ROUNDING)
        moving = (np.abs(after - before) > allowed * np.abs(before)).any(axis=CELLS)
        calm = not moving.any()
        # One vanished species may still be falling. Of two, each may be holding the other down.
        only_mover = ~(moving @ (self.weights == 0).T)
        if not calm and only_mover.any(axis=1).all():
            rare = before.max(axis=CELLS) @ self.weights.T <= self.vanished
            explained = (only_mover & rare).any(axis=1, keepdims=True)
            calm = bool((~moving | (explained & (after <= before).all(axis=CELLS))).all())
        self._calm = self._calm + 1 if calm else 0
        self._due = end if calm else end + max(8, (end - self._began) // 4)
        if self._calm == 2:
            self.since, self.falling = end, np.asarray(moving)


def read_measures(given: Any) -> dict[str, Measure]:
    usage = "such as {'peak': lambda run: run.density[-1].max()}"
    if not isinstance(given, Mapping | None):
        raise InputError(f"measures maps names to functions, {usage}, not {quote(given)}.")
    for name, function in (given or {}).items():
        if not (isinstance(name, str) and re.fullmatch(r"[^\W\d]\w*", name)):
            raise InputError(f"Name a measure with letters, digits and _, not {quote(name)}.")
        if not callable(function):
            raise InputError(f"The measure {name} must be a function of a run, {usage}.")
    return dict(given or {})


def _replicate(result: xr.Dataset, index: int) -> xr.Dataset:
    run, own = result.isel(replicate=index, drop=True), ("outcome", "winner", "settled")
    return run.drop_vars(own).assign_attrs({name: run[name].item() for name in own})


def _one_number(value: Any) -> float:
    array = np.asarray(np.nan if value is None else value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise InputError(f"It must return one number, not {quote(array.tolist())}.")
    return float(array.item())


_lock, _diverted = threading.Lock(), ExitStack()
_notes: dict[int, list[str]] = {}
"""By thread."""


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collect the warnings of one point, also where a worker runs several in threads.

    Python's filters belong to the process, so the first in sets them and the last resets.
    """
    thread = threading.get_ident()
    with _lock:
        if not _notes:
            _diverted.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", SpatialriWarning)
            warnings.showwarning = _diverting(warnings.showwarning)
        outer = _notes.get(thread)  # A measure may run a sweep of its own.
        notes = _notes[thread] = []
    try:
        yield notes
    finally:
        with _lock:
            del _notes[thread]
            if outer is not None:
                _notes[thread] = outer
            if not _notes:
                _diverted.close()


def _diverting(usual: Callable[..., None]) -> Callable[..., None]:
    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        notes = _notes.get(threading.get_ident())
        if notes is None or not issubclass(category, SpatialriWarning):
            usual(message, category, *rest, **named)
        elif str(message) not in notes:
            notes.append(str(message))

    return show
