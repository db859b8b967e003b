"""Tell whether a run had stopped changing."""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.model.symbols import gross
from spatialri.solvers.run import Run

STILL = 1e-3
"""The most that a density may change in the last tenth of a settled run, relative to its peak."""
_BALANCED = 0.01
"""The most that births and deaths may differ in a settled population, relative to its turnover."""
_FAR = 0.05
"""A change that will add up to this share of a peak has not ended."""
_ROUNDING = 1e-14
_CELLS_SAMPLED = 256
CELLS = (-2, -1)


class Stillness:
    """Watches the last tenth of a run, at moments so spaced that no cycle can hide between them."""

    MEMORY = ("reference", "earlier", "first", "recent")

    def __init__(self, run: Run) -> None:
        self.run, self.reference = run, run.batch.state.copy()
        times = run.time + np.array([0.9, 0.9382, 0.9764, 1.0]) * run.settings.duration
        times[-1] = run.settings.until
        if run.system.model.time == "generations":
            times = np.unique(np.floor([*times, times[-1] - 1]))
        self.times: list[float] = times.tolist()
        self.earlier = self.first = self.recent = np.zeros(run.batch.state.shape[:2])

    @property
    def window(self) -> float:
        return self.times[-1] - self.times[0]

    def look(self) -> None:
        """Call at each of `times`."""
        change = distance(self.run.batch.state, self.reference)
        if self.run.time == self.times[0]:
            self.earlier, self.reference[:] = change, self.run.batch.state
        else:
            self.first = change if self.run.time == self.times[1] else self.first
            self.recent = np.maximum(self.recent, change)

    def verdict(self) -> Any:
        """Per replicate. A slow and steady drift is not stillness, nor a lost species' return."""
        run, count = self.run, len(self.run.system.species)
        peaks, before = run.batch.state.max(axis=CELLS), self.reference.max(axis=CELLS)
        gone = (peaks <= run.batch.thresholds) & (peaks <= before * (1 + STILL))
        calm = ~self._disturbed(gone)
        if run.is_noisy:
            nobody = (peaks[:, :count] == 0).all(axis=1) | gone.all(axis=1)
            return calm & nobody & (not run.has_inflow)
        lifetimes = self.window * turnover(run)
        small = self.recent <= max(STILL, run.settings.tolerance) * peaks
        slowing = self.recent <= 0.02 * self.earlier + _solver_error(run, lifetimes) * peaks
        return calm & ((small & slowing & self._balanced(lifetimes)) | gone).all(axis=1)

    def drifts(self) -> Any:
        """Per replicate: whether the last tenth's change, though small, shows no sign of ending."""
        run, peaks = self.run, self.run.batch.state.max(axis=CELLS)
        if len(self.times) < 3:
            return np.zeros(len(peaks), dtype=bool)
        scales = np.where(peaks > run.batch.thresholds, peaks, np.inf)
        share = (self.times[1] - self.times[0]) / self.window
        return keeps_drifting(run, self.first / scales, self.recent / scales, share).any(axis=1)

    def _balanced(self, lifetimes: Array) -> Any:
        """Whether births about equal deaths. If not, the change was small only for want of time."""
        landscape = self.run.system.landscape
        areas = landscape.relative_areas[:, 0]
        now, before = (each.sum(axis=-1) @ areas for each in (self.run.batch.state, self.reference))
        balanced = np.abs(now - before) <= (_BALANCED * lifetimes + _ROUNDING) * now
        return balanced | (lifetimes == 0) | (not landscape.is_closed)

    def rests_below_threshold(self) -> Any:
        """(replicate, species): it has fallen to a level of its own, and so only seems lost."""
        run, count = self.run, len(self.run.system.species)
        peaks = run.densities.max(axis=CELLS)
        fell = (self.earlier[:, :count] > peaks) | (run.control.lost_share > 0)
        return (self.recent[:, :count] < STILL * peaks) & (peaks <= run.thresholds) & fell

    def _disturbed(self, gone: Any) -> Any:
        """By an event in the last tenth, or one that goes on repeating, however small it is."""
        run, disturbed = self.run, np.zeros(len(gone), dtype=bool)
        steady = run.system.model.time == "generations" and not run.is_noisy
        for pulse in run.system.events:
            late = pulse.next_after(self.times[0])[1]
            repeats = pulse.every is not None and pulse.times[0] <= run.time and late < np.inf
            # What happens in every generation is part of the rule, and can come to rest.
            always = steady and pulse.every == 1 and pulse.last == np.inf
            if (late <= run.time + run.schedule.slack or repeats) and not always:
                idle = gone[:, pulse.variables].all(axis=1) & (pulse.kind == "remove")
                disturbed |= ~idle & pulse.amounts.any()
        return disturbed


def distance(state: Array, other: Array) -> Array:
    """(replicate, variable): the largest difference in any cell."""
    gaps = [
        np.abs(state[:, index] - other[:, index]).max(axis=CELLS) for index in range(state.shape[1])
    ]
    return np.stack(gaps, axis=1)


def noticeable(run: Run) -> float:
    """A relative change that is more than the solver's error. Some runs have next to none."""
    exact = run.system.model.time == "generations" or not run.system.landscape.dimensions
    return run.settings.tolerance * (0.01 if exact else 1)


def keeps_drifting(run: Run, first: Array, whole: Array, share: float) -> Any:
    """Whether a change will go far, if it slows down at the rate seen so far.

    `first` is the relative change after a `share` of some time, and `whole` that after all of it.
    """
    early, late = first / share, (whole - first) / (1 - share)
    with np.errstate(all="ignore"):
        slowing = 2 * np.log(early / late)
    return (whole > noticeable(run)) & (first > 0) & (late > 0) & (late > _FAR * slowing)


def _solver_error(run: Run, lifetimes: Array) -> Array:
    """The relative change that may be the solver's own. In less than a lifetime it is less."""
    return np.asarray(0.1 * run.settings.tolerance * np.minimum(lifetimes, 1) + _ROUNDING)


def turnover(run: Run) -> Array:
    """(replicate, variable): the rate at which births and deaths replace it, where that is fastest.

    It is the variable's own time scale, whatever the units. A sample of cells is enough for that.
    """
    system, state = run.system, run.batch.state
    habitat = np.flatnonzero(system.landscape.mask)
    busiest = state[0].reshape(state.shape[1], -1).argmax(axis=1)
    cells = np.union1d(habitat[:: 1 + len(habitat) // _CELLS_SAMPLED], busiest)
    rows, columns = np.unravel_index(cells, system.landscape.plane)
    there = {symbol: values[rows, columns] for symbol, values in system.maps.items()}
    densities = state[:, :, rows, columns].swapaxes(0, 1)
    growth = [variable.growth for variable in system.variables]
    sizes = [v.symbol * gross(v.growth) + gross(v.supply) for v in system.variables]
    with np.errstate(all="ignore"):
        # A rate such as log(K/n) has no terms that cancel, but it responds to density.
        now, denser = (system.evaluate(growth, densities * f, run.time, there) for f in (1, 1.001))
        flows = system.evaluate(sizes, densities, run.time, there)
        flows += densities * np.abs(denser - now) / 0.001
        rates = np.nan_to_num(flows, posinf=0.0).max(axis=-1).T / state.max(axis=CELLS)
    return np.asarray(np.nan_to_num(rates, posinf=0.0))
