"""What a phase portrait shows of the well-mixed model, found within a fixed time."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

from spatialri.analysis.phase.dynamics import Dynamics, reduced_quadrature
from spatialri.analysis.phase.equilibria import search
from spatialri.analysis.phase.stability import classify
from spatialri.errors import InputError
from spatialri.io.scenario import Scenario
from spatialri.model.numeric import Array

SECONDS = 2.0
"""Of processor time, so that a busy computer writes the same page."""
_MOST_VARIABLES = 4
_MOST_KINDS = 4096
_ELSEWHERE = "The command spatialri equilibria gives them."


class Hurried(Dynamics):
    """Dynamics that give up once their time is spent. Every search evaluates them often."""

    def allow(self, seconds: float) -> None:
        self.deadline = time.thread_time() + seconds

    def growth(self, states: Array) -> Array:
        if time.thread_time() >= self.deadline:
            raise InputError(f"They take too long to find for a report. {_ELSEWHERE}")
        return super().growth(states)


@dataclass(frozen=True)
class Rests:
    """Where the well-mixed model rests."""

    points: list[tuple[Array, str]] = field(default_factory=list)
    """Each equilibrium's state and stability."""
    lines: list[Array] = field(default_factory=list)
    surfaces: list[Array] = field(default_factory=list)
    """Continua of equilibria, as (point, variable)."""


def dynamics_of(scenario: Scenario) -> Hurried:
    """On an uneven landscape, from a few cells that stand for all."""
    variables = scenario.model.equations.variables
    if len(variables) > _MOST_VARIABLES:
        raise InputError(
            f"With {len(variables)} species and fields they take too long to find for a report. "
            + _ELSEWHERE
        )
    try:
        exact = Hurried(scenario.model, scenario.space)
    except InputError as error:  # Its advice is for someone who asked for the equilibria.
        raise InputError(str(error).partition(". ")[0].removesuffix(".") + ".") from None
    exact.allow(SECONDS)
    rough = reduced_quadrature(exact.with_mixture(exact.mixture.thinned(_MOST_KINDS)))
    assert isinstance(rough, Hurried)
    return rough


def rests_of(dynamics: Hurried) -> Rests:
    dynamics.allow(SECONDS)
    points, continua, _ = search(dynamics, dynamics)
    return Rests(
        [(state, classify(dynamics, dynamics, state).stability) for state in points],
        [each.points for each in continua if each.dimension == 1],
        [each.points for each in continua if each.dimension > 1],
    )
