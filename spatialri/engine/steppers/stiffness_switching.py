"""Automatic stiffness switching on a rectangle, between stabilised explicit steps and RODAS4."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

from spatialri.engine.control import Batch, Control, one_by_one
from spatialri.engine.steppers.rosenbrock import Rosenbrock, cell_order, work_per_step
from spatialri.engine.steppers.schemes import SchemeSelection
from spatialri.engine.steppers.stabilised import Stabilised
from spatialri.numerics import Array
from spatialri.space.system import System

_MANY_STAGES = 12
"""A step with fewer is not held back by stiffness."""
_MOST_GAIN = 30
"""An implicit step is seldom longer than so many explicit ones, unless those are at their limit."""
_TRIAL_STEPS = 25
_MOST_CREDIT = 500
"""The steps that the implicit method may save up, to get through a sudden change."""
_LARGEST_BAND = 10**8
_WORK_PER_CALL = 1_000_000


class StiffnessSwitching:
    """Explicit steps, unless stiffness makes them dearer than a banded factorisation.

    Once stiff explicit steps have cost twice what a trial of the implicit method would,
    it gets one, and keeps the run for as long as it covers more time for the work. Work is
    counted and not timed, so the result is the same on every machine.
    """

    def __init__(self, system: System, control: Control, threads: int) -> None:
        self.system, self.control = system, control
        self.explicit = Stabilised(system, control, threads)
        self.implicit: Rosenbrock | None = None
        width = len(system.compartments) * (cell_order(system.landscape)[1] + 1)
        fits = 2 * width * len(system.compartments) * system.landscape.mask.size <= _LARGEST_BAND
        self.implicit_work = work_per_step(system) if fits else math.inf
        self.steps_per_call = max(1, min(_TRIAL_STEPS, int(_WORK_PER_CALL / self.implicit_work)))
        self.ledgers: dict[int, _Ledger] = {}

    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        return one_by_one(self._advance, batch, start, stop, noise)

    def memory(self) -> dict[str, Any]:
        return {"ledgers": [vars(ledger) for ledger in self.ledgers.values()]}

    def recall(self, memory: Mapping[str, Any]) -> None:
        self.ledgers = {index: _Ledger(**entry) for index, entry in enumerate(memory["ledgers"])}

    def _advance(
        self, index: int, one: Batch, time: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        ledger = self.ledgers.setdefault(
            index, _Ledger(budget=2 * _TRIAL_STEPS * self.implicit_work)
        )
        while time < stop:
            method = self._explicitly if ledger.spent < ledger.budget else self._implicitly
            for time in method(ledger, one, time, stop, noise):  # noqa: B020
                yield time

    def _explicitly(
        self, ledger: _Ledger, one: Batch, time: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        explicit, worked = self.explicit, float(one.work[0])
        steps = explicit.advance(one, time, stop, noise, ledger)
        for reached in steps:
            work, worked = float(one.work[0]) - worked, float(one.work[0])
            stiff = explicit.stages >= _MANY_STAGES and self.implicit_work < _MOST_GAIN * work
            # The fourth order has few stages at most, and can keep the run at that limit.
            if stiff or explicit.has_most_stages:
                ledger.spent += work
                ledger.pace = (reached - time) / work
            time = reached
            yield time
            if ledger.spent >= ledger.budget:
                steps.close()

    def _implicitly(
        self, ledger: _Ledger, one: Batch, time: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        if self.implicit is None:
            self.implicit = Rosenbrock(self.system, self.control)
            self.implicit.attempts_per_call = self.steps_per_call
        worked = float(one.work[0])
        for reached in chain(self.implicit.advance(one, time, stop, noise), [stop]):
            work, worked = float(one.work[0]) - worked, float(one.work[0])
            extra = (work - (reached - time) / ledger.pace) / self.implicit_work
            ledger.attempts, time = max(ledger.attempts + extra, -_MOST_CREDIT), reached
            lost = ledger.attempts >= _TRIAL_STEPS
            if lost:
                ledger.attempts, ledger.spent, ledger.budget = 0.0, 0.0, 2 * ledger.budget
            yield time
            if lost:
                return


@dataclass
class _Ledger(SchemeSelection):
    """One replicate's account of work, as `Batch.work` counts it."""

    budget: float = 0.0
    spent: float = 0.0
    pace: float = 0.0
    """The time that explicit steps cover for a unit of work."""
    attempts: float = 0.0
    """How far the implicit method is behind that pace, in its own steps."""
