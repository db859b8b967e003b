"""What a worker does: run one batch of one point's replicates, in space and well mixed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from spatialri.errors import InputError, SimulationError
from spatialri.io.scenario import Scenario
from spatialri.markup import plain
from spatialri.runs.simulation import lay_out_scenario, simulate, starting_state
from spatialri.solvers.run import Run
from spatialri.solvers.well_mixed import well_mixed_run
from spatialri.sweeps.ending import Ending, ending_in, ending_of
from spatialri.sweeps.family import Case, derived
from spatialri.sweeps.measures import FRONT, Measure, front_measures, measured
from spatialri.sweeps.notes import noting

SIDES = {"spatial": "In space", "well_mixed": "Well mixed"}
_CELLS_PER_BATCH, _LARGEST_BATCH = 1 << 14, 2000

Record: TypeAlias = dict[str, Any]
"""A task's result, as JSON can hold it. Each side is an Ending, or the reason why it failed.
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

    @property
    def measure_names(self) -> list[str]:
        return [*(FRONT if self.front else ()), *self.measures]

    def scenario(self, case: Case, batch: int = 0) -> Scenario:
        scenario = derived(self.bases[case.base], case.numbers)
        seed = self.seed if scenario.run.seed is None else scenario.run.seed
        if batch:
            seed = int(np.random.default_rng([seed, batch]).integers(2**63))
        count = min(self.batch_size, self.replicates - batch * self.batch_size)
        run = replace(scenario.run, seed=seed, replicates=count, threads=self.threads)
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
        noisy = scenario.noise.environmental or scenario.noise.demographic
        record: Record = {"point": task.point, "batch": task.batch, "noisy": noisy}
        for index, (side, start) in enumerate(starters(scenario).items()):
            try:
                if self.measures and not index:
                    ending = self._with_measures(scenario, values, notes)
                else:
                    ending = ending_of(start, self.stop_early)
                record[side] = plain(ending._asdict())
            except Exception as error:
                record[side], again = _reason(error)
                record["again"] = again or record.get("again", False)
        if self.front and not task.batch:
            with _survived("The front", notes):
                values |= front_measures(scenario)
        return record | ({"measures": plain(values)} if values else {})

    def _with_measures(
        self, scenario: Scenario, values: dict[str, Any], notes: list[str]
    ) -> Ending:
        result = simulate(scenario)
        ending = ending_in(result)
        for name, function in self.measures.items():
            with _survived(f"The measure {name}", notes):
                values[name] = measured(function, result)
        return ending


def sides_of(scenario: Scenario) -> list[str]:
    in_space = scenario.space.dimensions and not scenario.run.well_mixed
    return list(SIDES) if in_space else ["well_mixed"]


def starters(scenario: Scenario) -> dict[str, Callable[[], Run]]:
    """For each side, a function that gives its run at time 0."""
    system = lay_out_scenario(scenario)
    state, rest = starting_state(scenario, system), (scenario.run, scenario.noise)
    mixing = well_mixed_run if scenario.space.dimensions else Run
    starts = {
        "spatial": lambda: Run(system, state.copy(), *rest),
        "well_mixed": lambda: mixing(system, state.copy(), *rest),
    }
    return {side: starts[side] for side in sides_of(scenario)}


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
