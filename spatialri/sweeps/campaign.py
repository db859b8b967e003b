"""What a sweep and a search share: a checked plan, a folder, and workers."""

from __future__ import annotations

import os
import secrets
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from spatialri.errors import InputError, SimulationError, choose, warn
from spatialri.io.folder import claimed
from spatialri.model.parameters import as_whole
from spatialri.sweeps import files, table
from spatialri.sweeps.axes import Axis
from spatialri.sweeps.design import Design
from spatialri.sweeps.dispatch import Dispatch
from spatialri.sweeps.family import Case, Family
from spatialri.sweeps.fingerprint import fingerprint
from spatialri.sweeps.job import Job, Record, Task, starters
from spatialri.sweeps.journal import Journal, saved_plan
from spatialri.sweeps.measures import read_measures
from spatialri.sweeps.notes import noting
from spatialri.sweeps.pools import Pool, Processes, cores
from spatialri.sweeps.progress import shown

_MOST_WARNINGS, _MOST_TRIALS = 5, 25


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
    progress: Any = False

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        known = [field.name for field in fields(cls)]
        return cls(**{choose("option of a sweep", key, known): v for key, v in given.items()})

    def __post_init__(self) -> None:
        if self.workers is not None:
            vars(self)["workers"] = as_whole("workers", self.workers, low=1, high=1024)
            if self.scheduler is not None:
                raise InputError("Give either workers or a scheduler, which has its own workers.")

    def all_changes(self) -> dict[str, Any]:
        own = {"run.replicates": self.replicates, "run.seed": self.seed}
        return {**(self.changes or {}), **{key: v for key, v in own.items() if v is not None}}


@contextmanager
def campaign(
    source: Any,
    axes: Sequence[Axis],
    lay_out: Callable[[int, int], Design],
    options: Options,
    extra: Mapping[str, str],
) -> Iterator[Campaign]:
    """`lay_out` takes the number of replicates and the seed. `extra` joins the sweep's identity."""
    with ExitStack() as stack:
        yield Campaign(stack, source, axes, lay_out, options, extra)


class Campaign:
    def __init__(
        self,
        stack: ExitStack,
        source: Any,
        axes: Sequence[Axis],
        lay_out: Callable[[int, int], Design],
        options: Options,
        extra: Mapping[str, str],
    ) -> None:
        self.stack, self.options, self.pool = stack, options, None
        self.began = time.monotonic()
        self.warned: set[str] = set()
        measures, changes = read_measures(options.measures), options.all_changes()
        family = Family.of(source, changes, axes)
        out = options.out
        if out is None:
            out = stack.enter_context(tempfile.TemporaryDirectory(prefix="spatialri-"))
        self.folder = stack.enter_context(claimed(out))
        saved = None if options.restart else saved_plan(self.folder)
        own = family.bases[0].run
        drawn = saved["seed"] if saved else secrets.randbits(32)
        seed = drawn if own.seed is None else own.seed
        self.design = lay_out(own.replicates, seed)
        if any(loaded and a.sampled for a, loaded in zip(axes, family.loaded, strict=True)):
            with noting():
                family = Family.of(source, changes, self.design.axes)
        self.family = replace(family, axes=self.design.axes)
        self.job = Job(family.bases, seed, bool(options.front), measures, bool(options.stop_early))
        table.require_free_names([axis.key for axis in axes], self.job)
        identity = {
            **self.design.identity(),
            **extra,
            **family.identity(),
            **{f"the measure {name}": fingerprint(each) for name, each in measures.items()},
            "run.seed": str(seed),
            "measuring the front": str(self.job.front),
            "stopping early": str(self.job.stop_early),
        }
        self.progress = stack.enter_context(shown(options.progress))
        if saved is None:  # Nothing in the folder is touched until the sweep is known to start.
            self.pool = self._start(len(self.design) * self.job.batches)
        files.remove_outdated(self.folder, another_sweep=saved is None)
        self.journal = Journal(self.folder, seed, identity, saved)
        stack.callback(self.journal.close)

    def case(self, point: int) -> Case:
        return self.family.case(self.design.places(point))

    def runs_in(self, batch: int) -> int:
        return min(self.job.batch_size, self.job.replicates - batch * self.job.batch_size)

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
                done += self.runs_in(record["batch"])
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
            from spatialri.sweeps.cluster import Cluster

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
