"""Variables in which a species with stages can be followed in logarithms.

A stage may be empty at the start, fill at once, or be empty every other generation. So each is
padded with a millionth of its whole species: m = n + SHARE * total. That is a linear change of
variables, and no approximation. Every m is then positive for as long as its species is present.
"""

from __future__ import annotations

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.numerics import TINY, Array

SHARE = 1e-6
_ROUNDING = 1e-11
"""Of a padded density. A stage with less is empty."""


class Padding:
    """States are (compartment, ...). Without a life cycle it is false, and changes nothing."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.generations = dynamics.generations
        self.staged = [own for own in dynamics.members.parts if own[1:]]
        self.matrix, self.inverse = np.eye(dynamics.size), np.eye(dynamics.size)
        for own in self.staged:
            self.matrix[np.ix_(own, own)] += SHARE
            self.inverse[np.ix_(own, own)] -= SHARE / (1 + len(own) * SHARE)

    def __bool__(self) -> bool:
        return bool(self.staged)

    def pad(self, states: Array) -> Array:
        return self.matrix @ states if self else states

    def strip(self, padded: Array) -> Array:
        if not self:
            return padded
        states = self.inverse @ padded
        return np.where(states < _ROUNDING * padded, 0.0, states)

    def highest(self, values: Array) -> Array:
        """With each stage's value replaced by the highest of its species."""
        values = values.copy()
        for own in self.staged:
            values[own] = values[own].max(axis=0)
        return values

    def rates(self, padded: Array, states: Array, flux: Array) -> Array:
        """The growth of the padded densities, or in generations their factor.

        `flux` is the change of the `states`, or in generations the next state. Where it makes a
        stage negative the rate is NaN.
        """
        summed = self.matrix @ flux
        if self.generations:
            return np.where(flux < -_ROUNDING * summed, np.nan, summed / (padded + TINY))
        # Without the part that was stripped, an error in an empty stage fades with its species.
        rates = summed / (self.matrix @ states + TINY)
        return np.where((states == 0) & (flux < -_ROUNDING * padded), np.nan, rates)

    def log_slopes(self, padded: Array, rates: Array, jacobian: Array) -> Array:
        """Of the `rates` by each log density, from the Jacobian of change.

        Here the compartments are the last axis of every argument, or the last two.
        """
        identity = np.eye(len(self.matrix))
        slopes = self.matrix @ jacobian @ self.inverse + identity * self.generations
        slopes = slopes * padded[..., None, :] / (padded[..., None] + TINY)
        return np.asarray(slopes - rates[..., None] * identity)
