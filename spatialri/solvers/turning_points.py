"""Find the times at which a formula in t jumps, turns or is steepest, however briefly.

The formula is taken apart from the inside out. Each part gets knots, between which it is monotone,
so that its values at the knots bound it. A function of that part can then hide nothing between
them: bisection finds where it switches or turns, and adds those times to its own knots.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import sympy
from numpy.typing import NDArray

from spatialri.model.numeric import Array, numpy_function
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
        self.finest = 4e-16 * max(map(abs, window))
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
        size = np.nan_to_num(np.abs(value(knots)), posinf=0.0).max() / 4 + 1e-300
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
            return np.stack([at, np.nan_to_num(measure(at).clip(-1e300, 1e300), nan=-1e300)])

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
        inner = (low.real[:-2] == low.real[2:]) & (rises[1:-1] > 1e-9 * rises.max(initial=0))
        peaks = (slopes[1:-1] > (1 + 1e-6) * slopes[:-2]) & (slopes[1:-1] > (1 - 1e-6) * slopes[2:])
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
