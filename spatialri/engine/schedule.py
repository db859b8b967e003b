"""Carry out introductions and removals as a run reaches them.

Nothing is remembered: what is due follows from the time, and each draw from the seed.
"""

from __future__ import annotations

from itertools import groupby

import numpy as np

from spatialri.engine.control import SMALLEST_DENSITY, Batch, Control
from spatialri.engine.stochastic import streams
from spatialri.engine.stochastic.individuals import MOST_PER_CELL
from spatialri.errors import InputError
from spatialri.numerics import Array
from spatialri.space.events import Pulse, next_pulse
from spatialri.space.mixture import Mixture
from spatialri.space.system import System

_WHOLE_IN_CELL, _WHOLE_IN_TOTAL = 1e-9, 1e-6
"""A number of individuals this close to a whole one is whole."""


class Schedule:
    """Times closer than `slack` are one, so rounding never puts a frame just before its event."""

    def __init__(
        self,
        system: System,
        control: Control,
        sources: Array,
        individuals: float | None,
        seed: int,
        mixture: Mixture | None,
    ) -> None:
        self.pulses, self.census, self.seed = system.events, system.census, seed
        self.slack, self.lost_share, self.sources = control.slack, control.lost_share, sources
        self.per_density = None if individuals is None else individuals * system.landscape.areas
        self.mixture = mixture
        """The uneven habitat, if `system` stands for its well-mixed limit."""
        if self.per_density is None:
            return
        for pulse in self.pulses:
            if pulse.kind != "remove" and (pulse.amounts * self.per_density).max() > MOST_PER_CELL:
                raise InputError(
                    f"An event puts more than {MOST_PER_CELL:g} individuals in a cell."
                )

    def _amounts(self, number: int, compartment: int, state: Array, time: float) -> Array:
        """Of one event. Well mixed, a removal takes more of a species that gathers in its place."""
        mixture, pulse = self.mixture, self.pulses[number]
        if mixture is None or pulse.kind != "remove" or compartment not in mixture.uneven:
            return pulse.amounts
        landscape, shares = mixture.system.landscape, mixture.system.events[number].amounts
        profile = mixture.at(time).profiles(state[:, 0])[compartment, 0, mixture.kind_of_cell]
        heads = profile * landscape.habitat_weights
        return np.full((1, 1), np.average(shares[landscape.mask], weights=heads))

    def next_stop(self, time: float, stop: float) -> float:
        upcoming = next_pulse(self.pulses, time + self.slack)
        return upcoming if upcoming + self.slack < stop else stop

    def carry_out(self, batch: Batch, start: float, stop: float) -> None:
        """The events after `start` and up to `stop`, in the order in which they were given."""
        changed: set[int] = set()
        for number, pulse in enumerate(self.pulses):
            repeat, time = pulse.next_after(start + self.slack)
            if time <= stop + self.slack:
                for replicate, state in enumerate(batch.state):
                    amounts = {
                        index: share * self._amounts(number, index, state, stop)
                        for index, share in zip(pulse.compartments, pulse.shares, strict=True)
                    }
                    # A species' stages go together, so that they share whole individuals.
                    for _, members in groupby(amounts, self.census.owners.__getitem__):
                        own = list(members)
                        key, stacked = (number, repeat, replicate, own[0]), [*map(amounts.get, own)]
                        state[own] = self._changed(pulse, state[own], np.array(stacked), key)
                changed.update(pulse.compartments)
        if changed:
            batch.start_afresh(sorted(changed), stop, self.sources, self.lost_share, self.census)

    def _changed(self, pulse: Pulse, density: Array, amounts: Array, key: tuple[int, ...]) -> Array:
        if self.per_density is None or key[-1] >= self.census.organisms:
            new = density * (1 - amounts) if pulse.kind == "remove" else density + amounts
            return np.where(abs(new) < SMALLEST_DENSITY, 0.0, new)
        generator = streams.stream(self.seed, streams.PULSES, *key)
        counts = np.rint(density * self.per_density)
        if pulse.kind == "remove":
            counts -= generator.binomial(counts.astype(np.int64), amounts.clip(0, 1))
        else:
            counts += _whole(amounts * self.per_density, generator)
        return np.asarray(counts / self.per_density)


def _whole(expected: Array, generator: np.random.Generator) -> Array:
    """Each cell's number rounded up or down, so as to keep its mean, and a whole total exactly."""
    counts = np.floor(expected + _WHOLE_IN_CELL)
    cells = generator.permutation(np.flatnonzero(expected > counts))
    running = np.cumsum((expected - counts).flat[cells])
    if len(cells) and abs(running[-1] - round(running[-1])) < _WHOLE_IN_TOTAL:
        running = np.minimum(running, round(running[-1]))
        running[-1] = round(running[-1])
    counts.flat[cells] += np.diff(np.floor(running + generator.random()), prepend=0)
    return np.asarray(counts)
