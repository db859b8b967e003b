"""Judge the end of a run: who is left, and whether that will last.

Stability is tested by a finite perturbation. A disturbed and an undisturbed run go on from the end,
and are compared at times that double. Absent species stay absent, so this is no test of invasion.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from spatialri.engine.control import Batch
from spatialri.engine.simulation import Simulation
from spatialri.engine.stochastic import streams
from spatialri.engine.traits import holders
from spatialri.errors import SimulationError, warn
from spatialri.model.census import Census
from spatialri.model.hybrids import FUSED_DEFICIT
from spatialri.numerics import Array
from spatialri.runs.convergence import (
    ConvergenceTest,
    distance,
    find_cycle,
    forcing_period,
    matters,
    noticeable,
    peaks_of,
    still_repeating,
    turnover,
    uncounted,
)
from spatialri.runs.diagnostics import stranded, without_breeders
from spatialri.runs.genetic_remarks import genetic_remarks
from spatialri.runs.measures import (
    CELLS,
    Flags,
    Indices,
    measure,
    measure_hybrids,
    measure_trait,
)
from spatialri.runs.outcomes import OUTCOMES, Outcome
from spatialri.runs.progress import Listener, part_of
from spatialri.runs.swamping import BroodLedger
from spatialri.space.mixture import without_space
from spatialri.space.system import System
from spatialri.space.trait_means import trait_means

NUDGE = 1e-3
"""The size of the disturbance, relative to each density, or for a trait to `peaks_of`."""
_PARTED = 30 * NUDGE
_FADED = 1e-7 * NUDGE
"""Less than the disturbance puts into any one mode, so none is growing."""
_TURNOVERS = 300
"""The test aims to last so many, or as long as the run did."""
_FEWEST_TURNOVERS = 3
_ROUNDING, _TINY = 1e-9, 1e-300


class Outcomes(NamedTuple):
    """One entry per replicate."""

    present: Flags
    """(replicate, species)"""
    apart: Flags
    measures: dict[str, Array]

    @property
    def kinds(self) -> Indices:
        """Indices into OUTCOMES."""
        nobody, not_all = ~self.present.any(axis=1), ~self.present.all(axis=1)
        fused = self.measures.get("hybrid_deficit", math.nan) <= FUSED_DEFICIT
        cases = {"extinction": nobody, "exclusion": not_all, "segregated": self.apart}
        numbers = [OUTCOMES.index(kind) for kind in (*cases, "fused")]
        return np.select([*cases.values(), fused], numbers, OUTCOMES.index("mixed"))

    def each(self, species: Sequence[str]) -> list[Outcome]:
        pairs = zip(self.kinds, self.present, strict=True)
        return [Outcome.of(OUTCOMES[kind], present, species) for kind, present in pairs]


def measures_of(run: Simulation) -> dict[str, Array]:
    """Of its present state, by their names in a result. Each has replicates first."""
    system, state, densities = run.system, run.batch.state, run.species_state
    census, landscape = system.census, system.landscape
    found = measure(densities, landscape)
    if census.hybrids:
        found |= measure_hybrids(census.genotype_densities(state, axis=1), landscape)
    for trait in census.traits:
        # The solver does not follow what is left of a lost species, nor its trait.
        present = (run.species_peaks > run.thresholds)[..., None, None]
        means = np.where(present, trait_means(system, state, trait, axis=1), np.nan)
        found |= measure_trait(trait, means, densities, landscape)
    return found


def classify(run: Simulation) -> Outcomes:
    measures, present = measures_of(run), run.species_peaks > run.thresholds
    return Outcomes(present, measures["overlap"] < run.settings.overlap_threshold, measures)


@dataclass
class Judgement:
    """Arrays have one entry per replicate."""

    outcomes: Outcomes
    stage_means: dict[str, Array]
    """By stage, its mean density as (replicate, species)."""
    extinction_time: Array
    thresholds: Array
    noisy: bool
    settled: Flags
    unstable: Flags
    untested: Flags
    """Settled, but its stability could not be tested."""
    stranded: list[str]
    """A sentence for each species that is left only on scraps of habitat."""
    without_breeders: list[str]
    """A sentence for each species that is present only in stages that do not breed."""
    doubt: str
    """A sentence on a species that counts as lost, but rests below its threshold."""
    genetics: list[str]
    """Sentences on hybrids, on how a species was lost to them, and on traits."""
    only_traits_change: bool
    lost_by: Array | None = None
    """(replicate, species): one of CAUSES, or "". It takes a BroodLedger."""
    cycle_period: float | None = None
    nudged: Outcomes | None = None


def judge(
    run: Simulation,
    convergence: ConvergenceTest,
    progress: Listener | None = None,
    broods: BroodLedger | None = None,
) -> Judgement:
    """This may move the run on. `progress` takes the share of the judging that is done."""
    outcomes, period = classify(run), forcing_period(run)
    dormant = ~outcomes.present & _will_return(run, period)
    outcomes = outcomes._replace(present=outcomes.present | dormant)
    census = run.system.census
    lost_at = run.batch.lost_at[:, census.leads]
    stages = zip(
        census.stages, np.moveaxis(census.by_stage(run.batch.state, 1), 2, 0), strict=False
    )
    still, drifts = convergence.verdict() & ~dormant.any(axis=1), convergence.drifts()
    found = Judgement(
        outcomes,
        {stage: run.system.landscape.mean(densities) for stage, densities in stages},
        np.where(outcomes.present, np.nan, lost_at),
        run.thresholds.copy(),
        run.noise.is_on,
        settled=still,
        unstable=np.zeros_like(still),
        untested=np.zeros_like(still),
        stranded=list(stranded(run)),
        without_breeders=list(without_breeders(run, outcomes.present)),
        doubt=_warn_of_rare_residents(run, convergence.rests_below_threshold() & ~dormant),
        genetics=list(genetic_remarks(census, outcomes.present, outcomes.measures)),
        only_traits_change=bool(census.traits) and convergence.only_traits_change(),
    )
    if broods:
        found.lost_by = broods.causes(outcomes.present)
        found.genetics += broods.sentences(found.lost_by)
    del convergence.reference  # To make room for the copies that follow.
    if run.noise.is_on:
        return found

    # Any other event after the end is no part of the run.
    run.schedule.pulses = tuple(replace(pulse, last=math.inf) for pulse in still_repeating(run))
    # Rates are known only up to the end, so a run that follows time goes through its end again.
    unit = 2.0 if run.system.generations else 0.0
    lap = _Lap(run.time, math.inf, unit)
    if run.system.depends_on_time:
        lap = _Lap(convergence.times[0], run.time, unit)
    if period and (cycle := find_cycle(run, period, part_of(progress, 0.0, 0.25))):
        swings = cycle.swings.any(axis=1)
        found.settled, drifts = np.where(swings, cycle.repeats, still), drifts & ~swings
        shows = cycle.swings[cycle.repeats][:, ~uncounted(census)].any()
        found.cycle_period = cycle.period if shows else None
        lap = _Lap(run.time, run.time + cycle.period, cycle.period)

    tested = found.settled & outcomes.present.any(axis=1)
    if tested.any():
        test = _stability(run, lap, tested, part_of(progress, 0.25, 1.0))
        found.unstable, found.untested, found.nudged = test
        found.settled = found.settled & ~found.unstable & ~drifts
    return found


def _will_return(run: Simulation, period: float | None) -> Flags:
    """(replicate, species): it is below its threshold only for a season, or for a generation.

    It has come back before, and can again. A threshold that the user sets is about the end alone.
    """
    system, census = run.system, run.system.census
    returns = run.batch.returns[:, census.leads] & (run.settings.extinction_threshold is None)
    if not returns.any():
        return returns
    soon = np.zeros_like(returns)
    if period:
        restocked = [p.compartments for p in still_repeating(run) if p.kind != "remove"]
        fed = census.weights[:, [*system.born_where_absent, *chain(*restocked)]].any(axis=1)
        recently = run.batch.lost_at[:, census.leads] > run.time - period
        soon = recently & (fed | run.species_state.any(axis=CELLS))
    if system.generations and not run.noise.demographic:
        born = system.rates.at(run.time).values(run.batch.state.swapaxes(0, 1), "supply")[0]
        soon |= run.thresholds < census.densities(born.max(axis=CELLS)).T
    return returns & soon


def _warn_of_rare_residents(run: Simulation, resting: Flags) -> str:
    """The warning, or "" if no species rests below its threshold."""
    if not resting.any():
        return ""
    replicate, index = np.argwhere(resting)[0]
    words = (
        f"{run.system.species[index]!r} counts as lost, but it rests at the density "
        f"{run.species_state[replicate, index].max():.3g}, below its extinction threshold of "
        f"{run.thresholds[replicate, index]:.3g}. To count it as present, set a lower "
        "run.extinction_threshold."
    )
    warn(words)
    return words


class _Lap(NamedTuple):
    """The stretch of time that the test goes through again and again."""

    start: float
    stop: float = math.inf
    unit: float = 0.0
    """States are compared only after whole multiples of this, if it is not 0."""


def _stability(run: Simulation, lap: _Lap, tested: Flags, progress: Listener | None) -> _Stability:
    """It moves the run on. `tested` are the replicates at rest, and `progress` takes a share."""
    system, means = run.forcing.system, _uniform_state(run)
    test = _PerturbationTest(run, lap, tested, progress)
    found = test.result()
    if means is None or found.unstable.any() or not test.cut_short:
        return found
    # A uniform state is unstable in space if it is so well mixed, and that costs next to nothing.
    pooled = Simulation.from_system(
        without_space(system, {}), means, replace(run.settings, engine="spatialri")
    )
    pooled.batch.thresholds[:] = run.batch.thresholds
    pooled.set_clock(lap.start)
    mixed = _PerturbationTest(pooled, lap, tested, None).result()
    return mixed if mixed.unstable.any() else found


def _uniform_state(run: Simulation) -> Array | None:
    """The state in one cell, if all cells are alike and nothing happens at the edges."""
    system, state = run.system, run.batch.state
    if system.maps or system.events or not system.landscape.is_closed:
        return None
    highest = state.max(axis=CELLS, where=system.landscape.mask, initial=-np.inf)
    lowest = state.min(axis=CELLS, where=system.landscape.mask, initial=np.inf)
    even = system.landscape.dimensions and (highest - lowest <= _ROUNDING * peaks_of(run)).all()
    return highest[..., None, None] if even else None


class _Stability(NamedTuple):
    """Each has one entry per replicate."""

    unstable: Flags
    undecided: Flags
    """The test had too little time to tell."""
    after: Outcomes | None = None
    """Where an unstable run had got to. None if it blew up."""


class _Allowance(NamedTuple):
    """The work that the test may take: a share of the run's, or at least a moment's."""

    share: float
    least: float

    def of(self, work: float) -> float:
        return max(self.share * work, self.least)


_TO_LOOK = _Allowance(0.15, 1e8)
_TO_CONFIRM = _Allowance(0.5, 1e9)
"""Once the disturbance is seen to grow."""
_TO_FOLLOW = _Allowance(1.0, 3e9)
"""Once the state is known to be unstable, to see where the disturbance leads."""


class _OutOfWork(Exception):
    pass


class _Trajectory:
    """One of the two runs. They share the stepper, and each has its own batch."""

    def __init__(
        self, run: Simulation, batch: Batch, lap: _Lap, watch: Callable[[float], None]
    ) -> None:
        self.run, self.batch, self.lap, self.watch = run, batch, lap, watch
        self.time, self.elapsed = lap.start, 0.0

    def advance(self, elapsed: float) -> None:
        run, lap = self.run, self.lap
        while (left := elapsed - self.elapsed) > _ROUNDING * elapsed:
            run.batch = self.batch
            run.set_clock(lap.start if self.time == lap.stop else self.time)
            ends_lap = run.time + left * (1 + _ROUNDING) >= lap.stop
            self.time = lap.stop if ends_lap else run.time + left
            self.elapsed += self.time - run.time
            run.integrate(self.time, self.watch)


class _PerturbationTest:
    def __init__(
        self, run: Simulation, lap: _Lap, tested: Flags, progress: Listener | None
    ) -> None:
        self.run, self.lap, self.tested, self.progress = run, lap, tested, progress
        self.run_work, self.allowance = float(run.batch.work.sum()), _TO_LOOK
        self.peaks = np.maximum(peaks_of(run), _TINY)
        self.matters = matters(run, self.peaks) & ~uncounted(run.system.census)
        rates = turnover(run)[self.matters]
        self.slowest = float(rates.min(where=rates > 0, initial=math.inf))
        duration = run.settings.duration
        self.horizon = max(duration, min(_TURNOVERS / self.slowest, 100 * duration))
        self.noticeable, self.cut_short = noticeable(run), False

        run.batch.work[:] = 0.0
        self.disturbed = _Trajectory(run, run.batch.copy(), lap, self._watch)
        self.undisturbed = _Trajectory(run, run.batch, lap, self._watch)
        _nudge(run.system, self.disturbed.batch.state, self.peaks)
        self.disturbed.batch.twins[:], self.disturbed.batch.steps[:] = -1, 0.0

    def result(self) -> _Stability:
        before = classify(self.run)
        try:
            unstable, undecided = self._compare()
            after = self._follow(before, unstable) if unstable.any() else None
        except SimulationError:
            # If the undisturbed run fails, the disturbance is not to blame.
            blamed = self.run.batch is self.disturbed.batch
            return _Stability(self.tested & blamed, self.tested & (not blamed))
        return _Stability(unstable, undecided, after)

    def _compare(self) -> tuple[Flags, Flags]:
        """Which replicates are unstable, and which are undecided."""
        unstable = speeding = np.zeros_like(self.tested)
        first = gap = self._gap()
        suspect, slope, elapsed, upcoming = unstable, np.zeros_like(gap), 0.0, self._first_look()
        try:
            while elapsed < 0.99 * self.horizon or (suspect.any() and elapsed < 16 * self.horizon):
                new = self._gap_after(upcoming, gap)
                new_slope, growing = (new - gap) / (upcoming - elapsed), new - gap > self.noticeable
                # Near a bifurcation a disturbance grows very slowly, but never more slowly.
                was_speeding, speeding = speeding, growing & (new_slope > 0.99 * slope)
                lasting = speeding & was_speeding & (upcoming > 3.9 * self.horizon)
                lasting &= self._is_long(upcoming)
                unstable = unstable | (self.tested & ((new > _PARTED) | lasting))
                suspect = self.tested & ~unstable & (speeding | (growing & (new > 1.5 * gap)))
                gap, slope, elapsed, upcoming = new, new_slope, upcoming, 2 * upcoming
                if (unstable | (gap < _FADED))[self.tested].all():
                    return unstable, np.zeros_like(unstable)
                self.allowance = _TO_CONFIRM if suspect.any() else _TO_LOOK
        except _OutOfWork:
            self.cut_short = True
            unstable = unstable | (suspect & speeding & (gap > 3 * first) & self._is_long(elapsed))
        return unstable, self.tested & ~unstable & (suspect | (not self._is_long(elapsed)))

    def _is_long(self, elapsed: float) -> bool:
        """At first a disturbance may grow even where it will fade."""
        return elapsed >= _FEWEST_TURNOVERS / self.slowest and elapsed > 0

    def _first_look(self) -> float:
        """So soon that a few more looks can follow, if time costs what it did in the run."""
        affordable = self.run.settings.duration * _TO_LOOK.of(self.run_work) / (self.run_work or 1)
        soon = min(affordable / 8, _FEWEST_TURNOVERS / self.slowest or math.inf)
        look = self.horizon / 2.0 ** max(2, math.ceil(math.log2(self.horizon / soon)))
        return math.ceil(look / self.lap.unit) * self.lap.unit if self.lap.unit else look

    def _gap_after(self, elapsed: float, last: Array) -> Array:
        self.disturbed.advance(elapsed)
        gap = self._gap()
        # While the gap does not grow, the undisturbed run can wait where it is.
        if not (self.tested & (gap - last > self.noticeable)).any():
            return gap
        self.allowance = _TO_CONFIRM
        self.undisturbed.advance(elapsed)
        return self._gap()

    def _follow(self, before: Outcomes, unstable: Flags) -> Outcomes:
        """Where the disturbed run leads. Well mixed, it may take very long to get anywhere."""
        self.allowance, disturbed = _TO_FOLLOW, self.disturbed
        longest = self.horizon * (4 if self.run.system.landscape.dimensions else 150)
        with suppress(_OutOfWork):
            while disturbed.elapsed < longest:
                disturbed.advance(2 * disturbed.elapsed)
                changed = (classify(self.run).kinds != before.kinds)[unstable].all()
                if changed and disturbed.elapsed >= 4 * self.horizon:
                    break
        self.run.batch = disturbed.batch
        return classify(self.run)

    def _gap(self) -> Array:
        apart = distance(self.disturbed.batch.state, self.undisturbed.batch.state)
        return np.asarray((apart / self.peaks * self.matters).max(axis=1))

    def _watch(self, time: float) -> None:
        spent = self.disturbed.batch.work.sum() + self.undisturbed.batch.work.sum()
        if self.progress:
            self.progress(min(1.0, spent / _TO_FOLLOW.of(self.run_work)) ** 0.25)
        if spent > self.allowance.of(self.run_work):
            raise _OutOfWork


def _nudge(system: System, state: Array, peaks: Array) -> None:
    """Densities in proportion to themselves, and each mean trait that has a variance by a shift."""
    pattern = NUDGE * _disturbance(system.census, *system.landscape.plane)
    state *= 1 + pattern[holders(system)]
    for index, heredity in system.carriers.items():
        if system.evaluate([heredity.variance], state[0]).any():
            relative = state[:, heredity.species] / peaks[:, heredity.species, None, None]
            state[:, index] += pattern[index] * relative * peaks[:, index, None, None]


def _disturbance(census: Census, rows: int, columns: int) -> Array:
    """Favours the first species, tilts each one across the landscape, and roughens it slightly.

    A species' stages get unequal parts of it, so that a cycle of cohorts can grow too.
    """
    generator, species = streams.stream(0, streams.NUDGE), len(census.genotypes)
    size = species + len(census.names) - census.organisms
    shape = (size, rows, columns)
    pattern = 0.02 * generator.uniform(-1, 1, shape) + np.linspace(0.5, -0.5, size)[:, None, None]
    for count, axis_shape in ((rows, (-1, 1)), (columns, (1, -1))):
        wave = np.cos(2 * np.pi * (np.arange(count) + 0.5) / count + 1).reshape(axis_shape)
        pattern += (count > 1) * generator.uniform(-0.3, 0.3, (size, 1, 1)) * wave
    parts = np.zeros(census.per_species)
    parts[census.members(0)] = np.linspace(1, 0.5, len(census.members(0)))
    staged = pattern[:species, None] * parts[:, None, None]
    return np.concatenate([staged.reshape(-1, rows, columns), pattern[species:]])
