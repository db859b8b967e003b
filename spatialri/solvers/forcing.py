"""The times at which a solver must stop, so that it steps over no season, pulse or cull.

An adaptive step sees a rate only at a few times. If every part of a rate that depends on t is
smooth and monotone during the step, those times show all that it does.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialri.errors import InputError, warn
from spatialri.model.numeric import Array
from spatialri.model.symbols import Expr, Jump, T, Where
from spatialri.solvers.control import time_slack
from spatialri.solvers.turning_points import Knots, TooManyKnots, TurningPoints
from spatialri.space.system import System

_KNOTS_IN_ONE_PLACE = 50_000
_KNOTS_IN_ALL_PLACES = 1_000_000
_FEWEST_PLACES = 16
_MOST_WINDOWS = 100_000
_MOST_STOPS = 10**7


class Forcing:
    """Stops are worked out for one window of time after another, as the run reaches it."""

    def __init__(self, system: System, until: float, *, quiet: bool = False) -> None:
        self.system, self.quiet, self.slack = system, quiet, time_slack(system.start, until)
        self.duration = self._window = until - system.start
        continuous = system.model.time == "continuous" and self.duration > 0
        parts = (part for formula in system.formulas for part in _parts(formula, system))
        self._parts = list(dict.fromkeys(parts)) if continuous else []
        self._places: dict[tuple[Expr, ...], Array] = {}
        self._stops: list[float] = []
        self._known_from, self._known_until = -math.inf, system.start if self._parts else math.inf
        self.next_stop(system.start, until)
        self.first_stops = [time for time in self._stops if time < until]

    def next_stop(self, time: float, stop: float) -> float:
        """The first after `time`, or `stop` if none comes clearly before that."""
        if time + self.slack < self._known_from:
            self._known_until, self._window = self.system.start, self.duration
        while time + self.slack >= self._known_until:
            self._known_from = self._known_until
            self._look_ahead()
        index = bisect.bisect_right(self._stops, time + self.slack)
        upcoming = self._stops[index] if index < len(self._stops) else self._known_until
        return upcoming if upcoming + self.slack < stop else stop

    def _look_ahead(self) -> None:
        start = self._known_until
        while self._window * _MOST_WINDOWS > self.duration:
            try:
                stops = [self._stops_of(part, start, start + self._window) for part in self._parts]
            except TooManyKnots:
                self._window /= 8
            else:
                self._stops = np.unique(np.concatenate(stops)).tolist()
                self._known_until = start + self._window
                return
        raise _too_often(start)

    def _stops_of(self, part: Expr, start: float, stop: float) -> Array:
        maps = tuple(symbol for symbol in self.system.maps if part.has(symbol))
        places = self._distinct_places(maps)
        points = self._turning_points(part, maps, places[:, :1], start, stop)
        if points.instants and not self.quiet:
            self.quiet = True
            warn(
                "A rate tests a function of t with ==, which in continuous time holds only for "
                "an instant and so does nothing. Give the time a length, as in mod(t, 1) < 0.1, "
                "or use an event."
            )
        if places.shape[1] == 1:
            return _marks(points).imag

        count = max(_FEWEST_PLACES, _KNOTS_IN_ALL_PLACES // (len(points.knots) + 20))
        sampled = count < places.shape[1]
        places = _sample(places, count) if sampled else places
        points = self._turning_points(part, maps, places, start, stop)
        # Landing on a jump takes one step, and finding it by trial takes many.
        exact = [
            knots.imag
            for each, knots in points.switches.items()
            if not each.has(*maps) or (isinstance(each, Jump) and not sampled)
        ]
        stops, grains = self._within_spells(_marks(points))
        if sampled and len(stops):
            # The other places may have their short spells at any time in between.
            margin = np.ptp(stops) / 10 if stop - start >= self.duration - self.slack else math.inf
            first, last = max(start, stops.min() - margin), min(stop, stops.max() + margin)
            grain = np.quantile(grains, 0.1, method="lower")
            if last - first > _MOST_STOPS * grain:
                raise _too_often(start)
            exact.append(np.arange(first, last, grain))
        return np.concatenate([*exact, stops])

    def _turning_points(
        self, part: Expr, maps: tuple[Expr, ...], places: Array, start: float, stop: float
    ) -> TurningPoints:
        values: dict[Expr, Any] = {**self.system.constants, **dict(zip(maps, places, strict=True))}
        most = _KNOTS_IN_ONE_PLACE if places.shape[1] == 1 else _MOST_STOPS
        return TurningPoints(part, values, places.shape[1], (start, stop), most)

    def _distinct_places(self, maps: tuple[Expr, ...]) -> Array:
        """(map, place): each combination of values that the habitat has."""
        if not maps:
            return np.zeros((0, 1))
        if maps not in self._places:
            table = np.array([self.system.maps[s][self.system.landscape.mask] for s in maps])
            self._places[maps] = np.unique(table, axis=1 if len(maps) > 1 else None).reshape(
                len(maps), -1
            )
        return self._places[maps]

    def _within_spells(self, marks: Knots) -> tuple[Array, Array]:
        """A stop within each spell between two marks of one place, and its grain.

        A stop is a multiple of its grain, a power of two, so that spells which overlap share it.
        """
        steps = np.diff(marks)
        spells = (steps.real == 0) & (steps.imag > 4 * self.slack)
        grains = 2 ** np.floor(np.log2(steps.imag[spells] / 2))
        middles = (marks[:-1] + steps / 2).imag[spells]
        return np.round(middles / grains) * grains, grains


def _too_often(time: float) -> InputError:
    return InputError(
        f"From t = {time:g} on, a rate switches or turns too often for a run to follow. Check the "
        "unit of t, or use the rate's average."
    )


def _parts(formula: Expr, system: System) -> Iterator[Expr]:
    """The largest parts that depend on t and no density. Maps are kept out where they can be."""
    if not formula.has(T):
        return
    combines = formula.is_Add or formula.is_Mul
    unwanted = (*system.densities, *(system.maps if combines or formula.func is Where else ()))
    if not formula.has(*unwanted):
        yield formula
        return
    args = list(formula.args)
    if combines:
        alone = [arg for arg in args if not arg.has(*system.densities, *system.maps)]
        args = [formula.func(*alone), *(arg for arg in args if arg not in alone)]
    for arg in args:
        yield from _parts(arg, system)


def _marks(points: TurningPoints) -> Knots:
    return np.unique(np.concatenate([*points.turns, *points.switches.values()]))


def _sample(places: Array, count: int) -> Array:
    """Evenly spaced in their order, and with the lowest and highest value of each map."""
    even = np.linspace(0, places.shape[1] - 1, count).astype(int)
    return places[:, np.unique([*even, *places.argmin(axis=1), *places.argmax(axis=1)])]
