"""A rare species' linear dynamics, followed along the residents' path, for many paths at once.

Each species and field is held as the logarithm L of its density and the shares p of its stages:

    dL/dt = sum(c)        dp/dt = c - p sum(c)        c = (change of the stages) / density

The rare species has no effect on the others, and its c is the limit at low density. The long-run
slope of its L is then the top Lyapunov exponent of its projection matrix (Tuljapurkar 1990,
Population Dynamics in Variable Environments; Metz, Nisbet and Geritz 1992). Generations are
iterated. Differential equations go from one switch of the seasons or draw of the noise to the next.
"""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics, Indices, Mask
from spatialri.analysis.phase.orbits import FLOOR
from spatialri.engine.control import time_slack
from spatialri.engine.stochastic.environment import Environment
from spatialri.errors import SimulationError
from spatialri.model.rates import CANCELLATION, RARE, RARER, limit_of, rare_density
from spatialri.numerics import TINY, Array

FADED = 1e-9
"""A resident whose mean density is below this share of its scale is lost."""
TOLERANCE, ROUGH_TOLERANCE = 1e-9, 1e-5
"""Of one step, in log density and relative to each share."""
_RUNAWAY, _STIFF_RUNAWAY = 1e15, 1e6
"""A density above this multiple of the highest scale grows without end. For a species in continuous
time the second holds, since rounding in its crowding would stall the solver before the first."""
_LEAST_SHARE, _UNCONTROLLED, _RELATIVE = 1e-12, 1e60, 1e-13
_SHARE_OFFSET = 1e-9
"""Keeps the logarithm of an empty stage's share finite."""
_EDGE_OF_SPELL = 1e-9
"""Rates can jump at the ends of a spell, so they are read this share of a period within them."""
_LEVELS = np.array([[0.0], [RARE], [RARER]])
_NO_OFFSPRING = -1e3
"""Stands for the logarithm of zero."""
_MOST_PARTS, _MOST_EXPLICIT_STEPS, _MOST_STEPS = 128, 20, 30_000


@dataclass(frozen=True, eq=False)
class Seasons:
    """Rates that repeat after `period`, and switch or turn at `stops`, counted from the start."""

    period: float
    stops: Array


class Stretch(NamedTuple):
    """Means over equal parts of a stretch of time. Each array is (part, ..., path)."""

    growth: Array
    """Of the log density of each species and field."""
    states: Array
    """Of each compartment's density; for the rare species, of its stages' shares."""
    noise: Array
    """Of the logarithm of each species' factor on births, and then of its square."""
    endless: Array
    """(path,): the rare species' growth if that was ever infinite or undefined, and else 0."""


class Paths:
    """Arrays are (species or field, path) or (compartment, path).

    Args:
        rates: The well-mixed model.
        invaders: The species that is rare on each path.
        states: Where each starts. Of the rare species only the shares of the stages count.
        scales: A usual density of each species and field.
        seasons: None if the rates do not depend on t.
    """

    def __init__(
        self,
        rates: Dynamics,
        invaders: Indices,
        states: Array,
        scales: Array,
        seasons: Seasons | None = None,
    ) -> None:
        self.rates, self.invaders, self.seasons = rates, invaders, seasons
        self.scales = scales[:, None]
        self.sums = rates.members.belongs.astype(float)
        """(species or field, compartment): which belongs to which. Sterile males belong to none."""
        self.owners, self._belongs = self.sums.argmax(axis=0), self.sums.sum(axis=0)[:, None]
        self.logs = np.log(self.sums @ states)
        self.shares = self._normalised(states)
        self.lost: Mask = np.zeros(self.logs.shape, dtype=bool)
        """While these stay faded they count as absent, so that they cannot outnumber the rare."""
        self.failed: Mask = np.zeros(len(invaders), dtype=bool)
        """Where residents grew without end, or met rates that make no sense. These stand still."""
        self.environment: Environment | None = None
        self.factors: Array = np.ones((rates.species, 1))
        """On each species' births."""
        self.tolerance = TOLERANCE
        self.elapsed, self.work = 0.0, 0
        """The time followed, and the evaluations of the rates that it took."""
        stiff = (np.arange(len(scales)) < rates.species) & (not rates.generations)
        self._highest = np.log(np.where(stiff, _STIFF_RUNAWAY, _RUNAWAY) * scales.max())[:, None]
        self._faded = np.log(FADED * self.scales)
        self._endless, self._step = np.zeros(len(invaders)), math.inf

    def take(self, paths: Indices) -> Self:
        """A copy of those paths, in which the time begins again."""
        other = copy.copy(self)
        for name in ("invaders", "logs", "shares", "lost", "failed", "_endless"):
            vars(other)[name] = vars(self)[name][..., paths]
        other.elapsed, other.work = 0.0, 0
        return other

    @property
    def rare(self) -> Mask:
        return np.asarray(np.arange(len(self.logs))[:, None] == self.invaders)

    @property
    def coordinates(self) -> Array:
        """The log densities, and then with stages the logarithms of the shares."""
        shares = [np.log(self.shares + _SHARE_OFFSET)] if self.rates.stages else []
        return np.concatenate([self.logs, *shares])

    @coordinates.setter
    def coordinates(self, values: Array) -> None:
        self.logs, shares = np.split(values.copy(), [len(self.logs)])
        if self.rates.stages:
            self.shares = self._normalised(np.exp(shares) - _SHARE_OFFSET)

    def present(self, states: Array) -> Mask:
        """The species and fields that are residents, from mean states (compartment, path)."""
        return np.asarray((self.sums @ states > FADED * self.scales) & ~self.rare)

    def follow(self, count: int, stride: float) -> Stretch:
        """Go on for `count` strides of that length. `count` is a power of two."""
        parts, self._endless = min(count, _MOST_PARTS), np.zeros(len(self.invaders))
        with np.errstate(all="ignore"):
            means = [self._advance(count // parts * stride) for _ in range(parts)]
        growth, states, noise = (np.array(each) for each in zip(*means, strict=True))
        self.lost = ~self.present(states[-max(1, parts // 4) :].mean(axis=0)) & ~self.rare
        self.lost[self.rates.species :] = False
        return Stretch(growth, states, noise, self._endless)

    def growth_at(self, time: float) -> Array:
        """Of each log density, if the present state were that of this time."""
        with np.errstate(all="ignore"):
            totals = self.sums @ self._change(self.logs, self.shares, time, self._rare_stages)[0]
            return np.asarray(np.log(totals + TINY) if self.rates.generations else totals)

    @property
    def _rare_stages(self) -> Mask:
        return np.asarray(self.rare[self.owners])

    def _advance(self, duration: float) -> tuple[Array, Array, Array]:
        """The means of a `Stretch` over one part."""
        self.logs = np.where(self.rare, 0.0, self.logs)
        before, states, resident = self.logs, np.zeros(self.shares.shape), ~self.rare
        noise, rare = np.zeros((2, self.rates.species, len(self.invaders))), self._rare_stages
        for time, length, tick in self._spells(duration):
            if self.environment:
                self.factors = self.environment.factors(tick)[:, :, 0, 0].T
                logs = np.log(self.factors)
                noise += length * np.array([logs, logs * logs])
            if self.rates.generations:
                states += self._generation(time, rare)
            else:
                states += self._integrate(time, length, rare)
            self.failed = self.failed | ((self.logs > self._highest) & resident).any(axis=0)
        self.elapsed += duration
        return (self.logs - before) / duration, states / duration, np.vstack([*noise]) / duration

    def _spells(self, duration: float) -> Iterator[tuple[float, float, int]]:
        """In which all rates are smooth: the t at which each starts, its length and its tick."""
        first, last = self.elapsed, self.elapsed + duration
        period = self.seasons.period if self.seasons else 0.0
        tick = self.environment.interval if self.environment else float(self.rates.generations)

        def multiples(length: float) -> Array:
            return length * np.arange(first // length, last // length + 1)

        marks = [np.array([last]), *([multiples(tick)] if tick else [])]
        if self.seasons:
            marks.append(np.add.outer(multiples(period), self.seasons.stops).ravel())
        edges = np.unique(np.concatenate(marks).clip(first, last))
        edges = edges[np.diff(edges, prepend=first) > time_slack(0, last)]
        for start, stop in pairwise([first, *edges.tolist()]):
            middle = (start + stop) / 2
            phase = start - middle // period * period if period else 0.0
            yield self.rates.system.start + phase, stop - start, int(middle // (tick or 1))

    def _change(self, logs: Array, shares: Array, time: float, rare: Mask) -> tuple[Array, Array]:
        """Each compartment's rate of change, or in generations its next density, over the density
        of its species. And the state, as a `Stretch` holds it."""
        self.work += 1
        logs = np.where(self.lost & (logs < self._faded), FLOOR, logs.clip(FLOOR, self._highest))
        sizes = np.exp(logs)[self.owners]
        residents = np.where(rare, 0.0, sizes * shares)
        # The residents' rates are those without the rare species, whose own are a limit.
        levels = _LEVELS * rare_density(residents, 1.0)
        states = residents[:, None] + (rare * shares)[:, None] * levels
        rates = self.rates.at(time) if self.seasons else self.rates
        values = rates.values(states, "gains", "death", "transfers")
        values[::2, :, 0] /= sizes
        values[::2, :, 1:] /= levels[1:]
        limits = limit_of(values[:, :, 1], values[:, :, 2])
        gains, deaths, transfers = np.where(rare, limits, values[:, :, 0])
        organisms = self.rates.organisms
        gains[:organisms] *= self.factors[self.owners[:organisms]]
        if self.rates.generations:
            # An average over the habitat can leave certain death a rounding error away from 1.
            deaths = np.where(abs(1 - deaths) < CANCELLATION, 0.0, deaths - 1)
        change = gains + transfers - np.where(shares > 0, deaths * shares, 0.0)
        if self.rates.generations:
            change[change < 0] = np.nan
        if not (sound := np.isfinite(change)).all():
            self._endless = self._endless + np.where(rare & ~sound, change, 0.0).sum(axis=0)
            self.failed = self.failed | ~(sound | rare).all(axis=0)
        change = np.where(sound & ~self.failed, change, 0.0)
        return change, np.where(rare, shares, residents)

    def _generation(self, time: float, rare: Mask) -> Array:
        following, state = self._change(self.logs, self.shares, time, rare)
        totals = self.sums @ following
        self.logs = self.logs + np.where(totals > 0, np.log(totals), _NO_OFFSPRING)
        if not totals.all():
            barren = ((totals == 0) & self.rare).any(axis=0) & (self._endless == 0)
            self._endless = np.where(barren, -np.inf, self._endless)
        if self.rates.stages:
            self.shares = self._normalised(
                np.where(totals[self.owners] > 0, following, self.shares)
            )
        return state

    def _integrate(self, start: float, length: float, rare: Mask) -> Array:
        """Over one spell. Returns the integral of the state."""
        staged, (size, paths), count = bool(self.rates.stages), self.shares.shape, len(self.logs)
        margin = min(length / 4, _EDGE_OF_SPELL * (self.seasons.period if self.seasons else 0))

        def speed(elapsed: float, flat: Array) -> Array:
            values = flat.reshape(paths, -1).T
            shares = self._normalised(values[count:-size]) if staged else self.shares
            time = start + min(max(elapsed, margin), length - margin)
            change, state = self._change(values[:count], shares, time, rare)
            growth = self.sums @ change
            moves = [change - shares * growth[self.owners]] if staged else []
            return np.concatenate([growth, *moves, state]).T.ravel()

        tolerance, rows = self.tolerance, [count, size * staged, size]
        absolute = np.repeat([tolerance, tolerance * _LEAST_SHARE, _UNCONTROLLED], rows)
        relative = np.repeat([_RELATIVE, tolerance, _RELATIVE], rows)
        tolerances = np.tile(relative, paths), np.tile(absolute, paths)
        flat = np.concatenate([self.logs, *[self.shares] * staged, 0 * self.shares]).T.ravel()
        end = self._explicitly(speed, flat, length, *tolerances) if self.environment else None
        if end is None:
            end = _lsoda(speed, flat, length, *tolerances, band=sum(rows) - 1)
        values = end.reshape(paths, -1).T
        self.logs = values[:count]
        if staged:
            self.shares = self._normalised(values[count:-size])
        return values[-size:]

    def _explicitly(
        self, speed: _Speed, start: Array, length: float, relative: Array, absolute: Array
    ) -> Array | None:
        """By Bogacki-Shampine, which unlike LSODA starts at no cost. None for stiff rates."""
        from scipy.integrate import RK23

        first = min(self._step, length)
        solver = RK23(speed, 0.0, start, length, rtol=relative, atol=absolute, first_step=first)
        longest = 0.0
        for _ in range(_MOST_EXPLICIT_STEPS):
            if solver.step() is not None:
                break
            longest = max(longest, solver.step_size)
            if solver.status == "finished":
                self._step = math.inf if longest >= length / 2 else longest
                return np.asarray(solver.y)
        return None

    def _normalised(self, shares: Array) -> Array:
        shares = np.maximum(shares, 0.0) * self._belongs
        return np.asarray(shares / ((self.sums @ shares)[self.owners] + TINY))


_Speed = Callable[[float, Array], Array]


def _lsoda(
    speed: _Speed, start: Array, length: float, relative: Array, absolute: Array, band: int
) -> Array:
    """The paths are independent, so their Jacobian is banded."""
    from scipy.integrate import ODEintWarning, odeint

    options = {"rtol": relative, "atol": absolute, "ml": band, "mu": band, "tcrit": [length]}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        try:
            path = odeint(speed, start, [0, length], tfirst=True, mxstep=_MOST_STEPS, **options)
        except ODEintWarning:
            raise SimulationError(
                "The residents could not be followed: a rate jumps or is undefined. See what they "
                "do with `spatialri run`, starting without the invader."
            ) from None
    return np.asarray(path[-1])
