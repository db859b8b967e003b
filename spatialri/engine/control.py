"""Step-size control, as all steppers share it: the limits on a step, the state of the replicates
with the scales that their errors are judged against, and the errors for a run that cannot go on.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import sympy

from spatialri.engine.preflight import (
    check_births,
    first_bad_link,
    spell_middles,
    unsupplied_growth,
)
from spatialri.engine.trait_ranges import describe_means, first_out_of_range
from spatialri.engine.traits import holders, trait_floors
from spatialri.errors import SimulationError
from spatialri.model.census import Census
from spatialri.model.symbols import Jump
from spatialri.numerics import Array
from spatialri.space.system import System

SMALLEST_DENSITY = 1e-130
"""Anything less is zero. This keeps arithmetic away from slow subnormal numbers."""
SMALLEST_CARRIER = 1e-20 * SMALLEST_DENSITY
"""A trait's carrier goes with its species. By itself it is zero only below this."""
LARGEST_DENSITY = 1e130
DEEPEST_DECLINE = 1e-40
"""A compartment's error is judged against its peak, down to this share of its first one."""
RARE_SHARE = 1e-3
"""Below this share of its peak the error estimate hardly sees a density: growth limits steps."""

TWIN_GAP = 1e-12
"""Compartments this close differ by rounding alone, which must not pick the winner of a tie."""

_LOWEST_FLOOR = 1e20 * SMALLEST_DENSITY
_FEWEST_FORCED_STEPS = 1000
_FASTEST_LOSS = 1e12
"""Per head, over the whole run. A faster loss is as good as instant."""
_TIME_ROUNDING, _EDGE_OF_SPELL = 1e-13, 1e-9
_SPELLS_SAMPLED = 16
_SD_SHARE = 1e-3
"""Under stiff selection a mean moves far less than its genetic standard deviation."""
_NEARBY = 1e-6
_EXPLODING = 1e5
"""Growth per head, times t, at which a density multiplies within a few roundings of the clock."""

RUNNING, ARRIVED, STALLED, BLEW_UP, NEGATIVE_MOBILITY, OUT_OF_RANGE = range(6)


class Control(NamedTuple):
    """The limits on the steps of one run. Times are in the model's unit."""

    tolerance: float
    duration: float
    longest_step: float
    fastest_loss: float
    lost_share: float
    """Extinction thresholds rise to this share of each compartment's highest density."""
    slack: float
    """Times closer than this are one."""
    pooling: Array
    """The census's. A species is lost as a whole, when its stages' peaks add up to too little."""

    @classmethod
    def for_run(
        cls, system: System, duration: float, tolerance: float, lost_share: float
    ) -> Control:
        # Forcing cannot foresee a change that depends on both time and density.
        longest_step = duration / _FEWEST_FORCED_STEPS if system.depends_on_time else duration
        slack = time_slack(system.start, system.start + duration)
        limits = (tolerance, duration, longest_step, _FASTEST_LOSS / duration)
        return cls(*limits, lost_share, slack, system.census.pooling)

    def interior(self, start: float, stop: float) -> tuple[float, float]:
        """The times that rates may see. They can jump at either end, and only this side counts."""
        margin = min((stop - start) / 4, max(_EDGE_OF_SPELL * (stop - start), 2 * self.slack))
        return start + margin, stop - margin


def time_slack(start: float, stop: float) -> float:
    """More than rounding can put between two ways to work out a time of this run."""
    return _TIME_ROUNDING * max(abs(start), abs(stop))


@dataclass
class Batch:
    """The replicates of a run at one moment. Steppers change the arrays in place.

    A stage's `lost_at`, `thresholds` and `returns` are those of its species.
    """

    state: Array
    """(replicate, compartment, row, column)"""
    lost_at: Array
    """(replicate, compartment): when it fell below the extinction threshold; NaN while above."""
    thresholds: Array
    """(replicate, compartment): that threshold, as it stands."""
    returns: np.typing.NDArray[np.bool_]
    """(replicate, compartment): whether it has come back after a loss, as an annual does."""
    floors: Array
    """(replicate, compartment): the least of its `guards.error_scales`."""
    twins: np.typing.NDArray[np.int64]
    """(replicate, compartment): an earlier compartment that it has equalled so far, or -1."""
    steps: Array
    """(replicate,): the step to try next, or 0."""
    work: Array
    """(replicate,): the cost so far, in about nanoseconds. It is counted and never timed, so that
    what is decided by it is the same on every machine."""

    @classmethod
    def starting_from(
        cls,
        state: Array,
        threshold: Array | float,
        time: float = 0.0,
        sources: Array | float = 0.0,
        lost_share: float = 0.0,
        census: Census | None = None,
    ) -> Batch:
        """`sources` is a density that each compartment will soon come near, even from nothing."""
        peaks = state.max(axis=(2, 3))
        if census:
            peaks[:, census.first_carrier :] = 0.0
        wholes, coming, first_peaks = peaks, np.maximum(peaks, sources), peaks
        if census and census.is_structured:
            wholes, coming = census.pooled(peaks), census.pooled(coming)
            first_peaks = np.where(peaks > 0, peaks, coming)  # An empty stage soon fills.
        thresholds = np.ascontiguousarray(np.maximum(threshold, lost_share * wholes))
        largest = peaks.max(axis=1, keepdims=True)
        absent = np.where(largest > 0, largest, 1.0)
        floors = np.where(first_peaks > 0, first_peaks * DEEPEST_DECLINE, absent)
        floors = np.where(np.greater(sources, 0), RARE_SHARE * sources, floors)
        twins = _twins(state, peaks, coming > 0, census)
        lost_at = np.ascontiguousarray(np.where(wholes > thresholds, np.nan, time))
        floors = np.maximum(floors, _LOWEST_FLOOR)
        steps, work = np.zeros((2, len(state)))
        state, returns = np.ascontiguousarray(state), np.zeros(peaks.shape, dtype=bool)
        return cls(state, lost_at, thresholds, returns, floors, twins, steps, work)

    def start_afresh(
        self, changed: list[int], time: float, sources: Array, lost_share: float, census: Census
    ) -> None:
        """After these compartments have been changed. One that stays lost keeps its time."""
        fresh = Batch.starting_from(self.state, self.thresholds, time, sources, lost_share, census)
        if census.is_structured:
            changed = np.flatnonzero(census.pooling[changed].any(axis=0)).tolist()
        self.thresholds[:] = fresh.thresholds
        self.floors[:, changed] = fresh.floors[:, changed]
        lost = np.where(np.isnan(fresh.lost_at), np.nan, np.fmin(self.lost_at, fresh.lost_at))
        self.lost_at[:, changed] = lost[:, changed]
        self.twins[:], self.steps[:] = fresh.twins, 0.0

    @property
    def losses(self) -> tuple[Array, Array]:
        """The first replicate's part of the arguments of `note_losses`."""
        return self.thresholds[0], self.lost_at[0]

    def copy(self) -> Batch:
        return Batch(**{name: array.copy() for name, array in vars(self).items()})

    def replicate(self, index: int) -> Batch:
        return Batch(**{name: array[index : index + 1] for name, array in vars(self).items()})


def _twins(
    state: Array, peaks: Array, coming: np.typing.NDArray[np.bool_], census: Census | None
) -> np.typing.NDArray[np.int64]:
    """Species are twins in all their stages or in none, since empty stages are always alike.

    The carriers of a trait are twins only if their species are.
    """
    count, twins = peaks.shape[1], np.full(peaks.shape, -1, dtype=np.int64)
    size, organisms = (census.per_species, census.organisms) if census else (1, count)
    wholes = [np.arange(first, first + size) for first in range(0, organisms, size)]
    first_carrier = census.first_carrier if census else count
    wholes += [np.array([index]) for index in range(organisms, first_carrier)]
    for earlier, later in reversed(list(combinations(wholes, 2))):
        if len(earlier) == len(later):
            alike = coming[:, earlier].any(axis=1) & coming[:, later].any(axis=1)
            for one, other in zip(earlier, later, strict=True):
                gap = np.abs(state[:, other] - state[:, one]).max(axis=(1, 2))
                alike &= gap <= TWIN_GAP * peaks[:, other]
            twins[np.ix_(alike, later)] = earlier
    for carriers in map(census.carriers, census.traits) if census else ():
        for pair in combinations(range(len(carriers)), 2):
            first, last = (state[:, carriers[species]] for species in pair)
            alike = np.abs(last - first).max(axis=(1, 2)) <= TWIN_GAP * np.abs(last).max(
                axis=(1, 2)
            )
            twins[alike & (twins[:, pair[1]] == pair[0]), carriers[pair[1]]] = carriers[pair[0]]
    return twins


def expected_densities(
    system: System, state: Array, duration: float, start: float, stop: float, stops: Sequence[float]
) -> Array:
    """A density that each compartment will come near even from nothing, or 0.

    Errors are judged against it, so it must be in the compartment's own unit, and not too high.
    Rates are read at one replicate's state, in the first spells from `start` to `stop`.
    """
    sources = system.borders.highest.astype(float)
    if system.carriers:
        floors = trait_floors(system, state, _SD_SHARE)
        sources[system.census.first_carrier :] = floors / RARE_SHARE
    supplied = system.born_where_absent
    if not supplied:
        return np.asarray(sources)
    times = spell_middles(start, stop, stops)[: _SPELLS_SAMPLED if system.depends_on_time else 1]
    levels = system.highest_densities(state)
    supplies, deaths = system.rates.formulas("supply"), system.rates.formulas("death")
    # Repeated, since one supplied species may supply the next.
    for index in supplied * len(supplied):
        for time in times:
            supply, death = system.evaluate([supplies[index], deaths[index]], levels, time)
            with np.errstate(all="ignore"):
                balance = supply / (np.abs(death) + 1 / duration)
            levels[index] = np.max(balance, where=np.isfinite(balance), initial=levels[index])
        sources[index] = max(sources[index], RARE_SHARE * levels[index])
    return np.asarray(sources)


def one_by_one(
    advance: Callable[[int, Batch, float, float, Array | None], Iterator[float]],
    batch: Batch,
    start: float,
    stop: float,
    noise: Array | None,
) -> Iterator[float]:
    """Advance the replicates in turn, yielding the mean of their times."""
    for index in range(len(batch.state)):
        own_noise = None if noise is None else noise[index : index + 1]
        for time in advance(index, batch.replicate(index), start, stop, own_noise):
            yield start + (index * (stop - start) + time - start) / len(batch.state)


def failure(
    system: System, status: int, time: float, state: Array, culprit: int
) -> SimulationError:
    """The error for a run that cannot go on. `culprit` is a flat index into the state."""
    if status in (STALLED, OUT_OF_RANGE) and (fault := first_bad_link(system, state, time)):
        return SimulationError(f"The run stopped. {fault}")
    if fault := trait_at_fault(system, state, time):
        return SimulationError(f"The run stopped. {fault}")
    if status == STALLED:
        check_births(system, state, time, soon=True)

    formulas = (*unsupplied_growth(system), *system.rates.formulas("mobility"))
    # A run stops just short of where a rate is undefined, and by then NaN is in every compartment.
    nearby = [
        system.evaluate(formulas, state * (1 + shift), time + abs(time * shift))
        for shift in (0.0, _NEARBY, -_NEARBY)
    ]
    growths, mobilities = np.split(np.where(system.landscape.mask, nearby, 0.0), 2, axis=1)
    growth, mobility = growths[0], mobilities[0]
    undefined = ((np.isnan(growths) & (state > 0)) | ~np.isfinite(mobilities)).any(axis=0)
    if status == NEGATIVE_MOBILITY:
        culprit = int(mobility.argmin())
    elif status == BLEW_UP:
        culprit = int(state[: system.census.first_carrier].argmax())
    elif undefined.any():
        culprit = int(undefined.argmax())
    compartment, row, column = np.unravel_index(culprit, state.shape)
    cell: Any = (holders(system)[compartment], row, column)
    if system.census.is_structured:  # They grow by what they supply to each other.
        growth = system.rates.at(time).growth(state)
        if status == STALLED and not undefined.any():
            fastest = np.where(state >= RARE_SHARE * state.max(), growth, 0.0)
            if fastest.max() * abs(time) > _EXPLODING:
                cell = np.unravel_index(fastest.argmax(), state.shape)
    exploding = status == STALLED and growth[cell] * abs(time) > _EXPLODING
    if status == NEGATIVE_MOBILITY:
        verb, cause = "stopped", f"its mobility became negative ({mobility[cell]:.3g})"
    elif status == BLEW_UP or exploding:
        verb = "blew up"
        cause = f"its density reached {state[cell]:.3g} and is growing without bound"
    elif undefined.any():
        verb, cause = "stopped", f"its rates stop being defined at density {state[cell]:.6g}"
    else:
        verb = "stalled"
        cause = f"its rates jump or are infinite near density {state[cell]:.6g}"
    place = system.landscape.describe_cell(int(cell[1]), int(cell[2]))
    if means := describe_means(system, state[:, row, column], sympy.Tuple(*formulas)):
        cause += f", where {means}"
    if verb == "stalled" and any(system.balances[i].supply.has(Jump) for i in system.carriers):
        cause += ". Selection jumps where a formula of a trait has a kink, as abs, min and max do"
    name = system.names[cell[0]]
    return SimulationError(f"The run {verb} at t = {time:.6g}, {place}, for {name!r}: {cause}.")


def trait_at_fault(system: System, state: Array, time: float) -> str | None:
    """A run may stall just short of where a parameter, such as a capacity, reaches zero."""
    further = state.copy()
    further[system.census.first_carrier :] *= 1 + RARE_SHARE
    trials = ((state, RARE_SHARE), (state, 0.0), (further, RARE_SHARE))
    faults = (first_out_of_range(system, each, time, share) for each, share in trials)
    return next(filter(None, faults), None)
