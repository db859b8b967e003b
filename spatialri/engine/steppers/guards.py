"""What every adaptive stepper does to a state (variable, row, column) after a step."""

from __future__ import annotations

import math
from typing import Any

from spatialri.engine.codegen.jit import compiled
from spatialri.engine.control import TWIN_GAP
from spatialri.model.numeric import Array

WATCHED_STEPS = 20_000


@compiled
def restore_positivity(density: Array, regions: Any, areas: Array, ledger: Array) -> None:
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
def keep_twins(state: Array, twins: Any, scales: Array) -> None:
    """Keep equal the variables that have only ever differed by rounding; release the others."""
    variables, rows, columns = state.shape
    for later in range(variables):
        earlier = twins[later]
        if earlier < 0:
            continue
        gap = 0.0
        for row in range(rows):
            for column in range(columns):
                gap = max(gap, abs(state[later, row, column] - state[earlier, row, column]))
        if gap > TWIN_GAP * scales[later]:
            twins[later] = -1
            continue
        for row in range(rows):
            for column in range(columns):
                state[later, row, column] = state[earlier, row, column]


@compiled
def note_losses(
    before: Array,
    after: Array,
    time: float,
    step: float,
    lost_share: float,
    thresholds: Array,
    lost_at: Array,
) -> None:
    """Record when, within a step from `time`, a peak density fell through its threshold."""
    for index in range(len(after)):
        threshold = thresholds[index] = max(thresholds[index], lost_share * after[index])
        if after[index] > threshold:
            lost_at[index] = math.nan
        elif math.isnan(lost_at[index]):
            share = 1.0
            if after[index] > 0 and before[index] > threshold:
                share = math.log(before[index] / threshold) / math.log(before[index] / after[index])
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
    if watch[0] >= WATCHED_STEPS:
        failing, pace = watch[1] / watch[0], watch[2] / span
        hopeless = (failing > 0.1 and pace < 2e-4) or (failing > 0.4 and pace < 2e-2)
        watch[0] = watch[1] = watch[2] = 0.0
    return hopeless or not step > 1e-15 * abs(time) + 1e-30 * span
