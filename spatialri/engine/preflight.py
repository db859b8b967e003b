"""Refuse a run whose rates make no sense from the start, before anything is compiled."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import sympy

from spatialri.engine.trait_ranges import first_out_of_range
from spatialri.errors import InputError, SimulationError
from spatialri.model.equations import Balance, Flow
from spatialri.model.rates import Quantity
from spatialri.model.symbols import ONE, ZERO, Expr, Larger, Less, LessEqual, Where, gross
from spatialri.model.total_births import divides_by
from spatialri.numerics import Array
from spatialri.space.system import System

_CELLS_AT_ONCE = 1 << 16
_MOST_SPELLS_CHECKED = 400
ROUNDING = 1e-12
"""How far a rate may lie outside its range."""
_OVERSHOOT = 1e-3
"""A solver's error can take a rate past zero by this share of the terms that cancel in it."""
PARAMETER_SAMPLES = 100
"""A parameter that follows time is checked at so many even steps over a run."""
_DIVIDED_BY_ZERO = -1e30
_BIRTHS: tuple[Quantity, ...] = ("birth", "supply", "gains")
_TRACES, _DIVERGING = (1e-40, 1e-80), 1.5
"""Births diverge if they grow by that factor from the first of these densities to the second."""
_MOMENT, _SHORTEST_MOMENT = 1e-9, 1e-100
_FIRST_ARRIVALS = 1e-20
"""The share of its peak with which a compartment is about to reach the cells that it is not in."""


class Limit(NamedTuple):
    """The range of one of the local rates, and its name in a message."""

    slot: Quantity
    what: str
    low: float
    high: float = math.inf
    advice: str = ""


def limits(system: System, individuals: bool) -> list[Limit]:
    """The range of each of a species' rates per head."""
    if system.generations:
        advice = (
            " In generations, let density act on births (as beverton_holt does), or raise survival."
        )
        if not system.census.stages:
            advice += " Those who arrive from another stage are births, unless you type in stages."
        return [
            Limit("birth", "number of offspring per head", 0.0),
            Limit("death", "chance of dying", 0.0, 1.0, advice),
            Limit("mobility", "dispersal", 0.0),
        ]
    low, advice = (
        (0.0, " Demographic noise needs births and deaths apart.")
        if individuals
        else (-math.inf, "")
    )
    return [
        Limit("birth", "birth rate", low, advice=advice),
        Limit("death", "death rate", low, advice=advice),
        Limit("mobility", "mobility", 0.0),
    ]


def unsupplied_growth(system: System) -> tuple[Expr, ...]:
    """Each compartment's own births less its deaths. Unlike growth, it holds where that is 0."""
    pairs = zip(system.rates.formulas("birth"), system.rates.formulas("death"), strict=True)
    return tuple(birth - death for birth, death in pairs)


def links_in_range(
    own: Balance,
    *,
    chances: bool,
    densities: Sequence[Expr] = (),
    clutches: Mapping[Expr, Expr] = MappingProxyType({}),
) -> Expr:
    """1 if no flow from a stage to the others is negative, nor its `chances` too high; else 0.

    A rate that reads one of the `densities` is allowed for their error. The births of genotypes
    have the sign of their `hybrids.clutches`, which is cheaper to test.
    """
    rates = [rate for _, rate in (*own.offspring, *own.moves)]
    rates = [own.symbol * clutches[rate] if rate in clutches else rate for rate in rates]
    tests = []
    if chances and own.moves:
        rates.append(own.dying)
        tests.append(LessEqual(own.death, 1 + ROUNDING))
    for rate in dict.fromkeys(rates):
        slack = _OVERSHOOT * gross(rate) if rate.has(*densities) else ZERO
        tests.append(LessEqual(-ROUNDING - slack, rate))
    return Where(own.symbol, sympy.Mul(*tests), ONE)


def links_fit(system: System, *, exact: bool) -> list[Expr]:
    """`links_in_range` for every compartment, where densities are `exact` or have some error."""
    chances, densities = system.generations, () if exact else system.densities
    return [links_in_range(own, chances=chances, densities=densities) for own in system.balances]


class _Check(NamedTuple):
    """A formula that must keep to a limit wherever `applies` is not zero."""

    subject: str
    formula: Expr
    applies: Expr
    limit: Limit


def _link_checks(system: System) -> list[_Check]:
    checks, positive = [], Limit("supply", "", 0.0)
    for index, own in enumerate(system.balances):
        # With hybrids a mother's births are shared out, so none of them can stand for deaths.
        alike = [(index, own.birth)] * (system.census.hybrids and index < system.census.organisms)
        for is_birth, flows in ((True, (*own.offspring, *alike)), (False, own.moves)):
            for target, rate in flows:
                # In continuous time, a stage that is being entered is as good as occupied.
                soon = ZERO if system.generations else Less(0, own.supply) * Less(rate, 0)
                subject = system.describe(Flow(index, target, rate, is_birth))
                checks.append(_Check(subject, rate, own.symbol + soon, positive))
        if system.generations and own.moves:
            total = sum((rate for _, rate in own.moves), Larger(own.dying, 0))
            subject = (
                f"sum of the chances that {system.names[index]!r} dies or becomes another stage"
            )
            checks.append(_Check(subject, total, own.symbol, positive._replace(high=1.0)))
    return checks


def _own_checks(system: System, individuals: bool) -> list[_Check]:
    checks, species_limits = [], limits(system, individuals)
    field_limits = [Limit("growth", "growth rate", -math.inf), Limit("mobility", "mobility", 0.0)]
    balances = system.balances[: system.census.first_carrier]
    for index, (name, own) in enumerate(zip(system.names, balances, strict=False)):
        formulas = {
            # Births such as u*v/h are a supply, which counts as it was typed: per head.
            "birth": own.birth + own.influx / own.symbol,
            "death": own.dying,
            "growth": own.birth - own.death,
            "mobility": own.transport.coefficient,
        }
        for limit in species_limits if index < system.census.organisms else field_limits:
            applies = ONE if limit.slot == "mobility" else own.symbol
            if limit.high == 1:
                # A chance that divides by the density is out of range in an empty cell too.
                applies += Less(own.dying, _DIVIDED_BY_ZERO)
            checks.append(_Check(f"{limit.what} of {name!r}", formulas[limit.slot], applies, limit))
    return checks


def first_fault(
    system: System, state: Array, time: float, individuals: bool, noise: Array | None = None
) -> str | None:
    """What is wrong with the rates per head at one replicate's state, if anything."""
    checks = [*_link_checks(system), *_own_checks(system, individuals)]
    return first_out_of_range(system, state, time) or _first_failed(
        checks, system, state, time, noise
    )


def first_bad_link(system: System, state: Array, time: float) -> str | None:
    """As `first_fault`, of the flows between stages alone."""
    return _first_failed(_link_checks(system), system, state, time, None)


def _first_failed(
    checks: list[_Check], system: System, state: Array, time: float, noise: Array | None
) -> str | None:
    landscape = system.landscape
    formulas = [formula for check in checks for formula in (check.formula, check.applies)]
    maps = {**system.maps, **dict(zip(system.noise, () if noise is None else noise, strict=False))}
    stride = max(1, _CELLS_AT_ONCE // landscape.plane[1])
    for first in range(0, landscape.plane[0] if checks else 0, stride):
        rows = slice(first, first + stride)
        part = {s: np.broadcast_to(values, landscape.plane)[rows] for s, values in maps.items()}
        rates = system.evaluate(formulas, state[:, rows], time, part)
        for check, values, applies in zip(checks, rates[::2], rates[1::2], strict=True):
            limit, matters = check.limit, landscape.mask[rows] & (applies > 0)
            fits = (values >= limit.low - ROUNDING) & (values <= limit.high + ROUNDING)
            fits &= np.isfinite(values) | (limit.slot == "death")
            for row, column in np.argwhere(matters & ~fits)[:1]:
                value = values[row, column]
                wanted = (
                    f"lie between 0 and {limit.high:g}"
                    if limit.high < math.inf
                    else "not be negative"
                )
                reason = (
                    f"it must {wanted}.{limit.advice}"
                    if math.isfinite(value)
                    else "it must be a finite number."
                )
                return (
                    f"The {check.subject} is {value:.6g} at t = {time:g}, "
                    f"{landscape.describe_cell(first + row, column)}, but {reason}"
                )
    return None


def check_births(system: System, state: Array, time: float, *, soon: bool = False) -> None:
    """Stop at total births that grow without bound as a density that is zero is approached.

    With `soon`, those that will be infinite a moment later count too.
    """
    mask = system.landscape.mask
    if soon:
        time += _MOMENT * abs(time) + _SHORTEST_MOMENT
        spread = np.maximum(state, _FIRST_ARRIVALS * state.max(axis=(1, 2), keepdims=True))
    own = list(zip(system.names, *map(system.rates.formulas, _BIRTHS), strict=True))
    own = own[: system.census.first_carrier]
    read = [(birth + supply).free_symbols for _, birth, supply, _ in own]
    for divisor, n in enumerate(system.densities[: system.census.first_carrier]):
        for (born, birth, supply, births), used in zip(own, read, strict=True):
            dividing = n in used and divides_by(birth + supply, n, system.constants)
            if not (dividing and (empty := mask & (state[divisor] == 0)).any()):
                continue
            trial, totals = (spread if soon else state).copy(), []
            for trace in _TRACES:
                trial[divisor] = trace
                totals.append(system.evaluate([births], trial, time)[0])
            unbounded = (totals[1] > _DIVERGING * np.abs(totals[0])) | (totals[1] == np.inf)
            for row, column in np.argwhere(empty & unbounded)[:1]:
                name = system.compartments[divisor].name
                raise SimulationError(
                    f"The run stopped at t = {time if abs(time) > _SHORTEST_MOMENT else 0:.6g}, "
                    f"{system.landscape.describe_cell(row, column)}, for {born!r}: its "
                    f"births are infinite where {name!r} is absent. Births are per head, and times "
                    f"the density of {born!r} they must stay finite, as u*v/h does for h."
                )


def check_start(
    system: System, state: Array, stop: float, stops: Sequence[float], individuals: bool
) -> None:
    """Of a run from `system.start`. `stops` divide it into spells, as `Forcing` finds them."""
    check_parameters(system, system.start, stop, stops)
    check_rates(system, state[0], system.start, individuals)


def check_rates(system: System, state: Array, time: float, individuals: bool) -> None:
    """At one replicate's state."""
    check_births(system, state, time)
    if fault := first_fault(system, state, time, individuals):
        raise InputError(fault)


def check_parameters(
    system: System,
    start: float,
    stop: float,
    stops: Sequence[float],
    samples: int = PARAMETER_SAMPLES,
) -> None:
    """Those that follow time: at even steps, and within each spell between two of `stops`."""
    spells = spell_middles(start, stop, stops)[:_MOST_SPELLS_CHECKED]
    times = np.sort([*np.linspace(start, stop, samples + 1), *spells])
    system.check_parameters(np.unique(np.floor(times[:-1])) if system.generations else times)


def spell_middles(start: float, stop: float, stops: Sequence[float]) -> Array:
    """Of the spells into which `stops` divide the time from `start` to `stop`."""
    edges = np.array([start, *(time for time in stops if start < time < stop), stop])
    return np.asarray((edges[1:] + edges[:-1]) / 2)
