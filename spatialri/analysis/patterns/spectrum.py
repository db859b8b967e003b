"""The leading modes of a steady state, and what each of them is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialri.analysis.patterns.linear import EPSILON, Linearisation
from spatialri.analysis.patterns.newton import Solution
from spatialri.analysis.patterns.scheme import BOUNDLESS, TRACE, Scheme, Unknowns, when_rare
from spatialri.model.numeric import Array

SYMMETRIES = ("translation", "conserved total")
"""Kinds of mode that lead to an equivalent state, or that no disturbance of shape can excite."""


@dataclass(frozen=True, eq=False)
class Mode:
    eigenvalue: complex
    """In generations, the multiplier."""
    rate: float
    """Of growth: the eigenvalue's real part, or the logarithm of the multiplier's size."""
    rounding: float
    shape: Any
    """(variable, row, column)"""
    period: float | None
    kind: str = "shape"
    """Or "invasion", "line of equilibria", or one of SYMMETRIES."""
    invader: int | None = None

    @property
    def resolved(self) -> bool:
        return abs(self.rate) > self.rounding


def modes_of(solution: Solution, count: int = 4) -> list[Mode]:
    """At least `count` modes if there are that many, and all slow ones, from the fastest."""
    linear, scheme, state = solution.linear, solution.scheme, solution.state
    modes = _modes(linear, count + sum(scheme.landscape.periodic), solution.error)
    modes = _with_translations(_with_neutral_kinds(modes, linear), linear)
    for index, absent in enumerate(scheme.landscape.mask & ~linear.unknowns.free):
        if absent.any():
            modes.append(_invasion(scheme, state, index, absent))
    return sorted(modes, key=lambda mode: (-mode.rate, -mode.eigenvalue.imag))


def leader(modes: list[Mode]) -> Mode:
    """The mode that decides stability."""
    deciding = [mode for mode in modes if mode.kind not in SYMMETRIES] or modes
    growing = [mode for mode in deciding if mode.rate > mode.rounding]
    doubtful = [mode for mode in deciding if mode.kind == "shape" and not mode.resolved]
    return (growing or doubtful or deciding)[0]


def _modes(linear: Linearisation, count: int, error: float) -> list[Mode]:
    """The slow modes in their own order, and then others."""
    if not linear.size:
        return []
    slow = linear.slow
    values, vectors = linear.leading(count + len(slow.values))
    growth = np.abs(1 + values) if linear.scheme.generations else values.real
    fast = [i for i in np.argsort(-growth) if abs(values[i]) >= linear.limit][:count]
    sensitivity = np.abs(slow.left * slow.right).sum(axis=0) * linear.pace
    found = [
        *zip(slow.values, slow.right.T, slow.rounding + 4 * error * sensitivity, strict=True),
        *((values[i], vectors[:, i], 1e-8 * (abs(values[i]) + linear.pace)) for i in fast),
    ]
    return [_mode(linear, complex(value), *rest) for value, *rest in found]


def _mode(linear: Linearisation, value: complex, vector: Any, rounding: float) -> Mode:
    if abs(value.imag) <= rounding:
        value = complex(value.real)
    shape = linear.unknowns.unpack(vector / vector[np.abs(vector).argmax()])
    if not linear.scheme.generations:
        return Mode(value, value.real, float(rounding), shape, _period(value.imag))
    # log1p keeps the digits of a multiplier that is all but 1.
    growth = np.log1p(max(2 * value.real + abs(value) ** 2, EPSILON - 1)) / 2
    return Mode(1 + value, float(growth), float(rounding), shape, _period(np.angle(1 + value)))


def _period(turn: Any) -> float | None:
    return float(2 * np.pi / abs(turn)) if turn else None


def _invasion(scheme: Scheme, state: Array, index: int, absent: Any) -> Mode:
    """A trace of the variable, rather than none, gives the limit of rates that are 0/0."""
    free = np.zeros(state.shape, dtype=bool)
    free[index] = absent
    state = state + TRACE * free
    births, deaths, error = (rates[absent] for rates in when_rare(scheme.system, state, index))
    if (births - deaths).max() > BOUNDLESS:
        return Mode(complex(BOUNDLESS), BOUNDLESS, 0.0, 1.0 * free, None, "invasion", index)
    linear = scheme.linearised(state, Unknowns(free, np.ones(len(state))))
    mode = max(_modes(linear, 1, 0.0), key=lambda mode: mode.rate)
    # The residents' densities are known only to rounding.
    rounding = mode.rounding + float(error.max() + 1e-12 * np.abs(births).max())
    return replace(mode, kind="invasion", invader=index, rounding=rounding)


def _with_neutral_kinds(modes: list[Mode], linear: Linearisation) -> list[Mode]:
    """Name the modes that are zero because totals are conserved or proportions are free."""
    slow, unknowns, scheme = linear.slow, linear.unknowns, linear.scheme
    zeros = [i for i in range(len(slow.values)) if not modes[i].resolved]
    if not zeros:
        return modes
    regions = np.broadcast_to(scheme.landscape.regions, unknowns.free.shape)[unknowns.free]
    areas = np.broadcast_to(scheme.landscape.relative_areas, unknowns.free.shape)[unknowns.free]
    groups = np.unique(unknowns.variable + len(linear.state) * regions, return_inverse=True)[1]

    def is_multiple(vector: Any, pattern: Array) -> bool:
        """Of the pattern, for each variable in each piece of habitat."""
        sums = np.zeros(groups.max() + 1, dtype=complex)
        np.add.at(sums, groups, vector * pattern)
        fitted = (sums / np.bincount(groups, pattern**2))[groups] * pattern
        return bool(np.linalg.norm(vector - fitted) < 1e-5 * np.linalg.norm(vector))

    shaken = linear.state * np.random.default_rng(0).uniform(0.8, 1, (len(linear.state), 1, 1))
    change = unknowns.pack(scheme.change(shaken))
    size = unknowns.pack(scheme.turnover(shaken) * shaken) + np.abs(change)
    for i in zeros:
        left = slow.left[:, i]
        unchanged = abs(left @ change) <= 1e-7 * (np.abs(left) @ size) + slow.noise[i]
        if unchanged and is_multiple(left, areas):
            modes[i] = replace(modes[i], kind="conserved total")
        elif is_multiple(slow.right[:, i], unknowns.pack(linear.state)):
            modes[i] = replace(modes[i], kind="line of equilibria")
    return modes


def _with_translations(modes: list[Mode], linear: Linearisation) -> list[Mode]:
    """Round a periodic axis along which all places are alike, a pattern may lie anywhere."""
    scheme, unknowns = linear.scheme, linear.unknowns
    places = [scheme.landscape.mask, *scheme.system.maps.values()]
    places += scheme.system.borders.sources.values()
    slides = [
        unknowns.pack(np.roll(linear.state, 1, axis) - np.roll(linear.state, -1, axis))
        for axis, periodic in zip((-1, -2), scheme.landscape.periodic, strict=True)
        if periodic and not any(np.diff(values, axis=axis).any() for values in places)
    ]
    if not slides or not modes:
        return modes
    # Stripes have one such mode, even if they run at a slant.
    directions, sizes, _ = np.linalg.svd(np.transpose(slides), full_matrices=False)
    shapes = np.array([unknowns.pack(mode.shape) for mode in modes]).T
    shapes = shapes / np.linalg.norm(shapes, axis=0)
    for slide in directions.T[sizes > max(1e-7 * np.sqrt(linear.size), 0.05 * sizes[0])]:
        weights = np.linalg.lstsq(shapes, slide)[0]
        if np.linalg.norm(shapes @ weights - slide) < 0.3:
            taken = [mode.kind != "shape" for mode in modes]
            best = int(np.where(taken, 0, np.abs(weights)).argmax())
            modes[best] = replace(modes[best], kind="translation")
    return modes
