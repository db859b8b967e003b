"""What the adaptive steppers share: tolerances, and the guards on a state after each step.

A state is (compartment, row, column).
"""

from __future__ import annotations

import math

from numba.extending import register_jitable

from spatialri.engine.codegen.jit import Indices, compiled, inlined, internal, where
from spatialri.engine.control import SMALLEST_CARRIER, SMALLEST_DENSITY, TWIN_GAP, Control
from spatialri.engine.preflight import check_births, first_fault
from spatialri.errors import SimulationError
from spatialri.numerics import Array
from spatialri.space.system import System

ABSOLUTE_SHARE = 1e-3
"""A cell's error is relative to its own density plus this share of the compartment's peak."""
TIGHTEST_TOLERANCE = 1e-13
FIRST_STEP_SHARE = 1e-6
"""Of the longest step."""
STAGE_SHARE = 1e-6
"""A stage's errors are judged against no less than this share of its species."""
NEGATIVE_SHARE = 1e-3
"""A mobility is negative, beyond an undershoot, below minus this share of the highest."""
TINY = 1e-300
"""Keeps a rate that is divided by away from zero."""
_TIME_ROUNDING, _SHORTEST_SHARE = 1e-15, 1e-30
_WATCHED_STEPS = 20_000
_FAILING, _CRAWLING = (0.1, 0.4), (2e-4, 2e-2)
"""A stall: more than that share of the watched steps failed, and covered less of the run."""


def well_mixed_tolerance(tolerance: float) -> float:
    """Tighter than asked: steps cost next to nothing, and the well-mixed run is the reference."""
    return max(tolerance / 100, TIGHTEST_TOLERANCE)


@register_jitable  # type: ignore[untyped-decorator]
def shortest_step(time: float, span: float) -> float:
    """A step that is no longer makes no progress at this time, in a run of that length."""
    return _TIME_ROUNDING * abs(time) + _SHORTEST_SHARE * span


def bad_rate(
    system: System, state: Array, time: float, noise: Array | None, *, individuals: bool = False
) -> SimulationError:
    """The error for a rate that a compiled loop found out of its range."""
    check_births(system, state, time)
    fault = first_fault(system, state, time, individuals, noise)
    return SimulationError(f"The run stopped. {fault or f'A rate is not finite at t = {time:g}.'}")


@inlined
def flushed(value: float, density: float) -> float:
    """A density, or its carrier: zero if too small. Flushed apart, they would change the mean at
    the tip of a pulled front, from which in time everybody descends."""
    return float(
        where((abs(density) < SMALLEST_DENSITY) | (abs(value) < SMALLEST_CARRIER), 0.0, value)
    )


@compiled
def restore_positivity(density: Array, regions: Indices, areas: Array, ledger: Array) -> None:
    """Lift undershoots to zero, and take as much from the rest of the same piece of habitat."""
    owed, held = ledger[0], ledger[1]
    for region in range(len(owed)):
        owed[region] = held[region] = 0.0
    rows, columns = density.shape
    for row in range(rows):
        for column in range(columns):
            value = density[row, column] * areas[row]
            if value < 0:
                owed[regions[row, column]] -= value
            else:
                held[regions[row, column]] += value
    for region in range(len(owed)):
        held[region] = 1 - owed[region] / held[region] if held[region] > owed[region] else 0.0
    for row in range(rows):
        for column in range(columns):
            density[row, column] = max(density[row, column], 0.0) * held[regions[row, column]]


@compiled
def keep_twins(state: Array, twins: Indices, scales: Array) -> None:
    """Keep equal the compartments that have only ever differed by rounding; release the others.

    Carriers may have no `scales`, and are then judged by their own size.
    """
    compartments, rows, columns = state.shape
    for later in range(compartments):
        earlier = twins[later]
        if earlier < 0:
            continue
        gap = size = 0.0
        for row in range(rows):
            for column in range(columns):
                gap = max(gap, abs(state[later, row, column] - state[earlier, row, column]))
                size = max(size, abs(state[later, row, column]))
        if gap > TWIN_GAP * (scales[later] if later < len(scales) else size):
            twins[later] = -1
            continue
        for row in range(rows):
            for column in range(columns):
                state[later, row, column] = state[earlier, row, column]


@inlined
def pooled(pooling: Array, peaks: Array, index: int) -> float:
    """One entry of `Census.pooled`."""
    total = 0.0 if len(pooling) else float(peaks[index])
    for other in range(len(pooling)):
        total += pooling[index, other] * peaks[other]
    return total


@compiled
def error_scales(peaks: Array, floors: Array, pooling: Array, scales: Array) -> None:
    """Fill in the density that each compartment's errors are judged against."""
    for index in range(len(scales)):
        whole = _whole(peaks, floors, pooling, index)
        for other in range(len(pooling)):
            if 0 < pooling[index, other] < 1:  # Hybrids go by the rarer of their two species.
                whole = min(whole, _whole(peaks, floors, pooling, other))
        scales[index] = max(peaks[index], floors[index], STAGE_SHARE * whole)


@internal
def _whole(peaks: Array, floors: Array, pooling: Array, index: int) -> float:
    whole = 0.0
    for other in range(len(pooling)):
        whole += pooling[index, other] * max(peaks[other], floors[other])
    return whole


@compiled
def note_losses(
    before: Array,
    after: Array,
    time: float,
    step: float,
    control: Control,
    thresholds: Array,
    lost_at: Array,
) -> None:
    """Record when, within a step from `time`, a peak density fell through its threshold."""
    for index in range(len(after)):
        first, last = pooled(control.pooling, before, index), pooled(control.pooling, after, index)
        threshold = thresholds[index] = max(thresholds[index], control.lost_share * last)
        if last > threshold:
            lost_at[index] = math.nan
        elif math.isnan(lost_at[index]):
            share = 1.0
            if last > 0 and first > threshold:
                share = math.log(first / threshold) / math.log(first / last)
            lost_at[index] = time + share * step


@compiled
def is_stalled(
    watch: Array, troubled: bool, time: float, gained: float, step: float, span: float
) -> bool:
    """Whether steps have shrunk to nothing, or keep failing at a pace that would never arrive.

    `watch` holds the attempts, the troubled ones and the time gained since the last look.
    """
    watch[0] += 1
    watch[1] += troubled
    watch[2] += gained
    hopeless = False
    if watch[0] >= _WATCHED_STEPS:
        failing, pace = watch[1] / watch[0], watch[2] / span
        for level in range(len(_FAILING)):
            hopeless |= failing > _FAILING[level] and pace < _CRAWLING[level]
        watch[0] = watch[1] = watch[2] = 0.0
    return hopeless or not step > shortest_step(time, span)
