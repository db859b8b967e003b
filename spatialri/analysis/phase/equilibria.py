"""All equilibria of the well-mixed model."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.analysis.phase.newton import Face
from spatialri.model.numeric import Array


@dataclass(frozen=True, eq=False)
class Equilibrium:
    density: Array
    state: Array
    eigenvalues: Any
    """Of the Jacobian; in generations, multipliers."""
    stable: bool
    dimension: int = 0
    """1 for a line of equilibria, of which `state` is one point."""


def equilibria(model: Any, space: Any = None) -> list[Equilibrium]:
    dynamics, generator = Dynamics.of(model, space), np.random.default_rng(0)
    found = [_judged(dynamics, np.zeros(dynamics.size))]
    for count in range(1, dynamics.size + 1):
        for present in itertools.combinations(range(dynamics.size), count):
            face = Face(dynamics, present)
            spread = generator.normal(0, 1.5, (300, count)) + generator.normal(0, 4, (300, 1))
            roots = face.distinct_from_boundary(face.roots(np.exp(spread)))
            simple = np.isfinite(face.uncertainty(roots))
            if not simple.all():
                found.append(_judged(dynamics, face.states(roots[~simple])[:, 0], 1))
            roots = roots[simple]
            while len(roots):
                found.append(_judged(dynamics, face.states(roots)[:, 0]))
                roots = roots[np.abs(np.log(roots / roots[0])).max(axis=1) > 1e-7]
    return found


def _judged(dynamics: Dynamics, state: Array, dimension: int = 0) -> Equilibrium:
    here = state > 0
    rates = list(np.linalg.eigvals(dynamics.slopes(state[:, None])[0][here][:, here]))
    rare = state[:, None] + 1e-60 * np.eye(dynamics.size)
    values = np.array([*rates, *np.diag(dynamics.growth(rare))[~here]]) + dynamics.generations
    margins = np.abs(values) - 1 if dynamics.generations else values.real
    stable = bool((margins < -1e-10).all())
    return Equilibrium(state[: dynamics.species], state, values, stable, dimension)
