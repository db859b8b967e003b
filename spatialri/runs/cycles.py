"""Tell whether a run under seasons, or under events that repeat, has settled into a cycle."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy

from spatialri.errors import SimulationError
from spatialri.model.numeric import Array
from spatialri.model.symbols import ZERO, Expr, Floor, Modulo, T
from spatialri.runs.stillness import CELLS, STILL, distance, solver_error, turnover
from spatialri.solvers.forcing import Forcing
from spatialri.solvers.run import Run
from spatialri.solvers.turning_points import PERIODIC
from spatialri.space.events import Pulse

_MOST_PERIODS = 4
"""A cycle may take several periods of the seasons, as a biennial one does."""
_PHASES = (0.13, 0.29, 0.42, 0.57, 0.71, 0.88, 1.0)
_MOST_PHASES_COMPARED = 200


class Cycle(NamedTuple):
    period: float
    repeats: Any
    """Per replicate: whether it is back where it was after one period."""
    swings: Any
    """Per replicate: whether densities rise and fall in between."""
    present: Any
    """(replicate, species): above its threshold at some time in the cycle."""


def find_cycle(run: Run, progress: Callable[[float], None] | None) -> Cycle | None:
    """Run on for a period or a few. None if nothing drives a cycle that the run had time for."""
    run.schedule.pulses = tuple(replace(p, last=math.inf) for p in _still_repeating(run))
    period, duration = _period(run), run.settings.duration
    if period is None or 2 * period > duration * (1 + 1e-9):
        return None
    end, first = run.time, run.batch.state.copy()
    peaks, rates = first.max(axis=CELLS), turnover(run)
    swing, found = np.zeros_like(peaks), []
    most = int(np.clip(duration / 10 / period, 1, _MOST_PERIODS))
    for count in range(1, most + 1):
        for phase in _PHASES:
            stop = end + (count - 1 + phase) * period
            stop = round(stop) if run.system.model.time == "generations" else stop
            while run.time < stop:
                try:
                    run.advance(run.next_stop(stop))
                except SimulationError:  # The rates need not make sense after the end.
                    run.time, run.batch.state[:] = end, first
                    return None
                peaks = np.maximum(peaks, run.batch.state.max(axis=CELLS))
                swing = np.maximum(swing, distance(run.batch.state, first))
            if progress:
                progress((count - 1 + phase) / most)
        found.append(_judged(run, count * period, first, peaks, swing, rates))
        if found[-1].repeats.all():
            break
    run.time = end
    return max(found, key=lambda cycle: cycle.repeats.sum())


def _judged(
    run: Run, period: float, first: Array, peaks: Array, swing: Array, rates: Array
) -> Cycle:
    """As for a state at rest, a tenth of the run at this pace would change next to nothing."""
    state, tolerance = run.batch.state, run.settings.tolerance
    change, present = distance(state, first), peaks > run.batch.thresholds
    small = change <= max(STILL * min(1, 10 * period / run.settings.duration), tolerance) * peaks
    clear = change <= 0.01 * swing
    repeats = small & (clear | (change <= solver_error(run, period * rates) * peaks))
    gone = ~present & (state.max(axis=CELLS) <= first.max(axis=CELLS) * (1 + STILL))
    swings = present & (swing > np.where(clear, tolerance, max(STILL, tolerance)) * peaks)
    species = len(run.system.species)
    return Cycle(period, (repeats | gone).all(axis=1), swings.any(axis=1), present[:, :species])


def _still_repeating(run: Run) -> list[Pulse]:
    """Any other event after the end is no part of the run."""
    pulses = run.system.events
    return [p for p in pulses if p.every and p.times[0] <= run.time < p.last + p.every]


def _period(run: Run) -> float | None:
    """The shortest time after which the seasons and the events all repeat."""
    formulas = run.forcing.system.formulas
    waves = set().union(*(formula.atoms(*PERIODIC, Floor, Modulo) for formula in formulas))
    seasons = _common_multiple(filter(None, (_own_period(wave, run) for wave in waves)))
    # abs(sin(t)) and sin(t)^2 repeat twice as often as sin(t).
    for _ in range(2):
        if seasons and seasons <= 2 * run.settings.duration and _rates_repeat(run, seasons / 2):
            seasons /= 2
    periods = [seasons, *(pulse.every for pulse in run.schedule.pulses)]
    if run.system.model.time != "generations":
        return _common_multiple(filter(None, periods))
    period = round(_common_multiple(filter(None, [*periods, 1.0])) or 1)
    return float(period) if period > 1 else None


def _own_period(wave: Expr, run: Run) -> float | None:
    """Of a periodic function, if its argument rises steadily with t, or in even steps."""
    argument = wave.args[0].replace(Floor, lambda inner: inner).replace(Modulo, lambda *_: ZERO)
    length = 2 * sympy.pi if isinstance(wave, PERIODIC) else (*wave.args, 1)[1]
    frequency = sympy.S((argument.diff(T) / length).xreplace(dict(run.forcing.system.constants)))
    return 1 / abs(float(frequency)) if frequency.is_number and frequency != 0 else None


def _common_multiple(periods: Iterable[float]) -> float | None:
    """The least one, if the periods are in simple ratios."""
    common = None
    for period in sorted(periods):
        ratio = Fraction(period / (common or period)).limit_denominator(1000)
        if not math.isclose(ratio, period / (common or period), rel_tol=1e-9):
            return None
        common = period * ratio.denominator
    return common


def _rates_repeat(run: Run, period: float) -> bool:
    """After this time, in a few cells at trial densities. Each season is looked at."""
    system, start = run.forcing.system, run.time - 2 * period
    stops = Forcing(replace(system, start=start), run.time, quiet=True).first_stops
    edges = np.array([start, *stops[:_MOST_PHASES_COMPARED], run.time])
    times = np.concatenate(
        [edges[:-1] + 0.38 * np.diff(edges), start + period * np.array(_PHASES[:-1])]
    )
    cells = np.flatnonzero(system.landscape.mask)[:: 1 + system.landscape.mask.size // 16]
    there = {symbol: values.flat[cells] for symbol, values in system.maps.items()}
    densities = 0.7 * run.batch.state[0].max(axis=CELLS)
    now, later = (
        system.evaluate(system.formulas, densities, times[:, None] + shift, there)
        for shift in (0, period)
    )
    size = np.nan_to_num(np.abs(now)).max(axis=(1, 2), keepdims=True)
    return not (np.abs(later - now) > 1e-6 * size).any()
