"""Long-run growth when rare, as a mean along `Paths`, with its error.

Under seasons, the residents' periodic orbits are the stable fixed points of the map over one
period, which pseudo-transient continuation finds. The growth over one period is then the Floquet
exponent. Any other orbit gives a weighted Birkhoff average, over stretches of doubling length.
Under noise, independent replicates set out from each of those orbits. Their mean is corrected by
control variates: the means of the noise and of its square, whose expectations are known.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics, Indices, Mask, reduced_quadrature
from spatialri.analysis.phase.orbits import FLOOR
from spatialri.analysis.theory.community import Community
from spatialri.analysis.theory.paths import ROUGH_TOLERANCE, TOLERANCE, Paths, Seasons, Stretch
from spatialri.analysis.theory.residents import INOCULUM, LOST, birkhoff_mean
from spatialri.engine.stochastic.environment import Environment
from spatialri.errors import InputError, SimulationError
from spatialri.model.projection import cyclic_classes, projection_at
from spatialri.model.residents import resident_state
from spatialri.numerics import Array
from spatialri.numerics.newton import newton_batch
from spatialri.settings import Noise

_LEVELS = (1.0, 1e-3, 5.0)
"""At which all the residents start together, relative to their scales."""
_TRIAL_DENSITIES = np.logspace(-9, 9, 19)
_PHASES = 32
_APPROACH, _FIRST_STRIDES, _FIRST_TICKS, _MOST_FIRST_SPELLS = 4, 16, 64, 1024
_STRIDES_PER_CYCLE = 4
_MOST_TICKS_PER_PERIOD = 100_000
_ENOUGH_WORK, _MOST_WORK, _MOST_WORK_ON_REQUEST = 2000, 12_000, 500_000
"""In evaluations of the rates, so that a result does not depend on the machine's speed."""
_ALL_REPLICATES, _FEWEST_REPLICATES, _SMALLEST_GROUP = 512, 64, 16
_RESOLUTION = 1e-7
"""Of a rate without noise, relative to the pace of births and deaths."""
_SAME_MEAN, _ALIKE = 1e-4, 0.03
"""Relative gaps between mean densities: of one settled path, and of two paths on one orbit."""
_SIGNIFICANT = 4.0
"""In standard errors."""
_COLLINEAR, _NEARLY_ALL = 1e-8, 0.9
_NUDGE, _NEAR, _FIXED = 1e-5, 1e-3, 1e-6
"""In log density: of a finite difference, and of steps towards a fixed point."""
_MOST_ITERATIONS, _LEAST_DAMPING, _NEUTRAL = 40, 1e-4, 1e-4
_REVIVAL = 1e-2
"""The share of its scale at which a species returns that only the noise lets persist."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """One rare species, in one long-run state of the others."""

    invader: int
    rate: float
    error: float
    state: Array
    """Each resident compartment's mean density, and the mean shares of the invader's stages."""
    present: Mask
    """Which species and fields are residents."""
    doubt: Array
    """Of the mean density of each species and field."""
    settled: bool
    """Whether the last two stretches of time agree."""
    switching: bool = False
    """Whether noise took some replicates to another state."""


def along_orbits(
    community: Community, invader: int, starts: Sequence[tuple[Array, float]]
) -> list[Estimate]:
    """Without seasons or noise: from states, each with about its orbit's angular frequency."""
    found = []
    for state, frequency in starts:
        state = state.copy()
        scales = np.full(len(community.members), state.max())
        state[community.members[invader]] = 1.0
        paths = Paths(community, np.array([invader]), state[:, None], scales)
        stride = 1.0 if community.generations else 2 * math.pi / frequency / _STRIDES_PER_CYCLE
        found += _without_noise(paths, stride, _FIRST_STRIDES, 1 / stride)
    return _distinct(found, community)


def under_forcing(
    community: Community, seasons: Seasons | None, noise: Noise, seed: int, precision: float | None
) -> list[Estimate]:
    """For every species, under seasons, environmental noise or both."""
    times = _phases(community, seasons)
    scales = _scales(community, times)
    usual = _usual_state(community, scales)
    pace = _pace(community, usual, times)
    rates = reduced_quadrature(community, times)
    paths = Paths(rates, *_starts(community, usual), scales, seasons)
    if noise.environmental and not community.generations:
        # Fast noise acts as its mean, which is above 1.
        paths.factors = np.exp(_variances(noise, community.species) / 2)[:, None]
    stride = seasons.period if seasons else 1 / pace
    paths.tolerance = ROUGH_TOLERANCE
    paths.follow(_APPROACH, stride)
    periodic = _close_orbits(paths, stride)
    if noise.environmental:
        paths = _distinct_paths(paths, stride)
        if community.generations and community.stages:
            paths = _by_cohort(paths, times)
        found = _with_noise(paths, noise, seed, precision, pace)
    else:
        paths.tolerance = TOLERANCE
        count = 1 if (periodic | paths.failed).all() else _FIRST_STRIDES
        found = _without_noise(paths, stride, count, max(pace, 1 / stride))
    if rates is not community:
        bias = _quadrature_error(paths, community, times)
        found = [replace(each, error=each.error + bias) for each in found]
    return _distinct(found, community)


# Where the paths start.


def _phases(community: Community, seasons: Seasons | None) -> Array:
    """Values of t all through the seasons."""
    period = seasons.period if seasons else 0.0
    phases = np.unique(period * (np.arange(_PHASES) + 0.38) / _PHASES)
    return community.system.start + (np.floor(phases) if community.generations else phases)


def _scales(community: Community, times: Array) -> Array:
    """The density of each species alone, if its best season lasted; and each field's start."""
    system, scales = community.system, np.ones(len(community.members))
    nobody = community.with_fields(np.zeros((community.species, 1)))
    fields = nobody[community.organisms :, 0]
    scales[community.species :] = np.where(fields > 0, fields, 1.0)
    for index, own in zip(range(community.species), community.members, strict=False):
        trials = np.repeat(nobody, len(_TRIAL_DENSITIES), axis=1)
        trials[own] = _TRIAL_DENSITIES
        growth = system.typical_rates.at(times[:, None]).growth(trials[:, None])[own].sum(axis=0)
        best = times[np.nan_to_num(growth, nan=-np.inf).max(axis=1).argmax()]
        scales[index] = resident_state(system.typical_rates.at(best), system.census, index).sum()
    return scales


def _usual_state(community: Community, scales: Array) -> Array:
    state = np.zeros(community.size)
    for own, scale in zip(community.members, scales, strict=True):
        state[own] = scale / len(own)
    return state


def _pace(community: Community, state: Array, times: Array) -> float:
    """The turnover of the slowest stage, less what it receives from the others."""
    if community.generations:
        return 1.0
    stages = np.flatnonzero(state[: community.organisms])
    rates = [community.at(time).values(state, "turnover", "transfers") for time in times]
    turnover, transfers = np.mean(rates, axis=0)[:, stages]
    own = turnover - transfers / state[stages]
    return float(min(own[np.isfinite(own) & (own > 0)], default=1.0))


def _starts(community: Community, usual: Array) -> tuple[Indices, Array]:
    """For each invader: all the others at several levels, and each of them well ahead."""
    count, invaders, states = community.species, [], []
    # Unequal, so that equal species do not stay tied.
    uneven = 1 + 0.05 * np.cos(1 + np.arange(community.size))
    for invader in range(count):
        others = [index for index in range(count) if index != invader]
        levels = [np.full(count, level) for level in _LEVELS[: len(_LEVELS) if others else 1]]
        if others[1:]:
            levels += [np.where(np.arange(count) == index, 1.0, INOCULUM) for index in others]
        for each in levels:
            state = usual * uneven
            for own, level in zip(community.members, each, strict=False):
                state[own] *= level
            invaders.append(invader)
            states.append(state)
    return np.array(invaders), np.transpose(states)


def _close_orbits(paths: Paths, stride: float) -> Mask:
    """Move each path that it can to a stable fixed point of the map over one stride."""
    size, count = len(paths.coordinates), len(paths.logs)
    nudges, lost = _NUDGE * np.eye(size + 1, size, k=-1), paths.lost.copy()
    stable, last = np.zeros(len(paths.invaders), dtype=bool), paths.coordinates.T
    tolerance = ROUGH_TOLERANCE

    def iterate(points: Array, active: Indices, step: int) -> tuple[Array, Array]:
        nonlocal tolerance
        repeated, starts = np.repeat(active, size + 1), (points[:, None] + nudges).reshape(-1, size)
        trials = paths.take(repeated)
        trials.coordinates, trials.lost, trials.tolerance = starts.T, lost[:, repeated], tolerance
        stretch = trials.follow(1, stride)
        lost[:, active] = trials.lost[:, :: size + 1]
        moves = (trials.coordinates.T - starts).reshape(len(active), size + 1, size)
        # Neither the rare species nor one that is dying out comes back to the same density.
        idle = np.zeros(points.shape, dtype=bool)
        dying = ~trials.present(stretch.states[0]) & (stretch.growth[0] < 0)
        idle[:, :count] = (trials.rare | dying)[:, :: size + 1].T
        moves = np.where(idle[:, None], 0.0, moves)
        move, slopes = moves[:, 0], (moves[:, 1:] - moves[:, :1]).swapaxes(1, 2) / _NUDGE
        values = np.linalg.eigvals(slopes)
        # A step is short far from the fixed point, and leads away from one that repels.
        damping = abs(move) / 2 + 2 * values.real.max(axis=1, keepdims=True).clip(0) + idle
        damping += abs(slopes).sum(axis=2) * max(0.25**step, _LEAST_DAMPING) + _FIXED
        change = np.linalg.solve(damping[..., None] * np.eye(size) - slopes, move[..., None])
        last[active] = points + change[..., 0].clip(-3, 3)
        stable[active] = (abs(1 + values) <= 1 + _NEUTRAL * abs(values) + _NUDGE**2).all(axis=1)
        failed = trials.failed[:: size + 1]
        errors = np.where(failed, np.inf, abs(change).max(axis=(1, 2)))
        # Rough steps are enough to come near, but not to tell that a path has arrived.
        is_rough = tolerance > TOLERANCE
        tolerance = TOLERANCE if errors.min() < _NEAR else ROUGH_TOLERANCE
        return errors + is_rough, np.where(failed[:, None], np.nan, last[active])

    _, closed = newton_batch(iterate, last.copy(), tolerance=_FIXED, most_steps=_MOST_ITERATIONS)
    closed &= stable
    paths.coordinates = np.where(closed, last.T, paths.coordinates)
    paths.lost = np.where(closed, lost, paths.lost)
    return closed


def _distinct_paths(paths: Paths, stride: float) -> Paths:
    """One for each long-run state without the noise. The lost are put far out of its reach."""
    found = _without_noise(paths, stride, 1, 1.0, most_work=0)
    distinct = _distinct(found, paths.rates)
    kept = paths.take(np.flatnonzero(~paths.failed)[[found.index(each) for each in distinct]])
    kept.logs = np.where(kept.lost, FLOOR, kept.logs)
    return kept


def _by_cohort(paths: Paths, times: Array) -> Paths:
    """A path for each cohort of a rare species whose cohorts never mix, as a strict biennial's.

    Under noise their sum would follow the luckiest, and so for a long time grow faster than any.
    """
    origins, shares = [], []
    for path, invader in enumerate(paths.invaders):
        own, state = paths.rates.members[invader], paths.shares[:, path].copy()
        state *= np.exp(paths.logs[paths.owners, path])
        even = np.full(len(own), 1 / len(own))
        steps = np.array([projection_at(paths.rates.at(t), state, own, even).matrix for t in times])
        cohorts = cyclic_classes(np.abs(steps + np.eye(len(own))).sum(axis=0))
        for cohort in range(cohorts.max() + 1):
            origins.append(path)
            shares.append(paths.shares[:, path].copy())
            if cohorts.any():
                shares[-1][own] = (cohorts == cohort) / (cohorts == cohort).sum()
    split = paths.take(np.array(origins, dtype=int))
    split.shares = np.reshape(shares, (len(origins), paths.rates.size)).T
    return split


def _quadrature_error(paths: Paths, community: Community, times: Array) -> float:
    """How far growth in the cells that stand in for the landscape is from that in all of it."""
    few = paths.take(np.flatnonzero(~paths.failed))
    whole = few.take(np.arange(len(few.invaders)))
    whole.rates = community
    gaps = [abs(few.growth_at(time) - whole.growth_at(time))[~few.lost] for time in times]
    return float(np.mean(gaps, axis=0).max(initial=0.0))


# Means along them.


def _stretches(paths: Paths, stride: float, count: int) -> Iterator[list[Stretch]]:
    """All so far, two or more. Each is as long as all before it, which are its burn-in."""
    stretches = [paths.follow(count, stride)]
    while True:
        stretches.append(paths.follow(count, stride))
        yield stretches
        count *= 2


def _mean(values: Array) -> Array:
    return birkhoff_mean(np.moveaxis(values, 0, -1))


def _without_noise(
    paths: Paths, stride: float, count: int, pace: float, most_work: int = _MOST_WORK
) -> list[Estimate]:
    """One for each path that has not failed."""
    for stretches in _stretches(paths, stride, count):
        usable = np.flatnonzero(~paths.failed).tolist()
        found = [_of_orbit(paths, path, stretches, _RESOLUTION * pace) for path in usable]
        if all(each.settled for each in found) or paths.work >= most_work:
            break
    return found


def _of_orbit(paths: Paths, path: int, stretches: list[Stretch], resolution: float) -> Estimate:
    (earlier, latest), invader = stretches[-2:], int(paths.invaders[path])
    states, growth = _mean(latest.states), _mean(latest.growth)[:, path]
    present, state = paths.present(states)[:, path], states[:, path]
    doubt = abs(paths.sums @ (state - _mean(earlier.states)[:, path]))
    own = latest.growth[:, invader, path]
    pieces = [earlier.growth[:, invader, path], *(np.split(own, 2) if len(own) > 1 else ())]
    rate = growth[invader]
    error = max(abs(_mean(piece) - rate) for piece in pieces)
    returning = ~present & ~paths.rare[:, path] & (growth > resolution)
    lowest = (latest.states[:, :, path] @ paths.sums.T).min(axis=0)
    wandering = (returning | (present & (lowest < LOST * paths.scales[:, 0]))).any()
    if wandering:  # The residents replace each other ever more slowly, so the mean has no limit.
        met = np.concatenate([each.growth[:, invader, path] for each in stretches[1:]])
        rate, error, doubt = (met.max() + met.min()) / 2, np.ptp(met) / 2, paths.sums @ state
    if latest.endless[path]:
        rate, error = latest.endless[path], 0.0
    steady = (doubt <= _SAME_MEAN * (paths.sums @ state))[present].all()
    settled = bool(steady and error <= resolution and not wandering)
    rate = 0.0 if settled and abs(rate) <= resolution else float(rate)
    error = max(float(error), resolution) if rate and math.isfinite(rate) else 0.0
    return Estimate(invader, rate, error, state, present, doubt, settled)


def _variances(noise: Noise, species: int) -> Array:
    return np.asarray((noise.mixing(species) ** 2).sum(axis=1))


def _with_noise(
    origins: Paths, noise: Noise, seed: int, precision: float | None, pace: float
) -> list[Estimate]:
    rates, seasons, count = origins.rates, origins.seasons, len(origins.invaders)
    if not count:
        return []
    tick = noise.clock(rates.model.time)[0]
    stride, strides = _first_stretch(tick, seasons)
    # Fewer where each costs more, as over many kinds of cell or through long seasons.
    cost = len(rates.shares) * max(1, round(stride / tick) // _FIRST_TICKS)
    replicates = max(_FEWEST_REPLICATES, _ALL_REPLICATES // max(2, count) // cost)
    paths = origins.take(np.repeat(np.arange(count), replicates))
    paths.environment = Environment(
        replace(noise, length=None), rates.system, seed, count * replicates
    )
    expected = np.concatenate([np.zeros(rates.species), _variances(noise, rates.species)])
    resolution = (_RESOLUTION if rates.generations else ROUGH_TOLERANCE) * pace
    for stretches in _stretches(paths, stride, strides):
        if paths.failed.any():
            raise SimulationError(
                "Under this noise the residents grow without end, or meet rates that make no "
                "sense, such as a negative number of offspring. See what they do with "
                "`spatialri run`, starting without the invader."
            )
        sample = _Replicates(paths, stretches[-2:], expected, resolution)
        groups = np.arange(count * replicates).reshape(count, replicates)
        found = [estimate for group in groups for estimate in sample.estimates(group)]
        done = paths.work >= _ENOUGH_WORK and all(each.settled for each in found)
        if precision is not None and any(each.error > precision for each in found):
            if paths.work >= _MOST_WORK_ON_REQUEST:
                break
        elif done or paths.work >= _MOST_WORK:
            break
    return found


def _first_stretch(tick: float, seasons: Seasons | None) -> tuple[float, int]:
    """The length of a stride, which is a whole period of any seasons, and their number."""
    if seasons is None:
        return tick, _FIRST_TICKS
    if seasons.period / tick > _MOST_TICKS_PER_PERIOD:
        raise InputError(
            f"The noise changes too fast to follow through seasons of period {seasons.period:g}. "
            "Give it a longer correlation_time."
        )
    strides = min(_FIRST_TICKS * tick / seasons.period, _MOST_FIRST_SPELLS / len(seasons.stops))
    return seasons.period, 2 ** max(0, math.ceil(math.log2(strides)))


class _Replicates:
    """The means of each path over the last two stretches."""

    def __init__(
        self, paths: Paths, stretches: list[Stretch], expected: Array, resolution: float
    ) -> None:
        self.paths, self.resolution, self.endless = paths, resolution, stretches[-1].endless
        self.growth = [_mean(each.growth) for each in stretches]
        self.controls = [_mean(each.noise) - expected[:, None] for each in stretches]
        self.states = _mean(stretches[-1].states)
        ends = (each.states[-max(1, len(each.states) // 4) :].mean(axis=0) for each in stretches)
        before, self.present = map(paths.present, ends)
        self.steady = (before == self.present).all(axis=0)

    def estimates(self, group: Indices) -> list[Estimate]:
        """Of replicates with one start: one for each set of residents that many of them kept."""
        steady = group[self.steady[group]]
        kinds, sizes = np.unique(self.present[:, steady], axis=1, return_counts=True)
        found = []
        for kind in kinds.T[sizes >= _SMALLEST_GROUP]:
            members = steady[(kind == self.present[:, steady].T).all(axis=1)]
            found.append(self._estimate(members, kind, share=len(members) / len(group)))
        if found:
            return found
        anywhere = np.asarray(self.present[:, group].any(axis=1))
        mixed = self._estimate(group, anywhere, share=1.0)
        return [replace(mixed, settled=False, switching=True)]

    def _estimate(self, members: Indices, present: Mask, share: float) -> Estimate:
        paths, invader = self.paths, int(self.paths.invaders[members[0]])
        # A part of the replicates, picked by their fate, no longer has the noise's expected means.
        (earlier, earlier_errors), (growth, errors) = (
            _regression_mean(values[:, members], controls[:, members] * (share > _NEARLY_ALL))
            for values, controls in zip(self.growth, self.controls, strict=True)
        )
        errors = np.hypot(errors, self.resolution)
        rate, error, drift = growth[invader], errors[invader], abs(growth - earlier)[invader]
        settled = drift <= _SIGNIFICANT * math.hypot(error, earlier_errors[invader])
        if endless := self.endless[members].sum():
            rate, error, drift, settled = endless, 0.0, 0.0, True
        # A resident neither grows nor declines in the long run, and nothing that is lost grows.
        settled &= (abs(growth) <= _SIGNIFICANT * errors)[present].all()
        returning = ~present & ~paths.rare[:, members[0]] & (growth > _SIGNIFICANT * errors)
        if returning.any():
            paths.logs[np.ix_(returning, members)] = np.log(_REVIVAL * paths.scales[returning])
            settled = False
        states = self.states[:, members]
        doubt = (paths.sums @ states).std(axis=1) / math.sqrt(len(members))
        error += 0.0 if settled else drift
        parts = (states.mean(axis=1), present, doubt, bool(settled))
        return Estimate(invader, float(rate), float(error), *parts, switching=share < 1)


def _regression_mean(values: Array, controls: Array) -> tuple[Array, Array]:
    """Each row's mean where the controls are zero, by least squares, and its standard error."""
    design = np.column_stack([np.ones(values.shape[1]), controls.T])
    inverse = np.linalg.pinv(design, rtol=_COLLINEAR)
    leverage = np.einsum("ij,ji->i", design, inverse)
    residuals = (values - values @ inverse.T @ design.T) / (1 - leverage)
    return values @ inverse[0], np.linalg.norm(residuals * inverse[0], axis=1)


def _distinct(found: list[Estimate], community: Dynamics) -> list[Estimate]:
    """One for each state, of the cohort that grows best. One without any species counts only if
    there is no other."""

    def alike(first: Estimate, second: Estimate) -> bool:
        if first.invader != second.invader or (first.present != second.present).any():
            return False
        one, other = community.totals(first.state), community.totals(second.state)
        allowed = _ALIKE * one + _SIGNIFICANT * (first.doubt + second.doubt)
        return bool((abs(one - other) <= allowed)[first.present].all())

    peopled = {each.invader for each in found if each.present[: community.species].any()}
    kept: list[Estimate] = []
    for each in sorted(found, key=lambda each: (each.invader, not each.settled, -each.rate)):
        wanted = each.present[: community.species].any() or each.invader not in peopled
        if wanted and not any(alike(each, known) for known in kept):
            kept.append(each)
    return kept
