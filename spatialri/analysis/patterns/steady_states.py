"""Newton's method for a steady pattern.

A plain step divides by the smallest eigenvalue, and so throws a front that is almost free to
slide across the landscape. Here slow modes are first held where they are while all else settles.
Then they are released, and if they come to no rest nearby, the held state and its drift are the
answer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialri.analysis.patterns.linearisation import EPSILON, Linearisation, linearise
from spatialri.analysis.patterns.results import cells_in_words
from spatialri.engine.discretisations.discretisation import (
    AT_ONCE,
    BOUNDLESS,
    FLOOR,
    TRACE,
    Discretisation,
    Unknowns,
    scales_of,
    when_rare,
)
from spatialri.errors import InputError, SimulationError
from spatialri.model.numeric import Array
from spatialri.numerics.newton import NoConvergence

NEARBY = 0.1
"""A state is the one asked about if no density differs by more than this share of its peak."""
_CONVERGED = 1e-9
_LOST = 1e-10
_LONGEST_STEP = 0.5
_MOST_FACTORISATIONS = 30
_MOST_RELEASES = 40


@dataclass(frozen=True, eq=False)
class SteadyState:
    """A state in which all has come to rest, except perhaps for a drift along slow modes."""

    linear: Linearisation
    error: float
    """The last correction, relative to each variable's peak."""

    @property
    def discretisation(self) -> Discretisation:
        return self.linear.discretisation

    @property
    def state(self) -> Array:
        return self.linear.state

    def shares(self) -> Any:
        """Each slow mode's share of the rate of change; zero where it is only rounding."""
        linear = self.linear
        shares = linear.slow.left.T @ linear.unknowns.pack(self.discretisation.change(self.state))
        return np.where(np.abs(shares) > linear.slow.noise, shares, 0.0)

    def drift(self) -> float:
        """The fastest change of a density that is left, relative to its peak."""
        return float(np.abs((self.linear.slow.right @ self.shares()).real).max(initial=0.0))


def steady_state(
    discretisation: Discretisation, start: Array, within: float = NEARBY, lost: Any = 0.0
) -> SteadyState:
    """The steady state that Newton's method finds from `start` (variable, row, column).

    Slow modes move by no more than `within`. A variable is absent where it is not above `lost`.
    """
    start = np.where(discretisation.landscape.mask, start, 0.0)
    current = relax(discretisation, start, discretisation.unknowns(start, scales_of(start), lost))
    held, unknowns = current.state, current.linear.unknowns
    released = False
    for _ in range(_MOST_RELEASES):
        slow, shares = current.linear.slow, current.shares()
        if not shares.any():
            return current
        if (np.abs(slow.values) <= slow.rounding)[shares != 0].any():
            break
        step = -(slow.right @ (shares / np.where(shares != 0, slow.values, 1.0))).real
        length = np.abs(step).max()
        if length < 1e-13:
            return current
        free = current.linear.unknowns
        state = advanced(current.state, step * min(1.0, 0.3 / length), free)
        if distance(state, held, len(discretisation.system.species)) > within:
            break
        del current  # Its factors take most of the memory.
        try:
            current, released = relax(discretisation, state, free), True
        except NoConvergence:
            return relax(discretisation, held, unknowns)
    return relax(discretisation, held, unknowns) if released else current


def relax(discretisation: Discretisation, state: Array, unknowns: Unknowns) -> SteadyState:
    """Settle all but the slow modes. A linearisation is used for as long as it works well."""
    state = advanced(state, np.zeros(unknowns.size), unknowns)
    for _ in range(_MOST_FACTORISATIONS):
        linear = linearise(discretisation, state, unknowns)
        step = correction(linear, state)
        length = first = float(np.abs(step).max(initial=0.0))
        if not np.isfinite(length):
            raise NoConvergence("the rates of change are not finite there")
        while length > 0:
            trial, following, damped = _damped(linear, state, step)
            shorter = float(np.abs(following).max())
            if shorter > 0.5 * length and length < _CONVERGED:
                break  # Only rounding is left.
            state, step, ratio, length = trial, following, shorter / length, shorter
            if damped or ratio > 0.3 or length < 1e-16:
                break
        if first < 1e-14 or (first < _CONVERGED and state is linear.state):
            return SteadyState(linear, first)
        del linear
        remaining = discretisation.unknowns(state, unknowns.scales, _LOST * unknowns.scales)
        unknowns = Unknowns(unknowns.free & remaining.free, unknowns.scales)
        state = np.where(unknowns.free, state, 0.0)
        if first < _CONVERGED:
            return SteadyState(linearise(discretisation, state, unknowns), length)
    raise NoConvergence(f"its steps were still {length:.2g} of the peak density")


def correction(linear: Linearisation, state: Array) -> Array:
    change = linear.unknowns.pack(linear.discretisation.change(state))
    if not linear.size or not np.isfinite(change).all():
        return change
    return -linear.solve(change)


def _damped(linear: Linearisation, state: Array, step: Array) -> tuple[Array, Array, bool]:
    """The state after as much of the step as shortens the next, that step, and if it was cut."""
    length = np.abs(step).max()
    share = min(1.0, _LONGEST_STEP * max(1.0, linear.unknowns.pack(state).max()) / length)
    for _ in range(9):
        trial = advanced(state, share * step, linear.unknowns)
        following = correction(linear, trial)
        if length < _CONVERGED or np.linalg.norm(following) < np.linalg.norm(step):
            return trial, following, share < 1
        share /= 2
    raise NoConvergence("no step brought the state closer to rest")


def advanced(state: Array, step: Array, unknowns: Unknowns) -> Array:
    """A density that the step would make negative falls to a thousandth instead."""
    vector = unknowns.pack(state)
    moved = vector + step
    return unknowns.unpack(np.maximum(np.where(moved > 0, moved, 1e-3 * vector), FLOOR))


def distance(state: Array, other: Array, species: int) -> float:
    """The largest difference, relative to each variable's peak. A scarce species counts less."""
    peaks = np.maximum(state, other).max(axis=(1, 2))
    peaks[:species] = np.maximum(peaks[:species], 0.05 * peaks[:species].max())
    return float((np.abs(state - other).max(axis=(1, 2)) / np.maximum(peaks, 1e-300)).max())


# MERGED
# The leading modes of a steady state, and what each of them is.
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


def modes_of(solution: SteadyState, count: int = 4) -> list[Mode]:
    """At least `count` modes if there are that many, and all slow ones, from the fastest."""
    linear, discretisation, state = solution.linear, solution.discretisation, solution.state
    modes = _modes(linear, count + sum(discretisation.landscape.periodic), solution.error)
    modes = _with_translations(_with_neutral_kinds(modes, linear), linear)
    for index, absent in enumerate(discretisation.landscape.mask & ~linear.unknowns.free):
        if absent.any():
            modes.append(_invasion(discretisation, state, index, absent))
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
    growth = np.abs(1 + values) if linear.discretisation.generations else values.real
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
    if not linear.discretisation.generations:
        return Mode(value, value.real, float(rounding), shape, _period(value.imag))
    # log1p keeps the digits of a multiplier that is all but 1.
    growth = np.log1p(max(2 * value.real + abs(value) ** 2, EPSILON - 1)) / 2
    return Mode(1 + value, float(growth), float(rounding), shape, _period(np.angle(1 + value)))


def _period(turn: Any) -> float | None:
    return float(2 * np.pi / abs(turn)) if turn else None


def _invasion(discretisation: Discretisation, state: Array, index: int, absent: Any) -> Mode:
    """A trace of the variable, rather than none, gives the limit of rates that are 0/0."""
    free = np.zeros(state.shape, dtype=bool)
    free[index] = absent
    state = state + TRACE * free
    births, deaths, error = (
        rates[absent] for rates in when_rare(discretisation.system, state, index)
    )
    if (births - deaths).max() > BOUNDLESS:
        return Mode(complex(BOUNDLESS), BOUNDLESS, 0.0, 1.0 * free, None, "invasion", index)
    linear = linearise(discretisation, state, Unknowns(free, np.ones(len(state))))
    mode = max(_modes(linear, 1, 0.0), key=lambda mode: mode.rate)
    # The residents' densities are known only to rounding.
    rounding = mode.rounding + float(error.max() + 1e-12 * np.abs(births).max())
    return replace(mode, kind="invasion", invader=index, rounding=rounding)


def _with_neutral_kinds(modes: list[Mode], linear: Linearisation) -> list[Mode]:
    """Name the modes that are zero because totals are conserved or proportions are free."""
    slow, unknowns, discretisation = linear.slow, linear.unknowns, linear.discretisation
    zeros = [i for i in range(len(slow.values)) if not modes[i].resolved]
    if not zeros:
        return modes
    regions = np.broadcast_to(discretisation.landscape.regions, unknowns.free.shape)[unknowns.free]
    areas = np.broadcast_to(discretisation.landscape.relative_areas, unknowns.free.shape)[
        unknowns.free
    ]
    groups = np.unique(unknowns.variable + len(linear.state) * regions, return_inverse=True)[1]

    def is_multiple(vector: Any, pattern: Array) -> bool:
        """Of the pattern, for each variable in each piece of habitat."""
        sums = np.zeros(groups.max() + 1, dtype=complex)
        np.add.at(sums, groups, vector * pattern)
        fitted = (sums / np.bincount(groups, pattern**2))[groups] * pattern
        return bool(np.linalg.norm(vector - fitted) < 1e-5 * np.linalg.norm(vector))

    shaken = linear.state * np.random.default_rng(0).uniform(0.8, 1, (len(linear.state), 1, 1))
    change = unknowns.pack(discretisation.change(shaken))
    size = unknowns.pack(discretisation.turnover(shaken) * shaken) + np.abs(change)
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
    discretisation, unknowns = linear.discretisation, linear.unknowns
    places = [discretisation.landscape.mask, *discretisation.system.maps.values()]
    places += discretisation.system.borders.sources.values()
    slides = [
        unknowns.pack(np.roll(linear.state, 1, axis) - np.roll(linear.state, -1, axis))
        for axis, periodic in zip((-1, -2), discretisation.landscape.periodic, strict=True)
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


# MERGED
# The verdict on a steady state, checked on finer grids.
#
# A grid holds a front by itself, with an eigenvalue that vanishes as cells shrink. Whatever does not
# survive halving the cells is a property of the grid and not of the model.
MANY_UNKNOWNS = 200_000
"""If the finer grid would have more, the coarser one is tried first."""
MOST_UNKNOWNS = 600_000
"""Keeps the real factors of a refined rectangle below 2 GB."""
SAME_PATTERN = 0.3
"""How far a pattern may move from one grid to the next, as a share of its peak."""
_CHEAP = 40_000
_MOST_HALVINGS = 4


@dataclass(frozen=True, eq=False)
class GridStability:
    """What one grid says."""

    discretisation: Discretisation
    state: Array
    modes: list[Mode]
    drift: float
    limit: float
    """Rates below this are slow."""

    @classmethod
    def of(cls, solution: SteadyState, count: int) -> GridStability:
        drift, limit = solution.drift(), solution.linear.limit
        return cls(solution.discretisation, solution.state, modes_of(solution, count), drift, limit)

    @property
    def mode(self) -> Mode:
        return leader(self.modes)

    @property
    def at_once(self) -> bool:
        """Whether every disturbance is gone after one generation, so that there is no rate."""
        return self.discretisation.generations and self.mode.rate < AT_ONCE

    @property
    def kind(self) -> str:
        return stability_of(self, self.mode.rounding)


def stability_of(reading: GridStability, error: float) -> str:
    mode = reading.mode
    if reading.drift > reading.limit:
        return "transient"
    if mode.rate > reading.limit:
        return "unstable"
    if reading.drift or mode.rate > error:
        return "metastable"
    if mode.rate < -error:
        return "stable"
    return "metastable" if mode.kind == "shape" or mode.resolved else "neutral"


@dataclass(frozen=True, eq=False)
class Refinement:
    readings: list[GridStability]
    """From the coarsest grid to the finest."""
    vanishes: bool = False
    """Whether the next finer grid has no such pattern."""

    @property
    def best(self) -> GridStability:
        return self.readings[-1]

    @property
    def error(self) -> float:
        """The last change in the rate, which is enough for any method of first order or more."""
        rates = [reading.mode.rate for reading in self.readings[-2:]]
        return abs(rates[0] - rates[-1]) + self.best.mode.rounding

    @property
    def drift_error(self) -> float:
        return abs(self.readings[-2:][0].drift - self.best.drift)

    @property
    def _change(self) -> float:
        """The part of the error that is not rounding."""
        return self.error - 2 * sum(reading.mode.rounding for reading in self.readings[-2:])

    def agrees_to(self, share: float) -> bool:
        speed = max(abs(self.best.mode.rate), self.best.drift)
        return max(self._change, self.drift_error) <= share * speed

    @property
    def known(self) -> bool:
        """Whether the rate has converged. One that halves with the cells may be heading for 0."""
        size = abs(self.best.mode.rate)
        return size > self.error and self._change <= 0.5 * size

    @property
    def bound(self) -> float:
        return abs(self.best.mode.rate) + self.error

    @property
    def kind(self) -> str:
        if self.vanishes:
            return "transient"
        if self.best.at_once:
            return "stable"
        if not self.known and self._change > 0 and self.bound > self.best.limit:
            grids = ", ".join(
                f"{reading.mode.rate:.3g} on {cells_in_words(reading.discretisation.landscape.cells)}"
                for reading in self.readings
            )
            raise SimulationError(
                f"The leading rate of growth does not converge as the grid is refined: {grids}. "
                "Use more cells or a smaller landscape. If it rises without limit, the model is "
                "ill-posed: see `spatialri dispersion`."
            )
        return stability_of(self.best, self.error if self.known else self.bound)


def refined(own: GridStability) -> Refinement:
    """Halve the cells until the leading rate holds to a tenth, or until that costs too much."""
    found = Refinement([own])
    if _size_after(own) > MANY_UNKNOWNS:
        coarse = _on_other_grid(own, finer=False)
        if coarse and (Refinement([coarse, own]).agrees_to(0.1) or not _can_refine(own)):
            return Refinement([coarse, own])
        if not _can_refine(own):
            raise SimulationError(
                "This grid is too large to refine, and a coarser one has no such pattern, so "
                "there is no estimate of the error. Use a smaller landscape, or --no-refine "
                "(refine=False) for the answer on this grid alone."
            )
    for _ in range(_MOST_HALVINGS):
        finer = _on_other_grid(found.best, finer=True)
        if finer is None:
            return Refinement(found.readings, vanishes=True)
        found, size = Refinement([*found.readings, finer]), _size_after(finer)
        if not _can_refine(finer) or found.agrees_to(0.1 if size <= _CHEAP else 0.5):
            break
    return found


def _size_after(reading: GridStability) -> int:
    return int(reading.state.size * 2 ** sum(n > 1 for n in reading.discretisation.landscape.cells))


def _can_refine(reading: GridStability) -> bool:
    """A cycle needs complex factors, which take twice the memory."""
    return _size_after(reading) * (2 if reading.mode.period else 1) <= MOST_UNKNOWNS


def _on_other_grid(reading: GridStability, finer: bool) -> GridStability | None:
    try:
        discretisation, start = reading.discretisation.refined(reading.state, finer)
    except InputError:
        if finer:
            raise
        return None  # Coarse cells can miss all the habitat, or an edge that feeds it.
    try:
        solution = steady_state(discretisation, start)
    except NoConvergence:
        return None
    gap = distance(solution.state, start, len(discretisation.system.species))
    if gap > SAME_PATTERN or solution.drift() > solution.linear.limit:
        return None
    return GridStability.of(solution, 1)
