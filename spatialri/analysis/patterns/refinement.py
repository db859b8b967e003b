"""The verdict on a steady state, checked on finer grids.

A grid holds a front by itself, with an eigenvalue that vanishes as cells shrink. Whatever does not
survive halving the cells is a property of the grid and not of the model.
"""

from __future__ import annotations

from dataclasses import dataclass

from spatialri.analysis.patterns.newton import NoConvergence, Solution, distance, solve
from spatialri.analysis.patterns.regrid import Regrid
from spatialri.analysis.patterns.scheme import AT_ONCE, Scheme, scheme_of
from spatialri.analysis.patterns.spectrum import Mode, leader, modes_of
from spatialri.errors import InputError, SimulationError
from spatialri.model.numeric import Array

MANY_UNKNOWNS = 200_000
"""If the finer grid would have more, the coarser one is tried first."""
MOST_UNKNOWNS = 600_000
"""Keeps the real factors of a refined rectangle below 2 GB."""
SAME_PATTERN = 0.3
"""How far a pattern may move from one grid to the next, as a share of its peak."""
_CHEAP = 40_000
_MOST_HALVINGS = 4


@dataclass(frozen=True, eq=False)
class Reading:
    """What one grid says."""

    scheme: Scheme
    state: Array
    modes: list[Mode]
    drift: float
    limit: float
    """Rates below this are slow."""

    @classmethod
    def of(cls, solution: Solution, count: int) -> Reading:
        drift, limit = solution.drift(), solution.linear.limit
        return cls(solution.scheme, solution.state, modes_of(solution, count), drift, limit)

    @property
    def mode(self) -> Mode:
        return leader(self.modes)

    @property
    def at_once(self) -> bool:
        """Whether every disturbance is gone after one generation, so that there is no rate."""
        return self.scheme.generations and self.mode.rate < AT_ONCE

    @property
    def kind(self) -> str:
        return stability_of(self, self.mode.rounding)


def stability_of(reading: Reading, error: float) -> str:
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
    readings: list[Reading]
    """From the coarsest grid to the finest."""
    vanishes: bool = False
    """Whether the next finer grid has no such pattern."""

    @property
    def best(self) -> Reading:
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
                f"{reading.mode.rate:.3g} on {cells_in_words(reading.scheme.landscape.cells)}"
                for reading in self.readings
            )
            raise SimulationError(
                f"The leading rate of growth does not converge as the grid is refined: {grids}. "
                "Use more cells or a smaller landscape. If it rises without limit, the model is "
                "ill-posed: see `spatialri dispersion`."
            )
        return stability_of(self.best, self.error if self.known else self.bound)


def refined(own: Reading) -> Refinement:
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


def moved(scheme: Scheme, state: Array, finer: bool) -> tuple[Scheme, Array]:
    regrid = Regrid(scheme.drawn_on, finer)
    landscape = regrid.landscape()
    other = scheme_of(regrid.model(scheme.system.model), landscape)
    return other.stretched(scheme.landscape.size), regrid.state(state, landscape)


def cells_in_words(cells: tuple[int, ...]) -> str:
    return f"{' x '.join(map(str, cells))} cells"


def _size_after(reading: Reading) -> int:
    return int(reading.state.size * 2 ** sum(n > 1 for n in reading.scheme.landscape.cells))


def _can_refine(reading: Reading) -> bool:
    """A cycle needs complex factors, which take twice the memory."""
    return _size_after(reading) * (2 if reading.mode.period else 1) <= MOST_UNKNOWNS


def _on_other_grid(reading: Reading, finer: bool) -> Reading | None:
    try:
        scheme, start = moved(reading.scheme, reading.state, finer)
    except InputError:
        if finer:
            raise
        return None  # Coarse cells can miss all the habitat, or an edge that feeds it.
    try:
        solution = solve(scheme, start)
    except NoConvergence:
        return None
    gap = distance(solution.state, start, len(scheme.system.species))
    if gap > SAME_PATTERN or solution.drift() > solution.linear.limit:
        return None
    return Reading.of(solution, 1)
