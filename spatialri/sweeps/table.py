"""Gather a sweep's records into a Dataset, and read from one how each replicate ended."""

from __future__ import annotations

import json
import math
import operator
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spatialri.analysis.comparison import Contrast, contrasts
from spatialri.engine.simulation import lay_out_scenario, starting_state
from spatialri.errors import InputError
from spatialri.io.storage import FORMAT_VERSION
from spatialri.model.census import Census
from spatialri.runs.dataset import fixed_part
from spatialri.runs.measures import Flags, Indices
from spatialri.runs.outcomes import CAUSES, OUTCOMES, Outcome, Tally, wilson_interval
from spatialri.scenario import Scenario
from spatialri.space.mixing_remarks import mixing_remarks
from spatialri.sweeps.design import POINT, Design
from spatialri.sweeps.job import GENOTYPES, LOST_BY, SIDES, Job, Record, genetic_measures, noting
from spatialri.wording import listed

FAILED = "failed"
BY_REPLICATE = "_by_replicate"
KINDS = (*OUTCOMES, "", FAILED)
"""The empty one is for a side that was not run."""
_NOT_RUN, _FAILED = KINDS.index(""), KINDS.index(FAILED)
_WORDS = np.array(KINDS, dtype=object)
_TAKEN = ("agree", "settled", "error", "note", "species", "replicate", "outcome", POINT)
Column = NDArray[Any]
"""Words, numbers or flags. The first axis, or the first few, run over the points."""


def require_free_names(keys: Sequence[str], job: Job) -> None:
    names = [*keys, *job.measure_names]
    prefixes = tuple(f"{side}_" for side in SIDES)
    taken = {*_TAKEN, *job.census.coordinates}
    for name in names:
        if name in taken or name.startswith(prefixes) or names.count(name) > 1:
            advice = f"Write the key as model.parameters.{name}."
            if name in job.measures:
                advice = "Rename the measure."
            raise InputError(f"{name!r} is already a column of the sweep's table. {advice}")


class _Side:
    """How the runs of one side ended, as arrays (point, replicate, ...)."""

    def __init__(self, shape: tuple[int, int], census: Census) -> None:
        species = len(census.species)
        self.outcome = np.full(shape, _NOT_RUN, np.int8)
        self.settled, self.unstable = np.zeros((2, *shape), dtype=bool)
        self.overlap, self.stopped_at = np.full((2, *shape), np.nan)
        self.mean_density, self.extinction_time = np.full((2, *shape, species), np.nan)
        self.stage_mean_density = np.full((*shape, species, len(census.stages)), np.nan)
        self.lost_by = np.full((*shape, species * census.hybrids), "", dtype=object)
        sizes = {"species": species, "genotype": len(census.genotypes)}
        self.genetics = {
            name: np.full((*shape, *(sizes[dim] for dim in dims)), np.nan)
            for name, dims in genetic_measures(census).items()
        }


class Table:
    def __init__(self, job: Job, design: Design, records: Iterable[Record]) -> None:
        self.job, self.design, self.species = job, design, job.bases[0].model.species
        shape, self.stages = (len(design), job.replicates), job.census.stages
        self.sides = {side: _Side(shape, job.census) for side in SIDES}
        self.measures = {name: np.full(shape, np.nan) for name in job.measure_names}
        self.kinds = [kind for kind in OUTCOMES if kind != "fused" or job.census.hybrids]
        self.noisy = False
        self.words: dict[str, dict[tuple[int, int], list[str]]] = {"error": {}, "note": {}}
        for record in records:
            self._add(record)

    def _add(self, record: Record) -> None:
        point, batch, size = record["point"], record["batch"], self.job.batch_size
        place, reasons = (point, slice(batch * size, (batch + 1) * size)), {}
        for name, side in self.sides.items():
            ending = record.get(name, {})
            if isinstance(ending, str):
                side.outcome[place], reasons[name] = _FAILED, ending
                continue
            for field, values in ending.items():
                if field == "stage_mean_density":
                    for stage, means in values.items():
                        side.stage_mean_density[place][..., self.stages.index(stage)] = means
                elif field in side.genetics:
                    side.genetics[field][place] = values
                elif field != "winner":  # Older journals have one, even where rivals persist.
                    getattr(side, field)[place] = values
        for name, values in record.get("measures", {}).items():
            self.measures[name][place if name in self.job.measures else point] = values
        self.noisy |= record.get("noisy", False)
        errors = list(reasons.values())
        if len(set(errors)) > 1 or len(errors) < len(SIDES.keys() & record):
            errors = [f"{SIDES[name]}: {reason}" for name, reason in reasons.items()]
        for name, found in (("error", errors), ("note", record.get("notes"))):
            self.words[name].pop((point, batch), None)
            if found:
                self.words[name][point, batch] = list(map(sys.intern, found))

    def _columns(self) -> dict[str, Column]:
        ends = {
            name: PointOutcomes.coded(side.outcome, np.isnan(side.extinction_time), self.species)
            for name, side in self.sides.items()
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "All-NaN|Mean of empty", RuntimeWarning)
            sides = {name: self._summed_up(side, ends[name]) for name, side in self.sides.items()}
            means = {name: np.nanmean(values, axis=1) for name, values in self.measures.items()}
        spatial, mixed = sides["spatial"], sides["well_mixed"]
        in_space = spatial["outcome"] != ""
        found = {f"{name}_outcome": side["outcome"] for name, side in sides.items()}
        if in_space.any():
            found["agree"] = judged(ends["spatial"], ends["well_mixed"], operator.not_).astype(bool)
        else:
            del sides["spatial"]
        found["settled"] = mixed["settled"] & (spatial["settled"] | ~in_space)
        found |= {f"{n}_{key}": value for n, side in sides.items() for key, value in side.items()}
        found |= means
        if self.job.replicates > 1:
            found |= {name + BY_REPLICATE: self.measures[name] for name in self.job.measures}
        return found | {name: self._text(name) for name in self.words}

    def _text(self, name: str) -> Column:
        by_point: dict[int, dict[str, None]] = {}
        for (point, _), found in sorted(self.words[name].items()):
            by_point.setdefault(point, {}).update(dict.fromkeys(found))
        text = np.full(len(self.design), "", dtype=object)
        for point, sentences in by_point.items():
            text[point] = " ".join(list(sentences)[:5])
        return text

    def _summed_up(self, side: _Side, ends: PointOutcomes) -> dict[str, Column]:
        """A point fails with any of its replicates, as the others would be a biased sample."""
        ran, typical = ends.ran, ends.typical
        kinds = ends.values(lambda end: end.kind)
        winners = ends.values(lambda end: end.winner or "")
        left = ends.values(lambda end: listed(end.left))
        present = ends.values(lambda end: [name in end.left for name in self.species], bool)
        first_loss = np.fmin.reduce(side.extinction_time, axis=2)

        def valid(values: Column) -> Column:
            return np.where(ran, values.T, np.nan).T

        found = {
            "outcome": np.where(ran, kinds[typical], _WORDS[side.outcome.max(axis=1)]),
            "winner": np.where(ran, winners[typical], ""),
            "settled": ran & side.settled.all(axis=1),
            "unstable": ran & side.unstable.any(axis=1),
            "mean_density": valid(side.mean_density.mean(axis=1)),
            "overlap": valid(np.nanmean(side.overlap, axis=1)),
            "exclusion_time": valid(np.nanmedian(first_loss, axis=1)),
            "stopped_at": valid(side.stopped_at.max(axis=1)),
            "present": ran[:, None] & present[typical],
            "left": np.where(ran, left[typical], ""),
        }
        if self.stages:
            found["stage_mean_density"] = valid(side.stage_mean_density.mean(axis=1))
        found |= {name: valid(np.nanmean(each, axis=1)) for name, each in side.genetics.items()}
        genetics = dict(side.genetics)
        if self.job.census.hybrids:
            # Of the replicates that lost the species. The first row wins where none did.
            counts = [(side.lost_by == cause).sum(axis=1) * ran[:, None] for cause in CAUSES]
            commonest = np.argmax([0 * counts[0], *counts], axis=0)
            found[LOST_BY] = np.array(["", *CAUSES], dtype=object)[commonest]
            genetics[LOST_BY] = side.lost_by
        if (count := self.job.replicates) == 1:
            return found
        losses = np.isfinite(first_loss).sum(axis=1)
        seen, which = np.unique(losses, return_inverse=True)
        low, high = np.array([wilson_interval(int(hits), count) for hits in seen])[which].T
        shares = [(side.outcome == OUTCOMES.index(kind)).mean(axis=1) for kind in self.kinds]
        return found | {
            "risk": valid(losses / count),
            "risk_low": valid(low),
            "risk_high": valid(high),
            "species_risk": valid(np.isfinite(side.extinction_time).mean(axis=1)),
            "support": valid(ends.support / count),
            "share": valid(np.transpose(shares)),
            "outcome" + BY_REPLICATE: _WORDS[side.outcome],
            "winner" + BY_REPLICATE: winners[ends.codes],
            "overlap" + BY_REPLICATE: side.overlap,
            "mean_density" + BY_REPLICATE: side.mean_density,
            "extinction_time" + BY_REPLICATE: side.extinction_time,
            **{name + BY_REPLICATE: each for name, each in genetics.items()},
        }

    def dataset(self) -> xr.Dataset:
        job, design, sizes, variables = self.job, self.design, self.design.sizes, {}
        for name, values in self._columns().items():
            further = ["outcome"] if name.endswith("_share") else ["species", "stage"]
            further = ["genotype"] if GENOTYPES in name else further
            further = ["replicate", *further] if name.endswith(BY_REPLICATE) else further
            dims = (*sizes, *further[: values.ndim - 1])
            variables[name] = (dims, values.reshape(*sizes.values(), *values.shape[1:]))
        coords = design.coordinates() | job.census.coordinates
        if job.replicates > 1:
            coords |= {"replicate": np.arange(job.replicates), "outcome": self.kinds}
        fixed = fixed_part(job.bases[0].seeded(job.seed))
        ends = {base.run.until for base in job.bases}
        varies = len(ends) > 1 or any(axis.key.lower() == "run.until" for axis in design.axes)
        remarks = (words for base in job.bases for words in _mixing_remarks(base))
        attrs = {
            "format_version": FORMAT_VERSION,
            "varied": json.dumps([axis.key for axis in design.axes]),
            "measures": json.dumps(job.measure_names),
            "until": math.nan if varies else ends.pop(),
            "replicates": job.replicates,
            "noisy": int(self.noisy),
            "notes": "\n".join(dict.fromkeys(remarks)),
        }
        attrs |= {"traits": json.dumps(job.census.traits)} if job.census.traits else {}
        inputs = {n: v.variable for n, v in fixed.items() if v.attrs.get("role") == "input"}
        return xr.Dataset(variables | inputs, coords, fixed.attrs | attrs)


def _mixing_remarks(scenario: Scenario) -> list[str]:
    """Where the well-mixed run is not the limit of faster and faster movement."""
    single = replace(scenario, run=replace(scenario.run, replicates=1))
    try:
        with noting():
            system = lay_out_scenario(single)
            return mixing_remarks(system, starting_state(single, system)[0])
    except InputError:
        return []


@dataclass(frozen=True, eq=False)
class PointOutcomes:
    """One side of a sweep, with its points in a row. An Outcome here is of any of KINDS."""

    outcomes: list[Outcome]
    """The distinct ones."""
    codes: Indices
    """Indices into `outcomes`, as (point, replicate)."""

    @classmethod
    def coded(cls, kinds: Column, present: Flags, species: Sequence[str]) -> PointOutcomes:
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

        def read(name: str, *further: str) -> Column:
            values = sweep[f"{side}_{name}"].transpose(*like.dims, *further).to_numpy()
            return values.reshape(like.size, *values.shape[like.ndim :])

        kinds, present = read("outcome")[:, None], read("present", "species")[:, None]
        if "replicate" in sweep.dims:
            each = read(f"outcome{BY_REPLICATE}", "replicate")
            kinds = np.where(kinds == FAILED, kinds, each)  # A point fails with any replicate.
            present = np.isnan(read(f"extinction_time{BY_REPLICATE}", "replicate", "species"))
        numbers = np.select([kinds == kind for kind in KINDS], range(len(KINDS)))
        return cls.coded(numbers, present, species)

    def values(self, of: Callable[[Outcome], Any], dtype: type = object) -> Column:
        """Something about each of `outcomes`, to be indexed by codes."""
        return np.array([of(outcome) for outcome in self.outcomes], dtype=dtype)

    @cached_property
    def counts(self) -> Indices:
        """How many replicates ended in each way, as (point, outcome)."""
        return np.transpose([(self.codes == c).sum(axis=1) for c in range(len(self.outcomes))])

    @cached_property
    def typical(self) -> Indices:
        """The code of each point's typical outcome, chosen as by `Tally.typical`."""
        kinds = self.values(lambda outcome: KINDS.index(outcome.kind), np.int8)[self.codes]
        return _commonest(self.codes, kinds == _commonest(kinds)[:, None])

    @property
    def support(self) -> Indices:
        """The number of each point's replicates that have its typical outcome."""
        return np.asarray((self.codes == self.typical[:, None]).sum(axis=1))

    @property
    def ran(self) -> Flags:
        has_ended = self.values(lambda outcome: outcome.kind in OUTCOMES, bool)
        return np.asarray(has_ended[self.codes].all(axis=1))

    def tally(self, point: int) -> Tally:
        pairs = zip(self.outcomes, self.counts[point].tolist(), strict=True)
        return Tally({outcome: count for outcome, count in pairs if count})


def judged(
    spatial: PointOutcomes, well_mixed: PointOutcomes, judge: Callable[[list[Contrast]], Any]
) -> Column:
    """What `judge` makes of each point's contrasts, or None where a side has no result."""
    counts = np.hstack([spatial.counts, well_mixed.counts])
    _, firsts, alike = np.unique(counts, axis=0, return_index=True, return_inverse=True)
    ran = spatial.ran & well_mixed.ran
    answers = [
        judge(contrasts(spatial.tally(point), well_mixed.tally(point))) if ran[point] else None
        for point in firsts
    ]
    return np.array(answers, dtype=object)[alike.ravel()]


def _commonest(values: Indices, among: Flags | bool = True) -> Indices:
    """Each row's commonest value, and of several such the one that comes first."""
    counts = np.zeros(values.shape, dtype=np.int32)
    for value in np.unique(values):
        alike = (values == value) & among
        counts += alike * alike.sum(axis=1, keepdims=True, dtype=np.int32)
    return np.asarray(values[np.arange(len(values)), counts.argmax(axis=1)])
