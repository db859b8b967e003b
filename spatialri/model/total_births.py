"""Births that go on where a variable is absent, as those of hybrids, larvae and immigrants do.

Rates are per head, so such births are written with a division by the variable's own density:
u*v/h. Here that density is cancelled in symbols, which leaves total births that hold at h = 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import sympy

from spatialri.model.equations import Flow
from spatialri.model.formula import number
from spatialri.model.symbols import ONE, ZERO, Expr, Larger, Less, Magnitude, Smaller, Where

Constants = Mapping[Expr, float]


def with_totals(
    flows: tuple[Flow, ...],
    densities: Sequence[Expr],
    constants: Constants,
    nonnegative: Callable[[], Collection[Expr]],
    *,
    generations: bool,
) -> tuple[Flow, ...]:
    """The same equations, with each gain that does not vanish with density as a flow of its own.

    `nonnegative` gives the maps that are known to be so.
    """
    result = []
    for flow in flows:
        own = flow.source
        if own is None or flow.is_transfer or not divides_by(flow.rate, densities[own], constants):
            result.append(flow)
            continue
        n, sign = densities[own], 1 if flow.is_birth else -1  # A negative death rate is a gain too.
        per_head, total = _split(sign * flow.rate, n, constants, [*densities, *nonnegative()])
        if generations and not flow.is_birth and total != 0:
            # A negative chance must stop a run, in an empty cell too.
            per_head, total = -flow.rate, Where(n, 0, Where(Less(0, total), sympy.nan, 0))
        result.append(replace(flow, rate=sign * per_head) if total != 0 or flow.is_birth else flow)
        target = own if flow.target is None else flow.target
        result += [Flow(None, target, total, flow.is_birth)] * (total != 0)
    return tuple(result)


def divides_by(formula: Expr, n: Expr, constants: Constants) -> bool:
    """Whether a denominator in the formula is zero wherever the density `n` is."""
    powers = (power for power in formula.atoms(sympy.Pow) if not power.exp.is_nonnegative)
    return any(p.base.has(n) and _factored(p.base, n, constants)[0] > 0 for p in powers)


def outlasts(rate: Expr, densities: Iterable[Expr], constants: Constants) -> bool:
    """Whether a rate per head gives a total that does not vanish as all these densities do."""
    share = sympy.Dummy()
    scaled = rate.xreplace({n: share * n for n in densities})
    return divides_by(scaled, share, constants) and _factored(scaled, share, constants)[0] <= -1


def _split(
    gain: Expr, n: Expr, constants: Constants, nonnegative: Collection[Expr]
) -> tuple[Expr, Expr]:
    """(per head, in total), where n * gain = n * per head + in total."""
    order, rest = _factored(gain, n, constants)
    known = {**{symbol: sympy.Dummy(positive=True) for symbol in nonnegative}, **constants}
    if -1 < order < 0:  # No births at zero density, where those per head are infinite.
        return Where(n, gain, 0), ZERO
    if order > -1 or (at_zero := _at(rest, {**known, n: 0})).is_nonpositive:
        return gain, ZERO
    total = rest
    # Births that are truly infinite must stop a run, rather than pass for a large number.
    if order < -1 or sympy.zoo in sympy.Mul.make_args(at_zero):
        total = Where(n, rest * n ** number(order + 1), Where(Less(0, rest), sympy.oo, 0))
    if _at(rest, known).is_nonnegative:
        return ZERO, total
    # Where it is a loss, as a fixed harvest is, it stays per head and so ends at zero density.
    return Where(Less(rest, 0), gain, 0), Where(Less(rest, 0), 0, total)


def _factored(formula: Expr, n: Expr, constants: Constants) -> tuple[float, Expr]:
    """(order, rest), where formula = n^order * rest, and in general rest is finite and not zero
    at n = 0. Zero itself has an infinite order."""
    if not formula.has(n):
        return (math.inf if _at(formula, constants) == 0 else 0), formula
    if formula == n:
        return 1, ONE
    if formula.is_Mul:
        orders, rests = zip(*(_factored(arg, n, constants) for arg in formula.args), strict=True)
        return round(sum(orders), 12), sympy.Mul(*rests)
    if formula.is_Pow and (exponent := _at(formula.exp, constants)).is_Number:
        order, rest = _factored(formula.base, n, constants)
        if math.isfinite(order):
            return round(order * float(exponent), 12), rest**formula.exp
    order, rest = 0, formula
    if formula.is_Add or isinstance(formula, Where | Larger | Smaller | Magnitude):
        condition = formula.args[: isinstance(formula, Where)]
        parts = [_factored(arg, n, constants) for arg in formula.args[len(condition) :]]
        order = min(own for own, _ in parts)
        scaled = (
            part * n ** number(own - order) if own < math.inf else ZERO for own, part in parts
        )
        rest = formula.func(*condition, *scaled)
    # L'Hopital's rule, for such as 1 - exp(-n).
    if _at(rest, {n: 0}) == 0:
        slope = _at(rest.diff(n), {n: 0})
        if slope != 0 and not slope.has(sympy.nan, sympy.zoo):
            return order + 1, Where(rest, rest / n, slope)
    return order, rest


def _at(formula: Expr, values: Mapping[Expr, object]) -> Expr:
    used = formula.free_symbols & values.keys()
    return formula.xreplace({s: ZERO if values[s] == 0 else sympy.S(values[s]) for s in used})
