"""Why a species that hybridises was lost: by wasted matings, by absorption, or otherwise.

A ledger sums the offspring of its pure mothers over its final decline, which begins when its pure
individuals last number a quarter of their peak. Crossing is the cause if the crossed offspring are
half of all, or else half as many as the individuals lost: on a front most mothers never meet the
rival. The fate of most of those offspring tells demographic from genetic swamping. It is not
the cause if events removed half as many as were lost.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, product
from typing import Any

import numpy as np

from spatialri.engine.simulation import Simulation
from spatialri.numerics import Array
from spatialri.runs.convergence import turnover
from spatialri.runs.diagnostics import how_often, share
from spatialri.runs.measures import CELLS, Flags
from spatialri.runs.outcomes import ABSORBED, CAUSES, OTHERWISE, WASTED
from spatialri.space.mixture import Mixture

_FINAL_DECLINE = 0.25
"""It begins at this share of the peak."""
_EXPLAINED = 0.5
_OUTLASTING = 0.01
"""A rival that has fallen below this share of its own peak absorbs nobody."""
_CHANGE = 0.25
"""Looks are so spaced that the logarithm of a total changes by about this much."""
_NEGLIGIBLE = 1e-4
"""A total's changes below this share of its peak call for no looks."""
_FEWEST_LOOKS = 32
_PATIENCE = 100
"""After so many looks the shortest interval has doubled. It bounds the cost of noise and cycles."""
_INSTANT = 1e-9
"""A share of the run."""
_REMEMBERED = (
    "time", "due", "interval", "shortest", "looks", "pure", "ancestry", "rates", "peak", "first",
    "offspring", "removed", "outlasted", "is_jump", "is_event",
)  # fmt: skip
_WORDS = {
    WASTED: "was lost by wasted matings (demographic swamping)",
    ABSORBED: "was absorbed by its rival's genes (genetic swamping)",
    OTHERWISE: "was lost to other causes than crossing, such as competition or removals",
}


class BroodLedger:
    """Advance a run with hybrids by `integrate`. It looks at times of its own, whatever the frames.

    Arrays are (replicate, species). `rates` and `offspring` have pure, hybrid and wasted in front.
    """

    def __init__(self, run: Simulation) -> None:
        self.run, self.time, self.looks = run, run.time, 0
        system = run.forcing.system
        self.mixture = Mixture(system) if run.settings.well_mixed else None
        if self.mixture:
            cells = np.unique(self.mixture.kind_of_cell, return_index=True)[1]
            self.kinds = {s: v[system.landscape.mask][cells] for s, v in system.maps.items()}
            """The maps in one cell of each kind."""
        self.pure, self.rates = self._pure(), self._rates()
        self.peak, self.ancestry = self.pure, run.system.landscape.mean(run.species_state)
        self.first = self.pure
        """The pure individuals with which the final decline began."""
        self.offspring, self.outlasted = np.zeros_like(self.rates), np.ones_like(self.pure, bool)
        self.removed = np.zeros_like(self.pure)
        """The ancestry that events took in the final decline."""
        self.interval = self.shortest = self._shortest()
        self._plan()

    def memory(self) -> dict[str, Any]:
        return {f"broods.{name}": getattr(self, name) for name in _REMEMBERED}

    def recall(self, memory: Mapping[str, Any]) -> None:
        for name in _REMEMBERED:
            setattr(self, name, memory[f"broods.{name}"])

    def integrate(self, stop: float, progress: Callable[[float], None] | None = None) -> None:
        run, slack = self.run, self.run.control.slack
        while run.time < stop:
            run.integrate(self.due if self.due < stop - slack else stop, progress)
            if run.time >= self.due - slack:
                self._look()

    def causes(self, present: Flags) -> Array:
        """One of CAUSES, or "" for a species that is present or never was."""
        _, hybrid, wasted = self.offspring
        enough = _EXPLAINED * np.minimum(self.first, self.offspring.sum(axis=0))
        culled = self.removed > _EXPLAINED * self.first
        crossed = (hybrid + wasted > enough) & ~culled
        # Where both species collapse, the waste must explain the loss by itself.
        is_wasted = (wasted > hybrid) | (~self.outlasted & (wasted > enough))
        never = self.run.batch.lost_at[:, self.run.system.census.leads] == self.run.system.start
        cases = [present | never, crossed & is_wasted, crossed & self.outlasted]
        return np.select(cases, ["", WASTED, ABSORBED], OTHERWISE).astype(object)

    def sentences(self, causes: Array) -> Iterator[str]:
        """For each species and cause, with the numbers of those replicates together."""
        for (index, name), cause in product(enumerate(self.run.system.species), CAUSES):
            hits = causes[:, index] == cause
            if not hits.any():
                continue
            pure, hybrid, wasted = self.offspring[:, hits, index].sum(axis=1)
            numbers = "."
            if crossed := hybrid + wasted:
                per_loss = crossed / self.first[hits, index].sum()
                numbers = (
                    f": in its final decline {share(crossed / (pure + crossed))} of its pure "
                    f"mothers' offspring were hybrids, or {per_loss:.3g} for each pure "
                    f"individual lost, and {share(hybrid / crossed)} of those survived."
                )
            yield f"{how_often(hits.sum(), len(hits))}{name!r} {_WORDS[cause]}{numbers}"

    def _look(self) -> None:
        run, pure, rates = self.run, self._pure(), self._rates()
        elapsed, present = run.time - self.time, run.species_peaks > run.thresholds
        # The trapezoid rule. In generations, the last look's offspring are still to be born.
        born = (self.rates + rates) * elapsed / 2 + (
            self.rates - rates
        ) * run.system.generations / 2
        ancestry = run.system.landscape.mean(run.species_state)
        if self.is_event:
            born = born * present  # Those who were removed had none.
            self.removed = self.removed + (self.ancestry - ancestry).clip(0)
        self.peak = np.maximum(self.peak, pure)
        thriving = pure >= _FINAL_DECLINE * self.peak
        self.first = np.where(thriving, pure, self.first)
        self.offspring = np.where(thriving, 0.0, self.offspring + born)
        self.removed, self.ancestry = np.where(thriving, 0.0, self.removed), ancestry
        rival_lasts = (pure >= _OUTLASTING * self.peak)[:, ::-1]
        self.outlasted = np.where(present, rival_lasts, self.outlasted)

        meeting = present.all(axis=1, keepdims=True) & (self.peak > 0)
        now, before = ((each + _NEGLIGIBLE * self.peak)[meeting] for each in (pure, self.pure))
        change = float(np.abs(np.log(now / before)).max(initial=_CHANGE / 2))
        self.interval *= _CHANGE / change
        if self.is_jump:
            self.interval = self.shortest = self._shortest()
        self.time, self.pure, self.rates, self.looks = run.time, pure, rates, self.looks + 1
        self._plan()

    def _plan(self) -> None:
        """The next look. One comes just before an event, and one after it or a switch of rates."""
        run, duration = self.run, self.run.settings.duration
        least = self.shortest * (1 + self.looks / _PATIENCE)
        self.interval = min(max(self.interval, least), duration / _FEWEST_LOOKS)
        instant = 1.0 if run.system.generations else _INSTANT * duration + 4 * run.control.slack
        interval = math.ceil(self.interval) if run.system.generations else self.interval
        wanted = min(run.time + interval, run.settings.until)
        beyond = wanted + instant / 2
        event = run.schedule.next_stop(run.time, beyond)
        if beyond > event > run.time + 1.5 * instant:
            wanted = beyond = event - instant
        stop = math.ceil(run.next_stop(beyond)) if run.system.generations else run.next_stop(beyond)
        self.is_jump, self.is_event = stop < beyond, stop == event < beyond
        self.due = float(min(stop, run.settings.until) if self.is_jump else wanted)

    def _shortest(self) -> float:
        """A fraction of the time in which the organisms are replaced."""
        run, count = self.run, self.run.system.census.organisms
        peaks = run.batch.state[:, :count].max(axis=CELLS)
        flows = float((turnover(run)[:, :count] * peaks).sum())
        return _CHANGE * float(peaks.sum()) / flows if flows else math.inf

    def _pure(self) -> Array:
        system = self.run.system
        pure = system.census.genotype_densities(self.run.batch.state, axis=1)[:, ::2]
        return system.landscape.mean(pure)

    def _rates(self) -> Array:
        """As means over the habitat, at the mean of any environmental noise."""
        run, mixture, system = self.run, self.mixture, self.run.forcing.system
        formulas, state = [*chain(*system.broods)], run.batch.state.swapaxes(0, 1)
        if mixture is None:
            rates = system.landscape.mean(system.evaluate(formulas, state, run.time))
        else:
            cells = mixture.profiles(state[..., 0, 0]) * state[..., 0]
            rates = system.evaluate(formulas, cells, run.time, self.kinds) @ mixture.shares
        return np.asarray(rates.reshape(2, 3, -1).transpose(1, 2, 0))
