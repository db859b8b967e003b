"""Find where the outcome changes along one key, by halving every interval that holds a change."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spatialri.errors import InputError
from spatialri.model.parameters import as_number
from spatialri.sweeps import files
from spatialri.sweeps.answers import Change, Thresholds, sides_in
from spatialri.sweeps.axes import Axis, spaced
from spatialri.sweeps.campaign import Campaign, Options, campaign
from spatialri.sweeps.design import Design, read_axes
from spatialri.sweeps.family import Case
from spatialri.sweeps.job import Record, Task
from spatialri.sweeps.keys import fitted
from spatialri.sweeps.outcomes import PointOutcomes
from spatialri.sweeps.request import recorded
from spatialri.sweeps.table import Table

FIRST_LOOK = 9
_FINEST = 1e-12

Point = tuple[int, float]
"""A combination of the other keys, by number, and the value of the key that is searched."""


def threshold(
    scenario: Any, vary: Mapping[str, Any], *, precision: float, **options: Any
) -> Thresholds:
    """Where the outcome or the species left change along the first key, on each side.

    That key's values, or 9 for a range without a count, are run first. Each change between
    neighbours is then narrowed to an interval no wider than `precision`, for every combination of
    any further keys. The options are those of `sweep`.
    """
    axes, chosen = read_axes(vary), Options.of(options)
    precision = as_number("precision", precision, positive=True)
    axes = fitted([_first_look(axes, precision), *axes[1:]], scenario, chosen.all_changes())
    precision = max(precision, 1.0) if axes[0].whole else precision

    def lay_out(replicates: int, seed: int) -> Design:
        return Design.of(axes, None, None, replicates, seed)

    with campaign(scenario, axes, lay_out, chosen, {"the precision": repr(precision)}) as work:
        if work.family.loaded[0]:
            raise InputError(f"{axes[0].key} cannot be searched. Sweep over its values instead.")
        request = recorded(scenario, vary, work, precision=precision)
        search = _Search(work, precision)
        answer = search.finish()
        answer.points.attrs["request"] = request
        if chosen.out is not None:
            files.write_sweep(answer, work, lambda number: search.case(search.points[number]))
    return answer


def _first_look(axes: Sequence[Axis], precision: float) -> Axis:
    if not axes or not axes[0].numeric or len(axes[0].values) < 2:
        raise InputError("A search needs a range of numbers as its first key, such as b=0.1:0.9.")
    if unlisted := [axis.key for axis in axes[1:] if axis.sampled]:
        raise InputError(f"Only the first key is searched, so {unlisted[0]} needs a COUNT.")
    axis = axes[0]
    if precision < (finest := _FINEST * float(np.abs(axis.values).max())):
        raise InputError(f"precision = {precision:g} is finer than the limit here, {finest:.3g}.")
    if axis.sampled:
        return spaced(axis.key, axis.at(0), axis.at(1), FIRST_LOOK, axis.logarithmic)
    return replace(axis, values=np.sort(axis.values).astype(float))


class _Search:
    """Each round depends on the results alone, so a resumed search retraces its steps."""

    def __init__(self, work: Campaign, precision: float) -> None:
        self.work, self.precision, self.axis = work, precision, work.design.axes[0]
        self.others = Design(work.design.axes[1:])
        self.records: dict[tuple[Point, int], Record] = {}
        for record in work.journal:
            if not record.get("again"):
                self.records[tuple(record["point"]), record["batch"]] = record
        self.points: list[Point] = []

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
        done = len(self.points) * job.replicates - sum(work.runs_in(t.batch) for t in tasks)
        total = (len(self.points) + points_to_come) * job.replicates
        for record in work.run(tasks, len(tasks), done, total):
            self.records[tuple(record["point"]), record["batch"]] = record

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
        return Table(job, len(self.points), records).dataset(design)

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
