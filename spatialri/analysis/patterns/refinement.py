"""The verdict on a steady state, checked on finer grids.

A grid holds a front by itself, with an eigenvalue that vanishes as cells shrink. Whatever does not
survive halving the cells is a property of the grid and not of the model.
"""

from __future__ import annotations

from dataclasses import dataclass

from spatialri.analysis.patterns.newton import NoConvergence, Solution, distance, solve
from spatialri.analysis.patterns.regrid import Regrid
from spatialri.analysis.patterns.scheme import Scheme, scheme_of
from spatialri.analysis.patterns.spectrum import Mode, leader, modes_of
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array

MOST_UNKNOWNS = 600_000
"""Keeps the factors of a refined rectangle below 2 GB. A larger pattern is coarsened instead."""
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
    def verdict(self) -> str:
        return verdict(self, self.mode.rounding)


def verdict(reading: Reading, error: float) -> str:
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

    def agrees_to(self, share: float) -> bool:
        rounding = sum(reading.mode.rounding for reading in self.readings[-2:])
        speed = max(abs(self.best.mode.rate), self.best.drift)
        return max(self.error - 2 * rounding, self.drift_error) <= share * speed

    @property
    def verdict(self) -> str:
        if self.vanishes:
            return "transient"
        rates, limit = [reading.mode.rate for reading in self.readings[-2:]], self.best.limit
        if abs(rates[-1]) <= self.error and limit < self.error and min(rates) <= limit:
            grids = ", ".join(
                f"{reading.mode.rate:.3g} on {cells_in_words(reading.scheme.landscape.cells)}"
                for reading in self.readings
            )
            raise SimulationError(
                f"The leading rate of growth does not converge as the grid is refined: {grids}. "
                "Use more cells, or a smaller landscape."
            )
        return verdict(self.best, self.error)


def refined(own: Reading) -> Refinement:
    """Halve the cells until the leading rate holds to a tenth, or until that costs too much."""
    found = Refinement([own])
    if _size_after(own) > MOST_UNKNOWNS:
        coarse = _on_other_grid(own, finer=False)
        if coarse is None:
            raise SimulationError(
                "This grid is too large to refine, and a coarser one has no such pattern, so "
                "there is no estimate of the error. Use a smaller landscape, or --no-refine "
                "(refine=False) for the answer on this grid alone."
            )
        return Refinement([coarse, own])
    for _ in range(_MOST_HALVINGS):
        finer = _on_other_grid(found.best, finer=True)
        if finer is None:
            return Refinement(found.readings, vanishes=True)
        found, size = Refinement([*found.readings, finer]), _size_after(finer)
        if size > MOST_UNKNOWNS or found.agrees_to(0.1 if size <= _CHEAP else 0.5):
            break
    return found


def moved(scheme: Scheme, state: Array, finer: bool) -> tuple[Scheme, Array]:
    regrid = Regrid(scheme.landscape, finer)
    landscape = regrid.landscape()
    return scheme_of(regrid.model(scheme.system.model), landscape), regrid.state(state, landscape)


def cells_in_words(cells: tuple[int, ...]) -> str:
    return f"{' x '.join(map(str, cells))} cells"


def _size_after(reading: Reading) -> int:
    return int(reading.state.size * 2 ** sum(n > 1 for n in reading.scheme.landscape.cells))


def _on_other_grid(reading: Reading, finer: bool) -> Reading | None:
    scheme, start = moved(reading.scheme, reading.state, finer)
    try:
        solution = solve(scheme, start)
    except NoConvergence:
        return None
    gap = distance(solution.state, start, len(scheme.system.species))
    if gap > SAME_PATTERN or solution.drift() > solution.linear.limit:
        return None
    return Reading.of(solution, 1)
