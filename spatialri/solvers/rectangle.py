"""Choose between the explicit and the implicit method as a run on a rectangle goes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from spatialri.model.numeric import Array
from spatialri.solvers.banded import cell_order
from spatialri.solvers.contest import Contest
from spatialri.solvers.control import Batch, Control, one_by_one
from spatialri.solvers.rosenbrock import Rosenbrock
from spatialri.solvers.stabilised import Stabilised
from spatialri.space.system import System

_MANY_STAGES = 150
_TRIAL_STEPS = 25
_LARGEST_BAND = 10**8


class Rectangle:
    """Explicit steps, unless they grow so long in stages that a banded factorisation is cheaper.

    Once explicit steps of many stages have cost twice what a trial of the implicit method would,
    it gets one, and keeps the run for as long as it covers more time for the work. Work is
    counted and not timed, so the result is the same on every machine.
    """

    def __init__(self, system: System, control: Control, threads: int) -> None:
        self.system, self.control = system, control
        self.explicit = Stabilised(system, control, threads)
        self.implicit: Rosenbrock | None = None
        width = len(system.variables) * (cell_order(system.landscape)[1] + 1)
        fits = 2 * width * len(system.variables) * system.landscape.mask.size <= _LARGEST_BAND
        self.trial_stages = _TRIAL_STEPS * (200 + 0.5 * width**2) if fits else float("inf")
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
        ledger = self.ledgers.setdefault(index, _Ledger(budget=2 * self.trial_stages))
        while time < stop:
            method = self._explicitly if ledger.spent < ledger.budget else self._implicitly
            for time in method(ledger, one, time, stop, noise):  # noqa: B020
                yield time

    def _explicitly(
        self, ledger: _Ledger, one: Batch, time: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        steps = self.explicit.advance(one, time, stop, noise, ledger)
        for reached in steps:
            # The fourth order has few stages at most, and can keep the run at that limit.
            if self.explicit.stages >= _MANY_STAGES or self.explicit.has_most_stages:
                ledger.spent += self.explicit.stages
                ledger.pace = (reached - time) / self.explicit.stages
            time = reached
            yield time
            if ledger.spent >= ledger.budget:
                steps.close()

    def _implicitly(
        self, ledger: _Ledger, one: Batch, time: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        if self.implicit is None:
            self.implicit = Rosenbrock(self.system, self.control)
            self.implicit.attempts_per_call = 1
        for reached in self.implicit.advance(one, time, stop, noise):
            ledger.attempts += 1
            yield reached
            worthwhile = one.steps[0] * _TRIAL_STEPS > ledger.pace * self.trial_stages
            ledger.attempts *= not worthwhile
            if ledger.attempts >= _TRIAL_STEPS:
                ledger.attempts, ledger.spent, ledger.budget = 0, 0.0, 2 * ledger.budget
                return
        yield stop


@dataclass
class _Ledger(Contest):
    """One replicate's account of work, in explicit stages."""

    budget: float = 0.0
    spent: float = 0.0
    pace: float = 0.0
    attempts: int = 0
