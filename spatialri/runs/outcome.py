"""Name the outcome of a run, and tell whether it had stopped changing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spatialri.errors import SimulationError, warn
from spatialri.runs.measures import measure
from spatialri.runs.tally import OUTCOMES, Outcome
from spatialri.solvers import streams
from spatialri.solvers.run import Run

STILL = 1e-3
"""The most that a density may change in the last tenth of a settled run, relative to its peak."""
NUDGE = 1e-3
_MOST_HALVES = 300

_CELLS = (-2, -1)


class Outcomes(NamedTuple):
    """One entry per replicate."""

    kinds: Any
    """Indices into OUTCOMES."""
    present: Any

    def each(self, species: Sequence[str]) -> list[Outcome]:
        pairs = zip(self.kinds, self.present, strict=True)
        return [Outcome.of(OUTCOMES[kind], present, species) for kind, present in pairs]


def classify(run: Run) -> Outcomes:
    measures = measure(run.densities, run.system.landscape)
    present = measures["peak_density"] > run.threshold
    apart = measures["overlap"] < run.settings.overlap_threshold
    kinds = np.select([~present.any(axis=1), ~present.all(axis=1), ~apart], [0, 1, 2], 3)
    return Outcomes(kinds, present)


class Stillness:
    """Watches the last tenth of a run, at moments so spaced that no cycle can hide between them."""

    MEMORY = ("reference", "earlier", "recent")

    def __init__(self, run: Run) -> None:
        self.run, self.reference = run, run.batch.state.copy()
        shares = np.array([0.9, 0.9382, 0.9764, 1.0])
        times = run.time + shares * run.settings.until
        if run.system.model.time == "generations":
            times = np.unique(np.floor([*times, times[-1] - 1]))
        self.times: list[float] = times.tolist()
        self.earlier = self.recent = np.zeros(run.batch.state.shape[:2])

    def look(self) -> None:
        """Call at each of `times`."""
        change = _distance(self.run.batch.state, self.reference)
        if self.run.time == self.times[0]:
            self.earlier, self.reference[:] = change, self.run.batch.state
        else:
            self.recent = np.maximum(self.recent, change)

    def verdict(self) -> Any:
        """Per replicate. A slow and steady drift is not stillness, nor a lost species' return."""
        peaks, before = self.run.batch.state.max(axis=_CELLS), self.reference.max(axis=_CELLS)
        self._warn_of_rare_residents()
        tolerance = self.run.settings.tolerance
        small = self.recent <= max(STILL, tolerance) * peaks
        slowing = self.recent <= 0.02 * self.earlier + 0.1 * tolerance * peaks
        gone = (peaks <= self.run.threshold) & (peaks <= before * (1 + STILL))
        calm = ~self._disturbed(gone)
        if self.run.noise.environmental or self.run.noise.demographic:
            count = len(self.run.system.species)
            calm &= not self.run.system.borders.highest[:count].any()
            return calm & ((peaks[:, :count] == 0).all(axis=1) | gone.all(axis=1))
        return calm & ((small & slowing) | gone).all(axis=1)

    def _warn_of_rare_residents(self) -> None:
        """A species that rests below the threshold, as in very small units, only seems lost."""
        run, count = self.run, len(self.run.system.species)
        peaks = run.batch.state[:, :count].max(axis=_CELLS)
        resting = self.recent[:, :count] < STILL * peaks
        resting &= (peaks <= run.threshold) & (self.earlier[:, :count] > peaks)
        for replicate, index in np.argwhere(resting)[:1]:
            warn(
                f"{run.system.species[index].name!r} counts as lost, but it rests at the density "
                f"{peaks[replicate, index]:.3g}, below the extinction threshold of "
                f"{run.threshold:.3g}. To count it as present, lower run.extinction_threshold."
            )

    def _disturbed(self, gone: Any) -> Any:
        """By an event in the last tenth, or one that goes on repeating, however small it is."""
        run, disturbed = self.run, np.zeros(len(gone), dtype=bool)
        steady = run.system.model.time == "generations" and not (
            run.noise.environmental or run.noise.demographic
        )
        for pulse in run.system.events:
            late = pulse.next_after(self.times[0])[1]
            repeats = pulse.every is not None and pulse.times[0] <= run.time and late < np.inf
            # What happens in every generation is part of the rule, and can come to rest.
            always = steady and pulse.every == 1 and pulse.last == np.inf
            if (late <= run.time + run.schedule.slack or repeats) and not always:
                idle = gone[:, pulse.variables].all(axis=1) & (pulse.kind == "remove")
                disturbed |= ~idle & pulse.amounts.any()
        return disturbed


def nudge(run: Run) -> tuple[Any, Outcomes | None]:
    """Whether a small disturbance grows, per replicate, and the outcome that it leads to.

    This moves the run on. Absent species stay absent, so it is no test of invasion.
    """
    state, duration = run.batch.state, _long_enough(run)
    rest, peaks = state.copy(), np.maximum(state.max(axis=_CELLS), 1e-300)
    matters = peaks > run.threshold
    state *= 1 + NUDGE * _disturbance(state.shape[1:])
    run.batch.twins[:] = -1
    # An event after the end is no part of the run, and would pass for a growing disturbance.
    run.schedule.pulses = tuple(
        p for p in run.schedule.pulses if p.every and p.times[0] <= run.time
    )
    exact = run.system.model.time == "generations" or not run.system.landscape.dimensions
    noticeable = run.settings.tolerance * (0.01 if exact else 1)

    def gap_after(halves: int) -> Any:
        run.advance(run.time + halves * duration / 2)
        return (_distance(state, rest) / peaks * matters).max(axis=1)

    try:
        first, second = gap_after(1), gap_after(1)
        grows = (second > 30 * NUDGE) | ((second > 1.5 * first) & (second > NUDGE))
        # Near a bifurcation a disturbance grows very slowly, but never more slowly than before.
        pace = second - first
        creeps = ~grows & (pace > noticeable)
        if creeps.any():
            creeps &= gap_after(1) - second > 0.99 * pace
        if not (grows | creeps).any():
            return grows, None
        last = gap_after(8)
        creeps &= last > np.minimum(second + 8 * pace, 30 * NUDGE)
        if creeps.any() and not run.system.landscape.dimensions:
            gap_after(int(min(10 * (second[creeps] / pace[creeps]).max(), _MOST_HALVES)))
    except SimulationError:
        return np.ones(len(state), dtype=bool), None
    return grows | creeps, classify(run)


def _distance(state: Any, other: Any) -> Any:
    gaps = [
        np.abs(state[:, index] - other[:, index]).max(axis=_CELLS)
        for index in range(state.shape[1])
    ]
    return np.stack(gaps, axis=1)


def _long_enough(run: Run) -> float:
    """As long again as the run, and at least a hundred lifetimes."""
    system, state = run.system, run.batch.state[0]
    cell = np.unravel_index(state[: len(system.species)].sum(axis=0).argmax(), state.shape[1:])
    there = {symbol: values[cell] for symbol, values in system.maps.items()}
    rates = system.evaluate(
        [v.death for v in system.species], state[:, cell[0], cell[1]], run.time, there
    )
    turnover = np.nanmax([0.0, *np.abs(rates)])
    duration = max(
        run.settings.until, min(100 / turnover, 1000 * run.settings.until) if turnover else 100.0
    )
    return (
        2 * float(np.ceil(duration / 2)) if system.model.time == "generations" else float(duration)
    )


def _disturbance(shape: tuple[int, ...]) -> Any:
    """Favours the first species, tilts each one across the landscape, and roughens it slightly."""
    generator = streams.stream(0, streams.NUDGE)
    variables, rows, columns = shape
    pattern = 0.02 * generator.uniform(-1, 1, shape) + np.linspace(0.5, -0.5, variables).reshape(
        -1, 1, 1
    )
    for count, axis_shape in ((rows, (-1, 1)), (columns, (1, -1))):
        wave = np.cos(2 * np.pi * (np.arange(count) + 0.5) / count + 1).reshape(axis_shape)
        pattern += (count > 1) * generator.uniform(-0.3, 0.3, (variables, 1, 1)) * wave
    return pattern
