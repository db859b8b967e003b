"""Choose between two schemes, by the time that each covers for its work.

Now and then the idle scheme tries a step just long enough to be clearly the cheaper. It keeps the
run if that step is accurate. Work is counted and not timed, so every machine chooses alike.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from spatialri.engine.steppers import legendre_scheme, orthogonal_scheme
from spatialri.engine.steppers.schemes import Scheme

SCHEMES: tuple[Scheme, ...] = (legendre_scheme, orthogonal_scheme)
_CLEARLY = 1.15
_FIRST_WAIT, _SHORTEST_WAIT, _LONGEST_WAIT = 2, 10, 256


def pace(scheme: Scheme, step: float, radius: float) -> float:
    return step / _work(scheme, scheme.stages_for(step * radius))


def _work(scheme: Scheme, stages: int) -> float:
    """In stages. The estimate of the error costs three, and a plain recurrence half of one."""
    return stages + 3 - scheme.layout(stages, 0).recurrences / 2


def winning_step(scheme: Scheme, to_beat: float, radius: float, longest: float) -> float:
    """The shortest step at which a scheme clearly beats that pace; infinite if too long."""
    stages = scheme.stages_for(0.0)
    while True:
        step = _CLEARLY * to_beat * _work(scheme, stages)
        if step > longest:
            return math.inf
        if (needed := scheme.stages_for(step * radius)) <= stages:
            return step
        stages = needed


@dataclass
class SchemeSelection:
    """One replicate's standing."""

    leader: int = 0
    """An index into SCHEMES."""
    wait: int = _FIRST_WAIT
    """Steps until the next trial."""
    patience: int = _FIRST_WAIT

    def decide(self, error: float) -> None:
        """After a trial with this error, in units of the tolerance."""
        if error <= 1:
            self.leader, self.patience = 1 - self.leader, _SHORTEST_WAIT
        else:
            self.patience = min(self.patience * (2 if error < 30 else 4), _LONGEST_WAIT)
        self.wait = self.patience
