"""The period of rates that depend on t: read from their formulas, and checked on their values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
import sympy

from spatialri.engine.forcing import PERIODIC, Forcing
from spatialri.model.symbols import ZERO, Expr, Floor, Modulo, T
from spatialri.numerics import Array
from spatialri.space.system import System

WHOLE_RATIO = 1e-9
"""How closely a ratio of two periods must match a simple fraction."""
_SAME_RATE, _SLIVER = 1e-6, 1e-8
_PHASES = np.arange(1, 7) * (math.sqrt(5) - 1) / 2 % 1
"""Shares of a period, so uneven that no shorter wave hides between them and none is a switch."""
_MOST_PHASES_COMPARED, _MOST_GENERATIONS_COMPARED = 200, 10_000


def season_period(system: System, repeats: Callable[[float], bool]) -> float | None:
    """That of all the periodic functions of t together, or a part of it after which it `repeats`.

    The formulas may have a trend besides.
    """
    waves = set().union(*(formula.atoms(*PERIODIC, Floor, Modulo) for formula in system.formulas))
    period = common_multiple(_own_period(wave, system) for wave in waves)
    # abs(sin(t)) and sin(t)^2 repeat twice as often as sin(t).
    for _ in range(2):
        if period and repeats(period / 2):
            period /= 2
    return period


def _own_period(wave: Expr, system: System) -> float | None:
    """Of a periodic function, if its argument rises steadily with t, or in even steps."""
    argument = wave.args[0].replace(Floor, lambda inner: inner).replace(Modulo, lambda *_: ZERO)
    length = 2 * sympy.pi if isinstance(wave, PERIODIC) else (*wave.args, 1)[1]
    frequency = sympy.S((argument.diff(T) / length).xreplace(dict(system.constants)))
    return 1 / abs(float(frequency)) if frequency.is_number and frequency != 0 else None


def common_multiple(periods: Iterable[float | None]) -> float | None:
    """The least one, if the periods are in simple ratios."""
    common = None
    for period in sorted(filter(None, periods)):
        ratio = Fraction(period / (common or period)).limit_denominator(1000)
        if not math.isclose(ratio, period / (common or period), rel_tol=WHOLE_RATIO):
            return None
        common = period * ratio.denominator
    return common


def rates_repeat(
    system: System,
    start: float,
    period: float,
    densities: Array,
    multiples: Sequence[int] = (1,),
    cells: int = 16,
) -> bool:
    """Whether the rates of the two periods from `start` recur after each multiple of the period.

    Each season is looked at, in about that many cells, at trial densities (compartment, ...).
    """
    stop = start + 2 * period
    stops = Forcing(replace(system, start=start), stop, quiet=True).first_stops
    edges = np.array([start, *stops[:_MOST_PHASES_COMPARED], stop])
    # A sliver beside a switch is rounding, and need not recur.
    within = (edges[:-1] + 0.38 * np.diff(edges))[np.diff(edges) > _SLIVER * period]
    times = np.concatenate([within, start + period * _PHASES])
    if system.generations:
        times = np.ceil(start) + np.arange(min(2 * period, _MOST_GENERATIONS_COMPARED))
    habitat = np.flatnonzero(system.landscape.mask)
    there = {s: v.flat[habitat[:: 1 + len(habitat) // cells]] for s, v in system.maps.items()}

    def after(shift: float) -> Array:
        state = densities[..., None, None]
        return system.evaluate(system.formulas, state, times[:, None] + shift, there)

    now = after(0)
    allowed = _SAME_RATE * np.nan_to_num(np.abs(now)).max(axis=(-2, -1), keepdims=True)
    with np.errstate(invalid="ignore"):
        return not any((np.abs(after(each * period) - now) > allowed).any() for each in multiples)
