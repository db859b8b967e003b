"""The linear stability of an equilibrium, and what decides where the Jacobian does not.

The eigenvalues are those among the residents, and those of the absent when rare (`arrivals`). Under
frequency-dependent interference these depend on the mix in which the absent arrive. They then grow
like n G(mix), which has no Jacobian but does have a long-run growth rate.

Where an eigenvalue is zero, the drift along its direction decides, with the faster directions held
at rest (a Lyapunov-Schmidt reduction). A drift is 1 away from the equilibrium, -1 towards it, and
0 if there is none beyond rounding.
"""

from __future__ import annotations

import itertools

import numpy as np
from numpy.typing import ArrayLike

from spatialri.analysis.phase.arrivals import Arrivals
from spatialri.analysis.phase.dynamics import (
    Dynamics,
    Face,
    Indices,
    Mask,
    is_multiple_root,
    solve_each,
)
from spatialri.analysis.phase.results import (
    NEUTRAL,
    STABLE,
    UNDECIDED,
    UNSTABLE,
    Eigenvalues,
    Equilibrium,
)
from spatialri.model.rates import CANCELLATION, RARE, RARER
from spatialri.model.symbols import Operation
from spatialri.numerics import NEGLIGIBLE_RATE, TINY, Array
from spatialri.numerics.newton import newton_batch

_ON_THE_EDGE, _ZERO_MULTIPLIER = 1e-11, 1e-14
_BESIDE, _JUMP, _CORNER = 1e-9, 1e-6, 1e-4
"""At this relative distance, growth or its slopes differ by these shares only across a kink."""
_LOG_ODDS, _LEAST_SHARE, _MIX_TOLERANCE = np.linspace(-18, 18, 721), 1e-10, 1e-4
"""The mixes of two that are tried, the rarest in any mix, and the relative error of growth."""
_LEVELS, _OFFSETS = np.geomspace(RARE, 1e24, 105), (1e-3, 4e-3, 2e-2, 8e-2)
"""Where drift is measured: the densities of the absent, and steps in the residents' logarithms."""
_SIGNIFICANT, _ABRUPT = 1e-11, 1e-5
"""Of a drift, relative to turnover."""
_DECIMALS_OF_A_TIE = 12
_DEFECTIVE = 1e-6
"""A smaller cosine between the left and right eigenvectors marks a multiple eigenvalue."""


def classify(dynamics: Dynamics, rough: Dynamics, state: Array, dimension: int = 0) -> Equilibrium:
    """A state at rest with its stability. It belongs to a set of equilibria of this `dimension`.

    `rough` is the reduced quadrature of `dynamics`, for the cases that take many evaluations.
    """
    here, generations = state > 0, dynamics.generations
    inner = resident_rates(dynamics, state, max(dimension, is_multiple_root(dynamics, state)))
    arrivals = Arrivals(dynamics, state)
    outer = arrivals.eigenvalues
    rates = np.concatenate([inner, outer])
    margin = margins(rates, generations)
    # A cycle of stages has multipliers of one size, among which the positive one leads.
    sizes = np.round(np.abs(1 + rates), _DECIMALS_OF_A_TIE) if generations else rates.real
    order = np.lexsort((-rates.imag, -rates.real, -sizes))
    values = (rates if rates.imag.any() else rates.real)[order] + generations
    # A multiplier of 0 comes out of 1 + (-1) as rounding error.
    values[generations & (np.abs(values) < _ZERO_MULTIPLIER)] = 0

    def verdict(stability: str, note: str = "", kind: str = "singular") -> Equilibrium:
        return Equilibrium(
            density := dynamics.density(state),
            state[: len(dynamics.variables)],
            values,
            stability,
            kind,
            stage_density=dynamics.stage_density(state),
            genotype_density=dynamics.genotype_density(state),
            traits=dynamics.mean_traits(state),
            invader_traits=dynamics.mean_traits(arrivals.adapted, density == 0),
            _variables=state,
            remarks=(note,),
        )

    if np.isnan(margin).any():
        return verdict(UNDECIDED, "a rate is undefined next to it")
    roughly = arrivals if rough is dynamics else Arrivals(rough, state)
    by_mix = _depends_on_mix(roughly) if len(arrivals) > 1 else np.zeros_like(here)
    if by_mix[here].any():
        return verdict(UNDECIDED, "the residents' rates jump next to it")
    if (kinked := _at_a_kink(dynamics, state)) and not (outer.real > 0).any():
        return verdict(*kinked)
    if by_mix.any():
        return verdict(*_by_mix(roughly, margin[: len(inner)], arrivals.rates))
    if (margin > 0).any():
        kind = "saddle" if (margin < 0).any() else "source"
        return verdict(UNSTABLE, kind=kind if margin.all() else "non-hyperbolic")
    if margin.all():
        return verdict(STABLE, kind="focus" if values[0].imag else "node")
    if dimension and (margin == 0).sum() == dimension:
        return verdict(NEUTRAL, kind="non-hyperbolic")
    stability, note = _marginal(roughly, rates[margin == 0], arrivals.rates == 0, dimension)
    return verdict(stability, note, "non-hyperbolic")


def margins(rates: ArrayLike, generations: bool) -> Array:
    """Positive where a disturbance grows. `rates` are eigenvalues of the change, not the map."""
    values = np.asarray(rates, dtype=complex)
    with np.errstate(all="ignore"):
        margin = values.real + np.abs(values) ** 2 / 2 if generations else values.real
        return np.where(np.abs(margin) < _ON_THE_EDGE * np.abs(values), 0.0, margin)


def resident_rates(dynamics: Dynamics, state: Array, zeros: int = 0) -> Eigenvalues:
    """The eigenvalues among the compartments present, of which the `zeros` smallest are zero."""
    rates = np.linalg.eigvals(dynamics.log_slopes(state[:, None], state > 0)[0]).astype(complex)
    rates[np.argsort(np.abs(rates))[:zeros]] = 0
    return rates


def resident_margins(dynamics: Dynamics, state: Array, zeros: int = 0) -> Array:
    """Positive for each direction among the compartments present in which a disturbance grows."""
    return margins(resident_rates(dynamics, state, zeros), dynamics.generations)


def absent_margins(dynamics: Dynamics, state: Array) -> Array:
    """Positive for each of the state's `Arrivals` that can invade."""
    return margins(Arrivals(dynamics, state).rates, dynamics.generations)


def _at_a_kink(dynamics: Dynamics, state: Array) -> tuple[str, str] | None:
    """The stability and a note if min, max, abs or where switch here, and the sides differ."""
    here = state > 0
    if not (here.any() and any(rate.has(Operation) for rate in dynamics.formulas("growth"))):
        return None
    steps = np.eye(len(state))[here]
    beside = (state * (1 + _BESIDE * np.vstack([steps, -steps]))).T
    slopes = dynamics.log_slopes(beside, here)
    scale = dynamics.turnover(beside)[here] + np.abs(slopes).max()
    note = "a rate has a corner or a jump here"
    if (np.abs(dynamics.growth(beside)[here]) <= _JUMP * scale).all():  # There is no jump.
        if np.ptp(slopes, axis=0).max() <= _CORNER * np.abs(slopes).max():
            return None
        if here.sum() == 1:
            sides = margins(slopes, dynamics.generations)
            if (sides < 0).all():
                return None
            if (sides > 0).any() and not dynamics.generations:
                return UNSTABLE, f"{note}, and one side repels"
    return UNDECIDED, f"{note}, so the Jacobian does not decide"


def _depends_on_mix(arrivals: Arrivals) -> Mask:
    """For each compartment, whether the limit of its growth depends on the mix of the absent."""
    dynamics, mixes = arrivals.dynamics, _sample_mixes(len(arrivals), 8)
    states, rarer = arrivals.states(mixes), arrivals.states(mixes, RARER)
    with np.errstate(all="ignore"):
        spread = np.ptp(dynamics.growth(states), axis=1)
        varies = spread > NEGLIGIBLE_RATE * dynamics.turnover(states).max(axis=1)
        varies &= np.ptp(dynamics.growth(rarer), axis=1) > 0.5 * spread
    # A field or an empty stage that other arrivals supply only follows them.
    follows = dynamics.is_field | (dynamics.density(arrivals.state) @ dynamics.weights > 0)
    follows &= dynamics.supply(states).any(axis=1) & (dynamics.is_field | (arrivals.state == 0))
    follows[list(dynamics.traits)] = True
    return np.asarray(varies & ~follows & states.any(axis=1))


def _by_mix(arrivals: Arrivals, inner: Array, alone: Eigenvalues) -> tuple[str, str]:
    """The stability and a note, from the residents' margins and each absent one's rate alone."""
    escapes = bool((inner > 0).any() or (alone.real > 0).any())
    slowest, fastest = _growth_of_mixes(arrivals, settle=not escapes)
    size = _MIX_TOLERANCE * max(abs(fastest), abs(slowest))
    one = "genotype" if arrivals.dynamics.hybrids else "species"
    note = f"a rate is 0/0 here, so the eigenvalues are for one {one} arriving alone"
    if slowest < 0 < fastest:
        note += "; some mixes of rare species grow and others decline"
    if escapes or fastest > size:
        return UNSTABLE, note
    if inner.all() and fastest < -size:
        return STABLE, f"{note}; rare species decline in any mix"
    return UNDECIDED, f"{note}; some mix neither grows nor declines"


def _sample_mixes(count: int, number: int = 48) -> Array:
    """Shares that sum to 1, from even to very uneven."""
    logs = np.random.default_rng(0).normal(size=(count, number)) * np.linspace(0, 4, number)
    return np.asarray(np.exp(logs) / np.exp(logs).sum(axis=0))


def _growth_of_mixes(arrivals: Arrivals, *, settle: bool) -> tuple[float, float]:
    """The slowest and the fastest long-run growth of the arrivals together.

    That is over the steady mixes of two, and with `settle` also where other mixes drift to.
    """
    count = len(arrivals)
    shares = 1 / (1 + np.exp(-_LOG_ODDS))
    rates = list(arrivals.rates.real)
    # Two genotypes that give birth to the third are no steady mix.
    pairs = () if arrivals.dynamics.crosses else itertools.combinations(range(count), 2)
    for first, second in pairs:
        mixes = np.zeros((count, len(shares)))
        mixes[first], mixes[second] = shares, shares[::-1]
        growth = arrivals.growth(arrivals.settled(arrivals.states(mixes)))
        with np.errstate(all="ignore"):
            gap = growth[first] - growth[second]
            for at in np.flatnonzero(gap[:-1] * gap[1:] <= 0):
                part = gap[at] / (gap[at] - gap[at + 1]) if gap[at] else 0.0
                rates.append((1 - part) * growth[first, at] + part * growth[first, at + 1])
    if settle:
        rates.extend(_long_run_rates(arrivals, _sample_mixes(count)))
    return float(np.min(rates)), float(np.max(rates))


def _long_run_rates(arrivals: Arrivals, mixes: Array, steps: int = 400) -> Array:
    dynamics, gained, elapsed = arrivals.dynamics, *np.zeros((2, mixes.shape[1]))
    with np.errstate(all="ignore"):
        states = arrivals.settled(arrivals.states(mixes))
        for step in range(steps):
            states = arrivals.settled(arrivals.remixed(states, mixes), most_steps=1)
            growth = arrivals.growth(states)
            duration = 1.0 if dynamics.generations else 0.3 / (np.abs(growth).max(axis=0) + TINY)
            grown = mixes * (1 + growth if dynamics.generations else np.exp(growth * duration))
            total = np.maximum(grown.sum(axis=0), TINY)
            mixes = np.maximum(grown / total, _LEAST_SHARE)
            if step >= steps // 2:
                gained, elapsed = gained + np.log(total), elapsed + duration
        return np.asarray(np.expm1(gained / elapsed) if dynamics.generations else gained / elapsed)


def _marginal(
    arrivals: Arrivals, critical: Eigenvalues, idle: Mask, dimension: int
) -> tuple[str, str]:
    """No eigenvalue is unstable, and those that are `critical` are not stable."""
    grounds = "an eigenvalue is on the edge, and higher-order terms"
    drifts = [_drift_of_rare(arrivals, mix) for mix in np.eye(len(idle))[idle]]
    only_absent = len(drifts) + dimension == len(critical)
    # Stages that are slow to come to their shares add critical eigenvalues, and still increase.
    lesser = margins(arrivals.eigenvalues[len(arrivals) :], arrivals.dynamics.generations) == 0
    if 1 in drifts and len(drifts) + lesser.sum() + dimension == len(critical):
        return UNSTABLE, f"{grounds} let a rare arrival increase"
    if only_absent:
        mixes = np.zeros((len(idle), 24 if len(drifts) > 1 else 0))
        mixes[idle] = _sample_mixes(len(drifts), mixes.shape[1])
        seen = {*drifts, *(_drift_of_rare(arrivals, mix) for mix in mixes.T)}
        if seen == {-1}:
            stability = NEUTRAL if dimension else STABLE
            return stability, f"{grounds} make rare arrivals decline, slowly"
        if seen == {0}:
            return NEUTRAL, "rare arrivals neither increase nor decline"
    elif len(critical) == 1 and critical[0] == 0 and not dimension:
        sides = _drifts_of_residents(arrivals.dynamics, arrivals.state)
        if sides == {-1}:
            return STABLE, f"{grounds} draw it back, slowly"
        if 1 in sides:
            return UNSTABLE, f"{grounds} repel" + " on one side, as at a fold" * (-1 in sides)
    if critical.imag.any():
        return UNDECIDED, "small oscillations neither grow nor fade, to first order"
    return UNDECIDED, "an eigenvalue is on the edge, so the Jacobian does not decide"


def _drift_of_rare(arrivals: Arrivals, mix: Array) -> int:
    """Whether the absent, arriving in this mix, increase once the residents adjust."""
    dynamics, state, here = arrivals.dynamics, arrivals.state, arrivals.state > 0
    states = arrivals.states(np.repeat(mix[:, None], len(_LEVELS), axis=1), _LEVELS)

    def iterate(residents: Array, active: Indices, _: int) -> tuple[Array, Array]:
        trials = states[:, active]
        trials[here] = residents.T
        states[:, active] = trials = arrivals.settled(trials)
        slopes = np.nan_to_num(dynamics.log_slopes(trials, here))
        rows = np.abs(slopes).max(axis=2) + TINY
        growth = np.nan_to_num(dynamics.growth(trials)[here].T)
        step = solve_each(slopes / rows[..., None], -growth / rows)
        return np.abs(step).max(axis=1), residents * np.clip(1 + step, 0.5, 2)

    with np.errstate(all="ignore"):
        if here.any():
            states[here] = newton_batch(iterate, states[here].T, tolerance=0, most_steps=6)[0].T
        nearby = (np.abs(np.log(states[here] / state[here, None])) < 0.1).all(axis=0)
        states, arriving = arrivals.settled(states), mix > 0
        growth = mix[arriving] @ arrivals.growth(states)[arriving]
        turnover = arrivals.per_head(dynamics.turnover(states), states)[arriving]
        relative = growth / (mix[arriving] @ turnover)
    telling = np.flatnonzero((np.abs(relative) > _SIGNIFICANT) & np.logical_and.accumulate(nearby))
    # Growth that sets in abruptly does so beyond a stretch of true equilibria.
    if not len(telling) or (telling[0] and abs(relative[telling[0]]) > _ABRUPT):
        return 0
    return int(np.sign(relative[telling[0]]))


def _drifts_of_residents(dynamics: Dynamics, state: Array) -> set[int]:
    """On the two sides of a multiple root; none if its zero eigenvalue is not simple."""
    here = state > 0
    left, _, right = np.linalg.svd(dynamics.log_slopes(state[:, None], here)[0])
    along, measure = right[-1], left[:, -1]
    if abs(measure @ along) < _DEFECTIVE:
        return set()
    # Find the states at which all change is along the direction, and how fast that change is.
    offsets, count = np.outer([1, -1], _OFFSETS).ravel(), len(along)
    face = Face.of(dynamics, state)

    def iterate(guesses: Array, *_: object) -> tuple[Array, Array]:
        states, bordered = face.states(guesses[:, :-1]), np.zeros((len(guesses), *[count + 1] * 2))
        bordered[:, :count, :count] = dynamics.log_slopes(states, here)
        bordered[:, :count, count], bordered[:, count, :count] = -along, along
        targets = np.column_stack([-dynamics.growth(states)[here].T, np.zeros(len(guesses))])
        solution = np.full(guesses.shape, np.nan)
        if np.isfinite(bordered).all() and np.isfinite(targets).all():
            solution = solve_each(bordered, targets)
        moved = guesses[:, :-1] * np.exp(np.clip(solution[:, :-1], -0.1, 0.1))
        return np.abs(solution[:, :-1]).max(axis=1), np.column_stack([moved, solution[:, -1]])

    starts = np.column_stack([state[here] * np.exp(np.outer(offsets, along)), 0 * offsets])
    found = newton_batch(iterate, starts, tolerance=0, most_steps=8)[0]
    if not np.isfinite(found).all():
        return set()
    states, speeds = face.states(found[:, :-1]), found[:, -1] * np.sign(offsets)
    noise = CANCELLATION * np.abs(measure) @ dynamics.turnover(states)[here] / abs(measure @ along)
    signs = (np.sign(speeds) * (np.abs(speeds) > noise)).reshape(2, -1)
    return {int(next(iter(side[side != 0]), 0)) for side in signs}
