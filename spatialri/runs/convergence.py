"""Tell whether a run has converged: to a steady state, or to a cycle under periodic forcing.

A steady state is judged from the changes in the last tenth of the run, extrapolated as a geometric
decay. Under seasons or repeating events, the period is read from the formulas, and the run goes on
for a few periods to see whether it returns to its state (a stroboscopic map).
A trait is judged by its carrier, against `peaks_of`, and only while its species is there.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spatialri.engine.control import SMALLEST_DENSITY
from spatialri.engine.preflight import unsupplied_growth
from spatialri.engine.simulation import Simulation
from spatialri.engine.traits import holders, trait_floors
from spatialri.errors import SimulationError
from spatialri.model.census import Census
from spatialri.model.symbols import gross
from spatialri.numerics import Array
from spatialri.runs.measures import CELLS, Flags
from spatialri.runs.progress import Listener
from spatialri.runs.seasons import WHOLE_RATIO, common_multiple, rates_repeat, season_period
from spatialri.space.events import Pulse

_STILL = 1e-3
"""The most that a density may change in the last tenth of a settled run, relative to its peak."""
_BALANCED = 0.01
"""The most that births and deaths may differ in a settled population, relative to its turnover."""
_FAR = 0.05
"""A change that will add up to this share of a peak has not ended."""
_ROUNDING = 1e-14
_CELLS_SAMPLED = 256
_LOOKS = (0.9, 0.9382, 0.9764, 1.0)
"""Shares of the run, spaced by the golden ratio."""
_SLOWED = 0.02
"""The most that the change in the last tenth may be, as a share of that before."""
_DENSER = 0.001
_PHASES = (0.13, 0.29, 0.42, 0.57, 0.71, 0.88, 1.0)
"""Shares of a period, so uneven that no shorter wave hides between them."""
_MOST_PERIODS = 4
"""A cycle may take several periods of the seasons, as a biennial one does."""
_REMEMBERED = {f"stillness.{name}": name for name in ("reference", "earlier", "first", "recent")}
"""The attributes of a ConvergenceTest, by their keys in a checkpoint."""


class ConvergenceTest:
    """Watches the last tenth of a run, at moments so spaced that no cycle can hide between them."""

    def __init__(self, run: Simulation) -> None:
        self.run, self.reference = run, run.batch.state.copy()
        times = run.time + np.array(_LOOKS) * run.settings.duration
        times[-1] = run.settings.until
        if run.system.generations:
            times = np.unique(np.floor([*times, times[-1] - 1]))
        self.times: list[float] = times.tolist()
        self.earlier = self.first = self.recent = np.zeros(run.batch.state.shape[:2])

    @property
    def window(self) -> float:
        return self.times[-1] - self.times[0]

    def memory(self) -> dict[str, Array]:
        return {key: getattr(self, name) for key, name in _REMEMBERED.items()}

    def recall(self, memory: Mapping[str, Any]) -> None:
        for key, name in _REMEMBERED.items():
            setattr(self, name, memory.get(key, self.first))  # Older checkpoints have fewer.

    def look(self) -> None:
        """Call at each of `times`."""
        change = distance(self.run.batch.state, self.reference)
        if self.run.time == self.times[0]:
            self.earlier, self.reference[:] = change, self.run.batch.state
        else:
            self.first = change if self.run.time == self.times[1] else self.first
            self.recent = np.maximum(self.recent, change)

    def verdict(self) -> Flags:
        """Per replicate. Neither a slow steady drift nor a lost species' return is rest."""
        run, (gone, futile) = self.run, self._gone()
        calm = ~self._disturbed(gone, futile)
        if run.noise.is_on:
            nobody = (run.species_peaks == 0).all(axis=1) | gone.all(axis=1)
            return np.asarray(calm & nobody & (not run.has_inflow))
        return np.asarray(calm & (self._still() | gone).all(axis=1))

    def only_traits_change(self) -> bool:
        """Whether densities are at rest in all replicates, while a trait still evolves in some."""
        first = self.run.system.census.first_carrier
        moving = ~(self._still() | self._gone()[0]) | self._drifting()
        return bool(moving[:, first:].any() and not moving[:, :first].any())

    def _still(self) -> Flags:
        run, peaks = self.run, peaks_of(self.run)
        lifetimes = self.window * turnover(run)
        small = self.recent <= max(_STILL, run.settings.tolerance) * peaks
        # The relative change that may be the solver's own. In less than a lifetime it is less.
        error = 0.1 * run.settings.tolerance * np.minimum(lifetimes, 1) + _ROUNDING
        slowing = self.recent <= _SLOWED * self.earlier + error * peaks
        balanced = self._balanced(lifetimes)[:, holders(run.system)]
        return np.asarray(small & slowing & balanced)

    def _gone(self) -> tuple[Flags, Flags]:
        """The compartments that are as good as empty and not growing, or that are futile.

        Those, which come second too, are the sterile males once every species is gone.
        """
        census, thresholds = self.run.system.census, self.run.batch.thresholds
        peaks = self.run.batch.state.max(axis=CELLS)
        highest = self.reference.max(axis=CELLS) * (1 + _STILL)
        gone = census.pooled(peaks) <= np.minimum(thresholds, census.pooled(highest))
        futile = gone[:, census.leads].all(axis=1, keepdims=True) & uncounted(census)
        # A stage that nobody enters any more may dwindle for ever, beside a species at rest.
        dwindles = ~matters(self.run, peaks) & (peaks <= highest)
        dwindles &= census.pooled(peaks) > thresholds
        return (gone | futile | dwindles)[:, holders(self.run.system)], futile

    def drifts(self) -> Flags:
        """Per replicate: whether the last tenth's change, though small, shows no sign of ending."""
        return np.asarray(self._drifting().any(axis=1))

    def _drifting(self) -> Flags:
        run, peaks = self.run, peaks_of(self.run)
        if len(self.times) < 3:
            return np.zeros(peaks.shape, dtype=bool)
        scales = np.where(matters(run, peaks), peaks, np.inf)
        share = (self.times[1] - self.times[0]) / self.window
        return _keeps_drifting(run, self.first / scales, self.recent / scales, share)

    def _balanced(self, lifetimes: Array) -> Flags:
        """Whether births about equal deaths. If not, the change was small only for want of time."""
        landscape = self.run.system.landscape
        areas = landscape.relative_areas[:, 0]
        now, before = (each.sum(axis=-1) @ areas for each in (self.run.batch.state, self.reference))
        balanced = np.abs(now - before) <= (_BALANCED * lifetimes + _ROUNDING) * now
        return np.asarray(balanced | (lifetimes == 0) | (not landscape.is_closed))

    def rests_below_threshold(self) -> Flags:
        """(replicate, species): it has fallen to a level of its own, and so only seems lost."""
        run, peaks = self.run, self.run.species_peaks
        earlier, recent = (run.system.census.densities(c, 1) for c in (self.earlier, self.recent))
        fell = (earlier > peaks) | (run.control.lost_share > 0)
        return np.asarray((recent < _STILL * peaks) & (peaks <= run.thresholds) & fell)

    def _disturbed(self, gone: Flags, futile: Flags) -> Flags:
        """By an event in the last tenth, or one that goes on repeating, however small it is."""
        run, disturbed = self.run, np.zeros(len(gone), dtype=bool)
        steady = run.system.generations and not run.noise.is_on
        for pulse in run.system.events:
            late = pulse.next_after(self.times[0])[1]
            repeats = pulse.every is not None and pulse.times[0] <= run.time and late < np.inf
            # What happens in every generation is part of the rule, and can come to rest.
            always = steady and pulse.every == 1 and pulse.last == np.inf
            if (late <= run.time + run.schedule.slack or repeats) and not always:
                idle = gone[:, pulse.compartments].all(axis=1) & (pulse.kind == "remove")
                idle |= futile[:, pulse.compartments].all(axis=1)
                disturbed |= ~idle & pulse.amounts.any()
        return disturbed


def uncounted(census: Census) -> Flags:
    """For each compartment, whether it is a stage that is no part of its species' density."""
    return np.asarray(
        ~census.weights.any(axis=0) & (np.arange(len(census.names)) < census.organisms)
    )


def peaks_of(run: Simulation) -> Array:
    """(replicate, compartment): the highest value in any cell, against which changes are judged.

    A carrier has a sign, and is 0 at its origin. So it has at least its species' peak times a
    fraction of the genetic standard deviation.
    """
    system, state, first = run.system, run.batch.state, run.system.census.first_carrier
    peaks = state.max(axis=CELLS)
    if system.carriers:
        least = peaks[:, holders(system)[first:]] * trait_floors(system, state[0])
        peaks[:, first:] = np.maximum(np.abs(state[:, first:]).max(axis=CELLS), least)
    return np.asarray(peaks)


def matters(run: Simulation, peaks: Array) -> Flags:
    """(replicate, compartment): whether it, or a carrier's species, is above the threshold."""
    census, thresholds = run.system.census, run.batch.thresholds.copy()
    if census.hybrids:  # They may be all that is left of the rarer species, until that is lost.
        own, lost = run.thresholds, census.densities(peaks, axis=1) <= run.thresholds
        least = np.where(lost, 2 * own, own.min(axis=1, keepdims=True)).max(axis=1)
        census.by_genotype(thresholds, axis=1)[:, 1] = least[:, None]
    return np.asarray((peaks > thresholds)[:, holders(run.system)])


def distance(state: Array, other: Array) -> Array:
    """(replicate, compartment): the largest difference in any cell."""
    gaps = [np.abs(state[:, i] - other[:, i]).max(axis=CELLS) for i in range(state.shape[1])]
    return np.stack(gaps, axis=1)


def noticeable(run: Simulation) -> float:
    """A relative change that is more than the solver's error. Some runs have next to none."""
    exact = run.system.generations or not run.system.landscape.dimensions
    return run.settings.tolerance * (0.01 if exact else 1)


def _keeps_drifting(run: Simulation, first: Array, whole: Array, share: float) -> Flags:
    """Whether a change will go far, if it slows down at the rate seen so far.

    `first` is the relative change after a `share` of some time, and `whole` that after all of it.
    """
    early, late = first / share, (whole - first) / (1 - share)
    with np.errstate(all="ignore"):
        slowing = 2 * np.log(early / late)
    goes_far = (first > 0) & (late > 0) & (late > _FAR * slowing)
    return np.asarray((whole > noticeable(run)) & goes_far)


def turnover(run: Simulation) -> Array:
    """(replicate, compartment): the fastest rate at which births and deaths replace it.

    It gives the compartment's own time scale, whatever the units. A sample of cells is enough.
    """
    system, state = run.system, run.batch.state
    habitat = np.flatnonzero(system.landscape.mask)
    busiest = state[0].reshape(state.shape[1], -1).argmax(axis=1)
    cells = np.union1d(habitat[:: 1 + len(habitat) // _CELLS_SAMPLED], busiest)
    rows, columns = np.unravel_index(cells, system.landscape.plane)
    there = {symbol: values[rows, columns] for symbol, values in system.maps.items()}
    densities = state[:, :, rows, columns].swapaxes(0, 1)
    growth = unsupplied_growth(system)
    own = zip(system.densities, growth, system.rates.formulas("supply"), strict=True)
    sizes = [n * gross(per_head) + gross(supply) for n, per_head, supply in own]
    with np.errstate(all="ignore"):
        # A rate such as log(K/n) has no terms that cancel, but it responds to density.
        trials = (densities, densities * (1 + _DENSER))
        now, denser = (system.evaluate(growth, trial, run.time, there) for trial in trials)
        flows = system.evaluate(sizes, densities, run.time, there)
        flows += densities * np.abs(denser - now) / _DENSER
        rates = np.nan_to_num(flows, posinf=0.0).max(axis=-1).T / state.max(axis=CELLS)
    return np.asarray(np.nan_to_num(rates, posinf=0.0)[:, holders(system)])


def still_repeating(run: Simulation) -> list[Pulse]:
    """The events that were repeating when the run ended."""
    pulses = run.system.events
    return [p for p in pulses if p.every and p.times[0] <= run.time < p.last + p.every]


def forcing_period(run: Simulation) -> float | None:
    """The shortest time after which all seasons and events repeat, if the run has lasted two."""
    if not (run.system.depends_on_time or run.system.events):
        return None
    system, densities = run.forcing.system, 0.7 * run.batch.state[0].max(axis=(1, 2))

    def repeats(period: float) -> bool:
        began = run.time - 2 * period
        return period <= run.settings.duration and rates_repeat(system, began, period, densities)

    periods = [season_period(system, repeats), *(pulse.every for pulse in still_repeating(run))]
    if run.system.generations:
        whole = round(common_multiple([*periods, 1.0]) or 1)
        period = float(whole) if whole > 1 else None
    else:
        period = common_multiple(periods)
    return period if period and 2 * period <= run.settings.duration * (1 + WHOLE_RATIO) else None


class ForcedCycle(NamedTuple):
    period: float
    repeats: Flags
    """Per replicate: whether it is back where it was after one period."""
    swings: Flags
    """(replicate, compartment): whether it rises and falls in between."""


class _Return(NamedTuple):
    """After one more period. Each is (replicate, compartment)."""

    change: Array
    """Since the end of the run, relative to the peak at this time of year."""
    grown: Flags
    highest: Array
    swing: Array
    """The furthest that it got, in this period, from its state at the end of the run."""


def find_cycle(run: Simulation, period: float, progress: Listener | None) -> ForcedCycle | None:
    """Run on for a period or a few. None if the rates make no sense after the end."""
    strobe = _StroboscopicMap(run, period, progress)
    try:
        found = [strobe.cycle(1)]
        while len(found) < strobe.most and not found[-1].repeats.all():
            found.append(strobe.cycle(len(found) + 1))
    except SimulationError:
        run.batch.state[:] = strobe.first
        return None
    finally:
        run.set_clock(strobe.end)
    return max(found, key=lambda cycle: cycle.repeats.sum())


class _StroboscopicMap:
    """Takes the run on from its end a period at a time, as far as is asked for."""

    def __init__(self, run: Simulation, period: float, progress: Listener | None) -> None:
        self.run, self.period, self.progress = run, period, progress
        self.end, self.first = run.time, run.batch.state.copy()
        self.peaks, self.holders = peaks_of(run), holders(run.system)
        self.most = int(np.clip(run.settings.duration / 10 / period, 1, _MOST_PERIODS))
        self.returns: list[_Return] = []

    def cycle(self, count: int) -> ForcedCycle:
        """Of so many periods. A tenth of the run at its pace must change next to nothing."""
        run, tolerance = self.run, self.run.settings.tolerance
        change, highest = self._after(count).change, self._highest(0, count)
        present = matters(run, highest)
        allowed = max(_STILL * min(1, 10 * count * self.period / run.settings.duration), tolerance)
        repeats = change <= allowed
        # The solver does not follow a compartment that is all but gone, so its next peak must tell.
        unseen = present & (self.peaks < run.batch.floors)[:, self.holders]
        doubtful = unseen | (change > noticeable(run))
        if (repeats | ~present).all(axis=1).any() and doubtful[present].any():
            repeats &= ~_keeps_drifting(run, change, self._after(2 * count).change, 0.5)
            rise = np.abs(self._highest(count, 2 * count) - highest)
            repeats &= ~unseen | (rise <= allowed * highest)
        gone = ~present & ~self._after(count).grown
        swing = np.max([each.swing for each in self.returns[:count]], axis=0)
        swings = present & (swing > np.maximum(tolerance * highest, 10 * change * self.peaks))
        returned = np.all(repeats | gone, axis=1)
        return ForcedCycle(count * self.period, returned, swings)

    def _highest(self, first: int, last: int) -> Array:
        return np.asarray(np.max([each.highest for each in self.returns[first:last]], axis=0))

    def _after(self, count: int) -> _Return:
        while len(self.returns) < count:
            self.returns.append(self._go_round())
        return self.returns[count - 1]

    def _go_round(self) -> _Return:
        run, done, state = self.run, len(self.returns), self.run.batch.state
        highest = swing = np.zeros_like(self.peaks)
        for phase in _PHASES:
            stop = self.end + (done + phase) * self.period
            stop = round(stop) if run.system.generations else stop
            while run.time < stop:
                run.integrate(run.next_stop(stop))
                highest = np.maximum(highest, peaks_of(run))
                swing = np.maximum(swing, distance(state, self.first))
            if self.progress:
                self.progress((done + phase) / self.most / 2)
        scales = np.maximum(self.peaks, run.batch.floors)
        carriers = list(run.system.carriers)  # Their floors are in the trait's own unit.
        scales[:, carriers] = np.maximum(self.peaks[:, carriers], SMALLEST_DENSITY)
        grown = (peaks_of(run) > self.peaks * (1 + _STILL))[:, self.holders]
        return _Return(distance(state, self.first) / scales, grown, highest, swing)
