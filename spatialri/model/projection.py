"""Growth when rare with stages or hybrids: the leading eigenvalue of a projection matrix.

The matrix is the Jacobian of its stages in the limit of low density, split into births and
transitions as for the next-generation matrix (Caswell 2001, Matrix Population Models). Where births
depend on the ratio of the sexes, it depends on its own eigenvector, which is found by iteration.

With hybrids the "stages" are the rare pure individuals and the hybrids. The Jacobian also counts
the hybrids that they father on resident mothers, which no rate per head of a mother shows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spatialri.model.populations import Populations
from spatialri.model.rates import CANCELLATION, RARE, LocalRates, limit_of, rare_density
from spatialri.numerics import Array

_MOST_ITERATIONS, _UNDAMPED_ITERATIONS, _SAME_MATRIX = 200, 3, 1e-13
LEAST_SHARE = 1e-12
"""Of a stage, which keeps a ratio of the sexes from being 0/0."""
_RARER = RARE * 2.0**-20
"""A power of two apart, terms that cancel round alike, and so cannot seem to grow without bound."""
_ROUNDING = 1e-14
"""Of the fastest rate. Taken off every diagonal, it gives a stage that nobody leaves an end."""


@dataclass(frozen=True, eq=False)
class Projection:
    """The stages n change by (births + transitions) n: as dn/dt, or in generations as n' - n.

    Matrices are (..., to, from), and vectors (..., stage). One stage gives the plain birth and
    death rates.
    """

    births: Array
    """In generations, these disperse."""
    transitions: Array
    """With all that leaves a stage, as a negative number, on the diagonal."""
    unbounded: Array
    """(...): whether a rate grows without bound as density falls. The matrices stay finite."""

    @property
    def matrix(self) -> Array:
        return self.births + self.transitions

    @property
    def growth(self) -> Array:
        """Per head. In generations, the species is multiplied by 1 + growth."""
        growth = self._leading[0]
        turnover = np.abs([self.births, self.transitions]).max(axis=(0, -2, -1))
        growth = np.where(np.abs(growth) <= CANCELLATION * turnover, 0.0, growth)
        return np.where(self.unbounded, np.inf, growth)

    @property
    def distribution(self) -> Array:
        """The stable stage distribution, which sums to 1."""
        return self._leading[1]

    @cached_property
    def r0(self) -> Array:
        """The net reproductive rate: the spectral radius of the next-generation matrix."""
        leaving = -self.transitions
        least = _ROUNDING * np.abs(self.matrix).max(axis=(-2, -1), keepdims=True) + 1e-300
        endless = leading(self.transitions)[0] >= -least[..., 0, 0]
        stays = np.linalg.inv(
            leaving + endless[..., None, None] * least * np.eye(leaving.shape[-1])
        )
        r0 = np.maximum(leading(self.births @ stays)[0], 0.0)
        return np.where(self.unbounded | (endless & (r0 > _ROUNDING**-0.5)), np.inf, r0)

    @cached_property
    def _leading(self) -> tuple[Array, Array]:
        return leading(self.matrix)


def leading(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalue with the largest real part, and its eigenvector as shares. NaN gives NaN."""
    finite = np.asarray(np.isfinite(matrices).all(axis=(-2, -1)))
    values, vectors = np.linalg.eig(np.where(finite[..., None, None], matrices, 0.0))
    best = values.real.argmax(axis=-1)[..., None]
    vector = np.abs(np.take_along_axis(vectors, best[..., None], -1)[..., 0])
    shares = np.where(finite[..., None], vector / vector.sum(axis=-1, keepdims=True), np.nan)
    return np.where(finite, np.take_along_axis(values.real, best, -1)[..., 0], np.nan), shares


def cyclic_classes(matrix: Array) -> NDArray[np.intp]:
    """For each stage, its cohort under a non-negative matrix; all 0 unless that is imprimitive.

    The number of cohorts is the greatest common divisor of the lengths of the cycles in the block
    that grows fastest. A stage's cohort follows from its distance from one stage of that block.
    """
    from scipy.sparse.csgraph import connected_components, shortest_path

    links = matrix.T > CANCELLATION
    _, blocks = connected_components(links, connection="strong")
    growth = [leading(matrix[np.ix_(blocks == b, blocks == b)])[0] for b in range(blocks.max() + 1)]
    core = blocks == np.argmax(growth)
    steps = shortest_path(links, unweighted=True, indices=int(core.argmax()))
    steps = np.nan_to_num(steps, posinf=0).astype(np.intp)
    sources, targets = np.nonzero(links & core & core[:, None])
    return np.asarray(steps % (np.gcd.reduce(steps[sources] + 1 - steps[targets]) or 1))


def rare_members(
    rates: LocalRates, state: Array, populations: Populations, index: int
) -> list[int]:
    """The compartments that a population fills as it arrives in a state (compartment, ...).

    Hybrids are among them only if any are born and survive. None are without a resident to mate
    with, at an assortment of 1, or at a hybrid fitness of 0.
    """
    members, pure = populations[index], populations.pure(index)
    if members == pure:
        return members
    trial = np.array(state, dtype=float)
    trial[members] = 0.0
    trial[pure] = rare_density(trial)
    return members if (rates.values(trial, "supply")[0, populations.hybrids] > 0).any() else pure


def projection_when_rare(rates: LocalRates, state: Array, members: Sequence[int]) -> Projection:
    """Of the compartments `members`, with the others as in the state (compartment, ...).

    With hybrids, take the members from `rare_members`.
    """
    shares = np.full((*np.shape(state)[1:], len(members)), 1 / len(members))
    found = projection_at(rates, state, members, shares)
    for iteration in range(_MOST_ITERATIONS if len(members) > 1 else 0):
        wanted = np.nan_to_num(found.distribution, nan=1.0)
        shares = wanted if iteration < _UNDAMPED_ITERATIONS else (shares + wanted) / 2
        before, found = found.matrix, projection_at(rates, state, members, shares)
        if not (np.abs(found.matrix - before) > _SAME_MATRIX * np.abs(before).max()).any():
            break
    return found


def projection_at(
    rates: LocalRates, state: Array, members: Sequence[int], shares: Array
) -> Projection:
    """As `projection_when_rare`, with the rare stages in these shares, (..., stage)."""
    own, others = list(members), np.array(state, dtype=float)
    others[own] = 0.0
    profile = np.moveaxis(np.maximum(shares, LEAST_SHARE), -1, 0)

    def at_level(level: float) -> Array:
        trial = others.copy()
        trial[own] = rare_density(others, level) * profile
        slopes = rates.slopes(trial, "gains", "losses")[:, own][:, :, own]
        return np.moveaxis(np.stack([slopes[0], -slopes[1]]), (1, 2), (-2, -1))

    rarer = at_level(_RARER)
    limits = limit_of(at_level(RARE), rarer)
    births, transitions = np.where(np.isinf(limits), rarer, limits)
    return Projection(births, transitions, (limits == np.inf).any(axis=(0, -2, -1)))
