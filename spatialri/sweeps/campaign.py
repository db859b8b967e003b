"""Sweeps, and the search for where an outcome changes. Both are a campaign of runs, with a checked
plan, a folder and workers.

The search is a bisection of all intervals at once, so that each round's runs go out in parallel.
"""

from __future__ import annotations

import itertools
import math
import os
import re
import secrets
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import InputError, SimulationError, choose, warn
from spatialri.io.storage import claimed
from spatialri.model.parameters import as_number, as_whole
from spatialri.runs.progress import CountListener, count_listener
from spatialri.scenario import Scenario
from spatialri.sweeps import storage, table
from spatialri.sweeps.design import Case, Design, ScenarioFamily, VariedKey, read_axes, spaced
from spatialri.sweeps.job import Job, Record, Task, noting, read_measures, starters
from spatialri.sweeps.results import Change, Thresholds, sides_in
from spatialri.sweeps.storage import Journal, fingerprint, recorded, saved_plan, write_sweep
from spatialri.sweeps.table import PointOutcomes, Table
from spatialri.sweeps.workers import Cluster, Dispatch, Pool, Processes, cores

_MOST_WARNINGS, _MOST_TRIALS = 5, 25
_FIRST_LOOK = 9
_FINEST = 1e-12
Point = tuple[int, float]
"""A combination of the other keys, by number, and the value of the key that is searched."""


def sweep(
    scenario: Any,
    vary: Mapping[str, Any] | None = None,
    *,
    sobol: int | None = None,
    latin: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """The spatial and the well-mixed outcome at every combination of the values in `vary`.

    Args:
        scenario: A Scenario, a TOML file or a catalogue name.
        vary: Maps a key, as for `--set`, to a list of values or to text: "0.1:0.5:9", or
            "0.01:1:9:log". Values are in the key's own unit.
        sobol, latin: The number of points at which ranges without a count, such as "0.1:0.5", are
            sampled together: by a Sobol sequence, or a Latin hypercube.
        **options: Any of these.
            out: A folder for sweep.nc, sweep.csv, the diagrams and report.html. The same call
                goes on from the points that are saved there, unless `restart`.
            changes: Other keys to set, as for `Scenario.load`. `replicates` and `seed` are short
                for those of [run].
            front: Also measure the front between two ranges, as `spatialri.front` does.
            measures: {name: function}. Each takes the spatial run as a Dataset and gives a number.
            stop_early: False steps every run to its end.
            workers: Processes on this machine; by default one for each core. 1 is this process.
            scheduler: Instead, a Dask Client or the address of a scheduler.
            progress: True shows it. A function is called with the runs done and the runs in all.

    Returns:
        A Dataset with a dimension for each key, or `point` for a sample. It has `agree`, and
        `outcome`, `winner`, `settled` and more as `spatial_...` and `well_mixed_...`.
    """
    axes, chosen = read_axes({} if vary is None else vary), Options.of(options)
    axes = [_adapted(axis, scenario, chosen.all_changes) for axis in axes]
    with ExitStack() as stack:
        work = Campaign(stack, scenario, vary or {}, axes, chosen, sobol=sobol, latin=latin)
        job, points = work.job, len(work.design)
        done = np.zeros((points, job.batches), dtype=bool)
        for record in work.journal:
            done[record["point"], record["batch"]] = not record.get("again")
        tasks = (
            Task(point, batch, work.case(point))
            for point in range(points)
            for batch in range(job.batches)
            if not done[point, batch]
        )
        runs = sum(int(count) * job.runs_in(batch) for batch, count in enumerate(done.sum(axis=0)))
        for _ in work.run(tasks, int((~done).sum()), runs, points * job.replicates):
            pass
        result = Table(job, work.design, work.journal).dataset()
        work.finish(result, work.case)
    return result


def threshold(
    scenario: Any, vary: Mapping[str, Any], *, precision: float, **options: Any
) -> Thresholds:
    """Where the outcome or the species left change along one key, in space and well mixed.

    Args:
        scenario: A Scenario, a TOML file or a catalogue name.
        vary: As for `sweep`. The first key is searched, from its values, or from 9 for a range
            without a count. Further keys give a search for each of their combinations.
        precision: The widest interval to which a change is narrowed, in the first key's unit.
        **options: Those of `sweep`.

    Returns:
        The changes, and every point that was run.
    """
    axes, chosen = read_axes(vary), Options.of(options)
    precision = as_number("precision", precision, positive=True)
    axes = [_first_look(axes, precision), *axes[1:]]
    axes = [_adapted(axis, scenario, chosen.all_changes) for axis in axes]
    precision = max(precision, 1.0) if axes[0].whole else precision
    with ExitStack() as stack:
        work = Campaign(stack, scenario, vary, axes, chosen, precision=precision)
        if work.family.loaded[0]:
            raise InputError(f"{axes[0].key} cannot be searched. Sweep over its values instead.")
        search = _Search(work, precision)
        answer = search.finish()
        work.finish(answer, lambda number: search.case(search.points[number]))
    return answer


@dataclass(frozen=True)
class Options:
    """The arguments that `sweep` and `threshold` share. See `sweep`."""

    out: str | os.PathLike[str] | None = None
    changes: Mapping[str, Any] | None = None
    replicates: int | None = None
    seed: int | None = None
    front: bool = False
    measures: Mapping[str, Any] | None = None
    stop_early: bool = True
    workers: int | None = None
    scheduler: Any = None
    restart: bool = False
    progress: bool | CountListener | None = False

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        known = [field.name for field in fields(cls)]
        return cls(**{choose("option of a sweep", key, known): v for key, v in given.items()})

    def __post_init__(self) -> None:
        if self.workers is not None:
            vars(self)["workers"] = as_whole("workers", self.workers, low=1, high=1024)
            if self.scheduler is not None:
                raise InputError("Give either workers or a scheduler, which has its own workers.")

    @property
    def all_changes(self) -> dict[str, Any]:
        own = {"run.replicates": self.replicates, "run.seed": self.seed}
        return {**(self.changes or {}), **{key: v for key, v in own.items() if v is not None}}


class Campaign:
    """A checked plan, with its folder and workers, which `stack` gives up at the end.

    `how` is the sweep's `sobol` and `latin`, or the search's `precision`.
    """

    def __init__(
        self,
        stack: ExitStack,
        source: Any,
        vary: Mapping[str, Any],
        axes: Sequence[VariedKey],
        options: Options,
        **how: Any,
    ) -> None:
        self.stack, self.options, self.pool = stack, options, None
        self.began = time.monotonic()
        self.warned: set[str] = set()
        measures, changes = read_measures(options.measures), options.all_changes
        family = ScenarioFamily.of(source, changes, axes)
        out = options.out
        if out is None:
            out = stack.enter_context(tempfile.TemporaryDirectory(prefix="spatialri-"))
        self.folder = stack.enter_context(claimed(out))
        saved = None if options.restart else saved_plan(self.folder)
        own = family.bases[0].run
        drawn = saved["seed"] if saved else secrets.randbits(32)
        seed = drawn if own.seed is None else own.seed
        self.design = Design.of(axes, how.get("sobol"), how.get("latin"), own.replicates, seed)
        if any(loaded and a.sampled for a, loaded in zip(axes, family.loaded, strict=True)):
            with noting():
                family = ScenarioFamily.of(source, changes, self.design.axes)
        self.family = replace(family, axes=self.design.axes)
        self.job = Job(family.bases, seed, bool(options.front), measures, bool(options.stop_early))
        table.require_free_names([axis.key for axis in axes], self.job)
        identity = {
            **self.design.identity(),
            **({"the precision": repr(how["precision"])} if "precision" in how else {}),
            **family.identity(),
            **{f"the measure {name}": fingerprint(each) for name, each in measures.items()},
            "run.seed": str(seed),
            "measuring the front": str(self.job.front),
            "stopping early": str(self.job.stop_early),
        }
        own_source = source if any(family.loaded) else None
        self.request = recorded(vary, how, self.job, own_source, changes)
        self.progress = stack.enter_context(count_listener(options.progress))
        if saved is None:  # Nothing in the folder is touched until the sweep is known to start.
            self.pool = self._start(len(self.design) * self.job.batches)
        if options.out is not None:
            storage.remove_outdated(self.folder, another_sweep=saved is None)
        self.journal = Journal(self.folder, seed, identity, saved)
        stack.callback(self.journal.close)

    def case(self, point: int) -> Case:
        return self.family.case(self.design.places(point))

    def finish(self, answer: xr.Dataset | Thresholds, case: Callable[[int], Case]) -> None:
        """Add the request, and write the files. `case` takes a point's place in the Dataset."""
        points = answer.points if isinstance(answer, Thresholds) else answer
        points.attrs["request"] = self.request
        if self.options.out is not None:
            write_sweep(answer, self.folder, self.job, case, self.began)

    def run(self, tasks: Iterable[Task], count: int, done: int, total: int) -> Iterator[Record]:
        """Yields each record once it is saved. `done` and `total` count runs, for the display."""
        if not count:
            return self.progress(done, total)
        self.pool = self.pool or self._start(count)
        self.pool.wait_until_ready()  # So that starting does not count towards the pace.
        self.progress(done, total)
        for records in Dispatch(self.pool, iter(tasks), count):
            self.journal.add(records)
            for record in records:
                done += self.job.runs_in(record["batch"])
                self._pass_on(record.get("notes", ()))
                yield record
            self.progress(done, total)

    def _pass_on(self, notes: Iterable[str]) -> None:
        """Each kind of warning once. All are in the table, by point."""
        for note in notes:
            kind = "".join(filter(str.isalpha, note))[:60]
            if kind not in self.warned and len(self.warned) < _MOST_WARNINGS:
                self.warned.add(kind)
                warn(f"At some points: {note}")

    def _start(self, tasks: int) -> Pool:
        options, asked = self.options, self.job.bases[0].run.threads
        pool: Pool
        if options.scheduler is not None:
            pool = Cluster(replace(self.job, threads=asked or 1), options.scheduler)
        else:
            workers = min(options.workers or max(1, cores() // (asked or 1)), tasks)
            job = replace(self.job, threads=asked or max(1, cores() // workers))
            pool = Processes(job, workers) if workers > 1 else Pool(job)
        self.stack.callback(pool.close)
        self._compile()
        return pool

    def _compile(self) -> None:
        """Here, while the workers start, so that each finds the kernels in the cache.

        It also refuses a scenario that can start at none of the points tried.
        """
        errors = []
        for point in dict.fromkeys(np.linspace(0, len(self.design) - 1, _MOST_TRIALS, dtype=int)):
            try:
                with noting():
                    for start in starters(self.job.scenario(self.case(int(point)))).values():
                        start()
                return
            except InputError as error:
                errors.append(error)
            except SimulationError:
                return
        raise errors[0]


def _adapted(axis: VariedKey, source: Any, changes: Mapping[str, Any]) -> VariedKey:
    """With its range rounded if the key takes whole numbers. Listed values stay as typed."""
    _require_nothing_overwritten(axis.key, changes)
    if not (axis.numeric and _refuses_fractions(axis, source, changes)):
        return axis
    if not axis.ranged:
        return replace(axis, whole=True)
    values = np.array(list(dict.fromkeys(np.rint(axis.values).astype(np.int64))))
    if len(values) < min(2, len(axis.values)):
        raise InputError(f"{axis.key} takes whole numbers, and its range has only {values[0]}.")
    return replace(axis, values=values, whole=True)


def _require_nothing_overwritten(key: str, changes: Mapping[str, Any]) -> None:
    def bare(name: Any) -> str:
        return str(name).removeprefix("model.").removeprefix("parameters.")

    for name in changes:
        if re.fullmatch(rf"{re.escape(bare(key))}(_\d+)+", bare(name)):
            raise InputError(
                f"Varying {key} sets all its entries, and so would overwrite {name}. Vary only "
                f"the entry that is to change, or leave {name} unset."
            )


def _refuses_fractions(axis: VariedKey, source: Any, changes: Mapping[str, Any]) -> bool:
    fraction = math.floor(axis.values.max()) + 0.5
    try:
        with noting():
            Scenario.load(source, {**changes, axis.key: fraction})
    except InputError as error:
        return "whole number" in str(error) and str(fraction) in str(error)
    return False


def _first_look(axes: Sequence[VariedKey], precision: float) -> VariedKey:
    if not axes or not axes[0].numeric or len(axes[0].values) < 2:
        raise InputError("A search needs a range of numbers as its first key, such as b=0.1:0.9.")
    if unlisted := [axis.key for axis in axes[1:] if axis.sampled]:
        raise InputError(f"Only the first key is searched, so {unlisted[0]} needs a COUNT.")
    axis = axes[0]
    if precision < (finest := _FINEST * float(np.abs(axis.values).max())):
        raise InputError(f"precision = {precision:g} is finer than the limit here, {finest:.3g}.")
    if axis.sampled:
        return spaced(axis.key, axis.at(0), axis.at(1), _FIRST_LOOK, axis.logarithmic)
    return replace(axis, values=np.sort(axis.values).astype(float))


class _Search:
    """Each round depends on the results alone, so a resumed search retraces its steps."""

    def __init__(self, work: Campaign, precision: float) -> None:
        self.work, self.precision, self.axis = work, precision, work.design.axes[0]
        self.others = Design(work.design.axes[1:])
        self.points: list[Point] = []
        self.records: dict[tuple[Point, int], Record] = {}
        self._keep(record for record in work.journal if not record.get("again"))

    def _keep(self, records: Iterable[Record]) -> None:
        self.records |= {(tuple(each["point"]), each["batch"]): each for each in records}

    def finish(self) -> Thresholds:
        wanted = list(itertools.product(range(len(self.others)), self.axis.values.tolist()))
        halvings = 0
        while True:
            self._run(wanted, halvings)
            result = self._dataset()
            changes = list(self._changes(result))
            wide = {
                (line, change.low, change.high)
                for line, change in changes
                if change.high - change.low > self.precision and not change.failed
            }
            if not wide:
                return Thresholds(self.axis.key, tuple(change for _, change in changes), result)
            wanted = sorted((line, self._middle(low, high)) for line, low, high in wide)
            widths = (high - low for _, low, high in wide)
            halvings = sum(math.ceil(math.log2(width / self.precision)) - 1 for width in widths)

    def _middle(self, low: float, high: float) -> float:
        middle = math.sqrt(low * high) if self.axis.logarithmic else (low + high) / 2
        if self.axis.whole:
            return min(max(round(middle), low + 1), high - 1)
        return float(f"{middle:.15g}")

    def _run(self, points: Sequence[Point], points_to_come: int) -> None:
        work, job = self.work, self.work.job
        tasks = [
            Task(point, batch, self.case(point))
            for point, batch in itertools.product(points, range(job.batches))
            if (point, batch) not in self.records
        ]
        self.points = sorted([*self.points, *points])
        done = len(self.points) * job.replicates - sum(job.runs_in(t.batch) for t in tasks)
        total = (len(self.points) + points_to_come) * job.replicates
        self._keep(work.run(tasks, len(tasks), done, total))

    def case(self, point: Point) -> Case:
        base, numbers = self.work.family.case((0, *self.others.places(point[0])))
        return Case(base, numbers | {self.axis.key: point[1]})

    def _dataset(self) -> xr.Dataset:
        job, places = self.work.job, np.array([self.others.places(n) for n, _ in self.points], int)
        columns = [np.array([value for _, value in self.points])]
        columns += [axis.values[at] for axis, at in zip(self.others.axes, places.T, strict=True)]
        pairs = zip(self.work.design.axes, columns, strict=True)
        design = Design(tuple(replace(a, values=values, sampled=True) for a, values in pairs))
        records = (
            self.records[point, batch] | {"point": index}
            for index, point in enumerate(self.points)
            for batch in range(job.batches)
        )
        return Table(job, design, records).dataset()

    def _changes(self, result: xr.Dataset) -> Iterator[tuple[int, Change]]:
        """A change that has failed points within it cannot be narrowed further."""
        others = {axis.key: result[axis.key].to_numpy().tolist() for axis in self.others.axes}
        for side in sides_in(result):
            ends, settled = PointOutcomes.of(result, side), result[f"{side}_settled"].to_numpy()
            for left, right in itertools.pairwise(np.flatnonzero(ends.ran).tolist()):
                (line, low), (same_line, high) = self.points[left], self.points[right]
                below, above = (ends.outcomes[ends.typical[i]] for i in (left, right))
                if line == same_line and below != above:
                    change = Change(
                        side,
                        {key: values[left] for key, values in others.items()},
                        low,
                        high,
                        below=(below.kind, below.winner),
                        above=(above.kind, above.winner),
                        settled=bool(settled[left] and settled[right]),
                        failed=right > left + 1,
                        left_below=below.left,
                        left_above=above.left,
                    )
                    yield line, change
