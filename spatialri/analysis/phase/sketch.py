"""A few weighted cells that stand in for a landscape of many, where an analysis needs speed.

The weights are fitted so that the few cells give the landscape's mean rates at many trial
densities. That is exact where place enters the rates linearly, as 1/K does, and close otherwise.
"""

from __future__ import annotations

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.model.numeric import Array

_FEW = 16
_CANDIDATES = 600
_TRIALS = 96


def sketch(dynamics: Dynamics) -> Dynamics:
    mixture = dynamics.mixture
    kinds = len(mixture.shares)
    if kinds <= _FEW:
        return dynamics
    from scipy.optimize import nnls

    generator = np.random.default_rng(0)
    extremes = [end(values) for values in mixture.maps.values() for end in (np.argmin, np.argmax)]
    chosen = np.union1d(generator.permutation(kinds)[:_CANDIDATES], extremes)
    levels = np.log(10) * 9 * np.linspace(-1, 1, _TRIALS) ** 3
    trials = np.exp(levels + generator.normal(0, 1.5, (dynamics.size, _TRIALS)))
    rows = [np.ones((1, len(chosen) + 1))]
    for trial in trials.T:
        cells = _cell_rates(dynamics, trial)
        rows.append(np.column_stack([cells[:, chosen], cells @ mixture.shares]))
    table = np.vstack(rows)
    sizes = np.abs(table).max(axis=1)
    usable = np.isfinite(sizes) & (sizes > 0)
    table = table[usable] / sizes[usable, None]
    try:
        weights = nnls(table[:, :-1], table[:, -1], maxiter=30 * len(chosen))[0]
    except RuntimeError:
        return dynamics
    used = weights > 1e-14
    few = mixture.with_cells(chosen[used], weights[used] / weights[used].sum())
    return dynamics.with_mixture(few)


def _cell_rates(dynamics: Dynamics, means: Array) -> Array:
    """All that the mixture averages, (quantity, kind of cell)."""
    mixture, system = dynamics.mixture, dynamics.system
    profiles = mixture.profiles(means[:, None])[:, 0]
    slots = [getattr(v, slot) for slot in ("birth", "death", "supply") for v in system.variables]
    rates = system.evaluate(slots, means[:, None] * profiles, 0.0, mixture.maps)
    rates = rates.reshape(3, *profiles.shape)
    with np.errstate(all="ignore"):
        rates[:2] *= profiles
    return np.vstack([*rates, profiles[mixture.uneven]])
