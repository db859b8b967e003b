"""The period with which seasons and repeating events drive a run."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction

import numpy as np
import sympy

from spatialri.model.symbols import ZERO, Expr, Floor, Modulo, T
from spatialri.solvers.forcing import Forcing
from spatialri.solvers.run import Run
from spatialri.solvers.turning_points import PERIODIC
from spatialri.space.events import Pulse

PHASES = (0.13, 0.29, 0.42, 0.57, 0.71, 0.88, 1.0)
"""Shares of a period, so uneven that no shorter wave hides between them."""
_MOST_PHASES_COMPARED, _MOST_GENERATIONS_COMPARED = 200, 10_000


def still_repeating(run: Run) -> list[Pulse]:
    """The events that were repeating when the run ended."""
    pulses = run.system.events
    return [p for p in pulses if p.every and p.times[0] <= run.time < p.last + p.every]


def forcing_period(run: Run) -> float | None:
    """None if there is none, or if the run has not lasted two."""
    period = _period(run) if run.system.depends_on_time or run.system.events else None
    return period if period and 2 * period <= run.settings.duration * (1 + 1e-9) else None


def _period(run: Run) -> float | None:
    """The shortest time after which the seasons and the events all repeat."""
    formulas = run.forcing.system.formulas
    waves = set().union(*(formula.atoms(*PERIODIC, Floor, Modulo) for formula in formulas))
    seasons = _common_multiple(filter(None, (_own_period(wave, run) for wave in waves)))
    # abs(sin(t)) and sin(t)^2 repeat twice as often as sin(t).
    for _ in range(2):
        if seasons and seasons <= 2 * run.settings.duration and _rates_repeat(run, seasons / 2):
            seasons /= 2
    periods = [seasons, *(pulse.every for pulse in still_repeating(run))]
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
        [edges[:-1] + 0.38 * np.diff(edges), start + period * np.array(PHASES[:-1])]
    )
    if system.model.time == "generations":
        times = np.ceil(start) + np.arange(min(2 * period, _MOST_GENERATIONS_COMPARED))
    cells = np.flatnonzero(system.landscape.mask)[:: 1 + system.landscape.mask.size // 16]
    there = {symbol: values.flat[cells] for symbol, values in system.maps.items()}
    densities = 0.7 * run.batch.state[0].max(axis=(1, 2))
    now, later = (
        system.evaluate(system.formulas, densities, times[:, None] + shift, there)
        for shift in (0, period)
    )
    size = np.nan_to_num(np.abs(now)).max(axis=(1, 2), keepdims=True)
    return not (np.abs(later - now) > 1e-6 * size).any()
