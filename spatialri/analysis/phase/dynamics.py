"""The well-mixed dynamics of a model, as per-capita growth and its exact slopes."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from spatialri.analysis.phase import words
from spatialri.errors import InputError
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.rates import RARE, Quantity
from spatialri.model.symbols import Expr, Finite, T, gross
from spatialri.scenario import Scenario
from spatialri.space.landscape import Landscape
from spatialri.space.mixing_remarks import mixing_remarks
from spatialri.space.mixture import Mixture
from spatialri.space.system import System, lay_out

_KINDS_WRITTEN_OUT = 4


def scenario_of(model: Model | Scenario | str, space: Any = None) -> Scenario:
    if not isinstance(model, Scenario):
        return Scenario.of(model, space)
    if space is not None:
        raise InputError("A Scenario already has its space.")
    return model


class Dynamics:
    """dn/dt = n growth(n), or in generations n' = n (1 + growth(n)).

    States are arrays (variable, state): the species, then any fields. A field's supply is part of
    its growth. As in the solvers 0/0 counts as 0, so ask for a limit with a small density.
    """

    def __init__(self, model: Model, landscape: Landscape) -> None:
        self.model, self.system = model, lay_out(model, landscape)
        self.mixture = Mixture(self.system)
        variables = self.system.variables
        self.names = tuple(variable.name for variable in variables)
        self.size, self.species = len(variables), len(model.species)
        self.generations = model.time == "generations"
        self.rates = tuple(v.growth + v.supply / v.symbol for v in variables)
        self.supplies = tuple(sympy.S(v.supply) for v in variables)
        settling = [variables[index].mobility for index in self.mixture.uneven]
        if any(formula.has(T) for formula in (*self.rates, *settling)):
            raise InputError(
                "This model's rates depend on t, so it has no equilibria and no fixed phase "
                "portrait. Set the parameter that varies to one value, or follow the model over "
                "time with `spatialri run` (sr.simulate)."
            )
        self.settles = bool(settling) and len(self.mixture.shares) > 1
        """Whether animals gather in some cells more than in others."""

    @classmethod
    def of(cls, model: Model | Scenario | str, space: Any = None) -> Dynamics:
        scenario = scenario_of(model, space)
        return cls(scenario.model, scenario.space)

    def with_constants(self, constants: Mapping[Expr, float]) -> Dynamics:
        """The same formulas with other values, which no map may depend on."""
        return self.with_mixture(self.mixture.with_constants(constants))

    def with_mixture(self, mixture: Mixture) -> Dynamics:
        other = copy.copy(self)
        other.mixture, other.system = mixture, mixture.system
        vars(other).pop("formulas", None)
        return other

    @cached_property
    def formulas(self) -> list[list[tuple[float, Expr, dict[Expr, float]]]] | None:
        """Each growth as a short sum of (share, formula, values), if it is one."""
        mixture = self.mixture
        if len(mixture.shares) > (1 if self.settles else _KINDS_WRITTEN_OUT):
            return None
        kinds = [
            (
                float(share),
                {**self.system.constants, **{s: v[kind] for s, v in mixture.maps.items()}},
            )
            for kind, share in enumerate(mixture.shares)
        ]
        return [[(share, rate, values) for share, values in kinds] for rate in self.rates]

    def growth(self, states: Array) -> Array:
        return self.mixture.growth(states)

    def slopes(self, states: Array) -> Array:
        """How growth i responds to the logarithm of density j: (state, i, j).

        Among the variables that are present at an equilibrium it has the Jacobian's eigenvalues.
        """
        return self.mixture.growth_slopes(states).transpose(2, 0, 1)

    def turnover(self, states: Array) -> Array:
        """The sum of the sizes of the terms that cancel in growth, which sets its rounding."""
        return self._average("turnover", states)

    def supply(self, states: Array) -> Array:
        return self._average("supply", states) * (np.arange(self.size) >= self.species)[:, None]

    def factor(self, states: Array) -> Array:
        """1 + growth, without the rounding that would turn a tiny factor into 0."""
        return self._average("factor", states)

    def with_fields(self, densities: Array) -> Array:
        """States in which these densities of the species meet the fields' usual start."""
        states = np.zeros((self.size, densities.shape[1]))
        states[: self.species] = densities
        for index in range(self.species, self.size):
            start = [self.system.compartments[index].start]
            states[index] = self.system.evaluate(start, states, 0.0, self.system.typical())[0]
        return states

    def expressions(self, what: str) -> tuple[Expr, ...]:
        if what == "slopes":
            return _slopes(self.rates, self.system.densities)
        if what == "turnover":
            return tuple(map(gross, self.rates))
        if what == "factor":
            return tuple(rate + 1 for rate in self.rates)
        return self.supplies if what == "supply" else self.rates

    def _average(self, what: Quantity, states: Array) -> Array:
        return np.asarray(self.mixture.values(states, what)[0])


@lru_cache(maxsize=64)
def _slopes(rates: tuple[Expr, ...], densities: tuple[Expr, ...]) -> tuple[Expr, ...]:
    return tuple(n * Finite(rate.diff(n)) for rate in rates for n in densities)


# MERGED
# Newton's method on one face of the state space, from many starts at once.
LOWEST, HIGHEST = 1e-30, 1e30
"""The densities between which equilibria are sought."""
ROUNDING = 4e-15
"""Of a growth rate, relative to its turnover."""
NEGLIGIBLE = 1e-12
"""A density that moves no growth rate by this share cannot be told from zero."""


@dataclass(frozen=True)
class Face:
    """States in which only the variables `present` are above zero. Points are (point, those)."""

    dynamics: Dynamics
    present: tuple[int, ...]

    def states(self, points: Array) -> Array:
        states = np.zeros((self.dynamics.size, len(points)))
        states[list(self.present)] = points.T
        return states

    def linearised(self, points: Array) -> tuple[Array, Array]:
        """Growth, and its slopes against log density, both relative to turnover."""
        states, present = self.states(points), list(self.present)
        growth = self.dynamics.growth(states)[present].T
        slopes = self.dynamics.slopes(states)[:, present][:, :, present]
        with np.errstate(all="ignore"):
            scale = self.dynamics.turnover(states)[present].T + np.abs(slopes).sum(axis=2)
            scale[scale == 0] = 1.0
            return growth / scale, slopes / scale[..., None]

    def roots(self, starts: Array, iterations: int = 70) -> Array:
        """Where each start converges, or NaN. On a line of equilibria, a nearby point of it."""
        points, found = starts.copy(), np.full(starts.shape, np.nan)
        best, active = np.full(len(starts), 2 * ROUNDING), np.arange(len(starts))
        for _ in range(iterations):
            if not len(active):
                break
            growth, slopes = self.linearised(points)
            error = np.abs(growth).max(axis=1)
            # Going on while it helps takes a double root as far as rounding allows.
            better, had = error < best[active], np.isfinite(found[active, 0])
            found[active[better]], best[active[better]] = points[better], 0.5 * error[better]
            going = np.isfinite(slopes).all(axis=(1, 2)) & (error > 0) & (better | ~had)
            going &= ((points > 1e-3 * LOWEST) & (points < 1e3 * HIGHEST)).all(axis=1)
            step = solve(slopes[going], -growth[going])
            points, active = points[going] * np.clip(1 + step, 0.03, 30), active[going]
        return found

    def distinct_from_boundary(self, points: Array) -> Array:
        """Those roots in which no density is just rounding error."""
        points = points[np.isfinite(points).all(axis=1)]
        influence = np.abs(self.linearised(points)[1]).max(axis=1)
        return np.asarray(points[~((influence > 0) & (influence < NEGLIGIBLE)).any(axis=1)])

    def uncertainty(self, points: Array) -> Array:
        """Of each root's log densities; infinite unless the root is simple beyond rounding."""
        growth, slopes = self.linearised(points)
        inverse = invert(slopes)
        with np.errstate(all="ignore"):
            # Column k: how far the root moves for the rounding in equation k.
            shifts = inverse * (ROUNDING + np.abs(growth))[:, None, :]
            spread = np.abs(shifts).sum(axis=2).max(axis=1)
            simple = spread < 0.02
            for shift in np.moveaxis(np.where(simple[:, None, None], shifts, 0.0), 2, 0):
                change = inverse @ (self.linearised(points * np.exp(shift))[1] - slopes)
                simple &= np.abs(np.trace(change, axis1=1, axis2=2)) < 0.2
        return np.where(simple, spread, np.inf)


def invert(matrices: Array) -> Array:
    """NaN for a matrix that has no inverse."""
    with np.errstate(all="ignore"):
        determinant = np.linalg.det(matrices)
        regular = np.isfinite(determinant) & (determinant != 0)
    inverse = np.full(matrices.shape, np.nan)
    inverse[regular] = np.linalg.inv(matrices[regular])
    return inverse


def solve(matrices: Array, targets: Array) -> Array:
    """Each system's solution, or where it is singular the shortest that fits best."""
    with np.errstate(all="ignore"):
        columns = np.maximum(np.abs(matrices).max(axis=1, keepdims=True), 1e-100)
        balanced = matrices / columns
        regular = np.abs(np.linalg.det(balanced)) > 1e-9
        steps = np.empty((*targets.shape, 1))
        steps[regular] = np.linalg.solve(balanced[regular], targets[regular, :, None])
        if not regular.all():
            inverse = np.linalg.pinv(balanced[~regular], rtol=1e-13)
            steps[~regular] = inverse @ targets[~regular, :, None]
        return np.asarray(steps[..., 0] / columns[:, 0])


# MERGED
# A few weighted cells that stand in for a landscape of many, where an analysis needs speed.
#
# The weights are fitted so that the few cells give the landscape's mean rates at many trial
# densities. That is exact where place enters the rates linearly, as 1/K does, and close otherwise.
_FEW = 16
_CANDIDATES = 600
_TRIALS = 96


def reduced_quadrature(dynamics: Dynamics) -> Dynamics:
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


# MERGED
# What the well-mixed analyses leave out of a scenario, and states that a run would refuse.
_DEATH_ROUNDING = 1e-9


def limit_notes(scenario: Scenario, dynamics: Dynamics) -> tuple[str, ...]:
    """What the well-mixed dynamics average over, or leave out of the scenario."""
    if len(dynamics.mixture.shares) > 1:
        notes = ["Densities are means over an uneven landscape, in the limit of fast movement."]
        notes += mixing_remarks(
            dynamics.system, np.ones((dynamics.size, *scenario.space.mask.shape))
        )
    else:
        notes = open_edges(dynamics.system)
    if scenario.noise.environmental or scenario.noise.demographic:
        notes.append("Noise is left out.")
    return (*notes, *events(scenario))


def open_edges(system: System) -> list[str]:
    kinds = {
        "Losses at absorbing edges": any("absorbing" in k.values() for k in system.borders.kinds),
        "Losses to lethal ground": system.landscape.is_lethal,
        "Exchanges over edges of fixed density": system.borders.highest.any(),
    }
    return [f"{what} are left out." for what, applies in kinds.items() if applies]


def events(scenario: Scenario) -> list[str]:
    return ["Introductions and removals (events) are left out."] if scenario.events else []


def impossible_deaths(dynamics: Dynamics, states: Array) -> list[str]:
    """A warning if in generations a chance of dying leaves [0, 1] in `states` (variable, state)."""
    if not (dynamics.generations and states.size):
        return []
    deaths = dynamics.mixture.values(np.where(states > 0, states, RARE), "gain", "death", "supply")[
        1
    ]
    excess = np.nan_to_num(np.maximum(deaths - 1, -deaths))
    species, at = np.unravel_index(excess.argmax(), excess.shape)
    if excess[species, at] <= _DEATH_ROUNDING:
        return []
    return [
        f"Beware: at {words.point(states[:, at], 4)} the chance of dying of "
        f"{dynamics.names[species]} is {deaths[species, at]:.4g}, outside [0, 1], so the model has "
        "no meaning there and a run would stop."
    ]
