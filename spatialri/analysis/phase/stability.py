"""Whether an equilibrium is stable, and on what grounds."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics, Face, solve
from spatialri.model.numeric import Array
from spatialri.model.symbols import Operation

# MERGED
# The growth of what is absent from an equilibrium, as a limit from small densities.
#
# Under frequency-dependent interference that limit depends on the mix in which the absent species
# arrive. They then grow like n G(mix), which has no Jacobian but does have a long-run growth rate.
RARE = 1e-28
ZERO = 1e-13
"""A growth rate within this share of its turnover is zero."""
_LOG_ODDS = np.linspace(-18, 18, 721)


class Mixes(NamedTuple):
    """Long-run per-capita growth of the rare species together."""

    fastest: float
    slowest: float


def rare_growth(dynamics: Dynamics, state: Array, mixes: Array, level: float = RARE) -> Array:
    """Every variable's growth when the absent ones come in `mixes`, (absent variable, mix)."""
    return dynamics.growth(with_rare(state, mixes, level))


def with_rare(state: Array, mixes: Array, level: float | Array = RARE) -> Array:
    states = np.repeat(state[:, None], mixes.shape[1], axis=1)
    # Far below the residents too, whatever their units.
    states[state == 0] = mixes * level * min(1.0, 1e8 * state[state > 0].min(initial=1.0))
    return states


def invasion_rates(dynamics: Dynamics, state: Array) -> Array:
    """The limit of each absent variable's growth as it arrives alone; possibly infinite."""
    absent = state == 0
    alone = np.eye(absent.sum())
    rare, rarer = (
        np.diag(rare_growth(dynamics, state, alone, level)[absent]) for level in (RARE, 1e-6 * RARE)
    )
    turnover = np.diag(dynamics.turnover(with_rare(state, alone, 1e-6 * RARE))[absent])
    with np.errstate(all="ignore"):
        vanishes = (np.abs(rarer) <= ZERO * turnover) & np.isfinite(rarer)
        vanishes |= np.abs(rarer) < 0.5 * np.abs(rare)
        diverges = np.abs(rarer) > 1.05 * np.abs(rare)
        return np.select([vanishes, diverges], [0.0, np.inf * rarer], rarer)


def inflow(dynamics: Dynamics, states: Array, absent: int) -> Array:
    """How fast an absent species is born all the same, as hybrids and immigrants are; mostly 0.

    Its births per head are then in proportion to 1/n, so that their sum does not fall with n.
    """
    arrival = np.eye(len(states))[:, [absent]]
    with np.errstate(all="ignore"):
        rare, rarer = (
            level * dynamics.growth(states + level * arrival)[absent] for level in (1e-50, 1e-60)
        )
        return np.where((rare > 0) & (rarer > 0.5 * rare), rarer, 0.0)


def sample_mixes(count: int, number: int = 48) -> Array:
    """Shares that sum to 1, from even to very uneven."""
    logs = np.random.default_rng(0).normal(size=(count, number)) * np.linspace(0, 4, number)
    return np.asarray(np.exp(logs) / np.exp(logs).sum(axis=0))


def depends_on_mix(dynamics: Dynamics, state: Array) -> Array:
    """For each variable, whether the limit of its growth depends on the mix of the absent ones."""
    states = with_rare(state, sample_mixes(int((state == 0).sum()), 8))
    growth = dynamics.growth(states)
    with np.errstate(all="ignore"):
        varies = np.ptp(growth, axis=1) > 1e-9 * dynamics.turnover(states).max(axis=1)
        rarer = rare_growth(dynamics, state, sample_mixes(int((state == 0).sum()), 8), 1e-6 * RARE)
        varies &= np.ptp(rarer, axis=1) > 0.5 * np.ptp(growth, axis=1)
    return np.asarray(varies & ~dynamics.supply(states).any(axis=1))


def growth_of_mixes(dynamics: Dynamics, state: Array, *, settle: bool) -> Mixes:
    """Over the steady mixes of two, and with `settle` also where other mixes drift to."""
    absent, count = state == 0, int((state == 0).sum())
    shares = 1 / (1 + np.exp(-_LOG_ODDS))
    rates = list(invasion_rates(dynamics, state))
    for first, second in itertools.combinations(range(count), 2):
        mixes = np.zeros((count, len(shares)))
        mixes[first], mixes[second] = shares, shares[::-1]
        growth = rare_growth(dynamics, state, mixes)[absent]
        with np.errstate(all="ignore"):
            gap = growth[first] - growth[second]
            for at in np.flatnonzero(gap[:-1] * gap[1:] <= 0):
                part = gap[at] / (gap[at] - gap[at + 1]) if gap[at] else 0.0
                rates.append((1 - part) * growth[first, at] + part * growth[first, at + 1])
    if settle:
        rates.extend(_long_run_rates(dynamics, state, sample_mixes(count)))
    return Mixes(float(np.max(rates)), float(np.min(rates)))


def _long_run_rates(dynamics: Dynamics, state: Array, mixes: Array, steps: int = 400) -> Array:
    absent, gained, elapsed = state == 0, np.zeros(mixes.shape[1]), np.zeros(mixes.shape[1])
    with np.errstate(all="ignore"):
        for step in range(steps):
            growth = rare_growth(dynamics, state, mixes)[absent]
            duration = 1.0 if dynamics.generations else 0.3 / (np.abs(growth).max(axis=0) + 1e-300)
            grown = mixes * (1 + growth if dynamics.generations else np.exp(growth * duration))
            total = np.maximum(grown.sum(axis=0), 1e-300)
            mixes = np.maximum(grown / total, 1e-10)
            if step >= steps // 2:
                gained, elapsed = gained + np.log(total), elapsed + duration
        return np.asarray(np.expm1(gained / elapsed) if dynamics.generations else gained / elapsed)


# MERGED
# Stability where an eigenvalue is zero, from the drift along the direction in which it is.
#
# The other directions relax much faster, so they are held at rest (a Lyapunov-Schmidt reduction).
# A drift is 1 away from the equilibrium, -1 towards it, and 0 if there is none beyond rounding.
_LEVELS = np.geomspace(RARE, 1e24, 105)
_SIGNIFICANT = 1e-11


def drift_of_rare(dynamics: Dynamics, state: Array, mix: Array) -> int:
    """Whether the absent variables, arriving in this mix, increase once the residents adjust."""
    here = state > 0
    states = with_rare(state, np.repeat(mix[:, None], len(_LEVELS), axis=1), _LEVELS)
    with np.errstate(all="ignore"):
        for _ in range(6 if here.any() else 0):
            slopes = np.nan_to_num(dynamics.slopes(states)[:, here][:, :, here])
            rows = np.abs(slopes).max(axis=2) + 1e-300
            growth = np.nan_to_num(dynamics.growth(states)[here].T)
            states[here] *= np.clip(1 + solve(slopes / rows[..., None], -growth / rows), 0.5, 2).T
        nearby = (np.abs(np.log(states[here] / state[here, None])) < 0.1).all(axis=0)
        arriving = np.flatnonzero(~here)[mix > 0]
        growth = mix[mix > 0] @ dynamics.growth(states)[arriving]
        relative = growth / (mix[mix > 0] @ dynamics.turnover(states)[arriving])
    telling = np.flatnonzero((np.abs(relative) > _SIGNIFICANT) & np.logical_and.accumulate(nearby))
    # Growth that sets in abruptly does so beyond a stretch of true equilibria.
    if not len(telling) or (telling[0] and abs(relative[telling[0]]) > 1e-5):
        return 0
    return int(np.sign(relative[telling[0]]))


def drifts_of_residents(dynamics: Dynamics, state: Array) -> tuple[int, int] | None:
    """On the two sides of a multiple root; None if its zero eigenvalue is not simple."""
    here = state > 0
    left, _, right = np.linalg.svd(dynamics.slopes(state[:, None])[0][here][:, here])
    along, measure = right[-1], left[:, -1]
    if abs(measure @ along) < 1e-6:
        return None
    # Find the states at which all change is along the direction, and how fast that change is.
    offsets = np.outer([1, -1], [1e-3, 4e-3, 2e-2, 8e-2]).ravel()
    count, states = len(along), np.repeat(state[:, None], len(offsets), axis=1)
    states[here] *= np.exp(np.outer(along, offsets))
    bordered = np.zeros((len(offsets), count + 1, count + 1))
    bordered[:, :count, count], bordered[:, count, :count] = -along, along
    for _ in range(8):
        bordered[:, :count, :count] = dynamics.slopes(states)[:, here][:, :, here]
        targets = np.column_stack([-dynamics.growth(states)[here].T, np.zeros(len(offsets))])
        if not (np.isfinite(bordered).all() and np.isfinite(targets).all()):
            return None
        solution = solve(bordered, targets)
        states[here] *= np.exp(np.clip(solution[:, :count].T, -0.1, 0.1))
    speeds = solution[:, count] * np.sign(offsets)
    noise = 1e-13 * np.abs(measure) @ dynamics.turnover(states)[here] / abs(measure @ along)
    signs = (np.sign(speeds) * (np.abs(speeds) > noise)).reshape(2, -1)
    first, second = (int(next(iter(side[side != 0]), 0)) for side in signs)
    return first, second


STABLE, UNSTABLE, NEUTRAL, UNDECIDED = "stable", "unstable", "neutral", "undecided"
_ON_THE_EDGE = 1e-11


class Verdict(NamedTuple):
    eigenvalues: Any
    """The leading one first. In generations, multipliers."""
    stability: str
    kind: str
    note: str = ""


def margins(rates: Any, generations: bool) -> Array:
    """Positive where a disturbance grows. `rates` are eigenvalues of the change, not the map."""
    rates = np.asarray(rates, dtype=complex)
    with np.errstate(all="ignore"):
        margin = rates.real + np.abs(rates) ** 2 / 2 if generations else rates.real
        return np.where(np.abs(margin) < _ON_THE_EDGE * np.abs(rates), 0.0, margin)


def resident_rates(dynamics: Dynamics, state: Array, zeros: int = 0) -> Any:
    """The eigenvalues among the variables present, of which the `zeros` smallest are zero."""
    here = state > 0
    rates = np.linalg.eigvals(dynamics.slopes(state[:, None])[0][here][:, here]).astype(complex)
    rates[np.argsort(np.abs(rates))[:zeros]] = 0
    return rates


def absent_rates(dynamics: Dynamics, state: Array) -> Any:
    """The other eigenvalues: invasion rates, unless absent fields supply one another."""
    rates, absent = invasion_rates(dynamics, state), state == 0
    arrivals = with_rare(state, np.eye(len(rates)))
    supplied = dynamics.supply(arrivals)[absent] / arrivals[absent].sum(axis=0)
    np.fill_diagonal(supplied, 0)
    if supplied.any() and np.isfinite(rates).all() and np.isfinite(supplied).all():
        return np.linalg.eigvals(supplied + np.diag(rates))
    return rates


def classify(dynamics: Dynamics, rough: Dynamics, state: Array, dimension: int = 0) -> Verdict:
    """`dimension` is that of the set of equilibria to which this one belongs."""
    here, generations = state > 0, dynamics.generations
    face = Face(dynamics, tuple(np.flatnonzero(here).tolist()))
    multiple = bool(here.any() and np.isinf(face.uncertainty(state[None, here])[0]))
    inner = resident_rates(dynamics, state, max(dimension, multiple))
    outer = absent_rates(dynamics, state)
    rates = np.concatenate([inner, outer])
    margin = margins(rates, generations)
    order = np.lexsort((-rates.imag, -np.abs(1 + rates) if generations else -rates.real))
    values = (rates if rates.imag.any() else rates.real)[order] + generations
    # A multiplier of 0 comes out of 1 + (-1) as rounding error.
    values[generations & (np.abs(values) < 1e-14)] = 0

    if np.isnan(margin).any():
        return Verdict(values, UNDECIDED, "singular", "a rate is undefined next to it")
    by_mix = depends_on_mix(rough, state) if len(outer) > 1 else np.zeros_like(here)
    if by_mix[here].any():
        return Verdict(values, UNDECIDED, "singular", "the residents' rates jump next to it")
    if (kinked := _at_a_kink(dynamics, state)) is not None and not (outer.real > 0).any():
        return Verdict(values, *kinked)
    if by_mix.any():
        return Verdict(values, *_by_mix(rough, state, margin[: len(inner)], outer))
    if (margin > 0).any():
        kind = "saddle" if (margin < 0).any() else "source"
        return Verdict(values, UNSTABLE, kind if margin.all() else "non-hyperbolic")
    if margin.all():
        return Verdict(values, STABLE, "focus" if values[0].imag else "node")
    if dimension and (margin == 0).sum() == dimension:
        return Verdict(values, NEUTRAL, "non-hyperbolic")
    stability, note = _marginal(rough, state, rates[margin == 0], outer == 0, dimension)
    return Verdict(values, stability, "non-hyperbolic", note)


def _by_mix(dynamics: Dynamics, state: Array, inner: Array, alone: Array) -> tuple[str, str, str]:
    escapes = bool((inner > 0).any() or (alone.real > 0).any())
    mixes = growth_of_mixes(dynamics, state, settle=not escapes)
    size = 1e-4 * max(abs(mixes.fastest), abs(mixes.slowest))
    note = "a rate is 0/0 here, so the eigenvalues are for one species arriving alone"
    if mixes.slowest < 0 < mixes.fastest:
        note += "; some mixes of rare species grow and others decline"
    if escapes or mixes.fastest > size:
        return UNSTABLE, "singular", note
    if inner.all() and mixes.fastest < -size:
        return STABLE, "singular", f"{note}; rare species decline in any mix"
    return UNDECIDED, "singular", f"{note}; some mix neither grows nor declines"


def _marginal(
    dynamics: Dynamics, state: Array, critical: Any, idle: Any, dimension: int
) -> tuple[str, str]:
    """No eigenvalue is unstable, and those that are `critical` are not stable."""
    grounds = "an eigenvalue is on the edge, and higher-order terms"
    drifts = [drift_of_rare(dynamics, state, mix) for mix in np.eye(len(idle))[idle]]
    only_absent = len(drifts) + dimension == len(critical)
    if 1 in drifts and only_absent:
        return UNSTABLE, f"{grounds} let a rare arrival increase"
    if only_absent:
        mixes = np.zeros((len(idle), 24 if len(drifts) > 1 else 0))
        mixes[idle] = sample_mixes(len(drifts), mixes.shape[1])
        seen = {*drifts, *(drift_of_rare(dynamics, state, mix) for mix in mixes.T)}
        if seen == {-1}:
            stability = NEUTRAL if dimension else STABLE
            return stability, f"{grounds} make rare arrivals decline, slowly"
        if seen == {0}:
            return NEUTRAL, "rare arrivals neither increase nor decline"
    elif len(critical) == 1 and critical[0] == 0 and not dimension:
        sides = set(drifts_of_residents(dynamics, state) or [0])
        if sides == {-1}:
            return STABLE, f"{grounds} draw it back, slowly"
        if 1 in sides:
            return UNSTABLE, f"{grounds} repel" + " on one side, as at a fold" * (-1 in sides)
    if critical.imag.any():
        return UNDECIDED, "small oscillations neither grow nor fade, to first order"
    return UNDECIDED, "an eigenvalue is on the edge, so the Jacobian does not decide"


def _at_a_kink(dynamics: Dynamics, state: Array) -> tuple[str, str, str] | None:
    """The verdict if min, max, abs or where switch here, and the sides do not agree."""
    here = state > 0
    if not (here.any() and any(rate.has(Operation) for rate in dynamics.rates)):
        return None
    steps = np.eye(len(state))[here]
    beside = state * (1 + 1e-9 * np.vstack([steps, -steps]))
    slopes = dynamics.slopes(beside.T)[:, here][:, :, here]
    growth = dynamics.growth(beside.T)[here]
    jumps = not (
        np.abs(growth) <= 1e-6 * (dynamics.turnover(beside.T)[here] + np.abs(slopes).max())
    ).all()
    if not jumps and np.ptp(slopes, axis=0).max() <= 1e-4 * np.abs(slopes).max():
        return None
    note = "a rate has a corner or a jump here"
    worst = margins(np.linalg.eigvals(slopes), dynamics.generations).max(axis=1)
    alone = here.sum() == 1 and not dynamics.generations
    if not jumps and (worst < 0).all() and (here.sum() == 1):
        return None
    if not jumps and alone and (worst > 0).any():
        return UNSTABLE, "singular", f"{note}, and one side repels"
    return UNDECIDED, "singular", f"{note}, so the Jacobian does not decide"
