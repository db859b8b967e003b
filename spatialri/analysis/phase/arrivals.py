"""What is absent from a state, and how it grows when it arrives in small numbers.

An arrival is a species with all its stages, a field, or the empty stages of a species that is
present. Hybrids are part of a species that brings them about, and else an arrival of their own.
Alone, an arrival grows at the leading eigenvalue of its projection matrix. Beside others its stages
come to other shares, which are found by Noda's iteration.

Selection does not weaken as a species gets rarer. So an absent species is given the traits that it
evolves to from their start while it is rare: its growth there is that of the long run.
"""

from __future__ import annotations

import math

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics, solve_each
from spatialri.analysis.phase.results import Eigenvalues
from spatialri.analysis.phase.traits import FARTHEST
from spatialri.model.projection import projection_when_rare, rare_members
from spatialri.model.rates import RARE, rare_density
from spatialri.numerics import TINY, Array, ode
from spatialri.wording import listed

_LEAST_SHARE, _SAME_SHARES, _MOST_STEPS = 1e-15, 1e-12, 40
_SCARCE, _LEAP = 1e-5, 100
"""The most that a share changes in a step. The iteration would only double a scarce one."""
_AGES, _TRAIT_TOLERANCE = 1e12, 1e-8
"""For how many turnovers the traits of a rare species are followed, and the error of a step."""
HYBRIDS = -1
"""The owner of hybrids that arrive by themselves."""


class Arrivals:
    """Those of one state. Mixes of them are (arrival, mix), and states (compartment, mix)."""

    def __init__(self, dynamics: Dynamics, state: Array) -> None:
        self.dynamics, self.state = dynamics, state
        by_owner = _absent(dynamics, state)
        self.owners, self.members = np.array([*by_owner], dtype=int), [*by_owner.values()]
        """For each, the number of its species or field, and its compartments."""
        self.adapted = state
        """The state with the traits of the absent species."""
        for species in {*dynamics.traits.values()} & {*by_owner}:
            self.adapted = self.adapted + adapted(dynamics, state[:, None], species)[:, 0] - state
        self.shares = np.zeros((dynamics.size, len(self)))
        """(compartment, arrival): the stable stage distribution of each alone."""
        self.rates = np.zeros(len(self))
        """The limit of each one's growth as it arrives alone; possibly infinite."""
        self._lesser: list[complex] = []
        for place, own in enumerate(self.members):
            self.rates[place], self.shares[own, place] = self._alone(own)
        self._sums = (self.shares > 0).T.astype(float)
        self._couple_fields()

    def __len__(self) -> int:
        return len(self.members)

    @property
    def names(self) -> list[str]:
        dynamics = self.dynamics
        return [
            dynamics.total_names[owner]
            if owner != HYBRIDS and {*own} >= {*dynamics.members.pure(owner)}
            else listed(dynamics.names[index] for index in own)
            for owner, own in zip(self.owners, self.members, strict=True)
        ]

    @property
    def eigenvalues(self) -> Eigenvalues:
        """The `rates`, and then the other eigenvalues of the projection matrices."""
        return np.concatenate([self.rates, self._lesser])

    def _alone(self, own: list[int]) -> tuple[float, Array]:
        if not (self.dynamics.stages or own[1:]) or self.dynamics.is_field[own[0]]:
            return float(self.dynamics.when_rare(self.adapted, own[0]).growth), np.ones(1)
        projection = projection_when_rare(self.dynamics, self.state, own)
        if np.isfinite(projection.growth):
            values = np.linalg.eigvals(projection.matrix)
            self._lesser.extend(np.delete(values, values.real.argmax()))
        return float(projection.growth), np.fmax(projection.distribution, _LEAST_SHARE)

    def _couple_fields(self) -> None:
        """Absent fields that supply each other grow together."""
        places = np.flatnonzero(self.owners >= self.dynamics.species)
        if len(places) < 2:
            return
        fields = [self.members[place][0] for place in places]
        states = self.states(np.eye(len(self))[:, places])
        matrix = self.dynamics.supply(states)[fields] / states[fields].sum(axis=0)
        np.fill_diagonal(matrix, 0)
        if matrix.any() and np.isfinite(matrix := matrix + np.diag(self.rates[places])).all():
            values = np.linalg.eigvals(matrix)
            self.rates = self.rates.astype(values.dtype)
            self.rates[places] = values

    def states(self, mixes: Array, level: float | Array = RARE) -> Array:
        """With the arrivals in these mixes, each with its stages as they would be alone."""
        rare = mixes * level * rare_density(self.state, 1.0)
        return np.asarray(self.adapted[:, None] + self.shares @ rare)

    def growth(self, states: Array) -> Array:
        """Per head of each arrival, (arrival, mix)."""
        return self.per_head(self.dynamics.growth(states), states)

    def per_head(self, rates: Array, states: Array) -> Array:
        """For each arrival, the mean of its compartments' rates."""
        with np.errstate(all="ignore"):
            means = [
                (rates[own] * states[own]).sum(axis=0) / states[own].sum(axis=0)
                if own[1:]
                else rates[own[0]]
                for own in self.members
            ]
        return np.array(means)

    def settled(self, states: Array, most_steps: int = _MOST_STEPS) -> Array:
        """With the same totals, shared so that all the stages of an arrival grow alike."""
        staged = [own for own in self.members if own[1:] and states[own].all()]
        if not staged:
            return states
        stages, states = np.concatenate(staged).tolist(), states.copy()
        sums = np.array([np.isin(stages, own) for own in staged], dtype=float)
        count, totals = len(stages), sums.T @ sums @ states[stages]
        bordered = np.zeros((states.shape[1], *[count + len(staged)] * 2))
        targets = np.zeros(bordered.shape[:2])
        for _ in range(most_steps):
            shares, growth = states[stages] / totals, self.dynamics.growth(states)[stages].T
            # The lag behind the fastest stage damps Newton's step, and keeps shares positive.
            fastest = np.where(sums > 0, growth[:, None], -np.inf).max(axis=2) @ sums
            lag = (fastest - growth)[..., None] * np.eye(count)
            bordered[:, :count, :count] = lag - self.dynamics.log_slopes(states, stages)
            bordered[:, :count, count:], targets[:, :count] = sums.T, growth
            bordered[:, count:, :count] = sums * shares.T[:, None]
            known = np.isfinite(bordered).all(axis=(1, 2)) & np.isfinite(targets).all(axis=1)
            rows, step = np.abs(bordered[known]).max(axis=2) + TINY, np.zeros(shares.shape)
            solved = solve_each(bordered[known] / rows[..., None], targets[known] / rows)
            step[:, known] = solved[:, :count].T
            lagging = (shares < _SCARCE) & (step > 0.9)
            factors = np.where(lagging, _LEAP, np.maximum(1 + step, 1 / _LEAP))
            moved = np.maximum(shares * factors, _LEAST_SHARE)
            states[stages] = totals * moved / (sums.T @ sums @ moved)
            if np.abs(moved - shares).max() < _SAME_SHARES and not lagging.any():
                break
        return states

    def remixed(self, states: Array, mixes: Array) -> Array:
        """With other mixes, and the stages of each in the shares that they have in `states`."""
        totals = self._sums.T @ (self._sums @ states)
        wanted = self._sums.T @ mixes * rare_density(self.state)
        return np.where(totals > 0, wanted * (states / np.maximum(totals, TINY)), states)


def adapted(dynamics: Dynamics, states: Array, species: int) -> Array:
    """The states (compartment, moment), with the traits that an absent species evolves to in them.

    Those set out from the levels that the states have, or else from their start.
    """
    own = [index for index, owner in dynamics.traits.items() if owner == species]
    trials, bound, on_floats = states.copy(), math.log(FARTHEST), dynamics.on_floats("growth")
    trials[own] = np.where(states[own] > 0, states[own], 1.0)
    trials[species], logs = rare_density(states), np.log(trials[own, 0])
    turnover = np.nan_to_num(dynamics.turnover(trials)[species].mean(), posinf=0.0)

    def speed(logs: Array) -> Array:
        trials[own] = np.exp(logs.clip(-bound, bound))[:, None]
        if states.shape[1] == 1:
            return np.array(on_floats(trials[:, 0].tolist()))[own]
        return np.asarray(dynamics.growth(trials)[own].mean(axis=1))

    try:
        end = ode.integrate(speed, logs, [0, _AGES / (turnover or 1)], _TRAIT_TOLERANCE)[-1]
    except ode.Stalled as stalled:  # At a corner of its fitness, where it stays.
        end = stalled.state
    trials[own] = np.exp(np.where(np.isnan(end), logs, end).clip(-bound, bound))[:, None]
    trials[species] = states[species]
    return trials


def _absent(dynamics: Dynamics, state: Array) -> dict[int, list[int]]:
    """The compartments of each arrival, by its owner."""
    members = dynamics.members
    whole = {
        owner: members.pure(owner) if there else rare_members(dynamics, state, members, owner)
        for owner, there in enumerate(members.present(state))
    }
    whole[HYBRIDS] = [i for i in members.hybrids if not any(i in own for own in whole.values())]
    empty = {owner: [index for index in own if not state[index]] for owner, own in whole.items()}
    return {owner: own for owner, own in empty.items() if own}
