"""The times at which a solver must stop, so that it steps over no season, pulse or cull.

An adaptive step sees a rate only at a few times. If every part of a rate that depends on t is
smooth and monotone during the step, those times show all that it does. So a formula is taken apart
from the inside out. Each part gets knots, between which it is monotone, so that its values at the
knots bound it. A function of that part can then hide nothing between them: bisection of all pieces
at once finds where it switches or turns, and adds those times to its own knots.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import sympy
from numpy.typing import NDArray

from spatialri.engine.control import time_slack
from spatialri.errors import InputError, warn
from spatialri.model.numeric import numpy_function
from spatialri.model.symbols import (
    Difference,
    Equal,
    Expr,
    Floor,
    Jump,
    Larger,
    Less,
    Magnitude,
    Modulo,
    Smaller,
    T,
    Where,
)
from spatialri.numerics import Array
from spatialri.space.system import System

Knots: TypeAlias = NDArray[np.complex128]
"""The real part numbers a place, and the imaginary part is a time. So they sort by both."""
_Measure: TypeAlias = Callable[[Knots], Array]
PERIODIC = (sympy.sin, sympy.cos, sympy.tan, sympy.cot)
_EVEN_KNOTS = 17
_RESOLUTION = 0.6
"""The most that a function's argument may change between knots: in radians, or about by a factor
of e to this power."""
_SATURATED = 100.0
"""Beyond this argument, exp, tanh and the like are too flat to hide anything."""
_TIME_RESOLUTION = 4e-16
_HUGE = 1e300
_FLAT, _STEEPER = 1e-9, 1e-6
"""A rise below the first share of the largest is none. A slope must lead by the second."""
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
        continuous = not system.generations and self.duration > 0
        parts = (part for formula in system.formulas for part in _parts(formula, system))
        self._parts = list(dict.fromkeys(parts)) if continuous else []
        self._places: dict[tuple[Expr, ...], Array] = {}
        self._stops: list[float] = []
        self.wall = math.inf
        """A further stop, which the run may set as it goes."""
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
        stop = min(stop, self.wall)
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


class TooManyKnots(Exception):
    """Ask again for a shorter time, or fewer places."""


class TurningPoints:
    """Of a formula in t and `values`, each of which is a number or an array over the places."""

    def __init__(
        self,
        formula: Expr,
        values: Mapping[Expr, Any],
        places: int,
        window: tuple[float, float],
        most_knots: int,
    ) -> None:
        self.values, self.most_knots = values, most_knots
        self.finest = _TIME_RESOLUTION * max(map(abs, window))
        self.ends: Knots = (np.arange(places)[:, None] + 1j * np.array(window)).ravel()
        self.switches: dict[Expr, Knots] = {}
        """For each part that is not smooth, where it jumps or has a kink."""
        self.turns: list[Knots] = []
        """Where a smooth part has a peak or a trough, and where the whole formula is steepest."""
        self.instants: list[Expr] = []
        """The tests for equality that hold for no length of time."""
        self._knots: dict[Expr, Knots] = {T: self.ends}
        with np.errstate(all="ignore"):
            self.knots = self._knots_of(formula)
            self.turns.append(self._steepest(formula, self.knots))

    def _knots_of(self, part: Expr) -> Knots:
        if not part.has(T):
            return self.ends
        if part not in self._knots:
            self._knots[part] = self._find_knots(part)
        return self._knots[part]

    def _find_knots(self, part: Expr) -> Knots:
        changing = [arg for arg in part.args if arg.has(T)]
        knots = _merged(*map(self._knots_of, changing))
        if isinstance(part, Where):
            return knots
        if part.is_Add or part.is_Mul or isinstance(part, Difference):
            if len(changing) == 1:
                return knots
            return self._with_turns(part, _merged(knots, *self._between_turns(part, changing)))
        if isinstance(part, Jump | Larger | Smaller | Magnitude):
            return self._with_switches(part, knots)
        return self._with_turns(part, self._resolved(part, knots))

    def _between_turns(self, part: Expr, changing: list[Expr]) -> Iterator[Knots]:
        """Knots that keep apart the turns of a sum or product, whose own parts may have none."""
        first, last = self.ends[::2, None], self.ends[1::2, None]
        yield (first + (last - first) * np.linspace(0, 1, _EVEN_KNOTS)).ravel()
        if part.is_Mul:
            for factor in changing:
                yield self._changes(self._measure(Less(0, factor)), self._knots_of(factor))[1]
        elif part.is_polynomial(T) and sympy.count_ops(part) < 60 and sympy.degree(part, T) < 12:
            yield self._knots_of(part.diff(T))

    def _with_switches(self, part: Expr, knots: Knots) -> Knots:
        if isinstance(part, Floor | Modulo):
            inner = part.args[0] / (part.args[1] if isinstance(part, Modulo) else 1)
            branch = Floor(inner)
        else:
            a, b = (*part.args, 0)[:2]
            inner, branch = a - b, part if isinstance(part, Jump) else Less(a, b)
            if isinstance(part, Equal):
                branch = Less(a, b) - Less(b, a)
        knots = _merged(knots, self._knots_of(inner))
        before, self.switches[part] = self._changes(self._measure(branch), knots)
        knots = _merged(knots, before, self.switches[part])
        if isinstance(part, Equal) and inner.diff(T) != 0:
            low, high = self._pieces(knots)
            if not self._measure(part)((low + high) / 2).any():
                self.instants.append(part)
        return knots

    def _with_turns(self, part: Expr, knots: Knots) -> Knots:
        slope = self._measure(part.diff(T))
        # At a knot the slope may be zero, which says nothing of the piece beside it.
        low, high = self._pieces(knots)
        beside = _merged(knots, low + (high - low) / 100, high - (high - low) / 100)
        _, turns = self._changes(lambda at: (slope(at) > 0).astype(np.float64), beside)
        self.turns.append(turns)
        return _merged(knots, turns)

    def _resolved(self, part: Expr, knots: Knots) -> Knots:
        """With enough knots to show the shape of a smooth function, and any pole."""
        for argument in part.args[part.is_Pow :]:
            if argument.has(T):
                inner, periodic = self._measure(argument), isinstance(part, PERIODIC)
                knots = self._refined(inner if periodic else _on_a_log_scale(inner), knots)
        value = self._measure(part)
        size = np.nan_to_num(np.abs(value(knots)), posinf=0.0).max() / 4 + 1 / _HUGE
        return self._refined(lambda at: np.arcsinh(value(at) / size), knots)

    def _refined(self, measure: _Measure, knots: Knots) -> Knots:
        """With knots added until the measure changes little from each to the next."""
        added = [knots]
        for low, high in self._bisection(measure, knots, _RESOLUTION):
            added.append((low + high) / 2)
            if sum(map(len, added)) > self.most_knots:
                raise TooManyKnots
        return _merged(*added)

    def _changes(self, measure: _Measure, knots: Knots) -> tuple[Knots, Knots]:
        """Just before and just after each change in a measure that takes whole values."""
        before, after = [knots[:0]], [knots[:0]]
        for low, high in self._bisection(measure, knots, 0.5):
            found = (high - low).imag <= self.finest
            before.append(low[found])
            after.append(high[found])
        return np.concatenate(before), np.concatenate(after)

    def _bisection(
        self, measure: _Measure, knots: Knots, most: float
    ) -> Iterator[tuple[Knots, Knots]]:
        """Round by round, the ends of the pieces over which a measure changes by more than `most`.

        Each round halves those of the last, unless they are as short as rounding allows.
        """

        def measured(at: Knots) -> Any:
            # Where a formula stops being defined, it changes too.
            return np.stack([at, np.nan_to_num(measure(at).clip(-_HUGE, _HUGE), nan=-_HUGE)])

        known, same_place = measured(knots), np.diff(knots.real) == 0
        low, high = known[:, :-1][:, same_place], known[:, 1:][:, same_place]
        while (changing := np.abs(high[1] - low[1]) > most).any():
            if changing.sum() > self.most_knots:
                raise TooManyKnots
            yield low[0, changing], high[0, changing]
            halved = changing & ((high[0] - low[0]).imag > self.finest)
            low, high = low[:, halved], high[:, halved]
            middle = measured((low[0] + high[0]) / 2)
            low, high = np.hstack([low, middle]), np.hstack([middle, high])

    def _steepest(self, formula: Expr, knots: Knots) -> Knots:
        """The middles of the pieces that are steeper than both their neighbours."""
        (low, high), value = self._pieces(knots), self._measure(formula)
        rises = np.nan_to_num(np.abs(value(high) - value(low)), posinf=0.0)
        slopes = rises / (high - low).imag
        inner = (low.real[:-2] == low.real[2:]) & (rises[1:-1] > _FLAT * rises.max(initial=0))
        own = slopes[1:-1]
        peaks = (own > (1 + _STEEPER) * slopes[:-2]) & (own > (1 - _STEEPER) * slopes[2:])
        return np.asarray(((low + high) / 2)[1:-1][inner & peaks])

    def _pieces(self, knots: Knots) -> tuple[Knots, Knots]:
        """Their two ends, without the slivers that hold a jump."""
        steps = np.diff(knots)
        real = (steps.real == 0) & (steps.imag > 1000 * self.finest)
        return knots[:-1][real], knots[1:][real]

    def _measure(self, formula: Expr) -> _Measure:
        used = tuple(sorted(formula.free_symbols - {T}, key=str))
        function, values = numpy_function((formula,), (T, *used)), [self.values[s] for s in used]

        def measure(at: Knots) -> Array:
            places = at.real.astype(np.intp)
            return np.asarray(
                function(at.imag, *(v[places] if np.ndim(v) else v for v in values))[0]
            )

        return measure


def _on_a_log_scale(measure: _Measure) -> _Measure:
    return lambda at: np.arcsinh(measure(at).clip(-_SATURATED, _SATURATED))


def _merged(*groups: Knots) -> Knots:
    return groups[0] if len(groups) == 1 else np.unique(np.concatenate(groups))
