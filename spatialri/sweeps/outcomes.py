"""How each replicate ended at each point of a sweep, and what space changes there."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.contrast import Contrast, contrasts
from spatialri.errors import InputError
from spatialri.runs.tally import OUTCOMES, Outcome, Tally

FAILED = "failed"
BY_REPLICATE = "_by_replicate"
KINDS = (*OUTCOMES, "", FAILED)
"""The empty one is for a side that was not run."""


@dataclass(frozen=True, eq=False)
class PointOutcomes:
    """One side of a sweep, with its points in a row. An Outcome here is of any of KINDS."""

    outcomes: list[Outcome]
    """The distinct ones."""
    codes: Any
    """Indices into `outcomes`, as (point, replicate)."""

    @classmethod
    def coded(cls, kinds: Any, present: Any, species: Sequence[str]) -> PointOutcomes:
        """From indices into KINDS as (point, replicate), and flags with a further axis."""
        numbers, flags = kinds.ravel(), present.reshape(kinds.size, -1)
        codes = numbers.astype(np.int64)
        for column in flags.T:  # Each species adds a binary digit, and unused codes are dropped.
            codes = 2 * codes + (column & (numbers < len(OUTCOMES)))
            codes = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
        examples = np.empty(codes.max() + 1, dtype=np.intp)
        examples[codes] = np.arange(len(codes))
        outcomes = [
            Outcome.of(KINDS[numbers[at]], flags[at], species)
            if numbers[at] < len(OUTCOMES)
            else Outcome(KINDS[numbers[at]], (), ())
            for at in examples
        ]
        return cls(outcomes, codes.reshape(kinds.shape))

    @classmethod
    def of(cls, sweep: xr.Dataset, side: str) -> PointOutcomes:
        """The stored `winner` and `agree` are not read: older files judged them otherwise."""
        if "species" not in sweep.dims:
            raise InputError("Who is left cannot be told from one species. Select no species.")
        like, species = sweep["settled"], sweep["species"].to_numpy().tolist()

        def read(name: str, *further: str) -> Any:
            values = sweep[f"{side}_{name}"].transpose(*like.dims, *further).to_numpy()
            return values.reshape(like.size, *values.shape[like.ndim :])

        kinds, present = read("outcome")[:, None], read("present", "species")[:, None]
        if "replicate" in sweep.dims:
            each = read(f"outcome{BY_REPLICATE}", "replicate")
            kinds = np.where(kinds == FAILED, kinds, each)  # A point fails with any replicate.
            present = np.isnan(read(f"extinction_time{BY_REPLICATE}", "replicate", "species"))
        numbers = np.select([kinds == kind for kind in KINDS], range(len(KINDS)))
        return cls.coded(numbers, present, species)

    def values(self, of: Callable[[Outcome], Any], dtype: Any = object) -> Any:
        """Something about each of `outcomes`, to be indexed by codes."""
        return np.array([of(outcome) for outcome in self.outcomes], dtype=dtype)

    @cached_property
    def counts(self) -> Any:
        """How many replicates ended in each way, as (point, outcome)."""
        return np.transpose([(self.codes == c).sum(axis=1) for c in range(len(self.outcomes))])

    @cached_property
    def typical(self) -> Any:
        """The code of each point's typical outcome, chosen as by `Tally.typical`."""
        kinds = self.values(lambda outcome: KINDS.index(outcome.kind), np.int8)[self.codes]
        return _commonest(self.codes, kinds == _commonest(kinds)[:, None])

    @property
    def support(self) -> Any:
        """The number of each point's replicates that have its typical outcome."""
        return (self.codes == self.typical[:, None]).sum(axis=1)

    @property
    def ran(self) -> Any:
        return self.values(lambda outcome: outcome.kind in OUTCOMES, bool)[self.codes].all(axis=1)

    def tally(self, point: int) -> Tally:
        pairs = zip(self.outcomes, self.counts[point].tolist(), strict=True)
        return Tally({outcome: count for outcome, count in pairs if count})


def judged(
    spatial: PointOutcomes, well_mixed: PointOutcomes, judge: Callable[[list[Contrast]], Any]
) -> Any:
    """What `judge` makes of each point's contrasts, or None where a side has no result."""
    counts = np.hstack([spatial.counts, well_mixed.counts])
    _, firsts, alike = np.unique(counts, axis=0, return_index=True, return_inverse=True)
    ran = spatial.ran & well_mixed.ran
    answers = [
        judge(contrasts(spatial.tally(point), well_mixed.tally(point))) if ran[point] else None
        for point in firsts
    ]
    return np.array(answers, dtype=object)[alike.ravel()]


def _commonest(values: Any, among: Any = True) -> Any:
    """Each row's commonest value, and of several such the one that comes first."""
    counts = np.zeros(values.shape, dtype=np.int32)
    for value in np.unique(values):
        alike = (values == value) & among
        counts += alike * alike.sum(axis=1, keepdims=True, dtype=np.int32)
    return values[np.arange(len(values)), counts.argmax(axis=1)]
