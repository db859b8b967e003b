"""A steady state on a grid by Newton's method, its leading modes, and their check on finer grids.

A plain Newton step divides by the smallest eigenvalue, and so throws a front that is almost free to
slide across the landscape. Here slow modes are first held where they are while all else settles.
Then they are released, and if they come to no rest nearby, the held state and its drift are the
answer.

A grid holds a front by itself, with an eigenvalue that vanishes as cells shrink. Whatever does not
survive halving the cells is a property of the grid and not of the model.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from spatialri.analysis.patterns.linearisation import Inexact, Linearisation, linearise
from spatialri.engine.discretisations.discretisation import Discretisation, Unknowns
from spatialri.errors import InputError
from spatialri.model.census import Census
from spatialri.model.projection import projection_at, rare_members
from spatialri.model.rates import TRACE, LocalRates, limit_of, rare_density
from spatialri.numerics import EPSILON, TINY, Array, richardson
from spatialri.numerics.newton import NoConvergence, max_norm, newton

NEARBY = 0.1
"""A state is the one asked about if no density differs by more than this share of its peak."""
SAME_PATTERN = 0.3
"""How far a pattern may move from one grid to the next, as a share of its peak."""
SYMMETRIES = ("translation", "conserved total")
"""Kinds of mode that lead to an equivalent state, or that no disturbance of shape can excite."""
BOUNDLESS = 1e20
"""A rate of at least this stands for one without a finite limit, as 1 / n gives when rare."""
AT_ONCE = math.log(1e-7)
"""In generations, a lower rate is the logarithm of a multiplier that may be zero."""
MANY_UNKNOWNS = 200_000
"""If the finer grid would have more, the coarser one is tried first."""
MOST_UNKNOWNS = 600_000
"""Keeps the real factors of a refined rectangle below 2 GB."""
_CHEAP = 40_000
_MOST_FACTORISATIONS, _MOST_RELEASES, _MOST_HALVINGS = 30, 40, 4
# As shares of a compartment's peak:
_LONGEST_STEP, _LONGEST_RELEASE, _CONVERGED, _LOST, _AT_REST = 0.5, 0.3, 1e-9, 1e-10, 1e-14
# Relative errors: of a fast eigenvalue, a resident's density, a mode's shape and an exact balance.
_FAST_ERROR, _RESIDENT_ERROR, _SHAPE_ERROR, _BALANCE_ERROR = 1e-8, 1e-12, 1e-5, 1e-7
_MOST_RESHARINGS, _UNDAMPED_RESHARINGS, _LEAST_SHARE = 30, 4, 1e-6
"""Of an invader's stages. The least share keeps a ratio of the sexes from being 0/0."""


def steady_state(
    discretisation: Discretisation, start: Array, within: float = NEARBY, lost: float | Array = 0.0
) -> Linearisation:
    """The steady state that Newton's method finds from `start`, with its Jacobian.

    Slow modes move by no more than `within`, and may be left drifting. A density counts as 0 where
    it is not above `lost`.
    """
    start = np.where(discretisation.landscape.mask, start, 0.0)
    scales = discretisation.scales(start)
    current = relax(discretisation, start, discretisation.unknowns(start, scales, lost))
    held, unknowns = current.state, current.unknowns
    released = False
    for _ in range(_MOST_RELEASES):
        slow, shares = current.slow, current.slow_change()
        if not shares.any():
            return current
        if (np.abs(slow.values) <= slow.rounding)[shares != 0].any():
            break
        step = -(slow.right @ (shares / np.where(shares != 0, slow.values, 1.0))).real
        if (length := max_norm(step)) < 10 * _AT_REST:
            return current
        free = current.unknowns
        state = advanced(current.state, step * min(1.0, _LONGEST_RELEASE / length), free)
        if distance(state, held, discretisation.census) > within:
            break
        del current  # Its factors take most of the memory.
        try:
            current, released = relax(discretisation, state, free), True
        except NoConvergence:
            return relax(discretisation, held, unknowns)
    return relax(discretisation, held, unknowns) if released else current


def relax(discretisation: Discretisation, state: Array, unknowns: Unknowns) -> Linearisation:
    """Settle all but the slow modes, by the chord method: a Jacobian is kept while it works."""
    state = advanced(state, np.zeros(unknowns.size), unknowns)
    for _ in range(_MOST_FACTORISATIONS):
        linear, before = linearise(discretisation, state, unknowns), unknowns.pack(state)
        found = newton(
            partial(_correction, linear),
            state,
            tolerance=EPSILON / 2,
            most_steps=40,
            advance=partial(advanced, unknowns=unknowns),
            longest=_LONGEST_STEP * before.max(initial=1.0),
            backtracks=8,
            contraction=0.3,
            rounding=_CONVERGED,
        )
        state = found.state if found.slow else found.require()
        moved = max(max_norm(unknowns.pack(state) - before), found.error)
        if moved < _AT_REST or not found.steps:
            linear.state_error = moved
            return linear
        del linear  # Its factors take most of the memory.
        remaining = discretisation.unknowns(state, unknowns.scales, _LOST * unknowns.scales)
        unknowns = Unknowns(unknowns.free & remaining.free, unknowns.scales)
        state = np.where(unknowns.free, state, 0.0)
        if moved < _CONVERGED:
            linear = linearise(discretisation, state, unknowns)
            linear.state_error = found.error
            return linear
    raise NoConvergence(f"its steps were still {found.error:.2g} of the peak density")


def _correction(linear: Linearisation, state: Array) -> Array:
    change = linear.unknowns.pack(linear.discretisation.change(state))
    if not linear.size or not np.isfinite(change).all():
        return change
    return -linear.solve(change)


def advanced(state: Array, step: Array, unknowns: Unknowns) -> Array:
    return unknowns.unpack(kept_positive(unknowns.pack(state), step))


def kept_positive(densities: Array, step: Array) -> Array:
    """After a step. A density that it would make negative falls to a thousandth instead."""
    moved = densities + step
    return np.maximum(np.where(moved > 0, moved, densities / 1000), TRACE)


def distance(state: Array, other: Array, census: Census) -> float:
    """The largest difference, relative to each species' or field's peak.

    A scarce species counts less.
    """
    state, other = census.populations.totals(state), census.populations.totals(other)
    peaks, species = np.maximum(state, other).max(axis=(1, 2)), len(census.species)
    peaks[:species] = np.maximum(peaks[:species], 0.05 * peaks[:species].max())
    return float((np.abs(state - other).max(axis=(1, 2)) / np.maximum(peaks, TINY)).max())


@dataclass(frozen=True, eq=False)
class Mode:
    eigenvalue: complex
    """In generations, the multiplier."""
    rate: float
    """Of growth: the eigenvalue's real part, or the logarithm of the multiplier's size."""
    rounding: float
    shape: Inexact
    """(compartment, row, column)"""
    period: float | None
    kind: str = "shape"
    """Or "invasion", "line of equilibria", or one of SYMMETRIES."""
    invader: str | None = None
    """The name of a species or field."""

    @property
    def resolved(self) -> bool:
        return abs(self.rate) > self.rounding


def modes_of(linear: Linearisation, count: int) -> list[Mode]:
    """At least `count` modes if there are that many, and all slow ones, from the fastest."""
    modes = _modes(linear, count + sum(linear.landscape.periodic))
    modes = _with_translations(_with_neutral_kinds(modes, linear), linear)
    for name, members, absent in _invaders(linear):
        modes.append(replace(_invasion(linear, members, absent), kind="invasion", invader=name))
    return sorted(modes, key=lambda mode: (-mode.rate, -mode.eigenvalue.imag))


def _invaders(linear: Linearisation) -> Iterator[tuple[str, list[int], NDArray[np.bool_]]]:
    """Each species or field, its compartments when rare, and the cells in which it is absent.

    With hybrids a species comes twice: with them among its mates, and pure on empty ground.
    """
    populations, rates = (
        linear.discretisation.census.populations,
        linear.discretisation.system.rates,
    )
    present = np.array([linear.unknowns.free[members].any(axis=0) for members in populations])
    for index, name in enumerate(populations.names):
        if not (absent := linear.landscape.mask & ~present[index]).any():
            continue
        whole, pure = rare_members(rates, linear.state, populations, index), populations.pure(index)
        among_mates = absent & (whole != pure) & present[: populations.species].any(axis=0)
        for members, cells in ((whole, among_mates), (pure, absent & ~among_mates)):
            if cells.any():
                yield name, members, cells


def _modes(linear: Linearisation, count: int) -> list[Mode]:
    """The slow modes in their own order, and then others."""
    if not linear.size:
        return []
    slow = linear.slow
    values, vectors = linear.leading(count + len(slow.values))
    growth = np.abs(1 + values) if linear.discretisation.generations else values.real
    fast = [i for i in np.argsort(-growth) if abs(values[i]) >= linear.limit][:count]
    sensitivity = np.abs(slow.left * slow.right).sum(axis=0) * linear.rate
    slow_errors = slow.rounding + 4 * linear.state_error * sensitivity
    fast_errors = _FAST_ERROR * (np.abs(values) + linear.rate) + linear.search_error
    found = [
        *zip(slow.values, slow.right.T, slow_errors, strict=True),
        *((values[i], vectors[:, i], fast_errors[i]) for i in fast),
    ]
    return [_mode(linear, complex(value), vector, error) for value, vector, error in found]


def _mode(linear: Linearisation, value: complex, vector: Inexact, rounding: float) -> Mode:
    if abs(value.imag) <= rounding:
        value = complex(value.real)
    shape = linear.unknowns.unpack(vector / vector[np.abs(vector).argmax()])
    if not linear.discretisation.generations:
        return Mode(value, value.real, float(rounding), shape, _period(value.imag))
    # log1p keeps the digits of a multiplier that is all but 1.
    growth = np.log1p(max(2 * value.real + abs(value) ** 2, EPSILON - 1)) / 2
    return Mode(1 + value, float(growth), float(rounding), shape, _period(cmath.phase(1 + value)))


def _period(turn: float) -> float | None:
    return float(2 * np.pi / abs(turn)) if turn else None


def _invasion(solution: Linearisation, members: list[int], absent: NDArray[np.bool_]) -> Mode:
    """The fastest mode of a species or field that is made rare in the cells where it is absent.

    Where births depend on the ratio of the sexes or of genotypes, the Jacobian depends on the
    mode's own shape. The compartments are then shared as in the last mode, until the rate stays.
    """
    discretisation, state = solution.discretisation, solution.state
    rates, rare = discretisation.system.rates, rare_density(state).min()
    free = np.zeros(state.shape, dtype=bool)
    free[members] = absent

    def with_shares(shares: Array) -> Array:
        invaded = state.copy()
        invaded[members] += rare * shares * absent
        return invaded

    def block(shares: Array) -> Array:
        return np.asarray(
            rates.jacobian(with_shares(shares))[np.ix_(members, members)][..., absent]
        )

    shares = np.full((len(members), *absent.shape), 1 / len(members))
    error = _short_of_limit(rates, with_shares(shares), members, absent)
    if error == math.inf:
        return Mode(complex(BOUNDLESS), BOUNDLESS, 0.0, 1.0 * free, None)
    before = math.inf
    for turn in range(_MOST_RESHARINGS):
        linear = linearise(discretisation, with_shares(shares), Unknowns(free, np.ones(len(state))))
        mode = max(_modes(linear, 1), key=lambda mode: mode.rate)
        change, before = abs(mode.rate - before), mode.rate
        sizes = np.abs(mode.shape[members]) + TINY
        wanted = np.maximum(sizes / sizes.sum(axis=0), _LEAST_SHARE)
        if len(members) == 1 or np.allclose(block(shares), block(wanted), _FAST_ERROR, TINY):
            change = 0.0
        if change <= mode.rounding:
            break
        shares = wanted if turn < _UNDAMPED_RESHARINGS else (shares + wanted) / 2
    return replace(mode, rounding=mode.rounding + error + change)


def _short_of_limit(
    rates: LocalRates, state: Array, members: list[int], cells: NDArray[np.bool_]
) -> float:
    """The error in the growth of what is rare in those cells; infinite if that has no limit.

    A rate such as sqrt(n) has not yet reached its limit, which must not be read as growth.
    """
    if len(members) == 1:
        gain, _, limit = (each[cells] for each in rates.when_rare(state, members[0]))
        unbounded, growth = limit == math.inf, rates.growth(state)[members[0], cells]
    else:
        shares = np.full((*cells.shape, len(members)), 1 / len(members))
        rarer = projection_at(rates, state, members, shares)
        unbounded, gain = rarer.unbounded[cells], rarer.births[cells]
        growth = np.moveaxis(rates.jacobian(state)[np.ix_(members, members)][..., cells], -1, 0)
        limit = limit_of(growth, rarer.matrix[cells])
    errors = 3 * np.abs(growth - limit) + _RESIDENT_ERROR * np.abs(gain)
    return math.inf if unbounded.any() else max_norm(errors[np.isfinite(errors)])


def _with_neutral_kinds(modes: list[Mode], linear: Linearisation) -> list[Mode]:
    """Name the modes that are zero because totals are conserved or proportions are free."""
    slow, unknowns, discretisation = linear.slow, linear.unknowns, linear.discretisation
    zeros = [i for i in range(len(slow.values)) if not modes[i].resolved]
    if not zeros:
        return modes
    _, rows, columns = np.nonzero(unknowns.free)
    regions = linear.landscape.regions[rows, columns]
    areas = np.broadcast_to(linear.landscape.relative_areas, linear.landscape.plane)[rows, columns]
    groups = np.unique(unknowns.compartment + len(linear.state) * regions, return_inverse=True)[1]

    def is_multiple(vector: Inexact, pattern: Array) -> bool:
        """Of the pattern, for each compartment in each piece of habitat."""
        sums = np.zeros(groups.max() + 1, dtype=complex)
        np.add.at(sums, groups, vector * pattern)
        fitted = (sums / np.bincount(groups, pattern**2))[groups] * pattern
        return bool(np.linalg.norm(vector - fitted) < _SHAPE_ERROR * np.linalg.norm(vector))

    shaken = linear.state * np.random.default_rng(0).uniform(0.8, 1, (len(linear.state), 1, 1))
    change = unknowns.pack(discretisation.change(shaken))
    size = unknowns.pack(discretisation.turnover(shaken) * shaken) + np.abs(change)
    for i in zeros:
        left = slow.left[:, i]
        unchanged = abs(left @ change) <= _BALANCE_ERROR * (np.abs(left) @ size) + slow.noise[i]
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
    for slide in directions.T[sizes > max(_BALANCE_ERROR * np.sqrt(linear.size), 0.05 * sizes[0])]:
        weights = np.linalg.lstsq(shapes, slide)[0]
        if np.linalg.norm(shapes @ weights - slide) < 0.3:
            taken = [mode.kind != "shape" for mode in modes]
            best = int(np.where(taken, 0, np.abs(weights)).argmax())
            modes[best] = replace(modes[best], kind="translation")
    return modes


class GridStability:
    """A steady state on one grid, with `count` fast modes. It does not keep the Jacobian."""

    def __init__(self, solution: Linearisation, count: int = 1) -> None:
        self.discretisation, self.state = solution.discretisation, solution.state
        self.cells = solution.landscape.cells
        self.modes, self.drift = modes_of(solution, count), solution.drift()
        self.limit = solution.limit
        """Rates below this are slow."""

    @property
    def mode(self) -> Mode:
        """The one that decides stability."""
        deciding = [mode for mode in self.modes if mode.kind not in SYMMETRIES] or self.modes
        growing = [mode for mode in deciding if mode.rate > mode.rounding]
        doubtful = [mode for mode in deciding if mode.kind == "shape" and not mode.resolved]
        return (growing or doubtful or deciding)[0]

    @property
    def at_once(self) -> bool:
        """Whether every disturbance is gone after one generation, so that there is no rate."""
        return self.discretisation.generations and self.mode.rate < AT_ONCE

    @property
    def kind(self) -> str:
        return self.kind_given(self.mode.rounding)

    def kind_given(self, error: float) -> str:
        """The verdict, if the leading rate has this error."""
        mode = self.mode
        if self.drift > self.limit:
            return "transient"
        if mode.rate > self.limit:
            return "unstable"
        if self.drift or mode.rate > error:
            return "metastable"
        if mode.rate < -error:
            return "stable"
        return "metastable" if mode.kind == "shape" or mode.resolved else "neutral"


class Refinement:
    """What a series of grids, from the coarsest to the finest, says about the finest one's errors.

    `vanishes` tells whether the next finer grid has no such pattern.
    """

    def __init__(self, grids: list[GridStability], vanishes: bool = False) -> None:
        self.grids, self.vanishes, self.best = grids, vanishes, grids[-1]
        last = (grids[-2:][0], self.best)
        # A slow rate has no known order of convergence, so the finest value stands as it is.
        rate = richardson.extrapolate([grid.mode.rate for grid in last], math.inf)
        self.drift_error = richardson.extrapolate([grid.drift for grid in last], math.inf).error
        self.error = rate.error + self.best.mode.rounding
        self.bound = abs(rate.value) + self.error
        self.change = self.error - 2 * sum(grid.mode.rounding for grid in grids[-2:])
        """The part of the error that is not rounding."""
        self.known = abs(rate.value) > self.error and self.change <= 0.5 * abs(rate.value)
        """Whether the rate has converged. One that halves with the cells may be heading for 0."""

    def agrees_to(self, share: float) -> bool:
        speed = max(abs(self.best.mode.rate), self.best.drift)
        return max(self.change, self.drift_error) <= share * speed

    @property
    def kind(self) -> str | None:
        """The verdict. None if the rate has not converged, and need not be slow."""
        if self.vanishes:
            return "transient"
        if self.best.at_once:
            return "stable"
        if not self.known and self.change > 0 and self.bound > self.best.limit:
            return None
        return self.best.kind_given(self.error if self.known else self.bound)


def refined(own: GridStability) -> Refinement | None:
    """Halve the cells until the leading rate holds to a tenth, or until that costs too much.

    None if this grid is too large to refine, and a coarser one has no such pattern.
    """
    if refined_size(own.discretisation) > MANY_UNKNOWNS:
        coarse = _on_other_grid(own, finer=False)
        found = Refinement([coarse, own]) if coarse else None
        if not _can_refine(own) or (found and found.agrees_to(0.1)):
            return found

    def enough(grids: list[GridStability]) -> bool:
        share = 0.1 if refined_size(grids[-1].discretisation) <= _CHEAP else 0.5
        return not _can_refine(grids[-1]) or Refinement(grids).agrees_to(share)

    grids, settled = richardson.refine(own, _on_other_grid, enough, _MOST_HALVINGS)
    return Refinement(grids, vanishes=not settled and len(grids) <= _MOST_HALVINGS)


def refined_size(discretisation: Discretisation) -> int:
    """How many unknowns there are on cells half as wide."""
    cells = math.prod(2 * count for count in discretisation.landscape.cells if count > 1)
    return len(discretisation.system.compartments) * cells


def _can_refine(grid: GridStability) -> bool:
    """A cycle needs complex factors, which take twice the memory."""
    return refined_size(grid.discretisation) * (2 if grid.mode.period else 1) <= MOST_UNKNOWNS


def _on_other_grid(grid: GridStability, finer: bool = True) -> GridStability | None:
    try:
        discretisation, start = grid.discretisation.refined(grid.state, finer)
    except InputError:
        if finer:
            raise
        return None  # Coarse cells can miss all the habitat, or an edge that feeds it.
    try:
        solution = steady_state(discretisation, start)
    except NoConvergence:
        return None
    gap = distance(solution.state, start, discretisation.census)
    if gap > SAME_PATTERN or solution.drift() > solution.limit:
        return None
    return GridStability(solution)
