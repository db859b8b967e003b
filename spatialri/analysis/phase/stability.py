"""Whether an equilibrium is stable, and on what grounds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from spatialri.analysis.phase import marginal, rarity
from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.analysis.phase.newton import Face
from spatialri.model.numeric import Array
from spatialri.model.symbols import Operation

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
    rates, absent = rarity.invasion_rates(dynamics, state), state == 0
    arrivals = rarity.with_rare(state, np.eye(len(rates)))
    supplied = dynamics.supply(arrivals)[absent] / arrivals[absent].sum(axis=0)
    np.fill_diagonal(supplied, 0)
    if supplied.any() and np.isfinite(rates).all() and np.isfinite(supplied).all():
        return np.linalg.eigvals(supplied + np.diag(rates))
    return rates


def judge(dynamics: Dynamics, rough: Dynamics, state: Array, dimension: int = 0) -> Verdict:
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
    by_mix = rarity.depends_on_mix(rough, state) if len(outer) > 1 else np.zeros_like(here)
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
    mixes = rarity.growth_of_mixes(dynamics, state, settle=not escapes)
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
    drifts = [marginal.drift_of_rare(dynamics, state, mix) for mix in np.eye(len(idle))[idle]]
    only_absent = len(drifts) + dimension == len(critical)
    if 1 in drifts and only_absent:
        return UNSTABLE, f"{grounds} let a rare arrival increase"
    if only_absent:
        mixes = np.zeros((len(idle), 24 if len(drifts) > 1 else 0))
        mixes[idle] = rarity.sample_mixes(len(drifts), mixes.shape[1])
        seen = {*drifts, *(marginal.drift_of_rare(dynamics, state, mix) for mix in mixes.T)}
        if seen == {-1}:
            stability = NEUTRAL if dimension else STABLE
            return stability, f"{grounds} make rare arrivals decline, slowly"
        if seen == {0}:
            return NEUTRAL, "rare arrivals neither increase nor decline"
    elif len(critical) == 1 and critical[0] == 0 and not dimension:
        sides = set(marginal.drifts_of_residents(dynamics, state) or [0])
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
